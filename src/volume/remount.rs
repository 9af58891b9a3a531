//! Changes a mounted volume between read-only and writable, and closes it.

use super::Volume;
use super::handles::HandleId;
use super::sync::Sync;
use crate::catalog::Mode;
use crate::device::Device;
use crate::error::{Error, Result, ensure};

/// The state of a change to read-only.
#[derive(Default)]
pub struct Remount {
    sync: Sync,
    synced: Option<Result<()>>,
    generation: Option<u64>,
}

impl Volume {
    /// Writes everything out and marks the volume as clean. That holds even if it reports lost data.
    pub fn remount_read_only(&mut self, remount: &mut Remount) -> Result<()> {
        if remount.generation.is_none() && *self.catalog().mode() == Mode::ReadOnly {
            return Ok(());
        }
        self.stop_compaction();
        let synced = match remount.synced.unwrap_or_else(|| self.sync(&mut remount.sync, None)) {
            Err(Error::Blocked) => return Err(Error::Blocked),
            result => *remount.synced.insert(result),
        };
        let store = &mut self.engine.store;
        let generation = match remount.generation {
            Some(generation) => generation,
            None => {
                store.catalog.check_healthy()?;
                store.relieve(true);
                ensure(store.files.values().all(|file| file.pending_bytes() == 0), Error::Blocked)?;
                *remount.generation.insert(store.catalog.close()?)
            }
        };
        store.catalog.await_superblock(generation).and(synced)
    }

    /// Does its few writes itself.
    pub fn remount_writable(&mut self, device: &dyn Device) -> anyhow::Result<()> {
        self.engine.store.catalog.open_for_writing(device)?;
        self.orphans().into_iter().for_each(|ino| self.reap(ino));
        self.retry_reservations();
        Ok(())
    }

    pub fn set_updates_atime(&mut self, updates_atime: bool) {
        self.options.updates_atime = updates_atime;
    }

    /// Closes every file, and then makes the volume read-only.
    pub fn shut_down(&mut self, remount: &mut Remount) -> Result<()> {
        if !std::mem::replace(&mut self.is_shutting_down, true) {
            self.stop_compaction();
            for handle in self.handles.iter().map(|(key, _)| key).collect::<Vec<_>>() {
                self.close(HandleId(handle as u64));
            }
            self.orphans().into_iter().for_each(|ino| self.forget(ino, u64::MAX));
        }
        let result = self.remount_read_only(remount);
        if result.is_err_and(|error| error != Error::Blocked) {
            let store = self.store();
            for (&ino, file) in store.files.iter().filter(|(_, file)| file.pending_bytes() > 0) {
                let (bytes, path) = (file.pending_bytes(), store.catalog.meta().path(ino));
                tracing::error!("{bytes} bytes of {path} could not be written, and are lost");
            }
        }
        result
    }
}
