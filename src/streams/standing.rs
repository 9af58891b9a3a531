//! Standing reservations: streams that are admitted in advance for whichever files are used under a
//! directory. Each such stream is a slot.

use super::calendar::Until;
use super::pipeline;
use super::reservation::{Account, Reservation};
use super::sessions::{ReservationId, Sessions};
use super::survey::{Obstacle, layout_after_move, layout_of_tree};
use crate::base::{Error, FileOffset, Moment, Refusal, Result, Seconds, Shortage, ensure};
use crate::catalog::Transaction;
use crate::engine::Engine;
use crate::format::{Ino, Kind, MAX_STREAMS, Record, Standing};
use crate::handles::Handle;
use crate::host::Caller;
use crate::model::standing::standing_demand;
use crate::pool_map::Want;
use itertools::Itertools;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

/// How often a stored reservation that does not fit is tried again.
const RETRY: Seconds = 30.0;

/// So many removed directories are remembered to have had a reservation.
const MOST_LAPSED: usize = 64;
const REMADE: Error = Error::Invalid("its directory was removed and made again; reserve it anew");

#[derive(Clone, Copy)]
pub enum Lifetime {
    Stored,
    /// It serves the caller's children only, and ends with its handle, or after so long.
    Caller(Option<Seconds>),
}

#[derive(Default)]
pub struct Reservations {
    all: BTreeMap<ReservationId, Reservation>,
    /// Those that went with their directories, by path, oldest first.
    lapsed: VecDeque<(Vec<u8>, Reservation)>,
    /// Counts changes, so that handles know when to look again.
    version: u64,
    next_retry: Moment,
}

impl Reservations {
    pub fn iter(&self) -> impl Iterator<Item = (ReservationId, &Reservation)> {
        self.all.iter().map(|(&id, reservation)| (id, reservation))
    }

    pub(super) fn get(&self, id: ReservationId) -> Option<&Reservation> {
        self.all.get(&id)
    }

    pub(super) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn account(&mut self, id: ReservationId) -> Option<&mut Account> {
        Some(&mut self.all.get_mut(&id)?.account)
    }

    pub fn has_any(&self) -> bool {
        !self.all.is_empty() || !self.lapsed.is_empty()
    }

    pub(super) fn has_runs(&self) -> bool {
        self.all.values().any(|reservation| reservation.run.is_some())
    }

    fn next_id(&mut self) -> ReservationId {
        self.version += 1;
        ReservationId(self.version)
    }

    fn stored(&self, ino: Ino, writes: bool) -> Option<ReservationId> {
        let is_it = |r: &Reservation| (r.ino, r.writes) == (ino, writes) && r.is_stored();
        self.iter().find(|(_, reservation)| is_it(reservation)).map(|(id, _)| id)
    }

    /// Sets a reservation on the handle's file or tree. A stored one takes the place of any in that direction.
    pub(super) fn add(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        Handle { id: handle, ino, .. }: Handle,
        (writes, mut terms, lifetime): (bool, Standing, Lifetime),
        caller: Caller,
    ) -> Result<()> {
        let attrs = engine.attrs(ino)?;
        let is_reservable = matches!(attrs.kind(), Kind::File | Kind::Directory);
        ensure(is_reservable && attrs.nlink > 0, Error::NotFound)?;
        ensure(
            terms.is_valid(),
            Error::Invalid("the rate, streams, burst or tolerance is out of range"),
        )?;
        terms.owner = caller.uid;
        let (for_caller, until) = match lifetime {
            Lifetime::Stored => (false, Until::Released),
            Lifetime::Caller(lasts) => {
                (true, lasts.map_or(Until::Released, |time| Until::Moment(engine.now() + time)))
            }
        };
        let (mut run, mut old) = (None, None);
        if for_caller {
            let pid = crate::host::process::process_of(caller.tid)
                .ok_or(Error::Invalid("the calling process is not visible"))?;
            run = Some((handle, pid));
        } else {
            caller.check_manages(attrs.uid)?;
            engine.catalog.check_writable()?;
            old = self.stored(ino, writes);
            ensure(
                old.is_none_or(|old| caller.may_end(self.all[&old].terms.owner)),
                Error::NotOwner,
            )?;
        }
        let replaced = old.map_or(Vec::new(), |old| self.all[&old].slots.clone());
        let mut reservation =
            Reservation { run, until, ..Reservation::new(engine, ino, writes, terms) }
                .on_better_terms((engine, sessions), &replaced);
        if writes {
            engine.catalog.check_writable()?;
        }
        let demands = vec![reservation.final_demand(engine); terms.streams as usize];
        let verdict = sessions.check_request(engine, &demands, &replaced, (terms.owner, until));
        // A title that is faster than its disk fits once flash has all of it.
        if matches!(
            verdict,
            Err(Error::Refused(Refusal { shortage: Shortage::DiskTime | Shortage::Memory, .. }))
        ) && !writes
            && attrs.kind() == Kind::File
            && pipeline::begin(engine, ino, FileOffset::START, &demands[0], &replaced).is_some()
        {
            engine
                .cache
                .joins
                .pipelines
                .entry(ino)
                .and_modify(|pipeline| pipeline.enough = attrs.size);
        }
        let (mut count, mut agreement) = (demands.len(), verdict?);
        if reservation.obstacle == Obstacle::Unmoved {
            // Only a stored one can wait for the rest.
            count = if for_caller {
                count
            } else {
                reservation.most_that_fit((engine, sessions), count, &replaced)
            };
            agreement = reservation.check(engine, sessions, count, &replaced)?;
            reservation.note_refusal(Error::Blocked);
        }
        if !for_caller {
            engine.commit(Record::Standing { ino, write: writes, standing: Some(terms) }.into())?;
        }
        let id = self.next_id();
        reservation.activate(id, engine, sessions, (count, agreement), &replaced);
        let path = engine.catalog.meta().exact_path(ino);
        self.lapsed
            .retain(|(other, lapsed)| for_caller || (other, lapsed.writes) != (&path, writes));
        self.all.retain(|&other, _| Some(other) != old);
        self.all.insert(id, reservation);
        Ok(())
    }

    /// How many streams on its terms fit in place of the file's own, once the files have moved.
    pub(super) fn streams_that_fit(
        &self,
        engine: &Engine,
        sessions: &Sessions,
        r: Reservation,
    ) -> usize {
        let replaced = self.stored(r.ino, r.writes).map_or(&[][..], |old| &self.all[&old].slots);
        let r = Reservation { demand: r.final_demand(engine), ..r };
        r.most_that_fit((engine, sessions), MAX_STREAMS as usize, replaced)
    }

    /// The same for viewers of a directory whose files would lie as they want, if they all can move.
    pub(super) fn streams_that_would_fit(
        &self,
        (engine, sessions): (&Engine, &Sessions),
        ino: Ino,
        terms: Standing,
    ) -> Option<impl Fn(Want) -> usize> {
        let (_, obstacle) = layout_of_tree(engine, ino);
        (obstacle != Obstacle::Immovable).then_some(move |want| {
            let demand = standing_demand(&terms, false, layout_after_move(engine, want));
            self.streams_that_fit(engine, sessions, Reservation::asking(ino, false, terms, demand))
        })
    }

    /// The file's stored reservation in that direction.
    pub fn stored_on(&self, ino: Ino, writes: bool) -> Option<&Reservation> {
        self.get(self.stored(ino, writes)?)
    }

    pub(super) fn await_moves(&self) -> bool {
        self.all.values().any(|reservation| reservation.obstacle != Obstacle::None)
    }

    /// Commits a change, and with it the end of the file's stored reservations in these directions.
    /// Returns how many there were. If the change removes the file, they and the `booked` are remembered.
    pub(super) fn remove(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        mut change: Transaction<'_>,
        (ino, directions): (Ino, &[bool]),
        booked: Vec<Reservation>,
    ) -> Result<usize> {
        let mut ended = Vec::new();
        for write in [false, true].into_iter().filter(|write| directions.contains(write)) {
            if let Some(id) = self.stored(ino, write) {
                change.record(Record::Standing { ino, write, standing: None });
                ended.push(id);
            }
        }
        let path = (!ended.is_empty() || !booked.is_empty())
            .then(|| engine.catalog.meta().exact_path(ino));
        engine.commit(change)?;
        let is_removed = engine.attrs(ino).is_ok_and(|attrs| attrs.nlink == 0);
        let stored = self.end_where(engine, sessions, |id, _| ended.contains(&id));
        for reservation in stored.into_iter().chain(booked).unique_by(|it| it.writes) {
            self.lapsed.extend(path.clone().filter(|_| is_removed).map(|path| (path, reservation)));
        }
        self.version += u64::from(is_removed && path.is_some());
        self.lapsed.drain(..self.lapsed.len().saturating_sub(MOST_LAPSED));
        Ok(ended.len())
    }

    /// Whoever made a removed directory again may believe that it is still reserved. So its reservation
    /// comes back with no slots, to show in status and to count what runs unprotected.
    pub(super) fn notice_remade(&mut self, engine: &Engine, file: Ino) {
        let meta = engine.catalog.meta();
        for ino in meta.ancestry(file).take(if self.lapsed.is_empty() { 0 } else { usize::MAX }) {
            let path = meta.exact_path(ino);
            while let Some(index) = self.lapsed.iter().position(|lapsed| lapsed.0 == path) {
                let Some((_, old)) = self.lapsed.remove(index) else { break };
                if self.stored(ino, old.writes).is_none() {
                    tracing::warn!("the reservation on {} is gone: {REMADE}", meta.path(ino));
                    let id = self.next_id();
                    self.all.insert(id, Reservation { ino, inactive: Some(REMADE), ..old });
                }
            }
        }
    }

    /// Ends the reservations that a user has set, and counts them.
    pub(super) fn revoke(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        owner: u32,
    ) -> Result<usize> {
        let mut change = Transaction::default();
        for r in self.all.values().filter(|r| r.terms.owner == owner && r.is_stored()) {
            change.record(Record::Standing { ino: r.ino, write: r.writes, standing: None });
        }
        if !change.is_empty() {
            engine.commit(change)?;
        }
        Ok(self.end_where(engine, sessions, |_, r| r.terms.owner == owner).len())
    }

    pub(super) fn end_where(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        ends: impl Fn(ReservationId, &Reservation) -> bool,
    ) -> Vec<Reservation> {
        let ended = self.all.extract_if(.., |&id, reservation| ends(id, reservation));
        let mut ended: Vec<Reservation> = ended.map(|(_, reservation)| reservation).collect();
        self.version += ended.len() as u64;
        ended
            .iter_mut()
            .flat_map(|r| r.slots.drain(..))
            .for_each(|slot| sessions.end(engine, slot));
        ended
    }

    /// Recordings come first, since what they miss is gone for good.
    pub(super) fn load(engine: &mut Engine, sessions: &mut Sessions) -> Self {
        let (mut this, mut stored) =
            (Self::default(), Vec::from_iter(&engine.catalog.meta().standing));
        stored.sort_by_key(|&(&(_, writes), _)| !writes);
        for (&(ino, writes), &terms) in stored {
            let id = this.next_id();
            this.all.insert(
                id,
                Reservation::new(engine, ino, writes, terms)
                    .on_better_terms((engine, sessions), &[]),
            );
        }
        this.retry(engine, sessions);
        for (ino, error) in this.all.values().filter_map(|r| Some((r.ino, r.inactive?))) {
            let path = engine.catalog.meta().path(ino);
            tracing::warn!("the reservation on {path} is inactive: {error}");
        }
        this
    }

    /// Works out each one's demand anew, for other disks or policies.
    pub(super) fn restate(&mut self, engine: &Engine, sessions: &Sessions) {
        self.all
            .values_mut()
            .filter(|r| r.booking.is_none())
            .for_each(|r| r.restate(engine, sessions));
    }

    /// Gives a booking its streams for these times, and says whether it has. Before they have begun, it takes
    /// only what nobody else needs until then. It never ends a stream that runs, and gets what it lacks later.
    pub(super) fn begin_booked(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        booking: u64,
        times: &Range<i64>,
    ) -> bool {
        let Some(entry) = sessions.calendar.entries.get(&booking) else { return false };
        let (ino, writes, terms, demand) =
            (entry.ino, entry.booking.writes, entry.booking.terms, entry.demand.clone());
        let reservation = Reservation {
            until: Until::Clock(times.end),
            booking: Some(booking),
            ..Reservation::asking(ino, writes, terms, demand)
        };
        if (engine.wall_s() as i64) < times.start {
            let demands = vec![reservation.demand.clone(); terms.streams as usize];
            if sessions
                .check(engine, &demands, &[], (terms.owner, Until::Clock(times.start)))
                .is_err()
            {
                return false;
            }
        }
        let id = self.next_id();
        self.all.insert(id, reservation);
        self.admit_lacking(engine, sessions, |other| other == id);
        if let Some(error) = self.all[&id].inactive {
            tracing::error!(
                "booking {booking} on {} lacks streams: {error}",
                engine.catalog.meta().path(ino)
            );
        }
        true
    }

    pub(super) fn end_booked(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        booking: u64,
    ) {
        self.end_where(engine, sessions, |_, r| r.booking == Some(booking));
    }

    pub(super) fn is_retry_due(&self, now: Moment) -> bool {
        now >= self.next_retry
    }

    /// Tries to admit those that lack slots: first each whole, and then as far as it fits.
    pub(super) fn retry(&mut self, engine: &mut Engine, sessions: &mut Sessions) {
        self.next_retry = engine.now() + RETRY;
        self.admit_lacking(engine, sessions, |_| true);
    }

    fn admit_lacking(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        chosen: impl Fn(ReservationId) -> bool,
    ) {
        for in_part in [false, true] {
            for (&id, reservation) in
                self.all.iter_mut().filter(|(id, r)| chosen(**id) && r.inactive != Some(REMADE))
            {
                let mut count = reservation.terms.streams as usize - reservation.slots.len();
                if in_part {
                    count = reservation.most_that_fit((engine, sessions), count, &[]);
                }
                match (count > 0).then(|| reservation.check(engine, sessions, count, &[])) {
                    Some(Ok(agreement)) => {
                        reservation.activate(id, engine, sessions, (count, agreement), &[]);
                        self.version += 1;
                    }
                    Some(Err(error)) => reservation.note_refusal(error),
                    None => {}
                }
            }
        }
    }
}
