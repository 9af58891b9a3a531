//! A thousand slow streams on a fast device.

use crate::Args;
use crate::host::{FileSystem, Loop, image, scratch, seconds, write_file};
use crate::idle_daemon;
use crate::load::{Claim, join, play_all};
use crate::report::{Table, quantile};
use anyhow::{Context, Result};
use cmfs::client::Reservation;
use std::fs::File;
use std::path::Path;
use std::time::Duration;

const STREAMS: u32 = 1000;
const RATE: u64 = 125_000;
const SPAN: Duration = Duration::from_secs(24);
const STAGGER: Duration = Duration::from_micros(5100);
const SAMPLE: Duration = Duration::from_secs(12);

/// Processor seconds of all threads of a process.
fn processor_time(pid: u32) -> Result<f64> {
    let thread_ns = |task: std::fs::DirEntry| {
        std::fs::read_to_string(task.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<f64>()
            .ok()
    };
    let times = std::fs::read_dir(format!("/proc/{pid}/task"))?.flatten().filter_map(thread_ns);
    Ok(times.reduce(|a, b| a + b).context("the kernel keeps no schedstat")? / 1e9)
}

/// The share of a core in % that a process takes, once all players have begun.
fn share_of_core(pid: u32) -> Result<f64> {
    std::thread::sleep(STAGGER * STREAMS + Duration::from_secs(2));
    let before = processor_time(pid)?;
    std::thread::sleep(SAMPLE);
    Ok(100.0 * (processor_time(pid)? - before) / SAMPLE.as_secs_f64())
}

fn without_work(dir: &Path) -> Result<[f64; 5]> {
    let daemon = idle_daemon::start(dir)?;
    std::thread::scope(|scope| {
        let players = scope.spawn(|| play_all(dir, STREAMS, RATE, Claim::Nothing, SPAN, STAGGER));
        let share = share_of_core(daemon.pid())?;
        Ok([f64::NAN, join(players)?, f64::NAN, share, f64::NAN])
    })
}

pub fn run(args: &Args) -> Result<()> {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let (scratch, fs) = (scratch()?, FileSystem::CMFS);
    let device = Loop::over(&image(scratch.path(), "6G")?)?;
    fs.make(&device.0)?;
    let mount = fs.mount(&device.0, scratch.path())?;
    (0..STREAMS).try_for_each(|number| write_file(&mount.dir.join(format!("film{number}")), 4))?;
    drop(mount);

    let mut table = Table::new([
        "Running",
        "Froze",
        "Missed deadlines",
        "Daemon's share of a core, %",
        "One more reserve call, ms",
    ]);
    for _ in 0..args.runs {
        let mount = fs.mount(&device.0, scratch.path())?;
        let figures = std::thread::scope(|scope| -> Result<[f64; 5]> {
            let players = scope
                .spawn(|| play_all(&mount.dir, STREAMS, RATE, Claim::Reservation, SPAN, STAGGER));
            let share = share_of_core(mount.pid())?;
            let running = mount.status()?["sessions"].as_array().map_or(0, Vec::len);
            let reserve = |_| {
                seconds(|| {
                    Ok(Reservation::reading(RATE).apply(File::open(mount.dir.join("film0"))?)?)
                })
            };
            let reserve_ms = 1e3 * quantile((0..9).map(reserve).collect::<Result<_>>()?, 0.5);
            Ok([
                running as f64,
                join(players)?,
                mount.figure("/missed_deadlines")?,
                share,
                reserve_ms,
            ])
        })?;
        table.add("cmfs", figures);
        drop(mount);
        table.add("FUSE daemon that does nothing", without_work(&scratch.path().join("idle"))?);
    }
    table.publish(&args.out.join("many.md"))
}
