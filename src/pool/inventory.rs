//! Writes an inventory to each member: the whole tree, with the sums of the data that lies there.
//!
//! An inventory is a checkpoint in an area of its own, with the records that arrive meanwhile mixed in.
//! One pass over the metadata serves all members that are due. A member is due only while it turns for
//! some other reason, or at the unmount.

use super::LONGEST_REST;
use super::Pool;
use super::members::{Among, Member};
use super::piece::Piece;
use super::waking::sleepers;
use crate::base::{DiskAddress, KIB, MIB, Moment, Seconds};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, BLOCK, block_floor};
use crate::format::inventory::InventoryHeader;
use crate::format::{Record, framing, sums::StoredRun};
use crate::meta::snapshot::Snapshot;
use crate::pool_map::{MemberId, PoolMap, Presence};
use crate::sched::{Entry, Priority, Scheduler};
use rangemap::RangeSet;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// An inventory is encoded in slices of this size, so that the lock is never held for long.
const SLICE_BYTES: usize = 64 * KIB as usize;
const WRITE_BYTES: usize = MIB as usize;
/// A member that is so far behind the new records is left out of the pass.
const MOST_BUFFERED: usize = 64 * MIB as usize;
const DEPTH: usize = 2;
/// About how fast a pass goes, in bytes per second.
const PASS_RATE: f64 = 50e6;
/// A pass takes at most one part in so many of the time: for a disk that may be about to sleep with new
/// data on it, and for any other.
const PARTS_BEFORE_SLEEP: f64 = 100.0;
const PARTS_OTHERWISE: f64 = 1000.0;
const LEAST_INTERVAL: Seconds = 300.0;
const LOOK_INTERVAL: Seconds = 0.5;
/// Room can lack for a moment while regions are given back, so only a longer lack is reported.
const ROOM_TIMEOUT: Seconds = 30.0;
/// An unmount waits only so long for the late copies.
const LATE_COPY_TIMEOUT: Seconds = 20.0;

#[derive(Default)]
struct Written {
    /// The slot and the header of the member's newest inventory.
    newest: Option<(usize, InventoryHeader)>,
    /// When its last pass began.
    began: Option<Moment>,
    /// For how many passes in a row it has had no room.
    passes_without_room: u32,
}

struct Target {
    slot: usize,
    area: Range<u64>,
    header: InventoryHeader,
    buffer: Vec<u8>,
    /// What its late copies lacked when the pass began, and what of that is still to do.
    lag: RangeSet<DiskAddress>,
    todo: RangeSet<DiskAddress>,
    /// The member's count of errors then.
    errors: u64,
    had_new_data: bool,
    has_header: bool,
    has_failed: bool,
}

enum Phase {
    LateCopies,
    Records(Snapshot),
    Headers,
}

#[derive(Default)]
pub struct Inventories {
    written: BTreeMap<MemberId, Written>,
    phase: Option<Phase>,
    targets: BTreeMap<MemberId, Target>,
    next_look: Moment,
    /// Since when an unmount waits.
    closing: Option<Moment>,
}

impl Inventories {
    /// The member has left, and another may get its number.
    pub fn forget(&mut self, id: MemberId) {
        self.written.remove(&id);
        self.targets.remove(&id);
    }
}

/// A member, and what takes its writes.
type Outlet<'a> = (MemberId, &'a mut Member, &'a mut Scheduler<Piece>);

impl Target {
    fn write(&self, (id, member, scheduler): Outlet<'_>, offset: u64, bytes: Aligned) {
        let (address, len) = (DiskAddress(self.area.start + offset), bytes.len() as u64);
        let item = Piece::Inventory(Arc::new(bytes));
        scheduler.push(
            id,
            Entry { priority: Priority::Rebuild, access: Access::Write, address, len, item },
        );
        member.inventory_writes += 1;
    }

    fn fits(&self) -> bool {
        let bytes = BLOCK + self.header.bytes + self.buffer.len() as u64;
        bytes <= self.area.end - self.area.start
    }

    /// Writes some of the buffer, in whole blocks unless it `is_last`.
    fn flush(&mut self, outlet: Outlet<'_>, is_last: bool) {
        if self.buffer.len() >= WRITE_BYTES || is_last && !self.buffer.is_empty() {
            let len = self.buffer.len().min(WRITE_BYTES);
            debug_assert_eq!(block_floor(self.header.bytes), self.header.bytes);
            self.write(outlet, BLOCK + self.header.bytes, Aligned::padded(&self.buffer[..len]));
            self.header.checksum = crc32c::crc32c_append(self.header.checksum, &self.buffer[..len]);
            self.header.bytes += len as u64;
            self.buffer.drain(..len);
        }
    }
}

/// About how long the member's inventory is.
fn estimate(catalog: &Catalog, pool_map: &PoolMap, id: MemberId) -> u64 {
    let (all, sums) = (catalog.meta().live_bytes(), catalog.meta().blocks.sums_weight());
    let share =
        pool_map.members()[&id].bytes as f64 / catalog.meta().blocks.runs.bytes().max(1) as f64;
    BLOCK + all - (sums.log_bytes as f64 * (1.0 - share).max(0.0)) as u64
}

/// Gives each target the record, but of sums only those of its own blocks. Returns its length.
fn deal_out(
    record: &Record,
    pool_map: &PoolMap,
    targets: &mut BTreeMap<MemberId, Target>,
) -> usize {
    let mut bytes = Vec::new();
    framing::encode(record, &mut bytes);
    let Record::Sums { start, end, runs } = record else {
        targets.values_mut().for_each(|target| target.buffer.extend(&bytes));
        return bytes.len();
    };
    let holders = |run: &StoredRun| {
        let mut holders = Among::default();
        for span in pool_map.regions().spans(run.at(*start).blocks()) {
            holders =
                span.legs.iter().chain(span.spares()).map(|l| l.member).fold(holders, Among::with);
        }
        (*run, holders)
    };
    let runs: Vec<(StoredRun, Among)> = runs.iter().map(holders).collect();
    for (&id, target) in targets {
        let own: Vec<_> = runs.iter().filter(|run| run.1.has(id)).map(|run| run.0).collect();
        if !own.is_empty() {
            framing::encode(
                &Record::Sums { start: *start, end: *end, runs: own },
                &mut target.buffer,
            );
        }
    }
    bytes.len()
}

fn is_up_to_date(header: &InventoryHeader, catalog: &Catalog) -> bool {
    header.is_exact && header.sequence == catalog.journal().writer().tail.sequence
}

impl Pool {
    /// Reads the headers itself.
    pub fn load_inventories(&mut self, catalog: &Catalog, pool_map: &PoolMap) {
        for (id, device) in self.devices() {
            let found = pool_map.members()[&id].inventories_on(&*device, catalog.superblock());
            self.inventories.written.entry(id).or_default().newest = found.first().copied();
        }
        let header = |id: MemberId| Some(self.inventories.written.get(&id)?.newest?.1);
        let is_current = |id: MemberId| header(id).filter(|header| is_up_to_date(header, catalog));
        self.late
            .follow(pool_map, |id| is_current(id).is_some_and(|header| header.has_late_copies));
        for (&id, member) in &mut self.members {
            member.has_new_data =
                header(id).is_none() || !catalog.was_clean() && is_current(id).is_none();
        }
    }

    /// Has the last inventories of a mount written, and says whether they are. Nothing may change
    /// meanwhile.
    pub fn close_inventories(&mut self, catalog: &mut Catalog, now: Moment) -> bool {
        self.inventories.closing.get_or_insert(now);
        if self.inventories.phase.is_none() {
            self.begin_pass(catalog, now);
        }
        self.inventories.closing.take_if(|_| self.inventories.phase.is_none()).is_some()
    }

    pub(super) fn end_inventory_write(&mut self, id: MemberId, is_written: bool) {
        if let Some(member) = self.members.get_mut(&id) {
            member.inventory_writes = member.inventory_writes.saturating_sub(1);
        }
        self.inventories.targets.entry(id).and_modify(|target| target.has_failed |= !is_written);
    }

    fn is_due(&self, catalog: &Catalog, pool_map: &PoolMap, id: MemberId, now: Moment) -> bool {
        let (member, written) = (&self.members[&id], &self.inventories.written[&id]);
        let lags = !self.late.lag_of(pool_map, id).is_empty();
        if !lags && written.newest.is_some_and(|(_, header)| is_up_to_date(&header, catalog)) {
            return false;
        }
        let (idle, began) = (now - member.last_used, written.began.unwrap_or(Moment::LONG_AGO));
        if let Some(closing) = self.inventories.closing {
            let is_asleep = sleepers(catalog, &self.members, now).has(id);
            return began < closing && (member.has_new_data || !is_asleep);
        }
        let is_mechanical = member.disk.is_mechanical();
        let may_sleep = is_mechanical && idle > LONGEST_REST / 2.0;
        let cost = catalog.meta().live_bytes() as f64 / PASS_RATE;
        let is_time = match may_sleep && (member.has_new_data || lags) {
            true => now - began > PARTS_BEFORE_SLEEP * cost,
            false => now - began.max(Moment::START) > LEAST_INTERVAL + PARTS_OTHERWISE * cost,
        };
        is_time && (!is_mechanical || member.last_used > began && idle < LONGEST_REST)
    }

    /// The slot for the member's next inventory, once that has an area which is long enough.
    fn provide_slot(&mut self, catalog: &mut Catalog, id: MemberId) -> Option<usize> {
        let (pool_map, written) =
            (catalog.pool_map(), self.inventories.written.entry(id).or_default());
        let bytes = estimate(catalog, pool_map, id);
        let (next, most) =
            (written.newest.map_or(0, |(slot, _)| 1 - slot), pool_map.members()[&id].bytes / 16);
        let fits = |catalog: &Catalog, slot: usize| {
            let member = &catalog.pool_map().members()[&id];
            let area = member.inventory_area(slot);
            area.end - area.start >= bytes && !member.is_worn_within(&area)
        };
        for slot in [next, 1 - next].into_iter().take(if written.newest.is_some() { 1 } else { 2 })
        {
            for wanted in [2 * bytes, bytes].into_iter().filter(|&wanted| wanted <= most) {
                if !fits(catalog, slot) {
                    catalog.afford_change(|pool_map| pool_map.place_inventory(id, slot, wanted));
                }
            }
        }
        // With no room for a second one, the only one is overwritten.
        let slot = [next, 1 - next].into_iter().find(|&slot| fits(catalog, slot));
        written.passes_without_room =
            if slot.is_none() { written.passes_without_room.saturating_add(1) } else { 0 };
        if written.passes_without_room == (ROOM_TIMEOUT / LOOK_INTERVAL) as u32 {
            tracing::warn!(
                "{} has no room for the list of its files, which saves them if the journal is lost",
                catalog.pool_map().name(id)
            );
        }
        slot
    }

    fn begin_pass(&mut self, catalog: &mut Catalog, now: Moment) -> Option<()> {
        let pool_map = catalog.pool_map();
        let is_served = |id: &MemberId| {
            pool_map.presence(*id) == Presence::Working && pool_map.wants_inventory(*id)
        };
        for id in Vec::from_iter(self.members.keys().copied().filter(is_served)) {
            let slot = self.provide_slot(catalog, id);
            let pool_map = catalog.pool_map();
            let Some(slot) = slot.filter(|_| self.is_due(catalog, pool_map, id, now)) else {
                continue;
            };
            let (member, written) =
                (self.members.get_mut(&id)?, self.inventories.written.get_mut(&id)?);
            let (serial, lag) = (
                written.newest.map_or(0, |(_, last)| last.serial) + 1,
                self.late.lag_of(pool_map, id),
            );
            lag.iter().for_each(|blocks| self.late.lagging.remove(blocks.clone()));
            written.began = Some(now);
            let target = Target {
                slot,
                area: pool_map.members()[&id].inventory_area(slot),
                header: InventoryHeader { serial, ..InventoryHeader::default() },
                buffer: Vec::new(),
                todo: lag.clone(),
                lag,
                errors: member.health.errors(),
                had_new_data: std::mem::take(&mut member.has_new_data),
                has_header: false,
                has_failed: false,
            };
            self.inventories.targets.insert(id, target);
            self.inventories.phase = Some(Phase::LateCopies);
        }
        Some(())
    }

    /// Leaves out the members that have failed, or that would hold the others up.
    fn drop_failed_targets(&mut self, is_writable: bool, now: Moment) {
        let has_failed = |id: &MemberId, target: &mut Target| {
            self.members.get(id).is_none_or(|member| {
                let limit =
                    if member.woken_at.is_some() { Presence::Missing } else { Presence::Doubtful };
                member.presence(now) >= limit || member.health.errors() != target.errors
            }) || !is_writable
                || target.has_failed
                || !target.fits()
                || target.buffer.len() > MOST_BUFFERED
        };
        for (id, target) in Vec::from_iter(self.inventories.targets.extract_if(.., has_failed)) {
            self.late.lagging.extend(target.lag);
            self.members.entry(id).and_modify(|member| member.has_new_data |= target.had_new_data);
        }
    }

    /// Says whether the late copies are done.
    fn copy_late(&mut self, catalog: &mut Catalog, now: Moment) -> bool {
        let is_over = self.inventories.closing.is_some_and(|since| now - since > LATE_COPY_TIMEOUT);
        let (mut targets, mut is_done) = (std::mem::take(&mut self.inventories.targets), true);
        for (&id, target) in &mut targets {
            self.late
                .lagging
                .extend(is_over.then(|| std::mem::take(&mut target.todo)).into_iter().flatten());
            while self.late_copies_to(id) < DEPTH
                && self.begin_late_copy(catalog, id, &mut target.todo, now).is_some()
            {}
            is_done &= self.late_copies_to(id) == 0;
        }
        self.inventories.targets = targets;
        is_done
    }

    /// Says whether there is more to do at once.
    fn restate_slice(&mut self, catalog: &mut Catalog, mut snapshot: Snapshot) -> Option<bool> {
        let (changes, targets) = (catalog.take_changes(), &mut self.inventories.targets);
        targets.values_mut().for_each(|target| target.buffer.extend(&changes));
        let has_room = targets.values().all(|target| target.buffer.len() < WRITE_BYTES);
        let (pool_map, mut bytes) = (catalog.pool_map(), 0);
        let has_ended = has_room
            && snapshot.advance(catalog.meta(), |record| {
                bytes += deal_out(record, pool_map, targets);
                bytes < SLICE_BYTES
            });
        self.inventories.phase =
            Some(if has_ended { Phase::Headers } else { Phase::Records(snapshot) });
        if has_ended {
            for (&id, Target { header, .. }) in targets {
                header.sequence = catalog.journal().writer().tail.sequence;
                header.is_exact = catalog.journal().is_quiet();
                header.has_late_copies = self.late.lag_of(pool_map, id).is_empty();
            }
            catalog.keep_changes(false);
        }
        Some(has_room)
    }

    /// Writes what the targets have gathered. Each header goes last, once the rest is durable.
    fn write_targets(&mut self, catalog: &mut Catalog) -> Option<()> {
        let is_last = matches!(self.inventories.phase, Some(Phase::Headers));
        for (&id, target) in self.inventories.targets.iter_mut().filter(|(_, target)| target.fits())
        {
            let member = self.members.get_mut(&id)?;
            if member.inventory_writes < DEPTH {
                target.flush((id, member, &mut self.scheduler), is_last);
            }
            if is_last
                && member.inventory_writes == 0
                && !std::mem::replace(&mut target.has_header, true)
            {
                let uuid = &catalog.pool_map().members().get(&id)?.uuid;
                target.write(
                    (id, member, &mut self.scheduler),
                    0,
                    target.header.encode(catalog.superblock(), uuid),
                );
                catalog.change_pool_map(|pool_map| pool_map.note_data_on(id));
            }
        }
        let is_written = |id: &MemberId, target: &mut Target| {
            target.has_header && self.members[id].inventory_writes == 0
        };
        for (id, target) in self.inventories.targets.extract_if(.., is_written) {
            self.inventories.written.entry(id).or_default().newest =
                Some((target.slot, target.header));
        }
        Some(())
    }

    /// Says whether there is more to do that needs no I/O.
    pub(super) fn advance_inventories(&mut self, catalog: &mut Catalog, now: Moment) -> bool {
        let is_writable = catalog.check_writable().is_ok();
        // A volume that is just becoming one of several disks must keep its pool map as it is.
        let may_begin = is_writable && catalog.has_durable_superblock();
        if self.inventories.phase.is_none() && may_begin && now >= self.inventories.next_look {
            self.inventories.next_look = now + LOOK_INTERVAL;
            self.begin_pass(catalog, now);
        }
        let Some(phase) = self.inventories.phase.take() else { return false };
        self.drop_failed_targets(is_writable, now);
        let is_computing = match phase {
            // The labels must show a new area before it is written to.
            Phase::LateCopies => {
                let is_labelled = self.labels.reach(catalog.pool_map().bound());
                let is_done = is_labelled && self.copy_late(catalog, now);
                catalog.keep_changes(is_done);
                let records = || Phase::Records(Snapshot::of(catalog.meta()));
                self.inventories.phase = Some(if is_done { records() } else { phase });
                is_done
            }
            Phase::Records(snapshot) => self.restate_slice(catalog, snapshot).unwrap_or(false),
            Phase::Headers => {
                self.inventories.phase = Some(phase);
                false
            }
        };
        self.write_targets(catalog);
        if self.inventories.targets.is_empty() {
            self.inventories.phase = None;
            catalog.keep_changes(false);
            self.has_news = true;
        }
        is_computing
    }
}
