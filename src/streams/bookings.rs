//! Admits bookings, gives each its streams when its time comes, and removes it when that is over.
//!
//! Invariants:
//! - At every time to come, the bookings fit beside the streams that have not said that they end before.
//! - A booking is forgotten only once the clock is trusted to be past its end.

use super::calendar::{Entry, Until};
use super::sessions::{Sessions, refusal};
use super::standing::Reservations;
use crate::base::{Error, Moment, Result, Seconds, Shortage, ensure};
use crate::catalog::{Catalog, Transaction};
use crate::engine::Engine;
use crate::format::booking::{Booking, DAY_S};
use crate::format::{Ino, Kind, Record};
use crate::host::Caller;
use crate::model::timeline::{Peak, Recurrence};
use rangemap::RangeSet;

const MOST_BOOKINGS: usize = 16_384;
const MOST_REPEATING: usize = 1024;
const FURTHEST_AHEAD_S: i64 = 400 * DAY_S;
/// A booking gets its streams so long before its time, if they fit by then.
const PREPARATION_S: i64 = 30;
/// So many later times are tried for one that is refused.
const MOST_TRIES: usize = 300;
/// One whose end the volume has not seen is forgotten once the clock has run for so long without a jump.
const TRUST: Seconds = 86_400.0;
const JUMP: Seconds = 2.0;
/// A recording has space for so much longer, for its files' inodes and for what each stream holds ahead.
const SPARE_S: i64 = 15;
/// Space that a recording lacks is looked for this often.
const REVIEW_S: i64 = 30;

/// Why a booking was refused.
pub struct Conflict {
    pub shortage: Shortage,
    /// `None` if it lacks space.
    pub peak: Option<Peak>,
    /// The streams that will still be there then, and belong to no booking.
    pub other_streams: usize,
    /// What it needs, and what is free.
    pub space: (u64, u64),
    pub next_start_s: Option<i64>,
}

#[derive(Default)]
pub struct Bookings {
    last_id: u64,
    /// Nothing begins or ends before then.
    next_event_s: i64,
    /// The clock's time at the start of the volume's own, and since when that has been so.
    epoch: (f64, Moment),
}

/// The space for what is left of the entry's next time. The streams of one that runs hold some themselves,
/// and may be a burst ahead.
pub fn needed_bytes(entry: &Entry, now_s: i64) -> u64 {
    let burst_s = entry.demand.cushion_bytes / entry.booking.terms.rate;
    let spare_s =
        if entry.runs_until.is_some_and(|end| end - i64::from(entry.booking.duration_s) <= now_s) {
            -(burst_s as i64)
        } else {
            SPARE_S
        };
    let next = entry.times.after(now_s).next().filter(|_| entry.booking.writes);
    let seconds =
        next.map_or(0, |times| times.end - times.start.max(now_s) + spare_s).max(0) as u64;
    let bytes =
        (entry.booking.terms.rate * u64::from(entry.booking.terms.streams)).saturating_mul(seconds);
    Catalog::with_metadata(bytes.min(u64::MAX / 2))
}

/// The first conflict of a booking that is not in the calendar yet.
fn conflict(
    engine: &Engine,
    sessions: &Sessions,
    entry: &Entry,
    now_s: i64,
) -> Option<(Peak, Shortage)> {
    let own = entry.times.after(now_s).map(|times| times.start.max(now_s)..times.end);
    let wanted: RangeSet<i64> = match entry.times.repeats() {
        false => own.collect(),
        true => {
            let all = sessions.calendar.all_times(Some(&entry.times), now_s);
            let end = all.last()?.end;
            own.take_while(|times| times.start < end).filter(|times| all.overlaps(times)).collect()
        }
    };
    let demands = vec![entry.demand.clone(); entry.booking.terms.streams as usize];
    sessions.conflict(engine, (&demands, &[]), entry.booking.terms.owner, &wanted)
}

/// The next start at which the entry would fit, after one that has met this peak.
fn next_start(
    engine: &Engine,
    sessions: &Sessions,
    mut entry: Entry,
    mut peak: Peak,
    now_s: i64,
) -> Option<i64> {
    let limit = match i64::from(entry.booking.every_days) {
        0 => now_s + FURTHEST_AHEAD_S,
        days => entry.booking.start_s + days * DAY_S,
    };
    for _ in 0..MOST_TRIES {
        let at = peak.during.start;
        let ends = peak
            .bookings
            .iter()
            .filter_map(|id| Some(sessions.calendar.entries[id].times.after(at).next()?.end));
        let end = ends.chain(sessions.ends(engine).filter(|&end| end > at)).min()?;
        entry.booking.start_s += end - entry.times.after(at).next()?.start;
        (entry.booking.start_s < limit).then_some(())?;
        entry.times = Recurrence::of(&entry.booking);
        match conflict(engine, sessions, &entry, now_s) {
            Some((next, _)) => peak = next,
            None => return Some(entry.booking.start_s),
        }
    }
    None
}

impl Bookings {
    pub fn load(engine: &Engine, sessions: &mut Sessions) -> Self {
        let stored = engine.catalog.meta().bookings.iter();
        sessions.calendar.entries = stored
            .map(|(&(ino, id), booking)| (id, Entry::new(engine, ino, booking.clone())))
            .collect();
        Self {
            last_id: sessions.calendar.entries.keys().next_back().copied().unwrap_or(0),
            ..Self::default()
        }
    }

    /// Works out each one's demand anew, for other disks or policies.
    pub fn restate(engine: &mut Engine, sessions: &mut Sessions) {
        for entry in sessions.calendar.entries.values_mut() {
            let Entry { runs_until, earmark, .. } = *entry;
            *entry = Entry {
                runs_until,
                earmark,
                ..Entry::new(engine, entry.ino, entry.booking.clone())
            };
            engine.catalog.earmark(&mut entry.earmark, entry.ino, 0);
        }
        // With more copies or fewer disks, the space that they hold may no longer be there.
        let lacking = engine
            .catalog
            .room()
            .possible(engine.catalog.meta().copies().1)
            .min(engine.catalog.available());
        Self::give_way(engine, sessions, lacking.min(0).unsigned_abs(), |_| true);
    }

    /// Has the `chosen` give back so much of their space, the latest first.
    fn give_way(
        engine: &mut Engine,
        sessions: &mut Sessions,
        mut bytes: u64,
        chosen: fn(&Entry) -> bool,
    ) {
        let (now_s, entries) = (engine.wall_s() as i64, sessions.calendar.entries.values_mut());
        let mut holders =
            Vec::from_iter(entries.filter(|entry| entry.earmark.bytes() > 0 && chosen(entry)));
        holders.sort_by_cached_key(|entry| {
            std::cmp::Reverse(entry.times.after(now_s).next().map(|times| times.start))
        });
        for entry in holders {
            let given = bytes.min(entry.earmark.bytes());
            engine.catalog.release_earmark(&mut entry.earmark, given);
            bytes -= given;
        }
    }

    /// While a disk is missing, what is recorded now and the rebuild come first. So the bookings that are
    /// still to come hold no more than they leave free.
    pub fn share_space_if_degraded(engine: &mut Engine, sessions: &mut Sessions) {
        let is_to_come: fn(&Entry) -> bool = |entry| entry.runs_until.is_none();
        if engine.catalog.pool_map().missing().next().is_some() {
            let entries = sessions.calendar.entries.values().filter(|entry| is_to_come(entry));
            let held: u64 = entries.map(|entry| entry.earmark.bytes()).sum();
            if let excess @ 2.. = held as i64 - engine.catalog.available() {
                Self::give_way(engine, sessions, excess as u64 / 2, is_to_come);
            }
        }
    }

    /// Refuses a booking that needs `bytes`, if its owner would then hold too many or too much space.
    fn check_quota(engine: &Engine, sessions: &Sessions, entry: &Entry, bytes: u64) -> Result<()> {
        let (terms, now_s) = (entry.booking.terms, engine.wall_s() as i64);
        sessions.quota.limits(terms.owner).try_for_each(|limit| {
            let entries = sessions.calendar.entries.values();
            let own =
                Vec::from_iter(entries.filter(|other| limit.counts(other.booking.terms.owner)));
            let repeating = own.iter().filter(|other| other.times.repeats()).count() as u64;
            let has_place = (own.len() as u64) < limit.part_of(MOST_BOOKINGS as u64)
                && (!entry.times.repeats() || repeating < limit.part_of(MOST_REPEATING as u64));
            ensure(has_place, refusal(Shortage::Quota, 0))?;
            let held: u64 = own.iter().map(|other| other.earmark.bytes()).sum();
            let needed: u64 = own.iter().map(|other| needed_bytes(other, now_s)).sum();
            let left =
                limit.part_of(engine.catalog.unspoken_for(entry.ino) + held).saturating_sub(needed);
            let fits = (terms.rate as f64 * left as f64 / bytes as f64) as u64;
            ensure(bytes <= left, refusal(Shortage::Quota, fits))
        })
    }

    fn check_terms(
        engine: &Engine,
        sessions: &Sessions,
        ino: Ino,
        booking: &Booking,
        caller: Caller,
    ) -> Result<()> {
        let (attrs, now_s, entries) =
            (engine.attrs(ino)?, engine.wall_s() as i64, &sessions.calendar.entries);
        ensure(
            matches!(attrs.kind(), Kind::File | Kind::Directory) && attrs.nlink > 0,
            Error::NotFound,
        )?;
        caller.check_manages(attrs.uid)?;
        engine.catalog.check_writable()?;
        ensure(
            booking.terms.is_valid(),
            Error::Invalid("the rate, streams, burst or tolerance is out of range"),
        )?;
        ensure(
            booking.is_valid(),
            Error::Invalid(
                "a booking lasts from 1 s to 31 days, and no longer than until it repeats",
            ),
        )?;
        ensure(
            booking.start_s <= now_s + FURTHEST_AHEAD_S,
            Error::Invalid("a booking begins at most 400 days ahead"),
        )?;
        ensure(
            booking.every_days > 0 || booking.start_s + i64::from(booking.duration_s) > now_s,
            Error::Invalid("that time is over"),
        )?;
        ensure(
            entries.len() < MOST_BOOKINGS,
            Error::InUse("a volume has at most 16,384 bookings"),
        )?;
        let may_repeat =
            || entries.values().filter(|entry| entry.times.repeats()).count() < MOST_REPEATING;
        ensure(
            booking.every_days == 0 || may_repeat(),
            Error::InUse("a volume has at most 1024 bookings that repeat"),
        )
    }

    /// Stores a booking if it fits, and returns its id.
    pub fn add(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        (ino, mut booking): (Ino, Booking),
        caller: Caller,
    ) -> Result<std::result::Result<u64, Conflict>> {
        booking.terms.owner = caller.uid;
        Self::check_terms(engine, sessions, ino, &booking, caller)?;
        let (mut entry, now_s) = (Entry::new(engine, ino, booking.clone()), engine.wall_s() as i64);
        let free =
            engine.catalog.free_bytes(engine.catalog.meta().policy(ino).copies, Default::default());
        let space = (needed_bytes(&entry, now_s), free);
        if let Some((peak, shortage)) = conflict(engine, sessions, &entry, now_s) {
            let other_streams = sessions.unbooked_at(engine, peak.during.start);
            let next_start_s = next_start(engine, sessions, entry, peak.clone(), now_s);
            sessions.count_refusal();
            return Ok(Err(Conflict {
                shortage,
                peak: Some(peak),
                other_streams,
                space,
                next_start_s,
            }));
        }
        if space.0 > 0
            && let Err(error) = engine.cache.require_data(&mut engine.catalog, ino, space.0)
        {
            ensure(error == Error::NoSpace, error)?;
            sessions.count_refusal();
            return Ok(Err(Conflict {
                shortage: Shortage::Space,
                peak: None,
                other_streams: 0,
                space,
                next_start_s: None,
            }));
        }
        Self::check_quota(engine, sessions, &entry, space.0)
            .inspect_err(|_| sessions.count_refusal())?;
        let id = self.last_id + 1;
        engine.commit(Record::Booking { ino, id, booking: Some(booking) }.into())?;
        engine.catalog.earmark(&mut entry.earmark, ino, space.0);
        let start = entry.times.after(now_s).next().map_or(now_s, |times| times.start);
        (self.last_id, self.next_event_s) = (id, self.next_event_s.min(start - PREPARATION_S));
        sessions.calendar.entries.insert(id, entry);
        Ok(Ok(id))
    }

    /// Adds the end of these bookings to a change. [`Self::forget`] must follow once that is committed.
    pub fn record_end(sessions: &Sessions, change: &mut Transaction<'_>, ids: &[u64]) {
        for (&id, entry) in ids.iter().filter_map(|id| sessions.calendar.entries.get_key_value(id))
        {
            change.record(Record::Booking { ino: entry.ino, id, booking: None });
        }
    }

    pub fn forget(
        engine: &mut Engine,
        sessions: &mut Sessions,
        reservations: &mut Reservations,
        ids: &[u64],
    ) {
        for &id in ids {
            reservations.end_booked(engine, sessions, id);
            sessions
                .calendar
                .entries
                .remove(&id)
                .into_iter()
                .for_each(|mut entry| engine.catalog.release_earmark(&mut entry.earmark, u64::MAX));
        }
    }

    /// Ends the streams of those whose time is not now, and returns those that can be forgotten.
    fn end_streams(
        &self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        reservations: &mut Reservations,
        now_s: i64,
    ) -> Vec<u64> {
        let (mut over, mut stopped, steady) = (Vec::new(), Vec::new(), engine.now() - self.epoch.1);
        for (&id, entry) in &mut sessions.calendar.entries {
            let next = entry.times.after(now_s).next();
            let is_now = |end: &mut i64| {
                next.as_ref()
                    .is_some_and(|times| times.end == *end && times.start - PREPARATION_S <= now_s)
            };
            let ended = entry.runs_until.take_if(|end| !is_now(end));
            stopped.extend(ended.map(|_| id));
            let is_seen = ended.is_some_and(|end| steady > (now_s - end + 1) as f64);
            over.extend((next.is_none() && (is_seen || steady > TRUST)).then_some(id));
        }
        stopped.into_iter().for_each(|id| reservations.end_booked(engine, sessions, id));
        over
    }

    /// Sets aside the space that a booking lacks, and gives back what it needs no more. One that runs draws on it.
    fn earmark_space(engine: &mut Engine, entry: &mut Entry, now_s: i64) {
        let (needed, held) = (needed_bytes(entry, now_s), entry.earmark.bytes());
        if entry.runs_until.is_none() && held > needed {
            engine.catalog.release_earmark(&mut entry.earmark, held - needed);
        } else if held < needed {
            engine.catalog.earmark(&mut entry.earmark, entry.ino, needed - held);
        }
    }

    /// Follows the clock.
    pub fn advance(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        reservations: &mut Reservations,
    ) {
        let (now_s, epoch) = (engine.wall_s() as i64, engine.wall_s() - engine.now().0);
        if (epoch - self.epoch.0).abs() > JUMP {
            (self.epoch.1, self.next_event_s) = (engine.now(), i64::MIN);
        }
        self.epoch.0 = epoch;
        if now_s < self.next_event_s {
            return;
        }
        let (over, mut change) =
            (self.end_streams(engine, sessions, reservations, now_s), Transaction::default());
        Self::record_end(sessions, &mut change, &over);
        if !over.is_empty() && engine.commit(change).is_ok() {
            Self::forget(engine, sessions, reservations, &over);
        }
        let mut due = Vec::new();
        self.next_event_s = now_s + REVIEW_S;
        for (&id, entry) in &mut sessions.calendar.entries {
            Self::earmark_space(engine, entry, now_s);
            let Some(times) = entry.times.after(now_s).next() else { continue };
            let events = [times.start - PREPARATION_S, times.start, times.end];
            self.next_event_s =
                events.into_iter().filter(|&time| time > now_s).fold(self.next_event_s, i64::min);
            due.extend((entry.runs_until.is_none() && events[0] <= now_s).then_some((times, id)));
        }
        Self::share_space_if_degraded(engine, sessions);
        due.sort_by_key(|(times, id)| (times.start, *id));
        for (times, id) in due {
            if reservations.begin_booked(engine, sessions, id, &times) {
                sessions
                    .calendar
                    .entries
                    .entry(id)
                    .and_modify(|entry| entry.runs_until = Some(times.end));
            } else {
                self.next_event_s = now_s + 1;
            }
        }
    }
}

impl Sessions {
    /// When the streams end that have said so.
    pub(super) fn ends(&self, engine: &Engine) -> impl Iterator<Item = i64> {
        self.ids().filter_map(|id| self.get(id)?.until.time(engine))
    }

    fn unbooked_at(&self, engine: &Engine, time: i64) -> usize {
        let stays = |until: &Until| {
            !matches!(until, Until::Clock(_)) && until.time(engine).is_none_or(|end| end > time)
        };
        self.ids().filter_map(|id| Some(self.get(id)?.until)).filter(stays).count()
    }
}
