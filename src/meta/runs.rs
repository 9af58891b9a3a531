//! The runs of a volume by address, in six bytes each.

use crate::base::{DiskAddress, common};
use crate::device::BLOCK;
use crate::format::Run;
use crate::format::sums::{SECTION_BYTES, section_of};
use std::{collections::BTreeMap, ops::Range};

const GAP: u16 = 1 << 15;

/// Where a run or a gap begins. It lasts until the next edge, or the end of the section.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
struct Edge {
    block: u16,
    sum: u32,
}

impl Edge {
    fn new(address: DiskAddress, sum: Option<u32>) -> Self {
        let block = (address % SECTION_BYTES / BLOCK) as u16;
        Self { block: if sum.is_some() { block } else { block | GAP }, sum: sum.unwrap_or(0) }
    }

    fn is_gap(&self) -> bool {
        self.block & GAP != 0
    }

    fn address(&self, section: DiskAddress) -> DiskAddress {
        section + u64::from(self.block & !GAP) * BLOCK
    }
}

/// A section's edges are in order. The first is no gap, and no gap follows another.
#[derive(Clone, Default)]
pub struct Runs {
    sections: BTreeMap<DiskAddress, Vec<Edge>>,
    edges: usize,
    bytes: u64,
}

/// The edges whose runs and gaps overlap `blocks`.
fn touching(section: DiskAddress, edges: &[Edge], blocks: &Range<DiskAddress>) -> Range<usize> {
    let first = edges.partition_point(|edge| edge.address(section) <= blocks.start);
    first.saturating_sub(1)..edges.partition_point(|edge| edge.address(section) < blocks.end)
}

fn start_of(section: DiskAddress, edges: &[Edge], index: usize) -> DiskAddress {
    edges.get(index).map_or(section + SECTION_BYTES, |edge| edge.address(section))
}

fn runs_among(
    section: DiskAddress,
    edges: &[Edge],
    some: Range<usize>,
) -> impl Iterator<Item = Run> {
    some.filter(|&index| !edges[index].is_gap()).map(move |index| Run {
        start: edges[index].address(section),
        end: start_of(section, edges, index + 1),
        sum: edges[index].sum,
    })
}

impl Runs {
    /// How much they cover.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The numbers of sections and of edges.
    pub fn size(&self) -> (usize, usize) {
        (self.sections.len(), self.edges)
    }

    pub fn overlapping(&self, blocks: &Range<DiskAddress>) -> impl Iterator<Item = Run> + use<'_> {
        let (blocks, first) = (blocks.clone(), section_of(blocks.start));
        let sections =
            self.sections.range(first..if blocks.is_empty() { first } else { blocks.end });
        sections.flat_map(move |(&section, edges)| {
            runs_among(section, edges, touching(section, edges, &blocks))
        })
    }

    /// The run that holds `address`, and all after it.
    pub fn from(&self, address: DiskAddress) -> impl Iterator<Item = Run> + use<'_> {
        self.overlapping(&(address..DiskAddress::BEYOND))
    }

    pub fn at(&self, address: DiskAddress) -> Option<Run> {
        self.overlapping(&address.span(1)).next()
    }

    pub fn contains(&self, run: &Run) -> bool {
        self.at(run.start) == Some(*run)
    }

    /// Removes every run that touches `blocks`, and adds `runs`, which lie within them in one section.
    pub fn replace(&mut self, blocks: &Range<DiskAddress>, runs: &[Run]) {
        let home = runs.first().map(|run| section_of(run.start));
        let known = self.sections.range(section_of(blocks.start)..blocks.end).map(|(&at, _)| at);
        let others: Vec<DiskAddress> = known.filter(|&section| Some(section) != home).collect();
        others.into_iter().for_each(|section| self.replace_in(section, blocks, &[]));
        home.into_iter().for_each(|section| self.replace_in(section, blocks, runs));
    }

    fn replace_in(&mut self, section: DiskAddress, blocks: &Range<DiskAddress>, runs: &[Run]) {
        let edges = self.sections.entry(section).or_default();
        let mut old = touching(section, edges, &common(blocks, &section.span(SECTION_BYTES)));
        old.start -= usize::from(old.start > 0 && edges[old.start - 1].is_gap());
        old.end += usize::from(edges.get(old.end).is_some_and(Edge::is_gap));
        let mut new = Vec::with_capacity(runs.len() + 2);
        let mut reached = (old.start > 0).then(|| start_of(section, edges, old.start));
        let gap_before = |reached: Option<DiskAddress>, next: DiskAddress| {
            reached.filter(|&end| end < next).map(|end| Edge::new(end, None))
        };
        for run in runs {
            new.extend(gap_before(reached.replace(run.end), run.start));
            new.push(Edge::new(run.start, Some(run.sum)));
            self.bytes += run.end - run.start;
        }
        new.extend(gap_before(reached, start_of(section, edges, old.end)));
        self.bytes -=
            runs_among(section, edges, old.clone()).map(|run| run.end - run.start).sum::<u64>();
        self.edges = self.edges + new.len() - old.len();
        // A vector's usual doubling would waste a third of all this memory.
        let (len, spare) = (edges.len() + new.len() - old.len(), edges.len() / 32 + 4);
        if len > edges.capacity() {
            edges.reserve_exact(len + spare - edges.len());
        }
        edges.splice(old, new);
        if len == 0 {
            self.sections.remove(&section);
        } else if edges.capacity() > len + 4 * spare {
            edges.shrink_to(len + spare);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::overlap;
    use crate::format::Record;

    #[test]
    fn the_table_agrees_with_a_plain_list() {
        let (mut rng, mut list) = (fastrand::Rng::with_seed(1), Vec::<Run>::new());
        let mut meta = crate::meta::Meta::default();
        let near_a_seam = |rng: &mut fastrand::Rng| {
            DiskAddress(SECTION_BYTES) - 60 * BLOCK + rng.u64(..120) * BLOCK
        };
        for _ in 0..20_000 {
            let blocks = near_a_seam(&mut rng).span(rng.u64(1..30) * BLOCK);
            let (mut runs, mut start) = (Vec::new(), blocks.start);
            while start < blocks.end {
                let end = (start + rng.u64(1..9) * BLOCK)
                    .min(blocks.end)
                    .min(section_of(start) + SECTION_BYTES);
                runs.extend((rng.u8(..3) > 0).then(|| Run { start, end, sum: rng.u32(..) }));
                start = end;
            }
            for record in Record::sums(blocks.clone(), &runs) {
                assert!(record.is_valid(2 * SECTION_BYTES), "{record:?}");
                meta.apply(&record);
            }
            list.retain(|run| !overlap(&run.blocks(), &blocks));
            list.extend(runs);
            list.sort_by_key(|run| run.start);
            let (table, asked) =
                (&meta.blocks.runs, near_a_seam(&mut rng).span(rng.u64(1..9 * BLOCK)));
            assert!(table.from(DiskAddress::START).eq(list.iter().copied()));
            assert!(
                table
                    .overlapping(&asked)
                    .eq(list.iter().copied().filter(|run| overlap(&run.blocks(), &asked)))
            );
            assert_eq!(table.bytes(), list.iter().map(|run| run.end - run.start).sum::<u64>());
            assert!(table.size().1 <= 2 * list.len());
        }
    }
}
