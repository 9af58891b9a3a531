//! `cmfs cut`, `cmfs paste` and `cmfs concat`.

use super::output::complain;
use crate::api::abi::MAX_REPLACEMENTS;
use crate::api::remote::Remote;
use crate::base::{parse_size, parse_time, show_path};
use crate::media::container::Container;
use crate::media::splice::{append, in_order, nameless_beside, publish, removal, splice};
use crate::media::timed_cut::{self, Caution};
use crate::media::wav::{Takes, Wav};
use anyhow::{Context, Result, bail, ensure};
use std::path::{Path, PathBuf};
use std::{fs::File, ops::Range, os::fd::AsFd, os::unix::fs::MetadataExt};

#[derive(clap::Args)]
#[command(
    group(clap::ArgGroup::new("where").args(["offset", "from"]).required(true)),
    after_help = "Repeat a pair of options to remove several stretches in one atomic edit."
)]
pub struct CutArgs {
    /// The file to cut, in place
    file: PathBuf,
    /// The first byte to remove
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "length")]
    offset: Vec<u64>,
    /// How many bytes to remove
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "from")]
    length: Vec<u64>,
    /// The start of the stretch to remove from an MPEG-TS or WAV file, such as 12:30
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "to")]
    from: Vec<f64>,
    /// The end of that stretch
    #[arg(long, value_name = "TIME", value_parser = parse_time, conflicts_with = "offset")]
    to: Vec<f64>,
    #[command(flatten)]
    caution: Caution,
}

#[derive(clap::Args)]
pub struct PasteArgs {
    /// The file whose bytes are pasted; it does not change
    source: PathBuf,
    /// Made if it does not exist
    target: PathBuf,
    /// Where in the target the bytes go
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    at: u64,
    /// The first byte of the source to take
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    offset: u64,
    /// How many bytes to take [default: the rest of the source]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    length: Option<u64>,
    /// How many bytes of the target they replace
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    replace: u64,
    /// Paste even if the result may not play
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub struct ConcatArgs {
    /// Must not exist
    output: PathBuf,
    /// The files to join, in order
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Join the bytes even if the result may not play
    #[arg(long, short)]
    force: bool,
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
        let name = show_path(path);
        format!("{length} bytes at {offset} reach past the end of {name}, which has {size}")
    })?)
}

/// Refuses to move the bytes of such a `container`, unless that `is_forced`.
fn check_bytes_may_move(path: &Path, container: Option<Container>, is_forced: bool) -> Result<()> {
    let Some(container) = container.filter(|_| !is_forced) else { return Ok(()) };
    bail!(
        "{} is {container}, whose header or index an edit by bytes does not follow, so the result would not play. Nothing was changed. {}. Or give --force",
        show_path(path),
        container.remedy()
    )
}

pub fn cut(args: &CutArgs) -> Result<()> {
    ensure!(args.offset.len() == args.length.len(), "give one --length for each --offset");
    ensure!(args.from.len() == args.to.len(), "give one --to for each --from");
    let file = open(&args.file, !args.caution.dry_run)?;
    if !args.from.is_empty() {
        let stretches: Vec<Range<f64>> =
            args.from.iter().zip(&args.to).map(|(&from, &to)| from..to).collect();
        return timed_cut::cut(&file, &args.file, &stretches, &args.caution);
    }
    let pairs = args.offset.iter().zip(&args.length);
    let ranges = pairs.map(|(&offset, &length)| within(&file, &args.file, offset, length));
    let ranges = in_order(ranges.collect::<Result<_>>()?)?;
    let container = Container::of(&file)?.filter(|container| container.counts_bytes());
    let container = container.filter(|_| ranges.iter().any(|range| !range.is_empty()));
    let verdict = check_bytes_may_move(&args.file, container, args.caution.force);
    if args.caution.dry_run {
        for range in ranges {
            say!("Would remove {} bytes at {}.", range.end - range.start, range.start);
        }
        verdict.unwrap_or_else(|objection| complain(&objection.to_string()));
    } else {
        verdict?;
        splice(&file, &args.file, &ranges.iter().map(removal).collect::<Vec<_>>())?;
    }
    Ok(())
}

pub fn paste(args: &PasteArgs) -> Result<()> {
    let is_new = args.target.symlink_metadata().is_err();
    let target = if is_new { nameless_beside(&args.target)? } else { open(&args.target, true)? };
    let source = open_source(&args.source, &target)?;
    let length = args.length.unwrap_or(source.metadata()?.len().saturating_sub(args.offset));
    within(&source, &args.source, args.offset, length)?;
    let replaced = within(&target, &args.target, args.at, args.replace)?;
    let moves_bytes = length != args.replace && args.at < target.metadata()?.len();
    let moved = Container::of(&target)?.filter(|target| target.counts_bytes() && moves_bytes);
    let buries_header = args.offset == 0 && args.at > 0;
    let buried = Container::of(&source)?.filter(|source| !source.can_follow() && buries_header);
    let culprit = if moved.is_some() { &args.target } else { &args.source };
    check_bytes_may_move(culprit, moved.or(buried), args.force)?;
    let replacement = removal(&replaced).insert(source.as_fd(), args.offset, length);
    splice(&target, &args.target, &[replacement])?;
    if is_new { publish(&target, &args.target) } else { Ok(()) }
}

pub fn concat(args: &ConcatArgs) -> Result<()> {
    ensure!(
        args.output.symlink_metadata().is_err(),
        "{} exists; the output comes first, and must be new",
        show_path(&args.output)
    );
    let output = nameless_beside(&args.output)?;
    // Inputs are opened a few at a time: there may be more than a process can hold.
    let open_input = |index: usize| open_source(&args.inputs[index], &output);
    let (mut wavs, mut buried) = (Vec::new(), None);
    for (index, path) in args.inputs.iter().enumerate() {
        let file = open_input(index)?;
        let container = Container::of(&file)?;
        wavs.push(
            container.filter(|&found| found == Container::Wav).and_then(|_| Wav::parse(&file).ok()),
        );
        if buried.is_none() && index > 0 && container.is_some_and(|found| !found.can_follow()) {
            buried = Some((path, container));
        }
    }
    let wavs = wavs.into_iter().collect::<Option<Vec<Wav>>>().filter(|wavs| wavs.len() > 1);
    if let Some(takes) = wavs.and_then(Takes::new) {
        takes.join(&output, &args.output, open_input)?;
        return publish(&output, &args.output);
    }
    if let Some((path, container)) = buried {
        check_bytes_may_move(path, container, args.force)?;
    }
    for batch in args.inputs.chunks(MAX_REPLACEMENTS) {
        let files =
            batch.iter().map(|path| open_source(path, &output)).collect::<Result<Vec<File>>>()?;
        let parts = files.iter().map(|file| Ok((file, 0..file.metadata()?.len())));
        append(&output, &args.output, &parts.collect::<Result<Vec<_>>>()?)?;
    }
    publish(&output, &args.output)
}
