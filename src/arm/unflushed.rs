//! The data writes that a device may hold only in its cache.
//!
//! A device that was out may have lost its power meanwhile. Their checksums tell whether it did,
//! before any commit exposes them.

use crate::base::DiskAddress;
use crate::device::{BLOCK, Device};
use crate::format::{BlockSum, block_sums};
use rangemap::RangeSet;
use std::collections::{BTreeMap, VecDeque};

#[derive(Clone)]
pub struct Written {
    address: DiskAddress,
    sums: Vec<BlockSum>,
    /// If not, each block may hold these bytes or the earlier ones.
    succeeded: bool,
}

impl Written {
    pub fn of(address: DiskAddress, sums: Vec<BlockSum>, succeeded: bool) -> Self {
        Self { address, sums, succeeded }
    }
}

#[derive(Clone, Default)]
pub struct Unflushed {
    writes: VecDeque<Written>,
    flushed: u64,
}

impl Unflushed {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Counts the writes so far, all of which a flush that begins now makes durable.
    pub fn count(&self) -> u64 {
        self.flushed + self.writes.len() as u64
    }

    pub fn push(&mut self, written: Written) {
        self.writes.push_back(written);
    }

    pub fn forget_first(&mut self, count: u64) {
        while self.flushed < count && self.writes.pop_front().is_some() {
            self.flushed += 1;
        }
    }

    /// Reads the writes back, and returns the blocks that the device does not have.
    pub fn find_missing(&self, device: &dyn Device) -> std::io::Result<RangeSet<DiskAddress>> {
        let mut expected: BTreeMap<DiskAddress, Vec<BlockSum>> = BTreeMap::new();
        for write in &self.writes {
            for (address, &sum) in write.address.every(BLOCK).zip(&write.sums) {
                match write.succeeded {
                    true => drop(expected.insert(address, vec![sum])),
                    false => drop(expected.entry(address).and_modify(|sums| sums.push(sum))),
                }
            }
        }
        let mut missing = RangeSet::new();
        for write in self.writes.iter().filter(|write| write.succeeded) {
            let bytes = device.read_at(write.address, write.sums.len() as u64 * BLOCK)?;
            for (address, sum) in write.address.every(BLOCK).zip(block_sums([&bytes[..]])) {
                if !expected[&address].contains(&sum) {
                    missing.insert(address..address + BLOCK);
                }
            }
        }
        Ok(missing)
    }
}
