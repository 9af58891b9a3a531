//! The books of free space.

use super::*;
use crate::base::{GIB, MIB};
use crate::device::BLOCK;
use std::iter::{empty, once};

fn fresh(bytes: u64) -> Space {
    Space::derive((PoolMap::of_device(bytes, Default::default()), 1), MIB, empty(), empty())
}

#[test]
fn the_small_zone_borrows_a_cluster_and_returns_it() {
    let mut space = fresh(16 * MIB);
    let blocks = [(); 3].map(|()| space.allocate_small(need(BLOCK, 0, None)).unwrap());
    assert_eq!(space.small_zone_bytes(), MIB);
    blocks.into_iter().for_each(|block| space.free(block));
    assert_eq!((space.small_zone_bytes(), space.typical_run()), (0, 16 * MIB));
}

#[test]
fn sixty_four_files_that_grow_at_once_stay_in_long_pieces() {
    let mut space = fresh(64 * GIB);
    let (mut ends, mut pieces) = ([None; 64], 0);
    for _ in 0..100 {
        for (owner, end) in ends.iter_mut().enumerate() {
            let run = space.allocate_media(owner as Ino, need(MIB, 32 * MIB, *end)).unwrap();
            pieces += usize::from(Some(run.start) != *end);
            *end = Some(run.end);
        }
    }
    assert!(pieces <= 64 * 4, "{pieces} pieces");
}

#[test]
fn every_free_block_can_be_used() {
    let (mut space, mut rng, mut taken) = (fresh(32 * MIB), fastrand::Rng::with_seed(1), 0);
    loop {
        let len = rng.u64(1..100) * BLOCK;
        let run = match rng.bool() {
            true => space.allocate_small(need(len, 0, None)),
            false => space.allocate_media(rng.u64(..8), need(len, 4 * MIB, None)),
        };
        let Some(run) = run else { break };
        taken += run.end - run.start;
    }
    assert_eq!((taken, space.free_bytes()), (32 * MIB, 0));
}

#[test]
fn a_block_is_neither_overwritten_nor_reused_before_the_commit() {
    let mut space = fresh(16 * MIB);
    let run = space.allocate_media(1, need(MIB, 0, None)).unwrap();
    assert_eq!(space.rebook(once(run.clone()), empty(), 1), []);
    assert_eq!(space.rebook(empty(), once(run.clone()), 2), []);
    assert_eq!(space.exclusive_prefix(&run), (false, MIB));
    space.settle(2);
    assert_eq!(space.exclusive_prefix(&run), (true, MIB));
    assert!(space.rebook(empty(), once(run.clone()), 3).into_iter().eq([run.clone()]));
    space.release(run, 3);
    assert_eq!((space.free_bytes(), space.releases().bytes().total()), (15 * MIB, MIB));
    for commit in 3..=5 {
        assert_eq!(space.free_bytes(), 15 * MIB);
        assert_eq!(space.restate_releases(commit, 9).len(), usize::from(commit > 3));
        space.settle(commit);
    }
    assert_eq!(space.free_bytes(), 16 * MIB);
}

fn need(len: u64, ahead: u64, after: Option<DiskAddress>) -> Need<'static> {
    Need { ahead, after, ..Need::new(crate::format::Policy::default().into(), len) }
}

#[test]
fn the_copies_of_the_log_lie_no_further_apart_than_they_must() {
    for (bytes, spacing, expected) in [
        (64 * GIB, Some(8 * GIB), 8 * GIB),
        (64 * GIB, None, 64 * GIB - MIB / 2),
        (GIB, Some(GIB), GIB - MIB / 2),
    ] {
        let mut space = fresh(bytes);
        space.log_spacing = spacing;
        let [first, second] = space.allocate_segment().unwrap().copies;
        assert_eq!(second - first, expected);
    }
}

#[test]
fn a_file_goes_on_in_a_near_run_rather_than_in_a_longer_one() {
    let mut space = fresh(GIB);
    space.claim(DiskAddress::START.span(GIB));
    let [near, far, sliver] = [120, 900, 101].map(|mib| DiskAddress(mib * MIB));
    [near.span(8 * MIB), far.span(64 * MIB), sliver.span(MIB)]
        .into_iter()
        .for_each(|run| space.free(run));
    let run = space.allocate_media(1, need(MIB, 32 * MIB, Some(DiskAddress(100 * MIB))));
    assert_eq!(run, Some(near.span(MIB)));
}
