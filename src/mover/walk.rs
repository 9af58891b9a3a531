//! Visits all files or all their extents, so few in each step that nobody waits long for the volume's lock.

use crate::base::{Moment, Seconds};
use crate::format::{Extent, Ino};
use crate::meta::{Inode, Meta, extents};

/// In inodes and extents. A file that is looked at counts as several.
const WORK_PER_STEP: usize = 5_000;
const WORK_PER_FILE: usize = 10;
/// The rest after a round is at least so long, and a second for each so many inodes.
const REST: Seconds = 1.0;
const INODES_PER_SECOND: f64 = 10_000.0;

/// A place among the files, from which a walk goes on.
#[derive(Clone, Copy, Default)]
pub struct Walk {
    ino: Ino,
    /// The file is done up to here.
    offset: u64,
}

impl Walk {
    pub fn at(ino: Ino, offset: u64) -> Self {
        Self { ino, offset }
    }

    /// The next files that have a name and data, and whether there are no more.
    pub fn files(&mut self, meta: &Meta) -> (Vec<Ino>, bool) {
        let (mut files, mut work) = (Vec::new(), 0);
        let is_wanted = |inode: &Inode| inode.attrs.nlink > 0 && !inode.extents().is_empty();
        for (ino, inode) in meta.inodes.iter_from(self.ino) {
            if work > WORK_PER_STEP {
                *self = Self::at(ino, 0);
                return (files, false);
            }
            files.extend(is_wanted(inode).then_some(ino));
            work += if is_wanted(inode) { WORK_PER_FILE + inode.extents().len() } else { 1 };
        }
        (files, true)
    }

    /// Gives `visit` the next written extents, while it returns true. One for which it returns false
    /// comes again. Says whether there are no more.
    pub fn extents(&mut self, meta: &Meta, mut visit: impl FnMut(Ino, Extent) -> bool) -> bool {
        self.all_extents(meta, |ino, extent| !extent.is_written() || visit(ino, extent))
    }

    /// The same, with those that are only allocated.
    pub fn all_extents(&mut self, meta: &Meta, mut visit: impl FnMut(Ino, Extent) -> bool) -> bool {
        let mut work = 0;
        for (ino, inode) in meta.inodes.iter_from(self.ino) {
            *self = if ino == self.ino { *self } else { Self::at(ino, 0) };
            for extent in extents::clipped(inode.extents(), self.offset..u64::MAX) {
                if work >= WORK_PER_STEP || !visit(ino, extent) {
                    return false;
                }
                (self.offset, work) = (extent.end(), work + 1);
            }
            work += 1;
            if work > WORK_PER_STEP {
                return false;
            }
        }
        true
    }
}

/// Walks over the media files again and again, with a rest after each round.
#[derive(Default)]
pub struct Rounds {
    walk: Option<Walk>,
    rests_until: Moment,
}

impl Rounds {
    pub fn is_running(&self) -> bool {
        self.walk.is_some()
    }

    pub fn hurry(&mut self) {
        self.rests_until = Moment::START;
    }

    /// Begins a round unless one is under way or has just ended, and says whether it has.
    pub fn begin(&mut self, now: Moment) -> bool {
        let begins = self.walk.is_none() && now >= self.rests_until;
        self.walk = self.walk.or(begins.then(Walk::default));
        begins
    }

    /// The next media files.
    pub fn advance(&mut self, meta: &Meta, now: Moment) -> Vec<Ino> {
        let (mut files, has_ended) =
            self.walk.as_mut().map(|walk| walk.files(meta)).unwrap_or_default();
        self.walk.take_if(|_| has_ended);
        self.rests_until = now + REST.max(meta.inodes.len() as f64 / INODES_PER_SECOND);
        files.retain(|&ino| meta.get(ino).is_some_and(|inode| inode.attrs.media));
        files
    }
}
