//! Joins the three owners that move data: the catalog, the cache, and the arm or the array.
//!
//! The engine only plans I/O, and never waits. Its driver asks it for the next operation, runs that
//! with no lock held, and reports back. Disk threads drive it on a mount; tests drive it on a
//! virtual clock.

pub mod disks;
mod feeds;
pub mod flash;
mod several;
mod source;
pub mod sync;

use crate::arm::{self, Arm, Job, Source, Verdict};
use crate::array::Array;
use crate::base::{DiskAddress, FileOffset, Moment, Result, Seconds, wall_time};
use crate::buffers::Pool;
use crate::cache::{Cache, WRITE_BACK_AGE};
use crate::catalog::{Catalog, Findings, Mode, Transaction};
use crate::device::diagnosis::Fault;
use crate::format::{Attrs, Ino};
use crate::model::DiskProfile;
use crate::roster::assembly::Devices;
use crate::sched::{Class, Stream, StreamId};
pub use disks::{Disks, Io, Next, Outcome};
use source::Planner;
use std::ops::Range;

/// How often ages and time limits are checked.
pub const TICK: Seconds = 0.25;
/// Unused buffers go back to the system once the disk has rested this long.
const REST: Seconds = 10.0;

pub struct Engine {
    pub catalog: Catalog,
    pub cache: Cache,
    pub disks: Disks,
    now: Moment,
    /// What the clock showed at the start of the engine's own time, if a test has set that.
    pub wall_at_start: Option<f64>,
    /// A stream has started or stopped.
    needs_scheduling: bool,
    /// Something has ended that no completion has told of.
    has_news: bool,
    /// The last request that has ended had no working disk.
    is_refused: bool,
}

/// A summary of the work that waits, to compare with a later one.
#[derive(PartialEq, Eq)]
pub struct Backlog([usize; 3], Option<Class>, usize);

impl Engine {
    /// `devices` are the members, if the volume has any.
    pub fn new(catalog: Catalog, devices: Devices, buffer_bytes: u64, io_timeout: Seconds) -> Self {
        let memory_bytes = Pool::admission_bytes(buffer_bytes);
        let disks = match catalog.roster() {
            Some(roster) => {
                let mut array = Array::new(roster, devices, memory_bytes, io_timeout);
                array.load_flash(&catalog);
                array.load_inventories(&catalog, roster);
                Disks::Several(array.into())
            }
            None => Disks::One(
                Arm::new(DiskProfile::stored_in(catalog.superblock()), memory_bytes, io_timeout)
                    .into(),
            ),
        };
        let cache = Cache::new(disks.disk().clone(), buffer_bytes);
        let (now, needs_scheduling, has_news, is_refused) = Default::default();
        let mut engine = Self {
            catalog,
            cache,
            disks,
            now,
            wall_at_start: None,
            needs_scheduling,
            has_news,
            is_refused,
        };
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
        self.disks.scheduler().stream(id)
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

    /// Whether a call that waits may get further, although no operation has been completed.
    pub fn take_news(&mut self) -> bool {
        self.disks.scheduler_mut().take_news() | std::mem::take(&mut self.has_news)
    }

    pub fn backlog(&mut self) -> Backlog {
        let lengths = self.disks.enqueue(self.cache.take_tasks());
        let journal =
            Planner { cache: &mut self.cache, catalog: &mut self.catalog }.journal_class();
        Backlog(lengths, journal, self.disks.scheduler().starts())
    }

    /// Whether anything waits for a device, or a stream may come to.
    pub fn may_have_work(&mut self) -> bool {
        self.backlog() != Backlog([0; 3], None, 0)
            || self.disks.scheduler().has_streams()
            || self.disks.array().is_some_and(Array::has_waiting)
    }

    pub fn next(&mut self) -> Next {
        let Self { catalog, cache, disks, .. } = self;
        let is_written_to = *catalog.mode() == Mode::Writable || !catalog.journal().is_quiet();
        let Disks::One(arm) = disks else {
            return self.next_of_several(is_written_to).unwrap_or(Next::Sleep(Moment::NEVER));
        };
        arm.queues().extend(cache.take_tasks());
        match arm.next(&mut Planner { cache, catalog }, is_written_to, self.now) {
            arm::Next::Run(io) => Next::Run(Io::Arm(io)),
            arm::Next::Sleep(until) => Next::Sleep(until),
        }
    }

    pub fn complete(&mut self, io: Io, outcome: Outcome) {
        match (&mut self.disks, io, outcome) {
            (Disks::One(arm), Io::Arm(io), Outcome::Arm(outcome)) if io.goes_on(&outcome) => {
                arm.pause(io, self.now)
            }
            (Disks::One(arm), Io::Arm(io), Outcome::Arm(outcome)) => {
                let (verdict, ticket) = arm.judge(io, outcome, self.now);
                if arm.health().is_gone() {
                    self.catalog.fail("the device is gone".into());
                } else if arm.has_lost_writes() {
                    self.catalog.fail(
                        "the device lost writes that it had accepted, as at a power cut".into(),
                    );
                }
                let can_write = arm.health().can_write();
                self.apply(verdict, Vec::new(), can_write);
                self.disks
                    .arm_mut()
                    .into_iter()
                    .zip([ticket])
                    .for_each(|(arm, ticket)| arm.finish(ticket, self.now));
            }
            (Disks::Several(array), Io::Member(io), Outcome::Member(outcome)) => {
                array.complete(&mut self.catalog, io, outcome, self.now);
                self.take_in_ended();
            }
            _ => unreachable!("the disks change only while no operation is under way"),
        }
        self.watch_health();
    }

    /// Passes what a request has brought to the cache and the catalog. Only missing disks have the
    /// `absent` blocks.
    fn apply(&mut self, verdict: Verdict, absent: Vec<Range<DiskAddress>>, can_write: bool) {
        let (Verdict { job, address, fault, flushed, sums }, Self { catalog, cache, .. }) =
            (verdict, &mut *self);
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
            Job::Journal(_) if can_write => {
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
        self.is_refused |= matches!(fault, Some(Fault::Absent));
    }

    fn watch_health(&mut self) {
        self.disks.arm_mut().into_iter().for_each(|arm| arm.watch(self.now));
        self.catalog.suspend(self.disks.failure(&self.catalog, self.now).is_some());
    }

    pub fn tick(&mut self) {
        self.watch_health();
        self.cache.flush_aged(self.disks.scheduler().agreement().horizon.max(WRITE_BACK_AGE));
        self.cache.forget_old_damage();
        self.cache.trim_neighbours(u64::MAX);
        self.catalog.tick();
        self.follow_members();
        if matches!(self.catalog.mode(), Mode::Failed(_)) {
            // Writers that can never be served would keep ordinary reads on the floor's share.
            for id in self.cache.fed_streams() {
                if self.stream(id).writes() {
                    self.disks.scheduler_mut().stop(id);
                }
            }
        }
        if self.now - self.disks.last_busy() > REST {
            self.cache.pool().shrink();
        }
        self.refresh_all();
    }
}
