//! Sessions: admitted streams, the handles that have them, and the account of their service.

use super::calendar::{Calendar, Question, Running, Until};
use super::quota::Quota;
use crate::base::{Error, IdMap, Moment, Refusal, Result, Seconds, Shortage, ensure};
use crate::model::demand::highest_rate;
use crate::model::timeline::Peak;
use itertools::Itertools;
use rangemap::RangeSet;

use crate::catalog::Earmark;
use crate::device::block_ceil;
use crate::engine::Engine;
use crate::format::{Ino, MAX_STREAMS};
use crate::handles::{Handle, HandleId};
use crate::model::{Agreement, Demand};
use crate::sched::{Phase, StreamId};
use std::collections::BTreeMap;

/// A write session earmarks space for this much of its stream.
pub const SPACE_AHEAD: Seconds = 5.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReservationId(pub(super) u64);

pub struct Session {
    pub id: u64,
    /// `None` for an unused stream of a standing reservation.
    pub handle: Option<Handle>,
    /// The last handle of a viewer that opens and closes files, and has none open now.
    pub awaited: Option<Handle>,
    pub owner: u32,
    pub reservation: Option<ReservationId>,
    pub until: Until,
    /// The booking whose space it draws on.
    pub booking: Option<u64>,
    pub missed_deadlines: u64,
    pub worst_delay: Seconds,
    /// Of any call that kept its pace: starts, seeks and syncs too.
    pub longest_wait: Seconds,
    /// When its handle last read or wrote.
    pub last_used: Moment,
    /// Free space that is set aside ahead of a writer.
    pub earmark: Earmark,
    /// From when a wait is a missed deadline: once the stream runs, or a seek's bound has passed.
    guaranteed_from: Moment,
}

/// Since the mount, ended sessions included.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub sessions: u64,
    pub refusals: u64,
    pub missed_deadlines: u64,
    /// Open files that kept the pace of a reservation, and had no stream.
    pub turned_away: u64,
}

pub struct Sessions {
    pub calendar: Calendar,
    all: BTreeMap<StreamId, Session>,
    by_handle: IdMap<HandleId, StreamId>,
    /// Handles that have lost their stream since [`Self::take_unbound`].
    unbound: Vec<HandleId>,
    /// Streams that have ended since [`Self::take_ended`].
    ended: Vec<StreamId>,
    totals: Totals,
    pub(super) quota: Quota,
}

pub(super) fn refusal(shortage: Shortage, rate_that_fits: u64) -> Error {
    Error::Refused(Refusal { shortage, rate_that_fits })
}

impl Sessions {
    pub(super) fn new(quota: Quota) -> Self {
        let (all, by_handle, unbound, ended, totals) = Default::default();
        Self { calendar: Calendar::default(), all, by_handle, unbound, ended, totals, quota }
    }

    pub fn get(&self, id: StreamId) -> Option<&Session> {
        self.all.get(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = StreamId> {
        self.all.keys().copied()
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn of(&self, handle: HandleId) -> Option<StreamId> {
        self.by_handle.get(&handle).copied()
    }

    /// Whether a reserve call made the stream. If not, a standing reservation lends it.
    pub fn is_own(&self, id: StreamId) -> bool {
        self.all.get(&id).is_some_and(|session| session.reservation.is_none())
    }

    pub(super) fn take_unbound(&mut self) -> Vec<HandleId> {
        std::mem::take(&mut self.unbound)
    }

    pub(super) fn take_ended(&mut self) -> Vec<StreamId> {
        std::mem::take(&mut self.ended)
    }

    /// The streams that somebody has, or is awaited back for, each with its file.
    pub(super) fn in_use(&self) -> Vec<(StreamId, Ino)> {
        self.all
            .iter()
            .filter_map(|(&id, session)| Some((id, session.handle.or(session.awaited)?.ino)))
            .collect()
    }

    pub(super) fn count_turned_away(&mut self) {
        self.totals.turned_away += 1;
    }

    /// A read that no stream has served was late.
    pub(super) fn count_missed(&mut self) {
        self.totals.missed_deadlines += 1;
    }

    pub(super) fn note_wait(&mut self, id: StreamId, wait: Seconds) {
        self.all.entry(id).and_modify(|it| it.longest_wait = it.longest_wait.max(wait));
    }

    pub(super) fn await_viewer(&mut self, id: StreamId, last: Handle) {
        self.all.entry(id).and_modify(|session| session.awaited = Some(last));
    }

    pub(super) fn check_quota(
        &self,
        engine: &Engine,
        demands: &[Demand],
        replaced: &[StreamId],
        owner: u32,
    ) -> Result<()> {
        self.quota.limits(owner).try_for_each(|limit| {
            let owned = self.all.iter().filter(|(_, session)| limit.counts(session.owner));
            let others = owned.filter(|(id, _)| !replaced.contains(id));
            let held: Vec<&Demand> = others.map(|(&id, _)| &engine.stream(id).demand).collect();
            let verdict = limit.check(engine.pool.scheduler(), &held, demands);
            verdict.map_err(|fits| refusal(Shortage::Quota, fits))
        })
    }

    fn ask_calendar<T>(
        &self,
        (demands, replaced): (&[Demand], &[StreamId]),
        owner: u32,
        ask: impl FnOnce(&Question<'_>) -> T,
    ) -> T {
        let running =
            Vec::from_iter(self.all.iter().map(|(&id, &Session { owner, until, .. })| Running {
                id,
                owner,
                until,
            }));
        let limits = Vec::from_iter(self.quota.limits(owner));
        ask(&Question { demands, replaced, running: &running, limits: &limits })
    }

    /// The first of the `wanted` times at which these demands would not fit in place of those streams.
    pub(super) fn conflict(
        &self,
        engine: &Engine,
        change: (&[Demand], &[StreamId]),
        owner: u32,
        wanted: &RangeSet<i64>,
    ) -> Option<(Peak, Shortage)> {
        self.ask_calendar(change, owner, |question| {
            self.calendar.conflict(engine, question, wanted)
        })
    }

    /// Refuses streams that would still be there when a booking needs their place.
    fn check_bookings(
        &self,
        engine: &Engine,
        demands: &[Demand],
        replaced: &[StreamId],
        (owner, until): (u32, Until),
    ) -> Result<()> {
        let now_s = engine.wall_s() as i64;
        let wanted = match until.time(engine) {
            _ if self.calendar.entries.is_empty() => return Ok(()),
            Some(end) => (now_s < end).then_some(now_s..end).into_iter().collect(),
            None => self.calendar.all_times(None, now_s),
        };
        let Some((peak, shortage)) = self.conflict(engine, (demands, replaced), owner, &wanted)
        else {
            return Ok(());
        };
        let fastest = demands.iter().max_by(|a, b| a.bytes_s.0.total_cmp(&b.bytes_s.0));
        let then = RangeSet::from([peak.during]);
        let fits = |trial: &Demand| {
            self.conflict(engine, (&vec![trial.clone(); demands.len()], replaced), owner, &then)
                .is_none()
        };
        let rate_that_fits = fastest.map_or(0, |like| highest_rate(like, like.bytes_s, fits));
        let refusal = Refusal { shortage, rate_that_fits };
        Err(peak.bookings.first().map_or(Error::Refused(refusal), |&id| Error::Booked(refusal, id)))
    }

    pub(super) fn count_refusal(&mut self) {
        self.totals.refusals += 1;
    }

    pub(super) fn set_until(&mut self, id: StreamId, until: Until) {
        self.all.entry(id).and_modify(|session| session.until = until);
    }

    pub(super) fn set_booking(&mut self, id: StreamId, booking: Option<u64>) {
        self.all.entry(id).and_modify(|session| session.booking = booking);
    }

    /// The stream owes nothing until it runs again.
    pub(super) fn withdraw_guarantee(&mut self, id: StreamId) {
        self.all.entry(id).and_modify(|session| session.guaranteed_from = Moment::NEVER);
    }

    /// Whether `demands` fit for `owner` in place of `replaced`, within the owner's quota, for as long as they last.
    pub(super) fn check(
        &self,
        engine: &Engine,
        demands: &[Demand],
        replaced: &[StreamId],
        (owner, until): (u32, Until),
    ) -> Result<Agreement> {
        self.check_quota(engine, demands, replaced, owner)?;
        let fits = self.all.len() + demands.len() <= MAX_STREAMS as usize + replaced.len();
        ensure(fits, Error::InUse("a volume carries at most 4096 sessions"))?;
        let agreement =
            engine.pool.scheduler().check_or_refuse(demands, replaced).map_err(Error::Refused)?;
        self.check_bookings(engine, demands, replaced, (owner, until)).map(|()| agreement)
    }

    /// Like `check`, for a request that someone has just made.
    pub(super) fn check_request(
        &mut self,
        engine: &Engine,
        demands: &[Demand],
        replaced: &[StreamId],
        holder: (u32, Until),
    ) -> Result<Agreement> {
        self.check(engine, demands, replaced, holder).inspect_err(|_| self.totals.refusals += 1)
    }

    /// Admits `demands` in place of `replaced`, on the agreement that a check has just given.
    pub(super) fn admit(
        &mut self,
        engine: &mut Engine,
        (demands, agreement): (&[Demand], Agreement),
        replaced: &[StreamId],
        (owner, until): (u32, Until),
        reservation: Option<ReservationId>,
    ) -> Vec<StreamId> {
        for &id in replaced {
            self.vacate(engine, id);
            self.all.remove(&id);
            self.ended.push(id);
        }
        let now = engine.now();
        let ids = engine.pool.scheduler_mut().admit(agreement, demands, replaced, now);
        engine.refresh_all();
        for &id in &ids {
            self.totals.sessions += 1;
            let session = Session {
                id: self.totals.sessions,
                handle: None,
                owner,
                reservation,
                until,
                booking: None,
                missed_deadlines: 0,
                worst_delay: 0.0,
                longest_wait: 0.0,
                awaited: None,
                last_used: now,
                earmark: Earmark::default(),
                guaranteed_from: Moment::NEVER,
            };
            self.all.insert(id, session);
        }
        ids
    }

    /// Whether admitted streams may have these demands instead, for as long as any of them lasts.
    pub(super) fn check_change(
        &self,
        engine: &Engine,
        ids: &[StreamId],
        demands: &[Demand],
    ) -> Result<Agreement> {
        let sessions = ids.iter().filter_map(|&id| self.get(id));
        // No one quota holds for the streams of several users.
        let owner = sessions.clone().map(|session| session.owner).all_equal_value().unwrap_or(0);
        let until = sessions
            .map(|session| session.until)
            .max_by_key(|until| until.time(engine).unwrap_or(i64::MAX));
        self.check(engine, demands, ids, (owner, until.unwrap_or(Until::Clock(0))))
    }

    /// Gives them those demands, or changes nothing.
    pub(super) fn amend(
        &self,
        engine: &mut Engine,
        ids: &[StreamId],
        demands: &[Demand],
    ) -> Result<()> {
        let (agreement, now) = (self.check_change(engine, ids, demands)?, engine.now());
        engine.pool.scheduler_mut().amend(agreement, ids, demands, now);
        Ok(())
    }

    /// Takes a stream from its handle and its files. It owes its next user nothing until it has started.
    pub(super) fn vacate(&mut self, engine: &mut Engine, id: StreamId) {
        self.all.entry(id).and_modify(|session| session.guaranteed_from = Moment::NEVER);
        engine.detach(id);
        self.unbind(engine, id);
    }

    pub(super) fn bind(&mut self, id: StreamId, handle: Handle, now: Moment) {
        self.all
            .entry(id)
            .and_modify(|session| (session.handle, session.last_used) = (Some(handle), now));
        self.by_handle.insert(handle.id, id);
    }

    pub(super) fn unbind(&mut self, engine: &mut Engine, id: StreamId) {
        let Some(session) = self.all.get_mut(&id) else { return };
        if let Some(entry) = session.booking.and_then(|id| self.calendar.entries.get_mut(&id)) {
            entry.earmark.draw_on(&mut session.earmark, u64::MAX);
        }
        engine.catalog.release_earmark(&mut session.earmark, u64::MAX);
        session.awaited = None;
        if let Some(handle) = session.handle.take() {
            self.by_handle.remove(&handle.id);
            self.unbound.push(handle.id);
        }
    }

    /// Gives a stream's capacity back.
    pub(super) fn end(&mut self, engine: &mut Engine, id: StreamId) {
        self.unbind(engine, id);
        self.all.remove(&id);
        self.ended.push(id);
        engine.release(id);
    }

    /// The stream has started anew, and owes nothing until its bound has passed.
    pub fn note_start(&mut self, engine: &Engine, id: StreamId) {
        let due = engine.now() + engine.pool.scheduler().start_bound(id);
        self.all.entry(id).and_modify(|session| session.guaranteed_from = due);
    }

    pub(super) fn is_guaranteed(&mut self, engine: &Engine, id: StreamId) -> bool {
        let running = engine.stream(id).phase == Phase::Running;
        self.all.get_mut(&id).is_some_and(|session| {
            session.guaranteed_from = if running { Moment::START } else { session.guaranteed_from };
            session.guaranteed_from <= engine.now()
        })
    }

    /// Whether the client was promised that it could move so many bytes now without waiting.
    pub fn is_owed(&mut self, engine: &Engine, id: StreamId, bytes: u64) -> bool {
        let stream = engine.stream(id);
        self.is_guaranteed(engine, id) && stream.is_on_pace(stream.client + bytes, engine.now())
    }

    /// The client has moved `bytes` more of its stream, with a call that was late since then.
    pub fn note_transfer(
        &mut self,
        engine: &mut Engine,
        id: StreamId,
        bytes: u64,
        late_since: Option<Moment>,
    ) {
        self.is_guaranteed(engine, id);
        let Some(session) = self.all.get_mut(&id) else { return };
        session.last_used = engine.now();
        if let Some(delay) = late_since.map(|since| engine.now() - since) {
            session.missed_deadlines += 1;
            session.worst_delay = session.worst_delay.max(delay);
            self.totals.missed_deadlines += 1;
            engine.pool.scheduler_mut().note_late(id, bytes);
            if session.missed_deadlines.is_power_of_two() {
                let (id, count, delay) = (session.id, session.missed_deadlines, delay * 1e3);
                tracing::warn!("session {id} missed a deadline by {delay:.0} ms ({count} so far)");
            }
        }
        engine.move_client(id, bytes);
    }

    /// The space that is set aside ahead of a writer, to draw on.
    /// It first draws on its booking, if it has one, until it holds the `wanted` bytes.
    pub fn earmark_of(&mut self, id: StreamId, wanted: u64) -> Option<&mut Earmark> {
        let session = self.all.get_mut(&id)?;
        if let Some(entry) = session.booking.and_then(|id| self.calendar.entries.get_mut(&id)) {
            session
                .earmark
                .draw_on(&mut entry.earmark, wanted.saturating_sub(session.earmark.bytes()));
        }
        Some(&mut session.earmark)
    }

    /// Tops up the space ahead of a writer, as far as there is any.
    pub fn earmark_space(&mut self, engine: &mut Engine, id: StreamId) {
        let wanted = block_ceil((engine.stream(id).demand.bytes_s * SPACE_AHEAD) as u64);
        if let Some(handle) = self.all.get(&id).and_then(|session| session.handle)
            && let Some(held) = self.earmark_of(id, wanted)
        {
            engine.catalog.earmark(held, handle.ino, wanted.saturating_sub(held.bytes()));
        }
    }
}
