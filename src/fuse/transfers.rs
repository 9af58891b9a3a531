//! Serves reads and writes. While the volume's lock is taken, a session's go through its port.
//! A write also does what the kernel's page cache needs before the reply.

use super::adapter::Adapter;
use super::invalidator::Invalidator;
use super::open_files::OpenFiles;
use super::replies::Answer;
use crate::base::{Error, FileOffset, Result};
use crate::format::Ino;
use crate::handles::HandleId;
use crate::volume::read::{Data, Read};
use crate::volume::{Volume, write::Write};
use fuser::{ReplyData, ReplyWrite};
use std::sync::Arc;

struct Written {
    reply: ReplyWrite,
    ino: Ino,
    len: u64,
    is_from_mapping: bool,
    files: Arc<OpenFiles>,
    kernel: Invalidator,
}

impl Answer<()> for Written {
    fn answer(self, result: Result<()>) {
        let Self { reply, ino, len, is_from_mapping, files, kernel } = self;
        if is_from_mapping {
            result.unwrap_or_else(|cause| files.lost_pages.record(ino, cause));
            reply.answer(Ok(len));
        } else if files.caching.write_leaves_stale_pages(ino) {
            // If no thread can be made, the dropped reply says EIO.
            let _ = std::thread::Builder::new().name("cmfs-pages".into()).spawn(move || {
                kernel.drop_pages(ino);
                reply.answer(result.map(|()| len));
            });
        } else {
            reply.answer(result.map(|()| len));
        }
    }
}

impl Adapter {
    pub(super) fn serve_write(
        &self,
        ino: Ino,
        mut write: Write,
        data: &[u8],
        is_from_mapping: bool,
        reply: ReplyWrite,
    ) {
        let (files, kernel) = (self.files.clone(), self.invalidator.clone());
        let reply = Written { reply, ino, len: data.len() as u64, is_from_mapping, files, kernel };
        let (handle, is_plain) = (write.handle, write.sync.is_none() && !is_from_mapping);
        let offset = write.offset;
        let mut store = move |volume: &mut Volume, data: &[u8]| {
            // The kernel sends a mapping's pages only once.
            if is_from_mapping {
                volume.catalog().await_device(None)?;
            }
            volume.write(&mut write, data)
        };
        let attempt = |volume: &mut Volume| {
            self.invalidator.modify(volume, ino, |volume| store(volume, data))
        };
        let through_port =
            || is_plain.then(|| self.service.ports.write(handle, offset, data).map(Ok))?;
        // The data is copied only if the write must wait.
        match self.service.attempt_unless_busy(attempt, through_port) {
            None | Some(Err(Error::Blocked | Error::Unfinished)) => {
                let (data, kernel) = (data.to_vec(), self.invalidator.clone());
                self.serve(reply, move |volume| {
                    kernel.modify(volume, ino, |volume| store(volume, &data))
                });
            }
            Some(result) => {
                let sequel = self.sequel(!is_from_mapping);
                reply.answer(result);
                self.served_for(Some(handle), sequel);
            }
        }
    }

    pub(super) fn serve_read(
        &self,
        handle: HandleId,
        offset: u64,
        len: u64,
        is_direct: bool,
        reply: ReplyData,
    ) {
        let mut read = Read::new(handle, FileOffset(offset), len);
        let through_port = || {
            let parts = self.service.ports.read(handle, offset..offset.saturating_add(len))?;
            Some(Ok(Data::Copied(parts.iter().map(|part| &**part).collect::<Vec<_>>().concat())))
        };
        match self.service.attempt_unless_busy(|volume| volume.read(&mut read), through_port) {
            None | Some(Err(Error::Blocked)) => {
                self.serve(reply, move |volume| volume.read(&mut read))
            }
            Some(result) => {
                let sequel = self.sequel(is_direct);
                reply.answer(result);
                self.served_for(Some(handle), sequel);
            }
        }
    }
}
