//! Lends the slots of standing reservations, and follows each read and write of those who have them.
//!
//! A read slot outlives `close` for a while, so that the viewer's next open finds its buffer. A write
//! slot keeps running between files, so that a new segment is guaranteed from its first byte.

use super::calendar::Until;
use super::claims::{Claim, Claims, PROVEN, file_demand};
use super::layouts::{demand_along, read_layout};
use super::loans::{Choice, Chooser, Company, Loan, Loans};
use super::reservation::Reservation;
use super::sessions::Sessions;
use super::standing::Reservations;

use crate::base::{FileOffset, Seconds};
use crate::cache::Step;
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::meta::sequence;
use crate::model::itinerary::{Itinerary, Route};
use crate::model::{Demand, Layout};
use crate::sched::{Phase, Start, StreamId};
use std::ops::Range;

/// How long a read slot waits for its viewer's next open.
const LINGER: Seconds = 30.0;
/// A read at a new place counts against the pace as at least this much of the stream.
const JUMP: Seconds = 0.1;

/// A client that jumps about has its stream started only once it has read this much of it in a row,
/// or a whole buffer if it is also too fast.
const PROVEN_RUN: Seconds = 1.0;

/// A program that steps evenly is expected to go on for so many hops.
const FORESEEN_HOPS: usize = 32_768;

/// How a stream takes a read.
#[derive(Clone, Copy, Default)]
pub struct Course {
    pub step: Step,
    /// Its viewer keeps pace, and nothing is read ahead for that place. It may use the time that is held for starts.
    pub is_urgent: bool,
}

/// All that lending touches.
pub(super) struct Lender<'a> {
    pub engine: &'a mut Engine,
    pub sessions: &'a mut Sessions,
    pub reservations: &'a mut Reservations,
    pub claims: &'a mut Claims,
    pub loans: &'a mut Loans,
}

impl Lender<'_> {
    fn claim(&mut self, handle: Handle, writes: bool) -> Option<&mut Claim> {
        self.claims.of(self.engine, self.reservations, handle, writes)
    }

    fn chooser(&self, handle: Handle, claim: Claim) -> Option<Chooser<'_>> {
        let Self { engine, sessions, claims, loans, reservations } = self;
        Some(Chooser {
            engine,
            sessions,
            claims,
            loans,
            reservation: reservations.get(claim.reservation)?,
            claim,
            handle,
        })
    }

    /// The thread that opened a file may be gone by its first use, and its lineage with it.
    pub fn open(&mut self, handle: Handle) {
        if self.reservations.has_runs() {
            [false, true].into_iter().for_each(|writes| _ = self.claim(handle, writes));
        }
    }

    pub fn close(&mut self, handle: HandleId) {
        match self.sessions.of(handle).and_then(|slot| Some((slot, self.loans.get(&slot)?))) {
            Some((slot, loan)) if !self.engine.stream(slot).writes() => {
                self.sessions.unbind(self.engine, slot);
                // Most files are opened once. Nothing more is read for them.
                match loan.is_continued {
                    true => self.sessions.await_viewer(slot, loan.handle),
                    false => self.engine.disks.scheduler_mut().stop(slot),
                }
            }
            _ => self.end_session(handle),
        }
        self.claims.close(self.reservations, self.sessions, handle);
        let is_its = |_, r: &Reservation| r.run.is_some_and(|run| run.0 == handle);
        self.reservations.end_where(self.engine, self.sessions, is_its);
    }

    /// Ends the handle's session, if it has one. A write slot goes on emptying the file.
    pub fn end_session(&mut self, handle: HandleId) {
        match self.sessions.of(handle) {
            Some(id) if self.sessions.is_own(id) => self.sessions.end(self.engine, id),
            Some(slot) if self.engine.stream(slot).writes() => {
                self.sessions.unbind(self.engine, slot)
            }
            Some(slot) => self.end_loan(slot),
            None => {}
        }
    }

    fn lend(&mut self, slot: StreamId, handle: Handle, claim: Claim) {
        let (began, pace) = (self.engine.stream(slot).client, claim.pace);
        self.loans.insert(
            slot,
            Loan {
                handle,
                pace,
                began,
                is_continued: false,
                fitted: None,
                company: Company::None,
                stepping: Default::default(),
            },
        );
    }

    fn end_loan(&mut self, slot: StreamId) {
        self.loans.remove(&slot);
        self.sessions.vacate(self.engine, slot);
        self.fit_slot(slot, None);
    }

    /// Raises a read slot to what a file needs, in one place or in two, if that fits. With none, returns
    /// it to its own terms.
    fn fit_slot(&mut self, slot: StreamId, file: Option<(Ino, bool)>) -> Option<()> {
        let (engine, now) = (&*self.engine, self.engine.now());
        let reservation = self.reservations.get(self.sessions.get(slot)?.reservation?)?;
        let present = &engine.stream(slot).demand;
        let mut demand = [reservation.demand.clone()];
        if let Some((ino, alternates)) = file {
            let needed = file_demand(engine, reservation, ino);
            let mut layout = present.layout.clone();
            // The disks of earlier files are not needed any more.
            layout.sites = reservation.demand.layout.sites.clone();
            let layout = layout.or(&read_layout(engine, ino, engine.catalog.extents(ino)));
            let two_places = Layout::in_pieces(layout.band_bytes_s, engine.disks.disk().bytes);
            let layout = if alternates { layout.or(&two_places) } else { layout };
            let turn =
                (needed.bytes_s * engine.disks.scheduler().agreement().overall().period) as u64;
            let is_served = layout.band_bytes_s >= present.layout.band_bytes_s
                && layout.pieces(turn) <= present.layout.pieces(turn)
                && layout.sites == present.layout.sites;
            demand = [Demand {
                layout: if is_served { present.layout.clone() } else { layout },
                ..needed
            }];
        }
        (demand[0] != *present).then_some(())?;
        file.map_or(Ok(()), |_| {
            self.sessions.check_quota(engine, &demand, &[slot], reservation.terms.owner)
        })
        .ok()?;
        self.engine.disks.scheduler_mut().amend(&[slot], &demand, now).ok()
    }

    /// Finds a slot for a reader. `Err` says whether it wanted one.
    fn lend_to_reader(
        &mut self,
        handle: Handle,
        claim: Claim,
        offset: FileOffset,
    ) -> Result<StreamId, bool> {
        let (chooser, ino) = (self.chooser(handle, claim).ok_or(false)?, handle.ino);
        let file = self.engine.cache.file(ino).ok_or(false)?;
        // A small file is read in one go, and needs a stream only for those that follow it.
        let is_small =
            file.size() < self.engine.catalog.media_threshold() && !file.is_open_for_writing();
        let choice = match chooser.resumed(offset) {
            Some(choice) => choice,
            None if is_small
                && (offset > FileOffset::START
                    || sequence::following(self.engine.catalog.meta(), ino).is_empty()) =>
            {
                return Err(false);
            }
            None => {
                chooser.for_reader(offset, is_small).ok_or(!is_small || chooser.are_all_in_use())?
            }
        };
        let (Choice::Resume(slot) | Choice::Share(slot) | Choice::Take(slot)) = choice;
        if let Choice::Take(_) = choice {
            self.end_loan(slot);
            self.lend(slot, handle, claim);
            self.engine.cache.begin_reading(slot, ino, offset, true);
        }
        let loan = self.loans.get_mut(&slot).ok_or(false)?;
        loan.is_continued |= !matches!(choice, Choice::Take(_));
        if let (Choice::Share(_), Company::None) = (&choice, loan.company) {
            loan.company = Company::Guest(self.engine.now());
        }
        loan.handle = handle;

        self.sessions.unbind(self.engine, slot);
        self.sessions.bind(slot, handle, self.engine.now());
        Ok(slot)
    }

    /// Counts bytes that a client moves with no stream.
    fn go_without(&mut self, handle: Handle, writes: bool, bytes: u64, kept_for: Option<Seconds>) {
        self.claims.count_unserved(
            (self.reservations, self.sessions),
            (handle.id, writes),
            bytes,
            kept_for,
        );
    }

    /// Follows a read that gets no stream. A small file that needs none may be a playlist, which a
    /// start waits for. So the first few that a thread lacks are urgent.
    fn read_without(
        &mut self,
        handle: Handle,
        range: &Range<u64>,
        wants_stream: bool,
    ) -> Option<Course> {
        let (now, bytes, tid) = (self.engine.now(), range.end - range.start, handle.opener.tid);
        let claim = self.claim(handle, false)?;
        let (kept_for, id) = (claim.pace.spend(bytes, now), claim.reservation);
        let (file, reservation) = (self.engine.cache.file(handle.ino)?, self.reservations.get(id)?);
        let is_urgent = !wants_stream
            && !reservation.slots.is_empty()
            && file.first_missing(self.engine.catalog.extents(handle.ino), range.clone()).is_some()
            && self.claims.spend_start(tid, now);
        if wants_stream && !file.in_window(range) {
            let is_within = self.claims.spend_for_thread((id, reservation), tid, bytes, now);
            self.go_without(handle, false, bytes, kept_for.filter(|_| is_within));
        }
        Some(Course { is_urgent, ..Course::default() })
    }

    /// The handle is about to read `range`. `None` if nothing is reserved for that.
    pub fn follow_read(&mut self, handle: Handle, range: &Range<u64>) -> Option<Course> {
        let (now, ino) = (self.engine.now(), handle.ino);
        // A handle that comes back for its stream, after the viewer's other one had it, is no new open.
        let (held, mut is_new) = (self.sessions.of(handle.id), false);
        let id = match held {
            Some(id) => Some(id).filter(|&id| !self.engine.stream(id).writes())?,
            None => {
                let claim = self.claim(handle, false)?;
                is_new = !std::mem::replace(&mut claim.has_read, true);
                claim.may_share |= is_new && range.start > 0;
                let claim = *claim;
                match self.lend_to_reader(handle, claim, FileOffset(range.start)) {
                    Ok(slot) => slot,
                    Err(wants_stream) => return self.read_without(handle, range, wants_stream),
                }
            }
        };
        self.follow_steps(id, ino, range);
        let step = self.engine.ask(id, ino, range, is_new);
        if self.sessions.is_own(id) {
            step.restarts.then(|| self.start(id, Start::Awaited));
            return Some(Course { step, is_urgent: false });
        }
        let fitted = &mut self.loans.get_mut(&id)?.fitted;
        if fitted.is_none_or(|(other, alternated)| other != ino || step.alternates && !alternated) {
            *fitted = Some((ino, step.alternates));
            self.fit_slot(id, Some((ino, step.alternates)));
        }
        let keeps_pace = self.pace_reader(id, handle, range, step).unwrap_or(false);
        let stream = self.engine.stream(id);
        if step.restarts || step.is_followed && stream.phase == Phase::Idle {
            let proof = if keeps_pace {
                (stream.demand.bytes_s * PROVEN_RUN) as u64
            } else {
                stream.capacity()
            };
            let is_proven = step.run_bytes >= proof;
            match is_proven
                || (step.restarts || held.is_none())
                    && self.claims.spend_start(handle.opener.tid, now)
            {
                true => self.start(id, Start::Live),
                false => self.engine.disks.scheduler_mut().stop(id),
            }
        } else if !step.is_followed
            && step.bytes > 0
            && stream.phase == Phase::Starting
            && !self.claims.spend_start(handle.opener.tid, now)
        {
            self.engine.disks.scheduler_mut().stop(id);
        }
        let is_served = step.is_followed && self.engine.stream(id).phase != Phase::Idle;
        Some(Course { step, is_urgent: keeps_pace && !is_served })
    }

    /// Gives the slot of a viewer that steps evenly an itinerary, and takes that away when it goes elsewhere.
    fn follow_steps(&mut self, slot: StreamId, ino: Ino, range: &Range<u64>) -> Option<()> {
        let steps = self.loans.get_mut(&slot)?.stepping.note(ino, range);
        (!self.engine.cache.is_on_tour(slot, ino, range)).then_some(())?;
        let (reservation, now) =
            (self.reservations.get(self.sessions.get(slot)?.reservation?)?, self.engine.now());
        let own = file_demand(self.engine, reservation, ino);
        let Some(steps) =
            steps.filter(|steps| steps.step < 0 || steps.step as u64 > steps.length + own.leeway())
        else {
            self.engine.cache.itinerary(slot)?;
            self.engine.cache.begin_reading(slot, ino, FileOffset(range.start), true);
            self.loans.get_mut(&slot)?.fitted = None;
            self.start(slot, Start::Live);
            return Some(());
        };
        let bytes_s = own.bytes_s.scaled(steps.length as f64 / steps.own_length as f64);
        let route =
            Route::Stride { offset: steps.offset, length: steps.length, step: steps.step, bytes_s };
        let mut itinerary =
            Itinerary::new(&route, false, self.engine.attrs(ino).ok()?.size, (FORESEEN_HOPS, true))
                .ok()?;
        // If its seeks do not fit, it buys them from the slack, as a scattered file does.
        let demand = [demand_along(self.engine, ino, &mut itinerary, Some(0.0), Some(&own))];
        if self.sessions.check_quota(self.engine, &demand, &[slot], reservation.terms.owner).is_ok()
        {
            let _ = self.engine.disks.scheduler_mut().amend(&[slot], &demand, now);
        }
        self.engine.cache.begin_tour(slot, ino, itinerary.into());
        self.loans.get_mut(&slot)?.fitted = Some((ino, true));
        self.start(slot, Start::Live);
        Some(())
    }

    fn start(&mut self, id: StreamId, start: Start) {
        self.engine.start(id, start);
        self.sessions.note_start(self.engine, id);
    }

    /// Says whether the viewer of a slot keeps its pace.
    fn pace_reader(
        &mut self,
        slot: StreamId,
        handle: Handle,
        range: &Range<u64>,
        step: Step,
    ) -> Option<bool> {
        let (now, bytes) = (self.engine.now(), step.bytes.max(0) as u64);
        let account = self.reservations.account(self.sessions.get(slot)?.reservation?)?;
        let is_jump = !step.is_followed && bytes > 0;
        let least =
            if is_jump { (self.engine.stream(slot).demand.bytes_s * JUMP) as u64 } else { 0 };
        let loan = self.loans.get_mut(&slot)?;
        loan.pace.refund(step.bytes.min(0).unsigned_abs());
        let (keeps_pace, pace) = (loan.pace.spend(bytes.max(least), now).is_some(), loan.pace);
        account.restarts += u64::from(step.restarts);
        account.excess_bytes += if keeps_pace { 0 } else { bytes };
        match loan.company {
            Company::Guest(_) if keeps_pace => loan.company = Company::Guest(now),
            // The guest was another viewer after all, and must find a slot of its own.
            Company::Guest(kept_until) if now - kept_until > 2.0 * PROVEN => {
                loan.company = Company::Barred;
                self.engine.cache.begin_reading(slot, handle.ino, FileOffset(range.start), true);
                self.start(slot, Start::Live);
            }
            _ => {}
        }
        let claim = self.claim(handle, false)?;
        (claim.pace, claim.may_share) = (pace, true);
        Some(keeps_pace)
    }

    /// The handle is about to write `range`.
    pub fn follow_write(&mut self, handle: Handle, range: &Range<u64>) -> Option<()> {
        let ino = handle.ino;
        let writer = self.engine.cache.file(ino)?.writer();
        writer.is_none_or(|id| !self.sessions.is_own(id)).then_some(())?;
        let holds_it = |sessions: &Sessions, slot| {
            sessions.get(slot).and_then(|s| s.handle).map(|h| h.ino == ino)
        };
        if writer.is_some_and(|slot| holds_it(self.sessions, slot) == Some(false)) {
            self.engine.detach_writer(ino);
        }
        let kept_for = self.pace_writer(handle, range.end - range.start);
        // Nobody writes through a slot whose pace is not being checked.
        let file = self.engine.cache.file(ino)?;
        let (writer, is_media) =
            (file.writer(), file.size().max(range.end) >= self.engine.catalog.media_threshold());
        if writer.is_some_and(|slot| holds_it(self.sessions, slot) == Some(true)) {
            return Some(());
        }
        self.engine.detach_writer(ino);
        is_media.then(|| self.go_without(handle, true, range.end - range.start, kept_for))
    }

    /// Gives a writer that keeps its pace a slot, and says for how long it has.
    fn pace_writer(&mut self, handle: Handle, bytes: u64) -> Option<Seconds> {
        let (now, held) = (self.engine.now(), self.sessions.of(handle.id));
        let claim = self.claim(handle, true)?;
        let (kept_for, claim) = (claim.pace.spend(bytes, now), *claim);
        let reservation = (claim.reservation, self.reservations.get(claim.reservation)?);
        let is_within = self.claims.spend_for_thread(reservation, handle.opener.tid, bytes, now);
        let kept_for = kept_for.filter(|_| is_within);
        match held {
            // A handle has one stream. If it has only been reading, the recording comes first.
            Some(id) if self.sessions.is_own(id) => return kept_for,
            Some(slot) if self.engine.stream(slot).writes() => {
                self.loans.entry(slot).and_modify(|loan| loan.pace = claim.pace);
                self.reservations.account(claim.reservation)?.excess_bytes +=
                    if kept_for.is_some() { 0 } else { bytes };
                return kept_for;
            }
            _ => {}
        }
        if let Some((slot, has_copy)) =
            kept_for.and_then(|_| self.chooser(handle, claim)?.for_writer())
        {
            self.end_session(handle.id);
            self.sessions.unbind(self.engine, slot);
            for ino in
                self.engine.cache.written_files(slot).to_vec().into_iter().filter(|_| has_copy)
            {
                self.engine.detach_writer(ino);
            }
            if self.engine.cache.file(handle.ino)?.writer().is_none() {
                self.engine.attach_writer(slot, handle.ino);
            }
            self.lend(slot, handle, claim);
            self.sessions.bind(slot, handle, now);
            (self.sessions.get(slot)?.booking.is_some())
                .then(|| self.sessions.hold_space(self.engine, slot));
        }
        kept_for
    }

    pub fn tick(&mut self) {
        let now = self.engine.now();
        let is_over = |&slot: &StreamId| {
            let is_left = self
                .sessions
                .get(slot)
                .is_some_and(|s| s.handle.is_none() && now - s.last_used > LINGER);
            is_left && !self.engine.stream(slot).writes()
        };
        let over: Vec<StreamId> = self.loans.keys().copied().filter(is_over).collect();
        over.into_iter().for_each(|slot| self.end_loan(slot));
        let is_over = |until: Until| matches!(until, Until::Moment(end) if end <= now);
        let is_own_over = |&id: &StreamId| {
            self.sessions.get(id).is_some_and(|s| s.reservation.is_none() && is_over(s.until))
        };
        Vec::from_iter(self.sessions.ids().filter(is_own_over))
            .into_iter()
            .for_each(|id| self.sessions.end(self.engine, id));
        self.reservations.end_where(self.engine, self.sessions, |_, r| is_over(r.until));
        self.claims.forget_rested_threads(now);
        self.engine.keep_awake(self.sessions.in_use());
        if self.reservations.is_retry_due(now) {
            self.reservations.retry(self.engine, self.sessions);
        }
    }
}
