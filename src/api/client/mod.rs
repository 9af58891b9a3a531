//! Reserves streams, books them ahead, and edits files on a mounted volume.
//!
//! ```no_run
//! use cmfs::client::Reservation;
//!
//! let file = std::fs::File::open("/media/film.ts")?;
//! Reservation::reading(3_125_000).apply(&file)?;
//! // Sequential reads of `file` at 25 Mbit/s now never wait for the disk.
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod booking;
mod itinerary;

use crate::api::abi;
use crate::host::sys::ioctl;
use std::os::fd::{AsFd, BorrowedFd};
use std::{io, time::Duration};
use zerocopy::FromZeros;

pub use crate::base::error::Shortage;
pub use booking::{Booked, Booking, BookingError, bookings, cancel};
pub use itinerary::Itinerary;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The stream does not fit, and nothing has changed. Or a failing disk kept it from starting for
    /// two minutes, and the file is left with no session.
    #[error("{shortage}; up to {rate_that_fits} bytes per second would fit")]
    Refused { shortage: Shortage, rate_that_fits: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A request for a stream. Rates are in bytes per second.
#[derive(Clone, Copy)]
pub struct Reservation {
    ask: abi::Reserve,
    lag: Duration,
}

impl Reservation {
    fn new(rate: u64, flags: u32) -> Self {
        Self { ask: abi::Reserve { rate, flags, ..FromZeros::new_zeroed() }, lag: Duration::ZERO }
    }

    pub fn reading(rate: u64) -> Self {
        Self::new(rate, 0)
    }

    pub fn writing(rate: u64) -> Self {
        Self::new(rate, abi::RESERVE_WRITE)
    }

    /// Reading at what `cmfs probe` found that the file needs.
    pub fn probed() -> Self {
        Self::new(0, abi::RESERVE_PROBED)
    }

    /// Where the stream starts.
    #[must_use]
    pub fn offset(mut self, offset: u64) -> Self {
        self.ask.offset = offset;
        self
    }

    /// How far the client may run ahead of its clock. The default is a second.
    #[must_use]
    pub fn cushion(mut self, cushion: Duration) -> Self {
        self.ask.cushion_ms = u32::try_from(cushion.as_millis()).unwrap_or(u32::MAX);
        self
    }

    /// Admits the stream on measured times. Up to the share `tolerance` of its data may be late.
    #[must_use]
    pub fn predictive(mut self, tolerance: f64) -> Self {
        self.ask.flags |= abi::RESERVE_PREDICTIVE;
        self.ask.reserved[abi::TOLERANCE_PPM] = ((tolerance * 1e6) as u64).max(1);
        self
    }

    /// The session ends by itself after so long. It is then admitted even if a later booking needs its place.
    #[must_use]
    pub fn lasting(mut self, duration: Duration) -> Self {
        self.ask.flags |= abi::RESERVE_TIMED;
        self.ask.reserved[abi::DURATION_MS] = milliseconds(duration);
        self
    }

    /// In a group: how long after the others this member begins.
    #[must_use]
    pub fn lag(mut self, lag: Duration) -> Self {
        self.lag = lag;
        self
    }

    /// Returns the session's id once the guarantee holds. It replaces any session of that open
    /// file, and ends when the file is closed.
    pub fn apply(mut self, file: impl AsFd) -> Result<u64, Error> {
        let result = ioctl(file.as_fd(), abi::IOC_RESERVE, &mut self.ask);
        result.map(|()| self.ask.id).map_err(|error| explain(error, &self.ask))
    }
}

fn milliseconds(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX).max(1)
}

fn explain(error: io::Error, ask: &abi::Reserve) -> Error {
    match abi::shortage_of(ask.reserved[abi::SHORTAGE]) {
        Some(shortage) => {
            Error::Refused { shortage, rate_that_fits: ask.reserved[abi::RATE_THAT_FITS] }
        }
        None => Error::Io(error),
    }
}

fn token(file: BorrowedFd<'_>) -> io::Result<u64> {
    let mut token = 0;
    ioctl(file, abi::IOC_TOKEN, &mut token).map(|()| token)
}

fn count_within(count: usize, most: usize) -> io::Result<u32> {
    let refusal = || {
        io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("one call takes from 1 to {most} items"),
        )
    };
    (1..=most).contains(&count).then_some(count as u32).ok_or_else(refusal)
}

/// Admits up to 128 streams of one volume, all or none, and returns their ids once all are ready.
pub fn reserve_group(members: &[(BorrowedFd<'_>, Reservation)]) -> Result<Vec<u64>, Error> {
    let count = count_within(members.len(), abi::MAX_GROUP)?;
    let mut group = abi::Group { count, ..FromZeros::new_zeroed() };
    for (member, (file, reservation)) in group.members.iter_mut().zip(members) {
        let lag_ms = u64::try_from(reservation.lag.as_millis()).unwrap_or(u64::MAX);
        *member = abi::Member { token: token(*file)?, lag_ms, reserve: reservation.ask };
    }
    ioctl(members[0].0, abi::IOC_GROUP, &mut group)
        .map_err(|error| explain(error, &group.members[0].reserve))?;
    Ok(group.members[..members.len()].iter().map(|member| member.reserve.id).collect())
}

/// Ends the file's session, if it has one.
pub fn release(file: impl AsFd) -> io::Result<()> {
    ioctl(file.as_fd(), abi::IOC_RELEASE, &mut ())
}

/// A session's figures.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Session {
    pub id: u64,
    pub rate: u64,
    /// False while the session starts, or starts again after a seek.
    pub running: bool,
    /// How long the buffer lasts at worst. `Duration::MAX` once a reader has the rest of its file.
    pub workahead: Duration,
    pub missed_deadlines: u64,
    /// The longest that a seek takes.
    pub start_bound: Duration,
}

/// Fails with `ENODATA` if the file has no session.
pub fn query(file: impl AsFd) -> io::Result<Session> {
    let mut session = abi::Session::new_zeroed();
    ioctl(file.as_fd(), abi::IOC_QUERY, &mut session)?;
    Ok(Session {
        id: session.id,
        rate: session.rate,
        running: session.running != 0,
        workahead: match session.workahead_us {
            i64::MAX => Duration::MAX,
            us => Duration::from_micros(us.max(0) as u64),
        },
        missed_deadlines: session.missed_deadlines,
        start_bound: Duration::from_micros(session.start_bound_us),
    })
}

/// One part of an edit. Its offsets are those from before the edit.
#[derive(Clone, Copy, Debug)]
pub struct Replacement<'a> {
    offset: u64,
    remove: u64,
    source: Option<(BorrowedFd<'a>, u64, u64)>,
}

impl<'a> Replacement<'a> {
    /// Removes `length` bytes at `offset`. The length may be 0.
    pub fn remove(offset: u64, length: u64) -> Self {
        Self { offset, remove: length, source: None }
    }

    /// Puts `length` bytes from `offset` of `source` in their place, without copying them.
    #[must_use]
    pub fn insert(self, source: BorrowedFd<'a>, offset: u64, length: u64) -> Self {
        Self { source: Some((source, offset, length)), ..self }
    }
}

/// Applies up to 256 replacements, in ascending order of offset, as one atomic and durable edit.
///
/// `EINPROGRESS` means that the edit was made and is not durable yet: do not repeat it, but call
/// `sync_all` until that succeeds. After any other error the file is unchanged.
pub fn splice(target: impl AsFd, replacements: &[Replacement<'_>]) -> io::Result<()> {
    let count = count_within(replacements.len(), abi::MAX_REPLACEMENTS)?;
    let mut splice = abi::Splice { count, ..FromZeros::new_zeroed() };
    for (raw, part) in splice.replacements.iter_mut().zip(replacements) {
        (raw.offset, raw.remove) = (part.offset, part.remove);
        if let Some((source, offset, length)) = part.source {
            (raw.source, raw.source_offset, raw.length) = (token(source)?, offset, length);
        }
    }
    ioctl(target.as_fd(), abi::IOC_SPLICE, &mut splice)
}
