//! An inode's attributes, extended attributes and rate profile.

use super::acl::{self, Acl};
use super::{Caller, Volume};
use crate::catalog::Transaction;
use crate::clock::{Timestamp, wall_time};
use crate::error::{Error, Result, ensure};
use crate::format::record::{
    Attrs, Ino, Kind, MAX_NAME_BYTES, MAX_XATTR_BYTES, RateProfile, Record,
};
use crate::meta::Body;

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
        let mapped = store.catalog.extents(ino).iter().map(|extent| extent.blocks());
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
        match &self.catalog().meta().get(ino).ok_or(Error::Stale)?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(Error::Invalid("not a symbolic link")),
        }
    }

    /// Takes away file capabilities, and the setuid and setgid bits that `by` may not leave.
    fn drop_privileges(&self, change: &mut Transaction<'_>, ino: Ino, by: Option<Caller>) {
        let catalog = self.catalog();
        let Some(attrs) = catalog.attrs(ino).ok().filter(|attrs| attrs.kind() != Kind::Directory)
        else {
            return;
        };
        let mode = u32::from(attrs.mode);
        let bits = by.filter(|_| mode & (libc::S_ISUID | libc::S_ISGID) != 0).map_or(0, |by| {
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

    /// Takes away what holds only for the contents that a file has now.
    pub(super) fn void_with_contents(
        &self,
        change: &mut Transaction<'_>,
        ino: Ino,
        unprivileged: Option<Caller>,
    ) {
        self.drop_privileges(change, ino, unprivileged);
        if self.catalog().meta().profiles.contains_key(&ino) {
            change.record(Record::Profile { ino, profile: None });
        }
    }

    /// Commits a change to a file's contents, and notes if that has changed its mode.
    pub(super) fn commit_to(&mut self, ino: Ino, change: Transaction<'_>) -> Result<()> {
        let mode = self.catalog().attrs(ino)?.mode;
        self.engine.store.commit(change)?;
        self.changed_mode |= self.catalog().attrs(ino)?.mode != mode;
        Ok(())
    }

    /// Updates the access time as `relatime` does.
    pub(super) fn note_read(&mut self, ino: Ino) {
        let (now, catalog) = (wall_time(), &mut self.engine.store.catalog);
        let is_old = |a: Attrs| {
            a.atime <= a.mtime.max(a.ctime).min(now) || now.saturating_sub(a.atime) > DAY_NS
        };
        if self.options.updates_atime && catalog.attrs(ino).is_ok_and(is_old) {
            catalog.set_atime(ino, now);
        }
    }

    pub fn change(&mut self, ino: Ino, changes: Changes) -> Result<()> {
        let old_size = self.store().attrs(ino)?.size;
        self.catalog().check_writable()?;
        let mut change = Transaction::default();
        if let Some(size) = changes.size {
            self.prepare_truncation(&mut change, ino, size)?;
        }
        if changes.drops_privileges || changes.uid.or(changes.gid).is_some() {
            self.drop_privileges(&mut change, ino, Some(changes.caller));
        }
        change.update(ino, |attrs| {
            attrs.mode =
                changes.mode.map_or(attrs.mode, |mode| attrs.mode & !0o7777 | mode as u16 & 0o7777);
            attrs.uid = changes.uid.unwrap_or(attrs.uid);
            attrs.gid = changes.gid.unwrap_or(attrs.gid);
            attrs.atime = changes.atime.unwrap_or(attrs.atime);
            attrs.mtime = changes.mtime.unwrap_or(attrs.mtime);
            attrs.ctime = wall_time();
        });
        if let (Some(mode), Some(Ok(mut acl))) =
            (changes.mode, self.catalog().meta().xattr(ino, acl::ACCESS).map(Acl::parse))
        {
            acl.set_permissions(mode);
            change.record(Record::Xattr {
                ino,
                name: acl::ACCESS.to_vec(),
                value: Some(acl.bytes),
            });
        }
        self.engine.store.commit(change)?;
        changes.size.into_iter().for_each(|size| self.follow_truncation(ino, old_size, size));
        Ok(())
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<&[u8]> {
        self.catalog().meta().xattr(ino, name).ok_or(Error::NoAttribute)
    }

    /// The names that `caller` may see, each ended by a zero byte.
    pub fn xattr_names(&self, ino: Ino, caller: Caller) -> Vec<u8> {
        let names =
            self.catalog().meta().xattrs.get(&ino).into_iter().flat_map(|xattrs| xattrs.keys());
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
        let (attrs, old) =
            (store.attrs(ino)?, store.catalog.meta().xattr(ino, name).map(<[u8]>::len));
        match (must_exist, old) {
            (Some(true), None) if !is_acl => return Err(Error::NoAttribute),
            (Some(false), Some(_)) => return Err(Error::Exists),
            _ => {}
        }
        let others = store
            .catalog
            .meta()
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
        let mut mode = u32::from(attrs.mode);
        if let Some(acl) = acl.filter(|_| name == acl::ACCESS) {
            mode = mode & !0o777 | acl.permissions();
            value = value.filter(|_| acl.is_extended());
            if mode & libc::S_ISGID != 0 && !caller.keeps_setgid_of(attrs.gid) {
                mode &= !libc::S_ISGID;
            }
        }
        let mut change = Transaction::default();
        change.record(Record::Xattr { ino, name: name.to_vec(), value: value.map(<[u8]>::to_vec) });
        change.update(ino, |attrs| (attrs.mode, attrs.ctime) = (mode as u16, wall_time()));
        store.commit(change)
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
        store.commit(Record::Profile { ino, profile: Some(profile) }.into())
    }
}
