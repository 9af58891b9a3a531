//! Who has each slot of the standing reservations, and which one a newcomer gets.
//!
//! A slot is lent to a viewer or a recorder, not to a handle. Nobody loses it while another slot
//! would do. When slots run short, those go first that are least likely to be missed.

use super::claims::{Claim, Claims, PREBUFFER, PROVEN};
use super::pace::Pace;
use super::reservation::Reservation;
use super::sessions::Sessions;
use super::stepping::Stepping;
use crate::base::{FileOffset, Moment, Seconds};
use crate::device::BLOCK;
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::Handle;
use crate::model::standing::burst;
use crate::sched::StreamId;
use std::collections::BTreeMap;

/// An open file that has rested this long may lose its slot to a client that has proven itself.
const RESTED: Seconds = 5.0;
/// A small file takes the slot of a closed one only after so long, since most lead nowhere.
const SMALL_PATIENCE: Seconds = 1.0;
/// Of two streams in one file, one that has moved this much less is the same viewer's other track.
const MINOR_TRACK: u64 = 4;

pub struct Loan {
    /// The handle that has it, or that had it last.
    pub handle: Handle,
    pub pace: Pace,
    /// The stream's position when it was lent.
    pub began: u64,
    /// A later open has carried it on.
    pub is_continued: bool,
    /// The file that the slot's terms were last fitted to, and whether for two places in it.
    pub fitted: Option<(Ino, bool)>,
    pub company: Company,
    pub stepping: Stepping,
}

/// Whether a read slot may be serving two viewers.
#[derive(Clone, Copy, PartialEq)]
pub enum Company {
    None,
    /// It has taken in an open at another place, and has kept its pace until then.
    Guest(Moment),
    /// A guest made it too fast, so it takes in no more.
    Barred,
}

pub type Loans = BTreeMap<StreamId, Loan>;

pub enum Choice {
    /// The viewer's own stream, which goes on.
    Resume(StreamId),
    /// A stream in the same file, whose viewer this probably is.
    Share(StreamId),
    /// A slot that starts anew, whoever had it.
    Take(StreamId),
}

/// What a choice looks at.
pub struct Chooser<'a> {
    pub engine: &'a Engine,
    pub sessions: &'a Sessions,
    pub claims: &'a Claims,
    pub loans: &'a Loans,
    pub reservation: &'a Reservation,
    pub claim: Claim,
    pub handle: Handle,
}

impl Chooser<'_> {
    fn now(&self) -> Moment {
        self.engine.now()
    }

    fn is_open(&self, slot: StreamId) -> bool {
        self.sessions.get(slot).is_some_and(|session| session.handle.is_some())
    }

    fn rest(&self, slot: StreamId) -> Seconds {
        self.sessions.get(slot).map_or(f64::INFINITY, |session| self.now() - session.last_used)
    }

    fn lent(&self) -> impl Iterator<Item = (StreamId, &Loan)> {
        self.reservation.slots.iter().filter_map(|&slot| Some((slot, self.loans.get(&slot)?)))
    }

    fn is_copy(&self, loan: &Loan) -> bool {
        let is_greedy = || {
            self.claims.is_thread_greedy(self.claim.reservation, loan.handle.opener.tid, self.now())
        };
        loan.pace.kept_for(self.now()).is_none() || self.reservation.writes && is_greedy()
    }

    /// Whether every slot serves somebody who is likely to go on.
    pub fn are_all_in_use(&self) -> bool {
        let used = self.lent().filter(|&(slot, loan)| loan.is_continued || self.is_open(slot));
        used.count() == self.reservation.slots.len()
    }

    /// The streams of this user that have a cursor in the file.
    fn in_file(&self) -> impl Iterator<Item = (StreamId, &Loan)> {
        let file = self.engine.cache.file(self.handle.ino);
        let readers = file.into_iter().flat_map(|file| file.readers_past(FileOffset::START));
        let slots = readers.filter(|&slot| {
            self.sessions.get(slot).is_some_and(|s| s.reservation == Some(self.claim.reservation))
        });
        let loans = slots.filter_map(|slot| Some((slot, self.loans.get(&slot)?)));
        loans.filter(|(_, loan)| loan.handle.opener.uid == self.handle.opener.uid)
    }

    fn distance(&self, slot: StreamId, offset: FileOffset) -> Option<u64> {
        self.engine.cache.distance_to(slot, self.engine.stream(slot), self.handle.ino, offset)
    }

    /// The stream that a read at `offset` carries on. A file's first byte is a new viewer's, unless
    /// a cursor has just arrived there from the file before.
    pub fn resumed(&self, offset: FileOffset) -> Option<Choice> {
        let distance = |(slot, _): (StreamId, &Loan)| Some((self.distance(slot, offset)?, slot));
        let is_available = |&(slot, loan): &(StreamId, &Loan)| {
            !self.is_open(slot) || self.claim.may_share && matches!(loan.company, Company::Guest(_))
        };
        let (distance, slot) = self.in_file().filter(is_available).filter_map(distance).min()?;
        let is_later = offset > FileOffset::START;
        match distance < if is_later { self.engine.stream(slot).demand.leeway() } else { BLOCK } {
            true => Some(Choice::Resume(slot)),
            false => (is_later && self.loans.get(&slot)?.company != Company::Barred)
                .then_some(Choice::Share(slot)),
        }
    }

    fn is_minor_track(&self, slot: StreamId, loan: &Loan) -> bool {
        let moved = |slot: StreamId, loan: &Loan| self.engine.stream(slot).client - loan.began;
        let file = self.engine.cache.file(loan.handle.ino);
        let mut others = file.into_iter().flat_map(|file| file.readers_past(FileOffset::START));
        others.any(|other| {
            self.loans.get(&other).is_some_and(|major| {
                major.handle.opener.uid == loan.handle.opener.uid
                    && moved(other, major) > MINOR_TRACK * moved(slot, loan)
            })
        })
    }

    /// How little the slot would be missed, if a client that has kept its pace so long may take it.
    fn dispensability(
        &self,
        slot: StreamId,
        loan: &Loan,
        kept_for: Seconds,
        is_small: bool,
    ) -> Option<u8> {
        let (is_closed, rest) = (!self.is_open(slot), self.rest(slot));
        let reasons = [
            !is_closed && rest > RESTED && kept_for >= PROVEN,
            is_closed && self.is_minor_track(slot, loan),
            is_closed && rest > PREBUFFER + PROVEN,
            self.is_copy(loan),
            is_closed && !loan.is_continued && (!is_small || rest > SMALL_PATIENCE),
        ];
        reasons.iter().rposition(|&holds| holds).map(|rank| rank as u8)
    }

    pub fn for_reader(&self, offset: FileOffset, is_small: bool) -> Option<Choice> {
        if let Some(&free) =
            self.reservation.slots.iter().find(|slot| !self.loans.contains_key(slot))
        {
            return Some(Choice::Take(free));
        }
        let kept_for = self.claim.pace.kept_for(self.now())?;
        let victim = |is_in_file: bool| {
            let loans =
                self.lent().filter(|(_, loan)| (loan.handle.ino == self.handle.ino) == is_in_file);
            let ranked = loans.filter_map(|(slot, loan)| {
                Some((self.dispensability(slot, loan, kept_for, is_small)?, slot))
            });
            let least =
                ranked.max_by(|a, b| a.0.cmp(&b.0).then(self.rest(a.1).total_cmp(&self.rest(b.1))));
            least.map(|(_, slot)| Choice::Take(slot))
        };
        let shared = || {
            let has_room = |(_, loan): &(StreamId, &Loan)| {
                loan.company != Company::Barred && !self.is_copy(loan)
            };
            let is_back = |slot| !self.is_open(slot) && self.distance(slot, offset).is_some();
            let mut slots = self.in_file().filter(has_room).map(|(slot, _)| slot);
            slots.find(|&slot| self.claim.may_share || is_back(slot)).map(Choice::Share)
        };
        victim(false).or_else(shared).or_else(|| victim(true))
    }

    /// The slot with the most room, and whether a copy must be put out of it. A recorder's burst cannot
    /// wait to prove itself.
    pub fn for_writer(&self) -> Option<(StreamId, bool)> {
        let file = self.engine.cache.file(self.handle.ino)?;
        let patience = RESTED + burst(&self.reservation.terms, true);
        let offer = |&slot: &StreamId| {
            let (stream, is_open) = (self.engine.stream(slot), self.is_open(slot));
            if file.writer().is_some() {
                return (file.writer() == Some(slot) && !is_open).then_some((true, 0, slot, false));
            }
            let has_copy = self.loans.get(&slot).is_some_and(|loan| self.is_copy(loan));
            let room = if has_copy { stream.capacity() } else { stream.buffered() };
            let is_usable =
                (has_copy || !is_open || self.rest(slot) > patience) && room > file.pending_bytes();
            is_usable.then_some((
                !is_open && room >= stream.demand.cushion_bytes,
                room,
                slot,
                has_copy,
            ))
        };
        self.reservation.slots.iter().filter_map(offer).max().map(|offer| (offer.2, offer.3))
    }
}
