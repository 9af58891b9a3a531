//! A block device or an image file, opened for direct I/O and locked against other users.

use super::buffer::Aligned;
use super::{BLOCK, Device, block_ceil, block_floor};
use crate::base::{DiskAddress, show_path};
use crate::host::holders;
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::uio::{preadv, pwritev};
use nix::unistd::{Whence, lseek};
use parking_lot::Mutex;
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, Instant};
use std::{fs::File, ops::Range, path::Path};

/// How long to wait for a daemon that was unmounted and is still writing its last data.
const FINISH_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a daemon may take to notice that it was unmounted.
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_IOVECS: usize = 1024;

pub struct FileDevice {
    file: File,
    pub is_block: bool,
    /// Holds the kernel's exclusive claim on a block device.
    claim: Mutex<Option<File>>,
}

impl FileDevice {
    /// What the kernel says of it, or of the disk that it is a partition of. Virtual disks often claim it.
    pub fn is_rotational(&self) -> bool {
        let number = self.file.metadata().map_or(0, |metadata| metadata.rdev());
        let listing = format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
        let flag = |queue: &str| std::fs::read(format!("{listing}/{queue}/rotational")).ok();
        self.is_block
            && flag("queue").or_else(|| flag("../queue")).is_some_and(|flag| flag == b"1\n")
    }

    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let name = show_path(path);
        let kind = path.metadata().with_context(|| format!("cannot open {name}"))?.file_type();
        if !kind.is_block_device() && !kind.is_file() {
            bail!("{name} is neither a block device nor an image file");
        }
        let open =
            |flags| File::options().read(true).write(writable).custom_flags(flags).open(path);
        let file = match open(libc::O_DIRECT) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                tracing::warn!("{name} does not support direct I/O; its timing is not reliable");
                open(0)
            }
            opened => opened,
        };
        let file = file.with_context(|| format!("cannot open {name}"))?;
        lock(&file, path, writable)?;
        let claim = match kind.is_block_device().then(|| open(libc::O_EXCL)).transpose() {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                let unknown =
                    "it is swap space, or is held by something that cannot be seen from here";
                bail!("{name} is in use: {}", holders::describe(path).unwrap_or(unknown.into()))
            }
            claim => claim.with_context(|| format!("cannot open {name}"))?,
        };
        if let (true, Some(holder)) = (kind.is_file(), loop_device_over(path)) {
            bail!("{name} is in use: it is attached to {holder}");
        }
        Ok(Self { file, is_block: kind.is_block_device(), claim: Mutex::new(claim) })
    }

    /// Opens for reading beside a daemon, with no lock. Only a superblock can be trusted then.
    pub fn peek(path: &Path) -> io::Result<Self> {
        let flags = libc::O_NONBLOCK | libc::O_DIRECT;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let is_block = file.metadata()?.file_type().is_block_device();
        Ok(Self { file, is_block, claim: Mutex::new(None) })
    }

    /// Gives up the exclusive claim, so that a `fuseblk` mount can take it. If that fails, the
    /// claim is taken again.
    pub fn without_claim<E>(&self, mount: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        self.claim.lock().take();
        mount().inspect_err(|_| {
            *self.claim.lock() = self.reopen(false, libc::O_EXCL).ok();
        })
    }

    fn reopen(&self, writable: bool, flags: libc::c_int) -> io::Result<File> {
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        File::options().read(true).write(writable).custom_flags(flags).open(path)
    }

    /// Opens the device for writing too, if it was not. No other cmfs process may be reading it.
    pub fn make_writable(&self) -> Result<()> {
        let lock = |file: &File, kind| fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, 0..2)));
        let flags = fcntl(&self.file, FcntlArg::F_GETFL)?;
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            let file =
                self.reopen(true, flags & libc::O_DIRECT).context("cannot write to the device")?;
            // The old lock goes with the old file, and no writer may slip in between.
            lock(&file, libc::F_RDLCK)?;
            crate::host::sys::redirect(self.file.as_fd(), file.as_fd())?;
        }
        lock(&self.file, libc::F_WRLCK)
            .map(drop)
            .context("another cmfs process is reading the device")
    }

    /// Closes the device, so that it can be removed at once. All I/O fails from now on.
    pub fn let_go(&self) {
        self.claim.lock().take();
        let nothing = File::options().read(true).custom_flags(libc::O_PATH).open("/");
        let _ = nothing
            .and_then(|nothing| crate::host::sys::redirect(self.file.as_fd(), nothing.as_fd()));
    }

    /// The whole blocks that may hold data, which in an image leaves out the holes.
    pub fn data_ranges(&self) -> io::Result<impl Iterator<Item = Range<u64>>> {
        let (size, mut next) = (block_floor(self.size()?), 0);
        Ok(std::iter::from_fn(move || {
            let seek =
                |from: u64, whence| lseek(&self.file, from as i64, whence).map(|at| at as u64);
            let start = match seek(next, Whence::SeekData) {
                Err(Errno::ENXIO) => size,
                start => block_floor(start.unwrap_or(next)),
            };
            let end = seek(start, Whence::SeekHole).map_or(size, block_ceil);
            next = end.max(start + BLOCK).min(size);
            (start < next).then_some(start..next)
        }))
    }

    /// Clears what lies beyond the last whole block, such as the backup header of a GPT.
    pub fn clear_last_sectors(&self) -> io::Result<()> {
        let (size, flags) = (self.size()?, if self.is_block { libc::O_DIRECT } else { 0 });
        if size.is_multiple_of(BLOCK) {
            return Ok(());
        }
        let zeros = &Aligned::zeroed(BLOCK as usize)[..(size % BLOCK) as usize];
        self.reopen(true, flags)?.write_all_at(zeros, block_floor(size))?;
        self.flush()
    }

    /// Tells the next user of the device to wait for this process rather than give up.
    pub fn announce_finish(&self) {
        let _ = fcntl(&self.file, FcntlArg::F_OFD_SETLK(&byte_lock(libc::F_UNLCK, 1..2)));
    }

    pub fn set_image_size(&self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)
    }
}

/// cmfs's tools lock two bytes of the device: both while they use it, and only the first while a
/// daemon finishes after an unmount. They avoid `flock`, which udev and `fsck -l` take on disks.
fn byte_lock(kind: libc::c_int, bytes: Range<i64>) -> libc::flock {
    let (l_start, l_len) = (bytes.start, bytes.end - bytes.start);
    libc::flock { l_type: kind as _, l_whence: 0, l_start, l_len, l_pid: 0 }
}

fn lock(file: &File, path: &Path, writable: bool) -> Result<()> {
    let (name, started) = (show_path(path), Instant::now());
    let is_unlocked = |bytes: Range<i64>, kind| {
        let mut holder = byte_lock(kind, bytes);
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut holder))
            .map(|_| libc::c_int::from(holder.l_type) == libc::F_UNLCK)
    };
    if let Some(mount) = crate::host::mounts::of_device(path) {
        let point = show_path(&mount.point);
        if mount.kind.ends_with(".cmfs") && is_unlocked(0..2, libc::F_WRLCK)? {
            bail!(
                "{name} is in use: it is mounted on {point}, but its daemon has ended; run `umount {point}`"
            );
        }
        bail!("{name} is in use: it is mounted on {point}");
    }
    let kind = if writable { libc::F_WRLCK } else { libc::F_RDLCK };
    loop {
        match fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, 0..2))) {
            Ok(_) => return Ok(()),
            Err(Errno::EAGAIN | Errno::EACCES) => std::thread::sleep(Duration::from_millis(10)),
            Err(errno) => bail!("cannot lock {name}: {errno}"),
        }
        let finishing = is_unlocked(1..2, kind)?;
        if started.elapsed() > if finishing { FINISH_TIMEOUT } else { BUSY_TIMEOUT } {
            let holder = holders::describe(path).map(|holder| format!(": {holder}"));
            bail!("{name} is in use by another cmfs process{}", holder.unwrap_or_default());
        }
    }
}

fn loop_device_over(image: &Path) -> Option<String> {
    let image = image.canonicalize().ok()?;
    std::fs::read_dir("/sys/block").ok()?.flatten().find_map(|entry| {
        let backing = std::fs::read(entry.path().join("loop/backing_file")).ok()?;
        (backing.strip_suffix(b"\n")? == image.as_os_str().as_encoded_bytes())
            .then(|| format!("/dev/{}", entry.file_name().to_string_lossy()))
    })
}

/// Bytes that one call moved; 0 if it was interrupted.
fn moved(result: nix::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "past the end of the device")),
        Err(Errno::EINTR) => Ok(0),
        other => Ok(other?),
    }
}

impl Device for FileDevice {
    fn size(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    fn read(&self, mut address: DiskAddress, mut into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        while !into.is_empty() {
            let count = into.len().min(MAX_IOVECS);
            let done = moved(preadv(&self.file, &mut into[..count], address.0 as i64))?;
            IoSliceMut::advance_slices(&mut into, done);
            address += done as u64;
        }
        Ok(())
    }

    fn write(&self, mut address: DiskAddress, from: &[IoSlice<'_>]) -> io::Result<()> {
        let mut from = &mut from.to_vec()[..];
        while !from.is_empty() {
            let count = from.len().min(MAX_IOVECS);
            let done = moved(pwritev(&self.file, &from[..count], address.0 as i64))?;
            IoSlice::advance_slices(&mut from, done);
            address += done as u64;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// The kernel sets the size of a disk that it removes to 0, and takes it out of sysfs.
    fn is_gone(&self) -> bool {
        let is_listed = |metadata: std::fs::Metadata| {
            let (major, minor) = (libc::major(metadata.rdev()), libc::minor(metadata.rdev()));
            let listing = Path::new("/sys/dev/block");
            listing.join(format!("{major}:{minor}")).exists() || !listing.exists()
        };
        self.is_block
            && (matches!(self.size(), Ok(0)) || !self.file.metadata().is_ok_and(is_listed))
    }
}
