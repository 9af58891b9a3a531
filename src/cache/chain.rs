//! The files that a cursor runs through, laid end to end. A *place* counts bytes along them.

use crate::base::{FileOffset, Timestamp};
use crate::device::block_ceil;
use crate::format::Ino;
use crate::meta::{Meta, sequence};
use std::{collections::VecDeque, ops::Range};

/// Read-ahead crosses at most so many files.
const MOST_FILES: usize = 1024;

pub(super) struct Chain {
    /// Each file and the place of its first byte. The last one has all places from there on.
    files: VecDeque<(Ino, u64)>,
    /// The directory had this change time when nothing was found to follow the last file.
    searched: Option<Timestamp>,
}

impl Chain {
    pub fn of(ino: Ino) -> Self {
        Self { files: [(ino, 0)].into(), searched: None }
    }

    pub fn place(&self, ino: Ino, offset: FileOffset) -> Option<u64> {
        self.files.iter().find(|file| file.0 == ino).map(|file| file.1.saturating_add(offset.0))
    }

    pub fn last(&self) -> (Ino, u64) {
        self.files.back().copied().unwrap_or_default()
    }

    /// For each file that has some of the `places`: that file, its first place, and those bytes of it.
    pub fn parts(&self, places: Range<u64>) -> impl Iterator<Item = (Ino, u64, Range<u64>)> {
        let first = self.files.partition_point(|file| file.1 <= places.start).saturating_sub(1);
        let part = move |index: usize| {
            let &(ino, base) = self.files.get(index).filter(|file| file.1 < places.end)?;
            let end = self.files.get(index + 1).map_or(places.end, |next| next.1.min(places.end));
            Some((ino, base, places.start.saturating_sub(base)..end - base))
        };
        (first..).map_while(part).filter(|part| !part.2.is_empty())
    }

    /// If a file that `position` has not passed has changed its length, forgets the files after it,
    /// and says where they began.
    pub fn follow_size(&mut self, ino: Ino, size: u64, position: u64) -> Option<u64> {
        let index = self.files.iter().position(|file| file.0 == ino)?;
        let end = self.files.get(index + 1)?.1;
        (end >= position && end != self.files[index].1 + block_ceil(size)).then_some(())?;
        self.files.truncate(index + 1);
        self.searched = None;
        Some(end)
    }

    /// Forgets the files that end before `place`.
    pub fn drop_before(&mut self, place: u64) {
        while self.files.get(1).is_some_and(|next| next.1 <= place) {
            self.files.pop_front();
        }
    }

    /// Adds the files that follow until `place` is reached. `size` is `None` for a file that is still
    /// being written, which ends the chain.
    pub fn extend(
        &mut self,
        meta: &Meta,
        place: u64,
        size: impl Fn(Ino) -> Option<u64>,
    ) -> Option<()> {
        // A file takes up whole blocks, in memory and in a transfer.
        let end = |(ino, base): (Ino, u64)| Some(base + block_ceil(size(ino)?));
        while end(self.last())? < place && self.files.len() < MOST_FILES {
            let changed = meta.get(meta.get(self.last().0)?.parent)?.attrs.ctime;
            (self.searched.replace(changed) != Some(changed)).then_some(())?;
            for ino in sequence::following(meta, self.last().0) {
                // Two names of one file would give a byte two places.
                self.place(ino, FileOffset::START).is_none().then_some(())?;
                self.searched = None;
                self.files.push_back((ino, end(self.last())?));
            }
        }
        Some(())
    }
}
