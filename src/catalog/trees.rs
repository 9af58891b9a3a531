//! Keeps the books of the directories that have limits in step with the metadata. Nothing here is stored.
//!
//! Invariants:
//! - All names of a file lie in one tree, or in none. The file counts there and in every tree above.
//! - A file whose blocks another extent may touch too is in `sharing`.

use super::steady_time::stamp_of;
use super::tree::Tree;
use crate::base::{IdMap, IdSet, Moment, Timestamp, bytes_in};
use crate::format::retention::Retention;
use crate::format::{Ino, Kind, ROOT};
use crate::meta::{Meta, extents::Change};
use crate::space::Space;
use itertools::Itertools;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Clone, Default)]
pub struct Trees {
    /// By their top directories.
    pub(super) all: BTreeMap<Ino, Tree>,
    /// The nearest tree of each directory that lies in one.
    dirs: IdMap<Ino, Ino>,
    /// That of each open file that has no name.
    nameless: IdMap<Ino, Ino>,
    sharing: IdSet<Ino>,
    /// These two are kept for the files outside all trees too, since a tree may be made around them.
    writing: IdSet<Ino>,
    pending: IdMap<Ino, RangeSet<u64>>,
    /// The trees that have set aside more or less than they want.
    pub(super) unsettled: BTreeSet<Ino>,
    /// See [`stamp_of`].
    pub(super) origin: Timestamp,
}

/// Where a file stands in the books.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Listing {
    pub tree: Ino,
    key: u128,
}

/// An inode that a transaction changes, with its listing and its tree's size before that.
pub(super) type Touched = (Ino, Option<(Listing, u64)>);

fn age_key(stamp: Timestamp, ino: Ino) -> u128 {
    u128::from(stamp.abs_diff(Timestamp::MIN)) << 64 | u128::from(ino)
}

pub(super) fn split_age_key(key: u128) -> (Timestamp, Ino) {
    (Timestamp::MIN.wrapping_add_unsigned((key >> 64) as u64), key as Ino)
}

impl Trees {
    pub(super) fn of_meta(meta: &Meta, space: &Space) -> Self {
        let mut trees = Self { origin: meta.clock.map_or(0, |it| it.origin), ..Self::default() };
        for (&dir, &settings) in &meta.retention {
            if meta.get(dir).is_some_and(|it| it.directory().is_some() && it.attrs.nlink > 0) {
                trees.all.insert(dir, Tree { settings, ..Tree::default() });
            }
        }
        let is_outermost =
            |dir: &&Ino| !meta.ancestry(**dir).skip(1).any(|up| trees.all.contains_key(&up));
        let parts =
            trees.all.keys().filter(is_outermost).map(|&top| meta.subtree(top)).collect_vec();
        parts.iter().for_each(|(dirs, _)| trees.place(meta, dirs));
        trees.link(meta);
        parts.iter().flat_map(|part| &part.1).for_each(|&ino| trees.list(meta, space, ino));
        trees
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ino, &Tree)> {
        self.all.iter().map(|(&dir, tree)| (dir, tree))
    }

    /// The tree whose top is that directory.
    pub fn get(&self, dir: Ino) -> Option<&Tree> {
        self.all.get(&dir)
    }

    /// The top of the nearest tree that the file or directory lies in.
    pub fn of(&self, meta: &Meta, ino: Ino) -> Option<Ino> {
        let inode = (!self.is_empty()).then(|| meta.get(ino))??;
        match inode.attrs.kind() {
            Kind::Directory => self.dirs.get(&ino),
            _ if inode.attrs.nlink == 0 => self.nameless.get(&ino),
            _ if inode.attrs.nlink == 1 => self.dirs.get(&inode.parent),
            _ => self.dirs.get(&meta.folders_of(ino).next().unwrap_or(inode.parent)),
        }
        .copied()
    }

    /// That tree and those above it.
    pub fn chain(&self, first: Option<Ino>) -> impl Iterator<Item = (Ino, &Tree)> {
        let find = |dir: Option<Ino>| Some((dir?, self.all.get(&dir?)?));
        std::iter::successors(find(first), move |(_, tree)| find(tree.parent))
    }

    /// Each tree at or above `first` that has a limit, and by how much a file in `first` may grow within that.
    pub fn rooms(&self, first: Option<Ino>) -> impl Iterator<Item = (Ino, &Tree, i128)> {
        let (mut claimed, mut own) = (0, 0);
        self.chain(first).filter_map(move |(dir, tree)| {
            claimed += tree.nested_unused_bytes - std::mem::replace(&mut own, tree.unused_bytes());
            Some((
                dir,
                tree,
                i128::from(tree.settings.max_bytes?) - i128::from(tree.size() + claimed),
            ))
        })
    }

    /// Whether the file has names both in and outside its tree. Only a repair can leave it so.
    pub(super) fn is_split(&self, meta: &Meta, ino: Ino) -> bool {
        !meta.folders_of(ino).map(|dir| self.dirs.get(&dir)).all_equal()
    }

    /// Changes that tree and each above it.
    pub(super) fn adjust(&mut self, first: Ino, mut change: impl FnMut(Ino, &mut Tree)) {
        let (mut next, mut shift) = (Some(first), 0);
        while let Some((dir, tree)) = next.and_then(|dir| Some((dir, self.all.get_mut(&dir)?))) {
            let before = tree.unused_bytes();
            tree.nested_unused_bytes = tree.nested_unused_bytes.saturating_add_signed(shift);
            change(dir, tree);
            (next, shift) = (tree.parent, tree.unused_bytes() as i64 - before as i64);
            if tree.wanted_bytes() != tree.earmark.bytes() {
                self.unsettled.insert(dir);
            }
        }
    }

    fn listing(&self, meta: &Meta, ino: Ino) -> Option<Listing> {
        let (tree, attrs) = (self.of(meta, ino)?, &meta.get(ino)?.attrs);
        (attrs.kind() == Kind::File)
            .then(|| Listing { tree, key: age_key(stamp_of(attrs, self.origin), ino) })
    }

    /// Enters the file among those that may be deleted, or takes it out, as its state says.
    fn index(&mut self, meta: &Meta, ino: Ino, listing: Listing) {
        let may_go = !self.writing.contains(&ino)
            && !self.nameless.contains_key(&ino)
            && meta.holder(ino).is_none()
            && !self.is_split(meta, ino);
        self.all.entry(listing.tree).and_modify(|tree| match may_go {
            true => _ = tree.by_age.insert(listing.key, ()),
            false => _ = tree.by_age.remove(listing.key),
        });
    }

    fn unindex(&mut self, listing: Listing) {
        self.all.entry(listing.tree).and_modify(|tree| _ = tree.by_age.remove(listing.key));
    }

    /// The file has been held, released, opened or closed.
    pub(super) fn reindex(&mut self, meta: &Meta, ino: Ino) {
        self.listing(meta, ino).into_iter().for_each(|listing| self.index(meta, ino, listing));
    }

    fn list(&mut self, meta: &Meta, space: &Space, ino: Ino) {
        let Some(listing) = self.listing(meta, ino) else { return };
        let (extents, pending) = (meta.extents(ino), self.pending_bytes(ino));
        let may_share = space.shares_any(extents);
        self.sharing.extend(may_share.then_some(ino));
        self.adjust(listing.tree, |_, tree| {
            tree.blocks.add(extents, may_share);
            (tree.files, tree.pending_bytes) = (tree.files + 1, tree.pending_bytes + pending);
        });
        self.index(meta, ino, listing);
    }

    fn unlist_from(&mut self, meta: &Meta, ino: Ino, listing: Listing) {
        let (may_share, pending) = (self.sharing.remove(&ino), self.pending_bytes(ino));
        self.adjust(listing.tree, |_, tree| {
            tree.blocks.remove(meta.extents(ino), may_share);
            (tree.files, tree.pending_bytes) = (tree.files - 1, tree.pending_bytes - pending);
        });
        self.unindex(listing);
    }

    pub(super) fn unlist(&mut self, meta: &Meta, ino: Ino) {
        self.listing(meta, ino)
            .into_iter()
            .for_each(|listing| self.unlist_from(meta, ino, listing));
    }

    /// Finds the nearest tree of each of the `dirs`, of which the upper ones come first.
    fn place(&mut self, meta: &Meta, dirs: &[Ino]) {
        for &dir in dirs {
            let above =
                meta.get(dir).filter(|_| dir != ROOT).and_then(|it| self.dirs.get(&it.parent));
            match self.all.contains_key(&dir).then_some(dir).or(above.copied()) {
                Some(tree) => self.dirs.insert(dir, tree),
                None => self.dirs.remove(&dir),
            };
        }
    }

    /// Works out anew how the trees lie within each other, and what they inherit.
    fn link(&mut self, meta: &Meta) {
        let tops = self
            .all
            .keys()
            .copied()
            .sorted_by_cached_key(|&dir| meta.ancestry(dir).count())
            .collect_vec();
        for &dir in &tops {
            let parent = meta.ancestry(dir).nth(1).and_then(|up| self.dirs.get(&up)).copied();
            let above = parent.and_then(|up| self.all.get(&up));
            let (recycles, keep_s, recycler) =
                above.map_or((false, None, None), |it| (it.recycles, it.keep_s, it.recycler));
            self.all.entry(dir).and_modify(|tree| {
                (tree.parent, tree.nested_unused_bytes) = (parent, 0);
                tree.recycles = tree.settings.recycles.unwrap_or(recycles);
                tree.keep_s = tree.settings.keep_s.or(keep_s).filter(|&keep_s| keep_s > 0);
                tree.recycler = recycler.or(tree.recycles.then_some(dir));
                if tree.recycler != Some(dir) {
                    (tree.recycled_bytes, tree.lead_bytes, tree.least_bytes) = (0, 0, 0);
                }
            });
        }
        for dir in tops.iter().rev() {
            let (parent, unused) = (self.all[dir].parent, self.all[dir].unused_bytes());
            parent
                .and_then(|up| self.all.get_mut(&up))
                .into_iter()
                .for_each(|it| it.nested_unused_bytes += unused);
        }
        self.unsettled = tops.into_iter().collect();
    }

    /// Gives the directory these settings. Returns the tree that ends by that, if one does.
    pub(super) fn set(
        &mut self,
        meta: &Meta,
        space: &Space,
        dir: Ino,
        settings: Option<Retention>,
    ) -> Option<Tree> {
        if let (Some(tree), Some(settings)) = (self.all.get_mut(&dir), settings) {
            (tree.settings, tree.recycled_bytes, tree.lead_bytes, tree.least_bytes) =
                (settings, 0, 0, 0);
            self.link(meta);
            return None;
        }
        let (dirs, files) = meta.subtree(dir);
        let is_nameless = |ino: &&Ino| meta.get(**ino).is_some_and(|it| it.attrs.nlink == 0);
        let nameless = self.writing.iter().filter(is_nameless).chain(self.nameless.keys());
        let nameless: BTreeSet<Ino> = nameless.copied().collect();
        files.iter().chain(&nameless).for_each(|&ino| self.unlist(meta, ino));
        let ended = self.all.remove(&dir);
        self.all.extend(settings.map(|settings| (dir, Tree { settings, ..Tree::default() })));
        self.place(meta, &dirs);
        self.link(meta);
        for &ino in &nameless {
            let last = self.nameless.remove(&ino).filter(|tree| self.all.contains_key(tree));
            let tree = meta.get(ino).and_then(|it| self.dirs.get(&it.parent)).copied().or(last);
            self.nameless.extend(tree.map(|tree| (ino, tree)));
        }
        files.iter().chain(&nameless).for_each(|&ino| self.list(meta, space, ino));
        ended
    }

    /// To be called before a transaction that changes these inodes.
    pub(super) fn touch(&self, meta: &Meta, inos: impl Iterator<Item = Ino>) -> Vec<Touched> {
        let sized = |listing: Listing| (listing, self.all[&listing.tree].size());
        let inos = (!self.is_empty()).then(|| inos.sorted_unstable().dedup());
        inos.into_iter().flatten().map(|ino| (ino, self.listing(meta, ino).map(sized))).collect()
    }

    /// A record of that transaction has changed the file's extents.
    pub(super) fn remap(&mut self, touched: &[Touched], ino: Ino, change: &Change) {
        let found = touched.binary_search_by_key(&ino, |it| it.0).ok().and_then(|at| touched[at].1);
        if let Some((listing, _)) = found.filter(|_| change.old.len() + change.new.len() > 0) {
            let may_share = self.sharing.contains(&ino);
            self.adjust(listing.tree, |_, tree| {
                tree.blocks.add(&change.new, may_share);
                tree.blocks.remove(&change.old, may_share);
            });
        }
    }

    /// Follows one inode of a transaction that has ended. With `has_shared`, it has mapped blocks that are shared.
    pub(super) fn follow(
        &mut self,
        meta: &Meta,
        space: &Space,
        (ino, before): Touched,
        has_shared: bool,
    ) {
        let (attrs, before) = (meta.get(ino).map(|it| it.attrs), before.map(|it| it.0));
        match (attrs.map(|attrs| (attrs.kind(), attrs.nlink)), before) {
            (Some((Kind::Directory, 0)), _) => _ = self.dirs.remove(&ino),
            (Some((Kind::Directory, _)), _) if self.dirs.contains_key(&ino) => {}
            (Some((Kind::Directory, _)), _) => self.place(meta, &[ino]),
            (Some((_, 0)), Some(listing)) => _ = self.nameless.insert(ino, listing.tree),
            _ => _ = self.nameless.remove(&ino),
        }
        match (before, self.listing(meta, ino)) {
            (None, None) => {}
            (Some(before), Some(after)) if before.tree == after.tree => {
                (before != after).then(|| self.unindex(before));
                self.index(meta, ino, after);
                has_shared.then(|| self.note_sharing(meta, ino));
            }
            (before, _) => {
                before.into_iter().for_each(|listing| self.unlist_from(meta, ino, listing));
                self.list(meta, space, ino);
            }
        }
    }

    /// Other extents may come to touch the file's blocks.
    pub(super) fn note_sharing(&mut self, meta: &Meta, ino: Ino) {
        if let Some(listing) = self.listing(meta, ino).filter(|_| self.sharing.insert(ino)) {
            self.adjust(listing.tree, |_, tree| {
                tree.blocks.remove(meta.extents(ino), false);
                tree.blocks.add(meta.extents(ino), true);
            });
        }
    }

    pub fn is_writing(&self, ino: Ino) -> bool {
        self.writing.contains(&ino)
    }

    pub(super) fn set_writing(&mut self, meta: &Meta, ino: Ino, is_writing: bool) {
        if if is_writing { self.writing.insert(ino) } else { self.writing.remove(&ino) } {
            self.reindex(meta, ino);
        }
    }

    /// A file with no name counts while it is open, in the tree where it was made or last named.
    pub(super) fn set_open(&mut self, meta: &Meta, space: &Space, ino: Ino, is_open: bool) {
        let inode = meta.get(ino).filter(|it| it.attrs.nlink == 0 && it.attrs.kind() == Kind::File);
        let Some(inode) = inode.filter(|_| is_open != self.nameless.contains_key(&ino)) else {
            return;
        };
        self.unlist(meta, ino);
        self.nameless.remove(&ino);
        self.nameless
            .extend(self.dirs.get(&inode.parent).filter(|_| is_open).map(|&tree| (ino, tree)));
        self.list(meta, space, ino);
    }

    /// Those of the pages that are not counted as pending yet.
    pub(super) fn uncounted(&self, ino: Ino, mut pages: RangeSet<u64>) -> RangeSet<u64> {
        if let (Some(pending), Some(first), Some(last)) =
            (self.pending.get(&ino), pages.first(), pages.last())
        {
            pending.overlapping(first.start..last.end).for_each(|run| pages.remove(run.clone()));
        }
        pages
    }

    /// Counts pages that were [`Self::uncounted`].
    pub(super) fn add_pending(&mut self, meta: &Meta, ino: Ino, pages: RangeSet<u64>, now: Moment) {
        let bytes @ 1.. = bytes_in(&pages) else { return };
        self.pending.entry(ino).or_default().extend(pages);
        if let Some(first) = self.of(meta, ino) {
            self.adjust(first, |_, tree| {
                tree.pending_bytes += bytes;
                tree.note_growth(bytes, now);
            });
        }
    }

    pub(super) fn remove_pending(&mut self, meta: &Meta, ino: Ino, pages: Range<u64>) {
        let Some(pending) = self.pending.get_mut(&ino).filter(|_| !pages.is_empty()) else {
            return;
        };
        let bytes: u64 =
            pending.overlapping(&pages).map(|run| crate::base::common_bytes(run, &pages)).sum();
        pending.remove(pages);
        if pending.is_empty() {
            self.pending.remove(&ino);
        }
        self.of(meta, ino)
            .into_iter()
            .for_each(|first| self.adjust(first, |_, tree| tree.pending_bytes -= bytes));
    }

    /// The file's blocks and its pending pages.
    pub fn file_bytes(&self, meta: &Meta, ino: Ino) -> u64 {
        super::tree::block_bytes(meta.extents(ino)) + self.pending_bytes(ino)
    }

    pub fn pending_bytes(&self, ino: Ino) -> u64 {
        self.pending.get(&ino).map_or(0, bytes_in)
    }
}
