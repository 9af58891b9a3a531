//! Directories: looking up, making, linking, renaming, removing and listing names.

use super::{Volume, acl};
use crate::base::{Error, Result, ensure, wall_time};
use crate::catalog::Transaction;
use crate::format::record::{MAX_TARGET_BYTES, is_valid_name};
use crate::format::{Attrs, Ino, Kind, MAX_NAME_BYTES, Record};
use crate::host::Caller;
use crate::meta::directory::{Cookie, Directory};
use std::collections::BTreeMap;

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

/// The state of a rename or a link: the round of write-back that it awaits of each file.
#[derive(Default)]
pub struct Publication(BTreeMap<Ino, u64>);

/// Stamps a changed directory, which gained `subdirectories`.
fn touch_directory(change: &mut Transaction<'_>, dir: Ino, subdirectories: i32) {
    change.update(dir, move |attrs| {
        attrs.mtime = wall_time();
        attrs.ctime = attrs.mtime;
        attrs.nlink = attrs.nlink.saturating_add_signed(subdirectories);
    });
}

impl Volume {
    fn directory(&self, dir: Ino) -> Result<&Directory> {
        self.catalog().meta().get(dir).ok_or(Error::Stale)?.directory().ok_or(Error::NotDirectory)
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
        ensure(self.engine.attrs(dir)?.nlink > 0, Error::NotFound)?;
        Ok(existing)
    }

    /// From the volume's root, as text that is safe to show.
    pub fn path_of(&self, ino: Ino) -> String {
        self.catalog().meta().path(ino)
    }

    /// The kernel has taken a reference to the inode.
    pub fn remember(&mut self, ino: Ino) {
        self.engine.catalog.count_lookups(ino, 1, 0);
    }

    pub fn forget(&mut self, ino: Ino, references: u64) {
        self.unlinked.forget(&mut self.engine, ino, references);
    }

    pub fn lookup(&mut self, dir: Ino, name: &[u8]) -> Result<Ino> {
        ensure(name.len() <= MAX_NAME_BYTES, Error::NameTooLong)?;
        let (cookie, ino) = self.directory(dir)?.find(name).ok_or(Error::NotFound)?;
        self.engine.catalog.note_name(ino, dir, cookie);
        Ok(ino)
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
        self.check_unheld(dir)?;
        self.streams.lend_space(&mut self.engine, dir);
        let engine = &mut self.engine;
        let (parent, ino) = (engine.attrs(dir)?, engine.catalog.meta().highest_ino + 1);
        let default_acl =
            engine.catalog.meta().xattr(dir, acl::DEFAULT).filter(|_| kind != Kind::Symlink);
        let (mut mode, acls) = acl::inherit(default_acl, node.mode, node.umask);
        let inherits_group = u32::from(parent.mode) & libc::S_ISGID != 0;
        if inherits_group && kind == Kind::Directory {
            mode |= libc::S_ISGID;
        }
        let gid = if inherits_group { parent.gid } else { caller.gid };
        let mut attrs = Attrs::new(mode, caller.uid, gid, wall_time());
        (attrs.rdev, attrs.size) = (node.rdev, node.target.len() as u64);
        attrs.nlink *= u32::from(name.is_some());
        let mut change = Transaction::from(Record::Inode { ino, attrs });
        if kind == Kind::Symlink {
            change.record(Record::Target { ino, target: node.target.clone() });
        }
        for (name, value) in acls {
            change.record(Record::Xattr { ino, name: name.to_vec(), value: Some(value) });
        }
        if let Some(name) = name {
            change.record(Record::Link { dir, ino, name: name.to_vec() });
            touch_directory(&mut change, dir, i32::from(kind == Kind::Directory));
        }
        engine.commit(change)?;
        if name.is_none() {
            engine.catalog.note_name(ino, dir, 0);
        }
        Ok(ino)
    }

    /// Blocks until what the files held when the call began is written, and fails if any of it is
    /// lost. Neither a crash nor a failed write may leave a damaged file in place of a good one.
    fn await_whole(&mut self, publication: &mut Publication, inos: &[Ino]) -> Result<()> {
        let (cache, catalog) = (&mut self.engine.cache, &self.engine.catalog);
        catalog.check_writable()?;
        let mut verdict = Ok(());
        for &ino in inos {
            let round = *publication.0.entry(ino).or_insert_with(|| cache.flush_for_waiter(ino));
            verdict = verdict.and(cache.await_round(catalog, ino, round));
        }
        verdict
    }

    /// The files that a link must find whole: a nameless one is linked to publish it.
    pub fn published_by_link(&self, ino: Ino) -> Vec<Ino> {
        let is_nameless = self.catalog().attrs(ino).is_ok_and(|attrs| attrs.nlink == 0);
        Vec::from_iter(is_nameless.then_some(ino))
    }

    /// The files that a rename must find whole: those that take the place of another.
    pub fn published_by_rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Vec<Ino> {
        match (self.child(from.0, from.1), self.child(to.0, to.1), mode) {
            (Ok(Some(ino)), Ok(Some(_)), RenameMode::Replace) => vec![ino],
            (Ok(Some(ino)), Ok(Some(other)), RenameMode::Exchange) => vec![ino, other],
            _ => Vec::new(),
        }
    }

    pub fn link(
        &mut self,
        publication: &mut Publication,
        ino: Ino,
        dir: Ino,
        name: &[u8],
    ) -> Result<()> {
        ensure(self.destination(dir, name)?.is_none(), Error::Exists)?;
        ensure(!self.is_directory(ino), Error::NotOwner)?;
        ensure(self.engine.attrs(ino)?.nlink < MAX_FILE_LINKS, Error::TooManyLinks)?;
        self.check_unheld(ino).and(self.check_unheld(dir))?;
        self.check_same_tree(ino, dir)?;
        self.await_whole(publication, &self.published_by_link(ino))?;
        let policy = self.catalog().meta().policy(ino);
        let mut change = Transaction::default();
        change.update(ino, |attrs| (attrs.nlink, attrs.ctime) = (attrs.nlink + 1, wall_time()));
        change.record(Record::Link { dir, ino, name: name.to_vec() });
        touch_directory(&mut change, dir, 0);
        self.engine.commit(change)?;
        self.unlinked.spare(ino);
        self.follow_name(ino, policy);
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

    /// Commits a change that takes a name from `ino`.
    fn drop_link(&mut self, mut change: Transaction<'_>, ino: Ino) -> Result<()> {
        let attrs = self.catalog().attrs(ino)?;
        let nlink = if attrs.kind() == Kind::Directory { 0 } else { attrs.nlink.saturating_sub(1) };
        change.update(ino, move |attrs| (attrs.nlink, attrs.ctime) = (nlink, wall_time()));
        let ended: &[bool] = if nlink == 0 { &[false, true] } else { &[] };
        self.streams.remove_reservations(&mut self.engine, change, ino, ended)?;
        self.unlinked.reap(&mut self.engine, ino);
        Ok(())
    }

    pub fn remove(&mut self, dir: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let ino = self.child(dir, name)?.ok_or(Error::NotFound)?;
        self.check_unheld(dir).and(self.check_unheld(ino))?;
        self.check_removable(ino, as_directory)?;
        let mut change = Transaction::from(Record::Unlink { dir, name: name.to_vec() });
        touch_directory(&mut change, dir, -i32::from(as_directory));
        self.drop_link(change, ino)
    }

    pub fn rename(
        &mut self,
        publication: &mut Publication,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        let ino = self.child(from.0, from.1)?.ok_or(Error::NotFound)?;
        let other = self.destination(to.0, to.1)?;
        let contains =
            |top: Ino, dir: Ino| self.catalog().meta().ancestry(dir).any(|above| above == top);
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
        [from.0, to.0, ino].into_iter().chain(other).try_for_each(|ino| self.check_unheld(ino))?;
        self.check_same_tree(from.0, to.0)?;
        self.await_whole(publication, &self.published_by_rename(from, to, mode))?;

        let [moved, displaced] =
            [Some(ino), other].map(|ino| i32::from(ino.is_some_and(|ino| self.is_directory(ino))));
        let mut change = Transaction::from(match exchanged {
            Some(other) => Record::Link { dir: from.0, ino: other, name: from.1.to_vec() },
            None => Record::Unlink { dir: from.0, name: from.1.to_vec() },
        });
        change.record(Record::Link { dir: to.0, ino, name: to.1.to_vec() });
        for ino in [Some(ino), exchanged].into_iter().flatten() {
            change.update(ino, |attrs| attrs.ctime = wall_time());
        }
        touch_directory(&mut change, to.0, moved - displaced);
        touch_directory(&mut change, from.0, exchanged.map_or(0, |_| displaced) - moved);
        let policies =
            [Some(ino), exchanged].map(|ino| Some((ino?, self.catalog().meta().policy(ino?))));
        match (other, exchanged) {
            (Some(replaced), None) => self.drop_link(change, replaced)?,
            _ => self.engine.commit(change)?,
        }
        policies.into_iter().flatten().for_each(|(ino, policy)| self.follow_name(ino, policy));
        Ok(())
    }

    /// The entries after `cookie`, beginning with `.` and `..`, each with its own cookie.
    pub fn list(
        &self,
        dir: Ino,
        cookie: Cookie,
    ) -> Result<impl Iterator<Item = (Cookie, Ino, &[u8])>> {
        let entries = self.directory(dir)?.after(cookie);
        let entries = entries.map(|(cookie, entry)| (cookie, entry.ino, &*entry.name));
        let parent = self.catalog().meta().ancestry(dir).nth(1).unwrap_or(dir);
        let dots = [(1, dir, &b"."[..]), (2, parent, &b".."[..])];
        Ok(dots.into_iter().filter(move |dot| dot.0 > cookie).chain(entries))
    }
}
