//! Joins the three owners that move data: the catalog, the cache, and the pool.
//!
//! The engine only plans I/O, and never waits. Its driver asks it for the next operation, runs that
//! with no lock held, and reports back. Disk threads drive it on a mount; tests drive it on a
//! virtual clock.

mod feeds;
pub mod flash;
mod members;
mod source;
pub mod sync;

use crate::base::{FileOffset, Moment, Result, Seconds, wall_time};
use crate::buffers::BufferPool;
use crate::cache::{Cache, WRITE_BACK_AGE};
use crate::catalog::{Catalog, Findings, Mode, Transaction};
use crate::device::diagnosis::Fault;
use crate::format::{Attrs, Ino};
use crate::pool::{Ended, Job, Pool, Source};
pub use crate::pool::{Io, Outcome};
use crate::pool_map::assembly::Devices;
use crate::sched::{Class, Stream, StreamId};
use source::Planner;

/// How often ages and time limits are checked.
pub const TICK: Seconds = 0.25;
/// A request that found no working disk is tried again after so long.
const RETRY: Seconds = 0.01;
/// Unused buffers go back to the system once the disk has rested this long.
const REST: Seconds = 10.0;

pub struct Engine {
    pub catalog: Catalog,
    pub cache: Cache,
    pub pool: Pool,
    now: Moment,
    /// What the clock showed at the start of the engine's own time, if a test has set that.
    pub wall_at_start: Option<f64>,
    /// A stream has started or stopped.
    needs_scheduling: bool,
    /// Something has ended that no completion has told of.
    has_news: bool,
}

pub enum Next {
    Run(Io),
    Sleep(Moment),
}

/// A summary of the work that waits, to compare with a later one.
#[derive(PartialEq, Eq)]
pub struct Backlog([usize; 3], Option<Class>, usize);

impl Engine {
    pub fn new(
        catalog: Catalog,
        devices: Devices,
        buffer_bytes: u64,
        rebuild_within: Seconds,
    ) -> Self {
        let io_timeout = catalog.limits().outage;
        let memory_bytes = BufferPool::admission_bytes(buffer_bytes);
        let mut pool =
            Pool::new(catalog.pool_map(), devices, (memory_bytes, rebuild_within), io_timeout);
        pool.load_flash(&catalog);
        pool.load_inventories(&catalog, catalog.pool_map());
        let cache = Cache::new(pool.disk().clone(), buffer_bytes);
        let (now, needs_scheduling, has_news) = Default::default();
        let mut engine =
            Self { catalog, cache, pool, now, wall_at_start: None, needs_scheduling, has_news };
        engine.follow_members();
        engine
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn set_time(&mut self, now: Moment) {
        self.now = now;
        self.catalog.set_time(now);
        self.cache.set_time(now);
    }

    /// Seconds since 1970.
    pub fn wall_s(&self) -> f64 {
        self.wall_at_start.map_or_else(|| wall_time() as f64 / 1e9, |start| start + self.now.0)
    }

    pub fn stream(&self, id: StreamId) -> &Stream {
        self.pool.scheduler().stream(id)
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
            || self.catalog.awaited_copies().is_some()
            || !self.catalog.space().leftovers().is_empty()
    }

    /// Whether a call that waits may get further, although no operation has been completed.
    pub fn take_news(&mut self) -> bool {
        self.pool.scheduler_mut().take_news() | std::mem::take(&mut self.has_news)
    }

    /// See [`Catalog::give_up_making_room`].
    pub fn give_up_making_room(&mut self) {
        self.has_news |= self.catalog.give_up_making_room();
    }

    pub fn backlog(&mut self) -> Backlog {
        let lengths = self.pool.enqueue(self.cache.take_tasks());
        let journal =
            Planner { cache: &mut self.cache, catalog: &mut self.catalog }.journal_class();
        Backlog(lengths, journal, self.pool.scheduler().starts())
    }

    /// Whether anything waits for a device, or a stream may come to.
    pub fn may_have_work(&mut self) -> bool {
        self.backlog() != Backlog([0; 3], None, 0)
            || self.pool.scheduler().has_streams()
            || self.pool.has_waiting()
    }

    pub fn next(&mut self) -> Next {
        let writes = *self.catalog.mode() == Mode::Writable || !self.catalog.journal().is_quiet();
        let now = self.now;
        loop {
            let (commit, Self { catalog, cache, pool, .. }) =
                (self.catalog.journal().durable(), &mut *self);
            let next = pool.next(&mut Planner { cache, catalog }, writes, now);
            self.has_news |= commit != self.catalog.journal().durable();
            match (self.take_in_ended(), next) {
                (_, Ok(io)) => return Next::Run(io),
                // What fails at once, and is tried again, must not keep the lock.
                (Some(true), Err(until)) => return Next::Sleep(until.min(self.now + RETRY)),
                (Some(false), Err(_)) => {}
                (None, Err(until)) => return Next::Sleep(until),
            }
        }
    }

    pub fn complete(&mut self, io: Io, outcome: Outcome) {
        self.pool.complete(&mut self.catalog, io, outcome, self.now);
        self.take_in_ended();
        self.watch_health();
    }

    /// Applies the requests that have ended. If there were any, says whether one had no working disk.
    fn take_in_ended(&mut self) -> Option<bool> {
        self.catalog.note_member_failure(self.pool.last_failure(self.catalog.pool_map()));
        let ended = self.pool.take_ended();
        let is_refused = ended.iter().map(|it| matches!(it.fault, Some(Fault::Absent))).max();
        ended.into_iter().for_each(|ended| self.apply(ended));
        self.has_news |= is_refused.is_some() | self.pool.take_news();
        is_refused
    }

    /// Passes what a request has brought to the cache, the catalog and its stream.
    fn apply(&mut self, Ended { job, address, fault, sums, stream, absent }: Ended) {
        let Self { catalog, cache, .. } = self;
        let unwritable = match &fault {
            Some(Fault::Unwritable(blocks, _)) => &blocks[..],
            _ => &[],
        };

        let mut findings = Findings::default();
        if let Job::Fetch(_, check) | Job::Verify(_, _, check) = &job {
            findings = catalog.judge(check, &sums);
            // The rest of their runs cannot be checked without them.
            let runs =
                absent.iter().flat_map(|blocks| catalog.meta().blocks.runs.overlapping(blocks));
            findings.absent = runs.map(|run| run.blocks()).chain(absent.iter().cloned()).collect();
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
            Job::Move(serial, _) => {
                unwritable.iter().for_each(|blocks| catalog.retire(blocks.clone()));
                self.pool.end_move(serial, fault.is_none().then_some(sums));
            }
            Job::Journal(_) => {
                catalog.complete_journal_write(unwritable);
                cache.resume_overwrites();
            }
        }
        for ino in touched {
            self.refresh_file(ino, FileOffset::BEYOND);
            self.cache.resume_round(ino);
        }
        stream.into_iter().for_each(|id| self.pool.scheduler_mut().complete(id));
    }

    fn watch_health(&mut self) {
        self.pool.watch(&mut self.catalog, self.now);
        if self.pool.is_gone() {
            self.catalog.fail("the device is gone".into());
        }
        self.catalog.suspend(self.pool.failure(&self.catalog, self.now).is_some());
    }

    pub fn tick(&mut self) {
        self.watch_health();
        self.cache.flush_aged(self.pool.scheduler().agreement().horizon.max(WRITE_BACK_AGE));
        self.cache.forget_old_damage();
        self.cache.trim_neighbours(u64::MAX);
        self.catalog.tick();
        self.follow_members();
        if matches!(self.catalog.mode(), Mode::Failed(_)) {
            // Writers that can never be served would keep ordinary reads on the floor's share.
            for id in self.cache.fed_streams() {
                if self.stream(id).writes() {
                    self.pool.scheduler_mut().stop(id);
                }
            }
        }
        if self.now - self.pool.last_busy() > REST {
            self.cache.buffers().shrink();
        }
        self.refresh_all();
    }
}
