//! Which copy a read prefers, so that all disks of a mirror have work.

use super::members::{Member, Members};
use super::piece::Piece;
use crate::base::Moment;
use crate::device::block_floor;
use crate::pool_map::{MemberId, PoolMap, Presence, Span};
use crate::sched::{Priority, Scheduler};

impl Member {
    /// Whether it may take over another hard disk's reads. One that may be asleep is not woken for that.
    pub fn may_help(&self, now: Moment) -> bool {
        self.disk.is_mechanical()
            && self.presence(now) == Presence::Working
            && !self.is_resting(now)
    }

    /// A shorter read is not worth a second disk's seek.
    pub fn least_help_bytes(&self) -> u64 {
        self.disk.efficient_bytes() / 4
    }
}

/// The parts of a span, each with the member that should be asked first. A turn goes where admission has
/// charged it. An ordinary read stays with the disk that has planned it, and a long one gives half to a disk that is idle.
pub fn share_out<'a>(
    span: Span<'a>,
    (priority, planned): (Priority, Option<MemberId>),
    (members, scheduler): (&Members, &mut Scheduler<Piece>),
    pool_map: &PoolMap,
    now: Moment,
) -> Vec<(Span<'a>, Option<MemberId>)> {
    if matches!(priority, Priority::Turn { .. }) {
        let due = scheduler.next_copy(&span, pool_map);
        return vec![(span, due)];
    }
    let planned = planned.filter(|_| span.region.columns.len() == 1);
    let half = block_floor(span.bytes() / 2);
    let helps = |id: MemberId| {
        members.get(&id).is_some_and(|it| it.may_help(now) && half >= it.least_help_bytes())
    };
    let mut others =
        pool_map.current(&span).map(|leg| leg.member).filter(|&id| Some(id) != planned);
    let helper =
        others.find(|&id| planned.is_some_and(helps) && helps(id) && scheduler.is_idle(id));
    drop(others);
    match (helper, span.blocks.start + half) {
        (Some(_), middle) => vec![
            (span.part(span.blocks.start..middle), planned),
            (span.part(middle..span.blocks.end), helper),
        ],
        (None, _) => vec![(span, planned)],
    }
}
