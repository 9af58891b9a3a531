//! What one stream asks for, and the memory that it needs.

use super::layout::Layout;
use crate::base::{ByteRate, KIB, MIB, Seconds};
use crate::device::{Access, BLOCK};

/// A turn is rounded to blocks at both ends.
pub(super) const ROUNDING_BYTES: u64 = 2 * BLOCK;

/// What one stream asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub access: Access,
    pub bytes_s: ByteRate,
    pub cushion_bytes: u64,
    pub layout: Layout,
    /// The tolerated share of late data, for a predictive stream.
    pub tolerance: Option<f64>,
    /// Admission limits the time to fill its buffer. Not so for a reservation's slot, which is admitted ahead of time, nor
    /// for an itinerary, whose many seeks that would overrate.
    pub has_caller_waiting: bool,
}

/// The size of the buffers that a stream of this rate is held in. Larger ones would save processor
/// time, but admit fewer slow streams in the same memory.
pub fn frame_bytes(bytes_s: ByteRate) -> u64 {
    ((bytes_s * 0.0625) as u64).clamp(16 * KIB, MIB).next_power_of_two()
}

impl Demand {
    /// The most data that the stream holds when it may be `horizon` ahead.
    pub fn capacity(&self, horizon: Seconds) -> u64 {
        (self.bytes_s * horizon) as u64 + self.cushion_bytes + ROUNDING_BYTES
    }

    /// A jump of up to this size is not a seek: mmap and sendfile ask in pieces, out of order.
    pub fn leeway(&self) -> u64 {
        self.bytes_s.whole().clamp(16 * KIB, 256 * KIB)
    }

    /// The capacity, the leeway behind a reader, and the part-used frames at both ends.
    pub fn memory(&self, horizon: Seconds) -> u64 {
        let behind = if self.access == Access::Read { self.leeway() } else { 0 };
        self.capacity(horizon) + self.layout.held_bytes + behind + 2 * frame_bytes(self.bytes_s)
    }
}

/// The highest number up to `most` that fits.
pub fn most_that_fit(most: usize, fits: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, most + 1);
    while high - low > 1 {
        let middle = (low + high) / 2;
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}

/// The highest rate up to `most` at which a stream like `like` fits, to within 1%.
pub fn highest_rate(like: &Demand, most: ByteRate, fits: impl Fn(&Demand) -> bool) -> u64 {
    let cushion: Seconds = like.cushion_bytes as f64 / like.bytes_s;
    let fits = |bytes_s: f64| {
        let bytes_s = ByteRate(bytes_s);
        fits(&Demand { bytes_s, cushion_bytes: (bytes_s * cushion) as u64, ..like.clone() })
    };
    let (mut low, mut high) = (1000.0, most.0);
    if !fits(low) {
        return 0;
    }
    while high > low * 1.01 {
        let middle = (low * high).sqrt();
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low as u64
}
