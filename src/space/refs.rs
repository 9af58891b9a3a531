//! Counts how many extents touch each block.

use crate::base::DiskAddress;
use std::ops::Range;

/// The net change in the count of each block, in order of address, without the zeros.
pub fn net_change(
    added: impl Iterator<Item = Range<DiskAddress>>,
    removed: impl Iterator<Item = Range<DiskAddress>>,
) -> impl Iterator<Item = (Range<DiskAddress>, i64)> {
    // The lowest bit of an edge, which block addresses leave free, says whether the count rises.
    let mut edges: Vec<u64> = added.flat_map(|range| [range.start.0 | 1, range.end.0]).collect();
    edges.extend(removed.flat_map(|range| [range.start.0, range.end.0 | 1]));
    edges.sort_unstable();
    let (mut from, mut count) = (DiskAddress::START, 0);
    edges.into_iter().filter_map(move |edge| {
        let (stretch, change) = (from..DiskAddress(edge & !1), count);
        from = stretch.end;
        count += if edge & 1 == 1 { 1 } else { -1 };
        (change != 0 && !stretch.is_empty()).then_some((stretch, change))
    })
}
