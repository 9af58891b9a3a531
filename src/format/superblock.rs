//! The superblock: the volume's identity and geometry, the measured disk, and where the log starts.

use super::log_block::{self, LogBlock, Position};
use super::{LOG_FORMAT, VERSION, codec};
use crate::base::{DiskAddress, GIB, KIB, MIB, show_size};
use crate::device::{Aligned, BLOCK, Device, HEAD_BYTES, signature};
use crate::host::tenant::Tenant;
use bincode::{Decode, Encode};
use std::io;
use std::ops::{Range, RangeInclusive};

pub const MARK: &[u8; 4] = b"CMFS";
/// A volume has a copy at each of these addresses that it reaches.
const COPIES: [u64; 4] = [0, 16 * MIB, 4 * GIB, 256 * GIB];
pub const VOLUME_BYTES: RangeInclusive<u64> = 32 * MIB..=1 << 56;
pub const CLUSTER_BYTES: RangeInclusive<u64> = 64 * KIB..=64 * MIB;
pub const MAX_LABEL_BYTES: usize = 64;
/// At this epoch fsck starts a new log, and counts from 1 again.
pub const MAX_EPOCH: u32 = u32::MAX - 1;
pub const BANDS: usize = 16;
/// An incompatible feature: the volume is made of the members that its labels list.
pub const HAS_MEMBERS: u64 = 1;
/// Where the fields of format 2 begin in the body: after the longest label.
const EXTENSION_OFFSET: usize = 377 - codec::SEAL_BYTES;

/// What mkfs measured.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, Encode, Decode, serde::Serialize, serde::Deserialize,
)]
pub struct Timing {
    pub seek_least_ns: u64,
    pub seek_root_ns: u64,
    pub seek_linear_ns: u64,
    pub rotation_ns: u64,
    pub flush_ns: u64,
    pub stall_ns: u64,
    /// Write rate as a share of the read rate.
    pub write_permille: u32,
    pub band_bytes_s: [u64; BANDS],
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Superblock {
    pub version: u32,
    /// Features that may be ignored. A writer clears those that it does not know, and so tells a
    /// later version that their data is stale or gone.
    pub compatible: u64,
    /// Features without which the volume cannot be read.
    pub incompatible: u64,
    pub uuid: [u8; 16],
    /// Rises at every write; the highest copy is the true one.
    pub generation: u64,
    pub volume_bytes: u64,
    pub cluster_bytes: u64,
    pub epoch: u32,
    /// The volume was unmounted in order.
    pub clean: bool,
    /// Where the last whole checkpoint begins.
    pub log_start: Position,
    /// The log is known to reach this sequence number.
    pub log_reaches: u64,
    /// Bytes in blocks that files hold. Only true while `clean`.
    pub data_bytes: u64,
    pub timing: Timing,
    pub label: Vec<u8>,
    pub extension: Extension,
}

/// What the formats after the first have added. All zeros in format 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Extension {
    /// Features without which the volume can be read, but not written.
    pub read_only: u64,
    /// Seeds the log's checksums. No user can learn it, so file data cannot pass for a log block.
    pub salt: u32,
    /// The log's blocks before this sequence number are of format 1.
    pub upgraded_at: u64,
    /// Who has last opened the volume for writing. All zeros in format 2.
    pub tenant: Tenant,
}

#[derive(Debug, thiserror::Error)]
pub enum SuperblockError {
    #[error("not a cmfs volume")]
    NotCmfs,
    #[error("not a cmfs volume: it holds {0}")]
    Foreign(&'static str),
    #[error("every copy of the superblock is damaged")]
    Damaged,
    #[error("the volume has format {0}, and this cmfs knows format {VERSION}; use a newer cmfs")]
    Newer(u32),
    #[error("the volume uses features that this cmfs lacks ({0:#x}); use a newer cmfs")]
    Features(u64),
    #[error(
        "the volume uses features that this cmfs can only read ({0:#x}); use a newer cmfs, or mount it with -o ro"
    )]
    ReadOnlyFeatures(u64),
    #[error("truncated: the volume has {} but the device only {}", show_size(*.0), show_size(*.1))]
    Truncated(u64, u64),
    #[error("it is one of the disks of a volume, and the others are needed too")]
    Member,
    #[error("cannot read the superblock: {0}")]
    Io(#[from] io::Error),
}

/// The newest superblock, and the addresses of copies that are damaged.
pub struct Found {
    pub superblock: Superblock,
    pub damaged: Vec<DiskAddress>,
}

pub fn copies(volume_bytes: u64) -> impl Iterator<Item = DiskAddress> {
    COPIES.into_iter().filter(move |address| address + BLOCK <= volume_bytes).map(DiskAddress)
}

/// The parts of a volume that never hold files or the log.
pub fn fixed_areas(volume_bytes: u64) -> impl Iterator<Item = Range<DiskAddress>> {
    copies(volume_bytes)
        .map(|at| at.span(if at == DiskAddress::START { HEAD_BYTES } else { BLOCK }))
}

impl Timing {
    pub fn is_valid(&self) -> bool {
        let seek = [self.seek_least_ns, self.seek_root_ns, self.seek_linear_ns];
        let times = seek.into_iter().chain([self.rotation_ns, self.flush_ns, self.stall_ns]);
        times.max() <= Some(60_000_000_000)
            && (1..=1000).contains(&self.write_permille)
            && !self.band_bytes_s.contains(&0)
    }
}

impl Superblock {
    pub fn has_members(&self) -> bool {
        self.incompatible & HAS_MEMBERS != 0
    }

    /// The format of the log's block with this sequence number.
    pub fn format_at(&self, sequence: u64) -> u32 {
        if sequence < self.extension.upgraded_at { 1 } else { self.version.min(LOG_FORMAT) }
    }

    pub fn salt(&self, format: u32) -> u32 {
        if format == 1 { crc32c::crc32c(&self.uuid) } else { self.extension.salt }
    }

    /// The block, if it is an intact one of this volume's log.
    pub fn log_block<'a>(&self, bytes: &'a [u8]) -> Option<LogBlock<'a>> {
        (1..=self.version.min(LOG_FORMAT)).rev().find_map(|format| {
            log_block::decode(bytes, self.salt(format), self.volume_bytes)
                .filter(|block| self.format_at(block.header.position.sequence) == format)
        })
    }

    /// Lets the log go on in today's format from the block `sequence` on. Nothing else is converted.
    pub fn upgrade(&mut self, sequence: u64) {
        if self.version < LOG_FORMAT {
            // A UUID's first bytes come from the kernel's random numbers.
            let salt = uuid::Uuid::new_v4().as_fields().0;
            self.extension = Extension { salt, upgraded_at: sequence, ..Extension::default() };
        }
        self.version = VERSION;
    }

    /// Why this process should not write to the volume.
    pub fn objection(&self, is_block_device: bool) -> Option<String> {
        self.extension.tenant.objection(is_block_device).filter(|_| !self.clean)
    }

    pub fn check_writable(&self) -> Result<(), SuperblockError> {
        match self.extension.read_only {
            0 => Ok(()),
            features => Err(SuperblockError::ReadOnlyFeatures(features)),
        }
    }

    pub fn encode(&self) -> Aligned {
        let (mut body, mut block) = (Vec::new(), Aligned::zeroed(BLOCK as usize));
        codec::encode(
            &Self { compatible: 0, extension: Extension::default(), ..self.clone() },
            &mut body,
        );
        body.resize(EXTENSION_OFFSET, 0);
        codec::encode(&self.extension, &mut body);
        if self.version >= 3 {
            body.resize(signature::GUARD_OFFSET - codec::SEAL_BYTES, 0);
            body.extend(signature::GUARD);
        }
        codec::seal(&mut block, MARK, 0, &body);
        block
    }

    pub fn decode(block: &[u8]) -> Result<Self, SuperblockError> {
        if !block.starts_with(MARK) {
            return Err(SuperblockError::NotCmfs);
        }
        let (body, _) = codec::unseal(block, MARK, 0).ok_or(SuperblockError::Damaged)?;
        match codec::decode::<(u32, u64, u64)>(body) {
            Some(((version, ..), _)) if version > VERSION => Err(SuperblockError::Newer(version)),
            Some(((.., flags), _)) if flags & !HAS_MEMBERS != 0 => {
                Err(SuperblockError::Features(flags & !HAS_MEMBERS))
            }
            _ => codec::decode(body)
                .zip(codec::decode(&body[EXTENSION_OFFSET..]))
                .map(|((fields, _), (extension, _)): ((Self, _), _)| match fields.version {
                    1 => Self { extension: Extension::default(), ..fields },
                    _ => Self { extension, ..fields },
                })
                .filter(Self::is_valid)
                .ok_or(SuperblockError::Damaged),
        }
    }

    fn is_valid(&self) -> bool {
        (1..=VERSION).contains(&self.version)
            && self.extension.upgraded_at < 1 << 62
            && VOLUME_BYTES.contains(&self.volume_bytes)
            && self.volume_bytes.is_multiple_of(BLOCK)
            && CLUSTER_BYTES.contains(&self.cluster_bytes)
            && self.cluster_bytes.is_power_of_two()
            && self.generation < 1 << 62
            && self.log_start.is_valid(self.volume_bytes)
            && self.label.len() <= MAX_LABEL_BYTES
            && self.timing.is_valid()
            && (!self.has_members() || self.volume_bytes == *VOLUME_BYTES.end())
    }

    /// Reads every copy. The device may be shorter than the volume; see [`Self::check_fits`].
    pub fn find(device: &dyn Device) -> Result<Found, SuperblockError> {
        let read = |address| Self::decode(&device.read_at(address, BLOCK)?);
        let results: Vec<_> = copies(device.size()?).map(|at| (at, read(at))).collect();
        if !matches!(results.first(), Some((_, Ok(_)))) {
            // Distant copies outlive a reformat by another file system's mkfs.
            if let Some(holds) = signature::foreign(device) {
                return Err(SuperblockError::Foreign(holds));
            }
        }
        let (mut newest, mut damaged, mut failure) = (None::<Self>, Vec::new(), None);
        for (address, result) in results {
            match (result, &newest) {
                (_, Some(best)) if address.0 + BLOCK > best.volume_bytes => {}
                (Ok(copy), Some(best)) if copy.uuid != best.uuid => damaged.push(address),
                (Ok(copy), Some(best)) if copy.generation <= best.generation => {}
                (Ok(copy), _) => newest = Some(copy),
                (Err(error @ (SuperblockError::Newer(_) | SuperblockError::Features(_))), _) => {
                    return Err(error);
                }
                (Err(error), _) => {
                    damaged.push(address);
                    failure = failure.or(Some(error));
                }
            }
        }
        let superblock = newest.ok_or(failure.unwrap_or(SuperblockError::NotCmfs))?;
        Ok(Found { superblock, damaged })
    }

    pub fn check_fits(&self, device: &dyn Device) -> Result<(), SuperblockError> {
        match device.size()? {
            size if size < self.volume_bytes && self.has_members() => Err(SuperblockError::Member),
            size if size < self.volume_bytes => {
                Err(SuperblockError::Truncated(self.volume_bytes, size))
            }
            _ => Ok(()),
        }
    }

    /// Writes the next generation to every copy, one at a time so that one is always whole.
    /// The distant ones go first: a volume that has grown then has its new copies in place.
    /// One copy is enough, since the highest generation counts.
    pub fn write(&mut self, device: &dyn Device) -> io::Result<()> {
        self.check_writable().map_err(io::Error::other)?;
        self.generation += 1;
        let block = self.encode();
        let mut outcome = Ok(());
        for (index, address) in self.write_order().enumerate() {
            let written = device.write_at(address, &block);
            device.flush()?;
            outcome = if index == 0 { written } else { outcome.or(written) };
        }
        outcome
    }

    pub fn write_order(&self) -> impl Iterator<Item = DiskAddress> + use<> {
        copies(self.volume_bytes).collect::<Vec<_>>().into_iter().rev()
    }
}
