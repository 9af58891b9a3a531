//! `cmfs device`.

use super::identify::member_label;
use super::members::{DEVICE_HEADER, device_row, flash_lines, redundancy_lines};
use super::mkfs::Preparation;
use super::output::{json, progress, table};
use crate::api::control::{Command, NewDevice};
use crate::api::remote::Remote;
use crate::api::reports::{DeviceList, DeviceReport, Status};
use crate::base::{show_name, show_path, show_size};
use crate::device::FileDevice;
use crate::device::signature::{Unmarked, foreign};
use crate::pool_map::search::{check_own_drive, first_superblock};
use crate::pool_map::{MemberId, label::Label};
use anyhow::{Context, Result, bail, ensure};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(200);
/// A change that has nothing left to copy ends within so many polls, unless something holds it up.
const IDLE_POLLS: u32 = 150;

#[derive(clap::Subcommand)]
pub enum Args {
    /// Show the disks of a mounted volume, and the redundancy that is left
    List {
        /// Where the volume is mounted
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Measure a disk and add it, or take back one that was missing or is leaving
    Add {
        /// Where the volume is mounted
        dir: PathBuf,
        /// A block device or an image file
        device: PathBuf,
        /// It is flash: for the journal, small files, heads of titles, and recordings with `policy --tier flash`
        #[arg(long)]
        flash: bool,
        /// Show the progress until every copy is whole, and the new space can be used
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        preparation: Preparation,
    },
    /// For udev: gives a disk that has appeared to the mounted volume that misses it, if there is one
    #[command(hide = true)]
    Return { device: PathBuf },
    /// Move a disk's data to the others, and let it go
    Remove {
        /// Where the volume is mounted
        dir: PathBuf,
        /// Its path, also if it no longer answers, or its number in `cmfs device list`
        device: PathBuf,
        /// Show the progress until it has left
        #[arg(long)]
        wait: bool,
    },
    /// Add a disk, and move or rebuild another's data on it. What replaces flash is flash
    Replace {
        /// Where the volume is mounted
        dir: PathBuf,
        /// Its path, also if it no longer answers, or its number in `cmfs device list`
        old: PathBuf,
        /// A block device or an image file
        new: PathBuf,
        /// Show the progress until the old disk has left
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        preparation: Preparation,
    },
}

fn number_of(remote: &Remote, disk: &Path) -> Result<MemberId> {
    let list: DeviceList = remote.ask(&Command::Devices)?;
    let spellings = [Some(disk.into()), disk.canonicalize().ok(), std::path::absolute(disk).ok()];
    let spellings: Vec<String> = spellings
        .into_iter()
        .flatten()
        .map(|path: PathBuf| show_name(path.as_os_str().as_bytes()))
        .collect();
    // A long path is kept by its end.
    let is_at = |path: &String| {
        spellings.iter().any(|given| given == path || path.len() >= 100 && given.ends_with(path))
    };
    let at_path: Vec<&DeviceReport> =
        list.devices.iter().filter(|device| device.path.as_ref().is_some_and(is_at)).collect();
    let numbered = list.devices.iter().find(|device| {
        disk.to_str().and_then(|text| text.trim().parse().ok()) == Some(device.number)
    });
    match (&at_path[..], numbered) {
        (_, Some(device)) | (&[device], _) => Ok(device.number),
        ([], _) => {
            bail!("{} is no disk of this volume; `cmfs device list` shows them", show_path(disk))
        }
        _ => bail!(
            "several disks of this volume were at {}; give the number from `cmfs device list`",
            show_path(disk)
        ),
    }
}

fn add(
    remote: &Remote,
    device: &Path,
    (replaces, is_flash): (Option<MemberId>, bool),
    preparation: &Preparation,
) -> Result<MemberId> {
    let status: Status = remote.ask(&Command::Status)?;
    let is_flash =
        is_flash || status.devices.iter().any(|old| Some(old.number) == replaces && old.flash);
    let (name, absolute) =
        (show_path(device), device.canonicalize().or_else(|_| std::path::absolute(device))?);
    let path =
        absolute.to_str().with_context(|| format!("the path of {name} is not UTF-8"))?.to_owned();
    let is_volume = |uuid: [u8; 16]| uuid::Uuid::from_bytes(uuid).to_string() == status.uuid;
    let is_own = first_superblock(device).is_some_and(|found| is_volume(found.uuid));
    let member = status
        .devices
        .iter()
        .find(|member| member.path.as_ref() == Some(&path) && !member.is_lost());
    if let Some(&DeviceReport { number, leaving, .. }) = member.filter(|_| is_own) {
        ensure!(leaving && replaces.is_none(), "{name} is a disk of this volume already");
        remote.ask::<()>(&Command::KeepDevice { number })?;
        say!("{name} stays, as disk {number}.");
        return Ok(number);
    }
    for member in status
        .devices
        .iter()
        .filter(|member| member.path.as_ref() == Some(&path) && member.state == "failed")
    {
        remote.ask::<()>(&Command::CloseDevice { number: member.number })?;
    }
    let file = FileDevice::peek(device).ok();
    let label = file.as_ref().and_then(|file| Label::read(&Unmarked(file)));
    if let Some(holder) = label.filter(|it| is_volume(it.pool_map.volume)).map(|it| it.holder) {
        let (foreign, is_other) =
            (file.and_then(|file| foreign(&file)), replaces.is_some_and(|old| old != holder));
        let id: Option<MemberId> = match (preparation.force, foreign) {
            (true, _) if is_other => None,
            (true, _) => remote.ask(&Command::ReclaimDevice { path: path.clone() })?,
            _ if is_other => bail!(
                "{name} has been disk {holder} of this volume; `cmfs device add` takes it back, and --force erases it"
            ),
            (_, Some(holds)) => bail!(
                "{name} has been disk {holder} of this volume, and now holds {holds}; --force erases that, and takes the disk back with what is left of its files"
            ),
            _ => remote.ask(&Command::AddDevice { new: NewDevice::returning(path.clone()) })?,
        };
        if let Some(id) = id {
            say!("{name} is back as disk {id}, and gets what it has missed.");
            return Ok(id);
        }
    }
    // Whatever the volume would refuse is refused before the device is erased.
    let staying = status.devices.iter().filter(|it| Some(it.number) != replaces && !it.is_lost());
    check_own_drive(&absolute, staying.filter_map(|it| it.path.as_deref().map(Path::new)))?;
    let bytes = preparation.check(device)?;
    remote
        .ask::<()>(&Command::CheckDevice { bytes, is_flash, replaces })
        .with_context(|| format!("cannot use {name}, of {}", show_size(bytes)))?;
    let disk = preparation.with_devices(
        std::slice::from_ref(&device.to_path_buf()),
        |_| is_flash,
        |mut prepared| Ok(prepared.remove(0).1),
    )?;
    let measured = Some((disk.bytes, disk.to_timing()));
    let new = NewDevice { measured, replaces, is_flash, ..NewDevice::returning(path) };
    let id: MemberId = remote.ask(&Command::AddDevice { new })?;
    say!("{name} is {} {id} of the volume.", if is_flash { "flash device" } else { "disk" });
    super::describe::describe_disk(&disk);
    Ok(id)
}

fn give_back(device: &Path) -> Result<()> {
    let Some(label) = member_label(device) else { return Ok(()) };
    let status = |remote: &Remote| remote.status_of(label.pool_map.volume);
    let mut remotes = crate::host::mounts::cmfs_mount_points()
        .into_iter()
        .filter_map(|dir| Remote::open(&dir).ok());
    let Some(remote) = remotes.find(|remote| status(remote).is_some()) else { return Ok(()) };
    // The volume may not have noticed yet that it was gone.
    let is_missed = |_| {
        std::thread::sleep(POLL);
        status(&remote).is_some_and(|status| {
            status.devices.iter().any(|member| member.number == label.holder && member.is_lost())
        })
    };
    if (0..IDLE_POLLS / 10).any(is_missed) {
        let path = device.to_str().context("the path is not UTF-8")?.into();
        remote.ask::<MemberId>(&Command::AddDevice {
            new: NewDevice { is_unasked: true, ..NewDevice::returning(path) },
        })?;
    }
    Ok(())
}

/// Until the disk that is `leaving` has left, and nothing is left to copy.
fn await_end(remote: &Remote, leaving: Option<MemberId>) -> Result<()> {
    let (bar, mut most, mut idle, mut last) = (progress("Copying", 1), 1, 0, u64::MAX);
    loop {
        std::thread::sleep(POLL);
        let DeviceList { devices, redundancy, damaged_files, writable, .. } =
            remote.ask(&Command::Devices)?;
        let (left, old) = (
            redundancy.rebuild_bytes,
            devices.iter().find(|device| Some(device.number) == leaving),
        );
        idle = if left == std::mem::replace(&mut last, left) { idle + 1 } else { 0 };
        most = most.max(left);
        bar.set_length(most);
        bar.set_position(most - left);
        if old.is_none() && left == 0 && !redundancy.balancing && (leaving.is_some() || idle > 4) {
            drop(bar);
            leaving.iter().for_each(|id| say!("Disk {id} has left the volume."));
            redundancy_lines(&redundancy).iter().for_each(|line| say!("{line}"));
            return Ok(());
        }
        ensure!(writable, "the volume cannot be written to; the work goes on when it can");
        if idle > IDLE_POLLS / 10 && damaged_files > 0 && old.is_some_and(DeviceReport::is_lost) {
            bail!(
                "the disk has the only copy of some files, which `cmfs scrub --status DIR` names. It stays listed until they are deleted, or `cmfs device add` takes it back"
            );
        }
        ensure!(
            idle <= IDLE_POLLS || !redundancy.stuck,
            "no disk has room for the rest; the work goes on when one has"
        );
    }
}

pub fn run(args: &Args) -> Result<()> {
    let remote = match args {
        Args::Return { device } => return give_back(device),
        Args::List { dir, .. }
        | Args::Add { dir, .. }
        | Args::Remove { dir, .. }
        | Args::Replace { dir, .. } => Remote::open(dir)?,
    };
    let (leaving, waits) = match args {
        Args::Return { .. } => (None, false),
        Args::List { json: as_json, .. } => {
            let list: DeviceList = remote.ask(&Command::Devices)?;
            if *as_json {
                return json(&list);
            }
            table(DEVICE_HEADER, list.devices.iter().map(device_row));
            redundancy_lines(&list.redundancy).iter().for_each(|line| say!("{line}"));
            list.flash.iter().flat_map(flash_lines).for_each(|line| say!("{line}"));
            return Ok(());
        }
        Args::Add { device, flash, wait, preparation, .. } => {
            add(&remote, device, (None, *flash), preparation).map(|_| (None, *wait))?
        }
        Args::Remove { device, wait, .. } => {
            let number = number_of(&remote, device)?;
            remote.ask::<()>(&Command::RemoveDevice { number })?;
            (Some(number), *wait)
        }
        Args::Replace { old, new, wait, preparation, .. } => {
            let old = number_of(&remote, old)?;
            let new = add(&remote, new, (Some(old), false), preparation)?;
            ((new != old).then_some(old), *wait)
        }
    };
    if !waits {
        leaving.iter().for_each(|id| say!("Disk {id} is leaving. Keep it attached until `cmfs device list` no longer shows it."));
    }
    if waits { await_end(&remote, leaving) } else { Ok(()) }
}
