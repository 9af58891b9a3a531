//! The terms on which a set of streams can be served in time: the period, and each disk's sorting sets.
//!
//! In one *period* every stream gets one *turn*, which moves a period's worth of its data. The turns on
//! a disk are served in *sorting sets*, each in one sweep of the arm. They fit if all sets, at their worst
//! and after the worst failure of another disk, take no more than the disk's share of the period.

use super::costs::Costs;
use super::demand::ROUNDING_BYTES;
use super::spread::{Placed, Share, When};
use crate::base::Seconds;
use crate::device::Access;
use crate::pool_map::MemberId;
use std::collections::BTreeMap;

pub const LONGEST_PERIOD: Seconds = 8.0;
const SHORTEST_PERIOD: Seconds = 0.05;
/// A disk that is this late with an operation is no longer waited for.
pub const OVERDUE_AFTER: Seconds = 0.75;
/// That is noticed within this time.
const FAILURE_NOTICE: Seconds = OVERDUE_AFTER + 0.25;
/// The breaks in a striped file are averaged over so many turns.
const AVERAGED_TURNS: u64 = 16;

pub type CostsByDisk = BTreeMap<MemberId, Costs>;
/// A stream, and how many like it there are.
pub type Group<'a> = (Placed<'a>, f64);

#[derive(Clone, Debug)]
pub struct Terms {
    pub period: Seconds,
    /// The most that any disk has.
    pub sets: usize,
    /// The longest that a stream can have to wait for a turn while all disks work.
    pub lead: Seconds,
    /// Turns are due so much earlier, which leaves time to notice a failed disk and to use another copy.
    pub failover: Seconds,
    /// Some stream is striped, so all streams could arrive at one disk together. Each then asks for a
    /// turn as soon as it has room for one, and its buffer holds that turn on top of `lead`.
    pub is_striped: bool,
    pub disks: BTreeMap<MemberId, DiskTerms>,
}

/// A sweep takes at most `setup`, and for each piece `seek` and the transfer.
#[derive(Clone, Debug)]
pub struct DiskTerms {
    pub costs: Costs,
    pub setup: Seconds,
    pub seek: Seconds,
    /// The longest that one sorting set takes.
    pub set_time: Seconds,
    /// The share of its time that turns take at worst: while all disks work, and after a failure.
    pub share: f64,
    pub share_after_failure: f64,
    /// The part of the latter that moves data, which no longer period saves.
    pub streaming: f64,
}

/// Seeks, and the time of all else.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub pieces: f64,
    pub time: Seconds,
}

/// What one turn of a stream comes to on each of its columns.
#[derive(Clone, Copy)]
pub struct Turn {
    pub bytes: u64,
    /// The most pieces that it can have.
    pub pieces: u64,
    /// How long it lasts the stream.
    pub interval: Seconds,
    /// The pieces and the bytes of one column: at most, and on average in each period.
    most: (f64, f64),
    mean: (f64, f64),
}

/// The sum of the turns on one disk.
#[derive(Clone, Copy, Default)]
struct Load {
    count: f64,
    /// One turn of each stream, and the average work of a period. They differ only for striped streams.
    round: Work,
    period: Work,
    streaming: f64,
}

#[derive(Default)]
struct DiskLoad {
    always: Load,
    any_failed: Load,
    failed: BTreeMap<MemberId, Load>,
    largest_turn: Work,
    is_written_to: bool,
}

impl Work {
    fn with(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self { pieces: combine(self.pieces, other.pieces), time: combine(self.time, other.time) }
    }

    pub fn time_with(self, seek: Seconds) -> Seconds {
        self.time + self.pieces * seek
    }
}

impl Load {
    fn with(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            count: combine(self.count, other.count),
            round: self.round.with(other.round, &combine),
            period: self.period.with(other.period, &combine),
            streaming: combine(self.streaming, other.streaming),
        }
    }
}

impl Turn {
    /// A striped stream moves the whole chunks that are nearest to a `period`'s worth.
    pub fn of((demand, spread): Placed<'_>, period: Seconds) -> Self {
        let (wanted, layout) = ((demand.bytes_s * period) as u64, &demand.layout);
        let moved = |pieces: f64, bytes: f64| {
            (pieces, bytes + pieces * (ROUNDING_BYTES + layout.margin_bytes) as f64)
        };
        let Some(chunks) = (wanted + spread.chunk_bytes / 2).checked_div(spread.chunk_bytes) else {
            let bytes = wanted + ROUNDING_BYTES;
            let leg_ends =
                if spread.piece_bytes == u64::MAX { 0 } else { bytes.div_ceil(spread.piece_bytes) };
            let pieces = layout.pieces(bytes).saturating_add(leg_ends);
            let most = moved(pieces as f64, bytes as f64);
            return Self { bytes, pieces, interval: period, most, mean: most };
        };
        let (chunks, width) = (chunks.max(1), spread.width.max(1));
        let (bytes, visited) =
            (chunks * spread.chunk_bytes, (chunks as f64 / width as f64).min(1.0));
        let breaks = |turns: u64| {
            (layout.pieces(turns * bytes) - 1) as f64
                + (turns * bytes) as f64 / spread.piece_bytes as f64
        };
        // A write does not end where a chunk does.
        let ends = if demand.access == Access::Write && width > 1 { 2.0 } else { 1.0 };
        let interval = bytes as f64 / demand.bytes_s;
        let mean_pieces = visited * (ends + breaks(AVERAGED_TURNS) / AVERAGED_TURNS as f64);
        let turns = period / interval;
        Self {
            bytes,
            pieces: u64::MAX / 2,
            interval,
            most: moved(ends + breaks(2), (chunks.div_ceil(width) * spread.chunk_bytes) as f64),
            mean: moved(turns * mean_pieces, turns * bytes as f64 / width as f64),
        }
    }

    fn price((pieces, bytes): (f64, f64), access: Access, share: &Share, costs: &Costs) -> Work {
        let time = bytes * costs.per_byte(access, share.band_bytes_s);
        Work {
            pieces: share.columns * pieces,
            time: share.columns * (time + pieces * costs.settling(access)),
        }
    }

    /// What it asks of that disk at most.
    pub fn on(&self, access: Access, share: &Share, costs: &Costs) -> Work {
        Self::price(self.most, access, share, costs)
    }
}

fn loads(groups: &[Group<'_>], costs: &CostsByDisk, period: Seconds) -> Vec<DiskLoad> {
    let count = costs.keys().next_back().map_or(0, |&last| usize::from(last) + 1);
    let mut all = Vec::from_iter((0..count).map(|_| DiskLoad::default()));
    for &(stream @ (demand, spread), count) in groups {
        let (turn, access) = (Turn::of(stream, period), demand.access);
        for share in &spread.shares {
            let Some(costs) = costs.get(&share.disk) else { continue };
            let bytes_s = demand.bytes_s.scaled(share.columns / spread.width as f64);
            let load = Load {
                count: 1.0,
                round: turn.on(access, share, costs),
                period: Turn::price(turn.mean, access, share, costs),
                streaming: bytes_s * costs.per_byte(access, share.band_bytes_s),
            };
            let disk = &mut all[usize::from(share.disk)];
            let sum = match share.when {
                When::Always => &mut disk.always,
                When::AnyFailed => &mut disk.any_failed,
                When::Failed(other) => disk.failed.entry(other).or_default(),
            };
            *sum = sum.with(load, |sum, one| sum + count * one);
            disk.is_written_to |= access == Access::Write;
            disk.largest_turn = disk.largest_turn.with(load.round, f64::max);
        }
    }
    all
}

impl Terms {
    /// The terms for that period and about so many sets, whether they fit or not.
    pub fn at(groups: &[Group<'_>], costs: &CostsByDisk, sets: usize, period: Seconds) -> Self {
        Self::with_loads(groups, costs, sets, (period, &loads(groups, costs, period)))
    }

    fn with_loads(
        groups: &[Group<'_>],
        costs: &CostsByDisk,
        sets: usize,
        (period, loads): (Seconds, &[DiskLoad]),
    ) -> Self {
        let is_striped = groups.iter().any(|((_, spread), _)| spread.chunk_bytes > 0);
        let fails_over = groups.iter().any(|((_, spread), _)| spread.fails_over);
        let (lead, failover, disks) = Default::default();
        let mut terms = Self { period, sets: 1, lead, failover, is_striped, disks };
        for (&id, costs) in costs {
            let DiskLoad { always, any_failed, failed, largest_turn, is_written_to } =
                &loads[usize::from(id)];
            let moved = failed.values().fold(Load::default(), |most, it| most.with(*it, f64::max));
            let moved = moved.with(*any_failed, |a, b| a + b);
            let all = always.with(moved, |a, b| a + b);
            let set_size = (all.count / sets as f64).ceil().max(1.0);
            let sets = (all.count / set_size).ceil().max(1.0);

            // The seek curve is concave, so its tangent at the average sweep bounds every sweep.
            let pieces = (all.round.pieces / sets).max(1.0);
            let seek = (costs.sweep(pieces + 0.01) - costs.sweep(pieces)) / 0.01;
            // The writes of a sweep share a flush, unless each has its own.
            let flush = costs.settling(Access::Flush) - costs.settling(Access::Write);
            let sweep = costs.sweep(pieces) + if *is_written_to { flush } else { 0.0 };
            let setup = (sweep - pieces * seek).max(0.0);
            let time = |work: Work| work.time_with(sweep / pieces);
            let (turns, largest) = (all.round.time_with(seek), largest_turn.time_with(seek));
            let set_time = setup + (set_size * largest).min(turns / sets + largest).min(turns);
            if all.count > 0.0 {
                let round = time(all.round) + costs.detour(costs.disk.efficient_bytes());
                // The part of the period that is kept for a failed disk's turns counts as failover.
                let usual = (period - time(moved.round)).max(time(always.round).min(period));
                terms.lead = terms.lead.max(if is_striped { round } else { usual } + set_time);
                let failover = FAILURE_NOTICE + set_time + time(moved.round);
                terms.failover = terms.failover.max(if fails_over { failover } else { 0.0 });
                terms.sets = terms.sets.max(sets as usize);
            }
            let [share, share_after_failure] = [always, &all].map(|it| time(it.period) / period);
            let (costs, streaming) = (costs.clone(), all.streaming);
            let disk =
                DiskTerms { costs, setup, seek, set_time, share, share_after_failure, streaming };
            terms.disks.insert(id, disk);
        }
        terms
    }

    /// The shortest period from `least` on in which no disk gives the turns more than `most_share` of its time.
    pub fn shortest(
        groups: &[Group<'_>],
        (costs, most_share): (&CostsByDisk, f64),
        sets: usize,
        least: Seconds,
    ) -> Option<Self> {
        Self::shortest_from(groups, (costs, most_share), sets, (least, &mut None))
    }

    /// The loads of the last period that was tried are `known`, since adding them up takes most of the time.
    fn shortest_from(
        groups: &[Group<'_>],
        (costs, most_share): (&CostsByDisk, f64),
        sets: usize,
        (least, known): (Seconds, &mut Option<(Seconds, Vec<DiskLoad>)>),
    ) -> Option<Self> {
        let mut period = least.max(SHORTEST_PERIOD);
        while period <= LONGEST_PERIOD {
            known.take_if(|known| known.0 != period);
            let (_, loads) = known.get_or_insert_with(|| (period, loads(groups, costs, period)));
            let terms = Self::with_loads(groups, costs, sets, (period, loads));
            let growth = |disk: &DiskTerms| {
                (disk.share_after_failure - disk.streaming) / (most_share - disk.streaming).max(0.0)
            };
            let growth = terms.disks.values().map(growth).fold(0.0, f64::max);
            if growth <= 1.0 {
                return Some(terms);
            }
            // A longer turn may cross more breaks in a file, so it is priced again.
            period *= 1.005 * growth;
        }
        None
    }

    /// The terms with the least safe workahead, and so the least memory, over the numbers of sets.
    pub fn best(groups: &[Group<'_>], disks: (&CostsByDisk, f64), least: Seconds) -> Option<Self> {
        let mut known = None;
        let mut best = Self::shortest_from(groups, disks, 1, (least, &mut known))?;
        let (mut sets, mut least) = (1_usize, best.period);
        let has_arm = disks.0.values().any(|costs| costs.disk.is_mechanical());
        let streams = groups.iter().map(|group| group.1).sum::<f64>() as usize;
        // More sets never shorten the period.
        while sets < if has_arm { streams } else { streams.min(64) }
            && least < best.safe_workahead()
        {
            sets += sets.div_ceil(4);
            let Some(terms) = Self::shortest_from(groups, disks, sets, (least, &mut known)) else {
                break;
            };
            least = terms.period;
            // Once every stream has a set of its own, there can be no more.
            sets = if terms.sets < sets / 2 { streams } else { sets };
            best = if terms.safe_workahead() < best.safe_workahead() { terms } else { best };
        }
        Some(best)
    }

    /// So much workahead is safe whatever the other streams do.
    pub fn safe_workahead(&self) -> Seconds {
        self.lead + self.failover
    }

    pub fn longest_set(&self) -> Seconds {
        self.disks.values().map(|disk| disk.set_time).fold(0.0, f64::max)
    }
}
