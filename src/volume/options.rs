//! What a mount may choose.

use crate::base::{GIB, MIB, Seconds};
use crate::catalog::Limits;
use crate::host::tenant::Tenant;
use crate::model::admission::REBUILD_WITHIN;

pub const LEAST_BUFFER_BYTES: u64 = 16 * MIB;
/// With this much, a hard disk's time and not the memory limits its recorders, whose bursts are long.
pub const MEMORY_PER_DISK: u64 = 3 * GIB / 2;
/// Above what is measured, for the default file limit.
const MEMORY_PER_FILE: u64 = 320;
/// What the default budget for metadata allows on top of its files, and for each, if RAM does.
const LEAST_METADATA_BYTES: u64 = 16 * MIB;
const AMPLE_MEMORY_PER_FILE: u64 = 1024;

/// The sums of single blocks take at most one part in so many of `buffer_bytes`, on top of it.
const DETAILS_SHARE: u64 = 32;

/// When a read sets the access time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Atime {
    Never,
    /// If it is a day old, or older than the last change.
    Relative,
    /// Also if it is a second old.
    Strict,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub read_only: bool,
    /// An old image of a member may serve data that no sum covers.
    pub degraded: bool,
    /// Who is named in the superblock while the volume is open for writing.
    pub tenant: Tenant,
    pub atime: Atime,
    /// `None` follows the number of disks.
    pub buffer_bytes: Option<u64>,
    pub max_files: u64,
    /// Memory for all metadata. `None` follows `max_files`.
    pub max_metadata_bytes: Option<u64>,
    pub io_timeout: Seconds,
    /// How long a missing disk is waited for before its copies are made anew on the others.
    pub rebuild_after: Seconds,
    /// See [`REBUILD_WITHIN`].
    pub rebuild_within: Seconds,
    /// How much a day may be copied to flash. `None` follows its size.
    pub flash_writes: Option<u64>,
    /// After an edit, every piece but the last fills this share of a cluster.
    pub fill: f64,
    pub compacts_by_itself: bool,
    /// The user who has mounted it.
    pub mounter: u32,
    /// See [`crate::streams::quota::Quota`].
    pub user_share: Option<f64>,
    pub user_sessions: usize,
}

impl Default for Options {
    fn default() -> Self {
        let ram = crate::host::process::memory_limit();
        Self {
            read_only: false,
            degraded: false,
            tenant: Tenant::default(),
            atime: Atime::Relative,
            buffer_bytes: None,
            max_files: ram / 2 / MEMORY_PER_FILE,
            max_metadata_bytes: None,
            io_timeout: 60.0,
            rebuild_after: 600.0,
            rebuild_within: REBUILD_WITHIN,
            flash_writes: None,
            fill: 0.5,
            compacts_by_itself: true,
            mounter: 0,
            user_share: None,
            user_sessions: usize::MAX,
        }
    }
}

impl Options {
    /// The memory for file data on a volume of so many disks.
    pub fn buffer_for(&self, disks: usize) -> u64 {
        let most = || crate::host::process::memory_limit() / 4;
        self.buffer_bytes
            .unwrap_or_else(|| most().min(disks as u64 * MEMORY_PER_DISK).max(LEAST_BUFFER_BYTES))
    }

    pub(super) fn limits(&self, disks: usize) -> Limits {
        let ample = self.max_files * AMPLE_MEMORY_PER_FILE + LEAST_METADATA_BYTES;
        let fitting = ample.min(crate::host::process::memory_limit() / 2);
        let default = fitting.max(self.max_files * MEMORY_PER_FILE);
        let memory_bytes = self.max_metadata_bytes.unwrap_or(default);
        Limits {
            files: self.max_files,
            memory_bytes,
            details_bytes: self.buffer_for(disks) / DETAILS_SHARE,
            outage: self.io_timeout,
        }
    }
}
