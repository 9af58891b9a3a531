//! Copies what a member lacks from the others. Each copy is a checked read, and then a write of all
//! that nobody has written to meanwhile.

use super::Pool;
use super::piece::{Bytes, Piece, Serial};
use super::reading::{Reading, Sink};
use super::resync::{Next, span_on};
use crate::base::{DiskAddress, Moment};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, BLOCK, diagnosis::Fault};
use crate::pool_map::{MemberId, Presence};
use crate::sched::{Entry, Priority};
use rangemap::RangeSet;
use std::{ops::Range, sync::Arc};

pub struct Copying {
    member: MemberId,
    blocks: Range<DiskAddress>,
    /// Where they go.
    bytes: Range<u64>,
    /// Once they have been read.
    memory: Option<Arc<Aligned>>,
    overwritten: RangeSet<DiskAddress>,
    /// It goes to a spare.
    pub is_late: bool,
    /// Its writes that have not ended.
    pieces: usize,
}

impl Copying {
    pub fn watched(&mut self) -> (Range<DiskAddress>, &mut RangeSet<DiskAddress>) {
        (self.blocks.clone(), &mut self.overwritten)
    }

    /// `None` if a write has made them old.
    pub fn bytes_of(&self, blocks: &Range<DiskAddress>) -> Option<Bytes> {
        let part =
            (blocks.start - self.blocks.start) as usize..(blocks.end - self.blocks.start) as usize;
        Some(Bytes::Own(self.memory.clone().filter(|_| !self.overwritten.overlaps(blocks))?, part))
    }

    pub fn goes_to(&self, member: MemberId, bytes: &Range<u64>) -> bool {
        self.member == member && crate::base::overlap(&self.bytes, bytes)
    }

    fn place(&self, blocks: &Range<DiskAddress>) -> Range<u64> {
        self.bytes.start + (blocks.start - self.blocks.start)
            ..self.bytes.start + (blocks.end - self.blocks.start)
    }
}

/// Keeps legs off the member's bytes that the fault says it cannot write.
pub(super) fn note_worn(catalog: &mut Catalog, id: MemberId, fault: Option<&Fault>) {
    if let Some(Fault::Unwritable(parts, _)) = fault {
        catalog.change_pool_map(|pool_map| {
            parts.iter().for_each(|part| pool_map.mark_worn(id, part.start.0..part.end.0))
        });
    }
}

impl Pool {
    /// Memory of at least that length.
    pub(super) fn memory(&mut self, len: u64) -> Aligned {
        if len == 0 {
            return Aligned::zeroed(0);
        }
        let fitting = self.spares.iter().position(|spare| spare.len() as u64 >= len);
        fitting.map_or_else(
            || Aligned::huge(len.max(self.disk.efficient_bytes()) as usize),
            |at| self.spares.swap_remove(at),
        )
    }

    pub(super) fn keep_spare(&mut self, memory: Aligned) {
        self.spares.extend((!memory.is_empty()).then_some(memory));
        if self.spares.len() > self.depth() + 1 {
            self.spares.remove(0);
        }
    }

    /// Begins the copies that there is room for. Says whether there is more to do that needs no I/O.
    pub(super) fn begin_copies(&mut self, catalog: &mut Catalog, now: Moment) -> bool {
        let mut is_computing = false;
        for id in Vec::from_iter(self.members.keys().copied()) {
            while catalog.pool_map().presence(id) == Presence::Working
                && let Some(member) = self.members.get_mut(&id)
            {
                let next = self.resyncs.entry(id).or_default().next(id, member, catalog, now);
                let Some(Next::Copy(blocks, bytes)) = next else {
                    is_computing |= matches!(next, Some(Next::Computing));
                    break;
                };
                self.begin_copy(catalog, id, (blocks, bytes), false, now);
            }
        }
        is_computing
    }

    /// Begins to copy the blocks to those bytes of the member.
    pub(super) fn begin_copy(
        &mut self,
        catalog: &mut Catalog,
        member: MemberId,
        (blocks, bytes): (Range<DiskAddress>, Range<u64>),
        is_late: bool,
        now: Moment,
    ) {
        let (check, memory) =
            (catalog.plan_check(blocks.clone()), self.memory(bytes.end - bytes.start));
        let (read, overwritten) = (check.blocks.clone(), self.being_written(&blocks));
        let serial = self.begin_read(Sink::Copy(check, memory), Priority::Rebuild, read, None);
        let copy = Copying { member, blocks, bytes, memory: None, overwritten, is_late, pieces: 1 };
        self.copies.insert(serial, copy);
        self.advance_read(catalog, serial, now);
    }

    pub(super) fn late_copies_to(&self, id: MemberId) -> usize {
        self.copies.values().filter(|copy| copy.is_late && copy.member == id).count()
    }

    /// The copy's read has ended. What no copy could read goes as zeros, and is known to be damaged.
    pub(super) fn write_copy(
        &mut self,
        catalog: &mut Catalog,
        serial: Serial,
        mut read: Reading,
    ) -> Option<()> {
        let (Sink::Copy(_, mut memory), copy) = (read.take_sink(), self.copies.get_mut(&serial)?)
        else {
            return None;
        };
        let is_copied = |block: &DiskAddress| {
            copy.blocks.contains(block) && !copy.overwritten.contains(block) && !copy.is_late
        };
        let unreadable = read
            .unreadable
            .iter()
            .flat_map(|blocks| blocks.start.every(BLOCK).take_while(|&at| at < blocks.end));
        for block in unreadable.filter(is_copied) {
            memory[(block - copy.blocks.start) as usize..][..BLOCK as usize].fill(0);
            catalog.note_erased(block);
        }
        copy.memory = Some(Arc::new(memory));
        let skipped: RangeSet<DiskAddress> = copy.overwritten.union(&read.absent).collect();
        if let Some(member) = self.members.get_mut(&copy.member) {
            for blocks in skipped.gaps(&copy.blocks) {
                let (address, len) =
                    (DiskAddress(copy.place(&blocks).start), blocks.end - blocks.start);
                let item = Piece::Resync(serial, blocks);
                self.scheduler.push(
                    copy.member,
                    Entry {
                        priority: Priority::Rebuild,
                        access: Access::Write,
                        address,
                        len,
                        item,
                    },
                );
                copy.pieces += 1;
            }
            read.absent
                .iter()
                .map(|blocks| crate::base::common(blocks, &copy.blocks))
                .filter(|blocks| !blocks.is_empty())
                .for_each(|blocks| {
                    member.suspect.remove(copy.place(&blocks));
                    self.resyncs.entry(copy.member).or_default().give_up(copy.place(&blocks));
                });
        }
        self.end_copy_piece(serial);
        Some(())
    }

    /// The member has written these blocks of a copy, or has met that fault.
    pub(super) fn note_copied(
        &mut self,
        catalog: &mut Catalog,
        serial: Serial,
        blocks: &Range<DiskAddress>,
        fault: Option<&Fault>,
    ) -> Option<()> {
        let copy = self.copies.get(&serial)?;
        let (id, member) = (copy.member, self.members.get_mut(&copy.member)?);
        let is_in_place = span_on(catalog.pool_map(), id, &copy.bytes)
            .is_some_and(|span| span.blocks.start == copy.blocks.start);
        match fault {
            None if is_in_place => {
                // No sums check a copy of the log.
                if catalog.holds_log(blocks) {
                    catalog.renew_metadata();
                }
                for blocks in copy.overwritten.gaps(blocks) {
                    let bytes = copy.place(&blocks);
                    let count = if member.suspect.overlaps(&bytes) {
                        &mut member.repaired_bytes
                    } else {
                        &mut member.copied_bytes
                    };
                    *count += bytes.end - bytes.start;
                    member.suspect.remove(bytes);
                    catalog.change_pool_map(|pool_map| pool_map.note_caught_up(id, blocks));
                }
            }
            _ => note_worn(catalog, id, fault),
        }
        Some(())
    }

    pub(super) fn end_copy_piece(&mut self, serial: Serial) {
        self.copies.entry(serial).and_modify(|copy| copy.pieces -= 1);
        for (_, copy) in
            Vec::from_iter(self.copies.extract_if(serial..=serial, |_, copy| copy.pieces == 0))
        {
            self.resyncs.entry(copy.member).and_modify(|resync| resync.end(&copy.bytes));
            copy.memory
                .and_then(Arc::into_inner)
                .into_iter()
                .for_each(|memory| self.keep_spare(memory));
        }
    }
}
