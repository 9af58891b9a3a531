//! `cmfs cut`, `cmfs paste` and `cmfs concat`.

use super::remote::Remote;
use super::timed_cut;
use crate::abi::MAX_REPLACEMENTS;
use crate::client::{self, Replacement};
use crate::show::show_path;
use crate::units::{parse_size, parse_time};
use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags};
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(
    group(clap::ArgGroup::new("where").args(["offset", "from"]).required(true)),
    after_help = "Repeat a pair of options to remove several stretches in one atomic edit."
)]
pub struct CutArgs {
    file: PathBuf,
    /// The first byte to remove
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "length")]
    offset: Vec<u64>,
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "from")]
    length: Vec<u64>,
    /// The start of the stretch to remove from an MPEG-TS or WAV file, such as 12:30
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "to")]
    from: Vec<f64>,
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with = "offset")]
    to: Vec<f64>,
}

#[derive(clap::Args)]
pub struct PasteArgs {
    source: PathBuf,
    /// Made if it does not exist
    target: PathBuf,
    /// Where in the target the bytes go
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    at: u64,
    /// The first byte of the source to take
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    offset: u64,
    /// [default: the rest of the source]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    length: Option<u64>,
    /// How many bytes of the target they replace
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    replace: u64,
}

#[derive(clap::Args)]
pub struct ConcatArgs {
    /// Must not exist
    output: PathBuf,
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
}

fn open(path: &Path, writable: bool) -> Result<File> {
    let file = Remote::open_with(path, writable)?.file;
    ensure!(file.metadata()?.is_file(), "{} is a directory", show_path(path));
    Ok(file)
}

fn open_source(path: &Path, target: &File) -> Result<File> {
    let file = open(path, false)?;
    ensure!(
        file.metadata()?.dev() == target.metadata()?.dev(),
        "{} is on another volume; copy it over first",
        show_path(path)
    );
    Ok(file)
}

fn within(file: &File, path: &Path, offset: u64, length: u64) -> Result<Range<u64>> {
    let size = file.metadata()?.len();
    let end = offset.checked_add(length).filter(|&end| end <= size);
    Ok(offset..end.with_context(|| {
        format!(
            "{length} bytes at {offset} reach past the end of {}, which has {size}",
            show_path(path)
        )
    })?)
}

/// A file with no name yet, in the directory of `path`.
pub fn nameless_beside(path: &Path) -> Result<File> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Remote::open(dir)?;
    let opened = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(dir);
    opened.with_context(|| format!("cannot make a file in {}", show_path(dir)))
}

/// Gives a finished file its name, so that a failure or a crash leaves nothing half made.
fn publish(file: &File, path: &Path) -> Result<()> {
    let by_number = format!("/proc/self/fd/{}", file.as_raw_fd());
    let linked = nix::unistd::linkat(
        AT_FDCWD,
        by_number.as_str(),
        AT_FDCWD,
        path,
        AtFlags::AT_SYMLINK_FOLLOW,
    );
    linked.with_context(|| format!("cannot make {}", show_path(path)))?;
    Ok(file.sync_all()?)
}

pub fn splice(file: &File, path: &Path, replacements: &[Replacement<'_>]) -> Result<()> {
    client::splice(file, replacements).map_err(|error| match error.raw_os_error() {
        Some(libc::EBUSY) => anyhow!(
            "{} is being recorded or played, and the edit would break that session's guarantee",
            show_path(path)
        ),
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

pub fn cut(args: &CutArgs) -> Result<()> {
    ensure!(args.offset.len() == args.length.len(), "give one --length for each --offset");
    ensure!(args.from.len() == args.to.len(), "give one --to for each --from");
    let file = open(&args.file, true)?;
    if !args.from.is_empty() {
        let stretches: Vec<Range<f64>> =
            args.from.iter().zip(&args.to).map(|(&from, &to)| from..to).collect();
        return timed_cut::cut(&file, &args.file, &stretches);
    }
    let ranges = args
        .offset
        .iter()
        .zip(&args.length)
        .map(|(&offset, &length)| within(&file, &args.file, offset, length));
    let ranges = in_order(ranges.collect::<Result<_>>()?)?;
    splice(&file, &args.file, &ranges.iter().map(removal).collect::<Vec<_>>())
}

pub fn paste(args: &PasteArgs) -> Result<()> {
    let is_new = args.target.symlink_metadata().is_err();
    let target = if is_new { nameless_beside(&args.target)? } else { open(&args.target, true)? };
    let source = open_source(&args.source, &target)?;
    let length = args.length.unwrap_or(source.metadata()?.len().saturating_sub(args.offset));
    within(&source, &args.source, args.offset, length)?;
    let replaced = within(&target, &args.target, args.at, args.replace)?;
    splice(
        &target,
        &args.target,
        &[removal(&replaced).insert(source.as_fd(), args.offset, length)],
    )?;
    if is_new { publish(&target, &args.target) } else { Ok(()) }
}

pub fn concat(args: &ConcatArgs) -> Result<()> {
    ensure!(
        args.output.symlink_metadata().is_err(),
        "{} exists; the output comes first, and must be new",
        show_path(&args.output)
    );
    let output = nameless_beside(&args.output)?;
    for batch in args.inputs.chunks(MAX_REPLACEMENTS) {
        let files =
            batch.iter().map(|path| open_source(path, &output)).collect::<Result<Vec<File>>>()?;
        let end = Replacement::remove(output.metadata()?.len(), 0);
        let parts =
            files.iter().map(|file| Ok(end.insert(file.as_fd(), 0, file.metadata()?.len())));
        splice(&output, &args.output, &parts.collect::<Result<Vec<_>>>()?)?;
    }
    publish(&output, &args.output)
}
