//! A title that is faster than its disk plays from flash, while the disk goes on bringing it there.

use crate::base::{ByteRate, FileOffset, Seconds};
use crate::cache::joins::Pipeline;
use crate::engine::Engine;
use crate::format::Ino;
use crate::model::pirate::staged_before_start;
use crate::model::{Demand, layout::Site};
use crate::sched::StreamId;
use std::collections::BTreeSet;

/// The share of the disk's rate that is counted on. The rest pays for a seek with each piece.
const EFFICIENCY: f64 = 0.8;
/// A title that was asked for is staged for so much longer than that should take.
const TIMEOUT: Seconds = 600.0;

/// Has the title staged if no idle disk of its could serve the demand, and flash has room for it. Returns
/// the demand of a stream that plays it from `offset` meanwhile.
pub(super) fn begin(
    engine: &mut Engine,
    ino: Ino,
    FileOffset(offset): FileOffset,
    demand: &Demand,
    replaced: &[StreamId],
) -> Option<Demand> {
    let (pool, pool_map) =
        (&engine.pool, Some(engine.catalog.pool_map()).filter(|it| it.has_flash())?);
    let (scheduler, size) = (pool.scheduler(), engine.attrs(ino).ok()?.size);
    let is_growing = engine.cache.file(ino).is_some_and(|file| file.is_open_for_writing());
    (!is_growing
        && engine.catalog.check_writable().is_ok()
        && scheduler.rate_alone(demand) < demand.bytes_s.whole())
    .then_some(())?;

    let flash = Vec::from_iter(
        pool_map.flash().filter(|(_, member)| member.works() && member.is_open()).map(|(id, _)| id),
    );
    let titles: BTreeSet<Ino> = engine
        .pinned_titles()
        .into_keys()
        .chain(engine.cache.joins.pipelines.keys().copied())
        .chain([ino])
        .collect();
    let needed: u64 =
        titles.iter().flat_map(|&ino| engine.catalog.extents(ino)).map(|extent| extent.len).sum();
    let room: u64 = flash.iter().map(|&id| pool.flash().index.usage(id).1).sum();
    // A second stream of the title must wait until it is all there.
    let running = engine
        .cache
        .joins
        .pipelines
        .get(&ino)
        .filter(|_| engine.pinned_titles().get(&ino) == Some(&true));
    let bytes_s =
        ByteRate::from_whole(scheduler.rate_that_fits(demand, 1, replaced)).scaled(EFFICIENCY);
    (running.is_none()
        && bytes_s.whole() > 0
        && needed <= room - room / 8
        && engine.first_on_disks(ino, 0..size).is_some())
    .then_some(())?;

    let sites =
        flash.iter().map(|&id| Site::Flash(ino, id)).chain([Site::Fed(ino, bytes_s.whole())]);
    let demand = Demand { layout: demand.layout.clone().at(sites), ..demand.clone() };
    let horizon = scheduler.check(std::slice::from_ref(&demand), replaced).ok()?.horizon;
    let ahead = staged_before_start(size.saturating_sub(offset), bytes_s.0 / demand.bytes_s.0);
    let enough = (offset + ahead + demand.capacity(2.0 * horizon)).min(size);
    let kept_until = engine.now() + (size as f64 / bytes_s + TIMEOUT);
    engine.cache.joins.pipelines.insert(
        ino,
        Pipeline { from: offset, enough, bytes_s, next_turn: engine.now(), kept_until },
    );
    Some(demand)
}

pub(super) fn is_fed(demand: &Demand) -> bool {
    demand.layout.sites.iter().any(|site| matches!(site, Site::Fed(..)))
}
