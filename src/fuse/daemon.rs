//! Mounts a volume, and serves it until it is unmounted or told to stop.

use super::adapter::Adapter;
use super::attach::Place;
use super::invalidator::Invalidator;
use super::options::{MountOptions, commits_at_once};
use super::remembering::Remembering;
use super::remount::Remounter;
use super::spin::Spinner;
use super::stop::Stop;
use crate::base::DiskAddress;
use crate::pool_map::search::open_device;

use super::devices::OpenDevices;
use crate::base::show::show_path;
use crate::catalog::halves;
use crate::device::{Device, leftovers};
use crate::format::superblock::Superblock;
use crate::host::{namespace::Namespace, tenant::Tenant};
use crate::pool_map::{memory::objection, search::Search};
use crate::service::Service;
use crate::volume::{Options, Volume};
use anyhow::{Context, Result, bail, ensure};
use nix::unistd::geteuid;
use std::path::Path;
use std::sync::{Arc, OnceLock};

pub struct Request<'a> {
    pub source: &'a Path,
    pub dir: &'a Path,
    pub namespace: Namespace,
    pub options: &'a MountOptions,
    /// The daemon runs in the background, and outlives its terminal.
    pub is_detached: bool,
}

/// The first release's mkfs left a former ext4's backup superblocks, from which e2fsck would rebuild
/// that over the volume.
fn erase_ext_backups(device: &dyn Device, volume: &Volume) -> Result<()> {
    let is_free = |block: DiskAddress| {
        let mut extents =
            volume.catalog().meta().inodes.iter().flat_map(|(_, inode)| inode.extents());
        volume.catalog().meta().blocks.runs.at(block).is_none()
            && !extents.any(|extent| extent.is_written() && extent.blocks().contains(&block))
    };
    let volume_bytes = Superblock::find(device)?.superblock.volume_bytes;
    let count = leftovers::erase_ext_backups(device, volume_bytes, is_free)?;
    if count > 0 {
        tracing::info!("erased {count} superblocks of a former ext4 from the free space");
    }
    Ok(())
}

/// Calls `ready` once the directory is usable, and returns once the volume is closed.
pub fn serve(request: Request<'_>, ready: impl FnOnce()) -> Result<()> {
    let Request { source, dir, namespace, options, is_detached } = request;
    let (file, source, dir) = namespace.enter(|| {
        let dir =
            dir.canonicalize().with_context(|| format!("cannot mount on {}", show_path(dir)))?;
        let name = show_path(&dir);
        match dir.metadata() {
            Err(error) if error.raw_os_error() == Some(libc::ENOTCONN) => {
                bail!("cannot mount on {name}: the daemon of what is mounted there has ended; run `umount {name}`")
            }
            found => ensure!(found?.is_dir(), "cannot mount on {name}: not a directory"),
        }
        let file = open_device(source, !options.volume.read_only)?;
        Ok((Arc::new(file), source.canonicalize()?, dir))
    })?;
    let (name, mut place) = (show_path(&source), Place { namespace, source, dir });
    let devices = OpenDevices::new(file.clone(), options.simulate.clone());
    let advice = "Name what is missing with -o device=PATH, or mount without it with -o degraded";
    let search = Search {
        named: &options.devices,
        writable: !options.volume.read_only,
        timeout: options.device_timeout,
        advice: (!options.degraded).then_some(advice),
        takes_half: options.degraded && (options.force || options.volume.read_only),
        looks_behind_marks: false,
    };
    let members = place
        .namespace
        .enter(|| search.open((&place.source, file.clone()), |file| devices.adopt(file)))
        .map_err(halves::explain)?;
    if let Some(cause) = objection(&file, &members).filter(|_| !options.volume.read_only) {
        let forced = if options.degraded { "degraded,force" } else { "force" };
        ensure!(options.force, "{name}: {cause} with -o {forced}");
    }
    // The device that was named may leave the volume, and its link then leads to another member.
    if members.pool_map().has_labels() && file.is_block {
        let link = place.namespace.enter(|| Ok(crate::host::mounts::link_to(&place.source)))?;
        place.source = link.unwrap_or(place.source);
    }
    let (degraded, tenant, mounter) =
        (options.degraded, Tenant::this_process(), geteuid().as_raw());
    let volume_options = Options { degraded, tenant, mounter, ..options.volume.clone() };
    let mut volume = Volume::open(&members, volume_options).with_context(|| name.clone())?;
    drop(members);
    if !options.volume.read_only
        && !volume.catalog().superblock().has_members()
        && let Err(cause) = erase_ext_backups(&*file, &volume)
    {
        tracing::warn!("cannot erase the superblocks of a former ext4: {cause}");
    }
    crate::host::sys::trim_heap();
    let mut stop = Stop::listen(is_detached)?;
    crate::host::sys::raise_priority();
    let (invalidator, spinner) = (Invalidator::default(), Arc::new(OnceLock::new()));
    volume.report_deletions(invalidator.forget_deletions()?);
    let service = Service::start(volume)?;
    service.set_commits_at_once(commits_at_once(options.flags));
    let remembering = Remembering::start(service.clone())?;

    let adapter = Adapter {
        service: service.clone(),
        gate: None,
        invalidator: invalidator.clone(),
        spinner: spinner.clone(),
        files: Arc::default(),
        remounter: Remounter::new(service.clone(), devices.clone(), options.own.clone()),
        devices: devices.clone(),
        unanswered: Arc::default(),
    };
    let mounted = match geteuid().is_root() {
        true => place.mount_as_root(adapter, options),
        false => place.mount_as_user(adapter, options).map(|session| (session, None)),
    };
    let (session, gate) = mounted
        .inspect_err(|_| _ = service.shut_down())
        .with_context(|| format!("cannot mount on {}", show_path(&place.dir)))?;
    let _ = invalidator.set(session.notifier());
    let _ = Spinner::new(&session).map(|new| spinner.set(new));
    let (waker, gated) = (stop.waker(), service.clone());
    std::thread::Builder::new().name("cmfs-fuse".into()).spawn(move || {
        // The very first request may be the unmount.
        if let Some(gate) = gate {
            gate.wait_for_request(&gated);
        }
        if let Err(error) = session.run() {
            tracing::error!("the connection to the kernel failed: {error}");
        }
        waker.close();
    })?;
    ready();
    tracing::info!("mounted {name} on {}", show_path(&place.dir));

    stop.wait();
    if !stop.is_unmounted() && !stop.wait_for_users(&service, options.stop_timeout) {
        tracing::warn!("files are still open on {}; their next calls fail", show_path(&place.dir));
        place.collect_mapped_writes();
    }
    devices.all().iter().for_each(|file| file.announce_finish());
    // The mount stays until all is written: nobody takes its absence for leave to cut the power.
    let closed = service.shut_down();
    remembering.update();
    if !stop.is_unmounted() {
        place.unmount();
    }
    closed.with_context(|| format!("{name} was not closed cleanly"))?;
    tracing::info!("closed {name}");
    Ok(())
}
