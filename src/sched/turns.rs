//! Turns the first sorting set of a schedule into a sweep.

use super::policy::{SlackUse, Stop};
use super::stream::{Horizon, Start, StreamId};
use super::{Allowance, Scheduler, Work};
use crate::base::{Moment, Seconds};
use crate::device::Access;

/// A stream is passed over while it has this share of the spare workahead.
const FULL_ENOUGH: f64 = 0.8;
/// One turn takes at most so many seeks from the slack.
const MOST_SPARE_SEEKS: u64 = 8;

impl<Job> Scheduler<Job> {
    /// The slack that full buffers give at the least.
    pub(super) fn spare(&self) -> Seconds {
        (self.target.horizon - self.target.safe_workahead() - self.margin()).max(0.0)
    }

    pub(super) fn horizon(&self) -> Horizon {
        let most = self.target.horizon;
        Horizon { most, enough: most - (1.0 - FULL_ENOUGH) * self.spare() }
    }

    /// Deals the streams into sets by deadline, if that loses no slack. Returns the slack.
    pub(super) fn reorder(&mut self, index: usize, slack: Seconds, now: Moment) -> Seconds {
        let (outlook, margin) = (self.outlook(now), self.margin());
        let schedule = &mut self.schedules[index];
        if !self.policy.by_deadline || !schedule.sweep.is_empty() {
            return slack;
        }
        let sets = schedule.by_deadline(&[], &schedule.terms, &self.streams, now);
        let better = schedule.slack_of(&sets, &schedule.terms, &self.streams, outlook) - margin;
        if better < slack {
            return slack;
        }
        schedule.sets = sets;
        better
    }

    /// Prepares the next set that has anything to do. `times` are the slack, and how much of it
    /// may go to longer turns.
    pub(super) fn begin_sweep(
        &mut self,
        index: usize,
        times: (Seconds, Seconds),
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) {
        for _ in 0..self.schedules[index].sets.len() {
            let schedule = &mut self.schedules[index];
            let busy =
                |set: &Vec<StreamId>| set.iter().any(|id| self.streams[id.0].outstanding > 0);
            if !schedule.sweep.is_empty() || schedule.sets.front().is_none_or(busy) {
                return;
            }
            let set = schedule.sets[0].clone();
            schedule.sets.rotate_left(1);
            self.prepare(index, set, times, work, now);
        }
    }

    fn prepare(
        &mut self,
        index: usize,
        mut set: Vec<StreamId>,
        (slack, extra): (Seconds, Seconds),
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) {
        let terms = self.schedules[index].terms.clone();
        set.retain(|id| self.streams[id.0].room() > 0 && !self.streams[id.0].has_enough(now));
        set.sort_by(|a, b| {
            self.streams[a.0].workahead(now).total_cmp(&self.streams[b.0].workahead(now))
        });

        // A viewer's second place, or its next file, may take a seek that was not charged. Those come
        // first out of the slack, of which longer turns use half at most.
        let seek = terms.costs.sweep(set.len() as f64) / set.len() as f64
            + terms.costs.settling(Access::Write);
        let is_live = |id: &StreamId| self.streams[id.0].start == Start::Live;
        let mut spare_seeks = if set.iter().any(is_live) { (slack / 2.0 / seek) as u64 } else { 0 };
        let (mut requests, mut stops, mut least) = (Vec::new(), Vec::new(), f64::INFINITY);
        for (rank, &id) in set.iter().enumerate() {
            let stream = &self.streams[id.0];
            let (demand, turn) = (&stream.demand, stream.demand.turn(terms.period, &terms.costs));
            let (more_time, longest) = match self.policy.slack_use {
                SlackUse::Cyclical => {
                    // While the period grows, turns grow towards their new size.
                    let coming = (demand.bytes_s * self.target_terms(index).period) as u64;
                    (extra / set.len() as f64, self.disk.efficient_bytes().max(coming))
                }
                SlackUse::Greedy if rank == 0 => (extra, u64::MAX),
                _ => (0.0, 0),
            };
            let more = more_time / terms.costs.per_byte(demand.access, demand.layout.band_bytes_s);
            let bytes = turn.bytes.max((turn.bytes + more as u64).min(longest)).min(stream.room());
            let pieces = turn.pieces
                + if stream.start == Start::Live { spare_seeks.min(MOST_SPARE_SEEKS) } else { 0 };
            let (turn_requests, reached) =
                work.turn(id, stream, Allowance { bytes, pieces, under_way: None });
            spare_seeks -= (turn_requests.len() as u64).saturating_sub(turn.pieces);

            let workahead = stream.planned_workahead(now);
            let gained = reached.saturating_sub(stream.done) as f64;
            let fell_short = gained < demand.bytes_s * terms.period
                && reached.saturating_sub(stream.done) + 2 * crate::device::BLOCK < bytes
                && stream.workahead_at(reached, now) < terms.start_latency();
            let stream = &mut self.streams[id.0];
            if !turn_requests.is_empty() {
                (stream.promised, stream.outstanding) = (reached, turn_requests.len());
                least = least.min(workahead);
            }
            for request in turn_requests {
                let (address, len) = (request.address, request.len);
                stops.push(Stop { index: requests.len(), address, len, workahead, arrival: id.0 });
                requests.push(Some((id, request)));
            }
            // Such a stream cannot be served on these terms, and must not hold up the others.
            if fell_short {
                self.set_back(id);
            }
        }
        self.policy.ordering.arrange(&mut stops, self.head, now);
        let schedule = &mut self.schedules[index];
        schedule.sweep = stops.iter().filter_map(|stop| requests[stop.index].take()).collect();
        schedule.sweep_deadline = now + least;
    }
}
