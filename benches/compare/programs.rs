//! Real programs on a hard disk whose schedule is full.

use crate::Args;
use crate::host::{FileSystem, MIB, Mount, sh};
use crate::load::{BULK_MIB, BULK_READERS, Claim, beside_load, make_small_files, raise_priority};
use crate::playback::audience::{self, Audience, FILMS, beside_players, film_mib};
use crate::playback::catalog::{PROGRAMS, Program};
use crate::playback::servers::Servers;
use crate::playback::{Outcome, run_programs};
use crate::report::Table;
use crate::streams::{Disk, name};
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

/// How many contents are written before their zeros are taken out of memory.
const BATCH: usize = 6;

enum Content {
    Zeros { name: String, mib: usize },
    Media(&'static Program),
}

impl Content {
    fn write(&self, dir: &Path, span: Duration) -> Result<()> {
        match self {
            Self::Zeros { name, mib } => {
                let (mut file, chunk) = (File::create(dir.join(name))?, vec![0; MIB]);
                Ok((0..*mib).try_for_each(|_| file.write_all(&chunk))?)
            }
            Self::Media(program) => {
                sh(&format!("cd {}; {}", dir.display(), program.make_media(span))).map(drop)
            }
        }
    }
}

/// The films and a quarter more hold the programs' media too. The rest is for the bulk files.
fn disk_size(span: Duration) -> String {
    format!("{}M", FILMS * film_mib(span) * 5 / 4 + 3072)
}

/// Everything is written in a shuffled order, so that it lies all over the disk. The films would
/// not fit in memory, so they are zeros: a file system stores those like any data, but the image
/// need not.
fn prepare(disk: &Disk, fs: FileSystem, span: Duration) -> Result<()> {
    let zeros = |stem: &'static str, count, mib| {
        (0..count).map(move |number| Content::Zeros { name: format!("{stem}{number}"), mib })
    };
    let mut contents: Vec<_> = zeros("film", FILMS, film_mib(span))
        .chain(zeros("bulk", BULK_READERS, BULK_MIB))
        .chain(PROGRAMS.iter().map(Content::Media))
        .collect();
    fastrand::Rng::with_seed(2).shuffle(&mut contents);
    disk.format(fs)?;
    for batch in contents.chunks(BATCH) {
        disk.fill(fs, |dir| batch.iter().try_for_each(|content| content.write(dir, span)))?;
        disk.forget_zeros()?;
    }
    disk.fill(fs, make_small_files)
}

/// The machine's processor time so far, in ticks: idle, and in all.
fn processor_ticks() -> Result<[f64; 2]> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<_, _>>()?;
    let idle = ticks.get(3..5).context("/proc/stat is too short")?;
    Ok([idle.iter().sum(), ticks.iter().sum()])
}

struct Run {
    outcomes: Vec<Outcome>,
    audience: Audience,
    bulk_mb_s: f64,
    processor_share: f64,
    sleeper_delay: Duration,
}

fn measure(mount: &Mount, claim: Claim, most_players: usize, span: Duration) -> Result<Run> {
    let scratch = mount.dir.parent().context("the mount has no parent")?;
    let reserves = claim == Claim::Reservation;
    for program in PROGRAMS.iter().filter(|_| reserves) {
        sh(&format!("cd {}; $CMFS {}", scratch.display(), program.reservation()))?;
    }
    let admit = |file: &File, rate| match reserves {
        true => audience::reserve(file, rate),
        false => raise_priority().map(|()| true),
    };
    let programs = || {
        if !reserves {
            raise_priority()?;
        }
        let (servers, before) = (Servers::start(scratch)?, processor_ticks()?);
        let status = || reserves.then(|| mount.status()).transpose();
        let (results, after) = (run_programs(scratch, &servers, span, status)?, processor_ticks()?);
        Ok((results, 1.0 - (after[0] - before[0]) / (after[1] - before[1])))
    };
    let ((((outcomes, sleeper_delay), processor_share), bulk_mb_s, _), audience) =
        beside_players(&mount.dir, most_players, admit, || {
            beside_load(&mount.dir, span, programs)
        })?;
    ensure!(audience.players < FILMS, "{FILMS} players did not fill this disk's schedule");
    Ok(Run { outcomes, audience, bulk_mb_s, processor_share, sleeper_delay })
}

pub fn run(args: &Args) -> Result<()> {
    let span = Duration::from_secs(args.seconds.into());
    let disk = Disk::new(args, &disk_size(span))?;
    let mut programs = Table::new(["Start, s", "Worst delay, s", "Held a stream, %"]);
    let mut beside = Table::new([
        "Players",
        "Players that froze",
        "Bulk MB/s",
        "Processor busy, %",
        "A sleeper's worst delay, s",
    ]);
    // ext4 gets as many players as cmfs admitted.
    let mut most_players = FILMS;
    for (fs, claim) in [(FileSystem::CMFS, Claim::Reservation), (FileSystem::EXT4, Claim::Priority)]
    {
        prepare(&disk, fs, span)?;
        let most = most_players;
        for _ in 0..args.runs {
            let run = measure(&disk.mount(fs, claim)?, claim, most, span)?;
            most_players = run.audience.players;
            for Outcome { program, start, worst_delay, share_with_stream } in run.outcomes {
                programs.add(
                    &format!("{}: {}", name(fs, claim), program.name),
                    [
                        start.map_or(f64::INFINITY, |start| start.as_secs_f64()),
                        start.map_or(f64::INFINITY, |_| worst_delay.as_secs_f64()),
                        share_with_stream.map_or(f64::NAN, |share| 100.0 * share),
                    ],
                );
            }
            beside.add(
                &name(fs, claim),
                [
                    run.audience.players as f64,
                    run.audience.froze as f64,
                    run.bulk_mb_s,
                    100.0 * run.processor_share,
                    run.sleeper_delay.as_secs_f64(),
                ],
            );
        }
    }
    programs.publish(&args.out.join("programs.md"))?;
    beside.publish(&args.out.join("programs-load.md"))
}
