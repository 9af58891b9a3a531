//! The formulas of Gemmell's thesis for equal streams on one disk.

use super::costs::{Costs, Places};
use super::profile::DiskProfile;
use crate::base::{ByteRate, Seconds};
use serde::Serialize;

/// The thesis's form: equal streams, a fixed read size, and no margins.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub streams: u32,
    pub sets: u32,
    /// Seeks for each read.
    pub seeks: u32,
    /// Added to every seek: the error of the seek model, and a cylinder crossing.
    pub extra_seek: Seconds,
}

/// Each figure is for one stream.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CaseFigures {
    pub rate_bytes_s: f64,
    pub buffer_bytes: f64,
    pub start_latency_s: Seconds,
    pub read_size_bytes: f64,
    pub period_s: Seconds,
}

impl Case {
    /// The time of `sets` sweeps that serve `streams` between them.
    fn time(&self, disk: &DiskProfile, sets: u32, streams: u32, read_bytes: f64) -> Seconds {
        let mut disk = disk.clone();
        disk.seek.least += self.extra_seek;
        let transfer = f64::from(streams) * read_bytes / disk.slowest_rate();
        let costs =
            Costs { disk: disk.into(), scale: 1.0, rotation_share: 1.0, places: Places::Even(1.0) };
        f64::from(sets) * costs.sweep(f64::from(streams * self.seeks) / f64::from(sets)) + transfer
    }

    pub fn with_read_size(&self, disk: &DiskProfile, read_size_bytes: f64) -> CaseFigures {
        let period_s = self.time(disk, self.sets, self.streams, read_size_bytes);
        // A stream may be first in its set in one period, and last in the next.
        let start_latency_s =
            period_s + self.time(disk, 1, self.streams.div_ceil(self.sets) - 1, read_size_bytes);
        let rate_bytes_s = read_size_bytes / period_s;
        // With one seek a read cannot be cut to fit, so a whole one more must have room.
        let buffer_bytes =
            rate_bytes_s * start_latency_s + if self.seeks == 1 { read_size_bytes } else { 0.0 };
        CaseFigures { rate_bytes_s, buffer_bytes, start_latency_s, read_size_bytes, period_s }
    }

    /// The least read size that carries `bytes_s`, if any does.
    pub fn with_rate(&self, disk: &DiskProfile, bytes_s: ByteRate) -> Option<CaseFigures> {
        let spare = 1.0 / bytes_s - f64::from(self.streams) / disk.slowest_rate();
        (spare > 0.0).then(|| {
            self.with_read_size(disk, self.time(disk, self.sets, self.streams, 0.0) / spare)
        })
    }
}
