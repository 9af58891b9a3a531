//! Takes in the space by which the device has grown.

use super::Volume;
use crate::device::{BLOCK, block_floor};
use crate::error::Result;
use crate::format::superblock::{VOLUME_BYTES, ZONES};
use crate::model::profile::DiskProfile;

/// The sizes before and after, and the superblock generation that has the new one.
#[derive(Default)]
pub struct Grow(Option<(u64, u64, u64)>);

impl Volume {
    /// Takes in the space up to `device_bytes`, and returns how much that added. Only the first
    /// call's `device_bytes` counts.
    pub fn grow(&mut self, grow: &mut Grow, device_bytes: u64) -> Result<u64> {
        let store = &mut self.engine.store;
        store.catalog.check_writable()?;
        let new = block_floor(device_bytes).min(*VOLUME_BYTES.end());
        let (old, new, generation) = match grow.0 {
            Some(begun) => begun,
            None if new <= store.catalog.superblock().volume_bytes => return Ok(0),
            None => {
                // The new space was not measured, and counts as the slowest.
                let known = &store.disk;
                let zone_bytes_s =
                    std::array::from_fn(|zone| match new / (ZONES as u64 - 1) * zone as u64 {
                        address if address < known.bytes => {
                            known.rate_within(&(address..address + BLOCK))
                        }
                        _ => known.slowest_rate(),
                    });
                let (old, disk) = (
                    store.catalog.superblock().volume_bytes,
                    DiskProfile { bytes: new, zone_bytes_s, ..known.clone() },
                );
                let generation = store.catalog.begin_growth(new, disk.to_timing());
                (store.disk, store.stirred) = (disk.clone(), true);
                self.engine.sched.set_disk(disk);
                *grow.0.insert((old, new, generation))
            }
        };
        store.catalog.await_growth(generation, old..new).map(|()| new - old)
    }
}
