//! POSIX ACLs. The kernel enforces them; the file system keeps them in step with the mode, and
//! passes a directory's default ACL on.

use crate::base::{Error, Result, ensure};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

/// The value is a version word, then entries of a 16-bit tag, 16-bit permissions and a 32-bit id.
const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

type Xattr = (&'static [u8], Vec<u8>);

pub struct Acl {
    pub bytes: Vec<u8>,
    /// Where the permissions are that stand for the mode's user, group and other bits.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let malformed = Error::Invalid("malformed ACL");
        let entries = bytes.strip_prefix(&VERSION).ok_or(malformed)?;
        ensure(entries.len() % ENTRY_BYTES == 0, malformed)?;
        let find = |tag: u8| {
            let index = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0]);
            index.map(|index| VERSION.len() + index * ENTRY_BYTES + 2).ok_or(malformed)
        };
        let classes = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHER)?];
        Ok(Self { bytes: bytes.to_vec(), classes })
    }

    pub fn permissions(&self) -> u32 {
        self.classes.iter().fold(0, |bits, &at| bits << 3 | u32::from(self.bytes[at] & 7))
    }

    pub fn set_permissions(&mut self, mode: u32) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.bytes.len() > VERSION.len() + 3 * ENTRY_BYTES
    }
}

/// The mode and ACLs of a new inode in a directory with this default ACL.
pub fn inherit(default: Option<&[u8]>, mode: u32, umask: u32) -> (u32, Vec<Xattr>) {
    let Some(mut acl) = default.and_then(|bytes| Acl::parse(bytes).ok()) else {
        return (mode & !(umask & 0o777), Vec::new());
    };
    let mut acls = Vec::new();
    if mode & libc::S_IFMT == libc::S_IFDIR {
        acls.push((DEFAULT, acl.bytes.clone()));
    }
    let mode = mode & (!0o777 | acl.permissions());
    acl.set_permissions(mode);
    acls.extend(acl.is_extended().then_some((ACCESS, acl.bytes)));
    (mode, acls)
}
