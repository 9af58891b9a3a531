//! Reads, with read-ahead for those that have no session.

use super::Volume;
use crate::base::{Error, FileOffset, KIB, Moment, Result, ensure};
use crate::buffers::{Account, Slice};
use crate::cache::{BULK_BYTES, DAMAGE_BYTES, file::Piece};
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::sched::{Class, Phase, Start, StreamId};
use crate::streams::Ticket;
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
}

/// Who answers for a read.
#[derive(Clone, Copy, Default)]
enum Course {
    #[default]
    Ordinary,
    /// The stream that its program has reserved.
    Session {
        is_late: bool,
    },
    Reserved(Ticket),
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
        let (gathered, arrived, hold_until, course) = Default::default();
        Self { handle, range, gathered, arrived, hold_until, course }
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
            (read.course, read.hold_until) =
                self.begin_read(handle, read.range.clone(), self.request.arrived)?;
        }
        let result = self.answer(handle, read, was_held_up);
        if result.as_ref().err() != Some(&Error::Blocked) {
            self.end_read(handle, read.course, &read.range, read.arrived.unwrap_or(now))?;
        }
        result
    }

    /// The stream that the handle's program has reserved for reading.
    fn own_stream(&self, handle: HandleId) -> Option<StreamId> {
        let session = self.streams.session_of(&self.engine, handle, false);
        session.filter(|&id| self.streams.sessions().is_own(id))
    }

    fn answer(&mut self, handle: Handle, read: &mut Read, was_held_up: bool) -> Result<Data> {
        let (own, engine) = (self.own_stream(handle.id), &mut self.engine);
        let starting = own.is_some_and(|id| engine.stream(id).phase == Phase::Starting);
        let is_out = engine.pool.fails_reads(engine.now());
        ensure(!starting || is_out || engine.now() >= read.hold_until, Error::Blocked)?;
        let (found, bytes) = (read.gather(engine, handle.ino)?, read.range.end - read.range.start);
        if let (Course::Session { is_late }, Some(id)) = (&mut read.course, own) {
            *is_late |= (found.is_err() || was_held_up)
                && self.streams.sessions_mut().is_owed(engine, id, bytes);
        }
        match found {
            Ok(data) => Ok(data),
            Err(_) if is_out => Err(Error::Io),
            Err(missing) => self.fetch_for(handle, read, missing).and(Err(Error::Blocked)),
        }
    }

    /// Has the bytes of a read fetched, from the first that is `missing`.
    fn fetch_for(&mut self, handle: Handle, read: &mut Read, missing: u64) -> Result<()> {
        let (own, engine, rest) =
            (self.own_stream(handle.id), &mut self.engine, missing..read.range.end);
        if let Course::Reserved(ticket) = &mut read.course
            && self.streams.fetch_promptly(engine, (handle, ticket), rest.clone())
        {
            return Ok(());
        }
        if let Some(id) = own {
            engine.doubt(id, handle.ino, FileOffset(missing));
            engine.refresh(id);
        }
        let is_late = matches!(read.course, Course::Session { is_late: true });
        let is_bulk = self.handles.run(handle.id)?.bytes >= BULK_BYTES && !is_late;
        let class = if is_bulk { Class::Background } else { Class::Interactive };
        engine.cache.want(&engine.catalog, handle.ino, rest, class);
        // A client that has outrun its stream is no worse off than one that has none.
        match read.course {
            Course::Ordinary | Course::Session { is_late: true } => Ok(()),
            _ => self.read_ahead(handle, read.range.clone()),
        }
    }

    /// The call for `range`, which has `arrived` then, has been answered or has failed.
    fn end_read(
        &mut self,
        handle: Handle,
        course: Course,
        range: &Range<u64>,
        arrived: Moment,
    ) -> Result<()> {
        let (own, engine, ino) = (self.own_stream(handle.id), &mut self.engine, handle.ino);
        if let Course::Reserved(ticket) = course {
            self.streams.end_read(engine, (handle, ticket), range);
        }
        if range.end == engine.attrs(ino)?.size && self.handles.run(handle.id)?.bytes >= range.end {
            engine.cache.note_read_whole(&engine.catalog, ino);
        }
        if let Some(id) = own {
            self.streams.note_wait(engine, own, None, engine.now() - arrived);
            let bytes =
                engine.cache.cursor_of(id).map_or(0, |it| engine.cache.pass(it, ino, range));
            let late_since = matches!(course, Course::Session { is_late: true }).then_some(arrived);
            self.streams.sessions_mut().note_transfer(engine, id, bytes, late_since);
        } else if self.handles.run(handle.id)?.bytes >= BULK_BYTES
            && !matches!(course, Course::Reserved(Ticket { is_ordinary: false, .. }))
        {
            engine.cache.drop_behind(ino, range.clone());
        }
        Ok(())
    }

    /// Takes in a read that was answered through the handle's port.
    pub(super) fn note_answered_read(&mut self, handle: HandleId, range: Range<u64>) -> Result<()> {
        ensure(!range.is_empty(), Error::PastEnd)?;
        let handle = self.handle(handle)?;
        let (course, _) = self.begin_read(handle, range.clone(), self.engine.now())?;
        self.end_read(handle, course, &range, self.engine.now())
    }

    /// Also returns until when the read may be held for its stream to start.
    fn begin_read(
        &mut self,
        handle: Handle,
        range: Range<u64>,
        arrived: Moment,
    ) -> Result<(Course, Moment)> {
        let (now, run) = (self.engine.now(), self.handles.run(handle.id)?);
        let first = !std::mem::replace(&mut run.has_read, true);
        if range.start.abs_diff(run.next) > SEQUENTIAL_BYTES {
            (run.bytes, run.ahead) = (0, 0);
        }
        (run.next, run.bytes, run.last) = (range.end, run.bytes + (range.end - range.start), now);
        self.note_read(handle.ino, first);
        self.mover.note_read(&mut self.engine, handle.ino, &range);
        if let Some(id) = self.own_stream(handle.id) {
            return self.begin_own_read(handle, id, range);
        }
        let ticket = self.streams.follow_read(&mut self.engine, handle, &range, arrived);
        if ticket.is_some() {
            self.settle();
            let file =
                self.engine.cache.file(handle.ino).filter(|_| !self.ports.is_open(handle.id));
            file.into_iter().for_each(|file| self.ports.open_for_reading(handle.id, file.clean()));
        }
        if ticket.is_none_or(|ticket| ticket.is_ordinary) {
            self.read_ahead(handle, range)?;
        }
        Ok((ticket.map_or(Course::Ordinary, Course::Reserved), Moment::START))
    }

    fn begin_own_read(
        &mut self,
        handle: Handle,
        id: StreamId,
        range: Range<u64>,
    ) -> Result<(Course, Moment)> {
        let Some(seeks) = self.engine.ask_own(id, handle.ino, &range) else {
            return Ok((Course::Ordinary, Moment::START));
        };
        if seeks {
            self.engine.start(id, Start::Awaited);
            self.streams.sessions_mut().note_start(&self.engine, id);
        }
        let (stream, scheduler, now) =
            (self.engine.stream(id), self.engine.pool.scheduler(), self.engine.now());
        let hold_until = if seeks { now + scheduler.start_bound(id) } else { Moment::START };
        // A client that is far ahead of its clock gets spare capacity, as any other reader does.
        let allowed = (stream.demand.bytes_s * scheduler.agreement().horizon / 4.0) as u64;
        let position = stream.client + (range.end - range.start);
        if !stream.is_on_pace(position.saturating_sub(allowed), now) || stream.phase == Phase::Idle
        {
            self.read_ahead(handle, range)?;
        }
        Ok((Course::Session { is_late: false }, hold_until))
    }

    fn read_ahead(&mut self, Handle { id, ino, .. }: Handle, read: Range<u64>) -> Result<()> {
        let Engine { cache, catalog, pool, .. } = &mut self.engine;
        let share =
            cache.buffers().limit(Account::Cache) * 2 / 5 / self.handles.streaming_readers().max(1);
        let most = share.min(pool.disk().efficient_bytes() * pool.depth().max(2) as u64);
        let near = read.start.saturating_sub(DAMAGE_BYTES)..read.end + DAMAGE_BYTES;
        let damaged = cache.file(ino).is_some_and(|file| file.is_unreadable_within(&near));
        let (run, size) = (self.handles.run(id)?, cache.attrs(catalog, ino)?.size);
        if read.start == 0 && cache.is_listed_next(ino) && !damaged {
            cache.want(catalog, ino, 0..size, Class::Interactive);
        }
        let window = (2 * run.bytes).min(most);
        if run.bytes > read.end - read.start && run.ahead < read.end + window && !damaged {
            let from = run.ahead.max(read.start);
            run.ahead =
                (from.max(read.end) + window).min(cache.joins.limit(ino, read.start)).max(from);
            let class =
                if run.bytes >= BULK_BYTES { Class::Background } else { Class::Interactive };
            cache.want(catalog, ino, from..run.ahead, class);
        }
        Ok(())
    }
}
