//! The ways in which real programs read and write, under a standing reservation on a full schedule.

use super::actors::*;
use super::harness::*;
use super::scripts::{Call, Tempo, Verdict, client};
use super::shapes::{SHAPE, Shape, fewest_streams, hard_disks, on_every_shape};
use super::standing::reserve;
use crate::api::reports::ReservationReport;
use crate::base::{KIB, MIB, Seconds};
use crate::engine::Engine;
use crate::format::{Ino, ROOT, Standing};
use crate::sched::Class;
use crate::streams::Ask;
use crate::volume::names::RenameMode;
use std::rc::Rc;

const VIEWER_RATE: u64 = 250_000;
const CHUNK: u64 = VIEWER_RATE / 10;
const FILM_BYTES: u64 = 10_000_000;
const SPAN: Seconds = 20.0;
const STEADY: Tempo = Tempo { period: 0.1, buffer: 0.5, greedy_steps: 0, steps: u64::MAX };

type Script = Box<dyn FnMut(u64) -> Vec<Call>>;

fn file(harness: &mut Harness, dir: Ino, name: &str, bytes: u64) -> Ino {
    harness.put(dir, name, &vec![0; bytes as usize]).unwrap()
}

/// Each client has a directory, which `prepare` fills. Players and copies take the rest of the disk.
fn check(
    (writes, terms): (bool, Standing),
    clients: u32,
    tempo: Tempo,
    prepare: impl Fn(&mut Harness, Ino) -> Script,
) -> (usize, ReservationReport) {
    let (mut harness, mut stage) = (Harness::fresh(&slow_disk(), options(128)), Stage::default());
    let films: Vec<_> = (0..44.max(22 * hard_disks()))
        .map(|n| file(&mut harness, ROOT, &format!("film{n}"), 15_000_000))
        .collect();
    let work = harness.make(ROOT, "work", libc::S_IFDIR).unwrap();
    let mut scripts = Vec::new();
    for number in 0..clients {
        let dir = harness.make(work, &number.to_string(), libc::S_IFDIR).unwrap();
        scripts.push(prepare(&mut harness, dir));
    }
    stage.add_copies(&mut harness, ROOT);
    let mut harness = harness.timed(&slow_disk());
    reserve(&mut harness, work, writes, terms, ROOT_USER).unwrap();
    let ask = Ask { rate: Some(RATE), cushion_ms: 500, ..Ask::default() };
    let handles: Vec<_> = films.iter().map(|&film| (harness.open(film, false), ask)).collect();
    let fitting = (0..=handles.len())
        .rev()
        .find(|&count| harness.reserve_group(&handles[..count], ROOT_USER).is_ok());
    assert!(fitting < Some(films.len()), "the schedule is not full");
    let players: Vec<_> = handles[..fitting.unwrap()]
        .iter()
        .map(|member| stage.add(player(member.0, 0, RATE)))
        .collect();
    stage.run(&mut harness, 8.0);
    let (steps, verdicts): (Vec<_>, Vec<Rc<Verdict>>) =
        (100..).zip(scripts).map(|(tid, script)| client(tid, tempo, script)).unzip();
    steps.into_iter().for_each(|step| drop(stage.add(step)));
    stage.run(&mut harness, SPAN);
    let report = harness.volume.status(ROOT_USER).reservations.remove(0);
    let figures: Vec<_> =
        verdicts.iter().map(|v| (v.start.get(), v.glitches.get(), v.steps.get())).collect();
    println!("beside {} players: {figures:.2?}\n{report:?}", players.len());
    for (start, glitches, steps) in figures {
        assert!(start.is_some_and(|start| start <= 1.0) && glitches == 0);
        assert!(steps as f64 >= (SPAN - 1.0) / tempo.period);
    }
    assert_never_waited(&players, &harness);
    assert_eq!((report.unserved_bytes, report.turned_away), (0, 0));
    (players.len(), report)
}

/// Eight viewers of a film each. `script` gets the film and the step.
fn check_films(tempo: Tempo, script: fn(Ino, u64) -> Vec<Call>) -> ReservationReport {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let film = file(harness, dir, "film", FILM_BYTES);
        Box::new(move |step| script(film, step))
    };
    check((false, Standing::new(VIEWER_RATE, 8)), 8, tempo, prepare).1
}

fn a_player_that_reads_in_order() {
    let report = check_films(STEADY, |film, step| vec![Call::Read(film, step * CHUNK, CHUNK)]);
    assert_eq!((report.streams_in_use, report.excess_bytes, report.restarts), (8, 0, 0));
}

fn a_crowd_that_fills_a_reservation_as_large_as_the_disk_allows() {
    for interval in [0.0, 0.05, 0.3] {
        let (mut harness, mut stage) =
            (Harness::fresh(&slow_disk(), options(128)), Stage::default());
        let work = harness.make(ROOT, "work", libc::S_IFDIR).unwrap();
        let films: Vec<_> =
            (0..44).map(|n| file(&mut harness, work, &"f".repeat(n + 1), 18_000_000)).collect();
        stage.add_copies(&mut harness, ROOT);
        let mut harness = harness.timed(&slow_disk());
        let fits = |&count: &u32| {
            reserve(&mut harness, work, false, Standing::new(RATE, count), ROOT_USER).is_ok()
        };
        let count = (fewest_streams(30) as u32..44).rev().find(fits).unwrap();
        stage.run(&mut harness, 1.0);
        let mut verdicts = Vec::new();
        for (tid, &film) in (100..).zip(&films[..count as usize]) {
            let (step, verdict) = client(tid, STEADY, move |step| {
                vec![Call::Read(film, step * RATE / 10, RATE / 10)]
            });
            stage.add(step);
            verdicts.push(verdict);
            stage.run(&mut harness, interval);
        }
        stage.run(&mut harness, 30.0);
        let figures: Vec<_> = verdicts.iter().map(|v| (v.start.get(), v.glitches.get())).collect();
        println!("every {interval} s: {figures:.2?}");
        let bound = if interval > 0.1 { 1.0 } else { 4.0 };
        assert!(
            figures.iter().all(
                |&(start, glitches)| start.is_some_and(|start| start <= bound) && glitches == 0
            )
        );
    }
}

fn a_player_that_fetches_far_ahead_keeps_its_stream() {
    let tempo = Tempo { greedy_steps: u64::MAX, steps: FILM_BYTES / CHUNK, ..STEADY };
    let report = check_films(tempo, |film, step| vec![Call::Read(film, step * CHUNK, CHUNK)]);
    assert_eq!(report.streams_in_use, 8);
}

fn a_demuxer_whose_audio_lies_far_from_its_video() {
    const AUDIO: u64 = FILM_BYTES * 9 / 10;
    check_films(STEADY, |film, step| {
        vec![Call::Read(film, step * 23_750, 23_750), Call::Read(film, AUDIO + step * 1250, 1250)]
    });
    check_films(Tempo { period: 1.0, buffer: 1.0, ..STEADY }, |film, step| {
        let run = |start: u64, len: u64| {
            (0..4).map(move |n| Call::Read(film, start + (4 * step + n) * len, len))
        };
        run(0, 40_000).chain(run(FILM_BYTES / 2, 20_000)).collect()
    });
}

fn a_file_server_whose_reads_pass_each_other() {
    let restarts = |count: u64, order: fn(&mut [Call], u64)| {
        let len = 6 * VIEWER_RATE / count;
        let prepare = |harness: &mut Harness, dir| -> Script {
            let film = file(harness, dir, "film", FILM_BYTES);
            Box::new(move |step| {
                let mut calls: Vec<_> =
                    (0..count).map(|n| Call::Read(film, (count * step + n) * len, len)).collect();
                order(&mut calls[usize::from(step == 0)..], dir + step);
                calls
            })
        };
        let terms = Standing { cushion_ms: 6000, ..Standing::new(VIEWER_RATE, 3) };
        let tempo = Tempo { period: 6.0, buffer: 6.0, ..STEADY };
        check((false, terms), 3, tempo, prepare).1.restarts
    };
    let shuffle = |calls: &mut [Call], seed| fastrand::Rng::with_seed(seed).shuffle(calls);
    // Two large reads at once, which the kernel cuts into pieces.
    let interleave = |calls: &mut [Call], _| {
        let (first, second) = calls.split_at(calls.len().div_ceil(2));
        let mixed = (0..calls.len()).map(|n| [first, second][n % 2][n / 2]).collect::<Vec<_>>();
        calls.copy_from_slice(&mixed);
    };
    assert_eq!([restarts(5, shuffle), restarts(5, interleave), restarts(24, interleave)], [0; 3]);
    // A gap within the leeway counts as skipped, so these take further cursors. They play as well.
    restarts(24, shuffle);
}

fn a_client_that_takes_half_of_a_long_burst_at_once_while_its_stream_builds_up() {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let film = file(harness, dir, "film", FILM_BYTES);
        Box::new(move |step| {
            (0..36).map(|n| Call::Read(film, (36 * step + n) * CHUNK, CHUNK)).collect()
        })
    };
    let terms = Standing { cushion_ms: 8000, ..Standing::new(VIEWER_RATE, 6) };
    let (_, report) =
        check((false, terms), 6, Tempo { period: 3.6, buffer: 3.6, ..STEADY }, prepare);
    assert_eq!(report.missed_deadlines, 0);
}

fn a_viewer_that_skips_less_than_its_burst_keeps_its_buffer() {
    let report = check_films(STEADY, |film, step| {
        vec![Call::Read(film, step * CHUNK + step / 80 * 300_000, CHUNK)]
    });
    assert_eq!(report.restarts, 0);
}

fn playlists_are_read_at_once_while_other_viewers_start() {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let list = |name| file(harness, dir, name, 1000);
        let lists = ["master.m3u8", "video.m3u8", "audio.m3u8"].map(list);
        let mut segments =
            one_by_one(harness, dir, VIEWER_RATE / 4, (0..90).map(|n| format!("{n}.ts")));
        Box::new(move |step| {
            let lists = lists.iter().filter(|_| step == 0);
            let calls = lists.flat_map(|&list| [Call::Read(list, 0, 1000), Call::Close(list)]);
            calls.chain(segments(step)).collect()
        })
    };
    check((false, Standing::new(VIEWER_RATE, 8)), 8, Tempo { period: 0.25, ..STEADY }, prepare);
}

fn a_server_that_opens_the_file_for_each_range() {
    let report = check_films(STEADY, |film, step| {
        vec![Call::Read(film, step * CHUNK, CHUNK), Call::Close(film)]
    });
    assert_eq!((report.streams_in_use, report.excess_bytes), (8, 0));
}

fn a_server_that_reads_past_what_its_client_takes_and_sends_the_audio_meanwhile() {
    let report = check_films(Tempo { period: 0.5, buffer: 1.0, ..STEADY }, |film, step| {
        // As nginx does for ffmpeg: a second of video too much, and all that is left of the audio.
        let reads = (0..5).map(|n| Call::Read(film, step * 5 * CHUNK + n * 64 * KIB, 64 * KIB));
        reads
            .chain([
                Call::Glance(film, FILM_BYTES - 128 * KIB + step * 1000, 128 * KIB),
                Call::Close(film),
            ])
            .collect()
    });
    assert_eq!(report.excess_bytes, 0);
}

fn a_server_that_goes_on_overshooting_after_it_has_sent_the_audio() {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let film = file(harness, dir, "film", FILM_BYTES);
        Box::new(move |step| {
            let video = |n: u64| Call::Read(film, step * 5 * CHUNK + n * 64 * KIB, 64 * KIB);
            let audio = Call::Glance(film, FILM_BYTES - 128 * KIB + step * 1000, 128 * KIB);
            (0..6).map(video).chain([audio, video(6), Call::Close(film)]).collect()
        })
    };
    let tempo = Tempo { period: 0.5, buffer: 1.0, ..STEADY };
    let (_, report) = check((false, Standing::new(VIEWER_RATE, 4)), 4, tempo, prepare);
    assert!(report.restarts <= 2 * 4);
}

fn a_stream_that_waits_does_not_queue_behind_read_ahead_of_the_same_bytes() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    harness.open(films[0], false);
    let Engine { cache, catalog, .. } = &mut harness.volume.engine;
    cache.want(catalog, films[0], 0..8 * MIB, Class::Background);
    (0..3).for_each(|_| cache.want(catalog, films[0], MIB..2 * MIB, Class::Start));
    let classes: Vec<Class> = cache.take_tasks().into_iter().map(|task| task.0).collect();
    assert_eq!(classes, [Class::Background, Class::Start]);
}

fn a_viewer_that_seeks() {
    let report = check_films(Tempo { buffer: 0.8, ..STEADY }, |film, step| {
        vec![Call::Read(film, step * CHUNK + if step > 80 { FILM_BYTES * 2 / 5 } else { 0 }, CHUNK)]
    });
    assert_eq!(report.restarts, 8);
}

fn a_file_with_a_second_name_outside_the_tree() {
    let prepare = |harness: &mut Harness, dir: Ino| -> Script {
        let film = file(harness, dir, "film", FILM_BYTES);
        harness.link(film, ROOT, format!("backup{dir}").as_bytes()).unwrap();
        Box::new(move |step| vec![Call::Read(film, step * CHUNK, CHUNK)])
    };
    assert_eq!(
        check((false, Standing::new(VIEWER_RATE, 8)), 8, STEADY, prepare).1.streams_in_use,
        8
    );
}

fn one_by_one(
    harness: &mut Harness,
    dir: Ino,
    bytes: u64,
    names: impl Iterator<Item = String>,
) -> Script {
    let files: Vec<_> = names.map(|name| file(harness, dir, &name, bytes)).collect();
    Box::new(move |step| {
        vec![Call::Read(files[step as usize], 0, bytes), Call::Close(files[step as usize])]
    })
}

fn small_segments_however_they_are_numbered() {
    let names: [fn(u64) -> String; 2] =
        [|n| format!("s{n}.ts"), |n| format!("cam1-{}.m4s", 90_090 * n)];
    for name in names {
        let prepare = |harness: &mut Harness, dir| {
            one_by_one(harness, dir, VIEWER_RATE / 4, (0..90).map(name))
        };
        let (_, report) = check(
            (false, Standing::new(VIEWER_RATE, 8)),
            8,
            Tempo { period: 0.25, ..STEADY },
            prepare,
        );
        assert_eq!((report.streams_in_use, report.restarts), (8, 0));
    }
}

fn an_image_sequence() {
    let prepare = |harness: &mut Harness, dir| {
        one_by_one(harness, dir, 150_000, (0..500).map(|n| format!("shot.{n:04}.dpx")))
    };
    check((false, Standing::new(3_750_000, 1)), 1, Tempo { period: 1.0 / 24.0, ..STEADY }, prepare);
}

fn one_thread_that_records_many_tracks() {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let tracks: Vec<_> = (0..48).map(|n| file(harness, dir, &format!("{n}.wav"), 0)).collect();
        Box::new(move |step| {
            tracks.iter().map(|&track| Call::Write(track, step * 12_000, 12_000)).collect()
        })
    };
    let (players, report) =
        check((true, Standing::new(25_000, 48)), 1, Tempo { period: 0.5, ..STEADY }, prepare);
    assert_eq!((report.streams_in_use, report.excess_bytes), (48, 0));
    assert!(players >= fewest_streams(24));
}

fn one_thread_that_moves_all_cameras_segments_at_once() {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let files: Vec<_> = (0..64).map(|n| file(harness, dir, &format!("{n}.mp4"), 0)).collect();
        let segment = |&ino: &Ino| [Call::Write(ino, 0, 1_000_000), Call::Close(ino)];
        Box::new(move |step| {
            files
                .chunks(16)
                .nth((step as usize).wrapping_sub(1))
                .into_iter()
                .flatten()
                .flat_map(segment)
                .collect()
        })
    };
    let (_, report) = check(
        (true, Standing::new(100_000, 16)),
        1,
        Tempo { period: 10.0, buffer: 10.0, greedy_steps: 0, steps: 4 },
        prepare,
    );
    assert_eq!((report.excess_bytes, report.longest_wait_s), (0, 0.0));
}

fn a_file_server_whose_writes_pass_each_other() {
    let prepare = |harness: &mut Harness, dir| -> Script {
        let (upload, mut rng) = (file(harness, dir, "upload", 0), fastrand::Rng::with_seed(dir));
        Box::new(move |step| {
            let mut calls: Vec<_> =
                (0..4).map(|n| Call::Write(upload, (4 * step + n) * 62_500, 62_500)).collect();
            rng.shuffle(&mut calls);
            calls
        })
    };
    let terms = Standing { cushion_ms: 2000, ..Standing::new(VIEWER_RATE, 8) };
    let (_, report) =
        check((true, terms), 8, Tempo { period: 1.0, buffer: 1.0, ..STEADY }, prepare);
    assert_eq!(report.longest_wait_s, 0.0);
}

/// How long a client takes for a seeded mix of runs, jumps, reopens and writes, with no pause.
fn time_of_random_client(seed: u64, is_reserved: bool, is_busy: bool) -> Seconds {
    let (mut harness, mut stage) = (Harness::fresh(&slow_disk(), options(128)), Stage::default());
    let (work, mut rng) =
        (harness.make(ROOT, "work", libc::S_IFDIR).unwrap(), fastrand::Rng::with_seed(seed));
    let size = [100 * KIB, MIB, 8 * MIB, 32 * MIB][rng.usize(..4)];
    let files: Vec<_> = (0..(64 * MIB / size).min(200))
        .map(|n| file(&mut harness, work, &format!("{n}.bin"), size))
        .collect();
    let written = file(&mut harness, work, "written", 0);
    if is_busy {
        // They lie on the client's disk, but not under its reservations.
        stage.add_copies(&mut harness, work);
        for name in [b"bulk0", b"bulk1", b"bulk2"] {
            harness.rename_as((work, name), (ROOT, name), RenameMode::Replace).unwrap();
        }
    }
    let mut harness = harness.timed(&slow_disk());
    for writes in [false, true].into_iter().filter(|_| is_reserved) {
        reserve(&mut harness, work, writes, Standing::new(RATE, 2), ROOT_USER).unwrap();
    }
    stage.run(&mut harness, 2.0);
    let (len, jumps, reopens) =
        ((4 * KIB) << rng.u32(..6), [0.003, 0.03, 0.3, 1.0][rng.usize(..4)], rng.f64().powi(4));
    let (mut places, writes) = (vec![(0, 0); rng.usize(1..4)], rng.f64().powi(4));
    places.iter_mut().for_each(|place| *place = (rng.usize(..files.len()), rng.u64(..size)));
    println!(
        "size {size}, reads of {len}, {} places, jumps {jumps}, reopens {reopens:.2}, writes {writes:.2}",
        places.len()
    );
    let script = move |step: u64| {
        let count = places.len();
        let (index, offset) = &mut places[rng.usize(..count)];
        if rng.f64() < jumps {
            (*index, *offset) = (rng.usize(..files.len()), rng.u64(..size));
        } else if *offset >= size {
            (*index, *offset) = ((*index + 1) % files.len(), 0);
        }
        let mut calls = vec![Call::Read(files[*index], *offset, len)];
        *offset += len;
        calls
            .extend((rng.f64() < reopens || *offset >= size).then_some(Call::Close(files[*index])));
        calls.extend((rng.f64() < writes).then_some(Call::Write(written, step * len, len)));
        calls
    };
    let (step, verdict) =
        client(100, Tempo { period: 1.0, buffer: 400.0, greedy_steps: 0, steps: 400 }, script);
    stage.add(step);
    while verdict.start.get().is_none() {
        stage.run(&mut harness, 1.0);
    }
    verdict.start.get().unwrap()
}

fn a_reserved_client_is_never_slower_than_an_unreserved_one() {
    let mut slower = Vec::new();
    for (seed, is_busy) in super::soak(24).flat_map(|seed| [(seed, false), (seed, true)]) {
        let [plain, reserved] =
            [false, true].map(|is_reserved| time_of_random_client(seed, is_reserved, is_busy));
        println!("seed {seed}, busy {is_busy}: {plain:.2} s, and {reserved:.2} s reserved");
        // On an idle disk, or on flash, there is nothing to win. The platter's angle moves a run by a few percent,
        // and the buffer that is full at the end has been read in vain.
        let allowed =
            if is_busy && SHAPE.get() != Shape::WithFlash { plain } else { plain * 1.05 + 0.15 };
        slower.extend((reserved > allowed).then_some((seed, is_busy)));
    }
    assert_eq!(slower, []);
}

fn a_backup_that_reads_file_after_file_misses_no_deadline() {
    let mut harness = Harness::fresh(&slow_disk(), options(128));
    let work = harness.make(ROOT, "work", libc::S_IFDIR).unwrap();
    let files = ["a", "b", "c", "d", "e", "f", "g", "h"]
        .map(|name| file(&mut harness, work, name, 4 * MIB));
    let mut harness = harness.timed(&slow_disk());
    reserve(&mut harness, work, false, Standing::new(RATE, 1), ROOT_USER).unwrap();
    for ino in files.repeat(3) {
        let handle = harness.open(ino, false);
        for offset in (0..4 * MIB).step_by(32 * KIB as usize) {
            harness.read(handle, offset, 32 * KIB).unwrap();
        }
        harness.close(handle);
    }
    assert_eq!(harness.volume.status(ROOT_USER).missed_deadlines, 0);
}

on_every_shape!(
    a_player_that_reads_in_order,
    a_crowd_that_fills_a_reservation_as_large_as_the_disk_allows,
    a_player_that_fetches_far_ahead_keeps_its_stream,
    a_demuxer_whose_audio_lies_far_from_its_video,
    a_file_server_whose_reads_pass_each_other,
    a_client_that_takes_half_of_a_long_burst_at_once_while_its_stream_builds_up,
    a_viewer_that_skips_less_than_its_burst_keeps_its_buffer,
    playlists_are_read_at_once_while_other_viewers_start,
    a_server_that_opens_the_file_for_each_range,
    a_server_that_reads_past_what_its_client_takes_and_sends_the_audio_meanwhile,
    a_server_that_goes_on_overshooting_after_it_has_sent_the_audio,
    a_stream_that_waits_does_not_queue_behind_read_ahead_of_the_same_bytes,
    a_viewer_that_seeks,
    a_file_with_a_second_name_outside_the_tree,
    small_segments_however_they_are_numbered,
    an_image_sequence,
    one_thread_that_records_many_tracks,
    one_thread_that_moves_all_cameras_segments_at_once,
    a_file_server_whose_writes_pass_each_other,
    a_reserved_client_is_never_slower_than_an_unreserved_one,
    a_backup_that_reads_file_after_file_misses_no_deadline,
);
