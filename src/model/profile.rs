//! What is known of a disk's timing.

use crate::base::{ByteRate, DiskAddress, MIB, Moment, Seconds};
use crate::device::{BLOCK, Mechanics, SeekCurve, block_floor};
use crate::format::{BANDS, CLUSTER_BYTES, Superblock, Timing};
use std::ops::Range;

/// A random read that takes longer than this involves an arm.
pub const MECHANICAL_ACCESS: Seconds = 0.0015;

#[derive(Clone, Debug, PartialEq)]
pub struct DiskProfile {
    pub bytes: u64,
    pub seek: SeekCurve,
    pub rotation: Seconds,
    pub flush: Seconds,
    /// The longest freeze that calibration saw.
    pub stall: Seconds,
    /// Write rate as a share of the read rate.
    pub write_share: f64,
    /// Read rates at evenly spaced places, from the first byte to the last.
    pub band_bytes_s: [ByteRate; BANDS],
}

impl DiskProfile {
    /// The true figures of a simulated disk or a datasheet.
    pub fn of(disk: &Mechanics) -> Self {
        let Mechanics { bytes, seek, rotation, flush, stall, .. } = *disk;
        let start = |band: usize| DiskAddress(bytes / (BANDS as u64 - 1) * band as u64);
        let band_bytes_s = std::array::from_fn(|band| ByteRate(disk.rate_at(start(band))));
        Self { bytes, seek, rotation, flush, stall, write_share: 1.0, band_bytes_s }
    }

    pub fn stored_in(superblock: &Superblock) -> Self {
        Self::timed(&superblock.timing, superblock.volume_bytes)
    }

    pub fn timed(timing: &Timing, bytes: u64) -> Self {
        let seconds = |ns: u64| ns as f64 / 1e9;
        Self {
            bytes,
            seek: SeekCurve {
                least: seconds(timing.seek_least_ns),
                root: seconds(timing.seek_root_ns),
                linear: seconds(timing.seek_linear_ns),
            },
            rotation: seconds(timing.rotation_ns),
            flush: seconds(timing.flush_ns),
            stall: seconds(timing.stall_ns),
            write_share: f64::from(timing.write_permille) / 1000.0,
            band_bytes_s: timing.band_bytes_s.map(ByteRate::from_whole),
        }
    }

    /// The same disk with more `bytes`. The new space was not measured, and counts as the slowest.
    pub fn grown(&self, bytes: u64) -> Self {
        let band_bytes_s =
            std::array::from_fn(|band| match bytes / (BANDS as u64 - 1) * band as u64 {
                address if address < self.bytes => {
                    self.rate_within(&DiskAddress(address).span(BLOCK))
                }
                _ => self.slowest_rate(),
            });
        Self { bytes, band_bytes_s, ..self.clone() }
    }

    pub fn to_timing(&self) -> Timing {
        let ns = |seconds: Seconds| (seconds.min(60.0) * 1e9) as u64;
        Timing {
            seek_least_ns: ns(self.seek.least),
            seek_root_ns: ns(self.seek.root),
            seek_linear_ns: ns(self.seek.linear),
            rotation_ns: ns(self.rotation),
            flush_ns: ns(self.flush),
            stall_ns: ns(self.stall),
            write_permille: ((self.write_share * 1000.0) as u32).clamp(1, 1000),
            band_bytes_s: self.band_bytes_s.map(|rate| rate.whole().max(1)),
        }
    }

    /// The mean time to reach a random place.
    pub fn mean_access(&self) -> Seconds {
        self.seek.time(1.0 / 3.0) + self.rotation / 2.0
    }

    pub fn is_mechanical(&self) -> bool {
        self.mean_access() > MECHANICAL_ACCESS
    }

    /// Whether each write beside streams is flushed by itself, so that its time is spent when it is charged.
    /// Where a flush takes longer than a seek, writes share one instead.
    pub fn flushes_each_write(&self) -> bool {
        self.is_mechanical() && self.flush <= self.mean_access()
    }

    /// Operations to keep in flight. A hard disk gets one, because its firmware may hold a queued
    /// command back for seconds.
    pub fn queue_depth(&self) -> usize {
        if self.is_mechanical() { 1 } else { 4 }
    }

    /// The slowest read rate within a range of addresses.
    pub fn rate_within(&self, addresses: &Range<DiskAddress>) -> ByteRate {
        let place = |address: DiskAddress| {
            (address.0 as f64 / self.bytes as f64).min(1.0) * (BANDS - 1) as f64
        };
        let rate = |place: f64| {
            let band = (place as usize).min(BANDS - 2);
            let (outer, inner) = (self.band_bytes_s[band].0, self.band_bytes_s[band + 1].0);
            ByteRate(outer + (inner - outer) * (place - band as f64))
        };
        let (first, last) = (place(addresses.start), place(addresses.end));
        let between =
            &self.band_bytes_s[(first as usize + 1).min(last as usize + 1)..last as usize + 1];
        between.iter().copied().fold(rate(first).min(rate(last)), ByteRate::min)
    }

    pub fn slowest_rate(&self) -> ByteRate {
        self.band_bytes_s.into_iter().fold(ByteRate(f64::INFINITY), ByteRate::min)
    }

    pub fn fastest_rate(&self) -> ByteRate {
        self.band_bytes_s.into_iter().fold(ByteRate(0.0), ByteRate::max)
    }

    pub fn mean_rate(&self) -> ByteRate {
        ByteRate(self.band_bytes_s.into_iter().sum::<ByteRate>().0 / BANDS as f64)
    }

    /// A block whose read keeps the disk awake. It is a new one each time, so that the drive's cache
    /// cannot answer.
    pub fn block_to_nudge(&self, now: Moment) -> DiskAddress {
        DiskAddress(block_floor(fastrand::Rng::with_seed(now.0.to_bits()).u64(..self.bytes)))
    }

    /// A transfer of this size spends six sevenths of its time moving data.
    pub fn efficient_bytes(&self) -> u64 {
        let bytes = (self.mean_rate() * (6.0 * self.mean_access())) as u64;
        let least = if self.is_mechanical() { *CLUSTER_BYTES.start() } else { 2 * MIB };
        bytes.clamp(least, 16 * MIB).next_multiple_of(if bytes > MIB { MIB } else { least })
    }

    /// A cluster takes at least as long to read as to reach, unless that would leave the volume
    /// with too few clusters to share out.
    pub fn cluster_bytes(&self) -> u64 {
        let worth_a_seek = ((self.mean_rate() * self.mean_access()) as u64).next_power_of_two();
        let least = if self.is_mechanical() { 0 } else { MIB };
        let most = 1 << (self.bytes / 512).max(1).ilog2();
        worth_a_seek.max(least).min(most).clamp(*CLUSTER_BYTES.start(), 16 * MIB)
    }
}
