//! The mover owns all background work on the volume: the jobs that rewrite, copy or verify its data.
//!
//! Invariants:
//! - A job's step never waits, and is short. Its I/O is background I/O, which lives on the streams' slack.
//! - A job finds its work in the catalog, so a mount goes on with what a crash has interrupted.
//! - What a job cannot do is tried again or shown in its report.

mod backfill;
mod balance;
mod compact;
mod damage;
mod demotion;
mod evacuation;
pub mod heads;
pub mod relayout;
pub mod repair;
mod rewrites;
pub mod scrub;
pub mod stage;
mod walk;

use crate::api::control::ScrubOrder;
use crate::api::reports::CompactionReport;
use crate::base::{Result, Seconds};
use crate::edit::fill_rule::FillRule;
use crate::engine::Engine;
use crate::format::Ino;
use crate::streams::Streams;
use balance::Balancer;
use compact::Compactor;
use demotion::Demotion;
use relayout::Relayout;
use repair::Repairer;
use scrub::Scrubber;
use stage::Stager;
use std::ops::Range;

/// Something that may give the jobs work.
pub enum Change {
    Policy,
    Members,
    /// The superblock of that generation must be on the disks before any data moves.
    Superblock(u64),
    /// That file, or any file, may not lie as its policy says.
    Placement(Option<Ino>),
}

pub struct Mover {
    compactor: Compactor,
    scrubber: Scrubber,
    repairer: Repairer,
    balancer: Balancer,
    relayout: Relayout,
    demotion: Demotion,
    stager: Stager,
    /// The volume is being made read-only.
    is_stopped: bool,
}

impl Mover {
    /// The arguments after the engine come from the mount options.
    pub fn new(
        engine: &Engine,
        (fill_rule, compacts_by_itself): (FillRule, bool),
        rebuild_after: Seconds,
        flash_writes: Option<u64>,
    ) -> Self {
        Self {
            compactor: Compactor::new(fill_rule, compacts_by_itself),
            scrubber: Scrubber::new(&engine.catalog),
            repairer: Repairer::new(rebuild_after),
            balancer: Balancer::default(),
            relayout: Relayout::new(compacts_by_itself),
            demotion: Demotion::default(),
            stager: Stager::new(flash_writes),
            is_stopped: false,
        }
    }

    pub fn compaction(&self) -> &CompactionReport {
        self.compactor.report()
    }

    pub fn scrubber(&self) -> &Scrubber {
        &self.scrubber
    }

    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub fn relayout(&self) -> &Relayout {
        &self.relayout
    }

    pub fn stager(&self) -> &Stager {
        &self.stager
    }

    pub fn is_balancing(&self) -> bool {
        self.balancer.is_busy()
    }

    /// Whether no job has a write under way that the cache does not know of.
    pub fn is_quiet(&self) -> bool {
        !self.balancer.is_copying()
    }

    /// See [`Compactor::start`].
    pub fn compact(&mut self, engine: &Engine, top: Ino, hurries: bool) -> Result<()> {
        self.compactor.start(engine, top, hurries)
    }

    pub fn scrub(&mut self, engine: &mut Engine, order: ScrubOrder) -> Result<()> {
        self.scrubber.obey(engine, order)
    }

    /// What is read often may be worth a copy on flash.
    pub fn note_read(&mut self, engine: &mut Engine, ino: Ino, range: &Range<u64>) {
        self.stager.note_read(engine, ino, range);
    }

    pub fn follow(&mut self, engine: &Engine, change: Change) {
        match change {
            Change::Policy => {
                self.demotion.follow_policy();
                self.stager.hurry();
                self.relayout.restart();
                self.follow(engine, Change::Members);
            }
            Change::Members => {
                self.repairer.hurry(&engine.catalog);
                self.balancer.hurry();
            }
            Change::Superblock(generation) => self.repairer.wait_for(generation),
            Change::Placement(Some(ino)) => self.relayout.look_at(ino),
            Change::Placement(None) => self.relayout.restart(),
        }
    }

    /// Takes one step of each job. Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine, streams: &Streams) -> bool {
        engine
            .cache
            .take_newly_written()
            .into_iter()
            .for_each(|ino| self.relayout.note_written(engine, ino));
        let mut has_more = self.scrubber.step(engine) | self.balancer.go_on(engine);
        if !self.is_stopped {
            has_more |= self.compactor.step(engine)
                | self.repairer.step(engine, &mut self.scrubber)
                | self.balancer.step(engine, streams, self.repairer.is_stuck())
                | self.demotion.step(engine, streams, &mut self.relayout)
                | self.relayout.step(engine)
                | self.stager.step(engine);
        }
        if self.balancer.take_made_room() {
            self.repairer.hurry(&engine.catalog);
            self.relayout.note_room();
        }
        if self.repairer.take_made_room() | engine.catalog.take_news_of_short_copies() {
            self.relayout.restart();
        }
        has_more
    }

    /// Whether streams may lie on other devices than at the last call.
    pub fn take_need_of_restating(&mut self) -> bool {
        self.stager.take_need_of_restating()
    }

    /// Whether the files that were out of place have all had their turn since the last call.
    pub fn take_end_of_relayout(&mut self) -> bool {
        self.relayout.take_end()
    }

    /// Changes nothing more until [`Self::go_on`].
    pub fn stop(&mut self, engine: &mut Engine) {
        self.is_stopped = true;
        self.balancer.stop();
        self.compactor.stop(engine);
        self.scrubber.stop(engine);
        self.relayout.stop(engine);
    }

    pub fn go_on(&mut self) {
        self.is_stopped = false;
        self.scrubber.go_on();
    }
}
