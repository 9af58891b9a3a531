//! Issues operations. A long one on a hard disk goes in portions, between which a more urgent one
//! may come.
//!
//! Invariant: the rest of an operation that has begun counts against the slack, with a seek back to it.
//! So it can always go on, and it does before any operation that is not more urgent.

use super::schedule::Visit;
use super::stream::StreamId;
use super::{Class, Decision, Flight, Request, Scheduler, Ticket};
use crate::base::{DiskAddress, MIB, Moment, Seconds};
use crate::device::{Access, block_ceil};
use crate::model::{FLOOR_SHARE, costs::Costs};
use std::ops::Range;

/// Beside sessions, flash is flushed after this much, so that no flush takes long.
const FLASH_FLUSH_BYTES: u64 = 32 * MIB;
/// On a disk that streams leave alone, a portion takes as long as so many random accesses. The drive
/// reads ahead between two portions, but a write may lose a turn of the platter.
const READ_PORTION: f64 = 1.6;
const WRITE_PORTION: f64 = 1.8;
/// An operation in portions may be so many times as long as one that cannot be interrupted.
const LONGER: u64 = 3;

/// What is left of an operation.
pub(super) struct Rest {
    pub class: Class,
    pub deadline: Moment,
    pub stream: Option<StreamId>,
    access: Access,
    blocks: Range<DiskAddress>,
    write_through: bool,
}

impl<Job> Scheduler<Job> {
    /// Issues an operation that cannot wait for slack, since nothing else can go on without it.
    pub fn interject(&mut self, request: Request<Job>, now: Moment) -> Decision<Job> {
        self.issue(request, Class::Interactive, None, now)
    }

    pub(super) fn issue(
        &mut self,
        request: Request<Job>,
        class: Class,
        stream: Option<StreamId>,
        now: Moment,
    ) -> Decision<Job> {
        self.begin(request, class, (stream, Moment::NEVER), now)
    }

    pub(super) fn visit(&mut self, visit: Visit<Job>, now: Moment) -> Decision<Job> {
        self.begin(visit.request, Class::Stream, (Some(visit.stream), visit.deadline), now)
    }

    /// The longest transfer that is worth planning. Beside streams all go in portions, so that nobody
    /// waits behind them.
    pub(super) fn longest_transfer(&self) -> u64 {
        let is_divided = self.disk.is_mechanical() && self.has_streams();
        self.disk.efficient_bytes() * if is_divided { LONGER } else { 1 }
    }

    fn begin(
        &mut self,
        request: Request<Job>,
        class: Class,
        (stream, deadline): (Option<StreamId>, Moment),
        now: Moment,
    ) -> Decision<Job> {
        let Request { access, address, len, .. } = request;
        let write_through = access == Access::Write
            && self.has_streams()
            && (self.disk.is_mechanical() || self.unflushed_bytes + len > FLASH_FLUSH_BYTES);
        let whole =
            Rest { class, deadline, stream, access, blocks: address.span(len), write_through };
        Decision::Issue { request, write_through, ticket: self.launch(whole, false, now) }
    }

    /// Goes on with the operation that was paused last, if there is one and the device is free.
    pub fn resume(&mut self, now: Moment) -> Option<Ticket> {
        let rest = self.rests.pop_if(|_| self.flights.is_empty())?;
        Some(self.launch(rest, true, now))
    }

    /// The worst-case time of what is under way, and where that leaves the head.
    pub(super) fn under_way(&self) -> (Seconds, DiskAddress) {
        let flying = self.flights.iter().map(|(_, flight)| flight.bound).sum();
        self.rests.iter().rev().fold((flying, self.head), |(time, head), rest| {
            (time + self.bound(head, rest.access, &rest.blocks), rest.blocks.end)
        })
    }

    fn bound(&self, head: DiskAddress, access: Access, blocks: &Range<DiskAddress>) -> Seconds {
        let costs = &self.target.deterministic.costs;
        costs.operation(head, access, blocks.start, blocks.end - blocks.start)
    }

    /// Where the next portion ends. A pause needs the slack for one more seek. A write that the drive
    /// only caches takes no time, and is not divided.
    fn portion_end(&self, rest: &Rest, now: Moment) -> DiskAddress {
        let Rest { access, ref blocks, write_through, .. } = *rest;
        let accesses = if access == Access::Write { WRITE_PORTION } else { READ_PORTION };
        // Each pause may cost seeks, which a busier disk can afford less.
        let time = accesses * self.disk.mean_access()
            / (1.0 - self.target.overall().streaming).max(FLOOR_SHARE);
        let len = blocks.end - blocks.start;
        let bytes =
            block_ceil(((self.disk.rate_within(blocks) * time) as u64).clamp(1, len.max(1)));
        let is_divisible = self.disk.is_mechanical()
            && (access == Access::Read || write_through)
            && len > bytes + bytes / 4;
        let has_slack = || {
            let left = self.slack(now).min(rest.deadline - now - self.margin());
            left > self.bound(self.head, access, blocks) + self.target.deterministic.costs.detour(0)
        };
        if is_divisible && has_slack() { blocks.start + bytes } else { blocks.end }
    }

    fn launch(&mut self, rest: Rest, has_begun: bool, now: Moment) -> Ticket {
        let Rest { class, stream, access, write_through, .. } = rest;
        let portion = rest.blocks.start..self.portion_end(&rest, now);
        let (len, cached) = (portion.end - portion.start, self.has_cached_writes());
        let settles = write_through || access == Access::Flush;
        // Flash may have put off all the work of the writes since the last flush.
        let put_off = if settles { self.unflushed_bytes } else { 0 };
        self.unflushed_bytes += if access == Access::Write { len } else { 0 };
        self.unflushed_bytes = if settles { 0 } else { self.unflushed_bytes };

        let (worst, mean) =
            (&self.target.deterministic.costs, Costs::expected(self.disk.clone(), 1.0));
        let backlog = put_off as f64 * worst.per_byte(Access::Write, self.disk.slowest_rate());
        let bound = self.bound(self.head, access, &portion) + backlog;
        let seeks = !has_begun || self.head != portion.start;
        let measurable = !cached && (access == Access::Read || write_through && put_off == 0);
        let expected = measurable.then(|| match seeks || access == Access::Write {
            true => mean.operation(self.head, access, portion.start, len),
            false => len as f64 * mean.per_byte(access, self.disk.rate_within(&portion)),
        });

        if access != Access::Flush {
            self.head = portion.end;
        }
        self.shares.charge(class, expected.filter(|_| !seeks).unwrap_or(bound), now);
        let flight = Some(self.flights.insert(Flight { class, issued: now, bound, expected }));
        let has_rest = portion.end < rest.blocks.end;
        if has_rest {
            self.rests.push(Rest { blocks: portion.end..rest.blocks.end, ..rest });
        }
        Ticket { flight, stream, portion, seeks, has_rest }
    }
}
