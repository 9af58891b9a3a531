//! The kernel's mount table.

use std::path::{Path, PathBuf};
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

const LINKS: &str = "/run/cmfs";

pub struct Mount {
    pub point: PathBuf,
    pub source: PathBuf,
    /// The device number that its files have.
    pub number: u64,
    /// Such as `fuseblk.cmfs`.
    pub kind: String,
    /// This mount's, and then its file system's.
    pub options: String,
}

/// Undoes the table's octal escapes, such as `\040` for a space.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let code = digits.and_then(|d| u8::from_str_radix(str::from_utf8(d).ok()?, 8).ok());
        bytes.push(code.unwrap_or(first));
        field = &rest[if code.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

/// A device number that is written as `8:16`.
pub fn parse_number(text: &str) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// The device that one of [`link_to`]'s links names, or else the path itself.
pub fn through_link(source: &Path) -> PathBuf {
    source.strip_prefix(LINKS).map_or(source.into(), |name| Path::new("/dev").join(name))
}

/// A name for the device that systemd does not watch: it unmounts what has lost its source in /dev.
/// udev's links will not do, since they move among a volume's disks at any time.
pub fn link_to(device: &Path) -> Option<PathBuf> {
    Path::new("/run/systemd/system").exists().then_some(())?;
    let link = Path::new(LINKS).join(device.strip_prefix("/dev").ok()?);
    std::fs::create_dir_all(link.parent()?).ok()?;
    // An earlier mount may have made it.
    let _ = std::os::unix::fs::symlink(device, &link);
    (link.read_link().ok()? == device).then_some(link)
}

fn read(table: &str) -> Vec<Mount> {
    let parse = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| field == b"-")?;
        let text = |index: usize| fields.get(index).map(|field| String::from_utf8_lossy(field));
        Some(Mount {
            point: unescape(fields.get(4)?),
            source: through_link(&unescape(fields.get(dash + 2)?)),
            number: parse_number(&text(2)?)?,
            kind: text(dash + 1)?.into(),
            options: format!("{},{}", text(5)?, text(dash + 3)?),
        })
    };
    let table = std::fs::read(table).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The mounts of this thread's namespace.
pub fn all() -> Vec<Mount> {
    read("/proc/thread-self/mountinfo")
}

pub fn seen_by(pid: u32) -> Vec<Mount> {
    read(&format!("/proc/{pid}/mountinfo"))
}

/// The topmost mount on a canonical path.
pub fn at(dir: &Path) -> Option<Mount> {
    all().into_iter().rfind(|mount| mount.point == dir)
}

pub fn of_device(device: &Path) -> Option<Mount> {
    let device = device.canonicalize().ok()?;
    all().into_iter().find(|mount| mount.source == device)
}

pub fn mount_point_of(device: &Path) -> Option<PathBuf> {
    of_device(device).map(|mount| mount.point)
}

/// For each mounted cmfs volume, one place where it can be reached.
pub fn cmfs_mount_points() -> Vec<PathBuf> {
    let (all, mut seen) = (all(), std::collections::BTreeSet::new());
    let is_covered =
        |index: usize| all[index + 1..].iter().any(|later| later.point == all[index].point);
    let mounts = all
        .iter()
        .enumerate()
        .filter(|(index, mount)| mount.kind.ends_with(".cmfs") && !is_covered(*index));
    mounts
        .filter(|(_, mount)| seen.insert(mount.number))
        .map(|(_, mount)| mount.point.clone())
        .collect()
}
