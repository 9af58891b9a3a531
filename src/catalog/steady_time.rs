//! The time by which files age and holds lapse. No setting of the wall clock moves it.
//!
//! It runs while the volume is mounted. The time between two mounts is known only from the wall clock, so it
//! counts as a downtime once the wall clocks of two boots in a row agree that it has passed.

use crate::base::{Moment, SECOND_NS, Timestamp, wall_time};
use crate::format::Attrs;
use crate::format::retention::{ClockReading, Downtime, MAX_DOWNTIMES, Term};
use crate::meta::Meta;

/// A longer lead is taken for a wall clock that was wrong before, and ages nothing.
const LONGEST_DOWNTIME: i64 = 90 * 86_400 * SECOND_NS;
/// No stamp is later than the last recorded reading by more than this.
const RECORDED_EVERY: i64 = SECOND_NS;

#[derive(Clone)]
pub struct SteadyTime {
    /// Its steady time is that at the moment `began`.
    base: ClockReading,
    began: Moment,
    /// The wall clock's unconfirmed lead at the end of the last mount.
    last_lead: i64,
    recorded: Option<Timestamp>,
}

fn lead(reading: &ClockReading) -> i64 {
    reading.wall.saturating_sub(reading.steady).saturating_sub(reading.offset)
}

/// The steady time of the file's last change.
pub fn stamp_of(attrs: &Attrs, origin: Timestamp) -> Timestamp {
    if attrs.stamp == 0 { attrs.mtime.min(origin) } else { attrs.stamp }
}

impl SteadyTime {
    /// A wall clock that is behind the volume's own files is wrong, and setting it right must not count as a downtime.
    pub fn start(now: Moment, meta: &Meta) -> Self {
        let wall = wall_time();
        let steady = meta.inodes.iter().map(|(_, inode)| inode.attrs.ctime).fold(wall, i64::max);
        let base = ClockReading { steady, wall, offset: 0, doubt_since: steady, origin: steady };
        Self { base, began: now, last_lead: 0, recorded: None }
    }

    pub fn resume(last: ClockReading) -> Self {
        let (steady, last_lead) = (last.steady.saturating_add(RECORDED_EVERY), lead(&last));
        let is_agreed = (-60 * SECOND_NS..SECOND_NS).contains(&last_lead);
        let doubt_since = if is_agreed { steady } else { last.doubt_since };
        let base = ClockReading { steady, doubt_since, ..last };
        Self { base, began: Moment::START, last_lead, recorded: None }
    }

    /// The last mount was in this same boot, so its wall clock is no second opinion.
    pub fn distrust_last_mount(&mut self) {
        self.last_lead = 0;
    }

    pub fn origin(&self) -> Timestamp {
        self.base.origin
    }

    fn reading(&self, now: Moment) -> ClockReading {
        let steady = self.base.steady.saturating_add(((now - self.began) * 1e9) as i64);
        ClockReading { steady, wall: wall_time(), ..self.base }
    }

    pub fn is_recorded(&self) -> bool {
        self.recorded.is_some()
    }

    /// A reading for the log, if the last is too old to vouch for a new stamp.
    pub fn take_reading(&mut self, now: Moment) -> Option<ClockReading> {
        let reading = self.reading(now);
        let is_due = self.recorded.is_none_or(|last| reading.steady - last >= RECORDED_EVERY);
        self.recorded = if is_due { Some(reading.steady) } else { self.recorded };
        is_due.then_some(reading)
    }

    /// Takes over as much of the wall clock's lead as the last mount saw too. Returns the downtimes if that adds one.
    pub fn confirm(&mut self, now: Moment, downtimes: &[Downtime]) -> Option<Vec<Downtime>> {
        let present = lead(&self.reading(now));
        let agreed = match (self.last_lead.min(present), self.last_lead.max(present)) {
            (least @ SECOND_NS.., _) => least,
            (_, most) if most < -LONGEST_DOWNTIME => most,
            _ => return None,
        };
        let at = std::mem::replace(&mut self.base.doubt_since, self.base.steady);
        (self.base.offset, self.last_lead) = (self.base.offset.saturating_add(agreed), 0);
        self.recorded = None;
        let at = downtimes.last().map_or(at, |last| at.max(last.at));
        let kept = &downtimes[usize::from(downtimes.len() == MAX_DOWNTIMES)..];
        (1..=LONGEST_DOWNTIME)
            .contains(&agreed)
            .then(|| [kept, &[Downtime { at, span: agreed }]].concat())
    }

    /// What was stamped before this steady time is older than `age`.
    pub fn before(&self, now: Moment, downtimes: &[Downtime], mut age: i64) -> Timestamp {
        let mut at = self.reading(now).steady;
        for downtime in downtimes.iter().rev() {
            let mounted = at.saturating_sub(downtime.at).max(0);
            if age <= mounted {
                break;
            }
            (at, age) = (at - mounted, (age - mounted).saturating_sub(downtime.span).max(0));
        }
        at.saturating_sub(age)
    }

    /// For a file whose time is set to `mtime`. It gets the lower of the ages that the two clocks give it.
    pub fn stamp(&self, now: Moment, downtimes: &[Downtime], mtime: Timestamp) -> Timestamp {
        let ClockReading { steady, wall, offset, .. } = self.reading(now);
        let age = wall.min(steady.saturating_add(offset)).saturating_sub(mtime);
        self.before(now, downtimes, age.max(0))
    }

    pub fn term(&self, now: Moment, until: Timestamp) -> Term {
        let ClockReading { steady, wall, .. } = self.reading(now);
        Term { until, set_at: steady, span: until.saturating_sub(wall) }
    }

    pub fn has_lapsed(&self, now: Moment, downtimes: &[Downtime], term: &Term) -> bool {
        wall_time() >= term.until && term.set_at < self.before(now, downtimes, term.span.max(0))
    }
}
