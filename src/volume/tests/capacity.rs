//! Filling, emptying, compacting and growing a volume.

use super::harness::*;
use crate::base::{DiskAddress, Error, FileOffset, GIB, MIB, Moment};
use crate::edit::ranges::Fallocate;
use crate::format::ROOT;
use crate::volume::Options;
use crate::volume::members::Grow;

/// Returns how many whole files fit.
fn fill(harness: &mut Harness, size: usize) -> u64 {
    let data = vec![0; size];
    let count = (0..)
        .take_while(|number| harness.put(ROOT, &format!("segment-{number:06}.ts"), &data).is_ok())
        .count();
    let _ = harness.unlink(ROOT, &format!("segment-{count:06}.ts"));
    count as u64
}

fn empty(harness: &mut Harness, numbers: impl Iterator<Item = u64>) {
    numbers.for_each(|number| harness.unlink(ROOT, &format!("segment-{number:06}.ts")).unwrap());
}

#[test]
fn one_volume_fills_with_files_of_any_size_in_turn() {
    let device = formatted(&disk("7200rpm", GIB));
    let mut harness = Harness::mount(device.clone(), options(64));
    for size in [5_000_000, 60_000, 40_000_000] {
        let count = fill(&mut harness, size);
        let share = (count * size as u64) as f64 / GIB as f64;
        println!("{size}-byte files fill {:.1}%", share * 100.0);
        assert!(share >= 0.93);
        empty(&mut harness, 0..count);
    }
    harness.unmount().unwrap();
    assert_clean(&*device);
}

#[test]
fn a_3000_byte_file_costs_at_most_5500_bytes() {
    let mut harness = Harness::fresh(&disk("7200rpm", 256 * MIB), options(64));
    let cost = 256 * MIB / fill(&mut harness, 3000);
    println!("a 3000-byte file costs {cost} bytes");
    assert!(cost <= 5500);
}

#[test]
fn a_full_disk_refuses_the_write_keeps_the_rest_and_recovers() {
    let mut harness = Harness::fresh(&disk("7200rpm", 64 * MIB), options(64));
    harness.put(ROOT, "old", &noise(1, 20 * MIB)).unwrap();
    let ((ino, handle), chunk) = (harness.create("recording"), noise(2, 100_001));
    harness.reserve(handle, 1_000_000, true).unwrap();
    let size = (0..)
        .step_by(chunk.len())
        .find(|&offset| harness.write(handle, offset, &chunk).is_err())
        .unwrap();
    assert_eq!(harness.write(handle, size, &chunk), Err(Error::NoSpace));
    assert!(harness.free_bytes() < 2 * chunk.len() as u64);
    assert!(harness.contents(ino).unwrap() == chunk.repeat(size as usize / chunk.len()));
    assert_eq!(harness.write(handle, 0, &chunk), Ok(()), "overwriting needs no space");
    (0..).find(|number| harness.put(ROOT, &format!("{number}"), b"x").is_err());

    harness.unlink(ROOT, "old").unwrap();
    assert!(harness.free_bytes() >= 19 * MIB, "a purge loop must see the space at once");
    (0..150)
        .for_each(|step| harness.write(handle, size + step * chunk.len() as u64, &chunk).unwrap());
}

#[test]
fn a_removed_file_that_the_kernel_still_knows_counts_as_free_and_gives_way() {
    let mut harness = Harness::fresh(&disk("ssd", 64 * MIB), options(64));
    let (before, data) = (harness.free_bytes(), noise(1, 40 * MIB));
    let ino = harness.put(ROOT, "old", &data).unwrap();
    harness.sync_all().unwrap();
    harness.volume.remember(ino);
    harness.unlink(ROOT, "old").unwrap();
    assert!(harness.free_bytes() + 8192 >= before);
    assert!(
        harness.contents(ino).unwrap() == data,
        "an open that raced with the unlink finds the data"
    );
    assert!(harness.put(ROOT, "new", &data).is_ok());
}

#[test]
fn a_removed_file_counts_as_free_and_gives_way_however_far_its_writing_has_come() {
    for (steps, known) in (0..12).flat_map(|steps| [(steps, false), (steps, true)]) {
        let mut harness =
            Harness::fresh(&disk("ssd", 64 * MIB), options(1024)).timed(&disk("ssd", 64 * MIB));
        let (before, data) = (harness.free_bytes(), vec![1; 40 * MIB as usize]);
        let (ino, new) = (harness.put(ROOT, "old", &data).unwrap(), harness.create("new").1);
        (0..steps).for_each(|_| harness.step_until(Moment(f64::INFINITY)));
        if known {
            harness.volume.remember(ino);
        }
        harness.unlink(ROOT, "old").unwrap();
        assert!(before.abs_diff(harness.free_bytes()) < 65_536, "after {steps} steps");
        assert_eq!(harness.preallocate(new, before - MIB), Ok(()), "after {steps} steps");
    }
}

#[test]
fn segments_and_playlists_that_rotate_for_ever_leak_nothing() {
    let mut harness = Harness::fresh(&disk("7200rpm", 64 * MIB), options(64));
    let mut free = Vec::new();
    for number in 0..3000 {
        harness.put(ROOT, &format!("{number}.ts"), &[0; 200_000]).unwrap();
        harness.put(ROOT, "draft", format!("{number}").as_bytes()).unwrap();
        harness.rename("draft", "list").unwrap();
        let _ = harness.unlink(ROOT, &format!("{}.ts", number - 6));
        harness.pass(0.5);
        free.push(harness.free_bytes());
    }
    assert!(free[10].abs_diff(free[2999]) < 300_000, "{} became {}", free[10], free[2999]);
}

#[test]
fn a_preallocated_download_that_arrives_out_of_order_is_one_piece() {
    let (device, data) = (formatted(&disk("7200rpm", 256 * MIB)), noise(1, 20_000_003));
    let mut harness = Harness::mount(device.clone(), options(32));
    let (ino, handle) = harness.create("part");
    harness.preallocate(handle, data.len() as u64).unwrap();
    let mut pieces: Vec<(u64, &[u8])> = (0..).step_by(16_001).zip(data.chunks(16_001)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    pieces.into_iter().for_each(|(offset, piece)| harness.write(handle, offset, piece).unwrap());
    harness.link(ino, ROOT, b"done").unwrap();
    harness.unmount().unwrap();
    let mut harness = Harness::mount(device, options(32));
    assert_eq!(
        (harness.volume.lookup(ROOT, b"done"), harness.volume.catalog().extents(ino).len()),
        (Ok(ino), 1)
    );
    assert!(harness.contents(ino).unwrap() == data);
}

#[test]
fn past_the_file_limit_create_says_no_space() {
    let mut harness =
        Harness::fresh(&disk("ssd", 64 * MIB), Options { max_files: 3, ..options(16) });
    let made = ["a", "b", "c"].map(|name| harness.make(ROOT, name, libc::S_IFREG).err());
    assert_eq!(made, [None, None, Some(Error::NoSpace)]);
}

#[test]
fn compaction_returns_clusters_and_keeps_contents_and_sharing() {
    for by_itself in [false, true] {
        let device = formatted(&disk("7200rpm", 64 * MIB));
        let mut harness = Harness::mount(
            device.clone(),
            Options { compacts_by_itself: by_itself, ..options(32) },
        );
        let inos: Vec<_> = (0..)
            .map_while(|number| {
                harness.put(ROOT, &format!("segment-{number:06}.ts"), &noise(number, 9000)).ok()
            })
            .collect();
        harness.sync_all().unwrap();
        empty(&mut harness, (0..inos.len() as u64).filter(|number| number % 3 != 0));
        let (source, (_, copy)) = (harness.open(inos[0], false), harness.create("copy"));
        harness
            .run(|volume| {
                volume.clone_range(
                    (source, FileOffset::START),
                    (copy, FileOffset::START),
                    9000,
                    ROOT_USER,
                )
            })
            .unwrap();
        harness.sync_all().unwrap();
        let space = |harness: &Harness| harness.volume.status(ROOT_USER).space;
        assert!(space(&harness).free_in_clusters_bytes < 8 * MIB);
        if by_itself {
            harness.pass(30.0)
        } else {
            harness.compact()
        }
        let after = space(&harness);
        assert!(after.free_in_clusters_bytes > after.free_bytes * 9 / 10, "{after:?}");
        assert_eq!(after.shared_bytes, 3 * 4096);
        (0..).zip(inos).step_by(3).for_each(|(number, ino)| {
            assert!(harness.contents(ino).unwrap() == noise(number, 9000))
        });
        harness.unmount().unwrap();
        assert_clean(&*device);
    }
}

#[test]
fn compaction_straightens_a_scattered_file() {
    let mut harness = Harness::fresh(&disk("7200rpm", 256 * MIB), options(32));
    let ((ino, handle), data) = (harness.create("scattered"), noise(1, 4 * MIB));
    for (index, piece) in data.chunks(32_768).enumerate().rev() {
        harness
            .write(handle, index as u64 * 32_768, piece)
            .and_then(|()| harness.fsync(ino))
            .unwrap();
    }
    harness.close(handle);
    let before = harness.info(ino).unwrap();
    harness.compact();
    let after = harness.info(ino).unwrap();
    assert!(before.extent_count > 100 && after.extent_count <= 2, "{} extents", after.extent_count);
    assert!(after.highest_rate_bytes_s > 2 * before.highest_rate_bytes_s);
    assert!(harness.contents(ino).unwrap() == data);
}

#[test]
fn a_volume_grows_past_a_new_superblock() {
    let device = formatted(&disk("7200rpm", 64 * MIB));
    let mut harness = Harness::mount(device.clone(), options(32));
    let (ino, mut grow) = (harness.put(ROOT, "old", b"kept").unwrap(), Grow::default());
    device.resize(5 * GIB);
    assert_eq!(
        harness.run(|volume| volume.grow(&mut grow, &[(0, 5 * GIB)])),
        Ok(5 * GIB - 64 * MIB)
    );
    let (_, handle) = harness.create("large");
    harness.preallocate(handle, 5 * GIB - 64 * MIB).unwrap();
    harness.unmount().unwrap();
    assert_clean(&*device);
    assert_eq!(
        device.find(crate::format::superblock::MARK),
        [0, 16 * MIB, 4 * GIB].map(DiskAddress)
    );
    assert_eq!(Harness::mount(device, options(32)).contents(ino).unwrap(), b"kept");
}

/// Many commits, then a delete, which all need the log's reserve to be there.
fn assert_log_has_room(mut harness: Harness, victim: &str) {
    for _ in 0..3000 {
        harness
            .run(|volume| volume.change(ROOT, Default::default()))
            .and(harness.fsync(ROOT))
            .unwrap();
    }
    harness.unlink(ROOT, victim).and(harness.unmount()).unwrap();
}

#[test]
fn a_volume_that_grew_and_filled_keeps_room_for_its_log() {
    let (device, mut grow) = (formatted(&disk("7200rpm", 64 * MIB)), Grow::default());
    let mut harness = Harness::mount(device.clone(), options(32));
    device.resize(5 * GIB);
    harness.run(|volume| volume.grow(&mut grow, &[(0, 5 * GIB)])).unwrap();
    let (_, handle) = harness.create("large");
    (0..).find(|&less| harness.preallocate(handle, harness.free_bytes() - less * 65_536).is_ok());
    harness.unmount().unwrap();
    assert_log_has_room(Harness::mount(device, options(32)), "large");
}

#[test]
fn scattered_writes_into_a_full_preallocated_volume_keep_room_for_its_log() {
    let mut harness = Harness::fresh(&disk("7200rpm", 256 * MIB), options(1024));
    let ((ino, handle), size) = (harness.create("large"), harness.free_bytes() - 200_000);
    harness.preallocate(handle, size).unwrap();
    let failure =
        (0..size).step_by(8192).find_map(|offset| harness.write(handle, offset, &[1; 4096]).err());
    assert_eq!((failure, harness.fsync(ino)), (Some(Error::NoSpace), Ok(())));
    assert_log_has_room(harness, "large");
}

#[test]
fn a_device_that_grows_again_meanwhile_adds_only_what_the_superblock_says() {
    let (device, mut grow) = (formatted(&disk("7200rpm", 64 * MIB)), Grow::default());
    let mut harness = Harness::mount(device.clone(), options(32));
    device.resize(256 * MIB);
    assert_eq!(harness.volume.grow(&mut grow, &[(0, 128 * MIB)]), Err(Error::Blocked));
    assert_eq!(harness.run(|volume| volume.grow(&mut grow, &[(0, 256 * MIB)])), Ok(64 * MIB));
    assert!(harness.free_bytes() < 128 * MIB);
}

fn use_up_all_space(harness: &mut Harness) {
    let session = harness.create("holder").1;
    super::random::fill_up(harness, 6 * MIB);
    harness.reserve(session, 1_000_000, true).unwrap();
    (0..).step_by(4096).find(|&offset| harness.write(session, offset, &[1; 4096]).is_err());
    harness.sync_all().unwrap();
    let _ = harness.write(session, 0, b"tops up what the session holds");
    assert_eq!(harness.volume.catalog().unspoken_bytes(), 0);
}

#[test]
fn a_full_volume_lets_a_ring_be_trimmed_again_from_its_start() {
    let mut harness = Harness::fresh(&disk("7200rpm", 64 * MIB), options(64));
    let ring = harness.put(ROOT, "ring", &noise(1, 4 * MIB)).unwrap();
    let (handle, how) =
        (harness.open(ring, true), Fallocate { clears: true, allocates: false, keeps_size: true });
    harness.run(|volume| volume.fallocate(handle, 0..MIB, how, ROOT_USER)).unwrap();
    harness.sync_all().unwrap();
    use_up_all_space(&mut harness);
    for end in [MIB, MIB + 100, 2 * MIB] {
        assert_eq!(harness.run(|volume| volume.fallocate(handle, 0..end, how, ROOT_USER)), Ok(()));
    }
    assert!(harness.free_bytes() >= MIB - 8192);
}

#[test]
fn a_full_volume_overwrites_a_file_whose_clone_was_just_removed() {
    let mut harness = Harness::fresh(&disk("7200rpm", 64 * MIB), options(64));
    let ino = harness.put(ROOT, "first", &noise(1, MIB)).unwrap();
    let (handle, (_, copy)) = (harness.open(ino, true), harness.create("copy"));
    harness
        .run(|volume| {
            volume.clone_range(
                (handle, FileOffset::START),
                (copy, FileOffset::START),
                MIB,
                ROOT_USER,
            )
        })
        .unwrap();
    harness.close(copy);
    use_up_all_space(&mut harness);
    assert_eq!(harness.write(handle, 0, &noise(2, MIB)), Err(Error::NoSpace));
    harness.unlink(ROOT, "copy").unwrap();
    assert_eq!(harness.write(handle, 0, &noise(2, MIB)), Ok(()));
    assert!(harness.contents(ino).unwrap() == noise(2, MIB));
}
