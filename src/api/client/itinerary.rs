//! Streams that read a file along a way that is given in advance.

use super::{Error, explain, milliseconds};
use crate::api::abi;
use crate::host::sys::ioctl;
use std::{ops::Range, os::fd::AsFd, time::Duration};
use zerocopy::FromZeros;

/// A request for a stream that skips, goes backwards, or follows a list.
///
/// ```no_run
/// use cmfs::client::Itinerary;
///
/// let file = std::fs::File::open("/media/film.ts")?;
/// // 200 kB out of every 3 MB, eight times a second.
/// Itinerary::stride(0, 200_000, 3_000_000, 1_600_000).apply(&file)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Itinerary {
    ask: Box<abi::Itinerary>,
    ranges: Vec<abi::Range>,
}

fn microseconds(time: Duration) -> u64 {
    u64::try_from(time.as_micros()).unwrap_or(u64::MAX)
}

impl Itinerary {
    /// `length` bytes at `offset`, and at every `step` from there to the end of the file, or back to its
    /// start. `rate` counts the bytes that are read.
    pub fn stride(offset: u64, length: u64, step: i64, rate: u64) -> Self {
        let reserve = abi::Reserve { rate, offset, ..FromZeros::new_zeroed() };
        Self {
            ask: Box::new(abi::Itinerary { reserve, length, step, ..FromZeros::new_zeroed() }),
            ranges: Vec::new(),
        }
    }

    /// Up to 262,144 ranges, each with the time at which it is read. The last one lasts until `duration`.
    pub fn list(
        ranges: impl IntoIterator<Item = (Range<u64>, Duration)>,
        duration: Duration,
    ) -> Self {
        let raw = |(bytes, time): (Range<u64>, Duration)| abi::Range {
            offset: bytes.start,
            length: bytes.end.saturating_sub(bytes.start),
            time_us: microseconds(time),
        };
        let ask = Box::new(abi::Itinerary {
            duration_us: microseconds(duration),
            ..FromZeros::new_zeroed()
        });
        Self { ask, ranges: ranges.into_iter().map(raw).collect() }
    }

    /// It begins again at its end.
    #[must_use]
    pub fn looped(mut self) -> Self {
        self.ask.flags |= abi::ITINERARY_LOOP;
        self
    }

    /// How far the client may run ahead of its clock. The default is a second, and one range.
    #[must_use]
    pub fn cushion(mut self, cushion: Duration) -> Self {
        self.ask.reserve.cushion_ms = u32::try_from(cushion.as_millis()).unwrap_or(u32::MAX);
        self
    }

    /// See [`super::Reservation::lasting`].
    #[must_use]
    pub fn lasting(mut self, duration: Duration) -> Self {
        self.ask.reserve.flags |= abi::RESERVE_TIMED;
        self.ask.reserve.reserved[abi::DURATION_MS] = milliseconds(duration);
        self
    }

    /// Returns the session's id once the guarantee holds. A session that the open file has already keeps
    /// its id and all its capacity, so a return to an earlier speed is never refused.
    pub fn apply(mut self, file: impl AsFd) -> Result<u64, Error> {
        let (flags, mut rest) = (self.ask.flags, &self.ranges[..]);
        loop {
            let part;
            (part, rest) = rest.split_at(rest.len().min(abi::MAX_RANGES));
            self.ask.ranges[..part.len()].copy_from_slice(part);
            (self.ask.count, self.ask.flags) = (
                part.len() as u32,
                if rest.is_empty() { flags } else { flags | abi::ITINERARY_MORE },
            );
            ioctl(file.as_fd(), abi::IOC_ITINERARY, &mut *self.ask)
                .map_err(|error| explain(error, &self.ask.reserve))?;
            if rest.is_empty() {
                return Ok(self.ask.reserve.id);
            }
        }
    }
}
