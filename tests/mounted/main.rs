//! Tests of the built program on real mounts and loop devices. They need root; see scripts/test.

mod commands;
mod containers;
mod durability;
mod editing;
mod file_handles;
mod installed;
mod mappings;
mod posix;
mod programs;
mod sessions;
mod setid;
mod suites;
mod support;
