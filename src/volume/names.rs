//! Directories: looking up, making, linking, renaming, removing and listing names.

use super::{Caller, Volume, acl};
use crate::clock::wall_time;
use crate::error::{Error, Result, ensure};
use crate::format::record::{
    Attrs, Ino, Kind, MAX_INO, MAX_NAME_BYTES, MAX_TARGET_BYTES, Record, is_valid_name,
};
use crate::meta::directory::{Cookie, Directory};
use crate::meta::{INODE_BYTES, LINK_BYTES, xattr_bytes};
use crate::sched::Class;
use std::collections::BTreeSet;

const MAX_FILE_LINKS: u32 = 65_000;

/// A file, directory, symbolic link or special file to make.
#[derive(Clone, Default)]
pub struct NewNode {
    pub mode: u32,
    pub umask: u32,
    pub rdev: u32,
    pub target: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Volume {
    fn directory(&self, dir: Ino) -> Result<&Directory> {
        self.store().meta.get(dir).ok_or(Error::Stale)?.directory().ok_or(Error::NotDirectory)
    }

    fn child(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
        ensure(name.len() <= MAX_NAME_BYTES, Error::NameTooLong)?;
        Ok(self.directory(dir)?.find(name).map(|(_, ino)| ino))
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.directory(ino).is_ok()
    }

    /// What `name` leads to now, in a directory that can take that name.
    fn destination(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let existing = self.child(dir, name)?;
        ensure(is_valid_name(name), Error::Invalid("not a file name"))?;
        ensure(self.store().attrs(dir)?.nlink > 0, Error::NotFound)?;
        Ok(existing)
    }

    pub fn lookup(&mut self, dir: Ino, name: &[u8]) -> Result<Ino> {
        ensure(name.len() <= MAX_NAME_BYTES, Error::NameTooLong)?;
        let (cookie, ino) = self.directory(dir)?.find(name).ok_or(Error::NotFound)?;
        let inode = self.engine.store.meta.inodes.get_mut(ino).ok_or(Error::NotFound)?;
        (inode.parent, inode.cookie) = (dir, cookie);
        Ok(ino)
    }

    /// Stamps a changed directory, which gained `subdirectories`.
    fn touch_directory(&mut self, dir: Ino, subdirectories: i32) {
        let now = wall_time();
        self.engine.store.update(dir, |attrs| {
            (attrs.mtime, attrs.ctime) = (now, now);
            attrs.nlink = attrs.nlink.saturating_add_signed(subdirectories);
        });
    }

    /// Without a name, the file lives only while it is open, unless it is linked.
    pub fn make(
        &mut self,
        dir: Ino,
        name: Option<&[u8]>,
        node: &NewNode,
        caller: Caller,
    ) -> Result<Ino> {
        let kind = Kind::of(node.mode).ok_or(Error::Invalid("unknown file type"))?;
        if let Some(name) = name {
            ensure(self.destination(dir, name)?.is_none(), Error::Exists)?;
        }
        ensure(node.target.len() <= MAX_TARGET_BYTES, Error::NameTooLong)?;
        ensure((kind == Kind::Symlink) != node.target.is_empty(), Error::NotFound)?;
        let store = &mut self.engine.store;
        let (parent, ino) = (store.attrs(dir)?, store.meta.highest_ino + 1);
        let default_acl = store.meta.xattr(dir, acl::DEFAULT).filter(|_| kind != Kind::Symlink);
        let (mut mode, acls) = acl::inherit(default_acl, node.mode, node.umask);
        let acl_bytes: u64 = acls.iter().map(|(name, value)| xattr_bytes(name, value)).sum();
        let text_bytes = (name.map_or(0, <[u8]>::len) + node.target.len()) as u64;
        store.make_way(INODE_BYTES + LINK_BYTES + text_bytes + acl_bytes)?;
        ensure(
            (store.meta.inodes.len() as u64) < self.options.max_files && ino < MAX_INO,
            Error::NoSpace,
        )?;

        let inherits_group = u32::from(parent.mode) & libc::S_ISGID != 0;
        if inherits_group && kind == Kind::Directory {
            mode |= libc::S_ISGID;
        }
        let mut attrs = Attrs::new(
            mode,
            caller.uid,
            if inherits_group { parent.gid } else { caller.gid },
            wall_time(),
        );
        (attrs.rdev, attrs.size) = (node.rdev, node.target.len() as u64);
        attrs.nlink *= u32::from(name.is_some());
        store.log(Record::Inode { ino, attrs });
        if kind == Kind::Symlink {
            store.log(Record::Target { ino, target: node.target.clone() });
        }
        for (name, value) in acls {
            store.log(Record::Xattr { ino, name: name.to_vec(), value: Some(value) });
        }
        match name {
            Some(name) => {
                store.log(Record::Link { dir, ino, name: name.to_vec() });
                self.touch_directory(dir, i32::from(kind == Kind::Directory));
            }
            None => store.meta.inodes.get_mut(ino).ok_or(Error::Stale)?.parent = dir,
        }
        Ok(ino)
    }

    pub fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<()> {
        ensure(self.destination(dir, name)?.is_none(), Error::Exists)?;
        ensure(!self.is_directory(ino), Error::NotOwner)?;
        let store = &mut self.engine.store;
        ensure(store.attrs(ino)?.nlink < MAX_FILE_LINKS, Error::TooManyLinks)?;
        store.make_way(LINK_BYTES + name.len() as u64)?;
        // A nameless file is linked to publish it whole.
        if store.attrs(ino)?.nlink == 0 {
            self.write_before_next_commit(&[ino])?;
        }
        let store = &mut self.engine.store;
        store.update(ino, |attrs| (attrs.nlink, attrs.ctime) = (attrs.nlink + 1, wall_time()));
        store.log(Record::Link { dir, ino, name: name.to_vec() });
        self.doomed.remove(&ino);
        self.touch_directory(dir, 0);
        Ok(())
    }

    fn check_removable(&self, ino: Ino, as_directory: bool) -> Result<()> {
        match (self.directory(ino), as_directory) {
            (Ok(directory), true) => ensure(directory.len() == 0, Error::NotEmpty),
            (Ok(_), false) => Err(Error::IsDirectory),
            (Err(_), true) => Err(Error::NotDirectory),
            (Err(_), false) => Ok(()),
        }
    }

    fn drop_link(&mut self, ino: Ino) {
        let mut gone = false;
        self.engine.store.update(ino, |attrs| {
            attrs.nlink =
                if attrs.kind() == Kind::Directory { 0 } else { attrs.nlink.saturating_sub(1) };
            (attrs.ctime, gone) = (wall_time(), attrs.nlink == 0);
        });
        if gone {
            self.forget_reservations_of(ino);
            self.reap(ino);
        }
    }

    pub fn remove(&mut self, dir: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let ino = self.child(dir, name)?.ok_or(Error::NotFound)?;
        self.check_removable(ino, as_directory)?;
        self.engine.store.make_way(0)?;
        self.engine.store.log(Record::Unlink { dir, name: name.to_vec() });
        self.touch_directory(dir, -i32::from(as_directory));
        self.drop_link(ino);
        Ok(())
    }

    /// Holds the next commit until the file's data is written, so that a crash cannot leave an
    /// empty file in place of the one that it replaced. The caller does not wait for that.
    fn write_before_next_commit(&mut self, inos: &[Ino]) -> Result<()> {
        let store = &mut self.engine.store;
        let is_pending =
            |ino: &Ino| store.files.get(ino).is_some_and(|file| file.pending_bytes() > 0);
        let pending: BTreeSet<Ino> = inos.iter().copied().filter(is_pending).collect();
        // A steady flow of renames must not hold a commit for ever.
        let may_hold = store.journal.awaited.is_empty() || !store.journal.is_due();
        ensure(pending.is_empty() || may_hold, Error::Blocked)?;
        for ino in pending {
            let round = store.flush(ino, Class::Interactive);
            if store.await_round(ino, round) == Err(Error::Blocked) {
                store.journal.awaited.push((ino, round));
            }
        }
        Ok(())
    }

    pub fn rename(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        let ino = self.child(from.0, from.1)?.ok_or(Error::NotFound)?;
        let other = self.destination(to.0, to.1)?;
        let contains =
            |top: Ino, dir: Ino| self.store().meta.ancestry(dir).any(|above| above == top);
        let exchanged = other.filter(|_| mode == RenameMode::Exchange);
        let loops = contains(ino, to.0) || exchanged.is_some_and(|other| contains(other, from.0));
        match (mode, other) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (_, Some(other)) if other == ino => return Ok(()),
            _ if loops => return Err(Error::Invalid("a directory cannot move into itself")),
            (RenameMode::Replace, Some(other)) => {
                self.check_removable(other, self.is_directory(ino))?
            }
            _ => {}
        }
        let longer = to.1.len().saturating_sub(from.1.len()) as u64;
        self.engine.store.make_way(if other.is_none() { longer } else { 0 })?;
        if other.is_some() {
            self.write_before_next_commit(&[ino, exchanged.unwrap_or(ino)])?;
        }

        let [moved, displaced] =
            [Some(ino), other].map(|ino| i32::from(ino.is_some_and(|ino| self.is_directory(ino))));
        let store = &mut self.engine.store;
        store.log(match exchanged {
            Some(other) => Record::Link { dir: from.0, ino: other, name: from.1.to_vec() },
            None => Record::Unlink { dir: from.0, name: from.1.to_vec() },
        });
        store.log(Record::Link { dir: to.0, ino, name: to.1.to_vec() });
        for ino in [Some(ino), exchanged].into_iter().flatten() {
            store.update(ino, |attrs| attrs.ctime = wall_time());
        }
        self.touch_directory(to.0, moved - displaced);
        self.touch_directory(from.0, exchanged.map_or(0, |_| displaced) - moved);
        if let (Some(replaced), None) = (other, exchanged) {
            self.drop_link(replaced);
        }
        Ok(())
    }

    /// The entries after `cookie`, beginning with `.` and `..`, each with its own cookie.
    pub fn list(
        &self,
        dir: Ino,
        cookie: Cookie,
    ) -> Result<impl Iterator<Item = (Cookie, Ino, &[u8])>> {
        let entries = self
            .directory(dir)?
            .after(cookie)
            .map(|(cookie, entry)| (cookie, entry.ino, &*entry.name));
        let parent = self.store().meta.ancestry(dir).nth(1).unwrap_or(dir);
        let dots = [(1, dir, &b"."[..]), (2, parent, &b".."[..])];
        Ok(dots.into_iter().filter(move |dot| dot.0 > cookie).chain(entries))
    }
}
