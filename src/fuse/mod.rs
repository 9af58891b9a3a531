//! The FUSE adapter: turns the kernel's requests into operations on a volume.

mod control;
pub mod daemon;
mod ioctl;
mod operations;
pub mod options;
pub mod replies;
mod spin;
mod unmount_gate;
