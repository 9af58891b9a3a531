//! Whether a set of streams fits on several disks, and on what terms.
//!
//! A stream asks for a turn whenever its buffer has room for one, and each disk serves its part of
//! the turns by deadline. So a disk sees from each stream a steady *share* of its time, and at worst
//! one *visit* from all of them at once. The streams fit if the shares leave the floor on every disk,
//! whichever one fails, and if every buffer outlasts that crowd of visits.

use super::admission::{Demand, FLOOR_SHARE, LONGEST_PERIOD, Supply, small_transfer};
use super::costs::Costs;
use super::spread::{Share, Spread, When};
use crate::base::{Seconds, Shortage};
use crate::device::{Access, BLOCK};
use crate::roster::MemberId;
use std::collections::BTreeMap;

/// With copies, so much more of each disk's time is kept from streams, for a rebuild.
pub const REBUILD_SHARE: f64 = 0.05;
/// A disk that is this late with an operation is no longer waited for.
pub const PATIENCE: Seconds = 0.75;
/// That is noticed within this time.
const NOTICE: Seconds = PATIENCE + 0.25;
/// The periods that are tried rise by this factor.
const PERIOD_STEP: f64 = 1.12;
const SHORTEST_PERIOD: Seconds = 0.2;
/// Turns are at least so many accesses long if memory allows, since that leaves others more time.
const AMPLE_ACCESSES: f64 = 160.0;
/// A sweep takes in one of so many of a disk's streams, and at most so many.
const SWEEP: (usize, usize) = (5, 12);
/// The breaks in a file are averaged over so many turns.
const AVERAGED_TURNS: u64 = 16;

/// What the disks have to share out.
#[derive(Clone)]
pub struct Supplies {
    pub worst: BTreeMap<MemberId, Costs>,
    pub memory_bytes: u64,
    /// See `Supply::margin`.
    pub margin: Seconds,
    /// Some data has copies.
    pub has_copies: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Pacing {
    /// A turn moves so much of its stream, or whole chunks near to that.
    pub period: Seconds,
    /// A disk that begins to serve a turn this long before its deadline is in time.
    pub lead: Seconds,
    /// A turn is asked for so much earlier still. Ordinary I/O goes first meanwhile.
    pub spare: Seconds,
    /// A turn's deadline is this long before its stream would run dry: enough for a stall, and to
    /// notice a failed disk and go to the other copy.
    pub reserve: Seconds,
    pub disks: BTreeMap<MemberId, DiskTerms>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskTerms {
    /// How many visits one sweep takes in.
    pub sweep: usize,
    /// The share of its time that streams take at worst, while all disks work, and after a failure.
    pub share: f64,
    pub share_after_failure: f64,
}

#[derive(Clone, Copy, Default)]
struct Load {
    share: f64,
    crowd: Seconds,
}

#[derive(Clone, Default)]
struct Books {
    always: Load,
    any_failed: Load,
    failed: BTreeMap<MemberId, Load>,
    longest_visit: Seconds,
}

/// A stream as admission sees it.
pub type Placed<'a> = (&'a Demand, &'a Spread);

/// The longest single transfer. It bounds how long a turn waits behind another.
pub fn longest_transfer(costs: &Costs) -> u64 {
    2 * costs.disk.efficient_bytes()
}

pub fn turn_bytes((demand, spread): Placed<'_>, period: Seconds) -> u64 {
    let bytes = ((demand.bytes_s * period) as u64).max(4 * BLOCK);
    match spread.chunk_bytes {
        0 => bytes,
        chunk => ((bytes + chunk / 2) / chunk).max(1) * chunk,
    }
}

impl Pacing {
    /// So much workahead is safe whatever the other streams do.
    pub fn safe_workahead(&self) -> Seconds {
        self.lead + self.reserve
    }

    /// How long one turn of the stream lasts it.
    pub fn interval(&self, stream: Placed<'_>) -> Seconds {
        turn_bytes(stream, self.period) as f64 / stream.0.bytes_s
    }

    /// How far ahead the stream may be buffered.
    pub fn horizon(&self, stream: Placed<'_>) -> Seconds {
        self.interval(stream) + self.safe_workahead() + self.spare
    }
}

/// What one turn of a stream comes to on each of its columns.
struct Visit {
    interval: Seconds,
    /// On average, and at most.
    bytes: (f64, f64),
    seeks: (f64, f64),
    /// What each seek brings beside.
    margin_bytes: f64,
}

impl Visit {
    fn of(stream @ (demand, spread): Placed<'_>, period: Seconds) -> Self {
        let (turn, width) = (turn_bytes(stream, period), spread.width.max(1));
        let chunks = turn.checked_div(spread.chunk_bytes).unwrap_or(1);
        let most = turn / chunks * chunks.div_ceil(width);
        let breaks = |turns: u64| {
            (demand.layout.pieces(turns * turn) - 1) as f64
                + (turns * turn) as f64 / spread.piece_bytes as f64
        };
        // A write does not end where a chunk does.
        let ends = if demand.access == Access::Write && width > 1 { 2.0 } else { 1.0 };
        let visited = (chunks as f64 / width as f64).min(1.0);
        Self {
            interval: turn as f64 / demand.bytes_s,
            margin_bytes: demand.layout.margin_bytes as f64,
            bytes: ((turn + 2 * BLOCK) as f64 / width as f64, (most + 2 * BLOCK) as f64),
            seeks: (
                visited * (ends + breaks(AVERAGED_TURNS) / AVERAGED_TURNS as f64),
                ends + breaks(2),
            ),
        }
    }
}

/// A disk's figures for the sweeps that its streams come in.
struct Prices<'a> {
    costs: &'a Costs,
    sweep: usize,
    seek: Seconds,
    longest_transfer: f64,
}

impl Prices<'_> {
    fn load(&self, visit: &Visit, access: Access, share: &Share) -> Load {
        let flush = if access == Access::Write { self.costs.settling(Access::Flush) } else { 0.0 };
        let per_byte = self.costs.per_byte(access, share.band_bytes_s);
        let splits = (visit.bytes.1 / self.longest_transfer).floor();
        let time = |bytes: f64, seeks: f64| {
            share.columns
                * ((bytes + seeks * visit.margin_bytes) * per_byte
                    + (seeks + splits) * (self.seek + flush))
        };
        Load {
            share: time(visit.bytes.0, visit.seeks.0) / visit.interval,
            crowd: time(visit.bytes.1, visit.seeks.1),
        }
    }
}

impl Supplies {
    fn prices(&self, streams: &[Placed<'_>]) -> Vec<Option<Prices<'_>>> {
        let mut counts =
            vec![0; self.worst.keys().next_back().map_or(0, |&last| usize::from(last) + 1)];
        for share in streams
            .iter()
            .flat_map(|stream| &stream.1.shares)
            .filter(|share| share.when == When::Always)
        {
            counts.get_mut(usize::from(share.disk)).into_iter().for_each(|count| *count += 1);
        }
        let prices = |(id, count): (MemberId, usize)| {
            let costs = self.worst.get(&id)?;
            let sweep =
                if costs.disk.is_mechanical() { (count / SWEEP.0).clamp(1, SWEEP.1) } else { 1 };
            let seek = costs.seek_among(sweep);
            Some(Prices { costs, sweep, seek, longest_transfer: longest_transfer(costs) as f64 })
        };
        (0..).zip(counts).map(prices).collect()
    }

    /// The terms for that period with no spare time, whether they fit or not.
    fn terms(
        &self,
        streams: &[Placed<'_>],
        prices: &[Option<Prices<'_>>],
        period: Seconds,
    ) -> Pacing {
        let mut all = vec![Books::default(); prices.len()];
        for &stream in streams {
            let visit = Visit::of(stream, period);
            for share in &stream.1.shares {
                let Some(Some(prices)) = prices.get(usize::from(share.disk)) else { continue };
                let (load, books) = (
                    prices.load(&visit, stream.0.access, share),
                    &mut all[usize::from(share.disk)],
                );
                let sum = match share.when {
                    When::Always => &mut books.always,
                    When::AnyFailed => &mut books.any_failed,
                    When::Failed(other) => books.failed.entry(other).or_default(),
                };
                (sum.share, sum.crowd) = (sum.share + load.share, sum.crowd + load.crowd);
                books.longest_visit = books.longest_visit.max(load.crowd);
            }
        }
        let mut pacing = Pacing { period, reserve: self.margin, ..Pacing::default() };
        for (id, (books, prices)) in (0..).zip(all.iter().zip(prices)) {
            let Some(Prices { costs, sweep, .. }) = *prices else { continue };
            let most = |of: fn(&Load) -> f64| {
                books.failed.values().map(of).fold(0.0, f64::max) + of(&books.any_failed)
            };
            let (share, moved) = (books.always.share, most(|load| load.crowd));
            let (crowd, transfer) =
                (books.always.crowd + moved, costs.detour(longest_transfer(costs)));
            // A turn may be last in its sweep. One that it just misses delays it no more than the
            // crowd does, since a stream with a later turn in that sweep has no earlier one to come.
            let sweep_time = (books.longest_visit * sweep as f64).min(crowd);
            pacing.lead =
                pacing.lead.max(crowd + sweep_time + costs.detour(costs.disk.efficient_bytes()));
            if self.has_copies {
                pacing.reserve =
                    pacing.reserve.max(self.margin + NOTICE + transfer + moved + sweep_time);
            }
            let share_after_failure = share + most(|load| load.share);
            pacing.disks.insert(id, DiskTerms { sweep, share, share_after_failure });
        }
        pacing
    }

    /// The most of a disk's time that streams may have.
    pub fn most_share(&self) -> f64 {
        1.0 - FLOOR_SHARE - if self.has_copies { REBUILD_SHARE } else { 0.0 }
    }

    /// Gives the terms the spare time that memory allows, and says whether that is enough.
    fn afford(&self, streams: &[Placed<'_>], pacing: &mut Pacing) -> bool {
        let most = |of: &dyn Fn(&Costs) -> f64| self.worst.values().map(of).fold(0.0, f64::max);
        let least =
            most(&|costs| Supply::SPARE_DETOURS * costs.detour(small_transfer(&costs.disk)));
        let wanted = most(&|costs| (150.0 * costs.disk.mean_access()).clamp(1.0, 2.0)).max(least);
        let needed: u64 =
            streams.iter().map(|&stream| stream.0.memory(pacing.horizon(stream))).sum();
        let bytes_s: f64 = streams.iter().map(|stream| stream.0.bytes_s.0).sum();
        let affordable = (self.memory_bytes as f64 - needed as f64) / bytes_s.max(1.0);
        pacing.spare = affordable.clamp(least, wanted);
        affordable >= least
    }

    /// An error comes with the terms that are nearest to fitting.
    pub fn agree(&self, streams: &[Placed<'_>]) -> Result<Pacing, (Shortage, Pacing)> {
        let longer = |period: &f64| {
            (*period < LONGEST_PERIOD).then(|| (period * PERIOD_STEP).min(LONGEST_PERIOD))
        };
        let periods: Vec<Seconds> = std::iter::successors(Some(SHORTEST_PERIOD), longer).collect();
        let prices = self.prices(streams);
        let has_time = |pacing: &Pacing| {
            pacing.disks.values().all(|disk| disk.share_after_failure <= self.most_share())
        };
        let access = self.worst.values().map(|costs| costs.disk.mean_access()).fold(0.0, f64::max);
        let ample = periods
            .partition_point(|&period| period < AMPLE_ACCESSES * access)
            .min(periods.len() - 1);
        let mut pacing = self.terms(streams, &prices, periods[ample]);
        let has_ample_time = has_time(&pacing);
        if self.afford(streams, &mut pacing) && has_ample_time {
            return Ok(pacing);
        }
        let tried = if has_ample_time { &periods[..=ample] } else { &periods[ample..] };
        let shortest =
            tried.partition_point(|&period| !has_time(&self.terms(streams, &prices, period)));
        let mut least = self.terms(streams, &prices, tried[shortest.min(tried.len() - 1)]);
        match (has_time(&least), self.afford(streams, &mut least)) {
            (true, true) => Ok(least),
            (true, false) => Err((Shortage::Memory, least)),
            (false, _) => Err((Shortage::DiskTime, pacing)),
        }
    }
}
