//! Tests of a whole volume with no mount and no threads, on a virtual clock.

mod accounts;
mod actors;
mod ageing;
mod audiences;
mod auto_layout;
mod bay;
mod bookings;
mod budgets;
mod capacity;
mod copies;
mod corruption;
mod crashes;
mod edits;
mod faults;
mod flash;
mod flash_mishaps;
mod golden;
mod growth;
mod hardship;
pub mod harness;
mod histories;
mod itineraries;
mod lost_records;
mod members;
mod mishaps;
mod model;
mod neighbours;
mod numbered;
mod overwrites;
mod owner;
mod plain;
mod policies;
mod pools;
mod portions;
mod ports;
mod random;
pub mod random_loads;
mod real_disks;
mod recordings;
mod recycling;
mod retention;
mod retention_model;
mod rot;
mod scripts;
mod scrubs;
mod second_faults;
mod shapes;
mod sleep;
mod standing;
mod streams;
mod survivors;
mod upgrade;
mod users;
mod viewers;

/// Multiplies the number of seeds. Set `CMFS_SOAK` to run longer.
pub fn soak(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("CMFS_SOAK").map_or(1, |factor| factor.parse().unwrap())
}
