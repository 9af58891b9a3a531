//! The calls that change a volume's disks.

use super::Volume;
use crate::base::{Error, Result, ensure};
use crate::device::{Device, block_floor};
use crate::format::VOLUME_BYTES;
use crate::model::DiskProfile;
use crate::mover::Change;
use crate::pool_map::{Capacity, Member, MemberId, PoolMap, Presence, Region, Role, label::Label};
use crate::space::CommitNumber;
use crate::streams::Proposal;
use std::sync::Arc;

const NO_SUCH_DISK: Error = Error::Invalid("the volume has no such disk");

pub const TOO_FEW_DISKS: &str = "too few disks would be left; change the policy with `cmfs policy` first, or use `cmfs device replace`";

pub const HAS_OWN_WRITES: &str = "it holds writes that the mounted disks lack, and cannot be merged with them. `cmfs extract` saves its files. After that, --force drops those writes and takes it back";

/// What a growth adds, and the generation of the superblock that follows it.
#[derive(Default)]
pub struct Grow(Option<(u64, u64)>);

impl Volume {
    pub fn pool_map(&self) -> &PoolMap {
        self.catalog().pool_map()
    }

    /// Gives a volume that was made on one device its labels, so that others can join it.
    pub fn begin_labels(&mut self) -> Result<()> {
        self.catalog().check_writable()?;
        if !self.catalog().superblock().has_members() {
            let generation = self.engine.begin_labels()?;
            self.mover.follow(&self.engine, Change::Superblock(generation));
            self.streams.restate(&mut self.engine);
        }
        self.catalog().await_superblock(self.mover.repairer().awaited())
    }

    /// Blocks until the members' labels show the pool map as it was at `change`, which the first call sets.
    pub fn await_pool_map(&mut self, change: &mut Option<u64>) -> Result<()> {
        self.catalog().check_healthy()?;
        let change = *change.get_or_insert(self.pool_map().changes());
        ensure(self.engine.pool.await_labels(change), Error::Blocked)?;
        self.catalog().await_superblock(self.mover.repairer().awaited())
    }

    /// The pool map with a new member, which may replace another.
    pub fn pool_map_with(
        &self,
        member: Member,
        replaces: Option<MemberId>,
    ) -> Result<(PoolMap, MemberId)> {
        self.catalog().check_writable()?;
        let mut pool_map = self.pool_map().with_labels(self.catalog().superblock().uuid);
        let id = pool_map.enrol(member).ok_or(Error::InUse("a volume has at most 64 disks"))?;
        match replaces {
            Some(old) => self.check_leave(&mut pool_map, old, Role::ReplacedBy(id))?,
            // The copies that a degraded volume lacks come before its streams.
            None if pool_map.is_degraded() => {}
            None => self.propose_pool_map(&pool_map)?,
        }
        Ok((pool_map, id))
    }

    /// Whether a disk of that size could be added, if it were as fast as the one that it `replaces`.
    pub fn check_addition(
        &self,
        bytes: u64,
        is_flash: bool,
        replaces: Option<MemberId>,
    ) -> Result<()> {
        self.catalog().check_writable()?;
        let pool_map = self.pool_map();
        let like = replaces
            .and_then(|old| pool_map.members().get(&old))
            .or(pool_map.members().values().next());
        let member = Member::new(bytes, like.ok_or(NO_SUCH_DISK)?.timing.clone(), b"");
        self.pool_map_with(if is_flash { member.into_flash() } else { member }, replaces).map(drop)
    }

    fn follow_pool_map(&mut self, pool_map: PoolMap) {
        self.engine.catalog.change_pool_map(|own| *own = pool_map);
        self.engine.follow_members();
        self.mover.follow(&self.engine, Change::Members);
    }

    fn restate_superblock(&mut self) {
        let generation = self.engine.catalog.restate_superblock().unwrap_or(0);
        self.mover.follow(&self.engine, Change::Superblock(generation));
    }

    pub fn add_member(
        &mut self,
        member: Member,
        device: Arc<dyn Device>,
        replaces: Option<MemberId>,
    ) -> Result<MemberId> {
        let (pool_map, id) = self.pool_map_with(member, replaces)?;
        let (was_alone, is_flash) = (pool_map.staying() == 2, pool_map.is_flash(id));
        let (now, pool) = (self.engine.now(), &mut self.engine.pool);
        pool.attach(&pool_map, id, device, now);
        // Whoever adds a disk to a degraded volume wants its copies back.
        pool.give_up_missing();
        self.follow_pool_map(pool_map);
        self.restate_superblock();
        if was_alone || is_flash {
            self.mover.follow(&self.engine, Change::Placement(None));
        }
        if is_flash {
            self.streams.restate(&mut self.engine);
        }
        Ok(id)
    }

    /// Takes a member back that has been missing, and whose label this is.
    pub fn take_back(
        &mut self,
        label: &Label,
        device: Arc<dyn Device>,
        path: &[u8],
    ) -> Result<MemberId> {
        let (pool_map, id) = (self.pool_map(), label.holder);
        ensure(
            pool_map.knows(label),
            Error::Invalid("it was removed from the volume; give --force to erase and add it"),
        )?;
        let is_missing = pool_map.presence(id) == Presence::Missing;
        ensure(is_missing, Error::InUse("it is a member already, or a clone of one"))?;
        ensure(pool_map.descends_from(&label.pool_map), Error::Invalid(HAS_OWN_WRITES))?;
        let is_whole = device.size().is_ok_and(|size| size >= pool_map.members()[&id].bytes);
        ensure(is_whole, Error::Invalid("it is shorter than it was"))?;
        let mut pool_map = pool_map.clone();
        pool_map.set_path(id, path);
        pool_map.take_in(id, label.pool_map.stamp());
        let now = self.engine.now();
        self.engine.pool.attach(&pool_map, id, device, now);
        self.follow_pool_map(pool_map);
        Ok(id)
    }

    /// Whether that is the label of a missing member which may have the only copy of some data.
    pub fn depends_on(&self, label: &Label) -> bool {
        let pool_map = self.pool_map();
        let is_needed = |region: &Region| {
            region.legs().any(|leg| leg.member == label.holder)
                && !self.catalog().space().is_empty(region)
                && !pool_map.absent_within(region.blocks()).is_empty()
        };
        pool_map.knows(label)
            && pool_map.presence(label.holder) == Presence::Missing
            && pool_map.regions().iter().any(is_needed)
    }

    /// Gives the member that role in `pool_map`, if the volume can do without it.
    fn check_leave(&self, pool_map: &mut PoolMap, id: MemberId, role: Role) -> Result<()> {
        ensure(pool_map.members().contains_key(&id), NO_SUCH_DISK)?;
        pool_map.set_role(id, role);
        let catalog = self.catalog();
        let needed = catalog.meta().least_disks();
        ensure(pool_map.staying() > 0, Error::InUse("it is the last disk of the volume"))?;
        ensure(pool_map.staying() >= needed, Error::InUse(TOO_FEW_DISKS))?;

        let (room, mut usable) = (catalog.room(), pool_map.usable());
        // A missing disk gets no new legs.
        pool_map
            .missing()
            .for_each(|id| _ = usable.entry(id).and_modify(|it| *it = pool_map.carved()[&id]));
        let excess = catalog.excess_on(&usable, room.taken());
        let (is_no_worse, mut after) = (
            excess <= catalog.excess_on(&catalog.pool_map().usable(), room.taken()),
            pool_map.clone(),
        );
        if excess <= 0 {
            // The balancer makes the room, in any part of the disks.
            for (&id, member) in pool_map.members().iter().filter(|(id, _)| usable.contains_key(id))
            {
                let disk = DiskProfile::timed(&member.timing, member.bytes)
                    .grown(member.bytes + pool_map.raw_bytes());
                after.set_measure(id, disk.bytes, disk.to_timing());
            }
        }
        let emptied = |pool_map: PoolMap| {
            let leaving =
                pool_map.members().iter().filter(|(_, member)| member.role != Role::Staying);
            leaving.map(|(&id, _)| id).try_fold(pool_map.clone(), PoolMap::without)
        };
        let fits = is_no_worse
            || Capacity::of(usable.values().copied()).left(room.taken(), catalog.meta().copies().1)
                >= 0;
        let after = emptied(pool_map.clone())
            .filter(|_| fits)
            .or_else(|| (excess <= 0).then(|| emptied(after))?);
        let after = after.ok_or(Error::WouldNotFit(excess.max(1) as u64))?;
        // A missing disk carries no stream, and its replacement can only help.
        if pool_map.presence(id) == Presence::Missing {
            Ok(())
        } else {
            self.propose_pool_map(&after)
        }
    }

    fn propose_pool_map(&self, pool_map: &PoolMap) -> Result<()> {
        let policies = &self.catalog().meta().policies;
        self.streams.propose(&self.engine, &Proposal { pool_map, policies })
    }

    /// Blocks until the space of all that has been deleted is free, so that a removal counts on it.
    pub fn await_deletions(&mut self, commit: &mut Option<CommitNumber>) -> Result<()> {
        self.catalog().check_writable()?;
        self.unlinked.give_way(&mut self.engine);
        let commit = *commit.get_or_insert(self.catalog().journal().latest());
        self.engine.catalog.await_releases(commit)
    }

    /// Begins to move its data to the others.
    pub fn remove_member(&mut self, id: MemberId) -> Result<()> {
        self.catalog().check_writable()?;
        let mut pool_map = self.pool_map().clone();
        self.check_leave(&mut pool_map, id, Role::Leaving)?;
        self.follow_pool_map(pool_map);
        Ok(())
    }

    /// Lets go of the device of a member that has failed, so that it can be opened anew.
    pub fn close_member(&mut self, id: MemberId) -> Result<()> {
        let is_missing = self.pool_map().presence(id) == Presence::Missing;
        ensure(is_missing, Error::InUse("the disk works again"))?;
        self.engine.pool.detach(id);
        Ok(())
    }

    /// Calls a removal off. What has moved stays where it is.
    pub fn keep_member(&mut self, id: MemberId) -> Result<()> {
        self.catalog().check_writable()?;
        let mut pool_map = self.pool_map().clone();
        ensure(pool_map.members().contains_key(&id), NO_SUCH_DISK)?;
        pool_map.set_role(id, Role::Staying);
        self.follow_pool_map(pool_map);
        Ok(())
    }

    /// Takes in what the members' devices have grown by, and returns how much that is. Only the first
    /// call's `sizes` count.
    pub fn grow(&mut self, grow: &mut Grow, sizes: &[(MemberId, u64)]) -> Result<u64> {
        self.catalog().check_writable()?;
        let (added, generation) = *grow.0.get_or_insert_with(|| {
            let grown = |&(id, bytes): &(MemberId, u64)| {
                let bytes = block_floor(bytes).min(*VOLUME_BYTES.end());
                let member = self.pool_map().members().get(&id).filter(|it| it.bytes < bytes)?;
                let timing =
                    DiskProfile::timed(&member.timing, member.bytes).grown(bytes).to_timing();
                Some((bytes - member.bytes, (id, bytes, timing)))
            };
            let (added, grown): (Vec<u64>, Vec<_>) = sizes.iter().filter_map(grown).unzip();
            (added.iter().sum(), self.engine.catalog.begin_growth(grown))
        });
        self.engine.catalog.await_growth(generation)?;
        self.engine.follow_members();
        self.mover.follow(&self.engine, Change::Members);
        Ok(added)
    }
}
