//! One write to the volume's addresses. It goes to every copy, and ends when each block is on one
//! and no working member still has it to do. The copies that it has missed are marked stale.

use super::Job;
use super::members::{Among, Batch, update};
use super::piece::{Bytes, Piece, Serial};
use crate::base::{DiskAddress, common};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, BLOCK, diagnosis::Fault};
use crate::format::BlockSum;
use crate::pool_map::{MemberId, PoolMap, Presence, joined::is_superblock};
use crate::sched::{Priority, Scheduler};
use rangemap::RangeMap;
use std::{ops::Range, sync::Arc};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct State {
    pending: Among,
    reached: Among,
    /// Those that work, and cannot write these blocks.
    refused: Among,
}

pub struct Writing {
    pub job: Job,
    /// The members that it passes over.
    pub spared: Among,
    priority: Priority,
    blocks: Range<DiskAddress>,
    bytes: Vec<Bytes>,
    states: RangeMap<DiskAddress, State>,
    pub sums: Vec<BlockSum>,
    /// Where members have refused it, in their own bytes.
    worn: Vec<(MemberId, Range<u64>)>,
    cause: String,
}

/// Blocks, and each member that has them with the byte at which it does.
type Target = (Range<DiskAddress>, Vec<(MemberId, u64)>);

impl Writing {
    pub fn new(job: Job, priority: Priority, blocks: Range<DiskAddress>) -> Self {
        let bytes = match &job {
            Job::Store { slices, .. } => slices.iter().cloned().map(Bytes::Pooled).collect(),
            Job::Move(_, memory) => {
                vec![Bytes::Own(memory.clone(), 0..(blocks.end - blocks.start) as usize)]
            }
            Job::Journal(write) => {
                vec![Bytes::Own(Arc::new(Aligned::padded(write.bytes())), 0..write.bytes().len())]
            }
            _ => Vec::new(),
        };
        let states =
            (!blocks.is_empty()).then(|| (blocks.clone(), State::default())).into_iter().collect();
        let sums = vec![BlockSum::default(); ((blocks.end - blocks.start) / BLOCK) as usize];
        Self {
            job,
            spared: Among::default(),
            priority,
            blocks,
            bytes,
            states,
            sums,
            worn: Vec::new(),
            cause: String::new(),
        }
    }

    pub fn blocks(&self) -> &Range<DiskAddress> {
        &self.blocks
    }

    pub fn is_log(&self) -> bool {
        matches!(self.job, Job::Journal(_)) && !self.is_superblock()
    }

    pub fn is_superblock(&self) -> bool {
        matches!(self.job, Job::Journal(_)) && is_superblock(&self.blocks)
    }

    fn targets(&self, pool_map: &PoolMap, blocks: Range<DiskAddress>) -> Vec<Target> {
        if self.is_superblock() {
            let reached = pool_map
                .members()
                .iter()
                .filter(|(id, member)| blocks.end.0 <= member.bytes && !self.spared.has(**id));
            return vec![(blocks.clone(), reached.map(|(&id, _)| (id, blocks.start.0)).collect())];
        }
        let spans = pool_map.regions().spans(blocks);
        spans
            .map(|span| {
                (
                    span.blocks.clone(),
                    span.legs
                        .iter()
                        .filter(|leg| !self.spared.has(leg.member))
                        .map(|leg| (leg.member, span.on(leg).start))
                        .collect(),
                )
            })
            .collect()
    }

    pub fn bytes_of(&self, blocks: &[Range<DiskAddress>]) -> Vec<Bytes> {
        let of_span = |span: &Range<DiskAddress>| {
            let (span, mut at) = (span.clone(), self.blocks.start);
            self.bytes.iter().filter_map(move |bytes| {
                let (start, both) = (at, common(&span, &at.span(bytes.len() as u64)));
                at += bytes.len() as u64;
                (!both.is_empty()).then(|| bytes.part(both.start - start..both.end - start))
            })
        };
        blocks.iter().flat_map(of_span).collect()
    }

    /// The member has not written these blocks, and may be asked again.
    pub fn withdraw(&mut self, member: MemberId, blocks: &[Range<DiskAddress>]) {
        blocks.iter().for_each(|blocks| {
            update(&mut self.states, blocks, |state| state.pending = state.pending.without(member))
        });
    }

    /// The member has written these blocks from its byte `at` on, except what the fault says.
    pub fn take(
        &mut self,
        (member, mut at): (MemberId, u64),
        blocks: &[Range<DiskAddress>],
        mut sums: &[BlockSum],
        fault: Option<&Fault>,
    ) {
        self.withdraw(member, blocks);
        let unwritable = match fault {
            None => &[][..],
            Some(Fault::Unwritable(parts, cause)) => {
                self.cause.clone_from(cause);
                self.worn.extend(parts.iter().map(|part| (member, part.start.0..part.end.0)));
                parts
            }
            Some(_) => return,
        };
        for span in blocks {
            let (len, first) =
                (span.end - span.start, ((span.start - self.blocks.start) / BLOCK) as usize);
            let own;
            (own, sums) = sums.split_at((len / BLOCK) as usize);
            self.sums[first..][..own.len()].copy_from_slice(own);
            update(&mut self.states, span, |state| state.reached = state.reached.with(member));
            for part in unwritable
                .iter()
                .map(|part| common(part, &DiskAddress(at).span(len)))
                .filter(|part| !part.is_empty())
            {
                update(
                    &mut self.states,
                    &(span.start + (part.start.0 - at)).span(part.end - part.start),
                    |state| {
                        (state.reached, state.refused) =
                            (state.reached.without(member), state.refused.with(member));
                    },
                );
            }
            at += len;
        }
    }

    /// Goes as far as it can, and says whether it has ended. The log waits for members to come back.
    pub fn advance(
        &mut self,
        serial: Serial,
        scheduler: &mut Scheduler<Piece>,
        pool_map: &PoolMap,
    ) -> bool {
        let mut batch =
            Batch::new(self.priority, Access::Write, |blocks| Piece::Write(serial, blocks));
        let (mut has_ended, is_log) = (true, self.is_log());
        for (blocks, state) in self.states.clone() {
            for (blocks, legs) in self.targets(pool_map, blocks) {
                let is_left = |id: MemberId| !state.reached.has(id) && !state.refused.has(id);
                let left = legs
                    .iter()
                    .filter(|leg| is_left(leg.0) && pool_map.presence(leg.0) != Presence::Missing);
                for &(id, at) in left {
                    // A disk that is only spinning up must not leave the bytes to one flash device.
                    has_ended &= pool_map.presence(id) == Presence::Doubtful
                        && state.reached != Among::default()
                        && (pool_map.is_flash(id) || pool_map.outlives_flash(state.reached.iter()));
                    if !state.pending.has(id) {
                        batch.add(id, at, blocks.clone());
                        update(&mut self.states, &blocks, |state| {
                            state.pending = state.pending.with(id)
                        });
                    }
                }
                has_ended &= !is_log || legs.iter().any(|leg| !is_left(leg.0));
            }
        }
        // A superblock needs only some of its copies, but must not count as written while no member works.
        has_ended &= !self.is_superblock() || pool_map.missing().count() < pool_map.members().len();
        if !has_ended {
            batch.enqueue(scheduler);
        }
        has_ended
    }

    /// Records in the pool map what a write that has ended has missed, and says where it has failed.
    pub fn conclude(&mut self, catalog: &mut Catalog) -> Option<Fault> {
        let nobody = Among::default();
        let failed = || self.states.iter().filter(|(_, state)| state.reached == nobody);
        let unwritable: Vec<_> = failed()
            .filter(|(_, state)| state.refused != nobody)
            .map(|(blocks, _)| blocks.clone())
            .collect();
        // A copy of the superblock that no member reaches is not needed.
        let is_absent = failed().count() > unwritable.len() && !self.is_superblock();
        if self.is_superblock() {
            let reached = self.states.iter().next().map_or(nobody, |(_, state)| state.reached);
            let has_missed = |id: MemberId| !reached.has(id) && !self.spared.has(id);
            catalog.change_pool_map(|pool_map| {
                pool_map.note_superblock(self.blocks.end.0, has_missed)
            });
        } else {
            catalog.change_pool_map(|pool_map| {
                for (blocks, state) in
                    self.states.iter().filter(|(_, state)| state.reached != nobody)
                {
                    pool_map.note_write(blocks.clone(), &Vec::from_iter(state.reached.iter()));
                }
                for (member, bytes) in self.worn.drain(..).filter(|_| unwritable.is_empty()) {
                    pool_map.mark_worn(member, bytes);
                }
            });
        }
        match unwritable.is_empty() {
            true => is_absent.then_some(Fault::Absent),
            false => Some(Fault::Unwritable(unwritable, std::mem::take(&mut self.cause))),
        }
    }
}
