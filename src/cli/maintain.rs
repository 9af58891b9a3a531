//! `cmfs compact`, `cmfs grow` and `cmfs calibrate`.

use super::identify::resolve;
use super::measure::{measure, warn_of_mismatch};
use super::output::{counted, progress};
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::CompactionReport;
use crate::base::{show_path, show_size};
use crate::catalog::halves;
use crate::device::{FileDevice, Mechanics};
use crate::format::Superblock;
use crate::model::{DiskProfile, calibrate::Mode};
use crate::pool_map::memory::objection;
use crate::pool_map::search::open_device;
use crate::pool_map::{joined::Joined, search::Search};
use crate::service::Service;
use crate::volume::{Options, Volume};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};

/// The device, and the members of its volume, for writing.
fn open_all(path: &Path) -> Result<(Arc<FileDevice>, Joined)> {
    let advice = Some("Attach what is missing");
    let search = Search { writable: true, advice, ..Search::default() };
    let device = Arc::new(open_device(path, true)?);
    let members = search.open((path, device.clone()), |file| Ok(file)).map_err(halves::explain)?;
    if let Some(cause) = objection(&device, &members) {
        anyhow::bail!("{}: {cause} with `cmfs mount -o force`", show_path(path));
    }
    Ok((device, members))
}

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
            let moved = show_size(report.done_bytes - report.skipped_bytes);
            say!("Moved {moved}, and emptied {}.", counted(report.clusters_returned, "cluster"));
            if report.skipped_bytes > 0 {
                let skipped = show_size(report.skipped_bytes);
                say!(
                    "{skipped} did not move, because their files came into use or space ran short."
                );
            }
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
                let volume = Volume::open(&open_all(&path)?.1, Options::default());
                let service = Service::start(volume.with_context(|| show_path(&path))?)?;
                let added = crate::fuse::devices::grow(&service);
                service.shut_down()?;
                added?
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
    let (device, members) = open_all(&path)?;
    let profile = |known: DiskProfile, is_flash: bool| match &args.timing {
        Some(mechanics) => {
            Ok(DiskProfile::of(&Mechanics { bytes: known.bytes, ..mechanics.clone() }))
        }
        None => measure(&device, known.bytes, Mode::ReadOnly(&known))
            .inspect(|disk| warn_of_mismatch(&path, disk, is_flash, device.is_rotational())),
    };
    let mut superblock =
        Superblock::find(members.device()).with_context(|| show_path(&path))?.superblock;
    superblock.check_fits(members.device()).with_context(|| show_path(&path))?;
    let (pool_map, id) =
        (members.pool_map(), members.number_of(&*device).context("its label cannot be read")?);
    let member = &pool_map.members()[&id];
    let disk = profile(DiskProfile::timed(&member.timing, member.bytes), member.is_flash())?;
    let stored = members.store_timing(id, disk.to_timing(), &mut superblock);
    stored.with_context(|| format!("cannot write to {}", show_path(&path)))?;
    say!("Measured {}.", pool_map.name(id));
    super::describe::describe_disk(&disk);
    Ok(())
}
