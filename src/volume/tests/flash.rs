//! Flash as a place for copies: heads, popular titles, small files and the log.

use super::actors::{Stage, Step, TICK};
use super::bay::*;
use super::harness::*;
use super::policies::{golden_film, packed, unpacked};
use super::recordings::to_flash;
use crate::api::control::{PolicyChange, Setting};
use crate::api::reports::FlashReport;
use crate::base::{DiskAddress, Error, FileOffset, KIB, MIB, Seconds};
use crate::device::Mechanics;
use crate::format::{Ino, Policy, ROOT, Standing};
use crate::handles::HandleId;
use crate::host::Caller;
use crate::streams::Ask;
use crate::volume::{Options, read::Read};
use std::{cell::Cell, rc::Rc};

const RATE: u64 = 400_000;
const FILM_BYTES: u64 = 24 * MIB;

pub fn with_flash(disks: &[Mechanics], flash: &[Mechanics]) -> Harness {
    let disks = formatted_with_flash(disks, flash, Policy::default());
    Harness::mount_disks(disks, Options { buffer_bytes: Some(256 * MIB), ..bay_options() }).unwrap()
}

impl Harness {
    pub fn flash(&self) -> FlashReport {
        self.volume.devices().flash.unwrap()
    }

    pub fn remounted(self) -> Self {
        Self::mount_disks(
            self.into_disks(),
            Options { buffer_bytes: Some(256 * MIB), ..bay_options() },
        )
        .unwrap()
    }

    /// Until nothing is left to copy or to move.
    pub fn await_rest(&mut self) {
        for _ in 0..200 {
            self.pass(3.0);
            let list = self.volume.devices();
            if list.flash.is_none_or(|flash| flash.pending_bytes == 0)
                && !list.redundancy.moving
                && list.redundancy.rebuild_bytes == 0
            {
                return self.pass(12.0);
            }
        }
        panic!("{:#?}", self.volume.devices());
    }

    pub fn reserve_tree(
        &mut self,
        dir: Ino,
        writes: bool,
        terms: Standing,
    ) -> crate::base::Result<()> {
        let handle = self.open(dir, false);
        let result = self.run(|volume| {
            volume.add_reservation(
                handle,
                writes,
                terms,
                crate::streams::standing::Lifetime::Stored,
                ROOT_USER,
            )
        });
        self.close(handle);
        result
    }

    fn flash_bytes(&mut self, ino: Ino) -> u64 {
        self.info(ino).unwrap().flash_bytes
    }

    fn view(&mut self, ino: Ino, times: usize) {
        (0..times).for_each(|_| assert!(self.contents(ino).unwrap() == film(ino)));
        self.await_rest();
    }

    fn set_head(&mut self, seconds: u32) {
        self.change_policy(
            ROOT,
            PolicyChange { head_ms: Some(Setting::Given(seconds * 1000)), ..Default::default() },
        )
        .unwrap();
    }
}

fn film(ino: Ino) -> Vec<u8> {
    noise(ino, FILM_BYTES)
}

fn put_films(harness: &mut Harness, count: usize) -> Vec<Ino> {
    let put = |number: usize| {
        let (ino, handle) = harness.create(&format!("film {}", char::from(b'a' + number as u8)));
        harness.write(handle, 0, &film(ino)).unwrap();
        harness.close(handle);
        ino
    };
    let films = (0..count).map(put).collect();
    harness.sync_all().unwrap();
    films
}

/// Eight films under a reservation, with their heads staged.
fn library(flash_devices: usize) -> (Harness, Vec<Ino>) {
    let mut harness = with_flash(&[tiny(512, 20e6)], &vec![flash(256); flash_devices]);
    let films = put_films(&mut harness, 8);
    harness.reserve_tree(ROOT, false, Standing::new(RATE, 8)).unwrap();
    harness.await_rest();
    assert_eq!((harness.flash().heads, harness.flash().heads_due), (8, 8));
    (harness, films)
}

/// Checks what it reads, and keeps the longest time that a read has taken.
pub fn timed_player(
    handle: HandleId,
    bytes: Vec<u8>,
    rate: u64,
    longest: Rc<Cell<Seconds>>,
) -> Step {
    let (mut offset, mut read, mut asked) =
        (0, Read::new(handle, FileOffset::START, rate / 10), None);
    Box::new(move |volume| {
        let began = *asked.get_or_insert(volume.engine().now());
        let data = volume.read(&mut read)?;
        assert!(*data == bytes[offset..][..data.len()], "wrong bytes at {offset}");
        longest.update(|longest| longest.max(volume.engine().now() - began));
        (offset, asked) = (offset + data.len(), None);
        read = Read::new(handle, FileOffset(offset as u64), rate / 10);
        Ok(TICK)
    })
}

/// The longest wait of players who know nothing of cmfs, and play the films to their ends.
fn play_all(harness: &mut Harness, films: &[Ino]) -> Seconds {
    let (mut stage, longest) = (Stage::default(), Rc::<Cell<Seconds>>::default());
    let handles = Vec::from_iter(
        films
            .iter()
            .map(|&ino| harness.open_as(ino, false, Caller { tid: ino as u32, ..ROOT_USER })),
    );
    for (&ino, &handle) in films.iter().zip(&handles) {
        stage.add(timed_player(handle, film(ino), RATE, longest.clone()));
    }
    stage.run(harness, (FILM_BYTES / RATE) as f64 + 2.0);
    handles.into_iter().for_each(|handle| harness.close(handle));
    longest.get()
}

#[test]
fn players_start_at_once_from_a_sleeping_disk_and_never_see_the_join() {
    let (mut harness, films) = library(1);
    for _ in 0..2 {
        harness = harness.remounted();
        harness.pass(20.0);
        assert_eq!(harness.flash().written_bytes, 0, "the heads outlive a remount");
        harness.disk(0).is_asleep.set(true);
        let longest = play_all(&mut harness, &films);
        assert!(longest < 0.1, "{longest}");
        assert_eq!(harness.volume.status(ROOT_USER).missed_deadlines, 0);
        assert!((harness.flash().spin_up_s - SPIN_UP).abs() < 0.1, "it is measured");
        harness.await_rest();
    }
}

#[test]
fn a_seek_past_the_head_waits_for_the_spin_up() {
    let (mut harness, films) = library(1);
    let handle = harness.open(films[0], false);
    harness.pass(20.0);
    harness.disk(0).is_asleep.set(true);
    let began = harness.now;
    harness.read(handle, 20 * MIB, KIB).unwrap();
    assert!(harness.now - began >= SPIN_UP);
}

#[test]
fn a_reserve_call_waits_for_the_disk_only_if_the_head_is_too_short() {
    let (mut harness, films) = library(1);
    for (ino, rate, waits) in [(films[0], RATE, false), (films[1], 5 * RATE, true)] {
        harness.pass(20.0);
        harness.disk(0).is_asleep.set(true);
        let (handle, began) = (harness.open(ino, false), harness.now);
        harness.reserve(handle, rate, false).unwrap();
        assert_eq!(harness.now - began >= SPIN_UP, waits);
        let (mut stage, longest) = (Stage::default(), Rc::<Cell<Seconds>>::default());
        stage.add(timed_player(handle, film(ino), rate, longest.clone()));
        stage.run(&mut harness, (FILM_BYTES / rate) as f64);
        assert_eq!(longest.get(), 0.0);
        harness.close(handle);
    }
}

#[test]
fn probes_and_small_files_send_the_disk_nothing() {
    let (mut harness, films) = library(1);
    let notes =
        Vec::from_iter((0..300).map(|number| {
            harness.put(ROOT, &format!("note{number}"), &noise(number, 9000)).unwrap()
        }));
    let mut harness = harness.remounted();
    harness.pass(20.0);
    let before = harness.disk(0).operations.get();
    for (number, &note) in notes.iter().enumerate() {
        assert!(harness.contents(note).unwrap() == noise(number as u64, 9000));
    }
    for &ino in &films {
        let handle = harness.open_as(ino, false, Caller { tid: ino as u32, ..ROOT_USER });
        let start = (0..5_000_000).step_by(32 * KIB as usize);
        for offset in start.chain((FILM_BYTES - MIB..FILM_BYTES).step_by(32 * KIB as usize)) {
            harness.read(handle, offset, 32 * KIB).unwrap();
        }
        harness.pass(3.0);
        harness.close(handle);
    }
    harness.pass(600.0);
    assert_eq!(harness.disk(0).operations.get(), before);
    assert_eq!(harness.flash().hit_rate, Some(1.0));
}

#[test]
fn with_two_flash_devices_small_files_are_written_while_the_disk_sleeps() {
    let (mut harness, _) = library(2);
    let before = harness.disk(0).operations.get();
    let mut notes = Vec::new();
    for number in 0..1500 {
        notes.push(harness.put(ROOT, &format!("note{number}"), &noise(number, 9000)).unwrap());
        harness.sync_all().unwrap();
    }
    assert!(harness.volume.catalog().journal().checkpoints() > 0);
    assert_eq!(harness.disk(0).operations.get(), before);
    let disks = harness.cut_power(&mut fastrand::Rng::with_seed(1));
    for lost in [1, 2] {
        let mut left = twins(&disks);
        left.remove(lost);
        let mut harness = Harness::mount_disks(left, bay_options()).unwrap();
        assert!(
            notes
                .iter()
                .zip(0..)
                .all(|(&ino, number)| harness.contents(ino).unwrap() == noise(number, 9000))
        );
    }
}

#[test]
fn a_sync_waits_for_a_sleeping_disk_so_that_dead_flash_loses_nothing() {
    let (mut harness, films) = library(1);
    harness.disk(0).is_asleep.set(true);
    let note = harness.put(ROOT, "note", b"only copy").unwrap();
    harness.fsync(note).unwrap();
    harness.disk(1).die();
    let mut after =
        Harness::mount_disks(harness.cut_power(&mut fastrand::Rng::with_seed(1)), bay_options())
            .unwrap();
    assert_eq!(after.contents(note).unwrap(), b"only copy");
    assert!(after.volume.pool_map().lacks_only_spare_flash());

    // The volume that ran goes on too.
    assert!(play_all(&mut harness, &films) < 1.5);
    let other = harness.put(ROOT, "other", b"later").unwrap();
    assert_eq!((harness.fsync(other), harness.scrub()), (Ok(()), [].into()));
}

#[test]
fn flash_that_has_rotted_or_is_unreadable_is_passed_over() {
    let (harness, films) = library(1);
    let pieces = harness.volume.engine.pool.flash().index.pieces();
    let places = Vec::from_iter(pieces.map(|piece| DiskAddress(piece.at)));
    let mut harness = harness.remounted();
    for (number, &place) in places.iter().enumerate() {
        if number % 2 == 0 {
            flip(&harness.disk(1).faulty.live, place + 5)
        } else {
            harness.disk(1).faulty.spoil(place)
        }
    }
    assert!(films.iter().all(|&ino| harness.contents(ino).unwrap() == film(ino)));
    harness.await_rest();
    assert_eq!((harness.flash().heads, harness.scrub()), (8, [].into()));
}

#[test]
fn popular_titles_grow_from_their_heads_and_the_coldest_gives_up_its_tail() {
    let mut harness = with_flash(&[tiny(512, 20e6)], &[flash(84)]);
    let films = put_films(&mut harness, 4);
    harness.set_head(1);
    harness.await_rest();
    let head = harness.flash_bytes(films[0]);
    assert!((13 * MIB..15 * MIB).contains(&head), "{head}");
    harness.view(films[0], 1);
    assert_eq!(harness.flash_bytes(films[0]), head, "one reading may be a backup");
    harness.view(films[0], 1);
    assert_eq!(harness.flash_bytes(films[0]), FILM_BYTES);
    harness.view(films[1], 4);
    harness.view(films[2], 6);
    let held = [0, 1, 2, 3].map(|index| harness.flash_bytes(films[index]));
    assert!(held[2] == FILM_BYTES && held[1] > held[0] && held[0] < FILM_BYTES, "{held:?}");
    assert_eq!(harness.flash().heads, 4);
}

#[test]
fn a_title_on_flash_costs_no_disk_time_and_is_not_evicted_under_its_streams() {
    let mut harness = with_flash(&[tiny(512, 6e6)], &[flash(48)]);
    let films = put_films(&mut harness, 2);
    let fill = |harness: &mut Harness| {
        let mut handles = Vec::new();
        loop {
            handles.push(harness.open(films[0], false));
            if harness.reserve(handles[handles.len() - 1], RATE, false).is_err() {
                return handles;
            }
        }
    };
    let from_disk = fill(&mut harness);
    from_disk.iter().for_each(|&handle| harness.close(handle));
    harness.view(films[0], 2);
    let from_flash = fill(&mut harness);
    assert!(from_flash.len() > 3 * from_disk.len(), "{} and {}", from_flash.len(), from_disk.len());
    assert_eq!(harness.report(0).unwrap().reserved_share, 0.0);
    assert!(harness.volume.remove_member(1).is_err());
    harness.view(films[1], 8);
    assert_eq!(harness.flash_bytes(films[0]), FILM_BYTES);
    from_flash.iter().for_each(|&handle| harness.close(handle));
    harness.pass(10.0);
    harness.view(films[1], 1);
    assert_eq!(harness.flash_bytes(films[1]), FILM_BYTES);
}

#[test]
fn a_title_faster_than_its_disk_plays_once_enough_is_staged() {
    let mut harness = with_flash(&[tiny(512, 1e6)], &[flash(128)]);
    let (ino, rate) = (put_films(&mut harness, 1)[0], 1_200_000);
    let long = noise(1, 4 * FILM_BYTES);
    let handle = harness.open(ino, true);
    for (number, part) in long.chunks(8 * MIB as usize).enumerate() {
        harness.write(handle, number as u64 * 8 * MIB, part).unwrap();
        harness.sync_all().unwrap();
    }
    harness.close(handle);
    let (mut harness, mut stage) = (harness.remounted(), Stage::default());
    let (handle, ask) = (harness.open(ino, false), Ask { rate: Some(rate), ..Ask::default() });
    assert!(matches!(stage.reserve(&mut harness, handle, ask), Err(Error::Refused(_))));
    let (wait, began) = (harness.info(ino).unwrap().staging_wait_s.unwrap(), harness.now);
    while stage.reserve(&mut harness, handle, ask).is_err() {
        harness.pass(1.0);
    }
    assert!(harness.now - began < wait + 5.0, "{} against {wait}", harness.now - began);
    assert!(harness.flash_bytes(ino) < long.len() as u64, "it starts before all is there");
    let (span, longest) = (long.len() as f64 / rate as f64, Rc::<Cell<Seconds>>::default());
    let mut stage = Stage::default();
    stage.add(timed_player(handle, long, rate, longest.clone()));
    stage.run(&mut harness, span + 1.0);
    assert_eq!((longest.get(), harness.report(0).unwrap().reserved_share), (0.0, 0.0));
}

#[test]
fn copying_to_flash_stops_at_the_daily_limit() {
    let disks = formatted_with_flash(&[tiny(512, 20e6)], &[flash(256)], Policy::default());
    let mut harness =
        Harness::mount_disks(disks, Options { flash_writes: Some(20 * MIB), ..bay_options() })
            .unwrap();
    put_films(&mut harness, 4);
    harness.set_head(1);
    harness.await_rest();
    let report = harness.flash();
    assert!((19 * MIB..22 * MIB).contains(&report.written_bytes) && report.heads < 2, "{report:?}");
    let before = harness.disk(0).operations.get();
    harness.pass(600.0);
    assert_eq!(harness.disk(0).operations.get(), before);
}

#[test]
fn flash_joins_a_volume_that_has_data_and_leaves_it_again() {
    let mut harness = Harness::of_disks(&[tiny(256, 20e6), tiny(256, 20e6)], MIRRORED);
    let (films, note) =
        (put_films(&mut harness, 2), harness.put(ROOT, "note", &noise(1, 9000)).unwrap());
    harness.sync_all().unwrap();
    assert!(
        harness
            .change_policy(ROOT, PolicyChange { records: Some(true), ..Default::default() })
            .is_err()
    );
    for (id, due) in [(2, vec![0, 1, 2]), (3, vec![2, 3])] {
        harness.plug_as(&flash(128), true, None).unwrap();
        harness.set_head(1);
        harness.pass(60.0);
        harness.await_rest();
        assert_eq!((harness.info(note).unwrap().disks, harness.flash().heads), (due, 2));
        assert_eq!(harness.volume.catalog().has_log_on_flash_alone(), id == 3);
    }
    for id in [2, 3] {
        harness.volume.remove_member(id).unwrap();
        harness.await_whole();
    }
    let disks = Vec::from_iter(harness.into_disks().into_iter().take(2));
    assert_clean(&joined(&disks).unwrap());
    for disk in disks {
        let mut harness = Harness::mount_disks(vec![disk.twin()], bay_options()).unwrap();
        assert!(
            harness.contents(note).unwrap() == noise(1, 9000)
                && harness.contents(films[1]).unwrap() == film(films[1])
        );
    }
}

fn assert_golden(bytes: &[u8]) {
    let disks = unpacked(bytes, &[tiny(64, 100e6), flash(64)]);
    assert_clean(&joined(&disks).unwrap());
    let mut harness = Harness::mount_disks(disks, bay_options()).unwrap();
    for (name, disks, bytes) in [
        ("film", vec![0], golden_film()),
        ("take", vec![1], golden_film()),
        ("note", vec![0, 1], b"text".into()),
    ] {
        let ino = harness.volume.lookup(ROOT, name.as_bytes()).unwrap();
        assert!(harness.contents(ino).unwrap() == bytes);
        assert_eq!(harness.info(ino).unwrap().disks, disks);
        let policy = harness.volume.policy(ino).unwrap();
        assert_eq!(
            (policy.head_s, policy.age_s),
            (Some(3.0), (name == "take").then_some(u32::MAX))
        );
    }
    assert_eq!((harness.flash().hit_rate, harness.flash().written_bytes), (Some(1.0), 0));
}

#[test]
fn the_golden_images_with_flash_open_whole() {
    assert_golden(include_bytes!("../../../tests/golden/format3-flash.blocks"));
    assert_golden(include_bytes!("../../../tests/golden/format2-flash.blocks"));
}

/// `CMFS_WRITE_GOLDEN_FLASH=path` keeps it.
#[test]
fn a_volume_with_flash_written_today_holds_the_same() {
    let mut harness = with_flash(&[tiny(64, 100e6)], &[flash(64)]);
    harness.set_head(3);
    harness.put(ROOT, "film", &golden_film()).and(harness.put(ROOT, "note", b"text")).unwrap();
    let (take, handle) = harness.create("take");
    harness
        .change_policy(take, to_flash(Some(u32::MAX)))
        .and(harness.write(handle, 0, &golden_film()))
        .unwrap();
    harness.close(handle);
    harness.sync_all().unwrap();
    harness.await_rest();
    let bytes = packed(harness.into_disks());
    std::env::var_os("CMFS_WRITE_GOLDEN_FLASH")
        .iter()
        .for_each(|path| std::fs::write(path, &bytes).unwrap());
    assert_golden(&bytes);
}
