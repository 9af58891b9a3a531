//! Flash beside a hard disk: starts while that sleeps, what wakes it, and recordings that pass through.

use crate::Args;
use crate::drive::{Drive, Silence};
use crate::host::{MIB, Mount, sh};
use crate::load::{join, make_small_files};
use crate::playback::audience;
use crate::report::Table;
use anyhow::{Result, ensure};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

const PLAYERS: usize = 8;
const RATE: u64 = 3_125_000;
const SPAN: Duration = Duration::from_secs(25);
const SPIN_UP: Duration = Duration::from_secs(8);
/// A volume returns its empty regions soon after a mount, which every disk's labels must say.
const AFTER_MOUNT: Duration = Duration::from_secs(25);
const FLASH_MIB: usize = 256;
const CAMERAS: u64 = 16;
const CAMERA_RATE: usize = 1_000_000;
const SEGMENT_TICKS: u32 = 100;
const TICK: Duration = Duration::from_millis(100);
/// A camera's own buffer.
const CUSHION: Duration = Duration::from_millis(500);

fn mount(drives: &[Drive]) -> Result<Mount> {
    Mount::volume(
        &Vec::from_iter(drives.iter().map(|drive| &drive.timed.0[..])),
        drives[0].scratch.path(),
    )
}

fn make(drives: &[Drive]) -> Result<Mount> {
    let flash: String =
        drives[1..].iter().map(|drive| format!(" --flash {}", drive.timed.0)).collect();
    sh(&format!("$CMFS mkfs -q --force{flash} {}", drives[0].timed.0))?;
    mount(drives)
}

/// How long the first half second took to come, and whether the picture froze after that.
fn play(path: &Path) -> Result<(f64, bool)> {
    let (asked, file) = (Instant::now(), File::open(path)?);
    let started = std::cell::OnceCell::new();
    let froze = audience::play(&file, RATE, |elapsed| {
        started.get_or_init(|| asked.elapsed());
        elapsed < SPAN
    })?;
    Ok((started.get().map_or(f64::NAN, Duration::as_secs_f64), froze))
}

/// The disk answers its next request only after a spin-up.
fn play_from_sleep(disk: &Drive, dir: &Path) -> Result<[f64; 2]> {
    let asleep = Silence::of(disk)?;
    thread::scope(|scope| {
        let players =
            Vec::from_iter((0..PLAYERS).map(|number| {
                scope.spawn(move || play(&dir.join(format!("films/{number} a.ts"))))
            }));
        while !disk.has_request()? && !players.iter().all(|player| player.is_finished()) {
            thread::sleep(Duration::from_millis(10));
        }
        thread::sleep(SPIN_UP);
        drop(asleep);
        let outcomes = players.into_iter().map(join).collect::<Result<Vec<_>>>()?;
        Ok([
            1e3 * outcomes.iter().map(|outcome| outcome.0).fold(0.0, f64::max),
            outcomes.iter().filter(|outcome| outcome.1).count() as f64,
        ])
    })
}

fn sleeping(args: &Args, table: &mut Table<3>, name: &str, drives: &[Drive]) -> Result<()> {
    let volume = make(drives)?;
    let (dir, source) =
        (volume.dir.display(), drives[0].scratch.path().join("film.ts").display().to_string());
    sh(&format!(
        "ffmpeg -v error -y -f lavfi -i testsrc2=s=640x360:d=30 -c:v mpeg2video -b:v 25M -minrate 25M -maxrate 25M -bufsize 4M {source}
         mkdir {dir}/films; for n in $(seq 0 {}); do cp {source} \"{dir}/films/$n a.ts\"; done
         for kind in mp4 mkv; do ffmpeg -v error -i {source} -c copy {dir}/films/other.$kind; done
         $CMFS reserve {dir}/films --read --rate {RATE}B/s --streams {PLAYERS}",
        PLAYERS - 1
    ))?;
    make_small_files(&volume.dir)?;
    sh(&format!("sync {dir}; sleep 2; $CMFS policy --wait {dir}"))?;
    drop(volume);
    for _ in 0..args.runs {
        let volume = mount(drives)?;
        thread::sleep(AFTER_MOUNT);
        let before = drives[0].requests()?;
        sh(&format!(
            "cd {}; ls -lR; cat small*; for film in films/*; do ffprobe -v error -show_format \"$film\"; done; sleep 65",
            volume.dir.display()
        ))?;
        let requests = drives[0].requests()? - before;
        drop(volume);
        let volume = mount(drives)?;
        thread::sleep(SPIN_UP);
        let [start, froze] = play_from_sleep(&drives[0], &volume.dir)?;
        table.add(name, [start, froze, requests as f64]);
    }
    Ok(())
}

fn segment(camera: u64, number: u64) -> Vec<u8> {
    let mut bytes = vec![0; CAMERA_RATE / 10 * SEGMENT_TICKS as usize];
    fastrand::Rng::with_seed(camera << 32 | number).fill(&mut bytes);
    bytes
}

/// Takes each segment a tick at a time, from when `began` says. Returns how many ticks were late.
fn in_ticks(
    began: Instant,
    segments: impl Iterator<Item = (u64, u64)>,
    mut each: impl FnMut((u64, u64), usize, &[u8]) -> Result<()>,
) -> Result<f64> {
    let (mut due, mut late_ticks) = (began, 0.0);
    for (camera, number) in segments {
        for (index, chunk) in segment(camera, number).chunks(CAMERA_RATE / 10).enumerate() {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            each((camera, number), index, chunk)?;
            let late = due.elapsed().saturating_sub(CUSHION);
            (late_ticks, due) = (late_ticks + f64::from(!late.is_zero()), due + TICK + late);
        }
    }
    Ok(late_ticks)
}

/// The late ticks of the cameras and of the players, and what went to flash in times its size.
fn record(drives: &[Drive]) -> Result<[f64; 3]> {
    let volume = make(drives)?;
    let (dir, began) = (volume.dir.display(), Instant::now() + Duration::from_secs(2));
    sh(&format!(
        "$CMFS policy {dir} --tier flash --age 2d; $CMFS reserve {dir} --write --rate {CAMERA_RATE}B/s --streams {CAMERAS}; $CMFS reserve {dir} --read --rate {CAMERA_RATE}B/s --streams 4"
    ))?;
    let (count, before) = (
        (10 * FLASH_MIB * MIB).div_ceil(CAMERAS as usize * segment(0, 0).len()) as u64,
        drives[1].written_bytes()?,
    );
    let path =
        &|(camera, number): (u64, u64)| volume.dir.join(format!("camera{camera} {number:04}.ts"));
    let late = thread::scope(|scope| {
        let camera = |camera: u64| {
            let mut file = None;
            scope.spawn(move || {
                in_ticks(
                    began + TICK * camera as u32,
                    (0..count).map(|number| (camera, number)),
                    |which, index, chunk| {
                        let file = if index == 0 {
                            file.insert(File::create(path(which))?)
                        } else {
                            file.as_mut().expect("a segment begins with its first tick")
                        };
                        Ok(file.write_all(chunk)?)
                    },
                )
            })
        };
        // Two follow their cameras closely, and two begin so late that they read from the disk.
        let player = |(camera, behind): (u64, u64)| {
            let (mut file, mut found) = (None, vec![0; CAMERA_RATE / 10]);
            scope.spawn(move || {
                in_ticks(
                    began + TICK * (SEGMENT_TICKS * behind as u32 + 20),
                    (0..count - behind).map(|number| (camera, number)),
                    |which, index, chunk| {
                        let file = if index == 0 {
                            file.insert(File::open(path(which))?)
                        } else {
                            file.as_mut().expect("a segment begins with its first tick")
                        };
                        file.read_exact_at(&mut found, (index * chunk.len()) as u64)?;
                        ensure!(found == chunk, "{} has wrong bytes", path(which).display());
                        Ok(())
                    },
                )
            })
        };
        let groups = [
            Vec::from_iter((0..CAMERAS).map(camera)),
            [(0, 1), (1, 1), (2, 5), (3, 5)].map(player).into(),
        ];
        groups.map(|group| group.into_iter().map(join).sum::<Result<f64>>())
    });
    let passed =
        (drives[1].written_bytes()? - before) as f64 - volume.figure("/flash/written_bytes")?;
    for which in (0..CAMERAS).flat_map(|camera| (0..count).map(move |number| (camera, number))) {
        let mut found = Vec::new();
        File::open(path(which))?.read_to_end(&mut found)?;
        ensure!(found == segment(which.0, which.1), "{} has wrong bytes", path(which).display());
    }
    let [cameras, players] = late;
    Ok([cameras?, players?, passed / (FLASH_MIB * MIB) as f64])
}

pub fn run(args: &Args) -> Result<()> {
    let drives = [Drive::new("5400rpm", "4G")?, Drive::new("ssd", "1G")?];
    let mut table =
        Table::new(["Longest start, ms", "Players that froze", "Disk requests of a scan"]);
    sleeping(args, &mut table, "The disk alone", &drives[..1])?;
    sleeping(args, &mut table, "With flash", &drives)?;
    table.publish(&args.out.join("sleeping.md"))?;

    let [disk, _] = drives;
    let drives = [disk, Drive::new("ssd", &format!("{FLASH_MIB}M"))?];
    let mut table = Table::new(["Late writes", "Late reads", "Written to flash, times its size"]);
    (0..args.runs).try_for_each(|_| {
        record(&drives).map(|figures| table.add("16 cameras, 4 players", figures))
    })?;
    table.publish(&args.out.join("recording.md"))
}
