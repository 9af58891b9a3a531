//! A FUSE file that does nothing: the ceiling for any daemon.

use fuser::*;
use std::time::{Duration, UNIX_EPOCH};

pub struct IdleFile(Vec<u8>);

impl IdleFile {
    pub fn new() -> Self {
        Self(vec![1; crate::host::MIB])
    }
}

impl Filesystem for IdleFile {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (atime, mtime, ctime, crtime, kind) =
            (UNIX_EPOCH, UNIX_EPOCH, UNIX_EPOCH, UNIX_EPOCH, FileType::RegularFile);
        let attr = FileAttr {
            ino,
            size: 1 << 40,
            blocks: 0,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(3600), &attr);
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
