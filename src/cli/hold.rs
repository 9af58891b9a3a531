//! `cmfs hold`.

use super::output::complain;
use super::when::{Tense, parse_in, show_when};
use crate::api::control::{Command, HoldChange};
use crate::api::remote::Remote;
use crate::api::reports::HoldReport;
use crate::base::{SECOND_NS, show_path, wall_time, zones};
use anyhow::{Context, Result, anyhow, bail};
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

fn change_one(path: &Path, change: HoldChange) -> Result<(Remote, String)> {
    let remote = Remote::open(path)?;
    match (remote.ask::<Option<HoldReport>>(&Command::SetHold { change })?, change) {
        (Some(_), HoldChange::Release) => {
            bail!(
                "{} is still held, with a directory above one of its names; release that",
                show_path(path)
            )
        }
        (hold, _) => Ok((remote, hold.as_ref().map_or("not held".into(), describe))),
    }
}

/// A path that fails does not keep the others from being held.
pub fn run(args: &Args) -> Result<u8> {
    let now_s = wall_time() / SECOND_NS;
    let parse = |text: &String| {
        let zone = zones::local().map_err(|cause| anyhow!(cause))?;
        let when = parse_in(Tense::End, text, &zone, now_s, now_s)
            .map_err(|cause| anyhow!("--until: {cause}"))?;
        when.time_s.checked_mul(SECOND_NS).context("--until: the latest is in the year 2262")
    };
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
