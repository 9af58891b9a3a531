//! Joins the three owners that move data: the catalog, the cache and the arm.
//!
//! The engine only plans I/O, and never waits. Its driver asks it for the next operation, runs that
//! with no lock held, and reports back. Disk threads drive it on a mount; tests drive it on a
//! virtual clock.

mod feeds;
mod source;
pub mod sync;

use crate::arm::{Arm, Io, Job, Next, Outcome, Source, Verdict};
use crate::base::{FileOffset, Moment, Result, Seconds};
use crate::buffers::Pool;
use crate::cache::{Cache, WRITE_BACK_AGE};
use crate::catalog::{Catalog, Findings, Mode, Transaction};
use crate::device::diagnosis::Fault;
use crate::format::{Attrs, Ino};
use crate::model::DiskProfile;
use crate::sched::{Class, Stream, StreamId};
use source::Planner;

/// How often ages and time limits are checked.
pub const TICK: Seconds = 0.25;
/// Unused buffers go back to the system once the disk has rested this long.
const REST: Seconds = 10.0;

pub struct Engine {
    pub catalog: Catalog,
    pub cache: Cache,
    pub arm: Arm,
    now: Moment,
    /// A stream has started or stopped.
    needs_scheduling: bool,
}

/// A summary of the work that waits, to compare with a later one.
#[derive(PartialEq, Eq)]
pub struct Backlog([usize; 3], Option<Class>, usize);

impl Engine {
    pub fn new(catalog: Catalog, buffer_bytes: u64, io_timeout: Seconds) -> Self {
        let disk = DiskProfile::stored_in(catalog.superblock());
        let cache = Cache::new(disk.clone(), buffer_bytes);
        let arm = Arm::new(disk, Pool::admission_bytes(buffer_bytes), io_timeout);
        Self { catalog, cache, arm, now: Moment::START, needs_scheduling: false }
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn set_time(&mut self, now: Moment) {
        self.now = now;
        self.catalog.set_time(now);
        self.cache.set_time(now);
    }

    pub fn stream(&self, id: StreamId) -> &Stream {
        self.arm.scheduler().stream(id)
    }

    /// See [`Cache::attrs`].
    pub fn attrs(&self, ino: Ino) -> Result<Attrs> {
        self.cache.attrs(&self.catalog, ino)
    }

    /// See [`Catalog::commit`].
    pub fn commit(&mut self, change: Transaction<'_>) -> Result<()> {
        let verdict = self.catalog.commit(change);
        self.cache.reconsider(&mut self.catalog, verdict)
    }

    /// Whether there may be something new to schedule since the last call.
    pub fn take_need_of_scheduling(&mut self) -> bool {
        std::mem::take(&mut self.needs_scheduling)
            || self.cache.has_tasks()
            || self.catalog.journal().is_due()
            || self.catalog.has_unbooked()
            || !self.catalog.space().leftovers().is_empty()
    }

    pub fn backlog(&mut self) -> Backlog {
        self.arm.enqueue(self.cache.take_tasks());
        let journal =
            Planner { cache: &mut self.cache, catalog: &mut self.catalog }.journal_class();
        Backlog(self.arm.queue_lengths(), journal, self.arm.scheduler().starts())
    }

    /// Whether anything waits for the device, or a stream may come to.
    pub fn may_have_work(&mut self) -> bool {
        self.backlog() != Backlog([0; 3], None, 0) || self.arm.scheduler().has_streams()
    }

    pub fn next(&mut self) -> Next {
        let Self { catalog, cache, arm, .. } = self;
        arm.enqueue(cache.take_tasks());
        let is_written_to = *catalog.mode() == Mode::Writable || !catalog.journal().is_quiet();
        arm.next(&mut Planner { cache, catalog }, is_written_to, self.now)
    }

    pub fn complete(&mut self, io: Io, outcome: Outcome) {
        let Verdict { job, address, fault, flushed, sums, ticket } =
            self.arm.judge(io, outcome, self.now);
        let Self { catalog, cache, arm, .. } = self;
        let unwritable = match &fault {
            Some(Fault::Unwritable(blocks, _)) => &blocks[..],
            _ => &[],
        };
        if arm.health().is_gone() {
            catalog.fail("the device is gone".into());
        } else if arm.has_lost_writes() {
            catalog.fail("the device lost writes that it had accepted, as at a power cut".into());
        }
        let mut findings = Findings::default();
        if let Job::Fetch(_, check) | Job::Verify(_, _, check) = &job {
            findings = catalog.judge(check, &sums);
            if let Some(Fault::Unreadable(block, _)) = fault {
                catalog.note_unreadable(block);
            }
        }
        let mut touched = Vec::new();
        match job {
            Job::Verify(aim, _, check) => {
                cache.verified(catalog, aim, &check, &sums, fault.as_ref())
            }
            Job::Fetch(parts, check) => {
                let mut address = check.wanted.start;
                for part in parts {
                    let len: u64 = part.buffers.iter().map(|buffer| buffer.len() as u64).sum();
                    touched.push(part.ino);
                    cache.fetched(catalog, part, address, (fault.as_ref(), &findings));
                    address += len;
                }
            }
            Job::Store { parts, slices } => {
                drop(slices);
                unwritable.iter().for_each(|blocks| catalog.retire(blocks.clone()));
                for (ino, id) in parts {
                    cache.stored(catalog, ino, id, fault.is_none().then_some((address, &sums)));
                    touched.push(ino);
                }
            }
            Job::Journal(_) if arm.health().can_write() => {
                catalog.complete_journal_operation(flushed, unwritable);
                if flushed {
                    cache.resume_overwrites();
                }
            }
            Job::Journal(_) => catalog.abandon_journal_operation(),
            Job::Test(_) if fault.is_none() => {
                catalog.resume_journal();
                touched = cache.files_where(|_| true);
            }
            Job::Test(_) | Job::Flush | Job::Nudge => {}
        }
        for ino in touched {
            self.refresh_file(ino, FileOffset::BEYOND);
            self.cache.resume_round(ino);
        }
        self.arm.finish(ticket, self.now);
        self.watch_health();
    }

    fn watch_health(&mut self) {
        self.arm.watch(self.now);
        self.catalog.suspend(self.arm.health().failure(self.now).is_some());
    }

    pub fn tick(&mut self) {
        self.watch_health();
        self.cache.flush_aged(self.arm.scheduler().agreement().horizon.max(WRITE_BACK_AGE));
        self.cache.forget_old_damage();
        self.catalog.tick();
        if matches!(self.catalog.mode(), Mode::Failed(_)) {
            // Writers that can never be served would keep ordinary reads on the floor's share.
            for id in self.cache.fed_streams() {
                if self.stream(id).writes() {
                    self.arm.scheduler_mut().stop(id);
                }
            }
        }
        if self.now - self.arm.last_busy() > REST {
            self.cache.pool().shrink();
        }
        self.refresh_all();
    }
}
