//! `cmfs mkfs`.

use super::describe::{Hardware, describe};
use super::measure::{measure, warn_of_mismatch};
use super::output::progress;
use super::policy::Choice;
use crate::base::{DiskAddress, MIB, parse_size, show_name, show_path, show_size};
use crate::device::{Device, FileDevice, Mechanics, block_floor, leftovers, signature};
use crate::format::superblock::MAX_LABEL_BYTES;
use crate::format::{CLUSTER_BYTES, Superblock, SuperblockError, VOLUME_BYTES};
use crate::format::{Policy, policy::MAX_MEMBERS};
use crate::mkfs::{self, Layout};
use crate::model::DiskProfile;
use crate::model::calibrate::Mode;
use crate::pool_map::search::open_device;
use crate::pool_map::{
    Capacity, Member,
    search::{check_distinct, check_own_drive},
};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::{os::unix::ffi::OsStrExt, sync::Arc};

/// With fewer, the log's own clusters would take most of the volume.
const LEAST_CLUSTERS: u64 = 32;
/// How much data is read in search of old superblocks, beyond the places where they usually are.
const SCANNED_BYTES: u64 = 256 * MIB;

/// How a device is made ready for a volume.
#[derive(clap::Args)]
pub struct Preparation {
    /// Overwrite a file system, a partition table, or a former disk of a cmfs volume
    #[arg(short, long, short_alias = 'F')]
    pub force: bool,
    /// Read the whole device in search of old file systems' superblocks; takes hours on a large disk
    #[arg(long)]
    pub scan: bool,
    /// How much of each device to use; makes an image file of that size
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// Take the timing of a typical disk (7200rpm, 5400rpm, ssd) instead of measuring: for one that
    /// is measured wrongly, or for `mount -o simulate=DISK`
    #[arg(long, visible_alias = "simulate", value_name = "DISK", value_parser = Mechanics::named)]
    pub timing: Option<Mechanics>,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub preparation: Preparation,
    /// A name of up to 64 bytes
    #[arg(short = 'L', long, value_name = "TEXT")]
    pub label: Option<String>,
    /// A power of two from 64K to 64M [default: from the disk's size and timing]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub cluster_size: Option<u64>,
    #[command(flatten)]
    pub policy: Choice,
    /// A flash device for the journal, small files and heads of titles; may be repeated
    #[arg(long, value_name = "DEVICE")]
    pub flash: Vec<PathBuf>,
    /// Print nothing but errors
    #[arg(short, long)]
    pub quiet: bool,
    /// Block devices or image files, up to 64
    #[arg(required = true, value_name = "DEVICE")]
    pub devices: Vec<PathBuf>,
}

/// What the device holds, if anything is recognised.
fn contents(device: &FileDevice, path: &Path) -> Result<Option<String>> {
    Ok(match Superblock::find(device) {
        Err(SuperblockError::Foreign(holds)) => Some(holds.into()),
        Err(SuperblockError::NotCmfs) => signature::known_to_blkid(path).or_else(|| {
            // An image file that is not blank may be anything: a mistyped name for a recording.
            let size = device.size().ok()?.next_multiple_of(crate::device::BLOCK);
            let (head, _) =
                device.read_around_errors(0, DiskAddress::START, signature::HEAD_BYTES.min(size));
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

fn check_size(bytes: u64, is_given: bool) -> Result<()> {
    let (least, most) = (*VOLUME_BYTES.start(), *VOLUME_BYTES.end());
    let hint = if !is_given && bytes == 0 { "; give --size" } else { "" };
    let (given, needed) = (show_size(bytes), show_size(least));
    ensure!(bytes >= least, "{given} is too small: a volume needs {needed}{hint}");
    ensure!(bytes <= most, "{} is too large: the limit is {}", show_size(bytes), show_size(most));
    Ok(())
}

fn check_cluster(cluster: u64, bytes: u64) -> Result<()> {
    let is_valid = cluster.is_power_of_two() && CLUSTER_BYTES.contains(&cluster);
    ensure!(is_valid, "the cluster size must be a power of two from 64K to 64M");
    let fits = bytes / cluster >= LEAST_CLUSTERS;
    ensure!(fits, "the cluster size is too large: a volume needs {LEAST_CLUSTERS} clusters");
    Ok(())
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

impl Preparation {
    fn check_open(&self, device: &FileDevice, path: &Path) -> Result<u64> {
        let (name, bytes) = (show_path(path), block_floor(self.size.unwrap_or(device.size()?)));
        check_size(bytes, self.size.is_some()).with_context(|| name.clone())?;
        let fits = !device.is_block || bytes <= device.size()?;
        ensure!(fits, "{name} has only {}", show_size(device.size()?));
        if let (false, Some(holds)) = (self.force, contents(device, path)?) {
            bail!("{name} holds {holds}; give --force to erase it");
        }
        Ok(bytes)
    }

    /// Whether the device could be used, and how much of it. Nothing is changed.
    pub fn check(&self, path: &Path) -> Result<u64> {
        if path.symlink_metadata().is_ok() {
            return self.check_open(&open_device(path, true)?, path);
        }
        let (name, is_device) =
            (show_path(path), path.starts_with("/dev") && !path.starts_with("/dev/shm"));
        ensure!(!is_device, "there is no device {name}");
        let size = self
            .size
            .with_context(|| format!("{name} does not exist; give --size to make an image file"))?;
        check_size(size, true).map(|()| block_floor(size))
    }

    fn prepare(&self, device: &FileDevice, name: &str, bytes: u64) -> Result<DiskProfile> {
        // The old marks go first, so that an interrupted mkfs leaves nothing that looks whole.
        erase_leftovers(device, self.scan).with_context(|| format!("cannot write to {name}"))?;
        if !device.is_block && self.size.is_some() && device.size()? != bytes {
            device.set_image_size(bytes).with_context(|| format!("cannot resize {name}"))?;
        }
        mkfs::wipe(device).with_context(|| format!("cannot write to {name}"))?;
        let disk = match &self.timing {
            Some(mechanics) => DiskProfile::of(&Mechanics { bytes, ..mechanics.clone() }),
            None => measure(device, bytes, Mode::Overwrite).with_context(|| name.to_owned())?,
        };
        mkfs::wipe(device)?;
        Ok(disk)
    }

    /// Erases and measures the devices, one at a time, for `work`. None is touched unless all can be
    /// had. Images that it has made are removed again if anything fails.
    pub fn with_devices<T>(
        &self,
        paths: &[PathBuf],
        is_flash: impl Fn(&PathBuf) -> bool,
        work: impl FnOnce(Vec<(FileDevice, DiskProfile)>) -> Result<T>,
    ) -> Result<T> {
        let mut made: Vec<&PathBuf> = Vec::new();
        let attempt = || {
            let mut devices = Vec::new();
            for path in paths {
                if path.symlink_metadata().is_err() {
                    File::create_new(path)
                        .with_context(|| format!("cannot make {}", show_path(path)))?;
                    made.push(path);
                    let folder = path.canonicalize()?.parent().map(File::open).transpose();
                    folder.ok().flatten().iter().try_for_each(File::sync_all)?;
                }
                let device = open_device(path, true)?;
                devices.push((self.check_open(&device, path)?, device, path));
            }
            let prepared = devices.into_iter().map(|(bytes, device, path)| {
                let disk = self.prepare(&device, &show_path(path), bytes)?;
                let seems_rotational = self.timing.is_none() && device.is_rotational();
                warn_of_mismatch(path, &disk, is_flash(path), seems_rotational);
                Ok((device, disk))
            });
            work(prepared.collect::<Result<_>>()?)
        };
        attempt().inspect_err(|_| made.iter().for_each(|path| drop(std::fs::remove_file(path))))
    }
}

/// The flash devices come last among the `paths`.
fn make(
    args: &Args,
    policy: Policy,
    paths: &[PathBuf],
    mut prepared: Vec<(FileDevice, DiskProfile)>,
) -> Result<()> {
    let mut disks: Vec<DiskProfile> = prepared.iter().map(|(_, disk)| disk.clone()).collect();
    let flash = disks.split_off(args.devices.len());
    let layout = Layout {
        cluster_bytes: args
            .cluster_size
            .or(disks.iter().map(DiskProfile::cluster_bytes).min())
            .unwrap_or(MIB),
        label: args.label.clone().unwrap_or_default().into_bytes(),
        owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
        policy,
    };
    let names = args.devices.iter().map(|path| show_path(path)).collect::<Vec<_>>().join(", ");
    let member = |((device, disk), path): ((FileDevice, DiskProfile), &PathBuf)| {
        let absolute = path.canonicalize().unwrap_or(path.clone());
        let member = Member::new(disk.bytes, disk.to_timing(), absolute.as_os_str().as_bytes());
        (
            Arc::new(device) as Arc<dyn Device>,
            if args.flash.contains(path) { member.into_flash() } else { member },
        )
    };
    let superblock = match prepared.pop_if(|_| paths.len() == 1) {
        Some((device, disk)) => mkfs::format(&device, &disk, layout),
        None => mkfs::format_members(prepared.into_iter().zip(paths).map(member).collect(), layout),
    };
    let superblock = superblock.with_context(|| format!("cannot write to {names}"))?;
    if args.quiet {
        return Ok(());
    }
    let size = show_size(Capacity::of(disks.iter().map(|disk| disk.bytes)).bytes(policy.copies));
    say!(
        "Made a cmfs volume of {size} on {names}, in clusters of {}.",
        show_size(superblock.cluster_bytes)
    );
    let uuid = uuid::Uuid::from_bytes(superblock.uuid);
    say!("UUID={uuid} LABEL=\"{}\"", show_name(&superblock.label));
    let hardware = Hardware { disks, flash };
    describe(&hardware, policy);
    for (path, disk) in args.flash.iter().zip(&hardware.flash) {
        say!("Flash: {} on {}.", show_size(disk.bytes), show_path(path));
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    let label_bytes = args.label.as_ref().map_or(0, |label| label.len());
    ensure!(label_bytes <= MAX_LABEL_BYTES, "the label is longer than {MAX_LABEL_BYTES} bytes");
    let paths = [&args.devices[..], &args.flash].concat();
    ensure!(paths.len() <= MAX_MEMBERS, "a volume has at most {MAX_MEMBERS} disks");
    check_distinct(&paths)?;
    let policy = args.policy.for_disks(args.devices.len())?;
    for (index, path) in paths.iter().enumerate() {
        check_own_drive(path, paths[..index].iter().map(PathBuf::as_path))?;
        let bytes = args.preparation.check(path)?;
        args.cluster_size
            .filter(|_| !args.flash.contains(path))
            .map_or(Ok(()), |cluster| check_cluster(cluster, bytes))?;
    }
    args.preparation.with_devices(
        &paths,
        |path| args.flash.contains(path),
        |prepared| make(args, policy, &paths, prepared),
    )
}
