//! Gives sums to data that has none: that of format 1, and what a crash left in doubt.
//!
//! It goes by file, so that no run takes in two files, whose fates would then be one.

use super::walk::Walk;
use crate::base::{DiskAddress, KIB, Moment, Seconds};
use crate::catalog::{Alignment, Catalog, Sealing};
use crate::device::{BLOCK, block_floor};
use crate::format::{Extent, Ino};
use std::ops::Range;

/// What had to be left in one pass waits so long for the next.
const REST: Seconds = 5.0;
/// A read goes on over a gap of this length rather than seek.
pub const LONGEST_GAP: u64 = 512 * KIB;
const MOST_PIECES: usize = 1024;

pub enum Next {
    Read(Range<DiskAddress>, Sealing),
    Computing,
    Rest,
}

#[derive(Default)]
pub struct Backfill {
    pass: Option<Walk>,
    /// For each piece that is being read: where it ends, and the place in the pass before it.
    reading: Vec<(DiskAddress, Walk)>,
    rests_until: Moment,
    passes: u64,
}

/// The parts of an extent's blocks that lack sums, cut where runs should end, each with the first of
/// the file's bytes in it.
fn pieces(
    catalog: &Catalog,
    ino: Ino,
    extent: Extent,
) -> impl Iterator<Item = (Range<DiskAddress>, Alignment, u64)> {
    let (blocks, media) = (extent.blocks(), catalog.attrs(ino).is_ok_and(|attrs| attrs.media));
    let parts: Vec<_> = catalog.unsummed_within(&blocks).take(MOST_PIECES).collect();
    parts.into_iter().flat_map(move |mut rest| {
        std::iter::from_fn(move || {
            let first_byte = extent.bytes_in(&rest)?.start;
            let offset = block_floor(extent.offset) + (rest.start - block_floor(extent.address()));
            let place = Alignment { offset, media, continues: first_byte > extent.offset };
            let end = rest.end.min(rest.start + (place.run_bytes() - offset % place.run_bytes()));
            Some((std::mem::replace(&mut rest.start, end)..end, place, first_byte))
        })
    })
}

impl Backfill {
    /// How many have ended since the mount.
    pub fn passes(&self) -> u64 {
        self.passes
    }

    pub fn can_work(catalog: &Catalog) -> bool {
        catalog.unsummed_bytes() > 0
            && catalog.check_writable().is_ok()
            && catalog.has_room_for_sums()
    }

    /// Begins a pass at once, in place of any that is under way. Not while it reads.
    pub fn restart(&mut self) {
        self.pass = Some(Walk::default());
    }

    pub fn next(&mut self, catalog: &Catalog, most_bytes: u64, now: Moment) -> Next {
        if !Self::can_work(catalog) || self.pass.is_none() && now < self.rests_until {
            return Next::Rest;
        }
        if catalog.journal().is_full() {
            return Next::Rest;
        }
        let (mut pass, mut found) =
            (self.pass.unwrap_or_default(), Vec::<(Range<DiskAddress>, Alignment)>::new());
        let mut stop = None;
        let ended = pass.extents(catalog.meta(), |ino, extent| {
            for (blocks, place, first_byte) in pieces(catalog, ino, extent) {
                let joins = found.first().zip(found.last()).is_none_or(|(first, last)| {
                    (last.0.end..=last.0.end + LONGEST_GAP).contains(&blocks.start)
                        && blocks.end - first.0.start <= most_bytes.max(BLOCK)
                });
                if !joins || found.len() == MOST_PIECES {
                    stop = Some(Walk::at(ino, first_byte));
                    return false;
                }
                self.reading.push((blocks.end, Walk::at(ino, first_byte)));
                found.push((blocks, place));
            }
            true
        });
        self.pass = Some(stop.unwrap_or(pass));
        if let Some((first, last)) = found.first().zip(found.last()) {
            return Next::Read(
                first.0.start..last.0.end,
                Sealing { pieces: found, losses: catalog.sum_losses() },
            );
        }
        if ended {
            (self.pass, self.rests_until, self.passes) = (None, now + REST, self.passes + 1);
        }
        Next::Computing
    }

    /// The read has come as far as `reached`.
    pub fn note_read(&mut self, reached: DiskAddress) {
        let unread = self.reading.drain(..).find(|&(end, _)| end > reached);
        self.pass = unread.map(|(_, before)| before).or(self.pass);
    }
}
