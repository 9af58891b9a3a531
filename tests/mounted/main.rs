//! Tests of the built program on real mounts and loop devices. They need root; see scripts/test.

mod commands;
mod durability;
mod editing;
mod installed;
mod posix;
mod programs;
mod sessions;
mod suites;
mod support;
