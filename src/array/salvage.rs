//! Keeps a copy from putting bad bytes over good ones. A stale mark is wider than the write that was
//! missed, so the member may still have right what has rotted on all the others. The sums tell.

use super::Array;
use super::piece::Serial;
use super::reading::{Reading, Shortcut, Sink, suspect};
use crate::base::DiskAddress;
use crate::catalog::Catalog;
use crate::meta::check::Comparison;
use crate::roster::MemberId;
use crate::sched::lane::Claim;
use rangemap::RangeSet;

impl Array {
    /// Reads the member's own bytes, under the number of a `read` for it that has found no right copy.
    pub(super) fn begin_salvage(
        &mut self,
        catalog: &mut Catalog,
        (serial, id): (Serial, MemberId),
        read: &Reading,
    ) -> Option<()> {
        let blocks = read.blocks().clone();
        let sink =
            Sink::Mend(catalog.plan_check(blocks.clone()), self.memory(blocks.end - blocks.start));
        let blocks = sink.check()?.blocks.clone();
        let mut own =
            Reading::new(sink, Claim::Rebuild, blocks.clone(), self.being_written(&blocks));
        for span in catalog.roster()?.regions().spans(blocks) {
            let shortcut = |at: u64| Shortcut {
                blocks: span.blocks.clone(),
                member: id,
                at,
                claim: Claim::Rebuild,
            };
            own.shortcuts.extend(
                span.legs
                    .iter()
                    .filter(|leg| leg.member == id)
                    .map(|leg| shortcut(span.on(leg).start)),
            );
        }
        own.asks_no_leg = true;
        self.reads.insert(serial, (own, None));
        Some(())
    }

    /// Makes the member the source of those `bad` blocks that it has right, and returns them.
    pub(super) fn end_salvage(
        &mut self,
        catalog: &mut Catalog,
        id: MemberId,
        own: &Reading,
        bad: &RangeSet<DiskAddress>,
    ) -> RangeSet<DiskAddress> {
        let compared = own.sink.check().into_iter().flat_map(|check| check.compare(&own.sums));
        let right = compared.filter(|(run, comparison)| {
            matches!(comparison, Comparison::Right(_)) && catalog.is_at_rest(run)
        });
        let right: RangeSet<DiskAddress> = right
            .map(|(run, _)| run.blocks())
            .filter(|blocks| bad.overlaps(blocks) && !own.overwritten.overlaps(blocks))
            .collect();
        for blocks in right.iter() {
            catalog.change_roster(|roster| {
                roster.mark_current(id, blocks.clone());
                roster.bind();
            });
            for (roster, other) in catalog
                .roster()
                .into_iter()
                .flat_map(|roster| roster.members().keys().map(move |&other| (roster, other)))
            {
                (other != id).then(|| suspect(&mut self.members, roster, other, blocks.clone()));
            }
        }
        self.has_return |= !right.is_empty();
        right
    }
}
