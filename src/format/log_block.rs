//! The blocks of the log. Each says where it belongs and checks itself, and is stored twice.

use super::codec;
use crate::base::DiskAddress;
use crate::device::{BLOCK, HEAD_BYTES};
use bincode::{Decode, Encode};
use std::ops::Range;

pub const MARK: &[u8; 4] = b"CMFL";
const HEADER_BYTES: usize = 73;
pub const PAYLOAD_BYTES: usize = BLOCK as usize - codec::SEAL_BYTES - HEADER_BYTES;
pub const MAX_SEGMENT_BLOCKS: u32 = 2048;
/// In `first_record`: no record starts in this block.
pub const NO_RECORD: u16 = u16::MAX;

/// Two runs of blocks, far apart, that hold the same stretch of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Segment {
    pub copies: [DiskAddress; 2],
    pub blocks: u32,
}

impl Segment {
    pub fn bytes(&self) -> u64 {
        u64::from(self.blocks) * BLOCK
    }

    pub fn ranges(&self) -> [Range<DiskAddress>; 2] {
        self.copies.map(|start| start..start + self.bytes())
    }

    pub fn is_valid(&self, volume_bytes: u64) -> bool {
        let fits = |DiskAddress(start): &DiskAddress| {
            start.is_multiple_of(BLOCK)
                && (HEAD_BYTES..=volume_bytes.saturating_sub(self.bytes())).contains(start)
        };
        (1..=MAX_SEGMENT_BLOCKS).contains(&self.blocks)
            && self.copies.iter().all(fits)
            && self.copies[0].abs_diff(self.copies[1]) >= self.bytes()
    }
}

/// A place in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Position {
    pub segment: Segment,
    pub index: u32,
    /// Rises by one with each block. A new log starts far beyond the old one, at random.
    pub sequence: u64,
    /// The checksum of the block before.
    pub chain: u32,
}

impl Position {
    pub fn address(&self, copy: usize) -> DiskAddress {
        self.segment.copies[copy] + u64::from(self.index) * BLOCK
    }

    pub fn is_valid(&self, volume_bytes: u64) -> bool {
        self.segment.is_valid(volume_bytes)
            && self.index < self.segment.blocks
            && self.sequence < 1 << 62
    }

    /// The place after a block here whose checksum is `chain`.
    pub fn after(&self, chain: u32, next: Segment) -> Self {
        let last = self.index + 1 == self.segment.blocks;
        let (segment, index) = if last { (next, 0) } else { (self.segment, self.index + 1) };
        Self { segment, index, sequence: self.sequence + 1, chain }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Header {
    pub position: Position,
    pub next: Segment,
    /// Rises at every mount, so that blocks of a torn commit are never taken for new ones.
    pub epoch: u32,
    /// Sequence number of this commit's first block. All before it were durable by then.
    pub commit_start: u64,
    pub ends_commit: bool,
    pub payload_bytes: u16,
    /// Where the first record that starts here begins, for reading on after damage.
    pub first_record: u16,
}

pub struct LogBlock<'a> {
    pub header: Header,
    pub payload: &'a [u8],
    pub checksum: u32,
}

/// Returns the block's checksum.
pub fn encode(block: &mut [u8], salt: u32, header: &Header, payload: &[u8]) -> u32 {
    let mut body = Vec::with_capacity(BLOCK as usize);
    codec::encode(header, &mut body);
    debug_assert_eq!(body.len(), HEADER_BYTES);
    body.extend_from_slice(payload);
    codec::seal(block, MARK, salt, &body)
}

pub fn decode(block: &[u8], salt: u32, volume_bytes: u64) -> Option<LogBlock<'_>> {
    let (body, checksum) = codec::unseal(block, MARK, salt)?;
    let (header, used): (Header, usize) = codec::decode(body)?;
    let payload = body.get(used..used + usize::from(header.payload_bytes))?;
    let sound = header.position.is_valid(volume_bytes)
        && header.next.is_valid(volume_bytes)
        && header.commit_start <= header.position.sequence;
    sound.then_some(LogBlock { header, payload, checksum })
}
