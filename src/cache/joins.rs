//! Where the head of each title, which is on flash, joins the rest, and who is playing it.
//!
//! Nothing is read ahead past a join until the title is being played, so that a probe wakes no disk. No
//! read spans one, so that its first part need not wait for a spin-up.

use crate::base::{ByteRate, Moment};
use crate::format::Ino;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// A title that is faster than its disk, on its way to flash.
#[derive(Clone, Copy)]
pub struct Pipeline {
    /// It can play from the first of these bytes once all up to the second is there.
    pub from: u64,
    pub enough: u64,
    /// What its disk gives.
    pub bytes_s: ByteRate,
    pub next_turn: Moment,
    /// It goes on until then, even with no stream.
    pub kept_until: Moment,
}

#[derive(Default)]
pub struct Joins {
    pub pipelines: BTreeMap<Ino, Pipeline>,

    /// The bytes between each title's head and its last piece.
    pub middles: HashMap<Ino, Range<u64>>,
    /// When each title that is being played was last read.
    pub played: BTreeMap<Ino, Moment>,
}

impl Joins {
    /// From that byte of the head to the join.
    pub(super) fn distance(&self, ino: Ino, offset: u64) -> Option<u64> {
        self.middles.get(&ino)?.start.checked_sub(offset).filter(|&distance| distance > 0)
    }

    fn barred(&self, ino: Ino) -> Option<&Range<u64>> {
        self.middles.get(&ino).filter(|_| !self.played.contains_key(&ino))
    }

    pub(super) fn bars(&self, ino: Ino, offset: u64) -> bool {
        self.barred(ino).is_some_and(|middle| middle.contains(&offset))
    }

    /// How far a reader at that byte may be read ahead of.
    pub fn limit(&self, ino: Ino, offset: u64) -> u64 {
        self.barred(ino)
            .filter(|middle| offset < middle.end)
            .map_or(u64::MAX, |middle| middle.start)
    }
}
