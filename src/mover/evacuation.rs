//! Empties one region, by moving its blocks into the gaps of others. Shared blocks stay shared, and files may be open.
//!
//! Damaged blocks, and files that a stream reads or writes, stay where they are.

use super::walk::Walk;
use crate::base::{DiskAddress, common, overlap};
use crate::catalog::Move;
use crate::engine::Engine;
use crate::format::{Extent, Ino};
use crate::pool::piece::Serial;
use crate::space::CommitNumber;
use crate::streams::has_readers;
use rangemap::RangeSet;
use std::collections::VecDeque;
use std::ops::Range;

/// So many copies are under way, so that reading and writing overlap.
const DEPTH: usize = 4;
const MOVES_PER_STEP: usize = 64;

/// A file, and bytes of it that have some of the blocks.
type Owner = (Ino, Range<u64>);

enum Stage {
    Survey(Walk),
    Move,
    /// The old blocks are free once that commit has settled.
    Release(CommitNumber),
}

pub struct Evacuation {
    pub blocks: Range<DiskAddress>,
    stage: Stage,
    /// The extents in the region that are still to move, by address.
    extents: VecDeque<(Ino, Extent)>,
    left: RangeSet<DiskAddress>,
    under_way: VecDeque<(Move, Vec<Owner>, Option<Serial>)>,
    after: Option<DiskAddress>,
    pub moved_bytes: u64,
}

fn is_streamed(engine: &Engine, ino: Ino) -> bool {
    has_readers(engine, ino) || engine.cache.file(ino).is_some_and(|file| file.writer().is_some())
}

impl Evacuation {
    pub fn of(blocks: Range<DiskAddress>) -> Self {
        let (extents, left, under_way, after, moved_bytes) = Default::default();
        Self {
            blocks,
            stage: Stage::Survey(Walk::default()),
            extents,
            left,
            under_way,
            after,
            moved_bytes,
        }
    }

    /// Begins no more moves.
    pub fn give_up(&mut self) {
        self.left.clear();
        if matches!(self.stage, Stage::Survey(_)) {
            self.stage = Stage::Move;
        }
    }

    pub fn is_copying(&self) -> bool {
        !self.under_way.is_empty()
    }

    fn survey(&mut self, engine: &Engine, mut walk: Walk) -> Stage {
        let meta = engine.catalog.meta();
        let has_ended = walk.all_extents(meta, |ino, extent| {
            if overlap(&extent.blocks(), &self.blocks) {
                self.extents.extend(
                    extent
                        .bytes_in(&self.blocks)
                        .and_then(|bytes| Some((ino, extent.clip(&bytes)?))),
                );
            }
            true
        });
        if !has_ended {
            return Stage::Survey(walk);
        }
        self.extents.make_contiguous().sort_by_key(|(_, extent)| extent.address());
        self.left = self.extents.iter().map(|(_, extent)| extent.blocks()).collect();
        let streamed = self.extents.iter().filter(|(ino, _)| is_streamed(engine, *ino));
        let bad =
            self.extents.iter().flat_map(|(_, extent)| meta.blocks.bad_within(&extent.blocks()));
        bad.chain(streamed.map(|(_, extent)| extent.blocks()))
            .for_each(|blocks| self.left.remove(blocks));
        Stage::Move
    }

    fn begin_move(&mut self, engine: &mut Engine, blocks: Range<DiskAddress>) {
        while self.extents.pop_front_if(|(_, extent)| extent.blocks().end <= blocks.start).is_some()
        {
        }
        let most = engine.pool.disk().efficient_bytes();
        // Each file's data gets a place of its own if it is long, so that it stays in one piece.
        let own = self
            .extents
            .front()
            .map_or(blocks.end, |(_, it)| it.blocks().end.max(blocks.start + most));
        let Some(moved) =
            engine.catalog.begin_move(common(&blocks, &(blocks.start..own)), most, self.after)
        else {
            return self.give_up();
        };
        let met = self.extents.iter().take_while(|(_, extent)| extent.address() < moved.from.end);
        let owners =
            met.filter_map(|(ino, extent)| Some((*ino, extent.bytes_in(&moved.from)?))).collect();
        self.left.remove(moved.from.clone());
        self.after = (moved.from.end < own.min(blocks.end)).then_some(moved.to.end);
        let (now, Engine { catalog, pool, .. }) = (engine.now(), engine);
        let serial = moved.has_data.then(|| pool.copy_for(catalog, &moved, now));
        self.under_way.push_back((moved, owners, serial));
    }

    /// Records the oldest move if it has ended, and says whether it has.
    fn end_move(&mut self, engine: &mut Engine) -> bool {
        let is_held_up =
            engine.catalog.check_writable().is_ok() && engine.catalog.journal().is_full();
        let Some((moved, owners, serial)) = self.under_way.front().filter(|_| !is_held_up) else {
            return false;
        };
        let Some(sums) = serial.map_or(Some(Some(Vec::new())), |it| engine.pool.take_copied(it))
        else {
            return false;
        };
        let sums = sums.filter(|_| !owners.iter().any(|(ino, _)| is_streamed(engine, *ino)));
        if engine.catalog.end_move(moved, owners, sums.as_deref()).is_ok() {
            self.moved_bytes += moved.from.end - moved.from.start;
        }
        self.under_way.pop_front();
        true
    }

    /// Says whether there is more to do that needs no I/O, or `None` once it has ended.
    pub fn step(&mut self, engine: &mut Engine) -> Option<bool> {
        match self.stage {
            Stage::Survey(walk) => self.stage = self.survey(engine, walk),
            Stage::Move => {
                for _ in 0..MOVES_PER_STEP {
                    match self.left.first().cloned().filter(|_| self.under_way.len() < DEPTH) {
                        Some(blocks) => self.begin_move(engine, blocks),
                        None if self.end_move(engine) => {}
                        None if self.is_copying() => return Some(false),
                        None => {
                            self.stage = Stage::Release(engine.catalog.journal().latest());
                            break;
                        }
                    }
                }
            }
            Stage::Release(commit) => {
                let is_coming = engine.catalog.await_releases(commit)
                    == Err(crate::base::Error::Blocked)
                    || engine.catalog.space().leftovers().overlaps(&self.blocks)
                        && engine.catalog.check_writable().is_ok();
                return (is_coming || engine.pool.is_reading(&self.blocks)).then_some(false);
            }
        }
        Some(true)
    }
}
