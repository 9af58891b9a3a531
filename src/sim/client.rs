//! A simulated player or recorder. It keeps a clock of its own, and judges lateness by that alone.

use super::Outcome;
use super::workload::{Behaviour, StreamGroup};
use crate::base::{ByteRate, DiskAddress, FileOffset, Moment, Seconds};
use crate::device::{Access, BLOCK, block_floor};
use crate::format::{Extent, Standing};
use crate::meta::extents::overlapping;
use crate::model::{Demand, Layout, layout::Site};
use crate::pool_map::{Leg, MemberId, Region, Regions};
use crate::sched::{Phase, Scheduler, StreamId, forecast::Forecast};
use rangemap::RangeSet;
use std::ops::Range;

const STEP: Seconds = 0.1;
/// How often a client that waits looks again.
const POLL: Seconds = 0.01;
/// A file has this many pieces, and is played round and round.
const PIECES: usize = 64;

/// What a simulated request is for.
#[derive(Clone, Copy)]
pub enum Job {
    Turn(usize),
    Small(Moment),
    Bulk,
}

pub struct Client {
    pub arrival: Moment,
    pub id: Option<StreamId>,
    pub seeks: u64,
    starts: Vec<Seconds>,
    demand: Demand,
    behaviour: Behaviour,
    extents: Vec<Extent>,
    /// The region that its file lies in.
    pub place: Regions,
    /// Of this machine's time.
    admission_time: Seconds,
    rng: fastrand::Rng,
    refused: bool,
    /// Since when it waits to start, and the longest bound that was stated meanwhile.
    starting: Option<(Moment, Seconds)>,
    worst_start_share: f64,
    delivered: RangeSet<u64>,
    position: u64,
    clock: f64,
    clock_at: Moment,
    /// Where a call that had to wait wants to get.
    waiting_for: Option<u64>,
    late_calls: u64,
    late_bytes: u64,
    moved_bytes: u64,
}

impl Client {
    /// Its file lies in that `region` of the forecast's volume, unless it records.
    pub fn new(
        (group, rank): (&StreamGroup, u32),
        (region, forecast): (&Region, &Forecast),
        mut rng: fastrand::Rng,
    ) -> Self {
        let (room, want) = (region.bytes(), forecast.want);
        let (piece, count) =
            group.piece.map_or((room / 16, 1), |piece| (piece.clamp(BLOCK, room / 2), PIECES));
        let place = |index: usize| {
            let address = region.start + block_floor(rng.u64(..room - piece));
            let address = if group.one_title {
                region.start + index as u64 * piece % (room - piece)
            } else {
                address
            };
            Extent::new(FileOffset(index as u64 * piece), piece, address)
        };
        let extents: Vec<Extent> = (0..count).map(place).collect();
        let site = |Range { start, end }| {
            if group.write { Site::New(want) } else { Site::Blocks(start, end) }
        };
        let demand = Demand {
            access: if group.write { Access::Write } else { Access::Read },
            bytes_s: ByteRate::from_whole(group.rate),
            cushion_bytes: (group.rate as f64 * group.cushion) as u64,
            layout: group
                .piece
                .map_or(Layout::contiguous(), |_| Layout::in_pieces(piece))
                .at(extents.iter().map(Extent::blocks).map(site)),
            tolerance: group.tolerance,
            has_caller_waiting: true,
        };
        let demand = match group.reserved {
            true => {
                let terms = Standing {
                    cushion_ms: (group.cushion * 1e3) as u32,
                    ..Standing::new(group.rate, 1)
                };
                Demand { tolerance: group.tolerance, ..forecast.slot(&terms, group.write) }
            }
            false => demand,
        };
        Self {
            arrival: Moment::START + group.start + group.stagger * f64::from(rank),
            id: None,
            seeks: 0,
            starts: Vec::new(),
            demand,
            behaviour: group.behaviour,
            extents,
            place: [region.clone()].into_iter().collect(),
            admission_time: 0.0,
            rng,
            refused: false,
            starting: None,
            worst_start_share: 0.0,
            delivered: RangeSet::new(),
            position: 0,
            clock: 0.0,
            clock_at: Moment::START,
            waiting_for: None,
            late_calls: 0,
            late_bytes: 0,
            moved_bytes: 0,
        }
    }

    /// The address of `position`, and how many of `bytes` lie together there.
    pub fn piece_at(&self, position: u64, bytes: u64) -> (DiskAddress, u64) {
        let file_bytes = self.extents[self.extents.len() - 1].end();
        let (address, most) = match self.extents[..] {
            // No request meets the end of an unbroken file.
            [only] => {
                (only.address() + position % block_floor(file_bytes / 2).max(1), file_bytes / 2)
            }
            _ => {
                let offset = position % file_bytes;
                let extent = overlapping(&self.extents, &(offset..offset + 1))[0];
                (extent.address() + offset - extent.offset, extent.end() - offset)
            }
        };
        // A read ends where its file goes on on another disk.
        let end = address + bytes.min(most);
        let border = self.place.border_before(end).filter(|_| self.demand.access == Access::Read);
        (address, border.filter(|&border| border > address).unwrap_or(end) - address)
    }

    /// A recording lies on the disks that admission has chosen for it.
    fn settle(&mut self, id: StreamId, sched: &Scheduler<Job>) {
        let (Some(alloc_class), Some(region)) =
            (sched.stream(id).alloc_class(), self.place.iter().next())
        else {
            return;
        };
        let at = region.columns[0][0].at;
        let legs =
            |members: &Vec<MemberId>| members.iter().map(|&member| Leg { member, at }).collect();
        let region =
            Region { columns: alloc_class.columns.iter().map(legs).collect(), ..region.clone() };
        self.place = [region].into_iter().collect();
    }

    pub fn deliver(
        &mut self,
        seek: u64,
        range: Range<u64>,
        sched: &mut Scheduler<Job>,
        now: Moment,
    ) {
        let Some(id) = self.id.filter(|_| seek == self.seeks) else { return };
        self.delivered.insert(range);
        let done = sched.stream(id).done;
        sched.set_done(id, self.delivered.get(&done).map_or(done, |run| run.end), false, now);
        // What does not fit the buffer is dropped, as the engine does.
        if !sched.stream(id).writes() {
            self.delivered.remove(sched.stream(id).client + sched.stream(id).capacity()..u64::MAX);
        }
    }

    fn start(
        &mut self,
        id: StreamId,
        sched: &mut Scheduler<Job>,
        now: Moment,
    ) -> (Option<Moment>, bool) {
        sched.start(id, self.position, crate::sched::Start::Awaited, now);
        (self.id, self.starting) = (Some(id), Some((now, 0.0)));
        (Some(now + POLL), true)
    }

    fn is_restless(&self) -> bool {
        matches!(self.behaviour, Behaviour::Restless | Behaviour::Erratic)
    }

    /// Returns when to act again, and whether the scheduler has news.
    pub fn act(&mut self, sched: &mut Scheduler<Job>, now: Moment) -> (Option<Moment>, bool) {
        let Some(id) = self.id else {
            let (demands, began) = (std::slice::from_ref(&self.demand), std::time::Instant::now());
            let admitted =
                sched.check(demands, &[]).map(|terms| sched.admit(terms, demands, &[], now));
            (self.refused, self.admission_time) =
                (admitted.is_err(), began.elapsed().as_secs_f64());
            admitted.iter().for_each(|ids| self.settle(ids[0], sched));
            return admitted.map_or((None, false), |ids| self.start(ids[0], sched, now));
        };
        if let Some((since, bound)) = &mut self.starting {
            // The bound is for one start at a time.
            *bound =
                bound.max(sched.start_bound(id) * sched.starts() as f64).max(sched.start_bound(id));
            if sched.stream(id).phase != Phase::Running {
                return (Some(now + POLL), false);
            }
            self.starts.push(now - *since);
            self.worst_start_share = self.worst_start_share.max((now - *since) / *bound);
            (self.starting, self.clock, self.clock_at) = (None, self.position as f64, now);
        }
        self.clock =
            (self.clock + self.demand.bytes_s * (now - self.clock_at)).min(self.position as f64);
        self.clock_at = now;
        if self.is_restless() && self.waiting_for.is_none() {
            match self.rng.u32(..1000) {
                0..10 => return (Some(now + self.rng.f64() * 12.0), false),
                10..13 if !sched.stream(id).writes() => {
                    (self.position, self.seeks) = (self.rng.u64(..1 << 40), self.seeks + 1);
                    self.delivered.clear();
                    return self.start(id, sched, now);
                }
                13 if self.behaviour == Behaviour::Erratic => {
                    sched.release(id);
                    self.id = None;
                    return (None, true);
                }
                _ => {}
            }
        }
        (Some(now + self.transfer(id, sched, now)), false)
    }

    /// Moves as far as the promise allows, and returns the time until the next call.
    fn transfer(&mut self, id: StreamId, sched: &mut Scheduler<Job>, now: Moment) -> Seconds {
        let reachable = self.position + sched.stream(id).buffered();
        let wanted = match self.behaviour {
            Behaviour::Greedy => reachable,
            _ => self
                .waiting_for
                .unwrap_or((self.clock as u64 + self.demand.cushion_bytes).max(self.position)),
        };
        if wanted > reachable && self.waiting_for.replace(wanted).is_none() {
            (self.late_calls, self.late_bytes) =
                (self.late_calls + 1, self.late_bytes + wanted - reachable);
            sched.note_late(id, wanted - reachable);
        }
        self.moved_bytes += wanted.min(reachable) - self.position;
        self.position = wanted.min(reachable);
        sched.move_client(id, self.position, now);
        if self.position < wanted {
            return POLL;
        }
        self.waiting_for = None;
        if self.is_restless() { self.rng.f64() * 2.0 * STEP } else { STEP }
    }

    /// How long each of its starts took, and the one that has not ended by `now`.
    pub fn waits(&self, now: Moment) -> impl Iterator<Item = Seconds> {
        self.starts.iter().copied().chain(self.starting.map(|(since, _)| now - since))
    }

    pub fn add_to(&self, outcome: &mut Outcome) {
        let arrived = self.refused || self.starting.is_some() || !self.starts.is_empty();
        outcome.longest_admission_ms = outcome.longest_admission_ms.max(self.admission_time * 1e3);
        outcome.refused += usize::from(self.refused);
        outcome.admitted += usize::from(arrived && !self.refused);
        let predictive = self.demand.tolerance.is_some();
        *(if predictive { &mut outcome.late_predictive_calls } else { &mut outcome.late_calls }) +=
            self.late_calls;
        outcome.worst_late_share =
            outcome.worst_late_share.max(self.late_bytes as f64 / self.moved_bytes.max(1) as f64);
        outcome.worst_start_share = outcome.worst_start_share.max(self.worst_start_share);
    }
}
