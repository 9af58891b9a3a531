//! Admits and releases streams, and changes the terms of the sorting sets once that hurts nobody.

use super::schedule::Schedule;
use super::stream::{Phase, Stream, StreamId};
use super::{BASE_MARGIN, DETERMINISTIC, PREDICTIVE, Scheduler, Timetable};
use crate::base::{Moment, Refusal, Seconds, Shortage};
use crate::model::{Agreement, Demand, Supply, Terms};

pub(super) fn schedule_of(stream: &Stream) -> usize {
    if stream.demand.tolerance.is_some() { PREDICTIVE } else { DETERMINISTIC }
}

impl<Job> Scheduler<Job> {
    fn demands(&self, except: &[StreamId]) -> Vec<&Demand> {
        let counts = |id: &StreamId| !except.contains(id) && !self.ended.contains(id);
        let counted = self.streams.iter().filter(|(key, _)| counts(&StreamId(*key)));
        counted.map(|(_, stream)| &stream.demand).collect()
    }

    fn supply_for(&self, demands: &[&Demand]) -> Supply {
        self.supply(demands.iter().filter_map(|demand| demand.tolerance).fold(1.0, f64::min))
    }

    /// The highest rate at which `count` streams like `like` fit in place of `replaced`.
    pub fn rate_that_fits(&self, like: &Demand, count: usize, replaced: &[StreamId]) -> u64 {
        let others = self.demands(replaced);
        self.supply_for(&[&others[..], &[like]].concat()).rate_that_fits(&others, like, count)
    }

    /// Whether `held` and `new` would fit on that `share` of the disk's time and of the memory. If not,
    /// the highest rate at which `new` would.
    pub fn check_share(&self, share: f64, held: &[&Demand], new: &[Demand]) -> Result<(), u64> {
        let all: Vec<&Demand> = held.iter().copied().chain(new).collect();
        let mut supply = self.supply_for(&all);
        supply.worst.scale /= share;
        supply.expected.scale /= share;
        supply.memory_bytes = (supply.memory_bytes as f64 * share) as u64;
        supply
            .agree(&all)
            .map(drop)
            .map_err(|_| new.first().map_or(0, |like| supply.rate_that_fits(held, like, new.len())))
    }

    /// Whether `new` would fit in place of `replaced`.
    pub fn check(&self, new: &[Demand], replaced: &[StreamId]) -> Result<Agreement, Shortage> {
        let mut all = self.demands(replaced);
        all.extend(new);
        self.agree(&self.supply_for(&all), &all)
    }

    fn agree(&self, supply: &Supply, all: &[&Demand]) -> Result<Agreement, Shortage> {
        match supply.agree(all) {
            Err(_) if !self.policy.admission => Ok(supply.overcommit(all)),
            verdict => verdict,
        }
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
        let horizon = self.horizon();
        let add =
            |demand: &Demand| StreamId(self.streams.insert(Stream::new(demand.clone(), horizon)));
        let ids = new.iter().map(add).collect();
        self.aim_at(agreement, now);
        ids
    }

    /// Gives admitted streams other demands, or changes nothing. A stream whose turn would take
    /// longer than before starts again.
    pub fn amend(
        &mut self,
        ids: &[StreamId],
        demands: &[Demand],
        now: Moment,
    ) -> Result<(), Refusal> {
        let agreement = self.check_or_refuse(demands, ids)?;
        for (&id, new) in ids.iter().zip(demands) {
            let stream = &self.streams[id.0];
            let (old, Terms { period, costs, .. }) =
                (&stream.demand, &self.schedules[schedule_of(stream)].terms);
            let (before, after) = (old.turn(*period, costs), new.turn(*period, costs));
            let same = (old.bytes_s, old.cushion_bytes, old.tolerance)
                == (new.bytes_s, new.cushion_bytes, new.tolerance);
            let harmless = same && after.time <= before.time && after.pieces <= before.pieces;
            if stream.phase == Phase::Running && !harmless {
                self.start(id, stream.client, stream.start, now);
            }
            self.streams[id.0].demand = new.clone();
            self.streams[id.0].rejoins &= harmless;
        }
        self.aim_at(agreement, now);
        Ok(())
    }

    /// The stream keeps its capacity, which serves ordinary I/O until it starts again.
    pub fn stop(&mut self, id: StreamId) {
        self.schedules.iter_mut().for_each(|schedule| schedule.remove(id));
        self.starting.retain(|&other| other != id);
        self.streams[id.0].phase = Phase::Idle;
    }

    pub fn release(&mut self, id: StreamId) {
        self.stop(id);
        self.ended.push(id);
        self.stale = true;
        self.remove_ended();
    }

    pub(super) fn remove_ended(&mut self) {
        let streams = &mut self.streams;
        self.ended.retain(|id| streams[id.0].outstanding > 0 || streams.try_remove(id.0).is_none());
    }

    pub(super) fn target_terms(&self, schedule: usize) -> &Terms {
        if schedule == DETERMINISTIC { &self.target.deterministic } else { &self.target.predictive }
    }

    /// The longest that a stream can have to wait for a turn, on the terms that are in force. A sweep
    /// that is under way may be longer than they would make it.
    pub(super) fn longest_wait(&self, now: Moment) -> Seconds {
        let running = self.schedules.iter().filter(|schedule| !schedule.sets.is_empty());
        let outlook = self.outlook(now);
        let wait = |schedule: &Schedule<Job>| {
            let sweep = schedule.ends_of_visits(&schedule.terms, outlook).last();
            schedule.terms.period + sweep.unwrap_or(0.0).max(schedule.terms.set_time)
        };
        running.map(wait).fold(0.0, f64::max)
    }

    fn aim_at(&mut self, agreement: Agreement, now: Moment) {
        let before = std::mem::replace(&mut self.target, agreement).horizon;
        (self.adopted, self.stale, self.overcommitted) = ([false; 2], false, false);
        // Running streams need the old horizon for as long as they run on the old terms.
        let needed = (self.longest_wait(now) + self.margin()).min(before);
        if needed > self.target.horizon {
            self.target.horizon = needed;
            self.stale = true;
        }
        let horizon = self.horizon();
        self.streams.iter_mut().for_each(|(_, stream)| stream.set_horizon(horizon, now));
    }

    /// Follows departures and the disk's measured behaviour. If the admitted streams no longer
    /// fit, they keep their terms.
    pub(super) fn review(&mut self, now: Moment) {
        if self.monitor.forget_old_stalls(now) | std::mem::take(&mut self.stale) {
            // The streams have their buffers by now, so the time to fill those no longer counts.
            let all = self.demands(&[]);
            let supply = Supply { longest_filling: f64::INFINITY, ..self.supply_for(&all) };
            match self.agree(&supply, &all) {
                Ok(agreement) => self.aim_at(agreement, now),
                Err(_) => {
                    // The margin grows only as far as leaves room for ordinary I/O.
                    let affordable = self.margin() + self.spare() - self.supply(1.0).least_spare();
                    self.target.margin = self.wanted_margin().min(affordable).max(BASE_MARGIN);
                    self.overcommitted = true;
                }
            }
        }
        for schedule in [DETERMINISTIC, PREDICTIVE] {
            if !self.adopted[schedule] {
                self.try_sets(schedule, &[], true, now);
            }
        }
        self.let_streams_join(now);
    }

    /// Puts a schedule and `joining` on the target terms, or with `adopt` off on its present ones, if
    /// that is safe.
    pub(super) fn try_sets(
        &mut self,
        index: usize,
        joining: &[StreamId],
        adopt: bool,
        now: Moment,
    ) -> bool {
        let terms =
            if adopt { self.target_terms(index) } else { &self.schedules[index].terms }.clone();
        let (outlook, margin) = (self.outlook(now), self.margin());
        let schedule = &mut self.schedules[index];
        let sets = schedule.by_deadline(joining, &terms, &self.streams, now);
        let stretch = if index == DETERMINISTIC { 1.0 } else { self.target.stretch };
        let old_stretch = std::mem::replace(&mut schedule.stretch, stretch);
        let safe = !self.policy.admission
            || schedule.slack_of(&sets, &terms, &self.streams, outlook) >= margin;
        if safe {
            (schedule.sets, schedule.terms, self.adopted[index]) = (sets, terms, adopt);
        } else {
            schedule.stretch = old_stretch;
        }
        safe
    }
}
