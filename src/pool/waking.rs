//! Lets disks sleep, and wakes those that a stream will need.

use super::Pool;
use super::members::{Among, Member};
use crate::base::{Moment, Seconds};
use crate::catalog::Catalog;
use crate::model::pirate::USUAL_SPIN_UP;
use crate::pool_map::{MemberId, PoolMap};

/// While a stream is in use, a hard disk never rests longer. The shortest standby timer is 5 s.
pub const LONGEST_REST: Seconds = 4.0;
/// The first operation after a rest has met a spin-up if its time is within this.
const SPIN_UP: std::ops::Range<Seconds> = 2.0..40.0;

impl Member {
    /// Whether its platters may have stopped.
    pub fn is_resting(&self, now: Moment) -> bool {
        self.in_flight.is_empty()
            && now - self.last_busy > LONGEST_REST
            && self.disk.is_mechanical()
    }

    /// An operation has ended. Returns how long the disk took to wake for it, if it had to.
    pub(super) fn note_answer(&mut self, now: Moment) -> Option<Seconds> {
        self.last_busy = now;
        self.woken_at.take().map(|since| now - since).filter(|time| SPIN_UP.contains(time))
    }
}

/// How long the slowest disk takes to wake.
pub fn spin_up(pool_map: &PoolMap) -> Seconds {
    let measured = pool_map.members().values().map(|member| member.spin_up_ms).max();
    measured.filter(|&ms| ms > 0).map_or(USUAL_SPIN_UP, |ms| f64::from(ms) / 1000.0)
}

/// The members that the labels and the superblocks may pass over, since they hold nothing of the log
/// and would have to wake.
pub(super) fn sleepers(catalog: &Catalog, members: &super::members::Members, now: Moment) -> Among {
    let is_asleep = |(&id, member): (&MemberId, &Member)| {
        (member.is_resting(now) && !catalog.pool_map().is_flash(id)).then_some(id)
    };
    let spared = catalog.has_log_on_flash_alone().then_some(members).into_iter().flatten();
    spared.filter_map(is_asleep).collect()
}

impl Pool {
    /// Keeps these disks turning.
    pub fn keep_awake(&mut self, disks: Among) {
        self.kept_awake = disks;
    }

    /// Has these disks turn now.
    pub fn wake(&mut self, disks: Among) {
        for (_, member) in self.members.iter_mut().filter(|(id, _)| disks.has(**id)) {
            member.is_called = member.in_flight.is_empty() && member.disk.is_mechanical();
        }
    }

    /// Whether any of these disks may be on its way up.
    pub fn is_waking(&self, disks: Among) -> bool {
        let mut chosen = disks
            .iter()
            .filter_map(|id| self.members.get(&id).filter(|member| member.device.is_some()));
        chosen.any(|member| member.is_called || member.woken_at.is_some())
    }
}
