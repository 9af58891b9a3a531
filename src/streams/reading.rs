//! Takes each read under a reservation through its meter, which says what it is owed, and its audience,
//! which guesses what comes next.

use super::audience::Audience;
use super::claims::Claim;
use super::lending::Lender;
use super::meter::{Charge, Meter, Verdict};
use super::sessions::ReservationId;
use super::slots::Slots;
use crate::base::{FileOffset, Moment};
use crate::cache::CursorId;
use crate::engine::Engine;
use crate::handles::{Handle, HandleId};
use crate::meta::extents;
use crate::sched::Class;
use std::{collections::BTreeMap, ops::Range};

pub type Readers = BTreeMap<ReservationId, (Meter, Audience)>;

/// A read under a reservation, until it is answered.
#[derive(Clone, Copy)]
pub struct Ticket {
    reservation: ReservationId,
    charge: Charge,
    cursor: Option<CursorId>,
    arrived: Moment,
    /// Nothing reads ahead for it, unless that is done as for any reader.
    pub is_ordinary: bool,
}

impl Lender<'_> {
    fn parts(&mut self, id: ReservationId) -> Option<(&mut Meter, &mut Audience, Slots<'_>)> {
        let reservation = self.reservations.get(id)?;
        let new = || (Meter::new(self.engine, reservation), Audience::default());
        let (meter, audience) = self.readers.entry(id).or_insert_with(new);
        Some((meter, audience, Slots { engine: self.engine, sessions: self.sessions, reservation }))
    }

    /// Lets the meter work on the handle's claim.
    fn metered<T>(
        &mut self,
        handle: Handle,
        work: impl FnOnce(&mut Meter, &Slots<'_>, &mut Claim) -> T,
    ) -> Option<(ReservationId, T)> {
        let mut claim = *self.claim(handle, false)?;
        let (meter, _, slots) = self.parts(claim.reservation)?;
        let result = work(meter, &slots, &mut claim);
        *self.claim(handle, false)? = claim;
        Some((claim.reservation, result))
    }

    /// The handle is about to read `range`. `None` if nothing is reserved for that.
    pub fn follow_read(
        &mut self,
        handle: Handle,
        range: &Range<u64>,
        arrived: Moment,
    ) -> Option<Ticket> {
        let held = self.sessions.of(handle.id);
        held.is_none_or(|id| !self.sessions.is_own(id) && !self.engine.stream(id).writes())
            .then_some(())?;
        let (reservation, charge) = self.metered(handle, |meter, slots, claim| {
            meter.charge(slots.engine, (claim, &slots.reservation.demand), handle, range)
        })?;
        let (_, audience, mut slots) = self.parts(reservation)?;
        let cursor = audience.follow(&mut slots, handle, range, charge);
        let is_ordinary = !charge.is_prompt() && !cursor.is_some_and(|id| slots.keeps_up_with(id));
        Some(Ticket { reservation, charge, cursor, arrived, is_ordinary })
    }

    /// Memory lacks the first of these bytes of a read. Says whether they are fetched promptly, as they are
    /// for any read within the budget whose client cannot wait.
    pub fn fetch_promptly(
        &mut self,
        handle: Handle,
        ticket: &mut Ticket,
        missing: Range<u64>,
    ) -> bool {
        let file = self.engine.cache.file(handle.ino);
        let is_coming = file.is_some_and(|file| file.comes_promptly(missing.start));
        self.metered(handle, |meter, slots, claim| {
            let demand = &slots.reservation.demand;
            meter.charge_miss(
                slots.engine,
                (claim, demand),
                handle,
                (&mut ticket.charge, is_coming),
            )
        });
        let Some((_, audience, mut slots)) = self.parts(ticket.reservation) else { return false };
        // A file that has no cursor is small, and is read in steps that double.
        let ahead = ticket.cursor.map_or(missing.start, |id| audience.read_ahead_bytes(&slots, id));
        if let Some(id) = ticket.cursor {
            slots.engine.cache.doubt(id, handle.ino, FileOffset(missing.start));
            match slots.of(id) {
                Some(slot) => slots.engine.refresh(slot),
                None => audience.hold_borrowed(&mut slots, id),
            }
        }
        let waited = slots.engine.now() - ticket.arrived;
        let Engine { cache, catalog, pool, .. } = slots.engine;
        let is_prompt = ticket.charge.verdict == Verdict::Within && waited >= ticket.charge.leisure;
        if is_prompt && is_coming {
            let first = extents::clipped(catalog.extents(handle.ino), missing).next();
            first.into_iter().for_each(|extent| pool.hurry(extent.address()));
        } else if is_prompt {
            let end = (missing.start + ahead).min(cache.joins.limit(handle.ino, missing.start));
            cache.want(catalog, handle.ino, missing.start..end.max(missing.end), Class::Start);
        }
        ticket.is_ordinary |= !is_prompt;
        is_prompt
    }

    /// The read of `range` has been answered or has failed.
    pub fn end_read(
        &mut self,
        handle: Handle,
        Ticket { reservation, charge, cursor, arrived, .. }: Ticket,
        range: &Range<u64>,
    ) -> Option<()> {
        let (now, bytes) = (self.engine.now(), range.end - range.start);
        let (meter, audience, mut slots) = self.parts(reservation)?;
        let play_time = bytes as f64 / slots.reservation.demand.bytes_s;
        let is_late = meter.answer(handle, (charge, play_time), arrived..now);
        let missed = is_late && charge.verdict == Verdict::Within;
        let moved = cursor.and_then(|id| audience.pass(&mut slots, (id, handle), range, charge));
        let (slot, is_inactive) =
            (cursor.and_then(|id| slots.of(id)), slots.reservation.slots.is_empty());
        if let Some(slot) = slot {
            self.sessions.note_wait(slot, now - arrived);
            self.sessions.note_transfer(
                self.engine,
                slot,
                moved.unwrap_or(0),
                missed.then_some(arrived),
            );
        } else if missed {
            self.sessions.count_missed();
        }
        let account = self.reservations.account(reservation)?;
        account.longest_wait = account.longest_wait.max(now - arrived);
        account.restarts += u64::from(charge.restarts);
        account.missed_deadlines += u64::from(missed && slot.is_none());
        let kept_for = match charge.verdict {
            Verdict::Within => return Some(()),
            Verdict::Crowded if is_late => Some(f64::INFINITY),
            Verdict::Crowded if is_inactive => self.claim(handle, false)?.pace.kept_for(now),
            _ => None,
        };
        self.go_without(handle, false, bytes, kept_for);
        Some(())
    }

    pub(super) fn close_reader(&mut self, handle: HandleId) -> Option<()> {
        let slot = self.sessions.of(handle).filter(|&id| !self.sessions.is_own(id));
        if let Some(slot) = slot.filter(|&slot| !self.engine.stream(slot).writes()) {
            let last = self.sessions.get(slot)?.handle?;
            self.sessions.unbind(self.engine, slot);
            self.sessions.await_viewer(slot, last);
        }
        let (meter, audience, mut slots) =
            self.parts(self.claims.reservation_of(handle, false)?)?;
        meter.close(handle);
        audience.close(&mut slots, handle);
        Some(())
    }

    pub(super) fn tick_readers(&mut self) {
        for id in Vec::from_iter(self.readers.keys().copied()) {
            if let Some((meter, audience, mut slots)) = self.parts(id) {
                meter.tick(slots.engine, slots.reservation);
                audience.tick(&mut slots);
            } else if let Some((_, audience)) = self.readers.remove(&id) {
                audience.into_cursors().for_each(|cursor| self.engine.cache.end_cursor(cursor));
            }
        }
    }
}
