//! Tells each owner what the others know of the members, and moves recorders between disks.

use super::Engine;
use crate::base::{Error, Result, Seconds, ensure};
use crate::catalog::Mode;
use crate::model::Demand;
use crate::pool_map::{AllocClass, Member, MemberId, Presence};
use crate::sched::StreamId;

/// A recorder moves to other disks when its own have room for less of it than this.
const ROOM_AHEAD: Seconds = 10.0;

impl Engine {
    /// Whether the recording had better move, and whether it must.
    fn is_misplaced(&self, id: StreamId, alloc_class: &AllocClass) -> Option<bool> {
        let (pool_map, space) = (self.catalog.pool_map(), self.catalog.space());
        let is_open = |id: MemberId| pool_map.members().get(&id).is_some_and(Member::is_open);
        let is_lost = |column: &Vec<MemberId>| !column.iter().copied().any(is_open);
        let is_leaving = |id: MemberId| !is_open(id) && pool_map.presence(id) != Presence::Missing;
        let ahead = (self.stream(id).demand.bytes_s * ROOM_AHEAD) as u64;
        let must = alloc_class.columns.iter().any(is_lost) || alloc_class.members().any(is_leaving);
        let is_short = alloc_class.columns[0].len() < usize::from(alloc_class.copies)
            || !alloc_class.members().all(is_open);
        (must || is_short || !space.has_room_on(alloc_class, ahead)).then_some(must)
    }

    /// Tells the cache where a writer was admitted.
    pub(super) fn share_class(&mut self, id: StreamId) {
        self.cache.set_class(id, self.stream(id).alloc_class().cloned());
    }

    /// See [`crate::sched::Scheduler::restate`].
    pub fn restate(&mut self, id: StreamId, demand: Demand) {
        self.pool.scheduler_mut().restate(id, demand);
        self.share_class(id);
    }

    pub fn follow_members(&mut self) {
        self.pool.follow(&mut self.catalog, self.now);
        self.cache.set_disk(self.pool.disk().clone());
        if self.pool.take_news_of_return() {
            self.cache.forget_damage();
            self.cache
                .files_where(|_| true)
                .into_iter()
                .for_each(|ino| self.cache.resume_round(ino));
            self.catalog.restate_superblock();
        }
        let terms = self.pool.scheduler().agreement().overall();
        self.catalog.set_busy(terms.disks.iter().map(|(&id, terms)| (id, terms.share)).collect());
        let (used, pool_map) = (self.catalog.space().use_of_members().0, self.catalog.pool_map());
        let open = self.catalog.space().open_bytes();
        let fullness = |(&id, member): (&MemberId, &Member)| {
            let is_full = open.get(&id).is_none_or(|&bytes| bytes < pool_map.raw_bytes() / 2048);
            (
                id,
                if is_full {
                    1.0
                } else {
                    *used.get(&id).unwrap_or(&0) as f64 / member.bytes as f64
                },
            )
        };
        self.pool.scheduler_mut().set_fullness(pool_map.members().iter().map(fullness).collect());

        let streams = self.pool.scheduler().streams();
        let writers =
            streams.filter_map(|(id, it)| Some((id, self.is_misplaced(id, it.alloc_class()?)?)));
        // One at a time, since each costs an admission.
        let misplaced: Vec<_> = writers.collect();
        if let Some(&(id, must)) =
            misplaced.get((self.now.0 / super::TICK) as usize % misplaced.len().max(1))
        {
            self.pool.scheduler_mut().move_writer(id, must);
            self.share_class(id);
        }
    }

    /// Gives the one device its first labels. Returns the generation for
    /// [`crate::catalog::Catalog::await_superblock`].
    pub fn begin_labels(&mut self) -> Result<u64> {
        let works = self.catalog.pool_map().presence(0) == Presence::Working;
        ensure(*self.catalog.mode() == Mode::Writable && works, Error::Io)?;
        ensure(!self.pool.is_gating(), Error::Blocked)?;
        let pool_map = self.catalog.pool_map().with_labels(self.catalog.superblock().uuid);
        self.pool.begin_labels(&pool_map);
        let generation = self.catalog.take_pool_map(pool_map);
        self.follow_members();
        self.needs_scheduling = true;
        Ok(generation)
    }
}
