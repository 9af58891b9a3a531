//! The fill rule: after an edit, every piece of a file but the last is long enough to be worth its
//! seek. Pure.
//!
//! A short piece is rewritten together with just enough of what follows it. A neighbour that this
//! would leave short goes along whole.

use crate::device::{block_ceil, block_floor, whole_blocks};
use crate::format::Extent;
use crate::meta::extents::overlapping;
use std::ops::Range;

#[derive(Clone, Copy)]
pub struct FillRule {
    /// The share of a cluster that a piece must fill.
    pub fill: f64,
    pub cluster_bytes: u64,
}

impl FillRule {
    pub fn least_piece(&self) -> u64 {
        (self.fill * self.cluster_bytes as f64) as u64
    }

    /// The most that one cut point may move (thesis, section 4.7).
    pub fn most_moved(&self) -> u64 {
        ((self.fill / (1.0 - self.fill) - 1e-9).ceil() as u64 + 1) * self.cluster_bytes
    }

    /// The pages to rewrite, in order, so that the rule holds at the ascending `cuts`.
    pub fn merges(
        &self,
        extents: &[Extent],
        cuts: impl IntoIterator<Item = u64>,
    ) -> Vec<Range<u64>> {
        let mut merges: Vec<Range<u64>> = Vec::new();
        for cut in cuts {
            let done = merges.last().map_or(0, |last| last.end);
            let Some(range) = self.merge_at(extents, cut, done) else { continue };
            match merges.last_mut() {
                Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
                _ => merges.push(range),
            }
        }
        merges
    }

    /// Pages before `done` are already being rewritten.
    fn merge_at(&self, extents: &[Extent], cut: u64, done: u64) -> Option<Range<u64>> {
        let (least, end) =
            (self.least_piece(), extents.iter().rfind(|extent| extent.is_written())?.end());
        let is_short =
            |piece: &Extent| piece.is_written() && piece.len < least && piece.end() < end;
        let beside = overlapping(extents, &(cut.saturating_sub(1)..cut + 1));
        let first = beside.iter().find(|piece| is_short(piece) && piece.end() > done)?;
        // A little more than the least survives losing a part of a page to a later merge.
        let wanted = least + (least / 8).min((self.cluster_bytes - least) / 2);
        let mut range = whole_blocks(&(first.offset..(first.offset + wanted).min(end)));
        loop {
            let rest = |part: Range<u64>, at: u64| {
                overlapping(extents, &(at..at + 1)).first()?.clip(&part)
            };
            let before =
                (range.start > done).then(|| rest(done..range.start, range.start - 1)).flatten();
            let first = overlapping(extents, &range).first();
            let cuts_into_one = first.is_some_and(|extent| extent.offset < range.start);
            let start = before.filter(|piece| is_short(piece) && cuts_into_one);
            let after = rest(range.end..u64::MAX, range.end).filter(is_short);
            let grown = start.map_or(range.start, |piece| block_floor(piece.offset))
                ..after.map_or(range.end, |piece| block_ceil(piece.end()));
            if grown == range || grown.end - grown.start > self.most_moved() {
                break;
            }
            range = grown;
        }
        // A piece between holes has nothing to be merged with.
        (overlapping(extents, &range).iter().filter(|extent| extent.is_written()).count() > 1)
            .then_some(range)
    }
}
