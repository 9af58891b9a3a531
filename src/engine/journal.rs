//! Group commit, checkpoints and superblock updates, as a queue of device operations.
//!
//! A commit is: flush the data that its records expose, write both copies, flush. A checkpoint
//! rides along in the commits, a slice in each. When its last slice is durable the superblocks
//! move the log's start to where it began, and only then is the old log freed.

use super::io::Job;
use super::pool::{Buffer, Slice};
use super::store::{Health, Store};
use crate::clock::Seconds;
use crate::device::{Access, BLOCK, block_floor};
use crate::error::{Error, Result, ensure};
use crate::format::log_block::Position;
use crate::format::record::{Cursor, Ino, Record};
use crate::format::superblock::Superblock;
use crate::meta::log_writer::{Batch, LogWriter};
use crate::meta::snapshot::Snapshot;
use crate::sched::{Class, Request};
use crate::space::Transaction;
use crate::units::{KIB, MIB};
use std::collections::VecDeque;

/// A record is committed at most this long after it was made.
pub const COMMIT_AGE: Seconds = 1.0;

enum Step {
    FlushData,
    Write(u64, Slice),
    Flush,
    Durable(Transaction),
    SuperblockDurable(Position),
}

struct Checkpoint {
    /// `None` once every slice is sealed.
    snapshot: Option<Snapshot>,
    start: Position,
}

pub struct Journal {
    pub superblock: Superblock,
    pub writer: LogWriter,
    /// The transaction that new records join.
    pub open: Transaction,
    pub durable: Transaction,
    /// The superblock generation that is in every copy.
    pub durable_generation: u64,
    pub checkpoints: u64,
    /// Operations that make records wait once the open transaction is this long.
    pub batch_limit: u64,
    /// Files that were renamed over others, and the round that must end before the next commit.
    pub awaited: Vec<(Ino, u64)>,
    pub(super) data_writes: u64,
    pub(super) flushed_writes: u64,
    #[cfg(test)]
    pub skips_data_flush: bool,
    batch: Batch,
    commit_by: Seconds,
    due: bool,
    superblock_due: bool,
    checkpoint: Option<Checkpoint>,
    steps: VecDeque<Step>,
    steps_are_urgent: bool,
    in_flight: bool,
    went_last: bool,
}

pub fn batch_limit(volume_bytes: u64) -> u64 {
    (volume_bytes / 2048).clamp(32 * KIB, 2 * MIB)
}

impl Journal {
    pub fn new(
        superblock: Superblock,
        writer: LogWriter,
        unfinished: Option<(Position, Cursor)>,
    ) -> Self {
        let resume =
            |(start, cursor)| Checkpoint { snapshot: Some(Snapshot::resume(cursor)), start };
        Self {
            batch_limit: batch_limit(superblock.volume_bytes),
            durable_generation: superblock.generation,
            superblock,
            writer,
            open: 1,
            durable: 0,
            checkpoints: 0,
            awaited: Vec::new(),
            data_writes: 0,
            flushed_writes: 0,
            #[cfg(test)]
            skips_data_flush: false,
            batch: Batch::default(),
            commit_by: 0.0,
            due: false,
            superblock_due: false,
            checkpoint: unfinished.map(resume),
            steps: VecDeque::new(),
            steps_are_urgent: false,
            in_flight: false,
            went_last: false,
        }
    }

    /// Returns true if a commit has become due.
    pub(super) fn append(&mut self, record: &Record, commit_by: Seconds) -> bool {
        self.commit_by =
            if self.batch.is_empty() { commit_by } else { self.commit_by.min(commit_by) };
        self.batch.push(record);
        self.batch.len() >= self.batch_limit / 2 && !std::mem::replace(&mut self.due, true)
    }

    pub(super) fn tick(&mut self, now: Seconds) {
        self.due |= !self.batch.is_empty() && now >= self.commit_by;
    }

    pub fn is_full(&self) -> bool {
        self.batch.len() >= self.batch_limit
    }

    pub fn is_due(&self) -> bool {
        self.due
    }

    /// The transaction that holds the newest record.
    pub fn latest(&self) -> Transaction {
        self.open - u64::from(self.batch.is_empty())
    }

    pub fn is_checkpointing(&self) -> bool {
        self.checkpoint.is_some()
    }

    pub fn is_quiet(&self) -> bool {
        self.batch.is_empty()
            && self.steps.is_empty()
            && !self.in_flight
            && self.checkpoint.is_none()
    }

    pub(super) fn length_before_checkpoint(&self) -> u64 {
        let end = self.checkpoint.as_ref().map_or(self.writer.tail, |checkpoint| checkpoint.start);
        (end.sequence - self.superblock.log_start.sequence) * BLOCK
    }

    pub(super) fn checkpoint_threshold(&self, live_bytes: u64) -> u64 {
        live_bytes * 3 / 2 + 4 * self.batch_limit
    }

    /// Changes the superblock, and returns the generation that will make the change durable.
    pub fn amend_superblock(&mut self, change: impl FnOnce(&mut Superblock)) -> u64 {
        change(&mut self.superblock);
        self.superblock_due = true;
        self.superblock.generation + 1
    }

    pub(super) fn yields(&mut self) -> bool {
        std::mem::take(&mut self.went_last)
    }

    fn queue_superblocks(&mut self, log_start: Position) {
        self.superblock_due = false;
        self.superblock.generation += 1;
        self.superblock.log_reaches = self.writer.tail.sequence;
        let block = Slice::whole(Buffer::unaccounted(
            Superblock { log_start, ..self.superblock.clone() }.encode(),
        ));
        for address in self.superblock.write_order() {
            self.steps.extend([Step::Write(address, block.clone()), Step::Flush]);
        }
        self.steps.push_back(Step::SuperblockDurable(log_start));
    }
}

impl Store {
    pub fn commit_soon(&mut self) {
        self.journal.due |= !self.journal.batch.is_empty();
        self.stirred = true;
    }

    /// Blocks until the transaction is durable.
    pub fn await_commit(&mut self, transaction: Transaction) -> Result<()> {
        self.check_healthy()?;
        if transaction == self.journal.open {
            self.commit_soon();
        } else if transaction > self.journal.durable {
            self.journal.steps_are_urgent = true;
        }
        ensure(transaction <= self.journal.durable, Error::Blocked)
    }

    /// The class of the journal's next operation, if it has one.
    pub(super) fn journal_class(&self) -> Option<Class> {
        let journal = &self.journal;
        let stepping = !journal.steps.is_empty();
        let committing =
            journal.awaited.is_empty() && (journal.due || journal.checkpoint.is_some());
        let urgent = journal.due || journal.superblock_due || stepping && journal.steps_are_urgent;
        let ready = self.health == Health::Writable && !journal.in_flight;
        (ready && (stepping || committing || journal.superblock_due)).then_some(if urgent {
            Class::Interactive
        } else {
            Class::Background
        })
    }

    /// The copy that is nearer to `head` is written first.
    fn seal(&mut self, head: u64) {
        let journal = &mut self.journal;
        journal.steps_are_urgent = std::mem::take(&mut journal.due);
        let mut batch = std::mem::take(&mut journal.batch);
        let threshold = journal.checkpoint_threshold(self.meta.live_bytes());
        if journal.checkpoint.is_none()
            && journal.length_before_checkpoint() + batch.len() > threshold
        {
            journal.checkpoint = Some(Checkpoint {
                snapshot: Some(Snapshot::of(&self.meta)),
                start: journal.writer.tail,
            });
        }
        let mut finished = None;
        if let Some(Checkpoint { snapshot: slot, start }) = &mut journal.checkpoint
            && let Some(snapshot) = slot
        {
            // Outpacing the other records four to one bounds the log's growth meanwhile.
            let goal =
                batch.len() + (4 * (batch.len() + BLOCK)).max(journal.batch_limit.min(512 * KIB));
            let mut emit = |record: &Record| {
                batch.push(record);
                batch.len() < goal
            };
            let ended = snapshot.advance(&self.meta, &mut emit);
            batch.push(&Record::Checkpoint { start: *start, cursor: snapshot.0 });
            finished = slot.take_if(|_| ended).map(|_| *start);
        }
        let Some(stretches) = journal.writer.frame(&batch, || self.space.allocate_segment()) else {
            return self.fail("no space is left for the journal".into());
        };
        journal.steps.push_back(Step::FlushData);
        let stretches: Vec<_> = stretches
            .into_iter()
            .map(|s| (s.addresses, Slice::whole(Buffer::unaccounted(s.blocks))))
            .collect();
        let distance = |copy: usize| stretches.first().map(|(at, _)| at[copy].abs_diff(head));
        for copy in if distance(0) <= distance(1) { [0, 1] } else { [1, 0] } {
            journal
                .steps
                .extend(stretches.iter().map(|(at, blocks)| Step::Write(at[copy], blocks.clone())));
        }
        journal.steps.extend([Step::Flush, Step::Durable(journal.open)]);
        journal.open += 1;
        if let Some(start) = finished {
            journal.queue_superblocks(start);
        }
    }

    pub(super) fn journal_step(&mut self, max_bytes: u64, head: u64) -> Option<Request<Job>> {
        if self.journal.steps.is_empty() && self.journal.superblock_due {
            self.journal.steps_are_urgent = true;
            self.journal.queue_superblocks(self.journal.superblock.log_start);
        } else if self.journal.steps.is_empty() {
            self.seal(head);
        }
        let journal = &mut self.journal;
        let mut step = journal.steps.pop_front()?;
        let unflushed = journal.data_writes > journal.flushed_writes;
        #[cfg(test)]
        let unflushed = unflushed && !journal.skips_data_flush;
        if matches!(step, Step::FlushData) && !unflushed {
            step = journal.steps.pop_front()?;
        }
        (journal.in_flight, journal.went_last) = (true, true);
        let Step::Write(address, blocks) = step else {
            return Some(Request {
                access: Access::Flush,
                address: 0,
                len: 0,
                job: Job::JournalFlush,
            });
        };
        let len = blocks.bytes().min(block_floor(max_bytes));
        if len < blocks.bytes() {
            journal.steps.push_front(Step::Write(address + len, blocks.part(len..blocks.bytes())));
        }
        Some(Request {
            access: Access::Write,
            address,
            len,
            job: Job::JournalWrite(blocks.part(0..len)),
        })
    }

    /// `flushed` says that the operation ended with a flush.
    pub(super) fn journal_step_done(&mut self, flushed: bool) {
        let journal = &mut self.journal;
        journal.in_flight = false;
        if flushed {
            journal.steps.pop_front_if(|step| matches!(step, Step::Flush));
        }
        while self.health == Health::Writable {
            match journal.steps.front() {
                Some(&Step::Durable(transaction)) => {
                    journal.durable = transaction;
                    self.space.settle(transaction);
                }
                Some(&Step::SuperblockDurable(start)) => {
                    journal.durable_generation = journal.superblock.generation;
                    journal.superblock.log_start = start;
                    let ended =
                        journal.checkpoint.take_if(|checkpoint| checkpoint.snapshot.is_none());
                    journal.checkpoints += u64::from(ended.is_some());
                    for range in
                        journal.writer.trim(&start).iter().flat_map(|segment| segment.ranges())
                    {
                        self.space.free(range);
                    }
                }
                _ => return,
            }
            journal.steps.pop_front();
        }
    }
}
