//! Fixed-width little-endian encoding, with a limit on what decoding may allocate.

use crate::device::BLOCK;
use bincode::config::{Config, standard};
use bincode::{Decode, Encode};
use std::io::Read;

/// Above the largest record, which is an extended attribute of 64 KiB.
const DECODE_LIMIT: usize = 128 * 1024;
/// A sealed block starts with a four-byte mark and a checksum of all that follows.
pub const SEAL_BYTES: usize = 8;

fn config() -> impl Config {
    standard().with_little_endian().with_fixed_int_encoding().with_limit::<DECODE_LIMIT>()
}

pub fn encode(value: &impl Encode, into: &mut Vec<u8>) {
    bincode::encode_into_std_write(value, into, config()).expect("writing to memory cannot fail");
}

/// The value at the start of `bytes`, and its length.
pub fn decode<T: Decode<()>>(bytes: &[u8]) -> Option<(T, usize)> {
    bincode::decode_from_slice(bytes, config()).ok()
}

/// The value at the start of the parts joined.
pub fn decode_joined<T: Decode<()>>([head, middle, tail]: [&[u8]; 3]) -> Option<T> {
    bincode::decode_from_std_read(&mut head.chain(middle).chain(tail), config()).ok()
}

/// Fills `block` with the mark, a checksum and `body`, and returns the checksum.
pub fn seal(block: &mut [u8], mark: &[u8; 4], salt: u32, body: &[u8]) -> u32 {
    debug_assert_eq!(block.len() as u64, BLOCK);
    block.fill(0);
    block[..4].copy_from_slice(mark);
    block[SEAL_BYTES..][..body.len()].copy_from_slice(body);
    let checksum = crc32c::crc32c_append(salt, &block[SEAL_BYTES..]);
    block[4..SEAL_BYTES].copy_from_slice(&checksum.to_le_bytes());
    checksum
}

/// The body and checksum of an intact block.
pub fn unseal<'a>(block: &'a [u8], mark: &[u8; 4], salt: u32) -> Option<(&'a [u8], u32)> {
    let (stored, body) = block.strip_prefix(mark)?.split_first_chunk()?;
    let checksum = crc32c::crc32c_append(salt, body);
    (checksum == u32::from_le_bytes(*stored)).then_some((body, checksum))
}
