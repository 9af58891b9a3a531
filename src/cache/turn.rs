//! What a read stream has, and what its next turn reads.

use crate::pool::Job;
use crate::sched::{Allowance, Request, StreamId};

pub struct Level {
    pub bytes: u64,
    /// The reader has all that there is.
    pub at_end: bool,
}

/// A turn in the making.
pub(super) struct Turn {
    pub stream: StreamId,
    pub requests: Vec<Request<Job>>,
    pub left: Allowance,
    pub is_exact: bool,
}
