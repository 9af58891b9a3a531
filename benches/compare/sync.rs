//! Small writes that are each synced, on a hard disk.

use crate::Args;
use crate::host::{FileSystem, seconds};
use crate::load::{Claim, beside_load, join, play_all};
use crate::report::{Table, quantile};
use crate::streams::{DISK_SIZE, Disk, RATE, SPAN, STAGGER, name};
use anyhow::Result;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

const BLOCK: [u8; 4096] = [1; 4096];
const IDLE_SPAN: Duration = Duration::from_secs(3);
const PLAYERS: u32 = 16;

/// The ms that each write takes with its `fsync`, for `span`. `offset` places the write of that number.
/// The pauses are random, so that the calls meet the platter at any angle.
fn synced_writes(
    dir: &Path,
    span: Duration,
    pause_ms: u64,
    offset: fn(u64) -> u64,
) -> Result<Vec<f64>> {
    let (file, began) = (File::create(dir.join("synced"))?, Instant::now());
    let write = |number: u64| {
        std::thread::sleep(Duration::from_micros(fastrand::u64(..2000 * pause_ms)));
        let time = seconds(|| {
            Ok(file.write_all_at(&BLOCK, offset(number)).and_then(|()| file.sync_all())?)
        });
        time.map(|time| 1e3 * time)
    };
    (0..).take_while(|_| began.elapsed() < span).map(write).collect()
}

fn appending(number: u64) -> u64 {
    number * BLOCK.len() as u64
}

pub fn run(args: &Args) -> Result<()> {
    let disk = Disk::new(args, DISK_SIZE)?;
    let mut table = Table::new([
        "Append, ms",
        "Overwrite, ms",
        "Append beside streams: p95, ms",
        "Streams that froze",
    ]);
    for (fs, claim) in [(FileSystem::CMFS, Claim::Reservation), (FileSystem::EXT4, Claim::Priority)]
    {
        for is_filled in [false, true] {
            if is_filled { disk.prepare(fs) } else { disk.format(fs) }?;
            for _ in 0..args.runs {
                let mount = disk.mount(fs, claim)?;
                let idle = |offset| {
                    synced_writes(&mount.dir, IDLE_SPAN, 10, offset)
                        .map(|times| quantile(times, 0.5))
                };
                let (append, overwrite) = (idle(appending)?, idle(|_| 0)?);
                let (busy, froze) = if is_filled {
                    beside_streams(&mount.dir, claim)?
                } else {
                    (f64::NAN, f64::NAN)
                };
                let state = if is_filled { "three quarters full" } else { "empty" };
                table.add(
                    &format!("{}, {state}", name(fs, claim)),
                    [append, overwrite, busy, froze],
                );
            }
        }
    }
    table.publish(&args.out.join("sync.md"))
}

/// The 95th percentile in ms, and how many players froze.
fn beside_streams(dir: &Path, claim: Claim) -> Result<(f64, f64)> {
    let work = || {
        std::thread::scope(|scope| {
            let writes = scope.spawn(|| synced_writes(dir, SPAN, 100, appending));
            let froze = play_all(dir, PLAYERS, RATE, claim, SPAN, STAGGER)?;
            Ok((quantile(join(writes)?, 0.95), froze))
        })
    };
    Ok(beside_load(dir, SPAN, work)?.0)
}
