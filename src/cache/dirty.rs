//! Accepts written bytes into memory, and forgets those that a change of the extents has voided.

use super::Cache;
use crate::base::{FileOffset, Seconds};
use crate::buffers::{Account, LARGEST_FRAME, Slice, pool::HUGE_FRAME};
use crate::catalog::Catalog;
use crate::device::{BLOCK, block_ceil, block_floor, whole_blocks};
use crate::format::Ino;
use std::ops::Range;

/// Ordinary data starts for the disk at most this long after it was written.
pub const WRITE_BACK_AGE: Seconds = 2.0;

impl Cache {
    /// Takes as much of `data` as memory allows, and says how much that was. A session gives
    /// its `frame` size, and uses its own memory.
    pub fn accept(
        &mut self,
        ino: Ino,
        offset: FileOffset,
        data: &[u8],
        frame: Option<u64>,
    ) -> usize {
        let (pool, mut taken) = (self.pool.clone(), 0);
        let Some(file) = self.files.get_mut(&ino) else { return 0 };
        (file.has_new_data, file.last_written) = (true, self.now);
        let is_huge =
            !self.disk.is_mechanical() && file.writer.is_none() && file.windows.is_empty();
        let largest = if is_huge { HUGE_FRAME } else { LARGEST_FRAME };
        while taken < data.len() {
            let (at, rest) = (offset.0 + taken as u64, &data[taken..]);
            let mut len = file.dirty.write_in_place(at, rest);
            if len == 0 {
                // A byte has the same place in its buffer's block as in its page.
                let skip = at % BLOCK;
                let needed = block_ceil(skip + rest.len() as u64);
                let growing = needed.max(file.dirty.bytes()).next_power_of_two();
                let size = if at == file.size { growing } else { needed }.min(largest);
                // The last quarter is kept from bulk writers, so that small files need not wait.
                let is_bulk = (file.writer.is_none() || frame.is_none())
                    && file.pending_bytes() >= LARGEST_FRAME.min(pool.limit(Account::Dirty) / 8);
                let kept = if is_bulk { pool.limit(Account::Dirty) / 4 } else { 0 };
                let ordinary = || {
                    let size = size.min(1 << (pool.limit(Account::Dirty) / 4).ilog2());
                    (pool.room(Account::Dirty) >= kept + size)
                        .then(|| pool.take(Account::Dirty, size))?
                };
                let own = frame.and_then(|frame| pool.take(Account::Session, frame));
                let Some(mut buffer) = own.or_else(ordinary) else { break };
                len = rest.len().min(buffer.len() - skip as usize);
                buffer[skip as usize..][..len].copy_from_slice(&rest[..len]);
                file.dirty.insert(at, Slice::whole(buffer).part(skip..skip + len as u64));
            }
            taken += len;
            file.size = file.size.max(at + len as u64);
        }
        file.publish_bounds();
        self.note_dirty(ino);
        if self.files[&ino].is_worth_writing(&self.disk) {
            self.keep_flushing(ino);
        }
        if taken < data.len()
            || self.pool.used(Account::Dirty) > self.pool.limit(Account::Dirty) / 2
        {
            self.relieve(taken < data.len() && self.files[&ino].writer.is_some());
        }
        taken
    }

    /// Takes a write that was answered without the volume's lock, and so cannot be refused.
    pub fn accept_answered(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        FileOffset(offset): FileOffset,
        bytes: Slice,
    ) {
        let end = offset + bytes.bytes();
        let needy = self.unpromised(catalog, ino, whole_blocks(&(offset..end)));
        self.note_promise(catalog, ino, needy);
        let Some(file) = self.files.get_mut(&ino) else { return };
        (file.has_new_data, file.last_written, file.size) = (true, self.now, file.size.max(end));
        file.dirty.insert(offset, bytes);
        file.publish_bounds();
        file.clean.count_unseen_writes(-1);
        self.note_dirty(ino);
    }

    pub(super) fn note_dirty(&mut self, ino: Ino) {
        if let Some(file) = self.files.get_mut(&ino).filter(|file| !file.dirty.is_empty()) {
            file.dirty_since.get_or_insert(self.now);
            if file.round.is_none() {
                self.unflushed.insert(ino);
            }
        }
    }

    /// The catalog has new extents for `range`, and perhaps a new size.
    pub fn follow_change(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        range: Range<u64>,
        size: Option<u64>,
    ) {
        if let (Some(file), Some(size)) = (self.files.get_mut(&ino), size) {
            file.emptied |= size == 0 && file.size > 0;
            file.size = size;
        }
        self.discard(catalog, ino, range);
        self.files.get(&ino).into_iter().for_each(|file| file.publish_bounds());
    }

    /// An edit has moved the file's end, which the kernel does not tell those who append.
    pub fn note_edited(&mut self, ino: Ino) {
        self.files.entry(ino).and_modify(|file| file.edited = true);
    }

    /// Forgets all that memory holds of `range`, which has no write in flight.
    pub fn discard(&mut self, catalog: &mut Catalog, ino: Ino, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        catalog.forget_loss(ino, &range);
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.dirty.remove(range.clone());
        file.lost.remove(range.clone());
        file.invalidate(range.clone());
        self.unpromise(catalog, ino, block_ceil(range.start)..block_floor(range.end));
        self.resume_round(ino);
    }
}
