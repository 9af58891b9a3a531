//! Shares the slack among starting streams, interactive I/O and background I/O.
//!
//! Nothing but a deterministic stream's turn is issued unless its worst case fits in the deterministic slack.
//! The one exception is a disk that has broken its bounds for so long that ordinary I/O would
//! otherwise stop for good.

use super::schedule::Visit;
use super::{Class, DETERMINISTIC, Decision, PREDICTIVE, Request, Scheduler, Work};
use crate::base::{Moment, Seconds};
use crate::model::{FLOOR_SHARE, small_transfer};

/// Disk time that each of `Start`, `Interactive` and `Background` gets when all three wait.
const WEIGHTS: [f64; 3] = [8.0, 4.0, 1.0];
/// How far a class that was idle may get ahead of its share, in weighted time.
const CREDIT: Seconds = 0.1;
/// A class that has waited this long goes next.
const PATIENCE: Seconds = 1.0;
/// Ordinary I/O can save up its floor for this long.
const FLOOR_SAVINGS: Seconds = 2.0;
/// Background I/O waits so long at most for the floor to be saved up.
const BACKGROUND_PATIENCE: Seconds = 3.0;
/// Streams are served when the slack is below this, or below that share of what full buffers give.
const LOW_WATER: (Seconds, f64) = (0.4, 0.45);
/// New streams are primed down to this share of that mark.
const GIVE_WAY: f64 = 0.4;
/// The share of the slack that may go to longer turns. The rest pays for seeks that were not charged.
const TURNS_SHARE: f64 = 0.75;
/// Starts come in company. For so long after one, background I/O is held to that share of an efficient transfer.
const AFTER_A_START: (Seconds, f64) = (0.3, 0.35);
/// Syncs come in company too. For so long after one, slack is kept for that many small operations: the
/// data, both copies of the log, and the seek back.
const AFTER_A_SYNC: (Seconds, f64) = (2.0, 4.0);
/// When to look again although nothing is known to be due.
const SHORTEST_WAIT: Seconds = 0.01;

/// Weighted fair queueing among the classes that live on slack.
#[derive(Default)]
pub struct Shares {
    used: [Seconds; 3],
    waiting_since: [Option<Moment>; 3],
    /// When the floor's share of the time will have paid for the ordinary I/O that went ahead of
    /// streams that were pressed.
    floor_spent_until: Moment,
}

impl Shares {
    pub fn charge(&mut self, class: Class, time: Seconds, now: Moment) {
        let Some(weight) = WEIGHTS.get(class as usize) else { return };
        self.used[class as usize] += time / weight;
        self.waiting_since[class as usize] = Some(now);
        let most = self.used.into_iter().fold(0.0, f64::max);
        self.used = self.used.map(|used| used.max(most - CREDIT));
    }

    pub fn spend_floor(&mut self, time: Seconds, now: Moment) {
        self.floor_spent_until = self.floor_spent_until.max(now) + time / FLOOR_SHARE;
    }

    /// The share of the floor's savings that is left.
    fn floor_left(&self, now: Moment) -> f64 {
        1.0 - (self.floor_spent_until - now).clamp(0.0, FLOOR_SAVINGS) / FLOOR_SAVINGS
    }

    fn waited(&self, class: Class, now: Moment) -> Seconds {
        self.waiting_since[class as usize].map_or(0.0, |since| now - since)
    }

    /// The classes that wait, the most deserving first.
    fn queue(&mut self, waiting: [bool; 3], now: Moment) -> Vec<Class> {
        for (since, waits) in self.waiting_since.iter_mut().zip(waiting) {
            *since = waits.then(|| since.unwrap_or(now));
        }
        let mut classes = vec![Class::Start, Class::Interactive, Class::Background];
        classes.retain(|&class| waiting[class as usize]);
        let rank = |class: Class| match self.waited(class, now) {
            waited if waited > PATIENCE => -waited,
            _ => self.used[class as usize],
        };
        classes.sort_by(|&a, &b| rank(a).total_cmp(&rank(b)));
        classes
    }
}

impl<Job> Scheduler<Job> {
    /// The slack below which streams are served.
    pub(super) fn low_water(&self) -> Seconds {
        LOW_WATER.0.min(LOW_WATER.1 * self.spare())
    }

    pub fn note_sync(&mut self, now: Moment) {
        self.last_sync = now;
    }

    /// At worst, with the seek back.
    fn small_operation(&self) -> Seconds {
        self.target.deterministic.costs.detour(small_transfer(&self.disk))
    }

    /// The slack that background I/O and longer turns leave, so that the steps of a sync follow each other.
    fn slack_for_sync(&self, now: Moment) -> Seconds {
        let (lull, operations) = AFTER_A_SYNC;
        match now - self.last_sync < lull {
            true => (operations * self.small_operation()).min(self.low_water() / 2.0),
            false => 0.0,
        }
    }

    pub fn next(&mut self, work: &mut impl Work<Job = Job>, now: Moment) -> Decision<Job> {
        self.review(now);
        if !self.has_room_in_queue() {
            return Decision::Wait(Moment::NEVER);
        }
        let paused = self.rests.last().map(|rest| rest.class);
        if self.has_streams() && self.has_cached_writes() {
            let request = Request::flush(work.flush());
            return self.issue(request, Class::Start, None, now);
        }
        self.has_prompt_reads = work.is_waiting(Class::Start);
        let waiting = [
            self.has_prompt_reads || self.wants_priming(now),
            work.is_waiting(Class::Interactive),
            work.is_waiting(Class::Background),
        ];
        let waiting = std::array::from_fn(|class| {
            waiting[class] || paused.is_some_and(|paused| paused as usize == class)
        });
        let classes = self.shares.queue(waiting, now);
        if let Some(paused) = paused {
            return self.use_pause(paused, classes, work, now);
        }
        // Working out the slack visits every stream. A sweep that nothing competes with can do without.
        if classes.is_empty()
            && let Some(visit) = self.schedules[DETERMINISTIC].sweep.pop_front()
        {
            return self.visit(visit, now);
        }
        let held = self.held_slack();
        let kept = held + self.slack_for_sync(now);
        let low = self.low_water() + kept;
        let slacks = [DETERMINISTIC, PREDICTIVE].map(|index| {
            let mut slack = self.schedule_slack(index, now);
            if slack < low {
                slack = self.reorder(index, slack, now);
            }
            self.schedules[index].refilling = slack < low;
            slack
        });
        let slack = slacks[DETERMINISTIC].min(slacks[PREDICTIVE]);

        let (decision, overdue) = self.use_slack(&classes, (slack, held), work, now);
        if let Some(decision) = decision {
            return decision;
        }
        let extra = if overdue { 0.0 } else { (slack - kept).max(0.0) * TURNS_SHARE };
        if let Some(decision) = self.serve_streams(slacks, extra, work, now) {
            return decision;
        }
        // The streams have nothing to do, so the reasons to hold ordinary I/O back are gone.
        for class in [Class::Start, Class::Interactive, Class::Background] {
            if let Some(decision) = self.ordinary(class, (slack, slack), work, now) {
                return decision;
            }
        }
        let pending = !self.starting.is_empty() || self.stale;
        Decision::Wait(now + if pending { SHORTEST_WAIT } else { (slack - low).max(SHORTEST_WAIT) })
    }

    /// Lets a class that is more urgent than the `paused` one have its share, or else goes on.
    fn use_pause(
        &mut self,
        paused: Class,
        mut classes: Vec<Class>,
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) -> Decision<Job> {
        classes.truncate(classes.iter().take_while(|&&class| class != paused).count());
        classes.retain(|class| {
            matches!((class, paused), (Class::Interactive, _) | (Class::Start, Class::Background))
        });
        // A client waits for a prompt read, and none for a stream's transfer.
        if self.has_prompt_reads && self.rests.last().is_some_and(|rest| rest.stream.is_some()) {
            classes.insert(0, Class::Start);
        }
        let urgent = match classes.is_empty() {
            true => None,
            false => self.use_slack(&classes, (self.slack(now), self.held_slack()), work, now).0,
        };
        urgent
            .or_else(|| self.resume(now).map(Decision::Resume))
            .unwrap_or(Decision::Wait(Moment::NEVER))
    }

    /// Streams are short of workahead, or must build more before others can join them.
    fn is_pressed(&self, index: usize) -> bool {
        let schedule = &self.schedules[index];
        schedule.refilling
            || !schedule.sweep.is_empty()
            || schedule.is_awaited
            || !self.adopted[index]
            || !self.starting.is_empty()
                && schedule.members().any(|id| self.streams[id.0].excess() > 0)
    }

    /// Also says whether a class has run out of patience, and the slack is being saved for it.
    fn use_slack(
        &mut self,
        classes: &[Class],
        (all_slack, held): (Seconds, Seconds),
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) -> (Option<Decision<Job>>, bool) {
        let joining = self.has_prompt_reads || !self.starting.is_empty();
        let pressed = joining || self.is_pressed(DETERMINISTIC) || self.is_pressed(PREDICTIVE);
        let small = self.small_operation();
        for &class in classes {
            let waited = self.shares.waited(class, now);
            // However long it has waited, it leaves enough for a prompt read or two.
            let held = if waited > PATIENCE { held.min(2.0 * small) } else { held };
            let slack = all_slack - held;
            let starved = match self.overcommitted {
                true => waited > small / FLOOR_SHARE && slack < small,
                false => {
                    waited > self.target.horizon + 2.0 * small / FLOOR_SHARE
                        && slack < -self.margin()
                }
            };
            let floor_left = self.shares.floor_left(now);
            // New streams lose only time by waiting, so they give way to those that run short. Predictive
            // times are no bounds, and need more in hand.
            let is_short =
                slack < GIVE_WAY * self.low_water() || self.schedules[PREDICTIVE].refilling;
            let only_new_ones_start = || {
                !self.has_prompt_reads && self.starting.iter().all(|id| self.streams[id.0].is_new())
            };

            let time = match class {
                Class::Start if !self.policy.admission => f64::INFINITY,
                Class::Start if is_short && waited <= PATIENCE && only_new_ones_start() => {
                    continue;
                }
                _ if starved && class != Class::Start => small * 1.01,
                // Streams that build workahead for others to join leave only the floor.
                Class::Interactive if joining && floor_left == 0.0 && waited <= PATIENCE => {
                    continue;
                }
                Class::Background
                    if pressed
                        && (waited <= PATIENCE
                            || floor_left < 0.9 && waited < BACKGROUND_PATIENCE) =>
                {
                    continue;
                }
                Class::Background if pressed => {
                    slack.min(small + if joining { 0.0 } else { waited * FLOOR_SHARE } + 1e-4)
                }
                // Room for at least one interactive operation is left over.
                Class::Background if waited <= PATIENCE => {
                    slack - small.max(self.slack_for_sync(now))
                }
                Class::Start if waited <= PATIENCE => slack - small,
                _ => slack,
            };
            if time < small && waited > PATIENCE {
                return (None, true);
            }
            if let Some(decision) = self.ordinary(class, (time, time.max(all_slack)), work, now) {
                return (Some(decision), false);
            }
        }
        (None, false)
    }

    /// An operation of `class` that takes at most `time`, or `urgent_time` for a live start that runs dry.
    fn ordinary(
        &mut self,
        class: Class,
        (time, urgent_time): (Seconds, Seconds),
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) -> Option<Decision<Job>> {
        let (lull, share) = AFTER_A_START;
        let longest = match class == Class::Background && now - self.last_start < lull {
            true => (self.disk.efficient_bytes() as f64 * share) as u64,
            false => self.longest_transfer(),
        };
        let bytes_in = |time: Seconds| {
            let bytes = self.target.deterministic.costs.detour_bytes(time).min(longest);
            if bytes < small_transfer(&self.disk) { 0 } else { bytes }
        };
        let (max_bytes, urgent_bytes) = (bytes_in(time), bytes_in(urgent_time));
        let most = if class == Class::Start { urgent_bytes } else { max_bytes };
        match (most > 0 && work.is_waiting(class))
            .then(|| work.ordinary(class, most, self.head))
            .flatten()
        {
            Some(request) => Some(self.issue(request, class, None, now)),
            None if class == Class::Start && most > 0 => {
                self.prime((max_bytes, urgent_bytes), work, now)
            }
            None => None,
        }
    }

    fn serve_streams(
        &mut self,
        slacks: [Seconds; 2],
        extra: Seconds,
        work: &mut impl Work<Job = Job>,
        now: Moment,
    ) -> Option<Decision<Job>> {
        // A sweep is finished before another begins, unless that would cost a deterministic stream.
        let sweeping =
            [DETERMINISTIC, PREDICTIVE].map(|index| !self.schedules[index].sweep.is_empty());
        // With neither short of slack they take turns, so that both build what a change waits for.
        let predictive_is_due = match self.schedules.iter().any(|schedule| schedule.refilling) {
            // Workahead that a deterministic stream waits for comes before any that predictive ones can spare.
            true if self.schedules[DETERMINISTIC].is_awaited => {
                slacks[PREDICTIVE] < slacks[DETERMINISTIC].min(0.0)
            }
            true => slacks[PREDICTIVE] < slacks[DETERMINISTIC],
            false => self.last_served == DETERMINISTIC,
        };

        let predictive_first =
            !sweeping[DETERMINISTIC] && (sweeping[PREDICTIVE] || predictive_is_due);
        let mut deterministic_must_yield_slack = false;
        for index in
            if predictive_first { [PREDICTIVE, DETERMINISTIC] } else { [DETERMINISTIC, PREDICTIVE] }
        {
            if !self.is_pressed(index) && !deterministic_must_yield_slack {
                continue;
            }
            self.begin_sweep(
                index,
                (slacks[DETERMINISTIC].min(slacks[PREDICTIVE]), extra),
                work,
                now,
            );
            let Some(Visit { request, .. }) = self.schedules[index].sweep.front() else { continue };
            if index == PREDICTIVE
                && self.target.deterministic.costs.detour(request.len) > slacks[DETERMINISTIC]
            {
                deterministic_must_yield_slack = true;

                continue;
            }
            let visit = self.schedules[index].sweep.pop_front()?;
            self.last_served = index;
            return Some(self.visit(visit, now));
        }
        None
    }
}
