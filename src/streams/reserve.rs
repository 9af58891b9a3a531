//! The reserve call, for one file or a group.

use super::calendar::Until;
use super::layouts::{read_layout, write_layout};
use super::lending::Lender;
use super::pipeline;
use super::sessions::{SPACE_AHEAD, Sessions, refusal};
use crate::base::{
    ByteRate, Error, FileOffset, KIB, Moment, Refusal, Result, Seconds, Shortage, ensure,
};
use crate::device::{Access, whole_blocks};
use crate::engine::Engine;
use crate::format::{MAX_CUSHION_MS, MAX_FILE_BYTES, MAX_RATE, MAX_TOLERANCE};
use crate::handles::{Handle, Handles};
use crate::host::Caller;
use crate::model::Demand;
use crate::sched::{Phase, Start, StreamId};

const DEFAULT_CUSHION: Seconds = 1.0;

/// The default cushion also covers one read-ahead of the kernel.
const LEAST_DEFAULT_CUSHION_BYTES: u64 = 128 * KIB;

pub const DEFAULT_TOLERANCE: f64 = 0.01;

/// A reserve call that has not got its guarantee by then is refused.
pub(super) const LONGEST_START: Seconds = 120.0;
/// Of that, it waits at most so long for its title to be staged.
const LONGEST_STAGING: Seconds = 100.0;

const HAS_WRITER: Error = Error::InUse("the file has a write session already");

/// What a client asks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ask {
    /// `None` takes what the file's profile says.
    pub rate: Option<u64>,
    pub offset: FileOffset,
    pub cushion_ms: u32,
    pub writes: bool,
    pub tolerance: Option<f64>,
    /// In a group: how long after the call's return this member begins.
    pub lag: Seconds,
    /// It ends by itself after so long.
    pub lasts: Option<Seconds>,
}

impl Ask {
    fn demand(&self, engine: &Engine, handle: Handle) -> Result<Demand> {
        let ino = handle.file(&engine.catalog, self.writes)?;
        let profile = engine.catalog.meta().profiles.get(&ino).filter(|_| !self.writes);
        let (rate, burst_bytes) = match self.rate {
            Some(rate) => (rate, 0),
            None => profile.map(|p| (p.rate, p.burst_bytes)).ok_or(Error::NoAttribute)?,
        };
        let is_in_range = (1..=MAX_RATE).contains(&rate);
        ensure(is_in_range, Error::Invalid("the rate must be from 1 B/s to 100 GB/s"))?;
        let is_too_deep = self.cushion_ms > MAX_CUSHION_MS;
        ensure(!is_too_deep, Error::Invalid("the cushion must be at most 10 minutes"))?;
        ensure(self.offset.0 <= MAX_FILE_BYTES, Error::Invalid("the offset is too large"))?;
        let tolerance = self.tolerance.unwrap_or(0.0);
        ensure(tolerance <= MAX_TOLERANCE, Error::Invalid("the tolerance must be at most 50%"))?;
        let bytes_s = ByteRate::from_whole(rate);
        let cushion_bytes = burst_bytes
            + match self.cushion_ms {
                0 => ((bytes_s * DEFAULT_CUSHION) as u64).max(LEAST_DEFAULT_CUSHION_BYTES),
                ms => (bytes_s * f64::from(ms) / 1000.0) as u64,
            };
        let (access, layout) = match self.writes {
            true => (Access::Write, write_layout(engine, ino, self.offset)),
            false => (Access::Read, read_layout(engine, ino, engine.catalog.extents(ino))),
        };
        Ok(Demand {
            access,
            bytes_s,
            cushion_bytes,
            layout,
            tolerance: self.tolerance,
            has_caller_waiting: true,
        })
    }

    /// Checks that a write session can have its file, and says how much space it must hold.
    fn space_needed(
        &self,
        engine: &Engine,
        sessions: &Sessions,
        handle: Handle,
        demand: &Demand,
    ) -> Result<u64> {
        engine.catalog.check_writable()?;
        let own = sessions.of(handle.id);
        let rival = engine.cache.file(handle.ino).and_then(|file| file.writer());
        ensure(!rival.is_some_and(|id| Some(id) != own && sessions.is_own(id)), HAS_WRITER)?;
        let ahead =
            whole_blocks(&(self.offset.0..self.offset.0 + (demand.bytes_s * SPACE_AHEAD) as u64));
        let needy = engine.cache.unpromised(&engine.catalog, handle.ino, ahead);
        let held = own.and_then(|id| sessions.get(id)).map_or(0, |session| session.earmark.bytes());
        Ok(needy.iter().map(|run| run.end - run.start).sum::<u64>().saturating_sub(held))
    }
}

/// The state of a reserve call for one file or a group, each named by its handle's token.
pub struct Reserve {
    members: Vec<(u64, Ask)>,
    caller: Caller,
    admitted: Option<(Vec<u64>, Moment)>,
    lacks_space: bool,
}

impl Reserve {
    pub fn new(members: Vec<(u64, Ask)>, caller: Caller) -> Self {
        Self { members, caller, admitted: None, lacks_space: false }
    }

    pub fn tokens(&self) -> impl Iterator<Item = u64> {
        self.members.iter().map(|member| member.0)
    }

    /// Whether it was refused just now for lack of space alone.
    pub fn lacks_space(&self) -> bool {
        self.lacks_space
    }

    fn admit(&mut self, lender: &mut Lender<'_>, handles: &Handles) -> Result<Vec<u64>> {
        let Lender { engine, sessions, .. } = lender;
        let (mut members, mut demands) = (Vec::<Handle>::new(), Vec::new());
        let (mut space, mut written) = (0, Vec::new());
        for (token, ask) in &self.members {
            let handle = handles.with_token(*token)?;
            let is_new = members.iter().all(|other| other.id != handle.id);
            ensure(is_new, Error::Invalid("a descriptor is in the group twice"))?;
            let demand = ask.demand(engine, handle)?;
            if ask.writes {
                ensure(!written.contains(&handle.ino), HAS_WRITER)?;
                written.push(handle.ino);
                space += ask.space_needed(engine, sessions, handle, &demand)?;
            }
            members.push(handle);
            demands.push(demand);
        }
        let held = members.iter().filter_map(|member| sessions.of(member.id));
        let replaced: Vec<StreamId> = held.filter(|&id| sessions.is_own(id)).collect();
        let ends = self
            .members
            .iter()
            .map(|(_, ask)| ask.lasts.map(|time| engine.now() + (ask.lag + time)));
        let until =
            ends.reduce(|a, b| Some(a?.max(b?))).flatten().map_or(Until::Released, Until::Moment);
        let holder = (self.caller.uid, until);
        // A lack of disk time is reported before a lack of space.
        let costliest =
            written.iter().copied().max_by_key(|&ino| engine.catalog.meta().policy(ino).copies);
        if let Some(ino) = costliest.filter(|_| space > 0)
            && let Err(error) = engine.cache.require_data(&mut engine.catalog, ino, space)
            && engine.pool.scheduler().check(&demands, &replaced).is_ok()
        {
            let fits =
                engine.catalog.unspoken_for(ino) as f64 / SPACE_AHEAD / written.len() as f64 * 0.99;
            self.lacks_space = error == Error::NoSpace;
            let refused = refusal(Shortage::Space, fits as u64);
            return Err(if self.lacks_space { refused } else { error });
        }
        if let ([handle], [(_, ask)]) = (&members[..], &self.members[..]) && !ask.writes && engine.catalog.space().has_flash()
  && matches!(sessions.check(engine, &demands, &replaced, holder), Err(Error::Refused(Refusal { shortage: Shortage::DiskTime | Shortage::Memory, .. })))
  && let Some(fed) = pipeline::begin(engine, handle.ino, ask.offset, &demands[0], &replaced)
  // One that would wait too long is refused. Its title is staged all the same, for its next try.
  && engine.staging_wait(handle.ino).is_none_or(|wait| wait < LONGEST_STAGING)
        {
            demands[0] = fed;
        }
        let agreement = sessions.check_request(engine, &demands, &replaced, holder)?;
        let ids = sessions.admit(engine, (&demands, agreement), &replaced, holder, None);
        for ((&id, handle), (_, ask)) in ids.iter().zip(members).zip(&self.members) {
            lender.end_session(handle.id);
            let Lender { engine, sessions, .. } = lender;
            sessions.bind(id, handle, engine.now());
            if ask.writes {
                engine.catalog.mark_as_media(handle.ino);
                engine.detach_writer(handle.ino);
                engine.start_writer(id);
                engine.attach_writer(id, handle.ino);
                sessions.earmark_space(engine, id);
            } else {
                engine.begin_reading(id, handle.ino, ask.offset);
                engine.note_played(handle.ino);
                (!pipeline::is_fed(&engine.stream(id).demand))
                    .then(|| engine.start(id, Start::Awaited));
            }
        }
        Ok(ids.iter().filter_map(|&id| lender.sessions.get(id)).map(|session| session.id).collect())
    }

    pub(super) fn advance(
        &mut self,
        lender: &mut Lender<'_>,
        handles: &Handles,
    ) -> Result<Vec<u64>> {
        ensure(!self.members.is_empty(), Error::Invalid("the group is empty"))?;
        self.lacks_space = false;
        let now = lender.engine.now();
        let (ids, since) = match self.admitted.clone() {
            Some(admitted) => admitted,
            None => (self.admit(lender, handles)?, now),
        };
        self.admitted = Some((ids.clone(), since));
        let Lender { engine, sessions, .. } = lender;
        let (mut waiting, mut members) = (false, Vec::new());
        for ((token, ask), id) in self.members.iter().zip(&ids) {
            let Ok(handle) = handles.with_token(*token) else { continue };
            let is_it =
                |&stream: &StreamId| sessions.get(stream).is_some_and(|session| session.id == *id);
            let Some(stream) = sessions.of(handle.id).filter(is_it) else { continue };
            if !ask.writes {
                if engine.stream(stream).phase == Phase::Idle
                    && engine.staging_wait(handle.ino).is_none()
                {
                    engine.start(stream, Start::Awaited);
                }
                waiting |= engine.could_outrun_spin_up(
                    handle.ino,
                    ask.offset,
                    engine.stream(stream).demand.bytes_s,
                );
            }
            // A member that begins late enough gets ready while the others play.
            let has_time = ask.lag > 0.0
                && ask.lag >= ids.len() as f64 * engine.pool.scheduler().start_bound(stream);
            waiting |= !has_time && !sessions.is_guaranteed(engine, stream);
            members.push(handle.id);
        }
        let is_out = engine.pool.fails_reads(now);
        if waiting && (is_out || now - since > LONGEST_START) {
            members.into_iter().for_each(|handle| lender.end_session(handle));
            return Err(if is_out { Error::Io } else { refusal(Shortage::DiskTime, 0) });
        }
        ensure(!waiting, Error::Blocked).map(|()| ids)
    }
}
