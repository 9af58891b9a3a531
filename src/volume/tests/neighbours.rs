//! Small files that are read along with one that lies next to them.

use super::harness::*;
use crate::base::{DiskAddress, Error, GIB, Seconds};
use crate::buffers::Account;
use crate::device::{Access, faulty::FaultyDevice, memory::MemoryDevice};
use crate::format::{Ino, ROOT};
use crate::model::DiskProfile;
use std::sync::Arc;

const FILES: u64 = 200;

fn contents_of(number: u64) -> Vec<u8> {
    noise(number, 1000 + number * 37 % 9000)
}

/// An image with small files, and where each begins.
fn folder(count: u64) -> (Arc<MemoryDevice>, Vec<(Ino, DiskAddress)>) {
    let mut harness = Harness::fresh(&disk("7200rpm", GIB / 4), options(256));
    let put = |number| harness.put(ROOT, &format!("{number}.jpg"), &contents_of(number)).unwrap();
    let inos: Vec<Ino> = (0..count).map(put).collect();
    harness.sync_all().unwrap();
    let place = |ino| (ino, harness.volume.catalog().extents(ino)[0].address());
    let files = inos.into_iter().map(place).collect();
    (harness.into_image(), files)
}

fn mount(image: &Arc<MemoryDevice>) -> Harness {
    Harness::mount(image.clone(), options(256)).timed(&disk("7200rpm", GIB / 4))
}

/// How long it takes to read those files, in that order.
fn read(harness: &mut Harness, files: &[(Ino, DiskAddress)], numbers: &[u64]) -> Seconds {
    let began = harness.now;
    for &number in numbers {
        assert!(harness.contents(files[number as usize].0).unwrap() == contents_of(number));
    }
    harness.now - began
}

fn cached_bytes(harness: &Harness) -> u64 {
    harness.volume.engine().cache.buffers().used(Account::Cache)
}

#[test]
fn a_folder_takes_a_few_seeks_in_any_order() {
    let (image, files) = folder(FILES);
    let shuffled: Vec<u64> = (0..FILES).map(|number| number * 73 % FILES).collect();
    let time = read(&mut mount(&image), &files, &shuffled);
    let access = DiskProfile::of(&disk("7200rpm", GIB / 4)).mean_access();
    assert!(time < 12.0 * access, "{time}");
}

#[test]
fn one_read_in_a_patch_brings_no_other_file() {
    let (image, files) = folder(FILES);
    let mut harness = mount(&image);
    read(&mut harness, &files, &[20]);
    assert_eq!(cached_bytes(&harness), 0);
    read(&mut harness, &files, &[22]);
    assert_eq!(read(&mut harness, &files, &[19, 21, 23]), 0.0);
}

#[test]
fn they_take_a_small_share_of_the_cache_for_a_while() {
    let (image, files) = folder(3000);
    let mut harness = Harness::mount(image, options(64));
    let most = harness.volume.engine().cache.buffers().limit(Account::Cache) / 8;
    for number in (0..3000).step_by(10) {
        read(&mut harness, &files, &[number]);
        assert!(cached_bytes(&harness) <= most, "after {number}");
    }
    assert!(cached_bytes(&harness) > 0);
    harness.pass(31.0);
    assert_eq!(cached_bytes(&harness), 0);
}

#[test]
fn a_file_that_changes_afterwards_is_not_stale() {
    let (image, files) = folder(FILES);
    let mut harness = mount(&image);
    read(&mut harness, &files, &[20, 22]);
    let [written, shortened, regrown] = [21, 23, 24].map(|number| files[number].0);
    let (handle, mut expected) = (harness.open(written, true), contents_of(21));
    harness.write(handle, 5, b"new").unwrap();
    expected[5..8].copy_from_slice(b"new");
    harness.close(handle);
    harness.truncate(shortened, 10).unwrap();
    harness.truncate(regrown, 0).and_then(|()| harness.truncate(regrown, 500)).unwrap();
    let before = cached_bytes(&harness);
    harness.unlink(ROOT, "25.jpg").unwrap();
    harness.sync_all().unwrap();
    assert!(cached_bytes(&harness) < before);
    assert!(harness.contents(written).unwrap() == expected);
    assert!(harness.contents(shortened).unwrap() == contents_of(23)[..10]);
    assert!(harness.contents(regrown).unwrap() == [0; 500]);
    harness.unmount().unwrap();
    assert_whole(&*image);
}

#[test]
fn damage_in_a_neighbour_fails_only_that_file() {
    for (bad, rots) in [19, 21, 40].into_iter().flat_map(|bad| [(bad, true), (bad, false)]) {
        let (image, files) = folder(60);
        let (ino, address) = files[bad as usize];
        if rots {
            flip(&image, address);
        }
        let device = FaultyDevice::over(&image);
        if !rots {
            device.fail(Access::Read, address..address + 1);
        }
        let mut harness = Harness::mount(device, options(256));
        let others: Vec<u64> = [20, 22].into_iter().chain(0..60).filter(|&n| n != bad).collect();
        read(&mut harness, &files, &others);
        assert_eq!(harness.contents(ino), Err(Error::Io), "{bad}, {rots}");
    }
}
