//! Splices: several replacements of byte ranges in one file, as one atomic edit.

use super::contents::finish_change;
use super::fill_rule::FillRule;
use super::ranges::{byte_range, copy_extents, shareable_end};
use crate::base::{Error, FileOffset, Result, ensure};
use crate::cache::rewrite::Rewrite;
use crate::catalog::{MAX_FILE_EXTENTS, Transaction};
use crate::device::whole_blocks;
use crate::engine::{Engine, sync::Sync};
use crate::format::{Extent, Ino, MAX_FILE_BYTES, Record};
use crate::handles::{Handle, HandleId, Handles};
use crate::host::Caller;
use crate::meta::extents::ExtentMap;
use crate::streams::layouts::{check_layout, check_undisturbed};
use crate::streams::{follow_layout, has_readers, sessions::Sessions};
use rangemap::RangeSet;
use std::ops::Range;

/// Replaces `remove` bytes at `offset` with `length` bytes of a source. All offsets are those from
/// before the edit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replacement {
    pub offset: FileOffset,
    pub remove: u64,
    /// The token of a handle that is open for reading.
    pub source: u64,
    pub source_offset: FileOffset,
    pub length: u64,
}

pub struct Splice {
    target: HandleId,
    replacements: Vec<Replacement>,
    caller: Caller,
    applied: bool,
    merging: Option<Rewrite>,
    sync: Sync,
}

/// One replacement, ready to apply.
struct Step {
    removed: Range<u64>,
    inserted: Range<u64>,
    extents: Vec<Extent>,
}

impl Splice {
    pub fn new(target: HandleId, replacements: Vec<Replacement>, caller: Caller) -> Self {
        Self { target, replacements, caller, applied: false, merging: None, sync: Sync::default() }
    }

    /// Returns when the edit is durable and the fill rule holds.
    pub fn advance(
        &mut self,
        engine: &mut Engine,
        handles: &Handles,
        sessions: &Sessions,
        rule: FillRule,
    ) -> Result<()> {
        let ino = handles.get(self.target)?.file(&engine.catalog, true)?;
        if !self.applied {
            ensure(engine.catalog.meta().holder(ino).is_none(), Error::Held)?;
            let cuts = self.apply(engine, handles, sessions, ino)?;
            self.applied = true;
            let mut merges: RangeSet<u64> =
                rule.merges(engine.catalog.extents(ino), cuts).into_iter().collect();
            // What was pasted from a file with fewer copies, or that must be striped, is written again.
            let short =
                engine.catalog.extents(ino).iter().filter(|extent| {
                    extent.is_written() && engine.catalog.must_rewrite(ino, extent)
                });
            merges.extend(short.map(|extent| whole_blocks(&(extent.offset..extent.end()))));
            let merges = Vec::from_iter(merges);
            self.merging = Some(engine.cache.begin_rewrite(&engine.catalog, ino, merges)?);
        }
        if let Some(mut merging) = self.merging.take() {
            // The edit stands even if there is no space for the merges.
            if engine.cache.advance_rewrite(&mut engine.catalog, &mut merging)
                == Err(Error::Blocked)
            {
                self.merging = Some(merging);
                return Err(Error::Blocked);
            }
            engine.cache.end_rewrite(&engine.catalog, merging);
            follow_layout(engine, sessions, ino, FileOffset::BEYOND);
        }
        self.sync.advance(engine, Some(ino)).map_err(|error| self.explain(error))
    }

    /// What to tell the caller of an error, so that an edit that stands is not made again.
    pub fn explain(&self, error: Error) -> Error {
        if self.applied && error != Error::Blocked { Error::NotDurable } else { error }
    }

    /// Checks the replacements, and waits until all that they touch is on the disk.
    fn prepare_steps(&self, engine: &mut Engine, handles: &Handles, ino: Ino) -> Result<Vec<Step>> {
        let (size, mut floor) = (engine.attrs(ino)?.size, 0);
        let (mut steps, mut clean) = (Vec::new(), Ok(()));
        for part in &self.replacements {
            let removed =
                byte_range(part.offset, part.remove).ok().filter(|range| range.end <= size);
            let removed =
                removed.ok_or(Error::Invalid("the range reaches past the end of the file"))?;
            let is_in_order = removed.start >= floor;
            ensure(is_in_order, Error::Invalid("the ranges overlap or are out of order"))?;
            floor = removed.end;
            let mut extents = Vec::new();
            if part.length > 0 {
                let source = handles.with_token(part.source)?.file(&engine.catalog, false)?;
                let size = engine.attrs(source)?.size;
                let read = byte_range(part.source_offset, part.length)
                    .ok()
                    .filter(|range| range.end <= size);
                let read =
                    read.ok_or(Error::Invalid("the range reaches past the end of the source"))?;
                let is_shareable = read.end <= shareable_end(engine, source);
                ensure(is_shareable, Error::InUse("the source's end is being recorded"))?;
                clean = clean.and(engine.cache.quiesce(&engine.catalog, source, read.clone()));
                engine.catalog.note_sharing(source);
                extents = copy_extents(engine, source, read, part.offset);
            }
            steps.push(Step { removed, inserted: byte_range(part.offset, part.length)?, extents });
            let count: usize = steps.iter().map(|step| step.extents.len()).sum();
            ensure(count <= MAX_FILE_EXTENTS, Error::TooLarge)?;
        }
        clean.and(engine.cache.quiesce(&engine.catalog, ino, 0..MAX_FILE_BYTES))?;
        Ok(steps)
    }

    /// Refuses to move bytes under a handle whose next write would then land in the wrong place.
    /// One that appends follows the end, and the edit's own handles know of it.
    fn check_other_writers(&self, handles: &Handles, ino: Ino) -> Result<()> {
        let parts = &self.replacements;
        let sources = || parts.iter().filter_map(|part| handles.with_token(part.source).ok());
        let is_own = |id: HandleId| id == self.target || sources().any(|source| source.id == id);
        let is_harmed = |Handle { id, ino: other, mode, .. }| {
            other == ino && mode.writes && !mode.appends && !is_own(id)
        };
        let moves = parts.iter().any(|part| part.remove != part.length);
        let harms = moves && handles.iter().any(is_harmed);
        ensure(!harms, Error::InUse("another program has the file open for writing"))
    }

    /// Returns the cut points, in the offsets from after the edit.
    fn apply(
        &self,
        engine: &mut Engine,
        handles: &Handles,
        sessions: &Sessions,
        ino: Ino,
    ) -> Result<Vec<u64>> {
        let first =
            self.replacements.first().ok_or(Error::Invalid("there is nothing to do"))?.offset;
        ensure(!handles.get(self.target)?.mode.appends, Error::WrongDirection)?;
        engine.catalog.check_writable()?;
        check_undisturbed(engine, sessions, ino, first)?;
        self.check_other_writers(handles, ino)?;
        let steps = self.prepare_steps(engine, handles, ino)?;
        engine.catalog.check_limits_to_share(ino, steps.iter().flat_map(|step| &step.extents))?;
        let short = steps
            .iter()
            .flat_map(|step| &step.extents)
            .filter(|extent| engine.catalog.must_rewrite(ino, extent));
        if let bytes @ 1.. = short.map(|extent| extent.len).sum() {
            engine.cache.require_data(&mut engine.catalog, ino, bytes)?;
        }
        let (mut cuts, mut growth) = (Vec::new(), 0_i64);
        let size = engine.attrs(ino)?.size;
        for step in &steps {
            let ends = [step.inserted.start, step.inserted.end];
            cuts.extend(ends.map(|cut| cut.saturating_add_signed(growth)));
            growth += step.inserted.end as i64 - step.removed.end as i64;
            let fits = size + step.inserted.end <= MAX_FILE_BYTES;
            ensure(fits && growth < (MAX_FILE_BYTES - size) as i64, Error::TooLarge)?;
        }
        if has_readers(engine, ino) {
            let mut edited = ExtentMap::default();
            edited.replace(0..MAX_FILE_BYTES, engine.catalog.extents(ino));
            for step in steps.iter().rev() {
                edited.shift(step.removed.end, step.inserted.end);
                edited.replace(step.inserted.clone(), &step.extents);
            }
            check_layout(engine, sessions, ino, &edited)?;
        }

        let (mut change, size) = (Transaction::default(), Some(size.saturating_add_signed(growth)));
        for step in steps.iter().rev() {
            if step.removed.end != step.inserted.end {
                change.record(Record::Shift { ino, from: step.removed.end, to: step.inserted.end });
            }
            change.remap(ino, step.inserted.clone(), &step.extents);
        }
        finish_change(&engine.catalog, &mut change, ino, size, self.caller.if_unprivileged());
        engine.commit(change)?;
        engine.cache.follow_change(&mut engine.catalog, ino, first.0..MAX_FILE_BYTES, size);
        engine.cache.note_edited(ino);
        follow_layout(engine, sessions, ino, first);
        cuts.dedup();
        Ok(cuts)
    }
}
