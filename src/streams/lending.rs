//! Lends the slots of standing reservations to those who write. `reading` does that for those who read.
//!
//! A write slot keeps running between files, so that a new segment is guaranteed from its first byte.

use super::audience::Audience;
use super::calendar::Until;
use super::claims::{Claim, Claims};
use super::meter::Meter;
use super::pace::Pace;
use super::reservation::Reservation;
use super::sessions::{ReservationId, Sessions};
use super::standing::Reservations;
use crate::base::Seconds;
use crate::engine::Engine;
use crate::handles::{Handle, HandleId};
use crate::model::standing::burst;
use crate::sched::StreamId;
use std::{collections::BTreeMap, ops::Range};

/// An open file that has rested this much longer than its burst may lose its slot.
const RESTED: Seconds = 5.0;

/// For each write slot: the thread that has it or had it last, and that one's pace.
pub type Loans = BTreeMap<StreamId, (u32, Pace)>;

/// All that lending touches.
pub(super) struct Lender<'a> {
    pub engine: &'a mut Engine,
    pub sessions: &'a mut Sessions,
    pub reservations: &'a mut Reservations,
    pub claims: &'a mut Claims,
    pub loans: &'a mut Loans,
    pub readers: &'a mut BTreeMap<ReservationId, (Meter, Audience)>,
}

impl Lender<'_> {
    pub fn claim(&mut self, handle: Handle, writes: bool) -> Option<&mut Claim> {
        self.claims.of(self.engine, self.reservations, handle, writes)
    }

    /// The thread that opened a file may be gone by its first use, and its lineage with it.
    pub fn open(&mut self, handle: Handle) {
        if self.reservations.has_runs() {
            [false, true].into_iter().for_each(|writes| _ = self.claim(handle, writes));
        }
    }

    pub fn close(&mut self, handle: HandleId) {
        self.end_session(handle);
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
            Some(slot) => self.sessions.vacate(self.engine, slot),
            None => {}
        }
    }

    /// Counts bytes that a client moves with no stream.
    pub fn go_without(
        &mut self,
        handle: Handle,
        writes: bool,
        bytes: u64,
        kept_for: Option<Seconds>,
    ) {
        self.claims.count_unserved(
            (self.reservations, self.sessions),
            (handle.id, writes),
            bytes,
            kept_for,
        );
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
                self.loans.entry(slot).and_modify(|loan| loan.1 = claim.pace);
                self.reservations.account(claim.reservation)?.excess_bytes +=
                    if kept_for.is_some() { 0 } else { bytes };
                return kept_for;
            }
            _ => {}
        }
        if let Some((slot, has_copy)) = kept_for.and_then(|_| self.choose_slot(handle, claim)) {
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
            self.loans.insert(slot, (handle.opener.tid, claim.pace));
            self.sessions.bind(slot, handle, now);
            (self.sessions.get(slot)?.booking.is_some())
                .then(|| self.sessions.earmark_space(self.engine, slot));
        }
        kept_for
    }

    /// The slot with the most room, and whether its present writer must be evicted for writing as fast as a
    /// copy does. A new writer gets a slot before it has shown its pace, since its first burst cannot wait.
    fn choose_slot(&self, handle: Handle, claim: Claim) -> Option<(StreamId, bool)> {
        let (file, now) = (self.engine.cache.file(handle.ino)?, self.engine.now());
        let reservation = self.reservations.get(claim.reservation)?;
        let timeout = RESTED + burst(&reservation.terms, true);
        let offer = |&slot: &StreamId| {
            let (stream, session) = (self.engine.stream(slot), self.sessions.get(slot)?);
            let is_open = session.handle.is_some();
            if file.writer().is_some() {
                return (file.writer() == Some(slot) && !is_open).then_some((true, 0, slot, false));
            }
            let has_copy = self.loans.get(&slot).is_some_and(|&(tid, pace)| {
                pace.kept_for(now).is_none()
                    || self.claims.is_thread_greedy(claim.reservation, tid, now)
            });
            let room = if has_copy { stream.capacity() } else { stream.buffered() };
            let is_usable = (has_copy || !is_open || now - session.last_used > timeout)
                && room > file.pending_bytes();
            let is_ready = !is_open && room >= stream.demand.cushion_bytes;
            is_usable.then_some((is_ready, room, slot, has_copy))
        };
        reservation.slots.iter().filter_map(offer).max().map(|offer| (offer.2, offer.3))
    }

    pub fn tick(&mut self) {
        let now = self.engine.now();
        let is_over = |until: Until| matches!(until, Until::Moment(end) if end <= now);
        let is_own_over = |&id: &StreamId| {
            self.sessions.get(id).is_some_and(|s| s.reservation.is_none() && is_over(s.until))
        };
        Vec::from_iter(self.sessions.ids().filter(is_own_over))
            .into_iter()
            .for_each(|id| self.sessions.end(self.engine, id));
        self.reservations.end_where(self.engine, self.sessions, |_, r| is_over(r.until));
        self.claims.forget_rested_threads(now);
        let booked = self
            .sessions
            .ids()
            .filter(|&id| self.sessions.get(id).is_some_and(|it| it.booking.is_some()));
        self.engine.keep_awake(self.sessions.in_use(), booked);
        if self.reservations.is_retry_due(now) {
            self.reservations.retry(self.engine, self.sessions);
        }
    }
}
