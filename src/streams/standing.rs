//! Standing reservations: streams that are admitted in advance for whichever files are used under a
//! directory. Each such stream is a slot.

use super::sessions::{ReservationId, Sessions};
use crate::base::{ByteRate, Error, KIB, Moment, Result, Seconds, ensure};
use crate::catalog::Transaction;
use crate::device::Access;
use crate::engine::Engine;
use crate::format::{Ino, Kind, Record, Standing};
use crate::handles::{Handle, HandleId};
use crate::host::Caller;
use crate::model::{Agreement, Demand, Layout};
use crate::sched::StreamId;
use std::collections::BTreeMap;

/// A writer's default cushion holds one common segment.
const DEFAULT_CUSHION: [Seconds; 2] = [2.0, 10.0];
/// Twice the size that `stat` advises programs to read and write in.
const LEAST_CUSHION_BYTES: u64 = 256 * KIB;
/// How often a stored reservation that does not fit is tried again.
const RETRY: Seconds = 30.0;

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
}

#[derive(Default)]
pub struct Reservations {
    all: BTreeMap<ReservationId, Reservation>,
    /// Counts changes, so that handles know when to look again.
    version: u64,
    next_retry: Moment,
}

impl Reservation {
    fn new(ino: Ino, writes: bool, terms: Standing, run: Option<(HandleId, u32)>) -> Self {
        Self { ino, writes, terms, run, slots: Vec::new(), inactive: None, excess_bytes: 0 }
    }

    pub(super) fn cushion(&self) -> Seconds {
        match self.terms.cushion_ms {
            0 => DEFAULT_CUSHION[usize::from(self.writes)],
            ms => f64::from(ms) / 1000.0,
        }
    }

    /// What a slot holds for files that are not known yet.
    pub(super) fn slot_demand(&self, engine: &Engine) -> Demand {
        let (Standing { rate, tolerance_ppm, .. }, space) = (self.terms, engine.catalog.space());
        let (access, piece_bytes) = match self.writes {
            // A turn may span the end of one file, a playlist and the start of the next.
            true => (Access::Write, 2 * space.typical_run().min(rate)),
            false => (Access::Read, 4 * space.cluster_bytes),
        };
        Demand {
            access,
            bytes_s: ByteRate::from_whole(rate),
            cushion_bytes: ((rate as f64 * self.cushion()) as u64).max(LEAST_CUSHION_BYTES),
            layout: Layout::in_pieces(engine.arm.disk().slowest_rate(), piece_bytes),
            tolerance: (tolerance_ppm > 0).then(|| f64::from(tolerance_ppm) / 1e6),
        }
    }

    fn slot_demands(&self, engine: &Engine) -> Result<Vec<Demand>> {
        if self.writes {
            engine.catalog.check_writable()?;
        }
        Ok(vec![self.slot_demand(engine); self.terms.streams as usize])
    }

    /// Takes slots in place of `replaced`, on what a check has just agreed.
    fn activate(
        &mut self,
        id: ReservationId,
        engine: &mut Engine,
        sessions: &mut Sessions,
        agreed: (&[Demand], Agreement),
        replaced: &[StreamId],
    ) {
        self.slots = sessions.admit(engine, agreed, replaced, self.terms.owner, Some(id));
        self.inactive = None;
        self.slots.iter().filter(|_| self.writes).for_each(|&slot| engine.start_writer(slot));
    }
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

    pub(super) fn count_excess(&mut self, id: ReservationId, bytes: u64) {
        self.all.entry(id).and_modify(|reservation| reservation.excess_bytes += bytes);
    }

    fn next_id(&mut self) -> ReservationId {
        self.version += 1;
        ReservationId(self.version)
    }

    fn stored(&self, ino: Ino, writes: bool) -> Option<ReservationId> {
        let is_it = |r: &Reservation| (r.ino, r.writes) == (ino, writes) && r.run.is_none();
        self.iter().find(|(_, reservation)| is_it(reservation)).map(|(id, _)| id)
    }

    /// Sets a reservation on the handle's file or tree, in place of any in that direction. With
    /// `for_caller` it is not stored, serves the caller's children only, and ends with the handle.
    pub(super) fn add(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        Handle { id: handle, ino, .. }: Handle,
        (writes, mut terms, for_caller): (bool, Standing, bool),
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
        let (mut run, mut old) = (None, None);
        if for_caller {
            let pid = crate::host::process::process_of(caller.tid)
                .ok_or(Error::Invalid("the calling process is not visible"))?;
            run = Some((handle, pid));
        } else {
            caller.check_manages(attrs.uid)?;
            engine.catalog.check_writable()?;
            old = self.stored(ino, writes);
        }
        let replaced = old.map_or(Vec::new(), |old| self.all[&old].slots.clone());
        let mut reservation = Reservation::new(ino, writes, terms, run);
        let demands = reservation.slot_demands(engine)?;
        let agreement = sessions.check_request(engine, &demands, &replaced, terms.owner)?;
        if !for_caller {
            engine.commit(Record::Standing { ino, write: writes, standing: Some(terms) }.into())?;
        }
        let id = self.next_id();
        reservation.activate(id, engine, sessions, (&demands, agreement), &replaced);
        self.all.retain(|&other, _| Some(other) != old);
        self.all.insert(id, reservation);
        Ok(())
    }

    /// Commits a change, and with it the end of the file's stored reservations in these directions.
    /// Returns how many there were.
    pub(super) fn remove(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        mut change: Transaction<'_>,
        ino: Ino,
        directions: &[bool],
    ) -> Result<usize> {
        let mut ended = Vec::new();
        for write in [false, true].into_iter().filter(|write| directions.contains(write)) {
            if let Some(id) = self.stored(ino, write) {
                change.record(Record::Standing { ino, write, standing: None });
                ended.push(id);
            }
        }
        engine.commit(change)?;
        self.end_where(engine, sessions, |id, _| ended.contains(&id));
        Ok(ended.len())
    }

    pub(super) fn end_where(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        ends: impl Fn(ReservationId, &Reservation) -> bool,
    ) {
        for (_, reservation) in self.all.extract_if(.., |&id, reservation| ends(id, reservation)) {
            self.version += 1;
            reservation.slots.into_iter().for_each(|slot| sessions.end(engine, slot));
        }
    }

    /// Recordings come first, since what they miss is gone for good.
    pub(super) fn load(engine: &mut Engine, sessions: &mut Sessions) -> Self {
        let (mut this, mut stored) =
            (Self::default(), Vec::from_iter(&engine.catalog.meta().standing));
        stored.sort_by_key(|&(&(_, writes), _)| !writes);
        for (&(ino, writes), &terms) in stored {
            let id = this.next_id();
            this.all.insert(id, Reservation::new(ino, writes, terms, None));
        }
        this.retry(engine, sessions);
        for (ino, error) in this.all.values().filter_map(|r| Some((r.ino, r.inactive?))) {
            let path = engine.catalog.meta().path(ino);
            tracing::warn!("the reservation on {path} is inactive: {error}");
        }
        this
    }

    pub(super) fn is_retry_due(&self, now: Moment) -> bool {
        now >= self.next_retry
    }

    /// Tries to admit those that have no slots.
    pub(super) fn retry(&mut self, engine: &mut Engine, sessions: &mut Sessions) {
        self.next_retry = engine.now() + RETRY;
        for (&id, reservation) in self.all.iter_mut().filter(|(_, r)| r.slots.is_empty()) {
            let agreed = reservation.slot_demands(engine).and_then(|demands| {
                Ok((sessions.check(engine, &demands, &[], reservation.terms.owner)?, demands))
            });
            match agreed {
                Ok((agreement, demands)) => {
                    reservation.activate(id, engine, sessions, (&demands, agreement), &[]);
                    self.version += 1;
                }
                Err(error) => reservation.inactive = Some(error),
            }
        }
    }
}
