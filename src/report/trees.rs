//! The sizes and limits of trees, for `status`, `du` and `export`.

use super::status::Reporter;
use crate::api::reports::{DirectoryListing, HoldReport, RetentionReport, SizeReport, TreeReport};
use crate::base::{Error, IdSet, Result, SECOND_NS, Timestamp};
use crate::catalog::Catalog;
use crate::catalog::tree::{BlockCount, Tree};
use crate::format::{Attrs, Ino, Kind, ROOT};
use crate::host::Caller;
use crate::meta::Meta;
use crate::meta::directory::Cookie;
use std::ops::Range;

/// After so many entries, others get the lock.
const AT_ONCE: usize = 4096;
/// Of a directory's files that ended after the time in question, a search gives so many.
const LATER_FILES: usize = 256;

/// Whether the caller could find the inode's name by listing directories from `top` down. Groups and
/// access lists are not asked, so it errs towards no.
pub fn may_see(meta: &Meta, top: Ino, ino: Ino, caller: Caller) -> bool {
    let may_list = |attrs: Attrs| caller.may_manage(attrs.uid) || attrs.mode & 0o005 == 0o005;
    let below_top = meta.ancestry(ino).take_while(|&at| at != top);
    below_top.skip(1).all(|dir| meta.get(dir).is_some_and(|it| may_list(it.attrs)))
}

/// The limits that hold for a file or directory.
pub fn retention(catalog: &Catalog, ino: Ino) -> RetentionReport {
    let own = catalog.meta().retention.get(&ino).copied().unwrap_or_default();
    let nearest = catalog.trees_above(ino).next().map(|(_, tree)| tree);
    RetentionReport {
        max_bytes: own.max_bytes,
        min_bytes: own.min_bytes,
        recycle: nearest.is_some_and(|tree| tree.recycles),
        keep_s: nearest.and_then(|tree| tree.keep_s),
    }
}

pub fn hold(meta: &Meta, ino: Ino) -> Option<HoldReport> {
    let holder = meta.holder(ino)?;
    let until_s = meta.holds.get(&holder)?.term.map(|term| term.until / SECOND_NS);
    Some(HoldReport { until_s, inherited: holder != ino })
}

impl Reporter<'_> {
    pub(super) fn trees(&self, caller: Caller) -> Vec<TreeReport> {
        let (catalog, meta) = (&self.engine.catalog, self.engine.catalog.meta());
        let path = |ino: Ino| may_see(meta, ROOT, ino, caller).then(|| meta.path(ino));
        let report = |(dir, tree): (Ino, &Tree)| {
            let oldest = catalog.trees().oldest_file(dir);
            let rate = tree.rate(self.engine.now()).filter(|&rate| rate >= 1.0);
            let room = tree.size() + self.free_in(dir, self.coming());
            TreeReport {
                path: path(dir),
                size_bytes: tree.size(),
                files: tree.files,
                retention: retention(catalog, dir),
                oldest_path: oldest.and_then(path),
                oldest_time_s: oldest
                    .and_then(|ino| Some(catalog.attrs(ino).ok()?.mtime / SECOND_NS)),
                rate_bytes_s: rate.map(|rate| rate as u64),
                days: rate.map(|rate| {
                    (room as f64 / rate).min(tree.keep_s.map_or(f64::MAX, f64::from)) / 86_400.0
                }),
                held: meta.holder(dir).is_some(),
                deleted_files: tree.deleted_files,
            }
        };
        let mut trees = Vec::from_iter(catalog.trees().iter().map(report));
        trees.sort_by(|a, b| a.path.cmp(&b.path));
        trees
    }
}

/// Adds up a tree that has no books, a piece at a time.
#[derive(Default)]
pub struct Census {
    /// The directories that are yet to be read, and from where.
    open: Option<Vec<(Ino, Cookie)>>,
    linked: IdSet<Ino>,
    blocks: BlockCount,
    pending_bytes: u64,
    files: u64,
}

impl Census {
    fn count(&mut self, catalog: &Catalog, ino: Ino) {
        match catalog.attrs(ino).map(|attrs| (attrs.kind(), attrs.nlink)) {
            Ok((Kind::Directory, _)) => self.open.get_or_insert_default().push((ino, 0)),
            Ok((Kind::File, links)) if links < 2 || self.linked.insert(ino) => {
                let extents = catalog.extents(ino);
                let shares = catalog.space().shares_any(extents);
                self.blocks.add(extents, shares);
                self.pending_bytes += catalog.trees().pending_bytes(ino);
                self.files += 1;
            }
            _ => {}
        }
    }

    pub fn advance(&mut self, catalog: &Catalog, top: Ino) -> Result<SizeReport> {
        if let Some(tree) = catalog.trees().get(top) {
            return Ok(SizeReport {
                size_bytes: tree.size(),
                files: tree.files,
                max_bytes: tree.settings.max_bytes,
            });
        }
        self.open.is_none().then(|| self.count(catalog, top));
        let Some((dir, after)) = self.open.as_mut().and_then(Vec::pop) else {
            return Ok(SizeReport {
                size_bytes: self.blocks.bytes() + self.pending_bytes,
                files: self.files,
                max_bytes: None,
            });
        };
        let entries = catalog
            .meta()
            .get(dir)
            .and_then(|it| it.directory())
            .into_iter()
            .flat_map(|it| it.after(after));
        if let Some(last) = entries
            .take(AT_ONCE)
            .map(|(cookie, entry)| (self.count(catalog, entry.ino), cookie).1)
            .last()
        {
            self.open.get_or_insert_default().push((dir, last));
        }
        Err(Error::Unfinished)
    }
}

fn is_whole(catalog: &Catalog, ino: Ino) -> bool {
    let mut written = catalog.extents(ino).iter().filter(|extent| extent.is_written());
    !catalog.meta().lost.contains_key(&ino)
        && written.all(|extent| catalog.bad_bytes_of(extent).is_empty())
}

/// Finds the files of one directory that may hold what was recorded in some time, a piece at a time.
#[derive(Default)]
pub struct Search {
    after: Cookie,
    found: DirectoryListing,
}

impl Search {
    pub fn advance(
        &mut self,
        catalog: &Catalog,
        dir: Ino,
        during: Range<Timestamp>,
    ) -> Result<DirectoryListing> {
        let entries =
            catalog.meta().get(dir).ok_or(Error::Stale)?.directory().ok_or(Error::NotDirectory)?;
        let (start, DirectoryListing { directories, files, is_being_written }) =
            (self.after, &mut self.found);
        for (cookie, entry) in entries.after(start).take(AT_ONCE) {
            self.after = cookie;
            *is_being_written |= catalog.trees().is_writing(entry.ino);
            match catalog.attrs(entry.ino).map(|attrs| (attrs.kind(), attrs.mtime))? {
                (Kind::Directory, _) => directories.push(entry.name.to_vec()),
                (Kind::File, mtime) if mtime >= during.start => {
                    files.push((mtime, entry.name.to_vec(), is_whole(catalog, entry.ino)))
                }
                _ => {}
            }
        }
        files.sort();
        files.truncate(files.partition_point(|file| file.0 < during.end) + LATER_FILES);
        if self.after == start {
            Ok(std::mem::take(&mut self.found))
        } else {
            Err(Error::Unfinished)
        }
    }
}
