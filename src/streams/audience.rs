//! Guesses where the clients of a reservation will read next, and keeps that in memory.
//!
//! Each place that is being read has a cursor, whoever reads there. The busiest cursors get the
//! reservation's streams. The others, such as a film's audio, borrow memory from those, and read ahead with
//! prompt reads. A wrong guess costs a prompt read, and nothing else.

use super::claims::{PREBUFFER, file_demand};
use super::meter::{Charge, Verdict};
use super::pace::Pace;
use super::slots::Slots;
use super::stepping::Stepping;
use crate::base::{ByteRate, FileOffset, IdMap, MIB, Moment, Seconds};
use crate::cache::{Cursor, CursorId};
use crate::engine::Engine;
use crate::format::{Ino, RUN_BYTES};
use crate::handles::{Handle, HandleId};
use crate::meta::sequence;
use crate::model::standing::burst;
use crate::sched::{Phase, Start, StreamId};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

/// A reservation has so many cursors for each stream, and at least enough for a crowd at one title.
const CURSORS: (usize, usize) = (4, 32);
/// A cursor keeps its stream for so long after its file was closed, unless another needs it.
const LINGER: Seconds = 30.0;
/// The most that a server is taken to send past what its client takes: the buffers of a socket.
const OVERSHOOT_BYTES: u64 = 16 * MIB;
/// A cursor that has come so far is worth a stream.
const PROVEN_RUN: Seconds = 1.0;
/// A thread gets a stream at the first read for so many cursors that lead nowhere, and so many more each second.
/// A jump that soon follows another counts twice.
const QUICK_STARTS: (f64, f64) = (6.0, 0.25);

/// What is known of those who read at a cursor.
struct Viewers {
    /// The last of them, unless that has closed its file.
    reader: Option<Handle>,
    /// Where that began.
    opened_at: (Ino, u64, Moment),
    last_read: Moment,
    /// The last read was far from the cursor's head.
    has_jumped: bool,
    /// When another open file last went on there.
    shared_at: Moment,
    /// How far the cursor has lately come, as of `last_read`.
    recent_bytes: f64,
    pace: Pace,
}

#[derive(Default)]
pub struct Audience {
    all: BTreeMap<CursorId, Viewers>,
    starts: IdMap<u32, Pace>,
    steps: IdMap<HandleId, Stepping>,
    /// The memory of the cursors without a stream, and its share of what they want.
    lent_bytes: u64,
    lent_share: f64,
}

/// What was read so long ago counts for 1/e. That outlasts the rest between two bursts.
fn memory(slots: &Slots<'_>) -> Seconds {
    2.0 * burst(&slots.reservation.terms, false).max(2.0)
}

impl Viewers {
    fn recent_bytes(&self, slots: &Slots<'_>) -> f64 {
        self.recent_bytes * ((self.last_read - slots.engine.now()) / memory(slots)).exp()
    }

    fn is_copy(&self, slots: &Slots<'_>) -> bool {
        self.pace.kept_for(slots.engine.now()).is_none()
    }

    fn is_shared(&self, slots: &Slots<'_>) -> bool {
        slots.engine.now() - self.shared_at < 2.0 * memory(slots)
    }

    /// How much a stream helps. It is no help to a copy, nor after a file was opened once and closed, nor
    /// after its only reader has `left` for a new place.
    fn need(&self, slots: &Slots<'_>, left: Option<HandleId>) -> f64 {
        let is_gone = self.reader.is_none_or(|it| Some(it.id) == left) && !self.is_shared(slots);
        let most = slots.bytes_in(memory(slots)) as f64;
        if is_gone || self.is_copy(slots) { 0.0 } else { self.recent_bytes(slots).min(most) }
    }
}

impl Audience {
    /// A stream for a cursor with that `need`: the one that its reader has `left`, a free one, or one that
    /// is needed less than half as much.
    fn spare_slot(&self, slots: &Slots<'_>, need: f64, left: Option<HandleId>) -> Option<StreamId> {
        let offer = |&slot: &StreamId| {
            let viewers = slots.engine.cache.cursor_of(slot).and_then(|id| self.all.get(&id));
            let is_left = viewers.and_then(|it| it.reader).is_some_and(|it| Some(it.id) == left);
            let theirs = viewers.map_or(0.0, |viewers| viewers.need(slots, left));
            (2.0 * theirs <= need).then_some((theirs as u64, !is_left, viewers.is_some(), slot))
        };
        slots.reservation.slots.iter().filter_map(offer).min().map(|offer| offer.3)
    }

    /// The cursor that a read belongs to. Readers that are not `near` each other get a cursor each. A
    /// server's connections stay with theirs, however far they read, if each is short and begins near to where
    /// the last one did.
    fn find(
        &self,
        slots: &Slots<'_>,
        (handle, range): (Handle, &Range<u64>),
        near: u64,
        (is_young, follows_on): (bool, bool),
    ) -> Option<CursorId> {
        let cache = &slots.engine.cache;
        let fit = |id: CursorId| {
            let (viewers, cursor) = (self.all.get(&id)?, cache.cursor(id)?);
            let (distance, trail) = cursor.fit(handle.ino, range)?;
            let (ino, offset, opened) = viewers.opened_at;
            let is_own = viewers.reader.is_some_and(|last| last.id == handle.id);
            let is_back = ino == handle.ino
                && offset.abs_diff(range.start) <= near
                && slots.engine.now() - opened < memory(slots);
            let growth = trail.saturating_sub(cursor.trail_bytes());
            let is_visit = is_young && if is_own { follows_on } else { is_back };
            let fits = trail <= near
                || growth == 0 && trail <= 2 * near
                || is_own && distance <= near
                || is_visit && trail <= OVERSHOOT_BYTES;
            // Going by distance instead, a crowd's cursors would take each other's readers and creep forward.
            fits.then_some((growth, cursor.stream().is_none(), id))
        };
        cache.file(handle.ino)?.cursors().filter_map(fit).min().map(|found| found.2)
    }

    fn add(&mut self, slots: &mut Slots<'_>, handle: Handle, offset: u64) -> Option<CursorId> {
        let (engine, ino, now) = (&*slots.engine, handle.ino, slots.engine.now());
        let file = engine.cache.file(ino).filter(|_| !slots.reservation.slots.is_empty())?;
        // A small file is read in one go, and needs a cursor only for those that follow it.
        if file.size() < engine.catalog.media_threshold()
            && !file.is_open_for_writing()
            && (offset > 0 || sequence::following(engine.catalog.meta(), ino).is_empty())
        {
            return None;
        }
        if self.all.len() >= CURSORS.1.max(CURSORS.0 * slots.reservation.slots.len()) {
            let idle = self.borrowers(slots).min_by_key(|it| it.1.recent_bytes(slots) as u64)?.0;
            self.end(slots, idle);
        }
        let demand = file_demand(slots.engine, slots.reservation, ino);
        let id = slots.engine.cache.add_cursor((ino, FileOffset(offset)), &demand, true);
        let pace = Pace::new(demand.bytes_s, demand.capacity(PREBUFFER) as f64, now);
        let (reader, last_read, shared_at) = (Some(handle), now, Moment::LONG_AGO);
        let viewers = Viewers {
            reader,
            opened_at: (ino, offset, now),
            last_read,
            has_jumped: false,
            shared_at,
            recent_bytes: 0.0,
            pace,
        };
        self.all.insert(id, viewers);
        Some(id)
    }

    fn end(&mut self, slots: &mut Slots<'_>, id: CursorId) {
        self.all.remove(&id);
        slots.of(id).into_iter().for_each(|slot| slots.vacate(slot));
        slots.engine.cache.end_cursor(id);
    }

    fn borrowers<'a>(
        &'a self,
        slots: &'a Slots<'_>,
    ) -> impl Iterator<Item = (CursorId, &'a Viewers)> {
        self.all.iter().map(|(&id, viewers)| (id, viewers)).filter(|it| slots.of(it.0).is_none())
    }

    fn starts_of(&mut self, handle: Handle, now: Moment) -> &mut Pace {
        let new = Pace::new(ByteRate(QUICK_STARTS.1), QUICK_STARTS.0, now);
        self.starts.entry(handle.opener.tid).or_insert(new)
    }

    fn take_slot(
        &mut self,
        slots: &mut Slots<'_>,
        id: CursorId,
        left: Option<HandleId>,
    ) -> Option<()> {
        let slot = self.spare_slot(slots, self.all.get(&id)?.need(slots, None), left)?;
        if let Some(old) = slots.engine.cache.cursor_of(slot) {
            let need = self.all.get(&old).map_or(0.0, |viewers| viewers.need(slots, left));
            self.all.entry(old).and_modify(|viewers| viewers.recent_bytes = need);
        }
        slots.assign(slot, id);
        self.lend_memory(slots);
        Some(())
    }

    /// Moves a cursor to a read that has arrived, and returns it.
    pub fn follow(
        &mut self,
        slots: &mut Slots<'_>,
        handle: Handle,
        range: &Range<u64>,
        charge: Charge,
    ) -> Option<CursorId> {
        let (ino, now) = (handle.ino, slots.engine.now());
        let stepping = self.steps.entry(handle.id).or_default();
        let (run, steps) = (stepping.run(), stepping.note(ino, range));
        let (follows_on, is_restless) = (
            run.end == range.start,
            (1..slots.bytes_in(PROVEN_RUN)).contains(&(run.end - run.start)),
        );
        let demand = &slots.reservation.demand;
        let steps = steps.filter(|steps| steps.skips(demand.leeway()));
        let is_wanted = charge.verdict != Verdict::Excess || steps.is_some();
        // A copy that jumps moves no cursor.
        let near = if is_wanted { demand.cushion_bytes } else { demand.leeway() };
        let found = self.find(slots, (handle, range), near, (charge.is_young, follows_on));
        let id = found.or_else(|| is_wanted.then(|| self.add(slots, handle, range.start))?)?;
        let burst = memory(slots) / 2.0;
        let (distance, _) = slots.engine.cache.cursor(id)?.fit(ino, range).unwrap_or_default();
        self.all.get_mut(&id)?.has_jumped = distance > slots.reservation.demand.leeway();
        let seeks = slots.engine.cache.ask(id, ino, range, burst);

        let (recent_bytes, viewers) =
            (self.all.get(&id)?.recent_bytes(slots), self.all.get_mut(&id)?);
        if viewers.reader.replace(handle).is_none_or(|last| last.id != handle.id) {
            (viewers.shared_at, viewers.opened_at) = (now, (ino, range.start, now));
        }
        (viewers.recent_bytes, viewers.last_read) = (recent_bytes, now);
        if slots.of(id).is_none() && is_wanted {
            let is_proven =
                slots.engine.cache.cursor(id)?.run_bytes() >= slots.bytes_in(PROVEN_RUN);
            if steps.is_some()
                || found.is_none()
                    && self.starts_of(handle, now).take(1 + u64::from(is_restless), 0.0, now)
            {
                // It has the benefit of the doubt.
                self.all.get_mut(&id)?.recent_bytes += slots.bytes_in(PROVEN_RUN) as f64;
                self.take_slot(slots, id, Some(handle.id));
            } else if is_proven {
                self.take_slot(slots, id, None);
            }
        }
        let Some(slot) = slots.of(id) else {
            if found.is_none() {
                slots.doubt_start(handle.id, slots.bytes_in(PROVEN_RUN));
                self.lend_memory(slots);
            }
            return Some(id);
        };
        slots.serve(slot, handle);
        let steps =
            steps.filter(|_| !slots.engine.cache.cursor(id).is_some_and(Cursor::has_itinerary));
        let has_new_itinerary = steps.and_then(|it| slots.follow_steps(slot, ino, &it)).is_some();
        // After one jump upon another, the stream waits for a second read at this place.
        let may_jump_on = is_restless && found.is_none();
        if has_new_itinerary
            || !may_jump_on && (seeks || slots.engine.stream(slot).phase == Phase::Idle)
        {
            slots.engine.start(slot, Start::Live);
        }
        Some(id)
    }

    /// How much to read beyond a read that memory lacks. The start of a stream that is on time needs only
    /// enough to be primed.
    pub fn read_ahead_bytes(&self, slots: &Slots<'_>, id: CursorId) -> u64 {
        let viewers =
            self.all.get(&id).filter(|viewers| !viewers.is_copy(slots) && !viewers.has_jumped);
        let recent = viewers.map_or(0, |viewers| viewers.recent_bytes(slots) as u64);
        let least =
            slots.of(id).map_or(0, |_| slots.bytes_in(slots.engine.pool.scheduler().live_read()));
        if slots.keeps_up_with(id) {
            least
        } else {
            (2 * recent / 3).min(slots.capacity() / 2).max(least)
        }
    }

    /// The read of `range` has been answered. Returns how far that moves the cursor's stream.
    pub fn pass(
        &mut self,
        slots: &mut Slots<'_>,
        (id, handle): (CursorId, Handle),
        range: &Range<u64>,
        charge: Charge,
    ) -> Option<u64> {
        let (now, before) = (slots.engine.now(), slots.engine.cache.cursor(id)?.run_bytes());
        let moved = slots.engine.cache.pass(id, handle.ino, range);
        let cursor = slots.engine.cache.cursor(id)?;
        let run = if cursor.has_itinerary() { before + moved } else { cursor.run_bytes() };
        if (before + 1..=run).contains(&slots.bytes_in(PROVEN_RUN)) {
            self.starts_of(handle, now).refund(1);
        }
        let viewers = self.all.get_mut(&id)?;
        viewers.recent_bytes += (run - before) as f64;
        viewers.pace.spend(run - before, now);
        if slots.of(id).is_none() {
            self.hold_borrowed(slots, id);
        }
        // One read is no run, and neither is a jump.
        if charge.is_prompt()
            && before > 0
            && !self.all[&id].has_jumped
            && !self.all[&id].is_copy(slots)
            && !slots.keeps_up_with(id)
        {
            let bytes = self.read_ahead_bytes(slots, id);
            slots.engine.cache.top_up(
                &slots.engine.catalog,
                id,
                (handle.ino, FileOffset(range.end)),
                bytes,
            );
        }
        Some(moved)
    }

    /// What a cursor without a stream would keep. A read for it goes on to the end of a checksummed run, and
    /// what a cursor close ahead of it has passed need not be read again.
    fn wanted_bytes(&self, slots: &Slots<'_>, id: CursorId) -> u64 {
        let (cache, ahead) = (&slots.engine.cache, self.read_ahead_bytes(slots, id));
        let Some((cursor, (ino, at))) = cache.cursor(id).and_then(|it| Some((it, it.place()?)))
        else {
            return 0;
        };
        let others = cache.file(ino).into_iter().flat_map(|file| file.cursors());
        let gaps = others.filter_map(|other| {
            cache.cursor(other)?.place().filter(|it| it.0 == ino)?.1.checked_sub(at)
        });
        let gap = gaps.filter(|&gap| gap <= slots.capacity()).max().unwrap_or(0);
        gap.max(cursor.trail_bytes() + 3 * ahead / 2 + RUN_BYTES.min(4 * ahead))
    }

    pub fn hold_borrowed(&self, slots: &mut Slots<'_>, id: CursorId) {
        self.hold_share(slots, id, self.wanted_bytes(slots, id));
    }

    fn hold_share(&self, slots: &mut Slots<'_>, id: CursorId, wanted: u64) {
        let capacity = slots.capacity();
        let Engine { cache, catalog, .. } = slots.engine;
        cache.hold_borrowed(catalog, id, (wanted as f64 * self.lent_share) as u64, capacity);
    }

    /// Deals memory that streams do not use now out to the cursors that have none.
    fn lend_memory(&mut self, slots: &mut Slots<'_>) {
        let wanted_by = |(id, _)| (id, self.wanted_bytes(slots, id));
        let borrowers = Vec::from_iter(self.borrowers(slots).map(wanted_by));
        // What several want is held once, and what is still to be recorded takes no memory.
        let cache = &slots.engine.cache;
        let want = |&(id, bytes): &(CursorId, u64)| {
            let (ino, start) = cache.cursor(id)?.place()?;
            let recording = cache.file(ino).filter(|file| file.is_open_for_writing());
            let end = (start + bytes).min(recording.map_or(u64::MAX, |file| file.size()));
            (start < end).then_some((ino, start)..(ino, end))
        };
        let wanted: RangeSet<(Ino, u64)> = borrowers.iter().filter_map(want).collect();
        let wanted: u64 = wanted.iter().map(|bytes| bytes.end.1 - bytes.start.1).sum();
        // They leave as much as they take, since the streams may fill up before the next deal.
        let spare = if wanted > 0 { (slots.unused_bytes() + self.lent_bytes) / 2 } else { 0 };
        self.lent_bytes = wanted
            .min(spare)
            .min(slots.capacity() * (CURSORS.0 * slots.reservation.slots.len()) as u64);
        self.lent_share = if wanted > 0 { self.lent_bytes as f64 / wanted as f64 } else { 1.0 };
        borrowers.into_iter().for_each(|(id, wanted)| self.hold_share(slots, id, wanted));
    }

    /// Most files are opened once, so nothing more is read for one that nobody else has gone on with.
    pub fn close(&mut self, slots: &mut Slots<'_>, handle: HandleId) {
        self.steps.remove(&handle);
        for (&id, viewers) in &mut self.all {
            if viewers.reader.take_if(|reader| reader.id == handle).is_some()
                && !viewers.is_shared(slots)
                && let Some(slot) = slots.of(id)
            {
                slots.rest(slot);
            }
        }
    }

    pub fn tick(&mut self, slots: &mut Slots<'_>) {
        let now = slots.engine.now();
        let is_over = |&(&id, viewers): &(&CursorId, &Viewers)| {
            let is_kept = viewers.reader.is_some() && slots.of(id).is_some();
            let linger = if slots.of(id).is_some() { LINGER } else { 2.0 * memory(slots) };
            slots.engine.cache.cursor(id).is_none() || !is_kept && now - viewers.last_read > linger
        };
        for id in Vec::from_iter(self.all.iter().filter(is_over).map(|it| *it.0)) {
            self.end(slots, id);
        }
        self.starts.retain(|_, pace| !pace.is_rested(now));
        self.lend_memory(slots);
    }

    /// The cursors that are left when its reservation ends.
    pub fn into_cursors(self) -> impl Iterator<Item = CursorId> {
        self.all.into_keys()
    }
}
