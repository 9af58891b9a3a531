//! The end of removed files: an inode goes once it has no name and nothing refers to it.

use crate::base::FileOffset;
use crate::catalog::Mode;
use crate::engine::Engine;
use crate::format::{Extent, Ino};
use crate::pool_map::ByCopies;
use std::collections::HashMap;

/// The space of a file with more extents is estimated from a sample of so many.
const COUNTED_EXTENTS: usize = 4096;

/// Files with no name and no handle that the kernel or a transfer still refers to, and the space
/// that each holds, with its number of copies.
#[derive(Default)]
pub struct Unlinked(HashMap<Ino, (u64, u8)>);

/// The space that would be free without the file, whether its data is written yet or not.
pub fn own_bytes(engine: &Engine, ino: Ino) -> u64 {
    let (extents, space) = (engine.catalog.extents(ino), engine.catalog.space());
    let step = extents.len().div_ceil(COUNTED_EXTENTS).max(1);
    let recorded = extents.iter().step_by(step).map(Extent::blocks);
    let unshared: u64 = recorded.map(|run| run.end - run.start - space.shared_within(&run)).sum();
    unshared * step as u64 + engine.cache.file(ino).map_or(0, |file| file.unrecorded_bytes())
}

impl Unlinked {
    pub fn bytes(&self) -> ByCopies {
        ByCopies::from_fn(|copies| self.0.values().filter(|it| it.1 == copies).map(|it| it.0).sum())
    }

    /// The file has a name or a handle again.
    pub fn spare(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }

    /// The kernel has given up references to the inode.
    pub fn forget(&mut self, engine: &mut Engine, ino: Ino, references: u64) {
        engine.catalog.count_lookups(ino, 0, references);
        self.reap(engine, ino);
    }

    /// Frees the inode if it has no name and nothing refers to it. While the kernel does, an open
    /// that raced with the unlink can still arrive, and must find the data.
    pub fn reap(&mut self, engine: &mut Engine, ino: Ino) {
        self.spare(ino);
        let inode = engine.catalog.meta().get(ino).filter(|inode| inode.attrs.nlink == 0);
        let Some(is_known) = inode.map(|inode| inode.lookups > 0) else { return };
        let file = engine.cache.file(ino);
        if file.is_some_and(|file| file.is_open()) || *engine.catalog.mode() != Mode::Writable {
            return;
        }
        engine.catalog.note_handles(ino, false, false);
        if !is_known && file.is_some_and(|file| file.dirty_spans() > 0) {
            engine.cache.discard(&mut engine.catalog, ino, 0..u64::MAX);
            engine.refresh_file(ino, FileOffset::START);
        }
        if is_known || engine.cache.file(ino).is_some_and(|file| !file.is_idle()) {
            let (catalog, bytes) = (&engine.catalog, own_bytes(engine, ino));
            let copies =
                catalog.extents(ino).first().and_then(|it| catalog.space().copies_at(it.address()));
            self.0.insert(ino, (bytes, copies.unwrap_or(catalog.meta().policy(ino).copies)));
            return;
        }
        engine.cache.retire(&mut engine.catalog, ino, true);
        engine.catalog.drop_inode(ino);
    }

    /// Follows the files that the cache has finished with.
    pub fn reap_idle(&mut self, engine: &mut Engine) {
        while let Some(ino) = engine.cache.retire_next(&mut engine.catalog) {
            self.reap(engine, ino);
        }
    }

    /// Frees all files that have no name, with `references` fewer from the kernel.
    pub fn reap_all(&mut self, engine: &mut Engine, references: u64) {
        let inodes = engine.catalog.meta().inodes.iter();
        let orphans = inodes.filter(|(_, inode)| inode.attrs.nlink == 0).map(|(ino, _)| ino);
        let orphans: Vec<Ino> = orphans.collect();
        orphans.into_iter().for_each(|ino| self.forget(engine, ino, references));
    }

    /// On a full volume, removed files go without waiting for the kernel. Says whether any did.
    pub fn give_way(&mut self, engine: &mut Engine) -> bool {
        let holding = self.0.iter().filter(|(_, (bytes, _))| *bytes > 0);
        let holding: Vec<Ino> = holding.map(|(&ino, _)| ino).collect();
        holding.iter().for_each(|&ino| self.forget(engine, ino, u64::MAX));
        !holding.is_empty()
    }
}
