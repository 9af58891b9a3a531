//! Why an operation on a volume did not succeed, and the errno for each reason.

use crate::base::show::counted;
use crate::base::units::{show_rate, show_size};

pub type Result<T> = std::result::Result<T, Error>;

/// What a refused reservation lacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Shortage {
    #[error("not enough disk time")]
    DiskTime,
    #[error("not enough buffer memory (see the mount option buffer=)")]
    Memory,
    #[error("not enough free space")]
    Space,
    #[error("over this user's quota (see the mount options user_share= and user_sessions=)")]
    Quota,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub shortage: Shortage,
    /// The highest rate for each stream that would have been admitted.
    pub rate_that_fits: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Not a failure: the operation has asked for what it needs, and must be tried again when
    /// the engine has made progress.
    #[error("waiting for the disk")]
    Blocked,
    /// Not a failure: the operation has more to do, and must be tried again at once, on a thread
    /// that no other request waits behind.
    #[error("still at work")]
    Unfinished,
    #[error("no such file or directory")]
    NotFound,
    #[error("the file was removed")]
    Stale,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("no space left on the volume")]
    NoSpace,
    #[error("the file would be too large, or in too many pieces")]
    TooLarge,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute is too large")]
    AttributeTooLarge,
    #[error("past the end of the data")]
    PastEnd,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("input/output error; the log names the cause")]
    Io,
    /// Unlike every other failure of an edit, this one has changed the file.
    #[error("the edit was made, but is not on the disk yet")]
    NotDurable,
    #[error("the file is not open in that direction")]
    WrongDirection,
    #[error("only root or the owner may do that")]
    NotOwner,
    #[error("only root or the owner of the mount may do that")]
    NotManager,
    #[error("it is held; see `cmfs hold`")]
    Held,
    #[error("a name cannot pass into or out of a tree that has limits")]
    OtherTree,
    #[error("not supported")]
    Unsupported,
    #[error("unknown ioctl")]
    UnknownIoctl,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{0}")]
    InUse(&'static str),
    #[error("{}", describe(.0))]
    Refused(Refusal),
    /// It would fit now, but not beside a booking.
    #[error("{} beside booking {}, which `cmfs status` shows. With --for, it may fit until then", describe(.0), .1)]
    Booked(Refusal, u64),
    /// After a change of the disks or of a policy, only some of the streams would fit, now or during a booking.
    #[error(
        "only {fitting} of the {streams} reserved streams would fit{}; lower or release a reservation first",
        .booking.map_or(String::new(), |id| format!(" during booking {id}"))
    )]
    Crowded { fitting: usize, streams: usize, booking: Option<u64> },
    /// After a change of the disks or of a policy, the data would be so many bytes too much.
    #[error("the files and booked recordings would not fit; delete {} first, or add a disk", show_size(*.0))]
    WouldNotFit(u64),
    /// The volume, or a limit above, has so many bytes too few for a `--min-size`.
    #[error("that much cannot be set aside: {} is lacking, on the volume or within a limit above", show_size(*.0))]
    CannotSetAside(u64),
    #[error("that would delete {} at once; --dry-run lists them, and --force goes ahead", counted(*.0, "file"))]
    WouldDelete(usize),
}

fn describe(refusal: &Refusal) -> String {
    let lacking = refusal.shortage;
    match refusal.rate_that_fits {
        0 => format!("{lacking}; no rate would fit"),
        rate => {
            // Rounded down to two digits, so that the rate as shown does fit.
            let step = 10_u64.pow((rate * 8).ilog10().saturating_sub(1));
            format!(
                "{lacking}; up to {} would fit",
                show_rate((rate * 8 / step * step) as f64 / 8.0)
            )
        }
    }
}

impl Error {
    pub fn errno(self) -> i32 {
        match self {
            Self::Blocked | Self::Unfinished => libc::EAGAIN,
            Self::NotFound => libc::ENOENT,
            Self::Stale => libc::ESTALE,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::TooManyLinks => libc::EMLINK,
            Self::NoSpace | Self::WouldNotFit(_) | Self::CannotSetAside(_) => libc::ENOSPC,
            Self::TooLarge => libc::EFBIG,
            Self::NoAttribute => libc::ENODATA,
            Self::AttributeTooLarge => libc::ERANGE,
            Self::PastEnd => libc::ENXIO,
            Self::ReadOnly => libc::EROFS,
            Self::Io => libc::EIO,
            Self::NotDurable => libc::EINPROGRESS,
            Self::WrongDirection => libc::EBADF,
            Self::NotOwner | Self::NotManager | Self::Held => libc::EPERM,
            Self::OtherTree => libc::EXDEV,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::UnknownIoctl => libc::ENOTTY,
            Self::Invalid(_) | Self::WouldDelete(_) => libc::EINVAL,
            Self::InUse(_) | Self::Refused(_) | Self::Booked(..) | Self::Crowded { .. } => {
                libc::EBUSY
            }
        }
    }
}

/// `Ok` if the condition holds.
pub fn ensure(condition: bool, otherwise: Error) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}
