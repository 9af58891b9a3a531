//! Random operations against the reference model, across remounts.

use super::harness::*;
use super::model::Model;
use super::shapes::on_every_shape;
use super::soak;
use crate::base::{KIB, MIB};

/// Takes all but `left` of the free space, with a file that has no name.
pub fn fill_up(harness: &mut Harness, left: u64) {
    let (_, ballast) = harness.create("ballast");
    harness.preallocate(ballast, harness.free_bytes() - left).unwrap();
    harness.unlink(crate::format::record::ROOT, "ballast").unwrap();
}

fn run(seed: u64, largest: u64, steps: u64, left: Option<u64>) {
    let disk = disk(["7200rpm", "ssd"][seed as usize % 2], (32 * MIB).max(40 * largest));
    let mut harness = Harness::fresh(&disk, options(16));
    let mut model = Model::new(&harness, seed, largest);
    for _ in 0..4 {
        left.iter().for_each(|&left| fill_up(&mut harness, left));
        (0..steps).for_each(|_| _ = model.step(&mut harness));
        model.check(&mut harness);
        let pool = harness.volume.engine.cache.buffers().clone();
        harness = harness.remounted_with(options(16));
        assert!(pool.totals().1 <= 16 * MIB);
        assert_eq!(pool.totals().0, 0, "buffers leaked");
        model.remounted();
        model.check(&mut harness);
    }
}

fn small_files_agree_with_the_model() {
    soak(24).for_each(|seed| run(seed, 40 * KIB, 1000, None));
}

fn files_of_several_clusters_agree_with_the_model() {
    soak(12).for_each(|seed| run(seed, 400 * KIB, 600, None));
}

fn files_larger_than_the_buffers_agree_with_the_model() {
    soak(2).for_each(|seed| run(seed, 8 * MIB, 150, None));
}

fn a_full_volume_agrees_with_the_model() {
    soak(12).for_each(|seed| run(seed, 300 * KIB, 600, Some(400 * KIB)));
}

on_every_shape!(
    small_files_agree_with_the_model,
    files_of_several_clusters_agree_with_the_model,
    files_larger_than_the_buffers_agree_with_the_model,
    a_full_volume_agrees_with_the_model,
);
