//! Which blocks of the disks have a copy on flash, and where. Such a *piece* can be thrown away.
//!
//! Invariants:
//! - A piece goes as soon as a write to its blocks begins, and before a leg is written in its place.
//! - A piece is whole runs, so every read of it is checked against the volume's own sums. That is
//!   why the stored index may lag behind.

use super::piece::Serial;
use crate::base::{DiskAddress, common};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::flash_index::{
    IndexEntry, PAGE_ENTRIES, decode_page, encode_page, generation_of,
};
use crate::meta::Meta;
use crate::model::pirate::Worth;
use crate::pool_map::{Member, MemberId, PoolMap, Presence, Role};
use crate::space::runs::Runs;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Clone)]
pub struct FlashPiece {
    pub blocks: Range<DiskAddress>,
    pub member: MemberId,
    pub at: u64,
    generation: u32,
    slot: usize,
    /// The read that is bringing its bytes.
    pub staged_by: Option<Serial>,
    /// What it was found to be worth, and in which survey of the titles.
    pub worth: (u64, Worth),
}

/// One flash device's share.
struct Store {
    uuid: [u8; 16],
    index: Range<u64>,
    /// The bytes that pieces may have.
    area: RangeSet<u64>,
    free: Runs,
    /// The first block of the piece that begins at each byte, and of the one in each slot of the index.
    places: BTreeMap<u64, DiskAddress>,
    slots: BTreeMap<usize, DiskAddress>,
    free_slots: RangeSet<usize>,
    unwritten_pages: BTreeSet<usize>,
}

#[derive(Default)]
pub struct FlashIndex {
    pieces: BTreeMap<DiskAddress, FlashPiece>,
    stores: BTreeMap<MemberId, Store>,
    /// The pool map's layout that it has followed, and whether it kept out of the way of recordings.
    followed: Option<(u64, bool)>,
    /// Counts the pieces that have come and gone.
    changes: u64,
}

fn as_run(bytes: &Range<u64>) -> Range<DiskAddress> {
    DiskAddress(bytes.start)..DiskAddress(bytes.end)
}

impl FlashPiece {
    pub fn bytes(&self) -> Range<u64> {
        self.at..self.at + (self.blocks.end - self.blocks.start)
    }
}

impl Store {
    fn of(member: &Member) -> Self {
        let slots = ((member.index().end - member.index().start) / BLOCK) as usize * PAGE_ENTRIES;
        Self {
            uuid: member.uuid,
            index: member.index(),
            area: RangeSet::new(),
            free: Runs::default(),
            places: BTreeMap::new(),
            slots: BTreeMap::new(),
            free_slots: std::iter::once(0..slots).filter(|slots| !slots.is_empty()).collect(),
            unwritten_pages: BTreeSet::new(),
        }
    }
}

impl FlashIndex {
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn pieces(&self) -> impl Iterator<Item = &FlashPiece> {
        self.pieces.values()
    }

    pub fn piece(&self, start: DiskAddress) -> Option<&FlashPiece> {
        self.pieces.get(&start)
    }

    /// Those that are still being staged too.
    pub fn overlapping(
        &self,
        blocks: &Range<DiskAddress>,
    ) -> impl Iterator<Item = &FlashPiece> + use<'_> {
        let before = self.pieces.range(..blocks.start).next_back();
        let first = before
            .filter(|(_, piece)| piece.blocks.end > blocks.start)
            .map_or(blocks.start, |found| *found.0);
        self.pieces.range(first..blocks.end.max(first)).map(|(_, piece)| piece)
    }

    /// The parts of `blocks` that can be read from flash now, each with its member and its byte there.
    pub fn readable<'a>(
        &'a self,
        pool_map: &'a PoolMap,
        blocks: Range<DiskAddress>,
    ) -> impl Iterator<Item = (Range<DiskAddress>, MemberId, u64)> {
        let is_there = |piece: &&FlashPiece| {
            piece.staged_by.is_none() && pool_map.presence(piece.member) != Presence::Missing
        };
        self.overlapping(&blocks).filter(is_there).map(move |piece| {
            let part = common(&piece.blocks, &blocks);
            (part.clone(), piece.member, piece.at + (part.start - piece.blocks.start))
        })
    }

    /// The bytes that a member's pieces take, and that they may.
    pub fn usage(&self, id: MemberId) -> (u64, u64) {
        self.stores.get(&id).map_or((0, 0), |store| {
            let all: u64 = store.area.iter().map(|run| run.end - run.start).sum();
            (all - store.free.total(), all)
        })
    }

    /// The longest free run of any member that works.
    pub fn longest_room(&self, pool_map: &PoolMap) -> Option<(MemberId, Range<DiskAddress>)> {
        let open = self.stores.iter().filter(|(id, store)| {
            pool_map.presence(**id) == Presence::Working && !store.free_slots.is_empty()
        });
        let runs = open.filter_map(|(&id, store)| Some((id, store.free.longest()?)));
        runs.max_by_key(|(_, run)| run.end - run.start)
    }

    fn insert(&mut self, piece: FlashPiece) -> Option<()> {
        let is_new = self.overlapping(&piece.blocks).next().is_none();
        let (store, run) = (self.stores.get_mut(&piece.member)?, as_run(&piece.bytes()));
        (is_new && store.free.containing(run.start)?.end >= run.end).then_some(())?;
        store.free.remove(&run);
        store.places.insert(piece.at, piece.blocks.start);
        store.slots.insert(piece.slot, piece.blocks.start);
        store.free_slots.remove(piece.slot..piece.slot + 1);
        self.pieces.insert(piece.blocks.start, piece);
        Some(())
    }

    /// Finds a place for a piece that the read `serial` is to bring. It lies as far from the legs as it can.
    pub fn begin_piece(
        &mut self,
        (pool_map, meta): (&PoolMap, &Meta),
        blocks: Range<DiskAddress>,
        worth: (u64, Worth),
        serial: Serial,
    ) -> Option<()> {
        let generation = generation_of(&blocks, meta.blocks.runs.overlapping(&blocks))?;
        let (member, run) = self.longest_room(pool_map)?;
        let (at, slot) = (
            run.end.0.checked_sub(blocks.end - blocks.start)?,
            self.stores[&member].free_slots.first()?.start,
        );
        self.insert(FlashPiece {
            blocks,
            member,
            at,
            generation,
            slot,
            staged_by: Some(serial),
            worth,
        })
    }

    /// Its bytes are on the device.
    pub fn end_piece(&mut self, start: DiskAddress) -> Option<()> {
        let piece = self.pieces.get_mut(&start)?;
        (piece.staged_by, self.changes) = (None, self.changes + 1);
        self.stores.get_mut(&piece.member)?.unwritten_pages.insert(piece.slot / PAGE_ENTRIES);
        Some(())
    }

    pub fn remove(&mut self, start: DiskAddress) -> Option<()> {
        let piece = self.pieces.remove(&start)?;
        self.changes += u64::from(piece.staged_by.is_none());
        let store = self.stores.get_mut(&piece.member)?;
        store.free.insert(as_run(&piece.bytes()));
        store.places.remove(&piece.at);
        store.slots.remove(&piece.slot);
        store.free_slots.insert(piece.slot..piece.slot + 1);
        store
            .unwritten_pages
            .extend(piece.staged_by.is_none().then_some(piece.slot / PAGE_ENTRIES));
        Some(())
    }

    /// Drops every piece that has any of these blocks.
    pub fn forget(&mut self, blocks: &Range<DiskAddress>) {
        for start in Vec::from_iter(self.overlapping(blocks).map(|piece| piece.blocks.start)) {
            self.remove(start);
        }
    }

    /// Raises what the pieces with any of these blocks are worth in that survey.
    pub fn value(&mut self, blocks: &Range<DiskAddress>, worth: (u64, Worth)) {
        let Some(first) = self.overlapping(blocks).next().map(|piece| piece.blocks.start) else {
            return;
        };
        let lesser =
            self.pieces.range_mut(first..blocks.end).filter(|(_, piece)| piece.worth < worth);
        lesser.for_each(|(_, piece)| piece.worth = worth);
    }

    fn set_area(&mut self, id: MemberId, area: RangeSet<u64>) -> Option<()> {
        let store = self.stores.get(&id)?;
        let lost = Vec::from_iter(store.area.iter().flat_map(|run| area.gaps(run)));
        let gained = Vec::from_iter(area.iter().flat_map(|run| store.area.gaps(run)));
        let displaced = lost.iter().flat_map(|bytes| {
            let before = store.places.range(..bytes.end).rev().map(|(_, start)| *start);
            before.take_while(|start| self.pieces[start].bytes().end > bytes.start)
        });
        Vec::from_iter(displaced).into_iter().for_each(|start| _ = self.remove(start));
        let store = self.stores.get_mut(&id)?;
        lost.iter().for_each(|bytes| drop(store.free.remove(&as_run(bytes))));
        gained.iter().for_each(|bytes| store.free.insert(as_run(bytes)));
        store.area = area;
        Some(())
    }

    /// Makes way for the pool map's legs. While there are `recordings` to flash, it keeps out of all that
    /// those may come to need.
    pub fn follow(&mut self, pool_map: &PoolMap, recordings: bool) {
        let state = (pool_map.layout(), recordings);
        if self.followed.replace(state) == Some(state)
            || self.stores.is_empty() && !pool_map.has_flash()
        {
            return;
        }
        let staying = || pool_map.flash().filter(|(_, member)| member.role == Role::Staying);
        let is_gone = |(id, store): &(&MemberId, &Store)| {
            !staying().any(|(own, member)| own == **id && member.uuid == store.uuid)
        };
        for id in Vec::from_iter(self.stores.iter().filter(is_gone).map(|(&id, _)| id)) {
            self.set_area(id, RangeSet::new());
            self.stores.remove(&id);
        }
        let mut vacant = pool_map.vacant();
        for (id, member) in staying() {
            let mut area = vacant.remove(&id).unwrap_or_default();
            if recordings {
                member
                    .held()
                    .gaps(&(0..member.kept_for_copies().start))
                    .for_each(|bytes| area.remove(bytes));
            }
            self.stores.entry(id).or_insert_with(|| Store::of(member));
            self.set_area(id, area);
        }
    }

    /// Takes in those of a device's stored pieces whose blocks still have the sums that they had.
    pub fn load(&mut self, member: MemberId, device: &dyn Device, meta: &Meta) -> Option<()> {
        let Store { uuid, index, .. } = self.stores.get(&member)?;
        let (uuid, bytes) =
            (*uuid, device.read_at(DiskAddress(index.start), index.end - index.start).ok()?);
        let pages = bytes.chunks(BLOCK as usize).map(|page| decode_page(&uuid, page)).enumerate();
        let entries = pages
            .filter_map(|(page, entries)| Some((page * PAGE_ENTRIES..).zip(entries?)))
            .flatten();
        for (slot, IndexEntry { start, at, bytes, generation }) in entries {
            let is_sound = bytes > 0 && at.is_multiple_of(BLOCK) && start.0.max(at) < u64::MAX / 2;
            let Some(blocks) = is_sound.then(|| start.span(bytes.into())) else { continue };
            if generation_of(&blocks, meta.blocks.runs.overlapping(&blocks)) == Some(generation) {
                let worth = Default::default();
                self.insert(FlashPiece {
                    blocks,
                    member,
                    at,
                    generation,
                    slot,
                    staged_by: None,
                    worth,
                });
            }
        }
        Some(())
    }

    /// A page of the member's index that has changed, and the byte at which it belongs.
    pub fn take_unwritten_page(&mut self, id: MemberId) -> Option<(u64, Aligned)> {
        let store = self.stores.get_mut(&id)?;
        let page = store.unwritten_pages.pop_first()?;
        let entry = |slot: usize| {
            let piece = self
                .pieces
                .get(store.slots.get(&slot)?)
                .filter(|piece| piece.staged_by.is_none())?;
            let FlashPiece { ref blocks, at, generation, .. } = *piece;
            Some(IndexEntry {
                start: blocks.start,
                at,
                bytes: (blocks.end - blocks.start) as u32,
                generation,
            })
        };
        let entries =
            std::array::from_fn(|within| entry(page * PAGE_ENTRIES + within).unwrap_or_default());
        Some((store.index.start + page as u64 * BLOCK, encode_page(&store.uuid, &entries)))
    }
}
