//! The reference model on a device that wears out, fails, falls silent and loses its power, with
//! little space.

use super::crashes::{Milestone, check_files};
use super::harness::*;
use super::model::{Model, Promise};
use super::random::fill_up;
use super::soak;
use crate::base::{DiskAddress, KIB, MIB};
use crate::device::{Access, BLOCK, faulty::FaultyDevice};
use crate::format::{Ino, Kind, ROOT};
use crate::volume::Options;
use std::sync::Arc;

/// A block that a file has, or that lies just after one and so is about to be chosen.
fn block_near_data(harness: &Harness, model: &Model, rng: &mut fastrand::Rng) -> Option<u64> {
    let extents = harness.volume.catalog().extents(*rng.choice(model.contents.keys())?);
    let blocks = rng.choice(extents)?.blocks();
    Some(rng.u64(blocks.start.0 / BLOCK..blocks.end.0 / BLOCK + 6) * BLOCK)
}

/// Worn sectors stay. Any other fault passes, and the model is told how to end it.
fn add_fault(
    device: &Arc<FaultyDevice>,
    harness: &mut Harness,
    model: &mut Model,
    rng: &mut fastrand::Rng,
) -> Option<()> {
    let (choice, span) = (rng.u8(..9), [0.3, 1.5, 5.0][rng.usize(..3)]);
    let tail = harness.volume.catalog().journal().writer().tail;
    // Only the first copies wear, since the log needs one of the two.
    let is_second_copy = |at: u64| at >= 30 * MIB;
    match choice {
        0..3 => {
            let at = block_near_data(harness, model, rng).filter(|&at| !is_second_copy(at))?;
            device.fail(Access::Write, DiskAddress(at)..DiskAddress(at + rng.u64(1..3 * BLOCK)));
            return None;
        }
        3 => {
            let at = [tail.address(0), tail.address(0) + BLOCK, DiskAddress::START][rng.usize(..3)];
            device.fail(Access::Write, Some(at).filter(|&at| !is_second_copy(at.0))?..at + 1);
            return None;
        }
        _ if model.cure.is_some() => return None,
        4 | 5 => {
            let at = block_near_data(harness, model, rng)?;
            device.fail(Access::Read, DiskAddress(at)..DiskAddress(at + 1));
        }
        6 => harness.silent_until = harness.now + span,
        _ => {
            let device = device.clone();
            device.set_outage(Some([libc::EIO, libc::ENOSPC][usize::from(choice - 7)]));
            harness.alarm = Some((harness.now + span, Box::new(move || device.set_outage(None))));
        }
    }
    let device = device.clone();
    model.cure = Some(Box::new(move |harness| {
        device.heal_reads();
        harness.pass(span + 3.0);
        // A block that could not be read is tried again after an hour.
        harness.now = harness.now + if choice < 6 { 3600.0 } else { 0.0 };
        harness.pass(1.0);
    }));
    Some(())
}

fn delete_all(harness: &mut Harness, model: &Model, dir: Ino) {
    for (name, ino) in &model.tree[&dir].entries {
        let is_directory = model.tree[ino].kind == Kind::Directory;
        delete_all(harness, model, *ino);
        harness.run(|volume| volume.remove(dir, name.as_bytes(), is_directory)).unwrap();
    }
}

/// Returns the number of device errors.
fn run(seed: u64) -> u64 {
    let mut rng = fastrand::Rng::with_seed(seed);
    let device =
        FaultyDevice::over(&formatted(&disk(["7200rpm", "ssd"][rng.usize(..2)], 32 * MIB)));
    let options = || Options { io_timeout: 1.0, ..options(16) };
    let mut harness = Harness::mount(device.clone(), options());
    if rng.bool() {
        fill_up(&mut harness, rng.u64(40 * KIB..200 * KIB));
    }
    let mut model = Model::new(&harness, seed, 80 * KIB);
    let mut history = vec![Milestone::of(&model, 0, &device, Promise::None)];
    for _ in 0..90 {
        let began = device.events();
        match rng.u8(..30) {
            0..3 => _ = add_fault(&device, &mut harness, &mut model, &mut rng),
            3 if model.cure.is_some() => model.recover(&mut harness),
            _ => {}
        }
        let promise = model.step(&mut harness);
        history.push(Milestone::of(&model, began, &device, promise));
    }
    let began = device.events();
    model.recover(&mut harness);
    history.push(Milestone::of(&model, began, &device, Promise::All));
    model.check(&mut harness);

    let mut cuts = [rng.usize(..=began), rng.usize(..=began), device.events()];
    cuts.sort_unstable();
    device.power_cuts(cuts, &mut rng.fork(), |cut, image| {
        assert_whole(&*image);
        check_files(&image, &history, cut).unwrap();
    });
    let errors = harness.volume.status(ROOT_USER).disk.errors;
    if rng.bool() {
        harness.settle();
        harness = Harness::mount(device.clone(), options());
        model.check(&mut harness);
    }
    delete_all(&mut harness, &model, ROOT);
    harness.unmount().unwrap();
    assert_whole(&*device);
    assert_eq!(Harness::mount(device, options()).volume.usage(ROOT).files, 1);
    errors
}

#[test]
fn no_call_that_succeeded_loses_its_data_and_deleting_always_works() {
    let run =
        |seed| std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("seed {seed}"));
    let troubled = soak(2000).map(run).filter(|&errors| errors > 0).count();
    assert!(troubled > 1400, "the device failed in only {troubled} cases");
}
