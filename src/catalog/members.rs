//! The catalog's part in the pool: policies, and changes of the pool map.

use super::{Catalog, Mode};
use crate::base::DiskAddress;
use crate::device::BLOCK;
use crate::format::Record;
use crate::format::policy::{INTERLEAVE_BYTES, MAX_COPIES};
use crate::format::{Extent, Flag, Ino, VOLUME_BYTES, superblock::HAS_MEMBERS};
use crate::pool_map::{ByCopies, Capacity, Leg, Presence, Region};
use crate::pool_map::{MemberId, PoolMap, Tier, Want};
use itertools::Itertools;
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

/// What each disk may lose to the ends of regions, which cannot be emptied.
const WORKING_ROOM: u64 = 2 * INTERLEAVE_BYTES;
/// The gaps between its legs may be too short for a stripe's. They take one part in so many of it, up to as much again.
const GAP_PARTS: u64 = 128;

impl Catalog {
    pub fn pool_map(&self) -> &PoolMap {
        self.space.pool_map()
    }

    /// What the file's new data asks of its region, with the room that flash has now.
    pub fn want(&self, ino: Ino) -> Want {
        let want = self.want_as(ino, self.meta.get(ino).is_some_and(|inode| inode.attrs.media));
        if want.tier == Tier::Disk || self.space.flash_room(want) > 0 {
            want
        } else {
            want.on_disks()
        }
    }

    pub fn want_as(&self, ino: Ino, is_media: bool) -> Want {
        Want::of(self.meta.policy(ino), is_media, self.space.has_flash())
    }

    /// See [`crate::space::Space::change_pool_map`].
    pub fn change_pool_map<T>(&mut self, change: impl FnOnce(&mut PoolMap) -> T) -> T {
        let before = self.pool_map().layout();
        let result = self.space.change_pool_map(change);
        if self.pool_map().layout() != before {
            self.damage_reports += 1;
            self.journal.set_volume_bytes(self.pool_map().raw_bytes());
            self.journal.reconsider_room(&self.space);
        }
        result
    }

    /// Makes a change unless that takes space that is spoken for.
    pub fn afford_change(&mut self, change: impl FnOnce(&mut PoolMap) -> Option<()>) -> Option<()> {
        let (mut trial, room) = (self.pool_map().clone(), self.room());
        change(&mut trial)?;
        room.would_keep_promises(trial.uncarved(), room.shortfalls())
            .then(|| self.change_pool_map(|pool_map| *pool_map = trial))
    }

    /// By how much the data and the promises would be too much for those disks, after all has moved. Beside
    /// them, each disk must have room for the ends of regions, which cannot be emptied.
    pub fn excess_on(&self, disks: &BTreeMap<MemberId, u64>, taken: ByCopies) -> i64 {
        let usable =
            |bytes: &u64| bytes.saturating_sub(WORKING_ROOM + WORKING_ROOM.min(bytes / GAP_PARTS));
        let capacity = Capacity::of(disks.values().map(usable));
        let kinds = (1..=MAX_COPIES).filter(|&copies| taken[copies] > 0);
        kinds.map(|copies| -capacity.left(taken, copies)).max().unwrap_or(0)
    }

    /// Whether all data could have its copies on the disks that work and stay.
    pub fn fits_on_working_disks(&self) -> bool {
        let mut disks = self.pool_map().usable();
        disks.retain(|&id, _| self.pool_map().presence(id) != Presence::Missing);
        let (capacity, most) = (
            Capacity::of(disks.values().copied()),
            self.meta.copies().1.max(self.space.log_copies()),
        );
        disks.len() >= most.into() && capacity.left(self.room().used, most) >= 0
    }

    pub fn set_busy(&mut self, busy: BTreeMap<MemberId, f64>) {
        self.space.set_busy(busy);
    }

    /// Makes a volume of one device the pool map's only member. Returns the generation for
    /// [`Self::await_superblock`], before which the pool map must not change.
    pub fn take_pool_map(&mut self, pool_map: PoolMap) -> u64 {
        self.change_pool_map(|own| *own = pool_map);
        self.journal.amend_superblock(|superblock| {
            superblock.incompatible |= HAS_MEMBERS;
            superblock.volume_bytes = *VOLUME_BYTES.end();
        })
    }

    /// Has the superblock written again, for a member that lacks it. Returns its generation.
    pub fn restate_superblock(&mut self) -> Option<u64> {
        (self.mode == Mode::Writable).then(|| self.journal.amend_superblock(|_| {}))
    }

    /// Has every copy of the log, the superblocks and the labels written anew.
    pub fn renew_metadata(&mut self) {
        if self.mode == Mode::Writable {
            self.journal.renew();
            self.change_pool_map(PoolMap::bind);
        }
    }

    pub fn is_renewing_metadata(&self) -> bool {
        self.check_writable().is_ok() && self.journal.is_renewing()
    }

    /// Keeps the log's reserve in regions of its own, which have enough copies.
    pub(super) fn provide_for_log(&mut self) {
        if !self.space.can_carve() {
            return;
        }
        while self.space.has_flash()
            && self.space.free_for_log_on_flash() < self.log_reserve()
            && self.space.carve_for_log(Tier::Both, self.room().spoken)
        {}
        while self.space.free_for_log() < self.log_reserve()
            && self.space.carve_for_log(Tier::Disk, self.room().spoken)
        {}
    }

    /// The regions that the log has segments in.
    fn log_regions(&self) -> impl Iterator<Item = &Region> {
        let ranges = self.journal.writer().segments.iter().flat_map(|segment| segment.ranges());
        ranges.flat_map(|blocks| self.pool_map().regions().overlapping(&blocks))
    }

    /// Whether the log needs no disk, also if a flash device fails.
    pub fn has_log_on_flash_alone(&self) -> bool {
        let pool_map = self.pool_map();
        let is_sound = |leg: &Leg| {
            pool_map.is_flash(leg.member) && pool_map.presence(leg.member) == Presence::Working
        };
        self.space.has_flash()
            && self
                .log_regions()
                .all(|region| region.legs().count() > 1 && region.legs().all(is_sound))
    }

    /// Takes a step towards a log that lies wholly in the regions on flash.
    pub fn move_log_to_flash(&mut self) {
        let is_there = |blocks: Range<DiskAddress>| {
            self.pool_map()
                .regions()
                .at(blocks.start)
                .is_some_and(|region| region.tier == Tier::Both)
        };
        let has_room =
            self.space.has_flash() && self.space.free_for_log_on_flash() >= self.log_reserve();
        if !has_room
            || self.journal.is_cramped()
            || self.log_regions().all(|region| region.tier == Tier::Both)
        {
            return;
        }
        let writer = self.journal.writer();
        if writer.tail.segment.ranges().into_iter().all(is_there) {
            (!self.journal.is_renewing()).then(|| self.journal.renew());
        } else if self.journal.is_quiet() {
            // The log leaves a segment only when that is full.
            self.journal.pad(&Record::Scrub { state: self.meta.scrub }, writer.room());
        }
    }

    /// The blocks that a replay reads: those from the log's start to its tail.
    fn live_log(&self) -> RangeSet<DiskAddress> {
        let (start, writer) = (self.superblock().log_start, self.journal.writer());
        let mut live = RangeSet::new();
        for segment in writer.segments.iter().take_while_inclusive(|it| **it != writer.tail.segment)
        {
            let first = if *segment == start.segment { start.index } else { 0 };
            let end =
                if *segment == writer.tail.segment { writer.tail.index } else { segment.blocks };
            let blocks =
                |at: DiskAddress| at + u64::from(first) * BLOCK..at + u64::from(end) * BLOCK;
            live.extend(segment.copies.map(blocks).into_iter().filter(|run| !run.is_empty()));
        }
        live
    }

    /// The parts of `blocks` whose contents nothing needs.
    pub fn idle_within(&self, blocks: &Range<DiskAddress>) -> RangeSet<DiskAddress> {
        let mut idle = self.space.idle_within(blocks);
        if self.holds_log(blocks) {
            let (mut live, tail) = (self.live_log(), self.journal.writer().tail);
            // A stale copy may have a torn commit at the tail, which must not come back to life.
            let next = [0, 1].map(|copy| tail.address(copy).span(BLOCK)).into_iter();
            live.extend(
                next.filter(|block| self.pool_map().absent_within(block.clone()).is_empty()),
            );
            let held = self.journal.writer().segments.iter().flat_map(|segment| segment.ranges());
            idle.extend(held.flat_map(|blocks| Vec::from_iter(live.gaps(&blocks))));
        }
        idle
    }

    /// Has the log written anew from memory if the members that get its new blocks lack some of the old
    /// ones, and no other works. Says whether that is so. Until then, no commit can be relied on.
    pub fn replace_absent_log(&mut self) -> bool {
        let pool_map = self.pool_map();
        if !pool_map.is_degraded() {
            return false;
        }
        let works = |leg: &Leg| pool_map.presence(leg.member) == Presence::Working;
        let mut spans = self.live_log().into_iter().flat_map(|blocks| pool_map.even_spans(blocks));
        let is_absent =
            spans.any(|span| span.legs.iter().any(works) && !pool_map.current(&span).any(works));
        drop(spans);
        let is_replaced = is_absent && self.check_writable().is_ok() && !self.journal.is_cramped();
        if is_replaced && !self.journal.is_renewing() {
            self.renew_metadata();
        }
        is_replaced
    }

    pub fn holds_log(&self, blocks: &Range<DiskAddress>) -> bool {
        let mut segments =
            self.journal.writer().segments.iter().flat_map(|segment| segment.ranges());
        segments.any(|segment| crate::base::overlap(&segment, blocks))
    }

    /// The bytes of a file that this extent has in bad blocks, or on missing members alone.
    pub fn bad_bytes_of(&self, extent: &Extent) -> RangeSet<u64> {
        let absent = self.pool_map().absent_within(extent.blocks());
        let absent = absent.iter().filter_map(|blocks| extent.bytes_in(blocks));
        absent.chain(self.meta.blocks.bad_bytes_of(extent)).collect()
    }

    fn regions_of(&self, extent: &Extent) -> impl Iterator<Item = &Region> {
        let blocks = extent.blocks();
        self.pool_map().regions().overlapping(&blocks)
    }

    /// Whether the extent lies where data gets fewer copies than the file's policy asks for.
    pub fn has_too_few_copies(&self, ino: Ino, extent: &Extent) -> bool {
        self.regions_of(extent).any(|region| region.copies < self.meta.policy(ino).copies)
    }

    /// Whether the file must not share the extent. That is so if it has too few copies, lies on flash alone against
    /// the policy, or lies whole where a reservation counts on stripes.
    pub fn must_rewrite(&self, ino: Ino, extent: &Extent) -> bool {
        let policy = self.meta.policy(ino);
        let needs_stripe = policy.is_striped_by_itself();
        let is_wrong = |region: &Region| match region.tier {
            Tier::Flash => !policy.flash.records,
            _ => needs_stripe && region.chunk_bytes == 0 && extent.len >= self.media_threshold(),
        };
        self.has_too_few_copies(ino, extent) || self.regions_of(extent).any(is_wrong)
    }

    /// No copy of the block could be read, and zeros have taken its place. Only a sum would show that.
    pub fn note_erased(&mut self, block: DiskAddress) {
        let blocks = block.span(BLOCK);
        if self.coverage.lacks_sums(&blocks) || self.meta.blocks.is_bad(&blocks) {
            self.coverage.remove_unsummed(&blocks);
            self.set_flag(&blocks, Flag::Damaged, true);
        }
    }
}
