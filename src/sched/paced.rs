//! The pacer as a timetable: admits, starts and ends its streams.

use super::pacer::{LIVE_READ, Pacer, SHORTEST_WAIT, Seat, summary};
use super::stream::{Horizon, Phase, Start, Stream, StreamId};
use super::{BASE_MARGIN, Timetable};
use crate::base::{Moment, Refusal, Seconds, Shortage};
use crate::device::Access;
use crate::model::costs::Costs;
use crate::model::pacing::{Placed, turn_bytes};
use crate::model::{Agreement, Demand};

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
            let id = StreamId(self.streams.insert(Stream::new(demand.clone(), Horizon::default())));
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
        let waits = self.live_bound();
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

    fn live_bound(&self) -> Seconds {
        2.0 * (self.pacing.lead + self.pacing.spare) + self.supplies.margin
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
