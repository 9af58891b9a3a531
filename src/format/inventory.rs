//! The first block of an inventory. The records follow it, framed as in the log.

use super::{Superblock, codec};
use crate::device::{Aligned, BLOCK};
use bincode::{Decode, Encode};

const MARK: &[u8; 4] = b"CMFI";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct InventoryHeader {
    /// Counts the member's inventories.
    pub serial: u64,
    /// Where the log ended when it was taken.
    pub sequence: u64,
    /// It has no record that the log did not have by then.
    pub is_exact: bool,
    /// The member's late copies lacked nothing then.
    pub has_late_copies: bool,
    /// The length and the CRC-32C of the records.
    pub bytes: u64,
    pub checksum: u32,
}

/// An area may once have held file data, which must not pass for a header.
fn salt(superblock: &Superblock, member: &[u8; 16]) -> u32 {
    crc32c::crc32c_append(superblock.extension.salt, member)
}

impl InventoryHeader {
    pub fn encode(&self, superblock: &Superblock, member: &[u8; 16]) -> Aligned {
        let (mut body, mut block) = (Vec::new(), Aligned::zeroed(BLOCK as usize));
        codec::encode(self, &mut body);
        codec::seal(&mut block, MARK, salt(superblock, member), &body);
        block
    }

    pub fn decode(block: &[u8], superblock: &Superblock, member: &[u8; 16]) -> Option<Self> {
        let (body, _) = codec::unseal(block, MARK, salt(superblock, member))?;
        let (header, _): (Self, usize) = codec::decode(body)?;
        (header.serial < 1 << 62).then_some(header)
    }
}
