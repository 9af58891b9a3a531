//! One device operation: planned under the volume's lock, and carried out without it.

use super::file::TransferId;
use super::pool::{Buffer, Slice};
use crate::device::Device;
use crate::format::record::Ino;
use crate::sched::{Request, Ticket};
use std::io::{self, IoSlice, IoSliceMut};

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

impl Io {
    pub fn run(&mut self, device: &dyn Device) -> Result<(), Failure> {
        let address = self.request.address;
        let write = |slices: &[Slice]| {
            device
                .write(address, &slices.iter().map(|slice| IoSlice::new(slice)).collect::<Vec<_>>())
        };
        let read = |buffers: &mut [Buffer]| {
            device.read(
                address,
                &mut buffers.iter_mut().map(|b| IoSliceMut::new(b)).collect::<Vec<_>>(),
            )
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
