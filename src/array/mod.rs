//! The array owns the devices of a volume of several disks: each one's queue and health, the
//! streams, and the operations that are under way.
//!
//! Invariants:
//! - A read takes bytes from a stale copy only if they match their sums, and a write that has ended is
//!   durable on every copy that is not marked stale.
//! - Nothing that has another copy waits for a member that is in doubt.
//! - An operation of the log begins and ends only when the labels show all that binds it.
//! - A copy never puts old bytes over a write that it has met.

mod copies;
pub mod flash_index;
mod inventory;
mod issuing;
mod labels;
mod late_copies;
pub mod members;
mod mending;
pub mod piece;
mod reading;
mod salvage;
pub mod staging;
pub mod waking;
mod writing;

use crate::arm::queues::{Choices, Queues};
use crate::arm::{Job, Source, Task, Verdict};
use crate::base::{DiskAddress, Moment, Seconds, common};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, Device, diagnosis::Fault};
use crate::model::DiskProfile;
use crate::roster::{Leg, MemberId, Presence, Roster, Stamp, assembly::Devices};
use crate::sched::lane::Claim;
use crate::sched::pacer::Pacer;
use crate::sched::{Class, Request, StreamId, Work};
use copies::Copying;
use inventory::Inventories;
use labels::Labels;
use late_copies::LateCopies;
use members::{Among, Member, Members};
use mending::Mending;
use piece::{Piece, Serial};
use rangemap::RangeSet;
use reading::{Reading, Sink};
use staging::Flash;
use std::{collections::BTreeMap, ops::Range, sync::Arc};
use writing::Writing;

/// Ordinary work of each class is planned while so few entries wait for each member.
const QUEUED_PER_MEMBER: usize = 4;
const CENSUS_INTERVAL: Seconds = 2.0;

/// A request, why it is wanted, and the stream whose turn it is part of.
pub type Order = (Request<Job>, Claim, Option<StreamId>);

/// A request that has ended.
pub struct Ended {
    pub verdict: Verdict,
    pub stream: Option<StreamId>,
    /// What only missing members have.
    pub absent: RangeSet<DiskAddress>,
}

/// The journal's operation, with the change of the roster that it waits for.
enum Gated {
    Before(u64, Writing),
    After(u64, Ended),
}

/// A member that has left, and whose device is still held.
struct Departed {
    member: MemberId,
    /// The change of the roster that says so. `None` while it is being erased.
    change: Option<u64>,
    /// `None` if it has failed.
    device: Option<Arc<dyn Device>>,
}

pub struct Array {
    members: Members,
    pacer: Pacer,
    queues: Queues,
    /// Sizes the transfers.
    disk: DiskProfile,
    reads: BTreeMap<Serial, (Reading, Option<StreamId>)>,
    writes: BTreeMap<Serial, (Writing, Option<StreamId>)>,
    copies: BTreeMap<Serial, Copying>,
    mendings: BTreeMap<MemberId, Mending>,
    inventories: Inventories,
    late: LateCopies,
    flash: Flash,
    gated: Option<Gated>,
    labels: Labels,
    departed: Vec<Departed>,
    ended: Vec<Ended>,
    /// Memory for reads.
    spares: Vec<Aligned>,
    serial: Serial,
    /// The roster's layout that the members and the pacer have followed, and whether it had copies.
    followed: Option<(u64, bool)>,
    /// A member has come back since this was last asked.
    has_return: bool,
    /// Something that a call may wait for has ended, and no request tells of it.
    has_news: bool,
    last_census: Moment,
    kept_awake: Among,
    io_timeout: Seconds,
}

impl Array {
    /// Its streams may have `memory_bytes` of buffers.
    pub fn new(
        roster: &Roster,
        mut devices: Devices,
        memory_bytes: u64,
        io_timeout: Seconds,
    ) -> Self {
        let pacer = Pacer::new(roster.clone(), memory_bytes);
        let member = |(&id, disk): (&MemberId, &Arc<DiskProfile>)| {
            (id, Member::new(roster.name(id), devices.remove(&id), disk.clone(), io_timeout))
        };
        Self {
            members: pacer.geography().disks.iter().map(member).collect(),
            disk: pacer.geography().slowest_disk(),
            pacer,
            queues: Default::default(),
            reads: Default::default(),
            writes: Default::default(),
            copies: Default::default(),
            mendings: Default::default(),
            inventories: Inventories::default(),
            late: LateCopies::default(),
            flash: Flash::default(),
            gated: Default::default(),
            labels: Default::default(),
            departed: Default::default(),
            ended: Default::default(),
            spares: Default::default(),
            serial: 0,
            followed: None,
            has_return: false,
            has_news: false,
            last_census: Moment::START,
            kept_awake: Among::default(),
            io_timeout,
        }
    }

    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn devices(&self) -> Devices {
        self.members.iter().filter_map(|(&id, member)| Some((id, member.device.clone()?))).collect()
    }

    pub fn pacer(&self) -> &Pacer {
        &self.pacer
    }

    pub fn pacer_mut(&mut self) -> &mut Pacer {
        &mut self.pacer
    }

    pub fn disk(&self) -> &DiskProfile {
        &self.disk
    }

    pub fn queues(&mut self) -> &mut Queues {
        &mut self.queues
    }

    pub fn enqueue(&mut self, tasks: Vec<(Class, Task)>) {
        self.queues.extend(tasks);
    }

    pub fn take_ended(&mut self) -> Vec<Ended> {
        std::mem::take(&mut self.ended)
    }

    pub fn take_news_of_return(&mut self) -> bool {
        std::mem::take(&mut self.has_return)
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// The last label that commits may rely on, and the members that it has left behind.
    pub fn last_label(&self) -> Option<&(Stamp, Vec<MemberId>)> {
        self.labels.last.as_ref()
    }

    /// The members have got this roster's label by another way.
    pub fn note_labelled(&mut self, roster: &Roster) {
        self.labels.last = Some((roster.stamp(), roster.left_behind()));
    }

    /// Has the labels show the roster's change, and says whether they do.
    pub fn await_labels(&mut self, change: u64) -> bool {
        self.labels.reach(change)
    }

    /// The last change of the roster that the labels show.
    pub fn labelled(&self) -> u64 {
        self.labels.durable()
    }

    /// The members that have left, and whose devices are still held.
    pub fn departing(&self, roster: &Roster) -> impl Iterator<Item = MemberId> {
        let dismissed =
            self.members.keys().copied().filter(|id| !roster.members().contains_key(id));
        dismissed.chain(self.departed.iter().map(|departed| departed.member))
    }

    /// Gives a member of the roster its device: a new member, or one that has none or has lost it.
    pub fn attach(&mut self, roster: &Roster, id: MemberId, device: Arc<dyn Device>) {
        let Some(known) = roster.members().get(&id) else { return };
        let disk = Arc::new(DiskProfile::timed(&known.timing, known.bytes));
        let old = self
            .members
            .insert(id, Member::new(roster.name(id), Some(device), disk, self.io_timeout));
        old.into_iter()
            .flat_map(|mut old| old.lane.withdraw(|_| true))
            .for_each(|entry| self.withdraw(id, entry.item));
    }

    pub fn detach(&mut self, id: MemberId) {
        self.members.entry(id).and_modify(|member| member.device = None);
    }

    /// The members that are missing now are not waited for any longer.
    pub fn give_up_missing(&mut self) {
        self.members.values_mut().for_each(|member| member.missing_since = Moment::LONG_AGO);
    }

    /// Why nobody should wait for a commit now.
    pub fn failure(&self, catalog: &Catalog) -> Option<String> {
        let (roster, tail) = (catalog.roster()?, catalog.journal().writer().tail);
        let is_lost = |blocks: Range<DiskAddress>| {
            let is_missing = |leg: &Leg| roster.presence(leg.member) == Presence::Missing;
            roster.regions().spans(blocks).any(|span| span.legs.iter().all(is_missing))
        };
        // The tail may have gone on to other disks than a commit waits for.
        let writes = self.writes.values().filter(|(write, _)| write.is_log());
        let under_way = writes.map(|(write, _)| write.blocks().clone());
        if [0, 1].map(|copy| tail.address(copy).span(1)).into_iter().chain(under_way).any(is_lost) {
            return Some("every disk that holds the journal has failed".into());
        }
        let mut disks = roster.members().values().filter(|member| !member.is_flash());
        (disks.all(|disk| disk.presence == Presence::Missing) && catalog.is_overpromised())
            .then(|| "every disk has failed, and data waits for one".into())
    }

    /// When a member that may come back by itself has last failed.
    pub fn last_failure(&self, roster: &Roster) -> Option<Moment> {
        let failed = roster.missing().filter_map(|id| self.members.get(&id));
        failed
            .filter(|member| member.device.is_some())
            .map(|it| it.missing_since)
            .reduce(Moment::max)
    }

    /// The turns that are due, and as much ordinary work as keeps the members busy.
    pub fn plan(&mut self, source: &mut impl Source, now: Moment) -> Vec<Order> {
        let members = &self.members;
        let is_calm = |pacer: &Pacer, id: MemberId| {
            let working =
                members.get(&id).filter(|member| member.presence(now) == Presence::Working);
            working.is_none_or(|member| member.lane.is_calm(pacer.pacing(), pacer.sweep(id), now))
        };
        let wishes =
            self.pacer.wishes(|id, stream, limit| source.turn(id, stream, limit), is_calm, now);
        let mut orders: Vec<Order> =
            wishes.into_iter().map(|wish| (wish.request, wish.claim, Some(wish.stream))).collect();

        let mut choices =
            Choices { source, queues: &mut self.queues, takes_writes: true, data_is_flushed: true };
        let (max_bytes, head) = (self.disk.efficient_bytes(), DiskAddress::START);
        for class in [Class::Start, Class::Interactive, Class::Background] {
            let claim = Claim::of(class, now);
            orders.extend(
                choices.journal(class, max_bytes, head).map(|request| (request, claim, None)),
            );
            if !choices.is_waiting(class) {
                continue;
            }
            let working =
                members.values().filter(|member| member.presence(now) == Presence::Working);
            let room = working.map(|member| {
                let queued = member
                    .lane
                    .entries()
                    .filter(|entry| entry.claim.class() == class && entry.claim != Claim::Rebuild);
                QUEUED_PER_MEMBER as i64 - queued.count() as i64
            });
            // With no member working, what is planned fails or waits, but is not lost.
            let room = room.reduce(|a, b| a + b).unwrap_or(1).max(0) as usize;
            let room = if class == Class::Start { usize::MAX } else { room };
            let requests = std::iter::from_fn(|| choices.ordinary(class, max_bytes, head));
            orders.extend(requests.take(room).map(|request| (request, claim, None)));
        }
        orders
    }

    fn being_written(&self, blocks: &Range<DiskAddress>) -> RangeSet<DiskAddress> {
        let parts = self.writes.values().map(|(write, _)| common(write.blocks(), blocks));
        parts.filter(|part| !part.is_empty()).collect()
    }

    fn begin_read(
        &mut self,
        sink: Sink,
        claim: Claim,
        blocks: Range<DiskAddress>,
        stream: Option<StreamId>,
    ) -> Serial {
        self.serial += 1;
        let overwritten = self.being_written(&blocks);
        self.reads.insert(self.serial, (Reading::new(sink, claim, blocks, overwritten), stream));
        self.serial
    }

    fn begin_write(&mut self, catalog: &mut Catalog, write: Writing, stream: Option<StreamId>) {
        let reads =
            self.reads.values_mut().map(|(read, _)| (read.blocks().clone(), &mut read.overwritten));
        for (blocks, overwritten) in reads.chain(self.copies.values_mut().map(Copying::watched)) {
            overwritten
                .extend(Some(common(&blocks, write.blocks())).filter(|both| !both.is_empty()));
        }
        self.flash.index.forget(write.blocks());
        self.serial += 1;
        self.writes.insert(self.serial, (write, stream));
        self.advance_write(catalog, self.serial);
    }

    pub fn submit(&mut self, catalog: &mut Catalog, (request, claim, stream): Order, now: Moment) {
        let Request { access, address, len, job } = request;
        if access == Access::Read {
            let (sink, blocks) = (Sink::Job(job), address.span(len));
            let shortcuts = if sink.is_fetch() {
                self.shortcuts(catalog, &blocks, claim, stream)
            } else {
                Vec::new()
            };
            let serial = self.begin_read(sink, claim, blocks, stream);
            self.reads.entry(serial).and_modify(|(read, _)| read.shortcuts = shortcuts);
            self.advance_read(catalog, serial, now);
            return;
        }
        let mut write = Writing::new(job, claim, address.span(len));
        if write.is_superblock() {
            write.spared = waking::sleepers(catalog, &self.members, now);
        }
        let is_barred = |roster: &Roster| {
            roster.regions().overlapping(write.blocks()).any(|region| roster.bars_writes_to(region))
        };
        if matches!(write.job, Job::Store { .. }) && catalog.roster().is_some_and(is_barred) {
            write.spared = self.members.keys().copied().collect();
        }
        match catalog.roster().filter(|_| matches!(write.job, Job::Journal(_))) {
            // The last superblock of a mount leaves no progress unrecorded.
            Some(roster) if write.is_superblock() => {
                self.gated = Some(Gated::Before(roster.changes(), write))
            }
            Some(roster) => self.gated = Some(Gated::Before(roster.bound(), write)),
            None => self.begin_write(catalog, write, stream),
        }
    }

    fn advance_read(&mut self, catalog: &mut Catalog, serial: Serial, now: Moment) -> Option<()> {
        let (read, _) =
            self.reads.get_mut(&serial).filter(|(read, _)| !read.salvage.is_under_way)?;
        read.advance(serial, &mut self.members, catalog.roster()?, now).then_some(())?;
        if let Some(served) = read.salvage.serves {
            let (helper, _) = self.reads.remove(&serial)?;
            self.end_salvage(catalog, served, helper);
            return self.advance_read(catalog, served, now);
        }
        self.begin_salvage(catalog, serial, now).is_none().then_some(())?;
        let (mut read, stream) = self.reads.remove(&serial)?;
        let (fault, address) = (read.fault(), read.blocks().start);
        self.judge_shortcuts(catalog.roster()?, &read);
        match read.sink {
            Sink::Job(job) => {
                let verdict = Verdict { job, address, fault, flushed: false, sums: read.sums };
                self.ended.push(Ended { verdict, stream, absent: read.absent });
            }
            Sink::Mend(..) if self.is_staging(serial) => self.write_piece(catalog, serial, read)?,
            Sink::Mend(..) => self.write_copy(catalog, serial, read)?,
        }
        Some(())
    }

    fn advance_write(&mut self, catalog: &mut Catalog, serial: Serial) -> Option<()> {
        let (write, _) = self.writes.get_mut(&serial)?;
        write.advance(serial, &mut self.members, catalog.roster()?).then_some(())?;
        let (mut write, stream) = self.writes.remove(&serial)?;
        let (fault, address) = (write.conclude(catalog), write.blocks().start);
        self.late.note_write(catalog.roster()?, write.blocks());
        let is_journal = matches!(write.job, Job::Journal(_));
        let verdict = Verdict { job: write.job, address, fault, flushed: true, sums: write.sums };
        let ended = Ended { verdict, stream, absent: RangeSet::new() };
        match is_journal {
            true => self.gated = Some(Gated::After(catalog.roster()?.bound(), ended)),
            false => self.ended.push(ended),
        }
        Some(())
    }

    fn advance_all(&mut self, catalog: &mut Catalog, now: Moment) {
        for serial in Vec::from_iter(self.reads.keys().copied()) {
            self.advance_read(catalog, serial, now);
        }
        for serial in Vec::from_iter(self.writes.keys().copied()) {
            self.advance_write(catalog, serial);
        }
    }

    /// Lets the journal's operation go on as far as the labels allow.
    fn pass_gate(&mut self, catalog: &mut Catalog) {
        let labels = &mut self.labels;
        match self
            .gated
            .take_if(|(Gated::Before(change, _) | Gated::After(change, _))| labels.reach(*change))
        {
            Some(Gated::Before(_, write)) => {
                self.begin_write(catalog, write, None);
                self.pass_gate(catalog);
            }
            Some(Gated::After(_, ended)) => self.ended.push(ended),
            None => {}
        }
    }

    /// The member will not do this piece.
    fn withdraw(&mut self, id: MemberId, piece: Piece) {
        match piece {
            Piece::Read(serial, blocks) => self
                .reads
                .get_mut(&serial)
                .into_iter()
                .for_each(|(read, _)| read.withdraw(id, &blocks)),
            Piece::Write(serial, blocks) => self
                .writes
                .get_mut(&serial)
                .into_iter()
                .for_each(|(write, _)| write.withdraw(id, &blocks)),
            Piece::Mend(serial, _) => self.end_copy_piece(serial),
            Piece::Label(change, _) => self.labels.take(id, change, false),
            Piece::Stage(serial) => _ = self.end_staging(serial, false),
            Piece::Inventory(_) => self.end_inventory_write(id, false),
            Piece::Index(_) | Piece::Test | Piece::Nudge => {}
        }
    }

    /// Notices the members that have failed, are overdue or are back, and has their work go elsewhere.
    pub fn watch(&mut self, catalog: &mut Catalog, now: Moment) -> Option<()> {
        let (mut has_changed, mut dropped) = (false, Vec::new());
        for (&id, member) in &mut self.members {
            member.health.watch(member.lane.busy_since(), now);
            member.is_called &= member.health.can_read();
            let Some(known) = catalog.roster()?.members().get(&id) else { continue };
            let (old, was_readable) = (known.presence, known.still_reads());
            let (new, is_readable) = (member.presence(now), member.is_readable(now));
            let still_reads = new == Presence::Missing && is_readable;
            if still_reads != was_readable {
                catalog.change_roster(|roster| roster.set_still_reads(id, still_reads));
                self.mendings.values_mut().for_each(Mending::try_again);
                has_changed = true;
            }
            if new == Presence::Missing && member.lane.entries().next().is_some() {
                let entries =
                    member.lane.withdraw(|entry| entry.access != Access::Read || !is_readable);
                dropped.extend(entries.into_iter().map(|entry| (id, entry.item)));
            }
            if new == old {
                continue;
            }
            let name = catalog.roster()?.name(id);
            match (old, new) {
                (_, Presence::Missing) => {
                    member.missing_since = now;
                    catalog.note_member_failure(Some(now));
                    tracing::error!("{name} has failed; the volume goes on without it");
                }
                (Presence::Missing, _) => {
                    self.has_return = true;
                    self.mendings.values_mut().for_each(Mending::try_again);
                }
                (_, Presence::Doubtful) if member.is_overdue(now) && member.woken_at.is_none() => {
                    tracing::warn!("{name} is slow to answer; other copies are used meanwhile");
                }
                _ => {}
            }
            catalog.change_roster(|roster| roster.set_presence(id, new));
            has_changed = true;
        }
        has_changed |= !dropped.is_empty();
        dropped.into_iter().for_each(|(id, piece)| self.withdraw(id, piece));
        if has_changed {
            self.advance_all(catalog, now);
        }
        Some(())
    }

    /// Has the members and the streams follow the roster, and the disks' measured behaviour.
    pub fn follow(&mut self, catalog: &mut Catalog, now: Moment) -> Option<()> {
        let (durable, members) = (self.labels.durable(), &self.members);
        if catalog.roster()?.has_vacated() {
            let is_in_use = |leg: &crate::roster::Leg, bytes: u64| {
                let bytes = leg.at..leg.at + bytes;
                members.get(&leg.member).is_some_and(|member| member.uses(&bytes))
                    || self.copies.values().any(|copy| copy.goes_to(leg.member, &bytes))
            };
            catalog.change_roster(|roster| roster.reclaim(durable, is_in_use));
        }
        // A disk that is unplugged while it is idle gives no error.
        if now - self.last_census >= CENSUS_INTERVAL {
            self.last_census = now;
            let unplugged = self.members.values_mut().filter(|member| {
                !member.health.is_gone()
                    && member.device.as_ref().is_some_and(|device| device.is_gone())
            });
            unplugged.for_each(|member| member.health.note_fault(&Fault::Gone, now));
        }
        let roster = catalog.roster()?;
        let is_gone = |id: &MemberId, member: &mut Member| {
            !roster.members().contains_key(id)
                && (member.in_flight.is_empty() || member.is_overdue(now))
        };
        for (id, mut member) in Vec::from_iter(self.members.extract_if(.., is_gone)) {
            let device =
                member.device.clone().filter(|_| member.presence(now) == Presence::Working);
            self.departed.push(Departed { member: id, change: Some(roster.changes()), device });
            self.mendings.remove(&id);
            self.inventories.forget(id);
            member
                .lane
                .withdraw(|_| true)
                .into_iter()
                .for_each(|entry| self.withdraw(id, entry.item));
        }
        let layout = (roster.layout(), catalog.meta().copies().1 > 1 || roster.has_flash());
        if self.followed.replace(layout) != Some(layout) {
            self.pacer.follow(roster.clone(), layout.1);
            self.late.follow(roster, |_| false);
            for (id, disk) in &self.pacer.geography().disks {
                self.members.entry(*id).and_modify(|member| member.lane.set_disk(disk.clone()));
            }
            self.advance_all(catalog, now);
        }
        // With copies, the reserve covers any stall that outlasts the patience.
        let stall =
            self.members.values_mut().map(|member| member.lane.stall(now)).fold(0.0, f64::max);
        let known =
            self.members.iter().filter(|(id, _)| self.pacer.geography().disks.contains_key(id));
        self.pacer
            .measure(known.map(|(&id, member)| (id, member.lane.costs().clone())).collect(), stall);
        if self.reads.is_empty() {
            self.spares.pop();
        }
        Some(())
    }
}
