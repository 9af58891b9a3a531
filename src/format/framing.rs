//! How records follow each other in a commit.
//!
//! Format 2 gives each its length, so that a program can skip the kinds that it does not know and
//! the fields that were added to those that it does.

use super::codec;
use super::{policy::OwnPolicy, record::Record};

/// The kind takes one byte, and the length of the fields three. Format 1 has zeros for the length.
const HEAD_BYTES: usize = 4;
const FORMAT_1_KINDS: u8 = 11;
const INODE_KIND: u8 = 0;
const POLICY_KIND: u8 = 15;
pub const KINDS: u8 = 21;
/// An inode's last field is left out while it is 0. The fields before it have so many bytes.
const NO_STAMP: [u8; 8] = [0; 8];
const UNSTAMPED_BYTES: usize = 67;

#[derive(Debug, PartialEq, Eq)]
pub enum Framed {
    Known(Record),
    /// A later version wrote it.
    Unknown,
}

pub fn encode(record: &Record, into: &mut Vec<u8>) {
    let start = into.len();
    codec::encode(record, into);
    if matches!(record, Record::Inode { attrs, .. } if attrs.stamp == 0) {
        into.truncate(into.len() - NO_STAMP.len());
    }
    set_length(&mut into[start..]);
}

/// Completes the head of a frame.
pub(super) fn set_length(frame: &mut [u8]) {
    let len = (frame.len() - HEAD_BYTES) as u32;
    frame[1..HEAD_BYTES].copy_from_slice(&len.to_le_bytes()[..3]);
}

/// The kind and the fields of the frame at the start of `bytes`, and what follows it.
pub(super) fn split(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&[kind, low, middle, high], rest) = bytes.split_first_chunk()?;
    let (fields, rest) =
        rest.split_at_checked(u32::from_le_bytes([low, middle, high, 0]) as usize)?;
    Some((kind, fields, rest))
}

/// The record at the start of `bytes`, and its length.
pub fn decode(bytes: &[u8], format: u32) -> Option<(Framed, usize)> {
    if format == 1 {
        if *bytes.first()? == INODE_KIND {
            let whole = bytes.get(..HEAD_BYTES + UNSTAMPED_BYTES)?;
            return Some((
                Framed::Known(codec::decode_joined([whole, &NO_STAMP, &[]])?),
                whole.len(),
            ));
        }
        let (record, len) = (*bytes.first()? < FORMAT_1_KINDS).then(|| codec::decode(bytes))??;
        return Some((Framed::Known(record), len));
    }
    let (kind, fields, _) = split(bytes)?;
    let len = HEAD_BYTES + fields.len();
    let left_out: &[u8] = match kind {
        INODE_KIND if fields.len() == UNSTAMPED_BYTES => &NO_STAMP,
        POLICY_KIND => &OwnPolicy::FORMAT_2_REST,
        _ => &[],
    };
    match kind < KINDS {
        true => {
            Some((Framed::Known(codec::decode_joined([&[kind, 0, 0, 0], fields, left_out])?), len))
        }
        false => Some((Framed::Unknown, len)),
    }
}
