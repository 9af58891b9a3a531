//! Streams owns the sessions, the standing reservations and the quotas.
//!
//! Invariants:
//! - Each of the scheduler's streams is one session, and at most one handle has it.
//! - Nothing is admitted without the scheduler's check, and a refusal changes nothing.

pub mod layouts;
mod lending;
mod pace;
pub mod reserve;
pub mod sessions;
pub mod standing;

use crate::base::Result;
use crate::catalog::Transaction;
use crate::engine::Engine;
use crate::format::{Ino, Standing};
use crate::handles::{Handle, HandleId, Handles};
use crate::host::Caller;
use crate::sched::StreamId;
pub use layouts::{follow_layout, has_readers};
use lending::{Lender, Loans};
pub use reserve::{Ask, Reserve};
use sessions::{Quota, Sessions};
use standing::Reservations;
use std::ops::Range;

pub struct Streams {
    sessions: Sessions,
    reservations: Reservations,
    loans: Loans,
}

impl Streams {
    /// Admits the stored reservations, as far as they fit.
    pub fn load(engine: &mut Engine, quota: Quota) -> Self {
        let mut sessions = Sessions::new(quota);
        let reservations = Reservations::load(engine, &mut sessions);
        Self { sessions, reservations, loans: Loans::default() }
    }

    fn lender<'a>(&'a mut self, engine: &'a mut Engine) -> Lender<'a> {
        let Self { sessions, reservations, loans } = self;
        Lender { engine, sessions, reservations, loans }
    }

    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// For the account of each read and write.
    pub fn sessions_mut(&mut self) -> &mut Sessions {
        &mut self.sessions
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    /// The handle's session, if it has one in that direction.
    pub fn session_of(&self, engine: &Engine, handle: HandleId, writes: bool) -> Option<StreamId> {
        self.sessions.of(handle).filter(|&id| engine.stream(id).writes() == writes)
    }

    /// The handles that have lost their sessions since the last call.
    pub fn take_unbound(&mut self) -> Vec<HandleId> {
        self.sessions.take_unbound()
    }

    pub fn open(&mut self, engine: &mut Engine, handle: Handle) {
        self.lender(engine).open(handle);
    }

    pub fn close(&mut self, engine: &mut Engine, handle: HandleId) {
        self.lender(engine).close(handle);
    }

    pub fn end_session(&mut self, engine: &mut Engine, handle: HandleId) {
        self.lender(engine).end_session(handle);
    }

    /// The handle is about to move `range`. Says whether a reservation has just lent it a stream.
    pub fn follow(
        &mut self,
        engine: &mut Engine,
        handle: Handle,
        range: Range<u64>,
        writes: bool,
    ) -> bool {
        self.lender(engine).follow(handle, range, writes).is_some()
    }

    /// Blocks a writer that has lost its stream until that stream's memory is free again.
    pub fn await_demotion(&mut self, engine: &mut Engine, ino: Ino) -> Result<()> {
        self.lender(engine).await_demotion(ino)
    }

    /// Admits all members or none, and returns their sessions' ids once the guarantee holds.
    pub fn reserve(
        &mut self,
        engine: &mut Engine,
        handles: &Handles,
        reserve: &mut Reserve,
    ) -> Result<Vec<u64>> {
        reserve.advance(&mut self.lender(engine), handles)
    }

    /// Sets a reservation for writing or reading, on these terms, and perhaps for the caller alone.
    pub fn add_reservation(
        &mut self,
        engine: &mut Engine,
        handle: Handle,
        what: (bool, Standing, bool),
        caller: Caller,
    ) -> Result<()> {
        self.reservations.add(engine, &mut self.sessions, handle, what, caller)
    }

    /// Commits a change, and with it the end of the file's stored reservations in these directions.
    /// Returns how many there were.
    pub fn remove_reservations(
        &mut self,
        engine: &mut Engine,
        change: Transaction<'_>,
        ino: Ino,
        directions: &[bool],
    ) -> Result<usize> {
        self.reservations.remove(engine, &mut self.sessions, change, ino, directions)
    }

    pub fn retry_reservations(&mut self, engine: &mut Engine) {
        self.reservations.retry(engine, &mut self.sessions);
    }

    pub fn tick(&mut self, engine: &mut Engine) {
        self.lender(engine).tick();
    }
}
