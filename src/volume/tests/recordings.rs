//! Files that are recorded to flash, and move to the disks.

use super::actors::{Stage, assert_never_waited};
use super::bay::*;
use super::flash::{timed_player, with_flash};
use super::harness::*;
use super::mishaps::checked_recorder;
use crate::api::control::{PolicyChange, Setting};
use crate::base::{MIB, Seconds, wall_time};
use crate::format::{Ino, ROOT};
use crate::streams::Ask;
use crate::volume::attrs::Changes;
use crate::volume::names::RenameMode;
use std::{cell::Cell, rc::Rc};

const DAY: i64 = 86_400;

pub fn to_flash(age_s: Option<u32>) -> PolicyChange {
    PolicyChange {
        records: Some(true),
        age_s: age_s.map(Setting::Given),
        ..PolicyChange::default()
    }
}

fn cameras() -> (Harness, Ino) {
    let mut harness = with_flash(&[tiny(1024, 20e6)], &[flash(64)]);
    let dir = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    harness.change_policy(dir, to_flash(Some(2 * DAY as u32))).unwrap();
    (harness, dir)
}

fn put(harness: &mut Harness, dir: Ino, number: u64) -> Ino {
    let ino = harness.put(dir, &format!("take{number}"), &noise(number, 4 * MIB)).unwrap();
    harness.sync_all().unwrap();
    ino
}

#[test]
fn a_recording_moves_when_it_is_old_and_its_open_handle_does_not_notice() {
    let (mut harness, dir) = cameras();
    let [old, young] = [0, 1].map(|number| put(&mut harness, dir, number));
    let (handle, mtime) = (harness.open(old, false), wall_time() - 3 * DAY * 1_000_000_000);
    assert_eq!(harness.info(old).unwrap().disks, [1]);
    harness
        .run(|volume| volume.change(old, Changes { mtime: Some(mtime), ..Changes::default() }))
        .unwrap();
    harness.await_rest();
    assert_eq!([old, young].map(|ino| harness.info(ino).unwrap().disks), [[0], [1]]);
    assert!(harness.read(handle, 0, u64::MAX).unwrap() == noise(0, 4 * MIB));
    assert_eq!(harness.volume.catalog().attrs(old).unwrap().mtime, mtime);
}

#[test]
fn the_oldest_go_when_flash_runs_short() {
    let (mut harness, dir) = cameras();
    let takes = Vec::from_iter((0..40).map(|number| {
        harness.pass(5.0);
        let ino = put(&mut harness, dir, number);
        assert_eq!(harness.info(ino).unwrap().disks, [1], "take {number}");
        ino
    }));
    harness.await_rest();
    let places = Vec::from_iter(takes.iter().map(|&ino| harness.info(ino).unwrap().disks));
    assert!(places.is_sorted() && places[0] == [0] && places[37] == [1], "{places:?}");
    assert!(
        takes
            .iter()
            .zip(0..)
            .all(|(&ino, number)| harness.contents(ino).unwrap() == noise(number, 4 * MIB))
    );
}

#[test]
fn nothing_outside_the_policy_depends_on_flash() {
    let (mut harness, dir) = cameras();
    let [moved, busy, source, left] = [0, 1, 2, 3].map(|number| put(&mut harness, dir, number));
    let (_writer, reader) = (harness.open(busy, true), harness.open(source, false));
    assert_eq!(harness.clone_file(reader, "shared"), Err(crate::base::Error::Unsupported));
    let inside = harness.make(dir, "clone", libc::S_IFREG).unwrap();
    let (clone, start) = (harness.open(inside, true), crate::base::FileOffset::START);
    harness
        .run(|volume| volume.clone_range((reader, start), (clone, start), 4 * MIB, ROOT_USER))
        .unwrap();
    harness.close(clone);
    for name in [b"take0", b"take1", b"clone"] {
        harness.rename_as((dir, name), (ROOT, name), RenameMode::Replace).unwrap();
    }
    // The disk fills up, and what is free on flash is not for it.
    harness.await_rest();
    let mut fillers = Vec::new();
    while let Ok(ino) =
        harness.put(ROOT, &format!("filler{}", fillers.len()), &vec![7; 32 * MIB as usize])
    {
        fillers.push(ino);
    }
    harness.sync_all().unwrap();
    harness.disk(1).die();
    let mut harness =
        Harness::mount_disks(harness.cut_power(&mut fastrand::Rng::with_seed(1)), bay_options())
            .unwrap();
    let clone = harness.volume.catalog().meta().child(ROOT, b"clone").unwrap();
    assert!(
        [moved, busy, clone]
            .into_iter()
            .zip(0..)
            .all(|(ino, number)| harness.contents(ino).unwrap() == noise(number, 4 * MIB))
    );
    assert!(fillers.len() > 28 && harness.scrub().is_subset(&[source, left].into()));
}

#[test]
fn a_new_policy_brings_young_files_to_flash_and_removing_that_brings_them_back() {
    let mut harness = with_flash(&[tiny(256, 20e6)], &[flash(64)]);
    let ino = put(&mut harness, ROOT, 0);
    harness.change_policy(ROOT, to_flash(None)).unwrap();
    harness.await_rest();
    assert_eq!(harness.info(ino).unwrap().disks, [1]);
    harness.volume.remove_member(1).unwrap();
    harness.await_whole();
    assert_eq!(harness.info(ino).unwrap().disks, [0]);
    let later = put(&mut harness, ROOT, 1);
    assert!(harness.contents(ino).unwrap() == noise(0, 4 * MIB) && harness.contents(later).is_ok());
}

#[test]
fn recordings_that_never_close_pass_through_flash_while_players_read_old_and_new() {
    const RATE: u64 = 400_000;
    const SPAN: u64 = 200;
    let ((mut harness, dir), mut stage) = (cameras(), Stage::default());
    let (mut takes, mut tallies, longest) =
        (Vec::new(), Vec::new(), Rc::<Cell<Seconds>>::default());
    for number in 0..8 {
        let ino = harness.make(dir, &format!("camera {number} of 8"), libc::S_IFREG).unwrap();
        let handle = harness.open(ino, true);
        stage
            .reserve(&mut harness, handle, Ask { rate: Some(RATE), writes: true, ..Ask::default() })
            .unwrap();
        tallies.push(stage.add(checked_recorder(handle, noise(ino, SPAN * RATE), RATE)));
        takes.push(ino);
    }
    for (&ino, delay) in takes.iter().zip([20.0, 40.0, 40.0]) {
        stage.run(&mut harness, delay);
        let handle = harness.open(ino, false);
        stage.reserve(&mut harness, handle, Ask { rate: Some(RATE), ..Ask::default() }).unwrap();
        stage.add(timed_player(handle, noise(ino, SPAN * RATE), RATE, longest.clone()));
    }
    stage.run(&mut harness, 101.0);
    assert_never_waited(&tallies, &harness);
    assert_eq!(longest.get(), 0.0);
    let passed = harness.report(0).unwrap().copied_bytes + harness.flash().recorded_bytes;
    assert!(passed > 8 * SPAN * RATE * 9 / 10, "{passed} bytes went to flash first");
    let mut harness = harness.remounted();
    assert!(takes.iter().all(|&ino| harness.contents(ino).unwrap() == noise(ino, SPAN * RATE)));
}
