//! A volume as its clients see it, with no FUSE and no threads. It holds the owners, and each call
//! goes to them in turn.
//!
//! An operation that needs the disk returns [`Error::Blocked`] and is called again later. One that
//! has several steps keeps its place in a value that the caller holds. Every other operation
//! changes nothing before its last chance to block or fail.

mod acl;
pub mod attrs;
mod auto_layout;
mod files;
pub mod members;
pub mod names;
mod options;
mod policies;
pub mod read;
pub mod recycling;
mod retention;
pub mod upkeep;
pub mod write;

use crate::base::{Error, Moment, Result, Seconds, ensure};
use crate::catalog::{Catalog, Lack, load::JournalAbsent};
use crate::edit::fill_rule::FillRule;
use crate::engine::{Engine, TICK};
use crate::engine::{Io, Next, Outcome};
use crate::format::Ino;
use crate::handles::ports::{Note, Ports};
use crate::handles::{Handle, Handles, unlinked::Unlinked};
use crate::host::tenant::Tenant;
use crate::mover::{Change, Mover};
use crate::pool_map::{assembly::Devices, joined::Joined};
use crate::streams::{Streams, quota::Quota};
#[cfg(test)]
pub use options::MEMORY_PER_DISK;
pub use options::{Atime, LEAST_BUFFER_BYTES, Options};
use std::sync::Arc;

/// A session's call that is begun this long after its arrival has missed its deadline.
const HELD_UP: Seconds = 0.05;
/// A call that walks more extents than this would hold up the requests behind it.
const QUICK_EXTENTS: usize = 4096;
/// The pause between two steps of work that needs no I/O, in which others get the lock.
const BREATH: Seconds = 0.001;

/// The circumstances of the operation that is being tried.
#[derive(Clone, Copy, Default)]
pub struct Request {
    pub arrived: Moment,
    /// It runs on the thread that all requests come through.
    pub must_be_quick: bool,
}

pub struct Volume {
    engine: Engine,
    handles: Handles,
    ports: Arc<Ports>,
    unlinked: Unlinked,
    streams: Streams,
    mover: Mover,
    recycling: recycling::Recycling,
    fill_rule: FillRule,
    atime: Atime,
    tenant: Tenant,
    mounter: u32,
    request: Request,
    next_tick: Moment,
    is_shutting_down: bool,
}

impl Volume {
    pub fn open(members: &Joined, options: Options) -> anyhow::Result<Self> {
        let limits = options.limits(members.pool_map().staying());
        let mut catalog = match Catalog::load(members.device(), limits) {
            Err(error) if error.is::<JournalAbsent>() && options.read_only => {
                Catalog::load_survivors(members, limits)?
            }
            loaded => loaded?,
        };
        let pool_map = members.pool_map();
        // Where there are sums, they tell what is out of date.
        let unchecked = pool_map
            .on_old_images()
            .find(|(_, blocks)| catalog.unsummed_within(blocks).next().is_some());
        if let Some((id, _)) = unchecked.filter(|_| !options.degraded) {
            anyhow::bail!(
                "{} is an old image of itself, and has the only copy of data that has no checksums yet. Attach the right device. With -o degraded it mounts, but what was last written may read as older bytes",
                pool_map.name(id)
            );
        }
        let is_writable = !options.read_only;
        if is_writable {
            catalog.open_for_writing(members.device(), options.tenant)?;
        }
        catalog.change_pool_map(|pool_map| pool_map.take_over(members.pool_map()));
        let mut volume = Self::new(catalog, members.devices().clone(), options);
        if is_writable {
            volume.engine.pool.note_labelled(&members.pool_map());
        }
        volume.mover.follow(&volume.engine, Change::Placement(None));
        volume.settle();
        Ok(volume)
    }

    fn new(catalog: Catalog, devices: Devices, options: Options) -> Self {
        let fill_rule =
            FillRule { fill: options.fill, cluster_bytes: catalog.space().cluster_bytes };
        let buffer_bytes = options.buffer_for(catalog.pool_map().staying());
        let mut engine = Engine::new(catalog, devices, buffer_bytes, options.rebuild_within);
        let mut unlinked = Unlinked::default();
        unlinked.reap_all(&mut engine, 0);
        let quota = Quota {
            share: options.user_share,
            sessions: options.user_sessions,
            mounter: options.mounter,
        };
        Self {
            handles: Handles::default(),
            ports: Arc::new(Ports::new(engine.cache.buffers().clone())),
            unlinked,
            streams: Streams::load(&mut engine, quota),
            mover: Mover::new(
                &engine,
                (fill_rule, options.compacts_by_itself),
                options.rebuild_after,
                options.flash_writes,
            ),
            engine,
            recycling: Default::default(),
            fill_rule,
            atime: options.atime,
            tenant: options.tenant,
            mounter: options.mounter,
            request: Request::default(),
            next_tick: Moment::START,
            is_shutting_down: false,
        }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// For the driver, which asks what there is to schedule.
    pub fn engine_mut(&mut self) -> &mut Engine {
        &mut self.engine
    }

    pub fn catalog(&self) -> &Catalog {
        &self.engine.catalog
    }

    pub fn ports(&self) -> &Arc<Ports> {
        &self.ports
    }

    pub fn set_time(&mut self, now: Moment) {
        self.engine.set_time(now);
    }

    /// Tries an operation that has arrived just now, on a thread that has time.
    #[cfg(test)]
    pub fn attempt<T>(&mut self, operation: &mut impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        self.attempt_as(Request { arrived: self.engine.now(), must_be_quick: false }, operation)
    }

    /// Tries an operation once. Every operation goes through here.
    pub fn attempt_as<T>(
        &mut self,
        request: Request,
        operation: &mut impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.catch_up();
        self.streams.share_space_if_degraded(&mut self.engine);
        self.request = request;
        let result = self.attempt_with_room(operation);
        self.settle();
        result
    }

    /// Tries again for as long as removed files, or recycling, bring space that was lacking.
    fn attempt_with_room<T>(
        &mut self,
        operation: &mut impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut has_given_way = false;
        loop {
            self.engine.catalog.take_lack();
            let result = operation(self);
            if !matches!(result, Err(Error::NoSpace)) {
                return result;
            }
            let lack = self.engine.catalog.take_lack();
            if !matches!(lack, Some(Lack::Limit { .. } | Lack::Lent)) {
                if !has_given_way && self.unlinked.give_way(&mut self.engine) {
                    has_given_way = true;
                    continue;
                }
                // A removed file goes only when its last transfer has ended.
                ensure(self.unlinked.bytes().total() == 0, Error::Blocked)?;
            }
            ensure(self.make_room(lack)?, Error::NoSpace)?;
        }
    }

    /// The next device operation, or when to ask again.
    pub fn next_io(&mut self) -> Next {
        self.catch_up();
        let now = self.engine.now();
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
            self.engine.tick();
            self.handles.count_streaming_readers(now);
            self.streams.tick(&mut self.engine);
        }
        let computing = self.engine.catalog.book_some()
            | self.engine.cache.trim_leftovers(&mut self.engine.catalog)
            | self.step_recycling(is_tick)
            | self.mover.step(&mut self.engine, &self.streams);
        if self.mover.take_need_of_restating() {
            self.streams.restate(&mut self.engine);
        }
        if self.mover.take_end_of_relayout() {
            self.streams.follow_moves(&mut self.engine);
        }
        let next = self.engine.next();
        self.settle();
        match next {
            Next::Sleep(_) if computing => Next::Sleep(now + BREATH),
            Next::Sleep(until) => Next::Sleep(until.min(self.next_tick)),
            run => run,
        }
    }

    pub fn complete(&mut self, io: Io, outcome: Outcome) {
        self.engine.complete(io, outcome);
        self.settle();
    }

    /// Follows what one owner has ended in the others.
    fn settle(&mut self) {
        self.unlinked.reap_idle(&mut self.engine);
        let unbound = self.streams.take_unbound();
        unbound.iter().for_each(|&handle| self.ports.close(handle));
        // The space that a session has given up goes back to its tree.
        (!unbound.is_empty()).then(|| self.provide_for_recorders());
        self.engine.catalog.settle_claims();
        let lossy = self.engine.cache.take_news_of_loss();
        if lossy || self.catalog().check_healthy().is_err() {
            self.ports.stop_writes(None);
        }
    }

    /// Takes in the calls that were answered through ports.
    fn catch_up(&mut self) {
        for note in self.ports.take_notes() {
            let _ = match note {
                Note::Read(handle, range) => self.note_answered_read(handle, range),
                Note::Wrote(handle, offset, bytes) => {
                    self.note_answered_write(handle, offset, bytes)
                }
            };
        }
    }

    /// After this, no write to `only`, or to any file, is answered or unknown to the volume.
    fn stop_port_writes(&mut self, only: Option<Ino>) {
        if only.is_none_or(|ino| {
            self.engine.cache.file(ino).is_some_and(|file| file.writer().is_some())
        }) {
            self.ports.stop_writes(only);
            self.catch_up();
        }
    }

    /// Lets the handle's session reach its buffer without the lock, as far as that is safe now.
    fn open_port(&mut self, handle: Handle) {
        let (sessions, engine) = (self.streams.sessions(), &self.engine);
        let (Some(id), Some(file)) = (sessions.of(handle.id), engine.cache.file(handle.ino)) else {
            return;
        };
        if !engine.stream(id).writes() {
            return self.ports.open_for_reading(handle.id, file.clean());
        }
        let has_written = self.handles.run(handle.id).is_ok_and(|run| run.bytes > 0);
        if has_written && engine.attrs(handle.ino).is_ok_and(|attrs| !attrs.has_setid()) {
            let held = sessions.get(id).map_or(0, |session| session.earmark.bytes());
            let room = engine.stream(id).buffered().min(held - held / 8);
            let (clean, next) =
                (file.clean().clone(), self.handles.run(handle.id).map_or(0, |run| run.next));
            let room = self.engine.catalog.lend(handle.id.0, handle.ino, room);
            self.ports.open_for_writing(handle.id, handle.ino, &clean, next..next + room);
        }
    }

    /// Whether the present call has waited for the lock so long that it is late.
    fn was_held_up(&self) -> bool {
        self.engine.now() - self.request.arrived > HELD_UP
    }

    /// Sends a call that would take long on this file to a thread that has the time.
    fn check_time_for(&self, ino: Ino) -> Result<()> {
        let is_quick = self.catalog().extents(ino).len() <= QUICK_EXTENTS;
        ensure(is_quick || !self.request.must_be_quick, Error::Unfinished)
    }
}

#[cfg(test)]
pub mod tests;
