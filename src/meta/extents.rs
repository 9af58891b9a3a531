//! A file's extents: sorted, disjoint, and merged where they continue each other.

use crate::format::record::{Extent, MAX_FILE_BYTES};
use std::ops::{Deref, Range};

/// Most files have one extent, which is stored without an allocation.
#[derive(Clone, Debug)]
pub enum ExtentMap {
    One(Extent),
    #[expect(clippy::box_collection, reason = "keeps an inode within 120 bytes")]
    Many(Option<Box<Vec<Extent>>>),
}

/// Extents before and after a change, neighbours included.
#[derive(Default)]
pub struct Change {
    pub old: Vec<Extent>,
    pub new: Vec<Extent>,
}

impl Default for ExtentMap {
    fn default() -> Self {
        Self::Many(None)
    }
}

impl Deref for ExtentMap {
    type Target = [Extent];

    fn deref(&self) -> &[Extent] {
        match self {
            Self::One(extent) => std::slice::from_ref(extent),
            Self::Many(list) => list.as_deref().map_or(&[], |list| list),
        }
    }
}

/// The extents that overlap `range`, whole.
pub fn overlapping<'a>(extents: &'a [Extent], range: &Range<u64>) -> &'a [Extent] {
    let rest = &extents[extents.partition_point(|extent| extent.end() <= range.start)..];
    &rest[..rest.partition_point(|extent| extent.offset < range.end)]
}

/// The parts of the extents that lie within `range`.
pub fn clipped(extents: &[Extent], range: Range<u64>) -> impl Iterator<Item = Extent> {
    overlapping(extents, &range).iter().filter_map(move |extent| extent.clip(&range))
}

impl ExtentMap {
    pub fn replace(&mut self, range: Range<u64>, with: &[Extent]) -> Change {
        let first = self.partition_point(|extent| extent.end() < range.start);
        let last = self.partition_point(|extent| extent.offset <= range.end);
        let old = self[first..last].to_vec();
        let kept = |part: Range<u64>| clipped(&old, part);
        let mut new: Vec<Extent> = Vec::new();
        for extent in
            kept(0..range.start).chain(with.iter().copied()).chain(kept(range.end..u64::MAX))
        {
            match new.last_mut() {
                Some(before) if before.is_continued_by(&extent) => before.len += extent.len,
                _ => new.push(extent),
            }
        }
        let mut list = match std::mem::take(self) {
            Self::Many(Some(list)) => list,
            other => Box::new(other.to_vec()),
        };
        if list.len() < 8 {
            list.reserve_exact(new.len().saturating_sub(old.len()));
        }
        list.splice(first..last, new.iter().copied());
        *self = match list[..] {
            [] => Self::Many(None),
            [only] => Self::One(only),
            _ => Self::Many(Some(list)),
        };
        Change { old, new }
    }

    /// Moves everything from `from` on to `to`, over whatever lay between.
    pub fn shift(&mut self, from: u64, to: u64) -> Change {
        let tail = clipped(self, from..MAX_FILE_BYTES)
            .map(|extent| extent.at_offset(extent.offset - from + to));
        let moved: Vec<Extent> =
            tail.filter_map(|extent| extent.clip(&(0..MAX_FILE_BYTES))).collect();
        self.replace(from.min(to)..MAX_FILE_BYTES, &moved)
    }
}
