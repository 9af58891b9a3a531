//! The timing of a simulated disk: seek curve, rotation, bands, write cache and stalls. Pure.

use super::Access;
use crate::base::{DiskAddress, MIB, Moment, Seconds};

/// Seek time over a share `x` of the full stroke: `least + root·√x + linear·x`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SeekCurve {
    pub least: Seconds,
    pub root: Seconds,
    pub linear: Seconds,
}

impl SeekCurve {
    pub fn square_root(least: Seconds, most: Seconds) -> Self {
        Self { least, root: most - least, linear: 0.0 }
    }

    pub fn straight(least: Seconds, most: Seconds) -> Self {
        Self { least, root: 0.0, linear: most - least }
    }

    pub fn time(&self, stroke: f64) -> Seconds {
        let stroke = stroke.clamp(0.0, 1.0);
        self.least + self.root * stroke.sqrt() + self.linear * stroke
    }

    /// The mean time to cross a gap between random places, if such gaps average `stroke`. Their
    /// lengths are about exponential, so the mean of the root is √π/2 of the root of the mean.
    pub fn mean_time(&self, stroke: f64) -> Seconds {
        Self { root: self.root / std::f64::consts::FRAC_2_SQRT_PI, ..*self }.time(stroke)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mechanics {
    pub bytes: u64,
    pub seek: SeekCurve,
    /// One turn of the platter; 0 for flash.
    pub rotation: Seconds,
    pub outer_bytes_s: f64,
    pub inner_bytes_s: f64,
    pub cache_bytes: u64,
    pub flush: Seconds,
    /// The drive freezes for this long once in every [`STALL_INTERVAL`].
    pub stall: Seconds,
}

pub const STALL_INTERVAL: Seconds = 5.0;

impl Mechanics {
    pub const NAMES: [&str; 5] = ["7200rpm", "5400rpm", "ssd", "wren6", "vin"];

    /// The first three are typical of their kind. `wren6` is table 5 of Gemmell's thesis, and
    /// `vin` is the array of 128 synchronous disks in table 1 of Vin's paper on adaptive admission.
    pub fn named(name: &str) -> Result<Self, String> {
        let disk = |bytes, seek, rpm: f64, outer_bytes_s, inner_bytes_s, cache_bytes| Self {
            bytes,
            seek,
            rotation: 60.0 / rpm,
            outer_bytes_s,
            inner_bytes_s,
            cache_bytes,
            flush: 0.0005,
            stall: 0.0,
        };
        let (root, straight) = (SeekCurve::square_root, SeekCurve::straight);
        let (tb, wren, vin) = (1_000_000_000_000, (2 * MIB) as f64, (64 * MIB * 60) as f64);
        Ok(match name.to_ascii_lowercase().replace([' ', '-', '_'], "").as_str() {
            "7200rpm" | "7200" | "hdd" => {
                disk(8 * tb, root(0.001, 0.017), 7200.0, 240e6, 115e6, 64 * MIB)
            }
            "5400rpm" | "5400" => disk(4 * tb, root(0.002, 0.024), 5400.0, 175e6, 80e6, 64 * MIB),
            "ssd" => disk(2 * tb, root(0.0001, 0.0001), f64::INFINITY, 520e6, 520e6, 0),
            "wren6" => disk(383 * MIB, straight(0.005, 0.028), 60.0 / 0.017, wren, wren, 0),
            "vin" => disk(65536 * MIB, straight(0.004, 0.024_48), 3600.0, vin, vin, 0),
            _ => return Err(format!("unknown disk {name:?}; try {}", Self::NAMES.join(", "))),
        })
    }

    /// The rate falls in a straight line from the first byte to the last.
    pub fn rate_at(&self, address: DiskAddress) -> f64 {
        let depth = (address.0 as f64 / self.bytes as f64).min(1.0);
        self.outer_bytes_s + (self.inner_bytes_s - self.outer_bytes_s) * depth
    }

    /// Time to read from byte 0 to `address`, which also fixes that byte's angle.
    fn spiral(&self, address: DiskAddress) -> Seconds {
        let fall = (self.outer_bytes_s - self.inner_bytes_s) / self.bytes as f64;
        if fall <= 0.0 {
            return address.0 as f64 / self.outer_bytes_s;
        }
        (self.outer_bytes_s / self.rate_at(address)).ln() / fall
    }

    pub fn transfer(&self, address: DiskAddress, len: u64) -> Seconds {
        self.spiral(address + len) - self.spiral(address)
    }

    /// Time from `now` until `to` passes under a head that starts at `from`.
    pub fn reach(&self, from: DiskAddress, to: DiskAddress, now: Moment) -> Seconds {
        let seek = self.seek.time(from.abs_diff(to) as f64 / self.bytes as f64);
        if self.rotation == 0.0 {
            return seek;
        }
        seek + (self.spiral(to) - now.0 - seek).rem_euclid(self.rotation)
    }
}

/// A drive that serves commands in the order given.
pub struct Arm {
    pub mechanics: Mechanics,
    head: DiskAddress,
    free_at: Moment,
    next_stall: Moment,
}

impl Arm {
    pub fn new(mechanics: Mechanics) -> Self {
        let next_stall = Moment::START + STALL_INTERVAL;
        Self { mechanics, head: DiskAddress::START, free_at: Moment::START, next_stall }
    }

    pub fn head(&self) -> DiskAddress {
        self.head
    }

    /// When the drive answers a command given at `now`. A cached write is answered early, and
    /// its time is paid by whatever comes next.
    pub fn serve(&mut self, now: Moment, access: Access, address: DiskAddress, len: u64) -> Moment {
        let disk = &self.mechanics;
        let mut start = now.max(self.free_at);
        if access == Access::Flush {
            self.free_at = start + disk.flush;
            return self.free_at;
        }
        if start >= self.next_stall {
            start = start + disk.stall;
            self.next_stall = start + STALL_INTERVAL;
        }
        // The drive's read-ahead or its cache carries a sequential transfer over a short gap.
        let streaming = address == self.head && now - self.free_at < disk.rotation;
        if !streaming {
            start = start + disk.reach(self.head, address, start);
        }
        self.free_at = start + disk.transfer(address, len);
        self.head = address + len;
        let cached = if access == Access::Write { disk.cache_bytes } else { 0 };
        now.max(Moment(self.free_at.0 - cached as f64 / disk.outer_bytes_s))
    }
}
