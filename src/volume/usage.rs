//! Free space and free files, as `statfs` reports them.

use super::Volume;
use crate::device::block_floor;
use crate::engine::books::METADATA_COST;
use crate::meta::{INODE_BYTES, LINK_BYTES};

pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
    pub free_files: u64,
}

impl Volume {
    /// Space that is being freed counts as free at once.
    pub fn usage(&self) -> Usage {
        let store = self.store();
        let coming = store.space.retired_bytes() + self.doomed.values().sum::<u64>();
        let free_bytes = block_floor(coming.saturating_add_signed(store.available()));
        let files = store.meta.inodes.len() as u64;
        let by_space = free_bytes / (METADATA_COST * (INODE_BYTES + LINK_BYTES));
        let free_files = self.options.max_files.saturating_sub(files).min(by_space);
        Usage { total_bytes: store.journal.superblock.volume_bytes, free_bytes, files, free_files }
    }
}
