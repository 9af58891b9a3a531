//! `cmfs reserve` and `cmfs release`.

use super::members::staging_line;
use super::output::{complain, counted};
use super::policy::POLL;
use crate::api::control::Command;
use crate::api::remote::Remote;
use crate::api::reports::{FileInfo, PolicyReport, Status};
use crate::base::{parse_rate, parse_time, show_path, show_rate};
use crate::format::{MAX_CUSHION_MS, MAX_RATE, MAX_STREAMS, MAX_TOLERANCE, Standing, Striping};
use anyhow::{Context, Result, anyhow, ensure};
use nix::unistd::User;
use std::{collections::BTreeMap, path::PathBuf};

/// A number with no unit that is lower than this was probably meant as kbit/s or Mbit/s.
const LEAST_LIKELY_BYTES_S: u64 = 100_000;

#[derive(Clone, Copy)]
struct Rate {
    bytes_s: u64,
    has_unit: bool,
}

#[derive(clap::Args)]
pub struct Terms {
    /// Of each stream, such as 25Mbit or 3MB/s
    #[arg(long, value_parser = parse_typed_rate)]
    rate: Rate,
    /// How many viewers or recordings there are at once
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
pub struct Directions {
    /// Streams that read, such as players
    #[arg(long)]
    read: bool,
    /// Streams that write, such as recorders
    #[arg(long)]
    pub write: bool,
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
    #[command(flatten)]
    times: super::booking::Times,
}

#[derive(clap::Args)]
pub struct ReleaseArgs {
    /// The directory tree or file that has the reservation
    path: PathBuf,
    #[command(flatten)]
    directions: Directions,
    /// End every reservation and session that this user has made on the volume
    #[arg(long, value_name = "USER", value_parser = parse_user, conflicts_with_all = ["read", "write"])]
    owner: Option<u32>,
    /// End only this booking. Otherwise the path loses its reservations and all its bookings
    #[arg(long, visible_alias = "id", value_name = "ID", conflicts_with_all = ["read", "write", "owner"])]
    booking: Option<u64>,
}

fn parse_typed_rate(text: &str) -> Result<Rate, String> {
    Ok(Rate { bytes_s: parse_rate(text)?, has_unit: text.contains(char::is_alphabetic) })
}

fn parse_percent(text: &str) -> Result<f64, String> {
    let percent = text.trim().trim_end_matches('%').trim().replace(',', ".").parse::<f64>().ok();
    percent
        .filter(|percent| (0.0001..=MAX_TOLERANCE * 100.0).contains(percent))
        .ok_or("give a percentage from 0.0001 to 50".into())
}

fn parse_user(text: &str) -> Result<u32, String> {
    let named = User::from_name(text).ok().flatten().map(|user| user.uid.as_raw());
    named.or(text.parse().ok()).ok_or("no such user".into())
}

/// 0 stands for the default.
pub fn burst_ms(burst: Option<f64>) -> Result<u32> {
    let ms = burst.map_or(0, |burst| ((burst * 1e3) as u32).max(1));
    ensure!(ms <= MAX_CUSHION_MS, "the burst must be at most 10 minutes");
    Ok(ms)
}

impl Terms {
    pub fn standing(&self, user: Option<u32>) -> Result<Standing> {
        let cushion_ms = burst_ms(self.burst)?;
        let Rate { bytes_s: rate, has_unit } = self.rate;
        if !has_unit && rate < LEAST_LIKELY_BYTES_S {
            let (shown, likely) =
                (show_rate(rate as f64), if rate < 100 { "Mbit" } else { "kbit" });
            complain(&format!(
                "warning: --rate {rate} means bytes per second, which is only {shown}. Did you mean {rate}{likely}?"
            ));
        }
        ensure!(rate <= MAX_RATE, "the rate must be at most 100 GB/s");

        let tolerance_ppm = self.predictive.map_or(0, |percent| ((percent * 1e4) as u32).max(1));
        let Self { streams, probed, .. } = *self;
        Ok(Standing { rate, streams, cushion_ms, tolerance_ppm, probed, owner: 0, user })
    }
}

impl Directions {
    /// Whether each writes. None given means both.
    pub fn list(&self) -> Vec<bool> {
        if self.read == self.write { vec![false, true] } else { vec![self.write] }
    }
}

/// What the users other than root hold, one line for each.
fn holders(status: &Status) -> Vec<String> {
    let reserved =
        status.reservations.iter().map(|r| (r.owner, r.streams_admitted as u64, r.rate_bytes_s));
    let own = status.sessions.iter().filter(|s| !s.standing).map(|s| (s.uid, 1, s.rate_bytes_s));
    let mut held: BTreeMap<u32, (u64, u64)> = BTreeMap::new();
    for (uid, streams, rate) in reserved.chain(own).filter(|held| held.0 != 0) {
        let sum = held.entry(uid).or_default();
        *sum = (sum.0 + streams, sum.1 + streams * rate);
    }
    let line = |(uid, (streams, rate)): (u32, (u64, u64))| {
        let name =
            User::from_uid(uid.into()).ok().flatten().map_or(uid.to_string(), |user| user.name);
        format!(
            "User {name} holds {}, {} in all; `cmfs release PATH --owner {name}` ends them.",
            counted(streams, "stream"),
            show_rate(rate as f64)
        )
    };
    held.into_iter().map(line).collect()
}

/// The layout with which more than `fitting` such viewers would fit, if there is one.
fn remedy(remote: &Remote, terms: Standing, fitting: u32) -> Option<String> {
    let best: Option<(Striping, u32)> = remote.ask(&Command::BestLayout { terms }).ok()?;
    let (layout, count) = best.filter(|best| best.1 > fitting)?;
    let policy: PolicyReport = remote.ask(&Command::Policy).ok()?;
    let risk = if policy.copies == 1 && layout != Striping::Whole {
        " With one copy, a disk that dies then takes a part of every file; `--copies 2` prevents that."
    } else {
        ""
    };
    Some(format!("After `cmfs policy DIR --layout {layout} --wait`, {count} would fit.{risk}"))
}

/// A reservation that needs its files on all disks has only some of its streams until they have moved.
fn await_viewers(remote: &Remote, streams: u32) -> Result<()> {
    let (mut has_told, mut was_moving) = (false, true);
    loop {
        let is_moving = remote.ask::<PolicyReport>(&Command::Policy)?.moving;
        let state: Option<(u32, Option<String>)> = remote.ask(&Command::Admitted)?;
        let (count, Some(reason)) = state.context("the reservation has been released")? else {
            return Ok(());
        };
        ensure!(
            std::mem::replace(&mut was_moving, is_moving) || is_moving,
            "the reservation has only {count} of its {streams} streams, and stays so: {reason}. A volume that is nearly full cannot spread files evenly. Free some space and reserve again, or ask for {count}"
        );
        if !std::mem::replace(&mut has_told, true) {
            complain(&format!(
                "{streams} viewers need the files on all disks, so those are being moved. Until then, {count} are guaranteed. Waiting; if you press Ctrl-C, the move goes on."
            ));
        }
        std::thread::sleep(POLL);
    }
}

/// A refusal also says how many such streams would fit, and tells root who holds the disk.
pub fn reserve(
    remote: &Remote,
    writes: bool,
    terms: Standing,
    (for_caller, lasts_s): (bool, Option<f64>),
) -> Result<()> {
    remote.ask(&Command::Reserve { writes, terms, for_caller, lasts_s }).map_err(|error| {
        let fitting = remote.ask::<u32>(&Command::Plan { writes, terms }).ok();
        let Some(count) = fitting
            .filter(|&count| count < terms.streams && error.to_string().contains("would fit"))
        else {
            return error;
        };
        let mut lines = vec![
            format!("{error:#}"),
            format!("Streams of {} that fit now: {count}.", show_rate(terms.rate as f64)),
        ];
        lines.extend((!writes).then(|| remedy(remote, terms, count)).flatten());
        let wait = remote.ask::<FileInfo>(&Command::Info).ok().and_then(|info| info.staging_wait_s);
        lines.extend(wait.map(staging_line));
        let status =
            nix::unistd::geteuid().is_root().then(|| remote.ask(&Command::Status).ok()).flatten();
        lines.extend(status.iter().flat_map(holders));
        anyhow!(lines.join("\n"))
    })
}

pub fn run(args: &Args) -> Result<()> {
    let (terms, writes, remote) =
        (args.terms.standing(args.user)?, args.directions.write, Remote::open(&args.path)?);
    if args.times.are_given() {
        return args.times.book(&remote, &args.path, writes, terms);
    }
    let old: Option<Standing> = remote.ask(&Command::Reserved { writes }).unwrap_or_default();
    reserve(&remote, writes, terms, (false, None))?;
    remote.file.sync_all()?;
    if !writes {
        await_viewers(&remote, terms.streams)?;
    }
    let direction = if writes { "writing" } else { "reading" };
    let (rate, name) = (show_rate(terms.rate as f64), show_path(&args.path));
    say!("Reserved {} x {rate} for {direction} {name}.", terms.streams);
    if let Some(old) = old {
        say!("That replaces {} x {}.", old.streams, show_rate(old.rate as f64));
    }
    Ok(())
}

pub fn release(args: &ReleaseArgs) -> Result<()> {
    let remote = Remote::open(&args.path)?;
    if let Some(id) = args.booking {
        remote.ask::<()>(&Command::Cancel { id })?;
        say!("Removed booking {id}.");
        return Ok(remote.file.sync_all()?);
    }
    if let Some(owner) = args.owner {
        let count: usize = remote.ask(&Command::Revoke { owner })?;
        say!("Ended {count} reservations and sessions.");
        return Ok(remote.file.sync_all()?);
    }
    let (count, bookings): (usize, Vec<u64>) =
        remote.ask(&Command::Release { directions: args.directions.list() })?;
    for id in &bookings {
        say!("Removed booking {id}.");
    }
    ensure!(
        count + bookings.len() > 0,
        "{} has no such reservation; `cmfs status` lists them. To end a hold, use `cmfs hold --release`",
        show_path(&args.path)
    );
    Ok(remote.file.sync_all()?)
}
