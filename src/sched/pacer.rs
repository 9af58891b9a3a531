//! The streams of a volume of several disks: admits them against every disk, and asks for each
//! one's turns in time. The disks' own schedulers are in `lane`. Pure.
//!
//! A predictive stream is served as a deterministic one.

use super::lane::Claim;
use super::stream::{Horizon, Phase, Start, Stream, StreamId};
use super::{Allowance, BASE_MARGIN, Planned, Request, Timetable};
use crate::base::{ByteRate, Moment, Refusal, Seconds, Shortage};
use crate::device::Access;
use crate::model::costs::Costs;
use crate::model::layout::Site;
use crate::model::pacing::{Pacing, Placed, Supplies, turn_bytes};
use crate::model::spread::{Geography, Spread, When};
use crate::model::{Agreement, Demand, DiskProfile, Terms, admission::highest_rate};
use crate::roster::{MemberId, Roster, Shelf, Want};
use slab::Slab;
use std::{collections::BTreeMap, sync::Arc};

/// The streams are looked at at most this often, unless one has changed.
const SHORTEST_WAIT: Seconds = 0.01;
/// The first read of a live start brings so much of its stream.
const LIVE_READ: Seconds = 0.5;
/// A start that is awaited has at most so many reads under way, and goes after the live ones.
const MOST_STARTING_READS: usize = 3;
const AWAITED_RANK: Seconds = 3600.0;
/// A writer is placed by the time that the disks have left, and by their room with this weight.
const ROOM_WEIGHT: f64 = 0.5;

/// Where a stream is served.
#[derive(Clone, Default)]
struct Seat {
    spread: Spread,
    /// Where a writer's new data goes.
    shelf: Option<Shelf>,
}

pub struct Pacer {
    geography: Geography,
    supplies: Supplies,
    /// How full each member is, from 0 to 1.
    fullness: BTreeMap<MemberId, f64>,
    streams: Slab<Stream>,
    /// Of all streams but those that are gone except for requests under way.
    seats: BTreeMap<StreamId, Seat>,
    pacing: Pacing,
    agreement: Agreement,
    next_look: Moment,
    /// The terms must be worked out again.
    stale: bool,
    overcommitted: bool,
    news: bool,
}

/// A part of a stream's turn.
pub struct Wish<Job> {
    pub stream: StreamId,
    pub claim: Claim,
    pub request: Request<Job>,
}

fn summary(pacing: &Pacing, supplies: &Supplies, geography: &Geography) -> Agreement {
    let costs = Costs::worst(geography.slowest_disk().into(), 1.0);
    let share = pacing.disks.values().map(|disk| disk.share).fold(0.0, f64::max);
    let Pacing { period, lead, spare, .. } = *pacing;
    Agreement {
        deterministic: Terms {
            period,
            set_time: lead,
            busy: share * period,
            ..Terms::idle(costs.clone())
        },
        predictive: Terms::idle(costs),
        stretch: 1.0,
        horizon: period + pacing.safe_workahead() + spare,
        margin: supplies.margin,
    }
}

fn new_want(demand: &Demand) -> Option<Want> {
    demand
        .layout
        .sites
        .iter()
        .find_map(|site| if let Site::New(want) = site { Some(*want) } else { None })
}

impl Pacer {
    pub fn new(roster: Roster, memory_bytes: u64) -> Self {
        let geography = Geography::of(roster);
        let supplies = Supplies {
            worst: BTreeMap::new(),
            memory_bytes,
            margin: BASE_MARGIN,
            has_copies: false,
        };
        let (fullness, streams, seats, pacing, next_look, overcommitted, news) = Default::default();
        let agreement = summary(&pacing, &supplies, &geography);
        let mut pacer = Self {
            geography,
            supplies,
            fullness,
            streams,
            seats,
            pacing,
            agreement,
            next_look,
            stale: true,
            overcommitted,
            news,
        };
        pacer.follow(pacer.geography.roster.clone(), false);
        pacer.review(Moment::START);
        pacer
    }

    /// Takes over the streams of a volume that had one disk. They keep their numbers.
    pub fn inherit(&mut self, streams: Slab<Stream>, ended: &[StreamId]) {
        let ids = streams.iter().map(|(key, _)| StreamId(key)).filter(|id| !ended.contains(id));
        (self.seats, self.stale) = (ids.map(|id| (id, Seat::default())).collect(), true);
        self.streams = streams;
    }

    pub fn pacing(&self) -> &Pacing {
        &self.pacing
    }

    pub fn geography(&self) -> &Geography {
        &self.geography
    }

    pub fn supplies(&self) -> &Supplies {
        &self.supplies
    }

    pub fn sweep(&self, disk: MemberId) -> usize {
        self.pacing.disks.get(&disk).map_or(1, |terms| terms.sweep)
    }

    pub fn ids(&self) -> impl Iterator<Item = StreamId> {
        self.seats.keys().copied()
    }

    /// Whether a stream that has begun may come to need the disk.
    pub fn needs(&self, disk: MemberId) -> bool {
        let begun = self.seats.iter().filter(|(id, _)| self.streams[id.0].phase != Phase::Idle);
        begun.flat_map(|(_, seat)| &seat.spread.shares).any(|share| share.disk == disk)
    }

    pub fn shelf(&self, id: StreamId) -> Option<&Shelf> {
        self.seats.get(&id)?.shelf.as_ref()
    }

    /// Follows a change of the regions or the members. The streams stay, even if they fit no longer.
    pub fn follow(&mut self, roster: Roster, has_copies: bool) {
        let is_same = self.geography.roster.has_same_legs(&roster)
            && has_copies == self.supplies.has_copies
            && !self.supplies.worst.is_empty();
        if is_same {
            self.geography.roster = roster;
            return;
        }
        self.geography = Geography::of(roster);
        let costs = |(id, disk): (&MemberId, &Arc<DiskProfile>)| {
            (
                *id,
                Costs::worst(
                    disk.clone(),
                    self.supplies.worst.get(id).map_or(1.0, |costs| costs.scale),
                ),
            )
        };
        self.supplies.worst = self.geography.disks.iter().map(costs).collect();
        (self.supplies.has_copies, self.stale) = (has_copies, true);
        for (id, seat) in &mut self.seats {
            seat.spread = self.geography.spread(&self.streams[id.0].demand, seat.shelf.as_ref());
        }
    }

    /// Follows the disks' measured behaviour.
    pub fn measure(&mut self, worst: BTreeMap<MemberId, Costs>, stall: Seconds) {
        let is_same = |(id, costs): (&MemberId, &Costs)| {
            self.supplies
                .worst
                .get(id)
                .is_some_and(|known| (known.scale - costs.scale).abs() < 0.01)
        };
        if !worst.iter().all(is_same) || self.supplies.margin != BASE_MARGIN + stall {
            (self.supplies.worst, self.supplies.margin, self.stale) =
                (worst, BASE_MARGIN + stall, true);
        }
    }

    pub fn set_fullness(&mut self, fullness: BTreeMap<MemberId, f64>) {
        self.fullness = fullness;
    }

    fn placed(&self, id: StreamId) -> Placed<'_> {
        (&self.streams[id.0].demand, &self.seats[&id].spread)
    }

    fn others(&self, except: &[StreamId]) -> Vec<Placed<'_>> {
        let others = self.seats.iter().filter(|(id, _)| !except.contains(id));
        others.map(|(id, seat)| (&self.streams[id.0].demand, &seat.spread)).collect()
    }

    /// Each writer goes to the disks that have the most time and room once those before it are placed.
    fn seats_for<'a>(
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
                        .filter(|&id| members[&id].is_open() && chosen(id))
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

    fn agree(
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

    fn rate_beside(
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

    /// Works out the terms anew. Streams that no longer fit get the best that there are.
    pub fn review(&mut self, now: Moment) {
        if !std::mem::take(&mut self.stale) {
            return;
        }
        let verdict = self.supplies.agree(&self.others(&[]));
        self.overcommitted = verdict.is_err();
        self.pacing = verdict.unwrap_or_else(|refusal| refusal.1);
        let all = self.others(&[]);
        let needed: u64 =
            all.iter().map(|&stream| stream.0.memory(self.pacing.horizon(stream))).sum();
        let fixed: u64 =
            all.iter().map(|stream| stream.0.memory(self.pacing.interval(*stream))).sum();
        if needed > self.supplies.memory_bytes {
            let scale = (self.supplies.memory_bytes.saturating_sub(fixed) as f64
                / (needed - fixed).max(1) as f64)
                .max(0.1);
            let Pacing { lead, spare, reserve, .. } = &mut self.pacing;
            [lead, spare, reserve].into_iter().for_each(|time| *time *= scale);
        }
        self.agreement = summary(&self.pacing, &self.supplies, &self.geography);
        for id in self.seats.keys() {
            let (most, interval) =
                (self.pacing.horizon(self.placed(*id)), self.pacing.interval(self.placed(*id)));
            self.streams[id.0].set_horizon(Horizon { most, enough: most - interval }, now);
        }
        self.next_look = Moment::START;
    }

    /// What the stream is to have read or written next, or how long that can wait.
    fn next_turn(&self, id: StreamId, now: Moment) -> Result<u64, Seconds> {
        let (stream, pacing) = (&self.streams[id.0], &self.pacing);
        let (turn, workahead) =
            (turn_bytes(self.placed(id), pacing.period), stream.promised_workahead(now));
        let ahead = stream.promised.saturating_sub(stream.done);
        let wait = workahead
            - pacing.safe_workahead()
            - if stream.phase == Phase::Running { pacing.spare } else { pacing.spare / 2.0 };
        match (stream.phase, stream.start) {
            (Phase::Idle, _) => Err(f64::INFINITY),
            _ if wait > 0.0 => Err(wait),
            _ if stream.room() <= ahead => Err(5.0 * SHORTEST_WAIT),
            (Phase::Running, _) => Ok(turn),
            _ if stream.outstanding >= MOST_STARTING_READS => Err(f64::INFINITY),
            _ if stream.outstanding > 0 && workahead >= pacing.safe_workahead() => {
                Err(f64::INFINITY)
            }
            (_, Start::Awaited) => Ok(turn),
            (_, Start::Live) => Ok(turn.min(
                ((stream.demand.bytes_s * LIVE_READ) as u64).max(2 * (stream.lead(now) + ahead)),
            )),
        }
    }

    /// The turns that are due. `is_calm` says whether a disk can take in a new stream.
    pub fn wishes<Job>(
        &mut self,
        mut plan: impl FnMut(StreamId, &Stream, Allowance) -> Planned<Job>,
        is_calm: impl Fn(&Self, MemberId) -> bool,
        now: Moment,
    ) -> Vec<Wish<Job>> {
        self.review(now);
        let mut wishes = Vec::new();
        if now < self.next_look {
            return wishes;
        }
        let (mut wait, mut calm) = (f64::INFINITY, BTreeMap::new());
        for id in Vec::from_iter(self.ids()) {
            let stream = &self.streams[id.0];
            // A read of its start has no deadline, so none may be under way.
            let is_safe =
                stream.outstanding == 0 && stream.workahead(now) >= self.pacing.safe_workahead();
            if stream.phase == Phase::Starting && is_safe {
                let mut shares =
                    self.seats[&id].spread.shares.iter().filter(|share| share.when == When::Always);
                if shares.all(|share| {
                    *calm.entry(share.disk).or_insert_with(|| is_calm(self, share.disk))
                }) {
                    (self.streams[id.0].phase, self.news) = (Phase::Running, true);
                } else {
                    wait = SHORTEST_WAIT;
                }
            }
            wait = wait.min(loop {
                let bytes = match self.next_turn(id, now) {
                    Ok(bytes) => bytes,
                    Err(wait) => break wait,
                };
                let stream = &mut self.streams[id.0];
                let before = stream.done.max(stream.promised);
                let limit = Allowance {
                    bytes,
                    pieces: u64::MAX / 2,
                    under_way: Some(before - stream.done),
                };
                let (requests, reached) = plan(id, stream, limit);
                if requests.is_empty() {
                    break 5.0 * SHORTEST_WAIT;
                }
                let begins =
                    reached.saturating_sub(requests.iter().map(|request| request.len).sum());
                let begins = begins.clamp(stream.done, before);
                let claim = match (stream.phase, stream.start) {
                    (Phase::Running, _) => {
                        Claim::Turn(now + stream.workahead_at(begins, now) + -self.pacing.reserve)
                    }
                    (_, Start::Live) => Claim::Start(
                        now + (stream.lead(now) + begins - stream.done) as f64
                            / stream.demand.bytes_s,
                    ),
                    (_, Start::Awaited) => Claim::Start(stream.started_at + AWAITED_RANK),
                };
                (stream.promised, stream.outstanding) =
                    (reached, stream.outstanding + requests.len());
                wishes.extend(requests.into_iter().map(|request| Wish {
                    stream: id,
                    claim,
                    request,
                }));
            });
        }
        self.next_look = now + wait.max(SHORTEST_WAIT);
        wishes
    }

    pub fn next_look(&self) -> Moment {
        self.next_look
    }

    /// A request of the stream has ended. Call this after its `done` has been brought up to date.
    pub fn complete(&mut self, id: StreamId) {
        let stream = &mut self.streams[id.0];
        stream.outstanding -= 1;
        if stream.phase == Phase::Starting
            || stream.outstanding == 0 && stream.done < stream.promised
        {
            self.next_look = Moment::START;
        }
        if stream.outstanding == 0 {
            stream.promised = 0;
            if !self.seats.contains_key(&id) {
                self.streams.remove(id.0);
            }
        }
    }

    /// When a running stream needs the bytes that it lacks first.
    pub fn deadline(&self, id: StreamId, now: Moment) -> Moment {
        now + self.streams[id.0].workahead(now) + -self.pacing.reserve
    }

    fn phases(&self) -> impl Iterator<Item = Phase> {
        self.streams.iter().map(|(_, stream)| stream.phase)
    }
}

impl Timetable for Pacer {
    fn stream(&self, id: StreamId) -> &Stream {
        &self.streams[id.0]
    }

    fn agreement(&self) -> &Agreement {
        &self.agreement
    }

    fn committed_bytes(&self) -> u64 {
        self.streams.iter().map(|(_, stream)| stream.memory()).sum()
    }

    fn starts(&self) -> usize {
        self.phases().filter(|&phase| phase == Phase::Starting).count()
    }

    fn has_streams(&self) -> bool {
        self.phases().any(|phase| phase != Phase::Idle)
    }

    fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.news)
    }

    fn is_overcommitted(&self) -> bool {
        self.overcommitted
    }

    fn is_tightened(&self) -> bool {
        let is_slower = |costs: &Costs| costs.scale > Costs::worst(costs.disk.clone(), 1.0).scale;
        self.supplies.margin > BASE_MARGIN || self.supplies.worst.values().any(is_slower)
    }

    fn slack(&self, now: Moment) -> Seconds {
        let running = self.streams.iter().filter(|(_, stream)| stream.phase == Phase::Running);
        running.map(|(_, stream)| stream.workahead(now)).fold(f64::INFINITY, f64::min)
            - self.pacing.reserve
    }

    fn check(&self, new: &[Demand], replaced: &[StreamId]) -> Result<Agreement, Shortage> {
        let pacing = self.agree(&self.supplies, &self.others(replaced), &Vec::from_iter(new))?;
        Ok(summary(&pacing, &self.supplies, &self.geography))
    }

    fn check_share(&self, share: f64, held: &[&Demand], new: &[Demand]) -> Result<(), u64> {
        let mut supplies = self.supplies.clone();
        supplies.worst.values_mut().for_each(|costs| costs.scale /= share);
        supplies.memory_bytes = (supplies.memory_bytes as f64 * share) as u64;
        let seats = self.seats_for(held.iter().copied(), &[]);
        let held: Vec<Placed<'_>> =
            held.iter().zip(&seats).map(|(demand, seat)| (*demand, &seat.spread)).collect();
        let fits =
            |_| new.first().map_or(0, |like| self.rate_beside(&supplies, &held, like, new.len()));
        self.agree(&supplies, &held, &Vec::from_iter(new)).map(drop).map_err(fits)
    }

    fn rate_that_fits(&self, like: &Demand, count: usize, replaced: &[StreamId]) -> u64 {
        self.rate_beside(&self.supplies, &self.others(replaced), like, count)
    }

    fn rate_alone(&self, like: &Demand) -> u64 {
        self.rate_beside(&self.supplies, &[], like, 1)
    }

    fn admit(
        &mut self,
        _: Agreement,
        new: &[Demand],
        replaced: &[StreamId],
        now: Moment,
    ) -> Vec<StreamId> {
        replaced.iter().for_each(|&id| self.release(id));
        let seats = self.seats_for(new.iter(), &self.others(&[]));
        let add = |(demand, seat): (&Demand, Seat)| {
            let id = StreamId(
                self.streams
                    .insert(Stream::new(demand.clone(), Horizon { most: 0.0, enough: 0.0 })),
            );
            self.seats.insert(id, seat);
            id
        };
        let ids = new.iter().zip(seats).map(add).collect();
        self.stale = true;
        self.review(now);
        ids
    }

    fn amend(&mut self, ids: &[StreamId], demands: &[Demand], now: Moment) -> Result<(), Refusal> {
        self.check_or_refuse(demands, ids)?;
        let seats = self.seats_for(demands.iter(), &self.others(ids));
        for ((&id, new), seat) in ids.iter().zip(demands).zip(seats) {
            let stream = &self.streams[id.0];
            let asks_more = new.bytes_s > stream.demand.bytes_s
                || new.cushion_bytes > stream.demand.cushion_bytes;
            if stream.phase == Phase::Running && asks_more {
                self.start(id, stream.client, stream.start, now);
            }
            self.streams[id.0].demand = new.clone();
            self.seats.insert(id, seat);
        }
        self.stale = true;
        self.review(now);
        Ok(())
    }

    fn release(&mut self, id: StreamId) {
        self.stop(id);
        self.seats.remove(&id);
        self.stale = true;
        if self.streams[id.0].outstanding == 0 {
            self.streams.remove(id.0);
        }
    }

    fn start(&mut self, id: StreamId, position: u64, start: Start, now: Moment) {
        self.streams[id.0].start = start;
        self.streams[id.0].restart(position, now);
        self.next_look = Moment::START;
    }

    fn stop(&mut self, id: StreamId) {
        self.streams[id.0].phase = Phase::Idle;
    }

    /// Half of what streams leave of its busiest disk must pay for a safe buffer.
    fn start_bound(&self, id: StreamId) -> Seconds {
        let (stream @ (demand, spread), pacing) = (self.placed(id), &self.pacing);
        let waits = 2.0 * (pacing.lead + pacing.spare) + self.supplies.margin;
        if self.streams[id.0].start == Start::Live {
            return waits;
        }
        let priming = spread.shares.iter().filter_map(|share| {
            let (costs, taken) =
                (self.supplies.worst.get(&share.disk)?, pacing.disks.get(&share.disk)?.share);
            let bytes = demand.capacity(pacing.horizon(stream)) as f64 * share.columns
                / spread.width as f64;
            let turns =
                (bytes / turn_bytes(stream, pacing.period) as f64).ceil() * spread.width as f64;
            let time =
                bytes * costs.per_byte(Access::Write, share.band_bytes_s) + turns * costs.detour(0);
            Some(2.0 * time / (1.0 - taken).max(1.0 - self.supplies.most_share()))
        });
        waits + priming.fold(0.0, f64::max)
    }

    fn live_read(&self) -> Seconds {
        LIVE_READ
    }

    fn hasten(&mut self, id: StreamId, now: Moment) -> bool {
        let stream = &self.streams[id.0];
        self.next_look = Moment::START;
        stream.phase == Phase::Starting && stream.workahead(now) < self.pacing.safe_workahead()
    }

    fn move_client(&mut self, id: StreamId, position: u64, now: Moment) {
        self.streams[id.0].move_client(position, now);
    }

    fn set_done(&mut self, id: StreamId, done: u64, at_end: bool, now: Moment) {
        let stream = &mut self.streams[id.0];
        if stream.at_end && !at_end || done < stream.done {
            self.next_look = self.next_look.min(now + SHORTEST_WAIT);
        }
        stream.set_done(done, at_end, now);
    }

    fn set_level(&mut self, id: StreamId, bytes: u64, at_end: bool, now: Moment) {
        let stream = &mut self.streams[id.0];
        let done = stream.done_at_level(bytes).unwrap_or_else(|done| {
            (stream.phase, stream.promised) = (Phase::Starting, 0);
            done
        });
        self.set_done(id, done, at_end, now);
    }

    fn note_late(&mut self, id: StreamId, bytes: u64) {
        self.streams[id.0].late_bytes += bytes;
    }
}
