//! What the flash holds, and how much it has served.

use crate::api::reports::FlashReport;
use crate::engine::Engine;
use crate::mover::stage::Stager;
use crate::pool::waking::spin_up;
use crate::pool_map::Tier;

/// `None` if the volume has no flash.
pub fn report(engine: &Engine, stager: &Stager) -> Option<FlashReport> {
    let (pool, pool_map) =
        (&engine.pool, Some(engine.catalog.pool_map()).filter(|it| it.has_flash())?);
    let (flash, census, (daily, left)) = (pool.flash(), stager.census(), stager.allowance(engine));
    let used_in = |tier: Tier| {
        let regions = pool_map.regions().iter().filter(|region| region.tier == tier);
        regions
            .map(|region| region.bytes() - engine.catalog.space().free_within(&region.blocks()))
            .sum()
    };
    let (hit_bytes, missed_bytes) = (flash.traffic.hit_bytes, flash.traffic.missed_bytes);
    let waits = engine.cache.joins.pipelines.keys().filter_map(|&ino| engine.staging_wait(ino));
    Some(FlashReport {
        size_bytes: pool_map.flash().map(|(_, member)| member.bytes).sum(),
        small_bytes: used_in(Tier::Both),
        recorded_bytes: used_in(Tier::Flash),
        cached_bytes: pool_map.flash().map(|(id, _)| flash.index.usage(id).0).sum(),
        heads: census.heads,
        heads_due: census.heads_due,
        whole_titles: census.whole,
        pending_bytes: stager.pending_bytes(),
        staging_wait_s: waits.reduce(f64::max),
        hit_bytes,
        missed_bytes,
        hit_rate: (hit_bytes + missed_bytes > 0)
            .then(|| hit_bytes as f64 / (hit_bytes + missed_bytes) as f64),
        written_bytes: flash.traffic.staged_bytes,
        daily_limit_bytes: daily,
        allowance_bytes: left,
        spin_up_s: spin_up(pool_map),
    })
}
