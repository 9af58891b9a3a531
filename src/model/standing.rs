//! What one stream of a standing reservation is charged. mkfs, plan and reserve all use this.

use super::{Demand, DiskProfile, Layout};
use crate::base::{ByteRate, KIB, Seconds};
use crate::device::Access;
use crate::format::Standing;

/// For reading and for writing. A writer's holds one common segment.
const DEFAULT_BURST: [Seconds; 2] = [2.0, 10.0];
/// Twice the size that `stat` advises programs to read and write in.
const LEAST_CUSHION_BYTES: u64 = 256 * KIB;
/// Files that are not known yet are taken to lie in pieces of so many clusters.
const UNKNOWN_PIECE_CLUSTERS: u64 = 16;

/// How much of a stream may come at once.
pub fn burst(terms: &Standing, writes: bool) -> Seconds {
    match terms.cushion_ms {
        0 => DEFAULT_BURST[usize::from(writes)],
        ms => f64::from(ms) / 1000.0,
    }
}

pub fn unknown_files(disk: &DiskProfile) -> Layout {
    Layout::in_runs(UNKNOWN_PIECE_CLUSTERS * disk.cluster_bytes())
}

pub fn standing_demand(terms: &Standing, writes: bool, layout: Layout) -> Demand {
    let bytes_s = ByteRate::from_whole(terms.rate);
    Demand {
        access: if writes { Access::Write } else { Access::Read },
        bytes_s,
        cushion_bytes: ((bytes_s * burst(terms, writes)) as u64).max(LEAST_CUSHION_BYTES),
        layout,
        tolerance: (terms.tolerance_ppm > 0).then(|| f64::from(terms.tolerance_ppm) / 1e6),
        has_caller_waiting: false,
    }
}
