//! What a disk will carry, from the formulas that admission uses.

use super::admission::{Demand, Supply, period_time};
use super::costs::{Costs, Places};
use super::layout::Layout;
use super::profile::DiskProfile;
use crate::base::{ByteRate, Seconds};
use crate::device::Access;
use crate::format::MAX_STREAMS;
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
        period_time(&costs, sets as usize, f64::from(streams * self.seeks), transfer)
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

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Capacity {
    /// Wherever the files lie.
    pub streams: usize,
    /// If the files lie evenly over all bands.
    pub streams_if_spread: usize,
    pub cluster_bytes: u64,
    /// The rest is for `streams`, or for the number that was asked about if that fits.
    pub sets: usize,
    pub period_s: Seconds,
    pub start_latency_s: Seconds,
    /// What the sessions use of the buffer pool at most.
    pub memory_bytes: u64,
}

/// Contiguous streams of `bytes_s` with a second of cushion.
pub fn capacity(
    supply: &Supply,
    access: Access,
    bytes_s: ByteRate,
    asked: Option<usize>,
) -> Capacity {
    let disk = &supply.worst.disk;
    let in_band = |band_bytes_s| Demand {
        access,
        bytes_s,
        cushion_bytes: bytes_s.whole(),
        layout: Layout::contiguous(band_bytes_s),
        tolerance: None,
    };
    let harmonic_mean = disk.band_bytes_s.len() as f64
        / disk.band_bytes_s.iter().map(|&rate| 1.0 / rate).sum::<f64>();
    let (demand, most) = (in_band(disk.slowest_rate()), MAX_STREAMS as usize);
    let streams = supply.streams_that_fit(&demand, most);
    let streams_if_spread = if access == Access::Write {
        streams
    } else {
        supply.streams_that_fit(&in_band(ByteRate(harmonic_mean)), most)
    };
    let cluster_bytes = disk.cluster_bytes();
    let known = Capacity { streams, streams_if_spread, cluster_bytes, ..Capacity::default() };
    let count = asked.map_or(streams, |asked| asked.min(streams));
    supply.agree(&vec![&demand; count]).map_or(known, |agreement| Capacity {
        sets: agreement.deterministic.sets,
        period_s: agreement.deterministic.period,
        start_latency_s: agreement.deterministic.start_latency(),
        memory_bytes: demand.memory(agreement.horizon) * count as u64,
        ..known
    })
}
