//! Looks up and lists names for the kernel, and counts the references that it takes by that.

use super::replies::{TTL, file_attr, file_type, generation};
use crate::base::{Error, Result, ensure};
use crate::format::Ino;
use crate::volume::{Volume, attrs::Stat};
use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

pub fn entry(volume: &mut Volume, ino: Ino) -> Result<Stat> {
    volume.remember(ino);
    volume.stat(ino)
}

/// The kernel asks for `.` and `..` only to resolve a file handle, such as an NFS client's. Then
/// `ino` is whatever number the handle holds, and need not be a directory or exist.
pub fn lookup(volume: &mut Volume, ino: Ino, name: &[u8]) -> Result<Stat> {
    if name != b"." && name != b".." {
        return volume.lookup(ino, name).and_then(|found| entry(volume, found));
    }
    ensure(volume.stat(ino)?.attrs.nlink > 0, Error::Stale)?;
    let found = match name {
        b"." => ino,
        _ => volume.list(ino, 0)?.find(|dot| dot.2 == name).ok_or(Error::Stale)?.1,
    };
    entry(volume, found)
}

/// The parent of a removed directory may be gone, and is then shown as the directory itself.
fn listed(volume: &Volume, dir: Ino, ino: Ino) -> Result<Stat> {
    volume.stat(ino).or_else(|_| volume.stat(dir))
}

pub fn list(volume: &Volume, dir: Ino, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
    for (cookie, ino, name) in volume.list(dir, offset)? {
        let kind = file_type(listed(volume, dir, ino)?.attrs.kind());
        if reply.add(INodeNo(ino), cookie, kind, OsStr::from_bytes(name)) {
            break;
        }
    }
    Ok(())
}

pub fn list_with_attributes(
    volume: &mut Volume,
    dir: Ino,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<()> {
    let mut referenced = Vec::new();
    for (cookie, ino, name) in volume.list(dir, offset)? {
        let stat = listed(volume, dir, ino)?;
        let attr = file_attr(stat);
        if reply.add(attr.ino, cookie, OsStr::from_bytes(name), &TTL, &attr, generation(stat)) {
            break;
        }
        referenced.extend((name != b"." && name != b"..").then_some(ino));
    }
    referenced.into_iter().for_each(|ino| volume.remember(ino));
    Ok(())
}
