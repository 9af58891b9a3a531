//! The daemon's open devices, and its half of `cmfs device`.

use crate::api::control::NewDevice;
use crate::base::{Clock, Error, show_path};
use crate::device::signature::Unmarked;
use crate::device::simulated::SimulatedDisk;
use crate::device::{Device, FileDevice, Mechanics, block_floor};
use crate::format::{Superblock, SuperblockError, VOLUME_BYTES};
use crate::pool_map::{Member, MemberId, label::Label};
use crate::service::Service;
use crate::volume::{Volume, members::Grow, members::TOO_FEW_DISKS};
use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};

pub struct OpenDevices {
    /// The one that the mount is of. The others are closed when they leave the volume.
    pub source: Arc<FileDevice>,
    others: Mutex<Vec<Weak<FileDevice>>>,
    simulated: Option<Mechanics>,
    one_at_a_time: Mutex<()>,
}

/// Takes in the space that the devices have grown by, and returns how much that is.
pub fn grow(service: &Service) -> Result<u64> {
    let devices = service.inspect(|volume| volume.engine().pool.devices());
    let sizes = Vec::from_iter(devices.iter().filter_map(|(&id, it)| Some((id, it.size().ok()?))));
    let mut grow = Grow::default();
    let added = service.call(move |volume| volume.grow(&mut grow, &sizes))?;
    await_pool_map(service).map(|()| added)
}

fn await_pool_map(service: &Service) -> Result<()> {
    let mut change = None;
    Ok(service.call(move |volume| volume.await_pool_map(&mut change))?)
}

impl OpenDevices {
    pub fn new(source: Arc<FileDevice>, simulated: Option<Mechanics>) -> Arc<Self> {
        Arc::new(Self {
            source,
            others: Mutex::default(),
            simulated,
            one_at_a_time: Mutex::default(),
        })
    }

    /// The device as the volume is to use it.
    pub fn adopt(&self, file: Arc<FileDevice>) -> Result<Arc<dyn Device>> {
        self.others
            .lock()
            .extend((!Arc::ptr_eq(&file, &self.source)).then(|| Arc::downgrade(&file)));
        Ok(match self.simulated.clone() {
            Some(mechanics) => Arc::new(SimulatedDisk::new(file, mechanics, Clock::real())?),
            None => file,
        })
    }

    pub fn all(&self) -> Vec<Arc<FileDevice>> {
        self.others.lock().iter().filter_map(Weak::upgrade).chain([self.source.clone()]).collect()
    }

    /// Takes in a device that is blank and measured, or a member that was missing.
    pub fn add(&self, service: &Arc<Service>, new: NewDevice) -> Result<MemberId> {
        let _alone = self.one_at_a_time.lock();
        let (path, name) = (Path::new(&new.path), show_path(Path::new(&new.path)));
        let file = Arc::new(FileDevice::open(path, true)?);
        let (device, path) = (self.adopt(file.clone())?, path.as_os_str().as_bytes());
        let id = match new.measured {
            None => {
                let label = Label::read(&*file).with_context(|| format!("{name} has no label"))?;
                let is_backup = |volume: &Volume| volume.pool_map().is_backup(&label, path);
                ensure!(
                    !(new.is_unasked && service.inspect(is_backup)),
                    "{name} is an old copy of a disk; `cmfs device add` overwrites it with what it lacks"
                );
                service
                    .attempt(|volume| volume.take_back(&label, device.clone(), path))
                    .context(name)?
            }
            Some((bytes, timing)) => {
                let is_blank = matches!(Superblock::find(&*file), Err(SuperblockError::NotCmfs));
                let fits = VOLUME_BYTES.contains(&bytes)
                    && bytes <= block_floor(file.size()?)
                    && bytes == block_floor(bytes);
                ensure!(
                    is_blank && fits && timing.is_valid(),
                    "{name} has changed since it was measured"
                );
                service.call(Volume::begin_labels)?;
                let member = Member::new(bytes, timing, path);
                let member = if new.is_flash { member.into_flash() } else { member };
                let (pool_map, id) =
                    service.attempt(|volume| volume.pool_map_with(member.clone(), new.replaces))?;
                let superblock =
                    service.attempt(|volume| Ok(volume.catalog().superblock().clone()))?;
                pool_map
                    .invite(id, &*file, &superblock)
                    .with_context(|| format!("cannot write to {name}"))?;
                service.attempt(|volume| {
                    volume.add_member(member.clone(), device.clone(), new.replaces)
                })?
            }
        };
        service.staff()?;
        await_pool_map(service).map(|()| id)
    }

    /// See [`crate::api::control::Command::ReclaimDevice`].
    pub fn reclaim(&self, service: &Arc<Service>, path: String) -> Result<Option<MemberId>> {
        let file = FileDevice::open(Path::new(&path), true)?;
        let Some(label) = Label::read(&Unmarked(&file)) else { return Ok(None) };
        let known = service.inspect(|volume| {
            volume
                .depends_on(&label)
                .then(|| (volume.pool_map().clone(), volume.catalog().superblock().clone()))
        });
        let Some((pool_map, superblock)) = known else { return Ok(None) };
        pool_map
            .make_old_image(label.holder, &file, &superblock)
            .with_context(|| format!("cannot take {} back", show_path(Path::new(&path))))?;
        drop(file);
        self.add(service, NewDevice::returning(path)).map(Some)
    }

    pub fn keep(&self, service: &Service, id: MemberId) -> Result<()> {
        let _alone = self.one_at_a_time.lock();
        service.attempt(|volume| volume.keep_member(id))?;
        await_pool_map(service)
    }

    pub fn remove(&self, service: &Service, id: MemberId) -> Result<()> {
        let _alone = self.one_at_a_time.lock();
        let mut commit = None;
        service.call(move |volume| volume.await_deletions(&mut commit))?;
        let result = service.attempt(|volume| volume.remove_member(id));
        if result == Err(Error::InUse(TOO_FEW_DISKS))
            && let Some((path, policy)) = service.attempt(|volume| Ok(volume.widest_policy()))?
        {
            bail!("{path} in the volume has the policy \"{policy}\", so {TOO_FEW_DISKS}");
        }
        result?;
        await_pool_map(service)
    }
}
