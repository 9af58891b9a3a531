//! Readers that skip, go backwards or follow a list.

use super::actors::*;
use super::harness::*;
use super::shapes::{fewest_streams, on_every_shape};
use super::standing::{reserve, terms};
use crate::base::{ByteRate, Error, FileOffset, MIB, Moment, Result, Seconds};
use crate::format::{Ino, ROOT, Standing};
use crate::handles::HandleId;
use crate::model::itinerary::Route;
use crate::streams::{Ask, touring::Journey};
use crate::volume::read::Read;
use std::{ops::Range, rc::Rc};

const SIZE: u64 = 300 * MIB;
const FRAME: u64 = 40_000;
/// Frames a second.
const PACE: u64 = 4;

fn footage(harness: &mut Harness) -> (Ino, Rc<Vec<u8>>) {
    let bytes = noise(1, SIZE);
    let ino = harness.put(ROOT, "footage", &bytes).unwrap();
    harness.sync_all().unwrap();
    (ino, bytes.into())
}

fn winding(offset: u64, speed: i64) -> Route {
    Route::Stride {
        offset,
        length: FRAME,
        step: speed * (RATE / PACE) as i64,
        bytes_s: ByteRate((FRAME * PACE) as f64),
    }
}

fn edit_list() -> Route {
    let mut rng = fastrand::Rng::with_seed(3);
    let range = |number| {
        let start = rng.u64(..SIZE - MIB);
        (start..start + rng.u64(50_000..300_000), f64::from(number) * 0.4)
    };
    Route::List { ranges: (0..50).map(range).collect(), duration: 20.0 }
}

/// Each range with its time.
fn along(route: Route) -> Box<dyn Iterator<Item = (Range<u64>, Seconds)>> {
    match route {
        Route::Stride { offset, length, step, bytes_s } => Box::new((0..).map(move |number| {
            let start = offset.checked_add_signed(number * step).unwrap();
            (start..start + length, (number as u64 * length) as f64 / bytes_s)
        })),
        Route::List { ranges, duration } => Box::new((0..).flat_map(move |round| {
            ranges
                .clone()
                .into_iter()
                .map(move |(bytes, time)| (bytes, time + f64::from(round) * duration))
        })),
    }
}

/// Reads each range at its time, and checks it.
fn traveller(handle: HandleId, route: Route, file: &Rc<Vec<u8>>) -> Step {
    let (mut way, file, mut read, mut began) =
        (along(route).peekable(), file.clone(), None, None::<Moment>);
    Box::new(move |volume| {
        let (bytes, now) = (way.peek().unwrap().0.clone(), volume.engine().now());
        let data = volume.read(read.get_or_insert_with(|| {
            Read::new(handle, FileOffset(bytes.start), bytes.end - bytes.start)
        }))?;
        assert!(*data == file[bytes.start as usize..bytes.end as usize]);
        (read, _) = (None, way.next());
        Ok((*began.get_or_insert(now) + way.peek().unwrap().1 - now).max(0.0))
    })
}

fn travel(
    stage: &mut Stage,
    harness: &mut Harness,
    handle: HandleId,
    route: &Route,
) -> Result<u64> {
    let loops = matches!(route, Route::List { .. });
    let mut journey = Journey {
        route: route.clone(),
        loops,
        cushion_ms: 0,
        tolerance: None,
        lasts: None,
        caller: ROOT_USER,
        admitted: None,
    };
    loop {
        match harness.volume.attempt(&mut |volume| volume.travel(handle, &mut journey)) {
            Err(Error::Blocked) => stage.run(harness, 0.01),
            verdict => return verdict,
        }
    }
}

/// Starts players until one is refused.
fn fill_schedule(stage: &mut Stage, harness: &mut Harness, film: Ino) -> Vec<Rc<Tally>> {
    let mut players = Vec::new();
    loop {
        let (handle, offset) = (harness.open(film, false), players.len() as u64 * 7 * MIB);
        match stage.reserve(
            harness,
            handle,
            Ask { rate: Some(RATE), offset: FileOffset(offset), ..Ask::default() },
        ) {
            Ok(()) => players.push(stage.add(player(handle, offset, RATE))),
            Err(_) => return players,
        }
    }
}

fn edit_suite() -> (Harness, Stage, Ino, (Ino, Rc<Vec<u8>>)) {
    let (mut harness, mut stage) = (Harness::fresh(&slow_disk(), options(128)), Stage::default());
    let (footage, film) =
        (footage(&mut harness), harness.put(ROOT, "film", &vec![1; SIZE as usize]).unwrap());
    stage.add_copies(&mut harness, ROOT);
    (harness.timed(&slow_disk()), stage, film, footage)
}

fn winding_and_a_looped_list_never_wait_beside_a_full_schedule() {
    let (mut harness, mut stage, film, (ino, bytes)) = edit_suite();
    let routes = [winding(17, 8), winding(SIZE / 2, -4), edit_list()];
    let mut all = Vec::from_iter(routes.map(|route| {
        let handle = harness.open(ino, false);
        travel(&mut stage, &mut harness, handle, &route).unwrap();
        stage.add(traveller(handle, route, &bytes))
    }));
    let fastest = harness.open(ino, false);
    travel(&mut stage, &mut harness, fastest, &winding(5, 32)).unwrap();
    all.extend(fill_schedule(&mut stage, &mut harness, film));
    all.push(stage.add(traveller(fastest, winding(5, 32), &bytes)));
    stage.run(&mut harness, 23.0);
    assert_never_waited(&all, &harness);
    assert!(all.len() > fewest_streams(15) && all[2].calls.get() > 60, "{}", all.len());
    let late = harness.open(ino, false);
    assert!(matches!(
        travel(&mut stage, &mut harness, late, &winding(0, 16)),
        Err(Error::Refused(_))
    ));
}

fn a_change_of_speed_keeps_the_session_on_a_full_schedule() {
    let (mut harness, mut stage, film, (ino, bytes)) = edit_suite();
    let handle = harness.open(ino, false);
    let id = travel(&mut stage, &mut harness, handle, &winding(0, 8)).unwrap();
    let players = fill_schedule(&mut stage, &mut harness, film);
    for route in [winding(SIZE / 2, -8), winding(SIZE / 3, 32), winding(SIZE / 4, 8)] {
        let asked = harness.now;
        assert_eq!(travel(&mut stage, &mut harness, handle, &route), Ok(id));
        let (took, mut step) = (harness.now - asked, traveller(handle, route, &bytes));
        for _ in 0..20 {
            let pause = harness.volume.attempt(&mut step).unwrap();
            stage.run(&mut harness, pause);
        }
        assert!(took <= harness.volume.query(handle, ROOT_USER).unwrap().start_bound_s, "{took}");
    }
    assert_never_waited(&players, &harness);
}

fn a_program_that_steps_evenly_is_followed_under_a_reservation() {
    for route in [
        winding(0, 8),
        winding(SIZE - MIB, -4),
        Route::Stride {
            offset: SIZE - MIB,
            length: FRAME,
            step: -(FRAME as i64),
            bytes_s: ByteRate(RATE as f64),
        },
    ] {
        let (mut harness, mut stage, film, (ino, bytes)) = edit_suite();
        reserve(&mut harness, ino, false, Standing { rate: 4 * RATE, ..terms(1) }, ROOT_USER)
            .unwrap();
        let viewer = stage.add(traveller(harness.open(ino, false), route.clone(), &bytes));
        stage.run(&mut harness, 6.0);
        stage.reset();
        fill_schedule(&mut stage, &mut harness, film);
        stage.run(&mut harness, 15.0);
        assert!(
            viewer.waits.get() == 0 && viewer.calls.get() > 60,
            "{route:?}: {}",
            viewer.waits.get()
        );
    }
}

fn a_wrong_itinerary_is_refused_and_the_old_one_sees_what_is_written() {
    let (mut harness, mut stage, _, (ino, _)) = edit_suite();
    let (handle, writer) = (harness.open(ino, false), harness.open(ino, true));
    let id = travel(&mut stage, &mut harness, handle, &winding(0, 8)).unwrap();
    let list = |ranges: &[(Range<u64>, Seconds)], duration| Route::List {
        ranges: ranges.into(),
        duration,
    };
    for wrong in [
        winding(SIZE, 8),
        winding(0, 0),
        list(&[], 1.0),
        list(&[(0..SIZE + 1, 0.0)], 1.0),
        list(&[(0..1, 2.0), (1..2, 1.0)], 3.0),
        list(&[(0..1, 0.0)], 0.0),
    ] {
        assert!(
            matches!(travel(&mut stage, &mut harness, handle, &wrong), Err(Error::Invalid(_))),
            "{wrong:?}"
        );
    }
    assert_eq!(harness.volume.query(handle, ROOT_USER).unwrap().id, id);
    let next = 8 * RATE / PACE;
    harness.write(writer, next + 1, b"\0\0").and(harness.fsync(ino)).unwrap();
    assert_eq!(harness.read(handle, next + 1, 2).unwrap(), [0, 0]);
    harness.truncate(ino, 2 * next + 5).unwrap();
    stage.run(&mut harness, 3.0);
    assert_eq!(
        [2, 3].map(|number| harness.read(handle, number * next, FRAME).unwrap().len()),
        [5, 0]
    );
}

on_every_shape!(
    winding_and_a_looped_list_never_wait_beside_a_full_schedule,
    a_change_of_speed_keeps_the_session_on_a_full_schedule,
    a_program_that_steps_evenly_is_followed_under_a_reservation,
    a_wrong_itinerary_is_refused_and_the_old_one_sees_what_is_written,
);
