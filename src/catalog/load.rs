//! Brings the metadata from the device into a catalog, and opens it for writing.

use super::coverage::Coverage;
use super::fresh_log::{derive_space, write_fresh_log};
use super::journal::Journal;
use super::steady_time::SteadyTime;
use super::survivors::{recover, stops_at_absence};
use super::trees::Trees;
use super::{Catalog, Limits, Mode};
use crate::base::{DiskAddress, Moment, Timestamp};
use crate::device::Device;
use crate::format::{Flag, MAX_EPOCH, Run, Superblock, block_sums, fixed_areas};
use crate::host::tenant::Tenant;
use crate::meta::audit::{audit, barred_blocks, metadata_blocks};
use crate::meta::{Care, LogWriter, Replay, log_reader::replay};
use crate::pool_map::{PoolMap, joined::Joined};
use anyhow::{Context, Result, bail, ensure};
use rangemap::RangeSet;

pub const NO_JOURNAL: &str = "too many disks are missing: they hold the journal, and the others have no list of their files yet";

#[derive(Debug, thiserror::Error)]
#[error(
    "too many disks are missing: they hold the only current copies of the journal. Attach one of them, or mount with -o ro,degraded to read the files that are here. If they are gone for good, `cmfs fsck -y --degraded --force` goes on with those files"
)]
pub struct JournalAbsent;

/// Where the copies of a run that was changing differ, the one that matches its last sum wins. The other
/// has rotted, or has a write that was never synced.
fn prefer_right_copy(device: &dyn Device, run: &Run) -> std::io::Result<()> {
    let read = |copy: usize| device.read_copy(copy, run.start, run.end - run.start).ok();
    let copies = Vec::from_iter((0..device.copies()).filter_map(read));
    let differ = copies.iter().any(|copy| **copy != *copies[0]);
    match copies.iter().find(|copy| differ && Run::of(run.start, &block_sums([&copy[..]])) == *run)
    {
        Some(right) => device.write_at(run.start, right),
        None => Ok(()),
    }
}

impl Catalog {
    /// Replays the log, and writes nothing.
    pub fn load(device: &dyn Device, limits: Limits) -> Result<Self> {
        let found = Superblock::find(device)?;
        let superblock = found.superblock;
        superblock.check_fits(device)?;
        let pool_map = PoolMap::stored_on(device, &superblock)?;
        let mut replay = replay(device, &superblock, Care::Mount, &mut |_| {});
        ensure!(!stops_at_absence(&replay, &pool_map), JournalAbsent);
        if !replay.lost.is_empty() || replay.bad_records > 0 {
            bail!(
                "the journal is damaged; run `cmfs fsck -f`, or copy the files out with `cmfs extract`"
            );
        }
        ensure!(
            superblock.clean || !replay.end_unreadable,
            "the end of the journal cannot be read; check the device, and try again"
        );
        let reserved = metadata_blocks(&replay.segments, &superblock)
            .context("the journal overlaps itself; run `cmfs fsck -f`")?;
        if let Some(finding) = audit(&mut replay, &barred_blocks(&reserved, &pool_map)).first() {
            bail!(
                "the metadata of {} is inconsistent; run `cmfs fsck -f`",
                replay.meta.path(finding.ino)
            );
        }
        let damaged = found.damaged.len() + replay.mends.len();
        if damaged > 0 && superblock.clean {
            tracing::warn!("{damaged} metadata blocks are damaged; their second copies were used");
        }
        Ok(Self::of_replay(superblock, &pool_map, replay, &reserved, limits))
    }

    /// What the members that are here know without the journal. It can only be read.
    pub fn load_survivors(members: &Joined, limits: Limits) -> Result<Self> {
        let superblock = Superblock::find(members)?.superblock;
        let meta = recover(members, &superblock).context(NO_JOURNAL)?.meta;
        tracing::warn!(
            "the journal is on disks that are missing; files are shown as the other disks last knew them"
        );
        let reserved = fixed_areas(superblock.volume_bytes).collect();
        let replay = Replay { meta, ..Replay::before(superblock.log_start) };
        let catalog = Self::of_replay(superblock, &members.pool_map(), replay, &reserved, limits);
        Ok(Self { lacks_journal: true, ..catalog })
    }

    fn of_replay(
        superblock: Superblock,
        pool_map: &PoolMap,
        replay: Replay,
        reserved: &RangeSet<DiskAddress>,
        limits: Limits,
    ) -> Self {
        let settlement = Some(replay.settlement(superblock.clean));
        let (salt, epoch) =
            (superblock.salt(superblock.version), superblock.epoch.max(replay.epoch));
        let writer = LogWriter { salt, epoch, tail: replay.tail, segments: replay.segments };
        let space = derive_space(&superblock, pool_map, &replay.meta, reserved);
        Self {
            was_clean: superblock.clean,
            lacks_journal: false,
            coverage: Coverage::of(&replay.meta, limits.details_bytes),
            announcements: Default::default(),
            writing: Vec::new(),
            damage_reports: 0,
            trees: Trees::of_meta(&replay.meta, &space),
            loans: Default::default(),
            lack: None,
            deleted: Default::default(),
            steady_time: replay.meta.clock.map(SteadyTime::resume),
            next_lapse: Timestamp::MIN,
            meta: replay.meta,
            journal: Journal::new(superblock, writer, replay.checkpoint, pool_map.raw_bytes()),
            space,
            limits,
            mode: Mode::ReadOnly,
            suspended: None,
            member_failed: None,
            has_short_copies: false,
            settlement,
            promised: Default::default(),
            earmarked: Default::default(),
            wait: None,
            gave_up_at: Moment::LONG_AGO,
            moving: Vec::new(),
            wants_write_back: false,
            unbooked: Vec::new(),
            transactions: 0,
            now: Moment::START,
            #[cfg(test)]
            ignores_costs: false,
        }
    }

    /// Mends single damaged copies, marks the volume as in use, and upgrades one of an older format.
    pub fn open_for_writing(&mut self, device: &dyn Device, tenant: Tenant) -> Result<()> {
        match &self.mode {
            Mode::Writable => return Ok(()),
            Mode::Failed(cause) => bail!("{cause}; unmount the volume, and mount it again"),
            Mode::ReadOnly => {}
        }
        ensure!(!self.lacks_journal, JournalAbsent);
        self.superblock().check_writable()?;
        ensure!(self.suspended.is_none(), "the device is failing");
        ensure!(self.journal.urgency(false).is_none(), "it is still being made read-only");
        ensure!(
            self.journal.writer().epoch < MAX_EPOCH,
            "the mount count has run out; run `cmfs fsck -f`"
        );
        let (was_clean, last) = (self.superblock().clean, self.superblock().extension.tenant);
        if [0, tenant.processes].contains(&last.processes) {
            self.steady_time.iter_mut().for_each(SteadyTime::distrust_last_mount);
        }
        self.begin_epoch(device, tenant)
            .context("cannot write to the device; a read-only mount (-o ro) may still work")?;
        (self.mode, self.settlement) = (Mode::Writable, None);
        if !was_clean && device.copies() > 1 {
            // The crash may have come between a rebuild's copy of the log and its renewal.
            self.renew_metadata();
        }
        self.settle_interrupted_overwrites();
        self.record_retirements();
        Ok(())
    }

    fn begin_epoch(&mut self, device: &dyn Device, tenant: Tenant) -> Result<()> {
        for run in
            std::mem::take(&mut self.meta.blocks.doubted).iter().filter(|_| device.copies() > 1)
        {
            prefer_right_copy(device, run)?;
        }
        for blocks in self.meta.blocks.flagged(Flag::Changing).iter() {
            device.reconcile(blocks.clone())?;
        }
        let unsettled = self.settlement.as_ref().map(|todo| todo.write(device)).transpose()?;
        let unsettled = unsettled.unwrap_or_default();
        let mut superblock = self.superblock().clone();
        superblock.epoch = self.journal.writer().epoch;
        superblock.log_reaches = self.journal.writer().tail.sequence;
        if unsettled.blocks_the_tail {
            let reserved = metadata_blocks(&self.journal.writer().segments, &superblock);
            let reserved = reserved.context("the journal overlaps itself")?;
            let writer = write_fresh_log(device, &mut superblock, &self.meta, &reserved)?;
            let reserved = metadata_blocks(&writer.segments, &superblock).unwrap_or(reserved);
            self.space = derive_space(&superblock, self.pool_map(), &self.meta, &reserved);
            self.journal =
                Journal::new(superblock.clone(), writer, None, self.pool_map().raw_bytes());
        }
        (superblock.epoch, superblock.clean) = (superblock.epoch + 1, false);
        superblock.upgrade(self.journal.writer().tail.sequence);
        superblock.extension.tenant = tenant;
        superblock.write(device)?;
        let has_single_copies = !unsettled.unwritable.is_empty() && !unsettled.blocks_the_tail;
        self.journal.begin_epoch(superblock, has_single_copies);
        unsettled.unwritable.into_iter().for_each(|blocks| self.space.retire(blocks));
        Ok(())
    }
}
