//! Limits, space that is set aside, ages and holds, one case at a time.

use super::bay::*;
use super::harness::*;
use super::model::Model;
use super::shapes::{Shape, on_every_shape};
use super::soak;
use crate::api::control::{HoldChange, PolicyChange, RetentionChange};
use crate::base::{Error, KIB, MIB, Result, SECOND_NS, Timestamp, clock::TEST_WALL, wall_time};
use crate::format::{Extent, Ino, Policy, ROOT, Striping};
use crate::handles::OpenMode;
use crate::host::{Caller, tenant::Tenant};
use crate::report::trees::Census;
use crate::volume::{Options, attrs::Changes, names::RenameMode};
use rangemap::RangeSet;
use std::rc::Rc;

pub const DAY: i64 = 86_400 * SECOND_NS;
pub const YEAR: i64 = 365 * DAY;
/// In 2027.
pub const TODAY: Timestamp = 1_800_000_000 * SECOND_NS;

pub fn at_most(bytes: u64) -> RetentionChange {
    RetentionChange { max_bytes: Some(bytes), ..Default::default() }
}

pub fn at_least(bytes: u64) -> RetentionChange {
    RetentionChange { min_bytes: Some(bytes), ..Default::default() }
}

pub fn recycling(change: RetentionChange) -> RetentionChange {
    RetentionChange { recycles: Some(true), ..change }
}

fn keeping(days: u32) -> RetentionChange {
    RetentionChange { keep_s: Some(days * 86_400), ..Default::default() }
}

impl Harness {
    pub fn limit(&mut self, dir: Ino, change: RetentionChange) -> Result<Vec<Ino>> {
        self.run(|volume| volume.set_retention(dir, change, ROOT_USER))
    }

    pub fn tree(&mut self, parent: Ino, name: &str, change: RetentionChange) -> Ino {
        let dir = self.make(parent, name, libc::S_IFDIR).unwrap();
        self.limit(dir, change).map(|_| dir).unwrap()
    }

    pub fn hold(&mut self, ino: Ino, change: HoldChange) -> Result<()> {
        self.run(|volume| volume.set_hold(ino, change, ROOT_USER))
    }

    pub fn du(&mut self, ino: Ino) -> u64 {
        let mut census = Census::default();
        self.run(|volume| census.advance(volume.catalog(), ino)).unwrap().size_bytes
    }

    pub fn names(&self, dir: Ino) -> Vec<String> {
        let names =
            self.volume.list(dir, 2).unwrap().map(|entry| String::from_utf8_lossy(entry.2).into());
        itertools::sorted(names).collect()
    }

    /// The bytes in the blocks that any of the files has.
    pub fn blocks_of(&self, files: impl Iterator<Item = Ino>) -> u64 {
        let blocks: RangeSet<_> =
            files.flat_map(|ino| self.volume.catalog().extents(ino)).map(Extent::blocks).collect();
        blocks.iter().map(|run| run.end - run.start).sum()
    }

    /// Writes files until not even a small one fits, and returns their bytes.
    pub fn cram(&mut self, dir: Ino, prefix: &str) -> u64 {
        let before = self.du(dir);
        for bytes in [4 * MIB, 64 * KIB, 4 * KIB] {
            (0..).find(|number| {
                self.put(dir, &format!("{prefix}{bytes}-{number}"), &noise(1, bytes)).is_err()
            });
        }
        self.du(dir) - before
    }

    /// A boot whose wall clock shows that time. Two with the same time are one.
    pub fn boot(disks: &[Rc<Disk>], wall: Timestamp, options: Options) -> Self {
        TEST_WALL.set(Some(wall));
        let mut harness = Self::mount_timed(
            &twins(disks),
            Options { tenant: Tenant { processes: wall as u64, ..Tenant::default() }, ..options },
        );
        harness.wall_at_start = Some(wall);
        harness
    }
}

fn volume() -> Harness {
    Harness::fresh(&disk("7200rpm", 128 * MIB), options(32))
}

fn a_limit_is_exact_nests_and_shows_in_df() {
    let mut harness = volume();
    let outer = harness.tree(ROOT, "outer", at_most(20 * MIB));
    let [one, other] = ["one", "other"].map(|name| harness.tree(outer, name, at_most(12 * MIB)));
    let df = |harness: &Harness, dir| {
        (harness.volume.usage(dir).total_bytes, harness.volume.usage(dir).free_bytes)
    };
    assert_eq!(df(&harness, one), (12 * MIB, 12 * MIB));
    assert_eq!(harness.cram(one, ""), 12 * MIB);
    assert_eq!([df(&harness, one), df(&harness, other)], [(12 * MIB, 0), (12 * MIB, 8 * MIB)]);
    assert_eq!(harness.cram(other, ""), 8 * MIB);
    let mut harness = harness.remounted_with(options(32));
    assert_eq!([outer, one].map(|dir| harness.du(dir)), [20 * MIB, 12 * MIB]);
    let file = harness.volume.lookup(one, b"4194304-0").unwrap();
    let handle = harness.open(file, true);
    assert_eq!(harness.write(handle, 5, &noise(2, MIB)), Ok(()), "an overwrite takes no room");
    assert_eq!(harness.preallocate(handle, 4 * MIB + 1), Err(Error::NoSpace));
    harness.unlink(one, "4194304-0").unwrap();
    assert_eq!(harness.du(one), 12 * MIB, "an open file still counts");
    harness.close(handle);
    assert_eq!(harness.cram(other, "more"), 4 * MIB);
}

fn what_is_set_aside_stays_with_its_tree() {
    let mut harness = volume();
    let site = harness.tree(ROOT, "site", at_most(40 * MIB));
    let [camera, database] = [(site, "camera"), (ROOT, "database")]
        .map(|(dir, name)| harness.tree(dir, name, at_least(16 * MIB)));
    assert_eq!(harness.cram(site, ""), 24 * MIB);
    assert!(matches!(harness.limit(database, at_least(600 * MIB)), Err(Error::CannotSetAside(_))));
    harness.cram(ROOT, "");
    let mut harness = harness.remounted_with(options(32));
    for round in 0..3 {
        harness.cram(ROOT, &format!("again{round}"));
        for dir in [camera, database] {
            assert!(harness.volume.usage(dir).free_bytes >= 16 * MIB);
            (0..16).for_each(|number| {
                _ = harness.put(dir, &number.to_string(), &noise(3, MIB)).unwrap()
            });
            harness.fsync(ROOT).unwrap();
            (0..16).for_each(|number| harness.unlink(dir, &number.to_string()).unwrap());
        }
    }
}

fn a_full_volume_recycles_and_gives_others_nothing_of_it() {
    let mut harness = volume();
    let camera = harness.make(ROOT, "camera", libc::S_IFDIR).unwrap();
    let put = |harness: &mut Harness, number: u64| {
        harness.put(camera, &format!("{number:03}"), &noise(number, 3 * MIB)).unwrap()
    };
    (0..10).for_each(|number| _ = put(&mut harness, number));
    harness.cram(ROOT, "");
    assert_eq!(harness.limit(camera, recycling(Default::default())), Ok(Vec::new()));
    harness.pass(5.0);
    assert_eq!(harness.names(camera).len(), 10, "nothing goes until something is written");
    for number in 10..50 {
        put(&mut harness, number);
        harness.pass(1.0);
        harness.cram(ROOT, &format!("again{number}"));
    }
    let names = harness.names(camera);
    assert!(names.len() >= 8 && names[0] == format!("{:03}", 50 - names.len()), "{names:?}");
}

on_every_shape!(
    a_limit_is_exact_nests_and_shows_in_df,
    what_is_set_aside_stays_with_its_tree,
    a_full_volume_recycles_and_gives_others_nothing_of_it,
);

#[test]
fn a_size_is_exact_after_any_writes_clones_and_edits() {
    for seed in soak(6) {
        let mut harness = volume();
        harness.limit(ROOT, at_most(1 << 40)).unwrap();
        let mut model = Model::new(&harness, seed, 400_000);
        for round in 0..20 {
            (0..60).for_each(|_| _ = model.step(&mut harness));
            model.recover(&mut harness);
            // The pages of a move that was called off count until the file is written back.
            harness.pass(5.0);
            assert_eq!(
                harness.du(ROOT),
                harness.blocks_of(model.contents.keys().copied()),
                "seed {seed}"
            );
            if round % 7 == 6 {
                harness = harness.remounted_with(options(32));
                model.remounted();
            }
        }
    }
}

#[test]
fn names_stay_in_their_tree_and_clones_count_once_in_each() {
    let mut harness = volume();
    let [one, other] = ["one", "other"].map(|name| harness.tree(ROOT, name, at_most(5 * MIB)));
    let film = harness.put(one, "film", &noise(1, 4 * MIB)).unwrap();
    assert_eq!(harness.link(film, other, b"film"), Err(Error::OtherTree));
    assert_eq!(
        harness.rename_as((one, b"film"), (ROOT, b"film"), RenameMode::Replace),
        Err(Error::OtherTree)
    );
    assert_eq!(harness.rename("one", "renamed").and(harness.link(film, one, b"second")), Ok(()));
    let source = harness.open(film, false);
    let [_, copy] = [one, other].map(|dir| {
        let copy = harness.make(dir, "copy", libc::S_IFREG).unwrap();
        let handle = harness.open(copy, true);
        harness.clone_into(source, handle).map(|()| handle).unwrap()
    });
    assert_eq!([one, other, ROOT].map(|dir| harness.du(dir)), [4 * MIB; 3]);
    assert_eq!(harness.write(copy, 0, &noise(2, 2 * MIB)), Err(Error::NoSpace));
    let inner = harness.make(one, "inner", libc::S_IFDIR).unwrap();
    harness.link(film, inner, b"third").unwrap();
    assert!(matches!(harness.limit(inner, at_most(MIB)), Err(Error::InUse(_))));
}

#[test]
fn a_policy_that_deletes_needs_force_and_a_hopeless_request_deletes_nothing() {
    let mut harness = volume();
    let camera = harness.make(ROOT, "camera", libc::S_IFDIR).unwrap();
    let files = Vec::from_iter(
        (0..6).map(|number| harness.put(camera, &number.to_string(), &noise(1, MIB)).unwrap()),
    );
    let change = recycling(at_most(4 * MIB));
    let user = Caller { uid: 7, ..ROOT_USER };
    assert_eq!(
        harness.run(|volume| volume.set_retention(camera, change, user)),
        Err(Error::NotManager)
    );
    assert_eq!(harness.limit(camera, change), Err(Error::WouldDelete(2)));
    assert_eq!(
        harness.limit(camera, RetentionChange { dry_run: true, ..change }).unwrap(),
        files[..2]
    );
    harness.pass(2.0);
    assert_eq!(harness.names(camera).len(), 6);
    harness.limit(camera, RetentionChange { force: true, ..change }).unwrap();
    harness.pass(1.0);
    let huge = harness.make(camera, "huge", libc::S_IFREG).unwrap();
    let handle = harness.open(huge, true);
    assert_eq!(harness.preallocate(handle, 5 * MIB), Err(Error::NoSpace));
    assert_eq!(harness.names(camera), ["2", "3", "4", "5", "huge"]);
}

#[test]
fn a_reader_finishes_a_recycled_file_and_only_plain_directories_go() {
    let mut harness = volume();
    let camera = harness.tree(ROOT, "camera", recycling(at_most(3 * MIB)));
    let [year, set, future] =
        ["2026", "set", "future"].map(|name| harness.make(camera, name, libc::S_IFDIR).unwrap());
    let day = harness.make(year, "12-31", libc::S_IFDIR).unwrap();
    harness.change_policy(set, PolicyChange { copies: Some(1), ..Default::default() }).unwrap();
    let old = harness
        .put(day, "old", &noise(1, MIB))
        .and_then(|old| harness.put(set, "old", &noise(2, MIB)).and(Ok(old)))
        .unwrap();
    let reader = harness.open(old, false);
    harness.put(camera, "new", &noise(3, 3 * MIB)).unwrap();
    harness.pass(1.0);
    assert_eq!(harness.names(camera), ["future", "new", "set"]);
    assert!(
        harness.names(future).is_empty() && harness.read(reader, 0, MIB).unwrap() == noise(1, MIB)
    );
    let mode = OpenMode { reads: false, writes: true, appends: false };
    assert_eq!(harness.run(|volume| volume.open_file(old, mode, ROOT_USER)), Err(Error::Stale));
}

#[test]
fn files_that_would_free_nothing_are_not_deleted_in_vain() {
    for is_cloned in [true, false] {
        let mut harness = volume();
        let camera = harness.tree(ROOT, "camera", recycling(Default::default()));
        for number in 0..10 {
            let ino = harness.put(camera, &number.to_string(), &noise(number, 3 * MIB)).unwrap();
            let reader = harness.open(ino, false);
            if is_cloned {
                harness.clone_file(reader, &format!("snapshot{number}")).unwrap();
                harness.close(reader);
            }
        }
        let new = harness.make(camera, "new", libc::S_IFREG).unwrap();
        let handle = harness.open(new, true);
        harness.cram(ROOT, "");
        assert_eq!(harness.write(handle, 0, &noise(1, 4 * MIB)), Err(Error::NoSpace));
        harness.pass(2.0);
        assert_eq!(harness.names(camera).len(), 11);
    }
}

#[test]
fn clones_within_a_tree_go_together_unless_one_is_held() {
    let mut harness = volume();
    let camera = harness.tree(ROOT, "camera", recycling(at_most(4 * MIB)));
    let film = harness.put(camera, "film", &noise(1, 3 * MIB)).unwrap();
    let copy = harness.make(camera, "copy", libc::S_IFREG).unwrap();
    let (source, target) = (harness.open(film, false), harness.open(copy, true));
    harness.clone_into(source, target).unwrap();
    harness.close(target);
    harness.hold(copy, HoldChange::Until(None)).unwrap();
    assert_eq!(harness.put(camera, "a", &noise(2, 2 * MIB)), Err(Error::NoSpace));
    assert_eq!(harness.names(camera), ["a", "copy", "film"]);
    harness.hold(copy, HoldChange::Release).unwrap();
    harness.put(camera, "b", &noise(2, 2 * MIB)).unwrap();
    assert_eq!(harness.names(camera), ["a", "b"]);
}

#[test]
fn what_a_missing_disk_holds_goes_for_a_limit_but_not_for_space_that_it_cannot_give() {
    for (layout, max_bytes) in [(Striping::Whole, 24 * MIB), (Striping::Stripe(2), 0)] {
        let mut harness =
            Harness::of_disks(&[tiny(64, 50e6), tiny(64, 50e6)], Policy::new(1, layout));
        let camera = harness.tree(ROOT, "camera", recycling(at_most(max_bytes)));
        let put = |harness: &mut Harness, number: u64| {
            harness.put(camera, &number.to_string(), &noise(number, 8 * MIB))
        };
        let last = (0..20).map(|number| put(&mut harness, number).unwrap()).last().unwrap();
        harness.sync_all().unwrap();
        harness.disk(harness.copies_of(last, 0)[0].0).die();
        assert!(harness.contents(last).is_err());
        harness.pass(120.0);
        let is_whole = (20..40).all(|number| put(&mut harness, number).is_ok());
        let is_kept = harness.volume.stat(last).is_ok();
        assert!(if max_bytes > 0 { is_whole && !is_kept } else { is_kept }, "{layout}");
    }
}

#[test]
fn a_volume_with_its_most_files_recycles_too() {
    let mut harness =
        Harness::fresh(&disk("7200rpm", 64 * MIB), Options { max_files: 20, ..options(16) });
    let camera = harness.tree(ROOT, "camera", recycling(Default::default()));
    (0..40)
        .for_each(|number| _ = harness.put(camera, &format!("{number:02}"), b"picture").unwrap());
    assert_eq!(harness.names(camera), Vec::from_iter((22..40).map(|number| number.to_string())));
}

#[test]
fn nothing_changes_what_is_held() {
    let mut harness = volume();
    let case = harness.make(ROOT, "case", libc::S_IFDIR).unwrap();
    let [film, _] = [(case, "film"), (ROOT, "other")]
        .map(|(dir, name)| harness.put(dir, name, &noise(1, MIB)).unwrap());
    harness.link(film, ROOT, b"second").unwrap();
    let handle = harness.open(film, true);
    harness.hold(case, HoldChange::Until(None)).unwrap();
    let mode = OpenMode { reads: false, writes: true, appends: false };
    let refused = [
        harness.write(handle, 0, b"x"),
        harness.preallocate(handle, 2 * MIB),
        harness.clone_into(handle, handle),
        harness.cut(handle, [(0, 10)].into_iter()),
        harness.truncate(film, 0),
        harness.run(|volume| volume.change(film, Changes { mtime: Some(0), ..Changes::default() })),
        harness.run(|volume| volume.set_xattr(film, b"user.a", Some(b"b"), None, ROOT_USER)),
        harness.run(|volume| volume.open_file(film, mode, ROOT_USER)).map(drop),
        harness.make(case, "new", libc::S_IFREG).map(drop),
        harness.link(film, ROOT, b"third"),
        harness.unlink(case, "film"),
        harness.unlink(ROOT, "second"),
        harness.rename("case", "moved"),
        harness.rename("other", "second"),
        harness.rename_as((ROOT, b"other"), (case, b"new"), RenameMode::Replace),
    ];
    assert_eq!(refused, [Err(Error::Held); 15]);
    assert!(matches!(
        harness.hold(case, HoldChange::Until(Some(wall_time() + DAY))),
        Err(Error::InUse(_))
    ));
    let mut harness = harness.remounted_with(options(32));
    assert_eq!(harness.truncate(film, 0), Err(Error::Held));
    assert!(harness.contents(film).unwrap() == noise(1, MIB));
    assert_eq!(harness.hold(case, HoldChange::Release).and(harness.unlink(case, "film")), Ok(()));
}

/// Boots at each of these times, and says what is left after each. A file is written at each boot.
fn left_after(boots: &[Timestamp]) -> Vec<String> {
    TEST_WALL.set(Some(TODAY));
    let mut disks = Shape::Mirror.formatted(&disk("7200rpm", 64 * MIB));
    let boot = |(number, &wall): (usize, &Timestamp)| {
        let mut harness = Harness::boot(&disks, TODAY + wall, options(16));
        if number == 0 {
            harness.limit(ROOT, keeping(7)).unwrap();
            let held = harness.put(ROOT, "h", b"evidence").unwrap();
            harness.hold(held, HoldChange::Until(Some(TODAY + wall + 20 * DAY))).unwrap();
        }
        harness.put(ROOT, &number.to_string(), b"segment").unwrap();
        harness.pass(5.0);
        let names = harness.names(ROOT).concat();
        disks = harness.into_disks();
        names
    };
    boots.iter().enumerate().map(boot).collect()
}

#[test]
fn time_between_mounts_counts_once_two_boots_agree_on_it() {
    assert_eq!(
        left_after(&[0, 8 * DAY, 8 * DAY + 60 * SECOND_NS, 30 * DAY, 31 * DAY]),
        ["0h", "01h", "12h", "123h", "34"]
    );
    for wrong in [-57 * YEAR, -30 * DAY, 30 * DAY, 10 * YEAR] {
        assert_eq!(left_after(&[0, wrong, DAY, 2 * DAY, 3 * DAY])[4], "01234h", "{wrong}");
    }
    assert_eq!(left_after(&[0, 10 * YEAR, 10 * YEAR + DAY, 2 * DAY])[3], "0123h");
    assert_eq!(left_after(&[0, 60 * DAY, 60 * DAY, 60 * DAY])[3], "0123h", "mounts in one boot");
    assert_eq!(left_after(&[-60 * DAY, 0, DAY, 2 * DAY])[3], "0123h");
    assert_eq!(left_after(&[-57 * YEAR, 0, DAY, 2 * DAY])[3], "0123h");
}

#[test]
fn a_time_that_a_program_sets_is_the_files_age() {
    let mut harness = volume();
    harness.limit(ROOT, keeping(7)).unwrap();
    for (name, age) in [("old", 8 * DAY), ("young", 6 * DAY), ("future", -YEAR)] {
        let (ino, mtime) = (harness.put(ROOT, name, b"segment").unwrap(), Some(wall_time() - age));
        harness.run(|volume| volume.change(ino, Changes { mtime, ..Changes::default() })).unwrap();
    }
    harness.pass(1.0);
    assert_eq!(harness.names(ROOT), ["future", "young"]);
}

#[test]
fn a_database_lies_on_one_flash_device_and_on_a_disk() {
    let disks = formatted_with_flash(&[tiny(256, 20e6), tiny(256, 20e6)], &[flash(64)], MIRRORED);
    for dead in 0..3 {
        let mut harness = Harness::mount_disks(twins(&disks), bay_options()).unwrap();
        let dir = harness.tree(ROOT, "database", at_least(8 * MIB));
        harness
            .change_policy(dir, PolicyChange { records: Some(true), ..Default::default() })
            .unwrap();
        let ino = harness.put(dir, "events.db", &noise(1, 5 * MIB)).unwrap();
        harness.sync_all().unwrap();
        harness.pass(30.0);
        let places = harness.copies_of(ino, 4 * MIB);
        assert!(places.len() == 2 && places.iter().any(|place| place.0 == 2), "{places:?}");
        harness.disk(dead).die();
        assert!(harness.contents(ino).unwrap() == noise(1, 5 * MIB));
    }
}
