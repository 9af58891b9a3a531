//! Opens and closes files, and keeps what the adapter must know of them between requests.

use super::answers::Answers;
use super::caching::{Caching, is_media};
use super::itinerary::PendingRanges;
use super::lost_pages::LostPages;
use super::permits::Permits;
use crate::base::Result;
use crate::format::Ino;
use crate::handles::{HandleId, OpenMode};
use crate::host::Caller;
use crate::volume::Volume;
use fuser::{FileHandle, FopenFlags};

#[derive(Default)]
pub struct OpenFiles {
    pub(super) answers: Answers,
    pub(super) caching: Caching,
    pub(super) lost_pages: LostPages,
    pub(super) permits: Permits,
    pub(super) ranges: PendingRanges,
}

impl OpenFiles {
    pub(super) fn open(
        &self,
        volume: &mut Volume,
        ino: Ino,
        flags: i32,
        caller: Caller,
    ) -> Result<(FileHandle, FopenFlags)> {
        let access = flags & libc::O_ACCMODE;
        let mode = OpenMode {
            reads: access == libc::O_RDONLY || access == libc::O_RDWR,
            writes: access == libc::O_WRONLY || access == libc::O_RDWR,
            appends: flags & libc::O_APPEND != 0,
        };
        let is_media = is_media(volume, ino, mode)?;
        let handle = FileHandle(volume.open_file(ino, mode, caller)?.0);
        self.lost_pages.note_open(ino, handle);
        let mut flags = self.caching.open(volume, ino, mode, is_media);
        // Only a writer's `close` has anything to report.
        flags.set(FopenFlags::FOPEN_NOFLUSH, !mode.writes);
        Ok((handle, flags))
    }

    /// What a `close` of one of the handle's descriptors returns.
    pub(super) fn flush(&self, volume: &mut Volume, ino: Ino, handle: FileHandle) -> Result<()> {
        let id = HandleId(handle.0);
        if !volume.handle(id)?.mode.writes {
            return Ok(());
        }
        volume.check_intact(id)?;
        self.lost_pages.report_to_close(ino, handle)
    }

    pub(super) fn close(&self, volume: &mut Volume, ino: Ino, handle: FileHandle) {
        volume.close(HandleId(handle.0));
        self.caching.close(ino);
        self.answers.forget(HandleId(handle.0));
        self.ranges.forget(HandleId(handle.0));
    }
}
