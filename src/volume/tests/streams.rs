//! Sessions on the whole engine, against a simulated disk.

use super::actors::*;
use super::harness::*;
use super::shapes::{SHAPE, Shape, hard_disks, on_every_shape};
use crate::base::{Error, FileOffset, GIB, MIB, Shortage};
use crate::buffers::Account;
use crate::device::Mechanics;
use crate::format::{ROOT, RateProfile};
use crate::host::Caller;
use crate::sched::Class;
use crate::streams::Ask;
use crate::volume::{Options, write::Write};
use std::{cell::RefCell, rc::Rc};

fn shortage<T: std::fmt::Debug>(result: crate::base::error::Result<T>) -> (Shortage, u64) {
    match result {
        Err(Error::Refused(refusal)) => (refusal.shortage, refusal.rate_that_fits),
        other => panic!("not refused: {other:?}"),
    }
}

fn a_full_load_of_players_and_recorders_never_waits_beside_copies() {
    let ((mut harness, films), mut stage, mut streams) =
        (cinema(&slow_disk(), 20, 128), Stage::default(), Vec::new());
    let copies = stage.add_copies(&mut harness, ROOT);
    for number in 0.. {
        let film = films.get(number / 2).filter(|_| number % 2 == 0);
        let handle = film
            .map_or_else(|| None, |&film| Some(harness.open(film, false)))
            .unwrap_or_else(|| harness.create(&format!("take{number}")).1);
        if harness.reserve(handle, RATE, film.is_none()).is_err() {
            break;
        }
        streams.push(stage.add(if film.is_some() {
            player(handle, 0, RATE)
        } else {
            recorder(handle, RATE)
        }));
        stage.run(&mut harness, 0.2);
    }
    stage.run(&mut harness, 35.0);
    assert!(streams.len() >= 24, "only {} streams", streams.len());
    assert_never_waited(&streams, &harness);
    assert!(copies.iter().all(|copy| copy.calls.get() > 10));
    assert!(harness.volume.engine.cache.buffers().totals().1 <= 128 * MIB);
}

fn a_scan_and_the_deletion_of_a_huge_file_make_nobody_late() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 12, 128), Stage::default());
    let (_, huge) = harness.create("huge");
    harness.preallocate(huge, 500 * MIB).unwrap();
    harness.close(huge);
    let mut streams = Vec::new();
    for (number, &film) in films.iter().enumerate().take(8) {
        let (played, recorded) =
            (harness.open(film, false), harness.create(&format!("take{number}")).1);
        harness.reserve(played, RATE, false).and(harness.reserve(recorded, RATE, true)).unwrap();
        streams.extend([stage.add(player(played, 0, RATE)), stage.add(recorder(recorded, RATE))]);
    }
    let probes: Vec<_> = films
        .iter()
        .map(|&film| stage.add(reader(harness.open(film, false), 0, 3 * MIB, 0.0, 7 * MIB)))
        .collect();
    let thumbnails = stage.add(segmenter(ROOT, 1, 30_000, 0.02));
    stage.run(&mut harness, 10.0);
    assert_eq!(
        harness.volume.attempt(&mut |volume| volume.remove(ROOT, b"huge", false)),
        Ok(()),
        "unlink returns at once"
    );
    assert!(
        harness.volume.list(ROOT, 0).unwrap().all(|(_, ino, _)| harness.volume.stat(ino).is_ok())
    );
    stage.run(&mut harness, 15.0);
    assert_never_waited(&streams, &harness);
    assert!(probes.iter().all(|probe| probe.calls.get() > 0) && thumbnails.calls.get() > 100);
}

fn a_pause_costs_nothing_and_a_seek_resumes_within_its_bound() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 16, 128), Stage::default());
    stage.add_copies(&mut harness, ROOT);
    let handles: Vec<_> = films.iter().map(|&film| harness.open(film, false)).collect();
    handles.iter().for_each(|&handle| drop(harness.reserve(handle, RATE, false).unwrap()));
    let mut streams: Vec<_> =
        handles[1..].iter().map(|&handle| stage.add(player(handle, 0, RATE))).collect();
    stage.run(&mut harness, 20.0);
    assert!(
        harness.volume.attempt(&mut reader(handles[0], 0, RATE / 2, 0.0, u64::MAX)).is_ok(),
        "the paused stream is ready"
    );

    let seeker = stage.add(player(handles[0], 30 * RATE + 1, RATE));
    let bound = harness.volume.query(handles[0], ROOT_USER).unwrap().start_bound_s;
    stage.run(&mut harness, bound.min(2.0));
    assert_eq!((seeker.waits.replace(0), seeker.calls.get() > 0), (1, true));
    streams.push(seeker);
    stage.run(&mut harness, 20.0);
    assert_never_waited(&streams, &harness);
}

fn a_refusal_says_why_and_what_fits_and_changes_nothing() {
    let (mut harness, films) = cinema(&slow_disk(), 2, 1024);
    let (handle, id) = (harness.open(films[0], false), |harness: &mut Harness, handle| {
        harness.volume.query(handle, ROOT_USER).map(|s| (s.id, s.rate_bytes_s))
    });
    let first = harness.reserve(handle, RATE, false).unwrap()[0];
    let (lacking, fits) = shortage(harness.reserve(handle, 100_000_000, false));
    assert_eq!((lacking, id(&mut harness, handle)), (Shortage::DiskTime, Ok((first, RATE))));
    // A title that is faster than its disk can play from flash.
    assert_eq!(
        harness.reserve(handle, fits * 11 / 10, false).is_ok(),
        SHAPE.get() == Shape::WithFlash
    );
    harness.reserve(handle, fits, false).unwrap();
    assert_eq!(id(&mut harness, handle).unwrap().1, fits);
    harness.volume.end_session(handle);
    assert_eq!(id(&mut harness, handle), Err(Error::NoAttribute));

    let deep = Ask { rate: Some(5_000_000), cushion_ms: 600_000, ..Ask::default() };
    assert_eq!(shortage(harness.reserve_group(&[(handle, deep)], ROOT_USER)).0, Shortage::Memory);
    let ((_, ballast), (_, take)) = (harness.create("ballast"), harness.create("take"));
    harness.preallocate(ballast, harness.free_bytes() - MIB).unwrap();
    assert_eq!(shortage(harness.reserve(take, RATE, true)).0, Shortage::Space);
    assert_eq!(harness.reserve(handle, RATE, true), Err(Error::WrongDirection));
}

fn a_user_is_held_to_the_quota() {
    let mut harness = Harness::fresh(
        &slow_disk(),
        Options { user_sessions: 2, user_share: Some(0.1), ..options(128) },
    );
    let (ino, user) = (harness.put(ROOT, "film", b"x").unwrap(), Caller { uid: 1000, ..ROOT_USER });
    let mut reserve = |rate, caller| {
        let handle = harness.open(ino, false);
        harness.reserve_group(&[(handle, Ask { rate: Some(rate), ..Ask::default() })], caller)
    };
    assert!(reserve(200_000, user).is_ok());
    let (lacking, fits) = shortage(reserve(1_500_000, user));
    assert!(lacking == Shortage::Quota && reserve(fits * 11 / 10, user).is_err());
    assert!(reserve(fits, user).is_ok(), "{fits}");
    assert_eq!(shortage(reserve(1000, user)), (Shortage::Quota, 0));
    assert!(reserve(5_000_000, ROOT_USER).is_ok());
}

fn a_group_is_admitted_whole_or_not_at_all_and_is_ready_together() {
    let (mut harness, films) = cinema(&slow_disk(), 3 * hard_disks(), 128);
    let members = |harness: &mut Harness, rate| -> Vec<_> {
        films
            .iter()
            .map(|&film| (harness.open(film, false), Ask { rate: Some(rate), ..Ask::default() }))
            .collect()
    };
    let too_fast = members(&mut harness, 11_000_000);
    assert!(harness.reserve_group(&too_fast, ROOT_USER).is_err());
    assert!(harness.volume.status(ROOT_USER).sessions.is_empty());
    let tracks = members(&mut harness, RATE);
    assert_eq!(harness.reserve_group(&tracks, ROOT_USER).unwrap().len(), films.len());
    assert!(
        harness.volume.status(ROOT_USER).sessions.iter().all(|session| session.state == "running")
    );
}

fn readers_close_together_share_their_reads_and_survive_each_other() {
    let disk_time = |apart: u64| {
        let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 1, 128), Stage::default());
        let handles = [0, 1, 2].map(|rank| (harness.open(films[0], false), rank * apart));
        let streams = handles.map(|(handle, offset)| {
            harness
                .reserve_group(
                    &[(
                        handle,
                        Ask { rate: Some(RATE), offset: FileOffset(offset), ..Ask::default() },
                    )],
                    ROOT_USER,
                )
                .unwrap();
            stage.add(player(handle, offset, RATE))
        });
        stage.run(&mut harness, 20.0);
        let pool = &harness.volume.engine.pool;
        let queues = pool.members().keys().map(|&id| pool.scheduler().queue(id));
        let time: f64 = queues.map(|queue| queue.time_spent(Class::Stream)).sum();
        // The leader seeks away, and the last one stops.
        let mut rest = Stage::default();
        rest.add(player(handles[2].0, 0, RATE));
        let middle =
            rest.add(player(handles[1].0, apart + streams[1].calls.get() * RATE / 10, RATE));
        rest.run(&mut harness, 15.0);
        assert_never_waited(&[&streams[..], &[middle]].concat(), &harness);
        time
    };
    assert!(disk_time(RATE / 2) < 0.5 * disk_time(15 * RATE));
}

fn a_player_just_behind_a_recorder_is_served_from_memory() {
    let (mut harness, _) = cinema(&slow_disk(), 0, 128);
    let ((ino, take), data, chunk) = (harness.create("live"), noise(1, 30 * RATE), RATE / 10 + 1);
    let follower = harness.open(ino, false);
    harness
        .reserve(take, RATE + 10, true)
        .and(harness.reserve(follower, RATE + 10, false))
        .unwrap();
    for (step, bytes) in (0..).zip(data.chunks_exact(chunk as usize)) {
        let began = harness.now;
        harness.write(take, step * chunk, bytes).unwrap();
        assert_eq!(harness.volume.stat(ino).unwrap().attrs.size, (step + 1) * chunk);
        if let Some(offset) = step.checked_sub(35).map(|behind| behind * chunk) {
            assert!(
                harness.read(follower, offset, chunk).unwrap()
                    == data[offset as usize..][..chunk as usize]
            );
        }
        assert_eq!(harness.now, began, "a call waited");
        harness.pass(TICK);
    }
}

fn a_disk_that_slows_down_or_stalls_tightens_admission_and_misses_are_counted() {
    let ((harness, films), mut stage) = (cinema(&slow_disk(), 20, 128), Stage::default());
    let before = harness.volume.status(ROOT_USER).capacity;
    let mut harness = harness.timed(&Mechanics {
        outer_bytes_s: 6e6 / hard_disks() as f64,
        inner_bytes_s: 4e6 / hard_disks() as f64,
        stall: 0.4,
        ..slow_disk()
    });
    let handles: Vec<_> = films
        .iter()
        .map(|&film| (harness.open(film, false), Ask { rate: Some(RATE), ..Ask::default() }))
        .collect();
    harness.reserve_group(&handles, ROOT_USER).unwrap();
    let players: Vec<_> =
        handles.iter().map(|member| stage.add(player(member.0, 0, RATE))).collect();
    let probe = stage.add(reader(harness.open(films[0], false), 50 * RATE, 4096, 0.1, u64::MAX));
    stage.run(&mut harness, 40.0);
    let status = harness.volume.status(ROOT_USER);
    assert!(!before.tightened && status.capacity.tightened && status.capacity.overcommitted);
    // The margin grows only as far as leaves time for ordinary I/O, which these disks of a mirror have none of.
    assert!(status.disk.stalls > 0 && (status.disk.margin_s > 0.4 || SHAPE.get() == Shape::Mirror));
    assert!(status.capacity.rate_left_bytes_s == 0 && probe.calls.get() > 0);
    let waits: u64 = players.iter().map(|player| player.waits.get()).sum();
    assert!(
        waits > 0 && waits.abs_diff(status.missed_deadlines) <= 20,
        "{waits} waits, {} counted",
        status.missed_deadlines
    );
}

fn a_profile_serves_a_reservation_with_no_rate_until_the_file_changes() {
    let mut harness = Harness::fresh(&disk("ssd", GIB), options(128));
    let ((ino, handle), ask) = (harness.create("film"), Ask::default());
    assert_eq!(harness.reserve_group(&[(handle, ask)], ROOT_USER), Err(Error::NoAttribute));
    let profile =
        RateProfile { rate: RATE, burst_bytes: MIB, mean_rate: 1, rate_deviation: 1, peak_rate: 1 };
    let mtime = harness.volume.stat(ino).unwrap().attrs.mtime;
    assert!(harness.volume.set_profile(ino, profile, mtime - 1, ROOT_USER).is_err());
    harness.volume.set_profile(ino, profile, mtime, ROOT_USER).unwrap();
    harness.reserve_group(&[(handle, ask)], ROOT_USER).unwrap();
    let session = harness.volume.query(handle, ROOT_USER).unwrap();
    assert_eq!((session.rate_bytes_s, session.cushion_bytes), (RATE, MIB + RATE));
    harness.write(handle, 0, b"changed").unwrap();
    assert_eq!(harness.info(ino).unwrap().profile, None);
}

fn no_stream_is_late_during_checkpoints_and_compaction() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 20, 128), Stage::default());
    (0..6000)
        .for_each(|number| _ = harness.put(ROOT, &format!("{number:0100}"), &[0; 9000]).unwrap());
    harness.sync_all().unwrap();
    (0..6000)
        .filter(|number| number % 8 != 0)
        .for_each(|number| harness.unlink(ROOT, &format!("{number:0100}")).unwrap());
    let handles: Vec<_> = films.iter().map(|&film| harness.open(film, false)).collect();
    handles.iter().for_each(|&handle| drop(harness.reserve(handle, RATE, false).unwrap()));
    let players: Vec<_> =
        handles.iter().map(|&handle| stage.add(player(handle, 0, RATE))).collect();
    harness.run(|volume| volume.start_compaction(ROOT, ROOT_USER)).unwrap();
    stage.add(Box::new(|volume| volume.change(ROOT, Default::default()).map(|()| 0.0005)));
    let before = harness.volume.status(ROOT_USER).space;
    stage.run(&mut harness, 45.0);
    let after = harness.volume.status(ROOT_USER).space;
    assert!(after.checkpoints > before.checkpoints && after.relocated_bytes > 2 * MIB, "{after:?}");
    assert_never_waited(&players, &harness);
}

fn neither_a_clone_nor_scattered_writes_disturb_a_session() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 1, 32), Stage::default());
    let ((ino, take), (_, copy), (_, scattered)) =
        (harness.create("take"), harness.create("copy"), harness.create("scattered"));
    let (source, played) = (harness.open(ino, false), harness.open(films[0], false));
    [(take, RATE, true), (played, RATE, false), (scattered, 5 * RATE, true)]
        .into_iter()
        .for_each(|(handle, rate, writes)| drop(harness.reserve(handle, rate, writes).unwrap()));
    let streams = [stage.add(recorder(take, RATE)), stage.add(player(played, 0, RATE))];
    let clones = stage.add(Box::new(move |volume| {
        match volume.clone_range(
            (source, FileOffset::START),
            (copy, FileOffset::START),
            u64::MAX,
            ROOT_USER,
        ) {
            Err(Error::Blocked) => Err(Error::Blocked),
            _ => Ok(0.3),
        }
    }));
    let mut offset = 0;
    stage.add(Box::new(move |volume| {
        volume.write(&mut crate::volume::write::Write::new(scattered, FileOffset(offset)), b"x")?;
        offset += 8192;
        Ok(0.002)
    }));
    stage.run(&mut harness, 20.0);
    assert!(clones.calls.get() > 3 && streams.iter().all(|stream| stream.waits.get() == 0));
}

fn a_long_stall_with_no_memory_to_cover_it_does_not_stop_ordinary_io() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 32);
    (0..).find(|_| {
        let handle = harness.open(films[0], false);
        harness.reserve(handle, RATE, false).is_err()
    });
    let mut harness = harness.timed(&Mechanics { stall: 1.9, ..slow_disk() });
    let handle = harness.open(films[0], false);
    harness.pass(6.0);
    harness.read(handle, 40 * RATE, 1).unwrap();
    let mut harness = harness.timed(&slow_disk());
    let began = harness.now;
    harness.put(ROOT, "new", b"data").and(harness.sync_all()).unwrap();
    // A mirror reads its other copy instead.
    assert!(
        harness.volume.status(ROOT_USER).capacity.overcommitted || SHAPE.get() == Shape::Mirror
    );
    assert!(harness.now - began < 1.0, "{}", harness.now - began);
}

fn recorders_never_wait_on_a_nearly_full_volume_whose_players_hold_many_buffers() {
    let small = Mechanics { bytes: 128 * MIB, ..slow_disk() };
    let ((mut harness, films), mut stage) = (cinema(&small, 1, 128), Stage::default());
    let [prepared, growing, ballast] =
        ["prepared", "growing", "ballast"].map(|n| harness.create(n).1);
    harness.preallocate(prepared, 10 * RATE).unwrap();
    harness.preallocate(ballast, harness.free_bytes() - 11 * RATE / 2).unwrap();
    let played = harness.open(films[0], false);
    let deep = Ask { rate: Some(100_000), cushion_ms: 200_000, ..Ask::default() };
    harness.reserve_group(&[(played, deep)], ROOT_USER).unwrap();
    let streams = [growing, prepared].map(|take| {
        harness.reserve(take, RATE, true).unwrap();
        stage.add(recorder(take, RATE))
    });
    assert!(harness.volume.engine.cache.buffers().buffers() > 1000);
    stage.run(&mut harness, 4.0);
    assert_never_waited(&streams, &harness);
}

fn a_player_that_reserves_after_reading_ahead_holds_no_more_than_it_was_admitted_for() {
    let (mut harness, data) = (Harness::fresh(&disk("ssd", GIB), options(256)), noise(1, 24 * MIB));
    let film = harness.put(ROOT, "film", &data).unwrap();
    let (mut harness, offset) = (harness.timed(&disk("ssd", GIB)), 9 * MIB);
    let handle = harness.open(film, false);
    (0..9).for_each(|step| drop(harness.read(handle, step * MIB, MIB).unwrap()));
    harness.pass(1.0);
    let ask = Ask { rate: Some(100_000), offset: FileOffset(offset), ..Ask::default() };
    harness.reserve_group(&[(handle, ask)], ROOT_USER).unwrap();
    harness.pass(1.0);
    let (engine, began) = (&harness.volume.engine, harness.now);
    assert!(
        (100_000..=engine.pool.scheduler().committed_bytes())
            .contains(&engine.cache.buffers().used(Account::Session))
    );
    assert!(harness.read(handle, offset, 99_999).unwrap() == data[offset as usize..][..99_999]);
    assert_eq!(harness.now, began);
}

fn slow_players_that_read_in_crumbs_never_wait_and_hold_no_more_than_they_were_admitted_for() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 8, 32), Stage::default());
    let copies = stage.add_copies(&mut harness, ROOT);
    let start = |(film, rate)| {
        let handle = harness.open(film, false);
        harness.reserve(handle, rate, false).unwrap();
        stage.add(reader(handle, 0, rate / 50, 0.02, u64::MAX))
    };
    let rates = [4000, 16_000, 40_000, 125_000].into_iter().cycle();
    let players: Vec<_> = films.into_iter().zip(rates).map(start).collect();
    for _ in 0..400 {
        stage.run(&mut harness, 0.1);
        let engine = &harness.volume.engine;
        let admitted = engine.pool.scheduler().committed_bytes();
        assert!(engine.cache.buffers().used(Account::Session) <= admitted);
    }
    assert_never_waited(&players, &harness);
    assert!(copies.iter().all(|copy| copy.calls.get() > 10));
}

fn a_group_does_not_wait_for_members_that_begin_late() {
    let time_to_start = |lag| {
        let (mut harness, films) = cinema(&slow_disk(), 20, 128);
        let ask = |lag| Ask { rate: Some(RATE), lag, ..Ask::default() };
        let lags = std::iter::once(0.0).chain(std::iter::repeat(lag));
        let members: Vec<_> = films
            .iter()
            .zip(lags)
            .map(|(&film, lag)| (harness.open(film, false), ask(lag)))
            .collect();
        let began = harness.now;
        harness.reserve_group(&members, ROOT_USER).unwrap();
        harness.now - began
    };
    // Several disks fill the buffers side by side.
    let (one, all) = (time_to_start(3600.0), time_to_start(0.0));
    assert!(one < all / (5.0 / hard_disks() as f64).max(2.0), "{one} {all}");
}

fn small_syncs_beside_players_and_copies_wait_for_little_more_than_their_own_seeks() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 16, 128), Stage::default());
    let copies = stage.add_copies(&mut harness, ROOT);
    let mut players = Vec::new();
    for film in films {
        let handle = harness.open(film, false);
        stage.reserve(&mut harness, handle, Ask { rate: Some(RATE), ..Ask::default() }).unwrap();
        players.push(stage.add(player(handle, 0, RATE)));
    }
    let ((_, log), times) = (harness.create("log"), Rc::new(RefCell::new(Vec::new())));
    let (noted, mut call, mut rng) = (times.clone(), None, fastrand::Rng::with_seed(1));
    stage.add(Box::new(move |volume| {
        let (write, began) = call.get_or_insert_with(|| {
            let mut write = Write::new(log, FileOffset(noted.borrow().len() as u64 * 4096));
            write.sync = Some(Default::default());
            (write, volume.engine.now())
        });
        volume.write(write, &[1; 4096])?;
        noted.borrow_mut().push(volume.engine.now() - *began);
        call = None;
        Ok(rng.f64() * 0.2)
    }));
    stage.run(&mut harness, 45.0);
    let mut times = times.take();
    times.sort_by(f64::total_cmp);
    let slow = times[times.len() * 98 / 100];
    // With copies it waits for the slowest.
    assert!(slow < if SHAPE.get() == Shape::OneDevice { 0.15 } else { 0.2 }, "{slow}");
    assert_never_waited(&players, &harness);
    assert!(copies.iter().all(|copy| copy.calls.get() > 10));
}

on_every_shape!(
    a_full_load_of_players_and_recorders_never_waits_beside_copies,
    a_scan_and_the_deletion_of_a_huge_file_make_nobody_late,
    a_pause_costs_nothing_and_a_seek_resumes_within_its_bound,
    a_refusal_says_why_and_what_fits_and_changes_nothing,
    a_user_is_held_to_the_quota,
    a_group_is_admitted_whole_or_not_at_all_and_is_ready_together,
    readers_close_together_share_their_reads_and_survive_each_other,
    a_player_just_behind_a_recorder_is_served_from_memory,
    a_disk_that_slows_down_or_stalls_tightens_admission_and_misses_are_counted,
    a_profile_serves_a_reservation_with_no_rate_until_the_file_changes,
    no_stream_is_late_during_checkpoints_and_compaction,
    neither_a_clone_nor_scattered_writes_disturb_a_session,
    a_long_stall_with_no_memory_to_cover_it_does_not_stop_ordinary_io,
    recorders_never_wait_on_a_nearly_full_volume_whose_players_hold_many_buffers,
    a_player_that_reserves_after_reading_ahead_holds_no_more_than_it_was_admitted_for,
    slow_players_that_read_in_crumbs_never_wait_and_hold_no_more_than_they_were_admitted_for,
    a_group_does_not_wait_for_members_that_begin_late,
    small_syncs_beside_players_and_copies_wait_for_little_more_than_their_own_seeks,
);
