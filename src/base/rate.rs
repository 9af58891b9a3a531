//! A rate in bytes per second.

use super::clock::Seconds;
use std::ops::{Div, Mul};

/// A rate times a span is a number of bytes, and a number of bytes over a rate is a span.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct ByteRate(pub f64);

impl ByteRate {
    /// From the whole number that the disk, the ioctls and JSON hold.
    pub fn from_whole(bytes_s: u64) -> Self {
        Self(bytes_s as f64)
    }

    pub fn whole(self) -> u64 {
        self.0 as u64
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl Mul<Seconds> for ByteRate {
    type Output = f64;
    fn mul(self, span: Seconds) -> f64 {
        self.0 * span
    }
}

impl Div<ByteRate> for f64 {
    type Output = Seconds;
    fn div(self, rate: ByteRate) -> Seconds {
        self / rate.0
    }
}

impl std::iter::Sum for ByteRate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        Self(rates.map(|rate| rate.0).sum())
    }
}
