//! The region map: where each stretch of a volume's addresses lies on its members.
//!
//! A region is dealt out over its *columns*, a chunk to each in turn. Every column has one *leg*
//! for each copy: a run of one member's bytes.

use crate::base::{DiskAddress, common};
pub use crate::format::label::{MemberId, Tier};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leg {
    pub member: MemberId,
    /// The member's byte at which it begins.
    pub at: u64,
}

/// A leg that writes pass over, so that only sums vouch for its bytes: the late copy on a disk of what
/// lies on flash alone, or a worn leg until its replacement is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spare {
    pub column: usize,
    pub leg: Leg,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    pub start: DiskAddress,
    pub leg_bytes: u64,
    /// 0 with one column.
    pub chunk_bytes: u64,
    /// How many legs each column should have.
    pub copies: u8,
    /// It is kept for the log.
    pub holds_log: bool,
    pub tier: Tier,
    /// Readers prefer a column's first leg.
    pub columns: Vec<Vec<Leg>>,
    pub spares: Vec<Spare>,
}

/// What regions have in common whose free space can serve the same files.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AllocClass {
    pub copies: u8,
    pub holds_log: bool,
    pub tier: Tier,
    pub chunk_bytes: u64,
    pub columns: Vec<Vec<MemberId>>,
}

/// Addresses that lie together on each of their legs.
#[derive(Clone, Debug)]
pub struct Span<'a> {
    pub blocks: Range<DiskAddress>,
    pub region: &'a Region,
    pub column: usize,
    pub legs: &'a [Leg],
    /// From the start of each leg.
    pub offset: u64,
}

impl AllocClass {
    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.columns.iter().flatten().copied()
    }
}

impl Span<'_> {
    pub fn bytes(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }

    /// Its bytes on the leg's member.
    pub fn on(&self, leg: &Leg) -> Range<u64> {
        leg.at + self.offset..leg.at + self.offset + self.bytes()
    }

    /// The addresses of some of those bytes.
    pub fn blocks_at(&self, leg: &Leg, bytes: &Range<u64>) -> Range<DiskAddress> {
        let (part, start) = (common(bytes, &self.on(leg)), leg.at + self.offset);
        self.blocks.start + (part.start - start)..self.blocks.start + (part.end - start)
    }

    pub fn spares(&self) -> impl Iterator<Item = &Leg> {
        let own = self.region.spares.iter().filter(|spare| spare.column == self.column);
        own.map(|spare| &spare.leg)
    }

    pub fn part(&self, blocks: Range<DiskAddress>) -> Self {
        Self { offset: self.offset + (blocks.start - self.blocks.start), blocks, ..*self }
    }
}

impl Region {
    pub fn bytes(&self) -> u64 {
        self.leg_bytes * self.columns.len() as u64
    }

    pub fn blocks(&self) -> Range<DiskAddress> {
        self.start.span(self.bytes())
    }

    pub fn legs(&self) -> impl Iterator<Item = &Leg> {
        self.columns.iter().flatten()
    }

    pub fn legs_and_spares(&self) -> impl Iterator<Item = &Leg> {
        self.legs().chain(self.spares.iter().map(|spare| &spare.leg))
    }

    pub fn bytes_of(&self, leg: &Leg) -> Range<u64> {
        leg.at..leg.at + self.leg_bytes
    }

    pub fn alloc_class(&self) -> AllocClass {
        let members = |legs: &Vec<Leg>| legs.iter().map(|leg| leg.member).collect();
        let Self { copies, holds_log, tier, chunk_bytes, .. } = *self;
        AllocClass {
            copies,
            holds_log,
            tier,
            chunk_bytes,
            columns: self.columns.iter().map(members).collect(),
        }
    }

    /// Whether each leg of the next region begins where its own ends.
    pub fn runs_into(&self, next: &Self) -> bool {
        self.legs().map(|leg| Leg { at: leg.at + self.leg_bytes, ..*leg }).eq(next.legs().copied())
    }

    fn chunk(&self) -> u64 {
        if self.chunk_bytes == 0 { self.leg_bytes } else { self.chunk_bytes }
    }

    /// The bytes of each leg, counted from its start, that hold its part of the blocks.
    pub fn offsets_of(&self, blocks: &Range<DiskAddress>) -> Range<u64> {
        let (part, width) = (common(blocks, &self.blocks()), self.columns.len() as u64);
        (part.start - self.start) / width..(part.end - self.start) / width
    }

    /// From `address` to the end of its chunk, or to `end`.
    fn span_at(&self, address: DiskAddress, end: DiskAddress) -> Span<'_> {
        let (chunk, width) = (self.chunk(), self.columns.len() as u64);
        let (number, within) = ((address - self.start) / chunk, (address - self.start) % chunk);
        Span {
            blocks: address..end.min(address + (chunk - within)),
            region: self,
            column: (number % width) as usize,
            legs: &self.columns[(number % width) as usize],
            offset: number / width * chunk + within,
        }
    }

    /// The first span of a column among these bytes of its legs.
    pub fn column_span(&self, column: usize, offsets: &Range<u64>) -> Span<'_> {
        let chunk = self.chunk();
        let number = offsets.start / chunk * self.columns.len() as u64 + column as u64;
        let address = self.start + number * chunk + offsets.start % chunk;
        self.span_at(address, address + (offsets.end - offsets.start))
    }

    /// Keeps the first `leg_bytes` of each leg, which are whole chunks, and returns the rest.
    pub fn split_off(&mut self, leg_bytes: u64) -> Self {
        let mut rest = Self { leg_bytes: self.leg_bytes - leg_bytes, ..self.clone() };
        self.leg_bytes = leg_bytes;
        rest.start = self.blocks().end;
        rest.columns.iter_mut().flatten().for_each(|leg| leg.at += leg_bytes);
        rest.spares.iter_mut().for_each(|spare| spare.leg.at += leg_bytes);
        rest
    }
}

/// By start. They do not overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Regions(BTreeMap<DiskAddress, Region>);

impl FromIterator<Region> for Regions {
    fn from_iter<I: IntoIterator<Item = Region>>(regions: I) -> Self {
        Self(regions.into_iter().map(|region| (region.start, region)).collect())
    }
}

impl Regions {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Region> {
        self.0.values()
    }

    pub fn mapped(&self) -> RangeSet<DiskAddress> {
        self.iter().map(Region::blocks).collect()
    }

    pub fn at(&self, address: DiskAddress) -> Option<&Region> {
        let (_, region) = self.0.range(..=address).next_back()?;
        region.blocks().contains(&address).then_some(region)
    }

    pub fn overlapping(
        &self,
        blocks: &Range<DiskAddress>,
    ) -> impl Iterator<Item = &Region> + use<'_> {
        let first = self.at(blocks.start).map_or(blocks.start, |region| region.start);
        self.0.range(first..blocks.end.max(first)).map(|(_, region)| region)
    }

    /// In order. Addresses that no region has are left out.
    pub fn spans(&self, blocks: Range<DiskAddress>) -> impl Iterator<Item = Span<'_>> {
        self.overlapping(&blocks).flat_map(move |region| {
            let mut rest = common(&blocks, &region.blocks());
            std::iter::from_fn(move || {
                let span = (!rest.is_empty()).then(|| region.span_at(rest.start, rest.end))?;
                rest.start = span.blocks.end;
                Some(span)
            })
        })
    }

    /// The last address up to `address` at which a file goes on on another disk.
    pub fn border_before(&self, address: DiskAddress) -> Option<DiskAddress> {
        let region = self.at(address).filter(|region| region.chunk_bytes > 0)?;
        Some(address - (address - region.start) % region.chunk_bytes)
    }

    pub(super) fn insert(&mut self, region: Region) {
        self.0.insert(region.start, region);
    }

    pub(super) fn remove(&mut self, start: DiskAddress) -> Option<Region> {
        self.0.remove(&start)
    }
}
