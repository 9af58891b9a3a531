//! An inode's attributes, extended attributes and rate profile.

use super::acl::{self, Acl};
use super::{Atime, Volume};
use crate::base::{Error, Result, SECOND_NS, Timestamp, ensure, wall_time};
use crate::catalog::Transaction;
use crate::edit::contents::drop_key_frames;
use crate::edit::contents::drop_privileges;
use crate::edit::ranges::{follow_truncation, prepare_truncation};
use crate::format::record::KEY_FRAMES_PREFIX;
use crate::format::record::MAX_XATTR_BYTES;
use crate::format::{Attrs, Ino, Kind, MAX_NAME_BYTES, RateProfile, Record};
use crate::host::Caller;
use crate::meta::Body;

/// The kernel cannot list more than 64 KiB of names.
const MAX_XATTR_LIST_BYTES: usize = 65536;
const MAX_XATTR_TOTAL_BYTES: usize = 1 << 20;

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

const MAX_KEY_FRAME_PARTS: u16 = 512;

impl Volume {
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        let mapped = self.catalog().extents(ino).iter().map(|extent| extent.blocks());
        let unrecorded = self.engine.cache.file(ino).map_or(0, |file| file.unrecorded_bytes());
        let allocated_bytes =
            mapped.map(|blocks| blocks.end - blocks.start).sum::<u64>() + unrecorded;
        Ok(Stat { ino, attrs: self.engine.attrs(ino)?, allocated_bytes })
    }

    pub fn read_link(&self, ino: Ino) -> Result<&[u8]> {
        match &self.catalog().meta().get(ino).ok_or(Error::Stale)?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(Error::Invalid("not a symbolic link")),
        }
    }

    /// A handle's `first` read is enough for all but the strict rule.
    pub(super) fn note_read(&mut self, ino: Ino, first: bool) {
        let oldest = match self.atime {
            Atime::Strict => SECOND_NS,
            Atime::Relative if first => 86_400 * SECOND_NS,
            _ => return,
        };
        let (now, catalog) = (wall_time(), &mut self.engine.catalog);
        let is_old = |a: Attrs| {
            a.atime <= a.mtime.max(a.ctime).min(now) || now.saturating_sub(a.atime) > oldest
        };
        if catalog.attrs(ino).is_ok_and(is_old) {
            catalog.set_atime(ino, now);
        }
    }

    pub fn change(&mut self, ino: Ino, changes: Changes) -> Result<()> {
        changes.size.iter().try_for_each(|_| self.check_time_for(ino))?;
        self.stop_port_writes(Some(ino));
        let old_size = self.engine.attrs(ino)?.size;
        self.catalog().check_writable()?;
        self.check_unheld(ino)?;
        let mut change = Transaction::default();
        if let Some(size) = changes.size {
            prepare_truncation(&mut self.engine, &mut change, ino, size)?;
        }
        if changes.drops_privileges || changes.uid.or(changes.gid).is_some() {
            drop_privileges(self.catalog(), &mut change, ino, Some(changes.caller));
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
            let name = acl::ACCESS.to_vec();
            change.record(Record::Xattr { ino, name, value: Some(acl.bytes) });
        }
        let policy = changes.uid.map(|_| self.catalog().meta().policy(ino));
        self.engine.commit(change)?;
        policy.into_iter().for_each(|before| self.follow_name(ino, before));
        if let Some(size) = changes.size {
            follow_truncation(&mut self.engine, ino, old_size, size);
        }
        Ok(())
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<&[u8]> {
        self.catalog()
            .meta()
            .xattr(ino, name)
            .filter(|_| !name.starts_with(KEY_FRAMES_PREFIX))
            .ok_or(Error::NoAttribute)
    }

    /// The names that `caller` may see, each ended by a zero byte.
    pub fn xattr_names(&self, ino: Ino, caller: Caller) -> Vec<u8> {
        let names =
            self.catalog().meta().xattrs.get(&ino).into_iter().flat_map(|xattrs| xattrs.keys());
        let visible = names
            .filter(|name| !name.starts_with(KEY_FRAMES_PREFIX))
            .filter(|name| caller.is_admin() || !name.starts_with(b"trusted."));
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
        self.stop_port_writes(Some(ino));
        self.check_unheld(ino)?;
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
        ensure(is_acl || spaces.iter().any(|space| name.starts_with(space)), Error::Unsupported)?;
        let is_named = !spaces.contains(&name) && !name.contains(&0);
        ensure(is_named, Error::Invalid("the attribute has no name"))?;
        let len = value.map_or(0, <[u8]>::len);
        ensure(name.len() <= MAX_NAME_BYTES && len <= MAX_XATTR_BYTES, Error::AttributeTooLarge)?;
        let engine = &mut self.engine;
        let (attrs, old) =
            (engine.attrs(ino)?, engine.catalog.meta().xattr(ino, name).map(<[u8]>::len));
        match (must_exist, old) {
            (Some(true), None) if !is_acl => return Err(Error::NoAttribute),
            (Some(false), Some(_)) => return Err(Error::Exists),
            _ => {}
        }
        let all = engine.catalog.meta().xattrs.get(&ino).into_iter().flatten();
        let others =
            all.filter(|(other, _)| ***other != *name && !other.starts_with(KEY_FRAMES_PREFIX));
        let (names, values) = others
            .fold((name.len() + 1, len), |sum, (n, v)| (sum.0 + n.len() + 1, sum.1 + v.len()));
        let fits = names <= MAX_XATTR_LIST_BYTES && values <= MAX_XATTR_TOTAL_BYTES;
        ensure(value.is_none() || fits, Error::NoSpace)?;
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
        engine.commit(change)
    }

    /// Stores a profile that was computed when the file had `mtime`.
    pub fn set_profile(
        &mut self,
        ino: Ino,
        profile: RateProfile,
        mtime: Timestamp,
        caller: Caller,
    ) -> Result<()> {
        self.stop_port_writes(Some(ino));
        let attrs = self.engine.attrs(ino)?;
        ensure(attrs.kind() == Kind::File, Error::IsDirectory)?;
        caller.check_manages(attrs.uid)?;
        let engine = &mut self.engine;
        ensure(profile.is_valid(), Error::Invalid("the profile's rate or burst is out of range"))?;
        ensure(attrs.mtime == mtime, Error::InUse("the file changed while it was probed"))?;
        let mut change = Transaction::from(Record::Profile { ino, profile: Some(profile) });
        drop_key_frames(&engine.catalog, &mut change, ino);
        engine.commit(change)
    }

    /// Stores one part of the key frames of a file that has just got its profile. They go when that does.
    pub fn set_key_frames(
        &mut self,
        ino: Ino,
        (part, bytes): (u16, &[u8]),
        mtime: Timestamp,
        caller: Caller,
    ) -> Result<()> {
        self.stop_port_writes(Some(ino));
        let attrs = self.engine.attrs(ino)?;
        caller.check_manages(attrs.uid)?;
        let is_same = attrs.mtime == mtime && self.catalog().meta().profiles.contains_key(&ino);
        ensure(is_same, Error::InUse("the file changed while it was probed"))?;
        ensure(
            part < MAX_KEY_FRAME_PARTS,
            Error::Invalid("the file has too many key frames to store"),
        )?;
        let name = [KEY_FRAMES_PREFIX, format!("{part:04}").as_bytes()].concat();
        self.engine.commit(Record::Xattr { ino, name, value: Some(bytes.to_vec()) }.into())
    }

    /// All parts joined.
    pub fn key_frames(&self, ino: Ino) -> Vec<u8> {
        let meta = self.catalog().meta();
        meta.key_frame_parts(ino)
            .filter_map(|name| meta.xattr(ino, name))
            .flatten()
            .copied()
            .collect()
    }
}
