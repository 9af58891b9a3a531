//! Reads, with read-ahead for those that have no session.

use super::Volume;
use crate::base::{Error, FileOffset, KIB, Moment, Result, ensure};
use crate::buffers::{Account, Slice};
use crate::cache::{BULK_BYTES, DAMAGE_BYTES, file::Piece};
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::sched::{Class, Phase, Start, StreamId};
use crate::streams::Course;
use std::ops::{Deref, Range};

/// A read this near to the end of the last one continues it.
const SEQUENTIAL_BYTES: u64 = 256 * KIB;

pub struct Read {
    handle: HandleId,
    range: Range<u64>,
    /// What is already copied, so that a wait pins no buffer.
    gathered: Vec<u8>,
    /// When its request arrived, once it has begun.
    arrived: Option<Moment>,
    /// After a seek, the read is held until the guarantee is back, or until then.
    hold_until: Moment,
    course: Course,
    is_late: bool,
}

pub enum Data {
    Shared(Slice),
    Copied(Vec<u8>),
}

impl Deref for Data {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Shared(slice) => slice,
            Self::Copied(bytes) => bytes,
        }
    }
}

impl Read {
    pub fn new(handle: HandleId, FileOffset(offset): FileOffset, len: u64) -> Self {
        let range = offset..offset.saturating_add(len);
        let (gathered, arrived, hold_until, course, is_late) = Default::default();
        Self { handle, range, gathered, arrived, hold_until, course, is_late }
    }

    /// The data, or the offset of the first byte that must come from the disk.
    fn gather(&mut self, engine: &Engine, ino: Ino) -> Result<std::result::Result<Data, u64>> {
        let (file, whole) = (engine.cache.file(ino).ok_or(Error::Stale)?, self.range.clone());
        let (len, gathered) = ((whole.end - whole.start) as usize, &mut self.gathered);
        gathered.truncate(len);
        let rest = whole.start + gathered.len() as u64..whole.end;
        for (part, piece) in file.pieces(engine.catalog.extents(ino), rest) {
            match piece {
                Piece::Bytes(slice) if part == whole => return Ok(Ok(Data::Shared(slice))),
                Piece::Bytes(slice) => {
                    gathered.reserve_exact(len - gathered.len());
                    gathered.extend_from_slice(&slice);
                }
                Piece::Zeros => gathered.resize((part.end - whole.start) as usize, 0),
                Piece::Missing(_) => return Ok(Err(part.start)),
                Piece::Bad => return Err(Error::Io),
            }
        }
        Ok(Ok(Data::Copied(std::mem::take(gathered))))
    }
}

impl Volume {
    pub fn read(&mut self, read: &mut Read) -> Result<Data> {
        let (handle, now) = (self.handle(read.handle)?, self.engine.now());
        let ino = handle.ino;
        self.engine.cache.touch(ino);
        read.range.end = read.range.end.min(self.engine.attrs(ino)?.size);
        if read.range.is_empty() {
            return Ok(Data::Copied(Vec::new()));
        }
        let was_held_up = read.arrived.is_none() && self.was_held_up();
        if read.arrived.is_none() {
            read.arrived = Some(self.request.arrived);
            (read.course, read.hold_until) = self.begin_read(handle, read.range.clone())?;
        }
        let (engine, arrived) = (&mut self.engine, read.arrived.unwrap_or(now));
        let session = self.streams.session_of(engine, handle.id, false);
        let starting = session.is_some_and(|id| engine.stream(id).phase == Phase::Starting);
        let is_out = engine.disks.fails_reads(now);
        ensure(!starting || is_out || now >= read.hold_until, Error::Blocked)?;
        let (found, bytes) = (read.gather(engine, ino)?, read.range.end - read.range.start);
        let is_owed = |id| self.streams.sessions_mut().is_owed(engine, id, bytes);
        read.is_late |= (found.is_err() || was_held_up)
            && read.course.step.is_settled
            && session.is_some_and(is_owed);
        let data = match found {
            Ok(data) => data,
            Err(_) if is_out => return Err(Error::Io),
            Err(missing) => return self.fetch_for(read, session, missing).and(Err(Error::Blocked)),
        };
        if now > arrived {
            self.streams.note_wait(engine, session, Some((handle.id, false)), now - arrived);
        }
        match session {
            Some(id) => self.note_given(id, ino, &read.range, read.is_late.then_some(arrived)),
            None if self.handles.run(handle.id)?.bytes >= BULK_BYTES => {
                engine.cache.drop_behind(ino, read.range.clone())
            }
            None => {}
        }
        Ok(data)
    }

    /// Has the bytes of a read fetched, from the first that is `missing`.
    fn fetch_for(&mut self, read: &Read, session: Option<StreamId>, missing: u64) -> Result<()> {
        let (handle, engine) = (self.handle(read.handle)?, &mut self.engine);
        let (Course { step, mut is_urgent }, now) = (read.course, engine.now());
        if let Some(id) = session.filter(|_| step.is_followed) {
            engine.cache.doubt(id, handle.ino, FileOffset(missing));
            engine.refresh(id);
            let stream = engine.stream(id);
            let is_due = stream.start == Start::Live
                && stream.is_on_pace(stream.client + step.bytes.max(0) as u64, now);
            // It leaves it to its stream's start to bring its bytes, for one round of those reads.
            let is_patient = |arrived: Moment| now - arrived < engine.disks.scheduler().live_read();
            if is_due
                && read.arrived.is_some_and(is_patient)
                && engine.disks.scheduler_mut().hasten(id, now)
            {
                return Ok(());
            }
            is_urgent |= is_due;
        }
        let class = match self.handles.run(handle.id)?.bytes {
            _ if is_urgent => Class::Start,
            BULK_BYTES.. if !read.is_late => Class::Background,
            _ => Class::Interactive,
        };
        engine.cache.want(&engine.catalog, handle.ino, missing..read.range.end, class);
        // A client that has outrun its stream is no worse off than one that has none.
        match step.bytes > 0 && !read.is_late {
            true => self.read_ahead(handle, read.range.clone(), read.course.is_urgent),
            false => Ok(()),
        }
    }

    /// The stream's client has been given `range`, by a call that was late since then.
    fn note_given(
        &mut self,
        id: StreamId,
        ino: Ino,
        range: &Range<u64>,
        late_since: Option<Moment>,
    ) {
        let bytes = self.engine.pass(id, ino, range);
        self.streams.sessions_mut().note_transfer(&mut self.engine, id, bytes, late_since);
    }

    /// Takes in a read that was answered through the handle's port.
    pub(super) fn note_answered_read(&mut self, handle: HandleId, range: Range<u64>) -> Result<()> {
        ensure(!range.is_empty(), Error::PastEnd)?;
        let handle = self.handle(handle)?;
        self.begin_read(handle, range.clone())?;
        if let Some(id) = self.streams.session_of(&self.engine, handle.id, false) {
            self.note_given(id, handle.ino, &range, None);
        }
        Ok(())
    }

    /// Also returns until when the read may be held for its stream to start.
    fn begin_read(&mut self, handle: Handle, range: Range<u64>) -> Result<(Course, Moment)> {
        let (now, run) = (self.engine.now(), self.handles.run(handle.id)?);
        let first = !std::mem::replace(&mut run.has_read, true);
        if range.start.abs_diff(run.next) > SEQUENTIAL_BYTES {
            (run.bytes, run.ahead) = (0, 0);
        }
        (run.next, run.bytes, run.last) = (range.end, run.bytes + (range.end - range.start), now);
        self.note_read(handle.ino, first);
        self.stager.note_read(&mut self.engine, handle.ino, &range);
        let had = self.streams.sessions().of(handle.id);
        let course = self.streams.follow_read(&mut self.engine, handle, &range);
        let (Some(course), Some(id)) = (course, self.streams.sessions().of(handle.id)) else {
            self.read_ahead(handle, range, false)?;
            return Ok((course.unwrap_or_default(), Moment::START));
        };
        if had != Some(id) {
            self.settle();
            self.open_port(handle);
        }
        let (stream, scheduler) = (self.engine.stream(id), self.engine.disks.scheduler());
        let holds = course.step.restarts && stream.start == Start::Awaited;
        let hold_until = if holds { now + scheduler.start_bound(id) } else { Moment::START };
        // A client that is far ahead of its clock gets spare capacity, as any other reader does.
        let allowed = (stream.demand.bytes_s * scheduler.agreement().horizon / 4.0) as u64;
        let position = stream.client + (range.end - range.start);
        let is_ahead = !stream.is_on_pace(position.saturating_sub(allowed), now);
        if course.step.bytes > 0 && (is_ahead || stream.phase == Phase::Idle) {
            self.read_ahead(handle, range, course.is_urgent)?;
        }
        Ok((course, hold_until))
    }

    fn read_ahead(
        &mut self,
        Handle { id, ino, .. }: Handle,
        read: Range<u64>,
        is_urgent: bool,
    ) -> Result<()> {
        let Engine { cache, catalog, disks, .. } = &mut self.engine;
        let share =
            cache.pool().limit(Account::Cache) * 2 / 5 / self.handles.streaming_readers().max(1);
        let most = share.min(disks.disk().efficient_bytes() * disks.depth().max(2) as u64);
        let near = read.start.saturating_sub(DAMAGE_BYTES)..read.end + DAMAGE_BYTES;
        let damaged = cache.file(ino).is_some_and(|file| file.is_unreadable_within(&near));
        let run = self.handles.run(id)?;
        let window = (2 * run.bytes).min(most);
        if run.bytes > read.end - read.start && run.ahead < read.end + window && !damaged {
            let from = run.ahead.max(read.start);
            run.ahead =
                (from.max(read.end) + window).min(cache.joins.limit(ino, read.start)).max(from);
            let class = match run.bytes {
                _ if is_urgent => Class::Start,
                BULK_BYTES.. => Class::Background,
                _ => Class::Interactive,
            };
            cache.want(catalog, ino, from..run.ahead, class);
        }
        Ok(())
    }
}
