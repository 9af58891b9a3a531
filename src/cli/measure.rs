//! Measures a device for a command, and warns if it is not the kind that it seems or is meant to be.

use super::output::{complain, progress};
use crate::base::{Clock, show_path};
use crate::device::FileDevice;
use crate::model::DiskProfile;
use crate::model::calibrate::{self, Mode};
use anyhow::{Context, Result};
use std::path::Path;

pub fn measure(device: &FileDevice, bytes: u64, mode: Mode<'_>) -> Result<DiskProfile> {
    let bar = progress("Measuring the disk", 1000);
    let measured = calibrate::measure(device, bytes, &Clock::real(), mode, &mut |share| {
        bar.set_position((share * 1000.0) as u64)
    });
    measured.context("cannot measure the disk")
}

/// `seems_rotational` is the kernel's word on a device that was measured, and not given a timing.
pub fn warn_of_mismatch(path: &Path, disk: &DiskProfile, is_flash: bool, seems_rotational: bool) {
    let name = show_path(path);
    match (is_flash, disk.is_mechanical()) {
        (true, true) => complain(&format!(
            "warning: {name} is to serve as flash, but it answers like a hard disk"
        )),
        (false, false) if seems_rotational => complain(&format!(
            "warning: the kernel calls {name} rotational, but it answers like flash. A thin volume or a shingled drive can do that while it is empty. If it has an arm, run `cmfs calibrate --timing 7200rpm {name}`, and calibrate again once it holds data"
        )),
        _ => {}
    }
}
