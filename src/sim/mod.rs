//! Runs the real scheduler and admission against simulated disks, on a virtual clock.

mod client;
mod disks;
pub mod drive;
pub mod library;
pub mod orderings;
pub mod plots;
pub mod workload;

use crate::base::{Moment, Seconds};
use crate::buffers::BufferPool;
use crate::device::Mechanics;
use crate::model::DiskProfile;
use crate::sched::{Policy, Stream, forecast::Forecast};
use client::Client;
use disks::World;
use serde::Serialize;
use std::{cmp::Reverse, collections::BinaryHeap};
use workload::{StreamGroup, Workload};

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
    /// The longest start or seek, as a share of its stated bound.
    pub worst_start_share: f64,
    pub request_mean_ms: f64,
    /// Seconds of slack that a second of stream turns builds.
    pub slack_growth: f64,
    pub bulk_bytes_s: f64,
    pub small_read_p95_s: Seconds,
    pub ordinary_wait_max_s: Seconds,
    pub buffer_peak_bytes: u64,
    /// What the admitted streams may use in the end.
    pub memory_bytes: u64,
    /// Of this machine's time.
    pub longest_admission_ms: f64,
    #[serde(skip)]
    pub buffer_trace: Vec<Vec<(f64, f64)>>,
    #[serde(skip)]
    pub arm_trace: Vec<(f64, f64)>,
}

/// How many disks there are, and how the files lie on them.
#[derive(Clone, Copy)]
pub struct Shape {
    pub disks: usize,
    pub files: crate::format::Policy,
}

impl Default for Shape {
    fn default() -> Self {
        Self { disks: 1, files: Default::default() }
    }
}

fn sample(World { clients, sched, .. }: &World, outcome: &mut Outcome, now: Moment) {
    let streams = clients.iter().filter_map(|client| client.id).map(|id| sched.stream(id));
    let held = |stream: &Stream| stream.client.abs_diff(stream.done);
    outcome.buffer_peak_bytes = outcome.buffer_peak_bytes.max(streams.clone().map(held).sum());
    outcome.buffer_trace.resize(TRACED_STREAMS, Vec::new());
    for (trace, stream) in outcome.buffer_trace.iter_mut().zip(streams) {
        trace.push((now.0, stream.buffered() as f64 / stream.demand.bytes_s));
    }
    let terms = sched.agreement().overall();
    (outcome.sets, outcome.period_s, outcome.start_latency_s) =
        (terms.sets, terms.period, terms.safe_workahead());
    outcome.memory_bytes = sched.committed_bytes();
}

/// The workload's memory, its copies and its small reads are for each disk.
pub fn run(workload: &Workload, disk: &Mechanics, shape: Shape, policy: Policy) -> Outcome {
    let (profile, mut rng) = (DiskProfile::of(disk), fastrand::Rng::with_seed(workload.seed));
    let memory_bytes = BufferPool::admission_bytes(workload.memory * shape.disks as u64);
    let forecast = Forecast::new(&vec![profile; shape.disks], shape.files, memory_bytes);
    let regions =
        forecast.regions.iter().filter_map(|&start| forecast.pool_map.regions().at(start));
    let members =
        workload.streams.iter().flat_map(|group| (0..group.count).map(move |rank| (group, rank)));
    let first = regions.clone().next();
    let client = |(member, region): ((&StreamGroup, u32), _)| {
        let region = first.filter(|_| member.0.one_title).unwrap_or(region);
        Client::new(member, (region, &forecast), rng.fork())
    };
    let clients: Vec<Client> = members.zip(regions.cycle()).map(client).collect();
    // Times are never negative, so their bits sort as they do.
    let arrivals = clients.iter().map(|client| client.arrival.0.to_bits());
    let mut events: BinaryHeap<_> = arrivals.zip(0_usize..).map(Reverse).collect();
    let mut world =
        World::new(forecast.scheduler(policy), clients, (disk, workload.bulk), rng.fork());
    let small_reads = workload.small_reads * shape.disks as f64;
    let (mut now, mut ask_at, mut sample_at, mut small_at) =
        (Moment::START, Moment::START, Moment::START, Moment(1.0 / small_reads));
    let (mut outcome, moment) = (Outcome::default(), |bits| Moment(f64::from_bits(bits)));
    while now < Moment(workload.seconds) {
        world.has_failed = workload.failure.is_some_and(|time| now >= Moment(time));
        if world.complete(now) | world.notice_failure(now) {
            ask_at = now;
        }
        if small_at <= now {
            world.add_small_read(now);
            (small_at, ask_at) = (now + -(1.0 - rng.f64()).ln() / small_reads, now);
        }
        while let Some(&Reverse((bits, index))) =
            events.peek().filter(|event| moment(event.0.0) <= now)
        {
            events.pop();
            let client = &mut world.clients[index];
            let (next, stirred) = client.act(&mut world.sched, moment(bits));
            events.extend(next.map(|next| Reverse((next.0.to_bits(), index))));
            if stirred {
                world.by_stream.extend(client.id.map(|id| (id, index)));
                ask_at = now;
            }
        }
        if ask_at <= now {
            ask_at = world.issue(now);
        }
        if sample_at <= now {
            sample(&world, &mut outcome, now);
            sample_at = now + workload.seconds / TRACE_POINTS;
        }
        let client_at = events.peek().map_or(Moment::NEVER, |event| moment(event.0.0));
        now = ask_at.min(sample_at).min(small_at).min(client_at).min(world.next_end()).max(now);
    }
    let starts =
        Vec::from_iter(world.clients.iter().flat_map(|it| it.waits(Moment(workload.seconds))));
    outcome.start_mean_s = starts.iter().sum::<f64>() / starts.len().max(1) as f64;
    outcome.start_max_s = starts.into_iter().fold(0.0, f64::max);
    world.clients.iter().for_each(|client| client.add_to(&mut outcome));
    world.add_to(&mut outcome, workload.seconds);
    outcome
}

#[cfg(test)]
mod tests;
