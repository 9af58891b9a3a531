//! Finds what a member lacks, in the order of its own bytes: what is stale there, or suspect. Space
//! that nothing uses needs no copy.

use super::members::Member;
use crate::base::{DiskAddress, Moment, Seconds};
use crate::catalog::Catalog;
use crate::format::fixed_areas;
use crate::pool_map::{MemberId, PoolMap, Span};
use rangemap::RangeSet;
use std::ops::Range;

/// So many copies to one member are under way, so that reading and writing overlap.
const DEPTH: usize = 4;
const STEPS_AT_ONCE: usize = 64;
/// What a pass over a member has had to leave is tried again after this long. A long pass that
/// has copied nothing also rests this long for each of its steps.
const REST: Seconds = 0.5;
const REST_PER_STEP: Seconds = 0.0002;

#[derive(Default)]
pub struct Resync {
    cursor: u64,
    rests_until: Moment,
    /// The member's bytes that are being copied.
    under_way: Vec<Range<u64>>,
    /// The steps since this pass last found something to copy.
    fruitless_steps: u32,
    /// Its bytes that no member which is here has right.
    hopeless: RangeSet<u64>,
}

pub enum Next {
    /// These blocks go to these bytes of the member.
    Copy(Range<DiskAddress>, Range<u64>),
    Computing,
    Rest,
}

/// The first span that the member has among these bytes of it.
pub fn span_on<'a>(
    pool_map: &'a PoolMap,
    member: MemberId,
    bytes: &Range<u64>,
) -> Option<Span<'a>> {
    pool_map.regions().iter().find_map(|region| {
        region.columns.iter().enumerate().find_map(|(column, legs)| {
            let leg = legs
                .iter()
                .find(|leg| leg.member == member && region.bytes_of(leg).contains(&bytes.start))?;
            Some(region.column_span(
                column,
                &(bytes.start - leg.at..(bytes.end - leg.at).min(region.leg_bytes)),
            ))
        })
    })
}

impl Resync {
    pub fn end(&mut self, bytes: &Range<u64>) {
        self.under_way.retain(|other| other != bytes);
    }

    pub fn give_up(&mut self, bytes: Range<u64>) {
        self.hopeless.insert(bytes);
    }

    /// A member has come back.
    pub fn try_again(&mut self) {
        (self.hopeless, self.rests_until) = (RangeSet::new(), Moment::START);
    }

    fn first_lack(&self, stale: &RangeSet<u64>, member: &Member) -> Option<Range<u64>> {
        // What has gone bad does not wait for a long rebuild.
        let is_new =
            |lack: &&Range<u64>| !self.under_way.iter().any(|other| other.contains(&lack.start));
        let rest = self.cursor..u64::MAX;
        let stale =
            || stale.overlapping(&rest).next().map(|lack| lack.start.max(self.cursor)..lack.end);
        member.suspect.iter().find(is_new).cloned().or_else(stale)
    }

    pub fn next(
        &mut self,
        id: MemberId,
        member: &mut Member,
        catalog: &mut Catalog,
        now: Moment,
    ) -> Option<Next> {
        for _ in 0..STEPS_AT_ONCE {
            let pool_map = catalog.pool_map();
            let stale = pool_map.members().get(&id)?.stale();
            let is_idle = stale.is_empty() && member.suspect.is_empty();
            if is_idle || self.under_way.len() >= DEPTH || now < self.rests_until {
                return Some(Next::Rest);
            }
            let Some(lack) = self.first_lack(stale, member) else {
                if self.under_way.is_empty() {
                    let rest = REST_PER_STEP * f64::from(std::mem::take(&mut self.fruitless_steps));
                    (self.cursor, self.rests_until) = (0, now + REST.max(rest));
                }
                return Some(Next::Rest);
            };
            self.fruitless_steps += 1;
            let is_suspect = member.suspect.contains(&lack.start);
            let Some(span) = span_on(pool_map, id, &lack) else {
                member.suspect.remove(lack.clone());
                self.cursor = if is_suspect { self.cursor } else { lack.end };
                continue;
            };
            let idle = catalog.idle_within(&span.blocks);
            let unneeded = idle
                .get(&span.blocks.start)
                .map(|idle| span.blocks.start..idle.end.min(span.blocks.end));
            let blocks = unneeded.clone().unwrap_or_else(|| {
                let fixed = fixed_areas(u64::MAX)
                    .map(|area| area.start)
                    .filter(|&at| at > span.blocks.start);
                let most = span.blocks.start + member.disk.efficient_bytes();
                let end = fixed.fold(span.blocks.end.min(most), DiskAddress::min);
                // The next copy then begins where this read ends, which saves a turn of the platter.
                let cut = catalog
                    .meta()
                    .blocks
                    .runs
                    .overlapping(&end.span(1))
                    .next()
                    .map(|run| run.blocks().start);
                let end = cut.filter(|&cut| end == most && cut > span.blocks.start).unwrap_or(end);
                span.blocks.start..idle.get(&(end - 1)).map_or(end, |idle| idle.start)
            });
            let bytes = lack.start..lack.start + (blocks.end - blocks.start);
            let has_source = |part: &Span<'_>| {
                pool_map.current(part).any(|leg| leg.member != id && pool_map.reads(leg.member))
            };
            // Its own stale bytes may be right, which their sums would show.
            let may_prove = || {
                catalog.meta().blocks.runs.overlapping(&blocks).next().is_some()
                    && self.hopeless.gaps(&bytes).next().is_some()
            };
            let is_possible = unneeded.is_none()
                && !pool_map.members()[&id].is_worn_within(&bytes)
                && (pool_map.even_spans(blocks.clone()).iter().any(has_source) || may_prove());
            let is_recordable = || is_suspect || pool_map.can_mark_current(id, blocks.clone());
            let is_recordable = (is_possible || unneeded.is_some()) && is_recordable();
            if !is_recordable && self.under_way.iter().any(|other| other.end == bytes.start) {
                return Some(Next::Rest);
            }
            self.cursor = if is_suspect { self.cursor } else { bytes.end };
            if is_possible && is_recordable {
                self.under_way.push(bytes.clone());
                self.fruitless_steps = 0;
                return Some(Next::Copy(blocks, bytes));
            }
            member.suspect.remove(bytes);
            if is_recordable && !is_suspect {
                catalog.change_pool_map(|pool_map| pool_map.note_caught_up(id, blocks));
            }
        }
        Some(Next::Computing)
    }
}
