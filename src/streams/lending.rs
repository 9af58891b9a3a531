//! Lends the slots of standing reservations to open files.
//!
//! A handle gets a slot while it keeps the reservation's pace, and loses it when it does not. A
//! write slot keeps running between files, so that a new segment is guaranteed from its first byte.

use super::layouts::read_layout;
use super::pace::Pace;
use super::sessions::{ReservationId, Sessions};
use super::standing::{Reservation, Reservations};
use crate::base::{ByteRate, Error, FileOffset, MIB, Result, Seconds};
use crate::engine::Engine;
use crate::format::{Ino, Standing};
use crate::handles::{Handle, HandleId};
use crate::model::Demand;
use crate::sched::StreamId;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// A player may fill a buffer of its own this long, at any speed, and still count as a stream.
const PREBUFFER: Seconds = 10.0;
/// A handle that has kept its pace this long may take the slot of one that has rested that long.
const PROVEN: Seconds = 2.0;
const RESTED: Seconds = 5.0;

/// The reservation that covers a handle.
#[derive(Default)]
struct Cover {
    version: u64,
    found: Option<(ReservationId, Pace)>,
}

#[derive(Default)]
pub struct Loans {
    /// For reading and for writing, once looked for.
    covers: HashMap<HandleId, [Cover; 2]>,
    /// A copy of many small files shows only in the pace of its thread.
    threads: BTreeMap<(ReservationId, u32), Pace>,
    /// Files that have lost their write slot and are still emptying it.
    demoted: Vec<Ino>,
}

/// All that lending touches.
pub(super) struct Lender<'a> {
    pub engine: &'a mut Engine,
    pub sessions: &'a mut Sessions,
    pub reservations: &'a mut Reservations,
    pub loans: &'a mut Loans,
}

/// A slot's demand, raised to what the file's profile says if the reservation follows profiles.
fn file_demand(engine: &Engine, reservation: &Reservation, ino: Ino) -> Demand {
    let mut demand = reservation.slot_demand(engine);
    if let Some(profile) =
        engine.catalog.meta().profiles.get(&ino).filter(|_| reservation.terms.probed)
    {
        demand.bytes_s = demand.bytes_s.max(ByteRate::from_whole(profile.rate));
        demand.cushion_bytes += profile.burst_bytes;
    }
    demand
}

impl Lender<'_> {
    fn has_runs(&self) -> bool {
        self.reservations.iter().any(|(_, reservation)| reservation.run.is_some())
    }

    /// A command's own reservation comes first, and then the one nearest to the file.
    fn find_cover(
        &self,
        Handle { ino, opener, .. }: Handle,
        writes: bool,
    ) -> Option<(ReservationId, Pace)> {
        let lineage =
            if self.has_runs() { crate::host::process::lineage(opener.tid) } else { Vec::new() };
        let ancestry: Vec<Ino> = self.engine.catalog.meta().ancestry(ino).collect();
        let applies = |r: &Reservation| {
            r.writes == writes
                && r.inactive.is_none()
                && r.terms.user.is_none_or(|uid| uid == opener.uid)
                && r.run.is_none_or(|run| lineage.contains(&run.1))
        };
        let ranked = self.reservations.iter().filter(|(_, r)| applies(r)).filter_map(|(id, r)| {
            Some((r.run.is_none(), ancestry.iter().position(|&above| above == r.ino)?, id))
        });
        let id = ranked.min()?.2;
        let demand = file_demand(self.engine, self.reservations.get(id)?, ino);
        let burst = if writes {
            2.0 * demand.cushion_bytes as f64
        } else {
            demand.cushion_bytes as f64 + demand.bytes_s * PREBUFFER
        };
        Some((id, Pace::new(demand.bytes_s, burst.max(2.0 * MIB as f64), self.engine.now())))
    }

    fn cover(&mut self, handle: Handle, writes: bool) -> Option<&mut (ReservationId, Pace)> {
        self.reservations.iter().next()?;
        let (version, side) = (self.reservations.version(), usize::from(writes));
        if self.loans.covers.entry(handle.id).or_default()[side].version != version {
            let found = self.find_cover(handle, writes);
            self.loans.covers.get_mut(&handle.id)?[side] = Cover { version, found };
        }
        self.loans.covers.get_mut(&handle.id)?[side].found.as_mut()
    }

    /// The thread that opened a file may be gone by its first use, and its lineage with it.
    pub fn open(&mut self, handle: Handle) {
        if self.has_runs() {
            [false, true].into_iter().for_each(|writes| _ = self.cover(handle, writes));
        }
    }

    pub fn close(&mut self, handle: HandleId) {
        self.end_session(handle);
        self.loans.covers.remove(&handle);
        let is_its = |_, r: &Reservation| r.run.is_some_and(|run| run.0 == handle);
        self.reservations.end_where(self.engine, self.sessions, is_its);
    }

    /// Ends the handle's session, if it has one.
    pub fn end_session(&mut self, handle: HandleId) {
        match self.sessions.of(handle) {
            Some(id) if self.sessions.is_own(id) => self.sessions.end(self.engine, id),
            Some(slot) => self.leave_slot(slot),
            None => {}
        }
    }

    /// Gives the handle a slot or takes it away, as it is about to move `range`. `Some` if it got
    /// one just now.
    pub fn follow(&mut self, handle: Handle, range: Range<u64>, writes: bool) -> Option<()> {
        let (now, bytes, ino) = (self.engine.now(), range.end - range.start, handle.ino);
        let (id, pace) = self.cover(handle, writes)?;
        let (id, mut steady, held) = (*id, pace.spend(bytes, now), self.sessions.of(handle.id));
        let reservation = self.reservations.get(id)?;
        held.is_none_or(|held| reservation.slots.contains(&held)).then_some(())?;
        if writes {
            let Standing { rate, streams, .. } = reservation.terms;
            let burst = (3.0 * rate as f64 * reservation.cushion()).max(2.0 * MIB as f64);
            let thread = self.loans.threads.entry((id, handle.opener.tid));
            let total = ByteRate::from_whole(rate).scaled(streams.into());
            let pace = thread.or_insert(Pace::new(total, burst, now));
            steady = pace.spend(bytes, now).and(steady);
        }
        let attached = match (held, steady) {
            (Some(_), Some(_)) => return None,
            (None, Some(steady)) => {
                self.take_slot(id, handle, FileOffset(range.start), steady >= PROVEN)
            }
            (Some(slot), None) => {
                self.leave_slot(slot);
                None
            }
            (None, None) => None,
        };
        // Nobody writes through a slot whose pace is not being checked.
        let file = self.engine.cache.file(ino)?;
        let slot = file.writer().and_then(|slot| self.sessions.get(slot));
        let slot = slot.filter(|slot| writes && slot.reservation.is_some());
        if slot.is_some_and(|slot| slot.handle.is_none_or(|holder| holder.ino != ino))
            && !self.loans.demoted.contains(&ino)
        {
            self.loans.demoted.push(ino);
        }
        if attached.is_none() && file.size().max(range.end) >= self.engine.catalog.media_threshold()
        {
            self.reservations.count_excess(id, bytes);
        }
        attached
    }

    fn take_slot(
        &mut self,
        id: ReservationId,
        handle: Handle,
        offset: FileOffset,
        proven: bool,
    ) -> Option<()> {
        let (engine, ino, now) = (&*self.engine, handle.ino, self.engine.now());
        let (reservation, file) = (self.reservations.get(id)?, engine.cache.file(ino)?);
        let (writes, writer) = (reservation.writes, file.writer());
        let pending = if writer.is_some() { 0 } else { file.pending_bytes() };
        // A small file is read in one go, and needs no stream.
        if !writes && file.size() < engine.catalog.media_threshold() && !file.is_open_for_writing()
            || self.loans.demoted.contains(&ino)
        {
            return None;
        }
        let used =
            |slot: StreamId| self.sessions.get(slot).filter(|session| session.handle.is_some());
        let rest =
            |slot: StreamId| used(slot).map_or(f64::INFINITY, |session| now - session.last_used);
        let room = |slot: StreamId| if writes { engine.stream(slot).buffered() } else { 0 };
        let patience = match (writes, proven) {
            // A recorder's burst cannot wait to prove itself.
            (true, _) => RESTED + reservation.cushion(),
            (false, true) => RESTED,
            (false, false) => f64::MAX,
        };
        let usable = |&slot: &StreamId| {
            rest(slot) > patience
                && (!writes || room(slot) > pending && writer.is_none_or(|own| own == slot))
        };
        let usable = reservation.slots.iter().copied().filter(usable);
        let slot = usable.max_by_key(|&slot| (used(slot).is_none(), room(slot)))?;
        self.leave_slot(slot);
        if writes && writer.is_none() {
            self.engine.attach_writer(slot, ino);
        } else if !writes {
            self.fit_slot(slot, Some(ino));
            self.sessions.restart_reader(self.engine, slot, ino, offset);
        }
        self.sessions.bind(slot, handle, now);
        Some(())
    }

    /// Raises a read slot to what `ino` needs if that fits, or returns it to its own terms.
    fn fit_slot(&mut self, slot: StreamId, ino: Option<Ino>) -> Option<()> {
        let (engine, now) = (&*self.engine, self.engine.now());
        let reservation = self.reservations.get(self.sessions.get(slot)?.reservation?)?;
        let demand = [ino.map_or(reservation.slot_demand(engine), |ino| {
            let demand = file_demand(engine, reservation, ino);
            let layout = demand.layout.or(&read_layout(engine, ino, engine.catalog.extents(ino)));
            Demand { layout, ..demand }
        })];
        let allowed = ino.is_none()
            || self.sessions.check_quota(engine, &demand, &[slot], reservation.terms.owner).is_ok();
        (allowed && demand[0] != engine.stream(slot).demand).then_some(())?;
        self.engine.arm.scheduler_mut().amend(&[slot], &demand, now).ok()
    }

    /// The handle is done with its slot. A write slot goes on emptying the file.
    fn leave_slot(&mut self, slot: StreamId) {
        if self.engine.stream(slot).writes() {
            return self.sessions.unbind(self.engine, slot);
        }
        self.sessions.vacate(self.engine, slot);
        self.fit_slot(slot, None);
    }

    /// Blocks a writer that has lost its slot until the slot's memory is free again.
    pub fn await_demotion(&mut self, ino: Ino) -> Result<()> {
        let Some(index) = self.loans.demoted.iter().position(|&other| other == ino) else {
            return Ok(());
        };
        let file = self.engine.cache.file(ino);
        if file.is_some_and(|file| file.writer().is_some() && file.pending_bytes() > 0) {
            self.engine.cache.keep_flushing(ino);
            return Err(Error::Blocked);
        }
        self.loans.demoted.swap_remove(index);
        self.engine.detach_writer(ino);
        Ok(())
    }

    pub fn tick(&mut self) {
        let now = self.engine.now();
        self.loans.demoted.clone().into_iter().for_each(|ino| _ = self.await_demotion(ino));
        self.loans.threads.retain(|_, pace| !pace.is_rested(now));
        if self.reservations.is_retry_due(now) {
            self.reservations.retry(self.engine, self.sessions);
        }
    }
}
