//! Reads file data with no mount, and checks it against its sums.

use crate::base::{DiskAddress, MIB, common};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::{Extent, Ino, Run, block_sums};
use crate::meta::Meta;
use crate::meta::check::{Check, Comparison};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

pub const CHUNK_BYTES: u64 = 8 * MIB;

pub struct CheckedRead {
    /// From the address `start` on. Unreadable blocks are zeros.
    bytes: Aligned,
    start: DiskAddress,
    pub unreadable: RangeSet<DiskAddress>,
    /// They were read, and do not match their sums.
    pub damaged: RangeSet<DiskAddress>,
}

impl CheckedRead {
    /// Takes each run from a copy that has it right, if one has.
    pub fn of(device: &dyn Device, meta: &Meta, wanted: Range<DiskAddress>) -> Self {
        let mut best = Self::of_copy(device, 0, meta, wanted.clone());
        for copy in 1..device.copies() {
            for wrong in best.damaged.clone() {
                let other = Self::of_copy(device, copy, meta, wrong.clone());
                let bad: RangeSet<DiskAddress> = other.damaged.union(&other.unreadable).collect();
                for right in bad.gaps(&wrong) {
                    let within = |start: DiskAddress| {
                        (right.start - start) as usize..(right.end - start) as usize
                    };
                    best.bytes[within(best.start)]
                        .copy_from_slice(&other.bytes[within(other.start)]);
                    best.damaged.remove(right);
                }
            }
        }
        best.salvage(device, meta);
        best
    }

    /// Takes the runs that are still bad from stale copies that match their sums.
    fn salvage(&mut self, device: &dyn Device, meta: &Meta) {
        let bad: RangeSet<DiskAddress> = self.damaged.union(&self.unreadable).collect();
        let mut runs: Vec<Run> =
            bad.iter().flat_map(|part| meta.blocks.runs.overlapping(part)).collect();
        let Some(blocks) = runs.iter().map(Run::blocks).reduce(|a, b| a.start..b.end) else {
            return;
        };
        let own = self.start.span(self.bytes.len() as u64);
        for copy in device.read_doubtful(blocks.clone()) {
            let within = |part: &Range<DiskAddress>, start: DiskAddress| {
                (part.start - start) as usize..(part.end - start) as usize
            };
            let is_right = |run: &mut Run| {
                Run::of(run.start, &block_sums([&copy[within(&run.blocks(), blocks.start)]]))
                    == *run
            };
            for part in runs.extract_if(.., is_right).map(|run| common(&run.blocks(), &own)) {
                self.bytes[within(&part, own.start)]
                    .copy_from_slice(&copy[within(&part, blocks.start)]);
                self.damaged.remove(part.clone());
                self.unreadable.remove(part);
            }
        }
    }

    fn of_copy(device: &dyn Device, copy: usize, meta: &Meta, wanted: Range<DiskAddress>) -> Self {
        let check = Check::of(&meta.blocks, wanted, |_| None);
        let start = check.blocks.start;
        let (bytes, failed) = device.read_around_errors(copy, start, check.blocks.end - start);
        let unreadable: RangeSet<_> =
            failed.iter().map(|index| (start + index * BLOCK).span(BLOCK)).collect();
        let sums = if check.expects_sums() { block_sums([&bytes[..]]) } else { Vec::new() };
        let wrong = check.compare(&sums).flat_map(|(run, comparison)| match comparison {
            Comparison::Wrong(parts) if !unreadable.overlaps(&run.blocks()) => parts,
            _ => Vec::new(),
        });
        let damaged = wrong.chain(check.refused.iter().cloned()).collect();
        Self { bytes, start, unreadable, damaged }
    }

    pub fn bytes_of(&self, extent: &Extent) -> &[u8] {
        &self.bytes[(extent.address() - self.start) as usize..][..extent.len as usize]
    }
}

/// The bytes of a file that this extent has among `blocks`.
pub fn bytes_among(extent: &Extent, blocks: &RangeSet<DiskAddress>) -> Vec<Range<u64>> {
    blocks.overlapping(&extent.blocks()).filter_map(|part| extent.bytes_in(part)).collect()
}

/// Reads all file data in the order of the device, and returns the bad bytes of each file that has
/// any. `progress` gets the bytes that were just read.
pub fn check_data(
    device: &dyn Device,
    meta: &Meta,
    progress: &mut dyn FnMut(u64),
) -> BTreeMap<Ino, RangeSet<u64>> {
    let mut bad = RangeSet::new();
    for blocks in meta.written_blocks() {
        for start in blocks.start.every(CHUNK_BYTES).take_while(|&start| start < blocks.end) {
            let chunk = common(&start.span(CHUNK_BYTES), &blocks);
            progress(chunk.end - chunk.start);
            let CheckedRead { unreadable, damaged, .. } = CheckedRead::of(device, meta, chunk);
            bad.extend(unreadable.into_iter().chain(damaged));
        }
    }
    let mut files = meta.lost.clone();
    for (ino, inode) in meta.inodes.iter().filter(|(_, inode)| inode.attrs.nlink > 0) {
        for extent in inode.extents().iter().filter(|extent| extent.is_written()) {
            for bytes in bytes_among(extent, &bad) {
                files.entry(ino).or_default().insert(bytes);
            }
        }
    }
    files
}

/// Such as `bytes 0 to 4096, 8192 to 9000`.
pub fn show_ranges(ranges: &RangeSet<u64>) -> String {
    const SHOWN: usize = 8;
    let shown: Vec<String> = ranges
        .iter()
        .take(SHOWN)
        .map(|range| format!("{} to {}", range.start, range.end))
        .collect();
    let rest = (ranges.len() > SHOWN).then(|| format!(" and {} more ranges", ranges.len() - SHOWN));
    format!("bytes {}{}", shown.join(", "), rest.unwrap_or_default())
}
