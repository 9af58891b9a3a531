//! The books of one directory that has limits: how much lies in it, and how much it may claim.

use super::earmark::Earmark;
use crate::base::{DiskAddress, KIB, Moment, Seconds, common};
use crate::format::retention::Retention;
use crate::format::{Extent, Ino};
use crate::meta::packed_map::PackedMap;
use rangemap::{RangeMap, RangeSet};
use std::ops::Range;

/// The rate of writing is a mean in which older writes fade with this time constant.
const RATE_MEMORY: Seconds = 3600.0;
/// There is no rate before writing has gone on for so long.
const RATE_KNOWN_AFTER: Seconds = 2.0;
/// Beside what is set aside for data, one part in so many is for its metadata, and a little for names.
const METADATA_PARTS: u64 = 256;
const NAMES_BYTES: u64 = 256 * KIB;

/// The bytes in the blocks of some extents. Those of files that share blocks are counted once.
#[derive(Clone, Default)]
pub struct BlockCount {
    bytes: u64,
    /// How many of the sharing files' extents touch each block.
    references: RangeMap<DiskAddress, u32>,
}

#[derive(Clone, Default)]
pub struct Tree {
    pub settings: Retention,
    /// The next tree above it.
    pub parent: Option<Ino>,
    /// Its own settings, or else those above it.
    pub recycles: bool,
    pub keep_s: Option<u32>,
    /// The highest tree at or above it that recycles. A write here may delete files anywhere in that.
    pub recycler: Option<Ino>,

    /// These four include the trees within it.
    pub files: u64,
    pub(super) blocks: BlockCount,
    /// Accepted data that will need blocks.
    pub(super) pending_bytes: u64,
    /// What sessions may write through their ports without asking.
    pub(super) lent_bytes: u64,
    /// The sum of [`Self::unused_bytes`] of the trees next below it.
    pub(super) nested_unused_bytes: u64,
    /// Its own files that are neither held nor being written, by stamp and then by number.
    pub(super) by_age: PackedMap<u128, ()>,

    pub(super) earmark: Earmark,
    /// What recycling has freed and the tree has not written again. Others must not get it, or a
    /// greedy neighbour would in time have the whole tree deleted.
    pub(super) recycled_bytes: u64,
    /// The free space that its recorders need while deleted files are released.
    pub(super) lead_bytes: u64,
    /// They need as much again for their sessions, which give it up between two files, and now have so much.
    pub(super) session_bytes: u64,
    /// The size that its recorders need to have anything to recycle.
    pub(super) least_bytes: u64,
    /// It has grown since recycling last looked.
    pub(super) has_grown: bool,
    /// The fading sum of its growth, and the first and the last moment of that.
    pub(super) growth: Option<(f64, Range<Moment>)>,
    /// By recycling and by age, since the mount.
    pub deleted_files: u64,
}

fn len(blocks: &Range<DiskAddress>) -> u64 {
    blocks.end - blocks.start
}

pub fn block_bytes(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| len(&extent.blocks())).sum()
}

impl BlockCount {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How much of the blocks no sharing file has here.
    pub fn uncounted(&self, blocks: &Range<DiskAddress>) -> u64 {
        self.references.gaps(blocks).map(|gap| len(&gap)).sum()
    }

    /// The bytes of the extents' blocks that have no more references in all than this count has. For some
    /// blocks, `all` gives the number of references of each part that may have several.
    pub(super) fn sole_bytes(
        &self,
        extents: &[Extent],
        all: impl Fn(&Range<DiskAddress>) -> Vec<(Range<DiskAddress>, u32)>,
    ) -> u64 {
        let mut sole: RangeSet<DiskAddress> = extents.iter().map(Extent::blocks).collect();
        for (part, total) in extents.iter().flat_map(|extent| all(&extent.blocks())) {
            self.counts(&part)
                .into_iter()
                .filter(|own| own.1 < total)
                .for_each(|own| sole.remove(own.0));
        }
        sole.iter().map(len).sum()
    }

    pub(super) fn counts(&self, blocks: &Range<DiskAddress>) -> Vec<(Range<DiskAddress>, u32)> {
        let counts = self.references.overlapping(blocks);
        counts.map(|(run, &count)| (common(run, blocks), count)).collect()
    }

    pub fn add(&mut self, extents: &[Extent], may_share: bool) {
        if !may_share {
            return self.bytes += block_bytes(extents);
        }
        for blocks in extents.iter().map(Extent::blocks) {
            let counts = self.counts(&blocks);
            self.bytes += self.uncounted(&blocks);
            self.references.insert(blocks, 1);
            self.references.extend(counts.into_iter().map(|(run, count)| (run, count + 1)));
        }
    }

    pub fn remove(&mut self, extents: &[Extent], may_share: bool) {
        if !may_share {
            return self.bytes -= block_bytes(extents);
        }
        for extent in extents {
            for (run, count) in self.counts(&extent.blocks()) {
                if count > 1 {
                    self.references.insert(run, count - 1);
                } else {
                    self.bytes -= len(&run);
                    self.references.remove(run);
                }
            }
        }
    }
}

impl Tree {
    pub fn size(&self) -> u64 {
        self.blocks.bytes() + self.pending_bytes
    }

    /// What it has a claim to and does not use, within the limits above it.
    pub(super) fn unused_bytes(&self) -> u64 {
        let below_min = self.settings.min_bytes.saturating_sub(self.size());
        below_min.max(self.nested_unused_bytes + self.recycled_bytes)
    }

    /// By how much its files and the claims within it pass its limit.
    pub fn excess_bytes(&self) -> u64 {
        let max = self.settings.max_bytes.unwrap_or(u64::MAX);
        (self.size() + self.nested_unused_bytes).saturating_sub(max)
    }

    /// The free space of the volume that is set aside for it, beside that for the trees within it.
    pub fn wanted_bytes(&self) -> u64 {
        self.growth_bytes() + self.lead_bytes + self.lead_bytes.saturating_sub(self.session_bytes)
    }

    /// The part of that into which it may grow.
    pub(super) fn growth_bytes(&self) -> u64 {
        let least = self.settings.min_bytes.max(self.least_bytes);
        let to_come = match least.saturating_sub(self.size() + self.nested_unused_bytes) {
            0 => 0,
            bytes => bytes + bytes / METADATA_PARTS + NAMES_BYTES,
        };
        to_come.max(self.recycled_bytes)
    }

    /// What is yet to be set aside, once it is free.
    pub(super) fn owed_bytes(&self) -> u64 {
        self.wanted_bytes().saturating_sub(self.earmark.bytes())
    }

    pub(super) fn note_growth(&mut self, bytes: u64, now: Moment) {
        self.recycled_bytes = self.recycled_bytes.saturating_sub(bytes);
        self.has_grown = true;
        let (sum, during) = self.growth.get_or_insert((0.0, now..now));
        *sum = *sum * ((during.end - now) / RATE_MEMORY).exp() + bytes as f64;
        during.end = now;
    }

    /// The bytes per second that have lately been added to it.
    pub fn rate(&self, now: Moment) -> Option<f64> {
        let (sum, during) =
            self.growth.as_ref().filter(|it| now - it.1.start >= RATE_KNOWN_AFTER)?;
        let fading = |since: Moment| ((since - now) / RATE_MEMORY).exp();
        Some(sum * fading(during.end) / (RATE_MEMORY * (1.0 - fading(during.start))))
    }
}
