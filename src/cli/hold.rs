//! `cmfs hold`.

use super::limits::parse_long_time;
use super::output::complain;
use super::when::{Tense, parse_in, show_when};
use crate::api::control::{Command, HoldChange};
use crate::api::remote::Remote;
use crate::api::reports::{HoldReport, PolicyReport};
use crate::base::{SECOND_NS, Timestamp, show_path, wall_time, zones};
use anyhow::{Result, anyhow, bail};
use std::collections::BTreeMap;
use std::{os::unix::fs::MetadataExt, path::Path, path::PathBuf};

#[derive(clap::Args)]
#[command(after_help = "`cmfs policy DIR --list` shows the holds under DIR.")]
pub struct Args {
    /// Files or directories; a directory is held with all that is in it
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// When the hold ends by itself, such as 2027-06-30 or +90d [default: when it is released]
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// End the hold
    #[arg(long, conflicts_with = "until")]
    release: bool,
}

pub fn describe(hold: &HoldReport) -> String {
    let until = hold.until_s.map_or("it is released".into(), show_when);
    format!("held {}until {until}", if hold.inherited { "with a directory above " } else { "" })
}

/// Says what the path's state is afterwards.
fn change_one(path: &Path, change: HoldChange) -> Result<(Remote, String)> {
    let remote = Remote::open(path)?;
    let was_held = remote.ask::<PolicyReport>(&Command::Policy)?.hold.is_some();
    let state = match (remote.ask::<Option<HoldReport>>(&Command::SetHold { change })?, change) {
        (Some(_), HoldChange::Release) => bail!(
            "{} is still held, because a directory above it is; `cmfs policy MOUNTPOINT --list` names that",
            show_path(path)
        ),
        (Some(hold), _) if path.is_dir() => {
            describe(&hold) + ". Nothing can be recorded or added there meanwhile"
        }
        (Some(hold), _) => describe(&hold),
        (None, _) if was_held => "released".into(),
        (None, _) => "had no hold of its own".into(),
    };
    Ok((remote, state))
}

fn parse_until(text: &str) -> Result<Timestamp, String> {
    let now = wall_time();
    let time_s = match text.trim().strip_prefix('+') {
        Some(span) => now as f64 / 1e9 + parse_long_time(span)?,
        None => parse_in(Tense::End, text, &zones::local()?, now / SECOND_NS, now / SECOND_NS)?
            .exact_s(),
    };
    Some((time_s * 1e9) as Timestamp)
        .filter(|&time| time < Timestamp::MAX)
        .ok_or("the latest is in the year 2262".into())
}

/// A path that fails does not keep the others from being held.
pub fn run(args: &Args) -> Result<u8> {
    let parse = |text: &String| parse_until(text).map_err(|cause| anyhow!("--until: {cause}"));
    let change = match args.release {
        true => HoldChange::Release,
        false => HoldChange::Until(args.until.as_ref().map(parse).transpose()?),
    };
    let (mut volumes, mut lines, mut has_failed) = (BTreeMap::new(), Vec::new(), false);
    for path in &args.paths {
        match change_one(path, change) {
            Ok((remote, state)) => {
                volumes.insert(remote.file.metadata()?.dev(), remote);
                lines.push(format!("{}: {state}", show_path(path)));
            }
            Err(error) => {
                complain(&format!("{error:#}"));
                has_failed = true;
            }
        }
    }
    volumes.values().try_for_each(|remote| remote.ask::<()>(&Command::Sync))?;
    lines.iter().for_each(|line| say!("{line}"));
    Ok(has_failed.into())
}
