//! Primes the streams that are starting, and lets each run once that is safe.

use super::queue::{Priming, Priority, Queue};
use super::stream::{Phase, Start, Stream, StreamId};
use super::{Order, SHORTEST_WAIT, Scheduler, TurnPlanner};
use crate::base::{Moment, Seconds};
use crate::format::RUN_BYTES;
use crate::model::terms::DiskTerms;
use crate::model::{FLOOR_SHARE, costs::Costs, small_transfer};
use crate::pool_map::MemberId;

/// A read for a live start brings at least this much of the stream, which is what a client is promised to
/// wait at most.
const SHORTEST_READ: Seconds = 0.5;
/// A client that needs a read within this time may use the slack that is held for starts.
pub(super) const URGENT: Seconds = 1.5;
/// Reads for a crowd of live starts are this much longer than would just keep it going.
const GAIN: f64 = 1.4;
/// A live start doubles its reads until it is safe. That takes about so many more seeks than a turn.
const START_SEEKS: f64 = 6.0;
/// Turns may be shorter by this share of the period, to keep slack for viewers who seek. With none left, a
/// prompt read waits for a whole sweep.
const SEEKS_SHARE: f64 = 0.2;
/// While writers give back what a longer horizon let them hold, a stream may run on half of the
/// buffer pool's reserve.
const MEMORY_OVERDRAFT: f64 = 1.025;

/// Whether it is a reader that does not run, and that may begin with no notice or has done so.
fn may_start_live(stream: &Stream) -> bool {
    stream.phase == Phase::Idle && !stream.writes()
        || stream.phase == Phase::Starting && stream.start == Start::Live
}

impl<Item> Scheduler<Item> {
    /// Starts a stream, or starts it again after a seek. A writer's position is its own.
    pub fn start(&mut self, id: StreamId, position: u64, start: Start, now: Moment) {
        self.stop(id);
        self.streams[id.0].start = start;
        self.streams[id.0].restart(position, now);
        self.starting.push(id);
        self.wake(id);
    }

    /// The stream keeps its capacity, which serves ordinary I/O until it starts again.
    pub fn stop(&mut self, id: StreamId) {
        self.starting.retain(|&other| other != id);
        self.streams[id.0].phase = Phase::Idle;
    }

    /// Has a running stream primed again. Its clock runs on.
    pub(super) fn set_back(&mut self, id: StreamId) {
        self.stop(id);
        (self.streams[id.0].phase, self.streams[id.0].rejoins) = (Phase::Starting, true);
        self.starting.push(id);
        self.wake(id);
    }

    /// A reader's buffer lasts for `bytes` of its stream.
    pub fn set_level(&mut self, id: StreamId, bytes: u64, at_end: bool, now: Moment) {
        let done = self.streams[id.0].done_at_level(bytes).unwrap_or_else(|done| {
            self.set_back(id);
            self.streams[id.0].promised = 0;
            done
        });
        self.set_done(id, done, at_end, now);
    }

    /// The slack that a disk keeps for live starts: a turn and some seeks for each. A viewer that runs
    /// may seek, so a first read is kept for each of those too, as far as full buffers and
    /// shorter turns allow.
    pub(super) fn held_slack(&self, disk: MemberId) -> Seconds {
        let terms = &self.target.deterministic;
        let (costs, (mut pieces, mut time, mut viewers)) =
            (&terms.disks[&disk].costs, (0.0, 0.0, 0.0_f64));
        for (id, share) in self.queue(disk).members.iter().filter(|_| !terms.is_striped) {
            let stream = &self.streams[id.0];
            if may_start_live(stream) {
                let work = self.target.turn(stream.placed()).on(stream.demand.access, share, costs);
                (pieces, time) = (pieces + work.pieces + START_SEEKS, time + work.time);
            } else if stream.start == Start::Live && !stream.writes() {
                viewers += 1.0;
            }
        }
        // Even one slot may serve many viewers.
        let viewers = if viewers > 0.0 { viewers.max(START_SEEKS) } else { 0.0 };
        let seeks = (viewers * costs.detour(RUN_BYTES))
            .min(self.target.spare() / 2.0 + terms.period * SEEKS_SHARE);
        (costs.sweep(pieces) + time + seeks).min(terms.period / 2.0)
    }

    /// How much of its stream a read for a live start brings at least. If all that may start did so
    /// at once, shorter reads would lose more to seeks than a disk has to spare, and none of them
    /// would ever gain a buffer.
    pub fn live_read(&self) -> Seconds {
        let round = |(disk, terms): (&MemberId, &DiskTerms)| {
            let members = self.queue(*disk).members.iter();
            let crowd = members.filter(|(id, _)| may_start_live(&self.streams[id.0])).count();
            let taken = terms.streaming / terms.costs.scale;
            crowd as f64 * terms.costs.disk.mean_access()
                / (1.0 - FLOOR_SHARE - taken).max(FLOOR_SHARE)
        };
        let terms = self.target.overall();
        let round = terms.disks.iter().map(round).fold(0.0, f64::max);
        (GAIN * round).min(terms.period).max(SHORTEST_READ)
    }

    /// The longest that a read at a new place takes. Its time is held for it in every period.
    pub fn live_bound(&self) -> Seconds {
        let terms = self.target.overall();
        terms.lead + self.target.margin + if terms.is_striped { self.target.spare() } else { 0.0 }
    }

    /// The longest that a start or a seek takes while no other stream starts: what the streams leave of its
    /// busiest disk must pay for a safe buffer. Spare capacity makes it far shorter.
    pub fn start_bound(&self, id: StreamId) -> Seconds {
        let (stream, agreement) = (&self.streams[id.0], &self.target);
        if stream.start == Start::Live {
            return self.live_bound();
        }
        let (turn, spread) = (agreement.turn(stream.placed()), &stream.placement.spread);
        let bytes = stream.demand.capacity(agreement.safe_workahead() + agreement.margin);
        let turns = (bytes as f64 / turn.bytes as f64).ceil();
        let priming = spread.usual_shares().filter_map(|share| {
            let worst: &Costs = &agreement.deterministic.disks.get(&share.disk)?.costs;
            let work = turn.on(stream.demand.access, share, worst);
            let spare = (1.0 - agreement.overall().disks[&share.disk].share).max(FLOOR_SHARE);
            let time = work.time_with(worst.detour(small_transfer(&worst.disk)));
            Some(turns * time / (spare + work.time / turn.interval / spread.width as f64))
        });
        2.0 * (agreement.horizon + priming.fold(0.0, f64::max))
    }

    /// The bytes that a stream lacks to be safe behind all others, with `more` workahead on top.
    fn lacking_bytes(&self, stream: &Stream, more: Seconds, now: Moment) -> u64 {
        let safe = self.target.safe_workahead().max(self.in_force().safe_workahead());
        let held = stream.promised_workahead(now).min(stream.planned_workahead(now));
        let lacking = stream.demand.bytes_s * (safe + self.target.margin + more - held);
        if lacking <= 0.0 { 0 } else { (lacking as u64).max(1).min(stream.room()) }
    }

    /// A starting stream has one transfer under way, or one for each disk of a stripe. A live one is being read
    /// already. So the emptiest goes first, and its reads double in length. Seeks go ahead of new streams.
    pub(super) fn priming(
        &self,
        id: StreamId,
        queue: &Queue<Item>,
        live_read: impl Fn() -> Seconds,
        now: Moment,
    ) -> Option<Priming> {
        let stream = &self.streams[id.0];
        let has_room = (stream.outstanding as u64) < stream.placement.spread.width
            && now >= stream.no_priming_until;
        (has_room && self.lacking_bytes(stream, 0.0, now) > 0).then_some(())?;
        let (bytes_s, lead) = (stream.demand.bytes_s, stream.lead(now) + stream.under_way());
        // What it gets beyond the safe level lasts it until it runs, and spares it a turn just then.
        let least = small_transfer(queue.disk());
        let ample = self
            .lacking_bytes(stream, self.low_water(), now)
            .clamp(least, self.longest_transfer(queue).max(least));
        let (bytes, priority) = match stream.start {
            Start::Awaited if stream.rejoins => (ample, Priority::Priming(Moment::LONG_AGO)),
            Start::Awaited => (ample, Priority::Priming(stream.started_at)),
            Start::Live => {
                let first = ((bytes_s * live_read()) as u64).max(least);
                // It must keep half of its cushion. A later start harms less than a stop.
                let promised = (stream.demand.cushion_bytes / 2) as f64 / bytes_s + SHORTEST_READ;
                let least_left = if stream.has_moved { 0.0 } else { live_read() / 3.0 };
                let left = (lead as f64 / bytes_s).max(least_left) - (promised - URGENT).max(0.0);
                (ample.min(first.max(2 * lead)), Priority::Start(now + left))
            }
        };
        Some(Priming { stream: id, bytes, priority })
    }

    /// The most urgent transfer that the disk could do for a starting stream.
    pub(super) fn neediest(&self, disk: MemberId, now: Moment) -> Option<Priming> {
        let live_read = std::cell::LazyCell::new(|| self.live_read());
        let is_its = |id: &&StreamId| {
            self.streams[id.0].placement.spread.usual_shares().any(|it| it.disk == disk)
        };
        let all = self
            .starting
            .iter()
            .filter(is_its)
            .filter_map(|&id| self.priming(id, self.queue(disk), || *live_read, now));
        all.reduce(
            |first, other| {
                if other.priority.rank() < first.priority.rank() { other } else { first }
            },
        )
    }

    pub(super) fn prime<Planner: TurnPlanner>(
        &mut self,
        Priming { stream, bytes, priority }: Priming,
        (planner, orders): (&mut Planner, &mut Vec<Order<Planner::Job>>),
        now: Moment,
    ) {
        if self.request((stream, bytes, 1), priority, (planner, orders)).0 == 0 {
            self.streams[stream.0].no_priming_until = now + SHORTEST_WAIT;
        }
    }

    /// Lets the starting streams run that can.
    pub(super) fn let_streams_join(&mut self, now: Moment) {
        self.is_awaited = self.in_force.is_some();
        let of_running =
            |(_, it): (_, &Stream)| if it.phase == Phase::Running { it.memory() } else { 0 };
        let mut memory: u64 =
            if self.starting.is_empty() { 0 } else { self.streams().map(of_running).sum() };
        for id in self.starting.clone() {
            let stream = &self.streams[id.0];
            let is_primed = stream.outstanding == 0 && self.lacking_bytes(stream, 0.0, now) == 0;
            if !is_primed || stream.workahead(now) <= self.target.margin {
                continue;
            }
            let fits =
                (memory + stream.memory()) as f64 <= self.memory_bytes as f64 * MEMORY_OVERDRAFT;
            // Writes that a hard disk still holds in its cache would delay the first turns, and so would
            // a backlog of turns that admission has not counted.
            let is_calm = |disk: MemberId| {
                let Some(queue) = self.queues.get(&disk) else { return true };
                let is_flushing = queue.disk().is_mechanical() && queue.has_cached_writes();
                let has_backlog = self.target.overall().is_striped
                    && queue.overdue_at().is_none_or(|at| at > now)
                    && self.outlooks(disk, &self.target, now).slack() < 0.0;
                !is_flushing && !has_backlog
            };
            let has_terms = stream.rejoins || self.in_force.is_none();
            let is_safe = fits
                && has_terms
                && stream.placement.spread.usual_shares().map(|it| it.disk).all(is_calm);
            let needs = stream.memory();
            if is_safe || !self.policy.admission {
                (memory, self.has_news) = (memory + needs, true);
                self.starting.retain(|&other| other != id);
                (self.streams[id.0].phase, self.streams[id.0].rejoins) = (Phase::Running, true);
                self.wake(id);
            } else {
                self.is_awaited |= !fits;
            }
        }
    }
}
