//! The sorting sets of one class of streams, in the order in which they will be served.
//!
//! Invariant: if the sets are served in order, each at its worst-case time, every set ends before
//! any of its members runs dry. Serving the first set and moving it to the back keeps this true,
//! because a turn moves a period's worth of data and all sets together take less than a period.
//! Any other change is made only after it has been checked.

use super::stream::{Stream, StreamId};
use super::{PREDICTIVE, Request};
use crate::base::{DiskAddress, Moment, Seconds};
use crate::model::Terms;
use slab::Slab;
use std::collections::VecDeque;

pub type Sets = VecDeque<Vec<StreamId>>;

/// One request of a sweep.
pub struct Visit<Job> {
    pub stream: StreamId,
    pub request: Request<Job>,
    /// When its stream would run dry.
    pub deadline: Moment,
}

pub struct Schedule<Job> {
    pub terms: Terms,
    /// See `Agreement::stretch`.
    pub stretch: f64,
    pub sets: Sets,
    /// What is left of the set that is being served.
    pub sweep: VecDeque<Visit<Job>>,
    /// Slack is below the low water mark.
    pub refilling: bool,
    /// A stream is ready to join, once the members have more workahead.
    pub is_awaited: bool,
}

/// Where and when the disk will be free.
#[derive(Clone, Copy)]
pub struct Outlook {
    pub now: Moment,
    pub head: DiskAddress,
    pub busy: Seconds,
    /// By when what has begun must end.
    pub deadline: Moment,
}

/// The workahead that a stream of that schedule needs on top, since predictive times are no bounds.
pub fn doubt(index: usize, terms: &Terms) -> Seconds {
    if index == PREDICTIVE { terms.set_time } else { 0.0 }
}

impl<Job> Schedule<Job> {
    pub fn new(terms: Terms) -> Self {
        let (sets, sweep) = (VecDeque::new(), VecDeque::new());
        Self { terms, stretch: 1.0, sets, sweep, refilling: false, is_awaited: false }
    }

    pub fn members(&self) -> impl Iterator<Item = StreamId> {
        self.sets.iter().flatten().copied()
    }

    pub fn remove(&mut self, id: StreamId) {
        self.sets.iter_mut().for_each(|set| set.retain(|&member| member != id));
        self.sets.retain(|set| !set.is_empty());
    }

    /// How long the arm may leave these streams without making one late.
    pub fn slack(&self, streams: &Slab<Stream>, outlook: Outlook) -> Seconds {
        self.slack_of(&self.sets, &self.terms, streams, outlook)
    }

    /// How long from now each request that is left of the sweep takes to end, at worst.
    pub fn ends_of_visits(&self, terms: &Terms, outlook: Outlook) -> impl Iterator<Item = Seconds> {
        self.sweep.iter().scan(
            (outlook.busy, outlook.head),
            |(elapsed, head), Visit { request, .. }| {
                *elapsed +=
                    terms.costs.operation(*head, request.access, request.address, request.len);
                *head = request.address + request.len;
                Some(*elapsed)
            },
        )
    }

    /// The slack that other sets or other terms would have.
    pub fn slack_of(
        &self,
        sets: &Sets,
        terms: &Terms,
        streams: &Slab<Stream>,
        outlook: Outlook,
    ) -> Seconds {
        let (mut elapsed, mut slack) =
            (outlook.busy, outlook.deadline - outlook.now - outlook.busy);
        for (visit, end) in self.sweep.iter().zip(self.ends_of_visits(terms, outlook)) {
            (elapsed, slack) = (end, slack.min(visit.deadline - outlook.now - end));
        }

        for set in sets {
            let (mut pieces, mut time, mut least) = (0.0, 0.0, f64::INFINITY);
            for stream in set.iter().map(|id| &streams[id.0]) {
                let turn = stream.demand.turn(terms.period, &terms.costs);
                (pieces, time) = (pieces + turn.pieces as f64, time + turn.time);
                least = least.min(stream.planned_workahead(outlook.now));
            }
            elapsed += (terms.costs.sweep(pieces) + time) * self.stretch;
            slack = slack.min(least - elapsed);
        }
        slack
    }

    /// The members and `joining`, dealt into sets by deadline.
    pub fn by_deadline(
        &self,
        joining: &[StreamId],
        terms: &Terms,
        streams: &Slab<Stream>,
        now: Moment,
    ) -> Sets {
        let all = self.members().chain(joining.iter().copied());
        let mut ranked: Vec<(Seconds, StreamId)> =
            all.map(|id| (streams[id.0].planned_workahead(now), id)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The first set is the short one, since it must end soonest.
        let (mut sets, mut set, mut weight) = (Sets::new(), Vec::new(), 0.0);
        for (rank, &(_, id)) in ranked.iter().enumerate().rev() {
            set.push(id);
            let is_complete = terms.by_time.map_or(set.len() == terms.set_size, |limit| {
                weight +=
                    streams[id.0].demand.turn(terms.period, &terms.costs).time_with(limit.piece);
                weight >= limit.full
            });
            if is_complete || rank == 0 {
                sets.push_front(set.drain(..).rev().collect());
                weight = 0.0;
            }
        }
        sets
    }
}
