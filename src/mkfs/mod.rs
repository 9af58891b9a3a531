//! Lays a volume down: a log that holds one checkpoint, and the superblocks that point to it.

use crate::base::{DiskAddress, MIB, wall_time};
use crate::catalog::fresh_log::write_fresh_log;
use crate::device::{Aligned, Device, HEAD_BYTES, block_floor};
use crate::format::{Attrs, Position, ROOT, Record, Segment, Superblock, fixed_areas};
use crate::format::{Policy, VOLUME_BYTES, policy::OwnPolicy, superblock::HAS_MEMBERS};
use crate::meta::Meta;
use crate::model::DiskProfile;
use crate::pool_map::{Member, PoolMap, Tier, assembly::Devices, joined::Joined};
use crate::space::Space;
use anyhow::{Context, Result, ensure};
use rangemap::RangeSet;
use std::{iter, sync::Arc};

/// RAID and GPT keep marks this near to the end of a device.
const TAIL_BYTES: u64 = MIB;
/// Room for two segments of the log. A mount carves what more it needs.
const FIRST_LOG_CLUSTERS: u64 = 2;

pub struct Layout {
    pub cluster_bytes: u64,
    pub label: Vec<u8>,
    /// The user and group of the root directory.
    pub owner: (u32, u32),
    /// Of the root directory.
    pub policy: Policy,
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
    let (mut superblock, meta) = empty(disk, layout);
    write_fresh_log(device, &mut superblock, &meta, &fixed_areas(disk.bytes).collect())?;
    Ok(superblock)
}

/// Makes an empty volume of several devices that have been wiped.
pub fn format_members(
    members: Vec<(Arc<dyn Device>, Member)>,
    layout: Layout,
) -> Result<Superblock> {
    let (first, policy) = (&members.first().context("there is no device")?.1, layout.policy);
    let (mut superblock, meta) = empty(&DiskProfile::timed(&first.timing, first.bytes), layout);
    (superblock.incompatible, superblock.volume_bytes) = (HAS_MEMBERS, *VOLUME_BYTES.end());
    let (mut pool_map, mut devices) = (PoolMap::new(superblock.uuid), Devices::new());
    for (device, member) in members {
        devices.insert(pool_map.enrol(member).context("a volume has at most 64 disks")?, device);
    }
    let mut space = Space::derive(
        (pool_map, policy.copies),
        superblock.cluster_bytes,
        iter::empty(),
        iter::empty(),
    );
    while space.free_for_log() < FIRST_LOG_CLUSTERS * superblock.cluster_bytes {
        ensure!(
            [Tier::Both, Tier::Disk]
                .into_iter()
                .any(|tier| space.carve_for_log(tier, Default::default())),
            "the disks have no room for the journal"
        );
    }
    let joined = Joined::new(space.pool_map().clone(), devices);
    write_fresh_log(&joined, &mut superblock, &meta, &RangeSet::new())?;
    Ok(superblock)
}

fn empty(disk: &DiskProfile, layout: Layout) -> (Superblock, Meta) {
    let mut meta = Meta::default();
    let attrs = Attrs::new(libc::S_IFDIR | 0o755, layout.owner.0, layout.owner.1, wall_time());
    meta.apply(&Record::Inode { ino: ROOT, attrs });
    let nowhere = Segment { copies: [DiskAddress::START; 2], blocks: 0 };
    if layout.policy != Policy::default() {
        meta.apply(&Record::Policy { ino: ROOT, policy: Some(OwnPolicy::of_all(layout.policy)) });
    }
    let superblock = Superblock {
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
    (superblock, meta)
}
