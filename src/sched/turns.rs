//! Turns the first sorting set of a schedule into a sweep.

use super::policy::{SlackUse, Stop};
use super::schedule::{Visit, doubt};
use super::stream::{Horizon, Start, StreamId};
use super::{Allowance, Scheduler, Work};
use crate::base::{Moment, Seconds};
use crate::device::Access;
use crate::model::admission::Turn;

/// A stream is passed over while it has this share of the spare workahead.
const FULL_ENOUGH: f64 = 0.8;
/// One turn takes at most so many seeks from the slack.
const MOST_SPARE_SEEKS: u64 = 8;
/// While streams wait to start, turns grow to this share of an efficient transfer at most.
const TURN_BESIDE_STARTS: f64 = 0.4;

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
        // A stream is passed over if it can wait for its next turn without lowering the slack.
        let latency = terms.start_latency().max(self.target_terms(index).start_latency());
        let safe = latency + doubt(index, &terms) + self.margin() + slack.max(self.low_water());
        set.retain(|id| {
            let stream = &self.streams[id.0];
            let can_wait =
                stream.has_enough(now) || stream.workahead(now) >= safe && stream.excess() == 0;
            stream.room() > 0 && !can_wait
        });
        set.sort_by(|a, b| {
            self.streams[a.0].workahead(now).total_cmp(&self.streams[b.0].workahead(now))
        });

        // A viewer's second place, its next file, or the end of a recording's free run, may take a seek that
        // was not charged. Those come out of the slack that longer turns leave.
        let seek = terms.costs.seek_among(set.len()) + terms.costs.settling(Access::Write);
        let mut spare_seeks = ((slack / 2.0).min(slack - extra) / seek) as u64;
        let (mut requests, mut stops) = (Vec::new(), Vec::new());
        for (rank, &id) in set.iter().enumerate() {
            let stream = &self.streams[id.0];
            let (demand, turn) = (&stream.demand, stream.demand.turn(terms.period, &terms.costs));
            let (more_time, longest) = match self.policy.slack_use {
                SlackUse::Cyclical => {
                    // While the period grows, turns grow towards their new size.
                    let coming = (demand.bytes_s * self.target_terms(index).period) as u64;
                    let is_awaited = !self.starting.is_empty() && stream.excess() == 0;
                    let longest = match is_awaited {
                        true => (self.disk.efficient_bytes() as f64 * TURN_BESIDE_STARTS) as u64,
                        false => self.longest_transfer(),
                    };
                    (extra / set.len() as f64, longest.max(coming))
                }
                SlackUse::Greedy if rank == 0 => (extra, u64::MAX),
                _ => (0.0, 0),
            };
            // A longer turn may cross more breaks in the file, and pays for those too.
            let cost = |turn: &Turn| turn.time_with(seek);

            let most = stream.room().min(longest) as f64 / demand.bytes_s;
            let affordable = |time: Seconds| {
                (terms.period * (1.0 + more_time / time)).min(most).max(terms.period)
            };
            let longer = [turn.time, cost(&turn)]
                .into_iter()
                .map(|time| demand.turn(affordable(time), &terms.costs))
                .find(|longer| cost(longer) <= cost(&turn) + more_time * 1.01);
            let turn = longer.unwrap_or(turn);
            let bytes = turn.bytes.min(stream.room());
            let may_stray = stream.start == Start::Live || stream.writes();
            let pieces =
                turn.pieces + if may_stray { spare_seeks.min(MOST_SPARE_SEEKS) } else { 0 };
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
                stream.expect(turn_requests.len(), reached);
            }
            for request in turn_requests {
                let (address, len) = (request.address, request.len);
                stops.push(Stop { index: requests.len(), address, len, workahead, arrival: id.0 });
                requests.push(Some(Visit { stream: id, request, deadline: now + workahead }));
            }
            // Such a stream cannot be served on these terms, and must not hold up the others.
            if fell_short {
                self.set_back(id);
            }
        }
        self.policy.ordering.arrange(&mut stops, self.head, now);
        let schedule = &mut self.schedules[index];
        schedule.sweep = stops.iter().filter_map(|stop| requests[stop.index].take()).collect();
        let safe = self.target.safe_workahead().max(self.longest_wait(now))
            + self.margin()
            + self.low_water();
        for visit in &self.schedules[index].sweep {
            self.streams[visit.stream.0].settle_for(safe, now);
        }
    }
}
