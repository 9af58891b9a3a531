//! Where the streams of a volume of several disks are served, and whether they fit there.

use super::pacer::{Pacer, Seat, new_want};
use super::stream::StreamId;
use crate::base::{ByteRate, Shortage};
use crate::model::pacing::{Pacing, Placed, Supplies};
use crate::model::spread::When;
use crate::model::{Demand, admission::highest_rate};
use crate::roster::{MemberId, Roster, Shelf, Want};
use std::collections::BTreeMap;

/// A writer is placed by the time that the disks have left, and by their room with this weight.
const ROOM_WEIGHT: f64 = 0.5;

impl Pacer {
    /// Each writer goes to the disks that have the most time and room once those before it are placed.
    pub(super) fn seats_for<'a>(
        &self,
        demands: impl Iterator<Item = &'a Demand>,
        others: &[Placed<'_>],
    ) -> Vec<Seat> {
        let members = self.geography.roster.members();
        let (mut taken, mut counted) = (BTreeMap::<MemberId, f64>::new(), others.iter().copied());
        let count = |taken: &mut BTreeMap<MemberId, f64>, (demand, spread): Placed<'_>| {
            for share in &spread.shares {
                let weight = if share.when == When::Always { 1.0 } else { 0.5 };
                *taken.entry(share.disk).or_default() +=
                    weight * share.columns / spread.width as f64 * demand.bytes_s.0
                        / share.band_bytes_s.0;
            }
        };
        let (mut seats, mut last) = (Vec::<Seat>::new(), None);
        for demand in demands {
            let shelf = new_want(demand).and_then(|want| {
                counted.by_ref().for_each(|other| count(&mut taken, other));
                let fullness = |id: MemberId| self.fullness.get(&id).copied().unwrap_or(0.0);
                let cost =
                    |id: MemberId, _| taken.get(&id).unwrap_or(&0.0) + ROOM_WEIGHT * fullness(id);
                let among = |chosen: &dyn Fn(MemberId) -> bool, least: u8| {
                    let ids: Vec<MemberId> = members
                        .keys()
                        .copied()
                        .filter(|&id| {
                            members[&id].is_open() && !members[&id].is_flash() && chosen(id)
                        })
                        .collect();
                    let copies = want.copies.min(ids.len() as u8).max(least);
                    Some(Shelf {
                        copies: want.copies,
                        ..Roster::shelf_among(Want { copies, ..want }, &ids, cost)?
                    })
                };
                among(&|id| members[&id].works() && fullness(id) < 1.0, want.copies)
                    .or_else(|| among(&|_| true, 1))
            });
            let spread = match seats.last().filter(|_| shelf.is_none() && last == Some(demand)) {
                Some(same) => same.spread.clone(),
                None => self.geography.spread(demand, shelf.as_ref()),
            };
            count(&mut taken, (demand, &spread));
            seats.push(Seat { spread, shelf });
            last = Some(demand);
        }
        seats
    }

    pub(super) fn agree(
        &self,
        supplies: &Supplies,
        others: &[Placed<'_>],
        new: &[&Demand],
    ) -> Result<Pacing, Shortage> {
        let seats = self.seats_for(new.iter().copied(), others);
        let all: Vec<Placed<'_>> = others
            .iter()
            .copied()
            .chain(new.iter().zip(&seats).map(|(demand, seat)| (*demand, &seat.spread)))
            .collect();
        supplies.agree(&all).map_err(|refusal| refusal.0)
    }

    pub(super) fn rate_beside(
        &self,
        supplies: &Supplies,
        others: &[Placed<'_>],
        like: &Demand,
        count: usize,
    ) -> u64 {
        let most: ByteRate = self.geography.disks.values().map(|disk| disk.fastest_rate()).sum();
        highest_rate(like, most, |trial| self.agree(supplies, others, &vec![trial; count]).is_ok())
    }

    /// Whether the streams would still fit if the volume's layout were that.
    pub fn would_fit(&self, roster: Roster) -> bool {
        let mut other = Self::new(roster.clone(), self.supplies.memory_bytes);
        other.follow(roster, self.supplies.has_copies);
        other
            .agree(
                &other.supplies,
                &[],
                &Vec::from_iter(self.others(&[]).iter().map(|stream| stream.0)),
            )
            .is_ok()
    }

    /// Gives a writer the shelf that a new one would get, if that fits or if it `must` move.
    pub fn move_writer(&mut self, id: StreamId, must: bool) {
        let (demand, others) = (&self.streams[id.0].demand, self.others(&[id]));
        if must || self.agree(&self.supplies, &others, &[demand]).is_ok() {
            let seats = self.seats_for([demand].into_iter(), &others);
            self.seats.extend(seats.into_iter().map(|seat| (id, seat)));
            self.stale = true;
        }
    }

    /// Gives a stream the demand that it has, in words that fit several disks. It cannot be refused.
    pub fn restate(&mut self, id: StreamId, demand: Demand) {
        self.streams[id.0].demand = demand;
        self.move_writer(id, true);
    }
}
