//! What a stream asks of each disk of a volume: while all work, and when any one has failed.

use super::demand::Demand;
use super::layout::Site;
use super::profile::DiskProfile;
use crate::base::{ByteRate, DiskAddress, Seconds, common};
use crate::device::Access;
use crate::pool_map::{AllocClass, MemberId, PoolMap, Presence, Region, Tier, Want};
use itertools::Itertools;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// A stream that stays in one chunk for longer has that chunk's disk to itself, as far as any
/// buffer can tell.
const LONGEST_CHUNK: Seconds = 24.0;
/// So has one whose file breaks into more pieces than this in each round of the disks.
const MOST_PIECES_IN_ROW: u64 = 3;

pub type Disks = BTreeMap<MemberId, Arc<DiskProfile>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum When {
    Always,
    /// On top of that, while this member has failed.
    Failed(MemberId),
    AnyFailed,
}

#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub disk: MemberId,
    pub when: When,
    /// How many of the stream's columns it serves.
    pub columns: f64,
    pub band_bytes_s: ByteRate,
}

#[derive(Clone, Debug, Default)]
pub struct Spread {
    pub shares: Vec<Share>,
    /// The stream takes so many columns in turn, for a chunk each. With 1 it may stay on any.
    pub width: u64,
    pub chunk_bytes: u64,
    /// It must seek at least after so many bytes, where a leg or a chunk ends.
    pub piece_bytes: u64,
    /// It can go on without one of its disks, once the failure has been noticed.
    pub fails_over: bool,
}

/// A stream as admission sees it.
pub type Placed<'a> = (&'a Demand, &'a Spread);

impl Spread {
    /// What it asks while all disks work.
    pub fn usual_shares(&self) -> impl Iterator<Item = &Share> {
        self.shares.iter().filter(|share| share.when == When::Always)
    }

    /// How fast the first of these blocks are read, as a share of the rate that was charged for their disk.
    pub fn speed_at(&self, pool_map: &PoolMap, blocks: Range<DiskAddress>) -> Option<f64> {
        let span = pool_map.regions().spans(blocks).next()?;
        let (leg, bytes) = span.legs.first().map(|leg| (leg, span.on(leg)))?;
        let charged = self.usual_shares().find(|share| share.disk == leg.member)?.band_bytes_s;
        let member = pool_map.members().get(&leg.member)?;
        let disk = DiskProfile::timed(&member.timing, member.bytes);
        Some(disk.rate_within(&(DiskAddress(bytes.start)..DiskAddress(bytes.end))).0 / charged.0)
    }
}

/// One place where a stream may be.
struct Place {
    width: u64,
    chunk_bytes: u64,
    leg_bytes: u64,
    /// The columns that each disk serves.
    columns: BTreeMap<(MemberId, When), f64>,
    bands: BTreeMap<MemberId, ByteRate>,
}

/// The disks of a volume, and where its regions lie on them.
#[derive(Clone)]
pub struct Geography {
    pub pool_map: PoolMap,
    pub disks: Disks,
}

impl Geography {
    pub fn of(pool_map: PoolMap) -> Self {
        let profile = |(&id, member): (&MemberId, &crate::pool_map::Member)| {
            (id, Arc::new(DiskProfile::timed(&member.timing, member.bytes)))
        };
        Self { disks: pool_map.members().iter().map(profile).collect(), pool_map }
    }

    /// Sizes the transfers.
    pub fn slowest_disk(&self) -> DiskProfile {
        let slowness = |disk: &&Arc<DiskProfile>| {
            (disk.is_mechanical(), std::cmp::Reverse(disk.slowest_rate().whole()))
        };
        let rank = |(id, disk): &(&MemberId, &Arc<DiskProfile>)| {
            (!self.pool_map.is_flash(**id), slowness(disk))
        };
        let (_, slowest) = self.disks.iter().max_by_key(rank).expect("a pool map has a member");
        (**slowest).clone()
    }

    fn slowest_bands(
        &self,
        members: impl Iterator<Item = MemberId>,
    ) -> BTreeMap<MemberId, ByteRate> {
        members.filter_map(|id| Some((id, self.disks.get(&id)?.slowest_rate()))).collect()
    }

    /// The slowest rate of each disk that has any of the blocks.
    fn bands_within(&self, blocks: &Range<DiskAddress>) -> BTreeMap<MemberId, ByteRate> {
        let regions = self.pool_map.regions().overlapping(blocks);
        let rates = regions.flat_map(|region| {
            let offsets = region.offsets_of(blocks);
            region.legs().filter_map(move |leg| {
                let bytes = DiskAddress(leg.at + offsets.start)..DiskAddress(leg.at + offsets.end);
                Some((leg.member, self.disks.get(&leg.member)?.rate_within(&bytes)))
            })
        });
        rates.into_grouping_map().reduce(|a, _, b| a.min(b)).into_iter().collect()
    }

    /// Those of the members that are not missing. If all are, a stream waits for them.
    fn present(&self, members: impl Iterator<Item = MemberId> + Clone) -> Vec<MemberId> {
        let is_there = |&id: &MemberId| self.pool_map.presence(id) != Presence::Missing;
        let has_any = members.clone().any(|id| is_there(&id));
        members.filter(|id| is_there(id) || !has_any).collect()
    }

    fn alloc_class(&self, alloc_class: &AllocClass, access: Access) -> Place {
        let mut columns = BTreeMap::new();
        for legs in &alloc_class.columns {
            // A leg on flash that is about to go carries nothing.
            let carries =
                |&id: &MemberId| alloc_class.tier != Tier::Disk || !self.pool_map.is_flash(id);
            let there = self.present(legs.iter().copied().filter(carries));
            let served: Vec<(MemberId, When)> = match (access, &there[..]) {
                (Access::Read, &[first, second, ..]) => {
                    vec![(first, When::Always), (second, When::Failed(first))]
                }
                _ => there.iter().map(|&id| (id, When::Always)).collect(),
            };
            served.into_iter().for_each(|key| *columns.entry(key).or_default() += 1.0);
        }
        let (width, bands) =
            (alloc_class.columns.len() as u64, self.slowest_bands(alloc_class.members()));
        Place { width, chunk_bytes: alloc_class.chunk_bytes, leg_bytes: u64::MAX, columns, bands }
    }

    fn region(&self, region: &Region, blocks: &Range<DiskAddress>, access: Access) -> Place {
        let bands = self.bands_within(&common(blocks, &region.blocks()));
        // An extent may run on into the next region, which may lie elsewhere.
        let next =
            self.pool_map.regions().at(region.blocks().end).filter(|next| !region.runs_into(next));
        Place {
            leg_bytes: next.map_or(u64::MAX, |_| region.leg_bytes),
            bands,
            ..self.alloc_class(&region.alloc_class(), access)
        }
    }

    /// For a file that is not known yet, and is `likely` to lie in those blocks.
    fn anywhere(&self, want: Want, likely: Range<DiskAddress>) -> Place {
        let there =
            self.present(self.disks.keys().copied().filter(|&id| !self.pool_map.is_flash(id)));
        let (mut bands, known) =
            (self.slowest_bands(there.into_iter()), self.bands_within(&likely));
        bands.iter_mut().for_each(|(id, band)| *band = *known.get(id).unwrap_or(band));
        let is_striped = want.chunk_bytes > 0 && bands.len() > 1;
        let cases = [When::Always]
            .into_iter()
            .chain((is_striped && want.copies > 1).then_some(When::AnyFailed));
        let columns =
            cases.flat_map(|when| bands.keys().map(move |&id| ((id, when), 1.0))).collect();
        let (width, chunk_bytes) =
            if is_striped { (bands.len() as u64, want.chunk_bytes) } else { (1, 0) };
        Place { width, chunk_bytes, leg_bytes: u64::MAX, columns, bands }
    }

    fn is_usable_flash(&self, id: MemberId) -> bool {
        self.pool_map.members().get(&id).is_some_and(|member| member.is_flash() && member.is_open())
    }

    /// The share of the stream that the disks must bring.
    fn left_to_disks(&self, demand: &Demand) -> f64 {
        let share = |site: &Site| match *site {
            Site::Flash(_, id) => Some(f64::from(!self.is_usable_flash(id))),
            Site::Fed(_, bytes_s)
                if self.pool_map.flash().any(|(id, _)| self.is_usable_flash(id)) =>
            {
                Some(bytes_s as f64 / demand.bytes_s.0)
            }
            Site::Anywhere(..) => Some(1.0),
            _ => None,
        };
        demand.layout.sites.iter().filter_map(share).reduce(f64::max).unwrap_or(1.0).min(1.0)
    }

    /// What the stream asks of flash beside its legs there. A recording is charged on the disks as well,
    /// since they must keep up with it in the end, and take it at once if flash is full.
    fn on_flash(&self, demand: &Demand, width: u64) -> impl Iterator<Item = Share> {
        self.pool_map.flash().filter(|(id, _)| self.is_usable_flash(*id)).filter_map(
            move |(disk, _)| {
                let share = |site: &Site| match *site {
                    Site::Flash(_, id) => (id == disk).then_some(1.0),
                    Site::Fed(..) => Some(2.0),
                    Site::Anywhere(want, ..) | Site::New(want) => {
                        (want.tier == Tier::Flash).then_some(1.0)
                    }
                    _ => None,
                };
                let columns =
                    demand.layout.sites.iter().filter_map(share).reduce(f64::max)? * width as f64;
                Some(Share {
                    disk,
                    when: When::Always,
                    columns,
                    band_bytes_s: self.disks.get(&disk)?.slowest_rate(),
                })
            },
        )
    }

    fn places(&self, demand: &Demand, alloc_class: Option<&AllocClass>) -> Vec<Place> {
        let (regions, access) = (self.pool_map.regions(), demand.access);
        let of_site = |site: &Site| match *site {
            Site::Blocks(start, end) => regions
                .overlapping(&(start..end))
                .map(|r| self.region(r, &(start..end), access))
                .collect(),
            Site::Beside(address) => Vec::from_iter(
                regions.at(address).map(|r| self.alloc_class(&r.alloc_class(), access)),
            ),
            Site::Anywhere(want, start, end) => vec![self.anywhere(want, start..end)],
            Site::Flash(..) | Site::Fed(..) => Vec::new(),
            Site::New(_) => {
                Vec::from_iter(alloc_class.map(|alloc_class| self.alloc_class(alloc_class, access)))
            }
        };
        demand.layout.sites.iter().flat_map(of_site).collect()
    }

    /// A stream is in one place at a time, so each disk is charged the most that any place asks of it.
    /// A writer's new data goes to `alloc_class`.
    pub fn spread(&self, demand: &Demand, alloc_class: Option<&AllocClass>) -> Spread {
        let part = self.left_to_disks(demand);
        let places = if part > 0.0 { self.places(demand, alloc_class) } else { Vec::new() };
        let chunk_bytes = places.first().map_or(0, |place| place.chunk_bytes);
        let width = places.iter().map(|place| place.width).min().unwrap_or(1);
        // An itinerary may keep to one disk of a stripe.
        let is_striped = demand.layout.held_bytes == 0
            && places.iter().all(|place| place.chunk_bytes == chunk_bytes)
            && (1..(demand.bytes_s * LONGEST_CHUNK) as u64).contains(&chunk_bytes)
            && demand.layout.pieces(chunk_bytes * width) <= MOST_PIECES_IN_ROW;
        let (mut most, mut bands) = (BTreeMap::<(MemberId, When), f64>::new(), BTreeMap::new());
        for place in &places {
            for (&(disk, when), &columns) in &place.columns {
                let always =
                    place.columns.get(&(disk, When::Always)).filter(|_| when != When::Always);
                let all = if is_striped { columns + always.unwrap_or(&0.0) } else { 1.0 };
                most.entry((disk, when)).and_modify(|most| *most = most.max(all)).or_insert(all);
            }
            for (&disk, &rate) in &place.bands {
                bands
                    .entry(disk)
                    .and_modify(|least: &mut ByteRate| *least = least.min(rate))
                    .or_insert(rate);
            }
        }
        let share = |(&(disk, when), &all): (&(MemberId, When), &f64)| {
            let always = most.get(&(disk, When::Always)).filter(|_| when != When::Always);
            let columns = Some(all - always.unwrap_or(&0.0)).filter(|&columns| columns > 0.0)?;
            Some(Share { disk, when, columns: columns * part, band_bytes_s: *bands.get(&disk)? })
        };
        let piece = |place: &Place| match is_striped || place.chunk_bytes == 0 {
            true => place.leg_bytes.saturating_mul(place.width),
            false => place.chunk_bytes,
        };
        let width = if is_striped { width } else { 1 };
        let flash = self
            .on_flash(demand, width)
            .filter(|share| !most.contains_key(&(share.disk, When::Always)));
        let shares: Vec<Share> = most.iter().filter_map(share).chain(flash).collect();
        let has_spare = |place: &Place| place.columns.values().sum::<f64>() > place.width as f64;
        let has_copies = |site: &Site| matches!(site, Site::Anywhere(want, ..) if want.copies > 1);
        Spread {
            fails_over: places.iter().any(has_spare) && demand.access == Access::Write
                || demand.layout.sites.iter().any(has_copies)
                || most.keys().any(|key| key.1 != When::Always)
                || shares.iter().any(|share| self.pool_map.is_flash(share.disk)),
            shares,
            width,
            chunk_bytes: if is_striped { chunk_bytes } else { 0 },
            piece_bytes: places.iter().map(piece).min().unwrap_or(u64::MAX),
        }
    }
}
