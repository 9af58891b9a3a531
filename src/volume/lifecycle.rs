//! The volume as a whole: free space, the end of removed files, sync, growth and shutdown.

use super::Volume;
use crate::device::{BLOCK, block_floor};
use crate::engine::books::METADATA_COST;
use crate::engine::journal::batch_limit;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, Record};
use crate::format::superblock::{VOLUME_BYTES, ZONES, fixed_areas};
use crate::meta::{INODE_BYTES, LINK_BYTES};
use crate::model::profile::DiskProfile;
use crate::sched::Class;
use crate::space::Transaction;
use rangemap::RangeSet;

pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
    pub free_files: u64,
}

/// The state of a sync of some files, or of all.
#[derive(Default)]
pub struct Sync {
    rounds: Option<Vec<(Ino, u64)>>,
    failure: Option<Error>,
    transaction: Option<Transaction>,
}

#[derive(Default)]
pub struct Shutdown {
    sync: Sync,
    synced: Option<Result<()>>,
    generation: Option<u64>,
}

/// The size before, and the superblock generation that has the new one.
#[derive(Default)]
pub struct Grow(Option<(u64, u64)>);

impl Volume {
    /// Space that is being freed counts as free at once.
    pub fn usage(&self) -> Usage {
        let store = self.store();
        let coming = store.space.retired_bytes() + self.doomed.values().sum::<u64>();
        let free_bytes = block_floor(coming.saturating_add_signed(store.available()));
        let files = store.meta.inodes.len() as u64;
        let by_space = free_bytes / (METADATA_COST * (INODE_BYTES + LINK_BYTES));
        let free_files = self.options.max_files.saturating_sub(files).min(by_space);
        Usage { total_bytes: store.journal.superblock.volume_bytes, free_bytes, files, free_files }
    }

    /// The kernel has taken a reference to the inode.
    pub fn remember(&mut self, ino: Ino) {
        if let Some(inode) = self.engine.store.meta.inodes.get_mut(ino) {
            inode.lookups += 1;
        }
    }

    pub fn forget(&mut self, ino: Ino, references: u64) {
        if let Some(inode) = self.engine.store.meta.inodes.get_mut(ino) {
            inode.lookups = inode.lookups.saturating_sub(references);
            self.reap(ino);
        }
    }

    /// Frees the inode if it has no name and nothing refers to it. While the kernel does, an open
    /// that raced with the unlink can still arrive, and must find the data.
    pub(super) fn reap(&mut self, ino: Ino) {
        let store = &mut self.engine.store;
        self.doomed.remove(&ino);
        let Some(inode) = store.meta.get(ino).filter(|inode| inode.attrs.nlink == 0) else {
            return;
        };
        if store.files.get(&ino).is_some_and(|file| file.handles > 0)
            || store.check_writable().is_err()
        {
            return;
        }
        let own = inode
            .extents()
            .iter()
            .map(|e| e.blocks())
            .map(|b| b.end - b.start - store.space.shared_within(&b));
        self.doomed.insert(ino, own.sum());
        if inode.lookups > 0 {
            return;
        }
        if store.files.get(&ino).is_some_and(|file| !file.dirty.is_empty()) {
            store.discard(ino, 0..u64::MAX);
            self.engine.refresh_file(ino, 0);
        }
        let store = &mut self.engine.store;
        if store.files.get(&ino).is_none_or(|file| file.is_idle()) {
            store.retire_if_idle(ino);
            store.files.remove(&ino);
            store.log(Record::Drop { ino });
            self.doomed.remove(&ino);
        }
    }

    pub(super) fn reap_idle(&mut self) {
        while let Some(ino) = self.engine.store.idle.pop() {
            self.reap(ino);
        }
    }

    /// On a full volume, removed files go without waiting for the kernel. Says whether any did.
    pub(super) fn drop_doomed(&mut self) -> bool {
        let holding: Vec<Ino> =
            self.doomed.iter().filter(|(_, bytes)| **bytes > 0).map(|(&ino, _)| ino).collect();
        holding.iter().for_each(|&ino| self.forget(ino, u64::MAX));
        !holding.is_empty()
    }

    pub(super) fn drop_orphans(&mut self) {
        let orphans = self.store().meta.inodes.iter().filter(|(_, inode)| inode.attrs.nlink == 0);
        for ino in orphans.map(|(ino, _)| ino).collect::<Vec<_>>() {
            self.forget(ino, u64::MAX);
        }
    }

    /// Makes durable all metadata, and all data that was written to `only`, or to any file.
    pub fn sync(&mut self, sync: &mut Sync, only: Option<Ino>) -> Result<()> {
        let store = &mut self.engine.store;
        let rounds = sync.rounds.get_or_insert_with(|| match only {
            Some(ino) => vec![(ino, store.flush_for_waiter(ino))],
            None => {
                let needy = store
                    .files
                    .iter()
                    .filter(|(_, file)| file.pending_bytes() > 0 || !file.lost.is_empty());
                let mut inos: Vec<Ino> = needy.map(|(&ino, _)| ino).collect();
                inos.sort_unstable();
                inos.into_iter().map(|ino| (ino, store.flush(ino, Class::Background))).collect()
            }
        });
        // One file's failure must not keep the others from being committed.
        while let Some(&(ino, round)) = rounds.last() {
            match store.await_round(ino, round) {
                Err(Error::Blocked) => return Err(Error::Blocked),
                result => sync.failure = sync.failure.or(result.err()),
            }
            rounds.pop();
        }
        store.await_commit(*sync.transaction.get_or_insert(store.journal.latest()))?;
        sync.failure.map_or(Ok(()), Err)
    }

    /// Writes everything out and marks the volume as clean. Only reads may follow.
    pub fn shut_down(&mut self, shutdown: &mut Shutdown) -> Result<()> {
        if self.options.read_only {
            return Ok(());
        }
        if shutdown.sync.rounds.is_none() {
            self.stop_compaction();
            for handle in self.handles.iter().map(|(key, _)| key).collect::<Vec<_>>() {
                self.close(super::handles::HandleId(handle as u64));
            }
            self.drop_orphans();
        }
        let synced = match shutdown.synced.unwrap_or_else(|| self.sync(&mut shutdown.sync, None)) {
            Err(Error::Blocked) => return Err(Error::Blocked),
            result => *shutdown.synced.insert(result),
        };
        let store = &mut self.engine.store;
        store.check_healthy()?;
        if shutdown.generation.is_none() {
            store.relieve(true);
            store.commit_soon();
            let written = store.files.values().all(|file| file.pending_bytes() == 0);
            ensure(written && store.journal.is_quiet(), Error::Blocked)?;
            let data_bytes = store.data_bytes();
            let generation =
                store.journal.amend_superblock(|sb| (sb.clean, sb.data_bytes) = (true, data_bytes));
            shutdown.generation = Some(generation);
        }
        ensure(shutdown.generation <= Some(store.journal.durable_generation), Error::Blocked)?;
        synced
    }

    /// Takes in the space up to `device_bytes`, and returns how much that added.
    pub fn grow(&mut self, grow: &mut Grow, device_bytes: u64) -> Result<u64> {
        let store = &mut self.engine.store;
        store.check_writable()?;
        let new = block_floor(device_bytes).min(*VOLUME_BYTES.end());
        let (old, generation) = match grow.0 {
            Some(begun) => begun,
            None if new <= store.journal.superblock.volume_bytes => return Ok(0),
            None => {
                // The new space was not measured, and counts as the slowest.
                let known = &store.disk;
                let zone_bytes_s =
                    std::array::from_fn(|zone| match new / (ZONES as u64 - 1) * zone as u64 {
                        address if address < known.bytes => {
                            known.rate_within(&(address..address + BLOCK))
                        }
                        _ => known.slowest_rate(),
                    });
                let (old, disk) = (
                    store.journal.superblock.volume_bytes,
                    DiskProfile { bytes: new, zone_bytes_s, ..known.clone() },
                );
                let generation = store
                    .journal
                    .amend_superblock(|sb| (sb.volume_bytes, sb.timing) = (new, disk.to_timing()));
                (store.disk, store.stirred) = (disk.clone(), true);
                self.engine.sched.set_disk(disk);
                *grow.0.insert((old, generation))
            }
        };
        // No record may refer to the new space before every superblock includes it.
        ensure(store.journal.durable_generation >= generation, Error::Blocked)?;
        let fixed: RangeSet<u64> = fixed_areas(new).collect();
        fixed.gaps(&(old..new)).for_each(|range| store.space.free(range));
        store.journal.batch_limit = batch_limit(new);
        Ok(new - old)
    }
}
