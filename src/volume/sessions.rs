//! Sessions: admitted streams, their handles, and the account of their service.

use super::Volume;
use super::handles::HandleId;
use super::standing::ReservationId;
use crate::clock::Seconds;
use crate::device::block_ceil;
use crate::engine::pool::Pool;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, MAX_STREAMS};
use crate::model::admission::{Agreement, Demand, Shortage};
use crate::sched::Refusal;
use crate::sched::stream::{Phase, StreamId};

/// A write session holds space for this much of its stream.
pub(super) const SPACE_AHEAD: Seconds = 5.0;
pub struct Session {
    pub id: u64,
    /// `None` for an unused stream of a standing reservation.
    pub handle: Option<HandleId>,
    pub owner: u32,
    pub reservation: Option<ReservationId>,
    pub missed_deadlines: u64,
    pub worst_delay: Seconds,
    /// Free space that is set aside ahead of a writer.
    pub held_bytes: u64,
    /// From when a wait is a missed deadline: once the stream runs, or a seek's bound has passed.
    guaranteed_from: Seconds,
}

/// Since the mount, ended sessions included.
#[derive(Default)]
pub struct Totals {
    pub sessions: u64,
    pub refusals: u64,
    pub missed_deadlines: u64,
}

pub(super) fn refusal(shortage: Shortage, rate_that_fits: u64) -> Error {
    Error::Refused(Refusal { shortage, rate_that_fits })
}

impl Volume {
    /// The handle's session, if it has one in that direction.
    pub(super) fn session_of(&self, handle: HandleId, writes: bool) -> Option<StreamId> {
        let id = self.handles.get(handle.0 as usize)?.session?;
        (self.engine.sched.stream(id).writes() == writes).then_some(id)
    }

    /// Whether a reserve call made the stream. If not, it is a slot of a standing reservation.
    pub(super) fn is_own_session(&self, id: StreamId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.reservation.is_none())
    }

    pub(super) fn check_quota(
        &self,
        demands: &[Demand],
        replaced: &[StreamId],
        owner: u32,
    ) -> Result<()> {
        let others = self
            .sessions
            .iter()
            .filter(|(id, session)| session.owner == owner && !replaced.contains(id));
        let held: Vec<&Demand> =
            others.map(|(&id, _)| &self.engine.sched.stream(id).demand).collect();
        let (share, store) = (self.options.user_share, self.store());
        let rate_left =
            share * store.disk.slowest_rate() - held.iter().map(|d| d.bytes_s).sum::<f64>();
        let cushions: u64 =
            held.iter().copied().chain(demands).map(|demand| demand.cushion_bytes).sum();
        let too_many = held.len() + demands.len() > self.options.user_sessions;
        let too_much = demands.iter().map(|d| d.bytes_s).sum::<f64>() > rate_left
            || cushions as f64 > share * Pool::admission_bytes(store.pool.bytes) as f64;
        let fits = if too_many { 0 } else { (rate_left / demands.len() as f64) as u64 };
        ensure(owner == 0 || !too_many && !too_much, refusal(Shortage::Quota, fits))
    }

    /// Whether `demands` fit for `owner` in place of `replaced`, within the owner's quota.
    pub(super) fn check_admission(
        &mut self,
        demands: &[Demand],
        replaced: &[StreamId],
        owner: u32,
    ) -> Result<Agreement> {
        let verdict = if let Err(error) = self.check_quota(demands, replaced, owner) {
            Err(error)
        } else if self.sessions.len() + demands.len() > MAX_STREAMS as usize + replaced.len() {
            Err(Error::InUse("a volume carries at most 4096 sessions"))
        } else {
            self.engine.sched.check_or_refuse(demands, replaced).map_err(Error::Refused)
        };
        verdict.inspect_err(|_| self.totals.refusals += 1)
    }

    pub(super) fn admit(
        &mut self,
        demands: &[Demand],
        replaced: &[StreamId],
        owner: u32,
    ) -> Result<Vec<StreamId>> {
        let agreement = self.check_admission(demands, replaced, owner)?;
        replaced.iter().for_each(|&id| self.vacate(id));
        replaced.iter().for_each(|id| _ = self.sessions.remove(id));
        let ids = self.engine.sched.admit(agreement, demands, replaced, self.engine.store.now);
        self.engine.refresh_all();
        for &id in &ids {
            self.totals.sessions += 1;
            let session = Session {
                id: self.totals.sessions,
                handle: None,
                owner,
                reservation: None,
                missed_deadlines: 0,
                worst_delay: 0.0,
                held_bytes: 0,
                guaranteed_from: f64::INFINITY,
            };
            self.sessions.insert(id, session);
        }
        Ok(ids)
    }

    /// Takes a stream from its handle and its files.
    pub(super) fn vacate(&mut self, id: StreamId) {
        self.engine.detach(id);
        self.unbind(id);
    }

    pub(super) fn bind(&mut self, id: StreamId, handle: HandleId) {
        if let (Some(session), Some(open)) =
            (self.sessions.get_mut(&id), self.handles.get_mut(handle.0 as usize))
        {
            (session.handle, open.session) = (Some(handle), Some(id));
        }
    }

    pub(super) fn unbind(&mut self, id: StreamId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        self.engine.store.catalog.unhold(std::mem::take(&mut session.held_bytes));
        if let Some(open) =
            session.handle.take().and_then(|handle| self.handles.get_mut(handle.0 as usize))
        {
            open.session = None;
        }
    }

    /// Ends the handle's session, if it has one.
    pub fn end_session(&mut self, handle: HandleId) {
        let Some(id) = self.handles.get(handle.0 as usize).and_then(|handle| handle.session) else {
            return;
        };
        if self.is_own_session(id) { self.drop_session(id) } else { self.leave_slot(id) }
    }

    /// Gives a stream's capacity back.
    pub(super) fn drop_session(&mut self, id: StreamId) {
        self.unbind(id);
        self.sessions.remove(&id);
        self.engine.release(id);
    }

    pub(super) fn restart_reader(&mut self, id: StreamId, ino: Ino, offset: u64) {
        let due = self.now() + self.engine.sched.start_bound(id);
        self.sessions.entry(id).and_modify(|session| session.guaranteed_from = due);
        self.engine.start_reader(id, ino, offset);
    }

    pub(super) fn is_guaranteed(&mut self, id: StreamId) -> bool {
        let running = self.engine.sched.stream(id).phase == Phase::Running;
        self.sessions.get_mut(&id).is_some_and(|session| {
            session.guaranteed_from = if running { 0.0 } else { session.guaranteed_from };
            session.guaranteed_from <= self.engine.store.now
        })
    }

    /// Whether the client was promised that it could go to `position` now without waiting.
    pub(super) fn is_owed(&mut self, id: StreamId, position: u64) -> bool {
        self.is_guaranteed(id) && self.engine.sched.stream(id).is_on_pace(position, self.now())
    }

    /// The client has reached `position`, with a call for `bytes` that was late since then.
    pub(super) fn note_transfer(
        &mut self,
        id: StreamId,
        position: u64,
        late_since: Option<Seconds>,
        bytes: u64,
    ) {
        let now = self.now();
        self.is_guaranteed(id);
        if let (Some(since), Some(session)) = (late_since, self.sessions.get_mut(&id)) {
            session.missed_deadlines += 1;
            session.worst_delay = session.worst_delay.max(now - since);
            self.totals.missed_deadlines += 1;
            self.engine.sched.note_late(id, bytes);
            if session.missed_deadlines.is_power_of_two() {
                let (id, count, delay) =
                    (session.id, session.missed_deadlines, (now - since) * 1e3);
                tracing::warn!("session {id} missed a deadline by {delay:.0} ms ({count} so far)");
            }
        }
        self.engine.sched.move_client(id, position, now);
        self.engine.refresh(id);
    }

    /// Tops up the space ahead of a writer, as far as there is any.
    pub(super) fn hold_space(&mut self, id: StreamId) {
        let wanted = block_ceil((self.engine.sched.stream(id).demand.bytes_s * SPACE_AHEAD) as u64);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.handle.is_some())
        else {
            return;
        };
        session.held_bytes +=
            self.engine.store.catalog.hold(wanted.saturating_sub(session.held_bytes));
    }
}
