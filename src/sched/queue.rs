//! One disk's queue: the entries that wait for it, its operations in flight, and who has had its time.

use super::Class;
use super::stream::StreamId;
use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::Access;
use crate::model::spread::Share;
use crate::model::terms::OVERDUE_AFTER;
use crate::model::{DiskProfile, FLOOR_SHARE, costs::Costs, monitor::Monitor};
use slab::Slab;
use std::{collections::VecDeque, sync::Arc};

/// The time that starts, interactive I/O, background I/O and a rebuild get when all wait. Somebody waits for
/// the first two, and data is at risk until the last has ended.
const WEIGHTS: [f64; KINDS] = [8.0, 4.0, 1.0, 5.0];
/// How far a kind that was idle may get ahead of its share, in weighted time. It covers one long transfer.
const CREDIT: Seconds = 0.1;

/// The kinds of entries that live on slack.
pub(super) const KINDS: usize = 4;
pub(super) const REBUILD: usize = 3;

/// Why an operation is wanted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    Turn {
        stream: StreamId,
        deadline: Moment,
        is_predictive: bool,
    },
    /// A client waits for it, or the journal does.
    Prompt,
    /// A client needs it by then.
    Start(Moment),
    /// For a stream whose client has waited since then for it to run.
    Priming(Moment),
    Interactive,
    Background,
    Rebuild,
}

/// A transfer at one disk's own addresses.
pub struct Entry<Item> {
    pub priority: Priority,
    pub access: Access,
    pub address: DiskAddress,
    pub len: u64,
    pub item: Item,
}

/// The next transfer of a stream that is starting.
#[derive(Clone, Copy)]
pub(super) struct Priming {
    pub stream: StreamId,
    pub bytes: u64,
    pub priority: Priority,
}

/// What an entry is for.
pub trait Divisible: Sized {
    /// Takes its first `len` bytes out, unless it must be done in one go.
    fn split_front(&mut self, len: u64) -> Option<Self>;
    fn is_divisible(&self) -> bool;
}

/// Identifies an operation until it has landed.
#[derive(Debug)]
pub struct Ticket {
    flight: usize,
    /// The head is not known to be at its start.
    pub seeks: bool,
    /// It ends with a flush. A write without one is durable only after a later one.
    pub flushes: bool,
    /// More of its entry is to come.
    #[cfg(test)]
    pub is_portion: bool,
}

/// The writes that a disk's cache may hold.
#[derive(Clone, Copy)]
pub(super) struct Cached {
    pub bytes: u64,
    pub since: Moment,
    /// How long the disk may still need for them, and the earliest deadline of a turn among them.
    pub time: Seconds,
    pub deadline: Moment,
}

impl Cached {
    fn nothing(now: Moment) -> Self {
        Self { bytes: 0, since: now, time: 0.0, deadline: Moment::NEVER }
    }
}

struct Flight {
    class: Class,
    issued: Moment,
    bound: Seconds,
    /// `None` if cached writes would distort the measurement.
    expected: Option<Seconds>,
    writes: bool,
    empties_cache: bool,
}

pub struct Queue<Item> {
    costs: Costs,
    /// The streams that it may have to serve while all disks work.
    pub(super) members: Vec<(StreamId, Share)>,
    /// Parts of turns: by deadline, and what is left of the sorting set that is being served.
    pub(super) turns: VecDeque<Entry<Item>>,
    pub(super) sweep: VecDeque<Entry<Item>>,
    /// The streams of the set that is to be swept next, and the latest of their deadlines.
    pub(super) next_set: Option<(Vec<StreamId>, Moment)>,
    /// The read that fills a new stream's buffer, if that goes before the next sorting set.
    pub(super) priming: Option<Priming>,
    /// In the order of `WEIGHTS`.
    pub(super) others: [VecDeque<Entry<Item>>; KINDS],
    /// The class of the entry whose first portions have just been issued, and its kind unless it is a turn.
    pub(super) begun: Option<(Class, Option<usize>)>,
    used: [Seconds; KINDS],
    waiting_since: [Option<Moment>; KINDS],
    /// When the floor's share of the time will have paid for the ordinary I/O that has held up a start.
    pub(super) floor_spent_until: Moment,
    /// Its streams need nothing before then.
    pub(super) rests_until: Moment,
    /// No stream had anything to plan, so none is asked again before then.
    pub(super) no_turns_until: Moment,
    flights: Slab<Flight>,
    pub(super) head: DiskAddress,
    last_completion: Moment,
    pub(super) unflushed: Option<Cached>,
    monitor: Monitor,
    time_by_class: [Seconds; 4],
}

impl Priority {
    pub fn of(class: Class) -> Self {
        match class {
            Class::Start => Self::Prompt,
            Class::Interactive => Self::Interactive,
            Class::Background | Class::Stream => Self::Background,
        }
    }

    pub fn class(self) -> Class {
        match self {
            Self::Turn { .. } => Class::Stream,
            Self::Prompt | Self::Start(_) | Self::Priming(_) => Class::Start,
            Self::Interactive => Class::Interactive,
            Self::Background | Self::Rebuild => Class::Background,
        }
    }

    fn kind(self) -> Option<usize> {
        match self {
            Self::Turn { .. } => None,
            Self::Rebuild => Some(REBUILD),
            other => Some(other.class() as usize),
        }
    }

    /// By when a turn must be done.
    pub(super) fn deadline(self) -> Moment {
        if let Self::Turn { deadline, .. } = self { deadline } else { Moment::NEVER }
    }

    /// The order within a kind.
    pub(super) fn rank(self) -> (bool, Moment) {
        match self {
            Self::Turn { deadline: when, .. } | Self::Start(when) => (false, when),
            Self::Prompt => (false, Moment::LONG_AGO),
            Self::Priming(since) => (true, since),
            _ => (true, Moment::NEVER),
        }
    }
}

impl<Item> Queue<Item> {
    pub(super) fn new(disk: Arc<DiskProfile>) -> Self {
        Self {
            costs: Costs::worst(disk, 1.0),
            members: Vec::new(),
            turns: VecDeque::new(),
            sweep: VecDeque::new(),
            next_set: None,
            priming: None,
            others: Default::default(),
            begun: None,
            used: Default::default(),
            waiting_since: Default::default(),
            floor_spent_until: Moment::START,
            rests_until: Moment::START,
            no_turns_until: Moment::START,
            flights: Slab::new(),
            head: DiskAddress::START,
            last_completion: Moment::START,
            unflushed: None,
            monitor: Monitor::default(),
            time_by_class: Default::default(),
        }
    }

    pub fn disk(&self) -> &Arc<DiskProfile> {
        &self.costs.disk
    }

    pub(super) fn set_disk(&mut self, disk: Arc<DiskProfile>) {
        self.costs.disk = disk;
    }

    /// At worst, as the disk behaves now.
    pub fn costs(&self) -> &Costs {
        &self.costs
    }

    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// Says whether there was one.
    pub(super) fn forget_old_stalls(&mut self, now: Moment) -> bool {
        self.monitor.forget_old_stalls(now)
    }

    pub fn time_spent(&self, class: Class) -> Seconds {
        self.time_by_class[class as usize]
    }

    /// Where its last transfer ends.
    pub fn head(&self) -> DiskAddress {
        self.head
    }

    pub fn has_room(&self) -> bool {
        self.flights.len() < self.disk().queue_depth()
    }

    /// Whether its cache may hold writes whose time has not been spent yet.
    pub(super) fn has_cached_writes(&self) -> bool {
        self.unflushed.is_some() || self.flights.iter().any(|(_, flight)| flight.empties_cache)
    }

    pub(super) fn is_writing(&self) -> bool {
        self.flights.iter().any(|(_, flight)| flight.writes)
    }

    /// When the oldest operation in flight was issued.
    pub fn busy_since(&self) -> Option<Moment> {
        self.flights.iter().map(|(_, flight)| flight.issued).reduce(Moment::min)
    }

    /// The worst-case time of the operations in flight.
    pub(super) fn busy(&self) -> Seconds {
        self.flights.iter().map(|(_, flight)| flight.bound).sum()
    }

    /// The same, or that of the writes in its cache if that is more.
    pub(super) fn owed(&self) -> Seconds {
        self.busy().max(self.unflushed.map_or(0.0, |cached| cached.time))
    }

    /// When the operations in flight will have broken their bound.
    pub(super) fn stalled_at(&self) -> Option<Moment> {
        Some(self.busy_since()?.max(self.last_completion) + self.busy())
    }

    /// When they will have taken so long that the disk is in doubt.
    pub fn overdue_at(&self) -> Option<Moment> {
        Some(self.stalled_at()? + OVERDUE_AFTER)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<Item>> {
        self.sweep.iter().chain(&self.turns).chain(self.others.iter().flatten())
    }

    pub(super) fn wake(&mut self) {
        self.rests_until = Moment::START;
    }

    pub(super) fn push(&mut self, entry: Entry<Item>) {
        let (kind, rank) = (entry.priority.kind(), entry.priority.rank());
        let queue = kind.map_or(&mut self.turns, |kind| &mut self.others[kind]);
        queue.insert(queue.partition_point(|other| other.priority.rank() <= rank), entry);
        self.wake();
    }

    pub(super) fn withdraw(&mut self, chosen: impl Fn(&Entry<Item>) -> bool) -> Vec<Entry<Item>> {
        let mut taken = Vec::new();
        for queue in [&mut self.sweep, &mut self.turns].into_iter().chain(&mut self.others) {
            for entry in std::mem::take(queue) {
                if chosen(&entry) { taken.push(entry) } else { queue.push_back(entry) }
            }
        }
        taken
    }

    pub(super) fn waited(&self, kind: usize, now: Moment) -> Seconds {
        self.waiting_since[kind].map_or(0.0, |since| now - since)
    }

    /// The kinds that are `waiting`, by weighted fair queueing. Those that have waited longer than
    /// `longest_wait` go first.
    pub(super) fn by_merit(
        &mut self,
        waiting: [bool; KINDS],
        longest_wait: Seconds,
        now: Moment,
    ) -> Vec<usize> {
        for (since, waits) in self.waiting_since.iter_mut().zip(waiting) {
            *since = waits.then(|| since.unwrap_or(now));
        }
        let rank = |kind: usize| match self.waited(kind, now) {
            waited if waited > longest_wait => -waited,
            _ => self.used[kind],
        };
        let mut kinds = Vec::from_iter((0..KINDS).filter(|&kind| waiting[kind]));
        kinds.sort_by(|&a, &b| rank(a).total_cmp(&rank(b)));
        kinds
    }

    /// The entry goes to the disk.
    pub(super) fn launch<Any>(&mut self, entry: &Entry<Any>, flushes: bool, now: Moment) -> Ticket {
        let Entry { priority, access, address, len, .. } = *entry;
        let (seeks, is_cached) = (self.head != address, self.unflushed.is_some());
        let cached = self.unflushed.unwrap_or(Cached::nothing(now));
        // A flush may have to do all the work of the writes since the last one, and an arm may do it at any time.
        let backlog = if flushes || self.disk().is_mechanical() { cached.time } else { 0.0 };
        let settling = match flushes && access == Access::Write {
            true => self.costs.settling(Access::Flush) - self.costs.settling(access),
            false => 0.0,
        };
        let own = self.costs.operation(self.head, access, address, len) + settling;
        let bound = own + backlog;

        let mean = Costs::expected(self.disk().clone(), 1.0);
        let is_measurable = match access {
            Access::Read => !is_cached || !self.disk().is_mechanical(),
            _ => access == Access::Write && flushes && !is_cached,
        };
        let expected = is_measurable.then(|| match seeks || access == Access::Write {
            true => mean.operation(self.head, access, address, len) + settling,
            false => {
                len as f64 * mean.per_byte(access, self.disk().rate_within(&address.span(len)))
            }
        });
        if let Some(kind) = priority.kind().filter(|_| access != Access::Flush) {
            self.used[kind] += expected.filter(|_| !seeks).unwrap_or(own) / WEIGHTS[kind];
            let most = self.used.into_iter().fold(0.0, f64::max);
            self.used = self.used.map(|used| used.max(most - CREDIT));
            self.waiting_since[kind] = Some(now);
        }
        self.head = if access == Access::Flush { self.head } else { address + len };
        self.unflushed = match access {
            _ if flushes => None,
            Access::Write => Some(Cached {
                bytes: cached.bytes + len,
                time: cached.time + own,
                deadline: priority.deadline().min(cached.deadline),
                ..cached
            }),
            _ => self.unflushed,
        };
        let (class, writes) = (priority.class(), access == Access::Write);
        let empties_cache = flushes && is_cached;
        let flight = self.flights.insert(Flight {
            class,
            issued: now,
            bound,
            expected,
            writes,
            empties_cache,
        });
        Ticket {
            flight,
            seeks,
            flushes,
            #[cfg(test)]
            is_portion: self.begun.is_some(),
        }
    }

    /// The operation is not carried out after all.
    pub(super) fn cancel(&mut self, ticket: Ticket, now: Moment) {
        if self.flights.remove(ticket.flight).empties_cache {
            self.unflushed.get_or_insert(Cached::nothing(now));
        }
    }

    /// Ordinary I/O that `is_floor` is charged to the floor. Says whether the disk's figures have changed.
    pub(super) fn land(
        &mut self,
        ticket: Ticket,
        (is_typical, is_floor): (bool, bool),
        now: Moment,
    ) -> bool {
        let Flight { class, issued, bound, expected, writes, .. } =
            self.flights.remove(ticket.flight);
        // With several in flight, an operation's own time begins when the one before it ends.
        let actual = now - issued.max(std::mem::replace(&mut self.last_completion, now));
        self.time_by_class[class as usize] += actual;
        if is_floor && matches!(class, Class::Interactive | Class::Background) {
            self.floor_spent_until = self.floor_spent_until.max(now) + actual / FLOOR_SHARE;
        }
        // A flush that has passed it covers only the writes that had ended.
        if writes && !ticket.flushes {
            self.unflushed.get_or_insert(Cached::nothing(now));
        }
        self.wake();
        let expected = expected.filter(|_| is_typical);
        let has_changed = expected.is_some_and(|it| self.monitor.record(now, it, bound, actual));
        if has_changed {
            self.costs = Costs::worst(self.disk().clone(), self.monitor.mean());
        }
        has_changed
    }
}
