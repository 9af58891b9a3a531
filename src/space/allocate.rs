//! Where new data goes.
//!
//! A growing media file owns a window: a free run that others avoid, so that many files can grow
//! at once and each stay in long pieces. A file's tail ends at any block, and the rest of its
//! window goes back when it closes. When its own zone is full, either kind of file takes what is
//! left in the other, so every free block can be used.

use super::Space;
use super::choice::Need;
use super::class_runs::ClassId;
use crate::base::{DiskAddress, overlap};
use crate::device::{BLOCK, block_floor};
use crate::format::{Ino, Segment, log_block::MAX_SEGMENT_BLOCKS};
use crate::pool_map::Want;
use std::{collections::BTreeSet, ops::Range};

const CANDIDATE_RUNS: usize = 256;

fn head(run: Range<DiskAddress>, len: u64) -> Range<DiskAddress> {
    run.start..run.end.min(run.start + len)
}

impl Space {
    pub(super) fn claim(&mut self, range: Range<DiskAddress>) -> Range<DiskAddress> {
        for runs in [&mut self.media, &mut self.small, &mut self.draining] {
            runs.remove(&range);
        }
        range
    }

    /// That keeps each file growing in place, and frees the rest for others.
    pub(super) fn halve_windows(&mut self) {
        for owner in Vec::from_iter(self.windows.keys().copied()) {
            let Some(window) = self.take_window(owner) else { continue };
            let kept = block_floor((window.end - window.start) / 2);
            self.keep_window(owner, head(window.clone(), kept));
            self.free(window.start + kept..window.end);
        }
    }

    /// Where a growing file goes on.
    pub fn window_of(&self, owner: Ino) -> Option<DiskAddress> {
        self.windows.get(&owner).map(|window| window.start)
    }

    /// Up to `len` from the longest run of either zone, windows included.
    fn take_anything(
        &mut self,
        alloc_class: ClassId,
        want: Option<Want>,
        len: u64,
    ) -> Option<Range<DiskAddress>> {
        let longest_on = |space: &Self, alloc_class: ClassId| {
            let runs = [&space.media, &space.small, &space.draining]
                .map(|runs| runs.on(alloc_class).longest());
            runs.into_iter().flatten().max_by_key(|run| run.end - run.start)
        };
        let longest = |space: &Self| {
            let classes = space.ranked_classes(want);
            let first = classes.iter().find(|&&other| other == alloc_class).or(classes.first());
            longest_on(space, *first?)
        };
        if longest(self).is_none_or(|run| run.end - run.start < len) {
            self.halve_windows();
        }
        let run = longest(self)?;
        Some(self.claim(head(run, len)))
    }

    /// Up to `need.len` for a small file, starting at `need.after` if that is free.
    pub fn allocate_small(&mut self, mut need: Need<'_>) -> Option<Range<DiskAddress>> {
        let (alloc_class, len) = (self.class_for(&mut need), need.len);
        let after = need.after.filter(|&at| self.small.class_at(at) == alloc_class);
        let adjoining = after.and_then(|at| Some(at..self.small.containing(at)?.end));
        let fitting = |space: &Self| {
            space.small.on(alloc_class).at_least(len.min(space.cluster_bytes)).next()
        };
        let mut run = adjoining.filter(|run| run.end - run.start >= len).or_else(|| fitting(self));
        if run.is_none() || run.as_ref().is_some_and(|run| run.end - run.start < len) {
            let clusters =
                self.media.on(alloc_class).aligned(self.cluster_bytes).map(|(first, _)| first);
            if let Some(start) = clusters.min() {
                self.claim(self.cluster_of(start));
                self.borrowed.insert(start);
                self.small.insert(self.cluster_of(start));
                run = self.small.containing(start);
            }
        }
        match run.or_else(|| self.media.on(alloc_class).at_least(len).next()) {
            Some(run) => Some(self.claim(head(run, len))),
            None => self.take_anything(alloc_class, Some(need.want), len),
        }
    }

    /// A place in the small zone where a batch of `len` could go out in one piece.
    pub fn small_run_for(&self, len: u64, want: Want) -> Option<DiskAddress> {
        let fitting = self
            .small
            .all()
            .filter_map(|runs| runs.at_least(len.min(self.cluster_bytes / 4)).next());
        fitting.map(|run| run.start).find(|&at| self.welcomes(at, want, None))
    }

    /// Whether `len` for a small file can start at `address`.
    pub fn small_fits_at(&self, address: DiskAddress, len: u64) -> bool {
        self.small.containing(address).is_some_and(|run| run.end - address >= len)
    }

    fn take_window(&mut self, owner: Ino) -> Option<Range<DiskAddress>> {
        let window = self.windows.remove(&owner)?;
        *self.window_bytes.entry(self.media.class_at(window.start)).or_default() -=
            window.end - window.start;
        Some(window)
    }

    fn keep_window(&mut self, owner: Ino, window: Range<DiskAddress>) {
        if !window.is_empty() {
            *self.window_bytes.entry(self.media.class_at(window.start)).or_default() +=
                window.end - window.start;
            self.windows.insert(owner, window);
        }
    }

    /// Books the windows on the allocation classes that they lie on now. One that lies on two is closed.
    pub(super) fn regroup_windows(&mut self) {
        self.window_bytes.clear();
        for (owner, window) in std::mem::take(&mut self.windows) {
            match self.media.parts(&window).len() {
                1 => self.keep_window(owner, window),
                _ => self.free(window),
            }
        }
    }

    pub fn close_window(&mut self, owner: Ino) {
        if let Some(window) = self.take_window(owner) {
            self.free(window);
        }
    }

    pub(super) fn close_windows_over(&mut self, range: &Range<DiskAddress>) {
        let inside = self.windows.iter().filter(|(_, window)| overlap(window, range));
        let owners: Vec<Ino> = inside.map(|(&owner, _)| owner).collect();
        owners.into_iter().for_each(|owner| self.close_window(owner));
    }

    /// Bytes that a media file could take from `address` on.
    pub fn media_room_at(&self, owner: Ino, address: DiskAddress) -> u64 {
        let own = self.windows.get(&owner).filter(|window| window.start == address);
        let from = own.map_or(address, |window| window.end);
        self.media.containing(from).map_or(from, |run| run.end) - address
    }

    /// Up to `len` for a media file that may grow by `ahead` more. It continues at `after`, where
    /// the file's data ends, if all of `len` fits there.
    pub fn allocate_media(&mut self, owner: Ino, mut need: Need<'_>) -> Option<Range<DiskAddress>> {
        let (alloc_class, Need { len, ahead, .. }) = (self.class_for(&mut need), need);
        let is_on_class = |at: &DiskAddress| self.media.class_at(*at) == alloc_class;
        let own = self.window_of(owner).filter(is_on_class);
        let after = need.after.filter(is_on_class);
        // Most files end before their windows do, and windows are halved when nothing else is left.
        let fair_share = 3 * (self.free_bytes() / (self.windows.len() as u64 + 8));
        let wanted = len + block_floor(ahead.min(fair_share));
        let continued =
            after.into_iter().chain(own).find(|&at| self.media_room_at(owner, at) >= len);
        self.close_window(owner);
        let media = self.media.on(alloc_class);
        let run = continued.and_then(|at| Some(at..media.containing(at)?.end));
        // A stream is charged for its file's slowest band, so the next piece lies near the last. A run of
        // one cluster counts as half a stroke away, and a longer one as less.
        let run = run.or_else(|| {
            let last = after.or(own)?;
            let cost = |run: &Range<DiskAddress>| {
                let useful = (run.end - run.start).min(len + ahead);
                run.start.abs_diff(last) as f64 / self.mapped_bytes as f64
                    + 0.5 * self.cluster_bytes as f64 / useful.max(self.cluster_bytes) as f64
            };
            media
                .at_least(len)
                .rev()
                .take(CANDIDATE_RUNS)
                .min_by(|a, b| cost(a).total_cmp(&cost(b)))
        });
        let run = run.or_else(|| media.at_least(len + ahead).next());
        let taken = match run.or_else(|| media.longest().filter(|run| run.end - run.start >= len)) {
            Some(run) => self.claim(head(run, wanted)),
            None => self.take_anything(alloc_class, Some(need.want), len)?,
        };
        let given = head(taken.clone(), len);
        self.keep_window(owner, given.end..taken.end);
        Some(given)
    }

    /// One copy goes to the start of the free space, and the other so far on that one scratch does not
    /// reach both.
    ///
    /// If nothing else is left, released blocks are taken early: the commit that releases them
    /// could otherwise never be written.
    pub fn allocate_segment(&mut self) -> Option<Segment> {
        loop {
            if let Some(segment) = self.take_segment() {
                return Some(segment);
            }
            let blocks = self.releases.pop_any()?;
            self.free(blocks);
        }
    }

    fn take_segment(&mut self) -> Option<Segment> {
        let (len, alloc_class) = (
            segment_bytes(self.cluster_bytes),
            self.ranked_classes(None).first().copied().unwrap_or(0),
        );
        // A region of the log's own has no room to space its copies.
        let spacing = self.log_spacing.filter(|_| {
            !self.stock.classes.get(&alloc_class).is_some_and(|it| it.alloc_class.holds_log)
        });
        // The first place from there on, or else the last of all.
        let mut take = |len: u64, from: Option<DiskAddress>| {
            let pieces = || self.media.on(alloc_class).aligned(len);
            let next = from.and_then(|from| {
                let from = DiskAddress(from.0.next_multiple_of(len));
                pieces().filter(|piece| piece.1 >= from).map(|piece| piece.0.max(from)).min()
            });
            match next.or_else(|| pieces().map(|piece| piece.1).max()) {
                Some(start) => Some(self.claim(start..start + len)),
                None => self.take_anything(alloc_class, None, len),
            }
        };
        let first = take(len, Some(DiskAddress::START))?;
        let Some(second) = take(first.end - first.start, spacing.map(|bytes| first.start + bytes))
        else {
            self.free(first);
            return None;
        };
        let len = second.end - second.start;
        self.free(first.start + len..first.end);
        Some(Segment { copies: [first.start, second.start], blocks: (len / BLOCK) as u32 })
    }

    /// The clusters that are partly free, with their free bytes, the emptiest first.
    pub fn part_used_clusters(&self) -> Vec<(Range<DiskAddress>, u64)> {
        let runs = self.media.all().chain(self.small.all()).flat_map(|runs| runs.at_least(0));
        let ends =
            runs.flat_map(|run| [run.start, run.end - 1]).map(|at| self.cluster_of(at).start);
        let clusters =
            ends.collect::<BTreeSet<DiskAddress>>().into_iter().map(|start| self.cluster_of(start));
        let mut partial: Vec<_> =
            clusters.map(|cluster| (cluster.clone(), self.free_within(&cluster))).collect();
        partial.retain(|&(_, free)| free < self.cluster_bytes);
        partial.sort_by_key(|&(_, free)| std::cmp::Reverse(free));
        partial
    }

    /// Keeps new data out of a cluster that compaction is emptying.
    pub fn drain(&mut self, cluster: &Range<DiskAddress>) {
        self.close_windows_over(cluster);
        for run in [self.media.remove(cluster), self.small.remove(cluster)].concat() {
            self.borrowed.insert(cluster.start);
            self.draining.insert(run);
        }
    }

    /// Returns the clusters that compaction could not empty to the zone given by `was_borrowed`.
    pub fn stop_draining(&mut self, was_borrowed: impl Fn(DiskAddress) -> bool) {
        for run in self.draining.remove(&DiskAddress::START.span(u64::MAX)) {
            let clusters = self.cluster_of(run.start).start.every(self.cluster_bytes);
            clusters
                .take_while(|&start| start < run.end)
                .filter(|&start| !was_borrowed(start))
                .for_each(|start| _ = self.borrowed.remove(&start));
            self.free(run);
        }
    }
}

/// The usual length of one copy of a log segment. Such segments are aligned to it.
pub fn segment_bytes(cluster_bytes: u64) -> u64 {
    (cluster_bytes / 2).min(u64::from(MAX_SEGMENT_BLOCKS) * BLOCK)
}
