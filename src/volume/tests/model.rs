//! A reference model of a file system, and random operations applied to it and to a volume.

use super::harness::{Harness, ROOT_USER, noise};
use crate::base::{Error, FileOffset, Result};
use crate::edit::ranges::Fallocate;
use crate::edit::splice::{Replacement, Splice};
use crate::format::{Ino, Kind, ROOT};
use crate::handles::{HandleId, OpenMode};
use crate::volume::names::RenameMode;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub entries: BTreeMap<String, Ino>,
    pub note: Option<Vec<u8>>,
}

/// Everything that has a name, without the files' contents.
pub type Tree = BTreeMap<Ino, Node>;
pub type Contents = BTreeMap<Ino, Arc<Vec<u8>>>;

const NOTE: &[u8] = b"user.note";

/// What an operation promises about durability once it has returned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Promise {
    None,
    File(Ino),
    /// The file is durable, and the change to it was atomic.
    Edit(Ino),
    All,
}

pub type Cure = Box<dyn FnOnce(&mut Harness)>;

pub struct Model {
    pub tree: Tree,
    pub contents: Contents,
    handles: BTreeMap<Ino, HandleId>,
    rng: fastrand::Rng,
    largest: u64,
    /// Ends the passing fault that the device has, if it has one. Calls may fail with EIO until then.
    pub cure: Option<Cure>,
}

fn node(kind: Kind) -> Node {
    Node { kind, entries: BTreeMap::new(), note: None }
}

/// The tree that the volume shows. Also checks every link count.
pub fn observe(harness: &Harness) -> Tree {
    let (volume, mut tree, mut links) = (&harness.volume, Tree::new(), BTreeMap::from([(ROOT, 0)]));
    let mut pending = vec![ROOT];
    while let Some(ino) = pending.pop() {
        let mut found = node(volume.stat(ino).unwrap().attrs.kind());
        found.note = volume.xattr(ino, NOTE).ok().map(<[u8]>::to_vec);
        for (cookie, child, name) in volume.list(ino, 0).into_iter().flatten() {
            *links.entry(child).or_insert(0) += 1;
            if cookie > 2 {
                found.entries.insert(String::from_utf8_lossy(name).into(), child);
                pending.push(child);
            }
        }
        tree.insert(ino, found);
    }
    links.iter().for_each(|(&ino, &count)| {
        assert_eq!(volume.stat(ino).unwrap().attrs.nlink, count, "inode {ino}")
    });
    tree
}

fn overwrite(data: &mut Vec<u8>, offset: u64, bytes: &[u8]) {
    let offset = offset as usize;
    if !bytes.is_empty() {
        data.resize(data.len().max(offset + bytes.len()), 0);
        data[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

/// Room for the rounding of one operation's pages, and for its records.
const SLACK_BYTES: u64 = 16_384;

/// Whether `found` is what a write that was cut short may have made of `old` on the way to `new`.
fn is_between(old: &[u8], found: &[u8], new: &[u8]) -> bool {
    let differs = |at: &usize| found[*at] != new[*at];
    let end = (0..found.len().min(new.len())).find(differs).unwrap_or(found.len());
    (old.len()..=new.len()).contains(&found.len())
        && (end == found.len() || old.get(end..) == Some(&found[end..]))
}

impl Model {
    /// Takes over what the volume holds. Files grow to about `largest`.
    pub fn new(harness: &Harness, seed: u64, largest: u64) -> Self {
        Self {
            tree: observe(harness),
            contents: Contents::new(),
            handles: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(seed),
            largest,
            cure: None,
        }
    }

    /// Whether the operation took place. It may fail for lack of space only if the volume has less
    /// than it `needs`, and then nothing changes.
    fn agrees<T: std::fmt::Debug>(
        &self,
        harness: &Harness,
        result: &Result<T>,
        failure: Option<Error>,
        needs: Option<u64>,
    ) -> bool {
        let is_short = needs.is_some_and(|bytes| harness.free_bytes() < bytes + SLACK_BYTES);
        match (result, failure) {
            (Err(Error::NoSpace), None) if is_short => {}
            (Err(Error::Io), None) if self.cure.is_some() => {}
            _ => assert_eq!(
                result.as_ref().err().map(|error| error.errno()),
                failure.map(Error::errno),
                "{result:?} with {} bytes free",
                harness.free_bytes()
            ),
        }
        result.is_ok()
    }

    /// Ends the device's fault, and closes the files, so that they forget what could not be read.
    pub fn recover(&mut self, harness: &mut Harness) {
        self.cure.take().into_iter().for_each(|cure| cure(harness));
        harness.sync_all().unwrap();
        std::mem::take(&mut self.handles).into_values().for_each(|handle| harness.close(handle));
        harness.settle();
        self.collect();
    }

    pub fn remounted(&mut self) {
        self.handles.clear();
        self.collect();
    }

    pub fn check(&self, harness: &mut Harness) {
        assert_eq!(observe(harness), self.tree);
        for (&ino, data) in &self.contents {
            assert!(harness.contents(ino).unwrap() == **data, "inode {ino} differs");
        }
    }

    fn collect(&mut self) {
        let named: Vec<Ino> =
            self.tree.values().flat_map(|node| node.entries.values().copied()).collect();
        self.tree.retain(|ino, _| *ino == ROOT || named.contains(ino));
        self.contents.retain(|ino, _| named.contains(ino) || self.handles.contains_key(ino));
    }

    fn place(&mut self) -> (Ino, String, Option<Ino>) {
        let dirs: Vec<Ino> = self
            .tree
            .iter()
            .filter(|(_, node)| node.kind == Kind::Directory)
            .map(|(&ino, _)| ino)
            .collect();
        let dir = dirs[self.rng.usize(..dirs.len().min(4))];
        let name = "abcde"[..self.rng.usize(1..=5)].to_owned();
        (dir, name.clone(), self.tree[&dir].entries.get(&name).copied())
    }

    fn entries(&mut self, dir: Ino) -> &mut BTreeMap<String, Ino> {
        &mut self.tree.get_mut(&dir).unwrap().entries
    }

    fn is_dir(&self, ino: Ino) -> bool {
        self.tree[&ino].kind == Kind::Directory
    }

    fn holds(&self, top: Ino, ino: Ino) -> bool {
        top == ino || self.tree[&top].entries.values().any(|&child| self.holds(child, ino))
    }

    fn removal_failure(&self, ino: Ino, as_dir: bool) -> Option<Error> {
        match (self.is_dir(ino), as_dir) {
            (true, false) => Some(Error::IsDirectory),
            (false, true) => Some(Error::NotDirectory),
            _ => (!self.tree[&ino].entries.is_empty()).then_some(Error::NotEmpty),
        }
    }

    fn rename(&mut self, harness: &mut Harness) {
        let ((from, old, source), (to, new, target)) = (self.place(), self.place());
        let mode =
            [RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange]
                [self.rng.usize(..4)];
        let failure = match (source, target, mode) {
            (None, ..) | (_, None, RenameMode::Exchange) => Some(Error::NotFound),
            (_, Some(_), RenameMode::NoReplace) => Some(Error::Exists),
            _ if source == target => None,
            (Some(source), ..) if self.holds(source, to) => Some(Error::Invalid("")),
            (_, Some(target), RenameMode::Exchange) => {
                self.holds(target, from).then_some(Error::Invalid(""))
            }
            (Some(source), Some(target), _) => self.removal_failure(target, self.is_dir(source)),
            _ => None,
        };
        let renamed = harness.rename_as((from, old.as_bytes()), (to, new.as_bytes()), mode);
        let needs = (target.is_none() && new.len() > old.len()).then_some(0);
        if self.agrees(harness, &renamed, failure, needs) && source != target {
            self.entries(from).remove(&old);
            self.entries(from).extend(
                target.filter(|_| mode == RenameMode::Exchange).map(|target| (old, target)),
            );
            self.entries(to).insert(new, source.unwrap());
        }
    }

    fn change_names(&mut self, harness: &mut Harness) {
        let (dir, name, existing) = self.place();
        match self.rng.u8(..12) {
            choice @ 0..5 => {
                let mode = [libc::S_IFDIR, libc::S_IFLNK]
                    .get(usize::from(choice))
                    .copied()
                    .unwrap_or(libc::S_IFREG);
                let made = harness.make(dir, &name, mode);
                if self.agrees(harness, &made, existing.map(|_| Error::Exists), Some(0)) {
                    self.tree.insert(made.unwrap(), node(Kind::of(mode).unwrap()));
                    self.contents
                        .extend((mode == libc::S_IFREG).then(|| (made.unwrap(), Arc::default())));
                    self.entries(dir).insert(name, made.unwrap());
                }
            }
            5..8 => {
                let as_dir = self.rng.u8(..3) == 0;
                let failure =
                    existing.map_or(Some(Error::NotFound), |ino| self.removal_failure(ino, as_dir));
                let removed = harness.run(|volume| volume.remove(dir, name.as_bytes(), as_dir));
                if self.agrees(harness, &removed, failure, None) {
                    self.entries(dir).remove(&name);
                }
            }
            8 => {
                let Some(ino) = self.place().2.filter(|&ino| !self.is_dir(ino)) else { return };
                let linked = harness.link(ino, dir, name.as_bytes());
                if self.agrees(harness, &linked, existing.map(|_| Error::Exists), Some(0)) {
                    self.entries(dir).insert(name, ino);
                }
            }
            9 => {
                let (ino, value) =
                    (existing.unwrap_or(dir), noise(self.rng.u64(..), self.rng.u64(..9000)));
                let set = harness.run(|v| v.set_xattr(ino, NOTE, Some(&value), None, ROOT_USER));
                if self.agrees(harness, &set, None, Some(6 * value.len() as u64)) {
                    self.tree.get_mut(&ino).unwrap().note = Some(value);
                }
            }
            _ => self.rename(harness),
        }
    }

    fn file(&mut self, harness: &mut Harness) -> Option<(Ino, HandleId, Vec<u8>)> {
        let ino = *self.rng.choice(self.contents.keys())?;
        if !self.handles.contains_key(&ino) {
            let mode = OpenMode { reads: true, writes: true, appends: false };
            let opened = harness.run(|volume| volume.open_file(ino, mode, ROOT_USER));
            self.agrees(harness, &opened, None, None);
            self.handles.insert(ino, opened.ok()?);
        }
        Some((ino, self.handles[&ino], self.contents[&ino].to_vec()))
    }

    /// Often at or next to a block's edge.
    fn number(&mut self, most: u64) -> u64 {
        let any = self.rng.u64(..=most);
        [any, any, any / 4096 * 4096, (any / 4096 * 4096 + 1).min(most), any % 5000]
            [self.rng.usize(..5)]
    }

    fn splice(
        &mut self,
        harness: &mut Harness,
        handle: HandleId,
        data: &mut Vec<u8>,
    ) -> Result<()> {
        let mut edges: Vec<u64> =
            (0..2 * self.rng.usize(1..4)).map(|_| self.number(data.len() as u64)).collect();
        edges.sort_unstable();
        let (mut replacements, mut edited) = (Vec::new(), data.clone());
        for pair in edges.chunks(2).rev() {
            let (_, source, bytes) = self.file(harness).ok_or(Error::Io)?;
            let source_offset = self.number(bytes.len() as u64);
            let length = self.number((bytes.len() as u64 - source_offset).min(self.largest / 3));
            edited.splice(
                pair[0] as usize..pair[1] as usize,
                bytes[source_offset as usize..][..length as usize].to_vec(),
            );
            let source = harness.volume.token(source).unwrap();
            replacements.insert(
                0,
                Replacement {
                    offset: FileOffset(pair[0]),
                    remove: pair[1] - pair[0],
                    source,
                    source_offset: FileOffset(source_offset),
                    length,
                },
            );
        }
        let mut splice = Splice::new(handle, replacements, ROOT_USER);
        *data = edited;
        harness.run(|volume| volume.splice(&mut splice))
    }

    fn change_data(&mut self, harness: &mut Harness) -> Option<Promise> {
        let (ino, handle, mut data) = self.file(harness)?;
        let (size, mut promise) = (data.len() as u64, Promise::None);
        let offset = if self.rng.u8(..3) == 0 && size < self.largest {
            size
        } else {
            self.number(self.largest)
        };
        let len = self.number(self.largest / 3).max(1);
        let mut needs = Some(0);
        let result = match self.rng.u8(..30) {
            0..11 => {
                let bytes = noise(self.rng.u64(..), len);
                overwrite(&mut data, offset, &bytes);
                needs = Some(len);
                harness.write(handle, offset, &bytes)
            }
            11..15 => {
                let expected = &data[offset.min(size) as usize..(offset + len).min(size) as usize];
                let read = harness.read(handle, offset, len);
                if self.agrees(harness, &read.as_ref().map(drop).map_err(|e| *e), None, None) {
                    assert!(read.unwrap() == expected, "inode {ino} differs at {offset}");
                }
                return None;
            }
            15..17 => {
                data.resize(offset as usize, 0);
                needs = None;
                harness.truncate(ino, offset)
            }
            17..20 => {
                let (clears, allocates) =
                    [(true, true), (true, false), (false, true)][self.rng.usize(..3)];
                let how =
                    Fallocate { clears, allocates, keeps_size: !allocates || self.rng.bool() };
                data.resize(if how.keeps_size { size } else { size.max(offset + len) } as usize, 0);
                data.iter_mut()
                    .skip(offset as usize)
                    .take(if clears { len as usize } else { 0 })
                    .for_each(|byte| *byte = 0);
                needs = Some(if allocates { len } else { 0 });
                harness.run(|volume| volume.fallocate(handle, offset..offset + len, how, ROOT_USER))
            }
            20..22 => {
                let (_, source, bytes) = self.file(harness)?;
                let from = self.number(bytes.len() as u64);
                let cloned = harness.run(|volume| {
                    volume.clone_range(
                        (source, FileOffset(from)),
                        (handle, FileOffset(offset)),
                        len,
                        ROOT_USER,
                    )
                });
                assert!(cloned != Ok(0) || from == bytes.len() as u64);
                cloned.map(|count| {
                    overwrite(&mut data, offset, &bytes[from as usize..][..count as usize])
                })
            }
            22..24 => {
                promise = Promise::Edit(ino);
                self.splice(harness, handle, &mut data)
            }
            24..27 => {
                let synced = harness.fsync(ino);
                return self.agrees(harness, &synced, None, None).then_some(Promise::File(ino));
            }
            27 => {
                // A session may be refused, and must change no byte if it is not.
                let (rate, writes) = (self.rng.u64(1000..300_000), self.rng.bool());
                let reserved = harness.reserve(handle, rate, writes);
                if !matches!(reserved, Err(Error::Refused(_))) {
                    self.agrees(harness, &reserved, None, None);
                }
                return None;
            }
            _ => {
                harness.close(self.handles.remove(&ino)?);
                return None;
            }
        };
        let refused = matches!(result, Err(Error::InUse(_) | Error::Unsupported));
        let stands = result == Err(Error::NotDurable);
        let result = if stands { Err(Error::Io) } else { result };
        let is_done = !refused && self.agrees(harness, &result, None, needs);
        if matches!(result, Err(Error::Io | Error::NoSpace)) && self.cure.is_some() {
            // A write may have got part of the way. An edit says whether it stands.
            let old = self.contents[&ino].clone();
            self.recover(harness);
            let found = self.contents.contains_key(&ino).then(|| harness.contents(ino).unwrap())?;
            let is_part = promise == Promise::None && is_between(&old, &found, &data);
            let expected = if stands { &data } else { &*old };
            assert!(found == *expected || is_part, "inode {ino} is not as its error says");
            self.contents.insert(ino, Arc::new(found));
        }
        is_done.then(|| {
            self.contents.insert(ino, Arc::new(data));
            promise
        })
    }

    /// One random operation, with the engine left part-way through whatever it was doing.
    pub fn step(&mut self, harness: &mut Harness) -> Promise {
        let mut promise = Promise::None;
        match self.rng.u8(..100) {
            _ if self.contents.is_empty() => self.change_names(harness),
            0..25 => self.change_names(harness),
            25 => harness.pass(self.rng.f64() * 4.0),
            26 if self.cure.is_none() => harness.compact(),
            26 => _ = harness.run(|volume| volume.start_compaction(ROOT, ROOT_USER)),
            27 => {
                let synced = harness.sync_all();
                if self.agrees(harness, &synced, None, None) {
                    promise = Promise::All;
                }
            }
            28..32 => harness.volume.engine.cache.relieve(true),
            _ => promise = self.change_data(harness).unwrap_or(Promise::None),
        }
        self.collect();
        (0..self.rng.u8(..4)).for_each(|_| harness.step_until(harness.now + 0.01));
        promise
    }
}
