//! Chooses the files that recycling and `--keep` delete. It is the only place that does.

use super::Catalog;
use super::steady_time::SteadyTime;
use super::tree::Tree;
use super::trees::{Trees, split_age_key};
use crate::base::{IdMap, MIB, SECOND_NS, wall_time};
use crate::format::Ino;
use itertools::Itertools;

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
    /// The files that recycle at or below `top`, oldest first, each with its size. A tree within keeps its
    /// `--min-size`, unless it `gives_way`.
    fn oldest<'a>(
        &'a self,
        trees: &'a Trees,
        top: Ino,
        gives_way: impl Fn(Ino, &Tree) -> bool + 'a,
    ) -> impl Iterator<Item = (Ino, u64)> + 'a {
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
                // While its disk is away, deleting a file would free nothing.
                let is_absent = |it: &crate::format::Extent| {
                    !self.pool_map().absent_within(it.blocks()).is_empty()
                };
                if self.pool_map().missing().next().is_none()
                    || !self.extents(ino).iter().any(is_absent)
                {
                    return Some((ino, bytes));
                }
            }
        })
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
    pub fn files_to_recycle(&self, lack: Lack) -> Vec<Ino> {
        let recycler = |dir: Ino| self.trees.get(dir)?.recycler;
        let for_volume =
            |dir: Ino| recycler(dir).filter(|top| self.recycling_helps(&self.trees.all[top]));
        let (writer, top, mut lacking) = match lack {
            Lack::Limit { tree, limited, bytes } => {
                (tree, recycler(limited).and(Some(limited)).or(recycler(tree)), bytes)
            }
            Lack::Space { tree, bytes } => (tree, for_volume(tree), bytes),
            Lack::Files { tree } => (tree, recycler(tree), 0),
            Lack::Lent => return Vec::new(),
        };
        let is_writers =
            |dir: Ino, _: &Tree| self.trees.chain(Some(writer)).any(|above| above.0 == dir);
        let mut files = Vec::new();
        for (ino, bytes) in
            top.into_iter().flat_map(|top| self.oldest(&self.trees, top, is_writers))
        {
            files.push(ino);
            lacking = lacking.saturating_sub(bytes);
            if lacking == 0 {
                return files;
            }
        }
        Vec::new()
    }

    /// A file to delete now, so that a tree which is being written does not run out of free space soon.
    pub fn file_to_recycle_ahead(&self) -> Option<Ino> {
        let mut growing =
            self.trees.iter().filter(|(dir, tree)| tree.has_grown && tree.recycler == Some(*dir));
        growing.find_map(|(dir, tree)| {
            let free = self.unspoken_for(dir);
            let volume_bytes = self.space.total_bytes(self.meta.policy(dir).copies);
            let margin = (volume_bytes / MARGIN_OF_VOLUME).min(tree.size() / MARGIN_OF_TREE);
            let coming = self.space.coming_bytes();
            let spare = free + tree.earmark.bytes() + tree.owed_bytes().min(coming);
            let is_short = tree.growth_bytes() == 0 && free + self.space.coming_bytes() < margin
                || spare < tree.lead_bytes.min(tree.size() / 2);
            (is_short && self.recycling_helps(tree)).then_some(())?;
            let is_full =
                |_: Ino, tree: &Tree| tree.has_grown && tree.size() >= tree.settings.min_bytes;
            Some(self.oldest(&self.trees, dir, is_full).next()?.0)
        })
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
            Some(self.oldest(trees, dir, |_, _| false).next()?.0)
        };
        trees.iter().find_map(|(_, tree)| expired(tree)).or_else(|| trees.iter().find_map(excess))
    }

    pub fn overdue_file(&self) -> Option<Ino> {
        self.overdue_in(&self.trees, self.steady_time.as_ref()?)
    }
}
