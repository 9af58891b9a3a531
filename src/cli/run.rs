//! `cmfs run`.

use super::output::complain;
use super::reserve::{Directions, Terms, reserve};
use crate::api::remote::Remote;
use crate::base::show_name;
use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use std::{ffi::OsString, path::PathBuf};

#[derive(clap::Args)]
#[command(
    after_help = "Without --read or --write, both are reserved. The exit status is the command's, or 125 if the reservation fails."
)]
pub struct Args {
    /// The directory whose files the command streams
    dir: PathBuf,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    directions: Directions,
    /// End the reservation after so long. It then fits even if a later booking needs its place
    #[arg(long = "for", value_name = "TIME", value_parser = super::when::parse_length)]
    lasts: Option<i64>,
    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// The reservation hangs on this process's descriptor, so it ends however this process does.
pub fn run(args: &Args) -> Result<u8> {
    let (terms, remote) = (args.terms.standing(None)?, Remote::open(&args.dir)?);
    let is_read_only = nix::sys::statvfs::fstatvfs(&remote.file)?
        .flags()
        .contains(nix::sys::statvfs::FsFlags::ST_RDONLY);
    for writes in args
        .directions
        .list()
        .into_iter()
        .filter(|&writes| !writes || !is_read_only || args.directions.write)
    {
        reserve(&remote, writes, terms, (true, args.lasts.map(|seconds| seconds as f64)))?;
    }
    // Grandchildren whose parents end must stay this process's descendants.
    nix::sys::prctl::set_child_subreaper(true)?;
    let mut signals =
        signal_hook::iterator::Signals::new([SIGCHLD, SIGTERM, SIGHUP, SIGINT, SIGQUIT])?;
    let child = match std::process::Command::new(&args.command[0]).args(&args.command[1..]).spawn()
    {
        Ok(child) => Pid::from_raw(child.id() as i32),
        Err(error) => {
            let program = show_name(args.command[0].as_encoded_bytes());
            complain(&format!("cannot run {program}: {error}"));
            return Ok(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 });
        }
    };
    let has_terminal = || {
        std::fs::File::open("/dev/tty")
            .is_ok_and(|tty| nix::unistd::tcgetpgrp(tty) == Ok(nix::unistd::getpgrp()))
    };
    for signal in signals.forever() {
        // A terminal sends its signals to the command itself, and ffmpeg gives up at the second.
        if signal != SIGCHLD && !(matches!(signal, SIGINT | SIGQUIT) && has_terminal()) {
            let _ = kill(child, Signal::try_from(signal)?);
        }
        loop {
            match waitpid(None, Some(WaitPidFlag::WNOHANG))? {
                WaitStatus::Exited(pid, code) if pid == child => return Ok(code as u8),
                WaitStatus::Signaled(pid, signal, _) if pid == child => {
                    return Ok(128 + signal as u8);
                }
                WaitStatus::StillAlive => break,
                _ => {}
            }
        }
    }
    anyhow::bail!("lost track of the command")
}
