//! What several disks will carry, from the same admission that a mount uses.

use super::Scheduler;
use crate::base::{DiskAddress, Seconds, Shortage};
use crate::format::{MAX_STREAMS, Policy, Standing};
use crate::model::demand::most_that_fit;
use crate::model::layout::Site;
use crate::model::standing::standing_demand;
use crate::model::{Demand, DiskProfile, Layout};
use crate::roster::{Member, MemberId, Roster, Want};
use serde::Serialize;

/// Each disk has so many regions to read from, with their copies on as many others.
const ROUNDS: usize = 8;

/// A volume that does not exist, with files on all of its disks.
pub struct Forecast {
    pub roster: Roster,
    want: Want,
    memory_bytes: u64,
    /// The starts of its regions, in the order in which files would go to them.
    pub regions: Vec<DiskAddress>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Carried {
    /// By a standing reservation, whichever files are chosen.
    pub streams: usize,
    /// By programs that reserve for themselves, if their files lie evenly on the disks.
    pub sessions: usize,
    /// Memory, and not the disks' time, is what limits `streams`.
    pub lacks_memory: bool,
    /// For `sessions`, or for the number that was asked about if that fits.
    pub period_s: Seconds,
    pub start_latency_s: Seconds,
    pub memory_bytes: u64,
}

impl Forecast {
    /// Its streams may have `memory_bytes` of buffers.
    pub fn new(disks: &[DiskProfile], policy: Policy, memory_bytes: u64) -> Self {
        let (mut roster, want) = (Roster::new([0; 16]), Want::from(policy));
        let ids: Vec<MemberId> = disks
            .iter()
            .filter_map(|disk| roster.enrol(Member::new(disk.bytes, disk.to_timing(), b"")))
            .collect();
        let (count, mut shelves) = (ids.len(), Vec::new());
        for step in (1..count.max(2)).cycle().take(ROUNDS) {
            for first in 0..if want.chunk_bytes > 0 { 1 } else { count } {
                let cost = |member: MemberId, of: Option<MemberId>| {
                    let from = of.map_or(first, |of| usize::from(of) + step);
                    ((usize::from(member) + 2 * count - from) % count) as f64
                };
                shelves.extend(Roster::shelf_among(want, &ids, cost));
            }
        }

        let smallest = disks.iter().map(|disk| disk.bytes).min().unwrap_or(0);
        let leg_bytes = smallest / (ROUNDS as u64 * u64::from(want.copies) + 1);
        let regions = shelves
            .iter()
            .filter_map(|shelf| Some(roster.carve(shelf, leg_bytes)?.start))
            .collect();
        Self { roster, want, memory_bytes, regions }
    }

    /// A volume of that one device.
    pub fn of_device(disk: &DiskProfile, memory_bytes: u64) -> Self {
        let roster = Roster::of_device(disk.bytes, disk.to_timing());
        let (want, regions) = (Policy::default().into(), vec![DiskAddress::START]);
        Self { roster, want, memory_bytes, regions }
    }

    pub fn add_flash(&mut self, flash: &DiskProfile) -> Option<MemberId> {
        self.roster.enrol(Member::new(flash.bytes, flash.to_timing(), b"").into_flash())
    }

    pub fn scheduler<Item>(&self, policy: super::Policy) -> Scheduler<Item> {
        Scheduler::new(self.roster.clone(), self.want.copies > 1, self.memory_bytes, policy)
    }

    /// A stream of a standing reservation. With a `file`, of a program that reserves for that one.
    pub fn demand(&self, terms: &Standing, writes: bool, file: Option<usize>) -> Demand {
        let region = file.and_then(|file| self.regions.get(file % self.regions.len().max(1)));
        let site = match (writes, region) {
            (true, _) => Site::New(self.want),
            (false, Some(&start)) => Site::Beside(start),
            (false, None) => Site::Anywhere(self.want),
        };
        let demand =
            standing_demand(terms, writes, Layout::contiguous(Default::default()).at([site]));
        Demand {
            cushion_bytes: if file.is_some() { terms.rate } else { demand.cushion_bytes },
            ..demand
        }
    }

    /// How the streams are served, if they fit. The counts are 0.
    pub fn service(&self, demands: &[Demand]) -> Result<Carried, Shortage> {
        let mut scheduler = self.scheduler::<()>(Default::default());
        let agreement = scheduler.check(demands, &[])?;
        let (period_s, start_latency_s) = (agreement.overall().period, agreement.safe_workahead());
        scheduler.admit(agreement, demands, &[], Default::default());
        Ok(Carried {
            period_s,
            start_latency_s,
            memory_bytes: scheduler.committed_bytes(),
            ..Carried::default()
        })
    }

    /// `terms.streams` is the number that is asked about.
    pub fn carried(&self, terms: &Standing, writes: bool) -> Carried {
        let (scheduler, most) = (self.scheduler::<()>(Default::default()), MAX_STREAMS as usize);
        let demands = |count: usize, are_own: bool| -> Vec<Demand> {
            (0..count).map(|file| self.demand(terms, writes, are_own.then_some(file))).collect()
        };
        let [streams, sessions] = [false, true].map(|are_own| {
            most_that_fit(most, |count| scheduler.check(&demands(count, are_own), &[]).is_ok())
        });
        let service = self.service(&demands(sessions.min(terms.streams as usize), true));
        let lacks_memory =
            scheduler.check(&demands(streams + 1, false), &[]).err() == Some(Shortage::Memory);
        Carried {
            streams,
            sessions: sessions.max(streams),
            lacks_memory,
            ..service.unwrap_or_default()
        }
    }
}
