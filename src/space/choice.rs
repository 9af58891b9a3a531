//! Chooses the allocation class for new data, and carves regions for it.
//!
//! Data stays where its file is while that has all its copies. A new file goes to the disks of its directory.
//! Otherwise it goes to those that are least full and least busy, with its copies on those that its first
//! disk shares least with. No region is carved that would leave room which the other disks cannot mirror.
//! It gets another layout before it gets fewer copies, and fewer copies before it gets no space.

use super::Space;
use super::class_runs::ClassId;
use super::stock::Stocked;
use crate::base::DiskAddress;
use crate::format::Ino;
use crate::pool_map::{
    AllocClass, ByCopies, Capacity, MemberId, PoolMap, Tier, Want, leg_unit, longest_leg,
};
use itertools::Itertools;
use std::cmp::Reverse;

/// One allocation carves at most so many regions.
const MOST_CARVED: usize = 8;
/// If several policies share what is not carved, one region takes at most one part in so many of it, unless it is filled at once.
const SHARED_PARTS: u64 = 4;

/// An allocation that looks for an allocation class.
#[derive(Clone, Copy)]
pub struct Need<'a> {
    pub want: Want,
    /// The media file that it is for.
    pub owner: Option<Ino>,
    pub len: u64,
    /// How much more the file may need.
    pub ahead: u64,
    /// Where the file's data ends.
    pub after: Option<DiskAddress>,
    /// Where its stream was admitted.
    pub admitted: Option<&'a AllocClass>,
    /// Where the other files of its directory lie.
    pub near: Option<DiskAddress>,
    /// What is promised or held back.
    pub spoken: ByCopies,
    /// The policies differ in their copies or layouts, so what is not carved must last for all of them.
    pub is_shared: bool,
}

impl Need<'_> {
    pub fn new(want: Want, len: u64) -> Self {
        let (owner, ahead, after, admitted, near, spoken, is_shared) = Default::default();
        Self { want, owner, len, ahead, after, admitted, near, spoken, is_shared }
    }
}

impl Space {
    /// Whether data that has this want is where it belongs on the allocation class.
    pub fn suits(&self, alloc_class: &AllocClass, want: Want) -> bool {
        let is_alone = self.pool_map().staying() == 1;
        (alloc_class.copies, alloc_class.holds_log, alloc_class.tier)
            == (want.copies, want.holds_log, want.tier)
            && (alloc_class.chunk_bytes == want.chunk_bytes || is_alone || want.tier != Tier::Disk)
    }

    pub(super) fn stocked_at(&self, address: DiskAddress) -> Option<&Stocked> {
        self.stock.classes.get(&self.media.class_at(address))
    }

    /// Whether new data may go to `address`: no other place would give it more copies.
    pub fn welcomes(
        &self,
        address: DiskAddress,
        want: Want,
        admitted: Option<&AllocClass>,
    ) -> bool {
        let (stock, Some(stocked)) = (&self.stock, self.stocked_at(address)) else { return false };
        let working = stock.open_bytes.keys().filter(|id| stock.pool_map.members()[id].works());
        let is_best = match admitted.filter(|alloc_class| self.suits(alloc_class, want)) {
            Some(admitted) => *admitted == stocked.alloc_class,
            None => usize::from(stocked.sound_copies) >= working.count().min(want.copies.into()),
        };
        is_best && !stocked.is_closed && self.suits(&stocked.alloc_class, want)
    }

    /// Whether a recording can go on there for `bytes`.
    pub fn has_room_on(&self, alloc_class: &AllocClass, bytes: u64) -> bool {
        let stock = &self.stock;
        let each =
            alloc_class.members().map(|id| stock.open_bytes.get(&id).copied().unwrap_or(0)).min();
        let free = stock.id_of(alloc_class).map_or(0, |id| self.free_on(id));
        free + each.unwrap_or(0) * alloc_class.columns.len() as u64 >= bytes
    }

    /// On the disks that have the address `near`, or else on those that data and streams take least of.
    pub(super) fn new_class(
        &self,
        want: Want,
        only_working: bool,
        near: Option<DiskAddress>,
    ) -> Option<AllocClass> {
        let (stock, (used, pairs)) = (&self.stock, self.use_of_members());
        let members = stock.pool_map.members();
        let has_room = |(id, bytes): &(&MemberId, &u64)| {
            **bytes >= leg_unit(want.chunk_bytes) && (members[id].works() || !only_working)
        };
        let candidates: Vec<MemberId> =
            stock.open_bytes.iter().filter(has_room).map(|(&id, _)| id).collect();
        let home = near.and_then(|at| self.stocked_at(at));
        let growing = self.windows.values().filter_map(|window| self.stocked_at(window.start));
        let writers = growing.flat_map(|it| it.alloc_class.members().unique()).counts();
        let cost = |member: MemberId, first: Option<MemberId>| {
            // The files that are being written there would leave a new one only its share of the disk's time.
            let taken =
                writers.get(&member).map_or(0.0, |&count| count as f64 / (count + 1) as f64);
            let is_home = home.is_some_and(|home| home.alloc_class.members().contains(&member));
            let shared = pairs.get(&(first.unwrap_or(member), member)).unwrap_or(&0);
            let bytes = used.get(&member).unwrap_or(&0) + if want.copies > 1 { *shared } else { 0 };
            bytes as f64 / members[&member].bytes as f64
                + stock.busy.get(&member).unwrap_or(&0.0)
                + taken
                - 4.0 * f64::from(is_home)
        };
        let legs = if only_working { want.copies } else { want.copies.min(candidates.len() as u8) };
        let alloc_class =
            PoolMap::class_among(Want { copies: legs.max(1), ..want }, &candidates, cost)?;
        Some(AllocClass { copies: want.copies, ..alloc_class })
    }

    /// Each column on the disks that have the most room left, which never wastes any.
    fn roomiest_class(&self, want: Want) -> Option<AllocClass> {
        let (mut alloc_class, unit) =
            (self.new_class(want, true, None)?, leg_unit(want.chunk_bytes));
        let mut open = self.stock.open_bytes.clone();
        open.retain(|id, bytes| self.pool_map().members()[id].works() && *bytes >= unit);
        for legs in &mut alloc_class.columns {
            let roomiest =
                open.iter().k_largest_by_key(legs.len(), |it| it.1).map(|it| *it.0).collect_vec();
            roomiest
                .iter()
                .for_each(|id| _ = open.entry(*id).and_modify(|it| *it = it.saturating_sub(unit)));
            // The reads stay spread over the disks.
            *legs = roomiest.into_iter().sorted_by_key(|id| *id != legs[0]).collect();
        }
        Some(alloc_class)
    }

    /// The longest legs for a new region of the allocation class that break no promise, and waste no room.
    fn harmless_legs(&self, alloc_class: &AllocClass, need: &Need<'_>) -> Option<u64> {
        let (room, unit) = (self.room(need.spoken), leg_unit(alloc_class.chunk_bytes));
        let may_waste =
            need.admitted == Some(alloc_class) || self.pool_map().missing().next().is_some();
        let uncarved = room.uncarved.bytes(alloc_class.copies);
        let is_harmless = |leg_bytes: u64| {
            let (mut open, bytes) =
                (self.stock.open_bytes.clone(), leg_bytes * alloc_class.columns.len() as u64);
            let fits =
                alloc_class.members().filter(|&id| !self.pool_map().is_flash(id)).all(|id| {
                    open.get_mut(&id).is_some_and(|open| {
                        open.checked_sub(leg_bytes).map(|left| *open = left).is_some()
                    })
                });
            let (after, mut shortfalls, mut taken) =
                (Capacity::of(open.into_values()), room.shortfalls(), ByCopies::default());
            taken[alloc_class.copies] = bytes;
            if alloc_class.tier != Tier::Flash {
                shortfalls[alloc_class.copies] =
                    shortfalls[alloc_class.copies].saturating_sub(bytes);
            }
            // Data with fewer copies cannot fill the disks evenly. It may strand a quarter of their room for a while.
            let wastes = |copies: u8| {
                let is_tolerable = alloc_class.copies < copies
                    && after.bytes(copies) * u64::from(copies) >= after.bytes(1) / 4 * 3;
                (after.bytes(copies) as i64) < room.uncarved.left(taken, copies) && !is_tolerable
            };
            fits && room.would_keep_promises(after, shortfalls)
                && (may_waste
                    || alloc_class.tier != Tier::Disk
                    || !(2..=self.stock.most_copies).any(wastes))
                && (!need.is_shared
                    || leg_bytes == unit
                    || bytes <= need.len.max(uncarved / SHARED_PARTS)
                    || alloc_class.tier != Tier::Disk)
        };
        longest_leg(self.pool_map().leg_bytes_in(alloc_class.tier), unit, is_harmless)
    }

    fn carve(&mut self, alloc_class: &AllocClass, leg_bytes: u64) -> Option<ClassId> {
        self.stock.may_carve(alloc_class).then_some(())?;
        self.change_pool_map(|pool_map| pool_map.carve(alloc_class, leg_bytes))?;
        self.stock.id_of(alloc_class)
    }

    /// Whether the gaps in the regions for such data are more than what is left to carve for all policies.
    fn must_use_gaps(&self, need: &Need<'_>) -> bool {
        let gaps = || self.free_where(|it| !it.is_closed && self.suits(&it.alloc_class, need.want));
        need.is_shared
            && need.want.tier == Tier::Disk
            && gaps() > self.stock.uncarved.bytes(need.want.copies)
    }

    fn longest_on(&self, alloc_class: ClassId, need: &Need<'_>) -> u64 {
        let small = need.owner.is_none().then(|| self.small.on(alloc_class).longest()).flatten();
        let runs = self.media.on(alloc_class).longest().into_iter().chain(small);
        runs.map(|run| run.end - run.start).max().unwrap_or(0)
    }

    /// The class's number, if it has room for the need once regions have been carved.
    pub(super) fn supply(&mut self, alloc_class: &AllocClass, need: &Need<'_>) -> Option<ClassId> {
        let stock = &self.stock;
        (!stock.stocked(alloc_class.clone()).is_closed).then_some(())?;
        let mut id = stock.id_of(alloc_class);
        let wanted = need.len + need.ahead.min(stock.uncarved_bytes / 16);
        let runs_on = |space: &Self, id: ClassId| {
            let own = need.owner.and_then(|owner| space.window_of(owner));
            need.after.into_iter().chain(own).any(|at| {
                space.media.class_at(at) == id
                    && space.media_room_at(need.owner.unwrap_or(0), at) >= need.len
            })
        };
        if id.is_some_and(|id| runs_on(self, id)) {
            return id;
        }
        for _ in 0..MOST_CARVED {
            if id.is_some_and(|id| self.longest_on(id, need) >= wanted) {
                break;
            }
            let legs = self.harmless_legs(alloc_class, need).filter(|_| !self.must_use_gaps(need));
            let Some(carved) = legs.and_then(|bytes| self.carve(alloc_class, bytes)) else { break };
            id = Some(carved);
        }
        id.filter(|&id| {
            runs_on(self, id) || self.longest_on(id, need) >= need.len.min(self.cluster_bytes)
        })
    }

    /// The open allocation classes that have free space, the best for that want first.
    pub(super) fn ranked_classes(&self, want: Option<Want>) -> Vec<ClassId> {
        let stock = &self.stock;
        let want =
            want.unwrap_or(self.log_want(if stock.has_flash { Tier::Both } else { Tier::Disk }));
        let rank = |(&id, stocked): (&ClassId, &Stocked)| {
            let Stocked { alloc_class, sound_copies, .. } = stocked;
            let copies = (alloc_class.copies.min(want.copies), *sound_copies.min(&want.copies));
            let fit = (
                alloc_class.copies == want.copies,
                alloc_class.holds_log == want.holds_log,
                self.suits(alloc_class, want),
                self.free_on(id),
            );
            let is_open =
                !stocked.is_closed && (alloc_class.tier != Tier::Flash || want.tier == Tier::Flash);
            (is_open && self.free_on(id) > 0).then_some((Reverse((copies, fit)), id))
        };
        let mut ranked: Vec<_> = stock.classes.iter().filter_map(rank).collect();
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, id)| id).collect()
    }

    /// Whether any member has room for a new leg.
    pub fn can_carve(&self) -> bool {
        self.stock.open_bytes.values().chain(self.stock.open_flash_bytes.values()).any(|&it| it > 0)
    }

    /// The need becomes one for the disks if flash cannot meet it.
    pub(super) fn class_for(&mut self, need: &mut Need<'_>) -> ClassId {
        if let (Ok(&only), false) = (self.stock.classes.keys().exactly_one(), self.can_carve()) {
            return only;
        }
        if let Some(id) = self.flash_class_for(need) {
            return id;
        }
        let need = &*need;
        let want = need.want;
        let own = need.owner.and_then(|owner| self.window_of(owner));
        let places = need.after.and_then(|at| at.checked_sub(1)).into_iter().chain(own);
        let welcome = places.filter(|&at| self.welcomes(at, want, need.admitted));
        let mut wished: Vec<AllocClass> =
            welcome.filter_map(|at| Some(self.stocked_at(at)?.alloc_class.clone())).collect();
        wished.extend(need.admitted.filter(|alloc_class| self.suits(alloc_class, want)).cloned());
        if let Some(id) = wished.iter().find_map(|alloc_class| self.supply(alloc_class, need)) {
            return id;
        }
        // Small files keep together, so that they wake few disks and share their seeks.
        let best = self.ranked_classes(Some(want));
        let fitting = |id: &&ClassId| {
            let first = self.small.on(**id).longest();
            first.is_some_and(|run| {
                run.end - run.start >= need.len && self.welcomes(run.start, want, None)
            })
        };
        let packed = best.iter().filter(|_| need.owner.is_none()).find(fitting).copied();
        let whole = Want { chunk_bytes: 0, ..want };
        let fresh = |space: &mut Self, want: Want, only_working: bool| {
            let alloc_class = space.new_class(want, only_working, need.near)?;
            space
                .supply(&alloc_class, need)
                .or_else(|| space.supply(&space.roomiest_class(want)?, need))
        };
        // Gaps with the wrong layout are taken before a copy is given up, and so is what the log has to spare.
        let gaps = |space: &mut Self, is_enough: &dyn Fn(&Self, &Stocked) -> bool| {
            let is_home = |it: &Stocked| {
                need.near
                    .and_then(|at| space.stocked_at(at))
                    .is_some_and(|home| home.alloc_class == it.alloc_class)
            };
            let mut open =
                space.stock.classes.iter().filter(|(_, it)| !it.is_closed && is_enough(space, it));
            let home = open
                .clone()
                .find(|&(&id, it)| is_home(it) && space.longest_on(id, need) >= need.len)
                .map(|it| *it.0);
            if !open.clone().any(|(&id, _)| space.free_on(id) > 0)
                && open.any(|(&id, _)| space.unused_on(id) > 0)
            {
                space.halve_windows();
            }
            home.or_else(|| {
                space
                    .ranked_classes(Some(want))
                    .into_iter()
                    .find(|id| is_enough(space, &space.stock.classes[id]))
            })
        };
        let open = self.open_bytes().values().filter(|&&bytes| bytes > 0).count();
        let is_only_full = (open + 1..=self.open_bytes().len()).contains(&want.copies.into());
        let has_copies =
            |_: &Self, it: &Stocked| it.copies == want.copies && !it.alloc_class.holds_log;
        let has_layout = |space: &Self, it: &Stocked| {
            has_copies(space, it) && space.suits(&it.alloc_class, want)
        };
        packed
            .or_else(|| fresh(self, want, true))
            .or_else(|| gaps(self, &has_layout))
            .or_else(|| fresh(self, whole, true))
            .or_else(|| gaps(self, &has_copies))
            .or_else(|| gaps(self, &|_, it| it.copies == want.copies && is_only_full))
            .or_else(|| {
                let alloc_class = self.roomiest_class(whole)?;
                self.supply(
                    &alloc_class,
                    &Need { admitted: Some(&alloc_class), len: need.len.min(leg_unit(0)), ..*need },
                )
            })
            .or_else(|| fresh(self, whole, false))
            .or_else(|| gaps(self, &|_, it| it.copies >= want.copies))
            .or_else(|| self.carve(&self.new_class(whole, false, None)?, leg_unit(0)))
            .or_else(|| self.ranked_classes(Some(want)).first().copied())
            .unwrap_or(self.media.class_at(own.unwrap_or_default()))
    }

    fn log_want(&self, tier: Tier) -> Want {
        Want { copies: self.log_copies(), chunk_bytes: 0, holds_log: true, tier }
    }

    /// Like [`Self::carve_for_log`], but with as many copies as there are disks for.
    pub fn carve_for_log_anywhere(&mut self) -> bool {
        let alloc_class = self.new_class(self.log_want(Tier::Disk), false, None);
        alloc_class.is_some_and(|alloc_class| {
            self.carve(&alloc_class, self.pool_map().leg_bytes()).is_some()
        })
    }

    /// Carves one more region of that tier for the log, and says whether it could.
    pub fn carve_for_log(&mut self, tier: Tier, spoken: ByCopies) -> bool {
        let want = self.log_want(tier);
        let classes = self.stock.classes.values();
        let known =
            classes.filter(|s| self.suits(&s.alloc_class, want) && s.sound_copies >= want.copies);
        let choices: Vec<AllocClass> = match tier {
            Tier::Disk => known
                .map(|stocked| stocked.alloc_class.clone())
                .chain(self.new_class(want, true, None))
                .collect(),
            _ => self.flash_classes(want).into_iter().chain(self.new_flash_class(want)).collect(),
        };
        choices.iter().any(|alloc_class| {
            let need = Need { spoken, admitted: Some(alloc_class), ..Need::new(want, 0) };
            self.harmless_legs(alloc_class, &need)
                .and_then(|bytes| self.carve(alloc_class, bytes))
                .is_some()
        })
    }
}
