//! How much of what can be held ordinary users may hold: each of them, and all together.

use crate::model::Demand;
use crate::sched::Scheduler;

/// What all ordinary users together get, unless the share of one is more.
const JOINT_SHARE: f64 = 0.5;

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    /// Of the disks' time, the sessions' memory, the free space and the bookings, for one user.
    pub share: Option<f64>,
    pub sessions: usize,
    /// The user who has mounted the volume, and is not one of many.
    pub mounter: u32,
}

/// Some users, and what they may hold between them.
#[derive(Clone, Copy)]
pub struct Limit {
    /// `None` for all but root and the mounter.
    user: Option<u32>,
    mounter: u32,
    pub share: f64,
    pub sessions: usize,
}

impl Quota {
    /// Those that hold for the user.
    pub fn limits(self, user: u32) -> impl Iterator<Item = Limit> {
        let Self { share, sessions, mounter } = self;
        let own = Limit { user: Some(user), mounter, share: share.unwrap_or(1.0), sessions };
        let share = share.unwrap_or(0.0).max(JOINT_SHARE);
        let joint = Limit { user: None, mounter, share, sessions: usize::MAX };
        let binds = move |limit: &Limit| {
            user != 0 && limit.counts(user) && (limit.share < 1.0 || limit.sessions < usize::MAX)
        };
        [own, joint].into_iter().filter(binds)
    }
}

impl Limit {
    pub fn counts(&self, user: u32) -> bool {
        self.user.map_or(user != 0 && user != self.mounter, |own| own == user)
    }

    /// Its part of so many.
    pub fn part_of(&self, all: u64) -> u64 {
        (all as f64 * self.share) as u64
    }

    /// Whether these streams fit beside those that are `held`. `Err` has the rate that would.
    pub fn check<Item>(
        &self,
        scheduler: &Scheduler<Item>,
        held: &[&Demand],
        new: &[Demand],
    ) -> Result<(), u64> {
        let count = held.len() + new.len();
        if count > self.sessions || count as u64 > self.part_of(crate::format::MAX_STREAMS.into()) {
            return Err(0);
        }
        if self.share < 1.0 { scheduler.check_share(self.share, held, new) } else { Ok(()) }
    }
}
