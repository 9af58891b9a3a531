//! What real drives do: they spin down, take seconds over a bad sector, and lose their cache in a reset.

use super::actors::*;
use super::harness::*;
use crate::base::{Error, FileOffset, MIB};
use crate::device::{Access, BLOCK, faulty::FaultyDevice};
use crate::format::ROOT;
use crate::handles::OpenMode;
use crate::volume::{Options, write::Write};

#[test]
fn a_paused_player_keeps_the_disk_awake_and_an_idle_volume_does_not() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    let handle = harness.open(films[0], false);
    harness.reserve(handle, RATE, false).unwrap();
    let longest_rest = |harness: &mut Harness| {
        let rests = (0..120).map(|_| {
            harness.pass(0.25);
            harness.now - harness.volume.engine.pool.last_busy()
        });
        rests.fold(0.0, f64::max)
    };
    assert!(longest_rest(&mut harness) < 5.0);
    harness.close(handle);
    assert!(longest_rest(&mut harness) > 25.0);
}

#[test]
fn a_spin_up_is_not_a_slowdown() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    let before = harness.volume.status(ROOT_USER).capacity.rate_left_bytes_s;
    for offset in [0, 10 * MIB] {
        harness.pass(60.0);
        harness.silent_until = harness.now + 8.0;
        let handle = harness.open(films[0], false);
        harness.read(handle, offset, BLOCK).unwrap();
    }
    let status = harness.volume.status(ROOT_USER);
    assert_eq!((status.capacity.tightened, status.capacity.rate_left_bytes_s), (false, before));
}

#[test]
fn a_bad_sector_is_found_in_two_tries_and_then_remembered() {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 256 * MIB)));
    let (mut harness, data) = (Harness::mount(device.clone(), options(64)), noise(1, 6 * MIB));
    let ino = harness.put(ROOT, "film", &data).unwrap();
    harness.sync_all().unwrap();
    let bad = harness.volume.catalog().extents(ino)[0].address() + 3 * MIB + BLOCK;
    device.fail(Access::Read, bad..bad + 1);
    for reserves in [true, false, true] {
        let handle = harness.open(ino, false);
        assert!(!reserves || harness.reserve(handle, MIB, false).is_ok());
        let failed =
            (0..24).filter(|step| harness.read(handle, step * MIB / 4, MIB / 4) == Err(Error::Io));
        assert_eq!(failed.collect::<Vec<_>>(), [12]);
        harness.close(handle);
        harness.pass(1.0);
    }
    assert_eq!(device.refusals(), 2);
}

#[test]
fn a_disk_that_comes_back_from_silence_without_its_cache_gets_the_writes_again() {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 256 * MIB)));
    let mut harness = Harness::mount(device.clone(), Options { io_timeout: 2.0, ..options(64) })
        .timed(&disk("7200rpm", 256 * MIB));
    let ino = harness.put(ROOT, "take", &noise(1, 2 * MIB)).unwrap();
    while harness.volume.engine.pool.members()[&0].cached.is_empty() {
        harness.step_until(harness.now + 0.01);
    }
    device.lose_cache();
    harness.silent_until = harness.now + 5.0;
    let _ = harness.fsync(ino);
    harness.pass(10.0);
    assert_eq!(harness.fsync(ino), Ok(()));
    device.lose_cache();
    assert!(Harness::mount(device, options(64)).contents(ino).unwrap() == noise(1, 2 * MIB));
}

#[test]
fn an_append_that_waits_while_the_file_is_cut_leaves_no_hole() {
    let (mut harness, data) = (Harness::fresh(&slow_disk(), options(16)), noise(1, 4 * MIB));
    let ino = harness.put(ROOT, "log", &data).unwrap();
    let mode = OpenMode { reads: false, writes: true, appends: true };
    let (appender, editor) =
        (harness.volume.open_file(ino, mode, ROOT_USER).unwrap(), harness.open(ino, true));
    let mut write = Write::new(appender, FileOffset(4 * MIB));
    write.appends = true;
    assert_eq!(
        harness.volume.attempt(&mut |volume| volume.write(&mut write, &data)),
        Err(Error::Blocked)
    );
    harness.cut(editor, [(0, MIB)].into_iter()).unwrap();
    harness.run(|volume| volume.write(&mut write, &data)).unwrap();
    assert!(harness.contents(ino).unwrap() == [&data[MIB as usize..], &data].concat());
}

#[test]
fn one_read_error_that_passes_is_not_held_against_a_block() {
    let (device, data) = (
        crate::device::memory::MemoryDevice::new(MIB),
        &mut crate::device::Aligned::zeroed(BLOCK as usize)[..],
    );
    let error = std::io::Error::from_raw_os_error(libc::EIO);
    assert!(
        crate::device::diagnosis::failed_read(&*device, Default::default(), vec![data], &error)
            .is_ok()
    );
}
