//! Keeps the sums true to the data, as blocks are written and freed.
//!
//! Changing a part of a run takes the run's details. Without them the rest of the run loses its sum,
//! and any damage in it would go unnoticed. So writers ask [`Catalog::unexamined`] first, and blocks
//! that are freed stay leftovers until their run has been read.

use super::Catalog;
use crate::base::{DiskAddress, KIB, common, common_bytes};
use crate::device::BLOCK;
use crate::format::sums::SECTION_BYTES;
use crate::format::{BlockSum, Flag, RUN_BYTES, Record, Run};
use crate::meta::Meta;
use crate::meta::check::{Details, sums_of};
use crate::space::CommitNumber;
use lru::LruCache;
use rangemap::RangeSet;
use std::ops::Range;

/// The longest run of a file that is no media file, whose reads are short.
const SMALL_RUN_BYTES: u64 = 64 * KIB;
/// What the details of one run take at most, with their place in the cache.
const DETAILS_BYTES: u64 = RUN_BYTES / BLOCK * 4 + 128;

/// Where in its file a write lies, so that runs end at the round offsets where reads tend to.
#[derive(Clone, Copy)]
pub struct Alignment {
    /// Of the first block.
    pub offset: u64,
    pub media: bool,
    /// The block before on the device is the one before in the file.
    pub continues: bool,
}

impl Alignment {
    pub fn run_bytes(&self) -> u64 {
        if self.media { RUN_BYTES } else { SMALL_RUN_BYTES }
    }
}

pub(super) struct Coverage {
    /// The key includes the run's sum, so details are never stale.
    pub details: LruCache<Run, Details>,
    most_details: usize,
    /// Blocks that hold data, and have neither a sum nor known damage.
    unsummed: RangeSet<DiskAddress>,
    unsummed_bytes: u64,
    /// Counts the times that blocks were added to them.
    pub losses: u64,
}

impl Coverage {
    pub fn of(meta: &Meta, memory_bytes: u64) -> Self {
        let mut coverage = Self {
            details: LruCache::unbounded(),
            most_details: (memory_bytes / DETAILS_BYTES) as usize,
            unsummed: RangeSet::new(),
            unsummed_bytes: 0,
            losses: 0,
        };
        meta.written_blocks().iter().for_each(|blocks| coverage.add_unsummed(meta, blocks));
        coverage
    }

    pub fn learn(&mut self, run: Run, sums: &[BlockSum]) {
        self.details.put(run, sums.into());
        if self.details.len() > self.most_details {
            self.details.pop_lru();
        }
    }

    pub fn lacks_sums(&self, blocks: &Range<DiskAddress>) -> bool {
        self.unsummed.overlaps(blocks)
    }

    /// Adds whatever of these blocks, which hold data, has no sum and is not bad.
    pub fn add_unsummed(&mut self, meta: &Meta, blocks: &Range<DiskAddress>) {
        for uncovered in meta.blocks.uncovered(blocks) {
            for part in meta.blocks.bad_within(&uncovered).gaps(&uncovered) {
                self.remove_unsummed(&part);
                self.unsummed_bytes += part.end - part.start;
                self.unsummed.insert(part);
                self.losses += 1;
            }
        }
    }

    pub fn remove_unsummed(&mut self, blocks: &Range<DiskAddress>) {
        let bytes: u64 =
            self.unsummed.overlapping(blocks).map(|part| common_bytes(part, blocks)).sum();
        if bytes > 0 {
            self.unsummed_bytes -= bytes;
            self.unsummed.remove(blocks.clone());
        }
    }
}

/// One block of a range whose runs are being made anew.
#[derive(Clone, Copy, Default)]
struct Slot {
    sum: Option<BlockSum>,
    /// A run is to begin here.
    begins: bool,
    was_covered: bool,
}

impl Catalog {
    /// Bytes of data that have no sum yet.
    pub fn unsummed_bytes(&self) -> u64 {
        self.coverage.unsummed_bytes
    }

    /// The parts of `blocks` that hold data with no sum.
    pub fn unsummed_within(
        &self,
        blocks: &Range<DiskAddress>,
    ) -> impl Iterator<Item = Range<DiskAddress>> {
        self.coverage.unsummed.overlapping(blocks).map(|part| common(part, blocks))
    }

    /// The run that has blocks on both sides of `edge`, if reading it would tell what is not known.
    pub fn unexamined(&self, edge: DiskAddress) -> Option<Run> {
        self.meta
            .blocks
            .runs
            .at(edge)
            .filter(|run| run.start < edge && self.is_worth_examining(run))
    }

    fn is_worth_examining(&self, run: &Run) -> bool {
        let known = &self.meta.blocks;
        !self.coverage.details.contains(run)
            && !known.flagged(Flag::Unreadable).overlaps(&run.blocks())
            && !known.is_all_damaged(run)
            && self.pool_map().absent_within(run.blocks()).is_empty()
    }

    pub(super) fn note_sums(&mut self, blocks: Range<DiskAddress>, runs: &[Run]) {
        Record::sums(blocks, runs).into_iter().for_each(|record| self.note(record));
    }

    /// The runs that touch `blocks` as single blocks, and where those begin.
    fn slots(&mut self, blocks: &Range<DiskAddress>) -> (DiskAddress, Vec<Slot>) {
        let old: Vec<Run> = self.meta.blocks.runs.overlapping(blocks).collect();
        let start = old.first().map_or(blocks.start, |run| run.start.min(blocks.start));
        let end = old.last().map_or(blocks.end, |run| run.end.max(blocks.end));
        let mut slots = vec![Slot::default(); ((end - start) / BLOCK) as usize];
        for run in old {
            let details = self.coverage.details.pop(&run);
            let own = slots.iter_mut().skip(((run.start - start) / BLOCK) as usize);
            for (index, slot) in own.take(((run.end - run.start) / BLOCK) as usize).enumerate() {
                let sum = details.as_ref().map(|details| details[index]);
                *slot = Slot { sum, begins: index == 0, was_covered: true };
            }
        }
        (start, slots)
    }

    /// Makes the slots the runs from `start` on, and releases the leftovers among them. The first run
    /// may continue the one `before`. Details are kept from the address `learns_from` on.
    fn regroup(
        &mut self,
        start: DiskAddress,
        mut slots: Vec<Slot>,
        before: Option<Run>,
        learns_from: DiskAddress,
    ) {
        let blocks = start.span(slots.len() as u64 * BLOCK);
        let index = |address: DiskAddress| ((address - start) / BLOCK) as usize;
        let leftovers = self.space.take_leftovers(&blocks);
        for part in &leftovers {
            slots[index(part.start)..index(part.end)].fill(Slot::default());
        }
        // Good blocks do not share a sum with bad ones.
        for edge in
            self.meta.blocks.bad_within(&blocks).iter().flat_map(|part| [part.start, part.end])
        {
            slots.get_mut(index(edge)).into_iter().for_each(|slot| slot.begins = true);
        }
        let (mut runs, mut at) = (Vec::<Run>::new(), start);
        for group in slots.chunk_by(|a, b| a.sum.is_some() == b.sum.is_some() && !b.begins) {
            let sums: Vec<BlockSum> = group.iter().filter_map(|slot| slot.sum).collect();
            let end = at + group.len() as u64 * BLOCK;
            let mut rest = at..if sums.is_empty() { at } else { end };
            while !rest.is_empty() {
                let earlier = before.filter(|run| run.end == rest.start && !group[0].begins);
                let earlier = earlier
                    .filter(|run| run.end - run.start < RUN_BYTES && run.end % SECTION_BYTES != 0);
                let first = earlier.map_or(rest.start, |run| run.start);
                let most = (first + RUN_BYTES).min(first - first % SECTION_BYTES + SECTION_BYTES);
                let own = sums_of(&sums, at, &(rest.start..rest.end.min(most)));
                let run = earlier.unwrap_or(Run::of(first, &[])).followed_by(own);
                match earlier.map(|earlier| self.coverage.details.pop(&earlier)) {
                    Some(Some(details)) if run.end > learns_from => {
                        self.coverage.learn(run, &[&details, own].concat())
                    }
                    None if run.end > learns_from => self.coverage.learn(run, own),
                    _ => {}
                }
                rest.start = run.end;
                runs.push(run);
            }
            at = end;
        }
        self.note_sums(runs.first().map_or(start, |run| run.start.min(start))..blocks.end, &runs);
        self.coverage.remove_unsummed(&blocks);
        self.coverage.add_unsummed(&self.meta, &blocks);
        leftovers.into_iter().for_each(|part| self.release(part, self.journal.open()));
    }

    /// Gives each block that was found bad a run of its own, which its details allow.
    pub(super) fn regroup_run(&mut self, run: &Run) {
        let (start, slots) = self.slots(&run.blocks());
        self.regroup(start, slots, None, start);
    }

    /// Records what `blocks` hold now. If the file `may_change` again, their last run's details are kept.
    pub fn record_sums(
        &mut self,
        blocks: &Range<DiskAddress>,
        sums: &[BlockSum],
        place: Alignment,
        may_change: bool,
    ) {
        Flag::BAD.into_iter().for_each(|flag| self.set_flag(blocks, flag, false));
        let (start, mut slots) = self.slots(blocks);
        let (first, has_room) =
            (((blocks.start - start) / BLOCK) as usize, self.has_room_for_sums());
        let overwrites = slots.iter().any(|slot| slot.was_covered);
        for (offset, (slot, &sum)) in
            (place.offset..).step_by(BLOCK as usize).zip(slots[first..].iter_mut().zip(sums))
        {
            let begins =
                offset % place.run_bytes() == 0 || offset == place.offset && !place.continues;
            slot.begins |= begins && !slot.was_covered;
            slot.sum = (has_room || slot.was_covered).then_some(sum);
        }
        // A run lies on one disk, so that one read can check it.
        for span in self.pool_map().regions().spans(blocks.clone()) {
            let (slot, chunk) = (
                &mut slots[((span.blocks.start - start) / BLOCK) as usize],
                span.region.chunk_bytes,
            );
            slot.begins |= chunk > 0 && span.offset % chunk == 0 && !slot.was_covered;
        }
        let before = start.checked_sub(1).and_then(|last| self.meta.blocks.runs.at(last));
        let before = before.filter(|run| !self.meta.blocks.is_bad(&run.blocks()));
        let learns_from = match may_change {
            true if overwrites && sums.len() as u64 * BLOCK <= RUN_BYTES => start,
            true => blocks.end - 1,
            false => DiskAddress::BEYOND,
        };
        self.regroup(start, slots, before, learns_from);
    }

    /// A write over these blocks has failed, so they hold their old bytes or the new ones.
    pub fn forget_sums(&mut self, blocks: &Range<DiskAddress>) {
        for run in self.meta.blocks.runs.overlapping(blocks).collect::<Vec<_>>() {
            let (start, mut slots) = self.slots(&run.blocks());
            let torn = start.every(BLOCK).zip(&mut slots).filter(|(at, _)| blocks.contains(at));
            torn.for_each(|(_, slot)| slot.sum = None);
            self.regroup(start, slots, None, start);
        }
        // What is being read for its first sum may have changed too.
        self.coverage.losses += 1;
    }

    fn release(&mut self, blocks: Range<DiskAddress>, commit: CommitNumber) {
        Flag::BAD.into_iter().for_each(|flag| self.set_flag(&blocks, flag, false));
        self.coverage.remove_unsummed(&blocks);
        self.space.release(blocks, commit);
    }

    /// The blocks have lost their last user in `commit`.
    pub(super) fn let_go(&mut self, blocks: Range<DiskAddress>, commit: CommitNumber) {
        let runs = &self.meta.blocks.runs;
        let head = runs.at(blocks.start).filter(|run| run.start < blocks.start);
        let tail = runs.at(blocks.end).filter(|run| run.start < blocks.end && Some(*run) != head);
        let inner =
            head.map_or(blocks.start, |run| run.end)..tail.map_or(blocks.end, |run| run.start);
        if !inner.is_empty() {
            self.meta.blocks.runs.replace(&inner, &[]);
            self.release(inner, commit);
        }
        for run in head.into_iter().chain(tail) {
            self.space.keep_leftover(common(&run.blocks(), &blocks));
            if self.space.leftovers().gaps(&run.blocks()).next().is_none() {
                self.space.take_leftovers(&run.blocks());
                self.meta.blocks.runs.replace(&run.blocks(), &[]);
                self.release(run.blocks(), self.journal.open());
            }
        }
    }

    /// Takes the first leftovers out of their run, and says whether there were any. `Err` is a run
    /// that must be read first.
    pub fn trim_leftovers(&mut self) -> Result<bool, Run> {
        let Some(first) = self.space.leftovers().first().cloned() else { return Ok(false) };
        if self.check_writable().is_err() || self.journal.is_full() {
            return Ok(false);
        }
        match self.meta.blocks.runs.at(first.start) {
            Some(run) if self.is_worth_examining(&run) => return Err(run),
            Some(run) => self.regroup_run(&run),
            None => self.regroup(first.start, vec![Slot::default()], None, first.start),
        }
        Ok(true)
    }
}
