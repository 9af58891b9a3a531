//! Mounts an image file as `fuseblk`, so that `umount` waits for the daemon.
//!
//! The kernel wants a block device for that, and never uses it. An empty loop device stands in, under
//! the image's own name, which the mount table then shows.

use crate::host::sys::attach_loop;
use anyhow::{Result, anyhow};
use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{Mode, SFlag, mknod};
use std::os::unix::fs::MetadataExt;
use std::{fs::File, path::Path};

/// Calls `mount` with the path of `dir`, on a thread for which `image` is a block device.
pub fn mount_image(
    image: &Path,
    dir: &Path,
    mount: impl FnOnce(&Path) -> nix::Result<()> + Send,
) -> Result<()> {
    let backing = File::from(memfd_create("cmfs", MFdFlags::MFD_CLOEXEC)?);
    let device = attach_loop(&backing)?;
    // Other file systems may forbid device files.
    let root = tempfile::Builder::new().prefix(".cmfs").tempdir_in("/dev")?;
    let node = root.path().join(image.strip_prefix("/")?);
    node.parent().into_iter().try_for_each(std::fs::create_dir_all)?;
    mknod(&node, SFlag::S_IFBLK, Mode::S_IRWXU, device.metadata()?.rdev())?;
    let confined = || {
        unshare(CloneFlags::CLONE_FS)?;
        nix::unistd::chdir(dir)?;
        nix::unistd::chroot(root.path())?;
        mount(Path::new("."))
    };
    let mounted = std::thread::scope(|scope| scope.spawn(confined).join());
    Ok(mounted.map_err(|_| anyhow!("the mount failed"))??)
}
