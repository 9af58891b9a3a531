//! Free space, the two zones, and shared blocks. Pure. All numbers are bytes, in whole blocks.
//!
//! The media zone is all space that is not borrowed. The small zone borrows whole clusters from
//! it, and gives each back when it is empty. None of this is stored: a mount derives it from the
//! extents, so the books cannot leak.
//!
//! A block that loses a sharer is not overwritten until the commit that says so is durable. One
//! that loses its last user waits longer; see `releases`. A *leftover* has no user either, but
//! shares a sum with blocks that have. A retired block, which cannot be written, is never handed out.

pub mod allocate;
mod choice;
mod class_runs;
mod emptying;
mod flash;
pub mod refs;
pub mod releases;
mod room;
pub mod runs;
mod stock;

use crate::base::{DiskAddress, common, common_bytes};
use crate::format::Ino;
use crate::pool_map::PoolMap;
pub use choice::Need;
use class_runs::{ClassId, ClassRuns};
pub use emptying::Stretch;
use itertools::Itertools;
use rangemap::{RangeMap, RangeSet};
use releases::Releases;
pub use room::Room;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use stock::Stock;

/// The number of a journal commit.
pub type CommitNumber = u64;

pub struct Space {
    pub cluster_bytes: u64,
    /// How far apart the copies of a log segment need lie. Without it, they lie as far apart as they can.
    pub log_spacing: Option<u64>,
    /// The addresses that the volume has.
    mapped: RangeSet<DiskAddress>,
    mapped_bytes: u64,
    stock: Stock,
    media: ClassRuns,
    small: ClassRuns,
    /// The addresses of the small zone's clusters.
    borrowed: BTreeSet<DiskAddress>,
    /// Clusters that compaction is emptying. Their free blocks are used last.
    draining: ClassRuns,
    /// Free runs that are set aside for files that are growing.
    windows: HashMap<Ino, Range<DiskAddress>>,
    /// Their bytes on each allocation class.
    window_bytes: BTreeMap<ClassId, u64>,
    /// For each block that several extents touch, how many beyond the first.
    sharers: RangeMap<DiskAddress, u64>,
    /// Blocks that may not be overwritten until that commit is durable.
    frozen: VecDeque<(CommitNumber, RangeSet<DiskAddress>)>,
    releases: Releases,
    leftovers: RangeSet<DiskAddress>,
    leftover_bytes: u64,
    retired: RangeSet<DiskAddress>,
    /// Retired blocks that the log does not know of yet.
    newly_retired: Vec<Range<DiskAddress>>,
    /// Retired blocks that nothing uses any more.
    withdrawn_bytes: u64,
}

impl Space {
    /// `used` holds the blocks of every extent and of everything else, `small` those of small files.
    pub fn derive(
        (pool_map, most_copies): (PoolMap, u8),
        cluster_bytes: u64,
        used: impl Iterator<Item = Range<DiskAddress>>,
        small: impl Iterator<Item = Range<DiskAddress>>,
    ) -> Self {
        let mapped = pool_map.regions().mapped();
        let mut space = Self {
            cluster_bytes,
            log_spacing: None,
            mapped_bytes: 0,
            mapped: mapped.clone(),
            stock: Stock::new(pool_map, most_copies),
            media: ClassRuns::default(),
            small: ClassRuns::default(),
            borrowed: BTreeSet::new(),
            draining: ClassRuns::default(),
            windows: HashMap::new(),
            window_bytes: BTreeMap::new(),
            sharers: RangeMap::new(),
            frozen: VecDeque::new(),
            releases: Releases::default(),
            leftovers: RangeSet::new(),
            leftover_bytes: 0,
            retired: RangeSet::new(),
            newly_retired: Vec::new(),
            withdrawn_bytes: 0,
        };
        let ends = small.flat_map(|range| [range.start, range.end - 1]);
        ends.for_each(|address| _ = space.borrowed.insert(address - address % cluster_bytes));
        let mut free_from = DiskAddress::START;
        let free = |space: &mut Self, gap: Range<DiskAddress>| {
            mapped.overlapping(&gap).for_each(|part| space.free(common(part, &gap)));
        };
        for (range, count) in refs::net_change(used, std::iter::empty()) {
            free(&mut space, free_from..range.start);
            free_from = range.end;
            if count > 1 {
                space.sharers.insert(range, count as u64 - 1);
            }
        }
        free(&mut space, free_from..DiskAddress::BEYOND);
        space.restock();
        space
    }

    fn unused_bytes(&self) -> u64 {
        self.media.total() + self.small_free_bytes() + self.window_bytes.values().sum::<u64>()
    }

    /// What the files, the log and the fixed areas hold.
    pub fn used_bytes(&self) -> u64 {
        self.mapped_bytes - self.unused_bytes() - self.coming_bytes() - self.withdrawn_bytes
    }

    /// What will be free after the next commits.
    pub fn releases(&self) -> &Releases {
        &self.releases
    }

    /// Frees the blocks once `commit`, which takes them from their last user, has settled.
    pub fn release(&mut self, blocks: Range<DiskAddress>, commit: CommitNumber) {
        let copies = self.copies_at(blocks.start).unwrap_or(1);
        self.releases.push(blocks, copies, commit);
    }

    pub fn leftovers(&self) -> &RangeSet<DiskAddress> {
        &self.leftovers
    }

    /// Blocks that have no user, and are not free yet.
    pub fn coming_bytes(&self) -> u64 {
        self.releases.bytes().total() + self.leftover_bytes
    }

    /// Keeps blocks that have lost their last user until [`Self::take_leftovers`].
    pub fn keep_leftover(&mut self, blocks: Range<DiskAddress>) {
        self.leftover_bytes += blocks.end - blocks.start;
        self.leftovers.insert(blocks);
    }

    /// Makes leftovers of all that is free within `blocks`.
    pub fn keep_free_as_leftovers(&mut self, blocks: &Range<DiskAddress>) {
        for run in [self.media.remove(blocks), self.small.remove(blocks)].concat() {
            self.keep_leftover(run);
        }
    }

    /// The caller releases them.
    pub fn take_leftovers(&mut self, blocks: &Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let taken: Vec<_> =
            self.leftovers.overlapping(blocks).map(|part| common(part, blocks)).collect();
        self.leftover_bytes -= taken.iter().map(|part| part.end - part.start).sum::<u64>();
        self.leftovers.remove(blocks.clone());
        taken
    }

    pub fn take_newly_retired(&mut self) -> Vec<Range<DiskAddress>> {
        std::mem::take(&mut self.newly_retired)
    }

    pub fn retired_bytes(&self) -> u64 {
        self.retired.iter().map(|run| run.end - run.start).sum()
    }

    pub fn is_retired(&self, blocks: &Range<DiskAddress>) -> bool {
        self.retired.overlaps(blocks)
    }

    /// If the blocks continue a bad area, as much free space again goes with them. So a scratch of
    /// any length costs only a few failed writes.
    pub fn retire(&mut self, blocks: Range<DiskAddress>) {
        let before = blocks.start.checked_sub(1).and_then(|last| self.retired.get(&last));
        let wider = blocks.start..blocks.end + before.map_or(0, |area| blocks.start - area.start);
        self.close_windows_over(&wider);
        for runs in [&mut self.media, &mut self.small, &mut self.draining] {
            for run in runs.remove(&wider) {
                self.withdrawn_bytes += run.end - run.start;
                self.retired.insert(run.clone());
                self.newly_retired.push(run);
            }
        }
        self.newly_retired.push(blocks.clone());
        self.retired.insert(blocks);
    }

    pub fn small_zone_bytes(&self) -> u64 {
        self.borrowed.len() as u64 * self.cluster_bytes
    }

    pub fn small_free_bytes(&self) -> u64 {
        self.small.total() + self.draining.total()
    }

    pub fn shared_bytes(&self) -> u64 {
        self.sharers.iter().map(|(range, _)| range.end - range.start).sum()
    }

    /// Free bytes that lie in media runs of at least `len`.
    pub fn free_in_runs_of(&self, len: u64) -> u64 {
        let runs = self.media.all().flat_map(|runs| runs.at_least(len));
        runs.map(|run| run.end - run.start).sum::<u64>()
            + self.window_bytes.values().sum::<u64>()
            + self.stock.uncarved_bytes
    }

    /// Half of the media zone's free space lies in runs of at least this length.
    pub fn typical_run(&self) -> u64 {
        let windows = self.windows.values().map(|run| run.end - run.start);
        if self.stock.uncarved_bytes > self.media.total() {
            return self.pool_map().leg_bytes();
        }
        let mut covered = 0;
        let lens = self
            .media
            .all()
            .map(|runs| runs.at_least(0).rev().map(|run| run.end - run.start))
            .kmerge_by(|a, b| a > b);
        let mut enough = lens.skip_while(|len| {
            covered += len;
            covered * 2 < self.media.total()
        });
        enough.next().or(windows.max()).unwrap_or(0).max(crate::device::BLOCK)
    }

    pub fn is_borrowed(&self, address: DiskAddress) -> bool {
        self.borrowed.contains(&self.cluster_of(address).start)
    }

    pub fn cluster_of(&self, address: DiskAddress) -> Range<DiskAddress> {
        (address - address % self.cluster_bytes).span(self.cluster_bytes)
    }

    pub fn free_within(&self, range: &Range<DiskAddress>) -> u64 {
        self.media.bytes_within(range)
            + self.small.bytes_within(range)
            + self.draining.bytes_within(range)
    }

    /// Makes blocks available at once. Only for blocks that nothing durable refers to.
    pub fn free(&mut self, range: Range<DiskAddress>) {
        if range.is_empty() || !self.is_retired(&range) {
            return self.free_sound(range);
        }
        self.withdrawn_bytes += range.end - range.start;
        for sound in self.retired.gaps(&range).collect::<Vec<_>>() {
            self.withdrawn_bytes -= sound.end - sound.start;
            self.free_sound(sound);
        }
    }

    fn free_sound(&mut self, mut range: Range<DiskAddress>) {
        while !range.is_empty() {
            let first = self.cluster_of(range.start).start;
            let next = self.borrowed.range(first..range.end).next().copied();
            if next != Some(first) {
                let end = next.unwrap_or(range.end);
                self.media.insert(range.start..end);
                range.start = end;
                continue;
            }
            let cluster = self.cluster_of(first);
            let end = cluster.end.min(range.end);
            let draining = self.draining.bytes_within(&cluster) > 0;
            let runs = if draining { &mut self.draining } else { &mut self.small };
            runs.insert(range.start..end);
            if runs.containing(first).is_some_and(|run| run.end >= cluster.end) {
                runs.remove(&cluster);
                self.borrowed.remove(&first);
                self.media.insert(cluster);
            }
            range.start = end;
        }
    }

    /// Books a change of extents. Blocks that were just allocated count as held once already, so
    /// list them in `removed` as well. Returns the blocks that have lost their last user, for the
    /// caller to release.
    #[must_use]
    pub fn rebook(
        &mut self,
        added: impl Iterator<Item = Range<DiskAddress>>,
        removed: impl Iterator<Item = Range<DiskAddress>>,
        commit: CommitNumber,
    ) -> Vec<Range<DiskAddress>> {
        let mut unused = Vec::new();
        for (range, change) in refs::net_change(added, removed) {
            let shared = self.sharers.overlapping(&range);
            let shared = shared.map(|(part, &others)| (common(part, &range), others));
            let parts: Vec<_> =
                shared.chain(self.sharers.gaps(&range).map(|gap| (gap, 0))).collect();
            for (part, others) in parts {
                match others.checked_add_signed(change) {
                    Some(others @ 1..) => self.sharers.insert(part, others),
                    Some(0) => {
                        self.sharers.remove(part.clone());
                        self.freeze(part, commit);
                    }
                    None => {
                        self.sharers.remove(part.clone());
                        unused.push(part);
                    }
                }
            }
        }
        unused
    }

    /// Keeps blocks from being overwritten until the commit is durable.
    pub fn freeze(&mut self, range: Range<DiskAddress>, commit: CommitNumber) {
        match self.frozen.back_mut() {
            Some((last, blocks)) if *last == commit => blocks.insert(range),
            _ => self.frozen.push_back((commit, RangeSet::from([range]))),
        }
    }

    pub fn is_frozen(&self, range: &Range<DiskAddress>) -> bool {
        self.frozen.iter().any(|(_, blocks)| blocks.overlaps(range))
    }

    /// See [`Releases::restate`].
    pub fn restate_releases(
        &mut self,
        commit: CommitNumber,
        most: usize,
    ) -> Vec<Range<DiskAddress>> {
        self.releases.restate(commit, most)
    }

    pub fn settle(&mut self, durable: CommitNumber) {
        self.frozen.retain(|&(commit, _)| commit > durable);
        while let Some(blocks) = self.releases.pop_settled(durable) {
            self.free(blocks);
        }
    }

    /// Whether the first of these blocks may be overwritten, and for how many bytes that holds.
    pub fn exclusive_prefix(&self, range: &Range<DiskAddress>) -> (bool, u64) {
        let shared = self.sharers.overlapping(range).next().map(|(part, _)| part);
        let barred =
            self.frozen.iter().map(|(_, blocks)| blocks).chain([&self.retired, &self.stock.closed]);
        let frozen = barred.filter_map(|blocks| blocks.overlapping(range).next());
        match shared.into_iter().chain(frozen).min_by_key(|part| part.start) {
            None => (true, range.end - range.start),
            Some(part) if part.start > range.start => (true, part.start - range.start),
            Some(part) => (false, part.end.min(range.end) - range.start),
        }
    }

    /// Each shared part of the range, with the number of extents that touch it.
    pub fn sharers_within(&self, range: &Range<DiskAddress>) -> Vec<(Range<DiskAddress>, u32)> {
        self.sharers
            .overlapping(range)
            .map(|(part, &others)| {
                (common(part, range), u32::try_from(others + 1).unwrap_or(u32::MAX))
            })
            .collect()
    }

    pub fn shares_any(&self, extents: &[crate::format::Extent]) -> bool {
        extents.iter().any(|extent| self.shared_within(&extent.blocks()) > 0)
    }

    pub fn shared_within(&self, range: &Range<DiskAddress>) -> u64 {
        let parts = self.sharers.overlapping(range);
        parts.map(|(part, _)| common_bytes(part, range)).sum()
    }
}

#[cfg(test)]
mod tests;
