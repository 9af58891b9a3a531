//! Free space and free files, as `statfs` reports them.

use super::Volume;

pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
    pub free_files: u64,
}

impl Volume {
    /// Space that is being freed counts as free at once.
    pub fn usage(&self) -> Usage {
        let catalog = self.catalog();
        let free_bytes = catalog.free_bytes(self.doomed.values().sum());
        let (files, free_files) =
            (catalog.meta().inodes.len() as u64, catalog.free_files(free_bytes));
        Usage { total_bytes: catalog.superblock().volume_bytes, free_bytes, files, free_files }
    }
}
