//! Checks replayed metadata for consistency, and repairs it in memory.
//!
//! A mount refuses a volume with any finding. fsck writes the repaired state back.

use super::claims::Claims;
use super::log_reader::Replay;
use super::{Body, Meta};
use crate::base::{DiskAddress, show_name, wall_time};
use crate::format::{
    Attrs, Extent, Ino, MAX_FILE_BYTES, MAX_INO, ROOT, Record, Segment, Superblock, fixed_areas,
};
use crate::pool_map::PoolMap;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

pub const LOST_AND_FOUND: &[u8] = b"lost+found";

/// So many entries are visited at a time in the order of their inodes, which spares cache misses.
const WALK_ENTRIES: usize = 1 << 22;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("its owner, permissions and times were lost, and are reset")]
    AttributesLost,
    #[error("the entry {} led to a file that is lost, and is removed", show_name(.0))]
    Dangling(Vec<u8>),
    #[error("the entry {} was a second name for a directory, and is removed", show_name(.0))]
    SecondName(Vec<u8>),
    #[error("it had no name, and is placed here")]
    Orphan,
    #[error("its link count was {0}, and is set to {1}")]
    LinkCount(u32, u32),
    #[error("bytes {} to {} lay in space that is not its own, and now read as zeros", .0.start, .0.end)]
    ForeignBlocks(Range<u64>),
    #[error("it held data past its end, and its size is set to {0}")]
    Size(u64),
    #[error("the symbolic link's target was lost, and the link is removed")]
    NoTarget,
    #[error("attributes of a file that is lost are removed")]
    Leftovers,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub ino: Ino,
    pub fault: Fault,
}

struct Audit<'a> {
    meta: &'a mut Meta,
    findings: Vec<Finding>,
}

impl Audit<'_> {
    fn note(&mut self, ino: Ino, fault: Fault) {
        self.findings.push(Finding { ino, fault });
    }

    fn update(&mut self, ino: Ino, change: impl FnOnce(&mut Attrs)) {
        if let Some(inode) = self.meta.inodes.get_mut(ino) {
            change(&mut inode.attrs);
        }
    }

    fn make_directory(&mut self, ino: Ino, permissions: u32) {
        let attrs = Attrs::new(libc::S_IFDIR | permissions, 0, 0, wall_time());
        self.meta.apply(&Record::Inode { ino, attrs });
    }

    fn inodes(&mut self) {
        if self.meta.get(ROOT).is_none_or(|root| root.directory().is_none()) {
            self.make_directory(ROOT, 0o755);
            self.note(ROOT, Fault::AttributesLost);
        }
        for ino in std::mem::take(&mut self.meta.incomplete) {
            self.note(ino, Fault::AttributesLost);
        }
        let meta = &*self.meta;
        let aimless =
            meta.inodes.iter().filter(|(_, i)| matches!(&i.body, Body::Symlink(t) if t.is_empty()));
        let mut dropped: Vec<(Ino, Fault)> =
            aimless.map(|(ino, _)| (ino, Fault::NoTarget)).collect();
        let reserved =
            meta.standing.keys().map(|key| &key.0).chain(meta.bookings.keys().map(|key| &key.0));
        let sides =
            meta.xattrs.keys().chain(meta.profiles.keys()).chain(meta.lost.keys()).chain(reserved);
        let sides = sides.chain(meta.retention.keys()).chain(meta.holds.keys());
        dropped.extend(
            sides.filter(|ino| meta.get(**ino).is_none()).map(|&ino| (ino, Fault::Leftovers)),
        );
        for (ino, fault) in dropped {
            self.meta.apply(&Record::Drop { ino });
            self.note(ino, fault);
        }
    }

    /// `foreign` gives the parts of a file's blocks that cannot be the file's own.
    fn extents(&mut self, foreign: impl Fn(Ino, &Range<DiskAddress>) -> Vec<Range<DiskAddress>>) {
        let (mut cuts, mut sizes) = (Vec::new(), Vec::new());
        for (ino, inode) in self.meta.inodes.iter() {
            for extent in inode.extents() {
                let parts = foreign(ino, &extent.blocks()).into_iter();
                cuts.extend(parts.filter_map(|part| Some((ino, extent.bytes_in(&part)?))));
            }
            let end =
                inode.extents().iter().rfind(|extent| extent.is_written()).map_or(0, Extent::end);
            if end > inode.attrs.size {
                sizes.push((ino, end.min(MAX_FILE_BYTES)));
            }
        }
        for (ino, range) in cuts {
            Record::maps(ino, range.clone(), false, &[])
                .iter()
                .for_each(|cut| drop(self.meta.apply(cut)));
            self.note(ino, Fault::ForeignBlocks(range));
        }
        for (ino, size) in sizes {
            self.update(ino, |attrs| attrs.size = size);
            self.note(ino, Fault::Size(size));
        }
    }

    /// Walks down from `top`, counting links and noting each inode's parent. An inode's `lookups`
    /// field serves as the counter.
    fn walk(&mut self, top: Ino) {
        let mut stack = vec![top];
        while let Some(dir) = stack.pop() {
            let mut cursor = 0;
            loop {
                let listing = self.meta.get(dir).and_then(|inode| inode.directory());
                let rest = listing.into_iter().flat_map(|listing| listing.after(cursor));
                let page = rest.take(WALK_ENTRIES);
                let mut page: Vec<(Ino, u64)> =
                    page.map(|(cookie, entry)| (entry.ino, cookie)).collect();
                let Some(&(_, last)) = page.last() else { break };
                cursor = last;
                page.sort_unstable();
                for (ino, cookie) in page {
                    stack.extend(self.visit(dir, cookie, ino));
                }
            }
        }
    }

    /// Returns the inode if it is a directory that is to be walked.
    fn visit(&mut self, dir: Ino, cookie: u64, ino: Ino) -> Option<Ino> {
        let fault: fn(Vec<u8>) -> Fault = match self.meta.inodes.get_mut(ino) {
            None => Fault::Dangling,
            Some(inode) if inode.directory().is_some() && inode.lookups > 0 => Fault::SecondName,
            Some(inode) if inode.lookups > 0 => {
                inode.lookups += 1;
                self.meta.note_linked(ino, dir, cookie);
                return None;
            }
            Some(inode) => {
                (inode.parent, inode.cookie) = (dir, cookie);
                inode.lookups += 1;
                inode.directory()?;
                inode.lookups += 1;
                self.meta.inodes.get_mut(dir)?.lookups += 1;
                return Some(ino);
            }
        };
        let name = self.meta.get(dir)?.directory()?.at(cookie)?.name.to_vec();
        self.meta.apply(&Record::Unlink { dir, name: name.clone() });
        self.note(dir, fault(name));
        None
    }

    /// Links `ino` into `dir` under a free name, and counts the link.
    fn attach(&mut self, dir: Ino, ino: Ino, mut name: Vec<u8>) {
        let stem = name.len();
        for attempt in 1.. {
            if self.meta.child(dir, &name).is_none() {
                break;
            }
            name.splice(stem.., format!(".{attempt}").into_bytes());
        }
        self.meta.apply(&Record::Link { dir, ino, name });
        let cookie = self.meta.get(ino).map_or(0, |inode| inode.cookie);
        if self.visit(dir, cookie, ino).is_some() {
            self.walk(ino);
        }
    }

    fn lost_and_found(&mut self) -> Ino {
        let is_directory = |ino: &Ino| self.meta.get(*ino).is_some_and(|i| i.directory().is_some());
        self.meta.child(ROOT, LOST_AND_FOUND).filter(is_directory).unwrap_or_else(|| {
            let unused = |ino: &Ino| self.meta.get(*ino).is_none();
            let next = Some(self.meta.highest_ino + 1).filter(|&ino| ino < MAX_INO);
            let ino = next.or_else(|| (ROOT..).find(unused)).unwrap_or(ROOT);
            self.make_directory(ino, 0o700);
            self.attach(ROOT, ino, LOST_AND_FOUND.to_vec());
            self.update(ROOT, |attrs| attrs.nlink = attrs.nlink.saturating_add(1));
            ino
        })
    }

    fn tree(&mut self) {
        if let Some(root) = self.meta.inodes.get_mut(ROOT) {
            (root.lookups, root.parent) = (2, ROOT);
        }
        self.walk(ROOT);
        let unreached =
            |meta: &Meta, ino: Ino| meta.get(ino).is_some_and(|inode| inode.lookups == 0);
        // Files that were unlinked while open have no links and no entries, and are no fault.
        let lost = self.meta.inodes.iter().filter(|(_, inode)| {
            inode.lookups == 0 && (inode.attrs.nlink > 0 || inode.entries().next().is_some())
        });
        let lost: BTreeMap<Ino, Vec<Ino>> = lost
            .map(|(ino, inode)| (ino, inode.entries().map(|(_, entry)| entry.ino).collect()))
            .collect();
        let named: BTreeSet<Ino> = lost.values().flatten().copied().collect();
        // The tops of lost trees go first, and then whatever only a cycle names.
        let (inner, tops): (Vec<Ino>, Vec<Ino>) = lost.keys().partition(|ino| named.contains(ino));
        let mut home = None;
        for ino in tops.into_iter().chain(inner) {
            if unreached(self.meta, ino) {
                let dir = *home.get_or_insert_with(|| self.lost_and_found());
                self.attach(dir, ino, format!("#{ino}").into_bytes());
                self.note(ino, Fault::Orphan);
            }
        }
        for (ino, inode) in self.meta.inodes.iter_mut() {
            let counted = u32::try_from(std::mem::take(&mut inode.lookups)).unwrap_or(u32::MAX);
            let stored = std::mem::replace(&mut inode.attrs.nlink, counted);
            if stored != counted && Some(ino) != home {
                self.findings.push(Finding { ino, fault: Fault::LinkCount(stored, counted) });
            }
        }
    }
}

/// The blocks that the superblocks and the log hold, or `None` if they overlap.
pub fn metadata_blocks(
    log: &VecDeque<Segment>,
    superblock: &Superblock,
) -> Option<RangeSet<DiskAddress>> {
    let mut blocks = RangeSet::new();
    let segments = log.iter().flat_map(|segment| segment.ranges());
    for range in fixed_areas(superblock.volume_bytes).chain(segments) {
        if blocks.overlaps(&range) {
            return None;
        }
        blocks.insert(range);
    }
    Some(blocks)
}

/// The `reserved` blocks, and the addresses that no region has.
pub fn barred_blocks(
    reserved: &RangeSet<DiskAddress>,
    pool_map: &PoolMap,
) -> RangeSet<DiskAddress> {
    let mapped = pool_map.regions().mapped();
    reserved
        .iter()
        .cloned()
        .chain(mapped.gaps(&(DiskAddress::START..DiskAddress::BEYOND)))
        .collect()
}

/// `reserved` holds the blocks that no file may have.
pub fn audit(replay: &mut Replay, reserved: &RangeSet<DiskAddress>) -> Vec<Finding> {
    audit_with(&mut replay.meta, &replay.claims, reserved)
}

/// For metadata that lacks no record.
pub fn audit_meta(meta: &mut Meta, reserved: &RangeSet<DiskAddress>) -> Vec<Finding> {
    audit_with(meta, &Claims::default(), reserved)
}

fn audit_with(meta: &mut Meta, claims: &Claims, reserved: &RangeSet<DiskAddress>) -> Vec<Finding> {
    let mut audit = Audit { meta, findings: Vec::new() };
    audit.inodes();
    audit.extents(|ino, blocks| {
        reserved.overlapping(blocks).cloned().chain(claims.taken_from(ino, blocks)).collect()
    });
    audit.tree();
    audit.findings
}
