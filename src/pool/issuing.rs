//! Gives each member its next operation, and takes in what came of it.

use super::copies::note_worn;
use super::destination::{Part, Parts};
use super::piece::{Bytes, Cached, Io, Outcome, Piece, Transfer};
use super::reading::suspect;
use super::{Pool, Source};
use crate::base::{DiskAddress, Moment, overlap};
use crate::catalog::{Catalog, Mode};
use crate::device::{Access, BLOCK, Device, diagnosis::Fault};
use crate::pool_map::{MemberId, PoolMap, Presence};
use crate::sched::{Entry, Priority, Ticket};
use std::{ops::Range, sync::Arc};

impl Pool {
    /// What the piece comes to now, unless nobody needs it any more.
    fn transfer(
        &mut self,
        id: MemberId,
        entry: &Entry<Piece>,
        pool_map: &PoolMap,
        writes: bool,
    ) -> Option<Transfer> {
        Some(match &entry.item {
            Piece::Read(serial, blocks) => {
                let (read, _) =
                    self.reads.get_mut(serial).filter(|(read, _)| read.needs(blocks))?;
                let (is_last_copy, parts) =
                    (read.is_last_copy(&self.members, pool_map, id, blocks), read.lend(blocks));
                self.read_into(parts, is_last_copy)
            }
            Piece::Write(serial, blocks) => {
                Transfer::Write(self.writes.get(serial)?.0.bytes_of(blocks))
            }
            Piece::Resync(serial, blocks) => {
                Transfer::Write(vec![self.copies.get(serial).filter(|_| writes)?.bytes_of(blocks)?])
            }
            Piece::Label(change, label) => {
                self.labels.is_current(*change).then(|| Transfer::Label(label.clone()))?
            }
            Piece::Stage(serial) => {
                Transfer::Write(vec![self.flash.bytes_of(*serial).filter(|_| writes)?])
            }
            Piece::Index(page) | Piece::Inventory(page) => {
                Transfer::Write(vec![writes.then(|| Bytes::Own(page.clone(), 0..page.len()))?])
            }
            Piece::Test => Transfer::Test { writes },
            Piece::Flush => Transfer::Flush,
            Piece::Nudge => {
                self.read_into(vec![Part { blocks: entry.address.span(BLOCK), loan: None }], false)
            }
        })
    }

    fn read_into(&mut self, parts: Vec<Part>, is_last_copy: bool) -> Transfer {
        let scratch = self.memory(Parts::scratch_bytes(&parts));
        Transfer::Read { parts: Parts { parts, scratch }, is_last_copy }
    }

    /// An entry that has not been in the queue.
    pub(super) fn extra(access: Access, address: DiskAddress, item: Piece) -> Entry<Piece> {
        let len = if access == Access::Flush { 0 } else { BLOCK };
        Entry { priority: Priority::Interactive, access, address, len, item }
    }

    /// What the member does next: a test if it is out, an entry of its queue, or a read that keeps it turning.
    fn next_of(
        &mut self,
        id: MemberId,
        source: &mut impl Source,
        now: Moment,
    ) -> Result<(Entry<Piece>, Ticket), Moment> {
        let member =
            Some(&self.members[&id]).filter(|it| it.device.is_some()).ok_or(Moment::NEVER)?;
        let (address, piece) = match member.presence(now) {
            _ if member.health.wants_test(now) && member.in_flight.is_empty() => {
                (DiskAddress::START, Piece::Test)
            }
            _ if member.health.wants_test(now) => return Err(Moment::NEVER),
            Presence::Doubtful => return Err(Moment::NEVER),
            Presence::Missing if !member.is_readable(now) => return Err(Moment::NEVER),
            _ => {
                let is_needed =
                    member.is_called || self.kept_awake.has(id) && member.is_resting(now);
                let address = member.disk.block_to_nudge(now);
                match self.next_entry(id, source, now) {
                    Err(_) if is_needed && self.scheduler.queue(id).has_room() => {
                        (address, Piece::Nudge)
                    }
                    next => return next,
                }
            }
        };
        let entry = Self::extra(Access::Read, address, piece);
        let ticket = self.scheduler.interject(id, &entry, now);
        Ok((entry, ticket))
    }

    fn issue(
        &mut self,
        id: MemberId,
        source: &mut impl Source,
        writes: bool,
        now: Moment,
    ) -> Result<Io, Moment> {
        loop {
            let (entry, ticket) = self.next_of(id, source, now)?;
            let bytes = entry.address.0..entry.address.0 + entry.len;
            let is_written =
                |(other, writes): &(Range<u64>, bool)| *writes && overlap(other, &bytes);
            if entry.access == Access::Write && self.members[&id].in_flight.iter().any(is_written) {
                self.scheduler.cancel(id, ticket, now);
                self.scheduler.push(id, entry);
                return Err(Moment::NEVER);
            }
            let Some(transfer) = self.transfer(id, &entry, source.catalog().pool_map(), writes)
            else {
                self.scheduler.cancel(id, ticket, now);
                self.withdraw(id, entry.item);
                continue;
            };
            let (is_used, is_data) = match &entry.item {
                Piece::Inventory(_) | Piece::Label(..) | Piece::Flush | Piece::Test => {
                    (false, false)
                }
                Piece::Resync(serial, _) => {
                    (!self.copies[serial].is_late, !self.copies[serial].is_late)
                }
                Piece::Write(serial, _) => (true, self.writes[serial].0.job.stores_data()),
                _ => (true, false),
            };
            let member = self.members.get_mut(&id).expect("it has just had its entry");
            member.last_used = if is_used { now } else { member.last_used };
            member.has_new_data |= is_data;
            let may_wake = std::mem::take(&mut member.is_called) || member.is_resting(now);
            member.woken_at = may_wake.then_some(now);
            member.in_flight.push((bytes.clone(), entry.access == Access::Write));
            (member.last_busy, member.overdue_at) = (now, self.scheduler.queue(id).overdue_at());
            let covers =
                if ticket.flushes { std::mem::take(&mut member.cached) } else { Vec::new() };
            let (device, leads) = (
                member.device.clone().ok_or(Moment::NEVER)?,
                member.disk.is_mechanical() && ticket.seeks,
            );
            let (ticket, piece) = (Some(ticket), entry.item);
            return Ok(Io { member: id, device, ticket, covers, piece, bytes, leads, transfer });
        }
    }

    /// Erases a member that has left once the labels say so. One that has failed is only let go.
    fn erase_departed(&mut self, now: Moment) -> Option<Io> {
        for departed in self
            .departed
            .iter_mut()
            .filter(|it| it.in_flight.0 > 0 && it.in_flight.1.is_some_and(|due| due <= now))
        {
            (departed.device, departed.in_flight.0) = (None, 0);
        }
        let labels = &mut self.labels;
        let index = self.departed.iter().position(|it| {
            it.change.is_some_and(|change| labels.reach(change)) && it.in_flight.0 == 0
        })?;
        let Some(device) = self.departed[index].device.take() else {
            self.departed.remove(index);
            return None;
        };
        self.departed[index].change = None;
        let member = self.departed[index].member;
        Some(Io {
            member,
            device,
            ticket: None,
            covers: Vec::new(),
            piece: Piece::Test,
            bytes: 0..0,
            leads: false,
            transfer: Transfer::Erase,
        })
    }

    /// The next operation of any member, or when to ask again. Unless it `writes`, it holds back its own
    /// repairs, copies to flash and write tests.
    pub fn next(
        &mut self,
        source: &mut impl Source,
        writes: bool,
        now: Moment,
    ) -> Result<Io, Moment> {
        let catalog = source.catalog_mut();
        let may_write = *catalog.mode() == Mode::Writable;
        self.watch(catalog, now);
        self.follow_flash(catalog);
        let is_computing =
            (may_write && self.begin_copies(catalog, now)) | self.advance_inventories(catalog, now);
        self.advance_labels(catalog, now);
        may_write.then(|| self.write_index(catalog.pool_map()));
        self.tasks.extend(source.take_tasks());
        self.plan_unasked(source, now);
        loop {
            let (mut until, serial) = (Moment::NEVER, (self.serial, self.is_gating()));
            for id in Vec::from_iter(self.members.keys().copied()) {
                match self.issue(id, source, writes, now) {
                    Ok(io) => return Ok(io),
                    Err(then) => until = until.min(then),
                }
            }
            // One member may have planned work for another that has been asked already.
            if serial != (self.serial, self.is_gating()) {
                self.advance_labels(source.catalog_mut(), now);
                continue;
            }
            let overdue =
                self.members.values().filter_map(|it| it.overdue_at).filter(|&due| due > now);
            let until =
                until.min(if is_computing { now + 0.001 } else { self.scheduler.next_look(now) });
            let until = overdue.fold(until, Moment::min);
            return self.erase_departed(now).ok_or(until);
        }
    }

    /// Begins and ends rounds of labels, and lets the journal go on as far as they allow.
    fn advance_labels(&mut self, catalog: &mut Catalog, now: Moment) {
        let may_write = *catalog.mode() == Mode::Writable;
        self.labels.advance(catalog, (&self.members, &mut self.scheduler), may_write, now);
        self.pass_gate(catalog);
        self.labels.advance(catalog, (&self.members, &mut self.scheduler), may_write, now);
    }

    pub fn has_room(&self) -> bool {
        self.members.keys().any(|&id| self.scheduler.queue(id).has_room())
    }

    /// Whether a member that has room has entries that wait, or writes to flush.
    pub fn has_waiting(&self) -> bool {
        self.members.iter().any(|(&id, member)| {
            let queue = self.scheduler.queue(id);
            queue.has_room() && (queue.entries().next().is_some() || !member.cached.is_empty())
        })
    }

    /// These pieces of writes are durable on the member, except as the `fault` says. Without a flush they
    /// are asked for again.
    fn end_cached(
        &mut self,
        catalog: &mut Catalog,
        id: MemberId,
        pieces: Vec<Cached>,
        (is_flushed, fault): (bool, Option<&Fault>),
    ) {
        for Cached { serial, bytes, blocks, sums } in pieces {
            match self.writes.get_mut(&serial) {
                Some((write, _)) if is_flushed => {
                    write.take((id, bytes.start), &blocks, &sums, fault)
                }
                Some((write, _)) => write.withdraw(id, &blocks),
                None => {}
            }
            self.advance_write(catalog, serial);
        }
    }

    pub fn complete(
        &mut self,
        catalog: &mut Catalog,
        io: Io,
        Outcome { fault, is_flushed, sums }: Outcome,
        now: Moment,
    ) {
        let Io { member: id, device, ticket, covers, piece, bytes, transfer, .. } = io;
        let Some(ticket) = ticket else {
            return self.departed.retain(|departed| departed.member != id);
        };
        let is_own = |own: &Option<Arc<dyn Device>>| {
            own.as_ref().is_some_and(|own| Arc::ptr_eq(own, &device))
        };
        let Some(member) = self.members.get_mut(&id).filter(|member| is_own(&member.device)) else {
            self.departed
                .iter_mut()
                .filter(|it| is_own(&it.device))
                .for_each(|it| it.in_flight.0 -= 1);
            self.end_cached(catalog, id, covers, (false, None));
            self.withdraw(id, piece);
            return self.advance_all(catalog, now);
        };
        member.health.watch(self.scheduler.queue(id).busy_since(), now);
        // A wait that the other copy has covered is no reason to admit less.
        let is_covered = member.is_overdue(now) && catalog.meta().copies().0 > 1;
        let is_typical = fault.is_none()
            && !is_covered
            && matches!(
                piece,
                Piece::Read(..) | Piece::Write(..) | Piece::Resync(..) | Piece::Nudge
            );
        self.scheduler.land(id, ticket, is_typical, now);
        member.overdue_at = self.scheduler.queue(id).overdue_at();
        if let Some(time) = member.note_answer(now).filter(|_| fault.is_none()) {
            catalog.change_pool_map(|pool_map| pool_map.note_spin_up(id, (time * 1000.0) as u32));
        }
        let index = member.in_flight.iter().position(|io| io.0 == bytes);
        index.into_iter().for_each(|index| _ = member.in_flight.swap_remove(index));
        match (&fault, &piece) {
            (Some(fault), _) => member.health.note_fault(fault, now),
            (None, Piece::Test) => member.health.note_back(now),
            (None, _) => {}
        }
        // A member that was out or silent may have lost its cache meanwhile.
        let is_flushed = is_flushed && member.health.can_write();
        self.watch(catalog, now);
        self.end_cached(catalog, id, covers, (is_flushed, None));
        match (piece, transfer) {
            (Piece::Read(serial, blocks), Transfer::Read { mut parts, is_last_copy }) => {
                let mut read = self.reads.get_mut(&serial).map(|(read, _)| read);
                read.iter_mut().for_each(|read| read.take(id, &mut parts, &sums));
                if let Some(Fault::Unreadable(bad, cause)) = fault {
                    let mut all = blocks
                        .iter()
                        .flat_map(|span| span.start.every(BLOCK).take_while(|&at| at < span.end));
                    let block =
                        all.nth(((bad.0 - bytes.start) / BLOCK) as usize).filter(|_| is_last_copy);
                    let bad = block.map_or(blocks.clone(), |block| vec![block.span(BLOCK)]);
                    let pool_map = catalog.pool_map();
                    read.iter_mut()
                        .filter(|_| pool_map.is_flash(id))
                        .for_each(|read| read.spoilt.extend(bad.clone()));
                    if bad
                        .into_iter()
                        .filter(|bad| suspect(&mut self.members, pool_map, id, bad.clone()))
                        .count()
                        > 0
                    {
                        tracing::warn!(
                            "{} cannot read near byte {}: {cause}; another copy is used",
                            pool_map.name(id),
                            bytes.start
                        );
                    }
                    read.into_iter()
                        .zip(block)
                        .for_each(|(read, block)| read.refuse(id, block, cause.clone()));
                }
                self.keep_spare(parts.scratch);
                self.advance_read(catalog, serial, now);
            }
            (Piece::Write(serial, blocks), transfer) => {
                drop(transfer);
                #[cfg(test)]
                let is_flushed = is_flushed || self.skips_flushes && fault.is_none();
                let piece = Cached { serial, bytes, blocks, sums };
                match self
                    .members
                    .get_mut(&id)
                    .filter(|it| !is_flushed && fault.is_none() && it.health.can_write())
                {
                    Some(member) => member.cached.push(piece),
                    None => self.end_cached(catalog, id, vec![piece], (is_flushed, fault.as_ref())),
                }
                self.pass_gate(catalog);
            }
            (Piece::Resync(serial, blocks), transfer) => {
                drop(transfer);
                self.note_copied(catalog, serial, &blocks, fault.as_ref());
                self.end_copy_piece(serial);
            }
            (Piece::Stage(serial), transfer) => {
                drop(transfer);
                self.end_staging(serial, fault.is_none());
                note_worn(catalog, id, fault.as_ref());
            }
            (Piece::Inventory(_), _) => {
                self.end_inventory_write(id, fault.is_none());
                note_worn(catalog, id, fault.as_ref());
            }
            (Piece::Label(change, _), _) => {
                if fault.is_none() && self.labels.is_current(change) {
                    catalog.change_pool_map(|pool_map| pool_map.note_labelled(id));
                }
                self.labels.take(id, change, fault.is_none());
            }
            (_, Transfer::Read { parts, .. }) => self.keep_spare(parts.scratch),
            _ => {}
        }
    }
}
