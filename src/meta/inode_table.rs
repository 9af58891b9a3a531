//! Inodes by number, in order.
//!
//! Numbers are given out in sequence, so neighbours share a page, in which they lie side by side.
//! Against a tree of boxes, that saves a quarter of the memory and most of a lookup's cache misses.

use super::Inode;
use crate::format::Ino;
use std::collections::BTreeMap;

const PAGE_INODES: Ino = u64::BITS as Ino;

/// Never empty.
#[derive(Clone, Default)]
struct Page {
    /// A bit for each number that is in use.
    present: u64,
    inodes: Vec<Inode>,
}

#[derive(Clone, Default)]
pub struct InodeTable {
    pages: BTreeMap<Ino, Page>,
    len: usize,
}

fn bit(ino: Ino) -> u64 {
    1 << (ino % PAGE_INODES)
}

impl Page {
    /// Where the inode is, or else where it would go.
    fn find(&self, ino: Ino) -> Result<usize, usize> {
        let index = (self.present & (bit(ino) - 1)).count_ones() as usize;
        if self.present & bit(ino) != 0 { Ok(index) } else { Err(index) }
    }

    fn numbers(&self, page: Ino) -> impl Iterator<Item = Ino> + use<> {
        let present = self.present;
        (0..PAGE_INODES)
            .filter(move |&low| present & bit(low) != 0)
            .map(move |low| page * PAGE_INODES + low)
    }

    /// The most room that is kept unused.
    fn spare(&self) -> usize {
        self.inodes.len() / 8 + 1
    }
}

impl InodeTable {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, ino: Ino) -> Option<&Inode> {
        let page = self.pages.get(&(ino / PAGE_INODES))?;
        page.inodes.get(page.find(ino).ok()?)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut Inode> {
        let page = self.pages.get_mut(&(ino / PAGE_INODES))?;
        page.find(ino).ok().map(|index| &mut page.inodes[index])
    }

    pub fn get_or_insert_with(&mut self, ino: Ino, new: impl FnOnce() -> Inode) -> &mut Inode {
        let page = self.pages.entry(ino / PAGE_INODES).or_default();
        let index = page.find(ino).unwrap_or_else(|index| {
            if page.inodes.len() == page.inodes.capacity() {
                page.inodes.reserve_exact(page.spare().min(page.present.count_zeros() as usize));
            }
            page.inodes.insert(index, new());
            page.present |= bit(ino);
            self.len += 1;
            index
        });
        &mut page.inodes[index]
    }

    pub fn remove(&mut self, ino: Ino) -> Option<Inode> {
        let page = self.pages.get_mut(&(ino / PAGE_INODES))?;
        let inode = page.inodes.remove(page.find(ino).ok()?);
        page.present &= !bit(ino);
        self.len -= 1;
        if page.present == 0 {
            self.pages.remove(&(ino / PAGE_INODES));
        } else if page.inodes.capacity() - page.inodes.len() > page.spare() {
            page.inodes.shrink_to_fit();
        }
        Some(inode)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        self.iter_from(0)
    }

    pub fn iter_from(&self, first: Ino) -> impl Iterator<Item = (Ino, &Inode)> {
        let pages = self.pages.range(first / PAGE_INODES..);
        let inodes = pages.flat_map(|(&number, page)| page.numbers(number).zip(&page.inodes));
        inodes.skip_while(move |&(ino, _)| ino < first)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Ino, &mut Inode)> {
        self.pages.iter_mut().flat_map(|(&number, page)| page.numbers(number).zip(&mut page.inodes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::record::{Attrs, MAX_INO};

    #[test]
    fn behaves_as_an_ordered_map_and_keeps_little_room_unused() {
        let (mut table, mut model) = (InodeTable::default(), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..20_000u32 {
            let ino = rng.u64(..300) + [0, MAX_INO - 150][rng.usize(..2)];
            // Growth and decay take turns, so that pages become both full and empty.
            if (rng.u8(..50) == 0) == (step / 5000 % 2 == 0) {
                assert_eq!(table.remove(ino).map(|inode| inode.attrs.uid), model.remove(&ino));
            } else {
                let new = || Inode::new(Attrs::new(libc::S_IFREG, step, 0, 0));
                let uid = table.get_or_insert_with(ino, new).attrs.uid;
                assert_eq!(uid, *model.entry(ino).or_insert(step));
            }
            assert_eq!(table.len(), model.len());
            assert_eq!(table.get(ino + 1).map(|inode| &inode.attrs.uid), model.get(&(ino + 1)));
            let listed = table.iter_from(ino).map(|(ino, inode)| (ino, inode.attrs.uid));
            assert!(listed.eq(model.range(ino..).map(|(&ino, &uid)| (ino, uid))));
            let room: usize = table.pages.values().map(|page| page.inodes.capacity()).sum();
            assert!(room <= table.len() * 9 / 8 + table.pages.len());
        }
    }
}
