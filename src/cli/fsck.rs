//! `cmfs fsck`, `fsck.cmfs` and `cmfs extract`.

use super::confirm::confirm;
use super::identify::resolve;
use super::output::{complain, counted, progress};
use crate::base::show::show_path;
use crate::base::units::show_size;
use crate::catalog::halves;
use crate::device::Device;
use crate::device::signature::Unmarked;
use crate::format::superblock::{Found, Superblock, SuperblockError};
use crate::fsck::data::{check_data, show_ranges};
use crate::fsck::extract::Extraction;
use crate::fsck::members::{check_members, objection, repair_by_force};
use crate::fsck::{self, Checked, Problem};
use crate::pool_map::joined::Joined;
use crate::pool_map::memory::{recall, remember};
use crate::pool_map::search::open_device;
use crate::pool_map::search::{Parted, Search, check_distinct};
use crate::{format::Extent, pool_map::PoolMap};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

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
    #[arg(short = 'f')]
    thorough: bool,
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
    /// Repair even if missing disks hold the journal or a newer state, or another machine has left the volume mounted
    #[arg(long)]
    force: bool,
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

fn check(members: &Joined, superblock: &Superblock) -> Result<Checked> {
    let bar = progress(
        "Reading the journal",
        superblock.log_reaches.saturating_sub(superblock.log_start.sequence),
    );
    let checked = check_members(members, &mut |blocks| bar.set_position(blocks))?;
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
        takes_half: args.degraded && (args.force || args.no),
        ..Search::default()
    };
    let members = match search.open((&path, file.clone()), |file| Ok(file)) {
        // The mount says what to do, and an error here would stop the boot.
        Err(error) if args.preen && error.is::<Parted>() => {
            say!("{name}: not checked, since {error}");
            return Ok(CLEAN);
        }
        found => found.map_err(halves::explain)?,
    };
    let is_incomplete = members.pool_map().missing().next().is_some();
    if is_incomplete && !args.no && !args.degraded {
        // At boot the disks may still be coming. The mount waits for them, and needs no check first.
        ensure!(args.preen, "{name}: name the missing disks too, or give -n or --degraded");
        say!("{name}: not checked, since disks are missing");
        return Ok(CLEAN);
    }
    let device = members.device();
    let found = find(device, &name)?;
    found
        .superblock
        .check_fits(device)
        .with_context(|| format!("{name} (`cmfs extract` can save what is left)"))?;
    if let Some(cause) =
        found.superblock.objection(file.is_block).filter(|_| !args.no && !args.force)
    {
        ensure!(args.preen, "{name}: {cause} with --force");
        say!("{name}: not checked, since it may be mounted elsewhere");
        return Ok(CLEAN);
    }
    if found.superblock.clean
        && found.damaged.is_empty()
        && !args.thorough
        && !args.data
        && !is_incomplete
    {
        say!("{name}: clean; -f checks it anyway");
        return Ok(CLEAN);
    }
    let checked = check(&members, &found.superblock)?;
    let absent = if args.data { 0 } else { name_absent(&members.pool_map(), &checked) };
    let damaged = if args.data { check_files(device, &checked) } else { 0 };
    let (meta, written) =
        (&checked.replay.meta, args.data.then(|| checked.replay.meta.written_blocks()));
    let uncovered = written.iter().flatten().flat_map(|blocks| meta.blocks.uncovered(blocks));
    let uncovered: u64 = uncovered.map(|blocks| blocks.end - blocks.start).sum();
    let code = settle(args, device, is_incomplete.then_some(&members), &name, checked)?;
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
fn name_absent(pool_map: &PoolMap, checked: &Checked) -> usize {
    let meta = &checked.replay.meta;
    let is_absent = |extent: &Extent| {
        extent.is_written() && !pool_map.absent_within(extent.blocks()).is_empty()
    };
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

/// Repairs the metadata as far as the flags allow, and returns the exit code. `degraded` are the
/// members if some are missing.
fn settle(
    args: &Args,
    device: &dyn Device,
    degraded: Option<&Joined>,
    name: &str,
    checked: Checked,
) -> Result<u8> {
    let summary = format!(
        "{}, {} of {}",
        counted(checked.replay.meta.inodes.len(), "file"),
        show_size(checked.data_bytes),
        show_size(checked.total_bytes)
    );
    let (count, harmless) =
        (checked.problems.len(), checked.problems.iter().all(Problem::is_harmless));
    if count == 0 {
        // A write would part these disks from any missing one that has gone on without them.
        if !args.no && degraded.is_none() {
            fsck::repair(device, checked).with_context(|| name.to_owned())?;
        }
        say!("{name}: no problems{}; {summary}", if args.data { " in the metadata" } else { "" });
        return Ok(CLEAN);
    }
    let volume = checked.superblock.uuid;
    let objection =
        degraded.and_then(|members| objection(&members.pool_map(), &checked, recall(volume)));
    if let Some(cause) = objection.as_ref().filter(|_| !args.force) {
        say!("{name}: nothing was changed, since {cause} with `cmfs fsck -y --degraded --force`");
        return Ok(UNCORRECTED);
    }
    if args.no || !(args.yes || harmless || !args.preen && confirm("Repair?")) {
        let advice = if harmless { "" } else { "; to keep a copy first, use `cmfs extract`" };
        say!("{name}: {} left. Repair with `cmfs fsck -y -f`{advice}", counted(count, "problem"));
        return Ok(UNCORRECTED);
    }
    let repaired = match degraded {
        Some(members) if objection.is_some() => repair_by_force(members, checked).map(Some),
        _ => fsck::repair(device, checked).map(|()| degraded.map(|it| it.pool_map().stamp())),
    };
    if let Some(stamp) = repaired.with_context(|| format!("cannot repair {name}"))?
        && let Err(cause) = remember(volume, stamp)
    {
        complain(&format!("cannot store the volume's state on this machine: {cause}"));
    }
    say!("{name}: {} repaired; {summary}", counted(count, "problem"));
    Ok(CORRECTED)
}

pub fn extract(args: &ExtractArgs) -> Result<u8> {
    let (path, out) = (resolve(&args.device)?, show_path(&args.outdir));
    let file = Arc::new(open_device(&path, false)?);
    let search = Search {
        named: &args.others,
        takes_half: true,
        looks_behind_marks: args.force,
        ..Search::default()
    };
    let members = search.open((&path, file.clone()), |file| Ok(file))?;
    let is_hidden =
        args.force && matches!(Superblock::find(&*file), Err(SuperblockError::Foreign(_)));
    let device = members.device();
    let found = find(device, &show_path(&path))?;
    std::fs::create_dir_all(&args.outdir).with_context(|| format!("cannot make {out}"))?;
    ensure!(args.outdir.read_dir()?.next().is_none(), "{out} is not empty");
    let checked = check(&members, &found.superblock)?;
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
    let kinds = if copied == 1 { "file or directory" } else { "files and directories" };
    say!("Copied {copied} {kinds} to {out}; {troubles} had trouble.");
    if members.pool_map().outdated_by(recall(found.superblock.uuid)).is_some() {
        complain("these disks are out of date: newer files may be on a disk that is missing");
    }
    if is_hidden {
        complain("another file system may have overwritten parts of these files; check them");
    }
    Ok(u8::from(is_hidden || troubles > 0 || !checked.problems.iter().all(Problem::is_harmless)))
}
