//! Plans the check of each read, and records what it has found.

use super::coverage::Alignment;
use super::journal::COMMIT_AGE;
use super::{Catalog, Mode};
use crate::base::{DiskAddress, overlap};
use crate::device::BLOCK;
use crate::format::{BlockSum, Flag, Record, Run, ScrubState};
use crate::meta::check::{Check, Comparison, sums_of};
use std::ops::Range;

/// The blocks of a read that must not be used.
#[derive(Default)]
pub struct Findings {
    pub damaged: Vec<Range<DiskAddress>>,
    /// They were being overwritten meanwhile, which explains a wrong sum.
    pub changed: Vec<Range<DiskAddress>>,
    /// Only disks that are missing have them.
    pub absent: Vec<Range<DiskAddress>>,
}

/// Data that is read to get its first sums.
pub struct Sealing {
    /// In order. Each lies within one file, and makes at most one run.
    pub pieces: Vec<(Range<DiskAddress>, Alignment)>,
    /// See [`Catalog::sum_losses`].
    pub losses: u64,
}

impl Catalog {
    pub fn plan_check(&mut self, wanted: Range<DiskAddress>) -> Check {
        Check::of(&self.meta.blocks, wanted, |run| self.coverage.details.get(run).cloned())
    }

    /// Rises whenever data has lost its sums.
    pub fn sum_losses(&self) -> u64 {
        self.coverage.losses
    }

    /// Rises whenever blocks or bytes were found bad, have ceased to be, or have other owners.
    pub fn damage_reports(&self) -> u64 {
        self.damage_reports
    }

    /// A write to these blocks is on its way, until [`Self::end_write`].
    pub fn begin_write(&mut self, blocks: Range<DiskAddress>) {
        self.moving.iter_mut().for_each(|(from, is_spoilt)| *is_spoilt |= overlap(from, &blocks));
        self.writing.push(blocks);
    }

    pub fn end_write(&mut self, blocks: &Range<DiskAddress>) {
        let index = self.writing.iter().position(|write| write == blocks);
        index.into_iter().for_each(|index| _ = self.writing.swap_remove(index));
    }

    /// Whether the run's sum is that of the present bytes, with no write on its way.
    pub fn is_at_rest(&self, run: &Run) -> bool {
        self.meta.blocks.runs.contains(run) && !self.is_being_written(&run.blocks())
    }

    pub fn is_being_written(&self, blocks: &Range<DiskAddress>) -> bool {
        self.writing.iter().any(|write| overlap(write, blocks))
    }

    pub(super) fn set_flag(&mut self, blocks: &Range<DiskAddress>, flag: Flag, set: bool) {
        let flagged = self.meta.blocks.flagged(flag);
        if if set { flagged.gaps(blocks).next().is_some() } else { flagged.overlaps(blocks) } {
            self.damage_reports += 1;
            self.note(Record::flag(blocks.clone(), flag, set));
        }
    }

    /// `sums` are those of the blocks that could be read. A run that was read for only a part of it
    /// will be wanted again, so its details are kept.
    pub fn judge(&mut self, check: &Check, sums: &[BlockSum]) -> Findings {
        let mut findings = Findings { damaged: check.refused.clone(), ..Findings::default() };
        for (run, comparison) in check.compare(sums) {
            match comparison {
                Comparison::Right(details) => {
                    if run.start < check.wanted.start || run.end > check.wanted.end {
                        self.coverage.learn(run, details);
                    }
                    if self.meta.blocks.is_bad(&run.blocks())
                        && self.meta.blocks.runs.contains(&run)
                    {
                        Flag::BAD
                            .into_iter()
                            .for_each(|flag| self.set_flag(&run.blocks(), flag, false));
                    }
                }
                Comparison::Wrong(parts) => self.note_wrong(&run, parts, &mut findings),
                Comparison::Open => {}
            }
        }
        findings
    }

    fn note_wrong(&mut self, run: &Run, parts: Vec<Range<DiskAddress>>, findings: &mut Findings) {
        let is_current = self.meta.blocks.runs.contains(run);
        let (damaged, changed): (Vec<_>, Vec<_>) =
            parts.into_iter().partition(|part| is_current && !self.is_being_written(part));
        damaged.iter().for_each(|part| self.set_flag(part, Flag::Damaged, true));
        if damaged.iter().any(|part| *part != run.blocks()) {
            self.isolate_damage(run);
        }
        findings.damaged.extend(damaged);
        findings.changed.extend(changed);
    }

    /// While the details are known, the damage can be kept from the rest of its run for good.
    fn isolate_damage(&mut self, run: &Run) {
        if self.check_writable().is_ok()
            && self.has_room_for_sums()
            && self.coverage.details.contains(run)
        {
            self.regroup_run(run);
        }
    }

    /// Blocks that hold no data are nobody's loss.
    pub fn note_unreadable(&mut self, block: DiskAddress) {
        let (blocks, run) = (block.span(BLOCK), self.meta.blocks.runs.at(block));
        if run.is_some() || self.coverage.lacks_sums(&blocks) {
            self.coverage.remove_unsummed(&blocks);
            self.set_flag(&blocks, Flag::Unreadable, true);
            run.filter(|run| run.blocks() != blocks)
                .into_iter()
                .for_each(|run| self.isolate_damage(&run));
        }
    }

    /// Has the unreadable blocks that no sum covers tried again.
    pub fn retry_unreadable(&mut self) {
        let unreadable = self.meta.blocks.flagged(Flag::Unreadable).iter();
        for blocks in
            unreadable.flat_map(|blocks| self.meta.blocks.uncovered(blocks)).collect::<Vec<_>>()
        {
            self.set_flag(&blocks, Flag::Unreadable, false);
            self.coverage.add_unsummed(&self.meta, &blocks);
        }
    }

    /// Records the `sums` of the blocks from `start` on, for the pieces that have not changed meanwhile.
    pub fn seal(&mut self, sealing: &Sealing, start: DiskAddress, sums: &[BlockSum]) {
        let end = start + sums.len() as u64 * BLOCK;
        let is_sound = sealing.losses == self.coverage.losses && self.check_writable().is_ok();
        for (piece, place) in sealing.pieces.iter().filter(|_| is_sound) {
            let blocks = piece.start..piece.end.min(end);
            let is_unsummed = || self.unsummed_within(&blocks).next().as_ref() == Some(&blocks);
            if !blocks.is_empty()
                && is_unsummed()
                && !self.is_being_written(&blocks)
                && self.has_room_for_sums()
            {
                self.record_sums(&blocks, sums_of(sums, start, &blocks), *place, false);
            }
        }
    }

    /// On a volume that cannot be written, it lasts until the unmount.
    pub fn set_scrub_state(&mut self, state: ScrubState) {
        self.meta.scrub = state;
        if self.mode == Mode::Writable && !self.journal.is_cramped() {
            self.journal.append(&Record::Scrub { state }, self.now + COMMIT_AGE);
        }
    }
}
