//! Admits and releases streams, and changes the terms of those that run once that hurts nobody.

use super::stream::{Horizon, Phase, Stream, StreamId};
use super::{Queue, Scheduler};
use crate::base::{ByteRate, Moment, Refusal, Seconds, Shortage};
use crate::model::admission::BASE_MARGIN;
use crate::model::demand::highest_rate;
use crate::model::spread::Placed;
use crate::model::terms::LONGEST_PERIOD;
use crate::model::{Agreement, Demand, Supply};

impl<Item> Scheduler<Item> {
    pub(super) fn others(&self, except: &[StreamId]) -> Vec<Placed<'_>> {
        self.streams().filter(|(id, _)| !except.contains(id)).map(|it| it.1.placed()).collect()
    }

    fn supply_for<'a>(
        &self,
        others: &[Placed<'a>],
        new: impl IntoIterator<Item = &'a Demand>,
    ) -> Supply {
        let demands = others.iter().map(|other| other.0).chain(new);
        self.supply(demands.filter_map(|demand| demand.tolerance).fold(1.0, f64::min))
    }

    /// The one check of admission: whether `new` would fit beside the `others`, once it has been placed.
    pub(super) fn agree(
        &self,
        supply: &Supply,
        others: &[Placed<'_>],
        new: &[&Demand],
    ) -> Result<Agreement, Shortage> {
        let placements = self.place(new.iter().copied(), others);
        let new = new.iter().zip(&placements).map(|(demand, it)| (*demand, &*it.spread));
        let all = Vec::from_iter(others.iter().copied().chain(new));
        supply.agree(&all).or_else(|shortage| {
            let bytes_s = all.iter().map(|stream| stream.0.bytes_s).sum::<ByteRate>();
            let horizon = (self.memory_bytes as f64 / bytes_s / 2.0).min(LONGEST_PERIOD);
            (!self.policy.admission)
                .then(|| supply.overcommit(&all, horizon / 3.0, horizon))
                .ok_or(shortage)
        })
    }

    fn rate_beside(
        &self,
        supply: &Supply,
        others: &[Placed<'_>],
        like: &Demand,
        count: usize,
    ) -> u64 {
        let most: ByteRate = self.geography.disks.values().map(|disk| disk.fastest_rate()).sum();
        highest_rate(like, most, |trial| self.agree(supply, others, &vec![trial; count]).is_ok())
    }

    /// The highest rate at which `count` streams like `like` fit in place of `replaced`.
    pub fn rate_that_fits(&self, like: &Demand, count: usize, replaced: &[StreamId]) -> u64 {
        let others = self.others(replaced);
        self.rate_beside(&self.supply_for(&others, [like]), &others, like, count)
    }

    /// The highest rate at which such a stream would fit with no others.
    pub fn rate_alone(&self, like: &Demand) -> u64 {
        self.rate_beside(&self.supply(1.0), &[], like, 1)
    }

    /// Whether `held` and `new` would fit on that `share` of the disks' time and of the memory. If not,
    /// the highest rate at which `new` would.
    pub fn check_share(&self, share: f64, held: &[&Demand], new: &[Demand]) -> Result<(), u64> {
        let placements = self.place(held.iter().copied(), &[]);
        let held =
            Vec::from_iter(held.iter().zip(&placements).map(|(demand, it)| (*demand, &*it.spread)));
        let mut supply = self.supply_for(&held, new);
        for disk in supply.disks.values_mut() {
            [&mut disk.worst, &mut disk.expected]
                .into_iter()
                .for_each(|costs| costs.scale /= share);
        }
        supply.memory_bytes = (supply.memory_bytes as f64 * share) as u64;
        let fitting =
            |_| new.first().map_or(0, |like| self.rate_beside(&supply, &held, like, new.len()));
        self.agree(&supply, &held, &Vec::from_iter(new)).map(drop).map_err(fitting)
    }

    /// Whether `new` would fit in place of `replaced`.
    pub fn check(&self, new: &[Demand], replaced: &[StreamId]) -> Result<Agreement, Shortage> {
        let others = self.others(replaced);
        self.agree(&self.supply_for(&others, new), &others, &Vec::from_iter(new))
    }

    /// Like `check`, but a refusal also says what would fit.
    pub fn check_or_refuse(
        &self,
        new: &[Demand],
        replaced: &[StreamId],
    ) -> Result<Agreement, Refusal> {
        self.check(new, replaced).map_err(|shortage| {
            let fastest = new.iter().max_by(|a, b| a.bytes_s.0.total_cmp(&b.bytes_s.0));
            let fits = fastest.map_or(0, |like| self.rate_that_fits(like, new.len(), replaced));
            Refusal { shortage, rate_that_fits: fits }
        })
    }

    /// Admits `new` in place of `replaced`, on the agreement that `check` has just given for them.
    /// The new streams are idle.
    pub fn admit(
        &mut self,
        agreement: Agreement,
        new: &[Demand],
        replaced: &[StreamId],
        now: Moment,
    ) -> Vec<StreamId> {
        replaced.iter().for_each(|&id| self.release(id));
        let placed = new.iter().cloned().zip(self.place(new.iter(), &self.others(&[])));
        let ids = placed
            .map(|(demand, it)| StreamId(self.streams.insert(Stream::new(demand, it))))
            .collect();
        self.list_members();
        self.aim_at(agreement, now);
        ids
    }

    /// Gives admitted streams other demands, on the agreement that `check` has just given for them. A stream
    /// whose turn would take longer than before starts again.
    pub fn amend(
        &mut self,
        agreement: Agreement,
        ids: &[StreamId],
        demands: &[Demand],
        now: Moment,
    ) {
        let placements = self.place(demands.iter(), &self.others(ids));
        for ((&id, new), placement) in ids.iter().zip(demands).zip(placements) {
            let (stream, in_force) = (&self.streams[id.0], self.in_force());
            let (old, placed) = (&stream.demand, (new, &*placement.spread));
            let is_covered = placement.spread.shares.iter().all(|share| {
                let mut before = stream.placement.spread.shares.iter();
                before.any(|it| {
                    (it.disk, it.when) == (share.disk, share.when)
                        && it.columns >= share.columns
                        && it.band_bytes_s <= share.band_bytes_s
                })
            });
            let is_harmless = is_covered
                && (old.bytes_s, old.cushion_bytes, old.tolerance)
                    == (new.bytes_s, new.cushion_bytes, new.tolerance)
                && old.layout.margin_bytes >= new.layout.margin_bytes
                && in_force.turn(placed).pieces <= in_force.turn(stream.placed()).pieces;
            if stream.phase == Phase::Running && !is_harmless {
                self.start(id, stream.client, stream.start, now);
            }
            let stream = &mut self.streams[id.0];
            (stream.demand, stream.placement) = (new.clone(), placement);
            stream.rejoins &= is_harmless;
        }
        self.list_members();
        self.aim_at(agreement, now);
    }

    pub fn release(&mut self, id: StreamId) {
        self.stop(id);
        (self.streams[id.0].has_ended, self.is_stale) = (true, true);
        for share in self.streams[id.0].placement.spread.usual_shares() {
            self.queues.entry(share.disk).and_modify(|queue| queue.members.retain(|it| it.0 != id));
        }
        if self.streams[id.0].outstanding == 0 {
            self.streams.remove(id.0);
        }
    }

    /// Tells each disk which streams it may have to serve.
    pub(super) fn list_members(&mut self) {
        self.queues.values_mut().for_each(|queue| queue.members.clear());
        for (key, stream) in self.streams.iter().filter(|(_, stream)| !stream.has_ended) {
            for share in stream.placement.spread.usual_shares() {
                self.queues
                    .entry(share.disk)
                    .and_modify(|it| it.members.push((StreamId(key), *share)));
            }
        }
    }

    /// The workahead at which a turn is pointless.
    pub(super) fn horizon_at_rest(&self) -> Seconds {
        self.target.horizon - self.low_water() / 2.0
    }

    fn aim_at(&mut self, agreement: Agreement, now: Moment) {
        let before = std::mem::replace(&mut self.target, agreement);
        (self.is_stale, self.is_overcommitted) = (false, false);
        let has_running = self.streams().any(|(_, stream)| stream.phase == Phase::Running);
        let old = self.in_force.take().unwrap_or(before.clone());
        // Running streams need the old horizon for as long as they run on the old terms.
        let needed = (old.safe_workahead() + self.target.margin).min(before.horizon);
        let has_same_disks = old.overall().disks.keys().eq(self.queues.keys());
        self.in_force = (has_running && has_same_disks).then_some(old);
        self.adopt_target(now);
        if self.in_force.is_some() && needed > self.target.horizon {
            self.target.horizon = needed;
        }
        self.set_horizons(now);
    }

    fn set_horizons(&mut self, now: Moment) {
        let rest = self.target.horizon - self.horizon_at_rest();
        for (_, stream) in &mut self.streams {
            let most = self.target.horizon_of(stream.placed());
            stream.set_horizon(Horizon { most, enough: most - rest }, now);
        }
        self.queues.values_mut().for_each(Queue::wake);
        self.next_look = Moment::START;
    }

    /// Serves the running streams on the target terms from now on, if no disk would then lack slack.
    pub(super) fn adopt_target(&mut self, now: Moment) {
        let Some(old) = &self.in_force else { return };
        let is_safe = |disk| {
            let slack = |agreement| self.outlooks(disk, agreement, now).slack();
            let new = slack(&self.target);
            new >= 0.0
                || new >= slack(old)
                || self.queue(disk).overdue_at().is_some_and(|at| at <= now)
        };
        if !self.policy.admission
            || self.target.overall().is_striped
            || self.queues.keys().copied().all(is_safe)
        {
            // The horizon may have been kept for the old terms.
            self.is_stale |= old.safe_workahead() + self.target.margin >= self.target.horizon;
            self.in_force = None;
        }
    }

    /// Follows departures, moves and the disks' measured behaviour. If the admitted streams no longer
    /// fit, they keep their period.
    pub(super) fn review(&mut self, now: Moment) {
        let has_forgotten =
            self.queues.values_mut().fold(false, |any, it| it.forget_old_stalls(now) | any);
        if !(has_forgotten | std::mem::take(&mut self.is_stale)) {
            return;
        }
        let (has_moved, all) = (std::mem::take(&mut self.has_moved), self.others(&[]));
        // The streams have their buffers by now, so the time to fill those no longer counts.
        let mut supply = Supply { longest_filling: f64::INFINITY, ..self.supply_for(&all, []) };
        if let Ok(agreement) = self.agree(&supply, &all, &[]) {
            return self.aim_at(agreement, now);
        }
        // The margin grows only as far as leaves room for ordinary I/O.
        let affordable = self.target.margin + self.target.spare() - supply.least_spare();
        supply.margin = supply.margin.min(affordable).max(BASE_MARGIN);
        if has_moved {
            let agreement =
                supply.overcommit(&all, self.target.deterministic.period, self.target.horizon);
            self.aim_at(agreement, now);
        }
        (self.target.margin, self.is_overcommitted) = (supply.margin, true);
    }
}
