//! The daemon's half of a remount: makes the volume follow the flags that the kernel now has.

use super::devices::OpenDevices;
use super::options::{OwnOptions, atime_rule, commits_at_once};
use crate::catalog::Mode;
use crate::host::caller::Caller;
use crate::pool_map::memory::recall;
use crate::service::Service;
use crate::volume::upkeep::Remount;
use anyhow::{Result, bail, ensure};
use nix::mount::MsFlags;
use parking_lot::Mutex;
use std::sync::Arc;

/// Options that only matter while the devices are looked for.
const FOR_THE_SEARCH: [&str; 4] = ["device", "degraded", "force", "device_timeout"];

pub struct Remounter {
    service: Arc<Service>,
    devices: Arc<OpenDevices>,
    own: OwnOptions,
    one_at_a_time: Mutex<()>,
}

impl Remounter {
    pub fn new(service: Arc<Service>, devices: Arc<OpenDevices>, own: OwnOptions) -> Arc<Self> {
        Arc::new(Self { service, devices, own, one_at_a_time: Mutex::new(()) })
    }

    /// Checks that `own` changes nothing, and then applies the flags, if there are any. This waits
    /// for the disk.
    pub fn run(&self, own: &OwnOptions, flags: Option<u64>, caller: Caller) -> Result<()> {
        ensure!(caller.is_admin(), "only root may remount");
        if let Some((_, option)) = own.iter().find(|&(name, it)| {
            self.own.get(name) != Some(it) && !FOR_THE_SEARCH.contains(&&name[..])
        }) {
            bail!("a remount cannot set {option}; unmount the volume, and mount it again");
        }
        let is_forced = own.contains_key("force");
        flags.map_or(Ok(()), |flags| self.apply(MsFlags::from_bits_retain(flags as _), is_forced))
    }

    /// Why a volume that is mounted read-only should stay so.
    fn objection(&self) -> Result<Option<String>> {
        let known = self.service.attempt(|volume| {
            let is_read_only = *volume.catalog().mode() == Mode::ReadOnly;
            Ok(is_read_only
                .then(|| (volume.catalog().superblock().clone(), volume.pool_map().clone())))
        })?;
        Ok(known.and_then(|(superblock, pool_map)| {
            let outdated = || pool_map.outdated_by(recall(superblock.uuid));
            superblock.objection(self.devices.source.is_block).or_else(outdated)
        }))
    }

    fn apply(&self, flags: MsFlags, is_forced: bool) -> Result<()> {
        let _alone = self.one_at_a_time.lock();
        if flags.contains(MsFlags::MS_RDONLY) {
            let mut remount = Remount::default();
            self.service.call(move |volume| volume.remount_read_only(&mut remount))?;
        } else {
            if let Some(cause) = self.objection()? {
                ensure!(is_forced, "{cause} with -o remount,rw,force");
            }
            self.devices.all().iter().try_for_each(|device| device.make_writable())?;
            self.service.attempt(|volume| Ok(volume.remount_writable()))??;
        }
        self.service.set_commits_at_once(commits_at_once(flags));
        Ok(self.service.attempt(|volume| {
            // The kernel reports `strictatime` as the lack of the other two.
            let strict = if flags.contains(MsFlags::MS_RELATIME) {
                MsFlags::empty()
            } else {
                MsFlags::MS_STRICTATIME
            };
            volume.set_atime_rule(atime_rule(flags | strict));
            Ok(())
        })?)
    }
}
