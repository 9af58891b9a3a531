//! Tells the kernel that a file has changed behind its back.

use crate::base::Result;
use crate::format::Ino;
use crate::volume::{Volume, recycling::Deletion};
use fuser::{INodeNo, Notifier};
use std::sync::{Arc, OnceLock, mpsc};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

/// Does nothing until it is given the session's notifier.
#[derive(Clone, Default)]
pub struct Invalidator(Arc<OnceLock<Notifier>>);

impl Invalidator {
    pub fn set(&self, notifier: Notifier) -> std::result::Result<(), Notifier> {
        self.0.set(notifier)
    }

    /// Starts a thread that has the kernel forget deleted names. It waits for their directories' locks, which a
    /// call that the daemon has yet to answer may hold.
    pub fn forget_deletions(&self) -> std::io::Result<mpsc::Sender<Deletion>> {
        let ((sender, deletions), this) = (mpsc::channel(), self.clone());
        std::thread::Builder::new().name("cmfs-names".into()).spawn(move || {
            for Deletion { dir, ino, name } in deletions {
                // It drops the name even if it reports that the name is in use, or now leads elsewhere.
                let _ = this.0.wait().delete(INodeNo(dir), INodeNo(ino), OsStr::from_bytes(&name));
            }
        })?;
        Ok(sender)
    }

    /// Writes out and drops the file's cached pages. That waits for locked pages, whose reads the
    /// FUSE and disk threads must be free to serve, so neither may call it.
    pub fn drop_pages(&self, ino: Ino) {
        if let Some(kernel) = self.0.get() {
            let _ = kernel.inval_inode(INodeNo(ino), 0, 0);
        }
    }

    /// Runs an operation that changes a file's contents. The kernel does not expect that to change
    /// the mode, and would go on honouring a setuid bit that is gone. This never waits.
    pub fn modify<T>(
        &self,
        volume: &mut Volume,
        ino: Ino,
        operation: impl FnOnce(&mut Volume) -> Result<T>,
    ) -> Result<T> {
        let mode = |volume: &Volume| volume.catalog().attrs(ino).map(|attrs| attrs.mode);
        let (before, result) = (mode(volume), operation(volume));
        if let Some(kernel) = self.0.get().filter(|_| mode(volume) != before) {
            let _ = kernel.inval_inode(INodeNo(ino), -1, 0);
        }
        result
    }
}
