//! Brings each column to the legs that it should have: adds those that it lacks, which are stale
//! until they have been copied, and drops one only when that costs no copy.

use super::carving::first_fit;
use super::{
    AllocClass, Leg, Member, MemberId, PoolMap, Presence, Quorum, Region, Role, Spare, Tier,
    leg_unit,
};
use crate::base::{DiskAddress, common_bytes};
use std::collections::{BTreeMap, BTreeSet};

/// The unused bytes of each member that gets new legs.
pub type Room = BTreeMap<MemberId, u64>;

/// Which member has last got a leg for each column of each allocation class. Regions that lay together do so again.
#[derive(Default)]
pub struct Targets(BTreeMap<(AllocClass, usize), MemberId>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    Add {
        column: usize,
        member: MemberId,
    },
    Drop {
        column: usize,
        member: MemberId,
    },
    /// A worn leg gets a new place on its own member, and stays as a spare until that is whole.
    Renew {
        column: usize,
        member: MemberId,
    },
    /// What lies on flash alone gets a late copy there.
    AddSpare {
        member: MemberId,
    },
    DropSpare(Spare),
    /// It lacks a leg that no member has room for.
    Stuck,
}

/// Whether the region has small files, and is to have no leg on `disks`. The inventories stand in for
/// the log.
fn wants_late_copy(region: &Region, disks: usize) -> bool {
    region.tier == Tier::Both && !region.holds_log && disks == 0
}

impl PoolMap {
    pub fn stale_bytes(&self, region: &Region, leg: &Leg) -> u64 {
        let (bytes, member) = (region.bytes_of(leg), self.members.get(&leg.member));
        member
            .into_iter()
            .flat_map(|m| m.stale.overlapping(&bytes))
            .map(|part| common_bytes(part, &bytes))
            .sum()
    }

    /// Whether the leg is to stay. `given_up` are missing members that are not waited for any longer.
    pub fn keeps(&self, region: &Region, leg: &Leg, given_up: &BTreeSet<MemberId>) -> bool {
        self.members.get(&leg.member).is_some_and(|member| member.role == Role::Staying)
            && !given_up.contains(&leg.member)
            && !self.is_worn(leg, &region.bytes_of(leg))
            && !self.is_departing(region, leg)
    }

    fn target(
        &self,
        (region, column): (&Region, usize),
        is_flash: bool,
        open: &Room,
        targets: &Targets,
    ) -> Option<MemberId> {
        let legs = &region.columns[column];
        let heir = legs.iter().find_map(|leg| match self.members.get(&leg.member)?.role {
            Role::ReplacedBy(heir) => Some(heir),
            _ => None,
        });
        let last = targets.0.get(&(region.alloc_class(), column)).copied();
        let (unused, unit) = (self.unused(), leg_unit(region.chunk_bytes));
        let may_take = |(id, bytes): &(&MemberId, &u64)| {
            **bytes >= unit
                && first_fit(&unused[id], unit).is_some()
                && self.members[id].works()
                && self.is_flash(**id) == is_flash
                && legs.iter().all(|leg| leg.member != **id)
        };
        let rank = |&(&id, &bytes): &(&MemberId, &u64)| {
            let shared = region.legs().filter(|leg| leg.member == id).count();
            let unused = (bytes as f64 / self.members[&id].bytes as f64 * 1e6) as u64;
            (Some(id) == heir, Some(id) == last, std::cmp::Reverse(shared), unused)
        };
        open.iter().filter(may_take).max_by_key(rank).map(|(&id, _)| id)
    }

    /// The legs that a column should have, of the flash that it has or could get.
    fn quorum(
        &self,
        region: &Region,
        legs: &[Leg],
        given_up: &BTreeSet<MemberId>,
        open: &Room,
    ) -> Quorum {
        let is_to_be_had =
            |(id, member): &(MemberId, &Member)| match legs.iter().find(|leg| leg.member == *id) {
                Some(leg) => self.keeps(region, leg, given_up),
                None => {
                    member.works()
                        && open.get(id).is_some_and(|&bytes| bytes >= leg_unit(region.chunk_bytes))
                }
            };
        let quorum =
            Quorum::of(region.tier, region.copies, self.flash().filter(is_to_be_had).count());
        Quorum { disks: quorum.disks.min(self.staying()), ..quorum }
    }

    /// The next thing to do for a region.
    pub fn next_repair(
        &self,
        region: &Region,
        given_up: &BTreeSet<MemberId>,
        open: &Room,
        targets: &Targets,
    ) -> Option<Repair> {
        let mut is_stuck = false;
        for (column, legs) in region.columns.iter().enumerate() {
            let is_whole = |leg: &&Leg| {
                self.presence(leg.member) == Presence::Working && self.stale_bytes(region, leg) == 0
            };
            let (kept, going): (Vec<&Leg>, Vec<&Leg>) =
                legs.iter().partition(|leg| self.keeps(region, leg, given_up));
            // The disks come first, and then the flash.
            let Quorum { flash, disks } = self.quorum(region, legs, given_up, open);
            let kept = [false, true].map(|is_flash| {
                Vec::from_iter(
                    kept.iter().copied().filter(|leg| self.is_flash(leg.member) == is_flash),
                )
            });
            let (wanted, whole) = (
                [disks, flash],
                kept.each_ref().map(|legs| legs.iter().copied().filter(is_whole).count()),
            );
            let is_complete = |kind: usize| whole[kind] >= wanted[kind];
            let has_whole = whole != [0, 0];
            let is_safe = has_whole
                && is_complete(0)
                && (is_complete(1) || whole[0] >= usize::from(region.copies).min(self.staying()));
            let lack = |leg: &&&Leg| (!is_whole(leg), self.stale_bytes(region, leg));
            let surplus = |kind: usize| {
                let is_covered = is_complete(1 - kind)
                    && if wanted[kind] > 0 { whole[kind] > 0 } else { whole[1 - kind] > 0 };
                kept[kind]
                    .iter()
                    .max_by_key(lack)
                    .filter(|_| kept[kind].len() > wanted[kind] && is_covered)
            };
            let is_needless = |spare: &&Spare| {
                let member = &self.members[&spare.leg.member];
                let is_late_copy = wants_late_copy(region, disks)
                    && !member.is_flash()
                    && self.keeps(region, &spare.leg, given_up);
                spare.column == column && is_safe && !is_late_copy
            };
            if let Some(&spare) = region.spares.iter().find(is_needless) {
                return Some(Repair::DropSpare(spare));
            }
            if let Some(leg) =
                going.first().filter(|_| is_safe).or_else(|| (0..2).find_map(surplus))
            {
                return Some(Repair::Drop { column, member: leg.member });
            }
            // What has no copy here waits for its member, unless that is to go.
            let has_cause = |leg: &Leg| {
                self.members
                    .get(&leg.member)
                    .is_some_and(|m| m.presence != Presence::Missing || m.role != Role::Staying)
            };
            let is_only_copy =
                |leg: &&Leg| legs.len() == 1 && self.members[&leg.member].role == Role::Staying;
            let may_add = legs.iter().any(has_cause)
                && !(disks + flash == 1 && going.iter().any(is_only_copy));
            for kind in (0..2).filter(|&kind| may_add && kept[kind].len() < wanted[kind]) {
                if let Some(member) = self.target((region, column), kind == 1, open, targets) {
                    return Some(Repair::Add { column, member });
                }
                let can_renew = |leg: &&&Leg| {
                    has_whole
                        && self.is_flash(leg.member) == (kind == 1)
                        && self.members[&leg.member].works()
                        && open
                            .get(&leg.member)
                            .is_some_and(|&bytes| bytes >= leg_unit(region.chunk_bytes))
                };
                match going.iter().find(can_renew) {
                    Some(leg) => return Some(Repair::Renew { column, member: leg.member }),
                    None => is_stuck = true,
                }
            }
            if is_safe && wants_late_copy(region, disks) && region.spares.is_empty() {
                let member = self.target((region, column), false, open, targets);
                return member.map(|member| Repair::AddSpare { member });
            }
        }
        is_stuck.then_some(Repair::Stuck)
    }

    /// `None` if it could not be done.
    pub fn repair(
        &mut self,
        start: DiskAddress,
        repair: Repair,
        targets: &mut Targets,
    ) -> Option<()> {
        let mut region = self.regions.at(start)?.clone();
        match repair {
            Repair::Add { column, member } => {
                targets.0.insert((region.alloc_class(), column), member);
                self.add_leg(start, column, member)
            }
            Repair::Renew { column, member } => {
                let leg = *region.columns[column].iter().find(|leg| leg.member == member)?;
                self.add_leg(start, column, member)?;
                let mut region = self.regions.at(start)?.clone();
                region.columns[column].retain(|other| *other != leg);
                region.spares.push(Spare { column, leg });
                self.members.get_mut(&member)?.stale.remove(region.bytes_of(&leg));
                self.put(region);
                Some(())
            }
            Repair::AddSpare { member } => {
                targets.0.insert((region.alloc_class(), 0), member);
                let at = first_fit(self.unused().get(&member)?, region.leg_bytes)?;
                self.has_room_for_legs(1).then_some(())?;
                region.spares.push(Spare { column: 0, leg: Leg { member, at } });
                self.put(region);
                Some(())
            }
            Repair::DropSpare(spare) => {
                region.spares.retain(|other| *other != spare);
                self.put(region);
                Some(())
            }
            Repair::Drop { column, member } => {
                let mut own = region.columns[column].iter().filter(|leg| leg.member == member);
                let is_departing = own.any(|leg| self.is_departing(&region, leg));
                let legs = &mut region.columns[column];
                let place = |member: MemberId| legs.iter().position(|leg| leg.member == member);
                // An heir takes over the reads too.
                let heir = match self.members.get(&member)?.role {
                    Role::ReplacedBy(heir) => place(heir),
                    _ => is_departing.then_some(legs.len() - 1),
                };
                if let Some((old, new)) = place(member).zip(heir) {
                    legs.swap(old, new);
                }
                legs.retain(|leg| leg.member != member);
                self.put(region);
                Some(())
            }
            Repair::Stuck => None,
        }
    }

    /// The pool map once the member's legs have moved, if there is room for them.
    pub fn without(mut self, member: MemberId) -> Option<Self> {
        let (mut targets, nobody) = (Targets::default(), BTreeSet::new());
        loop {
            self.members.values_mut().for_each(|member| member.stale.clear());
            self.vacated.clear();
            let has_leg = |region: &&Region| region.legs().any(|leg| leg.member == member);
            let Some(region) = self.regions.iter().find(has_leg) else { break };
            // Members that are missing may come back, and then the leg can go.
            let column = region
                .columns
                .iter()
                .position(|legs| legs.iter().any(|leg| leg.member == member))?;
            let open = self.open_bytes().into_iter().chain(self.open_flash_bytes()).collect();
            let repair = self
                .next_repair(region, &nobody, &open, &targets)
                .unwrap_or(Repair::Drop { column, member });
            self.repair(region.start, repair, &mut targets)?;
        }
        let own = |spare: &Spare| spare.leg.member == member;
        for mut region in
            Vec::from_iter(self.regions.iter().filter(|r| r.spares.iter().any(own)).cloned())
        {
            region.spares.retain(|spare| !own(spare));
            self.put(region);
        }
        self.dismiss(member);
        Some(self)
    }
}
