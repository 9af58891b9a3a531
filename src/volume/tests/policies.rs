//! Policies on a volume of several disks: where data goes, how it moves, and what fits.

use super::bay::*;
use super::edits::splice;
use super::harness::*;
use super::members::{assert_films, put_films};
use crate::base::{DiskAddress, Error, KIB, MIB};
use crate::device::{BLOCK, Device, Mechanics, memory::MemoryDevice};
use crate::edit::splice::Replacement;
use crate::format::{Ino, Policy, ROOT, Striping};
use crate::volume::{Options, attrs::Changes};
use std::{collections::BTreeSet, rc::Rc};

const INTERLEAVED: Policy = Policy::new(1, Striping::Stripe(1));
const GOLDEN: [&[u8]; 2] = [
    include_bytes!("../../../tests/golden/format2-members.blocks"),
    include_bytes!("../../../tests/golden/format3-members.blocks"),
];

fn volume(mibs: &[u64], policy: Policy) -> Harness {
    Harness::of_disks(&Vec::from_iter(mibs.iter().map(|&mib| tiny(mib, 100e6))), policy)
}

/// The fewest copies that any block of the file has, and the disks that it is read from.
fn lie_of(harness: &Harness, ino: Ino) -> (usize, usize) {
    let size = harness.volume.stat(ino).unwrap().attrs.size;
    let copies: Vec<_> =
        (0..size).step_by(64 << 10).map(|offset| harness.copies_of(ino, offset)).collect();
    (
        copies.iter().map(Vec::len).min().unwrap(),
        BTreeSet::from_iter(copies.iter().map(|legs| legs[0].0)).len(),
    )
}

fn directory(harness: &mut Harness, name: &str, policy: Policy) -> Ino {
    let dir = harness.make(ROOT, name, libc::S_IFDIR).unwrap();
    harness.set_policy(dir, policy).unwrap();
    dir
}

#[test]
fn a_policy_is_inherited_stored_and_followed_by_existing_files() {
    let mut harness = volume(&[256; 3], Policy::default());
    let top = harness.make(ROOT, "top", libc::S_IFDIR).unwrap();
    let inner = harness.make(top, "inner", libc::S_IFDIR).unwrap();
    let (inside, outside) =
        (put_films(&mut harness, inner, 2, 20 * MIB), put_films(&mut harness, ROOT, 1, 20 * MIB));
    for (policy, lie) in
        [(MIRRORED, (2, 1)), (Policy { copies: 3, ..INTERLEAVED }, (3, 3)), (INTERLEAVED, (1, 3))]
    {
        harness.set_policy(top, policy).unwrap();
        harness.pass(0.3);
        let checkpoints = harness.volume.catalog().journal().checkpoints();
        while harness.volume.catalog().journal().checkpoints() == checkpoints {
            harness.run(|volume| volume.change(ROOT, Changes::default())).unwrap();
        }
        harness = Harness::mount_disks(
            harness.cut_power(&mut fastrand::Rng::with_seed(1)),
            bay_options(),
        )
        .unwrap();
        harness.await_whole();
        inside.iter().for_each(|&ino| assert_eq!(lie_of(&harness, ino), lie, "{policy}"));
        assert_eq!(lie_of(&harness, outside[0]), (1, 1));
        assert_films(&mut harness, &inside);
    }
    assert_clean(&joined(&harness.into_disks()).unwrap());
}

#[test]
fn data_that_comes_under_a_policy_gets_its_copies() {
    let mut harness = volume(&[128; 3], Policy::default());
    let safe = directory(&mut harness, "safe", MIRRORED);
    let films = put_films(&mut harness, ROOT, 3, 4 * MIB);
    let (source, pasted) =
        (harness.open(films[0], false), harness.make(safe, "pasted", libc::S_IFREG).unwrap());
    let (target, source_token) =
        (harness.open(pasted, true), harness.volume.token(source).unwrap());
    let start = crate::base::FileOffset::START;
    assert_eq!(
        harness.run(|v| v.clone_range((source, start), (target, start), MIB, ROOT_USER)),
        Err(Error::Unsupported)
    );
    splice(
        &mut harness,
        target,
        Replacement { source: source_token, length: 4 * MIB, ..Replacement::default() },
    )
    .unwrap();
    assert_eq!(lie_of(&harness, pasted).0, 2);
    assert!(harness.contents(pasted) == harness.contents(films[0]));

    harness
        .rename_as((ROOT, b"film1"), (safe, b"moved"), crate::volume::names::RenameMode::Replace)
        .unwrap();
    harness.link(films[2], safe, b"linked").unwrap();
    harness.await_whole();
    assert_eq!([0, 1, 2].map(|film| lie_of(&harness, films[film]).0), [1, 2, 2]);
}

#[test]
fn the_copies_of_a_disks_files_lie_on_all_the_others() {
    let mut harness = volume(&[512; 4], MIRRORED);
    let films = put_films(&mut harness, ROOT, 24, 17 * MIB);
    let pairs: BTreeSet<Vec<u8>> = films
        .iter()
        .map(|&ino| harness.copies_of(ino, 0).iter().map(|copy| copy.0).collect())
        .collect();
    assert!(pairs.len() >= 10, "{pairs:?}");
}

#[test]
fn unlike_disks_fill_up_and_keep_every_promise() {
    for (mibs, policy, least) in [
        (&[256, 128, 128][..], MIRRORED, 215),
        (&[64, 256], MIRRORED, 45),
        (&[128, 128, 128], MIRRORED, 160),
        (&[64, 200, 90], Policy::default(), 300),
        (&[64, 200, 90], INTERLEAVED, 300),
    ] {
        let mut harness = volume(mibs, policy);
        let free = harness.free_bytes();
        for _ in 0..2 {
            let (mut rng, mut films) = (fastrand::Rng::with_seed(1), Vec::new());
            let mut bytes: u64 = 0;
            for number in 0_u32.. {
                let ino = harness.make(ROOT, &number.to_string(), libc::S_IFREG).unwrap();
                let (handle, data) = (
                    harness.open(ino, true),
                    noise(ino, if rng.bool() { 9 * KIB } else { rng.u64(1..20) * MIB }),
                );
                let written = (0..)
                    .step_by(MIB as usize)
                    .zip(data.chunks(MIB as usize))
                    .try_for_each(|(at, chunk)| {
                        harness.write(handle, at, chunk).map(|()| bytes += chunk.len() as u64)
                    });
                harness.close(handle);
                films.push(ino);
                if written == Err(Error::NoSpace) {
                    break;
                }
            }
            harness.sync_all().unwrap();
            assert!(
                bytes > least * MIB && bytes.abs_diff(free) < free / 12,
                "{policy}: {bytes} of {free}"
            );
            films.pop_if(|ino| harness.volume.stat(*ino).unwrap().attrs.size == 0);
            assert_films(&mut harness, &films);
            films.iter().for_each(|&ino| {
                assert_eq!(
                    lie_of(&harness, ino).0.min(policy.copies.into()),
                    usize::from(policy.copies)
                )
            });
            (0..=films.len()).for_each(|number| _ = harness.unlink(ROOT, &number.to_string()));
            harness.pass(30.0);
            assert!(
                harness.free_bytes().abs_diff(free) < free / 20,
                "{} of {free}",
                harness.free_bytes()
            );
        }
    }
}

#[test]
fn a_policy_that_the_disks_cannot_serve_is_refused() {
    let reason =
        |harness: &mut Harness, policy| harness.set_policy(ROOT, policy).unwrap_err().to_string();
    assert!(
        reason(&mut Harness::fresh(&tiny(64, 1e8), options(16)), MIRRORED)
            .contains("too few disks")
    );
    let mut harness = volume(&[64, 64], Policy::default());
    assert!(reason(&mut harness, Policy::new(1, Striping::Stripe(3))).contains("too few disks"));
    put_films(&mut harness, ROOT, 4, 17 * MIB);
    assert!(reason(&mut harness, MIRRORED).contains("would not fit; delete "));
}

fn golden_names() -> [(&'static str, Policy); 3] {
    [
        ("whole", Policy::new(1, Striping::Whole)),
        ("mirrored", MIRRORED),
        ("striped", Policy::new(2, Striping::Stripe(3))),
    ]
}

/// Not zero only in a few blocks, so that the image is small.
pub fn golden_film() -> Vec<u8> {
    let mut film = vec![0; 5 * MIB as usize];
    film.iter_mut().step_by(700_001).zip(1..).for_each(|(byte, mark)| *byte = mark);
    film
}

/// Three disks, the last of which has missed a write.
fn write_golden() -> Vec<u8> {
    let mut harness = volume(&[64; 3], Policy::default());
    for (name, policy) in golden_names() {
        let dir = directory(&mut harness, name, policy);
        harness.put(dir, "film", &golden_film()).and(harness.sync_all()).unwrap();
    }
    let mut disks = harness.into_disks();
    let away = disks.pop().unwrap();
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    let striped = harness
        .volume
        .lookup(ROOT, b"striped")
        .and_then(|dir| harness.volume.lookup(dir, b"film"))
        .unwrap();
    let handle = harness.open(striped, true);
    harness.write(handle, 0, &golden_film()).unwrap();
    packed(harness.into_disks().into_iter().chain([away]))
}

/// An entry is a disk's index, an address and a block.
pub fn packed(disks: impl IntoIterator<Item = Rc<Disk>>) -> Vec<u8> {
    let entries = disks.into_iter().zip(0..).flat_map(|(disk, index): (_, u8)| {
        let entry = move |at: DiskAddress, block: &[u8]| {
            [&[index][..], &at.0.to_le_bytes(), block].concat()
        };
        disk.faulty
            .live
            .find(b"")
            .into_iter()
            .flat_map(move |at| entry(at, &disk.faulty.read_at(at, BLOCK).unwrap()))
    });
    entries.collect()
}

pub fn unpacked(bytes: &[u8], disks: &[Mechanics]) -> Vec<Rc<Disk>> {
    let images = Vec::from_iter(disks.iter().map(|disk| MemoryDevice::new(disk.bytes)));
    for entry in bytes.chunks(9 + BLOCK as usize) {
        images[usize::from(entry[0])]
            .patch(DiskAddress(u64::from_le_bytes(entry[1..9].try_into().unwrap())), &entry[9..]);
    }
    images.iter().zip(disks).map(|(image, disk)| Disk::over(image, disk)).collect()
}

fn assert_golden(bytes: &[u8]) {
    let disks = unpacked(bytes, &vec![tiny(64, 100e6); 3]);
    assert_clean(&joined(&disks).unwrap());
    let looked =
        Harness::mount_disks(twins(&disks), Options { read_only: true, ..bay_options() }).unwrap();
    assert!(looked.report(2).unwrap().stale_bytes > 0);
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    harness.await_whole();
    for (name, policy) in golden_names() {
        let film = harness
            .volume
            .lookup(ROOT, name.as_bytes())
            .and_then(|dir| harness.volume.lookup(dir, b"film"))
            .unwrap();
        assert_eq!(harness.volume.catalog().meta().policy(film), policy);
        assert_eq!(
            lie_of(&harness, film),
            (policy.copies.into(), if name == "striped" { 3 } else { 1 })
        );
        assert!(harness.contents(film).unwrap() == golden_film());
    }
    assert_eq!(harness.scrub(), [].into());
}

#[test]
fn the_golden_images_of_several_disks_open_whole() {
    GOLDEN.into_iter().for_each(assert_golden);
}

/// `CMFS_WRITE_GOLDEN_MEMBERS=path` keeps it.
#[test]
fn several_disks_written_today_hold_the_same() {
    let bytes = write_golden();
    std::env::var_os("CMFS_WRITE_GOLDEN_MEMBERS")
        .iter()
        .for_each(|path| std::fs::write(path, &bytes).unwrap());
    assert_golden(&bytes);
}
