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
pub mod remount;
mod report;
pub mod reserve;
pub mod service;
pub mod sessions;
mod slots;
pub mod standing;
pub mod sync;
pub mod usage;
pub mod write;

use crate::catalog::{Catalog, Limits};
use crate::clock::Seconds;
use crate::device::Device;
use crate::engine::io::{Io, Outcome};
use crate::engine::store::Store;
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
const MEMORY_PER_FILE: u64 = 320;
/// What the default budget for metadata allows on top of its files, and for each, if RAM does.
const LEAST_METADATA_BYTES: u64 = 16 * MIB;
const AMPLE_MEMORY_PER_FILE: u64 = 1024;

#[derive(Clone, Debug)]
pub struct Options {
    pub read_only: bool,
    pub updates_atime: bool,
    pub buffer_bytes: u64,
    pub max_files: u64,
    /// Memory for all metadata. `None` follows `max_files`.
    pub max_metadata_bytes: Option<u64>,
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
            max_metadata_bytes: None,
            io_timeout: 60.0,
            fill: 0.5,
            compacts_by_itself: true,
            user_share: f64::INFINITY,
            user_sessions: usize::MAX,
        }
    }
}

impl Options {
    fn limits(&self) -> Limits {
        let ample = self.max_files * AMPLE_MEMORY_PER_FILE + LEAST_METADATA_BYTES;
        let fitting = ample.min(crate::process::memory_limit() / 2);
        let default = fitting.max(self.max_files * MEMORY_PER_FILE);
        Limits { files: self.max_files, memory_bytes: self.max_metadata_bytes.unwrap_or(default) }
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
    is_shutting_down: bool,
    /// An operation has taken a setuid or setgid bit away, which the kernel must be told.
    pub changed_mode: bool,
}

impl Volume {
    pub fn open(device: &dyn Device, options: Options) -> anyhow::Result<Self> {
        let mut catalog = Catalog::load(device, options.limits())?;
        if !options.read_only {
            catalog.open_for_writing(device)?;
        }
        let engine = Engine::new(catalog, options.buffer_bytes, options.io_timeout);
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
            is_shutting_down: false,
            changed_mode: false,
        };
        volume.orphans().into_iter().for_each(|ino| volume.reap(ino));
        volume.load_reservations();
        Ok(volume)
    }

    pub fn store(&self) -> &Store {
        &self.engine.store
    }

    pub fn catalog(&self) -> &Catalog {
        &self.engine.store.catalog
    }

    fn now(&self) -> Seconds {
        self.engine.store.now
    }

    fn is_writable(&self) -> bool {
        self.catalog().check_writable().is_ok()
    }

    pub fn set_time(&mut self, now: Seconds) {
        self.engine.store.now = now;
        self.engine.store.catalog.set_time(now);
    }

    /// Tries an operation once. Every operation goes through here.
    pub fn attempt<T>(&mut self, operation: &mut impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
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
        self.engine.store.stirred |= self.catalog().journal().is_due();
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

    pub fn complete(&mut self, io: Io, outcome: Outcome) {
        self.engine.complete(io, outcome);
        self.reap_idle();
    }
}

#[cfg(test)]
pub mod tests;
