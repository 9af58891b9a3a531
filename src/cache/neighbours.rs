//! Reads the small files that lie around one that is wanted.
//!
//! Files that were made together lie together, and tend to be read together: the thumbnails of a
//! folder, or a tree that is backed up. On a hard disk hundreds of them take less time than one more
//! seek. So the second read within a *patch* of the disk brings all of it. Reads that are scattered
//! over many patches stay as short as they are.

use super::Cache;
use super::file::ActiveFile;
use crate::base::{DiskAddress, MIB, Moment, Seconds};
use crate::buffers::{Account, LARGEST_FRAME};
use crate::catalog::Catalog;
use crate::device::BLOCK;
use crate::format::{Extent, Ino};
use crate::meta::Inode;
use crate::model::small_transfer;
use crate::pool::{Job, Purpose};
use crate::sched::Request;
use std::collections::VecDeque;
use std::ops::Range;

/// Nothing is read ahead this near to an unreadable block, since each further one takes seconds.
pub const DAMAGE_BYTES: u64 = 16 * MIB;
/// How many patches are remembered as read once.
const REMEMBERED_PATCHES: usize = 64;
/// The share of the cache, and the most bytes, that files may take before their first open. The oldest make way.
const KEPT: (f64, u64) = (0.125, 16 * MIB);
/// After so long, nobody is going through their folder any more.
const LONGEST_STAY: Seconds = 30.0;

#[derive(Default)]
pub(super) struct Neighbours {
    read_once: VecDeque<DiskAddress>,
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

/// All data of a small file, if that lies in one piece.
fn sole_extent(inode: &Inode) -> Option<Extent> {
    let &[extent] = inode.extents() else { return None };
    (extent.is_written() && !inode.attrs.media && inode.attrs.nlink > 0).then_some(extent)
}

impl Cache {
    /// Widens the read of a whole small file to its neighbours, up to `max_bytes` in all.
    pub(super) fn add_neighbours(
        &mut self,
        catalog: &Catalog,
        ino: Ino,
        request: &mut Request<Job>,
        max_bytes: u64,
    ) -> Option<()> {
        let mut blocks = request.address.span(request.len);
        sole_extent(catalog.meta().get(ino)?).filter(|extent| extent.blocks() == blocks)?;
        let patch = self.patch_to_read(catalog, request.address)?;
        let mut room = self.make_way_for_neighbours(
            max_bytes.saturating_sub(request.len).min(patch.end - patch.start),
        );
        let Job::Fetch(parts, _) = &mut request.job else { return None };
        let reach = (patch.end - patch.start) / BLOCK;
        for goes_up in [true, false] {
            let numbers = (1..=reach).map_while(|distance| match goes_up {
                true => ino.checked_add(distance),
                false => ino.checked_sub(distance),
            });
            for (other, inode) in numbers.filter_map(|n| Some((n, catalog.meta().get(n)?))) {
                let Some(extent) = sole_extent(inode) else { continue };
                let Range { start, end } = extent.blocks();
                let joins = if goes_up { start == blocks.end } else { end == blocks.start };
                if !joins || !patch.contains(&start) || end - start > room {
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
        let most = ((self.pool.limit(Account::Cache) as f64 * KEPT.0) as u64).min(KEPT.1);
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

    /// The patch around `address`, if it is worth reading. Flash has the small files of its volume.
    fn patch_to_read(
        &mut self,
        catalog: &Catalog,
        address: DiskAddress,
    ) -> Option<Range<DiskAddress>> {
        let has_flash = catalog.pool_map().has_flash();
        (self.disk.is_mechanical() && !has_flash).then_some(())?;
        let len = small_transfer(&self.disk).next_power_of_two().min(catalog.space().cluster_bytes);
        let patch = (address - address % len).span(len);
        let near = DiskAddress(address.0.saturating_sub(DAMAGE_BYTES))..address + DAMAGE_BYTES;
        let is_sound = !catalog.meta().blocks.is_bad(&near)
            && catalog.pool_map().absent_within(patch.clone()).is_empty();
        (is_sound && self.neighbours.is_repeated(patch.start)).then_some(patch)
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
        (is_unused && self.pool.room(Account::Cache) >= end - start).then_some(())?;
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
