//! Whichever disks survive give back the files that lie on them, by name.

use super::bay::*;
use super::harness::*;
use super::soak;
use crate::base::{KIB, MIB};
use crate::format::{Ino, Kind, Policy, ROOT, Striping};
use crate::fsck::data::CheckedRead;
use crate::fsck::members::{check_members, objection, repair_by_force};
use crate::pool_map::{MemberId, joined::Joined};
use crate::volume::Options;
use crate::volume::names::RenameMode;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

type Files = BTreeMap<String, Vec<u8>>;

/// The files that `extract` would copy whole, by their paths.
pub fn recovered(members: &Joined) -> Files {
    let Ok(checked) = check_members(members, &mut |_| {}) else { return Files::new() };
    let meta = &checked.replay.meta;
    let files = meta
        .inodes
        .iter()
        .filter(|(ino, it)| it.attrs.kind() == Kind::File && !meta.lost.contains_key(ino));
    let read = |(ino, inode): (Ino, &crate::meta::Inode)| {
        let mut bytes = vec![0; inode.attrs.size as usize];
        for extent in inode.extents() {
            crate::device::Device::absent_within(members, extent.blocks())
                .is_empty()
                .then_some(())?;
            let read = CheckedRead::of(members, meta, extent.blocks());
            let bad =
                [&read.damaged, &read.unreadable].iter().any(|bad| bad.overlaps(&extent.blocks()));
            (!bad).then_some(())?;
            bytes[extent.offset as usize..extent.end() as usize]
                .copy_from_slice(read.bytes_of(extent));
        }
        Some((meta.path(ino), bytes))
    };
    files.filter_map(read).collect()
}

/// The files that a read-only mount gives whole.
fn readable(disks: &[Rc<Disk>]) -> Files {
    let options = Options { read_only: true, degraded: true, ..bay_options() };
    let mut harness = Harness::mount_disks(twins(disks), options).unwrap();
    let meta = harness.volume.catalog().meta();
    let files = meta.inodes.iter().filter(|(_, inode)| inode.attrs.kind() == Kind::File);
    let files = Vec::from_iter(files.map(|(ino, _)| (meta.path(ino), ino)));
    let found = files
        .into_iter()
        .filter_map(|(path, ino)| Some((path, harness.contents(ino).ok()?)))
        .collect();
    assert!(harness.disks.iter().all(|disk| disk.faulty.events() == 0));
    harness.unmount().unwrap();
    found
}

struct Library {
    harness: Harness,
    rng: fastrand::Rng,
    folders: Vec<Ino>,
    /// Each file's folder, name and contents.
    files: BTreeMap<Ino, (Ino, String, Vec<u8>)>,
    made: u64,
}

impl Library {
    fn new(seed: u64, disks: usize, flash_devices: usize) -> Self {
        let all = formatted_with_flash(
            &vec![tiny(64, 100e6); disks],
            &vec![flash(64); flash_devices],
            Policy::default(),
        );
        let (mut harness, mut rng) =
            (Harness::mount_disks(all, bay_options()).unwrap(), fastrand::Rng::with_seed(seed));
        let mut folders = vec![ROOT];
        for number in 0..4 {
            let folder = harness
                .make(*rng.choice(&folders).unwrap(), &format!("dir{number}"), libc::S_IFDIR)
                .unwrap();
            let layout =
                rng.choice([Striping::Whole, Striping::Whole, Striping::Stripe(2)]).unwrap();
            harness.set_policy(folder, Policy::new(rng.u8(1..=2), layout)).unwrap();
            folders.push(folder);
        }
        Self { harness, rng, folders, files: BTreeMap::new(), made: 0 }
    }

    /// Makes, renames, overwrites and deletes files, with pauses in which inventories are taken.
    fn work(&mut self, changes: usize) {
        for _ in 0..changes {
            self.made += 1;
            let (folder, name) =
                (*self.rng.choice(&self.folders).unwrap(), format!("file{}", self.made));
            let old = self.rng.choice(self.files.keys().copied());
            match (self.rng.u8(..8), old) {
                (0, Some(ino)) => {
                    let (folder, name, _) = self.files.remove(&ino).unwrap();
                    self.harness.unlink(folder, &name).unwrap();
                }
                (1, Some(ino)) => {
                    let file = self.files.get_mut(&ino).unwrap();
                    let (from, to) = ((file.0, file.1.as_bytes()), (folder, name.as_bytes()));
                    self.harness.rename_as(from, to, RenameMode::Replace).unwrap();
                    (file.0, file.1) = (folder, name);
                }
                (2, Some(ino)) => {
                    let (handle, bytes) =
                        (self.harness.open(ino, true), &mut self.files.get_mut(&ino).unwrap().2);
                    bytes[..100].copy_from_slice(&noise(self.made, 100));
                    self.harness.write(handle, 0, &bytes[..100]).unwrap();
                    self.harness.close(handle);
                }
                _ => {
                    let most = self.rng.choice([20 * KIB, 2 * MIB]).unwrap();
                    let bytes = noise(self.made, self.rng.u64(100..most));
                    self.files.insert(
                        self.harness.put(folder, &name, &bytes).unwrap(),
                        (folder, name, bytes),
                    );
                }
            }
            self.harness.pass(self.rng.choice([0.0, 0.01, 0.3, 7.0]).unwrap());
        }
    }

    fn expected(&self) -> Files {
        let meta = self.harness.volume.catalog().meta();
        self.files.iter().map(|(&ino, file)| (meta.path(ino), file.2.clone())).collect()
    }

    /// The paths of the files of which these members have every byte.
    fn lying_on(&self, members: &BTreeSet<MemberId>) -> Vec<String> {
        let (catalog, pool_map) = (self.harness.volume.catalog(), self.harness.volume.pool_map());
        let lies_there = |ino: &&Ino| {
            let mut spans = catalog
                .extents(**ino)
                .iter()
                .flat_map(|extent| pool_map.even_spans(extent.blocks()));
            spans.all(|span| pool_map.current(&span).any(|leg| members.contains(&leg.member)))
        };
        self.files.keys().filter(lies_there).map(|&ino| catalog.meta().path(ino)).collect()
    }

    fn unmount(&mut self) {
        let mut shutdown = Default::default();
        self.harness.run(|volume| volume.shut_down(&mut shutdown)).unwrap();
    }
}

#[test]
fn any_disks_that_survive_give_back_the_files_that_lie_on_them() {
    let (mut files, mut without_journal) = (0, 0);
    for seed in soak(33) {
        let (disks, flash) = (2 + seed as usize % 11, seed as usize / 11 % 3);
        let mut library = Library::new(seed, disks, flash);
        library.work(20);
        library.harness =
            Harness::mount_disks(library.harness.into_disks(), bay_options()).unwrap();
        library.work(15);
        library.unmount();
        let (expected, count) = (library.expected(), disks + flash);
        for _ in 0..3 {
            let kept = library.rng.usize(1..count);
            let left = BTreeSet::from_iter(library.rng.choose_multiple(0..count as MemberId, kept));
            let disks = Vec::from_iter(left.iter().map(|&id| library.harness.disk(id).twin()));
            let members = joined(&disks).unwrap();
            without_journal += usize::from(
                crate::volume::Volume::open(&joined(&twins(&disks)).unwrap(), bay_options())
                    .is_err(),
            );
            for found in [recovered(&members), readable(&disks)] {
                for path in library.lying_on(&left) {
                    // A disk that slept through a rename has the name from before.
                    let is_there = found.get(&path) == Some(&expected[&path])
                        || flash == 2 && found.values().any(|bytes| *bytes == expected[&path]);
                    assert!(is_there, "seed {seed}: {path} from {left:?}");
                    files += 1;
                }
                let is_right =
                    |(path, bytes): (&String, &Vec<u8>)| expected.get(path) == Some(bytes);
                assert!(flash == 2 || found.iter().all(is_right), "seed {seed}: from {left:?}");
            }
        }
    }
    println!("{files} files, and {without_journal} losses of the journal");
    assert!(files > 500 && without_journal > 10);
}

#[test]
fn after_a_power_cut_no_file_shows_bytes_that_it_never_had() {
    for seed in soak(12) {
        let mut library = Library::new(seed, 5, seed as usize % 2 * 2);
        let mut versions = BTreeSet::new();
        for _ in 0..40 {
            library.work(1);
            versions.extend(library.files.values().map(|file| (file.1.clone(), file.2.clone())));
        }
        let mut saved = 0;
        for disk in library.harness.cut_power(&mut library.rng) {
            for (path, bytes) in recovered(&joined(&[disk]).unwrap()) {
                let name = path.rsplit('/').next().unwrap();
                let is_known =
                    versions.iter().any(|(known, all)| known == name && all.starts_with(&bytes));
                assert!(is_known, "seed {seed}: {path}");
                saved += usize::from(!bytes.is_empty());
            }
        }
        assert!(saved > 10, "seed {seed}");
    }
}

#[test]
fn two_flash_devices_that_die_cost_only_what_changed_since_the_disks_last_turned() {
    let all = formatted_with_flash(&vec![tiny(128, 100e6); 2], &vec![flash(64); 2], MIRRORED);
    let mut harness = Harness::mount_disks(all, bay_options()).unwrap();
    harness.pass(30.0);
    let files =
        Files::from([("/note".into(), noise(1, 9000)), ("/film".into(), noise(2, 3 * MIB))]);
    files.iter().rev().for_each(|(path, bytes)| _ = harness.put(ROOT, &path[1..], bytes).unwrap());
    harness.pass(30.0);
    let disks = Vec::from(&harness.disks[..2]);
    let operations = || Vec::from_iter(disks.iter().map(|disk| disk.operations.get()));
    let before = operations();
    harness.put(ROOT, "later", b"only on flash").unwrap();
    harness.pass(1000.0);
    harness.unmount().unwrap();
    assert_eq!(operations(), before, "the disks have slept on");
    assert!(recovered(&joined(&twins(&disks)).unwrap()) == files && readable(&disks) == files);
}

#[test]
fn a_volume_goes_on_without_its_journals_disks_only_by_force() {
    let mut library = Library::new(3, 5, 0);
    library.work(30);
    library.unmount();
    let pool_map = library.harness.volume.pool_map();
    let log = pool_map.regions().iter().filter(|region| region.holds_log);
    let lost = BTreeSet::from_iter(log.flat_map(|region| region.legs().map(|leg| leg.member)));
    let left = BTreeSet::from_iter((0..5).filter(|id| !lost.contains(id)));
    let disks = Vec::from_iter(left.iter().map(|&id| library.harness.disk(id).twin()));
    let refusal = Harness::mount_disks(disks.clone(), bay_options()).err().unwrap().to_string();
    assert!(refusal.contains("-o ro,degraded") && refusal.contains("--force"));

    let members = joined(&disks).unwrap();
    let checked = check_members(&members, &mut |_| {}).unwrap();
    assert!(objection(&members.pool_map(), &checked, None).unwrap().contains("may be whole"));
    repair_by_force(&members, checked).unwrap();
    let mut harness = Harness::mount_disks(twins(&disks), bay_options()).unwrap();
    harness.put(ROOT, "new", b"new").unwrap();
    let mut disks = harness.into_disks();
    let (found, expected) = (readable(&disks), library.expected());
    assert!(found["/new"] == b"new" && library.lying_on(&left).len() > 3);
    assert!(library.lying_on(&left).iter().all(|path| found.get(path) == Some(&expected[path])));

    disks.push(library.harness.disk(*lost.first().unwrap()).twin());
    assert!(joined(&disks).err().unwrap().to_string().contains("cannot be merged"));
}

#[test]
fn an_inventory_grows_with_the_files_and_stands_in_for_a_damaged_journal() {
    let mut harness = Harness::of_disks(&vec![tiny(256, 100e6); 2], MIRRORED);
    for number in 0..6000 {
        harness.put(ROOT, &format!("a rather long name for the file {number}"), b"bytes").unwrap();
    }
    let (pool_map, disks) = (harness.volume.pool_map().clone(), harness.into_disks());
    for region in pool_map.regions().iter().filter(|region| region.holds_log) {
        for leg in region.legs() {
            let zeros = crate::device::Aligned::zeroed(region.leg_bytes as usize);
            crate::device::Device::write_at(
                &*disks[usize::from(leg.member)].faulty,
                crate::base::DiskAddress(leg.at),
                &zeros,
            )
            .unwrap();
        }
    }
    let members = joined(&disks).unwrap();
    crate::fsck::repair(&members, check_members(&members, &mut |_| {}).unwrap()).unwrap();
    assert_eq!(readable(&disks).len(), 6000);
}
