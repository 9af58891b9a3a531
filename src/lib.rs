//! cmfs, a continuous-media file system for Linux.
//!
//! The public API is [`client`], which reserves streams and edits files on a mounted volume.
//! docs/architecture.md is the map of the rest.

#![deny(unsafe_code)]

#[macro_use]
mod host;

#[doc(hidden)]
pub mod cli;
pub use api::client;

mod api;
mod base;
mod buffers;
mod cache;
mod catalog;
mod device;
mod edit;
mod engine;
mod format;
mod fsck;
mod fuse;
mod handles;
mod media;
mod meta;
mod mkfs;
mod model;
mod mover;
mod pool;
mod pool_map;
mod report;
mod sched;
mod service;
mod sim;
mod space;
mod streams;
mod volume;
