//! Bits that flip in file data.

use super::harness::*;
use super::model::Model;
use super::soak;
use crate::base::{DiskAddress, Error, KIB, MIB};
use crate::device::{Access, BLOCK, faulty::FaultyDevice, memory::MemoryDevice};
use crate::format::{Ino, ROOT, RUN_BYTES};
use crate::fsck::{self, data::check_data, extract::Extraction};
use crate::meta::extents::clipped;
use std::{collections::BTreeSet, ops::Range, sync::Arc};

pub fn address_of(harness: &Harness, ino: Ino, offset: u64) -> DiskAddress {
    clipped(harness.volume.catalog().extents(ino), offset..offset + 1).next().unwrap().address()
}

/// The pages that give an error. All others must be right.
pub fn failing_pages(harness: &mut Harness, ino: Ino, data: &[u8]) -> Vec<Range<u64>> {
    let (handle, mut failing) = (harness.open(ino, false), rangemap::RangeSet::new());
    for (offset, page) in (0..).step_by(BLOCK as usize).zip(data.chunks(BLOCK as usize)) {
        match harness.read(handle, offset, BLOCK) {
            Ok(found) => assert!(found == page, "inode {ino} is wrong at {offset}"),
            Err(error) => {
                assert_eq!(error, Error::Io);
                failing.insert(offset..offset + BLOCK);
            }
        }
    }
    harness.close(handle);
    failing.into_iter().collect()
}

/// A film of 4 MiB with a flipped bit in its third run.
fn rotten_film() -> (Arc<MemoryDevice>, Harness, Ino, Vec<u8>) {
    let (device, data) = (formatted(&disk("7200rpm", 256 * MIB)), noise(1, 4 * MIB));
    let mut harness = Harness::mount(device.clone(), options(64));
    let ino = harness.put(ROOT, "film", &data).unwrap();
    harness.sync_all().unwrap();
    flip(&device, address_of(&harness, ino, MIB + 300_000));
    harness.unmount().unwrap();
    (device.clone(), Harness::mount(device, options(64)), ino, data)
}

const THIRD_RUN: Range<u64> = MIB..MIB + RUN_BYTES;

#[test]
fn no_read_is_wrong_and_scrub_names_exactly_the_damaged_files() {
    let (mut damaged_files, mut sound_files) = (0, 0);
    for seed in soak(60) {
        let device = formatted(&disk(["7200rpm", "ssd"][seed as usize % 2], 64 * MIB));
        let (mut harness, mut rng) =
            (Harness::mount(device.clone(), options(16)), fastrand::Rng::with_seed(seed));
        // Its files are small, shared, edited, overwritten and preallocated.
        let mut model =
            Model::new(&harness, seed, [30 * KIB, 200 * KIB, 2 * MIB][seed as usize % 3]);
        (0..250).for_each(|_| _ = model.step(&mut harness));
        model.recover(&mut harness);
        harness.await_sums();
        harness.pass(8.0);
        assert_eq!(harness.scrub(), BTreeSet::new());
        harness.unmount().unwrap();
        let mut harness = Harness::mount(device.clone(), options(16));
        assert_eq!(harness.volume.catalog().unsummed_bytes(), 0);

        let meta = harness.volume.catalog().meta().clone();
        let written = |ino: &Ino| meta.extents(*ino).iter().filter(|extent| extent.is_written());
        let extents: Vec<_> = model.contents.keys().flat_map(written).collect();
        let flipped: BTreeSet<DiskAddress> = (0..3)
            .filter_map(|_| {
                rng.choice(&extents).map(|extent| extent.address() + rng.u64(..extent.len))
            })
            .collect();
        flipped.iter().for_each(|&address| flip(&device, address));
        let runs: Vec<_> =
            flipped.iter().map(|&address| meta.blocks.runs.at(address).unwrap().blocks()).collect();
        let is_hit = |ino: &Ino| {
            written(ino).any(|extent| runs.iter().any(|run| extent.bytes_in(run).is_some()))
        };
        let expected: BTreeSet<Ino> = model.contents.keys().copied().filter(is_hit).collect();

        assert!(check_data(&*device, &meta, &mut |_| {}).keys().eq(&expected), "seed {seed}");
        if rng.bool() {
            assert_eq!(harness.scrub(), expected, "seed {seed}");
        }
        for (&ino, data) in &model.contents {
            assert_eq!(
                !failing_pages(&mut harness, ino, data).is_empty(),
                expected.contains(&ino),
                "seed {seed}"
            );
        }
        assert_eq!(harness.scrub(), expected, "seed {seed}");
        damaged_files += expected.len();
        sound_files += model.contents.len() - expected.len();
    }
    assert!(damaged_files > 100 && sound_files > 100, "{damaged_files} and {sound_files}");
}

#[test]
fn only_the_damaged_run_fails_and_status_names_the_file_after_a_remount_too() {
    let (device, mut harness, ino, data) = rotten_film();
    assert_eq!(failing_pages(&mut harness, ino, &data), [THIRD_RUN]);
    for _ in 0..2 {
        harness.pass(2.0);
        let scrub = harness.volume.status(ROOT_USER).scrub;
        assert_eq!(
            (scrub.damaged[0].path.as_deref(), scrub.damaged[0].damaged_bytes),
            (Some("/film"), RUN_BYTES)
        );
        assert_eq!(harness.info(ino).unwrap().damaged, [(MIB, RUN_BYTES)]);
        harness.unmount().unwrap();
        harness = Harness::mount(device.clone(), options(64));
    }
    let film = harness.open(ino, false);
    let copy = harness.clone_file(film, "copy").unwrap();
    [film, copy].into_iter().for_each(|handle| harness.close(handle));
    for (count, removed) in [(2, Some("film")), (1, Some("copy")), (0, None)] {
        harness.pass(2.0);
        assert_eq!(harness.volume.status(ROOT_USER).scrub.damaged_files, count);
        removed.into_iter().for_each(|name| harness.unlink(ROOT, name).unwrap());
    }
}

#[test]
fn a_stream_gets_an_error_for_the_damage_and_plays_on() {
    let (_, mut harness, ino, data) = rotten_film();
    let handle = harness.open(ino, false);
    harness.reserve(handle, 200_000, false).unwrap();
    for (offset, chunk) in (0..).step_by(65_536).zip(data.chunks(65_536)) {
        let expected =
            if THIRD_RUN.contains(&offset) { Err(Error::Io) } else { Ok(chunk.to_vec()) };
        assert!(harness.read(handle, offset, 65_536) == expected, "at {offset}");
        harness.pass(0.4);
    }
}

#[test]
fn no_change_beside_damage_makes_it_pass_for_good_data() {
    let (kept, cut) = (MIB + 400 * KIB, MIB + 8 * KIB);
    for change in 0..5 {
        let (device, mut harness, mut ino, mut data) = rotten_film();
        let (mut handle, mut bad) = (harness.open(ino, true), THIRD_RUN);
        match change {
            0 => {
                data[MIB as usize..cut as usize].fill(7);
                harness.write(handle, MIB, &data[MIB as usize..cut as usize]).unwrap();
                bad.start = cut;
            }
            1 => {
                harness.truncate(ino, kept).unwrap();
                data.truncate(kept as usize);
                bad.end = kept;
            }
            2 => {
                harness.cut(handle, [(0, cut)].into_iter()).unwrap();
                data.drain(..cut as usize);
                bad = 0..bad.end - cut;
            }
            3 => {
                let copy = harness.clone_file(handle, "copy").unwrap();
                harness.close(std::mem::replace(&mut handle, copy));
                harness.unlink(ROOT, "film").unwrap();
                ino = harness.volume.lookup(ROOT, b"copy").unwrap();
            }
            _ => harness.compact(),
        }
        harness.close(handle);
        harness.sync_all().unwrap();
        harness.pass(20.0);
        harness.put(ROOT, "later", &noise(2, 8 * MIB)).unwrap();
        harness.unmount().unwrap();
        let mut harness = Harness::mount(device, options(64));
        assert_eq!(harness.scrub(), [ino].into(), "change {change}");
        assert_eq!(failing_pages(&mut harness, ino, &data), [bad], "change {change}");
    }
}

#[test]
fn writing_the_damaged_range_again_heals_it() {
    let (device, mut harness, ino, data) = rotten_film();
    assert_eq!(harness.scrub(), [ino].into());
    let handle = harness.open(ino, true);
    for offset in THIRD_RUN.step_by(128 * KIB as usize) {
        harness
            .write(handle, offset, &data[offset as usize..][..128 * KIB as usize])
            .and(harness.fsync(ino))
            .unwrap();
    }
    assert_eq!(harness.scrub(), BTreeSet::new());
    harness.unmount().unwrap();
    assert!(Harness::mount(device, options(64)).contents(ino).unwrap() == data);
}

#[test]
fn damage_that_was_only_in_the_transfer_is_taken_back() {
    let (device, mut harness, ino, data) = rotten_film();
    assert_eq!(harness.scrub(), [ino].into());
    // A crash beside overwrites must not take the sum that can clear it.
    let handle = harness.open(ino, true);
    for offset in [0, MIB + RUN_BYTES] {
        harness
            .write(handle, offset, &data[offset as usize..][..BLOCK as usize])
            .and(harness.fsync(ino))
            .unwrap();
    }
    Harness::mount(device.clone(), options(64)).unmount().unwrap();
    let mut harness = Harness::mount(device.clone(), options(64));
    flip(&device, address_of(&harness, ino, MIB + 300_000));
    assert_eq!(harness.scrub(), BTreeSet::new());
    assert!(harness.contents(ino).unwrap() == data);
}

#[test]
fn the_same_flip_in_two_blocks_and_two_blocks_that_change_places_are_found() {
    let (device, mut harness, ino, data) = rotten_film();
    flip(&device, address_of(&harness, ino, MIB + 300_000 + BLOCK));
    for (to, from) in [(0, BLOCK), (BLOCK, 0)] {
        device.patch(address_of(&harness, ino, to), &data[from as usize..][..BLOCK as usize]);
    }
    assert_eq!(failing_pages(&mut harness, ino, &data), [0..RUN_BYTES, THIRD_RUN]);
}

#[test]
fn a_scrub_goes_on_past_unreadable_sectors_and_notices_when_they_are_back() {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 64 * MIB)));
    let (mut harness, data) = (Harness::mount(device.clone(), options(16)), noise(1, 2 * MIB));
    let [weak, rotten, _] =
        ["weak", "rotten", "sound"].map(|name| harness.put(ROOT, name, &data).unwrap());
    harness.sync_all().unwrap();
    for offset in [8 * KIB, 40 * KIB] {
        device.fail(Access::Read, address_of(&harness, weak, offset).span(1));
    }
    flip(&device.live, address_of(&harness, rotten, 5));
    assert_eq!(harness.scrub(), [weak, rotten].into());
    assert_eq!(failing_pages(&mut harness, weak, &data), [8 * KIB..12 * KIB, 40 * KIB..44 * KIB]);
    assert_eq!(harness.info(weak).unwrap().damaged, [(0, RUN_BYTES)], "none of it can be checked");
    device.heal();
    assert_eq!(harness.scrub(), [rotten].into());
}

#[test]
fn extract_saves_a_damaged_range_and_says_so() {
    let (device, harness, _, mut data) = rotten_film();
    drop(harness);
    let (meta, out) =
        (fsck::check(&*device, &mut |_| {}).unwrap().replay.meta, tempfile::tempdir().unwrap());
    let mut said = Vec::new();
    let trouble = &mut |path, cause| said.push(format!("{path}: {cause}"));
    Extraction { device: &*device, meta: &meta, progress: &mut |_| {}, trouble }
        .run(&std::fs::File::open(&out).unwrap())
        .unwrap();
    assert_eq!(
        said,
        ["/film: bytes 1048576 to 1572864 do not match their checksum, and are copied as they are"]
    );
    data[MIB as usize + 300_000] ^= 4;
    assert!(std::fs::read(out.path().join("film")).unwrap() == data);
}
