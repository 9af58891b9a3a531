//! A simulated disk as a FUSE file. Unlike cmfs, kernel file systems queue many commands, so this
//! drive also reorders them, as a real one does.

use crate::base::{Clock, DiskAddress, Moment, Seconds};
use crate::device::{Access, Mechanics, mechanics::Arm};
use fuser::*;
use parking_lot::{Condvar, Mutex};
use std::{fs::File, os::unix::fs::FileExt, sync::Arc};

const QUEUE_DEPTH: usize = 32;
/// A command that has waited this long goes next, wherever it is.
const TIMEOUT: Seconds = 1.0;

struct Command {
    access: Access,
    address: DiskAddress,
    len: u64,
    queued: Moment,
    /// `None` for a write that the cache has answered.
    answer: Option<Box<dyn FnOnce() + Send>>,
}

struct Drive {
    image: File,
    mechanics: Mechanics,
    clock: Clock,
    queue: Mutex<Vec<Command>>,
    arrived: Condvar,
}

impl Drive {
    fn push(
        &self,
        access: Access,
        address: DiskAddress,
        len: u64,
        answer: impl FnOnce() + Send + 'static,
    ) {
        let mut queue = self.queue.lock();
        let answered = queue.iter().filter(|command| command.answer.is_none());
        let cached: u64 = answered.map(|command| command.len).sum();
        let queued = self.clock.now();
        let mut command = Command { access, address, len, queued, answer: Some(Box::new(answer)) };
        let early = command
            .answer
            .take_if(|_| access == Access::Write && cached + len <= self.mechanics.cache_bytes);
        queue.push(command);
        drop(queue);
        self.arrived.notify_one();
        early.into_iter().for_each(|answer| answer());
    }

    fn run(&self) {
        let (mut arm, mut free_at) =
            (Arm::new(Mechanics { cache_bytes: 0, ..self.mechanics.clone() }), Moment::START);
        loop {
            let mut queue = self.queue.lock();
            self.arrived.wait_while(&mut queue, |queue| queue.is_empty());
            let now = free_at.max(queue[0].queued);
            let depth = if now - queue[0].queued > TIMEOUT { 1 } else { QUEUE_DEPTH };
            let reach = |to: DiskAddress| {
                if to == arm.head() { 0.0 } else { self.mechanics.reach(arm.head(), to, now) }
            };
            // Nothing passes a flush.
            let candidates =
                queue.iter().take(depth).take_while(|command| command.access != Access::Flush);
            let times = candidates.map(|command| reach(command.address));
            let nearest = times.enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
            let command = queue.remove(nearest.map_or(0, |(index, _)| index));
            drop(queue);
            free_at =
                arm.serve(now.max(command.queued), command.access, command.address, command.len);
            self.clock.sleep_until(free_at);
            command.answer.into_iter().for_each(|answer| answer());
        }
    }
}

struct DriveFile(Arc<Drive>);

impl Filesystem for DriveFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ =
            (config.add_capabilities(InitFlags::FUSE_ASYNC_DIO), config.set_max_background(256));
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (size, time) = (self.0.mechanics.bytes, std::time::UNIX_EPOCH);
        let attr = FileAttr {
            ino,
            size,
            blocks: 0,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        };
        reply.attr(&std::time::Duration::from_secs(86_400), &attr);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (drive, address) = (self.0.clone(), offset.min(self.0.mechanics.bytes));
        let mut bytes = vec![0; (drive.mechanics.bytes - address).min(len.into()) as usize];
        self.0.push(Access::Read, DiskAddress(address), bytes.len() as u64, move || {
            match drive.image.read_exact_at(&mut bytes, address) {
                Ok(()) => reply.data(&bytes),
                Err(_) => reply.error(Errno::EIO),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len = data.len() as u64;
        if offset + len > self.0.mechanics.bytes || self.0.image.write_all_at(data, offset).is_err()
        {
            return reply.error(Errno::EIO);
        }
        self.0.push(Access::Write, DiskAddress(offset), len, move || reply.written(len as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.push(Access::Flush, DiskAddress::START, 0, || reply.ok());
    }
}

pub fn serve(image: File, mechanics: Mechanics, file: &std::path::Path) -> std::io::Result<()> {
    let mechanics = Mechanics { bytes: image.metadata()?.len(), ..mechanics };
    let (queue, arrived) = Default::default();
    let drive = Arc::new(Drive { image, mechanics, clock: Clock::real(), queue, arrived });
    let spinning = drive.clone();
    std::thread::spawn(move || spinning.run());
    mount(DriveFile(drive), file, &Config::default())
}
