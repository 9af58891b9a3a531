//! What `df` says, and how the space of added disks and deleted files becomes usable.

use super::bay::*;
use super::bookings::once;
use super::flash::with_flash;
use super::harness::*;
use super::members::{assert_films, put_films};
use super::recordings::to_flash;
use crate::base::{Error, FileOffset, GIB, MIB, wall_time};
use crate::format::{Ino, Policy, ROOT, Striping};
use crate::volume::attrs::Changes;

const FAST: f64 = 100e6;
const INTERLEAVED: Policy = Policy::new(2, Striping::Stripe(1));

fn pool(mibs: &[u64], policy: Policy) -> Harness {
    Harness::of_disks(&Vec::from_iter(mibs.iter().map(|&mib| tiny(mib, FAST))), policy)
}

impl Harness {
    fn free_in(&self, dir: Ino) -> u64 {
        self.volume.usage(dir).free_bytes
    }

    /// Fills a new directory with files of that size until at most `left` is free, and returns it with their number.
    fn fill(&mut self, name: &str, bytes: u64, left: u64) -> (Ino, u64) {
        let (dir, mut count) = (self.make(ROOT, name, libc::S_IFDIR).unwrap(), 0);
        while self.free_in(dir) > left && self.put_empty(dir, &count.to_string(), bytes).is_ok() {
            count += 1;
        }
        self.sync_all().unwrap();
        (dir, count)
    }

    /// Deletes so many of each five files.
    fn thin(&mut self, (dir, count): (Ino, u64), fifths: u64) {
        (0..count)
            .filter(|it| it % 5 < fifths)
            .for_each(|it| self.unlink(dir, &it.to_string()).unwrap());
        self.sync_all().unwrap();
    }

    fn await_settled(&mut self) {
        self.pass(1.0);
        self.await_whole();
        while !self.has_settled() {
            self.await_whole();
        }
    }
}

#[test]
fn a_disk_that_joins_a_full_mirror_adds_half_of_its_size_and_little_more_is_moved() {
    let mut harness = pool(&[256, 256], MIRRORED);
    let films = put_films(&mut harness, ROOT, 23, 10 * MIB);
    let (before, began) = (harness.free_bytes(), harness.now);
    harness.plug(&tiny(256, FAST), None).unwrap();
    let said = harness.free_bytes();
    assert!(said.abs_diff(before + 128 * MIB) < 5 * MIB, "{before} becomes {said}");
    while !harness.has_settled() {
        harness.pass(0.1);
        assert!(harness.free_bytes().abs_diff(said) < MIB && harness.now - began < 60.0);
    }
    // The old disks together must end with as much room as the new one.
    let (least, copied) = (128 * MIB - before, harness.report(2).unwrap().copied_bytes);
    assert!(copied <= least * 12 / 10, "{copied} for {least}");
    harness.put_empty(ROOT, "rest", said - MIB).unwrap();
    harness.disk(0).die();
    assert_films(&mut harness, &films);
}

#[test]
fn a_volume_that_was_once_full_can_lose_a_dead_disk_or_replace_it() {
    for (policy, fifths, is_replaced) in [(MIRRORED, 4, false), (INTERLEAVED, 1, true)] {
        let mut harness = pool(&[200; 3], policy);
        let (films, old) = (put_films(&mut harness, ROOT, 3, 5 * MIB), harness.fill("old", MIB, 0));
        harness.thin(old, fifths);
        let mut harness =
            Harness::mount_disks(harness.into_disks()[..2].to_vec(), bay_options()).unwrap();
        match is_replaced {
            true => harness.plug(&tiny(200, FAST), Some(2)).map(drop).unwrap(),
            false => harness.volume.remove_member(2).unwrap(),
        }
        harness.await_settled();
        harness.disk(0).die();
        assert_films(&mut harness, &films);
    }
}

#[test]
fn what_does_not_fit_is_refused_with_how_much_is_lacking() {
    let mut harness = pool(&[200; 3], MIRRORED);
    let (dir, _) = harness.fill("old", MIB, 50 * MIB);
    let lacking = |verdict| match verdict {
        Err(Error::WouldNotFit(bytes)) => bytes / MIB,
        other => panic!("{other:?}"),
    };
    let three = Policy::new(3, Striping::Whole);
    let lacks = [harness.volume.remove_member(2), harness.set_policy(dir, three)].map(lacking);
    // A third of 300 MiB goes, and each disk keeps some room for the move.
    assert!(lacks.iter().all(|mib| (50..70).contains(mib)), "{lacks:?}");
    (0..=lacks[1]).for_each(|it| harness.unlink(dir, &it.to_string()).unwrap());
    harness.set_policy(dir, three).unwrap();
    harness.await_settled();
    assert_eq!(harness.redundancy().short_bytes, 0);
}

#[test]
fn what_df_says_of_unequal_disks_fits_in_an_interleaved_layout() {
    let mut harness = pool(&[256 << 10, 256 << 10, 512 << 10], INTERLEAVED);
    let (said, (_, count)) = (harness.free_bytes(), harness.fill("films", 4 * GIB, 0));
    assert!(said > 510 * GIB && count == said / (4 * GIB), "{count} of {said}");
}

#[test]
fn df_answers_for_the_directory_with_its_copies_and_its_booking() {
    let mut harness = pool(&[2048; 3], MIRRORED);
    let [tv, incidents] =
        ["tv", "incidents"].map(|it| harness.make(ROOT, it, libc::S_IFDIR).unwrap());
    let before = harness.free_bytes();
    harness.set_policy(incidents, Policy::new(3, Striping::Whole)).unwrap();
    harness.await_settled();
    let is_near = |bytes: u64, due: u64| bytes.abs_diff(due) < before / 100;
    assert!(
        is_near(harness.free_in(tv), before) && is_near(harness.free_in(incidents), before * 2 / 3)
    );
    harness.book(tv, &once(true, 2, wall_time() / 1_000_000_000 + 100, 1800)).unwrap();
    assert!(is_near(harness.free_in(tv), before) && harness.free_bytes() < before * 9 / 10);
}

#[test]
fn a_move_from_flash_to_the_disk_leaves_df_as_it_is() {
    let mut harness = with_flash(&[tiny(200, FAST)], &[flash(256)]);
    let dir = harness.make(ROOT, "camera", libc::S_IFDIR).unwrap();
    harness.change_policy(dir, to_flash(Some(3600))).unwrap();
    let films = put_films(&mut harness, dir, 20, 4 * MIB);
    let (before, recorded) = (harness.free_in(dir), harness.flash().recorded_bytes);
    let aged = Changes { mtime: Some(0), ..Changes::default() };
    films.iter().for_each(|&ino| harness.run(|volume| volume.change(ino, aged)).unwrap());
    for _ in 0..600 {
        harness.pass(0.2);
        assert!(
            harness.free_in(dir).abs_diff(before) < 5 * MIB,
            "{before} {}",
            harness.free_in(dir)
        );
    }
    assert!(recorded >= 80 * MIB && before < 120 * MIB, "{recorded} {before}");
    assert!(films.iter().all(|&ino| harness.copies_of(ino, 0)[0].0 == 0));
    assert_films(&mut harness, &films);
}

#[test]
fn shared_blocks_of_open_files_make_way_for_a_recorder_with_two_copies() {
    let mut harness = pool(&[128; 3], Policy::default());
    let cameras = harness.make(ROOT, "cameras", libc::S_IFDIR).unwrap();
    harness.set_policy(cameras, MIRRORED).unwrap();
    let count = harness.free_bytes() / MIB - 2;
    let films = put_films(&mut harness, ROOT, count, MIB);
    let mut kept = Vec::new();
    for (number, &ino) in films.iter().enumerate() {
        match number % 4 {
            0 => kept.push((ino, harness.open(ino, false))),
            _ => harness.unlink(ROOT, &format!("film{number}")).unwrap(),
        }
    }
    let clones = Vec::from_iter(
        kept.iter().map(|it| harness.clone_file(it.1, &format!("clone{}", it.0)).unwrap()),
    );
    let take = harness.make(cameras, "take", libc::S_IFREG).unwrap();
    let (handle, said) = (harness.open(take, true), harness.free_in(cameras));
    assert!(said > 130 * MIB, "{said}");
    harness.reserve(handle, 4_000_000, true).unwrap();
    for step in 0..said / MIB - 2 {
        harness.write(handle, step * MIB, &noise(step, MIB)).unwrap();
        harness.pass(0.25);
    }
    harness.sync_all().unwrap();
    assert_eq!(harness.fewest_copies(take), 2);
    for ((ino, source), clone) in kept.into_iter().zip(clones) {
        let data = [source, clone].map(|it| harness.read(it, FileOffset::START.0, MIB).unwrap());
        assert!(data.iter().all(|data| *data == noise(ino, MIB)));
    }
    assert_clean(&joined(&harness.into_disks()).unwrap());
}

#[test]
fn a_file_that_was_written_out_of_order_is_straightened_once_it_has_rested() {
    let options = crate::volume::Options { compacts_by_itself: true, ..options(64) };
    let (mut harness, piece) = (Harness::fresh(&disk("7200rpm", 16 * GIB), options), MIB / 4);
    let ((ino, handle), data) = (harness.create("torrent"), noise(1, 64 * MIB));
    let mut pieces = Vec::from_iter((0..).step_by(piece as usize).zip(data.chunks(piece as usize)));
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    harness.truncate(ino, 64 * MIB).unwrap();
    for (offset, piece) in pieces {
        harness.write(handle, offset, piece).and(harness.fsync(ino)).unwrap();
        harness.pass(0.2);
    }
    let before = harness.info(ino).unwrap().extent_count;
    harness.pass(60.0);
    let after = harness.info(ino).unwrap().extent_count;
    assert!(before > 100 && after <= 8, "{before} extents become {after}");
    assert!(harness.read(handle, 0, u64::MAX).unwrap() == data);
}
