//! Chooses the shelf for new data, and carves regions for it.
//!
//! Data stays where its file is while that has all its copies. A new file goes to the members that
//! are least full and least busy, with its copies on those that its first member shares least with.
//! It gets another layout before it gets fewer copies, and fewer copies before it gets no space.

use super::Space;
use super::shelved::ShelfId;
use super::stock::Stocked;
use crate::base::DiskAddress;
use crate::format::Ino;
use crate::roster::{MemberId, Roster, Shelf, Tier, Want, leg_unit};
use itertools::Itertools;
use std::cmp::Reverse;

/// One allocation carves at most so many regions.
const MOST_CARVED: usize = 8;

/// An allocation that looks for a shelf.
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
    pub admitted: Option<&'a Shelf>,
    /// The free space that is promised or held, which may be needed in the most copies.
    pub spoken_bytes: u64,
}

impl Space {
    /// Whether data that has this want is where it belongs on the shelf.
    pub fn suits(&self, shelf: &Shelf, want: Want) -> bool {
        let is_alone = self.roster().staying() == 1;
        (shelf.copies, shelf.holds_log, shelf.tier) == (want.copies, want.holds_log, want.tier)
            && (shelf.chunk_bytes == want.chunk_bytes || is_alone || want.tier != Tier::Disk)
    }

    pub(super) fn stocked_at(&self, address: DiskAddress) -> Option<&Stocked> {
        self.stock.shelves.get(&self.media.shelf_at(address))
    }

    /// Whether new data may go to `address`: no other place would give it more copies.
    pub fn welcomes(&self, address: DiskAddress, want: Want, admitted: Option<&Shelf>) -> bool {
        let (stock, Some(stocked)) = (&self.stock, self.stocked_at(address)) else { return false };
        let working = stock.open_bytes.keys().filter(|id| stock.roster.members()[id].works());
        let is_best = match admitted.filter(|shelf| self.suits(shelf, want)) {
            Some(admitted) => *admitted == stocked.shelf,
            None => usize::from(stocked.sound_copies) >= working.count().min(want.copies.into()),
        };
        is_best && !stocked.is_closed && self.suits(&stocked.shelf, want)
    }

    /// Whether a recording can go on there for `bytes`.
    pub fn has_room_on(&self, shelf: &Shelf, bytes: u64) -> bool {
        let stock = &self.stock;
        let each = shelf.members().map(|id| stock.open_bytes.get(&id).copied().unwrap_or(0)).min();
        let free = stock.id_of(shelf).map_or(0, |id| self.free_on(id));
        free + each.unwrap_or(0) * shelf.columns.len() as u64 >= bytes
    }

    /// On the members that data and streams take least of.
    pub(super) fn new_shelf(&self, want: Want, only_working: bool) -> Option<Shelf> {
        let (stock, (used, pairs)) = (&self.stock, self.use_of_members());
        let members = stock.roster.members();
        let has_room = |(id, bytes): &(&MemberId, &u64)| {
            **bytes >= leg_unit(want.chunk_bytes) && (members[id].works() || !only_working)
        };
        let candidates: Vec<MemberId> =
            stock.open_bytes.iter().filter(has_room).map(|(&id, _)| id).collect();
        let all_open: u64 = stock.open_bytes.values().sum();
        let cost = |member: MemberId, first: Option<MemberId>| {
            // The others could not mirror all that such a member has left, so it must not wait.
            let is_ahead = want.copies > 1
                && stock.open_bytes[&member] * u64::from(want.copies) >= all_open - all_open / 8;
            let shared = pairs.get(&(first.unwrap_or(member), member)).unwrap_or(&0);
            let bytes = used.get(&member).unwrap_or(&0) + if want.copies > 1 { *shared } else { 0 };
            bytes as f64 / members[&member].bytes as f64 + stock.busy.get(&member).unwrap_or(&0.0)
                - f64::from(is_ahead)
        };
        let legs = if only_working { want.copies } else { want.copies.min(candidates.len() as u8) };
        let shelf = Roster::shelf_among(Want { copies: legs.max(1), ..want }, &candidates, cost)?;
        Some(Shelf { copies: want.copies, ..shelf })
    }

    fn carve(&mut self, shelf: &Shelf) -> Option<ShelfId> {
        self.stock.may_carve(shelf).then_some(())?;
        self.change_roster(|roster| roster.carve(shelf, roster.leg_bytes_in(shelf.tier)))?;
        self.stock.id_of(shelf)
    }

    fn longest_on(&self, shelf: ShelfId, need: &Need<'_>) -> u64 {
        let small = need.owner.is_none().then(|| self.small.on(shelf).longest()).flatten();
        let runs = self.media.on(shelf).longest().into_iter().chain(small);
        runs.map(|run| run.end - run.start).max().unwrap_or(0)
    }

    /// The shelf's number, if it has room for the need once regions have been carved.
    pub(super) fn supply(&mut self, shelf: &Shelf, need: &Need<'_>) -> Option<ShelfId> {
        let stock = &self.stock;
        (!stock.stocked(shelf.clone()).is_closed).then_some(())?;
        let mut id = stock.id_of(shelf);
        let wanted = need.len + need.ahead.min(stock.uncarved_bytes / 16);
        let runs_on = |space: &Self, id: ShelfId| {
            let own =
                need.owner.and_then(|owner| space.windows.get(&owner)).map(|window| window.start);
            need.after.into_iter().chain(own).any(|at| {
                space.media.shelf_at(at) == id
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
            let Some(carved) = self.carve(shelf) else { break };
            id = Some(carved);
        }
        id.filter(|&id| {
            runs_on(self, id) || self.longest_on(id, need) >= need.len.min(self.cluster_bytes)
        })
    }

    /// The open shelves that have free space, the best for that want first.
    pub(super) fn ranked_shelves(&self, want: Option<Want>) -> Vec<ShelfId> {
        let stock = &self.stock;
        let want =
            want.unwrap_or(self.log_want(if stock.has_flash { Tier::Both } else { Tier::Disk }));
        let rank = |(&id, stocked): (&ShelfId, &Stocked)| {
            let Stocked { shelf, sound_copies, .. } = stocked;
            let copies = (shelf.copies.min(want.copies), *sound_copies.min(&want.copies));
            let fit =
                (shelf.holds_log == want.holds_log, self.suits(shelf, want), self.free_on(id));
            let is_open =
                !stocked.is_closed && (shelf.tier != Tier::Flash || want.tier == Tier::Flash);
            (is_open && self.free_on(id) > 0).then_some((Reverse((copies, fit)), id))
        };
        let mut ranked: Vec<_> = stock.shelves.iter().filter_map(rank).collect();
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, id)| id).collect()
    }

    /// A shelf with too few copies for others, if space that has enough must be left to them.
    fn humble_shelf(&self, need: &Need<'_>) -> Option<ShelfId> {
        let stock = Some(&self.stock).filter(|stock| need.want.copies < stock.most_copies)?;
        let ample = self.free_bytes() - self.free_in_fewer(stock.most_copies);
        let carved = stock.roster.leg_bytes() * stock.open_bytes.len() as u64;
        (ample < need.spoken_bytes + need.len + carved).then_some(())?;
        let is_humble = |id: &ShelfId| {
            let shelf = &stock.shelves[id].shelf;
            (need.want.copies..stock.most_copies).contains(&shelf.copies) && !shelf.holds_log
        };
        let last = need.after.and_then(|at| at.checked_sub(1)).map(|at| self.media.shelf_at(at));
        let humble =
            Vec::from_iter(self.ranked_shelves(Some(need.want)).into_iter().filter(is_humble));
        last.filter(|last| humble.contains(last)).or(humble.first().copied())
    }

    /// Whether any member has room for a new leg.
    pub fn can_carve(&self) -> bool {
        self.stock.open_bytes.values().chain(self.stock.open_flash_bytes.values()).any(|&it| it > 0)
    }

    /// The need becomes one for the disks if flash cannot meet it.
    pub(super) fn shelf_for(&mut self, need: &mut Need<'_>) -> ShelfId {
        if let (Ok(&only), false) = (self.stock.shelves.keys().exactly_one(), self.can_carve()) {
            return only;
        }
        if let Some(id) = self.flash_shelf_for(need).or_else(|| self.humble_shelf(need)) {
            return id;
        }
        let need = &*need;
        let want = need.want;
        let own = need.owner.and_then(|owner| self.windows.get(&owner)).map(|window| window.start);
        let places = need.after.and_then(|at| at.checked_sub(1)).into_iter().chain(own);
        let welcome = places.filter(|&at| self.welcomes(at, want, need.admitted));
        let mut wished: Vec<Shelf> =
            welcome.filter_map(|at| Some(self.stocked_at(at)?.shelf.clone())).collect();
        wished.extend(need.admitted.filter(|shelf| self.suits(shelf, want)).cloned());
        if let Some(id) = wished.iter().find_map(|shelf| self.supply(shelf, need)) {
            return id;
        }
        // Small files keep together, so that they wake few disks and share their seeks.
        let best = self.ranked_shelves(Some(want));
        let fitting = |id: &&ShelfId| {
            let first = self.small.on(**id).longest();
            first.is_some_and(|run| {
                run.end - run.start >= need.len && self.welcomes(run.start, want, None)
            })
        };
        let packed = best.iter().filter(|_| need.owner.is_none()).find(fitting).copied();
        let whole = Want { chunk_bytes: 0, ..want };
        let (open, copies) = (self.open_bytes(), usize::from(want.copies));
        let is_only_full =
            open.len() >= copies && open.values().filter(|&&bytes| bytes > 0).count() < copies;
        let fresh = |space: &mut Self, want: Want, only_working: bool| {
            space.new_shelf(want, only_working).and_then(|shelf| space.supply(&shelf, need))
        };
        packed
            .or_else(|| fresh(self, want, true))
            .or_else(|| fresh(self, whole, true))
            .or_else(|| {
                // What the log has to spare is taken before a copy is given up for lack of room.
                let is_enough = |id: &ShelfId| {
                    let shelf = &self.stock.shelves[id].shelf;
                    shelf.copies >= want.copies && (!shelf.holds_log || is_only_full)
                };
                self.ranked_shelves(Some(want)).into_iter().find(is_enough)
            })
            .or_else(|| fresh(self, whole, false))
            .or_else(|| self.ranked_shelves(Some(want)).first().copied())
            .unwrap_or(self.media.shelf_at(own.unwrap_or_default()))
    }

    fn log_want(&self, tier: Tier) -> Want {
        Want { copies: self.log_copies(), chunk_bytes: 0, holds_log: true, tier }
    }

    /// Like [`Self::carve_for_log`], but with as many copies as there are disks for.
    pub fn carve_for_log_anywhere(&mut self) -> bool {
        let shelf = self.new_shelf(self.log_want(Tier::Disk), false);
        shelf.is_some_and(|shelf| self.carve(&shelf).is_some())
    }

    /// Carves one more region of that tier for the log, and says whether it could.
    pub fn carve_for_log(&mut self, tier: Tier) -> bool {
        let want = self.log_want(tier);
        let shelves = self.stock.shelves.values();
        let known = shelves.filter(|s| self.suits(&s.shelf, want) && s.sound_copies >= want.copies);
        let choices: Vec<Shelf> = match tier {
            Tier::Disk => known
                .map(|stocked| stocked.shelf.clone())
                .chain(self.new_shelf(want, true))
                .collect(),
            _ => self.flash_shelves(want).into_iter().chain(self.new_flash_shelf(want)).collect(),
        };
        choices.iter().any(|shelf| self.carve(shelf).is_some())
    }
}
