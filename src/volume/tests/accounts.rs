//! What a reservation admits, whom it turns away, and what status says of that.

use super::actors::*;
use super::harness::*;
use super::scripts::{Call, Tempo, client};
use super::standing::{reserve, terms};
use crate::api::reports::{ExactPath, ReservationReport};
use crate::base::{Error, MIB};
use crate::buffers::BufferPool;
use crate::format::{MAX_STREAMS, ROOT, Standing};
use crate::host::Caller;
use crate::sched::forecast::Forecast;
use crate::streams::Ask;
use crate::volume::Options;

const USER: Caller = Caller { uid: 1000, ..ROOT_USER };

fn report(harness: &Harness) -> ReservationReport {
    harness.volume.status(ROOT_USER).reservations.remove(0)
}

#[test]
fn what_is_planned_is_admitted_and_no_more() {
    for (writes, rate, cushion_ms) in [(false, RATE, 0), (true, 125_000, 0), (true, 125_000, 2000)]
    {
        let (mut harness, asked) = (
            cinema(&slow_disk(), 0, 128).0,
            Standing { cushion_ms, ..Standing::new(rate, MAX_STREAMS) },
        );
        let disks = [harness.volume.engine.pool.disk().clone()];
        let forecast =
            Forecast::new(&disks, Default::default(), BufferPool::admission_bytes(128 * MIB));
        let streams = forecast.carried(&asked, writes).streams;
        assert_eq!(harness.volume.streams_that_fit(ROOT, writes, asked, ROOT_USER), Ok(streams));
        let mut admits = |streams: usize| {
            reserve(
                &mut harness,
                ROOT,
                writes,
                Standing { streams: streams as u32, ..asked },
                ROOT_USER,
            )
            .is_ok()
        };
        assert!(streams > 20 && !admits(streams + 1) && admits(streams));
    }
}

#[test]
fn a_read_reservation_is_charged_for_where_its_files_lie() {
    let fitting = |films| {
        cinema(&slow_disk(), films, 128)
            .0
            .volume
            .streams_that_fit(ROOT, false, terms(1), ROOT_USER)
            .unwrap()
    };
    assert!(fitting(4) >= fitting(0) * 5 / 4);
}

#[test]
fn a_stored_reservation_that_no_longer_fits_keeps_as_many_streams_as_do() {
    let device = formatted(&slow_disk());
    let mut harness = Harness::mount(device.clone(), options(256));
    reserve(&mut harness, ROOT, true, terms(12), ROOT_USER).unwrap();
    harness.unmount().unwrap();
    let report = report(&Harness::mount(device, options(32)));
    assert!(!report.active && (3..12).contains(&report.streams_admitted), "{report:?}");
}

#[test]
fn more_recorders_than_streams_are_counted_as_unprotected_for_any_user() {
    let ((mut harness, _), mut stage) = (cinema(&slow_disk(), 0, 128), Stage::default());
    reserve(&mut harness, ROOT, true, terms(2), ROOT_USER).unwrap();
    for number in 0..4 {
        let ino = harness.make(ROOT, &format!("camera{number}"), libc::S_IFREG).unwrap();
        stage.add(recorder(harness.open_as(ino, true, Caller { tid: number, ..ROOT_USER }), RATE));
    }
    stage.run(&mut harness, 10.0);
    let report = report(&harness);
    assert!(report.turned_away == 2 && report.unserved_bytes > 16 * RATE, "{report:?}");
    assert_eq!(harness.volume.status(USER).unprotected, 2);
}

#[test]
fn a_recording_in_a_directory_that_was_made_again_is_counted_as_unprotected() {
    let ((mut harness, _), mut stage) = (cinema(&slow_disk(), 0, 128), Stage::default());
    let dir = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    reserve(&mut harness, dir, true, terms(2), ROOT_USER).unwrap();
    harness.run(|volume| volume.remove(ROOT, b"cameras", true)).unwrap();
    let dir = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    stage.add(segmenter(dir, 1, 4 * RATE, 4.0));
    stage.run(&mut harness, 35.0);
    let unprotected = harness.volume.status(USER).unprotected;
    assert!(unprotected > 0 && report(&harness).reason.unwrap().contains("made again"));
    reserve(&mut harness, dir, true, terms(2), ROOT_USER).unwrap();
    stage.run(&mut harness, 10.0);
    let status = harness.volume.status(USER);
    assert_eq!(
        (status.unprotected, status.reservations.len(), status.reservations[0].active),
        (unprotected, 1, true)
    );
}

#[test]
fn a_greedy_client_is_excess_however_often_it_reopens_and_yields_to_a_player() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 2, 128), Stage::default());
    reserve(&mut harness, ROOT, false, terms(1), ROOT_USER).unwrap();
    let (copied, tempo) =
        (films[0], Tempo { period: 0.01, buffer: 0.05, greedy_steps: 0, steps: 600 });
    stage.add(
        client(7, tempo, move |step| {
            vec![Call::Read(copied, step * RATE / 10, RATE / 10), Call::Close(copied)]
        })
        .0,
    );
    stage.run(&mut harness, 3.0);
    assert!(report(&harness).excess_bytes > 4 * MIB);
    let played = harness.open(films[1], false);
    stage.add(player(played, 0, RATE));
    stage.run(&mut harness, 3.0);
    assert!(harness.volume.query(played, ROOT_USER).unwrap().moved_bytes > 2 * RATE);
}

#[test]
fn every_name_of_a_file_counts_also_after_a_remount() {
    let device = formatted(&slow_disk());
    let mut harness = Harness::mount(device.clone(), options(128));
    let [films, backup] =
        ["films", "backup"].map(|name| harness.make(ROOT, name, libc::S_IFDIR).unwrap());
    let film = harness.put(films, "a\\b", &noise(1, MIB)).unwrap();
    harness.link(film, backup, b"copy").unwrap();
    reserve(&mut harness, films, false, terms(1), ROOT_USER).unwrap();
    harness.unmount().unwrap();
    let mut harness = Harness::mount(device, options(128));
    let served_as = |harness: &mut Harness, dir, name: &[u8]| {
        harness.run(|volume| volume.lookup(dir, name)).unwrap();
        let handle = harness.open(film, false);
        harness.read(handle, 0, 1).unwrap();
        let path =
            harness.volume.query(handle, ROOT_USER).ok().and_then(|session| session.exact_path);
        harness.close(handle);
        path
    };
    assert_eq!(
        served_as(&mut harness, films, b"a\\b"),
        Some(ExactPath::Text("/films/a\\b".into()))
    );
    assert!(served_as(&mut harness, backup, b"copy").is_some());
    harness.unlink(films, "a\\b").unwrap();
    assert_eq!(served_as(&mut harness, backup, b"copy"), None);
}

#[test]
fn a_share_counts_seeks_and_memory_and_root_can_take_it_back() {
    let mut harness = Harness::fresh(
        &slow_disk(),
        Options { user_share: Some(0.1), user_sessions: 4096, ..options(128) },
    );
    let ino = harness.put(ROOT, "film", &noise(1, MIB)).unwrap();
    let fitting = |harness: &Harness| {
        harness.volume.streams_that_fit(ROOT, true, terms(1), ROOT_USER).unwrap()
    };
    let before = fitting(&harness);
    let held = (0..703).take_while(|_| {
        let handle = harness.open(ino, false);
        harness.reserve_group(&[(handle, Ask { rate: Some(1), ..Ask::default() })], USER).is_ok()
    });
    let held = held.count();
    assert!(
        held > 0 && fitting(&harness) >= before * 3 / 4,
        "{held} sessions leave {} of {before}",
        fitting(&harness)
    );
    assert_eq!(harness.volume.revoke(USER.uid, Caller { uid: 7, ..USER }), Err(Error::NotOwner));
    assert_eq!(harness.run(|volume| volume.revoke(USER.uid, ROOT_USER)), Ok(held));
    assert_eq!(fitting(&harness), before);
}

#[test]
fn a_sync_of_a_recording_goes_ahead_of_copies_and_its_wait_is_counted() {
    let ((mut harness, _), mut stage) = (cinema(&slow_disk(), 0, 128), Stage::default());
    stage.add_copies(&mut harness, ROOT);
    let (ino, take) = harness.create("take");
    harness.reserve(take, 4 * RATE, true).unwrap();
    stage.add(recorder(take, 4 * RATE));
    let (mut sync, mut arrived) = (Default::default(), None);
    stage.add(Box::new(move |volume| {
        volume.request.arrived = *arrived.get_or_insert(volume.engine.now());
        volume.sync(&mut sync, Some(ino))?;
        (sync, arrived) = Default::default();
        Ok(1.0)
    }));
    stage.run(&mut harness, 20.0);
    let wait = harness.volume.query(take, ROOT_USER).unwrap().longest_wait_s;
    assert!((0.05..0.4).contains(&wait), "{wait}");
}

#[test]
fn a_stream_that_is_lent_to_an_editor_or_that_lingers_does_not_bar_a_cut() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    reserve(&mut harness, ROOT, false, terms(3), ROOT_USER).unwrap();
    let (probe, editor) = (harness.open(films[0], false), harness.open(films[0], true));
    [probe, editor].into_iter().for_each(|handle| drop(harness.read(handle, 0, 1000).unwrap()));
    assert!(matches!(harness.cut(editor, [(100, 100)].into_iter()), Err(Error::InUse(_))));
    harness.close(probe);
    assert_eq!(harness.cut(editor, [(100, 100)].into_iter()), Ok(()));
}
