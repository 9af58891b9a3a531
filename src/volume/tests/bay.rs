//! A volume of several disks on the virtual clock, each of which can be made to fail.

use super::harness::*;
use crate::api::control::PolicyChange;
use crate::api::reports::{DeviceReport, RedundancyReport};
use crate::base::{Clock, DiskAddress, Error, MIB, Moment, Result, Seconds, ensure};
use crate::device::simulated::SimulatedDisk;
use crate::device::{
    BLOCK, Device, Mechanics, block_floor, faulty::FaultyDevice, memory::MemoryDevice,
};
use crate::format::{Ino, Policy, Striping};
use crate::mkfs::{self, Layout};
use crate::model::DiskProfile;
use crate::pool_map::assembly::{Candidate, Half, assemble};
use crate::pool_map::search::Parted;
use crate::pool_map::{Member, MemberId, joined::Joined};
use crate::volume::{Options, Volume};
use std::{cell::Cell, rc::Rc, sync::Arc};

pub const MIRRORED: Policy = Policy::new(2, Striping::Whole);

pub const SPIN_UP: Seconds = 8.0;

pub struct Disk {
    pub mechanics: Mechanics,
    pub faulty: Arc<FaultyDevice>,
    pub timed: Arc<dyn Device>,
    pub clock: Clock,
    /// It answers nothing until then.
    pub silent_until: Cell<Moment>,
    /// How long it tries before it gives an error.
    pub recovery: Cell<Seconds>,
    /// Its next operation waits for [`SPIN_UP`].
    pub is_asleep: Cell<bool>,
    pub operations: Cell<u64>,
}

/// A hard disk so slow that a few megabytes keep it busy.
pub fn tiny(mib: u64, bytes_s: f64) -> Mechanics {
    Mechanics {
        outer_bytes_s: bytes_s,
        inner_bytes_s: bytes_s / 2.0,
        cache_bytes: MIB,
        ..disk("7200rpm", mib * MIB)
    }
}

pub fn flash(mib: u64) -> Mechanics {
    Mechanics { outer_bytes_s: 1e8, inner_bytes_s: 1e8, ..disk("ssd", mib * MIB) }
}

impl Disk {
    pub fn over(image: &MemoryDevice, mechanics: &Mechanics) -> Rc<Self> {
        Self::around(FaultyDevice::over(image), mechanics)
    }

    pub fn around(faulty: Arc<FaultyDevice>, mechanics: &Mechanics) -> Rc<Self> {
        let clock = Clock::new_virtual();
        let timed =
            Arc::new(SimulatedDisk::new(faulty.clone(), mechanics.clone(), clock.clone()).unwrap());
        let (silent_until, recovery, is_asleep, operations) = Default::default();
        Rc::new(Self {
            mechanics: mechanics.clone(),
            faulty,
            timed,
            clock,
            silent_until,
            recovery,
            is_asleep,
            operations,
        })
    }

    pub fn blank(mechanics: &Mechanics) -> Rc<Self> {
        Self::over(&MemoryDevice::new(mechanics.bytes), mechanics)
    }

    /// The same bytes in a disk that works, and whose clock starts again.
    pub fn twin(&self) -> Rc<Self> {
        Self::over(&self.faulty.live, &self.mechanics)
    }

    pub fn die(&self) {
        self.faulty.set_outage(Some(libc::EIO));
    }

    fn member(&self) -> Member {
        Member::new(self.mechanics.bytes, DiskProfile::of(&self.mechanics).to_timing(), b"disk")
    }
}

pub fn formatted_disks(disks: &[Mechanics], policy: Policy) -> Vec<Rc<Disk>> {
    formatted_with_flash(disks, &[], policy)
}

pub fn formatted_with_flash(
    disks: &[Mechanics],
    flash: &[Mechanics],
    policy: Policy,
) -> Vec<Rc<Disk>> {
    let blank: Vec<Rc<Disk>> = disks.iter().chain(flash).map(Disk::blank).collect();
    let members = blank.iter().enumerate().map(|(index, disk)| {
        let member = if index < disks.len() { disk.member() } else { disk.member().into_flash() };
        (disk.faulty.live.clone() as Arc<dyn Device>, member)
    });
    let cluster_bytes =
        disks.iter().map(|disk| DiskProfile::of(disk).cluster_bytes()).min().unwrap();
    mkfs::format_members(
        members.collect(),
        Layout { cluster_bytes, label: Vec::new(), owner: (0, 0), policy },
    )
    .unwrap();
    twins(&blank)
}

pub fn twins(disks: &[Rc<Disk>]) -> Vec<Rc<Disk>> {
    disks.iter().map(|disk| disk.twin()).collect()
}

pub fn joined(disks: &[Rc<Disk>]) -> anyhow::Result<Joined> {
    let candidate = |(index, disk): (usize, &Rc<Disk>)| Candidate {
        path: format!("/disk{index}").into(),
        device: disk.timed.clone(),
        is_named: false,
    };
    let mut halves = assemble(disks.iter().enumerate().map(candidate).collect())?;
    if halves.len() > 1 {
        return Err(crate::catalog::halves::explain(Parted(halves).into()));
    }
    let Half { pool_map, devices, .. } = halves.remove(0);
    Ok(Joined::new(pool_map, devices))
}

pub fn bay_options() -> Options {
    Options { rebuild_after: f64::INFINITY, ..options(64) }
}

impl Harness {
    pub fn mount_disks(disks: Vec<Rc<Disk>>, options: Options) -> anyhow::Result<Self> {
        let volume = Volume::open(&joined(&disks)?, options)?;
        let mut harness = Self::over(volume, MemoryDevice::new(0));
        let began = disks.iter().map(|disk| disk.clock.now()).fold(Moment::START, Moment::max);
        harness.disks = disks;
        harness.set_time(began);
        Ok(harness)
    }

    pub fn of_disks(disks: &[Mechanics], policy: Policy) -> Self {
        Self::mount_disks(formatted_disks(disks, policy), bay_options()).unwrap()
    }

    /// Unmounts the volume, and returns its disks.
    pub fn into_disks(self) -> Vec<Rc<Disk>> {
        let disks = self.disks.clone();
        self.unmount().unwrap();
        twins(&disks)
    }

    pub fn redundancy(&self) -> RedundancyReport {
        self.volume.devices().redundancy
    }

    pub fn report(&self, number: MemberId) -> Option<DeviceReport> {
        self.volume.devices().devices.into_iter().find(|device| device.number == number)
    }

    pub fn is_whole(&self) -> bool {
        let list = self.volume.devices();
        let is_settled = |device: &DeviceReport| device.state == "working" && !device.leaving;
        list.devices.iter().all(is_settled) && !list.redundancy.degraded && !list.redundancy.moving
    }

    /// Waits until every disk works, and all data is where it should be.
    pub fn await_whole(&mut self) {
        let began = self.now;
        self.pass(1.0);
        while !self.is_whole() {
            self.pass(0.5);
            assert!(self.now - began < 600.0, "{:#?}", self.volume.devices());
        }
    }

    /// The volume does not have it for good until its labels say so.
    pub fn plug(&mut self, mechanics: &Mechanics, replaces: Option<MemberId>) -> Result<Rc<Disk>> {
        self.plug_as(mechanics, false, replaces)
    }

    pub fn plug_as(
        &mut self,
        mechanics: &Mechanics,
        is_flash: bool,
        replaces: Option<MemberId>,
    ) -> Result<Rc<Disk>> {
        let disk = Disk::blank(mechanics);
        let member = if is_flash { disk.member().into_flash() } else { disk.member() };
        let (pool_map, id) = self.volume.pool_map_with(member.clone(), replaces)?;
        pool_map.invite(id, &*disk.faulty, self.volume.catalog().superblock()).unwrap();
        self.run(|volume| volume.add_member(member.clone(), disk.timed.clone(), replaces))?;
        self.disks.push(disk.clone());
        Ok(disk)
    }

    pub fn set_policy(&mut self, ino: Ino, Policy { copies, layout, .. }: Policy) -> Result<()> {
        self.change_policy(
            ino,
            PolicyChange { copies: Some(copies), layout: Some(layout), ..PolicyChange::default() },
        )
    }

    pub fn change_policy(&mut self, ino: Ino, change: PolicyChange) -> Result<()> {
        self.run(|volume| volume.set_policy(ino, change, ROOT_USER))
    }

    /// Each member that holds the file's byte, and its block there.
    pub fn copies_of(&self, ino: Ino, offset: u64) -> Vec<(MemberId, DiskAddress)> {
        let mut extents = self.volume.catalog().extents(ino).iter();
        let address =
            extents.find_map(|extent| extent.clip(&(offset..offset + 1))).unwrap().address();
        let span = self
            .volume
            .pool_map()
            .regions()
            .spans(block_floor(address).span(BLOCK))
            .next()
            .unwrap();
        span.legs.iter().map(|leg| (leg.member, DiskAddress(span.on(leg).start))).collect()
    }

    pub fn disk(&self, number: MemberId) -> Rc<Disk> {
        let device = self.volume.engine.pool.devices().remove(&number).unwrap();
        self.disks.iter().find(|disk| Arc::ptr_eq(&disk.timed, &device)).unwrap().clone()
    }

    pub fn await_that(&mut self, holds: impl Fn(&Volume) -> bool) {
        self.run(|volume| ensure(holds(volume), Error::Blocked)).unwrap();
    }
}
