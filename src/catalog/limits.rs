//! Enforces the limits of trees, and sets aside the free space that they claim.

use super::Catalog;
use super::Mode;
use super::oldest::Lack;
use super::steady_time::SteadyTime;
use super::tree::Tree;
use super::trees::Trees;
use crate::base::{DiskAddress, Error, IdSet, KIB, Result, Seconds, ensure};
use crate::device::{BLOCK, whole_blocks};
use crate::format::retention::Retention;
use crate::format::{Extent, Ino};
use crate::meta::extents;
use crate::pool_map::ByCopies;
use itertools::Itertools;
use rangemap::RangeSet;
use std::{cmp::Reverse, ops::Range};

/// A tree gives up at least so much of what it has set aside at once, since regions are carved in steps.
const LEAST_DRAWN: u64 = 64 * KIB;
/// A tree that recycles has room for so much of its recorders' streams, so that it has whole segments to delete.
/// All such trees together claim at most one part in `LEAST_OF_VOLUME` of the volume for that.
const LEAST_RECORDING: Seconds = 120.0;
const LEAST_OF_VOLUME: u64 = 4;

/// Those that may write to one tree.
#[derive(Clone, Copy, Default)]
pub struct Recorders {
    pub rate: f64,
    pub earmarked_bytes: u64,
}

impl Catalog {
    pub fn trees(&self) -> &Trees {
        &self.trees
    }

    /// See [`Trees::of`].
    pub fn tree_of(&self, ino: Ino) -> Option<Ino> {
        self.trees.of(&self.meta, ino)
    }

    /// The trees that the file or directory lies in, from the nearest on.
    pub fn trees_above(&self, ino: Ino) -> impl Iterator<Item = (Ino, &Tree)> {
        self.trees.chain(self.tree_of(ino))
    }

    /// By how much the file or directory may grow within its limits, if it has any.
    pub fn room_in_limits(&self, ino: Ino) -> Option<u64> {
        self.trees.rooms(self.tree_of(ino)).map(|(.., room)| room.max(0) as u64).min()
    }

    /// What the last refusal for want of space has lacked, if that was in a tree.
    pub fn take_lack(&mut self) -> Option<Lack> {
        self.lack.take()
    }

    /// Refuses if any tree above the file would pass its limit by growing as much as `growth` says for it.
    fn check_growth(&mut self, ino: Ino, growth: impl Fn(&Tree) -> u64) -> Result<()> {
        let Some(first) = self.tree_of(ino) else { return Ok(()) };
        let lack = self.trees.rooms(Some(first)).find_map(|(limited, tree, room)| {
            let bytes = i128::from(Some(growth(tree)).filter(|&bytes| bytes > 0)?);
            if bytes > room {
                return Some(Lack::Limit { tree: first, limited, bytes: (bytes - room) as u64 });
            }
            (bytes + i128::from(tree.lent_bytes) > room).then_some(Lack::Lent)
        });
        self.lack = lack;
        ensure(lack.is_none(), Error::NoSpace)
    }

    /// Refuses if the file's trees have no room for `bytes` more.
    pub fn check_limits(&mut self, ino: Ino, bytes: u64) -> Result<()> {
        self.check_growth(ino, |_| bytes)
    }

    /// The same for extents of other files, which were named to [`Self::note_sharing`].
    pub fn check_limits_to_share<'a>(
        &mut self,
        ino: Ino,
        extents: impl Iterator<Item = &'a Extent>,
    ) -> Result<()> {
        let blocks: RangeSet<DiskAddress> =
            self.tree_of(ino).map(|_| extents.map(Extent::blocks).collect()).unwrap_or_default();
        self.check_growth(ino, |tree| blocks.iter().map(|run| tree.blocks.uncounted(run)).sum())
    }

    /// Must come before another file is given blocks of this one.
    pub fn note_sharing(&mut self, ino: Ino) {
        self.trees.note_sharing(&self.meta, ino);
    }

    /// Those of the pages that need new blocks which add to their tree: they free no block of their own.
    pub fn growing_pages(&self, ino: Ino, needy: &[Range<u64>]) -> RangeSet<u64> {
        let mut pages: RangeSet<u64> = needy.iter().cloned().collect();
        for extent in needy.iter().flat_map(|run| extents::clipped(self.extents(ino), run.clone()))
        {
            if extent.address() % BLOCK == extent.offset % BLOCK
                && self.space.shared_within(&extent.blocks()) == 0
            {
                pages.remove(whole_blocks(&(extent.offset..extent.end())));
            }
        }
        self.trees.uncounted(ino, pages)
    }

    /// Counts [`Self::growing_pages`] that have been accepted.
    pub fn add_pending(&mut self, ino: Ino, pages: RangeSet<u64>) {
        self.trees.add_pending(&self.meta, ino, pages, self.now);
    }

    /// The pages have their extents, or will get none.
    pub fn remove_pending(&mut self, ino: Ino, pages: Range<u64>) {
        self.trees.remove_pending(&self.meta, ino, pages);
    }

    /// Says whether any program has the file open, and whether one may write to it.
    pub fn note_handles(&mut self, ino: Ino, is_open: bool, is_writing: bool) {
        self.trees.set_writing(&self.meta, ino, is_writing);
        if !self.trees.is_empty() {
            self.trees.set_open(&self.meta, &self.space, ino, is_open);
        }
    }

    /// Lets a port take up to `bytes` of the room in the file's limits, and says how many. It leaves as much to others.
    pub fn lend(&mut self, port: u64, ino: Ino, bytes: u64) -> u64 {
        self.end_loan(port);
        let first = self.tree_of(ino);
        let rooms = self
            .trees
            .rooms(first)
            .map(|(_, tree, room)| (room - i128::from(tree.lent_bytes)).max(0) as u64);
        let Some((first, room)) = first.zip(rooms.min()) else { return bytes };
        let lent = (bytes + 2 * BLOCK).min(room / 2);
        self.trees.adjust(first, |_, tree| tree.lent_bytes += lent);
        self.loans.insert(port, (first, lent));
        // Both ends of a range may lie within pages.
        lent.saturating_sub(2 * BLOCK)
    }

    /// Says whether the port had a loan.
    pub fn end_loan(&mut self, port: u64) -> bool {
        let loan = self.loans.remove(&port);
        loan.inspect(|&(first, lent)| self.trees.adjust(first, |_, tree| tree.lent_bytes -= lent))
            .is_some()
    }

    /// No port takes writes any more.
    pub fn end_loans(&mut self) {
        Vec::from_iter(self.loans.keys().copied())
            .into_iter()
            .for_each(|port| _ = self.end_loan(port));
    }

    /// Frees what the trees above the file have set aside, until nothing is `lacking`.
    pub(super) fn draw(&mut self, ino: Ino, lacking: impl Fn(&Self) -> i64) {
        loop {
            let Some((dir, _)) = self.trees_above(ino).find(|(_, tree)| tree.earmark.bytes() > 0)
            else {
                return;
            };
            let bytes @ 1.. = lacking(self) else { return };
            let books = &mut self.earmarked;
            self.trees
                .all
                .entry(dir)
                .and_modify(|tree| _ = tree.earmark.remove(books, LEAST_DRAWN.max(bytes as u64)));
            self.trees.unsettled.insert(dir);
        }
    }

    /// What the trees are owed of the space that is being freed.
    pub(super) fn owed(&self) -> ByCopies {
        let mut owed = ByCopies::default();
        for tree in self.trees.unsettled.iter().filter_map(|&dir| self.trees.get(dir)) {
            owed[tree.earmark.copies()] += tree.owed_bytes();
        }
        owed
    }

    /// What those above the file are.
    pub(super) fn owed_to(&self, ino: Ino) -> u64 {
        self.trees_above(ino).map(|(_, tree)| tree.owed_bytes()).sum()
    }

    /// The trees may have other numbers of copies now.
    pub fn restate_claims(&mut self) {
        self.trees.unsettled = self.trees.all.keys().copied().collect();
    }

    /// Sets aside for each tree what it wants, as far as there is any. It comes before anything else that takes space.
    pub fn settle_claims(&mut self) {
        if self.trees.unsettled.is_empty() || self.mode != Mode::Writable {
            return;
        }
        let mut is_full = [false; 4];
        // A promised size comes first. After that the tree that lacks most does, so that a shortage is shared.
        let urgency =
            |tree: &Tree| Reverse((tree.size() < tree.settings.min_bytes, tree.owed_bytes()));
        let dirs = self.trees.unsettled.iter().copied();
        for dir in dirs.sorted_by_cached_key(|&dir| self.trees.get(dir).map(urgency)) {
            let Some(tree) = self.trees.get(dir) else { continue };
            let (wanted, mut earmark, copies) =
                (tree.wanted_bytes(), tree.earmark, self.meta.policy(dir).copies);
            let surplus = earmark.bytes().saturating_sub(wanted);
            earmark.remove(&mut self.earmarked, surplus);
            earmark.add(&mut self.earmarked, copies, 0);
            if earmark.bytes() < wanted && !is_full[usize::from(copies)] {
                let owed = wanted - earmark.bytes();
                self.top_up(&mut earmark, dir, owed, owed);
                is_full[usize::from(copies)] = earmark.bytes() < wanted;
            }
            self.trees.all.entry(dir).and_modify(|tree| tree.earmark = earmark);
            (earmark.bytes() == wanted).then(|| self.trees.unsettled.remove(&dir));
        }
    }

    /// Has each of these trees set space aside for `ahead` of the time of its recorders.
    /// Their highest rate since the mount counts, since a recorder pauses between its files.
    pub fn provide_for_recorders(&mut self, tops: &[(Ino, Recorders)], ahead: Seconds) {
        for &(top, Recorders { rate, earmarked_bytes }) in tops {
            let share = self.space.total_bytes(self.meta.policy(top).copies)
                / (LEAST_OF_VOLUME * tops.len() as u64);
            let limits =
                self.trees.chain(Some(top)).filter_map(|(_, tree)| tree.settings.max_bytes);
            let most = limits.fold(share, u64::min);
            let [lead, least] = [ahead, LEAST_RECORDING].map(|time| most.min((rate * time) as u64));
            self.trees.adjust(top, |dir, tree| {
                if dir == top {
                    tree.session_bytes = earmarked_bytes;
                    (tree.lead_bytes, tree.least_bytes) =
                        (tree.lead_bytes.max(lead), tree.least_bytes.max(least));
                }
            });
        }
    }

    /// Recycling has found nothing more to delete ahead of the writers.
    pub fn forget_growth(&mut self) {
        self.trees.all.values_mut().for_each(|tree| tree.has_grown = false);
    }

    /// A file of that tree has been deleted. The `recycled` bytes that it frees are for the tree to write again.
    pub fn note_deleted(&mut self, ino: Ino, first: Ino, recycled: u64) {
        self.note_handles(ino, false, false);
        self.deleted.extend(self.meta.get(ino).map(|_| ino));
        self.trees.adjust(first, |dir, tree| {
            tree.deleted_files += 1;
            if tree.recycler == Some(dir) {
                let room = tree.settings.max_bytes.unwrap_or(u64::MAX).saturating_sub(tree.size());
                tree.recycled_bytes = (tree.recycled_bytes + recycled).min(room);
            }
        });
    }

    /// Whether the file was recycled or has expired, and only a reader or a transfer still has it.
    pub fn was_deleted(&self, ino: Ino) -> bool {
        self.deleted.contains(&ino)
    }

    /// The directory has new settings, or is gone.
    pub(super) fn set_tree(&mut self, dir: Ino, settings: Option<Retention>) {
        self.end_loans();
        if let Some(mut ended) = self.trees.set(&self.meta, &self.space, dir, settings) {
            ended.earmark.remove(&mut self.earmarked, u64::MAX);
        }
    }

    fn drain_overdue(&self, trial: &mut Trees, time: &SteadyTime) -> Vec<Ino> {
        let next = || self.overdue_in(trial, time).inspect(|&ino| trial.unlist(&self.meta, ino));
        std::iter::from_fn(next).collect()
    }

    /// Checks new settings of a directory. Returns the files that they would delete at once, and that would not go anyway.
    pub fn try_retention(
        &self,
        dir: Ino,
        settings: Option<Retention>,
        coming: ByCopies,
    ) -> Result<Vec<Ino>> {
        let time =
            self.steady_time.clone().unwrap_or_else(|| SteadyTime::start(self.now, &self.meta));
        let mut trial = self.trees.clone();
        trial.origin = time.origin();
        trial.set(&self.meta, &self.space, dir, settings);
        ensure(
            self.trees.get(dir).is_some()
                || !self.meta.linked_files().any(|ino| {
                    trial.is_split(&self.meta, ino) && !self.trees.is_split(&self.meta, ino)
                }),
            Error::InUse(
                "a file in it has another name outside it, which `find -links +1` shows; a tree with limits must hold all names of its files",
            ),
        )?;
        let mins = |top: Ino| -> u64 {
            let has_min_below = |inner: &Tree| {
                let mut above = trial.chain(inner.parent);
                above
                    .find(|(dir, tree)| *dir == top || tree.settings.min_bytes > 0)
                    .is_some_and(|it| it.0 == top)
            };
            trial
                .iter()
                .filter(|(_, inner)| has_min_below(inner))
                .map(|(_, inner)| inner.settings.min_bytes)
                .sum()
        };
        let is_too_small =
            |(top, tree): (Ino, &Tree)| tree.settings.max_bytes.is_some_and(|max| mins(top) > max);
        ensure(
            !trial.chain(trial.of(&self.meta, dir)).any(is_too_small),
            Error::Invalid(
                "the --min-size of the directories in a tree would add up to more than its --max-size",
            ),
        )?;
        let mut doomed = self.drain_overdue(&mut trial, &time);
        if self.overdue_file().is_some() {
            let anyway = IdSet::from_iter(self.drain_overdue(&mut self.trees.clone(), &time));
            doomed.retain(|ino| !anyway.contains(ino));
        }
        let min_bytes = |trees: &Trees| trees.get(dir).map_or(0, |tree| tree.settings.min_bytes);
        if min_bytes(&trial) > min_bytes(&self.trees) {
            let wanted =
                |trees: &Trees| trees.iter().map(|(_, tree)| tree.wanted_bytes()).sum::<u64>();
            let freed: u64 = doomed.iter().map(|&ino| trial.file_bytes(&self.meta, ino)).sum();
            let free = self.free_bytes(self.meta.policy(dir).copies, coming) + freed;
            let above = trial.chain(Some(dir)).skip(1).map(|(_, tree)| tree.excess_bytes());
            let lacking =
                above.fold(wanted(&trial).saturating_sub(wanted(&self.trees) + free), u64::max);
            ensure(lacking == 0, Error::CannotSetAside(lacking))?;
        }
        Ok(doomed)
    }
}
