//! Inodes, directories and extent maps in memory. They change by applying records. The
//! exceptions are times and the media flag, which may run ahead until their inode is next logged.
//!
//! Replay starts where a checkpoint began, with nothing. Records that arrive before the
//! checkpoint has reached their inode build a part of it, and the checkpoint supplies the rest.
//! So at every point the replayed state is a subset of the true one, and in the end equal to it.

pub mod audit;
pub mod blocks;
pub mod check;
mod claims;
pub mod directory;
pub mod extents;
mod inode_table;
pub mod log_reader;
pub mod log_writer;
pub mod packed_map;
mod paths;
pub mod policies;
mod runs;
pub mod sequence;
pub mod snapshot;
pub mod weight;

use crate::base::DiskAddress;
use crate::format::booking::Booking;
use crate::format::framing::{self, Framed};
use crate::format::record::KEY_FRAMES_PREFIX;
use crate::format::retention::{ClockReading, Downtime, Hold, Retention};
use crate::format::{
    Attrs, Extent, Ino, Kind, LOG_FORMAT, RateProfile, Record, Run, ScrubState, Standing,
};
use blocks::Blocks;
use directory::{Cookie, Directory};
use extents::{Change, ExtentMap};
use inode_table::InodeTable;
pub use log_reader::{Care, Replay, Settlement};
pub use log_writer::{Batch, LogWriter};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use weight::Weight;

#[derive(Clone, Debug)]
pub enum Body {
    File(ExtentMap),
    Directory(Box<Directory>),
    Symlink(Box<[u8]>),
    Special,
}

#[derive(Clone, Debug)]
pub struct Inode {
    pub attrs: Attrs,
    pub body: Body,
    /// The directory entry by which it was last linked or looked up. Not stored.
    pub parent: Ino,
    pub cookie: Cookie,
    /// References that the kernel holds. Not stored.
    pub lookups: u64,
}

impl Inode {
    fn new(attrs: Attrs) -> Self {
        let body = match attrs.kind() {
            Kind::File => Body::File(ExtentMap::default()),
            Kind::Directory => Body::Directory(Box::default()),
            Kind::Symlink => Body::Symlink(Box::default()),
            _ => Body::Special,
        };
        Self { attrs, body, parent: 0, cookie: 0, lookups: 0 }
    }

    fn weighed(attrs: Attrs, total: &mut Weight) -> Self {
        *total += Weight::inode(attrs.kind());
        Self::new(attrs)
    }

    pub fn extents(&self) -> &[Extent] {
        if let Body::File(extents) = &self.body { extents } else { &[] }
    }

    pub fn directory(&self) -> Option<&Directory> {
        if let Body::Directory(directory) = &self.body { Some(directory) } else { None }
    }

    pub fn entries(&self) -> impl Iterator<Item = (Cookie, &directory::Entry)> {
        self.directory().into_iter().flat_map(|directory| directory.after(0))
    }

    fn weight(&self) -> Weight {
        let own = Weight::inode(self.attrs.kind());
        match &self.body {
            Body::Symlink(target) => own + Weight::text(target),
            Body::File(extents) => own + Weight::EXTENT * extents.len() as i64,
            _ => self.entries().fold(own, |sum, (_, entry)| sum + Weight::entry(&entry.name)),
        }
    }
}

pub type Xattrs = BTreeMap<Box<[u8]>, Box<[u8]>>;

#[derive(Clone, Default)]
pub struct Meta {
    pub inodes: InodeTable,
    pub xattrs: BTreeMap<Ino, Xattrs>,
    pub profiles: BTreeMap<Ino, RateProfile>,
    pub policies: policies::Policies,
    /// Keyed by inode and by whether it is for writing.
    pub standing: BTreeMap<(Ino, bool), Standing>,
    /// Keyed by inode and id.
    pub bookings: BTreeMap<(Ino, u64), Booking>,
    pub retention: BTreeMap<Ino, Retention>,
    pub holds: BTreeMap<Ino, Hold>,
    /// The last that was recorded. A volume has none until its first limit or hold.
    pub clock: Option<ClockReading>,
    pub downtimes: Vec<Downtime>,
    /// Bytes that were accepted and could not be written.
    pub lost: BTreeMap<Ino, RangeSet<u64>>,
    pub blocks: Blocks,
    pub scrub: ScrubState,
    /// Inodes whose attributes replay has not met yet.
    pub incomplete: BTreeSet<Ino>,
    pub highest_ino: Ino,
    hard_links: paths::HardLinks,
    /// Of the inodes, with their entries, extents, attributes and losses.
    weight: Weight,
}

impl Meta {
    /// What framed records make of nothing, unless one of them makes no sense.
    pub fn of_records(mut bytes: &[u8], volume_bytes: u64) -> Option<Self> {
        let mut meta = Self::default();
        while !bytes.is_empty() {
            let (framed, len) = framing::decode(bytes, LOG_FORMAT)?;
            if let Framed::Known(record) = framed {
                record.is_valid(volume_bytes).then(|| meta.apply(&record))?;
            }
            bytes = &bytes[len..];
        }
        meta.drop_unsure_sums(true);
        Some(meta)
    }

    pub fn get(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get(ino)
    }

    pub fn extents(&self, ino: Ino) -> &[Extent] {
        self.get(ino).map_or(&[], Inode::extents)
    }

    pub fn child(&self, dir: Ino, name: &[u8]) -> Option<Ino> {
        Some(self.get(dir)?.directory()?.find(name)?.1)
    }

    /// The names of the parts of the file's key frames, in order.
    pub fn key_frame_parts(&self, ino: Ino) -> impl Iterator<Item = &[u8]> {
        self.xattrs
            .get(&ino)
            .into_iter()
            .flatten()
            .map(|(name, _)| &**name)
            .filter(|name| name.starts_with(KEY_FRAMES_PREFIX))
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.get(&ino)?.get(name).map(|value| &**value)
    }

    fn total_weight(&self) -> Weight {
        self.weight
            + self.blocks.weight()
            + Weight::SIDE_RECORD
                * (self.profiles.len() + self.standing.len() + self.policies.len()) as i64
            + Weight::BOOKING * self.bookings.len() as i64
            + Weight::SIDE_RECORD * (self.retention.len() + self.holds.len()) as i64
            + Weight::DOWNTIME * self.downtimes.len() as i64
            + Weight::STAMP * self.clock.map_or(0, |_| self.inodes.len() as i64)
    }

    /// About how many bytes of records a checkpoint takes.
    pub fn live_bytes(&self) -> u64 {
        self.total_weight().log_bytes as u64
    }

    /// About how much memory it all takes.
    pub fn memory_bytes(&self) -> u64 {
        self.total_weight().memory_bytes as u64
    }

    /// The blocks that hold data, in order, and joined where they touch.
    pub fn written_blocks(&self) -> Vec<Range<DiskAddress>> {
        let extents = self.inodes.iter().flat_map(|(_, inode)| inode.extents());
        let written = extents.filter(|extent| extent.is_written()).map(Extent::blocks);
        let mut written: Vec<_> = written.collect();
        written.sort_unstable_by_key(|blocks| blocks.start);
        blocks::joined(written.into_iter()).collect()
    }

    /// The last step of a replay. If that was not `whole`, no sum can be trusted.
    fn drop_unsure_sums(&mut self, whole: bool) {
        let written = if whole { self.written_blocks() } else { Vec::new() };
        self.blocks.prune(&written);
    }

    fn set_lost(&mut self, ino: Ino, bytes: Range<u64>, lost: bool) {
        let mut ranges = self.lost.remove(&ino).unwrap_or_default();
        self.weight -= Weight::RANGE * ranges.len() as i64;
        if lost {
            ranges.insert(bytes)
        } else {
            ranges.remove(bytes)
        }
        self.weight += Weight::RANGE * ranges.len() as i64;
        self.lost.extend((!ranges.is_empty()).then_some((ino, ranges)));
    }

    /// An inode number that no file will get.
    pub fn take_number(&mut self) -> Ino {
        self.highest_ino += 1;
        self.highest_ino
    }

    /// The inode, made up with the type `mode` if replay has not met it.
    fn body(&mut self, ino: Ino, mode: u32) -> &mut Body {
        let made_up = || {
            self.incomplete.insert(ino);
            Inode::weighed(Attrs::new(mode | 0o700, 0, 0, 0), &mut self.weight)
        };
        &mut self.inodes.get_or_insert_with(ino, made_up).body
    }

    fn change_extents(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut ExtentMap) -> Change,
    ) -> Change {
        let Body::File(extents) = self.body(ino, libc::S_IFREG) else { return Change::default() };
        let change = change(extents);
        self.weight += Weight::EXTENT * (change.new.len() as i64 - change.old.len() as i64);
        change
    }

    fn remove(&mut self, ino: Ino) -> Change {
        self.incomplete.remove(&ino);
        self.set_lost(ino, 0..u64::MAX, false);
        self.profiles.remove(&ino);
        self.bookings.extract_if((ino, 0)..=(ino, u64::MAX), |_, _| true).for_each(drop);
        self.policies.remove(&ino);
        self.retention.remove(&ino);
        self.holds.remove(&ino);
        self.standing.remove(&(ino, false));
        self.standing.remove(&(ino, true));
        for (name, value) in self.xattrs.remove(&ino).unwrap_or_default() {
            self.weight -= Weight::xattr(&name, Some(&value));
        }
        let Some(inode) = self.inodes.remove(ino) else { return Change::default() };
        self.weight -= inode.weight();
        let Body::File(extents) = inode.body else { return Change::default() };
        Change { old: extents.into_vec(), new: Vec::new() }
    }

    fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        let xattrs = self.xattrs.entry(ino).or_default();
        let old = match value {
            Some(value) => xattrs.insert(name.into(), value.into()),
            None => xattrs.remove(name),
        };
        self.weight += Weight::xattr(name, value) - Weight::xattr(name, old.as_deref());
        if xattrs.is_empty() {
            self.xattrs.remove(&ino);
        }
    }

    /// Applies a valid record. One that does not suit its inode's type has no effect.
    pub fn apply(&mut self, record: &Record) -> Change {
        let ino = record.subject();
        self.highest_ino = self.highest_ino.max(ino);
        match record {
            Record::Inode { attrs, .. } => {
                self.incomplete.remove(&ino);
                let inode = self
                    .inodes
                    .get_or_insert_with(ino, || Inode::weighed(*attrs, &mut self.weight));
                if inode.attrs.kind() != attrs.kind() {
                    let change = self.remove(ino);
                    self.inodes
                        .get_or_insert_with(ino, || Inode::weighed(*attrs, &mut self.weight));
                    return change;
                }
                inode.attrs = *attrs;
            }
            Record::Drop { .. } => return self.remove(ino),
            Record::Link { ino: child, name, .. } => {
                self.highest_ino = self.highest_ino.max(*child);
                if let Body::Directory(directory) = self.body(ino, libc::S_IFDIR) {
                    let replaced = directory.find(name);
                    let (cookie, new) = directory.insert(name, *child);
                    self.weight += Weight::entry(name) * i64::from(new);
                    replaced.into_iter().for_each(|(_, old)| self.note_unlinked(old, ino, cookie));
                    self.note_linked(*child, ino, cookie);
                }
            }
            Record::Unlink { name, .. } => {
                if let Some(Body::Directory(directory)) =
                    self.inodes.get_mut(ino).map(|dir| &mut dir.body)
                    && let Some((cookie, child)) = directory.remove(name)
                {
                    self.weight -= Weight::entry(name);
                    self.note_unlinked(child, ino, cookie);
                }
            }
            Record::Map { start, end, extents, .. } => {
                return self.change_extents(ino, |map| map.replace(*start..*end, extents));
            }
            Record::Shift { from, to, .. } => {
                return self.change_extents(ino, |map| map.shift(*from, *to));
            }
            Record::Target { target, .. } => {
                if let Body::Symlink(old) = self.body(ino, libc::S_IFLNK) {
                    let old = std::mem::replace(old, target[..].into());
                    self.weight += Weight::text(target) - Weight::text(&old);
                }
            }
            Record::Checkpoint { .. } => {}
            Record::Sums { start, end, runs } => {
                let runs: Vec<Run> = runs.iter().map(|run| run.at(*start)).collect();
                self.blocks.runs.replace(&(*start..*end), &runs);
            }
            Record::Flag { start, end, flag, set } => {
                self.blocks.set_flag(*start..*end, *flag, *set)
            }
            Record::Lost { start, end, lost, .. } => self.set_lost(ino, *start..*end, *lost),
            Record::Scrub { state } => self.scrub = *state,
            Record::Xattr { name, value, .. } => self.set_xattr(ino, name, value.as_deref()),
            Record::Profile { profile: Some(profile), .. } => {
                _ = self.profiles.insert(ino, *profile)
            }
            Record::Profile { profile: None, .. } => _ = self.profiles.remove(&ino),
            Record::Policy { policy: Some(policy), .. } => _ = self.policies.insert(ino, *policy),
            Record::Policy { policy: None, .. } => _ = self.policies.remove(&ino),
            Record::Retention { retention: Some(new), .. } => _ = self.retention.insert(ino, *new),
            Record::Retention { retention: None, .. } => _ = self.retention.remove(&ino),
            Record::Hold { hold: Some(hold), .. } => _ = self.holds.insert(ino, *hold),
            Record::Hold { hold: None, .. } => _ = self.holds.remove(&ino),
            Record::Clock { reading } => self.clock = Some(*reading),
            Record::Downtimes { downtimes } => self.downtimes.clone_from(downtimes),
            Record::Booking { id, booking: Some(booking), .. } => {
                _ = self.bookings.insert((ino, *id), booking.clone())
            }
            Record::Booking { id, booking: None, .. } => _ = self.bookings.remove(&(ino, *id)),
            Record::Standing { write, standing: Some(standing), .. } => {
                self.standing.insert((ino, *write), *standing);
            }
            Record::Standing { write, standing: None, .. } => {
                _ = self.standing.remove(&(ino, *write))
            }
        }
        Change::default()
    }
}
