//! The bytes of a file in memory that match the disk. A session reads them without the volume's
//! lock, so they have a lock of their own.

use crate::buffers::{Slice, spans::Spans};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use std::{ops::Range, sync::Arc};

#[derive(Default)]
struct Shared {
    spans: Spans,
    /// From here on, the file may have newer bytes that are not written yet.
    newer_from: Option<u64>,
    size: u64,
    /// Writes that were answered without the volume's lock, and that the bounds do not show yet.
    unseen_writes: i64,
}

#[derive(Clone, Default)]
pub struct Clean(Arc<Mutex<Shared>>);

impl Clean {
    pub(super) fn spans(&self) -> MappedMutexGuard<'_, Spans> {
        MutexGuard::map(self.0.lock(), |shared| &mut shared.spans)
    }

    pub(super) fn set_bounds(&self, newer_from: Option<u64>, size: u64) {
        let mut shared = self.0.lock();
        (shared.newer_from, shared.size) = (newer_from, size);
    }

    pub fn count_unseen_writes(&self, more: i64) {
        self.0.lock().unseen_writes += more;
    }

    /// What the file has of `range` now, if all of that is here.
    pub fn read(&self, range: Range<u64>) -> Option<Vec<Slice>> {
        let shared = self.0.lock();
        let (mut rest, mut parts) = (range.start..range.end.min(shared.size), Vec::new());
        (shared.unseen_writes == 0 && shared.newer_from.is_none_or(|newer| rest.end <= newer))
            .then_some(())?;
        while !rest.is_empty() {
            let (_, part) =
                shared.spans.first_within(rest.clone()).filter(|part| part.0 == rest.start)?;
            rest.start += part.bytes();
            parts.push(part);
        }
        Some(parts)
    }
}
