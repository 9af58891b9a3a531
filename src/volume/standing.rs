//! Standing reservations: streams that are admitted in advance, and lent to whichever files are
//! used under a directory. `slots` does the lending.

use super::handles::HandleId;
use super::pace::Pace;
use super::{Caller, Volume};
use crate::catalog::Transaction;
use crate::clock::Seconds;
use crate::device::Access;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, Kind, Record, Standing};
use crate::model::admission::Demand;
use crate::model::layout::Layout;
use crate::sched::stream::StreamId;
use crate::units::KIB;
use std::collections::{BTreeMap, HashMap};

/// A writer's default cushion holds one common segment.
const DEFAULT_CUSHION: [Seconds; 2] = [2.0, 10.0];
/// Twice the size that `stat` advises programs to read and write in.
const LEAST_CUSHION_BYTES: u64 = 256 * KIB;
/// How often a stored reservation that does not fit is tried again.
const RETRY: Seconds = 30.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReservationId(u64);

pub struct Reservation {
    pub ino: Ino,
    pub writes: bool,
    pub terms: Standing,
    /// For one command: the handle that it ends with, and the process whose children it serves.
    pub run: Option<(HandleId, u32)>,
    pub slots: Vec<StreamId>,
    /// Why it has no slots.
    pub inactive: Option<Error>,
    /// Bytes that ran as ordinary I/O.
    pub excess_bytes: u64,
    /// A copy of many small files shows only in the pace of its thread.
    pub(super) threads: HashMap<u32, Pace>,
}

#[derive(Default)]
pub struct Reservations {
    pub all: BTreeMap<ReservationId, Reservation>,
    /// Counts changes, so that handles know when to look again.
    pub(super) version: u64,
    /// Files that have lost their write slot and are still emptying it.
    pub(super) demoted: Vec<Ino>,
    next_retry: Seconds,
}

pub(super) fn cushion(terms: &Standing, writes: bool) -> Seconds {
    match terms.cushion_ms {
        0 => DEFAULT_CUSHION[usize::from(writes)],
        ms => f64::from(ms) / 1000.0,
    }
}

impl Volume {
    /// What a slot holds for files that are not known yet.
    pub(super) fn slot_demand(&self, terms: &Standing, writes: bool) -> Demand {
        let (store, bytes_s) = (self.store(), terms.rate as f64);
        // A turn may span the end of one file, a playlist and the start of the next.
        let piece_bytes = if writes {
            store.catalog.space().typical_run().min(terms.rate)
        } else {
            4 * store.catalog.space().cluster_bytes
        };
        Demand {
            access: if writes { Access::Write } else { Access::Read },
            bytes_s,
            cushion_bytes: ((bytes_s * cushion(terms, writes)) as u64).max(LEAST_CUSHION_BYTES),
            layout: Layout::in_pieces(
                store.disk.slowest_rate(),
                if writes { 2 * piece_bytes } else { piece_bytes },
            ),
            tolerance: (terms.tolerance_ppm > 0).then(|| f64::from(terms.tolerance_ppm) / 1e6),
        }
    }

    fn slot_demands(&self, terms: &Standing, writes: bool) -> Result<Vec<Demand>> {
        if writes {
            self.catalog().check_writable()?;
        }
        Ok(vec![self.slot_demand(terms, writes); terms.streams as usize])
    }

    fn admit_slots(
        &mut self,
        id: ReservationId,
        terms: &Standing,
        writes: bool,
        replaced: &[StreamId],
    ) -> Result<Vec<StreamId>> {
        let slots = self.admit(&self.slot_demands(terms, writes)?, replaced, terms.owner)?;
        for &slot in &slots {
            self.sessions.entry(slot).and_modify(|session| session.reservation = Some(id));
            if writes {
                self.engine.start_writer(slot);
            }
        }
        Ok(slots)
    }

    fn insert_reservation(
        &mut self,
        ino: Ino,
        writes: bool,
        terms: Standing,
        run: Option<(HandleId, u32)>,
    ) -> ReservationId {
        self.reservations.version += 1;
        let id = ReservationId(self.reservations.version);
        let (slots, threads) = Default::default();
        let reservation = Reservation {
            ino,
            writes,
            terms,
            run,
            slots,
            inactive: None,
            excess_bytes: 0,
            threads,
        };
        self.reservations.all.insert(id, reservation);
        id
    }

    fn stored_reservation(&self, ino: Ino, writes: bool) -> Option<ReservationId> {
        let is_it = |r: &Reservation| (r.ino, r.writes) == (ino, writes) && r.run.is_none();
        self.reservations.all.iter().find(|(_, reservation)| is_it(reservation)).map(|(&id, _)| id)
    }

    /// Sets a reservation on the handle's file or tree, in place of any in that direction. With
    /// `for_caller` it is not stored, serves the caller's children only, and ends with the handle.
    pub fn add_reservation(
        &mut self,
        handle: HandleId,
        writes: bool,
        mut terms: Standing,
        for_caller: bool,
        caller: Caller,
    ) -> Result<()> {
        let ino = self.handle(handle)?.ino;
        let attrs = self.store().attrs(ino)?;
        ensure(
            matches!(attrs.kind(), Kind::File | Kind::Directory) && attrs.nlink > 0,
            Error::NotFound,
        )?;
        ensure(
            terms.is_valid(),
            Error::Invalid("the rate, streams, burst or tolerance is out of range"),
        )?;
        terms.owner = caller.uid;
        let (mut run, mut old) = (None, None);
        if for_caller {
            let pid = crate::process::process_of(caller.tid)
                .ok_or(Error::Invalid("the calling process is not visible"))?;
            run = Some((handle, pid));
        } else {
            self.check_owner(ino, caller)?;
            old = self.stored_reservation(ino, writes);
        }
        let replaced = old.map_or(Vec::new(), |old| self.reservations.all[&old].slots.clone());
        if !for_caller {
            self.check_admission(&self.slot_demands(&terms, writes)?, &replaced, terms.owner)?;
            let record = Record::Standing { ino, write: writes, standing: Some(terms) };
            self.engine.store.commit(record.into())?;
        }
        let id = self.insert_reservation(ino, writes, terms, run);
        let admitted = self.admit_slots(id, &terms, writes, &replaced);
        let slots = admitted.inspect_err(|_| drop(self.reservations.all.remove(&id)))?;
        self.reservations.all.entry(id).and_modify(|reservation| reservation.slots = slots);
        self.reservations.all.retain(|&other, _| Some(other) != old);
        Ok(())
    }

    /// Removes the stored reservations of the handle's file in these directions, and counts them.
    pub fn remove_reservations(
        &mut self,
        handle: HandleId,
        directions: &[bool],
        caller: Caller,
    ) -> Result<usize> {
        let ino = self.handle(handle)?.ino;
        self.check_owner(ino, caller)?;
        self.commit_without_reservations(Transaction::default(), ino, directions)
    }

    /// Commits a change, and with it the end of the file's stored reservations in these directions.
    /// Returns how many there were.
    pub(super) fn commit_without_reservations(
        &mut self,
        mut change: Transaction<'_>,
        ino: Ino,
        directions: &[bool],
    ) -> Result<usize> {
        let mut ended = Vec::new();
        for write in [false, true].into_iter().filter(|write| directions.contains(write)) {
            if let Some(id) = self.stored_reservation(ino, write) {
                change.record(Record::Standing { ino, write, standing: None });
                ended.push(id);
            }
        }
        self.engine.store.commit(change)?;
        ended.iter().for_each(|&id| self.end_reservation(id));
        Ok(ended.len())
    }

    pub(super) fn end_runs_of(&mut self, handle: HandleId) {
        let runs =
            self.reservations.all.iter().filter(|(_, r)| r.run.is_some_and(|run| run.0 == handle));
        runs.map(|(&id, _)| id)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.end_reservation(id));
    }

    fn end_reservation(&mut self, id: ReservationId) {
        self.reservations.version += 1;
        for slot in
            self.reservations.all.remove(&id).map_or(Vec::new(), |reservation| reservation.slots)
        {
            self.drop_session(slot);
        }
    }

    /// Recordings come first, since what they miss is gone for good.
    pub(super) fn load_reservations(&mut self) {
        let mut stored: Vec<_> =
            self.catalog().meta().standing.iter().map(|(&key, &terms)| (key, terms)).collect();
        stored.sort_by_key(|&((_, writes), _)| !writes);
        for ((ino, writes), terms) in stored {
            let id = self.insert_reservation(ino, writes, terms, None);
            if let Err(error) = self.activate_reservation(id) {
                tracing::warn!(
                    "the reservation on {} is inactive: {error}",
                    self.catalog().meta().path(ino)
                );
            }
        }
        self.reservations.next_retry = RETRY;
    }

    fn activate_reservation(&mut self, id: ReservationId) -> Result<()> {
        let Reservation { terms, writes, .. } = self.reservations.all[&id];
        let refusals = self.totals.refusals;
        let admitted = self.admit_slots(id, &terms, writes, &[]);
        self.totals.refusals = refusals;
        let reservation = self.reservations.all.get_mut(&id).ok_or(Error::Stale)?;
        reservation.inactive = admitted.as_ref().err().copied();
        reservation.slots = admitted?;
        self.reservations.version += 1;
        Ok(())
    }

    pub(super) fn tend_reservations(&mut self) {
        let now = self.now();
        for ino in self.reservations.demoted.clone() {
            let _ = self.await_demotion(ino);
        }
        self.reservations
            .all
            .values_mut()
            .for_each(|r| r.threads.retain(|_, pace| !pace.is_rested(now)));
        if now >= self.reservations.next_retry {
            self.retry_reservations();
        }
    }

    pub(super) fn retry_reservations(&mut self) {
        self.reservations.next_retry = self.now() + RETRY;
        let inactive = self.reservations.all.iter().filter(|(_, r)| r.inactive.is_some());
        for id in inactive.map(|(&id, _)| id).collect::<Vec<_>>() {
            let _ = self.activate_reservation(id);
        }
    }
}
