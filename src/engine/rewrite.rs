//! Moves ranges of a file to new blocks, each range in one piece if there is room.
//!
//! The bytes are read and made dirty, and ordinary write-back does the rest. The contents never
//! change, so a crash or a concurrent write at any point is harmless.

use super::pool::Account;
use super::store::Store;
use crate::device::block_floor;
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::sched::Class;
use std::collections::VecDeque;
use std::ops::Range;

enum Stage {
    Promise,
    Read,
    Reading(u64),
    Writing(u64, u64),
}

pub struct Rewrite {
    pub ino: Ino,
    /// Whole pages.
    ranges: VecDeque<Range<u64>>,
    stage: Stage,
}

impl Store {
    /// Keeps the file active until [`Self::end_rewrite`].
    pub fn begin_rewrite(&mut self, ino: Ino, ranges: Vec<Range<u64>>) -> Rewrite {
        let file = self.activate(ino);
        file.handles += 1;
        file.has_new_data &= file.pending_bytes() > 0;
        Rewrite { ino, ranges: ranges.into(), stage: Stage::Promise }
    }

    pub fn end_rewrite(&mut self, rewrite: Rewrite) {
        let file = self.activate(rewrite.ino);
        file.handles -= 1;
        file.relocate.clear();
        self.retire_if_idle(rewrite.ino);
    }

    /// Blocks until all ranges have moved.
    pub fn advance_rewrite(&mut self, rewrite: &mut Rewrite) -> Result<()> {
        let ino = rewrite.ino;
        while let Some(range) = rewrite.ranges.front_mut() {
            self.catalog.check_writable()?;
            rewrite.stage = match rewrite.stage {
                Stage::Promise => {
                    self.require(range.end - range.start)?;
                    self.activate(ino).relocate.insert(range.clone());
                    self.promise(ino, range.clone(), &mut 0)?;
                    Stage::Read
                }
                Stage::Read => {
                    let step = self.disk.efficient_bytes().min(self.pool.limit(Account::Cache) / 4);
                    let end = range.end.min(range.start + block_floor(step));
                    self.want_dirty(ino, range.start..end, Class::Background);
                    Stage::Reading(end)
                }
                Stage::Reading(end) => {
                    let file = self.activate(ino);
                    ensure(file.dirtying_fetches == 0, Error::Blocked)?;
                    Stage::Writing(end, self.flush(ino, Class::Background))
                }
                Stage::Writing(end, round) => {
                    self.await_round(ino, round)?;
                    range.start = end;
                    if rewrite.ranges.pop_front_if(|range| range.is_empty()).is_some() {
                        Stage::Promise
                    } else {
                        Stage::Read
                    }
                }
            };
        }
        Ok(())
    }
}
