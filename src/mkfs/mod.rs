//! Lays a volume down: a log that holds one checkpoint, and the superblocks that point to it.

use crate::base::{DiskAddress, MIB, wall_time};
use crate::catalog::fresh_log::write_fresh_log;
use crate::device::{Aligned, Device, HEAD_BYTES, block_floor};
use crate::format::{Attrs, Position, ROOT, Record, Segment, Superblock, fixed_areas};
use crate::meta::Meta;
use crate::model::DiskProfile;
use anyhow::Result;

/// RAID and GPT keep marks this near to the end of a device.
const TAIL_BYTES: u64 = MIB;

pub struct Layout {
    pub cluster_bytes: u64,
    pub label: Vec<u8>,
    /// The user and group of the root directory.
    pub owner: (u32, u32),
}

/// Clears the two ends of a device, and the superblocks of an earlier cmfs. Other formats also
/// leave marks in between, which `device::leftovers` finds.
pub fn wipe(device: &dyn Device) -> Result<()> {
    let bytes = block_floor(device.size()?);
    let tail = DiskAddress(bytes.saturating_sub(TAIL_BYTES).max(HEAD_BYTES))..DiskAddress(bytes);
    let erased = fixed_areas(bytes).chain(Some(tail));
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
    let nowhere = Segment { copies: [DiskAddress::START; 2], blocks: 0 };
    let mut superblock = Superblock {
        // The new log brings the present format, with its salt.
        version: 1,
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
        extension: Default::default(),
    };
    write_fresh_log(device, &mut superblock, &meta, &fixed_areas(disk.bytes).collect())?;
    Ok(superblock)
}
