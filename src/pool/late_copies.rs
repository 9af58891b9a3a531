//! Keeps track of what the late copies lack. They hold on a disk what lies on flash alone, and are
//! brought up to date only when that disk gets its inventory.

use super::Pool;
use crate::base::{DiskAddress, Moment, common};
use crate::catalog::Catalog;
use crate::pool_map::{Leg, MemberId, PoolMap};
use rangemap::RangeSet;
use std::{collections::BTreeSet, ops::Range};

#[derive(Default)]
pub struct LateCopies {
    known: BTreeSet<Leg>,
    pub lagging: RangeSet<DiskAddress>,
}

impl LateCopies {
    /// A new copy lacks everything, unless its member `is_complete`.
    pub fn follow(&mut self, pool_map: &PoolMap, is_complete: impl Fn(MemberId) -> bool) {
        let (known, lagging) = (std::mem::take(&mut self.known), std::mem::take(&mut self.lagging));
        for (region, leg) in pool_map.late_copies() {
            let (blocks, is_new) =
                (region.blocks(), !known.contains(leg) && !is_complete(leg.member));
            self.lagging.extend(lagging.overlapping(&blocks).map(|part| common(part, &blocks)));
            self.lagging.extend(is_new.then_some(blocks));
            self.known.insert(*leg);
        }
    }

    pub fn note_write(&mut self, pool_map: &PoolMap, blocks: &Range<DiskAddress>) {
        let copied =
            pool_map.regions().overlapping(blocks).filter(|region| !region.spares.is_empty());
        let parts = copied.map(|region| common(blocks, &region.blocks()));
        self.lagging.extend(parts.filter(|part| !part.is_empty()));
    }

    /// What the member's copies lack.
    pub fn lag_of(&self, pool_map: &PoolMap, id: MemberId) -> RangeSet<DiskAddress> {
        let own = pool_map.late_copies().filter(|(_, leg)| leg.member == id);
        own.flat_map(|(region, _)| {
            self.lagging.overlapping(region.blocks()).map(|part| common(part, &region.blocks()))
        })
        .collect()
    }
}

impl Pool {
    /// Begins to copy the first blocks of `todo` to the member, and takes them out of it.
    pub(super) fn begin_late_copy(
        &mut self,
        catalog: &mut Catalog,
        id: MemberId,
        todo: &mut RangeSet<DiskAddress>,
        now: Moment,
    ) -> Option<()> {
        let (first, pool_map) = (todo.first()?.clone(), catalog.pool_map());
        let own = |(region, leg): &(&crate::pool_map::Region, &Leg)| {
            leg.member == id && region.blocks().contains(&first.start)
        };
        let Some((region, leg)) = pool_map.late_copies().find(own) else {
            todo.remove(first);
            return Some(());
        };
        let rest = first.start..region.blocks().end;
        if let Some(idle) = catalog.space().idle_within(&first).get(&first.start) {
            todo.remove(common(idle, &rest));
            return Some(());
        }
        // One transfer takes in the gaps, which costs less than a seek for each.
        let reach = common(&first.start.span(self.disk.efficient_bytes()), &rest);
        let blocks = first.start..todo.overlapping(&reach).next_back()?.end.min(reach.end);
        let at = leg.at + (blocks.start - region.start);
        todo.remove(blocks.clone());
        self.begin_copy(
            catalog,
            id,
            (blocks.clone(), at..at + (blocks.end - blocks.start)),
            true,
            now,
        );
        Some(())
    }
}
