//! The ordinary work that waits for a device, and where its operations come from.

use super::job::{Aim, Job, Purpose};
use crate::base::DiskAddress;
use crate::catalog::Catalog;
use crate::device::Access;
use crate::format::Ino;
use crate::sched::{Class, Request, StreamId, TurnPlanner};
use std::{collections::VecDeque, ops::Range};

pub enum Task {
    Fetch {
        ino: Ino,
        range: Range<u64>,
        purpose: Purpose,
    },
    WriteBack(Ino),
    /// One read of the start of the blocks. It lets other tasks go first `yields` more times.
    Verify {
        blocks: Range<DiskAddress>,
        aim: Aim,
        yields: u32,
    },
}

/// What a device may do next.
#[derive(Clone, Copy)]
pub struct Opening {
    pub class: Class,
    pub max_bytes: u64,
    pub takes_writes: bool,
    /// How many tasks of any class wait behind it.
    pub backlog: usize,
}

/// Turns streams and tasks into requests.
pub trait Source: TurnPlanner<Job = Job> {
    fn catalog(&self) -> &Catalog;
    fn catalog_mut(&mut self) -> &mut Catalog;
    /// The stream that records the file.
    fn writer_of(&self, ino: Ino) -> Option<StreamId>;
    /// One operation for a task. It may take more tasks from the `queue`, and put its own rest back.
    fn serve(
        &mut self,
        task: Task,
        opening: Opening,
        queue: &mut VecDeque<Task>,
    ) -> Option<Request<Job>>;
    /// The class of the journal's next operation, if it has one.
    fn journal_class(&self) -> Option<Class>;
    /// Tasks that have come up since the last call.
    fn take_tasks(&mut self) -> Vec<(Class, Task)>;
}

/// One queue for each class that lives on slack. A task gets one operation, and goes to the back.
#[derive(Default)]
pub struct Tasks {
    tasks: [VecDeque<Task>; 3],
    /// The last background operation was the journal's.
    journal_went_last: bool,
    /// The journal's next write has let a read go first.
    journal_has_yielded: bool,
}

pub fn queue_of(class: Class) -> usize {
    match class {
        Class::Interactive => 0,
        Class::Start => 2,
        Class::Background | Class::Stream => 1,
    }
}

impl Tasks {
    pub fn lengths(&self) -> [usize; 3] {
        self.tasks.each_ref().map(VecDeque::len)
    }

    pub fn extend(&mut self, tasks: Vec<(Class, Task)>) {
        tasks.into_iter().for_each(|(class, task)| self.tasks[queue_of(class)].push_back(task));
    }

    /// Whether a task of that class waits which is `chosen`.
    pub fn has_any(&self, class: Class, chosen: impl Fn(&Task) -> bool) -> bool {
        self.tasks[queue_of(class)].iter().any(chosen)
    }

    fn journal(
        &mut self,
        source: &mut impl Source,
        opening: Opening,
        head: DiskAddress,
    ) -> Option<Request<Job>> {
        (opening.takes_writes && source.journal_class() == Some(opening.class)).then_some(())?;
        let write = source.catalog_mut().next_journal_write(opening.max_bytes, head)?;
        let (address, len) = (write.address, write.bytes().len() as u64);
        (self.journal_went_last, self.journal_has_yielded) = (true, false);
        Some(Request { access: Access::Write, address, len, job: Job::Journal(write) })
    }

    /// The journal's next write, or a request for the first task that is `chosen` and can have one. `head` is
    /// where the disk's last transfer ended.
    pub fn serve(
        &mut self,
        source: &mut impl Source,
        (opening, head): (Opening, DiskAddress),
        chosen: impl Fn(&Catalog, &Task) -> bool,
    ) -> Option<Request<Job>> {
        let queue = queue_of(opening.class);
        let yields = match opening.class {
            // A checkpoint takes turns with the other background work.
            Class::Background => {
                std::mem::take(&mut self.journal_went_last) && !self.tasks[queue].is_empty()
            }
            // A commit's flushes may take far longer than a small read.
            class => {
                matches!(self.tasks[queue].front(), Some(Task::Fetch { .. }))
                    && source.journal_class() == Some(class)
                    && !std::mem::replace(&mut self.journal_has_yielded, true)
            }
        };
        if !yields && let Some(request) = self.journal(source, opening, head) {
            return Some(request);
        }
        for _ in 0..self.tasks[queue].len() {
            let task = self.tasks[queue].pop_front()?;
            if !chosen(source.catalog(), &task) {
                self.tasks[queue].push_back(task);
                continue;
            }
            let opening = Opening { backlog: self.lengths().iter().sum(), ..opening };
            let request = source.serve(task, opening, &mut self.tasks[queue]);
            self.extend(source.take_tasks());
            if request.is_some() {
                return request;
            }
        }
        self.journal(source, opening, head)
    }
}
