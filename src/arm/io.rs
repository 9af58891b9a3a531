//! One device operation: planned under the volume's lock, and carried out without it.

use super::unflushed::{Unflushed, Written};
use crate::base::DiskAddress;
use crate::buffers::{Buffer, Slice};
use crate::catalog::{Sealing, journal::Operation};
use crate::device::diagnosis::{self, Fault};
use crate::device::{Aligned, BLOCK, Device, within};
use crate::format::{BlockSum, Ino, RUN_BYTES, block_sums};
use crate::meta::check::Check;
use crate::sched::{Request, Ticket};
use rangemap::RangeSet;
use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::{Deref, Range};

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

/// Why blocks are read whose bytes nobody wants.
pub enum Aim {
    /// For the details of one run, a part of which is to be overwritten or freed.
    Examine,
    Scrub,
    Seal(Sealing),
}

pub enum Job {
    /// The parts lie one after another.
    Fetch(Vec<FetchPart>, Check),
    Verify(Aim, Vec<Buffer>, Check),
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
    /// See [`parts_for`].
    pub(super) margins: Option<Aligned>,
}

/// What came of an operation.
#[derive(Default)]
pub struct Outcome {
    pub(super) fault: Option<Fault>,
    pub(super) flushed: bool,
    /// Of the blocks of file data that were written, or read and to be checked.
    pub(super) sums: Vec<BlockSum>,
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

thread_local! {
    /// The margins of this thread's last read, for its next one.
    static MARGINS: Cell<Option<Aligned>> = const { Cell::new(None) };
}

/// The memory for all blocks of `check`, in order: the wanted ones in `buffers`, and those before and
/// after them, which are only read to be summed, in `margins`.
fn parts_for<'a>(
    check: &Check,
    buffers: impl Iterator<Item = &'a mut Buffer>,
    margins: &'a mut Option<Aligned>,
) -> Vec<&'a mut [u8]> {
    let mut parts: Vec<&mut [u8]> = buffers.map(|buffer| &mut buffer[..]).collect();
    if check.blocks != check.wanted {
        let fresh = || Aligned::zeroed(2 * RUN_BYTES as usize);
        let margins = margins.get_or_insert_with(|| MARGINS.take().unwrap_or_else(fresh));
        let (before, rest) =
            margins.split_at_mut((check.wanted.start - check.blocks.start) as usize);
        parts.insert(0, before);
        parts.push(&mut rest[..(check.blocks.end - check.wanted.end) as usize]);
        parts.retain(|part| !part.is_empty());
    }
    parts
}

pub fn read(
    device: &dyn Device,
    address: DiskAddress,
    mut parts: Vec<&mut [u8]>,
    leads: bool,
) -> Result<(), Fault> {
    let mut slices: Vec<_> = parts.iter_mut().map(|part| IoSliceMut::new(part)).collect();
    transfer(address, &mut slices, leads, |address, slices| device.read(address, slices)).or_else(
        |error| {
            let blocks = parts.iter_mut().flat_map(|part| part.chunks_mut(BLOCK as usize));
            diagnosis::failed_read(device, address, blocks.collect(), &error)
        },
    )
}

pub fn write(
    device: &dyn Device,
    address: DiskAddress,
    bytes: &[&[u8]],
    leads: bool,
) -> Result<(), Fault> {
    let mut parts: Vec<_> = bytes.iter().map(|part| IoSlice::new(part)).collect();
    transfer(address, &mut parts, leads, |address, parts| device.write(address, parts))
        .or_else(|error| diagnosis::failed_write(device, address, bytes, &error))
}

/// A fault ends the operation. If it names blocks, all others must have been written, so the rest
/// follows at once.
fn write_portion(
    device: &dyn Device,
    address: DiskAddress,
    bytes: &[&[u8]],
    portion: Range<u64>,
    leads: bool,
) -> Result<(), Fault> {
    let send = |range: Range<u64>| {
        let parts = within(bytes.to_vec(), &range, |part, range| &part[range]);
        write(device, address + range.start, &parts, leads)
    };
    match send(portion.clone()) {
        Err(Fault::Unwritable(blocks, cause)) => Err(match send(portion.end..u64::MAX) {
            Ok(()) => Fault::Unwritable(blocks, cause),
            Err(Fault::Unwritable(more, _)) => Fault::Unwritable([blocks, more].concat(), cause),
            Err(fault) => fault,
        }),
        result => result,
    }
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

impl Job {
    /// The memory that it reads into.
    fn destination<'a>(&'a mut self, margins: &'a mut Option<Aligned>) -> Vec<&'a mut [u8]> {
        match self {
            Self::Fetch(parts, check) => {
                parts_for(check, parts.iter_mut().flat_map(|part| &mut part.buffers), margins)
            }
            Self::Verify(_, buffers, check) => parts_for(check, buffers.iter_mut(), margins),
            _ => Vec::new(),
        }
    }
}

impl Io {
    /// Whether a hard disk would stand still for long while the data is summed.
    pub fn is_long_to_sum(&self) -> bool {
        self.leads && self.request.len > RUN_BYTES && !matches!(self.request.job, Job::Journal(_))
    }

    /// Whether the operation has more portions to come, after this outcome of one.
    pub fn goes_on(&self, outcome: &Outcome) -> bool {
        self.ticket.has_rest && outcome.fault.is_none()
    }

    /// The first part, for the ticket's portion.
    pub fn use_device(&mut self, device: &dyn Device) -> Outcome {
        let (address, leads) = (self.request.address, self.leads && self.ticket.seeks);
        let portion = self.ticket.portion.start - address..self.ticket.portion.end - address;
        let (mut outcome, mut flushes) = (Outcome::default(), self.write_through);
        outcome.fault = match &mut self.request.job {
            job @ (Job::Fetch(..) | Job::Verify(..)) => {
                let parts = within(job.destination(&mut self.margins), &portion, |part, range| {
                    &mut part[range]
                });
                read(device, address + portion.start, parts, leads)
            }
            Job::Store { slices, .. } => {
                let bytes: Vec<&[u8]> = slices.iter().map(|slice| &**slice).collect();
                write_portion(device, address, &bytes, portion, leads)
            }
            Job::Journal(Operation::Write(blocks)) => {
                write_portion(device, address, &[blocks.bytes()], portion, leads)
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
        outcome
    }

    /// The second part: sums what was written, or what was read before any unreadable block.
    pub fn sum(&mut self, mut outcome: Outcome) -> Outcome {
        let (address, mut margins) = (self.request.address, self.margins.take());
        match (&mut self.request.job, &outcome.fault) {
            (Job::Store { slices, .. }, fault) => {
                outcome.sums = block_sums(slices.iter().map(|slice| &**slice));
                let written = || Written::of(address, outcome.sums.clone(), fault.is_none());
                outcome.written = (!outcome.flushed).then(written);
            }
            (Job::Fetch(_, check), _) if !check.expects_sums() => {}
            (job, fault @ (None | Some(Fault::Unreadable(..)))) => {
                outcome.sums = block_sums(job.destination(&mut margins).iter().map(|part| &**part));
                if let Some(Fault::Unreadable(block, _)) = fault {
                    outcome.sums.truncate(((*block - address) / BLOCK) as usize);
                }
            }
            (_, Some(_)) => {}
        }
        margins.into_iter().for_each(|margins| MARGINS.set(Some(margins)));
        outcome
    }
}

impl Outcome {
    pub fn has_failed(&self) -> bool {
        self.fault.is_some()
    }
}
