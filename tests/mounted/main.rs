//! Tests of the built program on real mounts and loop devices. They need root; see scripts/test.

mod bookings;
mod booting;
mod commands;
mod containers;
mod disks;
mod durability;
mod editing;
mod file_handles;
mod flash;
mod guards;
mod installed;
mod leftovers;
mod mappings;
mod media_edits;
mod membership;
mod options;
mod outages;
#[path = "../../benches/compare/playback/mod.rs"]
mod playback;
mod players;
mod playout;
mod policies;
mod posix;
mod programs;
mod remounting;
mod reservations;
mod scrubs;
mod sessions;
mod setid;
mod stopping;
mod suites;
mod support;
mod timed_cuts;
mod users;
mod winding;
