//! Power cuts at the device: writes since the last flush are lost, reordered and torn.

use super::bay::{Disk, joined, twins};
use super::harness::*;
use super::model::{Contents, Model, Promise, Tree, observe};
use super::random::fill_up;
use super::shapes::on_every_shape;
use super::shapes::{SHAPE, Shape};
use super::soak;
use crate::base::{KIB, MIB};
use crate::cache::WRITE_BACK_AGE;
use crate::catalog::journal::COMMIT_AGE;
use crate::device::{Device, faulty::FaultyDevice, memory::MemoryDevice};
use crate::engine::TICK;
use crate::format::{Ino, Kind, ROOT};
use crate::fsck::{self, data::check_data};
use crate::volume::{Options, names::RenameMode};
use itertools::Itertools;
use std::sync::Arc;

/// The model after one operation, and the device's events when that began and returned.
pub struct Milestone {
    began: usize,
    returned: usize,
    promise: Promise,
    tree: Tree,
    contents: Contents,
}

impl Milestone {
    pub fn of(model: &Model, began: usize, device: &FaultyDevice, promise: Promise) -> Self {
        Self::between(model, (began, device.events()), promise)
    }

    fn between(model: &Model, (began, returned): (usize, usize), promise: Promise) -> Self {
        Self {
            began,
            returned,
            promise,
            tree: model.tree.clone(),
            contents: model.contents.clone(),
        }
    }
}

fn check_file(ino: Ino, found: &[u8], history: &[Milestone], cut: usize) -> Result<(), String> {
    let covers = |promise| {
        promise == Promise::All || promise == Promise::File(ino) || promise == Promise::Edit(ino)
    };
    let synced = history
        .iter()
        .rposition(|moment| moment.returned <= cut && covers(moment.promise))
        .unwrap_or(0);
    let empty = Arc::default();
    let known = |moment: &&Milestone| {
        ino > *moment.tree.last_key_value().unwrap().0 || moment.contents.contains_key(&ino)
    };
    let mut versions: Vec<&Arc<Vec<u8>>> = history[synced..]
        .iter()
        .filter(known)
        .map(|m| m.contents.get(&ino).unwrap_or(&empty))
        .collect();
    versions.dedup_by(|a, b| Arc::ptr_eq(a, b));
    if versions.iter().any(|version| ***version == found) {
        return Ok(());
    }
    let is_edit = history[history.len() - 1].promise == Promise::Edit(ino) && versions.len() == 2;
    let sizes = || versions.iter().map(|version| version.len());
    if is_edit || !(sizes().min().unwrap()..=sizes().max().unwrap()).contains(&found.len()) {
        return Err(format!("inode {ino} has {} bytes of no version", found.len()));
    }
    let was_there = |(at, byte): &(usize, &u8)| {
        versions.iter().any(|version| version.get(*at).unwrap_or(&0) == *byte)
    };
    found
        .iter()
        .enumerate()
        .find(|place| !was_there(place))
        .map_or(Ok(()), |(at, _)| Err(format!("inode {ino} has a foreign byte at {at}")))
}

/// The names are those after some whole operation since the last sync, and every byte is one that
/// its file has held there since then.
pub fn check_files(
    image: &Arc<MemoryDevice>,
    history: &[Milestone],
    cut: usize,
) -> Result<(), String> {
    check_mounted(Harness::mount(image.fork(), options(16)), history, cut)
}

fn check_mounted(mut harness: Harness, history: &[Milestone], cut: usize) -> Result<(), String> {
    let history = &history[..history.partition_point(|moment| moment.began <= cut)];
    let (tree, synced) = (
        observe(&harness),
        history.iter().rposition(|m| m.returned <= cut && m.promise != Promise::None),
    );
    assert!(
        history[synced.unwrap_or(0)..].iter().any(|moment| moment.tree == tree),
        "the names match no moment"
    );
    assert_eq!(
        harness.volume.catalog().meta().inodes.len(),
        tree.len(),
        "a file with no name survived"
    );
    let mut files = tree.iter().filter(|(_, node)| node.kind == Kind::File);
    files.try_for_each(|(&ino, _)| check_file(ino, &harness.contents(ino).unwrap(), history, cut))
}

fn check_with_fsck(device: &dyn Device) -> Result<(), String> {
    let checked = fsck::check(device, &mut |_| {}).unwrap();
    assert_eq!(checked.problems, []);
    let damaged = check_data(device, &checked.replay.meta, &mut |_| {});
    damaged.keys().next().map_or(Ok(()), |ino| Err(format!("inode {ino} looks damaged")))
}

fn check_state(image: &Arc<MemoryDevice>, history: &[Milestone], cut: usize) -> Result<(), String> {
    check_with_fsck(&**image).and_then(|()| check_files(image, history, cut))
}

/// Cuts the power again at every write of a recovery, and of an fsck.
fn check_second_cuts(
    image: &MemoryDevice,
    history: &[Milestone],
    cut: usize,
    rng: &mut fastrand::Rng,
) {
    let (mounted, repaired) = (FaultyDevice::over(image), FaultyDevice::over(image));
    Harness::mount(mounted.clone(), options(16)).unmount().unwrap();
    assert_clean(&*mounted);
    fsck::repair(&*repaired, fsck::check(&*repaired, &mut |_| {}).unwrap()).unwrap();
    for device in [mounted, repaired] {
        device.power_cuts(0..=device.events(), rng, |_, again| {
            check_state(&again, history, cut).unwrap()
        });
    }
}

#[derive(Clone, Copy, Default)]
struct Scenario {
    steps: usize,
    /// `None` cuts at every write.
    cuts: Option<usize>,
    free_bytes: Option<u64>,
    skips_flushes: bool,
}

/// The number of crash states, the wrong ones, and the number of checkpoints.
type Verdict = (usize, Vec<String>, u64);

impl Scenario {
    /// The ascending moments of its cuts, among so many.
    fn cuts_among(&self, moments: usize, rng: &mut fastrand::Rng) -> Vec<usize> {
        let chosen =
            self.cuts.map(|count| (0..count).map(|_| rng.usize(..moments)).sorted().collect());
        chosen.unwrap_or_else(|| (0..moments).collect())
    }
}

/// All disks lose their power at once, each somewhere in what it has in flight.
fn run_on_several(seed: u64, scenario: Scenario) -> Verdict {
    let mut harness =
        Harness::fresh(&disk(["7200rpm", "ssd"][seed as usize % 2], 32 * MIB), options(16));
    scenario.free_bytes.iter().for_each(|&left| fill_up(&mut harness, left));
    (harness.volume.engine.pool.skips_flushes, harness.moments) =
        (scenario.skips_flushes, Some(Vec::new()));
    let (mut model, mut history) = (Model::new(&harness, seed, 120 * KIB), Vec::new());
    let (mut began, mut promise) = (0, Promise::None);
    for _ in 0..=scenario.steps {
        let now = harness.note_moment();
        history.push(Milestone::between(&model, (began, now), promise));
        (began, promise) = (now, model.step(&mut harness));
    }
    let (mut rng, moments) = (fastrand::Rng::with_seed(seed), harness.moments.take().unwrap());
    let cuts = scenario.cuts_among(began, &mut rng);
    let mut states = vec![Vec::new(); cuts.len()];
    for (index, disk) in harness.disks.iter().enumerate() {
        let events = cuts.iter().map(|&cut| rng.usize(moments[cut][index].clone())).scan(
            0,
            |last, event| {
                *last = event.max(*last);
                Some(*last)
            },
        );
        let mut states = states.iter_mut();
        disk.faulty.power_cuts(events.collect_vec(), &mut rng, |_, image| {
            states.next().unwrap().push(Disk::over(&image, &disk.mechanics));
        });
    }
    let wrong = cuts.iter().zip(states).filter_map(|(&cut, disks)| {
        let mounted =
            |()| check_mounted(Harness::mount_timed(&twins(&disks), options(16)), &history, cut);
        let verdict = check_with_fsck(&joined(&disks).unwrap()).and_then(mounted);
        verdict.err().map(|error| format!("seed {seed}, cut {cut}: {error}"))
    });
    (cuts.len(), wrong.collect(), harness.volume.catalog().journal().checkpoints())
}

fn run(seed: u64, scenario: Scenario) -> Verdict {
    if SHAPE.get() != Shape::OneDevice {
        return run_on_several(seed, scenario);
    }
    let device =
        FaultyDevice::over(&formatted(&disk(["7200rpm", "ssd"][seed as usize % 2], 32 * MIB)));
    let mut harness = Harness::mount(device.clone(), options(16));
    scenario.free_bytes.iter().for_each(|&left| fill_up(&mut harness, left));
    harness.volume.engine.pool.skips_flushes = scenario.skips_flushes;
    let mut model = Model::new(&harness, seed, 120 * KIB);
    let mut history = Vec::new();
    let (mut began, mut promise) = (0, Promise::None);
    for _ in 0..=scenario.steps {
        history.push(Milestone::of(&model, began, &device, promise));
        began = device.events();
        promise = model.step(&mut harness);
    }
    let (mut rng, mut wrong) = (fastrand::Rng::with_seed(seed), Vec::new());
    let cuts = scenario.cuts_among(began, &mut rng);
    device.power_cuts(cuts.clone(), &mut rng.fork(), |cut, image| {
        match check_state(&image, &history, cut) {
            Ok(()) if rng.u8(..64) == 0 => check_second_cuts(&image, &history, cut, &mut rng),
            verdict => {
                wrong.extend(verdict.err().map(|error| format!("seed {seed}, cut {cut}: {error}")))
            }
        }
    });
    (cuts.len(), wrong, harness.volume.catalog().journal().checkpoints())
}

fn assert_survives(seeds: u64, scenario: Scenario, least_states: usize) -> u64 {
    let (mut states, mut checkpoints) = (0, 0);
    for (count, wrong, passed) in soak(seeds).map(|seed| run(seed, scenario)) {
        assert_eq!(wrong, [""; 0]);
        (states, checkpoints) = (states + count, checkpoints + passed);
    }
    assert!(states >= least_states, "only {states} crash states");
    checkpoints
}

fn a_cut_at_every_write_of_short_workloads() {
    assert_survives(60, Scenario { steps: 120, ..Scenario::default() }, 5000);
}

fn cuts_in_long_workloads_with_checkpoints() {
    assert!(
        assert_survives(6, Scenario { steps: 1500, cuts: Some(500), ..Scenario::default() }, 3000)
            >= 12
    );
}

fn cuts_on_a_full_volume() {
    assert_survives(
        4,
        Scenario {
            steps: 1200,
            cuts: Some(500),
            free_bytes: Some(300 * KIB),
            ..Scenario::default()
        },
        2000,
    );
}

#[test]
fn the_simulator_notices_a_missing_flush() {
    let scenario = Scenario { steps: 120, skips_flushes: true, ..Scenario::default() };
    assert!((0..8).any(|seed| !run(seed, scenario).1.is_empty()));
}

/// What a cut at this moment leaves.
pub fn after_cut(device: &FaultyDevice, seed: u64) -> Harness {
    let mut survivor = None;
    device.power_cuts([device.events()], &mut fastrand::Rng::with_seed(seed), |_, image| {
        survivor = Some(image)
    });
    Harness::mount(survivor.unwrap(), Options { read_only: true, ..options(16) })
}

#[test]
fn a_recording_that_never_syncs_loses_only_its_last_seconds() {
    let hdd = disk("7200rpm", 1024 * MIB);
    for reserves in [false, true] {
        let (device, chunk) = (FaultyDevice::over(&formatted(&hdd)), 50_001);
        let mut harness = Harness::mount(device.clone(), options(256)).timed(&hdd);
        let ((ino, handle), data) = (harness.create("recording"), noise(1, 300 * chunk));
        let mut bound = WRITE_BACK_AGE + COMMIT_AGE + 4.0 * TICK;
        if reserves {
            harness.reserve(handle, 10 * chunk, true).unwrap();
            bound += harness.volume.engine.pool.scheduler().agreement().horizon - WRITE_BACK_AGE;
        }
        for (step, bytes) in (0..).zip(data.chunks(chunk as usize)) {
            harness.write(handle, step * chunk, bytes).unwrap();
            harness.pass(0.1);
            if step % 7 == 0 && step as f64 / 10.0 > bound {
                let kept = after_cut(&device, step).contents(ino).unwrap();
                assert!(data.starts_with(&kept));
                assert!(
                    (step * chunk).saturating_sub(kept.len() as u64) as f64
                        <= bound * 10.0 * chunk as f64
                );
            }
        }
    }
}

#[test]
fn a_file_renamed_over_another_is_never_empty_after_a_cut() {
    let device = FaultyDevice::over(&formatted(&disk("ssd", 32 * MIB)));
    let mut harness = Harness::mount(device.clone(), options(16));
    harness.put(ROOT, "list", &noise(0, 900)).unwrap();
    harness.sync_all().unwrap();
    let began = device.events();
    for version in 1..20 {
        harness.put(ROOT, "draft", &noise(version, 900)).unwrap();
        let (draft, list) = ((ROOT, &b"draft"[..]), (ROOT, &b"list"[..]));
        let ways = [(draft, list, RenameMode::Replace), (list, draft, RenameMode::Exchange)];
        let (from, to, mode) = ways[version as usize % 2];
        harness.rename_as(from, to, mode).unwrap();
        let _ = harness.unlink(ROOT, "draft");
        harness.fsync(ROOT).unwrap();
    }
    device.power_cuts(began..=device.events(), &mut fastrand::Rng::with_seed(1), |_, image| {
        let mut survivor = Harness::mount(image, options(16));
        let ino = survivor.volume.lookup(ROOT, b"list").unwrap();
        let found = survivor.contents(ino).unwrap();
        assert!((0..20).any(|version| found == noise(version, 900)));
    });
}

#[test]
fn a_small_file_that_is_written_again_is_old_or_new_after_a_cut() {
    let device = FaultyDevice::over(&formatted(&disk("7200rpm", 32 * MIB)));
    let mut harness = Harness::mount(device.clone(), options(16));
    let ino = harness.put(ROOT, "conf", b"old").unwrap();
    harness.sync_all().unwrap();
    let (began, handle) = (device.events(), harness.open(ino, true));
    harness.truncate(ino, 0).and(harness.write(handle, 0, b"newer")).unwrap();
    harness.close(handle);
    harness.pass(1.6);
    device.power_cuts(began..=device.events(), &mut fastrand::Rng::with_seed(1), |_, image| {
        let found = Harness::mount(image, options(16)).contents(ino).unwrap();
        assert!(found == b"old" || found == b"newer", "{found:?}");
    });
    assert_eq!(after_cut(&device, 1).contents(ino).unwrap(), b"newer");
}

#[test]
fn crashes_in_one_checkpoint_after_another_cannot_use_up_a_full_volume() {
    let mut image = formatted(&disk("ssd", 32 * MIB));
    let mut harness = Harness::mount(image.clone(), options(16));
    let files = (0..)
        .take_while(|number| harness.make(ROOT, &format!("{number:0200}"), libc::S_IFREG).is_ok())
        .count();
    harness.unmount().unwrap();
    let mut checkpoints = 0;
    for round in 0..12 {
        let device = FaultyDevice::over(&image);
        let mut harness = Harness::mount(device.clone(), options(16));
        while !harness.volume.catalog().journal().is_advancing_checkpoint() {
            harness.truncate(2, 0).unwrap();
        }
        (0..300).for_each(|_| harness.step_until(harness.now));
        checkpoints += harness.volume.catalog().journal().checkpoints();
        assert!(harness.volume.catalog().check_writable().is_ok());
        device.power_cuts([device.events()], &mut fastrand::Rng::with_seed(round), |_, cut| {
            image = cut
        });
    }
    assert!((1..6).contains(&checkpoints), "{checkpoints} checkpoints ended");
    assert_clean(&*image);
    assert_eq!(observe(&Harness::mount(image, options(16))).len(), files + 1);
}

on_every_shape!(
    a_cut_at_every_write_of_short_workloads,
    cuts_in_long_workloads_with_checkpoints,
    cuts_on_a_full_volume,
);
