//! The system calls that no crate wraps safely. All of cmfs's `unsafe` is here.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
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
