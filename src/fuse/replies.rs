//! Turns the results of operations into FUSE replies.

use crate::base::{Error, Result, system_time};
use crate::device::BLOCK;
use crate::format::{Kind, MAX_NAME_BYTES, ROOT};
use crate::volume::attrs::Stat;
use fuser::*;
use std::time::Duration;

/// Every change passes through the kernel or is announced to it, so its caches stay right.
pub const TTL: Duration = Duration::from_secs(86_400);
/// Programs size their reads and writes by this, and each request costs a round trip.
const PREFERRED_IO_BYTES: u32 = 128 * 1024;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno())
}

/// Tells apart the files that have had one inode number, which a later mount may use again. The
/// kernel keeps 32 bits of it, and takes the root's to be 0.
pub fn generation(Stat { ino, attrs, .. }: Stat) -> Generation {
    let birth = attrs.btime as u64;
    Generation(if ino == ROOT { 0 } else { u64::from((birth ^ birth >> 32) as u32) })
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn file_attr(Stat { ino, attrs, allocated_bytes }: Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino),
        size: attrs.size,
        blocks: allocated_bytes / 512,
        atime: system_time(attrs.atime),
        mtime: system_time(attrs.mtime),
        ctime: system_time(attrs.ctime),
        crtime: system_time(attrs.btime),
        kind: file_type(attrs.kind()),
        perm: attrs.mode & 0o7777,
        nlink: attrs.nlink,
        uid: attrs.uid,
        gid: attrs.gid,
        rdev: attrs.rdev,
        flags: 0,
        blksize: if attrs.kind() == Kind::File { PREFERRED_IO_BYTES } else { BLOCK as u32 },
    }
}

/// A reply that can carry the result of an operation that gives a `T`.
pub trait Answer<T>: Send + 'static {
    fn answer(self, result: Result<T>);
}

macro_rules! answers {
    ($($reply:ty, $value:ty, |$this:ident, $ok:pat_param| $send:expr;)*) => {$(
        impl Answer<$value> for $reply {
            fn answer(self, result: Result<$value>) {
                let $this = self;
                match result {
                    Ok($ok) => $send,
                    Err(error) => $this.error(errno(error)),
                }
            }
        }
    )*};
}

answers! {
    ReplyEmpty, (), |reply, ()| reply.ok();
    ReplyDirectory, (), |reply, ()| reply.ok();
    ReplyDirectoryPlus, (), |reply, ()| reply.ok();
    ReplyEntry, Stat, |reply, stat| reply.entry(&TTL, &file_attr(stat), generation(stat));
    ReplyAttr, Stat, |reply, stat| reply.attr(&TTL, &file_attr(stat));
    ReplyStatx, Stat, |reply, stat| {
        let attr = file_attr(stat);
        reply.statx(&TTL, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
    };
    ReplyIoctl, Vec<u8>, |reply, bytes| reply.ioctl(0, &bytes);
    ReplyData, crate::volume::read::Data, |reply, data| reply.data(&data);
    ReplyWrite, u64, |reply, len| reply.written(len as u32);
    ReplyLseek, u64, |reply, offset| reply.offset(offset as i64);
    ReplyOpen, (FileHandle, FopenFlags), |reply, (handle, flags)| reply.opened(handle, flags);
    ReplyCreate, (Stat, (FileHandle, FopenFlags)),
        |reply, (stat, (handle, flags))| reply.created(&TTL, &file_attr(stat), generation(stat), handle, flags);
    ReplyXattr, (Vec<u8>, u32), |reply, (value, room)| match value.len() as u32 {
        len if room == 0 => reply.size(len),
        len if len > room => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    };
    ReplyStatfs, crate::report::status::Usage, |reply, usage| {
        let (total, free, block) = (usage.total_bytes / BLOCK, usage.free_bytes / BLOCK, BLOCK as u32);
        reply.statfs(total, free, free, usage.files + usage.free_files, usage.free_files, block, MAX_NAME_BYTES as u32, block);
    };
}
