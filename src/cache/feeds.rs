//! Connects the scheduler's streams with files: what a turn reads or writes, and how far each
//! stream's buffer reaches.

use super::Cache;
use super::file::{Feed, Piece};
use super::writeback::{Gather, Progress};
use crate::arm::{Job, Purpose};
use crate::base::{FileOffset, common};
use crate::buffers::Account;
use crate::catalog::Catalog;
use crate::device::{BLOCK, block_floor};
use crate::format::Ino;
use crate::meta::extents;
use crate::model::frame_bytes;
use crate::sched::{Allowance, Class, Planned, Stream, StreamId};
use std::ops::Range;

/// How far a stream's buffer reaches.
pub struct Reach {
    /// What was found there just now. Its end is the stream's `done`.
    pub checked: Range<u64>,
    /// A reader has all that there is.
    pub at_end: bool,
}

impl Cache {
    /// Moves a reader's window, and drops what falls out of every window.
    fn set_window(&mut self, ino: Ino, id: StreamId, stream: Option<&Stream>) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        let index = file.windows.iter().position(|(other, _)| *other == id);
        let old = index.map(|at| file.windows.swap_remove(at).1);
        let new =
            stream.map(|s| s.client.saturating_sub(s.demand.leeway())..s.client + s.capacity());
        file.windows.extend(new.clone().map(|new| (id, new)));
        let (Some(old), new) = (old, new.unwrap_or(0..0)) else { return };
        for left in [old.start..old.end.min(new.start), old.start.max(new.end)..old.end] {
            file.evict(left, Account::Session);
        }
    }

    /// Charges what memory has of `range` to the sessions. A reader was admitted with room for its
    /// own frames only, so it gets a copy of what it needs from any larger buffer.
    fn adopt(&mut self, ino: Ino, range: Range<u64>, frame: u64) -> Option<()> {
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

    pub fn read_turn(
        &mut self,
        catalog: &Catalog,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> Planned<Job> {
        let (mut requests, mut reached) = (Vec::new(), stream.done);
        let Some(&ino) = self.feeds.get(&id).and_then(|feed| feed.files.first()) else {
            return (requests, reached);
        };
        self.set_window(ino, id, Some(stream));
        let end = stream.done + limit.bytes;
        while let Some(file) = self.files.get(&ino) {
            let mapped = catalog.extents(ino);
            let Some(first) = file.first_missing(mapped, reached..end) else {
                return (requests, end);
            };
            // One seek reads on through whatever the cache has, up to the last byte that it lacks.
            let whole = extents::clipped(mapped, first.offset..end).next().unwrap_or(first);
            let lacking = file
                .pieces(mapped, whole.offset..whole.end())
                .filter(|(_, p)| matches!(p, Piece::Missing(_)));
            let extent =
                lacking.last().and_then(|(part, _)| whole.clip(&(0..part.end))).unwrap_or(first);
            reached = first.offset;
            let frame = frame_bytes(stream.demand.bytes_s);
            let allowed = (requests.len() as u64) < limit.pieces;
            let planned =
                allowed.then(|| self.plan_fetch(ino, extent, u64::MAX, Purpose::Session, frame));
            let Some((request, until)) = planned.flatten() else { break };
            requests.push(request);
            reached = until;
        }
        (requests, reached)
    }

    pub fn write_turn(
        &mut self,
        catalog: &mut Catalog,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> Planned<Job> {
        let files = self.feeds.get(&id).map_or(Vec::new(), |feed| feed.files.clone());
        let (mut requests, mut left) = (Vec::new(), limit.bytes + BLOCK);
        for &ino in &files {
            let Some(file) = self.files.get(&ino).filter(|file| !file.pausing) else { continue };
            // The last page of an open file waits until it is whole.
            let mut range =
                0..if file.write_handles > 0 { block_floor(file.size) } else { file.size };
            let before = left;
            while (requests.len() as u64) < limit.pieces && left >= BLOCK {
                let mut gather = Gather::default();
                let progress =
                    self.add_pages(catalog, ino, range.clone(), left, Class::Stream, &mut gather);
                range.start = match progress {
                    Progress::Added(end) => end,
                    Progress::Stuck(page) => page + BLOCK,
                    Progress::None => break,
                };
                left -= gather.len;
                requests.extend(gather.into_request());
            }
            if let Some(since) = self.files.get_mut(&ino).and_then(|file| file.dirty_since.as_mut())
            {
                *since = self.now.min(*since + (before - left) as f64 / stream.demand.bytes_s);
            }
        }
        // What other writes have in flight is as good as done by the time that these are.
        let dirty: u64 =
            files.iter().filter_map(|ino| self.files.get(ino)).map(|file| file.dirty.bytes()).sum();
        (requests, stream.client.saturating_sub(dirty))
    }

    pub fn fed_streams(&self) -> Vec<StreamId> {
        self.feeds.keys().copied().collect()
    }

    /// Gives a reader its file, in place of any other. A writer begins with none.
    pub fn begin_feed(&mut self, id: StreamId, stream: &Stream, read: Option<Ino>) {
        let files = Vec::from_iter(read);
        if self.feeds.get(&id).is_some_and(|feed| feed.files != files) {
            self.end_feed(id);
        }
        self.feeds.insert(id, Feed { files, bytes_s: stream.demand.bytes_s });
    }

    pub fn end_feed(&mut self, id: StreamId) {
        for ino in self.feeds.remove(&id).map_or(Vec::new(), |feed| feed.files) {
            match self.files.get(&ino).and_then(|file| file.writer) == Some(id) {
                true => _ = self.detach_writer(ino),
                false => self.set_window(ino, id, None),
            }
        }
    }

    /// Returns the bytes that the stream takes over with the file.
    pub fn attach_writer(&mut self, id: StreamId, ino: Ino) -> u64 {
        let Some(file) = self.files.get_mut(&ino) else { return 0 };
        file.writer = Some(id);
        self.feeds.entry(id).and_modify(|feed| feed.files.push(ino));
        file.pending_bytes()
    }

    /// Returns the stream that the file had.
    pub fn detach_writer(&mut self, ino: Ino) -> Option<StreamId> {
        let id = self.files.get_mut(&ino)?.writer.take()?;
        self.feeds.entry(id).and_modify(|feed| feed.files.retain(|&other| other != ino));
        self.keep_flushing(ino);
        Some(id)
    }

    /// A reader may have lost bytes from `doubtful` on.
    pub fn reach(
        &self,
        catalog: &Catalog,
        id: StreamId,
        stream: &Stream,
        doubtful: FileOffset,
    ) -> Option<Reach> {
        let inos = &self.feeds.get(&id)?.files;
        if stream.writes() {
            let files = inos.iter().filter_map(|ino| self.files.get(ino));
            let done = stream.client.saturating_sub(files.map(|file| file.pending_bytes()).sum());
            return Some(Reach { checked: done..done, at_end: false });
        }
        let ino = *inos.first()?;
        let file = self.files.get(&ino)?;
        let limit = stream.client + stream.capacity();
        let from = stream.done.min(doubtful.0).min(file.size).max(stream.client);
        let missing = file.first_missing(catalog.extents(ino), from..limit.min(file.size));
        let done = missing.map_or(limit, |extent| extent.offset);
        let behind = if from == stream.client { stream.demand.leeway() } else { 0 };
        let at_end = done >= file.size && file.write_handles == 0;
        Some(Reach { checked: from.saturating_sub(behind)..done, at_end })
    }

    /// Moves a reader's window, and makes what was `found` in it the session's.
    pub fn keep_for_reader(&mut self, id: StreamId, stream: &Stream, found: Range<u64>) {
        let file = self.feeds.get(&id).and_then(|feed| feed.files.first().copied());
        if let Some(ino) = file.filter(|_| !stream.writes()) {
            self.set_window(ino, id, Some(stream));
            self.adopt(ino, found, frame_bytes(stream.demand.bytes_s));
        }
    }
}
