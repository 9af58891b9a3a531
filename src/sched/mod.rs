//! Decides which operation each disk does next. Pure: time is passed in, and there is no I/O and no
//! thread. A mount and the simulator run this same code, on one disk or many.
//!
//! Invariants:
//! - A disk that serves the coming turns of its running streams in the order of their deadlines, each
//!   at its worst-case time, makes none late. Its *slack* is how long it can put that off.
//! - Nothing but a turn is issued unless its worst case fits in the slack. The one exception is a disk
//!   that has broken its bounds for so long that ordinary I/O would otherwise stop for good.
//! - A turn brings its stream a period's worth of data or fills its buffer, and all turns on a disk take less
//!   than a period. So the stream can wait behind all others for its next one.

mod choice;
mod copies;
pub mod forecast;
mod membership;
mod outlook;
mod placement;
pub mod policy;
pub mod queue;
mod starts;
pub mod stream;
mod turns;

use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::Access;
use crate::model::admission::{BASE_MARGIN, DiskSupply, rebuild_share};
use crate::model::spread::Geography;
use crate::model::{Agreement, FLOOR_SHARE, Supply, costs::Costs};
use crate::pool_map::{MemberId, PoolMap};
pub use choice::Decision;
pub use policy::{Ordering, Policy, PreSeekingScan, SlackUse, Stop};
use queue::Queue;
pub use queue::{Divisible, Entry, Priority, Ticket};
use slab::Slab;
use std::collections::BTreeMap;
pub use stream::{Phase, Start, Stream, StreamId};
pub use turns::TurnPlanner;

/// When to look again although nothing is known to be due. Shorter waits would only burn processor time.
const SHORTEST_WAIT: Seconds = 0.01;

/// Who gets the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// The first turns of a stream that starts or has sought, and *prompt reads*: those within a
    /// reservation's budget that no turn has foreseen.
    Start,
    /// Small reads and syncs: somebody is waiting.
    Interactive,
    /// Large transfers, checkpoints and compaction.
    Background,
    Stream,
}

/// One contiguous transfer at the volume's addresses.
pub struct Request<Job> {
    pub access: Access,
    pub address: DiskAddress,
    pub len: u64,
    pub job: Job,
}

/// A request that is to be cut into entries for the disks' queues.
pub struct Order<Job> {
    pub request: Request<Job>,
    pub priority: Priority,
    /// The stream whose turn it is part of. Its end must be reported to [`Scheduler::complete`].
    pub stream: Option<StreamId>,
}

/// The requests of a turn, and the position that the stream reaches with them.
pub type Planned<Job> = (Vec<Request<Job>>, u64);

/// The limits of one turn.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub bytes: u64,
    pub pieces: u64,
    /// By how much the stream's earlier turns that are still under way will raise its level.
    pub under_way: u64,
}

pub struct Scheduler<Item> {
    policy: Policy,
    geography: Geography,
    /// Some files have copies, so disk time is kept for a rebuild.
    has_copies: bool,
    memory_bytes: u64,
    /// How full each member is, from 0 to 1.
    fullness: BTreeMap<MemberId, f64>,
    queues: BTreeMap<MemberId, Queue<Item>>,
    streams: Slab<Stream>,
    starting: Vec<StreamId>,
    /// For the disks that have the copies of a column: how far each is behind its part of the reads.
    owed_bytes: BTreeMap<Vec<MemberId>, Vec<f64>>,

    /// The terms for all admitted streams, and those that the running ones are served on until a change
    /// to the former is safe.
    target: Agreement,
    in_force: Option<Agreement>,
    /// The target must be worked out again, and whether that is because streams lie on other disks.
    is_stale: bool,
    has_moved: bool,
    /// The admitted streams no longer fit the disks as they now behave.
    is_overcommitted: bool,
    /// A stream is ready to run once the others have more workahead, or have given memory back.
    is_awaited: bool,
    has_news: bool,
    /// When to look for turns that no disk asks for.
    next_look: Moment,
    /// When a program last waited for a small write to be durable.
    last_sync: Moment,
}

impl<Item> Scheduler<Item> {
    /// Its streams may have `memory_bytes` of buffers.
    pub fn new(pool_map: PoolMap, has_copies: bool, memory_bytes: u64, policy: Policy) -> Self {
        let geography = Geography::of(pool_map);
        let queues = geography.disks.iter().map(|(&id, disk)| (id, Queue::new(disk.clone())));
        let queues = queues.collect();
        let supply = Self::supply_of(&queues, (has_copies, memory_bytes), &policy, (1.0, 1.0));
        Self {
            target: supply.overcommit(&[], SHORTEST_WAIT, 1.0),
            policy,
            geography,
            has_copies,
            memory_bytes,
            fullness: BTreeMap::new(),
            queues,
            streams: Slab::new(),
            starting: Vec::new(),
            owed_bytes: BTreeMap::new(),
            in_force: None,
            is_stale: true,
            has_moved: false,
            is_overcommitted: false,
            is_awaited: false,
            has_news: false,
            next_look: Moment::START,
            last_sync: Moment::LONG_AGO,
        }
    }

    pub fn geography(&self) -> &Geography {
        &self.geography
    }

    /// The queue of a member that the scheduler has been told of.
    pub fn queue(&self, disk: MemberId) -> &Queue<Item> {
        &self.queues[&disk]
    }

    fn queue_mut(&mut self, disk: MemberId) -> &mut Queue<Item> {
        self.queues.get_mut(&disk).expect("every member has a queue")
    }

    pub fn push(&mut self, disk: MemberId, entry: Entry<Item>) {
        self.queue_mut(disk).push(entry);
    }

    /// Takes out the disk's waiting entries that are `chosen`.
    pub fn withdraw(
        &mut self,
        disk: MemberId,
        chosen: impl Fn(&Entry<Item>) -> bool,
    ) -> Vec<Entry<Item>> {
        self.queue_mut(disk).withdraw(chosen)
    }

    /// A client has come to wait for the `chosen` among the transfers for starts, so they are prompt now.
    pub fn hurry(&mut self, chosen: impl Fn(&Item) -> bool) {
        for queue in self.queues.values_mut() {
            let starts = queue.others[Class::Start as usize].make_contiguous();
            let awaited = starts.iter_mut().filter(|entry| chosen(&entry.item));
            awaited.for_each(|entry| entry.priority = Priority::Prompt);
            starts.sort_by_key(|entry| entry.priority != Priority::Prompt);
        }
    }

    /// The disk has done an operation. One that `is_typical` tells of its speed.
    pub fn land(&mut self, disk: MemberId, ticket: Ticket, is_typical: bool, now: Moment) {
        let is_floor = self.is_awaited || !self.starting.is_empty();
        self.is_stale |= self.queue_mut(disk).land(ticket, (is_typical, is_floor), now);
    }

    /// Nobody needs the operation any more.
    pub fn cancel(&mut self, disk: MemberId, ticket: Ticket, now: Moment) {
        self.queue_mut(disk).cancel(ticket, now);
    }

    pub fn stream(&self, id: StreamId) -> &Stream {
        &self.streams[id.0]
    }

    /// All that are admitted.
    pub fn streams(&self) -> impl Iterator<Item = (StreamId, &Stream)> + Clone {
        let all = self.streams.iter().map(|(key, stream)| (StreamId(key), stream));
        all.filter(|(_, stream)| !stream.has_ended)
    }

    pub fn agreement(&self) -> &Agreement {
        &self.target
    }

    fn in_force(&self) -> &Agreement {
        self.in_force.as_ref().unwrap_or(&self.target)
    }

    pub fn is_overcommitted(&self) -> bool {
        self.is_overcommitted
    }

    /// Whether a disk has been slower than it was measured to be, or has stalled.
    pub fn is_tightened(&self) -> bool {
        let (supply, untried) =
            (self.supply(1.0), |costs: &Costs| Costs::worst(costs.disk.clone(), 1.0));
        supply.margin > BASE_MARGIN
            || supply.disks.values().any(|disk| disk.worst.scale > untried(&disk.worst).scale)
    }

    /// Memory that the admitted streams may use.
    pub fn committed_bytes(&self) -> u64 {
        self.streams.iter().map(|(_, stream)| stream.memory()).sum()
    }

    /// How many streams are starting.
    pub fn starts(&self) -> usize {
        self.starting.len()
    }

    pub fn has_streams(&self) -> bool {
        self.streams().any(|(_, stream)| stream.phase != Phase::Idle)
    }

    /// Whether a stream has begun to run since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    fn supply_of(
        queues: &BTreeMap<MemberId, Queue<Item>>,
        (has_copies, memory_bytes): (bool, u64),
        &Policy { sets, longest_filling, rebuild_within, .. }: &Policy,
        risk: (f64, Seconds),
    ) -> Supply {
        let stall = |queue: &Queue<Item>| queue.disk().stall.max(queue.monitor().longest_stall());
        let measured =
            |queue: &Queue<Item>| DiskSupply::measured(queue.disk(), queue.monitor(), risk);
        Supply {
            disks: queues.iter().map(|(&id, queue)| (id, measured(queue))).collect(),
            memory_bytes,
            margin: BASE_MARGIN + queues.values().map(stall).fold(0.0, f64::max),
            most_share: 1.0
                - FLOOR_SHARE
                - queues
                    .values()
                    .filter(|_| has_copies)
                    .map(|it| rebuild_share(it.disk(), rebuild_within))
                    .fold(0.0, f64::max),
            sets,
            longest_filling,
        }
    }

    /// What admission has to share out, for predictive streams of at least this tolerance.
    pub fn supply(&self, tolerance: f64) -> Supply {
        let limits = (self.has_copies, self.memory_bytes);
        Self::supply_of(&self.queues, limits, &self.policy, (tolerance, self.target.horizon))
    }

    /// The client has read or written up to `position`.
    pub fn move_client(&mut self, id: StreamId, position: u64, now: Moment) {
        self.streams[id.0].move_client(position, now);
    }

    pub fn set_done(&mut self, id: StreamId, done: u64, at_end: bool, now: Moment) {
        let stream = &mut self.streams[id.0];
        let has_fallen = stream.at_end && !at_end || done < stream.done;
        stream.set_done(done, at_end, now);
        if has_fallen {
            self.wake(id);
        }
    }

    pub fn note_late(&mut self, id: StreamId, bytes: u64) {
        self.streams[id.0].late_bytes += bytes;
    }

    pub fn note_sync(&mut self, now: Moment) {
        self.last_sync = now;
    }

    /// The stream may need a turn sooner than was thought.
    fn wake(&mut self, id: StreamId) {
        self.next_look = Moment::START;
        for share in self.streams[id.0].placement.spread.usual_shares() {
            self.queues.entry(share.disk).and_modify(Queue::wake);
        }
    }

    /// A request of the stream has ended. Call this after its `done` has been brought up to date.
    pub fn complete(&mut self, id: StreamId) {
        let stream = &mut self.streams[id.0];
        stream.outstanding -= 1;
        let has_failed =
            stream.outstanding == 0 && stream.done < std::mem::take(&mut stream.promised);
        if stream.has_ended && stream.outstanding == 0 {
            self.streams.remove(id.0);
        } else if has_failed || stream.phase == Phase::Starting {
            self.wake(id);
        }
    }
}
