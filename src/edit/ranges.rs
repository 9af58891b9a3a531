//! Operations on ranges of a file: truncate, preallocate, punch, find holes, and clone.

use super::contents::finish_change;
use crate::base::{Error, FileOffset, Result, ensure};
use crate::cache::file::Piece;
use crate::catalog::Transaction;
use crate::device::{block_floor, whole_blocks};
use crate::engine::Engine;
use crate::format::{Extent, Ino, Kind, MAX_FILE_BYTES};
use crate::host::Caller;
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

pub fn byte_range(FileOffset(offset): FileOffset, len: u64) -> Result<Range<u64>> {
    Ok(offset
        ..offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::TooLarge)?)
}

pub fn prepare_truncation(
    engine: &mut Engine,
    change: &mut Transaction<'_>,
    ino: Ino,
    size: u64,
) -> Result<()> {
    let attrs = engine.attrs(ino)?;
    ensure(attrs.kind() != Kind::Directory, Error::IsDirectory)?;
    ensure(attrs.kind() == Kind::File, Error::Invalid("not a regular file"))?;
    let beyond = byte_range(FileOffset(size), 0)?.end..MAX_FILE_BYTES;
    if size <= attrs.size {
        engine.cache.await_stores(ino, &beyond)?;
        if !extents::overlapping(engine.catalog.extents(ino), &beyond).is_empty() {
            change.remap(ino, beyond, &[]);
        }
    }
    finish_change(&engine.catalog, change, ino, Some(size), None);
    Ok(())
}

pub fn follow_truncation(engine: &mut Engine, ino: Ino, old_size: u64, size: u64) {
    let void = if size <= old_size { size..MAX_FILE_BYTES } else { 0..0 };
    engine.cache.follow_change(&mut engine.catalog, ino, void, Some(size));
    engine.refresh_file(ino, FileOffset(size.min(old_size)));
}

pub fn fallocate(
    engine: &mut Engine,
    ino: Ino,
    range: Range<u64>,
    how: Fallocate,
    caller: Caller,
) -> Result<()> {
    ensure(!range.is_empty(), Error::Invalid("the length is 0"))?;
    let threshold = engine.catalog.media_threshold();
    engine.catalog.check_writable()?;
    engine.cache.quiesce(&engine.catalog, ino, range.clone())?;
    let mapped = engine.catalog.extents(ino);

    // Whole pages keep their own blocks when they are cleared.
    let pages = whole_blocks(&range);
    let needy: RangeSet<u64> =
        engine.cache.unpromised(&engine.catalog, ino, pages.clone()).into_iter().collect();
    let inner = range.start.next_multiple_of(crate::device::BLOCK)..block_floor(range.end);
    let own = needy.gaps(&inner).filter(|_| how.clears && how.allocates && !inner.is_empty());
    let kept: Vec<Extent> =
        own.flat_map(|part| extents::clipped(mapped, part)).map(Extent::unwritten).collect();
    let cleared = if how.clears { range.clone() } else { pages.start..pages.start };
    let remaining = extents::clipped(mapped, pages.start..cleared.start)
        .chain(extents::clipped(mapped, cleared.end..pages.end));
    let backed: RangeSet<u64> =
        remaining.chain(kept.iter().copied()).map(|e| whole_blocks(&(e.offset..e.end()))).collect();
    let holes: Vec<Range<u64>> = backed.gaps(&pages).filter(|_| how.allocates).collect();
    let bytes: u64 = holes.iter().map(|hole| hole.end - hole.start).sum();
    let attrs = engine.attrs(ino)?;
    let mut change = Transaction::default();
    if !extents::overlapping(mapped, &cleared).is_empty() {
        change.remap(ino, cleared.clone(), &kept);
    }
    if bytes > 0 {
        engine.catalog.check_limits(ino, bytes)?;
        engine.cache.require_data(&mut engine.catalog, ino, bytes)?;
        let media = attrs.media || range.end >= threshold;
        if let Err(error) = engine.catalog.preallocate(&mut change, (ino, media), holes) {
            engine.catalog.abandon(change);
            return Err(error);
        }
        change.update(ino, move |attrs| attrs.media = media);
    }
    let size = (!how.keeps_size && range.end > attrs.size).then_some(range.end);
    finish_change(&engine.catalog, &mut change, ino, size, caller.if_unprivileged());
    engine.commit(change)?;
    engine.cache.follow_change(&mut engine.catalog, ino, cleared, size);
    engine.refresh_file(ino, FileOffset(range.start));
    Ok(())
}

/// The first offset from `offset` on that is data, or that is a hole.
pub fn seek(
    engine: &Engine,
    ino: Ino,
    FileOffset(offset): FileOffset,
    to_data: bool,
) -> Result<u64> {
    let file = engine.cache.file(ino).ok_or(Error::Stale)?;
    ensure(offset < file.size(), Error::PastEnd)?;
    let mut pieces = file.pieces(engine.catalog.extents(ino), offset..file.size());
    let found = pieces
        .find(|(_, piece)| matches!(piece, Piece::Zeros) != to_data)
        .map(|(part, _)| part.start);
    found.or((!to_data).then_some(file.size())).ok_or(Error::PastEnd)
}

/// The written extents of `range`, moved to begin at `offset`.
pub(super) fn copy_extents(
    engine: &Engine,
    ino: Ino,
    range: Range<u64>,
    offset: FileOffset,
) -> Vec<Extent> {
    let written =
        extents::clipped(engine.catalog.extents(ino), range.clone()).filter(Extent::is_written);
    written.map(|extent| extent.at_offset(extent.offset - range.start + offset.0)).collect()
}

/// Sharing the page that a session is appending to would make that session wait. A file with no
/// name is the editor's own.
pub(super) fn shareable_end(engine: &Engine, ino: Ino) -> u64 {
    let recording =
        engine.cache.file(ino).filter(|file| file.writer().is_some() && file.is_open_for_writing());
    let has_name = engine.catalog.attrs(ino).is_ok_and(|attrs| attrs.nlink > 0);
    recording.filter(|_| has_name).map_or(u64::MAX, |file| block_floor(file.size()))
}

/// Makes the target share the source's bytes, and returns how many of them it did.
pub fn clone(
    engine: &mut Engine,
    (source, FileOffset(from)): (Ino, FileOffset),
    (target, to): (Ino, FileOffset),
    len: u64,
    caller: Caller,
) -> Result<u64> {
    let len = len.min(engine.attrs(source)?.size.saturating_sub(from));
    if len == 0 {
        return Ok(0);
    }
    // The kernel copies what cannot be shared.
    let len = len.min(shareable_end(engine, source).saturating_sub(from));
    ensure(len > 0, Error::Unsupported)?;
    let mapped = extents::overlapping(engine.catalog.extents(source), &(from..from + len));
    let len = mapped.get(EXTENTS_PER_CLONE).map_or(len, |next| next.offset - from);
    let (read, written) = (from..from + len, byte_range(to, len)?);
    engine.catalog.check_writable()?;
    let clean = engine.cache.quiesce(&engine.catalog, source, read.clone());
    clean.and(engine.cache.quiesce(&engine.catalog, target, written.clone()))?;
    let extents = copy_extents(engine, source, read, FileOffset(written.start));
    engine.catalog.note_sharing(source);
    engine.catalog.check_limits_to_share(target, extents.iter())?;
    let size = (written.end > engine.attrs(target)?.size).then_some(written.end);
    let mut change = Transaction::default();
    change.remap(target, written.clone(), &extents);
    // Dirty data further on keeps the stored size below the true one.
    change.update(target, |attrs| attrs.size = attrs.size.max(written.end));
    finish_change(&engine.catalog, &mut change, target, size, caller.if_unprivileged());
    engine.commit(change)?;
    engine.cache.follow_change(&mut engine.catalog, target, written.clone(), size);
    Ok(len)
}
