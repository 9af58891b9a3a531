//! The simulator's stand-in for the pool: it cuts requests into entries, and carries those out on simulated arms.

use super::Outcome;
use super::client::{Client, Job};
use crate::base::{DiskAddress, Moment, Seconds, overlap};
use crate::device::{Access, BLOCK, Mechanics, block_floor, mechanics::Arm};
use crate::pool_map::{Leg, MemberId, PoolMap, Presence};
use crate::sched::{
    Allowance, Class, Decision, Divisible, Entry, Order, Planned, Priority, Request, Scheduler,
    Stream, StreamId, Ticket, TurnPlanner,
};
use slab::Slab;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

/// Each reader of small files waits for its read, and a disk has only so many of them.
const SMALL_READERS: usize = 4;
/// The disk that fails, if any does.
const VICTIM: MemberId = 0;

/// A client's index, the seek that the data is for, and the bytes that it covers.
type Delivery = (usize, u64, Range<u64>);

struct Turn {
    stream: StreamId,
    delivery: Delivery,
    blocks: Range<DiskAddress>,
    left_bytes: u64,
}

struct Flight {
    ends: Moment,
    /// When it was issued, and what the slack was then.
    issued: (Moment, Seconds),
    ticket: Ticket,
    /// The entries that are done with it.
    entries: Vec<Entry<Job>>,
}

struct Disk {
    arm: Arm,
    flights: VecDeque<Flight>,
    cached: Vec<Entry<Job>>,
    small_reads: VecDeque<Moment>,
    /// When its copies last got anything.
    last_bulk: Moment,
}

/// Sums from which the outcome's means are made.
#[derive(Default)]
struct Sums {
    requests: f64,
    request_time: Seconds,
    slack_gain: Seconds,
    slack_time: Seconds,
    bulk_bytes: u64,
    longest_wait: Seconds,
    small_reads: Vec<Seconds>,
    arm_trace: Vec<(f64, f64)>,
}

pub struct World {
    pub sched: Scheduler<Job>,
    pub clients: Vec<Client>,
    pub by_stream: HashMap<StreamId, usize>,
    /// One disk has stopped answering.
    pub has_failed: bool,
    pool_map: PoolMap,
    disks: Vec<Disk>,
    turns: Slab<Turn>,
    has_bulk: bool,
    rng: fastrand::Rng,
    sums: Sums,
}

struct Files<'a>(&'a [Client], &'a HashMap<StreamId, usize>);

impl Divisible for Job {
    fn is_divisible(&self) -> bool {
        true
    }

    fn split_front(&mut self, _: u64) -> Option<Self> {
        Some(*self)
    }
}

impl TurnPlanner for Files<'_> {
    type Job = Delivery;

    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Delivery> {
        let (index, from) = (self.1[&id], stream.done + limit.under_way);
        let (client, mut requests, mut reached) = (&self.0[index], Vec::new(), from);
        while reached < from + limit.bytes && (requests.len() as u64) < limit.pieces {
            let (address, len) = client.piece_at(reached, from + limit.bytes - reached);
            let job = (index, client.seeks, reached..reached + len);
            requests.push(Request { access: stream.demand.access, address, len, job });
            reached += len;
            if stream.demand.access == Access::Read
                && client.place.border_before(address + len) == Some(address + len)
            {
                break;
            }
        }
        (requests, reached)
    }
}

impl World {
    pub fn new(
        sched: Scheduler<Job>,
        clients: Vec<Client>,
        (disk, has_bulk): (&Mechanics, bool),
        rng: fastrand::Rng,
    ) -> Self {
        let new_disk = |_| {
            let (flights, cached, small_reads, last_bulk) = Default::default();
            Disk { arm: Arm::new(disk.clone()), flights, cached, small_reads, last_bulk }
        };
        let (disks, (by_stream, turns, sums)) =
            (sched.geography().disks.keys().map(new_disk).collect(), Default::default());
        let pool_map = sched.geography().pool_map.clone();
        Self {
            sched,
            clients,
            by_stream,
            has_failed: false,
            pool_map,
            disks,
            turns,
            has_bulk,
            rng,
            sums,
        }
    }

    pub fn add_small_read(&mut self, now: Moment) {
        let chosen = self.rng.usize(..self.disks.len());
        let waiting = &mut self.disks[chosen].small_reads;
        waiting.extend((waiting.len() < SMALL_READERS).then_some(now));
    }

    fn works(&self, id: MemberId) -> bool {
        self.pool_map.presence(id) == Presence::Working
    }

    fn submit(&mut self, Order { request, priority, stream }: Order<Delivery>) {
        let Request { access, address, len, job: delivery } = request;
        let (stream, blocks) = (stream.expect("only turns are ordered"), address.span(len));
        let turn =
            self.turns.insert(Turn { stream, delivery, blocks: blocks.clone(), left_bytes: 0 });
        self.enqueue(turn, blocks, (access, priority));
    }

    /// Has these blocks of the turn read from one working copy, or written to all.
    fn enqueue(
        &mut self,
        turn: usize,
        blocks: Range<DiskAddress>,
        (access, priority): (Access, Priority),
    ) {
        let mut runs = BTreeMap::<MemberId, Vec<Range<u64>>>::new();
        for span in self.clients[self.turns[turn].delivery.0].place.spans(blocks) {
            let is_shared = access == Access::Read && matches!(priority, Priority::Turn { .. });
            let due = is_shared.then(|| self.sched.next_copy(&span, &self.pool_map)).flatten();
            let serves =
                |leg: &&Leg| self.works(leg.member) && due.is_none_or(|due| due == leg.member);
            for leg in span.legs.iter().filter(serves).take(if access == Access::Read {
                1
            } else {
                usize::MAX
            }) {
                let (own, bytes) = (runs.entry(leg.member).or_default(), span.on(leg));
                let start = own
                    .pop_if(|last| last.end == bytes.start)
                    .map_or(bytes.start, |last| last.start);
                own.push(start..bytes.end);
            }
        }
        for (disk, runs) in runs {
            for run in runs {
                let (address, len) = (DiskAddress(run.start), run.end - run.start);
                self.turns[turn].left_bytes += len;
                self.sched
                    .push(disk, Entry { priority, access, address, len, item: Job::Turn(turn) });
            }
        }
    }

    /// Once the failed disk is overdue, its reads go to other copies. Says whether that is now.
    pub fn notice_failure(&mut self, now: Moment) -> bool {
        let is_overdue = self.sched.queue(VICTIM).overdue_at().is_some_and(|at| at <= now);
        if !(self.has_failed && is_overdue && self.works(VICTIM)) {
            return false;
        }
        self.pool_map.set_presence(VICTIM, Presence::Missing);
        let Disk { flights, cached, .. } = &mut self.disks[usize::from(VICTIM)];
        let mut lost = std::mem::take(cached);
        for Flight { ticket, entries, .. } in flights.drain(..) {
            self.sched.cancel(VICTIM, ticket, now);
            lost.extend(entries);
        }
        lost.extend(self.sched.withdraw(VICTIM, |_| true));
        let shared = self.sched.withdraw_striped_reads(&self.pool_map);
        for (disk, entry) in lost.into_iter().map(|entry| (VICTIM, entry)).chain(shared) {
            let Job::Turn(turn) = entry.item else { continue };
            let Turn { delivery, blocks, .. } = &self.turns[turn];
            let bytes = entry.address.0..entry.address.0 + entry.len;
            let spans = self.clients[delivery.0].place.spans(blocks.clone());
            let lacking = spans.filter(|_| entry.access == Access::Read).filter_map(|span| {
                let leg = span
                    .legs
                    .iter()
                    .find(|leg| leg.member == disk && overlap(&span.on(leg), &bytes))?;
                Some(span.blocks_at(leg, &bytes))
            });
            for blocks in Vec::from_iter(lacking) {
                self.enqueue(turn, blocks, (Access::Read, entry.priority));
            }
            self.end_entry(disk.into(), &entry, now);
        }
        self.sched.follow(self.pool_map.clone(), true, now);
        true
    }

    /// The disk's oldest operation under way, if that will ever end.
    fn next_flight(&self, disk: usize) -> Option<&Flight> {
        self.disks[disk].flights.front().filter(|_| !self.has_failed || disk != usize::from(VICTIM))
    }

    fn plan_ordinary(&mut self, id: MemberId, class: Class, max_bytes: u64) {
        let disk = &mut self.disks[usize::from(id)];
        let (access, len, item) =
            match disk.small_reads.pop_front_if(|_| class == Class::Interactive) {
                Some(since) => (Access::Read, BLOCK, Job::Small(since)),
                None if self.rng.u8(..4) == 0 => (Access::Write, block_floor(max_bytes), Job::Bulk),
                None => (Access::Read, block_floor(max_bytes), Job::Bulk),
            };
        let address = block_floor(DiskAddress(self.rng.u64(..disk.arm.mechanics.bytes - len)));
        self.sched.push(id, Entry { priority: Priority::of(class), access, address, len, item });
    }

    /// Issues all that the disk may have, and returns when it wants to be asked again.
    fn issue_to(&mut self, id: MemberId, now: Moment) -> Moment {
        // The slack is that of the busiest disk, so its growth says something only of a single one.
        let is_alone = self.disks.len() == 1 && self.sched.queue(id).has_room();
        let slack = if is_alone { self.sched.slack(now) } else { f64::NAN };
        loop {
            let has_tasks =
                [false, !self.disks[usize::from(id)].small_reads.is_empty(), self.has_bulk];
            let (entry, ticket) = match self.sched.next(id, has_tasks, now) {
                Decision::Issue(entry, ticket) => (Some(entry), ticket),
                Decision::Flush(ticket) => (None, ticket),
                Decision::Wait(until) => return until,
                Decision::Plan(class, max_bytes) => {
                    self.plan_ordinary(id, class, max_bytes);
                    continue;
                }
                Decision::Turns => {
                    let orders =
                        self.sched.plan_turns(id, &mut Files(&self.clients, &self.by_stream), now);
                    orders.into_iter().for_each(|order| self.submit(order));
                    continue;
                }
            };
            let Disk { arm, flights, cached, .. } = &mut self.disks[usize::from(id)];
            let mut ends =
                entry.as_ref().map_or(now, |it| arm.serve(now, it.access, it.address, it.len));
            let mut entries = Vec::from_iter(entry);
            if ticket.flushes {
                ends = arm.serve(ends, Access::Flush, DiskAddress::START, 0);
                entries.append(cached);
            }
            self.sums.arm_trace.extend(
                (id == 0).then(|| (ends.0, arm.head().0 as f64 / arm.mechanics.bytes as f64)),
            );
            flights.push_back(Flight { ends, issued: (now, slack), ticket, entries });
        }
    }

    /// Issues all that the scheduler allows, and returns when it wants to be asked again.
    pub fn issue(&mut self, now: Moment) -> Moment {
        let orders = self.sched.plan(&mut Files(&self.clients, &self.by_stream), now);
        orders.into_iter().for_each(|order| self.submit(order));
        loop {
            let turns = self.turns.len();
            let working =
                Vec::from_iter((0..self.disks.len() as MemberId).filter(|&id| self.works(id)));
            let until = working
                .into_iter()
                .map(|id| self.issue_to(id, now))
                .fold(Moment::NEVER, Moment::min);
            // One disk may have planned a turn for another that has been asked already.
            if turns == self.turns.len() {
                return until.min(self.sched.next_look(now));
            }
        }
    }

    pub fn next_end(&self) -> Moment {
        let ends = (0..self.disks.len()).filter_map(|disk| Some(self.next_flight(disk)?.ends));
        let notice = self.sched.queue(VICTIM).overdue_at().filter(|_| self.has_failed);
        ends.chain(notice).fold(Moment::NEVER, Moment::min)
    }

    fn end_entry(&mut self, disk: usize, entry: &Entry<Job>, now: Moment) {
        let waited_since = match entry.item {
            Job::Turn(turn) => {
                self.turns[turn].left_bytes -= entry.len;
                if self.turns[turn].left_bytes == 0 {
                    let Turn { stream, delivery: (index, seek, range), .. } =
                        self.turns.remove(turn);
                    self.clients[index].deliver(seek, range, &mut self.sched, now);
                    self.sched.complete(stream);
                    self.sums.requests += 1.0;
                }
                now
            }
            Job::Small(since) => {
                self.sums.small_reads.push(now - since);
                since
            }
            Job::Bulk => {
                self.sums.bulk_bytes += entry.len;
                std::mem::replace(&mut self.disks[disk].last_bulk, now)
            }
        };
        self.sums.longest_wait = self.sums.longest_wait.max(now - waited_since);
    }

    /// Ends the operations that are due, and says whether there were any.
    pub fn complete(&mut self, now: Moment) -> bool {
        let mut has_any = false;
        for disk in 0..self.disks.len() {
            let has_ended = self.next_flight(disk).is_some_and(|flight| flight.ends <= now);
            let Some(flight) = self.disks[disk].flights.pop_front_if(|_| has_ended) else {
                continue;
            };
            let Flight { issued: (issued, slack), ticket, mut entries, .. } = flight;
            let is_turn = matches!(entries.first(), Some(Entry { item: Job::Turn(_), .. }));
            let cached =
                entries.extract_if(.., |entry| entry.access == Access::Write && !ticket.flushes);
            self.disks[disk].cached.extend(cached);
            self.sched.land(disk as MemberId, ticket, true, now);
            entries.iter().for_each(|entry| self.end_entry(disk, entry, now));
            self.sums.request_time += if is_turn { now - issued } else { 0.0 };
            if is_turn
                && slack.is_finite()
                && self.sched.starts() == 0
                && self.sched.slack(now).is_finite()
            {
                self.sums.slack_gain += self.sched.slack(now) - slack;
                self.sums.slack_time += now - issued;
            }
            has_any = true;
        }
        has_any
    }

    /// The run has lasted so many `seconds`.
    pub fn add_to(self, outcome: &mut Outcome, seconds: Seconds) {
        let mut sums = self.sums;
        sums.small_reads.sort_by(f64::total_cmp);
        outcome.small_read_p95_s =
            sums.small_reads.get(sums.small_reads.len() * 19 / 20).copied().unwrap_or(0.0);
        outcome.request_mean_ms = 1e3 * sums.request_time / sums.requests.max(1.0);
        outcome.slack_growth = sums.slack_gain / sums.slack_time.max(1e-9);
        (outcome.bulk_bytes_s, outcome.arm_trace) =
            (sums.bulk_bytes as f64 / seconds, sums.arm_trace);
        let unserved = |disk: &Disk| {
            disk.small_reads
                .front()
                .copied()
                .into_iter()
                .chain(self.has_bulk.then_some(disk.last_bulk))
        };
        let waits = self
            .disks
            .iter()
            .skip(self.has_failed.into())
            .flat_map(unserved)
            .map(|since| Moment(seconds) - since);
        outcome.ordinary_wait_max_s = waits.fold(sums.longest_wait, f64::max);
    }
}
