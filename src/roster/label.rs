//! The bytes of a label: the roster, and which member holds this copy of it. See docs/format.md.

use super::{Leg, Member, MemberId, Presence, Region, Role, Roster};
use crate::base::overlap;
use crate::base::{DiskAddress, KIB};
use crate::device::{Aligned, BLOCK, Device};
use crate::format::flash_index::INDEX_AREA;
use crate::format::policy::{MAX_COPIES, MAX_MEMBERS};
use crate::format::{Superblock, Timing, VOLUME_BYTES, fixed_areas};
use bincode::{Decode, Encode, config};
use rangemap::RangeSet;
use std::{collections::BTreeMap, io, ops::Range};

const MARK: &[u8; 4] = b"CMFR";
/// A member holds its label twice, in the head, between the blocks that test the device.
pub const PLACES: [DiskAddress; 2] = [DiskAddress(4 * KIB), DiskAddress(100 * KIB)];
pub const LABEL_BYTES: u64 = 92 * KIB;
/// The mark, the checksum, and the length of what follows.
const HEAD_BYTES: usize = 12;
const DECODE_LIMIT: usize = 16 << 20;

#[derive(Encode, Decode)]
struct StoredMember {
    id: MemberId,
    uuid: [u8; 16],
    bytes: u64,
    timing: Timing,
    path: Vec<u8>,
    role: Role,
    is_away: bool,
    mounts: [u64; 2],
    generation: u64,
    /// In blocks: the gap before each run, and its length.
    stale: Vec<(u64, u64)>,
    worn: Vec<(u64, u64)>,
    index_bytes: u64,
    spin_up_ms: u32,
}

#[derive(Encode, Decode)]
struct Stored {
    holder: MemberId,
    volume: [u8; 16],
    generation: u64,
    mount: u64,
    copies: u8,
    members: Vec<StoredMember>,
    /// Their bytes are counted in blocks, and each start from the end of the region before.
    regions: Vec<Region>,
}

pub struct Label {
    pub holder: MemberId,
    pub roster: Roster,
}

fn packed(runs: &RangeSet<u64>) -> Vec<(u64, u64)> {
    let ends = [0].into_iter().chain(runs.iter().map(|run| run.end));
    let blocks =
        |(run, end): (&Range<u64>, u64)| ((run.start - end) / BLOCK, (run.end - run.start) / BLOCK);
    runs.iter().zip(ends).map(blocks).collect()
}

fn unpacked(runs: &[(u64, u64)], most: u64) -> Option<RangeSet<u64>> {
    let mut end: u64 = 0;
    let run = |&(gap, len): &(u64, u64)| {
        let start = end.checked_add(gap.checked_mul(BLOCK)?)?;
        end = start.checked_add(len.checked_mul(BLOCK)?)?;
        (start < end && end <= most).then_some(start..end)
    };
    runs.iter().map(run).collect()
}

/// The region with every count of bytes converted, and that start.
fn rescaled(region: &Region, start: u64, convert: impl Fn(u64) -> Option<u64>) -> Option<Region> {
    let leg = |leg: &Leg| Some(Leg { at: convert(leg.at)?, ..*leg });
    let columns = region.columns.iter().map(|legs| legs.iter().map(leg).collect());
    Some(Region {
        start: DiskAddress(start),
        leg_bytes: convert(region.leg_bytes)?,
        chunk_bytes: convert(region.chunk_bytes)?,
        columns: columns.collect::<Option<_>>()?,
        ..*region
    })
}

impl StoredMember {
    fn of(id: MemberId, member: &Member) -> Self {
        let Member { uuid, bytes, role, mounts, generation, index_bytes, spin_up_ms, .. } = *member;
        let (timing, path, is_away) = (member.timing.clone(), member.path.clone(), !member.works());
        let (stale, worn) = (packed(&member.stale), packed(&member.worn));
        Self {
            id,
            uuid,
            bytes,
            timing,
            path,
            role,
            is_away,
            mounts,
            generation,
            stale,
            worn,
            index_bytes,
            spin_up_ms,
        }
    }

    fn load(self) -> Option<(MemberId, Member)> {
        let Self { id, uuid, bytes, timing, path, role, mounts, generation, .. } = self;
        let is_valid = usize::from(id) < MAX_MEMBERS
            && VOLUME_BYTES.contains(&bytes)
            && bytes.is_multiple_of(BLOCK)
            && self.index_bytes.is_multiple_of(BLOCK)
            && self.index_bytes <= INDEX_AREA.end - INDEX_AREA.start
            && timing.is_valid();
        let (stale, worn) = (unpacked(&self.stale, bytes)?, unpacked(&self.worn, bytes)?);
        let presence = if self.is_away { Presence::Missing } else { Presence::Working };
        is_valid.then_some((
            id,
            Member {
                uuid,
                role,
                presence,
                mounts,
                generation,
                stale,
                worn,
                index_bytes: self.index_bytes,
                spin_up_ms: self.spin_up_ms,
                ..Member::new(bytes, timing, &path)
            },
        ))
    }
}

/// Whether it is well formed, and its legs take nothing that is `used`, which they are added to.
fn is_sound(
    region: &Region,
    members: &BTreeMap<MemberId, Member>,
    used: &mut BTreeMap<MemberId, RangeSet<u64>>,
) -> bool {
    let mut takes_own_bytes = |leg: &Leg| {
        let (bytes, used) = (region.bytes_of(leg), used.entry(leg.member).or_default());
        let size = members.get(&leg.member).map_or(0, |member| member.bytes);
        let is_fixed =
            fixed_areas(size).any(|area| area.start.0 < bytes.end && bytes.start < area.end.0);
        let is_index = members
            .get(&leg.member)
            .is_some_and(|member| member.is_flash() && overlap(&member.index(), &bytes));
        let is_own = bytes.end <= size
            && !is_index
            && !used.overlaps(&bytes)
            && (!is_fixed || leg.at == region.start.0);
        used.insert(bytes);
        is_own
    };
    let is_column = |legs: &Vec<Leg>| {
        let is_new =
            |(at, leg): (usize, &Leg)| legs[..at].iter().all(|other| other.member != leg.member);
        (1..=MAX_MEMBERS).contains(&legs.len()) && legs.iter().enumerate().all(is_new)
    };
    region.leg_bytes > 0
        && (1..=MAX_COPIES).contains(&region.copies)
        && (1..=MAX_MEMBERS).contains(&region.columns.len())
        && (region.columns.len() == 1) == (region.chunk_bytes == 0)
        && region.leg_bytes.is_multiple_of(region.chunk_bytes.max(BLOCK))
        && region.blocks().end.0 <= *VOLUME_BYTES.end()
        && region.columns.iter().all(is_column)
        && region.legs().all(&mut takes_own_bytes)
}

impl Roster {
    /// The label for one member, or `None` if it would be too long.
    pub fn label(&self, holder: MemberId) -> Option<Aligned> {
        let ends =
            [DiskAddress::START].into_iter().chain(self.regions.iter().map(|r| r.blocks().end));
        let in_blocks = |(region, end): (&Region, DiskAddress)| {
            rescaled(region, (region.start - end) / BLOCK, |bytes| Some(bytes / BLOCK))
        };
        let stored = Stored {
            holder,
            volume: self.volume,
            generation: self.generation,
            mount: self.mount,
            copies: self.copies,
            members: self
                .members
                .iter()
                .map(|(&id, member)| StoredMember::of(id, member))
                .collect(),
            regions: self.regions.iter().zip(ends).map(in_blocks).collect::<Option<_>>()?,
        };
        let body = bincode::encode_to_vec(stored, config::standard()).ok()?;
        let counted = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
        let bytes = [&MARK[..], &crc32c::crc32c(&counted).to_le_bytes(), &counted].concat();
        (bytes.len() as u64 <= LABEL_BYTES).then(|| Aligned::padded(&bytes))
    }

    /// Makes this the next generation, which is about to be sent to the working members.
    pub fn advance_generation(&mut self) {
        self.generation += 1;
        self.changes += 1;
        let working = self.members.values_mut().filter(|member| member.works());
        working.for_each(|member| member.mounts[1] = self.mount);
    }

    /// Marks a new member's device, as older than any other. It knows of the volume before the volume
    /// knows of it, so a crash leaves no member missing.
    pub fn invite(
        &self,
        id: MemberId,
        device: &dyn Device,
        superblock: &Superblock,
    ) -> io::Result<()> {
        let label = Self { generation: 0, ..self.clone() }.label(id);
        Label::write(
            device,
            &label.ok_or_else(|| io::Error::other("the labels have no room for another disk"))?,
        )?;
        device.write_at(
            DiskAddress::START,
            &Superblock { generation: 0, ..superblock.clone() }.encode(),
        )?;
        device.flush()
    }

    pub fn note_labelled(&mut self, member: MemberId) {
        self.members.entry(member).and_modify(|member| {
            (member.mounts[0], member.generation) = (self.mount, self.generation)
        });
    }
}

impl Label {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (checksum, counted) = bytes.strip_prefix(MARK)?.split_first_chunk()?;
        let len = u32::from_le_bytes(*counted.first_chunk()?) as usize;
        let body = bytes.get(HEAD_BYTES..HEAD_BYTES + len)?;
        (crc32c::crc32c(&counted[..4 + len]) == u32::from_le_bytes(*checksum)).then_some(())?;
        let limited = config::standard().with_limit::<DECODE_LIMIT>();
        let (stored, _): (Stored, usize) = bincode::decode_from_slice(body, limited).ok()?;

        let members = stored.members.into_iter().map(StoredMember::load).collect::<Option<_>>()?;
        let in_bytes =
            |blocks: u64| blocks.checked_mul(BLOCK).filter(|bytes| bytes <= VOLUME_BYTES.end());
        let (mut used, mut end) = (BTreeMap::new(), 0);
        let region = |stored: &Region| {
            let region = rescaled(stored, end + in_bytes(stored.start.0)?, in_bytes)?;
            is_sound(&region, &members, &mut used).then_some(())?;
            end = region.blocks().end.0;
            Some(region)
        };
        let regions = stored.regions.iter().map(region).collect::<Option<_>>()?;
        let (generation, mount) = (stored.generation, stored.mount);
        let roster = Roster {
            generation,
            mount,
            copies: stored.copies.clamp(1, MAX_COPIES),
            members,
            regions,
            ..Roster::new(stored.volume)
        };
        let is_valid = generation < 1 << 62 && roster.members.contains_key(&stored.holder);
        is_valid.then_some(Self { holder: stored.holder, roster })
    }

    /// The newer of a device's two, if either is whole.
    pub fn read(device: &dyn Device) -> Option<Self> {
        let labels =
            PLACES.iter().filter_map(|&at| Self::decode(&device.read_at(at, LABEL_BYTES).ok()?));
        labels.max_by_key(|label| label.roster.generation)
    }

    /// Writes one place after the other, so that one is always whole. One is enough.
    pub fn write(device: &dyn Device, label: &Aligned) -> io::Result<()> {
        let [first, second] =
            PLACES.map(|at| device.write_at(at, label).and_then(|()| device.flush()));
        first.or(second)
    }

    pub fn member(&self) -> &Member {
        &self.roster.members[&self.holder]
    }
}
