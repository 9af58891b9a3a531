//! Reads file data from the disk into memory.
//!
//! A read is planned from the extent map at the moment it is issued. Whatever changes while it is
//! under way is voided, and left out when it arrives.

use super::Cache;
use super::file::Fetch;
use crate::base::{DiskAddress, FileOffset, KIB, Moment, Seconds};
use crate::buffers::pool::HUGE_FRAME;
use crate::buffers::spares::ROUND_FRAME;
use crate::buffers::{Account, Buffer, LARGEST_FRAME, Slice};
use crate::catalog::{Catalog, Findings};
use crate::device::{Access, BLOCK, block_ceil, block_floor, diagnosis::Fault, whole_blocks};
use crate::format::{Extent, Ino, RUN_BYTES};
use crate::meta::extents;
use crate::pool::{FetchPart, Job, Opening, Purpose, Task};
use crate::sched::{Class, Request};
use rangemap::RangeSet;
use std::ops::Range;

/// An unreadable block is not tried again for so long. A weak one may then give its data.
const DAMAGE_MEMORY: Seconds = 3600.0;
const MOST_FRAGMENTS: usize = 8;
/// A read of this length is likely to go on, so the rest of its last run is worth keeping.
const SEQUENTIAL_BYTES: u64 = 128 * KIB;

/// The first `len` bytes of `most`, and the rest of their last run if that has to be read anyway.
pub(super) fn with_rest_of_run(catalog: &Catalog, most: Extent, len: u64) -> Extent {
    let plain = most.clip(&(0..most.offset + len)).unwrap_or(most);
    let rest = catalog.unexamined(plain.blocks().end).and_then(|run| most.bytes_in(&run.blocks()));
    rest.and_then(|rest| most.clip(&(0..rest.end))).unwrap_or(plain)
}

impl Cache {
    /// Asks for `range` to be read into the cache, as far as nobody has asked yet. A prompt read
    /// does not wait for a slower one of the same bytes, which may be a copy's or a turn that is not due.
    pub fn want(&mut self, catalog: &Catalog, ino: Ino, range: Range<u64>, class: Class) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        let range = range.start..range.end.min(file.size);
        if range.is_empty() {
            return;
        }
        let asked = if class == Class::Start { &file.wanted_promptly } else { &file.wanted };
        let mut new: RangeSet<u64> = asked.gaps(&range).collect();
        let awaited = file.fetches.iter().filter(|fetch| fetch.is_prompt || class != Class::Start);
        awaited.for_each(|fetch| new.remove(fetch.range.clone()));
        for range in new {
            if file.first_missing(catalog.extents(ino), range.clone()).is_some() {
                file.wanted.insert(range.clone());
                file.wanted_promptly.extend((class == Class::Start).then(|| range.clone()));
                self.tasks.push((class, Task::Fetch { ino, range, purpose: Purpose::Cache }));
            }
        }
    }

    /// Asks for what the disk has of `range` to be read and made dirty.
    pub(super) fn want_dirty(&mut self, ino: Ino, range: Range<u64>, class: Class) {
        self.files.entry(ino).and_modify(|file| file.dirtying_fetches += 1);
        self.tasks.push((class, Task::Fetch { ino, range, purpose: Purpose::Dirty }));
    }

    /// Marks the file as used, so that its cache is the last to go.
    pub fn touch(&mut self, ino: Ino) {
        self.files.entry(ino).and_modify(|file| file.last_used = self.now);
    }

    /// Frees the cache that a bulk reader has passed by reading `range`.
    pub fn drop_behind(&mut self, ino: Ino, range: Range<u64>) {
        let passed = |span: &Range<u64>, slice: &Slice| {
            span.end <= range.end && slice.buffer.is_charged_to(Account::Cache)
        };
        let Some(file) = self.files.get(&ino) else { return };
        file.clean.spans().discard(range.clone(), passed);
    }

    /// The cache gives way as the admitted streams come to need `bytes`.
    pub fn commit_to_sessions(&mut self, bytes: u64) {
        self.pool.commit_to_sessions(bytes);
        self.make_cache_room(1);
    }

    /// Frees cache, starting with the files that were used longest ago. Neighbours go last: they
    /// have a limit of their own, and each would cost a seek. What lies just ahead of a cursor goes only
    /// if all else is not enough.
    pub(super) fn make_cache_room(&mut self, bytes: u64) {
        if self.pool.room(Account::Cache) >= bytes {
            return;
        }
        let mut files: Vec<_> =
            self.files.iter_mut().filter(|(_, file)| !file.clean.spans().is_empty()).collect();
        files.sort_by(|a, b| {
            let by_use = a.1.last_used.0.total_cmp(&b.1.last_used.0);
            a.1.is_neighbour.cmp(&b.1.is_neighbour).then(by_use).then(a.0.cmp(b.0))
        });
        for (spares_foreseen, (_, file)) in itertools::iproduct!([true, false], &files) {
            if self.pool.room(Account::Cache) >= bytes {
                break;
            }
            let spared = if spares_foreseen { file.foreseen() } else { RangeSet::new() };
            spared.gaps(&(0..u64::MAX)).for_each(|gap| file.evict(gap, Account::Cache, false));
        }
    }

    /// The size of the buffers for an ordinary read. A session would have to copy from any that are
    /// larger than its own.
    fn cache_frame(&self, ino: Ino, class: Class, max_bytes: u64) -> u64 {
        let readers = self.files.get(&ino).into_iter().flat_map(|file| &file.windows);
        let frames =
            readers.filter_map(|window| self.cursors.get(&window.cursor)).map(|it| it.frame);
        let huge =
            class == Class::Background && !self.disk.is_mechanical() && max_bytes >= HUGE_FRAME;
        frames.min().unwrap_or(if huge { HUGE_FRAME } else { LARGEST_FRAME })
    }

    /// One read for a queued task. What is left of the task goes to the back of its queue.
    pub fn serve_want(
        &mut self,
        catalog: &Catalog,
        ino: Ino,
        mut range: Range<u64>,
        purpose: Purpose,
        Opening { class, max_bytes, .. }: Opening,
    ) -> Option<Request<Job>> {
        let (file, mapped) = (self.files.get(&ino)?, catalog.extents(ino));
        if purpose == Purpose::Cache {
            // Bulk reads run on into what later tasks want, so that no short rest costs a seek.
            let wanted = file.wanted.overlapping(&range).next()?;
            range.start = range.start.max(wanted.start);
            range.end =
                if class == Class::Background { range.end.max(wanted.end) } else { range.end };
        }
        let first = match purpose {
            Purpose::Dirty => file
                .unreadable
                .gaps(&range)
                .find_map(|readable| extents::clipped(mapped, readable).find(Extent::is_written)),
            _ if file.handles == 0 && file.windows.is_empty() => None,
            _ => file.first_missing(mapped, range.clone()),
        };
        let max_bytes = max_bytes.min(self.pool.limit(Account::Cache) / 4);
        let join = first.and_then(|extent| self.joins.distance(ino, extent.offset));
        let max_bytes = max_bytes.min(join.map_or(u64::MAX, block_ceil));
        let frame = match purpose {
            Purpose::Dirty => LARGEST_FRAME,
            _ => self.cache_frame(ino, class, max_bytes),
        };
        let spares_seek =
            self.disk.is_mechanical() && self.pool.limit(Account::Cache) >= 8 * RUN_BYTES;
        let planned = first.and_then(|extent| {
            // Ending at a round offset lets the next read fill a huge frame.
            let over = (block_floor(extent.offset) + max_bytes) % HUGE_FRAME;
            let max_bytes = if frame == HUGE_FRAME { max_bytes - over } else { max_bytes };
            let len = extent.len.min(block_floor(max_bytes).max(BLOCK) - extent.address() % BLOCK);
            let (extent, max_bytes) = match extents::clipped(mapped, extent.offset..u64::MAX).next()
            {
                Some(most)
                    if purpose == Purpose::Cache && (spares_seek || len >= SEQUENTIAL_BYTES) =>
                {
                    (with_rest_of_run(catalog, most, len), max_bytes + RUN_BYTES)
                }
                _ => (extent, max_bytes),
            };
            self.make_cache_room(extent.len.min(max_bytes) + 2 * BLOCK);
            self.plan_fetch(ino, extent, max_bytes, (purpose, class == Class::Start), frame)
        });
        let reached =
            planned.as_ref().map_or(first.map_or(range.end, |extent| extent.offset), |plan| plan.1);
        let file = self.files.get_mut(&ino)?;
        if purpose == Purpose::Dirty {
            file.dirtying_fetches += u32::from(planned.is_some());
            file.dirtying_fetches -= u32::from(reached == range.end);
        } else if reached > range.start {
            file.wanted.remove(range.start..reached);
            file.wanted_promptly.remove(range.start..reached);
        }
        if reached < range.end {
            self.tasks.push((class, Task::Fetch { ino, range: reached..range.end, purpose }));
        } else if planned.is_none() {
            self.resume_round(ino);
        }
        let (mut request, _) = planned?;
        if purpose == Purpose::Cache && class != Class::Background {
            self.add_neighbours(catalog, ino, &mut request, max_bytes);
        }
        Some(request)
    }

    /// A read of the start of `extent`, and the file offset that it reaches. `None` without memory.
    pub(super) fn plan_fetch(
        &mut self,
        ino: Ino,
        extent: Extent,
        max_bytes: u64,
        (purpose, is_prompt): (Purpose, bool),
        frame: u64,
    ) -> Option<(Request<Job>, u64)> {
        let file = self.files.get_mut(&ino)?;
        let (address, skip) = (block_floor(extent.address()), extent.address() % BLOCK);
        let mut wanted = (extent.blocks().end - address).min(block_floor(max_bytes).max(BLOCK));
        let (mut buffers, mut len): (Vec<Buffer>, u64) = (Vec::new(), 0);
        while len < wanted {
            // Buffers end at round file offsets, so that a client's read seldom spans two.
            let size = (frame - (block_floor(extent.offset) + len) % frame).min(wanted - len);
            let size = if size >= ROUND_FRAME { 1 << size.ilog2() } else { size };
            // What lies beyond a stream's buffer is cache until the stream gets there.
            let offset = extent.offset + len.saturating_sub(skip);
            let is_own =
                (purpose == Purpose::Session || is_prompt) && file.in_window(&(offset..offset + 1));
            match self.pool.take(if is_own { Account::Session } else { Account::Cache }, size) {
                Some(buffer) => buffers.push(buffer),
                None => wanted = len,
            }
            len = (len + size).min(wanted);
        }
        if len == 0 {
            return None;
        }
        self.transfers += 1;
        #[cfg(test)]
        {
            file.fetched_bytes += len;
        }
        let (id, end) = (self.transfers, extent.end().min(extent.offset + len - skip));
        file.fetches.push(Fetch {
            id,
            stream: None,
            is_prompt,
            range: extent.offset..end,
            void: RangeSet::new(),
        });
        let job =
            Job::Fetch(vec![FetchPart { ino, id, purpose, skip, buffers }], Default::default());
        Some((Request { access: Access::Read, address, len, job }, end))
    }

    /// Keeps bytes that match the disk: for the sessions that will need them, or else as cache.
    pub(super) fn keep_clean(
        &mut self,
        ino: Ino,
        FileOffset(offset): FileOffset,
        mut slice: Slice,
    ) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        let needed = file.in_window(&(offset..offset + slice.bytes()));
        let account = if needed { Account::Session } else { Account::Cache };
        // A few bytes must not pin a large buffer.
        if whole_blocks(&(0..slice.bytes())).end * 2 < slice.buffer.len() as u64 {
            let Some(copy) = self.pool.copy(account, &slice) else { return };
            slice = copy;
        }
        if slice.buffer.charge_to(account) || slice.buffer.is_charged_to(Account::Cache) {
            file.clean.spans().insert(offset, slice);
        }
    }

    /// The part was read from `address`. If that failed, only the bad block is marked: whoever waits
    /// for other bytes asks again. So does whoever waits for bytes that have changed meanwhile.
    pub fn fetched(
        &mut self,
        catalog: &Catalog,
        part: FetchPart,
        address: DiskAddress,
        (fault, findings): (Option<&Fault>, &Findings),
    ) -> Option<()> {
        let FetchPart { ino, id, purpose, skip, buffers } = part;
        let file = self.files.get_mut(&ino)?;
        let Fetch { range, mut void, .. } =
            file.fetches.swap_remove(file.fetches.iter().position(|f| f.id == id)?);
        file.dirtying_fetches -= u32::from(purpose == Purpose::Dirty);
        let extent = Extent::new(FileOffset(range.start), range.end - range.start, address + skip);
        let unreadable = match fault {
            Some(Fault::Unreadable(block, cause)) => Some((block.span(BLOCK), &cause[..])),
            _ => None,
        };
        let damaged = findings
            .damaged
            .iter()
            .map(|blocks| (blocks.clone(), "it does not match its checksum"));
        let absent =
            findings.absent.iter().map(|blocks| (blocks.clone(), "no disk that works has a copy"));
        for (blocks, cause) in damaged.chain(unreadable).chain(absent) {
            let Some(bytes) = extent.bytes_in(&blocks) else { continue };
            let bad: Vec<Range<u64>> = void.gaps(&bytes).collect();
            if !bad.is_empty() && file.unreadable.is_empty() {
                self.damaged.push_back((ino, self.now));
                tracing::error!(
                    "cannot read {} at byte {}: {cause}",
                    catalog.meta().path(ino),
                    bytes.start
                );
            }
            file.unreadable.extend(bad);
            void.insert(bytes);
        }
        void.extend(findings.changed.iter().filter_map(|blocks| extent.bytes_in(blocks)));
        fault.is_none().then_some(())?;
        if purpose == Purpose::Dirty {
            let writing = file.writing.overlapping(range.clone());
            let newer = file.dirty.overlapping(range.clone()).chain(writing);
            void.extend(newer.map(|(span, _)| span).chain(file.lost.overlapping(&range).cloned()));
        }
        let (mut offset, mut skip) = (range.start, skip);
        for slice in buffers.into_iter().map(Slice::whole) {
            let span = offset..range.end.min(offset + slice.bytes() - skip);
            for part in void.gaps(&span) {
                let bytes = slice.part(skip + part.start - offset..skip + part.end - offset);
                match purpose {
                    Purpose::Dirty => self.files.get_mut(&ino)?.dirty.insert(part.start, bytes),
                    Purpose::Session
                        if bytes.buffer.is_charged_to(Account::Session)
                            && !self.files.get(&ino)?.in_window(&part) => {}
                    _ => self.keep_clean(ino, FileOffset(part.start), bytes),
                }
            }
            (offset, skip) = (span.end, 0);
        }
        if purpose == Purpose::Dirty {
            self.join_fragments(catalog, ino, block_floor(range.start));
            self.note_dirty(ino);
        }
        Some(())
    }

    /// A disk is back, which may have what could not be read.
    pub fn forget_damage(&mut self) {
        self.damaged.iter_mut().for_each(|(_, found)| *found = Moment::LONG_AGO);
        self.forget_old_damage();
    }

    pub fn forget_old_damage(&mut self) {
        while let Some((ino, _)) =
            self.damaged.pop_front_if(|(_, found)| self.now - *found > DAMAGE_MEMORY)
        {
            self.files.entry(ino).and_modify(|file| file.unreadable.clear());
            self.settling.push(ino);
        }
    }

    /// Copies the known start of a page into one buffer. A page of many tiny extents would
    /// otherwise pin a buffer for each, and might use up the cache before it is complete.
    fn join_fragments(&mut self, catalog: &Catalog, ino: Ino, page: u64) -> Option<()> {
        let file = self.files.get_mut(&ino)?;
        file.dirty.overlapping(page..page + BLOCK).nth(MOST_FRAGMENTS)?;
        let mut joined = self.pool.take(Account::Cache, BLOCK)?;
        let len = file.copy_known(catalog.extents(ino), page, &mut joined);
        let len = len.min(file.size.saturating_sub(page));
        file.dirty.insert(page, Slice::whole(joined).part(0..len));
        Some(())
    }
}
