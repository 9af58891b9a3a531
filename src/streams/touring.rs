//! The call that gives a session an itinerary, or another one.

use super::calendar::Until;
use super::layouts::demand_along;
use super::lending::Lender;
use super::reserve::LONGEST_START;
use super::sessions::refusal;
use crate::base::{Error, FileOffset, Moment, Result, Seconds, Shortage, ensure};
use crate::format::{MAX_CUSHION_MS, MAX_TOLERANCE};
use crate::handles::Handle;
use crate::host::Caller;
use crate::model::Demand;
use crate::model::itinerary::{Itinerary, MOST_RANGES, Route};
use crate::sched::Start;
use std::sync::Arc;

/// The state of that call.
pub struct Journey {
    pub route: Route,
    pub loops: bool,
    pub cushion_ms: u32,
    pub tolerance: Option<f64>,
    pub lasts: Option<Seconds>,
    pub caller: Caller,
    /// The session's id, and when it was admitted.
    pub admitted: Option<(u64, Moment)>,
}

impl Journey {
    /// A session that the handle has keeps its id, and all that it was admitted with.
    fn admit(&self, lender: &mut Lender<'_>, handle: Handle) -> Result<u64> {
        let Lender { engine, sessions, .. } = lender;
        let (ino, now, uid) = (handle.file(&engine.catalog, false)?, engine.now(), self.caller.uid);
        ensure(
            self.cushion_ms <= MAX_CUSHION_MS,
            Error::Invalid("the cushion must be at most 10 minutes"),
        )?;
        ensure(
            self.tolerance.is_none_or(|share| share <= MAX_TOLERANCE),
            Error::Invalid("the tolerance must be at most 50%"),
        )?;
        let mut itinerary =
            Itinerary::new(&self.route, self.loops, engine.attrs(ino)?.size, (MOST_RANGES, false))?;
        let own = sessions.of(handle.id).filter(|&id| sessions.is_own(id));
        ensure(
            !own.is_some_and(|id| engine.stream(id).writes()),
            Error::InUse("the open file has a write session"),
        )?;
        let (cushion, kept) = (
            (self.cushion_ms > 0).then(|| f64::from(self.cushion_ms) / 1000.0),
            own.map(|id| &engine.stream(id).demand),
        );
        let demand = demand_along(engine, ino, &mut itinerary, cushion, kept);
        let demands =
            [Demand { tolerance: kept.map_or(self.tolerance, |kept| kept.tolerance), ..demand }];
        let before =
            own.and_then(|id| sessions.get(id)).map_or(Until::Released, |session| session.until);
        let until = self.lasts.map_or(before, |time| Until::Moment(now + time));
        let id = match own {
            Some(id) if kept == Some(&demands[0]) && until == before => id,
            Some(id) => {
                let agreement = sessions.check_request(engine, &demands, &[id], (uid, until))?;
                engine.pool.scheduler_mut().amend(agreement, &[id], &demands, now);
                sessions.set_until(id, until);
                engine.refresh_all();
                id
            }
            None => {
                let agreement = sessions.check_request(engine, &demands, &[], (uid, until))?;
                let id = sessions.admit(engine, (&demands, agreement), &[], (uid, until), None)[0];
                lender.end_session(handle.id);
                lender.sessions.bind(id, handle, now);
                id
            }
        };
        let cursor = lender.engine.begin_reading(id, ino, FileOffset::START);
        lender.engine.cache.begin_tour(cursor, ino, Arc::new(itinerary));
        lender.engine.note_played(ino);
        lender.engine.start(id, Start::Awaited);
        lender.sessions.withdraw_guarantee(id);
        Ok(lender.sessions.get(id).ok_or(Error::Stale)?.id)
    }

    /// Returns the session's id once the guarantee holds.
    pub(super) fn advance(&mut self, lender: &mut Lender<'_>, handle: Handle) -> Result<u64> {
        let now = lender.engine.now();
        let (id, since) = match self.admitted {
            Some(admitted) => admitted,
            None => *self.admitted.insert((self.admit(lender, handle)?, now)),
        };
        let Lender { engine, sessions, .. } = lender;
        let stream = sessions
            .of(handle.id)
            .filter(|&stream| sessions.get(stream).is_some_and(|session| session.id == id));
        if stream.is_none_or(|stream| sessions.is_guaranteed(engine, stream)) {
            return Ok(id);
        }
        let is_out = engine.pool.fails_reads(now);
        ensure(is_out || now - since > LONGEST_START, Error::Blocked)?;
        lender.end_session(handle.id);
        Err(if is_out { Error::Io } else { refusal(Shortage::DiskTime, 0) })
    }
}
