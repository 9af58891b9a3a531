//! `cmfs policy`.

use super::output::json;
use super::remote::Remote;
use crate::api::control::{Command, DeviceList, PolicyReport};
use crate::base::show_path;
use crate::format::{Policy, Striping, policy::MAX_COPIES};
use anyhow::{Result, ensure};
use std::{path::PathBuf, time::Duration};

const POLL: Duration = Duration::from_millis(200);

/// The parts of a policy, as mkfs and plan take them too.
#[derive(clap::Args)]
pub struct Choice {
    /// How many disks hold each byte: 1 to 3
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    pub copies: Option<u8>,
    /// whole (a file on one disk), interleave (on all in turn), or stripe=DISKS (so many share each read)
    #[arg(long)]
    pub layout: Option<Striping>,
}

#[derive(clap::Args)]
pub struct Args {
    /// A directory or a file
    path: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Follow the directory above again
    #[arg(long, conflicts_with_all = ["copies", "layout"])]
    inherit: bool,
    /// Return only when the existing data has moved
    #[arg(long)]
    wait: bool,
    #[arg(long)]
    json: bool,
}

impl Choice {
    /// With the defaults for what is not given, if so many disks are enough.
    pub fn for_disks(&self, disks: usize) -> Result<Policy> {
        let policy =
            Policy { copies: self.copies.unwrap_or(1), layout: self.layout.unwrap_or_default() };
        let least = policy.least_disks();
        ensure!(
            least <= disks,
            "too few disks: the policy \"{policy}\" needs {least}, and there {}",
            if disks == 1 { "is 1".into() } else { format!("are {disks}") }
        );
        Ok(policy)
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (remote, Choice { copies, layout }) = (Remote::open(&args.path)?, &args.choice);
    if args.inherit || copies.is_some() || layout.is_some() {
        remote.ask::<()>(&Command::SetPolicy { copies: *copies, layout: *layout })?;
    }
    let mut settled = 0;
    while args.wait && settled < 5 {
        std::thread::sleep(POLL);
        let DeviceList { redundancy, writable, .. } = remote.ask(&Command::Devices)?;
        ensure!(writable, "the volume cannot be written to; the data moves when it can");
        ensure!(
            !redundancy.stuck || redundancy.rebuild_bytes > 0,
            "no disk has room for the rest; the data moves when one has"
        );
        ensure!(
            !redundancy.degraded
                || redundancy.moving
                || redundancy.rebuild_bytes > 0
                || settled < 4,
            "a disk is missing, so some data still lacks a copy; `cmfs device list` says which"
        );
        settled = if redundancy.moving || redundancy.rebuild_bytes > 0 { 0 } else { settled + 1 };
    }
    let report: PolicyReport = remote.ask(&Command::Policy)?;
    if args.json {
        return json(&report);
    }
    let policy = Policy { copies: report.copies, layout: report.layout };
    say!(
        "{}: {policy}{}",
        show_path(&args.path),
        if report.inherited { " (inherited)" } else { "" }
    );
    if report.moving {
        say!("Existing files move in the streams' slack; `cmfs status` shows when they have.");
    }
    Ok(())
}
