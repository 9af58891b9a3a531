//! The state of each disk of a volume, and the redundancy that is left.

use crate::api::reports::{DeviceReport, DiskReport, RedundancyReport};
use crate::base::{DiskAddress, show_name};
use crate::engine::Engine;
use crate::model::{FLOOR_SHARE, admission::rebuild_rate};
use crate::mover::{Mover, repair::due_copies};
use crate::pool::Pool;
use crate::pool_map::{Leg, MemberId, PoolMap, Presence, Region, Role};
use crate::sched::Class;
use std::ops::Range;

fn disk_report(pool: &Pool, id: MemberId) -> DiskReport {
    let (queue, margin_s) = (pool.scheduler().queue(id), pool.scheduler().agreement().margin);
    let (disk, monitor, errors) =
        (queue.disk(), queue.monitor(), pool.members()[&id].health.errors());
    let time = |class: Class| queue.time_spent(class);
    DiskReport {
        mechanical: disk.is_mechanical(),
        fastest_bytes_s: disk.fastest_rate().whole(),
        slowest_bytes_s: disk.slowest_rate().whole(),
        slowdown: monitor.mean(),
        stalls: monitor.stall_count,
        margin_s,
        errors,
        stream_time_s: time(Class::Stream),
        start_time_s: time(Class::Start),
        interactive_time_s: time(Class::Interactive),
        background_time_s: time(Class::Background),
    }
}

/// Of several disks: the extremes of their rates, the sums of their counts, and their mean times.
pub fn all_disks(engine: &Engine) -> DiskReport {
    let disks = engine.pool.members().keys().filter(|&&id| !engine.catalog.pool_map().is_flash(id));
    let all = Vec::from_iter(disks.map(|&id| disk_report(&engine.pool, id)));
    let mean = |of: fn(&DiskReport) -> f64| all.iter().map(of).sum::<f64>() / all.len() as f64;
    DiskReport {
        mechanical: all.iter().any(|disk| disk.mechanical),
        fastest_bytes_s: all.iter().map(|disk| disk.fastest_bytes_s).max().unwrap_or(0),
        slowest_bytes_s: all.iter().map(|disk| disk.slowest_bytes_s).min().unwrap_or(0),
        slowdown: all.iter().map(|disk| disk.slowdown).fold(0.0, f64::max),
        stalls: all.iter().map(|disk| disk.stalls).sum(),
        margin_s: mean(|disk| disk.margin_s),
        errors: all.iter().map(|disk| disk.errors).sum(),
        stream_time_s: mean(|disk| disk.stream_time_s),
        start_time_s: mean(|disk| disk.start_time_s),
        interactive_time_s: mean(|disk| disk.interactive_time_s),
        background_time_s: mean(|disk| disk.background_time_s),
    }
}

fn stale_bytes(pool_map: &PoolMap, id: MemberId) -> u64 {
    pool_map.members()[&id].stale().iter().map(|run| run.end - run.start).sum()
}

pub fn devices(engine: &Engine) -> Vec<DeviceReport> {
    let (pool, pool_map) = (&engine.pool, engine.catalog.pool_map());
    let used = engine.catalog.space().use_of_members().0;
    let report = |(&id, known): (&MemberId, &crate::pool_map::Member)| {
        let (member, stale_bytes) = (pool.members().get(&id)?, stale_bytes(pool_map, id));
        let state = match known.presence {
            Presence::Missing if member.device.is_none() => "missing",
            Presence::Missing => "failed",
            Presence::Doubtful => "slow",
            Presence::Working if stale_bytes > 0 || known.caught_up > pool.labelled() => {
                "rebuilding"
            }
            Presence::Working => "working",
        };
        Some(DeviceReport {
            number: id,
            path: Some(show_name(&known.path)),
            state: state.into(),
            flash: known.is_flash(),
            leaving: known.role != Role::Staying,
            replaced_by: if let Role::ReplacedBy(heir) = known.role { Some(heir) } else { None },
            size_bytes: known.bytes,
            used_bytes: used.get(&id).copied().unwrap_or(0) + pool.flash().index.usage(id).0,
            stale_bytes,
            copied_bytes: member.copied_bytes,
            repaired_bytes: member.repaired_bytes,
            wrong_reads: member.wrong_reads,
            reserved_share: pool
                .scheduler()
                .agreement()
                .overall()
                .disks
                .get(&id)
                .map_or(0.0, |terms| terms.share_after_failure),
            disk: disk_report(pool, id),
        })
    };
    let departing = pool.departing(pool_map).map(|number| DeviceReport {
        number,
        state: "left".into(),
        leaving: true,
        ..DeviceReport::default()
    });
    pool_map.members().iter().filter_map(report).chain(departing).collect()
}

pub fn redundancy(engine: &Engine, mover: &Mover) -> RedundancyReport {
    let (repairer, relayout) = (mover.repairer(), mover.relayout());
    let (catalog, (copies, _)) = (&engine.catalog, engine.catalog.meta().copies());
    let mut report = RedundancyReport { copies, ..RedundancyReport::default() };
    let (pool, pool_map) = (&engine.pool, catalog.pool_map());
    let whole_legs = |region: &Region| {
        let is_whole = |leg: &&Leg| {
            pool_map.presence(leg.member) != Presence::Missing
                && !pool_map.is_stale(leg, &region.bytes_of(leg))
                && pool_map.members()[&leg.member].caught_up <= pool.labelled()
        };
        region.columns.iter().map(|legs| legs.iter().filter(is_whole).count()).min().unwrap_or(0)
    };
    let used_within = |blocks: &Range<DiskAddress>| {
        (blocks.end - blocks.start) - catalog.space().free_within(blocks)
    };
    let mut fewest = usize::from(catalog.space().log_copies());
    for region in pool_map.regions().iter() {
        let (used, whole) = (used_within(&region.blocks()), whole_legs(region));
        let due = due_copies(catalog, region);
        if !catalog.space().is_empty(region) {
            fewest = fewest.min(whole);
            report.short_bytes +=
                if whole < usize::from(due).min(pool_map.staying()) { used } else { 0 };
            report.absent_bytes +=
                pool_map.absent_within(region.blocks()).iter().map(used_within).sum::<u64>();
        }
    }
    let working =
        || pool_map.members().iter().filter(|(_, member)| member.presence != Presence::Missing);
    report.rebuild_bytes = working().map(|(&id, _)| stale_bytes(pool_map, id)).sum();
    let slowest = working().filter_map(|(id, _)| pool.scheduler().geography().disks.get(id));
    let slowest = slowest.map(|disk| rebuild_rate(disk).0).fold(f64::INFINITY, f64::min);
    // Without copies nothing is held for it, and it shares the floor with ordinary I/O.
    let share =
        (1.0 - FLOOR_SHARE - pool.scheduler().supply(1.0).most_share).max(FLOOR_SHARE / 2.0);
    let can_rebuild = report.short_bytes > report.absent_bytes && catalog.check_writable().is_ok();
    RedundancyReport {
        failures_tolerated: fewest.saturating_sub(1) as u8,
        degraded: report.short_bytes > 0 || pool_map.missing().next().is_some(),
        rebuild_bound_s: (report.rebuild_bytes > 0)
            .then(|| report.rebuild_bytes as f64 / (slowest * share)),
        stuck: (repairer.is_stuck() || relayout.is_stuck()) && !mover.is_balancing(),
        balancing: mover.is_balancing(),
        rebuild_in_s: repairer.timeout_left(engine).filter(|_| can_rebuild),
        moving: relayout.is_running() || repairer.is_thinning(),
        ..report
    }
}
