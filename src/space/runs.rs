//! A set of free runs, searchable by place and by length. All numbers are bytes.

use crate::base::{DiskAddress, common, common_bytes};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Default)]
pub struct Runs {
    ends: BTreeMap<DiskAddress, DiskAddress>,
    by_len: BTreeSet<(u64, DiskAddress)>,
    total: u64,
}

impl Runs {
    pub fn total(&self) -> u64 {
        self.total
    }

    fn put(&mut self, run: Range<DiskAddress>) {
        if !run.is_empty() {
            self.ends.insert(run.start, run.end);
            self.by_len.insert((run.end - run.start, run.start));
            self.total += run.end - run.start;
        }
    }

    fn take(&mut self, run: &Range<DiskAddress>) {
        self.ends.remove(&run.start);
        self.by_len.remove(&(run.end - run.start, run.start));
        self.total -= run.end - run.start;
    }

    pub fn containing(&self, address: DiskAddress) -> Option<Range<DiskAddress>> {
        let (&start, &end) = self.ends.range(..=address).next_back()?;
        (address < end).then_some(start..end)
    }

    /// `run` must not be in the set.
    pub fn insert(&mut self, mut run: Range<DiskAddress>) {
        debug_assert!(self.within(&run).next().is_none(), "{run:?} was freed twice");
        let before = run.start.checked_sub(1).and_then(|last| self.containing(last));
        for neighbour in [before, self.containing(run.end)].into_iter().flatten() {
            self.take(&neighbour);
            run = run.start.min(neighbour.start)..run.end.max(neighbour.end);
        }
        self.put(run);
    }

    /// The runs that overlap `range`, whole, from the last to the first.
    pub fn within(&self, range: &Range<DiskAddress>) -> impl Iterator<Item = Range<DiskAddress>> {
        let runs = self.ends.range(..range.end).rev().map(|(&start, &end)| start..end);
        runs.take_while(|run| run.end > range.start)
    }

    pub fn bytes_within(&self, range: &Range<DiskAddress>) -> u64 {
        self.within(range).map(|run| common_bytes(&run, range)).sum()
    }

    /// Removes and returns whatever of `range` is in the set.
    pub fn remove(&mut self, range: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let mut removed: Vec<Range<DiskAddress>> = self.within(range).collect();
        for run in &mut removed {
            self.take(run);
            self.put(run.start..range.start);
            self.put(range.end..run.end);
            *run = common(run, range);
        }
        removed
    }

    /// The runs of at least `len`, from the shortest to the longest.
    pub fn at_least(&self, len: u64) -> impl DoubleEndedIterator<Item = Range<DiskAddress>> {
        self.by_len.range((len, DiskAddress::START)..).map(|&(len, start)| start..start + len)
    }

    pub fn longest(&self) -> Option<Range<DiskAddress>> {
        self.at_least(0).next_back()
    }

    /// Each run's first and last aligned piece of `len`.
    pub fn aligned(&self, len: u64) -> impl Iterator<Item = (DiskAddress, DiskAddress)> {
        let pieces = move |run: Range<DiskAddress>| {
            (DiskAddress(run.start.0.next_multiple_of(len)), run.end - run.end % len - len)
        };
        self.at_least(len).map(pieces).filter(|(first, last)| first <= last)
    }
}
