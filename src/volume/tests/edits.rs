//! What edits move, and what they leave playable. `random` and `crashes` check their contents.

use super::actors::*;
use super::harness::*;
use crate::base::{Error, FileOffset, GIB, MIB, Result};
use crate::edit::splice::{Replacement, Splice};
use crate::format::{Ino, ROOT};
use crate::handles::HandleId;
use crate::volume::Options;

pub fn splice(harness: &mut Harness, target: HandleId, replacement: Replacement) -> Result<()> {
    let mut splice = Splice::new(target, vec![replacement], ROOT_USER);
    harness.run(|volume| volume.splice(&mut splice))
}

/// A cut or a paste of the file into itself, of anything from a byte to a few clusters. Returns
/// the number of cut points.
fn random_edit(
    harness: &mut Harness,
    ino: Ino,
    handle: HandleId,
    usual_size: u64,
    rng: &mut fastrand::Rng,
) -> u64 {
    let size = harness.volume.stat(ino).unwrap().attrs.size;
    let longest = (8 * harness.volume.catalog().space().cluster_bytes) >> rng.u8(..10);
    let len = 1 + rng.u64(..longest);
    let (offset, source_offset, source) =
        (rng.u64(..size - len), rng.u64(..size - len), harness.volume.token(handle).unwrap());
    let (remove, length) = if size > usual_size { (len, 0) } else { (0, len) };
    splice(
        harness,
        handle,
        Replacement {
            offset: FileOffset(offset),
            remove,
            source,
            source_offset: FileOffset(source_offset),
            length,
        },
    )
    .unwrap();
    1 + u64::from(length > 0)
}

#[test]
fn an_edit_that_would_move_bytes_under_another_writer_is_refused() {
    let mut harness = Harness::fresh(&disk("ssd", 64 * MIB), options(16));
    let ((ino, recorder), data) = (harness.create("take"), noise(1, MIB));
    harness.write(recorder, 0, &data).unwrap();
    let editor = harness.open(ino, true);
    assert!(matches!(
        harness.cut(editor, [(0, 1000)].into_iter()),
        Err(crate::base::error::Error::InUse(_))
    ));
    assert!(harness.contents(ino).unwrap() == data);
    harness.close(recorder);
    let appending = crate::handles::OpenMode { reads: false, writes: true, appends: true };
    harness.volume.open_file(ino, appending, ROOT_USER).unwrap();
    harness.cut(editor, [(0, 1000)].into_iter()).unwrap();
    assert!(harness.contents(ino).unwrap() == data[1000..]);
}

#[test]
fn an_edit_moves_no_more_than_the_thesis_allows_and_leaves_no_short_piece() {
    // Table 16: the share that must be filled, and the clusters written.
    for (fill, most_clusters) in [(0.5, 2), (0.6, 3), (0.7, 4), (0.8, 6), (0.9, 10), (0.95, 20)] {
        let mut harness =
            Harness::fresh(&disk("7200rpm", 256 * MIB), Options { fill, ..options(64) });
        let (ino, mut rng) = (
            harness.put(ROOT, "film", &vec![0; 30 * MIB as usize]).unwrap(),
            fastrand::Rng::with_seed(1),
        );
        let (handle, cluster) =
            (harness.open(ino, true), harness.volume.catalog().space().cluster_bytes);
        for _ in 0..200 {
            let before = harness.volume.engine.cache.relocated_bytes();
            let cuts = random_edit(&mut harness, ino, handle, 30 * MIB, &mut rng);
            assert!(
                harness.volume.engine.cache.relocated_bytes() - before
                    <= cuts * most_clusters * cluster
            );
            let (_, inner) = harness.volume.catalog().extents(ino).split_last().unwrap();
            assert!(
                inner.iter().all(|piece| piece.len >= (fill * cluster as f64) as u64),
                "{fill}: {inner:?}"
            );
        }
        assert!(harness.volume.engine.cache.relocated_bytes() > 0);
    }
}

#[test]
fn after_a_thousand_edits_a_file_still_plays_at_25_mbit() {
    let (hdd, mut rng, mut stage) =
        (disk("7200rpm", 4 * GIB), fastrand::Rng::with_seed(1), Stage::default());
    let mut harness = Harness::fresh(&hdd, options(256));
    let ino = harness.put(ROOT, "film", &vec![0; 100 * MIB as usize]).unwrap();
    let handle = harness.open(ino, true);
    (0..1000).for_each(|_| _ = random_edit(&mut harness, ino, handle, 100 * MIB, &mut rng));
    stage.add_copies(&mut harness, ROOT);
    let mut harness = harness.timed(&hdd);
    harness.reserve(handle, 3_125_000, false).unwrap();
    let viewer = stage.add(player(handle, 0, 3_125_000));
    stage.run(&mut harness, 25.0);
    assert_never_waited(&[viewer], &harness);
}

#[test]
fn an_edit_that_would_break_a_session_is_refused() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    let (viewer, editor) = (harness.open(films[0], false), harness.open(films[0], true));
    let cut = |offset| Replacement { offset, remove: 1001, ..Replacement::default() };
    harness.reserve(viewer, RATE, false).unwrap();
    assert!(matches!(splice(&mut harness, editor, cut(FileOffset(1000))), Err(Error::InUse(_))));
    assert_eq!(splice(&mut harness, editor, cut(FileOffset(40 * RATE))), Ok(()));
    let mut stage = Stage::default();
    let playing = stage.add(player(viewer, 0, RATE));
    stage.run(&mut harness, 55.0);
    assert_never_waited(&[playing], &harness);

    harness.close(viewer);
    harness.reserve(editor, RATE, true).unwrap();
    assert!(matches!(splice(&mut harness, editor, cut(FileOffset(1000))), Err(Error::InUse(_))));
}

#[test]
fn an_edit_needs_the_right_handles_and_ranges() {
    let (mut harness, films) = cinema(&slow_disk(), 1, 128);
    let (reading, writing) = (harness.open(films[0], false), harness.open(films[0], true));
    let source = harness.volume.token(reading).unwrap();
    let paste = Replacement { source, length: 10, ..Replacement::default() };
    assert_eq!(splice(&mut harness, reading, paste), Err(Error::WrongDirection));
    assert_eq!(
        splice(&mut harness, writing, Replacement { source: source ^ 1 << 40, ..paste }),
        Err(Error::WrongDirection)
    );
    for wrong in [
        Replacement { offset: FileOffset::BEYOND, ..paste },
        Replacement { remove: u64::MAX, ..paste },
        Replacement { length: u64::MAX, source_offset: FileOffset(5), ..paste },
    ] {
        assert!(matches!(splice(&mut harness, writing, wrong), Err(Error::Invalid(_))));
    }
    assert_eq!(harness.volume.stat(films[0]).unwrap().attrs.size, 60 * RATE);
}

#[test]
fn shared_space_returns_when_its_last_user_goes() {
    let mut harness = Harness::fresh(&disk("ssd", 256 * MIB), options(64));
    let empty = harness.free_bytes();
    let ino = harness.put(ROOT, "film", &noise(1, 50 * MIB)).unwrap();
    let (source, (_, copy)) = (harness.open(ino, false), harness.create("copy"));
    harness
        .run(|volume| {
            volume.clone_range(
                (source, FileOffset::START),
                (copy, FileOffset::START),
                u64::MAX,
                ROOT_USER,
            )
        })
        .unwrap();
    [source, copy].into_iter().for_each(|handle| harness.close(handle));
    let used_mib = |harness: &Harness| (empty - harness.free_bytes()) / MIB;
    assert_eq!(used_mib(&harness), 50);
    harness.unlink(ROOT, "film").unwrap();
    assert_eq!(used_mib(&harness), 50);
    harness.unlink(ROOT, "copy").unwrap();
    assert_eq!(used_mib(&harness), 0);
}

#[test]
fn a_page_of_thousands_of_extents_can_be_written_with_the_least_buffer() {
    let (mut harness, data) =
        (Harness::fresh(&disk("ssd", 256 * MIB), options(16)), noise(1, 4096));
    let ino = harness.put(ROOT, "source", &data).unwrap();
    let (source, (crumbs, target)) = (harness.open(ino, false), harness.create("crumbs"));
    for at in (1..4096).step_by(2) {
        harness
            .run(|volume| {
                volume.clone_range((source, FileOffset(at)), (target, FileOffset(at)), 1, ROOT_USER)
            })
            .unwrap();
    }
    harness.write(target, 0, &[0]).and(harness.fsync(crumbs)).unwrap();
    assert!(
        harness
            .contents(crumbs)
            .unwrap()
            .into_iter()
            .eq((0..4096).map(|at| data[at] * (at % 2) as u8))
    );
}
