//! Rounds of write-back: when a file's dirty data goes to the disk, and waiting until it has.

use super::Cache;
use super::dirty::WRITE_BACK_AGE;
use super::file::{ActiveFile, Round};
use crate::base::{Error, MIB, Result, Seconds, ensure};
use crate::catalog::Catalog;
use crate::device::{block_ceil, whole_blocks};
use crate::format::Ino;
use crate::pool::{Task, queue_of};
use crate::sched::Class;
use std::ops::Range;

impl Cache {
    /// Starts writing back every dirty file, or all but those of sessions.
    pub fn relieve(&mut self, sessions_too: bool) {
        self.flush_where(|file| sessions_too || file.writer.is_none());
    }

    /// Starts writing back the files whose data is old. A session's turns normally come first.
    pub fn flush_aged(&mut self, session_age: Seconds) {
        let now = self.now;
        self.flush_where(|file| {
            let is_recording = file.writer.is_some() && file.handles > 0;
            let limit = if is_recording { session_age } else { WRITE_BACK_AGE };
            file.dirty_since.is_none_or(|since| now - since >= limit)
        });
    }

    /// Starts a background round for each dirty file that has none, and that is `chosen`.
    fn flush_where(&mut self, chosen: impl Fn(&ActiveFile) -> bool) {
        let is_chosen = |ino: &Ino| self.files.get(ino).is_some_and(&chosen);
        for ino in self.unflushed.iter().copied().filter(is_chosen).collect::<Vec<_>>() {
            self.flush(ino, Class::Background);
        }
    }

    /// Starts a background round unless one is under way.
    pub fn keep_flushing(&mut self, ino: Ino) {
        if self.files.get(&ino).is_some_and(|file| file.round.is_none() && !file.dirty.is_empty()) {
            self.flush(ino, Class::Background);
        }
    }

    pub fn is_quick_to_write(&self, ino: Ino) -> bool {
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
    pub fn await_round(&self, catalog: &Catalog, ino: Ino, round: u64) -> Result<()> {
        catalog.check_healthy()?;
        let Some(file) = self.files.get(&ino) else { return Ok(()) };
        if file.rounds_done < round && file.round.is_some() {
            return Err(self.wait_for_round(catalog, ino));
        }
        ensure(!file.has_lost_data(), Error::Io)
    }

    /// No round that waits for a commit can end while the journal has no room.
    fn wait_for_round(&self, catalog: &Catalog, ino: Ino) -> Error {
        let is_starved = catalog.journal().is_starved() && !catalog.journal().is_due();
        if is_starved && self.overwriting.contains(&ino) { Error::NoSpace } else { Error::Blocked }
    }

    /// The last writer has closed the file. If it was emptied and filled again, and is small, it is
    /// written before the next commit: a crash then leaves its old contents or its new ones.
    pub(super) fn write_back_closed(&mut self, catalog: &Catalog, ino: Ino) {
        // A steady flow of such files must not hold a commit for ever.
        let may_hold = self.awaited.is_empty() || !catalog.journal().is_due();
        let Some(file) = self.files.get_mut(&ino) else { return };
        if std::mem::take(&mut file.emptied) && file.pending_bytes() > 0 {
            let holds = self.is_quick_to_write(ino) && may_hold;
            let round = self.flush_for_waiter(ino);
            self.awaited.extend(holds.then_some((ino, round)));
        } else if file.dirty.bytes() >= MIB {
            self.keep_flushing(ino);
        } else {
            self.closed_bytes += block_ceil(file.dirty.bytes());
            self.write_back_batch();
        }
    }

    /// Closed files that add up to an efficient write gain nothing by waiting. Writing them now lets
    /// the next ones have their buffers, instead of fresh memory.
    fn write_back_batch(&mut self) {
        if self.closed_bytes >= self.disk.efficient_bytes() {
            self.closed_bytes = 0;
            self.flush_where(|file| file.write_handles == 0 && file.writer.is_none());
        }
    }

    /// Carries a file's round on after anything that it may have waited for.
    pub fn resume_round(&mut self, ino: Ino) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.pausing &= !file.stores.is_empty();
        let Some(round) = &mut file.round else { return self.settling.push(ino) };
        if file.dirty.overlaps(round.cursor..round.end) {
            let class = round.class;
            if !std::mem::replace(&mut file.queued[queue_of(class)], true) {
                self.tasks.push((class, Task::WriteBack(ino)));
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
        match next.or(plenty.then_some(Class::Background)) {
            Some(class) => _ = self.flush(ino, class),
            None => {
                self.note_dirty(ino);
                self.settling.push(ino);
            }
        }
    }

    /// Blocks until no page of `range` is dirty or being written.
    pub fn quiesce(&mut self, catalog: &Catalog, ino: Ino, range: Range<u64>) -> Result<()> {
        let pages = whole_blocks(&range);
        let Some(file) = self.files.get_mut(&ino) else { return Ok(()) };
        ensure(pages.is_empty() || !file.lost.overlaps(&pages), Error::Io)?;
        if !file.dirty.overlaps(pages.clone()) && !file.is_storing(&pages) {
            return Ok(());
        }
        let other = file.barrier.take().unwrap_or(pages.clone());
        file.barrier = Some(other.start.min(pages.start)..other.end.max(pages.end));
        catalog.check_healthy()?;
        self.flush_for_waiter(ino);
        Err(self.wait_for_round(catalog, ino))
    }

    /// Blocks until no write to `range` is in flight, and lets no new one start meanwhile.
    pub fn await_stores(&mut self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let Some(file) = self.files.get_mut(&ino) else { return Ok(()) };
        file.pausing |= file.is_storing(&whole_blocks(range));
        ensure(!file.is_storing(&whole_blocks(range)), Error::Blocked)
    }
}
