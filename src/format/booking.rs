//! A reservation for a time to come.

use super::standing::Standing;
use bincode::{Decode, Encode};
use serde::{Deserialize, Serialize};

pub const DAY_S: i64 = 86_400;
pub const LONGEST_BOOKING_S: u32 = 31 * DAY_S as u32;
pub const MAX_ZONE_BYTES: usize = 128;
/// The end of the year 2999.
const LAST_START_S: i64 = 32_503_680_000;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Booking {
    pub writes: bool,
    pub terms: Standing,
    /// Since 1970.
    pub start_s: i64,
    pub duration_s: u32,
    /// It comes again after so many days, at the same local time: 1 or 7, or 0 for never.
    pub every_days: u8,
    /// Where that time is local: a name such as `Europe/Berlin`, or a rule as in the variable `TZ`.
    pub zone: String,
    /// Its offset from UTC at the start, for a machine that does not know the zone.
    pub offset_s: i32,
}

impl Booking {
    pub fn is_valid(&self) -> bool {
        let longest = if self.every_days == 0 {
            LONGEST_BOOKING_S.into()
        } else {
            i64::from(self.every_days) * DAY_S
        };
        self.terms.is_valid()
            && (0..LAST_START_S).contains(&self.start_s)
            && [0, 1, 7].contains(&self.every_days)
            && (1..=longest).contains(&self.duration_s.into())
            && self.zone.len() <= MAX_ZONE_BYTES
            && i64::from(self.offset_s).abs() < DAY_S
    }
}
