//! Makes `umount` of a block device wait until the data is durable.
//!
//! For a `fuseblk` mount the kernel sends DESTROY and waits for the reply. fuser 0.19 sends that
//! reply before it tells the file system. So the one FUSE thread stops here between requests. A
//! mount leaves the mount table before its DESTROY is queued, so if a request is waiting and the
//! mount is gone, the volume is synced before fuser may read that request.

use crate::mounts;
use crate::volume::service::Service;
use crate::volume::sync::Sync;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct UnmountGate {
    fuse: OwnedFd,
    table: File,
    source: PathBuf,
    detached: AtomicBool,
}

impl UnmountGate {
    pub fn new(fuse: OwnedFd, source: PathBuf) -> std::io::Result<Self> {
        Ok(Self { fuse, table: File::open(mounts::MOUNT_TABLE)?, source, detached: false.into() })
    }

    pub fn wait_for_request(&self, service: &Service) {
        loop {
            // In this order: whatever came before the request is then seen in the same pass.
            let mut files = [
                PollFd::new(self.fuse.as_fd(), PollFlags::POLLIN),
                PollFd::new(self.table.as_fd(), PollFlags::POLLPRI),
            ];
            match poll(&mut files, PollTimeout::NONE) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(_) => return,
            }
            if files[1].any() == Some(true) {
                self.detached
                    .store(mounts::all().iter().all(|mount| mount.source != self.source), Relaxed);
            }
            if files[0].any() == Some(true) {
                break;
            }
        }
        if self.detached.load(Relaxed) {
            // While a file is open, as after a lazy unmount, the request cannot be DESTROY.
            let (mut sync, mut may_be_last) = (Sync::default(), None);
            let _ = service.call(move |volume| {
                match *may_be_last.get_or_insert(!volume.has_open_files()) {
                    true => volume.sync(&mut sync, None),
                    false => Ok(()),
                }
            });
        }
    }
}
