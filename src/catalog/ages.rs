//! Stamps files with the steady time, keeps that in the log, and says which holds have lapsed.

use super::steady_time::SteadyTime;
use super::{Catalog, Mode};
use crate::base::{Timestamp, wall_time};
use crate::format::retention::Term;
use crate::format::{Attrs, Ino, Record};

impl Catalog {
    /// A volume keeps a steady time from its first limit or hold on.
    pub(super) fn start_steady_time(&mut self) -> &SteadyTime {
        let time = self.steady_time.get_or_insert_with(|| SteadyTime::start(self.now, &self.meta));
        self.trees.origin = time.origin();
        time
    }

    /// Gives attributes whose `mtime` is new the steady time that goes with it.
    pub(super) fn stamp(&self, attrs: &mut Attrs) {
        if let Some(time) = &self.steady_time {
            attrs.stamp = time.stamp(self.now, &self.meta.downtimes, attrs.mtime);
        }
    }

    /// Logs the steady time, unless that was done within the last second.
    pub fn record_time(&mut self) {
        let time = self.steady_time.as_mut().filter(|_| self.mode == Mode::Writable);
        if let Some(reading) = time.and_then(|time| time.take_reading(self.now)) {
            self.note(Record::Clock { reading });
        }
    }

    /// Logs what this mount has learnt of the wall clock. Idle disks are not woken for more than that.
    pub(super) fn follow_wall_clock(&mut self) {
        let Some(time) = &mut self.steady_time else { return };
        let downtimes = time.confirm(self.now, &self.meta.downtimes);
        if !time.is_recorded() {
            self.record_time();
        }
        downtimes.into_iter().for_each(|downtimes| self.note(Record::Downtimes { downtimes }));
    }

    /// For a hold that begins now.
    pub fn term_until(&mut self, until: Timestamp) -> Term {
        let now = self.now;
        self.start_steady_time().term(now, until)
    }

    /// Up to `most` inodes whose holds have lapsed.
    pub fn lapsed_holds(&mut self, most: usize) -> Vec<Ino> {
        let Some(time) = self.steady_time.as_ref().filter(|_| wall_time() >= self.next_lapse)
        else {
            return Vec::new();
        };
        let terms = || self.meta.holds.iter().filter_map(|(&ino, hold)| Some((ino, hold.term?)));
        self.next_lapse = terms().map(|(_, term)| term.until).min().unwrap_or(Timestamp::MAX);
        let lapsed =
            terms().filter(|(_, term)| time.has_lapsed(self.now, &self.meta.downtimes, term));
        lapsed.map(|(ino, _)| ino).take(most).collect()
    }

    /// The hold on that inode has been set or released.
    pub(super) fn follow_hold(&mut self, top: Ino) {
        self.next_lapse = Timestamp::MIN;
        if !self.trees.is_empty() {
            self.meta
                .subtree(top)
                .1
                .into_iter()
                .for_each(|ino| self.trees.reindex(&self.meta, ino));
        }
    }
}
