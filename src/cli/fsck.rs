//! `cmfs fsck`, `fsck.cmfs` and `cmfs extract`.

use super::confirm::confirm;
use super::identify::resolve;
use super::output::{complain, counted, progress};
use crate::base::show::show_path;
use crate::base::units::show_size;
use crate::device::Device;
use crate::device::signature::Unmarked;
use crate::format::superblock::{Found, Superblock, SuperblockError};
use crate::fsck::data::{check_data, show_ranges};
use crate::fsck::extract::Extraction;
use crate::fsck::{self, Checked, Problem};
use crate::roster::search::open_device;
use crate::roster::search::{Search, check_distinct};
use crate::{format::Extent, roster::Roster};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::path::PathBuf;
use std::{sync::Arc, time::Duration};

/// The exit codes of fsck(8).
const CLEAN: u8 = 0;
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Write nothing
    #[arg(short, group = "how")]
    no: bool,
    /// Repair only what can lose nothing, without asking
    #[arg(short, visible_short_alias = 'a', group = "how")]
    preen: bool,
    /// Repair everything without asking
    #[arg(short, group = "how")]
    yes: bool,
    /// Check even if the volume is marked as clean
    #[arg(short)]
    force: bool,
    /// Also read all file data, and check it against its checksums
    #[arg(long)]
    data: bool,
    /// Ignored; progress is shown on a terminal
    #[arg(short = 'C', value_name = "FD", num_args = 0..=1, require_equals = true, hide = true)]
    progress: Option<Option<String>>,
    #[arg(short, hide = true)]
    verbose: bool,
    /// Repair even if disks of the volume are missing
    #[arg(long)]
    degraded: bool,
    /// A block device, an image file, LABEL=TEXT or UUID=ID; then any disks of it that a scan would miss
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct ExtractArgs {
    /// Look for a volume even if the device bears another file system's mark
    #[arg(short, long)]
    force: bool,
    /// A block device, an image file, LABEL=TEXT or UUID=ID; it is only read
    device: PathBuf,
    /// A disk of the volume that a scan would miss; may be repeated
    #[arg(long = "device", value_name = "PATH")]
    others: Vec<PathBuf>,
    /// A new or empty directory
    outdir: PathBuf,
}

fn check(device: &dyn Device, superblock: &Superblock) -> Result<Checked> {
    let bar = progress(
        "Reading the journal",
        superblock.log_reaches.saturating_sub(superblock.log_start.sequence),
    );
    let checked = fsck::check(device, &mut |blocks| bar.set_position(blocks))?;
    drop(bar);
    checked.problems.iter().for_each(|problem| say!("{problem}"));
    Ok(checked)
}

/// Also says what to do if another file system's mark hides a volume.
fn find(device: &dyn Device, name: &str) -> Result<Found> {
    match Superblock::find(device) {
        Err(error @ SuperblockError::Foreign(_)) if Superblock::find(&Unmarked(device)).is_ok() => {
            bail!(
                "{name}: {error}. A cmfs volume was here before; `cmfs extract --force` saves what \
                 is left of it"
            )
        }
        found => found.context(name.to_owned()),
    }
}

pub fn run(args: &Args) -> Result<u8> {
    check_distinct(&args.devices)?;
    let path = resolve(&args.devices[0])?;
    let (name, file) = (show_path(&path), Arc::new(open_device(&path, !args.no)?));
    let search = Search {
        named: &args.devices[1..],
        writable: !args.no,
        patience: Duration::ZERO,
        advice: None,
    };
    let members = search.open((&path, file.clone()), |file| Ok(file))?;
    let is_incomplete =
        members.as_ref().is_some_and(|members| members.roster().missing().next().is_some());
    if is_incomplete && !args.no && !args.degraded {
        // At boot the disks may still be coming. The mount waits for them, and needs no check first.
        ensure!(args.preen, "{name}: name the missing disks too, or give -n or --degraded");
        say!("{name}: not checked, since disks are missing");
        return Ok(CLEAN);
    }
    let device: &dyn Device = members.as_ref().map_or(&*file, |members| members);
    let found = find(device, &name)?;
    found
        .superblock
        .check_fits(device)
        .with_context(|| format!("{name} (`cmfs extract` can save what is left)"))?;
    if found.superblock.clean
        && found.damaged.is_empty()
        && !args.force
        && !args.data
        && !is_incomplete
    {
        say!("{name}: clean; -f checks it anyway");
        return Ok(CLEAN);
    }
    let checked = check(device, &found.superblock)?;
    let absent = members
        .iter()
        .filter(|_| is_incomplete && !args.data)
        .map(|members| name_absent(&members.roster(), &checked))
        .sum::<usize>();
    let damaged = if args.data { check_files(device, &checked) } else { 0 };
    let (meta, written) =
        (&checked.replay.meta, args.data.then(|| checked.replay.meta.written_blocks()));
    let uncovered = written.iter().flatten().flat_map(|blocks| meta.blocks.uncovered(blocks));
    let uncovered: u64 = uncovered.map(|blocks| blocks.end - blocks.start).sum();
    let code = settle(args, device, &name, checked)?;
    if damaged > 0 {
        say!(
            "{name}: damaged data in {}, which fsck cannot repair; restore from a backup, or save what is left with `cmfs extract`",
            counted(damaged, "file")
        );
    } else if args.data {
        say!("{name}: no damaged data was found");
    }
    if uncovered > 0 {
        say!(
            "{name}: {} of data has no checksums yet, and could not be checked",
            show_size(uncovered)
        );
    }
    Ok(if damaged + absent > 0 { code | UNCORRECTED } else { code })
}

/// Names the files that have data on missing disks alone, and counts them.
fn name_absent(roster: &Roster, checked: &Checked) -> usize {
    let meta = &checked.replay.meta;
    let is_absent =
        |extent: &Extent| extent.is_written() && !roster.absent_within(extent.blocks()).is_empty();
    let files = meta.inodes.iter().filter(|(_, inode)| inode.extents().iter().any(is_absent));
    files
        .map(|(ino, _)| say!("{}: only a missing disk has some of its data", meta.path(ino)))
        .count()
}

/// Names the files whose data is damaged, and counts them.
fn check_files(device: &dyn Device, checked: &Checked) -> usize {
    let (meta, bar) = (&checked.replay.meta, progress("Reading the data", checked.data_bytes));
    let files = check_data(device, meta, &mut |bytes| bar.inc(bytes));
    drop(bar);
    files
        .iter()
        .for_each(|(&ino, bad)| say!("{}: {} are damaged", meta.path(ino), show_ranges(bad)));
    files.len()
}

/// Repairs the metadata as far as the flags allow, and returns the exit code.
fn settle(args: &Args, device: &dyn Device, name: &str, checked: Checked) -> Result<u8> {
    let summary = format!(
        "{}, {} of {}",
        counted(checked.replay.meta.inodes.len(), "file"),
        show_size(checked.data_bytes),
        show_size(checked.total_bytes)
    );
    let (count, harmless) =
        (checked.problems.len(), checked.problems.iter().all(Problem::is_harmless));
    if count == 0 {
        if !args.no {
            fsck::repair(device, checked).with_context(|| name.to_owned())?;
        }
        say!("{name}: no problems{}; {summary}", if args.data { " in the metadata" } else { "" });
        return Ok(CLEAN);
    }
    if args.no || !(args.yes || harmless || !args.preen && confirm("Repair?")) {
        let advice = if harmless { "" } else { "; to keep a copy first, use `cmfs extract`" };
        say!("{name}: {} left. Repair with `cmfs fsck -y -f`{advice}", counted(count, "problem"));
        return Ok(UNCORRECTED);
    }
    fsck::repair(device, checked).with_context(|| format!("cannot repair {name}"))?;
    say!("{name}: {} repaired; {summary}", counted(count, "problem"));
    Ok(CORRECTED)
}

pub fn extract(args: &ExtractArgs) -> Result<u8> {
    let (path, out) = (resolve(&args.device)?, show_path(&args.outdir));
    let file = Arc::new(open_device(&path, false)?);
    let search =
        Search { named: &args.others, writable: false, patience: Duration::ZERO, advice: None };
    let members = search.open((&path, file.clone()), |file| Ok(file))?;
    let file: &dyn Device = members.as_ref().map_or(&*file, |members| members);
    let is_hidden =
        args.force && matches!(Superblock::find(file), Err(SuperblockError::Foreign(_)));
    let unmarked = Unmarked(file);
    let (device, found): (&dyn Device, _) = match is_hidden {
        true => (&unmarked, Superblock::find(&unmarked).with_context(|| show_path(&path))?),
        false => (file, find(file, &show_path(&path))?),
    };
    std::fs::create_dir_all(&args.outdir).with_context(|| format!("cannot make {out}"))?;
    ensure!(args.outdir.read_dir()?.next().is_none(), "{out} is not empty");
    let checked = check(device, &found.superblock)?;
    let meta = &checked.replay.meta;
    let bytes = meta
        .inodes
        .iter()
        .flat_map(|(_, inode)| inode.extents())
        .fold(0_u64, |sum, extent| sum.saturating_add(extent.len));
    let (bar, mut troubles) = (progress("Copying", bytes), 0);
    let mut trouble = |path: String, cause: String| {
        bar.suspend(|| complain(&format!("{path}: {cause}")));
        troubles += 1;
    };
    let copied =
        Extraction { device, meta, progress: &mut |bytes| bar.inc(bytes), trouble: &mut trouble }
            .run(&File::open(&args.outdir)?)?;
    drop(bar);
    say!("Copied {copied} files and directories to {out}; {troubles} had trouble.");
    if is_hidden {
        complain("another file system may have overwritten parts of these files; check them");
    }
    Ok(u8::from(is_hidden || troubles > 0 || !checked.problems.iter().all(Problem::is_harmless)))
}
