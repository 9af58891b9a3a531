//! `cmfs reserve` and `cmfs release`.

use super::output::complain;
use super::remote::Remote;
use crate::api::control::Command;
use crate::base::{parse_rate, parse_time, show_path, show_rate};
use crate::format::{MAX_CUSHION_MS, MAX_RATE, MAX_STREAMS, MAX_TOLERANCE, Standing};
use anyhow::{Result, ensure};
use nix::unistd::User;
use std::path::PathBuf;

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
pub struct Directions {
    #[arg(long)]
    read: bool,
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
}

#[derive(clap::Args)]
pub struct ReleaseArgs {
    path: PathBuf,
    #[command(flatten)]
    directions: Directions,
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

impl Terms {
    pub fn standing(&self, user: Option<u32>) -> Result<Standing> {
        let cushion_ms = self.burst.map_or(0, |burst| ((burst * 1e3) as u32).max(1));
        let Rate { bytes_s: rate, has_unit } = self.rate;
        if !has_unit && rate < LEAST_LIKELY_BYTES_S {
            let (shown, likely) =
                (show_rate(rate as f64), if rate < 100 { "Mbit" } else { "kbit" });
            complain(&format!(
                "warning: --rate {rate} means bytes per second, which is only {shown}. Did you mean {rate}{likely}?"
            ));
        }
        ensure!(rate <= MAX_RATE, "the rate must be at most 100 GB/s");
        ensure!(cushion_ms <= MAX_CUSHION_MS, "the burst must be at most 10 minutes");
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

pub fn run(args: &Args) -> Result<()> {
    let (terms, writes, remote) =
        (args.terms.standing(args.user)?, args.directions.write, Remote::open(&args.path)?);
    remote.ask::<()>(&Command::Reserve { writes, terms, for_caller: false })?;
    remote.file.sync_all()?;
    let direction = if writes { "writing" } else { "reading" };
    let (rate, name) = (show_rate(terms.rate as f64), show_path(&args.path));
    say!("Reserved {} x {rate} for {direction} {name}.", terms.streams);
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
