//! A library that is striped by itself when a reservation needs every disk.

use super::actors::*;
use super::bay::*;
use super::harness::*;
use super::scripts::{Call, Tempo, client};
use super::standing::reserve;
use crate::base::{Error, MIB};
use crate::format::{Ino, Policy, ROOT, Standing, Striping};
use crate::host::Caller;

const FILM_BYTES: u64 = 72 * MIB;
const FILM_RATE: u64 = 1_500_000;
const AUTO: Policy = Policy::new(2, Striping::Auto(0));

fn terms(streams: usize) -> Standing {
    Standing::new(FILM_RATE, streams as u32)
}

/// Four slow disks, and a directory with that many films.
fn library(policy: Policy, count: u64) -> (Harness, Ino, Vec<Ino>) {
    let disks = formatted_disks(&vec![slow_disk(); 4], policy);
    let mut harness = Harness::mount_disks(disks, mount_options()).unwrap();
    let dir = harness.make(ROOT, "films", libc::S_IFDIR).unwrap();
    let put = |number: u64| {
        harness.put(dir, &"f".repeat(number as usize + 1), &noise(number, FILM_BYTES))
    };
    let films = (0..count).map(put).collect::<Result<_, _>>().unwrap();
    harness.sync_all().unwrap();
    (harness, dir, films)
}

fn mount_options() -> crate::volume::Options {
    crate::volume::Options { buffer_bytes: Some(1024 * MIB), ..bay_options() }
}

impl Harness {
    fn viewers_that_fit(&self, dir: Ino, caller: Caller) -> usize {
        self.volume.streams_that_fit(dir, false, terms(1), caller).unwrap()
    }

    fn is_striped(&self, film: Ino) -> bool {
        let regions = self.volume.pool_map().regions();
        let mut extents = self.volume.catalog().extents(film).iter();
        extents.all(|extent| regions.at(extent.address()).unwrap().columns.len() == 4)
    }

    fn release(&mut self, dir: Ino) {
        let handle = self.open(dir, false);
        self.run(|volume| volume.remove_reservations(handle, &[false], ROOT_USER)).unwrap();
        self.close(handle);
    }
}

#[test]
fn files_lie_whole_until_a_reservation_needs_more_and_the_move_outlasts_a_power_cut() {
    let (mut harness, dir, films) = library(AUTO, 3);
    let whole =
        harness.volume.streams.streams_that_fit(&harness.volume.engine, dir, false, terms(1));
    let most = harness.viewers_that_fit(dir, ROOT_USER);
    assert!(most > whole, "{most} against {whole}");
    reserve(&mut harness, dir, false, terms(whole), ROOT_USER).unwrap();
    let refusal = reserve(&mut harness, dir, false, terms(most + 1), ROOT_USER);
    assert!(matches!(refusal, Err(Error::Refused(_))), "{refusal:?}");
    assert!(harness.volume.policy(dir).unwrap().inherited);

    reserve(&mut harness, dir, false, terms(most), ROOT_USER).unwrap();
    harness.sync_all().unwrap();
    harness.pass(2.0);
    let disks = harness.cut_power(&mut fastrand::Rng::with_seed(1));
    let mut harness = Harness::mount_disks(disks, mount_options()).unwrap();
    let (admitted, reason) = harness.volume.viewers_admitted(dir).unwrap();
    assert!(
        admitted == whole && reason.unwrap().contains("not spread over all disks yet"),
        "{admitted}"
    );
    harness.await_whole();
    assert!(films.iter().all(|&film| harness.is_striped(film)));
    let (admitted, reason) = harness.volume.viewers_admitted(dir).unwrap();
    assert_eq!((admitted, reason), (most, None));
    // Until the files had moved, they were charged at the slowest band.
    assert!(harness.viewers_that_fit(dir, ROOT_USER) > 2 * whole);

    let outside = harness.put(ROOT, "outside", &noise(8, FILM_BYTES)).unwrap();
    let (source, copy) =
        (harness.open(outside, false), harness.make(dir, "copy", libc::S_IFREG).unwrap());
    let target = harness.open(copy, true);
    assert_eq!(harness.clone_into(source, target), Err(Error::Unsupported));

    harness.release(dir);
    harness.await_whole();
    let new = harness.put(dir, "new", &noise(9, FILM_BYTES)).unwrap();
    harness.sync_all().unwrap();
    assert!(harness.volume.policy(dir).unwrap().inherited && !harness.is_striped(new));
    for (film, number) in films.into_iter().zip(0..) {
        assert!(
            harness.is_striped(film)
                && harness.contents(film).unwrap() == noise(number, FILM_BYTES)
        );
    }
    assert_clean(&joined(&harness.into_disks()).unwrap());
}

#[test]
fn one_copy_a_given_layout_a_clone_and_an_ordinary_user_get_one_disks_viewers() {
    let (mut harness, dir, films) = library(AUTO, 1);
    let most = harness.viewers_that_fit(dir, ROOT_USER);
    assert!(harness.viewers_that_fit(dir, Caller { uid: 1000, ..ROOT_USER }) < most);
    for policy in [Policy::default(), MIRRORED] {
        harness.set_policy(dir, policy).unwrap();
        harness.await_whole();
        assert!(reserve(&mut harness, dir, false, terms(most), ROOT_USER).is_err());
        assert!(harness.volume.best_layout(dir, terms(1), ROOT_USER).unwrap().1 >= most - 1);
    }
    harness.set_policy(dir, AUTO).unwrap();
    let source = harness.open(films[0], false);
    harness.clone_file(source, "clone").unwrap();
    assert!(reserve(&mut harness, dir, false, terms(most), ROOT_USER).is_err());
    assert!(!harness.is_striped(films[0]));
}

#[test]
fn no_viewer_is_late_when_a_disk_dies_or_hangs_under_a_full_reservation() {
    let (mut harness, dir, films) = library(AUTO, 10);
    let most = harness.viewers_that_fit(dir, ROOT_USER);
    reserve(&mut harness, dir, false, terms(most), ROOT_USER).unwrap();
    harness.await_whole();
    let most = harness.viewers_that_fit(dir, ROOT_USER);
    reserve(&mut harness, dir, false, terms(most), ROOT_USER).unwrap();
    let disks = harness.into_disks();
    for (victim, dies) in [(1, true), (2, false)] {
        let mut harness = Harness::mount_disks(twins(&disks), mount_options()).unwrap();
        let (mut stage, chunk) = (Stage::default(), FILM_RATE / 10);
        let tempo = Tempo { period: TICK, buffer: 0.5, greedy_steps: 0, steps: 300 };
        let mut viewer = |number: usize| {
            let (film, start) =
                (films[number % films.len()], (number / films.len()) as u64 * 7 * MIB);
            let (step, verdict) = client(100 + number as u32, tempo, move |step| {
                vec![Call::Read(film, start + step * chunk, chunk)]
            });
            stage.add(step);
            stage.run(&mut harness, 0.2);
            verdict
        };
        let verdicts = Vec::from_iter((0..most).map(&mut viewer));
        stage.run(&mut harness, 6.0);
        if dies {
            harness.disk(victim).die()
        } else {
            harness.disk(victim).silent_until.set(harness.now + 600.0)
        }
        stage.run(&mut harness, 35.0);
        assert!(
            verdicts.iter().all(|it| it.steps.get() == 300 && it.glitches.get() == 0),
            "dies: {dies}"
        );
    }
}

#[test]
fn a_volume_that_is_too_full_to_stripe_well_keeps_the_viewers_of_whole_files() {
    let disks = formatted_disks(&vec![tiny(256, 240e6); 3], AUTO);
    let mut harness = Harness::mount_disks(disks, mount_options()).unwrap();
    let dir = harness.make(ROOT, "films", libc::S_IFDIR).unwrap();
    (0..22).for_each(|number| {
        _ = harness.put(dir, &format!("{number}x"), &noise(number, 15 * MIB)).unwrap()
    });
    harness.sync_all().unwrap();
    let whole =
        harness.volume.streams.streams_that_fit(&harness.volume.engine, dir, false, terms(1));
    let most = harness.viewers_that_fit(dir, ROOT_USER);
    reserve(&mut harness, dir, false, terms(most), ROOT_USER).unwrap();
    harness.await_whole();
    (10..22).for_each(|number| harness.unlink(dir, &format!("{number}x")).unwrap());
    harness.pass(40.0);
    assert!(most > whole && !harness.volume.engine.pool.scheduler().is_overcommitted());
    let harness = Harness::mount_disks(harness.into_disks(), mount_options()).unwrap();
    let (admitted, _) = harness.volume.viewers_admitted(dir).unwrap();
    assert!(10 * admitted >= 9 * whole, "{admitted} against {whole}");
}
