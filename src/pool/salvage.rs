//! Gets what no current copy can give from a stale leg or a spare. A stale mark is wider than the write
//! that was missed, so most of such a copy is still right. The sums tell which runs are.

use super::Pool;
use super::piece::Serial;
use super::reading::{Reading, Shortcut, Sink};
use crate::base::Moment;
use crate::catalog::Catalog;
use crate::device::BLOCK;
use crate::meta::check::{Check, Comparison};
use crate::pool_map::{Presence, Source};

impl Pool {
    /// Begins the next try for the bad blocks of a read that would otherwise end, if there is one.
    pub(super) fn begin_salvage(
        &mut self,
        catalog: &mut Catalog,
        serial: Serial,
        now: Moment,
    ) -> Option<()> {
        let (read, _) = self.reads.get_mut(&serial)?;
        let (bad, known) = (read.bad(), &catalog.meta().blocks);
        let left = bad.iter().flat_map(|blocks| read.salvage.saved.gaps(blocks));
        let runs = left.flat_map(|blocks| known.runs.overlapping(&blocks)).map(|run| run.blocks());
        let blocks = runs.reduce(|first, last| first.start..last.end)?;
        let mut ways = catalog.pool_map().doubtful_sources(blocks.clone()).into_iter();
        let (way, priority) = (ways.nth(read.salvage.ways_tried)?, read.priority);
        read.salvage.is_under_way = true;

        let memory = self.memory(blocks.end - blocks.start);
        let sink = Sink::Copy(Check::of(known, blocks.clone(), |_| None), memory);
        let helper = self.begin_read(sink, priority, blocks, None);
        let (read, _) = self.reads.get_mut(&helper)?;
        let shortcut = |(blocks, member, at): Source| Shortcut { blocks, member, at, priority };
        read.shortcuts = way.into_iter().map(shortcut).collect();
        read.salvage.serves = Some(serial);
        self.advance_read(catalog, helper, now);
        Some(())
    }

    /// Hands the read the bad runs that its `helper` has found right.
    pub(super) fn end_salvage(
        &mut self,
        catalog: &Catalog,
        serial: Serial,
        mut helper: Reading,
    ) -> Option<()> {
        let (pool_map, (read, _)) = (catalog.pool_map(), self.reads.get_mut(&serial)?);
        let Sink::Copy(check, memory) = helper.take_sink() else { return None };
        let (bad, absent) = (read.bad(), read.absent.clone());
        read.salvage.is_under_way = false;
        read.salvage.ways_tried += 1;
        for (run, comparison) in check.compare(&helper.sums) {
            let blocks = run.blocks();
            let Comparison::Right(sums) = comparison else { continue };
            let is_lacking = bad.overlaps(&blocks) && !read.salvage.saved.overlaps(&blocks);
            if !is_lacking || !catalog.is_at_rest(&run) {
                continue;
            }
            let bytes = &memory[(run.start - check.wanted.start) as usize..];
            read.put_right(run.start, &bytes[..sums.len() * BLOCK as usize], sums);
            read.salvage.saved.insert(blocks.clone());
            read.salvage.ways_tried = 0;
            // Files that were given up as damaged can be read after all.
            self.has_return |= catalog.meta().blocks.is_bad(&blocks);
            for span in
                pool_map.even_spans(blocks.clone()).iter().filter(|_| !absent.overlaps(&blocks))
            {
                for leg in pool_map
                    .current(span)
                    .filter(|l| pool_map.presence(l.member) != Presence::Missing)
                {
                    self.members.entry(leg.member).and_modify(|m| m.suspect.insert(span.on(leg)));
                }
            }
        }
        self.keep_spare(memory);
        Some(())
    }
}
