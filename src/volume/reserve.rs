//! The reserve call, for one file or a group.

use super::handles::HandleId;
use super::sessions::{SPACE_AHEAD, refusal};
use super::{Caller, Volume};
use crate::clock::Seconds;
use crate::device::{Access, whole_blocks};
use crate::error::{Error, Result, ensure};
use crate::format::record::{MAX_CUSHION_MS, MAX_FILE_BYTES, MAX_RATE, MAX_TOLERANCE};
use crate::model::admission::{Demand, Shortage};
use crate::sched::stream::StreamId;
use crate::units::KIB;

const DEFAULT_CUSHION: Seconds = 1.0;

/// The default cushion also covers one read-ahead of the kernel.
const LEAST_DEFAULT_CUSHION_BYTES: u64 = 128 * KIB;

pub const DEFAULT_TOLERANCE: f64 = 0.01;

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

impl Volume {
    fn demand_for(&mut self, handle: HandleId, ask: &Ask) -> Result<Demand> {
        let ino = self.file_of(handle, ask.writes)?;
        let profile = self.catalog().meta().profiles.get(&ino).filter(|_| !ask.writes);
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
            ask.tolerance.is_none_or(|share| share <= MAX_TOLERANCE),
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
            false => (Access::Read, self.read_layout(ino, self.catalog().extents(ino))),
        };
        Ok(Demand { access, bytes_s, cushion_bytes, layout, tolerance: ask.tolerance })
    }

    /// Checks that a write session can have its file, and says how much space it must hold.
    fn space_needed(&mut self, handle: HandleId, ask: &Ask, demand: &Demand) -> Result<u64> {
        let (ino, own) = (self.handle(handle)?.ino, self.handle(handle)?.session);
        self.catalog().check_writable()?;
        let rival =
            self.store().files.get(&ino).and_then(|file| file.writer).filter(|&id| Some(id) != own);
        let is_taken = rival.is_some_and(|id| self.is_own_session(id));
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
        let replaced: Vec<StreamId> = handles
            .iter()
            .filter_map(|h| self.handles[h.0 as usize].session)
            .filter(|&id| self.is_own_session(id))
            .collect();
        // A lack of disk time is reported before a lack of space.
        if space > 0
            && let Err(error) = self.engine.store.require(space)
            && self.engine.sched.check(&demands, &replaced).is_ok()
        {
            let fits = self.usage().free_bytes as f64 / SPACE_AHEAD / written.len() as f64 * 0.99;
            return Err(match error {
                Error::NoSpace if self.drop_doomed() => Error::Blocked,
                Error::NoSpace => refusal(Shortage::Space, fits as u64),
                other => other,
            });
        }
        let ids = self.admit(&demands, &replaced, reserve.caller.uid)?;
        for ((&id, handle), (_, ask)) in ids.iter().zip(handles).zip(&reserve.members) {
            self.end_session(handle);
            self.bind(id, handle);
            let ino = self.handle(handle)?.ino;
            if ask.writes {
                self.engine.store.catalog.mark_as_media(ino);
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
        let is_out = self.store().health.fails_reads(self.now());
        if waiting && (is_out || self.now() - since > LONGEST_START) {
            handles.into_iter().for_each(|handle| self.end_session(handle));
            return Err(if is_out { Error::Io } else { refusal(Shortage::DiskTime, 0) });
        }
        ensure(!waiting, Error::Blocked)?;
        Ok(ids)
    }
}
