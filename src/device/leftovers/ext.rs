//! Where ext2, ext3 and ext4 keep copies of their superblock.

use super::MOST_COPIES;
use crate::base::KIB;

/// The address of the first superblock.
pub const FIRST: u64 = KIB;
const MAGIC: &[u8] = b"\x53\xef";
const SPARSE_SUPER: u64 = 1;
/// mke2fs makes no larger group, whatever the block size.
const MOST_GROUP_BLOCKS: u64 = 65528;

fn field(sector: &[u8], at: usize) -> u64 {
    sector[at..at + 4].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Group 1 and the powers of 3, 5 and 7, below `count`.
fn sparse_groups(count: u64) -> impl Iterator<Item = u64> {
    let powers = |base: u64| std::iter::successors(Some(base), move |n| n.checked_mul(base));
    let all =
        [3, 5, 7].into_iter().flat_map(move |base| powers(base).take_while(move |&n| n < count));
    all.chain((count > 1).then_some(1))
}

/// Where mke2fs puts backups unless it is told otherwise, and so where e2fsck looks. Block sizes
/// other than 4K are rare on large disks, so only their first backups are listed.
pub fn usual_places(device_bytes: u64) -> impl Iterator<Item = u64> {
    let mut places = std::collections::BTreeSet::new();
    for block_bytes in (0..=6).map(|shift| KIB << shift) {
        let start = if block_bytes == KIB { KIB } else { 0 };
        let groups = match block_bytes {
            4096 => device_bytes,
            ..4096 => 10,
            _ => 2,
        };
        for blocks in [8 * block_bytes, MOST_GROUP_BLOCKS.min(8 * block_bytes)] {
            let address =
                |group: u64| start.saturating_add(group.saturating_mul(blocks * block_bytes));
            places.extend(sparse_groups(groups).map(address));
        }
    }
    places.into_iter().filter(move |&address| address < device_bytes)
}

/// The backups that a superblock's fields describe, if they make sense.
pub fn copies_by_geometry(sector: &[u8], device_bytes: u64) -> Option<Vec<u64>> {
    let (first_block, shift, group_blocks) =
        (field(sector, 20), field(sector, 24), field(sector, 32));
    if first_block > 1 || shift > 6 || group_blocks < 256 || !group_blocks.is_multiple_of(8) {
        return None;
    }
    let block_bytes = KIB << shift;
    let address = |group: u64| (first_block + group * group_blocks) * block_bytes;
    let count = device_bytes.div_ceil(group_blocks * block_bytes);
    // With `sparse_super2` the last group has one.
    let blocks = field(sector, 0x150) << 32 | field(sector, 4);
    let last = Some(blocks.saturating_sub(first_block + 1) / group_blocks).filter(|&n| n < count);
    Some(match field(sector, 100) & SPARSE_SUPER {
        0 => (1..count).take(MOST_COPIES).map(address).collect(),
        _ => sparse_groups(count).chain(last).map(address).collect(),
    })
}

/// The backups, if the sector starts a superblock.
pub fn copies(sector: &[u8], device_bytes: u64) -> Option<Vec<u64>> {
    sector[56..].starts_with(MAGIC).then(|| copies_by_geometry(sector, device_bytes))?
}
