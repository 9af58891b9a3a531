//! `cmfs compact`, `cmfs grow` and `cmfs calibrate`.

use super::identify::resolve;
use super::output::progress;
use super::remote::Remote;
use crate::api::control::{Command, CompactionReport};
use crate::base::{show_path, show_size};
use crate::device::{Device, FileDevice, Mechanics};
use crate::format::Superblock;
use crate::maintenance::grow::Grow;
use crate::model::{DiskProfile, calibrate::Mode};
use crate::service::Service;
use crate::volume::{Options, Volume};
use anyhow::{Context, Result};
use std::{path::PathBuf, sync::Arc, time::Duration};

#[derive(clap::Args)]
pub struct CompactArgs {
    /// The mount point for the whole volume, or a file or tree to straighten
    path: PathBuf,
}

#[derive(clap::Args)]
pub struct GrowArgs {
    /// The mount point, or the device of an unmounted volume
    path: PathBuf,
}

#[derive(clap::Args)]
pub struct CalibrateArgs {
    /// A block device, an image file, LABEL=TEXT or UUID=ID
    device: PathBuf,
    /// Take the timing of a typical disk (7200rpm, 5400rpm, ssd) instead of measuring
    #[arg(long, value_name = "DISK", value_parser = Mechanics::named)]
    timing: Option<Mechanics>,
}

pub fn compact(args: &CompactArgs) -> Result<()> {
    let (remote, bar) = (Remote::open(&args.path)?, progress("Compacting", 1));
    remote.ask::<()>(&Command::Compact)?;
    loop {
        let report: CompactionReport = remote.ask(&Command::CompactionProgress)?;
        bar.set_length(report.planned_bytes.max(1));
        bar.set_position(report.done_bytes);
        if !report.running {
            drop(bar);
            let moved = show_size(report.done_bytes);
            say!("Moved {moved}, and emptied {} clusters.", report.clusters_returned);
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

pub fn grow(args: &GrowArgs) -> Result<()> {
    let path = resolve(&args.path)?;
    let added: u64 =
        match crate::host::mounts::mount_point_of(&path).or(path.is_dir().then(|| path.clone())) {
            Some(dir) => Remote::open(&dir)?.ask(&Command::Grow)?,
            None => {
                let device = Arc::new(FileDevice::open(&path, true)?);
                let (bytes, mut grow) = (device.size()?, Grow::default());
                let volume =
                    Volume::open(&*device, Options::default()).with_context(|| show_path(&path))?;
                let service = Service::start(volume, device)?;
                let added = service.call(move |volume| volume.grow(&mut grow, bytes));
                service.shut_down().and(added)?
            }
        };
    match added {
        0 => say!("The volume fills its device already. Enlarge the device or image first."),
        _ => say!("The volume grew by {}.", show_size(added)),
    }
    Ok(())
}

pub fn calibrate(args: &CalibrateArgs) -> Result<()> {
    let path = resolve(&args.device)?;
    anyhow::ensure!(
        !path.is_dir(),
        "give the device, and unmount it first: other I/O would distort the measurement"
    );
    let device = FileDevice::open(&path, true)?;
    let mut superblock = Superblock::find(&device).with_context(|| show_path(&path))?.superblock;
    superblock.check_fits(&device).with_context(|| show_path(&path))?;
    let known = DiskProfile::stored_in(&superblock);
    let disk = match &args.timing {
        Some(mechanics) => DiskProfile::of(&Mechanics { bytes: known.bytes, ..mechanics.clone() }),
        None => super::mkfs::measure(&device, known.bytes, Mode::ReadOnly(&known))?,
    };
    superblock.timing = disk.to_timing();
    superblock.write(&device).with_context(|| format!("cannot write to {}", show_path(&path)))?;
    super::describe::describe(&disk);
    Ok(())
}
