//! Replays the log, and tells damage from a torn end.
//!
//! A block is missing if neither copy is intact and in its place in the chain. That is the end of
//! the log, unless the superblock or a block of a later commit proves that it was once durable.

use super::Meta;
use super::claims::Claims;
use crate::base::DiskAddress;
use crate::device::{Aligned, BLOCK, Device};
use crate::format::framing::{self, Framed};
use crate::format::log_block::{self, Header};
use crate::format::{Cursor, LogBlock, NO_RECORD, Position, Record, Segment, Superblock};
use crate::space::allocate::segment_bytes;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

/// No commit is longer: a writer waits for the journal well before.
const MAX_COMMIT_BYTES: usize = 256 << 20;

/// A block's address and contents. They are not `Aligned`, because aligned allocations among those
/// of the metadata leave holes in the heap that add 40% to it.
pub type BlockCopy = (DiskAddress, Vec<u8>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Care {
    /// Reads a second copy only where the first fails, and stops at damage.
    Mount,
    /// The same, but it keeps the sums of the state that it has reached.
    Prefix,
    /// Reads both copies, and goes on after damage.
    Salvage,
}

pub struct Replay {
    pub meta: Meta,
    /// The place after the last whole commit.
    pub tail: Position,
    /// The last block that was looked for, and is not there.
    pub stop: Position,
    pub segments: VecDeque<Segment>,
    /// Copies that are damaged, with the right contents.
    pub mends: Vec<BlockCopy>,
    /// Copies of the last commit's blocks. A crash may have left either one unwritten.
    pub last_commit: Vec<BlockCopy>,
    /// Sequence numbers of durable blocks that are gone.
    pub lost: Vec<Range<u64>>,
    pub bad_records: u64,
    /// Neither copy of the block after the last one could be read, so the log may go on.
    pub end_unreadable: bool,
    /// Of the last block that was read.
    pub epoch: u32,
    /// A checkpoint that was under way.
    pub checkpoint: Option<(Position, Cursor)>,
    /// What the records after the first loss say of blocks.
    pub claims: Claims,
}

/// The writes that make the device agree with what was replayed, for good.
pub struct Settlement {
    blocks: Vec<BlockCopy>,
    /// The two copies of the place after the log's end.
    tail: [DiskAddress; 2],
}

/// What a settlement could not do.
#[derive(Default)]
pub struct Unsettled {
    pub unwritable: Vec<Range<DiskAddress>>,
    /// The log cannot go on where it ends.
    pub blocks_the_tail: bool,
}

impl Replay {
    /// Of a log that begins at `start`, before any block is read.
    pub fn before(start: Position) -> Self {
        Self {
            meta: Meta::default(),
            tail: start,
            stop: start,
            segments: VecDeque::from([start.segment]),
            mends: Vec::new(),
            last_commit: Vec::new(),
            lost: Vec::new(),
            bad_records: 0,
            end_unreadable: false,
            epoch: 0,
            checkpoint: None,
            claims: Claims::default(),
        }
    }

    /// It mends damaged copies, completes the last commit, and erases the start of a torn one, which
    /// a later crash could otherwise revive.
    pub fn settlement(&self, was_clean: bool) -> Settlement {
        let tail = [0, 1].map(|copy| self.tail.address(copy));
        let erased = tail.map(|address| (address, vec![0; BLOCK as usize]));
        let unsure = self.last_commit.iter().chain(&erased).filter(|_| !was_clean);
        Settlement { blocks: self.mends.iter().chain(unsure).cloned().collect(), tail }
    }
}

impl Settlement {
    pub fn write(&self, device: &dyn Device) -> std::io::Result<Unsettled> {
        // The process before may have died with its last writes still in the device's cache.
        device.flush()?;
        let fails =
            |(at, block): &&BlockCopy| device.write_at(*at, &Aligned::padded(block)).is_err();
        let failed: Vec<_> = self.blocks.iter().filter(fails).map(|(at, _)| *at).collect();
        device.flush()?;
        let may_revive = |at: DiskAddress| {
            device.read_at(at, BLOCK).ok().is_none_or(|b| b.starts_with(log_block::MARK))
        };
        let stuck = self.tail.map(|at| failed.contains(&at).then(|| may_revive(at)));
        Ok(Unsettled {
            unwritable: failed.iter().map(|&at| at..at + BLOCK).collect(),
            blocks_the_tail: stuck.contains(&Some(true)) || !stuck.contains(&None),
        })
    }
}

/// The part of a commit that has been read.
#[derive(Default)]
struct Pending {
    bytes: Vec<u8>,
    blocks: Vec<BlockCopy>,
    mends: Vec<BlockCopy>,
    segments: Vec<Segment>,
}

struct Reader<'a> {
    device: &'a dyn Device,
    superblock: &'a Superblock,
    care: Care,
    /// A third copy is the first one again, as a third disk has it.
    copies: Range<usize>,
    /// Addresses of blocks that gave a read error.
    unreadable: BTreeSet<DiskAddress>,
    /// The copies of the segment that was read last.
    cache: Option<(Segment, [Option<Aligned>; 3])>,
    /// The first blocks of all segments on the device by sequence number, once searched for.
    strays: Option<BTreeMap<u64, Header>>,
    replay: Replay,
}

impl Reader<'_> {
    fn raw(&mut self, at: &Position, copy: usize) -> &[u8] {
        let start = at.segment.copies[copy % 2];
        self.cache.take_if(|(segment, _)| *segment != at.segment);
        let (_, copies) = self.cache.get_or_insert((at.segment, [None, None, None]));
        let read = || {
            let (bytes, bad) = self.device.read_around_errors(copy, start, at.segment.bytes());
            self.unreadable.extend(bad.into_iter().map(|index| start + index * BLOCK));
            bytes
        };
        &copies[copy].get_or_insert_with(read)[at.index as usize * BLOCK as usize..]
            [..BLOCK as usize]
    }

    /// The block in one copy, if it belongs there. With `chained` it must follow the one before.
    fn block(&mut self, at: &Position, copy: usize, chained: bool) -> Option<LogBlock<'_>> {
        let (superblock, epoch) = (self.superblock, self.replay.epoch);
        let block = superblock.log_block(self.raw(at, copy))?;
        let found = block.header.position;
        let expected = Position { chain: if chained { at.chain } else { found.chain }, ..*at };
        (found == expected && block.header.epoch >= epoch).then_some(block)
    }

    /// Intact blocks after the missing one at `at`, in this segment and the next.
    fn look_ahead(&mut self, at: &Position, mut next: Option<Segment>) -> Vec<Header> {
        let (mut found, mut probe) = (Vec::new(), *at);
        loop {
            let last = probe.index + 1 == probe.segment.blocks;
            if last && (probe.segment != at.segment || next.is_none_or(|next| next == at.segment)) {
                return found;
            }
            probe = probe.after(0, next.unwrap_or(at.segment));
            if let Some(header) =
                self.copies.clone().find_map(|copy| Some(self.block(&probe, copy, false)?.header))
            {
                next = next.or(Some(header.next));
                found.push(header);
            }
        }
    }

    /// Searches the whole device for a segment that comes after `sequence`.
    fn stray_after(&mut self, sequence: u64) -> Option<Header> {
        let (device, superblock) = (self.device, self.superblock);
        let search = || {
            let step = segment_bytes(superblock.cluster_bytes);
            let starts = device.areas().into_iter().flat_map(|area| {
                (area.start.0.next_multiple_of(step)..area.end.0.min(superblock.volume_bytes))
                    .step_by(step as usize)
            });
            let headers = starts.map(DiskAddress).filter_map(|address| {
                let bytes = device.read_at(address, BLOCK).ok()?;
                let header = superblock.log_block(&bytes)?.header;
                (0..2).any(|copy| header.position.address(copy) == address).then_some(header)
            });
            let mut headers: Vec<Header> = headers.collect();
            headers.sort_by_key(|header| header.epoch);
            headers.into_iter().map(|header| (header.position.sequence, header)).collect()
        };
        let later = self.strays.get_or_insert_with(search).range(sequence + 1..);
        later.map(|(_, header)| *header).find(|header| header.epoch >= self.replay.epoch)
    }

    /// Applies the records in `bytes`. Unless `whole`, the last one may be cut short.
    fn apply(&mut self, mut bytes: &[u8], format: u32, whole: bool) {
        let replay = &mut self.replay;
        while !bytes.is_empty() {
            let Some((framed, len)) = framing::decode(bytes, format) else {
                replay.bad_records += u64::from(whole);
                return;
            };
            bytes = &bytes[len..];
            let Framed::Known(record) = framed else { continue };
            if !record.is_valid(self.superblock.volume_bytes) {
                replay.bad_records += 1;
                continue;
            }
            match &record {
                Record::Checkpoint { start, cursor } => {
                    let is_newer = start.sequence > self.superblock.log_start.sequence;
                    replay.checkpoint = is_newer.then_some((*start, *cursor));
                }
                _ if replay.lost.is_empty() => {}
                _ => replay.claims.note(&record),
            }
            replay.meta.apply(&record);
        }
    }

    fn keep(&mut self, pending: Pending, tail: Position, whole: bool) {
        self.apply(
            &pending.bytes,
            self.superblock.format_at(tail.sequence.saturating_sub(1)),
            whole,
        );
        let replay = &mut self.replay;
        (replay.tail, replay.last_commit) = (tail, pending.blocks);
        replay.mends.extend(pending.mends);
        for segment in pending.segments {
            if !replay.segments.iter().rev().take(2).any(|known| *known == segment) {
                replay.segments.push_back(segment);
            }
        }
    }

    /// Adds the block at `at` to `pending`, and returns its header and checksum.
    fn take(
        &mut self,
        at: &Position,
        resuming: bool,
        pending: &mut Pending,
    ) -> Option<(Header, u32)> {
        let (copy, header, checksum) = self.copies.clone().find_map(|copy| {
            let block = self.block(at, copy, true)?;
            let skipped = if resuming { usize::from(block.header.first_record) } else { 0 };
            pending.bytes.extend(block.payload.get(skipped..).unwrap_or_default());
            Some((copy, block.header, block.checksum))
        })?;
        let bytes = self.raw(at, copy).to_vec();
        let other = 1 - copy % 2;
        if copy == 2 {
            pending.mends.push((at.address(0), bytes.clone()));
        }
        if copy > 0 || self.care == Care::Salvage && self.raw(at, other) != &bytes[..] {
            pending.mends.push((at.address(other), bytes.clone()));
        }
        pending.blocks.push((at.address(other), bytes));
        if pending.segments.last() != Some(&header.next) {
            pending.segments.extend([at.segment, header.next]);
        }
        Some((header, checksum))
    }

    /// Where the log goes on after the missing block at `at`; `Err` if it is damaged there.
    fn judge_gap(&mut self, at: &Position, next: Option<Segment>) -> Result<(), Option<Position>> {
        let ahead = self.look_ahead(at, next);
        let proven = ahead.iter().any(|header| header.commit_start > at.sequence);
        if !proven && at.sequence >= self.superblock.log_reaches {
            return Ok(());
        }
        // Blocks of a commit that was torn in an earlier epoch may lie among the true ones.
        let is_true = |(index, header): &(usize, &Header)| {
            ahead[index + 1..]
                .iter()
                .all(|later| later.epoch >= header.epoch || later.commit_start <= at.sequence)
        };
        let found = ahead.iter().enumerate().find(is_true).map(|(_, header)| *header);
        let salvaging = self.care == Care::Salvage;
        let found = found.or_else(|| salvaging.then(|| self.stray_after(at.sequence)).flatten());
        Err(found.map(|header| header.position))
    }

    fn run(&mut self, progress: &mut dyn FnMut(u64)) {
        let (mut at, mut next) = (self.superblock.log_start, None);
        let (mut pending, mut resuming) = (Pending::default(), false);
        loop {
            if let Some((header, checksum)) = self.take(&at, resuming, &mut pending) {
                resuming &= header.first_record == NO_RECORD && !header.ends_commit;
                (self.replay.epoch, at) = (header.epoch, at.after(checksum, header.next));
                next = (at.index > 0).then_some(header.next);
                let overlong = pending.bytes.len() > MAX_COMMIT_BYTES;
                if header.ends_commit || overlong {
                    self.replay.bad_records += u64::from(overlong);
                    self.keep(std::mem::take(&mut pending), at, true);
                    progress(at.sequence - self.superblock.log_start.sequence);
                }
                continue;
            }
            self.replay.stop = at;
            let Err(onward) = self.judge_gap(&at, next) else {
                self.replay.end_unreadable =
                    (0..2).all(|copy| self.unreadable.contains(&at.address(copy)));
                return;
            };
            self.keep(std::mem::take(&mut pending), at, false);
            let end = onward.map_or(self.superblock.log_reaches, |onward| onward.sequence);
            self.replay.lost.push(at.sequence..end.max(at.sequence + 1));
            match onward {
                Some(onward) if self.care == Care::Salvage => {
                    (at, next, resuming) = (onward, None, true)
                }
                _ => return,
            }
        }
    }
}

/// `progress` gets the number of blocks read so far.
pub fn replay(
    device: &dyn Device,
    superblock: &Superblock,
    care: Care,
    progress: &mut dyn FnMut(u64),
) -> Replay {
    let replay = Replay::before(superblock.log_start);
    let (unreadable, cache, strays) = Default::default();
    let copies = 0..device.copies().clamp(2, 3);
    let mut reader = Reader { device, superblock, care, copies, unreadable, cache, strays, replay };
    reader.run(progress);
    let mut replay = reader.replay;
    // What was lost may have announced an overwrite, or held the sums after one.
    let is_whole = replay.lost.is_empty() && replay.bad_records == 0;
    replay.meta.drop_unsure_sums(
        care == Care::Prefix || is_whole && (superblock.clean || !replay.end_unreadable),
    );
    replay.checkpoint.take_if(|(start, _)| {
        start.sequence >= replay.tail.sequence || !replay.segments.contains(&start.segment)
    });
    replay
}
