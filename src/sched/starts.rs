//! Primes the streams that are starting, and lets each join the sorting sets when that is safe.

use super::membership::schedule_of;
use super::schedule::doubt;
use super::stream::{Phase, Start, Stream, StreamId};
use super::{Allowance, Class, DETERMINISTIC, Decision, PREDICTIVE, Scheduler, Work};
use crate::base::{Moment, Seconds};
use crate::format::RUN_BYTES;
use crate::model::{Demand, FLOOR_SHARE, Terms, costs::Costs, small_transfer};
use std::ops::Range;

/// A read for a live start brings at least this much of the stream.
const SHORTEST_READ: Seconds = 0.5;

/// Reads for a crowd of live starts are this much longer than would just keep it going.
const GAIN: f64 = 1.4;

/// A live start reads in short steps, and in several places. It takes about so many more seeks than a turn.
const START_SEEKS: u64 = 6;
/// Turns may be shorter by this share of the period, to keep slack for viewers who seek. With none left, a
/// prompt read waits for a whole sweep.
const SEEKS_SHARE: f64 = 0.2;
/// A live start with less than this in hand may use the slack that is held for it. So may one that
/// is about to fall below half of its cushion.
const URGENT_LEAD: Seconds = 1.5;
/// The share of an efficient transfer that primes a stream: from one that starts alone to one in a
/// crowd, and what each other start adds.
const PRIMING_SHARE: Range<f64> = 0.3..0.8;
const PRIMING_GROWTH: f64 = 0.04;
/// Once streams take this share of the disk, a crowd is expected to grow. Its first members are held
/// for so many times what its last now needs, but for that reason no longer than so long.
const BUSY_SHARE: f64 = 0.2;
const CROWD_GROWTH: f64 = 8.0;
const LONGEST_HOLD: Seconds = 1.75;
/// While writers give back what a longer horizon let them hold, a stream may join on half of the
/// pool's reserve.
const MEMORY_OVERDRAFT: f64 = 1.025;

fn is_urgent(stream: &Stream, now: Moment) -> bool {
    let Demand { bytes_s, cushion_bytes, .. } = stream.demand;
    let promised = (cushion_bytes / 2) as f64 + bytes_s * SHORTEST_READ;
    stream.start == Start::Live && (stream.lead(now) as f64) < promised.max(bytes_s * URGENT_LEAD)
}

/// Whether it is a reader that is not in the sets, and that may begin with no notice or has done so.
fn may_start_live(stream: &Stream) -> bool {
    stream.phase == Phase::Idle && !stream.writes()
        || stream.phase == Phase::Starting && stream.start == Start::Live
}

impl<Job> Scheduler<Job> {
    /// Starts a stream, or starts it again after a seek. A writer's position is its own.
    pub fn start(&mut self, id: StreamId, position: u64, start: Start, now: Moment) {
        self.stop(id);
        self.streams[id.0].start = start;
        self.streams[id.0].restart(position, now);
        self.last_start = now;
        self.starting.push(id);
    }

    /// Takes a running stream out of the sets until it has been primed again. Its clock runs on.
    pub(super) fn set_back(&mut self, id: StreamId) {
        self.stop(id);
        (self.streams[id.0].phase, self.streams[id.0].rejoins) = (Phase::Starting, true);
        self.starting.push(id);
    }

    /// A reader's buffer lasts for `bytes` of its stream.
    pub fn set_level(&mut self, id: StreamId, bytes: u64, at_end: bool, now: Moment) {
        let done = self.streams[id.0].done_at_level(bytes).unwrap_or_else(|done| {
            self.set_back(id);
            done
        });
        self.set_done(id, done, at_end, now);
    }

    /// The slack that is kept for live starts: a turn and some seeks for each. A viewer that runs
    /// may seek, so a first read is kept for each of those too, as far as full buffers and
    /// shorter turns allow.
    pub(super) fn held_slack(&self) -> Seconds {
        let Terms { period, costs, .. } = &self.target.deterministic;
        let idle = self.streams.iter().filter(|(_, stream)| may_start_live(stream));
        let turns = idle.map(|(_, stream)| stream.demand.turn(*period, costs));
        let (pieces, time) = turns
            .fold((0, 0.0), |sum, turn| (sum.0 + turn.pieces + START_SEEKS, sum.1 + turn.time));
        let is_viewing = |stream: &Stream| {
            stream.phase == Phase::Running && stream.start == Start::Live && !stream.writes()
        };
        let viewers = self.streams.iter().filter(|(_, stream)| is_viewing(stream)).count();
        // Even one slot may serve many viewers.
        let viewers = if viewers > 0 { viewers.max(START_SEEKS as usize) } else { 0 };
        let seeks = (viewers as f64 * costs.detour(RUN_BYTES))
            .min(self.spare() / 2.0 + period * SEEKS_SHARE);
        (costs.sweep(pieces as f64) + time + seeks).min(period / 2.0)
    }

    /// How much of its stream a read for a live start brings at least. If all that may start did so
    /// at once, shorter reads would lose more to seeks than the disk has to spare, and none of them
    /// would ever gain a buffer.
    pub fn live_read(&self) -> Seconds {
        let (costs, streams) = (Costs::expected(self.disk.clone(), 1.0), || self.streams.iter());
        let share = |Demand { access, bytes_s, layout, .. }: &Demand| {
            *bytes_s * costs.per_byte(*access, layout.band_bytes_s)
        };
        let taken: f64 = streams().map(|(_, stream)| share(&stream.demand)).sum();
        let crowd = streams().filter(|(_, stream)| may_start_live(stream)).count();
        let round =
            crowd as f64 * self.disk.mean_access() / (1.0 - FLOOR_SHARE - taken).max(FLOOR_SHARE);
        (GAIN * round).min(self.target.deterministic.period).max(SHORTEST_READ)
    }

    /// The longest that a read at a new place takes. Its time is held for it in every period.
    pub fn live_bound(&self) -> Seconds {
        self.target.overall().start_latency() + self.margin()
    }

    /// The longest that a start or a seek takes while no other stream starts: the floor's share of
    /// the disk must pay for a safe buffer. Spare capacity makes it far shorter.
    pub fn start_bound(&self, id: StreamId) -> Seconds {
        let (stream, worst) = (&self.streams[id.0], &self.target.deterministic.costs);
        let (terms, safe) = (self.target_terms(schedule_of(stream)), self.target.safe_workahead());
        if stream.start == Start::Live {
            return self.live_bound();
        }
        let turn = stream.demand.turn(terms.period, worst);
        let turns =
            (stream.demand.capacity(safe + self.margin()) as f64 / turn.bytes as f64).ceil();
        let detours = turn.pieces as f64 * worst.detour(small_transfer(&self.disk));
        let spare = (1.0 - terms.busy / terms.period).max(FLOOR_SHARE);
        2.0 * self.target.horizon
            + 2.0 * turns * (turn.time + detours) / (spare + turn.time / terms.period)
    }

    /// The starting streams, each with the workahead that lets it join. An awaited one takes its place
    /// behind those that run or were there before it, and leaves the slack that is held for live ones.
    /// Those must be safe in any place.
    fn goals(&self) -> impl Iterator<Item = (StreamId, Seconds)> {
        let weight = |index: usize, id: StreamId| {
            let Terms { period, costs, set_size, .. } = self.target_terms(index);
            let turn = self.streams[id.0].demand.turn(*period, costs);
            let stretch = if index == PREDICTIVE { self.target.stretch } else { 1.0 };
            turn.time_with(costs.seek_among(*set_size)) * stretch
        };
        let mut ends = [DETERMINISTIC, PREDICTIVE].map(|index| match self.starting.is_empty() {
            true => 0.0,
            false => self.schedules[index].members().map(|id| weight(index, id)).sum(),
        });
        let safe = self.target.safe_workahead();
        let held = std::cell::LazyCell::new(|| self.held_slack());
        self.starting.iter().map(move |&id| {
            let (stream, index) = (&self.streams[id.0], schedule_of(&self.streams[id.0]));
            let terms = self.target_terms(index);
            ends[index] += weight(index, id);
            let place =
                (ends[index] + terms.set_time).min(terms.period) + doubt(index, terms) + *held;
            (id, if stream.start == Start::Live { safe } else { place.min(safe) })
        })
    }

    /// Bytes that a stream lacks for so much `workahead` beyond the margin.
    fn lacking_bytes(&self, stream: &Stream, workahead: Seconds, now: Moment) -> u64 {
        let held = stream.workahead(now).min(stream.planned_workahead(now));
        let lacking = stream.demand.bytes_s * (workahead + self.margin() - held);
        if lacking <= 0.0 {
            return 0;
        }
        (lacking as u64).max(small_transfer(&self.disk)).min(stream.room())
    }

    fn is_safe_anywhere(&self, stream: &Stream, now: Moment) -> bool {
        self.lacking_bytes(stream, self.target.safe_workahead(), now) == 0
    }

    /// The shortest transfer for a start that is awaited. The longer a crowd waits, the more its first
    /// members need by the time that they join, and coming back to them would cost a seek each.
    fn least_priming(&self) -> u64 {
        let others = self.starting.len().saturating_sub(1) as f64;
        let share = (PRIMING_SHARE.start + PRIMING_GROWTH * others).min(PRIMING_SHARE.end);
        (self.disk.efficient_bytes() as f64 * share) as u64
    }

    /// The starting streams that a transfer would help, the most deserving first, and by how many
    /// bytes. Seeks go ahead of new streams, and all get what makes them safe before any gets more.
    ///
    /// Live streams are being read already. So the emptiest goes first, and its reads double in length.
    fn needy(&self, now: Moment) -> Vec<(StreamId, u64)> {
        let live_read = std::cell::LazyCell::new(|| self.live_read());
        let need = |(id, goal): (StreamId, Seconds)| {
            let stream = Some(&self.streams[id.0]).filter(|stream| stream.outstanding == 0)?;
            let reserve = if stream.start == Start::Live { self.spare() / 2.0 } else { 0.0 };
            let ample = self.target.safe_workahead() + reserve;
            let wants = [goal, ample].map(|workahead| self.lacking_bytes(stream, workahead, now));
            let (is_safe, bytes) = (wants[0] == 0, wants.into_iter().find(|&bytes| bytes > 0)?);
            let group = 2 * u8::from(!stream.rejoins) + u8::from(is_safe);
            if stream.start == Start::Awaited {
                let has_had_a_turn =
                    stream.done > stream.client && !stream.writes() && stream.is_new();
                let bytes = bytes.max(self.least_priming()).min(stream.room());
                return Some((1 + group + u8::from(has_had_a_turn), 0.0, id, bytes));
            }
            let first =
                ((stream.demand.bytes_s * *live_read) as u64).max(small_transfer(&self.disk));
            let lead = stream.lead(now);
            // A later start harms less than a stop, so a viewer that is running out goes first.
            let patience = if stream.has_moved { 0.0 } else { *live_read / 3.0 };
            let time_left = (lead as f64 / stream.demand.bytes_s).max(patience);
            Some((2 * u8::from(is_safe), time_left, id, bytes.min(first.max(2 * lead))))
        };
        let mut needy: Vec<_> = self.goals().filter_map(need).collect();
        needy.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        needy.into_iter().map(|(_, _, id, bytes)| (id, bytes)).collect()
    }

    pub(super) fn wants_priming(&self, now: Moment) -> bool {
        !self.needy(now).is_empty()
    }

    /// One operation for a starting stream: of up to `max_bytes`, or `urgent_bytes` if it is urgent.
    pub(super) fn prime(
        &mut self,
        (max_bytes, urgent_bytes): (u64, u64),
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) -> Option<Decision<Job>> {
        let (id, request, reached) = self.needy(now).into_iter().find_map(|(id, bytes)| {
            let stream = &self.streams[id.0];
            let most = Some(if is_urgent(stream, now) { urgent_bytes } else { max_bytes })
                .filter(|&most| most > 0)?;
            let limit = Allowance { bytes: bytes.min(most), pieces: 1, under_way: None };
            let (mut requests, reached) = work.turn(id, stream, limit);
            Some((id, requests.pop()?, reached))
        })?;
        self.streams[id.0].expect(1, reached);
        Some(self.issue(request, Class::Start, Some(id), now))
    }

    /// About how long the last of the starting streams must still wait, if no other begins first.
    fn backlog(&self, now: Moment) -> Seconds {
        let (mut priming, mut taken) = (0.0, 0.0);
        let Terms { period, set_size, .. } = *self.target.overall();
        let period = period.max(self.target.horizon / 2.0);
        let costs = Costs::expected(self.disk.clone(), 1.0);
        let seek = costs.seek_among(set_size);
        let per_byte = |stream: &Stream| {
            let turn = stream.demand.turn(period, &costs);
            turn.time_with(seek) / turn.bytes as f64
        };
        for (id, goal) in self.goals() {
            let stream = &self.streams[id.0];
            priming += self.lacking_bytes(stream, goal, now) as f64 * per_byte(stream);
        }
        for (_, stream) in self.streams.iter().filter(|(_, stream)| stream.phase == Phase::Running)
        {
            taken += stream.demand.bytes_s * per_byte(stream);
        }
        priming / (1.0 - taken).max(FLOOR_SHARE)
    }

    /// A stream that begins takes disk time from those that are still being primed. So in a crowd,
    /// a new reader is held until it has waited as long as the last one still must. That evens the
    /// waits out, and shortens the longest.
    fn hold(&self, now: Moment) -> Seconds {
        let backlog = self.backlog(now);
        match self.target.overall().streaming < BUSY_SHARE {
            true => backlog,
            false => backlog.max((CROWD_GROWTH * backlog).min(LONGEST_HOLD)),
        }
    }

    /// Lets the starting streams join that can.
    pub(super) fn let_streams_join(&mut self, now: Moment) {
        self.schedules.iter_mut().for_each(|schedule| schedule.is_awaited = false);
        // Writes that a hard disk still holds in its cache would delay the first turns.
        if self.starting.is_empty() || self.has_cached_writes() {
            return;
        }
        let running = self.streams.iter().filter(|(_, stream)| stream.phase == Phase::Running);
        let mut memory: u64 = running.map(|(_, stream)| stream.memory()).sum();
        let starts = self.starting.iter().map(|id| self.streams[id.0].started_at);
        let newest = starts.fold(Moment::START, Moment::max);
        let hold = if self.starting.len() > 1 { self.hold(now) } else { 0.0 };
        for id in self.starting.clone() {
            let stream = &self.streams[id.0];
            let (schedule, needs) = (schedule_of(stream), stream.memory());
            let fits = (memory + needs) as f64 <= self.memory_bytes as f64 * MEMORY_OVERDRAFT
                || !self.policy.admission;
            if !fits || stream.outstanding > 0 || stream.workahead(now) <= self.margin() {
                continue;
            }
            // The members of a group start at one moment, and do not hold each other up.
            let may_be_held = self.policy.admission
                && stream.started_at < newest
                && stream.start == Start::Awaited
                && !(stream.rejoins || stream.writes() || stream.moved_bytes > 0);
            if may_be_held && now - stream.started_at < hold {
                continue;
            }
            // To join with less would use up the slack that other live starts depend on.
            if stream.start == Start::Live && !self.is_safe_anywhere(stream, now) {
                continue;
            }
            let rejoins = stream.rejoins && !self.adopted[schedule];
            if self.try_sets(schedule, &[id], !rejoins, now) {
                (memory, self.news) = (memory + needs, true);
                self.starting.retain(|&other| other != id);
                (self.streams[id.0].phase, self.streams[id.0].rejoins) = (Phase::Running, true);
            } else {
                self.schedules[schedule].is_awaited = true;
            }
        }
    }
}
