//! What flash has of a file, and which disks must turn for the rest.

use super::Engine;
use crate::base::{ByteRate, DiskAddress, FileOffset, Seconds};
use crate::format::{Extent, Ino};
use crate::meta::extents;
use crate::model::layout::Site;
use crate::pool::{members::Among, waking::spin_up};
use crate::pool_map::{MemberId, Tier};
use crate::sched::{Phase, StreamId};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;

/// A title with no stream counts as being played for so long after its last read.
const PLAYED: Seconds = 5.0;
/// The disks of a title are those of so many of its extents.
const EXTENTS_LOOKED_AT: usize = 1024;

impl Engine {
    /// The blocks of an extent that must be read from a disk.
    pub fn lacking_on_flash(&self, extent: &Extent) -> RangeSet<DiskAddress> {
        let mut lacking = RangeSet::from_iter(extent.is_written().then(|| extent.blocks()));
        let pool_map = self.catalog.pool_map();
        let legs = pool_map
            .regions()
            .overlapping(&extent.blocks())
            .filter(|region| region.tier != Tier::Disk);
        let pieces =
            self.pool.flash().index.readable(pool_map, extent.blocks()).map(|piece| piece.0);
        legs.map(|region| region.blocks()).chain(pieces).for_each(|blocks| lacking.remove(blocks));
        lacking
    }

    /// The first byte of the file within `range` that must be read from a disk.
    pub fn first_on_disks(&self, ino: Ino, range: Range<u64>) -> Option<u64> {
        extents::clipped(self.catalog.extents(ino), range).find_map(|extent| {
            Some(extent.bytes_in(self.lacking_on_flash(&extent).first()?)?.start)
        })
    }

    /// The members whose pieces together hold all that the disks have of these extents, if there are any.
    pub fn flash_holding(&self, extents: &[Extent]) -> Option<Among> {
        let (pool, pool_map) =
            (&self.pool, Some(self.catalog.pool_map()).filter(|it| it.has_flash())?);
        extents.iter().all(|extent| self.lacking_on_flash(extent).is_empty()).then_some(())?;
        let pieces = extents
            .iter()
            .flat_map(|extent| pool.flash().index.readable(pool_map, extent.blocks()));
        Some(pieces.map(|piece| piece.1).collect()).filter(|members| *members != Among::default())
    }

    /// The titles that streams have been admitted on flash for, and whether each is still being brought there.
    pub fn pinned_titles(&self) -> BTreeMap<Ino, bool> {
        let mut titles = BTreeMap::new();
        for site in
            self.pool.scheduler().streams().flat_map(|(_, it)| it.demand.layout.sites.iter())
        {
            if let Site::Flash(ino, _) | Site::Fed(ino, _) = *site {
                *titles.entry(ino).or_default() |= matches!(site, Site::Fed(..));
            }
        }
        titles
    }

    /// The stream that plays the title while it is being brought to flash.
    pub fn fed_stream(&self, ino: Ino) -> Option<StreamId> {
        let is_fed = |site: &Site| matches!(*site, Site::Fed(own, _) if own == ino);
        self.pool
            .scheduler()
            .streams()
            .find(|it| it.1.demand.layout.sites.iter().any(is_fed))
            .map(|it| it.0)
    }

    /// How long a title that is faster than its disk must still be staged before it can play to its end.
    pub fn staging_wait(&self, ino: Ino) -> Option<Seconds> {
        let pipeline = self.cache.joins.pipelines.get(&ino)?;
        let first = self.first_on_disks(ino, pipeline.from..pipeline.enough)?;
        Some(
            (pipeline.enough - first) as f64 / pipeline.bytes_s
                + self.pool.scheduler().live_bound(),
        )
    }

    /// The disks that the file is read from, where flash lacks it.
    pub fn disks_of(&self, ino: Ino) -> Among {
        let pool_map = self.catalog.pool_map();
        let extents = self.catalog.extents(ino).iter().take(EXTENTS_LOOKED_AT);
        let regions = extents
            .flat_map(|extent| self.lacking_on_flash(extent))
            .flat_map(|blocks| pool_map.regions().overlapping(&blocks));
        // A stream's guarantee rests on the next copy too.
        regions
            .flat_map(|region| &region.columns)
            .flat_map(|legs| legs.iter().take(2))
            .map(|leg| leg.member)
            .collect()
    }

    /// Somebody is playing the title, and will come to need its disks.
    pub fn note_played(&mut self, ino: Ino) {
        if self.catalog.space().has_flash()
            && self.cache.joins.played.insert(ino, self.now).is_none()
        {
            let disks = self.disks_of(ino);
            self.pool.wake(disks);
            self.needs_scheduling = true;
        }
    }

    /// Whether a reader that began there now could reach the disks' part before they turn.
    pub fn could_outrun_spin_up(
        &self,
        ino: Ino,
        FileOffset(offset): FileOffset,
        bytes_s: ByteRate,
    ) -> bool {
        let pool_map = self.catalog.pool_map();
        let covered = offset..offset + (bytes_s * spin_up(pool_map)) as u64;
        pool_map.has_flash()
            && self.pool.is_waking(self.disks_of(ino))
            && self.first_on_disks(ino, covered).is_some()
    }

    fn disks_in_use(&self, streams: &[(StreamId, Ino)]) -> Among {
        let of_stream = |&(id, ino): &(StreamId, Ino)| -> Vec<MemberId> {
            match self.stream(id).alloc_class() {
                Some(alloc_class) if self.catalog.want(ino).tier != Tier::Flash => {
                    alloc_class.members().collect()
                }
                None if self.cache.joins.played.contains_key(&ino)
                    || !self.catalog.space().has_flash()
                        && self.stream(id).phase != Phase::Idle =>
                {
                    self.disks_of(ino).iter().collect()
                }
                _ => Vec::new(),
            }
        };
        streams.iter().flat_map(of_stream).collect()
    }

    /// The viewers and recorders of these streams and files could go on at any moment, even after a pause. So
    /// could those of the `booked` streams, whatever files they choose.
    pub fn keep_awake(
        &mut self,
        streams: Vec<(StreamId, Ino)>,
        booked: impl Iterator<Item = StreamId>,
    ) {
        let mut played = std::mem::take(&mut self.cache.joins.played);
        let is_streamed = |ino: Ino| {
            streams.iter().any(|&(id, own)| own == ino && self.stream(id).phase != Phase::Idle)
        };
        played.retain(|&ino, last| self.now - *last < PLAYED || is_streamed(ino));
        self.cache.joins.played = played;
        let booked =
            booked.flat_map(|id| self.stream(id).spread().shares.iter().map(|share| share.disk));
        self.pool.keep_awake(booked.fold(self.disks_in_use(&streams), Among::with));
    }
}
