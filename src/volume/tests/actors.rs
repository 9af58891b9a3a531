//! Programs that run side by side on the virtual clock.

use super::harness::*;
use crate::base::{Error, FileOffset, GIB, MIB, Moment, Result, Seconds};
use crate::device::Mechanics;
use crate::format::{Ino, ROOT};
use crate::handles::{HandleId, OpenMode};
use crate::host::Caller;
use crate::streams::{Ask, Reserve};
use crate::volume::{Volume, names::NewNode, read::Read, write::Write};
use std::cell::Cell;
use std::rc::Rc;

pub const RATE: u64 = 400_000;
pub const TICK: Seconds = 0.1;

/// A hard disk with an eighth of today's rates, so that a test moves little data.
pub fn slow_disk() -> Mechanics {
    Mechanics {
        outer_bytes_s: 30e6,
        inner_bytes_s: 15e6,
        cache_bytes: 8 * MIB,
        ..disk("7200rpm", GIB)
    }
}

/// Does one thing, and says how long to sleep. It is called again after `Blocked`.
pub type Step = Box<dyn FnMut(&mut Volume) -> Result<Seconds>>;

#[derive(Default)]
pub struct Tally {
    pub calls: Cell<u64>,
    /// Calls that had to wait.
    pub waits: Cell<u64>,
}

struct Actor {
    step: Step,
    wakes: Moment,
    waiting: bool,
    tally: Rc<Tally>,
}

#[derive(Default)]
pub struct Stage(Vec<Actor>);

impl Stage {
    pub fn add(&mut self, step: Step) -> Rc<Tally> {
        let tally = Rc::<Tally>::default();
        self.0.push(Actor { step, wakes: Moment::START, waiting: false, tally: tally.clone() });
        tally
    }

    /// Two greedy readers and a greedy writer.
    pub fn add_copies(&mut self, harness: &mut Harness, dir: Ino) -> Vec<Rc<Tally>> {
        let files = ["bulk0", "bulk1", "bulk2"]
            .map(|name| harness.put(dir, name, &vec![0; 40 * MIB as usize]).unwrap());
        harness.sync_all().unwrap();
        let caller = Caller { tid: 99, ..ROOT_USER };
        let [a, b, c] = [0, 1, 2].map(|index| harness.open_as(files[index], index == 2, caller));
        [
            reader(a, 0, MIB, 0.001, 40 * MIB),
            reader(b, 0, MIB, 0.001, 40 * MIB),
            writer(c, MIB, 0.001, 40 * MIB),
        ]
        .map(|step| self.add(step))
        .into()
    }

    /// Makes a reserve call while the others go on.
    pub fn reserve(&mut self, harness: &mut Harness, handle: HandleId, ask: Ask) -> Result<()> {
        let mut reserve = Reserve::new(vec![(harness.volume.token(handle)?, ask)], ROOT_USER);
        loop {
            match harness.volume.attempt(&mut |volume| volume.reserve(&mut reserve)) {
                Err(Error::Blocked) => self.run(harness, 0.01),
                verdict => return verdict.map(drop),
            }
        }
    }

    /// Forgets the waits so far.
    pub fn reset(&self) {
        self.0.iter().for_each(|actor| actor.tally.waits.set(0));
    }

    pub fn run(&mut self, harness: &mut Harness, span: Seconds) {
        let until = harness.now + span;
        while harness.now < until {
            for actor in self.0.iter_mut().filter(|actor| actor.wakes <= harness.now) {
                let result = harness.volume.attempt(&mut actor.step);
                let began_waiting = result == Err(Error::Blocked) && !actor.waiting;
                actor.waiting = result == Err(Error::Blocked);
                actor.tally.waits.update(|waits| waits + u64::from(began_waiting));
                if !actor.waiting {
                    actor.tally.calls.update(|calls| calls + 1);
                    actor.wakes = harness.now + result.unwrap();
                }
            }
            harness.step_until(
                self.0
                    .iter()
                    .filter(|actor| !actor.waiting)
                    .map(|actor| actor.wakes)
                    .fold(until, Moment::min),
            );
        }
    }
}

/// Reads `chunk` bytes at a time from `offset`, and starts over at `wrap`.
pub fn reader(handle: HandleId, mut offset: u64, chunk: u64, pause: Seconds, wrap: u64) -> Step {
    let mut read = Read::new(handle, FileOffset(offset), chunk);
    Box::new(move |volume| {
        offset = (offset + volume.read(&mut read)?.len() as u64) % wrap;
        read = Read::new(handle, FileOffset(offset), chunk);
        Ok(pause)
    })
}

pub fn writer(handle: HandleId, chunk: u64, pause: Seconds, wrap: u64) -> Step {
    let (mut offset, mut write, data) =
        (0, Write::new(handle, FileOffset::START), vec![0; chunk as usize]);
    Box::new(move |volume| {
        volume.write(&mut write, &data)?;
        offset = (offset + chunk) % wrap;
        write = Write::new(handle, FileOffset(offset));
        Ok(pause)
    })
}

pub fn player(handle: HandleId, offset: u64, rate: u64) -> Step {
    reader(handle, offset, rate / 10, TICK, u64::MAX)
}

pub fn recorder(handle: HandleId, rate: u64) -> Step {
    writer(handle, rate / 10, TICK, u64::MAX)
}

/// Every `interval`, a new process writes a new file of `bytes` in one burst.
pub fn segmenter(dir: Ino, camera: u32, bytes: u64, interval: Seconds) -> Step {
    let (mut number, mut open, data) = (0, None, vec![0; bytes as usize]);
    Box::new(move |volume| {
        if open.is_none() {
            number += 1;
            let (caller, node) = (
                Caller { tid: camera * 10_000 + number, ..ROOT_USER },
                NewNode { mode: libc::S_IFREG, ..NewNode::default() },
            );
            let ino =
                volume.make(dir, Some(format!("{camera}-{number}").as_bytes()), &node, caller)?;
            let handle = volume.open_file(
                ino,
                OpenMode { reads: false, writes: true, appends: false },
                caller,
            )?;
            open = Some((handle, Write::new(handle, FileOffset::START)));
        }
        let (handle, write) = open.as_mut().unwrap();
        volume.write(write, &data)?;
        volume.close(*handle);
        open = None;
        Ok(interval)
    })
}

/// A timed volume with `count` films of a minute each.
pub fn cinema(disk: &Mechanics, count: usize, buffer_mib: u64) -> (Harness, Vec<Ino>) {
    let (mut harness, film) =
        (Harness::fresh(disk, options(buffer_mib)), vec![0; 60 * RATE as usize]);
    let films = (0..count)
        .map(|number| harness.put(ROOT, &format!("film{number}"), &film).unwrap())
        .collect();
    (harness.timed(disk), films)
}

pub fn assert_never_waited(tallies: &[Rc<Tally>], harness: &Harness) {
    assert!(tallies.iter().all(|tally| tally.calls.get() > 0));
    assert_eq!(tallies.iter().map(|tally| tally.waits.get()).sum::<u64>(), 0);
    assert_eq!(harness.volume.status(ROOT_USER).missed_deadlines, 0);
}
