//! How a scrub is run: its pace, its pauses and its memory.

use super::actors::*;
use super::harness::*;
use super::rot::address_of;
use crate::api::control::ScrubOrder::{self, Cancel, Pause, Start};
use crate::base::{Error, MIB};
use crate::device::faulty::FaultyDevice;
use crate::format::ROOT;
use crate::streams::Ask;
use crate::volume::Options;

fn order(harness: &mut Harness, order: ScrubOrder) {
    harness.run(|volume| volume.scrub(order)).unwrap();
}

#[test]
fn it_pauses_and_goes_on_after_a_remount_or_a_crash() {
    let (device, film) = (formatted(&slow_disk()), vec![0; 100 * MIB as usize]);
    let mount = || Harness::mount(device.clone(), options(64)).timed(&slow_disk());
    let mut harness = Harness::mount(device.clone(), options(64));
    let films: Vec<_> = (0..9).map(|n| harness.put(ROOT, &n.to_string(), &film).unwrap()).collect();
    harness.sync_all().unwrap();
    let ends = [films[0], films[8]];
    ends.iter().for_each(|&film| flip(&device, address_of(&harness, film, 9)));
    assert_eq!(
        harness.run(|volume| volume.scrub(Pause)),
        Err(Error::Invalid("no scrub is under way"))
    );
    harness.unmount().unwrap();

    let mut harness = mount();
    order(&mut harness, Start);
    harness.pass(2.0);
    let report = harness.volume.scrub_report(ROOT_USER);
    assert!(report.remaining_s.is_some_and(|time| (20.0..60.0).contains(&time)), "{report:?}");
    order(&mut harness, Pause);
    harness.pass(1.0);
    let paused_at = harness.volume.scrub_report(ROOT_USER).checked_bytes;
    harness.unmount().unwrap();

    let mut harness = mount();
    harness.pass(5.0);
    let report = harness.volume.scrub_report(ROOT_USER);
    assert_eq!((&report.state[..], report.checked_bytes), ("paused", paused_at));
    order(&mut harness, Start);
    harness.pass(33.0);

    let mut harness = mount();
    let report = harness.volume.scrub_report(ROOT_USER);
    assert!(report.state == "running" && report.checked_bytes > 500 * MIB, "{report:?}");
    assert_eq!(harness.scrub(), ends.into());
    harness.unmount().unwrap();
    let mut harness = mount();
    let last = harness.volume.scrub_report(ROOT_USER).last.unwrap();
    assert_eq!((last.checked_bytes, last.damaged_files), (900 * MIB, 2));

    order(&mut harness, Start);
    harness.pass(1.0);
    order(&mut harness, Cancel);
    order(&mut harness, Start);
    assert_eq!(harness.volume.scrub_report(ROOT_USER).checked_bytes, 0);
}

#[test]
fn it_makes_no_stream_late_on_a_full_schedule() {
    let (mut harness, films) = cinema(&slow_disk(), 42, 96);
    let ask = Ask { rate: Some(RATE), cushion_ms: 500, ..Ask::default() };
    let handles: Vec<_> = films.iter().map(|&film| (harness.open(film, false), ask)).collect();
    let fitting = (0..42)
        .rev()
        .find(|&count| harness.reserve_group(&handles[..count], ROOT_USER).is_ok())
        .unwrap();
    assert!(fitting < 41, "the schedule is not full");
    let mut stage = Stage::default();
    let players: Vec<_> =
        handles[..fitting].iter().map(|member| stage.add(player(member.0, 0, RATE))).collect();
    order(&mut harness, Start);
    stage.run(&mut harness, 40.0);
    assert_never_waited(&players, &harness);
    assert!(harness.volume.scrub_report(ROOT_USER).checked_bytes > 20 * MIB);
}

#[test]
fn on_a_read_only_mount_it_finds_damage_and_writes_nothing() {
    let device = FaultyDevice::over(&formatted(&disk("ssd", 32 * MIB)));
    let mut harness = Harness::mount(device.clone(), options(16));
    let ino = harness
        .put(ROOT, "note", b"text")
        .and_then(|ino| harness.sync_all().map(|()| ino))
        .unwrap();
    flip(&device.live, address_of(&harness, ino, 0));
    harness.unmount().unwrap();
    let before = device.events();
    let mut harness = Harness::mount(device.clone(), Options { read_only: true, ..options(16) });
    assert_eq!(harness.scrub(), [ino].into());
    harness.unmount().unwrap();
    assert_eq!(device.events(), before);
}
