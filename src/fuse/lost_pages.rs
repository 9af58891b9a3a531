//! Remembers that pages of a shared mapping could not be stored, until those concerned are told.
//!
//! The kernel would hand such an error to whichever call comes next, even another program's read.
//! So it is told that the write succeeded, and the error is reported from here:
//! - by `close` and `fsync` of each handle that was open then, until its `fsync` has done so;
//! - by the next `fsync` of any handle, if none of those has, as when the mapping outlived them;
//! - by the next `syncfs`;
//! - by every rename or link that would publish the file, until it is emptied.

use crate::base::{Error, Result, ensure};
use crate::format::Ino;
use fuser::FileHandle;
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};

struct Loss {
    cause: Error,
    is_reported: bool,
    /// Handles that were opened later, or whose `fsync` has reported it.
    excused: HashSet<FileHandle>,
}

#[derive(Default)]
pub struct LostPages {
    files: Mutex<HashMap<Ino, Loss>>,
    since_syncfs: Mutex<Option<Error>>,
}

impl LostPages {
    pub fn record(&self, ino: Ino, cause: Error) {
        *self.since_syncfs.lock() = Some(cause);
        let loss = Loss { cause, is_reported: false, excused: HashSet::new() };
        let earlier = self.files.lock().insert(ino, loss);
        if earlier.is_none_or(|earlier| earlier.is_reported) {
            tracing::error!("data written through a mapping of inode {ino} is lost: {cause}");
        }
    }

    pub fn note_open(&self, ino: Ino, handle: FileHandle) {
        if let Some(loss) = self.files.lock().get_mut(&ino) {
            loss.excused.insert(handle);
        }
    }

    pub fn check_whole(&self, inos: &[Ino]) -> Result<()> {
        let files = self.files.lock();
        ensure(!inos.iter().any(|ino| files.contains_key(ino)), Error::Io)
    }

    /// The file has been emptied, or is gone.
    pub fn forget(&self, ino: Ino) {
        self.files.lock().remove(&ino);
    }

    /// Excuses nobody: a child process closes its copy of a descriptor without looking.
    pub fn report_to_close(&self, ino: Ino, handle: FileHandle) -> Result<()> {
        let mut files = self.files.lock();
        let loss = files.get_mut(&ino).filter(|loss| !loss.excused.contains(&handle));
        let Some(loss) = loss else { return Ok(()) };
        loss.is_reported = true;
        Err(loss.cause)
    }

    pub fn report_to_fsync(&self, ino: Ino, handle: FileHandle) -> Result<()> {
        let mut files = self.files.lock();
        let Some(loss) = files.get_mut(&ino) else { return Ok(()) };
        let was_reported = std::mem::replace(&mut loss.is_reported, true);
        if loss.excused.insert(handle) || !was_reported { Err(loss.cause) } else { Ok(()) }
    }

    pub fn report_to_syncfs(&self) -> Result<()> {
        self.since_syncfs.lock().take().map_or(Ok(()), Err)
    }
}
