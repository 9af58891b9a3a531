//! Finds the devices of a volume on this machine, and opens them.

use super::assembly::{Candidate, Half, assemble};
use super::joined::Joined;
use super::label::Label;
use super::{Member, MemberId, PoolMap};
use crate::base::{DiskAddress, show_path, show_size};
use crate::device::signature::{Unmarked, known_to_blkid};
use crate::device::{BLOCK, Device, FileDevice};
use crate::format::{Superblock, SuperblockError};
use crate::host::drives::share_a_drive;
use crate::host::mounts::{self, Mount};
use anyhow::{Result, anyhow, bail, ensure};
use itertools::Itertools;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(250);

/// How to come by the members.
#[derive(Default)]
pub struct Search<'a> {
    /// The devices that were named beside the first.
    pub named: &'a [PathBuf],
    pub writable: bool,
    /// How long to wait for those that are not there.
    pub timeout: Duration,
    /// What to advise if one is missing. With `None` that is no error.
    pub advice: Option<&'a str>,
    /// Of halves that were written to without each other, take the first device's.
    pub takes_half: bool,
    /// Read devices that bear another format's mark.
    pub looks_behind_marks: bool,
}

/// The halves of a volume that were written to without each other.
pub struct Parted(pub Vec<Half>);

impl std::fmt::Display for Parted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names = self.0.iter().flat_map(|half| half.paths.first()).map(|path| show_path(path));
        let names = names.collect_vec().join(" and ");
        write!(f, "{names} were each written to without the other, and cannot be merged")
    }
}

impl std::fmt::Debug for Parted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Parted {}

/// Only the first block counts: distant copies may belong to a volume that is long gone.
pub fn first_superblock(path: &Path) -> Option<Superblock> {
    Superblock::decode(&FileDevice::peek(path).ok()?.read_at(DiskAddress::START, BLOCK).ok()?).ok()
}

/// The block devices whose first superblock is `chosen`.
pub fn scan(chosen: impl Fn(&Superblock) -> bool) -> std::io::Result<Vec<PathBuf>> {
    // A member of an array shows the same bytes as the array, and a suspended device never answers.
    let is_free = |entry: &std::fs::DirEntry| {
        !entry.path().join("holders").read_dir().is_ok_and(|mut h| h.next().is_some())
            && !std::fs::read(entry.path().join("dm/suspended")).is_ok_and(|is| is == b"1\n")
    };
    let is_member = |path: &Path| known_to_blkid(path).is_some_and(|is| is.ends_with("_member"));
    let entries = std::fs::read_dir("/sys/class/block")?.flatten().filter(is_free);
    let paths = entries
        .map(|entry| Path::new("/dev").join(entry.file_name().to_string_lossy().replace('!', "/")));
    let mut found: Vec<PathBuf> = in_time(paths.collect(), first_superblock)
        .into_iter()
        .filter(|(path, superblock)| chosen(superblock) && !is_member(path))
        .map(|found| found.0)
        .collect();
    found.sort();
    Ok(found)
}

/// What `look` finds on those of the devices that answer soon. One that hangs must not hang the search.
fn in_time<T: Send + 'static>(
    paths: Vec<PathBuf>,
    look: fn(&Path) -> Option<T>,
) -> Vec<(PathBuf, T)> {
    /// Long enough for a disk to spin up.
    const TIMEOUT: Duration = Duration::from_secs(15);
    let ((sender, receiver), end) = (std::sync::mpsc::channel(), Instant::now() + TIMEOUT);
    for (path, sender) in paths.into_iter().zip(std::iter::repeat(sender)) {
        let _ = std::thread::Builder::new()
            .spawn(move || look(&path).map(|found| sender.send((path, found))));
    }
    std::iter::from_fn(|| receiver.recv_timeout(end.saturating_duration_since(Instant::now())).ok())
        .collect()
}

/// Tells two names of one device from two devices.
fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = path.metadata().ok()?;
    Some(if metadata.file_type().is_block_device() {
        (metadata.rdev(), 0)
    } else {
        (metadata.dev(), metadata.ino())
    })
}

pub fn check_distinct<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
    let mut seen: Vec<&PathBuf> = Vec::new();
    for path in paths {
        let is_same = |other: &&&PathBuf| {
            **other == path || identity(path).is_some_and(|own| Some(own) == identity(other))
        };
        match seen.iter().find(is_same) {
            Some(&other) if other == path => bail!("{} is given twice", show_path(path)),
            Some(other) => {
                bail!("{} and {} are the same device", show_path(other), show_path(path))
            }
            None => seen.push(path),
        }
    }
    Ok(())
}

/// Refuses a `new` member that would fail and seek together with one of the `others`.
pub fn check_own_drive<'a>(new: &Path, others: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    match others.into_iter().find(|other| *other != new && share_a_drive(new, other)) {
        None => Ok(()),
        Some(other) => bail!(
            "{} and {} lie on one drive, so they would fail together and disturb each other's streams. Use one of them, or join them into one device with LVM or md",
            show_path(other),
            show_path(new)
        ),
    }
}

/// Like [`FileDevice::open`], but it says so if the device is a disk of a mounted volume.
pub fn open_device(path: &Path, writable: bool) -> Result<FileDevice> {
    FileDevice::open(path, writable).map_err(|error| {
        let volume = first_superblock(path).filter(Superblock::has_members).map(|found| found.uuid);
        let is_its = |mount: &Mount| {
            mount.kind.ends_with(".cmfs")
                && identity(&mount.source) != identity(path)
                && volume.is_some()
                && first_superblock(&mount.source).map(|found| found.uuid) == volume
        };
        match mounts::all().into_iter().find(is_its) {
            Some(mount) => anyhow!(
                "{} is in use: it is a disk of the volume on {}",
                show_path(path),
                show_path(&mount.point)
            ),
            None => error,
        }
    })
}

fn label_at(path: &Path) -> Option<Label> {
    first_superblock(path)?;
    Label::read(&FileDevice::peek(path).ok()?)
}

fn hidden_label_at(path: &Path) -> Option<Label> {
    Label::read(&Unmarked(&FileDevice::peek(path).ok()?))
}

/// Devices that hold members which none of `known` holds. Image files are looked for where they last
/// were, unless the first has moved from where its `own` label says, and then beside it.
fn others(
    (first, own): (&Path, &Member),
    pool_map: &PoolMap,
    known: &[PathBuf],
    label_at: fn(&Path) -> Option<Label>,
) -> Vec<PathBuf> {
    let member =
        |label: &Label| (label.pool_map.volume == pool_map.volume).then_some(label.member().uuid);
    let mut held: BTreeSet<[u8; 16]> =
        in_time(known.to_vec(), label_at).iter().filter_map(|found| member(&found.1)).collect();
    let last =
        || pool_map.members().values().map(|member| Path::new(OsStr::from_bytes(&member.path)));
    // A copy of an image has another name or directory, and must not be mixed with the originals.
    let own = Path::new(OsStr::from_bytes(&own.path));
    let first = &first.canonicalize().unwrap_or(first.into());
    let is_renamed = own.file_name() != first.file_name();
    let beside = last().filter(|_| !is_renamed);
    let beside = beside.filter_map(|path| Some(first.with_file_name(path.file_name()?)));
    let has_moved = match first.is_file() {
        true => identity(own) != identity(first),
        false => !last().any(|path| identity(path) == identity(first)),
    };
    let files = last().filter(|_| !has_moved).map(Path::to_path_buf).chain(beside);
    let files = files.filter(|path| path.is_file());
    let places: Vec<PathBuf> = match first.is_file() {
        true => files
            .chain(scan(|found| !has_moved && found.uuid == pool_map.volume).unwrap_or_default())
            .collect(),
        false => scan(|found| found.uuid == pool_map.volume)
            .unwrap_or_default()
            .into_iter()
            .chain(files)
            .collect(),
    };
    let mut found = in_time(places.clone(), label_at);
    // The first may be the old one, so the newest label judges.
    let pool_maps =
        found.iter().map(|found| &found.1.pool_map).filter(|it| it.volume == pool_map.volume);
    let newest =
        pool_maps.chain([pool_map]).max_by_key(|it| it.generation).unwrap_or(pool_map).clone();
    found.retain(|(path, label)| {
        let is_backup =
            !(has_moved && path.is_file()) && newest.is_backup(label, path.as_os_str().as_bytes());
        is_backup.then(|| {
            tracing::warn!(
                "{} is an old copy of disk {}, and is used only if device= names it",
                show_path(path),
                label.holder
            )
        });
        !is_backup
    });
    found.sort_by_key(|found| places.iter().position(|place| *place == found.0));
    let named = held.clone();
    // Two block devices with one member are both kept, so that the clone is reported.
    let is_new = |(path, label): &(PathBuf, Label)| {
        member(label).is_some_and(|uuid| {
            held.insert(uuid) || !path.is_file() && !first.is_file() && !named.contains(&uuid)
        })
    };
    found.into_iter().filter(is_new).map(|found| found.0).collect()
}

impl Search<'_> {
    /// The device, or if it is to be read behind another format's mark, that view of it.
    fn unmarked(&self, device: Arc<dyn Device>) -> Arc<dyn Device> {
        let is_hidden = self.looks_behind_marks
            && matches!(Superblock::find(&*device), Err(SuperblockError::Foreign(_)));
        if is_hidden { Arc::new(Unmarked(device)) } else { device }
    }

    /// All members of the volume on `first`, each passed through `adopt`.
    pub fn open(
        &self,
        (path, first): (&Path, Arc<FileDevice>),
        adopt: impl Fn(Arc<FileDevice>) -> Result<Arc<dyn Device>>,
    ) -> Result<Joined> {
        let named: Vec<PathBuf> = self
            .named
            .iter()
            .filter(|other| identity(other).is_none_or(|own| Some(own) != identity(path)))
            .cloned()
            .collect();
        check_distinct(self.named)?;
        let first = self.unmarked(adopt(first)?);
        let has_members = Superblock::find(&*first).map(|found| found.superblock.has_members());
        let (label, name) = (Label::read(&*first), show_path(path));
        // A member whose superblocks are all damaged still has its label.
        let Some(label) = label.filter(|_| {
            !matches!(
                has_members,
                Ok(false) | Err(SuperblockError::Foreign(_) | SuperblockError::NotCmfs)
            )
        }) else {
            ensure!(
                !matches!(has_members, Ok(true)),
                "{name} is one disk of a volume, and its labels are damaged; name another disk"
            );
            ensure!(
                named.is_empty() || has_members.is_err(),
                "{name} holds a volume of one device, which {} is no part of",
                show_path(&named[0])
            );
            return Ok(Joined::of_device(first, &path.canonicalize().unwrap_or(path.into())));
        };
        let candidate = |path: &Path, device, is_named| Candidate {
            path: path.canonicalize().unwrap_or(path.into()),
            device,
            is_named,
        };
        let (mut candidates, mut tried) =
            (vec![candidate(path, first, true)], vec![path.to_path_buf()]);
        let (own, look) = (
            label.member().clone(),
            if self.looks_behind_marks { hidden_label_at } else { label_at },
        );
        let (began, mut pool_map, mut causes) = (Instant::now(), label.pool_map, Vec::new());
        loop {
            let present =
                named.iter().filter(|other| other.exists() && !tried.contains(other)).cloned();
            let present: Vec<PathBuf> = present.collect();
            tried.extend(present.iter().cloned());
            let is_enough = |tried: &[PathBuf], pool_map: &PoolMap| {
                tried.len() >= pool_map.members().len() && !named.is_empty()
            };
            let found = if is_enough(&tried, &pool_map) {
                Vec::new()
            } else {
                others((path, &own), &pool_map, &tried, look)
            };
            let found: Vec<PathBuf> =
                found.into_iter().filter(|other| !tried.contains(other)).collect();
            tried.extend(found.iter().cloned());
            let is_progress = !present.is_empty() || !found.is_empty();
            for (other, is_named) in present
                .iter()
                .map(|path| (path, true))
                .chain(found.iter().map(|path| (path, false)))
            {
                let file = self.unmarked(adopt(Arc::new(open_device(other, self.writable)?))?);
                match file.read_at(DiskAddress::START, BLOCK) {
                    Err(error) if Label::read(&*file).is_none() => {
                        causes.push(format!("; {} cannot be read: {error}", show_path(other)))
                    }
                    _ if self.looks_behind_marks && Label::read(&*file).is_none() => {
                        causes.push(format!("; {} has no label left", show_path(other)))
                    }
                    _ => {
                        // A label may outlive an erasure, or another file system's mkfs.
                        if let Err(
                            error @ (SuperblockError::Foreign(_) | SuperblockError::NotCmfs),
                        ) = Superblock::find(&*file)
                        {
                            bail!("{}: {error}", show_path(other));
                        }
                        candidates.push(candidate(other, file, is_named))
                    }
                }
            }
            let mut halves = Parted(assemble(candidates.clone())?);
            let parting =
                (halves.0.len() > 1).then(|| format!("{halves}; only the half on {name} is used"));
            if parting.is_some() && !self.takes_half {
                return Err(halves.into());
            }
            let devices;
            Half { pool_map, devices, .. } = halves.0.remove(0);
            for (&id, device) in devices.iter().filter(|_| self.writable) {
                let (bytes, size) = (pool_map.members()[&id].bytes, device.size()?);
                ensure!(
                    size >= bytes,
                    "{} is truncated: it has {} of {}. `cmfs extract` copies out what is left. If the other disks have copies, detach it and go on without it",
                    pool_map.name(id),
                    show_size(size),
                    show_size(bytes)
                );
            }
            let missing: Vec<MemberId> = pool_map.missing().collect();
            if !missing.is_empty()
                && (is_progress || parting.is_none() && began.elapsed() < self.timeout)
            {
                std::thread::sleep(if is_progress { Duration::ZERO } else { POLL });
                continue;
            }
            causes.extend(
                named
                    .iter()
                    .filter(|other| !other.exists())
                    .map(|other| format!("; {} does not exist", show_path(other))),
            );
            causes.extend(parting.map(|parting| format!("; {parting}")));
            let names: Vec<String> = missing.iter().map(|&id| pool_map.name(id)).collect();
            let (names, verb, causes) =
                (names.join(", "), if missing.len() == 1 { "is" } else { "are" }, causes.concat());
            match self.advice.filter(|_| !missing.is_empty() && !pool_map.lacks_only_spare_flash())
            {
                Some(advice) => {
                    bail!("{name}: {names} of the volume {verb} missing{causes}. {advice}")
                }
                None if missing.is_empty() => {}
                None => tracing::warn!("{names} of the volume {verb} missing{causes}"),
            }
            return Ok(Joined::new(pool_map, devices));
        }
    }
}
