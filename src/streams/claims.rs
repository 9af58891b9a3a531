//! Which standing reservation covers an open file, whether its client keeps that reservation's pace,
//! and the account of what ran without a stream.

use super::pace::Pace;
use super::reservation::Reservation;
use super::sessions::{ReservationId, Sessions};
use super::standing::Reservations;
use crate::base::{ByteRate, IdMap, MIB, Moment, Seconds};
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::model::Demand;
use itertools::Itertools;
use std::collections::BTreeMap;

/// A player may fill a buffer of its own this long, at any speed, and still keep pace.
pub const PREBUFFER: Seconds = 10.0;
/// A client that has kept its pace this long is no copy.
pub const PROVEN: Seconds = 2.0;
/// One thread may move so many bursts for each stream of the reservation at once.
const THREAD_BURSTS: f64 = 1.5;

/// A handle's claim on a reservation.
#[derive(Clone, Copy)]
pub struct Claim {
    pub reservation: ReservationId,
    pub pace: Pace,
    /// Bytes that had no stream, of a client that may yet prove a copy.
    doubtful_bytes: u64,
    was_turned_away: bool,
}

#[derive(Default)]
pub struct Claims {
    /// For reading and for writing: the reservations' version when it was looked for, and what was found.
    all: IdMap<HandleId, [(u64, Option<Claim>); 2]>,
    /// A copy of many small files shows only in the pace of its thread.
    threads: BTreeMap<(ReservationId, u32), Pace>,
}

/// A slot's demand, raised to what the file's profile says if the reservation follows profiles.
pub fn file_demand(engine: &Engine, reservation: &Reservation, ino: Ino) -> Demand {
    let mut demand = reservation.demand.clone();
    if let Some(profile) =
        engine.catalog.meta().profiles.get(&ino).filter(|_| reservation.terms.probed)
    {
        demand.bytes_s = demand.bytes_s.max(ByteRate::from_whole(profile.rate));
        demand.cushion_bytes += profile.burst_bytes;
    }
    demand
}

/// A command's own reservation comes first, and then the one nearest to any name of the file. Of several
/// there, as bookings may be, the first counts that `is_taken` least.
fn find(
    engine: &Engine,
    reservations: &Reservations,
    Handle { ino, opener, .. }: Handle,
    writes: bool,
    is_taken: impl Fn(ReservationId, &Reservation) -> u8,
) -> Option<Claim> {
    let lineage = if reservations.has_runs() {
        crate::host::process::lineage(opener.tid)
    } else {
        Vec::new()
    };
    let above = engine.catalog.meta().above(ino);
    let applies = |r: &Reservation| {
        r.writes == writes
            && r.terms.user.is_none_or(|uid| uid == opener.uid)
            && r.run.is_none_or(|run| lineage.contains(&run.1))
    };
    let ranked = reservations.iter().filter(|(_, r)| applies(r));
    let ranked = ranked.filter_map(|(id, r)| {
        Some(((r.slots.is_empty(), r.run.is_none(), *above.get(&r.ino)?), id, r))
    });
    let reservation = match &ranked.min_set_by_key(|found| found.0)[..] {
        [only] => only.1,
        several => several.iter().min_by_key(|(_, id, r)| is_taken(*id, r))?.1,
    };
    let Demand { bytes_s, cushion_bytes, .. } =
        file_demand(engine, reservations.get(reservation)?, ino);
    // A writer may rewrite its segment's head.
    let burst =
        cushion_bytes as f64 + if writes { cushion_bytes as f64 } else { bytes_s * PREBUFFER };
    let pace = Pace::new(bytes_s, burst.max(2.0 * MIB as f64), engine.now());
    Some(Claim { reservation, pace, doubtful_bytes: 0, was_turned_away: false })
}

impl Claim {
    /// The client was no copy, so what ran without a stream was unprotected.
    fn confirm(&mut self, reservations: &mut Reservations, sessions: &mut Sessions) {
        let Some(account) =
            reservations.account(self.reservation).filter(|_| self.doubtful_bytes > 0)
        else {
            return;
        };
        account.unserved_bytes += std::mem::take(&mut self.doubtful_bytes);
        if !std::mem::replace(&mut self.was_turned_away, true) {
            account.turned_away += 1;
            sessions.count_turned_away();
        }
    }
}

impl Claims {
    pub fn of(
        &mut self,
        engine: &Engine,
        reservations: &mut Reservations,
        handle: Handle,
        writes: bool,
    ) -> Option<&mut Claim> {
        reservations.has_any().then_some(())?;
        let side = usize::from(writes);
        let (version, claim) = self.all.entry(handle.id).or_default()[side];
        if version != reservations.version() {
            reservations.notice_remade(engine, handle.ino);
            let is_taken = |id: ReservationId, r: &Reservation| {
                let is_its =
                    |claim: &Option<Claim>| claim.is_some_and(|claim| claim.reservation == id);
                if is_its(&claim) {
                    0
                } else {
                    1 + u8::from(
                        self.all.values().filter(|sides| is_its(&sides[side].1)).count()
                            >= r.slots.len(),
                    )
                }
            };
            let found = find(engine, reservations, handle, writes, is_taken);
            let is_same = |old: &Claim| found.is_some_and(|new| new.reservation == old.reservation);
            self.all.entry(handle.id).or_default()[side] =
                (reservations.version(), claim.filter(is_same).or(found));
        }
        self.all.get_mut(&handle.id)?[side].1.as_mut()
    }

    pub fn reservation_of(&self, handle: HandleId, writes: bool) -> Option<ReservationId> {
        Some(self.all.get(&handle)?[usize::from(writes)].1?.reservation)
    }

    /// Counts a writer's bytes against the whole reservation, and says whether the thread stays within it.
    pub fn spend_for_thread(
        &mut self,
        (id, reservation): (ReservationId, &Reservation),
        tid: u32,
        bytes: u64,
        now: Moment,
    ) -> bool {
        let streams = f64::from(reservation.terms.streams);
        let burst = (THREAD_BURSTS * streams).max(3.0) * reservation.demand.cushion_bytes as f64;
        let pace =
            Pace::new(reservation.demand.bytes_s.scaled(streams), burst.max(2.0 * MIB as f64), now);
        self.threads.entry((id, tid)).or_insert(pace).spend(bytes, now).is_some()
    }

    pub fn is_thread_greedy(&self, id: ReservationId, tid: u32, now: Moment) -> bool {
        self.threads.get(&(id, tid)).is_some_and(|pace| pace.kept_for(now).is_none())
    }

    /// Bytes of the handle have run without a stream. `kept_for` is how long it has kept its pace.
    pub fn count_unserved(
        &mut self,
        (reservations, sessions): (&mut Reservations, &mut Sessions),
        (handle, writes): (HandleId, bool),
        bytes: u64,
        kept_for: Option<Seconds>,
    ) -> Option<()> {
        let claim = self.all.get_mut(&handle)?[usize::from(writes)].1.as_mut()?;
        reservations.account(claim.reservation)?.excess_bytes += bytes;
        claim.doubtful_bytes = if kept_for.is_some() { claim.doubtful_bytes + bytes } else { 0 };
        (kept_for? >= PROVEN).then(|| claim.confirm(reservations, sessions))
    }

    pub fn close(
        &mut self,
        reservations: &mut Reservations,
        sessions: &mut Sessions,
        handle: HandleId,
    ) {
        let claims = self.all.remove(&handle).into_iter().flatten().filter_map(|side| side.1);
        claims.for_each(|mut claim| claim.confirm(reservations, sessions));
    }

    pub fn forget_rested_threads(&mut self, now: Moment) {
        self.threads.retain(|_, pace| !pace.is_rested(now));
    }
}
