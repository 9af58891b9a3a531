//! Free runs, kept apart by the allocation class that each lies on.

use super::runs::Runs;
use crate::base::{DiskAddress, common};
use rangemap::RangeMap;
use std::ops::Range;

pub type ClassId = usize;

#[derive(Default)]
pub struct ClassRuns {
    /// What is not listed lies on allocation class 0.
    classes: RangeMap<DiskAddress, ClassId>,
    runs: Vec<Runs>,
    none: Runs,
    total: u64,
}

impl ClassRuns {
    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn class_at(&self, address: DiskAddress) -> ClassId {
        self.classes.get(&address).copied().unwrap_or(0)
    }

    pub fn on(&self, alloc_class: ClassId) -> &Runs {
        self.runs.get(alloc_class).unwrap_or(&self.none)
    }

    pub fn all(&self) -> impl Iterator<Item = &Runs> {
        self.runs.iter()
    }

    pub fn parts(&self, range: &Range<DiskAddress>) -> Vec<(ClassId, Range<DiskAddress>)> {
        let listed = self
            .classes
            .overlapping(range)
            .map(|(part, &alloc_class)| (alloc_class, common(part, range)));
        listed.chain(self.classes.gaps(range).map(|part| (0, part))).collect()
    }

    /// Moves these addresses, and what is free of them, to an allocation class.
    pub fn assign(&mut self, range: Range<DiskAddress>, alloc_class: ClassId) {
        if self.parts(&range).iter().any(|part| part.0 != alloc_class) {
            let free = self.remove(&range);
            self.classes.insert(range, alloc_class);
            free.into_iter().for_each(|run| self.insert(run));
        }
    }

    pub fn containing(&self, address: DiskAddress) -> Option<Range<DiskAddress>> {
        self.on(self.class_at(address)).containing(address)
    }

    /// `run` must not be in the set.
    pub fn insert(&mut self, run: Range<DiskAddress>) {
        self.total += run.end - run.start;
        for (alloc_class, part) in self.parts(&run) {
            self.runs.resize_with(self.runs.len().max(alloc_class + 1), Runs::default);
            self.runs[alloc_class].insert(part);
        }
    }

    pub fn bytes_within(&self, range: &Range<DiskAddress>) -> u64 {
        self.parts(range)
            .iter()
            .map(|(alloc_class, part)| self.on(*alloc_class).bytes_within(part))
            .sum()
    }

    /// Whatever of `range` is in the set.
    pub fn within(&self, range: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let parts = self.parts(range);
        let runs = parts.iter().flat_map(|(alloc_class, part)| {
            self.on(*alloc_class).within(part).map(|run| common(&run, part))
        });
        runs.collect()
    }

    /// Removes and returns whatever of `range` is in the set.
    pub fn remove(&mut self, range: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let mut removed = Vec::new();
        for (alloc_class, part) in self.parts(range) {
            removed.extend(
                self.runs.get_mut(alloc_class).into_iter().flat_map(|runs| runs.remove(&part)),
            );
        }
        self.total -= removed.iter().map(|run| run.end - run.start).sum::<u64>();
        removed
    }
}
