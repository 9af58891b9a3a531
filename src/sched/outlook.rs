//! What one disk has ahead of it: the turns that wait in its queue, and the next turn of each running
//! stream. From those follow its slack, and the sorting set that it serves next.

use super::Scheduler;
use super::queue::{Entry, Priority, Queue};
use super::stream::{Phase, StreamId};
use crate::base::{Moment, Seconds};
use crate::device::Access;
use crate::model::terms::{DiskTerms, Turn};
use crate::model::{Agreement, Terms};
use crate::pool_map::MemberId;

/// A turn, or a part of one. Times count from now.
#[derive(Clone, Copy)]
pub(super) struct Due {
    pub stream: StreamId,
    pub deadline: Seconds,
    /// What it adds to a sweep: on the outlook's terms, and at worst.
    pub time: Seconds,
    pub worst: Seconds,
    pub is_predictive: bool,
    /// It is still to be planned. Otherwise it is in the queue.
    pub is_coming: bool,
}

pub(super) struct Outlook {
    /// In the order of service.
    pub dues: Vec<Due>,
    /// The latest time at which the turns from each on may begin, in the best division into sets.
    latest: Vec<Seconds>,
    /// When the disk will be free for them, with the margin.
    free: Seconds,
    setup: Seconds,
    set_time: Seconds,
    pub slack: Seconds,
    /// The slack that still leaves time for a full first set, which saves the most seeks.
    ample: Seconds,
}

/// For the deterministic streams, and for all if some are predictive.
pub(super) struct Outlooks(pub Outlook, pub Option<Outlook>);

impl Outlook {
    /// The sets that could begin with the turn `first`: where each ends, and how late it may begin.
    fn sets_from(&self, first: usize) -> impl Iterator<Item = (usize, Seconds)> {
        let (mut time, mut deadline) = (self.setup, f64::INFINITY);
        (first..self.dues.len()).map_while(move |last| {
            (time, deadline) =
                (time + self.dues[last].time, deadline.min(self.dues[last].deadline));
            let fits = last == first || time <= self.set_time * (1.0 + 1e-6);
            fits.then(|| (last + 1, deadline.min(self.latest[last + 1]) - time))
        })
    }

    /// The longest first set that leaves the slack that is `wanted`, or half of all, and the slack that it
    /// leaves. A disk that is late anyway catches up soonest with a full one.
    fn first_set(&self, (wanted, margin): (Seconds, Seconds)) -> (usize, Seconds) {
        let least = if self.slack < -margin {
            f64::MIN
        } else {
            self.slack.min(self.slack / 2.0).min(wanted)
        };
        let sets = self.sets_from(0).map(|(count, latest)| (count, latest - self.free));
        sets.filter(|&(_, slack)| slack >= least).last().unwrap_or((0, self.slack))
    }

    /// The slack that is left after a sweep of these turns at their worst, of which some may be predictive.
    fn slack_after(&self, set: &[Due]) -> Seconds {
        let own = set.iter().filter(|due| !due.is_predictive);
        let deadline = own.clone().map(|due| due.deadline).fold(self.latest[own.count()], f64::min);
        deadline - self.free - self.setup - set.iter().map(|due| due.worst).sum::<Seconds>()
    }
}

impl Outlooks {
    pub fn slack(&self) -> Seconds {
        self.1.iter().map(|all| all.slack).fold(self.0.slack, f64::min)
    }

    pub fn ample(&self) -> Seconds {
        self.1.iter().map(|all| all.ample).fold(self.0.ample, f64::min)
    }

    /// The next sorting set, and the slack that it leaves. Predictive turns take only the
    /// deterministic streams' slack.
    pub fn next_set(&self, limits: (Seconds, Seconds)) -> (&[Due], Seconds) {
        let Self(deterministic, all) = self;
        let mixed = all.iter().filter(|all| all.slack < deterministic.slack).find_map(|all| {
            let (most, slack) = all.first_set(limits);
            let mut sets = (1..=most).rev().map(|count| &all.dues[..count]);
            sets.find_map(|set| {
                let left = deterministic.slack_after(set);
                (left >= 0.0).then_some((set, slack.min(left)))
            })
        });
        mixed.unwrap_or_else(|| {
            let (count, slack) = deterministic.first_set(limits);
            (&deterministic.dues[..count], slack.min(self.slack()))
        })
    }
}

impl<Item> Scheduler<Item> {
    /// The queue's turns, and unless they come by themselves, the next one of each running stream.
    fn dues<'a>(
        &'a self,
        queue: &'a Queue<Item>,
        agreement: &'a Agreement,
        [own, worst]: [&'a DiskTerms; 2],
        now: Moment,
    ) -> impl Iterator<Item = Due> + 'a {
        let queued = queue.turns.iter().filter_map(move |entry| {
            let Entry {
                priority: Priority::Turn { stream, deadline, is_predictive },
                access,
                address,
                len,
                ..
            } = *entry
            else {
                return None;
            };
            let band = queue.disk().rate_within(&address.span(len));
            let [time, worst] = [own, worst].map(|DiskTerms { seek, costs, .. }| {
                seek + len as f64 * costs.per_byte(access, band) + costs.settling(access)
            });
            Some(Due {
                stream,
                deadline: deadline - now,
                time,
                worst,
                is_predictive,
                is_coming: false,
            })
        });
        let members = if agreement.overall().is_striped { &[][..] } else { &queue.members };
        let coming = members.iter().filter_map(move |&(id, ref share)| {
            let stream = Some(&self.streams[id.0]).filter(|it| it.phase == Phase::Running)?;
            let is_alone = std::ptr::eq(own, worst);
            let turn = match is_alone {
                true => Turn::of(stream.placed(), agreement.deterministic.period),
                false => Turn::of(stream.placed(), agreement.overall().period),
            };
            let price = |turn: Turn, terms: &DiskTerms| {
                turn.on(stream.demand.access, share, &terms.costs).time_with(terms.seek)
            };
            let time = price(turn, own);
            // A writer that holds memory which others wait for must not rest.
            let most = match self.is_awaited && stream.excess() > 0 {
                true => agreement.safe_workahead(),
                false => f64::INFINITY,
            };
            Some(Due {
                stream: id,
                deadline: stream.planned_workahead(now).min(most) - agreement.overall().failover,
                time,
                worst: if is_alone { time } else { price(agreement.turn(stream.placed()), worst) },
                is_predictive: stream.demand.tolerance.is_some(),
                is_coming: true,
            })
        });
        queued.chain(coming.filter(|due| due.deadline.is_finite()))
    }

    fn outlook(
        &self,
        disk: MemberId,
        agreement: &Agreement,
        terms: &Terms,
        now: Moment,
    ) -> Outlook {
        let (queue, own) = (self.queue(disk), &terms.disks[&disk]);
        let worst = &agreement.deterministic.disks[&disk];
        let has_all = !std::ptr::eq(own, worst);
        let dues = self.dues(queue, agreement, [own, worst], now);
        let mut dues = Vec::from_iter(dues.filter(|due| has_all || !due.is_predictive));
        let order = |due: &Due| match self.policy.by_deadline {
            true => due.deadline,
            false => self.streams[due.stream.0].served_at.0,
        };
        dues.sort_by(|a, b| order(a).total_cmp(&order(b)));

        // Predictive times are no bounds, so those streams keep one more set in hand.
        let margin = self.target.margin + if has_all { own.set_time } else { 0.0 };
        let (mut free, mut head, mut slack) = (queue.owed() + margin, queue.head, f64::INFINITY);
        let mut flush_due = queue.unflushed.map(|cached| cached.deadline);
        for Entry { priority, access, address, len, .. } in &queue.sweep {
            (free, head) =
                (free + own.costs.operation(head, *access, *address, *len), *address + *len);
            if has_all || !matches!(priority, Priority::Turn { is_predictive: true, .. }) {
                slack = slack.min(priority.deadline() - now - free);
            }
            if *access == Access::Write && !queue.disk().flushes_each_write() {
                flush_due = Some(flush_due.unwrap_or(Moment::NEVER).min(priority.deadline()));
            }
        }
        // Writes that share a flush end with it, which may be the end of the sweep.
        if let Some(deadline) = flush_due {
            free += own.costs.settling(Access::Flush);
            slack = slack.min(deadline - now - free);
        }
        let (latest, DiskTerms { setup, set_time, .. }) =
            (vec![f64::INFINITY; dues.len() + 1], own);
        let mut outlook =
            Outlook { dues, latest, free, setup: *setup, set_time: *set_time, slack, ample: slack };
        for first in (0..outlook.dues.len()).rev() {
            outlook.latest[first] =
                outlook.sets_from(first).map(|set| set.1).fold(f64::MIN, f64::max);
        }
        outlook.slack = slack.min(outlook.latest[0] - free);
        if let Some(first) = outlook.dues.first().filter(|_| terms.is_striped) {
            // More turns may arrive at any moment. They have time for the spare, and for each other.
            let backlog = free - margin + outlook.dues.iter().map(|due| due.time).sum::<Seconds>();
            let ample = (first.deadline - margin - terms.lead).max(agreement.spare() - backlog);
            outlook.slack = outlook.slack.min(ample);
        }
        let full = outlook.sets_from(0).last().map_or(f64::INFINITY, |set| set.1 - free);
        outlook.ample = outlook.slack.min(full);
        outlook
    }

    pub(super) fn outlooks(&self, disk: MemberId, agreement: &Agreement, now: Moment) -> Outlooks {
        let of = |terms: &Terms| self.outlook(disk, agreement, terms, now);
        Outlooks(of(&agreement.deterministic), agreement.predictive.as_ref().map(of))
    }

    /// How long the busiest disk may leave the streams without making one late.
    pub fn slack(&self, now: Moment) -> Seconds {
        let slacks =
            self.queues.keys().map(|&disk| self.outlooks(disk, self.in_force(), now).slack());
        slacks.fold(f64::INFINITY, f64::min)
    }
}
