//! Who may have how much of the free space, and of the memory for metadata.
//!
//! Space is promised when data is accepted, so that write-back never runs out. Room for the log
//! to grow, for deletes and for the next checkpoint is held back from everything else.

use super::Catalog;
use crate::base::{DiskAddress, Error, Result, Seconds, ensure};
use crate::device::block_floor;
use crate::format::{Flag, Ino, Kind, MAX_INO, RUN_BYTES};
use crate::meta::weight::Weight;
use crate::space::{Need, allocate::segment_bytes};
use std::ops::Range;

/// Device bytes that one byte of live metadata holds: two copies, of a log of one and a half
/// checkpoints and of the next one, with the records that arrive meanwhile.
const METADATA_COST: u64 = 6;
/// Each dirty page may add two extents, whose cost is at most this share of the page.
const PAGES_PER_PAGE_OF_METADATA: u64 = 14;
pub const MAX_FILE_EXTENTS: usize = 1 << 20;
/// One part in so many of the memory is kept for the extents of data that is being written.
const MEMORY_KEPT_FOR_DATA: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub files: u64,
    /// For all metadata, as [`Weight`] counts it.
    pub memory_bytes: u64,
    /// For the sums of single blocks, of the runs that were lately read or written in parts.
    pub details_bytes: u64,
    /// How long data that would otherwise be lost waits for a device that has failed.
    pub outage: Seconds,
}

/// What a transaction asks for, at most, and what it gives, at least.
#[derive(Default)]
pub(super) struct Cost {
    pub growth: Weight,
    pub files: u64,
    pub stated_extents: u64,
    pub freed_bytes: u64,
    /// It removes something.
    pub deletes: bool,
}

impl Catalog {
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Free space that only the log may take.
    pub fn log_reserve(&self) -> u64 {
        let budget = self.journal.longest_log(self.meta.live_bytes())
            + 3 * segment_bytes(self.space.cluster_bytes);
        (2 * budget).saturating_sub(self.journal.footprint())
    }

    /// Free space for the sums that a volume full of media would still get. Preallocated files and
    /// those of format 1 get theirs when nothing else fits any more.
    pub fn sums_reserve(&self) -> u64 {
        let ample = Weight::RUN * (self.space.total_bytes() / RUN_BYTES) as i64;
        (ample - self.meta.blocks.sums_weight()).log_bytes.max(0) as u64 * METADATA_COST
    }

    /// Free space that is neither promised nor held back. Negative if the reserve is dented.
    pub fn available(&self) -> i64 {
        let held_back = self.log_reserve() + self.sums_reserve();
        self.space.free_bytes() as i64 - (self.promised_bytes + self.held_bytes + held_back) as i64
    }

    /// Sums may take half of the spare room in the log's reserve. Data goes without them after that.
    pub fn has_room_for_sums(&self) -> bool {
        self.available() + (self.sums_reserve() + self.journal.batch_limit()) as i64 >= 0
            && self.meta.memory_bytes() < self.limits.memory_bytes
            && !self.journal.is_cramped()
    }

    /// What is available even if all dirty pages need new extents.
    pub fn unspoken_bytes(&self) -> u64 {
        (self.available() - (self.promised_bytes / PAGES_PER_PAGE_OF_METADATA) as i64).max(0) as u64
    }

    /// Bytes in blocks that files hold, if no write is in flight.
    pub fn data_bytes(&self) -> u64 {
        self.space.used_bytes() - self.space.fixed_bytes() - self.journal.footprint()
    }

    /// Space that is being released counts as free, and so does what is `coming`.
    pub fn free_bytes(&self, coming: u64) -> u64 {
        block_floor((self.space.coming_bytes() + coming).saturating_add_signed(self.available()))
    }

    /// How many more files fit, if there is that much space.
    pub fn free_files(&self, free_bytes: u64) -> u64 {
        let file = Weight::inode(Kind::File) + Weight::entry(b"");
        let by_space = free_bytes / (METADATA_COST * file.log_bytes as u64);
        let by_memory = self.memory_left() / file.memory_bytes as u64;
        self.limits.files.saturating_sub(self.meta.inodes.len() as u64).min(by_space).min(by_memory)
    }

    fn memory_left(&self) -> u64 {
        let limit = self.limits.memory_bytes;
        (limit - limit / MEMORY_KEPT_FOR_DATA).saturating_sub(self.meta.memory_bytes())
    }

    /// Succeeds if `bytes` are available, and blocks while they may yet become so.
    pub fn require(&mut self, bytes: u64) -> Result<()> {
        if self.unspoken_bytes() >= bytes.max(1) {
            return Ok(());
        }
        self.wants_write_back = self.available() >= bytes as i64;
        let hopeful = self.hasten_releases()
            || self.journal.is_advancing_checkpoint()
            || self.expects_member();
        Err(if hopeful { Error::Blocked } else { Error::NoSpace })
    }

    /// Whether the space that was last refused is there once the dirty pages have their extents.
    pub fn take_wish_for_write_back(&mut self) -> bool {
        std::mem::take(&mut self.wants_write_back)
    }

    /// A transaction that adds nothing, or frees more than it adds, always succeeds in the end,
    /// however full the volume is.
    pub(super) fn afford(&mut self, cost: &Cost) -> Result<()> {
        #[cfg(test)]
        if self.ignores_costs {
            return Ok(());
        }
        let files = self.meta.inodes.len() as u64 + cost.files;
        let has_number = files <= self.limits.files && self.meta.highest_ino + 2 < MAX_INO;
        ensure(cost.files == 0 || has_number, Error::NoSpace)?;
        ensure(cost.growth.memory_bytes <= self.memory_left() as i64, Error::NoSpace)?;
        ensure(cost.deletes || !self.journal.is_cramped(), Error::NoSpace)?;
        if self.journal.is_full() {
            self.commit_soon();
            return Err(Error::Blocked);
        }
        // The reserve has room for the records of ordinary transactions only.
        let stated_bytes = cost.stated_extents * Weight::EXTENT.log_bytes as u64;
        let bytes = cost.growth.log_bytes.max(0) as u64 * METADATA_COST
            + 2 * stated_bytes.saturating_sub(self.journal.batch_limit());
        let is_free = bytes <= cost.freed_bytes && cost.stated_extents == 0;
        if is_free { Ok(()) } else { self.require(bytes) }
    }

    /// Whether writing `runs` of pages, each of which may add two extents, leaves enough of the
    /// log's reserve. It has some room to spare, so that preallocated space can be used when the
    /// volume is full.
    pub fn has_room_to_split(&self, runs: u64) -> bool {
        let spare =
            self.available() + (self.sums_reserve() + 2 * self.journal.batch_limit()) as i64;
        spare >= (runs * 2 * METADATA_COST) as i64 * Weight::EXTENT.log_bytes
    }

    /// Checks that the log can record a write to the file, and new extents if it `splits` any.
    pub fn check_room_for_write(&self, ino: Ino, splits: bool) -> Result<()> {
        ensure(!self.journal.is_cramped(), Error::NoSpace)?;
        ensure(!splits || self.extents(ino).len() < MAX_FILE_EXTENTS, Error::TooLarge)?;
        ensure(!splits || self.meta.memory_bytes() < self.limits.memory_bytes, Error::NoSpace)
    }

    /// What a promise of `bytes` takes from the space that a session holds.
    pub fn with_metadata(bytes: u64) -> u64 {
        bytes + bytes / PAGES_PER_PAGE_OF_METADATA
    }

    /// Speaks for `bytes` that [`Self::require`] has granted, or that a failed write gave back.
    pub fn promise(&mut self, bytes: u64) {
        self.promised_bytes += bytes;
    }

    pub fn unpromise(&mut self, bytes: u64) {
        self.promised_bytes -= bytes;
    }

    /// Free space that would give the file's data fewer copies than its policy asks for.
    pub fn unsuitable_for(&self, ino: Ino) -> u64 {
        self.space.free_in_fewer(self.meta.policy(ino).copies)
    }

    /// Sets up to `bytes` aside for what is to be written to the file or tree, and says how much that was.
    pub fn hold(&mut self, ino: Ino, bytes: u64) -> u64 {
        let held = bytes.min(self.unspoken_bytes().saturating_sub(self.unsuitable_for(ino)));
        self.held_bytes += held;
        if held < bytes {
            self.hasten_releases();
        }
        held
    }

    pub fn unhold(&mut self, bytes: u64) {
        self.held_bytes -= bytes;
    }

    /// Whether write-back may take `bytes`. Its promises are good unless blocks were retired: then
    /// it gets the reserve's spare room, and no more.
    pub fn check_room_to_allocate(&mut self, bytes: u64) -> Result<()> {
        let spare = self.space.free_bytes() + 3 * self.journal.batch_limit();
        if self.space.retired_bytes() == 0 || spare >= self.log_reserve() + bytes {
            return Ok(());
        }
        Err(if self.hasten_releases() { Error::Blocked } else { Error::NoSpace })
    }

    /// Up to `need.len`, in the media zone if it has an owner.
    pub fn allocate(&mut self, need: Need<'_>) -> Option<Range<DiskAddress>> {
        let spoken_bytes = self.promised_bytes + self.held_bytes + self.log_reserve();
        let need = Need { spoken_bytes, ..need };
        let blocks = match need.owner {
            Some(owner) => self.space.allocate_media(owner, need),
            None => self.space.allocate_small(need),
        }?;
        let region = self.roster().regions().at(blocks.start);
        self.has_short_copies |= region.is_some_and(|region| region.copies < need.want.copies);
        Some(blocks)
    }

    /// Whether any data has got too few copies since this was last asked.
    pub fn take_news_of_short_copies(&mut self) -> bool {
        std::mem::take(&mut self.has_short_copies)
    }

    /// Whether accepted data has no place left.
    pub fn is_overpromised(&self) -> bool {
        self.promised_bytes > 0 && self.available() < 0
    }

    /// Takes back blocks that were allocated and never recorded.
    pub fn give_back(&mut self, blocks: Range<DiskAddress>) {
        self.space.free(blocks);
    }

    pub fn close_window(&mut self, owner: Ino) {
        self.space.close_window(owner);
    }

    /// Keeps blocks that cannot be written from being chosen again.
    pub fn retire(&mut self, blocks: Range<DiskAddress>) {
        self.space.retire(blocks);
        self.record_retirements();
    }

    pub(super) fn record_retirements(&mut self) {
        for blocks in self.space.take_newly_retired() {
            self.set_flag(&blocks, Flag::Retired, true);
        }
    }

    /// Keeps new data out of the cluster at `address`, which compaction is emptying.
    pub fn drain(&mut self, address: DiskAddress) {
        self.space.drain(&self.space.cluster_of(address));
    }

    pub fn stop_draining(&mut self, was_borrowed: impl Fn(DiskAddress) -> bool) {
        self.space.stop_draining(was_borrowed);
    }
}
