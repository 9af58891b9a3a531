//! What flash keeps of each title, by Mitra's simple PIRATE. Pure.
//!
//! Titles give way from their tails, the coldest first, and heads go only when nothing else is left.

use crate::base::{MIB, Moment, Seconds};
use std::ops::Range;

/// A viewing counts half after this long.
const HALF_LIFE: Seconds = 7.0 * 86_400.0;
/// A title is popular from its second viewing on. One may be a backup.
const POPULAR_VIEWINGS: f64 = 1.2;
/// A title takes the place of another only if it is that much hotter.
const HYSTERESIS: f64 = 1.1;
/// A program that only asks what a file is reads less than this, beside the index. ffprobe reads 5 MB.
const PROBE_BYTES: u64 = 6 * MIB;
/// The index at either end of a title takes one part in so many of it, within these bounds.
const INDEX_SHARE: u64 = 200;
const INDEX_BYTES: (u64, u64) = (2 * MIB, 32 * MIB);
/// What a disk is taken to need until a spin-up has been measured.
pub const USUAL_SPIN_UP: Seconds = 10.0;
/// A head lasts so much longer than the spin-up, for the first turns of all who have waited.
pub const PRIMING: Seconds = 5.0;

/// A title's viewings. Later ones weigh more, so that nothing needs to be aged.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Heat(f64);

impl Heat {
    pub fn with_viewing(self, now: Moment) -> Self {
        Self(self.0 + ((now - Moment::START) / HALF_LIFE).exp2())
    }

    pub fn is_popular(self, now: Moment) -> bool {
        self.0 >= POPULAR_VIEWINGS * Self::default().with_viewing(now).0
    }
}

/// What a part of a title is worth on flash. The least goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Worth {
    pub is_head: bool,
    pub heat: Heat,
}

impl Worth {
    pub fn displaces(self, other: Self) -> bool {
        self > Self { heat: Heat(other.heat.0 * HYSTERESIS), ..other }
    }

    pub fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.is_head.cmp(&other.is_head).then(self.heat.0.total_cmp(&other.heat.0))
    }
}

/// The bytes of a title that only those read who play it.
pub fn beyond_probes(size: u64) -> Range<u64> {
    let index = (size / INDEX_SHARE).clamp(INDEX_BYTES.0, INDEX_BYTES.1);
    let start = (PROBE_BYTES + index).min(size);
    start..size.saturating_sub(index).max(start)
}

/// The bytes of a title that its head leaves to the disks, if that has `play_bytes` beyond what probes read.
pub fn middle(size: u64, play_bytes: u64) -> Range<u64> {
    let played = beyond_probes(size);
    played.start.saturating_add(play_bytes).min(played.end)..played.end
}

/// The bytes that must be staged before a title can play to its end, if `rest_bytes` of it are to come
/// and the disk gives only `ratio` of its rate: Mitra's pipelining.
pub fn staged_before_start(rest_bytes: u64, ratio: f64) -> u64 {
    (rest_bytes as f64 * (1.0 - ratio).max(0.0)) as u64
}
