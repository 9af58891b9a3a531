//! Open files.

use super::slots::Cover;
use super::{Caller, Volume};
use crate::clock::Seconds;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, Kind};
use crate::sched::stream::StreamId;
use crate::units::MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HandleId(pub u64);

/// A token's low bits are the handle's number, and the rest are secret.
const TOKEN_INDEX_BITS: u32 = 24;

#[derive(Clone, Copy, Debug)]
pub struct OpenMode {
    pub reads: bool,
    pub writes: bool,
    pub appends: bool,
}

/// How far a handle has gone in sequence.
#[derive(Default)]
pub struct Run {
    pub next: u64,
    pub bytes: u64,
    /// Read-ahead has been asked for up to here.
    pub ahead: u64,
    pub last: Seconds,
}

pub struct Handle {
    pub ino: Ino,
    pub mode: OpenMode,
    pub opener: Caller,
    pub session: Option<StreamId>,
    pub(super) run: Run,
    /// The standing reservations for reading and for writing, once looked for.
    pub(super) covers: [Cover; 2],
    pub(super) has_read: bool,
    token: Option<u64>,
    /// The part of a long answer that the caller has not fetched yet.
    pub answer: Vec<u8>,
}

impl Volume {
    /// A file of this size is a media file.
    pub(super) fn media_threshold(&self) -> u64 {
        self.catalog().space().cluster_bytes.min(MIB)
    }

    pub fn has_open_files(&self) -> bool {
        !self.handles.is_empty()
    }

    pub fn handle(&mut self, id: HandleId) -> Result<&mut Handle> {
        self.handles.get_mut(id.0 as usize).ok_or(Error::WrongDirection)
    }

    /// The regular file behind a handle that is open in the given direction.
    pub(super) fn file_of(&mut self, id: HandleId, writes: bool) -> Result<Ino> {
        let Handle { ino, mode, .. } = *self.handle(id)?;
        ensure(self.store().attrs(ino)?.kind() == Kind::File, Error::IsDirectory)?;
        ensure(if writes { mode.writes } else { mode.reads }, Error::WrongDirection)?;
        Ok(ino)
    }

    pub fn open_file(&mut self, ino: Ino, mode: OpenMode, opener: Caller) -> Result<HandleId> {
        let store = &mut self.engine.store;
        store.attrs(ino)?;
        if mode.writes {
            store.catalog.check_writable()?;
        }
        let file = store.activate(ino);
        file.handles += 1;
        file.write_handles += u32::from(mode.writes);
        self.doomed.remove(&ino);
        self.engine.refresh_file(ino, u64::MAX);
        let (run, covers, answer) = Default::default();
        let handle = Handle {
            ino,
            mode,
            opener,
            session: None,
            run,
            covers,
            has_read: false,
            token: None,
            answer,
        };
        let id = HandleId(self.handles.insert(handle) as u64);
        self.cover_at_open(id).map(|()| id)
    }

    /// Whether the kernel's page cache should be bypassed. It would hide a client's position, and
    /// let a bulk reader lock pages that a player needs. An empty file may be a new recording.
    pub fn wants_direct(&self, ino: Ino) -> bool {
        let store = self.store();
        let growing = store.files.get(&ino).is_some_and(|file| file.write_handles > 0);
        growing
            || store
                .attrs(ino)
                .is_ok_and(|attrs| attrs.media || attrs.size >= self.media_threshold())
    }

    /// Fails if data that was written to the handle's file is lost.
    pub fn check_intact(&mut self, id: HandleId) -> Result<()> {
        let ino = self.handle(id)?.ino;
        ensure(self.store().files.get(&ino).is_none_or(|file| file.lost.is_empty()), Error::Io)
    }

    pub fn close(&mut self, id: HandleId) {
        self.end_session(id);
        self.end_runs_of(id);
        let Some(handle) = self.handles.try_remove(id.0 as usize) else { return };
        let file = self.engine.store.activate(handle.ino);
        file.handles -= 1;
        file.write_handles -= u32::from(handle.mode.writes);
        let is_done = handle.mode.writes && file.write_handles == 0;
        if is_done && std::mem::take(&mut file.emptied) && file.pending_bytes() > 0 {
            self.engine.store.hasten_replacement(handle.ino);
        } else if file.write_handles == 0 && file.dirty.bytes() >= MIB {
            self.engine.store.keep_flushing(handle.ino);
        }
        self.engine.refresh_file(handle.ino, u64::MAX);
        self.engine.store.retire_if_idle(handle.ino);
        self.reap(handle.ino);
    }

    /// A secret that names the handle in a request on another, since FUSE cannot pass a descriptor.
    pub fn token(&mut self, id: HandleId) -> Result<u64> {
        ensure(id.0 < 1 << TOKEN_INDEX_BITS, Error::Invalid("too many open files"))?;
        let secret = || (uuid::Uuid::new_v4().as_u64_pair().1 | 1) << TOKEN_INDEX_BITS | id.0;
        Ok(*self.handle(id)?.token.get_or_insert_with(secret))
    }

    pub fn handle_with(&self, token: u64) -> Result<HandleId> {
        let id = token & ((1 << TOKEN_INDEX_BITS) - 1);
        let matches =
            self.handles.get(id as usize).is_some_and(|handle| handle.token == Some(token));
        matches.then_some(HandleId(id)).ok_or(Error::WrongDirection)
    }
}
