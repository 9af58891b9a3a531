//! Handles owns the open files, their tokens, and the files that have lost their last name.

pub mod ports;
pub mod unlinked;

use crate::base::{Error, Moment, Result, Seconds, ensure};
use crate::format::Ino;
use crate::host::Caller;
use slab::Slab;

/// A token's low bits are the handle's number, and the rest are secret.
const TOKEN_INDEX_BITS: u32 = 24;
/// A reader that has rested this long no longer shares the memory for read-ahead.
const READER_REST: Seconds = 5.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct OpenMode {
    pub reads: bool,
    pub writes: bool,
    pub appends: bool,
}

/// What is fixed about an open file.
#[derive(Clone, Copy, Debug)]
pub struct Handle {
    pub id: HandleId,
    pub ino: Ino,
    pub mode: OpenMode,
    pub opener: Caller,
    /// The opener's process, for a file that may get a stream. Its thread may not last.
    pub process: Option<u32>,
}

/// How far a handle has gone in sequence.
#[derive(Default)]
pub struct Run {
    pub next: u64,
    pub bytes: u64,
    /// Read-ahead has been asked for up to here.
    pub ahead: u64,
    pub last: Moment,
    pub has_read: bool,
}

struct Entry {
    handle: Handle,
    run: Run,
    token: Option<u64>,
}

#[derive(Default)]
pub struct Handles {
    open: Slab<Entry>,
    /// Ordinary readers that share the read-ahead memory.
    streaming_readers: u64,
}

impl Handles {
    pub fn open(
        &mut self,
        ino: Ino,
        mode: OpenMode,
        opener: Caller,
        process: Option<u32>,
    ) -> Handle {
        let handle =
            Handle { id: HandleId(self.open.vacant_key() as u64), ino, mode, opener, process };
        self.open.insert(Entry { handle, run: Run::default(), token: None });
        handle
    }

    pub fn close(&mut self, id: HandleId) -> Option<Handle> {
        Some(self.open.try_remove(id.0 as usize)?.handle)
    }

    pub fn iter(&self) -> impl Iterator<Item = Handle> {
        self.open.iter().map(|(_, entry)| entry.handle)
    }

    pub fn get(&self, id: HandleId) -> Result<Handle> {
        Ok(self.open.get(id.0 as usize).ok_or(Error::WrongDirection)?.handle)
    }

    fn entry(&mut self, id: HandleId) -> Result<&mut Entry> {
        self.open.get_mut(id.0 as usize).ok_or(Error::WrongDirection)
    }

    pub fn run(&mut self, id: HandleId) -> Result<&mut Run> {
        Ok(&mut self.entry(id)?.run)
    }

    /// A secret that names the handle in a request on another, since FUSE cannot pass a descriptor.
    pub fn token(&mut self, id: HandleId) -> Result<u64> {
        ensure(id.0 < 1 << TOKEN_INDEX_BITS, Error::Invalid("too many open files"))?;
        let secret = || (uuid::Uuid::new_v4().as_u64_pair().1 | 1) << TOKEN_INDEX_BITS | id.0;
        Ok(*self.entry(id)?.token.get_or_insert_with(secret))
    }

    pub fn with_token(&self, token: u64) -> Result<Handle> {
        let entry = self.open.get((token & ((1 << TOKEN_INDEX_BITS) - 1)) as usize);
        Ok(entry.filter(|entry| entry.token == Some(token)).ok_or(Error::WrongDirection)?.handle)
    }

    pub fn streaming_readers(&self) -> u64 {
        self.streaming_readers
    }

    pub fn count_streaming_readers(&mut self, now: Moment) {
        let runs = self.open.iter().map(|(_, entry)| &entry.run);
        let streaming = runs.filter(|run| run.ahead > 0 && now - run.last < READER_REST);
        self.streaming_readers = streaming.count() as u64;
    }
}

impl Handle {
    /// The regular file behind it, if it is open in the given direction.
    pub fn file(self, catalog: &crate::catalog::Catalog, writes: bool) -> Result<Ino> {
        let is_file = catalog.attrs(self.ino)?.kind() == crate::format::record::Kind::File;
        ensure(is_file, Error::IsDirectory)?;
        ensure(if writes { self.mode.writes } else { self.mode.reads }, Error::WrongDirection)?;
        Ok(self.ino)
    }
}
