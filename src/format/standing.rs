//! The terms of a reservation.

use bincode::{Decode, Encode};

/// 100 GB/s.
pub const MAX_RATE: u64 = 100_000_000_000;
pub const MAX_STREAMS: u32 = 4096;
pub const MAX_CUSHION_MS: u32 = 600_000;
pub const MAX_TOLERANCE: f64 = 0.5;

/// A standing reservation on a file or a directory tree.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, serde::Serialize, serde::Deserialize,
)]
pub struct Standing {
    /// Of each stream.
    pub rate: u64,
    pub streams: u32,
    pub cushion_ms: u32,
    /// The tolerated share of late data in parts per million; 0 is deterministic.
    pub tolerance_ppm: u32,
    /// A file with a rate profile gets what it needs beyond `rate`, if that fits.
    pub probed: bool,
    /// Whose quota it counts against.
    pub owner: u32,
    /// Only this user's files get sessions.
    pub user: Option<u32>,
}

impl Standing {
    /// With the default burst, and deterministic.
    pub fn new(rate: u64, streams: u32) -> Self {
        Self { rate, streams, cushion_ms: 0, tolerance_ppm: 0, probed: false, owner: 0, user: None }
    }

    pub fn is_valid(&self) -> bool {
        (1..=MAX_RATE).contains(&self.rate)
            && (1..=MAX_STREAMS).contains(&self.streams)
            && self.cushion_ms <= MAX_CUSHION_MS
            && f64::from(self.tolerance_ppm) <= MAX_TOLERANCE * 1e6
    }
}
