//! Who may have how much of the free space.
//!
//! Space is promised when data is accepted, so that write-back never runs out. Room for the log
//! to grow, for deletes and for the next checkpoint is held back from everything else.

use super::file::covered;
use super::store::Store;
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::format::superblock::fixed_areas;
use crate::meta::{EXTENT_BYTES, extents};
use crate::space::allocate::segment_bytes;
use std::ops::Range;

/// Device bytes that one byte of live metadata holds: two copies, of a log of one and a half
/// checkpoints and of the next one, with the records that arrive meanwhile.
pub const METADATA_COST: u64 = 6;
/// Each dirty page may add two extents, whose cost is at most this share of the page.
const PAGES_PER_PAGE_OF_METADATA: u64 = 14;
pub const MAX_FILE_EXTENTS: usize = 1 << 20;

impl Store {
    /// Free space that only the log may take.
    pub fn log_reserve(&self) -> u64 {
        let live = self.meta.live_bytes();
        let before =
            self.journal.length_before_checkpoint().max(self.journal.checkpoint_threshold(live));
        let during = live * 13 / 10 + 7 * self.journal.batch_limit;
        let budget = 2 * (before + during + 3 * segment_bytes(self.space.cluster_bytes));
        budget.saturating_sub(self.journal.writer.footprint())
    }

    /// Free space that is neither promised nor held back. Negative if the reserve is dented.
    pub fn available(&self) -> i64 {
        self.space.free_bytes() as i64
            - (self.promised_bytes + self.held_bytes + self.log_reserve()) as i64
    }

    /// Bytes in blocks that files hold, if no write is in flight.
    pub fn data_bytes(&self) -> u64 {
        let volume_bytes = self.journal.superblock.volume_bytes;
        let fixed: u64 = fixed_areas(volume_bytes).map(|area| area.end - area.start).sum();
        volume_bytes
            - fixed
            - self.journal.writer.footprint()
            - self.space.free_bytes()
            - self.space.retired_bytes()
    }

    /// What is available even if all dirty pages need new extents.
    pub fn unspoken_bytes(&self) -> u64 {
        (self.available() - (self.promised_bytes / PAGES_PER_PAGE_OF_METADATA) as i64).max(0) as u64
    }

    /// Succeeds if `bytes` are available, and blocks while they may yet become so.
    pub fn require(&mut self, bytes: u64) -> Result<()> {
        if self.unspoken_bytes() >= bytes.max(1) {
            return Ok(());
        }
        let mut hopeful = self.space.retired_bytes() > 0 || self.journal.is_checkpointing();
        if self.space.retired_bytes() > 0 {
            self.commit_soon();
        }
        if self.available() >= bytes as i64 {
            self.relieve(true);
            hopeful |= self.files.values().any(|file| file.round.is_some());
        }
        Err(if hopeful { Error::Blocked } else { Error::NoSpace })
    }

    /// Makes way for an operation that adds `bytes` of metadata. One that adds none always
    /// succeeds in the end, however full the volume is.
    pub fn make_way(&mut self, bytes: u64) -> Result<()> {
        self.check_writable()?;
        if self.journal.is_full() {
            self.commit_soon();
            return Err(Error::Blocked);
        }
        if bytes > 0 { self.require(bytes * METADATA_COST) } else { Ok(()) }
    }

    /// The pages that would need a new block if they were written.
    pub fn unpromised(&self, ino: Ino, mut pages: Range<u64>) -> Vec<Range<u64>> {
        let mut needy = Vec::new();
        while !pages.is_empty() {
            let (address, len) = self.placement(ino, pages.clone());
            let run = pages.start..pages.start + len;
            match self.files.get(&ino) {
                _ if address.is_some() => {}
                Some(file) => needy.extend(file.promised.gaps(&run)),
                None => needy.push(run),
            }
            pages.start += len;
        }
        needy
    }

    /// Writing into preallocated space works on a full volume, until the new extents have used up
    /// the spare room in the log's reserve. Each span in memory may yet add two.
    fn require_room_to_split(&mut self) -> Result<()> {
        let spare = self.available() + 2 * self.journal.batch_limit as i64;
        let covers = |spans: u64| spare >= (spans * 2 * EXTENT_BYTES * METADATA_COST) as i64;
        // A quick bound, which spares nearly every write the walk over the files.
        if covers(self.pool.buffers()) {
            return Ok(());
        }
        let is_preallocated = |ino: Ino| self.meta.extents(ino).iter().any(|e| !e.is_written());
        let splitting: Vec<(Ino, u64)> = (self.files.iter())
            .filter(|(ino, file)| file.pending_bytes() > 0 && is_preallocated(**ino))
            .map(|(&ino, file)| (ino, (file.dirty.count() + file.writing.count()) as u64))
            .collect();
        if covers(splitting.iter().map(|(_, spans)| spans).sum()) {
            return Ok(());
        }
        splitting.iter().for_each(|&(ino, _)| self.keep_flushing(ino));
        ensure(splitting.is_empty(), Error::Blocked)?;
        self.require(0)
    }

    /// Like `require`, for `pages` that may need no new blocks once a commit has thawed their own.
    fn require_for(&mut self, ino: Ino, pages: &Range<u64>, bytes: u64) -> Result<()> {
        let verdict = self.require(bytes);
        if verdict == Err(Error::NoSpace)
            && extents::clipped(self.meta.extents(ino), pages.clone())
                .any(|e| self.space.is_frozen(&e.blocks()))
        {
            self.await_commit(self.journal.latest())?;
        }
        verdict
    }

    /// Holds a block for each of `pages` that needs one, first from what `held` has set aside.
    pub fn promise(&mut self, ino: Ino, pages: Range<u64>, held: &mut u64) -> Result<()> {
        let needy = self.unpromised(ino, pages.clone());
        let bytes: u64 = needy.iter().map(|run| run.end - run.start).sum();
        let mapped = self.meta.extents(ino);
        let splits =
            bytes > 0 || extents::overlapping(mapped, &pages).iter().any(|e| !e.is_written());
        ensure(!splits || mapped.len() < MAX_FILE_EXTENTS, Error::TooLarge)?;
        // A session that has paid for the blocks and for their extents never waits here.
        let cost = bytes + bytes / PAGES_PER_PAGE_OF_METADATA;
        let prepaid = cost.min(*held);
        if bytes > prepaid {
            self.require_for(ino, &pages, bytes - prepaid)?;
        } else if splits && (bytes == 0 || prepaid < cost) {
            self.require_room_to_split()?;
        }
        (*held, self.held_bytes) = (*held - prepaid, self.held_bytes - prepaid);
        self.promised_bytes += bytes;
        self.activate(ino).promised.extend(needy);
        Ok(())
    }

    pub fn unpromise(&mut self, ino: Ino, pages: Range<u64>) {
        if let Some(file) = self.files.get_mut(&ino).filter(|_| !pages.is_empty()) {
            self.promised_bytes -= covered(&file.promised, &pages);
            file.promised.remove(pages.clone());
            file.relocate.remove(pages);
        }
    }
}
