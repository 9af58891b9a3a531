//! What is known of blocks, whichever files have them: their sums and their flags.
//!
//! No record says that a run has died with its blocks. A replay finds that out from the extents.

use super::runs::Runs;
use super::weight::Weight;
use crate::base::{DiskAddress, common};
use crate::format::sums::{SECTION_BYTES, section_of};
use crate::format::{Extent, Flag, Record, Run};
use rangemap::RangeSet;
use std::ops::Range;

#[derive(Clone, Default)]
pub struct Blocks {
    pub runs: Runs,
    flags: [RangeSet<DiskAddress>; Flag::ALL.len()],
    /// The runs that the replay has dropped, since they were changing. A copy that matches one is not torn.
    pub doubted: Vec<Run>,
}

/// Joins ranges that come in order of their starts, where they touch.
pub fn joined(
    ranges: impl Iterator<Item = Range<DiskAddress>>,
) -> impl Iterator<Item = Range<DiskAddress>> {
    let mut ranges = ranges.peekable();
    std::iter::from_fn(move || {
        let mut whole = ranges.next()?;
        while let Some(next) = ranges.next_if(|next| next.start <= whole.end) {
            whole.end = whole.end.max(next.end);
        }
        Some(whole)
    })
}

impl Blocks {
    pub fn flagged(&self, flag: Flag) -> &RangeSet<DiskAddress> {
        &self.flags[flag as usize]
    }

    /// The parts of `blocks` that have the flag.
    pub fn flagged_within(
        &self,
        flag: Flag,
        blocks: &Range<DiskAddress>,
    ) -> Vec<Range<DiskAddress>> {
        self.flagged(flag).overlapping(blocks).map(|part| common(part, blocks)).collect()
    }

    pub fn has_bad(&self) -> bool {
        Flag::BAD.iter().any(|&flag| !self.flagged(flag).is_empty())
    }

    pub fn is_bad(&self, blocks: &Range<DiskAddress>) -> bool {
        Flag::BAD.iter().any(|&flag| self.flagged(flag).overlaps(blocks))
    }

    /// The parts of `blocks` that are damaged or unreadable.
    pub fn bad_within(&self, blocks: &Range<DiskAddress>) -> RangeSet<DiskAddress> {
        Flag::BAD.iter().flat_map(|&flag| self.flagged_within(flag, blocks)).collect()
    }

    /// The bytes of a file that this extent has in bad blocks, or in runs that those keep from being
    /// checked.
    pub fn bad_bytes_of(&self, extent: &Extent) -> Vec<Range<u64>> {
        let Range { start, end } = extent.blocks();
        let around = self.runs.at(start).map_or(start, |run| run.start)
            ..self.runs.at(end - 1).map_or(end, |run| run.end);
        let mut bad = self.bad_within(&around);
        for part in self.flagged_within(Flag::Unreadable, &around) {
            bad.extend(self.runs.overlapping(&part).map(|run| run.blocks()));
        }
        bad.iter().filter_map(|part| extent.bytes_in(part)).collect()
    }

    /// The parts of `blocks` that no run covers.
    pub fn uncovered(&self, blocks: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let (mut gaps, mut from) = (Vec::new(), blocks.start);
        for run in self.runs.overlapping(blocks) {
            gaps.extend((from < run.start).then_some(from..run.start));
            from = run.end;
        }
        gaps.extend((from < blocks.end).then_some(from..blocks.end));
        gaps
    }

    pub(super) fn set_flag(&mut self, blocks: Range<DiskAddress>, flag: Flag, set: bool) {
        let flagged = &mut self.flags[flag as usize];
        if set { flagged.insert(blocks) } else { flagged.remove(blocks) }
    }

    pub fn sums_weight(&self) -> Weight {
        let (sections, edges) = self.runs.size();
        Weight::SECTION * sections as i64 + Weight::RUN * edges as i64
    }

    pub(super) fn weight(&self) -> Weight {
        self.sums_weight()
            + Weight::RANGE * self.flags.iter().map(RangeSet::len).sum::<usize>() as i64
    }

    pub fn is_all_damaged(&self, run: &Run) -> bool {
        self.flagged(Flag::Damaged).gaps(&run.blocks()).next().is_none()
    }

    /// Drops the runs that a crash may have torn from their data, and those that touch none of the
    /// `written` blocks, which are in order.
    pub(super) fn prune(&mut self, written: &[Range<DiskAddress>]) {
        // The sum of a run that is damaged already can make nothing worse, and may yet clear it.
        let is_good = |run: &Run| !self.is_all_damaged(run);
        let changing =
            self.flagged(Flag::Changing).iter().flat_map(|blocks| self.runs.overlapping(blocks));
        let mut doubted = Vec::from_iter(changing.filter(is_good));
        doubted.dedup();
        self.doubted = doubted;
        for torn in Vec::from_iter(joined(self.doubted.iter().map(Run::blocks))) {
            self.runs.replace(&torn, &[]);
        }
        let starts = [DiskAddress::START].into_iter().chain(written.iter().map(|run| run.end));
        let ends = written.iter().map(|run| run.start).chain([DiskAddress::BEYOND]);
        for unused in starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty())
        {
            let is_inside = |run: &Run| unused.start <= run.start && run.end <= unused.end;
            let dead = self.runs.overlapping(&unused).filter(is_inside).map(|run| run.blocks());
            if let Some(dead) = dead.reduce(|first, last| first.start..last.end) {
                self.runs.replace(&dead, &[]);
            }
        }
    }

    /// The records of the first section from `address` on that has any, and where it ends.
    pub(super) fn restate(&self, address: DiskAddress) -> Option<(Vec<Record>, DiskAddress)> {
        let rest = address..DiskAddress::BEYOND;
        let flagged =
            self.flags.iter().filter_map(|blocks| Some(blocks.overlapping(&rest).next()?.start));
        let first = flagged.chain(self.runs.from(address).next().map(|run| run.start)).min()?;
        let section = section_of(first.max(address)).span(SECTION_BYTES);
        let runs: Vec<Run> = self.runs.overlapping(&section).collect();
        let hull = runs.first().zip(runs.last()).map(|(first, last)| first.start..last.end);
        let mut records = hull.map_or(Vec::new(), |hull| Record::sums(hull, &runs));
        for flag in Flag::ALL {
            let parts = self.flagged_within(flag, &section).into_iter();
            records.extend(parts.map(|part| Record::flag(part, flag, true)));
        }
        Some((records, section.end))
    }
}
