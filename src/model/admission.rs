//! Whether a set of streams fits the disks' time and the memory.

use super::costs::{Costs, Places};
use super::monitor::Monitor;
use super::profile::DiskProfile;
use super::spread::Placed;
use super::terms::{CostsByDisk, Group, LONGEST_PERIOD, Terms, Turn};
use crate::base::{ByteRate, KIB, Seconds, Shortage};
use crate::device::Access;
use crate::format::{BANDS, RUN_BYTES};
use crate::pool_map::MemberId;
use itertools::Itertools;
use std::{collections::BTreeMap, sync::Arc};

/// The share of disk time that is never promised to streams.
pub const FLOOR_SHARE: f64 = 0.05;
/// With copies, enough of each disk's time is kept from streams for a full disk to be rebuilt within so long.
pub const REBUILD_WITHIN: Seconds = 7.0 * 86_400.0;
/// That takes at least so much of the time, so that small disks are rebuilt sooner, and at most so much.
const REBUILD_SHARES: (f64, f64) = (0.05, 0.5);
/// Buffers must be filled from what the streams leave of a disk's time, and a new stream waits for
/// that. The last few that could fit would need far longer buffers for all, and wait for a minute. So
/// awaited streams are admitted only while filling their buffers takes at most so long.
pub const LONGEST_FILLING: Seconds = 4.5;
/// Workahead that is held back for delays of this process, and for a stall not seen before.
pub const BASE_MARGIN: Seconds = 0.1;
/// Full buffers leave time for at least so many ordinary operations.
const SPARE_DETOURS: f64 = 6.0;
/// Striped turns cannot grow into the slack. So if memory allows, their period is so many accesses long.
const AMPLE_ACCESSES: f64 = 160.0;
/// Streams that do not fit get few sets, since long sweeps save seeks.
const OVERCOMMITTED_SETS: usize = 4;

/// What a disk's operations cost: at worst, and as predictive streams may expect.
#[derive(Clone, Debug)]
pub struct DiskSupply {
    pub worst: Costs,
    pub expected: Costs,
}

/// What there is to share out.
#[derive(Clone, Debug)]
pub struct Supply {
    pub disks: BTreeMap<MemberId, DiskSupply>,
    pub memory_bytes: u64,
    /// Workahead that is held back against stalls of a disk and of this process.
    pub margin: Seconds,
    /// The most of a disk's time that streams may have.
    pub most_share: f64,
    /// A fixed number of sets instead of the best one.
    pub sets: Option<usize>,
    /// See [`LONGEST_FILLING`].
    pub longest_filling: Seconds,
}

#[derive(Clone, Debug)]
pub struct Agreement {
    /// For the deterministic streams alone, at their worst.
    pub deterministic: Terms,
    /// If any stream is predictive: for all streams together, at their measured cost.
    pub predictive: Option<Terms>,
    /// How far ahead a stream may be buffered, beside the turn that striped terms add.
    pub horizon: Seconds,
    /// See `Supply::margin`.
    pub margin: Seconds,
}

/// The smallest ordinary transfer that is worth a detour.
pub fn small_transfer(disk: &DiskProfile) -> u64 {
    (disk.efficient_bytes() / 16).max(32 * KIB)
}

/// How fast a rebuild fills the disk in the time that it gets.
pub fn rebuild_rate(disk: &DiskProfile) -> ByteRate {
    let bytes = disk.efficient_bytes() as f64;
    let slowness: f64 =
        disk.band_bytes_s.iter().map(|&rate| bytes / rate.scaled(disk.write_share)).sum();
    ByteRate(bytes / (slowness / BANDS as f64 + disk.mean_access()))
}

/// The share of its time that rebuilds the whole disk `within` so long.
pub fn rebuild_share(disk: &DiskProfile, within: Seconds) -> f64 {
    (disk.bytes as f64 / rebuild_rate(disk) / within).clamp(REBUILD_SHARES.0, REBUILD_SHARES.1)
}

impl Agreement {
    /// The terms that count all streams.
    pub fn overall(&self) -> &Terms {
        self.predictive.as_ref().unwrap_or(&self.deterministic)
    }

    pub fn turn(&self, stream: Placed<'_>) -> Turn {
        let terms = if stream.0.tolerance.is_some() { self.overall() } else { &self.deterministic };
        Turn::of(stream, terms.period)
    }

    pub fn safe_workahead(&self) -> Seconds {
        // Predictive times are no bounds, so those streams get one set more.
        let predictive = self.predictive.iter().map(|it| it.safe_workahead() + it.longest_set());
        predictive.fold(self.deterministic.safe_workahead(), f64::max)
    }

    /// The slack that full buffers give at the least.
    pub fn spare(&self) -> Seconds {
        (self.horizon - self.safe_workahead() - self.margin).max(0.0)
    }

    pub fn horizon_of(&self, stream: Placed<'_>) -> Seconds {
        self.horizon + if self.overall().is_striped { self.turn(stream).interval } else { 0.0 }
    }
}

impl DiskSupply {
    /// Over a `horizon`, predictive streams may meet a slower disk than this with the chance `tolerance`.
    pub fn measured(
        disk: &Arc<DiskProfile>,
        monitor: &Monitor,
        (tolerance, horizon): (f64, Seconds),
    ) -> Self {
        let worst = Costs::worst(disk.clone(), monitor.mean());
        let scale = monitor.prediction(tolerance, horizon).min(worst.scale);
        Self { worst, expected: Costs::expected(disk.clone(), scale) }
    }
}

fn grouped<'a>(streams: impl Iterator<Item = Placed<'a>>) -> Vec<Group<'a>> {
    let is_same = |a: &Placed<'_>, b: &Placed<'_>| std::ptr::eq(a.1, b.1) && a.0 == b.0;
    streams.dedup_by_with_count(is_same).map(|(count, stream)| (stream, count as f64)).collect()
}

impl Supply {
    fn most(&self, of: impl Fn(&Costs) -> f64) -> f64 {
        self.disks.values().map(|disk| of(&disk.worst)).fold(0.0, f64::max)
    }

    /// Slack that full buffers must give, so that any ordinary operation finds room.
    pub fn least_spare(&self) -> Seconds {
        SPARE_DETOURS * self.most(|costs| costs.detour(small_transfer(&costs.disk)))
    }

    /// Spare workahead buys longer turns and fewer seeks, which a slow arm needs more. So do slow
    /// readers, since a part of a run costs all of it. For a recorder it is data that a crash may lose.
    fn wanted_spare(&self, streams: &[Placed<'_>], bytes_s: ByteRate) -> Seconds {
        let for_runs = match streams.iter().all(|(demand, _)| demand.access == Access::Read) {
            true => (streams.len() as u64 * RUN_BYTES) as f64 / bytes_s,
            false => 0.0,
        };
        let for_seeks = 300.0 * self.most(|costs| costs.disk.mean_access());
        for_seeks.max(for_runs).clamp(1.0, 4.0).max(self.least_spare())
    }

    /// See [`LONGEST_FILLING`]. The largest stream counts four times, since the period grows in such steps.
    fn filling_time(&self, streams: &[Placed<'_>], workahead: Seconds) -> Seconds {
        let mut times = BTreeMap::<MemberId, (Seconds, Seconds)>::new();
        for &stream @ (demand, spread) in streams.iter().filter(|it| it.0.has_caller_waiting) {
            let turn = Turn::of(stream, workahead);
            for (share, disk) in
                spread.usual_shares().filter_map(|it| Some((it, self.disks.get(&it.disk)?)))
            {
                let costs = if demand.tolerance.is_some() { &disk.expected } else { &disk.worst };
                let work = turn.on(Access::Read, share, costs);
                // The first seek is that of any turn.
                let time = work.time
                    + (work.pieces - 1.0).max(0.0) * costs.disk.mean_access() * costs.scale;
                let (sum, largest) = times.entry(share.disk).or_default();
                (*sum, *largest) = (*sum + time, largest.max(time));
            }
        }
        times.values().map(|(sum, largest)| sum + 3.0 * largest).fold(0.0, f64::max)
    }

    /// Both kinds of terms, each made by `terms` from its streams, its costs and its least period.
    fn with_terms(
        &self,
        streams: &[Placed<'_>],
        least: Seconds,
        terms: impl Fn(&[Group<'_>], &CostsByDisk, Seconds) -> Option<Terms>,
    ) -> Result<Agreement, Shortage> {
        let all = grouped(streams.iter().copied());
        let deterministic = grouped(streams.iter().copied().filter(|it| it.0.tolerance.is_none()));
        let costs = |of: &dyn Fn(&DiskSupply) -> Costs| {
            CostsByDisk::from_iter(self.disks.iter().map(|(&id, disk)| (id, of(disk))))
        };
        // The two kinds may have sweeps of their own, so their places lie further apart.
        let places = Places::Random(if deterministic.is_empty() { 1.0 } else { 2.0 });
        let predictive = streams.iter().any(|it| it.0.tolerance.is_some()).then(|| {
            let expected = costs(&|disk| Costs { places, ..disk.expected.clone() });
            terms(&all, &expected, least).ok_or(Shortage::DiskTime)
        });
        let predictive = predictive.transpose()?;
        let least = predictive.as_ref().map_or(least, |terms| terms.period);
        let deterministic = terms(&deterministic, &costs(&|disk| disk.worst.clone()), least)
            .ok_or(Shortage::DiskTime)?;
        Ok(Agreement { deterministic, predictive, horizon: 0.0, margin: self.margin })
    }

    fn agree_from(&self, streams: &[Placed<'_>], least: Seconds) -> Result<Agreement, Shortage> {
        let mut agreement =
            self.with_terms(streams, least, |groups, costs, least| match self.sets {
                Some(sets) => Terms::shortest(groups, (costs, self.most_share), sets, least),
                None => Terms::best(groups, (costs, self.most_share), least),
            })?;
        let safe = agreement.safe_workahead();
        if !agreement.overall().is_striped
            && self.filling_time(streams, safe) > self.longest_filling
        {
            return Err(Shortage::DiskTime);
        }
        let fixed: u64 = streams.iter().map(|&it| it.0.memory(agreement.horizon_of(it))).sum();
        let bytes_s = streams.iter().map(|it| it.0.bytes_s).sum::<ByteRate>().max(ByteRate(1.0));
        let affordable = (self.memory_bytes as f64 - fixed as f64) / bytes_s;
        if affordable < safe + self.margin + self.least_spare() {
            return Err(Shortage::Memory);
        }
        let wanted = agreement.deterministic.longest_set() + self.wanted_spare(streams, bytes_s);
        agreement.horizon = affordable.min(safe + self.margin + wanted);
        Ok(agreement)
    }

    /// Deterministic streams must fit alone at their worst. With predictive ones, all must also
    /// fit together at the measured cost.
    pub fn agree(&self, streams: &[Placed<'_>]) -> Result<Agreement, Shortage> {
        let ample = AMPLE_ACCESSES * self.most(|costs| costs.disk.mean_access());
        let is_striped = streams.iter().any(|(_, spread)| spread.chunk_bytes > 0);
        match is_striped.then(|| self.agree_from(streams, ample.min(LONGEST_PERIOD))) {
            Some(Ok(agreement)) => Ok(agreement),
            _ => self.agree_from(streams, 0.0),
        }
    }

    /// Terms for streams that do not fit, with a `period` and a `horizon` that are given.
    pub fn overcommit(
        &self,
        streams: &[Placed<'_>],
        period: Seconds,
        horizon: Seconds,
    ) -> Agreement {
        let room = (horizon - self.margin - self.least_spare()).max(horizon / 2.0);
        let terms = |groups: &[Group<'_>], costs: &CostsByDisk, period: Seconds| {
            let terms = Terms::at(groups, costs, self.sets.unwrap_or(OVERCOMMITTED_SETS), period);
            let lead = terms.lead.min(room);
            Some(Terms { lead, failover: terms.failover.min(room - lead), ..terms })
        };
        let agreement = self.with_terms(streams, period, terms).expect("any terms will do");
        Agreement { horizon, ..agreement }
    }
}
