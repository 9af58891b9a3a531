//! Operations on ranges of a file: truncate, preallocate, punch, find holes, and clone.

use super::handles::HandleId;
use super::{Caller, Volume};
use crate::device::{block_floor, whole_blocks};
use crate::engine::books::{MAX_FILE_EXTENTS, METADATA_COST};
use crate::engine::file::Piece;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Extent, Ino, Kind, MAX_FILE_BYTES, Record};
use crate::meta::{EXTENT_BYTES, extents};
use rangemap::RangeSet;
use std::ops::Range;

/// A longer clone returns a short count, so that it does not hold up the streams.
const EXTENTS_PER_CLONE: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Fallocate {
    /// The range reads as zeros afterwards.
    pub clears: bool,
    /// The range has space afterwards.
    pub allocates: bool,
    pub keeps_size: bool,
}

pub fn byte_range(offset: u64, len: u64) -> Result<Range<u64>> {
    Ok(offset
        ..offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::TooLarge)?)
}

impl Volume {
    /// Blocks until no write to `range` is in flight, and lets no new one start meanwhile.
    fn await_stores(&mut self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let Some(file) = self.engine.store.files.get_mut(&ino) else { return Ok(()) };
        file.pausing |= file.is_storing(&whole_blocks(range));
        ensure(!file.is_storing(&whole_blocks(range)), Error::Blocked)
    }

    /// Makes `range` hold `extents`, and forgets what memory had of it.
    pub(super) fn remap(&mut self, ino: Ino, range: Range<u64>, extents: &[Extent]) {
        let store = &mut self.engine.store;
        if range.is_empty() {
            return;
        }
        store.discard(ino, range.clone());
        if !extents.is_empty() || !extents::overlapping(store.meta.extents(ino), &range).is_empty()
        {
            Record::maps(ino, range, false, extents)
                .into_iter()
                .for_each(|record| store.log(record));
        }
    }

    /// Logs the inode, with a new size if one is given.
    pub(super) fn finish_change(
        &mut self,
        ino: Ino,
        size: Option<u64>,
        unprivileged: Option<Caller>,
    ) {
        self.note_modified(ino, unprivileged);
        let threshold = self.media_threshold();
        let store = &mut self.engine.store;
        store.update(ino, |attrs| {
            attrs.size = size.unwrap_or(attrs.size);
            attrs.media |= attrs.size >= threshold;
        });
        if let (Some(file), Some(size)) = (store.files.get_mut(&ino), size) {
            file.size = size;
        }
    }

    pub(super) fn truncate(&mut self, ino: Ino, size: u64) -> Result<()> {
        let attrs = self.store().attrs(ino)?;
        ensure(attrs.kind() != Kind::Directory, Error::IsDirectory)?;
        ensure(attrs.kind() == Kind::File, Error::Invalid("not a regular file"))?;
        let beyond = byte_range(size, 0)?.end..MAX_FILE_BYTES;
        if size <= attrs.size {
            self.await_stores(ino, &beyond)?;
            self.remap(ino, beyond, &[]);
        }
        self.finish_change(ino, Some(size), None);
        self.engine.refresh_file(ino, size.min(attrs.size));
        Ok(())
    }

    pub fn fallocate(
        &mut self,
        handle: HandleId,
        range: Range<u64>,
        how: Fallocate,
        caller: Caller,
    ) -> Result<()> {
        let ino = self.file_of(handle, true)?;
        ensure(!range.is_empty(), Error::Invalid("the length is 0"))?;
        let threshold = self.media_threshold();
        let store = &mut self.engine.store;
        // A punch that frees space, or that adds no extent, must work on a full volume.
        store.make_way(0)?;
        store.quiesce(ino, range.clone())?;
        let mapped = store.meta.extents(ino);
        ensure(mapped.len() < MAX_FILE_EXTENTS, Error::TooLarge)?;

        // Whole pages keep their own blocks when they are cleared.
        let pages = whole_blocks(&range);
        let needy: RangeSet<u64> = store.unpromised(ino, pages.clone()).into_iter().collect();
        let inner = range.start.next_multiple_of(crate::device::BLOCK)..block_floor(range.end);
        let own = needy.gaps(&inner).filter(|_| how.clears && how.allocates && !inner.is_empty());
        let kept: Vec<Extent> =
            own.flat_map(|part| extents::clipped(mapped, part)).map(Extent::unwritten).collect();
        let cleared = if how.clears { range.clone() } else { pages.start..pages.start };
        let remaining = extents::clipped(mapped, pages.start..cleared.start)
            .chain(extents::clipped(mapped, cleared.end..pages.end));
        let backed: RangeSet<u64> = remaining
            .chain(kept.iter().copied())
            .map(|e| whole_blocks(&(e.offset..e.end())))
            .collect();
        let holes: Vec<Range<u64>> = backed.gaps(&pages).filter(|_| how.allocates).collect();
        let bytes: u64 = holes.iter().map(|hole| hole.end - hole.start).sum();
        let frees = !inner.is_empty() && needy.gaps(&inner).next().is_some();
        let splits = extents::overlapping(mapped, &range)
            .first()
            .is_some_and(|extent| extent.offset < range.start && range.end < extent.end());
        if how.allocates || splits && !frees {
            // The free space may be in pieces, each of which takes an extent.
            let pieces = holes.len() as u64
                + 1
                + bytes / store.space.typical_run().min(store.space.cluster_bytes);
            store.require(bytes + pieces * EXTENT_BYTES * METADATA_COST)?;
        }

        if how.clears {
            self.remap(ino, range.clone(), &kept);
        }
        let store = &mut self.engine.store;
        let media = store.attrs(ino)?.media || how.allocates && range.end >= threshold;
        store.meta.inodes.get_mut(ino).ok_or(Error::Stale)?.attrs.media = media;
        for mut hole in holes {
            while !hole.is_empty() {
                let (len, before) =
                    (hole.end - hole.start, hole.start.saturating_sub(1)..hole.start);
                let after = extents::clipped(store.meta.extents(ino), before)
                    .next()
                    .map(|extent| extent.blocks().end);
                let blocks = if media {
                    store.space.allocate_media(ino, len, 0, after)
                } else {
                    store.space.allocate_small(len, after)
                };
                let blocks = blocks.ok_or(Error::NoSpace)?;
                let extent =
                    Extent::new(hole.start, blocks.end - blocks.start, blocks.start).unwritten();
                let record = Record::Map {
                    ino,
                    start: hole.start,
                    end: extent.end(),
                    fresh: true,
                    extents: vec![extent],
                };
                store.log_allocated(record, Some(blocks));
                hole.start = extent.end();
            }
        }
        let grows = !how.keeps_size && range.end > store.attrs(ino)?.size;
        self.finish_change(ino, grows.then_some(range.end), caller.if_unprivileged());
        self.engine.refresh_file(ino, range.start);
        Ok(())
    }

    /// The first offset from `offset` on that is data, or that is a hole.
    pub fn seek(&mut self, handle: HandleId, offset: u64, to_data: bool) -> Result<u64> {
        let ino = self.handle(handle)?.ino;
        let store = self.store();
        let file = store.files.get(&ino).ok_or(Error::Stale)?;
        ensure(offset < file.size, Error::PastEnd)?;
        let mut pieces = file.pieces(store.meta.extents(ino), offset..file.size);
        let found = pieces
            .find(|(_, piece)| matches!(piece, Piece::Zeros) != to_data)
            .map(|(part, _)| part.start);
        found.or((!to_data).then_some(file.size)).ok_or(Error::PastEnd)
    }

    /// The written extents of `range`, moved to begin at `offset`.
    pub(super) fn copy_extents(&self, ino: Ino, range: Range<u64>, offset: u64) -> Vec<Extent> {
        let written = extents::clipped(self.store().meta.extents(ino), range.clone())
            .filter(Extent::is_written);
        written.map(|extent| extent.at_offset(extent.offset - range.start + offset)).collect()
    }

    /// Checks that `ino` can take `count` more extents.
    pub(super) fn make_way_for_extents(&mut self, ino: Ino, count: usize) -> Result<()> {
        let store = &mut self.engine.store;
        ensure(store.meta.extents(ino).len() + count <= MAX_FILE_EXTENTS, Error::TooLarge)?;
        store.make_way(count as u64 * EXTENT_BYTES)
    }

    /// Runs `change` while the blocks of `extents` are held, so that it may unmap them and map
    /// them again.
    pub(super) fn holding(&mut self, extents: &[Extent], change: impl FnOnce(&mut Self)) {
        let (blocks, none) = (|| extents.iter().map(Extent::blocks), std::iter::empty);
        let transaction = self.store().journal.open;
        self.engine.store.space.rebook(blocks(), none(), transaction);
        change(self);
        self.engine.store.space.rebook(none(), blocks(), transaction);
    }

    /// Sharing the page that a session is appending to would make that session wait.
    pub(super) fn shareable_end(&self, ino: Ino) -> u64 {
        let recording = self
            .store()
            .files
            .get(&ino)
            .filter(|file| file.writer.is_some() && file.write_handles > 0);
        recording.map_or(u64::MAX, |file| block_floor(file.size))
    }

    /// Makes the target share the source's bytes, and returns how many of them it did.
    pub fn clone_range(
        &mut self,
        from: (HandleId, u64),
        to: (HandleId, u64),
        len: u64,
        caller: Caller,
    ) -> Result<u64> {
        let (source, target) = (self.file_of(from.0, false)?, self.file_of(to.0, true)?);
        let len = len.min(self.store().attrs(source)?.size.saturating_sub(from.1));
        if len == 0 {
            return Ok(0);
        }
        // The kernel copies what cannot be shared.
        let len = len.min(self.shareable_end(source).saturating_sub(from.1));
        ensure(len > 0, Error::Unsupported)?;
        let mapped =
            extents::overlapping(self.store().meta.extents(source), &(from.1..from.1 + len));
        let len = mapped.get(EXTENTS_PER_CLONE).map_or(len, |next| next.offset - from.1);
        let (read, written) = (from.1..from.1 + len, byte_range(to.1, len)?);
        self.store().check_writable()?;
        let clean = self.engine.store.quiesce(source, read.clone());
        clean.and(self.engine.store.quiesce(target, written.clone()))?;
        let extents = self.copy_extents(source, read, written.start);
        self.make_way_for_extents(target, extents.len() + 1)?;

        self.holding(&extents, |volume| volume.remap(target, written.clone(), &extents));
        let grows = written.end > self.store().attrs(target)?.size;
        // Dirty data further on keeps the stored size below the true one.
        self.engine.store.update(target, |attrs| attrs.size = attrs.size.max(written.end));
        self.finish_change(target, grows.then_some(written.end), caller.if_unprivileged());
        self.follow_layout(target, written.start);
        Ok(len)
    }
}
