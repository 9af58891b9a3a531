//! Writes metadata as a whole new log, with no mount: for mkfs, and for a repair.

use crate::base::{DiskAddress, GIB, MIB};
use crate::device::diagnosis::{Fault, failed_write};
use crate::device::{Aligned, Device};
use crate::format::{Extent, Flag, MAX_EPOCH, Position, Superblock};
use crate::meta::{Batch, LogWriter, Meta, blocks::joined, snapshot::Snapshot};
use crate::model::DiskProfile;
use crate::pool_map::PoolMap;
use crate::space::Space;
use anyhow::{Context, Result};
use rangemap::RangeSet;
use std::ops::Range;

/// A new log's sequence numbers start this far beyond any that an old one is known to have.
const SEQUENCE_GAP: u64 = 1 << 32;
/// On a hard disk, every commit seeks between the log's copies. They lie one of so many parts of it apart.
const LOG_SPACING_PARTS: u64 = 8;

/// The device works, but not all of these blocks do.
#[derive(Debug, thiserror::Error)]
#[error("cannot write at byte {}", .0.start)]
struct Unwritable(Range<DiskAddress>);

/// The books of a volume whose superblocks and log hold `reserved`.
pub fn derive_space(
    superblock: &Superblock,
    pool_map: &PoolMap,
    meta: &Meta,
    reserved: &RangeSet<DiskAddress>,
) -> Space {
    let blocks = |media: bool| {
        let inodes = meta.inodes.iter().filter(move |(_, inode)| inode.attrs.media == media);
        inodes.flat_map(|(_, inode)| inode.extents()).map(Extent::blocks)
    };
    let used = blocks(true).chain(blocks(false)).chain(reserved.iter().cloned());
    let pool = (pool_map.clone(), meta.copies().1);
    let mut space = Space::derive(pool, superblock.cluster_bytes, used, blocks(false));
    space.log_spacing = DiskProfile::stored_in(superblock)
        .is_mechanical()
        .then(|| (superblock.volume_bytes / LOG_SPACING_PARTS).max(GIB));
    for covered in joined(meta.blocks.runs.from(DiskAddress::START).map(|run| run.blocks())) {
        space.keep_free_as_leftovers(&covered);
    }
    meta.blocks.flagged(Flag::Retired).iter().for_each(|blocks| space.retire(blocks.clone()));
    space
}

/// Bytes in the blocks that files hold.
pub fn data_bytes(superblock: &Superblock, pool_map: &PoolMap, meta: &Meta) -> u64 {
    derive_space(superblock, pool_map, meta, &RangeSet::new()).used_bytes()
}

/// Writes `meta` as a new log, outside `reserved` and the files, and then points the superblocks
/// at it. A crash before that leaves the old log as it was. It avoids sectors that cannot be written.
pub fn write_fresh_log(
    device: &dyn Device,
    superblock: &mut Superblock,
    meta: &Meta,
    reserved: &RangeSet<DiskAddress>,
) -> Result<LogWriter> {
    superblock.epoch = superblock.epoch % MAX_EPOCH + 1;
    superblock.upgrade(0);
    superblock.extension.upgraded_at = 0;
    let (mut avoided, mut margin) = (reserved.clone(), 0);
    let (start, writer) = loop {
        let error = match write_log(device, superblock, meta, &avoided) {
            Ok(log) => break log,
            Err(error) => error,
        };
        let Unwritable(blocks) = error.downcast()?;
        let (from, to) = (blocks.start.0.saturating_sub(margin), blocks.end.0 + margin);
        avoided.insert(DiskAddress(from)..DiskAddress(to.min(superblock.volume_bytes)));
        // A scratch of any length then costs only a few attempts.
        margin = 2 * margin + (blocks.end - blocks.start);
    };
    device.flush()?;
    (superblock.log_start, superblock.log_reaches) = (start, writer.tail.sequence);
    (superblock.clean, superblock.data_bytes) =
        (true, data_bytes(superblock, &PoolMap::stored_on(device, superblock)?, meta));
    superblock.write(device)?;
    Ok(writer)
}

/// Returns where the log starts, and its writer.
fn write_log(
    device: &dyn Device,
    superblock: &Superblock,
    meta: &Meta,
    avoided: &RangeSet<DiskAddress>,
) -> Result<(Position, LogWriter)> {
    const NO_ROOM: &str =
        "there is no room for a new journal; copy the files out with `cmfs extract`";
    let mut space =
        derive_space(superblock, &PoolMap::stored_on(device, superblock)?, meta, avoided);
    let segment = space.allocate_segment().context(NO_ROOM)?;
    // An attempt that was cut short may have left blocks behind, and they must not chain on.
    let sequence =
        superblock.log_reaches.max(superblock.log_start.sequence) % (1 << 61) + SEQUENCE_GAP;
    let sequence = sequence + fastrand::u64(..SEQUENCE_GAP);
    let start = Position { segment, index: 0, sequence, chain: 0 };
    let (salt, epoch) = (superblock.salt(superblock.version), superblock.epoch);
    let mut writer = LogWriter { salt, epoch, tail: start, segments: [segment].into() };
    let (mut snapshot, mut ended) = (Snapshot::of(meta), false);
    while !ended {
        let mut batch = Batch::default();
        ended = snapshot.advance(meta, |record| {
            batch.push(record);
            batch.len() < 4 * MIB
        });
        for stretch in writer.frame(&batch, &mut space).context(NO_ROOM)? {
            stretch.addresses.iter().try_for_each(|&at| write(device, at, &stretch.blocks))?;
        }
    }
    Ok((start, writer))
}

fn write(device: &dyn Device, address: DiskAddress, bytes: &Aligned) -> Result<()> {
    let Err(error) = device.write_at(address, bytes) else { return Ok(()) };
    match failed_write(device, address, &[&bytes[..]], &error) {
        Ok(()) => Ok(()),
        Err(Fault::Unwritable(..)) => Err(Unwritable(address.span(bytes.len() as u64)).into()),
        Err(_) => Err(error.into()),
    }
}
