//! Volumes of format 1 become format 2 at their first writable mount.

use super::golden::{FORMAT_1, assert_contents, image};
use super::harness::*;
use crate::base::{DiskAddress, MIB};
use crate::device::{BLOCK, Device, faulty::FaultyDevice};
use crate::format::{ROOT, Superblock, log_block};
use crate::fsck;
use crate::volume::{Options, Volume};

fn superblock(device: &dyn Device) -> Superblock {
    Superblock::find(device).unwrap().superblock
}

#[test]
fn reading_and_checking_leave_the_format_as_it_is() {
    let device = FaultyDevice::over(&image(FORMAT_1));
    let mut harness = Harness::mount(device.clone(), Options { read_only: true, ..options(16) });
    let film = harness.volume.lookup(ROOT, b"hard").unwrap();
    assert_eq!((harness.contents(film).unwrap().len(), harness.scrub()), (70_001, [].into()));
    assert!(harness.volume.status(ROOT_USER).scrub.uncovered_bytes > 70_000);
    harness.unmount().unwrap();
    assert_eq!(device.events(), 0);
    fsck::repair(&*device, fsck::check(&*device, &mut |_| {}).unwrap()).unwrap();
    assert_eq!(superblock(&*device).version, 1);
}

#[test]
fn an_upgrade_that_is_cut_off_at_any_write_resumes() {
    for is_clean in [false, true] {
        let old = image(FORMAT_1);
        if is_clean {
            fsck::repair(&*old, fsck::check(&*old, &mut |_| {}).unwrap()).unwrap();
        }
        let (device, mut rng) = (FaultyDevice::over(&old), fastrand::Rng::with_seed(1));
        let mut harness = Harness::mount(device.clone(), options(16));
        harness.await_sums();
        while superblock(&*device).format_at(superblock(&*device).log_start.sequence) == 1 {
            harness.run(|volume| volume.change(ROOT, Default::default())).unwrap();
        }
        harness.unmount().unwrap();
        let cuts = (0..=device.events()).flat_map(|cut| [cut; 4]);
        device.power_cuts(cuts, &mut rng, |_, image| {
            assert_clean(&*image);
            let mut harness = Harness::mount(image.clone(), options(16));
            harness.await_sums();
            harness.unmount().unwrap();
            let mut harness = Harness::mount(image.clone(), options(16));
            assert_eq!(
                (superblock(&*image).version, harness.volume.catalog().unsummed_bytes()),
                (crate::format::VERSION, 0)
            );
            assert_contents(&mut harness);
            assert_eq!(harness.scrub(), [].into());
        });
    }
}

#[test]
fn what_any_user_can_know_does_not_seal_a_log_block() {
    let device = formatted(&disk("ssd", 32 * MIB));
    let superblock = superblock(&*device);
    let mut block = device.read_at(superblock.log_start.address(0), BLOCK).unwrap();
    let (header, payload) =
        superblock.log_block(&block).map(|block| (block.header, block.payload.to_vec())).unwrap();
    log_block::encode(&mut block, superblock.salt(1), &header, &payload);
    assert!(superblock.log_block(&block).is_none());
}

#[test]
fn a_volume_with_an_unknown_read_only_feature_can_only_be_read() {
    let device = formatted(&disk("ssd", 32 * MIB));
    let mut later = superblock(&*device);
    (later.extension.read_only, later.generation) = (8, later.generation + 1);
    device.write_at(DiskAddress::START, &later.encode()).unwrap();
    let device = FaultyDevice::over(&device);
    assert!(
        Volume::open(&alone(device.clone()), options(16))
            .is_err_and(|error| error.to_string().contains("-o ro"))
    );
    assert!(fsck::repair(&*device, fsck::check(&*device, &mut |_| {}).unwrap()).is_err());
    Harness::mount(device.clone(), Options { read_only: true, ..options(16) }).unmount().unwrap();
    assert_eq!(device.events(), 0);
}
