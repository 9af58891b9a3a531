//! Counts how many extents touch each block.

use std::ops::Range;

/// The net change in the count of each block, in order of address, without the zeros.
pub fn net_change(
    added: impl Iterator<Item = Range<u64>>,
    removed: impl Iterator<Item = Range<u64>>,
) -> impl Iterator<Item = (Range<u64>, i64)> {
    // The lowest bit of an edge, which block addresses leave free, says whether the count rises.
    let mut edges: Vec<u64> = added.flat_map(|range| [range.start | 1, range.end]).collect();
    edges.extend(removed.flat_map(|range| [range.start, range.end | 1]));
    edges.sort_unstable();
    let (mut from, mut count) = (0, 0);
    edges.into_iter().filter_map(move |edge| {
        let (stretch, change) = (from..edge & !1, count);
        from = stretch.end;
        count += if edge & 1 == 1 { 1 } else { -1 };
        (change != 0 && !stretch.is_empty()).then_some((stretch, change))
    })
}
