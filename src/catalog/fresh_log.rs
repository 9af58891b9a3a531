//! Writes metadata as a whole new log, with no mount: for mkfs, and for a repair.

use crate::base::{DiskAddress, MIB};
use crate::device::Device;
use crate::format::{Extent, MAX_EPOCH, Position, Superblock};
use crate::meta::{Batch, LogWriter, Meta, snapshot::Snapshot};
use crate::space::Space;
use anyhow::{Context, Result};
use rangemap::RangeSet;

/// A new log's sequence numbers start this far beyond any that an old one is known to have.
const SEQUENCE_GAP: u64 = 1 << 32;

/// The books of a volume whose superblocks and log hold `reserved`.
pub fn derive_space(
    superblock: &Superblock,
    meta: &Meta,
    reserved: &RangeSet<DiskAddress>,
) -> Space {
    let blocks = |media: bool| {
        let inodes = meta.inodes.iter().filter(move |(_, inode)| inode.attrs.media == media);
        inodes.flat_map(|(_, inode)| inode.extents()).map(Extent::blocks)
    };
    let used = blocks(true).chain(blocks(false)).chain(reserved.iter().cloned());
    Space::derive(superblock.volume_bytes, superblock.cluster_bytes, used, blocks(false))
}

/// Bytes in the blocks that files hold.
pub fn data_bytes(superblock: &Superblock, meta: &Meta) -> u64 {
    superblock.volume_bytes - derive_space(superblock, meta, &RangeSet::new()).free_bytes()
}

/// Writes `meta` as a new log, outside `reserved` and the files, and then points the superblocks
/// at it. A crash before that leaves the old log as it was.
pub fn write_fresh_log(
    device: &dyn Device,
    superblock: &mut Superblock,
    meta: &Meta,
    reserved: &RangeSet<DiskAddress>,
) -> Result<LogWriter> {
    const NO_ROOM: &str =
        "there is no room for a new journal; copy the files out with `cmfs extract`";
    let mut space = derive_space(superblock, meta, reserved);
    let segment = space.allocate_segment().context(NO_ROOM)?;
    // An attempt that a crash cut short may have left blocks behind, and they must not chain on.
    let sequence =
        superblock.log_reaches.max(superblock.log_start.sequence) % (1 << 61) + SEQUENCE_GAP;
    let sequence = sequence + fastrand::u64(..SEQUENCE_GAP);
    let start = Position { segment, index: 0, sequence, chain: 0 };
    superblock.epoch = superblock.epoch % MAX_EPOCH + 1;
    let (salt, epoch) = (superblock.salt(), superblock.epoch);
    let mut writer = LogWriter { salt, epoch, tail: start, segments: [segment].into() };
    let (mut snapshot, mut ended) = (Snapshot::of(meta), false);
    while !ended {
        let mut batch = Batch::default();
        ended = snapshot.advance(meta, |record| {
            batch.push(record);
            batch.len() < 4 * MIB
        });
        for stretch in writer.frame(&batch, &mut space).context(NO_ROOM)? {
            stretch.addresses.iter().try_for_each(|&at| device.write_at(at, &stretch.blocks))?;
        }
    }
    device.flush()?;
    (superblock.log_start, superblock.log_reaches) = (start, writer.tail.sequence);
    (superblock.clean, superblock.data_bytes) = (true, data_bytes(superblock, meta));
    superblock.write(device)?;
    Ok(writer)
}
