//! Where XFS keeps copies of its superblock: at the start of each allocation group.
//!
//! The groups may have any size, and xfs_repair reads a whole disk to find one. It then needs half
//! of the copies, and one that is found here names all of them.

use super::MOST_COPIES;
use crate::base::{GIB, KIB, MIB};
use crate::device::{BLOCK, block_floor};
use std::ops::{Range, RangeInclusive};

const GROUP_BYTES: RangeInclusive<u64> = 16 * MIB..=1024 * GIB;
/// On an array, mkfs.xfs moves a group's end by up to two stripe units.
const STRIPE_PLAY_BYTES: u64 = 2 * MIB;

fn field(sector: &[u8], at: usize) -> u64 {
    sector[at..at + 4].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// The size of a group if mkfs.xfs divides `bytes` into about `count`.
fn group_bytes(bytes: u64, count: u64, block_bytes: u64) -> u64 {
    ((bytes / block_bytes).div_ceil(count) * block_bytes).min(GROUP_BYTES.end() - block_bytes)
}

/// Where the second to fourth groups start in a file system that fills the device, and the second
/// in one that was made when the device had a smaller, round size.
pub fn usual_places(device_bytes: u64) -> impl Iterator<Item = u64> {
    let filling = [KIB, 2 * KIB, BLOCK, 16 * KIB, 64 * KIB].into_iter().flat_map(move |block| {
        let groups = [1, 4, 16, 32].map(|count| group_bytes(device_bytes, count, block));
        groups.into_iter().flat_map(|group| [group, 2 * group, 3 * group])
    });
    let round = (1..=20)
        .flat_map(|n| [GIB, 5 * GIB, 50 * GIB, 256 * GIB].map(|unit| n * unit))
        .chain((28..38).map(|shift| 1 << shift))
        .filter(move |&bytes| bytes < device_bytes);
    filling.chain(round.map(|bytes| group_bytes(bytes, 4, BLOCK)))
}

/// The ranges in which the second group starts on an array.
pub fn striped_places(device_bytes: u64) -> impl Iterator<Item = Range<u64>> {
    [4, 8, 16, 32].into_iter().map(move |count| {
        let middle = block_floor(group_bytes(device_bytes, count, BLOCK));
        middle.saturating_sub(STRIPE_PLAY_BYTES)..middle + STRIPE_PLAY_BYTES
    })
}

/// The copies that a superblock's fields describe, if they make sense.
pub fn copies_by_geometry(sector: &[u8], device_bytes: u64) -> Option<Vec<u64>> {
    let (block_bytes, group_blocks) = (field(sector, 4), field(sector, 84));
    let group = block_bytes * group_blocks;
    (block_bytes.is_power_of_two() && GROUP_BYTES.contains(&group)).then(|| {
        let count = device_bytes.div_ceil(group).min(field(sector, 88));
        (1..count).take(MOST_COPIES).map(|index| index * group).collect()
    })
}

/// The copies, if the sector starts a superblock.
pub fn copies(sector: &[u8], device_bytes: u64) -> Option<Vec<u64>> {
    sector.starts_with(b"XFSB").then(|| copies_by_geometry(sector, device_bytes))?
}
