//! The bytes of a label, which each member of a volume of several disks holds.
//!
//! A label is a list of framed sections, so that a later version can add sections, and fields to
//! those that exist. Numbers are packed, and places and lengths count blocks.

use super::{Position, Superblock, Timing, framing, label_of_format_2};
use crate::base::{DiskAddress, KIB};
use bincode::config::{Config, standard};
use bincode::{Decode, Encode, enc::write::SizeWriter};

const MARK: &[u8; 4] = b"CMFL";
/// A member holds its label twice in its head, between the blocks that test the device.
pub const PLACES: [DiskAddress; 2] = [DiskAddress(4 * KIB), DiskAddress(100 * KIB)];
pub const LABEL_BYTES: u64 = 92 * KIB;
const DECODE_LIMIT: usize = 16 << 20;

const HEAD: u8 = 0;
const MEMBER: u8 = 1;
const REGIONS: u8 = 2;
const SPARES: u8 = 3;
const PAST: u8 = 4;
const ANCHOR: u8 = 5;

/// A member's number, below `MAX_MEMBERS`.
pub type MemberId = u8;

/// Names one label among all that a volume has had.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, serde::Serialize, serde::Deserialize,
)]
pub struct Stamp {
    /// A random number for each time that the volume is opened for writing.
    pub mount: u64,
    pub generation: u64,
}

/// What the newest superblock said when the label was written. A member may have the label and an older
/// superblock, whose log would look whole and lack the last commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Anchor {
    pub generation: u64,
    pub epoch: u32,
    pub log_start: Position,
}

impl Anchor {
    pub fn of(superblock: &Superblock) -> Self {
        Self {
            generation: superblock.generation,
            epoch: superblock.epoch,
            log_start: superblock.log_start,
        }
    }

    /// What an older superblock stands for, if it is older.
    pub fn update(self, old: Superblock) -> Option<Superblock> {
        let (Self { generation, epoch, log_start }, log_reaches) = (self, old.log_reaches);
        let log_reaches = log_reaches.max(log_start.sequence);
        (old.generation < generation).then_some(Superblock {
            generation,
            epoch,
            log_start,
            log_reaches,
            clean: false,
            ..old
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Role {
    #[default]
    Staying,
    /// Its legs move to the others, and then it is dropped.
    Leaving,
    /// The same, with the member that should get them.
    ReplacedBy(MemberId),
}

/// Where a region's legs lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Tier {
    #[default]
    Disk,
    /// On flash, and so that it outlives the death of any flash device: the log and small files.
    Both,
    Flash,
}

#[derive(Encode, Decode)]
pub struct Head {
    pub holder: MemberId,
    pub volume: [u8; 16],
    pub generation: u64,
    pub mount: u64,
    pub copies: u8,
}

/// The gap before each run, and its length.
pub type Runs = Vec<(u64, u64)>;

#[derive(Encode, Decode)]
pub struct StoredMember {
    pub id: MemberId,
    pub uuid: [u8; 16],
    pub bytes: u64,
    pub timing: Timing,
    pub path: Vec<u8>,
    pub role: Role,
    pub is_away: bool,
    pub is_in_step: bool,
    pub generation: u64,
    pub stale: Runs,
    pub worn: Runs,
    pub index_bytes: u64,
    pub spin_up_ms: u32,
    /// 0 if it has none.
    pub distant_label: u64,
    /// The place and the length of each area.
    pub inventories: [(u64, u64); 2],
}

#[derive(Encode, Decode)]
pub struct StoredRegion {
    /// After the region before.
    pub gap: u64,
    pub leg_blocks: u64,
    pub chunk_blocks: u64,
    pub copies: u8,
    pub holds_log: bool,
    pub tier: Tier,
    /// Each leg's member and place.
    pub columns: Vec<Vec<(MemberId, u64)>>,
}

#[derive(Encode, Decode)]
pub struct StoredSpare {
    /// Its place in the list of regions.
    pub region: u32,
    pub column: u8,
    pub leg: (MemberId, u64),
}

pub struct StoredLabel {
    pub head: Head,
    pub members: Vec<StoredMember>,
    pub regions: Vec<StoredRegion>,
    pub spares: Vec<StoredSpare>,
    /// The last label of earlier mounts, the oldest first.
    pub past: Vec<Stamp>,
    pub anchor: Option<Anchor>,
}

fn packed() -> impl Config {
    standard().with_limit::<DECODE_LIMIT>()
}

pub(super) fn unpack<T: Decode<()>>(bytes: &[u8]) -> Option<T> {
    bincode::decode_from_slice(bytes, packed()).ok().map(|(value, _)| value)
}

/// How much of a label the value takes.
pub fn packed_bytes(value: &impl Encode) -> u64 {
    let mut counter = SizeWriter::default();
    bincode::encode_into_writer(value, &mut counter, packed()).expect("counting cannot fail");
    counter.bytes_written as u64
}

fn push_section(kind: u8, fields: &impl Encode, into: &mut Vec<u8>) {
    let start = into.len();
    into.extend([kind, 0, 0, 0]);
    bincode::encode_into_std_write(fields, into, packed()).expect("writing to memory cannot fail");
    framing::set_length(&mut into[start..]);
}

/// What follows the mark, the checksum and the length, if it is intact.
pub(super) fn body_of<'a>(bytes: &'a [u8], mark: &[u8; 4]) -> Option<&'a [u8]> {
    let (checksum, counted) = bytes.strip_prefix(mark)?.split_first_chunk()?;
    let counted = counted.get(..4 + u32::from_le_bytes(*counted.first_chunk()?) as usize)?;
    (crc32c::crc32c(counted) == u32::from_le_bytes(*checksum)).then_some(&counted[4..])
}

impl StoredLabel {
    /// `None` if it would be too long.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let mut body = Vec::new();
        push_section(HEAD, &self.head, &mut body);
        self.members.iter().for_each(|member| push_section(MEMBER, member, &mut body));
        push_section(REGIONS, &self.regions, &mut body);
        push_section(SPARES, &self.spares, &mut body);
        push_section(PAST, &self.past, &mut body);
        self.anchor.iter().for_each(|anchor| push_section(ANCHOR, anchor, &mut body));
        let counted = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
        let bytes = [&MARK[..], &crc32c::crc32c(&counted).to_le_bytes(), &counted].concat();
        (bytes.len() as u64 <= LABEL_BYTES).then_some(bytes)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let Some(body) = body_of(bytes, MARK) else { return label_of_format_2::decode(bytes) };
        let (_, head, mut rest) = framing::split(body).filter(|section| section.0 == HEAD)?;
        let (members, regions, spares, past) = Default::default();
        let mut label = Self { head: unpack(head)?, members, regions, spares, past, anchor: None };
        while !rest.is_empty() {
            let (kind, fields);
            (kind, fields, rest) = framing::split(rest)?;
            match kind {
                MEMBER => label.members.push(unpack(fields)?),
                REGIONS => label.regions = unpack(fields)?,
                SPARES => label.spares = unpack(fields)?,
                PAST => label.past = unpack(fields)?,
                ANCHOR => label.anchor = Some(unpack(fields)?),
                _ => {}
            }
        }
        Some(label)
    }
}
