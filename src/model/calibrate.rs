//! Measures a disk: seeks, rotation, the rate of each band, writes and flushes.
//!
//! Every phase has a time limit, so the whole takes under 20 s on any disk. Medians and quantiles
//! keep a stall out of the other figures.

use super::profile::{DiskProfile, MECHANICAL_ACCESS};
use crate::base::{ByteRate, Clock, DiskAddress, KIB, MIB, Seconds};
use crate::device::{Aligned, BLOCK, Device, SeekCurve, block_floor};
use crate::format::BANDS;
use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};

const STROKES: [f64; 5] = [0.002, 0.06, 0.25, 0.55, 0.9];
const LARGEST_SAMPLE: u64 = 16 * MIB;
const FLASH_SAMPLE: u64 = 2 * MIB;

pub enum Mode<'a> {
    /// The device's contents may be destroyed.
    Overwrite,
    /// Only reads. Write and flush times are taken from the earlier profile.
    ReadOnly(&'a DiskProfile),
}

fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(((sorted.len().max(1) - 1) as f64 * share).round() as usize).copied().unwrap_or(0.0)
}

fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

struct Probe<'a> {
    device: &'a dyn Device,
    clock: &'a Clock,
    bytes: u64,
    buffer: Aligned,
    rng: fastrand::Rng,
    /// The times of all reads, by length.
    reads: BTreeMap<u64, Vec<Seconds>>,
    progress: &'a mut dyn FnMut(f64),
}

impl Probe<'_> {
    fn read(&mut self, address: DiskAddress, len: u64) -> io::Result<Seconds> {
        let started = self.clock.now();
        self.device.read(address, &mut [IoSliceMut::new(&mut self.buffer[..len as usize])])?;
        let time = (self.clock.now() - started).max(1e-7);
        self.reads.entry(len).or_default().push(time);
        Ok(time)
    }

    fn write(&mut self, address: DiskAddress, len: u64) -> io::Result<Seconds> {
        let started = self.clock.now();
        self.device.write(address, &[IoSlice::new(&self.buffer[..len as usize])])?;
        self.device.flush()?;
        Ok((self.clock.now() - started).max(1e-7))
    }

    fn anywhere_below(&mut self, limit: u64) -> u64 {
        block_floor(self.rng.u64(..limit.max(1)))
    }

    fn band_start(&self, band: usize, sample: u64) -> DiskAddress {
        DiskAddress(block_floor((self.bytes - sample) / (BANDS as u64 - 1) * band as u64))
    }

    /// Samples `N` figures in turn, for `rounds` rounds or `limit` seconds but at least once.
    fn sample<const N: usize>(
        &mut self,
        rounds: usize,
        limit: Seconds,
        shown: std::ops::Range<f64>,
        mut measure: impl FnMut(&mut Self, usize) -> io::Result<Seconds>,
    ) -> io::Result<[Vec<Seconds>; N]> {
        let (started, mut samples) = (self.clock.now(), [const { Vec::new() }; N]);
        for step in 0..rounds * N {
            samples[step % N].push(measure(self, step % N)?);
            let used = (self.clock.now() - started) / limit;
            let share = used.max((step + 1) as f64 / (rounds * N) as f64).min(1.0);
            (self.progress)(shown.start + (shown.end - shown.start) * share);
            if used > 1.0 && step + 1 >= N {
                break;
            }
        }
        Ok(samples)
    }

    fn longest_stall(&self) -> Seconds {
        let excess = |times: &Vec<Seconds>| {
            Some(quantile(times, 1.0) - median(times))
                .filter(|excess| *excess > 0.04 + median(times))
        };
        self.reads.values().filter_map(excess).fold(0.0, f64::max)
    }

    /// The wait for the platter is uniform over one turn, so the spread of the times for one seek
    /// distance gives the rotation, and their middle gives the seek.
    fn arm(&mut self) -> io::Result<(SeekCurve, Seconds)> {
        let samples: [_; STROKES.len()] = self.sample(48, 6.0, 0.05..0.55, |probe, index| {
            // A few tracks more keep the platter's angle independent of the distance.
            let tracks = probe.anywhere_below((probe.bytes / 256).min(8 * MIB));
            let distance = block_floor((STROKES[index] * probe.bytes as f64) as u64) + tracks;
            let near = DiskAddress(probe.anywhere_below(probe.bytes - distance - BLOCK));
            probe.read(near, BLOCK)?;
            probe.read(near + distance, BLOCK)
        })?;
        // The very ends are left out, as they may be a cache hit and a stall.
        let ends = samples.each_ref().map(|times| {
            let (count, share) = (times.len() as f64, 1.0 / times.len() as f64);
            let widening = (count + 1.0) / (count - 3.0).max(1.0);
            (quantile(times, share), quantile(times, 1.0 - share), widening)
        });
        let rotation = median(&ends.map(|(low, high, widening)| (high - low) * widening));
        let seeks = ends.map(|(low, high, _)| (low + high - rotation) / 2.0);
        Ok((fit_seek_curve(&seeks), rotation))
    }

    fn bands(&mut self, sample: u64, fixed: bool) -> io::Result<[f64; BANDS]> {
        let rounds = if fixed { 9 } else { 3 };
        let samples: [_; BANDS] = self.sample(rounds, 4.5, 0.55..0.85, |probe, band| {
            // Each round reads other bytes, so that the drive's cache cannot answer.
            let room = if fixed { 0 } else { (probe.bytes / 64).min(64 * sample) };
            let start = probe.band_start(band, sample + room) + probe.anywhere_below(room);
            probe.read(start, BLOCK)?;
            probe.read(start + BLOCK, sample - BLOCK)
        })?;
        let rates = samples.map(|times| (sample - BLOCK) as f64 / quantile(&times, 0.49));
        Ok(std::array::from_fn(|band| match band {
            0 => rates[0].min(rates[1] * 1.1),
            _ if band == BANDS - 1 => rates[band].min(rates[band - 1]),
            _ => median(&rates[band - 1..=band + 1]),
        }))
    }

    /// Writes are flushed, so that the drive's cache hides nothing.
    fn writes(&mut self, disk: &mut DiskProfile, sample: u64) -> io::Result<()> {
        self.rng.fill(&mut self.buffer);
        let start = self.band_start(BANDS / 2, sample);
        let [small, large] = self.sample(7, 2.0, 0.85..1.0, |probe, index| {
            probe.read(start, BLOCK)?;
            probe.write(start + BLOCK, [BLOCK, sample - BLOCK][index])
        })?;
        disk.flush = (median(&small) - disk.seek.least - disk.rotation).max(median(&small) / 8.0);
        let reading = sample as f64 / disk.rate_within(&(start..start + sample));
        let writing = (median(&large) - median(&small)).max(median(&large) / 2.0);
        disk.write_share = (reading / writing).clamp(0.001, 1.0);
        Ok(())
    }
}

/// The best least-squares fit over mixes of a square root and a straight line.
fn fit_seek_curve(seeks: &[Seconds; STROKES.len()]) -> SeekCurve {
    let count = STROKES.len() as f64;
    let fit = |root_share: f64| {
        let xs = STROKES.map(|stroke| root_share * stroke.sqrt() + (1.0 - root_share) * stroke);
        let (mean_x, mean_y) = (xs.iter().sum::<f64>() / count, seeks.iter().sum::<f64>() / count);
        let covariance: f64 = xs.iter().zip(seeks).map(|(x, y)| (x - mean_x) * (y - mean_y)).sum();
        let slope = (covariance / xs.iter().map(|x| (x - mean_x).powi(2)).sum::<f64>()).max(0.0);
        let least = (mean_y - slope * mean_x).max(0.0);
        SeekCurve { least, root: slope * root_share, linear: slope * (1.0 - root_share) }
    };
    let error = |curve: &SeekCurve| -> f64 {
        STROKES.iter().zip(seeks).map(|(&x, y)| (curve.time(x) - y).powi(2)).sum()
    };
    let fits = [0.0, 0.25, 0.5, 0.75].map(fit);
    fits.into_iter()
        .fold(fit(1.0), |best, next| if error(&next) < error(&best) { next } else { best })
}

/// Measures the first `bytes` of the device. `progress` gets the share that is done.
pub fn measure(
    device: &dyn Device,
    bytes: u64,
    clock: &Clock,
    mode: Mode<'_>,
    progress: &mut dyn FnMut(f64),
) -> io::Result<DiskProfile> {
    let mut buffer = Aligned::zeroed(LARGEST_SAMPLE as usize);
    let mut rng = fastrand::Rng::with_seed(bytes);
    rng.fill(&mut buffer);
    let mut probe = Probe { device, clock, bytes, buffer, rng, reads: BTreeMap::new(), progress };
    let [scattered] = probe.sample(15, 1.0, 0.0..0.03, |probe, _| {
        let address = probe.anywhere_below(bytes);
        probe.read(DiskAddress(address), BLOCK)
    })?;

    let mechanical = median(&scattered) > MECHANICAL_ACCESS;
    let (seek, rotation, sample);
    if mechanical {
        (seek, rotation) = probe.arm()?;
        let mut size = 64 * KIB;
        while size < LARGEST_SAMPLE.min(bytes / 32) {
            let start = DiskAddress(probe.anywhere_below(bytes / 2));
            probe.read(start, BLOCK)?;
            if probe.read(start + BLOCK, size)?.min(probe.read(start + BLOCK + size, size)?) > 0.045
            {
                break;
            }
            size *= 2;
        }
        sample = size;
    } else {
        // Flash and sparse images answer at once for places never written, so write some first.
        sample = FLASH_SAMPLE;
        if matches!(mode, Mode::Overwrite) {
            probe.sample::<BANDS>(1, 3.0, 0.03..0.3, |p, band| {
                p.write(p.band_start(band, sample), sample)
            })?;
        }
        let [times] = probe.sample(400, 2.0, 0.3..0.55, |probe, _| {
            let band = probe.rng.usize(..BANDS);
            let address = probe.band_start(band, sample) + probe.anywhere_below(sample);
            probe.read(address, BLOCK)
        })?;
        let access = quantile(&times, 0.9);
        (seek, rotation) = (SeekCurve::straight(access, access), 0.0);
    }
    let band_bytes_s = probe.bands(sample, !mechanical)?.map(ByteRate);
    let stall = probe.longest_stall();
    let mut disk =
        DiskProfile { bytes, seek, rotation, flush: 0.0, stall, write_share: 1.0, band_bytes_s };
    match mode {
        Mode::Overwrite => probe.writes(&mut disk, sample)?,
        Mode::ReadOnly(known) => (disk.flush, disk.write_share) = (known.flush, known.write_share),
    }
    Ok(disk)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{mechanics::Mechanics, memory::MemoryDevice, simulated::SimulatedDisk};

    #[test]
    fn finds_the_figures_of_simulated_disks_within_20_seconds() {
        for (name, stall) in [("7200rpm", 0.0), ("5400rpm", 0.3), ("wren6", 0.0), ("ssd", 0.0)] {
            let (clock, bytes) = (Clock::new_virtual(), 4096 * MIB);
            let mechanics = Mechanics { bytes, stall, ..Mechanics::named(name).unwrap() };
            let truth = DiskProfile::of(&mechanics);
            let disk =
                SimulatedDisk::new(MemoryDevice::new(bytes), mechanics, clock.clone()).unwrap();
            let found = measure(&disk, bytes, &clock, Mode::Overwrite, &mut |_| {}).unwrap();
            let close = |a: f64, b: f64, error: f64| {
                assert!((a - b).abs() <= error * b + 2e-5, "{name}: {found:?}")
            };
            assert!(clock.now().0 < 20.0, "{name} took {} s", clock.now().0);
            assert_eq!(found.is_mechanical(), name != "ssd");
            close(found.rotation, truth.rotation, 0.15);
            close(found.mean_access(), truth.mean_access(), 0.1);
            close(found.slowest_rate().0, truth.slowest_rate().0, 0.06);
            close(found.mean_rate().0, truth.mean_rate().0, 0.06);
            close(found.write_share, 1.0, 0.1);
            close(found.stall, stall, 0.1);
        }
    }

    /// Answers at once for places that were never written.
    struct Thin {
        disk: SimulatedDisk,
        written: parking_lot::Mutex<rangemap::RangeSet<DiskAddress>>,
    }

    impl Device for Thin {
        fn size(&self) -> io::Result<u64> {
            self.disk.size()
        }

        fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
            if self.written.lock().contains(&address) {
                self.disk.read(address, into)
            } else {
                Ok(())
            }
        }

        fn write(&self, address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()> {
            self.written
                .lock()
                .insert(address.span(from.iter().map(|part| part.len() as u64).sum()));
            self.disk.write(address, from)
        }

        fn flush(&self) -> io::Result<()> {
            self.disk.flush()
        }
    }

    #[test]
    fn a_hard_disk_that_answers_unwritten_places_at_once_is_not_taken_for_flash() {
        let (clock, bytes) = (Clock::new_virtual(), 4096 * MIB);
        let mechanics = Mechanics { bytes, ..Mechanics::named("7200rpm").unwrap() };
        let truth = DiskProfile::of(&mechanics);
        let disk = SimulatedDisk::new(MemoryDevice::new(bytes), mechanics, clock.clone()).unwrap();
        let thin = Thin { disk, written: Default::default() };
        let found = measure(&thin, bytes, &clock, Mode::Overwrite, &mut |_| {}).unwrap();
        assert!(found.mean_access() >= truth.mean_access() && found.is_mechanical(), "{found:?}");
        assert!(
            (0.8..1.1).contains(&(found.slowest_rate().0 / truth.slowest_rate().0)),
            "{found:?}"
        );
    }
}
