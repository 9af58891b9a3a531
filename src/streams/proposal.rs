//! Admission for a change of the disks or of a policy: the streams and bookings must still fit afterwards.

use super::Streams;
use crate::base::{Error, Result};
use crate::engine::Engine;
use crate::format::Ino;
use crate::meta::policies::{Policies, copies_among};
use crate::model::Demand;
use crate::model::demand::most_that_fit;
use crate::model::timeline::{Peak, first_conflict, peaks};
use crate::pool_map::{PoolMap, Want};
use crate::sched::Scheduler;
use itertools::Itertools;
use std::collections::BTreeMap;

/// The volume as it would be after a change.
pub struct Proposal<'a> {
    pub pool_map: &'a PoolMap,
    pub policies: &'a Policies,
}

impl Proposal<'_> {
    /// What a stream of the file or tree `ino` would ask then.
    fn demand(&self, engine: &Engine, demand: &Demand, ino: Option<Ino>) -> Demand {
        let policy = ino.map(|ino| engine.catalog.meta().policy_among(self.policies, ino));
        let want = policy.map(|policy| Want::of(policy, true, self.pool_map.has_flash()));
        let layout = want.map_or_else(|| demand.layout.clone(), |want| demand.layout.wanting(want));
        Demand { layout, ..demand.clone() }
    }

    fn scheduler(&self, engine: &Engine) -> Scheduler<()> {
        engine.pool.scheduler().on(self.pool_map.clone(), copies_among(self.policies).1 > 1)
    }
}

impl Streams {
    /// All that streams would ask during the peaks, or now if there are none.
    fn demands_during(
        &self,
        engine: &Engine,
        proposal: &Proposal<'_>,
        peaks: &[Peak],
    ) -> Vec<Demand> {
        let (sessions, start) = (&self.sessions, peaks.first().map(|peak| peak.during.start));
        let running = sessions.ids().filter_map(|id| {
            let session = sessions.get(id)?;
            let has_ended =
                session.until.time(engine).zip(start).is_some_and(|(end, start)| end <= start);
            let tree = session.reservation.and_then(|id| Some(self.reservations.get(id)?.ino));
            let ino = tree.or(session.handle.map(|handle| handle.ino));
            (!has_ended).then(|| proposal.demand(engine, &engine.stream(id).demand, ino))
        });
        let calendar = &sessions.calendar;
        let booked =
            BTreeMap::from_iter(peaks.iter().flat_map(|peak| &peak.bookings).unique().map(|&id| {
                let entry = &calendar.entries[&id];
                (id, proposal.demand(engine, &entry.demand, Some(entry.ino)))
            }));
        running.chain(calendar.booked_as(peaks, None, |id| &booked[&id])).collect()
    }

    /// Refuses a change after which a stream or a booking that fits now would not.
    pub fn propose(&self, engine: &Engine, proposal: &Proposal<'_>) -> Result<()> {
        let present = Proposal {
            pool_map: engine.catalog.pool_map(),
            policies: &engine.catalog.meta().policies,
        };
        let (before, after) = (present.scheduler(engine), proposal.scheduler(engine));
        let count = |scheduler: &Scheduler<()>, demands: &[Demand]| match scheduler.carries(demands)
        {
            true => demands.len(),
            false => most_that_fit(demands.len(), |count| scheduler.carries(&demands[..count])),
        };
        let check = |peaks: &[Peak]| {
            let demands = self.demands_during(engine, proposal, peaks);
            // Several peaks at once are only a bound, which says nothing once it fails.
            if peaks.len() > 1 {
                return after.carries(&demands).then_some(()).ok_or(Error::Blocked);
            }
            let (fitting, booking) =
                (count(&after, &demands), peaks.first().and_then(|it| it.bookings.first()));
            let is_no_worse = fitting == demands.len()
                || fitting >= count(&before, &self.demands_during(engine, &present, peaks));
            let refusal =
                Error::Crowded { fitting, streams: demands.len(), booking: booking.copied() };
            is_no_worse.then_some(()).ok_or(refusal)
        };
        check(&[])?;
        let calendar = &self.sessions.calendar;
        let times = calendar.entries.iter().map(|(&id, entry)| (id, &entry.times));
        let peaks = peaks(
            times,
            &calendar.all_times(None, engine.wall_s() as i64),
            self.sessions.ends(engine),
        );
        first_conflict(&peaks, &check).map_or(Ok(()), |(_, refusal)| Err(refusal))
    }
}
