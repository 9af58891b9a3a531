//! The allocation classes that have legs on flash: which one new data goes to, and how much room is left.
//!
//! What has no room on flash goes to the disks. So promises are made of the disks' space, and
//! what lies on flash is charged to the disks from the start.

use super::Space;
use super::choice::Need;
use super::class_runs::ClassId;
use super::stock::{Stock, Stocked};
use crate::base::{DiskAddress, overlap};
use crate::pool_map::{AllocClass, Capacity, MemberId, Quorum, Tier, Want, leg_unit};
use itertools::Itertools;
use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

/// A file on flash sets aside at most one part in so many of the room there.
const WINDOW_SHARE: u64 = 32;

impl Stock {
    /// The flash members that work, with what each has for new legs of that tier, the most first.
    fn flash_for(&self, tier: Tier) -> Vec<(MemberId, u64)> {
        let working =
            self.open_flash_bytes.iter().filter(|(id, _)| self.pool_map.members()[id].works());
        let open = working.map(|(&id, &open)| (id, self.pool_map.open_to(tier, id, open)));
        open.sorted_by_key(|&(_, open)| Reverse(open)).collect()
    }

    /// Whether a new region would take from flash only what its tier may have.
    pub(super) fn may_carve(&self, alloc_class: &AllocClass) -> bool {
        let open = self.flash_for(alloc_class.tier);
        let has_room =
            |id: MemberId| open.iter().any(|&(other, bytes)| other == id && bytes >= leg_unit(0));
        alloc_class.members().filter(|&id| self.pool_map.is_flash(id)).all(has_room)
    }

    fn is_sound_flash(&self, stocked: &Stocked) -> bool {
        let works = |id: MemberId| {
            self.open_flash_bytes.contains_key(&id) && self.pool_map.members()[&id].works()
        };
        let mut flash =
            stocked.alloc_class.members().filter(|&id| self.pool_map.is_flash(id)).peekable();
        flash.peek().is_some() && flash.all(works) && stocked.sound_copies > 0
    }
}

impl Space {
    pub fn has_flash(&self) -> bool {
        self.stock.has_flash
    }

    pub fn flash_overflows(&self) -> u64 {
        self.stock.overflows
    }

    /// The unused bytes of all members that get new legs.
    pub fn room_for_legs(&self) -> BTreeMap<MemberId, u64> {
        let open = self.stock.open_bytes.iter().chain(&self.stock.open_flash_bytes);
        open.map(|(&id, &bytes)| (id, bytes)).collect()
    }

    /// What recordings to flash have set aside there.
    pub fn windows_on_flash(&self) -> u64 {
        let classes =
            self.stock.classes.iter().filter(|(_, it)| it.alloc_class.tier == Tier::Flash);
        classes.filter_map(|(id, _)| self.window_bytes.get(id)).sum()
    }

    /// How many copies of such data lie on flash. Disks have those for which there is no flash device.
    fn flash_legs(&self, want: Want) -> usize {
        self.pool_map().staying_flash().min(want.copies.into())
    }

    /// About how much more of such data flash has room for.
    pub fn flash_room(&self, want: Want) -> u64 {
        let Some(stock) = Some(&self.stock).filter(|stock| stock.has_flash) else { return 0 };
        let free = self.free_where(|stocked| {
            self.suits(&stocked.alloc_class, want) && stock.is_sound_flash(stocked)
        });
        let open: Vec<u64> = stock.flash_for(want.tier).into_iter().map(|open| open.1).collect();
        let legs = Quorum::of(want.tier, want.copies, open.len()).flash;
        let is_possible = legs > 0 && (want.tier != Tier::Flash || legs >= self.flash_legs(want));
        free + if is_possible { Capacity::of(open).bytes(legs as u8) } else { 0 }
    }

    /// Whether a growing file has set aside any of these blocks.
    pub fn has_window_in(&self, blocks: &Range<DiskAddress>) -> bool {
        self.windows.values().any(|window| overlap(window, blocks))
    }

    /// On the flash members that have the most room, and for the rest on disks.
    pub(super) fn new_flash_class(&self, want: Want) -> Option<AllocClass> {
        let mut open = self.stock.flash_for(want.tier);
        open.retain(|&(_, bytes)| bytes >= leg_unit(0));
        let Quorum { flash, disks } = Quorum::of(want.tier, want.copies, open.len());
        (flash > 0 && (flash >= self.flash_legs(want) || want.tier == Tier::Both)).then_some(())?;
        let mut column: Vec<MemberId> = open[..flash].iter().map(|open| open.0).sorted().collect();
        if disks > 0 {
            let rest = Want { copies: disks as u8, chunk_bytes: 0, ..want.on_disks() };
            column.extend(self.new_class(rest, true, None)?.members());
        }
        let Want { copies, holds_log, tier, .. } = want;
        Some(AllocClass { copies, holds_log, tier, chunk_bytes: 0, columns: vec![column] })
    }

    /// The allocation classes of that want whose flash works.
    pub(super) fn flash_classes(&self, want: Want) -> Vec<AllocClass> {
        let sound = self.stock.classes.values().filter(|it| self.stock.is_sound_flash(it));
        let suited =
            sound.filter(|s| self.suits(&s.alloc_class, want) && s.sound_copies >= want.copies);
        suited.map(|stocked| stocked.alloc_class.clone()).collect()
    }

    /// `None` if the need is one for the disks, or flash has no room for it.
    pub(super) fn flash_class_for(&mut self, need: &mut Need<'_>) -> Option<ClassId> {
        (need.want.tier != Tier::Disk).then_some(())?;
        // A stream must write to the disks on which it was admitted, and not to the one that mirrors the flash.
        let is_mirrored_on_disk =
            need.want.tier == Tier::Flash && self.flash_legs(need.want) < need.want.copies.into();
        if is_mirrored_on_disk && need.admitted.is_some() {
            need.want = need.want.on_disks();
            return None;
        }
        let mut classes = self.flash_classes(need.want);
        let last = need.after.and_then(|at| self.stocked_at(at.checked_sub(1)?));
        classes.sort_by_key(|alloc_class| last.is_none_or(|last| last.alloc_class != *alloc_class));
        let trial =
            Need { ahead: need.ahead.min(self.flash_room(need.want) / WINDOW_SHARE), ..*need };
        let known = classes.iter().find_map(|alloc_class| self.supply(alloc_class, &trial));
        let found = known.or_else(|| self.supply(&self.new_flash_class(trial.want)?, &trial));
        self.stock.overflows += u64::from(found.is_none() && need.want.tier == Tier::Flash);
        *need = if found.is_some() { trial } else { Need { want: need.want.on_disks(), ..*need } };
        found
    }

    /// What the log could take with a copy on flash.
    pub fn free_for_log_on_flash(&self) -> u64 {
        self.free_where(|stocked| {
            stocked.alloc_class.holds_log && self.stock.is_sound_flash(stocked)
        })
    }
}
