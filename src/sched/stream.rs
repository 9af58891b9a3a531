//! One stream's logical clock and workahead.
//!
//! Positions count the bytes that the client has read or
//! written, wherever they lie. The clock runs at the stream's rate and stops whenever it reaches the client.

use crate::base::{Moment, Seconds};
use crate::device::Access;
use crate::model::{Demand, spread::Placed, spread::Spread};
use crate::pool_map::AllocClass;
use std::sync::Arc;

/// The share of a predictive stream's tolerance that plans may use. The rest is for what goes otherwise.
const SPENDABLE_TOLERANCE: f64 = 0.5;
/// About how much of a stream is late when one turn comes too late.
const ONE_LAPSE: Seconds = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StreamId(pub(super) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Capacity is held, but nobody uses it.
    Idle,
    /// Waits for enough workahead to join the sorting sets.
    Starting,
    Running,
}

/// How a stream starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// The client waits until the guarantee holds.
    Awaited,
    /// The client knows nothing of it, and reads from the first moment.
    Live,
}

/// Workahead that a stream may have, and that makes a turn pointless.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Horizon {
    pub most: Seconds,
    pub enough: Seconds,
}

/// Where a stream is served.
#[derive(Clone, Debug)]
pub(super) struct Placement {
    /// Equal streams that were placed together share it, so that admission prices them once.
    pub spread: Arc<Spread>,
    /// Where a writer's new data goes.
    pub alloc_class: Option<AllocClass>,
}

#[derive(Clone, Debug)]
pub struct Stream {
    pub demand: Demand,
    pub(super) placement: Placement,
    /// It has been released, and waits for its last requests.
    pub(super) has_ended: bool,
    /// When its last turn was due.
    pub(super) served_at: Moment,
    /// It had nothing to plan, and is not primed again before then.
    pub(super) no_priming_until: Moment,
    pub phase: Phase,
    pub start: Start,
    pub client: u64,
    /// A reader has data up to here; a writer's data is on the disk up to here.
    pub done: u64,
    /// A reader has all that there is.
    pub at_end: bool,
    pub moved_bytes: u64,
    pub late_bytes: u64,
    /// Where `done` will be when the requests under way are complete.
    pub(super) promised: u64,
    pub(super) outstanding: usize,
    /// It has run, so the present terms of its schedule have room for it.
    pub(super) rejoins: bool,
    /// Its client has moved since it last began to start.
    pub(super) has_moved: bool,
    /// When it last began to start.
    pub(super) started_at: Moment,
    /// A writer may write up to here.
    granted: u64,
    /// How far it had to be allowed to write to be safe, when its turn was planned.
    safe_reach: u64,
    clock: f64,
    clock_at: Moment,
    horizon: Horizon,
}

impl Stream {
    pub(super) fn new(demand: Demand, placement: Placement) -> Self {
        Self {
            demand,
            placement,
            has_ended: false,
            served_at: Moment::START,
            no_priming_until: Moment::START,
            phase: Phase::Idle,
            start: Start::Awaited,
            client: 0,
            done: 0,
            at_end: false,
            moved_bytes: 0,
            late_bytes: 0,
            promised: 0,
            outstanding: 0,
            rejoins: false,
            has_moved: false,
            started_at: Moment::START,
            granted: 0,
            safe_reach: u64::MAX,
            clock: 0.0,
            clock_at: Moment::START,
            horizon: Horizon::default(),
        }
    }

    pub fn writes(&self) -> bool {
        self.demand.access == Access::Write
    }

    pub(super) fn placed(&self) -> Placed<'_> {
        (&self.demand, &self.placement.spread)
    }

    pub fn spread(&self) -> &Spread {
        &self.placement.spread
    }

    /// Where a writer's new data goes.
    pub fn alloc_class(&self) -> Option<&AllocClass> {
        self.placement.alloc_class.as_ref()
    }

    /// How much the requests that are under way will add.
    pub(super) fn under_way(&self) -> u64 {
        self.promised.saturating_sub(self.done)
    }

    pub fn capacity(&self) -> u64 {
        self.demand.capacity(self.horizon.most)
    }

    /// Memory that the stream may be using.
    pub(super) fn memory(&self) -> u64 {
        self.demand.memory(self.horizon.most) + self.excess()
    }

    fn clock(&self, now: Moment) -> f64 {
        (self.clock + self.demand.bytes_s * (now - self.clock_at)).min(self.client as f64)
    }

    /// How far the client can go without waiting, once the disk has reached `done`.
    ///
    /// When the horizon shrinks, a writer may hold more than its new capacity. Its turns must still
    /// add to its workahead, so it gives the excess back only as far as it stays safe.
    fn reach(&self, done: u64, clock: f64) -> u64 {
        if !self.writes() {
            return done;
        }
        let enough = clock as u64 + self.demand.capacity(self.horizon.enough);
        let safe = if self.outstanding > 0 { enough.min(self.safe_reach) } else { enough };
        (self.granted + done).saturating_sub(self.done).min(safe).max(done + self.capacity())
    }

    /// So many more requests have been planned, which carry it to `reached`.
    pub(super) fn expect(&mut self, requests: usize, reached: u64) {
        (self.promised, self.safe_reach) = (reached, u64::MAX);
        self.outstanding += requests;
    }

    /// With that much workahead now, it would be safe once those requests are complete.
    pub(super) fn settle_for(&mut self, workahead: Seconds, now: Moment) {
        self.safe_reach = self.clock(now) as u64 + self.demand.capacity(workahead);
    }

    /// What a writer may hold beyond its capacity.
    pub(super) fn excess(&self) -> u64 {
        let held = if self.writes() { self.granted.max(self.client) } else { 0 };
        held.saturating_sub(self.done + self.capacity())
    }

    /// Bytes that the client could move now without waiting.
    pub fn buffered(&self) -> u64 {
        self.reach(self.done, self.client as f64).saturating_sub(self.client)
    }

    /// How long the buffer lasts at worst, once the disk has reached `done`.
    pub(super) fn workahead_at(&self, done: u64, now: Moment) -> Seconds {
        if self.at_end {
            return f64::INFINITY;
        }
        let ahead = self.reach(done, self.clock(now)) as f64
            - self.demand.cushion_bytes as f64
            - self.clock(now);
        ahead / self.demand.bytes_s
    }

    pub fn workahead(&self, now: Moment) -> Seconds {
        self.workahead_at(self.done, now)
    }

    /// Workahead once the requests under way are complete, plus what a predictive stream can
    /// still afford to be late, so that an overflow falls on those who can bear it.
    pub(super) fn planned_workahead(&self, now: Moment) -> Seconds {
        let workahead = self.promised_workahead(now);
        workahead + self.demand.tolerance.map_or(0.0, |share| self.allowance(share, workahead))
    }

    /// Below zero for a stream that has too little in hand to be late even once.
    fn allowance(&self, share: f64, workahead: Seconds) -> Seconds {
        let bytes = SPENDABLE_TOLERANCE * share * self.moved_bytes as f64 - self.late_bytes as f64;
        // It counts only as the buffer nears its end: a tolerance is no reason to run low.
        let nearness = (1.0 - workahead / self.horizon.most).clamp(0.0, 1.0);
        let most = self.horizon.most / 8.0;
        (bytes / self.demand.bytes_s - ONE_LAPSE).clamp(-most, most) * nearness
    }

    /// Workahead once the requests under way are complete.
    pub(super) fn promised_workahead(&self, now: Moment) -> Seconds {
        self.workahead_at(self.done.max(self.promised), now)
    }

    /// Where a reader has come whose buffer lasts for `bytes` of its stream.
    ///
    /// Lending memory to other cursors makes that swing, which its cushion absorbs. A
    /// deeper fall is an `Err`: the stream must be set back, so that it cannot hold up the others.
    pub(super) fn done_at_level(&self, bytes: u64) -> Result<u64, u64> {
        let done = self.client + bytes;
        match self.start == Start::Live && self.phase == Phase::Running {
            true if self.done > done + self.demand.cushion_bytes / 2 => Err(done),
            true => Ok(done.max(self.done)),
            false => Ok(done),
        }
    }

    /// Bytes that a turn could move now.
    pub(super) fn room(&self) -> u64 {
        let most = match self.demand.access {
            Access::Write => self.client,
            _ if self.at_end => 0,
            _ => self.client + self.capacity(),
        };
        most.saturating_sub(self.done + self.under_way())
    }

    /// How far the disk is ahead of the clock, in bytes.
    pub(super) fn lead(&self, now: Moment) -> u64 {
        self.done.saturating_sub(self.clock(now) as u64)
    }

    /// Whether a client that moves to `position` is within its cushion of the clock.
    pub fn is_on_pace(&self, position: u64, now: Moment) -> bool {
        position as f64 <= self.clock(now) + self.demand.cushion_bytes as f64
    }

    pub(super) fn move_client(&mut self, position: u64, now: Moment) {
        (self.clock, self.clock_at) = (self.clock(now), now);
        self.moved_bytes += position.saturating_sub(self.client);
        self.has_moved |= position > self.client;
        self.client = self.client.max(position);
    }

    /// A client that ran ahead of its clock is forgiven as soon as the buffer has caught up.
    pub(super) fn set_done(&mut self, done: u64, at_end: bool, now: Moment) {
        (self.clock, self.clock_at) = (self.clock(now), now);
        let reached = if self.writes() { done } else { done.min(self.client + self.capacity()) };
        let reach = self.reach(reached, self.clock);
        (self.done, self.at_end) = (reached, at_end && reached == done);
        self.granted = if self.writes() { reach } else { 0 };
        self.clock = self.clock.max(reach as f64 - self.capacity() as f64);
    }

    pub(super) fn set_horizon(&mut self, horizon: Horizon, now: Moment) {
        if horizon.most < 0.99 * std::mem::replace(&mut self.horizon, horizon).most {
            self.safe_reach = u64::MAX;
        }
        self.promised = self.promised.min(self.client + self.capacity());
        self.set_done(self.done, self.at_end, now);
    }

    pub(super) fn restart(&mut self, position: u64, now: Moment) {
        if !self.writes() {
            (self.client, self.done, self.promised, self.at_end) = (position, position, 0, false);
        }
        (self.clock, self.clock_at, self.phase) = (self.client as f64, now, Phase::Starting);
        (self.started_at, self.has_moved) = (now, false);
    }
}
