//! Writes parts of files anew, which puts them where new data would go.

use crate::base::{Error, MIB, Result, Seconds};
use crate::cache::{file::ActiveFile, rewrite::Rewrite};
use crate::engine::Engine;
use crate::format::{Extent, Ino};
use crate::space::Space;
use crate::streams::has_readers;
use rangemap::RangeSet;
use std::ops::Range;

/// Each piece needs that much free space until it has moved.
pub const PIECE_BYTES: u64 = 64 * MIB;
/// Small files move together, so that their writes can share a seek: so many, or so many bytes.
const BATCH: (usize, u64) = (64, 4 * MIB);

/// A file that is open for writing has come to rest so long after the last write.
pub const REST: Seconds = 20.0;

/// Such a file stays where it is.
pub fn is_in_use(engine: &Engine, ino: Ino) -> bool {
    let file = engine.cache.file(ino);
    let is_written =
        |file: &ActiveFile| file.is_open_for_writing() && engine.now() - file.last_written() < REST;
    has_readers(engine, ino) || file.is_some_and(|file| is_written(file) || file.writer().is_some())
}

/// Blocks that are shared or only allocated stay where they are.
pub fn is_movable(space: &Space, extent: &Extent) -> bool {
    extent.is_written() && space.shared_within(&extent.blocks()) == 0
}

pub fn bytes_of(ranges: &RangeSet<u64>) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

fn pieces(pages: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = pages.end;
    pages.step_by(PIECE_BYTES as usize).map(move |start| start..end.min(start + PIECE_BYTES))
}

/// A rewrite that is over. Its job retries or reports one that has failed.
#[must_use]
pub struct Ended {
    pub ino: Ino,
    pub bytes: u64,
    pub result: Result<()>,
}

/// The rewrites that one job has under way, each with its bytes.
#[derive(Default)]
pub struct Rewrites(Vec<(Rewrite, u64)>);

impl Rewrites {
    pub fn files(&self) -> impl ExactSizeIterator<Item = Ino> {
        self.0.iter().map(|(rewrite, _)| rewrite.ino)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.0.len() < BATCH.0 && self.0.iter().map(|(_, bytes)| bytes).sum::<u64>() < BATCH.1
    }

    /// Does nothing if the file is gone.
    pub fn begin(
        &mut self,
        engine: &mut Engine,
        ino: Ino,
        pages: RangeSet<u64>,
        is_for_flash: bool,
    ) {
        let (bytes, pieces) = (bytes_of(&pages), pages.into_iter().flat_map(pieces).collect());
        let rewrite = engine.cache.begin_rewrite(&engine.catalog, ino, pieces);
        rewrite.iter().filter(|_| is_for_flash).for_each(|rewrite| engine.cache.promote(rewrite));
        self.0.extend(rewrite.map(|rewrite| (rewrite, bytes)));
    }

    /// Takes each as far as it can go without waiting.
    pub fn advance(&mut self, engine: &mut Engine) -> Vec<Ended> {
        let mut ended = Vec::new();
        for (mut rewrite, bytes) in std::mem::take(&mut self.0) {
            let result = match is_in_use(engine, rewrite.ino) {
                true => Err(Error::InUse("the file is in use")),
                false => engine.cache.advance_rewrite(&mut engine.catalog, &mut rewrite),
            };
            if result == Err(Error::Blocked) {
                self.0.push((rewrite, bytes));
            } else {
                ended.push(Ended { ino: rewrite.ino, bytes, result });
                engine.cache.end_rewrite(&engine.catalog, rewrite);
            }
        }
        ended
    }

    /// What has moved stays where it is now.
    pub fn stop(&mut self, engine: &mut Engine) {
        self.0
            .drain(..)
            .for_each(|(rewrite, _)| engine.cache.end_rewrite(&engine.catalog, rewrite));
    }
}
