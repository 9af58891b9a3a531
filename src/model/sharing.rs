//! How the reads of a striped region are shared among its copies.
//!
//! The disk that has the other copy of a failed disk's column would get twice the reads. So it passes most of its own
//! column on to the next disk, which does the same, until all have an equal part (Hsiao and DeWitt's chained declustering).

use crate::pool_map::MemberId;
use itertools::Itertools;
use std::collections::{BTreeMap, VecDeque};

/// The disks that can serve each column, with the preferred one first.
pub type Columns = Vec<Vec<MemberId>>;

pub struct Sharing {
    /// The part of each column's reads that each of its disks serves.
    pub parts: Vec<Vec<f64>>,
    /// How many columns' worth each disk serves: now, and at most after any other one has failed.
    pub loads: BTreeMap<MemberId, (f64, f64)>,
}

/// A column's index, and that of a disk within it.
type Leg = (usize, usize);

/// Each column is cut into as many units as there are disks, so that equal loads are whole numbers.
struct Units<'a> {
    columns: &'a Columns,
    per_column: usize,
    units: Vec<Vec<usize>>,
    /// By disk.
    legs: Vec<Vec<Leg>>,
    loads: Vec<usize>,
}

impl<'a> Units<'a> {
    /// Shares them out so that the busiest disk has as few as it can.
    fn levelled(columns: &'a Columns) -> Self {
        let disks = columns.iter().flatten().map(|&id| usize::from(id)).unique().collect_vec();
        let (per_column, count) = (disks.len(), disks.iter().max().map_or(0, |last| last + 1));
        let (units, legs, loads) = (Vec::new(), vec![Vec::new(); count], vec![0; count]);
        let mut this = Self { columns, per_column, units, legs, loads };
        for (column, members) in columns.iter().enumerate() {
            let own = |copy: usize| if copy == 0 { per_column } else { 0 };
            this.units.push((0..members.len()).map(own).collect());
            for (copy, &id) in members.iter().enumerate() {
                this.legs[usize::from(id)].push((column, copy));
                this.loads[usize::from(id)] += own(copy);
            }
        }
        loop {
            let least = disks.iter().map(|&disk| this.loads[disk]).min().unwrap_or(0);
            let busy = disks.iter().copied().filter(|&disk| this.loads[disk] > least + 1);
            let mut busy = busy.sorted_by_key(|&disk| this.loads[disk]).rev();
            if !busy.any(|disk| this.pass_on(disk)) {
                return this;
            }
        }
    }

    fn disk(&self, (column, copy): Leg) -> usize {
        self.columns[column][copy].into()
    }

    /// Passes one unit from disk to disk, as far as the least busy one that it can reach. Says whether that helps.
    fn pass_on(&mut self, from: usize) -> bool {
        let mut steps: Vec<Option<(Leg, Leg)>> = vec![None; self.loads.len()];
        let (mut open, mut to) = (VecDeque::from([from]), from);
        while let Some(disk) = open.pop_front() {
            to = if self.loads[disk] < self.loads[to] { disk } else { to };
            for &giver in self.legs[disk].iter().filter(|leg| self.units[leg.0][leg.1] > 0) {
                for taker in (0..self.columns[giver.0].len()).map(|copy| (giver.0, copy)) {
                    let next = self.disk(taker);
                    if next != from && steps[next].is_none() {
                        steps[next] = Some((giver, taker));
                        open.push_back(next);
                    }
                }
            }
        }
        if self.loads[to] + 1 >= self.loads[from] {
            return false;
        }
        self.loads[from] -= 1;
        self.loads[to] += 1;
        while let Some((giver, taker)) = steps[to] {
            self.units[giver.0][giver.1] -= 1;
            self.units[taker.0][taker.1] += 1;
            to = self.disk(giver);
        }
        true
    }

    fn in_columns(&self, units: usize) -> f64 {
        units as f64 / self.per_column.max(1) as f64
    }

    fn load(&self, id: MemberId) -> f64 {
        self.loads.get(usize::from(id)).map_or(0.0, |&units| self.in_columns(units))
    }
}

impl Sharing {
    pub fn of(columns: &Columns) -> Self {
        let (now, disks) = (Units::levelled(columns), columns.iter().flatten().copied().unique());
        let mut loads =
            BTreeMap::from_iter(disks.clone().map(|id| (id, (now.load(id), now.load(id)))));
        for failed in disks {
            let others =
                |legs: &Vec<MemberId>| legs.iter().copied().filter(|&id| id != failed).collect();
            let left = columns.iter().map(others).collect();
            let then = Units::levelled(&left);
            loads.iter_mut().for_each(|(&id, (_, most))| *most = most.max(then.load(id)));
        }
        let parts = |units: &Vec<usize>| units.iter().map(|&units| now.in_columns(units)).collect();
        Self { parts: now.units.iter().map(parts).collect(), loads }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(count: MemberId, step: MemberId) -> Columns {
        (0..count).map(|first| vec![first, (first + step) % count]).collect()
    }

    #[test]
    fn a_failed_disks_load_falls_evenly_on_its_ring() {
        for (count, step, ring_length) in
            [(2, 1, 2.0), (4, 1, 4.0), (4, 2, 2.0), (12, 5, 12.0), (64, 1, 64.0)]
        {
            let sharing = Sharing::of(&ring(count, step));
            assert!(sharing.parts.iter().all(|parts| parts == &[1.0, 0.0]));
            let (even, unit) = (ring_length / (ring_length - 1.0), 1e-9);
            for &(now, most) in sharing.loads.values() {
                assert!(now == 1.0 && (most - even).abs() < unit, "{count} {step}: {most}");
            }
        }
    }

    #[test]
    fn four_columns_that_were_rebuilt_on_three_disks_are_shared_evenly() {
        let sharing = Sharing::of(&vec![vec![1, 2], vec![1, 2], vec![2, 3], vec![3, 1]]);
        assert_eq!(Vec::from_iter(sharing.loads.into_values()), [(4.0 / 3.0, 2.0); 3]);
        assert!(sharing.parts.iter().all(|parts| (parts.iter().sum::<f64>() - 1.0).abs() < 1e-9));
    }
}
