//! The bookings that are to come, and why one was refused.

use super::status::{Reporter, direction};
use crate::api::reports::{BookingReport, ConflictReport};
use crate::host::Caller;
use crate::streams::bookings::{Conflict, needed_bytes};

/// A refusal names at most so many.
const NAMED_IN_CONFLICT: usize = 100;

impl Reporter<'_> {
    /// With its first time that ends after `time`, if it has one.
    fn booking(&self, id: u64, time: i64, caller: Caller) -> Option<BookingReport> {
        let entry = self.streams.sessions().calendar.entries.get(&id)?;
        let (terms, times, now_s) =
            (entry.booking.terms, entry.times.after(time).next()?, self.engine.wall_s() as i64);
        let (path, exact_path) = self.visible_path(entry.ino, terms.owner, caller);
        Some(BookingReport {
            id,
            path,
            exact_path,
            owner: terms.owner,
            direction: direction(entry.booking.writes),
            rate_bytes_s: terms.rate,
            streams: terms.streams,
            start_s: times.start,
            end_s: times.end,
            every_days: entry.booking.every_days,
            zone: crate::base::show_name(entry.booking.zone.as_bytes()),
            state: match entry.runs_until {
                Some(end) if end == times.end && times.start <= now_s => "running",
                Some(end) if end == times.end => "ready",
                _ => "waiting",
            }
            .into(),
            held_bytes: entry.earmark.bytes(),
            lacking_bytes: needed_bytes(entry, now_s).saturating_sub(entry.earmark.bytes()),
        })
    }

    /// The next first.
    pub fn bookings(&self, caller: Caller) -> Vec<BookingReport> {
        let (ids, now_s) =
            (self.streams.sessions().calendar.entries.keys(), self.engine.wall_s() as i64);
        let mut all = Vec::from_iter(ids.filter_map(|&id| self.booking(id, now_s, caller)));
        all.sort_by_key(|booking| (booking.start_s, booking.id));
        all
    }

    pub fn conflict(&self, conflict: &Conflict, caller: Caller) -> ConflictReport {
        let Conflict { shortage, ref peak, other_streams, space, next_start_s } = *conflict;
        let named = peak.iter().flat_map(|peak| {
            peak.bookings.iter().filter_map(|&id| self.booking(id, peak.during.start, caller))
        });
        ConflictReport {
            shortage: crate::api::abi::shortage_code(shortage),
            at_s: peak.as_ref().map(|peak| peak.during.start),
            bookings: named.take(NAMED_IN_CONFLICT).collect(),
            other_streams,
            needed_bytes: space.0,
            free_bytes: space.1,
            next_start_s,
        }
    }
}
