//! Moves data and metadata between memory and the device, in the order that the scheduler gives.
//!
//! Once loaded, the engine only plans I/O, and never waits. Its driver asks it for the next
//! operation, runs that with no lock held, and reports back. Disk threads drive it on a mount; tests
//! drive it on a virtual clock.

pub mod dirty;
mod fetch;
pub mod file;
pub mod health;
pub mod io;
mod placement;
pub mod pool;
mod promises;
pub mod rewrite;
mod spans;
mod spares;
pub mod store;
mod streams;
mod unflushed;
mod writeback;

use crate::catalog::{Catalog, Mode};
use crate::clock::Seconds;
use crate::device::Access;
use crate::device::diagnosis::Fault;
use crate::sched::policy::Policy;
use crate::sched::stream::StreamId;
use crate::sched::{Class, Decision, Request, Scheduler};
use io::{Io, Job, Outcome};
use pool::Pool;
use rangemap::RangeSet;
use store::Store;

/// How often ages and time limits are checked.
pub const TICK: Seconds = 0.25;

pub struct Engine {
    pub sched: Scheduler<Job>,
    pub store: Store,
    last_busy: Seconds,
}

#[derive(PartialEq, Eq)]
pub struct Offer([usize; 2], Option<Class>, usize);

pub enum Next {
    Run(Io),
    Sleep(Seconds),
}

impl Engine {
    pub fn new(catalog: Catalog, buffer_bytes: u64, io_timeout: Seconds) -> Self {
        let (store, memory) =
            (Store::new(catalog, buffer_bytes, io_timeout), Pool::admission_bytes(buffer_bytes));
        let sched = Scheduler::new(store.disk.clone(), memory, Policy::default());
        Self { sched, store, last_busy: 0.0 }
    }

    pub fn next(&mut self) -> Next {
        let (now, store) = (self.store.now, &mut self.store);
        let decision = if store.health.wants_test(now) && self.sched.busy_since().is_none() {
            let writes =
                *store.catalog.mode() == Mode::Writable || !store.catalog.journal().is_quiet();
            let job = Job::Test(writes.then(|| store.unflushed_writes.clone()));
            self.sched.interject(Request { access: Access::Flush, address: 0, len: 0, job }, now)
        } else if store.health.can_read() {
            self.sched.next(store, now)
        } else {
            Decision::Wait(f64::INFINITY)
        };
        match decision {
            Decision::Wait(until) => Next::Sleep(until),
            Decision::Issue { request, write_through, ticket } => {
                self.last_busy = now;
                Next::Run(Io {
                    request,
                    write_through,
                    ticket,
                    leads: self.store.disk.is_mechanical(),
                    covers: self.store.unflushed_writes.count(),
                })
            }
        }
    }

    pub fn has_room_in_queue(&self) -> bool {
        self.sched.has_room_in_queue()
    }

    /// A summary of the work that waits, to compare with a later one.
    pub fn offer(&self) -> Offer {
        let store = &self.store;
        Offer(
            store.queues.each_ref().map(|queue| queue.len()),
            store.journal_class(),
            self.sched.starts(),
        )
    }

    /// Whether asking for the next operation again could give another answer.
    pub fn has_new_work(&self, offered: Offer) -> bool {
        self.offer() != offered
    }

    fn note_fault(&mut self, fault: &Fault) {
        let store = &mut self.store;
        store.health.count_error();
        match fault {
            Fault::Unreadable(_) => {}
            Fault::Unwritable(blocks, cause) => {
                let (count, first) = (blocks.len(), blocks.first().map_or(0, |first| first.start));
                tracing::warn!(
                    "cannot write {count} places from byte {first} of the device on: {cause}; they are retired"
                );
            }
            Fault::Out { cause, can_read } => {
                store.health.note_outage(cause.clone(), *can_read, store.now)
            }
            Fault::Gone => {
                store.health.note_gone();
                store.catalog.fail("the device is gone".into());
            }
        }
    }

    /// The device works again, and lacks the `missing` blocks of what it had accepted.
    fn resume(&mut self, missing: RangeSet<u64>) {
        let store = &mut self.store;
        store.health.note_back(store.now);
        store.unflushed_writes.forget_first(u64::MAX);
        if !missing.is_empty() {
            store.vanished = missing;
            store
                .catalog
                .fail("the device lost writes that it had accepted, as at a power cut".into());
        }
        store.catalog.resume_journal();
        let mut inos: Vec<_> = store.files.keys().copied().collect();
        inos.sort_unstable();
        inos.into_iter().for_each(|ino| store.resume_round(ino));
    }

    pub fn complete(&mut self, io: Io, outcome: Outcome) {
        let Outcome { mut fault, flushed, written, missing } = outcome;
        let Request { access, address, len, job } = io.request;
        if access == Access::Read && self.store.vanished.overlaps(&(address..address + len)) {
            fault = Some(Fault::Unreadable("the device lost it".into()));
        }
        fault.iter().for_each(|fault| self.note_fault(fault));
        let store = &mut self.store;
        // Only a test can say what a device that was out still has.
        let is_trusted = store.health.can_write();
        if flushed && is_trusted {
            store.unflushed_writes.forget_first(io.covers);
        }
        written.into_iter().for_each(|written| store.unflushed_writes.push(written));
        let unwritable = match &fault {
            Some(Fault::Unwritable(blocks, _)) => &blocks[..],
            _ => &[],
        };
        let mut touched = Vec::new();
        match job {
            Job::Fetch { ino, id, purpose, skip, buffers } => {
                store.fetched(ino, id, purpose, skip, fault.as_ref().map_or(Ok(buffers), Err));
                touched.push(ino);
            }
            Job::Store { parts, slices } => {
                drop(slices);
                unwritable.iter().for_each(|blocks| store.catalog.retire(blocks.clone()));
                for (ino, id) in parts {
                    store.stored(ino, id, fault.is_none());
                    touched.push(ino);
                }
            }
            Job::Journal(_) if is_trusted => {
                store.catalog.complete_journal_operation(flushed, unwritable)
            }
            Job::Journal(_) => store.catalog.abandon_journal_operation(),
            Job::Test(_) if fault.is_none() => self.resume(missing),
            Job::Test(_) | Job::Flush => {}
        }
        for ino in touched {
            self.refresh_file(ino, u64::MAX);
            self.store.resume_round(ino);
        }
        self.sched.complete(io.ticket, self.store.now);
        self.watch_health();
    }

    fn watch_health(&mut self) {
        let store = &mut self.store;
        store.health.watch(self.sched.busy_since(), store.now);
        store.catalog.suspend(store.health.failure(store.now).is_some());
    }

    pub fn tick(&mut self) {
        self.watch_health();
        let (now, store) = (self.store.now, &mut self.store);
        store.flush_aged(self.sched.agreement().horizon.max(dirty::WRITE_BACK_AGE));
        store.catalog.tick();
        if matches!(store.catalog.mode(), Mode::Failed(_)) {
            // Writers that can never be served would keep ordinary reads on the floor's share.
            for &id in store.feeds.keys() {
                if self.sched.stream(id).writes() {
                    self.sched.stop(id);
                }
            }
        }
        if now - self.last_busy > 10.0 {
            store.pool.shrink();
        }
        self.refresh_all();
    }

    /// Follows a change of the admitted streams, or of their horizon.
    pub fn refresh_all(&mut self) {
        self.store.pool.commit_to_sessions(self.sched.committed_bytes());
        self.store.make_cache_room(1);
        let ids: Vec<StreamId> = self.store.feeds.keys().copied().collect();
        ids.into_iter().for_each(|id| self.refresh(id));
    }
}
