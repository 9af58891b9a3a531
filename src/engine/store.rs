//! Everything of a mounted volume but the scheduler, and the queues that the scheduler draws from.

use super::file::{ActiveFile, TransferId};
use super::health::Health;
use super::io::{Job, Purpose};
use super::pool::Pool;
use super::streams::Feed;
use super::unflushed::Unflushed;
use crate::catalog::journal::Operation;
use crate::catalog::{Catalog, Mode};
use crate::clock::Seconds;
use crate::device::{Access, whole_blocks};
use crate::error::{Error, Result, ensure};
use crate::format::record::{Attrs, Ino};
use crate::model::profile::DiskProfile;
use crate::sched::stream::{Stream, StreamId};
use crate::sched::{Allowance, Class, Request, Work};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

pub enum Task {
    Fetch { ino: Ino, range: Range<u64>, purpose: Purpose },
    WriteBack(Ino),
}

pub struct Store {
    pub catalog: Catalog,
    pub disk: DiskProfile,
    pub pool: Arc<Pool>,
    pub health: Health,
    pub now: Seconds,
    pub files: HashMap<Ino, ActiveFile>,
    pub feeds: BTreeMap<StreamId, Feed>,
    /// Files with dirty data and no round under way.
    pub unflushed: BTreeSet<Ino>,
    /// Files, and the round of each that must end before the next commit.
    pub(super) awaited: Vec<(Ino, u64)>,
    pub(super) unflushed_writes: Unflushed,
    /// Blocks whose last writes the device has lost.
    pub(super) vanished: RangeSet<u64>,
    /// The last background operation was the journal's.
    journal_went_last: bool,
    #[cfg(test)]
    pub skips_data_flush: bool,
    /// Files that have become idle.
    pub idle: Vec<Ino>,
    /// Bytes that edits and compaction have moved.
    pub relocated_bytes: u64,
    /// There may be something new to schedule.
    pub stirred: bool,
    /// Interactive and background tasks. Each gets one operation and goes to the back.
    pub(super) queues: [VecDeque<Task>; 2],
    pub(super) transfers: TransferId,
}

pub(super) fn queue_of(class: Class) -> usize {
    usize::from(class != Class::Interactive)
}

impl Store {
    pub(super) fn new(catalog: Catalog, buffer_bytes: u64, io_timeout: Seconds) -> Self {
        Self {
            disk: DiskProfile::stored_in(catalog.superblock()),
            catalog,
            pool: Pool::new(buffer_bytes),
            health: Health::new(io_timeout),
            now: 0.0,
            files: HashMap::new(),
            feeds: BTreeMap::new(),
            unflushed: BTreeSet::new(),
            awaited: Vec::new(),
            unflushed_writes: Unflushed::default(),
            vanished: RangeSet::new(),
            journal_went_last: false,
            #[cfg(test)]
            skips_data_flush: false,
            idle: Vec::new(),
            relocated_bytes: 0,
            stirred: false,
            queues: Default::default(),
            transfers: 0,
        }
    }

    pub fn attrs(&self, ino: Ino) -> Result<Attrs> {
        let attrs = self.catalog.attrs(ino)?;
        Ok(Attrs { size: self.files.get(&ino).map_or(attrs.size, |file| file.size), ..attrs })
    }

    pub fn activate(&mut self, ino: Ino) -> &mut ActiveFile {
        let size = || self.catalog.meta().get(ino).map_or(0, |inode| inode.attrs.size);
        self.files
            .entry(ino)
            .or_insert_with(|| ActiveFile { size: size(), ..ActiveFile::default() })
    }

    /// Whether data may be sent to the device.
    pub(super) fn can_write(&self) -> bool {
        *self.catalog.mode() == Mode::Writable && self.health.can_write()
    }

    /// The class of the journal's next operation, if it has one.
    pub(super) fn journal_class(&self) -> Option<Class> {
        let urgency = self.catalog.journal_urgency(!self.awaited.is_empty());
        let class = |urgent| if urgent { Class::Interactive } else { Class::Background };
        urgency.filter(|_| self.health.can_write()).map(class)
    }

    fn journal_step(&mut self, max_bytes: u64, head: u64) -> Option<Request<Job>> {
        let is_flushed = self.unflushed_writes.is_empty();
        #[cfg(test)]
        let is_flushed = is_flushed || self.skips_data_flush;
        let operation = self.catalog.next_journal_operation(max_bytes, head, is_flushed)?;
        let (access, address, len) = match &operation {
            Operation::Write(write) => (Access::Write, write.address, write.bytes().len() as u64),
            Operation::Flush => (Access::Flush, 0, 0),
        };
        self.journal_went_last = true;
        Some(Request { access, address, len, job: Job::Journal(operation) })
    }

    pub(super) fn enqueue(&mut self, class: Class, task: Task) {
        self.queues[queue_of(class)].push_back(task);
        self.stirred = true;
    }

    /// Forgets a file that nothing refers to any more. One that lost data is remembered, so that
    /// no later fsync succeeds.
    pub fn retire_if_idle(&mut self, ino: Ino) {
        let Some(file) = self.files.get_mut(&ino).filter(|file| file.is_idle()) else { return };
        file.clean.remove(0..u64::MAX);
        let (writer, forgettable) = (file.writer.take(), file.lost.is_empty());
        if let Some(feed) = writer.and_then(|id| self.feeds.get_mut(&id)) {
            feed.files.retain(|&other| other != ino);
        }
        self.unpromise(ino, 0..u64::MAX);
        self.catalog.close_window(ino);
        self.unflushed.remove(&ino);
        if forgettable {
            self.files.remove(&ino);
        }
        self.idle.push(ino);
    }

    /// Blocks until no page of `range` is dirty or being written.
    pub fn quiesce(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let pages = whole_blocks(&range);
        let Some(file) = self.files.get_mut(&ino) else { return Ok(()) };
        ensure(pages.is_empty() || !file.lost.overlaps(&pages), Error::Io)?;
        if !file.dirty.overlaps(pages.clone()) && !file.is_storing(&pages) {
            return Ok(());
        }
        let other = file.barrier.take().unwrap_or(pages.clone());
        file.barrier = Some(other.start.min(pages.start)..other.end.max(pages.end));
        self.catalog.check_healthy()?;
        self.flush_for_waiter(ino);
        Err(Error::Blocked)
    }
}

impl Work for Store {
    type Job = Job;

    fn turn(
        &mut self,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> (Vec<Request<Job>>, u64) {
        if stream.writes() {
            self.write_turn(id, stream, limit)
        } else {
            self.read_turn(id, stream, limit)
        }
    }

    fn is_waiting(&self, class: Class) -> bool {
        !self.queues[queue_of(class)].is_empty() || self.journal_class() == Some(class)
    }

    fn ordinary(&mut self, class: Class, max_bytes: u64, head: u64) -> Option<Request<Job>> {
        // A checkpoint takes turns with the other background work.
        let queue = queue_of(class);
        let yields = class == Class::Background
            && std::mem::take(&mut self.journal_went_last)
            && !self.queues[queue].is_empty();
        let journal = |store: &mut Self| {
            (store.journal_class() == Some(class)).then(|| store.journal_step(max_bytes, head))?
        };
        if !yields && let Some(request) = journal(self) {
            return Some(request);
        }
        for _ in 0..self.queues[queue].len() {
            let request = match self.queues[queue].pop_front()? {
                Task::Fetch { ino, range, purpose } => {
                    self.serve_want(ino, range, purpose, class, max_bytes)
                }
                Task::WriteBack(ino) => self.write_back(ino, class, max_bytes),
            };
            if request.is_some() {
                return request;
            }
        }
        journal(self)
    }

    fn flush(&mut self) -> Job {
        Job::Flush
    }
}
