//! Sets holds, and shows them to `chattr` and `lsattr` as the immutable flag.

use super::adapter::Adapter;
use super::invalidator::Invalidator;
use super::replies::Answer;
use crate::api::control::HoldChange;
use crate::base::{Error, Result, ensure};
use crate::engine::sync::Sync;
use crate::format::Ino;
use crate::host::Caller;
use crate::service::Service;
use crate::volume::Volume;
use fuser::ReplyIoctl;

/// From `linux/fs.h`. The kernel checks the caller's rights, and passes these on with buffers of its own.
pub const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
pub const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
pub const GET_FSXATTR: u32 = nix::request_code_read!(b'X', 31, FSXATTR_BYTES) as u32;
pub const SET_FSXATTR: u32 = nix::request_code_write!(b'X', 32, FSXATTR_BYTES) as u32;
const FSXATTR_BYTES: usize = 28;
const IMMUTABLE_FLAG: u32 = 0x10;
const IMMUTABLE_XFLAG: u32 = 0x08;

/// What was written through a mapping is taken in first, since the hold would refuse it. That waits for the kernel.
pub fn set_hold(
    service: &Service,
    kernel: &Invalidator,
    ino: Ino,
    change: HoldChange,
    caller: Caller,
) -> Result<()> {
    service
        .attempt(|volume| Ok(volume.being_written(ino)))?
        .into_iter()
        .for_each(|file| kernel.drop_pages(file));
    service.call(move |volume| volume.set_hold(ino, change, caller))
}

impl Adapter {
    pub(super) fn serve_flags(
        &self,
        ino: Ino,
        command: u32,
        input: &[u8],
        caller: Caller,
        reply: ReplyIoctl,
    ) {
        let (flag, len) = match command {
            GET_FLAGS | SET_FLAGS => (IMMUTABLE_FLAG, size_of::<u32>()),
            _ => (IMMUTABLE_XFLAG, FSXATTR_BYTES),
        };
        let encode = move |is_held: bool| {
            let mut bytes = (flag * u32::from(is_held)).to_ne_bytes().to_vec();
            bytes.resize(len, 0);
            bytes
        };
        let is_held = move |volume: &mut Volume| Ok(volume.catalog().meta().holder(ino).is_some());
        if matches!(command, GET_FLAGS | GET_FSXATTR) {
            return self.service.submit(is_held, move |held| reply.answer(held.map(encode)));
        }
        let Some(holds) =
            [false, true].into_iter().find(|&holds| input.starts_with(&encode(holds)))
        else {
            return reply.answer(Err::<Vec<u8>, _>(Error::Unsupported));
        };
        let change = if holds { HoldChange::Until(None) } else { HoldChange::Release };
        let (service, kernel, mut sync) =
            (self.service.clone(), self.invalidator.clone(), Sync::default());
        // If no thread can be made, the dropped reply says EIO.
        let _ = std::thread::Builder::new().name("cmfs-hold".into()).spawn(move || {
            let result = set_hold(&service, &kernel, ino, change, caller)
                .and_then(|()| service.call(move |volume| volume.sync(&mut sync, Some(ino))))
                // A hold on a directory above stays.
                .and_then(|()| ensure(service.attempt(is_held)? == holds, Error::Held));
            reply.answer(result.map(|()| Vec::new()));
        });
    }
}
