//! Writes.

use super::Volume;
use crate::base::{Error, FileOffset, Moment, Result, ensure};
use crate::buffers::Slice;
use crate::catalog::{Catalog, Transaction};
use crate::device::{BLOCK, block_ceil, whole_blocks};
use crate::edit::{contents::void_with_contents, ranges::byte_range};
use crate::engine::sync::Sync;
use crate::handles::{Handle, HandleId};
use crate::host::Caller;
use crate::model::frame_bytes;
use crate::sched::StreamId;
use std::ops::Range;

const SMALL_FRAMES: u64 = 32;
/// A write out of sequence that is this long wastes little in a frame of its own size.
const LEAST_OWN_FRAME: u64 = 8 * BLOCK;

pub struct Write {
    pub handle: HandleId,
    pub offset: FileOffset,
    /// The write returns only when it is durable.
    pub sync: Option<Sync>,
    pub appends: bool,
    /// The writer, if the write takes away the setuid and setgid bits.
    pub unprivileged: Option<Caller>,
    /// When its request arrived, once it has begun.
    arrived: Option<Moment>,
    taken: usize,
    is_late: bool,
}

impl Write {
    pub fn new(handle: HandleId, offset: FileOffset) -> Self {
        let (sync, appends, unprivileged, arrived, taken, is_late) = Default::default();
        Self { handle, offset, sync, appends, unprivileged, arrived, taken, is_late }
    }
}

impl Volume {
    /// Space for all of `data` is promised before any of it is taken.
    pub fn write(&mut self, write: &mut Write, data: &[u8]) -> Result<()> {
        let handle = self.handle(write.handle)?;
        let ino = handle.file(self.catalog(), true)?;
        if write.taken < data.len() {
            self.take(handle, write, data)?;
        }
        write.sync.as_mut().map_or(Ok(()), |sync| self.sync(sync, Some(ino)))
    }

    fn take(&mut self, handle: Handle, write: &mut Write, data: &[u8]) -> Result<()> {
        let was_held_up = write.arrived.is_none() && self.was_held_up();
        self.check_unheld(handle.ino)?;
        let (ino, engine) = (handle.ino, &mut self.engine);
        engine.catalog.check_writable()?;
        engine.catalog.end_loan(handle.id.0).then(|| self.ports.close(handle.id));
        let file = engine.cache.file(ino).filter(|file| !file.has_lost_data()).ok_or(Error::Io)?;
        // The kernel appends at the size that it last knew, which an edit has changed.
        let mut start = write.offset.0 + write.taken as u64;
        if write.appends && file.was_edited() {
            start = file.size();
            write.offset = FileOffset(start.saturating_sub(write.taken as u64));
        }
        let range = byte_range(FileOffset(start), (data.len() - write.taken) as u64)?;
        let is_barred = file.is_barred(&range);
        if write.arrived.is_none() {
            let mut change = Transaction::default();
            void_with_contents(&engine.catalog, &mut change, ino, write.unprivileged);
            if !change.is_empty() {
                engine.commit(change)?;
            }
            write.arrived = Some(self.request.arrived);
            self.streams.follow_write(engine, handle, &range);
        }
        ensure(!is_barred, Error::Blocked)?;

        let session = engine.cache.file(ino).and_then(|file| file.writer());
        let is_owed = session.is_some_and(|id| {
            self.streams.sessions_mut().is_owed(engine, id, range.end - range.start)
        });
        write.is_late |= is_owed && was_held_up;
        let result = self.take_promised(handle, session, write, &data[write.taken..], range);
        write.is_late |= is_owed && result == Err(Error::Blocked);
        let wait = write.arrived.map_or(0.0, |arrived| self.engine.now() - arrived);
        if result.is_ok() && wait > 0.0 {
            self.streams.note_wait(&self.engine, session, Some(handle.id), wait);
        }
        result
    }

    fn take_promised(
        &mut self,
        handle: Handle,
        session: Option<StreamId>,
        write: &mut Write,
        data: &[u8],
        range: Range<u64>,
    ) -> Result<()> {
        let (ino, engine) = (handle.ino, &mut self.engine);
        let pages = whole_blocks(&range);
        let cost = Catalog::with_metadata(pages.end - pages.start);
        let held = session.and_then(|id| self.streams.sessions_mut().earmark_of(id, cost));
        engine.cache.promise(
            &mut engine.catalog,
            ino,
            pages,
            held.unwrap_or(&mut Default::default()),
        )?;

        let run = self.handles.run(handle.id)?;
        let in_sequence = if run.next == range.start { run.bytes } else { 0 };
        let stream = session.map(|id| engine.stream(id));
        let room = stream.map_or(u64::MAX, |stream| stream.buffered()).min(data.len() as u64);
        // A frame is no larger than the sequence so far, and the number of tiny ones is limited,
        // so that scattered writes cannot pin the other sessions' memory.
        let spans = engine.cache.file(ino).map_or(0, |file| file.dirty_spans() as u64);
        let frame = stream.and_then(|stream| {
            let full = frame_bytes(stream.demand.bytes_s);
            let earned = 1 << (in_sequence + room).max(BLOCK).ilog2();
            let is_one_of_few = earned >= full || spans < stream.capacity() / full + SMALL_FRAMES;
            let own_size = block_ceil(range.start % BLOCK + room).min(full);
            (room >= LEAST_OWN_FRAME && earned < full && in_sequence < full)
                .then_some(own_size)
                .or(is_one_of_few.then_some(full.min(earned)))
        });
        if range.end >= engine.catalog.media_threshold() {
            engine.catalog.mark_as_media(ino);
        }
        let mut taken =
            engine.cache.accept(ino, FileOffset(range.start), &data[..room as usize], frame);
        // What a reservation's stream has no room for is ordinary I/O.
        if taken < data.len() && session.is_some_and(|id| !self.streams.sessions().is_own(id)) {
            taken += engine.cache.accept(
                ino,
                FileOffset(range.start + taken as u64),
                &data[taken..],
                None,
            );
        }
        write.taken += taken;
        let finished = taken == data.len();
        let late_since = write.arrived.filter(|_| write.is_late && finished);
        self.note_taken(handle, range.start..range.start + taken as u64, late_since)?;
        if !finished && session.is_some() {
            self.engine.cache.keep_flushing(ino);
        }
        ensure(finished, Error::Blocked)?;
        self.open_port(handle);
        Ok(())
    }

    /// Takes in a write that was answered through the handle's port.
    pub(super) fn note_answered_write(
        &mut self,
        handle: HandleId,
        offset: FileOffset,
        bytes: Slice,
    ) -> Result<()> {
        let (handle, len, engine) = (self.handle(handle)?, bytes.bytes(), &mut self.engine);
        let file = engine.cache.file(handle.ino).ok_or(Error::Stale)?;
        let offset = if handle.mode.appends && file.was_edited() { file.size() } else { offset.0 };
        if let Some(held) =
            file.writer().and_then(|id| self.streams.sessions_mut().earmark_of(id, 0))
        {
            engine.catalog.release_earmark(held, Catalog::with_metadata(len));
        }
        self.streams.follow_write(engine, handle, &(offset..offset + len));
        if offset + len >= engine.catalog.media_threshold() {
            engine.catalog.mark_as_media(handle.ino);
        }
        engine.cache.accept_answered(&mut engine.catalog, handle.ino, FileOffset(offset), bytes);
        self.note_taken(handle, offset..offset + len, None)
    }

    /// The cache has taken `range`, for a call that was late since then.
    fn note_taken(
        &mut self,
        handle: Handle,
        range: Range<u64>,
        late_since: Option<Moment>,
    ) -> Result<()> {
        let (ino, engine, bytes) = (handle.ino, &mut self.engine, range.end - range.start);
        let run = self.handles.run(handle.id)?;
        let in_sequence = if run.next == range.start { run.bytes } else { 0 };
        (run.next, run.bytes, run.last) = (range.end, in_sequence + bytes, engine.now());
        if bytes > 0 {
            engine.catalog.note_written(ino);
        }
        if let Some(id) = engine.cache.file(ino).and_then(|file| file.writer()) {
            let sessions = self.streams.sessions_mut();
            sessions.note_transfer(engine, id, bytes, late_since);
            sessions.earmark_space(engine, id);
            engine.cache.foresee_overwrites(&mut engine.catalog, ino, range.end);
            // A client that is ahead of its clock gets spare capacity, in writes that are worth a seek.
            let stream = engine.stream(id);
            let is_plenty = stream.client - stream.done
                >= engine.pool.disk().efficient_bytes().min(stream.capacity() * 3 / 4);
            if is_plenty
                && !stream
                    .is_on_pace(stream.client.saturating_sub(stream.capacity() / 4), engine.now())
            {
                engine.cache.keep_flushing(ino);
            }
        }
        engine.refresh_file(ino, FileOffset::BEYOND);
        Ok(())
    }
}
