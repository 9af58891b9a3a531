//! Operations on ranges of a file: truncate, preallocate, punch, find holes, and clone.

use super::handles::HandleId;
use super::{Caller, Volume};
use crate::catalog::Transaction;
use crate::clock::wall_time;
use crate::device::{block_floor, whole_blocks};
use crate::engine::file::Piece;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Extent, Ino, Kind, MAX_FILE_BYTES};
use crate::meta::extents;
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

    /// Adds what follows from any change to a file's contents, with a new size if one is given.
    pub(super) fn finish_change(
        &self,
        change: &mut Transaction<'_>,
        ino: Ino,
        size: Option<u64>,
        unprivileged: Option<Caller>,
    ) {
        self.void_with_contents(change, ino, unprivileged);
        let (threshold, now) = (self.media_threshold(), wall_time());
        change.update(ino, move |attrs| {
            (attrs.size, attrs.mtime, attrs.ctime) = (size.unwrap_or(attrs.size), now, now);
            attrs.media |= attrs.size >= threshold;
        });
    }

    pub(super) fn prepare_truncation(
        &mut self,
        change: &mut Transaction<'_>,
        ino: Ino,
        size: u64,
    ) -> Result<()> {
        let attrs = self.store().attrs(ino)?;
        ensure(attrs.kind() != Kind::Directory, Error::IsDirectory)?;
        ensure(attrs.kind() == Kind::File, Error::Invalid("not a regular file"))?;
        let beyond = byte_range(size, 0)?.end..MAX_FILE_BYTES;
        if size <= attrs.size {
            self.await_stores(ino, &beyond)?;
            if !extents::overlapping(self.catalog().extents(ino), &beyond).is_empty() {
                change.remap(ino, beyond, &[]);
            }
        }
        self.finish_change(change, ino, Some(size), None);
        Ok(())
    }

    pub(super) fn follow_truncation(&mut self, ino: Ino, old_size: u64, size: u64) {
        let store = &mut self.engine.store;
        store.follow_change(
            ino,
            if size <= old_size { size..MAX_FILE_BYTES } else { 0..0 },
            Some(size),
        );
        store.files.entry(ino).and_modify(|file| file.emptied |= size == 0 && old_size > 0);
        self.engine.refresh_file(ino, size.min(old_size));
    }

    /// Adds unwritten extents for `holes`.
    fn preallocate(
        &mut self,
        change: &mut Transaction<'_>,
        ino: Ino,
        holes: Vec<Range<u64>>,
        media: bool,
    ) -> Result<()> {
        let catalog = &mut self.engine.store.catalog;
        for mut hole in holes {
            let before =
                extents::clipped(catalog.extents(ino), hole.start.saturating_sub(1)..hole.start);
            let mut after = before.last().map(|extent| extent.blocks().end);
            while !hole.is_empty() {
                let blocks = match media {
                    true => catalog.allocate_media(ino, hole.end - hole.start, 0, after),
                    false => catalog.allocate_small(hole.end - hole.start, after),
                };
                let blocks = blocks.ok_or(Error::NoSpace)?;
                let extent = Extent::new(hole.start, blocks.end - blocks.start, blocks.start);
                (hole.start, after) = (extent.end(), Some(blocks.end));
                change.map_own(ino, extent.offset..extent.end(), extent.unwritten(), Some(blocks));
            }
        }
        change.update(ino, move |attrs| attrs.media = media);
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
        store.catalog.check_writable()?;
        store.quiesce(ino, range.clone())?;
        let mapped = store.catalog.extents(ino);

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
        let attrs = store.attrs(ino)?;
        let mut change = Transaction::default();
        if !extents::overlapping(mapped, &cleared).is_empty() {
            change.remap(ino, cleared.clone(), &kept);
        }
        if bytes > 0 {
            store.require(bytes)?;
            let media = attrs.media || range.end >= threshold;
            if let Err(error) = self.preallocate(&mut change, ino, holes, media) {
                self.engine.store.catalog.abandon(change);
                return Err(error);
            }
        }
        let size = (!how.keeps_size && range.end > attrs.size).then_some(range.end);
        self.finish_change(&mut change, ino, size, caller.if_unprivileged());
        self.commit_to(ino, change)?;
        self.engine.store.follow_change(ino, cleared, size);
        self.engine.refresh_file(ino, range.start);
        Ok(())
    }

    /// The first offset from `offset` on that is data, or that is a hole.
    pub fn seek(&mut self, handle: HandleId, offset: u64, to_data: bool) -> Result<u64> {
        let ino = self.handle(handle)?.ino;
        let store = self.store();
        let file = store.files.get(&ino).ok_or(Error::Stale)?;
        ensure(offset < file.size, Error::PastEnd)?;
        let mut pieces = file.pieces(store.catalog.extents(ino), offset..file.size);
        let found = pieces
            .find(|(_, piece)| matches!(piece, Piece::Zeros) != to_data)
            .map(|(part, _)| part.start);
        found.or((!to_data).then_some(file.size)).ok_or(Error::PastEnd)
    }

    /// The written extents of `range`, moved to begin at `offset`.
    pub(super) fn copy_extents(&self, ino: Ino, range: Range<u64>, offset: u64) -> Vec<Extent> {
        let written =
            extents::clipped(self.catalog().extents(ino), range.clone()).filter(Extent::is_written);
        written.map(|extent| extent.at_offset(extent.offset - range.start + offset)).collect()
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
        let mapped = extents::overlapping(self.catalog().extents(source), &(from.1..from.1 + len));
        let len = mapped.get(EXTENTS_PER_CLONE).map_or(len, |next| next.offset - from.1);
        let (read, written) = (from.1..from.1 + len, byte_range(to.1, len)?);
        self.catalog().check_writable()?;
        let clean = self.engine.store.quiesce(source, read.clone());
        clean.and(self.engine.store.quiesce(target, written.clone()))?;
        let extents = self.copy_extents(source, read, written.start);
        let size = (written.end > self.store().attrs(target)?.size).then_some(written.end);
        let mut change = Transaction::default();
        change.remap(target, written.clone(), &extents);
        // Dirty data further on keeps the stored size below the true one.
        change.update(target, |attrs| attrs.size = attrs.size.max(written.end));
        self.finish_change(&mut change, target, size, caller.if_unprivileged());
        self.commit_to(target, change)?;
        self.engine.store.follow_change(target, written.clone(), size);
        self.follow_layout(target, written.start);
        Ok(len)
    }
}
