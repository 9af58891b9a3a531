//! What Linux says of processes and mounts, and the system calls that need `unsafe`.

pub mod caller;
pub mod drives;
pub mod holders;
pub mod mounts;
pub mod namespace;
pub mod process;
pub mod state;
pub mod sys;
#[macro_use]
pub mod terminal;
pub mod tenant;

pub use caller::Caller;
