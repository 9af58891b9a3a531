//! `mount -o remount`: changes the kernel's flags, and then has the daemon follow them.
//!
//! The kernel goes first. It refuses `ro` while a file is open for writing, and from then on lets
//! no new writer in.

use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::base::show::show_path;
use crate::fuse::options::MountOptions;
use crate::host::mounts;
use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::mount::MsFlags;
use std::path::Path;

fn flags_of(dir: &Path) -> Result<MsFlags> {
    let mount = mounts::at(dir).with_context(|| format!("{} is not mounted", show_path(dir)))?;
    Ok(MountOptions::parse(&[mount.options], true).map_err(|cause| anyhow!(cause))?.flags)
}

fn set_flags(dir: &Path, flags: MsFlags) -> nix::Result<()> {
    nix::mount::mount(None::<&str>, dir, None::<&str>, flags | MsFlags::MS_REMOUNT, None::<&str>)
}

pub fn run(dir: &Path, options: &MountOptions) -> Result<()> {
    let name = show_path(dir);
    let dir = dir.canonicalize().with_context(|| format!("cannot remount {name}"))?;
    let (before, daemon) = (flags_of(&dir)?, Remote::open(&dir)?);
    let own_bytes: usize = options.own.values().map(String::len).sum();
    ensure!(own_bytes <= 1024, "the options are too long");
    let tell = |flags: Option<MsFlags>| {
        let flags = flags.map(|flags| flags.bits() as _);
        daemon.ask::<()>(&Command::Remount { own: options.own.clone(), flags })
    };
    tell(None)?;
    match set_flags(&dir, options.flags) {
        Err(Errno::EBUSY) => bail!("{name} is busy: a file is open for writing"),
        result => result.with_context(|| format!("cannot remount {name}"))?,
    }
    // The kernel keeps some flags as they were.
    let after = flags_of(&dir)?;
    tell(Some(after)).inspect_err(|_| {
        if !after.contains(MsFlags::MS_RDONLY) {
            let _ = set_flags(&dir, before);
        }
    })
}
