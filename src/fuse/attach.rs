//! Attaches a volume to a directory and detaches it: by itself as root, or through fusermount3.

use super::adapter::Adapter;
use super::options::{MS_NOSYMFOLLOW, MountOptions};
use super::stand_in::mount_image;
use super::unmount_gate::UnmountGate;
use crate::device::BLOCK;

use crate::host::mounts;
use crate::host::namespace::Namespace;
use anyhow::{Context, Result};
use fuser::{Config, MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::unistd::getegid;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use std::time::{Duration, Instant};

/// How long the kernel gets to hand over what programs have written to mappings.
const MAPPINGS_TIMEOUT: Duration = Duration::from_secs(15);

/// The paths are canonical within the namespace, but for a source from [`mounts::link_to`].
pub struct Place {
    pub namespace: Namespace,
    pub source: PathBuf,
    pub dir: PathBuf,
}

impl Place {
    /// `fuseblk` makes `umount` wait for the daemon and forwards `sync`.
    pub fn mount_as_root(
        &self,
        mut adapter: Adapter,
        options: &MountOptions,
    ) -> Result<(Session<Adapter>, Option<UnmountGate>)> {
        let device = adapter.devices.source.clone();
        let fuse = File::options()
            .read(true)
            .write(true)
            .open("/dev/fuse")
            .context("cannot open /dev/fuse")?;
        let others = if options.allow_other { ",allow_other" } else { "" };
        let data = format!(
            "fd={},rootmode=40000,user_id=0,group_id={},default_permissions{others}",
            fuse.as_raw_fd(),
            getegid()
        );
        let mount = |kind: &str, data: &str, dir: &Path| {
            nix::mount::mount(Some(&self.source), dir, Some(kind), options.flags, Some(data))
        };
        let as_block = |dir: &Path| mount("fuseblk.cmfs", &format!("{data},blksize={BLOCK}"), dir);
        let gate = UnmountGate::new(fuse.try_clone()?.into(), adapter.devices.clone());
        let mounted = match device.is_block {
            true => device.without_claim(|| self.namespace.enter(|| Ok(as_block(&self.dir)?))),
            false => self.namespace.enter(|| mount_image(&self.source, &self.dir, as_block)),
        };
        let gate = mounted.is_ok().then_some(gate);
        if let Err(cause) = mounted {
            self.namespace.enter(|| Ok(mount("fuse.cmfs", &data, &self.dir)?))?;
            tracing::warn!(
                "cannot mount as fuseblk ({cause}); umount will not wait for the last writes"
            );
        }
        adapter.gate = gate.clone();
        // Without `allow_other` the kernel keeps other users out by itself.
        let session = Session::from_fd(adapter, fuse.into(), SessionACL::All, Config::default());
        Ok((session.inspect_err(|_| self.unmount())?, gate))
    }

    pub fn mount_as_user(
        &self,
        adapter: Adapter,
        options: &MountOptions,
    ) -> Result<Session<Adapter>> {
        let mut config = Config::default();
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(self.source.to_string_lossy().into_owned()),
            MountOption::Subtype("cmfs".into()),
            MountOption::DefaultPermissions,
        ];
        let flags = [
            (MsFlags::MS_RDONLY, MountOption::RO),
            (MsFlags::MS_NOEXEC, MountOption::NoExec),
            (MsFlags::MS_NOATIME, MountOption::NoAtime),
            (MsFlags::MS_SYNCHRONOUS, MountOption::Sync),
            (MsFlags::MS_DIRSYNC, MountOption::DirSync),
            (MS_NOSYMFOLLOW, MountOption::CUSTOM("nosymfollow".into())),
        ];
        config.mount_options.extend(
            flags
                .into_iter()
                .filter(|(flag, _)| options.flags.contains(*flag))
                .map(|(_, option)| option),
        );
        Session::new(adapter, &self.dir, &config)
            .context("fusermount3 (package fuse3) failed or is missing")
    }

    /// Runs `job` in the namespace, unless the mount has gone or another has come to lie over it.
    fn if_mounted(&self, job: impl FnOnce() + Send) {
        let _ = self.namespace.enter(|| {
            let top = mounts::at(&self.dir);
            Ok(top.is_some_and(|top| top.source == mounts::through_link(&self.source)).then(job))
        });
    }

    /// Has the kernel send what was written to mappings. Another process asks for that: one that
    /// waits for its own reply can never be killed.
    pub fn collect_mapped_writes(&self) {
        self.if_mounted(|| {
            let mut command = Command::new("sync");
            let child = command.arg("-f").arg(&self.dir).stderr(Stdio::null()).spawn();
            let (Ok(mut child), began) = (child, Instant::now()) else { return };
            while matches!(child.try_wait(), Ok(None)) && began.elapsed() < MAPPINGS_TIMEOUT {
                std::thread::sleep(Duration::from_millis(10));
            }
        });
    }

    /// Detaches the mount even if it is busy.
    pub fn unmount(&self) {
        self.if_mounted(|| {
            if nix::mount::umount2(&self.dir, MntFlags::MNT_DETACH) == Err(Errno::EPERM) {
                let _ =
                    Command::new("fusermount3").args(["-u", "-z", "--"]).arg(&self.dir).status();
            }
        });
    }
}
