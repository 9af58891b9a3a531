//! POSIX operations, sessions and edits on a volume, with no FUSE. Only `service` has threads.
//!
//! An operation that needs the disk returns [`Error::Blocked`] and is called again later. One that
//! has several steps keeps its place in a value that the caller holds. Every other operation
//! changes nothing before its last chance to block or fail.

mod acl;
pub mod attrs;
mod caller;
mod compact;
pub mod edit;
mod fill_rule;
pub mod grow;
pub mod handles;
mod layouts;
pub mod names;
mod pace;
mod places;
pub mod ranges;
pub mod read;
mod reap;
mod report;
pub mod reserve;
pub mod service;
pub mod sessions;
mod slots;
pub mod standing;
pub mod sync;
pub mod usage;
pub mod write;

use crate::clock::Seconds;
use crate::device::Device;
use crate::engine::io::{Failure, Io};
use crate::engine::store::{Health, Store};
use crate::engine::{Engine, Next, TICK};
use crate::error::{Error, Result};
use crate::format::record::Ino;
use crate::sched::stream::StreamId;
use crate::units::{GIB, MIB};
use slab::Slab;
use std::collections::{BTreeMap, HashMap};

pub use caller::Caller;

pub const LEAST_BUFFER_BYTES: u64 = 16 * MIB;
/// Above what is measured, for the default file limit.
const MEMORY_PER_FILE: u64 = 300;

#[derive(Clone, Debug)]
pub struct Options {
    pub read_only: bool,
    pub updates_atime: bool,
    pub buffer_bytes: u64,
    pub max_files: u64,
    pub io_timeout: Seconds,
    /// After an edit, every piece but the last fills this share of a cluster.
    pub fill: f64,
    pub compacts_by_itself: bool,
    /// The share of the disk's rate, and the sessions, that a user other than root may reserve.
    pub user_share: f64,
    pub user_sessions: usize,
}

impl Default for Options {
    fn default() -> Self {
        let ram = crate::process::memory_limit();
        Self {
            read_only: false,
            updates_atime: true,
            buffer_bytes: (ram / 4).clamp(LEAST_BUFFER_BYTES, GIB),
            max_files: ram / 2 / MEMORY_PER_FILE,
            io_timeout: 60.0,
            fill: 0.5,
            compacts_by_itself: true,
            user_share: f64::INFINITY,
            user_sessions: usize::MAX,
        }
    }
}

pub struct Volume {
    pub engine: Engine,
    options: Options,
    handles: Slab<handles::Handle>,
    sessions: BTreeMap<StreamId, sessions::Session>,
    totals: sessions::Totals,
    reservations: standing::Reservations,
    /// Files with no name and no handle that the kernel still refers to, and the space they hold.
    doomed: HashMap<Ino, u64>,
    compactor: compact::Compactor,
    /// Ordinary readers that share the read-ahead memory.
    streaming_readers: u64,
    next_tick: Seconds,
    /// An operation has taken a setuid or setgid bit away, which the kernel must be told.
    pub changed_mode: bool,
}

impl Volume {
    pub fn open(device: &dyn Device, options: Options) -> anyhow::Result<Self> {
        let engine =
            Engine::load(device, !options.read_only, options.buffer_bytes, options.io_timeout)?;
        let mut volume = Self {
            engine,
            options,
            handles: Slab::new(),
            sessions: BTreeMap::new(),
            totals: sessions::Totals::default(),
            reservations: standing::Reservations::default(),
            doomed: HashMap::new(),
            compactor: compact::Compactor::default(),
            streaming_readers: 0,
            next_tick: 0.0,
            changed_mode: false,
        };
        volume.drop_orphans();
        volume.load_reservations();
        Ok(volume)
    }

    pub fn store(&self) -> &Store {
        &self.engine.store
    }

    fn now(&self) -> Seconds {
        self.engine.store.now
    }

    fn is_writable(&self) -> bool {
        self.store().health == Health::Writable
    }

    pub fn set_time(&mut self, now: Seconds) {
        self.engine.store.now = now;
    }

    /// Tries an operation once. Every operation goes through here.
    pub fn attempt<T>(&mut self, operation: &mut impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        if self.store().health == Health::Hung {
            return operation(self)
                .map_err(|error| if error == Error::Blocked { Error::Io } else { error });
        }
        let mut result = operation(self);
        if matches!(result, Err(Error::NoSpace)) && self.drop_doomed() {
            result = operation(self);
            // A removed file goes only when its last transfer has ended.
            if matches!(result, Err(Error::NoSpace)) && self.doomed.values().any(|&bytes| bytes > 0)
            {
                result = Err(Error::Blocked);
            }
        }
        self.reap_idle();
        result
    }

    /// The next device operation, or when to ask again.
    pub fn next_io(&mut self) -> Next {
        let now = self.now();
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.engine.tick();
            self.count_streaming_readers();
            self.tend_reservations();
            self.compact_if_short();
        }
        let computing = self.advance_compaction();
        match self.engine.next() {
            Next::Sleep(_) if computing => Next::Sleep(now + 0.001),
            Next::Sleep(until) => Next::Sleep(until.min(self.next_tick)),
            run => run,
        }
    }

    pub fn complete(&mut self, io: Io, result: std::result::Result<(), Failure>) {
        self.engine.complete(io, result);
        self.reap_idle();
    }
}

#[cfg(test)]
pub mod tests;
