//! How much more data there is room for, in each number of copies: at once, and once the balancer has
//! moved what is in the way.

use super::Space;
use crate::base::DiskAddress;
use crate::format::policy::MAX_COPIES;
use crate::pool_map::{ByCopies, Capacity, Tier, leg_unit};

/// The books of the regions at one moment, by their number of copies.
#[derive(Clone, Copy)]
pub struct Room {
    /// What the regions hold. That on flash counts as if it were on the disks, where it may have to go.
    pub used: ByCopies,
    /// What is free in them, and can be allocated.
    pub free: ByCopies,
    /// What is promised or held back.
    pub spoken: ByCopies,
    /// What no region has of the disks that get new legs.
    pub uncarved: Capacity,
    /// All that legs may have of the disks that stay.
    pub whole: Capacity,
    /// What may stay unused in the regions, since only whole rows of them can be given up.
    pub remnants: ByCopies,
}

impl Room {
    /// What must still be carved to keep the promises.
    pub fn shortfalls(&self) -> ByCopies {
        ByCopies::from_fn(|copies| {
            self.spoken[copies].saturating_sub(self.free[copies]).next_multiple_of(leg_unit(0))
        })
    }

    /// What is free in regions of that many copies and not spoken for.
    pub fn surplus(&self, copies: u8) -> i64 {
        self.free[copies] as i64 - self.spoken[copies] as i64
    }

    /// What can be promised without moving anything.
    pub fn ready(&self, copies: u8) -> i64 {
        let mut others = self.shortfalls();
        others[copies] = 0;
        self.surplus(copies)
            + match self.uncarved.left(others, copies) {
                left @ 0.. => left - left % leg_unit(0) as i64,
                // What cannot be carved for the others comes out of these regions.
                lacking => lacking * i64::from(copies),
            }
    }

    /// The same, if data may also go where it gets more copies than it needs.
    pub fn ready_in_at_least(&self, copies: u8) -> i64 {
        self.ready(copies)
            + (copies + 1..=MAX_COPIES).map(|more| self.surplus(more).max(0)).sum::<i64>()
    }

    pub fn taken(&self) -> ByCopies {
        ByCopies::from_fn(|copies| self.used[copies] + self.spoken[copies])
    }

    /// What fits if all data lies as well as it can.
    pub fn possible(&self, copies: u8) -> i64 {
        self.whole.left(self.beside(self.taken(), copies), copies)
    }

    /// What that data takes from data with so many copies.
    pub fn beside(&self, taken: ByCopies, copies: u8) -> ByCopies {
        let is_other = |other: u8| other != copies && taken[other] > 0;
        ByCopies::from_fn(|it| taken[it] + if is_other(it) { self.remnants[it] } else { 0 })
    }

    /// Whether the `uncarved` bytes would keep the promises at least as well as the present ones.
    pub fn would_keep_promises(&self, uncarved: Capacity, shortfalls: ByCopies) -> bool {
        (1..=MAX_COPIES).all(|copies| {
            uncarved.left(shortfalls, copies)
                >= self.uncarved.left(self.shortfalls(), copies).min(0)
        })
    }
}

impl Space {
    pub fn copies_at(&self, address: DiskAddress) -> Option<u8> {
        self.stocked_at(address).map(|stocked| stocked.alloc_class.copies)
    }

    /// The same as [`Self::coming_bytes`]. Leftovers are few, and count as if they had the `fewest` copies.
    pub fn coming(&self, fewest: u8) -> ByCopies {
        let mut coming = self.releases.bytes();
        coming[fewest] += self.leftover_bytes;
        coming
    }

    pub fn room(&self, spoken: ByCopies) -> Room {
        let [mut used, mut free, mut remnants] = [ByCopies::default(); 3];
        for (&id, stocked) in &self.stock.classes {
            let (unused, remnant) = (self.unused_on(id), &mut remnants[stocked.alloc_class.copies]);
            let row = leg_unit(stocked.alloc_class.chunk_bytes)
                * stocked.alloc_class.columns.len() as u64;
            *remnant = (row + 2 * leg_unit(0)).max(*remnant);
            used[stocked.alloc_class.copies] += stocked.bytes - unused;
            if !stocked.is_closed && stocked.alloc_class.tier != Tier::Flash {
                free[stocked.copies] += unused;
            }
        }
        Room {
            used,
            free,
            spoken,
            remnants,
            uncarved: self.stock.uncarved,
            whole: self.stock.whole,
        }
    }
}
