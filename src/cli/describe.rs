//! A disk and what it carries, in words: for mkfs, calibrate and plan.

use super::output::table;
use crate::base::{show_rate, show_size};
use crate::buffers::BufferPool;
use crate::format::{self, Standing, Striping};
use crate::model::DiskProfile;
use crate::sched::forecast::{Forecast, best_layout};
use crate::volume::Options;
use itertools::Itertools;

fn disk_line(disk: &DiskProfile) -> String {
    let (fastest, slowest) = (disk.fastest_rate().0 / 1e6, disk.slowest_rate().0 / 1e6);
    let [least, most, rotation, flush] =
        [disk.seek.least, disk.seek.time(1.0), disk.rotation, disk.flush].map(|time| time * 1e3);
    match disk.is_mechanical() {
        true => format!(
            "A hard disk: {fastest:.0} to {slowest:.0} MB/s, seeks of {least:.1} to {most:.1} ms, {rotation:.1} ms a rotation, {flush:.1} ms a flush."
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

/// The devices of a volume. It has at least one disk.
pub struct Hardware {
    pub disks: Vec<DiskProfile>,
    pub flash: Vec<DiskProfile>,
}

impl Hardware {
    /// Disks that are alike get one line.
    pub fn describe(&self) {
        self.disks.iter().dedup().for_each(describe_disk);
    }

    /// What a fresh mount would carry.
    pub fn forecast(&self, policy: format::Policy, buffer_bytes: u64) -> Forecast {
        let mut forecast =
            Forecast::new(&self.disks, policy, BufferPool::admission_bytes(buffer_bytes));
        self.flash.iter().for_each(|flash| _ = forecast.add_flash(flash));
        forecast
    }
}

/// The disks, and what they carry at a few common rates.
pub fn describe(hardware: &Hardware, policy: format::Policy) {
    hardware.describe();
    let buffer_bytes = Options::default().buffer_for(hardware.disks.len());
    say!(
        "With {policy} and buffer={}, `cmfs reserve` admits this many streams:",
        show_size(buffer_bytes)
    );
    let rows = [1.5e6, 8e6, 25e6, 100e6].map(|bits_s| {
        let terms = Standing::new((bits_s / 8.0) as u64, 1);
        let count = |layout: Striping, writes: bool| {
            hardware
                .forecast(format::Policy { layout, ..policy }, buffer_bytes)
                .most_slots(&terms, writes)
        };
        let reading = match policy.may_stripe_by_itself() {
            true => best_layout(hardware.disks.len(), |layout| count(layout, false)).1,
            false => count(policy.layout, false),
        };
        let writing = count(policy.layout, true);
        [show_rate(bits_s / 8.0), reading.to_string(), writing.to_string()]
    });
    table([" RATE", " PLAYING", " RECORDING"], rows);
    say!("`cmfs plan` answers for other rates, mixes and layouts.");
}
