//! A cursor: one place in a file that is being read, and the stretch around it that stays in memory.
//!
//! Its *head* is the furthest byte that was read. Its *position*, where its buffer begins, trails the head by
//! as much as any recent read did. That one rule serves viewers who watch close together, reads that pass
//! each other, and a server that sends more than its client takes and then comes back for the rest.

use super::chain::Chain;
use super::file::CursorId;
use super::hops::Tour;
use crate::base::{FileOffset, Moment, Seconds};
use crate::format::Ino;
use crate::model::{Demand, frame_bytes};
use crate::sched::StreamId;
use std::ops::Range;

/// All places are along `chain`.
pub struct Cursor {
    pub(super) id: CursorId,
    /// The stream whose turns fill its buffer.
    pub(super) stream: Option<StreamId>,
    /// It goes on from one numbered file to the next.
    pub(super) crosses_files: bool,
    pub(super) chain: Chain,
    /// If there is one, it stands in for all places here.
    pub(super) tour: Option<Tour>,
    /// How much has been read at its head.
    run_bytes: u64,
    pub(super) head: u64,
    pub(super) position: u64,
    /// How far reads have trailed the head at most: since `trails_since`, and in the span before that.
    trails: [u64; 2],
    trails_since: Moment,
    /// All from `position` to here was in memory when it was last checked.
    pub(super) ready: u64,
    /// What the files keep in memory for it.
    pub(super) window: Range<u64>,
    /// See `Window::foreseen_bytes`.
    pub(super) foreseen_bytes: u64,
    /// The files that have been told so, each with its part, in the order of the chain.
    pub(super) held: Vec<(Ino, Range<u64>)>,
    /// The size of its buffers.
    pub(super) frame: u64,
    /// A read this near to the head continues it.
    pub(super) leeway: u64,
    cushion: u64,
}

impl Cursor {
    pub(super) fn new(id: CursorId, ino: Ino, FileOffset(at): FileOffset, demand: &Demand) -> Self {
        Self {
            id,
            stream: None,
            crosses_files: false,
            chain: Chain::of(ino),
            tour: None,
            run_bytes: 0,
            head: at,
            position: at,
            trails: [0; 2],
            trails_since: Moment::START,
            ready: at,
            window: 0..0,
            foreseen_bytes: 0,
            held: Vec::new(),
            frame: frame_bytes(demand.bytes_s),
            leeway: demand.leeway(),
            cushion: demand.cushion_bytes,
        }
    }

    pub fn stream(&self) -> Option<StreamId> {
        self.stream
    }

    pub fn has_itinerary(&self) -> bool {
        self.tour.is_some()
    }

    pub fn run_bytes(&self) -> u64 {
        self.run_bytes
    }

    /// The file and the byte at its position.
    pub fn place(&self) -> Option<(Ino, u64)> {
        self.chain.parts(self.position..self.position + 1).next().map(|part| (part.0, part.2.start))
    }

    /// How far its position trails its head.
    pub fn trail_bytes(&self) -> u64 {
        self.head - self.position
    }

    /// How far a read of `range` is from its head, and how far its position would then trail its head.
    pub fn fit(&self, ino: Ino, range: &Range<u64>) -> Option<(u64, u64)> {
        if let Some(tour) = &self.tour {
            return tour.locate(ino, range).map(|_| (0, 0));
        }
        let place = self.chain.place(ino, FileOffset(range.start))?;
        Some((place.abs_diff(self.head), self.head.max(place) - self.position.min(place)))
    }

    /// Whether a read of `range` is no seek for a program that has reserved for itself.
    pub(super) fn is_continued_by(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.chain.place(ino, FileOffset(range.start)).is_some_and(|start| {
            start <= self.head + self.leeway
                && start + (range.end - range.start).max(self.leeway) >= self.head
        })
    }

    /// A read from `offset` has arrived. How far it trails is remembered for at least `memory`.
    pub(super) fn ask(&mut self, ino: Ino, offset: FileOffset, memory: Seconds, now: Moment) {
        let Some(place) = self.chain.place(ino, offset) else { return };
        if now - self.trails_since > memory {
            (self.trails, self.trails_since) = ([0, self.trails[0]], now);
        }
        if place.abs_diff(self.head) > self.leeway {
            // A jump ahead leaves the position where it is, as far as the cushion reaches.
            let kept =
                if place > self.head { (place - self.position).min(self.cushion) } else { 0 };
            self.trails[0] = self.trails[0].max(place.abs_diff(self.head)).max(kept);
            self.head = self.head.max(place);
            if place < self.position {
                (self.position, self.ready) = (place, place);
            }
        }
    }

    /// The reader has been given all up to `end`. Returns how far that moves the position.
    pub(super) fn pass(&mut self, ino: Ino, end: FileOffset) -> u64 {
        let advance = self.chain.place(ino, end).unwrap_or(0).saturating_sub(self.head);
        self.head += advance;
        let trail = self.trails[0].max(self.trails[1]);
        let moved = self.head.saturating_sub(trail + self.position);
        (self.position, self.run_bytes) = (self.position + moved, self.run_bytes + advance);
        moved
    }
}
