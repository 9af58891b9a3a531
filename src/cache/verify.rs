//! Reads that are made for their sums alone: to examine a run, to scrub, or to give data its sums.

use super::Cache;
use crate::base::DiskAddress;
use crate::buffers::{Account, LARGEST_FRAME};
use crate::catalog::Catalog;
use crate::device::{Access, BLOCK, block_floor, diagnosis::Fault};
use crate::format::{BlockSum, Run};
use crate::meta::check::Check;
use crate::pool::{Aim, Job, Opening, Task};
use crate::sched::{Class, Request};
use std::ops::Range;

/// A scrub takes one turn in so many more, where copies wait too.
const SCRUB_YIELDS: u32 = 3;
const TRIMS_AT_ONCE: usize = 64;

impl Cache {
    /// Has the run read for its details, unless that is under way.
    pub(super) fn examine(&mut self, run: Run, class: Class) {
        if self.examining.insert(run.start) {
            let task = Task::Verify { blocks: run.start.span(BLOCK), aim: Aim::Examine, yields: 0 };
            self.tasks.push((class, task));
        }
    }

    /// Frees some leftovers. Says whether there is more to do that needs no I/O.
    pub fn trim_leftovers(&mut self, catalog: &mut Catalog) -> bool {
        for _ in 0..TRIMS_AT_ONCE {
            match catalog.trim_leftovers() {
                Ok(true) => continue,
                Ok(false) => {}
                Err(run) => self.examine(run, Class::Background),
            }
            return false;
        }
        true
    }

    /// Has the start of the blocks read. See [`Self::take_scrubbed`].
    pub fn scrub(&mut self, blocks: Range<DiskAddress>, aim: Aim) {
        self.tasks.push((Class::Background, Task::Verify { blocks, aim, yields: SCRUB_YIELDS }));
    }

    /// How far the read for [`Self::scrub`] has come, once it has ended.
    pub fn take_scrubbed(&mut self) -> Option<DiskAddress> {
        self.scrubbed.take()
    }

    pub fn serve_verify(
        &mut self,
        catalog: &mut Catalog,
        (blocks, aim, yields): (Range<DiskAddress>, Aim, u32),
        Opening { class, max_bytes, .. }: Opening,
        others_wait: bool,
    ) -> Option<Request<Job>> {
        let most = block_floor(max_bytes.min(self.pool.limit(Account::Cache) / 4)).max(BLOCK);
        let (goal, mut len, mut buffers) = (most.min(blocks.end - blocks.start), 0, Vec::new());
        if yields == 0 || !others_wait {
            self.make_cache_room(goal);
            while len < goal
                && let Some(buffer) =
                    self.pool.take(Account::Cache, (goal - len).min(LARGEST_FRAME))
            {
                len += buffer.len() as u64;
                buffers.push(buffer);
            }
        }
        if len == 0 {
            self.tasks
                .push((class, Task::Verify { blocks, aim, yields: yields.saturating_sub(1) }));
            return None;
        }
        let mut check = catalog.plan_check(blocks.start.span(len));
        if let Aim::Seal(sealing) = &aim {
            let last =
                sealing.pieces.iter().find(|(piece, _)| piece.contains(&(check.wanted.end - 1)));
            check.blocks.end = last.map_or(check.blocks.end, |(piece, _)| piece.end);
        }
        let Range { start: address, end } = check.blocks;
        Some(Request {
            access: Access::Read,
            address,
            len: end - address,
            job: Job::Verify(aim, buffers, check),
        })
    }

    pub fn verified(
        &mut self,
        catalog: &mut Catalog,
        aim: Aim,
        check: &Check,
        sums: &[BlockSum],
        fault: Option<&Fault>,
    ) {
        let reached = match fault {
            None | Some(Fault::Absent) => check.blocks.end,
            Some(Fault::Unreadable(block, _)) => (*block + BLOCK).max(check.wanted.start),
            Some(_) => check.wanted.start,
        };
        match aim {
            Aim::Examine => {
                self.examining.remove(&check.wanted.start);
                self.resume_overwrites();
            }
            Aim::Scrub => self.scrubbed = Some(reached),
            Aim::Seal(sealing) => {
                catalog.seal(&sealing, check.blocks.start, sums);
                self.scrubbed = Some(reached);
            }
        }
    }
}
