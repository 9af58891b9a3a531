//! From an inode to its names. An inode holds one; those of a file with several are listed here.

use super::Meta;
use super::directory::Cookie;
use crate::base::show_name;
use crate::format::{Ino, Kind, ROOT};
use std::collections::{BTreeMap, BTreeSet};

/// The file, the directory and the entry, for every name of the files that have had several at once.
#[derive(Clone, Default)]
pub struct HardLinks(BTreeSet<(Ino, Ino, Cookie)>);

impl HardLinks {
    fn of(&self, ino: Ino) -> impl Iterator<Item = (Ino, Cookie)> {
        self.0.range((ino, 0, 0)..=(ino, Ino::MAX, Cookie::MAX)).map(|link| (link.1, link.2))
    }
}

impl Meta {
    /// The name by which the inode was last linked or looked up, if it still has that.
    pub fn name(&self, ino: Ino) -> Option<&[u8]> {
        let inode = self.get(ino)?;
        let entry = self.get(inode.parent)?.directory()?.at(inode.cookie)?;
        (entry.ino == ino).then_some(&entry.name)
    }

    /// An entry has come to lead to the inode.
    pub(super) fn note_linked(&mut self, ino: Ino, dir: Ino, cookie: Cookie) {
        let has_name = self.name(ino).is_some();
        let Some(inode) = self.inodes.get_mut(ino) else { return };
        let other = (ino, inode.parent, inode.cookie);
        if has_name && other != (ino, dir, cookie) && inode.attrs.kind() == Kind::File {
            self.hard_links.0.extend([other, (ino, dir, cookie)]);
        }
        (inode.parent, inode.cookie) = (dir, cookie);
    }

    /// An entry has ceased to lead to the inode.
    pub(super) fn note_unlinked(&mut self, ino: Ino, dir: Ino, cookie: Cookie) {
        self.hard_links.0.remove(&(ino, dir, cookie));
        let other = self.hard_links.of(ino).next().filter(|_| self.name(ino).is_none());
        if let (Some(other), Some(inode)) = (other, self.inodes.get_mut(ino)) {
            (inode.parent, inode.cookie) = other;
        }
    }

    /// The inode and the directories above one of its names, as far as they are known.
    pub fn ancestry(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        let parent = |&ino: &Ino| {
            self.get(ino).map(|inode| inode.parent).filter(|&up| up != 0 && ino != ROOT)
        };
        std::iter::successors(Some(ino), parent).take(self.inodes.len())
    }

    /// The directories that hold the names of a file that has had several.
    pub fn folders_of(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        self.hard_links.of(ino).map(|link| link.0)
    }

    /// The files that have had several names, once for each name.
    pub fn linked_files(&self) -> impl Iterator<Item = Ino> {
        self.hard_links.0.iter().map(|link| link.0)
    }

    /// Every name of a regular file, with its directory.
    pub fn names_of(&self, ino: Ino) -> Vec<(Ino, Vec<u8>)> {
        let own = self.get(ino).map(|inode| (inode.parent, inode.cookie));
        let places: BTreeSet<(Ino, Cookie)> = self.hard_links.of(ino).chain(own).collect();
        let name = |(dir, cookie): (Ino, Cookie)| {
            let entry = self.get(dir)?.directory()?.at(cookie).filter(|entry| entry.ino == ino)?;
            Some((dir, entry.name.to_vec()))
        };
        places.into_iter().filter_map(name).collect()
    }

    /// The directories and the regular files at or below `top`, each once. A directory comes before those in it.
    pub fn subtree(&self, top: Ino) -> (Vec<Ino>, Vec<Ino>) {
        let (mut dirs, mut files, mut open) = (Vec::new(), Vec::new(), vec![top]);
        while let Some((ino, inode)) = open.pop().and_then(|ino| Some((ino, self.get(ino)?))) {
            match inode.attrs.kind() {
                Kind::Directory => dirs.push(ino),
                Kind::File => files.push(ino),
                _ => {}
            }
            let first = open.len();
            open.extend(inode.entries().map(|(_, entry)| entry.ino));
            // Inodes that are visited in order spare cache misses.
            open[first..].sort_unstable_by_key(|&ino| std::cmp::Reverse(ino));
        }
        files.sort_unstable();
        files.dedup();
        (dirs, files)
    }

    /// The inode itself, or a directory above any of its names, that has a hold.
    pub fn holder(&self, ino: Ino) -> Option<Ino> {
        let is_named = |ino: Ino| self.get(ino).is_some_and(|inode| inode.attrs.nlink > 0);
        (!self.holds.is_empty() && is_named(ino)).then_some(())?;
        let others = self.folders_of(ino).flat_map(|dir| self.ancestry(dir));
        self.ancestry(ino).chain(others).find(|at| self.holds.contains_key(at))
    }

    /// The inode and the directories above any of its names, each with its least distance.
    pub fn above(&self, ino: Ino) -> BTreeMap<Ino, usize> {
        let mut above: BTreeMap<Ino, usize> = self.ancestry(ino).zip(0..).collect();
        for (dir, _) in self.hard_links.of(ino) {
            for (dir, distance) in self.ancestry(dir).zip(1..) {
                if above.get(&dir).is_some_and(|&known| known <= distance) {
                    break;
                }
                above.insert(dir, distance);
            }
        }
        above
    }

    /// The path from the root. An inode that has no name stands in it by its number.
    pub fn exact_path(&self, ino: Ino) -> Vec<u8> {
        let mut names = Vec::new();
        for at in self.ancestry(ino).take_while(|&at| at != ROOT) {
            let Some(name) = self.name(at) else {
                names.push(format!("(inode {at})").into_bytes());
                break;
            };
            names.push(name.to_vec());
        }
        names.reverse();
        [&b"/"[..], &names.join(&b'/')].concat()
    }

    /// The path from the root, as text that is safe to show.
    pub fn path(&self, ino: Ino) -> String {
        show_name(&self.exact_path(ino))
    }
}
