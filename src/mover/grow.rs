//! Takes in the space by which the device has grown.

use crate::base::{DiskAddress, Result};
use crate::device::block_floor;
use crate::engine::Engine;
use crate::format::VOLUME_BYTES;

/// The sizes before and after, and the superblock generation that has the new one.
#[derive(Default)]
pub struct Grow(Option<(u64, u64, u64)>);

impl Grow {
    /// Takes in the space up to `device_bytes`, and returns how much that added. Only the first
    /// call's `device_bytes` counts.
    pub fn advance(&mut self, engine: &mut Engine, device_bytes: u64) -> Result<u64> {
        engine.catalog.check_writable()?;
        let new = block_floor(device_bytes).min(*VOLUME_BYTES.end());
        let (old, new, generation) = match self.0 {
            Some(begun) => begun,
            None if new <= engine.catalog.superblock().volume_bytes => return Ok(0),
            None => {
                let old = engine.catalog.superblock().volume_bytes;
                let disk = engine.pool.disk().grown(new);
                let generation = engine.catalog.begin_growth(new, disk.to_timing());
                engine.follow_members();
                *self.0.insert((old, new, generation))
            }
        };
        engine.catalog.await_growth(generation, DiskAddress(old)..DiskAddress(new))?;
        Ok(new - old)
    }
}
