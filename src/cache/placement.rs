//! Chooses the blocks for pages that are about to be written: in place where that is safe, and
//! otherwise new ones that keep the file in long pieces.

use super::Cache;
use super::gather::Gather;
use crate::base::{ByteRate, DiskAddress, Error, FileOffset, MIB};
use crate::catalog::Catalog;
use crate::device::{BLOCK, block_ceil, block_floor};
use crate::format::Ino;
use crate::meta::extents;
use crate::space::Need;
use std::ops::Range;

/// A recording's window holds this many seconds of it.
const WINDOW_SECONDS: f64 = 60.0;

/// Other growing files get a window as long as they are, within these numbers of clusters.
const WINDOW_CLUSTERS: (u64, u64) = (4, 64);

/// How many inodes back a file's predecessor in its directory is looked for.
const SIBLING_DISTANCE: Ino = 64;
/// While there are regions to carve, a longer file does not follow its predecessor, but goes where there is room.
const LONGEST_SEGMENT_BYTES: u64 = 16 * MIB;

impl Cache {
    /// Where the first of `pages` can be overwritten, if it can, and for how many bytes that holds.
    ///
    /// A page can be overwritten if all of it that is mapped lies in one block, at the same place
    /// as in the page, and nothing else uses that block.
    pub(super) fn placement(
        &self,
        catalog: &Catalog,
        ino: Ino,
        mut pages: Range<u64>,
    ) -> (Option<DiskAddress>, u64) {
        let start = pages.start;
        match self.files.get(&ino).and_then(|file| file.relocate.overlapping(&pages).next()) {
            Some(moving) if moving.start <= start => {
                return (None, moving.end.min(pages.end) - start);
            }
            Some(moving) => pages.end = moving.start,
            None => {}
        }
        let mut mapped = extents::clipped(catalog.extents(ino), pages.clone());
        let Some(first) = mapped.next() else { return (None, pages.end - start) };
        if first.offset >= start + BLOCK {
            return (None, block_floor(first.offset) - start);
        }
        let end = block_ceil(first.end())
            .min(mapped.next().map_or(u64::MAX, |next| block_floor(next.offset)));
        if end == start || first.address() % BLOCK != first.offset % BLOCK {
            return (None, (end - start).max(BLOCK));
        }
        let address = block_floor(first.address());
        let (exclusive, len) = catalog.space().exclusive_prefix(&address.span(end - start));
        (exclusive.then_some(address), len)
    }

    /// The blocks that the first of `pages` would overwrite.
    pub(super) fn blocks_in_place(
        &self,
        catalog: &Catalog,
        ino: Ino,
        pages: Range<u64>,
    ) -> Option<Range<DiskAddress>> {
        let (address, len) = self.placement(catalog, ino, pages.clone());
        let mut blocks = address?.span(len);
        while blocks.end - blocks.start < pages.end - pages.start
            && let (Some(next), len) =
                self.placement(catalog, ino, pages.start + (blocks.end - blocks.start)..pages.end)
            && next == blocks.end
        {
            blocks.end += len;
        }
        Some(blocks)
    }

    /// The address of the block after the one that holds the byte before `offset`.
    fn address_before(
        &self,
        catalog: &Catalog,
        ino: Ino,
        FileOffset(offset): FileOffset,
    ) -> Option<DiskAddress> {
        let storing = self.files.get(&ino)?.stores.iter().rfind(|store| store.pages.end == offset);
        let stored =
            || extents::clipped(catalog.extents(ino), offset.checked_sub(1)?..offset).next();
        storing.map(|store| store.extent).or_else(stored).map(|extent| extent.blocks().end)
    }

    /// Where the file ends that was made before this one in its directory, if this one is complete
    /// and fits there. Numbered files are then read with no seek between them.
    fn after_sibling(
        &self,
        catalog: &Catalog,
        ino: Ino,
        fits: impl Fn(DiskAddress, u64) -> bool,
    ) -> Option<DiskAddress> {
        let (meta, file) = (catalog.meta(), self.files.get(&ino)?);
        let parent = meta
            .get(ino)
            .filter(|inode| inode.extents().is_empty() && file.write_handles == 0)?
            .parent;
        let mut earlier = (ino.saturating_sub(SIBLING_DISTANCE)..ino).rev();
        let sibling =
            earlier.find(|&other| meta.get(other).is_some_and(|inode| inode.parent == parent))?;
        let storing =
            self.files.get(&sibling).and_then(|file| file.stores.back()).map(|store| store.extent);
        let end = storing.or(meta.extents(sibling).last().copied())?.blocks().end;
        let is_segment = !catalog.space().can_carve() || file.size <= LONGEST_SEGMENT_BYTES;
        (is_segment && fits(end, block_ceil(file.size))).then_some(end)
    }

    /// How much more a media file is likely to need after `end`.
    fn growth(&self, catalog: &Catalog, ino: Ino, end: u64) -> u64 {
        let Some(file) = self.files.get(&ino) else { return 0 };
        if let Some(moving) = file.relocate.get(&(end - 1)) {
            return moving.end - end;
        }
        let known =
            block_ceil(file.dirty.end()).saturating_sub(end).min(block_ceil(file.dirty.bytes()));
        let cluster = catalog.space().cluster_bytes;
        let feed = file.writer.and_then(|id| self.writers.get(&id));
        let rate = feed.map_or(ByteRate(0.0), |feed| feed.bytes_s);
        let guess = file.size.clamp(WINDOW_CLUSTERS.0 * cluster, WINDOW_CLUSTERS.1 * cluster);
        // A stream's next file continues in what this one leaves.
        let guess = if file.write_handles > 0 { guess } else { 0 };
        known + guess.max((rate * WINDOW_SECONDS) as u64)
    }

    /// Chooses blocks for the start of `pages`: their address and length, and those that are new.
    /// They must join what `gather` has. Small files leave room for the backlog of others.
    pub(super) fn place(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        pages: Range<u64>,
        gather: &Gather,
    ) -> Option<(Range<DiskAddress>, Option<Range<DiskAddress>>)> {
        let (media, at) = (catalog.meta().get(ino)?.attrs.media, gather.end());
        let in_place = self.blocks_in_place(catalog, ino, pages.clone());
        let (first, mut next) = in_place.as_ref().map(|blocks| (blocks.start, blocks.end)).unzip();
        let mut kept = in_place.map_or(0, |blocks| blocks.end - blocks.start);
        let rest = Some(pages.start + kept..pages.end).filter(|rest| !rest.is_empty());
        let mut new = match rest.map(|rest| self.placement(catalog, ino, rest)) {
            Some((None, len)) => len,
            _ => 0,
        };
        match if new > 0 { catalog.check_room_to_allocate(new) } else { Ok(()) } {
            Err(_) if kept > 0 => new = 0,
            Err(Error::Blocked) => return None,
            Err(_) => {
                let unplaced = pages.start..pages.start + new;
                self.lose(catalog, ino, unplaced, "no sound block is left for it");
                return None;
            }
            Ok(()) => {}
        }
        let (file, want) = (self.files.get(&ino)?, catalog.want(ino));
        let is_old = media && !file.is_promoted && file.relocate.overlaps(&pages);
        let (want, feed) = (
            if is_old { want.on_disks() } else { want },
            file.writer.and_then(|id| self.writers.get(&id)),
        );
        let admitted = feed.and_then(|feed| feed.alloc_class.clone());
        let fits = |address: DiskAddress, len: u64| {
            let has_room = match media {
                true => catalog.space().media_room_at(ino, address) >= len,
                false => catalog.space().small_fits_at(address, len),
            };
            has_room && catalog.space().welcomes(address, want, admitted.as_ref())
        };
        match next.filter(|&next| new > 0 && !fits(next, new)) {
            // Moving a file's last page along with what is appended to it saves a seek.
            Some(_) if kept == BLOCK && catalog.available() > 0 => {
                (kept, new, next) = (0, new + BLOCK, None)
            }
            Some(_) => new = 0,
            None => {}
        }
        let start = first.filter(|_| kept > 0);
        if at.is_some_and(|at| start.map_or(!fits(at, new), |start| start != at)) {
            return None;
        }
        // A range that is being moved must stay in one piece, however many writes it takes.
        let moving =
            self.files.get(&ino)?.relocate.get(&pages.start).map(|moving| moving.end - pages.start);
        let before = || {
            self.address_before(catalog, ino, FileOffset(pages.start))
                .filter(|&at| moving.is_none_or(|len| fits(at, len)))
        };
        let sibling =
            || (media && pages.start == 0).then(|| self.after_sibling(catalog, ino, fits))?;
        let after = next.or(at).or_else(before).or_else(sibling);
        // The end of a free run is used up, if one more seek may be spent. Ends that were left would in
        // time be all the free space that a full volume has.
        if let Some(after) = after.filter(|_| media && gather.may_stop_short && moving.is_none()) {
            let room = catalog.space().media_room_at(ino, after);
            if (new / 16..new).contains(&room) && room > 0 && fits(after, room) {
                new = room;
            }
        }
        let is_new = media && after.is_none() && admitted.is_none();
        let near = is_new.then(|| catalog.near_siblings(ino)).flatten();
        let need = Need { after, admitted: admitted.as_ref(), near, ..Need::new(want, new) };
        let allocated = match new {
            0 => None,
            _ if media => {
                let ahead = self.growth(catalog, ino, pages.start + kept + new);
                catalog.allocate(Need { owner: Some(ino), ahead, ..need })
            }
            _ => {
                let backlog = new + gather.backlog as u64 * BLOCK;
                let after = after
                    .filter(|&after| fits(after, new))
                    .or_else(|| catalog.space().small_run_for(backlog, want));
                catalog.allocate(Need { after, ..need })
            }
        };
        if new > 0 && allocated.is_none() {
            // Its space is on a disk that is away.
            if !catalog.expects_member() && !catalog.is_suspended() {
                self.lose(catalog, ino, pages, "no space is left");
            }
            return None;
        }
        let mut allocated = allocated;
        if let Some(elsewhere) = allocated
            .take_if(|run| after.filter(|_| kept > 0).or(at).is_some_and(|due| due != run.start))
        {
            catalog.give_back(elsewhere);
        }
        let start = start.or(allocated.as_ref().map(|run| run.start))?;
        Some((start..allocated.as_ref().map_or(start + kept, |run| run.end), allocated))
    }
}
