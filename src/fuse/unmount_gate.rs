//! Makes `umount` wait until the volume is closed and the device is let go.
//!
//! For a `fuseblk` mount the kernel sends DESTROY and waits for the reply. fuser 0.19 sends that
//! reply before it tells the file system. So the one FUSE thread stops here between requests, and
//! when one is waiting asks whether the kernel still knows the root directory. It forgets that
//! just before it queues DESTROY, when the last mount in any namespace has gone.
//!
//! The check costs two system calls, and is skipped after a read, write or `close` whose caller still holds the mount.

use super::devices::OpenDevices;
use crate::engine::sync::Sync;
use crate::format::record::ROOT;
use crate::service::Service;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use zerocopy::{Immutable, IntoBytes};

const FUSE_NOTIFY_STORE: i32 = 4;

/// `fuse_out_header` and `fuse_notify_store_out`. fuser's own notifier hides ENOENT.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct StoreNotice {
    len: u32,
    code: i32,
    unique: u64,
    node: u64,
    offset: u64,
    size: u32,
    padding: u32,
}

/// What may follow a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    /// Its file's RELEASE must still come before DESTROY, so the gate can be skipped.
    NoUnmount,
    Any,
}

#[derive(Clone)]
pub struct UnmountGate {
    fuse: Arc<OwnedFd>,
    devices: Arc<OpenDevices>,
}

impl UnmountGate {
    pub fn new(fuse: OwnedFd, devices: Arc<OpenDevices>) -> Self {
        Self { fuse: Arc::new(fuse), devices }
    }

    /// Storing no bytes in the root's cache changes nothing, but has to find the root.
    fn is_unmounted(&self) -> bool {
        let len = size_of::<StoreNotice>() as u32;
        let notice = StoreNotice { len, code: FUSE_NOTIFY_STORE, node: ROOT, ..Default::default() };
        nix::unistd::write(&self.fuse, notice.as_bytes()) == Err(Errno::ENOENT)
    }

    pub fn wait_for_request(&self, service: &Service) {
        let mut files = [PollFd::new(self.fuse.as_fd(), PollFlags::POLLIN)];
        while poll(&mut files, PollTimeout::NONE) == Err(Errno::EINTR) {}
        self.let_request_pass(service);
    }

    /// A request must be waiting.
    pub fn let_request_pass(&self, service: &Service) {
        if !self.is_unmounted() {
            return;
        }
        // DESTROY can overtake a RELEASE. A mapping's last writes may then be among the requests that wait.
        if service.attempt(|volume| Ok(volume.may_have_mapped_writers())) == Ok(true) {
            let mut sync = Sync::default();
            let _ = service.call(move |volume| volume.sync(&mut sync, None));
        } else {
            self.devices.all().iter().for_each(|device| device.announce_finish());
            let _ = service.shut_down();
            self.devices.all().iter().for_each(|device| device.let_go());
        }
    }
}
