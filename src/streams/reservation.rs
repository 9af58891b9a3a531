//! One standing reservation: its terms, what each of its slots asks, and taking slots for it.

use super::calendar::Until;
use super::layouts::{read_layout, sited};
use super::sessions::{ReservationId, Sessions};
use super::survey::{Obstacle, layout_after_move, layout_of_tree};
use crate::base::{Error, Result, Seconds};
use crate::engine::Engine;
use crate::format::{Ino, Standing, Striping};
use crate::handles::HandleId;
use crate::model::{Agreement, Demand, Layout, standing::standing_demand};
use crate::model::{demand::most_that_fit, layout::Site};
use crate::pool_map::Want;
use crate::sched::StreamId;

const UNMOVED: Error =
    Error::InUse("its files are not spread over all disks yet, which takes time and free space");
const IMMOVABLE: Error = Error::InUse(
    "some of its files cannot be spread over all disks: they are small, share blocks, or have a layout of their own",
);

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
    /// Why that is more than its directory's layout calls for.
    pub(super) obstacle: Obstacle,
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
        let (layout, obstacle) = match (writes, engine.catalog.meta().get(ino)) {
            (true, _) => {
                let runs = Layout::in_runs(engine.catalog.space().typical_run());
                (sited(engine, runs, ino, Site::New), Obstacle::None)
            }
            (false, Some(file)) if !file.extents().is_empty() => {
                (read_layout(engine, ino, file.extents()), Obstacle::None)
            }
            (false, _) => layout_of_tree(engine, ino),
        };
        let this = Self::asking(ino, writes, terms, standing_demand(&terms, writes, layout));
        let want = engine.catalog.want_as(ino, true);
        match engine.catalog.meta().policy(ino).layout {
            Striping::Auto(_) if want.chunk_bytes > 0 && obstacle != Obstacle::None => {
                Self { demand: this.demand_for(Want { chunk_bytes: 0, ..want }), obstacle, ..this }
            }
            _ => this,
        }
    }

    /// What a slot would hold if the files lay as they `want`.
    fn demand_for(&self, want: Want) -> Demand {
        Demand { layout: self.demand.layout.wanting(want), ..self.demand.clone() }
    }

    /// What a slot will hold once the files have moved.
    pub(super) fn final_demand(&self, engine: &Engine) -> Demand {
        match self.obstacle {
            Obstacle::Unmoved => {
                let layout = layout_after_move(engine, engine.catalog.want_as(self.ino, true));
                Demand { layout, ..self.demand.clone() }
            }
            _ => self.demand.clone(),
        }
    }

    fn is_striped(&self) -> bool {
        let is_striped =
            |site: &Site| matches!(site, Site::Anywhere(want, ..) if want.chunk_bytes > 0);
        self.demand.layout.sites.iter().any(is_striped)
    }

    /// How many of its streams fit in place of `replaced`, up to `most`.
    pub(super) fn most_that_fit(
        &self,
        (engine, sessions): (&Engine, &Sessions),
        most: usize,
        replaced: &[StreamId],
    ) -> usize {
        let fits = |count: usize| self.check(engine, sessions, count, replaced).is_ok();
        if fits(most) { most } else { most_that_fit(most, fits) }
    }

    /// A volume that was nearly full may have striped files over so few disks, and in such short pieces, that more
    /// streams fit if each is charged on all disks, as for whole files.
    pub(super) fn on_better_terms(
        self,
        (engine, sessions): (&Engine, &Sessions),
        replaced: &[StreamId],
    ) -> Self {
        if !self.is_striped() || !engine.catalog.meta().policy(self.ino).may_stripe_by_itself() {
            return self;
        }
        let want = Want { chunk_bytes: 0, ..engine.catalog.want_as(self.ino, true) };
        let whole = Self::asking(self.ino, self.writes, self.terms, self.demand_for(want));
        let count =
            |it: &Self| it.most_that_fit((engine, sessions), self.terms.streams as usize, replaced);
        let striped = count(&self);
        match striped < self.terms.streams as usize && count(&whole) > striped {
            true => Self { demand: whole.demand, ..self },
            false => self,
        }
    }

    /// Follows a change of the disks, the policies or the files. A file that has been moved in, and will
    /// be striped soon, does not undo the terms of all viewers.
    pub(super) fn restate(&mut self, engine: &Engine, sessions: &Sessions) {
        let new = Self::new(engine, self.ino, self.writes, self.terms);
        (self.demand, self.obstacle) = if self.is_striped() {
            (new.demand_for(engine.catalog.want_as(self.ino, true)), Obstacle::None)
        } else {
            let new = new.on_better_terms((engine, sessions), &self.slots);
            (new.demand, new.obstacle)
        };
    }

    /// Notes that it lacks slots, for which it was given that refusal.
    pub(super) fn note_refusal(&mut self, error: Error) {
        self.inactive = Some(match self.obstacle {
            Obstacle::None => error,
            Obstacle::Unmoved => UNMOVED,
            Obstacle::Immovable => IMMOVABLE,
        });
    }

    /// It has no slots yet.
    pub(super) fn asking(ino: Ino, writes: bool, terms: Standing, demand: Demand) -> Self {
        let (run, obstacle, slots, inactive, account) = Default::default();
        Self {
            ino,
            writes,
            terms,
            run,
            until: Until::Released,
            booking: None,
            demand,
            obstacle,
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
