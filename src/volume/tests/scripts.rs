//! Clients that follow a script of calls, and judge each step by their own clock.

use super::actors::Step;
use super::harness::*;
use crate::base::{FileOffset, Moment, Seconds};
use crate::format::Ino;
use crate::handles::{HandleId, OpenMode};
use crate::host::Caller;
use crate::volume::{read::Read, write::Write};
use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

/// A file is opened by the first call that needs it.
#[derive(Clone, Copy)]
pub enum Call {
    Read(Ino, u64, u64),
    Write(Ino, u64, u64),
    Close(Ino),
    /// Opens the file once more, reads, and closes that handle.
    Glance(Ino, u64, u64),
    /// It has sought, and fills its own buffer anew from this step on.
    Restart,
    /// It rests so long after this step.
    Pause(Seconds),
}

#[derive(Default)]
pub struct Verdict {
    pub longest_read: Cell<Seconds>,
    /// How long it took at most to fill its own buffer.
    pub start: Cell<Option<Seconds>>,
    /// Steps that ended later than that buffer covers.
    pub glitches: Cell<u64>,
    pub steps: Cell<u64>,
}

#[derive(Clone, Copy)]
pub struct Tempo {
    pub period: Seconds,
    pub buffer: Seconds,
    /// It goes as fast as it can for so many steps.
    pub greedy_steps: u64,
    /// It rests for good after so many.
    pub steps: u64,
}

/// Stands for the file of a glance among the open ones.
const GLANCE: Ino = 0;

enum Pending {
    Read(Read),
    Write(Write, Vec<u8>),
}

/// `script` gives the calls of each step.
pub fn client(
    tid: u32,
    tempo: Tempo,
    mut script: impl FnMut(u64) -> Vec<Call> + 'static,
) -> (Step, Rc<Verdict>) {
    let (verdict, caller) = (Rc::<Verdict>::default(), Caller { tid, ..ROOT_USER });
    let (shared, buffered) = (verdict.clone(), (tempo.buffer / tempo.period).round() as u64);
    let (mut filling, mut asked, mut pause) = (buffered, Moment::START, 0.0);
    let (mut calls, mut open) = (VecDeque::new(), HashMap::<Ino, HandleId>::new());
    let (mut pending, mut began, mut due) = (None, None, Moment::NEVER);
    let step: Step = Box::new(move |volume| {
        let (now, number) = (volume.engine.now(), verdict.steps.get());
        let began = began.get_or_insert(now);
        if calls.is_empty() && pending.is_none() {
            calls = script(number).into();
        }
        while pending.is_some() || !calls.is_empty() {
            match &mut pending {
                Some(Pending::Read(read)) => {
                    volume.read(read)?;
                    verdict.longest_read.update(|longest| longest.max(now - asked));
                }
                Some(Pending::Write(write, data)) => volume.write(write, data)?,
                None => {}
            }
            open.remove(&GLANCE).into_iter().for_each(|handle| volume.close(handle));
            let mut handle = |key, ino, writes| {
                let mode = OpenMode { reads: true, writes, appends: false };
                *open.entry(key).or_insert_with(|| volume.open_file(ino, mode, caller).unwrap())
            };
            asked = now;
            pending = match calls.pop_front() {
                Some(Call::Restart) => {
                    (*began, filling) = (now, number + buffered);
                    None
                }
                Some(Call::Pause(time)) => {
                    pause = time;
                    None
                }
                Some(Call::Read(ino, at, len)) => {
                    Some(Pending::Read(Read::new(handle(ino, ino, false), FileOffset(at), len)))
                }
                Some(Call::Glance(ino, at, len)) => {
                    Some(Pending::Read(Read::new(handle(GLANCE, ino, false), FileOffset(at), len)))
                }
                Some(Call::Write(ino, at, len)) => Some(Pending::Write(
                    Write::new(handle(ino, ino, true), FileOffset(at)),
                    vec![0; len as usize],
                )),
                Some(Call::Close(ino)) => open.remove(&ino).and_then(|handle| {
                    volume.close(handle);
                    None
                }),
                None => None,
            };
        }
        verdict.steps.set(number + 1);
        if number + 1 == filling {
            verdict.start.update(|start| Some(start.unwrap_or(0.0).max(now - *began)));
            due = now;
        } else if number >= filling {
            let late = (now - due - tempo.buffer).max(0.0);
            verdict.glitches.update(|glitches| glitches + u64::from(late > 0.0));
            due = due + tempo.period + late + std::mem::take(&mut pause);
        }
        Ok(match number + 1 {
            next if next >= tempo.steps => f64::INFINITY,
            next if next < filling.max(tempo.greedy_steps) => 1e-4,
            _ => (due - now).max(1e-4),
        })
    });
    (step, shared)
}
