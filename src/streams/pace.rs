//! Tells a stream from a copy: a token bucket.

use crate::base::{ByteRate, Moment, Seconds};

/// Clocks drift and files vary, so a stream may run this much faster than its rate.
pub const HEADROOM: f64 = 1.25;
/// A greedy client is trusted again once this share of its burst has built up.
const RECOVERY: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    bytes_s: ByteRate,
    burst_bytes: f64,
    level: f64,
    last: Moment,
    /// Since when it has kept its pace.
    steady_since: Option<Moment>,
}

impl Pace {
    pub fn new(bytes_s: ByteRate, burst_bytes: f64, now: Moment) -> Self {
        Self { bytes_s, burst_bytes, level: burst_bytes, last: now, steady_since: Some(now) }
    }

    /// Counts a transfer, and says for how long the client has kept its pace, if it has.
    pub fn spend(&mut self, bytes: u64, now: Moment) -> Option<Seconds> {
        let refilled = self.level + self.bytes_s * (now - self.last) * HEADROOM;
        (self.level, self.last) = (refilled.min(self.burst_bytes) - bytes as f64, now);
        if self.level < 0.0 {
            (self.level, self.steady_since) = (0.0, None);
        } else if self.level >= RECOVERY * self.burst_bytes {
            self.steady_since.get_or_insert(now);
        }
        self.steady_since.map(|since| now - since)
    }

    /// For how long the client has kept its pace, if it has.
    pub fn kept_for(mut self, now: Moment) -> Option<Seconds> {
        self.spend(0, now)
    }

    /// Counts a transfer only if that share of the burst is `left` after it, and says whether it is.
    pub fn take(&mut self, bytes: u64, left: f64, now: Moment) -> bool {
        self.spend(0, now);
        let fits = bytes == 0 || self.level - bytes as f64 >= left * self.burst_bytes;
        self.level -= if fits { bytes as f64 } else { 0.0 };
        fits
    }

    pub fn refund(&mut self, bytes: u64) {
        self.level += bytes as f64;
    }

    /// Takes the rate and the burst of another. What has been spent stays spent.
    pub fn resize(&mut self, Self { bytes_s, burst_bytes, .. }: Self) {
        self.level = (self.level + burst_bytes - self.burst_bytes).max(0.0);
        (self.bytes_s, self.burst_bytes) = (bytes_s, burst_bytes);
    }

    /// Whether all of its burst has built up again.
    pub fn is_rested(&self, now: Moment) -> bool {
        self.bytes_s * (now - self.last) >= self.burst_bytes
    }
}
