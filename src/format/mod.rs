//! On-disk records, checksums and versions. docs/format.md gives the bytes.

mod codec;
pub mod log_block;
pub mod record;
pub mod superblock;

pub const VERSION: u32 = 1;

#[cfg(test)]
mod tests;
