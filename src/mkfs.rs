//! Lays a volume down: a log that holds one checkpoint, and the superblocks that point to it.

use crate::clock::wall_time;
use crate::device::buffer::Aligned;
use crate::device::signature::HEAD_BYTES;
use crate::device::{Device, block_floor};
use crate::engine::load::derive_space;
use crate::format::VERSION;
use crate::format::log_block::{Position, Segment};
use crate::format::record::{Attrs, ROOT, Record};
use crate::format::superblock::{MAX_EPOCH, Superblock, fixed_areas};
use crate::meta::Meta;
use crate::meta::log_writer::{Batch, LogWriter};
use crate::meta::snapshot::Snapshot;
use crate::model::profile::DiskProfile;
use crate::units::MIB;
use anyhow::{Context, Result};
use rangemap::RangeSet;

/// A new log's sequence numbers start this far beyond any that an old one is known to have.
const SEQUENCE_GAP: u64 = 1 << 32;
/// RAID and GPT keep marks this near to the end of a device.
const TAIL_BYTES: u64 = MIB;

pub struct Layout {
    pub cluster_bytes: u64,
    pub label: Vec<u8>,
    /// The user and group of the root directory.
    pub owner: (u32, u32),
}

/// Erases the marks by which other formats, and an earlier cmfs, are recognised.
pub fn wipe(device: &dyn Device) -> Result<()> {
    let bytes = block_floor(device.size()?);
    let erased =
        fixed_areas(bytes).chain(Some(bytes.saturating_sub(TAIL_BYTES).max(HEAD_BYTES)..bytes));
    for area in erased {
        device.write_at(area.start, &Aligned::zeroed((area.end - area.start) as usize))?;
    }
    Ok(device.flush()?)
}

/// Makes an empty volume of `disk.bytes` on a device that has been wiped.
pub fn format(device: &dyn Device, disk: &DiskProfile, layout: Layout) -> Result<Superblock> {
    let mut meta = Meta::default();
    let attrs = Attrs::new(libc::S_IFDIR | 0o755, layout.owner.0, layout.owner.1, wall_time());
    meta.apply(&Record::Inode { ino: ROOT, attrs });
    let nowhere = Segment { copies: [0; 2], blocks: 0 };
    let mut superblock = Superblock {
        version: VERSION,
        compatible: 0,
        incompatible: 0,
        uuid: uuid::Uuid::new_v4().into_bytes(),
        generation: 0,
        volume_bytes: disk.bytes,
        cluster_bytes: layout.cluster_bytes,
        epoch: 0,
        clean: true,
        log_start: Position { segment: nowhere, index: 0, sequence: 0, chain: 0 },
        log_reaches: 0,
        data_bytes: 0,
        timing: disk.to_timing(),
        label: layout.label,
    };
    write_fresh_log(device, &mut superblock, &meta, &fixed_areas(disk.bytes).collect())?;
    Ok(superblock)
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
    reserved: &RangeSet<u64>,
) -> Result<()> {
    const NO_ROOM: &str =
        "there is no room for a new journal; copy the files out with `cmfs extract`";
    let mut space = derive_space(superblock, meta, reserved);
    let segment = space.allocate_segment().context(NO_ROOM)?;
    // An attempt that a crash cut short may have left blocks behind, and they must not chain on.
    let sequence =
        superblock.log_reaches.max(superblock.log_start.sequence) % (1 << 61) + SEQUENCE_GAP;
    let start = Position {
        segment,
        index: 0,
        sequence: sequence + fastrand::u64(..SEQUENCE_GAP),
        chain: 0,
    };
    superblock.epoch = superblock.epoch % MAX_EPOCH + 1;
    let mut writer = LogWriter {
        salt: superblock.salt(),
        epoch: superblock.epoch,
        tail: start,
        segments: [segment].into(),
    };
    let (mut snapshot, mut ended) = (Snapshot::of(meta), false);
    while !ended {
        let mut batch = Batch::default();
        ended = snapshot.advance(meta, |record| {
            batch.push(record);
            batch.len() < 4 * MIB
        });
        for stretch in writer.frame(&batch, || space.allocate_segment()).context(NO_ROOM)? {
            stretch
                .addresses
                .iter()
                .try_for_each(|&address| device.write_at(address, &stretch.blocks))?;
        }
    }
    device.flush()?;
    (superblock.log_start, superblock.log_reaches) = (start, writer.tail.sequence);
    (superblock.clean, superblock.data_bytes) = (true, data_bytes(superblock, meta));
    Ok(superblock.write(device)?)
}
