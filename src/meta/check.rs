//! What a read must bring, and the comparison with what it has brought.
//!
//! A stored sum proves only a whole run. So a read of a part is widened to the run, unless the sums
//! of the run's single blocks, its *details*, are known from an earlier read.

use super::blocks::{Blocks, joined};
use crate::base::{DiskAddress, common};
use crate::device::BLOCK;
use crate::format::{BlockSum, Flag, Run};
use std::{ops::Range, sync::Arc};

pub type Details = Arc<[BlockSum]>;

#[derive(Default)]
pub struct Check {
    /// The blocks that somebody wants.
    pub wanted: Range<DiskAddress>,
    /// Those that are read for it. At each end they are less than a run more.
    pub blocks: Range<DiskAddress>,
    expected: Vec<(Run, Option<Details>)>,
    /// Wanted blocks that were found damaged, and have had no sum since.
    pub refused: Vec<Range<DiskAddress>>,
}

pub enum Comparison<'a> {
    /// The whole run is right, and these are its details.
    Right(&'a [BlockSum]),
    Wrong(Vec<Range<DiskAddress>>),
    /// Only a part was read, and nothing speaks against it.
    Open,
}

/// The sums of `part`, among those of the blocks from `start` on.
pub fn sums_of<'a, T>(sums: &'a [T], start: DiskAddress, part: &Range<DiskAddress>) -> &'a [T] {
    &sums[((part.start - start) / BLOCK) as usize..((part.end - start) / BLOCK) as usize]
}

impl Check {
    pub fn of(
        known: &Blocks,
        wanted: Range<DiskAddress>,
        mut details: impl FnMut(&Run) -> Option<Details>,
    ) -> Self {
        let expected: Vec<_> =
            known.runs.overlapping(&wanted).map(|run| (run, details(&run))).collect();
        let mut blocks = wanted.clone();
        for (run, details) in expected.first().into_iter().chain(expected.last()) {
            // A run cannot be checked without its unreadable block, and each try takes seconds.
            let unreadable = known.flagged_within(Flag::Unreadable, &run.blocks());
            if details.is_none() && unreadable.iter().all(|part| common(part, &wanted) == *part) {
                blocks = blocks.start.min(run.start)..blocks.end.max(run.end);
            }
        }
        let damaged = known.flagged_within(Flag::Damaged, &wanted);
        let refused = damaged.iter().flat_map(|part| known.uncovered(part)).collect();
        Self { wanted, blocks, expected, refused }
    }

    pub fn expects_sums(&self) -> bool {
        !self.expected.is_empty()
    }

    /// `sums` are those of the blocks that could be read, from the first on.
    pub fn compare<'a>(
        &'a self,
        sums: &'a [BlockSum],
    ) -> impl Iterator<Item = (Run, Comparison<'a>)> {
        let read = self.blocks.start.span(sums.len() as u64 * BLOCK);
        self.expected.iter().filter_map(move |(run, details)| {
            let part = Some(common(&run.blocks(), &read)).filter(|part| !part.is_empty())?;
            let found = sums_of(sums, read.start, &part);
            let comparison = match details {
                _ if part == run.blocks() && Run::of(run.start, found) == *run => {
                    Comparison::Right(found)
                }
                Some(details) => {
                    let pairs = part
                        .start
                        .every(BLOCK)
                        .zip(sums_of(details, run.start, &part).iter().zip(found));
                    let wrong = pairs
                        .filter(|(_, (due, found))| due != found)
                        .map(|(at, _)| at.span(BLOCK));
                    Some(Vec::from_iter(joined(wrong)))
                        .filter(|wrong| !wrong.is_empty())
                        .map_or(Comparison::Open, Comparison::Wrong)
                }
                None if part == run.blocks() => Comparison::Wrong(vec![part]),
                None => Comparison::Open,
            };
            Some((*run, comparison))
        })
    }
}
