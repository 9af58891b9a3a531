//! Visits the extents of all files, a bounded number at a time.

use crate::format::{Extent, Ino};
use crate::meta::{Meta, extents};

const EXTENTS_PER_STEP: usize = 20_000;

#[derive(Clone, Copy, Default)]
pub struct Survey {
    ino: Ino,
    /// The file is done up to here.
    offset: u64,
}

impl Survey {
    pub fn at(ino: Ino, offset: u64) -> Self {
        Self { ino, offset }
    }

    /// Gives `visit` the next written extents, while it returns true. One for which it returns false
    /// comes again. Says whether there are no more.
    pub fn advance(&mut self, meta: &Meta, mut visit: impl FnMut(Ino, Extent) -> bool) -> bool {
        let mut work = 0;
        for (ino, inode) in meta.inodes.iter_from(self.ino) {
            *self = if ino == self.ino { *self } else { Self::at(ino, 0) };
            for extent in extents::clipped(inode.extents(), self.offset..u64::MAX) {
                if work >= EXTENTS_PER_STEP || extent.is_written() && !visit(ino, extent) {
                    return false;
                }
                (self.offset, work) = (extent.end(), work + 1);
            }
            work += 1;
            if work > EXTENTS_PER_STEP {
                return false;
            }
        }
        true
    }
}
