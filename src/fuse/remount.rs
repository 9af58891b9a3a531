//! The daemon's half of a remount: makes the volume follow the flags that the kernel now has.

use super::options::{OwnOptions, commits_at_once};
use crate::device::file::FileDevice;
use crate::volume::Caller;
use crate::volume::remount::Remount;
use crate::volume::service::Service;
use anyhow::{Result, bail, ensure};
use nix::mount::MsFlags;
use parking_lot::Mutex;
use std::sync::Arc;

pub struct Remounter {
    service: Arc<Service>,
    file: Arc<FileDevice>,
    own: OwnOptions,
    one_at_a_time: Mutex<()>,
}

impl Remounter {
    pub fn new(service: Arc<Service>, file: Arc<FileDevice>, own: OwnOptions) -> Arc<Self> {
        Arc::new(Self { service, file, own, one_at_a_time: Mutex::new(()) })
    }

    /// Checks that `own` changes nothing, and then applies the flags, if there are any. `done` is
    /// called on another thread, since this waits for the disk.
    pub fn start(
        self: &Arc<Self>,
        own: OwnOptions,
        flags: Option<u64>,
        caller: Caller,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let this = self.clone();
        let run = move || {
            ensure!(caller.is_admin(), "only root may remount");
            if let Some((_, option)) = own.iter().find(|&(name, it)| this.own.get(name) != Some(it))
            {
                bail!("a remount cannot set {option}; unmount the volume, and mount it again");
            }
            flags.map_or(Ok(()), |flags| this.apply(MsFlags::from_bits_retain(flags as _)))
        };
        // A reply that is dropped unsent tells the kernel EIO.
        let _ = std::thread::Builder::new().name("cmfs-remount".into()).spawn(move || done(run()));
    }

    fn apply(&self, flags: MsFlags) -> Result<()> {
        let _alone = self.one_at_a_time.lock();
        if flags.contains(MsFlags::MS_RDONLY) {
            let mut remount = Remount::default();
            self.service.call(move |volume| volume.remount_read_only(&mut remount))?;
        } else {
            self.file.make_writable()?;
            let device = &*self.service.device;
            self.service.attempt(|volume| Ok(volume.remount_writable(device)))??;
        }
        self.service.set_commits_at_once(commits_at_once(flags));
        Ok(self.service.attempt(|volume| {
            volume.set_updates_atime(!flags.contains(MsFlags::MS_NOATIME));
            Ok(())
        })?)
    }
}
