//! The figures behind `statfs`, `cmfs status`, `cmfs top` and `cmfs info`. It only reads the owners.

mod bookings;
mod flash;
pub mod info;
pub mod members;
pub mod status;
pub mod trees;
