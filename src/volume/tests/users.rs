//! An ordinary user, or a container, cannot take space, streams, flash or copies from another.

use super::actors::{cinema, slow_disk};
use super::bay::*;
use super::bookings::once;
use super::harness::*;
use super::members::put_films;
use crate::api::control::{PolicyChange, Setting};
use crate::base::{Error, MIB, Result, Shortage, wall_time};
use crate::format::booking::{Booking, DAY_S};
use crate::format::{Ino, Policy, ROOT, Standing, Striping};
use crate::host::Caller;
use crate::streams::Ask;
use crate::volume::{Options, attrs::Changes};

fn user(uid: u32) -> Caller {
    Caller { uid, gid: uid, tid: 1 }
}

fn give(harness: &mut Harness, ino: Ino, uid: u32) -> Ino {
    harness
        .run(|volume| volume.change(ino, Changes { uid: Some(uid), ..Changes::default() }))
        .unwrap();
    ino
}

fn home(harness: &mut Harness, uid: u32) -> Ino {
    let dir = harness.make(ROOT, &format!("home{uid}"), libc::S_IFDIR).unwrap();
    give(harness, dir, uid)
}

/// A recording of about so many bytes, that many days from now.
fn recording(bytes: u64, days: i64) -> Booking {
    let start = wall_time() / 1_000_000_000 + days * DAY_S;
    Booking { terms: Standing::new(50_000, 1), ..once(true, 1, start, bytes as i64 / 50_000) }
}

fn is_over_quota<T>(result: Result<T>) -> bool {
    matches!(result, Err(Error::Refused(refusal)) if refusal.shortage == Shortage::Quota)
}

#[test]
fn a_users_policy_chooses_only_among_what_the_volume_has_and_holds_only_for_their_files() {
    let disks = formatted_with_flash(&vec![tiny(128, 100e6); 3], &[flash(64)], MIRRORED);
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    let (dir, none) = (home(&mut harness, 7), PolicyChange::default());
    let set = |harness: &mut Harness, change| {
        harness.run(|volume| volume.set_policy(dir, change, user(7)))
    };
    for change in [
        PolicyChange { copies: Some(3), ..none },
        PolicyChange { copies: Some(1), ..none },
        PolicyChange { layout: Some(Striping::Stripe(3)), ..none },
        PolicyChange { records: Some(true), ..none },
        PolicyChange { head_ms: Some(Setting::Given(86_400_000)), ..none },
    ] {
        assert!(matches!(set(&mut harness, change), Err(Error::InUse(_))), "{change:?}");
    }
    let scratch = harness.make(ROOT, "scratch", libc::S_IFDIR).unwrap();
    harness.set_policy(scratch, Policy::default()).unwrap();
    set(&mut harness, PolicyChange { copies: Some(1), ..none }).unwrap();
    let films = put_films(&mut harness, dir, 2, 2 * MIB);
    give(&mut harness, films[0], 7);
    harness.await_whole();
    assert_eq!(Vec::from_iter(films.iter().map(|&ino| harness.copies_of(ino, 0).len())), [1, 2]);

    harness.set_policy(dir, MIRRORED).unwrap();
    assert!(set(&mut harness, none).is_err(), "what root has set stays");
}

#[test]
fn a_share_counts_the_space_of_bookings() {
    for (user_share, own, all) in [(Some(0.1), 0.1, 0.5), (None, 0.5, 0.5), (Some(1.0), 1.0, 1.0)] {
        let mut harness =
            Harness::fresh(&disk("7200rpm", 1024 * MIB), Options { user_share, ..options(64) });
        let (free, mut day) = (harness.free_bytes(), 0);
        let mut held_after = |uids: std::ops::Range<u32>| {
            for uid in uids {
                let dir = home(&mut harness, uid);
                let mut book = || {
                    day += 1;
                    harness.run(|volume| volume.book(dir, &recording(free / 60, day), user(uid)))
                };
                let refusal =
                    std::iter::repeat_with(&mut book).find(|it| !matches!(it, Ok(Ok(_)))).unwrap();
                assert_eq!(is_over_quota(refusal), all < 1.0);
            }
            1.0 - harness.free_bytes() as f64 / free as f64
        };
        assert!((own - 0.03..=own).contains(&held_after(1..2)));
        assert!((all - 0.03..=all + 0.001).contains(&held_after(2..30)));
    }
}

#[test]
fn all_users_together_leave_root_half_of_the_streams() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 256);
    let mut admitted = |caller: fn(u32) -> Caller| {
        let reserve = |&uid: &u32| {
            let ask = Ask { rate: Some(100_000), ..Ask::default() };
            let handle = harness.open_as(films[0], false, caller(uid));
            harness.reserve_group(&[(handle, ask)], caller(uid)).is_ok()
        };
        (1..).take_while(reserve).count()
    };
    let (users, root) = (admitted(user), admitted(|_| ROOT_USER));
    assert!(users > 1 && root + 1 >= users, "{users} and {root}");
}

#[test]
fn only_its_maker_and_root_end_a_booking() {
    let mut harness = Harness::fresh(&disk("7200rpm", 1024 * MIB), options(64));
    let ([tv, films], container) =
        ([0, 7].map(|uid| home(&mut harness, uid)), ROOT_USER.confined());
    let [hosts, in_home] = [tv, films].map(|dir| harness.book(dir, &recording(MIB, 1)).unwrap());
    let own =
        harness.run(|volume| volume.book(tv, &recording(MIB, 2), container)).unwrap().unwrap();
    for (top, id, caller) in [
        (films, hosts, container),
        (tv, hosts, container),
        (films, own, container),
        (films, in_home, user(7)),
    ] {
        assert!(harness.run(|volume| volume.cancel_booking(top, id, caller)).is_err());
    }
    let handle = harness.open_as(films, false, user(7));
    assert_eq!(
        harness.run(|volume| volume.remove_reservations(handle, &[true], user(7))),
        Err(Error::NotOwner)
    );
    harness.run(|volume| volume.cancel_booking(tv, own, container)).unwrap();
    assert_eq!(harness.volume.status(ROOT_USER).bookings.len(), 2);
}

#[test]
fn a_booking_gives_way_to_recordings_and_the_rebuild_when_a_disk_dies() {
    let disks = formatted_disks(&vec![tiny(256, 100e6); 3], MIRRORED);
    let mut harness =
        Harness::mount_disks(disks, Options { rebuild_after: 1.0, ..bay_options() }).unwrap();
    put_films(&mut harness, ROOT, 3, 17 * MIB);
    let (tv, free) = (home(&mut harness, 0), harness.free_bytes());
    harness.book(tv, &recording(free * 7 / 10, 2)).unwrap();
    let (ino, handle) = harness.create("take");
    harness.reserve(handle, 1_000_000, true).unwrap();
    harness.disk(0).die();
    for second in 0..40 {
        harness.write(handle, second * 1_000_000, &noise(1, 1_000_000)).unwrap();
        harness.pass(1.0);
    }
    harness.fsync(ino).unwrap();
    harness.pass(10.0);
    assert_eq!(harness.redundancy().short_bytes, 0);
    assert!(harness.volume.status(ROOT_USER).bookings[0].lacking_bytes > 0);
}
