//! On-disk records, checksums and versions. docs/format.md gives the bytes.

pub mod booking;
mod codec;
pub mod flash_index;
pub mod framing;
pub mod inventory;
pub mod label;
mod label_of_format_2;
pub mod log_block;
pub mod policy;
pub mod record;
pub mod retention;
mod standing;
pub mod sums;
pub mod superblock;

pub use log_block::{LogBlock, NO_RECORD, PAYLOAD_BYTES, Position, Segment};
pub use policy::{FlashPolicy, Policy, Striping};
pub use record::{
    Attrs, Cursor, Extent, Ino, Kind, MAX_FILE_BYTES, MAX_INO, MAX_NAME_BYTES, ROOT, RateProfile,
    Record,
};
pub use standing::{MAX_CUSHION_MS, MAX_RATE, MAX_STREAMS, MAX_TOLERANCE, Standing};
pub use sums::{BlockSum, Flag, RUN_BYTES, Run, ScrubState, block_sums};
pub use superblock::{
    BANDS, CLUSTER_BYTES, MAX_EPOCH, Superblock, SuperblockError, Timing, VOLUME_BYTES, fixed_areas,
};

pub const VERSION: u32 = 3;
/// Format 3 has left the log as it was.
pub const LOG_FORMAT: u32 = 2;

#[cfg(test)]
mod tests;
