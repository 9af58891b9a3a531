//! Makes new regions out of the members' unused bytes, and chooses the members for them.

use super::label::LABEL_BYTES;
use super::stale::MOST_FINE_MARKS;
use super::{AllocClass, Capacity, GRAIN, Leg, MemberId, PoolMap, Region, Tier};
use crate::base::{DiskAddress, GIB, bytes_in};
use crate::format::{Policy, VOLUME_BYTES, policy::INTERLEAVE_BYTES};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

/// A volume has at most so many legs, and fewer if its labels fill first. The last ones are kept for
/// promises and repairs.
const MOST_LEGS: usize = 3600;
const SPARE_LEGS: usize = 400;
/// What a label must have room for at most: its head with the recent mounts, each member with its
/// worn runs and the mounts that it has last seen, a stale mark, and a new leg in a region of its own.
const HEAD_BYTES: u64 = 896;
const MEMBER_BYTES: u64 = 600;
const MARK_BYTES: u64 = 10;
const NEW_LEG_BYTES: u64 = 34;
/// A full volume has about so many legs, unless it has grown.
const USUAL_LEGS: u64 = 512;
/// New regions lie beyond every fixed area.
const FIRST_ADDRESS: u64 = 1 << 40;

/// What data asks of its region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Want {
    pub copies: u8,
    pub chunk_bytes: u64,
    pub holds_log: bool,
    pub tier: Tier,
}

impl Want {
    /// What a file with that policy asks. Only media files are striped, and all others have a copy on flash.
    pub fn of(policy: Policy, is_media: bool, has_flash: bool) -> Self {
        let tier = match (has_flash, is_media, policy.flash.records) {
            (true, false, _) => Tier::Both,
            (true, true, true) => Tier::Flash,
            _ => Tier::Disk,
        };
        let want = Self::from(policy);
        Self { chunk_bytes: if is_media { want.chunk_bytes } else { 0 }, tier, ..want }
    }

    pub fn on_disks(self) -> Self {
        Self { tier: Tier::Disk, ..self }
    }
}

impl From<Policy> for Want {
    fn from(policy: Policy) -> Self {
        Self {
            copies: policy.copies,
            chunk_bytes: policy.layout_now().chunk_bytes(),
            holds_log: false,
            tier: Tier::Disk,
        }
    }
}

/// The legs of a region with such chunks are multiples of this.
pub fn leg_unit(chunk_bytes: u64) -> u64 {
    if chunk_bytes == 0 { GRAIN } else { INTERLEAVE_BYTES.next_multiple_of(chunk_bytes) }
}

/// The longest multiple of `unit`, up to about `most`, that `fits`. A shorter one would leave a rest that
/// needs a region of its own, and the labels hold only so many.
pub fn longest_leg(most: u64, unit: u64, fits: impl Fn(u64) -> bool) -> Option<u64> {
    let (mut good, mut bad) = (0, most.div_ceil(unit));
    if fits(bad * unit) {
        return Some(bad * unit);
    }
    while bad - good > 1 {
        let middle = good.midpoint(bad);
        *(if fits(middle * unit) { &mut good } else { &mut bad }) = middle;
    }
    (good > 0).then_some(good * unit)
}

pub(super) fn first_fit(runs: &RangeSet<u64>, bytes: u64) -> Option<u64> {
    runs.iter().find(|run| run.end - run.start >= bytes).map(|run| run.start)
}

impl PoolMap {
    fn leg_count(&self) -> usize {
        self.regions.iter().map(|region| region.legs_and_spares().count()).sum()
    }

    /// How many more legs the labels have room for, however they come to be marked as stale.
    fn legs_left(&self) -> usize {
        let legs = self.leg_count();
        let kept = HEAD_BYTES
            + MEMBER_BYTES * (self.members.len() as u64 + 1)
            + MARK_BYTES * (MOST_FINE_MARKS + legs) as u64;
        let room = LABEL_BYTES.saturating_sub(kept + self.region_bytes());
        MOST_LEGS.saturating_sub(legs).min((room / (NEW_LEG_BYTES + MARK_BYTES)) as usize)
    }

    pub fn has_room_for_legs(&self, count: usize) -> bool {
        count <= self.legs_left()
    }

    /// The length of a new leg. It grows with the volume, and doubles as the labels fill.
    pub fn leg_bytes(&self) -> u64 {
        let usual = (self.raw_bytes() / USUAL_LEGS).next_power_of_two().max(4 * GRAIN);
        usual << (self.leg_count() / (MOST_LEGS / 4))
    }

    /// The unused bytes of each disk that gets new legs.
    pub fn open_bytes(&self) -> BTreeMap<MemberId, u64> {
        let open = self
            .unused()
            .into_iter()
            .filter(|(id, _)| self.members[id].is_open() && !self.is_flash(*id));
        open.map(|(id, runs)| (id, bytes_in(&runs))).collect()
    }

    /// What new regions could take.
    pub fn uncarved(&self) -> Capacity {
        let has_room = self.has_room_for_legs(SPARE_LEGS);
        Capacity::of(self.open_bytes().into_values().map(|bytes| if has_room { bytes } else { 0 }))
    }

    /// How much data the volume holds when it is full, in `copies`.
    pub fn capacity(&self, copies: u8) -> u64 {
        let staying = self
            .members
            .values()
            .filter(|member| member.role == super::Role::Staying && !member.is_flash());
        Capacity::of(staying.map(|member| member.bytes)).bytes(copies)
    }

    /// The allocation class for new data among the `candidates`, if there are enough. `cost` ranks a member
    /// as the one that is read from, or with `Some` as a copy of that one.
    pub fn class_among(
        want: Want,
        candidates: &[MemberId],
        cost: impl Fn(MemberId, Option<MemberId>) -> f64,
    ) -> Option<AllocClass> {
        let (count, copies) = (candidates.len(), usize::from(want.copies));
        (count >= copies).then_some(())?;
        let least = |costs: &mut dyn Iterator<Item = (usize, f64)>| {
            costs.min_by(|a, b| a.1.total_cmp(&b.1)).map(|least| least.0)
        };
        let is_striped = want.chunk_bytes > 0 && count > 1;
        let mut firsts: Vec<usize> = (0..count).collect();
        if !is_striped {
            firsts = vec![least(&mut firsts.iter().map(|&at| (at, cost(candidates[at], None))))?];
        }
        // Each further copy lies so many candidates on from the first.
        let member = |first: usize, step: usize| candidates[(first + step) % count];
        let mut steps = vec![0];
        while steps.len() < copies {
            let total = |step| {
                firsts.iter().map(|&at| cost(member(at, step), Some(candidates[at]))).sum::<f64>()
            };
            // A stripe's copies link all its disks in one ring, along which a failed one's reads are shared out.
            let links_all =
                |step: &usize| (1..count).all(|turns| !(turns * step).is_multiple_of(count));
            let free = (1..count).filter(|step| !steps.contains(step));
            let free = free.filter(|step| !is_striped || steps.len() > 1 || links_all(step));
            steps.push(least(&mut free.map(|step| (step, total(step))))?);
        }
        let column = |&first: &usize| steps.iter().map(|&step| member(first, step)).collect();
        Some(AllocClass {
            copies: want.copies,
            holds_log: want.holds_log,
            tier: Tier::Disk,
            chunk_bytes: if is_striped { want.chunk_bytes } else { 0 },
            columns: firsts.iter().map(column).collect(),
        })
    }

    /// After the class's newest region if that is free, so that files run on. Else far from all.
    fn address_for(&self, alloc_class: &AllocClass, bytes: u64) -> Option<DiskAddress> {
        let mut gaps =
            RangeSet::from([DiskAddress(FIRST_ADDRESS)..DiskAddress(*VOLUME_BYTES.end())]);
        self.regions.iter().for_each(|region| gaps.remove(region.blocks()));
        let last = self.regions.iter().rev().find(|region| region.alloc_class() == *alloc_class);
        let is_free = |at: &DiskAddress| gaps.get(at).is_some_and(|gap| gap.end - *at >= bytes);
        last.map(|last| last.blocks().end).filter(is_free).or_else(|| {
            let widest = gaps.iter().max_by_key(|gap| gap.end - gap.start)?;
            let middle = widest.start + (widest.end - widest.start) / 2;
            Some(middle - middle % GIB).filter(is_free)
        })
    }

    /// Adds a region for the allocation class, of legs as long as its members have room for, up to `leg_bytes`.
    pub fn carve(&mut self, alloc_class: &AllocClass, leg_bytes: u64) -> Option<Region> {
        // Legs on flash are short, and must leave the labels room for all of the disks.
        let spared = if alloc_class.tier == Tier::Disk {
            0
        } else {
            (self.leg_count() + self.legs_left()) / 3
        };
        self.has_room_for_legs(alloc_class.members().count() + spared).then_some(())?;
        let (unused, least) = (self.unused(), leg_unit(alloc_class.chunk_bytes));
        let lay_out = |leg_bytes: u64| {
            let mut unused = unused.clone();
            let mut leg = |&member: &MemberId| {
                let runs = unused.get_mut(&member).filter(|_| self.members[&member].is_open())?;
                let at = first_fit(runs, leg_bytes)?;
                runs.remove(at..at + leg_bytes);
                Some(Leg { member, at })
            };
            let columns =
                alloc_class.columns.iter().map(|members| members.iter().map(&mut leg).collect());
            columns.collect::<Option<Vec<Vec<Leg>>>>()
        };
        let leg_bytes = longest_leg(leg_bytes, least, |bytes| lay_out(bytes).is_some())?;
        let columns = lay_out(leg_bytes)?;
        let start = self.address_for(alloc_class, leg_bytes * columns.len() as u64)?;
        let AllocClass { copies, holds_log, tier, chunk_bytes, .. } = *alloc_class;
        let spares = Vec::new();
        let region =
            Region { start, leg_bytes, chunk_bytes, copies, holds_log, tier, columns, spares };
        self.put(region.clone());
        Some(region)
    }

    /// Gives a column one more leg, which is stale. If the member has no run that long, the region
    /// is split, and its first part gets the leg.
    pub fn add_leg(&mut self, start: DiskAddress, column: usize, member: MemberId) -> Option<()> {
        let (mut region, unused) =
            (self.regions.at(start)?.clone(), self.unused().remove(&member)?);
        self.has_room_for_legs(1).then_some(())?;
        if first_fit(&unused, region.leg_bytes).is_none() {
            let unit = leg_unit(region.chunk_bytes);
            let longest = unused.iter().map(|run| run.end - run.start).max()? / unit * unit;
            (longest > 0 && self.has_room_for_legs(1 + region.legs().count())).then_some(())?;
            self.regions.insert(region.split_off(longest));
        }
        let leg = Leg { member, at: first_fit(&unused, region.leg_bytes)? };
        self.set_stale(member, region.bytes_of(&leg));
        let legs = &mut region.columns[column];
        legs.insert(if self.is_flash(member) { 0 } else { legs.len() }, leg);
        self.put(region);
        Some(())
    }

    /// Whether the labels have room for these blocks to be a region of their own.
    pub fn may_isolate(&self, blocks: &Range<DiskAddress>) -> bool {
        self.regions.at(blocks.start).is_some_and(|region| {
            let legs = 2 * region.legs_and_spares().count() + 2 * SPARE_LEGS;
            self.has_labels && (region.blocks() == *blocks || self.has_room_for_legs(legs))
        })
    }

    /// Splits the region that has these blocks, which are whole rows of it, at both of their ends.
    pub fn isolate(&mut self, blocks: &Range<DiskAddress>) {
        for at in [blocks.start, blocks.end] {
            if let Some(mut region) = self.regions.at(at).filter(|it| it.start < at).cloned() {
                self.regions
                    .insert(region.split_off((at - region.start) / region.columns.len() as u64));
                self.regions.insert(region);
                self.rearrange();
            }
        }
    }

    /// Whether the region and the next could be one of no more than the usual length. Those that have
    /// been split, or have come from flash, are short.
    pub fn may_join_next(&self, region: &Region) -> bool {
        self.regions.at(region.blocks().end).is_some_and(|next| {
            region.start.0 >= FIRST_ADDRESS
                && region.tier == Tier::Disk
                && region.chunk_bytes == 0
                && !region.holds_log
                && region.leg_bytes + next.leg_bytes <= self.leg_bytes()
                && region.spares.is_empty()
                && next.spares.is_empty()
                && region.runs_into(next)
                && region.alloc_class() == next.alloc_class()
                && region.legs().all(|leg| !self.is_flash(leg.member))
                && [region, next].iter().all(|it| it.legs().all(|leg| !self.is_departing(it, leg)))
        })
    }

    pub fn join_next(&mut self, start: DiskAddress) -> Option<()> {
        let region = self.regions.at(start).filter(|region| self.may_join_next(region))?.clone();
        let next = self.regions.remove(region.blocks().end)?;
        self.regions.insert(Region { leg_bytes: region.leg_bytes + next.leg_bytes, ..region });
        self.rearrange();
        Some(())
    }
}
