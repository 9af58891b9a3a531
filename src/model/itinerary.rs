//! A reader's way through a file, given in advance. Pure.
//!
//! Its ranges become *hops*, each of which the disk reads in one go: near ones together, and long ones in
//! parts. The hops lie along a stream of constant rate, each at the *place* that its time gives it. So
//! to the scheduler it is a stream like any other, whose file has many pieces.

use super::layout::{Layout, TABULATED};
use crate::base::{ByteRate, Error, KIB, MIB, Result, Seconds, ensure};
use crate::device::BLOCK;
use crate::format::{MAX_FILE_BYTES, MAX_RATE, RUN_BYTES};
use std::ops::Range;

pub const MOST_RANGES: usize = 1 << 18;
/// It is quicker to read through such a gap than to seek over it and read the runs at its ends.
const DENSE_GAP: u64 = RUN_BYTES;
const LONGEST_HOP: u64 = MIB;
/// The rate is the lowest at which no hop lies further behind its time.
const MOST_LAG: Seconds = 0.5;
const RATE_STEP: f64 = 1.05;
const LONGEST_TIME: Seconds = 1e7;
/// By default a reader may take a whole range at its time, up to this size.
const LARGEST_BURST: u64 = 16 * MIB;
const TOO_LONG: Error =
    Error::Invalid("an itinerary has at most 262,144 ranges, counting each MiB of a long one");

/// What a client asks for.
#[derive(Clone, Debug, PartialEq)]
pub enum Route {
    /// `length` bytes at `offset` and at every `step` from there to the file's end or start, of which the
    /// client takes `bytes_s`.
    Stride { offset: u64, length: u64, step: i64, bytes_s: ByteRate },
    /// Each with its time. The last one lasts until the `duration`.
    List { ranges: Vec<(Range<u64>, Seconds)>, duration: Seconds },
}

#[derive(Clone, Debug)]
struct Hop {
    bytes: Range<u64>,
    time: Seconds,
    place: u64,
}

#[derive(Clone, Debug)]
pub struct Itinerary {
    hops: Vec<Hop>,
    duration: Seconds,
    loops: bool,
    pub bytes_s: ByteRate,
    /// The places of one round.
    lap: u64,
    /// The furthest that a hop ends beyond the place of its time, and the most that the client takes at once.
    lag_bytes: u64,
    burst_bytes: u64,
}

fn len(bytes: &Range<u64>) -> u64 {
    bytes.end - bytes.start
}

/// What a hop takes in memory.
fn cost(hop: &Hop) -> u64 {
    len(&hop.bytes) + 2 * BLOCK
}

/// The steps of a stride within a file, several together where they are short and near.
fn stride_ranges(
    (offset, length, step): (u64, u64, i64),
    bytes_s: ByteRate,
    size: u64,
) -> (impl Iterator<Item = (Range<u64>, Seconds)>, Seconds) {
    let pitch = step.unsigned_abs();
    let count = if step > 0 { (size - offset).div_ceil(pitch) } else { offset / pitch + 1 };
    let together = if pitch <= length + DENSE_GAP {
        (LONGEST_HOP.saturating_sub(length) / pitch + 1).min(count)
    } else {
        1
    };
    let start = move |number: u64| offset.wrapping_add_signed(step * number as i64);
    let range = move |first: u64| {
        let ends = [start(first), start((first + together).min(count) - 1)];
        (
            ends[0].min(ends[1])..(ends[0].max(ends[1]) + length).min(size),
            first as f64 * length as f64 / bytes_s,
        )
    };
    ((0..count).step_by(together as usize).map(range), count as f64 * length as f64 / bytes_s)
}

/// At most `most` hops for the ranges, and when the last of those ends.
fn hops_of(
    ranges: impl Iterator<Item = (Range<u64>, Seconds)>,
    duration: Seconds,
    most: usize,
) -> (Vec<Hop>, Seconds) {
    let (mut hops, mut ranges) = (Vec::<Hop>::new(), ranges.peekable());
    while let Some((bytes, time)) = ranges.next() {
        let span = ranges.peek().map_or(duration, |next| next.1) - time;
        let hull = |hop: &Hop| hop.bytes.start.min(bytes.start)..hop.bytes.end.max(bytes.end);
        let is_near = |hop: &&mut Hop| {
            len(&hull(hop)) <= LONGEST_HOP.min(len(&hop.bytes) + len(&bytes) + DENSE_GAP / 2)
        };
        if let Some(last) = hops.last_mut().filter(is_near) {
            last.bytes = hull(last);
            continue;
        }
        let part = len(&bytes).div_ceil(len(&bytes).div_ceil(LONGEST_HOP + 64 * KIB));
        for start in bytes.clone().step_by(part as usize) {
            let time = time + span * (start - bytes.start) as f64 / len(&bytes) as f64;
            if hops.len() == most {
                return (hops, time);
            }
            hops.push(Hop { bytes: start..bytes.end.min(start + part), time, place: 0 });
        }
    }
    (hops, duration)
}

impl Itinerary {
    /// For a file of that size. One of more than `most` hops is refused, or with `may_end_early` cut short.
    pub fn new(
        route: &Route,
        loops: bool,
        size: u64,
        (most, may_end_early): (usize, bool),
    ) -> Result<Self> {
        let ((hops, duration), whole, burst_bytes) = match *route {
            Route::Stride { offset, length, step, bytes_s } => {
                let is_step = (1..=MAX_FILE_BYTES).contains(&length)
                    && (1..=MAX_FILE_BYTES).contains(&step.unsigned_abs());
                ensure(is_step, Error::Invalid("a stride needs a length and a step"))?;
                ensure(
                    (1..=MAX_RATE).contains(&bytes_s.whole()),
                    Error::Invalid("the rate must be from 1 B/s to 100 GB/s"),
                )?;
                ensure(
                    offset < size,
                    Error::Invalid("the itinerary begins past the end of the file"),
                )?;
                let (ranges, duration) = stride_ranges((offset, length, step), bytes_s, size);
                (hops_of(ranges, duration, most), duration, length)
            }
            Route::List { ref ranges, duration } => {
                let is_inside =
                    |(bytes, _): &(Range<u64>, Seconds)| !bytes.is_empty() && bytes.end <= size;
                ensure(
                    !ranges.is_empty() && ranges.iter().all(is_inside),
                    Error::Invalid("a range is empty, or reaches past the end of the file"),
                )?;
                let is_in_order = ranges.iter().map(|range| range.1).chain([duration]).is_sorted()
                    && duration > 0.0;
                ensure(
                    is_in_order && duration <= LONGEST_TIME,
                    Error::Invalid(
                        "the times must not fall, and the duration must lie after them and within 115 days",
                    ),
                )?;
                let largest = ranges.iter().map(|range| len(&range.0)).max().unwrap_or(0);
                (hops_of(ranges.iter().cloned(), duration, most), duration, largest)
            }
        };
        ensure(may_end_early || duration == whole, TOO_LONG)?;
        let mean = hops.iter().map(cost).sum::<u64>() as f64 / duration;
        let mut itinerary = Self {
            hops,
            duration,
            loops,
            bytes_s: ByteRate(0.0),
            lap: 0,
            lag_bytes: 0,
            burst_bytes: burst_bytes.min(LARGEST_BURST),
        };
        let mut rates = std::iter::successors(Some(mean.max(1.0)), |rate| Some(rate * RATE_STEP));
        let enough =
            rates.find(|&rate| rate > MAX_RATE as f64 || itinerary.lay_out(ByteRate(rate.ceil())));
        ensure(
            enough <= Some(MAX_RATE as f64),
            Error::Invalid("the itinerary needs more than 100 GB/s"),
        )
        .map(|()| itinerary)
    }

    /// Gives the hops their places along a stream of that rate, and says whether that is enough.
    pub fn lay_out(&mut self, bytes_s: ByteRate) -> bool {
        let (mut end, mut lag, mut furthest) = (0, 0, 0);
        for hop in &mut self.hops {
            let due = (bytes_s * hop.time) as u64;
            hop.place = due.max(end);
            end = hop.place + cost(hop);
            (lag, furthest) = (lag.max(hop.place - due), furthest.max(end - due));
        }
        let whole = (bytes_s * self.duration) as u64;
        (self.bytes_s, self.lag_bytes) = (bytes_s, furthest);
        let largest = self.hops.iter().map(cost).max().unwrap_or(0);
        // What lags at the end of a round must be made up before the next, or it would add up.
        let excess = if self.loops { end.saturating_sub(whole) } else { 0 };
        self.lap = if self.loops { whole.max(end) } else { end };
        lag <= (bytes_s * MOST_LAG) as u64 + largest && (excess == 0 || self.make_up(excess, whole))
    }

    /// Lets a round run on into the next, if there is room for that before its hops.
    fn make_up(&mut self, excess: u64, whole: u64) -> bool {
        let mut end = excess;
        for hop in &mut self.hops {
            hop.place = hop.place.max(end);
            end = hop.place + cost(hop);
        }
        (self.lap, self.lag_bytes) = (whole, self.lag_bytes + excess);
        end <= whole + excess && excess <= (self.bytes_s * MOST_LAG) as u64 + LONGEST_HOP
    }

    /// The bytes of the hop with that number, counted on through the rounds, and the place where it begins.
    pub fn hop(&self, number: u64) -> Option<(Range<u64>, u64)> {
        let count = self.hops.len() as u64;
        let hop = self.hops.get((if self.loops { number % count } else { number }) as usize)?;
        Some((hop.bytes.clone(), hop.place + number / count * self.lap))
    }

    /// Where the hop begins, or where the last one ends.
    pub fn place(&self, number: u64) -> u64 {
        self.hop(number).map_or(self.lap, |hop| hop.1)
    }

    /// The first hop from `from` on that has this byte, or else the last before it.
    pub fn find(&self, from: u64, offset: u64) -> Option<u64> {
        let count = self.hops.len() as u64;
        let has = |number: &u64| self.hop(*number).is_some_and(|hop| hop.0.contains(&offset));
        (from..from + count).find(has).or_else(|| (0..from.min(count)).rev().find(has))
    }

    /// What the client may have in hand beyond its own cushion, which `None` leaves at a second and a range.
    pub fn cushion_bytes(&self, own: Option<Seconds>) -> u64 {
        self.lag_bytes
            + own.map_or(self.bytes_s.whole() + self.burst_bytes, |time| {
                (self.bytes_s * time) as u64
            })
    }

    /// What it costs to read, in a file that has this layout.
    pub fn layout(&self, file: &Layout) -> Layout {
        let count = self.hops.len() as u64;
        let hops = (0..).map_while(|number| self.hop(number));
        let (mut pieces, mut reached, mut breaks) = (Vec::<Range<u64>>::new(), None, 0);
        for (number, (bytes, place)) in
            (0..count + (TABULATED as u64 + 1) * count.min(64)).zip(hops)
        {
            let continues = reached.replace(bytes.end) == Some(bytes.start);
            match pieces.last_mut().filter(|_| continues) {
                Some(piece) => piece.end = place + len(&bytes),
                None => pieces.push(place..place + len(&bytes)),
            }
            breaks += u64::from(!continues && number >= count);
            if breaks > TABULATED as u64 {
                break;
            }
        }
        let largest = self.hops.iter().map(cost).max().unwrap_or(0);
        Layout::along(&pieces, self.loops, file, 2 * largest)
    }
}
