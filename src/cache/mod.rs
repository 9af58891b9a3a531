//! The cache owns the file data in memory: the pool, each active file's buffers, and write-back.
//!
//! Invariants:
//! - Every dirty page that needs a new block has the catalog's promise of one.
//! - A write is recorded in the catalog only once it is on the device.
//! - Extents change under a range only after [`Cache::quiesce`] has let that pass.
//! - It does no I/O. It asks for tasks to be queued, and plans their operations when asked to.

mod chain;
pub mod clean;
mod cursors;
mod dirty;
mod fetch;
pub mod file;
mod gather;
mod hops;
pub mod joins;
mod neighbours;
mod overwrite;
mod placement;
mod promises;
mod read_feeds;
mod read_turns;
pub mod rewrite;
mod rounds;
mod tour;
mod turn;
mod verify;
mod write_feeds;
mod writeback;

use crate::base::{DiskAddress, IdMap, MIB, Moment, Result};
use crate::buffers::BufferPool;
use crate::catalog::Catalog;
use crate::format::{Attrs, Ino};
use crate::model::DiskProfile;
use crate::pool::Task;
use crate::sched::{Class, StreamId};
pub use cursors::Cursor;
pub use dirty::WRITE_BACK_AGE;
pub use file::CursorId;
use file::{ActiveFile, TransferId, WriteFeed};
use itertools::Itertools;
pub use neighbours::DAMAGE_BYTES;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// A reader that has gone this far in sequence is doing bulk I/O.
pub const BULK_BYTES: u64 = 2 * MIB;

pub struct Cache {
    pool: Arc<BufferPool>,
    files: IdMap<Ino, ActiveFile>,
    cursors: IdMap<CursorId, Cursor>,
    readers: IdMap<StreamId, CursorId>,
    writers: BTreeMap<StreamId, WriteFeed>,
    pub joins: joins::Joins,
    neighbours: neighbours::Neighbours,
    /// Files with dirty data and no round under way.
    unflushed: BTreeSet<Ino>,
    /// The dirty data of small files that were closed since the last batch of them was written.
    closed_bytes: u64,
    /// Files, and the round of each that must end before the next commit.
    awaited: Vec<(Ino, u64)>,
    /// Files that may have become idle.
    settling: Vec<Ino>,
    /// Files with unreadable blocks, and when the first of those was found, oldest first.
    damaged: VecDeque<(Ino, Moment)>,
    /// Files whose write-back waits until it may overwrite.
    overwriting: BTreeSet<Ino>,
    newly_written: Vec<Ino>,
    /// The starts of the runs that are queued or being read for their details.
    examining: BTreeSet<DiskAddress>,
    scrubbed: Option<DiskAddress>,
    /// What is yet to be queued at the arm.
    tasks: Vec<(Class, Task)>,
    /// Numbers transfers and cursors.
    transfers: TransferId,
    /// Bytes that edits and compaction have moved.
    relocated_bytes: u64,
    /// A file has lost data since this was last asked.
    news_of_loss: bool,
    /// Sizes the transfers.
    disk: DiskProfile,
    now: Moment,
}

impl Cache {
    pub fn new(disk: DiskProfile, buffer_bytes: u64) -> Self {
        Self {
            pool: BufferPool::new(buffer_bytes),
            files: IdMap::default(),
            cursors: IdMap::default(),
            readers: IdMap::default(),
            writers: BTreeMap::new(),
            joins: Default::default(),
            neighbours: Default::default(),
            unflushed: BTreeSet::new(),
            closed_bytes: 0,
            awaited: Vec::new(),
            settling: Vec::new(),
            damaged: VecDeque::new(),
            overwriting: BTreeSet::new(),
            newly_written: Vec::new(),
            examining: BTreeSet::new(),
            scrubbed: None,
            tasks: Vec::new(),
            transfers: 0,
            relocated_bytes: 0,
            news_of_loss: false,
            disk,
            now: Moment::START,
        }
    }

    pub fn set_time(&mut self, now: Moment) {
        self.now = now;
    }

    pub fn set_disk(&mut self, disk: DiskProfile) {
        self.disk = disk;
    }

    pub fn buffers(&self) -> &Arc<BufferPool> {
        &self.pool
    }

    pub fn relocated_bytes(&self) -> u64 {
        self.relocated_bytes
    }

    /// The file, if it is open or has data in memory.
    pub fn file(&self, ino: Ino) -> Option<&ActiveFile> {
        self.files.get(&ino)
    }

    /// The files that `chosen` picks, in order.
    pub fn files_where(&self, chosen: impl Fn(&ActiveFile) -> bool) -> Vec<Ino> {
        let files = self.files.iter().filter(|(_, file)| chosen(file));
        files.map(|(&ino, _)| ino).collect::<BTreeSet<Ino>>().into_iter().collect()
    }

    /// The attributes, with the size that includes data in memory.
    pub fn attrs(&self, catalog: &Catalog, ino: Ino) -> Result<Attrs> {
        let attrs = catalog.attrs(ino)?;
        Ok(Attrs { size: self.files.get(&ino).map_or(attrs.size, |file| file.size), ..attrs })
    }

    /// Keeps the file active until [`Self::close`].
    pub fn open(&mut self, catalog: &Catalog, ino: Ino, writes: bool) -> Result<()> {
        let size = catalog.attrs(ino)?.size;
        let file =
            self.files.entry(ino).or_insert_with(|| ActiveFile::stored(catalog.meta(), ino, size));
        (file.handles, file.is_neighbour) = (file.handles + 1, false);
        file.write_handles += u32::from(writes);
        Ok(())
    }

    pub fn close(&mut self, catalog: &Catalog, ino: Ino, writes: bool) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.handles -= 1;
        file.write_handles -= u32::from(writes);
        file.edited &= file.handles > 0;
        if file.write_handles == 0 {
            self.write_back_closed(catalog, ino);
        }
        self.settling.push(ino);
    }

    pub fn fed_streams(&self) -> Vec<StreamId> {
        self.readers.keys().sorted().chain(self.writers.keys()).copied().collect()
    }

    /// Takes a stream from its files.
    pub fn end_feed(&mut self, id: StreamId) {
        self.cursor_of(id).into_iter().for_each(|cursor| self.end_cursor(cursor));
        self.end_writing(id);
    }

    pub fn take_news_of_loss(&mut self) -> bool {
        std::mem::take(&mut self.news_of_loss)
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    pub fn take_tasks(&mut self) -> Vec<(Class, Task)> {
        std::mem::take(&mut self.tasks)
    }

    /// Whether the next commit must wait for some file's data. It cannot for one that waits for it.
    pub fn holds_commit(&self) -> bool {
        !self.awaited.is_empty()
            && self.awaited.iter().all(|(ino, _)| !self.overwriting.contains(ino))
    }

    /// Lets go of the next file that has become idle, and says which. One that lost data is
    /// remembered, so that no later fsync succeeds, and so are its unreadable blocks and what was
    /// read ahead of it.
    pub fn retire_next(&mut self, catalog: &mut Catalog) -> Option<Ino> {
        let mut settling = std::iter::from_fn(|| self.settling.pop());
        let ino = settling.find(|ino| self.files.get(ino).is_some_and(ActiveFile::is_idle))?;
        self.retire(catalog, ino, false);
        Some(ino)
    }

    /// Lets go of an idle file, and if it is `removed` also of its losses.
    pub fn retire(&mut self, catalog: &mut Catalog, ino: Ino, removed: bool) {
        self.detach_writer(ino);
        self.unpromise(catalog, ino, 0..u64::MAX);
        catalog.close_window(ino);
        self.unflushed.remove(&ino);
        let Some(file) = self.files.get_mut(&ino) else { return };
        if !removed && (!file.windows.is_empty() || file.is_neighbour) {
            return;
        }
        file.clean.spans().remove(0..u64::MAX);
        if removed || !file.has_lost_data() && file.unreadable.is_empty() {
            self.files.remove(&ino);
        }
    }
}
