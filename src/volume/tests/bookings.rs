//! Reservations for a time to come.

use super::actors::*;
use super::bay::{MIRRORED, bay_options, formatted_disks};
use super::harness::*;
use super::shapes::{hard_disks, on_every_shape};
use super::soak;
use super::standing::{reserve, terms};
use crate::api::reports::ConflictReport;
use crate::base::{Error, MIB, wall_time};
use crate::format::booking::{Booking, DAY_S};
use crate::format::{Ino, Policy, ROOT, Standing};
use crate::host::Caller;
use crate::model::timeline::Recurrence;
use crate::streams::{Ask, calendar::Entry};
use itertools::Itertools;
use std::{cmp::Reverse, collections::HashMap};

const HOUR: i64 = 3600;

pub fn once(writes: bool, streams: u32, start_s: i64, duration_s: i64) -> Booking {
    Booking {
        writes,
        terms: terms(streams),
        start_s,
        duration_s: duration_s as u32,
        every_days: 0,
        zone: String::new(),
        offset_s: 0,
    }
}

impl Harness {
    pub fn book(&mut self, ino: Ino, booking: &Booking) -> Result<u64, ConflictReport> {
        self.run(|volume| volume.book(ino, booking, ROOT_USER)).unwrap()
    }

    pub fn set_clock(&mut self, time_s: i64) {
        self.volume.engine.wall_at_start = Some(time_s as f64 - self.now.0);
    }

    fn states(&self) -> Vec<String> {
        self.volume.status(ROOT_USER).bookings.into_iter().map(|booking| booking.state).collect()
    }

    /// The most readers that one booking can have.
    fn most_booked(&mut self, start_s: i64) -> u32 {
        let fits = |&streams: &u32| {
            let id = self.book(ROOT, &once(false, streams, start_s, 60));
            id.map(|id| self.run(|volume| volume.cancel_booking(ROOT, id, ROOT_USER)).unwrap())
                .is_ok()
        };
        (1..).take_while(fits).last().unwrap()
    }
}

/// The start of an hour, later than the real clock, which a mount goes by until it is given another.
fn epoch() -> i64 {
    (wall_time() / 1_000_000_000 / HOUR + 2) * HOUR
}

fn studio(films: usize) -> (Harness, Vec<Ino>, i64) {
    let ((mut harness, films), now) = (cinema(&slow_disk(), films, 256), epoch());
    harness.set_clock(now);
    (harness, films, now)
}

fn holds(booking: &Booking, time: i64) -> bool {
    let since = time - booking.start_s;
    since >= 0
        && since.checked_rem(i64::from(booking.every_days) * DAY_S).unwrap_or(since)
            < booking.duration_s.into()
}

fn admission_agrees_with_a_timeline_that_is_checked_hour_by_hour() {
    let mut verdicts = [0, 0];
    for seed in soak(12) {
        let (mut rng, now) = (fastrand::Rng::with_seed(seed), epoch());
        let mut harness = Harness::fresh(
            &crate::device::Mechanics { bytes: 1 << 43, ..slow_disk() },
            options(256),
        );
        harness.set_clock(now);
        let (mut held, mut known) = (Vec::<(u64, Booking)>::new(), HashMap::new());
        for number in 0..60 {
            let mut booking = once(
                rng.bool(),
                rng.u32(1..9) * hard_disks().div_ceil(2) as u32,
                now + rng.i64(1..240) * HOUR,
                rng.i64(1..20) * HOUR,
            );
            (booking.every_days, booking.terms.rate) =
                ([0, 0, 0, 0, 1, 7][rng.usize(..6)], RATE * rng.u64(1..5) / 2);
            let engine = &harness.volume.engine;
            let mut fits = |new: &Booking, time: i64| {
                let all = Vec::from_iter(held.iter().filter(|(_, other)| holds(other, time)));
                !holds(new, time)
                    || *known
                        .entry((number, Vec::from_iter(all.iter().map(|other| other.0))))
                        .or_insert_with(|| {
                            let streams = |booking: &Booking| {
                                vec![
                                    Entry::new(engine, ROOT, booking.clone()).demand;
                                    booking.terms.streams as usize
                                ]
                            };
                            let demands = Vec::from_iter(
                                all.iter()
                                    .map(|other| &other.1)
                                    .sorted_by_key(|it| (it.writes, Reverse(it.terms.rate)))
                                    .chain([new])
                                    .flat_map(streams),
                            );
                            engine.pool.scheduler().check(&demands, &[]).is_ok()
                        })
            };
            let expected =
                (0..24 * 21).map(|hour| now + hour * HOUR).find(|&time| !fits(&booking, time));
            let verdict = harness.book(ROOT, &booking);
            assert_eq!(verdict.is_ok(), expected.is_none(), "seed {seed}, booking {number}");
            verdicts[usize::from(verdict.is_ok())] += 1;
            match verdict {
                Ok(id) => held.push((id, booking)),
                Err(conflict) => {
                    let at = conflict.at_s.unwrap();
                    let mut named = Vec::from_iter(conflict.bookings.iter().map(|other| other.id));
                    named.sort_unstable();
                    assert!(holds(&booking, at) && expected <= Some(at));
                    assert_eq!(
                        named,
                        Vec::from_iter(
                            held.iter().filter(|other| holds(&other.1, at)).map(|other| other.0)
                        )
                    );
                    if let Some(start_s) = conflict.next_start_s {
                        let id = harness.book(ROOT, &Booking { start_s, ..booking }).unwrap();
                        harness.run(|volume| volume.cancel_booking(ROOT, id, ROOT_USER)).unwrap();
                    }
                }
            }
            if rng.u8(..8) == 0 && !held.is_empty() {
                let (id, _) = held.remove(rng.usize(..held.len()));
                harness.run(|volume| volume.cancel_booking(ROOT, id, ROOT_USER)).unwrap();
            }
        }
    }
    assert!(verdicts.iter().all(|&count| count > 100), "{verdicts:?}");
}

fn booked_recorders_that_begin_amid_copies_after_a_remount_never_wait() {
    let (mut harness, now) = (Harness::fresh(&slow_disk(), options(256)), epoch());
    let dir = harness.make(ROOT, "tv", libc::S_IFDIR).unwrap();
    harness.book(dir, &once(true, 12, now + 45, 40)).unwrap();

    let (mut harness, mut stage) =
        (harness.remounted_with(options(256)).timed(&slow_disk()), Stage::default());
    let copies = stage.add_copies(&mut harness, ROOT);
    harness.set_clock(now);
    stage.run(&mut harness, 10.0);
    assert_eq!(harness.states(), ["waiting"]);
    stage.run(&mut harness, 35.0);
    let recorders = Vec::from_iter((0..12).map(|number| {
        let ino = harness.make(dir, &format!("channel{number}"), libc::S_IFREG).unwrap();
        stage.add(recorder(
            harness.open_as(ino, true, Caller { tid: 100 + number, ..ROOT_USER }),
            RATE,
        ))
    }));
    stage.run(&mut harness, 39.0);
    assert_never_waited(&recorders, &harness);
    assert!(harness.states() == ["running"] && copies[2].calls.get() > 50);
    stage.run(&mut harness, 4.0);
    assert!(harness.states().is_empty() && harness.volume.catalog().meta().bookings.is_empty());
    assert!(harness.volume.status(ROOT_USER).sessions.is_empty());
}

fn its_capacity_serves_only_streams_that_end_in_time() {
    let (mut harness, films, now) = studio(1);
    let most = harness.most_booked(now + 100);
    harness.book(ROOT, &once(false, most, now + 100, HOUR)).unwrap();
    let handle = harness.open(films[0], false);
    let mut ask = |lasts| {
        harness.reserve_group(
            &[(handle, Ask { rate: Some(8 * RATE), lasts, ..Ask::default() })],
            ROOT_USER,
        )
    };
    assert!(
        matches!(ask(None), Err(Error::Booked(_, 2..)))
            && matches!(ask(Some(101.0)), Err(Error::Booked(_, 2..)))
    );
    ask(Some(95.0)).unwrap();
    assert!(matches!(
        reserve(&mut harness, films[0], false, terms(4), ROOT_USER),
        Err(Error::Booked(_, 2..))
    ));
    let conflict = harness.book(films[0], &once(false, 4, now + 200, 60)).unwrap_err();
    assert_eq!(
        (conflict.at_s, conflict.bookings.len(), conflict.next_start_s),
        (Some(now + 200), 1, Some(now + 100 + HOUR))
    );

    harness.pass(101.0);
    let status = harness.volume.status(ROOT_USER);
    assert!(harness.volume.query(handle, ROOT_USER).is_err());
    assert!(status.reservations[0].active && status.reservations[0].streams == most);
}

fn it_follows_the_clock_and_outlives_a_wrong_one() {
    let (mut harness, films, now) = studio(1);
    let most = harness.most_booked(now + DAY_S);
    harness.book(ROOT, &once(false, most, now + DAY_S, HOUR)).unwrap();
    let handle = harness.open(films[0], false);
    harness
        .reserve_group(
            &[(handle, Ask { rate: Some(8 * RATE), lasts: Some(600.0), ..Ask::default() })],
            ROOT_USER,
        )
        .unwrap();
    for (time, states) in [
        (now + 3000 * DAY_S, &[][..]),
        (0, &["waiting"]),
        (now + DAY_S + 5, &["running"]),
        (now + 9 * DAY_S, &[]),
        (now, &["waiting"]),
    ] {
        harness.set_clock(time);
        harness.pass(3.0);
        assert_eq!(harness.states(), states, "at {time}");
        let reservations = harness.volume.status(ROOT_USER).reservations;
        assert_eq!(reservations.len(), usize::from(states == ["running"]));
        assert!(harness.volume.query(handle, ROOT_USER).is_ok(), "a stream that runs was ended");
    }
    // A booking that the clock has brought forward gets the rest of its streams once they are free.
    harness.set_clock(now + DAY_S + 5);
    harness.pass(3.0);
    let admitted = |harness: &Harness| {
        harness.volume.status(ROOT_USER).reservations[0].streams_admitted as u32
    };
    assert!((1..most).contains(&admitted(&harness)));
    harness.close(handle);
    harness.pass(31.0);
    assert_eq!(admitted(&harness), most);
}

fn a_daily_one_keeps_its_local_hour_and_meets_what_comes_only_in_summer() {
    let zone = "CET-1CEST,M3.5.0,M10.5.0/3";
    // Saturday, 27 March 2027, 20:00 in winter time.
    let evening = 1_806_174_000;
    let daily = Booking { every_days: 1, zone: zone.into(), ..once(false, 1, evening, HOUR) };
    let starts =
        Vec::from_iter(Recurrence::of(&daily).after(0).take(3).map(|times| times.start - evening));
    assert_eq!(starts, [0, 23 * HOUR, 47 * HOUR]);

    let (mut harness, _, _) = studio(0);
    let winter = evening - 60 * DAY_S;
    harness.set_clock(winter - DAY_S);
    let most = harness.most_booked(winter);
    harness.book(ROOT, &Booking { start_s: winter, terms: terms(most), ..daily }).unwrap();
    let in_utc = |start_s| Booking { every_days: 1, ..once(false, 3, start_s, HOUR) };
    assert_eq!(
        harness.book(ROOT, &in_utc(winter - HOUR)).unwrap_err().at_s,
        Some(evening + 23 * HOUR)
    );
    harness.book(ROOT, &in_utc(winter + HOUR)).unwrap();
}

fn a_recording_has_its_space_on_a_volume_that_others_have_filled() {
    let (mut harness, _, now) = studio(0);
    let (dir, free) = (harness.make(ROOT, "tv", libc::S_IFDIR).unwrap(), harness.free_bytes());
    let conflict = harness.book(dir, &once(true, 2, now + 100, 2 * HOUR)).unwrap_err();
    assert!(conflict.at_s.is_none() && conflict.needed_bytes > 4 * RATE * 3600, "{conflict:?}");
    assert!(conflict.free_bytes.abs_diff(free) < MIB, "{conflict:?} {free}");
    harness.book(dir, &once(true, 2, now + 1000, 60)).unwrap();
    let mut number = 0;
    for bytes in [64 * MIB, MIB, 4096] {
        while harness.make(ROOT, &format!("filler{number}"), libc::S_IFREG).is_ok_and(|ino| {
            let handle = harness.open(ino, true);
            number += 1;
            harness.preallocate(handle, bytes).is_ok()
        }) {}
    }
    harness.set_clock(now + 960);
    harness.pass(40.0);
    let mut stage = Stage::default();
    let recorders = [1, 2].map(|camera| stage.add(segmenter(dir, camera, 10 * RATE, 10.0)));
    stage.run(&mut harness, 58.0);
    assert_never_waited(&recorders, &harness);
    assert_eq!(recorders.map(|tally| tally.calls.get()), [6, 6]);
    harness.sync_all().unwrap();
}

fn it_goes_with_its_directory_and_gives_back_its_space() {
    let (mut harness, now) = (Harness::fresh(&slow_disk(), options(256)), epoch());
    harness.set_clock(now);
    let free = harness.free_bytes();
    let dir = harness.make(ROOT, "tv", libc::S_IFDIR).unwrap();
    let id = harness.book(dir, &once(true, 2, now + 100, 600)).unwrap();
    assert!(harness.free_bytes() < free - 2 * 600 * RATE);
    let stranger = Caller { uid: 7, ..ROOT_USER };
    assert_eq!(
        harness.run(|volume| volume.cancel_booking(ROOT, id, stranger)),
        Err(Error::NotOwner)
    );
    for wrong in [
        once(true, 1, now - 100, 50),
        once(true, 1, now, 0),
        once(true, 1, now + 401 * DAY_S, 5),
        Booking { terms: Standing::new(0, 1), ..once(true, 1, now, 5) },
    ] {
        assert!(matches!(
            harness.run(|volume| volume.book(dir, &wrong, ROOT_USER)),
            Err(Error::Invalid(_))
        ));
    }
    harness.run(|volume| volume.remove(ROOT, b"tv", true)).unwrap();
    assert!(harness.states().is_empty() && harness.free_bytes() > free - MIB);

    // Whoever makes the directory again may believe that it is still booked.
    let dir = harness.make(ROOT, "tv", libc::S_IFDIR).unwrap();
    let (ino, mut stage) = (harness.make(dir, "show", libc::S_IFREG).unwrap(), Stage::default());
    stage.add(recorder(harness.open(ino, true), RATE));
    stage.run(&mut harness, 5.0);
    assert_eq!(harness.volume.status(ROOT_USER).unprotected, 1);
    harness.remounted_with(options(256));
}

#[test]
fn a_disk_that_a_booking_needs_cannot_be_removed() {
    let (mut harness, now) = (
        Harness::mount_timed(
            &formatted_disks(&[slow_disk(), slow_disk()], Policy::default()),
            options(2048),
        ),
        epoch(),
    );
    harness.set_clock(now);
    let fitting = (1..).map_while(|_| harness.book(ROOT, &once(true, 1, now + HOUR, 5)).ok());
    let booked = Vec::from_iter(fitting);
    let Err(Error::Crowded { fitting, streams, booking: Some(_) }) =
        harness.volume.remove_member(1)
    else {
        panic!("the removal is not refused");
    };
    assert!(streams == booked.len() && (1..streams).contains(&fitting));
    harness.await_whole();
    for &id in &booked[fitting..] {
        harness.run(|volume| volume.cancel_booking(ROOT, id, ROOT_USER)).unwrap();
    }
    harness.volume.remove_member(1).unwrap();
    harness.await_whole();
    harness.set_clock(now + HOUR);
    harness.pass(1.0);
    assert_eq!(
        harness.volume.status(ROOT_USER).reservations.iter().filter(|it| it.active).count(),
        fitting
    );
}

#[test]
fn more_copies_are_refused_with_the_number_of_streams_that_would_fit() {
    let mut harness = Harness::of_disks(&[slow_disk(), slow_disk()], Policy::default());
    let most = harness.volume.streams_that_fit(ROOT, true, terms(1), ROOT_USER).unwrap() as u32;
    reserve(&mut harness, ROOT, true, terms(most), ROOT_USER).unwrap();
    let Err(Error::Crowded { fitting, booking: None, .. }) = harness.set_policy(ROOT, MIRRORED)
    else {
        panic!("the policy is not refused");
    };
    assert_eq!(harness.volume.policy(ROOT).unwrap().copies, 1);
    reserve(&mut harness, ROOT, true, terms(fitting as u32 + 1), ROOT_USER).unwrap();
    assert!(harness.set_policy(ROOT, MIRRORED).is_err());
    reserve(&mut harness, ROOT, true, terms(fitting as u32), ROOT_USER).unwrap();
    harness.set_policy(ROOT, MIRRORED).unwrap();
    harness.pass(1.0);
    assert!(!harness.volume.status(ROOT_USER).capacity.overcommitted);
    let harness = harness.remounted_with(bay_options());
    assert!(harness.volume.status(ROOT_USER).reservations[0].active);
}

on_every_shape!(
    admission_agrees_with_a_timeline_that_is_checked_hour_by_hour,
    booked_recorders_that_begin_amid_copies_after_a_remount_never_wait,
    its_capacity_serves_only_streams_that_end_in_time,
    it_follows_the_clock_and_outlives_a_wrong_one,
    a_daily_one_keeps_its_local_hour_and_meets_what_comes_only_in_summer,
    a_recording_has_its_space_on_a_volume_that_others_have_filled,
    it_goes_with_its_directory_and_gives_back_its_space,
);
