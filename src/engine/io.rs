//! One device operation: planned under the volume's lock, and carried out without it.

use super::file::TransferId;
use super::pool::{Buffer, Slice};
use crate::device::Device;
use crate::format::record::Ino;
use crate::sched::{Request, Ticket};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Deref;

/// The kernel splits a long transfer into several commands. A drive that reorders them starts with
/// whichever is nearest, and must come back for the others. So this much goes first, alone, and
/// brings the head to where the rest follows in order.
const LEAD_BYTES: usize = 256 * 1024;

/// What becomes of the bytes that a read brings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Cache,
    Session,
    /// They are written again: to complete a page that is partly dirty, or to move them.
    Dirty,
}

pub enum Job {
    /// The file's bytes begin `skip` bytes into the buffers.
    Fetch {
        ino: Ino,
        id: TransferId,
        purpose: Purpose,
        skip: u64,
        buffers: Vec<Buffer>,
    },
    Store {
        parts: Vec<(Ino, TransferId)>,
        slices: Vec<Slice>,
    },
    JournalWrite(Slice),
    JournalFlush,
    Flush,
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

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Transfer(io::Error),
    /// Any write since the last flush may be lost.
    #[error("flush failed: {0}")]
    Flush(io::Error),
}

/// Moves `parts` in one call, or with `leads` in two; see [`LEAD_BYTES`].
fn transfer<Part: Deref<Target = [u8]>>(
    address: u64,
    parts: &mut [Part],
    leads: bool,
    call: impl Fn(u64, &mut [Part]) -> io::Result<()>,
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

impl Io {
    pub fn run(&mut self, device: &dyn Device) -> Result<(), Failure> {
        let (address, leads) = (self.request.address, self.leads);
        let write = |slices: &[Slice]| {
            let mut parts: Vec<_> = slices.iter().map(|slice| IoSlice::new(slice)).collect();
            transfer(address, &mut parts, leads, |address, parts| device.write(address, parts))
        };
        let read = |buffers: &mut [Buffer]| {
            let mut parts: Vec<_> = buffers.iter_mut().map(|b| IoSliceMut::new(b)).collect();
            transfer(address, &mut parts, leads, |address, parts| device.read(address, parts))
        };
        match &mut self.request.job {
            Job::Fetch { buffers, .. } => read(buffers),
            Job::Store { slices, .. } => write(slices),
            Job::JournalWrite(slice) => write(std::slice::from_ref(slice)),
            Job::JournalFlush | Job::Flush => Ok(()),
        }
        .map_err(Failure::Transfer)?;
        if self.flushes() { device.flush().map_err(Failure::Flush) } else { Ok(()) }
    }

    pub(super) fn flushes(&self) -> bool {
        self.write_through || matches!(self.request.job, Job::JournalFlush | Job::Flush)
    }
}
