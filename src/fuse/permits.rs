//! Proof that a handle was opened through a mount that may be written.
//!
//! An ioctl does not say which mount it came through, and the kernel lets it through a read-only
//! bind. It does refuse `fsetxattr` there. So before a command that changes something, the tool sets
//! `control::PERMIT_XATTR` to its handle's token. Nothing is stored in the volume.

use crate::base::{Error, Result, ensure};
use crate::format::Ino;
use crate::handles::HandleId;
use crate::volume::Volume;
use parking_lot::Mutex;
use std::collections::HashMap;

/// The token for each handle number. A later handle with the same number has another token.
#[derive(Default)]
pub struct Permits(Mutex<HashMap<u64, u64>>);

impl Permits {
    /// The handle must be of `ino`, or a writable mount of one directory would open up all others.
    pub fn grant(&self, volume: &mut Volume, ino: Ino, token: &[u8]) -> Result<()> {
        let token = token.try_into().map_err(|_| Error::Invalid("not a token"))?;
        let token = u64::from_ne_bytes(token);
        let handle = volume.handle_with(token)?;
        ensure(volume.handle(handle)?.ino == ino, Error::Invalid("the token is another file's"))?;
        self.0.lock().insert(handle.0, token);
        Ok(())
    }

    /// A permit is good for one command, since the mount may turn read-only.
    pub fn redeem(&self, volume: &Volume, handle: HandleId) -> Result<()> {
        let token = self.0.lock().remove(&handle.0);
        ensure(token.is_some_and(|token| volume.handle_with(token).is_ok()), Error::ReadOnly)
    }
}
