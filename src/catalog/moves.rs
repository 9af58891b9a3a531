//! Gives blocks new addresses, in every file that has them.
//!
//! The bytes are copied first, and the extents follow in one transaction once the copy is durable. A write to
//! the old blocks meanwhile spoils the move, so a crash or a concurrent write at any point is harmless.

use super::{Alignment, Catalog, Transaction};
use crate::base::{DiskAddress, Error, FileOffset, Result};
use crate::device::block_floor;
use crate::format::{BlockSum, Extent, Ino};
use crate::meta::{check::sums_of, extents};
use crate::space::Need;
use itertools::Itertools;
use rangemap::RangeSet;
use std::ops::Range;

/// Blocks on their way to another place. It ends with [`Catalog::end_move`].
#[derive(Clone)]
pub struct Move {
    pub from: Range<DiskAddress>,
    pub to: Range<DiskAddress>,
    /// They hold data. Blocks that are only allocated need no copy.
    pub has_data: bool,
}

impl Catalog {
    /// Adds unwritten extents for the `holes` of a file, in the media zone if it is a `media` file.
    pub fn preallocate(
        &mut self,
        change: &mut Transaction<'_>,
        (ino, media): (Ino, bool),
        holes: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<()> {
        let (want, near) = (self.want_as(ino, media), self.near_siblings(ino).filter(|_| media));
        for mut hole in holes {
            let before =
                extents::clipped(self.extents(ino), hole.start.saturating_sub(1)..hole.start);
            let mut after = before.last().map(|extent| extent.blocks().end);
            while !hole.is_empty() {
                let need = Need {
                    owner: media.then_some(ino),
                    after,
                    near,
                    ..Need::new(want, hole.end - hole.start)
                };
                let blocks = self.allocate(need).ok_or(Error::NoSpace)?;
                let extent =
                    Extent::new(FileOffset(hole.start), blocks.end - blocks.start, blocks.start);
                (hole.start, after) = (extent.end(), Some(blocks.end));
                change.map_own(ino, extent.offset..extent.end(), extent.unwritten(), Some(blocks));
            }
        }
        Ok(())
    }

    /// Begins to move the first of these blocks, and at most `most_copied` if they hold data. `None` if
    /// there is no place for them.
    pub fn begin_move(
        &mut self,
        blocks: Range<DiskAddress>,
        most_copied: u64,
        after: Option<DiskAddress>,
    ) -> Option<Move> {
        let near = blocks.start..blocks.end.min(blocks.start + most_copied);
        let runs = self.meta.blocks.runs.overlapping(&near).map(|run| run.blocks());
        let data: RangeSet<_> = runs.chain(self.unsummed_within(&near)).collect();
        let has_data = data.contains(&near.start);
        let end = data
            .first()
            .map_or(near.end, |data| if has_data { data.end } else { data.start })
            .min(near.end);
        let copies = self.pool_map().regions().at(blocks.start)?.copies;
        (self.room().surplus(copies) >= (end - near.start) as i64).then_some(())?;
        let lengths = (end - near.start, blocks.end - blocks.start);
        let to = self.space.allocate_instead_of(blocks.start, lengths, after)?;
        let from = blocks.start.span(to.end - to.start);
        self.moving.push((from.clone(), self.is_being_written(&from)));
        self.begin_write(to.clone());
        Some(Move { from, to, has_data })
    }

    /// Points the `owners` at the new blocks, which have these `sums`. Each owner is a file, with the bytes
    /// of it that had some of the old blocks. Without sums, the move is called off.
    pub fn end_move(
        &mut self,
        moved: &Move,
        owners: &[(Ino, Range<u64>)],
        sums: Option<&[BlockSum]>,
    ) -> Result<()> {
        let Move { from, to, has_data } = moved;
        let is_spoilt = self.moving.extract_if(.., |it| it.0 == *from).any(|it| it.1);
        self.end_write(to);
        let mut parts = Vec::new();
        for (ino, bytes) in owners {
            let present = extents::clipped(self.extents(*ino), bytes.clone());
            parts.extend(present.filter_map(|it| Some((*ino, it.clip(&it.bytes_in(from)?)?))));
        }
        let (mut change, is_shared) =
            (Transaction::of_blocks(to.clone()), self.space.shared_within(from) > 0);
        let is_whole = *has_data || parts.iter().all(|(_, part)| !part.is_written());
        let Some(sums) = sums.filter(|_| !is_spoilt && is_whole && self.has_room_for_sums()) else {
            self.abandon(change);
            return Err(Error::InUse("the blocks cannot move now"));
        };
        for (ino, part) in &mut parts {
            let new = Extent::new(
                FileOffset(part.offset),
                part.len,
                to.start + (part.address() - from.start),
            );
            *part = if part.is_written() { new } else { new.unwritten() };
            match is_shared {
                true => change.remap(*ino, part.offset..part.end(), &[*part]),
                false => change.map_own(*ino, part.offset..part.end(), *part, None),
            }
        }
        self.commit(change)?;
        // No run takes in two files, unless they share it.
        let (written, mut done) = (parts.iter().filter(|(_, part)| part.is_written()), to.start);
        for (ino, part) in written.sorted_by_key(|(_, part)| part.address()) {
            let blocks = part.blocks().start.max(done)..part.blocks().end;
            if !blocks.is_empty() {
                let offset = block_floor(part.offset) + (blocks.start - part.blocks().start);
                let before = extents::clipped(
                    self.extents(*ino),
                    part.offset.saturating_sub(1)..part.offset,
                )
                .next();
                let continues = before.is_some_and(|before| before.is_continued_by(part));
                let place = Alignment { offset, media: self.attrs(*ino)?.media, continues };
                self.record_sums(&blocks, sums_of(sums, to.start, &blocks), place, false);
                done = blocks.end;
            }
        }
        Ok(())
    }
}
