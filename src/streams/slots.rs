//! The streams of a reservation for reading: which cursor and open file each serves, and on what terms.

use super::claims::file_demand;
use super::layouts::{demand_along, read_layout};
use super::reservation::Reservation;
use super::sessions::Sessions;
use super::stepping::Steps;
use crate::base::Seconds;
use crate::buffers::Account;
use crate::cache::CursorId;
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::model::Demand;
use crate::model::itinerary::{Itinerary, Route};
use crate::sched::{Stream, StreamId};

/// A program that steps evenly is expected to go on for so many hops.
const FORESEEN_HOPS: usize = 32_768;

pub struct Slots<'a> {
    pub engine: &'a mut Engine,
    pub sessions: &'a mut Sessions,
    pub reservation: &'a Reservation,
}

impl Slots<'_> {
    pub fn of(&self, cursor: CursorId) -> Option<StreamId> {
        self.engine.cache.cursor(cursor)?.stream()
    }

    pub fn bytes_in(&self, time: Seconds) -> u64 {
        (self.reservation.demand.bytes_s * time) as u64
    }

    /// What one of them holds.
    pub fn capacity(&self) -> u64 {
        self.reservation.slots.first().map_or(0, |&slot| self.engine.stream(slot).capacity())
    }

    /// What the volume's read streams do not use of their memory. A recorder may need all of its own at once.
    pub fn unused_bytes(&self) -> u64 {
        let streams = self.sessions.ids().map(|id| self.engine.stream(id));
        let recorders: u64 = streams.filter(|it| it.writes()).map(Stream::buffered).sum();
        let used = self.engine.cache.buffers().used(Account::Session);
        self.engine.pool.scheduler().committed_bytes().saturating_sub(used + recorders)
    }

    /// Whether the cursor has a stream, and its head is within the burst of that one's clock.
    pub fn keeps_up_with(&self, id: CursorId) -> bool {
        let cursor = self.engine.cache.cursor(id);
        cursor.zip(self.of(id).map(|slot| self.engine.stream(slot))).is_some_and(|(it, stream)| {
            stream.is_on_pace(stream.client + it.trail_bytes(), self.engine.now())
        })
    }

    /// Changes a slot's terms, if the new ones fit.
    fn amend(&mut self, slot: StreamId, demand: Demand) {
        if demand != self.engine.stream(slot).demand {
            let _ = self.sessions.amend(self.engine, &[slot], &[demand]);
        }
    }

    /// Ends the slot's cursor, and returns it to the reservation's terms.
    pub fn vacate(&mut self, slot: StreamId) {
        self.sessions.vacate(self.engine, slot);
        self.amend(slot, self.reservation.demand.clone());
    }

    /// Gives the slot to that cursor. The one that had it goes on without.
    pub fn assign(&mut self, slot: StreamId, cursor: CursorId) {
        let cache = &mut self.engine.cache;
        cache.cursor_of(slot).into_iter().for_each(|old| cache.assign_stream(old, None));
        self.vacate(slot);
        self.engine.cache.assign_stream(cursor, Some(slot));
    }

    /// Nothing is read for the slot until its cursor is read at again.
    pub fn rest(&mut self, slot: StreamId) {
        self.sessions.unbind(self.engine, slot);
        self.engine.pool.scheduler_mut().stop(slot);
    }

    /// The handle has jumped away. If its slot has not got past `run_bytes`, that waits for its return.
    pub fn doubt_start(&mut self, handle: HandleId, run_bytes: u64) {
        let (cache, slot) = (&self.engine.cache, self.sessions.of(handle));
        let is_young = |&slot: &StreamId| {
            cache
                .cursor_of(slot)
                .and_then(|id| cache.cursor(id))
                .is_some_and(|it| it.run_bytes() < run_bytes)
        };
        slot.filter(is_young).into_iter().for_each(|slot| self.rest(slot));
    }

    /// Makes the slot the handle's session, unless another viewer's open file has it.
    pub fn serve(&mut self, slot: StreamId, handle: Handle) -> Option<()> {
        let session = self.sessions.get(slot).filter(|session| session.handle.is_none())?;
        let is_fitted = session.awaited.is_some_and(|last| last.ino == handle.ino);
        if let Some(other) = self.sessions.of(handle.id) {
            self.sessions.unbind(self.engine, other);
            self.sessions.await_viewer(other, handle);
        }
        self.sessions.bind(slot, handle, self.engine.now());
        (!is_fitted && self.engine.cache.itinerary(slot).is_none())
            .then(|| self.fit(slot, handle.ino))
    }

    /// Raises a slot to what a file needs.
    fn fit(&mut self, slot: StreamId, ino: Ino) {
        let (engine, reservation) = (&*self.engine, self.reservation);
        let (present, needed) =
            (&engine.stream(slot).demand, file_demand(engine, reservation, ino));
        let mut layout = present.layout.clone();
        // The disks of earlier files are not needed any more.
        layout.sites = reservation.demand.layout.sites.clone();
        let layout = layout.or(&read_layout(engine, ino, engine.catalog.extents(ino)));
        let turn = (needed.bytes_s * engine.pool.scheduler().agreement().overall().period) as u64;
        let is_served = layout.pieces(turn) <= present.layout.pieces(turn)
            && layout.sites == present.layout.sites;
        let layout = if is_served { present.layout.clone() } else { layout };
        self.amend(slot, Demand { layout, ..needed });
    }

    /// Gives the slot an itinerary along these steps.
    pub fn follow_steps(&mut self, slot: StreamId, ino: Ino, steps: &Steps) -> Option<()> {
        let own = file_demand(self.engine, self.reservation, ino);
        let bytes_s = own.bytes_s.scaled(steps.length as f64 / steps.own_length as f64);
        let route =
            Route::Stride { offset: steps.offset, length: steps.length, step: steps.step, bytes_s };
        let size = self.engine.attrs(ino).ok()?.size;
        let mut itinerary = Itinerary::new(&route, false, size, (FORESEEN_HOPS, true)).ok()?;
        // If its seeks do not fit, it buys them from the slack, as a scattered file does.
        self.amend(slot, demand_along(self.engine, ino, &mut itinerary, Some(0.0), Some(&own)));
        self.engine.cache.begin_tour(self.engine.cache.cursor_of(slot)?, ino, itinerary.into());
        Some(())
    }
}
