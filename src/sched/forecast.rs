//! What some disks will carry, from the same admission that a mount uses.

use super::Scheduler;
use crate::base::{DiskAddress, Seconds, Shortage};
use crate::format::{MAX_STREAMS, Policy, Standing, Striping};
use crate::model::demand::most_that_fit;
use crate::model::layout::Site;
use crate::model::standing::{standing_demand, unknown_files};
use crate::model::{Demand, DiskProfile, Layout, spread::Geography};
use crate::pool_map::{Member, MemberId, PoolMap, Region, Want};
use itertools::Itertools;
use serde::Serialize;

/// Each disk has so many regions to read from, with their copies on as many others.
const ROUNDS: usize = 8;
/// Files that lie all over a disk are taken to lie in so many zones of it.
const ZONES: usize = 64;

/// A volume that does not exist, with files on all of its disks.
pub struct Forecast {
    pub pool_map: PoolMap,
    pub want: Want,
    memory_bytes: u64,
    /// A fixed number of sorting sets instead of the best one.
    pub sets: Option<usize>,
    /// The starts of its regions, in the order in which files would go to them.
    pub regions: Vec<DiskAddress>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Carried {
    /// By a standing reservation, whichever files are chosen.
    pub streams: usize,
    /// By programs that reserve for themselves, if their files lie evenly on the disks: in the slowest
    /// band, and in all bands.
    pub sessions: usize,
    pub streams_if_spread: usize,
    /// Memory, and not the disks' time, is what limits `streams`.
    pub lacks_memory: bool,
    /// For `sessions`, or for the number that was asked about if that fits.
    #[serde(flatten)]
    pub service: Service,
}

/// How a set of streams is served.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Service {
    pub sets: usize,
    pub period_s: Seconds,
    /// How many seconds of data a stream must have in its buffer to begin.
    pub start_latency_s: Seconds,
    /// What the streams use of the buffer pool at most.
    pub memory_bytes: u64,
}

/// The simplest of the layouts on which so many disks carry the most `streams`, and that number.
pub fn best_layout(disks: usize, streams: impl Fn(Striping) -> usize) -> (Striping, usize) {
    let counts = Striping::all(disks).map(|layout| (layout, streams(layout)));
    counts.min_by_key(|it| std::cmp::Reverse(it.1)).expect("any disk can hold whole files")
}

impl Forecast {
    /// Its streams may have `memory_bytes` of buffers.
    pub fn new(disks: &[DiskProfile], policy: Policy, memory_bytes: u64) -> Self {
        let (mut pool_map, want) = (PoolMap::new([0; 16]), Want::from(policy));
        if let [only] = disks {
            let pool_map = PoolMap::of_device(only.bytes, only.to_timing());
            return Self {
                pool_map,
                want,
                memory_bytes,
                sets: None,
                regions: vec![DiskAddress::START],
            };
        }
        let ids: Vec<MemberId> = disks
            .iter()
            .filter_map(|disk| pool_map.enrol(Member::new(disk.bytes, disk.to_timing(), b"")))
            .collect();
        let (count, mut classes) = (ids.len(), Vec::new());
        for step in (1..count.max(2)).cycle().take(ROUNDS) {
            for first in 0..if want.chunk_bytes > 0 { 1 } else { count } {
                let cost = |member: MemberId, of: Option<MemberId>| {
                    let from = of.map_or(first, |of| usize::from(of) + step);
                    ((usize::from(member) + 2 * count - from) % count) as f64
                };
                classes.extend(PoolMap::class_among(want, &ids, cost));
            }
        }

        let smallest = disks.iter().map(|disk| disk.bytes).min().unwrap_or(0);
        let leg_bytes = smallest / (ROUNDS as u64 * u64::from(want.copies) + 1);
        let regions = classes
            .iter()
            .filter_map(|alloc_class| Some(pool_map.carve(alloc_class, leg_bytes)?.start))
            .collect();
        Self { pool_map, want, memory_bytes, sets: None, regions }
    }

    pub fn add_flash(&mut self, flash: &DiskProfile) -> Option<MemberId> {
        self.pool_map.enrol(Member::new(flash.bytes, flash.to_timing(), b"").into_flash())
    }

    pub fn scheduler<Item>(&self, policy: super::Policy) -> Scheduler<Item> {
        Scheduler::new(self.pool_map.clone(), self.want.copies > 1, self.memory_bytes, policy)
    }

    /// A stream of a standing reservation.
    pub fn slot(&self, terms: &Standing, writes: bool) -> Demand {
        let layout = match writes {
            true => Layout::contiguous().at([Site::New(self.want)]),
            false => {
                let disk = Geography::of(self.pool_map.clone()).slowest_disk();
                unknown_files(&disk).at([Site::anywhere(self.want)])
            }
        };
        standing_demand(terms, writes, layout)
    }

    /// So many programs that reserve for themselves, each with a file in one piece.
    pub fn sessions(
        &self,
        terms: &Standing,
        writes: bool,
        count: usize,
        in_all_bands: bool,
    ) -> Vec<Demand> {
        let zones = (ZONES / ROUNDS.min(self.regions.len())).max(1);
        let site = |file: usize| {
            let region = self.pool_map.regions().at(self.regions[file % self.regions.len()]);
            let zone = |region: &Region| {
                let bytes = region.bytes() / zones as u64;
                let start = region.start + (file * zones / count) as u64 * bytes;
                if in_all_bands { Site::Blocks(start, start + bytes) } else { Site::Beside(start) }
            };
            region.filter(|_| !writes).map_or(Site::New(self.want), zone)
        };
        let demand = |site: Site| Demand {
            cushion_bytes: terms.rate,
            has_caller_waiting: true,
            ..standing_demand(terms, writes, Layout::contiguous().at([site]))
        };
        (0..count).map(site).sorted().map(demand).collect()
    }

    fn idle_scheduler(&self) -> Scheduler<()> {
        self.scheduler(super::Policy { sets: self.sets, ..Default::default() })
    }

    /// How the streams are served, if they fit.
    pub fn service(&self, demands: &[Demand]) -> Result<Service, Shortage> {
        let mut scheduler = self.idle_scheduler();
        let agreement = scheduler.check(demands, &[])?;
        let (terms, start_latency_s) = (agreement.overall(), agreement.safe_workahead());
        let (sets, period_s) = (terms.sets, terms.period);
        scheduler.admit(agreement, demands, &[], Default::default());
        Ok(Service { sets, period_s, start_latency_s, memory_bytes: scheduler.committed_bytes() })
    }

    /// The highest number for which these demands fit.
    pub fn most(&self, demands: impl Fn(usize) -> Vec<Demand>) -> usize {
        let scheduler = self.idle_scheduler();
        most_that_fit(MAX_STREAMS as usize, |count| scheduler.check(&demands(count), &[]).is_ok())
    }

    /// The most streams that a standing reservation can have.
    pub fn most_slots(&self, terms: &Standing, writes: bool) -> usize {
        let slot = self.slot(terms, writes);
        self.most(|count| vec![slot.clone(); count])
    }

    /// `terms.streams` is the number that is asked about.
    pub fn carried(&self, terms: &Standing, writes: bool) -> Carried {
        let (slot, streams) = (self.slot(terms, writes), self.most_slots(terms, writes));
        let [sessions, spread] = [false, true].map(|in_all_bands| {
            self.most(|count| self.sessions(terms, writes, count, in_all_bands))
        });
        let asked = self.sessions(terms, writes, sessions.min(terms.streams as usize), false);
        Carried {
            streams,
            sessions,
            streams_if_spread: spread.max(sessions),
            lacks_memory: self.service(&vec![slot; streams + 1]).err() == Some(Shortage::Memory),
            service: self.service(&asked).unwrap_or_default(),
        }
    }
}
