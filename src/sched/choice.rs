//! Chooses a disk's next operation: it shares the slack among all that is not a turn, and cuts long
//! transfers into portions, between which a more urgent one may come.

use super::outlook::Outlooks;
use super::queue::{Cached, Divisible, Entry, KINDS, Priming, Priority, Queue, REBUILD, Ticket};
use super::starts::URGENT;
use super::{Class, Phase, SHORTEST_WAIT, Scheduler, Stop};
use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::{Access, block_ceil, block_floor};
use crate::model::{FLOOR_SHARE, costs::FLUSH_BATCH_BYTES, small_transfer};
use crate::pool_map::MemberId;

/// Streams are served when the slack is below this, or below half of what full buffers give. It leaves
/// room for a few small reads in a row.
const LOW_WATER: Seconds = 0.4;
/// A kind of I/O that has waited this long goes next, and can save up the floor for twice as long.
const LONGEST_WAIT: Seconds = 1.0;
/// Syncs come in company. For [`LONGEST_WAIT`] after one, slack is kept for so many small operations: the
/// data, both copies of the log, and the seek back.
const SYNC_OPERATIONS: f64 = 4.0;
/// On an idle disk a portion takes as long as so many random accesses, so that a small read waits about as
/// long as it takes.
const PORTION_ACCESSES: f64 = 1.7;
/// A transfer in portions keeps nobody waiting, and may be so many times as long as an efficient one.
const LONG_TRANSFER: u64 = 3;
/// Outside a sweep, writes share one flush for so long, or for as long as a flush takes.
const LONGEST_BATCH: Seconds = 0.05;

const STARTS: usize = Class::Start as usize;
const CLASSES: [Class; KINDS] =
    [Class::Start, Class::Interactive, Class::Background, Class::Background];

pub enum Decision<Item> {
    Issue(Entry<Item>, Ticket),
    Flush(Ticket),
    /// Push an entry of that class and of at most so many bytes, and ask again.
    Plan(Class, u64),
    /// Call [`Scheduler::plan_turns`], push its orders, and ask again.
    Turns,
    /// Nothing to do until then, or until something changes.
    Wait(Moment),
}

/// A disk's slack, and the parts of it that are spoken for.
#[derive(Clone, Copy)]
pub(super) struct Slack {
    pub all: Seconds,
    /// What can go without costing the next sweep its length.
    pub ample: Seconds,
    /// For live starts and prompt reads, and on top of that for the steps of a sync.
    pub held: Seconds,
    pub kept: Seconds,
    /// Streams are served below this.
    pub low: Seconds,
}

impl<Item> Scheduler<Item> {
    pub(super) fn low_water(&self) -> Seconds {
        LOW_WATER.min(self.target.spare() / 2.0)
    }

    /// The longest transfer that is worth planning.
    pub(super) fn longest_transfer(&self, queue: &Queue<Item>) -> u64 {
        let is_divided = queue.disk().is_mechanical() && self.has_streams_on(queue);
        queue.disk().efficient_bytes() * if is_divided { LONG_TRANSFER } else { 1 }
    }

    /// Whether the disk has nothing to do, and no stream to serve.
    pub fn is_idle(&self, disk: MemberId) -> bool {
        let queue = self.queue(disk);
        queue.has_room() && queue.entries().next().is_none() && !self.has_streams_on(queue)
    }

    fn has_streams_on(&self, queue: &Queue<Item>) -> bool {
        queue.members.iter().any(|(id, _)| self.streams[id.0].phase != Phase::Idle)
    }

    pub(super) fn slack_of(&self, disk: MemberId, outlooks: &Outlooks, now: Moment) -> Slack {
        let (low_water, held) = (self.low_water(), self.held_slack(disk));
        let for_sync = match now - self.last_sync < LONGEST_WAIT {
            true => (SYNC_OPERATIONS * small_operation(self.queue(disk))).min(low_water / 2.0),
            false => 0.0,
        };
        Slack {
            all: outlooks.slack(),
            ample: outlooks.ample(),
            held,
            kept: held + for_sync,
            low: low_water + held + for_sync,
        }
    }

    /// Whether a kind has waited so long that longer turns must leave it the slack.
    pub(super) fn has_overdue(queue: &Queue<Item>, now: Moment) -> bool {
        (0..KINDS).any(|kind| queue.waited(kind, now) > LONGEST_WAIT)
    }

    /// How long an operation of that kind may take now. The streams `are_due` if they want the disk.
    fn time_for(
        &self,
        (queue, kind, first): (&Queue<Item>, usize, Option<Priority>),
        slack: Slack,
        are_due: bool,
        now: Moment,
    ) -> Seconds {
        let (small, waited) = (small_operation(queue), queue.waited(kind, now));
        let is_overdue = waited > LONGEST_WAIT;
        // However long it has waited, it leaves enough for a prompt read or two.
        let free = slack.all - if is_overdue { slack.held.min(2.0 * small) } else { slack.held };
        let ample = free - (slack.all - slack.ample).max(0.0);
        let is_starved = match self.is_overcommitted {
            true => waited > small / FLOOR_SHARE && free < small,
            false => {
                waited > self.target.horizon + 2.0 * small / FLOOR_SHARE
                    && free < -self.target.margin
            }
        };
        // Streams that start, or that build workahead for those, leave only the floor.
        let is_joining = are_due && self.is_awaited || queue.waited(STARTS, now) > 0.0;
        let floor_left = 2.0 * LONGEST_WAIT - (queue.floor_spent_until - now).max(0.0);
        let whole = queue.others[kind].front().map(|entry| queue.costs().detour(entry.len));
        // Streams that are short and have no turn to take are waiting for these very transfers.
        let is_stalled = !are_due && slack.all < if is_overdue { small } else { 0.0 };
        match (CLASSES[kind], first.map(Priority::rank)) {
            (Class::Start, _) if !self.policy.admission => f64::INFINITY,
            (Class::Start, _) if is_stalled && whole.is_some() => whole.unwrap_or(small) * 1.01,
            (Class::Start, None) => slack.all,
            (Class::Start, Some((false, needed))) if needed - now < URGENT => slack.all,
            (Class::Start, _) if is_overdue => free,
            (Class::Start, _) => ample - small,
            _ if is_starved && kind == REBUILD => whole.unwrap_or(0.0),
            _ if is_starved => small * 1.01,
            _ if is_joining && floor_left <= 0.0 && !is_overdue => 0.0,
            (Class::Interactive, _) => free,
            _ if queue.begun == Some((Class::Background, Some(kind))) => free,
            _ if kind == REBUILD && (is_overdue || !are_due) => free,
            _ if !are_due && !is_joining => ample - small.max(slack.kept - slack.held),
            _ if is_overdue => {
                free.min(small + if is_joining { 0.0 } else { waited * FLOOR_SHARE } + 1e-4)
            }
            _ => 0.0,
        }
    }
}

/// At worst, with the seek back.
fn small_operation<Item>(queue: &Queue<Item>) -> Seconds {
    queue.costs().detour(small_transfer(queue.disk()))
}

impl<Item: Divisible> Scheduler<Item> {
    /// `has_tasks` says for which classes the caller could plan an entry for this disk.
    pub fn next(&mut self, disk: MemberId, has_tasks: [bool; 3], now: Moment) -> Decision<Item> {
        let queue = self.queue(disk);
        if !queue.has_room() {
            return Decision::Wait(Moment::NEVER);
        }
        let priming = self.neediest(disk, now);
        let waiting: [bool; KINDS] = std::array::from_fn(|kind| {
            !queue.others[kind].is_empty()
                || has_tasks.get(kind) == Some(&true)
                || kind == STARTS && priming.is_some()
        });
        if !waiting.contains(&true) && now < queue.rests_until {
            return Decision::Wait(queue.rests_until);
        }
        let writes_through = queue.disk().flushes_each_write() && self.has_streams_on(queue);
        let is_batch_full = |Cached { bytes, since, .. }| {
            let is_old =
                queue.sweep.is_empty() && now - since >= LONGEST_BATCH.max(queue.disk().flush);
            writes_through || bytes >= FLUSH_BATCH_BYTES || is_old
        };
        if queue.unflushed.is_some_and(is_batch_full) {
            return self.flush(disk, now);
        }
        self.arrange_sweep(disk, now);
        let kinds = self.queue_mut(disk).by_merit(waiting, LONGEST_WAIT, now);
        let slack = self.slack_of(disk, &self.outlooks(disk, self.in_force(), now), now);

        let queue = self.queue(disk);
        let has_set = !queue.sweep.is_empty();
        let is_low = slack.ample < slack.low || self.is_awaited && !queue.members.is_empty();
        let wants_set = now >= queue.no_turns_until && (is_low || !queue.turns.is_empty());
        // A prompt read that is still to be planned goes ahead of the starts that are queued.
        let first_of = |kind: usize| {
            let is_passed = |it: &&Entry<Item>| {
                kind == STARTS && has_tasks[kind] && it.priority != Priority::Prompt
            };
            queue.others[kind].front().filter(|entry| !is_passed(entry))
        };
        let priming = priming.filter(|_| !has_tasks[STARTS] && queue.others[STARTS].is_empty());
        let priority_of = |kind: usize| {
            let planned = priming.filter(|_| kind == STARTS).map(|priming| priming.priority);
            first_of(kind).map(|entry| entry.priority).or(planned)
        };
        let is_prompt = priority_of(STARTS).is_none_or(|priority| priority == Priority::Prompt);
        for kind in Self::ahead_of_begun(queue, kinds, is_prompt) {
            let time =
                self.time_for((queue, kind, priority_of(kind)), slack, has_set || wants_set, now);
            let most = queue.costs().detour_bytes(time);
            let is_worth_it = most >= small_transfer(queue.disk());
            match first_of(kind) {
                Some(entry)
                    if entry.len <= most && time > queue.costs().detour(0)
                        || is_worth_it && entry.item.is_divisible() =>
                {
                    return self.issue_first(disk, Some(kind), (most, writes_through), now);
                }
                None if is_worth_it && kind == STARTS && priming.is_some() => {
                    self.queue_mut(disk).priming =
                        priming.map(|it| Priming { bytes: it.bytes.min(most), ..it });
                    return Decision::Turns;
                }
                None if is_worth_it => {
                    return Decision::Plan(CLASSES[kind], most.min(self.longest_transfer(queue)));
                }
                // The slack is saved up for it.
                _ if queue.waited(kind, now) > LONGEST_WAIT && time > 0.0 => break,
                _ => {}
            }
        }
        if has_set {
            // A pause needs the slack for one more seek.
            let may_pause = slack.all > queue.costs().detour(0);
            let most = if may_pause { u64::MAX - 1 } else { u64::MAX };
            return self.issue_first(disk, None, (most, writes_through), now);
        }
        if wants_set {
            return Decision::Turns;
        }
        if queue.unflushed.is_some() && !queue.is_writing() {
            return self.flush(disk, now);
        }
        let is_pending = waiting.contains(&true)
            || self.is_awaited
            || !queue.turns.is_empty()
            || !self.starting.is_empty();
        let rest =
            if is_pending { SHORTEST_WAIT } else { (slack.ample - slack.low).max(SHORTEST_WAIT) };
        let queue = self.queue_mut(disk);
        (queue.begun, queue.rests_until) = (None, now + rest);
        Decision::Wait(queue.rests_until)
    }

    /// Only a more urgent class comes between two portions. A client waits for a prompt read, and none for a turn.
    fn ahead_of_begun(queue: &Queue<Item>, mut kinds: Vec<usize>, is_prompt: bool) -> Vec<usize> {
        let Some((class, own)) = queue.begun else { return kinds };
        let place = kinds.iter().position(|&kind| Some(kind) == own).unwrap_or(kinds.len());
        let behind = kinds.split_off(place);
        kinds.retain(|&kind| match CLASSES[kind] {
            Class::Interactive => true,
            Class::Start => class == Class::Background || class == Class::Stream && is_prompt,
            _ => false,
        });
        kinds.extend(behind);
        kinds
    }

    /// Takes the entries of the set that has been chosen from the queue, and puts them in order.
    fn arrange_sweep(&mut self, disk: MemberId, now: Moment) {
        let Some((streams, latest)) = self.queue_mut(disk).next_set.take() else { return };
        let queue = self.queues.get_mut(&disk).expect("every member has a queue");
        let (mut entries, mut stops) = (Vec::new(), Vec::new());
        for entry in std::mem::take(&mut queue.turns) {
            match entry.priority {
                Priority::Turn { stream, deadline, .. }
                    if deadline <= latest && streams.contains(&stream) =>
                {
                    let (index, workahead, Entry { address, len, .. }) =
                        (entries.len(), deadline - now, &entry);
                    stops.push(Stop {
                        index,
                        address: *address,
                        len: *len,
                        workahead,
                        arrival: stream.0,
                    });
                    entries.push(Some(entry));
                }
                _ => queue.turns.push_back(entry),
            }
        }
        self.policy.ordering.arrange(&mut stops, queue.head, now);
        queue.sweep.extend(stops.iter().filter_map(|stop| entries[stop.index].take()));
    }

    /// Issues the first entry of that kind, or of the sweep, or a portion of it that has at most `most` bytes.
    /// With `u64::MAX` it is not divided.
    fn issue_first(
        &mut self,
        disk: MemberId,
        kind: Option<usize>,
        (most, writes_through): (u64, bool),
        now: Moment,
    ) -> Decision<Item> {
        let streaming = self.target.overall().disks[&disk].streaming;
        let queue = self.queue_mut(disk);
        let (profile, cached) = (queue.disk().clone(), queue.unflushed.map_or(0, |it| it.bytes));
        let entries = kind.map_or(&mut queue.sweep, |kind| &mut queue.others[kind]);
        let mut entry = entries.pop_front().expect("it was chosen for its first entry");
        let Entry { priority, access, address, len, .. } = entry;

        let is_batched =
            access == Access::Write && profile.is_mechanical() && !profile.flushes_each_write();
        let most = if is_batched { most.min(block_ceil(FLUSH_BATCH_BYTES - cached)) } else { most };
        // Each pause may cost seeks, which a busier disk can afford less. A write that the drive only
        // caches takes no time.
        let time = PORTION_ACCESSES * profile.mean_access() / (1.0 - streaming).max(FLOOR_SHARE);
        let portion = block_ceil((profile.rate_within(&address.span(len)) * time) as u64 + 1);
        let is_slow = profile.is_mechanical() && (access == Access::Read || writes_through);
        let is_long = is_slow && most < u64::MAX && len > portion + portion / 4;
        let first = if is_long { portion.min(block_floor(most)) } else { block_floor(most) };
        let front = (len > most || is_long).then(|| entry.item.split_front(first)).flatten();
        queue.begun = front.is_some().then_some((priority.class(), kind));
        if let Some(item) = front {
            entries.push_front(Entry { address: address + first, len: len - first, ..entry });
            entry = Entry { priority, access, address, len: first, item };
        }
        let is_awaited = match priority.class() {
            Class::Stream => queue.sweep.iter().all(|entry| entry.access != Access::Write),
            class => class != Class::Background,
        };
        let flushes =
            access == Access::Write && (writes_through || is_awaited || !entry.item.is_divisible());
        let ticket = queue.launch(&entry, flushes, now);
        Decision::Issue(entry, ticket)
    }

    fn flush(&mut self, disk: MemberId, now: Moment) -> Decision<Item> {
        let (priority, address) = (Priority::Background, DiskAddress::START);
        let entry = Entry { priority, access: Access::Flush, address, len: 0, item: () };
        Decision::Flush(self.queue_mut(disk).launch(&entry, true, now))
    }

    /// Issues an operation that cannot wait for slack, since nothing else can go on without it.
    pub fn interject(&mut self, disk: MemberId, entry: &Entry<Item>, now: Moment) -> Ticket {
        self.queue_mut(disk).launch(entry, false, now)
    }
}
