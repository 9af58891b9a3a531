//! Sends a command to the daemon behind a path.

use crate::abi;
use crate::control::Command;
use crate::show::show_path;
use crate::sys::ioctl;
use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use zerocopy::FromZeros;

pub struct Remote {
    pub file: File,
    name: String,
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
            bail!("{name} is not a file or directory on a mounted cmfs volume");
        }
        let file = File::options()
            .read(true)
            .write(writable)
            .open(path)
            .with_context(|| format!("cannot open {name}"))?;
        let is_fuse = nix::sys::statfs::fstatfs(&file)?.filesystem_type()
            == nix::sys::statfs::FUSE_SUPER_MAGIC;
        if !is_fuse || ioctl(file.as_fd(), abi::IOC_TOKEN, &mut 0_u64).is_err() {
            bail!("{name} is not on a mounted cmfs volume");
        }
        Ok(Self { file, name })
    }

    pub fn ask<T: DeserializeOwned>(&self, command: &Command) -> Result<T> {
        let (text, mut answer) = (serde_json::to_vec(command)?, Vec::new());
        let mut control = abi::Control { len: text.len() as u32, ..FromZeros::new_zeroed() };
        control.bytes[..text.len()].copy_from_slice(&text);
        loop {
            ioctl(self.file.as_fd(), abi::IOC_CONTROL, &mut control)
                .with_context(|| self.name.clone())?;
            answer.extend(control.bytes.iter().take(std::mem::take(&mut control.len) as usize));
            if control.more == 0 {
                break;
            }
        }
        let answer: Result<T, String> =
            serde_json::from_slice(&answer).context("the daemon is another version of cmfs")?;
        answer.map_err(|cause| anyhow!("{}: {cause}", self.name))
    }
}
