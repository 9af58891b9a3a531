//! Data that changes in place, or is freed in part, beside its sums.

use super::actors::*;
use super::harness::*;
use super::random::fill_up;
use super::soak;
use crate::base::{KIB, MIB};
use crate::device::{BLOCK, faulty::FaultyDevice};
use crate::format::{Flag, ROOT};
use crate::fsck::{self, data::check_data};
use crate::streams::Ask;

#[test]
fn no_power_cut_among_overwrites_and_appends_makes_good_data_look_bad() {
    let (mut states, mut covered) = (0, 0);
    for seed in soak(40) {
        let device =
            FaultyDevice::over(&formatted(&disk(["7200rpm", "ssd"][seed as usize % 2], 32 * MIB)));
        let (mut harness, mut rng) =
            (Harness::mount(device.clone(), options(16)), fastrand::Rng::with_seed(seed));
        let files = [("log", 10), ("small", 40 * KIB), ("base", 700 * KIB)];
        let files = files.map(|(name, len)| harness.put(ROOT, name, &noise(seed, len)).unwrap());
        harness.unmount().unwrap();
        let (began, mut harness) = (device.events(), Harness::mount(device.clone(), options(16)));
        let mut handles = files.map(|ino| harness.open(ino, true));
        while device.events() < began + 260 {
            let which = rng.usize(..3);
            let (ino, handle) = (files[which], handles[which]);
            let (size, bytes) = (
                harness.volume.stat(ino).unwrap().attrs.size,
                noise(rng.u64(..), rng.u64(1..20 * KIB)),
            );
            match rng.u8(..20) {
                0..6 => harness.write(handle, size, &bytes[..bytes.len().div_ceil(4)]).unwrap(),
                6..12 => harness.write(handle, rng.u64(..=size), &bytes).unwrap(),
                12..16 => harness.fsync(ino).unwrap(),
                16 => harness.truncate(ino, size.saturating_sub(bytes.len() as u64)).unwrap(),
                17 => harness.pass(rng.f64() * 9.0),
                18 => _ = harness.reserve(handle, 50_000, true),
                _ => {
                    harness.close(handle);
                    handles[which] = harness.open(ino, true);
                }
            }
            (0..rng.u8(..4)).for_each(|_| harness.step_until(harness.now + 0.01));
        }
        device.power_cuts(began..=device.events(), &mut rng, |cut, image| {
            let meta = fsck::check(&*image, &mut |_| {}).unwrap().replay.meta;
            assert!(check_data(&*image, &meta, &mut |_| {}).is_empty(), "seed {seed}, cut {cut}");
            (states, covered) = (states + 1, covered + u64::from(meta.blocks.runs.bytes() > 0));
            if cut % 50 == 0 {
                let mut survivor = Harness::mount(image.clone(), options(16));
                survivor.await_sums();
                survivor.unmount().unwrap();
                let mut again = Harness::mount(image, options(16));
                assert_eq!(
                    (again.volume.catalog().unsummed_bytes(), again.scrub()),
                    (0, [].into())
                );
            }
        });
    }
    assert!(states >= 10_000 && covered > states / 3, "{covered} of {states} states had sums");
}

#[test]
fn a_database_pays_no_commit_for_each_page_and_stays_in_place() {
    let device = formatted(&disk("ssd", 256 * MIB));
    let mut harness = Harness::mount(device.clone(), options(64));
    let (mut data, mut rng) = (noise(1, 32 * MIB), fastrand::Rng::with_seed(1));
    let ino = harness.put(ROOT, "base", &data).unwrap();
    harness.unmount().unwrap();
    let mut harness = Harness::mount(device.clone(), options(64));
    let (handle, extents) =
        (harness.open(ino, true), harness.volume.catalog().extents(ino).to_vec());
    for round in 0..300 {
        let (offset, page) = (rng.u64(..32 * MIB / BLOCK) * BLOCK, noise(round, BLOCK));
        data[offset as usize..][..BLOCK as usize].copy_from_slice(&page);
        harness.write(handle, offset, &page).and(harness.fsync(ino)).unwrap();
        assert_eq!(harness.volume.catalog().unsummed_bytes(), 0);
    }
    let catalog = harness.volume.catalog();
    assert!(catalog.journal().durable() <= 300 + 6, "{}", catalog.journal().durable());
    assert!(catalog.extents(ino) == extents);
    harness.pass(8.0);
    assert!(harness.volume.catalog().meta().blocks.flagged(Flag::Changing).is_empty());
    let mut survivor = Harness::mount(device, options(64));
    assert_eq!(survivor.volume.catalog().unsummed_bytes(), 0, "a crash now costs no sum");
    assert!(survivor.contents(ino).unwrap() == data);
}

#[test]
fn a_crash_among_overwrites_costs_a_clone_no_sum() {
    let device = formatted(&disk("ssd", 128 * MIB));
    let mut harness = Harness::mount(device.clone(), options(64));
    let ino = harness.put(ROOT, "base", &noise(1, 32 * MIB)).unwrap();
    let handle = harness.open(ino, true);
    let snapshot = harness.clone_file(handle, "snapshot").unwrap();
    let snapshot = harness.volume.handle(snapshot).unwrap().ino;
    for _ in 0..2 {
        harness.pass(8.0);
        for offset in [0, 2 * MIB, 10 * MIB, 20 * MIB] {
            harness.write(handle, offset, &[1; BLOCK as usize]).and(harness.fsync(ino)).unwrap();
        }
    }
    let survivor = Harness::mount(device, options(64));
    let catalog = survivor.volume.catalog();
    assert!(catalog.unsummed_bytes() > 0);
    assert!(
        catalog
            .extents(snapshot)
            .iter()
            .all(|extent| catalog.unsummed_within(&extent.blocks()).count() == 0)
    );
}

#[test]
fn an_appender_that_syncs_pays_one_commit_for_each_sync() {
    let mut harness = Harness::fresh(&disk("ssd", 64 * MIB), options(16));
    let (ino, handle) = harness.create("log");
    for step in 0..300 {
        harness.write(handle, step * 7001, &noise(step, 7001)).and(harness.fsync(ino)).unwrap();
    }
    assert_eq!(harness.volume.catalog().journal().durable(), 300);
    assert!(harness.volume.catalog().meta().blocks.runs.size().1 < 16);
}

#[test]
fn a_recorder_that_overwrites_a_ring_is_never_late() {
    let (mut harness, films) = cinema(&slow_disk(), 8, 128);
    let mut stage = Stage::default();
    stage.add_copies(&mut harness, ROOT);
    let mut recorders = Vec::new();
    for film in films {
        let handle = harness.open(film, true);
        let ask = Ask { rate: Some(RATE), writes: true, cushion_ms: 500, ..Ask::default() };
        stage.reserve(&mut harness, handle, ask).unwrap();
        recorders.push(stage.add(writer(handle, RATE / 10, TICK, 30 * RATE)));
    }
    stage.run(&mut harness, 70.0);
    assert_never_waited(&recorders, &harness);
    harness.sync_all().unwrap();
    assert_eq!(harness.scrub(), [].into());
    assert_eq!(harness.volume.catalog().unsummed_bytes(), 0);
}

#[test]
fn the_freed_part_of_a_run_comes_back_also_after_a_crash_and_on_a_full_volume() {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 32 * MIB)));
    let (mut harness, data) = (Harness::mount(device.clone(), options(16)), noise(1, MIB));
    let ino = harness.put(ROOT, "film", &data).unwrap();
    fill_up(&mut harness, 0);
    harness.unmount().unwrap();
    let mut harness = Harness::mount(device.clone(), options(16));
    let began = device.events();
    harness.truncate(ino, 600 * KIB).unwrap();
    harness.put(ROOT, "next", &noise(2, 300 * KIB)).and(harness.sync_all()).unwrap();
    device.power_cuts(began..=device.events(), &mut fastrand::Rng::with_seed(1), |_, image| {
        let mut survivor = Harness::mount(image, options(16));
        while survivor.put(ROOT, &format!("f{}", fastrand::u64(..)), &noise(3, 20 * KIB)).is_ok() {}
        assert_eq!(survivor.volume.catalog().unsummed_bytes(), 0);
        assert_eq!(survivor.scrub(), [].into());
        assert!(survivor.contents(ino).unwrap().starts_with(&data[..600 * KIB as usize]));
    });
}

#[test]
fn preallocated_space_gets_its_sums_on_a_full_volume() {
    let mut harness = Harness::fresh(&disk("7200rpm", 256 * MIB), options(64));
    let (ino, handle) = harness.create("ring");
    harness.preallocate(handle, 200 * MIB).unwrap();
    fill_up(&mut harness, 0);
    (0..200).for_each(|step| harness.write(handle, step * MIB, &vec![0; MIB as usize]).unwrap());
    harness.fsync(ino).unwrap();
    assert_eq!(harness.volume.catalog().unsummed_bytes(), 0);
}
