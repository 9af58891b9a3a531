//! Brings the pool map to the members, one round of labels at a time.

use super::members::{Among, Members};
use super::piece::Piece;
use super::waking::sleepers;
use crate::base::{Moment, Seconds};
use crate::catalog::Catalog;
use crate::device::Access;
use crate::pool_map::label::PLACES;
use crate::pool_map::{Anchor, MemberId, PoolMap, Presence, Stamp};
use crate::sched::{Entry, Priority, Scheduler};

/// A change that no commit waits for, such as a rebuild's progress, is written after this long.
const LEISURE: Seconds = 5.0;
/// A fast copy carves region after region. Until a commit waits, so much time passes between their labels.
const SPACING: Seconds = 1.0;

struct Round {
    change: u64,
    pending: Among,
    has_arrived: bool,
}

#[derive(Default)]
pub struct Labels {
    /// The last change of the pool map that a member holds.
    durable: u64,
    /// The last one that something waits for.
    awaited: u64,
    round: Option<Round>,
    last_round: Moment,
    /// The label of `durable`, and the members that it has left behind.
    pub last: Option<(Stamp, Vec<MemberId>)>,
}

impl Labels {
    /// Has the change written soon, and says whether it is.
    pub fn reach(&mut self, change: u64) -> bool {
        self.awaited = self.awaited.max(change);
        self.durable >= change
    }

    pub fn durable(&self) -> u64 {
        self.durable
    }

    /// The member has written the label of that change, or will not.
    pub fn take(&mut self, member: MemberId, change: u64, is_written: bool) {
        if let Some(round) = self.round.as_mut().filter(|round| round.change == change) {
            (round.pending, round.has_arrived) =
                (round.pending.without(member), round.has_arrived || is_written);
        }
    }

    pub fn is_current(&self, change: u64) -> bool {
        self.round.as_ref().is_some_and(|round| round.change == change)
    }

    /// Ends a round that no working member has left to do, and begins the next if one is due.
    pub fn advance(
        &mut self,
        catalog: &mut Catalog,
        (members, scheduler): (&Members, &mut Scheduler<Piece>),
        may_write: bool,
        now: Moment,
    ) -> Option<()> {
        let pool_map = catalog.pool_map();
        if !pool_map.has_labels() {
            self.durable = u64::MAX;
            return None;
        }
        let is_over = |round: &mut Round| {
            let least = if round.has_arrived { Presence::Doubtful } else { Presence::Missing };
            round.pending.iter().all(|id| pool_map.presence(id) >= least)
        };
        if let Some(round) = self.round.take_if(is_over)
            && catalog.change_pool_map(PoolMap::end_round)
            && round.has_arrived
        {
            let pool_map = catalog.pool_map();
            (self.durable, self.last) =
                (round.change, Some((pool_map.stamp(), pool_map.left_behind())));
        }
        let pool_map = catalog.pool_map();
        // Only a rebuild's progress is worth waking a disk for.
        let may_wake = || pool_map.is_degraded() || !members.values().any(|it| it.is_resting(now));
        let is_wanted =
            now - self.last_round > LEISURE && may_wake() || catalog.awaited_copies().is_some();
        let may_gather =
            now - self.last_round < SPACING && !pool_map.is_degraded() && !pool_map.has_vacated();
        let is_late = pool_map.bound() > self.durable && !may_gather
            || pool_map.changes() > self.durable && is_wanted;
        let is_due = self.awaited > self.durable || is_late && may_write;
        (self.round.is_none() && is_due).then_some(())?;
        let sleepers = sleepers(catalog, members, now);
        let is_reached =
            |id: &MemberId| pool_map.presence(*id) == Presence::Working && !sleepers.has(*id);
        let working: Vec<MemberId> = members.keys().copied().filter(is_reached).collect();
        (!working.is_empty()).then_some(())?;

        let generation = catalog.journal().durable_generation();
        let anchor = Anchor { generation, ..Anchor::of(catalog.superblock()) };
        catalog.change_pool_map(|pool_map| pool_map.advance_generation(&working, Some(anchor)));
        let (change, mut pending) = (catalog.pool_map().changes(), Among::default());
        for id in working {
            let Some(label) = catalog.pool_map().label(id) else {
                catalog.fail("the labels have no room for the volume's layout".into());
                self.awaited = 0;
                return None;
            };
            let (len, item) = (2 * label.bytes().len() as u64, Piece::Label(change, label.into()));
            let entry = Entry {
                priority: Priority::Prompt,
                access: Access::Write,
                address: PLACES[0],
                len,
                item,
            };
            scheduler.push(id, entry);
            pending = pending.with(id);
        }
        (self.round, self.last_round) = (Some(Round { change, pending, has_arrived: false }), now);
        Some(())
    }
}
