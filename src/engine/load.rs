//! Brings a volume from the device into an engine.

use super::Engine;
use super::journal::Journal;
use super::pool::Pool;
use super::store::{Health, Store};
use crate::clock::Seconds;
use crate::device::Device;
use crate::format::record::Extent;
use crate::format::superblock::{MAX_EPOCH, Superblock};
use crate::meta::Meta;
use crate::meta::audit::{audit, metadata_blocks};
use crate::meta::log_reader::{Care, replay};
use crate::meta::log_writer::LogWriter;
use crate::model::profile::DiskProfile;
use crate::sched::Scheduler;
use crate::sched::policy::Policy;
use crate::space::Space;
use anyhow::{Context, Result, bail, ensure};
use rangemap::RangeSet;

/// The books of a volume whose superblocks and log hold `reserved`.
pub fn derive_space(superblock: &Superblock, meta: &Meta, reserved: &RangeSet<u64>) -> Space {
    let blocks = |media: bool| {
        let inodes = meta.inodes.iter().filter(move |(_, inode)| inode.attrs.media == media);
        inodes.flat_map(|(_, inode)| inode.extents()).map(Extent::blocks)
    };
    let used = blocks(true).chain(blocks(false)).chain(reserved.iter().cloned());
    Space::derive(superblock.volume_bytes, superblock.cluster_bytes, used, blocks(false))
}

impl Engine {
    /// Replays the log. If `writable`, also mends single damaged copies and marks the volume as in use.
    pub fn load(
        device: &dyn Device,
        writable: bool,
        buffer_bytes: u64,
        io_timeout: Seconds,
    ) -> Result<Self> {
        let found = Superblock::find(device)?;
        let mut superblock = found.superblock;
        superblock.check_fits(device)?;
        let mut replay = replay(device, &superblock, Care::Mount, &mut |_| {});
        if !replay.lost.is_empty() || replay.bad_records > 0 {
            bail!(
                "the journal is damaged; run `cmfs fsck -f`, or copy the files out with `cmfs extract`"
            );
        }
        ensure!(
            superblock.clean || !replay.end_unreadable,
            "the end of the journal cannot be read; check the device, and try again"
        );
        let reserved = metadata_blocks(&replay, &superblock)
            .context("the journal overlaps itself; run `cmfs fsck -f`")?;
        if let Some(finding) = audit(&mut replay, &reserved).first() {
            bail!(
                "the metadata of {} is inconsistent; run `cmfs fsck -f`",
                replay.meta.path(finding.ino)
            );
        }
        let damaged = found.damaged.len() + replay.mends.len();
        if damaged > 0 && superblock.clean {
            tracing::warn!("{damaged} metadata blocks are damaged; their second copies were used");
        }
        if writable {
            ensure!(
                superblock.epoch.max(replay.epoch) < MAX_EPOCH,
                "the mount count has run out; run `cmfs fsck -f`"
            );
            let mut write = || {
                replay.settle(device, superblock.clean)?;
                superblock.epoch = superblock.epoch.max(replay.epoch) + 1;
                (superblock.clean, superblock.log_reaches) = (false, replay.tail.sequence);
                superblock.write(device)
            };
            write()
                .context("cannot write to the device; a read-only mount (-o ro) may still work")?;
        }
        let disk = DiskProfile::stored_in(&superblock);
        let writer = LogWriter {
            salt: superblock.salt(),
            epoch: superblock.epoch,
            tail: replay.tail,
            segments: replay.segments,
        };
        let store = Store {
            space: derive_space(&superblock, &replay.meta, &reserved),
            meta: replay.meta,
            journal: Journal::new(superblock, writer, replay.checkpoint),
            disk: disk.clone(),
            pool: Pool::new(buffer_bytes),
            health: if writable { Health::Writable } else { Health::ReadOnly },
            now: 0.0,
            files: Default::default(),
            feeds: Default::default(),
            unflushed: Default::default(),
            promised_bytes: 0,
            held_bytes: 0,
            idle: Vec::new(),
            relocated_bytes: 0,
            io_errors: 0,
            stirred: false,
            queues: Default::default(),
            transfers: 0,
        };
        let sched = Scheduler::new(disk, Pool::admission_bytes(buffer_bytes), Policy::default());
        Ok(Self { sched, store, io_timeout, last_busy: 0.0 })
    }
}
