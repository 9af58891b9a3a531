//! Reads the itinerary that an ioctl gives. A long list arrives in several calls.

use crate::api::abi;
use crate::base::{ByteRate, Error, Result, Seconds, ensure};
use crate::handles::HandleId;
use crate::host::Caller;
use crate::model::itinerary::{MOST_RANGES, Route};
use crate::streams::{Ask, touring::Journey};
use parking_lot::Mutex;
use std::{collections::HashMap, ops::Range};

/// Of all lists that have not ended, so that they cannot use up the memory.
const MOST_PENDING_RANGES: usize = 8 * MOST_RANGES;

type Ranges = Vec<(Range<u64>, Seconds)>;

/// The ranges of each open file's list so far.
#[derive(Default)]
pub struct PendingRanges(Mutex<HashMap<HandleId, Ranges>>);

impl PendingRanges {
    pub fn forget(&self, handle: HandleId) {
        self.0.lock().remove(&handle);
    }

    /// Takes in one call. `None` if more is to come. After an error, the list begins anew.
    pub fn take_in(
        &self,
        handle: HandleId,
        (raw, ask): (&abi::Itinerary, Result<Ask>),
        caller: Caller,
    ) -> Result<Option<Journey>> {
        let mut pending = self.0.lock();
        let (mut ranges, ask) = (pending.remove(&handle).unwrap_or_default(), ask?);
        let given = raw
            .ranges
            .get(..raw.count as usize)
            .filter(|_| raw.flags & !(abi::ITINERARY_LOOP | abi::ITINERARY_MORE) == 0);
        let range = |raw: &abi::Range| {
            (raw.offset..raw.offset.saturating_add(raw.length), raw.time_us as f64 / 1e6)
        };
        ranges.extend(
            given.ok_or(Error::Invalid("a wrong count or unknown flags"))?.iter().map(range),
        );
        ensure(
            ranges.len() <= MOST_RANGES,
            Error::Invalid("an itinerary has at most 262,144 ranges"),
        )?;
        let rate = ask
            .rate
            .filter(|_| !ask.writes)
            .ok_or(Error::Invalid("an itinerary is for reading, and is not probed"))?;
        if raw.flags & abi::ITINERARY_MORE != 0 {
            let has_room =
                pending.values().map(Vec::len).sum::<usize>() + ranges.len() <= MOST_PENDING_RANGES;
            ensure(has_room, Error::InUse("too many lists are being given at once"))?;
            pending.insert(handle, ranges);
            return Ok(None);
        }
        let is_mixed = if ranges.is_empty() {
            raw.duration_us > 0
        } else {
            (rate, ask.offset.0, raw.length, raw.step) != (0, 0, 0, 0)
        };
        ensure(!is_mixed, Error::Invalid("an itinerary is a stride or a list, not both"))?;
        let route = match ranges.is_empty() {
            true => Route::Stride {
                offset: ask.offset.0,
                length: raw.length,
                step: raw.step,
                bytes_s: ByteRate::from_whole(rate),
            },
            false => Route::List { ranges, duration: raw.duration_us as f64 / 1e6 },
        };
        let (loops, cushion_ms, tolerance, lasts) =
            (raw.flags & abi::ITINERARY_LOOP != 0, ask.cushion_ms, ask.tolerance, ask.lasts);
        Ok(Some(Journey { route, loops, cushion_ms, tolerance, lasts, caller, admitted: None }))
    }
}
