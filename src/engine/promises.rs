//! Promises a block to every accepted page that needs one, so that write-back never runs out.

use super::file::covered;
use super::store::Store;
use crate::catalog::{Catalog, Transaction};
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::meta::extents;
use std::ops::Range;

impl Store {
    /// Turns a lack of space into a wait, if writing the dirty pages back may end it.
    fn reconsider(&mut self, verdict: Result<()>) -> Result<()> {
        if self.catalog.take_wish_for_write_back() {
            self.relieve(true);
            ensure(self.files.values().all(|file| file.round.is_none()), Error::Blocked)?;
        }
        verdict
    }

    /// Succeeds if `bytes` are available, and blocks while they may yet become so.
    pub fn require(&mut self, bytes: u64) -> Result<()> {
        let verdict = self.catalog.require(bytes);
        self.reconsider(verdict)
    }

    /// See [`Catalog::commit`].
    pub fn commit(&mut self, change: Transaction<'_>) -> Result<()> {
        let verdict = self.catalog.commit(change);
        self.reconsider(verdict)
    }

    /// The pages that would need a new block if they were written.
    pub fn unpromised(&self, ino: Ino, mut pages: Range<u64>) -> Vec<Range<u64>> {
        let mut needy = Vec::new();
        while !pages.is_empty() {
            let (address, len) = self.placement(ino, pages.clone());
            let run = pages.start..pages.start + len;
            match self.files.get(&ino) {
                _ if address.is_some() => {}
                Some(file) => needy.extend(file.promised.gaps(&run)),
                None => needy.push(run),
            }
            pages.start += len;
        }
        needy
    }

    /// Writing into preallocated space works on a full volume, until the new extents have used up
    /// the spare room in the log's reserve. Each span in memory may yet add two.
    fn require_room_to_split(&mut self) -> Result<()> {
        // A quick bound, which spares nearly every write the walk over the files.
        if self.catalog.has_room_to_split(self.pool.buffers()) {
            return Ok(());
        }
        let is_preallocated = |ino: Ino| self.catalog.extents(ino).iter().any(|e| !e.is_written());
        let splitting: Vec<(Ino, u64)> = (self.files.iter())
            .filter(|(ino, file)| file.pending_bytes() > 0 && is_preallocated(**ino))
            .map(|(&ino, file)| (ino, (file.dirty.count() + file.writing.count()) as u64))
            .collect();
        if self.catalog.has_room_to_split(splitting.iter().map(|(_, spans)| spans).sum()) {
            return Ok(());
        }
        splitting.iter().for_each(|&(ino, _)| self.keep_flushing(ino));
        ensure(splitting.is_empty(), Error::Blocked)?;
        self.require(0)
    }

    /// Like `require`, for `pages` that may need no new blocks once a commit has thawed their own.
    fn require_for(&mut self, ino: Ino, pages: &Range<u64>, bytes: u64) -> Result<()> {
        let verdict = self.require(bytes);
        if verdict == Err(Error::NoSpace)
            && extents::clipped(self.catalog.extents(ino), pages.clone())
                .any(|e| self.catalog.space().is_frozen(&e.blocks()))
        {
            self.catalog.await_commit(self.catalog.journal().latest())?;
        }
        verdict
    }

    /// Holds a block for each of `pages` that needs one, first from what `held` has set aside.
    pub fn promise(&mut self, ino: Ino, pages: Range<u64>, held: &mut u64) -> Result<()> {
        let needy = self.unpromised(ino, pages.clone());
        let bytes: u64 = needy.iter().map(|run| run.end - run.start).sum();
        let mapped = self.catalog.extents(ino);
        let splits =
            bytes > 0 || extents::overlapping(mapped, &pages).iter().any(|e| !e.is_written());
        self.catalog.check_room_for_write(ino, splits)?;
        // A session that has paid for the blocks and for their extents never waits here.
        let cost = Catalog::with_metadata(bytes);
        let prepaid = cost.min(*held);
        if bytes > prepaid {
            self.require_for(ino, &pages, bytes - prepaid)?;
        } else if splits && (bytes == 0 || prepaid < cost) {
            self.require_room_to_split()?;
        }
        *held -= prepaid;
        self.catalog.unhold(prepaid);
        self.note_promise(ino, needy);
        Ok(())
    }

    pub(super) fn note_promise(&mut self, ino: Ino, needy: Vec<Range<u64>>) {
        self.catalog.promise(needy.iter().map(|run| run.end - run.start).sum());
        self.activate(ino).promised.extend(needy);
    }

    pub fn unpromise(&mut self, ino: Ino, pages: Range<u64>) {
        if let Some(file) = self.files.get_mut(&ino).filter(|_| !pages.is_empty()) {
            self.catalog.unpromise(covered(&file.promised, &pages));
            file.promised.remove(pages.clone());
            file.relocate.remove(pages);
        }
    }
}
