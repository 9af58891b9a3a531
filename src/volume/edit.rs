//! Splices: several replacements of byte ranges in one file, as one atomic edit.

use super::fill_rule::FillRule;
use super::handles::{Handle, HandleId};
use super::ranges::byte_range;
use super::sync::Sync;
use super::{Caller, Volume};
use crate::catalog::{MAX_FILE_EXTENTS, Transaction};
use crate::engine::rewrite::Rewrite;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Extent, Ino, MAX_FILE_BYTES, Record};
use crate::meta::extents::ExtentMap;
use std::ops::Range;

/// Replaces `remove` bytes at `offset` with `length` bytes of a source. All offsets are those from
/// before the edit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replacement {
    pub offset: u64,
    pub remove: u64,
    /// The token of a handle that is open for reading.
    pub source: u64,
    pub source_offset: u64,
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

impl Splice {
    pub fn new(target: HandleId, replacements: Vec<Replacement>, caller: Caller) -> Self {
        Self { target, replacements, caller, applied: false, merging: None, sync: Sync::default() }
    }
}

/// One replacement, ready to apply.
struct Step {
    removed: Range<u64>,
    inserted: Range<u64>,
    extents: Vec<Extent>,
}

impl Volume {
    pub(super) fn fill_rule(&self) -> FillRule {
        FillRule { fill: self.options.fill, cluster_bytes: self.catalog().space().cluster_bytes }
    }

    /// Returns when the edit is durable and the fill rule holds.
    pub fn splice(&mut self, splice: &mut Splice) -> Result<()> {
        let ino = self.file_of(splice.target, true)?;
        if !splice.applied {
            let cuts = self.apply_splice(ino, splice)?;
            splice.applied = true;
            let merges = self.fill_rule().merges(self.catalog().extents(ino), cuts);
            splice.merging = Some(self.engine.store.begin_rewrite(ino, merges));
        }
        if let Some(mut merging) = splice.merging.take() {
            // The edit stands even if there is no space for the merges.
            if self.engine.store.advance_rewrite(&mut merging) == Err(Error::Blocked) {
                splice.merging = Some(merging);
                return Err(Error::Blocked);
            }
            self.engine.store.end_rewrite(merging);
            self.follow_layout(ino, u64::MAX);
        }
        self.sync(&mut splice.sync, Some(ino))
    }

    /// Checks the replacements, and waits until all that they touch is on the disk.
    fn prepare_steps(&mut self, ino: Ino, replacements: &[Replacement]) -> Result<Vec<Step>> {
        let (size, mut floor) = (self.store().attrs(ino)?.size, 0);
        let (mut steps, mut clean) = (Vec::new(), Ok(()));
        for part in replacements {
            let removed =
                byte_range(part.offset, part.remove).ok().filter(|range| range.end <= size);
            let removed =
                removed.ok_or(Error::Invalid("the range reaches past the end of the file"))?;
            ensure(
                removed.start >= floor,
                Error::Invalid("the ranges overlap or are out of order"),
            )?;
            floor = removed.end;
            let mut extents = Vec::new();
            if part.length > 0 {
                let source = self.file_of(self.handle_with(part.source)?, false)?;
                let size = self.store().attrs(source)?.size;
                let read = byte_range(part.source_offset, part.length)
                    .ok()
                    .filter(|range| range.end <= size);
                let read =
                    read.ok_or(Error::Invalid("the range reaches past the end of the source"))?;
                ensure(
                    read.end <= self.shareable_end(source),
                    Error::InUse("the source's end is being recorded"),
                )?;
                clean = clean.and(self.engine.store.quiesce(source, read.clone()));
                extents = self.copy_extents(source, read, part.offset);
            }
            steps.push(Step { removed, inserted: byte_range(part.offset, part.length)?, extents });
            ensure(
                steps.iter().map(|step| step.extents.len()).sum::<usize>() <= MAX_FILE_EXTENTS,
                Error::TooLarge,
            )?;
        }
        clean.and(self.engine.store.quiesce(ino, 0..MAX_FILE_BYTES))?;
        Ok(steps)
    }

    /// Refuses to move bytes under a handle whose next write would then land in the wrong place.
    /// One that appends follows the end, and the edit's own handles know of it.
    fn check_other_writers(&self, ino: Ino, splice: &Splice) -> Result<()> {
        let parts = &splice.replacements;
        let is_own = |id: HandleId| {
            id == splice.target || parts.iter().any(|part| self.handle_with(part.source) == Ok(id))
        };
        let is_harmed = |(id, handle): (usize, &Handle)| {
            let Handle { mode, .. } = handle;
            handle.ino == ino && mode.writes && !mode.appends && !is_own(HandleId(id as u64))
        };
        let moves = parts.iter().any(|part| part.remove != part.length);
        ensure(
            !moves || !self.handles.iter().any(is_harmed),
            Error::InUse("another program has the file open for writing"),
        )
    }

    /// Returns the cut points, in the offsets from after the edit.
    fn apply_splice(&mut self, ino: Ino, splice: &Splice) -> Result<Vec<u64>> {
        let first =
            splice.replacements.first().ok_or(Error::Invalid("there is nothing to do"))?.offset;
        ensure(!self.handle(splice.target)?.mode.appends, Error::WrongDirection)?;
        self.catalog().check_writable()?;
        self.check_undisturbed(ino, first)?;
        self.check_other_writers(ino, splice)?;
        let steps = self.prepare_steps(ino, &splice.replacements)?;
        let (mut cuts, mut growth) = (Vec::new(), 0_i64);
        let size = self.store().attrs(ino)?.size;
        for step in &steps {
            cuts.extend(
                [step.inserted.start, step.inserted.end]
                    .map(|cut| cut.saturating_add_signed(growth)),
            );
            growth += step.inserted.end as i64 - step.removed.end as i64;
            ensure(
                size + step.inserted.end <= MAX_FILE_BYTES
                    && growth < (MAX_FILE_BYTES - size) as i64,
                Error::TooLarge,
            )?;
        }
        if self.has_readers(ino) {
            let mut edited = ExtentMap::default();
            edited.replace(0..MAX_FILE_BYTES, self.catalog().extents(ino));
            for step in steps.iter().rev() {
                edited.shift(step.removed.end, step.inserted.end);
                edited.replace(step.inserted.clone(), &step.extents);
            }
            self.check_layout(ino, &edited)?;
        }

        let (mut change, size) = (Transaction::default(), Some(size.saturating_add_signed(growth)));
        for step in steps.iter().rev() {
            if step.removed.end != step.inserted.end {
                change.record(Record::Shift { ino, from: step.removed.end, to: step.inserted.end });
            }
            change.remap(ino, step.inserted.clone(), &step.extents);
        }
        self.finish_change(&mut change, ino, size, splice.caller.if_unprivileged());
        self.engine.store.commit(change)?;
        self.engine.store.follow_change(ino, first..MAX_FILE_BYTES, size);
        self.engine.store.activate(ino).edited = true;
        self.follow_layout(ino, first);
        cuts.dedup();
        Ok(cuts)
    }
}
