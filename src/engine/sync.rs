//! Makes data and metadata durable.

use super::Engine;
use crate::base::{Error, Result};
use crate::format::Ino;
use crate::sched::Class;
use crate::space::CommitNumber;

/// The state of a sync of one file, or of all.
#[derive(Default)]
pub struct Sync {
    rounds: Option<Vec<(Ino, u64)>>,
    failure: Option<Error>,
    commit: Option<CommitNumber>,
}

impl Sync {
    /// Makes durable all metadata, and all data that was written to `only`, or to any file.
    pub fn advance(&mut self, engine: &mut Engine, only: Option<Ino>) -> Result<()> {
        let now = engine.now();
        let Engine { catalog, cache, pool, .. } = engine;
        if self.rounds.is_none() && only.is_some_and(|ino| cache.is_quick_to_write(ino)) {
            pool.scheduler_mut().note_sync(now);
        }
        let rounds = self.rounds.get_or_insert_with(|| match only {
            // The kernel holds up the file's recorder for as long as this takes.
            Some(ino) if cache.file(ino).is_some_and(|file| file.writer().is_some()) => {
                vec![(ino, cache.flush(ino, Class::Interactive))]
            }
            Some(ino) => vec![(ino, cache.flush_for_waiter(ino))],
            None => {
                let needy =
                    cache.files_where(|file| file.pending_bytes() > 0 || file.has_lost_data());
                needy.into_iter().map(|ino| (ino, cache.flush(ino, Class::Background))).collect()
            }
        });
        // One file's failure must not keep the others from being committed.
        while let Some(&(ino, round)) = rounds.last() {
            match cache.await_round(catalog, ino, round) {
                Err(Error::Blocked) => return Err(Error::Blocked),
                result => self.failure = self.failure.or(result.err()),
            }
            rounds.pop();
        }
        catalog.await_commit(*self.commit.get_or_insert(catalog.journal().latest()))?;
        self.failure.map_or(Ok(()), Err)
    }
}
