//! `cmfs mkfs`.

use super::output::{complain, progress};
use crate::base::{Clock, DiskAddress, MIB, parse_size, show_name, show_path, show_size};
use crate::device::{Device, FileDevice, Mechanics, block_floor, leftovers, signature};
use crate::format::superblock::MAX_LABEL_BYTES;
use crate::format::{CLUSTER_BYTES, Superblock, SuperblockError, VOLUME_BYTES};
use crate::mkfs::{self, Layout};
use crate::model::DiskProfile;
use crate::model::calibrate::{self, Mode};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::path::{Path, PathBuf};

/// With fewer, the log's own clusters would take most of the volume.
const LEAST_CLUSTERS: u64 = 32;
/// How much data is read in search of old superblocks, beyond the places where they usually are.
const SCANNED_BYTES: u64 = 256 * MIB;

#[derive(clap::Args)]
pub struct Args {
    /// Overwrite a file system or partition table
    #[arg(short, long, short_alias = 'F')]
    pub force: bool,
    /// Read the whole device in search of old file systems' superblocks; takes hours on a large disk
    #[arg(long)]
    pub scan: bool,
    /// The volume's size; makes an image file of that size
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// A name of up to 64 bytes
    #[arg(short = 'L', long, value_name = "TEXT")]
    pub label: Option<String>,
    /// A power of two from 64K to 64M [default: from the disk's size and timing]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub cluster_size: Option<u64>,
    /// Take the timing of a typical disk (7200rpm, 5400rpm, ssd) instead of measuring: for one that
    /// is measured wrongly, or for `mount -o simulate=DISK`
    #[arg(long, visible_alias = "timing", value_name = "DISK", value_parser = Mechanics::named)]
    pub simulate: Option<Mechanics>,
    /// Print nothing but errors
    #[arg(short, long)]
    pub quiet: bool,
    /// A block device or an image file
    pub device: PathBuf,
}

/// What the device holds, if anything is recognised.
fn contents(device: &FileDevice, path: &Path) -> Result<Option<String>> {
    Ok(match Superblock::find(device) {
        Err(SuperblockError::Foreign(holds)) => Some(holds.into()),
        Err(SuperblockError::NotCmfs) => signature::known_to_blkid(path).or_else(|| {
            // An image file that is not blank may be anything: a mistyped name for a recording.
            let size = device.size().ok()?.next_multiple_of(crate::device::BLOCK);
            let (head, _) =
                device.read_around_errors(DiskAddress::START, signature::HEAD_BYTES.min(size));
            let is_short =
                device.size().is_ok_and(|size| (1..*VOLUME_BYTES.start()).contains(&size));
            (!device.is_block && (is_short || head.iter().any(|&byte| byte != 0)))
                .then(|| "data".into())
        }),
        Err(SuperblockError::Io(error)) if device.is_block => {
            bail!("cannot read {}: {error}", show_path(path))
        }
        _ => Some("a cmfs volume".into()),
    })
}

fn check_size(bytes: u64, args: &Args) -> Result<()> {
    let (least, most) = (*VOLUME_BYTES.start(), *VOLUME_BYTES.end());
    let hint = if args.size.is_none() && bytes == 0 { "; give --size" } else { "" };
    let (given, needed) = (show_size(bytes), show_size(least));
    ensure!(bytes >= least, "{given} is too small: a volume needs {needed}{hint}");
    ensure!(bytes <= most, "{} is too large: the limit is {}", show_size(bytes), show_size(most));
    if let Some(cluster) = args.cluster_size {
        let is_valid = cluster.is_power_of_two() && CLUSTER_BYTES.contains(&cluster);
        ensure!(is_valid, "the cluster size must be a power of two from 64K to 64M");
        let fits = bytes / cluster >= LEAST_CLUSTERS;
        ensure!(fits, "the cluster size is too large: a volume needs {LEAST_CLUSTERS} clusters");
    }
    Ok(())
}

pub fn measure(device: &FileDevice, bytes: u64, mode: Mode<'_>) -> Result<DiskProfile> {
    let bar = progress("Measuring the disk", 1000);
    let measured = calibrate::measure(device, bytes, &Clock::real(), mode, &mut |share| {
        bar.set_position((share * 1000.0) as u64)
    });
    let disk = measured.context("cannot measure the disk")?;
    drop(bar);
    if !disk.is_mechanical() && device.is_rotational() {
        complain(
            "warning: the kernel calls this device rotational, but it answers like flash. A thin volume or a shingled drive can do that while it is empty. If it has an arm, run `cmfs calibrate --timing 7200rpm DEVICE`, and calibrate again once it holds data",
        );
    }
    Ok(disk)
}

fn erase_leftovers(device: &FileDevice, scans_all: bool) -> Result<()> {
    let (mut scanned, mut bytes) = (Vec::new(), 0);
    for range in device.data_ranges()? {
        let room = if scans_all { u64::MAX } else { SCANNED_BYTES - bytes };
        let len = room.min(range.end - range.start);
        if len == 0 {
            break;
        }
        scanned.push(range.start..range.start + len);
        bytes += len;
    }
    let bar = progress("Erasing old superblocks", bytes);
    leftovers::erase_all(device, &scanned, &mut |bytes| bar.inc(bytes))?;
    Ok(device.clear_last_sectors()?)
}

fn make(args: &Args, name: &str) -> Result<()> {
    let device = FileDevice::open(&args.device, true)?;
    let bytes = block_floor(args.size.unwrap_or(device.size()?));
    check_size(bytes, args).with_context(|| name.to_owned())?;
    let fits = !device.is_block || bytes <= device.size()?;
    ensure!(fits, "{name} has only {}", show_size(device.size()?));
    if let (false, Some(holds)) = (args.force, contents(&device, &args.device)?) {
        bail!("{name} holds {holds}; give --force to erase it");
    }
    let erase =
        || erase_leftovers(&device, args.scan).with_context(|| format!("cannot write to {name}"));
    // The old marks go first, so that an interrupted mkfs leaves nothing that looks whole.
    erase()?;
    if !device.is_block && args.size.is_some() && device.size()? != bytes {
        device.set_image_size(bytes).with_context(|| format!("cannot resize {name}"))?;
    }
    mkfs::wipe(&device).with_context(|| format!("cannot write to {name}"))?;
    let disk = match &args.simulate {
        Some(mechanics) => DiskProfile::of(&Mechanics { bytes, ..mechanics.clone() }),
        None => measure(&device, bytes, Mode::Overwrite)?,
    };
    mkfs::wipe(&device)?;
    let layout = Layout {
        cluster_bytes: args.cluster_size.unwrap_or(disk.cluster_bytes()),
        label: args.label.clone().unwrap_or_default().into_bytes(),
        owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
    };
    let superblock =
        mkfs::format(&device, &disk, layout).with_context(|| format!("cannot write to {name}"))?;
    if !args.quiet {
        let (size, cluster) = (show_size(bytes), show_size(superblock.cluster_bytes));
        say!("Made a cmfs volume of {size} on {name}, in clusters of {cluster}.");
        let uuid = uuid::Uuid::from_bytes(superblock.uuid);
        say!("UUID={uuid} LABEL=\"{}\"", show_name(&superblock.label));
        super::describe::describe(&disk);
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    let name = show_path(&args.device);
    let label_bytes = args.label.as_ref().map_or(0, |label| label.len());
    ensure!(label_bytes <= MAX_LABEL_BYTES, "the label is longer than {MAX_LABEL_BYTES} bytes");
    let is_new = args.device.symlink_metadata().is_err();
    if is_new {
        let is_device = args.device.starts_with("/dev") && !args.device.starts_with("/dev/shm");
        ensure!(!is_device, "there is no device {name}");
        let size = args
            .size
            .with_context(|| format!("{name} does not exist; give --size to make an image file"))?;
        check_size(size, args)?;
        File::create_new(&args.device).with_context(|| format!("cannot make {name}"))?;
        let folder = args.device.canonicalize()?.parent().map(File::open).transpose();
        folder.ok().flatten().iter().try_for_each(File::sync_all)?;
    }
    make(args, &name).inspect_err(|_| drop(is_new.then(|| std::fs::remove_file(&args.device))))
}
