//! Volumes of several disks: what is refused, and what the loss or the return of a disk costs.

use super::actors::{Stage, assert_never_waited, player, recorder};
use super::bay::*;
use super::harness::*;
use crate::base::{DiskAddress, Error, FileOffset, KIB, MIB};
use crate::device::{Access, BLOCK, Device, faulty::FaultyDevice};
use crate::format::{Ino, Policy, ROOT};
use crate::pool_map::label::{Label, PLACES};
use crate::pool_map::{Member, MemberId};
use crate::streams::Ask;
use crate::volume::{Options, read::Read};
use std::{collections::BTreeSet, rc::Rc, sync::Arc};

const FAST: f64 = 60e6;

fn volume(count: usize, policy: Policy) -> Harness {
    Harness::of_disks(&vec![tiny(128, FAST); count], policy)
}

pub fn put_films(harness: &mut Harness, dir: Ino, count: u64, bytes: u64) -> Vec<Ino> {
    let put = |number| {
        let ino = harness.make(dir, &format!("film{number}"), libc::S_IFREG).unwrap();
        let handle = harness.open(ino, true);
        harness.write(handle, 0, &noise(ino, bytes)).and(harness.fsync(ino)).unwrap();
        harness.close(handle);
        ino
    };
    (0..count).map(put).collect()
}

pub fn assert_films(harness: &mut Harness, films: &[Ino]) {
    for &ino in films {
        let found = harness.contents(ino).unwrap();
        assert!(!found.is_empty() && found == noise(ino, found.len() as u64), "inode {ino}");
    }
}

fn refusal(disks: &[Rc<Disk>]) -> String {
    joined(disks).err().unwrap().to_string()
}

#[test]
fn with_one_copy_a_lost_disk_costs_only_its_own_files() {
    for victim in 0..3 {
        let mut harness = volume(3, Policy::default());
        let films = put_films(&mut harness, ROOT, 6, 17 * MIB);
        let (lost, kept): (Vec<Ino>, Vec<Ino>) =
            films.iter().partition(|&&ino| harness.copies_of(ino, 0)[0].0 == victim);
        assert_eq!(lost.len(), 2, "new files go to every disk");
        let disk = harness.disk(victim);
        disk.die();
        lost.iter().for_each(|&ino| assert_eq!(harness.contents(ino), Err(Error::Io)));
        assert_films(&mut harness, &kept);
        let dir = harness.make(ROOT, "later", libc::S_IFDIR).unwrap();
        let later = put_films(&mut harness, dir, 3, 2 * MIB);
        assert_eq!(harness.scrub(), BTreeSet::from_iter(lost.clone()));
        assert!(harness.redundancy().degraded);

        disk.faulty.set_outage(None);
        harness.await_whole();
        assert_films(&mut harness, &[films, later].concat());
        assert_eq!(harness.scrub(), [].into());
    }
}

#[test]
fn a_dead_disk_with_the_only_copy_leaves_once_its_files_are_deleted() {
    let mut harness = volume(3, Policy::default());
    let films = put_films(&mut harness, ROOT, 3, 17 * MIB);
    let victim = harness.copies_of(films[0], 0)[0].0;
    harness.disk(victim).die();
    assert_eq!(harness.contents(films[0]), Err(Error::Io));
    harness.plug(&tiny(128, FAST), Some(victim)).unwrap();
    harness.pass(30.0);
    assert!(harness.report(victim).is_some());
    assert_eq!(harness.contents(films[0]), Err(Error::Io));
    harness.unlink(ROOT, "film0").unwrap();
    harness.await_whole();
    assert_films(&mut harness, &films[1..]);
}

#[test]
fn a_disk_that_comes_back_gets_only_what_it_has_missed() {
    let mut harness = volume(2, MIRRORED);
    let mut films = put_films(&mut harness, ROOT, 4, 16 * MIB);
    let mut disks = harness.into_disks();
    let away = disks.remove(0);
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    let dir = harness.make(ROOT, "meanwhile", libc::S_IFDIR).unwrap();
    films.extend(put_films(&mut harness, dir, 1, 3 * MIB));
    let mut harness =
        Harness::mount_disks([vec![away], harness.into_disks()].concat(), bay_options()).unwrap();
    assert_films(&mut harness, &films);
    harness.await_whole();
    let copied = harness.report(0).unwrap().copied_bytes;
    assert!((3 * MIB..8 * MIB).contains(&copied), "{copied}");
    harness.disk(1).die();
    assert_films(&mut harness, &films);
}

#[test]
fn a_disk_that_stays_away_has_its_copies_made_anew() {
    let disks = formatted_disks(&vec![tiny(128, FAST); 4], MIRRORED);
    let mut harness =
        Harness::mount_disks(disks, Options { rebuild_after: 20.0, ..bay_options() }).unwrap();
    let films = put_films(&mut harness, ROOT, 4, 17 * MIB);
    for victim in [2, 0] {
        harness.disk(victim).die();
        assert_eq!(harness.scrub(), [].into());
        harness.pass(2.0);
        assert_eq!(harness.redundancy().failures_tolerated, 0);
        harness.pass(40.0);
        assert_eq!(
            (harness.redundancy().failures_tolerated, harness.redundancy().short_bytes),
            (1, 0)
        );
    }
    harness.disk(1).die();
    assert_films(&mut harness, &films);
}

#[test]
fn halves_that_were_each_written_alone_are_not_merged() {
    let disks = volume(2, MIRRORED).into_disks();
    let alone = |disk: &Rc<Disk>| {
        let mut harness = Harness::mount_disks(vec![disk.twin()], bay_options()).unwrap();
        harness.put(ROOT, &format!("own{}", harness.volume.usage(ROOT).files), b"own").unwrap();
        harness.into_disks().remove(0)
    };
    let (first, second) = (alone(&disks[0]), alone(&disks[1]));
    for halves in [[first.twin(), second.twin()], [second.twin(), alone(&first)]] {
        assert!(refusal(&halves).contains("were each written to without the other"));
    }
    let mut harness = Harness::mount_disks(vec![first], bay_options()).unwrap();
    let verdict =
        harness.volume.take_back(&Label::read(&*second.timed).unwrap(), second.timed.clone(), b"");
    assert!(verdict.unwrap_err().to_string().contains("cannot be merged"));

    // A look that writes nothing parts nothing.
    let looked =
        Harness::mount_disks(vec![disks[1].twin()], Options { read_only: true, ..bay_options() });
    Harness::mount_disks(
        [harness.into_disks(), looked.unwrap().into_disks()].concat(),
        bay_options(),
    )
    .unwrap()
    .await_whole();
}

#[test]
fn a_clone_and_a_stranger_are_refused() {
    let (disks, others) = (volume(2, MIRRORED).into_disks(), volume(2, MIRRORED).into_disks());
    assert!(
        refusal(&[disks[0].twin(), disks[1].twin(), disks[1].twin()])
            .contains("one is a clone of the other")
    );
    assert!(refusal(&[disks[0].twin(), others[1].twin()]).contains("belongs to another volume"));
}

#[test]
fn a_removal_that_would_cost_something_is_refused() {
    let reason = |harness: &mut Harness| harness.volume.remove_member(0).unwrap_err().to_string();
    assert!(reason(&mut volume(2, MIRRORED)).contains("too few disks"));

    let mut harness = volume(3, MIRRORED);
    put_films(&mut harness, ROOT, 8, 17 * MIB);
    assert!(reason(&mut harness).contains("would not fit; delete "));

    let mut harness = Harness::of_disks(&vec![tiny(128, 8e6); 2], Policy::default());
    for ino in put_films(&mut harness, ROOT, 2, 17 * MIB) {
        let handle = harness.open(ino, false);
        harness.reserve(handle, 4_500_000, false).unwrap();
    }
    assert!(reason(&mut harness).contains("only 1 of the 2 reserved streams would fit"));
    assert!(harness.is_whole());
}

#[test]
fn a_bad_copy_is_written_again_even_if_no_reader_would_take_it() {
    let mut harness = volume(2, MIRRORED);
    let films = put_films(&mut harness, ROOT, 1, 8 * MIB);
    for (offset, copy) in [(MIB, 0), (MIB + 600 * KIB, 1), (5 * MIB, 1)] {
        let (member, block) = harness.copies_of(films[0], offset)[copy];
        flip(&harness.disk(member).faulty.live, block);
        harness.disk(member).faulty.spoil(block + MIB);
    }
    assert_eq!(harness.scrub(), [].into());
    harness.pass(5.0);
    assert!(
        [0, 1]
            .map(|member| harness.report(member).unwrap())
            .iter()
            .all(|disk| disk.repaired_bytes > 0)
    );
    let disks = harness.disks.clone();
    harness.unmount().unwrap();
    for disk in disks {
        let mut alone =
            Harness::mount_disks(vec![disk], Options { read_only: true, ..bay_options() }).unwrap();
        assert_films(&mut alone, &films);
    }
}

#[test]
fn a_copy_that_cannot_be_written_moves() {
    let mut harness = volume(2, MIRRORED);
    let films = put_films(&mut harness, ROOT, 1, 8 * MIB);
    let (member, block) = harness.copies_of(films[0], MIB)[0];
    harness.disk(member).faulty.fail(Access::Write, block.span(BLOCK));
    let handle = harness.open(films[0], true);
    harness.write(handle, 0, &noise(films[0], 8 * MIB)).and(harness.fsync(films[0])).unwrap();
    harness.await_whole();
    assert!(!harness.copies_of(films[0], MIB).contains(&(member, block)));
    harness.disk(1 - member).die();
    assert_films(&mut harness, &films);
}

#[test]
fn a_volume_of_one_device_becomes_a_mirror_while_its_streams_run() {
    let (mechanics, rate) = (tiny(128, 20e6), 200_000);
    let mut harness = Harness::fresh(&mechanics, bay_options());
    let films = put_films(&mut harness, ROOT, 3, 12 * MIB);
    let disk = Disk::over(&harness.into_image(), &mechanics);
    let mut harness = Harness::mount(disk.timed.clone(), bay_options()).on_clock(&disk.clock);
    let (mut stage, (_, take)) = (Stage::default(), harness.create("take"));
    let film = harness.open(films[0], false);
    for (handle, writes) in [(film, false), (take, true)] {
        stage
            .reserve(&mut harness, handle, Ask { rate: Some(rate), writes, ..Ask::default() })
            .unwrap();
    }
    let tallies = [stage.add(player(film, 0, rate)), stage.add(recorder(take, rate))];
    stage.run(&mut harness, 3.0);
    harness.disks.push(disk.clone());
    while harness.volume.attempt(&mut |volume| volume.begin_labels()) == Err(Error::Blocked) {
        stage.run(&mut harness, 0.01);
    }
    harness.plug(&mechanics, None).unwrap();
    harness.set_policy(ROOT, MIRRORED).unwrap();
    stage.run(&mut harness, 25.0);
    assert_eq!(harness.redundancy().failures_tolerated, 1);
    disk.die();
    stage.run(&mut harness, 15.0);
    assert_never_waited(&tallies, &harness);
    assert_films(&mut harness, &films);
    harness.sync_all().unwrap();
    let left = harness.cut_power(&mut fastrand::Rng::with_seed(1));
    assert_films(&mut Harness::mount_disks(left, bay_options()).unwrap(), &films);
}

#[test]
fn the_free_space_of_the_first_disk_serves_a_mirror_at_once() {
    let mechanics = tiny(256, 100e6);
    let mut harness = Harness::fresh(&mechanics, bay_options());
    put_films(&mut harness, ROOT, 3, 10 * MIB);
    let disk = Disk::over(&harness.into_image(), &mechanics);
    let mut harness = Harness::mount(disk.timed.clone(), bay_options()).on_clock(&disk.clock);
    harness.disks.push(disk.clone());
    harness.run(|volume| volume.begin_labels()).unwrap();
    harness.plug(&mechanics, None).unwrap();
    // Files must move, since the volume keeps some data in one copy.
    let scratch = harness.make(ROOT, "scratch", libc::S_IFDIR).unwrap();
    harness.set_policy(scratch, Policy::default()).unwrap();
    harness.set_policy(ROOT, MIRRORED).unwrap();
    harness.pass(4.0);
    assert!(!harness.volume.mover.relayout().is_running());
}

#[test]
fn a_power_cut_while_one_device_becomes_a_member_loses_nothing() {
    let mechanics = tiny(64, FAST);
    let mut harness = Harness::fresh(&mechanics, bay_options());
    let films = put_films(&mut harness, ROOT, 2, MIB);
    let disk = Disk::over(&harness.into_image(), &mechanics);
    let mut harness = Harness::mount(disk.timed.clone(), bay_options()).on_clock(&disk.clock);
    harness.disks.push(disk.clone());
    harness.run(|volume| volume.begin_labels()).unwrap();
    harness.pass(30.0);
    let mut kinds = BTreeSet::new();
    disk.faulty.power_cuts(
        0..=disk.faulty.events(),
        &mut fastrand::Rng::with_seed(2),
        |_, image| {
            let has_members =
                crate::format::Superblock::find(&*image).unwrap().superblock.has_members();
            kinds.insert(has_members);
            let mut harness = match has_members {
                true => Harness::mount_disks(vec![Disk::over(&image, &mechanics)], bay_options())
                    .unwrap(),
                false => Harness::mount(image, bay_options()),
            };
            assert_films(&mut harness, &films);
        },
    );
    assert_eq!(kinds.len(), 2);
}

#[test]
fn an_idle_rebuild_runs_at_the_slower_disks_rate_and_a_busy_one_within_its_bound() {
    let flat = |bytes_s| crate::device::Mechanics { inner_bytes_s: bytes_s, ..tiny(512, bytes_s) };
    for (is_busy, old, new) in [(false, 30e6, 20e6), (false, 20e6, 30e6), (true, 20e6, 20e6)] {
        let mut harness = Harness::of_disks(&[flat(old), flat(old)], MIRRORED);
        let (films, mut stage) = (put_films(&mut harness, ROOT, 4, 60 * MIB), Stage::default());
        harness.disk(1).die();
        for &ino in films.iter().cycle().take(if is_busy { usize::MAX } else { 0 }) {
            let handle = harness.open(ino, false);
            if stage
                .reserve(&mut harness, handle, Ask { rate: Some(1_000_000), ..Ask::default() })
                .is_err()
            {
                stage.add_copies(&mut harness, ROOT);
                break;
            }
            stage.add(super::actors::reader(handle, 0, 100_000, 0.1, 60 * MIB));
        }
        harness.plug(&flat(new), Some(1)).unwrap();
        let began = harness.now;
        stage.run(&mut harness, 1.0);
        let bound = harness.redundancy().rebuild_bound_s.unwrap();
        while harness.redundancy().rebuild_bytes > 0 {
            stage.run(&mut harness, 0.1);
        }
        let (time, rate) = (harness.now - began, (240 * MIB) as f64 / (harness.now - began));
        assert!(
            if is_busy { time < bound } else { rate > 0.8 * f64::min(old, new) },
            "{time} s, {rate} B/s, bound {bound}"
        );
    }
}

#[test]
fn a_damaged_label_is_never_believed() {
    let disks = volume(3, MIRRORED).into_disks();
    let (whole, mut rng) =
        (disks[0].faulty.read_at(PLACES[0], BLOCK).unwrap(), fastrand::Rng::with_seed(3));
    let len = 12 + u32::from_le_bytes(whole[8..12].try_into().unwrap()) as usize;
    let mut believed = 0;
    for _ in 0..2000 {
        let (mut label, disk) = (whole.to_vec(), disks[0].twin());
        (0..rng.u8(1..4)).for_each(|_| label[rng.usize(12..len)] = rng.u8(..));
        let checksum = crc32c::crc32c(&label[8..len]).to_le_bytes();
        label[4..8].copy_from_slice(&checksum);
        PLACES.iter().for_each(|&place| disk.faulty.live.patch(place, &label));
        // With a right checksum it may make sense. Then it must at least not panic.
        let options = Options { read_only: true, ..bay_options() };
        believed += usize::from(Harness::mount_disks(vec![disk, disks[1].twin()], options).is_ok());
    }
    assert!((1..2000).contains(&believed));

    let disk = disks[0].twin();
    flip(&disk.faulty.live, PLACES[0] + 40);
    assert_eq!(Label::read(&*disk.timed).unwrap().holder, 0);
    flip(&disk.faulty.live, PLACES[1] + 40);
    assert_eq!(Label::read(&*disk.timed).unwrap().holder, 0, "the distant one is left");
    flip(&disk.faulty.live, DiskAddress(16 * MIB + BLOCK + 40));
    assert!(Label::read(&*disk.timed).is_none());
}

#[test]
fn the_labels_have_room_for_the_largest_volume() {
    let timing = crate::model::DiskProfile::of(&disk("7200rpm", 30 << 40)).to_timing();
    let mut pool_map = crate::pool_map::PoolMap::new([1; 16]);
    let ids: Vec<MemberId> =
        std::iter::from_fn(|| pool_map.enrol(Member::new(30 << 40, timing.clone(), &[b'x'; 300])))
            .collect();
    assert_eq!(ids.len(), 64);
    for first in ids.iter().copied().cycle() {
        let columns = vec![vec![first]];
        let alloc_class = crate::pool_map::AllocClass { copies: 1, columns, ..Default::default() };
        if pool_map.carve(&alloc_class, 256 << 30).is_none() {
            break;
        }
    }
    (0..1000).for_each(|mark: u64| {
        pool_map.set_stale((mark % 64) as MemberId, (mark << 34)..(mark << 34) + (1 << 32))
    });
    let device: Arc<dyn Device> =
        FaultyDevice::over(&crate::device::memory::MemoryDevice::new(MIB));
    pool_map.label(63).unwrap().write(&*device).unwrap();
    let read = Label::read(&*device).unwrap().pool_map;
    assert!(
        read.regions() == pool_map.regions() && read.regions().at(DiskAddress::START).is_none()
    );
}

#[test]
fn an_old_image_of_a_disk_is_not_taken_for_the_disk() {
    let mut harness = volume(2, MIRRORED);
    let mut films = put_films(&mut harness, ROOT, 1, MIB);
    let disks = harness.into_disks();
    let mut harness = Harness::mount_disks(twins(&disks), bay_options()).unwrap();
    let dir = harness.make(ROOT, "later", libc::S_IFDIR).unwrap();
    films.extend(put_films(&mut harness, dir, 1, MIB));
    let newer = harness.into_disks();
    for old in 0..2 {
        let mut harness =
            Harness::mount_disks(vec![disks[old].twin(), newer[1 - old].twin()], bay_options())
                .unwrap();
        harness.await_whole();
        harness.disk(1 - old as MemberId).die();
        assert_films(&mut harness, &films);
    }
}

#[test]
fn a_disk_that_takes_no_writes_does_not_keep_the_volume_from_mounting() {
    let disks = volume(2, MIRRORED).into_disks();
    disks[0].faulty.fail(Access::Write, DiskAddress::START..DiskAddress::BEYOND);
    let mut harness = Harness::mount_disks(disks.clone(), bay_options()).unwrap();
    let films = put_films(&mut harness, ROOT, 1, MIB);
    disks[0].faulty.heal();
    harness.await_whole();
    harness.disk(1).die();
    assert_films(&mut harness, &films);
}

#[test]
fn a_removal_can_be_called_off() {
    let mut harness = volume(3, MIRRORED);
    let films = put_films(&mut harness, ROOT, 3, 17 * MIB);
    harness.volume.remove_member(0).unwrap();
    harness.pass(0.3);
    harness.volume.keep_member(0).unwrap();
    harness.await_whole();
    assert!(harness.report(0).is_some_and(|disk| disk.used_bytes > 0));
    assert_films(&mut harness, &films);
}

/// Garbage in place of all that the member has in regions.
fn wreck(harness: &Harness, member: MemberId) {
    for region in harness.volume.pool_map().regions().iter() {
        for leg in region.legs().filter(|leg| leg.member == member) {
            let garbage = crate::device::Aligned::padded(&noise(7, region.leg_bytes));
            harness.disk(member).faulty.live.write_at(DiskAddress(leg.at), &garbage).unwrap();
        }
    }
}

fn assert_each_has_all(harness: Harness, members: &[MemberId], films: &[Ino]) {
    let disks: Vec<_> = members.iter().map(|&member| harness.disk(member)).collect();
    harness.unmount().unwrap();
    for disk in disks {
        let options = Options { read_only: true, ..bay_options() };
        assert_films(&mut Harness::mount_disks(vec![disk], options).unwrap(), films);
    }
}

#[test]
fn a_scrub_mends_every_copy_of_the_log() {
    for victim in 0..2 {
        let mut harness = volume(2, MIRRORED);
        let films = put_films(&mut harness, ROOT, 2, 2 * MIB);
        wreck(&harness, victim);
        assert_eq!(harness.scrub(), [].into());
        harness.pass(5.0);
        assert_each_has_all(harness, &[0, 1], &films);
    }
}

#[test]
fn a_rebuild_does_not_pass_on_a_damaged_log() {
    for victim in 0..2 {
        let mut harness = volume(2, MIRRORED);
        let films = put_films(&mut harness, ROOT, 2, 2 * MIB);
        wreck(&harness, victim);
        for old in 0..2 {
            harness.plug(&tiny(128, FAST), Some(old)).unwrap();
            harness.await_that(|volume| !volume.pool_map().members().contains_key(&old));
        }
        assert_each_has_all(harness, &[2, 3], &films);
    }
}

#[test]
fn a_log_in_three_copies_outlives_garbage_on_any_two_disks() {
    for survivor in 0..3 {
        let mut harness = volume(3, Policy { copies: 3, ..MIRRORED });
        let films = put_films(&mut harness, ROOT, 2, 2 * MIB);
        harness.pass(5.0);
        (0..3).filter(|&member| member != survivor).for_each(|member| wreck(&harness, member));
        let options = Options { read_only: true, ..bay_options() };
        assert_films(&mut Harness::mount_disks(twins(&harness.disks), options).unwrap(), &films);
    }
}

#[test]
fn of_two_copies_the_one_that_stays_is_right() {
    for victim in 0..2 {
        let mut harness = volume(2, MIRRORED);
        let films = put_films(&mut harness, ROOT, 1, 8 * MIB);
        let (member, block) = harness.copies_of(films[0], MIB)[victim];
        flip(&harness.disk(member).faulty.live, block);
        harness.set_policy(ROOT, Policy::default()).unwrap();
        harness.pass(30.0);
        assert_eq!(harness.copies_of(films[0], MIB).len(), 1);
        assert_films(&mut harness, &films);
    }
}

#[test]
fn a_replaced_disk_that_went_on_alone_never_overwrites_the_volume() {
    let disks = volume(2, MIRRORED).into_disks();
    let mut harness = Harness::mount_disks(vec![disks[0].twin()], bay_options()).unwrap();
    harness.plug(&tiny(128, FAST), Some(1)).unwrap();
    harness.await_that(|volume| !volume.pool_map().members().contains_key(&1));
    let (live, mut old) = (harness.into_disks(), vec![disks[1].twin()]);
    let generation = |disk: &Disk| Label::read(&*disk.timed).unwrap().pool_map.generation();
    while generation(&old[0]) <= generation(&live[0]) {
        old = Harness::mount_disks(old, bay_options()).unwrap().into_disks();
    }
    let found = joined(&[old[0].twin(), live[0].twin()]).unwrap();
    assert_eq!(
        Vec::from_iter(found.devices().keys()),
        [&0],
        "the disk that has left is passed over"
    );
    assert!(found.pool_map().members().contains_key(&2));
}

#[test]
fn after_a_crash_the_copy_that_matches_its_sum_wins_whichever_disk_has_rotted() {
    for victim in 0..2 {
        let mut harness = volume(2, MIRRORED);
        let ino = put_films(&mut harness, ROOT, 1, 8 * MIB)[0];
        let handle = harness.open(ino, true);
        harness.write(handle, 0, &noise(ino, 104)).and(harness.fsync(ino)).unwrap();
        let (member, block) = harness.copies_of(ino, 900_000)[victim];
        let disks = harness.cut_power(&mut fastrand::Rng::with_seed(1));
        flip(&disks[usize::from(member)].faulty.live, block);
        let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
        assert!(harness.volume.catalog().unsummed_bytes() > 900_000, "it was flagged as changing");
        assert_films(&mut harness, &[ino]);
    }
}

#[test]
fn a_disk_that_returns_keeps_and_gives_back_what_has_rotted_on_the_other() {
    for is_unreadable in [false, true] {
        let mut harness = volume(2, MIRRORED);
        let old = put_films(&mut harness, ROOT, 1, 20_000)[0];
        let block = harness.copies_of(old, 5000).into_iter().find(|copy| copy.0 == 0).unwrap().1;
        let disks = harness.into_disks();
        let mut harness = Harness::mount_disks(twins(&disks[..1]), bay_options()).unwrap();
        let new = harness.put(ROOT, "new", &noise(1, 5000)).unwrap();
        let disks = vec![harness.into_disks().remove(0), disks[1].clone()];
        if is_unreadable {
            disks[0].faulty.spoil(block)
        } else {
            flip(&disks[0].faulty.live, block)
        }
        let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
        harness.await_whole();
        harness.pass(2.0);
        for disk in harness.into_disks() {
            let mut harness = Harness::mount_disks(vec![disk], bay_options()).unwrap();
            assert_films(&mut harness, &[old]);
            assert!(harness.contents(new).unwrap() == noise(1, 5000));
        }
    }
}

#[test]
fn an_idle_disk_does_not_wait_for_a_busy_one() {
    let mut harness = volume(2, Policy::default());
    let films = put_films(&mut harness, ROOT, 12, 8 * MIB);
    let mut harness = harness.remounted();
    let (busy, idle): (Vec<Ino>, Vec<Ino>) =
        films.iter().partition(|&&film| harness.copies_of(film, 0)[0].0 == 0);
    harness.disk(0).silent_until.set(harness.now + 5.0);
    for (&film, offset) in itertools::iproduct!(&busy, [0, 2 * MIB, 4 * MIB]) {
        let mut read = Read::new(harness.open(film, false), FileOffset(offset), MIB);
        assert_eq!(
            harness.volume.attempt(&mut |it| it.read(&mut read).map(drop)),
            Err(Error::Blocked)
        );
    }
    harness.pass(0.1);
    let (began, handle) = (harness.now, harness.open(idle[0], false));
    harness.read(handle, 0, MIB).unwrap();
    assert!(busy.len() > 2 && harness.now - began < 0.2, "{}", harness.now - began);
}
