//! The FUSE adapter: turns the kernel's requests into operations on a volume.

mod adapter;
mod answers;
mod attach;
mod caching;
mod control;
pub mod daemon;
pub mod devices;
mod entries;
mod holds;
mod invalidator;
mod ioctl;
mod itinerary;
mod lost_pages;
mod open_files;
mod operations;
pub mod options;
mod permits;
mod publishing;
mod remembering;
mod remount;
pub mod replies;
mod spin;
mod stand_in;
mod stop;
mod transfers;
mod unmount_gate;
