//! The streams of a volume of several disks: asks for each one's turns in time. `seating` fits
//! them to the disks, whose own schedulers are in `lane`. Pure.
//!
//! A predictive stream is served as a deterministic one.

use super::lane::Claim;
use super::stream::{Horizon, Phase, Start, Stream, StreamId};
use super::{Allowance, BASE_MARGIN, Planned, Request};
use crate::base::{DiskAddress, Moment, Seconds, overlap};
use crate::model::costs::Costs;
use crate::model::layout::Site;
use crate::model::pacing::{Pacing, Placed, Supplies, turn_bytes};
use crate::model::spread::{Geography, Spread, When};
use crate::model::{Agreement, Demand, DiskProfile, Terms};
use crate::roster::{MemberId, Roster, Shelf, Want};
use slab::Slab;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// The streams are looked at at most this often, unless one has changed.
pub(super) const SHORTEST_WAIT: Seconds = 0.01;
/// The first read of a live start brings so much of its stream.
pub(super) const LIVE_READ: Seconds = 0.5;
/// A start that is awaited has at most so many reads under way, and goes after the live ones.
const MOST_STARTING_READS: usize = 3;
const AWAITED_RANK: Seconds = 3600.0;

/// Where a stream is served.
#[derive(Clone, Default)]
pub(super) struct Seat {
    pub(super) spread: Spread,
    /// Where a writer's new data goes.
    pub(super) shelf: Option<Shelf>,
}

pub struct Pacer {
    pub(super) geography: Geography,
    pub(super) supplies: Supplies,
    /// How full each member is, from 0 to 1.
    pub(super) fullness: BTreeMap<MemberId, f64>,
    pub(super) streams: Slab<Stream>,
    /// Of all streams but those that are gone except for requests under way.
    pub(super) seats: BTreeMap<StreamId, Seat>,
    pub(super) pacing: Pacing,
    pub(super) agreement: Agreement,
    pub(super) next_look: Moment,
    /// The terms must be worked out again.
    pub(super) stale: bool,
    pub(super) overcommitted: bool,
    pub(super) news: bool,
}

/// A part of a stream's turn.
pub struct Wish<Job> {
    pub stream: StreamId,
    pub claim: Claim,
    pub request: Request<Job>,
}

pub(super) fn summary(pacing: &Pacing, supplies: &Supplies, geography: &Geography) -> Agreement {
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

pub(super) fn new_want(demand: &Demand) -> Option<Want> {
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

    /// Whether a stream was admitted for any of these blocks.
    pub fn has_site_in(&self, blocks: &Range<DiskAddress>) -> bool {
        let mut sites = self.ids().flat_map(|id| self.streams[id.0].demand.layout.sites.iter());
        sites
            .any(|site| matches!(*site, Site::Blocks(start, end) if overlap(&(start..end), blocks)))
    }

    pub fn is_charged_on(&self, id: StreamId, disk: MemberId) -> bool {
        self.seats
            .get(&id)
            .is_some_and(|seat| seat.spread.shares.iter().any(|share| share.disk == disk))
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

    pub(super) fn placed(&self, id: StreamId) -> Placed<'_> {
        (&self.streams[id.0].demand, &self.seats[&id].spread)
    }

    pub(super) fn others(&self, except: &[StreamId]) -> Vec<Placed<'_>> {
        let others = self.seats.iter().filter(|(id, _)| !except.contains(id));
        others.map(|(id, seat)| (&self.streams[id.0].demand, &seat.spread)).collect()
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

    pub(super) fn phases(&self) -> impl Iterator<Item = Phase> {
        self.streams.iter().map(|(_, stream)| stream.phase)
    }
}
