//! Where each member keeps its inventories: the names, extents and sums by which it gives back its
//! files when the journal is lost.

use super::{GRAIN, Leg, Member, MemberId, PoolMap, Region, Tier};
use crate::base::{DiskAddress, KIB};
use crate::device::{BLOCK, Device, block_ceil};
use crate::format::{Superblock, inventory::InventoryHeader};
use std::ops::Range;

/// An area takes one part in so many of its member, and more once the metadata needs that.
const AREA_PARTS: u64 = 4096;
/// Two of these and a label fit between the superblock at 16 MiB and the next leg.
const LEAST_AREA_BYTES: u64 = 448 * KIB;

impl Member {
    pub fn inventory_area(&self, slot: usize) -> Range<u64> {
        self.inventories[slot].clone()
    }

    /// The slots and the headers of the inventories on its `device`, the newest first.
    pub fn inventories_on(
        &self,
        device: &dyn Device,
        superblock: &Superblock,
    ) -> Vec<(usize, InventoryHeader)> {
        let read = |(slot, area): (usize, &Range<u64>)| {
            let room = (area.end - area.start).checked_sub(BLOCK)?;
            let block = device.read_at(DiskAddress(area.start), BLOCK).ok()?;
            let header = InventoryHeader::decode(&block, superblock, &self.uuid)?;
            (header.bytes <= room).then_some((slot, header))
        };
        let mut found: Vec<_> = self.inventories.iter().enumerate().filter_map(read).collect();
        found.sort_by_key(|(_, header)| std::cmp::Reverse(header.serial));
        found
    }
}

impl PoolMap {
    pub fn has_inventories(&self) -> bool {
        self.has_labels
    }

    /// One or two flash devices each hold the whole log, and need no inventory.
    pub fn wants_inventory(&self, id: MemberId) -> bool {
        self.has_labels && (!self.is_flash(id) || self.flash().count() > 2)
    }

    /// Gives the member a new area of at least `bytes` in that slot, as far from its head as it can.
    pub fn place_inventory(&mut self, id: MemberId, slot: usize, bytes: u64) -> Option<()> {
        let bytes = block_ceil(bytes.max(self.members.get(&id)?.bytes / AREA_PARTS));
        let (bytes, unused) = (bytes.max(LEAST_AREA_BYTES), self.unused().remove(&id)?);
        let vacant = self.vacant().remove(&id).filter(|_| !self.is_flash(id)).unwrap_or_default();
        let end_of = |run: Range<u64>, bytes: u64| {
            (run.end - run.start >= bytes).then(|| run.end - bytes..run.end)
        };
        // What no leg could take costs the volume nothing.
        let slivers = vacant.iter().flat_map(|run| unused.gaps(run));
        let area = slivers.filter_map(|run| end_of(run, bytes)).last().or_else(|| {
            unused.iter().rev().find_map(|run| end_of(run.clone(), bytes.next_multiple_of(GRAIN)))
        })?;
        let old = std::mem::replace(&mut self.members.get_mut(&id)?.inventories[slot], area);
        self.rearrange();
        let place = Leg { member: id, at: old.start };
        self.vacated.extend((!old.is_empty()).then_some((
            self.changes,
            place,
            old.end - old.start,
        )));
        Some(())
    }

    /// The regions that lie on flash alone, each with its late copy on a disk.
    pub fn late_copies(&self) -> impl Iterator<Item = (&Region, &Leg)> {
        let is_alone = |region: &&Region| {
            region.tier == Tier::Both && region.legs().all(|leg| self.is_flash(leg.member))
        };
        let regions = self.regions.iter().filter(is_alone);
        let spares = regions.flat_map(|r| r.spares.iter().map(move |spare| (r, &spare.leg)));
        spares.filter(|(_, leg)| !self.is_flash(leg.member))
    }
}
