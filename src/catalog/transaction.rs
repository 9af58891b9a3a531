//! The one way to change metadata: a list of records that takes effect whole or not at all, and
//! that works out its own cost.

use super::books::{Cost, MAX_FILE_EXTENTS};
use super::journal::COMMIT_AGE;
use super::trees::Touched;
use super::{Catalog, Mode};
use crate::base::{DiskAddress, Error, Result, ensure};
use crate::device::{BLOCK, block_floor};
use crate::format::{Attrs, Extent, Ino, MAX_FILE_BYTES, Record};
use crate::meta::extents::{self, Change};
use crate::meta::weight::Weight;
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range};

const BOOKED_AT_ONCE: usize = 4096;

enum Step<'a> {
    Record(Record),
    Update(Ino, Box<dyn FnOnce(&mut Attrs) + 'a>),
}

/// Its steps take effect in order, in [`Catalog::commit`].
#[derive(Default)]
#[must_use]
pub struct Transaction<'a> {
    steps: Vec<Step<'a>>,
    /// Blocks that were allocated for it. They go back if it is refused.
    allocated: Vec<Range<DiskAddress>>,
}

impl From<Record> for Transaction<'_> {
    fn from(record: Record) -> Self {
        Self { steps: vec![Step::Record(record)], allocated: Vec::new() }
    }
}

impl<'a> Transaction<'a> {
    /// It takes over blocks that were just allocated.
    pub(super) fn of_blocks(allocated: Range<DiskAddress>) -> Self {
        Self { steps: Vec::new(), allocated: vec![allocated] }
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn record(&mut self, record: Record) {
        self.steps.push(Step::Record(record));
    }

    /// Changes an inode's attributes, as the steps before have left them.
    pub fn update(&mut self, ino: Ino, change: impl FnOnce(&mut Attrs) + 'a) {
        self.steps.push(Step::Update(ino, Box::new(change)));
    }

    /// Makes `range` of the file hold exactly `extents`, whose blocks some file has already.
    pub fn remap(&mut self, ino: Ino, range: Range<u64>, extents: &[Extent]) {
        if !range.is_empty() {
            Record::maps(ino, range, false, extents).into_iter().for_each(|map| self.record(map));
        }
    }

    /// Makes `pages` hold `extent`, whose blocks are the file's alone or were just `allocated`.
    pub fn map_own(
        &mut self,
        ino: Ino,
        pages: Range<u64>,
        extent: Extent,
        allocated: Option<Range<DiskAddress>>,
    ) {
        let (start, end) = (pages.start, pages.end);
        self.record(Record::Map { ino, start, end, fresh: true, extents: vec![extent] });
        self.allocated.extend(allocated);
    }

    fn subjects(&self) -> impl Iterator<Item = Ino> {
        self.steps.iter().map(|step| match step {
            Step::Record(record) => record.subject(),
            Step::Update(ino, _) => *ino,
        })
    }

    fn records(&self) -> impl Iterator<Item = &Record> {
        self.steps.iter().filter_map(|step| match step {
            Step::Record(record) => Some(record),
            Step::Update(..) => None,
        })
    }
}

/// What the steps so far do to one file's extents.
#[derive(Default)]
struct Remapping {
    /// Where the catalog no longer shows what a later step will find.
    touched: RangeSet<u64>,
    /// Ranges that lose their present extents.
    cleared: Vec<Range<u64>>,
    /// At least as many as the file gains.
    growth: i64,
}

impl Remapping {
    /// Counts a step that clears `range`, puts `added` extents in, and changes nothing past `end`.
    fn count(&mut self, mapped: &[Extent], range: Range<u64>, added: usize, end: u64) {
        self.growth += added as i64;
        if self.touched.overlaps(&range) {
            self.growth += 1;
        } else {
            let met = extents::overlapping(mapped, &range);
            let kept_before = met.first().is_some_and(|first| first.offset < range.start);
            let kept_after = met.last().is_some_and(|last| last.end() > range.end);
            self.growth += i64::from(kept_before) + i64::from(kept_after) - met.len() as i64;
            self.cleared.push(range.clone());
        }
        self.touched.extend(Some(range.start..end).filter(|touched| !touched.is_empty()));
    }
}

impl Catalog {
    /// What a record that leaves the extents alone adds to the metadata, at most.
    fn weigh(&self, record: &Record) -> Weight {
        let (meta, ino) = (&self.meta, record.subject());
        let side = |new: bool, old: bool| Weight::SIDE_RECORD * (i64::from(new) - i64::from(old));
        match record {
            Record::Inode { attrs, .. } if meta.get(ino).is_none() => Weight::inode(attrs.kind()),
            Record::Link { name, .. } if meta.child(ino, name).is_none() => Weight::entry(name),
            Record::Unlink { name, .. } => Weight::entry(name) * -1,
            Record::Target { target, .. } => Weight::text(target),
            Record::Xattr { name, value, .. } => {
                Weight::xattr(name, value.as_deref()) - Weight::xattr(name, meta.xattr(ino, name))
            }
            Record::Profile { profile, .. } => {
                side(profile.is_some(), meta.profiles.contains_key(&ino))
            }
            Record::Policy { policy, .. } => {
                side(policy.is_some(), meta.policies.contains_key(&ino))
            }
            Record::Booking { id, booking, .. } => {
                Weight::BOOKING
                    * (i64::from(booking.is_some())
                        - i64::from(meta.bookings.contains_key(&(ino, *id))))
            }
            Record::Standing { write, standing, .. } => {
                side(standing.is_some(), meta.standing.contains_key(&(ino, *write)))
            }
            Record::Inode { .. }
            | Record::Link { .. }
            | Record::Drop { .. }
            | Record::Map { .. }
            | Record::Shift { .. }
            | Record::Checkpoint { .. }
            | Record::Clock { .. }
            | Record::Downtimes { .. }
            | Record::Scrub { .. } => Weight::default(),
            // A full volume needs these most, so they live on the spare room in the log's reserve.
            Record::Retention { .. } | Record::Hold { .. } => Weight::default(),
            Record::Sums { runs, .. } => Weight::SECTION + Weight::RUN * (2 * runs.len() as i64),
            Record::Flag { .. } | Record::Lost { .. } => Weight::RANGE,
        }
    }

    fn cost(&self, change: &Transaction<'_>) -> Result<Cost> {
        let (mut cost, mut files) = (Cost::default(), BTreeMap::<Ino, Remapping>::new());
        for record in change.records() {
            let (ino, weight) = (record.subject(), self.weigh(record));
            cost.growth += weight;
            cost.in_tree = cost.in_tree.or_else(|| self.tree_of(ino).map(|_| ino));
            cost.deletes |= weight.log_bytes < 0;
            match *record {
                Record::Inode { .. } => cost.files += u64::from(self.meta.get(ino).is_none()),
                Record::Map { start, end, ref extents, .. } => {
                    let file = files.entry(ino).or_default();
                    file.count(self.extents(ino), start..end, extents.len(), end);
                    cost.stated_extents += extents.len() as u64;
                }
                Record::Shift { from, to, .. } => {
                    let file = files.entry(ino).or_default();
                    file.count(self.extents(ino), from.min(to)..from, 0, MAX_FILE_BYTES);
                }
                _ => {}
            }
        }
        for (&ino, file) in &files {
            let count = self.extents(ino).len().saturating_add_signed(file.growth as isize);
            ensure(file.growth <= 0 || count <= MAX_FILE_EXTENTS, Error::TooLarge)?;
            cost.growth += Weight::EXTENT * file.growth;
        }
        // Blocks that go from one place may come back in another, unless no extent is stated.
        let cleared = files.iter().filter(|_| cost.stated_extents == 0).flat_map(|(&ino, file)| {
            file.cleared.iter().flat_map(move |range| self.freed_by_clearing(ino, range.clone()))
        });
        for bytes in cleared.take(1024) {
            cost.freed_bytes += bytes;
            cost.deletes = true;
        }
        Ok(cost)
    }

    /// For each extent of the range, the bytes in whole blocks that no other extent has.
    fn freed_by_clearing(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = u64> {
        extents::clipped(self.extents(ino), range).map(|part| {
            let start = block_floor(part.address() + (BLOCK - 1));
            let end = block_floor(part.address() + part.len);
            if start < end { end - start - self.space.shared_within(&(start..end)) } else { 0 }
        })
    }

    /// Gives up a transaction, with the blocks that were allocated for it.
    pub fn abandon(&mut self, change: Transaction<'_>) {
        change.allocated.into_iter().for_each(|blocks| self.space.free(blocks));
    }

    /// Makes the change, or refuses it and changes nothing. It is durable after the next commit.
    pub fn commit(&mut self, change: Transaction<'_>) -> Result<()> {
        let verdict = self.check_writable().and_then(|()| self.cost(&change));
        let verdict = verdict.and_then(|cost| self.afford(&cost));
        self.transactions += u64::from(verdict.is_ok());
        if verdict.is_ok() {
            for (first, bytes) in self.apply(change) {
                self.trees.adjust(first, |_, tree| tree.note_growth(bytes, self.now));
            }
        } else {
            self.abandon(change)
        }
        verdict
    }

    /// Records that these `parts` of the file were written to `extent`. Their promise has paid.
    pub fn record_write(
        &mut self,
        ino: Ino,
        parts: impl Iterator<Item = Range<u64>>,
        extent: Extent,
        allocated: Option<Range<DiskAddress>>,
    ) {
        let mut change = Transaction { steps: Vec::new(), allocated: Vec::from_iter(allocated) };
        for (part, written) in parts.filter_map(|part| Some((part.clone(), extent.clip(&part)?))) {
            if !extents::clipped(self.extents(ino), part.clone()).eq([written]) {
                change.map_own(ino, part, written, None);
            }
        }
        change.update(ino, |attrs| attrs.size = attrs.size.max(extent.end()));
        self.apply(change);
    }

    /// Records that these bytes were accepted and could not be written.
    pub fn record_loss(&mut self, ino: Ino, Range { start, end }: Range<u64>) {
        if self.mode == Mode::Writable && start < end {
            let mut change = Transaction::from(Record::Lost { ino, start, end, lost: true });
            change.update(ino, move |attrs| attrs.size = attrs.size.max(end));
            self.apply(change);
            self.damage_reports += 1;
        }
    }

    /// These bytes have been written again, or are gone.
    pub fn forget_loss(&mut self, ino: Ino, bytes: &Range<u64>) {
        if self.meta.lost.get(&ino).is_some_and(|lost| lost.overlaps(bytes)) {
            let (start, end) = (bytes.start, bytes.end.min(MAX_FILE_BYTES));
            self.note(Record::Lost { ino, start, end, lost: false });
            self.damage_reports += 1;
        }
    }

    /// Removes an inode that has no name, which costs nothing.
    pub fn drop_inode(&mut self, ino: Ino) {
        self.deleted.remove(&ino);
        self.apply(Record::Drop { ino }.into());
    }

    pub fn has_unbooked(&self) -> bool {
        !self.unbooked.is_empty()
    }

    /// Takes some of the extents that a large change has removed out of the books. Says whether
    /// there were any.
    pub fn book_some(&mut self) -> bool {
        let Some((commit, extents)) = self.unbooked.last_mut() else { return false };
        let (commit, live_bytes) = (*commit, self.meta.live_bytes());
        let some = extents.drain(extents.len().saturating_sub(BOOKED_AT_ONCE)..);
        let unused =
            self.space.rebook(std::iter::empty(), some.map(|extent| extent.blocks()), commit);
        self.unbooked.pop_if(|(_, extents)| extents.is_empty());
        unused.into_iter().for_each(|blocks| self.let_go(blocks, commit));
        self.journal.note_shed(live_bytes.saturating_sub(self.meta.live_bytes()));
        self.space.settle(self.journal.durable());
        self.journal.need_commit_by(self.now + COMMIT_AGE);
        true
    }

    /// Brings the trees up to date with a transaction that has mapped the `new` extents. Returns those
    /// that have grown by it, and by how much.
    fn follow_in_trees(&mut self, touched: Vec<Touched>, new: &[Extent]) -> Vec<(Ino, u64)> {
        let has_shared = !touched.is_empty() && self.space.shares_any(new);
        for &(ino, before) in &touched {
            if self.trees.get(ino).is_some() && !self.attrs(ino).is_ok_and(|attrs| attrs.nlink > 0)
            {
                self.set_tree(ino, None);
            }
            self.trees.follow(&self.meta, &self.space, (ino, before), has_shared);
        }
        let grown = touched.into_iter().filter_map(|(_, before)| {
            let (listing, size) = before?;
            Some((listing.tree, self.trees.get(listing.tree)?.size().checked_sub(size)?))
        });
        grown.filter(|(_, bytes)| *bytes > 0).collect()
    }

    /// Returns the trees that have grown, and by how much.
    fn apply(&mut self, change: Transaction<'_>) -> Vec<(Ino, u64)> {
        if change.records().any(|it| matches!(it, Record::Retention { .. } | Record::Hold { .. })) {
            self.start_steady_time();
        }
        self.record_time();
        let touched = self.trees.touch(&self.meta, change.subjects());
        let (commit, mut remapped) = (self.journal.open(), Change::default());
        let (live_bytes, lossy_files) = (self.meta.live_bytes(), self.meta.lost.len());
        for step in change.steps {
            let mut record = match step {
                Step::Record(record) => record,
                Step::Update(ino, update) => {
                    let Ok(mut attrs) = self.attrs(ino) else { continue };
                    update(&mut attrs);
                    Record::Inode { ino, attrs }
                }
            };
            if let Record::Inode { ino, attrs } = &mut record
                && self.steady_time.is_some()
                && !self.attrs(*ino).is_ok_and(|old| old.mtime == attrs.mtime)
            {
                self.stamp(attrs);
            }
            // The unused part of a block that is cut in two still holds bytes of the last commit.
            let cuts = match record {
                Record::Map { fresh: false, start, end, .. } => vec![start, end],
                Record::Shift { from, to, .. } => vec![from, to],
                _ => Vec::new(),
            };
            for around in cuts.into_iter().map(|cut| cut.saturating_sub(1)..cut + 1) {
                for edge in extents::clipped(self.meta.extents(record.subject()), around) {
                    self.space.freeze(edge.blocks(), commit);
                }
            }
            let extents = self.meta.apply(&record);
            self.trees.remap(&touched, record.subject(), &extents);
            remapped.join(extents);
            match record {
                Record::Retention { ino, retention } => self.set_tree(ino, retention),
                Record::Hold { ino, .. } => self.follow_hold(ino),
                _ => {}
            }
            self.journal.append(&record, self.now + COMMIT_AGE);
        }
        self.damage_reports += u64::from(self.meta.lost.len() != lossy_files);
        self.space.set_most_copies(self.meta.copies().1);
        let known = &self.meta.blocks;
        let mut changed = remapped.old.iter().chain(&remapped.new);
        // A file may have taken over bad blocks, or be rid of them.
        self.damage_reports +=
            u64::from(known.has_bad() && changed.any(|extent| known.is_bad(&extent.blocks())));
        self.damage_reports += u64::from(!remapped.old.is_empty() && self.pool_map().is_degraded());
        // Blocks that are counted for too long are only safer.
        if remapped.old.len() > BOOKED_AT_ONCE {
            self.unbooked.push((commit, std::mem::take(&mut remapped.old)));
        }
        let old = remapped.old.iter().map(Extent::blocks).chain(change.allocated);
        for blocks in self.space.rebook(remapped.new.iter().map(Extent::blocks), old, commit) {
            self.let_go(blocks, commit);
        }
        // A range that was zeroed keeps its blocks, but they hold no data any more.
        for extent in remapped.new.iter().filter(|extent| !extent.is_written()) {
            if self.coverage.lacks_sums(&extent.blocks())
                && self.space.shared_within(&extent.blocks()) == 0
            {
                self.coverage.remove_unsummed(&extent.blocks());
            }
        }
        self.journal.note_shed(live_bytes.saturating_sub(self.meta.live_bytes()));
        self.follow_in_trees(touched, &remapped.new)
    }
}
