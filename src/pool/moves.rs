//! Copies blocks to other addresses of the volume: a checked read, and then an ordinary write.

use super::piece::Serial;
use super::reading::{Reading, Sink};
use super::writing::Writing;
use super::{Job, Pool};
use crate::base::{DiskAddress, Moment, overlap};
use crate::catalog::{Catalog, Move};
use crate::format::BlockSum;
use crate::sched::Priority;
use std::{ops::Range, sync::Arc};

/// The sums of what a move has written, or `None` if it has failed.
pub type Copied = Option<Vec<BlockSum>>;

impl Pool {
    /// Returns the number for [`Self::take_copied`].
    pub fn copy_for(
        &mut self,
        catalog: &mut Catalog,
        Move { from, to, .. }: &Move,
        now: Moment,
    ) -> Serial {
        let (check, memory) =
            (catalog.plan_check(from.clone()), self.memory(from.end - from.start));
        let blocks = check.blocks.clone();
        let serial = self.begin_read(Sink::Copy(check, memory), Priority::Rebuild, blocks, None);
        self.moves.insert(serial, to.clone());
        self.advance_read(catalog, serial, now);
        serial
    }

    /// `None` while the copy is under way.
    pub fn take_copied(&mut self, serial: Serial) -> Option<Copied> {
        self.copied.remove(&serial)
    }

    pub fn is_reading(&self, blocks: &Range<DiskAddress>) -> bool {
        self.reads.values().any(|(read, _)| overlap(read.blocks(), blocks))
    }

    /// The move's read has ended. Only bytes that are right go on.
    pub(super) fn write_move(
        &mut self,
        catalog: &mut Catalog,
        (serial, to): (Serial, Range<DiskAddress>),
        read: Reading,
    ) {
        match read.into_right_bytes(catalog) {
            Some(memory) => {
                let write =
                    Writing::new(Job::Move(serial, Arc::new(memory)), Priority::Rebuild, to);
                self.begin_write(catalog, write, None);
            }
            None => self.end_move(serial, None),
        }
    }

    pub fn end_move(&mut self, serial: Serial, copied: Copied) {
        self.copied.insert(serial, copied);
    }
}
