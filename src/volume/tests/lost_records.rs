//! A repair after lost log blocks never gives one file's bytes to another.

use super::corruption::{check, metadata, repair_and_use};
use super::harness::*;
use super::model::observe;
use super::soak;
use crate::base::{DiskAddress, MIB};
use crate::device::memory::MemoryDevice;
use crate::format::{Ino, Kind, ROOT};
use crate::fsck::Problem;
use std::sync::Arc;

/// Every byte of a file says whose it is.
fn mark(ino: Ino) -> u8 {
    1 + (ino % 255) as u8
}

/// Files come, shrink and go on a volume so full that their space is used again at once.
fn churned(seed: u64) -> Arc<MemoryDevice> {
    let (device, mut rng) = (formatted(&disk("ssd", 32 * MIB)), fastrand::Rng::with_seed(seed));
    let mut harness = Harness::mount(device.clone(), options(16));
    super::random::fill_up(&mut harness, 150_000);
    for _ in 0..14 {
        let name = rng.u8(..4).to_string();
        match harness.volume.lookup(ROOT, name.as_bytes()) {
            Ok(ino) if rng.u8(..3) == 0 => harness.truncate(ino, rng.u64(..5000)).unwrap(),
            Ok(_) => harness.unlink(ROOT, &name).unwrap(),
            Err(_) => {
                let (ino, handle) = harness.create(&name);
                let _ = harness.write(handle, 0, &vec![mark(ino); rng.usize(1..70_000)]);
                harness.close(handle);
            }
        }
        harness.sync_all().unwrap();
    }
    harness.unmount().unwrap();
    device
}

fn shows_foreign_bytes(device: &Arc<MemoryDevice>) -> bool {
    let mut harness = repair_and_use(device);
    let mut files = observe(&harness).into_iter().filter(|(_, node)| node.kind == Kind::File);
    files.any(|(ino, _)| {
        // The file that fills the volume has no data.
        harness.volume.stat(ino).unwrap().attrs.size < MIB
            && harness.contents(ino).unwrap().iter().any(|&byte| byte != 0 && byte != mark(ino))
    })
}

#[test]
fn any_two_lost_blocks_leave_every_file_with_only_its_own_bytes() {
    for seed in soak(3) {
        let image = churned(seed);
        let pairs = metadata(&image).1;
        for (first, second) in (0..pairs.len()).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let damaged = image.fork();
            [pairs[first], pairs[second]]
                .concat()
                .iter()
                .for_each(|&at| damaged.patch(DiskAddress(at.0), b"lost"));
            assert!(!shows_foreign_bytes(&damaged), "seed {seed}, blocks {first} and {second}");
        }
    }
}

#[test]
fn a_longer_loss_is_not_vouched_for() {
    let image = churned(0);
    for run in metadata(&image).1.windows(4) {
        let damaged = image.fork();
        run.concat().iter().for_each(|&at| damaged.patch(DiskAddress(at.0), b"lost"));
        assert!(check(&*damaged).problems.contains(&Problem::Unverified));
    }
}
