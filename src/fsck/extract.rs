//! Copies a checked volume's files into a directory, with no mount.
//!
//! Every name is one valid path component, and is made with a call that fails if the name exists.
//! So nothing is written through a symbolic link, or outside the directory.

use super::data::{CHUNK_BYTES, CheckedRead, bytes_among, show_ranges};
use crate::base::{DiskAddress, Timestamp};
use crate::device::Device;
use crate::format::record::KEY_FRAMES_PREFIX;
use crate::format::{Attrs, Extent, Ino, Kind, ROOT};
use crate::meta::{Body, Inode, Meta};
use anyhow::{Result, bail, ensure};
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, fchmod, mkdirat, mknodat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{fchownat, geteuid, linkat, symlinkat};
use rangemap::RangeSet;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use xattr::FileExt as _;

const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);

pub struct Extraction<'a> {
    pub device: &'a dyn Device,
    pub meta: &'a Meta,
    /// Gets the number of bytes that were just copied.
    pub progress: &'a mut dyn FnMut(u64),
    /// Gets the path and the cause, for each file that could not be copied whole.
    pub trouble: &'a mut dyn FnMut(String, String),
}

/// The bytes of one file that are not copied as they were written.
#[derive(Default)]
struct Harm {
    unreadable: RangeSet<u64>,
    damaged: RangeSet<u64>,
}

fn time(stamp: Timestamp) -> TimeSpec {
    TimeSpec::new(stamp.div_euclid(1_000_000_000), stamp.rem_euclid(1_000_000_000))
}

impl Extraction<'_> {
    /// Whether no device that is here has any of it.
    fn is_absent(&self, extent: &Extent) -> bool {
        let absent: RangeSet<_> = self.device.absent_within(extent.blocks()).into_iter().collect();
        absent.gaps(&extent.blocks()).next().is_none()
    }

    fn copy_extent(&mut self, extent: &Extent, file: &File, harm: &mut Harm) -> Result<()> {
        let device_end = DiskAddress(self.device.size()?);
        for offset in (extent.offset..extent.end()).step_by(CHUNK_BYTES as usize) {
            let Some(part) = extent.clip(&(offset..offset + CHUNK_BYTES)) else { break };
            if part.address() >= device_end {
                harm.unreadable.insert(offset..extent.end());
                break;
            }
            if self.is_absent(&part) {
                harm.unreadable.insert(offset..part.end());
                (self.progress)(part.len);
                continue;
            }
            let read = CheckedRead::of(self.device, self.meta, part.blocks());
            file.write_all_at(read.bytes_of(&part), offset)?;
            harm.unreadable.extend(bytes_among(&part, &read.unreadable));
            harm.damaged.extend(bytes_among(&part, &read.damaged));
            (self.progress)(part.len);
        }
        Ok(())
    }

    /// Sets what can only be set through an open file. The mode goes last, as it may forbid writes.
    fn finish(&mut self, ino: Ino, attrs: &Attrs, file: &File) -> Result<()> {
        // An image may come from anywhere, so it grants no privileges.
        let xattrs = self
            .meta
            .xattrs
            .get(&ino)
            .into_iter()
            .flatten()
            .filter(|(name, _)| !name.starts_with(KEY_FRAMES_PREFIX));
        for (name, value) in xattrs
            .filter(|(name, _)| !name.starts_with(b"security.") && !name.starts_with(b"trusted."))
        {
            if let Err(error) = file.set_xattr(OsStr::from_bytes(name), value) {
                let cause = format!("an extended attribute was not copied: {error}");
                (self.trouble)(self.meta.path(ino), cause);
            }
        }
        let kept = if attrs.kind() == Kind::Directory { 0o3777 } else { 0o777 };
        Ok(fchmod(file, Mode::from_bits_truncate(u32::from(attrs.mode) & kept))?)
    }

    fn set_owner_and_times(dir: &File, name: &OsStr, attrs: &Attrs) -> Result<()> {
        if geteuid().is_root() {
            let (owner, group) = (Some(attrs.uid.into()), Some(attrs.gid.into()));
            fchownat(dir, name, owner, group, AtFlags::AT_SYMLINK_NOFOLLOW)?;
        }
        let (atime, mtime) = (time(attrs.atime), time(attrs.mtime));
        Ok(utimensat(dir, name, &atime, &mtime, UtimensatFlags::NoFollowSymlink)?)
    }

    fn copy_leaf(&mut self, dir: &File, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let (attrs, mut harm) = (&inode.attrs, Harm::default());
        match &inode.body {
            Body::File(extents) => {
                let mut written = extents.iter().filter(|extent| extent.is_written()).peekable();
                ensure!(
                    written.peek().is_none() || !written.all(|extent| self.is_absent(extent)),
                    "all its data is on disks that are missing, and it is not copied"
                );
                let flags = OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_WRONLY | OFlag::O_CLOEXEC;
                let file = File::from(openat(dir, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?);
                for extent in extents.iter().filter(|extent| extent.is_written()) {
                    self.copy_extent(extent, &file, &mut harm)?;
                }
                file.set_len(attrs.size)?;
                self.finish(ino, attrs, &file)?;
            }
            Body::Symlink(target) => symlinkat(OsStr::from_bytes(target), dir, name)?,
            _ if matches!(attrs.kind(), Kind::Fifo | Kind::Socket) => {
                let mode = u32::from(attrs.mode);
                let permissions = Mode::from_bits_truncate(mode & 0o777);
                mknodat(dir, name, SFlag::from_bits_truncate(mode), permissions, 0)?;
            }
            _ => bail!("device files are not copied"),
        }
        Self::set_owner_and_times(dir, name, attrs)?;
        let kinds = [
            (Some(&harm.unreadable), "could not be read, and are zeros in the copy"),
            (Some(&harm.damaged), "do not match their checksum, and are copied as they are"),
            (self.meta.lost.get(&ino), "are lost, and are zeros or older data in the copy"),
        ];
        let said = kinds.into_iter().filter_map(|(ranges, fate)| {
            Some(format!("{} {fate}", show_ranges(ranges.filter(|ranges| !ranges.is_empty())?)))
        });
        let said: Vec<String> = said.collect();
        ensure!(said.is_empty(), said.join("; "));
        Ok(())
    }

    /// Copies the tree into `top`, and returns how many names were copied whole. Only one directory
    /// is open at a time, however deep the tree is.
    pub fn run(&mut self, top: &File) -> Result<u64> {
        let (meta, mut copied) = (self.meta, 0);
        let (mut dir, mut path) = (top.try_clone()?, PathBuf::new());
        let mut first_names: HashMap<Ino, PathBuf> = HashMap::new();
        let mut stack = vec![(ROOT, 0)];
        while let Some((ino, cookie)) = stack.pop() {
            let Some(inode) = meta.get(ino) else { continue };
            let Some((cookie, entry)) =
                inode.directory().and_then(|listing| listing.after(cookie).next())
            else {
                if let (Some(name), false) =
                    (path.file_name().map(OsStr::to_owned), stack.is_empty())
                {
                    let parent = File::from(openat(&dir, "..", DIRECTORY, Mode::empty())?);
                    let finished = self.finish(ino, &inode.attrs, &dir);
                    if let Err(error) = finished
                        .and_then(|()| Self::set_owner_and_times(&parent, &name, &inode.attrs))
                    {
                        (self.trouble)(meta.path(ino), error.to_string());
                    }
                    dir = parent;
                    path.pop();
                }
                continue;
            };
            stack.push((ino, cookie));
            let (name, Some(child)) = (OsStr::from_bytes(&entry.name), meta.get(entry.ino)) else {
                continue;
            };
            let linked = |first: &PathBuf| linkat(top, first, &dir, name, AtFlags::empty()).is_ok();
            let result = if child.directory().is_some() {
                let made = mkdirat(&dir, name, Mode::S_IRWXU)
                    .and_then(|()| openat(&dir, name, DIRECTORY, Mode::empty()));
                made.map_err(Into::into).map(|opened| {
                    dir = opened.into();
                    path.push(name);
                    stack.push((entry.ino, 0));
                })
            } else if first_names.get(&entry.ino).is_some_and(linked) {
                Ok(())
            } else {
                if child.attrs.nlink > 1 && path.as_os_str().len() < libc::PATH_MAX as usize {
                    first_names.insert(entry.ino, path.join(name));
                }
                self.copy_leaf(&dir, name, entry.ino, child)
            };
            match result {
                Ok(()) => copied += 1,
                Err(error) => (self.trouble)(meta.path(entry.ino), error.to_string()),
            }
        }
        nix::unistd::syncfs(top)?;
        Ok(copied)
    }
}
