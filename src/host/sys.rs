//! The system calls that no crate wraps safely. All of cmfs's `unsafe` is here.

#![allow(unsafe_code)]

use nix::errno::Errno;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{ffi::CString, io, path::Path};
use zerocopy::{FromBytes, IntoBytes};

/// One of the ioctls in `abi`.
pub fn ioctl<T: FromBytes + IntoBytes>(
    file: BorrowedFd<'_>,
    request: u32,
    argument: &mut T,
) -> io::Result<()> {
    assert_eq!(
        request >> nix::sys::ioctl::SIZESHIFT & nix::sys::ioctl::SIZEMASK as u32,
        size_of::<T>() as u32
    );
    // SAFETY: the kernel touches as many bytes as the request states, which is the size of T, and
    // any bytes are a valid T.
    match unsafe { libc::ioctl(file.as_raw_fd(), request as _, std::ptr::from_mut(argument)) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A thread's effective capabilities, a bit for each. Far cheaper than its status in /proc.
pub fn effective_capabilities(tid: u32) -> io::Result<u64> {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, mut halves) = ([VERSION_3, tid], [[0_u32; 3]; 2]);
    // SAFETY: version 3 takes a header of two words, and fills in two sets of three.
    match unsafe { libc::syscall(libc::SYS_capget, header.as_mut_ptr(), halves.as_mut_ptr()) } {
        0 => Ok(u64::from(halves[1][0]) << 32 | u64::from(halves[0][0])),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Gives the system the heap memory that is free, such as what a replay has used.
pub fn trim_heap() {
    // SAFETY: it has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Asks for the processor ahead of the programs that are served. Only root gets it.
pub fn raise_priority() {
    // SAFETY: plain integers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -10) };
}

/// Whether this process ignores a signal, as it does SIGHUP under `nohup`.
pub fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Makes `file` refer to what `other` does, in one step, even while other threads use it.
pub fn redirect(file: BorrowedFd<'_>, other: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: both are open, and both stay open.
    match unsafe { libc::dup3(other.as_raw_fd(), file.as_raw_fd(), libc::O_CLOEXEC) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The number of the device that a file is on, and of the block device that it is, or 0. Its file
/// system is not asked, so a dead or silent one does no harm.
pub fn device_numbers(path: &Path) -> io::Result<[u64; 2]> {
    let path = CString::new(path.as_os_str().as_encoded_bytes())?;
    // SAFETY: zeros are a valid `statx`, and the path ends with a NUL.
    let (result, stat) = unsafe {
        let mut stat: libc::statx = std::mem::zeroed();
        let flags = libc::AT_STATX_DONT_SYNC;
        (libc::statx(libc::AT_FDCWD, path.as_ptr(), flags, 0, &mut stat), stat)
    };
    if result != 0 {
        return Err(io::Error::last_os_error());
    }
    let is_block = u32::from(stat.stx_mode) & libc::S_IFMT == libc::S_IFBLK;
    let itself = libc::makedev(stat.stx_rdev_major, stat.stx_rdev_minor);
    Ok([libc::makedev(stat.stx_dev_major, stat.stx_dev_minor), if is_block { itself } else { 0 }])
}

/// A free loop device over the file. It is detached when its last user has closed it.
pub fn attach_loop(backing: &std::fs::File) -> io::Result<std::fs::File> {
    const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
    const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
    const LO_FLAGS_AUTOCLEAR: u32 = 4;
    let open = |path: &str| std::fs::File::options().read(true).write(true).open(path);
    // `struct loop_config`, in words: the descriptor comes first, and `lo_flags` is at byte 60.
    let mut config = [0_u32; 76];
    (config[0], config[15]) = (backing.as_raw_fd() as u32, LO_FLAGS_AUTOCLEAR);
    let control = open("/dev/loop-control")?;
    let mut attempts = std::iter::repeat_with(|| {
        // SAFETY: the request takes no argument.
        let number = Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
        let device = open(&format!("/dev/loop{number}"))?;
        // SAFETY: `config` has the size of the structure, which the kernel only reads.
        Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, config.as_ptr()) })?;
        Ok(device)
    })
    .take(100);
    // Another program may take the same free device first.
    let is_settled = |result: &io::Result<_>| {
        !result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EBUSY))
    };
    attempts.find(is_settled).unwrap_or(Err(Errno::EBUSY.into()))
}
