//! The pool owns the devices of a volume, be it one or many: their health, their scheduler, and the
//! requests that are under way.
//!
//! Invariants:
//! - A read takes bytes from a stale copy only if they match their sums, and a write that has ended is
//!   durable on every copy that is not marked stale.
//! - Nothing that has another copy waits for a member that is in doubt.
//! - An operation of the log begins and ends only when the labels show all that binds it.
//! - A member that was out or silent gets no new write until a test has found it back, and then gets again
//!   all that it had not flushed.
//! - A copy never puts old bytes over a write that it has met.

mod copies;
mod destination;
pub mod flash_index;
mod health;
mod inventory;
mod issuing;
mod job;
mod labels;
mod late_copies;
pub mod members;
mod mirrors;
mod moves;
pub mod piece;
mod planning;
mod reading;
mod resync;
mod salvage;
pub mod staging;
mod tasks;
pub mod waking;
mod watching;
mod writing;

use crate::base::{DiskAddress, Moment, Seconds, common};
use crate::catalog::Catalog;
use crate::device::{Access, Aligned, Device};
use crate::model::DiskProfile;
use crate::pool_map::{Leg, MemberId, PoolMap, Presence, Stamp, assembly::Devices};
use crate::sched::{Class, Order, Policy, Priority, Request, Scheduler, StreamId};
use copies::Copying;
use inventory::Inventories;
pub use job::{Aim, Ended, FetchPart, Job, Purpose, TransferId};
use labels::Labels;
use late_copies::LateCopies;
use members::{Among, Member, Members};
pub use piece::{Io, Outcome};
use piece::{Piece, Serial};
use rangemap::RangeSet;
use reading::{Reading, Sink};
use resync::Resync;
use staging::Flash;
use std::{collections::BTreeMap, ops::Range, sync::Arc};
use tasks::Tasks;
pub use tasks::{Opening, Source, Task, queue_of};
pub use waking::LONGEST_REST;
use writing::Writing;

/// The journal's operation, with the change of the pool map that it waits for.
enum Gated {
    Before(u64, Writing),
    After(u64, Ended),
}

/// A member that has left, and whose device is still held.
struct Departed {
    member: MemberId,
    /// The change of the pool map that says so. `None` while it is being erased.
    change: Option<u64>,
    /// `None` if it has failed.
    device: Option<Arc<dyn Device>>,
    /// Its operations that are still in flight, and when they will be overdue.
    in_flight: (usize, Option<Moment>),
}

pub struct Pool {
    members: Members,
    scheduler: Scheduler<Piece>,
    tasks: Tasks,
    /// Sizes the transfers.
    disk: DiskProfile,
    reads: BTreeMap<Serial, (Reading, Option<StreamId>)>,
    writes: BTreeMap<Serial, (Writing, Option<StreamId>)>,
    copies: BTreeMap<Serial, Copying>,
    /// Where the reads with these numbers are to be written, and what has come of those that have been.
    moves: BTreeMap<Serial, Range<DiskAddress>>,
    copied: BTreeMap<Serial, moves::Copied>,
    resyncs: BTreeMap<MemberId, Resync>,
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
    /// The pool map's layout that the members and the scheduler have followed, and whether it had copies.
    followed: Option<(u64, bool)>,
    /// A member has come back since this was last asked.
    has_return: bool,
    /// Something that a call may wait for has ended, and no request tells of it.
    has_news: bool,
    last_census: Moment,
    kept_awake: Among,
    io_timeout: Seconds,
    /// A write counts as durable before it is flushed, which a test of the crash tests needs.
    #[cfg(test)]
    pub skips_flushes: bool,
}

impl Pool {
    /// Its streams may have `memory_bytes` of buffers.
    pub fn new(
        pool_map: &PoolMap,
        mut devices: Devices,
        (memory_bytes, rebuild_within): (u64, Seconds),
        io_timeout: Seconds,
    ) -> Self {
        let scheduler = Scheduler::new(
            pool_map.clone(),
            false,
            memory_bytes,
            Policy { rebuild_within, ..Default::default() },
        );
        let member = |(&id, disk): (&MemberId, &Arc<DiskProfile>)| {
            (id, Member::new(pool_map.name(id), devices.remove(&id), disk.clone(), io_timeout))
        };
        Self {
            members: scheduler.geography().disks.iter().map(member).collect(),
            disk: scheduler.geography().slowest_disk(),
            scheduler,
            tasks: Default::default(),
            reads: Default::default(),
            writes: Default::default(),
            copies: Default::default(),
            moves: Default::default(),
            copied: Default::default(),
            resyncs: Default::default(),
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
            #[cfg(test)]
            skips_flushes: false,
        }
    }

    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn devices(&self) -> Devices {
        self.members.iter().filter_map(|(&id, member)| Some((id, member.device.clone()?))).collect()
    }

    pub fn scheduler(&self) -> &Scheduler<Piece> {
        &self.scheduler
    }

    /// For admitting, starting and ending streams.
    pub fn scheduler_mut(&mut self) -> &mut Scheduler<Piece> {
        &mut self.scheduler
    }

    /// The one disk, or a typical one.
    pub fn disk(&self) -> &DiskProfile {
        &self.disk
    }

    /// How many operations can be under way at once.
    pub fn depth(&self) -> usize {
        self.members.values().map(|member| member.disk.queue_depth()).sum()
    }

    /// Returns how many tasks of each class wait.
    pub fn enqueue(&mut self, tasks: Vec<(Class, Task)>) -> [usize; 3] {
        self.tasks.extend(tasks);
        self.tasks.lengths()
    }

    /// When an operation was last issued or done.
    pub fn last_busy(&self) -> Moment {
        self.members.values().map(|member| member.last_busy).fold(Moment::START, Moment::max)
    }

    /// Whether a disk has been idle for so long that it may have to spin up.
    pub fn may_sleep(&self, now: Moment) -> bool {
        self.members.values().any(|member| member.is_resting(now) || member.woken_at.is_some())
    }

    /// Whether any device can be read at this moment.
    pub fn can_read(&self) -> bool {
        self.members.values().any(|member| member.device.is_some() && member.health.can_read())
    }

    /// Whether nobody should wait for a read now.
    pub fn fails_reads(&self, now: Moment) -> bool {
        !self.members.values().any(|member| member.is_readable(now))
    }

    /// Whether the volume's only device has been removed, and cannot come back.
    pub fn is_gone(&self) -> bool {
        self.only_member().is_some_and(|member| member.health.is_gone())
    }

    fn only_member(&self) -> Option<&Member> {
        self.members.get(&0).filter(|_| !self.scheduler.geography().pool_map.has_labels())
    }

    /// Whether the member has an operation for any of these bytes, or may have them in its cache.
    fn uses(&self, id: MemberId, bytes: &Range<u64>) -> bool {
        self.members.get(&id).is_some_and(|member| {
            let queued =
                self.scheduler.queue(id).entries().map(|it| it.address.0..it.address.0 + it.len);
            let cached = member.cached.iter().map(|piece| piece.bytes.clone());
            let mut used =
                queued.chain(cached).chain(member.in_flight.iter().map(|io| io.0.clone()));
            used.any(|used| crate::base::overlap(&used, bytes))
        })
    }

    /// The member will do nothing of what waits for it, or of what it has not flushed.
    fn withdraw_all(&mut self, id: MemberId) {
        if self.members.contains_key(&id) {
            self.withdraw_cached(id);
            self.scheduler
                .withdraw(id, |_| true)
                .into_iter()
                .for_each(|entry| self.withdraw(id, entry.item));
        }
    }

    /// Says whether the member had anything in its cache.
    fn withdraw_cached(&mut self, id: MemberId) -> bool {
        let cached =
            self.members.get_mut(&id).map_or(Vec::new(), |it| std::mem::take(&mut it.cached));
        cached.into_iter().map(|it| self.withdraw(id, Piece::Write(it.serial, it.blocks))).count()
            > 0
    }

    /// A client has come to wait for the reads of this block. See [`Scheduler::hurry`].
    pub fn hurry(&mut self, block: DiskAddress) {
        let has_it = |serial: &Serial| {
            self.reads.get(serial).is_some_and(|it| it.0.blocks().contains(&block))
        };
        self.scheduler.hurry(|piece| matches!(piece, Piece::Read(serial, _) if has_it(serial)));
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

    /// The members have got this pool map's label by another way.
    pub fn note_labelled(&mut self, pool_map: &PoolMap) {
        self.labels.last =
            pool_map.has_labels().then(|| (pool_map.stamp(), pool_map.left_behind()));
    }

    /// Has the labels show the pool map's change, and says whether they do.
    pub fn await_labels(&mut self, change: u64) -> bool {
        self.labels.reach(change)
    }

    /// The last change of the pool map that the labels show.
    pub fn labelled(&self) -> u64 {
        self.labels.durable()
    }

    /// The members that have left, and whose devices are still held.
    pub fn departing(&self, pool_map: &PoolMap) -> impl Iterator<Item = MemberId> {
        let dismissed =
            self.members.keys().copied().filter(|id| !pool_map.members().contains_key(id));
        dismissed.chain(self.departed.iter().map(|departed| departed.member))
    }

    /// Gives a member of the pool map its device: a new member, or one that has none or has lost it.
    pub fn attach(
        &mut self,
        pool_map: &PoolMap,
        id: MemberId,
        device: Arc<dyn Device>,
        now: Moment,
    ) {
        self.withdraw_all(id);
        let has_copies = self.followed.is_some_and(|followed| followed.1);
        self.scheduler.follow(pool_map.clone(), has_copies, now);
        self.scheduler.renew_queue(id);
        let disk = self.scheduler.queue(id).disk().clone();
        self.members
            .insert(id, Member::new(pool_map.name(id), Some(device), disk, self.io_timeout));
    }

    /// The one device is about to get its first labels, as the only member of that pool map.
    pub fn begin_labels(&mut self, pool_map: &PoolMap) {
        (self.labels, self.followed) = (Labels::default(), None);
        self.members.values_mut().for_each(|member| member.health.rename(pool_map.name(0)));
    }

    /// Whether a write of the journal waits for a change of the pool map.
    pub fn is_gating(&self) -> bool {
        self.gated.is_some()
    }

    /// Puts another device under a member that is at rest.
    #[cfg(test)]
    pub fn swap_device(&mut self, id: MemberId, device: Arc<dyn Device>) {
        self.members.entry(id).and_modify(|member| member.device = Some(device));
    }

    pub fn detach(&mut self, id: MemberId) {
        self.members.entry(id).and_modify(|member| member.device = None);
    }

    /// The members that are missing now are not waited for any longer.
    pub fn give_up_missing(&mut self) {
        self.members.values_mut().for_each(|member| member.missing_since = Moment::LONG_AGO);
    }

    /// Why nobody should wait for a commit now.
    pub fn failure(&self, catalog: &Catalog, now: Moment) -> Option<String> {
        if let Some(only) = self.only_member() {
            return only.health.failure(now);
        }
        let (pool_map, tail) = (catalog.pool_map(), catalog.journal().writer().tail);
        let is_lost = |blocks: Range<DiskAddress>| {
            let is_missing = |leg: &Leg| pool_map.presence(leg.member) == Presence::Missing;
            pool_map.regions().spans(blocks).any(|span| span.legs.iter().all(is_missing))
        };
        // The tail may have gone on to other disks than a commit waits for.
        let writes = self.writes.values().filter(|(write, _)| write.is_log());
        let under_way = writes.map(|(write, _)| write.blocks().clone());
        if [0, 1].map(|copy| tail.address(copy).span(1)).into_iter().chain(under_way).any(is_lost) {
            return Some("every disk that holds the journal has failed".into());
        }
        let mut disks = pool_map.members().values().filter(|member| !member.is_flash());
        (disks.all(|disk| disk.presence == Presence::Missing) && catalog.is_overpromised())
            .then(|| "every disk has failed, and data waits for one".into())
    }

    /// When a member that may come back by itself has last failed.
    pub fn last_failure(&self, pool_map: &PoolMap) -> Option<Moment> {
        let failed = pool_map
            .missing()
            .filter(|_| pool_map.has_labels())
            .filter_map(|id| self.members.get(&id));
        failed
            .filter(|member| member.device.is_some())
            .map(|it| it.missing_since)
            .reduce(Moment::max)
    }

    fn being_written(&self, blocks: &Range<DiskAddress>) -> RangeSet<DiskAddress> {
        let parts = self.writes.values().map(|(write, _)| common(write.blocks(), blocks));
        parts.filter(|part| !part.is_empty()).collect()
    }

    fn begin_read(
        &mut self,
        sink: Sink,
        priority: Priority,
        blocks: Range<DiskAddress>,
        stream: Option<StreamId>,
    ) -> Serial {
        self.serial += 1;
        let overwritten = self.being_written(&blocks);
        self.reads.insert(self.serial, (Reading::new(sink, priority, blocks, overwritten), stream));
        self.serial
    }

    fn begin_write(&mut self, catalog: &mut Catalog, mut write: Writing, stream: Option<StreamId>) {
        let (pool_map, mut regions) =
            (catalog.pool_map(), catalog.pool_map().regions().overlapping(write.blocks()));
        if write.job.stores_data() && regions.any(|region| pool_map.bars_writes_to(region)) {
            write.spared = self.members.keys().copied().collect();
        }
        drop(regions);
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

    /// An ordinary read goes to the member that has `planned` it, if that has a copy.
    fn submit(
        &mut self,
        catalog: &mut Catalog,
        Order { request, priority, stream }: Order<Job>,
        planned: Option<MemberId>,
        now: Moment,
    ) {
        let Request { access, address, len, job } = request;
        if access == Access::Read {
            let (sink, blocks) = (Sink::Job(job), address.span(len));
            let shortcuts = if sink.is_fetch() {
                self.shortcuts(catalog, &blocks, priority, stream)
            } else {
                Vec::new()
            };
            let planned = planned.filter(|_| sink.is_fetch());
            let serial = self.begin_read(sink, priority, blocks, stream);
            self.reads
                .entry(serial)
                .and_modify(|(read, _)| (read.shortcuts, read.planned) = (shortcuts, planned));
            self.advance_read(catalog, serial, now);
            return;
        }
        let mut write = Writing::new(job, priority, address.span(len));
        if write.is_superblock() {
            write.spared = waking::sleepers(catalog, &self.members, now);
        }
        match Some(catalog.pool_map()).filter(|_| matches!(write.job, Job::Journal(_))) {
            // The last superblock of a mount leaves no progress unrecorded.
            Some(pool_map) if write.is_superblock() => {
                self.gated = Some(Gated::Before(pool_map.changes(), write))
            }
            Some(pool_map) => self.gated = Some(Gated::Before(pool_map.bound(), write)),
            None => self.begin_write(catalog, write, stream),
        }
        self.pass_gate(catalog);
    }

    fn advance_read(&mut self, catalog: &mut Catalog, serial: Serial, now: Moment) -> Option<()> {
        let (read, _) =
            self.reads.get_mut(&serial).filter(|(read, _)| !read.salvage.is_under_way)?;
        read.advance(serial, (&mut self.members, &mut self.scheduler), catalog.pool_map(), now)
            .then_some(())?;
        if let Some(served) = read.salvage.serves {
            let (helper, _) = self.reads.remove(&serial)?;
            self.end_salvage(catalog, served, helper);
            return self.advance_read(catalog, served, now);
        }
        self.begin_salvage(catalog, serial, now).is_none().then_some(())?;
        let (mut read, stream) = self.reads.remove(&serial)?;
        let (fault, address) = (read.fault(), read.blocks().start);
        self.judge_shortcuts(catalog.pool_map(), &read);
        if let Some(to) = self.moves.remove(&serial) {
            self.write_move(catalog, (serial, to), read);
            return Some(());
        }
        match read.sink() {
            Sink::Copy(..) if self.is_staging(serial) => self.write_piece(catalog, serial, read)?,
            Sink::Copy(..) => self.write_copy(catalog, serial, read)?,
            Sink::Job(_) => {
                let Sink::Job(job) = read.take_sink() else { unreachable!("it was a job") };
                self.ended.push(Ended {
                    job,
                    address,
                    fault,
                    sums: read.sums,
                    stream,
                    absent: read.absent,
                });
            }
        }
        Some(())
    }

    fn advance_write(&mut self, catalog: &mut Catalog, serial: Serial) -> Option<()> {
        let (write, _) = self.writes.get_mut(&serial)?;
        write.advance(serial, &mut self.scheduler, catalog.pool_map()).then_some(())?;
        let (mut write, stream) = self.writes.remove(&serial)?;
        let (fault, address) = (write.conclude(catalog), write.blocks().start);
        self.late.note_write(catalog.pool_map(), write.blocks());
        let is_journal = matches!(write.job, Job::Journal(_));
        let ended = Ended {
            job: write.job,
            address,
            fault,
            sums: write.sums,
            stream,
            absent: RangeSet::new(),
        };
        match is_journal {
            true => self.gated = Some(Gated::After(catalog.pool_map().bound(), ended)),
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
            Piece::Resync(serial, _) => self.end_copy_piece(serial),
            Piece::Label(change, _) => self.labels.take(id, change, false),
            Piece::Stage(serial) => _ = self.end_staging(serial, false),
            Piece::Inventory(_) => self.end_inventory_write(id, false),
            Piece::Index(_) | Piece::Flush | Piece::Test | Piece::Nudge => {}
        }
    }
}
