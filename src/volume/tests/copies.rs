//! A file never has fewer copies than was asked, and accepted data waits for a disk that is away.

use super::bay::*;
use super::harness::*;
use super::members::{assert_films, put_films};
use crate::api::control::{PolicyChange, Setting};
use crate::base::{Error, MIB};
use crate::format::{Ino, Policy, ROOT, Striping};

const FAST: f64 = 100e6;

fn copies(count: u8) -> PolicyChange {
    PolicyChange { copies: Some(count), ..PolicyChange::default() }
}

/// Files of one copy have filled all but `spared` MiB, and most of them are deleted.
fn once_full(spared: u64) -> (Harness, Ino) {
    let mut harness = Harness::of_disks(&vec![tiny(128, FAST); 3], Policy::default());
    let cameras = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    harness.change_policy(cameras, copies(2)).unwrap();
    let mut count = 0;
    while harness.free_bytes() > spared * MIB {
        let (_, handle) = harness.create(&count.to_string());
        let result = harness.preallocate(handle, MIB);
        harness.close(handle);
        count += 1;
        if result.is_err() {
            break;
        }
    }
    (0..count)
        .filter(|it| it % 4 > 0)
        .for_each(|it| harness.unlink(ROOT, &it.to_string()).unwrap());
    harness.sync_all().unwrap();
    harness.pass(3.0);
    (harness, cameras)
}

#[test]
fn no_way_of_allocating_gives_fewer_copies_than_were_asked() {
    for spared in [2, 20] {
        for way in ["write", "reserve", "fallocate"] {
            let (mut harness, cameras) = once_full(spared);
            let ino = harness.make(cameras, "take", libc::S_IFREG).unwrap();
            let (handle, (_, other)) = (harness.open(ino, true), harness.create("other"));
            let _ = (way == "reserve").then(|| harness.reserve(handle, 2_000_000, true));
            let grow = |step: u64| {
                harness.write(other, step * MIB, &noise(1, MIB))?;
                harness.pass(0.5);
                match way {
                    "fallocate" => harness.preallocate(handle, (step + 1) * MIB),
                    _ => harness.write(handle, step * MIB, &noise(2, MIB)),
                }
            };
            assert_eq!((0..100).try_for_each(grow), Err(Error::NoSpace));
            harness.sync_all().unwrap();
            assert_eq!(harness.fewest_copies(ino), 2, "{way}, {spared}");
        }
    }
}

#[test]
fn files_that_cannot_be_read_when_a_policy_changes_get_their_copies_later() {
    for is_damaged in [false, true] {
        let mut harness = Harness::of_disks(&vec![tiny(256, FAST); 3], Policy::default());
        let keep = harness.make(ROOT, "keep", libc::S_IFDIR).unwrap();
        let films = put_films(&mut harness, keep, 3, 17 * MIB);
        let (victim, block) =
            films.iter().map(|&ino| harness.copies_of(ino, MIB)[0]).max().unwrap();
        if is_damaged {
            flip(&harness.disk(victim).faulty.live, block)
        } else {
            harness.disk(victim).die()
        }
        harness.change_policy(keep, copies(2)).unwrap();
        harness.pass(3.0);
        harness.disk(victim).faulty.set_outage(None);
        harness.await_whole();
        assert!(films.iter().all(|&ino| harness.fewest_copies(ino) == 2));
    }
}

#[test]
fn each_setting_is_inherited_by_itself() {
    let disks = formatted_with_flash(&vec![tiny(128, FAST); 2], &[flash(64)], Policy::default());
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    let [films, transcodes] =
        ["films", "transcodes"].map(|name| harness.make(ROOT, name, libc::S_IFDIR).unwrap());
    let film = put_films(&mut harness, films, 1, 3 * MIB)[0];
    let head = PolicyChange { head_ms: Some(Setting::Given(1000)), ..PolicyChange::default() };
    let layout = PolicyChange { layout: Some(Striping::Stripe(1)), ..PolicyChange::default() };
    for (ino, change) in [(films, head), (film, layout), (transcodes, copies(1)), (ROOT, copies(2))]
    {
        harness.change_policy(ino, change).unwrap();
    }
    assert_eq!(harness.volume.overrides(ROOT, copies(2)), ["/transcodes"]);
    assert_eq!(harness.volume.overrides(ROOT, copies(1)), [""; 0]);
    let mut harness = Harness::mount_disks(harness.into_disks(), bay_options()).unwrap();
    harness.await_whole();
    let found = harness.volume.policy(film).unwrap();
    assert_eq!((found.copies, found.layout, found.head_s), (2, Striping::Stripe(1), Some(1.0)));
    assert_eq!((found.own, harness.fewest_copies(film)), (vec!["layout".to_owned()], 2));
    assert_eq!(harness.volume.policy(transcodes).unwrap().copies, 1);
}

#[test]
fn accepted_data_waits_for_the_only_disk_beside_flash() {
    for outage in [5.0, 200.0] {
        let disks = formatted_with_flash(&[tiny(256, FAST)], &[flash(64)], Policy::default());
        let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
        let (disk, (ino, handle)) = (harness.disk(0), harness.create("film"));
        disk.die();
        harness.write(handle, 0, &noise(ino, 2 * MIB)).unwrap();
        harness.close(handle);
        harness.pass(outage);
        disk.faulty.set_outage(None);
        harness.pass(2.0);
        harness.fsync(ino).unwrap();
        assert_films(
            &mut Harness::mount_disks(harness.into_disks(), bay_options()).unwrap(),
            &[ino],
        );
    }
}

#[test]
fn accepted_data_waits_for_the_disk_that_has_the_room() {
    let mut harness =
        Harness::of_disks(&[tiny(40, FAST), tiny(40, FAST), tiny(512, FAST)], Policy::default());
    let (disk, (ino, handle)) = (harness.disk(2), harness.create("film"));
    disk.die();
    harness.alarm = Some((harness.now + 20.0, Box::new(move || disk.faulty.set_outage(None))));
    let bytes = noise(ino, 100 * MIB);
    (0..)
        .step_by(MIB as usize)
        .zip(bytes.chunks(MIB as usize))
        .for_each(|(at, part)| harness.write(handle, at, part).unwrap());
    harness.fsync(ino).unwrap();
    assert_films(&mut harness, &[ino]);
}
