//! Recognises what else a device may hold, so that it is not overwritten by mistake.

use super::Device;
use crate::base::DiskAddress;
use std::io::{self, IoSlice, IoSliceMut};
use std::{ops::Deref, path::Path, process::Command};

/// The start of a volume, where other formats keep their marks. cmfs stores no file data there.
pub const HEAD_BYTES: u64 = 256 * 1024;

/// The end of a superblock's first sector is the partition table that guards a GPT disk: one entry of
/// type 0xEE over all of it. The kernel makes no partition of it, and other tools see a disk in use.
/// The entry's last sector is given in a way of its own, which tells it from that of a real GPT.
pub const GUARD_OFFSET: usize = 446;
pub const GUARD: [u8; 66] = {
    let (mut table, entry) = ([0; 66], *b"\0\0\x02\0\xeecmf\x01\0\0\0\xff\xff\xff\xff");
    table.split_at_mut(entry.len()).0.copy_from_slice(&entry);
    (table[64], table[65]) = (0x55, 0xaa);
    table
};

const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"XFSB", "an XFS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS container"),
    (0, b"hsqs", "a squashfs file system"),
    (0, b"QFI\xfb", "a QEMU disk image"),
    (0, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32", "a FAT file system"),
    (512, b"EFI PART", "a GPT partition table"),
    (512, b"LABELONE", "an LVM volume"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (4086, b"SWAPSPACE2", "swap space"),
    (4096, b"EFI PART", "a GPT partition table"),
    (4096, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (32769, b"CD001", "an ISO 9660 file system"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
    (510, b"\x55\xaa", "a partition table or boot sector"),
];

/// What the start of the device says that it holds, if that is not cmfs.
pub fn foreign(device: &dyn Device) -> Option<&'static str> {
    let mut head = device.read_at(DiskAddress::START, HEAD_BYTES).ok()?;
    let table = &mut head[GUARD_OFFSET..][..GUARD.len()];
    // One bad bit does not make it another's.
    if table.iter().zip(GUARD).filter(|&(found, own)| *found != own).count() <= 1 {
        table.fill(0);
    }
    SIGNATURES.iter().find(|(at, mark, _)| head[*at..].starts_with(mark)).map(|found| found.2)
}

/// Asks blkid, where it is installed, about the many formats that the table above lacks.
pub fn known_to_blkid(path: &Path) -> Option<String> {
    let output = ["blkid", "/sbin/blkid"].into_iter().find_map(|blkid| {
        let arguments = ["-p", "-o", "value", "-s", "TYPE", "-s", "PTTYPE", "--"];
        Command::new(blkid).args(arguments).arg(path).output().ok()
    })?;
    let kind = String::from_utf8_lossy(&output.stdout).lines().next()?.to_owned();
    Some(format!("data of type {kind}"))
}

/// A read-only view of a device without other formats' marks, so that those hide nothing.
pub struct Unmarked<D>(pub D);

impl<D: Deref<Target: Device> + Send + Sync> Device for Unmarked<D> {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read(&self, address: DiskAddress, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.0.read(address, into)?;
        let mut start = address.0 as usize;
        for bytes in into {
            for (at, mark, _) in SIGNATURES {
                let place = at.checked_sub(start).and_then(|at| bytes.get_mut(at..at + mark.len()));
                place.filter(|place| place == mark).into_iter().for_each(|place| place.fill(0));
            }
            start += bytes.len();
        }
        Ok(())
    }

    fn write(&self, _: DiskAddress, _: &[IoSlice<'_>]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
