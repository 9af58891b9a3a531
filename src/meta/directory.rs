//! A directory's entries, ordered by a hash of the name.
//!
//! An entry's key is its readdir cookie. It does not change while the entry exists, so a listing
//! that is interrupted by other changes neither repeats nor skips it.

use super::packed_map::PackedMap;
use crate::format::Ino;
use std::ops::Deref;

pub type Cookie = u64;

/// Names with the same hash take neighbouring cookies.
pub const COLLISIONS: u64 = 256;

const SHORT_BYTES: usize = 30;

/// Most names are short, and an allocation for each would double their memory.
#[derive(Clone, Debug)]
pub enum Name {
    Short(u8, [u8; SHORT_BYTES]),
    Long(Box<[u8]>),
}

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Self {
        let mut bytes = [0; SHORT_BYTES];
        let Some(short) = bytes.get_mut(..name.len()) else { return Self::Long(name.into()) };
        short.copy_from_slice(name);
        Self::Short(name.len() as u8, bytes)
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(len, bytes) => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub ino: Ino,
    pub name: Name,
}

#[derive(Clone, Debug, Default)]
pub struct Directory(PackedMap<Cookie, Entry>);

/// Part of the format, because a checkpoint resumes from a cookie.
/// Cookies are positive as an `off_t`, and leave the lowest values to `.` and `..`.
fn first_cookie(name: &[u8]) -> Cookie {
    let hash = siphasher::sip::SipHasher13::new().hash(name);
    (hash >> 2) / COLLISIONS * COLLISIONS + COLLISIONS
}

impl Directory {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The entries whose names have the same hash as the one whose first cookie this is.
    fn colliding(&self, first: Cookie) -> impl Iterator<Item = (Cookie, &Entry)> {
        self.0.iter_from(first).take_while(move |&(cookie, _)| cookie < first + COLLISIONS)
    }

    pub fn find(&self, name: &[u8]) -> Option<(Cookie, Ino)> {
        let found = self.colliding(first_cookie(name)).find(|(_, entry)| *entry.name == *name);
        found.map(|(cookie, entry)| (cookie, entry.ino))
    }

    pub fn at(&self, cookie: Cookie) -> Option<&Entry> {
        self.0.get(cookie)
    }

    /// Returns the entry's cookie, and whether the name is new.
    pub fn insert(&mut self, name: &[u8], ino: Ino) -> (Cookie, bool) {
        let mut cookie = first_cookie(name);
        for (taken, entry) in self.colliding(cookie) {
            if *entry.name == *name {
                cookie = taken;
                break;
            }
            cookie += u64::from(taken == cookie);
        }
        (cookie, self.0.insert(cookie, Entry { ino, name: name.into() }).is_none())
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<(Cookie, Ino)> {
        self.find(name).inspect(|&(cookie, _)| drop(self.0.remove(cookie)))
    }

    pub fn after(&self, cookie: Cookie) -> impl Iterator<Item = (Cookie, &Entry)> {
        self.0.iter_from(cookie).skip_while(move |entry| entry.0 == cookie)
    }
}
