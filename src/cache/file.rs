//! The state of a file that is open, or that has data in memory.
//!
//! A byte is taken from the first of these that has it: `dirty`, `writing`, `clean`, the disk.
//! A byte below `size` that none has is a zero. A page is a block-sized, block-aligned range of
//! the file.

use super::clean::Clean;

use crate::base::{ByteRate, DiskAddress, FileOffset, Moment, common_bytes, overlap};
use crate::buffers::{Account, Slice, spans::Spans};
use crate::catalog::Earmark;
use crate::format::{BlockSum, Extent, Ino};
use crate::meta::{Meta, extents};
use crate::model::DiskProfile;
pub use crate::pool::TransferId;
use crate::pool_map::AllocClass;
use crate::sched::{Class, StreamId};
use itertools::Itertools;
use rangemap::RangeSet;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

pub type CursorId = u64;

pub struct WriteFeed {
    /// The files that the stream still holds data of, oldest first.
    pub files: Vec<Ino>,
    pub bytes_s: ByteRate,
    /// Where among several disks it was admitted.
    pub alloc_class: Option<AllocClass>,
}

/// What a cursor keeps in memory of a file.
pub struct Window {
    pub stream: Option<StreamId>,
    pub cursor: CursorId,
    /// Along an itinerary, each hop has a window.
    pub hop: u64,
    pub range: Range<u64>,
    /// So much from its start on is likely to be read soon, whether it fits there or not.
    pub foreseen_bytes: u64,
}

pub struct Fetch {
    pub id: TransferId,
    /// The stream whose turn it is part of.
    pub stream: Option<StreamId>,
    /// It goes ahead of ordinary I/O, and of turns that can wait.
    pub is_prompt: bool,
    pub range: Range<u64>,
    /// Bytes that changed while the read was under way.
    pub void: RangeSet<u64>,
}

/// Pages on their way to the disk.
pub struct Storing {
    pub id: TransferId,
    pub pages: Range<u64>,
    /// Bytes of them that could not be read, and so are not moved.
    pub skipped: RangeSet<u64>,
    pub extent: Extent,
    /// The blocks that were allocated for it; the others are overwritten in place.
    pub allocated: Option<Range<DiskAddress>>,
    pub succeeded: Option<bool>,
    /// Of its blocks, once it has ended.
    pub sums: Vec<BlockSum>,
}

impl Storing {
    pub fn blocks(&self) -> Range<DiskAddress> {
        self.extent.address().span(self.pages.end - self.pages.start)
    }
}

/// One pass from the start of the file to where its dirty data ended when the pass began. It ends
/// however fast the file is written to, and all that was dirty before it is then on the disk.
pub struct Round {
    pub cursor: u64,
    pub end: u64,
    pub class: Class,
    /// The newest write in flight when the cursor reached the end.
    pub last: Option<TransferId>,
}

#[derive(Default)]
pub struct ActiveFile {
    /// Includes data that is not on the disk yet, which the inode's size does not.
    pub(super) size: u64,
    pub(super) handles: u32,
    pub(super) write_handles: u32,
    pub(super) last_used: Moment,
    /// It was read along with another, and stays in memory although nobody has it open.
    pub(super) is_neighbour: bool,
    /// It was spliced while it was open.
    pub(super) edited: bool,
    /// It was truncated to nothing while it was open.
    pub(super) emptied: bool,

    pub(super) dirty: Spans,
    pub(super) writing: Spans,
    pub(super) clean: Clean,
    /// Without it, what is dirty is only being moved, and the disk still has it.
    pub(super) has_new_data: bool,
    /// When a program last wrote to it.
    pub(super) last_written: Moment,
    pub(super) dirty_since: Option<Moment>,
    /// Pages for which a free block is held.
    pub(super) promised: RangeSet<u64>,
    pub(super) promise: Earmark,
    /// Pages that must move to new blocks.
    pub(super) relocate: RangeSet<u64>,
    /// Those may go to flash alone, if its policy says so.
    pub(super) is_promoted: bool,
    /// A rewrite has it open.
    pub(super) is_rewritten: bool,

    /// In the order of issue, which is the order in which they are recorded.
    pub(super) stores: VecDeque<Storing>,
    pub(super) round: Option<Round>,
    pub(super) next_round: Option<Class>,
    pub(super) rounds_done: u64,
    /// Whether the interactive and the background queue hold a task for the round.
    pub(super) queued: [bool; 2],
    /// An edit waits for these bytes to be clean, so new writes to them wait for the edit.
    pub(super) barrier: Option<Range<u64>>,
    /// A truncation waits for the writes in flight, so no more are issued.
    pub(super) pausing: bool,

    pub(super) fetches: Vec<Fetch>,
    #[cfg(test)]
    pub fetched_bytes: u64,
    /// Ranges that are queued for reading.
    pub(super) wanted: RangeSet<u64>,
    /// Those of them that go ahead of ordinary I/O.
    pub(super) wanted_promptly: RangeSet<u64>,
    /// Reads and queued reads whose bytes will become dirty.
    pub(super) dirtying_fetches: u32,
    pub(super) unreadable: RangeSet<u64>,
    /// Bytes that were accepted and could not be written.
    pub(super) lost: RangeSet<u64>,
    /// Some were lost during this mount. While there are any, fsync fails.
    pub(super) has_new_loss: bool,
    /// How much of the file around an overwrite was last announced with it.
    pub(super) announced_reach: u64,

    pub(super) windows: Vec<Window>,
    pub(super) writer: Option<StreamId>,
}

pub enum Piece {
    Bytes(Slice),
    Zeros,
    /// Only the disk has it.
    Missing(Extent),
    Bad,
}

/// The bytes of `set` within `range`.
pub fn covered(set: &RangeSet<u64>, range: &Range<u64>) -> u64 {
    set.overlapping(range).map(|part| common_bytes(part, range)).sum()
}

impl ActiveFile {
    pub(super) fn stored(meta: &Meta, ino: Ino, size: u64) -> Self {
        let file = Self {
            size,
            lost: meta.lost.get(&ino).cloned().unwrap_or_default(),
            ..Self::default()
        };
        file.publish_bounds();
        file
    }

    /// Tells those who read without the volume's lock how far they may.
    pub(super) fn publish_bounds(&self) {
        let newer_from = [&self.dirty, &self.writing].into_iter().filter_map(Spans::start).min();
        self.clean.set_bounds(newer_from, self.size);
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn clean(&self) -> &Clean {
        &self.clean
    }

    pub fn is_open(&self) -> bool {
        self.handles > 0
    }

    pub fn is_open_for_writing(&self) -> bool {
        self.write_handles > 0
    }

    pub fn was_edited(&self) -> bool {
        self.edited
    }

    pub fn has_lost_data(&self) -> bool {
        self.has_new_loss && !self.lost.is_empty()
    }

    pub fn is_unreadable_within(&self, range: &Range<u64>) -> bool {
        self.unreadable.overlaps(range)
    }

    pub fn writer(&self) -> Option<StreamId> {
        self.writer
    }

    /// The read streams whose buffers reach past `offset`.
    pub fn readers_past(&self, offset: FileOffset) -> BTreeSet<StreamId> {
        let windows = self.windows.iter().filter(|window| window.range.end > offset.0);
        windows.filter_map(|window| window.stream).collect()
    }

    /// The cursors whose buffers lie in it.
    pub fn cursors(&self) -> impl Iterator<Item = CursorId> {
        self.windows.iter().map(|window| window.cursor).dedup()
    }

    /// The bytes that its cursors are likely to read soon.
    pub(super) fn foreseen(&self) -> RangeSet<u64> {
        let ahead =
            |window: &Window| window.range.start..window.range.start + window.foreseen_bytes;
        self.windows.iter().map(ahead).filter(|bytes| !bytes.is_empty()).collect()
    }

    /// How far one of the `chosen` reads that are under way goes on from that byte.
    pub(super) fn fetched_until(&self, at: u64, chosen: impl Fn(&Fetch) -> bool) -> Option<u64> {
        let brings = |it: &&Fetch| it.range.contains(&at) && !it.void.contains(&at) && chosen(it);
        self.fetches.iter().find(brings).map(|fetch| fetch.range.end)
    }

    /// Whether that byte is queued or being read ahead of ordinary I/O.
    pub fn comes_promptly(&self, at: u64) -> bool {
        self.wanted_promptly.contains(&at) || self.fetched_until(at, |it| it.is_prompt).is_some()
    }

    pub fn last_written(&self) -> Moment {
        self.last_written
    }

    pub fn dirty_spans(&self) -> usize {
        self.dirty.count()
    }

    /// Space that it has been promised or given, and that no extent shows yet.
    pub fn unrecorded_bytes(&self) -> u64 {
        let allocated = self.stores.iter().filter_map(|store| store.allocated.as_ref());
        let promised = self.promised.iter().map(|run| run.end - run.start);
        promised.chain(allocated.map(|run| run.end - run.start)).sum()
    }

    /// Whether a write to `range` must wait for an edit.
    pub fn is_barred(&self, range: &Range<u64>) -> bool {
        self.round.is_some() && self.barrier.as_ref().is_some_and(|barrier| overlap(barrier, range))
    }

    /// What the start of `range`, which is not empty, consists of, and where that ends.
    pub fn piece(&self, extents: &[Extent], mut range: Range<u64>) -> (Piece, u64) {
        let clean = self.clean.spans();
        let layers = [
            (&self.dirty, None),
            (&self.writing, Some(&self.lost)),
            (&*clean, Some(&self.unreadable)),
        ];
        for (spans, bad) in layers {
            match spans.first_within(range.clone()) {
                Some((start, slice)) if start == range.start => {
                    let end = start + slice.bytes();
                    return (Piece::Bytes(slice), end);
                }
                Some((start, _)) => range.end = start,
                None => {}
            }
            match bad.and_then(|bad| bad.overlapping(&range).next()) {
                Some(part) if part.start <= range.start => {
                    return (Piece::Bad, part.end.min(range.end));
                }
                Some(part) => range.end = part.start,
                None => {}
            }
        }
        match extents::clipped(extents, range.clone()).next() {
            Some(extent) if extent.offset > range.start => (Piece::Zeros, extent.offset),
            Some(extent) if extent.is_written() => (Piece::Missing(extent), extent.end()),
            Some(extent) => (Piece::Zeros, extent.end()),
            None => (Piece::Zeros, range.end),
        }
    }

    pub fn pieces(
        &self,
        extents: &[Extent],
        mut range: Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, Piece)> {
        std::iter::from_fn(move || {
            let (piece, end) = (!range.is_empty()).then(|| self.piece(extents, range.clone()))?;
            Some((std::mem::replace(&mut range.start, end)..end, piece))
        })
    }

    /// Copies what memory has from `offset` on, up to the first byte that it lacks. Returns how many.
    pub(super) fn copy_known(&self, extents: &[Extent], offset: u64, into: &mut [u8]) -> u64 {
        for (part, piece) in self.pieces(extents, offset..offset + into.len() as u64) {
            let into = &mut into[(part.start - offset) as usize..(part.end - offset) as usize];
            match piece {
                Piece::Bytes(bytes) => into.copy_from_slice(&bytes),
                Piece::Zeros => into.fill(0),
                Piece::Missing(_) | Piece::Bad => return part.start - offset,
            }
        }
        into.len() as u64
    }

    /// The first bytes within `range` that only the disk has.
    pub fn first_missing(&self, extents: &[Extent], range: Range<u64>) -> Option<Extent> {
        self.pieces(extents, range).find_map(|(_, piece)| match piece {
            Piece::Missing(extent) => Some(extent),
            _ => None,
        })
    }

    /// Bytes that are accepted and not on the disk yet.
    pub fn pending_bytes(&self) -> u64 {
        self.dirty.bytes() + self.writing.bytes()
    }

    /// Whether it has enough ordinary data for an efficient write.
    pub fn is_worth_writing(&self, disk: &DiskProfile) -> bool {
        self.writer.is_none() && self.dirty.bytes() >= disk.efficient_bytes()
    }

    pub fn is_storing(&self, range: &Range<u64>) -> bool {
        self.stores.iter().any(|store| overlap(&store.pages, range))
    }

    pub fn in_window(&self, range: &Range<u64>) -> bool {
        self.windows.iter().any(|window| overlap(&window.range, range))
    }

    /// Forgets what was read of `range`, because the disk now says otherwise.
    pub(super) fn invalidate(&mut self, range: Range<u64>) {
        self.clean.spans().remove(range.clone());
        self.unreadable.remove(range.clone());

        self.fetches.iter_mut().for_each(|fetch| fetch.void.insert(range.clone()));
    }

    /// Drops the clean spans near `range` that are charged to `account` and that no session needs.
    /// With `as_cache` they stay, as far as the ordinary cache has room.
    pub(super) fn evict(&self, range: Range<u64>, account: Account, as_cache: bool) {
        self.clean.spans().discard(range, |span, slice| {
            let is_unneeded = slice.buffer.is_charged_to(account) && !self.in_window(span);
            is_unneeded && !(as_cache && slice.buffer.charge_to(Account::Cache))
        });
    }

    pub fn is_idle(&self) -> bool {
        self.handles == 0
            && self.dirty.is_empty()
            && self.stores.is_empty()
            && self.fetches.is_empty()
            && self.round.is_none()
            && self.dirtying_fetches == 0
    }
}
