//! How records follow each other in a commit.
//!
//! Format 2 gives each its length, so that a program can skip the kinds that it does not know and
//! the fields that were added to those that it does.

use super::codec;
use super::record::Record;

/// The kind takes one byte, and the length of the fields three. Format 1 has zeros for the length.
const HEAD_BYTES: usize = 4;
const FORMAT_1_KINDS: u8 = 11;
pub const KINDS: u8 = 17;

#[derive(Debug, PartialEq, Eq)]
pub enum Framed {
    Known(Record),
    /// A later version wrote it.
    Unknown,
}

pub fn encode(record: &Record, into: &mut Vec<u8>) {
    let start = into.len();
    codec::encode(record, into);
    let len = (into.len() - start - HEAD_BYTES) as u32;
    into[start + 1..start + HEAD_BYTES].copy_from_slice(&len.to_le_bytes()[..3]);
}

/// The record at the start of `bytes`, and its length.
pub fn decode(bytes: &[u8], format: u32) -> Option<(Framed, usize)> {
    let &[kind, low, middle, high] = bytes.first_chunk()?;
    if format == 1 {
        let (record, len) = (kind < FORMAT_1_KINDS).then(|| codec::decode(bytes))??;
        return Some((Framed::Known(record), len));
    }
    let len = HEAD_BYTES + u32::from_le_bytes([low, middle, high, 0]) as usize;
    let fields = bytes.get(HEAD_BYTES..len)?;
    match kind < KINDS {
        true => Some((Framed::Known(codec::decode_joined(&[kind, 0, 0, 0], fields)?), len)),
        false => Some((Framed::Unknown, len)),
    }
}
