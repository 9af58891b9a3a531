//! Works in another mount namespace, for `mount -N`.
//!
//! Only a passing thread enters it. A daemon that stayed there would keep the namespace, and so its
//! own mount, alive after the last real user had gone.

use crate::base::show_path;
use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};
use std::path::{Path, PathBuf};
use std::{fs::File, os::unix::fs::MetadataExt};

/// The default is this process's own.
#[derive(Default)]
pub struct Namespace {
    /// The file that stands for it, and that file's inode number.
    other: Option<(PathBuf, u64)>,
}

fn file_of(pid: u32) -> PathBuf {
    format!("/proc/{pid}/ns/mnt").into()
}

impl Namespace {
    /// `name` is a namespace's file or a process id, as for mount(8).
    pub fn named(name: &Path) -> Result<Self> {
        let pid = name.to_str().and_then(|text| text.parse().ok());
        let path = pid.map_or_else(|| std::path::absolute(name), |pid| Ok(file_of(pid)))?;
        let metadata = path
            .metadata()
            .with_context(|| format!("there is no namespace {}", show_path(name)))?;
        anyhow::ensure!(metadata.is_file(), "{} is not a namespace", show_path(name));
        Ok(Self { other: Some((path, metadata.ino())) })
    }

    /// Runs `job` with the namespace's paths and mounts.
    pub fn enter<T: Send>(&self, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let Some((path, inode)) = &self.other else { return job() };
        // The file that mount(8) names goes when mount(8) ends.
        let file = std::iter::once(path.clone())
            .chain(crate::host::holders::processes().map(file_of))
            .filter(|path| path.metadata().is_ok_and(|metadata| metadata.ino() == *inode))
            .find_map(|path| File::open(path).ok())
            .context("no process is left in the mount's namespace")?;
        let enter = || {
            unshare(CloneFlags::CLONE_FS)
                .and_then(|()| setns(&file, CloneFlags::CLONE_NEWNS))
                .with_context(|| format!("cannot enter the namespace {}", show_path(path)))?;
            job()
        };
        std::thread::scope(|scope| scope.spawn(enter).join())
            .map_err(|_| anyhow!("the work in the namespace failed"))?
    }
}
