//! One operation on one member: planned under the volume's lock, and carried out without it.
//!
//! It owns the memory that it works on, so that nothing waits for a member that never answers.

use super::destination::Parts;
use crate::base::DiskAddress;
use crate::buffers::Slice;
use crate::device::diagnosis::{self, Fault};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::{BlockSum, block_sums, fixed_areas};
use crate::pool_map::{MemberId, label::Encoded};
use crate::sched::{Divisible, Ticket};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::{Deref, Range};
use std::sync::Arc;

/// The kernel splits a long transfer into several commands. A drive that reorders them starts with
/// whichever is nearest, and must come back for the others. So this much goes first, alone, and
/// brings the head to where the rest follows in order.
const LEAD_BYTES: usize = 256 * 1024;

/// Numbers the pool's reads and writes.
pub type Serial = u64;

/// What an entry of a member's queue is for.
#[derive(Clone)]
pub enum Piece {
    /// These blocks, which lie one after another on the member.
    Read(Serial, Vec<Range<DiskAddress>>),
    Write(Serial, Vec<Range<DiskAddress>>),
    /// Writes what the read with that number has brought.
    Resync(Serial, Range<DiskAddress>),
    /// The same, as a piece on flash.
    Stage(Serial),
    /// A page of a flash device's index.
    Index(Arc<Aligned>),
    Inventory(Arc<Aligned>),
    /// With the change of the pool map that it shows.
    Label(u64, Arc<Encoded>),
    Flush,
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
        parts: Parts,
        is_last_copy: bool,
    },
    Write(Vec<Bytes>),
    Flush,
    Label(Arc<Encoded>),
    Test {
        writes: bool,
    },
    /// Takes the volume's marks from a member that has left.
    Erase,
}

/// A piece of a write that a member may hold only in its cache. It counts as done once it is flushed.
pub struct Cached {
    pub serial: Serial,
    /// Where it lies on the member, and the blocks that it has.
    pub bytes: Range<u64>,
    pub blocks: Vec<Range<DiskAddress>>,
    pub sums: Vec<BlockSum>,
}

pub struct Io {
    pub(super) member: MemberId,
    pub(super) device: Arc<dyn Device>,
    /// `None` for a member that has left.
    pub(super) ticket: Option<Ticket>,
    /// The writes that its flush makes durable.
    pub(super) covers: Vec<Cached>,
    pub(super) piece: Piece,
    pub(super) bytes: Range<u64>,
    /// The start of the transfer is sent ahead; see [`LEAD_BYTES`].
    pub(super) leads: bool,
    pub(super) transfer: Transfer,
}

#[derive(Default)]
pub struct Outcome {
    pub(super) fault: Option<Fault>,
    pub(super) is_flushed: bool,
    /// Of the blocks that were written, or read before any that could not be.
    pub(super) sums: Vec<BlockSum>,
}

impl Divisible for Piece {
    fn is_divisible(&self) -> bool {
        matches!(self, Self::Read(..) | Self::Write(..))
    }

    fn split_front(&mut self, mut len: u64) -> Option<Self> {
        let (Self::Read(_, all) | Self::Write(_, all)) = self else { return None };
        let mut front = Vec::new();
        all.retain_mut(|blocks| {
            let taken = blocks.start.span(len.min(blocks.end - blocks.start));
            (len, blocks.start) = (len - (taken.end - taken.start), taken.end);
            front.extend((!taken.is_empty()).then_some(taken));
            blocks.start < blocks.end
        });
        match *self {
            Self::Read(serial, _) => Some(Self::Read(serial, front)),
            Self::Write(serial, _) => Some(Self::Write(serial, front)),
            _ => None,
        }
    }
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

/// Moves `parts` in one call, or with `leads` in two; see [`LEAD_BYTES`].
fn transfer<Part: Deref<Target = [u8]>>(
    address: DiskAddress,
    parts: &mut [Part],
    leads: bool,
    call: impl Fn(DiskAddress, &mut [Part]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut count, mut bytes) = (0, 0);
    while leads && bytes < LEAD_BYTES && count < parts.len() {
        (count, bytes) = (count + 1, bytes + parts[count].len());
    }
    let (lead, rest) = parts.split_at_mut(count);
    let calls = [(address, lead), (address + bytes as u64, rest)].into_iter();
    calls
        .filter(|(_, parts)| !parts.is_empty())
        .try_for_each(|(address, parts)| call(address, parts))
}

fn read(
    device: &dyn Device,
    (address, leads): (DiskAddress, bool),
    mut memory: Vec<&mut [u8]>,
    is_last_copy: bool,
) -> (Result<(), Fault>, Vec<BlockSum>) {
    let mut slices = Vec::from_iter(memory.iter_mut().map(|part| IoSliceMut::new(part)));
    let result =
        transfer(address, &mut slices, leads, |address, slices| device.read(address, slices));
    let result = result.or_else(|error| match is_last_copy {
        true => {
            let blocks = memory.iter_mut().flat_map(|part| part.chunks_mut(BLOCK as usize));
            diagnosis::failed_read(device, address, blocks.collect(), &error)
        }
        false => Err(diagnosis::blame(device, address, &error)),
    });
    let mut sums = block_sums(memory.iter().map(|part| &**part));
    match &result {
        Ok(()) => {}
        Err(Fault::Unreadable(block, _)) => sums.truncate(((*block - address) / BLOCK) as usize),
        Err(_) => sums.clear(),
    }
    (result, sums)
}

fn write(
    device: &dyn Device,
    (address, leads): (DiskAddress, bool),
    bytes: &[&[u8]],
) -> Result<(), Fault> {
    let mut parts = Vec::from_iter(bytes.iter().map(|part| IoSlice::new(part)));
    transfer(address, &mut parts, leads, |address, parts| device.write(address, parts))
        .or_else(|error| diagnosis::failed_write(device, address, bytes, &error))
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

    /// Whether it is a portion of a transfer that has more to come.
    #[cfg(test)]
    pub fn goes_on(&self) -> bool {
        self.ticket.as_ref().is_some_and(|ticket| ticket.is_portion)
    }

    pub fn run(&mut self) -> Outcome {
        let (device, start) = (&*self.device, (DiskAddress(self.bytes.start), self.leads));
        let outage = |error: io::Error| diagnosis::outage(device, error.to_string());
        let (mut result, sums) = match &mut self.transfer {
            Transfer::Read { parts, is_last_copy } => {
                read(device, start, parts.memory(), *is_last_copy)
            }
            Transfer::Write(parts) => {
                let parts = Vec::from_iter(parts.iter().map(|part| &**part));
                let result = write(device, start, &parts);
                let is_summed = matches!(self.piece, Piece::Write(..));
                (result, if is_summed { block_sums(parts) } else { Vec::new() })
            }
            Transfer::Flush => (Ok(()), Vec::new()),
            Transfer::Label(label) => (label.write(device).map_err(outage), Vec::new()),
            Transfer::Test { writes } => (diagnosis::test(device, *writes), Vec::new()),
            Transfer::Erase => (erase(device).map_err(outage), Vec::new()),
        };
        let is_flushed = match (&result, &self.transfer) {
            (Ok(()), Transfer::Label(_)) => true,
            (Ok(()), _) if !self.ticket.as_ref().is_some_and(|ticket| ticket.flushes) => false,
            (Ok(()) | Err(Fault::Unwritable(..)), _) => {
                device.flush().map_err(|error| result = Err(outage(error))).is_ok()
            }
            (Err(_), _) => false,
        };
        debug_assert!(sums.len() as u64 * BLOCK <= self.bytes.end - self.bytes.start);
        Outcome { fault: result.err(), is_flushed, sums }
    }
}
