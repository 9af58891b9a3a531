//! What crosses from a program or a tool to the daemon, and the Rust client for it.

pub mod abi;
pub mod client;
pub mod control;
pub mod remote;
pub mod reports;
