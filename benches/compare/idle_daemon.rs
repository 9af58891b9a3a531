//! A FUSE daemon that does nothing, and is asked what cmfs is asked: the ceiling for any daemon.
//!
//! Names that begin with `folder` are directories, and those that begin with `thumbnail` do not exist
//! until they are made. Any other is a long file.

use crate::host::{MIB, Mount};
use anyhow::Result;
use fuser::*;
use std::ffi::OsStr;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

const TTL: Duration = Duration::from_secs(3600);

struct Idle(Vec<u8>);

/// Like any daemon it is a process of its own, since a switch between threads would cost less.
pub fn start(dir: &Path) -> Result<Mount> {
    std::fs::create_dir_all(dir)?;
    let script = format!("exec /proc/{}/exe --idle-daemon $DIR", std::process::id());
    Mount::with(dir.into(), &script)
}

/// Returns when `dir` is unmounted.
pub fn serve(dir: &Path) -> Result<()> {
    let mut config = Config::default();
    config.mount_options = vec![MountOption::DefaultPermissions];
    Ok(mount(Idle(vec![1; MIB]), dir, &config)?)
}

/// Directories have odd numbers, as the root has.
fn number(parent: INodeNo, name: &OsStr) -> INodeNo {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one((parent.0, name));
    INodeNo(hash << 1 | u64::from(name.as_encoded_bytes().starts_with(b"folder")))
}

fn attr(ino: INodeNo, size: u64) -> FileAttr {
    FileAttr {
        ino,
        size,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: if ino.0 % 2 == 1 { FileType::Directory } else { FileType::RegularFile },
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl Filesystem for Idle {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ = config.add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.as_encoded_bytes().starts_with(b"thumbnail") {
            true => reply.error(Errno::ENOENT),
            false => reply.entry(&TTL, &attr(number(parent, name), 1 << 40), Generation(0)),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &attr(ino, 1 << 40));
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        reply.error(Errno::ENODATA);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let made = attr(number(parent, name), 0);
        reply.created(&TTL, &made, Generation(0), FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&self.0[..self.0.len().min(len as usize)]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        reply.written(data.len() as u32);
    }
}
