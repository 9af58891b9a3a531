//! The one rule that decides whether a member may be overwritten: only if the volume has every write
//! that the member has.
//!
//! Each label has a stamp, and lists the mounts that have led to it. A member is *in step* while
//! every label since its last one was sent to it. No commit relies on a label until all members that
//! are in step have it, so the volume first says in a label that it goes on without one.

use super::{Anchor, MemberId, PoolMap};
use crate::format::label::Stamp;

/// So many of the last mounts are listed, beside those that an absent member may have last seen.
const RECENT_MOUNTS: usize = 32;

impl PoolMap {
    pub fn stamp(&self) -> Stamp {
        Stamp { mount: self.mount, generation: self.generation }
    }

    fn lineage(&self) -> impl Iterator<Item = Stamp> {
        self.past.iter().copied().chain([self.stamp()])
    }

    /// Whether that label is this one, or one that has led to it.
    pub fn includes(&self, stamp: Stamp) -> bool {
        self.lineage().any(|own| own.mount == stamp.mount && own.generation >= stamp.generation)
    }

    /// The generation of the last label that has led to both.
    fn fork_with(&self, other: &Self) -> Option<u64> {
        let shared = |own: Stamp| {
            let same = other.lineage().filter(move |theirs| theirs.mount == own.mount);
            same.map(move |theirs| theirs.generation.min(own.generation))
        };
        self.lineage().flat_map(shared).max()
    }

    /// Whether this state has every write that the `other` has.
    ///
    /// It has if the other is its ancestor. It also has if the other's later labels never counted, as
    /// after a power cut: they still wait for a member that has gone on with this state instead.
    pub fn descends_from(&self, other: &Self) -> bool {
        let is_awaited_in_vain = |fork: u64| {
            other.members.iter().any(|(id, awaited)| {
                let own = self.members.get(id).filter(|own| own.uuid == awaited.uuid);
                awaited.is_in_step
                    && awaited.generation <= fork
                    && own.is_some_and(|own| own.generation > fork)
            })
        };
        self.includes(other.stamp()) || self.fork_with(other).is_some_and(is_awaited_in_vain)
    }

    /// The labels that follow belong to a new mount.
    pub(super) fn begin_mount(&mut self) {
        self.past.push(self.stamp());
        self.mount = fastrand::u64(1..);
        let all = std::mem::take(&mut self.past);
        // A member has the last label that it is known to have, or one that was sent to it after that.
        let last_seen = |member: &super::Member| {
            all.partition_point(|stamp| stamp.generation < member.generation)
        };
        let seen: Vec<usize> = self.members.values().map(last_seen).collect();
        let is_kept = |&(index, _): &(usize, &Stamp)| {
            index + RECENT_MOUNTS >= all.len()
                || seen.iter().any(|&at| (at..at + 2).contains(&index))
        };
        self.past = all.iter().enumerate().filter(is_kept).map(|(_, &stamp)| stamp).collect();
    }

    /// Makes the absent members strangers, which are never overwritten unasked. This state goes on
    /// without some of their writes.
    pub fn forget_past(&mut self) {
        (self.past, self.mount) = (Vec::new(), fastrand::u64(1..));
    }

    /// Takes in a member whose own label, which this state descends from, is `theirs`.
    pub fn take_in(&mut self, id: MemberId, theirs: Stamp) {
        self.check_age(id, theirs.generation);
        self.overtaken = self.overtaken.max(theirs.generation);
        if self.includes(theirs) {
            let raise = |known: &mut u64| *known = theirs.generation.max(*known);
            self.members.entry(id).and_modify(|member| raise(&mut member.generation));
        }
    }

    /// Makes this the next generation, which is about to be sent to the `recipients`.
    pub fn advance_generation(&mut self, recipients: &[MemberId], anchor: Option<Anchor>) {
        self.anchor = anchor;
        self.generation = self.generation.max(self.overtaken) + 1;
        self.changes += 1;
        self.place_distant_labels();
        self.members
            .iter_mut()
            .for_each(|(id, member)| member.is_in_step &= recipients.contains(id));
    }

    pub fn note_labelled(&mut self, id: MemberId) {
        let labelled = (self.generation, true);
        self.members.entry(id).and_modify(|m| (m.generation, m.is_in_step) = labelled);
    }

    /// Stops waiting for the members that lack the last label. Says whether commits may rely on that
    /// label. If not, another must first say who is left behind.
    pub fn end_round(&mut self) -> bool {
        let lacking = self.members.values_mut().filter(|m| m.generation < self.generation);
        lacking.filter_map(|member| std::mem::take(&mut member.is_in_step).then_some(())).count()
            == 0
    }

    /// The members that the last label has not reached, or was not sent to.
    pub fn left_behind(&self) -> Vec<MemberId> {
        self.members.iter().filter(|(_, member)| !member.is_in_step).map(|(&id, _)| id).collect()
    }

    /// A member that has missed a superblock, which ends at that byte, must not pass for one in step.
    pub fn note_superblock(&mut self, end: u64, has_missed: impl Fn(MemberId) -> bool) {
        if self.members.iter().any(|(&id, it)| it.is_in_step && end <= it.bytes && has_missed(id)) {
            self.bind();
        }
    }

    /// The member has got data, which its own label must account for before any commit does.
    pub fn note_data_on(&mut self, id: MemberId) {
        if self.members.get(&id).is_some_and(|member| !member.is_in_step) {
            self.bind();
        }
    }
}
