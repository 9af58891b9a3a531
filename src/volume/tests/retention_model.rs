//! Random work in trees with limits, with power cuts and wrong clocks. Every file that goes by itself is judged by the true time.

use super::bay::*;
use super::harness::*;
use super::model::observe;
use super::retention::{TODAY, YEAR};
use super::soak;
use crate::api::control::{HoldChange, RetentionChange};
use crate::base::{Error, KIB, MIB, Result, SECOND_NS, Timestamp, clock::TEST_WALL, wall_time};
use crate::format::retention::Retention;
use crate::format::{Ino, Kind, ROOT};
use crate::handles::{HandleId, OpenMode};
use crate::volume::names::RenameMode;
use std::collections::{BTreeMap, BTreeSet};

const LONGEST_KEEP_S: u32 = 120;

/// The names, limits and holds at one moment.
#[derive(Default)]
struct View {
    names: BTreeMap<(Ino, String), Ino>,
    dirs: Vec<Ino>,
    /// With their times of last change.
    files: BTreeMap<Ino, Timestamp>,
    limits: BTreeMap<Ino, Retention>,
    holds: BTreeSet<Ino>,
}

struct World {
    harness: Harness,
    rng: fastrand::Rng,
    view: View,
    /// The true time at the start of this boot.
    booted: Timestamp,
    /// The true time of each change that a file has had, by what the wall clock showed.
    changes: BTreeMap<(Ino, Timestamp), Timestamp>,
    /// The true time at which each hold ends at the earliest.
    held_until: BTreeMap<Ino, Timestamp>,
    writing: BTreeMap<Ino, HandleId>,
    /// A file that is being read is spared when the volume is full.
    reading: Option<Ino>,
    /// How many files have gone by age, and how many for room.
    gone: [usize; 2],
}

impl View {
    fn of(harness: &Harness) -> Self {
        let (meta, mut view) = (harness.volume.catalog().meta(), Self::default());
        for (ino, node) in observe(harness) {
            view.names.extend(node.entries.into_iter().map(|(name, child)| ((ino, name), child)));
            view.dirs.extend((node.kind == Kind::Directory).then_some(ino));
            view.files.extend(
                (node.kind == Kind::File)
                    .then(|| (ino, harness.volume.stat(ino).unwrap().attrs.mtime)),
            );
        }
        let limits = meta
            .retention
            .iter()
            .filter(|it| view.dirs.contains(it.0))
            .map(|(&dir, &it)| (dir, it))
            .collect();
        Self { limits, holds: meta.holds.keys().copied().collect(), ..view }
    }

    /// The inode and the directories above its names, the nearest first.
    fn above(&self, ino: Ino) -> Vec<Ino> {
        let parents = self.names.iter().filter(|name| *name.1 == ino).map(|name| name.0.0);
        [ino].into_iter().chain(parents.flat_map(|dir| self.above(dir))).collect()
    }

    fn trees(&self, ino: Ino) -> Vec<(Ino, Retention)> {
        self.above(ino).into_iter().filter_map(|dir| Some((dir, *self.limits.get(&dir)?))).collect()
    }

    fn recycles(&self, ino: Ino) -> bool {
        self.trees(ino).iter().find_map(|tree| tree.1.recycles) == Some(true)
    }

    fn keep(&self, ino: Ino) -> Option<i64> {
        self.trees(ino)
            .iter()
            .find_map(|tree| tree.1.keep_s)
            .filter(|&time| time > 0)
            .map(|time| i64::from(time) * SECOND_NS)
    }

    fn is_held(&self, ino: Ino) -> bool {
        self.above(ino).iter().any(|at| self.holds.contains(at))
    }

    /// Whether every lack that may cost `newer` could have been met with `older`.
    fn competes(&self, older: Ino, newer: Ino) -> bool {
        let (ours, theirs) = (self.trees(older), self.trees(newer));
        let top = theirs.iter().rfind(|tree| tree.1.recycles == Some(true));
        self.recycles(older)
            && theirs
                .iter()
                .filter(|tree| tree.1.max_bytes.is_some())
                .chain(top)
                .all(|tree| ours.contains(tree))
            && (ours[0] == theirs[0] || ours.iter().all(|tree| tree.1.min_bytes == 0))
    }
}

impl World {
    fn now(&self) -> Timestamp {
        self.booted + (self.harness.now.0 * 1e9) as i64
    }

    fn changed(&self, ino: Ino) -> Timestamp {
        self.changes[&(ino, self.view.files[&ino])]
    }

    /// Judges all that has gone since the last look, but for what the test itself has `removed` or released.
    fn look(&mut self, removed: Option<Ino>) {
        let (new, now) = (View::of(&self.harness), self.now());
        let were_held = BTreeSet::from_iter(
            self.view.files.keys().copied().filter(|&ino| self.view.is_held(ino)),
        );
        for lapsed in Vec::from_iter(self.view.holds.difference(&new.holds).copied()) {
            assert!(
                Some(lapsed) == removed || self.held_until[&lapsed] <= now,
                "a hold has lapsed early"
            );
            self.view.holds.remove(&lapsed);
        }
        let old = &self.view;
        let may_go = |ino: Ino| !old.is_held(ino) && !self.writing.contains_key(&ino);
        for &ino in
            old.files.keys().filter(|ino| !new.files.contains_key(ino) && Some(**ino) != removed)
        {
            assert!(may_go(ino), "inode {ino} was held or being written");
            // Each boot may add a second.
            let has_expired =
                old.keep(ino).is_some_and(|keep| now - self.changed(ino) + SECOND_NS >= keep);
            assert!(has_expired || old.recycles(ino), "inode {ino} has gone for no reason");
            let stays = |other: &&Ino| {
                new.files.get(other) == old.files.get(other)
                    && !were_held.contains(other)
                    && self.reading != Some(**other)
            };
            let mut older = old
                .files
                .keys()
                .filter(stays)
                .filter(|&&other| self.changed(other) < self.changed(ino));
            let describe =
                |ino: Ino| format!("{ino} of {} in {:?}", self.changed(ino) - now, old.trees(ino));
            if let Some(&other) =
                older.find(|&&other| !has_expired && may_go(other) && old.competes(other, ino))
            {
                panic!("{} has gone before {}", describe(ino), describe(other));
            }
            self.gone[usize::from(!has_expired)] += 1;
        }
        for dir in old.dirs.iter().filter(|dir| !new.dirs.contains(dir) && Some(**dir) != removed) {
            assert!(
                !old.limits.contains_key(dir) && !old.is_held(*dir) && !old.trees(*dir).is_empty()
            );
        }
        for (&ino, &mtime) in &new.files {
            self.changes.entry((ino, mtime)).or_insert(mtime - (wall_time() - now));
        }
        self.view = new;
    }

    fn check_sizes(&mut self) {
        for dir in self.view.dirs.clone() {
            let files =
                self.view.files.keys().copied().filter(|&ino| self.view.above(ino).contains(&dir));
            assert_eq!(self.harness.blocks_of(files), self.harness.du(dir), "directory {dir}");
        }
    }

    /// With a clock that is right, or wrong by years.
    fn set_clock(&mut self, is_right: bool) -> Timestamp {
        let wall = self.booted
            + if is_right { 0 } else { YEAR * self.rng.i64(1..57) * [-1, 1][self.rng.usize(..2)] };
        self.harness.wall_at_start = Some(wall);
        self.harness.set_time(self.harness.now);
        wall
    }

    fn reboot(&mut self, is_right: bool) {
        let is_synced = self.rng.bool();
        is_synced.then(|| self.harness.sync_all().unwrap());
        self.look(None);
        let disks = self.harness.cut_power(&mut self.rng);
        self.booted = self.now() + self.rng.i64(2..60) * SECOND_NS;
        self.harness = Harness::boot(&disks, self.set_clock(is_right), options(16));
        let old = std::mem::replace(&mut self.view, View::of(&self.harness));
        assert!(!is_synced || (&old.limits, &old.holds) == (&self.view.limits, &self.view.holds));
        // A file may be as it was in the middle of a step.
        for (&ino, &mtime) in &self.view.files {
            let (seen, time) = self
                .changes
                .iter()
                .map(|it| (it.0.1, *it.1))
                .min_by_key(|it| it.0.abs_diff(mtime))
                .unwrap();
            self.changes.entry((ino, mtime)).or_insert(time + (mtime - seen));
        }
        self.writing.clear();
        self.check_sizes();
    }

    fn any<T: Clone>(&mut self, all: impl Fn(&View) -> Vec<T>) -> Option<T> {
        self.rng.choice(all(&self.view))
    }

    fn open(&mut self, ino: Ino) -> Result<HandleId> {
        if !self.writing.contains_key(&ino) {
            let mode = OpenMode { reads: true, writes: true, appends: false };
            let handle = self.harness.run(|volume| volume.open_file(ino, mode, ROOT_USER))?;
            self.writing.insert(ino, handle);
        }
        Ok(self.writing[&ino])
    }

    fn close(&mut self, ino: Ino) {
        self.writing.remove(&ino).into_iter().for_each(|handle| self.harness.close(handle));
    }

    fn write(&mut self, ino: Ino) -> Result<()> {
        let (handle, data) = (self.open(ino)?, noise(ino, self.rng.u64(1..1500 * KIB)));
        let size = self.harness.volume.stat(ino)?.attrs.size;
        let result = self.harness.write(
            handle,
            if self.rng.bool() { size } else { self.rng.u64(..=size) },
            &data,
        );
        self.look(None);
        (self.rng.u8(..8) > 0).then(|| self.close(ino));
        result
    }

    fn set_limits(&mut self, dir: Ino) -> Result<()> {
        let rng = &mut self.rng;
        let change = RetentionChange {
            max_bytes: rng.bool().then(|| rng.u64(..12 * MIB)),
            min_bytes: (rng.u8(..4) == 0).then(|| rng.u64(..3) * 2 * MIB),
            recycles: rng.bool().then(|| rng.u8(..4) > 0),
            keep_s: (rng.u8(..3) == 0).then(|| rng.u32(..=3) * LONGEST_KEEP_S / 3),
            clears: rng.u8(..8) == 0,
            force: true,
            dry_run: false,
        };
        self.harness.limit(dir, change).map(drop)
    }

    fn hold(&mut self, ino: Ino) -> Result<()> {
        let span = self.rng.bool().then(|| self.rng.i64(1..60) * SECOND_NS);
        self.harness.hold(ino, HoldChange::Until(span.map(|span| wall_time() + span)))?;
        // A power cut may bring an earlier hold back.
        let end = span.map_or(Timestamp::MAX, |span| self.now() + span - SECOND_NS);
        self.held_until
            .entry(ino)
            .and_modify(|earlier| *earlier = end.min(*earlier))
            .or_insert(end);
        Ok(())
    }

    fn step(&mut self) -> Option<()> {
        let (dir, name) = (self.any(|view| view.dirs.clone())?, self.rng.u32(..).to_string());
        let named = self.any(|view| view.names.clone().into_iter().collect());
        let file = self.any(|view| view.files.keys().copied().collect());
        let sizes = BTreeMap::from_iter(
            self.harness.volume.catalog().trees().iter().map(|(dir, tree)| (dir, tree.size())),
        );
        let (choice, mut removed) = (self.rng.u8(..100), None);
        let result = match choice {
            0..40 => self.harness.make(dir, &name, libc::S_IFREG).and_then(|ino| self.write(ino)),
            40..48 => self.write(file?),
            48..52 if self.view.dirs.len() < 9 => {
                self.harness.make(dir, &name, libc::S_IFDIR).map(drop)
            }
            52..57 => self.harness.link(file?, dir, name.as_bytes()),
            57..64 => {
                let source = self.harness.open(file?, false);
                self.reading = file;
                let made = self.harness.make(dir, &name, libc::S_IFREG);
                let cloned = made
                    .and_then(|ino| self.open(ino))
                    .and_then(|target| self.harness.clone_into(source, target));
                self.harness.close(source);
                cloned
            }
            64..70 => {
                let ((from, old), _) = named?;
                self.harness.rename_as(
                    (from, old.as_bytes()),
                    (dir, name.as_bytes()),
                    RenameMode::Replace,
                )
            }
            70..74 => {
                let ((from, old), ino) = named?;
                self.close(ino);
                removed = Some(ino);
                self.harness.run(|volume| {
                    volume.remove(from, old.as_bytes(), self.view.dirs.contains(&ino))
                })
            }
            74..81 => self.set_limits(dir),
            81..84 => self.hold(named?.1),
            84..86 => {
                removed = Some(self.any(|view| view.holds.iter().copied().collect())?);
                self.harness.hold(removed?, HoldChange::Release)
            }
            86..90 => {
                self.close(*self.writing.keys().next()?);
                Ok(())
            }
            90..92 => {
                let is_right = self.rng.u8(..3) > 0;
                self.reboot(is_right);
                return None;
            }
            92 => {
                let is_right = self.rng.bool();
                self.set_clock(is_right);
                Ok(())
            }
            _ => {
                self.harness.pass(self.rng.f64() * 20.0);
                Ok(())
            }
        };
        let is_expected = matches!(
            result,
            Ok(())
                | Err(Error::NoSpace
                    | Error::Held
                    | Error::OtherTree
                    | Error::NotEmpty
                    | Error::Stale
                    | Error::NotFound)
        );
        assert!(is_expected || (64..84).contains(&choice), "{choice}: {result:?}");
        self.look(removed);
        self.reading = None;
        for (dir, tree) in
            self.harness.volume.catalog().trees().iter().filter(|_| !(74..81).contains(&choice))
        {
            assert!(
                tree.size() <= tree.settings.max_bytes.unwrap_or(u64::MAX).max(sizes[&dir]),
                "{choice}: tree {dir} is too large"
            );
        }
        self.harness.pass(0.01);
        self.look(None);
        Some(())
    }
}

fn live(seed: u64) -> [usize; 2] {
    println!("seed {seed}");
    TEST_WALL.set(Some(TODAY));
    let disks = formatted_disks(&[tiny(48, 50e6), tiny(48, 50e6)], MIRRORED);
    let (harness, rng) =
        (Harness::boot(&disks, TODAY, options(16)), fastrand::Rng::with_seed(seed));
    let (view, changes, held_until, writing, reading, gone) = Default::default();
    let mut world =
        World { harness, rng, view, booted: TODAY, changes, held_until, writing, reading, gone };
    world.harness.tree(
        ROOT,
        "first",
        RetentionChange { recycles: Some(true), ..Default::default() },
    );
    world.harness.sync_all().unwrap();
    world.look(None);
    (0..400).for_each(|_| _ = world.step());
    world.reboot(true);
    world.harness.pass(f64::from(LONGEST_KEEP_S) + 1.0);
    world.look(None);
    let view = &world.view;
    assert_eq!(
        view.files.keys().find(|&&ino| view.keep(ino).is_some() && !view.is_held(ino)),
        None,
        "it has expired"
    );
    world.check_sizes();
    assert_clean(&joined(&world.harness.into_disks()).unwrap());
    world.gone
}

#[test]
fn only_the_oldest_files_that_may_go_are_deleted_whatever_the_clock_does() {
    let [by_age, for_room] =
        soak(10).map(live).fold([0; 2], |sum, gone| [sum[0] + gone[0], sum[1] + gone[1]]);
    println!("{by_age} files went by age, and {for_room} for room");
    assert!(by_age > 100 && for_room > 100);
}
