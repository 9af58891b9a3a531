//! Sessions: the reserve call, groups, and the account of each stream's service.

use super::handles::HandleId;
use super::standing::ReservationId;
use super::{Caller, Volume};
use crate::clock::Seconds;
use crate::device::{Access, block_ceil, whole_blocks};
use crate::engine::pool::Pool;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, MAX_CUSHION_MS, MAX_FILE_BYTES, MAX_RATE, MAX_STREAMS};
use crate::model::admission::{Demand, Shortage};
use crate::sched::Refusal;
use crate::sched::stream::{Phase, StreamId};
use crate::units::KIB;

const DEFAULT_CUSHION: Seconds = 1.0;
/// The default cushion also covers one read-ahead of the kernel.
const LEAST_DEFAULT_CUSHION_BYTES: u64 = 128 * KIB;
pub const DEFAULT_TOLERANCE: f64 = 0.01;
/// A write session holds space for this much of its stream.
const SPACE_AHEAD: Seconds = 5.0;
/// A reserve call that has not got its guarantee by then is refused.
const LONGEST_START: Seconds = 120.0;

/// What a client asks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ask {
    /// `None` takes what the file's profile says.
    pub rate: Option<u64>,
    pub offset: u64,
    pub cushion_ms: u32,
    pub writes: bool,
    pub tolerance: Option<f64>,
    /// In a group: how long after the call's return this member begins.
    pub lag: Seconds,
}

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

/// The state of a reserve call for one file or a group, each named by its handle's token.
pub struct Reserve {
    members: Vec<(u64, Ask)>,
    caller: Caller,
    admitted: Option<(Vec<u64>, Seconds)>,
}

impl Reserve {
    pub fn new(members: Vec<(u64, Ask)>, caller: Caller) -> Self {
        Self { members, caller, admitted: None }
    }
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

    fn demand_for(&mut self, handle: HandleId, ask: &Ask) -> Result<Demand> {
        let ino = self.file_of(handle, ask.writes)?;
        let profile = self.store().meta.profiles.get(&ino).filter(|_| !ask.writes);
        let (rate, burst_bytes) = match ask.rate {
            Some(rate) => (rate, 0),
            None => profile.map(|p| (p.rate, p.burst_bytes)).ok_or(Error::NoAttribute)?,
        };
        ensure(
            (1..=MAX_RATE).contains(&rate),
            Error::Invalid("the rate must be from 1 B/s to 100 GB/s"),
        )?;
        ensure(
            ask.cushion_ms <= MAX_CUSHION_MS,
            Error::Invalid("the cushion must be at most 10 minutes"),
        )?;
        ensure(ask.offset <= MAX_FILE_BYTES, Error::Invalid("the offset is too large"))?;
        ensure(
            ask.tolerance.is_none_or(|share| share <= 0.5),
            Error::Invalid("the tolerance must be at most 50%"),
        )?;
        let bytes_s = rate as f64;
        let cushion_bytes = burst_bytes
            + match ask.cushion_ms {
                0 => ((bytes_s * DEFAULT_CUSHION) as u64).max(LEAST_DEFAULT_CUSHION_BYTES),
                ms => (bytes_s * f64::from(ms) / 1000.0) as u64,
            };
        let (access, layout) = match ask.writes {
            true => (Access::Write, self.write_layout(ino, ask.offset)),
            false => (Access::Read, self.read_layout(ino, self.store().meta.extents(ino))),
        };
        Ok(Demand { access, bytes_s, cushion_bytes, layout, tolerance: ask.tolerance })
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

    /// Admits `demands` for `owner` in place of `replaced`, within the owner's quota.
    pub(super) fn admit(
        &mut self,
        demands: &[Demand],
        replaced: &[StreamId],
        owner: u32,
    ) -> Result<Vec<StreamId>> {
        let verdict = if let Err(error) = self.check_quota(demands, replaced, owner) {
            Err(error)
        } else if self.sessions.len() + demands.len() > MAX_STREAMS as usize + replaced.len() {
            Err(Error::InUse("a volume carries at most 4096 sessions"))
        } else {
            self.engine.sched.check_or_refuse(demands, replaced).map_err(Error::Refused)
        };
        let agreement = verdict.inspect_err(|_| self.totals.refusals += 1)?;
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
        self.engine.store.held_bytes -= std::mem::take(&mut session.held_bytes);
        if let Some(open) =
            session.handle.take().and_then(|handle| self.handles.get_mut(handle.0 as usize))
        {
            open.session = None;
        }
    }

    /// Checks that a write session can have its file, and says how much space it must hold.
    fn space_needed(&mut self, handle: HandleId, ask: &Ask, demand: &Demand) -> Result<u64> {
        let (ino, own) = (self.handle(handle)?.ino, self.handle(handle)?.session);
        self.store().check_writable()?;
        let rival =
            self.store().files.get(&ino).and_then(|file| file.writer).filter(|&id| Some(id) != own);
        let is_taken =
            rival.is_some_and(|id| self.sessions.get(&id).is_some_and(|s| s.reservation.is_none()));
        ensure(!is_taken, Error::InUse("the file has a write session already"))?;
        let ahead = whole_blocks(&(ask.offset..ask.offset + (demand.bytes_s * SPACE_AHEAD) as u64));
        let needed: u64 =
            self.store().unpromised(ino, ahead).iter().map(|run| run.end - run.start).sum();
        Ok(needed.saturating_sub(
            own.and_then(|id| self.sessions.get(&id)).map_or(0, |session| session.held_bytes),
        ))
    }

    fn admit_members(&mut self, reserve: &Reserve) -> Result<Vec<u64>> {
        let (mut handles, mut demands, mut space, mut written) =
            (Vec::new(), Vec::new(), 0, Vec::new());
        for (token, ask) in &reserve.members {
            let handle = self.handle_with(*token)?;
            ensure(
                !handles.contains(&handle),
                Error::Invalid("a descriptor is in the group twice"),
            )?;
            let demand = self.demand_for(handle, ask)?;
            if ask.writes {
                let ino = self.handle(handle)?.ino;
                ensure(
                    !written.contains(&ino),
                    Error::InUse("the file has a write session already"),
                )?;
                written.push(ino);
                space += self.space_needed(handle, ask, &demand)?;
            }
            handles.push(handle);
            demands.push(demand);
        }
        let is_own = |id: &StreamId| {
            self.sessions.get(id).is_some_and(|session| session.reservation.is_none())
        };
        let replaced: Vec<StreamId> = handles
            .iter()
            .filter_map(|h| self.handles[h.0 as usize].session)
            .filter(is_own)
            .collect();
        // A lack of disk time is reported before a lack of space.
        if space > 0
            && let Err(error) = self.engine.store.require(space)
            && self.engine.sched.check(&demands, &replaced).is_ok()
        {
            let fits = self.usage().free_bytes as f64 / SPACE_AHEAD / written.len() as f64 * 0.99;
            return Err(match error {
                Error::NoSpace if self.doomed.is_empty() => refusal(Shortage::Space, fits as u64),
                other => other,
            });
        }
        let ids = self.admit(&demands, &replaced, reserve.caller.uid)?;
        for ((&id, handle), (_, ask)) in ids.iter().zip(handles).zip(&reserve.members) {
            self.end_session(handle);
            self.bind(id, handle);
            let ino = self.handle(handle)?.ino;
            if ask.writes {
                self.engine.store.meta.inodes.get_mut(ino).ok_or(Error::Stale)?.attrs.media = true;
                self.engine.detach_writer(ino);
                self.engine.start_writer(id);
                self.engine.attach_writer(id, ino);
                self.hold_space(id);
            } else {
                self.engine.start_reader(id, ino, ask.offset);
            }
        }
        Ok(ids.iter().filter_map(|id| self.sessions.get(id)).map(|session| session.id).collect())
    }

    /// Admits all members or none, and returns their sessions' ids once the guarantee holds.
    pub fn reserve(&mut self, reserve: &mut Reserve) -> Result<Vec<u64>> {
        ensure(!reserve.members.is_empty(), Error::Invalid("the group is empty"))?;
        let (ids, since) = match &reserve.admitted {
            Some(admitted) => admitted.clone(),
            None => reserve.admitted.insert((self.admit_members(reserve)?, self.now())).clone(),
        };
        let mut waiting = false;
        let mut handles = Vec::new();
        for ((token, ask), id) in reserve.members.iter().zip(&ids) {
            let Ok(handle) = self.handle_with(*token) else { continue };
            let is_it = |stream: &StreamId| {
                self.sessions.get(stream).is_some_and(|session| session.id == *id)
            };
            let Some(stream) = self.handles[handle.0 as usize].session.filter(is_it) else {
                continue;
            };
            // A member that begins late enough gets ready while the others play.
            let has_time = ask.lag > 0.0
                && ask.lag >= ids.len() as f64 * self.engine.sched.start_bound(stream);
            waiting |= !has_time && !self.is_guaranteed(stream);
            handles.push(handle);
        }
        if waiting && self.now() - since > LONGEST_START {
            handles.into_iter().for_each(|handle| self.end_session(handle));
            return Err(refusal(Shortage::DiskTime, 0));
        }
        ensure(!waiting, Error::Blocked)?;
        Ok(ids)
    }

    /// Ends the handle's session, if it has one.
    pub fn end_session(&mut self, handle: HandleId) {
        let Some(id) = self.handles.get(handle.0 as usize).and_then(|handle| handle.session) else {
            return;
        };
        if self.sessions.get(&id).is_some_and(|session| session.reservation.is_some()) {
            return self.leave_slot(id);
        }
        self.unbind(id);
        self.sessions.remove(&id);
        self.engine.release(id);
    }

    pub(super) fn restart_reader(&mut self, id: StreamId, ino: Ino, offset: u64) {
        let due = self.now() + self.engine.sched.start_bound(id);
        self.sessions.entry(id).and_modify(|session| session.guaranteed_from = due);
        self.engine.start_reader(id, ino, offset);
    }

    fn is_guaranteed(&mut self, id: StreamId) -> bool {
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
        let store = &mut self.engine.store;
        let lacking = wanted.saturating_sub(session.held_bytes);
        let more = lacking.min(store.unspoken_bytes());
        (session.held_bytes, store.held_bytes) =
            (session.held_bytes + more, store.held_bytes + more);
        if more < lacking && store.space.retired_bytes() > 0 {
            store.commit_soon();
        }
    }
}
