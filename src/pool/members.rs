//! The members as they run: each one's device, queue and health.

use super::health::Health;
use super::piece::{Cached, Piece};
use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::{Access, Device};
use crate::model::DiskProfile;
use crate::pool_map::{MemberId, Presence};
use crate::sched::{Entry, Priority, Scheduler};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// A set of members.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Among(u64);

pub struct Member {
    /// `None` if it was missing at the mount.
    pub device: Option<Arc<dyn Device>>,
    pub disk: Arc<DiskProfile>,
    /// When its operations in flight will have taken so long that it is in doubt.
    pub overdue_at: Option<Moment>,
    pub cached: Vec<Cached>,
    pub health: Health,
    /// Its bytes that could not be read or were wrong, and that another copy has. They are read
    /// last, and written again.
    pub suspect: RangeSet<u64>,
    /// What its operations in flight touch, and whether they write.
    pub in_flight: Vec<(Range<u64>, bool)>,
    pub last_busy: Moment,
    /// When it last had an operation that was not for its inventory or its label.
    pub last_used: Moment,
    /// It has got data since its last inventory.
    pub has_new_data: bool,
    pub inventory_writes: usize,
    /// Since when it has had an operation for which it may have to spin up.
    pub woken_at: Option<Moment>,
    /// It is to get an operation at once, so that it turns.
    pub is_called: bool,
    /// When it last began to be missing.
    pub missing_since: Moment,
    /// Reads that brought wrong bytes.
    pub wrong_reads: u64,
    /// Bytes that were written again because they were stale, and because they were suspect.
    pub copied_bytes: u64,
    pub repaired_bytes: u64,
}

pub type Members = BTreeMap<MemberId, Member>;

/// Bytes of a member, and the blocks that lie there.
type Run = (Range<u64>, Vec<Range<DiskAddress>>);

/// Gathers blocks into as few entries as the members allow.
pub struct Batch<Make> {
    priority: Priority,
    access: Access,
    make: Make,
    runs: BTreeMap<MemberId, Vec<Run>>,
}

impl Among {
    pub fn has(self, member: MemberId) -> bool {
        self.0 >> member & 1 == 1
    }

    pub fn with(self, member: MemberId) -> Self {
        Self(self.0 | 1 << member)
    }

    pub fn without(self, member: MemberId) -> Self {
        Self(self.0 & !(1 << member))
    }

    pub fn iter(self) -> impl Iterator<Item = MemberId> {
        (0..u64::BITS - self.0.leading_zeros())
            .map(|id| id as MemberId)
            .filter(move |&id| self.has(id))
    }
}

impl FromIterator<MemberId> for Among {
    fn from_iter<I: IntoIterator<Item = MemberId>>(members: I) -> Self {
        members.into_iter().fold(Self::default(), Self::with)
    }
}

impl Member {
    pub fn new(
        name: String,
        device: Option<Arc<dyn Device>>,
        disk: Arc<DiskProfile>,
        io_timeout: Seconds,
    ) -> Self {
        Self {
            device,
            disk,
            overdue_at: None,
            cached: Vec::new(),
            health: Health::new(name, io_timeout),
            suspect: Default::default(),
            in_flight: Default::default(),
            last_busy: Default::default(),
            last_used: Default::default(),
            has_new_data: true,
            inventory_writes: 0,
            woken_at: None,
            is_called: false,
            missing_since: Default::default(),
            wrong_reads: Default::default(),
            copied_bytes: Default::default(),
            repaired_bytes: Default::default(),
        }
    }

    pub fn presence(&self, now: Moment) -> Presence {
        match () {
            () if self.device.is_none() || self.health.failure(now).is_some() => Presence::Missing,
            () if !self.health.can_write() || self.is_overdue(now) => Presence::Doubtful,
            () => Presence::Working,
        }
    }

    pub fn is_overdue(&self, now: Moment) -> bool {
        self.overdue_at.is_some_and(|due| now >= due)
    }

    /// Whether a read is worth waiting for. One that takes no writes may still serve it.
    pub fn is_readable(&self, now: Moment) -> bool {
        self.device.is_some() && !self.health.fails_reads(now)
    }
}

impl<Make: Fn(Vec<Range<DiskAddress>>) -> Piece> Batch<Make> {
    pub fn new(priority: Priority, access: Access, make: Make) -> Self {
        Self { priority, access, make, runs: BTreeMap::new() }
    }

    /// The `blocks` begin at the member's byte `at`.
    pub fn add(&mut self, member: MemberId, at: u64, blocks: Range<DiskAddress>) {
        let runs = self.runs.entry(member).or_default();
        let index = runs.iter().rposition(|run| run.0.end == at).unwrap_or_else(|| {
            runs.push((at..at, Vec::new()));
            runs.len() - 1
        });
        runs[index].0.end += blocks.end - blocks.start;
        runs[index].1.push(blocks);
    }

    pub fn enqueue(self, scheduler: &mut Scheduler<Piece>) {
        let Self { priority, access, make, runs } = self;
        for (id, runs) in runs {
            for (bytes, blocks) in runs {
                let (address, len, item) =
                    (DiskAddress(bytes.start), bytes.end - bytes.start, make(blocks));
                scheduler.push(id, Entry { priority, access, address, len, item });
            }
        }
    }
}

/// Changes what a map says of some blocks.
pub fn update<T: Copy + Eq>(
    map: &mut rangemap::RangeMap<DiskAddress, T>,
    blocks: &Range<DiskAddress>,
    change: impl Fn(&mut T),
) {
    let parts: Vec<_> = map
        .overlapping(blocks)
        .map(|(part, &state)| (crate::base::common(part, blocks), state))
        .collect();
    for (part, mut state) in parts.into_iter().filter(|(part, _)| !part.is_empty()) {
        change(&mut state);
        map.insert(part, state);
    }
}
