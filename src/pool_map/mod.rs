//! The pool map of a volume: its members, its regions, and which copies are stale. Every member holds it,
//! as its *label*. A volume that was made on one device has no labels until it gets a second.
//!
//! Invariants:
//! - Every address of a region has a leg that is not stale there, or else its data is lost.
//! - A *binding* change is on the members before any commit that follows it is durable.
//! - Bytes that a leg has given up are not used again until the labels say so.

pub mod assembly;
mod capacity;
mod carving;
mod flash;
mod history;
mod inventories;
pub mod joined;
pub mod label;
mod levelling;
pub mod memory;
pub mod regions;
pub mod repair;
pub mod search;
mod stale;

use crate::base::{DiskAddress, MIB, show_name};
pub use crate::format::label::{Anchor, Role, Stamp};
use crate::format::{Superblock, Timing, fixed_areas, policy::MAX_MEMBERS};
pub use capacity::{ByCopies, Capacity};
pub use carving::{Want, leg_unit, longest_leg};
pub use flash::Quorum;
use rangemap::RangeSet;
pub use regions::{AllocClass, Leg, MemberId, Region, Regions, Span, Spare, Tier};
pub use stale::Source;
use std::{collections::BTreeMap, ops::Range};

/// The legs of new regions begin and end at multiples of this.
const GRAIN: u64 = MIB;
/// A volume of one device becomes about so many regions.
const FIRST_REGIONS: u64 = 256;
const PATH_BYTES: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    #[default]
    Working,
    /// It is overdue, or has just failed. Only what has no other copy waits for it.
    Doubtful,
    /// Nothing waits for it.
    Missing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub uuid: [u8; 16],
    pub bytes: u64,
    pub timing: Timing,
    /// Where it was last seen.
    pub path: Vec<u8>,
    pub role: Role,
    pub presence: Presence,
    /// It is missing only in that it takes no writes.
    still_reads: bool,
    /// Every label since its last one was sent to it.
    is_in_step: bool,
    /// The last label that it is known to have got.
    generation: u64,
    /// Its bytes that lack writes which another copy has.
    stale: RangeSet<u64>,
    /// Its bytes that could not be written, and get no new leg.
    worn: RangeSet<u64>,
    /// The change at which it last ceased to lack anything. It counts once the labels show that.
    pub caught_up: u64,
    /// 0 unless it is a flash device.
    index_bytes: u64,
    /// Its bytes that hold copies which streams depend on.
    held: RangeSet<u64>,
    /// Its bytes in legs that are moving to another disk.
    departing: RangeSet<u64>,
    /// The longest that it has taken to wake, or 0.
    pub spin_up_ms: u32,
    /// It was found to be an old image of itself.
    is_old_image: bool,
    /// Where the third copy of its label begins, unless legs take all such places.
    distant_label: Option<u64>,
    /// The two areas that its inventories are written to in turn. They may be empty.
    inventories: [Range<u64>; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PoolMap {
    pub volume: [u8; 16],
    has_labels: bool,
    /// The most that any policy has lately asked for, for those who do not read the log.
    pub copies: u8,
    generation: u64,
    /// A random number for each time that the volume is opened for writing.
    mount: u64,
    /// The last label of earlier mounts, the oldest first.
    past: Vec<Stamp>,
    anchor: Option<Anchor>,
    /// The highest generation that a member has brought with it.
    overtaken: u64,
    /// The labels have no room for more marks on parts of legs.
    is_crowded: bool,
    members: BTreeMap<MemberId, Member>,
    regions: Regions,
    /// What legs have given up, with the count of changes at that time.
    vacated: Vec<(u64, Leg, u64)>,
    /// Counts all changes, and says which was the last binding one.
    changes: u64,
    bound: u64,
    layout: u64,
}

impl Member {
    pub fn new(bytes: u64, timing: Timing, path: &[u8]) -> Self {
        Self {
            uuid: uuid::Uuid::new_v4().into_bytes(),
            bytes,
            timing,
            path: Self::fitted(path),
            role: Role::Staying,
            presence: Presence::Working,
            still_reads: false,
            is_in_step: false,
            generation: 0,
            stale: RangeSet::new(),
            worn: RangeSet::new(),
            caught_up: 0,
            index_bytes: 0,
            held: RangeSet::new(),
            departing: RangeSet::new(),
            spin_up_ms: 0,
            is_old_image: false,
            distant_label: None,
            inventories: Default::default(),
        }
    }

    fn fitted(path: &[u8]) -> Vec<u8> {
        path[path.len().saturating_sub(PATH_BYTES)..].to_vec()
    }

    pub fn works(&self) -> bool {
        self.presence == Presence::Working
    }

    pub fn still_reads(&self) -> bool {
        self.still_reads
    }

    pub fn reads(&self) -> bool {
        self.presence != Presence::Missing || self.still_reads
    }

    /// Its bytes that are set aside for the flash index, the distant label and the inventories.
    fn areas(&self) -> impl Iterator<Item = Range<u64>> {
        let label = self.distant_label.map(|at| at..at + label::LABEL_BYTES);
        let areas = self.inventories.clone().into_iter().chain([self.index()]).chain(label);
        areas.filter(|area| !area.is_empty())
    }

    /// Whether it gets new legs.
    pub fn is_open(&self) -> bool {
        self.role == Role::Staying && self.presence != Presence::Missing
    }

    pub fn is_worn_within(&self, bytes: &Range<u64>) -> bool {
        self.worn.overlaps(bytes)
    }

    pub fn stale(&self) -> &RangeSet<u64> {
        &self.stale
    }
}

impl PoolMap {
    /// With no members and no regions.
    pub fn new(volume: [u8; 16]) -> Self {
        Self { volume, has_labels: true, copies: 1, mount: fastrand::u64(1..), ..Self::default() }
    }

    /// For a device with no labels, whose own addresses are the volume's.
    pub fn of_device(bytes: u64, timing: Timing) -> Self {
        let members = BTreeMap::from([(0, Member::new(bytes, timing, b""))]);
        let regions = [Self::first_region(0..bytes)].into_iter().collect();
        Self { has_labels: false, members, regions, ..Self::new([0; 16]) }
    }

    pub fn has_labels(&self) -> bool {
        self.has_labels
    }

    fn first_region(bytes: Range<u64>) -> Region {
        Region {
            start: DiskAddress(bytes.start),
            leg_bytes: bytes.end - bytes.start,
            chunk_bytes: 0,
            copies: 1,
            holds_log: false,
            tier: Tier::Disk,
            columns: vec![vec![Leg { member: 0, at: bytes.start }]],
            spares: Vec::new(),
        }
    }

    /// A pool map without labels has its device's size and timing from there.
    pub fn follow_superblock(&mut self, superblock: &Superblock) {
        if !self.has_labels {
            self.regions.insert(Self::first_region(0..superblock.volume_bytes));
            self.set_measure(0, superblock.volume_bytes, superblock.timing.clone());
        }
    }

    /// Itself, or the first labels of a device that has had none. Its addresses stay as they are.
    pub fn with_labels(&self, volume: [u8; 16]) -> Self {
        let Some(only) = self.members.get(&0).filter(|_| !self.has_labels) else {
            return self.clone();
        };
        let mut pool_map = Self { layout: self.layout, ..Self::new(volume) };
        let step = (only.bytes / FIRST_REGIONS).next_power_of_two().max(4 * GRAIN);
        for at in (0..only.bytes).step_by(step as usize) {
            pool_map.regions.insert(Self::first_region(at..only.bytes.min(at + step)));
        }
        pool_map.enrol(Member::new(only.bytes, only.timing.clone(), &only.path));
        pool_map
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn regions(&self) -> &Regions {
        &self.regions
    }

    pub fn members(&self) -> &BTreeMap<MemberId, Member> {
        &self.members
    }

    pub fn presence(&self, member: MemberId) -> Presence {
        self.members.get(&member).map_or(Presence::Missing, |member| member.presence)
    }

    /// Whether a column has no member left, so that data must go elsewhere. A device without labels is
    /// waited for instead, since there is no other place.
    pub fn has_lost(&self, alloc_class: &AllocClass) -> bool {
        let is_missing = |&id: &MemberId| self.presence(id) == Presence::Missing;
        self.has_labels && alloc_class.columns.iter().any(|legs| legs.iter().all(is_missing))
    }

    pub fn reads(&self, member: MemberId) -> bool {
        self.members.get(&member).is_some_and(Member::reads)
    }

    /// Such as `disk 2 (/dev/sdc)`.
    pub fn name(&self, member: MemberId) -> String {
        if !self.has_labels {
            return "the device".into();
        }
        let path =
            self.members.get(&member).map_or(String::new(), |member| show_name(&member.path));
        format!("{} {member} ({path})", if self.is_flash(member) { "flash device" } else { "disk" })
    }

    /// The disks that are not leaving.
    pub fn staying(&self) -> usize {
        self.members
            .values()
            .filter(|member| member.role == Role::Staying && !member.is_flash())
            .count()
    }

    /// Whether the two differ only in regions that one of them lacks, and in what is stale or in doubt.
    pub fn has_same_legs(&self, other: &Self) -> bool {
        let is_same =
            |((id, own), (other_id, other)): ((&MemberId, &Member), (&MemberId, &Member))| {
                let is_missing = |member: &Member| member.presence == Presence::Missing;
                (id, own.bytes, &own.timing, is_missing(own), own.role)
                    == (other_id, other.bytes, &other.timing, is_missing(other), other.role)
            };
        self.has_labels == other.has_labels
            && self.members.len() == other.members.len()
            && self.members.iter().zip(&other.members).all(is_same)
            && self
                .regions
                .iter()
                .all(|own| other.regions.at(own.start).is_none_or(|region| region == own))
    }

    pub fn raw_bytes(&self) -> u64 {
        self.members.values().map(|member| member.bytes).sum()
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// The last change that commits must wait for.
    pub fn bound(&self) -> u64 {
        self.bound
    }

    /// Counts the changes of the regions, and of who can serve them.
    pub fn layout(&self) -> u64 {
        self.layout
    }

    /// Has the labels written before the next commit is durable.
    pub fn bind(&mut self) {
        self.changes += 1;
        self.bound = self.changes;
    }

    fn rearrange(&mut self) {
        self.bind();
        self.layout += 1;
    }

    /// `None` if the volume has all the members that it can have.
    pub fn enrol(&mut self, member: Member) -> Option<MemberId> {
        let after_last = self.members.keys().next_back().map_or(0, |last| last + 1);
        let mut numbers = (after_last..MAX_MEMBERS as MemberId).chain(0..after_last);
        let id = numbers.find(|id| !self.members.contains_key(id))?;
        self.members.insert(id, member);
        self.place_distant_labels();
        for slot in (0..2).filter(|_| !self.is_flash(id)).collect::<Vec<usize>>() {
            self.place_inventory(id, slot, 0);
        }
        self.rearrange();
        Some(id)
    }

    /// The member has no legs.
    pub fn dismiss(&mut self, id: MemberId) {
        self.members.remove(&id);
        self.vacated.retain(|(_, leg, _)| leg.member != id);
        let heirless = self.members.values_mut().filter(|other| other.role == Role::ReplacedBy(id));
        heirless.for_each(|other| other.role = Role::Leaving);
        self.rearrange();
    }

    /// Becomes the `newer` one, all of which the labels show. The counts of changes go on.
    pub fn take_over(&mut self, newer: Self) {
        *self = Self { changes: self.changes, bound: self.bound, layout: self.layout + 1, ..newer };
        self.vacated.clear();
    }

    pub fn set_role(&mut self, id: MemberId, role: Role) {
        self.members.entry(id).and_modify(|member| member.role = role);
        self.rearrange();
    }

    pub fn set_measure(&mut self, id: MemberId, bytes: u64, timing: Timing) {
        self.members.entry(id).and_modify(|member| (member.bytes, member.timing) = (bytes, timing));
        self.rearrange();
    }

    /// A drive wakes sooner from a light sleep than from a deep one, so the longest time counts.
    pub fn note_spin_up(&mut self, id: MemberId, spin_up_ms: u32) {
        if let Some(member) = self.members.get_mut(&id).filter(|it| it.spin_up_ms < spin_up_ms) {
            (member.spin_up_ms, self.changes) = (spin_up_ms, self.changes + 1);
        }
    }

    pub fn set_path(&mut self, id: MemberId, path: &[u8]) {
        self.members.entry(id).and_modify(|member| member.path = Member::fitted(path));
    }

    pub fn set_presence(&mut self, id: MemberId, presence: Presence) {
        let Some(member) = self.members.get_mut(&id) else { return };
        (member.presence, self.layout) = (presence, self.layout + 1);
        // One that is back must learn what it has missed before it gets any of the log.
        if member.works() && member.generation < self.generation {
            self.bind();
        }
    }

    pub fn set_still_reads(&mut self, id: MemberId, still_reads: bool) {
        self.members.entry(id).and_modify(|member| member.still_reads = still_reads);
        self.layout += 1;
    }

    /// Puts a region in place of the one with its start, if there is one.
    pub fn put(&mut self, region: Region) {
        self.take(region.start, |leg| !region.legs_and_spares().any(|kept| kept == leg));
        self.regions.insert(region);
    }

    pub fn drop_region(&mut self, start: DiskAddress) {
        self.take(start, |_| true);
    }

    fn take(&mut self, start: DiskAddress, is_vacated: impl Fn(&Leg) -> bool) {
        self.rearrange();
        let Some(old) = self.regions.remove(start) else { return };
        for leg in old.legs_and_spares().filter(|leg| is_vacated(leg)) {
            self.members.entry(leg.member).and_modify(|member| {
                [&mut member.stale, &mut member.departing]
                    .into_iter()
                    .for_each(|set| set.remove(old.bytes_of(leg)))
            });
            self.vacated.push((self.changes, *leg, old.leg_bytes));
        }
    }

    /// Lets new legs have what was vacated up to the change `durable`, unless it `is_in_use`.
    pub fn reclaim(&mut self, durable: u64, is_in_use: impl Fn(&Leg, u64) -> bool) {
        let before = self.vacated.len();
        self.vacated.retain(|(change, leg, bytes)| *change > durable || is_in_use(leg, *bytes));
        self.layout += u64::from(self.vacated.len() < before);
    }

    pub fn has_vacated(&self) -> bool {
        !self.vacated.is_empty()
    }

    /// The bytes of each member that hold nothing which must be kept.
    pub fn vacant(&self) -> BTreeMap<MemberId, RangeSet<u64>> {
        let whole = |(&id, member): (&MemberId, &Member)| {
            let mut unused = RangeSet::new();
            unused.insert(0..member.bytes);
            fixed_areas(member.bytes).for_each(|area| unused.remove(area.start.0..area.end.0));
            member.worn.iter().for_each(|worn| unused.remove(worn.clone()));
            member.areas().for_each(|area| unused.remove(area));
            (id, unused)
        };
        let mut all: BTreeMap<MemberId, RangeSet<u64>> = self.members.iter().map(whole).collect();
        let legs =
            self.regions.iter().flat_map(|r| r.legs_and_spares().map(|leg| (leg, r.leg_bytes)));
        for (leg, bytes) in legs.chain(self.vacated.iter().map(|(_, leg, bytes)| (leg, *bytes))) {
            all.entry(leg.member).and_modify(|unused| unused.remove(leg.at..leg.at + bytes));
        }
        all
    }

    /// What each member has for new legs.
    pub fn unused(&self) -> BTreeMap<MemberId, RangeSet<u64>> {
        let mut all = self.vacant();
        for (id, member) in self.flash() {
            for kept in member.held.iter().cloned().chain([member.kept_for_copies()]) {
                all.entry(id).and_modify(|unused| unused.remove(kept));
            }
        }
        let grains = |run: &Range<u64>| {
            Some(run.start.next_multiple_of(GRAIN)..run.end / GRAIN * GRAIN)
                .filter(|run| !run.is_empty())
        };
        all.into_iter().map(|(id, runs)| (id, runs.iter().filter_map(grains).collect())).collect()
    }

    /// What legs have or could have of each disk that stays.
    pub fn usable(&self) -> BTreeMap<MemberId, u64> {
        let (mut usable, unused) = (self.carved(), self.unused());
        for (_, leg, bytes) in &self.vacated {
            usable.entry(leg.member).and_modify(|usable| *usable += bytes);
        }
        usable.retain(|id, _| self.members[id].role == Role::Staying && !self.is_flash(*id));
        usable.iter_mut().for_each(|(id, usable)| *usable += crate::base::bytes_in(&unused[id]));
        usable
    }

    /// The bytes in each member's legs.
    pub fn carved(&self) -> BTreeMap<MemberId, u64> {
        let mut carved: BTreeMap<MemberId, u64> = self.members.keys().map(|&id| (id, 0)).collect();
        for region in self.regions.iter() {
            region
                .legs_and_spares()
                .for_each(|leg| *carved.entry(leg.member).or_default() += region.leg_bytes);
        }
        carved
    }
}
