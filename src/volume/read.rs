//! Reads, with read-ahead for those that have no session.

use super::Volume;
use crate::base::{Error, FileOffset, KIB, MIB, Moment, Result, ensure};
use crate::buffers::{Account, Slice};
use crate::cache::file::Piece;
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::sched::{Class, Phase};
use std::ops::{Deref, Range};

/// A read this near to the end of the last one continues it.
const SEQUENTIAL_BYTES: u64 = 256 * KIB;
/// A reader that has gone this far in sequence is doing bulk I/O.
const BULK_BYTES: u64 = 2 * MIB;

pub struct Read {
    handle: HandleId,
    range: Range<u64>,
    /// What is already copied, so that a wait pins no buffer.
    gathered: Vec<u8>,
    /// When its request arrived, once it has begun.
    arrived: Option<Moment>,
    /// After a seek, the read is held until the guarantee is back, or until then.
    hold_until: Moment,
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
        let hold_until = Moment::START;
        Self { handle, range, gathered: Vec::new(), arrived: None, hold_until, is_late: false }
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
            read.hold_until = self.begin_read(handle, read.range.clone())?;
        }
        let engine = &mut self.engine;
        let session = self.streams.session_of(engine, handle.id, false);
        let starting = session.is_some_and(|id| engine.stream(id).phase == Phase::Starting);
        let is_out = engine.arm.health().fails_reads(now);
        ensure(!starting || is_out || now >= read.hold_until, Error::Blocked)?;

        let (found, sessions) = (read.gather(engine, ino)?, self.streams.sessions_mut());
        let has_waited = found.is_err() || was_held_up;
        read.is_late |=
            has_waited && session.is_some_and(|id| sessions.is_owed(engine, id, read.range.end));
        let is_bulk = self.handles.run(handle.id)?.bytes >= BULK_BYTES;
        match (found, session) {
            (Err(_), _) if is_out => Err(Error::Io),
            (Err(missing), _) => {
                session.into_iter().for_each(|id| engine.refresh_from(id, FileOffset(missing)));
                let class =
                    if is_bulk && !read.is_late { Class::Background } else { Class::Interactive };
                engine.cache.want(&engine.catalog, ino, missing..read.range.end, class);
                Err(Error::Blocked)
            }
            (Ok(data), Some(id)) => {
                let late_since = read.arrived.filter(|_| read.is_late);
                sessions.note_transfer(engine, id, read.range.end, late_since, data.len() as u64);
                Ok(data)
            }
            (Ok(data), None) => {
                if is_bulk {
                    engine.cache.drop_behind(ino, read.range.clone());
                }
                Ok(data)
            }
        }
    }

    /// Takes in a read that was answered through the handle's port.
    pub(super) fn note_answered_read(&mut self, handle: HandleId, range: Range<u64>) -> Result<()> {
        ensure(!range.is_empty(), Error::PastEnd)?;
        self.begin_read(self.handle(handle)?, range.clone())?;
        if let Some(id) = self.streams.session_of(&self.engine, handle, false) {
            let bytes = range.end - range.start;
            self.streams.sessions_mut().note_transfer(&mut self.engine, id, range.end, None, bytes);
        }
        Ok(())
    }

    /// Returns until when the read may be held for its stream to start.
    fn begin_read(&mut self, handle: Handle, range: Range<u64>) -> Result<Moment> {
        let (now, ino, run) = (self.engine.now(), handle.ino, self.handles.run(handle.id)?);
        let (first, asked) = (!std::mem::replace(&mut run.has_read, true), run.next);
        if range.start.abs_diff(run.next) > SEQUENTIAL_BYTES {
            (run.bytes, run.ahead) = (0, 0);
        }
        (run.next, run.bytes, run.last) = (range.end, run.bytes + (range.end - range.start), now);
        self.note_read(ino, first);
        let attached = self.streams.follow(&mut self.engine, handle, range.clone(), false);
        if attached {
            self.settle();
            self.open_port(handle);
        }
        let engine = &mut self.engine;
        let Some(id) = self.streams.session_of(engine, handle.id, false) else {
            return self.read_ahead(handle, range).map(|()| Moment::START);
        };

        let (stream, sessions) = (engine.stream(id), self.streams.sessions_mut());
        let leeway = stream.demand.leeway();
        let jumped = range.start + leeway < stream.client
            || range.start > stream.client + leeway && range.start.abs_diff(asked) > leeway;
        if jumped {
            sessions.restart_reader(engine, id, ino, FileOffset(range.start));
        }
        let (scheduler, holds) =
            (engine.arm.scheduler(), jumped && sessions.is_own(id) || attached && first);
        let hold_until = if holds { now + scheduler.start_bound(id) } else { Moment::START };
        // A client that is far ahead of its clock gets spare capacity, as any other reader does.
        let allowed =
            (engine.stream(id).demand.bytes_s * scheduler.agreement().horizon / 4.0) as u64;
        if !engine.stream(id).is_on_pace(range.end.saturating_sub(allowed), now) {
            self.read_ahead(handle, range)?;
        }
        Ok(hold_until)
    }

    fn read_ahead(&mut self, Handle { id, ino, .. }: Handle, read: Range<u64>) -> Result<()> {
        let Engine { cache, catalog, arm, .. } = &mut self.engine;
        let share =
            cache.pool().limit(Account::Cache) * 2 / 5 / self.handles.streaming_readers().max(1);
        let most = share.min(arm.disk().efficient_bytes() * arm.disk().queue_depth() as u64);
        let damaged = cache.file(ino).is_some_and(|file| file.has_failed_reads());
        let run = self.handles.run(id)?;
        let window = (2 * run.bytes).min(most);
        if run.bytes > read.end - read.start && run.ahead < read.end + window && !damaged {
            let from = run.ahead.max(read.start);
            run.ahead = from.max(read.end) + window;
            let class = if run.bytes < BULK_BYTES { Class::Interactive } else { Class::Background };
            cache.want(catalog, ino, from..run.ahead, class);
        }
        Ok(())
    }
}
