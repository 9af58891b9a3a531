//! What a check and a repair must heed when disks are missing: absent is not lost.

use super::{Checked, Problem, check, repair};
use crate::catalog::fresh_log::{data_bytes, derive_space};
use crate::catalog::survivors::{recover, stops_at_absence};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::{Superblock, fixed_areas};
use crate::meta::{Care, log_reader::replay};
use crate::pool_map::{PoolMap, Stamp, joined::Joined};
use anyhow::{Result, bail};
use itertools::Itertools;

/// The check of a volume whose journal is on missing members, if it is.
fn check_absent(members: &Joined, pool_map: &PoolMap) -> Result<Option<Checked>> {
    let superblock = Superblock::find(members.device())?.superblock;
    let probe =
        pool_map.is_degraded().then(|| replay(members, &superblock, Care::Mount, &mut |_| {}));
    let Some(mut replay) = probe.filter(|replay| stops_at_absence(replay, pool_map)) else {
        return Ok(None);
    };
    let Some(survivors) = recover(members, &superblock) else {
        bail!(crate::catalog::load::NO_JOURNAL)
    };
    replay.meta = survivors.meta;
    replay.tail.sequence = replay.tail.sequence.max(survivors.sequence);
    Ok(Some(Checked {
        data_bytes: data_bytes(&superblock, pool_map, &replay.meta),
        total_bytes: pool_map.capacity(replay.meta.copies().1),
        reserved: fixed_areas(superblock.volume_bytes).collect(),
        problems: vec![Problem::JournalAbsent],
        superblock,
        replay,
    }))
}

/// Like [`check`], but the inventories stand in for a journal that is absent or damaged.
pub fn check_members(members: &Joined, progress: &mut dyn FnMut(u64)) -> Result<Checked> {
    let pool_map = members.pool_map();
    if let Some(checked) = check_absent(members, &pool_map)? {
        return Ok(checked);
    }
    let mut checked = check(members.device(), progress)?;
    let Checked { superblock, replay, problems, .. } = &mut checked;
    let end = superblock.log_reaches.max(replay.tail.sequence);
    let survivors = (!replay.lost.is_empty() && pool_map.has_inventories())
        .then(|| recover(members, superblock))
        .flatten();
    // An older inventory is better only than a journal of which most is gone.
    if let Some(survivors) = survivors.filter(|found| {
        found.sequence >= end || found.meta.inodes.len() > 2 * replay.meta.inodes.len()
    }) {
        *problems = vec![Problem::JournalReplaced { is_current: survivors.sequence >= end }];
        replay.meta = survivors.meta;
        checked.data_bytes = data_bytes(superblock, &pool_map, &replay.meta);
    }
    Ok(checked)
}

/// Why nothing should be repaired while members are missing. The machine has `seen` that label.
pub fn objection(pool_map: &PoolMap, checked: &Checked, seen: Option<Stamp>) -> Option<String> {
    let log = checked.replay.segments.iter().flat_map(|segment| segment.ranges());
    let regions = log.flat_map(|blocks| pool_map.regions().overlapping(&blocks));
    let regions = regions.chain(pool_map.regions().iter().filter(|region| region.holds_log));
    let holders = regions.flat_map(|region| region.legs().map(|leg| leg.member)).collect_vec();
    let missing = pool_map.missing().filter(|id| holders.contains(id));
    let missing = missing.map(|id| pool_map.name(id)).join(" or ");
    let may_be_cured = !missing.is_empty() && !checked.problems.iter().all(Problem::is_harmless);
    may_be_cured
        .then(|| {
            format!(
                "the journal may be whole on {missing}. Attach that, or read what is here with `cmfs extract` or `cmfs mount -o ro,degraded`. Only if it is gone for good, go on with what is here"
            )
        })
        .or_else(|| pool_map.outdated_by(seen))
}

/// Repairs against an [`objection`]. The missing members are never taken back unasked after that.
/// Returns the new label's stamp.
pub fn repair_by_force(members: &Joined, checked: Checked) -> Result<Stamp> {
    let (Checked { superblock, replay, reserved, .. }, mut pool_map) =
        (&checked, members.pool_map());
    pool_map.forget_past();
    let mut space = derive_space(superblock, &pool_map, &replay.meta, reserved);
    let needed = 4 * (replay.meta.live_bytes() + superblock.cluster_bytes);
    while space.free_for_log() < needed && space.carve_for_log_anywhere() {}
    let members = Joined::new(space.pool_map().clone(), members.devices().clone());
    repair(&members, checked)?;
    // The place after the log's end must not be one that only a missing member has.
    let superblock = Superblock::find(&members)?.superblock;
    let tail = self::replay(&members, &superblock, Care::Mount, &mut |_| {}).tail;
    for copy in 0..2 {
        members.write_at(tail.address(copy), &Aligned::zeroed(BLOCK as usize))?;
    }
    members.flush()?;
    Ok(members.pool_map().stamp())
}
