//! cmfs beside other file systems. docs/performance.md has the method and the figures.

mod ahead;
mod ceph;
mod commands;
mod disks;
mod drive;
mod edit;
mod fast;
mod files;
mod flash;
mod fragments;
mod host;
mod idle_daemon;
mod limits;
mod load;
mod many;
mod plain;
mod playback;
mod programs;
mod report;
mod streams;
mod sums;
mod sync;
mod viewers;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Streams beside bulk I/O on a hard disk: cmfs, ext4 and XFS
    Streams,
    /// How soon one more stream starts, and a seek resumes
    Start,
    /// Small writes with fsync on a hard disk, idle and beside streams: cmfs and ext4
    Sync,
    /// mpv, ffmpeg, nginx and Samba on a hard disk with a full schedule, and viewers who seek and resume: cmfs and ext4
    Programs,
    /// Streams on four hard disks, also while one is silent: cmfs, btrfs and mergerfs
    Disks,
    /// Copies and reads with no reservation, on one hard disk and on a mirror: cmfs, ext4, XFS and btrfs
    Plain,
    /// The commands that users wait for, on a small and a large volume
    Commands,
    /// The replacement of one disk of an idle mirror
    Rebuild,
    /// Flash beside a hard disk: starts while that sleeps, and recordings that pass through
    Flash,
    /// The admission of 10,000 bookings
    Bookings,
    /// Fast-forward, rewind and an edit list on a hard disk with a full schedule
    Winding,
    /// Throughput and small files on a fast device, beside other FUSE file systems
    Fast,
    /// A thousand streams on a fast device
    Many,
    /// Cut and paste in a small and a large file
    Edit,
    /// Reserved reads beside long calls on a file of 2^19 extents
    Fragments,
    /// Memory, mount and fsck with two million files
    Files,
    /// What limits cost with a million files
    Limits,
    /// The export of an hour of segments
    Export,
    /// What checksums cost on a fast device. CMFS_BASELINE names another cmfs to compare with
    Sums,
    /// The memory of 20,000 written files and their checksums
    SumMemory,
    /// A scrub of an idle hard disk
    Scrub,
    /// Streams on a Ceph cluster in which an OSD fails. scripts/ceph installs what it needs
    Ceph,
}

#[derive(Parser)]
#[command(name = "scripts/bench")]
pub struct Args {
    /// [default: all but ceph]
    parts: Vec<Part>,
    /// Each figure is the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// How long each run of `programs` plays
    #[arg(long, default_value_t = 120, value_parser = clap::value_parser!(u16).range(8..=600))]
    seconds: u16,
    /// A real disk for `streams`, `start`, `sync` and `programs`, instead of the simulated one. ALL ITS DATA IS ERASED
    #[arg(long)]
    device: Option<String>,
    /// Where the tables and plots go
    #[arg(long, default_value = "target/bench")]
    out: PathBuf,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
    /// Be the FUSE daemon that does nothing, on this directory
    #[arg(long, hide = true)]
    idle_daemon: Option<PathBuf>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(dir) = &args.idle_daemon {
        return idle_daemon::serve(dir);
    }
    // `cargo test --all-targets` runs this without --bench.
    if !args.bench {
        return Ok(());
    }
    ensure!(
        nix::unistd::geteuid().is_root(),
        "the benchmark mounts, and needs root; use scripts/bench"
    );
    if let Some(device) = &args.device {
        eprintln!("ALL DATA ON {device} WILL BE ERASED. Type its name again to go on:");
        ensure!(
            std::io::stdin().lines().next().transpose()?.is_some_and(|line| line.trim() == device),
            "nothing was changed"
        );
    }
    std::fs::create_dir_all(&args.out)?;
    host::catch_interrupts()?;
    let usual = Vec::from_iter(Part::value_variants().iter().copied().filter(|&p| p != Part::Ceph));
    for part in if args.parts.is_empty() { &usual } else { &args.parts } {
        match part {
            Part::Ceph => ceph::run(&args),
            Part::Streams => streams::run(&args),
            Part::Start => streams::start_and_seek(&args),
            Part::Sync => sync::run(&args),
            Part::Programs => programs::run(&args).and_then(|()| viewers::run(&args)),
            Part::Disks => disks::run(&args),
            Part::Plain => plain::run(&args),
            Part::Commands => commands::run(&args),
            Part::Rebuild => disks::run_rebuild(&args),
            Part::Flash => flash::run(&args),
            Part::Bookings => ahead::run_bookings(&args),
            Part::Winding => ahead::run_winding(&args),
            Part::Fast => fast::run(&args),
            Part::Many => many::run(&args),
            Part::Edit => edit::run(&args),
            Part::Fragments => fragments::run(&args),
            Part::Files => files::run(&args),
            Part::Limits => limits::costs(&args),
            Part::Export => limits::exports(&args),
            Part::Sums => sums::run(&args),
            Part::SumMemory => sums::run_memory(&args),
            Part::Scrub => sums::run_scrub(&args),
        }?;
    }
    Ok(())
}
