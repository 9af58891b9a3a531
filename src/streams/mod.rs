//! Streams owns the sessions, the standing reservations and the quotas.
//!
//! Invariants:
//! - Each of the scheduler's streams is one session, and at most one handle has it.
//! - Nothing is admitted without the scheduler's check, and a refusal changes nothing.

mod audience;
pub mod bookings;
pub mod calendar;
mod claims;
pub mod layouts;
mod lending;
pub mod meter;
mod pace;
mod pipeline;
mod proposal;
pub mod quota;
mod reading;
pub mod reservation;
pub mod reserve;
pub mod sessions;
mod slots;
pub mod standing;
mod stepping;
mod survey;
pub mod touring;

use crate::base::{Error, ensure};
use crate::base::{FileOffset, Moment, Result, Seconds};
use crate::catalog::Transaction;
use crate::engine::Engine;
use crate::format::booking::Booking;
use crate::format::{Ino, Standing};
use crate::handles::{Handle, HandleId, Handles};
use crate::host::Caller;
use crate::model::Demand;
use crate::pool_map::Want;
use crate::sched::StreamId;
use bookings::{Bookings, Conflict};
use claims::Claims;
use itertools::Itertools;
pub use layouts::{follow_layout, has_readers};
use lending::{Lender, Loans};
pub use proposal::Proposal;
use quota::Quota;
use reading::Readers;
pub use reading::Ticket;
use reservation::Reservation;
pub use reserve::{Ask, Reserve};
use sessions::Sessions;
use standing::{Lifetime, Reservations};
use std::ops::Range;
use touring::Journey;

const SPACE_FOR_A_FILE: u64 = 64 * crate::base::KIB;

pub struct Streams {
    sessions: Sessions,
    reservations: Reservations,
    claims: Claims,
    loans: Loans,
    readers: Readers,
    bookings: Bookings,
}

impl Streams {
    /// Admits the stored reservations, as far as they fit.
    pub fn load(engine: &mut Engine, quota: Quota) -> Self {
        let mut sessions = Sessions::new(quota);
        let mut bookings = Bookings::load(engine, &mut sessions);
        let mut reservations = Reservations::load(engine, &mut sessions);
        bookings.advance(engine, &mut sessions, &mut reservations);
        Self {
            sessions,
            reservations,
            bookings,
            claims: Claims::default(),
            loans: Loans::default(),
            readers: Readers::default(),
        }
    }

    fn lender<'a>(&'a mut self, engine: &'a mut Engine) -> Lender<'a> {
        let Self { sessions, reservations, claims, loans, readers, .. } = self;
        sessions.take_ended().iter().for_each(|slot| _ = loans.remove(slot));
        Lender { engine, sessions, reservations, claims, loans, readers }
    }

    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// For the account of each read and write.
    pub fn sessions_mut(&mut self) -> &mut Sessions {
        &mut self.sessions
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    /// The handle's session, if it has one in that direction.
    pub fn session_of(&self, engine: &Engine, handle: HandleId, writes: bool) -> Option<StreamId> {
        self.sessions.of(handle).filter(|&id| engine.stream(id).writes() == writes)
    }

    /// The handles that have lost their sessions since the last call.
    pub fn take_unbound(&mut self) -> Vec<HandleId> {
        self.sessions.take_unbound()
    }

    pub fn open(&mut self, engine: &mut Engine, handle: Handle) {
        self.lender(engine).open(handle);
    }

    pub fn close(&mut self, engine: &mut Engine, handle: HandleId) {
        self.lender(engine).close_reader(handle);
        self.lender(engine).close(handle);
    }

    pub fn end_session(&mut self, engine: &mut Engine, handle: HandleId) {
        self.lender(engine).end_session(handle);
    }

    /// The handle is about to read `range`. `None` if no standing reservation covers that.
    pub fn follow_read(
        &mut self,
        engine: &mut Engine,
        handle: Handle,
        range: &Range<u64>,
        arrived: Moment,
    ) -> Option<Ticket> {
        self.lender(engine).follow_read(handle, range, arrived)
    }

    /// Memory lacks the first of these bytes of a read. Says whether they are fetched promptly.
    pub fn fetch_promptly(
        &mut self,
        engine: &mut Engine,
        (handle, ticket): (Handle, &mut Ticket),
        missing: Range<u64>,
    ) -> bool {
        self.lender(engine).fetch_promptly(handle, ticket, missing)
    }

    /// The read of `range` has been answered or has failed.
    pub fn end_read(
        &mut self,
        engine: &mut Engine,
        (handle, ticket): (Handle, Ticket),
        range: &Range<u64>,
    ) {
        self.lender(engine).end_read(handle, ticket, range);
    }

    /// The handle is about to write `range`.
    pub fn follow_write(&mut self, engine: &mut Engine, handle: Handle, range: &Range<u64>) {
        self.lender(engine).follow_write(handle, range);
    }

    /// A call has waited so long. That counts for the reservation of its `writer` or its stream, and for
    /// the stream if the call kept its pace.
    pub fn note_wait(
        &mut self,
        engine: &Engine,
        stream: Option<StreamId>,
        writer: Option<HandleId>,
        wait: Seconds,
    ) {
        let is_on_pace =
            |id: &StreamId| engine.stream(*id).is_on_pace(engine.stream(*id).client, engine.now());
        stream.filter(is_on_pace).into_iter().for_each(|id| self.sessions.note_wait(id, wait));
        let reservation = match stream {
            Some(id) => self.sessions.get(id).and_then(|session| session.reservation),
            None => writer.and_then(|handle| self.claims.reservation_of(handle, true)),
        };
        if let Some(account) = reservation.and_then(|id| self.reservations.account(id)) {
            account.longest_wait = account.longest_wait.max(wait);
        }
    }

    /// Admits all members or none, and returns their sessions' ids once the guarantee holds.
    pub fn reserve(
        &mut self,
        engine: &mut Engine,
        handles: &Handles,
        reserve: &mut Reserve,
    ) -> Result<Vec<u64>> {
        reserve.advance(&mut self.lender(engine), handles)
    }

    /// Returns the session's id once it is guaranteed along its new itinerary.
    pub fn travel(
        &mut self,
        engine: &mut Engine,
        handle: Handle,
        journey: &mut Journey,
    ) -> Result<u64> {
        journey.advance(&mut self.lender(engine), handle)
    }

    /// Returns the booking's id.
    pub fn book(
        &mut self,
        engine: &mut Engine,
        what: (Ino, Booking),
        caller: Caller,
    ) -> Result<std::result::Result<u64, Conflict>> {
        let verdict = self.bookings.add(engine, &mut self.sessions, what, caller)?;
        self.bookings.advance(engine, &mut self.sessions, &mut self.reservations);
        Ok(verdict)
    }

    fn end_bookings(&mut self, engine: &mut Engine, ids: &[u64]) -> Result<()> {
        let mut change = Transaction::default();
        Bookings::record_end(&self.sessions, &mut change, ids);
        if !change.is_empty() {
            engine.commit(change)?;
        }
        Bookings::forget(engine, &mut self.sessions, &mut self.reservations, ids);
        Ok(())
    }

    /// See [`Bookings::share_space_if_degraded`].
    pub fn share_space_if_degraded(&mut self, engine: &mut Engine) {
        Bookings::share_space_if_degraded(engine, &mut self.sessions);
    }

    /// A container may have an id that the host has too, so all but root reach only what lies under `top`.
    pub fn cancel(&mut self, engine: &mut Engine, top: Ino, id: u64, caller: Caller) -> Result<()> {
        let entry = self
            .sessions
            .calendar
            .entries
            .get(&id)
            .ok_or(Error::Invalid("there is no such booking; `cmfs status` lists them"))?;
        let is_within =
            entry.ino == top || engine.catalog.meta().above(entry.ino).contains_key(&top);
        ensure(caller.may_end(entry.booking.terms.owner), Error::NotOwner)?;
        ensure(
            caller.is_admin() || is_within,
            Error::Invalid("the booking is not under that path; name the one that it is on"),
        )?;
        self.end_bookings(engine, &[id])
    }

    /// Frees a little of what the trees above `dir`, or a recording that runs, have set aside, so that a file can be made in
    /// `dir` on a volume that others have filled.
    pub fn lend_space(&mut self, engine: &mut Engine, dir: Ino) {
        engine.catalog.draw_for_metadata(dir, SPACE_FOR_A_FILE);
        let running = self.reservations.iter().filter_map(|(_, r)| Some((r.booking?, r.ino)));
        let mut running = running.filter(|_| engine.catalog.unspoken_bytes() < SPACE_FOR_A_FILE);
        let found = running.find(|&(id, ino)| {
            self.sessions.calendar.entries[&id].earmark.bytes() > 0
                && engine.catalog.meta().ancestry(dir).contains(&ino)
        });
        if let Some(entry) = found.and_then(|(id, _)| self.sessions.calendar.entries.get_mut(&id)) {
            let lacking = engine.catalog.available().min(0).unsigned_abs();
            engine.catalog.release_earmark(&mut entry.earmark, SPACE_FOR_A_FILE + lacking);
        }
    }

    /// Sets a reservation for writing or reading, on these terms.
    pub fn add_reservation(
        &mut self,
        engine: &mut Engine,
        handle: Handle,
        what: (bool, Standing, Lifetime),
        caller: Caller,
    ) -> Result<()> {
        self.reservations.add(engine, &mut self.sessions, handle, what, caller)
    }

    /// Refuses to end or replace what another user has reserved or booked on the file.
    pub fn check_may_end(
        engine: &Engine,
        ino: Ino,
        directions: &[bool],
        caller: Caller,
    ) -> Result<()> {
        let meta = engine.catalog.meta();
        let standing = directions.iter().filter_map(|&writes| meta.standing.get(&(ino, writes)));
        let bookings = meta.bookings.range((ino, 0)..=(ino, u64::MAX)).map(|(_, booking)| booking);
        let booked = bookings.filter(|it| directions.contains(&it.writes)).map(|it| &it.terms);
        ensure(standing.chain(booked).all(|terms| caller.may_end(terms.owner)), Error::NotOwner)
    }

    /// Commits a change, and with it the end of the file's stored reservations and bookings in these
    /// directions. Returns how many reservations there were, and the bookings' ids.
    pub fn remove_reservations(
        &mut self,
        engine: &mut Engine,
        mut change: Transaction<'_>,
        ino: Ino,
        directions: &[bool],
    ) -> Result<(usize, Vec<u64>)> {
        let meta = engine.catalog.meta();
        let booked = meta.bookings.range((ino, 0)..=(ino, u64::MAX));
        let booked =
            Vec::from_iter(booked.filter(|(_, booking)| directions.contains(&booking.writes)));
        let ids = Vec::from_iter(booked.iter().map(|(key, _)| key.1));
        let lapsing = booked.iter().map(|(key, it)| {
            let demand = self.sessions.calendar.entries[&key.1].demand.clone();
            Reservation::asking(ino, it.writes, it.terms, demand)
        });
        let (lapsing, path) = (lapsing.collect(), (!ids.is_empty()).then(|| meta.path(ino)));
        Bookings::record_end(&self.sessions, &mut change, &ids);
        let count = self.reservations.remove(
            engine,
            &mut self.sessions,
            change,
            (ino, directions),
            lapsing,
        )?;
        Bookings::forget(engine, &mut self.sessions, &mut self.reservations, &ids);
        if let Some(path) = path.filter(|_| engine.attrs(ino).is_ok_and(|attrs| attrs.nlink == 0)) {
            tracing::warn!("{path} was removed, and with it booking {}", ids.iter().join(", "));
        }
        Ok((count, ids))
    }

    /// How many streams a reservation on these terms could have now, in place of the file's own.
    pub fn streams_that_fit(
        &self,
        engine: &Engine,
        ino: Ino,
        writes: bool,
        terms: Standing,
    ) -> usize {
        let reservation = Reservation::new(engine, ino, writes, terms);
        self.reservations.streams_that_fit(engine, &self.sessions, reservation)
    }

    /// See [`Reservations::streams_that_would_fit`].
    pub fn streams_that_would_fit(
        &self,
        engine: &Engine,
        ino: Ino,
        terms: Standing,
    ) -> Option<impl Fn(Want) -> usize> {
        self.reservations.streams_that_would_fit((engine, &self.sessions), ino, terms)
    }

    /// Gives the reservations that have waited for files to move the rest of their streams.
    pub fn follow_moves(&mut self, engine: &mut Engine) {
        if self.reservations.await_moves() {
            self.restate(engine);
            self.retry_reservations(engine);
        }
    }

    /// Ends all reservations and sessions of a user, and counts them.
    pub fn revoke(&mut self, engine: &mut Engine, owner: u32) -> Result<usize> {
        let booked = self
            .sessions
            .calendar
            .entries
            .iter()
            .filter(|(_, entry)| entry.booking.terms.owner == owner);
        let booked = Vec::from_iter(booked.map(|(&id, _)| id));
        self.end_bookings(engine, &booked)?;
        let reservations =
            booked.len() + self.reservations.revoke(engine, &mut self.sessions, owner)?;
        let is_owned =
            |&id: &StreamId| self.sessions.get(id).is_some_and(|session| session.owner == owner);
        let owned: Vec<StreamId> = self.sessions.ids().filter(is_owned).collect();
        owned.iter().for_each(|&id| self.sessions.end(engine, id));
        Ok(reservations + owned.len())
    }

    /// Tells the scheduler where each stream lies, now that disks or policies have changed.
    pub fn restate(&mut self, engine: &mut Engine) {
        self.reservations.restate(engine, &self.sessions);
        Bookings::restate(engine, &mut self.sessions);
        for (id, session) in self.sessions.ids().filter_map(|id| Some((id, self.sessions.get(id)?)))
        {
            let (stream, ino) = (engine.stream(id), session.handle.map(|handle| handle.ino));
            if pipeline::is_fed(&stream.demand)
                && ino.is_some_and(|ino| engine.first_on_disks(ino, 0..u64::MAX).is_some())
            {
                continue;
            }
            let slot = session
                .reservation
                .and_then(|id| Some(self.reservations.get(id)?.demand.layout.clone()));
            let own = ino.filter(|_| !stream.writes() || slot.is_none()).map(|ino| {
                match stream.writes() {
                    true => layouts::write_layout(
                        engine,
                        ino,
                        FileOffset(engine.attrs(ino).map_or(0, |attrs| attrs.size)),
                    ),
                    false => layouts::reader_layout(engine, id, ino, engine.catalog.extents(ino)),
                }
            });
            if let Some(layout) = slot.into_iter().chain(own).reduce(|slot, own| slot.or(&own)) {
                engine.restate(id, Demand { layout, ..stream.demand.clone() });
            }
        }
        engine.follow_members();
        engine.refresh_all();
    }

    pub fn retry_reservations(&mut self, engine: &mut Engine) {
        self.reservations.retry(engine, &mut self.sessions);
    }

    pub fn tick(&mut self, engine: &mut Engine) {
        self.lender(engine).tick();
        self.lender(engine).tick_readers();
        self.bookings.advance(engine, &mut self.sessions, &mut self.reservations);
    }
}
