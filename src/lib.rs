//! cmfs, a continuous-media file system for Linux.
//!
//! The public API is [`client`], which reserves streams and edits files on a mounted volume.
//! docs/architecture.md is the map of the rest.

#![deny(unsafe_code)]

#[doc(hidden)]
pub mod cli;
pub mod client;

mod abi;
mod catalog;
mod clock;
mod control;
mod device;
mod engine;
mod error;
mod format;
mod fsck;
mod fuse;
mod holders;
mod meta;
mod mkfs;
mod model;
mod mounts;
mod namespace;
mod process;
mod ranges;
mod sched;
mod show;
mod sim;
mod space;
mod sys;
mod units;
mod volume;
