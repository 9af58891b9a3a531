//! Damaged metadata, and images that lie.

use super::harness::*;
use super::model::{Model, observe};
use super::soak;
use crate::base::{DiskAddress, KIB, MIB};
use crate::device::{Access, BLOCK, Device, faulty::FaultyDevice, memory::MemoryDevice};
use crate::format::{Ino, ROOT, Superblock, SuperblockError, log_block, superblock};
use crate::format::{
    VERSION,
    framing::{self, Framed},
};
use crate::fsck::{self, Problem, extract::Extraction};
use crate::meta::audit::{Fault, LOST_AND_FOUND};
use crate::volume::Volume;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

/// A used volume. An odd seed leaves it as a crash would.
fn used(seed: u64) -> (Arc<MemoryDevice>, Model) {
    let device = formatted(&disk("ssd", 32 * MIB));
    let mut harness = Harness::mount(device.clone(), options(16));
    let mut model = Model::new(&harness, seed, 60 * KIB);
    (0..400).for_each(|_| _ = model.step(&mut harness));
    if seed.is_multiple_of(2) { harness.unmount() } else { harness.sync_all() }.unwrap();
    model.remounted();
    (device, model)
}

/// The superblocks, and both copies of each block of the live log.
pub fn metadata(device: &MemoryDevice) -> (Vec<DiskAddress>, Vec<[DiskAddress; 2]>) {
    let superblock = Superblock::find(device).unwrap().superblock;
    let mut pairs: Vec<(u64, [DiskAddress; 2])> = device
        .find(log_block::MARK)
        .into_iter()
        .filter_map(|address| {
            let position =
                superblock.log_block(&device.read_at(address, BLOCK).ok()?)?.header.position;
            let is_live = position.sequence >= superblock.log_start.sequence
                && position.address(0) == address;
            is_live.then(|| (position.sequence, [address, position.address(1)]))
        })
        .collect();
    pairs.sort_unstable();
    (device.find(superblock::MARK), pairs.into_iter().map(|pair| pair.1).collect())
}

fn spoil(device: &MemoryDevice, address: u64, rng: &mut fastrand::Rng) {
    let at = address + rng.u64(..BLOCK);
    match rng.u8(..3) {
        0 => device.patch(DiskAddress(address), &[0; BLOCK as usize]),
        1 => device.patch(DiskAddress(address), &noise(rng.u64(..), BLOCK)),
        _ => device.patch(
            DiskAddress(at),
            &[device.read_at(DiskAddress(address), BLOCK).unwrap()[(at - address) as usize]
                ^ 1 << rng.u8(..8)],
        ),
    }
}

pub fn check(device: &dyn Device) -> fsck::Checked {
    fsck::check(device, &mut |_| {}).unwrap()
}

/// Repairs, finds nothing the second time, mounts, and uses the volume.
pub fn repair_and_use(device: &Arc<MemoryDevice>) -> Harness {
    fsck::repair(&**device, check(&**device)).unwrap();
    assert_clean(&**device);
    let used = device.fork();
    let mut harness = Harness::mount(used.clone(), options(16));
    let _ = harness.put(ROOT, "after the repair", &noise(1, 70_000));
    harness.unmount().unwrap();
    assert_clean(&*used);
    Harness::mount(device.clone(), options(16))
}

#[test]
fn one_damaged_or_unreadable_block_costs_nothing() {
    for seed in soak(6) {
        let ((image, model), mut rng) = (used(seed), fastrand::Rng::with_seed(seed));
        let (superblocks, pairs) = metadata(&image);
        let ends = [pairs[0], pairs[pairs.len() - 1]].concat();
        for address in superblocks
            .into_iter()
            .chain(ends)
            .chain((0..94).map(|_| pairs[rng.usize(..pairs.len())][rng.usize(..2)]))
            .collect::<Vec<_>>()
        {
            let unreadable = FaultyDevice::over(&image);
            unreadable.fail(Access::Read, DiskAddress(address.0)..DiskAddress((address + 1).0));
            model.check(&mut Harness::mount(unreadable, options(16)));

            let damaged = image.fork();
            spoil(&damaged, address.0, &mut rng);
            let problems = check(&*damaged).problems;
            assert!(
                problems.iter().all(Problem::is_harmless) && (problems.len() == 1 || seed % 2 == 1),
                "{problems:?}"
            );
            model.check(&mut Harness::mount(damaged.fork(), options(16)));
            model.check(&mut repair_and_use(&damaged));
        }
    }
}

/// For each commit, the sequence numbers of its blocks and the inodes that it has records of.
fn commits(image: &MemoryDevice) -> Vec<(Range<u64>, BTreeSet<Ino>)> {
    let superblock = Superblock::find(image).unwrap().superblock;
    let (mut commits, mut payload) = (Vec::new(), Vec::new());
    for [address, _] in metadata(image).1 {
        let bytes = image.read_at(DiskAddress(address.0), BLOCK).unwrap();
        let block = superblock.log_block(&bytes).unwrap();
        payload.extend(block.payload);
        if block.header.ends_commit {
            let mut inos = BTreeSet::new();
            while let Some((Framed::Known(record), len)) = framing::decode(&payload, VERSION) {
                inos.insert(record.subject());
                payload.drain(..len);
            }
            commits.push((block.header.commit_start..block.header.position.sequence + 1, inos));
        }
    }
    commits
}

#[test]
fn worse_damage_is_repaired_also_across_a_power_cut() {
    let mut compared = 0;
    for seed in soak(6) {
        let ((image, model), mut rng) = (used(seed), fastrand::Rng::with_seed(seed));
        let ((superblocks, pairs), commits) = (metadata(&image), commits(&image));
        for round in 0..100 {
            let damaged = image.fork();
            for _ in 0..rng.u8(1..5) {
                let run =
                    pairs.iter().skip(rng.usize(..pairs.len())).take([1, 1, 3, 20][rng.usize(..4)]);
                run.flatten().for_each(|&address| spoil(&damaged, address.0, &mut rng));
            }
            spoil(&damaged, superblocks[rng.usize(..2)].0, &mut rng);
            if round % 10 == 0 {
                let interrupted = FaultyDevice::over(&damaged);
                fsck::repair(&*interrupted, check(&*interrupted)).unwrap();
                interrupted.power_cuts(0..interrupted.events(), &mut rng, |_, again| {
                    drop(repair_and_use(&again))
                });
            }
            let replay = check(&*damaged).replay;
            let is_lost = |blocks: &Range<u64>| {
                blocks.end > replay.tail.sequence
                    || replay.lost.iter().any(|lost| crate::base::ranges::overlap(lost, blocks))
            };
            let harmed: BTreeSet<&Ino> = commits
                .iter()
                .filter(|commit| is_lost(&commit.0))
                .flat_map(|commit| &commit.1)
                .collect();
            let mut harness = repair_and_use(&damaged);
            let named = observe(&harness);
            for (ino, data) in model.contents.iter().filter(|(ino, _)| !harmed.contains(ino)) {
                assert!(named.contains_key(ino) && harness.contents(*ino).unwrap() == **data);
                compared += 1;
            }
        }
    }
    assert!(compared > 500, "only {compared} files had no record lost");
}

#[test]
fn damage_inside_the_journal_is_not_taken_for_its_end() {
    let device = formatted(&disk("ssd", 32 * MIB));
    let mut harness = Harness::mount(device.clone(), options(16));
    let dir = harness.make(ROOT, "dir", libc::S_IFDIR).unwrap();
    harness.sync_all().unwrap();
    let files: Vec<_> = (0..5)
        .map(|n| {
            harness
                .put(dir, &n.to_string(), &noise(n, 9000))
                .inspect(|_| harness.sync_all().unwrap())
                .unwrap()
        })
        .collect();
    let pairs = metadata(&device).1;

    let torn = device.fork();
    pairs[pairs.len() - 1].iter().for_each(|&address| torn.patch(DiskAddress(address.0), b"torn"));
    assert_clean(&*torn);

    pairs[1].iter().for_each(|&address| device.patch(DiskAddress(address.0), b"lost"));
    let refusal = Volume::open(&alone(device.clone()), options(16)).err().unwrap().to_string();
    assert!(refusal.contains("run `cmfs fsck -f`"), "{refusal}");
    let problems = check(&*device).problems;
    assert!(problems.contains(&Problem::LogLost(1)));
    assert!(problems.iter().any(|problem| problem.to_string()
        == format!("/lost+found/#{dir}: it had no name, and is placed here")));
    let mut harness = repair_and_use(&device);
    assert!(harness.volume.lookup(ROOT, LOST_AND_FOUND).is_ok());
    (0..).zip(files).for_each(|(n, ino)| assert!(harness.contents(ino).unwrap() == noise(n, 9000)));
}

#[test]
fn a_file_whose_deletion_was_lost_does_not_show_its_successor() {
    let device = formatted(&disk("ssd", 32 * MIB));
    let mut harness = Harness::mount(device.clone(), options(16));
    let old = harness.put(ROOT, "old", &noise(1, 9000)).unwrap();
    harness.sync_all().unwrap();
    harness.unlink(ROOT, "old").unwrap();
    harness.sync_all().unwrap();
    let deletion = *metadata(&device).1.last().unwrap();
    let new = harness.put(ROOT, "new", &noise(2, 9000)).unwrap();
    harness.unmount().unwrap();
    deletion.iter().for_each(|&address| device.patch(DiskAddress(address.0), b"lost"));
    let is_cut = |p: &Problem| matches!(p, Problem::File { finding, .. } if finding.fault == Fault::ForeignBlocks(0..9000));
    assert!(check(&*device).problems.iter().any(is_cut));
    let mut harness = repair_and_use(&device);
    assert!(
        harness.contents(old).unwrap() == [0; 9000]
            && harness.contents(new).unwrap() == noise(2, 9000)
    );
}

fn mutate(bytes: &mut [u8], rng: &mut fastrand::Rng) {
    for _ in 0..rng.u8(1..6) {
        let (at, value) =
            (rng.usize(..bytes.len()), [0, 1, 2, 5, 0x2f, 0x80, 0xff, rng.u8(..)][rng.usize(..8)]);
        bytes.iter_mut().skip(at).take([1, 1, 1, 8][rng.usize(..4)]).for_each(|byte| *byte = value);
    }
}

/// Changes the log or the superblocks, and makes every checksum right again.
fn forge(image: &MemoryDevice, rng: &mut fastrand::Rng) {
    let (mut chain, (superblocks, pairs)) = (None, metadata(image));
    let (salt, mut block) = (
        Superblock::find(image).unwrap().superblock.salt(VERSION),
        image.read_at(DiskAddress::START, BLOCK).unwrap(),
    );
    if rng.u8(..4) == 0 {
        mutate(&mut block[8..400], rng);
        let checksum = crc32c::crc32c(&block[8..]);
        block[4..8].copy_from_slice(&checksum.to_le_bytes());
        return superblocks.iter().for_each(|&address| image.patch(DiskAddress(address.0), &block));
    }
    for pair in &pairs {
        let mut block = image.read_at(DiskAddress(pair[0].0), BLOCK).unwrap();
        let used = 81 + usize::from(u16::from_le_bytes([block[77], block[78]]));
        chain.iter().for_each(|chain: &[u8; 4]| block[40..44].copy_from_slice(chain));
        if rng.usize(..pairs.len()) < 3 && used > 81 {
            mutate(&mut block[if rng.u8(..8) == 0 { 8 } else { 81 }..used], rng);
        }
        let checksum = *chain.insert(crc32c::crc32c_append(salt, &block[8..]).to_le_bytes());
        block[4..8].copy_from_slice(&checksum);
        pair.iter().for_each(|&address| image.patch(DiskAddress(address.0), &block));
    }
}

#[test]
fn forged_images_break_neither_mount_nor_fsck_nor_extract() {
    let mut repaired = 0;
    for seed in soak(4) {
        let ((image, _), mut rng) = (used(seed), fastrand::Rng::with_seed(seed));
        for round in 0..250 {
            let forged = image.fork();
            forge(&forged, &mut rng);
            if let Ok(volume) = Volume::open(&alone(forged.fork()), options(16)) {
                assert!(volume.status(ROOT_USER).files > 0);
            }
            let Ok(checked) = fsck::check(&*forged, &mut |_| {}) else { continue };
            if round % 5 == 0 {
                let outside = tempfile::tempdir().unwrap();
                std::fs::create_dir(outside.path().join("out")).unwrap();
                let mut extraction = Extraction {
                    device: &*forged,
                    meta: &checked.replay.meta,
                    progress: &mut |_| {},
                    trouble: &mut |_, _| {},
                };
                extraction.run(&std::fs::File::open(outside.path().join("out")).unwrap()).unwrap();
                assert_eq!(outside.path().read_dir().unwrap().count(), 1);
            }
            if checked
                .superblock
                .check_fits(&*forged)
                .and(checked.superblock.check_writable())
                .is_ok()
                && checked.superblock.cluster_bytes == 64 * KIB
            {
                repaired += u32::from(!checked.problems.is_empty());
                observe(&repair_and_use(&forged));
            }
        }
    }
    assert!(repaired > 300, "only {repaired} forgeries were noticed");
}

#[test]
fn random_bytes_do_not_break_the_record_decoder() {
    let (mut rng, mut valid) = (fastrand::Rng::with_seed(1), 0);
    let mut meta = crate::meta::Meta::default();
    for _ in soak(300_000) {
        let mut bytes = [0; 120];
        let format = rng.u32(1..=VERSION);
        (bytes[0], bytes[1], bytes[4]) =
            (rng.u8(..16), if format == 1 { 0 } else { 116 }, rng.u8(..4));
        (0..3).for_each(|_| mutate(&mut bytes[12..], &mut rng));
        if let Some((Framed::Known(record), _)) = framing::decode(&bytes, format)
            && record.is_valid(32 * MIB)
        {
            meta.apply(&record);
            valid += 1;
        }
    }
    assert!(valid > 10_000);
}

#[test]
fn devices_that_are_not_ours_to_open_say_why() {
    let image = formatted(&disk("ssd", 64 * MIB));
    let with = |change: fn(&mut Superblock)| {
        let (copy, mut superblock) = (image.fork(), Superblock::find(&*image).unwrap().superblock);
        change(&mut superblock);
        superblock.write(&*copy).unwrap();
        Superblock::find(&*copy).map(drop)
    };
    assert!(matches!(with(|sb| sb.version = 4), Err(SuperblockError::Newer(4))));
    assert!(matches!(with(|sb| sb.incompatible = 4), Err(SuperblockError::Features(4))));
    assert!(with(|sb| sb.compatible = 4).is_ok());
    assert!(matches!(
        Superblock::find(&*MemoryDevice::new(64 * MIB)),
        Err(SuperblockError::NotCmfs)
    ));

    let reformatted = image.fork();
    reformatted.patch(DiskAddress::START, b"XFSB");
    assert!(matches!(Superblock::find(&*reformatted), Err(SuperblockError::Foreign(_))));
    image.resize(40 * MIB);
    assert!(
        Volume::open(&alone(image.clone()), options(16))
            .err()
            .unwrap()
            .to_string()
            .starts_with("truncated")
    );
}
