//! `cmfs scrub`.

use super::output::{complain, json, progress};
use crate::api::control::{Command, ScrubOrder};
use crate::api::remote::Remote;
use crate::api::reports::{DamagedFile, ScrubReport};
use crate::base::{show_path, show_size, wall_time};
use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(100);
const DAMAGED: u8 = 3;
const INTERRUPTED: u8 = 4;

#[derive(clap::Args)]
#[command(after_help = "With --wait, the exit code is 0 if no damage was found, 3 if files are \
    damaged, and 4 if the scrub was paused or cancelled meanwhile.")]
pub struct Args {
    /// Any directory on the volume
    #[arg(required_unless_present = "all")]
    dir: Option<PathBuf>,
    /// Start one on every mounted volume where none is paused
    #[arg(long, conflicts_with_all = ["dir", "how", "json"])]
    all: bool,
    /// Show the progress until it ends, and name the damaged files
    #[arg(long, group = "how")]
    wait: bool,
    /// Stop until `cmfs scrub DIR` lets it go on
    #[arg(long, group = "how")]
    pause: bool,
    /// Let a paused one go on, as plain `cmfs scrub DIR` does
    #[arg(long, conflicts_with_all = ["pause", "cancel", "status", "all"])]
    resume: bool,
    /// Stop, and forget how far it has come
    #[arg(long, group = "how")]
    cancel: bool,
    /// Only show the progress, the last result and the damaged files
    #[arg(long, group = "how")]
    status: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn show_span(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        ..172_800.0 => format!("{:.0} h", seconds / 3600.0),
        _ => format!("{:.0} days", seconds / 86_400.0),
    }
}

fn count_damaged(files: u64) -> String {
    match files {
        0 => "no damage".into(),
        1 => "1 damaged file".into(),
        _ => format!("{files} damaged files"),
    }
}

fn estimate(report: &ScrubReport) -> String {
    report.remaining_s.map_or(String::new(), |time| format!(", about {} left", show_span(time)))
}

/// The lines about checksums and scrubs, without the names of damaged files.
pub fn summary(report: &ScrubReport) -> Vec<String> {
    let last = report.last.as_ref().map_or("none has ended yet".into(), |last| {
        let age = (wall_time() / 1_000_000_000).saturating_sub(last.ended_s).max(0);
        let (checked, found) = (show_size(last.checked_bytes), count_damaged(last.damaged_files));
        format!("the last one, {} ago, found {found} in {checked}", show_span(age as f64))
    });
    let present = match &report.state[..] {
        "running" | "paused" => {
            let whole = show_size(report.covered_bytes.max(report.checked_bytes));
            format!(
                "{} at {} of {whole}{}; ",
                report.state,
                show_size(report.checked_bytes),
                estimate(report)
            )
        }
        _ => String::new(),
    };
    let coverage = match report.uncovered_bytes {
        0 => "all data is covered".into(),
        bytes => format!("{} of data has none yet", show_size(bytes)),
    };
    let damage = count_damaged(report.damaged_files);
    vec![format!("Checksums {coverage}; {damage} known"), format!("Scrub     {present}{last}")]
}

pub fn damage_line(file: &DamagedFile) -> String {
    let name = file.path.clone().unwrap_or_else(|| format!("(inode {})", file.inode));
    format!("DAMAGED   {name}: {} of it", show_size(file.damaged_bytes))
}

fn await_end(remote: &Remote) -> Result<()> {
    let bar = progress("Scrubbing", 1);
    loop {
        let report: ScrubReport = remote.ask(&Command::ScrubProgress)?;
        if report.state != "running" {
            return Ok(());
        }
        ensure!(!report.stalled, "the device cannot be read; the scrub goes on when it is back");
        bar.set_length(
            (report.covered_bytes + report.uncovered_bytes).max(report.checked_bytes).max(1),
        );
        bar.set_position(report.checked_bytes);
        bar.set_message(format!("Scrubbing{}", estimate(&report)));
        std::thread::sleep(POLL);
    }
}

/// With all damaged files.
fn full_report(remote: &Remote) -> Result<ScrubReport> {
    let mut report: ScrubReport = remote.ask(&Command::ScrubProgress)?;
    while let Some(last) = report.damaged.last() {
        let more: Vec<DamagedFile> = remote.ask(&Command::DamagedFiles { from: last.inode + 1 })?;
        if more.is_empty() {
            break;
        }
        report.damaged.extend(more);
    }
    Ok(report)
}

fn start_unless_paused(dir: &Path) -> Result<()> {
    let remote = Remote::open(dir)?;
    let is_paused = remote.ask::<ScrubReport>(&Command::ScrubProgress)?.state == "paused";
    if !is_paused {
        remote.ask::<()>(&Command::Scrub { order: ScrubOrder::Start })?;
    }
    say!("{}: the scrub is {}", show_path(dir), if is_paused { "paused" } else { "running" });
    Ok(())
}

pub fn run(args: &Args) -> Result<u8> {
    let Some(dir) = &args.dir else {
        let dirs = crate::host::mounts::cmfs_mount_points();
        let failures = dirs.iter().filter_map(|dir| start_unless_paused(dir).err());
        return Ok(failures.map(|error| complain(&format!("{error:#}"))).count().min(1) as u8);
    };
    let remote = Remote::open(dir)?;
    let order = match args {
        Args { pause: true, .. } => ScrubOrder::Pause,
        Args { cancel: true, .. } => ScrubOrder::Cancel,
        _ => ScrubOrder::Start,
    };
    if !args.status {
        remote.ask::<()>(&Command::Scrub { order })?;
    }
    if args.wait {
        await_end(&remote)?;
    }
    let report = full_report(&remote)?;
    if args.json {
        json(&report)?;
    } else {
        summary(&report)
            .into_iter()
            .chain(report.damaged.iter().map(damage_line))
            .for_each(|line| say!("{line}"));
    }
    Ok(match () {
        () if !args.wait => 0,
        () if report.damaged_files > 0 => DAMAGED,
        () if report.state != "idle" || report.cancelled => INTERRUPTED,
        () => 0,
    })
}
