//! `cmfs mount` and `mount.cmfs`.

use super::{fstab, identify, output, remount};
use crate::api::remote::Remote;
use crate::base::show::show_path;
use crate::fuse::daemon::{self, Request};
use crate::fuse::options::{KNOWN, MountOptions};
use crate::host::mounts;
use crate::host::namespace::Namespace;
use anyhow::{Context, Result};
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

#[derive(clap::Args)]
pub struct Args {
    /// A block device, an image file, LABEL=TEXT or UUID=ID
    device: PathBuf,
    /// The mount point
    dir: PathBuf,
    #[arg(short, long, help = format!("Comma-separated: {KNOWN}"))]
    options: Vec<String>,
    /// Stay in the foreground, and log to standard error
    #[arg(long)]
    foreground: bool,
    /// The same as -o ro
    #[arg(short, long)]
    read_only: bool,
    /// Skip unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options and find the volume, but do not mount
    #[arg(short)]
    fake: bool,
    /// Mount in the namespace of this process id or file
    #[arg(short = 'N', long, value_name = "NAMESPACE")]
    namespace: Option<PathBuf>,
    /// Say what is being mounted
    #[arg(short)]
    verbose: bool,
    /// Ignored; mount(8) passes it
    #[arg(short)]
    no_mtab: bool,
    /// Ignored; mount(8) passes it
    #[arg(short, value_name = "TYPE")]
    type_name: Option<String>,
    /// This process is the daemon, and tells its parent when the mount is usable.
    #[arg(long, hide = true)]
    pub daemon: bool,
}

/// Until now errors went to the caller's terminal. From now on nothing may keep it, its pipes or
/// its working directory busy.
fn detach() {
    // Not before the mount: an automount point blocks all but its manager's process group.
    let _ = nix::unistd::setsid();
    let _ = std::env::set_current_dir("/");
    let _ = std::io::stdout().write_all(b"ready\n");
    if let Ok(null) = File::options().write(true).open("/dev/null") {
        let _ = nix::unistd::dup2_stderr(&null);
        let _ = nix::unistd::dup2_stdout(&null);
    }
}

fn start_daemon(arguments: &[OsString]) -> Result<u8> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg0("cmfs")
        .args(["mount", "--daemon"])
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let mut child = command.spawn().context("cannot start the daemon")?;
    let mut said = String::new();
    child.stdout.take().context("cannot hear the daemon")?.read_to_string(&mut said)?;
    if said.starts_with("ready") {
        return Ok(0);
    }
    let status = child.wait()?;
    status
        .code()
        .filter(|&code| code != 0)
        .map(|code| code as u8)
        .with_context(|| format!("the daemon ended early ({status})"))
}

/// The mount is asked, since the disk that is its source may be gone.
fn is_member_of(device: &Path, dir: &Path) -> bool {
    identify::member_label(device).is_some_and(|label| {
        Remote::open(dir).is_ok_and(|remote| remote.status_of(label.pool_map.volume).is_some())
    })
}

/// The device, or nothing if there is nothing to do.
fn device_to_mount(args: &Args, options: &MountOptions) -> Result<Option<PathBuf>> {
    let Some(device) = identify::find(&args.device)? else {
        if !options.may_be_missing {
            return identify::resolve(&args.device).map(Some);
        }
        if args.verbose {
            say!("{} is missing, which nofail allows", show_path(&args.device));
        }
        return Ok(None);
    };
    // `mount -a` cannot tell that the line is mounted already if there is no link under /dev/disk,
    // or if that has moved to another disk of the volume.
    let is_mounted = args.device.is_absolute()
        && mounts::at(&args.dir).is_some_and(|mount| {
            match device.canonicalize().is_ok_and(|own| own == mount.source) {
                true => device != args.device,
                false => mount.kind.ends_with(".cmfs") && is_member_of(&device, &args.dir),
            }
        })
        && nix::sys::statfs::statfs(&args.dir).is_ok();
    Ok((!is_mounted).then_some(device))
}

/// `arguments` are those that `args` was parsed from.
pub fn run(args: &Args, arguments: &[OsString]) -> Result<u8> {
    let lists: Vec<String> =
        args.options.iter().cloned().chain(args.read_only.then(|| "ro".into())).collect();
    let options = match MountOptions::parse(&lists, args.sloppy) {
        Ok(options) => options,
        Err(cause) => {
            output::complain(&cause);
            return Ok(1);
        }
    };
    let namespace =
        args.namespace.as_deref().map(Namespace::named).transpose()?.unwrap_or_default();
    if options.remounts {
        return if args.fake {
            Ok(0)
        } else {
            namespace.enter(|| remount::run(&args.dir, &options)).map(|()| 0)
        };
    }
    let Some(device) = namespace.enter(|| device_to_mount(args, &options))? else { return Ok(0) };
    if args.verbose && !args.daemon {
        say!("mounting {} on {}", show_path(&device), show_path(&args.dir));
    }
    if args.fake {
        namespace.enter(|| identify::superblock_of(&device))?;
        return Ok(0);
    }
    if !args.foreground && !args.daemon {
        return start_daemon(arguments);
    }
    // With a thread gone the mount would hang. Ending the process gives every caller an error,
    // and the journal keeps the volume whole.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{panic}");
        std::process::abort();
    }));
    fstab::warn_of_tags(&args.dir);
    let request = Request {
        source: &device,
        dir: &args.dir,
        namespace,
        options: &options,
        is_detached: args.daemon,
    };
    daemon::serve(request, || {
        if args.daemon {
            detach()
        }
    })?;
    Ok(0)
}
