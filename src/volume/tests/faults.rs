//! A device that returns errors, or stops answering.

use super::crashes::after_cut;
use super::harness::*;
use crate::base::{DiskAddress, Error, FileOffset, MIB, Moment};
use crate::device::{Access, BLOCK, faulty::FaultyDevice};
use crate::engine::Next;
use crate::engine::{Engine, sync::Sync};
use crate::format::{Ino, ROOT, Superblock};
use crate::volume::{Options, upkeep::Remount, write::Write};
use std::sync::Arc;

const EVERYWHERE: std::ops::Range<DiskAddress> = DiskAddress::START..DiskAddress(u64::MAX);

fn faulty() -> (Arc<FaultyDevice>, Harness) {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 256 * MIB)));
    (device.clone(), Harness::mount(device, options(64)))
}

#[test]
fn a_bad_sector_fails_only_the_reads_that_touch_it() {
    for reserves in [false, true] {
        let ((device, mut harness), data) = (faulty(), noise(1, 6 * MIB));
        let ino = harness.put(ROOT, "film", &data).unwrap();
        harness.sync_all().unwrap();
        let bad = harness.volume.catalog().extents(ino)[0].address() + 3 * MIB;
        device.fail(Access::Read, bad..bad + 1);
        let handle = harness.open(ino, false);
        assert!(!reserves || harness.reserve(handle, MIB, false).is_ok());
        for offset in (0..6 * MIB).step_by(BLOCK as usize) {
            let expected = if offset == 3 * MIB {
                Err(Error::Io)
            } else {
                Ok(data[offset as usize..][..BLOCK as usize].to_vec())
            };
            assert!(harness.read(handle, offset, BLOCK) == expected, "at {offset}");
        }
    }
}

fn address_of(harness: &Harness, ino: Ino) -> u64 {
    harness.volume.catalog().extents(ino)[0].address().0
}

fn state(harness: &Harness) -> (String, String) {
    let status = harness.volume.status(ROOT_USER);
    (status.state, status.failure.unwrap_or_default())
}

/// Unmounts, and mounts again with the faults that the device has.
fn remount(device: &Arc<FaultyDevice>, harness: Harness) -> Harness {
    harness.unmount().unwrap();
    assert_whole(&**device);
    Harness::mount(device.clone(), options(64))
}

#[test]
fn data_that_meets_unwritable_sectors_goes_elsewhere() {
    for (size, scratch) in [(3000, 1), (3 * MIB, 1), (3000, 10 * MIB), (3 * MIB, 40 * MIB)] {
        let (device, mut harness) = faulty();
        let first = harness.put(ROOT, "first", &noise(99, size)).unwrap();
        harness.sync_all().unwrap();
        let (worn, free) = (address_of(&harness, first) + size + 2 * BLOCK, harness.free_bytes());
        device.fail(Access::Write, DiskAddress(worn)..DiskAddress(worn + scratch));
        let record = |n: u64| {
            let ino = harness.put(ROOT, &format!("{n}"), &noise(n, size)).unwrap();
            harness.fsync(ino).map(|()| ino).unwrap()
        };
        let inos: Vec<Ino> = (0..20).map(record).collect();
        let errors = harness.volume.status(ROOT_USER).disk.errors;
        assert!((1..=if scratch == 1 { 1 } else { 100 }).contains(&errors), "{errors} errors");
        assert!(free - harness.free_bytes() <= 20 * (size + 2 * BLOCK) + 2 * scratch + 8 * BLOCK);
        let mut harness = remount(&device, harness);
        (0..)
            .zip(inos)
            .for_each(|(n, ino)| assert!(harness.contents(ino).unwrap() == noise(n, size)));
    }
}

#[test]
fn an_overwrite_of_a_worn_sector_moves_only_that_page() {
    let ((device, mut harness), mut data) = (faulty(), noise(1, MIB));
    let (ino, handle) = harness.create("database");
    harness.write(handle, 0, &data).and(harness.fsync(ino)).unwrap();
    let worn = address_of(&harness, ino) + 8 * BLOCK;
    device.fail(Access::Write, DiskAddress(worn)..DiskAddress(worn + 1));
    data[100..90_100].copy_from_slice(&noise(2, 90_000));
    harness.write(handle, 100, &data[100..90_100]).and(harness.fsync(ino)).unwrap();
    assert_eq!(harness.volume.catalog().extents(ino).len(), 3);
    assert!(after_cut(&device, 1).contents(ino).unwrap() == data);
}

#[test]
fn new_bytes_in_a_block_that_cannot_be_read_are_kept_and_the_rest_stays_an_error() {
    let ((device, mut harness), mut data) = (faulty(), noise(1, 3 * BLOCK));
    let ino = harness.put(ROOT, "index", &data).unwrap();
    harness.sync_all().unwrap();
    let (bad, handle) = (address_of(&harness, ino) + BLOCK, harness.open(ino, true));
    device.fail(Access::Read, DiskAddress(bad)..DiskAddress(bad + 1));
    harness.write(handle, BLOCK + 100, b"new").and(harness.fsync(ino)).unwrap();
    let mut harness = remount(&device, harness);
    let handle = harness.open(ino, false);
    assert_eq!(harness.read(handle, BLOCK + 100, 3).unwrap(), b"new");
    assert_eq!(harness.read(handle, BLOCK, 100), Err(Error::Io));
    harness.close(handle);
    device.heal();
    harness.pass(3601.0);
    data[BLOCK as usize + 100..][..3].copy_from_slice(b"new");
    assert!(harness.contents(ino).unwrap() == data);
}

#[test]
fn the_log_and_the_superblocks_outlive_worn_sectors() {
    for (copy, superblock) in [(0, 0), (1, 16 * MIB)] {
        let (device, mut harness) = faulty();
        let worn = harness.volume.catalog().journal().writer().tail.address(copy);
        device.fail(Access::Write, worn..worn + 1);
        device.fail(Access::Write, DiskAddress(superblock)..DiskAddress(superblock + 1));
        for round in 0..3 {
            let ino = harness.put(ROOT, &format!("{round}"), b"kept").unwrap();
            harness.fsync(ino).unwrap();
            assert_eq!(after_cut(&device, round).contents(ino).unwrap(), b"kept");
            harness = remount(&device, harness);
        }
        let problems = crate::fsck::check(&*device, &mut |_| {}).unwrap().problems;
        assert_eq!(problems, [], "a checkpoint leaves the single copy behind");
    }
}

#[test]
fn a_log_that_is_worn_in_both_copies_starts_anew_at_the_next_mount() {
    let (device, mut harness) = faulty();
    let ino = harness.put(ROOT, "kept", b"old").unwrap();
    harness.sync_all().unwrap();
    let tail = harness.volume.catalog().journal().writer().tail;
    (0..2).for_each(|copy| device.fail(Access::Write, tail.address(copy)..tail.address(copy) + 1));
    harness.make(ROOT, "new", libc::S_IFDIR).unwrap();
    assert_eq!(harness.fsync(ROOT), Err(Error::Io));
    assert_eq!(state(&harness).1, "neither copy of the journal can be written");
    assert_eq!(
        (harness.fsync(ROOT), harness.unlink(ROOT, "kept")),
        (Err(Error::Io), Err(Error::ReadOnly))
    );
    assert_eq!(harness.contents(ino).unwrap(), b"old");
    assert_eq!(harness.unmount(), Err(Error::Io));
    let mut harness = Harness::mount(device.clone(), options(64));
    harness.make(ROOT, "new", libc::S_IFDIR).unwrap();
    assert_eq!(remount(&device, harness).contents(ino).unwrap(), b"old");
}

/// A volume with a good file, and a draft whose data has no sound block to go to.
fn with_lost_draft() -> (Arc<FaultyDevice>, Harness, Ino, Ino) {
    let (device, mut harness) = faulty();
    let good = harness.put(ROOT, "good", b"safe").unwrap();
    let (draft, handle) = harness.create("draft");
    harness.preallocate(handle, 8 * MIB).unwrap();
    super::random::fill_up(&mut harness, 0x10000);
    harness.sync_all().unwrap();
    let worn = address_of(&harness, draft);
    device.fail(Access::Write, DiskAddress(worn)..DiskAddress(worn + 8 * MIB));
    harness.write(handle, 0, &noise(1, 2 * MIB)).unwrap();
    harness.close(handle);
    (device, harness, good, draft)
}

#[test]
fn a_file_whose_data_cannot_be_written_does_not_replace_a_good_one() {
    let (device, mut harness, good, _) = with_lost_draft();
    assert_eq!(harness.rename("draft", "good"), Err(Error::Io));
    assert_eq!(harness.rename("draft", "good"), Err(Error::Io));
    assert_eq!(harness.unmount(), Err(Error::Io));
    assert_whole(&*device);
    let mut harness = Harness::mount(device, options(64));
    assert_eq!(harness.volume.lookup(ROOT, b"good"), Ok(good));
    assert_eq!(harness.contents(good).unwrap(), b"safe");
}

#[test]
fn a_loss_is_never_covered_by_a_later_success() {
    let (device, mut harness, good, ino) = with_lost_draft();
    assert_eq!(harness.fsync(ino), Err(Error::Io));
    device.heal();
    let handle = harness.open(ino, true);
    assert_eq!(
        (harness.fsync(ino), harness.volume.check_intact(handle)),
        (Err(Error::Io), Err(Error::Io))
    );
    assert_eq!(harness.write(handle, 0, b"more"), Err(Error::Io));
    assert_eq!(harness.contents(ino), Err(Error::Io));
    assert_eq!((harness.sync_all(), harness.fsync(good)), (Err(Error::Io), Ok(())));

    harness.truncate(ino, 0).unwrap();
    assert_eq!((harness.write(handle, 0, b"anew"), harness.fsync(ino)), (Ok(()), Ok(())));
    assert_eq!(remount(&device, harness).contents(ino).unwrap(), b"anew");
}

#[test]
fn a_device_that_comes_back_gets_the_data_that_was_accepted() {
    let failures: [fn(&FaultyDevice, &mut Harness); 5] = [
        |device, _| device.fail(Access::Write, EVERYWHERE),
        |device, _| device.fail(Access::Flush, EVERYWHERE),
        |device, _| device.set_outage(Some(libc::EIO)),
        |device, _| device.set_outage(Some(libc::ENOSPC)),
        |_, harness| harness.silent_until = harness.now + 100.0,
    ];
    for fail in failures {
        let ((device, mut harness), data) = (faulty(), noise(1, 3 * MIB));
        let old = harness.put(ROOT, "old", b"old").unwrap();
        let (ino, handle) = harness.create("recording");
        harness.sync_all().and(harness.write(handle, 0, &data[..1_000_000])).unwrap();
        harness.volume.engine.cache.relieve(true);
        harness.pass(0.1);
        harness.write(handle, 1_000_000, &data[1_000_000..]).unwrap();
        fail(&device, &mut harness);
        assert_eq!(
            (harness.fsync(ino), harness.rename("recording", "old")),
            (Err(Error::Io), Err(Error::Io))
        );
        assert_eq!(
            (state(&harness).0.as_str(), harness.write(handle, 0, b"x")),
            ("failed", Err(Error::Io))
        );
        harness.pass(5.0);
        device.heal();
        device.set_outage(None);
        harness.pass(50.0);
        assert_eq!(state(&harness).0, "writable");
        assert_eq!(harness.volume.catalog().space().retired_bytes(), 0);
        let mut survivor = after_cut(&device, 1);
        assert!(
            survivor.contents(ino).unwrap() == data && survivor.contents(old).unwrap() == b"old"
        );
    }
}

#[test]
fn a_device_that_takes_no_writes_is_still_read() {
    let (device, mut harness) = faulty();
    let ino = harness.put(ROOT, "kept", b"old").unwrap();
    harness.sync_all().unwrap();
    device.fail(Access::Write, EVERYWHERE);
    harness.make(ROOT, "new", libc::S_IFDIR).unwrap();
    assert_eq!(
        (harness.fsync(ROOT), harness.unlink(ROOT, "kept")),
        (Err(Error::Io), Err(Error::Io))
    );
    assert_eq!(harness.contents(ino).unwrap(), b"old");
    assert_eq!(harness.unmount(), Err(Error::Io));
    assert_clean(&*device);
}

#[test]
fn a_read_works_again_once_the_device_does() {
    let (device, mut harness) = faulty();
    let ino = harness.put(ROOT, "film", b"frames").unwrap();
    harness.sync_all().unwrap();
    let handle = harness.open(ino, false);
    device.set_outage(Some(libc::EIO));
    assert_eq!(harness.read(handle, 0, 6), Err(Error::Io));
    device.set_outage(None);
    harness.pass(1.0);
    assert_eq!(harness.read(handle, 0, 6).unwrap(), b"frames");
}

#[test]
fn a_device_that_comes_back_without_its_cache_gets_the_writes_again() {
    let (device, mut harness) = faulty();
    let old = harness.put(ROOT, "secret", &noise(1, MIB)).unwrap();
    let place = harness.sync_all().map(|()| address_of(&harness, old)).unwrap();
    harness.unlink(ROOT, "secret").unwrap();
    harness.pass(5.0);
    let (ino, handle) = harness.create("new");
    harness.fsync(ino).and(harness.write(handle, 0, &noise(2, MIB))).unwrap();
    harness.volume.engine.cache.relieve(true);
    while harness.volume.engine.pool.members()[&0].cached.is_empty() {
        harness.step_until(harness.now + 0.01);
    }
    assert_eq!(harness.volume.engine.pool.members()[&0].cached[0].bytes.start, place);
    device.set_outage(Some(libc::EIO));
    device.lose_cache();
    assert_eq!(harness.fsync(ino), Err(Error::Io));
    device.set_outage(None);
    harness.pass(5.0);
    assert_eq!(harness.fsync(ino), Ok(()));
    assert!(after_cut(&device, 1).contents(ino).unwrap() == noise(2, MIB));
}

#[test]
fn a_device_that_was_removed_is_called_gone() {
    let (device, mut harness) = faulty();
    let (ino, handle) = harness.create("recording");
    harness.fsync(ino).and(harness.write(handle, 0, &noise(1, MIB))).unwrap();
    device.set_outage(Some(libc::ENODEV));
    assert_eq!(
        (harness.fsync(ino), harness.write(handle, MIB, b"x")),
        (Err(Error::Io), Err(Error::Io))
    );
    assert_eq!(state(&harness), ("failed".into(), "the device is gone".into()));
    assert_eq!(harness.unmount(), Err(Error::Io));
}

#[test]
fn a_volume_goes_read_only_and_back_with_every_cut_safe() {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 64 * MIB)));
    let mut harness = Harness::mount(device.clone(), Options { read_only: true, ..options(16) });
    assert_eq!((harness.put(ROOT, "0", b"0"), device.events()), (Err(Error::ReadOnly), 0));
    for round in 0..3 {
        harness.volume.remount_writable().unwrap();
        let (ino, mut remount) =
            (harness.put(ROOT, &format!("{round}"), b"kept").unwrap(), Remount::default());
        harness.run(|volume| volume.remount_read_only(&mut remount)).unwrap();
        let events = device.events();
        assert_eq!(
            (harness.unlink(ROOT, "0"), harness.contents(ino).unwrap()),
            (Err(Error::ReadOnly), b"kept".into())
        );
        harness.pass(100.0);
        let survivor = after_cut(&device, round);
        assert!(device.events() == events && survivor.volume.catalog().superblock().clean);
    }
    device.power_cuts(0..=device.events(), &mut fastrand::Rng::with_seed(1), |_, image| {
        assert_clean(&*image)
    });
}

#[test]
fn a_device_that_stops_answering_gives_errors_within_bounded_memory() {
    let (_, mut harness) = faulty();
    let ((ino, handle), chunk) = (harness.create("recording"), noise(1, MIB));
    let (volume, mut unanswered) = (&mut harness.volume, Vec::new());
    let (mut write, mut sync, mut offset) =
        (Write::new(handle, FileOffset::START), Sync::default(), 0);
    for second in 0..100 {
        volume.set_time(Moment(f64::from(second)));
        while volume.attempt(&mut |volume| volume.write(&mut write, &chunk)).is_ok() {
            offset += MIB;
            write = Write::new(handle, FileOffset(offset));
        }
        if let Next::Run(io) = volume.next_io() {
            unanswered.push(io);
        }
        let expected = if second <= 60 { Error::Blocked } else { Error::Io };
        assert_eq!(volume.attempt(&mut |volume| volume.sync(&mut sync, Some(ino))), Err(expected));
    }
    assert_eq!(volume.attempt(&mut |volume| volume.write(&mut write, &chunk)), Err(Error::Io));
    assert!(offset <= 64 * MIB);
    assert_eq!(volume.status(ROOT_USER).failure.unwrap(), "the device has stopped answering");
}

#[test]
fn a_read_error_at_mount_is_not_taken_for_the_end_of_the_journal() {
    let (device, mut harness) = faulty();
    let tail = harness.volume.catalog().journal().writer().tail;
    let ino = harness.put(ROOT, "synced", b"kept").unwrap();
    harness.sync_all().unwrap();
    (0..2).for_each(|copy| {
        device.fail(Access::Read, tail.address(copy)..tail.segment.ranges()[copy].end)
    });
    assert!(crate::volume::Volume::open(&alone(device.clone()), options(64)).is_err());
    assert!(!crate::fsck::check(&*device, &mut |_| {}).unwrap().problems.is_empty());
    device.heal();
    assert_eq!(Harness::mount(device, options(64)).contents(ino).unwrap(), b"kept");
}

#[test]
fn a_move_that_fails_loses_nothing() {
    let ((device, mut harness), data) = (faulty(), noise(1, 2 * MIB));
    let ino = harness.put(ROOT, "film", &data).unwrap();
    harness.sync_all().unwrap();
    let end = harness.volume.catalog().extents(ino)[0].blocks().end;
    device.fail(Access::Write, end..DiskAddress(200 * MIB));
    let Engine { cache, catalog, .. } = &mut harness.volume.engine;
    let mut rewrite = cache.begin_rewrite(catalog, ino, std::iter::once(0..MIB).collect()).unwrap();
    harness.run(|v| v.engine.cache.advance_rewrite(&mut v.engine.catalog, &mut rewrite)).unwrap();
    assert!(harness.volume.engine.pool.members()[&0].health.errors() > 0);
    assert!(harness.contents(ino).unwrap() == data && harness.fsync(ino).is_ok());
}

#[test]
fn an_edit_that_meets_an_outage_says_whether_it_was_made() {
    let ((device, mut harness), data) = (faulty(), noise(1, 3 * MIB));
    let (ino, handle) = harness.create("film");
    harness.write(handle, 0, &data).and(harness.fsync(ino)).unwrap();
    device.set_outage(Some(libc::EIO));
    let cuts = [(); 2].map(|()| harness.cut(handle, [(0, MIB)].into_iter()));
    assert_eq!(cuts, [Err(Error::NotDurable), Err(Error::Io)]);
    device.set_outage(None);
    harness.pass(1.0);
    harness.fsync(ino).unwrap();
    assert!(after_cut(&device, 1).contents(ino).unwrap() == data[MIB as usize..]);
}

#[test]
fn a_rename_or_link_that_is_tried_again_waits_for_the_data_written_since() {
    for is_nameless in [false, true] {
        let (device, mut harness) = faulty();
        harness.put(ROOT, "good", b"safe").unwrap();
        let (ino, handle) = harness.create("draft");
        assert!(!is_nameless || harness.unlink(ROOT, "draft").is_ok());
        let publish = |harness: &mut Harness| match is_nameless {
            true => harness.link(ino, ROOT, b"new"),
            false => harness.rename("draft", "good"),
        };
        harness.sync_all().and(harness.write(handle, 0, b"first")).unwrap();
        device.set_outage(Some(libc::EIO));
        assert_eq!(publish(&mut harness), Err(Error::Io));
        device.set_outage(None);
        harness.pass(5.0);
        harness.write(handle, 5, b" and second").unwrap();
        publish(&mut harness).and(harness.fsync(ROOT)).unwrap();
        assert_eq!(after_cut(&device, 1).contents(ino).unwrap(), b"first and second");
    }
}

#[test]
fn a_repair_puts_its_log_where_it_can_be_written() {
    let (image, mut harness) = faulty();
    let ino = harness.put(ROOT, "kept", b"old").unwrap();
    harness.sync_all().unwrap();
    let lost = harness.volume.catalog().journal().writer().tail;
    for name in ["lost", "later"] {
        harness.put(ROOT, name, b"").and(harness.sync_all()).unwrap();
    }
    harness.unmount().unwrap();
    (0..2).for_each(|copy| image.live.patch(lost.address(copy), b"lost"));
    let repair = |worn: &[std::ops::Range<DiskAddress>]| {
        let device = FaultyDevice::over(&image.live);
        worn.iter().for_each(|blocks| device.fail(Access::Write, blocks.clone()));
        let checked = crate::fsck::check(&*device, &mut |_| {}).unwrap();
        assert!(!checked.problems.iter().all(crate::fsck::Problem::is_harmless));
        crate::fsck::repair(&*device, checked).map(|()| device)
    };
    let start = Superblock::find(&*repair(&[]).unwrap()).unwrap().superblock.log_start;
    let (low, high) = (start.address(0), start.address(1));
    let (sectors, scratches) =
        ([low.span(1), high.span(1)], [low.span(40 * MIB), high - 40 * MIB..high + 1]);
    for worn in [&sectors[..1], &sectors[1..], &scratches] {
        let device = repair(worn).unwrap();
        assert_whole(&*device);
        assert_eq!(Harness::mount(device, options(64)).contents(ino).unwrap(), b"old");
    }
    assert!(repair(&[EVERYWHERE]).is_err());
}

#[test]
fn closing_waits_up_to_the_io_timeout_for_a_device_that_is_out() {
    // Seconds of the outage before the closing begins, and after.
    let cases = [
        (0.0, 2.0, false),
        (100.0, 55.0, false),
        (0.0, 65.0, false),
        (0.0, 1.5, true),
        (0.0, 3.0, true),
    ];
    for (before, after, refuses_reads) in cases {
        let ((device, mut harness), data) = (faulty(), noise(1, 100_000));
        let ino = harness.put(ROOT, "take", &data).unwrap();
        device.fail(Access::Write, EVERYWHERE);
        device.set_outage(refuses_reads.then_some(libc::EIO));
        harness.pass(before);
        let healed = device.clone();
        harness.alarm = Some((
            harness.now + after,
            Box::new(move || {
                healed.set_outage(None);
                healed.heal();
            }),
        ));
        let closed = harness.unmount();
        assert_eq!(
            closed,
            if after < if refuses_reads { 2.0 } else { 60.0 } { Ok(()) } else { Err(Error::Io) }
        );
        assert!(closed.is_err() || after_cut(&device, 1).contents(ino).unwrap() == data);
    }
}
