//! Announces overwrites. Data that is overwritten in place cannot change together with its sum, so
//! the log first flags its blocks as changing. A replay drops the sums of flagged blocks.
//!
//! The flag costs nothing while the volume stays mounted, since memory has the true sums. So it can
//! be wide, and one commit serves many overwrites. It is cleared when the blocks have rested.

use super::Catalog;
use crate::base::{DiskAddress, Moment, Seconds, overlap};
use crate::format::{Flag, Record};
use crate::space::CommitNumber;
use std::{collections::BTreeMap, ops::Range};

pub const REST: Seconds = 5.0;
const CLEARED_AT_ONCE: usize = 1024;

struct Announcement {
    end: DiskAddress,
    /// The blocks may be overwritten once this is durable.
    commit: CommitNumber,
    used: Moment,
}

/// By start. Together they are the blocks that are flagged as changing.
#[derive(Default)]
pub(super) struct Announcements(BTreeMap<DiskAddress, Announcement>);

impl Announcements {
    /// Keeps those that touch `blocks` for longer, and returns the last commit that they wait for.
    fn renew(&mut self, blocks: &Range<DiskAddress>, now: Moment) -> CommitNumber {
        let before = self.0.range_mut(..blocks.end).rev().map(|(_, announcement)| announcement);
        before.take_while(|announcement| announcement.end > blocks.start).fold(
            0,
            |last, announcement| {
                announcement.used = now;
                last.max(announcement.commit)
            },
        )
    }
}

impl Catalog {
    fn announce_for(&mut self, blocks: &Range<DiskAddress>, commit: CommitNumber) -> CommitNumber {
        let gaps: Vec<_> = self.meta.blocks.flagged(Flag::Changing).gaps(blocks).collect();
        for gap in gaps {
            self.announcements
                .0
                .insert(gap.start, Announcement { end: gap.end, commit, used: self.now });
            self.note(Record::flag(gap, Flag::Changing, true));
        }
        self.announcements.renew(blocks, self.now)
    }

    /// Says whether the blocks may be overwritten now. If not, that holds after the next commit.
    pub fn announce_overwrite(&mut self, blocks: &Range<DiskAddress>) -> bool {
        let known = &self.meta.blocks;
        let hold_data = known.runs.overlapping(blocks).next().is_some()
            || self.coverage.lacks_sums(blocks)
            || known.is_bad(blocks);
        if !hold_data {
            return true;
        }
        let commit = self.announce_for(blocks, self.journal.open());
        self.journal.hurry(commit)
    }

    pub fn is_announced(&self, blocks: &Range<DiskAddress>) -> bool {
        self.meta.blocks.flagged(Flag::Changing).gaps(blocks).next().is_none()
    }

    /// For blocks whose write has just been recorded. Their sum and their flag are in one commit,
    /// so an overwrite need not wait for it.
    pub fn expect_overwrite(&mut self, blocks: &Range<DiskAddress>) {
        self.announce_for(blocks, 0);
    }

    /// Clears the flags of blocks that were last used before then.
    pub(super) fn end_announcements(&mut self, before: Moment) {
        let all =
            self.announcements.0.iter().filter(|(_, announcement)| announcement.used < before);
        let rested: Vec<_> = all
            .map(|(&start, announcement)| start..announcement.end)
            .filter(|blocks| !self.writing.iter().any(|write| overlap(write, blocks)))
            .take(CLEARED_AT_ONCE)
            .collect();
        rested.iter().for_each(|blocks| _ = self.announcements.0.remove(&blocks.start));
        for blocks in crate::meta::blocks::joined(rested.into_iter()) {
            self.note(Record::flag(blocks, Flag::Changing, false));
        }
    }

    /// Makes it last that the replay has dropped the sums which a crash left in doubt.
    pub(super) fn settle_interrupted_overwrites(&mut self) {
        let flagged = self.meta.blocks.flagged(Flag::Changing).clone();
        for blocks in
            flagged.into_iter().filter(|_| self.announcements.0.is_empty()).collect::<Vec<_>>()
        {
            self.meta
                .blocks
                .uncovered(&blocks)
                .into_iter()
                .for_each(|gap| self.note_sums(gap, &[]));
            self.note(Record::flag(blocks, Flag::Changing, false));
        }
    }
}
