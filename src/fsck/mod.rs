//! Checks and repairs an unmounted volume, and copies files out of one.
//!
//! A check replays both copies of the log into memory and audits the result, writing nothing. A
//! repair mends damaged copies in place if nothing else is wrong. Otherwise it writes the audited
//! state as a new log beside the old one.

pub mod data;
pub mod extract;
pub mod members;

use crate::base::{DiskAddress, show_size};
use crate::catalog::fresh_log::{data_bytes, derive_space, write_fresh_log};
use crate::device::Device;
use crate::format::{Extent, Ino, Kind, MAX_EPOCH, Superblock, fixed_areas};
use crate::meta::audit::{Finding, audit, barred_blocks, metadata_blocks};
use crate::meta::{Care, Replay, log_reader::replay};
use crate::pool_map::PoolMap;
use crate::space::releases::STATEMENTS;
use anyhow::Result;
use rangemap::RangeSet;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the superblock copy at byte {0} is damaged; another copy is whole")]
    SuperblockCopy(DiskAddress),
    #[error("the journal block at byte {0} is damaged; its second copy is whole")]
    LogCopy(DiskAddress),
    #[error(
        "{0} journal blocks are damaged in both copies; the changes that they held are lost, and all data gets new checksums"
    )]
    LogLost(u64),
    #[error("{0} journal records make no sense, and are skipped")]
    BadRecords(u64),
    #[error(
        "the end of the journal cannot be read; if the device does not recover, the last changes are lost"
    )]
    EndUnreadable,
    #[error(
        "the journal is on disks that are missing; the files are taken as the other disks last knew them"
    )]
    JournalAbsent,
    #[error(
        "the journal is damaged; the files are taken from the lists that the disks keep{}",
        if *is_current { ", which lack nothing" } else { ", and later changes are lost" }
    )]
    JournalReplaced { is_current: bool },
    #[error("the journal overlaps itself")]
    LogOverlap,
    #[error("the books say that files hold {}, but they hold {}", show_size(*.0), show_size(*.1))]
    Books(u64, u64),
    #[error("{path}: {}", finding.fault)]
    File { path: String, finding: Finding },
    #[error(
        "{0}: it has holes that read as zeros, which may be data that the lost blocks described"
    )]
    Holes(String),
    #[error("{0}: it shares blocks, which may show what the other file has written to them since")]
    Shares(String),
    #[error(
        "so much is lost that a file which was deleted or shortened in that time may be back, and show another file's bytes; check the older files before others may read them"
    )]
    Unverified,
}

impl Problem {
    /// Whether mending it needs no new log, and can lose nothing.
    pub fn is_harmless(&self) -> bool {
        matches!(self, Self::SuperblockCopy(_) | Self::LogCopy(_) | Self::Books(..))
    }
}

pub struct Checked {
    pub superblock: Superblock,
    pub replay: Replay,
    pub problems: Vec<Problem>,
    pub data_bytes: u64,
    pub total_bytes: u64,
    reserved: RangeSet<DiskAddress>,
}

fn files_with_holes(replay: &Replay) -> impl Iterator<Item = Ino> {
    let holed = replay.meta.inodes.iter().filter(|(_, inode)| {
        let mapped: u64 =
            inode.extents().iter().filter(|e| e.is_written()).map(|extent| extent.len).sum();
        inode.attrs.kind() == Kind::File && inode.attrs.nlink > 0 && mapped < inode.attrs.size
    });
    holed.map(|(ino, _)| ino)
}

/// `progress` gets the number of journal blocks read so far.
pub fn check(device: &dyn Device, progress: &mut dyn FnMut(u64)) -> Result<Checked> {
    let found = Superblock::find(device)?;
    let superblock = found.superblock;
    let pool_map = PoolMap::stored_on(device, &superblock)?;
    let mut problems: Vec<Problem> =
        found.damaged.into_iter().map(Problem::SuperblockCopy).collect();
    let mut replay = replay(device, &superblock, Care::Salvage, progress);

    // A crash may leave one copy of the last commit unwritten, which is no damage.
    let torn: RangeSet<DiskAddress> =
        replay.last_commit.iter().filter(|_| !superblock.clean).map(|(at, _)| at.span(1)).collect();
    let damaged = replay.mends.iter().filter(|(at, _)| !torn.contains(at));
    problems.extend(damaged.map(|(at, _)| Problem::LogCopy(*at)));
    problems.extend(replay.lost.iter().map(|lost| Problem::LogLost(lost.end - lost.start)));
    problems.extend((replay.bad_records > 0).then_some(Problem::BadRecords(replay.bad_records)));
    problems.extend((replay.end_unreadable && !superblock.clean).then_some(Problem::EndUnreadable));
    let reserved = metadata_blocks(&replay.segments, &superblock).unwrap_or_else(|| {
        problems.push(Problem::LogOverlap);
        let segments = replay.segments.iter().flat_map(|segment| segment.ranges());
        fixed_areas(superblock.volume_bytes).chain(segments).collect()
    });
    let findings = audit(&mut replay, &barred_blocks(&reserved, &pool_map));
    let named = |finding: Finding| Problem::File { path: replay.meta.path(finding.ino), finding };
    problems.extend(findings.into_iter().map(named));
    if !replay.lost.is_empty() {
        let path = |ino: Ino| replay.meta.path(ino);
        problems.extend(files_with_holes(&replay).map(path).map(Problem::Holes));
        let space = derive_space(&superblock, &pool_map, &replay.meta, &RangeSet::new());
        let is_shared = |extent: &Extent| space.shared_within(&extent.blocks()) > 0;
        let sharing = replay.meta.inodes.iter().filter(|(_, i)| i.extents().iter().any(is_shared));
        problems.extend(sharing.map(|(ino, _)| Problem::Shares(path(ino))));
        let lost_blocks: u64 = replay.lost.iter().map(|lost| lost.end - lost.start).sum();
        problems.extend((lost_blocks >= STATEMENTS as u64).then_some(Problem::Unverified));
    }
    let data_bytes = data_bytes(&superblock, &pool_map, &replay.meta);
    if superblock.clean
        && superblock.data_bytes != data_bytes
        && problems.iter().all(Problem::is_harmless)
    {
        problems.push(Problem::Books(superblock.data_bytes, data_bytes));
    }
    let total_bytes = pool_map.capacity(replay.meta.copies().1);
    Ok(Checked { superblock, replay, problems, data_bytes, total_bytes, reserved })
}

/// Repairs what the check found, and leaves the volume marked as clean.
pub fn repair(device: &dyn Device, checked: Checked) -> Result<()> {
    let Checked { mut superblock, replay, problems, data_bytes, reserved, .. } = checked;
    superblock.check_fits(device).and(superblock.check_writable())?;
    device.flush()?;
    superblock.log_reaches = superblock.log_reaches.max(replay.tail.sequence);
    if !problems.iter().all(Problem::is_harmless) || superblock.epoch.max(replay.epoch) >= MAX_EPOCH
    {
        return write_fresh_log(device, &mut superblock, &replay.meta, &reserved).map(drop);
    }
    // A sector that cannot be written again is left behind with the old log.
    if !replay.settlement(superblock.clean).write(device)?.unwritable.is_empty() {
        return write_fresh_log(device, &mut superblock, &replay.meta, &reserved).map(drop);
    }
    (superblock.clean, superblock.data_bytes) = (true, data_bytes);
    if superblock.has_members() {
        // The labels are written in today's format, which an older cmfs must be told of.
        superblock.upgrade(replay.tail.sequence);
    }
    Ok(superblock.write(device)?)
}
