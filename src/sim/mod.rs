//! Runs the real scheduler and admission against a simulated disk, on a virtual clock.

mod client;
pub mod drive;
pub mod library;
pub mod orderings;
pub mod plots;
pub mod several;
pub mod workload;

use crate::base::{DiskAddress, Moment, Seconds};
use crate::buffers::Pool;
use crate::device::{Access, BLOCK, Mechanics, block_floor, mechanics::Arm};
use crate::model::DiskProfile;
use crate::sched::{
    Allowance, Class, Decision, Planned, Policy, Request, Scheduler, Stream, StreamId, Ticket, Work,
};
use client::Client;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::ops::Range;
use workload::Workload;

/// The traces are sampled at most this often over a run.
const TRACE_POINTS: f64 = 600.0;
const TRACED_STREAMS: usize = 8;

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub admitted: usize,
    pub refused: usize,
    /// Calls by clients that kept their pace and had to wait, by class.
    pub late_calls: u64,
    pub late_predictive_calls: u64,
    pub worst_late_share: f64,
    pub sets: usize,
    pub period_s: Seconds,
    /// The longest time between two turns of a stream that admission allows for.
    pub start_latency_s: Seconds,
    pub start_mean_s: Seconds,
    pub start_max_s: Seconds,
    /// The longest seek, as a share of its stated bound.
    pub worst_start_share: f64,
    pub request_mean_ms: f64,
    /// Seconds of slack that a second of stream turns builds.
    pub slack_growth: f64,
    pub bulk_bytes_s: f64,
    pub small_read_p95_s: Seconds,
    pub ordinary_wait_max_s: Seconds,
    pub buffer_peak_bytes: u64,
    #[serde(skip)]
    pub buffer_trace: Vec<Vec<(f64, f64)>>,
    #[serde(skip)]
    pub arm_trace: Vec<(f64, f64)>,
}

enum Job {
    /// A client's index, the seek that the data is for, and the bytes that it covers.
    Stream(usize, u64, Range<u64>),
    Small(Moment),
    Bulk,
    Flush,
}

struct World {
    disk_bytes: u64,
    rng: fastrand::Rng,
    clients: Vec<Client>,
    by_stream: HashMap<StreamId, usize>,
    small_reads: VecDeque<Moment>,
    has_bulk: bool,
}

impl World {
    fn anywhere(&mut self, access: Access, len: u64, job: Job) -> Request<Job> {
        let address = block_floor(DiskAddress(self.rng.u64(..self.disk_bytes - len)));
        Request { access, address, len, job }
    }
}

impl Work for World {
    type Job = Job;

    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Job> {
        let index = self.by_stream[&id];
        let client = &self.clients[index];
        let (mut requests, mut reached) = (Vec::new(), stream.done);
        while reached < stream.done + limit.bytes && (requests.len() as u64) < limit.pieces {
            let (address, len) = client.piece_at(reached, stream.done + limit.bytes - reached);
            let job = Job::Stream(index, client.seeks, reached..reached + len);
            requests.push(Request { access: stream.demand.access, address, len, job });
            reached += len;
        }
        (requests, reached)
    }

    fn is_waiting(&self, class: Class) -> bool {
        match class {
            Class::Interactive => !self.small_reads.is_empty(),
            Class::Background => self.has_bulk,
            _ => false,
        }
    }

    fn ordinary(&mut self, class: Class, max_bytes: u64, _: DiskAddress) -> Option<Request<Job>> {
        if class == Class::Interactive {
            let since = self.small_reads.pop_front()?;
            return Some(self.anywhere(Access::Read, BLOCK, Job::Small(since)));
        }
        let access = if self.rng.u8(..4) == 0 { Access::Write } else { Access::Read };
        self.has_bulk.then(|| self.anywhere(access, max_bytes, Job::Bulk))
    }

    fn flush(&mut self) -> Job {
        Job::Flush
    }
}

struct Flight {
    ends: Moment,
    issued: Moment,
    slack: Seconds,
    request: Request<Job>,
    write_through: bool,
    ticket: Ticket,
}

/// Sums from which the outcome's means are made.
#[derive(Default)]
struct Sums {
    requests: f64,
    request_time: Seconds,
    slack_gain: Seconds,
    slack_time: Seconds,
    last_bulk: Moment,
    small_reads: Vec<Seconds>,
}

struct Run {
    sched: Scheduler<Job>,
    world: World,
    arm: Arm,
    flights: VecDeque<Flight>,
    paused: Vec<Flight>,
    sums: Sums,
    outcome: Outcome,
}

impl Run {
    /// Issues all that the scheduler allows, and returns when it wants to be asked again.
    fn issue(&mut self, now: Moment) -> Moment {
        loop {
            let slack = self.sched.slack(now);
            let mut flight = match self.sched.next(&mut self.world, now) {
                Decision::Issue { request, write_through, ticket } => {
                    Flight { ends: now, issued: now, slack, request, write_through, ticket }
                }
                Decision::Resume(ticket) => match self.paused.pop() {
                    Some(flight) => Flight { ticket, ..flight },
                    None => return now,
                },
                Decision::Wait(until) => return until,
            };
            let Range { start, end } = flight.ticket.portion;
            flight.ends = self.arm.serve(now, flight.request.access, start, end - start);
            if flight.write_through {
                flight.ends = self.arm.serve(flight.ends, Access::Flush, DiskAddress::START, 0);
            }
            self.outcome
                .arm_trace
                .push((flight.ends.0, self.arm.head().0 as f64 / self.world.disk_bytes as f64));
            self.flights.push_back(flight);
        }
    }

    fn complete(&mut self, mut flight: Flight, now: Moment) {
        if flight.ticket.has_rest {
            self.sched.land(&mut flight.ticket, now);
            return self.paused.push(flight);
        }
        let Flight { issued, slack, request, ticket, .. } = flight;
        let (outcome, sums) = (&mut self.outcome, &mut self.sums);
        let is_stream = matches!(request.job, Job::Stream(..));
        let waited_since = match request.job {
            Job::Stream(index, seek, range) => {
                self.world.clients[index].deliver(seek, range, &mut self.sched, now);
                (sums.requests, sums.request_time) =
                    (sums.requests + 1.0, sums.request_time + now.0 - issued.0);
                now
            }
            Job::Small(since) => {
                sums.small_reads.push(now - since);
                since
            }
            Job::Bulk => {
                outcome.bulk_bytes_s += request.len as f64;
                std::mem::replace(&mut sums.last_bulk, now)
            }
            Job::Flush => now,
        };
        outcome.ordinary_wait_max_s = outcome.ordinary_wait_max_s.max(now - waited_since);
        self.sched.complete(ticket, now);
        let gain = self.sched.slack(now) - slack;
        if is_stream && gain.is_finite() && self.sched.starts() == 0 {
            (sums.slack_gain, sums.slack_time) =
                (sums.slack_gain + gain, sums.slack_time + now.0 - issued.0);
        }
    }

    fn sample(&mut self, now: Moment) {
        let ids = self.world.clients.iter().filter_map(|client| client.id);
        let streams = ids.map(|id| self.sched.stream(id));
        let held = |stream: &Stream| stream.client.abs_diff(stream.done);
        self.outcome.buffer_peak_bytes =
            self.outcome.buffer_peak_bytes.max(streams.clone().map(held).sum());
        self.outcome.buffer_trace.resize(TRACED_STREAMS, Vec::new());
        for (trace, stream) in self.outcome.buffer_trace.iter_mut().zip(streams) {
            trace.push((now.0, stream.buffered() as f64 / stream.demand.bytes_s));
        }
        let agreement = self.sched.agreement();
        let terms = agreement.overall();

        (self.outcome.sets, self.outcome.period_s, self.outcome.start_latency_s) =
            (terms.sets, terms.period, terms.start_latency());
    }

    fn finish(mut self, seconds: Seconds, has_bulk: bool) -> Outcome {
        self.sums.small_reads.sort_by(f64::total_cmp);
        let (outcome, sums) = (&mut self.outcome, &self.sums);
        outcome.small_read_p95_s =
            sums.small_reads.get(sums.small_reads.len() * 19 / 20).copied().unwrap_or(0.0);
        let starts: Vec<Seconds> =
            self.world.clients.iter().flat_map(|client| client.waits(Moment(seconds))).collect();

        outcome.start_mean_s = starts.iter().sum::<f64>() / starts.len().max(1) as f64;
        outcome.start_max_s = starts.into_iter().fold(0.0, f64::max);
        self.world.clients.iter().for_each(|client| client.add_to(outcome));
        outcome.request_mean_ms = 1e3 * sums.request_time / sums.requests.max(1.0);
        outcome.slack_growth = sums.slack_gain / sums.slack_time.max(1e-9);
        outcome.bulk_bytes_s /= seconds;
        let oldest_read = self.world.small_reads.front().copied();
        let unserved = oldest_read.into_iter().chain(has_bulk.then_some(sums.last_bulk));
        outcome.ordinary_wait_max_s = unserved
            .map(|since| Moment(seconds) - since)
            .fold(outcome.ordinary_wait_max_s, f64::max);
        self.outcome
    }
}

pub fn run(workload: &Workload, disk: &Mechanics, policy: Policy) -> Outcome {
    let (profile, mut rng) = (DiskProfile::of(disk), fastrand::Rng::with_seed(workload.seed));
    let groups =
        workload.streams.iter().flat_map(|group| (0..group.count).map(move |rank| (group, rank)));
    let clients: Vec<Client> =
        groups.map(|(group, rank)| Client::new(group, rank, &profile, rng.fork())).collect();
    // Times are never negative, so their bits sort as they do.
    let arrivals = clients.iter().map(|client| client.arrival.0.to_bits());
    let mut events: BinaryHeap<_> = arrivals.zip(0_usize..).map(Reverse).collect();
    let world = World {
        disk_bytes: disk.bytes,
        rng: rng.fork(),
        clients,
        by_stream: HashMap::new(),
        small_reads: VecDeque::new(),
        has_bulk: workload.bulk,
    };
    let sched = Scheduler::new(profile, Pool::admission_bytes(workload.memory), policy);
    let (flights, paused, sums, outcome) = Default::default();
    let mut run = Run { sched, world, arm: Arm::new(disk.clone()), flights, paused, sums, outcome };
    let (mut now, mut ask_at, mut sample_at, mut small_at) =
        (Moment::START, Moment::START, Moment::START, Moment(1.0 / workload.small_reads));
    let moment = |bits| Moment(f64::from_bits(bits));
    while now < Moment(workload.seconds) {
        if let Some(flight) = run.flights.pop_front_if(|flight| flight.ends <= now) {
            run.complete(flight, now);
            ask_at = now;
        }
        if small_at <= now {
            // Each reader waits for its read, and there are only a few of them.
            if run.world.small_reads.len() < 4 {
                run.world.small_reads.push_back(now);
            }
            let gap = -(1.0 - rng.f64()).ln() / workload.small_reads;
            (small_at, ask_at) = (now + gap, now);
        }
        while let Some(&Reverse((bits, index))) =
            events.peek().filter(|event| moment(event.0.0) <= now)
        {
            events.pop();
            let client = &mut run.world.clients[index];
            let (next, stirred) = client.act(&mut run.sched, moment(bits));
            events.extend(next.map(|next| Reverse((next.0.to_bits(), index))));
            run.world.by_stream.extend(client.id.map(|id| (id, index)));
            ask_at = if stirred { now } else { ask_at };
        }
        if ask_at <= now {
            ask_at = run.issue(now);
        }
        if sample_at <= now {
            run.sample(now);
            sample_at = now + workload.seconds / TRACE_POINTS;
        }
        let client_at = events.peek().map_or(Moment::NEVER, |event| moment(event.0.0));
        let flight_at = run.flights.front().map_or(Moment::NEVER, |flight| flight.ends);
        now = ask_at.min(sample_at).min(small_at).min(client_at).min(flight_at).max(now);
    }
    run.finish(workload.seconds, workload.bulk)
}

#[cfg(test)]
mod tests;
