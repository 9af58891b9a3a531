//! Deletes the files that the catalog has chosen for recycling or by age, and the directories that this empties.

use super::Volume;
use crate::base::{Error, IdMap, IdSet, Result, ensure};
use crate::catalog::{Lack, Recorders};
use crate::format::{Ino, ROOT, Record};
use crate::handles::unlinked::own_bytes;
use crate::streams::sessions::SPACE_AHEAD;
use std::{collections::VecDeque, sync::mpsc::Sender};

/// After so many deletions, others get the lock.
const AT_ONCE: usize = 512;

/// A name that has gone although no program has removed it.
pub struct Deletion {
    pub dir: Ino,
    pub ino: Ino,
    pub name: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Recycling {
    listener: Option<Sender<Deletion>>,
    /// Directories that have lost a file. They go later, since the call that needed the space may put one in.
    thinned: Vec<Ino>,
    has_more: bool,
}

impl Volume {
    /// The listener hears of the names that the kernel may have cached.
    pub fn report_deletions(&mut self, listener: Sender<Deletion>) {
        self.recycling.listener = Some(listener);
    }

    fn delete_name(&mut self, deletion: Deletion, is_directory: bool) -> Result<()> {
        let is_known = |ino: Ino| {
            ino == ROOT || self.catalog().meta().get(ino).is_some_and(|it| it.lookups > 0)
        };
        let must_tell = is_known(deletion.dir);
        self.remove(deletion.dir, &deletion.name, is_directory)?;
        let recycling = &mut self.recycling;
        recycling
            .thinned
            .extend((recycling.thinned.last() != Some(&deletion.dir)).then_some(deletion.dir));
        if let Some(listener) = recycling.listener.as_ref().filter(|_| must_tell) {
            // The listener ends with the mount.
            let _ = listener.send(deletion);
        }
        Ok(())
    }

    /// With `is_for_room`, the space stays with the file's tree.
    fn delete_file(&mut self, ino: Ino, is_for_room: bool) -> Result<()> {
        let (names, tree) = (self.catalog().meta().names_of(ino), self.catalog().tree_of(ino));
        let tree = tree.filter(|_| !names.is_empty()).ok_or(Error::Stale)?;
        let freed = if is_for_room { own_bytes(&self.engine, ino) } else { 0 };
        for (dir, name) in names {
            self.delete_name(Deletion { dir, ino, name }, false)?;
        }
        self.engine.catalog.note_deleted(ino, tree, freed);
        self.unlinked.forget(&mut self.engine, ino, u64::MAX);
        Ok(())
    }

    fn open_files(&self) -> IdSet<Ino> {
        self.handles.iter().map(|handle| handle.ino).collect()
    }

    /// Does what it can about the last refusal for want of space. Says whether another try may succeed.
    pub(super) fn make_room(&mut self, lack: Option<Lack>) -> Result<bool> {
        if lack == Some(Lack::Lent) {
            self.stop_port_writes(None);
            self.engine.catalog.end_loans();
            return Ok(true);
        }
        let files = lack
            .map(|lack| self.catalog().files_to_recycle(lack, &self.open_files()))
            .unwrap_or_default();
        files.iter().take(AT_ONCE).try_for_each(|&ino| self.delete_file(ino, true))?;
        ensure(files.len() <= AT_ONCE, Error::Unfinished)?;
        Ok(!files.is_empty())
    }

    /// Removes the directory if it is empty, and nobody has set anything on it or has it open.
    fn prune(&mut self, ino: Ino) -> Result<()> {
        let meta = self.catalog().meta();
        let is_wanted = meta.policies.contains_key(&ino)
            || meta.retention.contains_key(&ino)
            || meta.holder(ino).is_some()
            || meta.bookings.range((ino, 0)..=(ino, u64::MAX)).next().is_some()
            || self.streams.reservations().iter().any(|(_, it)| it.ino == ino)
            || self.engine.cache.file(ino).is_some_and(|file| file.is_open())
            || self.catalog().tree_of(ino).is_none();
        match (meta.get(ino).filter(|it| it.entries().next().is_none()), meta.name(ino)) {
            (Some(inode), Some(name)) if !is_wanted => {
                self.delete_name(Deletion { dir: inode.parent, ino, name: name.to_vec() }, true)
            }
            _ => Ok(()),
        }
    }

    /// Tells the catalog how fast recorders may write to each tree that recycles.
    pub(super) fn provide_for_recorders(&mut self) {
        let (catalog, sessions) = (self.catalog(), self.streams.sessions());
        if catalog.trees().is_empty() {
            return;
        }
        let top_of = |ino: Ino| catalog.trees_above(ino).next()?.1.recycler;
        let [mut within, mut around] = [(); 2].map(|()| IdMap::<Ino, f64>::default());
        let mut running = IdMap::<Ino, Recorders>::default();
        for id in sessions.ids().filter(|&id| self.engine.stream(id).writes()) {
            if let Some((session, top)) =
                sessions.get(id).and_then(|it| Some((it, top_of(it.handle?.ino)?)))
            {
                let recorders = running.entry(top).or_default();
                recorders.rate += self.engine.stream(id).demand.bytes_s * 1.0;
                recorders.earmarked_bytes += session.earmark.bytes();
            }
        }
        for (_, it) in self.streams.reservations().iter().filter(|(_, it)| it.writes) {
            match top_of(it.ino) {
                Some(top) => {
                    *within.entry(top).or_default() += it.terms.rate as f64 * it.slots.len() as f64
                }
                None => *around.entry(it.ino).or_default() += it.terms.rate as f64,
            }
        }
        let rate = |top: Ino| {
            let above: f64 = catalog.meta().ancestry(top).filter_map(|dir| around.get(&dir)).sum();
            let running = running.get(&top).copied().unwrap_or_default();
            Recorders {
                rate: running.rate.max(above + within.get(&top).unwrap_or(&0.0)),
                ..running
            }
        };
        let tops = catalog.trees().iter().filter(|(dir, tree)| tree.recycler == Some(*dir));
        let rates = Vec::from_iter(tops.map(|(top, _)| (top, rate(top))));
        self.engine.catalog.provide_for_recorders(&rates, SPACE_AHEAD);
    }

    /// Says whether there is more to do.
    fn delete_some(&mut self) -> Result<bool> {
        let lapsed = self.engine.catalog.lapsed_holds(AT_ONCE);
        lapsed
            .iter()
            .try_for_each(|&ino| self.engine.commit(Record::Hold { ino, hold: None }.into()))?;
        let mut ahead = VecDeque::new();
        for _ in 0..AT_ONCE {
            if let Some(ino) = ahead.pop_front() {
                self.delete_file(ino, true)?;
            } else if let Some(ino) = self.catalog().overdue_file() {
                self.delete_file(ino, false)?;
            } else if let files @ [_, ..] =
                &self.catalog().files_to_recycle_ahead(|| self.open_files())[..]
            {
                ahead.extend(files);
            } else if let Some(dir) = self.recycling.thinned.pop() {
                self.prune(dir).inspect_err(|_| self.recycling.thinned.push(dir))?;
            } else {
                self.engine.catalog.forget_growth();
                return Ok(lapsed.len() == AT_ONCE);
            }
        }
        Ok(true)
    }

    /// Does a bounded piece of the work that no call waits for, and says whether more is due at once. What
    /// cannot be done now is found again at the next tick.
    pub(super) fn step_recycling(&mut self, is_tick: bool) -> bool {
        let is_due = std::mem::take(&mut self.recycling.has_more) || is_tick;
        if is_due
            && self.catalog().meta().clock.is_some()
            && self.catalog().check_writable().is_ok()
            && !self.is_shutting_down
        {
            self.provide_for_recorders();
            self.engine.catalog.settle_claims();
            self.recycling.has_more = self.delete_some().unwrap_or(false);
        }
        self.recycling.has_more
    }
}
