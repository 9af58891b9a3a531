//! An owner who mounts, unplugs, replaces and repairs, with a model of what each disk has witnessed.

use super::bay::*;
use super::harness::*;
use super::survivors::recovered;
use crate::base::{KIB, Seconds};
use crate::device::{Mechanics, memory::MemoryDevice};
use crate::format::ROOT;
use crate::fsck::members::{check_members, objection};
use crate::pool_map::label::Label;
use crate::pool_map::{MemberId, PoolMap, Presence, Role, Stamp};
use crate::volume::Options;
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::{rc::Rc, sync::Arc};

/// Disks, by their places in the owner's drawer.
pub type Set = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Mount(Set),
    Fsck(Set),
    /// It precedes a mount or a repair, and is no step of its own.
    Unmount,
    Write,
    DropOut(usize),
    Return(usize),
    PowerCut,
    Replace(MemberId),
    Remove(MemberId),
}

#[derive(Clone)]
struct Drive {
    image: Arc<MemoryDevice>,
    mechanics: Mechanics,
    /// A bit for each step that it, or a disk that it has caught up with, has taken part in.
    seen: u128,
    /// Disks that together had everything when it was last in use, and whether any one of them may lack.
    enough: Option<(Set, bool)>,
}

/// All that is left of a history while nothing is mounted.
#[derive(Clone)]
pub struct Drawer {
    drives: Vec<Drive>,
    steps: u32,
    /// The steps at which files were synced.
    written: u128,
    /// What the machine remembers, if it is always the same one.
    pub memory: Option<Option<Stamp>>,
}

pub struct Owner {
    pub drawer: Drawer,
    harness: Option<Harness>,
    /// The disks that the mount has had, by their places.
    attached: Vec<(usize, Rc<Disk>)>,
    seen: u128,
    enough: Option<(Set, bool)>,
    /// How many errors the mount had had from each member when that last witnessed a step.
    errors: BTreeMap<MemberId, u64>,
    /// With it, steps end at random moments. Without, each has time to take effect, one disk leaves
    /// at a time, and one that has left is thrown away.
    pub rng: Option<fastrand::Rng>,
}

fn files_of(step: u32) -> [(String, Vec<u8>); 2] {
    [("note", 5000), ("film", 70 * KIB)]
        .map(|(name, len)| (format!("{name}{step}"), noise(len + u64::from(step), len)))
}

fn places(set: Set) -> impl Iterator<Item = usize> {
    (0..Set::BITS as usize).filter(move |at| set >> at & 1 == 1)
}

fn steps_in(bits: u128) -> impl Iterator<Item = u32> {
    (0..u128::BITS).filter(move |at| bits >> at & 1 == 1)
}

fn quick_options() -> Options {
    Options { io_timeout: 2.0, ..bay_options() }
}

/// What a pool map says of a label's holder, as far as that bears on what becomes of it.
fn outline(pool_map: &PoolMap, label: &Label, is_fine: bool) -> Option<u64> {
    let (id, member) =
        (label.holder, pool_map.members().get(&label.holder).filter(|_| pool_map.knows(label))?);
    let is_stale = |holds_log: bool| {
        let regions = pool_map.regions().iter().filter(|region| region.holds_log == holds_log);
        let own =
            regions.flat_map(|r| r.legs().filter(|leg| leg.member == id).map(move |leg| (r, leg)));
        own.map(|(region, leg)| pool_map.stale_bytes(region, leg) > 0).max()
    };
    let is_behind = pool_map.left_behind().contains(&id);
    let details = is_fine.then(|| (is_behind, is_stale(false)));
    Some(digest((member.is_flash(), member.role == Role::Staying, is_stale(true), details)))
}

fn is_back(pool_map: &PoolMap, id: MemberId) -> bool {
    pool_map.presence(id) == Presence::Working && !pool_map.left_behind().contains(&id)
}

fn digest(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl Drawer {
    /// A volume with a first file, and two copies if it has two disks.
    pub fn new(disks: usize, flash_devices: usize) -> Self {
        let policy = if disks > 1 { MIRRORED } else { Default::default() };
        let all =
            formatted_with_flash(&vec![flash(32); disks], &vec![flash(32); flash_devices], policy);
        let drive = |disk: &Rc<Disk>| Drive {
            image: disk.faulty.live.fork(),
            mechanics: disk.mechanics.clone(),
            seen: 0,
            enough: None,
        };
        let drawer =
            Self { drives: all.iter().map(drive).collect(), steps: 0, written: 0, memory: None };
        let mut owner = Owner::of(drawer);
        for step in [Step::Mount((1 << all.len()) - 1), Step::Write, Step::Unmount] {
            assert!(owner.take(step));
        }
        owner.drawer
    }

    fn disks(&self, set: Set) -> Vec<Rc<Disk>> {
        places(set)
            .map(|at| Disk::over(&self.drives[at].image, &self.drives[at].mechanics))
            .collect()
    }

    fn labels(&self) -> Vec<Option<Label>> {
        self.drives.iter().map(|drive| Label::read(&*drive.image)).collect()
    }

    /// Those of the disks that have not been erased, the largest first.
    fn subsets(&self) -> Vec<Set> {
        let labelled: Set = self.labels().iter().positions(Option::is_some).map(|at| 1 << at).sum();
        let all = (1..=labelled).filter(|set| set & !labelled == 0);
        all.sorted_by_key(|set| set.count_zeros()).collect()
    }

    /// Whether the model says that these disks have one current copy of everything, and none has more.
    fn must_mount(&self, set: Set) -> bool {
        let seen = places(set).fold(0, |all, at| all | self.drives[at].seen);
        let current: Set =
            places(set).filter(|&at| self.drives[at].seen == seen).map(|at| 1 << at).sum();
        let mut known = places(current).filter_map(|at| self.drives[at].enough);
        known.any(|(needed, has_spare)| (needed & !current).count_ones() <= u32::from(has_spare))
    }

    /// Every file that was ever synced can be got back from some of the disks.
    pub fn assert_nothing_is_lost(&self) {
        let mut lost: Vec<(String, Vec<u8>)> = steps_in(self.written).flat_map(files_of).collect();
        for set in self.subsets() {
            let Ok(members) = joined(&self.disks(set)) else { continue };
            let found = recovered(&members);
            lost.retain(|(name, bytes)| found.get(&format!("/{name}")) != Some(bytes));
            if lost.is_empty() {
                return;
            }
        }
        panic!("lost: {:?}", Vec::from_iter(lost.iter().map(|file| &file.0)));
    }
}

impl Owner {
    pub fn of(drawer: Drawer) -> Self {
        let (harness, attached, seen, enough, errors, rng) = Default::default();
        Self { drawer, harness, attached, seen, enough, errors, rng }
    }

    pub fn is_mounted(&self) -> bool {
        self.harness.is_some()
    }

    fn pool_map(&self) -> Option<&PoolMap> {
        Some(self.harness.as_ref()?.volume.pool_map())
    }

    /// The members that are plugged in.
    fn plugged(&self) -> Set {
        let devices = self.harness.iter().flat_map(|it| it.volume.engine.pool.devices());
        let devices = Vec::from_iter(
            devices.filter(|(id, _)| self.pool_map().unwrap().members().contains_key(id)),
        );
        let is_in = |disk: &Disk| {
            !disk.faulty.is_out() && devices.iter().any(|it| Arc::ptr_eq(&it.1, &disk.timed))
        };
        self.attached.iter().filter(|(_, disk)| is_in(disk)).map(|(at, _)| 1 << at).sum()
    }

    pub fn choices(&self) -> Vec<Step> {
        let subsets = self.drawer.subsets();
        let Some(pool_map) = self.pool_map() else {
            return subsets.iter().flat_map(|&set| [Step::Mount(set), Step::Fsck(set)]).collect();
        };
        let plugged = self.plugged();
        let toggle =
            |at: usize| if plugged >> at & 1 == 1 { Step::DropOut(at) } else { Step::Return(at) };
        let staying = pool_map.members().iter().filter(|(_, member)| member.role == Role::Staying);
        let is_changing = pool_map.members().values().any(|member| member.role != Role::Staying);
        let staying = staying.filter(|_| !is_changing || self.rng.is_some());
        let members = staying.flat_map(|(&id, _)| [Step::Replace(id), Step::Remove(id)]);
        let toggles = places(subsets[0]).map(toggle);
        [Step::Write, Step::PowerCut, Step::Unmount]
            .into_iter()
            .chain(toggles)
            .chain(members)
            .collect()
    }

    fn pass(&mut self, time: Seconds) {
        let time = self.rng.as_mut().map_or(time, |rng| time * rng.f64().powi(3) * 2.0);
        self.harness.as_mut().unwrap().pass(time);
    }

    fn mount(&mut self, set: Set) -> bool {
        let (disks, drawer) = (self.drawer.disks(set), &self.drawer);
        let is_outdated = drawer.memory.is_some_and(|seen| {
            joined(&disks).is_ok_and(|members| members.pool_map().outdated_by(seen).is_some())
        });
        assert!(
            !is_outdated || !drawer.must_mount(set) || {
                let seen = places(set).fold(0, |all, at| all | drawer.drives[at].seen);
                drawer.drives.iter().any(|drive| drive.seen & !seen != 0)
            },
            "the machine refuses the newest state"
        );
        let harness = match Harness::mount_disks(disks.clone(), quick_options()) {
            _ if is_outdated => return false,
            Ok(harness) => harness,
            Err(error) => {
                assert!(!drawer.must_mount(set), "it does not mount: {error:#}");
                assert!(
                    disks.iter().all(|disk| disk.faulty.events() == 0),
                    "a refusal has written"
                );
                return false;
            }
        };
        (self.attached, self.harness) = (places(set).zip(disks).collect(), Some(harness));
        let plugged = self.plugged();
        self.seen = places(plugged).fold(0, |all, at| all | self.drawer.drives[at].seen);
        let (must_have_all, harness) =
            (self.drawer.must_mount(plugged), self.harness.as_mut().unwrap());
        for (name, bytes) in steps_in(self.seen & self.drawer.written).flat_map(files_of) {
            let ino = harness.volume.lookup(ROOT, name.as_bytes());
            let ino =
                ino.unwrap_or_else(|_| panic!("a disk that has witnessed {name} is overwritten"));
            let found = harness.contents(ino);
            assert!(found.is_err() || found == Ok(bytes), "{name} is wrong");
            let had_all = must_have_all
                && places(plugged).all(|at| self.drawer.drives[at].enough.is_some_and(|it| it.1));
            assert!(found.is_ok() || !had_all, "{name} cannot be read");
        }
        self.enough = Some((plugged, false));
        true
    }

    fn fsck(&mut self, set: Set) -> bool {
        let disks = self.drawer.disks(set);
        let Ok(members) = joined(&disks) else { return false };
        let (Ok(checked), pool_map) = (check_members(&members, &mut |_| {}), members.pool_map())
        else {
            return false;
        };
        let is_incomplete = pool_map.missing().next().is_some();
        let is_refused = objection(&pool_map, &checked, self.drawer.memory.flatten()).is_some();
        if is_incomplete && (checked.problems.is_empty() || is_refused) {
            return false;
        }
        assert!(checked.problems.iter().all(|it| it.is_harmless()), "{:?}", checked.problems);
        crate::fsck::repair(&members, checked).unwrap();
        let written =
            Vec::from_iter(places(set).zip(&disks).filter(|(_, disk)| disk.faulty.events() > 0));
        let seen = written
            .iter()
            .fold(1 << self.drawer.steps, |all, (at, _)| all | self.drawer.drives[*at].seen);
        let enough = Some((written.iter().map(|(at, _)| 1 << at).sum(), false));
        for (at, disk) in written {
            self.drawer.drives[at] = Drive {
                image: disk.faulty.live.fork(),
                seen,
                enough,
                ..self.drawer.drives[at].clone()
            };
        }
        true
    }

    fn write(&mut self) -> bool {
        let (harness, step) = (self.harness.as_mut().unwrap(), self.drawer.steps);
        let put = |(name, bytes): &(String, Vec<u8>)| harness.put(ROOT, name, bytes).map(drop);
        let is_synced =
            files_of(step).iter().try_for_each(put).and_then(|()| harness.sync_all()).is_ok();
        self.drawer.written |= u128::from(is_synced) << step;
        self.pass(1.0);
        self.enough = (is_synced && self.rng.is_none()).then(|| (self.plugged(), false));
        true
    }

    fn give_back(&mut self, at: usize) -> bool {
        let harness = self.harness.as_mut().unwrap();
        let known = self.attached.iter().find(|(place, _)| *place == at).map(|it| it.1.clone());
        let disk = known.clone().unwrap_or_else(|| self.drawer.disks(1 << at).remove(0));
        let Some(label) = Label::read(&*disk.faulty.live) else { return false };
        if known.is_none() {
            if harness.volume.take_back(&label, disk.timed.clone(), b"back").is_err() {
                return false;
            }
            let theirs = self.drawer.drives[at].seen & self.drawer.written;
            assert_eq!(theirs & !self.seen, 0, "a disk with writes of its own is overwritten");
            harness.disks.push(disk.clone());
            self.attached.push((at, disk.clone()));
        }
        disk.faulty.set_outage(None);
        // It is back before it has caught up.
        let (began, id) = (harness.now, label.holder);
        let is_awaited = |pool_map: &PoolMap| pool_map.knows(&label) && !is_back(pool_map, id);
        while is_awaited(harness.volume.pool_map()) && harness.now - began < 3.0 {
            harness.step_until(began + 3.0);
        }
        let member = harness.volume.engine.pool.members().get(&id);
        self.errors.extend(member.map(|member| (id, member.health.errors())));
        true
    }

    fn change_members(&mut self, id: MemberId, is_replaced: bool) -> bool {
        let harness = self.harness.as_mut().unwrap();
        if is_replaced {
            let is_flash = harness.volume.pool_map().is_flash(id);
            let Ok(new) = harness.plug_as(&flash(32), is_flash, Some(id)) else { return false };
            self.attached.push((self.drawer.drives.len(), new.clone()));
            let (image, mechanics) = (new.faulty.live.fork(), new.mechanics.clone());
            self.drawer.drives.push(Drive { image, mechanics, seen: 0, enough: None });
        } else if harness.run(|volume| volume.remove_member(id)).is_err() {
            return false;
        }
        self.enough = None;
        for _ in 0..if self.rng.is_some() { 1 } else { 4 } {
            self.pass(2.0);
            if self.harness.as_ref().unwrap().is_whole() {
                break;
            }
        }
        true
    }

    /// Copies what the disks hold now into the drawer.
    fn take_images(&mut self) {
        self.attached
            .iter()
            .for_each(|(at, disk)| self.drawer.drives[*at].image = disk.faulty.live.fork());
    }

    fn stop(&mut self, is_cut: bool) {
        let harness = self.harness.take().unwrap();
        let powered =
            Vec::from_iter(harness.disks.iter().filter(|disk| !disk.faulty.is_out()).cloned());
        let mut rng = self.rng.as_mut().map_or(fastrand::Rng::with_seed(1), fastrand::Rng::fork);
        let cut = if is_cut {
            harness.cut_power(&mut rng)
        } else {
            harness.unmount().map_or(Vec::new(), |()| Vec::new())
        };
        self.take_images();
        for (old, new) in powered.iter().zip(cut) {
            let place = self.attached.iter().find(|(_, disk)| Rc::ptr_eq(disk, old));
            place
                .into_iter()
                .for_each(|(at, _)| self.drawer.drives[*at].image = new.faulty.live.fork());
        }
        self.attached.clear();
        self.errors.clear();
    }

    /// The disks that work, but are not back from an error that arrived after their return.
    fn relapsed(&mut self) -> Set {
        let volume = &self.harness.as_ref().unwrap().volume;
        let mut relapsed = 0;
        for (&id, member) in volume.engine.pool.members() {
            let (known, errors) = (self.errors.entry(id).or_default(), member.health.errors());
            if errors <= *known || is_back(volume.pool_map(), id) {
                *known = errors;
                continue;
            }
            let is_it = |disk: &Disk| member.device.iter().any(|it| Arc::ptr_eq(it, &disk.timed));
            relapsed |=
                self.attached.iter().filter(|it| is_it(&it.1)).map(|it| 1 << it.0).sum::<Set>();
        }
        relapsed
    }

    /// The disks that are plugged in have witnessed this step, unless they have failed it.
    fn witness(&mut self) {
        let relapsed = self.relapsed();
        let (plugged, harness) = (self.plugged() & !relapsed, self.harness.as_ref().unwrap());
        if harness.is_whole()
            && plugged.count_ones() as usize == self.pool_map().unwrap().members().len()
        {
            self.enough = Some((plugged, harness.redundancy().failures_tolerated > 0));
        }
        self.seen |= 1 << self.drawer.steps;
        for at in places(plugged) {
            (self.drawer.drives[at].seen, self.drawer.drives[at].enough) = (self.seen, self.enough);
        }
        let last = harness.volume.engine.pool.last_label().map(|label| label.0);
        self.drawer.memory = self.drawer.memory.map(|_| last);
    }

    /// Throws away the disks that have left the volume, unless they have witnessed something of their own.
    fn discard_dismissed(&mut self) {
        for (at, label) in self.drawer.labels().into_iter().enumerate() {
            let has_left = label.is_some_and(|label| !self.pool_map().unwrap().knows(&label));
            if has_left && self.drawer.drives[at].seen & !self.seen == 0 {
                self.drawer.drives[at].image =
                    MemoryDevice::new(self.drawer.drives[at].mechanics.bytes);
                self.attached.retain(|(place, _)| *place != at);
            }
        }
    }

    /// Says whether the step has changed anything. One that is refused has not.
    pub fn take(&mut self, step: Step) -> bool {
        self.drawer.steps += 1;
        let has_changed = match step {
            Step::Mount(set) => self.mount(set),
            Step::Fsck(set) => self.fsck(set),
            Step::Write => self.write(),
            Step::Return(at) => self.give_back(at),
            Step::Replace(id) => self.change_members(id, true),
            Step::Remove(id) => self.change_members(id, false),
            Step::DropOut(at) => {
                self.attached.iter().find(|(place, _)| *place == at).unwrap().1.die();
                self.enough = self
                    .enough
                    .filter(|it| it.1 || it.0 >> at & 1 == 0)
                    .map(|it| (it.0 & !(1 << at), false));
                true
            }
            Step::Unmount | Step::PowerCut => {
                self.stop(step == Step::PowerCut);
                true
            }
        };
        if has_changed && self.is_mounted() {
            self.witness();
            self.take_images();
            self.rng.is_none().then(|| self.discard_dismissed());
        }
        has_changed
    }

    /// All that is known to bear on what the next steps do: what each label says and descends from,
    /// what the mount believes, and what the model knows. The order and the numbers of the disks do not.
    /// Unless it `is_fine`, only who holds the journal and which labels descend from which count.
    pub fn situation(&self, is_fine: bool) -> u64 {
        let (labels, drives, plugged) = (self.drawer.labels(), &self.drawer.drives, self.plugged());
        let kept = Vec::from_iter(
            labels.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?))),
        );
        let mounted = |&(at, label): &(usize, &Label)| {
            digest((
                self.pool_map().map(|pool_map| outline(pool_map, label, is_fine)),
                plugged >> at & 1,
            ))
        };
        let relation = |&((own, label), (other, theirs)): &((usize, &Label), (usize, &Label))| {
            let has_seen = drives[other].seen & !drives[own].seen == 0;
            digest((
                own == other,
                (is_fine || own == other).then(|| outline(&label.pool_map, theirs, is_fine)),
                label.pool_map.descends_from(&theirs.pool_map),
                is_fine && has_seen,
            ))
        };
        let relations =
            kept.iter().copied().cartesian_product(kept.iter().copied()).map(|it| relation(&it));
        let (relations, mut kinds) =
            (relations.collect_vec(), kept.iter().map(mounted).collect_vec());
        for _ in 0..3 {
            let refined = |(row, own): (&[u64], &u64)| {
                digest((own, row.iter().zip(&kinds).sorted().collect_vec()))
            };
            kinds = relations.chunks(kept.len()).zip(&kinds).map(refined).collect();
        }
        let witnesses = |step: u32| {
            let have_it =
                kept.iter().zip(&kinds).filter(|((at, _), _)| drives[*at].seen >> step & 1 == 1);
            have_it.map(|(_, kind)| kind).sorted().collect_vec()
        };
        let files = BTreeSet::from_iter(steps_in(self.drawer.written).map(witnesses));
        digest((kinds.iter().sorted().collect_vec(), is_fine.then_some(files)))
    }
}
