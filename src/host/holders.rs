//! Finds out what keeps a device busy, and says how to make it let go.
//!
//! The kernel keeps a device claimed while a mount of it exists in any namespace, or a file of one
//! is open, even if the daemon is dead.

use crate::base::{show_name, show_path};
use crate::host::mounts::{self, Mount};
use crate::host::process::name_of;
use crate::host::sys::device_numbers;
use std::collections::HashSet;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// A message names no more.
const MOST_NAMED: usize = 5;

fn entries(dir: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The processes of this machine, the lowest id first.
pub fn processes() -> impl Iterator<Item = u32> {
    entries("/proc").filter_map(|path| path.file_name()?.to_str()?.parse().ok())
}

fn process(pid: u32) -> String {
    format!("process {pid} ({})", name_of(pid).unwrap_or_default())
}

fn in_other_namespaces(is_of_device: impl Fn(&Mount) -> bool) -> Vec<String> {
    let namespace = |name: &str| std::fs::read_link(format!("/proc/{name}/ns/mnt")).ok();
    let mut seen: HashSet<_> = namespace("thread-self").into_iter().collect();
    let firsts =
        processes().filter(|pid| namespace(&pid.to_string()).is_some_and(|n| seen.insert(n)));
    let held =
        firsts.flat_map(|pid| mounts::seen_by(pid).into_iter().map(move |mount| (pid, mount)));
    held.filter(|(_, mount)| is_of_device(mount))
        .map(|(pid, mount)| {
            let point = show_path(&mount.point);
            format!(
                "it is mounted on {point} in the container or namespace of {}; stop that, or run \
                 `nsenter -t {pid} -m umount {point}`",
                process(pid)
            )
        })
        .collect()
}

fn stacked_on(listing: &Path) -> Vec<String> {
    let describe = |holder: PathBuf| match std::fs::read(holder.join("dm/name")) {
        Ok(name) => format!("it is part of /dev/mapper/{}", show_name(name.trim_ascii())),
        Err(_) => format!(
            "it is part of /dev/{}",
            show_path(Path::new(holder.file_name().unwrap_or_default()))
        ),
    };
    entries(listing.join("holders")).map(|holder| describe(holder) + "; stop that first").collect()
}

/// The processes that have the device open, or anything on a detached mount of it.
fn users(number: u64) -> Vec<String> {
    let uses = |pid: u32| {
        let dir = PathBuf::from(format!("/proc/{pid}"));
        let mut links = entries(dir.join("fd")).chain(["cwd", "root", "exe"].map(|n| dir.join(n)));
        links.any(|link| device_numbers(&link).is_ok_and(|numbers| numbers.contains(&number)))
    };
    let users = processes().filter(|&pid| pid != std::process::id() && uses(pid));
    users.map(|pid| format!("{} still uses it; end that process", process(pid))).collect()
}

fn holders_of_block_device(number: u64) -> Vec<String> {
    let listing =
        PathBuf::from(format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number)));
    let mut holders = stacked_on(&listing);
    let here = mounts::all().into_iter().filter(|mount| mount.number == number);
    holders.extend(here.map(|mount| format!("it is mounted on {}", show_path(&mount.point))));
    if holders.is_empty() {
        holders = in_other_namespaces(|mount| mount.number == number);
    }
    for partition in entries(&listing) {
        let number = std::fs::read_to_string(partition.join("dev")).ok();
        if let Some(number) = number
            .and_then(|text| mounts::parse_number(text.trim()))
            .filter(|_| partition.join("partition").exists())
        {
            let name = show_path(Path::new(partition.file_name().unwrap_or_default()));
            let held = holders_of_block_device(number).into_iter();
            holders.extend(held.map(|holder| format!("its partition {name} is busy: {holder}")));
        }
    }
    holders
}

/// What holds a device or an image, and the remedy, as far as this user may see.
pub fn describe(path: &Path) -> Option<String> {
    let metadata = path.metadata().ok()?;
    let is_block = metadata.file_type().is_block_device();
    let mut holders = if is_block { holders_of_block_device(metadata.rdev()) } else { Vec::new() };
    if holders.is_empty() {
        let source = path.canonicalize().ok()?;
        holders = in_other_namespaces(|mount| mount.source == source);
    }
    if holders.is_empty() && is_block {
        holders = users(metadata.rdev());
    }
    holders.truncate(MOST_NAMED);
    (!holders.is_empty()).then(|| holders.join(". Also, "))
}
