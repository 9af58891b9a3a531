//! Keeps each of the scheduler's streams in step with the buffers of its files.

use super::Engine;
use crate::base::FileOffset;
use crate::cache::CursorId;
use crate::format::Ino;
use crate::sched::{Phase, Start, StreamId};
use std::ops::Range;

impl Engine {
    /// Starts a stream where it is, or starts it again.
    pub fn start(&mut self, id: StreamId, start: Start) {
        let position = self.stream(id).client;
        self.pool.scheduler_mut().start(id, position, start, self.now);
        self.needs_scheduling = true;
        self.refresh(id);
    }

    pub fn start_writer(&mut self, id: StreamId) {
        self.cache.begin_writing(id, self.pool.scheduler().stream(id));
        self.share_class(id);
        self.start(id, Start::Awaited);
    }

    /// Makes a file's dirty data, present and future, the write stream's.
    pub fn attach_writer(&mut self, id: StreamId, ino: Ino) {
        let bytes = self.cache.attach_writer(id, ino);
        self.move_client(id, bytes);
    }

    /// Takes a file from its write stream. What it holds goes out as ordinary I/O.
    pub fn detach_writer(&mut self, ino: Ino) {
        self.cache.detach_writer(ino).into_iter().for_each(|id| self.refresh(id));
    }

    /// See [`crate::cache::Cache::begin_reading`].
    pub fn begin_reading(&mut self, id: StreamId, ino: Ino, offset: FileOffset) -> CursorId {
        let stream = self.pool.scheduler().stream(id);
        self.cache.begin_reading((id, stream), &self.catalog, (ino, offset))
    }

    /// See [`crate::cache::Cache::ask_own`].
    pub fn ask_own(&mut self, id: StreamId, ino: Ino, range: &Range<u64>) -> Option<bool> {
        let stream = self.pool.scheduler().stream(id);
        self.cache.ask_own((id, stream), &self.catalog, (ino, range))
    }

    /// The stream may have lost bytes of the file from `offset` on.
    pub fn doubt(&mut self, id: StreamId, ino: Ino, offset: FileOffset) {
        self.cache.cursor_of(id).into_iter().for_each(|it| self.cache.doubt(it, ino, offset));
    }

    /// The client has read or written so much more of the stream.
    pub fn move_client(&mut self, id: StreamId, bytes: u64) {
        let position = self.stream(id).client + bytes;
        self.pool.scheduler_mut().move_client(id, position, self.now);
        self.refresh(id);
    }

    /// Leaves the stream idle and without files. It keeps its capacity.
    pub fn detach(&mut self, id: StreamId) {
        self.pool.scheduler_mut().stop(id);
        self.cache.end_feed(id);
        self.needs_scheduling = true;
    }

    pub fn release(&mut self, id: StreamId) {
        self.detach(id);
        self.pool.scheduler_mut().release(id);
    }

    /// Tells the scheduler how far a stream's buffer reaches.
    pub fn refresh(&mut self, id: StreamId) {
        let stream = self.pool.scheduler().stream(id);
        if let Some(backlog) = self.cache.backlog(id) {
            let done = stream.client.saturating_sub(backlog);
            self.pool.scheduler_mut().set_done(id, done, false, self.now);
        } else if let Some(level) = self.cache.level(&self.catalog, id, stream) {
            self.pool.scheduler_mut().set_level(id, level.bytes, level.at_end, self.now);
            self.needs_scheduling |= self.stream(id).phase == Phase::Starting;
        }
    }

    /// Refreshes every stream of a file, whose readers may have lost bytes from `doubtful` on.
    pub fn refresh_file(&mut self, ino: Ino, doubtful: FileOffset) {
        let Some(file) = self.cache.file(ino) else { return };
        for id in file.readers_past(FileOffset::START).into_iter().chain(file.writer()) {
            self.doubt(id, ino, doubtful);
            self.refresh(id);
        }
    }

    /// Follows a change of the admitted streams, or of their horizon.
    pub fn refresh_all(&mut self) {
        self.cache.commit_to_sessions(self.pool.scheduler().committed_bytes());
        self.cache.fed_streams().into_iter().for_each(|id| self.refresh(id));
    }

    /// Restarts the readers whose buffers reach past `offset`, where the file was rearranged.
    pub fn restart_readers(&mut self, ino: Ino, offset: FileOffset) {
        let Some(file) = self.cache.file(ino) else { return };
        for id in file.readers_past(offset) {
            self.doubt(id, ino, offset);
            if self.stream(id).phase != Phase::Idle {
                self.start(id, self.stream(id).start);
            }
        }
        self.refresh_file(ino, offset);
    }
}
