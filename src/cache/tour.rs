//! The buffer of a read stream that follows an itinerary: the hop that its client is in, and those to come.

use super::Cache;
use super::cursors::Cursor;
use super::file::{ActiveFile, Window};
use super::hops::Tour;
use super::turn::{Level, Turn};
use crate::buffers::Account;
use crate::catalog::Catalog;
use crate::sched::{Allowance, Stream};
use std::ops::Range;

/// Buffers hold at most so many hops, however short those are.
const MOST_HELD: u64 = 4096;

impl Cache {
    /// Has the file keep these hops, and no others. None need no catalog.
    pub(super) fn hold_hops(
        &mut self,
        catalog: Option<&Catalog>,
        cursor: &Cursor,
        tour: &mut Tour,
        hops: Range<u64>,
    ) {
        let (old, ino) = (std::mem::replace(&mut tour.held, hops.clone()), tour.ino);
        let bytes = |number: u64| tour.itinerary.hop(number).map_or(0..0, |hop| hop.0);
        if let Some(catalog) = catalog
            && let Ok(attrs) = catalog.attrs(ino)
        {
            self.files
                .entry(ino)
                .or_insert_with(|| ActiveFile::stored(catalog.meta(), ino, attrs.size));
        }
        let Some(file) = self.files.get_mut(&ino).filter(|_| old != hops) else { return };
        file.windows.retain(|window| window.cursor != cursor.id || hops.contains(&window.hop));
        let new = hops.clone().filter(|number| !old.contains(number));
        file.windows.extend(new.map(|number| Window {
            stream: cursor.stream,
            cursor: cursor.id,
            hop: number,
            range: bytes(number),
            foreseen_bytes: 0,
        }));
        old.filter(|number| !hops.contains(number))
            .for_each(|number| file.evict(bytes(number), Account::Session, false));
        self.settling.extend(file.windows.is_empty().then_some(ino));
    }

    /// Moves what is held to where the client is, and makes what memory has of that the stream's own.
    pub(super) fn tour_level(
        &mut self,
        catalog: &Catalog,
        (cursor, stream): (&Cursor, &Stream),
        tour: &mut Tour,
    ) -> Level {
        let (itinerary, current) = (tour.itinerary.clone(), tour.current());
        let position = itinerary.place(tour.next);
        let is_within = |&number: &u64| {
            itinerary.hop(number).is_some_and(|hop| hop.1 < position + stream.capacity())
        };
        let end = (tour.next..current + MOST_HELD)
            .find(|number| !is_within(number))
            .unwrap_or(current + MOST_HELD);
        self.hold_hops(Some(catalog), cursor, tour, current..end);
        tour.ready = tour.ready.clamp(current, end);
        let mut reached = None;
        while let Some((bytes, place)) =
            itinerary.hop(tour.ready).filter(|_| tour.ready < end && reached.is_none())
        {
            let lacking = self
                .files
                .get(&tour.ino)
                .and_then(|file| file.first_missing(catalog.extents(tour.ino), bytes.clone()));
            self.adopt(
                tour.ino,
                bytes.start..lacking.map_or(bytes.end, |extent| extent.offset),
                cursor.frame,
            );
            reached = lacking.map(|extent| place + (extent.offset - bytes.start));
            tour.ready += u64::from(reached.is_none());
        }
        let at_end = reached.is_none() && itinerary.hop(end).is_none();
        let bytes = reached.unwrap_or(itinerary.place(end)).saturating_sub(position);
        Level {
            bytes: if at_end { stream.capacity() } else { bytes.min(stream.capacity()) },
            at_end,
        }
    }

    /// Adds reads to a turn that raise the `level` by as much as it allows, and returns the level that they reach.
    pub(super) fn tour_turn(
        &mut self,
        catalog: &Catalog,
        stream: &Stream,
        tour: &Tour,
        level: u64,
        turn: &mut Turn,
    ) -> u64 {
        let (position, Allowance { bytes, under_way, .. }) =
            (tour.itinerary.place(tour.next), turn.left);
        let goal = position + level + under_way + bytes;
        for number in tour.ready..tour.held.end {
            let Some((bytes, place)) = tour.itinerary.hop(number) else { break };
            let wanted = bytes.start..bytes.end.min(bytes.start + goal.saturating_sub(place));
            let reached = self.read_span(catalog, stream, (tour.ino, wanted), turn);
            if reached < bytes.end {
                return (place + (reached - bytes.start))
                    .saturating_sub(position)
                    .min(stream.capacity());
            }
        }
        let is_all = tour.itinerary.hop(tour.held.end).is_none();
        if is_all {
            stream.capacity()
        } else {
            (tour.itinerary.place(tour.held.end) - position).min(stream.capacity())
        }
    }
}
