//! Which disks serve each stream, as the disks and the regions change.

use super::Scheduler;
use super::queue::Queue;
use super::stream::{Placement, StreamId};
use crate::base::{DiskAddress, Moment, overlap};
use crate::model::spread::{Geography, Placed, When};
use crate::model::{Demand, Supply, layout::Site};
use crate::pool_map::{AllocClass, MemberId, PoolMap, Want};
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// A writer is placed by the time that the disks have left, and by their room with this weight. Time counts
/// more, since data can be moved later and a refusal cannot be undone.
const ROOM_WEIGHT: f64 = 0.5;

fn new_want(demand: &Demand) -> Option<Want> {
    let mut sites = demand.layout.sites.iter();
    sites.find_map(|site| if let Site::New(want) = site { Some(*want) } else { None })
}

impl<Item> Scheduler<Item> {
    /// Each writer goes to the disks that have the most time and room once those before it are placed.
    pub(super) fn place<'a>(
        &self,
        demands: impl Iterator<Item = &'a Demand>,
        others: &[Placed<'_>],
    ) -> Vec<Placement> {
        let members = self.geography.pool_map.members();
        let (mut taken, mut counted) = (BTreeMap::<MemberId, f64>::new(), others.iter().copied());
        let count = |taken: &mut BTreeMap<MemberId, f64>, (demand, spread): Placed<'_>| {
            for share in &spread.shares {
                let weight = if share.when == When::Always { 1.0 } else { 0.5 };
                *taken.entry(share.disk).or_default() +=
                    weight * share.columns / spread.width as f64 * demand.bytes_s.0
                        / share.band_bytes_s.0;
            }
        };
        let (mut placements, mut last) = (Vec::<Placement>::new(), None);
        for demand in demands {
            let alloc_class = new_want(demand).and_then(|want| {
                counted.by_ref().for_each(|other| count(&mut taken, other));
                let fullness = |id: MemberId| self.fullness.get(&id).copied().unwrap_or(0.0);
                let cost =
                    |id: MemberId, _| taken.get(&id).unwrap_or(&0.0) + ROOM_WEIGHT * fullness(id);
                let among = |chosen: &dyn Fn(MemberId) -> bool, least: u8| {
                    let ids: Vec<MemberId> = members
                        .keys()
                        .copied()
                        .filter(|&id| !members[&id].is_flash() && chosen(id))
                        .collect();
                    let copies = want.copies.min(ids.len() as u8).max(least);
                    Some(AllocClass {
                        copies: want.copies,
                        ..PoolMap::class_among(Want { copies, ..want }, &ids, cost)?
                    })
                };
                let is_open = |id: MemberId| members[&id].is_open();
                among(&|id| is_open(id) && members[&id].works() && fullness(id) < 1.0, want.copies)
                    .or_else(|| among(&is_open, 1))
                    .or_else(|| among(&|_| true, 1))
            });
            let spread = match placements
                .last()
                .filter(|it| it.alloc_class == alloc_class && last == Some(demand))
            {
                Some(same) => same.spread.clone(),
                None => self.geography.spread(demand, alloc_class.as_ref()).into(),
            };
            count(&mut taken, (demand, &spread));
            placements.push(Placement { spread, alloc_class });
            last = Some(demand);
        }
        placements
    }

    pub fn is_charged_on(&self, id: StreamId, disk: MemberId) -> bool {
        self.streams[id.0].placement.spread.shares.iter().any(|share| share.disk == disk)
    }

    /// Whether a stream was admitted for any of these blocks.
    pub fn has_site_in(&self, blocks: &Range<DiskAddress>) -> bool {
        let mut sites = self.streams().flat_map(|(_, stream)| stream.demand.layout.sites.iter());
        sites
            .any(|site| matches!(*site, Site::Blocks(start, end) if overlap(&(start..end), blocks)))
    }

    pub fn set_fullness(&mut self, fullness: BTreeMap<MemberId, f64>) {
        self.fullness = fullness;
    }

    /// Follows a change of the regions or the members. The streams stay, even if they fit no longer. The
    /// queue of a member that has left must be empty.
    pub fn follow(&mut self, pool_map: PoolMap, has_copies: bool, now: Moment) {
        if self.geography.pool_map.has_same_legs(&pool_map) && has_copies == self.has_copies {
            self.geography.pool_map = pool_map;
            return;
        }
        (self.geography, self.has_copies) = (Geography::of(pool_map), has_copies);
        self.queues.retain(|id, _| self.geography.disks.contains_key(id));
        for (&id, disk) in &self.geography.disks {
            self.queues
                .entry(id)
                .or_insert_with(|| Queue::new(disk.clone()))
                .set_disk(disk.clone());
        }
        let mut last = None::<(Arc<_>, Arc<_>)>;
        for (_, stream) in &mut self.streams {
            let new =
                match last.take().filter(|(old, _)| Arc::ptr_eq(old, &stream.placement.spread)) {
                    Some((_, new)) => new,
                    None => Arc::new(self.geography.spread(&stream.demand, stream.alloc_class())),
                };
            last = Some((std::mem::replace(&mut stream.placement.spread, new.clone()), new));
        }
        self.note_move();
        self.review(now);
    }

    /// The member has another device, to which nothing of the old one's is owed.
    pub fn renew_queue(&mut self, disk: MemberId) {
        let queue = self.queue_mut(disk);
        *queue = Queue::new(queue.disk().clone());
        self.list_members();
    }

    fn note_move(&mut self) {
        self.list_members();
        (self.is_stale, self.has_moved) = (true, true);
    }

    /// A scheduler without streams for the volume as it would be with that pool map.
    pub fn on(&self, pool_map: PoolMap, has_copies: bool) -> Scheduler<()> {
        let policy =
            super::Policy { rebuild_within: self.policy.rebuild_within, ..Default::default() };
        Scheduler::new(pool_map, has_copies, self.memory_bytes, policy)
    }

    /// Whether it could carry these streams alone. They have their buffers, or have time to fill them.
    pub fn carries(&self, demands: &[Demand]) -> bool {
        let supply = Supply { longest_filling: f64::INFINITY, ..self.supply(1.0) };
        self.agree(&supply, &[], &Vec::from_iter(demands)).is_ok()
    }

    /// Gives a writer the allocation class that a new one would get, if that fits or if it `must` move.
    pub fn move_writer(&mut self, id: StreamId, must: bool) {
        let (demand, others) = (&self.streams[id.0].demand, self.others(&[id]));
        let placement = self.place([demand].into_iter(), &others).remove(0);
        if placement.alloc_class != self.streams[id.0].placement.alloc_class
            && (must || self.check(std::slice::from_ref(demand), &[id]).is_ok())
        {
            self.streams[id.0].placement = placement;
            self.note_move();
        }
    }

    /// Places a stream anew, whose demand now names other sites. It cannot be refused.
    pub fn restate(&mut self, id: StreamId, demand: Demand) {
        let placement = self.place([&demand].into_iter(), &self.others(&[id])).remove(0);
        (self.streams[id.0].demand, self.streams[id.0].placement) = (demand, placement);
        self.note_move();
    }
}
