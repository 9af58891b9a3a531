//! Decides which disk operation goes next. Pure: time is passed in, and there is no I/O and no
//! thread. A mount and the simulator run this same code.
//!
//! - `membership` admits streams, and changes the terms when that is safe.
//! - `starts` primes streams, and lets them join the sorting sets.
//! - `choice` shares the slack among starting streams, interactive and background I/O.
//! - `turns` serves a sorting set.
//! - `portions` issues an operation, a long one in several parts.
//!
//! Several disks have one `pacer` for their streams, and a `lane` each.

mod choice;
pub mod forecast;
pub mod lane;
mod membership;
mod paced;
pub mod pacer;
pub mod policy;
mod portions;
mod schedule;
mod seating;
mod starts;
pub mod stream;
mod timetable;
mod turns;

use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::Access;
use crate::model::{Agreement, DiskProfile, Supply, Terms, costs::Costs, monitor::Monitor};
pub use policy::{Ordering, Policy, PreSeekingScan, SlackUse, Stop};
use schedule::{Outlook, Schedule};
use slab::Slab;
use std::{ops::Range, sync::Arc};
pub use stream::{Phase, Start, Stream, StreamId};
pub use timetable::Timetable;

/// Workahead that is held back for delays of this process, and for a stall not seen before.
const BASE_MARGIN: Seconds = 0.1;

const DETERMINISTIC: usize = 0;
const PREDICTIVE: usize = 1;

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

/// One contiguous transfer, or a flush.
pub struct Request<Job> {
    pub access: Access,
    pub address: DiskAddress,
    pub len: u64,
    pub job: Job,
}

impl<Job> Request<Job> {
    pub fn flush(job: Job) -> Self {
        Self { access: Access::Flush, address: DiskAddress::START, len: 0, job }
    }
}

/// The requests of a turn, and the position that the stream reaches with them.
pub type Planned<Job> = (Vec<Request<Job>>, u64);

/// Requests, each with its stream.
pub type Sweep<Job> = Vec<(StreamId, Request<Job>)>;

/// The limits of one turn.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub bytes: u64,
    pub pieces: u64,
    /// If a stream may have several turns under way: by how much those will raise its level.
    pub under_way: Option<u64>,
}

/// The source of the scheduler's requests.
pub trait Work {
    type Job;

    /// The requests that carry a stream on from `stream.done`, and how far they carry it.
    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Self::Job>;
    fn is_waiting(&self, class: Class) -> bool;
    /// `head` is where the last transfer ended.
    fn ordinary(
        &mut self,
        class: Class,
        max_bytes: u64,
        head: DiskAddress,
    ) -> Option<Request<Self::Job>>;
    fn flush(&mut self) -> Self::Job;
}

/// Identifies an operation until it is complete.
#[derive(Debug)]
pub struct Ticket {
    /// While the device works on it.
    flight: Option<usize>,
    stream: Option<StreamId>,
    /// The part of the operation that is to be done now.
    pub portion: Range<DiskAddress>,
    /// The head is not known to be there.
    pub seeks: bool,
    /// Unless this portion fails, [`Scheduler::land`] it, and wait for [`Decision::Resume`].
    pub has_rest: bool,
}

impl Ticket {
    pub fn has_landed(&self) -> bool {
        self.flight.is_none()
    }
}

pub enum Decision<Job> {
    Issue {
        request: Request<Job>,
        /// The write is not complete until the device has also been flushed.
        write_through: bool,
        ticket: Ticket,
    },
    /// The next portion of the operation that was paused last.
    Resume(Ticket),
    /// Nothing to do until then, or until something changes.
    Wait(Moment),
}

struct Flight {
    class: Class,
    issued: Moment,
    bound: Seconds,
    /// `None` if cached writes would distort the measurement.
    expected: Option<Seconds>,
}

pub struct Scheduler<Job> {
    policy: Policy,
    disk: Arc<DiskProfile>,
    memory_bytes: u64,
    streams: Slab<Stream>,
    /// Streams that are gone but for requests still under way.
    ended: Vec<StreamId>,
    starting: Vec<StreamId>,
    has_prompt_reads: bool,
    schedules: [Schedule<Job>; 2],
    /// The schedule that had the last sweep.
    last_served: usize,

    /// The terms for all admitted streams. A schedule adopts them once that is safe.
    target: Agreement,
    adopted: [bool; 2],
    /// The target must be worked out again.
    stale: bool,
    news: bool,
    /// The admitted streams no longer fit the disk as it now behaves.
    overcommitted: bool,
    monitor: Monitor,
    flights: Slab<Flight>,
    /// Of the operations that have begun. Each is more urgent than the one before.
    rests: Vec<portions::Rest>,
    head: DiskAddress,
    last_completion: Moment,
    /// When a stream last began to start.
    last_start: Moment,
    /// When a program last waited for a small write to be durable.
    last_sync: Moment,
    unflushed_bytes: u64,
    shares: choice::Shares,
    time_by_class: [Seconds; 4],
}

impl<Job> Scheduler<Job> {
    pub fn new(disk: DiskProfile, memory_bytes: u64, policy: Policy) -> Self {
        let disk = Arc::new(disk);
        let idle = Terms::idle(Costs::worst(disk.clone(), 1.0));
        Self {
            policy,
            disk,
            memory_bytes,
            streams: Slab::new(),
            ended: Vec::new(),
            starting: Vec::new(),
            has_prompt_reads: false,
            schedules: [Schedule::new(idle.clone()), Schedule::new(idle.clone())],
            target: Agreement {
                deterministic: idle.clone(),
                predictive: idle,
                stretch: 1.0,
                horizon: 1.0,
                margin: BASE_MARGIN,
            },
            last_served: DETERMINISTIC,

            adopted: [true; 2],
            stale: true,
            news: false,
            overcommitted: false,
            monitor: Monitor::default(),
            flights: Slab::new(),
            rests: Vec::new(),
            head: DiskAddress::START,
            last_completion: Moment::START,
            last_start: Moment::LONG_AGO,
            last_sync: Moment::LONG_AGO,
            unflushed_bytes: 0,
            shares: choice::Shares::default(),
            time_by_class: [0.0; 4],
        }
    }

    pub fn disk(&self) -> &DiskProfile {
        &self.disk
    }

    pub fn set_disk(&mut self, disk: DiskProfile) {
        (self.disk, self.stale) = (Arc::new(disk), true);
    }

    pub fn stream(&self, id: StreamId) -> &Stream {
        &self.streams[id.0]
    }

    pub fn agreement(&self) -> &Agreement {
        &self.target
    }

    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    pub fn is_overcommitted(&self) -> bool {
        self.overcommitted
    }

    /// Whether the disk has been slower than it was measured to be, or has stalled.
    pub fn is_tightened(&self) -> bool {
        self.wanted_margin() > BASE_MARGIN
            || self.supply(1.0).worst.scale > Costs::worst(self.disk.clone(), 1.0).scale
    }

    /// Memory that the admitted streams may use.
    pub fn committed_bytes(&self) -> u64 {
        self.streams.iter().map(|(_, stream)| stream.memory()).sum()
    }

    pub fn has_room_in_queue(&self) -> bool {
        self.flights.len() < self.disk.queue_depth()
    }

    /// How many streams are starting.
    pub fn starts(&self) -> usize {
        self.starting.len()
    }

    /// Whether a stream has begun to run since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.news)
    }

    pub fn time_spent(&self, class: Class) -> Seconds {
        self.time_by_class[class as usize]
    }

    /// When the oldest operation in flight was issued.
    pub fn busy_since(&self) -> Option<Moment> {
        self.flights.iter().map(|(_, flight)| flight.issued).reduce(Moment::min)
    }

    pub fn margin(&self) -> Seconds {
        self.target.margin
    }

    fn wanted_margin(&self) -> Seconds {
        BASE_MARGIN + self.disk.stall.max(self.monitor.longest_stall())
    }

    /// What admission has to share out, for predictive streams of at least this tolerance.
    pub fn supply(&self, tolerance: f64) -> Supply {
        let prediction = self.monitor.prediction(tolerance, self.target.horizon);
        let worst = Costs::worst(self.disk.clone(), self.monitor.mean());
        let expected = Costs::expected(self.disk.clone(), prediction.min(worst.scale));
        let (memory_bytes, margin) = (self.memory_bytes, self.wanted_margin());
        let Policy { sets, longest_filling, .. } = self.policy;
        Supply { expected, worst, memory_bytes, margin, sets, longest_filling }
    }

    /// The client has read or written up to `position`.
    pub fn move_client(&mut self, id: StreamId, position: u64, now: Moment) {
        self.streams[id.0].move_client(position, now);
    }

    pub fn set_done(&mut self, id: StreamId, done: u64, at_end: bool, now: Moment) {
        self.streams[id.0].set_done(done, at_end, now);
    }

    pub fn note_late(&mut self, id: StreamId, bytes: u64) {
        self.streams[id.0].late_bytes += bytes;
    }

    /// How long the arm may leave the streams without making one late.
    pub fn slack(&self, now: Moment) -> Seconds {
        self.schedule_slack(DETERMINISTIC, now).min(self.schedule_slack(PREDICTIVE, now))
    }

    fn schedule_slack(&self, schedule: usize, now: Moment) -> Seconds {
        self.schedules[schedule].slack(&self.streams, self.outlook(now)) - self.margin()
    }

    fn outlook(&self, now: Moment) -> Outlook {
        let (busy, head) = self.under_way();
        let deadline = self.rests.iter().map(|rest| rest.deadline).fold(Moment::NEVER, Moment::min);
        Outlook { now, head, busy, deadline }
    }

    /// Whether a hard disk may hold writes in its cache, whose time is not spent yet.
    fn has_cached_writes(&self) -> bool {
        self.unflushed_bytes > 0 && self.disk.is_mechanical()
    }

    pub fn has_streams(&self) -> bool {
        !self.starting.is_empty() || self.schedules.iter().any(|schedule| !schedule.sets.is_empty())
    }

    /// Gives up its streams, those of them that have ended, and the turns that it has planned.
    pub fn hand_over(&mut self) -> (Slab<Stream>, Vec<StreamId>, Sweep<Job>) {
        let visits = self.schedules.iter_mut().flat_map(|schedule| schedule.sweep.drain(..));
        let planned = visits.map(|visit| (visit.stream, visit.request)).collect();
        (std::mem::take(&mut self.streams), std::mem::take(&mut self.ended), planned)
    }

    /// The operation has failed, so its time says nothing of the disk's speed.
    pub fn disregard(&mut self, ticket: &Ticket) {
        ticket.flight.into_iter().for_each(|flight| self.flights[flight].expected = None);
    }

    /// The device has done its part of the operation, and may have the next.
    pub fn land(&mut self, ticket: &mut Ticket, now: Moment) {
        let Some(flight) = ticket.flight.take().map(|flight| self.flights.remove(flight)) else {
            return;
        };
        // With several in flight, an operation's own time begins when the one before it ends.
        let actual = now - flight.issued.max(self.last_completion);
        self.last_completion = now;
        self.time_by_class[flight.class as usize] += actual;
        if matches!(flight.class, Class::Interactive | Class::Background)
            && (self.has_prompt_reads || !self.starting.is_empty())
        {
            self.shares.spend_floor(actual, now);
        }
        if let Some(expected) = flight.expected
            && self.monitor.record(now, expected, flight.bound, actual)
        {
            self.stale = true;
        }
    }

    /// Call this after the stream's `done` has been brought up to date.
    pub fn complete(&mut self, mut ticket: Ticket, now: Moment) {
        self.land(&mut ticket, now);
        self.rests.pop_if(|_| ticket.has_rest);
        if let Some(id) = ticket.stream {
            let stream = &mut self.streams[id.0];
            stream.outstanding -= 1;
            if stream.outstanding == 0 {
                stream.promised = 0;
                self.remove_ended();
            }
        }
    }
}
