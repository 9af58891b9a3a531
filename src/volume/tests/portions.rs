//! Long transfers that go in portions beside a stream, on a device that fails in the middle of them.

use super::actors::{RATE, slow_disk};
use super::harness::*;
use crate::base::{Error, MIB, Moment};
use crate::device::{Access, BLOCK, Mechanics, faulty::FaultyDevice};
use crate::format::{Ino, ROOT};
use crate::meta::extents;
use crate::volume::Options;
use std::sync::Arc;

const COPY_BYTES: u64 = 12 * MIB;

/// A volume on which a stream runs, and a file on it that is not in memory.
fn beside_a_stream() -> (Arc<FaultyDevice>, Harness, Ino) {
    let disk = Mechanics { bytes: 256 * MIB, ..slow_disk() };
    let mut harness = Harness::fresh(&disk, options(64));
    let film = harness.put(ROOT, "film", &noise(1, 8 * MIB)).unwrap();
    let old = harness.put(ROOT, "old", &noise(2, COPY_BYTES)).unwrap();
    let device = FaultyDevice::over(&harness.into_image());
    let mut harness = Harness::mount(device.clone(), options(64)).timed(&disk);
    let handle = harness.open(film, false);
    harness.reserve(handle, RATE, false).unwrap();
    harness.pass(1.0);
    (device, harness, old)
}

/// Copies `data` in, and stops when so many of its transfers' portions have been issued.
fn copy_until(harness: &mut Harness, data: &[u8], portions: u64) -> Ino {
    let (wanted, began) = (harness.portions + portions, harness.now);
    let ino = harness.put(ROOT, "copy", data).unwrap();
    while harness.portions < wanted {
        harness.step_until(Moment::NEVER);
        assert!(harness.now - began < 60.0, "the copy is not written in portions");
    }
    ino
}

fn assert_survives(device: Arc<FaultyDevice>, harness: Harness, ino: Ino, data: &[u8]) {
    harness.unmount().unwrap();
    assert_whole(&*device);
    assert!(Harness::mount(device, options(64)).contents(ino).unwrap() == data);
}

#[test]
fn a_bad_sector_in_any_portion_of_a_read_fails_only_its_block() {
    let data = noise(2, COPY_BYTES);
    for bad in (6 * MIB..COPY_BYTES).step_by(173 * BLOCK as usize) {
        let (device, mut harness, old) = beside_a_stream();
        let extents = harness.volume.catalog().extents(old);
        let address = extents::clipped(extents, bad..bad + 1).next().unwrap().address();
        device.fail(Access::Read, address..address + 1);
        let (handle, portions) = (harness.open(old, false), harness.portions);
        for offset in (0..COPY_BYTES).step_by(BLOCK as usize) {
            let block = data[offset as usize..][..BLOCK as usize].to_vec();
            let expected = if offset == bad { Err(Error::Io) } else { Ok(block) };
            assert!(harness.read(handle, offset, BLOCK) == expected, "at {offset} for {bad}");
        }
        assert!(harness.portions > portions);
    }
}

#[test]
fn unwritable_sectors_in_several_portions_lose_nothing() {
    let data = noise(3, COPY_BYTES);
    let (_, mut harness, _) = beside_a_stream();
    let ino = copy_until(&mut harness, &data, 1);
    harness.fsync(ino).unwrap();
    let start = harness.volume.catalog().extents(ino)[0].address();
    for first in (0..5 * MIB).step_by(149 * BLOCK as usize) {
        let (device, mut harness, _) = beside_a_stream();
        for worn in [start + first, start + first + MIB] {
            device.fail(Access::Write, worn..worn + 1);
        }
        let ino = copy_until(&mut harness, &data, 1);
        harness.fsync(ino).unwrap();
        assert!(device.refusals() > 0);
        assert_survives(device, harness, ino, &data);
    }
}

#[test]
fn an_outage_between_two_portions_loses_nothing() {
    let data = noise(3, COPY_BYTES);
    for portions in 1..6 {
        let (device, mut harness, _) = beside_a_stream();
        let ino = copy_until(&mut harness, &data, portions);
        device.set_outage(Some(libc::EIO));
        harness.pass(5.0);
        device.set_outage(None);
        harness.pass(50.0);
        assert_eq!(harness.volume.status(ROOT_USER).state, "writable");
        assert_survives(device, harness, ino, &data);
    }
}

#[test]
fn an_unmount_between_two_portions_ends_the_write() {
    let (data, (device, mut harness, _)) = (noise(3, COPY_BYTES), beside_a_stream());
    let ino = copy_until(&mut harness, &data, 1);
    assert_survives(device, harness, ino, &data);
}

#[test]
fn a_commit_between_two_portions_exposes_nothing_unwritten() {
    let (data, (device, mut harness, old)) = (noise(3, COPY_BYTES), beside_a_stream());
    let (began, ino) = (device.events(), copy_until(&mut harness, &data, 1));
    for number in 0..8 {
        let note = harness.put(ROOT, &format!("note{number}"), b"note").unwrap();
        harness.fsync(note).unwrap();
    }
    harness.fsync(ino).unwrap();
    let (end, kept) = (device.events(), noise(2, COPY_BYTES));
    device.power_cuts(began..=end, &mut fastrand::Rng::with_seed(1), |moment, image| {
        assert_whole(&*image);
        let mut survivor = Harness::mount(image, Options { read_only: true, ..options(64) });
        let exists = survivor.volume.stat(ino).is_ok();
        let found = if exists { survivor.contents(ino).unwrap() } else { Vec::new() };
        assert!(data.starts_with(&found) && (moment < end || found == data), "at {moment}");
        assert!(survivor.contents(old).unwrap() == kept);
    });
}
