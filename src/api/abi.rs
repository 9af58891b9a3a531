//! The ioctls, byte for byte as include/cmfs.h declares them.

use crate::base::Shortage;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const RESERVE_WRITE: u32 = 1;
pub const RESERVE_PREDICTIVE: u32 = 2;
pub const RESERVE_PROBED: u32 = 4;
pub const RESERVE_TIMED: u32 = 8;

pub const ITINERARY_LOOP: u32 = 1;
pub const ITINERARY_MORE: u32 = 2;

/// Indices into `Reserve::reserved`.
pub const TOLERANCE_PPM: usize = 0;
pub const SHORTAGE: usize = 1;
pub const RATE_THAT_FITS: usize = 2;
pub const DURATION_MS: usize = 3;

/// The values of `reserved[SHORTAGE]`.
const SHORTAGE_CODES: [(Shortage, u64); 4] =
    [(Shortage::DiskTime, 1), (Shortage::Memory, 2), (Shortage::Space, 3), (Shortage::Quota, 4)];

pub fn shortage_code(shortage: Shortage) -> u64 {
    SHORTAGE_CODES.into_iter().find(|entry| entry.0 == shortage).map_or(0, |entry| entry.1)
}

pub fn shortage_of(code: u64) -> Option<Shortage> {
    SHORTAGE_CODES.into_iter().find(|entry| entry.1 == code).map(|entry| entry.0)
}

pub const MAX_RANGES: usize = 512;
pub const MAX_GROUP: usize = 128;
pub const MAX_REPLACEMENTS: usize = 256;
pub const CONTROL_BYTES: usize = 16000;

macro_rules! plain {
    ($($item:item)*) => {$(
        #[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
        #[repr(C)]
        $item
    )*};
}

plain! {
    pub struct Reserve {
        pub rate: u64,
        pub offset: u64,
        pub cushion_ms: u32,
        pub flags: u32,
        pub id: u64,
        pub reserved: [u64; 4],
    }

    pub struct Session {
        pub id: u64,
        pub rate: u64,
        pub cushion_bytes: u64,
        pub buffered_bytes: u64,
        pub workahead_us: i64,
        pub moved_bytes: u64,
        pub late_bytes: u64,
        pub missed_deadlines: u64,
        pub worst_delay_us: u64,
        pub start_bound_us: u64,
        pub flags: u32,
        pub running: u32,
        pub reserved: [u64; 5],
    }

    pub struct Member {
        pub token: u64,
        pub lag_ms: u64,
        pub reserve: Reserve,
    }

    pub struct Group {
        pub count: u32,
        pub flags: u32,
        pub members: [Member; MAX_GROUP],
    }

    pub struct Range {
        pub offset: u64,
        pub length: u64,
        pub time_us: u64,
    }

    pub struct Itinerary {
        pub reserve: Reserve,
        pub length: u64,
        pub step: i64,
        pub duration_us: u64,
        pub count: u32,
        pub flags: u32,
        pub ranges: [Range; MAX_RANGES],
    }

    pub struct Replacement {
        pub offset: u64,
        pub remove: u64,
        pub source: u64,
        pub source_offset: u64,
        pub length: u64,
    }

    pub struct Splice {
        pub count: u32,
        pub flags: u32,
        pub replacements: [Replacement; MAX_REPLACEMENTS],
    }

    /// Carries a command of `control` in, and the answer out in parts. Private to cmfs's own tools.
    pub struct Control {
        /// In: 0 asks for the next part of the last answer.
        pub len: u32,
        pub more: u32,
        pub bytes: [u8; CONTROL_BYTES],
    }
}

const GROUP_CODE: u8 = 0xC9;

pub const IOC_RESERVE: u32 =
    nix::request_code_readwrite!(GROUP_CODE, 1, size_of::<Reserve>()) as u32;
pub const IOC_RELEASE: u32 = nix::request_code_none!(GROUP_CODE, 2) as u32;
pub const IOC_QUERY: u32 = nix::request_code_read!(GROUP_CODE, 3, size_of::<Session>()) as u32;
pub const IOC_TOKEN: u32 = nix::request_code_read!(GROUP_CODE, 4, size_of::<u64>()) as u32;
pub const IOC_GROUP: u32 = nix::request_code_readwrite!(GROUP_CODE, 5, size_of::<Group>()) as u32;
pub const IOC_SPLICE: u32 = nix::request_code_write!(GROUP_CODE, 6, size_of::<Splice>()) as u32;
pub const IOC_ITINERARY: u32 =
    nix::request_code_readwrite!(GROUP_CODE, 7, size_of::<Itinerary>()) as u32;
pub const IOC_CONTROL: u32 =
    nix::request_code_readwrite!(GROUP_CODE, 0x80, size_of::<Control>()) as u32;
