//! Connects the scheduler's streams with files: what a turn reads or writes, and how far each
//! stream's buffer reaches.

use super::Engine;
use super::file::Piece;
use super::io::{Job, Purpose};
use super::pool::Account;
use super::store::Store;
use super::writeback::{Gather, Progress};
use crate::device::{BLOCK, block_floor};
use crate::format::record::Ino;
use crate::meta::extents;
use crate::model::admission::frame_bytes;
use crate::ranges::common;
use crate::sched::stream::{Stream, StreamId};
use crate::sched::{Allowance, Class, Request};
use std::ops::Range;

/// The files behind a stream.
pub struct Feed {
    /// A reader's file, or the files that a writer still holds data of, oldest first.
    pub files: Vec<Ino>,
    pub bytes_s: f64,
}

impl Store {
    /// Moves a reader's window, and drops what falls out of every window.
    fn set_window(&mut self, ino: Ino, id: StreamId, stream: Option<&Stream>) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        let old = file
            .windows
            .iter()
            .position(|(other, _)| *other == id)
            .map(|at| file.windows.swap_remove(at).1);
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
        for (span, slice) in file.clean.overlapping(range) {
            match slice.buffer.len() as u64 > frame {
                true => oversized.push((span, slice.clone())),
                false => _ = slice.buffer.charge_to(Account::Session),
            }
        }
        for (span, slice) in oversized {
            for start in (span.start / frame * frame..span.end).step_by(frame as usize) {
                let part = common(&span, &(start..start + frame));
                if !file.in_window(&part) {
                    file.clean.remove(part);
                    continue;
                }
                let bytes = slice.part(part.start - span.start..part.end - span.start);
                file.clean.insert(part.start, self.pool.copy(Account::Session, &bytes)?);
            }
        }
        Some(())
    }

    pub(super) fn read_turn(
        &mut self,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> (Vec<Request<Job>>, u64) {
        let (mut requests, mut reached) = (Vec::new(), stream.done);
        let Some(&ino) = self.feeds.get(&id).and_then(|feed| feed.files.first()) else {
            return (requests, reached);
        };
        self.set_window(ino, id, Some(stream));
        let end = stream.done + limit.bytes;
        while let Some(file) = self.files.get(&ino) {
            let mapped = self.catalog.extents(ino);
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

    pub(super) fn write_turn(
        &mut self,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> (Vec<Request<Job>>, u64) {
        let files = self.feeds.get(&id).map_or(Vec::new(), |feed| feed.files.clone());
        let (mut requests, mut left) = (Vec::new(), limit.bytes + BLOCK);
        for &ino in files.iter().filter(|_| self.can_write()).collect::<Vec<_>>() {
            let Some(file) = self.files.get(&ino).filter(|file| !file.pausing) else { continue };
            // The last page of an open file waits until it is whole.
            let mut range =
                0..if file.write_handles > 0 { block_floor(file.size) } else { file.size };
            let before = left;
            while (requests.len() as u64) < limit.pieces && left >= BLOCK {
                let mut gather = Gather::default();
                range.start =
                    match self.add_pages(ino, range.clone(), left, Class::Stream, &mut gather) {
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
}

impl Engine {
    /// Starts a read stream at `offset` of `ino`. It leaves any file that it had.
    pub fn start_reader(&mut self, id: StreamId, ino: Ino, offset: u64) {
        if self.store.feeds.get(&id).is_some_and(|feed| feed.files != [ino]) {
            self.detach(id);
        }
        self.sched.start(id, offset, self.store.now);
        let stream = self.sched.stream(id);
        self.store.feeds.insert(id, Feed { files: vec![ino], bytes_s: stream.demand.bytes_s });
        self.store.stirred = true;
        self.refresh(id);
    }

    pub fn start_writer(&mut self, id: StreamId) {
        self.sched.start(id, 0, self.store.now);
        let bytes_s = self.sched.stream(id).demand.bytes_s;
        self.store.feeds.insert(id, Feed { files: Vec::new(), bytes_s });
        self.store.stirred = true;
    }

    /// Makes a file's dirty data, present and future, the write stream's.
    pub fn attach_writer(&mut self, id: StreamId, ino: Ino) {
        let file = self.store.activate(ino);
        file.writer = Some(id);
        let position = self.sched.stream(id).client + file.pending_bytes();
        self.store.feeds.entry(id).and_modify(|feed| feed.files.push(ino));
        self.sched.move_client(id, position, self.store.now);
        self.refresh(id);
    }

    /// Takes a file from its write stream. What it holds goes out as ordinary I/O.
    pub fn detach_writer(&mut self, ino: Ino) {
        if let Some(id) = self.store.files.get_mut(&ino).and_then(|file| file.writer.take()) {
            self.store.feeds.entry(id).and_modify(|feed| feed.files.retain(|&other| other != ino));
            self.store.keep_flushing(ino);
            self.refresh(id);
        }
    }

    /// Leaves the stream idle and without files. It keeps its capacity.
    pub fn detach(&mut self, id: StreamId) {
        self.sched.stop(id);
        for ino in self.store.feeds.remove(&id).map_or(Vec::new(), |feed| feed.files) {
            match self.sched.stream(id).writes() {
                true => self.detach_writer(ino),
                false => self.store.set_window(ino, id, None),
            }
        }
        self.store.stirred = true;
    }

    pub fn release(&mut self, id: StreamId) {
        self.detach(id);
        self.sched.release(id);
    }

    /// Tells the scheduler how far a stream's buffer reaches.
    pub fn refresh(&mut self, id: StreamId) {
        self.refresh_from(id, u64::MAX);
    }

    /// Like `refresh`, for a reader that may have lost bytes from `doubtful` on.
    pub fn refresh_from(&mut self, id: StreamId, doubtful: u64) {
        let (store, Some(feed)) = (&self.store, self.store.feeds.get(&id)) else { return };
        let stream = self.sched.stream(id);
        if stream.writes() {
            let pending: u64 = feed
                .files
                .iter()
                .filter_map(|ino| store.files.get(ino))
                .map(|f| f.pending_bytes())
                .sum();
            return self.sched.set_done(
                id,
                stream.client.saturating_sub(pending),
                false,
                store.now,
            );
        }
        let Some((ino, file)) =
            feed.files.first().and_then(|&ino| Some((ino, store.files.get(&ino)?)))
        else {
            return;
        };
        let limit = stream.client + stream.capacity();
        let from = stream.done.min(doubtful).min(file.size).max(stream.client);
        let missing = file.first_missing(store.catalog.extents(ino), from..limit.min(file.size));
        let done = missing.map_or(limit, |extent| extent.offset);
        let behind = if from == stream.client { stream.demand.leeway() } else { 0 };
        let (reached, frame) =
            (from.saturating_sub(behind)..done, frame_bytes(stream.demand.bytes_s));
        let at_end = done >= file.size && file.write_handles == 0;
        self.sched.set_done(id, done, at_end, store.now);
        self.store.set_window(ino, id, Some(self.sched.stream(id)));
        self.store.adopt(ino, reached, frame);
    }

    /// Refreshes every stream of a file.
    pub fn refresh_file(&mut self, ino: Ino, doubtful: u64) {
        let Some(file) = self.store.files.get(&ino) else { return };
        let ids: Vec<StreamId> =
            file.windows.iter().map(|(id, _)| *id).chain(file.writer).collect();
        ids.into_iter().for_each(|id| self.refresh_from(id, doubtful));
    }

    /// Restarts the readers whose buffers reach past `offset`, where the file was rearranged.
    pub fn restart_readers(&mut self, ino: Ino, offset: u64) {
        let Some(file) = self.store.files.get(&ino) else { return };
        let affected = file.windows.iter().filter(|(_, window)| window.end > offset);
        for id in affected.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.start_reader(id, ino, self.sched.stream(id).client);
        }
        self.refresh_file(ino, offset);
    }
}
