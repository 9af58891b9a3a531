//! Compaction: empties part-used clusters and straightens fragmented files, as background I/O.
//!
//! A pass surveys the inodes a slice at a time, and then rewrites what it found. Blocks that are
//! shared stay where they are, and so do files that are being written or streamed.

use super::{Caller, Volume};
use crate::clock::Seconds;
use crate::control::CompactionReport;
use crate::device::whole_blocks;
use crate::engine::rewrite::Rewrite;
use crate::error::{Error, Result};
use crate::format::record::{Extent, Ino, ROOT};
use crate::meta::extents;
use crate::ranges::common_bytes;
use crate::space::CommitNumber;
use rangemap::RangeSet;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

const EXTENTS_PER_SLICE: usize = 20_000;
const MOST_VICTIMS: usize = 256;
const MOST_FILES_PER_PASS: usize = 200_000;
const MOST_PASSES: u32 = 64;
/// Small files move together, so that their writes can share a seek.
const MOST_REWRITES: usize = 64;
/// Moving a longer piece to empty one of its end clusters is not worth it.
const LONGEST_MOVED_CLUSTERS: u64 = 2;
const REST_AFTER_RUN: Seconds = 60.0;

/// A cluster that the pass hopes to empty.
struct Victim {
    was_borrowed: bool,
    /// Bytes that are in use, and not known to be movable.
    fixed_bytes: u64,
    pieces: Vec<(Ino, Range<u64>)>,
}

enum Stage {
    Survey(Ino),
    Move(VecDeque<(Ino, RangeSet<u64>)>, Vec<(Rewrite, u64)>),
    Commit(CommitNumber),
}

struct Pass {
    top: Ino,
    number: u32,
    victims: BTreeMap<u64, Victim>,
    moves: BTreeMap<Ino, RangeSet<u64>>,
    stage: Stage,
    long_runs_before: u64,
}

#[derive(Default)]
pub struct Compactor {
    pass: Option<Pass>,
    pub report: CompactionReport,
    rests_until: Seconds,
}

fn bytes_of(ranges: &RangeSet<u64>) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

impl Volume {
    /// Compacts the file or tree at `top`. Clusters are emptied only if that is the root.
    pub fn start_compaction(&mut self, top: Ino, caller: Caller) -> Result<()> {
        self.check_owner(top, caller)?;
        self.catalog().check_writable()?;
        // One that is under way ends first. Root cuts it short at the end of its pass.
        if let Some(pass) = &mut self.compactor.pass {
            if caller.is_admin() {
                pass.number = MOST_PASSES;
            }
            return Err(Error::Blocked);
        }
        self.compactor.report = CompactionReport { running: true, ..CompactionReport::default() };
        self.begin_pass(top, 1);
        self.engine.store.stirred = true;
        Ok(())
    }

    /// Clusters run short when most free space is in runs shorter than one.
    pub(super) fn compact_if_short(&mut self) {
        let (store, compactor) = (self.store(), &self.compactor);
        if !self.options.compacts_by_itself
            || compactor.pass.is_some()
            || store.now < compactor.rests_until
        {
            return;
        }
        let (free, cluster) =
            (store.catalog.space().free_bytes(), store.catalog.space().cluster_bytes);
        let is_short = store.catalog.available() > 4 * cluster as i64
            && store.catalog.space().free_in_runs_of(cluster) < free / 2;
        self.compactor.rests_until = store.now + REST_AFTER_RUN / 12.0;
        if is_short {
            let _ = self.start_compaction(ROOT, Caller::default());
        }
    }

    fn begin_pass(&mut self, top: Ino, number: u32) {
        let space = &self.catalog().space();
        let partial = if top == ROOT { space.part_used_clusters() } else { Vec::new() };
        // What leaves the emptiest clusters must fit in the gaps of the others.
        let (mut gaps, mut victims) =
            (partial.iter().map(|(_, free)| free).sum::<u64>(), BTreeMap::new());
        for (cluster, free) in partial.into_iter().take(MOST_VICTIMS) {
            let Some(left) = gaps.checked_sub(space.cluster_bytes) else { break };
            gaps = left;
            let was_borrowed = space.is_borrowed(cluster.start);
            victims.insert(
                cluster.start,
                Victim {
                    was_borrowed,
                    fixed_bytes: space.cluster_bytes - free,
                    pieces: Vec::new(),
                },
            );
        }
        let long_runs_before = space.free_in_runs_of(space.cluster_bytes);
        self.compactor.pass = Some(Pass {
            top,
            number,
            victims,
            moves: BTreeMap::new(),
            stage: Stage::Survey(0),
            long_runs_before,
        });
    }

    fn is_in_use(&self, ino: Ino) -> bool {
        let file = self.store().files.get(&ino);
        file.is_some_and(|file| {
            file.write_handles > 0 || file.writer.is_some() || !file.windows.is_empty()
        })
    }

    fn is_movable(&self, extent: &Extent) -> bool {
        extent.is_written() && self.catalog().space().shared_within(&extent.blocks()) == 0
    }

    fn survey_file(&self, ino: Ino, mapped: &[Extent], pass: &mut Pass) {
        let space = &self.catalog().space();
        for extent in mapped
            .iter()
            .filter(|extent| extent.len <= LONGEST_MOVED_CLUSTERS * space.cluster_bytes)
        {
            let blocks = extent.blocks();
            for (&start, victim) in
                pass.victims.range_mut(space.cluster_of(blocks.start).start..blocks.end)
            {
                if self.is_movable(extent) {
                    let within = common_bytes(&blocks, &space.cluster_of(start));
                    victim.fixed_bytes = victim.fixed_bytes.saturating_sub(within);
                    victim.pieces.push((ino, whole_blocks(&(extent.offset..extent.end()))));
                }
            }
        }
        if mapped.len() > 1 && self.catalog().meta().ancestry(ino).any(|above| above == pass.top) {
            let merges = self.fill_rule().merges(mapped, mapped.iter().map(Extent::end));
            let worthwhile = |range: &Range<u64>| {
                space.typical_run() >= (range.end - range.start).min(space.cluster_bytes)
                    && extents::clipped(mapped, range.clone())
                        .all(|extent| self.is_movable(&extent))
            };
            merges
                .into_iter()
                .filter(worthwhile)
                .for_each(|range| pass.moves.entry(ino).or_default().insert(range));
        }
    }

    fn survey(&mut self, pass: &mut Pass, from: Ino) -> Stage {
        let mut work = 0;
        for (ino, inode) in self.catalog().meta().inodes.iter_from(from) {
            if work > EXTENTS_PER_SLICE {
                return Stage::Survey(ino);
            }
            work += 1 + inode.extents().len();
            if inode.attrs.nlink > 0
                && !self.is_in_use(ino)
                && pass.moves.len() < MOST_FILES_PER_PASS
            {
                self.survey_file(ino, inode.extents(), pass);
            }
        }
        pass.victims.retain(|_, victim| victim.fixed_bytes == 0);
        for (&start, victim) in &mut pass.victims {
            self.engine.store.catalog.drain(start);
            victim
                .pieces
                .drain(..)
                .for_each(|(ino, pages)| pass.moves.entry(ino).or_default().insert(pages));
        }
        self.compactor.report.planned_bytes += pass.moves.values().map(bytes_of).sum::<u64>();
        Stage::Move(std::mem::take(&mut pass.moves).into_iter().collect(), Vec::new())
    }

    /// Returns true when all has moved.
    fn advance_moves(
        &mut self,
        waiting: &mut VecDeque<(Ino, RangeSet<u64>)>,
        moving: &mut Vec<(Rewrite, u64)>,
    ) -> bool {
        loop {
            for (mut rewrite, bytes) in std::mem::take(moving) {
                let wanted = !self.is_in_use(rewrite.ino);
                let result =
                    if wanted { self.engine.store.advance_rewrite(&mut rewrite) } else { Ok(()) };
                if result == Err(Error::Blocked) {
                    moving.push((rewrite, bytes));
                } else {
                    self.compactor.report.done_bytes += bytes;
                    self.engine.store.end_rewrite(rewrite);
                }
            }
            if !moving.is_empty() || waiting.is_empty() {
                return moving.is_empty();
            }
            while moving.len() < MOST_REWRITES
                && moving.iter().map(|(_, bytes)| bytes).sum::<u64>()
                    < self.catalog().space().cluster_bytes
                && let Some((ino, ranges)) = waiting.pop_front()
            {
                let bytes = bytes_of(&ranges);
                moving.push((
                    self.engine.store.begin_rewrite(ino, ranges.into_iter().collect()),
                    bytes,
                ));
            }
        }
    }

    /// Returns true if there is more to do that needs no I/O.
    pub(super) fn advance_compaction(&mut self) -> bool {
        let Some(mut pass) = self.compactor.pass.take() else { return false };
        let before = std::mem::discriminant(&pass.stage);
        match &mut pass.stage {
            &mut Stage::Survey(from) => pass.stage = self.survey(&mut pass, from),
            Stage::Move(waiting, moving) => {
                if self.advance_moves(waiting, moving) {
                    pass.stage = Stage::Commit(self.catalog().journal().latest());
                }
            }
            &mut Stage::Commit(commit) => {
                if self.engine.store.catalog.await_releases(commit) != Err(Error::Blocked) {
                    self.end_pass(pass, true);
                    return true;
                }
            }
        }
        let computing =
            matches!(pass.stage, Stage::Survey(_)) || std::mem::discriminant(&pass.stage) != before;
        self.compactor.pass = Some(pass);
        computing
    }

    fn end_pass(&mut self, pass: Pass, may_go_on: bool) {
        if let Stage::Move(_, moving) = pass.stage {
            moving.into_iter().for_each(|(rewrite, _)| self.engine.store.end_rewrite(rewrite));
        }
        let catalog = &mut self.engine.store.catalog;
        let emptied = pass.victims.keys().filter(|&&at| !catalog.space().is_borrowed(at)).count();
        catalog.stop_draining(|start| {
            pass.victims.get(&start).is_none_or(|victim| victim.was_borrowed)
        });
        self.compactor.report.clusters_returned += emptied as u64;
        let space = catalog.space();
        let gained = space.free_in_runs_of(space.cluster_bytes)
            >= pass.long_runs_before + space.cluster_bytes;
        if may_go_on && gained && emptied > 0 && pass.number < MOST_PASSES && self.is_writable() {
            self.begin_pass(pass.top, pass.number + 1);
        } else {
            self.compactor.report.running = false;
            self.compactor.rests_until = self.now() + REST_AFTER_RUN;
        }
    }

    pub(super) fn stop_compaction(&mut self) {
        self.compactor.rests_until = self.now() + REST_AFTER_RUN;
        if let Some(pass) = self.compactor.pass.take() {
            self.end_pass(pass, false);
        }
    }
}
