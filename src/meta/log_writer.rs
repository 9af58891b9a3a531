//! Lays records out as log blocks. It says what to write, and writes nothing itself.

use crate::base::DiskAddress;
use crate::device::{Aligned, BLOCK};
use crate::format::log_block::{self, Header};
use crate::format::{NO_RECORD, PAYLOAD_BYTES, Position, Record, Segment, framing};
use crate::space::Space;
use std::collections::VecDeque;

/// Records that will be committed together.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    /// For each block, where its first record starts.
    first_records: Vec<u16>,
}

impl Batch {
    pub fn push(&mut self, record: &Record) {
        let (block, within) = (self.bytes.len() / PAYLOAD_BYTES, self.bytes.len() % PAYLOAD_BYTES);
        if self.first_records.len() <= block {
            self.first_records.resize(block, NO_RECORD);
            self.first_records.push(within as u16);
        }
        framing::encode(record, &mut self.bytes);
    }

    /// Drops the records from byte `len` on.
    pub fn truncate(&mut self, len: u64) {
        let len = len as usize;
        self.bytes.truncate(len);
        self.first_records.truncate(len / PAYLOAD_BYTES + 1);
        let last_block = self.first_records.len().saturating_sub(1) * PAYLOAD_BYTES;
        self.first_records.pop_if(|first| last_block + usize::from(*first) >= len);
    }

    pub fn len(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }
}

/// Blocks that belong at both of two addresses.
pub struct Stretch {
    pub addresses: [DiskAddress; 2],
    pub blocks: Aligned,
}

pub struct LogWriter {
    pub salt: u32,
    pub epoch: u32,
    /// Where the next block goes.
    pub tail: Position,
    /// From the log's start to the tail's segment, and the one after it once that is chosen.
    pub segments: VecDeque<Segment>,
}

impl LogWriter {
    /// Space that the log holds, both copies together.
    pub fn footprint(&self) -> u64 {
        self.segments.iter().map(|segment| 2 * segment.bytes()).sum()
    }

    /// Bytes of one copy that are left in the segments that it has.
    pub fn room(&self) -> u64 {
        let next = self.segments.back().filter(|next| **next != self.tail.segment);
        u64::from(self.tail.segment.blocks - self.tail.index) * BLOCK
            + next.map_or(0, Segment::bytes)
    }

    /// One commit. If there is no room for it, nothing changes.
    pub fn frame(&mut self, batch: &Batch, space: &mut Space) -> Option<Vec<Stretch>> {
        let (tail, count) = (self.tail, self.segments.len());
        self.lay_out(batch, space).or_else(|| {
            self.tail = tail;
            let taken = self.segments.drain(count..).flat_map(|segment| segment.ranges());
            taken.for_each(|range| space.free(range));
            None
        })
    }

    fn lay_out(&mut self, batch: &Batch, space: &mut Space) -> Option<Vec<Stretch>> {
        let count = batch.bytes.len().div_ceil(PAYLOAD_BYTES).max(1);
        let (commit_start, mut stretches, mut index) = (self.tail.sequence, Vec::new(), 0);
        while index < count {
            if self.segments.back() == Some(&self.tail.segment) {
                self.segments.push_back(space.allocate_segment()?);
            }
            let next = *self.segments.back()?;
            let fitting =
                (count - index).min((self.tail.segment.blocks - self.tail.index) as usize);
            let addresses = [0, 1].map(|copy| self.tail.address(copy));
            let mut blocks = Aligned::zeroed(fitting * BLOCK as usize);
            for block in blocks.chunks_mut(BLOCK as usize) {
                let payload = batch.bytes.chunks(PAYLOAD_BYTES).nth(index).unwrap_or_default();
                let header = Header {
                    position: self.tail,
                    next,
                    epoch: self.epoch,
                    commit_start,
                    ends_commit: index + 1 == count,
                    payload_bytes: payload.len() as u16,
                    first_record: batch.first_records.get(index).copied().unwrap_or(NO_RECORD),
                };
                self.tail =
                    self.tail.after(log_block::encode(block, self.salt, &header, payload), next);
                index += 1;
            }
            stretches.push(Stretch { addresses, blocks });
        }
        Some(stretches)
    }

    /// Removes and returns the segments that lie wholly before `start`.
    pub fn trim(&mut self, start: &Position) -> Vec<Segment> {
        let first = self.segments.iter().position(|segment| *segment == start.segment);
        self.segments.drain(..first.unwrap_or(0)).collect()
    }
}
