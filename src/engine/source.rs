//! Plans the requests that the pool asks for, from the cache.

use crate::cache::Cache;
use crate::catalog::{Catalog, Mode};
use crate::format::Ino;
use crate::pool::{Job, Opening, Source, Task};
use crate::sched::{Allowance, Class, Planned, Request, Stream, StreamId, TurnPlanner};
use std::collections::VecDeque;

pub struct Planner<'a> {
    pub cache: &'a mut Cache,
    pub catalog: &'a mut Catalog,
}

impl Planner<'_> {
    /// Widens a read of file data to what its check needs. Every such read passes through here.
    fn add_check(&mut self, request: &mut Request<Job>) {
        if let Job::Fetch(_, check) = &mut request.job {
            *check = self.catalog.plan_check(request.address.span(request.len));
            (request.address, request.len) =
                (check.blocks.start, check.blocks.end - check.blocks.start);
        }
    }
}

impl TurnPlanner for Planner<'_> {
    type Job = Job;

    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Job> {
        if !stream.writes() {
            let (mut requests, reached) = self.cache.read_turn(self.catalog, id, stream, limit);
            requests.iter_mut().for_each(|request| self.add_check(request));
            return (requests, reached);
        }
        let pieces = if *self.catalog.mode() == Mode::Writable { limit.pieces } else { 0 };
        self.cache.write_turn(self.catalog, id, stream, Allowance { pieces, ..limit })
    }
}

impl Source for Planner<'_> {
    fn catalog(&self) -> &Catalog {
        self.catalog
    }

    fn catalog_mut(&mut self) -> &mut Catalog {
        self.catalog
    }

    fn writer_of(&self, ino: Ino) -> Option<StreamId> {
        self.cache.file(ino)?.writer()
    }

    fn serve(
        &mut self,
        task: Task,
        mut opening: Opening,
        queue: &mut VecDeque<Task>,
    ) -> Option<Request<Job>> {
        opening.takes_writes &= *self.catalog.mode() == Mode::Writable;
        match task {
            Task::Fetch { ino, range, purpose } => {
                let mut request =
                    self.cache.serve_want(self.catalog, ino, range, purpose, opening)?;
                self.add_check(&mut request);
                Some(request)
            }
            Task::Verify { blocks, aim, yields } => self.cache.serve_verify(
                self.catalog,
                (blocks, aim, yields),
                opening,
                !queue.is_empty(),
            ),
            Task::WriteBack(ino) => self.cache.write_back(self.catalog, ino, opening, queue),
        }
    }

    fn journal_class(&self) -> Option<Class> {
        let urgency = self.catalog.journal_urgency(self.cache.holds_commit());
        urgency.map(|urgent| if urgent { Class::Interactive } else { Class::Background })
    }

    fn take_tasks(&mut self) -> Vec<(Class, Task)> {
        self.cache.take_tasks()
    }
}
