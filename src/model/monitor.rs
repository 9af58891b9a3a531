//! Compares the time that operations take with the time that they were expected to take.

use crate::base::{Moment, Seconds};
use std::collections::VecDeque;

/// Operations are pooled into rounds of this much time before they are compared.
const ROUND: Seconds = 0.5;
const WINDOW_ROUNDS: usize = 40;
/// Until the window is this full, it is padded with rounds that went as expected.
const TRUSTED_ROUNDS: usize = 8;
/// An overrun of the worst-case bound by this much is a stall.
const STALL: Seconds = 0.04;
const STALL_MEMORY: Seconds = 600.0;
/// No buffer covers a longer stall, such as a disk spinning up, at a reasonable price.
const LONGEST_COVERED_STALL: Seconds = 2.0;
/// Such a stall says nothing of the disk's speed, unless the last one ended less long ago than this.
const RECURRENCE: Seconds = 10.0;

#[derive(Clone, Default)]
pub struct Monitor {
    expected: Seconds,
    actual: Seconds,
    /// Expected and actual time of each round.
    rounds: VecDeque<(Seconds, Seconds)>,
    /// When each stall was and how long, without those that a later, longer one hides.
    stalls: VecDeque<(Moment, Seconds)>,
    pub stall_count: u64,
    last_long_stall: Option<Moment>,
}

impl Monitor {
    /// Returns true if the figures changed.
    pub fn record(
        &mut self,
        now: Moment,
        expected: Seconds,
        bound: Seconds,
        actual: Seconds,
    ) -> bool {
        if actual - bound > LONGEST_COVERED_STALL
            && self.last_long_stall.replace(now).is_none_or(|last| now - last > actual + RECURRENCE)
        {
            self.stall_count += 1;
            return false;
        }
        let overrun = (actual - bound).min(LONGEST_COVERED_STALL);
        let stalled = overrun > STALL;
        if stalled {
            self.stalls.retain(|&(_, earlier)| earlier > overrun);
            self.stalls.push_back((now, overrun));
            self.stall_count += 1;
        }
        self.expected += expected;
        self.actual += actual.min(bound + LONGEST_COVERED_STALL);
        if self.expected.max(self.actual) < ROUND {
            return stalled;
        }
        if self.rounds.len() == WINDOW_ROUNDS {
            self.rounds.pop_front();
        }
        self.rounds
            .push_back((std::mem::take(&mut self.expected), std::mem::take(&mut self.actual)));
        true
    }

    /// Returns true if there was one.
    pub fn forget_old_stalls(&mut self, now: Moment) -> bool {
        self.stalls.pop_front_if(|&mut (when, _)| now - when > STALL_MEMORY).is_some()
    }

    pub fn longest_stall(&self) -> Seconds {
        self.stalls.front().map_or(0.0, |&(_, overrun)| overrun)
    }

    fn padded(&self) -> impl Iterator<Item = (Seconds, Seconds)> {
        let padding = TRUSTED_ROUNDS.saturating_sub(self.rounds.len());
        self.rounds.iter().copied().chain(std::iter::repeat_n((ROUND, ROUND), padding))
    }

    /// Actual over expected time.
    pub fn mean(&self) -> f64 {
        self.padded().map(|round| round.1).sum::<f64>()
            / self.padded().map(|round| round.0).sum::<f64>()
    }

    /// The deviation of that ratio over a stretch of `span`, taking rounds as independent.
    fn deviation(&self, span: Seconds) -> f64 {
        let mean = self.mean();
        let squares: f64 = self.padded().map(|(e, a)| e * (a / e - mean).powi(2)).sum();
        let variance = squares / self.padded().map(|round| round.0).sum::<f64>();
        (variance * ROUND / span.max(ROUND)).sqrt()
    }

    /// A ratio that a stretch of `span` exceeds with at most the chance `tolerance`, by the
    /// sub-Gaussian tail bound.
    pub fn prediction(&self, tolerance: f64, span: Seconds) -> f64 {
        self.mean() + (-2.0 * tolerance.clamp(1e-6, 1.0).ln()).sqrt() * self.deviation(span)
    }
}
