//! Writes.

use super::handles::HandleId;
use super::sync::Sync;
use super::{Caller, Volume};
use crate::catalog::Transaction;
use crate::clock::Seconds;
use crate::device::{BLOCK, whole_blocks};
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, MAX_FILE_BYTES};
use crate::model::admission::frame_bytes;
use crate::ranges::overlap;
use std::ops::Range;

const SMALL_FRAMES: u64 = 32;

pub struct Write {
    handle: HandleId,
    offset: u64,
    /// The write returns only when it is durable.
    pub sync: Option<Sync>,
    pub appends: bool,
    /// The writer, if the write takes away the setuid and setgid bits.
    pub unprivileged: Option<Caller>,
    begun: bool,
    taken: usize,
    late_since: Option<Seconds>,
}

impl Write {
    pub fn new(handle: HandleId, offset: u64) -> Self {
        Self {
            handle,
            offset,
            sync: None,
            appends: false,
            unprivileged: None,
            begun: false,
            taken: 0,
            late_since: None,
        }
    }
}

impl Volume {
    /// Space for all of `data` is promised before any of it is taken.
    pub fn write(&mut self, write: &mut Write, data: &[u8]) -> Result<()> {
        let ino = self.file_of(write.handle, true)?;
        if write.taken < data.len() {
            self.take(ino, write, data)?;
        }
        write.sync.as_mut().map_or(Ok(()), |sync| self.sync(sync, Some(ino)))
    }

    fn take(&mut self, ino: Ino, write: &mut Write, data: &[u8]) -> Result<()> {
        let store = &mut self.engine.store;
        store.catalog.check_writable()?;
        let file = store.activate(ino);
        ensure(file.lost.is_empty(), Error::Io)?;
        // The kernel appends at the size that it last knew, which an edit has changed.
        if write.appends && file.edited && write.taken == 0 {
            write.offset = file.size;
        }
        let offset = write.offset;
        let end = offset
            .checked_add(data.len() as u64)
            .filter(|&end| end <= MAX_FILE_BYTES)
            .ok_or(Error::TooLarge)?;
        let range = offset + write.taken as u64..end;
        let held_back = file.barrier.as_ref().is_some_and(|barrier| overlap(barrier, &range));
        ensure(!held_back || file.round.is_none(), Error::Blocked)?;
        if !write.begun {
            let mut change = Transaction::default();
            self.void_with_contents(&mut change, ino, write.unprivileged);
            if !change.is_empty() {
                self.commit_to(ino, change)?;
            }
            write.begun = true;
            self.apply_reservation(write.handle, range.clone(), true)?;
        }
        self.await_demotion(ino)?;

        let session = self.engine.store.activate(ino).writer;
        let result = self.take_promised(ino, write, &data[write.taken..], range.clone());
        if let (Some(id), Err(Error::Blocked), None) = (session, result, write.late_since) {
            let position = self.engine.sched.stream(id).client + (data.len() - write.taken) as u64;
            write.late_since = self.is_owed(id, position).then_some(self.now());
        }
        result
    }

    fn take_promised(
        &mut self,
        ino: Ino,
        write: &mut Write,
        data: &[u8],
        range: Range<u64>,
    ) -> Result<()> {
        let session = self.engine.store.activate(ino).writer;
        let held = session
            .and_then(|id| self.sessions.get_mut(&id))
            .map(|session| &mut session.held_bytes);
        self.engine.store.promise(ino, whole_blocks(&range), held.unwrap_or(&mut 0))?;

        let (now, threshold) = (self.now(), self.media_threshold());
        let run = &mut self.handle(write.handle)?.run;
        let in_sequence = if run.next == range.start { run.bytes } else { 0 };
        let stream = session.map(|id| self.engine.sched.stream(id));
        let room = stream.map_or(u64::MAX, |stream| stream.buffered()).min(data.len() as u64);
        // A frame is no larger than the sequence so far, and the number of small ones is limited,
        // so that scattered writes cannot pin the other sessions' memory.
        let spans = self.store().files.get(&ino).map_or(0, |file| file.dirty.count() as u64);
        let frame = stream.and_then(|stream| {
            let full = frame_bytes(stream.demand.bytes_s);
            let earned = 1 << (in_sequence + room).max(BLOCK).ilog2();
            (earned >= full || spans < stream.capacity() / full + SMALL_FRAMES)
                .then_some(full.min(earned))
        });
        let client = stream.map_or(0, |stream| stream.client);
        if range.end >= threshold {
            self.engine.store.catalog.mark_as_media(ino);
        }
        let taken = self.engine.store.accept(ino, range.start, &data[..room as usize], frame);
        write.taken += taken;
        let run = &mut self.handle(write.handle)?.run;
        (run.next, run.bytes, run.last) =
            (range.start + taken as u64, in_sequence + taken as u64, now);
        if taken > 0 {
            self.engine.store.catalog.note_written(ino);
        }
        let finished = taken == data.len();
        if let Some(id) = session {
            self.note_transfer(
                id,
                client + taken as u64,
                write.late_since.filter(|_| finished),
                data.len() as u64,
            );
            self.hold_space(id);
            // A client that is ahead of its clock gets spare capacity.
            let stream = self.engine.sched.stream(id);
            if !finished
                || !stream.is_on_pace(stream.client.saturating_sub(stream.capacity() / 4), now)
            {
                self.engine.store.keep_flushing(ino);
            }
        }
        self.engine.refresh_file(ino, u64::MAX);
        ensure(finished, Error::Blocked)
    }
}
