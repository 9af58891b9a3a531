//! Opens and closes files, and passes the calls on an open file to whoever serves them.

use super::Volume;
use crate::base::{Error, FileOffset, Result, ensure};
use crate::catalog::Transaction;
use crate::edit::ranges::{self, Fallocate};
use crate::edit::splice::Splice;
use crate::engine::sync::Sync;
use crate::format::{Ino, Standing};
use crate::handles::{Handle, HandleId, OpenMode};
use crate::host::Caller;
use crate::mover::Change;
use crate::pool_map::Tier;
use crate::streams::{Reserve, Streams, follow_layout};
use crate::streams::{standing::Lifetime, touring::Journey};
use std::ops::Range;

impl Volume {
    pub fn has_open_files(&self) -> bool {
        self.handles.iter().next().is_some()
    }

    /// Only a file that is open in both directions can be written through a mapping.
    pub fn may_have_mapped_writers(&self) -> bool {
        self.handles.iter().any(|handle| handle.mode.reads && handle.mode.writes)
    }

    pub fn handle(&self, id: HandleId) -> Result<Handle> {
        self.handles.get(id)
    }

    pub fn token(&mut self, id: HandleId) -> Result<u64> {
        self.handles.token(id)
    }

    pub fn handle_with(&self, token: u64) -> Result<HandleId> {
        Ok(self.handles.with_token(token)?.id)
    }

    /// The regular file behind a handle that is open in the given direction, for a call whose time
    /// grows with its extents.
    fn file_to_walk(&self, id: HandleId, writes: bool) -> Result<Ino> {
        let ino = self.handle(id)?.file(self.catalog(), writes)?;
        writes.then(|| self.check_unheld(ino)).transpose()?;
        self.check_time_for(ino).map(|()| ino)
    }

    /// Tells the catalog how programs have the file open now.
    fn note_handles(&mut self, ino: Ino) {
        let file = self.engine.cache.file(ino).filter(|_| !self.catalog().was_deleted(ino));
        let (is_open, is_writing) =
            file.map_or((false, false), |it| (it.is_open(), it.is_open_for_writing()));
        self.engine.catalog.note_handles(ino, is_open, is_writing);
    }

    pub fn open_file(&mut self, ino: Ino, mode: OpenMode, opener: Caller) -> Result<HandleId> {
        ensure(!self.catalog().was_deleted(ino), Error::Stale)?;
        if mode.writes {
            self.catalog().attrs(ino).and(self.catalog().check_writable())?;
            self.check_unheld(ino)?;
        }
        self.engine.cache.open(&self.engine.catalog, ino, mode.writes)?;
        self.note_handles(ino);
        let engine = &mut self.engine;
        engine.refresh_file(ino, FileOffset::BEYOND);
        self.unlinked.spare(ino);
        let may_stream = self.streams.reservations().has_any()
            || engine.attrs(ino).is_ok_and(|attrs| attrs.media);
        let process = may_stream.then(|| crate::host::process::process_of(opener.tid)).flatten();
        let handle = self.handles.open(ino, mode, opener, process);
        self.streams.open(engine, handle);
        Ok(handle.id)
    }

    /// Whether the kernel's page cache should be bypassed. It would hide a client's position, and
    /// let a bulk reader lock pages that a player needs. An empty file may be a new recording.
    pub fn wants_direct(&self, ino: Ino) -> bool {
        let (engine, threshold) = (&self.engine, self.catalog().media_threshold());
        engine.cache.file(ino).is_some_and(|file| file.is_open_for_writing())
            || engine.attrs(ino).is_ok_and(|attrs| attrs.media || attrs.size >= threshold)
    }

    /// Fails if data that was written to the handle's file is lost.
    pub fn check_intact(&self, id: HandleId) -> Result<()> {
        let file = self.engine.cache.file(self.handle(id)?.ino);
        ensure(file.is_none_or(|file| !file.has_lost_data()), Error::Io)
    }

    pub fn close(&mut self, id: HandleId) {
        let Some(Handle { ino, mode, .. }) = self.handles.close(id) else { return };
        let engine = &mut self.engine;
        self.ports.close(id);
        self.streams.close(engine, id);
        engine.cache.close(&engine.catalog, ino, mode.writes);
        engine.refresh_file(ino, FileOffset::BEYOND);
        engine.catalog.end_loan(id.0);
        self.note_handles(ino);
        self.settle();
        self.unlinked.reap(&mut self.engine, ino);
    }

    /// Makes durable all metadata, and all data that was written to `only`, or to any file.
    pub fn sync(&mut self, sync: &mut Sync, only: Option<Ino>) -> Result<()> {
        sync.advance(&mut self.engine, only)?;
        // The kernel has held up the file's recorder meanwhile.
        let recorder = only.and_then(|ino| self.engine.cache.file(ino)?.writer());
        self.streams.note_wait(
            &self.engine,
            recorder,
            None,
            self.engine.now() - self.request.arrived,
        );
        Ok(())
    }

    pub fn fallocate(
        &mut self,
        handle: HandleId,
        range: Range<u64>,
        how: Fallocate,
        caller: Caller,
    ) -> Result<()> {
        let ino = self.file_to_walk(handle, true)?;
        ranges::fallocate(&mut self.engine, ino, range, how, caller)
    }

    /// The first offset from `offset` on that is data, or that is a hole.
    pub fn seek(&mut self, handle: HandleId, offset: FileOffset, to_data: bool) -> Result<u64> {
        let ino = self.handle(handle)?.ino;
        self.check_time_for(ino)?;
        ranges::seek(&self.engine, ino, offset, to_data)
    }

    /// Makes the target share the source's bytes, and returns how many of them it did.
    pub fn clone_range(
        &mut self,
        from: (HandleId, FileOffset),
        to: (HandleId, FileOffset),
        len: u64,
        caller: Caller,
    ) -> Result<u64> {
        let (source, target) = (self.file_to_walk(from.0, false)?, self.file_to_walk(to.0, true)?);
        // The kernel copies what would have too few copies if it were shared, would depend on flash, or would
        // lie whole where a reservation counts on stripes.
        let [given, needed] = [source, target].map(|ino| self.catalog().want_as(ino, true));
        ensure(
            given.copies >= needed.copies
                && (given.chunk_bytes == needed.chunk_bytes
                    || !self.catalog().meta().policy(target).is_striped_by_itself())
                && (given.tier != Tier::Flash || needed.tier == Tier::Flash),
            Error::Unsupported,
        )?;
        let len = ranges::clone(&mut self.engine, (source, from.1), (target, to.1), len, caller)?;
        if len > 0 {
            follow_layout(&mut self.engine, self.streams.sessions(), target, to.1);
            self.mover.follow(&self.engine, Change::Placement(Some(target)));
        }
        Ok(len)
    }

    /// Returns when the edit is durable and the fill rule holds.
    pub fn splice(&mut self, splice: &mut Splice) -> Result<()> {
        splice.advance(&mut self.engine, &self.handles, self.streams.sessions(), self.fill_rule)
    }

    /// Admits all members or none, and returns their sessions' ids once the guarantee holds.
    pub fn reserve(&mut self, reserve: &mut Reserve) -> Result<Vec<u64>> {
        let members: Vec<Handle> =
            reserve.tokens().filter_map(|token| self.handles.with_token(token).ok()).collect();
        members.iter().try_for_each(|member| self.check_time_for(member.ino))?;
        let result = self.streams.reserve(&mut self.engine, &self.handles, reserve);
        let lack = self.engine.catalog.take_lack();
        if reserve.lacks_space()
            && (self.unlinked.give_way(&mut self.engine) || self.make_room(lack)?)
        {
            return Err(Error::Blocked);
        }
        self.settle();
        members.into_iter().for_each(|member| self.open_port(member));
        result
    }

    pub fn end_session(&mut self, handle: HandleId) {
        self.streams.end_session(&mut self.engine, handle);
    }

    /// Gives the handle's session that itinerary, and returns its id once the guarantee holds.
    pub fn travel(&mut self, handle: HandleId, journey: &mut Journey) -> Result<u64> {
        let handle = self.handle(handle)?;
        ensure(!self.request.must_be_quick, Error::Unfinished)?;
        let result = self.streams.travel(&mut self.engine, handle, journey);
        self.settle();
        self.open_port(handle);
        result
    }

    /// Sets a reservation on the handle's file or tree. A stored one takes the place of any in that direction.
    pub fn add_reservation(
        &mut self,
        handle: HandleId,
        writes: bool,
        terms: Standing,
        lifetime: Lifetime,
        caller: Caller,
    ) -> Result<()> {
        let handle = self.handle(handle)?;
        let add = |this: &mut Self| {
            this.streams.add_reservation(
                &mut this.engine,
                handle,
                (writes, terms, lifetime),
                caller,
            )
        };
        let verdict = add(self);
        let may_stripe =
            !writes && matches!((&verdict, lifetime), (Err(Error::Refused(_)), Lifetime::Stored));
        match may_stripe.then(|| self.auto_layout(handle.ino, terms, caller)).flatten() {
            Some((disks, count)) if count >= terms.streams as usize => {
                self.stripe_for_reservation(handle.ino, disks)?;
                add(self).inspect_err(|_| self.end_unneeded_stripes())
            }
            _ => verdict.inspect(|()| self.hurry_awaited_moves(handle.ino)),
        }
    }

    /// Removes the stored reservations and the bookings of the handle's file in these directions. Returns
    /// how many reservations there were, and the bookings' ids.
    pub fn remove_reservations(
        &mut self,
        handle: HandleId,
        directions: &[bool],
        caller: Caller,
    ) -> Result<(usize, Vec<u64>)> {
        let ino = self.handle(handle)?.ino;
        caller.check_manages(self.catalog().attrs(ino)?.uid)?;
        Streams::check_may_end(&self.engine, ino, directions, caller)?;
        let change = Transaction::default();
        let removed = self.streams.remove_reservations(&mut self.engine, change, ino, directions);
        removed.inspect(|_| self.end_unneeded_stripes())
    }

    /// Ends all reservations and sessions of a user, and counts them.
    pub fn revoke(&mut self, owner: u32, caller: Caller) -> Result<usize> {
        ensure(caller.may_end(owner), Error::NotOwner)?;
        self.streams.revoke(&mut self.engine, owner).inspect(|_| self.end_unneeded_stripes())
    }

    /// How many streams the caller could reserve on these terms now, in place of the file's own.
    pub fn streams_that_fit(
        &self,
        ino: Ino,
        writes: bool,
        terms: Standing,
        caller: Caller,
    ) -> Result<usize> {
        ensure(terms.is_valid(), Error::Invalid("the rate, burst or tolerance is out of range"))?;
        let terms = Standing { owner: caller.uid, ..terms };
        let striped = (!writes).then(|| self.auto_layout(ino, terms, caller)).flatten();
        let count = self.streams.streams_that_fit(&self.engine, ino, writes, terms);
        Ok(count.max(striped.map_or(0, |it| it.1)))
    }

    /// Whether a reservation for reading is set on the file or above it, whomever it serves.
    pub fn is_reserved_for_reading(&self, ino: Ino) -> bool {
        let above = self.catalog().meta().above(ino);
        self.streams.reservations().iter().any(|(_, r)| !r.writes && above.contains_key(&r.ino))
    }
}
