//! The arm owns all that belongs to one device: its profile, its scheduler, the work that waits for
//! it, its health, and the writes that it has not flushed.
//!
//! Invariants:
//! - Every operation on the device comes from [`Arm::next`], and ends in [`Arm::judge`] and
//!   [`Arm::finish`]. Between two of its portions it is in [`Arm::pause`], and what it has written
//!   is flushed.
//! - A device that was out or silent gets no new write until a test has found it back.

mod health;
pub mod io;
pub mod queues;
mod unflushed;

use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::{Access, BLOCK, diagnosis::Fault};
use crate::format::BlockSum;
use crate::model::DiskProfile;
use crate::sched::{Decision, Policy, Request, Scheduler, Ticket};
pub use health::Health;
pub use io::{Aim, FetchPart, Io, Job, Outcome, Purpose};
use queues::{Choices, Queues};
pub use queues::{Opening, Source, Task, queue_of};
use rangemap::RangeSet;
use unflushed::Unflushed;

/// While a stream is in use, a hard disk never rests longer. The shortest standby timer is 5 s.
pub const LONGEST_REST: Seconds = 4.0;

#[expect(clippy::large_enum_variant, reason = "it is taken apart at once, and never stored")]
pub enum Next {
    Run(Io),
    Sleep(Moment),
}

/// An operation that has ended, and what that means.
pub struct Verdict {
    pub job: Job,
    pub address: DiskAddress,
    pub fault: Option<Fault>,
    /// It ended with a flush.
    pub flushed: bool,
    /// Of the blocks from `address` on, as far as they were written or read, and needed.
    pub sums: Vec<BlockSum>,
}

pub struct Arm {
    scheduler: Scheduler<Job>,
    queues: Queues,
    health: Health,
    unflushed: Unflushed,
    /// Blocks whose last writes the device has lost.
    vanished: RangeSet<DiskAddress>,
    /// Operations that have left the device, and are not judged yet.
    landed: usize,
    /// Operations that are between two portions, in the scheduler's order.
    paused: Vec<Io>,
    last_busy: Moment,
    /// A write of the journal has not been flushed.
    has_cached_log: bool,
    is_kept_awake: bool,
    /// It issues nothing but a last flush.
    is_draining: bool,
    #[cfg(test)]
    pub skips_data_flush: bool,
}

impl Arm {
    /// Its streams may have `memory_bytes` of buffers.
    pub fn new(disk: DiskProfile, memory_bytes: u64, io_timeout: Seconds) -> Self {
        Self {
            scheduler: Scheduler::new(disk, memory_bytes, Policy::default()),
            queues: Queues::default(),
            health: Health::new("the device".into(), io_timeout),
            unflushed: Unflushed::default(),
            vanished: RangeSet::new(),
            landed: 0,
            paused: Vec::new(),
            last_busy: Moment::START,
            has_cached_log: false,
            is_kept_awake: false,
            is_draining: false,
            #[cfg(test)]
            skips_data_flush: false,
        }
    }

    pub fn disk(&self) -> &DiskProfile {
        self.scheduler.disk()
    }

    pub fn scheduler(&self) -> &Scheduler<Job> {
        &self.scheduler
    }

    /// For admitting, starting and ending streams.
    pub fn scheduler_mut(&mut self) -> &mut Scheduler<Job> {
        &mut self.scheduler
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn has_lost_writes(&self) -> bool {
        !self.vanished.is_empty()
    }

    /// When it last issued an operation.
    pub fn last_busy(&self) -> Moment {
        self.last_busy
    }

    pub fn queues(&mut self) -> &mut Queues {
        &mut self.queues
    }

    /// Lets the device come to rest with all its writes flushed, or go on again.
    pub fn drain(&mut self, is_draining: bool) {
        self.is_draining = is_draining;
    }

    fn is_still(&self) -> bool {
        self.scheduler.busy_since().is_none() && self.landed == 0 && self.paused.is_empty()
    }

    pub fn is_drained(&self) -> bool {
        self.is_still() && self.unflushed.is_empty() && !self.has_cached_log
    }

    /// Notices a device that has fallen silent, or that answers again.
    pub fn watch(&mut self, now: Moment) {
        self.health.watch(self.scheduler.busy_since(), now);
    }

    /// A test of a device that is out writes to it only if `is_written_to`.
    pub fn next(&mut self, source: &mut impl Source, is_written_to: bool, now: Moment) -> Next {
        let data_is_flushed = self.unflushed.is_empty();
        #[cfg(test)]
        let data_is_flushed = data_is_flushed || self.skips_data_flush;
        let is_still = self.is_still();
        // What has begun counts as under way, and is ended whatever has become of the device.
        let must_end = self.is_draining || !self.health.can_write();
        let decision = if let Some(ticket) = must_end.then(|| self.scheduler.resume(now)).flatten()
        {
            Decision::Resume(ticket)
        } else if self.health.wants_test(now) && is_still {
            let job = Job::Test(is_written_to.then(|| self.unflushed.clone()));
            self.scheduler.interject(Request::flush(job), now)
        } else if self.is_draining && self.health.can_write() {
            match is_still && !self.is_drained() {
                true => self.scheduler.interject(Request::flush(Job::Flush), now),
                false => return Next::Sleep(Moment::NEVER),
            }
        } else if self.health.can_read() {
            let (queues, takes_writes) = (&mut self.queues, self.health.can_write());
            self.scheduler.next(&mut Choices { source, queues, takes_writes, data_is_flushed }, now)
        } else {
            Decision::Wait(Moment::NEVER)
        };
        let decision = match decision {
            Decision::Wait(_) if self.may_fall_asleep(now) => self.nudge(now),
            decision => decision,
        };
        match decision {
            Decision::Wait(until) => Next::Sleep(until),
            Decision::Issue { request, write_through, ticket } => {
                self.last_busy = now;
                let (leads, covers) = (self.disk().is_mechanical(), self.unflushed.count());
                Next::Run(Io { request, write_through, ticket, leads, covers, margins: None })
            }
            Decision::Resume(ticket) => {
                self.last_busy = now;
                let paused = self.paused.pop();
                paused.map_or(Next::Sleep(now), |io| Next::Run(Io { ticket, ..io }))
            }
        }
    }

    fn may_fall_asleep(&self, now: Moment) -> bool {
        let is_resting =
            self.scheduler.busy_since().is_none() && now - self.last_busy > LONGEST_REST;
        self.is_kept_awake && is_resting && self.disk().is_mechanical() && self.health.can_write()
    }

    fn nudge(&mut self, now: Moment) -> Decision<Job> {
        let address = self.disk().block_to_nudge(now);
        self.scheduler
            .interject(Request { access: Access::Read, address, len: BLOCK, job: Job::Nudge }, now)
    }

    /// Whether a viewer or a recorder that has paused could go on at any moment.
    pub fn keep_awake(&mut self, is_needed: bool) {
        self.is_kept_awake = is_needed;
    }

    /// Lets the device go on with other work, while the operation's data is being summed.
    pub fn land(&mut self, io: &mut Io, now: Moment) {
        self.scheduler.land(&mut io.ticket, now);
        self.landed += 1;
    }

    /// Keeps an operation of which one more portion is done.
    pub fn pause(&mut self, mut io: Io, now: Moment) {
        self.scheduler.land(&mut io.ticket, now);
        self.paused.push(io);
    }

    pub fn judge(&mut self, io: Io, outcome: Outcome, now: Moment) -> (Verdict, Ticket) {
        let Outcome { mut fault, flushed, mut sums, written, missing, .. } = outcome;
        self.landed -= usize::from(io.ticket.has_landed());
        let Request { access, address, len, job } = io.request;
        if let Some(lost) =
            self.vanished.overlapping(&address.span(len)).next().filter(|_| access == Access::Read)
        {
            fault = Some(Fault::Unreadable(lost.start.max(address), "the device lost it".into()));
            sums.clear();
        }
        self.watch(now);
        if fault.is_some() {
            self.scheduler.disregard(&io.ticket);
        }
        match (&fault, &job) {
            (Some(fault), _) => self.health.note_fault(fault, now),
            (None, Job::Test(_)) => {
                self.health.note_back(now);
                self.unflushed.forget_first(u64::MAX);
                self.vanished.extend(missing);
            }
            (None, _) => {}
        }
        // Only a test can say what a device that was out still has.
        if flushed && self.health.can_write() {
            self.unflushed.forget_first(io.covers);
        }
        written.into_iter().for_each(|written| self.unflushed.push(written));
        self.has_cached_log = !flushed && (self.has_cached_log || matches!(job, Job::Journal(_)));
        (Verdict { job, address, fault, flushed, sums }, io.ticket)
    }

    /// Call this once the streams know what the operation has brought.
    pub fn finish(&mut self, ticket: Ticket, now: Moment) {
        self.scheduler.complete(ticket, now);
    }
}
