//! How much data some disks hold if no two copies of a byte may share a disk.

use crate::format::policy::MAX_COPIES;
use itertools::Itertools;
use std::ops::{Index, IndexMut};

/// Bytes of data, by their number of copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ByCopies([u64; MAX_COPIES as usize]);

/// Data fits exactly if, for each k, the disks other than the k largest hold all copies beyond the first k.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    without_largest: [i128; MAX_COPIES as usize],
    disks: u8,
}

impl ByCopies {
    pub fn from_fn(bytes: impl Fn(u8) -> u64) -> Self {
        Self(std::array::from_fn(|index| bytes(index as u8 + 1)))
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }
}

impl Index<u8> for ByCopies {
    type Output = u64;

    fn index(&self, copies: u8) -> &u64 {
        &self.0[usize::from(copies) - 1]
    }
}

impl IndexMut<u8> for ByCopies {
    fn index_mut(&mut self, copies: u8) -> &mut u64 {
        &mut self.0[usize::from(copies) - 1]
    }
}

impl Capacity {
    /// Of disks that have so many bytes each.
    pub fn of(sizes: impl IntoIterator<Item = u64>) -> Self {
        let sizes = sizes.into_iter().sorted().rev().map(i128::from).collect_vec();
        let without_largest = std::array::from_fn(|largest| sizes.iter().skip(largest).sum());
        Self { without_largest, disks: sizes.len() as u8 }
    }

    /// How much more data fits in that many `copies` beside what is `taken`, or below zero, how much is too
    /// much. No data gets more copies than there are disks.
    pub fn left(&self, taken: ByCopies, copies: u8) -> i64 {
        let legs = |copies: u8| copies.min(self.disks).max(1);
        let left = |largest: u8| {
            let beyond = |copies| {
                i128::from(taken[copies]) * i128::from(legs(copies).saturating_sub(largest))
            };
            let bytes = self.without_largest[usize::from(largest)]
                - (1..=MAX_COPIES).map(beyond).sum::<i128>();
            bytes.div_euclid((legs(copies) - largest).into())
        };
        (0..legs(copies)).map(left).fold(i64::MAX.into(), i128::min).max(i64::MIN.into()) as i64
    }

    /// How much data the disks hold when they are empty.
    pub fn bytes(&self, copies: u8) -> u64 {
        self.left(ByCopies::default(), copies) as u64
    }
}
