//! Reads the small files that lie around one that is wanted.
//!
//! Files that were made together lie together, and tend to be read together: the thumbnails of a
//! folder, or a tree that is backed up. On a hard disk hundreds of them take less time than one more
//! seek. So the second read within a *patch* of the disk brings all of it. Reads that are scattered
//! over many patches stay as short as they are.
//!
//! A program that goes through a directory in the order of its listing, as tar does, jumps between the files at random.
//! Its reads bring the files beside theirs that it will come to soon.

use super::Cache;
use super::file::ActiveFile;
use crate::base::{DiskAddress, MIB, Moment, Seconds};
use crate::buffers::{Account, LARGEST_FRAME};
use crate::catalog::Catalog;
use crate::device::BLOCK;
use crate::format::{Extent, Ino};
use crate::meta::{Inode, Meta};
use crate::model::small_transfer;
use crate::pool::{Job, Purpose};
use crate::sched::Request;
use itertools::Itertools;
use std::collections::VecDeque;
use std::ops::Range;

/// Nothing is read ahead this near to an unreadable block, since each further one takes seconds.
pub const DAMAGE_BYTES: u64 = 16 * MIB;
/// How many patches are remembered as read once.
const REMEMBERED_PATCHES: usize = 64;
/// The share of the cache, and the most bytes, that files may take before their first open. The oldest make way.
const KEPT: (f64, u64) = (0.125, 16 * MIB);
/// A listing is followed for at most so many files ahead, and for so much of the cache.
const LISTED: (usize, f64) = (4096, 0.5);
/// So many programs can go through listings at once.
const REMEMBERED_LISTINGS: usize = 16;
/// After so long, nobody is going through their folder any more.
const LONGEST_STAY: Seconds = 30.0;

#[derive(Default)]
pub(super) struct Neighbours {
    read_once: VecDeque<DiskAddress>,
    /// The files that are listed after those that were last read to their ends.
    listed_next: VecDeque<Ino>,
    /// Until then, the share of the cache is that for listings.
    listing_until: Moment,
    /// Each with its bytes in memory, and when it was read.
    kept: VecDeque<(Ino, u64, Moment)>,
    kept_bytes: u64,
}

impl Neighbours {
    /// Notes a read in the patch, and says whether it is the second.
    fn is_repeated(&mut self, patch: DiskAddress) -> bool {
        if let Some(index) = self.read_once.iter().position(|&known| known == patch) {
            return self.read_once.remove(index).is_some();
        }
        self.read_once.push_front(patch);
        self.read_once.truncate(REMEMBERED_PATCHES);
        false
    }
}

/// All data of a file, if that lies in one piece.
fn sole_extent(inode: &Inode) -> Option<Extent> {
    let &[extent] = inode.extents() else { return None };
    (extent.is_written() && inode.attrs.nlink > 0).then_some(extent)
}

/// The files with data that come after this one in its directory's listing.
fn listed_after(meta: &Meta, ino: Ino) -> impl Iterator<Item = (Ino, &Inode)> {
    let entries =
        meta.get(ino).and_then(|it| Some(meta.get(it.parent)?.directory()?.after(it.cookie)));
    let inodes = entries
        .into_iter()
        .flatten()
        .take(LISTED.0)
        .filter_map(|(_, it)| Some((it.ino, meta.get(it.ino)?)));
    inodes.filter(|(_, inode)| !inode.extents().is_empty())
}

impl Cache {
    /// A program has read the file from its start to its end.
    pub fn note_read_whole(&mut self, catalog: &Catalog, ino: Ino) {
        if self.has_seeks_to_spare(catalog) {
            let listed_next = &mut self.neighbours.listed_next;
            listed_next.retain(|&other| other != ino);
            listed_after(catalog.meta(), ino)
                .take(1)
                .for_each(|next| listed_next.push_front(next.0));
            listed_next.truncate(REMEMBERED_LISTINGS);
        }
    }

    /// Whether a program that has read the file before it in the listing is likely to read all of this one.
    pub fn is_listed_next(&self, ino: Ino) -> bool {
        self.neighbours.listed_next.contains(&ino)
            && self.files.get(&ino).is_some_and(|file| file.size <= self.disk.efficient_bytes())
    }

    /// Flash has the small files of its volume.
    fn has_seeks_to_spare(&self, catalog: &Catalog) -> bool {
        self.disk.is_mechanical() && !catalog.pool_map().has_flash()
    }

    /// The files that are likely to be read soon after this one, and how many bytes of them are worth reading with it.
    fn likely_next(
        &mut self,
        meta: &Meta,
        (ino, own): (Ino, &Inode),
        patch: Range<DiskAddress>,
    ) -> Option<(Vec<(Ino, Extent)>, u64)> {
        let with_extent = |(ino, inode)| Some((ino, sole_extent(inode)?));
        let (mut likely, mut worth_bytes) = (Vec::new(), patch.end - patch.start);
        if !own.attrs.media && self.neighbours.is_repeated(patch.start) {
            let reach = worth_bytes / BLOCK;
            let near = (ino.saturating_sub(reach)..=ino + reach)
                .filter_map(|it| Some((it, meta.get(it)?)));
            let small = near.filter(|(_, inode)| !inode.attrs.media).filter_map(with_extent);
            likely.extend(small.filter(|it| patch.contains(&it.1.blocks().start)));
        }
        if self.is_listed_next(ino) {
            (self.neighbours.listing_until, worth_bytes) =
                (self.now + LONGEST_STAY, self.disk.efficient_bytes());
            let mut room = self.pool.limit(Account::Cache) as f64 * LISTED.1;
            let soon = listed_after(meta, ino).take_while(|(_, inode)| {
                room -= inode.attrs.size as f64;
                room > 0.0
            });
            likely.extend(soon.filter_map(with_extent));
        }
        (!likely.is_empty()).then_some((likely, worth_bytes))
    }

    /// Widens the read of a whole file to its neighbours, up to `max_bytes` in all.
    pub(super) fn add_neighbours(
        &mut self,
        catalog: &Catalog,
        ino: Ino,
        request: &mut Request<Job>,
        max_bytes: u64,
    ) -> Option<()> {
        let (mut blocks, inode) = (request.address.span(request.len), catalog.meta().get(ino)?);
        sole_extent(inode).filter(|extent| extent.blocks() == blocks)?;
        let patch = self.sound_patch(catalog, request.address)?;
        let (likely, worth_bytes) = self.likely_next(catalog.meta(), (ino, inode), patch)?;
        let mut room =
            self.make_way_for_neighbours(max_bytes.saturating_sub(request.len).min(worth_bytes));
        let Job::Fetch(parts, _) = &mut request.job else { return None };
        let by_address = likely.into_iter().sorted_by_key(|(_, extent)| extent.blocks().start);
        let (below, above): (Vec<_>, Vec<_>) =
            by_address.partition(|it| it.1.blocks().start <= blocks.start);
        for (goes_up, side) in [(true, above), (false, below.into_iter().rev().collect())] {
            for (other, extent) in side {
                let Range { start, end } = extent.blocks();
                let joins = if goes_up { start == blocks.end } else { end == blocks.start };
                if !joins || end - start > room {
                    continue;
                }
                let Some(Request { job: Job::Fetch(more, _), .. }) =
                    self.plan_neighbour(catalog, other, extent)
                else {
                    break;
                };
                let place = if goes_up { parts.len() } else { 0 };
                parts.splice(place..place, more);
                (blocks, room) =
                    (blocks.start.min(start)..blocks.end.max(end), room - (end - start));
            }
        }
        (request.address, request.len) = (blocks.start, blocks.end - blocks.start);
        Some(())
    }

    /// Lets the oldest neighbours go, and says how many of `bytes` more may be kept.
    fn make_way_for_neighbours(&mut self, bytes: u64) -> u64 {
        let limit = self.pool.limit(Account::Cache) as f64;
        // Those that have been opened still count, and in a listing that is half of them.
        let most = match self.now < self.neighbours.listing_until {
            true => (2.0 * limit * LISTED.1) as u64,
            false => ((limit * KEPT.0) as u64).min(KEPT.1),
        };
        let bytes = bytes.min(most);
        self.trim_neighbours(most - bytes);
        self.make_cache_room(bytes);
        bytes
    }

    /// Lets go of those that have stayed too long, and of the oldest beyond `most` bytes.
    pub fn trim_neighbours(&mut self, most: u64) {
        let Neighbours { kept, kept_bytes, .. } = &mut self.neighbours;
        while let Some((oldest, len, _)) =
            kept.pop_front_if(|(.., read)| *kept_bytes > most || self.now - *read > LONGEST_STAY)
        {
            *kept_bytes -= len;
            self.files.entry(oldest).and_modify(|file| file.is_neighbour = false);
            self.settling.push(oldest);
        }
    }

    /// The patch around `address`, if reading ahead there saves seeks and meets no damage.
    fn sound_patch(&self, catalog: &Catalog, address: DiskAddress) -> Option<Range<DiskAddress>> {
        self.has_seeks_to_spare(catalog).then_some(())?;
        let len = small_transfer(&self.disk).next_power_of_two().min(catalog.space().cluster_bytes);
        let patch = (address - address % len).span(len);
        let near = DiskAddress(address.0.saturating_sub(DAMAGE_BYTES))..address + DAMAGE_BYTES;
        let is_sound = !catalog.meta().blocks.is_bad(&near)
            && catalog.pool_map().absent_within(patch.clone()).is_empty();
        is_sound.then_some(patch)
    }

    /// A read of all of a file that is not in use, which then stays in memory for a while.
    fn plan_neighbour(
        &mut self,
        catalog: &Catalog,
        ino: Ino,
        extent: Extent,
    ) -> Option<Request<Job>> {
        let Range { start, end } = extent.blocks();
        let size = catalog.attrs(ino).ok()?.size;
        let is_unused = self.files.get(&ino).is_none_or(|file| {
            file.is_neighbour && file.is_idle() && file.windows.is_empty() && file.lost.is_empty()
        });
        let is_there = catalog.pool_map().absent_within(start..end).is_empty();
        (is_unused && is_there && self.pool.room(Account::Cache) >= end - start).then_some(())?;
        let file =
            self.files.entry(ino).or_insert_with(|| ActiveFile::stored(catalog.meta(), ino, size));
        if !std::mem::replace(&mut file.is_neighbour, true) {
            self.neighbours.kept.push_back((ino, end - start, self.now));
            self.neighbours.kept_bytes += end - start;
        }
        let (request, _) =
            self.plan_fetch(ino, extent, u64::MAX, (Purpose::Cache, false), LARGEST_FRAME)?;
        if request.len < end - start {
            self.files.get_mut(&ino)?.fetches.clear();
            return None;
        }
        Some(request)
    }
}
