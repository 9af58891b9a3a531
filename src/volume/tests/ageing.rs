//! A volume that sixteen recorders overwrite again and again, at 95% full.

use super::actors::{RATE, slow_disk};
use super::harness::*;
use crate::base::{GIB, MIB};
use crate::device::Mechanics;
use crate::format::{Ino, ROOT};
use crate::volume::Options;
use std::collections::VecDeque;
use std::ops::Range;

const CHUNK: u64 = RATE / 2;

/// Records segments of `seconds` until `total` bytes are written, and returns the finished segments that remain.
fn record(harness: &mut Harness, total: u64, seconds: &Range<u64>) -> Vec<Ino> {
    let (mut rng, chunk, capacity) = (
        fastrand::Rng::with_seed(1),
        vec![0; CHUNK as usize],
        harness.volume.usage(ROOT).total_bytes,
    );
    let (mut finished, mut small, mut number) = (VecDeque::new(), Vec::<String>::new(), 0);
    let mut open = [const { None }; 16];
    for _ in 0..total / (16 * CHUNK) {
        for slot in &mut open {
            while harness.free_bytes() < capacity / 20 {
                let (name, _): (String, Ino) = finished.pop_front().unwrap();
                harness.unlink(ROOT, &name).unwrap();
            }
            number += 1;
            let (name, (ino, handle), offset, end) = slot.take().unwrap_or_else(|| {
                let (name, end) =
                    (format!("{number}.ts"), CHUNK * rng.u64(2 * seconds.start..2 * seconds.end));
                let file = harness.create(&name);
                harness.reserve(file.1, RATE, true).unwrap();
                (name, file, 0, end)
            });
            harness
                .write(
                    handle,
                    offset,
                    &chunk[..chunk.len() - usize::from(offset + CHUNK == end) * 777],
                )
                .unwrap();
            if offset + CHUNK < end {
                *slot = Some((name, (ino, handle), offset + CHUNK, end));
            } else {
                harness.close(handle);
                finished.push_back((name, ino));
            }
        }
        small.push(format!("{number}.jpg"));
        harness.put(ROOT, &small[small.len() - 1], &chunk[..rng.usize(1..60_000)]).unwrap();
        if small.len() > 400 {
            harness.unlink(ROOT, &small.swap_remove(rng.usize(..400))).unwrap();
        }
        harness.pass(0.5);
    }
    open.into_iter().flatten().for_each(|(_, (_, handle), ..)| harness.close(handle));
    harness.sync_all().unwrap();
    let mut inos: Vec<Ino> = finished.into_iter().map(|(_, ino)| ino).collect();
    rng.shuffle(&mut inos);
    inos
}

/// How many of the segments can be played at once, and how many recordings can be made.
fn admitted(disk: &Mechanics, total: u64, seconds: &Range<u64>) -> [usize; 2] {
    let mut harness = Harness::fresh(disk, Options { compacts_by_itself: true, ..options(128) });
    let segments = record(&mut harness, total, seconds);

    let segments = segments.into_iter().cycle();
    let mut handles = Vec::new();
    let playing = segments
        .take_while(|&ino| {
            handles.push(harness.open(ino, false));
            harness.reserve(handles[handles.len() - 1], RATE, false).is_ok()
        })
        .count();
    handles.into_iter().for_each(|handle| harness.close(handle));
    let recording = (0..)
        .take_while(|number| {
            let (_, handle) = harness.create(&format!("new{number}"));
            harness.reserve(handle, RATE, true).is_ok()
        })
        .count();
    [playing, recording]
}

/// The lesser of the shares of players and of recorders that remain after twenty overwrites.
fn share_left(bytes: u64, seconds: Range<u64>) -> f64 {
    let disk = Mechanics { bytes, ..slow_disk() };
    let [fresh, aged] = [bytes / 10 * 9, 21 * bytes].map(|total| admitted(&disk, total, &seconds));
    println!(
        "segments of {seconds:?} s; players and recorders: {fresh:?} when fresh, {aged:?} when aged"
    );
    (aged[0] as f64 / fresh[0] as f64).min(aged[1] as f64 / fresh[1] as f64)
}

#[test]
fn an_aged_volume_admits_nine_tenths_of_what_a_fresh_one_does() {
    assert!(share_left(1536 * MIB, 5..15) >= 0.9);
}

/// The free 5% is here less than the sixteen open files still need, so none can lie in one piece.
#[test]
fn long_segments_on_a_small_volume_age_it_no_more() {
    assert!(share_left(2 * GIB, 8..60) >= 0.9);
}
