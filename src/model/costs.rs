//! How long operations take: at worst, for deterministic sessions, or on average, for predictive
//! ones. Admission, the scheduler and the planner all use these formulas.

use super::profile::DiskProfile;
use crate::base::{ByteRate, DiskAddress, MIB, Seconds};
use crate::device::Access;
use std::sync::Arc;

/// Covers the error of calibration.
const SAFETY: f64 = 1.06;
/// Writes share one flush up to so many bytes, which bounds the wait for it.
pub const FLUSH_BATCH_BYTES: u64 = 32 * MIB;

/// How the places that one sweep visits lie.
#[derive(Clone, Copy, Debug)]
pub enum Places {
    /// Evenly along this many full strokes. The seek curve is concave, so that is the worst case.
    Even(f64),
    /// At random, and served in so many sweeps.
    Random(f64),
}

#[derive(Clone, Debug)]
pub struct Costs {
    pub disk: Arc<DiskProfile>,
    /// Multiplies every time.
    pub scale: f64,
    /// The share of a turn of the platter that each seek waits.
    pub rotation_share: f64,
    pub places: Places,
}

impl Costs {
    /// `slowdown` is the measured time of recent operations over their expected time.
    /// A sweep that starts inside its span first goes to the nearer end: half a stroke more.
    pub fn worst(disk: Arc<DiskProfile>, slowdown: f64) -> Self {
        Self { disk, scale: SAFETY.max(slowdown), rotation_share: 1.0, places: Places::Even(1.5) }
    }

    pub fn expected(disk: Arc<DiskProfile>, scale: f64) -> Self {
        Self { disk, scale, rotation_share: 0.5, places: Places::Random(1.0) }
    }

    fn positioning(&self, seek: Seconds) -> Seconds {
        (seek + self.disk.rotation * self.rotation_share) * self.scale
    }

    /// Seeks and rotation for one sweep over `pieces` places.
    pub fn sweep(&self, pieces: f64) -> Seconds {
        let seek = match self.places {
            _ if pieces <= 0.0 => return 0.0,
            Places::Even(strokes) => self.disk.seek.time(strokes / pieces),
            Places::Random(sweeps) => {
                self.disk.seek.mean_time(1.0 / ((pieces / sweeps).max(pieces.min(1.0)) + 1.0))
            }
        };
        pieces * self.positioning(seek)
    }

    /// Time for each byte, in a band that reads at `band_bytes_s`.
    pub fn per_byte(&self, access: Access, band_bytes_s: ByteRate) -> Seconds {
        if access != Access::Write {
            return self.scale / band_bytes_s;
        }
        let shared_flush = self.settling(Access::Flush) - self.settling(access);
        self.scale / band_bytes_s.scaled(self.disk.write_share)
            + shared_flush / FLUSH_BATCH_BYTES as f64
    }

    /// Time beyond positioning and transfer.
    pub fn settling(&self, access: Access) -> Seconds {
        let flushes =
            access == Access::Flush || access == Access::Write && self.disk.flushes_each_write();
        if flushes { self.disk.flush * self.scale } else { 0.0 }
    }

    /// One operation, with the head at `head`.
    pub fn operation(
        &self,
        head: DiskAddress,
        access: Access,
        address: DiskAddress,
        len: u64,
    ) -> Seconds {
        if access == Access::Flush {
            return self.settling(access);
        }
        let stroke = head.abs_diff(address) as f64 / self.disk.bytes as f64;
        let per_byte = self.per_byte(access, self.disk.rate_within(&address.span(len)));
        self.positioning(self.disk.seek.time(stroke))
            + len as f64 * per_byte
            + self.settling(access)
    }

    /// What an operation at an unknown place costs a sweep that it interrupts: the way there and
    /// back, a flush, and the slowest transfer.
    pub fn detour(&self, bytes: u64) -> Seconds {
        let way_back = self.disk.seek.time(1.0) * self.scale;
        let transfer = bytes as f64 * self.per_byte(Access::Write, self.disk.slowest_rate());
        let way_there = self.positioning(self.disk.seek.time(1.0));
        way_there + way_back + self.settling(Access::Flush) + transfer
    }

    /// The most bytes that a detour can move within `time`.
    pub fn detour_bytes(&self, time: Seconds) -> u64 {
        ((time - self.detour(0)) / self.per_byte(Access::Write, self.disk.slowest_rate())) as u64
    }
}
