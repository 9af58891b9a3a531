//! The flash members: how a column's legs divide between them and the disks, and what of their
//! bytes legs may have. The rest holds the index, and copies that can be thrown away.

use super::{GRAIN, Member, MemberId, PoolMap, Presence, Role, Tier};
use crate::base::bytes_in;
use crate::format::flash_index::{INDEX_AREA, index_bytes};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

/// Legs stay out of the last part in so many of a flash device.
const KEPT_FOR_COPIES: u64 = 4;
/// Recordings leave one part in so many to the log and to small files.
const KEPT_FOR_SMALL_FILES: u64 = 16;
/// A flash device holds at least so many legs.
const LEAST_LEGS: u64 = 32;

/// How many legs of a column lie on flash, and how many on disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quorum {
    pub flash: usize,
    pub disks: usize,
}

impl Quorum {
    /// With so many `flash` devices to be had.
    pub fn of(tier: Tier, copies: u8, flash: usize) -> Self {
        let copies = usize::from(copies);
        let on_flash = |flash: usize| Self { flash, disks: copies.saturating_sub(flash) };
        match tier {
            Tier::Disk => on_flash(0),
            Tier::Both if flash < 2 => Self { flash, disks: copies },
            Tier::Both => on_flash(flash.min(copies.max(2))),
            Tier::Flash => on_flash(flash.min(copies)),
        }
    }
}

impl Member {
    /// The same device, as flash.
    pub fn into_flash(self) -> Self {
        Self { index_bytes: index_bytes(self.bytes), ..self }
    }

    pub fn is_flash(&self) -> bool {
        self.index_bytes > 0
    }

    pub fn index(&self) -> Range<u64> {
        INDEX_AREA.start..INDEX_AREA.start + self.index_bytes
    }

    pub fn held(&self) -> &RangeSet<u64> {
        &self.held
    }

    /// The bytes of a flash device that no leg gets.
    pub fn kept_for_copies(&self) -> Range<u64> {
        self.bytes - self.bytes / KEPT_FOR_COPIES..self.bytes
    }
}

impl PoolMap {
    pub fn is_flash(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(Member::is_flash)
    }

    pub fn flash(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members
            .iter()
            .filter(|(_, member)| member.is_flash())
            .map(|(&id, member)| (id, member))
    }

    pub fn has_flash(&self) -> bool {
        self.flash().next().is_some()
    }

    /// The flash members that are not leaving.
    pub fn staying_flash(&self) -> usize {
        self.flash().filter(|(_, member)| member.role == Role::Staying).count()
    }

    /// Whether what these members have outlives the death of a flash device.
    pub fn outlives_flash(&self, members: impl Iterator<Item = MemberId>) -> bool {
        members.map(|id| if self.is_flash(id) { 1 } else { 2 }).sum::<usize>() >= 2
    }

    /// The unused bytes of each flash member that gets new legs.
    pub fn open_flash_bytes(&self) -> BTreeMap<MemberId, u64> {
        let open = self.has_flash().then(|| self.unused()).into_iter().flatten();
        let open = open.filter(|(id, _)| self.is_flash(*id) && self.members[id].is_open());
        open.map(|(id, runs)| (id, bytes_in(&runs))).collect()
    }

    /// How much of a flash member's `open` bytes that tier may take.
    pub fn open_to(&self, tier: Tier, id: MemberId, open: u64) -> u64 {
        let kept = self.members.get(&id).map_or(0, |member| member.bytes / KEPT_FOR_SMALL_FILES);
        if tier == Tier::Flash { open.saturating_sub(kept) } else { open }
    }

    /// The length of a new leg of that tier.
    pub fn leg_bytes_in(&self, tier: Tier) -> u64 {
        let sizes = self.flash().filter(|_| tier != Tier::Disk).map(|(_, member)| member.bytes);
        let most = sizes.map(|bytes| (1 << (bytes / LEAST_LEGS).max(GRAIN).ilog2()) as u64);
        most.fold(self.leg_bytes(), u64::min)
    }

    /// Keeps new legs off the copies that streams depend on.
    pub fn hold(&mut self, id: MemberId, bytes: RangeSet<u64>) {
        if let Some(member) = self.members.get_mut(&id).filter(|member| member.held != bytes) {
            (member.held, self.layout) = (bytes, self.layout + 1);
        }
    }

    /// Whether the only members that are missing are flash devices that have nothing alone.
    pub fn lacks_only_spare_flash(&self) -> bool {
        let is_spare = |(&id, member): (&MemberId, &Member)| {
            member.presence != Presence::Missing || self.is_flash(id)
        };
        self.members.iter().all(is_spare)
            && self.regions.iter().all(|region| self.absent_within(region.blocks()).is_empty())
    }
}
