//! `cmfs reserve`, `cmfs release` and `cmfs run`.

use super::output::complain;
use super::remote::Remote;
use crate::control::Command;
use crate::format::record::{MAX_CUSHION_MS, MAX_RATE, MAX_STREAMS, Standing};
use crate::units::{parse_rate, parse_time, show_name, show_path, show_rate};
use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, User};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use std::ffi::OsString;
use std::path::PathBuf;

#[derive(clap::Args)]
struct Terms {
    /// Of each stream, such as 25Mbit or 3MB/s
    #[arg(long, value_parser = parse_rate)]
    rate: u64,
    /// How many files are in use at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_STREAMS)))]
    streams: u32,
    /// How much of a stream may come at once, such as one segment [default: 10s writing, 2s reading]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    burst: Option<f64>,
    /// Admit on measured times; up to PERCENT of the data may be late
    #[arg(long, value_name = "PERCENT", num_args = 0..=1, require_equals = true, default_missing_value = "1", value_parser = parse_percent)]
    predictive: Option<f64>,
    /// Give a file that `cmfs probe` has seen what it needs beyond the rate, if that fits
    #[arg(long, conflicts_with = "write")]
    probed: bool,
}

#[derive(clap::Args)]
struct Directions {
    #[arg(long)]
    read: bool,
    #[arg(long)]
    write: bool,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("direction").args(["read", "write"]).required(true)))]
pub struct Args {
    /// A directory tree or a file
    path: PathBuf,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    directions: Directions,
    /// Serve only this user's programs
    #[arg(long, value_parser = parse_user)]
    user: Option<u32>,
}

#[derive(clap::Args)]
pub struct ReleaseArgs {
    path: PathBuf,
    #[command(flatten)]
    directions: Directions,
}

#[derive(clap::Args)]
#[command(
    after_help = "Without --read or --write, both are reserved. The exit status is the command's, or 125 if the reservation fails."
)]
pub struct RunArgs {
    /// The directory whose files the command streams
    dir: PathBuf,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    directions: Directions,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn parse_percent(text: &str) -> Result<f64, String> {
    let percent = text.trim().trim_end_matches('%').trim().replace(',', ".").parse::<f64>().ok();
    percent
        .filter(|percent| (0.0001..=50.0).contains(percent))
        .ok_or("give a percentage from 0.0001 to 50".into())
}

fn parse_user(text: &str) -> Result<u32, String> {
    let named = User::from_name(text).ok().flatten().map(|user| user.uid.as_raw());
    named.or(text.parse().ok()).ok_or("no such user".into())
}

impl Terms {
    fn standing(&self, user: Option<u32>) -> Result<Standing> {
        let cushion_ms = self.burst.map_or(0, |burst| ((burst * 1e3) as u32).max(1));
        ensure!(self.rate <= MAX_RATE, "the rate must be at most 100 GB/s");
        ensure!(cushion_ms <= MAX_CUSHION_MS, "the burst must be at most 10 minutes");
        let tolerance_ppm = self.predictive.map_or(0, |percent| ((percent * 1e4) as u32).max(1));
        Ok(Standing {
            rate: self.rate,
            streams: self.streams,
            cushion_ms,
            tolerance_ppm,
            probed: self.probed,
            owner: 0,
            user,
        })
    }
}

impl Directions {
    /// Whether each writes. None given means both.
    fn list(&self) -> Vec<bool> {
        if self.read == self.write { vec![false, true] } else { vec![self.write] }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (terms, writes, remote) =
        (args.terms.standing(args.user)?, args.directions.write, Remote::open(&args.path)?);
    remote.ask::<()>(&Command::Reserve { writes, terms, for_caller: false })?;
    remote.file.sync_all()?;
    let direction = if writes { "writing" } else { "reading" };
    say!(
        "Reserved {} x {} for {direction} {}.",
        terms.streams,
        show_rate(terms.rate as f64),
        show_path(&args.path)
    );
    Ok(())
}

pub fn release(args: &ReleaseArgs) -> Result<()> {
    let remote = Remote::open(&args.path)?;
    let count: usize = remote.ask(&Command::Release { directions: args.directions.list() })?;
    ensure!(
        count > 0,
        "{} has no such reservation; `cmfs status` lists them",
        show_path(&args.path)
    );
    Ok(remote.file.sync_all()?)
}

/// The reservation hangs on this process's descriptor, so it ends however this process does.
pub fn run_command(args: &RunArgs) -> Result<u8> {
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
        remote.ask::<()>(&Command::Reserve { writes, terms, for_caller: true })?;
    }
    // Grandchildren whose parents end must stay this process's descendants.
    nix::sys::prctl::set_child_subreaper(true)?;
    let mut signals =
        signal_hook::iterator::Signals::new([SIGCHLD, SIGTERM, SIGHUP, SIGINT, SIGQUIT])?;
    let child = match std::process::Command::new(&args.command[0]).args(&args.command[1..]).spawn()
    {
        Ok(child) => Pid::from_raw(child.id() as i32),
        Err(error) => {
            complain(&format!(
                "cannot run {}: {error}",
                show_name(args.command[0].as_encoded_bytes())
            ));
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
