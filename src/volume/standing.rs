//! Standing reservations: streams that are admitted in advance, and lent to whichever files are
//! used under a directory.
//!
//! Each stream of a reservation is a slot. A handle gets a slot while it keeps the reservation's
//! pace, and loses it when it does not. A write slot keeps running between files, so that a new
//! segment is guaranteed from its first byte.

use super::handles::HandleId;
use super::pace::Pace;
use super::{Caller, Volume};
use crate::clock::Seconds;
use crate::device::Access;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, Kind, Record, Standing};
use crate::model::admission::Demand;
use crate::model::layout::Layout;
use crate::sched::stream::StreamId;
use crate::units::{KIB, MIB};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// A writer's default cushion holds one common segment.
const DEFAULT_CUSHION: [Seconds; 2] = [2.0, 10.0];
/// Twice the size that `stat` advises programs to read and write in.
const LEAST_CUSHION_BYTES: u64 = 256 * KIB;
/// A player may fill a buffer of its own this long, at any speed, and still count as a stream.
const PREBUFFER: Seconds = 10.0;
/// A handle that has kept its pace this long may take the slot of one that has rested that long.
const PROVEN: Seconds = 2.0;
const RESTED: Seconds = 5.0;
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
    threads: HashMap<u32, Pace>,
}

#[derive(Default)]
pub struct Reservations {
    pub all: BTreeMap<ReservationId, Reservation>,
    /// Counts changes, so that handles know when to look again.
    version: u64,
    /// Files that have lost their write slot and are still emptying it.
    demoted: Vec<Ino>,
    next_retry: Seconds,
}

/// The reservation that covers a handle.
#[derive(Default)]
pub struct Cover {
    version: u64,
    found: Option<(ReservationId, Pace)>,
}

fn cushion(terms: &Standing, writes: bool) -> Seconds {
    match terms.cushion_ms {
        0 => DEFAULT_CUSHION[usize::from(writes)],
        ms => f64::from(ms) / 1000.0,
    }
}

impl Volume {
    /// What a slot holds for files that are not known yet.
    fn slot_demand(&self, terms: &Standing, writes: bool) -> Demand {
        let (store, bytes_s) = (self.store(), terms.rate as f64);
        // A turn may span the end of one file, a playlist and the start of the next.
        let piece_bytes = if writes {
            store.space.typical_run().min(terms.rate)
        } else {
            4 * store.space.cluster_bytes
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

    fn admit_slots(
        &mut self,
        id: ReservationId,
        terms: &Standing,
        writes: bool,
        replaced: &[StreamId],
    ) -> Result<Vec<StreamId>> {
        if writes {
            self.store().check_writable()?;
        }
        let demands = vec![self.slot_demand(terms, writes); terms.streams as usize];
        let slots = self.admit(&demands, replaced, terms.owner)?;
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
            ensure(caller.uid == 0 || caller.uid == attrs.uid, Error::NotOwner)?;
            self.engine.store.make_way(crate::meta::INODE_BYTES)?;
            old = self.stored_reservation(ino, writes);
        }
        let replaced = old.map_or(Vec::new(), |old| self.reservations.all[&old].slots.clone());
        let id = self.insert_reservation(ino, writes, terms, run);
        let admitted = self.admit_slots(id, &terms, writes, &replaced);
        let slots = admitted.inspect_err(|_| drop(self.reservations.all.remove(&id)))?;
        self.reservations.all.entry(id).and_modify(|reservation| reservation.slots = slots);
        self.reservations.all.retain(|&other, _| Some(other) != old);
        if !for_caller {
            self.engine.store.log(Record::Standing { ino, write: writes, standing: Some(terms) });
        }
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
        ensure(caller.uid == 0 || caller.uid == self.store().attrs(ino)?.uid, Error::NotOwner)?;
        self.engine.store.make_way(0)?;
        Ok(directions.iter().filter(|&&writes| self.unstore_reservation(ino, writes)).count())
    }

    fn unstore_reservation(&mut self, ino: Ino, write: bool) -> bool {
        let Some(id) = self.stored_reservation(ino, write) else { return false };
        self.engine.store.log(Record::Standing { ino, write, standing: None });
        self.end_reservation(id);
        true
    }

    pub(super) fn forget_reservations_of(&mut self, ino: Ino) {
        for writes in [false, true] {
            self.unstore_reservation(ino, writes);
        }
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
            self.unbind(slot);
            self.sessions.remove(&slot);
            self.engine.release(slot);
        }
    }

    /// Recordings come first, since what they miss is gone for good.
    pub(super) fn load_reservations(&mut self) {
        let mut stored: Vec<_> =
            self.store().meta.standing.iter().map(|(&key, &terms)| (key, terms)).collect();
        stored.sort_by_key(|&((_, writes), _)| !writes);
        for ((ino, writes), terms) in stored {
            let id = self.insert_reservation(ino, writes, terms, None);
            if let Err(error) = self.activate_reservation(id) {
                tracing::warn!(
                    "the reservation on {} is inactive: {error}",
                    self.store().meta.path(ino)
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
            self.reservations.next_retry = now + RETRY;
            let inactive = self.reservations.all.iter().filter(|(_, r)| r.inactive.is_some());
            for id in inactive.map(|(&id, _)| id).collect::<Vec<_>>() {
                let _ = self.activate_reservation(id);
            }
        }
    }

    /// A command's own reservation comes first, and then the one nearest to the file.
    fn find_cover(&self, ino: Ino, opener: Caller, writes: bool) -> Option<(ReservationId, Pace)> {
        let (store, all) = (self.store(), &self.reservations.all);
        let lineage = if all.values().any(|r| r.run.is_some()) {
            crate::process::lineage(opener.tid)
        } else {
            Vec::new()
        };
        let ancestry: Vec<Ino> = store.meta.ancestry(ino).collect();
        let applies = |r: &Reservation| {
            r.writes == writes
                && r.inactive.is_none()
                && r.terms.user.is_none_or(|uid| uid == opener.uid)
                && r.run.is_none_or(|run| lineage.contains(&run.1))
        };
        let ranked = all.iter().filter(|(_, r)| applies(r)).filter_map(|(&id, r)| {
            Some((r.run.is_none(), ancestry.iter().position(|&above| above == r.ino)?, id))
        });
        let id = ranked.min()?.2;
        let demand = self.file_demand(&all[&id], ino);
        let burst = if writes {
            2.0 * demand.cushion_bytes as f64
        } else {
            demand.cushion_bytes as f64 + demand.bytes_s * PREBUFFER
        };
        Some((id, Pace::new(demand.bytes_s, burst.max(2.0 * MIB as f64), self.now())))
    }

    /// A slot's demand, raised to what the file's profile says if the reservation follows profiles.
    fn file_demand(&self, reservation: &Reservation, ino: Ino) -> Demand {
        let mut demand = self.slot_demand(&reservation.terms, reservation.writes);
        if let Some(profile) =
            self.store().meta.profiles.get(&ino).filter(|_| reservation.terms.probed)
        {
            demand.bytes_s = demand.bytes_s.max(profile.rate as f64);
            demand.cushion_bytes += profile.burst_bytes;
        }
        demand
    }

    fn update_cover(&mut self, handle: HandleId, writes: bool) -> Result<()> {
        let (version, open) = (self.reservations.version, self.handle(handle)?);
        if open.covers[usize::from(writes)].version != version {
            let (ino, opener) = (open.ino, open.opener);
            let found = self.find_cover(ino, opener, writes);
            self.handle(handle)?.covers[usize::from(writes)] = Cover { version, found };
        }
        Ok(())
    }

    /// The thread that opened a file may be gone by its first use, and its lineage with it.
    pub(super) fn cover_at_open(&mut self, handle: HandleId) -> Result<()> {
        let has_runs = self.reservations.all.values().any(|reservation| reservation.run.is_some());
        [false, true]
            .into_iter()
            .filter(|_| has_runs)
            .try_for_each(|writes| self.update_cover(handle, writes))
    }

    /// Gives the handle a slot or takes it away, as it is about to move `range`. Says whether it
    /// got one just now.
    pub(super) fn apply_reservation(
        &mut self,
        handle: HandleId,
        range: Range<u64>,
        writes: bool,
    ) -> Result<bool> {
        let (now, bytes) = (self.now(), range.end - range.start);
        let open = self.handle(handle)?;
        let (ino, opener, held) = (open.ino, open.opener, open.session);
        self.update_cover(handle, writes)?;
        let Some((id, pace)) = &mut self.handle(handle)?.covers[usize::from(writes)].found else {
            return Ok(false);
        };
        let (id, mut steady) = (*id, pace.spend(bytes, now));
        let Some(reservation) = self.reservations.all.get_mut(&id) else { return Ok(false) };
        if held.is_some_and(|held| !reservation.slots.contains(&held)) {
            return Ok(false);
        }
        if writes {
            let Standing { rate, streams, .. } = reservation.terms;
            let burst =
                (3.0 * rate as f64 * cushion(&reservation.terms, true)).max(2.0 * MIB as f64);
            let thread = reservation.threads.entry(opener.tid);
            steady = thread
                .or_insert(Pace::new(rate as f64 * f64::from(streams), burst, now))
                .spend(bytes, now)
                .and(steady);
        }
        let attached = match (held, steady) {
            (Some(_), Some(_)) => return Ok(false),
            (None, Some(steady)) => self.take_slot(id, handle, range.start, steady >= PROVEN),
            (Some(slot), None) => {
                self.leave_slot(slot);
                false
            }
            (None, None) => false,
        };
        // Nobody writes through a slot whose pace is not being checked.
        let slot = self
            .store()
            .files
            .get(&ino)
            .and_then(|file| file.writer)
            .and_then(|slot| self.sessions.get(&slot));
        let holder =
            slot.filter(|slot| writes && slot.reservation.is_some()).map(|slot| slot.handle);
        if holder.is_some_and(|holder| {
            holder.is_none_or(|holder| self.handles[holder.0 as usize].ino != ino)
        }) && !self.reservations.demoted.contains(&ino)
        {
            self.reservations.demoted.push(ino);
        }
        if !attached && self.store().attrs(ino)?.size.max(range.end) >= self.media_threshold() {
            self.reservations
                .all
                .entry(id)
                .and_modify(|reservation| reservation.excess_bytes += bytes);
        }
        Ok(attached)
    }

    fn take_slot(
        &mut self,
        id: ReservationId,
        handle: HandleId,
        offset: u64,
        proven: bool,
    ) -> bool {
        let (reservation, ino, now) =
            (&self.reservations.all[&id], self.handles[handle.0 as usize].ino, self.now());
        let (writes, Some(file)) = (reservation.writes, self.store().files.get(&ino)) else {
            return false;
        };
        let pending = if file.writer.is_some() { 0 } else { file.pending_bytes() };
        // A small file is read in one go, and needs no stream.
        if !writes && file.size < self.media_threshold() && file.write_handles == 0
            || self.reservations.demoted.contains(&ino)
        {
            return false;
        }
        let holder = |slot: &StreamId| self.sessions.get(slot).and_then(|session| session.handle);
        let rest = |slot: &StreamId| {
            holder(slot)
                .map_or(f64::INFINITY, |other| now - self.handles[other.0 as usize].run.last)
        };
        let room =
            |slot: &StreamId| if writes { self.engine.sched.stream(*slot).buffered() } else { 0 };
        // A recorder's burst cannot wait to prove itself.
        let patience = if writes {
            RESTED + cushion(&reservation.terms, true)
        } else if proven {
            RESTED
        } else {
            f64::MAX
        };
        let usable = |slot: &&StreamId| {
            rest(slot) > patience
                && (!writes || room(slot) > pending && file.writer.is_none_or(|own| own == **slot))
        };
        let best = reservation
            .slots
            .iter()
            .filter(usable)
            .max_by_key(|slot| (holder(slot).is_none(), room(slot)));
        let Some(&slot) = best else { return false };
        let is_attached = file.writer.is_some();
        self.leave_slot(slot);
        if writes && !is_attached {
            self.engine.attach_writer(slot, ino);
        } else if !writes {
            self.fit_slot(slot, id, Some(ino));
            self.restart_reader(slot, ino, offset);
        }
        self.bind(slot, handle);
        true
    }

    /// Raises a read slot to what `ino` needs if that fits, or returns it to its own terms.
    fn fit_slot(&mut self, slot: StreamId, id: ReservationId, ino: Option<Ino>) {
        let Some(reservation) = self.reservations.all.get(&id) else { return };
        let demand = ino.map_or(self.slot_demand(&reservation.terms, false), |ino| {
            let demand = self.file_demand(reservation, ino);
            Demand {
                layout: demand.layout.or(&self.read_layout(ino, self.store().meta.extents(ino))),
                ..demand
            }
        });
        let allowed = ino.is_none()
            || self
                .check_quota(std::slice::from_ref(&demand), &[slot], reservation.terms.owner)
                .is_ok();
        if allowed && demand != self.engine.sched.stream(slot).demand {
            let _ = self.engine.sched.amend(&[slot], &[demand], self.engine.store.now);
        }
    }

    /// The handle is done with its slot. A write slot goes on emptying the file.
    pub(super) fn leave_slot(&mut self, slot: StreamId) {
        if self.engine.sched.stream(slot).writes() {
            return self.unbind(slot);
        }
        self.vacate(slot);
        if let Some(id) = self.sessions.get(&slot).and_then(|session| session.reservation) {
            self.fit_slot(slot, id, None);
        }
    }

    /// Blocks a writer that has lost its slot until the slot's memory is free again.
    pub(super) fn await_demotion(&mut self, ino: Ino) -> Result<()> {
        let Some(index) = self.reservations.demoted.iter().position(|&other| other == ino) else {
            return Ok(());
        };
        if self
            .store()
            .files
            .get(&ino)
            .is_some_and(|file| file.writer.is_some() && file.pending_bytes() > 0)
        {
            self.engine.store.keep_flushing(ino);
            return Err(Error::Blocked);
        }
        self.reservations.demoted.swap_remove(index);
        self.engine.detach_writer(ino);
        Ok(())
    }
}
