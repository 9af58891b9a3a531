//! Standing reservations.

use super::actors::*;
use super::harness::*;
use crate::base::{Error, MIB, Result};
use crate::format::{Ino, ROOT, Standing};
use crate::host::Caller;
use crate::streams::standing::Lifetime;

pub fn terms(streams: u32) -> Standing {
    Standing::new(RATE, streams)
}

pub fn reserve(
    harness: &mut Harness,
    ino: Ino,
    writes: bool,
    terms: Standing,
    caller: Caller,
) -> Result<()> {
    let handle = harness.open(ino, false);
    let result = harness
        .run(|volume| volume.add_reservation(handle, writes, terms, Lifetime::Stored, caller));
    harness.close(handle);
    result
}

#[test]
fn segments_that_come_in_one_burst_never_wait_even_beside_a_copy_in_the_tree() {
    let ((mut harness, _), mut stage) = (cinema(&slow_disk(), 0, 256), Stage::default());
    let dir = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    let copies = stage.add_copies(&mut harness, dir);
    reserve(&mut harness, dir, true, terms(12), ROOT_USER).unwrap();
    stage.run(&mut harness, 8.0);
    let cameras: Vec<_> =
        (1..=12).map(|camera| stage.add(segmenter(dir, camera, 10 * RATE, 10.0))).collect();
    stage.run(&mut harness, 95.0);
    assert_never_waited(&cameras, &harness);
    assert!(
        copies[2].calls.get() > 50
            && harness.volume.status(ROOT_USER).reservations[0].excess_bytes > 40 * MIB
    );
}

#[test]
fn copies_in_the_tree_neither_take_a_players_place_nor_keep_one_out() {
    let ((mut harness, films), mut stage) = (cinema(&slow_disk(), 10, 128), Stage::default());
    let copies = stage.add_copies(&mut harness, ROOT);
    reserve(&mut harness, ROOT, false, terms(8), ROOT_USER).unwrap();
    stage.run(&mut harness, 6.0);
    let players: Vec<_> = films[..8]
        .iter()
        .map(|&film| stage.add(player(harness.open(film, false), 0, RATE)))
        .collect();
    stage.run(&mut harness, 4.0);
    stage.reset();
    stage.add(reader(harness.open(films[9], false), 0, MIB, 0.001, 20 * MIB));
    stage.run(&mut harness, 30.0);
    assert_never_waited(&players, &harness);
    let status = harness.volume.status(ROOT_USER);
    let mut served: Vec<_> =
        status.sessions.iter().map(|session| session.path.clone().unwrap()).collect();
    served.sort();
    assert_eq!(served, (0..8).map(|number| format!("/film{number}")).collect::<Vec<_>>());
    assert!(copies[0].calls.get() > 40 && status.reservations[0].excess_bytes > 80 * MIB);
}

#[test]
fn capacity_that_is_reserved_but_idle_serves_ordinary_io() {
    let moved = [0, 20].map(|streams| {
        let ((mut harness, _), mut stage) = (cinema(&slow_disk(), 0, 256), Stage::default());
        let (idle, copies) = (
            harness.make(ROOT, "idle", libc::S_IFDIR).unwrap(),
            stage.add_copies(&mut harness, ROOT),
        );
        assert!(
            streams == 0
                || [false, true].iter().all(|&writes| reserve(
                    &mut harness,
                    idle,
                    writes,
                    terms(streams / 2),
                    ROOT_USER
                )
                .is_ok())
        );
        stage.run(&mut harness, 20.0);
        copies.iter().map(|copy| copy.calls.get()).sum::<u64>()
    });
    assert!(moved[1] > moved[0] * 8 / 10, "{moved:?}");
}

#[test]
fn reservations_are_stored_and_go_inactive_if_they_no_longer_fit() {
    let device = formatted(&slow_disk());
    let mut harness = Harness::mount(device.clone(), options(256));
    let dir = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    assert_eq!(
        reserve(&mut harness, dir, true, terms(1), Caller { uid: 7, ..ROOT_USER }),
        Err(Error::NotOwner)
    );
    reserve(&mut harness, dir, true, terms(12), ROOT_USER).unwrap();
    assert!(matches!(
        reserve(&mut harness, dir, true, terms(900), ROOT_USER),
        Err(Error::Refused(_))
    ));
    harness.unmount().unwrap();

    let state = |harness: &Harness| {
        harness
            .volume
            .status(ROOT_USER)
            .reservations
            .iter()
            .map(|r| (r.streams, r.active))
            .collect::<Vec<_>>()
    };
    assert_eq!(state(&Harness::mount(device.clone(), options(256))), [(12, true)]);
    let mut harness = Harness::mount(device.clone(), options(16));
    assert_eq!(state(&harness), [(12, false)]);
    assert!(
        harness.volume.status(ROOT_USER).reservations[0]
            .reason
            .as_ref()
            .unwrap()
            .contains("buffer memory")
    );
    harness.run(|volume| volume.remove(ROOT, b"cameras", true)).unwrap();
    harness.unmount().unwrap();
    assert_eq!(state(&Harness::mount(device, options(256))), []);
}

#[test]
fn a_reservation_for_one_user_serves_no_other() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    reserve(&mut harness, ROOT, false, Standing { user: Some(7), ..terms(2) }, ROOT_USER).unwrap();
    let served = [7, 8].map(|uid| {
        let handle = harness.open_as(films[0], false, Caller { uid, ..ROOT_USER });
        harness.read(handle, 0, 1000).unwrap();
        harness.volume.query(handle, ROOT_USER).is_ok()
    });
    assert_eq!(served, [true, false]);
    assert_eq!(harness.volume.status(Caller { uid: 8, ..ROOT_USER }).sessions[0].path, None);
}

#[test]
fn a_recorder_reads_its_segment_back_without_waiting() {
    let ((mut harness, _), mut stage) = (cinema(&slow_disk(), 0, 256), Stage::default());
    let dir = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    reserve(&mut harness, dir, true, terms(2), ROOT_USER).unwrap();
    stage.add_copies(&mut harness, ROOT);
    let ino = harness.make(dir, "segment", libc::S_IFREG).unwrap();
    stage.add(recorder(harness.open(ino, true), RATE));
    stage.run(&mut harness, 25.0);
    assert!(!harness.volume.catalog().extents(ino).is_empty());
    let back = stage.add(reader(harness.open(ino, false), 0, 32_768, 0.001, u64::MAX));
    stage.run(&mut harness, 1.0);
    assert_never_waited(&[back], &harness);
}
