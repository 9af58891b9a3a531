//! The bookings that are to come, and whether more streams would fit beside them for as long as they last.

use super::quota::Limit;
use crate::base::{Moment, Shortage};
use crate::catalog::Earmark;
use crate::engine::Engine;
use crate::format::{Ino, MAX_STREAMS, booking::Booking};
use crate::model::Demand;
use crate::model::layout::Site;
use crate::model::standing::{standing_demand, unknown_files};
use crate::model::timeline::{Peak, Recurrence, envelope, first_conflict, peaks, telling_times};
use crate::sched::StreamId;
use rangemap::RangeSet;
use std::collections::BTreeMap;

/// When a stream ends by itself.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Until {
    #[default]
    Released,
    /// After the time that it has asked for.
    Moment(Moment),
    /// With its booking, in seconds since 1970.
    Clock(i64),
}

pub struct Entry {
    pub ino: Ino,
    pub booking: Booking,
    pub times: Recurrence,
    /// Of each of its streams, whatever files they come to have.
    pub demand: Demand,
    /// The end of the time for which its streams have been admitted, if they are.
    pub runs_until: Option<i64>,
    /// The space that is set aside for its next recording.
    pub earmark: Earmark,
}

/// A stream that has been admitted.
pub struct Running {
    pub id: StreamId,
    pub owner: u32,
    pub until: Until,
}

/// What is asked for, beside those that run except the `replaced`.
pub struct Question<'a> {
    pub demands: &'a [Demand],
    pub replaced: &'a [StreamId],
    pub running: &'a [Running],
    /// Those of the user who asks.
    pub limits: &'a [Limit],
}

#[derive(Default)]
pub struct Calendar {
    pub entries: BTreeMap<u64, Entry>,
}

impl Until {
    /// In seconds since 1970, by the clock as it is set now.
    pub fn time(self, engine: &Engine) -> Option<i64> {
        match self {
            Self::Released => None,
            Self::Moment(moment) => Some((engine.wall_s() + (moment - engine.now())).ceil() as i64),
            Self::Clock(time) => Some(time),
        }
    }
}

impl Entry {
    pub fn new(engine: &Engine, ino: Ino, booking: Booking) -> Self {
        let want = engine.catalog.want_as(ino, true);
        let site = if booking.writes { Site::New(want) } else { Site::anywhere(want) };
        let demand = standing_demand(
            &booking.terms,
            booking.writes,
            unknown_files(engine.pool.disk()).at([site]),
        );
        Self {
            ino,
            times: Recurrence::of(&booking),
            booking,
            demand,
            runs_until: None,
            earmark: Earmark::default(),
        }
    }
}

impl Calendar {
    /// The times from now on that tell whether something fits for good, as long as it has these `own` times.
    pub fn all_times(&self, own: Option<&Recurrence>, now: i64) -> RangeSet<i64> {
        telling_times(self.entries.values().map(|entry| &entry.times).chain(own), now)
    }

    /// The streams of these peaks, or more, beside those that are asked for.
    pub fn booked(&self, peaks: &[Peak], limit: Option<&Limit>) -> Vec<Demand> {
        self.booked_as(peaks, limit, |id| &self.entries[&id].demand)
    }

    /// The same, if each booking's streams had that demand.
    pub(super) fn booked_as<'a>(
        &self,
        peaks: &[Peak],
        limit: Option<&Limit>,
        demand_of: impl Fn(u64) -> &'a Demand,
    ) -> Vec<Demand> {
        envelope(peaks, |id| {
            let (Entry { booking, runs_until, .. }, demand) = (&self.entries[&id], demand_of(id));
            // One that has its streams already is among those that run.
            let is_running =
                runs_until.is_some_and(|end| peaks.iter().all(|peak| peak.during.start < end));
            let counts = !is_running && limit.is_none_or(|limit| limit.counts(booking.terms.owner));
            (
                (booking.writes, booking.terms.tolerance_ppm, &demand.layout.sites),
                demand,
                if counts { booking.terms.streams as usize } else { 0 },
            )
        })
    }

    /// The streams that are out of the way by then.
    pub fn gone_by(engine: &Engine, question: &Question<'_>, time: i64) -> Vec<StreamId> {
        let ended = question
            .running
            .iter()
            .filter(|stream| stream.until.time(engine).is_some_and(|end| end <= time));
        let others = ended.map(|stream| stream.id).filter(|id| !question.replaced.contains(id));
        others.chain(question.replaced.iter().copied()).collect()
    }

    fn check(
        &self,
        engine: &Engine,
        question: &Question<'_>,
        peaks: &[Peak],
    ) -> Result<(), Shortage> {
        let (scheduler, gone) =
            (engine.pool.scheduler(), Self::gone_by(engine, question, peaks[0].during.start));
        for limit in question.limits {
            let (booked, running) = (self.booked(peaks, Some(limit)), question.running.iter());
            let own =
                running.filter(|stream| limit.counts(stream.owner) && !gone.contains(&stream.id));
            let held =
                Vec::from_iter(own.map(|stream| &engine.stream(stream.id).demand).chain(&booked));
            limit.check(scheduler, &held, question.demands).map_err(|_| Shortage::Quota)?;
        }
        let all = [&self.booked(peaks, None)[..], question.demands].concat();
        (question.running.len() + all.len() <= MAX_STREAMS as usize + gone.len())
            .then_some(())
            .ok_or(Shortage::DiskTime)?;
        scheduler.check(&all, &gone).map(drop)
    }

    /// The first time among the `wanted` at which what is asked for would not fit.
    pub fn conflict(
        &self,
        engine: &Engine,
        question: &Question<'_>,
        wanted: &RangeSet<i64>,
    ) -> Option<(Peak, Shortage)> {
        let ends = question.running.iter().filter_map(|stream| stream.until.time(engine));
        let peaks = peaks(self.entries.iter().map(|(&id, entry)| (id, &entry.times)), wanted, ends);
        first_conflict(&peaks, &|peaks| self.check(engine, question, peaks))
            .map(|(peak, shortage)| (peak.clone(), shortage))
    }
}
