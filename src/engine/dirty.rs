//! Accepts written bytes into memory, and decides when they must go to the disk.

use super::file::Round;
use super::pool::{Account, LARGEST_FRAME, Slice};
use super::store::{Store, Task, queue_of};
use crate::clock::Seconds;
use crate::device::{BLOCK, block_ceil};
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::sched::Class;
use std::ops::Range;

/// Ordinary data starts for the disk at most this long after it was written.
pub const WRITE_BACK_AGE: Seconds = 2.0;

impl Store {
    /// Takes as much of `data` as memory allows, and says how much that was. A session that writes
    /// in sequence gives its `frame` size, and uses its own memory.
    pub fn accept(&mut self, ino: Ino, offset: u64, data: &[u8], frame: Option<u64>) -> usize {
        let (pool, mut taken) = (self.pool.clone(), 0);
        let file = self.activate(ino);
        file.has_new_data = true;
        while taken < data.len() {
            let (at, rest) = (offset + taken as u64, &data[taken..]);
            let mut len = file.dirty.write_in_place(at, rest);
            if len == 0 {
                // A byte has the same place in its buffer's block as in its page.
                let skip = at % BLOCK;
                let needed = block_ceil(skip + rest.len() as u64);
                let growing = needed.max(file.dirty.bytes()).next_power_of_two();
                let size = if at == file.size { growing } else { needed }.min(LARGEST_FRAME);
                // The last quarter is kept from bulk writers, so that small files need not wait.
                let is_bulk = file.writer.is_none()
                    && file.pending_bytes() >= LARGEST_FRAME.min(pool.limit(Account::Dirty) / 8);
                let kept = if is_bulk { pool.limit(Account::Dirty) / 4 } else { 0 };
                let ordinary = || {
                    let size = size.min(1 << (pool.limit(Account::Dirty) / 4).ilog2());
                    (pool.room(Account::Dirty) >= kept + size)
                        .then(|| pool.take(Account::Dirty, size))?
                };
                let own = frame.and_then(|frame| pool.take(Account::Session, frame));
                let Some(mut buffer) = own.or_else(ordinary) else { break };
                len = rest.len().min(buffer.len() - skip as usize);
                buffer[skip as usize..][..len].copy_from_slice(&rest[..len]);
                file.dirty.insert(at, Slice::whole(buffer).part(skip..skip + len as u64));
            }
            taken += len;
            file.size = file.size.max(at + len as u64);
        }
        self.note_dirty(ino);
        if self.files[&ino].is_worth_writing(&self.disk) {
            self.keep_flushing(ino);
        }
        if taken < data.len()
            || self.pool.used(Account::Dirty) > self.pool.limit(Account::Dirty) / 2
        {
            self.relieve(taken < data.len() && self.files[&ino].writer.is_some());
        }
        taken
    }

    pub(super) fn note_dirty(&mut self, ino: Ino) {
        if let Some(file) = self.files.get_mut(&ino).filter(|file| !file.dirty.is_empty()) {
            file.dirty_since.get_or_insert(self.now);
            if file.round.is_none() {
                self.unflushed.insert(ino);
            }
        }
    }

    /// Starts writing back every dirty file, or all but those of sessions.
    pub fn relieve(&mut self, sessions_too: bool) {
        let chosen = |ino: &Ino| {
            sessions_too || self.files.get(ino).is_some_and(|file| file.writer.is_none())
        };
        for ino in self.unflushed.iter().copied().filter(chosen).collect::<Vec<_>>() {
            self.flush(ino, Class::Background);
        }
    }

    /// Starts writing back the files whose data is old. A session's turns normally come first.
    pub(super) fn flush_aged(&mut self, session_age: Seconds) {
        let is_old = |ino: &Ino| {
            self.files.get(ino).is_some_and(|file| {
                let limit = if file.writer.is_some() && file.handles > 0 {
                    session_age
                } else {
                    WRITE_BACK_AGE
                };
                file.dirty_since.is_none_or(|since| self.now - since >= limit)
            })
        };
        for ino in self.unflushed.iter().copied().filter(is_old).collect::<Vec<_>>() {
            self.flush(ino, Class::Background);
        }
    }

    /// Starts a background round unless one is under way.
    pub fn keep_flushing(&mut self, ino: Ino) {
        if self.files.get(&ino).is_some_and(|file| file.round.is_none() && !file.dirty.is_empty()) {
            self.flush(ino, Class::Background);
        }
    }

    fn is_quick_to_write(&self, ino: Ino) -> bool {
        self.files.get(&ino).map_or(0, |file| file.dirty.bytes()) <= self.disk.efficient_bytes() / 4
    }

    pub fn flush_for_waiter(&mut self, ino: Ino) -> u64 {
        let small = self.is_quick_to_write(ino);
        self.flush(ino, if small { Class::Interactive } else { Class::Background })
    }

    /// Has all that is dirty now written. Returns the round to pass to [`Self::await_round`].
    pub fn flush(&mut self, ino: Ino, class: Class) -> u64 {
        self.unflushed.remove(&ino);
        let Some(file) = self.files.get_mut(&ino) else { return 0 };
        let more_urgent = |other: Class| if other == Class::Interactive { other } else { class };
        let mut round_number = file.rounds_done + 1;
        if let Some(round) = &mut file.round {
            round.class = more_urgent(round.class);
            file.next_round = Some(file.next_round.map_or(class, more_urgent));
            round_number += 1;
        } else {
            file.round =
                Some(Round { cursor: 0, end: block_ceil(file.dirty.end()), class, last: None });
            file.dirty_since = None;
        }
        self.resume_round(ino);
        round_number
    }

    /// The file must stay open meanwhile, or else this may wait for a later round than it need.
    pub fn await_round(&self, ino: Ino, round: u64) -> Result<()> {
        self.catalog.check_healthy()?;
        let Some(file) = self.files.get(&ino) else { return Ok(()) };
        ensure(file.rounds_done >= round || file.round.is_none(), Error::Blocked)?;
        ensure(file.lost.is_empty(), Error::Io)
    }

    /// Blocks until what the files held when this was first called is written, and fails if any of
    /// it is lost. A file must pass this before it takes the place of another.
    pub fn await_publishable(&mut self, inos: &[Ino]) -> Result<()> {
        let mut verdict = Ok(());
        for &ino in inos {
            let Some(file) = self.files.get(&ino) else { continue };
            let round = match file.publishing {
                None if file.pending_bytes() > 0 => self.flush_for_waiter(ino),
                round => round.unwrap_or(0),
            };
            self.files.entry(ino).and_modify(|file| file.publishing = Some(round));
            verdict = verdict.and(self.await_round(ino, round));
        }
        for ino in inos.iter().filter(|_| verdict != Err(Error::Blocked)) {
            self.files.entry(*ino).and_modify(|file| file.publishing = None);
        }
        verdict
    }

    /// Writes a file that was emptied and filled again, if it is small before the next commit. A
    /// crash then leaves its old contents or its new ones.
    pub fn hasten_replacement(&mut self, ino: Ino) {
        let is_small = self.is_quick_to_write(ino);
        let round = self.flush_for_waiter(ino);
        // A steady flow of such files must not hold a commit for ever.
        let may_hold = self.awaited.is_empty() || !self.catalog.journal().is_due();
        if is_small && may_hold && self.await_round(ino, round) == Err(Error::Blocked) {
            self.awaited.push((ino, round));
        }
    }

    /// Carries a file's round on after anything that it may have waited for.
    pub(super) fn resume_round(&mut self, ino: Ino) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.pausing &= !file.stores.is_empty();
        let Some(round) = &mut file.round else { return self.retire_if_idle(ino) };
        if file.dirty.overlaps(round.cursor..round.end) {
            let class = round.class;
            if !std::mem::replace(&mut file.queued[queue_of(class)], true) {
                self.enqueue(class, Task::WriteBack(ino));
            }
            return;
        }
        round.cursor = round.end;
        let last = *round.last.get_or_insert(self.transfers);
        if file.stores.front().is_some_and(|store| store.id <= last) {
            return;
        }
        file.round = None;
        file.rounds_done += 1;
        let (done, next) = (file.rounds_done, file.next_round.take());
        if next.is_none() {
            file.barrier = None;
        }
        let plenty = file.is_worth_writing(&self.disk);
        self.awaited.retain(|&(other, round)| other != ino || round > done);
        self.stirred = true;
        match next.or(plenty.then_some(Class::Background)) {
            Some(class) => _ = self.flush(ino, class),
            None => {
                self.note_dirty(ino);
                self.retire_if_idle(ino);
            }
        }
    }

    /// The catalog has new extents for `range`, and perhaps a new size.
    pub fn follow_change(&mut self, ino: Ino, range: Range<u64>, size: Option<u64>) {
        if let (Some(file), Some(size)) = (self.files.get_mut(&ino), size) {
            file.size = size;
        }
        self.discard(ino, range);
    }

    /// Forgets all that memory holds of `range`, which has no write in flight.
    pub fn discard(&mut self, ino: Ino, range: Range<u64>) {
        let Some(file) = self.files.get_mut(&ino).filter(|_| !range.is_empty()) else { return };
        file.dirty.remove(range.clone());
        file.lost.remove(range.clone());
        file.invalidate(range.clone());
        self.unpromise(ino, block_ceil(range.start)..crate::device::block_floor(range.end));
        self.resume_round(ino);
    }
}
