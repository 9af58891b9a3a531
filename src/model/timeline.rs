//! When bookings hold, which of them hold together, and whether those fit. Pure. Times are seconds since 1970.

use super::demand::Demand;
use crate::format::booking::{Booking, DAY_S};
use jiff::tz::{Offset, TimeZone};
use jiff::{Span, Timestamp, civil::DateTime};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

/// The repeating bookings have met in every way that they can after so long with the same offsets.
const CYCLE_S: i64 = 8 * DAY_S;
const YEAR_S: i64 = 372 * DAY_S;

/// The times of one booking.
#[derive(Clone)]
pub struct Recurrence {
    first: Range<i64>,
    /// Its days, and the local time of its first start.
    repeat: Option<(i64, DateTime, TimeZone)>,
}

/// A stretch in which the same bookings hold, and before and after which some of them do not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peak {
    pub during: Range<i64>,
    /// In order.
    pub bookings: Vec<u64>,
}

fn zone_of(booking: &Booking) -> TimeZone {
    let known = TimeZone::get(&booking.zone).or_else(|_| TimeZone::posix(&booking.zone));
    known.unwrap_or_else(|_| {
        Offset::from_seconds(booking.offset_s).map_or(TimeZone::UTC, TimeZone::fixed)
    })
}

impl Recurrence {
    pub fn of(booking: &Booking) -> Self {
        let start = Timestamp::from_second(booking.start_s).ok().filter(|_| booking.every_days > 0);
        let repeat = start.map(|start| {
            let zone = zone_of(booking);
            (booking.every_days.into(), zone.to_datetime(start), zone)
        });
        Self { first: booking.start_s..booking.start_s + i64::from(booking.duration_s), repeat }
    }

    pub fn repeats(&self) -> bool {
        self.repeat.is_some()
    }

    /// A local time that is skipped that day counts as an hour later, and of one that comes twice the first.
    fn nth(&self, number: i64) -> Option<Range<i64>> {
        let Some((days, local, zone)) = self.repeat.as_ref().filter(|_| number > 0) else {
            return (number == 0).then(|| self.first.clone());
        };
        let local = local.checked_add(Span::new().try_days(number * days).ok()?).ok()?;
        let start = zone.to_timestamp(local).ok()?.as_second();
        Some(start..start + (self.first.end - self.first.start))
    }

    /// Those that end after `time`, in order.
    pub fn after(&self, time: i64) -> impl Iterator<Item = Range<i64>> + use<'_> {
        let past = self
            .repeat
            .as_ref()
            .map_or(0, |(days, ..)| ((time - self.first.end) / (days * DAY_S) - 1).max(0));
        (past..).map_while(|number| self.nth(number)).skip_while(move |times| times.end <= time)
    }
}

/// The times from `now` on that show every way in which these bookings ever hold together.
pub fn telling_times<'a>(all: impl Iterator<Item = &'a Recurrence>, now: i64) -> RangeSet<i64> {
    let (mut last, mut zones) = (now, Vec::<&TimeZone>::new());
    for Recurrence { first, repeat } in all {
        last = last.max(first.end);
        zones.extend(repeat.as_ref().map(|repeat| &repeat.2).filter(|zone| !zones.contains(zone)));
    }
    let changes = zones.into_iter().flat_map(|zone| {
        Timestamp::from_second(last).into_iter().flat_map(|from| {
            zone.following(from)
                .map(|change| change.timestamp().as_second())
                .take_while(move |&time| time < last + YEAR_S)
        })
    });
    changes
        .map(|time| time - DAY_S..time + CYCLE_S)
        .chain(std::iter::once(now..last + CYCLE_S))
        .collect()
}

/// The peaks within the `wanted` times, in order. Of those with the same bookings, only the first is listed.
/// Something else ends at each of the `breaks`, so no peak runs past one.
pub fn peaks<'a>(
    all: impl Iterator<Item = (u64, &'a Recurrence)>,
    wanted: &RangeSet<i64>,
    breaks: impl Iterator<Item = i64>,
) -> Vec<Peak> {
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    enum Event {
        End(u64),
        Break,
        Close,
        Open,
        Start(u64),
    }
    let Some(hull) = wanted.first().zip(wanted.last()).map(|(first, last)| first.start..last.end)
    else {
        return Vec::new();
    };
    let mut events = Vec::from_iter(breaks.map(|time| (time, Event::Break)));
    events.extend(
        wanted.iter().flat_map(|times| [(times.start, Event::Open), (times.end, Event::Close)]),
    );
    for (id, recurrence) in all.filter(|(_, recurrence)| recurrence.first.start < hull.end) {
        let mut from = hull.start;
        while let Some(times) = recurrence.after(from).next() {
            let Some(next) = wanted.overlapping(times.start..i64::MAX).next() else { break };
            if next.start < times.end {
                events.extend([(times.start, Event::Start(id)), (times.end, Event::End(id))]);
            }
            from = times.end.max(next.start);
        }
    }
    events.sort_unstable();

    let (mut holding, mut is_wanted, mut risen_at) = (Vec::<u64>::new(), false, None);
    let (mut peaks, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for (time, event) in events {
        if let Event::Start(_) | Event::Open = event {
            risen_at = Some(time);
        } else if let Some(start) = risen_at.take().filter(|_| is_wanted)
            && seen.insert(holding.clone())
        {
            peaks.push(Peak { during: start..time, bookings: holding.clone() });
        }
        match event {
            Event::Start(id) => holding.insert(holding.partition_point(|&other| other < id), id),
            Event::End(id) => _ = holding.remove(holding.partition_point(|&other| other < id)),
            Event::Open | Event::Close => is_wanted = event == Event::Open,
            Event::Break => {}
        }
    }
    peaks
}

/// Streams that ask at least as much as those of any of the peaks. `booked` gives a booking's kind, the
/// demand of each of its streams, and their number. Demands of one kind differ in rate and cushion only.
pub fn envelope<'a, Kind: Ord>(
    peaks: &[Peak],
    booked: impl Fn(u64) -> (Kind, &'a Demand, usize),
) -> Vec<Demand> {
    let mut most = BTreeMap::<Kind, Vec<Demand>>::new();
    for peak in peaks {
        let mut own = Vec::from_iter(peak.bookings.iter().map(|&id| booked(id)));
        own.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.bytes_s.0.total_cmp(&a.1.bytes_s.0)));
        let (mut rank, mut own) = (0, own.into_iter().peekable());
        while let Some((kind, demand, count)) = own.next() {
            let is_last = own.peek().is_none_or(|next| next.0 != kind);
            let known = most.entry(kind).or_default();
            known.resize_with(known.len().max(rank + count), || demand.clone());
            for known in &mut known[rank..rank + count] {
                (known.bytes_s, known.cushion_bytes) = (
                    known.bytes_s.max(demand.bytes_s),
                    known.cushion_bytes.max(demand.cushion_bytes),
                );
            }
            rank = if is_last { 0 } else { rank + count };
        }
    }
    most.into_values().flatten().collect()
}

/// The first of the peaks that does not fit, and why. `check` says whether any of several might not, so one
/// call settles all that have room to spare.
pub fn first_conflict<'a, Lack>(
    peaks: &'a [Peak],
    check: &impl Fn(&[Peak]) -> Result<(), Lack>,
) -> Option<(&'a Peak, Lack)> {
    let lack = peaks.first().and_then(|_| check(peaks).err())?;
    match peaks.split_at(peaks.len() / 2) {
        ([], [only]) => Some((only, lack)),
        (early, late) => first_conflict(early, check).or_else(|| first_conflict(late, check)),
    }
}
