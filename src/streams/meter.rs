//! The budget of a reservation for reading, and the account of how its clients were served.
//!
//! Both follow only from what clients asked for and how long they waited. Nothing here knows of cursors or
//! streams, so no wrong guess can take a read out of the budget or excuse its wait.

use super::claims::{Claim, PREBUFFER, PROVEN};
use super::pace::{HEADROOM, Pace};
use super::reservation::Reservation;
use crate::base::{ByteRate, IdMap, Moment, Seconds};
use crate::engine::Engine;
use crate::format::Ino;
use crate::handles::{Handle, HandleId};
use crate::meta::sequence;
use crate::model::Demand;
use rangemap::RangeSet;
use std::ops::Range;

/// A client is late once its waits have put it this far behind a player at the reserved rate.
pub const DEADLINE: Seconds = 0.5;
/// A seek counts as so much of a stream. The headroom of a client's pace then pays for one each second.
const SEEK: Seconds = 0.25;
/// Bytes that were asked for this lately are shared with whoever asked, and are not charged again.
const SHARED_FOR: Seconds = 10.0;
/// The longest that drives take to wake from standby.
const SPIN_UP: Seconds = 30.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Within,
    /// The client keeps its pace, but the reservation has more clients than it carries.
    Crowded,
    /// The client asks for more than a stream gives, as a copy does.
    Excess,
}

/// What the budget has made of one read.
#[derive(Clone, Copy)]
pub struct Charge {
    pub verdict: Verdict,
    /// Its open file has been reading for less than [`PROVEN`].
    pub is_young: bool,
    /// Its open file has gone on far from where it was, at a place that nobody has read.
    pub restarts: bool,
    /// How long its client can play with what it has read ahead.
    stock: Seconds,
    /// The part of that beyond the burst. It is prompt only once it has waited so long.
    pub leisure: Seconds,
    /// If nobody has lately read next to it: how long it may take.
    start_bound: Option<Seconds>,
    /// It costs a seek if memory lacks it, since it is not the next new piece of what is being read.
    owes_seek: bool,
    /// What it has got free, as shared with an earlier read. Those are owed too if memory lacks them.
    shared_bytes: u64,
    /// The file that its thread has just read to the end.
    after: Option<Ino>,
}

/// How far behind a player at the reserved rate a client's waits had put it, and when.
#[derive(Clone, Copy, Default)]
struct Lag(Seconds, Moment);

struct Client {
    since: Moment,
    next: u64,
    lag: Lag,
    /// Until when it can play with what it has read ahead.
    stocked_until: Moment,
}

/// A copy of many small files, and a server that opens a file for each range, show only in their thread.
struct Thread {
    pace: Pace,
    lag: Lag,
    last: HandleId,
    ended: Option<Ino>,
}

pub struct Meter {
    /// For all clients together.
    pool: Pace,
    clients: IdMap<HandleId, Client>,
    threads: IdMap<u32, Thread>,
    /// What has been asked of each file: lately, and since `forgot_at`.
    asked: IdMap<Ino, [RangeSet<u64>; 2]>,
    forgot_at: Moment,
}

/// How long a read at a new place may take while the disks turn.
pub fn start_bound(engine: &Engine) -> Seconds {
    DEADLINE + engine.pool.scheduler().live_bound()
}

fn burst_of(demand: &Demand) -> f64 {
    demand.cushion_bytes as f64 + demand.bytes_s * PREBUFFER
}

impl Charge {
    pub fn is_prompt(&self) -> bool {
        self.verdict == Verdict::Within && self.leisure == 0.0
    }
}

impl Meter {
    pub fn new(engine: &Engine, reservation: &Reservation) -> Self {
        let (clients, threads, asked) = Default::default();
        let pool = Self::pool_for(engine, reservation);
        Self { pool, clients, threads, asked, forgot_at: engine.now() }
    }

    /// It holds each client's burst twice, since busy threads may use only one half.
    fn pool_for(engine: &Engine, reservation: &Reservation) -> Pace {
        let demands = reservation.slots.iter().map(|&slot| &engine.stream(slot).demand);
        let bytes_s: ByteRate = demands.clone().map(|demand| demand.bytes_s).sum();
        Pace::new(bytes_s, 2.0 * demands.map(burst_of).sum::<f64>(), engine.now())
    }

    fn spend(&mut self, claim: &mut Claim, handle: Handle, bytes: u64, now: Moment) -> Verdict {
        let thread = self.threads.get_mut(&handle.opener.tid);
        let is_light = thread.is_some_and(|thread| thread.pace.spend(bytes, now).is_some());
        let Some(kept_for) = claim.pace.spend(bytes, now) else { return Verdict::Excess };
        // A busy thread may be a backup, until this file has outlasted what a copy would take.
        let is_viewer = is_light || kept_for > PREBUFFER + PROVEN;
        match self.pool.take(bytes, if is_viewer { 0.0 } else { 0.5 }, now) {
            true => Verdict::Within,
            false if is_viewer => Verdict::Crowded,
            false => Verdict::Excess,
        }
    }

    /// A read of `range` has arrived.
    pub fn charge(
        &mut self,
        engine: &Engine,
        (claim, demand): (&mut Claim, &Demand),
        handle: Handle,
        range: &Range<u64>,
    ) -> Charge {
        let (now, asked) = (engine.now(), self.asked.entry(handle.ino).or_default());
        let new_bytes: u64 = asked[0].gaps(range).map(|gap| gap.end - gap.start).sum();
        let is_within =
            |by: u64| asked[0].overlaps(&(range.start.saturating_sub(by)..range.end + by));
        let (is_known, is_near) = (is_within(demand.leeway()), is_within(demand.cushion_bytes));
        let goes_on = is_within(1);
        asked.iter_mut().for_each(|asked| asked.insert(range.clone()));

        let thread = self.threads.entry(handle.opener.tid).or_insert_with(|| Thread {
            pace: Pace::new(demand.bytes_s, burst_of(demand), now),
            lag: Lag::default(),
            last: handle.id,
            ended: None,
        });
        let is_at_end = engine.cache.file(handle.ino).is_some_and(|file| range.end >= file.size());
        let after = std::mem::replace(&mut thread.ended, is_at_end.then_some(handle.ino));
        let new = Client { since: now, next: u64::MAX, lag: thread.lag, stocked_until: now };
        let client = self.clients.entry(handle.id).or_insert(new);
        let next = std::mem::replace(&mut client.next, range.end);
        let is_start = !is_known && next != range.start;
        let restarts = is_start && next != u64::MAX && !is_near;
        // Who reads bytes again may have thrown them away, and a server that waits holds up its other clients.
        let is_stocked = std::mem::replace(&mut thread.last, handle.id) == handle.id
            && new_bytes > 0
            && !restarts;
        let stock = if is_stocked { (client.stocked_until - now).max(0.0) } else { 0.0 };
        client.stocked_until = now + stock + new_bytes as f64 / demand.bytes_s / HEADROOM;
        let spin_up = || if engine.pool.may_sleep(now) { SPIN_UP } else { 0.0 };
        Charge {
            is_young: now - client.since < PROVEN,
            restarts,
            start_bound: is_start.then(|| start_bound(engine) + spin_up()),
            stock,
            leisure: (stock - (demand.cushion_bytes as f64 / demand.bytes_s).max(DEADLINE))
                .max(0.0),
            shared_bytes: range.end - range.start - new_bytes,
            owes_seek: !goes_on || new_bytes == 0,
            after: after.filter(|_| range.start == 0),
            verdict: self.spend(claim, handle, new_bytes, now),
        }
    }

    /// Memory lacks some of the read. If that `is_coming` for another, it costs nothing.
    pub fn charge_miss(
        &mut self,
        engine: &Engine,
        (claim, demand): (&mut Claim, &Demand),
        handle: Handle,
        (charge, is_coming): (&mut Charge, bool),
    ) {
        // The next segment is no start: its viewer is playing.
        let is_next = |ino| sequence::following(engine.catalog.meta(), ino).contains(&handle.ino);
        if charge.after.take().is_some_and(is_next) {
            charge.start_bound = None;
        }
        if std::mem::take(&mut charge.owes_seek) && !is_coming && charge.verdict == Verdict::Within
        {
            let bytes = (demand.bytes_s * SEEK) as u64 + charge.shared_bytes;
            charge.verdict = self.spend(claim, handle, bytes, engine.now());
        }
    }

    /// A read that lasts its client for `play_time` has been answered. Says whether it was late.
    pub fn answer(
        &mut self,
        handle: Handle,
        (charge, play_time): (Charge, Seconds),
        Range { start: arrived, end: now }: Range<Moment>,
    ) -> bool {
        let Some(client) = self.clients.get_mut(&handle.id) else { return false };
        let (Lag(before, at), spare) = (client.lag, (charge.stock - DEADLINE).max(0.0));
        let wait = (now - arrived - spare).max(0.0);
        // A client that rests has caught up by that much, and waits that overlap count once.
        let lag = wait.max(before - (arrived - at).max(0.0) + wait.min(now - at));
        let (is_late, left) = match charge.start_bound.filter(|_| wait > 0.0) {
            Some(bound) => (wait > bound, 0.0),
            None => (lag > DEADLINE, lag.min(DEADLINE)),
        };
        client.lag = Lag(left - play_time, now);
        self.threads.entry(handle.opener.tid).and_modify(|thread| thread.lag = client.lag);
        is_late
    }

    pub fn close(&mut self, handle: HandleId) {
        self.clients.remove(&handle);
    }

    pub fn tick(&mut self, engine: &Engine, reservation: &Reservation) {
        let now = engine.now();
        self.pool.resize(Self::pool_for(engine, reservation));
        if now - self.forgot_at > SHARED_FOR {
            self.forgot_at = now;
            self.asked.retain(|_, [_, recent]| !recent.is_empty());
            self.asked.values_mut().for_each(|[all, recent]| *all = std::mem::take(recent));
            self.threads.retain(|_, thread| !thread.pace.is_rested(now));
        }
    }
}
