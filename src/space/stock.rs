//! The space of a volume: its regions, and what new ones could still be carved.
//!
//! An allocation class that has lost a column is *closed*, and its space is not free. So are the regions that are being emptied.

use super::Space;
use super::class_runs::ClassId;
use crate::base::{DiskAddress, common_bytes, overlap};
use crate::format::fixed_areas;
use crate::pool_map::{AllocClass, Capacity, MemberId, PoolMap, Region, Tier, Want};
use itertools::Itertools;
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;

pub(super) struct Stocked {
    pub alloc_class: AllocClass,
    pub bytes: u64,
    /// The fewest legs that a column has on working members which stay.
    pub sound_copies: u8,
    /// How many copies new data gets there, as far as there are disks for them.
    pub copies: u8,
    pub is_closed: bool,
    is_emptying: bool,
}

#[derive(Default)]
pub(super) struct Stock {
    pub pool_map: PoolMap,
    pub classes: BTreeMap<ClassId, Stocked>,
    /// The regions of the closed allocation classes.
    pub closed: RangeSet<DiskAddress>,
    /// The allocation classes that are closed since the labels could not record writes to them.
    barred: Vec<AllocClass>,
    pub most_copies: u8,
    pub emptying: Option<Range<DiskAddress>>,
    /// See [`super::Room`], and for the first, its bytes in the most copies.
    pub uncarved: Capacity,
    pub uncarved_bytes: u64,
    pub whole: Capacity,
    /// The unused bytes of the disks that get new legs, and of the flash.
    pub open_bytes: BTreeMap<MemberId, u64>,
    pub open_flash_bytes: BTreeMap<MemberId, u64>,
    pub has_flash: bool,
    /// Counts the recordings' writes that have found no room on flash.
    pub overflows: u64,
    /// The share of each member's time that streams have.
    pub busy: BTreeMap<MemberId, f64>,
}

impl Stock {
    pub fn new(pool_map: PoolMap, most_copies: u8) -> Self {
        Self { pool_map, most_copies, ..Self::default() }
    }

    pub fn id_of(&self, alloc_class: &AllocClass) -> Option<ClassId> {
        self.classes
            .iter()
            .find(|(_, known)| known.alloc_class == *alloc_class && !known.is_emptying)
            .map(|(&id, _)| id)
    }

    pub fn is_emptying(&self, blocks: &Range<DiskAddress>) -> bool {
        self.emptying.as_ref().is_some_and(|emptying| overlap(emptying, blocks))
    }

    pub fn stocked(&self, alloc_class: AllocClass) -> Stocked {
        let members = self.pool_map.members();
        let is_sound = |id: &&MemberId| members.get(id).is_some_and(|m| m.works() && m.is_open());
        let sound = alloc_class.columns.iter().map(|column| {
            let sound = || column.iter().filter(is_sound);
            let flash = sound().filter(|&&id| self.pool_map.is_flash(id)).count();
            // A lone leg on flash is no copy to count on, but for those who have asked for that.
            sound().count() - usize::from(flash == 1 && alloc_class.tier != Tier::Flash)
        });
        let (sound_copies, is_closed) = (
            sound.min().unwrap_or(0) as u8,
            self.pool_map.has_lost(&alloc_class) || self.barred.contains(&alloc_class),
        );
        let legs = alloc_class.columns.iter().map(Vec::len).min().unwrap_or(1);
        let copies = if legs < self.open_bytes.len() {
            alloc_class.copies.min(legs as u8)
        } else {
            alloc_class.copies
        };
        Stocked { alloc_class, bytes: 0, sound_copies, copies, is_closed, is_emptying: false }
    }
}

impl Space {
    pub fn pool_map(&self) -> &PoolMap {
        &self.stock.pool_map
    }

    /// A new region's space becomes free. One that is dropped must have been free.
    pub fn change_pool_map<T>(&mut self, change: impl FnOnce(&mut PoolMap) -> T) -> T {
        let before = self.pool_map().layout();
        let result = change(&mut self.stock.pool_map);
        if before != self.pool_map().layout() {
            self.restock();
        }
        result
    }

    pub fn set_most_copies(&mut self, copies: u8) {
        if std::mem::replace(&mut self.stock.most_copies, copies) != copies {
            self.restock();
        }
    }

    /// See [`PoolMap::open_bytes`].
    pub fn open_bytes(&self) -> &BTreeMap<MemberId, u64> {
        &self.stock.open_bytes
    }

    pub fn set_busy(&mut self, busy: BTreeMap<MemberId, f64>) {
        self.stock.busy = busy;
    }

    /// How many copies the log has: enough to outlive what any file outlives, and at least two.
    pub fn log_copies(&self) -> u8 {
        self.stock.most_copies.max(2).min(self.pool_map().staying() as u8).max(1)
    }

    pub(super) fn restock(&mut self) {
        let stock = &mut self.stock;
        let old = std::mem::take(&mut stock.classes);
        let mut ids: BTreeMap<(AllocClass, bool), ClassId> =
            old.iter().map(|(&id, old)| ((old.alloc_class.clone(), old.is_emptying), id)).collect();
        let mut unused_ids = (0..).filter(|id| !old.contains_key(id));
        let (mut classes, mapped) =
            (BTreeMap::<ClassId, Stocked>::new(), stock.pool_map.regions().mapped());
        stock.closed.clear();
        stock.open_bytes = stock.pool_map.open_bytes();
        let barred = stock.pool_map.regions().iter().filter(|r| stock.pool_map.bars_writes_to(r));
        stock.barred = barred.map(Region::alloc_class).filter(|s| !s.holds_log).unique().collect();
        for region in stock.pool_map.regions().iter() {
            let is_emptying = stock.is_emptying(&region.blocks());
            let id = *ids
                .entry((region.alloc_class(), is_emptying))
                .or_insert_with(|| unused_ids.next().unwrap_or(0));
            let stocked = classes.entry(id).or_insert_with(|| stock.stocked(region.alloc_class()));
            stocked.bytes += region.bytes();
            stock.closed.extend((stocked.is_closed && !is_emptying).then(|| region.blocks()));
            (stocked.is_closed, stocked.is_emptying) =
                (stocked.is_closed || is_emptying, is_emptying);
            for runs in [&mut self.media, &mut self.small, &mut self.draining] {
                runs.assign(region.blocks(), id);
            }
        }
        stock.classes = classes;
        stock.pool_map.copies = stock.most_copies;
        (stock.open_flash_bytes, stock.has_flash) =
            (stock.pool_map.open_flash_bytes(), stock.pool_map.has_flash());
        (stock.uncarved, stock.whole) =
            (stock.pool_map.uncarved(), Capacity::of(stock.pool_map.usable().into_values()));
        stock.uncarved_bytes = stock.uncarved.bytes(stock.most_copies);
        let before = std::mem::replace(&mut self.mapped, mapped.clone());
        self.mapped_bytes = mapped.iter().map(|blocks| blocks.end - blocks.start).sum();
        let closed = stock.closed.clone();
        self.regroup_windows();
        closed.iter().for_each(|blocks| self.close_windows_over(blocks));
        for dropped in before.iter().flat_map(|blocks| mapped.gaps(blocks)) {
            self.borrowed.retain(|start| {
                !dropped.contains(start) || mapped.contains(&(*start + self.cluster_bytes - 1))
            });
            self.claim(dropped);
        }
        let fixed = RangeSet::from_iter(fixed_areas(u64::MAX));
        for added in mapped.iter().flat_map(|blocks| before.gaps(blocks)) {
            fixed.gaps(&added).for_each(|blocks| self.free(blocks));
        }
    }

    pub(super) fn free_on(&self, alloc_class: ClassId) -> u64 {
        [&self.media, &self.small, &self.draining]
            .iter()
            .map(|runs| runs.on(alloc_class).total())
            .sum()
    }

    /// With its windows.
    pub(super) fn unused_on(&self, alloc_class: ClassId) -> u64 {
        self.free_on(alloc_class) + self.window_bytes.get(&alloc_class).unwrap_or(&0)
    }

    pub(super) fn free_where(&self, chosen: impl Fn(&Stocked) -> bool) -> u64 {
        let classes = self.stock.classes.iter();
        classes.filter(|(_, stocked)| chosen(stocked)).map(|(&id, _)| self.free_on(id)).sum()
    }

    /// What can be allocated now, if all that is carved gets the most copies.
    pub fn free_bytes(&self) -> u64 {
        self.room(Default::default()).free.total() + self.stock.uncarved_bytes
    }

    /// What is free with the right number of copies, but would not lay such data out as it wants.
    pub fn free_in_other_layouts(&self, want: Want) -> u64 {
        self.free_where(|Stocked { alloc_class, copies, is_closed, .. }| {
            *copies == want.copies
                && !is_closed
                && alloc_class.tier == Tier::Disk
                && !alloc_class.holds_log
                && !self.suits(alloc_class, want)
        })
    }

    pub fn free_for_log(&self) -> u64 {
        self.free_where(|stocked| stocked.alloc_class.holds_log && !stocked.is_closed)
    }

    /// How much data the volume holds when it is full.
    pub fn total_bytes(&self, copies: u8) -> u64 {
        self.stock.whole.bytes(copies)
    }

    pub fn fixed_bytes(&self) -> u64 {
        let within = |area: Range<DiskAddress>| -> u64 {
            self.mapped.overlapping(&area).map(|blocks| common_bytes(blocks, &area)).sum()
        };
        fixed_areas(u64::MAX).map(within).sum()
    }

    /// The parts of `blocks` that nothing needs: they are free, or a fixed area.
    pub fn idle_within(&self, blocks: &Range<DiskAddress>) -> RangeSet<DiskAddress> {
        let free = [&self.media, &self.small, &self.draining]
            .into_iter()
            .flat_map(|runs| runs.within(blocks));
        free.chain(self.windows.values().cloned())
            .chain(fixed_areas(u64::MAX))
            .filter(|run| !run.is_empty())
            .filter(|run| common_bytes(run, blocks) > 0)
            .collect()
    }

    /// What is neither free nor a fixed area.
    pub(super) fn used_within(&self, blocks: &Range<DiskAddress>) -> u64 {
        let fixed: u64 = fixed_areas(u64::MAX).map(|area| common_bytes(&area, blocks)).sum();
        (blocks.end - blocks.start).saturating_sub(self.free_within(blocks) + fixed)
    }

    pub fn is_empty(&self, region: &Region) -> bool {
        self.used_within(&region.blocks()) == 0
    }

    /// The bytes that data takes on each member, and how many of them it is read from, by the
    /// member that has the next copy.
    pub fn use_of_members(&self) -> (BTreeMap<MemberId, u64>, BTreeMap<(MemberId, MemberId), u64>) {
        let (mut used, mut pairs) = (BTreeMap::new(), BTreeMap::new());
        for (id, Stocked { alloc_class, bytes, .. }) in &self.stock.classes {
            let free = self.free_on(*id) + self.window_bytes.get(id).unwrap_or(&0);
            let each = bytes.saturating_sub(free) / alloc_class.columns.len() as u64;
            for column in &alloc_class.columns {
                for &member in column {
                    *used.entry(member).or_default() += each;
                    *pairs.entry((column[0], member)).or_default() += each;
                }
            }
        }
        (used, pairs)
    }
}
