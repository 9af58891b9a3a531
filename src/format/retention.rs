//! Limits on a tree's size and age, holds, and the clock by which files age.

use crate::base::Timestamp;
use bincode::{Decode, Encode};

/// The directories of a volume that may have such settings.
pub const MAX_TREES: usize = 1024;
pub const MAX_DOWNTIMES: usize = 1024;
/// 4 PiB.
pub const MAX_SET_ASIDE: u64 = 1 << 52;

/// What is set on one directory. Sizes are its own, and the other two are inherited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Retention {
    pub max_bytes: Option<u64>,
    pub min_bytes: u64,
    pub recycles: Option<bool>,
    /// 0 is for ever.
    pub keep_s: Option<u32>,
}

/// Protects a file or tree from change and deletion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Hold {
    pub term: Option<Term>,
}

/// A hold lapses when the wall clock shows `until`, and `span` has passed since the steady time `set_at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Term {
    pub until: Timestamp,
    pub set_at: Timestamp,
    pub span: i64,
}

/// The volume's steady time, which runs only while it is mounted, beside the wall clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ClockReading {
    pub steady: Timestamp,
    pub wall: Timestamp,
    /// How far the wall clock is known to be ahead of the steady time.
    pub offset: i64,
    /// Any further lead of the wall clock has arisen at this steady time or later.
    pub doubt_since: Timestamp,
    /// When the steady time began, equal to the wall clock.
    pub origin: Timestamp,
}

/// Time that has passed at one steady time, because the volume was not mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Downtime {
    pub at: Timestamp,
    pub span: i64,
}

impl Retention {
    pub fn is_valid(&self) -> bool {
        self.min_bytes <= self.max_bytes.unwrap_or(u64::MAX).min(MAX_SET_ASIDE)
    }
}

pub fn are_valid(downtimes: &[Downtime]) -> bool {
    downtimes.len() <= MAX_DOWNTIMES
        && downtimes.is_sorted_by_key(|it| it.at)
        && downtimes.iter().all(|it| it.span > 0)
}
