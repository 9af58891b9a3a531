//! Lends the streams of standing reservations to open files.
//!
//! Each stream of a reservation is a slot. A handle gets a slot while it keeps the reservation's
//! pace, and loses it when it does not. A write slot keeps running between files, so that a new
//! segment is guaranteed from its first byte.

use super::handles::HandleId;
use super::pace::Pace;
use super::standing::{Reservation, ReservationId, cushion};
use super::{Caller, Volume};
use crate::clock::Seconds;
use crate::error::{Error, Result};
use crate::format::record::{Ino, Standing};
use crate::model::admission::Demand;
use crate::sched::stream::StreamId;
use crate::units::MIB;
use std::ops::Range;

/// A player may fill a buffer of its own this long, at any speed, and still count as a stream.
const PREBUFFER: Seconds = 10.0;
/// A handle that has kept its pace this long may take the slot of one that has rested that long.
const PROVEN: Seconds = 2.0;
const RESTED: Seconds = 5.0;

/// The reservation that covers a handle.
#[derive(Default)]
pub struct Cover {
    version: u64,
    found: Option<(ReservationId, Pace)>,
}

impl Volume {
    /// A command's own reservation comes first, and then the one nearest to the file.
    fn find_cover(&self, ino: Ino, opener: Caller, writes: bool) -> Option<(ReservationId, Pace)> {
        let (store, all) = (self.store(), &self.reservations.all);
        let lineage = if all.values().any(|r| r.run.is_some()) {
            crate::process::lineage(opener.tid)
        } else {
            Vec::new()
        };
        let ancestry: Vec<Ino> = store.catalog.meta().ancestry(ino).collect();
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
            self.catalog().meta().profiles.get(&ino).filter(|_| reservation.terms.probed)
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
                layout: demand.layout.or(&self.read_layout(ino, self.catalog().extents(ino))),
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
