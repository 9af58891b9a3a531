//! Standing reservations: streams that are admitted in advance for whichever files are used under a
//! directory. Each such stream is a slot.

use super::layouts::{read_layout, sited};
use super::pipeline;
use super::sessions::{ReservationId, Sessions};
use super::survey::layout_of_tree;
use crate::base::{Error, FileOffset, Moment, Refusal, Result, Seconds, Shortage, ensure};
use crate::catalog::Transaction;
use crate::engine::Engine;
use crate::format::{Ino, Kind, MAX_STREAMS, Record, Standing};
use crate::handles::{Handle, HandleId};
use crate::host::Caller;
use crate::model::layout::Site;
use crate::model::{
    Agreement, Demand, Layout, admission::most_that_fit, standing::standing_demand,
};
use crate::sched::StreamId;
use std::collections::{BTreeMap, VecDeque};

/// How often a stored reservation that does not fit is tried again.
const RETRY: Seconds = 30.0;

/// So many removed directories are remembered to have had a reservation.
const MOST_LAPSED: usize = 64;
const REMADE: Error = Error::Invalid("its directory was removed and made again; reserve it anew");

/// What has come of a reservation since it was set, or since the mount.
#[derive(Clone, Copy, Default)]
pub struct Account {
    /// Bytes that ran as ordinary I/O: over the pace, or with no stream.
    pub excess_bytes: u64,
    /// Those of them whose client kept the pace.
    pub unserved_bytes: u64,
    /// The open files that these belonged to.
    pub turned_away: u64,
    /// How often a viewer went on at a place that its stream had not read.
    pub restarts: u64,
    pub longest_wait: Seconds,
}

pub struct Reservation {
    pub ino: Ino,
    pub writes: bool,
    pub terms: Standing,
    /// For one command: the handle that it ends with, and the process whose children it serves.
    pub run: Option<(HandleId, u32)>,
    /// What each slot holds.
    pub demand: Demand,
    pub slots: Vec<StreamId>,
    /// Why it has fewer slots than its terms say.
    pub inactive: Option<Error>,
    pub account: Account,
}

#[derive(Default)]
pub struct Reservations {
    all: BTreeMap<ReservationId, Reservation>,
    /// Those that went with their directories, by path, oldest first.
    lapsed: VecDeque<(Vec<u8>, Reservation)>,
    /// Counts changes, so that handles know when to look again.
    version: u64,
    next_retry: Moment,
}

impl Reservation {
    fn new(engine: &Engine, ino: Ino, writes: bool, terms: Standing) -> Self {
        let runs = || {
            Layout::in_runs(
                engine.disks.disk().slowest_rate(),
                engine.catalog.space().typical_run(),
            )
        };
        let layout = match (writes, engine.catalog.roster().and(engine.catalog.meta().get(ino))) {
            (true, _) => sited(engine, runs(), ino, Site::New),
            (false, Some(file)) if !file.extents().is_empty() => {
                read_layout(engine, ino, file.extents())
            }
            (false, _) => sited(engine, layout_of_tree(engine, ino), ino, Site::Anywhere),
        };
        let (demand, (run, slots, inactive, account)) =
            (standing_demand(&terms, writes, layout), Default::default());
        Self { ino, writes, terms, run, demand, slots, inactive, account }
    }

    fn check(
        &self,
        engine: &Engine,
        sessions: &Sessions,
        count: usize,
        replaced: &[StreamId],
    ) -> Result<Agreement> {
        if self.writes {
            engine.catalog.check_writable()?;
        }
        sessions.check(engine, &vec![self.demand.clone(); count], replaced, self.terms.owner)
    }

    /// Takes `count` more slots in place of `replaced`, on what a check has just agreed.
    fn activate(
        &mut self,
        id: ReservationId,
        engine: &mut Engine,
        sessions: &mut Sessions,
        (count, agreement): (usize, Agreement),
        replaced: &[StreamId],
    ) {
        let demands = vec![self.demand.clone(); count];
        let slots =
            sessions.admit(engine, (&demands, agreement), replaced, self.terms.owner, Some(id));
        slots.iter().filter(|_| self.writes).for_each(|&slot| engine.start_writer(slot));
        self.slots.extend(slots);
        self.inactive.take_if(|_| self.slots.len() == self.terms.streams as usize);
    }
}

impl Reservations {
    pub fn iter(&self) -> impl Iterator<Item = (ReservationId, &Reservation)> {
        self.all.iter().map(|(&id, reservation)| (id, reservation))
    }

    pub(super) fn get(&self, id: ReservationId) -> Option<&Reservation> {
        self.all.get(&id)
    }

    pub(super) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn account(&mut self, id: ReservationId) -> Option<&mut Account> {
        Some(&mut self.all.get_mut(&id)?.account)
    }

    pub fn has_any(&self) -> bool {
        !self.all.is_empty() || !self.lapsed.is_empty()
    }

    pub(super) fn has_runs(&self) -> bool {
        self.all.values().any(|reservation| reservation.run.is_some())
    }

    fn next_id(&mut self) -> ReservationId {
        self.version += 1;
        ReservationId(self.version)
    }

    fn stored(&self, ino: Ino, writes: bool) -> Option<ReservationId> {
        let is_it = |r: &Reservation| (r.ino, r.writes) == (ino, writes) && r.run.is_none();
        self.iter().find(|(_, reservation)| is_it(reservation)).map(|(id, _)| id)
    }

    /// Sets a reservation on the handle's file or tree, in place of any in that direction. With
    /// `for_caller` it is not stored, serves the caller's children only, and ends with the handle.
    pub(super) fn add(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        Handle { id: handle, ino, .. }: Handle,
        (writes, mut terms, for_caller): (bool, Standing, bool),
        caller: Caller,
    ) -> Result<()> {
        let attrs = engine.attrs(ino)?;
        let is_reservable = matches!(attrs.kind(), Kind::File | Kind::Directory);
        ensure(is_reservable && attrs.nlink > 0, Error::NotFound)?;
        ensure(
            terms.is_valid(),
            Error::Invalid("the rate, streams, burst or tolerance is out of range"),
        )?;
        terms.owner = caller.uid;
        let (mut run, mut old) = (None, None);
        if for_caller {
            let pid = crate::host::process::process_of(caller.tid)
                .ok_or(Error::Invalid("the calling process is not visible"))?;
            run = Some((handle, pid));
        } else {
            caller.check_manages(attrs.uid)?;
            engine.catalog.check_writable()?;
            old = self.stored(ino, writes);
        }
        let replaced = old.map_or(Vec::new(), |old| self.all[&old].slots.clone());
        let mut reservation = Reservation { run, ..Reservation::new(engine, ino, writes, terms) };
        if writes {
            engine.catalog.check_writable()?;
        }
        let demands = vec![reservation.demand.clone(); terms.streams as usize];
        let verdict = sessions.check_request(engine, &demands, &replaced, terms.owner);
        // A title that is faster than its disk fits once flash has all of it.
        if matches!(
            verdict,
            Err(Error::Refused(Refusal { shortage: Shortage::DiskTime | Shortage::Memory, .. }))
        ) && !writes
            && attrs.kind() == Kind::File
            && pipeline::begin(engine, ino, FileOffset::START, &demands[0], &replaced).is_some()
        {
            engine
                .cache
                .joins
                .pipelines
                .entry(ino)
                .and_modify(|pipeline| pipeline.enough = attrs.size);
        }
        let agreement = verdict?;
        if !for_caller {
            engine.commit(Record::Standing { ino, write: writes, standing: Some(terms) }.into())?;
        }
        let id = self.next_id();
        reservation.activate(id, engine, sessions, (demands.len(), agreement), &replaced);
        let path = engine.catalog.meta().exact_path(ino);
        self.lapsed
            .retain(|(other, lapsed)| for_caller || (other, lapsed.writes) != (&path, writes));
        self.all.retain(|&other, _| Some(other) != old);
        self.all.insert(id, reservation);
        Ok(())
    }

    pub(super) fn streams_that_fit(
        &self,
        engine: &Engine,
        sessions: &Sessions,
        ino: Ino,
        writes: bool,
        terms: Standing,
    ) -> usize {
        let replaced = self.stored(ino, writes).map_or(&[][..], |old| &self.all[&old].slots);
        let reservation = Reservation::new(engine, ino, writes, terms);
        most_that_fit(MAX_STREAMS as usize, |count| {
            reservation.check(engine, sessions, count, replaced).is_ok()
        })
    }

    /// Commits a change, and with it the end of the file's stored reservations in these directions.
    /// Returns how many there were.
    pub(super) fn remove(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        mut change: Transaction<'_>,
        ino: Ino,
        directions: &[bool],
    ) -> Result<usize> {
        let mut ended = Vec::new();
        for write in [false, true].into_iter().filter(|write| directions.contains(write)) {
            if let Some(id) = self.stored(ino, write) {
                change.record(Record::Standing { ino, write, standing: None });
                ended.push(id);
            }
        }
        let path = (!ended.is_empty()).then(|| engine.catalog.meta().exact_path(ino));
        engine.commit(change)?;
        let is_removed = engine.attrs(ino).is_ok_and(|attrs| attrs.nlink == 0);
        for reservation in self.end_where(engine, sessions, |id, _| ended.contains(&id)) {
            self.lapsed.extend(path.clone().filter(|_| is_removed).map(|path| (path, reservation)));
        }
        self.lapsed.drain(..self.lapsed.len().saturating_sub(MOST_LAPSED));
        Ok(ended.len())
    }

    /// Whoever made a removed directory again may believe that it is still reserved. So its reservation
    /// comes back with no slots, to show in status and to count what runs unprotected.
    pub(super) fn notice_remade(&mut self, engine: &Engine, file: Ino) {
        let meta = engine.catalog.meta();
        for ino in meta.ancestry(file).take(if self.lapsed.is_empty() { 0 } else { usize::MAX }) {
            let path = meta.exact_path(ino);
            while let Some(index) = self.lapsed.iter().position(|lapsed| lapsed.0 == path) {
                let Some((_, old)) = self.lapsed.remove(index) else { break };
                if self.stored(ino, old.writes).is_none() {
                    tracing::warn!("the reservation on {} is gone: {REMADE}", meta.path(ino));
                    let id = self.next_id();
                    self.all.insert(id, Reservation { ino, inactive: Some(REMADE), ..old });
                }
            }
        }
    }

    /// Ends the reservations that a user has set, and counts them.
    pub(super) fn revoke(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        owner: u32,
    ) -> Result<usize> {
        let mut change = Transaction::default();
        for r in self.all.values().filter(|r| r.terms.owner == owner && r.run.is_none()) {
            change.record(Record::Standing { ino: r.ino, write: r.writes, standing: None });
        }
        if !change.is_empty() {
            engine.commit(change)?;
        }
        Ok(self.end_where(engine, sessions, |_, r| r.terms.owner == owner).len())
    }

    pub(super) fn end_where(
        &mut self,
        engine: &mut Engine,
        sessions: &mut Sessions,
        ends: impl Fn(ReservationId, &Reservation) -> bool,
    ) -> Vec<Reservation> {
        let ended = self.all.extract_if(.., |&id, reservation| ends(id, reservation));
        let mut ended: Vec<Reservation> = ended.map(|(_, reservation)| reservation).collect();
        self.version += ended.len() as u64;
        ended
            .iter_mut()
            .flat_map(|r| r.slots.drain(..))
            .for_each(|slot| sessions.end(engine, slot));
        ended
    }

    /// Recordings come first, since what they miss is gone for good.
    pub(super) fn load(engine: &mut Engine, sessions: &mut Sessions) -> Self {
        let (mut this, mut stored) =
            (Self::default(), Vec::from_iter(&engine.catalog.meta().standing));
        stored.sort_by_key(|&(&(_, writes), _)| !writes);
        for (&(ino, writes), &terms) in stored {
            let id = this.next_id();
            this.all.insert(id, Reservation::new(engine, ino, writes, terms));
        }
        this.retry(engine, sessions);
        for (ino, error) in this.all.values().filter_map(|r| Some((r.ino, r.inactive?))) {
            let path = engine.catalog.meta().path(ino);
            tracing::warn!("the reservation on {path} is inactive: {error}");
        }
        this
    }

    /// Works out each one's demand anew, for other disks or policies.
    pub(super) fn restate(&mut self, engine: &Engine) {
        self.all
            .values_mut()
            .for_each(|r| r.demand = Reservation::new(engine, r.ino, r.writes, r.terms).demand);
    }

    pub(super) fn is_retry_due(&self, now: Moment) -> bool {
        now >= self.next_retry
    }

    /// Tries to admit those that lack slots: first each whole, and then as far as it fits.
    pub(super) fn retry(&mut self, engine: &mut Engine, sessions: &mut Sessions) {
        self.next_retry = engine.now() + RETRY;
        for in_part in [false, true] {
            for (&id, reservation) in
                self.all.iter_mut().filter(|(_, r)| r.inactive != Some(REMADE))
            {
                let mut count = reservation.terms.streams as usize - reservation.slots.len();
                if in_part {
                    count = most_that_fit(count, |count| {
                        reservation.check(engine, sessions, count, &[]).is_ok()
                    });
                }
                match (count > 0).then(|| reservation.check(engine, sessions, count, &[])) {
                    Some(Ok(agreement)) => {
                        reservation.activate(id, engine, sessions, (count, agreement), &[]);
                        self.version += 1;
                    }
                    Some(Err(error)) => reservation.inactive = Some(error),
                    None => {}
                }
            }
        }
    }
}
