//! Plans requests at the moment when a member can take them, so that they are as long and as few as can be.

use super::{Job, Opening, Pool, Source, Task, flash_index::FlashIndex};
use super::{members::Members, piece::Piece};
use crate::base::{DiskAddress, Moment};
use crate::catalog::Catalog;
use crate::device::{Access, BLOCK};
use crate::meta::extents;
use crate::pool_map::{MemberId, Presence};
use crate::sched::{
    Allowance, Class, Decision, Entry, Order, Planned, Priority, Scheduler, Stream, StreamId,
    Ticket, TurnPlanner,
};

/// Plans no writes unless some member `takes_writes`.
struct Turns<'a, S> {
    source: &'a mut S,
    takes_writes: bool,
}

impl<S: Source> TurnPlanner for Turns<'_, S> {
    type Job = Job;

    fn turn(&mut self, id: StreamId, stream: &Stream, limit: Allowance) -> Planned<Job> {
        let pieces = if stream.writes() && !self.takes_writes { 0 } else { limit.pieces };
        self.source.turn(id, stream, Allowance { pieces, ..limit })
    }
}

/// A member that asks for ordinary work. Each disk plans its own, so that none waits for another.
struct Asker<'a> {
    id: MemberId,
    flash: &'a FlashIndex,
    /// The hard disks that are busy, and whose reads it may take over: each with where its head will be.
    busy: Vec<(MemberId, DiskAddress)>,
    /// A shorter read is not worth a seek if another disk needs none for it.
    least_bytes: u64,
}

impl<'a> Asker<'a> {
    fn new(
        id: MemberId,
        (members, scheduler): (&Members, &Scheduler<Piece>),
        flash: &'a FlashIndex,
        now: Moment,
    ) -> Self {
        let may_help = members[&id].may_help(now);
        let queues = members.keys().take_while(|_| may_help).map(|&it| (it, scheduler.queue(it)));
        let busy = queues.filter(|(_, queue)| queue.disk().is_mechanical() && !queue.has_room());
        let busy = busy.map(|(other, queue)| (other, queue.head())).collect();
        Self { id, flash, busy, least_bytes: members[&id].least_help_bytes() }
    }

    /// Whether the task's next request is likely to go to it, or to no member that works.
    fn takes(&self, catalog: &Catalog, task: &Task) -> bool {
        catalog.pool_map().members().len() == 1 || self.is_next_for(catalog, task).unwrap_or(true)
    }

    fn is_next_for(&self, catalog: &Catalog, task: &Task) -> Option<bool> {
        let (pool_map, is_fetch) = (catalog.pool_map(), matches!(task, Task::Fetch { .. }));
        let blocks = match task {
            Task::Fetch { ino, range, .. } => {
                extents::clipped(catalog.extents(*ino), range.clone()).next()?.blocks()
            }
            Task::Verify { blocks, .. } => blocks.clone(),
            Task::WriteBack(ino) => {
                (catalog.extents(*ino).last()?.blocks().end - BLOCK).span(BLOCK)
            }
        };
        let (block, works) =
            (blocks.start.span(BLOCK), |id| pool_map.presence(id) == Presence::Working);
        if is_fetch
            && let Some(piece) = self.flash.readable(pool_map, block.clone()).find(|it| works(it.1))
        {
            return Some(piece.1 == self.id);
        }
        let span = pool_map.regions().spans(block).next()?;
        let first = span.legs.iter().find(|leg| works(leg.member))?;
        let is_worth_it = |&(id, head): &(MemberId, DiskAddress)| {
            id == first.member
                && (head.0 != span.on(first).start || blocks.end - blocks.start >= self.least_bytes)
        };
        let helps = is_fetch
            && span.region.columns.len() == 1
            && self.busy.iter().any(is_worth_it)
            && pool_map.current(&span).any(|leg| leg.member == self.id);
        Some(first.member == self.id || helps)
    }
}

impl Pool {
    fn takes_writes(&self) -> bool {
        self.members.values().any(|member| member.device.is_some() && member.health.can_write())
    }

    /// Plans the turns that no one disk's queue calls for: those of striped streams, and of streams
    /// whose disk is stuck.
    pub(super) fn plan_unasked(&mut self, source: &mut impl Source, now: Moment) {
        let takes_writes = self.takes_writes();
        for order in self.scheduler.plan(&mut Turns { source, takes_writes }, now) {
            self.submit(source.catalog_mut(), order, None, now);
        }
    }

    /// Plans one ordinary request for the member, and says whether there was one.
    fn plan_task(
        &mut self,
        id: MemberId,
        source: &mut impl Source,
        (class, max_bytes): (Class, u64),
        now: Moment,
    ) -> bool {
        // What flash plans may go to a disk as well.
        let is_flash = source.catalog().pool_map().is_flash(id);
        let max_bytes =
            if is_flash { max_bytes.max(self.disk.efficient_bytes()) } else { max_bytes };
        let opening = Opening { class, max_bytes, takes_writes: self.takes_writes(), backlog: 0 };
        let asker = Asker::new(id, (&self.members, &self.scheduler), &self.flash.index, now);
        let chosen = |catalog: &Catalog, task: &Task| asker.takes(catalog, task);
        let Some(request) =
            self.tasks.serve(source, (opening, self.scheduler.queue(id).head()), chosen)
        else {
            return false;
        };
        // A file's writes are recorded in order, so its stream waits for an ordinary one too.
        let writer = match &request.job {
            Job::Store { parts, .. } if class != Class::Interactive => {
                parts.iter().find_map(|part| source.writer_of(part.0))
            }
            _ => None,
        };
        let needed = writer.map(|id| now + self.scheduler.stream(id).workahead(now));
        let priority = needed.map_or(Priority::of(class), Priority::Start);
        self.submit(source.catalog_mut(), Order { request, priority, stream: None }, Some(id), now);
        true
    }

    /// The member's next entry, or when to ask again.
    pub(super) fn next_entry(
        &mut self,
        id: MemberId,
        source: &mut impl Source,
        now: Moment,
    ) -> Result<(Entry<Piece>, Ticket), Moment> {
        if !self.scheduler.queue(id).has_room() {
            return Err(Moment::NEVER);
        }
        // A task that has no request yet may have queued one that it waits for, so each class gets a second try.
        let (takes_writes, mut failures) = (self.takes_writes(), [0; 3]);
        loop {
            let asker = Asker::new(id, (&self.members, &self.scheduler), &self.flash.index, now);
            let has_tasks = [Class::Start, Class::Interactive, Class::Background].map(|class| {
                let chosen = |task: &Task| asker.takes(source.catalog(), task);
                failures[class as usize] < 2
                    && (takes_writes && source.journal_class() == Some(class)
                        || self.tasks.has_any(class, chosen))
            });
            match self.scheduler.next(id, has_tasks, now) {
                Decision::Issue(entry, ticket) => return Ok((entry, ticket)),
                Decision::Flush(ticket) => {
                    return Ok((
                        Self::extra(Access::Flush, Default::default(), Piece::Flush),
                        ticket,
                    ));
                }
                Decision::Wait(until) => return Err(until),
                Decision::Plan(class, max_bytes) => {
                    failures[class as usize] +=
                        u8::from(!self.plan_task(id, source, (class, max_bytes), now));
                }
                Decision::Turns => {
                    for order in
                        self.scheduler.plan_turns(id, &mut Turns { source, takes_writes }, now)
                    {
                        self.submit(source.catalog_mut(), order, None, now);
                    }
                }
            }
        }
    }
}
