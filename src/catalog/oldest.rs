//! Chooses the files that recycling and `--keep` delete. It is the only place that does.

use super::Catalog;
use super::steady_time::SteadyTime;
use super::tree::{BlockCount, Tree};
use super::trees::{Trees, split_age_key};
use crate::base::{DiskAddress, IdMap, IdSet, MIB, SECOND_NS, wall_time};
use crate::format::Ino;
use itertools::Itertools;
use std::ops::Range;

/// A tree that recycles does not grow into the last part in so many of the volume, where new files would
/// lie in crumbs. It gives up at most one part in `MARGIN_OF_TREE` of its own size for that.
const MARGIN_OF_VOLUME: u64 = 50;
const MARGIN_OF_TREE: u64 = 8;
/// Deleting stops once it has brought no space for a quarter of the tree, and so much more.
const IN_VAIN_BYTES: u64 = 16 * MIB;

/// Why a change in a tree was refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    /// The `limited` tree has so many bytes too few for a writer in `tree`.
    Limit { tree: Ino, limited: Ino, bytes: u64 },
    /// The volume has.
    Space { tree: Ino, bytes: u64 },
    /// The volume can have no more files.
    Files { tree: Ino },
    /// The room is there, but is lent to ports.
    Lent,
}

impl Trees {
    /// The oldest file at or below that tree that is neither held nor being written.
    pub fn oldest_file(&self, top: Ino) -> Option<Ino> {
        let firsts = self.within(top).filter_map(|(_, tree)| tree.by_age.iter_from(0).next());
        firsts.map(|first| first.0).min().map(|key| split_age_key(key).1)
    }

    fn within(&self, top: Ino) -> impl Iterator<Item = (Ino, &Tree)> {
        self.iter().filter(move |&(dir, _)| self.chain(Some(dir)).any(|above| above.0 == top))
    }
}

impl Catalog {
    /// The files that recycle at or below `top`, oldest first. A tree within keeps its
    /// `--min-size`, unless it `gives_way`.
    fn oldest<'a>(
        &'a self,
        trees: &'a Trees,
        top: Ino,
        gives_way: impl Fn(Ino, &Tree) -> bool + 'a,
    ) -> impl Iterator<Item = Ino> + 'a {
        let recycling = trees.within(top).filter(|(_, tree)| tree.recycles);
        let mut queues =
            recycling.map(|(dir, tree)| (dir, tree.by_age.iter_from(0).peekable())).collect_vec();
        let mut taken = IdMap::<Ino, u64>::default();
        std::iter::from_fn(move || {
            loop {
                let firsts =
                    queues.iter_mut().enumerate().filter_map(|(at, it)| Some((it.1.peek()?.0, at)));
                let (key, at) = firsts.min()?;
                let ino = split_age_key(key).1;
                let bytes = trees.file_bytes(&self.meta, ino);
                let inner = || trees.chain(Some(queues[at].0)).take_while(|above| above.0 != top);
                let keeps_it = |(dir, tree): &(Ino, &Tree)| {
                    let left = tree.size().saturating_sub(bytes + taken.get(dir).unwrap_or(&0));
                    left < tree.settings.min_bytes && !gives_way(*dir, tree)
                };
                if let Some((kept, _)) = { inner().find(keeps_it) } {
                    queues.retain(|(dir, _)| trees.chain(Some(*dir)).all(|above| above.0 != kept));
                    continue;
                }
                inner().for_each(|(dir, _)| *taken.entry(dir).or_default() += bytes);
                queues[at].1.next();
                return Some(ino);
            }
        })
    }

    /// The first of the `files` that together free so many `bytes` of the `limited` tree, or else of the volume.
    /// There are none if all of them would free less.
    fn enough_of(
        &self,
        files: impl Iterator<Item = Ino>,
        limited: Option<&Tree>,
        mut bytes: u64,
    ) -> Vec<Ino> {
        let references = |blocks: &Range<DiskAddress>| match limited {
            Some(tree) => tree.blocks.counts(blocks),
            None => self.space.sharers_within(blocks),
        };
        let (mut chosen, mut theirs) = (Vec::new(), BlockCount::default());
        for ino in files {
            let extents = self.extents(ino);
            theirs.add(extents, extents.iter().any(|it| !references(&it.blocks()).is_empty()));
            let freed = theirs.sole_bytes(extents, references) + self.trees.pending_bytes(ino);
            bytes = bytes.saturating_sub(freed);
            chosen.push(ino);
            if bytes == 0 {
                return chosen;
            }
        }
        Vec::new()
    }

    /// Like [`Self::enough_of`] for the volume. It spares the files that are `open` or partly absent, whose
    /// deletion would bring no space for now.
    fn enough_for_volume(
        &self,
        top: Ino,
        files: impl Iterator<Item = Ino>,
        bytes: u64,
        open: &IdSet<Ino>,
    ) -> Vec<Ino> {
        let is_absent = |ino: Ino| {
            let extents = self.pool_map().missing().next().map_or(&[][..], |_| self.extents(ino));
            extents.iter().any(|it| !self.pool_map().absent_within(it.blocks()).is_empty())
        };
        match self.recycling_helps(&self.trees.all[&top]) {
            true => self.enough_of(
                files.filter(|ino| !open.contains(ino) && !is_absent(*ino)),
                None,
                bytes,
            ),
            false => Vec::new(),
        }
    }

    /// Whether deleting from that tree can be expected to bring free space.
    fn recycling_helps(&self, tree: &Tree) -> bool {
        let lingering: u64 =
            self.deleted.iter().map(|&ino| self.trees.file_bytes(&self.meta, ino)).sum();
        let unreturned = tree
            .recycled_bytes
            .saturating_sub(tree.earmark.bytes() + self.space.coming_bytes() + lingering);
        !self.expects_member()
            && unreturned <= tree.size() / 4 + 4 * tree.lead_bytes + IN_VAIN_BYTES
    }

    /// The files whose deletion ends the lack, oldest first. There are none if all that may go would be too little.
    pub fn files_to_recycle(&self, lack: Lack, open: &IdSet<Ino>) -> Vec<Ino> {
        let (Lack::Limit { tree, .. } | Lack::Space { tree, .. } | Lack::Files { tree }) = lack
        else {
            return Vec::new();
        };
        let Some(top) = self.trees.get(tree).and_then(|it| it.recycler) else { return Vec::new() };
        let is_writers =
            |dir: Ino, _: &Tree| self.trees.chain(Some(tree)).any(|above| above.0 == dir);
        let oldest = |top: Ino| self.oldest(&self.trees, top, is_writers);
        match lack {
            Lack::Limit { limited: dir, bytes, .. } => {
                let limited = &self.trees.all[&dir];
                self.enough_of(oldest(limited.recycler.map_or(top, |_| dir)), Some(limited), bytes)
            }
            Lack::Space { bytes, .. } => self.enough_for_volume(top, oldest(top), bytes, open),
            _ => Vec::from_iter(oldest(top).find(|ino| !open.contains(ino))),
        }
    }

    /// Whether the tree is being written, and would soon run out of free space.
    fn runs_short(&self, (dir, tree): &(Ino, &Tree)) -> bool {
        let is_short = || {
            let (free, coming) = (self.unspoken_for(*dir), self.space.coming_bytes());
            let volume_bytes = self.space.total_bytes(self.meta.policy(*dir).copies);
            let margin = (volume_bytes / MARGIN_OF_VOLUME).min(tree.size() / MARGIN_OF_TREE);
            let spare = free + tree.earmark.bytes() + tree.owed_bytes().min(coming);
            tree.growth_bytes() == 0 && free + coming < margin
                || spare < tree.lead_bytes.min(tree.size() / 2)
        };
        tree.has_grown && tree.recycler == Some(*dir) && is_short()
    }

    /// Files to delete now, ahead of the writers of one tree that runs short. `open` gives those that programs have open.
    pub fn files_to_recycle_ahead(&self, open: impl Fn() -> IdSet<Ino>) -> Vec<Ino> {
        let is_full =
            |_: Ino, tree: &Tree| tree.has_grown && tree.size() >= tree.settings.min_bytes;
        let short = self.trees.iter().filter(|it| self.runs_short(it));
        let mut plans = short.map(|(top, _)| {
            self.enough_for_volume(top, self.oldest(&self.trees, top, is_full), 1, &open())
        });
        plans.find(|files| !files.is_empty()).unwrap_or_default()
    }

    /// A file of the `trees` that has passed its age, or that must go for a limit to hold.
    pub(super) fn overdue_in(&self, trees: &Trees, time: &SteadyTime) -> Option<Ino> {
        let expired = |tree: &Tree| {
            let keep = i64::from(tree.keep_s?) * SECOND_NS;
            let (stamp, ino) = split_age_key(tree.by_age.iter_from(0).next()?.0);
            let attrs = self.attrs(ino).ok()?;
            // The steady time may have begun under a wrong wall clock, which says nothing of earlier files.
            let is_recent = attrs.stamp == 0
                && attrs.mtime == stamp
                && stamp > wall_time().saturating_sub(keep);
            (stamp < time.before(self.now, &self.meta.downtimes, keep) && !is_recent).then_some(ino)
        };
        let excess = |(dir, tree): (Ino, &Tree)| {
            (tree.recycler.is_some() && tree.excess_bytes() > 0).then_some(())?;
            self.oldest(trees, dir, |_, _| false).next()
        };
        trees.iter().find_map(|(_, tree)| expired(tree)).or_else(|| trees.iter().find_map(excess))
    }

    pub fn overdue_file(&self) -> Option<Ino> {
        self.overdue_in(&self.trees, self.steady_time.as_ref()?)
    }
}
