//! The ordinary work that waits for a device, and where its operations come from.

use super::io::{Aim, Job, Purpose};
use crate::base::DiskAddress;
use crate::catalog::journal::Operation;
use crate::device::Access;
use crate::format::Ino;
use crate::sched::{Allowance, Class, Planned, Request, Stream, StreamId, Work};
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

/// Turns streams, tasks and commits into device operations.
pub trait Source {
    /// See [`Work::turn`].
    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Job>;
    /// One operation for a task. It may take more tasks from the `queue`, and put its own rest back.
    fn serve(
        &mut self,
        task: Task,
        opening: Opening,
        queue: &mut VecDeque<Task>,
    ) -> Option<Request<Job>>;
    /// The class of the journal's next operation, if it has one.
    fn journal_class(&self) -> Option<Class>;
    fn journal_operation(
        &mut self,
        max_bytes: u64,
        head: DiskAddress,
        data_is_flushed: bool,
    ) -> Option<Operation>;
    /// Tasks that have come up since the last call.
    fn take_tasks(&mut self) -> Vec<(Class, Task)>;
}

/// One queue for each class that lives on slack. A task gets one operation, and goes to the back.
#[derive(Default)]
pub struct Queues {
    tasks: [VecDeque<Task>; 3],
    /// The last background operation was the journal's.
    journal_went_last: bool,
}

pub fn queue_of(class: Class) -> usize {
    match class {
        Class::Interactive => 0,
        Class::Start => 2,
        Class::Background | Class::Stream => 1,
    }
}

impl Queues {
    pub fn lengths(&self) -> [usize; 3] {
        self.tasks.each_ref().map(VecDeque::len)
    }

    pub fn extend(&mut self, tasks: Vec<(Class, Task)>) {
        tasks.into_iter().for_each(|(class, task)| self.tasks[queue_of(class)].push_back(task));
    }
}

/// All that the scheduler can choose from.
pub struct Choices<'a, S> {
    pub source: &'a mut S,
    pub queues: &'a mut Queues,
    pub takes_writes: bool,
    pub data_is_flushed: bool,
}

impl<S: Source> Choices<'_, S> {
    fn journal_is_waiting(&self, class: Class) -> bool {
        self.takes_writes && self.source.journal_class() == Some(class)
    }

    pub fn journal(
        &mut self,
        class: Class,
        max_bytes: u64,
        head: DiskAddress,
    ) -> Option<Request<Job>> {
        self.journal_is_waiting(class).then_some(())?;
        let operation = self.source.journal_operation(max_bytes, head, self.data_is_flushed)?;
        let (access, address, len) = match &operation {
            Operation::Write(write) => (Access::Write, write.address, write.bytes().len() as u64),
            Operation::Flush => (Access::Flush, DiskAddress::START, 0),
        };
        self.queues.journal_went_last = true;
        Some(Request { access, address, len, job: Job::Journal(operation) })
    }
}

impl<S: Source> Work for Choices<'_, S> {
    type Job = Job;

    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Job> {
        let pieces = if stream.writes() && !self.takes_writes { 0 } else { limit.pieces };
        self.source.turn(id, stream, Allowance { pieces, ..limit })
    }

    fn is_waiting(&self, class: Class) -> bool {
        !self.queues.tasks[queue_of(class)].is_empty() || self.journal_is_waiting(class)
    }

    fn ordinary(
        &mut self,
        class: Class,
        max_bytes: u64,
        head: DiskAddress,
    ) -> Option<Request<Job>> {
        // A checkpoint takes turns with the other background work.
        let queue = queue_of(class);
        let yields = class == Class::Background
            && std::mem::take(&mut self.queues.journal_went_last)
            && !self.queues.tasks[queue].is_empty();
        if !yields && let Some(request) = self.journal(class, max_bytes, head) {
            return Some(request);
        }
        for _ in 0..self.queues.tasks[queue].len() {
            let task = self.queues.tasks[queue].pop_front()?;
            let (backlog, takes_writes) = (self.queues.lengths().iter().sum(), self.takes_writes);
            let opening = Opening { class, max_bytes, takes_writes, backlog };
            let request = self.source.serve(task, opening, &mut self.queues.tasks[queue]);
            self.queues.extend(self.source.take_tasks());
            if request.is_some() {
                return request;
            }
        }
        self.journal(class, max_bytes, head)
    }

    fn flush(&mut self) -> Job {
        Job::Flush
    }
}
