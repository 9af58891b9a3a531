//! The calls about the volume as a whole: reports, compaction, scrubs, remounting and closing.

use super::{Atime, Volume};
use crate::api::control::ScrubOrder;
use crate::api::reports::ConflictReport;
use crate::api::reports::{
    CompactionReport, DamagedFile, DeviceList, FileInfo, ScrubReport, SessionReport, Status,
};
use crate::base::{Error, Moment, Result, Seconds, ensure};
use crate::catalog::Mode;
use crate::engine::Engine;
use crate::engine::sync::Sync;
use crate::format::Ino;
use crate::format::booking::Booking;
use crate::handles::HandleId;
use crate::host::Caller;
use crate::pool_map::{Presence, joined::Joined};
use crate::report::info::Inspection;
use crate::report::status::{Reporter, Usage};

/// Closing waits only this long for a device that refuses even reads. One that is silent may be in its
/// error recovery, and one that takes no writes may be given more space, so those get the I/O timeout.
const DEAD_TIMEOUT: Seconds = 2.0;
const DAMAGED_AT_ONCE: usize = 1000;

/// The state of a change to read-only.
#[derive(Default)]
pub struct Remount {
    sync: Sync,
    synced: Option<Result<()>>,
    generation: Option<u64>,
    began: Option<Moment>,
    has_recorded_time: bool,
}

impl Volume {
    fn reporter(&self) -> Reporter<'_> {
        let unlinked_bytes = self.unlinked.bytes();
        Reporter {
            engine: &self.engine,
            streams: &self.streams,
            mover: &self.mover,
            unlinked_bytes,
        }
    }

    pub fn usage(&self, ino: Ino) -> Usage {
        self.reporter().usage(ino)
    }

    /// Each `pid` is still a thread's id, and `process` is empty: /proc is read without the lock.
    pub fn status(&self, caller: Caller) -> Status {
        self.reporter().status(caller)
    }

    /// Stores a booking on the file or tree if it fits, and returns its id.
    pub fn book(
        &mut self,
        ino: Ino,
        booking: &Booking,
        caller: Caller,
    ) -> Result<std::result::Result<u64, ConflictReport>> {
        let verdict = self.streams.book(&mut self.engine, (ino, booking.clone()), caller)?;
        let lacks_space = verdict.as_ref().is_err_and(|conflict| conflict.peak.is_none());
        ensure(!lacks_space || !self.unlinked.give_way(&mut self.engine), Error::Blocked)?;
        Ok(verdict.map_err(|conflict| self.reporter().conflict(&conflict, caller)))
    }

    /// The caller has come through `top`.
    pub fn cancel_booking(&mut self, top: Ino, id: u64, caller: Caller) -> Result<()> {
        self.streams.cancel(&mut self.engine, top, id, caller)
    }

    pub fn devices(&self) -> DeviceList {
        self.reporter().devices()
    }

    pub fn query(&self, handle: HandleId, caller: Caller) -> Result<SessionReport> {
        let id = self.streams.sessions().of(self.handle(handle)?.id);
        id.and_then(|id| self.reporter().session(id, caller)).ok_or(Error::NoAttribute)
    }

    pub fn inspect(&self, inspection: &mut Inspection, ino: Ino) -> Result<FileInfo> {
        inspection.advance(&self.engine, ino)
    }

    /// Compacts the file or tree at `top`. Clusters are emptied only if that is the root.
    pub fn start_compaction(&mut self, top: Ino, caller: Caller) -> Result<()> {
        caller.check_manages(self.catalog().attrs(top)?.uid)?;
        self.mover.compact(&self.engine, top, caller.is_admin())
    }

    pub fn compaction_report(&self) -> CompactionReport {
        self.mover.compaction().clone()
    }

    pub fn scrub(&mut self, order: ScrubOrder) -> Result<()> {
        self.mover.scrub(&mut self.engine, order)
    }

    pub fn scrub_report(&self, caller: Caller) -> ScrubReport {
        self.reporter().scrub(caller)
    }

    /// The next few from the inode `from` on.
    pub fn damaged_files(&self, from: Ino, caller: Caller) -> Vec<DamagedFile> {
        self.reporter().damaged_files(from, caller).take(DAMAGED_AT_ONCE).collect()
    }

    /// Writes everything out and marks the volume as clean. That holds even if it reports lost data.
    pub fn remount_read_only(&mut self, remount: &mut Remount) -> Result<()> {
        self.mover.stop(&mut self.engine);
        let result = self.write_out(remount);
        if result != Err(Error::Blocked) && !self.is_shutting_down {
            self.mover.go_on();
        }
        result
    }

    fn write_out(&mut self, remount: &mut Remount) -> Result<()> {
        if remount.generation.is_none() && *self.catalog().mode() == Mode::ReadOnly {
            return Ok(());
        }
        self.stop_port_writes(None);
        if !std::mem::replace(&mut remount.has_recorded_time, true)
            && self.catalog().check_writable().is_ok()
        {
            self.engine.catalog.record_time();
        }
        let synced = match remount.synced.unwrap_or_else(|| self.sync(&mut remount.sync, None)) {
            Err(Error::Blocked) => return Err(Error::Blocked),
            result => *remount.synced.insert(result),
        };
        let (now, Engine { cache, catalog, pool, .. }) = (self.engine.now(), &mut self.engine);
        let generation = match remount.generation {
            Some(generation) => generation,
            None => {
                catalog.check_healthy()?;
                cache.relieve(true);
                let pending = cache.files_where(|file| file.pending_bytes() > 0);
                ensure(pending.is_empty() && self.mover.is_quiet(), Error::Blocked)?;
                catalog.await_rest()?;
                ensure(pool.close_inventories(catalog, now), Error::Blocked)?;
                *remount.generation.insert(catalog.close())
            }
        };
        catalog.await_superblock(generation).and(synced)
    }

    /// Does its few writes itself.
    pub fn remount_writable(&mut self) -> anyhow::Result<()> {
        let Engine { catalog, pool, .. } = &mut self.engine;
        if *catalog.mode() == Mode::Writable {
            return Ok(());
        }
        let mut devices = pool.devices();
        devices.retain(|&id, _| catalog.pool_map().presence(id) == Presence::Working);
        anyhow::ensure!(!devices.is_empty(), "the device is failing");
        let members = Joined::new(catalog.pool_map().clone(), devices);
        let opened = catalog.open_for_writing(members.device(), self.tenant);
        catalog.change_pool_map(|pool_map| pool_map.take_over(members.pool_map()));
        opened?;
        pool.note_labelled(&members.pool_map());
        self.unlinked.reap_all(&mut self.engine, 0);
        self.streams.retry_reservations(&mut self.engine);
        Ok(())
    }

    pub fn set_atime_rule(&mut self, atime: Atime) {
        self.atime = atime;
    }

    /// Closes every file, and then makes the volume read-only. What is not written by then is lost,
    /// so it waits for a device that is out.
    pub fn shut_down(&mut self, remount: &mut Remount) -> Result<()> {
        if !std::mem::replace(&mut self.is_shutting_down, true) {
            self.mover.stop(&mut self.engine);
            self.stop_port_writes(None);
            let open: Vec<_> = self.handles.iter().collect();
            open.into_iter().for_each(|handle| self.close(handle.id));
            self.unlinked.reap_all(&mut self.engine, u64::MAX);
        }
        let began = *remount.began.get_or_insert(self.engine.now());
        let unwritten = self.engine.cache.files_where(|file| file.pending_bytes() > 0);
        let journal = self.catalog().journal();
        let is_committed = journal.durable() == journal.latest();
        let is_dead = !self.engine.pool.can_read() && self.engine.now() - began > DEAD_TIMEOUT;
        if (!unwritten.is_empty() || !is_committed) && !is_dead {
            self.catalog().await_device(Some(began))?;
        }
        let result = self.remount_read_only(remount);
        if result.is_err_and(|error| error != Error::Blocked) {
            for ino in unwritten {
                let path = self.path_of(ino);
                tracing::error!("the last data of {path} could not be written, and is lost");
            }
            if !is_committed {
                tracing::error!(
                    "the last changes to the volume could not be committed, and are lost"
                );
            }
        }
        result
    }
}
