//! One function for each FUSE request. The kernel has already checked permissions, and keeps
//! locks and inotify to itself.

use super::adapter::{Adapter, caller};
use super::entries::{self, entry};
use crate::api::control::PERMIT_XATTR;
use crate::base::{Error, FileOffset, MIB, timestamp, wall_time};
use crate::edit::ranges::{Fallocate, byte_range};
use crate::engine::sync::Sync;
use crate::handles::{HandleId, OpenMode};
use crate::host::{Caller, process::Capability};
use crate::volume::names::{NewNode, RenameMode};
use crate::volume::{Volume, attrs::Changes, read::Data, write::Write};
use fuser::*;
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, time::SystemTime};

/// mmap and sendfile read through background requests, which must not queue behind bulk readers'.
const MAX_BACKGROUND: u16 = 512;

/// If this variable is set, files are opened as before Linux 6.6. It lets any kernel test that.
const AS_OLD_KERNEL: &str = "CMFS_NO_DIRECT_MMAP";

/// The caller of a request that may take setuid and setgid bits away.
fn modifier(request: &Request) -> Caller {
    caller(request).limited_by(Capability::KeepSetid)
}

impl Adapter {
    fn make(
        &self,
        request: &Request,
        owner: Owner,
        parent: INodeNo,
        name: &OsStr,
        node: NewNode,
        reply: ReplyEntry,
    ) {
        let caller = Caller { uid: owner.uid, gid: owner.gid, tid: request.pid() };
        let name = name.as_bytes().to_vec();
        self.serve(reply, move |volume| {
            volume.make(parent.0, Some(&name), &node, caller).and_then(|ino| entry(volume, ino))
        });
    }

    fn make_and_open(
        &self,
        caller: Caller,
        parent: INodeNo,
        name: Option<Vec<u8>>,
        node: NewNode,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let files = self.files.clone();
        self.serve(reply, move |volume| {
            let ino = volume.make(parent.0, name.as_deref(), &node, caller)?;
            Ok((entry(volume, ino)?, files.open(volume, ino, flags, caller)?))
        });
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, as_directory: bool, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.serve(reply, move |volume| volume.remove(parent.0, &name, as_directory));
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let mut granted = wanted & config.capabilities();
        if std::env::var_os(AS_OLD_KERNEL).is_some() {
            granted.remove(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        }
        config
            .add_capabilities(granted)
            .map_err(|flags| std::io::Error::other(format!("FUSE lacks {flags:?}")))?;
        if granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP) {
            self.files.caching.allow_mixing();
        } else {
            tracing::info!(
                "before Linux 6.6, a media file that is read under a reservation cannot be mapped shared"
            );
        }
        let _ = config.set_max_write(MIB as u32);
        let _ = config.set_max_background(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.serve(reply, move |volume| entries::lookup(volume, parent.0, &name));
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        let files = self.files.clone();
        let forget = move |volume: &mut Volume| {
            volume.forget(ino.0, references);
            if !volume.catalog().attrs(ino.0).is_ok_and(|attrs| attrs.nlink > 0) {
                files.lost_pages.forget(ino.0);
            }
            Ok(())
        };
        self.service.submit(forget, drop);
        self.served();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(reply, move |volume| volume.stat(ino.0));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.serve(reply, move |volume| volume.stat(ino.0));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let now = wall_time();
        let [atime, mtime] = [atime, mtime].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(timestamp(time)),
            TimeOrNow::Now => Some(now),
        });
        let caller = modifier(request);
        let changes = Changes { mode, uid, gid, size, atime, mtime, drops_privileges, caller };
        let files = self.files.clone();
        self.serve(reply, move |volume| {
            volume.change(ino.0, changes)?;
            if size == Some(0) {
                files.lost_pages.forget(ino.0);
            }
            volume.stat(ino.0)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(reply, move |volume| Ok(Data::Copied(volume.read_link(ino.0)?.to_vec())));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewNode { mode, umask, rdev, ..NewNode::default() };
        self.make(request, owner, parent, name, node, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewNode { mode: mode | libc::S_IFDIR, umask, ..NewNode::default() };
        self.make(request, owner, parent, name, node, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes().to_vec();
        let node = NewNode { mode: libc::S_IFLNK | 0o777, target, ..NewNode::default() };
        self.make(request, owner, parent, name, node, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let caller = Caller { uid: owner.uid, gid: owner.gid, tid: request.pid() };
        let node = NewNode { mode, umask, ..NewNode::default() };
        self.make_and_open(caller, parent, Some(name.as_bytes().to_vec()), node, flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let caller = Caller { uid: owner.uid, gid: owner.gid, tid: request.pid() };
        let node = NewNode { mode, umask, ..NewNode::default() };
        self.make_and_open(caller, parent, None, node, flags, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, false, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, true, reply);
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => {
                return self
                    .serve(reply, |_| Err::<(), _>(Error::Invalid("unsupported rename flags")));
            }
        };
        let (old, new) = (old.as_bytes().to_vec(), new.as_bytes().to_vec());
        let names = (old.clone(), new.clone());
        self.serve_publishing(
            reply,
            move |volume| volume.published_by_rename((from.0, &names.0), (to.0, &names.1), mode),
            move |volume, state| volume.rename(state, (from.0, &old), (to.0, &new), mode),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let published = move |volume: &Volume| volume.published_by_link(ino.0);
        self.serve_publishing(reply, published, move |volume, state| {
            volume.link(state, ino.0, parent.0, &name).and_then(|()| entry(volume, ino.0))
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (caller, files) = (caller(request), self.files.clone());
        self.serve(reply, move |volume| files.open(volume, ino.0, flags.0, caller));
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let (caller, mode) =
            (caller(request), OpenMode { reads: true, writes: false, appends: false });
        self.serve(reply, move |volume| {
            Ok((FileHandle(volume.open_file(ino.0, mode, caller)?.0), FopenFlags::empty()))
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Only a read that bypasses the page cache names its owner.
        self.serve_read(HandleId(handle.0), offset, len.into(), owner.is_some(), reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_from_mapping = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let flags = if is_from_mapping { 0 } else { flags.0 };
        let unprivileged =
            how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| caller(request).confined());
        let mut write = Write::new(HandleId(handle.0), FileOffset(offset));
        (write.appends, write.unprivileged) = (flags & libc::O_APPEND != 0, unprivileged);
        write.sync = (flags & libc::O_DSYNC != 0).then(Sync::default);
        self.serve_write(ino.0, write, data, is_from_mapping, reply);
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let (files, sequel) = (self.files.clone(), self.sequel(true));
        self.submit(reply, move |volume| files.flush(volume, ino.0, handle));
        self.served_for(None, sequel);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let files = self.files.clone();
        self.serve(reply, move |volume| {
            files.close(volume, ino.0, handle);
            Ok(())
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.serve(reply, move |volume| {
            volume.close(HandleId(handle.0));
            Ok(())
        });
    }

    fn fsync(&self, _: &Request, ino: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let (mut sync, files) = (Sync::default(), self.files.clone());
        self.serve(reply, move |volume| {
            volume.sync(&mut sync, Some(ino.0))?;
            files.lost_pages.report_to_fsync(ino.0, handle)
        });
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let mut sync = Sync::default();
        self.serve(reply, move |volume| volume.sync(&mut sync, Some(ino.0)));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let (mut sync, files) = (Sync::default(), self.files.clone());
        self.serve(reply, move |volume| {
            volume.sync(&mut sync, None)?;
            files.lost_pages.report_to_syncfs()
        });
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.serve_listing(reply, move |volume, reply| entries::list(volume, dir.0, offset, reply));
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve_listing(reply, move |volume, reply| {
            entries::list_with_attributes(volume, dir.0, offset, reply)
        });
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve(reply, move |volume| Ok(volume.usage(ino.0)));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (caller, name, value) = (modifier(request), name.as_bytes().to_vec(), value.to_vec());
        if name == PERMIT_XATTR.as_bytes() {
            let files = self.files.clone();
            return self.serve(reply, move |volume| files.permits.grant(volume, ino.0, &value));
        }
        let must_exist = (flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) != 0)
            .then_some(flags & libc::XATTR_REPLACE != 0);
        self.serve(reply, move |volume| {
            volume.set_xattr(ino.0, &name, Some(&value), must_exist, caller)
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.as_bytes().to_vec());
        self.serve(reply, move |volume| volume.set_xattr(ino.0, &name, None, Some(true), caller));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.serve(reply, move |volume| Ok((volume.xattr(ino.0, &name)?.to_vec(), room)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let caller = caller(request).limited_by(Capability::Administer);
        self.serve(reply, move |volume| Ok((volume.xattr_names(ino.0, caller), room)));
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        self.dispatch_ioctl(caller(request), ino.0, HandleId(handle.0), command, input, reply);
        self.served();
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (caller, keeps_size) = (modifier(request), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let kernel = self.invalidator.clone();
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Ok(Fallocate { clears: false, allocates: true, keeps_size }),
            libc::FALLOC_FL_ZERO_RANGE => {
                Ok(Fallocate { clears: true, allocates: true, keeps_size })
            }
            libc::FALLOC_FL_PUNCH_HOLE => {
                Ok(Fallocate { clears: true, allocates: false, keeps_size: true })
            }
            _ => Err(Error::Unsupported),
        };
        self.serve(reply, move |volume| {
            kernel.modify(volume, ino.0, |volume| {
                let range = byte_range(FileOffset(offset), len)?;
                volume.fallocate(HandleId(handle.0), range, how?, caller)
            })
        });
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve(reply, move |volume| {
            volume.seek(HandleId(handle.0), FileOffset(offset as u64), whence == libc::SEEK_DATA)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        _: INodeNo,
        source: FileHandle,
        from: u64,
        ino: INodeNo,
        target: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let kernel = self.invalidator.clone();
        // Whole blocks keep the next call's pages aligned, within the 32 bits of the reply.
        let (caller, len) =
            (modifier(request), len.min(crate::device::block_floor(u32::MAX.into())));
        let (from, to) =
            ((HandleId(source.0), FileOffset(from)), (HandleId(target.0), FileOffset(to)));
        self.serve(reply, move |volume| {
            kernel.modify(volume, ino.0, |volume| volume.clone_range(from, to, len, caller))
        });
    }
}
