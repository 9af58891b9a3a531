//! Walks over all media files again and again, a bounded stretch at a time.

use crate::base::{Moment, Seconds};
use crate::format::Ino;
use crate::meta::Meta;

/// Of inodes and extents together.
const WORK_PER_STEP: usize = 2_000;
/// The rest after a walk is at least so long, and a second for each so many inodes.
const REST: Seconds = 1.0;
const INODES_PER_SECOND: f64 = 10_000.0;

#[derive(Default)]
pub struct Walk {
    cursor: Option<Ino>,
    rests_until: Moment,
}

impl Walk {
    pub fn is_running(&self) -> bool {
        self.cursor.is_some()
    }

    pub fn hurry(&mut self) {
        self.rests_until = Moment::START;
    }

    /// Begins a walk unless one is under way or has just ended, and says whether it has.
    pub fn begin(&mut self, now: Moment) -> bool {
        let begins = self.cursor.is_none() && now >= self.rests_until;
        self.cursor = self.cursor.or(begins.then_some(0));
        begins
    }

    /// The next media files that have a name and data.
    pub fn advance(&mut self, meta: &Meta, now: Moment) -> Vec<Ino> {
        let (mut titles, mut work) = (Vec::new(), 0);
        for (ino, inode) in
            self.cursor.take().into_iter().flat_map(|from| meta.inodes.iter_from(from))
        {
            if work > WORK_PER_STEP {
                self.cursor = Some(ino);
                break;
            }
            let is_title =
                inode.attrs.media && inode.attrs.nlink > 0 && !inode.extents().is_empty();
            titles.extend(is_title.then_some(ino));
            work += if is_title { 10 + inode.extents().len() } else { 1 };
        }
        self.rests_until = now + REST.max(meta.inodes.len() as f64 / INODES_PER_SECOND);
        titles
    }
}
