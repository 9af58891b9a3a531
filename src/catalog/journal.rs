//! Group commit, checkpoints and superblock updates, as a queue of device operations.
//!
//! A write that has ended is durable, and a record is made only when the data that it exposes has been
//! written. So a commit is the write of both copies. A checkpoint
//! rides along in the commits, a slice in each. When its last slice is durable the superblocks
//! move the log's start to where it began, and only then is the old log freed.
//!
//! A lack of space never fails the volume. The checkpoint pauses first, and then the commits, until
//! a delete has made room.

use crate::base::{DiskAddress, FileOffset, KIB, MIB, Moment, Seconds};
use crate::device::{Aligned, BLOCK, block_floor};
use crate::format::{
    Cursor, Extent, Ino, MAX_FILE_BYTES, PAYLOAD_BYTES, Position, Record, Superblock, framing,
};
use crate::meta::{Batch, LogWriter, Meta, snapshot::Snapshot, weight::Weight};
use crate::space::{CommitNumber, Space, allocate::segment_bytes};
use std::{collections::VecDeque, ops::Range, sync::Arc};

/// A record is committed at most this long after it was made.
pub const COMMIT_AGE: Seconds = 1.0;
/// A checkpoint leaves this much room for the records of deletes.
const LAST_ROOM: u64 = 32 * KIB;

/// Blocks of the log, or a superblock.
#[derive(Clone)]
pub struct Write {
    pub address: DiskAddress,
    /// Where the log's other copy of these blocks is.
    twin: Option<DiskAddress>,
    blocks: Arc<Aligned>,
    part: Range<usize>,
}

impl Write {
    fn new(address: DiskAddress, twin: Option<DiskAddress>, blocks: &Arc<Aligned>) -> Self {
        Self { address, twin, blocks: blocks.clone(), part: 0..blocks.len() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.blocks[self.part.clone()]
    }

    /// Keeps the first `len` bytes, and returns the rest if there is any.
    fn split_off(&mut self, len: u64) -> Option<Self> {
        let middle =
            Some(self.part.start + len as usize).filter(|&middle| middle < self.part.end)?;
        let part = middle..std::mem::replace(&mut self.part.end, middle);
        let (address, twin) = (self.address + len, self.twin.map(|twin| twin + len));
        Some(Self { address, twin, blocks: self.blocks.clone(), part })
    }
}

enum Step {
    Write(Write),
    Durable(CommitNumber),
    SuperblockDurable(Position),
}

struct Checkpoint {
    /// `None` once every slice is sealed.
    snapshot: Option<Snapshot>,
    start: Position,
    /// Metadata that was removed meanwhile, and may have been restated by then.
    shed_bytes: u64,
}

impl Checkpoint {
    fn new(snapshot: Snapshot, start: Position) -> Self {
        Self { snapshot: Some(snapshot), start, shed_bytes: 0 }
    }
}

/// How far a lack of space holds the journal up.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Room {
    Enough,
    NoneForCheckpoint,
    NoneForCommit,
}

pub struct Journal {
    superblock: Superblock,
    /// The most that the volume can hold, which sizes a commit.
    volume_bytes: u64,
    writer: LogWriter,
    /// The commit that new records join.
    open: CommitNumber,
    durable: CommitNumber,
    /// The superblock generation that is on the device.
    durable_generation: u64,
    checkpoints: u64,
    batch: Batch,
    /// A copy of the new records, while an inventory is taken.
    pub(super) changes: Option<Vec<u8>>,
    commit_by: Moment,
    due: bool,
    superblock_due: bool,
    /// A block of the log has only one good copy, and must be left behind.
    checkpoint_due: bool,
    /// Once so many checkpoints have ended, no block of the log is older than [`Self::renew`].
    renewed_at: u64,
    checkpoint: Option<Checkpoint>,
    room: Room,
    /// What [`Self::usable_bytes`] was when `room` was last judged.
    judged_bytes: u64,
    /// The inode that released blocks are said to belong to, for the length of one record.
    nobody: Option<Ino>,
    steps: VecDeque<Step>,
    steps_are_urgent: bool,
    in_flight: Option<Write>,
    superblock_written: bool,
}

impl Journal {
    pub(super) fn new(
        superblock: Superblock,
        writer: LogWriter,
        unfinished: Option<(Position, Cursor)>,
        volume_bytes: u64,
    ) -> Self {
        let resume = |(start, cursor)| Checkpoint::new(Snapshot::resume(cursor), start);
        Self {
            durable_generation: superblock.generation,
            superblock,
            volume_bytes,
            writer,
            open: 1,
            durable: 0,
            checkpoints: 0,
            batch: Batch::default(),
            changes: None,
            commit_by: Moment::NEVER,
            due: false,
            superblock_due: false,
            checkpoint_due: false,
            renewed_at: 0,
            checkpoint: unfinished.map(resume),
            room: Room::Enough,
            judged_bytes: 0,
            nobody: None,
            steps: VecDeque::new(),
            steps_are_urgent: false,
            in_flight: None,
            superblock_written: false,
        }
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub(super) fn set_volume_bytes(&mut self, bytes: u64) {
        self.volume_bytes = bytes;
    }

    pub fn writer(&self) -> &LogWriter {
        &self.writer
    }

    /// Space that the log holds, both copies together.
    pub fn footprint(&self) -> u64 {
        self.writer.footprint()
    }

    /// How many have ended since the mount.
    pub fn checkpoints(&self) -> u64 {
        self.checkpoints
    }

    pub fn open(&self) -> CommitNumber {
        self.open
    }

    /// The commit that holds the newest record.
    pub fn latest(&self) -> CommitNumber {
        self.open - u64::from(self.batch.is_empty())
    }

    pub fn durable(&self) -> CommitNumber {
        self.durable
    }

    pub fn durable_generation(&self) -> u64 {
        self.durable_generation
    }

    /// Transactions wait once the open commit is this long.
    pub fn batch_limit(&self) -> u64 {
        (self.volume_bytes / 2048).clamp(32 * KIB, 2 * MIB)
    }

    /// A commit that has no room takes deletes without limit, since one of them must make it.
    pub fn is_full(&self) -> bool {
        self.batch.len() >= self.batch_limit() && !self.is_starved()
    }

    pub fn is_due(&self) -> bool {
        self.due
    }

    /// Whether what room the log has left is kept for deletes.
    pub fn is_cramped(&self) -> bool {
        self.room != Room::Enough
    }

    pub fn is_starved(&self) -> bool {
        self.room == Room::NoneForCommit
    }

    pub fn is_advancing_checkpoint(&self) -> bool {
        (self.checkpoint.is_some() || self.checkpoint_due) && !self.is_cramped()
    }

    pub fn is_quiet(&self) -> bool {
        let is_stepping = self.in_flight.is_some() || !self.steps.is_empty();
        self.batch.is_empty() && !is_stepping && !self.is_advancing_checkpoint()
    }

    fn length_before_checkpoint(&self) -> u64 {
        let end = self.checkpoint.as_ref().map_or(self.writer.tail, |checkpoint| checkpoint.start);
        (end.sequence - self.superblock.log_start.sequence) * BLOCK
    }

    fn checkpoint_threshold(&self, live_bytes: u64) -> u64 {
        live_bytes * 3 / 2 + 4 * self.batch_limit()
    }

    /// How long one copy of the log can be by the end of the next checkpoint.
    pub(super) fn longest_log(&self, live_bytes: u64) -> u64 {
        let before = self.length_before_checkpoint().max(self.checkpoint_threshold(live_bytes));
        let shed_bytes = self.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.shed_bytes);
        before + (live_bytes + shed_bytes) * 13 / 10 + 7 * self.batch_limit()
    }

    pub(super) fn note_shed(&mut self, bytes: u64) {
        self.checkpoint.iter_mut().for_each(|checkpoint| checkpoint.shed_bytes += bytes);
    }

    pub(super) fn need_commit_by(&mut self, when: Moment) {
        self.commit_by = self.commit_by.min(when);
    }

    pub(super) fn append(&mut self, record: &Record, commit_by: Moment) {
        self.need_commit_by(commit_by);
        self.batch.push(record);
        self.changes.iter_mut().for_each(|changes| framing::encode(record, changes));
        self.due |= self.batch.len() >= self.batch_limit() / 2 || self.is_starved();
    }

    /// Commits up to `bytes` of a record that changes nothing.
    pub(super) fn pad(&mut self, record: &Record, bytes: u64) {
        while self.batch.len() < bytes.min(self.batch_limit() / 2) {
            self.batch.push(record);
        }
        self.due = true;
    }

    /// Whether one more record can wait for a commit that something else needs.
    pub(super) fn has_room_to_linger(&self) -> bool {
        self.batch.len() < self.batch_limit() / 4
    }

    /// Makes a commit due if one is needed by `when`.
    pub(super) fn commit_if_needed_by(&mut self, when: Moment, space: &Space) {
        let has_news = !self.batch.is_empty() || space.releases().unstated() > 0;
        self.due |= has_news && when >= self.commit_by && !self.is_starved();
    }

    /// Hurries the commit, and says whether it is durable.
    pub(super) fn hurry(&mut self, commit: CommitNumber) -> bool {
        self.due |= commit == self.open && !self.is_starved();
        self.steps_are_urgent |= commit > self.durable;
        commit <= self.durable
    }

    /// Has all of the log written anew from memory, which leaves any damage in it behind.
    pub(super) fn renew(&mut self) {
        self.checkpoint_due = true;
        self.renewed_at = self.checkpoints + 1 + u64::from(self.checkpoint.is_some());
    }

    pub fn is_renewing(&self) -> bool {
        self.checkpoints < self.renewed_at && !self.is_cramped()
    }

    /// Changes the superblock, and returns the generation that will make the change durable.
    pub(super) fn amend_superblock(&mut self, change: impl FnOnce(&mut Superblock)) -> u64 {
        change(&mut self.superblock);
        self.superblock_due = true;
        self.superblock.generation + 1
    }

    /// Goes on in a new epoch, which `superblock` has on the device already.
    pub(super) fn begin_epoch(&mut self, superblock: Superblock, needs_checkpoint: bool) {
        (self.writer.epoch, self.durable_generation) = (superblock.epoch, superblock.generation);
        self.writer.salt = superblock.salt(superblock.version);
        self.superblock = superblock;
        self.checkpoint_due |= needs_checkpoint;
    }

    /// Whether it has an operation, and whether that is urgent. It begins no commit unless it `may`.
    pub(super) fn urgency(&self, may_commit: bool) -> Option<bool> {
        let stepping = !self.steps.is_empty();
        let committing = may_commit && (self.due || self.is_advancing_checkpoint());
        let urgent = self.due || self.superblock_due || stepping && self.steps_are_urgent;
        (self.in_flight.is_none() && (stepping || committing || self.superblock_due))
            .then_some(urgent)
    }

    fn queue_superblocks(&mut self, log_start: Position) {
        self.superblock_due = false;
        self.superblock.generation += 1;
        self.superblock.log_reaches = self.writer.tail.sequence;
        let block = Arc::new(Superblock { log_start, ..self.superblock.clone() }.encode());
        for address in self.superblock.write_order() {
            self.steps.push_back(Step::Write(Write::new(address, None, &block)));
        }
        self.steps.push_back(Step::SuperblockDurable(log_start));
    }

    /// Repeats that released blocks are no file's: an inode gets them as fresh, and is dropped.
    fn restate_releases(&mut self, meta: &mut Meta, space: &mut Space) {
        let most = (self.batch_limit() / 4) as usize / Weight::EXTENT.log_bytes as usize;
        let mut offset = 0;
        let extent = |run: Range<DiskAddress>| {
            offset += run.end - run.start;
            Extent::new(FileOffset(offset - (run.end - run.start)), run.end - run.start, run.start)
                .unwritten()
        };
        let extents: Vec<Extent> =
            space.restate_releases(self.open, most).into_iter().map(extent).collect();
        if !extents.is_empty() {
            let ino = *self.nobody.get_or_insert_with(|| meta.take_number());
            let maps = Record::maps(ino, 0..MAX_FILE_BYTES, true, &extents);
            maps.iter().chain([&Record::Drop { ino }]).for_each(|record| self.batch.push(record));
        }
        // A backlog of them does not wait.
        self.due = space.releases().unstated() > most;
    }

    /// Adds a slice of the checkpoint if one is under way or due. Returns what is left of it
    /// after that slice.
    fn add_slice(&mut self, meta: &Meta, space: &Space) -> Option<Option<Snapshot>> {
        let length = self.length_before_checkpoint() + self.batch.len();
        if self.checkpoint.is_none()
            && (std::mem::take(&mut self.checkpoint_due)
                || length > self.checkpoint_threshold(meta.live_bytes()))
        {
            self.checkpoint = Some(Checkpoint::new(Snapshot::of(meta), self.writer.tail));
        }
        let blocks = (self.writer.room() + space.free_bytes() / 2)
            .saturating_sub(2 * segment_bytes(space.cluster_bytes) + LAST_ROOM);
        let (room, least) =
            (blocks / BLOCK * PAYLOAD_BYTES as u64, self.batch_limit().min(512 * KIB));
        let (Checkpoint { snapshot: slot, start, .. }, batch) =
            (self.checkpoint.as_ref()?, &mut self.batch);
        let (mut snapshot, before) = (Snapshot(slot.as_ref()?.0), batch.len());
        // Outpacing the other records four to one bounds the log's growth meanwhile.
        let goal = before + (4 * (before + BLOCK)).max(least).min(room.saturating_sub(before) / 2);
        let ended = snapshot.advance(meta, |record| {
            batch.push(record);
            batch.len() < goal
        });
        batch.push(&Record::Checkpoint { start: *start, cursor: snapshot.0 });
        if batch.len() > room {
            batch.truncate(before);
            (self.room, self.judged_bytes) = (Room::NoneForCheckpoint, space.free_bytes());
            return None;
        }
        Some((!ended).then_some(snapshot))
    }

    /// Turns the open commit into steps. The copy that is nearer to `head` is written first.
    fn seal(&mut self, meta: &mut Meta, space: &mut Space, head: DiskAddress, now: Moment) {
        let was_starved = self.is_starved();
        (self.steps_are_urgent, self.room) = (self.due, Room::Enough);
        let own_bytes = self.batch.len();
        self.restate_releases(meta, space);
        let rest = self.add_slice(meta, space);
        if self.batch.is_empty() && !space.releases().holds_any_of(self.open) {
            return;
        }
        let Some(stretches) = self.writer.frame(&self.batch, space) else {
            if !was_starved {
                tracing::error!("the journal has no room; delete files that share no blocks");
            }
            self.batch.truncate(own_bytes);
            (self.room, self.due) = (Room::NoneForCommit, false);
            self.judged_bytes = self.usable_bytes(space);
            return;
        };
        self.batch = Batch::default();
        let restates = space.releases().unstated() > 0;
        self.commit_by = if restates { now + COMMIT_AGE } else { Moment::NEVER };
        let stretches: Vec<_> =
            stretches.into_iter().map(|part| (part.addresses, Arc::new(part.blocks))).collect();
        let distance = |copy: usize| stretches.first().map(|(at, _)| at[copy].abs_diff(head));
        for copy in if distance(0) <= distance(1) { [0, 1] } else { [1, 0] } {
            for (at, blocks) in &stretches {
                self.steps.push_back(Step::Write(Write::new(at[copy], Some(at[1 - copy]), blocks)));
            }
        }
        self.steps.push_back(Step::Durable(self.open));
        self.open += 1;
        if let (Some(rest), Some(checkpoint)) = (rest, &mut self.checkpoint) {
            let finished = rest.is_none().then_some(checkpoint.start);
            checkpoint.snapshot = rest;
            finished.into_iter().for_each(|start| self.queue_superblocks(start));
        }
    }

    /// Prepares the next commit or superblock update, unless one is under way.
    pub(super) fn prepare(
        &mut self,
        meta: &mut Meta,
        space: &mut Space,
        head: DiskAddress,
        now: Moment,
    ) {
        if self.steps.is_empty() && self.superblock_due {
            self.steps_are_urgent = true;
            self.queue_superblocks(self.superblock.log_start);
        } else if self.steps.is_empty() {
            self.seal(meta, space, head, now);
        }
    }

    pub(super) fn next(&mut self, max_bytes: u64) -> Option<Write> {
        let Step::Write(mut write) =
            self.steps.pop_front_if(|step| matches!(step, Step::Write(_)))?
        else {
            unreachable!("only a write was taken")
        };
        if let Some(rest) = write.split_off(block_floor(max_bytes)) {
            self.steps.push_front(Step::Write(rest));
        }
        Some(self.in_flight.insert(write).clone())
    }

    /// The volume has failed, so the write in flight counts for nothing.
    pub(super) fn abandon(&mut self) {
        self.in_flight = None;
    }

    /// The write in flight has ended, and wrote all but the `unwritable` blocks. One good copy is
    /// enough. `Err` says what has none.
    pub(super) fn complete(
        &mut self,
        space: &mut Space,
        unwritable: &[Range<DiskAddress>],
    ) -> Result<(), &'static str> {
        match self.in_flight.take() {
            Some(Write { address, twin: Some(twin), .. }) => {
                for blocks in unwritable {
                    if space.is_retired(
                        &(twin + (blocks.start - address)..twin + (blocks.end - address)),
                    ) {
                        return Err("neither copy of the journal can be written");
                    }
                    space.retire(blocks.clone());
                    self.checkpoint_due = true;
                }
            }
            Some(_) => self.superblock_written |= unwritable.is_empty(),
            _ => {}
        }
        let is_mark =
            |step: &mut Step| matches!(step, Step::Durable(_) | Step::SuperblockDurable(_));
        while let Some(mark) = self.steps.pop_front_if(is_mark) {
            match mark {
                Step::Durable(commit) => {
                    self.durable = commit;
                    space.settle(commit);
                }
                Step::SuperblockDurable(start) => self.move_start(space, start)?,
                _ => {}
            }
        }
        self.reconsider_room(space);
        Ok(())
    }

    /// A commit may take released blocks early, but a checkpoint may not.
    fn usable_bytes(&self, space: &Space) -> u64 {
        space.free_bytes() + if self.is_starved() { space.releases().bytes().total() } else { 0 }
    }

    /// Retries a commit or checkpoint that lacked space, if the free space has grown since.
    pub(super) fn reconsider_room(&mut self, space: &Space) {
        let usable = self.usable_bytes(space);
        if usable > std::mem::replace(&mut self.judged_bytes, usable) {
            self.due |= self.is_starved();
            self.room = Room::Enough;
        }
    }

    fn move_start(&mut self, space: &mut Space, start: Position) -> Result<(), &'static str> {
        if !std::mem::take(&mut self.superblock_written) {
            return Err("no copy of the superblock can be written");
        }
        (self.durable_generation, self.superblock.log_start) = (self.superblock.generation, start);
        let ended = self.checkpoint.take_if(|checkpoint| checkpoint.snapshot.is_none());
        self.checkpoints += u64::from(ended.is_some());
        let segments = self.writer.trim(&start);
        segments.iter().flat_map(|segment| segment.ranges()).for_each(|range| space.free(range));
        Ok(())
    }
}
