//! What a file's place on the disk means for the time to read it.

use crate::base::DiskAddress;
use crate::format::{Extent, Ino, RUN_BYTES};
use crate::pool_map::{MemberId, Want};
use std::{collections::BTreeSet, ops::Range, sync::Arc};

/// Windows of more pieces than this are bounded by repeating the longest one.
pub(super) const TABULATED: usize = 32;

/// A file with more extents is bounded by the shortest of the rest.
const EXACT_EXTENTS: usize = 16_384;

/// An itinerary with a longer piece is charged for its file's own breaks too.
const LONG_PIECE_BYTES: u64 = 2 * RUN_BYTES;

/// Where a stream's data lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    /// From the first address to the second.
    Blocks(DiskAddress, DiskAddress),
    /// On the same disks as that address.
    Beside(DiskAddress),
    /// In a file that is not known yet, and is likely to lie between the two addresses.
    Anywhere(Want, DiskAddress, DiskAddress),
    /// Where admission places this writer.
    New(Want),
    /// All of that file has a copy on flash, some of it on this member. While such members work, its blocks
    /// cost the disks nothing.
    Flash(Ino, MemberId),
    /// That file is played from flash, while its blocks are brought there at so many bytes a second.
    Fed(Ino, u64),
}

impl Site {
    /// In any band of any disk.
    pub fn anywhere(want: Want) -> Self {
        Self::Anywhere(want, DiskAddress::START, DiskAddress::START)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub sites: Arc<BTreeSet<Site>>,
    /// A window must be longer than `spans[k]` to touch `k + 2` pieces.
    spans: Vec<u64>,
    pieces: u64,
    /// Along an itinerary: what each piece's read takes in beyond it for its sums, and the memory that it
    /// needs beyond its buffer.
    pub margin_bytes: u64,
    pub held_bytes: u64,
}

impl Layout {
    pub fn contiguous() -> Self {
        Self { sites: Arc::default(), spans: Vec::new(), pieces: 1, margin_bytes: 0, held_bytes: 0 }
    }

    /// Space that is still to be allocated, from free runs of at least `run_bytes`.
    pub fn in_runs(run_bytes: u64) -> Self {
        Self { spans: vec![run_bytes.max(1)], pieces: u64::MAX, ..Self::contiguous() }
    }

    /// A file that is not known yet, whose pieces have at least `piece_bytes`.
    pub fn in_pieces(piece_bytes: u64) -> Self {
        let spans = (0..TABULATED as u64).map(|inner| inner * piece_bytes.max(1)).collect();
        Self { spans, pieces: u64::MAX, ..Self::contiguous() }
    }

    pub fn of<'a>(extents: impl IntoIterator<Item = &'a Extent>) -> Self {
        let mut extents = extents.into_iter();
        let head: Vec<Extent> = extents.by_ref().take(EXACT_EXTENTS).copied().collect();
        let spans = (0..head.len().saturating_sub(1).min(TABULATED)).map(|inner| {
            let between = |run: &[Extent]| run[inner + 1].offset - run[0].end();
            head.windows(inner + 2).map(between).min().unwrap_or(0)
        });
        let exact =
            Self { spans: spans.collect(), pieces: head.len().max(1) as u64, ..Self::contiguous() };
        // The rest of a very long list costs one look at each extent.
        match extents.map(|extent| extent.len).min() {
            Some(shortest) => {
                let seam = head.iter().rev().take(TABULATED).map(|extent| extent.len);
                exact.or(&Self::in_pieces(seam.fold(shortest, u64::min)))
            }
            None => exact,
        }
    }

    /// An itinerary whose `pieces` lie at these places of its stream, in a `file` that may break some of them.
    pub fn along(pieces: &[Range<u64>], is_endless: bool, file: &Self, held_bytes: u64) -> Self {
        let longest = pieces.iter().map(|piece| piece.end - piece.start).max().unwrap_or(0);
        let own = |inner: usize| {
            pieces.windows(inner + 2).map(|run| run[inner + 1].start - run[0].end).min()
        };
        let own = Vec::from_iter((0..TABULATED).map_while(own));
        let own = Self {
            pieces: if is_endless && own.len() > 1 { u64::MAX } else { pieces.len() as u64 },
            spans: own,
            ..file.clone()
        };
        // A break in the file adds a seek to any piece that meets it. Those of short pieces are rare.
        let layout =
            if longest > LONG_PIECE_BYTES && file.pieces > 1 { own.and(file) } else { own };
        Self {
            margin_bytes: if pieces.len() > 1 { RUN_BYTES * 3 / 2 } else { 0 },
            held_bytes,
            ..layout
        }
    }

    /// A layout with the breaks of both.
    fn and(&self, other: &Self) -> Self {
        // A window that has `k + 1` breaks in all has at least `j` of one and the rest of the other.
        let needs = |layout: &Self, breaks: usize| {
            breaks.checked_sub(1).map_or(0, |inner| layout.span(inner))
        };
        let span = |inner: usize| {
            (0..=inner + 1)
                .map(|own| needs(self, own).max(needs(other, inner + 1 - own)))
                .min()
                .unwrap_or(0)
        };
        let pieces = self.pieces.saturating_add(other.pieces - 1);
        Self {
            spans: (0..(pieces - 1).min(TABULATED as u64) as usize).map(span).collect(),
            pieces,
            ..self.clone()
        }
    }

    /// The same seeks in the same time, for a stream that is so many times as fast.
    pub fn stretched(&self, factor: f64) -> Self {
        Self {
            spans: self.spans.iter().map(|&span| (span as f64 * factor) as u64).collect(),
            ..self.clone()
        }
    }

    /// The most pieces that a transfer of `bytes` can touch.
    pub fn pieces(&self, bytes: u64) -> u64 {
        let tabulated = self.spans.partition_point(|&span| span < bytes);
        let bound = match self.spans.last() {
            Some(&longest) if tabulated == self.spans.len() => {
                bytes.div_ceil(longest.max(1)).saturating_mul(tabulated as u64)
            }
            _ => tabulated as u64 + 1,
        };
        bound.min(self.pieces)
    }

    /// The same, at these sites too.
    pub fn at(mut self, sites: impl IntoIterator<Item = Site>) -> Self {
        for site in sites {
            if !self.sites.contains(&site) {
                Arc::make_mut(&mut self.sites).insert(site);
            }
        }
        self
    }

    /// The same, if the files that are not known yet lie as they `want`.
    pub fn wanting(&self, want: Want) -> Self {
        let sites = self.sites.iter().map(|&site| match site {
            Site::New(_) => Site::New(want),
            Site::Anywhere(_, start, end) => Site::Anywhere(want, start, end),
            _ => site,
        });
        Self { sites: Arc::new(sites.collect()), ..self.clone() }
    }

    /// A layout that is no better than either.
    pub fn or(&self, other: &Self) -> Self {
        let span = |inner| self.span(inner).min(other.span(inner));
        let pieces = self.pieces.max(other.pieces);
        let spans =
            (0..TABULATED.min((pieces - 1).min(TABULATED as u64) as usize)).map(span).collect();
        Self {
            spans,
            pieces,
            sites: self.sites.clone(),
            margin_bytes: self.margin_bytes.max(other.margin_bytes),
            held_bytes: self.held_bytes.max(other.held_bytes),
        }
        .at(other.sites.iter().copied())
    }

    /// `spans[inner]`, continued past the table.
    fn span(&self, inner: usize) -> u64 {
        match (self.spans.get(inner), self.spans.last()) {
            (Some(&span), _) => span,
            (_, Some(&last)) if (inner as u64) + 1 < self.pieces => {
                last.saturating_mul(((inner + 1) / self.spans.len()) as u64)
            }
            _ => u64::MAX,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::FileOffset;

    #[test]
    fn the_bound_covers_every_window_of_a_random_file() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut offset = 0;
            let extents: Vec<Extent> = (0..rng.usize(1..80))
                .map(|_| {
                    let extent = Extent::new(
                        FileOffset(offset),
                        rng.u64(1..50),
                        DiskAddress(rng.u64(..1 << 30)),
                    );
                    offset = extent.end() + rng.u64(..3);
                    extent
                })
                .collect();
            let (layout, bytes) = (Layout::of(&extents), rng.u64(1..2000));
            let touched = |at| extents.iter().filter_map(|e| e.clip(&(at..at + bytes))).count();
            let most = (0..offset).map(touched).max().unwrap() as u64;
            assert!(layout.pieces(bytes) >= most);
            assert!(
                layout.or(&Layout::in_runs(500)).pieces(bytes) >= most.max(bytes.div_ceil(500))
            );
            assert!(most > 30 || layout.pieces(bytes) <= most + 1);
        }
    }
}
