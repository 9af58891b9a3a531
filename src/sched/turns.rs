//! Plans the streams' turns: when a disk begins a sorting set, and for streams that no disk asks for.

use super::policy::SlackUse;
use super::queue::{Priority, Queue};
use super::stream::{Phase, Start, Stream, StreamId};
use super::{Allowance, Order, Planned, SHORTEST_WAIT, Scheduler};
use crate::base::{Moment, Seconds};
use crate::device::BLOCK;
use crate::model::terms::{DiskTerms, Turn};
use crate::pool_map::{MemberId, Presence};

/// The share of the slack that may go to longer turns. The rest pays for seeks that were not charged.
const TURNS_SHARE: f64 = 0.75;
/// One turn takes at most so many seeks from the slack, so that one scattered file cannot take all.
const MOST_SPARE_SEEKS: u64 = 8;

/// Knows where the streams' data lies.
pub trait TurnPlanner {
    type Job;

    /// The requests that carry a stream on from what is done or under way, and how far they carry it.
    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Self::Job>;
}

impl<Item> Scheduler<Item> {
    /// Plans requests for the stream. Returns how many, and the position that it reaches.
    pub(super) fn request<Planner: TurnPlanner>(
        &mut self,
        (id, bytes, pieces): (StreamId, u64, u64),
        priority: Priority,
        (planner, orders): (&mut Planner, &mut Vec<Order<Planner::Job>>),
    ) -> (u64, u64) {
        let stream = &mut self.streams[id.0];
        let limit =
            Allowance { bytes: bytes.min(stream.room()), pieces, under_way: stream.under_way() };
        let (requests, reached) = planner.turn(id, stream, limit);
        let count = requests.len();
        if count > 0 {
            stream.expect(count, reached);
        }
        orders.extend(requests.into_iter().map(|request| Order {
            request,
            priority,
            stream: Some(id),
        }));
        (count as u64, reached)
    }

    fn turn_priority(&self, id: StreamId, now: Moment) -> Priority {
        let stream = &self.streams[id.0];
        let deadline = now + (stream.planned_workahead(now) - self.in_force().overall().failover);
        Priority::Turn { stream: id, deadline, is_predictive: stream.demand.tolerance.is_some() }
    }

    /// Plans a turn, with up to `spare_seeks` more pieces than it was charged. Returns how many of those it has used.
    fn take_turn<Planner: TurnPlanner>(
        &mut self,
        id: StreamId,
        (turn, spare_seeks): (Turn, u64),
        (planner, orders): (&mut Planner, &mut Vec<Order<Planner::Job>>),
        now: Moment,
    ) -> u64 {
        let stream = &self.streams[id.0];
        let (before, bytes) = (stream.done + stream.under_way(), turn.bytes.min(stream.room()));
        // A viewer's second place, its next file, or the end of a recording's free run may take a seek.
        let may_stray = stream.start == Start::Live || stream.writes();
        let allowed = turn.pieces + if may_stray { spare_seeks.min(MOST_SPARE_SEEKS) } else { 0 };
        let (priority, mut pieces, mut gained) = (self.turn_priority(id, now), 0, 0);
        while gained + 2 * BLOCK < bytes && pieces < allowed || pieces == 0 {
            let (more, reached) =
                self.request((id, bytes - gained, allowed - pieces), priority, (planner, orders));
            let earlier = std::mem::replace(&mut gained, reached.saturating_sub(before));
            pieces += more;
            if more == 0 || gained <= earlier || self.in_force().overall().is_striped {
                break;
            }
        }
        let terms = self.in_force().overall();
        let safe = self.target.safe_workahead().max(self.in_force().safe_workahead());
        let (settled, period) = (safe + self.target.margin + self.low_water(), terms.period);
        let (lead, is_striped, stream) = (terms.lead, terms.is_striped, &mut self.streams[id.0]);
        if pieces > 0 {
            stream.settle_for(settled, now);
        }
        // Such a stream cannot be served on these terms, and must not hold up the others.
        let fell_short = (gained as f64) < stream.demand.bytes_s * period
            && gained + 2 * BLOCK < bytes
            && stream.workahead_at(before + gained, now) < lead;
        if fell_short && !is_striped {
            self.set_back(id);
        }
        pieces.saturating_sub(turn.pieces)
    }

    /// The stream's turn, made longer by `more_time` of the disk's, up to `longest` bytes.
    fn longer_turn(
        &self,
        (disk, id): (MemberId, StreamId),
        (more_time, longest): (Seconds, u64),
    ) -> Turn {
        let (stream, agreement) = (&self.streams[id.0], self.in_force());
        let (turn, access) = (agreement.turn(stream.placed()), stream.demand.access);
        let terms = if stream.demand.tolerance.is_some() {
            agreement.overall()
        } else {
            &agreement.deterministic
        };
        let DiskTerms { costs, seek, .. } = &terms.disks[&disk];
        let Some(share) = stream.placement.spread.usual_shares().find(|it| it.disk == disk) else {
            return turn;
        };
        // While the period grows, turns grow towards their new size.
        let longest = longest.max(self.target.turn(stream.placed()).bytes);
        let most = stream.room().min(longest) as f64 / stream.demand.bytes_s;
        // A longer turn may cross more breaks in the file, and pays for those too.
        let (work, cost) = (turn.on(access, share, costs), |it: &Turn| {
            it.on(access, share, costs).time_with(*seek)
        });
        let affordable = |time: Seconds| {
            let period = (turn.interval * (1.0 + more_time / time)).min(most).max(turn.interval);
            Turn::of(stream.placed(), period)
        };
        let mut longer = [work.time, cost(&turn)].into_iter().map(affordable);
        longer.find(|longer| cost(longer) <= cost(&turn) + more_time * 1.01).unwrap_or(turn)
    }

    /// Plans what the disk has decided on: a starting stream's transfer, or its next sorting set.
    pub fn plan_turns<Planner: TurnPlanner>(
        &mut self,
        disk: MemberId,
        planner: &mut Planner,
        now: Moment,
    ) -> Vec<Order<Planner::Job>> {
        let mut orders = Vec::new();
        if let Some(priming) = self.queue_mut(disk).priming.take() {
            self.prime(priming, (planner, &mut orders), now);
            return orders;
        }
        let outlooks = self.outlooks(disk, self.in_force(), now);
        let slack = self.slack_of(disk, &outlooks, now);
        let (set, left) = outlooks.next_set((slack.kept, self.target.margin));
        // A stream is passed over if it can wait behind all others without lowering the slack.
        let lead = self.target.safe_workahead().max(self.in_force().safe_workahead());
        let safe = lead + self.target.margin + slack.all.max(self.low_water() + slack.held);
        let enough = safe.min(self.horizon_at_rest());
        let is_needy = |id: &StreamId| {
            let stream = &self.streams[id.0];
            stream.room() > 0 && (stream.promised_workahead(now) < enough || stream.excess() > 0)
        };
        let coming = set.iter().filter(|due| due.is_coming).map(|due| due.stream);
        let needy = Vec::from_iter(coming.clone().filter(is_needy));

        let queue = self.queue(disk);
        let free = if Self::has_overdue(queue, now) { 0.0 } else { (left - slack.kept).max(0.0) };
        let (extra, longest) = (free * TURNS_SHARE, self.longest_transfer(queue));
        let mut spare_seeks =
            ((left / 2.0).min(left - extra) / queue.costs().detour(0) * 2.0) as u64;
        for (rank, &id) in needy.iter().enumerate() {
            let more = match self.policy.slack_use {
                SlackUse::Cyclical => (extra / needy.len() as f64, longest),
                SlackUse::Greedy if rank == 0 => (extra, u64::MAX),
                _ => (0.0, 0),
            };
            let turn = self.longer_turn((disk, id), more);
            spare_seeks -= self
                .take_turn(id, (turn, spare_seeks), (planner, &mut orders), now)
                .min(spare_seeks);
        }
        coming.for_each(|id| self.streams[id.0].served_at = now);

        let queued = set.iter().filter(|due| !due.is_coming).map(|due| now + (due.deadline + 1e-6));
        let latest =
            orders.iter().map(|order| order.priority.rank().1).chain(queued).reduce(Moment::max);
        let queue = self.queue_mut(disk);
        // If the earliest streams need nothing yet, a turn that another disk has planned need not wait.
        let first = queue.turns.front().filter(|_| slack.all > 0.0).and_then(|entry| {
            match entry.priority {
                Priority::Turn { stream, deadline, .. } => Some((vec![stream], deadline)),
                _ => None,
            }
        });
        queue.next_set =
            latest.map(|latest| (set.iter().map(|due| due.stream).collect(), latest)).or(first);
        if queue.next_set.is_none() {
            queue.no_turns_until = now + SHORTEST_WAIT;
        }
        orders
    }

    /// When the disk will have been late for longer than the margin covers.
    fn stuck_at(&self, queue: &Queue<Item>) -> Option<Moment> {
        Some(queue.stalled_at()? + self.target.margin)
    }

    fn is_stuck(&self, disk: MemberId, now: Moment) -> bool {
        self.geography.pool_map.presence(disk) != Presence::Working
            || self.stuck_at(self.queue(disk)).is_some_and(|at| at <= now)
    }

    /// The workahead below which a running stream asks for a turn by itself, if it does. That is so on
    /// striped terms, and while one of its disks is stuck, since another copy may serve it.
    fn asks_below(&self, stream: &Stream, now: Moment) -> Option<Seconds> {
        let agreement = self.in_force();
        let with_room =
            agreement.horizon_of(stream.placed()) - agreement.turn(stream.placed()).interval;
        let may_go_round =
            stream.placement.spread.fails_over || self.geography.pool_map.has_flash();
        let is_stuck = |disk: MemberId| may_go_round && self.is_stuck(disk, now);
        match agreement.overall().is_striped {
            true => Some(with_room),
            false => {
                stream.placement.spread.usual_shares().any(|it| is_stuck(it.disk)).then(|| {
                    with_room.min(agreement.safe_workahead() + agreement.margin + self.low_water())
                })
            }
        }
    }

    /// Follows all changes, and plans the turns that no disk asks for.
    pub fn plan<Planner: TurnPlanner>(
        &mut self,
        planner: &mut Planner,
        now: Moment,
    ) -> Vec<Order<Planner::Job>> {
        let (mut orders, mut wait) = (Vec::new(), f64::INFINITY);
        self.review(now);
        let has_stuck = self
            .queues
            .iter()
            .any(|(&disk, it)| !it.members.is_empty() && self.is_stuck(disk, now));
        if now < self.next_look && !(has_stuck && self.next_look > now + SHORTEST_WAIT * 5.0) {
            return orders;
        }
        self.adopt_target(now);
        self.let_streams_join(now);
        // A stream whose disk is stuck, or that has none, may be served from elsewhere.
        for id in self.starting.clone() {
            let spread = &self.streams[id.0].placement.spread;
            let is_asked = spread.usual_shares().next().is_some()
                && spread.usual_shares().all(|it| !self.is_stuck(it.disk, now));
            let queue = self
                .queues
                .values()
                .max_by_key(|queue| queue.disk().efficient_bytes())
                .filter(|_| !is_asked);
            if let Some(priming) =
                queue.and_then(|queue| self.priming(id, queue, || self.live_read(), now))
            {
                self.prime(priming, (planner, &mut orders), now);
            }
        }
        if has_stuck || self.in_force().overall().is_striped {
            let running = self.streams().filter(|(_, stream)| stream.phase == Phase::Running);
            let asking =
                running.filter_map(|(id, stream)| Some((id, self.asks_below(stream, now)?)));
            for (id, below) in Vec::from_iter(asking) {
                wait = wait.min(loop {
                    let (stream, planned) = (&self.streams[id.0], orders.len());
                    let (ahead, turn) = (
                        stream.promised_workahead(now) - below,
                        self.in_force().turn(stream.placed()),
                    );
                    if ahead > 0.0 {
                        break ahead;
                    }
                    if stream.room() > 0 && stream.phase == Phase::Running {
                        self.take_turn(id, (turn, MOST_SPARE_SEEKS), (planner, &mut orders), now);
                    }
                    if orders.len() == planned {
                        break SHORTEST_WAIT * 5.0;
                    }
                });
            }
        }
        wait = wait.min(if has_stuck { SHORTEST_WAIT * 5.0 } else { f64::INFINITY });
        let is_pending = !self.starting.is_empty() || self.in_force.is_some();
        self.next_look = now + if is_pending { SHORTEST_WAIT } else { wait.max(SHORTEST_WAIT) };
        orders
    }

    /// When [`Self::plan`] may have something new, unless something happens before.
    pub fn next_look(&self, now: Moment) -> Moment {
        let stalls = self
            .queues
            .values()
            .filter(|queue| !queue.members.is_empty())
            .filter_map(|queue| self.stuck_at(queue));
        stalls.filter(|&at| at > now).fold(self.next_look, Moment::min)
    }
}
