//! What plain work costs on hard disks, with no reservation.

use super::bay::*;
use super::harness::*;
use crate::base::{GIB, KIB, MIB, Seconds};
use crate::format::{Ino, Policy, ROOT};
use crate::model::DiskProfile;

fn volume(disks: usize) -> Harness {
    let policy = if disks > 1 { MIRRORED } else { Policy::default() };
    mount(formatted_disks(&vec![disk("7200rpm", 64 * GIB); disks], policy))
}

fn mount(disks: Vec<std::rc::Rc<Disk>>) -> Harness {
    Harness::mount_disks(disks, options(1024)).unwrap()
}

/// How long those bytes take at the start of a disk.
fn transfer_time(bytes: u64) -> Seconds {
    bytes as f64 / DiskProfile::of(&disk("7200rpm", GIB)).fastest_rate()
}

/// Reads up to `most` bytes as `cat` does.
fn read(harness: &mut Harness, ino: Ino, most: u64) -> Vec<u8> {
    let handle = harness.open(ino, false);
    let chunks = (0..most)
        .step_by(128 * KIB as usize)
        .map(|at| harness.read(handle, at, 128 * KIB).unwrap());
    let bytes = Vec::from_iter(chunks.take_while(|chunk| !chunk.is_empty())).concat();
    harness.close(handle);
    bytes
}

#[test]
fn a_mirror_reads_one_film_from_both_disks_unless_one_sleeps() {
    let (mut harness, film) = (volume(2), noise(1, 256 * MIB));
    let ino = harness.put(ROOT, "film", &film).unwrap();
    let mut harness = mount(harness.into_disks());
    let began = harness.now;
    assert!(read(&mut harness, ino, u64::MAX) == film);
    assert!(harness.now - began < transfer_time(256 * MIB) / 1.5, "{}", harness.now - began);

    harness.pass(3600.0);
    let other = harness.disk(harness.copies_of(ino, 0)[1].0);
    let before = other.operations.get();
    assert!(read(&mut harness, ino, 32 * MIB) == film[..32 << 20]);
    assert_eq!(other.operations.get(), before);
}

#[test]
fn a_directory_that_is_copied_in_and_read_as_listed_takes_few_seeks() {
    for (count, most_bytes) in [(60, 3 * MIB), (600, 200 * KIB)] {
        let (mut harness, mut rng) = (volume(1), fastrand::Rng::with_seed(count));
        let files = Vec::from_iter(
            (0..count).map(|number| noise(number, rng.u64(most_bytes / 2..most_bytes))),
        );
        let (began, ideal) =
            (harness.now, transfer_time(files.iter().map(|it| it.len() as u64).sum()));
        let inos = files
            .iter()
            .enumerate()
            .map(|(number, file)| harness.put(ROOT, &format!("{number}x"), file).unwrap());
        let inos = Vec::from_iter(inos);
        harness.sync_all().unwrap();
        assert!(harness.now - began < 1.5 * ideal, "{count}: {} for {ideal}", harness.now - began);

        let mut harness = mount(harness.into_disks());
        let listed = Vec::from_iter(
            harness.volume.catalog().meta().get(ROOT).unwrap().entries().map(|it| it.1.ino),
        );
        let began = harness.now;
        for &ino in &listed {
            assert!(
                read(&mut harness, ino, u64::MAX)
                    == files[inos.iter().position(|&it| it == ino).unwrap()]
            );
        }
        assert!(harness.now - began < 1.6 * ideal, "{count}: {} for {ideal}", harness.now - began);
    }
}

#[test]
fn a_program_that_reads_only_the_head_of_each_listed_file_gets_no_more() {
    let mut harness = volume(1);
    (0..10).for_each(|number| {
        _ = harness.put(ROOT, &format!("{number}x"), &noise(number, 8 * MIB)).unwrap()
    });
    let mut harness = mount(harness.into_disks());
    let listed = Vec::from_iter(
        harness.volume.catalog().meta().get(ROOT).unwrap().entries().map(|it| it.1.ino),
    );
    let began = harness.now;
    listed.into_iter().for_each(|ino| _ = read(&mut harness, ino, 1));
    assert!(harness.now - began < transfer_time(40 * MIB), "{}", harness.now - began);
}

#[test]
fn files_that_are_written_at_once_use_all_disks_although_one_is_emptier() {
    let mut harness =
        mount(formatted_disks(&vec![disk("7200rpm", 64 * GIB); 2], Policy::default()));
    harness.put(ROOT, "old", &vec![0; 256 << 20]).and_then(|_| harness.sync_all()).unwrap();
    let (files, data) = (["a", "b"].map(|name| harness.create(name)), noise(1, MIB));
    for (step, (_, handle)) in itertools::iproduct!(0..32, files) {
        harness.write(handle, step * MIB, &data).unwrap();
    }
    harness.sync_all().unwrap();
    assert_ne!(harness.copies_of(files[0].0, 0)[0].0, harness.copies_of(files[1].0, 0)[0].0);
}
