//! One standing reservation: its terms, what each of its slots asks, and taking slots for it.

use super::calendar::Until;
use super::layouts::{read_layout, sited};
use super::sessions::{ReservationId, Sessions};
use super::survey::layout_of_tree;
use crate::base::{Error, Result, Seconds};
use crate::engine::Engine;
use crate::format::{Ino, Standing};
use crate::handles::HandleId;
use crate::model::layout::Site;
use crate::model::{Agreement, Demand, Layout, standing::standing_demand};
use crate::sched::StreamId;

/// What has come of a reservation since it was set, or since the mount.
#[derive(Clone, Copy, Default)]
pub struct Account {
    /// Bytes that ran as ordinary I/O, beyond the budget.
    pub excess_bytes: u64,
    /// Those of them whose client kept the pace.
    pub unserved_bytes: u64,
    /// The open files that these belonged to.
    pub turned_away: u64,
    /// How often a viewer went on at a new place.
    pub restarts: u64,
    /// Late reads within the budget that had no stream. The streams count their own.
    pub missed_deadlines: u64,
    /// Of any call, within the budget or not.
    pub longest_wait: Seconds,
}

pub struct Reservation {
    pub ino: Ino,
    pub writes: bool,
    pub terms: Standing,
    /// For one command: the handle that it ends with, and the process whose children it serves.
    pub run: Option<(HandleId, u32)>,
    pub until: Until,
    /// The booking that it serves.
    pub booking: Option<u64>,
    /// What each slot holds.
    pub demand: Demand,
    pub slots: Vec<StreamId>,
    /// Why it has fewer slots than its terms say.
    pub inactive: Option<Error>,
    pub account: Account,
}

impl Reservation {
    pub(super) fn is_stored(&self) -> bool {
        self.run.is_none() && self.booking.is_none()
    }

    pub(super) fn new(engine: &Engine, ino: Ino, writes: bool, terms: Standing) -> Self {
        let layout = match (writes, engine.catalog.meta().get(ino)) {
            (true, _) => {
                sited(engine, Layout::in_runs(engine.catalog.space().typical_run()), ino, Site::New)
            }
            (false, Some(file)) if !file.extents().is_empty() => {
                read_layout(engine, ino, file.extents())
            }
            (false, _) => layout_of_tree(engine, ino),
        };
        Self::asking(ino, writes, terms, standing_demand(&terms, writes, layout))
    }

    /// It has no slots yet.
    pub(super) fn asking(ino: Ino, writes: bool, terms: Standing, demand: Demand) -> Self {
        let (run, slots, inactive, account) = Default::default();
        Self {
            ino,
            writes,
            terms,
            run,
            until: Until::Released,
            booking: None,
            demand,
            slots,
            inactive,
            account,
        }
    }

    pub(super) fn check(
        &self,
        engine: &Engine,
        sessions: &Sessions,
        count: usize,
        replaced: &[StreamId],
    ) -> Result<Agreement> {
        if self.writes {
            engine.catalog.check_writable()?;
        }
        // A booking was admitted against all the others.
        let until = self.booking.map_or(self.until, |_| Until::Clock(0));
        sessions.check(
            engine,
            &vec![self.demand.clone(); count],
            replaced,
            (self.terms.owner, until),
        )
    }

    /// Takes `count` more slots in place of `replaced`, on what a check has just agreed.
    pub(super) fn activate(
        &mut self,
        id: ReservationId,
        engine: &mut Engine,
        sessions: &mut Sessions,
        (count, agreement): (usize, Agreement),
        replaced: &[StreamId],
    ) {
        let demands = vec![self.demand.clone(); count];
        let slots = sessions.admit(
            engine,
            (&demands, agreement),
            replaced,
            (self.terms.owner, self.until),
            Some(id),
        );
        slots.iter().for_each(|&slot| sessions.set_booking(slot, self.booking));
        slots.iter().filter(|_| self.writes).for_each(|&slot| engine.start_writer(slot));
        self.slots.extend(slots);
        self.inactive.take_if(|_| self.slots.len() == self.terms.streams as usize);
    }
}
