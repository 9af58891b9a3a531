//! The way to a session's buffer that does not need the volume's lock.
//!
//! A call that finds that lock taken is served here if the buffer allows, and leaves a note. The
//! volume takes in all notes before it does anything else, so every later call sees their effect.

use super::HandleId;
use crate::base::FileOffset;
use crate::buffers::{Account, BufferPool, Slice};
use crate::cache::clean::Clean;
use crate::device::BLOCK;
use crate::format::Ino;
use dashmap::DashMap;
use parking_lot::Mutex;
use std::{ops::Range, sync::Arc};

enum Port {
    Reading(Clean),
    /// It may write this range in sequence: there is memory and space for it.
    Writing(Ino, Clean, Range<u64>),
}

/// A call that has been answered.
pub enum Note {
    Read(HandleId, Range<u64>),
    Wrote(HandleId, FileOffset, Slice),
}

pub struct Ports {
    table: DashMap<HandleId, Port>,
    notes: Mutex<Vec<Note>>,
    pool: Arc<BufferPool>,
}

impl Ports {
    pub fn new(pool: Arc<BufferPool>) -> Self {
        Self { table: DashMap::new(), notes: Mutex::default(), pool }
    }

    /// The bytes, if the handle has a session or a reservation, and memory has them all.
    pub fn read(&self, handle: HandleId, range: Range<u64>) -> Option<Vec<Slice>> {
        let Port::Reading(clean) = &*self.table.get(&handle)? else { return None };
        let parts = clean.read(range.clone())?;
        let end = range.start + parts.iter().map(Slice::bytes).sum::<u64>();
        self.notes.lock().push(Note::Read(handle, range.start..end));
        Some(parts)
    }

    /// Takes the bytes, if they continue a session's recording and its buffer has room for them.
    pub fn write(
        &self,
        handle: HandleId,
        FileOffset(offset): FileOffset,
        data: &[u8],
    ) -> Option<()> {
        let Port::Writing(_, clean, room) = &mut *self.table.get_mut(&handle)? else { return None };
        let (skip, len) = (offset % BLOCK, data.len() as u64);
        // Each write has a buffer of its own, whose unused ends count too.
        let end = room.end.checked_sub((skip + len).next_multiple_of(BLOCK) - len)?;
        (offset == room.start && offset + len <= end && len > 0).then_some(())?;
        let mut buffer = self.pool.take(Account::Session, skip + len)?;
        buffer[skip as usize..][..data.len()].copy_from_slice(data);
        *room = offset + len..end;
        clean.count_unseen_writes(1);
        let bytes = Slice::whole(buffer).part(skip..skip + len);
        self.notes.lock().push(Note::Wrote(handle, FileOffset(offset), bytes));
        Some(())
    }

    pub fn take_notes(&self) -> Vec<Note> {
        std::mem::take(&mut self.notes.lock())
    }

    pub fn open_for_reading(&self, handle: HandleId, clean: &Clean) {
        self.table.insert(handle, Port::Reading(clean.clone()));
    }

    /// No write of the handle may be under way.
    pub fn open_for_writing(&self, handle: HandleId, ino: Ino, clean: &Clean, room: Range<u64>) {
        self.table.insert(handle, Port::Writing(ino, clean.clone(), room));
    }

    pub fn is_open(&self, handle: HandleId) -> bool {
        self.table.contains_key(&handle)
    }

    pub fn close(&self, handle: HandleId) {
        self.table.remove(&handle);
    }

    /// Makes the next writes to `only`, or to any file, go the long way and be checked again.
    pub fn stop_writes(&self, only: Option<Ino>) {
        let is_stopped = |ino: Ino| only.is_none_or(|only| only == ino);
        self.table.retain(|_, port| !matches!(*port, Port::Writing(ino, ..) if is_stopped(ino)));
    }
}
