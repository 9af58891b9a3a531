//! Who may have how much of the free space, and of the memory for metadata.
//!
//! Space is promised when data is accepted, so that write-back never runs out. Room for the log
//! to grow, for deletes and for the next checkpoint is held back from everything else.

use super::Catalog;
use super::earmark::Earmark;
use super::oldest::Lack;
use crate::base::{DiskAddress, Error, Moment, Result, Seconds, ensure};
use crate::device::block_floor;
use crate::format::{Flag, Ino, Kind, MAX_INO, ROOT, RUN_BYTES, policy::MAX_COPIES};
use crate::meta::{Inode, weight::Weight};
use crate::pool_map::ByCopies;
use crate::space::{Need, Room, allocate::segment_bytes};
use itertools::Itertools;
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

/// The balancer's word that it can do no more holds for so long, and so does a writer's that it waits.
const NEWS_LASTS: Seconds = 1.0;
/// A file is placed beside the newest of so many entries of its directory, and of the files made just before it.
const SIBLINGS: usize = 64;

/// The number of copies that writers lack room for, and their first and last try.
pub(super) type Wait = (u8, Range<Moment>);

/// What a transaction asks for, at most, and what it gives, at least.
#[derive(Default)]
pub(super) struct Cost {
    pub growth: Weight,
    pub files: u64,
    pub stated_extents: u64,
    pub freed_bytes: u64,
    /// It removes something.
    pub deletes: bool,
    /// A file or directory of it that lies in a tree.
    pub in_tree: Option<Ino>,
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
        let ample = Weight::RUN * (self.space.total_bytes(self.meta.copies().0) / RUN_BYTES) as i64;
        (ample - self.meta.blocks.sums_weight()).log_bytes.max(0) as u64 * METADATA_COST
    }

    /// The books of the free space, with all that is promised or held back.
    pub fn room(&self) -> Room {
        let mut spoken = ByCopies::from_fn(|copies| self.promised[copies] + self.earmarked[copies]);
        spoken[self.space.log_copies()] += self.log_reserve() + self.sums_reserve();
        self.space.room(spoken)
    }

    /// Free space that metadata could take, which is any that is not spoken for. Negative if the reserve is dented.
    pub fn available(&self) -> i64 {
        let (room, (fewest, most)) = (self.room(), self.meta.copies());
        let kinds = fewest..=most.max(self.space.log_copies());
        kinds.map(|copies| room.ready_in_at_least(copies)).max().unwrap_or(0)
    }

    /// Sums may take half of the spare room in the log's reserve. Data goes without them after that.
    pub fn has_room_for_sums(&self) -> bool {
        self.available() + (self.sums_reserve() + self.journal.batch_limit()) as i64 >= 0
            && self.meta.memory_bytes() < self.limits.memory_bytes
            && !self.journal.is_cramped()
    }

    /// What is available even if all dirty pages need new extents.
    pub fn unspoken_bytes(&self) -> u64 {
        self.beyond_extents(self.available())
    }

    fn beyond_extents(&self, bytes: i64) -> u64 {
        (-self.lacking(bytes, 0)).max(0) as u64
    }

    /// How much more than what is `available` must be so, for `bytes` to be unspoken for.
    fn lacking(&self, available: i64, bytes: u64) -> i64 {
        (bytes + self.promised.total() / PAGES_PER_PAGE_OF_METADATA) as i64 - available
    }

    /// Makes `bytes` for data of that file or tree available out of what its trees have set aside, if need be.
    pub fn draw_for_data(&mut self, ino: Ino, bytes: u64) {
        self.draw(ino, |this| this.lacking(this.available_in(this.meta.policy(ino).copies), bytes));
    }

    /// The same for its metadata.
    pub fn draw_for_metadata(&mut self, ino: Ino, bytes: u64) {
        self.draw(ino, |this| this.lacking(this.available(), bytes.max(1)));
    }

    /// Whether the balancer may yet make more of the free space ready.
    fn expects_room(&self) -> bool {
        let is_overdue = |(_, tries): &Wait| {
            tries.end - tries.start > self.limits.outage && self.now - tries.end < NEWS_LASTS
        };
        self.now - self.gave_up_at > NEWS_LASTS
            && !self.wait.as_ref().is_some_and(is_overdue)
            && self.pool_map().missing().next().is_none()
    }

    /// What data with so many copies can be promised now. It goes where it gets more
    /// copies only when nothing else is to be had.
    fn available_in(&self, copies: u8) -> i64 {
        let room = self.room();
        let ready =
            if self.expects_room() { room.ready(copies) } else { room.ready_in_at_least(copies) };
        ready.min(room.possible(copies))
    }

    /// What the data of that file or tree can be promised now.
    pub fn unspoken_for(&self, ino: Ino) -> u64 {
        self.beyond_extents(self.available_in(self.meta.policy(ino).copies))
    }

    /// The number of copies that a writer waits for room for.
    pub fn awaited_copies(&self) -> Option<u8> {
        self.wait.as_ref().filter(|(_, tries)| self.now - tries.end < NEWS_LASTS).map(|wait| wait.0)
    }

    /// The balancer can do no more. Says whether a writer has waited for it.
    pub fn give_up_making_room(&mut self) -> bool {
        let has_waited = self.awaited_copies().is_some();
        (self.gave_up_at, self.wait) = (if has_waited { self.now } else { self.gave_up_at }, None);
        has_waited
    }

    /// Asks the balancer for `bytes`, and says whether it may bring them. The asker's trees are `owed` so many.
    fn await_room(&mut self, copies: u8, bytes: u64, owed: u64) -> bool {
        let (is_hopeful, began) = (
            self.expects_room(),
            self.awaited_copies().and(self.wait.as_ref().map(|it| it.1.start)),
        );
        let is_possible = self
            .beyond_extents(self.coming_room(ByCopies::default()).possible(copies) + owed as i64)
            >= bytes;
        if is_possible && (is_hopeful || began.is_some()) {
            self.wait = Some((copies, began.unwrap_or(self.now)..self.now));
        }
        is_possible && is_hopeful
    }

    /// Bytes in blocks that files hold, if no write is in flight.
    pub fn data_bytes(&self) -> u64 {
        self.space.used_bytes() - self.space.fixed_bytes() - self.journal.footprint()
    }

    /// The books once all that is being released or moved away is free, and what is `coming` too, and the trees have their claims.
    pub fn coming_room(&self, coming: ByCopies) -> Room {
        let (mut room, mut released) = (self.room(), self.space.coming(self.meta.copies().0));
        for (from, _) in &self.moving {
            released[self.space.copies_at(from.start).unwrap_or(1)] += from.end - from.start;
        }
        let owed = self.owed();
        for kind in 1..=MAX_COPIES {
            room.spoken[kind] += owed[kind];
            let freed = released[kind] + coming[kind];
            let written = freed.min(room.used[kind]);
            room.used[kind] -= written;
            room.free[kind] += written;
            room.spoken[kind] -= (freed - written).min(self.promised[kind]);
        }
        room
    }

    /// How much more can then be written with so many copies. While a disk is missing, only what is ready counts.
    pub fn free_bytes(&self, copies: u8, coming: ByCopies) -> u64 {
        self.free_bytes_with(copies, coming, 0)
    }

    /// The same in that file or directory, with what its trees have set aside, whatever their limits.
    pub fn free_bytes_in(&self, ino: Ino, coming: ByCopies) -> u64 {
        let own = self.trees_above(ino).map(|(_, tree)| tree.wanted_bytes()).sum();
        self.free_bytes_with(self.meta.policy(ino).copies, coming, own)
    }

    fn free_bytes_with(&self, copies: u8, coming: ByCopies, own: u64) -> u64 {
        let room = self.coming_room(coming);
        let is_whole = self.pool_map().missing().next().is_none();
        let most = if is_whole { i64::MAX } else { room.ready_in_at_least(copies) };
        block_floor((room.possible(copies).min(most) + own as i64).max(0) as u64)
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
    pub fn require(&mut self, bytes: u64, in_tree: Option<Ino>) -> Result<()> {
        let mut available = self.available();
        if let Some(ino) = in_tree.filter(|_| self.lacking(available, bytes.max(1)) > 0) {
            self.draw_for_metadata(ino, bytes);
            available = self.available();
        }
        if self.beyond_extents(available) >= bytes.max(1) {
            return Ok(());
        }
        self.wants_write_back = available >= bytes as i64;
        Err(self.refuse(in_tree, self.lacking(available, bytes.max(1))))
    }

    /// Blocks if space is being freed that is not owed to other trees. Otherwise notes what is `lacking`.
    fn refuse(&mut self, ino: Option<Ino>, lacking: i64) -> Error {
        let others = self.owed().total().saturating_sub(ino.map_or(0, |ino| self.owed_to(ino)));
        let is_coming =
            self.hasten_releases() && (self.has_unbooked() || self.space.coming_bytes() > others);
        if is_coming || self.journal.is_advancing_checkpoint() || self.expects_member() {
            return Error::Blocked;
        }
        let tree = ino.and_then(|ino| self.tree_of(ino));
        self.lack = tree.map(|tree| Lack::Space { tree, bytes: lacking as u64 });
        Error::NoSpace
    }

    /// Like [`Self::require`], for data of that file or tree in all its copies.
    pub fn require_data(&mut self, ino: Ino, bytes: u64) -> Result<()> {
        let (copies, bytes) = (self.meta.policy(ino).copies, bytes.max(1));
        let ready = self.available_in(copies);
        if self.beyond_extents(ready) >= bytes {
            self.wait
                .iter_mut()
                .filter(|wait| wait.0 == copies)
                .for_each(|wait| wait.1.start = self.now);
            return Ok(());
        }
        self.wants_write_back = ready >= bytes as i64;
        let is_awaited = self.await_room(copies, bytes, self.owed_to(ino));
        let refusal = self.refuse(Some(ino), self.lacking(ready, bytes));
        Err(if is_awaited { Error::Blocked } else { refusal })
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
        if cost.files > 0 && !has_number || cost.growth.memory_bytes > self.memory_left() as i64 {
            // A volume that is far past its limits was mounted with lower ones, which must not cost it its files.
            let is_close = cost.files > 0
                && files <= self.limits.files + 1
                && self.meta.memory_bytes() <= self.limits.memory_bytes;
            let tree = cost.in_tree.and_then(|ino| self.tree_of(ino)).filter(|_| is_close);
            self.lack = tree.map(|tree| Lack::Files { tree });
            return Err(Error::NoSpace);
        }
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
        if is_free { Ok(()) } else { self.require(bytes, cost.in_tree) }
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

    /// What a promise of `bytes` takes from a session's earmark.
    pub fn with_metadata(bytes: u64) -> u64 {
        bytes + bytes / PAGES_PER_PAGE_OF_METADATA
    }

    /// Speaks for `bytes` of the file that [`Self::require_data`] has granted, or that a failed write gave back.
    pub fn promise(&mut self, promise: &mut Earmark, ino: Ino, bytes: u64) {
        promise.add(&mut self.promised, self.meta.policy(ino).copies, bytes);
    }

    pub fn unpromise(&mut self, promise: &mut Earmark, bytes: u64) {
        promise.remove(&mut self.promised, bytes);
    }

    /// Sets up to `bytes` more aside for what is to be written to the file or tree.
    pub fn earmark(&mut self, earmark: &mut Earmark, ino: Ino, bytes: u64) {
        (bytes > 0).then(|| self.draw_for_data(ino, bytes));
        self.top_up(earmark, ino, bytes, self.owed_to(ino));
    }

    /// The same, out of what nobody has set aside. See [`Self::await_room`] for `owed`.
    pub(super) fn top_up(&mut self, earmark: &mut Earmark, ino: Ino, bytes: u64, owed: u64) {
        let (copies, taken) = (self.meta.policy(ino).copies, bytes.min(self.unspoken_for(ino)));
        earmark.add(&mut self.earmarked, copies, taken);
        if taken < bytes {
            self.await_room(copies, bytes - taken, owed);
            self.hasten_releases();
        }
    }

    /// Gives up to `bytes` of it back.
    pub fn release_earmark(&mut self, earmark: &mut Earmark, bytes: u64) {
        earmark.remove(&mut self.earmarked, bytes);
    }

    /// Where another media file of its directory lies. The root directory, and one that would fill half of
    /// a disk, is a whole library, whose viewers need every disk.
    pub fn near_siblings(&self, ino: Ino) -> Option<DiskAddress> {
        let inode = self.meta.get(ino).filter(|it| it.parent != ROOT && self.space.can_carve())?;
        let entries = self.meta.get(inode.parent)?.directory()?;
        let listed = entries.after(0).take(SIBLINGS).map(|(_, it)| it.ino).collect_vec();
        let sampled: u64 = listed
            .iter()
            .filter_map(|&it| Some(self.meta.get(it)?.attrs.size / listed.len() as u64))
            .sum();
        let half_disk = self.space.total_bytes(1) / (2 * self.pool_map().staying().max(1) as u64);
        (sampled.saturating_mul(entries.len() as u64) < half_disk).then_some(())?;
        let place = |other: Ino| {
            let is_sibling = |it: &&Inode| it.parent == inode.parent && it.attrs.media;
            let last = self.meta.get(other).filter(is_sibling)?.extents().last();
            last.map(|extent| extent.blocks().end - 1).or(self.space.window_of(other))
        };
        let others = listed.into_iter().chain((ROOT..ino).rev().take(SIBLINGS));
        others.filter(|&it| it != ino).sorted().rev().find_map(place)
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
        let need =
            Need { spoken: self.room().spoken, is_shared: self.meta.has_mixed_policies(), ..need };
        let blocks = match need.owner {
            Some(owner) => self.space.allocate_media(owner, need),
            None => self.space.allocate_small(need),
        }?;
        let region = self.pool_map().regions().at(blocks.start);
        self.has_short_copies |= region.is_some_and(|region| region.copies < need.want.copies);
        Some(blocks)
    }

    /// Whether any data has got too few copies since this was last asked.
    pub fn take_news_of_short_copies(&mut self) -> bool {
        std::mem::take(&mut self.has_short_copies)
    }

    /// Whether accepted data has no place left.
    pub fn is_overpromised(&self) -> bool {
        self.promised.total() > 0 && self.available() < 0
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

    /// See [`crate::space::Space::set_emptying`].
    pub fn set_emptying(&mut self, blocks: Option<Range<DiskAddress>>) {
        // The region's gaps come back in the end, so a writer has reason to wait again.
        self.gave_up_at = if blocks.is_some() { Moment::LONG_AGO } else { self.gave_up_at };
        self.space.set_emptying(blocks);
    }

    /// Keeps new data out of the cluster at `address`, which compaction is emptying.
    pub fn drain(&mut self, address: DiskAddress) {
        self.space.drain(&self.space.cluster_of(address));
    }

    pub fn stop_draining(&mut self, was_borrowed: impl Fn(DiskAddress) -> bool) {
        self.space.stop_draining(was_borrowed);
    }
}
