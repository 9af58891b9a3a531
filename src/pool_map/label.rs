//! A member's label: the pool map, and which member holds this copy of it. It is written twice in the
//! member's head, and once far from there.

use super::regions::Spare;
use super::{Leg, Member, MemberId, PoolMap, Presence, Region};
use crate::base::{DiskAddress, MIB};
use crate::device::{Aligned, BLOCK, Device, HEAD_BYTES};
use crate::format::flash_index::INDEX_AREA;
use crate::format::label::{
    Head, Runs, StoredLabel, StoredMember, StoredRegion, StoredSpare, packed_bytes,
};
pub use crate::format::label::{LABEL_BYTES, PLACES};
use crate::format::policy::{MAX_COPIES, MAX_MEMBERS};
use crate::format::{Superblock, VOLUME_BYTES, fixed_areas, superblock};
use itertools::Itertools;
use rangemap::RangeSet;
use std::{collections::BTreeMap, io, ops::Range};

/// A distant label that finds no room behind a superblock lies before one of so many even steps.
const DISTANT_STEPS: u64 = 256;

pub struct Label {
    pub holder: MemberId,
    pub pool_map: PoolMap,
}

/// A label as it is written to one member.
pub struct Encoded {
    bytes: Aligned,
    distant: Option<DiskAddress>,
}

fn packed(runs: &RangeSet<u64>) -> Runs {
    let ends = [0].into_iter().chain(runs.iter().map(|run| run.end));
    let blocks =
        |(run, end): (&Range<u64>, u64)| ((run.start - end) / BLOCK, (run.end - run.start) / BLOCK);
    runs.iter().zip(ends).map(blocks).collect()
}

fn in_bytes(blocks: u64) -> Option<u64> {
    blocks.checked_mul(BLOCK).filter(|bytes| bytes <= VOLUME_BYTES.end())
}

fn unpacked(runs: &[(u64, u64)], most: u64) -> Option<RangeSet<u64>> {
    let mut end: u64 = 0;
    let run = |&(gap, len): &(u64, u64)| {
        let start = end + in_bytes(gap)?;
        end = start + in_bytes(len)?;
        (start < end && end <= most).then_some(start..end)
    };
    runs.iter().map(run).collect()
}

fn stored_member((&id, member): (&MemberId, &Member)) -> StoredMember {
    let area = |area: Range<u64>| (area.start / BLOCK, (area.end - area.start) / BLOCK);
    StoredMember {
        id,
        uuid: member.uuid,
        bytes: member.bytes,
        timing: member.timing.clone(),
        path: member.path.clone(),
        role: member.role,
        is_away: !member.works(),
        is_in_step: member.is_in_step,
        generation: member.generation,
        stale: packed(&member.stale),
        worn: packed(&member.worn),
        index_bytes: member.index_bytes,
        spin_up_ms: member.spin_up_ms,
        distant_label: member.distant_label.map_or(0, |at| at / BLOCK),
        inventories: member.inventories.clone().map(area),
    }
}

fn loaded_member(stored: StoredMember) -> Option<(MemberId, Member)> {
    let StoredMember { id, bytes, index_bytes, .. } = stored;
    let is_valid = usize::from(id) < MAX_MEMBERS
        && VOLUME_BYTES.contains(&bytes)
        && bytes.is_multiple_of(BLOCK)
        && index_bytes.is_multiple_of(BLOCK)
        && index_bytes <= INDEX_AREA.end - INDEX_AREA.start
        && stored.generation < 1 << 62
        && stored.timing.is_valid();
    let area = |(at, len): (u64, u64)| Some(in_bytes(at)?..in_bytes(at)? + in_bytes(len)?);
    let member = Member {
        uuid: stored.uuid,
        role: stored.role,
        presence: if stored.is_away { Presence::Missing } else { Presence::Working },
        is_in_step: stored.is_in_step,
        generation: stored.generation,
        stale: unpacked(&stored.stale, bytes)?,
        worn: unpacked(&stored.worn, bytes)?,
        index_bytes,
        spin_up_ms: stored.spin_up_ms,
        distant_label: Some(in_bytes(stored.distant_label)?).filter(|&at| at > 0),
        inventories: [area(stored.inventories[0])?, area(stored.inventories[1])?],
        ..Member::new(bytes, stored.timing, &stored.path)
    };
    is_valid.then_some((id, member))
}

fn stored_leg(leg: &Leg) -> (MemberId, u64) {
    (leg.member, leg.at / BLOCK)
}

fn loaded_leg(&(member, at): &(MemberId, u64)) -> Option<Leg> {
    Some(Leg { member, at: in_bytes(at)? })
}

/// The region that follows the address `end`.
fn loaded_region(stored: &StoredRegion, end: DiskAddress) -> Option<Region> {
    let columns = stored.columns.iter().map(|legs| legs.iter().map(loaded_leg).collect());
    let region = Region {
        start: end + in_bytes(stored.gap)?,
        leg_bytes: in_bytes(stored.leg_blocks)?,
        chunk_bytes: in_bytes(stored.chunk_blocks)?,
        copies: stored.copies,
        holds_log: stored.holds_log,
        tier: stored.tier,
        columns: columns.collect::<Option<_>>()?,
        spares: Vec::new(),
    };
    let is_column =
        |legs: &Vec<Leg>| !legs.is_empty() && legs.iter().map(|leg| leg.member).all_unique();
    let is_sound = region.leg_bytes > 0
        && (1..=MAX_COPIES).contains(&region.copies)
        && (1..=MAX_MEMBERS).contains(&region.columns.len())
        && (region.columns.len() == 1) == (region.chunk_bytes == 0)
        && region.leg_bytes.is_multiple_of(region.chunk_bytes.max(BLOCK))
        && region.blocks().end.0 <= *VOLUME_BYTES.end()
        && region.columns.iter().all(is_column);
    is_sound.then_some(region)
}

/// Whether every leg and area lies within its member, and apart from all others.
fn has_places_apart(members: &BTreeMap<MemberId, Member>, regions: &[Region]) -> bool {
    let mut used = BTreeMap::<MemberId, RangeSet<u64>>::new();
    let mut takes = |id: MemberId, bytes: Range<u64>, may_cover_fixed: bool| {
        let (size, used) =
            (members.get(&id).map_or(0, |member| member.bytes), used.entry(id).or_default());
        let is_fixed =
            fixed_areas(size).any(|area| area.start.0 < bytes.end && bytes.start < area.end.0);
        let is_own = bytes.end <= size && !used.overlaps(&bytes) && (may_cover_fixed || !is_fixed);
        used.insert(bytes);
        is_own
    };
    members.iter().all(|(&id, member)| member.areas().all(|area| takes(id, area, false)))
        && regions.iter().all(|region| {
            let mut legs = region.legs_and_spares();
            legs.all(|leg| takes(leg.member, region.bytes_of(leg), leg.at == region.start.0))
        })
}

/// Where a device of that size may have its distant label, the best place first.
fn distant_places(bytes: u64) -> impl Iterator<Item = u64> {
    let behind_superblocks = superblock::copies(bytes).skip(1).map(|at| at.0 + BLOCK).collect_vec();
    let step = (bytes / DISTANT_STEPS).next_power_of_two().max(MIB);
    let before_steps = (1..=bytes / step).map(move |count| count * step - LABEL_BYTES);
    behind_superblocks.into_iter().rev().chain(before_steps.rev())
}

impl PoolMap {
    fn stored_regions(&self) -> (Vec<StoredRegion>, Vec<StoredSpare>) {
        let (mut end, mut spares) = (DiskAddress::START, Vec::new());
        let store = |(index, region): (u32, &Region)| {
            spares.extend(region.spares.iter().map(|spare| StoredSpare {
                region: index,
                column: spare.column as u8,
                leg: stored_leg(&spare.leg),
            }));
            let columns = region.columns.iter().map(|legs| legs.iter().map(stored_leg).collect());
            StoredRegion {
                gap: (region.start - std::mem::replace(&mut end, region.blocks().end)) / BLOCK,
                leg_blocks: region.leg_bytes / BLOCK,
                chunk_blocks: region.chunk_bytes / BLOCK,
                copies: region.copies,
                holds_log: region.holds_log,
                tier: region.tier,
                columns: columns.collect(),
            }
        };
        ((0..).zip(self.regions.iter()).map(store).collect(), spares)
    }

    /// How much of a label the regions take.
    pub(super) fn region_bytes(&self) -> u64 {
        packed_bytes(&self.stored_regions())
    }

    /// The label for one member, or `None` if it would be too long.
    pub fn label(&self, holder: MemberId) -> Option<Encoded> {
        let (&Self { volume, generation, mount, copies, .. }, (regions, spares)) =
            (self, self.stored_regions());
        let stored = StoredLabel {
            head: Head { holder, volume, generation, mount, copies },
            members: self.members.iter().map(stored_member).collect(),
            regions,
            spares,
            past: self.past.clone(),
            anchor: self.anchor,
        };
        let distant = self.members.get(&holder)?.distant_label.map(DiskAddress);
        Some(Encoded { bytes: Aligned::padded(&stored.encode()?), distant })
    }

    /// Finds a place for the distant label of each member that has none.
    pub(super) fn place_distant_labels(&mut self) {
        if self.members.values().all(|member| member.distant_label.is_some()) {
            return;
        }
        let vacant = self.vacant();
        for (id, member) in self.members.iter_mut().filter(|(_, m)| m.distant_label.is_none()) {
            let is_vacant = |&at: &u64| vacant[id].gaps(&(at..at + LABEL_BYTES)).next().is_none();
            member.distant_label = distant_places(member.bytes).find(is_vacant);
            self.layout += u64::from(member.distant_label.is_some());
        }
    }

    /// Marks a new member's device, as older than any other. It knows of the volume before the volume
    /// knows of it, so a crash leaves no member missing.
    pub fn invite(
        &self,
        id: MemberId,
        device: &dyn Device,
        superblock: &Superblock,
    ) -> io::Result<()> {
        let label = Self { generation: 0, past: Vec::new(), ..self.clone() }.label(id);
        label
            .ok_or_else(|| io::Error::other("the labels have no room for another disk"))?
            .write(device)?;
        device.write_at(
            DiskAddress::START,
            &Superblock { generation: 0, ..superblock.clone() }.encode(),
        )?;
        device.flush()
    }

    /// Makes a member that has gone its own way an old image of itself. Its data stays, and counts where it
    /// still matches its sums. All that could speak for its own way is overwritten.
    pub fn make_old_image(
        &self,
        id: MemberId,
        device: &dyn Device,
        superblock: &Superblock,
    ) -> io::Result<()> {
        let member = &self.members[&id];
        if device.size()? < member.bytes {
            return Err(io::Error::other("it is shorter than it was"));
        }
        let old = Superblock { generation: 0, ..superblock.clone() }.encode();
        for at in superblock::copies(device.size()?).skip(1) {
            device.write_at(at, &old)?;
        }
        for area in member.inventories.iter().filter(|area| !area.is_empty()) {
            device.write_at(DiskAddress(area.start), &Aligned::zeroed(BLOCK as usize))?;
        }
        device.write_at(DiskAddress::START, &Aligned::zeroed(HEAD_BYTES as usize))?;
        self.invite(id, device, superblock)
    }
}

impl Encoded {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Writes one place in the head after the other, so that one is always whole. One is enough.
    pub fn write(&self, device: &dyn Device) -> io::Result<()> {
        // A bad sector there must not cost the volume the member.
        let _ = self.distant.map(|at| device.write_at(at, &self.bytes));
        let [first, second] =
            PLACES.map(|at| device.write_at(at, &self.bytes).and_then(|()| device.flush()));
        first.or(second)
    }
}

impl Label {
    fn load(stored: StoredLabel) -> Option<Self> {
        let Head { holder, volume, generation, mount, copies } = stored.head;
        let mut members: BTreeMap<MemberId, Member> =
            stored.members.into_iter().map(loaded_member).collect::<Option<_>>()?;
        // A label cannot say that it has arrived, but it has.
        let own = members.get_mut(&holder)?;
        (own.generation, own.is_in_step) = (generation, true);
        let mut regions: Vec<Region> = Vec::new();
        for region in &stored.regions {
            let end = regions.last().map_or(DiskAddress::START, |last| last.blocks().end);
            regions.push(loaded_region(region, end)?);
        }
        for StoredSpare { region, column, leg } in &stored.spares {
            let (region, column) = (regions.get_mut(*region as usize)?, usize::from(*column));
            region.columns.get(column)?;
            region.spares.push(Spare { column, leg: loaded_leg(leg)? });
        }
        (generation < 1 << 62 && has_places_apart(&members, &regions)).then_some(())?;
        let pool_map = PoolMap {
            generation,
            mount,
            past: stored.past,
            anchor: stored.anchor,
            copies: copies.clamp(1, MAX_COPIES),
            members,
            regions: regions.into_iter().collect(),
            ..PoolMap::new(volume)
        };
        Some(Self { holder, pool_map })
    }

    fn read_at(device: &dyn Device, place: DiskAddress) -> Option<Self> {
        Self::load(StoredLabel::decode(&device.read_at(place, LABEL_BYTES).ok()?)?)
    }

    /// The newer of the two in a device's head, or else its distant one.
    pub fn read(device: &dyn Device) -> Option<Self> {
        let labels = PLACES.iter().filter_map(|&at| Self::read_at(device, at));
        labels.max_by_key(|label| label.pool_map.generation).or_else(|| Self::read_distant(device))
    }

    /// It counts only beside a superblock of its volume, since it outlives an erasure.
    fn read_distant(device: &dyn Device) -> Option<Self> {
        let volume =
            Superblock::find(device).ok().filter(|found| found.superblock.has_members())?;
        let read = |at: u64| {
            Self::read_at(device, DiskAddress(at)).filter(|label| {
                label.pool_map.volume == volume.superblock.uuid
                    && label.member().distant_label == Some(at)
            })
        };
        let labels = distant_places(device.size().ok()?).filter_map(read);
        labels.max_by_key(|label| label.pool_map.generation)
    }

    pub fn member(&self) -> &Member {
        &self.pool_map.members[&self.holder]
    }
}
