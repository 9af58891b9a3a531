//! Brings copies of the disks' blocks to flash, and has reads use them.

use super::Pool;
use super::flash_index::{FlashIndex, FlashPiece};
use super::piece::{Bytes, Piece, Serial};
use super::reading::{Reading, Shortcut, Sink};
use crate::base::{DiskAddress, Moment, Seconds, common_bytes};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, BLOCK};
use crate::model::pirate::Worth;
use crate::pool_map::{MemberId, PoolMap, Presence};
use crate::sched::{Class, StreamId};
use crate::sched::{Entry, Priority};
use std::collections::BTreeMap;
use std::{ops::Range, sync::Arc};

/// A turn that was admitted on the disks goes to flash if it need wait no longer than this there.
const LONGEST_QUEUE: Seconds = 0.25;

/// A piece on its way to flash.
struct Staging {
    start: DiskAddress,
    priority: Priority,
    /// Once it has been read.
    memory: Option<Arc<Aligned>>,
}

/// Since the mount.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// What readers got from flash, and from the disks.
    pub hit_bytes: u64,
    pub missed_bytes: u64,
    pub staged_bytes: u64,
}

#[derive(Default)]
pub struct Flash {
    pub index: FlashIndex,
    pub traffic: Traffic,
    stagings: BTreeMap<Serial, Staging>,
}

impl Flash {
    pub fn under_way(&self) -> usize {
        self.stagings.len()
    }

    /// The piece that the read with that number was begun for, unless it has been dropped since.
    fn piece_of(&self, serial: Serial) -> Option<&FlashPiece> {
        self.index
            .piece(self.stagings.get(&serial)?.start)
            .filter(|piece| piece.staged_by == Some(serial))
    }

    pub(super) fn bytes_of(&self, serial: Serial) -> Option<Bytes> {
        let bytes = self.piece_of(serial)?.bytes();
        Some(Bytes::Own(
            self.stagings.get(&serial)?.memory.clone()?,
            0..(bytes.end - bytes.start) as usize,
        ))
    }
}

impl Pool {
    pub fn flash(&self) -> &Flash {
        &self.flash
    }

    pub fn flash_index_mut(&mut self) -> &mut FlashIndex {
        &mut self.flash.index
    }

    pub(super) fn follow_flash(&mut self, catalog: &Catalog) {
        let recordings = catalog.space().has_flash()
            && catalog.meta().policies.values().any(|own| own.values.flash.records);
        self.flash.index.follow(catalog.pool_map(), recordings);
    }

    /// Reads the flash devices itself.
    pub fn load_flash(&mut self, catalog: &Catalog) {
        self.follow_flash(catalog);
        for (id, device) in self.devices() {
            self.flash.index.load(id, &*device, catalog.meta());
        }
    }

    /// Begins to copy these whole runs, unless flash has no room for them or they are being written.
    pub fn stage(
        &mut self,
        catalog: &mut Catalog,
        blocks: Range<DiskAddress>,
        worth: (u64, Worth),
        priority: Priority,
        now: Moment,
    ) -> Option<()> {
        self.follow_flash(catalog);
        self.being_written(&blocks).is_empty().then_some(())?;
        self.flash.index.begin_piece(
            (catalog.pool_map(), catalog.meta()),
            blocks.clone(),
            worth,
            self.serial + 1,
        )?;
        let sink =
            Sink::Copy(catalog.plan_check(blocks.clone()), self.memory(blocks.end - blocks.start));
        let serial = self.begin_read(sink, priority, blocks.clone(), None);
        self.flash.stagings.insert(serial, Staging { start: blocks.start, priority, memory: None });
        self.advance_read(catalog, serial, now);
        Some(())
    }

    pub(super) fn is_staging(&self, serial: Serial) -> bool {
        self.flash.stagings.contains_key(&serial)
    }

    /// The piece's read has ended.
    pub(super) fn write_piece(
        &mut self,
        catalog: &mut Catalog,
        serial: Serial,
        read: Reading,
    ) -> Option<()> {
        let memory = read.into_right_bytes(catalog);
        let place = self
            .flash
            .piece_of(serial)
            .filter(|_| memory.is_some())
            .map(|piece| (piece.member, piece.bytes()));
        let staging = self.flash.stagings.get_mut(&serial)?;
        staging.memory = memory.map(Arc::new);
        match place.filter(|(id, _)| self.members.contains_key(id)) {
            Some((id, bytes)) => self.scheduler.push(
                id,
                Entry {
                    priority: staging.priority,
                    access: Access::Write,
                    address: DiskAddress(bytes.start),
                    len: bytes.end - bytes.start,
                    item: Piece::Stage(serial),
                },
            ),
            None => self.end_staging(serial, false)?,
        }
        Some(())
    }

    pub(super) fn end_staging(&mut self, serial: Serial, is_written: bool) -> Option<()> {
        if let Some(blocks) = self.flash.piece_of(serial).map(|piece| piece.blocks.clone()) {
            self.flash.traffic.staged_bytes +=
                if is_written { blocks.end - blocks.start } else { 0 };
            if is_written {
                self.flash.index.end_piece(blocks.start)
            } else {
                self.flash.index.remove(blocks.start)
            };
        }
        self.flash
            .stagings
            .remove(&serial)?
            .memory
            .and_then(Arc::into_inner)
            .map(|memory| self.keep_spare(memory))
    }

    /// Queues a changed page of the index on each flash device that has none under way.
    pub(super) fn write_index(&mut self, pool_map: &PoolMap) {
        for (id, known) in pool_map.flash().filter(|(_, known)| known.works()) {
            if self.members.contains_key(&id)
                && !self.uses(id, &known.index())
                && let Some((at, page)) = self.flash.index.take_unwritten_page(id)
            {
                let (address, item) = (DiskAddress(at), Piece::Index(page.into()));
                self.scheduler.push(
                    id,
                    Entry {
                        priority: Priority::Interactive,
                        access: Access::Write,
                        address,
                        len: BLOCK,
                        item,
                    },
                );
            }
        }
    }

    /// Whether the flash member could take a turn that it was not charged for.
    fn has_leisure(&self, id: MemberId) -> bool {
        self.scheduler.agreement().overall().disks.get(&id).is_some_and(|terms| {
            let queue = self.scheduler.queue(id);
            let starts = queue.entries().filter(|entry| entry.priority.class() == Class::Start);
            starts.map(|entry| queue.costs().detour(entry.len)).sum::<f64>()
                < LONGEST_QUEUE * (1.0 - terms.share)
        })
    }

    /// Where flash has parts of a read. Only what can be checked is taken from there.
    pub(super) fn shortcuts(
        &self,
        catalog: &Catalog,
        blocks: &Range<DiskAddress>,
        priority: Priority,
        stream: Option<StreamId>,
    ) -> Vec<Shortcut> {
        let pool_map = catalog.pool_map();
        if !catalog.space().has_flash()
            || catalog.unsummed_within(blocks).next().is_some()
            || catalog.meta().blocks.is_bad(blocks)
        {
            return Vec::new();
        }
        let shortcut = |(blocks, member, at): (Range<DiskAddress>, MemberId, u64)| {
            let priority = match priority {
                Priority::Turn { deadline: due, .. }
                    if !stream.is_some_and(|id| self.scheduler.is_charged_on(id, member)) =>
                {
                    self.has_leisure(member).then_some(Priority::Start(due))?
                }
                priority => priority,
            };
            (pool_map.presence(member) == Presence::Working).then_some(Shortcut {
                blocks,
                member,
                at,
                priority,
            })
        };
        self.flash.index.readable(pool_map, blocks.clone()).filter_map(shortcut).collect()
    }

    /// Counts a read that has ended, and drops the pieces that have failed it.
    pub(super) fn judge_shortcuts(&mut self, pool_map: &PoolMap, read: &Reading) {
        let Some(check) =
            read.sink().check().filter(|_| read.sink().is_fetch() && pool_map.has_flash())
        else {
            return;
        };
        for (blocks, source) in read.sources() {
            let traffic = &mut self.flash.traffic;
            let count = if pool_map.is_flash(source) {
                &mut traffic.hit_bytes
            } else {
                &mut traffic.missed_bytes
            };
            *count += common_bytes(blocks, &check.wanted);
        }
        read.spoilt.iter().for_each(|blocks| self.flash.index.forget(blocks));
    }
}
