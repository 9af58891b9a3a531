//! Where a stream's viewer is reading: a few cursors, and how they share the stream's buffer.
//!
//! A read that continues no cursor begins one, as a *probe*, for which nothing is read ahead. Its
//! second read makes it the *leader*. Cursors that are read in turn, such as a film's video and audio,
//! are all followed. One that was merely left keeps a part of its buffer for a while.
//!
//! Each has a share of the buffer that follows its share of the recent reads. Reads that led nowhere
//! count too, so a client that jumps about gets little read-ahead, and pays little for it.
//!
//! A server reads on past what its client takes, and then opens the file again further back. Its
//! cursor stays where each such *visit* begins.
//!
//! Parallel reads pass each other. One that is *early*, by no more than the stream's cushion, belongs
//! to the cursor behind it, which moves on when the gap has been read or is plainly skipped.

use super::chain::Chain;
use crate::base::{FileOffset, MIB, Moment, Seconds};
use crate::format::Ino;
use rangemap::RangeSet;
use std::ops::Range;

const MOST_CURSORS: usize = 4;
/// A read's weight falls to 1/e while this share of the buffer is read.
const MEMORY: f64 = 0.5;
/// A slow cursor gets more than its share, since its reads come in coarser steps.
const FLATTENING: f64 = 0.75;
/// The weight of a cursor that was left, against one that is followed.
const LEFT_WEIGHT: f64 = 0.125;
/// Shares are dealt anew when one is wrong by this factor.
const DRIFT: f64 = 1.5;

/// The most that a server is taken to have read past its client: the buffers of a socket.
const OVERSHOOT_BYTES: u64 = 16 * MIB;
/// A visit that lasts longer is read by its client.
const LONGEST_VISIT: Seconds = 3.0;

/// What a stream was admitted with, in bytes.
#[derive(Clone, Copy)]
pub struct Limits {
    pub capacity: u64,
    /// A read this near to a cursor continues it.
    pub leeway: u64,
    pub cushion: u64,
}

/// What a read means to a stream.
#[derive(Clone, Copy, Default)]
pub struct Step {
    /// The read is at a cursor that the stream reads ahead for.
    pub is_followed: bool,
    /// That cursor was not followed before: the viewer has sought.
    pub restarts: bool,
    /// How much of the stream it uses up. Less than nothing, if it goes back for what was not used.
    pub bytes: i64,
    /// Its cursor is read in turn with another.
    pub alternates: bool,
    /// How far its cursor has come.
    pub run_bytes: u64,
    /// The cursors have stayed the same for long enough that their shares are known.
    pub is_settled: bool,
}

/// All places are along `chain`.
pub(super) struct Cursor {
    pub id: u64,
    pub chain: Chain,
    origin: u64,
    /// The viewer has been given all up to here.
    pub position: u64,
    /// What it has been given beyond that.
    early: RangeSet<u64>,
    /// It has asked for all up to here.
    asked: u64,
    /// All from `position` to here was in memory when it was last checked.
    pub ready: u64,
    /// What the files keep in memory for it.
    pub window: Range<u64>,
    /// The files that have been told so, each with its part, in the order of the chain.
    pub held: Vec<(Ino, Range<u64>)>,
    pub share: f64,
    recent_bytes: f64,
    /// `Cursors::read_bytes` at its last read.
    last_read: u64,
    is_probe: bool,
    alternates: bool,
    /// Where and when the present visit began, while `position` stays there.
    visit: Option<(u64, Moment)>,
}

pub(super) struct Cursors {
    pub all: Vec<Cursor>,
    /// Cursors that have ended, and whose windows are still to be given up.
    pub ended: Vec<Cursor>,
    /// Off, there is one cursor in one file, and a jump moves it.
    pub follows_viewer: bool,
    leader: u64,
    made: u64,
    read_bytes: u64,
    unsettled_until: u64,
    /// The recent reads of cursors that were pushed out.
    scattered_bytes: f64,
}

impl Cursor {
    pub fn run_bytes(&self) -> u64 {
        self.asked.saturating_sub(self.origin)
    }

    fn continues(&self, ino: Ino, range: &Range<u64>, leeway: u64) -> bool {
        self.chain.place(ino, FileOffset(range.start)).is_some_and(|start| {
            start <= self.asked + leeway
                && start + (range.end - range.start).max(leeway) >= self.position
        })
    }

    /// Whether a read that does not continue it lies in its cushion, or follows an early one.
    fn is_early(&self, ino: Ino, range: &Range<u64>, cushion: u64) -> bool {
        let start = self.chain.place(ino, FileOffset(range.start));
        start.filter(|&start| start > self.position && self.visit.is_none()).is_some_and(|start| {
            start + (range.end - range.start) <= self.window.end.min(self.position + cushion)
                || self.early.contains(&(start - 1))
        })
    }

    /// The viewer has been given these `places`. Returns how far that moves the cursor.
    fn pass(&mut self, places: Range<u64>, is_early: bool, cushion: u64) -> u64 {
        let before = self.position;
        match self.visit {
            Some((start, _)) => self.position = before.max(start),
            None if is_early && places.end <= before + cushion => self.early.insert(places),
            None => self.position = before.max(places.end),
        }
        while let Some(next) = self.early.first().cloned()
            && next.start <= self.position
        {
            self.position = self.position.max(next.end);
            self.early.remove(next);
        }
        self.asked = self.asked.max(self.position);
        self.position - before
    }

    /// How far behind the cursor that byte lies, if the cursor has passed it.
    fn has_passed(&self, ino: Ino, offset: FileOffset) -> Option<u64> {
        self.position.checked_sub(self.chain.place(ino, offset).filter(|&at| at >= self.origin)?)
    }

    /// Takes in a read of these `places`, and returns how much of the stream it uses up.
    fn ask(&mut self, places: Range<u64>, is_reopened: bool, leeway: u64, now: Moment) -> i64 {
        let used = |cursor: &Self| cursor.visit.map_or(cursor.asked, |visit| visit.0) as i64;
        let before = used(self);
        if is_reopened && (self.visit.is_some() || places.start + leeway < self.asked) {
            self.visit = Some((places.start, now));
            self.asked = places.start;
            self.early.clear();
            if places.start < self.position {
                (self.position, self.ready) = (places.start, places.start);
            }
        }
        self.visit.take_if(|visit| now - visit.1 > LONGEST_VISIT);
        self.asked = self.asked.max(places.end);
        used(self) - before
    }
}

impl Cursors {
    pub fn new(ino: Ino, offset: FileOffset, follows_viewer: bool) -> Self {
        let mut cursors = Self {
            all: Vec::new(),
            ended: Vec::new(),
            follows_viewer,
            leader: 0,
            made: 0,
            read_bytes: 0,
            unsettled_until: 0,
            scattered_bytes: 0.0,
        };
        cursors.replace(ino, offset);
        cursors
    }

    fn add(&mut self, ino: Ino, FileOffset(offset): FileOffset, is_probe: bool) {
        self.made += 1;
        self.leader = if is_probe { self.leader } else { self.made };
        self.all.push(Cursor {
            id: self.made,
            chain: Chain::of(ino),
            origin: offset,
            position: offset,
            early: RangeSet::new(),
            asked: offset,
            ready: offset,
            window: 0..0,
            held: Vec::new(),
            share: if is_probe { 0.0 } else { 1.0 },
            recent_bytes: 0.0,
            last_read: self.read_bytes,
            is_probe,
            alternates: false,
            visit: None,
        });
    }

    /// Leaves one cursor, at that place.
    pub fn replace(&mut self, ino: Ino, offset: FileOffset) {
        self.ended.append(&mut self.all);
        self.add(ino, offset, false);
    }

    pub fn is_followed(&self, cursor: &Cursor) -> bool {
        cursor.id == self.leader || cursor.alternates
    }

    /// How far a read there would be from the nearest cursor that it could belong to.
    pub fn distance(&self, ino: Ino, offset: FileOffset, capacity: u64) -> Option<u64> {
        let distance = |cursor: &Cursor| {
            let ahead = cursor.chain.place(ino, offset)?.abs_diff(cursor.position);
            let behind = cursor.has_passed(ino, offset).filter(|&by| by <= OVERSHOOT_BYTES);
            behind.or((ahead <= capacity).then_some(ahead))
        };
        self.all.iter().filter_map(distance).min()
    }

    fn continued(&self, ino: Ino, range: &Range<u64>, leeway: u64) -> Option<usize> {
        let matching = (0..self.all.len()).filter(|&at| self.all[at].continues(ino, range, leeway));
        matching.max_by_key(|&at| (self.is_followed(&self.all[at]), self.all[at].last_read))
    }

    /// The cursor that the read is early for.
    fn outrun(&self, ino: Ino, range: &Range<u64>, cushion: u64) -> Option<usize> {
        self.follows_viewer.then_some(())?;
        self.all.iter().position(|c| self.is_followed(c) && c.is_early(ino, range, cushion))
    }

    /// The cursor that has gone past that byte by no more than a server may overshoot.
    fn overshot(&self, ino: Ino, offset: FileOffset) -> Option<usize> {
        let passed =
            (0..self.all.len()).filter_map(|at| Some((self.all[at].has_passed(ino, offset)?, at)));
        passed.min().filter(|&(by, _)| by <= OVERSHOOT_BYTES).map(|(_, at)| at)
    }

    /// A read of `range` has arrived. It `is_reopened` if it is the first of a handle that carries on
    /// after another.
    pub fn ask(
        &mut self,
        ino: Ino,
        range: &Range<u64>,
        is_reopened: bool,
        limits: Limits,
        now: Moment,
    ) -> Step {
        let start = FileOffset(range.start);
        let continued = self.continued(ino, range, limits.leeway);
        if continued.is_none()
            && !is_reopened
            && let Some(index) = self.outrun(ino, range, limits.cushion)
        {
            return self.ask_early(index, range.end - range.start, limits.capacity);
        }
        let found = continued.or_else(|| self.overshot(ino, start).filter(|_| is_reopened));
        let restarts = match found {
            Some(index) => self.lead(index) || continued.is_none(),
            None if self.follows_viewer => {
                self.make_room();
                self.add(ino, start, true);
                false
            }
            None => {
                self.replace(ino, start);
                true
            }
        };
        let index = found.unwrap_or(self.all.len() - 1);
        let cursor = &mut self.all[index];
        let place = cursor.chain.place(ino, start).unwrap_or(cursor.asked);
        let places = place..place + (range.end - range.start);
        let bytes = cursor.ask(places.clone(), is_reopened, limits.leeway, now);
        self.read_bytes += bytes.max(0) as u64;
        cursor.last_read = self.read_bytes;
        if restarts && self.follows_viewer {
            self.unsettled_until = self.read_bytes + limits.capacity;
        }
        let is_followed =
            !cursor.is_probe && (cursor.visit.is_none() || places.start < cursor.window.end);
        let is_settled =
            is_followed && self.read_bytes >= self.unsettled_until && cursor.visit.is_none();
        let (run_bytes, alternates) = (cursor.run_bytes(), cursor.alternates);
        self.weigh(index, bytes.max(0) as u64, limits.capacity);
        Step { is_followed, restarts, bytes, alternates, run_bytes, is_settled }
    }

    /// The stream owes an early read nothing, since the cursor itself may be a cushion ahead of its clock.
    fn ask_early(&mut self, index: usize, bytes: u64, capacity: u64) -> Step {
        self.read_bytes += bytes;
        let cursor = &mut self.all[index];
        cursor.last_read = self.read_bytes;
        let (run_bytes, alternates) = (cursor.run_bytes(), cursor.alternates);
        self.weigh(index, bytes, capacity);
        Step { is_followed: true, bytes: bytes as i64, alternates, run_bytes, ..Step::default() }
    }

    /// Makes the cursor the leader. Says whether it was not followed before.
    fn lead(&mut self, index: usize) -> bool {
        let (was_followed, last_read) =
            (self.is_followed(&self.all[index]), self.all[index].last_read);
        let leader = std::mem::replace(&mut self.leader, self.all[index].id);
        if let Some(other) = self.all.iter_mut().find(|c| c.id == leader && c.last_read > last_read)
        {
            other.alternates = true;
            self.all[index].alternates = true;
        }
        self.all[index].is_probe = false;
        !was_followed
    }

    fn make_room(&mut self) {
        let worth = |&at: &usize| {
            let cursor = &self.all[at];
            (cursor.id == self.leader, cursor.alternates, cursor.last_read)
        };
        if let Some(least) =
            (0..self.all.len()).min_by_key(worth).filter(|_| self.all.len() == MOST_CURSORS)
        {
            self.scattered_bytes += self.all[least].recent_bytes;
            self.ended.push(self.all.remove(least));
        }
    }

    /// Counts a read at the cursor `index`, ends those that have gone unused, and deals the shares.
    fn weigh(&mut self, index: usize, bytes: u64, capacity: u64) {
        let fading = (-(bytes as f64) / (capacity as f64 * MEMORY)).exp();
        self.all.iter_mut().for_each(|cursor| cursor.recent_bytes *= fading);
        self.all[index].recent_bytes += bytes as f64;
        self.scattered_bytes *= fading;
        let is_unused = |c: &mut Cursor| {
            c.id != self.leader && self.read_bytes - c.last_read > capacity.max(OVERSHOOT_BYTES)
        };
        self.ended.extend(self.all.extract_if(.., is_unused));
        let weight = |cursor: &Cursor| match (cursor.is_probe, self.is_followed(cursor)) {
            (true, _) => 0.0,
            (_, true) => (cursor.recent_bytes + 1.0).powf(FLATTENING),
            (_, false) => (cursor.recent_bytes * LEFT_WEIGHT).powf(FLATTENING),
        };
        let unclaimed = self.scattered_bytes.powf(FLATTENING);
        let total = self.all.iter().map(weight).sum::<f64>() + unclaimed;
        let wanted: Vec<f64> = self.all.iter().map(|cursor| weight(cursor) / total).collect();
        let dealt = self.all.iter().map(|cursor| cursor.share);
        let rest = (1.0 - dealt.clone().sum::<f64>(), unclaimed / total);
        let has_drifted =
            |(dealt, wanted): (f64, f64)| dealt.max(wanted) > dealt.min(wanted) * DRIFT;
        let is_rest_wrong = has_drifted(rest) && (rest.0 - rest.1).abs() > 0.01;
        if is_rest_wrong || dealt.zip(wanted.iter().copied()).any(has_drifted) {
            self.all.iter_mut().zip(wanted).for_each(|(cursor, share)| cursor.share = share);
        }
    }

    /// The viewer has been given `range`. Returns how far that moved a cursor.
    pub fn pass(&mut self, ino: Ino, range: &Range<u64>, limits: Limits) -> Option<u64> {
        let continued = self.continued(ino, range, limits.leeway);
        let index = continued.or_else(|| self.outrun(ino, range, limits.cushion))?;
        let cursor = &mut self.all[index];
        let end = cursor.chain.place(ino, FileOffset(range.end))?;
        let moved =
            cursor.pass(end - (range.end - range.start)..end, continued.is_none(), limits.cushion);
        let (id, is_there) = (cursor.id, cursor.visit.is_none() && cursor.position >= end);
        // Of two cursors that have met, the one that is further on stays.
        let is_met = |other: &Cursor| {
            let reached = |at: u64| other.chain.place(ino, FileOffset(at));
            let (Some(start), Some(end)) = (reached(range.start), reached(range.end)) else {
                return false;
            };
            other.id != id
                && [other.origin, other.position].iter().any(|&at| start < at && at <= end)
        };
        if let Some(other) = self.all.iter().position(is_met).filter(|_| is_there) {
            let is_ahead = self.all[other].has_passed(ino, FileOffset(range.end)).is_some();
            let (kept, dropped) = if is_ahead { (other, index) } else { (index, other) };
            let end = |at: usize| self.all[at].chain.place(ino, FileOffset(range.end));
            let origin =
                end(kept)?.saturating_sub(end(dropped)?.saturating_sub(self.all[dropped].origin));
            self.all[kept].origin = self.all[kept].origin.min(origin);
            self.merge(kept, dropped);
        }
        Some(moved)
    }

    fn merge(&mut self, kept: usize, dropped: usize) {
        let Cursor { id, share, recent_bytes, last_read, is_probe, alternates, .. } =
            self.all[dropped];
        let cursor = &mut self.all[kept];
        self.leader = if self.leader == id { cursor.id } else { self.leader };
        cursor.share += share;
        cursor.recent_bytes += recent_bytes;
        cursor.last_read = cursor.last_read.max(last_read);
        cursor.is_probe &= is_probe;
        cursor.alternates |= alternates;
        self.ended.push(self.all.remove(dropped));
    }
}
