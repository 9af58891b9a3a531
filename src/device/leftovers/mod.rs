//! Erases what other formats left on a device.
//!
//! A checker that finds a backup superblock rebuilds its own file system over the volume, and md
//! or LVM claim a device that bears their mark. A large disk cannot be read whole, so the search
//! goes to the places where each format keeps copies, and every copy that it finds names the others.
//! Only blocks that hold something are written, so a sparse image stays sparse.

mod ext;
mod xfs;

use super::buffer::Aligned;
use super::{BLOCK, Device, block_floor};
use crate::base::{DiskAddress, GIB, KIB, MIB};
use std::{collections::BTreeSet, io, ops::Range};

/// Nearly all formats keep their marks at the two ends. LUKS2's second header may lie at 4 MiB.
const HEAD_BYTES: u64 = 4 * MIB + 64 * KIB;
const TAIL_BYTES: u64 = 2 * MIB;
const SECTOR_BYTES: usize = 512;
const CHUNK_BYTES: u64 = 4 * MIB;
/// The most copies that one search follows, whatever a damaged superblock says.
const MOST_COPIES: usize = 16384;

/// Btrfs's mirrors, and the backups of OCFS2.
const FIXED_PLACES: [u64; 7] = [64 * MIB, 256 * GIB, GIB, 4 * GIB, 16 * GIB, 64 * GIB, 1024 * GIB];

/// Marks that may lie far from the ends, as on a device that has grown, and where in a sector.
const MARKS: [(usize, &[u8]); 8] = [
    (64, b"_BHRfS_M"),
    (0, b"OCFSV2"),
    (0, b"EFI PART"),
    (0, b"LABELONE"),
    (0, b"\xfc\x4e\x2b\xa9"),
    (3, b"NTFS    "),
    (0, b"\x0c\xb1\xba\0\0\0\0\0"),
    (0, b"XFSB"),
];

/// If a sector starts a superblock, the addresses of its other copies.
fn copies_named_by(sector: &[u8], device_bytes: u64) -> Option<Vec<u64>> {
    let is_marked = || MARKS.iter().any(|(at, mark)| sector[*at..].starts_with(mark));
    ext::copies(sector, device_bytes)
        .or_else(|| xfs::copies(sector, device_bytes))
        .or_else(|| is_marked().then(Vec::new))
}

struct Search<'a> {
    device: &'a dyn Device,
    device_bytes: u64,
    /// Blocks that are still to be read, and all that were ever to be.
    pending: BTreeSet<u64>,
    listed: BTreeSet<u64>,
    /// Blocks that must be erased.
    found: BTreeSet<u64>,
}

impl<'a> Search<'a> {
    fn new(device: &'a dyn Device, device_bytes: u64) -> Self {
        let [pending, listed, found] = Default::default();
        Self { device, device_bytes: block_floor(device_bytes), pending, listed, found }
    }

    fn list(&mut self, addresses: impl IntoIterator<Item = u64>) {
        for block in addresses.into_iter().map(block_floor) {
            if block < self.device_bytes && self.listed.len() < MOST_COPIES {
                self.pending.extend(self.listed.insert(block).then_some(block));
            }
        }
    }

    /// Finds the blocks of a range that hold a superblock, or with `any_data` anything at all.
    fn read(&mut self, range: Range<u64>, any_data: bool) {
        let end = range.end.min(self.device_bytes);
        for start in (range.start..end).step_by(CHUNK_BYTES as usize) {
            let (bytes, _) =
                self.device.read_around_errors(0, DiskAddress(start), CHUNK_BYTES.min(end - start));
            for (address, sector) in (start..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES))
            {
                if sector == [0; SECTOR_BYTES] {
                    continue;
                }
                let copies = copies_named_by(sector, self.device_bytes);
                if any_data || copies.is_some() {
                    self.found.insert(block_floor(address));
                }
                self.list(copies.unwrap_or_default());
            }
        }
    }

    fn read_listed(&mut self) {
        while let Some(block) = self.pending.pop_first() {
            self.read(block..block + BLOCK, false);
        }
    }

    /// The distant blocks go first: after an interruption, those that named them are still there.
    fn erase(self) -> io::Result<()> {
        let runs: rangemap::RangeSet<u64> = self.found.iter().map(|&at| at..at + BLOCK).collect();
        for run in runs.iter().rev() {
            let zeros = Aligned::zeroed((run.end - run.start) as usize);
            self.device.write_at(DiskAddress(run.start), &zeros)?;
        }
        if runs.is_empty() { Ok(()) } else { self.device.flush() }
    }
}

/// Clears both ends of a device, and every superblock that the search finds. It also reads all of
/// `scanned`, which finds a file system of any shape. `progress` gets the bytes just scanned.
pub fn erase_all(
    device: &dyn Device,
    scanned: &[Range<u64>],
    progress: &mut dyn FnMut(u64),
) -> io::Result<()> {
    let mut search = Search::new(device, device.size()?);
    let bytes = search.device_bytes;
    search.list(FIXED_PLACES.into_iter().chain(ext::usual_places(bytes)));
    search.list(xfs::usual_places(bytes));
    // wipefs takes only the magic number away, and the rest still says where the copies are.
    let (first, _) = device.read_around_errors(0, DiskAddress::START, BLOCK);
    search.list(ext::copies_by_geometry(&first[ext::FIRST as usize..], bytes).unwrap_or_default());
    search.list(xfs::copies_by_geometry(&first, bytes).unwrap_or_default());
    search.read(0..HEAD_BYTES, true);
    search.read(bytes.saturating_sub(TAIL_BYTES)..bytes, true);
    xfs::striped_places(bytes).for_each(|range| search.read(range, false));
    for range in scanned {
        for start in range.clone().step_by(CHUNK_BYTES as usize) {
            let end = range.end.min(start + CHUNK_BYTES);
            search.read(start..end, false);
            progress(end - start);
        }
    }
    search.read_listed();
    search.erase()
}

/// Erases the backups that e2fsck looks for from the free space of a volume, where an earlier mkfs
/// left them. `is_free` is asked only about blocks that hold one. Returns how many there were.
pub fn erase_ext_backups(
    device: &dyn Device,
    volume_bytes: u64,
    is_free: impl Fn(DiskAddress) -> bool,
) -> io::Result<usize> {
    let mut search = Search::new(device, volume_bytes);
    for address in ext::usual_places(search.device_bytes) {
        let (block, within) = (block_floor(address), (address % BLOCK) as usize);
        let is_backup = |bytes: Aligned| {
            !bytes.starts_with(b"CMF") && ext::copies(&bytes[within..], volume_bytes).is_some()
        };
        if device.read_at(DiskAddress(block), BLOCK).is_ok_and(is_backup)
            && is_free(DiskAddress(block))
        {
            search.found.insert(block);
        }
    }
    let count = search.found.len();
    search.erase().map(|()| count)
}
