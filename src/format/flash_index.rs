//! The pages of a flash device's index: which blocks of the disks it has copies of, and where.

use super::codec;
use super::sums::Run;
use crate::base::{DiskAddress, MIB};
use crate::device::{Aligned, BLOCK};
use bincode::{Decode, Encode};
use std::ops::Range;

const MARK: &[u8; 4] = b"CMFX";
pub const PAGE_ENTRIES: usize = 128;
/// The index lies between a device's first two superblocks.
pub const INDEX_AREA: Range<u64> = MIB..16 * MIB;

/// One that has no bytes is unused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct IndexEntry {
    pub start: DiskAddress,
    /// The device's byte at which the copy begins.
    pub at: u64,
    pub bytes: u32,
    /// See [`generation_of`].
    pub generation: u32,
}

/// Room for an entry for each half MiB of the device, as far as the area goes.
pub fn index_bytes(device_bytes: u64) -> u64 {
    let pages = device_bytes / (MIB / 2) / PAGE_ENTRIES as u64;
    (pages * BLOCK).next_multiple_of(MIB).clamp(MIB, INDEX_AREA.end - INDEX_AREA.start)
}

/// Tells one content of these blocks from another. `None` unless the runs cover just them.
pub fn generation_of(blocks: &Range<DiskAddress>, runs: impl Iterator<Item = Run>) -> Option<u32> {
    let (mut reached, mut generation) = (blocks.start, 0);
    for run in runs {
        (run.start == reached).then_some(())?;
        generation = crc32c::crc32c_append(generation, &run.end.0.to_le_bytes());
        generation = crc32c::crc32c_append(generation, &run.sum.to_le_bytes());
        reached = run.end;
    }
    (reached == blocks.end).then_some(generation)
}

/// `member` is the device's own UUID.
pub fn encode_page(member: &[u8; 16], entries: &[IndexEntry; PAGE_ENTRIES]) -> Aligned {
    let (mut body, mut block) = (Vec::new(), Aligned::zeroed(BLOCK as usize));
    codec::encode(entries, &mut body);
    codec::seal(&mut block, MARK, crc32c::crc32c(member), &body);
    block
}

pub fn decode_page(member: &[u8; 16], block: &[u8]) -> Option<[IndexEntry; PAGE_ENTRIES]> {
    let (body, _) = codec::unseal(block, MARK, crc32c::crc32c(member))?;
    codec::decode(body).map(|(entries, _)| entries)
}
