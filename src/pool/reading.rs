//! One read of the volume's addresses. Each block is asked of its first copy, and of the next one
//! as soon as that is overdue, fails, or does not match its sum. The first right answer counts.

use super::destination::{Destination, Part, Parts, copy_common};
use super::members::{Among, Batch, Members, update};
use super::mirrors::share_out;
use super::piece::{Piece, Serial};
use super::{Aim, Job};
use crate::base::{DiskAddress, Moment, common};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, BLOCK, diagnosis::Fault};
use crate::format::BlockSum;
use crate::meta::check::{Check, Comparison, sums_of};
use crate::pool_map::{Leg, MemberId, PoolMap, Presence, Span};
use crate::sched::{Priority, Scheduler};
use itertools::Itertools;
use rangemap::{RangeMap, RangeSet};
use std::ops::Range;

/// Who gets the bytes.
pub enum Sink {
    Job(Job),
    /// They go to a member that lacks them, to flash, or to other addresses.
    Copy(Check, Aligned),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct State {
    pending: Among,
    /// Those that have had their try.
    spent: Among,
    /// Whose bytes the sink has.
    source: Option<MemberId>,
    is_settled: bool,
}

/// A copy of some blocks that only their sums vouch for: a piece on flash, or a stale leg.
pub struct Shortcut {
    pub blocks: Range<DiskAddress>,
    pub member: MemberId,
    pub at: u64,
    pub priority: Priority,
}

/// How far a read has got with the copies that are in doubt.
#[derive(Default)]
pub struct Salvage {
    /// The read that this one is for.
    pub serves: Option<Serial>,
    pub is_under_way: bool,
    /// So many ways to read the bad blocks have brought nothing.
    pub ways_tried: usize,
    pub saved: RangeSet<DiskAddress>,
}

pub struct Reading {
    sink: Sink,
    destination: Destination,
    pub priority: Priority,
    blocks: Range<DiskAddress>,
    states: RangeMap<DiskAddress, State>,
    pub sums: Vec<BlockSum>,
    /// Which copy goes first. A scrub takes each in turn.
    preference: usize,
    /// The member that had time for it.
    pub planned: Option<MemberId>,
    /// Blocks that did not match their sums, and who had given them.
    doubts: Vec<(Range<DiskAddress>, MemberId)>,
    /// Blocks that every copy has failed to read, with the last cause.
    pub unreadable: RangeSet<DiskAddress>,
    cause: String,
    /// Blocks that only missing members may have.
    pub absent: RangeSet<DiskAddress>,
    /// Blocks that were written to while this was under way.
    pub overwritten: RangeSet<DiskAddress>,
    /// Each is tried once, before any leg.
    pub shortcuts: Vec<Shortcut>,
    /// Blocks that a flash device could not read, or had wrong.
    pub spoilt: Vec<Range<DiskAddress>>,
    /// Blocks that no current copy has right.
    wrong: RangeSet<DiskAddress>,
    pub salvage: Salvage,
}

impl Sink {
    pub fn is_fetch(&self) -> bool {
        matches!(self, Self::Job(Job::Fetch(..)))
    }

    pub fn check(&self) -> Option<&Check> {
        match self {
            Self::Job(Job::Fetch(_, check) | Job::Verify(_, _, check)) | Self::Copy(check, _) => {
                Some(check)
            }
            Self::Job(_) => None,
        }
    }
}

fn is_leg(pool_map: &PoolMap, member: MemberId, block: DiskAddress) -> bool {
    pool_map
        .regions()
        .spans(block.span(BLOCK))
        .flat_map(|span| span.legs)
        .any(|leg| leg.member == member)
}

/// Marks the member's copy of `blocks` to be written again, where there is another. Says whether there is.
pub fn suspect(
    members: &mut Members,
    pool_map: &PoolMap,
    member: MemberId,
    blocks: Range<DiskAddress>,
) -> bool {
    let mut has_other = false;
    for span in pool_map.even_spans(blocks).iter().filter(|span| pool_map.current(span).count() > 1)
    {
        for leg in span.legs.iter().filter(|leg| leg.member == member) {
            members.entry(member).and_modify(|member| member.suspect.insert(span.on(leg)));
            has_other = true;
        }
    }
    has_other
}

impl Reading {
    /// The bytes for a copy elsewhere, if all of them are right. What is wrong is recorded as any reader's finding is.
    pub fn into_right_bytes(mut self, catalog: &mut Catalog) -> Option<Aligned> {
        self.unreadable.iter().for_each(|blocks| catalog.note_unreadable(blocks.start));
        let Sink::Copy(check, memory) = self.take_sink() else { return None };
        let found = (self.unreadable.is_empty() && self.absent.is_empty())
            .then(|| catalog.judge(&check, &self.sums))?;
        (found.damaged.is_empty() && found.changed.is_empty()).then_some(memory)
    }

    pub fn new(
        mut sink: Sink,
        priority: Priority,
        blocks: Range<DiskAddress>,
        overwritten: RangeSet<DiskAddress>,
    ) -> Self {
        let (preference, doubts, unreadable, cause, absent) = Default::default();
        let states = RangeMap::from([(blocks.clone(), State::default())]);
        let sums = vec![BlockSum::default(); ((blocks.end - blocks.start) / BLOCK) as usize];
        let start = sink.check().map_or(blocks.start, |check| check.wanted.start);
        let destination = match &mut sink {
            Sink::Job(job) => Destination::take_from(job, start),
            Sink::Copy(..) => Destination::default(),
        };
        Self {
            sink,
            destination,
            priority,
            blocks,
            states,
            sums,
            preference,
            planned: None,
            doubts,
            unreadable,
            cause,
            absent,
            overwritten,
            shortcuts: Vec::new(),
            spoilt: Vec::new(),
            wrong: RangeSet::new(),
            salvage: Salvage::default(),
        }
    }

    pub fn blocks(&self) -> &Range<DiskAddress> {
        &self.blocks
    }

    pub fn sink(&self) -> &Sink {
        &self.sink
    }

    /// The sink, with all that has been read.
    pub fn take_sink(&mut self) -> Sink {
        let mut sink =
            std::mem::replace(&mut self.sink, Sink::Copy(Check::default(), Aligned::zeroed(0)));
        if let Sink::Job(job) = &mut sink {
            std::mem::take(&mut self.destination).give_back(job);
        }
        sink
    }

    /// Takes those of the bytes from `address` on that are wanted.
    fn fill(&mut self, address: DiskAddress, bytes: &[u8]) {
        match &mut self.sink {
            Sink::Job(Job::Fetch(..)) => self.destination.fill(address, bytes),
            Sink::Job(_) => {}
            Sink::Copy(check, memory) => copy_common((address, bytes), (&check.wanted, memory)),
        }
    }

    /// The memory for a piece with these blocks. It may borrow the buffers that no copy has filled yet.
    pub fn lend(&mut self, blocks: &[Range<DiskAddress>]) -> Vec<Part> {
        let states = &self.states;
        let is_blank = |blocks: &Range<DiskAddress>| {
            states.overlapping(blocks).all(|(_, state)| !state.is_settled && state.source.is_none())
        };
        blocks.iter().flat_map(|blocks| self.destination.lend(blocks, is_blank)).collect()
    }

    /// Who has given which blocks.
    pub fn sources(&self) -> impl Iterator<Item = (&Range<DiskAddress>, MemberId)> {
        self.states.iter().filter_map(|(blocks, state)| Some((blocks, state.source?)))
    }

    fn is_scrub(&self) -> bool {
        matches!(self.sink, Sink::Job(Job::Verify(Aim::Scrub, ..)))
    }

    /// Whether any of these blocks is still lacking.
    pub fn needs(&self, blocks: &[Range<DiskAddress>]) -> bool {
        blocks
            .iter()
            .flat_map(|blocks| self.states.overlapping(blocks))
            .any(|(_, state)| !state.is_settled)
    }

    /// Whether no other member is left to ask for some of these blocks.
    pub fn is_last_copy(
        &self,
        members: &Members,
        pool_map: &PoolMap,
        member: MemberId,
        blocks: &[Range<DiskAddress>],
    ) -> bool {
        blocks.iter().flat_map(|blocks| pool_map.even_spans(blocks.clone())).any(|span| {
            let spent =
                self.states.get(&span.blocks.start).map_or(Among::default(), |state| state.spent);
            let is_fresh = |leg: &Leg| {
                let other = members
                    .get(&leg.member)
                    .filter(|_| pool_map.presence(leg.member) != Presence::Missing);
                leg.member != member
                    && !spent.has(leg.member)
                    && other.is_some_and(|other| !other.suspect.overlaps(&span.on(leg)))
            };
            !pool_map.current(&span).any(is_fresh)
        })
    }

    /// The member will not answer for these blocks.
    pub fn withdraw(&mut self, member: MemberId, blocks: &[Range<DiskAddress>]) {
        blocks.iter().for_each(|blocks| {
            update(&mut self.states, blocks, |state| state.pending = state.pending.without(member))
        });
    }

    /// The member has given the first `sums.len()` blocks of these parts. Their scratch memory may be
    /// exchanged for other.
    pub fn take(
        &mut self,
        member: MemberId,
        Parts { parts, scratch }: &mut Parts,
        mut sums: &[BlockSum],
    ) {
        let (is_only_part, mut used) = (parts.len() == 1, 0);
        for Part { blocks, loan } in parts.drain(..) {
            let (len, given) = ((blocks.end - blocks.start) as usize, sums);
            let (known, from) =
                (blocks.start.span((given.len() as u64 * BLOCK).min(len as u64)), used);
            sums = &sums[(known.end - known.start) as usize / BLOCK as usize..];
            used += if loan.is_none() { len } else { 0 };
            // A buffer that has been replaced meanwhile is copied from, as scratch memory is.
            let loan = loan.map(|loan| self.destination.put_back(loan));
            let lacking = self
                .states
                .overlapping(&blocks)
                .filter(|(_, it)| !it.is_settled && !it.spent.has(member));
            let lacking = Vec::from_iter(
                lacking.map(|(part, _)| common(part, &known)).filter(|it| !it.is_empty()),
            );
            for part in lacking {
                let within =
                    (part.start - blocks.start) as usize..(part.end - blocks.start) as usize;
                match (&loan, &mut self.sink) {
                    (Some(None), _) => {}
                    (Some(Some(buffer)), _) => self.fill(part.start, &buffer[within.clone()]),
                    // A long copy would hold the lock, and keep the disk waiting.
                    (None, Sink::Copy(check, memory))
                        if check.wanted == part && blocks == part && is_only_part =>
                    {
                        std::mem::swap(memory, scratch)
                    }
                    (None, _) => self.fill(part.start, &scratch[from..][within.clone()]),
                }
                let (block, first) = (BLOCK as usize, (part.start - self.blocks.start) as usize);
                self.sums[first / block..][..within.len() / block]
                    .copy_from_slice(&given[within.start / block..within.end / block]);
                update(&mut self.states, &part, |state| {
                    (state.source, state.is_settled) = (Some(member), true)
                });
            }
            self.withdraw(member, &[blocks]);
        }
    }

    /// What a read that has ended lacks, or has wrong.
    pub fn bad(&self) -> RangeSet<DiskAddress> {
        self.wrong.iter().chain(self.unreadable.iter()).chain(self.absent.iter()).cloned().collect()
    }

    /// Takes bytes from `address` on that are known to be right, and have these sums.
    pub fn put_right(&mut self, address: DiskAddress, bytes: &[u8], sums: &[BlockSum]) {
        let part = common(&address.span(bytes.len() as u64), &self.blocks);
        let (own, sums) =
            (((part.start - self.blocks.start) / BLOCK) as usize, sums_of(sums, address, &part));
        self.fill(address, bytes);
        self.sums[own..][..sums.len()].copy_from_slice(sums);
        update(&mut self.states, &part, |state| (state.source, state.is_settled) = (None, true));
        for bad in [&mut self.wrong, &mut self.unreadable, &mut self.absent] {
            bad.remove(part.clone());
        }
    }

    /// The member cannot read this block.
    pub fn refuse(&mut self, member: MemberId, block: DiskAddress, cause: String) {
        update(&mut self.states, &block.span(BLOCK), |state| {
            state.spent = state.spent.with(member)
        });
        self.cause = cause;
    }

    fn choose<'a>(
        &self,
        span: &'a Span<'a>,
        (state, due): (State, Option<MemberId>),
        (members, pool_map): (&Members, &'a PoolMap),
        now: Moment,
    ) -> Option<&'a Leg> {
        let count = span.legs.len();
        let rank = |leg: &'a Leg| {
            let member = members.get(&leg.member).filter(|member| member.is_readable(now))?;
            let order =
                span.legs.iter().position(|other| other == leg)? + count - self.preference % count;
            let is_new = self.salvage.serves.is_none()
                && !state.pending.has(leg.member)
                && !state.spent.has(leg.member);
            let presence =
                if self.is_scrub() { Presence::Working } else { pool_map.presence(leg.member) };
            let is_suspect = member.suspect.overlaps(&span.on(leg));
            is_new.then_some(((presence, is_suspect, due != Some(leg.member), order % count), leg))
        };
        pool_map.current(span).filter_map(rank).min_by_key(|ranked| ranked.0).map(|ranked| ranked.1)
    }

    /// Asks for all that no working member has been asked for.
    fn ask(
        &mut self,
        serial: Serial,
        (members, scheduler): (&Members, &mut Scheduler<Piece>),
        pool_map: &PoolMap,
        now: Moment,
    ) {
        for Shortcut { blocks, member, at, priority } in std::mem::take(&mut self.shortcuts) {
            let mut batch =
                Batch::new(priority, Access::Read, |blocks| Piece::Read(serial, blocks));
            update(&mut self.states, &blocks, |state| state.pending = state.pending.with(member));
            batch.add(member, at, blocks);
            batch.enqueue(scheduler);
        }
        let mut batch =
            Batch::new(self.priority, Access::Read, |blocks| Piece::Read(serial, blocks));
        // A scrub is to check that very copy, however long it takes.
        let given_up = if self.is_scrub() { Presence::Missing } else { Presence::Doubtful };
        let is_open = |state: &State| {
            !state.is_settled && state.pending.iter().all(|id| pool_map.presence(id) >= given_up)
        };
        let open: Vec<_> = self
            .states
            .iter()
            .filter(|(_, state)| is_open(state))
            .map(|(blocks, &state)| (blocks.clone(), state))
            .collect();
        for (blocks, state) in open {
            // What no region has is nobody's data.
            let mut unasked = RangeSet::from([blocks.clone()]);
            let spans = pool_map.even_spans(blocks).into_iter();
            for (span, due) in spans
                .flat_map(|span| {
                    share_out(
                        span,
                        (self.priority, self.planned),
                        (members, scheduler),
                        pool_map,
                        now,
                    )
                })
                .collect_vec()
            {
                if let Some(leg) = self.choose(&span, (state, due), (members, pool_map), now) {
                    batch.add(leg.member, span.on(leg).start, span.blocks.clone());
                    update(&mut self.states, &span.blocks, |state| {
                        state.pending = state.pending.with(leg.member)
                    });
                } else if !state
                    .pending
                    .iter()
                    .any(|id| members.get(&id).is_some_and(|member| member.is_readable(now)))
                {
                    let all_have_failed = pool_map.current(&span).next().is_some()
                        && pool_map.current(&span).all(|leg| state.spent.has(leg.member));
                    let lacking =
                        if all_have_failed { &mut self.unreadable } else { &mut self.absent };
                    lacking.extend(state.source.is_none().then(|| span.blocks.clone()));
                    continue;
                }
                unasked.remove(span.blocks);
            }
            unasked.iter().for_each(|blocks| {
                update(&mut self.states, blocks, |state| state.is_settled = true)
            });
        }
        batch.enqueue(scheduler);
    }

    pub fn wrong(&self) -> RangeSet<DiskAddress> {
        let compared = self.sink.check().into_iter().flat_map(|check| check.compare(&self.sums));
        let is_complete = |blocks: &Range<DiskAddress>| {
            !self.unreadable.overlaps(blocks) && !self.absent.overlaps(blocks)
        };
        let wrong = compared.flat_map(|(_, comparison)| {
            if let Comparison::Wrong(parts) = comparison { parts } else { Vec::new() }
        });
        wrong.filter(is_complete).collect()
    }

    /// Has the wrong blocks read from another copy, and says whether any has not had its try.
    fn doubt(&mut self, wrong: &RangeSet<DiskAddress>, pool_map: &PoolMap) -> bool {
        let before = self.doubts.len();
        for blocks in wrong.iter() {
            let given = self.states.overlapping(blocks).filter_map(|(part, state)| {
                Some((
                    common(part, blocks),
                    state.source.filter(|&source| !state.spent.has(source))?,
                ))
            });
            self.doubts.extend(given);
        }
        for (blocks, source) in &self.doubts[before..] {
            // What a shortcut gives says nothing of the data.
            let is_shortcut = !is_leg(pool_map, *source, blocks.start);
            self.spoilt.extend(is_shortcut.then(|| blocks.clone()));
            update(&mut self.states, blocks, |state| {
                (state.spent, state.is_settled) = (state.spent.with(*source), false);
                state.source.take_if(|_| is_shortcut);
            });
        }
        self.doubts.len() > before
    }

    /// Has the copies written again whose bytes another one has put right.
    fn blame(&mut self, wrong: &RangeSet<DiskAddress>, members: &mut Members, pool_map: &PoolMap) {
        for (blocks, id) in self.doubts.drain(..) {
            for right in wrong.gaps(&blocks) {
                let is_known = members.get(&id).is_some_and(|member| !member.suspect.is_empty());
                if suspect(members, pool_map, id, right.clone())
                    && !self.overwritten.overlaps(&right)
                {
                    members.entry(id).and_modify(|member| member.wrong_reads += 1);
                    if !is_known {
                        tracing::warn!(
                            "{} has given wrong bytes; another copy has them right",
                            pool_map.name(id)
                        );
                    }
                }
            }
        }
    }

    /// Goes as far as it can, and says whether it has ended.
    pub fn advance(
        &mut self,
        serial: Serial,
        (members, scheduler): (&mut Members, &mut Scheduler<Piece>),
        pool_map: &PoolMap,
        now: Moment,
    ) -> bool {
        // With every member out, callers fail by themselves, and nothing is to be taken for lost.
        if !members.values().any(|member| member.is_readable(now)) {
            return false;
        }
        loop {
            self.ask(serial, (members, scheduler), pool_map, now);
            // Each further block that cannot be read takes seconds.
            if matches!(self.sink, Sink::Job(_)) && !self.unreadable.is_empty() {
                return true;
            }
            if self.states.iter().any(|(_, state)| !state.is_settled) {
                return false;
            }
            if self.salvage.serves.is_some() {
                return true;
            }
            let wrong = self.wrong();
            if self.doubt(&wrong, pool_map) {
                continue;
            }
            self.blame(&wrong, members, pool_map);
            self.wrong = wrong;
            let legs =
                pool_map.regions().spans(self.blocks.clone()).map(|span| span.legs.len()).max();
            self.preference += 1;
            if !self.is_scrub() || Some(self.preference) >= legs || !self.absent.is_empty() {
                return true;
            }
            self.states.insert(self.blocks.clone(), State::default());
            self.salvage = Salvage::default();
        }
    }

    /// What keeps a read that has ended from being whole. Its sums are cut to those that are known.
    pub fn fault(&mut self) -> Option<Fault> {
        let lacking =
            self.states.iter().filter(|(_, state)| !state.is_settled).map(|(blocks, _)| blocks);
        let first = lacking
            .chain(self.unreadable.first())
            .chain(self.absent.first())
            .map(|blocks| blocks.start)
            .min()?;
        self.sums.truncate(((first - self.blocks.start) / BLOCK) as usize);
        Some(match self.unreadable.first() {
            Some(blocks) => Fault::Unreadable(blocks.start, std::mem::take(&mut self.cause)),
            None => Fault::Absent,
        })
    }
}
