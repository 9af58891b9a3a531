//! Blocks that have lost their last owner, and are not free yet.
//!
//! If the commit that took blocks from a file were lost, fsck would give them back to it, with
//! whatever another file has written there since. So two later commits repeat that the blocks are
//! nobody's, and only then are they used again.

use super::CommitNumber;
use crate::base::DiskAddress;
use crate::pool_map::ByCopies;
use std::{collections::VecDeque, ops::Range};

/// So many commits state each release. A log that has lost fewer blocks still shows them all.
pub const STATEMENTS: usize = 3;

struct Release {
    blocks: Range<DiskAddress>,
    copies: u8,
    first_stated: CommitNumber,
    last_stated: CommitNumber,
}

#[derive(Default)]
pub struct Releases {
    /// By the number of statements so far, each queue from the oldest to the newest.
    stages: [VecDeque<Release>; STATEMENTS],
    bytes: ByCopies,
}

impl Releases {
    pub fn bytes(&self) -> ByCopies {
        self.bytes
    }

    /// How many runs wait for another statement.
    pub fn unstated(&self) -> usize {
        self.stages[..STATEMENTS - 1].iter().map(VecDeque::len).sum()
    }

    /// Whether anything that `commit` or an earlier one released is still here.
    pub fn holds_any_of(&self, commit: CommitNumber) -> bool {
        self.stages.iter().filter_map(VecDeque::front).any(|first| first.first_stated <= commit)
    }

    pub fn push(&mut self, blocks: Range<DiskAddress>, copies: u8, commit: CommitNumber) {
        self.bytes[copies] += blocks.end - blocks.start;
        match self.stages[0].back_mut() {
            Some(last)
                if (last.first_stated, last.blocks.end, last.copies)
                    == (commit, blocks.start, copies) =>
            {
                last.blocks.end = blocks.end
            }
            _ => self.stages[0].push_back(Release {
                blocks,
                copies,
                first_stated: commit,
                last_stated: commit,
            }),
        }
    }

    /// Up to `most` runs that `commit` is to state again.
    pub fn restate(&mut self, commit: CommitNumber, most: usize) -> Vec<Range<DiskAddress>> {
        let mut runs = Vec::new();
        for stage in (0..STATEMENTS - 1).rev() {
            while runs.len() < most
                && let Some(release) = self.stages[stage].pop_front_if(|r| r.last_stated < commit)
            {
                runs.push(release.blocks.clone());
                self.stages[stage + 1].push_back(Release { last_stated: commit, ..release });
            }
        }
        runs
    }

    /// A run whose last statement is durable.
    pub fn pop_settled(&mut self, durable: CommitNumber) -> Option<Range<DiskAddress>> {
        let release = self.stages[STATEMENTS - 1].pop_front_if(|r| r.last_stated <= durable)?;
        Some(self.forget(release))
    }

    /// The oldest run, however often it was stated.
    pub fn pop_any(&mut self) -> Option<Range<DiskAddress>> {
        let release = self.stages.iter_mut().rev().find_map(VecDeque::pop_front)?;
        Some(self.forget(release))
    }

    fn forget(&mut self, release: Release) -> Range<DiskAddress> {
        self.bytes[release.copies] -= release.blocks.end - release.blocks.start;
        release.blocks
    }
}
