//! Makes data and metadata durable.

use super::Volume;
use crate::error::{Error, Result};
use crate::format::record::Ino;
use crate::sched::Class;
use crate::space::CommitNumber;

/// The state of a sync of some files, or of all.
#[derive(Default)]
pub struct Sync {
    rounds: Option<Vec<(Ino, u64)>>,
    failure: Option<Error>,
    commit: Option<CommitNumber>,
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
        store.catalog.await_commit(*sync.commit.get_or_insert(store.catalog.journal().latest()))?;
        sync.failure.map_or(Ok(()), Err)
    }
}
