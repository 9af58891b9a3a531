//! Drives the array of a volume of several disks, and makes a volume of one device such a one.

use super::Engine;
use super::disks::{Disks, Io, Next};
use super::source::Planner;
use crate::arm::Job;
use crate::array::{Array, Ended, Order};
use crate::base::{Error, Result, Seconds, ensure};
use crate::buffers::Pool;
use crate::catalog::Mode;
use crate::device::Device;
use crate::model::Demand;
use crate::roster::{Member, MemberId, Presence, Roster, Shelf};
use crate::sched::lane::Claim;
use crate::sched::{StreamId, Timetable};
use std::{collections::BTreeMap, sync::Arc};

/// A recorder moves to other disks when its own have room for less of it than this.
const ROOM_AHEAD: Seconds = 10.0;

impl Engine {
    /// Applies what has ended, and says whether anything had.
    pub(super) fn take_in_ended(&mut self) -> bool {
        let failure =
            self.disks.array().zip(self.catalog.roster()).and_then(|(it, r)| it.last_failure(r));
        self.catalog.note_member_failure(failure);
        let ended = self.disks.array_mut().map_or(Vec::new(), Array::take_ended);
        let has_any = !ended.is_empty();
        for Ended { verdict, stream, absent } in ended {
            self.apply(verdict, absent.into_iter().collect(), true);
            self.disks
                .array_mut()
                .into_iter()
                .zip(stream)
                .for_each(|(array, id)| array.pacer_mut().complete(id));
        }
        self.has_news |= has_any | self.disks.array_mut().is_some_and(Array::take_news);
        has_any
    }

    /// A file's writes are recorded in order, so its stream waits for an ordinary one too.
    fn raise_claim(&self, (request, claim, stream): Order) -> Order {
        let writer = match &request.job {
            Job::Store { parts, .. } if stream.is_none() => {
                parts.iter().find_map(|part| self.cache.file(part.0)?.writer())
            }
            _ => None,
        };
        let deadline =
            self.disks.array().zip(writer).map(|(array, id)| array.pacer().deadline(id, self.now));
        (request, deadline.map_or(claim, Claim::Start), stream)
    }

    pub(super) fn next_of_several(&mut self, writes: bool) -> Option<Next> {
        loop {
            let &mut Self { ref mut catalog, ref mut cache, ref mut disks, now, .. } = self;
            self.is_refused = false;
            let array = disks.array_mut()?;
            array.watch(catalog, now);
            array.enqueue(cache.take_tasks());
            for order in array.plan(&mut Planner { cache, catalog }, now) {
                let order = self.raise_claim(order);
                self.disks.array_mut()?.submit(&mut self.catalog, order, now);
            }
            let next = self.disks.array_mut()?.next(&mut self.catalog, writes, now);
            match (self.take_in_ended(), next) {
                (_, Ok(io)) => return Some(Next::Run(Io::Member(io))),
                // What fails at once, and is tried again, must not keep the lock.
                (true, Err(until)) if self.is_refused => {
                    return Some(Next::Sleep(until.min(now + 0.01)));
                }
                (true, Err(_)) => {}
                (false, Err(until)) => return Some(Next::Sleep(until)),
            }
        }
    }

    /// Whether the recording had better move, and whether it must.
    fn is_misplaced(&self, id: StreamId, shelf: &Shelf) -> Option<bool> {
        let (roster, space) = (self.catalog.roster()?, self.catalog.space());
        let is_open = |id: MemberId| roster.members().get(&id).is_some_and(Member::is_open);
        let is_lost = |column: &Vec<MemberId>| !column.iter().copied().any(is_open);
        let is_leaving = |id: MemberId| !is_open(id) && roster.presence(id) != Presence::Missing;
        let ahead = (self.stream(id).demand.bytes_s * ROOM_AHEAD) as u64;
        let must = shelf.columns.iter().any(is_lost) || shelf.members().any(is_leaving);
        let is_short =
            shelf.columns[0].len() < usize::from(shelf.copies) || !shelf.members().all(is_open);
        (must || is_short || !space.has_room_on(shelf, ahead)).then_some(must)
    }

    /// Tells the cache where a writer was admitted.
    pub(super) fn share_shelf(&mut self, id: StreamId) {
        if let Some(array) = self.disks.array() {
            self.cache.set_shelf(id, array.pacer().shelf(id).cloned());
        }
    }

    /// See [`crate::sched::pacer::Pacer::restate`].
    pub fn restate(&mut self, id: StreamId, demand: Demand) {
        self.disks
            .array_mut()
            .into_iter()
            .zip([demand])
            .for_each(|(array, demand)| array.pacer_mut().restate(id, demand));
        self.share_shelf(id);
    }

    /// Tells each owner what the others know of the members.
    pub fn follow_members(&mut self) -> Option<()> {
        let array = self.disks.array_mut()?;
        array.follow(&mut self.catalog, self.now);
        if array.take_news_of_return() {
            self.cache.forget_damage();
            self.catalog.restate_superblock();
        }
        let busy = array.pacer().pacing().disks.iter().map(|(&id, terms)| (id, terms.share));
        self.catalog.set_busy(busy.collect());
        let (used, roster) = (self.catalog.space().use_of_members().0, self.catalog.roster()?);
        let open = self.catalog.space().open_bytes()?;
        let fullness = |(&id, member): (&MemberId, &Member)| {
            let is_full = open.get(&id).is_none_or(|&bytes| bytes < roster.raw_bytes() / 2048);
            (
                id,
                if is_full {
                    1.0
                } else {
                    *used.get(&id).unwrap_or(&0) as f64 / member.bytes as f64
                },
            )
        };
        array
            .pacer_mut()
            .set_fullness(roster.members().iter().map(fullness).collect::<BTreeMap<_, _>>());

        let pacer = self.disks.array()?.pacer();
        let writers =
            pacer.ids().filter_map(|id| Some((id, self.is_misplaced(id, pacer.shelf(id)?)?)));
        // One at a time, since each costs an admission.
        let misplaced: Vec<_> = writers.collect();
        if let Some(&(id, must)) =
            misplaced.get((self.now.0 / super::TICK) as usize % misplaced.len().max(1))
        {
            self.disks.array_mut()?.pacer_mut().move_writer(id, must);
            self.share_shelf(id);
        }
        self.disks.array_mut()?.pacer_mut().review(self.now);
        Some(())
    }

    /// Makes the one `device`, which is at `path`, a member. Blocks until it is at rest, and returns
    /// the generation for [`crate::catalog::Catalog::await_superblock`].
    pub fn become_array(&mut self, device: Arc<dyn Device>, path: &[u8]) -> Result<u64> {
        let Disks::One(arm) = &mut self.disks else { return Ok(0) };
        let is_sound = *self.catalog.mode() == Mode::Writable && arm.health().can_write();
        arm.drain(is_sound);
        ensure(is_sound, Error::Io)?;
        self.needs_scheduling = true;
        ensure(arm.is_drained(), Error::Blocked)?;

        let superblock = self.catalog.superblock();
        let member = Member::new(superblock.volume_bytes, superblock.timing.clone(), path);
        let roster = Roster::of_single(superblock.uuid, member);
        let memory_bytes = Pool::admission_bytes(self.cache.pool().bytes);
        let mut array =
            Array::new(&roster, [(0, device)].into(), memory_bytes, self.catalog.limits().outage);
        let (streams, ended, planned) = arm.scheduler_mut().hand_over();
        std::mem::swap(array.queues(), arm.queues());
        array.pacer_mut().inherit(streams, &ended);
        let generation = self.catalog.take_roster(roster);
        for (id, request) in planned {
            let claim = Claim::Turn(self.now + array.pacer().stream(id).workahead(self.now));
            array.submit(&mut self.catalog, (request, claim, Some(id)), self.now);
        }
        self.cache.set_disk(array.disk().clone());
        self.disks = Disks::Several(Box::new(array));
        Ok(generation)
    }
}
