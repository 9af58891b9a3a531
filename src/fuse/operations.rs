//! One function for each FUSE request. The kernel has already checked permissions, and keeps
//! locks and inotify to itself.

use super::ioctl::Invalidator;
use super::replies::{Answer, GENERATION, TTL, errno, file_attr, file_type};
use super::spin::Spinner;
use super::unmount_gate::UnmountGate;
use crate::clock::{timestamp, wall_time};
use crate::error::{Error, Result};
use crate::format::record::{Ino, Kind};
use crate::units::MIB;
use crate::volume::attrs::{Changes, Stat};
use crate::volume::handles::{HandleId, OpenMode};
use crate::volume::names::{NewNode, RenameMode};
use crate::volume::ranges::{Fallocate, byte_range};
use crate::volume::read::{Data, Read};
use crate::volume::service::Service;
use crate::volume::sync::Sync;
use crate::volume::write::Write;
use crate::volume::{Caller, Volume};
use fuser::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

/// mmap and sendfile read through background requests, which must not queue behind bulk readers'.
const MAX_BACKGROUND: u16 = 512;

pub struct Adapter {
    pub service: Arc<Service>,
    pub gate: Option<UnmountGate>,
    pub invalidator: Invalidator,
    /// Set once the mount is made.
    pub spinner: Arc<OnceLock<Spinner>>,
    /// The kernel can map a file that bypasses its cache (Linux 6.6).
    pub maps_direct: bool,
}

pub fn caller(request: &Request) -> Caller {
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        tid: request.pid(),
    }
}

fn entry(volume: &mut Volume, ino: Ino) -> Result<Stat> {
    volume.remember(ino);
    volume.stat(ino)
}

fn open(
    volume: &mut Volume,
    ino: Ino,
    flags: i32,
    caller: Caller,
    maps_direct: bool,
) -> Result<(FileHandle, FopenFlags)> {
    let access = flags & libc::O_ACCMODE;
    let mode = OpenMode {
        reads: access == libc::O_RDONLY || access == libc::O_RDWR,
        writes: access == libc::O_WRONLY || access == libc::O_RDWR,
        appends: flags & libc::O_APPEND != 0,
    };
    let is_new = mode.writes && volume.store().attrs(ino)?.size == 0;
    let direct = (is_new || volume.wants_direct(ino)) && (maps_direct || access != libc::O_RDWR);
    let caching = if direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::FOPEN_KEEP_CACHE };
    Ok((FileHandle(volume.open_file(ino, mode, caller)?.0), caching | FopenFlags::FOPEN_NOFLUSH))
}

/// Runs an operation that changes a file's contents. The kernel does not expect that to change the
/// mode, and would go on honouring a setuid bit that is gone. Invalidating attributes never waits.
fn modify<T>(
    volume: &mut Volume,
    kernel: &Invalidator,
    ino: INodeNo,
    operation: impl FnOnce(&mut Volume) -> Result<T>,
) -> Result<T> {
    let result = operation(volume);
    if let (true, Some(kernel)) = (std::mem::take(&mut volume.changed_mode), kernel.get()) {
        let _ = kernel.inval_inode(ino, -1, 0);
    }
    result
}

impl Adapter {
    /// Every request ends here.
    pub fn served(&self) {
        if let Some(spinner) = self.spinner.get() {
            spinner.linger();
        }
        if let Some(gate) = &self.gate {
            gate.wait_for_request(&self.service);
        }
    }

    fn serve<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    ) {
        self.service.submit(operation, move |result| reply.answer(result));
        self.served();
    }

    fn make(
        &self,
        request: &Request,
        owner: Owner,
        parent: INodeNo,
        name: &OsStr,
        node: NewNode,
        reply: ReplyEntry,
    ) {
        let (caller, name) = (
            Caller { uid: owner.uid, gid: owner.gid, tid: request.pid() },
            name.as_bytes().to_vec(),
        );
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
        let maps_direct = self.maps_direct;
        self.serve(reply, move |volume| {
            let ino = volume.make(parent.0, name.as_deref(), &node, caller)?;
            Ok((entry(volume, ino)?, open(volume, ino, flags, caller, maps_direct)?))
        });
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, as_directory: bool, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.serve(reply, move |volume| volume.remove(parent.0, &name, as_directory));
    }

    fn close(&self, handle: FileHandle, reply: ReplyEmpty) {
        self.serve(reply, move |volume| {
            volume.close(HandleId(handle.0));
            Ok(())
        });
    }

    fn sync(&self, only: Option<Ino>, reply: ReplyEmpty) {
        let mut sync = Sync::default();
        self.serve(reply, move |volume| volume.sync(&mut sync, only));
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
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let granted = wanted & config.capabilities();
        config
            .add_capabilities(granted)
            .map_err(|flags| std::io::Error::other(format!("FUSE lacks {flags:?}")))?;
        self.maps_direct = granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        if !self.maps_direct {
            tracing::warn!(
                "before Linux 6.6, a media file that is open read-only cannot be mapped shared"
            );
        }
        let _ = config.set_max_write(MIB as u32);
        let _ = config.set_max_background(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        reply.answer(self.service.attempt(|volume| {
            volume.lookup(parent.0, name.as_bytes()).and_then(|ino| entry(volume, ino))
        }));
        self.served();
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        let _ = self.service.attempt(|volume| {
            volume.forget(ino.0, references);
            Ok(())
        });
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
        let caller = caller(request);
        let changes = Changes { mode, uid, gid, size, atime, mtime, drops_privileges, caller };
        self.serve(reply, move |volume| {
            volume.change(ino.0, changes).and_then(|()| volume.stat(ino.0))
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
        self.make(
            request,
            owner,
            parent,
            name,
            NewNode { mode, umask, rdev, ..NewNode::default() },
            reply,
        );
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
        self.make(
            request,
            owner,
            parent,
            name,
            NewNode { mode: mode | libc::S_IFDIR, umask, ..NewNode::default() },
            reply,
        );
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
        let node = NewNode {
            mode: libc::S_IFLNK | 0o777,
            target: target.as_os_str().as_bytes().to_vec(),
            ..NewNode::default()
        };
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
        self.make_and_open(
            caller,
            parent,
            Some(name.as_bytes().to_vec()),
            NewNode { mode, umask, ..NewNode::default() },
            flags,
            reply,
        );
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
        self.make_and_open(
            caller,
            parent,
            None,
            NewNode { mode, umask, ..NewNode::default() },
            flags,
            reply,
        );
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
        let (old, new) = (old.as_bytes().to_vec(), new.as_bytes().to_vec());
        let mode = match flags.bits() {
            0 => Ok(RenameMode::Replace),
            libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
            libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
            _ => Err(Error::Invalid("unsupported rename flags")),
        };
        self.serve(reply, move |volume| volume.rename((from.0, &old), (to.0, &new), mode?));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.serve(reply, move |volume| {
            volume.link(ino.0, parent.0, &name).and_then(|()| entry(volume, ino.0))
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (caller, maps_direct) = (caller(request), self.maps_direct);
        self.serve(reply, move |volume| open(volume, ino.0, flags.0, caller, maps_direct));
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
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut read = Read::new(HandleId(handle.0), offset, len.into());
        self.serve(reply, move |volume| volume.read(&mut read));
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
        let flags = if how.contains(WriteFlags::FUSE_WRITE_CACHE) { 0 } else { flags.0 };
        let unprivileged =
            how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| caller(request));
        let mut write = Write::new(HandleId(handle.0), offset);
        (write.appends, write.unprivileged) = (flags & libc::O_APPEND != 0, unprivileged);
        write.sync = (flags & libc::O_DSYNC != 0).then(Sync::default);
        let len = data.len() as u64;
        // The data is copied only if the write must wait.
        match self.service.attempt(|volume| {
            modify(volume, &self.invalidator, ino, |volume| volume.write(&mut write, data))
        }) {
            Err(Error::Blocked) => {
                let (data, kernel) = (data.to_vec(), self.invalidator.clone());
                self.serve(reply, move |volume| {
                    modify(volume, &kernel, ino, |volume| volume.write(&mut write, &data))
                        .map(|()| len)
                });
            }
            result => {
                reply.answer(result.map(|()| len));
                self.served();
            }
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(reply, move |volume| volume.check_intact(HandleId(handle.0)));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.close(handle, reply);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.close(handle, reply);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(Some(ino.0), reply);
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(Some(ino.0), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(None, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.service.attempt(|volume| {
            for (cookie, ino, name) in volume.list(dir.0, offset)? {
                let kind = volume
                    .store()
                    .meta
                    .get(ino)
                    .map_or(Kind::Directory, |inode| inode.attrs.kind());
                if reply.add(INodeNo(ino), cookie, file_type(kind), OsStr::from_bytes(name)) {
                    break;
                }
            }
            Ok(())
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
        self.served();
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.service.attempt(|volume| {
            let mut referenced = Vec::new();
            for (cookie, ino, name) in volume.list(dir.0, offset)? {
                let attr = file_attr(volume.stat(ino).or_else(|_| volume.stat(dir.0))?);
                if reply.add(attr.ino, cookie, OsStr::from_bytes(name), &TTL, &attr, GENERATION) {
                    break;
                }
                referenced.extend((name != b"." && name != b"..").then_some(ino));
            }
            referenced.into_iter().for_each(|ino| volume.remember(ino));
            Ok(())
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
        self.served();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(reply, |volume| Ok(volume.usage()));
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
        let (caller, name, value) = (caller(request), name.as_bytes().to_vec(), value.to_vec());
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
        let caller = caller(request);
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
        let (caller, keeps_size) = (caller(request), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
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
            modify(volume, &kernel, ino, |volume| {
                volume.fallocate(HandleId(handle.0), byte_range(offset, len)?, how?, caller)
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
            volume.seek(HandleId(handle.0), offset as u64, whence == libc::SEEK_DATA)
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
        let (caller, len) = (caller(request), len.min(crate::device::block_floor(u32::MAX.into())));
        self.serve(reply, move |volume| {
            modify(volume, &kernel, ino, |volume| {
                volume.clone_range(
                    (HandleId(source.0), from),
                    (HandleId(target.0), to),
                    len,
                    caller,
                )
            })
        });
    }
}
