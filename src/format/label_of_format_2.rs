//! Reads a label of format 2, which has no sections and no list of earlier mounts.

use super::Timing;
use super::label::{
    Head, MemberId, Role, Runs, Stamp, StoredLabel, StoredMember, StoredRegion, body_of, unpack,
};
use itertools::Itertools;

const MARK: &[u8; 4] = b"CMFR";

#[derive(bincode::Decode)]
struct Member {
    id: MemberId,
    uuid: [u8; 16],
    bytes: u64,
    timing: Timing,
    path: Vec<u8>,
    role: Role,
    is_away: bool,
    /// The mount whose label it is known to have, and the last that was sent to it.
    mounts: [u64; 2],
    generation: u64,
    stale: Runs,
    worn: Runs,
    index_bytes: u64,
    spin_up_ms: u32,
}

pub(super) fn decode(bytes: &[u8]) -> Option<StoredLabel> {
    let (head, members, regions): (Head, Vec<Member>, Vec<StoredRegion>) =
        unpack(body_of(bytes, MARK)?)?;
    // A label cannot say that it has arrived, so a member may have one more than it is known to have.
    let last_seen = |member: &Member| Stamp {
        mount: member.mounts[0],
        generation: member.generation.saturating_add(1).min(head.generation),
    };
    let past = members.iter().map(last_seen).filter(|stamp| stamp.mount != head.mount);
    let past = past.sorted_by_key(|stamp| stamp.generation).collect();
    let upgraded = |old: Member| StoredMember {
        is_in_step: !old.is_away && old.generation.saturating_add(1) >= head.generation,
        id: old.id,
        uuid: old.uuid,
        bytes: old.bytes,
        timing: old.timing,
        path: old.path,
        role: old.role,
        is_away: old.is_away,
        generation: old.generation,
        stale: old.stale,
        worn: old.worn,
        index_bytes: old.index_bytes,
        spin_up_ms: old.spin_up_ms,
        distant_label: 0,
        inventories: Default::default(),
    };
    let members = members.into_iter().map(upgraded).collect();
    Some(StoredLabel { head, members, regions, spares: Vec::new(), past, anchor: None })
}
