//! Promises a block to every accepted page that needs one, so that write-back never runs out.

use super::Cache;
use super::file::covered;
use crate::base::{Error, Result, ensure};
use crate::catalog::{Catalog, Earmark};
use crate::format::Ino;
use crate::meta::extents;
use crate::pool_map::ByCopies;
use std::ops::Range;

impl Cache {
    /// Turns a lack of space into a wait, if writing the dirty pages back may end it.
    pub fn reconsider(&mut self, catalog: &mut Catalog, verdict: Result<()>) -> Result<()> {
        if catalog.take_wish_for_write_back() {
            self.relieve(true);
            ensure(self.files.values().all(|file| file.round.is_none()), Error::Blocked)?;
        }
        verdict
    }

    /// Succeeds if `bytes` are available, and blocks while they may yet become so.
    fn require(&mut self, catalog: &mut Catalog, ino: Ino, bytes: u64) -> Result<()> {
        let verdict = catalog.require(bytes, Some(ino));
        self.reconsider(catalog, verdict)
    }

    /// Like `require`, for data of that file in all its copies.
    pub fn require_data(&mut self, catalog: &mut Catalog, ino: Ino, bytes: u64) -> Result<()> {
        // What a tree has set aside is for its writers, and not for background moves.
        if self.files.get(&ino).is_none_or(|file| !file.is_rewritten || file.write_handles > 0) {
            catalog.draw_for_data(ino, bytes);
        }
        let verdict = catalog.require_data(ino, bytes);
        if verdict == Err(Error::NoSpace)
            && self.files.get(&ino).is_some_and(|it| it.write_handles > 0)
        {
            let borrowed = self.borrowed_bytes(catalog).total();
            ensure(catalog.unspoken_for(ino) + borrowed < bytes.max(1), Error::Blocked)?;
        }
        self.reconsider(catalog, verdict)
    }

    /// The space that rewrites have taken for the moment. They free as much when they end.
    pub fn borrowed_bytes(&self, catalog: &Catalog) -> ByCopies {
        let mut bytes = ByCopies::default();
        for (&ino, file) in &self.files {
            if !file.relocate.is_empty() && file.write_handles == 0 {
                bytes[catalog.meta().policy(ino).copies] += file.unrecorded_bytes();
            }
        }
        bytes
    }

    /// The pages that would need a new block if they were written.
    pub fn unpromised(
        &self,
        catalog: &Catalog,
        ino: Ino,
        mut pages: Range<u64>,
    ) -> Vec<Range<u64>> {
        let mut needy = Vec::new();
        while !pages.is_empty() {
            let (address, len) = self.placement(catalog, ino, pages.clone());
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
    fn require_room_to_split(&mut self, catalog: &mut Catalog, ino: Ino) -> Result<()> {
        // A quick bound, which spares nearly every write the walk over the files.
        if catalog.has_room_to_split(self.pool.buffers()) {
            return Ok(());
        }
        let is_preallocated = |ino: Ino| catalog.extents(ino).iter().any(|e| !e.is_written());
        let splitting: Vec<(Ino, u64)> = (self.files.iter())
            .filter(|(ino, file)| file.pending_bytes() > 0 && is_preallocated(**ino))
            .map(|(&ino, file)| (ino, (file.dirty.count() + file.writing.count()) as u64))
            .collect();
        if catalog.has_room_to_split(splitting.iter().map(|(_, spans)| spans).sum()) {
            return Ok(());
        }
        splitting.iter().for_each(|&(ino, _)| self.keep_flushing(ino));
        ensure(splitting.is_empty(), Error::Blocked)?;
        self.require(catalog, ino, 0)
    }

    /// Like `require_data`, for `pages` that may need no new blocks once a commit has thawed their own.
    fn require_for(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        pages: &Range<u64>,
        bytes: u64,
    ) -> Result<()> {
        let verdict = self.require_data(catalog, ino, bytes);
        if verdict == Err(Error::NoSpace)
            && extents::clipped(catalog.extents(ino), pages.clone())
                .any(|e| catalog.space().is_frozen(&e.blocks()))
        {
            catalog.await_commit(catalog.journal().latest())?;
        }
        verdict
    }

    /// Holds a block for each of `pages` that needs one, first from what `held` has set aside.
    pub fn promise(
        &mut self,
        catalog: &mut Catalog,
        ino: Ino,
        pages: Range<u64>,
        held: &mut Earmark,
    ) -> Result<()> {
        let needy = self.unpromised(catalog, ino, pages.clone());
        let bytes: u64 = needy.iter().map(|run| run.end - run.start).sum();
        let mapped = catalog.extents(ino);
        let splits =
            bytes > 0 || extents::overlapping(mapped, &pages).iter().any(|e| !e.is_written());
        catalog.check_room_for_write(ino, splits)?;
        if catalog.tree_of(ino).is_some() {
            let growing = catalog.growing_pages(ino, &needy);
            catalog.check_limits(ino, covered(&growing, &pages))?;
        }
        // A session that has paid for the blocks and for their extents never waits here.
        let cost = Catalog::with_metadata(bytes);
        let prepaid = cost.min(held.bytes());
        if bytes > prepaid {
            self.require_for(catalog, ino, &pages, bytes - prepaid)?;
        } else if splits && (bytes == 0 || prepaid < cost) {
            self.require_room_to_split(catalog, ino)?;
        }
        catalog.release_earmark(held, prepaid);
        self.note_promise(catalog, ino, needy);
        Ok(())
    }

    pub(super) fn note_promise(&mut self, catalog: &mut Catalog, ino: Ino, needy: Vec<Range<u64>>) {
        if let Some(file) = self.files.get_mut(&ino) {
            catalog.promise(
                &mut file.promise,
                ino,
                needy.iter().map(|run| run.end - run.start).sum(),
            );
            catalog.add_pending(ino, catalog.growing_pages(ino, &needy));
            file.promised.extend(needy);
        }
    }

    /// The pages will not be written.
    pub(super) fn unpromise(&mut self, catalog: &mut Catalog, ino: Ino, pages: Range<u64>) {
        catalog.remove_pending(ino, pages.clone());
        self.redeem_promise(catalog, ino, pages);
    }

    /// The pages have got their blocks.
    pub(super) fn redeem_promise(&mut self, catalog: &mut Catalog, ino: Ino, pages: Range<u64>) {
        if let Some(file) = self.files.get_mut(&ino).filter(|_| !pages.is_empty()) {
            catalog.unpromise(&mut file.promise, covered(&file.promised, &pages));
            file.promised.remove(pages.clone());
            file.relocate.remove(pages);
        }
    }
}
