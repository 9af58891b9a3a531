//! A file's extents: sorted, disjoint, and merged where they continue each other.

use crate::format::{Extent, MAX_FILE_BYTES};
use std::ops::{Deref, Range};

/// Most files have one extent, which is stored without an allocation.
#[derive(Clone, Debug)]
pub enum ExtentMap {
    One(Extent),
    #[expect(clippy::box_collection, reason = "keeps an inode within 128 bytes")]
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

    /// Moves everything from `from` on to `to`, over whatever lay between. The change lists only the
    /// extents that were cut or joined.
    pub fn shift(&mut self, from: u64, to: u64) -> Change {
        let mut change = self.replace(from.min(to)..from, &[]);
        let mut list = std::mem::take(self).into_vec();
        let mut first = list.partition_point(|extent| extent.end() <= from);
        if let Some(&whole) = list.get(first).filter(|extent| extent.offset < from) {
            let halves: Vec<Extent> =
                [0..from, from..u64::MAX].iter().flat_map(|half| whole.clip(half)).collect();
            list.splice(first..=first, halves.iter().copied());
            change.join(Change { old: vec![whole], new: halves });
            first += 1;
        }
        list[first..].iter_mut().for_each(|extent| extent.offset = extent.offset - from + to);
        *self = Self::Many(Some(Box::new(list)));
        change.join(self.replace(MAX_FILE_BYTES..u64::MAX, &[]));
        change.join(self.replace(to..to, &[]));
        change
    }

    pub fn into_vec(self) -> Vec<Extent> {
        match self {
            Self::Many(Some(list)) => *list,
            other => other.to_vec(),
        }
    }
}

impl Change {
    pub fn join(&mut self, mut other: Self) {
        if other.old.len() > self.old.len() {
            std::mem::swap(&mut self.old, &mut other.old);
        }
        self.old.append(&mut other.old);
        self.new.append(&mut other.new);
    }
}
