//! The scheduler of one disk among several. Pure.
//!
//! Parts of turns are served by deadline, a sweep of the earliest at a time. All else shares the
//! time in which none of them is pressing, or goes first while so few wait that it cannot matter. A read
//! that a viewer waits for goes first whenever the turns have the slack.

use super::Class;
use super::policy::{Ordering, PreSeekingScan, Stop};
use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::Access;
use crate::model::pacing::{PATIENCE, Pacing};
use crate::model::{DiskProfile, costs::Costs, monitor::Monitor};
use slab::Slab;
use std::{collections::VecDeque, sync::Arc};

/// The time that starts, interactive I/O, background I/O and a rebuild get when all wait.
const WEIGHTS: [f64; 4] = [8.0, 4.0, 1.0, 5.0];
const STARTS: usize = Class::Start as usize;
const REBUILDS: usize = 3;
/// How far a kind that was idle may get ahead of its share, in weighted time.
const CREDIT: Seconds = 0.1;
/// On a disk that cannot keep up with its streams, ordinary I/O gets one operation in so much more
/// time than a turn may wait.
const STARVATION: Seconds = 1.0;

/// Why an operation is wanted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claim {
    /// With its deadline.
    Turn(Moment),
    /// The earliest goes first.
    Start(Moment),
    Interactive,
    Background,
    Rebuild,
}

pub struct Entry<Item> {
    pub claim: Claim,
    pub access: Access,
    pub address: DiskAddress,
    pub len: u64,
    pub item: Item,
}

struct Flight {
    class: Class,
    issued: Moment,
    bound: Seconds,
    expected: Seconds,
}

pub struct Lane<Item> {
    costs: Costs,
    /// By deadline.
    turns: VecDeque<Entry<Item>>,
    sweep: VecDeque<Entry<Item>>,
    /// In the order of `WEIGHTS`.
    others: [VecDeque<Entry<Item>>; 4],
    used: [Seconds; 4],
    /// When ordinary I/O was last served, or had no need.
    others_served: Moment,
    /// When any but a start was last served.
    floor_served: Moment,
    flights: Slab<Flight>,
    head: DiskAddress,
    last_completion: Moment,
    monitor: Monitor,
    time_by_class: [Seconds; 4],
}

impl Claim {
    pub fn of(class: Class, now: Moment) -> Self {
        match class {
            Class::Start => Self::Start(now),
            Class::Interactive => Self::Interactive,
            Class::Background | Class::Stream => Self::Background,
        }
    }

    pub fn class(self) -> Class {
        match self {
            Self::Turn(_) => Class::Stream,
            Self::Start(_) => Class::Start,
            Self::Interactive => Class::Interactive,
            Self::Background | Self::Rebuild => Class::Background,
        }
    }

    fn rank(self) -> Moment {
        if let Self::Turn(when) | Self::Start(when) = self { when } else { Moment::NEVER }
    }
}

impl<Item> Lane<Item> {
    pub fn new(disk: Arc<DiskProfile>) -> Self {
        let costs = Costs::worst(disk, 1.0);
        Self {
            costs,
            turns: Default::default(),
            sweep: Default::default(),
            others: Default::default(),
            used: Default::default(),
            others_served: Default::default(),
            floor_served: Default::default(),
            flights: Default::default(),
            head: Default::default(),
            last_completion: Default::default(),
            monitor: Default::default(),
            time_by_class: Default::default(),
        }
    }

    /// At worst, as the disk behaves now.
    pub fn costs(&self) -> &Costs {
        &self.costs
    }

    pub fn set_disk(&mut self, disk: Arc<DiskProfile>) {
        self.costs.disk = disk;
    }

    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// The longest freeze to expect.
    pub fn stall(&mut self, now: Moment) -> Seconds {
        self.monitor.forget_old_stalls(now);
        self.costs.disk.stall.max(self.monitor.longest_stall())
    }

    pub fn time_spent(&self, class: Class) -> Seconds {
        self.time_by_class[class as usize]
    }

    pub fn has_room(&self) -> bool {
        self.flights.len() < self.costs.disk.queue_depth()
    }

    pub fn busy_since(&self) -> Option<Moment> {
        self.flights.iter().map(|(_, flight)| flight.issued).reduce(Moment::min)
    }

    /// When the operations in flight will have taken so long that the disk is in doubt.
    pub fn overdue_at(&self) -> Option<Moment> {
        let bounds: Seconds = self.flights.iter().map(|(_, flight)| flight.bound).sum();
        Some(self.busy_since()? + bounds + PATIENCE)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<Item>> {
        self.sweep.iter().chain(&self.turns).chain(self.others.iter().flatten())
    }

    pub fn push(&mut self, entry: Entry<Item>) {
        let queue = match entry.claim {
            Claim::Turn(_) => &mut self.turns,
            Claim::Rebuild => &mut self.others[REBUILDS],
            claim => &mut self.others[claim.class() as usize],
        };
        queue
            .insert(queue.partition_point(|other| other.claim.rank() <= entry.claim.rank()), entry);
    }

    /// Takes out the waiting entries that are `chosen`.
    pub fn withdraw(&mut self, mut chosen: impl FnMut(&Entry<Item>) -> bool) -> Vec<Entry<Item>> {
        let mut taken = Vec::new();
        for queue in [&mut self.sweep, &mut self.turns].into_iter().chain(&mut self.others) {
            for entry in std::mem::take(queue) {
                if chosen(&entry) { taken.push(entry) } else { queue.push_back(entry) }
            }
        }
        taken
    }

    /// How long the waiting turns take at worst, how long they can all be put off, and their first deadline.
    fn outlook(&self, sweep: usize, now: Moment) -> (Seconds, Seconds, Moment) {
        let seek = self.costs.seek_among(sweep);
        let mut elapsed: Seconds = self.flights.iter().map(|(_, flight)| flight.bound).sum();
        let (mut slack, mut first) = (f64::INFINITY, Moment::NEVER);
        for Entry { claim, access, address, len, .. } in self.sweep.iter().chain(&self.turns) {
            let per_byte =
                self.costs.per_byte(*access, self.costs.disk.rate_within(&address.span(*len)));
            elapsed += seek + *len as f64 * per_byte + self.costs.settling(*access);
            (slack, first) = (slack.min(claim.rank() - now - elapsed), first.min(claim.rank()));
        }
        (elapsed, slack, first)
    }

    /// Whether a new stream's turns would find no backlog that admission has not counted.
    pub fn is_calm(&self, pacing: &Pacing, sweep: usize, now: Moment) -> bool {
        let (backlog, _, first) = self.outlook(sweep, now);
        first - now > pacing.lead || backlog <= pacing.spare
    }

    fn other(&mut self, pacing: &Pacing, sweep: usize, now: Moment) -> Option<Entry<Item>> {
        let mut kinds: Vec<usize> =
            (0..WEIGHTS.len()).filter(|&kind| !self.others[kind].is_empty()).collect();
        if kinds.is_empty() {
            self.others_served = now;
            return None;
        }
        kinds.sort_by(|&a, &b| self.used[a].total_cmp(&self.used[b]));
        let is_prompt = self.others[STARTS].front().is_some_and(|entry| entry.claim.rank() <= now);
        if is_prompt && now - self.floor_served < STARVATION {
            kinds.sort_by_key(|&kind| kind != STARTS);
        }
        let (backlog, slack, first) = self.outlook(sweep, now);
        let is_pressed = first - now <= pacing.lead;
        let is_starved = now - self.others_served > 2.0 * (pacing.lead + pacing.spare) + STARVATION;
        let fits = |&kind: &usize| {
            let entry = &self.others[kind][0];
            let time = self.costs.detour(entry.len);
            let may_go = match entry.claim.class() {
                Class::Background => !is_pressed && self.sweep.is_empty(),
                Class::Start if is_prompt => true,
                _ => !is_pressed || backlog + time <= pacing.spare,
            };
            is_starved || may_go && time <= slack
        };
        let kind = kinds.into_iter().find(fits)?;
        self.floor_served = if kind == STARTS { self.floor_served } else { now };
        // What goes on where the head is costs no seek.
        let adjoining =
            self.others[kind].iter().take(8).position(|entry| entry.address == self.head);
        let is_no_longer = |&at: &usize| self.others[kind][at].len <= self.others[kind][0].len;
        let entry = self.others[kind].remove(adjoining.filter(is_no_longer).unwrap_or(0))?;
        self.used[kind] +=
            self.costs.operation(self.head, entry.access, entry.address, entry.len) / WEIGHTS[kind];
        let most = self.used.into_iter().fold(0.0, f64::max);
        (self.used, self.others_served) = (self.used.map(|used| used.max(most - CREDIT)), now);
        Some(entry)
    }

    fn turn(&mut self, sweep: usize, now: Moment) -> Option<Entry<Item>> {
        if self.sweep.is_empty() {
            let mut entries: Vec<_> =
                self.turns.drain(..sweep.min(self.turns.len())).map(Some).collect();
            let stop = |(index, entry): (usize, &Entry<Item>)| Stop {
                index,
                address: entry.address,
                len: entry.len,
                workahead: entry.claim.rank() - now,
                arrival: index,
            };
            let mut stops: Vec<Stop> = entries.iter().flatten().enumerate().map(stop).collect();
            PreSeekingScan.arrange(&mut stops, self.head, now);
            self.sweep = stops.iter().filter_map(|stop| entries[stop.index].take()).collect();
        }
        self.sweep.pop_front()
    }

    /// The next entry, if the disk has room. `sweep` is its [`crate::model::pacing::DiskTerms::sweep`].
    pub fn next(&mut self, pacing: &Pacing, sweep: usize, now: Moment) -> Option<Entry<Item>> {
        self.has_room().then_some(())?;
        self.other(pacing, sweep, now).or_else(|| self.turn(sweep, now))
    }

    /// The entry goes to the disk. Returns the flight to pass to [`Self::land`].
    pub fn issue<Any>(
        &mut self,
        Entry { claim, access, address, len, .. }: &Entry<Any>,
        now: Moment,
    ) -> usize {
        let flush = if *access == Access::Write { self.costs.settling(Access::Flush) } else { 0.0 };
        let bound = self.costs.operation(self.head, *access, *address, *len) + flush;
        let expected = Costs::expected(self.costs.disk.clone(), 1.0)
            .operation(self.head, *access, *address, *len);
        self.head = *address + *len;
        self.flights.insert(Flight { class: claim.class(), issued: now, bound, expected })
    }

    /// One that `is_typical` tells of the disk's speed. Says whether that has changed.
    pub fn land(&mut self, flight: usize, is_typical: bool, now: Moment) -> bool {
        let Flight { class, issued, bound, expected } = self.flights.remove(flight);
        let actual = now - issued.max(std::mem::replace(&mut self.last_completion, now));
        self.time_by_class[class as usize] += actual;
        let has_changed = is_typical && self.monitor.record(now, expected, bound, actual);
        if has_changed {
            self.costs = Costs::worst(self.costs.disk.clone(), self.monitor.mean());
        }
        has_changed
    }
}
