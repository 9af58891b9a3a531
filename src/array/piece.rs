//! One operation on one member: planned under the volume's lock, and carried out without it.
//!
//! It has memory of its own, so that nothing waits for a member that never answers. A write is
//! flushed before it counts as done.

use crate::arm::io::{read, write};
use crate::base::DiskAddress;
use crate::buffers::Slice;
use crate::device::diagnosis::{self, Fault};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::{BlockSum, block_sums, fixed_areas};
use crate::roster::{MemberId, label::Encoded};
use std::io::IoSliceMut;
use std::ops::{Deref, Range};
use std::sync::Arc;

/// Numbers the array's reads and writes.
pub type Serial = u64;

/// What an entry of a member's queue is for.
#[derive(Clone)]
pub enum Piece {
    /// These blocks, which lie one after another on the member.
    Read(Serial, Vec<Range<DiskAddress>>),
    Write(Serial, Vec<Range<DiskAddress>>),
    /// Writes what the read with that number has brought.
    Mend(Serial, Range<DiskAddress>),
    /// The same, as a piece on flash.
    Stage(Serial),
    /// A page of a flash device's index.
    Index(Arc<Aligned>),
    Inventory(Arc<Aligned>),
    /// With the change of the roster that it shows.
    Label(u64, Arc<Encoded>),
    Test,
    /// Keeps the disk from going to sleep.
    Nudge,
}

#[derive(Clone)]
pub enum Bytes {
    Pooled(Slice),
    Own(Arc<Aligned>, Range<usize>),
}

pub enum Transfer {
    /// Only the last copy is worth the time that it takes to find the block that fails.
    Read {
        memory: Aligned,
        is_last_copy: bool,
    },
    Write(Vec<Bytes>),
    Label(Arc<Encoded>),
    Test {
        writes: bool,
    },
    /// Takes the volume's marks from a member that has left.
    Erase,
}

pub struct Io {
    pub(super) member: MemberId,
    pub(super) device: Arc<dyn Device>,
    pub(super) flight: Option<usize>,
    pub(super) piece: Piece,
    pub(super) bytes: Range<u64>,
    pub(super) leads: bool,
    pub(super) transfer: Transfer,
}

#[derive(Default)]
pub struct Outcome {
    pub(super) fault: Option<Fault>,
    /// Of the blocks that were written, or read before any that could not be.
    pub(super) sums: Vec<BlockSum>,
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Pooled(slice) => slice,
            Self::Own(memory, part) => &memory[part.clone()],
        }
    }
}

impl Bytes {
    pub fn part(&self, within: Range<u64>) -> Self {
        match self {
            Self::Pooled(slice) => Self::Pooled(slice.part(within)),
            Self::Own(memory, part) => Self::Own(
                memory.clone(),
                part.start + within.start as usize..part.start + within.end as usize,
            ),
        }
    }
}

fn erase(device: &dyn Device) -> std::io::Result<()> {
    for area in fixed_areas(device.size()?) {
        device.write_at(area.start, &Aligned::zeroed((area.end - area.start) as usize))?;
    }
    device.flush()
}

impl Io {
    #[cfg(test)]
    pub fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }

    pub fn run(&mut self) -> Outcome {
        let (device, address) = (&*self.device, DiskAddress(self.bytes.start));
        let (outage, mut sums) =
            (|error: std::io::Error| diagnosis::outage(device, error.to_string()), Vec::new());
        let result = match &mut self.transfer {
            Transfer::Read { memory, is_last_copy } => {
                let memory = &mut memory[..(self.bytes.end - self.bytes.start) as usize];
                let result = match is_last_copy {
                    true => read(device, address, vec![&mut *memory], false),
                    false => {
                        device.read(address, &mut [IoSliceMut::new(memory)]).map_err(|error| {
                            match outage(error) {
                                Fault::Out { cause, can_read: true } => {
                                    Fault::Unreadable(address, cause)
                                }
                                fault => fault,
                            }
                        })
                    }
                };
                let len = match &result {
                    Ok(()) => memory.len(),
                    Err(Fault::Unreadable(block, _)) => (*block - address) as usize,
                    Err(_) => 0,
                };
                sums = block_sums([&memory[..len]]);
                result
            }
            Transfer::Write(parts) => {
                let parts: Vec<&[u8]> = parts.iter().map(|part| &**part).collect();
                let result = write(device, address, &parts, self.leads);
                if matches!(self.piece, Piece::Write(..)) {
                    sums = block_sums(parts);
                }
                match result {
                    Ok(()) | Err(Fault::Unwritable(..)) => {
                        device.flush().map_err(outage).and(result)
                    }
                    failed => failed,
                }
            }
            Transfer::Label(label) => label.write(device).map_err(outage),
            Transfer::Test { writes } => diagnosis::test(device, *writes),
            Transfer::Erase => erase(device).map_err(outage),
        };
        debug_assert!(sums.len() as u64 * BLOCK <= self.bytes.end - self.bytes.start);
        Outcome { fault: result.err(), sums }
    }
}
