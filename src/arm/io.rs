//! One device operation: planned under the volume's lock, and carried out without it.

use super::unflushed::{Unflushed, Written};
use crate::base::DiskAddress;
use crate::buffers::{Buffer, Slice};
use crate::catalog::journal::Operation;
use crate::device::diagnosis::{self, Fault};
use crate::device::{BLOCK, Device};
use crate::format::Ino;
use crate::sched::{Request, Ticket};
use rangemap::RangeSet;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Deref;

/// The kernel splits a long transfer into several commands. A drive that reorders them starts with
/// whichever is nearest, and must come back for the others. So this much goes first, alone, and
/// brings the head to where the rest follows in order.
const LEAD_BYTES: usize = 256 * 1024;

/// Numbers the reads and writes of a volume.
pub type TransferId = u64;

/// What becomes of the bytes that a read brings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Cache,
    Session,
    /// They are written again: to complete a page that is partly dirty, or to move them.
    Dirty,
}

/// One file's part of a read. Its bytes begin `skip` bytes into the buffers.
pub struct FetchPart {
    pub ino: Ino,
    pub id: TransferId,
    pub purpose: Purpose,
    pub skip: u64,
    pub buffers: Vec<Buffer>,
}

pub enum Job {
    /// The parts lie one after another.
    Fetch(Vec<FetchPart>),
    Store {
        parts: Vec<(Ino, TransferId)>,
        slices: Vec<Slice>,
    },
    Journal(Operation),
    Flush,
    /// Reads a block for nobody, so that the disk does not go to sleep.
    Nudge,
    /// Tests a device that was out. If it is to be written to, it must still have these writes.
    Test(Option<Unflushed>),
}

pub struct Io {
    pub(super) request: Request<Job>,
    pub(super) write_through: bool,
    pub(super) ticket: Ticket,
    /// The start of the transfer is sent ahead; see [`LEAD_BYTES`].
    pub(super) leads: bool,
    /// Data writes that had completed when this was issued, all of which a flush makes durable.
    pub(super) covers: u64,
}

/// What came of an operation.
#[derive(Default)]
pub struct Outcome {
    pub(super) fault: Option<Fault>,
    pub(super) flushed: bool,
    /// File data that was sent to the device, and not flushed.
    pub(super) written: Option<Written>,
    /// Blocks that a test found the device to have lost.
    pub(super) missing: RangeSet<DiskAddress>,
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
    address: DiskAddress,
    parts: &mut [FetchPart],
    leads: bool,
) -> Result<(), Fault> {
    let buffers = parts.iter_mut().flat_map(|part| &mut part.buffers);
    let mut buffers: Vec<_> = buffers.map(|buffer| IoSliceMut::new(buffer)).collect();
    transfer(address, &mut buffers, leads, |address, buffers| device.read(address, buffers))
        .or_else(|error| {
            let buffers = parts.iter_mut().flat_map(|part| &mut part.buffers);
            let blocks = buffers.flat_map(|buffer| buffer.chunks_mut(BLOCK as usize));
            diagnosis::failed_read(device, address, blocks.collect(), &error)
        })
}

fn write(
    device: &dyn Device,
    address: DiskAddress,
    bytes: &[&[u8]],
    leads: bool,
) -> Result<(), Fault> {
    let mut parts: Vec<_> = bytes.iter().map(|part| IoSlice::new(part)).collect();
    transfer(address, &mut parts, leads, |address, parts| device.write(address, parts))
        .or_else(|error| diagnosis::failed_write(device, address, bytes, &error))
}

fn test(
    device: &dyn Device,
    unflushed: Option<&Unflushed>,
) -> Result<RangeSet<DiskAddress>, Fault> {
    diagnosis::test(device, unflushed.is_some())?;
    let missing = unflushed.map(|writes| writes.find_missing(device)).transpose();
    missing
        .map(Option::unwrap_or_default)
        .map_err(|error| diagnosis::outage(device, error.to_string()))
}

impl Io {
    pub fn run(&mut self, device: &dyn Device) -> Outcome {
        let (address, leads) = (self.request.address, self.leads);
        let (mut outcome, mut data, mut flushes) = (Outcome::default(), None, self.write_through);
        outcome.fault = match &mut self.request.job {
            Job::Fetch(parts) => read(device, address, parts, leads),
            Job::Store { slices, .. } => {
                let bytes: &Vec<&[u8]> = data.insert(slices.iter().map(|slice| &**slice).collect());
                write(device, address, bytes, leads)
            }
            Job::Journal(Operation::Write(blocks)) => {
                write(device, address, &[blocks.bytes()], leads)
            }
            Job::Journal(Operation::Flush) | Job::Flush => {
                flushes = true;
                Ok(())
            }
            Job::Nudge => {
                let _ = device.read_at(address, BLOCK);
                Ok(())
            }
            Job::Test(unflushed) => {
                test(device, unflushed.as_ref()).map(|lost| outcome.missing = lost)
            }
        }
        .err();
        if flushes && matches!(outcome.fault, None | Some(Fault::Unwritable(..))) {
            match device.flush() {
                Ok(()) => outcome.flushed = true,
                Err(error) => {
                    outcome.fault =
                        Some(diagnosis::outage(device, format!("flush failed: {error}")))
                }
            }
        }
        let unflushed = data.filter(|_| !outcome.flushed);
        outcome.written =
            unflushed.map(|bytes| Written::of(address, &bytes, outcome.fault.is_none()));
        outcome
    }
}
