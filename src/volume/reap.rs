//! The end of removed files: an inode goes once it has no name and nothing refers to it.

use super::Volume;
use crate::catalog::Mode;
use crate::format::record::{Extent, Ino};

impl Volume {
    /// The kernel has taken a reference to the inode.
    pub fn remember(&mut self, ino: Ino) {
        self.engine.store.catalog.count_lookups(ino, 1, 0);
    }

    pub fn forget(&mut self, ino: Ino, references: u64) {
        self.engine.store.catalog.count_lookups(ino, 0, references);
        self.reap(ino);
    }

    /// Frees the inode if it has no name and nothing refers to it. While the kernel does, an open
    /// that raced with the unlink can still arrive, and must find the data.
    pub(super) fn reap(&mut self, ino: Ino) {
        let store = &mut self.engine.store;
        self.doomed.remove(&ino);
        let Some(inode) = store.catalog.meta().get(ino).filter(|inode| inode.attrs.nlink == 0)
        else {
            return;
        };
        if store.files.get(&ino).is_some_and(|file| file.handles > 0)
            || *store.catalog.mode() != Mode::Writable
        {
            return;
        }
        let is_known = inode.lookups > 0;
        if !is_known && store.files.get(&ino).is_some_and(|file| !file.dirty.is_empty()) {
            store.discard(ino, 0..u64::MAX);
            self.engine.refresh_file(ino, 0);
        }
        let store = &mut self.engine.store;
        if is_known || store.files.get(&ino).is_some_and(|file| !file.is_idle()) {
            self.doomed.insert(ino, self.own_bytes(ino));
            return;
        }
        store.retire_if_idle(ino);
        store.files.remove(&ino);
        store.catalog.drop_inode(ino);
    }

    /// The space that would be free without the file, whether its data is written yet or not.
    fn own_bytes(&self, ino: Ino) -> u64 {
        let store = self.store();
        let recorded = store.catalog.extents(ino).iter().map(Extent::blocks);
        let unshared =
            recorded.map(|run| run.end - run.start - store.catalog.space().shared_within(&run));
        let unrecorded = store.files.get(&ino).into_iter().flat_map(|file| {
            file.promised.iter().chain(file.stores.iter().filter_map(|s| s.allocated.as_ref()))
        });
        unshared.chain(unrecorded.map(|run| run.end - run.start)).sum()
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

    /// The files that have no name.
    pub(super) fn orphans(&self) -> Vec<Ino> {
        let orphans =
            self.catalog().meta().inodes.iter().filter(|(_, inode)| inode.attrs.nlink == 0);
        orphans.map(|(ino, _)| ino).collect()
    }
}
