//! A mounted volume's answers to the command-line tools, as JSON.
//!
//! They are printed by `--json`, so their fields may only be added to.

use crate::format::{RateProfile, Striping};
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub label: String,
    pub uuid: String,
    /// `writable`, `read-only` or `failed`.
    pub state: String,
    pub failure: Option<String>,
    pub uptime_s: f64,
    pub files: u64,
    pub max_files: u64,
    pub space: SpaceReport,
    /// Of several disks: the extremes of their rates, the sums of their counts, and their mean times.
    pub disk: DiskReport,
    #[serde(default)]
    pub devices: Vec<DeviceReport>,
    #[serde(default)]
    pub redundancy: RedundancyReport,
    /// Absent if the volume has none.
    #[serde(default)]
    pub flash: Option<FlashReport>,
    pub capacity: CapacityReport,
    pub buffer: BufferReport,
    pub missed_deadlines: u64,
    /// Missed deadlines, and open files that kept their pace and that a reservation had no room for.
    #[serde(default)]
    pub unprotected: u64,
    pub refusals: u64,
    pub compaction: CompactionReport,
    #[serde(default)]
    pub scrub: ScrubReport,
    pub sessions: Vec<SessionReport>,
    pub reservations: Vec<ReservationReport>,
    /// The next first.
    #[serde(default)]
    pub bookings: Vec<BookingReport>,
    /// The directories that have limits.
    #[serde(default)]
    pub trees: Vec<TreeReport>,
    /// Since 1970, by the daemon's clock.
    #[serde(default)]
    pub time_s: i64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BookingReport {
    pub id: u64,
    pub path: Option<String>,
    pub exact_path: Option<ExactPath>,
    pub owner: u32,
    pub direction: String,
    pub rate_bytes_s: u64,
    pub streams: u32,
    /// Of its next time, since 1970.
    pub start_s: i64,
    pub end_s: i64,
    /// 0 if it does not repeat.
    pub every_days: u8,
    pub zone: String,
    /// `waiting`, `ready` or `running`.
    pub state: String,
    /// The space that is set aside for its recording, and what more that needs.
    pub held_bytes: u64,
    pub lacking_bytes: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConflictReport {
    /// As `CMFS_SHORT_OF_*` in cmfs.h.
    pub shortage: u64,
    /// When it would not fit, and beside what. Absent if it lacks space.
    pub at_s: Option<i64>,
    pub bookings: Vec<BookingReport>,
    pub other_streams: usize,
    pub needed_bytes: u64,
    pub free_bytes: u64,
    pub next_start_s: Option<i64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct SpaceReport {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub cluster_bytes: u64,
    pub media_used_bytes: u64,
    pub small_used_bytes: u64,
    pub small_free_bytes: u64,
    /// The log, and the room that is held back for it.
    pub metadata_bytes: u64,
    /// For the directories that have a `--min-size`, or that recycle.
    #[serde(default)]
    pub set_aside_bytes: u64,
    pub shared_bytes: u64,
    /// Free space in runs of at least one cluster.
    pub free_in_clusters_bytes: u64,
    /// Moved by edits and compaction since the mount.
    pub relocated_bytes: u64,
    pub checkpoints: u64,
    /// Blocks that could not be written, and are not used again.
    #[serde(default)]
    pub retired_bytes: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DiskReport {
    pub mechanical: bool,
    pub fastest_bytes_s: u64,
    pub slowest_bytes_s: u64,
    /// Measured over expected time of recent operations.
    pub slowdown: f64,
    pub stalls: u64,
    pub margin_s: f64,
    pub errors: u64,
    pub stream_time_s: f64,
    pub start_time_s: f64,
    pub interactive_time_s: f64,
    pub background_time_s: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DeviceReport {
    pub number: u8,
    /// Where it was last seen.
    pub path: Option<String>,
    /// `working`, `rebuilding`, `slow`, `failed`, `missing`, or for a moment `left`.
    pub state: String,
    pub flash: bool,
    pub leaving: bool,
    pub replaced_by: Option<u8>,
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// At most so much must be copied to it.
    pub stale_bytes: u64,
    /// Since the mount: what was copied to it because it was stale, and because it was bad.
    pub copied_bytes: u64,
    pub repaired_bytes: u64,
    /// Reads that did not match their checksums, and that another copy has put right.
    pub wrong_reads: u64,
    /// The share of its time that the admitted streams take at worst, also if another disk fails.
    pub reserved_share: f64,
    #[serde(flatten)]
    pub disk: DiskReport,
}

impl DeviceReport {
    pub fn is_lost(&self) -> bool {
        ["missing", "failed"].contains(&&self.state[..])
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RedundancyReport {
    /// The fewest that any policy asks for.
    pub copies: u8,
    /// So many more disks may fail, whichever they are, with nothing lost.
    pub failures_tolerated: u8,
    /// A disk is missing, or data has fewer copies than it should.
    pub degraded: bool,
    pub short_bytes: u64,
    /// Of those, what only missing devices have. No rebuild brings that back.
    pub absent_bytes: u64,
    /// At most so much is still to be copied, which beside a full schedule takes at most so long.
    pub rebuild_bytes: u64,
    pub rebuild_bound_s: Option<f64>,
    /// A missing disk is waited for so much longer.
    pub rebuild_in_s: Option<f64>,
    /// No disk has room for a copy that is lacking.
    pub stuck: bool,
    /// Files are being moved to follow their policies.
    pub moving: bool,
    /// Data is being moved so that all free space can be used.
    pub balancing: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FlashReport {
    pub size_bytes: u64,
    /// Small files and the log.
    pub small_bytes: u64,
    /// Recordings that are on flash alone.
    pub recorded_bytes: u64,
    /// Copies of heads and of popular titles.
    pub cached_bytes: u64,
    /// The titles that have their head on flash, those that should, and those that are wholly there.
    pub heads: u64,
    pub heads_due: u64,
    pub whole_titles: u64,
    /// What is still to be copied there, as far as there is room.
    pub pending_bytes: u64,
    /// Until the titles that are faster than their disks can play.
    pub staging_wait_s: Option<f64>,
    /// Since the mount: what was read from flash and from the disks, and what was written as copies.
    pub hit_bytes: u64,
    pub missed_bytes: u64,
    pub hit_rate: Option<f64>,
    pub written_bytes: u64,
    /// What may be written as copies in a day, and now.
    pub daily_limit_bytes: u64,
    pub allowance_bytes: u64,
    /// Of the slowest disk, or an assumption until one has been seen.
    pub spin_up_s: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DeviceList {
    pub devices: Vec<DeviceReport>,
    pub redundancy: RedundancyReport,
    pub damaged_files: u64,
    pub writable: bool,
    #[serde(default)]
    pub flash: Option<FlashReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyReport {
    pub copies: u8,
    pub layout: Striping,
    /// How new files lie. It is never `auto`.
    pub layout_now: Striping,
    /// Absent if it follows the reservation and the spin-up.
    #[serde(default)]
    pub head_s: Option<f64>,
    /// `flash` or `disk`.
    #[serde(default)]
    pub tier: String,
    #[serde(default)]
    pub age_s: Option<u32>,
    /// It has no setting of its own.
    pub inherited: bool,
    /// The settings that it has of its own, by the names of their options.
    #[serde(default)]
    pub own: Vec<String>,
    /// Files of the volume are being moved to follow their policies.
    pub moving: bool,
    #[serde(flatten)]
    pub retention: RetentionReport,
    #[serde(default)]
    pub hold: Option<HoldReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListedPolicy {
    pub path: String,
    #[serde(flatten)]
    pub policy: PolicyReport,
}

/// The sizes are those of the path itself. The other two may be inherited.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RetentionReport {
    pub max_bytes: Option<u64>,
    pub min_bytes: u64,
    pub recycle: bool,
    pub keep_s: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HoldReport {
    /// Absent if it lasts until it is released.
    pub until_s: Option<i64>,
    /// It is on a directory above.
    pub inherited: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TreeReport {
    pub path: Option<String>,
    pub size_bytes: u64,
    pub files: u64,
    #[serde(flatten)]
    pub retention: RetentionReport,
    pub held: bool,
    /// Of the files that are neither held nor being written.
    pub oldest_path: Option<String>,
    pub oldest_time_s: Option<i64>,
    /// How fast data has been added in about the last hour, and how many days of that the tree can hold and keeps.
    pub rate_bytes_s: Option<u64>,
    pub days: Option<f64>,
    /// By recycling and by age, since the mount.
    pub deleted_files: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SizeReport {
    pub size_bytes: u64,
    pub files: u64,
    pub max_bytes: Option<u64>,
}

/// The names in one directory. Each file has the time of its last change, in nanoseconds since 1970, and whether
/// all of it can be read.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DirectoryListing {
    pub directories: Vec<Vec<u8>>,
    pub files: Vec<(i64, Vec<u8>, bool)>,
    /// A file in it is open for writing.
    pub is_being_written: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct CapacityReport {
    pub reserved_bytes_s: u64,
    /// The highest rate at which one more stream would be admitted, from the slowest band.
    pub rate_left_bytes_s: u64,
    pub period_s: f64,
    pub sets: usize,
    pub horizon_s: f64,
    pub slack_s: Option<f64>,
    /// The disk is slower or stalls more than it was measured to, so less is admitted.
    pub tightened: bool,
    /// The running sessions no longer fit the disk as it behaves now.
    pub overcommitted: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct BufferReport {
    pub limit_bytes: u64,
    pub used_bytes: u64,
    pub peak_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CompactionReport {
    pub running: bool,
    pub planned_bytes: u64,
    pub done_bytes: u64,
    /// Those of the done ones whose move has failed, because their file came into use or lacked room.
    pub skipped_bytes: u64,
    pub clusters_returned: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ScrubReport {
    /// `idle`, `running` or `paused`.
    pub state: String,
    /// The latest one of this mount was cancelled.
    pub cancelled: bool,
    /// The device cannot be read, so no scrub gets on.
    pub stalled: bool,
    /// By the present scrub.
    pub checked_bytes: u64,
    /// Data that has checksums.
    pub covered_bytes: u64,
    /// Data that has none yet.
    pub uncovered_bytes: u64,
    pub remaining_s: Option<f64>,
    pub last: Option<LastScrub>,
    /// Those that are known to be damaged now, whoever found that.
    pub damaged_files: u64,
    /// The first 100 in `status`, and all in `scrub`.
    pub damaged: Vec<DamagedFile>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LastScrub {
    /// Since 1970.
    pub ended_s: i64,
    pub checked_bytes: u64,
    pub damaged_files: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DamagedFile {
    pub inode: u64,
    /// Hidden from all but root, and the file's owner if that can reach it.
    pub path: Option<String>,
    pub exact_path: Option<ExactPath>,
    pub damaged_bytes: u64,
}

/// A path with no escapes: text, or its bytes if it is not UTF-8.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ExactPath {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Vec<u8>> for ExactPath {
    fn from(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes).map_or_else(|error| Self::Bytes(error.into_bytes()), Self::Text)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionReport {
    pub id: u64,
    /// Hidden from all but root, and the session's own user if that can reach the file.
    pub path: Option<String>,
    pub exact_path: Option<ExactPath>,
    pub pid: Option<u32>,
    pub process: Option<String>,
    pub uid: u32,
    /// `read` or `write`.
    pub direction: String,
    pub predictive: bool,
    pub standing: bool,
    /// `starting` or `running`. While its title is staged, `start_bound_s` includes the wait.
    pub state: String,
    pub rate_bytes_s: u64,
    pub cushion_bytes: u64,
    /// Absent once a reader has the rest of its file.
    pub workahead_s: Option<f64>,
    pub buffered_bytes: u64,
    pub capacity_bytes: u64,
    pub moved_bytes: u64,
    pub late_bytes: u64,
    pub missed_deadlines: u64,
    pub worst_delay_s: f64,
    /// Of any call that kept its pace: starts, seeks and syncs too.
    pub longest_wait_s: f64,
    pub start_bound_s: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReservationReport {
    pub path: Option<String>,
    pub exact_path: Option<ExactPath>,
    /// Who has set it.
    pub owner: u32,
    pub direction: String,
    pub rate_bytes_s: u64,
    pub streams: u32,
    /// Fewer than `streams` while it is not `active`.
    pub streams_admitted: usize,
    pub streams_in_use: usize,
    pub user: Option<u32>,
    pub predictive: bool,
    pub probed: bool,
    /// The `cmfs run` that it ends with.
    pub pid: Option<u32>,
    /// The booking that it serves.
    pub booking: Option<u64>,
    pub active: bool,
    pub reason: Option<String>,
    /// Bytes that ran as ordinary I/O, beyond the budget.
    pub excess_bytes: u64,
    /// Those of them whose client kept the pace.
    pub unserved_bytes: u64,
    /// The open files that these belonged to.
    pub turned_away: u64,
    pub restarts: u64,
    /// Of any call, within the budget or not.
    pub longest_wait_s: f64,
    /// The deadline of a read at a new place. Absent for writing.
    pub start_bound_s: Option<f64>,
    pub missed_deadlines: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FileInfo {
    pub size_bytes: u64,
    /// `media` or `small`.
    pub zone: String,
    pub extent_count: usize,
    /// Among several disks: those that hold any of it, and the fewest copies that a part has.
    #[serde(default)]
    pub disks: Vec<u8>,
    #[serde(default)]
    pub copies: Option<usize>,
    /// How much of it can be read from flash.
    #[serde(default)]
    pub flash_bytes: u64,
    /// If it was asked for faster than its disk: until enough is on flash.
    #[serde(default)]
    pub staging_wait_s: Option<f64>,
    /// The first 10,000.
    pub extents: Vec<ExtentReport>,
    pub shared_bytes: u64,
    /// On an otherwise idle volume.
    pub highest_rate_bytes_s: u64,
    /// Beside the sessions that run now.
    pub rate_now_bytes_s: u64,
    pub profile: Option<RateProfile>,
    /// The first 10,000 ranges that are known to be damaged, unreadable or lost: offset and length.
    #[serde(default)]
    pub damaged: Vec<(u64, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExtentReport {
    pub offset: u64,
    pub length: u64,
    pub address: u64,
    pub written: bool,
    pub shared: bool,
}
