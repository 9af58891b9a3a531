//! What a stream asks of each disk of a volume: while all work, and when any one has failed.

use super::demand::Demand;
use super::layout::Site;
use super::profile::DiskProfile;
use super::sharing::{Columns, Sharing};
use crate::base::{ByteRate, DiskAddress, Seconds, common};
use crate::device::Access;
use crate::pool_map::{AllocClass, MemberId, PoolMap, Presence, Region, Tier, Want};
use itertools::Itertools;
use parking_lot::Mutex;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// A stream that stays in one chunk for longer has that chunk's disk to itself, as far as any
/// buffer can tell.
const LONGEST_CHUNK: Seconds = 24.0;
/// So has one whose file breaks into more pieces than this in each round of the disks.
const MOST_PIECES_IN_ROW: u64 = 3;
/// The share of the bytes that may lie worse than a reservation is charged for. A stream of such a file
/// gets what more it needs if that fits.
pub const EXCEPTIONS: f64 = 0.1;

pub type Disks = BTreeMap<MemberId, Arc<DiskProfile>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
    /// Those that have been worked out so far.
    sharings: Arc<Mutex<BTreeMap<Columns, Arc<Sharing>>>>,
}

impl Geography {
    pub fn of(pool_map: PoolMap) -> Self {
        let profile = |(&id, member): (&MemberId, &crate::pool_map::Member)| {
            (id, Arc::new(DiskProfile::timed(&member.timing, member.bytes)))
        };
        let disks = pool_map.members().iter().map(profile).collect();
        Self { disks, pool_map, sharings: Arc::default() }
    }

    pub fn sharing(&self, columns: &Columns) -> Arc<Sharing> {
        let mut known = self.sharings.lock();
        known.get(columns).cloned().unwrap_or_else(|| {
            known.entry(columns.clone()).or_insert(Sharing::of(columns).into()).clone()
        })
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
        // A leg on flash that is about to go carries nothing.
        let carries =
            |&id: &MemberId| alloc_class.tier != Tier::Disk || !self.pool_map.is_flash(id);
        let present = |legs: &Vec<MemberId>| self.present(legs.iter().copied().filter(carries));
        let there: Columns = alloc_class.columns.iter().map(present).collect();
        let columns = match (access, &there[..]) {
            (Access::Read, [only]) if only.len() > 1 => {
                [((only[0], When::Always), 1.0), ((only[1], When::Failed(only[0])), 1.0)].into()
            }
            (Access::Read, _) if there.iter().any(|legs| legs.len() > 1) => {
                // While a disk is missing, that is the failure which was provided for.
                let may_fail = f64::from(self.pool_map.missing().next().is_none());
                let cases = |(&id, &(now, most)): (&MemberId, &(f64, f64))| {
                    [((id, When::Always), now), ((id, When::AnyFailed), (most - now) * may_fail)]
                };
                self.sharing(&there).loads.iter().flat_map(cases).collect()
            }
            _ => {
                let legs = there.iter().flatten().map(|&id| ((id, When::Always), 1.0));
                legs.into_grouping_map().sum().into_iter().collect()
            }
        };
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

    /// The classes that have such striped data or would get it, but for the worst few. A class that was made
    /// before disks were added, or that has been rebuilt on fewer, carries less than a new one.
    fn stripes(&self, want: Want) -> Vec<Place> {
        let disks =
            self.disks.keys().copied().filter(|&id| !self.pool_map.is_flash(id)).collect_vec();
        let newest = PoolMap::class_among(want, &disks, |_, _| 0.0);
        let regions = self.pool_map.regions().iter().filter(|region| {
            (region.chunk_bytes, region.copies, region.tier)
                == (want.chunk_bytes, want.copies, Tier::Disk)
        });
        let classes = regions.map(|it| (it.alloc_class(), it.bytes())).into_grouping_map().sum();
        let mut excepted = classes.values().sum::<u64>() as f64 * EXCEPTIONS;
        let busiest = |place: &Place| {
            let by_disk = place.columns.iter().map(|(key, &columns)| (key.0, columns));
            by_disk.into_grouping_map().sum().into_values().fold(0.0, f64::max) / place.width as f64
        };
        let places = classes
            .into_iter()
            .sorted()
            .map(|(class, bytes)| (self.alloc_class(&class, Access::Read), bytes));
        let usual = places.sorted_by(|a, b| busiest(&b.0).total_cmp(&busiest(&a.0))).filter(
            |(_, bytes)| {
                excepted -= *bytes as f64;
                excepted < 0.0
            },
        );
        usual
            .map(|it| it.0)
            .chain(newest.map(|class| self.alloc_class(&class, Access::Read)))
            .collect()
    }

    /// For a file that is not known yet, and is `likely` to lie in those blocks.
    fn anywhere(&self, want: Want, likely: Range<DiskAddress>) -> Vec<Place> {
        let there =
            self.present(self.disks.keys().copied().filter(|&id| !self.pool_map.is_flash(id)));
        let (mut bands, known) =
            (self.slowest_bands(there.into_iter()), self.bands_within(&likely));
        bands.iter_mut().for_each(|(id, band)| *band = *known.get(id).unwrap_or(band));
        let stripes =
            if want.chunk_bytes > 0 && bands.len() > 1 { self.stripes(want) } else { Vec::new() };
        if stripes.is_empty() {
            let columns = bands.keys().map(|&id| ((id, When::Always), 1.0)).collect();
            return vec![Place { width: 1, chunk_bytes: 0, leg_bytes: u64::MAX, columns, bands }];
        }
        stripes.into_iter().map(|place| Place { bands: bands.clone(), ..place }).collect()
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
            Site::Anywhere(want, start, end) => self.anywhere(want, start..end),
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
