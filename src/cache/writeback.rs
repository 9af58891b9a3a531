//! Writes dirty pages, and records them once they are written.
//!
//! Blocks are chosen only now, when the most is known. A write is a run of whole pages: bytes of
//! them that are not dirty come from the cache, or are read first. The record that exposes a write
//! is made when it completes, so no commit can refer to data that is not on the device. The pages
//! of a write that fails are dirty again.

use super::Cache;
use super::file::{Piece, Storing, TransferId};
use super::gather::Gather;
use crate::base::{DiskAddress, FileOffset};
use crate::buffers::{Account, LARGEST_FRAME, Slice};
use crate::catalog::{Alignment, Catalog};
use crate::device::{BLOCK, block_ceil, block_floor};
use crate::format::{BlockSum, Extent, Ino};
use crate::meta::{check::sums_of, extents};
use crate::pool::{Job, Opening, Task, queue_of};
use crate::sched::{Class, Request};
use rangemap::RangeSet;
use std::{collections::VecDeque, ops::Range};

/// A recording of up to this size stays in the cache while it is open. A program that moves its index to
/// the front reads all of it back before it goes on to its next segment.
const READ_BACK_BYTES: u64 = 64 * crate::base::MIB;

/// How far a file got.
pub(super) enum Progress {
    /// Pages up to here were added.
    Added(u64),
    /// The pages up to this one wait for a read, a commit, or an earlier write to them.
    Stuck(u64),
    /// Nothing is dirty, or nothing more can join this write.
    None,
}

impl Cache {
    /// One write for the round of `ino`, joined by the small files that follow it in the queue.
    pub fn write_back(
        &mut self,
        catalog: &mut Catalog,
        mut ino: Ino,
        Opening { class, max_bytes, takes_writes, backlog }: Opening,
        queue: &mut VecDeque<Task>,
    ) -> Option<Request<Job>> {
        let mut gather =
            Gather { backlog, may_stop_short: class == Class::Background, ..Gather::default() };
        loop {
            let round = self.files.get_mut(&ino).and_then(|file| {
                file.queued[queue_of(class)] = false;
                file.round
                    .as_ref()
                    .filter(|round| takes_writes && round.class == class && !file.pausing)
            });
            if let Some(range) = round.map(|round| round.cursor..round.end)
                && !self.add_round(catalog, (ino, range), (class, max_bytes), &mut gather)?
            {
                return gather.into_request();
            }
            let is_small =
                |ino: Ino| catalog.meta().get(ino).is_none_or(|inode| !inode.attrs.media);
            let bytes = |ino: Ino| self.files.get(&ino).map_or(0, |file| file.dirty.bytes());
            match queue.front() {
                Some(&Task::WriteBack(next))
                    if gather.len > 0
                        && gather.len + block_ceil(bytes(next)).max(BLOCK) <= max_bytes
                        && is_small(ino)
                        && is_small(next) =>
                {
                    ino = next
                }
                _ => return gather.into_request(),
            }
            queue.pop_front();
        }
    }

    /// Adds what is left of a file's round to a write, and says whether another file may follow it.
    fn add_round(
        &mut self,
        catalog: &mut Catalog,
        (ino, mut range): (Ino, Range<u64>),
        (class, max_bytes): (Class, u64),
        gather: &mut Gather,
    ) -> Option<bool> {
        // A bulk write runs on into newer data, so that no short rest costs a seek.
        let file = self.files.get(&ino)?;
        if class == Class::Background && file.dirty.overlaps(range.clone()) {
            let end = if file.write_handles == 0 {
                block_ceil(file.size)
            } else {
                block_floor(file.size)
            };
            range.end = range.end.max(end);
        }
        // Runs with holes between them join one write, if their blocks do.
        loop {
            let room = max_bytes - gather.len;
            match self.add_pages(catalog, ino, range.clone(), room, class, gather) {
                Progress::Added(end) => range.start = end,
                Progress::Stuck(_) => return Some(false),
                Progress::None => {
                    self.resume_round(ino);
                    return Some(false);
                }
            }
            let file = self.files.get_mut(&ino)?;
            let round = file.round.as_mut()?;
            round.cursor = range.start;
            let has_more = round.cursor < round.end && file.dirty.overlaps(round.cursor..round.end);
            if !has_more || gather.len + BLOCK > max_bytes {
                self.resume_round(ino);
                return Some(true);
            }
        }
    }

    /// The first run of pages within `range` that can be written now. `Err` is a page that cannot.
    fn dirty_run(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        range: Range<u64>,
        max_bytes: u64,
        class: Class,
    ) -> Option<Result<Range<u64>, u64>> {
        let (file, mapped) = (self.files.get(&ino)?, catalog.extents(ino));
        let start = block_floor(file.dirty.first_within(range.clone())?.0);
        let mut limit = block_ceil(range.end).min(start + block_floor(max_bytes).max(BLOCK));
        for store in file.stores.iter().filter(|store| store.pages.end > start) {
            limit = limit.min(store.pages.start.max(start));
        }
        let mut end = start;
        for (span, _) in file.dirty.overlapping(start..limit) {
            if block_floor(span.start) > end {
                break;
            }
            end = block_ceil(span.end).min(limit);
        }
        let incomplete = file
            .pieces(mapped, start..end)
            .find(|(_, piece)| matches!(piece, Piece::Missing(_) | Piece::Bad));
        let Some((part, _)) = incomplete else {
            return Some(if start < end { Ok(start..end) } else { Err(start) });
        };
        if part.start >= start + BLOCK {
            return Some(Ok(start..block_floor(part.start)));
        }
        let page = start..start + BLOCK;
        if file.first_missing(mapped, page.clone()).is_none() {
            // The rest of the page cannot be read, and stays where it is. Its new bytes go elsewhere.
            self.files.get_mut(&ino)?.relocate.insert(page.clone());
            let needy = self.unpromised(catalog, ino, page.clone());
            self.note_promise(catalog, ino, needy);
            return Some(Ok(page));
        }
        if file.dirtying_fetches == 0 {
            self.want_dirty(ino, page, class);
        }
        Some(Err(start))
    }

    /// The bytes of the first of `pages`, in aligned memory. It may stop early for lack of it.
    fn assemble(
        &self,
        catalog: &Catalog,
        ino: Ino,
        mut pages: Range<u64>,
        class: Class,
    ) -> Option<Vec<Slice>> {
        let (file, mut slices) = (self.files.get(&ino)?, Vec::new());
        while let Some((start, dirty)) = file.dirty.first_within(pages.clone()) {
            let whole = if start == pages.start { block_floor(dirty.bytes()) } else { 0 };
            if whole > 0 && (dirty.range.start as u64).is_multiple_of(BLOCK) {
                slices.push(dirty.part(0..whole));
                pages.start += whole;
                continue;
            }
            // Half of the scratch memory is kept for sessions.
            let kept =
                if class == Class::Stream { 0 } else { self.pool.limit(Account::Scratch) / 2 };
            let room = block_floor(self.pool.room(Account::Scratch).saturating_sub(kept));
            let len = whole.clamp(BLOCK, LARGEST_FRAME).min(room);
            let Some(mut buffer) = self.pool.take(Account::Scratch, len).filter(|_| len > 0) else {
                break;
            };
            for (part, piece) in file.pieces(catalog.extents(ino), pages.start..pages.start + len) {
                let into = &mut buffer
                    [(part.start - pages.start) as usize..(part.end - pages.start) as usize];
                match piece {
                    Piece::Bytes(bytes) => into.copy_from_slice(&bytes),
                    _ => into.fill(0),
                }
            }
            slices.push(Slice::whole(buffer));
            pages.start += len;
        }
        Some(slices).filter(|slices| !slices.is_empty())
    }

    /// Adds the first dirty pages of `range` to a write.
    pub(super) fn add_pages(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        range: Range<u64>,
        max_bytes: u64,
        class: Class,
        gather: &mut Gather,
    ) -> Progress {
        let pages = match self.dirty_run(catalog, ino, range, max_bytes, class) {
            Some(Ok(pages)) => pages,
            Some(Err(page)) => return Progress::Stuck(page),
            None => return Progress::None,
        };
        let Some(pages) = self.clear_to_write(catalog, ino, pages.clone(), class) else {
            return Progress::Stuck(pages.end - BLOCK);
        };
        self.add_run(catalog, ino, pages, class, gather).map_or(Progress::None, Progress::Added)
    }

    fn add_run(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        pages: Range<u64>,
        class: Class,
        gather: &mut Gather,
    ) -> Option<u64> {
        let slices = self.assemble(catalog, ino, pages.clone(), class)?;
        let pages = pages.start..pages.start + slices.iter().map(Slice::bytes).sum::<u64>();

        let (blocks, allocated) = self.place(catalog, ino, pages.clone(), gather)?;
        let pages = pages.start..pages.start + (blocks.end - blocks.start);
        let moved = super::file::covered(&self.files.get(&ino)?.relocate, &pages);
        self.relocated_bytes += moved;
        self.redeem_promise(catalog, ino, pages.clone());

        self.transfers += 1;
        let (id, file) = (self.transfers, self.files.get_mut(&ino)?);
        let len = pages.end.min(file.size) - pages.start;
        let extent = Extent::new(FileOffset(pages.start), len, blocks.start);
        let first_page = file.pieces(catalog.extents(ino), pages.start..pages.start + BLOCK);
        let skipped: RangeSet<u64> =
            first_page.filter(|(_, piece)| matches!(piece, Piece::Bad)).map(|bad| bad.0).collect();
        file.dirty.remove(pages.clone());
        file.stores.push_back(Storing {
            id,
            pages: pages.clone(),
            skipped: skipped.clone(),
            extent,
            allocated,
            succeeded: None,
            sums: Vec::new(),
        });
        catalog.begin_write(blocks.clone());
        let mut offset = pages.start;
        for slice in slices {
            let len = slice.bytes().min(pages.end - offset);
            if len > 0 {
                file.writing.insert(offset, slice.part(0..len.min(extent.end() - offset)));
                gather.slices.push(slice.part(0..len));
            }
            offset += len;
        }
        skipped.into_iter().for_each(|part| drop(file.writing.remove(part)));
        gather.address = blocks.start - gather.len;
        gather.len += blocks.end - blocks.start;
        gather.parts.push((ino, id));
        Some(pages.end)
    }

    /// Gives up on dirty pages. Reads of them and every later fsync fail.
    pub(super) fn lose(&mut self, catalog: &mut Catalog, ino: Ino, pages: Range<u64>, cause: &str) {
        self.unpromise(catalog, ino, pages.clone());
        let Some(file) = self.files.get_mut(&ino) else { return };
        if !file.has_lost_data() && file.has_new_data {
            let path = catalog.meta().path(ino);
            tracing::error!("cannot write {path} at byte {}: {cause}", pages.start);
        }
        file.dirty.remove(pages.clone());
        if file.has_new_data {
            file.invalidate(pages.clone());
            catalog.record_loss(ino, pages.start..pages.end.min(file.size));
            file.lost.insert(pages);
            (file.has_new_loss, self.news_of_loss) = (true, true);
        }
    }

    /// `sums` are those of the write's blocks from the address on, if it has succeeded.
    pub fn stored(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        id: TransferId,
        sums: Option<(DiskAddress, &[BlockSum])>,
    ) -> Option<()> {
        let store = self.files.get_mut(&ino)?.stores.iter_mut().find(|store| store.id == id)?;
        store.succeeded = Some(sums.is_some());
        store.sums =
            sums.map_or(Vec::new(), |(start, sums)| sums_of(sums, start, &store.blocks()).to_vec());
        while let Some(store) =
            self.files.get_mut(&ino)?.stores.pop_front_if(|store| store.succeeded.is_some())
        {
            let written = self.files.get_mut(&ino)?.writing.remove(store.pages.clone());
            catalog.end_write(&store.blocks());
            match store.succeeded {
                Some(true) => self.record_store(catalog, ino, store, written),
                _ => self.take_back(catalog, ino, store, written),
            };
        }
        self.files.get(&ino)?.publish_bounds();
        Some(())
    }

    /// The files whose new data has been recorded since the last call.
    pub fn take_newly_written(&mut self) -> Vec<Ino> {
        std::mem::take(&mut self.newly_written)
    }

    /// Makes the pages of a failed write dirty again, under what was written to them since.
    fn take_back(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        store: Storing,
        written: Vec<(u64, Slice)>,
    ) -> Option<()> {
        catalog.forget_sums(&store.blocks());
        let Storing { pages, allocated, .. } = store;
        allocated.into_iter().for_each(|blocks| catalog.give_back(blocks));
        let file = self.files.get_mut(&ino)?;
        let newer = file.dirty.remove(pages.clone());
        for (offset, bytes) in written {
            // The next write needs the scratch memory.
            if bytes.buffer.is_charged_to(Account::Scratch) {
                bytes.buffer.overdraw(Account::Dirty);
            }
            file.dirty.insert(offset, bytes);
        }
        newer.into_iter().for_each(|(offset, bytes)| file.dirty.insert(offset, bytes));
        if let Some(round) = &mut file.round {
            (round.cursor, round.end) = (round.cursor.min(pages.start), round.end.max(pages.end));
            round.last = None;
        }
        let needy = self.unpromised(catalog, ino, pages);
        self.note_promise(catalog, ino, needy);
        self.note_dirty(ino);
        Some(())
    }

    fn record_sums(&self, catalog: &mut Catalog, ino: Ino, store: &Storing) -> Option<()> {
        let (file, blocks, offset) = (self.files.get(&ino)?, store.blocks(), store.pages.start);
        let before =
            extents::clipped(catalog.extents(ino), offset.saturating_sub(1)..offset).next();
        let continues = before.is_some_and(|before| before.is_continued_by(&store.extent));
        let (media, is_open) = (catalog.attrs(ino).ok()?.media, file.write_handles > 0);
        catalog.record_sums(&blocks, &store.sums, Alignment { offset, media, continues }, is_open);
        // A database goes back to what it has written, and an appender to its last page.
        if is_open && (!media || file.announced_reach > 0 && file.writer.is_none()) {
            catalog.expect_overwrite(&blocks);
        } else if is_open && store.extent.end() < store.pages.end {
            catalog.expect_overwrite(&(blocks.end - BLOCK..blocks.end));
        }
        Some(())
    }

    fn record_store(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        store: Storing,
        written: Vec<(u64, Slice)>,
    ) -> Option<()> {
        self.record_sums(catalog, ino, &store);
        let Storing { pages, skipped, extent, allocated, .. } = store;
        self.newly_written.extend(self.files.get(&ino)?.has_new_data.then_some(ino));
        catalog.remove_pending(ino, pages.clone());
        catalog.record_write(ino, skipped.gaps(&pages), extent, allocated);
        let file = self.files.get_mut(&ino)?;
        for part in skipped.gaps(&pages) {
            catalog.forget_loss(ino, &part);
            file.lost.remove(part);
        }
        file.invalidate(pages.clone());
        for (offset, bytes) in written {
            let (file, span) = (self.files.get(&ino)?, offset..offset + bytes.bytes());
            // Sessions behind a recorder are served from memory, and an appender needs its last page.
            let is_tail = file.write_handles > 0 && span.end % BLOCK != 0;
            let may_read_back = file.writer().is_some() && file.size() <= READ_BACK_BYTES;
            let is_awaited = file.foreseen().overlaps(&span);
            if is_awaited
                || file.in_window(&span)
                || is_tail
                || may_read_back
                || file.dirty.overlaps(span.clone()) && bytes.bytes() <= BLOCK
            {
                is_awaited.then(|| self.make_cache_room(bytes.buffer.len() as u64));
                self.keep_clean(ino, FileOffset(offset), bytes);
            }
        }
        Some(())
    }
}
