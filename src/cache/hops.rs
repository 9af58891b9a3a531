//! How far a client has come along an itinerary.
//!
//! The client pays for all of a hop's places when it enters it, so the stream's clock runs on until the
//! next one is due.

use crate::format::Ino;
use crate::model::itinerary::Itinerary;
use std::{ops::Range, sync::Arc};

pub(super) struct Tour {
    pub ino: Ino,
    pub itinerary: Arc<Itinerary>,
    /// The first hop that the client has not entered.
    pub next: u64,
    /// The hops that the file keeps in memory for it.
    pub held: Range<u64>,
    /// The first hop that lacked something when it was last checked.
    pub ready: u64,
}

impl Tour {
    pub fn new(ino: Ino, itinerary: Arc<Itinerary>) -> Self {
        Self { ino, itinerary, next: 0, held: 0..0, ready: 0 }
    }

    pub fn current(&self) -> u64 {
        self.next.saturating_sub(1)
    }

    /// The hops in which a read begins and ends, if it keeps to the itinerary.
    pub fn locate(&self, ino: Ino, range: &Range<u64>) -> Option<(u64, u64)> {
        (ino == self.ino).then_some(())?;
        let first = self.itinerary.find(self.current(), range.start)?;
        let goes_on = |&number: &u64| {
            let (own, next) =
                (self.itinerary.hop(number).map(|hop| hop.0), self.itinerary.hop(number + 1));
            own.zip(next).is_some_and(|(own, (next, _))| {
                own.end < range.end && next.start <= own.end && own.end < next.end
            })
        };
        Some((first, (first..).find(|number| !goes_on(number))?))
    }

    /// A read has arrived. Says whether it is a seek, as one beyond what is held is, or `None` if it leaves
    /// the itinerary.
    pub fn ask(&mut self, ino: Ino, range: &Range<u64>) -> Option<bool> {
        let (first, _) = self.locate(ino, range)?;
        let seeks = first < self.current() || first > self.held.end.max(self.next);
        if seeks {
            (self.next, self.ready) = (first, first);
        }
        Some(seeks)
    }

    /// The client has been given `range`. Returns the places that this has used up.
    pub fn pass(&mut self, ino: Ino, range: &Range<u64>) -> Option<u64> {
        let (_, last) =
            self.locate(ino, range).filter(|&(first, _)| first <= self.held.end.max(self.next))?;
        let before = self.next;
        self.next = before.max(last + 1);
        Some(self.itinerary.place(self.next) - self.itinerary.place(before))
    }
}
