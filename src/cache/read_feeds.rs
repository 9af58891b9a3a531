//! The buffer of each cursor: what it keeps in memory, and how long that lasts.
//!
//! The scheduler knows one number of a stream's cursor, the *level*: how much can be read from its position
//! before it runs dry.

use super::cursors::Cursor;
use super::file::{ActiveFile, CursorId, Window};
use super::hops::Tour;
use super::turn::Level;
use super::{BULK_BYTES, Cache};
use crate::base::{FileOffset, Seconds, common};
use crate::buffers::Account;
use crate::catalog::Catalog;
use crate::format::{Extent, Ino};
use crate::model::itinerary::Itinerary;
use crate::model::{Demand, frame_bytes};
use crate::sched::{Class, Stream, StreamId};
use std::ops::Range;
use std::sync::Arc;

impl Cache {
    pub fn cursor(&self, id: CursorId) -> Option<&Cursor> {
        self.cursors.get(&id)
    }

    pub fn cursor_of(&self, stream: StreamId) -> Option<CursorId> {
        self.readers.get(&stream).copied()
    }

    pub(super) fn with_cursor<T>(
        &mut self,
        id: CursorId,
        work: impl FnOnce(&mut Self, &mut Cursor) -> T,
    ) -> Option<T> {
        let mut cursor = self.cursors.remove(&id)?;
        let result = work(self, &mut cursor);
        self.cursors.insert(id, cursor);
        Some(result)
    }

    /// A cursor at that place, which has no stream and no memory yet.
    pub fn add_cursor(
        &mut self,
        (ino, offset): (Ino, FileOffset),
        demand: &Demand,
        crosses_files: bool,
    ) -> CursorId {
        self.transfers += 1;
        let mut cursor = Cursor::new(self.transfers, ino, offset, demand);
        cursor.crosses_files = crosses_files;
        self.cursors.insert(cursor.id, cursor);
        self.transfers
    }

    pub fn end_cursor(&mut self, id: CursorId) {
        self.assign_stream(id, None);
        self.with_cursor(id, |cache, cursor| cache.move_window(None, cursor, 0..0));
        self.cursors.remove(&id);
    }

    /// Has that `stream` fill the cursor's buffer, or none.
    pub fn assign_stream(&mut self, id: CursorId, stream: Option<StreamId>) {
        self.with_cursor(id, |cache, cursor| {
            if let Some(mut tour) = cursor.tour.take() {
                cache.hold_hops(None, cursor, &mut tour, 0..0);
            }
            cursor.stream.into_iter().for_each(|old| _ = cache.readers.remove(&old));
            cache.readers.extend(stream.map(|stream| (stream, id)));
            (cursor.stream, cursor.ready) = (stream, cursor.position);
            for (ino, _) in &cursor.held {
                let windows = cache.files.get_mut(ino).into_iter().flat_map(|it| &mut it.windows);
                windows.filter(|window| window.cursor == id).for_each(|it| it.stream = stream);
            }
        });
    }

    /// Gives the stream of a program that has reserved for itself a new cursor.
    pub fn begin_reading(
        &mut self,
        (id, stream): (StreamId, &Stream),
        catalog: &Catalog,
        place: (Ino, FileOffset),
    ) -> CursorId {
        let (old, new) = (self.cursor_of(id), self.add_cursor(place, &stream.demand, false));
        old.into_iter().for_each(|old| self.assign_stream(old, None));
        self.assign_stream(new, Some(id));
        // What both buffers cover stays.
        self.level(catalog, id, stream);
        old.into_iter().for_each(|old| self.end_cursor(old));
        new
    }

    /// Has a stream's cursor follow an itinerary from its beginning, in place of whatever it followed.
    pub fn begin_tour(&mut self, id: CursorId, ino: Ino, itinerary: Arc<Itinerary>) {
        self.assign_stream(id, self.cursor(id).and_then(Cursor::stream));
        self.with_cursor(id, |cache, cursor| {
            cache.move_window(None, cursor, 0..0);
            cursor.tour = Some(Tour::new(ino, itinerary));
        });
    }

    pub fn itinerary(&self, id: StreamId) -> Option<&Itinerary> {
        Some(&self.cursor(self.cursor_of(id)?)?.tour.as_ref()?.itinerary)
    }

    /// A read has arrived at a cursor of a reservation. Says whether it is a seek along an itinerary.
    pub fn ask(&mut self, id: CursorId, ino: Ino, range: &Range<u64>, memory: Seconds) -> bool {
        self.cursors.get_mut(&id).is_some_and(|cursor| match &mut cursor.tour {
            Some(tour) => tour.ask(ino, range) == Some(true),
            None => {
                cursor.ask(ino, FileOffset(range.start), memory, self.now);
                false
            }
        })
    }

    /// A read has arrived at a program's own stream. Says whether it is a seek, or `None` if it leaves the
    /// stream's itinerary.
    pub fn ask_own(
        &mut self,
        (id, stream): (StreamId, &Stream),
        catalog: &Catalog,
        (ino, range): (Ino, &Range<u64>),
    ) -> Option<bool> {
        let cursor = self.cursors.get_mut(&self.cursor_of(id)?)?;
        if let Some(tour) = &mut cursor.tour {
            return tour.ask(ino, range);
        }
        let seeks = !cursor.is_continued_by(ino, range);
        if seeks {
            self.begin_reading((id, stream), catalog, (ino, FileOffset(range.start)));
        }
        Some(seeks)
    }

    /// The reader has been given `range`. Returns how much of the stream that used up.
    pub fn pass(&mut self, id: CursorId, ino: Ino, range: &Range<u64>) -> u64 {
        let Some(cursor) = self.cursors.get_mut(&id) else { return 0 };
        let goes_on = cursor.crosses_files || cursor.is_continued_by(ino, range);
        match &mut cursor.tour {
            Some(tour) => tour.pass(ino, range).unwrap_or(0),
            None if goes_on => cursor.pass(ino, FileOffset(range.end)),
            None => 0,
        }
    }

    /// The cursor may have lost bytes of the file from `offset` on, and its size may have changed.
    pub fn doubt(&mut self, id: CursorId, ino: Ino, offset: FileOffset) {
        let size = self.files.get(&ino).map_or(0, |file| file.size);
        let Some(cursor) = self.cursors.get_mut(&id) else { return };
        if let Some(tour) = cursor.tour.as_mut().filter(|_| offset != FileOffset::BEYOND) {
            tour.ready = 0;
        }
        cursor.ready = cursor.ready.min(cursor.chain.place(ino, offset).unwrap_or(u64::MAX));
        if let Some(end) = cursor.chain.follow_size(ino, size, cursor.position) {
            cursor.ready = cursor.ready.min(end);
        }
    }

    /// Moves a cursor's window, and lets go of what falls out of every window. One that is empty needs
    /// no catalog.
    pub(super) fn move_window(
        &mut self,
        catalog: Option<&Catalog>,
        cursor: &mut Cursor,
        window: Range<u64>,
    ) {
        let new: Vec<_> =
            cursor.chain.parts(window.clone()).map(|(ino, _, range)| (ino, range)).collect();
        let old = std::mem::take(&mut cursor.held);
        // Both are runs of one chain, so most files stay as they are.
        let shift = old
            .iter()
            .position(|held| Some(held.0) == new.first().map(|first| first.0))
            .unwrap_or(old.len());
        let changed = || {
            old.iter()
                .enumerate()
                .map(|(at, held)| (held, at.checked_sub(shift).and_then(|at| new.get(at))))
        };
        let changed = || changed().filter(|&(held, next)| Some(held) != next);
        for ((ino, _), _) in changed() {
            self.files
                .entry(*ino)
                .and_modify(|file| file.windows.retain(|window| window.cursor != cursor.id));
        }
        for (_, (ino, range)) in
            new.iter().enumerate().filter(|&(at, part)| old.get(at + shift) != Some(part))
        {
            if let Some(catalog) = catalog
                && let Ok(attrs) = catalog.attrs(*ino)
            {
                let file = self
                    .files
                    .entry(*ino)
                    .or_insert_with(|| ActiveFile::stored(catalog.meta(), *ino, attrs.size));
                let (stream, range, foreseen_bytes) =
                    (cursor.stream, range.clone(), cursor.foreseen_bytes);
                file.windows.push(Window {
                    stream,
                    cursor: cursor.id,
                    hop: 0,
                    range,
                    foreseen_bytes,
                });
            }
        }
        // What a short run has read may be wanted again, and so may what lies behind a cursor that trails.
        let is_read_again = cursor.run_bytes() < BULK_BYTES || cursor.trail_bytes() > 0;
        for ((ino, range), next) in changed() {
            let kept = next.filter(|next| next.0 == *ino).map_or(0..0, |next| next.1.clone());
            let (passed, ahead) =
                (range.start..range.end.min(kept.start), range.start.max(kept.end)..range.end);
            self.let_go(*ino, passed, cursor.frame, is_read_again);
            self.let_go(*ino, ahead, cursor.frame, kept.is_empty() && is_read_again);
            self.settling
                .extend(self.files.get(ino).filter(|file| file.windows.is_empty()).map(|_| *ino));
        }
        (cursor.window, cursor.held) = (window, new);
    }

    /// Takes `bytes` from the sessions. They stay as cache if another cursor is coming to them, or if they
    /// are `wanted` and there is room.
    fn let_go(&mut self, ino: Ino, bytes: Range<u64>, frame: u64, wanted: bool) -> Option<()> {
        let file = self.files.get(&ino).filter(|_| !bytes.is_empty())?;
        let is_awaited = file.foreseen().overlaps(&bytes);
        if is_awaited {
            self.make_cache_room(bytes.end.min(file.size).saturating_sub(bytes.start) + 2 * frame);
        }
        self.files.get(&ino)?.evict(bytes, Account::Session, wanted || is_awaited);
        Some(())
    }

    /// Charges what memory has of `range` to the sessions. A reader was admitted with room for its
    /// own frames only, so it gets a copy of what it needs from any larger buffer.
    pub(super) fn adopt(&mut self, ino: Ino, range: Range<u64>, frame: u64) -> Option<()> {
        let file = self.files.get_mut(&ino)?;
        let mut oversized = Vec::new();
        for (span, slice) in file.clean.spans().overlapping(range) {
            match slice.buffer.len() as u64 > frame {
                true => oversized.push((span, slice.clone())),
                false => _ = slice.buffer.charge_to(Account::Session),
            }
        }
        for (span, slice) in oversized {
            for start in (span.start / frame * frame..span.end).step_by(frame as usize) {
                let part = common(&span, &(start..start + frame));
                if !file.in_window(&part) {
                    file.clean.spans().remove(part);
                    continue;
                }
                let bytes = slice.part(part.start - span.start..part.end - span.start);
                file.clean.spans().insert(part.start, self.pool.copy(Account::Session, &bytes)?);
            }
        }
        Some(())
    }

    /// The first bytes among the cursor's `places` that only the disk has, with their file and
    /// its first place.
    fn first_lacking(
        &self,
        catalog: &Catalog,
        cursor: &Cursor,
        places: Range<u64>,
    ) -> Option<(Ino, u64, Extent)> {
        cursor.chain.parts(places).find_map(|(ino, base, range)| {
            let (file, mapped) = (self.files.get(&ino)?, catalog.extents(ino));
            Some((ino, base, file.first_missing(mapped, range)?))
        })
    }

    /// A file's size, unless it is still being written.
    fn final_size(&self, catalog: &Catalog, ino: Ino) -> Option<u64> {
        match self.files.get(&ino) {
            Some(file) => (file.write_handles == 0).then_some(file.size),
            None => Some(catalog.attrs(ino).map_or(0, |attrs| attrs.size)),
        }
    }

    /// Has the cursor keep `bytes` from its position on, and makes what memory has of those its own. Says
    /// whether that is all that there is.
    fn hold(&mut self, catalog: &Catalog, cursor: &mut Cursor, bytes: u64, capacity: u64) -> bool {
        cursor.foreseen_bytes = cursor.trail_bytes() + capacity;
        let (start, end) = (cursor.position.saturating_sub(cursor.leeway), cursor.position + bytes);
        let (last, base) = cursor.chain.last();
        if cursor.crosses_files {
            cursor.chain.extend(catalog.meta(), end, |ino| self.final_size(catalog, ino));
        }
        let size = self.files.get(&last).map_or(0, |file| file.size);
        self.move_window(Some(catalog), cursor, start..end);
        cursor.chain.drop_before(start);
        let from = cursor.ready.min(base + size).clamp(cursor.position, end);
        let lacking = self.first_lacking(catalog, cursor, from..end);
        cursor.ready = lacking.map_or(end, |(_, base, extent)| base + extent.offset);
        let found = if from == cursor.position { start } else { from }..cursor.ready;
        for (ino, _, range) in cursor.chain.parts(found) {
            self.adopt(ino, range, cursor.frame);
        }
        let (last, base) = cursor.chain.last();
        self.final_size(catalog, last).is_some_and(|size| cursor.ready >= base + size)
    }

    /// Moves the buffer of a cursor that has no stream to where the cursor is. It holds `bytes`, where a
    /// stream would hold that `capacity`.
    pub fn hold_borrowed(&mut self, catalog: &Catalog, id: CursorId, bytes: u64, capacity: u64) {
        self.with_cursor(id, |cache, cursor| cache.hold(catalog, cursor, bytes.max(1), capacity));
    }

    /// Moves the stream's buffer to where its cursor is.
    pub fn level(&mut self, catalog: &Catalog, id: StreamId, stream: &Stream) -> Option<Level> {
        self.with_cursor(self.cursor_of(id)?, |cache, cursor| {
            cursor.frame = frame_bytes(stream.demand.bytes_s);
            if let Some(mut tour) = cursor.tour.take() {
                let level = cache.tour_level(catalog, (cursor, stream), &mut tour);
                cursor.tour = Some(tour);
                return level;
            }
            let at_end = cache.hold(catalog, cursor, stream.capacity(), stream.capacity());
            Level { bytes: cursor.ready - cursor.position, at_end }
        })
    }

    /// Asks for the `bytes` after a read that has ended at that place, once less than half of them are there or coming.
    pub fn top_up(
        &mut self,
        catalog: &Catalog,
        id: CursorId,
        (ino, end): (Ino, FileOffset),
        bytes: u64,
    ) -> Option<()> {
        let cursor = self.cursor(id).filter(|cursor| cursor.tour.is_none())?;
        let end = cursor.chain.place(ino, end)?;
        let (ino, base, first) = self.first_lacking(catalog, cursor, end..end + bytes / 2)?;
        let file = self.files.get(&ino)?;
        let is_coming = file.wanted.contains(&first.offset)
            || file.fetched_until(first.offset, |_| true).is_some();
        let start = Some(base + first.offset).filter(|_| !is_coming)?;
        for (ino, _, range) in Vec::from_iter(cursor.chain.parts(start..start + bytes)) {
            let end = range.end.min(self.joins.limit(ino, range.start));
            self.want(catalog, ino, range.start..end, Class::Start);
        }
        Some(())
    }
}
