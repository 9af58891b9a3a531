//! Viewers who start, seek, stop and resume, all through one nginx or through Samba, beside ordinary load.

use crate::Args;
use crate::host::{FileSystem, Mount, sh, write_file};
use crate::load::{
    BULK_MIB, BULK_READERS, Claim, beside_load, join, make_small_files, raise_priority,
};
use crate::playback::servers::Servers;
use crate::playback::{Process, shell};
use crate::report::{Table, quantile};
use crate::streams::{DISK_SIZE, Disk, name};
use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use std::io::Read;
use std::path::Path;
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

const VIEWERS: u64 = 12;
const TITLES: u64 = 16;
const TITLE_MIB: usize = 160;
const TICK: Duration = Duration::from_millis(100);
/// What a viewer of 24 Mbit/s plays in one tick, and how many of those it buffers.
const CHUNK_BYTES: u64 = 300_000;
const BUFFERED: u32 = 5;
/// For how many ticks it watches before it seeks, stops, or goes to another title.
const STAY: std::ops::Range<u64> = 40..160;

/// Each script sends the file `$TITLE` from the byte `$FROM` on. smbclient cannot seek, so Samba's own library
/// reads for it.
const SERVERS: [(&str, &str); 2] = [
    ("nginx", "exec curl -sf --range $FROM- http://127.0.0.1:$HTTP_PORT/$TITLE"),
    (
        "Samba",
        r#"exec /usr/bin/python3 -c '
import smbc, sys
file = smbc.Context().open(sys.argv[1])
file.seek(int(sys.argv[2]))
while piece := file.read(1 << 18):
    sys.stdout.buffer.write(piece)
' smb://127.0.0.1:$SMB_PORT/media/$TITLE $FROM"#,
    ),
];

/// Returns how long each start took, and how often the viewer froze.
fn watch(
    scratch: &Path,
    servers: &Servers,
    client: &str,
    (seed, end): (u64, Instant),
) -> Result<(Vec<f64>, usize)> {
    let (mut rng, mut chunk) = (fastrand::Rng::with_seed(seed), vec![0; CHUNK_BYTES as usize]);
    let (mut starts, mut freezes, mut title, mut at) = (Vec::new(), 0, 0, 0_u64);
    thread::sleep(TICK * rng.u32(..80));
    while Instant::now() < end {
        let ticks = rng.u64(STAY);
        let room = ((TITLE_MIB as u64) << 20) - (ticks + u64::from(BUFFERED)) * CHUNK_BYTES;
        (title, at) = match if starts.is_empty() { 0 } else { rng.u8(..3) } {
            0 => ((rng.f64().powi(2) * TITLES as f64) as u64, rng.u64(..room)),
            1 => (title, rng.u64(..room)),
            // It resumes a little before where it has stopped.
            _ => (title, at.saturating_sub(rng.u64(..50) * CHUNK_BYTES).min(room)),
        };
        let mut command = shell(scratch, client);
        command.env("HTTP_PORT", servers.http_port.to_string());
        command.env("SMB_PORT", servers.smb_port.to_string());
        command.env("TITLE", format!("play/{title}.mkv")).env("FROM", at.to_string());
        let (asked, mut process) =
            (Instant::now(), Process(command.stdout(Stdio::piped()).spawn()?, Signal::SIGKILL));
        let mut film = process.0.stdout.take().context("no pipe")?;
        (0..BUFFERED).try_for_each(|_| film.read_exact(&mut chunk))?;
        starts.push(asked.elapsed().as_secs_f64());
        let mut due = Instant::now();
        for _ in (0..ticks).take_while(|_| Instant::now() < end) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            film.read_exact(&mut chunk)?;
            let late = due.elapsed().saturating_sub(TICK * BUFFERED);
            (freezes, due, at) =
                (freezes + usize::from(!late.is_zero()), due + TICK + late, at + CHUNK_BYTES);
        }
        // A process that writes to a closed pipe complains.
        drop(process);
    }
    Ok((starts, freezes))
}

fn measure(mount: &Mount, claim: Claim, client: &str, span: Duration) -> Result<[f64; 4]> {
    let scratch = mount.dir.parent().context("the mount has no parent")?;
    if claim == Claim::Reservation {
        let dir = mount.dir.display();
        sh(&format!("$CMFS reserve {dir}/play --read --rate 25Mbit --streams {VIEWERS}"))?;
    }
    let evening = || {
        if claim == Claim::Priority {
            raise_priority()?;
        }
        let (servers, end) = (&Servers::start(scratch)?, Instant::now() + span);
        thread::scope(|scope| {
            let viewer = |seed| scope.spawn(move || watch(scratch, servers, client, (seed, end)));
            Vec::from_iter((0..VIEWERS).map(viewer))
                .into_iter()
                .map(join)
                .collect::<Result<Vec<_>>>()
        })
    };
    let (viewers, bulk_mb_s, _) = beside_load(&mount.dir, span, evening)?;
    let (starts, freezes): (Vec<Vec<f64>>, Vec<usize>) = viewers.into_iter().unzip();
    let (starts, freezes) = (starts.concat(), freezes.iter().sum::<usize>());
    Ok([freezes as f64, quantile(starts.clone(), 0.5), quantile(starts, 0.95), bulk_mb_s])
}

pub fn run(args: &Args) -> Result<()> {
    let (disk, span) = (Disk::new(args, DISK_SIZE)?, Duration::from_secs(args.seconds.into()));
    let mut table = Table::new(["Freezes", "Start, median s", "Start, p95 s", "Bulk MB/s"]);
    for (fs, claim) in [(FileSystem::CMFS, Claim::Reservation), (FileSystem::EXT4, Claim::Priority)]
    {
        disk.format(fs)?;
        disk.fill(fs, |dir| {
            std::fs::create_dir(dir.join("play"))?;
            let titles = (0..TITLES).map(|number| (format!("play/{number}.mkv"), TITLE_MIB));
            let mut files =
                titles.chain((0..BULK_READERS).map(|number| (format!("bulk{number}"), BULK_MIB)));
            files.try_for_each(|(name, mib)| write_file(&dir.join(name), mib))?;
            make_small_files(dir)
        })?;
        for ((server, client), _) in itertools::iproduct!(SERVERS, 0..args.runs) {
            let figures = measure(&disk.mount(fs, claim)?, claim, client, span)?;
            table.add(&format!("{}: {server}", name(fs, claim)), figures);
        }
    }
    table.publish(&args.out.join("viewers.md"))
}
