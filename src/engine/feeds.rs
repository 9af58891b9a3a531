//! Keeps each of the scheduler's streams in step with the buffers of its files.

use super::Engine;
use crate::base::FileOffset;
use crate::format::Ino;
use crate::sched::StreamId;

impl Engine {
    /// Starts a read stream at `offset` of `ino`. It leaves any file that it had.
    pub fn start_reader(&mut self, id: StreamId, ino: Ino, offset: FileOffset) {
        self.arm.scheduler_mut().start(id, offset.0, self.now);
        self.cache.begin_feed(id, self.arm.scheduler().stream(id), Some(ino));
        self.needs_scheduling = true;
        self.refresh(id);
    }

    pub fn start_writer(&mut self, id: StreamId) {
        self.arm.scheduler_mut().start(id, 0, self.now);
        self.cache.begin_feed(id, self.arm.scheduler().stream(id), None);
        self.needs_scheduling = true;
    }

    /// Makes a file's dirty data, present and future, the write stream's.
    pub fn attach_writer(&mut self, id: StreamId, ino: Ino) {
        let position = self.stream(id).client + self.cache.attach_writer(id, ino);
        self.move_client(id, position);
    }

    /// Takes a file from its write stream. What it holds goes out as ordinary I/O.
    pub fn detach_writer(&mut self, ino: Ino) {
        self.cache.detach_writer(ino).into_iter().for_each(|id| self.refresh(id));
    }

    /// The client has read or written up to `position`.
    pub fn move_client(&mut self, id: StreamId, position: u64) {
        self.arm.scheduler_mut().move_client(id, position, self.now);
        self.refresh(id);
    }

    /// Leaves the stream idle and without files. It keeps its capacity.
    pub fn detach(&mut self, id: StreamId) {
        self.arm.scheduler_mut().stop(id);
        self.cache.end_feed(id);
        self.needs_scheduling = true;
    }

    pub fn release(&mut self, id: StreamId) {
        self.detach(id);
        self.arm.scheduler_mut().release(id);
    }

    /// Tells the scheduler how far a stream's buffer reaches.
    pub fn refresh(&mut self, id: StreamId) {
        self.refresh_from(id, FileOffset::BEYOND);
    }

    /// Like `refresh`, for a reader that may have lost bytes from `doubtful` on.
    pub fn refresh_from(&mut self, id: StreamId, doubtful: FileOffset) {
        let Some(reach) = self.cache.reach(&self.catalog, id, self.stream(id), doubtful) else {
            return;
        };
        self.arm.scheduler_mut().set_done(id, reach.checked.end, reach.at_end, self.now);
        self.cache.keep_for_reader(id, self.arm.scheduler().stream(id), reach.checked);
    }

    /// Refreshes every stream of a file.
    pub fn refresh_file(&mut self, ino: Ino, doubtful: FileOffset) {
        let Some(file) = self.cache.file(ino) else { return };
        let ids: Vec<StreamId> =
            file.readers_past(FileOffset::START).chain(file.writer()).collect();
        ids.into_iter().for_each(|id| self.refresh_from(id, doubtful));
    }

    /// Follows a change of the admitted streams, or of their horizon.
    pub fn refresh_all(&mut self) {
        self.cache.commit_to_sessions(self.arm.scheduler().committed_bytes());
        self.cache.fed_streams().into_iter().for_each(|id| self.refresh(id));
    }

    /// Restarts the readers whose buffers reach past `offset`, where the file was rearranged.
    pub fn restart_readers(&mut self, ino: Ino, offset: FileOffset) {
        let Some(file) = self.cache.file(ino) else { return };
        for id in file.readers_past(offset).collect::<Vec<_>>() {
            self.start_reader(id, ino, FileOffset(self.stream(id).client));
        }
        self.refresh_file(ino, offset);
    }
}
