//! Everything of a mounted volume but the scheduler, and the queues that the scheduler draws from.

use super::file::{ActiveFile, TransferId};
use super::io::{Job, Purpose};
use super::journal::{COMMIT_AGE, Journal};
use super::pool::Pool;
use super::streams::Feed;
use crate::clock::{Seconds, Timestamp};
use crate::device::whole_blocks;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Attrs, Extent, Ino, Record};
use crate::meta::{Meta, extents};
use crate::model::profile::DiskProfile;
use crate::sched::stream::{Stream, StreamId};
use crate::sched::{Allowance, Class, Request, Work};
use crate::space::Space;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

const ATIME_AGE: Seconds = 60.0;

pub enum Task {
    Fetch { ino: Ino, range: Range<u64>, purpose: Purpose },
    WriteBack(Ino),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Writable,
    ReadOnly,
    /// Metadata could not be written. Reads go on.
    Failed(String),
    /// The device has stopped answering. Nothing goes on.
    Hung,
}

pub struct Store {
    pub meta: Meta,
    pub space: Space,
    pub journal: Journal,
    pub disk: DiskProfile,
    pub pool: Arc<Pool>,
    pub health: Health,
    pub now: Seconds,
    pub files: HashMap<Ino, ActiveFile>,
    pub feeds: BTreeMap<StreamId, Feed>,
    /// Files with dirty data and no round under way.
    pub unflushed: BTreeSet<Ino>,
    /// Free space that is spoken for: by dirty pages, and ahead of write sessions.
    pub promised_bytes: u64,
    pub held_bytes: u64,
    /// Files that have become idle.
    pub idle: Vec<Ino>,
    /// Bytes that edits and compaction have moved.
    pub relocated_bytes: u64,
    pub io_errors: u64,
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
    pub fn attrs(&self, ino: Ino) -> Result<Attrs> {
        let attrs = self.meta.get(ino).ok_or(Error::Stale)?.attrs;
        Ok(Attrs { size: self.files.get(&ino).map_or(attrs.size, |file| file.size), ..attrs })
    }

    pub fn activate(&mut self, ino: Ino) -> &mut ActiveFile {
        let size = || self.meta.get(ino).map_or(0, |inode| inode.attrs.size);
        self.files
            .entry(ino)
            .or_insert_with(|| ActiveFile { size: size(), ..ActiveFile::default() })
    }

    pub fn check_writable(&self) -> Result<()> {
        match self.health {
            Health::Writable => Ok(()),
            Health::Hung => Err(Error::Io),
            _ => Err(Error::ReadOnly),
        }
    }

    /// For an operation that waits on writes: those will never come unless the volume is writable.
    pub fn check_healthy(&self) -> Result<()> {
        ensure(matches!(self.health, Health::Writable | Health::ReadOnly), Error::Io)
    }

    pub fn fail(&mut self, cause: String) {
        if self.health == Health::Writable {
            tracing::error!("{cause}; the volume is now read-only");
            self.health = Health::Failed(cause);
        }
    }

    /// Applies a record and adds it to the open transaction.
    pub fn log(&mut self, record: Record) {
        self.log_allocated(record, None);
    }

    /// Like `log`, for a record that takes over blocks that were just allocated.
    pub fn log_allocated(
        &mut self,
        record: Record,
        allocated: impl IntoIterator<Item = Range<u64>>,
    ) {
        let transaction = self.journal.open;
        // The unused part of a block that is cut in two still holds bytes of the last commit.
        let cuts = match record {
            Record::Map { fresh: false, start, end, .. } => vec![start, end],
            Record::Shift { from, to, .. } => vec![from, to],
            _ => Vec::new(),
        };
        for cut in cuts {
            let around = cut.saturating_sub(1)..cut + 1;
            for edge in extents::clipped(self.meta.extents(record.subject()), around) {
                self.space.freeze(edge.blocks(), transaction);
            }
        }
        let change = self.meta.apply(&record);
        if !(change.old.is_empty() && change.new.is_empty()) {
            let old = change.old.iter().map(Extent::blocks).chain(allocated);
            self.space.rebook(change.new.iter().map(Extent::blocks), old, transaction);
        }
        self.stirred |= self.journal.append(&record, self.now + COMMIT_AGE);
    }

    /// Changes and logs an inode's stored attributes.
    pub fn update(&mut self, ino: Ino, change: impl FnOnce(&mut Attrs)) {
        if let Some(mut attrs) = self.meta.get(ino).map(|inode| inode.attrs) {
            change(&mut attrs);
            self.log(Record::Inode { ino, attrs });
        }
    }

    /// An access time is not worth the seeks of a commit of its own.
    pub fn set_atime(&mut self, ino: Ino, atime: Timestamp) {
        if let Some(inode) = self.meta.inodes.get_mut(ino) {
            inode.attrs.atime = atime;
            self.stirred |= self
                .journal
                .append(&Record::Inode { ino, attrs: inode.attrs }, self.now + ATIME_AGE);
        }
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
        self.space.close_window(ino);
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
        self.check_healthy()?;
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
        let yields =
            class == Class::Background && self.journal.yields() && !self.queues[queue].is_empty();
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
