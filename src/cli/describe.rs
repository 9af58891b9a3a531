//! A disk and what it carries, in words: for mkfs, calibrate and plan.

use super::output::table;
use crate::base::{show_rate, show_size};
use crate::buffers::BufferPool;
use crate::format::{self, MAX_STREAMS, Standing};
use crate::model::{DiskProfile, Supply, plan::capacity};
use crate::sched::forecast::Forecast;
use crate::volume::Options;

/// What a fresh mount of the disk would have to share out.
pub fn supply(disk: &DiskProfile, buffer_bytes: u64) -> Supply {
    Forecast::of_device(disk, BufferPool::admission_bytes(buffer_bytes))
        .scheduler::<()>(Default::default())
        .supply(1.0)
}

pub fn disk_line(disk: &DiskProfile) -> String {
    let (fastest, slowest) = (disk.fastest_rate().0 / 1e6, disk.slowest_rate().0 / 1e6);
    let [least, most, rotation, flush] =
        [disk.seek.least, disk.seek.time(1.0), disk.rotation, disk.flush].map(|time| time * 1e3);
    match disk.is_mechanical() {
        true => format!(
            "A hard disk: {fastest:.0} to {slowest:.0} MB/s, seeks of {least:.1} to {most:.1} ms, {rotation:.1} ms a turn, {flush:.1} ms a flush."
        ),
        false => {
            format!("A fast device: {slowest:.0} MB/s, {most:.2} ms a read, {flush:.2} ms a flush.")
        }
    }
}

pub fn describe_disk(disk: &DiskProfile) {
    say!("{}", disk_line(disk));
    if disk.stall > 0.0 {
        say!("It stalled for {:.0} ms; buffers will cover that.", disk.stall * 1e3);
    }
}

/// The disk, and what it carries at a few common rates.
pub fn describe(disk: &DiskProfile) {
    describe_disk(disk);
    let buffer_bytes = Options::default().buffer_bytes;
    say!("With buffer={}, `cmfs reserve` admits this many streams:", show_size(buffer_bytes));
    let supply = supply(disk, buffer_bytes);
    let rows = [1.5e6, 8e6, 25e6, 100e6].map(|bits_s| {
        let terms = Standing::new((bits_s / 8.0) as u64, MAX_STREAMS);
        let [reading, writing] =
            [false, true].map(|writes| capacity(&supply, &terms, writes).streams);
        [show_rate(bits_s / 8.0), reading.to_string(), writing.to_string()]
    });
    table([" RATE", " PLAYING", " RECORDING"], rows);
}

/// The devices of a volume. It has at least one disk.
pub struct Hardware {
    pub disks: Vec<DiskProfile>,
    pub flash: Vec<DiskProfile>,
}

impl Hardware {
    pub fn only_device(&self) -> Option<&DiskProfile> {
        self.disks.first().filter(|_| self.disks.len() + self.flash.len() == 1)
    }

    /// What a fresh mount would carry.
    pub fn forecast(&self, policy: format::Policy, buffer_bytes: u64) -> Forecast {
        let mut forecast =
            Forecast::new(&self.disks, policy, BufferPool::admission_bytes(buffer_bytes));
        self.flash.iter().for_each(|flash| _ = forecast.add_flash(flash));
        forecast
    }
}

/// The disks, and what they carry together at a few common rates.
pub fn describe_several(hardware: &Hardware, policy: format::Policy) {
    for (number, disk) in hardware.disks.iter().enumerate() {
        say!("Disk {number}: {}", disk_line(disk));
    }
    let buffer_bytes = Options::default().buffer_bytes;
    say!(
        "With {policy} and buffer={}, `cmfs reserve` admits this many streams:",
        show_size(buffer_bytes)
    );
    let forecast = hardware.forecast(policy, buffer_bytes);
    let rows = [1.5e6, 8e6, 25e6, 100e6].map(|bits_s| {
        let terms = Standing::new((bits_s / 8.0) as u64, 1);
        let [reading, writing] =
            [false, true].map(|writes| forecast.carried(&terms, writes).streams);
        [show_rate(bits_s / 8.0), reading.to_string(), writing.to_string()]
    });
    table([" RATE", " PLAYING", " RECORDING"], rows);
    if hardware.disks.len() > 1 {
        say!("`cmfs plan` compares the layouts.");
    }
}

pub fn describe_fit(streams: u32, fits: bool) -> String {
    match (streams, fits) {
        (1, true) => "1 stream fits".into(),
        (1, false) => "1 stream does not fit".into(),
        (_, true) => format!("{streams} streams fit"),
        (_, false) => format!("{streams} streams do not fit"),
    }
}
