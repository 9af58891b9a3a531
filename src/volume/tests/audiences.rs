//! Viewers who come, seek and go beside greedy load, judged by their own clocks, and viewers who share a title.

use super::actors::*;
use super::bay::*;
use super::harness::*;
use super::scripts::{Call, Tempo, Verdict, client};
use super::shapes::on_every_shape;
use super::shapes::{SHAPE, Shape, hard_disks};
use super::soak;
use super::standing::{reserve, terms};
use crate::api::reports::ReservationReport;
use crate::base::{KIB, Seconds};
use crate::format::{Ino, ROOT};
use crate::streams::Ask;
use std::rc::Rc;

const TITLES: usize = 24;
const TITLE_BYTES: u64 = 40 * RATE;
/// What a viewer plays in one step.
const CHUNK: u64 = RATE * 96 / 1000;
const STEADY: Tempo = Tempo { period: TICK, buffer: 0.5, greedy_steps: 0, steps: u64::MAX };

/// Disks with the titles in `/play`, and as many others outside it.
fn library(shape: Shape) -> Vec<Rc<Disk>> {
    let all = shape.formatted(&slow_disk());
    let mut harness = mount(&all);
    let play = harness.make(ROOT, "play", libc::S_IFDIR).unwrap();
    for (dir, number) in itertools::iproduct!([play, ROOT], 0..TITLES) {
        harness.put(dir, &"t".repeat(number + 1), &vec![0; TITLE_BYTES as usize]).unwrap();
    }
    harness.unmount().unwrap();
    all
}

fn mount(disks: &[Rc<Disk>]) -> Harness {
    Harness::mount_timed(disks, options(128))
}

fn titles(harness: &mut Harness, dir: Ino) -> Vec<Ino> {
    let title = |number| harness.volume.lookup(dir, "t".repeat(number + 1).as_bytes()).unwrap();
    (0..TITLES).map(title).collect()
}

/// Programs that reserve for themselves take all that is left.
fn fill_schedule(harness: &mut Harness, stage: &mut Stage) -> Vec<Rc<Tally>> {
    let ask = Ask { rate: Some(RATE), cushion_ms: 500, ..Ask::default() };
    let films =
        titles(harness, ROOT).into_iter().cycle().take(hard_disks().max(2) * TITLES).enumerate();
    let at = |index: usize| (index / TITLES) as u64 * TITLE_BYTES / 8;
    let member = |(index, film)| {
        (harness.open(film, false), Ask { offset: crate::base::FileOffset(at(index)), ..ask })
    };
    let members: Vec<_> = films.map(member).collect();
    let fits = |&count: &usize| harness.reserve_group(&members[..count], ROOT_USER).is_ok();
    let count = (1..=members.len()).rev().find(fits).unwrap_or(0);
    assert!(count < members.len(), "the schedule is not full");
    (0..count).map(|index| stage.add(player(members[index].0, at(index), RATE))).collect()
}

#[derive(Clone, Copy, Debug)]
enum Habit {
    InOrder,
    /// It opens the file for each range.
    Ranges,
    /// It takes so many tenths from a second place.
    TwoPlaces(u64),
    /// Each time it reads up to so many steps too far, and opens the file again where it should be.
    Overshoots(u64),
}

/// It watches for 4 to 16 s, and then pauses, seeks, opens its title again, or goes to another.
fn viewer(titles: Vec<Ino>, chunk: u64, mut rng: fastrand::Rng) -> impl FnMut(u64) -> Vec<Call> {
    let habits = [Habit::TwoPlaces(rng.u64(1..=5)), Habit::Overshoots(rng.u64(1..20))];
    let habit =
        rng.choice([Habit::InOrder, Habit::InOrder, Habit::Ranges, habits[0], habits[1]]).unwrap();
    let (mut ino, mut at, mut second, mut left) = (titles[0], 0, 0, 0);
    move |step| {
        let mut calls = Vec::new();
        if left == 0 {
            left = rng.u64(40..160).min(TITLE_BYTES / 2 / chunk);
            let (room, before) = (TITLE_BYTES - left * chunk, at);
            let near = (at + rng.u64(..8 * RATE)).saturating_sub(4 * RATE).min(room);
            let title = titles[(rng.f64().powi(3) * titles.len() as f64) as usize];
            (calls, ino, at) = match if step == 0 { 0 } else { rng.u8(..6) } {
                0 | 1 => (vec![Call::Close(ino), Call::Restart], title, rng.u64(..room)),
                2 => (vec![Call::Close(ino), Call::Restart], ino, near),
                3 => (vec![Call::Restart], ino, near),
                4 if at <= room && second <= room => (vec![Call::Pause(rng.f64() * 12.0)], ino, at),
                _ => (vec![Call::Restart], ino, rng.u64(..room)),
            };
            second = if at == before && second <= room { second } else { rng.u64(..room) };
        }
        let aside = if let Habit::TwoPlaces(tenths) = habit { chunk * tenths / 10 } else { 0 };
        calls.push(Call::Read(ino, at, chunk - aside));
        calls.extend((aside > 0).then_some(Call::Read(ino, second, aside)));
        (at, second, left) = (at + chunk - aside, second + aside, left - 1);
        if let Habit::Overshoots(most) = habit {
            let steps = 0..rng.u64(most / 2..=most);
            calls.extend(steps.map(|step| Call::Read(ino, at + step * chunk, chunk)));
        }
        calls.extend(
            matches!(habit, Habit::Ranges | Habit::Overshoots(_)).then_some(Call::Close(ino)),
        );
        calls
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    None,
    Stall,
    TooMany,
    TooFast,
}

fn report(harness: &Harness) -> ReservationReport {
    let all = harness.volume.status(ROOT_USER).reservations.into_iter();
    all.into_iter().find(|reservation| reservation.direction == "read").unwrap()
}

/// Returns how often viewers froze, the longest that a read of theirs took, and what status says.
fn evening(disks: &[Rc<Disk>], seed: u64, trouble: Trouble) -> (u64, Seconds, ReservationReport) {
    let (disks, mut rng) = (twins(disks), fastrand::Rng::with_seed(seed));
    let (mut harness, mut stage) = (mount(&disks), Stage::default());
    stage.add_copies(&mut harness, ROOT);
    let play = harness.volume.lookup(ROOT, b"play").unwrap();
    let fits = |&count: &u32| reserve(&mut harness, play, false, terms(count), ROOT_USER).is_ok();
    let streams = (1..=rng.u32(2..40)).rev().find(fits).unwrap();
    let players = if rng.bool() { fill_schedule(&mut harness, &mut stage) } else { Vec::new() };
    let count = if trouble == Trouble::TooMany { streams + 40 } else { streams };
    let chunk = if trouble == Trouble::TooFast { 5 * CHUNK } else { CHUNK };
    // One server may serve them all.
    let (titles, threads) = (titles(&mut harness, play), rng.choice([1, 4, 100]).unwrap());
    let mut verdicts: Vec<Rc<Verdict>> = Vec::new();
    for number in 0..count {
        let (step, verdict) =
            client(100 + number % threads, STEADY, viewer(titles.clone(), chunk, rng.fork()));
        stage.add(step);
        verdicts.push(verdict);
        stage.run(&mut harness, rng.f64() * 16.0 / f64::from(count));
    }
    if trouble == Trouble::Stall {
        harness.silent_until = harness.now + rng.f64() * 6.0;
        disks.iter().for_each(|disk| disk.silent_until.set(harness.silent_until));
    }
    stage.run(&mut harness, 20.0);
    let most = |of: fn(&Verdict) -> Seconds| verdicts.iter().map(|it| of(it)).fold(0.0, f64::max);
    let (glitches, report) = (verdicts.iter().map(|it| it.glitches.get()).sum(), report(&harness));
    let longest_wait = most(|verdict| verdict.longest_read.get());
    println!(
        "seed {seed}, {trouble:?}: {} disks, {streams} streams beside {}, {threads} threads: {glitches} glitches, {} missed, {} KiB excess, longest read {longest_wait:.2} s, start {:.2} s",
        disks.len(),
        players.len(),
        report.missed_deadlines,
        report.excess_bytes / KIB,
        most(|verdict| verdict.start.get().unwrap_or(f64::INFINITY)),
    );
    let waits: u64 = players.iter().map(|player| player.waits.get()).sum();
    assert!(waits == 0 || trouble == Trouble::Stall, "other streams have waited");
    (glitches, longest_wait, report)
}

fn no_viewer_within_the_budget_is_late() {
    let disks = library(SHAPE.get());
    let is_late = |&seed: &u64| {
        let (glitches, longest_wait, report) = evening(&disks, seed, Trouble::None);
        assert!(
            report.longest_wait_s >= longest_wait && report.start_bound_s >= Some(longest_wait)
        );
        glitches + report.missed_deadlines + report.excess_bytes + report.turned_away > 0
    };
    assert_eq!(Vec::from_iter(soak(25).filter(is_late)), [0; 0]);
}

#[test]
fn every_freeze_shows_in_status() {
    let (libraries, mut frozen) = ([library(Shape::OneDevice), library(Shape::Mirror)], 0);
    for seed in soak(12) {
        let trouble = [Trouble::Stall, Trouble::TooMany, Trouble::TooFast][seed as usize % 3];
        let (glitches, longest_wait, report) =
            evening(&libraries[seed as usize % 2], seed, trouble);
        let beyond = if trouble == Trouble::Stall { 0 } else { report.excess_bytes };
        assert!(glitches == 0 || report.missed_deadlines + beyond > 0);
        assert!(report.longest_wait_s >= longest_wait);
        frozen += u64::from(glitches > 0);
    }
    assert!(frozen > soak(12).end / 3);
}

#[test]
fn a_hundred_viewers_of_a_live_recording_share_its_reads() {
    let libraries = [library(Shape::OneDevice), library(Shape::Mirror)];
    for seed in soak(6) {
        let (disks, streams) = (twins(&libraries[seed as usize % 2]), [1, 2, 8][seed as usize % 3]);
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut harness, mut stage) = (mount(&disks), Stage::default());
        let dir = harness.make(ROOT, "live", libc::S_IFDIR).unwrap();
        // It is too long to be kept for being read back.
        let (start, ino) = (70_000_000, harness.put(dir, "match", &vec![0; 70_000_000]).unwrap());
        stage.add_copies(&mut harness, ROOT);
        reserve(&mut harness, dir, true, terms(1), ROOT_USER).unwrap();
        reserve(&mut harness, dir, false, terms(streams), ROOT_USER).unwrap();
        let players = fill_schedule(&mut harness, &mut stage);
        let record = move |step| vec![Call::Write(ino, start + step * CHUNK, CHUNK)];
        stage.add(client(99, Tempo { buffer: TICK, ..STEADY }, record).0);
        let (mut verdicts, began) = (Vec::new(), harness.now);
        let read = |harness: &Harness| harness.volume.engine.cache.file(ino).unwrap().fetched_bytes;
        harness.open(ino, false);
        let before = read(&harness);
        for tid in 100..200 {
            stage.run(&mut harness, rng.f64() * 0.1);
            let at = harness.volume.engine.attrs(ino).unwrap().size - rng.u64(8..100) * CHUNK;
            let (step, verdict) =
                client(tid, STEADY, move |step| vec![Call::Read(ino, at + step * CHUNK, CHUNK)]);
            stage.add(step);
            verdicts.push(verdict);
        }
        stage.run(&mut harness, 25.0);
        let streams_worth = (read(&harness) - before) as f64 / (harness.now - began) / RATE as f64;
        println!(
            "{streams} streams: the disks have read {streams_worth:.2} streams' worth; {:?}",
            report(&harness)
        );
        assert!(verdicts.iter().all(|it| it.glitches.get() == 0 && it.steps.get() > 240));
        assert!(streams_worth <= 2.0);
        assert_eq!(harness.volume.status(ROOT_USER).unprotected, 0);
        assert_never_waited(&players, &harness);
    }
}

#[test]
fn a_viewer_who_drifts_away_gets_a_stream_of_its_own() {
    let (mut harness, mut stage) = (mount(&twins(&library(Shape::OneDevice))), Stage::default());
    let play = harness.volume.lookup(ROOT, b"play").unwrap();
    let title = titles(&mut harness, play)[0];
    reserve(&mut harness, play, false, terms(2), ROOT_USER).unwrap();
    for tid in 100..110 {
        let pause = move |step| (tid == 100 && step == 100).then_some(Call::Pause(6.0));
        let script = move |step| {
            pause(step).into_iter().chain([Call::Read(title, step * CHUNK, CHUNK)]).collect()
        };
        stage.add(client(tid, STEADY, script).0);
    }
    stage.run(&mut harness, 9.0);
    assert_eq!(report(&harness).streams_in_use, 1);
    stage.run(&mut harness, 12.0);
    assert_eq!(
        (report(&harness).streams_in_use, harness.volume.status(ROOT_USER).unprotected),
        (2, 0)
    );
}

on_every_shape!(no_viewer_within_the_budget_is_late,);
