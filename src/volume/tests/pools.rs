//! Pools of unequal disks that are filled, thinned out and changed at random, with power cuts.

use super::bay::*;
use super::harness::*;
use super::soak;
use crate::base::{Error, KIB, MIB};
use crate::format::{Ino, Policy, ROOT, Striping};
use crate::pool_map::{Presence, Role};
use crate::volume::Options;
use itertools::Itertools;
use std::collections::{BTreeMap, BinaryHeap};

const UNIT: u64 = 256 * KIB;
/// What a volume of such disks keeps for its journal, in the most copies that any policy has, and at least two.
const JOURNAL_BYTES: u64 = 48 * MIB;

/// Whether so many bytes in one, two and three copies fit. Each piece goes to the disks with the most room left.
fn fits(disks: &[u64], data: [u64; 3]) -> bool {
    let mut room: BinaryHeap<u64> = disks.iter().map(|bytes| bytes / UNIT).collect();
    (1..=3).rev().all(|copies| {
        (0..data[copies - 1] / UNIT).all(|_| {
            let taken = (0..copies).filter_map(|_| room.pop()?.checked_sub(1)).collect_vec();
            room.extend(&taken);
            taken.len() == copies
        })
    })
}

/// How much more fits beside the data, in that many copies.
fn room_for(disks: &[u64], data: [u64; 3], copies: u8) -> u64 {
    let steps = (0..disks.iter().sum()).step_by(UNIT as usize).collect_vec();
    let count = steps.partition_point(|&more| {
        let mut data = data;
        data[usize::from(copies) - 1] += more;
        fits(disks, data)
    });
    count.saturating_sub(1) as u64 * UNIT
}

impl Harness {
    /// The fewest current copies that a byte of the file has on the disks that are there.
    pub fn fewest_copies(&self, ino: Ino) -> usize {
        let (pool_map, extents) = (self.volume.pool_map(), self.volume.catalog().extents(ino));
        let spans = extents.iter().flat_map(|extent| pool_map.even_spans(extent.blocks()));
        let copies = spans.map(|span| {
            pool_map
                .current(&span)
                .filter(|leg| pool_map.presence(leg.member) != Presence::Missing)
                .count()
        });
        copies.min().unwrap_or(3)
    }

    /// Whether no data is on its way to another place.
    pub fn has_settled(&self) -> bool {
        let report = self.redundancy();
        self.is_whole() && !report.balancing && report.rebuild_bytes == 0
    }

    /// Makes a file that has so much space, and no data.
    pub fn put_empty(&mut self, dir: Ino, name: &str, bytes: u64) -> crate::base::Result<Ino> {
        let ino = self.make(dir, name, libc::S_IFREG)?;
        let handle = self.open(ino, true);
        let result = self.preallocate(handle, bytes);
        self.close(handle);
        result.map(|()| ino).inspect_err(|_| self.unlink(dir, name).unwrap())
    }
}

struct File {
    dir: Ino,
    name: String,
    bytes: u64,
    /// The seed of its data, which a clone has in common with its source. Without one, it is only allocated.
    seed: Option<u64>,
    copies: usize,
}

struct Pool {
    harness: Harness,
    rng: fastrand::Rng,
    dirs: [Ino; 3],
    files: BTreeMap<Ino, File>,
    made: u64,
}

fn options() -> Options {
    Options { compacts_by_itself: true, ..bay_options() }
}

fn random_disk(rng: &mut fastrand::Rng) -> crate::device::Mechanics {
    tiny(rng.u64(1024..3072), 200e6)
}

fn random_policy(rng: &mut fastrand::Rng, disks: usize) -> Policy {
    let layout = [Striping::Whole, Striping::Whole, Striping::Stripe(1), Striping::Stripe(2)];
    Policy::new(rng.u8(1..=disks.min(3) as u8), rng.choice(layout).unwrap())
}

impl Pool {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let disks = (0..2 + seed % 11).map(|_| random_disk(&mut rng)).collect_vec();
        let disks = formatted_disks(&disks, random_policy(&mut rng, disks.len()));
        let mut harness = Harness::mount_disks(disks, options()).unwrap();
        let dirs = ["a", "b", "c"].map(|name| harness.make(ROOT, name, libc::S_IFDIR).unwrap());
        Self { harness, rng, dirs, files: BTreeMap::new(), made: 0 }
    }

    fn disks(&self) -> Vec<u64> {
        self.harness.volume.pool_map().members().values().map(|member| member.bytes).collect()
    }

    fn copies(&self, dir: Ino) -> u8 {
        self.harness.volume.policy(dir).unwrap().copies
    }

    fn most_copies(&self) -> u8 {
        self.dirs.iter().chain([&ROOT]).map(|&dir| self.copies(dir)).fold(2, u8::max)
    }

    /// By their number of copies. Clones are in the directory of their source, and count once.
    fn data(&self) -> [u64; 3] {
        let mut data = [0; 3];
        data[usize::from(self.most_copies()).min(self.disks().len()) - 1] = JOURNAL_BYTES;
        let is_stuck = self.harness.redundancy().stuck;
        for (&ino, file) in self.files.iter().unique_by(|(ino, file)| file.seed.ok_or(**ino)) {
            let kept = if is_stuck { self.harness.fewest_copies(ino) } else { 0 };
            data[kept.max(self.copies(file.dir).into()) - 1] += file.bytes;
        }
        data
    }

    /// What an error of the books may amount to, in that many copies.
    fn margin(&self, copies: u8) -> u64 {
        room_for(&self.disks(), [0; 3], copies) * 3 / 100
    }

    fn put(&mut self, dir: Ino, bytes: u64, has_data: bool) {
        self.made += 1;
        let (name, seed) = (format!("file{}", self.made), has_data.then_some(self.made));
        let ino = match seed {
            Some(seed) => self.harness.put(dir, &name, &noise(seed, bytes)),
            None => self.harness.put_empty(dir, &name, bytes),
        };
        let ino = ino.unwrap_or_else(|error| {
            panic!("{bytes} bytes, of {}: {error}", self.harness.volume.usage(dir).free_bytes)
        });
        self.files.insert(ino, File { dir, name, bytes, seed, copies: self.copies(dir).into() });
        if has_data && self.rng.u8(..4) == 0 && self.harness.volume.usage(dir).free_bytes > MIB {
            let (source, name) = (self.harness.open(ino, false), format!("clone{}", self.made));
            let clone = self.harness.make(dir, &name, libc::S_IFREG).unwrap();
            let (target, start) = (self.harness.open(clone, true), crate::base::FileOffset::START);
            self.harness
                .run(|it| it.clone_range((source, start), (target, start), bytes, ROOT_USER))
                .unwrap();
            // The source stays open.
            self.harness.close(target);
            self.files.insert(clone, File { name, ..self.files[&ino] });
        }
    }

    /// Writes so many percent of what `df` says. Its metadata may take 1% of that, and a little.
    fn fill(&mut self, dir: Ino, percent: u64) {
        let free = self.harness.volume.usage(dir).free_bytes;
        let (mut left, longest) =
            ((free * percent.min(99) / 100).saturating_sub(MIB), free / 12 + 4 * MIB);
        while left > 0 {
            let has_data = self.rng.u8(..3) == 0;
            let bytes = self.rng.u64(1..if has_data { 4 * MIB } else { longest }).min(left);
            self.put(dir, bytes, has_data);
            left -= bytes;
        }
        self.harness.sync_all().unwrap();
    }

    fn thin(&mut self) {
        let percent = self.rng.u8(10..90);
        for (ino, file) in self.files.extract_if(.., |_, _| self.rng.u8(..100) < percent) {
            self.harness.truncate(ino, 0).and(self.harness.unlink(file.dir, &file.name)).unwrap();
        }
        self.harness.sync_all().unwrap();
    }

    /// What is refused for its size does not fit with the margin to spare.
    fn judge<T>(&self, verdict: crate::base::Result<T>, disks: &[u64], mut data: [u64; 3]) {
        match verdict {
            // That it finishes shows that it fits.
            Ok(_) => {}
            Err(Error::WouldNotFit(_)) => {
                let most = self.most_copies().min(disks.len() as u8);
                data[usize::from(most) - 1] += self.margin(most);
                assert!(!fits(disks, data), "it is refused: {disks:?}, {data:?}");
            }
            Err(error) => assert!(error.to_string().contains("disk"), "{error}"),
        }
    }

    fn change_policy(&mut self, dir: Ino) {
        let count = self.disks().len();
        let (policy, old) = (random_policy(&mut self.rng, count), self.copies(dir));
        let own = self.files.iter().filter(|it| it.1.dir == dir);
        let bytes: u64 =
            own.unique_by(|(ino, file)| file.seed.ok_or(**ino)).map(|it| it.1.bytes).sum();
        let mut data = self.data();
        data[usize::from(old) - 1] = data[usize::from(old) - 1].saturating_sub(bytes);
        data[usize::from(policy.copies) - 1] += bytes;
        let verdict = self.harness.set_policy(dir, policy);
        self.judge(verdict, &self.disks(), data);
        self.harness.sync_all().unwrap();
    }

    fn change_disks(&mut self, adds: bool, removes: bool) {
        let mut sizes: BTreeMap<_, _> = self
            .harness
            .volume
            .pool_map()
            .members()
            .iter()
            .map(|(&id, it)| (id, it.bytes))
            .collect();
        let old = self.rng.choice(sizes.keys().copied()).filter(|_| removes);
        old.iter().for_each(|id| _ = sizes.remove(id));
        let new = (adds && sizes.len() < 12).then(|| random_disk(&mut self.rng));
        let mut commit = None;
        self.harness.run(|volume| volume.await_deletions(&mut commit)).unwrap();
        let verdict = match (&new, old) {
            (Some(new), _) => self.harness.plug(new, old).map(drop),
            (None, Some(old)) => self.harness.volume.remove_member(old),
            (None, None) => return,
        };
        self.judge(
            verdict,
            &sizes.into_values().chain(new.map(|it| it.bytes)).collect_vec(),
            self.data(),
        );
        let mut change = None;
        self.harness.run(|volume| volume.await_pool_map(&mut change)).unwrap();
    }

    fn check_copies(&mut self) {
        for (&ino, file) in &self.files {
            let (now, due) =
                (self.harness.fewest_copies(ino), self.harness.volume.policy(ino).unwrap().copies);
            assert!(now >= file.copies.min(due.into()), "{} has {now} copies", file.name);
        }
    }

    fn has_only_surplus_to_move(&self) -> bool {
        let has_surplus = |(&ino, file): (&Ino, &File)| {
            let catalog = self.harness.volume.catalog();
            let mut copies =
                catalog.extents(ino).iter().map(|it| catalog.space().copies_at(it.address()));
            copies.any(|copies| copies > Some(self.copies(file.dir)))
                && self.harness.volume.usage(file.dir).free_bytes < 64 * MIB
        };
        self.files.iter().any(has_surplus)
    }

    fn cut_power(&mut self) {
        let disks = self.harness.cut_power(&mut self.rng);
        self.harness = Harness::mount_disks(disks, options()).unwrap();
        // What was being written is compared, and counts as stale until then.
        self.harness.await_that(|volume| volume.catalog().unsummed_bytes() == 0);
    }

    fn settle(&mut self) {
        let (mut calm, mut cuts) = (0, self.rng.u8(..3));
        for step in 0.. {
            self.harness.pass(self.rng.f64() * 0.5);
            if cuts > 0 && self.rng.u8(..6) == 0 {
                cuts -= 1;
                self.cut_power();
            }
            self.check_copies();
            // Fewer copies need some room too, and a full volume says so.
            let report = self.harness.redundancy();
            let is_full = report.stuck && !report.degraded && self.has_only_surplus_to_move();
            calm = if is_full || self.harness.has_settled() { calm + 1 } else { 0 };
            if calm > 10 {
                break;
            }
            assert!(step < 800, "{:#?}", self.harness.redundancy());
        }
        assert!(
            self.harness.volume.pool_map().members().values().all(|it| it.role == Role::Staying)
        );
        self.harness.sync_all().unwrap();
        for (&ino, file) in &mut self.files {
            file.copies = self.harness.volume.policy(ino).unwrap().copies.into();
        }
        self.check_copies();
        for dir in self.dirs.into_iter().filter(|_| self.harness.has_settled()) {
            let (copies, said) = (self.copies(dir), self.harness.volume.usage(dir).free_bytes);
            let room = room_for(&self.disks(), self.data(), copies);
            assert!(
                said.abs_diff(room) <= self.margin(copies),
                "df says {said} of {room} in {copies}"
            );
        }
    }
}

fn live(seed: u64) {
    println!("seed {seed}");
    let mut pool = Pool::new(seed);
    for step in 0..10 {
        let (dir, percent) = (pool.rng.choice(pool.dirs).unwrap(), pool.rng.u64(30..130));
        match [1, 0, 2].get(step).copied().unwrap_or(pool.rng.u8(..7)) {
            0 => pool.fill(dir, percent),
            1 | 3 => pool.change_policy(dir),
            2 => pool.thin(),
            kind => pool.change_disks(kind != 6, kind != 4),
        }
        pool.settle();
    }
    let dir = pool.rng.choice(pool.dirs).unwrap();
    pool.fill(dir, 100);
    pool.settle();
    let mut harness = pool.harness.remounted_with(options());
    for (&ino, file) in pool.files.iter().filter(|(_, file)| file.seed.is_some()) {
        assert!(
            harness.contents(ino).unwrap() == noise(file.seed.unwrap(), file.bytes),
            "{}",
            file.name
        );
    }
}

#[test]
fn all_space_is_usable_and_df_says_how_much_whatever_has_happened() {
    soak(11).for_each(live);
}
