//! Time: real on a mount, and virtual in tests.

#[cfg(test)]
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// A span of time, or a moment counted from a clock's start. A float, because slack can be
/// negative and a deadline can be infinite.
pub type Seconds = f64;

/// Nanoseconds since 1970, as stored in an inode.
pub type Timestamp = i64;

#[derive(Clone)]
pub enum Clock {
    Real(Instant),
    /// Moves only when someone sleeps on it.
    #[cfg(test)]
    Virtual(std::sync::Arc<std::sync::atomic::AtomicU64>),
}

impl Clock {
    pub fn real() -> Self {
        Self::Real(Instant::now())
    }

    #[cfg(test)]
    pub fn new_virtual() -> Self {
        Self::Virtual(Default::default())
    }

    pub fn now(&self) -> Seconds {
        match self {
            Self::Real(start) => start.elapsed().as_secs_f64(),
            #[cfg(test)]
            Self::Virtual(bits) => f64::from_bits(bits.load(Relaxed)),
        }
    }

    pub fn sleep_until(&self, moment: Seconds) {
        let now = self.now();
        match self {
            _ if moment <= now => {}
            Self::Real(_) => std::thread::sleep(Duration::from_secs_f64(moment - now)),
            #[cfg(test)]
            Self::Virtual(bits) => bits.store(moment.to_bits(), Relaxed),
        }
    }
}

/// Times outside the years 1678 to 2262 are clamped.
pub fn timestamp(time: SystemTime) -> Timestamp {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => i64::try_from(after.as_nanos()).unwrap_or(i64::MAX),
        Err(before) => i64::try_from(before.duration().as_nanos()).map_or(i64::MIN, |n| -n),
    }
}

pub fn system_time(stamp: Timestamp) -> SystemTime {
    let span = Duration::from_nanos(stamp.unsigned_abs());
    if stamp < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span }
}

pub fn wall_time() -> Timestamp {
    timestamp(SystemTime::now())
}
