//! The steps that all editing commands share: making a file, and sending the edit.

use crate::api::client::{self, Replacement};
use crate::api::remote::Remote;
use crate::base::show_path;
use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::{fs::File, ops::Range, path::Path};

/// The one failure after which a command must not be run again.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0} WAS changed, so do not repeat the command. The change is not on the disk yet, and is lost if \
     the volume stops first. `cmfs status` says why, and `sync FILE` succeeds once it is safe"
)]
pub struct NotDurable(String);

impl NotDurable {
    pub const EXIT_CODE: u8 = 3;
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file with no name yet, in the directory of `path`.
pub fn nameless_beside(path: &Path) -> Result<File> {
    let dir = directory_of(path);
    Remote::open(dir)?;
    let opened = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(dir);
    opened.with_context(|| format!("cannot make a file in {}", show_path(dir)))
}

/// Gives a finished file its name, so that a failure or a crash leaves nothing half made.
pub fn publish(file: &File, path: &Path) -> Result<()> {
    let by_number = format!("/proc/self/fd/{}", file.as_raw_fd());
    let follow = AtFlags::AT_SYMLINK_FOLLOW;
    let linked = nix::unistd::linkat(AT_FDCWD, by_number.as_str(), AT_FDCWD, path, follow);
    linked.with_context(|| format!("cannot make {}", show_path(path)))?;
    file.sync_all().context(NotDurable(show_path(path)))
}

pub fn splice(file: &File, path: &Path, replacements: &[Replacement<'_>]) -> Result<()> {
    client::splice(file, replacements).map_err(|error| match error.raw_os_error() {
        Some(libc::EBUSY) => anyhow!(
            "{} is in use: another program has it open for writing, or it or a source is being recorded or played \
             under a guarantee that the edit would break. Nothing was changed. `fuser -v FILE` names the programs",
            show_path(path)
        ),
        Some(libc::EINPROGRESS) if file.metadata().is_ok_and(|file| file.nlink() == 0) => {
            anyhow!("cannot make {}: the volume cannot be written; see `cmfs status`", show_path(path))
        }
        Some(libc::EINPROGRESS) => NotDurable(show_path(path)).into(),
        _ => anyhow!("cannot edit {}: {error}", show_path(path)),
    })
}

/// Sorts the ranges, and refuses those that overlap.
pub fn in_order(mut ranges: Vec<Range<u64>>) -> Result<Vec<Range<u64>>> {
    ranges.sort_by_key(|range| range.start);
    ensure!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start), "the stretches overlap");
    Ok(ranges)
}

pub fn removal<'a>(range: &Range<u64>) -> Replacement<'a> {
    Replacement::remove(range.start, range.end - range.start)
}

/// Adds stretches of other files to the end of `file`.
pub fn append(file: &File, path: &Path, parts: &[(&File, Range<u64>)]) -> Result<()> {
    let end = Replacement::remove(file.metadata()?.len(), 0);
    let parts = parts
        .iter()
        .map(|(source, bytes)| end.insert(source.as_fd(), bytes.start, bytes.end - bytes.start));
    splice(file, path, &parts.collect::<Vec<_>>())
}
