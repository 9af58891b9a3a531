//! Whether a set of streams fits, and on what terms.
//!
//! In one reading period every stream gets one turn, which moves a period's worth of its data. The
//! streams fit if all turns, at their worst, leave the floor for ordinary I/O within the period,
//! and if every buffer can last from one turn to the next.

use super::costs::{Costs, Places};
use super::layout::Layout;
use super::profile::DiskProfile;
use crate::base::{ByteRate, KIB, MIB, Seconds, Shortage};
use crate::device::{Access, BLOCK};
use crate::format::RUN_BYTES;

/// The share of disk time that is never promised to streams.
pub const FLOOR_SHARE: f64 = 0.05;
pub const LONGEST_PERIOD: Seconds = 8.0;
/// Buffers must be filled from what the streams leave of the disk's time, and a new stream waits for
/// that. The last few that could fit would need far longer buffers for all, and wait for a minute. So
/// awaited streams are admitted only while filling their buffers takes at most so long.
pub const LONGEST_FILLING: Seconds = 5.0;
const SHORTEST_PERIOD: Seconds = 0.05;
/// A turn is rounded to blocks at both ends.
const ROUNDING_BYTES: u64 = 2 * BLOCK;

/// What one stream asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub access: Access,
    pub bytes_s: ByteRate,
    pub cushion_bytes: u64,
    pub layout: Layout,
    /// The tolerated share of late data, for a predictive stream.
    pub tolerance: Option<f64>,
    /// [`LONGEST_FILLING`] applies. Not to a reservation's slot, which is admitted ahead of time, nor
    /// to an itinerary, whose many seeks that would overrate.
    pub has_caller_waiting: bool,
}

/// One stream's part of a reading period.
pub struct Turn {
    pub bytes: u64,
    pub pieces: u64,
    /// All but the positioning, which belongs to the sweep.
    pub time: Seconds,
}

impl Turn {
    /// Its time with the positioning, if each piece takes that `seek`.
    pub fn time_with(&self, seek: Seconds) -> Seconds {
        self.time + self.pieces as f64 * seek
    }
}

/// The size of the buffers that a stream of this rate is held in. Larger ones would save processor
/// time, but admit fewer slow streams in the same memory.
pub fn frame_bytes(bytes_s: ByteRate) -> u64 {
    ((bytes_s * 0.0625) as u64).clamp(16 * KIB, MIB).next_power_of_two()
}

impl Demand {
    pub fn turn(&self, period: Seconds, costs: &Costs) -> Turn {
        let bytes = (self.bytes_s * period) as u64 + ROUNDING_BYTES;
        let pieces = self.layout.pieces(bytes);
        let moved =
            bytes as f64 + pieces as f64 * (ROUNDING_BYTES + self.layout.margin_bytes) as f64;
        let transfer = moved * costs.per_byte(self.access, self.layout.band_bytes_s);
        Turn { bytes, pieces, time: transfer + pieces as f64 * costs.settling(self.access) }
    }

    /// The most data that the stream holds when it may be `horizon` ahead.
    pub fn capacity(&self, horizon: Seconds) -> u64 {
        (self.bytes_s * horizon) as u64 + self.cushion_bytes + ROUNDING_BYTES
    }

    /// A jump of up to this size is not a seek: mmap and sendfile ask in pieces, out of order.
    pub fn leeway(&self) -> u64 {
        self.bytes_s.whole().clamp(16 * KIB, 256 * KIB)
    }

    /// The capacity, the leeway behind a reader, and the part-used frames at both ends.
    pub fn memory(&self, horizon: Seconds) -> u64 {
        let behind = if self.access == Access::Read { self.leeway() } else { 0 };
        self.capacity(horizon) + self.layout.held_bytes + behind + 2 * frame_bytes(self.bytes_s)
    }
}

/// How one class of streams is served.
#[derive(Clone, Debug)]
pub struct Terms {
    pub costs: Costs,
    pub period: Seconds,
    pub sets: usize,
    pub set_size: usize,
    /// Unlike streams are dealt into sets by their time instead of their number.
    pub by_time: Option<SetWeight>,
    /// The longest that one sorting set can take.
    pub set_time: Seconds,
    /// The longest that all sets can take.
    pub busy: Seconds,
    /// The share of the disk's time that moving the streams' data takes.
    pub streaming: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct SetWeight {
    /// A set is complete once its turns weigh this much.
    pub full: Seconds,
    /// What one more piece adds to a sweep of average length. To no sweep do its pieces add more.
    pub piece: Seconds,
}

impl Terms {
    pub fn idle(costs: Costs) -> Self {
        Self {
            costs,
            period: SHORTEST_PERIOD,
            sets: 1,
            set_size: 1,
            by_time: None,
            set_time: 0.0,
            busy: 0.0,
            streaming: 0.0,
        }
    }

    /// The longest time between two turns of a stream: first in its sweep, then last. So much workahead
    /// is safe in any place of any order of the sets.
    pub fn start_latency(&self) -> Seconds {
        self.period + self.set_time
    }
}

/// Worst-case time for `sets` sweeps that share `pieces` places and `transfer` time.
pub fn period_time(costs: &Costs, sets: usize, pieces: f64, transfer: Seconds) -> Seconds {
    sets as f64 * costs.sweep(pieces / sets as f64) + transfer
}

/// The shortest period of at least `least` in which the turns fit, with `sets` sorting sets.
pub fn terms_with(
    demands: &[&Demand],
    costs: &Costs,
    sets: usize,
    least: Seconds,
) -> Option<Terms> {
    let share = |d: &&Demand| d.bytes_s * costs.per_byte(d.access, d.layout.band_bytes_s);
    let streaming: f64 = demands.iter().map(share).sum();
    let spare = 1.0 - FLOOR_SHARE - streaming;
    let set_size = demands.len().div_ceil(sets).max(1);
    let sets = demands.len().div_ceil(set_size).max(1);
    let mut period = least.max(SHORTEST_PERIOD);
    while spare > 0.0 && period <= LONGEST_PERIOD {
        let (mut pieces, mut time, mut most_pieces, mut most_time) = (0.0, 0.0, 0.0_f64, 0.0_f64);
        for turn in demands.iter().map(|demand| demand.turn(period, costs)) {
            (pieces, time) = (pieces + turn.pieces as f64, time + turn.time);
            (most_pieces, most_time) =
                (most_pieces.max(turn.pieces as f64), most_time.max(turn.time));
        }
        let busy = period_time(costs, sets, pieces, time);
        if busy <= period * (1.0 - FLOOR_SHARE) {
            let others = (demands.len() - set_size.min(demands.len())) as f64;
            let set_pieces = (most_pieces * set_size as f64).min(pieces - others);
            let set_time = period_time(costs, 1, set_pieces, time.min(most_time * set_size as f64));
            let average = pieces / sets as f64;
            let piece = (costs.sweep(average + 0.01) - costs.sweep(average)) / 0.01;
            // The seek curve is concave, so no such set takes longer than the average and one turn.
            let timed = busy / sets as f64 + most_time + most_pieces * piece;
            let by_time = (timed < set_time)
                .then_some(SetWeight { full: (time + pieces * piece) / sets as f64, piece });
            let (costs, set_time) = (costs.clone(), set_time.min(timed));
            return Some(Terms {
                costs,
                period,
                sets,
                set_size,
                by_time,
                set_time,
                busy,
                streaming,
            });
        }
        // A longer turn may cross more breaks in a file, so try again at the new length.
        period = (1.005 * (busy - streaming * period) / spare).max(period * 1.005);
    }
    None
}

/// The terms with the least start latency, and so the least memory, over the numbers of sets.
pub fn best_terms(demands: &[&Demand], costs: &Costs, least: Seconds) -> Option<Terms> {
    let more = |&sets: &usize| {
        (sets < demands.len()).then(|| (sets + sets.div_ceil(4)).min(demands.len()))
    };
    std::iter::successors(Some(1), more)
        .take_while(|&sets| sets <= 64 || costs.disk.is_mechanical())
        .map_while(|sets| terms_with(demands, costs, sets, least))
        .min_by(|a, b| a.start_latency().total_cmp(&b.start_latency()))
}

/// What there is to share out.
#[derive(Clone, Debug)]
pub struct Supply {
    pub worst: Costs,
    pub expected: Costs,
    pub memory_bytes: u64,
    /// Workahead that is held back against stalls of the disk and of this process.
    pub margin: Seconds,
    /// A fixed number of sets instead of the best one.
    pub sets: Option<usize>,
    /// See [`LONGEST_FILLING`].
    pub longest_filling: Seconds,
}

#[derive(Clone, Debug)]
pub struct Agreement {
    pub deterministic: Terms,
    pub predictive: Terms,
    /// Predictive turns share the disk with deterministic ones, and so take this much longer.
    pub stretch: f64,
    /// How far ahead a stream may be buffered.
    pub horizon: Seconds,
    /// See `Supply::margin`.
    pub margin: Seconds,
}

impl Agreement {
    /// The terms that count all streams.
    pub fn overall(&self) -> &Terms {
        if self.predictive.busy > 0.0 { &self.predictive } else { &self.deterministic }
    }

    pub fn safe_workahead(&self) -> Seconds {
        // Predictive times are no bounds, so those streams get one set more.
        self.deterministic
            .start_latency()
            .max(self.predictive.start_latency() + self.predictive.set_time)
    }
}

/// The smallest ordinary transfer that is worth a detour.
pub fn small_transfer(disk: &DiskProfile) -> u64 {
    (disk.efficient_bytes() / 16).max(32 * KIB)
}

impl Supply {
    /// Full buffers leave time for at least so many ordinary operations.
    pub const SPARE_DETOURS: f64 = 6.0;

    /// Slack that full buffers must give, so that any ordinary operation finds room.
    pub fn least_spare(&self) -> Seconds {
        Self::SPARE_DETOURS * self.worst.detour(small_transfer(&self.worst.disk))
    }

    /// Spare workahead buys longer turns and fewer seeks, which a slow arm needs more. So do slow
    /// readers, since a part of a run costs all of it. For a recorder it is data that a crash may lose.
    fn wanted_spare(&self, demands: &[&Demand]) -> Seconds {
        let bytes_s: ByteRate = demands.iter().map(|demand| demand.bytes_s).sum();
        let for_runs = match demands.iter().all(|demand| demand.access == Access::Read) {
            true => (demands.len() as u64 * RUN_BYTES) as f64 / bytes_s.max(ByteRate(1.0)),
            false => 0.0,
        };
        let for_seeks = 300.0 * self.worst.disk.mean_access();
        for_seeks.max(for_runs).clamp(1.0, 4.0).max(self.least_spare())
    }

    fn terms(&self, demands: &[&Demand], costs: &Costs, least: Seconds) -> Result<Terms, Shortage> {
        let terms = match self.sets {
            _ if demands.is_empty() => Some(Terms::idle(costs.clone())),
            Some(sets) => terms_with(demands, costs, sets, least),
            None => best_terms(demands, costs, least),
        };
        terms.ok_or(Shortage::DiskTime)
    }

    /// See [`LONGEST_FILLING`]. The largest stream counts four times, since the period grows in such steps.
    fn filling_time(&self, demands: &[&Demand], workahead: Seconds) -> Seconds {
        let times = demands.iter().filter(|demand| demand.has_caller_waiting).map(|demand| {
            let costs = if demand.tolerance.is_some() { &self.expected } else { &self.worst };
            // The first seek is that of any turn.
            let Turn { pieces, time, .. } = demand.turn(workahead, costs);
            time + pieces.saturating_sub(1) as f64 * costs.disk.mean_access() * costs.scale
        });
        times.clone().sum::<Seconds>() + 3.0 * times.fold(0.0, f64::max)
    }

    /// Deterministic streams must fit alone at their worst. With predictive ones, all must also
    /// fit together at the measured cost.
    pub fn agree(&self, demands: &[&Demand]) -> Result<Agreement, Shortage> {
        let guaranteed: Vec<&Demand> =
            demands.iter().copied().filter(|d| d.tolerance.is_none()).collect();
        let mixed = if guaranteed.len() < demands.len() { demands } else { &[] };
        // The two kinds have sweeps of their own, so their places lie further apart.
        let places = Places::Random(if guaranteed.is_empty() { 1.0 } else { 2.0 });
        let expected = Costs { places, ..self.expected.clone() };
        let predictive = self.terms(mixed, &expected, 0.0)?;
        let deterministic = self.terms(&guaranteed, &self.worst, predictive.period)?;
        let time = |list: &[&Demand]| -> Seconds {
            let turns = list.iter().map(|demand| demand.turn(predictive.period, &expected));
            let seek = expected.seek_among(predictive.set_size);
            turns.map(|turn| turn.time_with(seek)).sum()
        };
        let stretch =
            if mixed.is_empty() { 1.0 } else { time(mixed) / (time(mixed) - time(&guaranteed)) };
        let margin = self.margin;
        let mut agreement = Agreement { deterministic, predictive, stretch, horizon: 0.0, margin };

        if self.filling_time(demands, agreement.safe_workahead()) > self.longest_filling {
            return Err(Shortage::DiskTime);
        }

        let fixed: u64 = demands.iter().map(|demand| demand.memory(0.0)).sum();
        let bytes_s: ByteRate = demands.iter().map(|demand| demand.bytes_s).sum();
        let affordable = (self.memory_bytes as f64 - fixed as f64) / bytes_s.max(ByteRate(1.0));
        let safe = agreement.safe_workahead() + self.margin;
        if affordable < safe + self.least_spare() {
            return Err(Shortage::Memory);
        }
        agreement.horizon =
            affordable.min(safe + agreement.deterministic.set_time + self.wanted_spare(demands));
        Ok(agreement)
    }

    /// Terms for streams that do not fit: the longest period that memory allows.
    pub fn overcommit(&self, demands: &[&Demand]) -> Agreement {
        let bytes_s: ByteRate = demands.iter().map(|demand| demand.bytes_s).sum();
        let horizon =
            (self.memory_bytes as f64 / bytes_s.max(ByteRate(1.0)) / 2.0).min(LONGEST_PERIOD);
        let set_size = demands.len().div_ceil(self.sets.unwrap_or(4)).max(1);
        let terms =
            |costs: &Costs| Terms { period: horizon / 3.0, set_size, ..Terms::idle(costs.clone()) };
        let (deterministic, predictive) = (terms(&self.worst), terms(&self.expected));
        Agreement { deterministic, predictive, stretch: 1.0, horizon, margin: self.margin }
    }

    /// The highest rate at which `count` more streams like `like` would fit, to within 1%.
    pub fn rate_that_fits(&self, demands: &[&Demand], like: &Demand, count: usize) -> u64 {
        highest_rate(like, like.layout.band_bytes_s, |trial| {
            let all: Vec<&Demand> = demands.iter().copied().chain(vec![trial; count]).collect();
            self.agree(&all).is_ok()
        })
    }

    /// How many streams like `like` fit, up to `most`.
    pub fn streams_that_fit(&self, like: &Demand, most: usize) -> usize {
        most_that_fit(most, |count| self.agree(&vec![like; count]).is_ok())
    }
}

/// The highest number up to `most` that fits.
pub fn most_that_fit(most: usize, fits: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, most + 1);
    while high - low > 1 {
        let middle = (low + high) / 2;
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}

/// The highest rate up to `most` at which a stream like `like` fits, to within 1%.
pub fn highest_rate(like: &Demand, most: ByteRate, fits: impl Fn(&Demand) -> bool) -> u64 {
    let cushion: Seconds = like.cushion_bytes as f64 / like.bytes_s;
    let fits = |bytes_s: f64| {
        let bytes_s = ByteRate(bytes_s);
        fits(&Demand { bytes_s, cushion_bytes: (bytes_s * cushion) as u64, ..like.clone() })
    };
    let (mut low, mut high) = (1000.0, most.0);
    if !fits(low) {
        return 0;
    }
    while high > low * 1.01 {
        let middle = (low * high).sqrt();
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low as u64
}
