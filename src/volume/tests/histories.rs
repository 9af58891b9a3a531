//! Whichever disks are there, in whatever order, and whatever the owner types next: no synced file is
//! lost, and a volume with one current copy of everything mounts.
//!
//! There are far too many histories to run each from its start. So those that have led to the same
//! situation go on as one, and every step is tried in every situation.

use super::owner::{Drawer, Owner, Step};
use super::soak;
use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// One way to a situation: what was in the drawer before the last mount, and the steps since.
#[derive(Clone)]
struct Way {
    drawer: Drawer,
    since: Vec<Step>,
    all: Vec<Step>,
}

#[derive(Default)]
struct Search {
    ways: Vec<Way>,
    numbers: HashMap<u64, usize>,
    /// For each situation that has been looked at, where its steps lead.
    edges: HashMap<usize, Vec<(Step, usize)>>,
    runs: u64,
    is_fine: bool,
}

fn telling<T>(history: &[Step], work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        println!("after {history:?}");
        resume_unwind(panic)
    })
}

impl Way {
    fn follow(&self) -> Owner {
        let mut owner = Owner::of(self.drawer.clone());
        self.since.iter().for_each(|&step| _ = owner.take(step));
        owner
    }
}

impl Search {
    fn arrive(&mut self, owner: &Owner, way: Way) -> usize {
        *self.numbers.entry(owner.situation(self.is_fine)).or_insert_with(|| {
            owner.drawer.assert_nothing_is_lost();
            let at_rest =
                Way { drawer: owner.drawer.clone(), since: Vec::new(), all: way.all.clone() };
            self.ways.push(if owner.is_mounted() { way } else { at_rest });
            self.ways.len() - 1
        })
    }

    fn edges(&mut self, from: usize) -> Vec<(Step, usize)> {
        if !self.edges.contains_key(&from) {
            let way = self.ways[from].clone();
            // A step that was refused has left the owner as it was.
            let mut unchanged = Some(way.follow());
            let choices = unchanged.as_ref().unwrap().choices();
            let edge = |step: Step| {
                let (mut owner, mut way) =
                    (unchanged.take().unwrap_or_else(|| way.follow()), way.clone());
                [&mut way.since, &mut way.all].into_iter().for_each(|steps| steps.push(step));
                self.runs += 1;
                let history = way.all.clone();
                let to = telling(&history, || owner.take(step).then(|| self.arrive(&owner, way)));
                unchanged = to.is_none().then_some(owner);
                (step, to.unwrap_or(from))
            };
            let edges = choices.into_iter().map(edge).collect();
            self.edges.insert(from, edges);
        }
        self.edges[&from].clone()
    }

    /// The steps that count. An unmount is part of the mount or the repair that follows it.
    fn steps(&mut self, from: usize) -> Vec<usize> {
        let edges = self.edges(from).into_iter();
        edges
            .flat_map(|(step, to)| if step == Step::Unmount { self.steps(to) } else { vec![to] })
            .collect()
    }
}

/// `scripts/test-histories` sets `CMFS_HISTORY_STEPS` to 7, and situations are then told apart less finely.
fn every_history(disks: usize, flash: usize, usual_steps: usize) {
    let chosen = std::env::var("CMFS_HISTORY_STEPS").ok().map(|steps| steps.parse().unwrap());
    let (most, drawer) = (chosen.unwrap_or(usual_steps), Drawer::new(disks, flash));
    let mut search = Search { is_fine: chosen.is_none(), ..Search::default() };
    let first =
        search.arrive(&Owner::of(drawer.clone()), Way { drawer, since: vec![], all: vec![] });
    let (mut counts, mut histories) = (BTreeMap::from([(first, 1_u64)]), 0);
    for steps in 1..=most {
        let mut next = BTreeMap::new();
        for (from, count) in counts {
            search.steps(from).into_iter().for_each(|to| *next.entry(to).or_default() += count);
        }
        histories += next.values().sum::<u64>();
        counts = next;
        println!(
            "{disks} disks, {flash} flash, up to {steps} steps: {histories} histories, {} situations, {} steps run",
            search.ways.len(),
            search.runs
        );
    }
    assert!(search.ways.len() > 100);
}

#[test]
fn no_history_of_two_disks_loses_a_file() {
    every_history(2, 0, 5);
}

#[test]
fn no_history_of_three_disks_loses_a_file() {
    every_history(3, 0, 4);
}

#[test]
fn no_history_of_a_disk_with_flash_loses_a_file() {
    every_history(1, 1, 5);
}

/// It lacks the start of the log in the first, and the superblock in the second.
#[test]
fn a_disk_that_has_only_just_returned_does_not_pass_for_a_current_one() {
    use Step::*;
    for history in [
        &[Mount(1), Write, DropOut(0), Return(1), Write, PowerCut, Mount(1)][..],
        &[Mount(1), Write, Replace(0), Return(1), PowerCut, Mount(2)],
    ] {
        let mut owner = Owner::of(Drawer::new(2, 0));
        history.iter().for_each(|&step| _ = owner.take(step));
        owner.drawer.assert_nothing_is_lost();
    }
}

/// Here steps end at random moments, and for odd seeds the machine remembers the volume.
#[test]
fn no_long_history_loses_a_file() {
    // In the last, a device's error arrives after its return, and it misses the next write.
    for seed in soak(120).chain([1362]) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (disks, flash) = rng.choice([(2, 0), (3, 0), (4, 0), (1, 1), (2, 1), (2, 2)]).unwrap();
        let (mut owner, mut history) = (Owner::of(Drawer::new(disks, flash)), Vec::new());
        (owner.rng, owner.drawer.memory) = (Some(rng.fork()), (seed % 2 == 1).then_some(None));
        println!("seed {seed}: {disks} disks, {flash} flash");
        for _ in 0..40 {
            let replaced = history.iter().filter(|step| matches!(step, Step::Replace(_))).count();
            let weight = |step: &Step| match step {
                Step::Replace(_) => usize::from(replaced < 2),
                Step::Write => 8,
                Step::Return(_) => 4,
                Step::Mount(set) => set.count_ones().pow(2) as usize,
                _ => 2,
            };
            let choices = owner.choices();
            let weighted = choices.iter().flat_map(|step| std::iter::repeat_n(*step, weight(step)));
            history.push(rng.choice(Vec::from_iter(weighted)).unwrap());
            telling(&history, || {
                if owner.take(history[history.len() - 1]) && !owner.is_mounted() {
                    owner.drawer.assert_nothing_is_lost();
                }
            });
        }
        telling(&history, || owner.drawer.assert_nothing_is_lost());
    }
}
