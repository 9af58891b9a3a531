//! A device that returns errors, or stops answering.

use super::harness::*;
use crate::device::faulty::FaultyDevice;
use crate::device::{Access, BLOCK};
use crate::engine::Next;
use crate::error::Error;
use crate::format::record::ROOT;
use crate::units::MIB;
use crate::volume::sync::Sync;
use crate::volume::write::Write;
use std::sync::Arc;

const EVERYWHERE: std::ops::Range<u64> = 0..u64::MAX;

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
        let bad = harness.volume.store().meta.extents(ino)[0].address() + 3 * MIB;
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

#[test]
fn a_failed_fsync_is_never_a_success_later() {
    let (device, mut harness) = faulty();
    let ((ino, handle), other) =
        (harness.create("victim"), harness.put(ROOT, "other", b"safe").unwrap());
    harness.write(handle, 0, &noise(1, MIB)).unwrap();
    harness.sync_all().unwrap();
    let address = harness.volume.store().meta.extents(ino)[0].address();
    device.fail(Access::Write, address..address + 1);
    harness.write(handle, 0, b"lost").unwrap();
    assert_eq!(harness.fsync(ino), Err(Error::Io));
    device.heal();
    assert_eq!(
        (harness.fsync(ino), harness.write(handle, MIB, b"more")),
        (Err(Error::Io), Err(Error::Io))
    );
    harness.close(handle);
    let handle = harness.open(ino, true);
    assert_eq!((harness.fsync(ino), harness.read(handle, 0, 4)), (Err(Error::Io), Err(Error::Io)));
    assert_eq!((harness.sync_all(), harness.fsync(other)), (Err(Error::Io), Ok(())));

    harness.truncate(ino, 0).unwrap();
    assert_eq!((harness.write(handle, 0, b"anew"), harness.fsync(ino)), (Ok(()), Ok(())));
    harness.unmount().unwrap();
    assert_clean(&*device);
}

#[test]
fn a_failed_journal_write_or_flush_makes_the_volume_read_only() {
    for access in [Access::Write, Access::Flush] {
        let (device, mut harness) = faulty();
        let ino = harness.put(ROOT, "kept", b"old").unwrap();
        harness.sync_all().unwrap();
        device.fail(access, EVERYWHERE);
        harness.make(ROOT, "new", libc::S_IFDIR).unwrap();
        assert_eq!(harness.fsync(ROOT), Err(Error::Io));
        device.heal();
        assert_eq!(
            (harness.fsync(ROOT), harness.unlink(ROOT, "kept")),
            (Err(Error::Io), Err(Error::ReadOnly))
        );
        assert_eq!(harness.contents(ino).unwrap(), b"old");
        assert_eq!(harness.volume.status(ROOT_USER).state, "failed");
        assert_eq!(harness.unmount(), Err(Error::Io));
        assert_clean(&*device);
    }
}

#[test]
fn a_device_that_stops_answering_gives_errors_within_bounded_memory() {
    let (_, mut harness) = faulty();
    let ((ino, handle), chunk) = (harness.create("recording"), noise(1, MIB));
    let (volume, mut unanswered) = (&mut harness.volume, Vec::new());
    let (mut write, mut sync, mut offset) = (Write::new(handle, 0), Sync::default(), 0);
    for second in 0..100 {
        volume.set_time(f64::from(second));
        while volume.attempt(&mut |volume| volume.write(&mut write, &chunk)).is_ok() {
            offset += MIB;
            write = Write::new(handle, offset);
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
    let tail = harness.volume.store().journal.writer.tail;
    let ino = harness.put(ROOT, "synced", b"kept").unwrap();
    harness.sync_all().unwrap();
    (0..2).for_each(|copy| {
        device.fail(Access::Read, tail.address(copy)..tail.segment.ranges()[copy].end)
    });
    assert!(crate::volume::Volume::open(&*device, options(64)).is_err());
    assert!(!crate::fsck::check(&*device, &mut |_| {}).unwrap().problems.is_empty());
    device.heal();
    assert_eq!(Harness::mount(device, options(64)).contents(ino).unwrap(), b"kept");
}

#[test]
fn a_move_that_fails_leaves_the_data_where_it_was() {
    let ((device, mut harness), data) = (faulty(), noise(1, 2 * MIB));
    let ino = harness.put(ROOT, "film", &data).unwrap();
    harness.sync_all().unwrap();
    let end = harness.volume.store().meta.extents(ino)[0].blocks().end;
    device.fail(Access::Write, end..200 * MIB);
    let mut rewrite =
        harness.volume.engine.store.begin_rewrite(ino, std::iter::once(0..MIB).collect());
    harness.run(|volume| volume.engine.store.advance_rewrite(&mut rewrite)).unwrap();
    assert!(harness.volume.store().io_errors > 0);
    assert!(harness.contents(ino).unwrap() == data && harness.fsync(ino).is_ok());
}
