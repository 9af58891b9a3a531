//! Notices a program that steps evenly through a file, forwards or backwards.

use crate::base::KIB;
use crate::format::Ino;
use std::ops::Range;

/// A stride is believed after so many even steps.
const EVEN_STEPS: i64 = 3;
/// A program that rounds its offsets, or reads frames of unlike lengths, may be off by this share of a
/// step, up to so much.
const TOLERANCE: (u64, u64) = (16, 32 * KIB);

#[derive(Clone, Default)]
pub struct Stepping {
    ino: Ino,
    /// The bytes that have been read in sequence since the last jump.
    run: Range<u64>,
    /// Where the even steps began, how many there have been, and the longest run among them.
    origin: u64,
    steps: i64,
    length: u64,
    is_exact: bool,
}

/// With room for the program's own jitter.
pub struct Steps {
    pub offset: u64,
    pub length: u64,
    pub step: i64,
    /// What the program itself reads of each.
    pub own_length: u64,
}

impl Steps {
    /// Whether they go backwards, or leave out more than `leeway`.
    pub fn skips(&self, leeway: u64) -> bool {
        self.step < 0 || self.step as u64 > self.length + leeway
    }
}

impl Stepping {
    pub fn run(&self) -> Range<u64> {
        self.run.clone()
    }

    /// Follows a read. Returns the stride that it begins a step of, if there is one.
    pub fn note(&mut self, ino: Ino, read: &Range<u64>) -> Option<Steps> {
        if ino == self.ino && read.start == self.run.end {
            self.run.end = read.end;
            return None;
        }
        let last = std::mem::replace(&mut self.run, read.clone());
        let jump = read.start as i64 - last.start as i64;
        let usual =
            (last.start as i64 - self.origin as i64).checked_div(self.steps).unwrap_or(jump);
        let tolerance = (usual.unsigned_abs() / TOLERANCE.0).min(TOLERANCE.1);
        if std::mem::replace(&mut self.ino, ino) != ino || jump == 0 {
            *self = Self {
                ino,
                run: read.clone(),
                origin: read.start,
                is_exact: true,
                ..Self::default()
            };
            return None;
        }
        if jump.abs_diff(usual) > tolerance {
            (self.origin, self.steps, self.length, self.is_exact) = (last.start, 0, 0, true);
        }
        self.is_exact &= self.steps == 0 || jump == usual;
        (self.steps, self.length) = (self.steps + 1, self.length.max(last.end - last.start));
        let margin = if self.is_exact { 0 } else { tolerance.min(read.start) };
        (self.steps >= EVEN_STEPS).then(|| Steps {
            offset: read.start - margin,
            length: self.length + 2 * margin,
            step: (read.start as i64 - self.origin as i64) / self.steps,
            own_length: self.length,
        })
    }
}
