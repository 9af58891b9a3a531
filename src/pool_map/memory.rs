//! What this machine remembers of a volume: the last label that it has written.
//!
//! Members cannot know by themselves that an absent one has gone on without them. The machine can.

use super::{PoolMap, joined::Joined};
use crate::device::FileDevice;
use crate::format::{Superblock, label::Stamp};
use crate::host::state;
use itertools::Itertools;
use std::io::{self, Write};

fn file_name(volume: [u8; 16]) -> String {
    format!("{}.json", uuid::Uuid::from_bytes(volume))
}

pub fn recall(volume: [u8; 16]) -> Option<Stamp> {
    serde_json::from_slice(&std::fs::read(state::directory()?.join(file_name(volume))).ok()?).ok()
}

pub fn remember(volume: [u8; 16], stamp: Stamp) -> io::Result<()> {
    state::store(&file_name(volume), |file| file.write_all(&serde_json::to_vec(&stamp)?))
}

/// Why this process should not write to the `members`, of which it has opened `device`, unless it is forced.
pub fn objection(device: &FileDevice, members: &Joined) -> Option<String> {
    let found = Superblock::find(members.device()).ok()?;
    let outdated = || members.pool_map().outdated_by(recall(found.superblock.uuid));
    found.superblock.objection(device.is_block).or_else(outdated)
}

impl PoolMap {
    /// Why nothing should be written to this state, if the machine has `seen` one that only a missing
    /// member can have. With all members here, the owner has put a backup in place.
    pub fn outdated_by(&self, seen: Option<Stamp>) -> Option<String> {
        let missing = self.missing().map(|id| self.name(id)).join(" or ");
        (!missing.is_empty() && !self.includes(seen?)).then(|| {
            format!(
                "the disks that are here are out of date: this machine has seen a newer state of the volume, which is on {missing} or on a disk that was added since. Attach that disk, or mount with -o ro,degraded to read the older state. Only if the newer state is gone for good, force it"
            )
        })
    }
}
