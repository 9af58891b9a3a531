//! Moves data and metadata between memory and the device, in the order that the scheduler gives.
//!
//! Once loaded, the engine only plans I/O, and never waits. Its driver asks it for the next
//! operation, runs that with no lock held, and reports back. Disk threads drive it on a mount; tests
//! drive it on a virtual clock.

pub mod books;
pub mod dirty;
mod fetch;
pub mod file;
pub mod fresh_log;
pub mod io;
pub mod journal;
pub mod load;
mod placement;
pub mod pool;
pub mod rewrite;
mod spans;
mod spares;
pub mod store;
mod streams;
mod writeback;

use crate::clock::Seconds;
use crate::sched::stream::StreamId;
use crate::sched::{Class, Decision, Scheduler};
use io::{Failure, Io, Job};
use store::{Health, Store};

/// How often ages and time limits are checked.
pub const TICK: Seconds = 0.25;

pub struct Engine {
    pub sched: Scheduler<Job>,
    pub store: Store,
    /// A device operation that takes longer than this fails the volume.
    io_timeout: Seconds,
    last_busy: Seconds,
}

#[derive(PartialEq, Eq)]
pub struct Offer([usize; 2], Option<Class>, usize);

pub enum Next {
    Run(Io),
    Sleep(Seconds),
}

impl Engine {
    pub fn next(&mut self) -> Next {
        let now = self.store.now;
        if self.store.health == Health::Hung {
            return Next::Sleep(f64::INFINITY);
        }
        match self.sched.next(&mut self.store, now) {
            Decision::Wait(until) => Next::Sleep(until),
            Decision::Issue { request, write_through, ticket } => {
                self.last_busy = now;
                Next::Run(Io {
                    request,
                    write_through,
                    ticket,
                    leads: self.store.disk.is_mechanical(),
                    covers: self.store.journal.data_writes,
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

    pub fn complete(&mut self, io: Io, result: Result<(), Failure>) {
        let (store, flushed) = (&mut self.store, io.flushes() && result.is_ok());
        let cause = result.as_ref().err().map(Failure::to_string);
        store.io_errors += u64::from(cause.is_some());
        if let Err(failure @ Failure::Flush(_)) = &result {
            store.fail(failure.to_string());
        }
        if flushed {
            store.journal.flushed_writes = store.journal.flushed_writes.max(io.covers);
        }
        let mut touched = Vec::new();
        match io.request.job {
            Job::Fetch { ino, id, purpose, skip, buffers } => {
                store.fetched(ino, id, purpose, skip, cause.map_or(Ok(buffers), Err));
                touched.push(ino);
            }
            Job::Store { parts, slices } => {
                drop(slices);
                store.journal.data_writes += u64::from(!flushed);
                for (ino, id) in parts {
                    store.stored(ino, id, cause.as_deref());
                    touched.push(ino);
                }
            }
            Job::JournalWrite(_) | Job::JournalFlush => {
                if let Some(cause) = cause {
                    store.fail(format!("cannot write the journal: {cause}"));
                }
                store.journal_step_done(flushed);
            }
            Job::Flush => {}
        }
        for ino in touched {
            self.refresh_file(ino, u64::MAX);
            self.store.resume_round(ino);
        }
        self.sched.complete(io.ticket, self.store.now);
    }

    pub fn tick(&mut self) {
        let (now, store) = (self.store.now, &mut self.store);
        store.flush_aged(self.sched.agreement().horizon.max(dirty::WRITE_BACK_AGE));
        store.journal.tick(now);
        if self.sched.busy_since().is_some_and(|since| now - since > self.io_timeout)
            && store.health != Health::Hung
        {
            tracing::error!(
                "the device has not answered for {} s; all I/O now fails",
                self.io_timeout
            );
            store.health = Health::Hung;
        }
        if matches!(store.health, Health::Failed(_)) {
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
