//! Makes the space that `df` shows usable. It moves legs to a disk that has more room than the others could
//! mirror, and it empties regions whose gaps are needed for another number of copies, another layout, or a rebuild.
//!
//! It keeps no record. A mount finds from the books what is still to do.

use super::{evacuation::Evacuation, repair::rest};
use crate::base::{DiskAddress, GIB, Moment, Seconds};
use crate::catalog::{Catalog, Mode};
use crate::engine::Engine;
use crate::format::{ROOT, policy::MAX_COPIES};
use crate::pool_map::{AllocClass, Want, leg_unit};
use crate::space::Stretch;
use crate::streams::{Proposal, Streams};
use itertools::Itertools;
use rangemap::RangeSet;
use std::ops::Range;

/// What could not be emptied is tried again after so long.
const RETRY: Seconds = 600.0;
/// Each policy keeps one part in so many of its free space ready, but of the whole volume at most one
/// part in so many. Once it has less, it gets twice that.
const READY_PARTS: (u64, u64) = (4, 16);
/// Unless something waits, legs move only for a gain of one part in so many of the volume.
const LEAST_GAIN_PARTS: u64 = 1024;
const MOST_VAIN_TRIES: u32 = 8;
/// While a writer waits, space is freed in steps of at most so much, which take seconds.
const URGENT_BYTES: u64 = GIB;

#[derive(Default)]
pub struct Balancer {
    evacuation: Option<Evacuation>,
    /// The stretches that could not be emptied, and when they may be tried again.
    pinned: (RangeSet<DiskAddress>, Moment),
    next_look: Moment,
    /// The policy that it is making room for.
    short: Option<Want>,
    /// The least that such a policy has lacked, and how often it has tried since.
    tries: (u64, u32),
    /// It has given those policies up until then, and until there is another transaction than that.
    rest: Option<(Moment, u64)>,
    /// At its last look, it had something to do or to wait for.
    is_busy: bool,
    has_made_room: bool,
}

/// How many copies the disks' room must serve. A rebuild needs room for the log's too.
fn most_copies(catalog: &Catalog, is_urgent: bool) -> u8 {
    catalog.meta().copies().1.max(if is_urgent { catalog.space().log_copies() } else { 1 })
}

fn least_gain(catalog: &Catalog) -> u64 {
    catalog.pool_map().raw_bytes() / LEAST_GAIN_PARTS
}

impl Balancer {
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub fn is_copying(&self) -> bool {
        self.evacuation.as_ref().is_some_and(Evacuation::is_copying)
    }

    /// The disks or the policies have changed.
    pub fn hurry(&mut self) {
        (self.next_look, self.pinned, self.is_busy) = (Moment::START, Default::default(), true);
        (self.short, self.rest) = (None, None);
    }

    pub fn take_made_room(&mut self) -> bool {
        std::mem::take(&mut self.has_made_room)
    }

    /// Begins to move one leg to the disk with the most room, if that is worth it and the streams still fit.
    fn move_leg(
        &self,
        engine: &mut Engine,
        streams: &Streams,
        (is_urgent, most): (bool, u64),
    ) -> Option<()> {
        let (catalog, pool_map) = (&engine.catalog, engine.catalog.pool_map());
        let least = if is_urgent { 0 } else { least_gain(catalog) };
        let moves = pool_map.moves_to_level(
            most_copies(catalog, is_urgent),
            least..most,
            is_urgent || self.short.is_some(),
        );
        let moved = moves.into_iter().find_map(|leg| {
            let (during, after) = pool_map.with_move(leg)?;
            let proposal = Proposal { pool_map: &after, policies: &catalog.meta().policies };
            streams.propose(engine, &proposal).ok().map(|()| during)
        })?;
        engine.catalog.afford_change(|pool_map| {
            *pool_map = moved;
            Some(())
        })?;
        engine.follow_members();
        Some(())
    }

    /// A policy that has too little of its free space ready, and how much of that is not.
    fn short_policy(&self, catalog: &Catalog) -> Option<(Want, u64)> {
        let (room, meta) = (catalog.room(), catalog.meta());
        let lack = |want: Want| {
            let free = room.possible(want.copies).max(0) as u64;
            let least = (free / READY_PARTS.0).min(room.whole.bytes(want.copies) / READY_PARTS.1);
            let ready =
                room.ready(want.copies) - catalog.space().free_in_other_layouts(want) as i64;
            let (ready, factor) =
                (ready.max(0) as u64, if self.short == Some(want) { 2 } else { 1 });
            let lack = free.saturating_sub(ready);
            (ready < least * factor && lack > least_gain(catalog) + room.remnants.total())
                .then_some((want, lack))
        };
        let paths = meta.policies.keys().copied().chain([ROOT]);
        paths.map(|ino| Want::from(meta.policy(ino))).sorted().dedup().find_map(lack)
    }

    /// Finds the policy to make room for. Work that gains nothing ends, until files have changed.
    fn review(&mut self, catalog: &Catalog, now: Moment) {
        self.rest.take_if(|&mut (until, seen)| now >= until && seen != catalog.transactions());
        let short = self.short_policy(catalog).filter(|_| self.rest.is_none());
        let (least_lack, tries) = self.tries;
        self.tries = match short {
            Some((_, lack)) if self.short.is_none() || lack < least_lack => (lack, 0),
            _ => (least_lack, tries + u32::from(short.is_some())),
        };
        if short.is_some() && self.tries.1 > MOST_VAIN_TRIES {
            self.rest = Some((now + RETRY, catalog.transactions()));
        }
        self.short = short.filter(|_| self.rest.is_none()).map(|(want, _)| want);
    }

    /// The stretch that costs least to empty, among those whose allocation class can spare `most` bytes.
    fn choose(
        &self,
        engine: &Engine,
        most: impl Fn(&AllocClass) -> u64,
    ) -> Option<Range<DiskAddress>> {
        let (catalog, room) = (&engine.catalog, engine.catalog.room());
        let log_spares =
            catalog.space().free_for_log().saturating_sub(catalog.log_reserve() + leg_unit(0));
        let most = |alloc_class: &AllocClass| {
            let spared = most(alloc_class).min(room.surplus(alloc_class.copies).max(0) as u64);
            if alloc_class.holds_log { spared.min(log_spares) } else { spared }
        };
        let can_go = |Stretch { blocks, used_bytes, .. }: &Stretch| {
            let is_held =
                || self.pinned.0.overlaps(blocks) || engine.pool.scheduler().has_site_in(blocks);
            !catalog.holds_log(blocks)
                && (*used_bytes == 0 || !is_held())
                && catalog.pool_map().may_isolate(blocks)
        };
        // Each sixteenth of data that must move costs as much as a stretch of half the length.
        let rank = |Stretch { blocks, used_bytes, is_sound }: &Stretch| {
            let bytes = blocks.end - blocks.start;
            (*is_sound, (16 * used_bytes / bytes) as i64 - i64::from(bytes.ilog2()), *used_bytes)
        };
        let stretches = catalog.space().stretches_to_empty(most).into_iter();
        stretches.sorted_by_cached_key(rank).find(can_go).map(|stretch| stretch.blocks)
    }

    fn end_evacuation(
        &mut self,
        engine: &mut Engine,
        Evacuation { blocks, moved_bytes, .. }: Evacuation,
    ) {
        let catalog = &mut engine.catalog;
        let regions = catalog.pool_map().regions().overlapping(&blocks);
        let (empty, kept): (Vec<_>, Vec<_>) = regions.partition(|it| catalog.space().is_empty(it));
        let (empty, is_kept) = (Vec::from_iter(empty.iter().map(|it| it.start)), !kept.is_empty());
        if is_kept && moved_bytes == 0 {
            self.pinned.0.insert(blocks);
            self.pinned.1 = engine.now() + RETRY;
        }
        if *engine.catalog.mode() == Mode::Writable {
            self.has_made_room |= !empty.is_empty();
            engine.catalog.change_pool_map(|pool_map| {
                empty.into_iter().for_each(|start| pool_map.drop_region(start))
            });
        }
        engine.catalog.set_emptying(None);
        engine.follow_members();
        self.next_look = Moment::START;
    }

    /// Begins what is needed next, if anything is. A rebuild or a removal `lacks_room` for its legs.
    fn begin(&mut self, engine: &mut Engine, streams: &Streams, lacks_room: bool) -> Option<()> {
        let catalog = &engine.catalog;
        // Work on a degraded volume is a risk, unless it brings the copies back.
        let is_rebuild = lacks_room && catalog.fits_on_working_disks();
        (is_rebuild || catalog.pool_map().missing().next().is_none()).then_some(())?;
        let room = catalog.room();
        let is_dented = |&copies: &u8| {
            room.spoken[copies] > 0 && room.ready(copies) < 0 && room.possible(copies) >= 0
        };
        let awaited = catalog.awaited_copies().or_else(|| (1..=MAX_COPIES).find(is_dented));
        let (is_urgent, most) =
            (is_rebuild || awaited.is_some(), awaited.map_or(u64::MAX, |_| URGENT_BYTES));
        if !catalog.pool_map().is_freeing() {
            self.review(catalog, engine.now());
        }
        if self.move_leg(engine, streams, (is_urgent, most)).is_some() {
            return Some(());
        }
        // What is on its way to being free may be enough.
        (!engine.catalog.pool_map().is_freeing()).then_some(())?;
        let space = engine.catalog.space();
        let spared = |alloc_class: &AllocClass| match (awaited, self.short) {
            _ if is_rebuild => most,
            (Some(copies), _) if alloc_class.copies != copies => most,
            // The other half stays ready for the class's own writers.
            (None, Some(want)) if !space.suits(alloc_class, want) => {
                (room.surplus(alloc_class.copies).max(0) as u64 / 2).max(leg_unit(0))
            }
            _ => 0,
        };
        let blocks = (is_urgent || self.short.is_some()).then(|| self.choose(engine, spared))??;
        engine.catalog.change_pool_map(|pool_map| pool_map.isolate(&blocks));
        engine.catalog.set_emptying(Some(blocks.clone()));
        self.evacuation = Some(Evacuation::of(blocks));
        Some(())
    }

    /// Ends what is under way as soon as it can.
    pub fn stop(&mut self) {
        self.evacuation.iter_mut().for_each(Evacuation::give_up);
    }

    /// Goes on with the region that it is emptying. Says whether there is more to do that needs no I/O.
    pub fn go_on(&mut self, engine: &mut Engine) -> bool {
        let Some(mut evacuation) = self.evacuation.take() else { return false };
        match evacuation.step(engine) {
            Some(has_more) => {
                self.evacuation = Some(evacuation);
                has_more
            }
            None => {
                self.end_evacuation(engine, evacuation);
                true
            }
        }
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine, streams: &Streams, lacks_room: bool) -> bool {
        let (now, catalog) = (engine.now(), &mut engine.catalog);
        let is_due = now >= self.next_look || catalog.awaited_copies().is_some() && !self.is_busy;
        if !is_due
            || self.evacuation.is_some()
            || catalog.check_writable().is_err()
            || !catalog.has_durable_superblock()
        {
            return false;
        }
        if now >= self.pinned.1 {
            self.pinned.0.clear();
        }
        catalog.change_pool_map(|pool_map| pool_map.call_off_moves_to_missing());
        let has_begun = self.begin(engine, streams, lacks_room).is_some();
        self.next_look = if has_begun { now } else { now + rest(&engine.catalog) };
        // The blocks of files that were just deleted give it something to work with once they are free.
        let catalog = &mut engine.catalog;
        self.is_busy = has_begun
            || catalog.pool_map().is_freeing()
            || catalog.awaited_copies().is_some() && catalog.hasten_releases();
        if !self.is_busy {
            engine.give_up_making_room();
        }
        has_begun
    }
}
