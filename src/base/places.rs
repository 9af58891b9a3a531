//! Places that are counted in bytes. A length is a plain `u64`: the difference of two places.

use bincode::{Decode, Encode};
use std::ops::{Add, AddAssign, Range, Rem, Sub};

/// Bytes from the start of the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct DiskAddress(pub u64);

impl DiskAddress {
    pub const START: Self = Self(0);
    /// Past the end of any volume.
    pub const BEYOND: Self = Self(1 << 62);

    pub fn abs_diff(self, other: Self) -> u64 {
        self.0.abs_diff(other.0)
    }

    pub fn checked_sub(self, bytes: u64) -> Option<Self> {
        self.0.checked_sub(bytes).map(Self)
    }

    /// The `len` bytes that start here.
    pub fn span(self, len: u64) -> Range<Self> {
        self..self + len
    }

    /// This address, and each one `step` bytes further, without end.
    pub fn every(self, step: u64) -> impl Iterator<Item = Self> {
        (self.0..).step_by(step as usize).map(Self)
    }
}

impl Add<u64> for DiskAddress {
    type Output = Self;
    fn add(self, bytes: u64) -> Self {
        Self(self.0 + bytes)
    }
}

impl AddAssign<u64> for DiskAddress {
    fn add_assign(&mut self, bytes: u64) {
        self.0 += bytes;
    }
}

impl Sub<u64> for DiskAddress {
    type Output = Self;
    fn sub(self, bytes: u64) -> Self {
        Self(self.0 - bytes)
    }
}

impl Sub for DiskAddress {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

impl Rem<u64> for DiskAddress {
    type Output = u64;
    fn rem(self, unit: u64) -> u64 {
        self.0 % unit
    }
}

impl std::fmt::Display for DiskAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Bytes from the start of a file. It has no arithmetic: it keeps the arguments of a call apart,
/// and within one file the work is done on ranges of `u64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileOffset(pub u64);

impl FileOffset {
    pub const START: Self = Self(0);
    /// Past the end of any file.
    pub const BEYOND: Self = Self(u64::MAX);
}
