//! The buffer of a read stream: what its cursors keep in memory, how long that lasts, and what its
//! next turn reads.
//!
//! The scheduler knows one number of it, the *level*: how much of the stream the viewer can read
//! before the first of the cursors that it follows runs dry.

use super::cursors::{Cursor, Cursors, Limits, Step};
use super::fetch::with_rest_of_run;
use super::file::{ActiveFile, Fetch, Piece, Window};
use super::tour::Tour;
use super::turn::{Level, Turn};
use super::{BULK_BYTES, Cache};
use crate::arm::{Job, Purpose};
use crate::base::{FileOffset, common};
use crate::buffers::Account;
use crate::catalog::Catalog;
use crate::device::{BLOCK, block_floor};
use crate::format::{Extent, Ino};
use crate::meta::extents;
use crate::model::frame_bytes;
use crate::model::itinerary::Itinerary;
use crate::sched::{Allowance, Planned, Request, Stream, StreamId};
use std::ops::Range;
use std::sync::Arc;

pub(super) struct ReadFeed {
    cursors: Cursors,
    /// It stands in for them.
    tour: Option<Tour>,
    /// The size of its buffers.
    pub frame: u64,
}

/// What the cursors share. Each beyond the first has its leeway and part-used frames out of it.
fn shared_bytes(cursors: &Cursors, stream: &Stream) -> u64 {
    let others = cursors.all.len().saturating_sub(1) as u64;
    let overhead = stream.demand.memory(0.0) - stream.demand.capacity(0.0);
    stream.capacity() - (others * overhead).min(stream.capacity() / 2)
}

fn limits_of(stream: &Stream) -> Limits {
    let (leeway, cushion) = (stream.demand.leeway(), stream.demand.cushion_bytes);
    Limits { capacity: stream.capacity(), leeway, cushion }
}

/// The level of a stream whose cursor has all up to `ready`.
fn level_at(cursor: &Cursor, ready: u64, stream: &Stream) -> u64 {
    match cursor.window.end.saturating_sub(cursor.position) {
        length if ready >= cursor.position + length => stream.capacity(),
        length => {
            (stream.capacity() as f64 * ready.saturating_sub(cursor.position) as f64
                / length as f64) as u64
        }
    }
}

impl Cache {
    /// Gives a reader one cursor, at that place. See `Cursors::follows_viewer`.
    pub fn begin_reading(
        &mut self,
        id: StreamId,
        ino: Ino,
        offset: FileOffset,
        follows_viewer: bool,
    ) {
        self.end_tour(id);
        let new = || ReadFeed {
            cursors: Cursors::new(ino, offset, follows_viewer),
            tour: None,
            frame: BLOCK,
        };
        self.readers
            .entry(id)
            .and_modify(|feed| feed.cursors.replace(ino, offset))
            .or_insert_with(new);
    }

    /// Has a reader follow an itinerary from its beginning, in place of whatever it followed.
    pub fn begin_tour(&mut self, id: StreamId, ino: Ino, itinerary: Arc<Itinerary>) {
        let follows_viewer = self.readers.get(&id).is_some_and(|feed| feed.cursors.follows_viewer);
        self.end_reading(id);
        self.begin_reading(id, ino, FileOffset::START, follows_viewer);
        self.readers.entry(id).and_modify(|feed| feed.tour = Some(Tour::new(ino, itinerary)));
    }

    fn end_tour(&mut self, id: StreamId) {
        if let Some(mut tour) = self.readers.get_mut(&id).and_then(|feed| feed.tour.take()) {
            self.hold_hops(None, id, &mut tour, 0..0);
        }
    }

    pub fn itinerary(&self, id: StreamId) -> Option<&Itinerary> {
        Some(&self.readers.get(&id)?.tour.as_ref()?.itinerary)
    }

    /// Whether the stream has an itinerary that this read keeps to.
    pub fn is_on_tour(&self, id: StreamId, ino: Ino, range: &Range<u64>) -> bool {
        self.readers.get(&id).and_then(|feed| feed.tour.as_ref()?.locate(ino, range)).is_some()
    }

    pub(super) fn end_reading(&mut self, id: StreamId) {
        self.end_tour(id);
        let Some(ReadFeed { cursors, .. }) = self.readers.remove(&id) else { return };
        for mut cursor in cursors.all.into_iter().chain(cursors.ended) {
            self.move_window(None, id, &mut cursor, 0..0);
        }
    }

    /// See [`Cursors::distance`].
    pub fn distance_to(
        &self,
        id: StreamId,
        stream: &Stream,
        ino: Ino,
        offset: FileOffset,
    ) -> Option<u64> {
        match self.readers.get(&id)? {
            ReadFeed { tour: Some(tour), .. } => {
                tour.locate(ino, &(offset.0..offset.0 + 1)).map(|_| 0)
            }
            feed => feed.cursors.distance(ino, offset, stream.capacity()),
        }
    }

    /// See [`Cursors::ask`].
    pub fn ask(
        &mut self,
        id: StreamId,
        stream: &Stream,
        ino: Ino,
        range: &Range<u64>,
        is_reopened: bool,
    ) -> Step {
        let feed = self.readers.get_mut(&id);
        feed.map_or(Step::default(), |feed| match &mut feed.tour {
            Some(tour) => tour.ask(ino, range),
            None => feed.cursors.ask(ino, range, is_reopened, limits_of(stream), self.now),
        })
    }

    /// The reader has been given `range`. Returns how much of the stream that used up.
    pub fn pass(&mut self, id: StreamId, stream: &Stream, ino: Ino, range: &Range<u64>) -> u64 {
        let feed = self.readers.get_mut(&id);
        let pass = |feed: &mut ReadFeed| match &mut feed.tour {
            Some(tour) => tour.pass(ino, range),
            None => feed.cursors.pass(ino, range, limits_of(stream)),
        };
        feed.and_then(pass).unwrap_or(0)
    }

    /// The stream may have lost bytes of the file from `offset` on, and its size may have changed.
    pub fn doubt(&mut self, id: StreamId, ino: Ino, offset: FileOffset) {
        let size = self.files.get(&ino).map_or(0, |file| file.size);
        if let Some(tour) = self.readers.get_mut(&id).and_then(|feed| feed.tour.as_mut())
            && offset != FileOffset::BEYOND
        {
            tour.ready = 0;
        }
        for cursor in self.readers.get_mut(&id).into_iter().flat_map(|feed| &mut feed.cursors.all) {
            cursor.ready = cursor.ready.min(cursor.chain.place(ino, offset).unwrap_or(u64::MAX));
            if let Some(end) = cursor.chain.follow_size(ino, size, cursor.position) {
                cursor.ready = cursor.ready.min(end);
            }
        }
    }

    /// Moves a cursor's window, and lets go of what falls out of every window. One that is empty needs
    /// no catalog.
    fn move_window(
        &mut self,
        catalog: Option<&Catalog>,
        id: StreamId,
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
            self.files.entry(*ino).and_modify(|file| {
                file.windows.retain(|window| (window.stream, window.cursor) != (id, cursor.id))
            });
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
                file.windows.push(Window { stream: id, cursor: cursor.id, range: range.clone() });
            }
        }
        // As for any reader, what a short run has read may be wanted again.
        let is_short = cursor.run_bytes() < BULK_BYTES;
        for ((ino, range), next) in changed() {
            let Some(file) = self.files.get(ino) else { continue };
            let kept = next.filter(|next| next.0 == *ino).map_or(0..0, |next| next.1.clone());
            for left in
                [range.start..range.end.min(kept.start), range.start.max(kept.end)..range.end]
            {
                file.evict(left, Account::Session, is_short);
            }
            self.settling.extend(file.windows.is_empty().then_some(*ino));
        }
        (cursor.window, cursor.held) = (window, new);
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

    /// Moves the stream's windows to where its cursors are, and makes what is in them its own.
    pub fn level(&mut self, catalog: &Catalog, id: StreamId, stream: &Stream) -> Option<Level> {
        let feed = self.readers.get_mut(&id)?;
        feed.frame = frame_bytes(stream.demand.bytes_s);
        if let Some(mut tour) = feed.tour.take() {
            let level = self.tour_level(
                catalog,
                (id, stream),
                &mut tour,
                frame_bytes(stream.demand.bytes_s),
            );
            self.readers.get_mut(&id)?.tour = Some(tour);
            return Some(level);
        }
        let (frame, leeway, shared) =
            (feed.frame, stream.demand.leeway(), shared_bytes(&feed.cursors, stream));
        let follows_viewer = feed.cursors.follows_viewer;
        let (mut all, ended) =
            (std::mem::take(&mut feed.cursors.all), std::mem::take(&mut feed.cursors.ended));
        for cursor in &mut all {
            let start = cursor.position.saturating_sub(leeway);
            let end = cursor.position + ((shared as f64 * cursor.share) as u64).max(1);
            let last = cursor.chain.last();
            if follows_viewer && cursor.share > 0.0 {
                cursor.chain.extend(catalog.meta(), end, |ino| self.final_size(catalog, ino));
            }
            let size = self.files.get(&last.0).map_or(0, |file| file.size);
            self.move_window(Some(catalog), id, cursor, start..end);
            cursor.chain.drop_before(start);
            let from = cursor.ready.min(last.1 + size).clamp(cursor.position, end);
            let lacking = self.first_lacking(catalog, cursor, from..end);
            cursor.ready = lacking.map_or(end, |(_, base, extent)| base + extent.offset);
            let found = if from == cursor.position { start } else { from }..cursor.ready;
            cursor.chain.parts(found).for_each(|(ino, _, range)| _ = self.adopt(ino, range, frame));
        }
        for mut cursor in ended {
            self.move_window(None, id, &mut cursor, 0..0);
        }
        self.readers.get_mut(&id)?.cursors.all = all;
        let cursors = &self.readers.get(&id)?.cursors;
        let followed = || cursors.all.iter().filter(|cursor| cursors.is_followed(cursor));
        let has_all = |cursor: &Cursor| {
            let (ino, base) = cursor.chain.last();
            self.final_size(catalog, ino).is_some_and(|size| cursor.ready >= base + size)
        };
        let bytes = followed().map(|cursor| level_at(cursor, cursor.ready, stream)).min()?;
        Some(Level { bytes, at_end: followed().all(has_all) })
    }

    /// Adds reads of the cursor's `places` to a turn, and returns the place that they reach.
    fn read_for(
        &mut self,
        catalog: &Catalog,
        (stream, cursor): (&Stream, &Cursor),
        places: Range<u64>,
        turn: &mut Turn,
    ) -> u64 {
        let mut furthest = places.end;
        for (ino, base, bytes) in cursor.chain.parts(places) {
            let reached = self.read_span(catalog, stream, (ino, bytes.clone()), turn);
            if reached < bytes.end {
                return base + reached;
            }
            furthest = furthest.max(base + reached);
        }
        furthest
    }

    /// Adds reads of these bytes of a file to a turn, and returns the byte that they reach.
    pub(super) fn read_span(
        &mut self,
        catalog: &Catalog,
        stream: &Stream,
        (ino, mut bytes): (Ino, Range<u64>),
        turn: &mut Turn,
    ) -> u64 {
        while let Some(file) = self.files.get(&ino)
            && let Some(first) = file.first_missing(catalog.extents(ino), bytes.clone())
        {
            bytes.start = first.offset;
            if self.joins.bars(ino, first.offset) {
                return bytes.start;
            }
            let is_coming = |fetch: &&Fetch| {
                fetch.stream == Some(turn.stream)
                    && fetch.range.contains(&first.offset)
                    && !fetch.void.contains(&first.offset)
            };
            if let Some(fetch) =
                turn.left.under_way.and_then(|_| file.fetches.iter().find(is_coming))
            {
                bytes = fetch.range.end..bytes.end.max(fetch.range.end);
                continue;
            }
            // One seek reads on through whatever memory has, up to the last byte that it lacks.
            let mapped = catalog.extents(ino);
            let whole = extents::clipped(mapped, first.offset..bytes.end).next().unwrap_or(first);
            let damage = file.unreadable.overlapping(&(whole.offset..whole.end())).next();
            let pieces =
                file.pieces(mapped, whole.offset..damage.map_or(whole.end(), |bad| bad.start));
            let lacking = pieces.filter(|(_, piece)| matches!(piece, Piece::Missing(_))).last();
            let extent = lacking.and_then(|(part, _)| whole.clip(&(0..part.end))).unwrap_or(first);
            // A file in a slower band than was admitted gets as much less.
            let speed = (self.disk.rate_within(&extent.blocks()).0
                / stream.demand.layout.band_bytes_s.0)
                .min(1.0);
            let max_bytes = (turn.left.bytes as f64 * speed) as u64;
            let last = turn
                .requests
                .last_mut()
                .filter(|last| last.address + last.len == block_floor(extent.address()));
            if max_bytes == 0 || last.is_none() && turn.left.pieces == 0 {
                return bytes.start;
            }
            let len = extent.len.min(block_floor(max_bytes + 2 * BLOCK) - extent.address() % BLOCK);
            // A turn ends where its file goes on on another disk, so that the next one needs one seek there.
            let border = catalog
                .roster()
                .and_then(|roster| roster.regions().border_before(extent.address() + len));
            let border = border.filter(|&border| len < extent.len && border > extent.address());
            let join = self.joins.distance(ino, extent.offset).filter(|&distance| distance <= len);
            let border =
                border.into_iter().chain(join.map(|distance| extent.address() + distance)).min();
            let len = border.map_or(len, |border| border - extent.address());
            let readable = extent.offset..damage.map_or(u64::MAX, |bad| bad.start);
            // An itinerary has no use for the rest of a run.
            let readable =
                if turn.is_exact { extent.offset..bytes.end.min(readable.end) } else { readable };
            let extent = with_rest_of_run(
                catalog,
                extents::clipped(mapped, readable).next().unwrap_or(extent),
                len,
            );
            let frame = frame_bytes(stream.demand.bytes_s);
            let Some((request, until)) =
                self.plan_fetch(ino, extent, u64::MAX, Purpose::Session, frame)
            else {
                return bytes.start;
            };
            if let Some(fetch) = self.files.get_mut(&ino).and_then(|file| file.fetches.last_mut()) {
                fetch.stream = Some(turn.stream);
            }
            bytes = until..bytes.end.max(until);
            let spent = if last.is_some() { request.len } else { until - extent.offset };
            turn.left.bytes = turn.left.bytes.saturating_sub((spent as f64 / speed) as u64);
            turn.left.bytes = if border.is_some() { 0 } else { turn.left.bytes };
            match (last, request) {
                (
                    Some(Request { len, job: Job::Fetch(parts, _), .. }),
                    Request { len: more, job: Job::Fetch(next, _), .. },
                ) => {
                    *len += more;
                    parts.extend(next);
                }
                (_, request) => {
                    turn.left.pieces -= 1;
                    turn.requests.push(request);
                }
            }
        }
        bytes.end
    }

    /// Raises the level by `limit.bytes`, beginning with the cursor that is lowest.
    pub fn read_turn(
        &mut self,
        catalog: &Catalog,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> Planned<Job> {
        let level = self.level(catalog, id, stream);
        let (Some(level), Some(feed)) = (level, self.readers.remove(&id)) else {
            return (Vec::new(), stream.done);
        };
        let mut turn =
            Turn { stream: id, requests: Vec::new(), left: limit, is_exact: feed.tour.is_some() };
        if let Some(tour) = &feed.tour {
            let reached = self.tour_turn(catalog, stream, tour, level.bytes, &mut turn);
            self.readers.insert(id, feed);
            return (turn.requests, stream.client + reached);
        }
        let mut followed: Vec<&Cursor> =
            feed.cursors.all.iter().filter(|c| feed.cursors.is_followed(c)).collect();
        followed.sort_by_key(|cursor| level_at(cursor, cursor.ready, stream));
        let goal = (level.bytes + limit.under_way.unwrap_or(0) + limit.bytes) as f64
            / stream.capacity() as f64;
        let mut reached = stream.capacity();
        for (rank, &cursor) in followed.iter().enumerate() {
            let is_last = turn.left.pieces <= 1 || rank + 1 == followed.len();
            let enough =
                cursor.position + (goal * (cursor.window.end - cursor.position) as f64) as u64;
            let end = match limit.under_way {
                _ if !is_last => enough,
                Some(_) => cursor.window.end,
                None => cursor.ready + turn.left.bytes,
            };
            let places = cursor.ready..end.min(cursor.window.end).max(cursor.ready);
            let ready = self.read_for(catalog, (stream, cursor), places, &mut turn);
            reached = reached.min(level_at(cursor, ready, stream));
        }
        self.readers.insert(id, feed);
        (turn.requests, stream.client + reached)
    }
}
