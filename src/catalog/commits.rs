//! What others may ask of the journal: to wait for it, and to carry out its device operations.

use super::changing::REST;
use super::journal::Write;
use super::{Catalog, Mode};
use crate::base::{DiskAddress, Error, Moment, Result, ensure};
use crate::format::{Flag, Timing};
use crate::pool_map::MemberId;
use crate::space::CommitNumber;
use std::ops::Range;

impl Catalog {
    /// Lets records that are old enough make a commit due, and a journal that had no room try again.
    pub fn tick(&mut self) {
        if self.mode == Mode::Writable && !self.journal.is_full() && !self.journal.is_cramped() {
            self.end_announcements(self.now + -REST);
            self.follow_wall_clock();
        }
        if self.mode == Mode::Writable && self.has_durable_superblock() {
            self.provide_for_log();
        }
        self.journal.reconsider_room(&self.space);
        self.journal.commit_if_needed_by(self.now, &self.space);
    }

    pub fn commit_soon(&mut self) {
        self.journal.commit_if_needed_by(Moment::NEVER, &self.space);
    }

    /// Hurries the commits that released blocks wait for, and says whether there are any.
    pub fn hasten_releases(&mut self) -> bool {
        let hopeful =
            self.has_unbooked() || self.space.coming_bytes() > 0 && !self.journal.is_starved();
        if hopeful {
            self.commit_soon();
        }
        hopeful
    }

    /// Blocks until the commit is durable.
    pub fn await_commit(&mut self, commit: CommitNumber) -> Result<()> {
        self.check_healthy()?;
        let is_starved = self.journal.is_starved() && !self.journal.is_due();
        ensure(
            self.journal.hurry(commit),
            if is_starved { Error::NoSpace } else { Error::Blocked },
        )?;
        ensure(!self.replace_absent_log(), Error::Blocked)
    }

    /// Blocks until the blocks that the commit released are free.
    pub fn await_releases(&mut self, commit: CommitNumber) -> Result<()> {
        self.await_commit(commit)?;
        ensure(!self.has_unbooked(), Error::Blocked)?;
        let is_held = self.space.releases().holds_any_of(commit);
        ensure(!is_held || !self.hasten_releases(), Error::Blocked)
    }

    /// Whether the journal has an operation, and if so whether that is urgent. With `held` it
    /// begins no new commit.
    pub fn journal_urgency(&self, held: bool) -> Option<bool> {
        let urgency = self.journal.urgency(self.mode == Mode::Writable && !held);
        urgency.filter(|_| !matches!(self.mode, Mode::Failed(_)))
    }

    /// `head` is where the last transfer ended.
    pub fn next_journal_write(&mut self, max_bytes: u64, head: DiskAddress) -> Option<Write> {
        self.journal.prepare(&mut self.meta, &mut self.space, head, self.now);
        let write = self.journal.next(max_bytes);
        // A commit that only settles releases has nothing to write.
        if write.is_none() {
            self.complete_journal_write(&[]);
        }
        write
    }

    /// All of it is durable but the `unwritable` blocks.
    pub fn complete_journal_write(&mut self, unwritable: &[Range<DiskAddress>]) {
        if matches!(self.mode, Mode::Failed(_)) {
            return self.journal.abandon();
        }
        if let Err(cause) = self.journal.complete(&mut self.space, unwritable) {
            self.fail(cause.into());
        }
        self.record_retirements();
    }

    /// Stores the members' new sizes: in the labels, or in the superblock of a volume that has none.
    /// Returns the generation for [`Self::await_growth`].
    pub fn begin_growth(&mut self, grown: Vec<(MemberId, u64, Timing)>) -> u64 {
        for (id, bytes, timing) in grown {
            match self.superblock().has_members() {
                true => self.change_pool_map(|pool_map| pool_map.set_measure(id, bytes, timing)),
                false => {
                    _ = self
                        .journal
                        .amend_superblock(|it| (it.volume_bytes, it.timing) = (bytes, timing))
                }
            }
        }
        self.journal.amend_superblock(|_| {})
    }

    /// No record may refer to the added space before the superblocks include it.
    pub fn await_growth(&mut self, generation: u64) -> Result<()> {
        self.await_superblock(generation)?;
        let superblock = self.superblock().clone();
        self.change_pool_map(|pool_map| pool_map.follow_superblock(&superblock));
        Ok(())
    }

    /// Blocks until all is committed. No write may be under way.
    pub fn await_rest(&mut self) -> Result<()> {
        while !self.meta.blocks.flagged(Flag::Changing).is_empty()
            && self.writing.is_empty()
            && self.mode == Mode::Writable
        {
            self.end_announcements(Moment::NEVER);
        }
        self.await_releases(self.journal.latest())?;
        ensure(self.journal.is_quiet(), Error::Blocked)
    }

    /// Marks the volume, which is at rest, as clean, and takes no more changes. Returns the generation
    /// for [`Self::await_superblock`].
    pub fn close(&mut self) -> u64 {
        let data_bytes = self.data_bytes();
        self.mode = Mode::ReadOnly;
        self.journal.amend_superblock(|sb| (sb.clean, sb.data_bytes) = (true, data_bytes))
    }

    pub fn has_durable_superblock(&self) -> bool {
        self.journal.durable_generation() == self.superblock().generation
    }

    /// Begins or ends keeping the new records for [`Self::take_changes`].
    pub fn keep_changes(&mut self, keeps: bool) {
        self.journal.changes = keeps.then(Vec::new);
    }

    /// The records since the last call, framed.
    pub fn take_changes(&mut self) -> Vec<u8> {
        self.journal.changes.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn await_superblock(&self, generation: u64) -> Result<()> {
        self.check_healthy()?;
        ensure(self.journal.durable_generation() >= generation, Error::Blocked)
    }
}
