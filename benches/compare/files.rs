//! Two million preallocated 5 MB segments on a sparse image of 20 TB.

use crate::Args;
use crate::host::{FileSystem, Mount, image, scratch, seconds, sh, write_file};
use crate::load::{Claim, join, play};
use crate::report::Table;
use anyhow::{Context, Result};
use nix::fcntl::{FallocateFlags, fallocate};
use std::fs::File;
use std::ops::Range;
use std::time::{Duration, Instant};

const CAMERAS: usize = 8;
const COUNTS: [usize; 2] = [200_000, 2_000_000];

pub fn record(mount: &Mount, numbers: Range<usize>, one_directory: bool) -> Result<()> {
    let record_one = |camera: usize, numbers: Range<usize>| -> Result<()> {
        let dir = mount.dir.join(format!("camera{}", if one_directory { 0 } else { camera }));
        std::fs::create_dir_all(&dir)?;
        for number in numbers.skip(camera).step_by(CAMERAS) {
            let file = File::create(dir.join(format!("2026-01-01T{number:012}.mp4")))?;
            fallocate(&file, FallocateFlags::empty(), 0, 5_000_000)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let start = |camera: usize| {
            let numbers = numbers.clone();
            scope.spawn(move || record_one(camera, numbers))
        };
        (0..CAMERAS).map(start).collect::<Vec<_>>().into_iter().try_for_each(join)
    })
}

pub fn resident_bytes(mount: &Mount) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", mount.pid()))?;
    let kib = status.lines().find_map(|line| {
        line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok()
    });
    Ok(kib.context("no RssAnon")? * 1024.0)
}

/// Plays a stream while large attributes fill the log, until a whole checkpoint has passed.
/// Returns how often it was late.
fn late_in_checkpoint(mount: &Mount) -> Result<f64> {
    let goal = mount.figure("/space/checkpoints")? + 1.0;
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            while mount.figure("/space/checkpoints")? < goal {
                (0..200).try_for_each(|_| xattr::set(&mount.dir, "user.churn", &[1; 60_000]))?;
            }
            Ok(())
        });
        let mut froze = 0.0;
        while !churn.is_finished() {
            froze += f64::from(play(
                &mount.dir.join("film"),
                12_500_000,
                Claim::Reservation,
                Duration::from_secs(4),
            )?);
        }
        join(churn)?;
        Ok(froze + mount.figure("/missed_deadlines")?)
    })
}

/// Adds files up to `count`. Returns how many a second, and the memory for each afterwards.
fn grow(mount: &Mount, made: usize, count: usize, one_directory: bool) -> Result<[f64; 2]> {
    let time = seconds(|| record(mount, made..count, one_directory))?;
    Ok([(count - made) as f64 / time, resident_bytes(mount)? / count as f64])
}

pub fn run(args: &Args) -> Result<()> {
    let fs = FileSystem::CMFS;
    let mut empty = Table::new(["mkfs, s", "Mount, s"]);
    let mut making = Table::new(["Create, files/s", "Memory, bytes a file"]);
    let mut table =
        Table::new(["Memory, bytes a file", "Mount, s", "fsck -f, s", "Late in a checkpoint"]);
    for (layout, one_directory) in [("8 directories", false), ("1 directory", true)] {
        let scratch = scratch()?;
        let (image, mut made) = (image(scratch.path(), "20TB")?, 0);
        let mount = || fs.mount(&image, scratch.path());
        let timed_mount = || {
            let began = Instant::now();
            mount().map(|mounted| (mounted, began.elapsed().as_secs_f64()))
        };
        for _ in 0..args.runs {
            empty.add("20 TB, empty", [seconds(|| fs.make(&image))?, timed_mount()?.1]);
        }
        write_file(&mount()?.dir.join("film"), 64)?;
        for count in COUNTS {
            let name = format!("{count} files, {layout}");
            making.add(&name, grow(&mount()?, made, count, one_directory)?);
            made = count;
            for _ in 0..args.runs {
                let (mounted, mount_s) = timed_mount()?;
                let (memory, late) =
                    (resident_bytes(&mounted)? / count as f64, late_in_checkpoint(&mounted)?);
                drop(mounted);
                let fsck_s = seconds(|| sh(&format!("$CMFS fsck -n -f {image}")))?;
                table.add(&name, [memory, mount_s, fsck_s, late]);
            }
        }
    }
    empty.publish(&args.out.join("empty.md"))?;
    making.publish(&args.out.join("making.md"))?;
    table.publish(&args.out.join("files.md"))
}
