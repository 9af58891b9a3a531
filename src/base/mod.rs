//! What every layer uses: time, errors, units, and text that is safe to show.

pub mod clock;
pub mod error;
mod places;
pub mod ranges;
mod rate;
pub mod show;
pub mod units;
pub mod zones;

pub use clock::{Clock, Moment, SECOND_NS, Seconds, Timestamp, system_time, timestamp, wall_time};
pub use error::{Error, Refusal, Result, Shortage, ensure};
pub use places::{DiskAddress, FileOffset};
pub use ranges::{bytes_in, common, common_bytes, overlap};
pub use rate::ByteRate;
pub use show::{show_name, show_path};
pub use units::{GIB, KIB, MIB, parse_rate, parse_size, parse_time, show_rate, show_size};

/// For keys that cmfs itself gives out, and that so need no slow hash against collisions.
pub type IdMap<K, V> = foldhash::HashMap<K, V>;
pub type IdSet<K> = foldhash::HashSet<K>;
