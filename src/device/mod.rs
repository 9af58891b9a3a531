//! Aligned direct I/O and flush behind one trait.
//!
//! What cmfs assumes of a device:
//! - A write that completed before a flush began is durable when that flush succeeds.
//! - Other writes may be lost, reordered or torn at a power cut, but each 512-byte sector holds
//!   either its old or its new bytes, and sectors that were not written do not change.

pub mod buffer;
pub mod diagnosis;
#[cfg(test)]
pub mod faulty;
pub mod file;
pub mod leftovers;
pub mod mechanics;
#[cfg(test)]
pub mod memory;
pub mod signature;
pub mod simulated;

use crate::base::DiskAddress;
pub use buffer::Aligned;
pub use file::FileDevice;
pub use mechanics::{Mechanics, SeekCurve};
pub use signature::HEAD_BYTES;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::{Range, Rem, Sub};

/// The unit of device I/O and of allocation, in bytes.
pub const BLOCK: u64 = 4096;

/// Addresses, lengths and memory are all multiples of [`BLOCK`].
pub trait Device: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()>;
    fn write(&self, address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()>;
    fn flush(&self) -> io::Result<()>;

    /// Whether the device was removed, so that this open one will never work again.
    fn is_gone(&self) -> bool {
        false
    }

    /// The addresses that can hold anything.
    fn areas(&self) -> Vec<Range<DiskAddress>> {
        Vec::from_iter(self.size().map(|size| DiskAddress::START.span(size)))
    }

    /// How many copies of a block it may have.
    fn copies(&self) -> usize {
        1
    }

    /// Reads that copy, or another if it cannot.
    fn read_copy(&self, _copy: usize, address: DiskAddress, len: u64) -> io::Result<Aligned> {
        self.read_at(address, len)
    }

    /// The parts of `blocks` of which no copy at all is here.
    fn absent_within(&self, _blocks: Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        Vec::new()
    }

    /// What the copies hold that may have missed writes. Only sums can tell whether one is right.
    fn read_doubtful(&self, _blocks: Range<DiskAddress>) -> Vec<Aligned> {
        Vec::new()
    }

    /// Makes the copies of these blocks agree, where a crash may have left them different.
    fn reconcile(&self, _blocks: Range<DiskAddress>) -> io::Result<()> {
        Ok(())
    }

    fn read_at(&self, address: DiskAddress, len: u64) -> io::Result<Aligned> {
        let mut bytes = Aligned::zeroed(len as usize);
        self.read(address, &mut [IoSliceMut::new(&mut bytes)])?;
        Ok(bytes)
    }

    fn write_at(&self, address: DiskAddress, bytes: &Aligned) -> io::Result<()> {
        self.write(address, &[IoSlice::new(bytes)])
    }

    /// Reads what can be read. Blocks that cannot are zeros, and their indices are returned.
    fn read_around_errors(
        &self,
        copy: usize,
        address: DiskAddress,
        len: u64,
    ) -> (Aligned, Vec<u64>) {
        if let Ok(bytes) = self.read_copy(copy, address, len) {
            return (bytes, Vec::new());
        }
        let mut bytes = Aligned::zeroed(len as usize);
        let mut unreadable = Vec::new();
        for (index, block) in (0..).zip(bytes.chunks_mut(BLOCK as usize)) {
            match self.read_copy(copy, address + index * BLOCK, BLOCK) {
                Ok(read) => block.copy_from_slice(&read),
                Err(_) => unreadable.push(index),
            }
        }
        (bytes, unreadable)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Flush,
}

pub fn block_floor<T: Copy + Rem<u64, Output = u64> + Sub<u64, Output = T>>(bytes: T) -> T {
    bytes - bytes % BLOCK
}

pub fn block_ceil(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}

/// The whole blocks that a range of bytes touches, still in bytes.
pub fn whole_blocks(bytes: &Range<u64>) -> Range<u64> {
    block_floor(bytes.start)..block_ceil(bytes.end)
}
