//! Moves ranges of a file to new blocks, each range in one piece if there is room.
//!
//! The bytes are read and made dirty, and ordinary write-back does the rest. The contents never
//! change, so a crash or a concurrent write at any point is harmless.

use super::Cache;
use crate::base::{Error, Result, ensure};
use crate::buffers::Account;
use crate::catalog::{Catalog, Transaction};
use crate::device::{BLOCK, block_floor};
use crate::format::Ino;
use crate::meta::extents;
use crate::sched::Class;
use std::{collections::VecDeque, ops::Range};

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

impl Cache {
    /// Keeps the file active until [`Self::end_rewrite`].
    pub fn begin_rewrite(
        &mut self,
        catalog: &Catalog,
        ino: Ino,
        ranges: Vec<Range<u64>>,
    ) -> Result<Rewrite> {
        self.open(catalog, ino, false)?;
        self.files.entry(ino).and_modify(|file| {
            file.has_new_data &= file.pending_bytes() > 0;
            file.is_rewritten = true;
        });
        Ok(Rewrite { ino, ranges: ranges.into(), stage: Stage::Promise })
    }

    /// Lets the rewrite move the file to flash.
    pub fn promote(&mut self, rewrite: &Rewrite) {
        self.files.entry(rewrite.ino).and_modify(|file| file.is_promoted = true);
    }

    pub fn end_rewrite(&mut self, catalog: &Catalog, rewrite: Rewrite) {
        self.files.entry(rewrite.ino).and_modify(|file| {
            file.relocate.clear();
            (file.is_promoted, file.is_rewritten) = (false, false);
        });
        self.close(catalog, rewrite.ino, false);
    }

    /// Gives `pages` that are only allocated new blocks, which needs no copy.
    fn reallocate(&mut self, catalog: &mut Catalog, ino: Ino, pages: Range<u64>) -> Result<()> {
        ensure(self.files[&ino].pending_bytes() == 0, Error::InUse("the file is being written"))?;
        self.require_data(catalog, ino, pages.end - pages.start)?;
        let (mut change, media) = (Transaction::default(), catalog.attrs(ino)?.media);
        match catalog.preallocate(&mut change, (ino, media), [pages]) {
            Ok(()) => catalog.commit(change),
            Err(error) => {
                catalog.abandon(change);
                Err(error)
            }
        }
    }

    /// Blocks until all ranges have moved.
    pub fn advance_rewrite(&mut self, catalog: &mut Catalog, rewrite: &mut Rewrite) -> Result<()> {
        let ino = rewrite.ino;
        while let Some(range) = rewrite.ranges.front_mut() {
            catalog.check_writable()?;
            rewrite.stage = match rewrite.stage {
                Stage::Promise => {
                    let mut mapped = extents::clipped(catalog.extents(ino), range.clone());
                    if let Some(unwritten) = mapped.find(|it| {
                        !it.is_written() && it.len >= BLOCK && it.offset.is_multiple_of(BLOCK)
                    }) {
                        drop(mapped);
                        self.reallocate(
                            catalog,
                            ino,
                            unwritten.offset..block_floor(unwritten.end()),
                        )?;
                        let rest = [
                            range.start..unwritten.offset,
                            block_floor(unwritten.end())..range.end,
                        ];
                        rewrite.ranges.pop_front();
                        rest.into_iter()
                            .rev()
                            .filter(|it| !it.is_empty())
                            .for_each(|it| rewrite.ranges.push_front(it));
                        continue;
                    }
                    drop(mapped);
                    self.require_data(catalog, ino, range.end - range.start)?;
                    self.files.entry(ino).and_modify(|file| file.relocate.insert(range.clone()));
                    self.promise(catalog, ino, range.clone(), &mut Default::default())?;
                    Stage::Read
                }
                Stage::Read => {
                    let step = self.disk.efficient_bytes().min(self.pool.limit(Account::Cache) / 4);
                    let end = range.end.min(range.start + block_floor(step));
                    self.want_dirty(ino, range.start..end, Class::Background);
                    Stage::Reading(end)
                }
                Stage::Reading(end) => {
                    ensure(self.files[&ino].dirtying_fetches == 0, Error::Blocked)?;
                    Stage::Writing(end, self.flush(ino, Class::Background))
                }
                Stage::Writing(end, round) => {
                    self.await_round(catalog, ino, round)?;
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
