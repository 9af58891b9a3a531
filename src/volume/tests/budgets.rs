//! No sequence of calls takes more space or memory for metadata than the volume has.

use super::harness::*;
use crate::base::{Error, FileOffset, KIB, MIB, Result};
use crate::device::BLOCK;
use crate::edit::ranges::Fallocate;
use crate::format::ROOT;
use crate::handles::HandleId;
use crate::volume::Options;

const CLUSTER: u64 = 64 * KIB;

/// 400 clones of a file of 40 MB, one file that shares nothing, and no free space. That file is in
/// one piece, so a log with no room takes all of its blocks at once when it is deleted.
fn full_of_clones(harness: &mut Harness) -> Vec<HandleId> {
    let original = harness.put(ROOT, "original", &vec![0; 40_000_000]).unwrap();
    let source = harness.open(original, false);
    let clones = (0..400).map(|n| harness.clone_file(source, &format!("{n}")).unwrap()).collect();
    harness.close(source);
    harness.put(ROOT, "rest", &vec![0; 20 * MIB as usize]).and(harness.sync_all()).unwrap();
    let _ = harness.put(ROOT, "filler", &vec![0; 64 * MIB as usize]);
    (0..).find(|n| harness.put(ROOT, &format!("crumb{n}"), &[1; 4096]).is_err());
    harness.sync_all().unwrap();
    clones
}

fn every_second_cluster() -> impl Iterator<Item = (u64, u64)> {
    (0..256).map(|n| (2 * n * CLUSTER + CLUSTER, CLUSTER))
}

fn delete_clones(harness: &mut Harness) {
    (0..400).for_each(|n| harness.unlink(ROOT, &format!("{n}")).unwrap());
}

#[test]
fn cuts_and_punches_that_free_nothing_are_refused_on_a_full_volume() {
    let punch = |harness: &mut Harness, handle| -> Result<()> {
        let how = Fallocate { clears: true, allocates: false, keeps_size: true };
        every_second_cluster().try_for_each(|(at, len)| {
            harness.run(|volume| volume.fallocate(handle, at..at + len, how, ROOT_USER))
        })
    };
    let cut = |harness: &mut Harness, handle| harness.cut(handle, every_second_cluster());
    for edit in [cut, punch] {
        let device = formatted(&disk("ssd", 64 * MIB));
        let mut harness = Harness::mount(device.clone(), options(64));
        let clones = full_of_clones(&mut harness);
        let refused = clones.iter().filter_map(|&clone| edit(&mut harness, clone).err());
        let refusals: Vec<Error> = refused.collect();
        assert!(refusals.len() > 390 && refusals.iter().all(|&error| error == Error::NoSpace));
        delete_clones(&mut harness);
        harness.unmount().unwrap();
        assert_clean(&*device);
    }
}

#[test]
fn a_cut_that_frees_blocks_works_on_a_full_volume() {
    let mut harness = Harness::fresh(&disk("ssd", 64 * MIB), options(64));
    let (ino, handle) = harness.create("film");
    (0..).find(|n| harness.write(handle, n * BLOCK * 16, &[0; 65536]).is_err());
    (0..).find(|n| harness.put(ROOT, &format!("crumb{n}"), b"x").is_err());
    harness.fsync(ino).and(harness.cut(handle, every_second_cluster())).unwrap();
    assert!(harness.free_bytes() > 250 * CLUSTER);
}

/// Versions that let some edits go uncharged could leave such volumes.
#[test]
fn a_volume_whose_log_has_no_room_left_is_rescued_by_deleting() {
    for (left, first) in [(0, "rest"), (0, "7"), (3 * BLOCK, "rest"), (100 * KIB, "7")] {
        let device = formatted(&disk("ssd", 64 * MIB));
        let mut harness = Harness::mount(device.clone(), options(64));
        let clones = full_of_clones(&mut harness);
        harness.volume.engine.catalog.ignores_costs = true;
        let has_room = |harness: &Harness| harness.volume.catalog().space().free_bytes() > left;
        let mut clones = clones.into_iter();
        while has_room(&harness)
            && harness.cut(clones.next().unwrap(), every_second_cluster()).is_ok()
        {}
        harness.settle();
        assert!(harness.volume.catalog().available() < -(MIB as i64));

        let mut harness = Harness::mount(device.clone(), options(64));
        harness.pass(5.0);
        assert_eq!(harness.put(ROOT, "new", b"x"), Err(Error::NoSpace));
        harness.unlink(ROOT, first).unwrap();
        harness.pass(5.0);
        (0..400)
            .filter(|n| *n != 7 || first != "7")
            .for_each(|n| harness.unlink(ROOT, &format!("{n}")).unwrap());
        let _ = harness.unlink(ROOT, "rest");
        harness.sync_all().unwrap();
        harness.pass(10.0);
        harness.put(ROOT, "new", &noise(1, 10 * MIB)).unwrap();
        harness.unmount().unwrap();
        assert_clean(&*device);
    }
}

#[test]
fn data_that_an_edit_has_shifted_needs_space_to_be_overwritten() {
    let mut harness = Harness::fresh(&disk("ssd", 64 * MIB), options(64));
    let (ino, handle) = harness.create("film");
    harness.write(handle, 0, &noise(1, 4 * MIB)).unwrap();
    harness.cut(handle, [(MIB, 1001)].into_iter()).unwrap();
    let before = harness.contents(ino).unwrap();
    super::random::fill_up(&mut harness, 0x10000);
    assert_eq!(harness.write(handle, 2 * MIB, &noise(2, MIB)), Err(Error::NoSpace));
    assert!(harness.contents(ino).unwrap() == before);
    assert_eq!(
        harness.write(handle, 0, &noise(2, MIB / 2)),
        Ok(()),
        "what lies before has not moved"
    );
}

#[test]
fn all_kinds_of_metadata_share_one_budget_of_memory() {
    let limit = 4 * MIB;
    let ways: [fn(&mut Harness, u64) -> Result<()>; 5] = [
        |harness, n| {
            let ino = harness.make(ROOT, &format!("{n}"), libc::S_IFREG)?;
            harness.run(|v| v.set_xattr(ino, b"user.a", Some(&[0; 65536]), None, ROOT_USER))
        },
        |harness, n| harness.make(ROOT, &format!("{n}"), libc::S_IFDIR).map(drop),
        |harness, n| harness.link(2, ROOT, format!("{n:0255}").as_bytes()),
        |harness, n| harness.write(HandleId(0), 2 * MIB + n * 2 * BLOCK, b"x"),
        |harness, n| {
            harness
                .run(|v| {
                    v.clone_range(
                        (HandleId(0), FileOffset::START),
                        (HandleId(0), FileOffset(2 * MIB + 2 * n)),
                        1,
                        ROOT_USER,
                    )
                })
                .map(drop)
        },
    ];
    for (index, add) in ways.into_iter().enumerate() {
        let options = Options { max_metadata_bytes: Some(limit), ..options(16) };
        let mut harness = Harness::fresh(&disk("ssd", 1024 * MIB), options);
        let (_, handle) = harness.create("first");
        harness.write(handle, 0, b"x").unwrap();
        let refusal = (0..100_000).find_map(|n| add(&mut harness, n).err());
        harness.sync_all().unwrap();
        let used = harness.volume.catalog().meta().memory_bytes();
        assert_eq!(refusal, Some(Error::NoSpace), "way {index}");
        assert!((limit * 9 / 10..limit * 51 / 50).contains(&used), "way {index} took {used}");
        assert_eq!(harness.unlink(ROOT, "first"), Ok(()));
    }
}

#[test]
fn a_low_file_limit_keeps_attributes_within_bounds_too() {
    let mut harness =
        Harness::fresh(&disk("ssd", 4096 * MIB), Options { max_files: 400, ..options(16) });
    let inos: Vec<_> =
        (0..300).map(|n| harness.make(ROOT, &format!("{n}"), libc::S_IFREG).unwrap()).collect();
    let places = inos.iter().flat_map(|&ino| (0..16).map(move |n| (ino, format!("user.{n}"))));
    let set = |(ino, name): (_, String)| {
        harness.run(|v| v.set_xattr(ino, name.as_bytes(), Some(&[0; 65536]), None, ROOT_USER)).err()
    };
    assert_eq!(places.into_iter().find_map(set), Some(Error::NoSpace));
    assert!(harness.volume.catalog().meta().memory_bytes() < 17 * MIB);
}

#[test]
fn a_flood_of_small_files_is_written_in_batches_and_takes_little_memory() {
    let ssd = disk("ssd", 256 * MIB);
    let mut harness = Harness::fresh(&ssd, options(1024)).timed(&ssd);
    let put = |number| {
        harness.pass(1e-4);
        harness.put(ROOT, &format!("{number}.jpg"), &noise(number, 3000)).unwrap()
    };
    let files: Vec<_> = (0..5000).map(put).collect();
    let peak = harness.volume.engine().cache.buffers().totals().1;
    assert!(peak < 8 * MIB, "{peak}");
    let mut harness = Harness::mount(harness.into_image(), options(64));
    assert!((0..).zip(files).all(|(n, ino)| harness.contents(ino).unwrap() == noise(n, 3000)));
}
