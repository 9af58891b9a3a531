//! Moves legs between disks, so that no disk has more room than the others could mirror.
//!
//! A leg that moves is *departing*. That is not stored: after a crash, the copy that is not whole is dropped.

use super::carving::first_fit;
use super::{ByCopies, Capacity, Leg, MemberId, PoolMap, Presence, Region, Role, Tier, leg_unit};
use crate::base::DiskAddress;
use itertools::Itertools;
use std::{collections::BTreeMap, ops::Range};

/// So many moves are offered, in case the streams do not allow the first.
const CHOICES: usize = 4;

/// The first `bytes` of a leg, and the disk that they could go to.
pub struct LegMove {
    region: DiskAddress,
    column: usize,
    from: MemberId,
    to: MemberId,
    bytes: u64,
}

impl PoolMap {
    pub fn is_departing(&self, region: &Region, leg: &Leg) -> bool {
        self.members.get(&leg.member).is_some_and(|it| it.departing.overlaps(&region.bytes_of(leg)))
    }

    pub fn departing_bytes(&self) -> u64 {
        self.members.values().map(|member| crate::base::bytes_in(&member.departing)).sum()
    }

    /// Whether any disk gets more room once the copies and labels that are under way have been written.
    pub fn is_freeing(&self) -> bool {
        self.has_vacated() || self.departing_bytes() > 0
    }

    /// The room that each disk which gets new legs will have by then.
    fn coming_room(&self) -> BTreeMap<MemberId, u64> {
        let mut room = self.open_bytes();
        let vacated = self.vacated.iter().map(|(_, leg, bytes)| (leg.member, *bytes));
        let departing =
            self.members.iter().map(|(&id, it)| (id, crate::base::bytes_in(&it.departing)));
        vacated
            .chain(departing)
            .for_each(|(id, bytes)| _ = room.entry(id).and_modify(|room| *room += bytes));
        room
    }

    /// The best moves that would give data with so many `copies` more room, if there is more to gain than the
    /// least of `bytes`. Each is at most as long as their most. Only a move that `is_needed` may part a file with one copy, or take the log.
    pub fn moves_to_level(&self, copies: u8, bytes: Range<u64>, is_needed: bool) -> Vec<LegMove> {
        let room = self.coming_room();
        // A disk may be so large that it has a leg of every region, and still more room than the others.
        let mut carved = ByCopies::default();
        self.regions
            .iter()
            .filter(|it| it.tier == Tier::Disk)
            .for_each(|it| carved[it.copies] += it.bytes());
        let most = Capacity::of(self.usable().into_values()).left(carved, copies).max(0) as u64;
        let level =
            most.min(room.values().sum::<u64>() / u64::from(copies).min(room.len() as u64).max(1));
        let gain = level.saturating_sub(Capacity::of(room.values().copied()).bytes(copies));
        let is_settled = |region: &&Region| {
            let is_settled = |leg: &Leg| {
                self.members[&leg.member].works()
                    && self.members[&leg.member].role == Role::Staying
                    && !self.is_stale(leg, &region.bytes_of(leg))
                    && !self.is_departing(region, leg)
            };
            gain > bytes.start
                && region.tier == Tier::Disk
                && (is_needed || region.copies > 1 && !region.holds_log)
                && region.legs().all(is_settled)
        };
        let roomy = room
            .iter()
            .filter(|&(id, &room)| room > level && self.members[id].works())
            .collect_vec();
        let mut moves = Vec::new();
        for (region, &(&to, &most)) in
            self.regions.iter().filter(is_settled).cartesian_product(&roomy)
        {
            let columns = region.columns.iter().enumerate();
            for (column, legs) in
                columns.filter(|(_, legs)| legs.iter().all(|leg| leg.member != to))
            {
                for (&Leg { member: from, at }, &own) in
                    legs.iter().filter_map(|leg| Some((leg, room.get(&leg.member)?)))
                {
                    let (unit, wanted) = (
                        leg_unit(region.chunk_bytes),
                        (most - level).min(level.saturating_sub(own)).min(bytes.end),
                    );
                    let bytes = region.leg_bytes.min(wanted / unit * unit);
                    // A file with one copy stays on its disk if another can go instead. The start of a disk is
                    // the fastest part to read, and to have free.
                    let rank =
                        (region.holds_log, legs.len() == 1, bytes < region.leg_bytes, own, at);
                    moves.extend((bytes > 0).then_some((
                        rank,
                        LegMove { region: region.start, column, from, to, bytes },
                    )));
                }
            }
        }
        moves.into_iter().k_smallest_by_key(CHOICES, |it| it.0).map(|it| it.1).collect()
    }

    /// The pool map while the leg is being copied, and afterwards.
    pub fn with_move(
        &self,
        LegMove { region: start, column, from, to, bytes }: LegMove,
    ) -> Option<(Self, Self)> {
        let (mut during, region) = (self.clone(), self.regions.at(start)?);
        let blocks = start.span(bytes * region.columns.len() as u64);
        first_fit(self.unused().get(&to)?, leg_unit(region.chunk_bytes))?;
        self.may_isolate(&blocks).then(|| during.isolate(&blocks))?;
        during.add_leg(start, column, to)?;
        let region = during.regions.at(start)?;
        let leg = region.bytes_of(region.columns[column].iter().find(|leg| leg.member == from)?);
        during.members.get_mut(&from)?.departing.insert(leg);
        let mut after = during.clone();
        after.repair(
            start,
            super::repair::Repair::Drop { column, member: from },
            &mut Default::default(),
        )?;
        Some((during, after))
    }

    /// A leg stays where it is if its region has lost a disk.
    pub fn call_off_moves_to_missing(&mut self) {
        let is_hit = |region: &&Region| {
            region.legs().any(|leg| self.presence(leg.member) == Presence::Missing)
        };
        let hit = self
            .regions
            .iter()
            .filter(is_hit)
            .flat_map(|it| it.legs().map(|leg| (leg.member, it.bytes_of(leg))));
        for (id, bytes) in hit.collect_vec() {
            self.members.entry(id).and_modify(|member| member.departing.remove(bytes));
        }
    }
}
