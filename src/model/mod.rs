//! Disk timing bounds, calibration and the admission formulas.

pub mod admission;
pub mod calibrate;
pub mod costs;
pub mod demand;
pub mod itinerary;
pub mod layout;
pub mod monitor;
pub mod pirate;
pub mod profile;
pub mod sharing;
pub mod spread;
pub mod standing;
pub mod terms;
pub mod thesis;
pub mod timeline;
pub mod variable_rate;

pub use admission::{Agreement, FLOOR_SHARE, Supply, small_transfer};
pub use demand::{Demand, frame_bytes};
pub use layout::Layout;
pub use profile::DiskProfile;
pub use terms::Terms;
