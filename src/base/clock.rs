//! Time: real on a mount, and virtual in tests.

#[cfg(test)]
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// A span of time. A float, because slack can be negative and workahead can be infinite.
pub type Seconds = f64;

/// A point on a [`Clock`], in seconds from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Moment(pub f64);

impl Moment {
    pub const LONG_AGO: Self = Self(f64::NEG_INFINITY);
    pub const START: Self = Self(0.0);
    pub const NEVER: Self = Self(f64::INFINITY);

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl std::ops::Add<Seconds> for Moment {
    type Output = Self;
    fn add(self, span: Seconds) -> Self {
        Self(self.0 + span)
    }
}

impl std::ops::Sub for Moment {
    type Output = Seconds;
    fn sub(self, earlier: Self) -> Seconds {
        self.0 - earlier.0
    }
}

/// Nanoseconds since 1970, as stored in an inode.
pub type Timestamp = i64;
pub const SECOND_NS: Timestamp = 1_000_000_000;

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

    pub fn now(&self) -> Moment {
        match self {
            Self::Real(start) => Moment(start.elapsed().as_secs_f64()),
            #[cfg(test)]
            Self::Virtual(bits) => Moment(f64::from_bits(bits.load(Relaxed))),
        }
    }

    pub fn sleep_until(&self, moment: Moment) {
        let now = self.now();
        match self {
            _ if moment <= now => {}
            Self::Real(_) => std::thread::sleep(Duration::from_secs_f64(moment - now)),
            #[cfg(test)]
            Self::Virtual(bits) => bits.store(moment.0.to_bits(), Relaxed),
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

#[cfg(test)]
thread_local! {
    /// What a test has set the wall clock to.
    pub static TEST_WALL: std::cell::Cell<Option<Timestamp>> = const { std::cell::Cell::new(None) };
}

pub fn wall_time() -> Timestamp {
    #[cfg(test)]
    if let Some(time) = TEST_WALL.get() {
        return time;
    }
    timestamp(SystemTime::now())
}
