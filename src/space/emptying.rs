//! Finds a stretch of a region that is worth emptying, and the places that its data can go to.

use super::Space;
use super::class_runs::ClassId;
use super::stock::Stocked;
use crate::base::{DiskAddress, common};
use crate::pool_map::{AllocClass, Presence, Region, Tier, leg_unit};
use std::ops::Range;

/// Addresses that could become a region of their own, and be given up.
pub struct Stretch {
    pub blocks: Range<DiskAddress>,
    pub used_bytes: u64,
    /// All its legs are on disks that work and stay.
    pub is_sound: bool,
}

/// The whole rows of the region that lie within these blocks.
fn rows_within(region: &Region, blocks: &Range<DiskAddress>) -> Option<Range<DiskAddress>> {
    let (row, part) = (
        leg_unit(region.chunk_bytes) * region.columns.len() as u64,
        common(blocks, &region.blocks()),
    );
    let start = region.start + (part.start - region.start).next_multiple_of(row);
    let end = if part.end == region.blocks().end {
        part.end
    } else {
        part.end - (part.end - region.start) % row
    };
    (start < end).then_some(start..end)
}

impl Space {
    fn working_legs(&self, alloc_class: &AllocClass) -> usize {
        let works = |&&id: &&_| self.pool_map().presence(id) != Presence::Missing;
        alloc_class.columns.iter().map(|legs| legs.iter().filter(works).count()).min().unwrap_or(0)
    }

    /// The allocation classes on which data from that one keeps its copies and its layout.
    fn homes_for<'a>(
        &'a self,
        from: &'a AllocClass,
    ) -> impl Iterator<Item = (ClassId, &'a Stocked)> {
        let kind = |alloc_class: &AllocClass| {
            (alloc_class.copies, alloc_class.chunk_bytes, alloc_class.holds_log, alloc_class.tier)
        };
        let open = self.stock.classes.iter().map(|(&id, it)| (id, it)).filter(|it| !it.1.is_closed);
        open.filter(move |(_, it)| {
            kind(&it.alloc_class) == kind(from)
                && self.working_legs(&it.alloc_class) >= self.working_legs(from)
        })
    }

    /// Stretches on the disks whose data would fit in the gaps of other regions. `most` says how many
    /// bytes an allocation class can spare.
    pub fn stretches_to_empty(&self, most: impl Fn(&AllocClass) -> u64) -> Vec<Stretch> {
        let mut stretches = Vec::new();
        let on_disks = self
            .stock
            .classes
            .iter()
            .filter(|it| it.1.alloc_class.tier == Tier::Disk && !it.1.is_closed);
        for (&id, Stocked { alloc_class, sound_copies, .. }) in on_disks {
            let bytes = most(alloc_class)
                .min(self.homes_for(alloc_class).map(|home| self.free_on(home.0)).sum());
            let gap = self
                .media
                .on(id)
                .longest()
                .map(|run| run.start.span(bytes.min(run.end - run.start)));
            let regions = self.pool_map().regions().iter();
            for region in
                regions.filter(|region| bytes > 0 && self.media.class_at(region.start) == id)
            {
                let (Range { start, end }, bytes) = (region.blocks(), bytes.min(region.bytes()));
                let gap = gap.clone().filter(|gap| crate::base::overlap(gap, &(start..end)));
                let tail = (bytes < region.bytes()).then(|| end - bytes..end);
                let parts = [start.span(bytes)].into_iter().chain(tail).chain(gap);
                stretches.extend(parts.filter_map(|part| rows_within(region, &part)).map(
                    |blocks| Stretch {
                        used_bytes: self.used_within(&blocks),
                        is_sound: *sound_copies >= alloc_class.copies,
                        blocks,
                    },
                ));
            }
        }
        stretches
    }

    /// Keeps new data out of the regions with these blocks, and lets it into those that were chosen before.
    pub fn set_emptying(&mut self, blocks: Option<Range<DiskAddress>>) {
        blocks.iter().for_each(|blocks| self.close_windows_over(blocks));
        self.stock.emptying = blocks;
        self.restock();
    }

    pub fn is_emptying(&self, blocks: &Range<DiskAddress>) -> bool {
        self.stock.is_emptying(blocks)
    }

    /// Up to `len` for the data at `from`, which has `whole_len` in all. It goes on at `after` if it can.
    pub fn allocate_instead_of(
        &mut self,
        from: DiskAddress,
        (len, whole_len): (u64, u64),
        after: Option<DiskAddress>,
    ) -> Option<Range<DiskAddress>> {
        let alloc_class = self.stocked_at(from)?.alloc_class.clone();
        let rank = |&(id, home): &(ClassId, &Stocked)| {
            let goes_on = after.is_some_and(|at| self.media.on(id).containing(at).is_some());
            let fits = self.media.on(id).at_least(whole_len).next().is_some();
            (home.sound_copies, goes_on, fits, home.alloc_class == alloc_class, self.free_on(id))
        };
        let (id, _) = self
            .homes_for(&alloc_class)
            .filter(|home| self.free_on(home.0) > 0)
            .max_by_key(rank)?;
        let (media, small) = (self.media.on(id), self.small.on(id));
        let among_small = small.at_least(len).next().filter(|_| self.is_borrowed(from));
        let continued = after.and_then(|at| Some(at..media.containing(at)?.end));
        let run = among_small.or(continued).or_else(|| media.at_least(whole_len).next());
        let run = run.or_else(|| media.longest()).or_else(|| small.longest())?;
        Some(self.claim(run.start..run.end.min(run.start + len)))
    }
}
