//! Which copy serves each turn of a striped stream, so that every disk gets the part that admission has charged it.

use super::{Entry, Priority, Scheduler};
use crate::device::Access;
use crate::pool_map::{Leg, MemberId, PoolMap, Presence, Span};

impl<Item> Scheduler<Item> {
    /// The disk that is next for that span, if it is striped. The copies take turns by weighted round-robin,
    /// so their parts hold even for a crowd that arrives at one column together.
    pub fn next_copy(&mut self, span: &Span<'_>, pool_map: &PoolMap) -> Option<MemberId> {
        (span.region.columns.len() > 1 && span.region.copies > 1).then_some(())?;
        let serves = |leg: &&Leg| {
            pool_map.presence(leg.member) == Presence::Working
                && !pool_map.is_flash(leg.member)
                && !pool_map.is_stale(leg, &span.on(leg))
        };
        let members = |legs: &Vec<Leg>| legs.iter().filter(serves).map(|leg| leg.member).collect();
        let columns = span.region.columns.iter().map(members).collect();
        let (sharing, bytes) = (self.geography.sharing(&columns), span.bytes() as f64);
        let (members, parts) = (&columns[span.column], &sharing.parts[span.column]);
        let owed = self.owed_bytes.entry(members.clone()).or_insert_with(|| vec![0.0; parts.len()]);
        owed.iter_mut().zip(parts).for_each(|(owed, part)| *owed += part * bytes);
        let copies = (0..parts.len()).filter(|&copy| parts[copy] > 0.0);
        let next = copies.max_by(|&a, &b| owed[a].total_cmp(&owed[b]))?;
        owed[next] -= bytes;
        Some(members[next])
    }

    /// A disk has failed. Takes the reads of striped turns out of the other disks' queues, to be shared out anew. Its
    /// neighbour could not serve both its own backlog and the failed one's in time.
    pub fn withdraw_striped_reads(&mut self, pool_map: &PoolMap) -> Vec<(MemberId, Entry<Item>)> {
        let is_striped = self.in_force().overall().is_striped;
        let is_turn = |it: &Entry<Item>| {
            it.access == Access::Read && matches!(it.priority, Priority::Turn { .. })
        };
        let queues = self.queues.iter_mut();
        let working =
            queues.filter(|(id, _)| is_striped && pool_map.presence(**id) == Presence::Working);
        working
            .flat_map(|(&id, queue)| queue.withdraw(is_turn).into_iter().map(move |it| (id, it)))
            .collect()
    }
}
