//! Chooses which open files bypass the kernel's page cache.
//!
//! The cache hides a reader's position from its session, so media files bypass it. Since Linux 6.6
//! the kernel keeps such *direct* handles in step with cached ones and with mappings.
//!
//! Before 6.6 it does not, and it refuses to map a direct handle shared. There, all open handles of
//! a file are of the kind that the first one got, and that is direct only where a guarantee depends
//! on it: for a reader of a media file under a reservation. Writers lose nothing by the cache, which
//! passes each write on at once.

use crate::base::error::Result;
use crate::format::record::Ino;
use crate::handles::OpenMode;
use crate::volume::Volume;
use fuser::FopenFlags;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

struct Openers {
    are_direct: bool,
    handles: u64,
}

#[derive(Default)]
pub struct Caching {
    kernel_mixes: AtomicBool,
    /// Empty if the kernel can mix the kinds.
    open: Mutex<HashMap<Ino, Openers>>,
}

impl Caching {
    /// The kernel keeps direct and cached handles in step.
    pub fn allow_mixing(&self) {
        self.kernel_mixes.store(true, Relaxed);
    }

    /// The flags for a handle that has just been opened. Each call needs its `close`.
    pub fn open(&self, volume: &Volume, ino: Ino, mode: OpenMode, is_media: bool) -> FopenFlags {
        let is_direct = if self.kernel_mixes.load(Relaxed) {
            is_media
        } else {
            let mut open = self.open.lock();
            let openers = open.entry(ino).or_insert_with(|| Openers {
                are_direct: is_media && !mode.writes && volume.is_reserved_for_reading(ino),
                handles: 0,
            });
            openers.handles += 1;
            openers.are_direct
        };
        match (is_direct, is_media) {
            (true, _) => FopenFlags::FOPEN_DIRECT_IO,
            // Pages from earlier readers would hide this one's position, should it reserve.
            (false, true) => FopenFlags::empty(),
            (false, false) => FopenFlags::FOPEN_KEEP_CACHE,
        }
    }

    pub fn close(&self, ino: Ino) {
        if let Entry::Occupied(mut openers) = self.open.lock().entry(ino) {
            openers.get_mut().handles -= 1;
            if openers.get().handles == 0 {
                openers.remove();
            }
        }
    }

    /// Whether the kernel keeps the old pages when this file is written. A direct file has pages
    /// if it is mapped privately.
    pub fn write_leaves_stale_pages(&self, ino: Ino) -> bool {
        self.open.lock().get(&ino).is_some_and(|openers| openers.are_direct)
    }
}

/// Whether a file that is about to be opened is a media file. An empty one may be a new recording.
pub fn is_media(volume: &Volume, ino: Ino, mode: OpenMode) -> Result<bool> {
    Ok(volume.wants_direct(ino) || mode.writes && volume.stat(ino)?.attrs.size == 0)
}
