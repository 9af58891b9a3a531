//! `cmfs demo`: players beside greedy copies on a simulated hard disk, without and with reservations.

use super::output::{progress, table};
use crate::api::client::Reservation;
use crate::base::{GIB, MIB};
use crate::device::Mechanics;
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{os::unix::process::CommandExt, sync::Arc};

const DISK: &str = "7200rpm";
const PLAYERS: u64 = 20;
const COPIES: u64 = 8;
const RATE: u64 = 3_125_000;
const TICK: Duration = Duration::from_millis(100);
const TICKS: u32 = 100;
/// A player's own buffer.
const CUSHION_TICKS: u32 = 5;
const FILE_BYTES: u64 = 34 * MIB;

#[derive(clap::Args)]
pub struct Args {
    /// Where the temporary image goes; it takes about 1.2 GB [default: the temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
}

/// A daemon of this demo's own. It is stopped, and so unmounted, when this is dropped.
struct Mount(Child);

impl Mount {
    fn start(image: &Path, dir: &Path, options: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.process_group(0).args(["mount", "--foreground", "-o", options]).args([image, dir]);
        let mut mount = Self(command.spawn()?);
        while crate::host::mounts::mount_point_of(image).is_none() {
            let is_running = mount.0.try_wait()?.is_none();
            ensure!(
                is_running,
                "the demo needs FUSE: run it as root, or install the package fuse3"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(mount)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            let pid = nix::unistd::Pid::from_raw(self.0.id() as i32);
            let _ = nix::sys::signal::kill(pid, nix::sys::signal::SIGTERM);
            let _ = self.0.wait();
        }
    }
}

/// Returns how often, and for how long in all, the picture would have frozen.
fn play(path: &Path, reserves: bool, stop: &AtomicBool) -> Result<(u32, Duration)> {
    let (mut file, mut chunk) = (File::open(path)?, vec![0; RATE as usize / 10]);
    if reserves {
        Reservation::reading(RATE).apply(&file)?;
    }
    (0..CUSHION_TICKS).try_for_each(|_| file.read_exact(&mut chunk))?;
    let (began, mut glitches, mut frozen) = (Instant::now(), 0, Duration::ZERO);
    let mut due = began;
    while due < began + TICK * TICKS && !stop.load(Relaxed) {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        file.read_exact(&mut chunk)?;
        let late = due.elapsed().saturating_sub(TICK * CUSHION_TICKS);
        (glitches, frozen, due) =
            (glitches + u32::from(!late.is_zero()), frozen + late, due + TICK + late);
    }
    Ok((glitches, frozen))
}

fn copy(dir: &Path, number: u64, copied: &AtomicU64, done: &AtomicBool) -> Result<()> {
    let mut chunk = vec![0; MIB as usize];
    while !done.load(Relaxed) {
        let mut from = File::open(dir.join(format!("{}", PLAYERS + number)))?;
        let mut to = File::create(dir.join(format!("copy{number}")))?;
        while let (len @ 1.., false) = (from.read(&mut chunk)?, done.load(Relaxed)) {
            to.write_all(&chunk[..len])?;
            copied.fetch_add(len as u64, Relaxed);
        }
        to.sync_data()?;
    }
    Ok(())
}

fn contend(dir: &Path, reserves: bool, stop: &AtomicBool) -> Result<[String; 5]> {
    let (copied, done, began) = (&AtomicU64::new(0), &AtomicBool::new(false), Instant::now());
    let (played, bytes_s) = std::thread::scope(|scope| -> Result<_> {
        let copies: Vec<_> = (0..COPIES)
            .map(|number| scope.spawn(move || copy(dir, number, copied, done)))
            .collect();
        let players: Vec<_> = (0..PLAYERS)
            .map(|n| scope.spawn(move || play(&dir.join(n.to_string()), reserves, stop)))
            .collect();
        let joined = players.into_iter().map(|player| player.join().ok());
        let played: Vec<Result<_>> = joined.map(|one| one.context("a player failed")?).collect();
        let bytes_s = copied.load(Relaxed) as f64 / began.elapsed().as_secs_f64();
        done.store(true, Relaxed);
        copies.into_iter().try_for_each(|copy| copy.join().ok().context("a copy failed")?)?;
        Ok((played.into_iter().collect::<Result<Vec<_>>>()?, bytes_s))
    })?;
    ensure!(!stop.load(Relaxed), "interrupted");
    Ok([
        if reserves { "reserved" } else { "unreserved" }.into(),
        format!("{} of {PLAYERS}", played.iter().filter(|player| player.0 > 0).count()),
        played.iter().map(|player| player.0).sum::<u32>().to_string(),
        format!("{:.1} s", played.iter().map(|player| player.1).sum::<Duration>().as_secs_f64()),
        format!("{:.0} MB/s", bytes_s / 1e6),
    ])
}

pub fn run(args: &Args) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in
        [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM, signal_hook::consts::SIGHUP]
    {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let scratch = tempfile::Builder::new()
        .prefix("cmfs-demo")
        .tempdir_in(args.dir.clone().unwrap_or_else(std::env::temp_dir))?;
    let (image, dir) = (scratch.path().join("disk.img"), scratch.path().join("mnt"));
    fs::create_dir(&dir)?;
    say!(
        "{PLAYERS} players at 25 Mbit/s and {COPIES} greedy copies share a simulated 7200 rpm disk, on a real mount."
    );
    let timing = Mechanics::named(DISK).ok();
    super::mkfs::run(&super::mkfs::Args {
        preparation: super::mkfs::Preparation {
            scan: false,
            force: false,
            size: Some(4 * GIB),
            timing,
        },
        policy: super::policy::Choice { copies: None, layout: None },
        label: None,
        cluster_size: None,
        flash: Vec::new(),
        quiet: true,
        devices: vec![image.clone()],
    })?;

    let (filling, bar) =
        (Mount::start(&image, &dir, "")?, progress("Writing the films", PLAYERS + COPIES));
    let film = vec![0x47; FILE_BYTES as usize];
    for number in bar.wrap_iter(0..PLAYERS + COPIES) {
        ensure!(!stop.load(Relaxed), "interrupted");
        let mut file = File::create(dir.join(number.to_string()))?;
        file.write_all(&film)
            .and_then(|()| file.sync_all())
            .context("cannot fill the image; try --dir")?;
    }
    drop((bar, filling));

    let _mount = Mount::start(&image, &dir, &format!("simulate={DISK}"))?;
    say!("Playing for 10 s with plain read()...");
    let unreserved = contend(&dir, false, &stop)?;
    say!("Playing again, after one reserve ioctl for each player...\n");
    let reserved = contend(&dir, true, &stop)?;
    table(["", " PLAYERS HIT", " GLITCHES", " FROZEN FOR", " COPIES"], [unreserved, reserved]);
    Ok(())
}
