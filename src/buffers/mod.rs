//! Memory for file data: a pool with accounts, and the ranges of a file that are held in it.

pub mod pool;
pub mod spans;
pub mod spares;

pub use pool::{Account, Buffer, BufferPool, LARGEST_FRAME, Slice};
