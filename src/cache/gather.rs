//! A device write in the making.

use super::file::TransferId;
use crate::base::DiskAddress;
use crate::buffers::Slice;
use crate::device::Access;
use crate::format::Ino;
use crate::pool::Job;
use crate::sched::Request;

#[derive(Default)]
pub(super) struct Gather {
    pub address: DiskAddress,
    pub len: u64,
    /// How many other write-back tasks are waiting, whose data may join this write.
    pub backlog: usize,
    /// Another write can follow with what does not fit.
    pub may_stop_short: bool,
    pub parts: Vec<(Ino, TransferId)>,
    pub slices: Vec<Slice>,
}

impl Gather {
    /// Where more must go to join it, unless it is empty.
    pub fn end(&self) -> Option<DiskAddress> {
        (self.len > 0).then_some(self.address + self.len)
    }

    pub fn into_request(self) -> Option<Request<Job>> {
        let job = Job::Store { parts: self.parts, slices: self.slices };
        let Self { address, len, .. } = self;
        (len > 0).then_some(Request { access: Access::Write, address, len, job })
    }
}
