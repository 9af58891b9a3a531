//! Makes data and metadata durable: for a sync, and at shutdown.

use super::Volume;
use crate::error::{Error, Result, ensure};
use crate::format::record::Ino;
use crate::sched::Class;
use crate::space::Transaction;

/// The state of a sync of some files, or of all.
#[derive(Default)]
pub struct Sync {
    rounds: Option<Vec<(Ino, u64)>>,
    failure: Option<Error>,
    transaction: Option<Transaction>,
}

#[derive(Default)]
pub struct Shutdown {
    sync: Sync,
    synced: Option<Result<()>>,
    generation: Option<u64>,
}

impl Volume {
    /// Makes durable all metadata, and all data that was written to `only`, or to any file.
    pub fn sync(&mut self, sync: &mut Sync, only: Option<Ino>) -> Result<()> {
        let store = &mut self.engine.store;
        let rounds = sync.rounds.get_or_insert_with(|| match only {
            Some(ino) => vec![(ino, store.flush_for_waiter(ino))],
            None => {
                let needy = store
                    .files
                    .iter()
                    .filter(|(_, file)| file.pending_bytes() > 0 || !file.lost.is_empty());
                let mut inos: Vec<Ino> = needy.map(|(&ino, _)| ino).collect();
                inos.sort_unstable();
                inos.into_iter().map(|ino| (ino, store.flush(ino, Class::Background))).collect()
            }
        });
        // One file's failure must not keep the others from being committed.
        while let Some(&(ino, round)) = rounds.last() {
            match store.await_round(ino, round) {
                Err(Error::Blocked) => return Err(Error::Blocked),
                result => sync.failure = sync.failure.or(result.err()),
            }
            rounds.pop();
        }
        store.await_commit(*sync.transaction.get_or_insert(store.journal.latest()))?;
        sync.failure.map_or(Ok(()), Err)
    }

    /// Writes everything out and marks the volume as clean. Only reads may follow.
    pub fn shut_down(&mut self, shutdown: &mut Shutdown) -> Result<()> {
        if self.options.read_only {
            return Ok(());
        }
        if shutdown.sync.rounds.is_none() {
            self.stop_compaction();
            for handle in self.handles.iter().map(|(key, _)| key).collect::<Vec<_>>() {
                self.close(super::handles::HandleId(handle as u64));
            }
            self.drop_orphans();
        }
        let synced = match shutdown.synced.unwrap_or_else(|| self.sync(&mut shutdown.sync, None)) {
            Err(Error::Blocked) => return Err(Error::Blocked),
            result => *shutdown.synced.insert(result),
        };
        let store = &mut self.engine.store;
        store.check_healthy()?;
        if shutdown.generation.is_none() {
            store.relieve(true);
            store.commit_soon();
            let written = store.files.values().all(|file| file.pending_bytes() == 0);
            ensure(written && store.journal.is_quiet(), Error::Blocked)?;
            let data_bytes = store.data_bytes();
            let generation =
                store.journal.amend_superblock(|sb| (sb.clean, sb.data_bytes) = (true, data_bytes));
            shutdown.generation = Some(generation);
        }
        ensure(shutdown.generation <= Some(store.journal.durable_generation), Error::Blocked)?;
        synced
    }
}
