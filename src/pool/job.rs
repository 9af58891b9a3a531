//! What a request to the pool is for, and what has come of it.

use crate::base::DiskAddress;
use crate::buffers::{Buffer, Slice};
use crate::catalog::{Sealing, journal};
use crate::device::{Aligned, diagnosis::Fault};
use crate::format::{BlockSum, Ino};
use crate::meta::check::Check;
use crate::sched::StreamId;
use rangemap::RangeSet;
use std::sync::Arc;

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
    /// Writes what the read with that number has brought from other addresses.
    Move(u64, Arc<Aligned>),
    Journal(journal::Write),
}

/// A request that has ended.
pub struct Ended {
    pub job: Job,
    pub address: DiskAddress,
    pub fault: Option<Fault>,
    /// Of the blocks from `address` on, as far as they were written or read.
    pub sums: Vec<BlockSum>,
    /// The stream whose turn it was part of.
    pub stream: Option<StreamId>,
    /// What only missing members have.
    pub absent: RangeSet<DiskAddress>,
}

impl Job {
    pub(super) fn stores_data(&self) -> bool {
        matches!(self, Self::Store { .. } | Self::Move(..))
    }

    /// The memory for the wanted blocks of a read, in order.
    pub(super) fn buffers(&mut self) -> Vec<&mut Vec<Buffer>> {
        match self {
            Self::Fetch(parts, _) => parts.iter_mut().map(|part| &mut part.buffers).collect(),
            Self::Verify(_, buffers, _) => vec![buffers],
            Self::Store { .. } | Self::Move(..) | Self::Journal(_) => Vec::new(),
        }
    }
}
