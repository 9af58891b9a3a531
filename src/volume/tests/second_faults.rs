//! A repair never makes things worse: a copy in any state that matches its sums is used, and none is
//! dropped before its replacement is whole.

use super::bay::*;
use super::harness::*;
use super::members::{assert_films, put_films};
use super::survivors::recovered;
use crate::base::{DiskAddress, Error, FileOffset, KIB, MIB};
use crate::device::{Access, BLOCK};
use crate::format::{Policy, ROOT};
use crate::pool_map::label::Label;
use crate::volume::{Options, Volume, read::Read};
use std::rc::Rc;

const FAST: f64 = 100e6;

/// Disk 1 has missed one small write, and is away.
fn mirror_with_a_stale_half() -> (Harness, Vec<crate::format::Ino>) {
    let mut harness = Harness::of_disks(&vec![tiny(4096, FAST); 2], MIRRORED);
    let small = harness.make(ROOT, "small", libc::S_IFDIR).unwrap();
    let files =
        [put_films(&mut harness, ROOT, 3, 2 * MIB), put_films(&mut harness, small, 50, 9000)];
    harness.disk(1).die();
    harness.put(ROOT, "missed", b"missed").and(harness.sync_all()).unwrap();
    harness.pass(2.0);
    (harness, files.concat())
}

#[test]
fn a_stale_half_has_all_old_files_when_the_other_dies() {
    let (mut harness, files) = mirror_with_a_stale_half();
    harness.disk(0).die();
    harness.disk(1).faulty.set_outage(None);
    assert_films(&mut harness, &files[..1]);
    harness.pass(2.0);
    assert_films(&mut harness, &files);
    let missed = harness.volume.lookup(ROOT, b"missed").unwrap();
    assert_eq!(harness.contents(missed), Err(Error::Io));
    harness.pass(3.0);

    // The daemon has written a new journal, so the half mounts for writing, and takes the other back.
    let mut disks = harness.into_disks();
    let mut harness = Harness::mount_disks(disks.split_off(1), bay_options()).unwrap();
    assert_films(&mut harness, &files);
    harness.put(ROOT, "later", b"later").unwrap();
    let mut harness =
        Harness::mount_disks([disks, harness.into_disks()].concat(), bay_options()).unwrap();
    harness.await_whole();
    assert_eq!(harness.contents(missed).unwrap(), b"missed");
}

#[test]
fn a_half_that_knows_its_journal_to_be_stale_can_be_read_but_not_written() {
    let (mut harness, files) = mirror_with_a_stale_half();
    let half = harness.disk(1);
    half.faulty.set_outage(None);
    let knows = || !Label::read(&*half.faulty.live).unwrap().member().stale().is_empty();
    while !knows() {
        harness.step_until(harness.now + 0.01);
    }
    assert!(Harness::mount_disks(vec![half.twin()], bay_options()).is_err());
    assert_eq!(recovered(&joined(&[half.twin()]).unwrap()).len(), files.len());
    let options = Options { read_only: true, ..bay_options() };
    let mut harness = Harness::mount_disks(vec![half.twin()], options).unwrap();
    assert_films(&mut harness, &files);
    assert!(harness.volume.remount_writable().is_err());
}

#[test]
fn a_power_cut_at_any_moment_of_a_mount_parts_no_disks() {
    let disks = Harness::of_disks(&vec![tiny(64, FAST); 2], MIRRORED).into_disks();
    let first = disks[0].twin();
    joined(&[first.clone(), disks[1].twin()])
        .and_then(|it| Ok(crate::device::Device::flush(&it)?))
        .unwrap();
    let other = Harness::mount_disks(vec![disks[1].twin()], bay_options()).unwrap().into_disks();
    // The second disk has got nothing, so the first has got its first label at most.
    first.faulty.power_cuts(0..=5, &mut fastrand::Rng::with_seed(1), |_, image| {
        let both = vec![Disk::over(&image, &first.mechanics), other[0].twin()];
        Harness::mount_disks(both, bay_options()).unwrap().await_whole();
    });
}

#[test]
fn a_disk_is_taken_back_after_many_mounts_and_a_backup_that_went_on_is_not() {
    let disks = Harness::of_disks(&vec![tiny(64, FAST); 2], MIRRORED).into_disks();
    let go_on =
        |disks: Vec<Rc<Disk>>| Harness::mount_disks(disks, bay_options()).unwrap().into_disks();
    let alone = (0..50).fold(vec![disks[0].twin()], |disks, _| go_on(disks));
    assert_eq!(joined(&[alone[0].twin(), disks[1].twin()]).unwrap().devices().len(), 2);
    let (live, backup) = (go_on(go_on(twins(&disks))), go_on(twins(&disks)));
    assert!(joined(&[live[0].twin(), backup[1].twin()]).is_err());
}

#[test]
fn a_disk_that_only_reads_is_emptied() {
    let mut harness = Harness::of_disks(&vec![tiny(128, FAST); 2], Policy::default());
    let films = put_films(&mut harness, ROOT, 3, 17 * MIB);
    let (worn, disk) =
        (harness.copies_of(films[0], 0)[0].0, |harness: &Harness, id| harness.disk(id));
    let worn_disk = disk(&harness, worn);
    worn_disk.faulty.fail(Access::Write, DiskAddress::START..DiskAddress::BEYOND);
    harness.put(ROOT, "poke", b"poke").and(harness.sync_all()).unwrap();
    harness.pass(3.0);
    assert_eq!(harness.redundancy().absent_bytes, 0);
    harness.volume.remove_member(worn).unwrap();
    harness.await_whole();
    worn_disk.die();
    assert_films(&mut harness, &films);
}

#[test]
fn a_copy_with_a_worn_sector_stays_until_its_replacement_is_right() {
    for count in [2, 3] {
        let mut harness = Harness::of_disks(&vec![tiny(2048, FAST); count], MIRRORED);
        let films = put_films(&mut harness, ROOT, 1, 6 * MIB);
        let ((good, sector), (rotten, _)) =
            (harness.copies_of(films[0], 0)[0], harness.copies_of(films[0], 0)[1]);
        for offset in (MIB..6 * MIB).step_by(700 * KIB as usize) {
            flip(&harness.disk(rotten).faulty.live, harness.copies_of(films[0], offset)[1].1);
        }
        harness.disk(good).faulty.fail(Access::Write, sector.span(BLOCK));
        let handle = harness.open(films[0], true);
        harness.write(handle, 0, &noise(films[0], BLOCK)).and(harness.fsync(films[0])).unwrap();
        harness.close(handle);
        harness.pass(20.0);
        harness.await_whole();
        assert!(!harness.copies_of(films[0], 0).contains(&(good, sector)));
        assert_films(
            &mut Harness::mount_disks(harness.into_disks(), bay_options()).unwrap(),
            &films,
        );
    }
}

#[test]
fn a_dead_disk_with_many_gaps_is_replaced_within_the_labels() {
    let mut harness = Harness::of_disks(&vec![disk("7200rpm", 1 << 40); 3], Policy::default());
    for number in 0..60_000 {
        let (_, handle) = harness.create(&number.to_string());
        harness.preallocate(handle, 20 * MIB).unwrap();
        harness.close(handle);
    }
    (0..60_000).step_by(2).for_each(|number| harness.unlink(ROOT, &number.to_string()).unwrap());
    let mut disks = harness.into_disks();
    disks.pop();
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    harness.plug(&disk("7200rpm", 1 << 40), Some(2)).unwrap();
    let mut films = Vec::new();
    for round in 0..2 {
        harness.pass(30.0);
        let dir = harness.make(ROOT, &format!("round{round}"), libc::S_IFDIR).unwrap();
        films.extend(put_films(&mut harness, dir, 5, 2 * MIB));
        let members = harness.volume.pool_map().members().values();
        assert!((500..=1024).contains(&members.map(|member| member.stale().len()).sum::<usize>()));
        harness = Harness::mount_disks(harness.into_disks(), bay_options()).unwrap();
        assert_films(&mut harness, &films);
    }
}

#[test]
fn the_labels_have_room_for_every_mark_that_is_allowed() {
    let timing = crate::model::DiskProfile::of(&disk("7200rpm", 30 << 40)).to_timing();
    for count in [3, 64] {
        let mut pool_map = crate::pool_map::PoolMap::new([1; 16]);
        (0..count).for_each(|_| {
            _ = pool_map.enrol(crate::pool_map::Member::new(30 << 40, timing.clone(), &[b'x'; 300]))
        });
        let alloc_class = |first| crate::pool_map::AllocClass {
            copies: 1,
            columns: vec![vec![first]],
            ..Default::default()
        };
        let regions = Vec::from_iter(
            (0..count).cycle().map_while(|id| pool_map.carve(&alloc_class(id), 16 << 30)),
        );
        assert!(regions.len() > 1000);
        for (number, region) in regions.iter().enumerate() {
            let leg = region.columns[0][0];
            pool_map.set_stale(leg.member, leg.at + (1 << 30)..leg.at + (2 << 30));
            (number < 1024)
                .then(|| pool_map.set_stale(leg.member, leg.at + (3 << 30)..leg.at + (4 << 30)));
            pool_map.mark_worn(leg.member, leg.at..leg.at + (1 << 30));
        }
        assert!(pool_map.label(0).is_some());
    }
}

#[test]
fn a_commit_to_failed_disks_ends_when_the_log_has_gone_on_to_others() {
    let mut harness = Harness::of_disks(&vec![tiny(256, FAST); 4], MIRRORED);
    let films = put_films(&mut harness, ROOT, 6, 2 * MIB);
    let mut harness = Harness::mount_disks(harness.into_disks(), bay_options()).unwrap();
    harness.put(ROOT, "first", b"first").and(harness.sync_all()).unwrap();
    let under_tail = |harness: &Harness| {
        let catalog = harness.volume.catalog();
        let region = catalog.pool_map().regions().at(catalog.journal().writer().tail.address(0));
        Vec::from_iter(region.unwrap().legs().map(|leg| leg.member))
    };
    let failed = under_tail(&harness);
    failed.iter().for_each(|&id| harness.disk(id).die());
    // Reads find them out first, so the log's next segment avoids them.
    for film in films {
        let mut read = Read::new(harness.open(film, false), FileOffset(0), MIB);
        _ = harness.volume.attempt(&mut |volume: &mut Volume| volume.read(&mut read).map(drop));
    }
    harness.pass(0.2);
    for number in 0..=harness.volume.catalog().space().cluster_bytes / 400 {
        harness.make(ROOT, &format!("{number:0250}"), libc::S_IFREG).unwrap();
    }
    assert_eq!(harness.sync_all(), Err(Error::Io));
    assert!(under_tail(&harness).iter().any(|id| !failed.contains(id)));
}
