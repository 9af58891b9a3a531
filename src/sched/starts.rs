//! Primes the streams that are starting, and lets each join the sorting sets when that is safe.

use super::membership::schedule_of;
use super::stream::{Phase, Stream, StreamId};
use super::{Allowance, Class, Decision, Scheduler, Work};
use crate::base::{Moment, Seconds};
use crate::model::{FLOOR_SHARE, small_transfer};

impl<Job> Scheduler<Job> {
    /// Starts a stream, or starts it again after a seek. A writer's position is its own.
    pub fn start(&mut self, id: StreamId, position: u64, now: Moment) {
        self.stop(id);
        self.streams[id.0].restart(position, now);
        self.starting.push(id);
    }

    /// The longest that a start or a seek takes while no other stream starts: the floor's share of
    /// the disk must pay for a safe buffer. Spare capacity makes it far shorter.
    pub fn start_bound(&self, id: StreamId) -> Seconds {
        let (stream, worst) = (&self.streams[id.0], &self.target.deterministic.costs);
        let (terms, safe) = (self.target_terms(schedule_of(stream)), self.target.safe_workahead());
        let turn = stream.demand.turn(terms.period, worst);
        let turns =
            (stream.demand.capacity(safe + self.margin()) as f64 / turn.bytes as f64).ceil();
        let detours = turn.pieces as f64 * worst.detour(small_transfer(&self.disk));
        let spare = (1.0 - terms.busy / terms.period).max(FLOOR_SHARE);
        2.0 * self.target.horizon
            + 2.0 * turns * (turn.time + detours) / (spare + turn.time / terms.period)
    }

    /// Bytes that a stream lacks to be safe in any place of the sets, with `reserve` to spare.
    fn lacking_bytes(&self, stream: &Stream, reserve: Seconds, now: Moment) -> u64 {
        let wanted = self.target.safe_workahead() + self.margin() + reserve;
        let lacking = stream.demand.bytes_s * (wanted - stream.workahead(now));
        if lacking <= 0.0 {
            return 0;
        }
        (lacking as u64).max(small_transfer(&self.disk)).min(stream.room())
    }

    /// The starting streams that a transfer would help, the most deserving first, and by how many
    /// bytes. Seeks go ahead of new streams, and all get what makes them safe before any gets more.
    fn needy(&self, now: Moment) -> impl Iterator<Item = (StreamId, u64)> {
        let more = self.spare() / 2.0;
        let those = move |(rejoins, reserve): (bool, Seconds)| {
            let ids = self.starting.iter().filter(move |id| self.streams[id.0].rejoins == rejoins);
            ids.map(move |&id| (id, reserve))
        };
        [(true, 0.0), (true, more), (false, 0.0), (false, more)]
            .into_iter()
            .flat_map(those)
            .filter(|(id, _)| self.streams[id.0].outstanding == 0)
            .map(move |(id, reserve)| (id, self.lacking_bytes(&self.streams[id.0], reserve, now)))
            .filter(|&(_, bytes)| bytes > 0)
    }

    pub(super) fn wants_priming(&self, now: Moment) -> bool {
        self.needy(now).next().is_some()
    }

    /// One operation for a starting stream.
    pub(super) fn prime(
        &mut self,
        max_bytes: u64,
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) -> Option<Decision<Job>> {
        let (id, request, reached) = self.needy(now).find_map(|(id, bytes)| {
            let limit = Allowance { bytes: bytes.min(max_bytes), pieces: 1 };
            let (mut requests, reached) = work.turn(id, &self.streams[id.0], limit);
            Some((id, requests.pop()?, reached))
        })?;
        (self.streams[id.0].promised, self.streams[id.0].outstanding) = (reached, 1);
        Some(self.issue(request, Class::Start, Some(id), now))
    }

    /// About how long the last of the starting streams must still wait, if no other begins first.
    fn backlog(&self, now: Moment) -> Seconds {
        let costs = &self.target.deterministic.costs;
        let (mut priming, mut taken) = (0.0, 0.0);
        for (_, stream) in &self.streams {
            let per_byte = costs.per_byte(stream.demand.access, stream.demand.layout.band_bytes_s);
            match stream.phase {
                Phase::Starting => {
                    priming += self.lacking_bytes(stream, 0.0, now) as f64 * per_byte
                }
                Phase::Running => taken += stream.demand.bytes_s * per_byte,
                Phase::Idle => {}
            }
        }
        priming / (1.0 - taken).max(FLOOR_SHARE)
    }

    /// Lets the starting streams join that can.
    ///
    /// A stream that begins takes disk time from those that are still being primed. So in a crowd,
    /// a new reader is held until it has waited as long as the last one still must. That evens the
    /// waits out, and shortens the longest.
    pub(super) fn let_streams_join(&mut self, now: Moment) {
        // Writes that a hard disk still holds in its cache would delay the first turns.
        if self.starting.is_empty() || self.has_cached_writes() {
            return;
        }
        let running = self.streams.iter().filter(|(_, stream)| stream.phase == Phase::Running);
        let mut memory: u64 = running.map(|(_, stream)| stream.memory()).sum();
        let starts = self.starting.iter().map(|id| self.streams[id.0].started_at);
        let newest = starts.fold(Moment::START, Moment::max);
        let backlog = if self.starting.len() > 1 { self.backlog(now) } else { 0.0 };
        for id in self.starting.clone() {
            let stream = &self.streams[id.0];
            let (schedule, needs) = (schedule_of(stream), stream.memory());
            let fits = memory + needs <= self.memory_bytes || !self.policy.admission;
            if !fits || stream.outstanding > 0 || stream.workahead(now) <= self.margin() {
                continue;
            }
            // The members of a group start at one moment, and do not hold each other up.
            let may_be_held = self.policy.admission
                && stream.started_at < newest
                && !(stream.rejoins || stream.writes() || stream.moved_bytes > 0);
            if may_be_held && now - stream.started_at < backlog {
                continue;
            }
            let rejoins = stream.rejoins && !self.adopted[schedule];
            if self.try_sets(schedule, &[id], !rejoins, now) {
                (memory, self.news) = (memory + needs, true);
                self.starting.retain(|&other| other != id);
                (self.streams[id.0].phase, self.streams[id.0].rejoins) = (Phase::Running, true);
            }
        }
    }
}
