//! Sends a command to the daemon behind a path.

use crate::api::abi;
use crate::api::control::{Command, PERMIT_XATTR};
use crate::api::reports::Status;
use crate::base::show_path;
use crate::host::sys::ioctl;
use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use std::path::{Path, PathBuf};
use std::{fs::File, os::fd::AsFd, os::unix::fs::MetadataExt};
use xattr::FileExt;
use zerocopy::FromZeros;

pub struct Remote {
    pub file: File,
    path: PathBuf,
    token: u64,
}

impl Remote {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path, false)
    }

    /// Fails unless the path is a file or directory on a mounted cmfs volume.
    pub fn open_with(path: &Path, writable: bool) -> Result<Self> {
        let name = show_path(path);
        let kind = path.metadata().with_context(|| format!("cannot open {name}"))?.file_type();
        if !kind.is_file() && !kind.is_dir() {
            bail!(
                "{name} is not a file or directory on a mounted cmfs volume; give its mount point"
            );
        }
        let file = File::options().read(true).write(writable).open(path);
        let file = file.with_context(|| format!("cannot open {name}"))?;
        let is_fuse = nix::sys::statfs::fstatfs(&file)?.filesystem_type()
            == nix::sys::statfs::FUSE_SUPER_MAGIC;
        let mut token = 0_u64;
        if !is_fuse || ioctl(file.as_fd(), abi::IOC_TOKEN, &mut token).is_err() {
            bail!(
                "{name} is not on a mounted cmfs volume; give a mount point, or a path below one"
            );
        }
        Ok(Self { file, path: path.into(), token })
    }

    /// The highest directory of the volume above this file that the user can open.
    fn top(&self) -> Option<File> {
        let (path, volume) = (self.path.canonicalize().ok()?, self.file.metadata().ok()?.dev());
        let is_inside = |dir: &&Path| dir.metadata().is_ok_and(|dir| dir.dev() == volume);
        path.ancestors().skip(1).take_while(is_inside).filter_map(|dir| File::open(dir).ok()).last()
    }

    /// Shows the daemon that the mount is writable. It says itself if that has failed otherwise.
    fn get_permit(&self) -> Result<()> {
        match self.file.set_xattr(PERMIT_XATTR, &self.token.to_ne_bytes()) {
            Err(error) if error.raw_os_error() == Some(libc::EROFS) => {
                bail!("{} is on a read-only mount", show_path(&self.path))
            }
            _ => Ok(()),
        }
    }

    /// The volume's status, if it is the one with that UUID.
    pub fn status_of(&self, volume: [u8; 16]) -> Option<Status> {
        let uuid = uuid::Uuid::from_bytes(volume).to_string();
        self.ask::<Status>(&Command::Status).ok().filter(|status| status.uuid == uuid)
    }

    pub fn ask<T: DeserializeOwned>(&self, command: &Command) -> Result<T> {
        if command.changes_something() {
            self.get_permit()?;
        }
        // A user is shown only what lies under the file that asks.
        let top = matches!(command, Command::Status).then(|| self.top()).flatten();
        let (file, name) = (top.as_ref().unwrap_or(&self.file), show_path(&self.path));
        let (text, mut answer) = (serde_json::to_vec(command)?, Vec::new());
        let mut control = abi::Control { len: text.len() as u32, ..FromZeros::new_zeroed() };
        control.bytes[..text.len()].copy_from_slice(&text);
        loop {
            ioctl(file.as_fd(), abi::IOC_CONTROL, &mut control).with_context(|| name.clone())?;
            answer.extend(control.bytes.iter().take(std::mem::take(&mut control.len) as usize));
            if control.more == 0 {
                break;
            }
        }
        let answer: Result<T, String> =
            serde_json::from_slice(&answer).context("the daemon is another version of cmfs")?;
        answer.map_err(|cause| anyhow!("{name}: {cause}"))
    }
}
