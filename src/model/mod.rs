//! Disk timing bounds, calibration and the admission formulas.

pub mod admission;
pub mod calibrate;
pub mod costs;
pub mod itinerary;
pub mod layout;
pub mod monitor;
pub mod pacing;
pub mod pirate;
pub mod plan;
pub mod profile;
pub mod spread;
pub mod standing;
pub mod timeline;
pub mod variable_rate;

pub use admission::{Agreement, Demand, FLOOR_SHARE, Supply, Terms, frame_bytes, small_transfer};
pub use layout::Layout;
pub use profile::DiskProfile;
