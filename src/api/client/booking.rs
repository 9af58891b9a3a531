//! Reservations for a time to come.

use super::Shortage;
use crate::api::abi::shortage_of;
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::{BookingReport, ConflictReport, Status};
use crate::base::{system_time, timestamp, zones};
use crate::format::{Standing, booking};
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

const SECOND_NS: i64 = 1_000_000_000;

/// A request for streams under a directory, or on a file, for a time to come.
///
/// ```no_run
/// use cmfs::client::Booking;
/// use std::time::{Duration, SystemTime};
///
/// let start = SystemTime::now() + Duration::from_secs(86_400);
/// let id = Booking::writing(1_000_000, start, Duration::from_secs(7200)).streams(6).apply("/media/tv")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Booking(booking::Booking);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BookingError {
    /// It does not fit, and nothing has changed.
    #[error("{shortage}")]
    #[non_exhaustive]
    Refused {
        shortage: Shortage,
        /// When it would not, and the bookings that hold then. `None` if it lacks space.
        at: Option<SystemTime>,
        conflicts: Vec<Booked>,
        /// The next start at which it would fit, if one was found.
        next_start: Option<SystemTime>,
    },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A booking that the volume has, with its next time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Booked {
    pub id: u64,
    /// From the volume's root, as text that is safe to show. `None` for another user's.
    pub path: Option<String>,
    pub writes: bool,
    pub rate: u64,
    pub streams: u32,
    pub start: SystemTime,
    pub end: SystemTime,
    /// 1 or 7, or 0 if it does not repeat.
    pub every_days: u8,
}

fn time(seconds: i64) -> SystemTime {
    system_time(seconds.saturating_mul(SECOND_NS))
}

fn booked(report: BookingReport) -> Booked {
    let BookingReport { id, path, rate_bytes_s: rate, streams, every_days, .. } = report;
    Booked {
        id,
        path,
        writes: report.direction == "write",
        rate,
        streams,
        start: time(report.start_s),
        end: time(report.end_s),
        every_days,
    }
}

fn failure(error: anyhow::Error) -> io::Error {
    io::Error::new(
        error.downcast_ref().map_or(io::ErrorKind::Other, io::Error::kind),
        format!("{error:#}"),
    )
}

impl Booking {
    fn new(writes: bool, rate: u64, start: SystemTime, duration: Duration) -> Self {
        let duration_s = duration.as_secs_f64().ceil() as u32;
        let start_s = timestamp(start).div_euclid(SECOND_NS);
        Self(booking::Booking {
            writes,
            terms: Standing::new(rate, 1),
            start_s,
            duration_s,
            every_days: 0,
            zone: String::new(),
            offset_s: 0,
        })
    }

    /// For one stream. Times count in whole seconds.
    pub fn reading(rate: u64, start: SystemTime, duration: Duration) -> Self {
        Self::new(false, rate, start, duration)
    }

    pub fn writing(rate: u64, start: SystemTime, duration: Duration) -> Self {
        Self::new(true, rate, start, duration)
    }

    #[must_use]
    pub fn streams(mut self, streams: u32) -> Self {
        self.0.terms.streams = streams;
        self
    }

    /// How much of a stream may come at once. The default is 10 s for writing, and 2 s for reading.
    #[must_use]
    pub fn burst(mut self, burst: Duration) -> Self {
        self.0.terms.cushion_ms = u32::try_from(burst.as_millis()).unwrap_or(u32::MAX);
        self
    }

    /// It comes again each day, at the same time in this program's time zone.
    #[must_use]
    pub fn daily(mut self) -> Self {
        self.0.every_days = 1;
        self
    }

    #[must_use]
    pub fn weekly(mut self) -> Self {
        self.0.every_days = 7;
        self
    }

    /// Returns its id once it is stored.
    pub fn apply(mut self, path: impl AsRef<Path>) -> Result<u64, BookingError> {
        if self.0.every_days > 0 {
            (self.0.zone, self.0.offset_s) =
                zones::describe(&zones::local().map_err(io::Error::other)?, self.0.start_s);
        }
        let remote = Remote::open(path.as_ref()).map_err(failure)?;
        let verdict: Result<u64, ConflictReport> =
            remote.ask(&Command::Book { booking: self.0 }).map_err(failure)?;
        let id = verdict.map_err(|conflict| BookingError::Refused {
            shortage: shortage_of(conflict.shortage).unwrap_or(Shortage::DiskTime),
            at: conflict.at_s.map(time),
            conflicts: conflict.bookings.into_iter().map(booked).collect(),
            next_start: conflict.next_start_s.map(time),
        })?;
        Ok(remote.file.sync_all().map(|()| id)?)
    }
}

/// All bookings of the volume that `path` is on, the next first.
pub fn bookings(path: impl AsRef<Path>) -> io::Result<Vec<Booked>> {
    let status: Status = Remote::open(path.as_ref())
        .and_then(|remote| remote.ask(&Command::Status))
        .map_err(failure)?;
    Ok(status.bookings.into_iter().map(booked).collect())
}

/// Removes a booking of the volume that `path` is on.
pub fn cancel(path: impl AsRef<Path>, id: u64) -> io::Result<()> {
    let remote = Remote::open(path.as_ref()).map_err(failure)?;
    remote.ask::<()>(&Command::Cancel { id }).map_err(failure)?;
    remote.file.sync_all()
}
