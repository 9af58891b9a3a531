//! Rebuilds the metadata from the members that are here, when the journal is not.
//!
//! The newest tree wins, whether an inventory has it or the stale start of the log. Each member's own
//! inventory adds the sums of its data. The tree may be older than that data, so only what the sums
//! vouch for is trusted.

use crate::base::DiskAddress;
use crate::device::{BLOCK, Device, block_ceil};
use crate::format::{
    Extent, Flag, Record, Run, Superblock, fixed_areas, inventory::InventoryHeader,
};
use crate::meta::audit::{Fault, audit_meta, barred_blocks};
use crate::meta::{Care, Inode, Meta, Replay, log_reader::replay};
use crate::pool_map::{Member, PoolMap, joined::Joined};
use itertools::Itertools;
use rangemap::RangeSet;

pub struct Survivors {
    pub meta: Meta,
    /// Where the log ended when the tree was as it is here.
    pub sequence: u64,
}

/// Whether the replay has stopped at a block that only missing members have.
pub fn stops_at_absence(replay: &Replay, pool_map: &PoolMap) -> bool {
    let is_absent =
        |copy| !pool_map.absent_within(replay.stop.address(copy).span(BLOCK)).is_empty();
    (0..2).all(is_absent)
}

fn read_inventory(
    (member, device): (&Member, &dyn Device),
    (slot, header): (usize, InventoryHeader),
    superblock: &Superblock,
) -> Option<Meta> {
    let start = DiskAddress(member.inventory_area(slot).start + BLOCK);
    let blocks = device.read_at(start, block_ceil(header.bytes)).ok()?;
    let records = &blocks[..header.bytes as usize];
    (crc32c::crc32c(records) == header.checksum).then_some(())?;
    Meta::of_records(records, superblock.volume_bytes)
}

fn written_blocks(inode: &Inode) -> impl Iterator<Item = std::ops::Range<DiskAddress>> {
    inode.extents().iter().filter(|extent| extent.is_written()).map(Extent::blocks)
}

/// Takes the sums that `meta` lacks from an `older` state, for the blocks that still belong to the files
/// that they did then.
fn adopt_sums(meta: &mut Meta, older: &Meta) {
    let mut same = RangeSet::new();
    for (ino, inode) in meta.inodes.iter() {
        // A late copy may still match the sums of a small file that has been overwritten since.
        let is_same = |old: &&Inode| {
            old.attrs.btime == inode.attrs.btime
                && (inode.attrs.media || old.attrs.mtime == inode.attrs.mtime)
        };
        let old: RangeSet<_> =
            older.get(ino).filter(is_same).into_iter().flat_map(written_blocks).collect();
        same.extend(old.intersection(&written_blocks(inode).collect()));
    }
    let written = meta.written_blocks();
    let changed: RangeSet<_> = written.iter().flat_map(|blocks| same.gaps(blocks)).collect();
    let is_adopted = |run: &Run| {
        same.overlaps(&run.blocks())
            && !changed.overlaps(&run.blocks())
            && meta.blocks.runs.overlapping(&run.blocks()).next().is_none()
    };
    let runs = older.blocks.runs.from(DiskAddress::START).filter(is_adopted).collect_vec();
    for touching in runs.chunk_by(|a, b| a.end == b.start) {
        meta.blocks.runs.replace(&(touching[0].start..touching[touching.len() - 1].end), touching);
    }
}

/// Repairs the tree, and says whether it was whole. Bytes that lie in no known region count as lost.
fn audit(meta: &mut Meta, pool_map: &PoolMap, superblock: &Superblock) -> bool {
    let barred = barred_blocks(&fixed_areas(superblock.volume_bytes).collect(), pool_map);
    let mut is_whole = true;
    for finding in audit_meta(meta, &barred) {
        match finding.fault {
            Fault::ForeignBlocks(bytes) => {
                let (ino, start, end) = (finding.ino, bytes.start, bytes.end);
                meta.apply(&Record::Lost { ino, start, end, lost: true });
            }
            _ => is_whole = false,
        }
    }
    is_whole
}

/// `None` if the members hold neither an inventory nor the start of the log.
pub fn recover(members: &Joined, superblock: &Superblock) -> Option<Survivors> {
    let pool_map = members.pool_map();
    let mut log = replay(&members.credulous(), superblock, Care::Prefix, &mut |_| {});
    // A log that ends within its checkpoint has only a part of the tree.
    let has_records = log.tail.sequence > superblock.log_start.sequence;
    let sequence = if audit(&mut log.meta, &pool_map, superblock) { log.tail.sequence } else { 0 };
    let mut log = has_records.then_some((sequence, true, log.meta));

    let holders = members.devices().iter().map(|(id, device)| (&pool_map.members()[id], &**device));
    let found = holders.flat_map(|holder| {
        holder.0.inventories_on(holder.1, superblock).into_iter().map(move |found| (holder, found))
    });
    let mut newest: Option<(u64, bool, Meta)> = None;
    let mut take = |(sequence, is_exact, mut meta): (u64, bool, Meta)| {
        // Blocks that were about to be overwritten are right if they still match their last sums.
        for run in std::mem::take(&mut meta.blocks.doubted) {
            meta.blocks.runs.replace(&run.blocks(), &[run]);
        }
        match &mut newest {
            Some((.., newest)) => adopt_sums(newest, &meta),
            None => {
                audit(&mut meta, &pool_map, superblock);
                newest = Some((sequence, is_exact, meta));
            }
        }
    };
    let mut read = Vec::new();
    for (holder, (slot, header)) in found.sorted_by_key(|(_, (_, header))| !header.sequence) {
        log.take_if(|log| log.0 > header.sequence).into_iter().for_each(&mut take);
        if !read.contains(&holder.0.uuid)
            && let Some(meta) = read_inventory(holder, (slot, header), superblock)
        {
            read.push(holder.0.uuid);
            take((header.sequence, header.is_exact, meta));
        }
    }
    log.into_iter().for_each(take);

    let (sequence, is_exact, mut meta) = newest?;
    if !(is_exact && superblock.clean && sequence == superblock.log_reaches) {
        let written = meta.written_blocks();
        for blocks in written.iter().flat_map(|blocks| meta.blocks.uncovered(blocks)).collect_vec()
        {
            meta.apply(&Record::flag(blocks, Flag::Damaged, true));
        }
    }
    Some(Survivors { meta, sequence })
}
