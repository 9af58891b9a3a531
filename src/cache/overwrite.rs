//! What an overwrite in place waits for: the commit that announces it, and the details of the runs
//! that it changes in part.

use super::Cache;
use crate::base::{GIB, MIB};
use crate::catalog::Catalog;
use crate::device::{block_floor, whole_blocks};
use crate::format::{Extent, Ino};
use crate::meta::extents;
use crate::sched::Class;
use std::ops::Range;

/// An announcement takes in the part of the file around an overwrite. That part is this long at
/// first, and grows with each further one.
const REACH: (u64, u64) = (MIB, GIB);
const REACH_GROWTH: u64 = 4;
/// A stream announces at least this much beyond its writes, so that no turn waits for a commit.
const STREAM_AHEAD: u64 = 32 * MIB;
const ANNOUNCED_AT_ONCE: usize = 256;

fn announce(catalog: &mut Catalog, ino: Ino, ranges: impl Iterator<Item = Range<u64>>) {
    let mapped = ranges.flat_map(|range| extents::clipped(catalog.extents(ino), range));
    let written: Vec<Extent> = mapped.take(ANNOUNCED_AT_ONCE).filter(Extent::is_written).collect();
    for mut blocks in written.iter().map(Extent::blocks) {
        // Shared blocks are never overwritten, and a crash must not cost a clone its sums.
        for _ in 0..ANNOUNCED_AT_ONCE {
            let (is_own, len) = catalog.space().exclusive_prefix(&blocks);
            if is_own {
                catalog.announce_overwrite(&blocks.start.span(len));
            }
            blocks.start += len;
            if blocks.is_empty() {
                break;
            }
        }
    }
}

impl Cache {
    /// The start of `pages` that may be written now. If there is none, the file's round is resumed
    /// once there may be.
    pub(super) fn clear_to_write(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        pages: Range<u64>,
        class: Class,
    ) -> Option<Range<u64>> {
        let Some(blocks) = self.blocks_in_place(catalog, ino, pages.clone()) else {
            return Some(pages);
        };
        let was_announced = catalog.is_announced(&blocks);
        let mut end = if catalog.announce_overwrite(&blocks) { blocks.end } else { blocks.start };
        if end == blocks.start && !was_announced {
            self.announce_around_dirty(catalog, ino);
        }
        // A stream's turn cannot wait for a read. It is about to overwrite the rest of its run anyway.
        if class != Class::Stream {
            for run in
                [blocks.start, blocks.end].into_iter().filter_map(|edge| catalog.unexamined(edge))
            {
                end = end.min(run.start.max(blocks.start));
                if run.start <= blocks.start {
                    self.examine(run, class);
                }
            }
        }
        if end == blocks.start {
            self.overwriting.insert(ino);
            return None;
        }
        Some(if end == blocks.end {
            pages
        } else {
            pages.start..pages.start + (end - blocks.start)
        })
    }

    fn announce_around_dirty(&mut self, catalog: &mut Catalog, ino: Ino) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        let reach = (file.announced_reach * REACH_GROWTH).clamp(REACH.0, REACH.1);
        file.announced_reach = reach;
        let mut from = 0;
        let around = std::iter::from_fn(|| {
            let (offset, _) = file.dirty.first_within(from..u64::MAX)?;
            from = (offset / reach + 1) * reach;
            Some(from - reach..from)
        });
        announce(catalog, ino, around);
    }

    /// A write stream has taken bytes up to `end`. Announces what its next turns will overwrite.
    pub fn foresee_overwrites(&self, catalog: &mut Catalog, ino: Ino, end: u64) {
        let Some(start) = self.files.get(&ino).and_then(|file| file.dirty.start()) else { return };
        let stored = catalog.attrs(ino).map_or(0, |attrs| attrs.size);
        let ahead =
            if end < stored { (end + STREAM_AHEAD).next_multiple_of(STREAM_AHEAD) } else { end };
        if block_floor(start) < stored.min(ahead) {
            announce(catalog, ino, std::iter::once(whole_blocks(&(start..ahead))));
        }
    }

    /// A commit has ended, or a run has been examined.
    pub fn resume_overwrites(&mut self) {
        std::mem::take(&mut self.overwriting).into_iter().for_each(|ino| self.resume_round(ino));
    }
}
