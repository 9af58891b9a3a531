//! Drives a volume as the disk threads would.

use super::bay::{Disk, SPIN_UP};
use super::shapes::{SHAPE, Shape};
use crate::api::control::ScrubOrder;
use crate::base::{
    Clock, DiskAddress, Error, FileOffset, MIB, Moment, Result, Seconds, Timestamp,
    clock::TEST_WALL, ensure,
};
use crate::device::{
    BLOCK, Device, Mechanics, block_floor, memory::MemoryDevice, simulated::SimulatedDisk,
};
use crate::edit::ranges::Fallocate;
use crate::edit::splice::{Replacement, Splice};
use crate::engine::sync::Sync;
use crate::engine::{Io, Next, Outcome};
use crate::format::{Ino, ROOT};
use crate::handles::{HandleId, OpenMode};
use crate::host::Caller;
use crate::mkfs::{self, Layout};
use crate::model::DiskProfile;
use crate::pool_map::joined::Joined;
use crate::streams::{Ask, Reserve};
use crate::volume::names::{NewNode, Publication, RenameMode};
use crate::volume::{Options, Volume, attrs::Changes, read::Read, upkeep::Remount, write::Write};
use itertools::Itertools;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::{collections::BTreeSet, sync::Arc};

pub const ROOT_USER: Caller = Caller { uid: 0, gid: 0, tid: 1 };

pub fn disk(name: &str, bytes: u64) -> Mechanics {
    Mechanics { bytes, ..Mechanics::named(name).unwrap() }
}

pub fn formatted(disk: &Mechanics) -> Arc<MemoryDevice> {
    let (device, profile) = (MemoryDevice::new(disk.bytes), DiskProfile::of(disk));
    let layout = Layout {
        cluster_bytes: profile.cluster_bytes(),
        label: b"test".to_vec(),
        owner: (0, 0),
        policy: Default::default(),
    };
    mkfs::format(&*device, &profile, layout).unwrap();
    device
}

pub fn alone(device: Arc<dyn Device>) -> Joined {
    Joined::of_device(device, "/device".as_ref())
}

pub fn options(buffer_mib: u64) -> Options {
    Options {
        buffer_bytes: Some(buffer_mib * MIB),
        compacts_by_itself: false,
        ..Options::default()
    }
}

/// Bytes that are never zero, so that a hole cannot pass for them.
pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte |= 1);
    bytes
}

struct Flight {
    io: Io,
    result: Option<Outcome>,
    ends: Moment,
    /// The member that it is for, and its writes and flushes before this.
    disk: Option<(Rc<Disk>, usize)>,
}

pub struct Harness {
    pub volume: Volume,
    pub now: Moment,
    pub(super) device: Arc<dyn Device>,
    /// The clock of a simulated disk. Without one, operations take no time, and complete in any order.
    disk_clock: Option<Clock>,
    /// Those of a volume of several, which have clocks of their own.
    pub disks: Vec<Rc<Disk>>,
    flights: Vec<Flight>,
    rng: fastrand::Rng,
    /// The device answers nothing until then.
    pub silent_until: Moment,
    /// What happens to the device at that time.
    pub alarm: Option<(Moment, Box<dyn FnOnce()>)>,
    /// What the wall clock showed at the start of the test's time, if the test has set it.
    pub wall_at_start: Option<Timestamp>,
    /// How many portions of operations were issued that had more to come.
    pub portions: u64,
    /// If it is kept: after each operation of a member, the events of each disk at which a power cut can come.
    pub moments: Option<Vec<Vec<RangeInclusive<usize>>>>,
}

impl Harness {
    pub fn mount(device: Arc<dyn Device>, options: Options) -> Self {
        Self::over(Volume::open(&alone(device.clone()), options).unwrap(), device)
    }

    pub fn over(volume: Volume, device: Arc<dyn Device>) -> Self {
        Self {
            volume,
            disks: Vec::new(),
            now: Moment::START,
            device,
            disk_clock: None,
            flights: Vec::new(),
            rng: fastrand::Rng::with_seed(7),
            silent_until: Moment::START,
            alarm: None,
            wall_at_start: None,
            portions: 0,
            moments: None,
        }
    }

    /// A new volume of the test's shape.
    pub fn fresh(disk: &Mechanics, options: Options) -> Self {
        match SHAPE.get() {
            Shape::OneDevice => Self::mount(formatted(disk), options),
            shape => Self::mount_timed(&shape.formatted(disk), options),
        }
    }

    /// From now on, operations take the time that they would on `disk`.
    pub fn timed(mut self, disk: &Mechanics) -> Self {
        self.sync_all().unwrap();
        self.settle();
        if !self.disks.is_empty() {
            for id in Vec::from_iter(self.volume.catalog().pool_map().members().keys().copied()) {
                let old = self.disk(id);
                if old.mechanics != *disk && !self.volume.catalog().pool_map().is_flash(id) {
                    let new = Disk::around(old.faulty.clone(), disk);
                    self.volume.engine.pool.swap_device(id, new.timed.clone());
                    self.disks
                        .iter_mut()
                        .filter(|it| Rc::ptr_eq(it, &old))
                        .for_each(|it| *it = new.clone());
                }
            }
            return self;
        }
        let clock = Clock::new_virtual();
        self.device =
            Arc::new(SimulatedDisk::new(self.device, disk.clone(), clock.clone()).unwrap());
        self.volume.engine.pool.swap_device(0, self.device.clone());
        Self { disk_clock: Some(clock), ..self }
    }

    /// For a device that is timed already.
    pub fn on_clock(mut self, clock: &Clock) -> Self {
        self.set_time(clock.now());
        Self { disk_clock: Some(clock.clone()), ..self }
    }

    /// Unmounts the volume, and returns what its one device holds.
    pub fn into_image(self) -> Arc<MemoryDevice> {
        let device = self.device.clone();
        self.unmount().unwrap();
        let image = MemoryDevice::new(device.size().unwrap());
        image
            .write_at(
                DiskAddress::START,
                &device.read_at(DiskAddress::START, device.size().unwrap()).unwrap(),
            )
            .unwrap();
        image
    }

    pub fn set_time(&mut self, now: Moment) {
        self.now = self.now.max(now);
        self.volume.set_time(self.now);
        if let Some(start) = self.wall_at_start {
            TEST_WALL.set(Some(start + (self.now.0 * 1e9) as i64));
        }
        self.alarm.take_if(|(when, _)| *when <= self.now).into_iter().for_each(|(_, ring)| ring());
    }

    /// A silent disk does its work only when it answers.
    fn issue_to_member(&mut self, mut io: Io, disk: Rc<Disk>) {
        let (events, refusals) = (disk.faulty.events(), disk.faulty.refusals());
        disk.clock.sleep_until(self.now);
        disk.operations.update(|count| count + 1);
        if disk.is_asleep.take() {
            disk.silent_until.set(self.now + SPIN_UP);
        }
        let result = (disk.silent_until.get() <= self.now).then(|| io.run());
        let recovery = (disk.faulty.refusals() - refusals) as f64 * disk.recovery.get();
        let ends = (disk.clock.now() + recovery).max(disk.silent_until.get());
        self.flights.push(Flight { io, result, ends, disk: Some((disk, events)) });
        self.note_moment();
    }

    /// From the first of the disk's events that is in flight to its last.
    fn unsettled(&self, disk: &Rc<Disk>) -> RangeInclusive<usize> {
        let flights = self.flights.iter().filter_map(|flight| flight.disk.as_ref());
        let first =
            flights.filter(|(other, _)| Rc::ptr_eq(other, disk)).map(|flight| flight.1).min();
        first.unwrap_or(disk.faulty.events())..=disk.faulty.events()
    }

    /// Adds the present to the `moments`, and returns its number.
    pub fn note_moment(&mut self) -> usize {
        let Some(mut moments) = self.moments.take() else { return 0 };
        let now = Vec::from_iter(self.disks.iter().map(|disk| self.unsettled(disk)));
        moments.extend((moments.last() != Some(&now)).then_some(now));
        self.moments.insert(moments).len() - 1
    }

    /// The disks that work, as a power cut leaves them: what is in flight may be torn.
    pub fn cut_power(&self, rng: &mut fastrand::Rng) -> Vec<Rc<Disk>> {
        let mut left = Vec::new();
        for disk in self.disks.iter().filter(|disk| !disk.faulty.is_out()) {
            let moment = rng.usize(self.unsettled(disk));
            disk.faulty.power_cuts([moment], rng, |_, image| {
                left.push(Disk::over(&image, &disk.mechanics))
            });
        }
        left
    }

    /// Issues or completes one operation, or lets time pass, but not beyond `limit`.
    pub fn step_until(&mut self, limit: Moment) {
        let until = match self.volume.next_io() {
            Next::Sleep(until) => until.min(limit),
            Next::Run(mut io) => {
                self.portions += u64::from(io.goes_on());
                if let Some(disk) =
                    self.disks.iter().find(|disk| Arc::ptr_eq(&disk.timed, io.device()))
                {
                    return self.issue_to_member(io, disk.clone());
                }
                self.disk_clock.iter().for_each(|clock| clock.sleep_until(self.now));
                let result = (self.disk_clock.is_some() || self.rng.bool()).then(|| io.run());
                let ends =
                    self.disk_clock.as_ref().map_or(self.now, Clock::now).max(self.silent_until);
                return self.flights.push(Flight { io, result, ends, disk: None });
            }
        };
        let first = self.flights.iter().position_min_by(|a, b| a.ends.0.total_cmp(&b.ends.0));
        let index = if !self.disks.is_empty() {
            first.unwrap_or(0)
        } else if self.disk_clock.is_some() {
            0
        } else {
            self.rng.usize(..self.flights.len().max(1))
        };
        if self.flights.get(index).is_none_or(|flight| flight.ends > until) {
            return self.set_time(until);
        }
        let Flight { mut io, result, ends, .. } = self.flights.remove(index);
        self.set_time(ends);
        let result = result.unwrap_or_else(|| io.run());
        self.volume.complete(io, result);
    }

    pub fn pass(&mut self, span: Seconds) {
        let until = self.now + span;
        while self.now < until {
            self.step_until(until);
        }
    }

    pub fn settle(&mut self) {
        while !self.flights.is_empty() {
            self.step_until(Moment::NEVER);
        }
    }

    pub fn run<T>(&mut self, mut operation: impl FnMut(&mut Volume) -> Result<T>) -> Result<T> {
        let began = self.now;
        loop {
            match self.volume.attempt(&mut operation) {
                Err(Error::Blocked) => self.step_until(Moment::NEVER),
                Err(Error::Unfinished) => {}
                result => return result,
            }
            assert!(self.now - began < 300.0, "the operation hangs");
        }
    }

    pub fn unmount(mut self) -> Result<()> {
        let mut shutdown = Remount::default();
        self.run(|volume| volume.shut_down(&mut shutdown))
    }

    pub fn make(&mut self, dir: Ino, name: &str, kind: u32) -> Result<Ino> {
        let target = if kind == libc::S_IFLNK { name.into() } else { Vec::new() };
        let node = NewNode { mode: kind | 0o755, target, ..NewNode::default() };
        self.run(|volume| volume.make(dir, Some(name.as_bytes()), &node, ROOT_USER))
    }

    pub fn open_as(&mut self, ino: Ino, writes: bool, caller: Caller) -> HandleId {
        self.run(|volume| {
            volume.open_file(ino, OpenMode { reads: true, writes, appends: false }, caller)
        })
        .unwrap()
    }

    pub fn open(&mut self, ino: Ino, writes: bool) -> HandleId {
        self.open_as(ino, writes, ROOT_USER)
    }

    pub fn create(&mut self, name: &str) -> (Ino, HandleId) {
        let ino = self.make(ROOT, name, libc::S_IFREG).unwrap();
        (ino, self.open(ino, true))
    }

    pub fn close(&mut self, handle: HandleId) {
        self.run(|volume| {
            volume.close(handle);
            Ok(())
        })
        .unwrap();
    }

    /// A session's calls go through its port at random, as if the volume's lock were taken.
    pub fn write(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Result<()> {
        if self.rng.bool() && self.volume.ports().write(handle, FileOffset(offset), data).is_some()
        {
            return self.run(|_| Ok(()));
        }
        let mut write = Write::new(handle, FileOffset(offset));
        self.run(|volume| volume.write(&mut write, data))
    }

    pub fn read(&mut self, handle: HandleId, offset: u64, len: u64) -> Result<Vec<u8>> {
        let range = offset..offset.saturating_add(len);
        if let Some(parts) =
            self.rng.bool().then(|| self.volume.ports().read(handle, range)).flatten()
        {
            return self.run(|_| Ok(parts.iter().flat_map(|part| part.iter().copied()).collect()));
        }
        let mut read = Read::new(handle, FileOffset(offset), len);
        self.run(|volume| volume.read(&mut read).map(|data| data.to_vec()))
    }

    /// Makes a whole file. If that fails, the file stays as far as it got.
    pub fn put(&mut self, dir: Ino, name: &str, data: &[u8]) -> Result<Ino> {
        let ino = self.make(dir, name, libc::S_IFREG)?;
        let handle = self.open(ino, true);
        let mut chunks = (0..).step_by(MIB as usize).zip(data.chunks(MIB as usize));
        let result = chunks.try_for_each(|(offset, chunk)| self.write(handle, offset, chunk));
        self.close(handle);
        result.map(|()| ino)
    }

    pub fn contents(&mut self, ino: Ino) -> Result<Vec<u8>> {
        let handle = self.open(ino, false);
        let contents = self.read(handle, 0, u64::MAX);
        self.close(handle);
        contents
    }

    pub fn unlink(&mut self, dir: Ino, name: &str) -> Result<()> {
        self.run(|volume| volume.remove(dir, name.as_bytes(), false))
    }

    pub fn truncate(&mut self, ino: Ino, size: u64) -> Result<()> {
        self.run(|volume| volume.change(ino, Changes { size: Some(size), ..Changes::default() }))
    }

    pub fn preallocate(&mut self, handle: HandleId, len: u64) -> Result<()> {
        let how = Fallocate { clears: false, allocates: true, keeps_size: false };
        self.run(|volume| volume.fallocate(handle, 0..len, how, ROOT_USER))
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let (from, to) = ((ROOT, from.as_bytes()), (ROOT, to.as_bytes()));
        self.rename_as(from, to, RenameMode::Replace)
    }

    pub fn rename_as(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        let mut publication = Publication::default();
        self.run(|volume| volume.rename(&mut publication, from, to, mode))
    }

    pub fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<()> {
        let mut publication = Publication::default();
        self.run(|volume| volume.link(&mut publication, ino, dir, name))
    }

    /// Makes a file that shares all of the source's blocks.
    pub fn clone_file(&mut self, source: HandleId, name: &str) -> Result<HandleId> {
        let ino = self.make(ROOT, name, libc::S_IFREG)?;
        let target = self.open(ino, true);
        self.clone_into(source, target).map(|()| target)
    }

    pub fn clone_into(&mut self, source: HandleId, target: HandleId) -> Result<()> {
        self.run(|v| {
            v.clone_range(
                (source, FileOffset::START),
                (target, FileOffset::START),
                u64::MAX / 32,
                ROOT_USER,
            )
        })
        .map(drop)
    }

    /// Removes the ranges in one edit.
    pub fn cut(
        &mut self,
        handle: HandleId,
        ranges: impl Iterator<Item = (u64, u64)>,
    ) -> Result<()> {
        let removal = |(offset, remove)| Replacement {
            offset: FileOffset(offset),
            remove,
            ..Replacement::default()
        };
        let mut splice = Splice::new(handle, ranges.map(removal).collect(), ROOT_USER);
        self.run(|volume| volume.splice(&mut splice))
    }

    pub fn fsync(&mut self, ino: Ino) -> Result<()> {
        let mut sync = Sync::default();
        self.run(|volume| volume.sync(&mut sync, Some(ino)))
    }

    pub fn sync_all(&mut self) -> Result<()> {
        let mut sync = Sync::default();
        self.run(|volume| volume.sync(&mut sync, None))
    }

    pub fn reserve_group(
        &mut self,
        members: &[(HandleId, Ask)],
        caller: Caller,
    ) -> Result<Vec<u64>> {
        let members = members
            .iter()
            .map(|&(handle, ask)| (self.volume.token(handle).unwrap(), ask))
            .collect();
        let mut reserve = Reserve::new(members, caller);
        self.run(|volume| volume.reserve(&mut reserve))
    }

    pub fn reserve(&mut self, handle: HandleId, rate: u64, writes: bool) -> Result<Vec<u64>> {
        self.reserve_group(
            &[(handle, Ask { rate: Some(rate), writes, ..Ask::default() })],
            ROOT_USER,
        )
    }

    pub fn compact(&mut self) {
        self.run(|volume| volume.start_compaction(ROOT, ROOT_USER)).unwrap();
        self.run(|volume| ensure(!volume.compaction_report().running, Error::Blocked)).unwrap();
    }

    /// Returns the damaged files once the scrub has ended.
    pub fn scrub(&mut self) -> BTreeSet<Ino> {
        self.run(|volume| volume.scrub(ScrubOrder::Start)).unwrap();
        let is_idle = |volume: &mut Volume| volume.scrub_report(ROOT_USER).state == "idle";
        self.run(|volume| ensure(is_idle(volume), Error::Blocked)).unwrap();
        self.volume.damaged_files(0, ROOT_USER).iter().map(|file| file.inode).collect()
    }

    /// Waits until all data has sums.
    pub fn await_sums(&mut self) {
        self.run(|volume| ensure(volume.catalog().unsummed_bytes() == 0, Error::Blocked)).unwrap();
    }

    pub fn info(&mut self, ino: Ino) -> Result<crate::api::reports::FileInfo> {
        let mut inspection = Default::default();
        self.run(|volume| volume.inspect(&mut inspection, ino))
    }

    pub fn free_bytes(&self) -> u64 {
        self.volume.usage(ROOT).free_bytes
    }
}

/// Flips one bit of the device.
pub fn flip(device: &MemoryDevice, address: DiskAddress) {
    let block = device.read_at(block_floor(address), BLOCK).unwrap();
    device.patch(address, &[block[(address % BLOCK) as usize] ^ 4]);
}

/// Only copies that a worn sector kept from being written may be damaged.
pub fn assert_whole(device: &dyn Device) {
    use crate::fsck::Problem::{LogCopy, SuperblockCopy};
    let problems = crate::fsck::check(device, &mut |_| {}).unwrap().problems;
    assert!(problems.iter().all(|p| matches!(p, LogCopy(_) | SuperblockCopy(_))), "{problems:?}");
}

pub fn assert_clean(device: &dyn Device) {
    assert_eq!(crate::fsck::check(device, &mut |_| {}).unwrap().problems, []);
}
