//! Gives each member its next operation, and takes in what came of it.

use super::Array;
use super::copies::note_worn;
use super::piece::{Bytes, Io, Outcome, Piece, Transfer};
use super::reading::suspect;
use crate::arm::Job;
use crate::base::{DiskAddress, Moment, overlap};
use crate::catalog::{Catalog, Mode};
use crate::device::{Access, BLOCK, diagnosis::Fault};
use crate::roster::{MemberId, Presence, Roster};
use crate::sched::lane::{Claim, Entry};

impl Array {
    /// What the piece comes to now, unless nobody needs it any more.
    fn transfer(
        &mut self,
        id: MemberId,
        entry: &Entry<Piece>,
        roster: &Roster,
        writes: bool,
    ) -> Option<Transfer> {
        Some(match &entry.item {
            Piece::Read(serial, blocks) => {
                let (read, _) = self.reads.get(serial).filter(|(read, _)| read.needs(blocks))?;
                let is_last_copy = read.is_last_copy(&self.members, roster, id, blocks);
                Transfer::Read { memory: self.memory(entry.len), is_last_copy }
            }
            Piece::Write(serial, blocks) => {
                Transfer::Write(self.writes.get(serial)?.0.bytes_of(blocks))
            }
            Piece::Mend(serial, blocks) => {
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
            Piece::Nudge => Transfer::Read { memory: self.memory(BLOCK), is_last_copy: false },
        })
    }

    fn next_entry(&mut self, id: MemberId, now: Moment) -> Option<Entry<Piece>> {
        let member = self.members.get_mut(&id).filter(|member| member.device.is_some())?;
        let extra = |address, len, item| Entry {
            claim: Claim::Interactive,
            access: Access::Read,
            address,
            len,
            item,
        };
        if member.health.wants_test(now) {
            return member
                .in_flight
                .is_empty()
                .then(|| extra(DiskAddress::START, BLOCK, Piece::Test));
        }
        let presence = member.presence(now);
        (presence == Presence::Working || presence == Presence::Missing && member.is_readable(now))
            .then_some(())?;
        let Some(entry) = member.lane.next(self.pacer.pacing(), self.pacer.sweep(id), now) else {
            let disk = &member.lane.costs().disk;
            let is_needed = member.is_called || self.kept_awake.has(id) && member.is_resting(now);
            return (is_needed && member.lane.has_room())
                .then(|| extra(disk.block_to_nudge(now), BLOCK, Piece::Nudge));
        };
        let bytes = entry.address.0..entry.address.0 + entry.len;
        if entry.access == Access::Write
            && member.in_flight.iter().any(|(other, writes)| *writes && overlap(other, &bytes))
        {
            member.lane.push(entry);
            return None;
        }
        Some(entry)
    }

    fn issue(&mut self, id: MemberId, roster: &Roster, writes: bool, now: Moment) -> Option<Io> {
        loop {
            let entry = self.next_entry(id, now)?;
            let Some(transfer) = self.transfer(id, &entry, roster, writes) else {
                self.withdraw(id, entry.item);
                continue;
            };
            let (is_used, is_data) = match &entry.item {
                Piece::Inventory(_) | Piece::Label(..) | Piece::Test => (false, false),
                Piece::Mend(serial, _) => {
                    (!self.copies[serial].is_late, !self.copies[serial].is_late)
                }
                Piece::Write(serial, _) => {
                    (true, matches!(self.writes[serial].0.job, Job::Store { .. }))
                }
                _ => (true, false),
            };
            let member = self.members.get_mut(&id)?;
            member.last_used = if is_used { now } else { member.last_used };
            member.has_new_data |= is_data;
            let (bytes, flight) = (
                entry.address.0..entry.address.0 + entry.len,
                Some(member.lane.issue(&entry, now)),
            );
            let may_wake = std::mem::take(&mut member.is_called) || member.is_resting(now);
            member.woken_at = may_wake.then_some(now);
            member.in_flight.push((bytes.clone(), entry.access == Access::Write));
            member.last_busy = now;
            let (device, leads) =
                (member.device.clone()?, member.lane.costs().disk.is_mechanical());
            return Some(Io {
                member: id,
                device,
                flight,
                piece: entry.item,
                bytes,
                leads,
                transfer,
            });
        }
    }

    /// Erases a member that has left once the labels say so. One that has failed is only let go.
    fn erase_departed(&mut self) -> Option<Io> {
        let labels = &mut self.labels;
        let index = self
            .departed
            .iter()
            .position(|departed| departed.change.is_some_and(|change| labels.reach(change)))?;
        let Some(device) = self.departed[index].device.take() else {
            self.departed.remove(index);
            return None;
        };
        self.departed[index].change = None;
        let member = self.departed[index].member;
        Some(Io {
            member,
            device,
            flight: None,
            piece: Piece::Test,
            bytes: 0..0,
            leads: false,
            transfer: Transfer::Erase,
        })
    }

    /// The next operation of any member, or when to ask again. It changes nothing unless it `writes`.
    pub fn next(&mut self, catalog: &mut Catalog, writes: bool, now: Moment) -> Result<Io, Moment> {
        let may_mend = *catalog.mode() == Mode::Writable;
        self.follow_flash(catalog);
        let is_computing =
            (may_mend && self.begin_copies(catalog, now)) | self.advance_inventories(catalog, now);
        self.labels.advance(catalog, &mut self.members, may_mend, now);
        self.pass_gate(catalog);
        self.labels.advance(catalog, &mut self.members, may_mend, now);
        let Some(roster) = catalog.roster() else { return Err(Moment::NEVER) };
        may_mend.then(|| self.write_index(roster));
        let ids = Vec::from_iter(self.members.keys().copied());
        let io = ids.into_iter().find_map(|id| self.issue(id, roster, writes, now));
        io.or_else(|| self.erase_departed()).ok_or_else(|| {
            let overdue = self
                .members
                .values()
                .filter_map(|member| member.lane.overdue_at())
                .filter(|&due| due > now);
            overdue
                .fold(if is_computing { now + 0.001 } else { self.pacer.next_look() }, Moment::min)
        })
    }

    pub fn has_room(&self) -> bool {
        self.members.values().any(|member| member.lane.has_room())
    }

    /// Whether a member that has room has entries that wait.
    pub fn has_waiting(&self) -> bool {
        self.members
            .values()
            .any(|member| member.lane.has_room() && member.lane.entries().next().is_some())
    }

    pub fn complete(
        &mut self,
        catalog: &mut Catalog,
        io: Io,
        Outcome { fault, sums }: Outcome,
        now: Moment,
    ) -> Option<()> {
        let Io { member: id, device, flight, piece, bytes, transfer, .. } = io;
        let Some(flight) = flight else {
            self.departed.retain(|departed| departed.member != id);
            return None;
        };
        let is_own =
            |own: &std::sync::Arc<dyn crate::device::Device>| std::sync::Arc::ptr_eq(own, &device);
        let Some(member) =
            self.members.get_mut(&id).filter(|member| member.device.as_ref().is_some_and(is_own))
        else {
            self.withdraw(id, piece);
            self.advance_all(catalog, now);
            return None;
        };
        // A wait that the other copy has covered is no reason to admit less.
        let is_covered = member.is_overdue(now) && catalog.meta().copies().0 > 1;
        let is_typical = fault.is_none()
            && !is_covered
            && matches!(piece, Piece::Read(..) | Piece::Write(..) | Piece::Mend(..));
        member.lane.land(flight, is_typical, now);
        if let Some(time) = member.note_answer(now).filter(|_| fault.is_none()) {
            catalog.change_roster(|roster| roster.set_spin_up(id, (time * 1000.0) as u32));
        }
        let index = member.in_flight.iter().position(|io| io.0 == bytes);
        index.into_iter().for_each(|index| _ = member.in_flight.swap_remove(index));
        match (&fault, &piece) {
            (Some(fault), _) => member.health.note_fault(fault, now),
            (None, Piece::Test) => member.health.note_back(now),
            (None, _) => {}
        }
        self.watch(catalog, now);
        match (piece, transfer) {
            (Piece::Read(serial, blocks), Transfer::Read { mut memory, is_last_copy }) => {
                let mut read = self.reads.get_mut(&serial).map(|(read, _)| read);
                read.iter_mut().for_each(|read| read.take(id, &blocks, &mut memory, &sums));
                if let Some(Fault::Unreadable(bad, cause)) = fault {
                    let mut all = blocks
                        .iter()
                        .flat_map(|span| span.start.every(BLOCK).take_while(|&at| at < span.end));
                    let block =
                        all.nth(((bad.0 - bytes.start) / BLOCK) as usize).filter(|_| is_last_copy);
                    let bad = block.map_or(blocks.clone(), |block| vec![block.span(BLOCK)]);
                    let roster = catalog.roster()?;
                    read.iter_mut()
                        .filter(|_| roster.is_flash(id))
                        .for_each(|read| read.spoilt.extend(bad.clone()));
                    if bad
                        .into_iter()
                        .filter(|bad| suspect(&mut self.members, roster, id, bad.clone()))
                        .count()
                        > 0
                    {
                        tracing::warn!(
                            "{} cannot read near byte {}: {cause}; another copy is used",
                            roster.name(id),
                            bytes.start
                        );
                    }
                    read.into_iter()
                        .zip(block)
                        .for_each(|(read, block)| read.refuse(id, block, cause.clone()));
                }
                self.keep_spare(memory);
                self.advance_read(catalog, serial, now);
            }
            (Piece::Write(serial, blocks), _) => {
                self.writes.get_mut(&serial)?.0.take(
                    (id, bytes.start),
                    &blocks,
                    &sums,
                    fault.as_ref(),
                );
                self.advance_write(catalog, serial);
            }
            (Piece::Mend(serial, blocks), transfer) => {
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
                    catalog.change_roster(|roster| roster.note_labelled(id));
                }
                self.labels.take(id, change, fault.is_none());
            }
            (_, Transfer::Read { memory, .. }) => self.keep_spare(memory),
            _ => {}
        }
        Some(())
    }
}
