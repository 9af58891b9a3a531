//! Disks that nothing needs stay asleep, and those that a stream will need do not.

use super::actors::Stage;
use super::bay::*;
use super::bookings::once;
use super::flash::{timed_player, with_flash};
use super::harness::*;
use super::members::put_films;
use crate::base::{GIB, KIB, MIB, wall_time};
use crate::format::{Ino, Policy, ROOT, Standing};
use crate::volume::Options;
use itertools::Itertools;
use std::collections::BTreeSet;

const RATE: u64 = 400_000;
const FILM_BYTES: u64 = 40 * MIB;

fn season(harness: &mut Harness, name: &str, count: u64, bytes: u64) -> Vec<Ino> {
    let dir = harness.make(ROOT, name, libc::S_IFDIR).unwrap();
    put_films(harness, dir, count, bytes)
}

#[test]
fn the_films_of_a_directory_lie_on_one_disk_and_other_directories_on_others() {
    let mut harness = Harness::of_disks(&vec![disk("7200rpm", 100 * GIB); 4], Policy::default());
    let mut disks_of = |name: &str| {
        let dir = harness.make(ROOT, name, libc::S_IFDIR).unwrap();
        let episode = |number: u64| {
            let ino =
                harness.put(dir, &format!("{name}{number}.mkv"), &noise(1, 20 * MIB)).unwrap();
            harness.fsync(ino).and(harness.info(ino)).unwrap().disks
        };
        BTreeSet::from_iter((0..6).flat_map(episode))
    };
    let mut disks = Vec::from_iter(["a", "b", "c", "d"].into_iter().flat_map(&mut disks_of));
    disks.sort_unstable();
    assert_eq!(disks, [0, 1, 2, 3]);
}

#[test]
fn a_directory_that_is_too_large_for_one_disk_lies_evenly_on_all() {
    let mut harness = Harness::of_disks(&vec![tiny(256, 100e6); 4], Policy::default());
    let films = season(&mut harness, "library", 32, 17 * MIB);
    let counts = films.iter().counts_by(|&ino| harness.copies_of(ino, 0)[0].0);
    assert!(counts.values().all(|count| (7..=9).contains(count)), "{counts:?}");
}

#[test]
fn in_a_day_with_a_film_each_hour_only_its_own_disk_wakes() {
    for flash in [vec![], vec![flash(512)]] {
        let disks = formatted_with_flash(&vec![tiny(512, 40e6); 4], &flash, Policy::default());
        let options = || Options { buffer_bytes: Some(256 * MIB), ..Options::default() };
        let mut harness = Harness::mount_disks(disks, options()).unwrap();
        let films =
            ["a", "b", "c", "d", "e", "f"].map(|it| season(&mut harness, it, 1, FILM_BYTES)[0]);
        harness.reserve_tree(ROOT, false, Standing::new(RATE, 2)).unwrap();
        harness.await_rest();
        let mut harness = Harness::mount_disks(harness.into_disks(), options()).unwrap();
        harness.pass(600.0);
        for &ino in films.iter().cycle().take(24) {
            (0..4).for_each(|id| harness.disk(id).is_asleep.set(true));
            let (mut stage, handle) = (Stage::default(), harness.open(ino, false));
            stage.add(timed_player(handle, noise(ino, FILM_BYTES), RATE, Default::default()));
            stage.run(&mut harness, 120.0);
            harness.close(handle);
            harness.pass(3480.0);
            let woken = Vec::from_iter((0..4).filter(|&id| !harness.disk(id).is_asleep.get()));
            let own = harness.copies_of(ino, FILM_BYTES / 2)[0].0;
            assert!(woken.iter().all(|&id| id == own), "{woken:?} for {own} at {:?}", harness.now);
            assert!(!woken.is_empty() || !flash.is_empty());
        }
    }
}

#[test]
fn the_longest_spin_up_is_kept() {
    let mut harness = with_flash(&[tiny(512, 20e6)], &[flash(64)]);
    let film = put_films(&mut harness, ROOT, 1, FILM_BYTES)[0];
    for (offset, wake) in [(20 * MIB, SPIN_UP), (30 * MIB, 3.0)] {
        harness = harness.remounted();
        let handle = harness.open(film, false);
        harness.pass(30.0);
        harness.disk(0).silent_until.set(harness.now + wake);
        harness.read(handle, offset, KIB).unwrap();
    }
    let spin_up = harness.remounted().flash().spin_up_s;
    assert!((spin_up - SPIN_UP).abs() < 0.1, "{spin_up}");
}

#[test]
fn a_disk_turns_by_the_start_of_a_booking() {
    let mut harness = Harness::of_disks(&vec![tiny(512, 20e6); 2], Policy::default());
    let film = put_films(&mut harness, ROOT, 1, FILM_BYTES)[0];
    let mut harness = harness.remounted();
    let now = wall_time() / 1_000_000_000;
    harness.set_clock(now);
    harness.book(ROOT, &once(false, 1, now + 600, 60)).unwrap();
    harness.pass(60.0);
    harness.disks.iter().for_each(|disk| disk.is_asleep.set(true));
    harness.pass(300.0);
    assert!(harness.disks.iter().all(|disk| disk.is_asleep.get()));
    harness.await_that(|volume| volume.status(ROOT_USER).bookings[0].state == "running");
    let (handle, began) = (harness.open(film, false), harness.now);
    harness.read(handle, 0, KIB).unwrap();
    assert!(harness.now - began < 1.0, "{}", harness.now - began);
}

#[test]
fn a_recorders_old_segments_do_not_fill_the_flash() {
    let mut harness = with_flash(&[tiny(512, 40e6)], &[flash(64)]);
    let dir = harness.make(ROOT, "camera", libc::S_IFDIR).unwrap();
    [true, false]
        .into_iter()
        .for_each(|writes| harness.reserve_tree(dir, writes, Standing::new(RATE, 2)).unwrap());
    let segments = put_films(&mut harness, dir, 60, 2 * MIB);
    harness.await_rest();
    assert_eq!(harness.info(segments[0]).unwrap().flash_bytes, 0);
    assert!(harness.flash().written_bytes < 8 * MIB, "{:?}", harness.flash());
}
