//! Which copies hold the present bytes, and the marks on those that have missed a write.

use super::{Leg, MemberId, PoolMap, Presence, Region, Span};
use crate::base::{DiskAddress, MIB, common};
use itertools::Itertools;
use rangemap::RangeSet;
use std::{collections::BTreeSet, ops::Range};

/// A mark covers one part in so many of its leg, and at most so much, until there are so many marks.
/// From then on it covers a whole leg, so that the labels have room for all.
const MARK_SIZES: [(u64, u64, usize); 2] = [(16, 64 * MIB, 256), (16, u64::MAX, LEISURELY_MARKS)];
/// Marks that begin or end within a leg are *fine*. With so many, none is added that can be avoided.
const LEISURELY_MARKS: usize = 768;
/// With so many, nothing but the log is written where that would add one.
const CROWDED_MARKS: usize = 896;
pub(super) const MOST_FINE_MARKS: usize = 1024;
const MOST_WORN: usize = 16;

/// Blocks, and the member and the byte from which to read them.
pub type Source = (Range<DiskAddress>, MemberId, u64);

impl PoolMap {
    pub fn is_stale(&self, leg: &Leg, bytes: &Range<u64>) -> bool {
        self.members.get(&leg.member).is_none_or(|member| member.stale.overlaps(bytes))
    }

    /// The spans of `blocks`, cut so that each is stale on a leg wholly or not at all.
    pub fn even_spans(&self, blocks: Range<DiskAddress>) -> Vec<Span<'_>> {
        let mut even = Vec::new();
        for span in self.regions.spans(blocks) {
            let mut cuts = vec![span.blocks.start, span.blocks.end];
            for leg in span.legs {
                let stale = self.members.get(&leg.member).map(|member| &member.stale);
                for part in stale.into_iter().flat_map(|stale| stale.overlapping(span.on(leg))) {
                    let part = span.blocks_at(leg, part);
                    cuts.extend([part.start, part.end]);
                }
            }
            cuts.sort_unstable();
            cuts.dedup();
            even.extend(cuts.windows(2).map(|cut| span.part(cut[0]..cut[1])));
        }
        even
    }

    /// The legs that have the span's present bytes.
    pub fn current<'a>(&'a self, span: &'a Span<'a>) -> impl Iterator<Item = &'a Leg> {
        span.legs.iter().filter(|leg| !self.is_stale(leg, &span.on(leg)))
    }

    /// Whether any copy is missing or stale.
    pub fn is_degraded(&self) -> bool {
        self.members.values().any(|m| m.presence == Presence::Missing || !m.stale.is_empty())
    }

    /// The ways to read `blocks` from copies that only their sums can vouch for. Each takes one stale
    /// leg or spare wherever that has the blocks, and any other leg for the rest.
    pub fn doubtful_sources(&self, blocks: Range<DiskAddress>) -> Vec<Vec<Source>> {
        let spans = self.even_spans(blocks);
        let doubtful = spans.iter().flat_map(|span| {
            let stale = span.legs.iter().filter(|leg| self.is_stale(leg, &span.on(leg)));
            stale.map(|leg| (leg.member, false)).chain(span.spares().map(|leg| (leg.member, true)))
        });
        let way = |(member, is_spare): (MemberId, bool)| {
            let source = |span: &Span<'_>| {
                let spare = span.spares().find(|leg| is_spare && leg.member == member);
                let own = spare.or(span.legs.iter().find(|leg| leg.member == member));
                let others = self.current(span).chain(span.legs).chain(span.spares());
                let leg = own.into_iter().chain(others).find(|leg| self.reads(leg.member))?;
                Some((span.blocks.clone(), leg.member, span.on(leg).start))
            };
            spans.iter().filter_map(source).collect()
        };
        doubtful.filter(|&(member, _)| self.reads(member)).unique().map(way).collect()
    }

    /// Whether fewer than `count` marks are fine.
    fn has_fewer_fine_marks(&self, count: usize) -> bool {
        if self.members.values().map(|member| member.stale.len()).sum::<usize>() < count {
            return true;
        }
        let ends = |region: &Region, leg: &Leg| {
            [leg.at, leg.at + region.leg_bytes].map(|at| (leg.member, at))
        };
        let borders: BTreeSet<(MemberId, u64)> =
            self.regions.iter().flat_map(|r| r.legs().flat_map(move |leg| ends(r, leg))).collect();
        let marks = self.members.iter().flat_map(|(&id, member)| {
            member.stale.iter().map(move |mark| [(id, mark.start), (id, mark.end)])
        });
        marks.filter(|ends| !ends.iter().all(|end| borders.contains(end))).count() < count
    }

    fn count_marks(&mut self) {
        let is_crowded = !self.has_fewer_fine_marks(CROWDED_MARKS);
        self.layout += u64::from(std::mem::replace(&mut self.is_crowded, is_crowded) != is_crowded);
    }

    /// Whether the labels could not record a write to the region. That is so when they are crowded, and
    /// no working member has a whole copy of some column, so that each write needs marks of its own.
    pub fn bars_writes_to(&self, region: &Region) -> bool {
        let is_whole = |leg: &Leg| {
            self.presence(leg.member) != Presence::Missing
                && !self.is_stale(leg, &region.bytes_of(leg))
        };
        self.is_crowded && !region.columns.iter().all(|legs| legs.iter().any(is_whole))
    }

    /// Format 2 had no bound on marks. If there are too many, the leg of each column that has the most
    /// becomes stale wherever another is not.
    pub(super) fn bound_marks(&mut self) {
        let mut marks = Vec::new();
        for region in self.regions.iter().filter(|_| !self.has_fewer_fine_marks(MOST_FINE_MARKS)) {
            for legs in &region.columns {
                let stale = |leg: &Leg| &self.members[&leg.member].stale;
                let count = |leg: &&Leg| stale(leg).overlapping(region.bytes_of(leg)).count();
                let Some(worst) = legs.iter().filter(|leg| count(leg) > 1).max_by_key(count) else {
                    continue;
                };
                for other in legs.iter().filter(|other| *other != worst) {
                    let moved = |at: u64| at - other.at + worst.at;
                    let bytes = region.bytes_of(other);
                    let current = stale(other).gaps(&bytes);
                    marks.extend(
                        current.map(|run| (worst.member, moved(run.start)..moved(run.end))),
                    );
                }
            }
        }
        marks.into_iter().for_each(|(member, bytes)| self.set_stale(member, bytes));
        self.count_marks();
    }

    /// The parts of `blocks` whose present bytes are only on members that the volume goes on without.
    pub fn absent_within(&self, blocks: Range<DiskAddress>) -> Vec<Range<DiskAddress>> {
        let is_there = |leg: &Leg| self.reads(leg.member) || !self.has_labels;
        let is_safe = |region: &Region| {
            let is_whole = |leg: &Leg| is_there(leg) && !self.is_stale(leg, &region.bytes_of(leg));
            region.columns.iter().all(|legs| legs.iter().any(is_whole))
        };
        let doubtful = self.regions.overlapping(&blocks).filter(|region| !is_safe(region));
        let spans = doubtful.flat_map(|region| self.even_spans(common(&blocks, &region.blocks())));
        let absent = spans.filter(|span| !self.current(span).any(is_there));
        absent.map(|span| span.blocks).collect::<RangeSet<_>>().into_iter().collect()
    }

    /// The member has missed a write to `blocks`, which another leg has got. The mark takes in the
    /// bytes around them, if that leaves those a copy on a working member.
    pub fn mark_stale(&mut self, member: MemberId, blocks: Range<DiskAddress>) {
        let count: usize = self.members.values().map(|member| member.stale.len()).sum();
        let mut marks = Vec::new();
        for span in self.regions.spans(blocks) {
            let leg_bytes = span.region.leg_bytes;
            let size = MARK_SIZES.iter().find(|size| count < size.2);
            let size =
                size.map_or(leg_bytes, |&(parts, most, _)| (leg_bytes / parts).clamp(MIB, most));
            let size = size.next_power_of_two();
            let end = (span.offset + span.bytes()).next_multiple_of(size).min(leg_bytes);
            let wide = |leg: &Leg| leg.at + span.offset / size * size..leg.at + end;
            let covers = |other: &Leg| {
                other.member != member
                    && self.presence(other.member) == Presence::Working
                    && !self.is_stale(other, &wide(other))
            };
            for leg in span.legs.iter().filter(|leg| leg.member == member) {
                let is_marked = self.members[&member].stale.gaps(&span.on(leg)).next().is_none();
                let mark = if span.legs.iter().any(covers) { wide(leg) } else { span.on(leg) };
                marks.extend((!is_marked).then_some(mark));
            }
        }
        marks.into_iter().for_each(|mark| self.set_stale(member, mark));
    }

    pub fn set_stale(&mut self, member: MemberId, bytes: Range<u64>) {
        self.members.entry(member).and_modify(|member| member.stale.insert(bytes));
        self.bind();
    }

    /// Whether the labels have room to say that the member has `blocks`, which lie together on it.
    pub fn can_mark_current(&self, member: MemberId, blocks: Range<DiskAddress>) -> bool {
        let splits = |span: Span<'_>| {
            span.legs.iter().filter(|leg| leg.member == member).any(|leg| {
                let start = span.on(leg).start;
                start > leg.at && self.members[&member].stale.contains(&(start - 1))
            })
        };
        !self.regions.spans(blocks).any(splits) || self.has_fewer_fine_marks(LEISURELY_MARKS)
    }

    /// The member durably has the present bytes of `blocks`, or nobody needs them.
    pub fn note_caught_up(&mut self, member: MemberId, blocks: Range<DiskAddress>) {
        if self.can_mark_current(member, blocks.clone()) {
            self.mark_current(member, blocks);
            self.is_crowded.then(|| self.count_marks());
        }
    }

    fn mark_current(&mut self, member: MemberId, blocks: Range<DiskAddress>) {
        let Some(stale) = self.members.get_mut(&member).map(|member| &mut member.stale) else {
            return;
        };
        let was_stale = !stale.is_empty();
        for span in self.regions.spans(blocks) {
            let legs = span.legs.iter().filter(|leg| leg.member == member);
            legs.for_each(|leg| stale.remove(span.on(leg)));
        }
        self.changes += 1;
        if was_stale && stale.is_empty() {
            self.bound = self.changes;
            self.members.entry(member).and_modify(|member| member.caught_up = self.changes);
        }
    }

    /// Records a write to `blocks` that only the members `reached` have got. `false` if no leg has.
    pub fn note_write(&mut self, blocks: Range<DiskAddress>, reached: &[MemberId]) -> bool {
        let (mut promoted, mut missed, mut is_stored) = (Vec::new(), Vec::new(), true);
        for span in self.even_spans(blocks) {
            let has_it = |leg: &&Leg| reached.contains(&leg.member);
            let Some(first) = span.legs.iter().find(has_it) else {
                is_stored = false;
                continue;
            };
            if !self.current(&span).any(|leg| has_it(&leg)) {
                promoted.push((first.member, span.blocks.clone()));
            }
            let others = span.legs.iter().filter(|leg| !has_it(leg));
            missed.extend(others.map(|leg| (leg.member, span.blocks.clone())));
        }
        let changes = self.changes;
        reached.iter().for_each(|&member| self.note_data_on(member));
        for (member, blocks) in promoted {
            self.mark_current(member, blocks);
            self.bind();
        }
        missed.into_iter().for_each(|(member, blocks)| self.mark_stale(member, blocks));
        (self.changes > changes).then(|| self.count_marks());
        is_stored
    }

    /// Takes in a member whose own label has this generation. If that is older than one that it has
    /// had, it is an old image of itself, and all that another member has is stale on it.
    pub(super) fn check_age(&mut self, member: MemberId, generation: u64) {
        if self.members.get(&member).is_none_or(|known| generation >= known.generation) {
            return;
        }
        tracing::warn!("{} is older than it was, and gets all its copies again", self.name(member));
        self.members.entry(member).and_modify(|member| member.is_old_image = true);
        let mut marks = Vec::new();
        for (region, legs) in self
            .regions
            .iter()
            .flat_map(|region| region.columns.iter().map(move |legs| (region, legs)))
        {
            let has_other = legs
                .iter()
                .any(|leg| leg.member != member && !self.is_stale(leg, &region.bytes_of(leg)));
            marks.extend(
                legs.iter()
                    .filter(|leg| leg.member == member && has_other)
                    .map(|leg| region.bytes_of(leg)),
            );
        }
        marks.into_iter().for_each(|bytes| self.set_stale(member, bytes));
    }

    /// The blocks that are read from an old image of a member, since no other has them.
    pub fn on_old_images(&self) -> impl Iterator<Item = (MemberId, Range<DiskAddress>)> {
        self.regions.iter().filter_map(|region| {
            let is_old = |leg: &&Leg| {
                self.members[&leg.member].is_old_image && !self.is_stale(leg, &region.bytes_of(leg))
            };
            Some((region.legs().find(is_old)?.member, region.blocks()))
        })
    }

    /// The member cannot write these bytes. A leg that has any is moved.
    pub fn mark_worn(&mut self, member: MemberId, bytes: Range<u64>) {
        let Some(worn) = self.members.get_mut(&member).map(|member| &mut member.worn) else {
            return;
        };
        worn.insert(bytes);
        let between = worn.iter().zip(worn.iter().skip(1)).map(|(a, b)| a.end..b.start);
        let nearest =
            between.min_by_key(|gap| gap.end - gap.start).filter(|_| worn.len() > MOST_WORN);
        worn.extend(nearest);
        self.rearrange();
    }

    pub fn is_worn(&self, leg: &Leg, bytes: &Range<u64>) -> bool {
        self.members.get(&leg.member).is_some_and(|member| member.worn.overlaps(bytes))
    }
}
