//! Recorders that recycle their own segments, beside a program that takes all the space that it can get.

use super::actors::*;
use super::harness::*;
use super::retention::{at_most, recycling};
use super::shapes::{hard_disks, on_every_shape};
use super::standing::reserve;
use crate::api::control::RetentionChange;
use crate::base::{Error, FileOffset, MIB, Seconds};
use crate::device::Mechanics;
use crate::format::{Ino, ROOT, Standing};
use crate::handles::OpenMode;
use crate::host::Caller;
use crate::volume::{names::NewNode, write::Write};

const CAMERAS: u32 = 16;
const CAMERA_RATE: u64 = 100_000;

/// Writes numbered files of so many chunks, one chunk in each `pause`. A greedy one goes on after a lack of space.
fn recorder(
    dir: Ino,
    tid: u32,
    (chunks, chunk_bytes): (u64, u64),
    pause: Seconds,
    is_greedy: bool,
) -> Step {
    let (caller, data) = (Caller { tid, ..ROOT_USER }, noise(tid.into(), chunk_bytes));
    let (mut done, mut open, mut write) = (0, None, None);
    let mut step = move |volume: &mut crate::volume::Volume| {
        if open.is_none() {
            let node = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
            let ino = volume.make(
                dir,
                Some(format!("{:06}", done / chunks).as_bytes()),
                &node,
                caller,
            )?;
            open = Some(volume.open_file(
                ino,
                OpenMode { reads: false, writes: true, appends: false },
                caller,
            )?);
        }
        let (handle, offset) = (open.unwrap(), FileOffset(done % chunks * chunk_bytes));
        let is_ported = write.is_none()
            && done % 3 == 0
            && (done + 1) % chunks != 0
            && volume.ports().write(handle, offset, &data).is_some();
        if !is_ported {
            volume.write(write.get_or_insert(Write::new(handle, offset)), &data)?;
        }
        (done, write) = (done + 1, None);
        if done % chunks == 0 {
            volume.close(open.take().unwrap());
        }
        Ok(pause)
    };
    Box::new(move |volume| match step(volume) {
        Err(Error::NoSpace) if is_greedy => Ok(0.05),
        result => result,
    })
}

/// With `head_start` before the greedy program begins. Returns the fewest segments that a camera has in the end.
fn record(
    parent: RetentionChange,
    each: RetentionChange,
    head_start: Seconds,
    turnovers: f64,
) -> usize {
    let disk =
        Mechanics { bytes: if hard_disks() > 2 { 48 * MIB } else { 96 * MIB }, ..slow_disk() };
    let (mut harness, mut stage) = (Harness::fresh(&disk, options(256)), Stage::default());
    let top = harness.tree(ROOT, "cameras", parent);
    reserve(&mut harness, top, true, Standing::new(CAMERA_RATE, CAMERAS), ROOT_USER).unwrap();
    let dirs =
        Vec::from_iter((0..CAMERAS).map(|number| harness.tree(top, &number.to_string(), each)));
    harness.pass(1.0);
    let cameras = dirs
        .iter()
        .zip(100..)
        .map(|(&dir, tid)| stage.add(recorder(dir, tid, (15, CAMERA_RATE / 4), 0.25, false)));
    let cameras = Vec::from_iter(cameras);
    stage.run(&mut harness, head_start);
    stage.add(recorder(ROOT, 99, (30, MIB / 8), 0.001, true));
    let turnover =
        harness.volume.usage(ROOT).total_bytes as f64 / (CAMERA_RATE * u64::from(CAMERAS)) as f64;
    for _ in 0..(turnovers * turnover) as u32 {
        stage.run(&mut harness, 1.0);
        assert!(
            harness
                .volume
                .catalog()
                .trees()
                .iter()
                .all(|(_, tree)| tree.size() <= tree.settings.max_bytes.unwrap_or(u64::MAX))
        );
    }
    assert_never_waited(&cameras, &harness);
    assert!(harness.free_bytes() < MIB, "the volume is full");
    let kept = |(&dir, camera): (&Ino, &std::rc::Rc<Tally>)| {
        let numbers =
            Vec::from_iter(harness.names(dir).iter().map(|name| name.parse::<u64>().unwrap()));
        let newest = (camera.calls.get() - 1) / 15;
        assert_eq!(numbers, Vec::from_iter(numbers[0]..=newest));
        numbers.len()
    };
    dirs.iter().zip(&cameras).map(kept).min().unwrap()
}

fn cameras_at_their_limits_never_wait_or_fail_and_keep_their_newest() {
    let fewest = record(Default::default(), recycling(at_most(3 * MIB)), 40.0, 20.0);
    assert!(fewest >= 7, "{fewest}");
}

fn so_do_cameras_that_a_full_volume_keeps_below_their_limits() {
    let fewest = record(Default::default(), recycling(at_most(20 * MIB)), 0.0, 4.0);
    assert!(fewest >= 2, "{fewest}");
}

fn so_do_cameras_that_share_one_limit() {
    let fewest = record(recycling(at_most(48 * MIB)), Default::default(), 40.0, 3.0);
    assert!(fewest >= 7, "{fewest}");
}

on_every_shape!(
    cameras_at_their_limits_never_wait_or_fail_and_keep_their_newest,
    so_do_cameras_that_a_full_volume_keeps_below_their_limits,
    so_do_cameras_that_share_one_limit,
);
