//! What every layer uses: time, errors, units, and text that is safe to show.

pub mod clock;
pub mod error;
mod places;
pub mod ranges;
mod rate;
pub mod show;
pub mod units;

pub use clock::Moment;
pub use places::{DiskAddress, FileOffset};
pub use rate::ByteRate;
