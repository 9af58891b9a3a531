//! An inode's attributes, extended attributes and rate profile.

use super::acl::{self, Acl};
use super::{Caller, Volume};
use crate::clock::{Timestamp, wall_time};
use crate::error::{Error, Result, ensure};
use crate::format::record::{
    Attrs, Ino, Kind, MAX_NAME_BYTES, MAX_XATTR_BYTES, RateProfile, Record,
};
use crate::meta::{Body, SIDE_RECORD_BYTES, xattr_bytes};

const CAPABILITIES: &[u8] = b"security.capability";
/// The kernel cannot list more than 64 KiB of names.
const MAX_XATTR_LIST_BYTES: usize = 65536;
const MAX_XATTR_TOTAL_BYTES: usize = 1 << 20;
const DAY_NS: Timestamp = 86_400_000_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub ino: Ino,
    pub attrs: Attrs,
    pub allocated_bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
    pub drops_privileges: bool,
    pub caller: Caller,
}

impl Volume {
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        let store = self.store();
        let mapped = store.meta.extents(ino).iter().map(|extent| extent.blocks());
        let promised =
            store.files.get(&ino).into_iter().flat_map(|file| file.promised.iter().cloned());
        let allocated_bytes = mapped.chain(promised).map(|blocks| blocks.end - blocks.start).sum();
        Ok(Stat { ino, attrs: store.attrs(ino)?, allocated_bytes })
    }

    /// Root counts as every file's owner.
    pub(super) fn check_owner(&self, ino: Ino, caller: Caller) -> Result<()> {
        ensure(caller.may_manage(self.store().attrs(ino)?.uid), Error::NotOwner)
    }

    pub fn read_link(&self, ino: Ino) -> Result<&[u8]> {
        match &self.store().meta.get(ino).ok_or(Error::Stale)?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(Error::Invalid("not a symbolic link")),
        }
    }

    /// Takes away file capabilities, and the setuid and setgid bits that `by` may not leave.
    fn drop_privileges(&mut self, ino: Ino, by: Option<Caller>) {
        let store = &mut self.engine.store;
        let Some(attrs) = store.attrs(ino).ok().filter(|attrs| attrs.kind() != Kind::Directory)
        else {
            return;
        };
        let mode = u32::from(attrs.mode);
        let bits = by.filter(|_| mode & (libc::S_ISUID | libc::S_ISGID) != 0).map_or(0, |by| {
            let keeps_setgid = mode & libc::S_IXGRP == 0 && by.keeps_setgid_of(attrs.gid);
            (libc::S_ISUID | if keeps_setgid { 0 } else { libc::S_ISGID }) as u16
        });
        if attrs.mode & bits != 0 {
            store.update(ino, |attrs| attrs.mode &= !bits);
            self.changed_mode = true;
        }
        if store.meta.xattr(ino, CAPABILITIES).is_some() {
            store.log(Record::Xattr { ino, name: CAPABILITIES.to_vec(), value: None });
        }
    }

    /// What follows from any change to a file's contents. The times are logged with the change.
    pub(super) fn note_modified(&mut self, ino: Ino, unprivileged: Option<Caller>) {
        self.drop_privileges(ino, unprivileged);
        let store = &mut self.engine.store;
        if store.meta.profiles.contains_key(&ino) {
            store.log(Record::Profile { ino, profile: None });
        }
        if let Some(inode) = store.meta.inodes.get_mut(ino) {
            inode.attrs.mtime = wall_time();
            inode.attrs.ctime = inode.attrs.mtime;
        }
    }

    /// Updates the access time as `relatime` does, if that needs no wait.
    pub(super) fn note_read(&mut self, ino: Ino) {
        let (now, enabled) = (wall_time(), self.options.updates_atime && self.is_writable());
        let store = &mut self.engine.store;
        let is_old = |a: Attrs| {
            a.atime <= a.mtime.max(a.ctime).min(now) || now.saturating_sub(a.atime) > DAY_NS
        };
        if enabled && !store.journal.is_full() && store.attrs(ino).is_ok_and(is_old) {
            store.set_atime(ino, now);
        }
    }

    pub fn change(&mut self, ino: Ino, changes: Changes) -> Result<()> {
        self.store().attrs(ino)?;
        self.engine.store.make_way(0)?;
        if let Some(size) = changes.size {
            self.truncate(ino, size)?;
        }
        if changes.drops_privileges || changes.uid.or(changes.gid).is_some() {
            self.drop_privileges(ino, Some(changes.caller));
        }
        let store = &mut self.engine.store;
        store.update(ino, |attrs| {
            attrs.mode =
                changes.mode.map_or(attrs.mode, |mode| attrs.mode & !0o7777 | mode as u16 & 0o7777);
            attrs.uid = changes.uid.unwrap_or(attrs.uid);
            attrs.gid = changes.gid.unwrap_or(attrs.gid);
            attrs.atime = changes.atime.unwrap_or(attrs.atime);
            attrs.mtime = changes.mtime.unwrap_or(attrs.mtime);
            attrs.ctime = wall_time();
        });
        if let (Some(mode), Some(Ok(mut acl))) =
            (changes.mode, store.meta.xattr(ino, acl::ACCESS).map(Acl::parse))
        {
            acl.set_permissions(mode);
            store.log(Record::Xattr { ino, name: acl::ACCESS.to_vec(), value: Some(acl.bytes) });
        }
        Ok(())
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<&[u8]> {
        self.store().meta.xattr(ino, name).ok_or(Error::NoAttribute)
    }

    /// The names that `caller` may see, each ended by a zero byte.
    pub fn xattr_names(&self, ino: Ino, caller: Caller) -> Vec<u8> {
        let names = self.store().meta.xattrs.get(&ino).into_iter().flat_map(|xattrs| xattrs.keys());
        let visible = names.filter(|name| caller.is_admin() || !name.starts_with(b"trusted."));
        visible.flat_map(|name| name.iter().copied().chain([0])).collect()
    }

    /// Sets or removes an attribute. `must_exist` says whether it has to be there, or not to be.
    pub fn set_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        mut value: Option<&[u8]>,
        must_exist: Option<bool>,
        caller: Caller,
    ) -> Result<()> {
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
        ensure(is_acl || spaces.iter().any(|space| name.starts_with(space)), Error::Unsupported)?;
        ensure(
            !spaces.contains(&name) && !name.contains(&0),
            Error::Invalid("the attribute has no name"),
        )?;
        let len = value.map_or(0, <[u8]>::len);
        ensure(name.len() <= MAX_NAME_BYTES && len <= MAX_XATTR_BYTES, Error::AttributeTooLarge)?;
        let store = &mut self.engine.store;
        let (attrs, old) = (store.attrs(ino)?, store.meta.xattr(ino, name).map(<[u8]>::len));
        match (must_exist, old) {
            (Some(true), None) if !is_acl => return Err(Error::NoAttribute),
            (Some(false), Some(_)) => return Err(Error::Exists),
            _ => {}
        }
        let others = store
            .meta
            .xattrs
            .get(&ino)
            .into_iter()
            .flatten()
            .filter(|(other, _)| ***other != *name);
        let (names, values) = others
            .fold((name.len() + 1, len), |sum, (n, v)| (sum.0 + n.len() + 1, sum.1 + v.len()));
        ensure(
            value.is_none() || names <= MAX_XATTR_LIST_BYTES && values <= MAX_XATTR_TOTAL_BYTES,
            Error::NoSpace,
        )?;
        let acl = value.filter(|_| is_acl).map(Acl::parse).transpose()?;
        let growth = match (value, old) {
            (Some(value), None) => xattr_bytes(name, value),
            _ => len.saturating_sub(old.unwrap_or(0)) as u64,
        };
        store.make_way(growth)?;

        let mut mode = u32::from(attrs.mode);
        if let Some(acl) = acl.filter(|_| name == acl::ACCESS) {
            mode = mode & !0o777 | acl.permissions();
            value = value.filter(|_| acl.is_extended());
            if mode & libc::S_ISGID != 0 && !caller.keeps_setgid_of(attrs.gid) {
                mode &= !libc::S_ISGID;
            }
        }
        store.log(Record::Xattr { ino, name: name.to_vec(), value: value.map(<[u8]>::to_vec) });
        store.update(ino, |attrs| (attrs.mode, attrs.ctime) = (mode as u16, wall_time()));
        Ok(())
    }

    /// Stores a profile that was computed when the file had `mtime`.
    pub fn set_profile(
        &mut self,
        ino: Ino,
        profile: RateProfile,
        mtime: Timestamp,
        caller: Caller,
    ) -> Result<()> {
        let attrs = self.store().attrs(ino)?;
        ensure(attrs.kind() == Kind::File, Error::IsDirectory)?;
        self.check_owner(ino, caller)?;
        let store = &mut self.engine.store;
        ensure(profile.is_valid(), Error::Invalid("the profile's rate or burst is out of range"))?;
        ensure(attrs.mtime == mtime, Error::InUse("the file changed while it was probed"))?;
        store.make_way(SIDE_RECORD_BYTES)?;
        store.log(Record::Profile { ino, profile: Some(profile) });
        Ok(())
    }
}
