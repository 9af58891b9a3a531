//! Free runs, kept apart by the shelf that each lies on.

use super::runs::Runs;
use crate::base::{DiskAddress, common};
use rangemap::RangeMap;
use std::ops::Range;

pub type ShelfId = usize;

#[derive(Default)]
pub struct Shelved {
    /// What is not listed lies on shelf 0.
    shelves: RangeMap<DiskAddress, ShelfId>,
    runs: Vec<Runs>,
    none: Runs,
    total: u64,
}

impl Shelved {
    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn shelf_at(&self, address: DiskAddress) -> ShelfId {
        self.shelves.get(&address).copied().unwrap_or(0)
    }

    pub fn on(&self, shelf: ShelfId) -> &Runs {
        self.runs.get(shelf).unwrap_or(&self.none)
    }

    pub fn all(&self) -> impl Iterator<Item = &Runs> {
        self.runs.iter()
    }

    pub fn parts(&self, range: &Range<DiskAddress>) -> Vec<(ShelfId, Range<DiskAddress>)> {
        let listed =
            self.shelves.overlapping(range).map(|(part, &shelf)| (shelf, common(part, range)));
        listed.chain(self.shelves.gaps(range).map(|part| (0, part))).collect()
    }

    /// Moves these addresses, and what is free of them, to a shelf.
    pub fn assign(&mut self, range: Range<DiskAddress>, shelf: ShelfId) {
        if self.parts(&range).iter().any(|part| part.0 != shelf) {
            let free = self.remove(&range);
            self.shelves.insert(range, shelf);
            free.into_iter().for_each(|run| self.insert(run));
        }
    }

    pub fn containing(&self, address: DiskAddress) -> Option<Range<DiskAddress>> {
        self.on(self.shelf_at(address)).containing(address)
    }

    /// `run` must not be in the set.
    pub fn insert(&mut self, run: Range<DiskAddress>) {
        self.total += run.end - run.start;
        for (shelf, part) in self.parts(&run) {
            self.runs.resize_with(self.runs.len().max(shelf + 1), Runs::default);
            self.runs[shelf].insert(part);
        }
    }

    pub fn bytes_within(&self, range: &Range<DiskAddress>) -> u64 {
        self.parts(range).iter().map(|(shelf, part)| self.on(*shelf).bytes_within(part)).sum()
    }

    /// Whatever of `range` is in the set.
    pub fn within(&self, range: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let parts = self.parts(range);
        let runs = parts
            .iter()
            .flat_map(|(shelf, part)| self.on(*shelf).within(part).map(|run| common(&run, part)));
        runs.collect()
    }

    /// Removes and returns whatever of `range` is in the set.
    pub fn remove(&mut self, range: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let mut removed = Vec::new();
        for (shelf, part) in self.parts(range) {
            removed
                .extend(self.runs.get_mut(shelf).into_iter().flat_map(|runs| runs.remove(&part)));
        }
        self.total -= removed.iter().map(|run| run.end - run.start).sum::<u64>();
        removed
    }
}
