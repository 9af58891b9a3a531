//! Mounts a volume, and serves it until it is unmounted or told to stop.

use super::adapter::Adapter;
use super::invalidator::Invalidator;
use super::options::MountOptions;
use super::spin::Spinner;
use super::unmount_gate::UnmountGate;
use crate::clock::Clock;
use crate::device::file::FileDevice;
use crate::device::simulated::SimulatedDisk;
use crate::device::{BLOCK, Device};
use crate::mounts;
use crate::show::show_path;
use crate::volume::Volume;
use crate::volume::service::Service;
use anyhow::{Context, Result, bail};
use fuser::{Config, MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::unistd::{getegid, geteuid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::{Arc, OnceLock};

/// `fuseblk` makes `umount` wait for the daemon and forwards `sync`, but needs a block device.
fn mount_as_root(
    mut adapter: Adapter,
    device: &FileDevice,
    source: &Path,
    dir: &Path,
    options: &MountOptions,
) -> Result<Session<Adapter>> {
    let fuse = File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")
        .context("cannot open /dev/fuse")?;
    let others = if options.allow_other { ",allow_other" } else { "" };
    let data = format!(
        "fd={},rootmode=40000,user_id=0,group_id={},default_permissions{others}",
        fuse.as_raw_fd(),
        getegid()
    );
    let mount = |kind: &str, data: &str| {
        nix::mount::mount(Some(source), dir, Some(kind), options.flags, Some(data))
    };
    let gate = UnmountGate::new(fuse.try_clone()?.into(), source.into())?;
    let as_block = device.is_block.then(|| {
        device.without_claim(|| mount("fuseblk.cmfs", &format!("{data},blksize={BLOCK}")))
    });
    if as_block == Some(Ok(())) {
        adapter.gate = Some(gate);
    } else {
        if let Some(Err(errno)) = as_block {
            tracing::warn!(
                "cannot mount as fuseblk ({errno}); umount will not wait for the last writes"
            );
        }
        mount("fuse.cmfs", &data)?;
    }
    let acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    Ok(Session::from_fd(adapter, fuse.into(), acl, Config::default())
        .inspect_err(|_| unmount(source, dir))?)
}

fn mount_as_user(
    adapter: Adapter,
    source: &Path,
    dir: &Path,
    options: &MountOptions,
) -> Result<Session<Adapter>> {
    let mut config = Config::default();
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::FSName(source.to_string_lossy().into_owned()),
        MountOption::Subtype("cmfs".into()),
        MountOption::DefaultPermissions,
    ];
    let flags = [
        (MsFlags::MS_RDONLY, MountOption::RO),
        (MsFlags::MS_NOEXEC, MountOption::NoExec),
        (MsFlags::MS_NOATIME, MountOption::NoAtime),
    ];
    config.mount_options.extend(
        flags
            .into_iter()
            .filter(|(flag, _)| options.flags.contains(*flag))
            .map(|(_, option)| option),
    );
    Session::new(adapter, dir, &config).context("fusermount3 (package fuse3) failed or is missing")
}

/// Detaches the mount even if it is busy, but never another that has come to lie over it.
fn unmount(source: &Path, dir: &Path) {
    if mounts::all()
        .iter()
        .rfind(|mount| mount.point == dir)
        .is_some_and(|top| top.source == source)
        && nix::mount::umount2(dir, MntFlags::MNT_DETACH) == Err(Errno::EPERM)
    {
        let _ =
            std::process::Command::new("fusermount3").args(["-u", "-z", "--"]).arg(dir).status();
    }
}

/// Calls `ready` once the directory is usable, and returns once the volume is closed.
pub fn serve(
    source: &Path,
    dir: &Path,
    options: &MountOptions,
    ready: impl FnOnce(),
) -> Result<()> {
    let dir = dir.canonicalize().with_context(|| format!("cannot mount on {}", show_path(dir)))?;
    if !dir.is_dir() {
        bail!("cannot mount on {}: not a directory", show_path(&dir));
    }
    let file = Arc::new(FileDevice::open(source, !options.volume.read_only)?);
    let source = source.canonicalize()?;
    let device: Arc<dyn Device> = match options.simulate.clone() {
        Some(mechanics) => Arc::new(SimulatedDisk::new(file.clone(), mechanics, Clock::real())?),
        None => file.clone(),
    };
    let volume =
        Volume::open(&*device, options.volume.clone()).with_context(|| show_path(&source))?;
    crate::sys::trim_heap();
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    crate::sys::raise_priority();
    let service = Service::start(volume, device)?;

    let (invalidator, spinner) = (Invalidator::default(), Arc::new(OnceLock::new()));
    let adapter = Adapter {
        service: service.clone(),
        gate: None,
        invalidator: invalidator.clone(),
        spinner: spinner.clone(),
        files: Arc::default(),
    };
    let mounted = match geteuid().is_root() {
        true => mount_as_root(adapter, &file, &source, &dir, options),
        false => mount_as_user(adapter, &source, &dir, options),
    };
    let session = mounted
        .inspect_err(|_| _ = service.shut_down())
        .with_context(|| format!("cannot mount on {}", show_path(&dir)))?;
    let _ = invalidator.set(session.notifier());
    let _ = Spinner::new(&session).map(|new| spinner.set(new));
    let waker = signals.handle();
    std::thread::Builder::new().name("cmfs-fuse".into()).spawn(move || {
        if let Err(error) = session.run() {
            tracing::error!("the connection to the kernel failed: {error}");
        }
        waker.close();
    })?;
    ready();
    tracing::info!("mounted {} on {}", show_path(&source), show_path(&dir));

    let signalled = signals.forever().next().is_some();
    file.announce_finish();
    if signalled {
        unmount(&source, &dir);
    }
    service
        .shut_down()
        .with_context(|| format!("{} was not closed cleanly", show_path(&source)))?;
    tracing::info!("closed {}", show_path(&source));
    Ok(())
}
