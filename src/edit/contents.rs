//! What follows from any change to a file's contents.

use crate::base::wall_time;
use crate::catalog::{Catalog, Transaction};
use crate::format::{Ino, Kind, Record};
use crate::host::Caller;

const CAPABILITIES: &[u8] = b"security.capability";

/// Takes away file capabilities, and the setuid and setgid bits that `by` may not leave.
pub fn drop_privileges(
    catalog: &Catalog,
    change: &mut Transaction<'_>,
    ino: Ino,
    by: Option<Caller>,
) {
    let Some(attrs) = catalog.attrs(ino).ok().filter(|attrs| attrs.kind() != Kind::Directory)
    else {
        return;
    };
    let mode = u32::from(attrs.mode);
    let bits = by.filter(|_| attrs.has_setid()).map_or(0, |by| {
        let keeps_setgid = mode & libc::S_IXGRP == 0 && by.keeps_setgid_of(attrs.gid);
        (libc::S_ISUID | if keeps_setgid { 0 } else { libc::S_ISGID }) as u16
    });
    if attrs.mode & bits != 0 {
        change.update(ino, move |attrs| attrs.mode &= !bits);
    }
    if catalog.meta().xattr(ino, CAPABILITIES).is_some() {
        change.record(Record::Xattr { ino, name: CAPABILITIES.to_vec(), value: None });
    }
}

pub fn drop_key_frames(catalog: &Catalog, change: &mut Transaction<'_>, ino: Ino) {
    for name in catalog.meta().key_frame_parts(ino) {
        change.record(Record::Xattr { ino, name: name.to_vec(), value: None });
    }
}

/// Takes away what holds only for the contents that a file has now.
pub fn void_with_contents(
    catalog: &Catalog,
    change: &mut Transaction<'_>,
    ino: Ino,
    unprivileged: Option<Caller>,
) {
    drop_privileges(catalog, change, ino, unprivileged);
    if catalog.meta().profiles.contains_key(&ino) {
        change.record(Record::Profile { ino, profile: None });
        drop_key_frames(catalog, change, ino);
    }
}

/// Does that and stamps the file, with a new size if one is given.
pub fn finish_change(
    catalog: &Catalog,
    change: &mut Transaction<'_>,
    ino: Ino,
    size: Option<u64>,
    unprivileged: Option<Caller>,
) {
    void_with_contents(catalog, change, ino, unprivileged);
    let (threshold, now) = (catalog.media_threshold(), wall_time());
    change.update(ino, move |attrs| {
        (attrs.size, attrs.mtime, attrs.ctime) = (size.unwrap_or(attrs.size), now, now);
        attrs.media |= attrs.size >= threshold;
    });
}
