//! Moves the files whose data does not lie as their policy says, as background I/O.
//!
//! Blocks that are shared, only allocated or damaged stay where they are, and their region gets more
//! copies if they need that. A file that is in use or cannot be read is tried again later.

use super::compact::is_in_use;
use super::repair::due_copies;
use crate::base::{DiskAddress, Error, MIB, Moment, Seconds, ensure};
use crate::cache::rewrite::Rewrite;
use crate::catalog::Catalog;
use crate::device::whole_blocks;
use crate::engine::Engine;
use crate::format::{Extent, Ino};
use crate::roster::{Region, Tier, Want};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const EXTENTS_PER_STEP: usize = 5_000;
/// Each piece needs that much free space until it has moved.
const PIECE_BYTES: u64 = 64 * MIB;
/// Small files move together, so that their writes can share a seek.
const MOST_REWRITES: usize = 32;
const RETRY: Seconds = 10.0;
/// The wait for room begins with this, and doubles.
const FIRST_RETRY: Seconds = 0.5;
/// After so many, a file counts as damaged.
const MOST_FAILURES: u8 = 2;

#[derive(Default)]
pub struct Relayout {
    /// The next inode of the present pass over all files.
    cursor: Option<Ino>,
    is_due: bool,
    /// Files to look at by themselves, and from when on.
    later: BTreeSet<Ino>,
    retry: Moment,
    moving: Vec<(Rewrite, u64)>,
    /// The media files that are to change their tier.
    tiers: BTreeMap<Ino, Tier>,
    /// How often each file could not be read while all disks worked.
    failures: BTreeMap<Ino, u8>,
    /// The files whose last try has found no room.
    lacking_room: BTreeSet<Ino>,
    /// The first and the last try that found no room, since a file has last moved.
    vain_tries: Option<Range<Moment>>,
}

fn is_in_place(catalog: &Catalog, region: &Region, want: Want, is_media: bool) -> bool {
    let (copies, is_alone) =
        (due_copies(catalog, region), catalog.roster().is_none_or(|roster| roster.staying() == 1));
    let has_copies = copies == want.copies
        || copies > want.copies && (region.holds_log || catalog.holds_log(&region.blocks()));
    let has_layout =
        region.chunk_bytes == want.chunk_bytes || is_alone || region.tier != Tier::Disk;
    has_copies
        && if is_media { has_layout } else { region.tier == want.tier || want.tier == Tier::Disk }
}

/// The pages of a file that must move, and the copies that the regions of the rest must get.
fn misplaced(
    catalog: &Catalog,
    ino: Ino,
    tier: Option<Tier>,
    is_damaged: bool,
) -> (RangeSet<u64>, BTreeMap<DiskAddress, u8>) {
    let (mut pages, mut raised) = (RangeSet::new(), BTreeMap::new());
    let (Some(roster), Some(inode)) = (catalog.roster(), catalog.meta().get(ino)) else {
        return (pages, raised);
    };
    let want = catalog.want(ino);
    let is_movable = |extent: &Extent| {
        !is_damaged && extent.is_written() && catalog.space().shared_within(&extent.blocks()) == 0
    };
    for extent in inode.extents() {
        for region in roster.regions().overlapping(&extent.blocks()) {
            if is_in_place(catalog, region, want, inode.attrs.media)
                && tier.is_none_or(|tier| tier == region.tier)
            {
                continue;
            }
            match extent.bytes_in(&region.blocks()).filter(|_| is_movable(extent)) {
                Some(bytes) => pages.insert(whole_blocks(&bytes)),
                None => raised
                    .extend((region.copies < want.copies).then_some((region.start, want.copies))),
            }
        }
    }
    (pages, raised)
}

fn pieces(pages: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = pages.end;
    pages.step_by(PIECE_BYTES as usize).map(move |start| start..end.min(start + PIECE_BYTES))
}

impl Relayout {
    /// Has every file looked at.
    pub fn restart(&mut self) {
        self.is_due = true;
        self.lacking_room.clear();
        self.vain_tries = None;
    }

    pub fn look_at(&mut self, ino: Ino) {
        self.later.insert(ino);
        self.retry = Moment::START;
    }

    /// Has a media file written anew in that tier, unless it is in use by then.
    pub fn move_to(&mut self, ino: Ino, tier: Tier) {
        if self.moving.iter().all(|(rewrite, _)| rewrite.ino != ino) {
            self.tiers.insert(ino, tier);
            self.look_at(ino);
        }
    }

    pub fn is_running(&self) -> bool {
        self.is_due || self.cursor.is_some() || !self.moving.is_empty() || !self.later.is_empty()
    }

    /// Whether all that is left to do waits for room. One try does not show that, since the space of a
    /// region that was given back is free only once the labels say so.
    pub fn is_stuck(&self) -> bool {
        let has_retried =
            self.vain_tries.as_ref().is_some_and(|it| it.end - it.start >= RETRY / 2.0);
        has_retried
            && self.cursor.is_none()
            && self.moving.is_empty()
            && !self.lacking_room.is_empty()
    }

    /// On the first look, a write in flight may still be following the policy before.
    fn begin(&mut self, engine: &mut Engine, ino: Ino, is_first: bool) {
        let tier = self.tiers.remove(&ino);
        self.lacking_room.remove(&ino);
        let is_damaged =
            self.failures.extract_if(ino..=ino, |_, count| *count >= MOST_FAILURES).count() > 0;
        let (pages, raised) = misplaced(&engine.catalog, ino, tier, is_damaged);
        for (start, copies) in raised {
            engine.catalog.change_roster(|roster| {
                let region =
                    roster.regions().at(start).map(|region| Region { copies, ..region.clone() });
                region.into_iter().for_each(|region| roster.put(region));
            });
        }
        let is_busy =
            is_in_use(engine, ino) || self.moving.iter().any(|(rewrite, _)| rewrite.ino == ino);
        if is_busy
            && (!pages.is_empty()
                || is_first
                    && engine.cache.file(ino).is_some_and(|file| file.is_storing(&(0..u64::MAX))))
        {
            self.later.insert(ino);
        } else if !pages.is_empty() {
            let bytes = pages.iter().map(|pages| pages.end - pages.start).sum();
            let rewrite = engine.cache.begin_rewrite(
                &engine.catalog,
                ino,
                pages.into_iter().flat_map(pieces).collect(),
            );
            rewrite
                .iter()
                .filter(|_| tier == Some(Tier::Flash))
                .for_each(|rewrite| engine.cache.promote(rewrite));
            self.moving.extend(rewrite.map(|rewrite| (rewrite, bytes)));
        }
    }

    fn has_room(&self) -> bool {
        self.moving.len() < MOST_REWRITES
            && self.moving.iter().map(|moving| moving.1).sum::<u64>() < 4 * MIB
    }

    fn advance_moves(&mut self, engine: &mut Engine) {
        for (mut rewrite, bytes) in std::mem::take(&mut self.moving) {
            let result = match is_in_use(engine, rewrite.ino) {
                true => Err(Error::InUse("")),
                false => engine.cache.advance_rewrite(&mut engine.catalog, &mut rewrite),
            };
            if result == Err(Error::Blocked) {
                self.moving.push((rewrite, bytes));
                continue;
            }
            // A rewrite leaves what it cannot read where it is.
            let mut extents = engine.catalog.extents(rewrite.ino).iter();
            let is_short =
                extents.any(|extent| engine.catalog.has_too_few_copies(rewrite.ino, extent));
            let result = result.and(ensure(!is_short, Error::Io));
            let is_whole =
                engine.catalog.roster().is_some_and(|roster| roster.missing().next().is_none());
            match result {
                Ok(()) => {
                    self.failures.remove(&rewrite.ino);
                    self.vain_tries = None;
                }
                Err(Error::NoSpace) => {
                    self.lacking_room.insert(rewrite.ino);
                    let now = engine.now();
                    let tries = self.vain_tries.get_or_insert(now..now);
                    tries.end = now;
                    self.retry = self.retry.min(now + (now - tries.start).max(FIRST_RETRY));
                }
                Err(Error::Io) if is_whole => *self.failures.entry(rewrite.ino).or_default() += 1,
                Err(_) => {}
            }
            self.later.extend(result.is_err().then_some(rewrite.ino));
            engine.cache.end_rewrite(&engine.catalog, rewrite);
        }
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine) -> bool {
        if !self.is_running() {
            return false;
        }
        if engine.catalog.roster().is_none() {
            *self = Self::default();
        }
        self.advance_moves(engine);
        if engine.catalog.check_writable().is_err() || !self.has_room() {
            return false;
        }
        if self.cursor.is_none() && std::mem::take(&mut self.is_due) {
            self.cursor = Some(0);
        }
        let (mut work, before) = (0, self.moving.len());
        if engine.now() >= self.retry {
            self.retry = engine.now() + RETRY;
            for ino in std::mem::take(&mut self.later) {
                if self.has_room() { self.begin(engine, ino, false) } else { self.look_at(ino) }
            }
        }
        while let Some(from) = self.cursor.filter(|_| work < EXTENTS_PER_STEP && self.has_room()) {
            let next = engine.catalog.meta().inodes.iter_from(from).next();
            let next = next.map(|(ino, inode)| (ino, inode.extents().len(), inode.attrs.nlink > 0));
            self.cursor = next.map(|(ino, ..)| ino + 1);
            work += next.map_or(0, |(_, extents, _)| 1 + extents);
            if let Some((ino, 1.., true)) = next {
                self.begin(engine, ino, true);
            }
        }
        self.moving.len() > before || self.cursor.is_some() && self.has_room()
    }

    /// The next mount goes on.
    pub fn stop(&mut self, engine: &mut Engine) {
        for (rewrite, _) in self.moving.drain(..) {
            self.later.insert(rewrite.ino);
            engine.cache.end_rewrite(&engine.catalog, rewrite);
        }
        self.retry = engine.now() + RETRY;
        self.is_due |= self.cursor.take().is_some();
    }
}
