//! Moves the files whose data does not lie as their policy says, and straightens those that were written out of order.
//!
//! Blocks that are shared or damaged stay where they are, and their region gets more
//! copies if they need that. A file that is in use or cannot be read is tried again later.

use super::repair::due_copies;
use super::rewrites::{Ended, PIECE_BYTES, REST, Rewrites, bytes_of, is_in_use, is_movable};
use super::walk::Walk;
use crate::base::{DiskAddress, Error, Moment, Seconds, ensure};
use crate::catalog::Catalog;
use crate::device::{BLOCK, whole_blocks};
use crate::engine::Engine;
use crate::format::{Extent, Ino, Striping};
use crate::pool_map::{Region, Tier, Want};
use itertools::Itertools;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const RETRY: Seconds = 10.0;
/// The wait for room begins with this, and doubles.
const FIRST_RETRY: Seconds = 0.5;
const FILES_PER_STEP: usize = 256;
/// After so many, a file counts as damaged.
const MOST_FAILURES: u8 = 2;
/// A media file is scattered if it has so many pieces, and they are shorter than so many clusters on average.
const SCATTERED: (u64, u64) = (16, 2);
/// It is straightened only if the free runs are so many times as long as its pieces.
const LEAST_GAIN: u64 = 4;

#[derive(Default)]
pub struct Relayout {
    straightens: bool,
    /// The scattered files that have been written to, and when they will have rested.
    resting: BTreeMap<Ino, Moment>,
    /// Files keep another layout than their policy's, for lack of room. So much was free then.
    compromised_at: Option<u64>,
    /// The present pass over all files.
    cursor: Option<Walk>,
    is_due: bool,
    was_running: bool,
    /// Files to look at by themselves, and from when on.
    later: BTreeSet<Ino>,
    retry: Moment,
    /// Those whose time has come.
    queue: BTreeSet<Ino>,
    moving: Rewrites,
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
    let (copies, is_alone) = (due_copies(catalog, region), catalog.pool_map().staying() == 1);
    let has_copies = copies == want.copies
        || copies > want.copies && (region.holds_log || catalog.holds_log(&region.blocks()));
    let has_layout =
        region.chunk_bytes == want.chunk_bytes || is_alone || region.tier != Tier::Disk;
    has_copies
        && if is_media { has_layout } else { region.tier == want.tier || want.tier == Tier::Disk }
}

/// Whether all of a media file has its copies on the disks. Its layout can wait for room, and that is no fault.
fn is_only_laid_out_wrong(catalog: &Catalog, ino: Ino) -> bool {
    let (want, regions) = (catalog.want(ino), catalog.pool_map().regions());
    let mut met = catalog
        .extents(ino)
        .iter()
        .flat_map(|extent| regions.overlapping(&extent.blocks()).collect_vec());
    met.all(|it| it.tier == Tier::Disk && is_in_place(catalog, it, want, false))
}

fn is_scattered(catalog: &Catalog, ino: Ino) -> bool {
    let (count, space) = (catalog.extents(ino).len() as u64, catalog.space());
    catalog.attrs(ino).is_ok_and(|attrs| {
        attrs.media
            && count >= SCATTERED.0
            && attrs.size / count < SCATTERED.1 * space.cluster_bytes
    })
}

/// The pages of a scattered file that lie side by side in it, but not on the disk.
fn scattered_pages(catalog: &Catalog, ino: Ino) -> Vec<Range<u64>> {
    let (space, mapped) =
        (catalog.space(), if is_scattered(catalog, ino) { catalog.extents(ino) } else { &[] });
    let joins = |a: &Extent, b: &Extent| {
        a.end() == b.offset && is_movable(space, a) && is_movable(space, b)
    };
    let pages = |run: &[Extent]| {
        let (bytes, count) = (run[0].offset..run[run.len() - 1].end(), run.len() as u64);
        let is_worth_it = count >= LEAST_GAIN
            && (bytes.end - bytes.start) / count * LEAST_GAIN <= space.typical_run();
        is_worth_it.then(|| whole_blocks(&bytes))
    };
    mapped.chunk_by(joins).filter_map(pages).collect()
}

/// The pages of a file that must move, and the copies that the regions of the rest must get.
fn misplaced(
    catalog: &Catalog,
    ino: Ino,
    tier: Option<Tier>,
    is_damaged: bool,
) -> (RangeSet<u64>, BTreeMap<DiskAddress, u8>) {
    let (mut pages, mut raised) = (RangeSet::new(), BTreeMap::new());
    let Some(inode) = catalog.meta().get(ino) else { return (pages, raised) };
    let (pool_map, want) = (catalog.pool_map(), catalog.want(ino));
    let is_movable = |extent: &Extent| {
        let is_aligned = (extent.offset | extent.len).is_multiple_of(BLOCK);
        !is_damaged
            && (extent.is_written() || is_aligned)
            && catalog.space().shared_within(&extent.blocks()) == 0
    };
    // What was striped for a reservation that has ended is not moved back.
    let keeps_layout = want.copies > 1 && catalog.meta().policy(ino).layout == Striping::Auto(0);
    for extent in inode.extents() {
        for region in pool_map.regions().overlapping(&extent.blocks()) {
            let want =
                if keeps_layout { Want { chunk_bytes: region.chunk_bytes, ..want } } else { want };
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

impl Relayout {
    pub fn new(straightens: bool) -> Self {
        Self { straightens, ..Self::default() }
    }

    /// The file has got new extents.
    pub fn note_written(&mut self, engine: &Engine, ino: Ino) {
        if self.straightens && is_scattered(&engine.catalog, ino) {
            self.resting.insert(ino, engine.now() + REST);
        }
    }

    /// Space that was in other regions can be carved anew.
    pub fn note_room(&mut self) {
        self.is_due |= self.compromised_at.take().is_some();
        self.retry = if self.lacking_room.is_empty() { self.retry } else { Moment::START };
    }

    /// Has every file looked at.
    pub fn restart(&mut self) {
        self.is_due = true;
        self.lacking_room.clear();
        self.vain_tries = None;
    }

    pub fn look_at(&mut self, ino: Ino) {
        self.later.remove(&ino);
        self.queue.insert(ino);
    }

    /// Has a media file written anew in that tier, unless it is in use by then.
    pub fn move_to(&mut self, ino: Ino, tier: Tier) {
        if self.moving.files().all(|other| other != ino) {
            self.tiers.insert(ino, tier);
            self.look_at(ino);
        }
    }

    pub fn is_running(&self) -> bool {
        let has_files = !self.moving.is_empty() || !self.later.is_empty() || !self.queue.is_empty();
        self.is_due || self.cursor.is_some() || has_files
    }

    pub fn take_end(&mut self) -> bool {
        let is_running = self.is_running();
        std::mem::replace(&mut self.was_running, is_running) && !is_running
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
        let (mut pages, raised) = misplaced(&engine.catalog, ino, tier, is_damaged);
        if !pages.is_empty() && tier.is_none() && is_only_laid_out_wrong(&engine.catalog, ino) {
            let (catalog, want) = (&engine.catalog, engine.catalog.want(ino));
            let other = catalog.space().free_in_other_layouts(want);
            if catalog.unspoken_for(ino).saturating_sub(other) < bytes_of(&pages).min(PIECE_BYTES) {
                self.compromise(catalog);
                pages.clear();
            }
        }
        if self.straightens && !is_damaged && !self.resting.contains_key(&ino) {
            pages.extend(scattered_pages(&engine.catalog, ino));
        }
        // The other files of such a region must now leave it.
        self.is_due |= !raised.is_empty();
        for (start, copies) in raised {
            engine.catalog.change_pool_map(|pool_map| {
                let region =
                    pool_map.regions().at(start).map(|region| Region { copies, ..region.clone() });
                region.into_iter().for_each(|region| pool_map.put(region));
            });
        }
        let is_busy = is_in_use(engine, ino) || self.moving.files().any(|other| other == ino);
        if is_busy
            && (!pages.is_empty()
                || is_first
                    && engine.cache.file(ino).is_some_and(|file| file.is_storing(&(0..u64::MAX))))
        {
            self.later.insert(ino);
        } else if !pages.is_empty() {
            self.moving.begin(engine, ino, pages, tier == Some(Tier::Flash));
        }
    }

    fn compromise(&mut self, catalog: &Catalog) {
        self.compromised_at = Some(catalog.space().free_bytes());
    }

    fn advance_moves(&mut self, engine: &mut Engine) {
        for Ended { ino, result, .. } in self.moving.advance(engine) {
            // A rewrite leaves what it cannot read where it is.
            let mut extents = engine.catalog.extents(ino).iter();
            let is_short = extents.any(|extent| engine.catalog.has_too_few_copies(ino, extent));
            let result = result.and(ensure(!is_short, Error::Io));
            let is_whole = engine.catalog.pool_map().missing().next().is_none();
            match result {
                Ok(()) => {
                    self.failures.remove(&ino);
                    self.vain_tries = None;
                    if !misplaced(&engine.catalog, ino, None, false).0.is_empty() {
                        self.compromise(&engine.catalog);
                    }
                }
                Err(Error::NoSpace) if is_only_laid_out_wrong(&engine.catalog, ino) => {
                    self.compromise(&engine.catalog);
                    continue;
                }
                Err(Error::NoSpace) => {
                    self.lacking_room.insert(ino);
                    let now = engine.now();
                    let tries = self.vain_tries.get_or_insert(now..now);
                    tries.end = now;
                    self.retry = self.retry.min(now + (now - tries.start).max(FIRST_RETRY));
                }
                Err(Error::Io) if is_whole => *self.failures.entry(ino).or_default() += 1,
                Err(_) => {}
            }
            self.later.extend(result.is_err().then_some(ino));
        }
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine) -> bool {
        for (ino, _) in
            Vec::from_iter(self.resting.extract_if(.., |_, until| engine.now() >= *until))
        {
            self.look_at(ino);
        }
        if !self.is_running() {
            let free = || engine.catalog.space().free_bytes();
            self.is_due =
                self.compromised_at.take_if(|at| free() > *at + *at / 4 + PIECE_BYTES).is_some();
            return self.is_due;
        }
        self.advance_moves(engine);
        if engine.catalog.check_writable().is_err() || !self.moving.has_room() {
            return false;
        }
        if self.cursor.is_none() && std::mem::take(&mut self.is_due) {
            self.cursor = Some(Walk::default());
        }
        let before = self.moving.files().len();
        if engine.now() >= self.retry {
            self.retry = engine.now() + RETRY;
            self.queue.append(&mut self.later);
        }
        for _ in 0..FILES_PER_STEP {
            let Some(ino) = self.moving.has_room().then(|| self.queue.pop_first()).flatten() else {
                break;
            };
            self.begin(engine, ino, false);
        }
        if let Some(mut walk) = self.cursor.take() {
            let (files, has_ended) = walk.files(engine.catalog.meta());
            self.cursor = (!has_ended).then_some(walk);
            for ino in files {
                if !self.moving.has_room() {
                    self.cursor = Some(Walk::at(ino, 0));
                    break;
                }
                self.begin(engine, ino, true);
            }
        }
        let has_more = self.cursor.is_some() || !self.queue.is_empty();
        self.moving.files().len() > before || has_more && self.moving.has_room()
    }

    /// The next mount goes on.
    pub fn stop(&mut self, engine: &mut Engine) {
        self.later.extend(self.moving.files());
        self.moving.stop(engine);
        self.retry = engine.now() + RETRY;
        self.is_due |= self.cursor.take().is_some();
    }
}
