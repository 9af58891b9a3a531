//! The orderings that the simulator compares. Each arranges the requests of one sorting set, and
//! says how many sets there are and whether streams move between them.

use crate::base::{DiskAddress, Moment, Seconds};
use crate::device::Mechanics;
use crate::sched::{Ordering, Policy, PreSeekingScan, Stop};

/// SCAN-EDF treats deadlines within this much of each other as equal.
const DEADLINE_GRAIN: Seconds = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    Fcfs,
    Sstf,
    Scan,
    CScan,
    Edf,
    ScanEdf,
    RoundRobin,
    SortingSets,
    /// Shortest access time first. It knows the platter's angle, as only a simulation can.
    Satf,
    /// Vin's path of the cheapest edges, which also knows the angle.
    GreedyPath,
}

impl Order {
    pub fn policy(self, disk: &Mechanics) -> Policy {
        let (one, each) = (Some(1), Some(usize::MAX));
        let (ordering, sets): (Box<dyn Ordering>, Option<usize>) = match self {
            Self::Fcfs => (Box::new(Sorted(|stop| (stop.arrival as i64, DiskAddress::START))), one),
            Self::Sstf => (Box::new(Nearest(None)), one),
            Self::Scan => (Box::new(PreSeekingScan), one),
            Self::CScan => (Box::new(Sorted(|stop| (0, stop.address))), one),
            Self::Edf | Self::RoundRobin => (Box::new(PreSeekingScan), each),
            Self::ScanEdf => (
                Box::new(Sorted(|stop| ((stop.workahead / DEADLINE_GRAIN) as i64, stop.address))),
                one,
            ),
            Self::SortingSets => (Box::new(PreSeekingScan), None),
            Self::Satf => (Box::new(Nearest(Some(disk.clone()))), one),
            Self::GreedyPath => (Box::new(GreedyPath(disk.clone())), one),
        };
        let policy =
            Policy { ordering, sets, by_deadline: self != Self::RoundRobin, ..Policy::default() };
        match self {
            // Vin's admission does not ask how long a start takes.
            Self::Satf | Self::GreedyPath => Policy { longest_filling: f64::INFINITY, ..policy },
            _ => policy,
        }
    }
}

struct Sorted(fn(&Stop) -> (i64, DiskAddress));

impl Ordering for Sorted {
    fn arrange(&mut self, stops: &mut [Stop], _: DiskAddress, _: Moment) {
        stops.sort_by_key(self.0);
    }
}

/// Always the nearest request next: in time if the disk is given, or else in distance.
struct Nearest(Option<Mechanics>);

impl Ordering for Nearest {
    fn arrange(&mut self, stops: &mut [Stop], mut head: DiskAddress, mut now: Moment) {
        for next in 0..stops.len() {
            let cost = |stop: &Stop| {
                self.0.as_ref().map_or(head.abs_diff(stop.address) as f64, |disk| {
                    disk.reach(head, stop.address, now)
                })
            };
            let costs = stops.iter().map(cost).enumerate().skip(next);
            let Some((nearest, time)) = costs.min_by(|a, b| a.1.total_cmp(&b.1)) else { return };
            stops.swap(next, nearest);
            let Stop { address, len, .. } = stops[next];
            now = now + self.0.as_ref().map_or(0.0, |disk| time + disk.transfer(address, len));
            head = address + len;
        }
    }
}

struct GreedyPath(Mechanics);

impl Ordering for GreedyPath {
    /// Takes edges from the cheapest on, unless one would fork a path or close a loop. The last
    /// node is the head's present place.
    fn arrange(&mut self, stops: &mut [Stop], head: DiskAddress, now: Moment) {
        let (disk, start) = (&self.0, stops.len());
        // When a request ends, the platter's angle is that of its last byte.
        let ends = stops.iter().map(|stop| stop.address + stop.len);
        let ends = ends.map(|end| (end, Moment(disk.transfer(DiskAddress::START, end.0))));
        let mut edges: Vec<(Seconds, usize, usize)> = Vec::new();
        for (from, (place, time)) in ends.chain([(head, now)]).enumerate() {
            let times = stops.iter().map(|stop| disk.reach(place, stop.address, time));
            edges.extend(times.enumerate().map(|(to, time)| (time, from, to)));
        }
        edges.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (mut next, mut entered) = (vec![None; start + 1], vec![false; start]);
        // For the two ends of each path, the other end.
        let mut other_end: Vec<usize> = (0..=start).collect();
        for (_, from, to) in edges {
            if next[from].is_none() && !entered[to] && other_end[from] != to {
                (next[from], entered[to]) = (Some(to), true);
                let (first, last) = (other_end[from], other_end[to]);
                (other_end[first], other_end[last]) = (last, first);
            }
        }
        let path: Vec<Stop> =
            std::iter::successors(next[start], |&at| next[at]).map(|at| stops[at]).collect();
        stops.copy_from_slice(&path);
    }
}
