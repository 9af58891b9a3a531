//! What two ranges of bytes have in common, and how long a set of them is.

use std::ops::{Range, Sub};

pub fn overlap<T: Ord>(a: &Range<T>, b: &Range<T>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Empty if they do not overlap.
pub fn common<T: Ord + Copy>(a: &Range<T>, b: &Range<T>) -> Range<T> {
    a.start.max(b.start)..a.end.min(b.end)
}

pub fn common_bytes<T: Ord + Copy + Sub<Output = u64>>(a: &Range<T>, b: &Range<T>) -> u64 {
    let Range { start, end } = common(a, b);
    end.max(start) - start
}

pub fn bytes_in(runs: &rangemap::RangeSet<u64>) -> u64 {
    runs.iter().map(|run| run.end - run.start).sum()
}
