//! Runs the schedulers of a volume of several disks against simulated ones, with steady streams.

use super::workload::{Behaviour, StreamGroup, Workload};
use crate::base::{DiskAddress, MIB, Moment, Seconds};
use crate::buffers::Pool;
use crate::device::{Access, Mechanics, block_floor, mechanics::Arm};
use crate::format::{Policy, Standing};
use crate::model::layout::Site;
use crate::model::pacing::longest_transfer;
use crate::model::{Demand, DiskProfile, Layout};
use crate::roster::{Leg, MemberId, Region, Regions};
use crate::sched::forecast::Forecast;
use crate::sched::lane::{Claim, Entry, Lane};
use crate::sched::pacer::{Pacer, Wish};
use crate::sched::{Phase, Request, Start, StreamId, Timetable};
use rangemap::RangeSet;
use serde::Serialize;
use slab::Slab;
use std::{collections::BTreeMap, ops::Range, time::Instant};

/// Clients read and write this often.
const TICK: Seconds = 0.05;

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub admitted: usize,
    pub late_calls: u64,
    /// The workahead that a stream must have before it begins.
    pub start_latency_s: Seconds,
    pub start_mean_s: Seconds,
    pub memory_bytes: u64,
    pub bulk_bytes_s: f64,
    /// Of this machine's time.
    pub longest_admission_ms: f64,
}

struct Client {
    /// Where its file lies, and from which address on.
    place: Regions,
    first: DiskAddress,
    chunk_bytes: u64,
    asked: Moment,
    began: Option<Moment>,
    moved: RangeSet<u64>,
}

/// A stream's request, and how many of its parts are left.
type Turn = (StreamId, Range<u64>, usize);

struct Disk {
    arm: Arm,
    /// An entry is part of a turn, or else of a copy.
    lane: Lane<Option<usize>>,
    flights: Vec<(Moment, usize, Entry<Option<usize>>)>,
}

struct Run<'a> {
    workload: &'a Workload,
    forecast: Forecast,
    pacer: Pacer,
    disks: Vec<Disk>,
    clients: BTreeMap<StreamId, Client>,
    turns: Slab<Turn>,
    rng: fastrand::Rng,
    outcome: Outcome,
    now: Moment,
}

impl Run<'_> {
    fn arrive(&mut self, group: &StreamGroup) -> Option<()> {
        let start = self.forecast.regions[self.clients.len() % self.forecast.regions.len()];
        let mut region = self.forecast.roster.regions().at(start)?.clone();
        let mut demand = self.forecast.demand(&Standing::new(group.rate, 1), group.write, Some(0));
        if !group.write {
            demand.layout = Layout::contiguous(Default::default())
                .at([Site::Blocks(start, region.blocks().end)]);
        }
        let (demand, began) = (
            [Demand { cushion_bytes: (demand.bytes_s * group.cushion) as u64, ..demand }],
            Instant::now(),
        );
        let id = self
            .pacer
            .check(&demand, &[])
            .map(|agreement| self.pacer.admit(agreement, &demand, &[], self.now)[0]);
        self.outcome.longest_admission_ms =
            self.outcome.longest_admission_ms.max(began.elapsed().as_secs_f64() * 1e3);
        let id = id.ok()?;
        if let Some(shelf) = self.pacer.shelf(id) {
            let at = region.columns[0][0].at;
            let legs = |members: &Vec<MemberId>| {
                members.iter().map(|&member| Leg { member, at }).collect()
            };
            region = Region { columns: shelf.columns.iter().map(legs).collect(), ..region };
        }
        let room = region
            .bytes()
            .saturating_sub((group.rate as f64 * (self.workload.seconds + 600.0)) as u64);
        let (first, chunk_bytes) = (start + block_floor(self.rng.u64(..=room)), region.chunk_bytes);
        let client = Client {
            place: [region].into_iter().collect(),
            first,
            chunk_bytes,
            asked: self.now,
            began: None,
            moved: RangeSet::new(),
        };
        self.clients.insert(id, client);
        self.pacer.start(id, 0, Start::Awaited, self.now);
        self.pacer.set_done(id, 0, false, self.now);
        Some(())
    }

    fn move_clients(&mut self) {
        for (&id, client) in &mut self.clients {
            let stream = self.pacer.stream(id);
            let Some(began) = client.began.or((stream.phase == Phase::Running).then_some(self.now))
            else {
                continue;
            };
            let (wanted, most) = (
                (stream.demand.bytes_s * (self.now - began)) as u64,
                stream.client + stream.buffered(),
            );
            (client.began, self.outcome.late_calls) =
                (Some(began), self.outcome.late_calls + u64::from(wanted > most));
            self.pacer.move_client(id, wanted.min(most), self.now);
        }
    }

    fn enqueue(&mut self, Wish { stream, claim, request }: Wish<Range<u64>>) {
        let (Request { access, address, len, job }, mut parts) =
            (request, Vec::<(MemberId, Range<u64>)>::new());
        for span in self.clients[&stream].place.spans(address.span(len)) {
            for leg in span.legs.iter().take(if access == Access::Read { 1 } else { usize::MAX }) {
                let (bytes, most) = (
                    span.on(leg),
                    longest_transfer(self.disks[usize::from(leg.member)].lane.costs()),
                );
                match parts.iter_mut().rfind(|part| {
                    part.0 == leg.member
                        && part.1.end == bytes.start
                        && bytes.end - part.1.start <= most
                }) {
                    Some(part) => part.1.end = bytes.end,
                    None => parts.extend(
                        bytes
                            .clone()
                            .step_by(most as usize)
                            .map(|at| (leg.member, at..bytes.end.min(at + most))),
                    ),
                }
            }
        }
        let item = Some(self.turns.insert((stream, job, parts.len())));
        for (member, bytes) in parts {
            let (address, len) = (DiskAddress(bytes.start), bytes.end - bytes.start);
            self.disks[usize::from(member)].lane.push(Entry { claim, access, address, len, item });
        }
    }

    fn issue(&mut self) {
        let (clients, disks, now) = (&self.clients, &self.disks, self.now);
        let plan = |id: StreamId, stream: &crate::sched::Stream, limit: crate::sched::Allowance| {
            let (client, from) = (&clients[&id], stream.done + limit.under_way.unwrap_or(0));
            let most =
                if stream.writes() { stream.client } else { stream.client + stream.capacity() };
            let mut end = block_floor((from + limit.bytes).min(most));
            let border = client
                .place
                .border_before(client.first + end)
                .filter(|_| client.chunk_bytes > 0 && !stream.writes());
            end = border
                .filter(|&border| border > client.first + from)
                .map_or(end, |border| border - client.first);
            let request = || Request {
                access: stream.demand.access,
                address: client.first + from,
                len: end - from,
                job: from..end,
            };
            (Vec::from_iter((end > from).then(request)), end.max(from))
        };
        let is_calm = |pacer: &Pacer, id: MemberId| {
            disks[usize::from(id)].lane.is_calm(pacer.pacing(), pacer.sweep(id), now)
        };
        self.pacer.wishes(plan, is_calm, now).into_iter().for_each(|wish| self.enqueue(wish));
        for (id, Disk { arm, lane, flights }) in (0..).zip(&mut self.disks) {
            if self.workload.bulk
                && lane.has_room()
                && lane.entries().all(|entry| entry.item.is_some())
            {
                let len = lane.costs().disk.efficient_bytes();
                let address = DiskAddress(block_floor(self.rng.u64(..arm.mechanics.bytes - len)));
                lane.push(Entry {
                    claim: Claim::Background,
                    access: Access::Read,
                    address,
                    len,
                    item: None,
                });
            }
            while let Some(entry) = lane.next(self.pacer.pacing(), self.pacer.sweep(id), now) {
                let mut ends = arm.serve(now, entry.access, entry.address, entry.len);
                if entry.access == Access::Write {
                    ends = arm.serve(ends, Access::Flush, entry.address, 0);
                }
                flights.push((ends, lane.issue(&entry, now), entry));
            }
        }
    }

    fn complete(&mut self) {
        for disk in &mut self.disks {
            for (_, flight, entry) in disk.flights.extract_if(.., |flight| flight.0 <= self.now) {
                disk.lane.land(flight, true, self.now);
                let Some(turn) = entry.item else {
                    self.outcome.bulk_bytes_s += entry.len as f64 / self.workload.seconds;
                    continue;
                };
                self.turns[turn].2 -= 1;
                if self.turns[turn].2 == 0 {
                    let (id, bytes, _) = self.turns.remove(turn);
                    self.clients.entry(id).and_modify(|client| client.moved.insert(bytes));
                    let done = self.clients[&id].moved.get(&0).map_or(0, |moved| moved.end);
                    self.pacer.set_done(id, done, false, self.now);
                    self.pacer.complete(id);
                }
            }
        }
    }
}

pub fn check(workload: &Workload, disk: &Mechanics) -> Result<(), &'static str> {
    let is_plain = |group: &StreamGroup| {
        group.behaviour == Behaviour::Steady && group.piece.is_none() && group.tolerance.is_none()
    };
    let fastest = workload.streams.iter().map(|group| group.rate).max().unwrap_or(0);
    let rules = [
        (
            workload.streams.iter().all(is_plain),
            "several disks are simulated with steady, deterministic streams of unbroken files",
        ),
        (
            disk.bytes > 512 * MIB
                && (fastest as f64 * (workload.seconds + 600.0)) < disk.bytes as f64 / 32.0,
            "these disks are too small for so long a run",
        ),
    ];
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule))
}

/// The workload's memory is for each of the `count` disks.
pub fn run(workload: &Workload, disk: &Mechanics, count: usize, policy: Policy) -> Outcome {
    let (profile, memory_bytes) =
        (DiskProfile::of(disk), Pool::admission_bytes(workload.memory * count as u64));
    let forecast = Forecast::new(&vec![profile.clone(); count], policy, memory_bytes);
    let new_disk = |_| Disk {
        arm: Arm::new(disk.clone()),
        lane: Lane::new(profile.clone().into()),
        flights: Vec::new(),
    };
    let (clients, turns, outcome, now) = Default::default();
    let (pacer, rng, disks) = (
        forecast.pacer(),
        fastrand::Rng::with_seed(workload.seed),
        (0..count).map(new_disk).collect(),
    );
    let mut run = Run { workload, forecast, pacer, disks, clients, turns, rng, outcome, now };
    let count_of = |group: &StreamGroup| group.count;
    let times = |group| {
        (0..count_of(group)).map(move |rank| (group.start + f64::from(rank) * group.stagger, group))
    };
    let mut arrivals: Vec<(Seconds, &StreamGroup)> =
        workload.streams.iter().flat_map(times).collect();
    arrivals.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut tick = Moment::START;
    while run.now.0 < workload.seconds {
        run.complete();
        if run.now >= tick {
            run.move_clients();
            while let Some((_, group)) = arrivals.pop_if(|arrival| arrival.0 <= run.now.0) {
                run.arrive(group);
            }
            tick = run.now + TICK;
        }
        run.issue();
        run.now = run
            .disks
            .iter()
            .flat_map(|disk| &disk.flights)
            .map(|flight| flight.0)
            .fold(tick, Moment::min);
    }
    let starts: Vec<Seconds> =
        run.clients.values().map(|client| client.began.unwrap_or(run.now) - client.asked).collect();
    Outcome {
        admitted: starts.len(),
        start_latency_s: run.pacer.pacing().safe_workahead(),
        start_mean_s: starts.iter().sum::<Seconds>() / starts.len().max(1) as f64,
        memory_bytes: run.pacer.committed_bytes(),
        ..run.outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::GIB;
    use crate::format::Striping;

    fn filled(count: usize, policy: Policy, memory: u64, write: bool) -> Outcome {
        let streams = vec![StreamGroup {
            count: 64 * count as u32,
            stagger: 0.2 / count as f64,
            write,
            ..StreamGroup::default()
        }];
        let workload =
            Workload { memory, streams, bulk: true, seconds: 90.0, ..Workload::default() };
        let outcome = run(&workload, &Mechanics::named("7200rpm").unwrap(), count, policy);
        assert!(outcome.late_calls == 0 && outcome.bulk_bytes_s > 0.0, "{policy}: {outcome:?}");
        outcome
    }

    #[test]
    fn thirty_two_disks_carry_at_least_28_times_the_streams_of_one() {
        let streams = vec![StreamGroup { count: 64, ..StreamGroup::default() }];
        let workload = Workload { streams, seconds: 20.0, ..Workload::default() };
        let one =
            crate::sim::run(&workload, &Mechanics::named("7200rpm").unwrap(), Default::default())
                .admitted;
        let many = filled(32, Policy::default(), GIB, false).admitted;
        assert!(many >= 28 * one, "{many} against {one}");
    }

    #[test]
    fn full_schedules_of_every_policy_are_never_late() {
        for (copies, layout) in [
            (1, Striping::Stripe(1)),
            (2, Striping::Whole),
            (2, Striping::Stripe(2)),
            (3, Striping::Stripe(4)),
        ] {
            for write in [false, true] {
                assert!(filled(4, Policy::new(copies, layout), GIB, write).admitted > 20);
            }
        }
    }

    /// Figure 11 of the paper on Mitra.
    #[test]
    fn raid_striping_stops_growing_and_interleaving_starts_later_instead() {
        let carried = |count: usize, stripe: usize| {
            let disks = vec![DiskProfile::of(&Mechanics::named("7200rpm").unwrap()); count];
            let policy = Policy::new(1, Striping::Stripe(stripe as u8));
            Forecast::new(&disks, policy, u64::MAX / 2)
                .carried(&Standing::new(3_125_000, 4096), false)
        };
        let [raid, hybrid, interleaved] =
            [64, 4, 1].map(|stripe| (carried(16, stripe.min(16)), carried(64, stripe)));
        let growth =
            |(few, many): &(crate::sched::forecast::Carried, crate::sched::forecast::Carried)| {
                many.sessions as f64 / few.sessions as f64
            };
        assert!(growth(&raid) < 2.0 && growth(&interleaved) > 3.9, "{raid:?} {interleaved:?}");
        assert!(raid.1.sessions < hybrid.1.sessions && hybrid.1.sessions < interleaved.1.sessions);
        assert!(
            raid.1.start_latency_s < hybrid.1.start_latency_s
                && hybrid.1.start_latency_s < interleaved.1.start_latency_s
        );
        assert!(interleaved.1.start_latency_s > 3.0 * interleaved.0.start_latency_s);
    }
}
