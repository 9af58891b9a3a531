//! Compaction: empties part-used clusters and straightens fragmented files, as background I/O.
//!
//! A pass surveys the inodes a slice at a time, and then rewrites what it found. Blocks that are
//! shared stay where they are, and so do files that are being written or streamed.

use super::rewrites::{Ended, Rewrites, bytes_of, is_in_use, is_movable};
use super::walk::Walk;
use crate::api::reports::CompactionReport;
use crate::base::{DiskAddress, Error, Moment, Result, Seconds, common_bytes};
use crate::device::whole_blocks;
use crate::edit::fill_rule::FillRule;
use crate::engine::Engine;
use crate::format::{Extent, Ino, ROOT};
use crate::meta::extents;
use crate::space::CommitNumber;
use rangemap::RangeSet;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

const MOST_VICTIMS: usize = 256;
const MOST_FILES_PER_PASS: usize = 200_000;
const MOST_PASSES: u32 = 64;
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
    Survey(Walk),
    Move(VecDeque<(Ino, RangeSet<u64>)>, Rewrites),
    Commit(CommitNumber),
}

struct Pass {
    top: Ino,
    number: u32,
    victims: BTreeMap<DiskAddress, Victim>,
    moves: BTreeMap<Ino, RangeSet<u64>>,
    stage: Stage,
    long_runs_before: u64,
}

pub struct Compactor {
    pass: Option<Pass>,
    report: CompactionReport,
    rests_until: Moment,
    rule: FillRule,
    by_itself: bool,
}

impl Compactor {
    pub fn new(rule: FillRule, by_itself: bool) -> Self {
        let report = CompactionReport::default();
        Self { pass: None, report, rests_until: Moment::START, rule, by_itself }
    }

    pub fn report(&self) -> &CompactionReport {
        &self.report
    }

    /// Blocks until a compaction that is under way has ended. With `hurries`, that stops after its pass.
    pub fn start(&mut self, engine: &Engine, top: Ino, hurries: bool) -> Result<()> {
        engine.catalog.check_writable()?;
        if let Some(pass) = &mut self.pass {
            pass.number = if hurries { MOST_PASSES } else { pass.number };
            return Err(Error::Blocked);
        }
        self.report = CompactionReport { running: true, ..CompactionReport::default() };
        self.begin_pass(engine, top, 1);
        Ok(())
    }

    /// Clusters run short when most free space is in runs shorter than one.
    fn start_if_short(&mut self, engine: &Engine) {
        if !self.by_itself || self.pass.is_some() || engine.now() < self.rests_until {
            return;
        }
        let (catalog, space) = (&engine.catalog, engine.catalog.space());
        let is_short = catalog.available() > 4 * space.cluster_bytes as i64
            && space.free_in_runs_of(space.cluster_bytes) < space.free_bytes() / 2;
        self.rests_until = engine.now() + REST_AFTER_RUN / 12.0;
        if is_short {
            let _ = self.start(engine, ROOT, false);
        }
    }

    fn begin_pass(&mut self, engine: &Engine, top: Ino, number: u32) {
        let space = &engine.catalog.space();
        let partial = if top == ROOT { space.part_used_clusters() } else { Vec::new() };
        // What leaves the emptiest clusters must fit in the gaps of the others.
        let (mut gaps, mut victims) =
            (partial.iter().map(|(_, free)| free).sum::<u64>(), BTreeMap::new());
        for (cluster, free) in partial.into_iter().take(MOST_VICTIMS) {
            let Some(left) = gaps.checked_sub(space.cluster_bytes) else { break };
            gaps = left;
            let was_borrowed = space.is_borrowed(cluster.start);
            let fixed_bytes = space.cluster_bytes - free;
            victims.insert(cluster.start, Victim { was_borrowed, fixed_bytes, pieces: Vec::new() });
        }
        let long_runs_before = space.free_in_runs_of(space.cluster_bytes);
        let (moves, stage) = (BTreeMap::new(), Stage::Survey(Walk::default()));
        self.pass = Some(Pass { top, number, victims, moves, stage, long_runs_before });
    }

    fn survey_file(&self, engine: &Engine, ino: Ino, mapped: &[Extent], pass: &mut Pass) {
        let space = &engine.catalog.space();
        for extent in mapped
            .iter()
            .filter(|extent| extent.len <= LONGEST_MOVED_CLUSTERS * space.cluster_bytes)
        {
            let blocks = extent.blocks();
            for (&start, victim) in
                pass.victims.range_mut(space.cluster_of(blocks.start).start..blocks.end)
            {
                if is_movable(space, extent) {
                    let within = common_bytes(&blocks, &space.cluster_of(start));
                    victim.fixed_bytes = victim.fixed_bytes.saturating_sub(within);
                    victim.pieces.push((ino, whole_blocks(&(extent.offset..extent.end()))));
                }
            }
        }
        if mapped.len() > 1 && engine.catalog.meta().ancestry(ino).any(|above| above == pass.top) {
            let merges = self.rule.merges(mapped, mapped.iter().map(Extent::end));
            let worthwhile = |range: &Range<u64>| {
                space.typical_run() >= (range.end - range.start).min(space.cluster_bytes)
                    && extents::clipped(mapped, range.clone())
                        .all(|extent| is_movable(space, &extent))
            };
            for range in merges.into_iter().filter(worthwhile) {
                pass.moves.entry(ino).or_default().insert(range);
            }
        }
    }

    fn survey(&mut self, engine: &mut Engine, pass: &mut Pass, mut walk: Walk) -> Stage {
        let (files, has_ended) = walk.files(engine.catalog.meta());
        for ino in files {
            if !is_in_use(engine, ino) && pass.moves.len() < MOST_FILES_PER_PASS {
                self.survey_file(engine, ino, engine.catalog.extents(ino), pass);
            }
        }
        if !has_ended {
            return Stage::Survey(walk);
        }
        pass.victims.retain(|_, victim| victim.fixed_bytes == 0);
        for (&start, victim) in &mut pass.victims {
            engine.catalog.drain(start);
            for (ino, pages) in victim.pieces.drain(..) {
                pass.moves.entry(ino).or_default().insert(pages);
            }
        }
        self.report.planned_bytes += pass.moves.values().map(bytes_of).sum::<u64>();
        Stage::Move(std::mem::take(&mut pass.moves).into_iter().collect(), Rewrites::default())
    }

    /// Returns true when all has moved.
    fn advance_moves(
        &mut self,
        engine: &mut Engine,
        waiting: &mut VecDeque<(Ino, RangeSet<u64>)>,
        moving: &mut Rewrites,
    ) -> bool {
        loop {
            for Ended { bytes, result, .. } in moving.advance(engine) {
                self.report.done_bytes += bytes;
                self.report.skipped_bytes += if result.is_err() { bytes } else { 0 };
            }
            if !moving.is_empty() || waiting.is_empty() {
                return moving.is_empty();
            }
            while moving.has_room()
                && let Some((ino, pages)) = waiting.pop_front()
            {
                moving.begin(engine, ino, pages, false);
            }
        }
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine) -> bool {
        self.start_if_short(engine);
        let Some(mut pass) = self.pass.take() else { return false };
        let before = std::mem::discriminant(&pass.stage);
        match &mut pass.stage {
            &mut Stage::Survey(from) => pass.stage = self.survey(engine, &mut pass, from),
            Stage::Move(waiting, moving) => {
                if self.advance_moves(engine, waiting, moving) {
                    pass.stage = Stage::Commit(engine.catalog.journal().latest());
                }
            }
            &mut Stage::Commit(commit) => {
                if engine.catalog.await_releases(commit) != Err(Error::Blocked) {
                    self.end_pass(engine, pass, true);
                    return true;
                }
            }
        }
        let computing =
            matches!(pass.stage, Stage::Survey(_)) || std::mem::discriminant(&pass.stage) != before;
        self.pass = Some(pass);
        computing
    }

    fn end_pass(&mut self, engine: &mut Engine, pass: Pass, may_go_on: bool) {
        if let Stage::Move(_, mut moving) = pass.stage {
            moving.stop(engine);
        }
        let catalog = &mut engine.catalog;
        let emptied = pass.victims.keys().filter(|&&at| !catalog.space().is_borrowed(at)).count();
        catalog.stop_draining(|start| {
            pass.victims.get(&start).is_none_or(|victim| victim.was_borrowed)
        });
        self.report.clusters_returned += emptied as u64;
        let space = catalog.space();
        let gained = space.free_in_runs_of(space.cluster_bytes)
            >= pass.long_runs_before + space.cluster_bytes;
        if may_go_on
            && gained
            && emptied > 0
            && pass.number < MOST_PASSES
            && engine.catalog.check_writable().is_ok()
        {
            self.begin_pass(engine, pass.top, pass.number + 1);
        } else {
            self.report.running = false;
            self.rests_until = engine.now() + REST_AFTER_RUN;
        }
    }

    pub fn stop(&mut self, engine: &mut Engine) {
        self.rests_until = engine.now() + REST_AFTER_RUN;
        if let Some(pass) = self.pass.take() {
            self.end_pass(engine, pass, false);
        }
    }
}
