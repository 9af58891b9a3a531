//! Disk timing bounds, calibration and the admission formulas.

pub mod admission;
pub mod calibrate;
pub mod costs;
pub mod layout;
pub mod monitor;
pub mod plan;
pub mod profile;
pub mod variable_rate;
