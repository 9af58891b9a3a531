//! The records of the log. Each states a fact about one inode or some blocks, so a checkpoint is
//! only the same records written again.
//!
//! The order of fields and of variants is the on-disk format. The variants up to `Checkpoint` are
//! those of format 1, and never change.

use super::booking::Booking;
use super::log_block::Position;
use super::policy::OwnPolicy;
use super::retention::{self, ClockReading, Downtime, Hold, Retention};
use super::standing::{MAX_RATE, Standing};
use super::sums::{self, Flag, Run, ScrubState, StoredRun, section_of};
use crate::base::{DiskAddress, FileOffset, Timestamp};
use crate::device::{BLOCK, block_floor};
use bincode::{Decode, Encode};
use std::ops::Range;

/// An inode number.
pub type Ino = u64;

pub const ROOT: Ino = 1;
pub const MAX_INO: Ino = 1 << 62;
pub const MAX_FILE_BYTES: u64 = 1 << 60;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_TARGET_BYTES: usize = 4095;
pub const MAX_XATTR_BYTES: usize = 65536;
/// The attributes whose names begin so hold a file's key frames. No program sees them.
pub const KEY_FRAMES_PREFIX: &[u8] = b"cmfs.keys.";
pub const MAX_RECORD_EXTENTS: usize = 1024;
const MAX_RECORD_RUNS: usize = 4096;

const UNWRITTEN: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

impl Kind {
    pub fn of(mode: u32) -> Option<Self> {
        Some(match mode & libc::S_IFMT {
            libc::S_IFREG => Self::File,
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFCHR => Self::CharDevice,
            libc::S_IFBLK => Self::BlockDevice,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Attrs {
    pub mode: u16,
    /// The file's data goes to media clusters.
    pub media: bool,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
    /// The volume's steady time at `mtime`, or 0 if it kept none then.
    pub stamp: Timestamp,
}

impl Attrs {
    pub fn new(mode: u32, uid: u32, gid: u32, now: Timestamp) -> Self {
        let nlink = if Kind::of(mode) == Some(Kind::Directory) { 2 } else { 1 };
        let times = Self { atime: now, mtime: now, ctime: now, btime: now, ..Self::default() };
        Self { mode: mode as u16, uid, gid, nlink, ..times }
    }

    pub fn has_setid(&self) -> bool {
        u32::from(self.mode) & (libc::S_ISUID | libc::S_ISGID) != 0
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.mode.into()).unwrap_or(Kind::File)
    }
}

/// Bytes of a file that lie together on the device. Either end may fall inside a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
    /// Bits 0 to 55: byte address. Bits 56 to 62: device index, always 0. Bit 63: unwritten.
    place: u64,
}

impl Extent {
    pub fn new(offset: FileOffset, len: u64, address: DiskAddress) -> Self {
        Self { offset: offset.0, len, place: address.0 }
    }

    /// The same space, held for the file but reading as zeros.
    pub fn unwritten(self) -> Self {
        Self { place: self.place | UNWRITTEN, ..self }
    }

    pub fn is_written(&self) -> bool {
        self.place & UNWRITTEN == 0
    }

    pub fn address(&self) -> DiskAddress {
        DiskAddress(self.place & !UNWRITTEN)
    }

    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    /// The device blocks that it touches, as a range of byte addresses.
    pub fn blocks(&self) -> Range<DiskAddress> {
        block_floor(self.address())..block_floor(self.address() + self.len + (BLOCK - 1))
    }

    /// The part within a range of the file, if any.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        let place = || self.place + (offset - self.offset);
        (offset < end).then(|| Self { offset, len: end - offset, place: place() })
    }

    /// The bytes of the file that it has within these blocks, if any.
    pub fn bytes_in(&self, blocks: &Range<DiskAddress>) -> Option<Range<u64>> {
        let offset =
            |at: DiskAddress| self.offset + (at.max(self.address()) - self.address()).min(self.len);
        Some(offset(blocks.start)..offset(blocks.end)).filter(|bytes| !bytes.is_empty())
    }

    pub fn at_offset(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    pub fn is_continued_by(&self, next: &Self) -> bool {
        self.end() == next.offset && self.place + self.len == next.place
    }
}

/// What a variable-rate file needs: no interval of T seconds holds more than
/// `rate`·T + `burst_bytes`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, serde::Serialize, serde::Deserialize,
)]
pub struct RateProfile {
    pub rate: u64,
    pub burst_bytes: u64,
    pub mean_rate: u64,
    pub rate_deviation: u64,
    pub peak_rate: u64,
}

impl RateProfile {
    pub fn is_valid(&self) -> bool {
        (1..=MAX_RATE).contains(&self.rate) && self.burst_bytes <= 1 << 40
    }
}

/// A checkpoint's place among the inodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Cursor {
    /// The next inode to restate, or the directory that is partly done.
    pub ino: Ino,
    /// The last entry of that directory that was restated, or 0. After the last inode, the address
    /// up to which the blocks were restated.
    pub cookie: u64,
    /// Later inodes are newer than the checkpoint, so the log has their whole history.
    pub last: Ino,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Record {
    Inode {
        ino: Ino,
        attrs: Attrs,
    },
    Drop {
        ino: Ino,
    },
    Link {
        dir: Ino,
        ino: Ino,
        name: Vec<u8>,
    },
    Unlink {
        dir: Ino,
        name: Vec<u8>,
    },
    /// Bytes `start..end` of the file are exactly these extents. `fresh` says that their blocks
    /// belong to no other file.
    Map {
        ino: Ino,
        start: u64,
        end: u64,
        fresh: bool,
        extents: Vec<Extent>,
    },
    /// Everything from byte `from` on moves to byte `to`, over whatever lay between.
    Shift {
        ino: Ino,
        from: u64,
        to: u64,
    },
    Target {
        ino: Ino,
        target: Vec<u8>,
    },
    Xattr {
        ino: Ino,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Profile {
        ino: Ino,
        profile: Option<RateProfile>,
    },
    Standing {
        ino: Ino,
        write: bool,
        standing: Option<Standing>,
    },
    /// How far the checkpoint that began at `start` has come. After a crash it goes on from there,
    /// because a full volume has no room to begin again.
    Checkpoint {
        start: Position,
        cursor: Cursor,
    },
    /// These are the only runs that touch the blocks from `start` to `end`.
    Sums {
        start: DiskAddress,
        end: DiskAddress,
        runs: Vec<StoredRun>,
    },
    Flag {
        start: DiskAddress,
        end: DiskAddress,
        flag: Flag,
        set: bool,
    },
    /// Whether these bytes of the file were accepted and could not be written.
    Lost {
        ino: Ino,
        start: u64,
        end: u64,
        lost: bool,
    },
    Scrub {
        state: ScrubState,
    },
    Policy {
        ino: Ino,
        policy: Option<OwnPolicy>,
    },
    Booking {
        ino: Ino,
        id: u64,
        booking: Option<Booking>,
    },
    Retention {
        ino: Ino,
        retention: Option<Retention>,
    },
    Hold {
        ino: Ino,
        hold: Option<Hold>,
    },
    Clock {
        reading: ClockReading,
    },
    Downtimes {
        downtimes: Vec<Downtime>,
    },
}

pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && !name.iter().any(|&byte| byte == 0 || byte == b'/')
        && name != b"."
        && name != b".."
}

impl Record {
    /// `Sums` records that together make `runs` the only ones that touch `blocks`.
    pub fn sums(blocks: Range<DiskAddress>, runs: &[Run]) -> Vec<Self> {
        let sections = runs.chunk_by(|a, b| section_of(a.start) == section_of(b.start));
        let mut parts: Vec<(DiskAddress, &[Run])> = vec![(blocks.start, &[])];
        for chunk in sections.flat_map(|section| section.chunks(MAX_RECORD_RUNS)) {
            match parts.last_mut() {
                Some((start, held @ [])) if section_of(*start) == section_of(chunk[0].start) => {
                    *held = chunk
                }
                _ => parts.push((chunk[0].start, chunk)),
            }
        }
        let ends = parts.iter().skip(1).map(|next| next.0).chain([blocks.end]);
        let record = |(&(start, runs), end): (&(DiskAddress, &[Run]), DiskAddress)| Self::Sums {
            start,
            end,
            runs: runs.iter().map(|run| StoredRun::of(run, start)).collect(),
        };
        parts.iter().zip(ends).map(record).collect()
    }

    pub fn flag(Range { start, end }: Range<DiskAddress>, flag: Flag, set: bool) -> Self {
        Self::Flag { start, end, flag, set }
    }

    /// `Map` records that together make `range` hold `extents`.
    pub fn maps(ino: Ino, range: Range<u64>, fresh: bool, extents: &[Extent]) -> Vec<Self> {
        let mut records = Vec::new();
        let (mut start, mut rest) = (range.start, extents);
        loop {
            let (chunk, after) = rest.split_at(rest.len().min(MAX_RECORD_EXTENTS));
            let end = after.first().map_or(range.end, |next| next.offset);
            records.push(Self::Map { ino, start, end, fresh, extents: chunk.to_vec() });
            if after.is_empty() {
                return records;
            }
            (start, rest) = (end, after);
        }
    }

    /// The inode that the record is about.
    pub fn subject(&self) -> Ino {
        match *self {
            Self::Link { dir, .. } | Self::Unlink { dir, .. } => dir,
            Self::Inode { ino, .. }
            | Self::Drop { ino }
            | Self::Map { ino, .. }
            | Self::Shift { ino, .. }
            | Self::Target { ino, .. }
            | Self::Xattr { ino, .. }
            | Self::Profile { ino, .. }
            | Self::Standing { ino, .. }
            | Self::Policy { ino, .. }
            | Self::Booking { ino, .. }
            | Self::Retention { ino, .. }
            | Self::Hold { ino, .. }
            | Self::Lost { ino, .. } => ino,
            Self::Checkpoint { .. }
            | Self::Sums { .. }
            | Self::Flag { .. }
            | Self::Clock { .. }
            | Self::Downtimes { .. }
            | Self::Scrub { .. } => ROOT,
        }
    }

    /// Whether every field is within the format's limits, on a volume of `volume_bytes`.
    pub fn is_valid(&self, volume_bytes: u64) -> bool {
        let is_ino = |ino: Ino| (ROOT..MAX_INO).contains(&ino);
        let are_blocks = |start: &DiskAddress, end: &DiskAddress| {
            start < end && end.0 <= volume_bytes && (start.0 | end.0).is_multiple_of(BLOCK)
        };
        is_ino(self.subject())
            && match self {
                Self::Inode { attrs, .. } => {
                    Kind::of(attrs.mode.into()).is_some() && attrs.size <= MAX_FILE_BYTES
                }
                Self::Drop { ino } => *ino != ROOT,
                Self::Link { ino, name, .. } => is_ino(*ino) && is_valid_name(name),
                Self::Unlink { name, .. } => is_valid_name(name),
                Self::Map { start, end, extents, .. } => {
                    let last = extents.iter().try_fold(*start, |floor, extent| {
                        let on_device = extent.address().0.checked_add(extent.len)? <= volume_bytes;
                        let end = extent.offset.checked_add(extent.len)?;
                        (on_device && extent.len > 0 && extent.offset >= floor).then_some(end)
                    });
                    start < end && *end <= MAX_FILE_BYTES && last.is_some_and(|last| last <= *end)
                }
                Self::Shift { from, to, .. } => *from.max(to) <= MAX_FILE_BYTES,
                Self::Target { target, .. } => {
                    (1..=MAX_TARGET_BYTES).contains(&target.len()) && !target.contains(&0)
                }
                Self::Xattr { name, value, .. } => {
                    (1..=MAX_NAME_BYTES).contains(&name.len())
                        && !name.contains(&0)
                        && value.as_ref().is_none_or(|value| value.len() <= MAX_XATTR_BYTES)
                }
                Self::Checkpoint { start, .. } => start.is_valid(volume_bytes),
                Self::Profile { profile, .. } => profile.is_none_or(|p| p.is_valid()),
                Self::Standing { standing, .. } => standing.is_none_or(|s| s.is_valid()),
                Self::Policy { policy, .. } => policy.is_none_or(|own| own.values.is_valid()),
                Self::Booking { id, booking, .. } => {
                    *id < MAX_INO && booking.as_ref().is_none_or(Booking::is_valid)
                }
                Self::Retention { retention, .. } => retention.is_none_or(|it| it.is_valid()),
                Self::Hold { .. } | Self::Clock { .. } => true,
                Self::Downtimes { downtimes } => retention::are_valid(downtimes),
                Self::Sums { start, end, runs } => {
                    are_blocks(start, end) && sums::are_valid(runs, &(*start..*end))
                }
                Self::Flag { start, end, .. } => are_blocks(start, end),
                Self::Lost { start, end, .. } => start < end && *end <= MAX_FILE_BYTES,
                Self::Scrub { state } => state.current.is_none_or(|scrub| {
                    scrub.reached.0.max(scrub.checked_bytes) <= volume_bytes
                        && scrub.reached % BLOCK == 0
                }),
            }
    }
}
