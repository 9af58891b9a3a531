//! The catalog owns the metadata: inodes, free space, the log, and the promises of space.
//!
//! Invariants:
//! - Every change is a [`Transaction`], which is refused before anything changes unless the volume
//!   has the space and the memory for it. Only what cannot add to the metadata, or was paid for by
//!   a promise, is recorded without asking.
//! - Room for the next checkpoint and for deletes is held back from everything else.
//! - A run matches its blocks in every state that a crash can leave, unless those are flagged as
//!   changing. No block of a run is free.
//! - No tree grows past its limit. Pages count from the moment that they are accepted.
//! - It does no I/O once it is loaded. The journal says which device operation it wants next.

mod ages;
mod books;
mod changing;
mod commits;
mod coverage;
mod earmark;
mod findings;
pub mod fresh_log;
pub mod halves;
pub mod journal;
mod limits;
pub mod load;
mod members;
mod moves;
mod oldest;
mod steady_time;
pub mod survivors;
mod transaction;
pub mod tree;
mod trees;

use crate::base::{
    DiskAddress, Error, IdMap, IdSet, Moment, Result, Seconds, Timestamp, ensure, wall_time,
};
use crate::format::{Attrs, Extent, Ino, Record, Superblock};
use crate::meta::{Inode, Meta, Settlement, directory::Cookie};
use crate::pool_map::ByCopies;
use crate::space::{CommitNumber, Space};
pub use books::{Limits, MAX_FILE_EXTENTS};
use changing::Announcements;
pub use coverage::Alignment;
use coverage::Coverage;
pub use earmark::Earmark;
pub use findings::{Findings, Sealing};
use journal::{COMMIT_AGE, Journal};
pub use limits::Recorders;
pub use moves::Move;
pub use oldest::Lack;
use std::ops::Range;
use steady_time::SteadyTime;
pub use transaction::Transaction;
use trees::Trees;

/// An access time is not worth the seeks of a commit of its own.
const ATIME_AGE: Seconds = 60.0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mode {
    Writable,
    ReadOnly,
    /// Nothing can be committed any more, for this reason. Reads go on.
    Failed(String),
}

pub struct Catalog {
    meta: Meta,
    space: Space,
    journal: Journal,
    coverage: Coverage,
    announcements: Announcements,
    /// The blocks of the data writes that are issued and not recorded yet.
    writing: Vec<Range<DiskAddress>>,
    /// The blocks that are being moved, and whether a write has met them since.
    moving: Vec<(Range<DiskAddress>, bool)>,
    damage_reports: u64,
    limits: Limits,
    mode: Mode,
    /// It was unmounted in order before this mount.
    was_clean: bool,
    /// The metadata comes from the inventories, and must not be written back.
    lacks_journal: bool,
    /// Since when the device has been out for too long for ordinary calls to go on waiting.
    suspended: Option<Moment>,
    /// When a member that may come back has last failed.
    member_failed: Option<Moment>,
    /// Data that had its promise has got fewer copies than it should have.
    has_short_copies: bool,
    /// What the device lacks of the replayed log, until the volume is first opened for writing.
    settlement: Option<Settlement>,
    /// Free space that is spoken for: by dirty pages, and for write sessions, bookings and trees.
    promised: ByCopies,
    earmarked: ByCopies,
    trees: Trees,
    /// For each port that may write, its tree and the room that it has there.
    loans: IdMap<u64, (Ino, u64)>,
    lack: Option<Lack>,
    /// See [`Self::was_deleted`].
    deleted: IdSet<Ino>,
    steady_time: Option<SteadyTime>,
    /// No hold lapses before the wall clock shows this.
    next_lapse: Timestamp,
    /// A writer waits for the balancer to make room.
    wait: Option<books::Wait>,
    /// When the balancer last had nothing more to offer.
    gave_up_at: Moment,
    /// The last refusal was for space that writing the dirty pages back may yet give.
    wants_write_back: bool,
    /// Extents that are gone, whose blocks the books still count, and the commit that removed them.
    unbooked: Vec<(CommitNumber, Vec<Extent>)>,
    transactions: u64,
    now: Moment,
    /// Lets a test use up the log's reserve, as older versions could.
    #[cfg(test)]
    pub ignores_costs: bool,
}

impl Catalog {
    pub fn meta(&self) -> &Meta {
        &self.meta
    }

    pub fn space(&self) -> &Space {
        &self.space
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn superblock(&self) -> &Superblock {
        self.journal.superblock()
    }

    pub fn extents(&self, ino: Ino) -> &[Extent] {
        self.meta.extents(ino)
    }

    /// The stored attributes. The size does not include data that is only in memory.
    pub fn attrs(&self, ino: Ino) -> Result<Attrs> {
        Ok(self.meta.get(ino).ok_or(Error::Stale)?.attrs)
    }

    /// A file of this size is a media file.
    pub fn media_threshold(&self) -> u64 {
        self.space.cluster_bytes.min(crate::base::units::MIB)
    }

    /// How many have been accepted since the mount.
    pub fn transactions(&self) -> u64 {
        self.transactions
    }

    pub fn was_clean(&self) -> bool {
        self.was_clean
    }

    pub fn mode(&self) -> &Mode {
        &self.mode
    }

    pub fn set_time(&mut self, now: Moment) {
        self.now = now;
    }

    pub fn check_writable(&self) -> Result<()> {
        ensure(self.suspended.is_none() || self.mode == Mode::ReadOnly, Error::Io)?;
        ensure(self.mode == Mode::Writable, Error::ReadOnly)
    }

    /// For an operation that waits on writes: fails if those are not to be expected.
    pub fn check_healthy(&self) -> Result<()> {
        ensure(self.suspended.is_none() && !matches!(self.mode, Mode::Failed(_)), Error::Io)
    }

    /// For an operation whose data is lost if it fails: blocks while the device may yet come back.
    /// The time counts from when the device failed, unless the operation says when it `began`.
    pub fn await_device(&self, began: Option<Moment>) -> Result<()> {
        let is_recent = |failed| self.now - began.unwrap_or(failed) < self.limits.outage;
        ensure(
            self.mode != Mode::Writable || !self.suspended.is_some_and(is_recent),
            Error::Blocked,
        )
    }

    pub fn suspend(&mut self, suspended: bool) {
        self.suspended = suspended.then(|| self.suspended.unwrap_or(self.now));
    }

    pub fn note_member_failure(&mut self, when: Option<Moment>) {
        self.member_failed = when;
    }

    /// Whether space that is lacking may come back with a member soon.
    pub fn expects_member(&self) -> bool {
        self.member_failed.is_some_and(|failed| self.now - failed < self.limits.outage)
    }

    pub fn is_suspended(&self) -> bool {
        self.suspended.is_some()
    }

    pub fn fail(&mut self, cause: String) {
        if !matches!(self.mode, Mode::Failed(_)) {
            tracing::error!("{cause}; nothing more is written until the volume is mounted again");
            self.mode = Mode::Failed(cause);
        }
    }

    /// Records what has happened to blocks, which cannot be refused. On a volume that cannot be
    /// written, it lasts until the unmount.
    fn note(&mut self, record: Record) {
        self.meta.apply(&record);
        if self.mode == Mode::Writable {
            self.journal.append(&record, self.now + COMMIT_AGE);
        }
    }

    /// Changes what is not stored, or what is stored with the inode's next record.
    fn annotate(&mut self, ino: Ino, change: impl FnOnce(&mut Inode)) {
        self.meta.inodes.get_mut(ino).map(change);
    }

    /// Notes the name by which the inode was reached. Cookie 0 is a file that has none yet.
    pub fn note_name(&mut self, ino: Ino, dir: Ino, cookie: Cookie) {
        self.annotate(ino, |inode| (inode.parent, inode.cookie) = (dir, cookie));
    }

    /// Counts references that the kernel has taken, or given up.
    pub fn count_lookups(&mut self, ino: Ino, taken: u64, dropped: u64) {
        self.annotate(ino, |inode| inode.lookups = (inode.lookups + taken).saturating_sub(dropped));
    }

    /// Stamps a file whose new data is still in memory.
    pub fn note_written(&mut self, ino: Ino) {
        debug_assert!(
            self.trees.is_writing(ino),
            "its place among the oldest files would be wrong"
        );
        let Ok(mut attrs) = self.attrs(ino) else { return };
        attrs.mtime = wall_time();
        attrs.ctime = attrs.mtime;
        self.stamp(&mut attrs);
        self.annotate(ino, |inode| inode.attrs = attrs);
    }

    /// Sends the file's new data to the media zone.
    pub fn mark_as_media(&mut self, ino: Ino) {
        self.annotate(ino, |inode| inode.attrs.media = true);
    }

    /// Does nothing if that would need a wait.
    pub fn set_atime(&mut self, ino: Ino, atime: Timestamp) {
        let has_room = !self.journal.is_full() && !self.journal.is_cramped();
        if let (Ok(attrs), Ok(()), true) = (self.attrs(ino), self.check_writable(), has_room) {
            let record = Record::Inode { ino, attrs: Attrs { atime, ..attrs } };
            self.meta.apply(&record);
            // Reading must wake no other device. What finds no room is stored with the inode's next record.
            match self.pool_map().members().len() > 1 {
                false => self.journal.append(&record, self.now + ATIME_AGE),
                true if self.journal.has_room_to_linger() => {
                    self.journal.append(&record, Moment::NEVER)
                }
                true => {}
            }
        }
    }
}
