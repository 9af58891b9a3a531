//! What a disk will carry, from the formulas that admission uses.

use super::admission::Supply;
use super::costs::{Costs, Places};
use super::demand::{Demand, most_that_fit};
use super::layout::Layout;
use super::profile::DiskProfile;
use super::spread::Spread;
use super::standing::{standing_demand, unknown_files};
use crate::base::{ByteRate, Seconds, Shortage};
use crate::format::{MAX_STREAMS, Standing};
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

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Capacity {
    /// By a standing reservation, wherever the files lie.
    pub streams: usize,
    /// By programs that reserve for themselves, wherever their files lie.
    pub sessions: usize,
    /// The same, if the files lie evenly over all bands.
    pub streams_if_spread: usize,
    pub cluster_bytes: u64,
    /// For `streams`, or for the number that was asked about if that fits.
    #[serde(flatten)]
    pub service: Service,
}

/// How a set of streams is served.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Service {
    pub sets: usize,
    pub period_s: Seconds,
    pub start_latency_s: Seconds,
    /// What the sessions use of the buffer pool at most.
    pub memory_bytes: u64,
}

pub fn service(supply: &Supply, demands: &[&Demand]) -> Result<Service, Shortage> {
    let spreads = Vec::from_iter(demands.iter().map(|demand| Spread::on_only_disk(demand)));
    let streams = Vec::from_iter(demands.iter().copied().zip(&spreads));
    supply.agree(&streams).map(|agreement| Service {
        sets: agreement.overall().sets,
        period_s: agreement.overall().period,
        start_latency_s: agreement.overall().lead,
        memory_bytes: demands.iter().map(|demand| demand.memory(agreement.horizon)).sum(),
    })
}

/// One stream of a standing reservation on a new volume.
pub fn planned_demand(disk: &DiskProfile, terms: &Standing, writes: bool) -> Demand {
    let layout = match writes {
        true => Layout::contiguous(disk.slowest_rate()),
        false => unknown_files(disk),
    };
    standing_demand(terms, writes, layout)
}

/// How many streams on these terms fit. `terms.streams` is the number that is asked about.
pub fn capacity(supply: &Supply, terms: &Standing, writes: bool) -> Capacity {
    let disk = &supply.disks[&0].worst.disk;
    let demand = planned_demand(disk, terms, writes);
    let fitting = |like: &Demand| {
        let spread = Spread::on_only_disk(like);
        let fit = |count: usize| supply.agree(&vec![(like, &spread); count]).is_ok();
        most_that_fit(MAX_STREAMS as usize, fit)
    };
    let sessions_in = |band_bytes_s| {
        let (cushion_bytes, layout) = (terms.rate, Layout::contiguous(band_bytes_s));
        fitting(&Demand { cushion_bytes, layout, has_caller_waiting: true, ..demand.clone() })
    };
    let harmonic_mean = disk.band_bytes_s.len() as f64
        / disk.band_bytes_s.iter().map(|&rate| 1.0 / rate).sum::<f64>();
    let (streams, sessions) = (fitting(&demand), sessions_in(disk.slowest_rate()));
    Capacity {
        streams,
        sessions,
        streams_if_spread: if writes { sessions } else { sessions_in(ByteRate(harmonic_mean)) },
        cluster_bytes: disk.cluster_bytes(),
        service: service(supply, &vec![&demand; streams.min(terms.streams as usize)])
            .unwrap_or_default(),
    }
}
