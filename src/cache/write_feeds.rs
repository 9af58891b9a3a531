//! The buffer of a write stream: the files that it holds data of, and what its next turn writes.

use super::Cache;
use super::file::WriteFeed;
use super::gather::Gather;
use super::writeback::Progress;
use crate::buffers::Account;
use crate::catalog::Catalog;
use crate::device::{BLOCK, block_floor};
use crate::format::Ino;
use crate::pool::Job;
use crate::pool_map::AllocClass;
use crate::sched::{Allowance, Class, Planned, Stream, StreamId};

impl Cache {
    /// A file that follows another goes to the blocks after it, in the same write if they are free.
    pub fn write_turn(
        &mut self,
        catalog: &mut Catalog,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> Planned<Job> {
        let mut files = self.writers.get(&id).map_or(Vec::new(), |feed| feed.files.clone());
        // A playlist must not use up the turn's only seek.
        files.sort_by_key(|&ino| !catalog.attrs(ino).is_ok_and(|attrs| attrs.media));
        let (mut gathers, mut left) = (Vec::<Gather>::new(), limit.bytes + BLOCK);
        for &ino in &files {
            let Some(file) = self.files.get(&ino).filter(|file| !file.pausing) else { continue };
            // The last page of an open file waits until it is whole.
            let is_open = file.write_handles > 0;
            let mut range = 0..if is_open { block_floor(file.size) } else { file.size };
            let (before, mut may_join) = (left, !gathers.is_empty());
            while left >= BLOCK && (may_join || (gathers.len() as u64) < limit.pieces) {
                let mut gather = gathers.pop_if(|_| may_join).unwrap_or_default();
                let len = gather.len;
                gather.may_stop_short = gathers.len() as u64 + 1 < limit.pieces;
                let progress =
                    self.add_pages(catalog, ino, range.clone(), left, Class::Stream, &mut gather);
                left -= gather.len - len;
                gathers.extend((gather.len > 0).then_some(gather));
                range.start = match (progress, std::mem::take(&mut may_join)) {
                    (Progress::Added(end), _) => end,
                    (Progress::Stuck(page), _) => page + BLOCK,
                    (Progress::None, true) => range.start,
                    (Progress::None, false) => break,
                };
            }
            let Some(file) = self.files.get_mut(&ino) else { continue };
            if let Some(since) = &mut file.dirty_since {
                *since = self.now.min(*since + (before - left) as f64 / stream.demand.bytes_s);
            }
            if !is_open && file.dirty.is_empty() {
                catalog.close_window(ino);
            }
        }
        // What other writes have in flight is as good as done by the time that these are.
        let dirty: u64 =
            files.iter().filter_map(|ino| self.files.get(ino)).map(|file| file.dirty.bytes()).sum();
        let requests = gathers.into_iter().filter_map(Gather::into_request);
        (requests.collect(), stream.client.saturating_sub(dirty))
    }

    /// A writer begins with no files.
    pub fn begin_writing(&mut self, id: StreamId, stream: &Stream) {
        self.end_writing(id);
        self.writers.insert(
            id,
            WriteFeed { files: Vec::new(), bytes_s: stream.demand.bytes_s, alloc_class: None },
        );
    }

    pub(super) fn end_writing(&mut self, id: StreamId) {
        for ino in self.writers.remove(&id).map_or(Vec::new(), |feed| feed.files) {
            self.detach_writer(ino);
        }
    }

    pub fn set_class(&mut self, id: StreamId, alloc_class: Option<AllocClass>) {
        self.writers.entry(id).and_modify(|feed| feed.alloc_class = alloc_class);
    }

    /// The files that a write stream holds data of, oldest first.
    pub fn written_files(&self, id: StreamId) -> &[Ino] {
        self.writers.get(&id).map_or(&[], |feed| &feed.files)
    }

    /// What a write stream has accepted that is not on the disk yet.
    pub fn backlog(&self, id: StreamId) -> Option<u64> {
        let files = self.writers.get(&id)?.files.iter().filter_map(|ino| self.files.get(ino));
        Some(files.map(|file| file.pending_bytes()).sum())
    }

    /// Returns the bytes that the stream takes over with the file.
    pub fn attach_writer(&mut self, id: StreamId, ino: Ino) -> u64 {
        let Some(file) = self.files.get_mut(&ino) else { return 0 };
        file.writer = Some(id);
        self.writers.entry(id).and_modify(|feed| feed.files.push(ino));
        file.pending_bytes()
    }

    /// What the file holds goes out as ordinary I/O, and is charged as that, so that the stream has
    /// its memory back at once. Returns the stream that the file had.
    pub fn detach_writer(&mut self, ino: Ino) -> Option<StreamId> {
        let file = self.files.get_mut(&ino)?;
        let id = file.writer.take()?;
        let held = [&file.dirty, &file.writing]
            .into_iter()
            .flat_map(|spans| spans.overlapping(0..u64::MAX));
        held.filter(|(_, slice)| slice.buffer.is_charged_to(Account::Session))
            .for_each(|(_, slice)| slice.buffer.overdraw(Account::Dirty));
        self.writers.entry(id).and_modify(|feed| feed.files.retain(|&other| other != ino));
        self.keep_flushing(ino);
        Some(id)
    }
}
