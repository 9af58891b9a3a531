//! The scrub: reads every run in the order of the device, and then names the damaged files. Between
//! scrubs it gives sums to the data that lacks them. The metadata is in memory, so its copies on
//! the device are not read but written anew.
//!
//! It has one read under way at most, which is background I/O. Its place is stored in the log.

use super::backfill::{Backfill, LONGEST_GAP, Next};
use super::damage::{Damage, DamagedFiles};
use crate::api::control::ScrubOrder;
use crate::base::{DiskAddress, Error, Moment, Result, Seconds, common_bytes, ensure, wall_time};
use crate::catalog::Catalog;
use crate::engine::Engine;
use crate::format::ScrubState;
use crate::format::sums::{ScrubProgress, ScrubResult};
use crate::pool::Aim;
use std::ops::Range;

/// A crash makes a scrub repeat about this much of its work.
const SAVE_INTERVAL: Seconds = 30.0;
const MOST_RUNS: usize = 4096;

enum Reading {
    Runs,
    Unsummed,
}

/// What is left of a scrub after its last run.
#[derive(Clone, Copy)]
enum Ending {
    /// Until the backfill has ended more passes than this.
    Sealing(u64),
    Naming,
}

pub struct Scrubber {
    state: ScrubState,
    saved: Moment,
    reading: Option<Reading>,
    ending: Option<Ending>,
    /// When it last began or went on, and how much it had checked by then.
    running_since: (Moment, u64),
    backfill: Backfill,
    damage: Damage,
    is_stopped: bool,
    was_cancelled: bool,
    completed: u64,
}

/// The next runs from `address` on that one read can take.
fn next_runs(
    catalog: &Catalog,
    address: DiskAddress,
    most_bytes: u64,
) -> Option<Range<DiskAddress>> {
    let mut runs = catalog.meta().blocks.runs.from(address).take(MOST_RUNS);
    let mut blocks = runs.next().map(|run| run.start.max(address)..run.end)?;
    for run in runs {
        if run.start - blocks.end > LONGEST_GAP || run.end - blocks.start > most_bytes {
            break;
        }
        blocks.end = run.end;
    }
    Some(blocks)
}

impl Scrubber {
    pub fn new(catalog: &Catalog) -> Self {
        let state = catalog.meta().scrub;
        Self {
            state,
            saved: Moment::START,
            reading: None,
            ending: None,
            running_since: (Moment::START, state.current.map_or(0, |scrub| scrub.checked_bytes)),
            backfill: Backfill::default(),
            damage: Damage::default(),
            is_stopped: false,
            was_cancelled: false,
            completed: 0,
        }
    }

    pub fn state(&self) -> ScrubState {
        self.state
    }

    /// How many scrubs have reached their end since the mount.
    pub fn completed(&self) -> u64 {
        self.completed
    }

    pub fn was_cancelled(&self) -> bool {
        self.was_cancelled
    }

    pub fn damaged_files(&self) -> &DamagedFiles {
        self.damage.files()
    }

    /// Bytes a second since it last began or went on.
    pub fn rate(&self, now: Moment) -> Option<f64> {
        let (scrub, (since, before)) = (self.state.current?, self.running_since);
        let bytes = scrub.checked_bytes.saturating_sub(before);
        (!scrub.paused && bytes > 0 && now > since).then(|| bytes as f64 / (now - since))
    }

    fn save(&mut self, engine: &mut Engine) {
        self.saved = engine.now();
        if self.state != engine.catalog.meta().scrub {
            engine.catalog.set_scrub_state(self.state);
        }
    }

    pub fn obey(&mut self, engine: &mut Engine, order: ScrubOrder) -> Result<()> {
        ensure(!engine.pool.fails_reads(engine.now()), Error::Io)?;
        let scrub = match order {
            ScrubOrder::Start => Some(self.state.current.unwrap_or_default()),
            _ => Some(self.state.current.ok_or(Error::Invalid("no scrub is under way"))?),
        };
        let scrub = scrub.filter(|_| order != ScrubOrder::Cancel);
        if self.state.current.is_none_or(|scrub| scrub.paused) {
            self.running_since = (engine.now(), scrub.map_or(0, |scrub| scrub.checked_bytes));
        }
        // What a read in flight has checked must not count for the next scrub.
        ensure(
            self.state.current.is_some() || !matches!(self.reading, Some(Reading::Runs)),
            Error::Blocked,
        )?;
        self.state.current =
            scrub.map(|scrub| ScrubProgress { paused: order == ScrubOrder::Pause, ..scrub });
        (self.ending, self.was_cancelled) =
            (self.ending.filter(|_| scrub.is_some()), scrub.is_none());
        self.save(engine);
        Ok(())
    }

    /// Stores its place, and records nothing more until [`Self::go_on`].
    pub fn stop(&mut self, engine: &mut Engine) {
        if !std::mem::replace(&mut self.is_stopped, true) {
            self.save(engine);
        }
    }

    pub fn go_on(&mut self) {
        self.is_stopped = false;
    }

    fn note_read(&mut self, engine: &mut Engine, reached: DiskAddress) {
        match (self.reading.take(), &mut self.state.current) {
            (Some(Reading::Unsummed), _) => self.backfill.note_read(reached),
            (Some(Reading::Runs), Some(scrub)) => {
                let read = scrub.reached..reached.max(scrub.reached);
                let runs = engine.catalog.meta().blocks.runs.overlapping(&read);
                scrub.checked_bytes +=
                    runs.map(|run| common_bytes(&run.blocks(), &read)).sum::<u64>();
                scrub.reached = read.end;
            }
            _ => {}
        }
        if engine.now() - self.saved > SAVE_INTERVAL && !self.is_stopped {
            self.save(engine);
        }
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine) -> bool {
        if let Some(reached) = engine.cache.take_scrubbed() {
            self.note_read(engine, reached);
        }
        let is_naming = self.damage.step(&engine.catalog, engine.now());
        let may_read = self.reading.is_none() && !self.is_stopped && engine.pool.can_read();
        (may_read && self.advance(engine)) | is_naming
    }

    fn advance(&mut self, engine: &mut Engine) -> bool {
        let Some(scrub) = self.state.current else { return self.seal(engine) };
        let most_bytes = engine.pool.disk().efficient_bytes();
        match self.ending {
            _ if scrub.paused => return self.seal(engine),
            None => match next_runs(&engine.catalog, scrub.reached, most_bytes) {
                Some(blocks) => {
                    engine.cache.scrub(blocks, Aim::Scrub);
                    self.reading = Some(Reading::Runs);
                    return false;
                }
                None => {
                    if engine.catalog.check_writable().is_ok() && engine.catalog.has_room_for_sums()
                    {
                        engine.catalog.retry_unreadable();
                    }
                    engine.catalog.renew_metadata();
                    self.backfill.restart();
                    self.ending = Some(Ending::Sealing(self.backfill.passes()));
                }
            },
            Some(Ending::Sealing(passes))
                if self.backfill.passes() == passes && Backfill::can_work(&engine.catalog) =>
            {
                return self.seal(engine);
            }
            Some(Ending::Sealing(_)) => {
                self.damage.doubt();
                self.ending = Some(Ending::Naming);
            }
            Some(Ending::Naming) if self.damage.is_surveying() => {}
            Some(Ending::Naming) if engine.catalog.is_renewing_metadata() => return false,
            Some(Ending::Naming) => {
                let (checked_bytes, damaged_files) =
                    (scrub.checked_bytes, self.damage.files().len() as u64);
                tracing::info!(
                    "the scrub has checked {checked_bytes} bytes; {damaged_files} files are damaged"
                );
                let last = Some(ScrubResult { ended: wall_time(), checked_bytes, damaged_files });
                (self.state, self.ending) = (ScrubState { current: None, last }, None);
                self.completed += 1;
                self.save(engine);
            }
        }
        true
    }

    fn seal(&mut self, engine: &mut Engine) -> bool {
        match self.backfill.next(
            &engine.catalog,
            engine.pool.disk().efficient_bytes(),
            engine.now(),
        ) {
            Next::Read(blocks, sealing) => {
                engine.cache.scrub(blocks, Aim::Seal(sealing));
                self.reading = Some(Reading::Unsummed);
                false
            }
            Next::Computing => true,
            Next::Rest => false,
        }
    }
}
