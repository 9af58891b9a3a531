//! What each piece of metadata costs: in a checkpoint, and in the memory of a mount, an fsck or an
//! extract. The books and the transactions that ask for room both count with these.

use crate::format::Kind;
use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};

/// Negative for metadata that goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weight {
    pub log_bytes: i64,
    pub memory_bytes: i64,
}

impl Weight {
    /// The memory includes the free run that it may split, and a count of its sharers.
    pub const EXTENT: Self = Self { log_bytes: 24, memory_bytes: 80 };
    /// A rate profile, a policy, a hold or a standing reservation.
    pub const SIDE_RECORD: Self = Self { log_bytes: 64, memory_bytes: 256 };
    /// A run's sum, or the gap after one.
    pub const RUN: Self = Self { log_bytes: 7, memory_bytes: 7 };
    /// A section of the device that has sums.
    pub const SECTION: Self = Self { log_bytes: 28, memory_bytes: 96 };
    /// Blocks with a flag, or bytes that a file has lost.
    pub const RANGE: Self = Self { log_bytes: 29, memory_bytes: 64 };
    pub const BOOKING: Self = Self { log_bytes: 224, memory_bytes: 1024 };
    pub const DOWNTIME: Self = Self { log_bytes: 16, memory_bytes: 16 };
    /// An inode's steady time, and its place among the oldest files.
    pub const STAMP: Self = Self { log_bytes: 8, memory_bytes: 20 };
    /// The first node of a tree, however few entries it holds.
    const TREE_BYTES: i64 = 400;

    /// With the head of the record that holds its extents.
    pub fn inode(kind: Kind) -> Self {
        let tree = if kind == Kind::Directory { Self::TREE_BYTES } else { 0 };
        Self { log_bytes: 71 + 37, memory_bytes: 144 + tree }
    }

    pub fn text(bytes: &[u8]) -> Self {
        Self { log_bytes: bytes.len() as i64, memory_bytes: bytes.len() as i64 }
    }

    pub fn entry(name: &[u8]) -> Self {
        Self { log_bytes: 28, memory_bytes: 72 } + Self::text(name)
    }

    pub fn xattr(name: &[u8], value: Option<&[u8]>) -> Self {
        let fixed = Self { log_bytes: 29, memory_bytes: 48 + Self::TREE_BYTES };
        value.map_or(Self::default(), |value| fixed + Self::text(name) + Self::text(value))
    }
}

impl Add for Weight {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let log_bytes = self.log_bytes + other.log_bytes;
        Self { log_bytes, memory_bytes: self.memory_bytes + other.memory_bytes }
    }
}

impl Mul<i64> for Weight {
    type Output = Self;

    fn mul(self, count: i64) -> Self {
        Self { log_bytes: self.log_bytes * count, memory_bytes: self.memory_bytes * count }
    }
}

impl Sub for Weight {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + other * -1
    }
}

impl AddAssign for Weight {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Weight {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}
