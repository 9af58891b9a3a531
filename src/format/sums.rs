//! What the log says about blocks, whichever files have them: their checksums, what is wrong with
//! them, and how far a scrub has come.

use crate::base::{DiskAddress, KIB, MIB, Timestamp};
use crate::device::BLOCK;
use bincode::{Decode, Encode};
use std::ops::Range;
use twox_hash::XxHash3_64;

/// One sum covers at most this much.
pub const RUN_BYTES: u64 = 512 * KIB;
/// No run crosses a multiple of this, so its place within one fits in 15 bits.
pub const SECTION_BYTES: u64 = 128 * MIB;

/// The low half of one block's XXH3, which `scripts/bench sums` shows to be the fastest. These are
/// not stored.
pub type BlockSum = u32;

/// The sums of all blocks in `parts`, each of which is whole blocks.
pub fn block_sums<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Vec<BlockSum> {
    let blocks = parts.into_iter().flat_map(|part| part.chunks(BLOCK as usize));
    blocks.map(|block| XxHash3_64::oneshot(block) as BlockSum).collect()
}

pub fn section_of(address: DiskAddress) -> DiskAddress {
    address - address % SECTION_BYTES
}

/// Blocks that share one stored sum: the CRC-32C of their own sums, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Run {
    pub start: DiskAddress,
    pub end: DiskAddress,
    pub sum: u32,
}

impl Run {
    pub fn of(start: DiskAddress, sums: &[BlockSum]) -> Self {
        Self { start, end: start, sum: 0 }.followed_by(sums)
    }

    /// A run grows without its earlier blocks being read.
    pub fn followed_by(self, sums: &[BlockSum]) -> Self {
        let bytes: Vec<u8> = sums.iter().flat_map(|sum| sum.to_le_bytes()).collect();
        let end = self.end + sums.len() as u64 * BLOCK;
        Self { start: self.start, end, sum: crc32c::crc32c_append(self.sum, &bytes) }
    }

    pub fn blocks(&self) -> Range<DiskAddress> {
        self.start..self.end
    }
}

/// A run in a record. It counts in blocks, from the start of the record's range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct StoredRun {
    pub first: u16,
    pub blocks: u8,
    pub sum: u32,
}

impl StoredRun {
    pub fn of(run: &Run, base: DiskAddress) -> Self {
        let (first, blocks) = ((run.start - base) / BLOCK, (run.end - run.start) / BLOCK);
        Self { first: first as u16, blocks: blocks as u8, sum: run.sum }
    }

    pub fn at(&self, base: DiskAddress) -> Run {
        let start = base + u64::from(self.first) * BLOCK;
        Run { start, end: start + u64::from(self.blocks) * BLOCK, sum: self.sum }
    }
}

/// Whether the runs are in order, within `blocks` and one section, and of a shape that the format allows.
pub fn are_valid(runs: &[StoredRun], blocks: &Range<DiskAddress>) -> bool {
    let end = runs.iter().map(|run| run.at(blocks.start)).try_fold(blocks.start, |floor, run| {
        let is_sound = (BLOCK..=RUN_BYTES).contains(&(run.end - run.start))
            && section_of(blocks.start) == section_of(run.end - 1);
        (is_sound && run.start >= floor).then_some(run.end)
    });
    end.is_some_and(|end| end <= blocks.end)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Flag {
    /// They may be overwritten at any moment, so after a crash their sums prove nothing.
    Changing,
    /// They did not match their sum.
    Damaged,
    Unreadable,
    /// They could not be written, and are not used again.
    Retired,
}

impl Flag {
    pub const ALL: [Self; 4] = [Self::Changing, Self::Damaged, Self::Unreadable, Self::Retired];
    /// Those that say that a file's data is bad.
    pub const BAD: [Self; 2] = [Self::Damaged, Self::Unreadable];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ScrubProgress {
    /// All runs before this were checked.
    pub reached: DiskAddress,
    pub checked_bytes: u64,
    pub paused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ScrubResult {
    pub ended: Timestamp,
    pub checked_bytes: u64,
    pub damaged_files: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ScrubState {
    pub current: Option<ScrubProgress>,
    pub last: Option<ScrubResult>,
}
