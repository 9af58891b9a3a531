//! The layouts that admission sees, and keeping sessions in step when a file's extents change.

use super::Volume;
use crate::device::block_ceil;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Extent, Ino, MAX_FILE_BYTES};
use crate::meta::extents;
use crate::model::admission::Demand;
use crate::model::layout::Layout;
use crate::sched::stream::StreamId;

impl Volume {
    pub(super) fn read_layout(&self, ino: Ino, extents: &[Extent]) -> Layout {
        let store = self.store();
        let written: Vec<Extent> = extents.iter().copied().filter(Extent::is_written).collect();
        let layout = Layout::of(&written, &store.disk);
        match store.files.get(&ino).filter(|file| file.writer.is_some() || file.pending_bytes() > 0)
        {
            Some(_) => layout.or(&Layout::in_pieces(
                store.disk.slowest_rate(),
                store.catalog.space().typical_run(),
            )),
            None => layout,
        }
    }

    /// New data may land in any zone.
    fn append_layout(&self) -> Layout {
        Layout::in_runs(self.store().disk.slowest_rate(), self.catalog().space().typical_run())
    }

    pub(super) fn write_layout(&self, ino: Ino, offset: u64) -> Layout {
        let store = self.store();
        match extents::overlapping(
            store.catalog.extents(ino),
            &(block_ceil(offset)..MAX_FILE_BYTES),
        ) {
            [] => self.append_layout(),
            ahead => {
                let growing = Layout::in_pieces(
                    store.disk.slowest_rate(),
                    store.catalog.space().typical_run(),
                );
                Layout::of(ahead, &store.disk).or(&growing)
            }
        }
    }

    fn readers(&self, ino: Ino) -> Vec<StreamId> {
        self.store()
            .files
            .get(&ino)
            .map_or(Vec::new(), |file| file.windows.iter().map(|w| w.0).collect())
    }

    pub(super) fn has_readers(&self, ino: Ino) -> bool {
        !self.readers(ino).is_empty()
    }

    /// The file's readers and their demands, if it had these extents.
    fn demands_with(&self, ino: Ino, extents: &[Extent]) -> (Vec<StreamId>, Vec<Demand>) {
        let (ids, layout) = (self.readers(ino), self.read_layout(ino, extents));
        let demand = |id: &StreamId| {
            let old = &self.engine.sched.stream(*id).demand;
            Demand {
                layout: if self.is_own_session(*id) {
                    layout.clone()
                } else {
                    layout.or(&old.layout)
                },
                ..old.clone()
            }
        };
        let demands = ids.iter().map(demand).collect();
        (ids, demands)
    }

    /// Refuses an edit from `offset` on that would pull data from under a session.
    pub(super) fn check_undisturbed(&self, ino: Ino, offset: u64) -> Result<()> {
        let Some(file) = self.store().files.get(&ino) else { return Ok(()) };
        ensure(
            !file.writer.is_some_and(|id| self.is_own_session(id)),
            Error::InUse("the file is being recorded"),
        )?;
        let played = file.windows.iter().any(|(_, window)| window.end > offset);
        ensure(!played, Error::InUse("a session is playing at or after that place"))
    }

    /// Refuses a layout on which the file's readers would not fit.
    pub(super) fn check_layout(&self, ino: Ino, extents: &[Extent]) -> Result<()> {
        let (ids, demands) = self.demands_with(ino, extents);
        let verdict = self.engine.sched.check(&demands, &ids);
        verdict
            .map(drop)
            .map_err(|_| Error::InUse("a session of this file could not keep its rate"))
    }

    /// Brings the file's sessions up to date with new extents from `offset` on.
    pub(super) fn follow_layout(&mut self, ino: Ino, offset: u64) {
        if self.has_readers(ino) {
            let (ids, demands) = self.demands_with(ino, self.catalog().extents(ino));
            if self.engine.sched.amend(&ids, &demands, self.engine.store.now).is_err() {
                tracing::warn!(
                    "{} is now too scattered for its sessions",
                    self.catalog().meta().path(ino)
                );
            }
        }
        self.engine.restart_readers(ino, offset);
    }
}
