//! Players and recorders on an RBD image, while one of the cluster's OSDs fails.

mod cluster;

use crate::Args;
use crate::host::{FileSystem, Loop, MIB, sh, write_file};
use crate::load::{BULK_MIB, BULK_READERS, beside_load, join, make_small_files};
use crate::report::{Table, quantile};
use anyhow::{Result, ensure};
use cluster::Cluster;
use cmfs::client::Reservation;
use nix::sys::signal::Signal;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

const BYTES_S: u64 = 1_000_000;
const TICK: Duration = Duration::from_millis(100);
/// What follows the fault outlasts the longer cushion, so that a buffer alone cannot pass.
const SPAN: Duration = Duration::from_secs(85);
const FAULT_AFTER: Duration = Duration::from_secs(10);
/// The second outlasts the time that Ceph takes to give up on a silent OSD.
const CUSHIONS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(60)];
/// With each cushion.
const PLAYERS: usize = 4;
const RECORDERS: usize = 2;

const FAULTS: [(&str, Option<Signal>); 3] = [
    ("Healthy", None),
    ("An OSD is shut down", Some(Signal::SIGTERM)),
    ("An OSD falls silent", Some(Signal::SIGSTOP)),
];

struct Client {
    path: PathBuf,
    writes: bool,
    cushion: Duration,
}

fn clients(dir: &Path) -> impl Iterator<Item = Client> {
    CUSHIONS.into_iter().flat_map(move |cushion| {
        (0..PLAYERS + RECORDERS).map(move |number| Client {
            path: dir.join(format!("{}-{number}-film", cushion.as_secs())),
            writes: number >= PLAYERS,
            cushion,
        })
    })
}

impl Client {
    fn reserve(&self) -> Result<File> {
        let (file, terms) = match self.writes {
            true => (File::create(&self.path)?, Reservation::writing(BYTES_S)),
            false => (File::open(&self.path)?, Reservation::reading(BYTES_S)),
        };
        terms.cushion(self.cushion).apply(&file)?;
        Ok(file)
    }

    /// The most seconds that it falls behind a clock that never waits.
    fn worst_delay(&self, mut file: File) -> Result<f64> {
        let mut chunk = vec![1; (BYTES_S as f64 * TICK.as_secs_f64()) as usize];
        let (began, mut worst) = (Instant::now(), Duration::ZERO);
        for due in (0..).map(|tick| began + TICK * tick).take_while(|&due| due < began + SPAN) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if self.writes { file.write_all(&chunk) } else { file.read_exact(&mut chunk) }?;
            worst = worst.max(due.elapsed());
        }
        file.sync_data()?;
        ensure!(file.metadata()?.len() >= BYTES_S * SPAN.as_secs(), "a recording is short");
        Ok(worst.as_secs_f64())
    }
}

fn fill(dir: &Path) -> Result<()> {
    let film_mib = ((SPAN + CUSHIONS[1]).as_secs() * BYTES_S) as usize / MIB;
    let mut players = clients(dir).filter(|client| !client.writes);
    players.try_for_each(|client| write_file(&client.path, film_mib))?;
    (0..BULK_READERS).try_for_each(|n| write_file(&dir.join(format!("bulk{n}")), BULK_MIB))?;
    make_small_files(dir)
}

/// The worst delays of players and of recorders with each cushion, the longest small read, and the
/// bulk MB/s.
fn measure(dir: &Path, cluster: &Cluster, fault: Option<Signal>) -> Result<[f64; 6]> {
    let clients: Vec<Client> = clients(dir).collect();
    let files: Vec<File> = clients.iter().map(Client::reserve).collect::<Result<_>>()?;
    let streams = || {
        thread::scope(|scope| {
            let start = |(client, file)| scope.spawn(move || Client::worst_delay(client, file));
            let threads: Vec<_> = clients.iter().zip(files).map(start).collect();
            thread::sleep(FAULT_AFTER);
            fault.map(|signal| cluster.signal_an_osd(signal)).transpose()?;
            threads.into_iter().map(join).collect::<Result<Vec<f64>>>()
        })
    };
    let (delays, bulk_mb_s, small_reads) = beside_load(dir, SPAN, streams)?;
    let worst = |cushion: Duration, writes: bool| {
        let alike = clients.iter().zip(&delays);
        let alike =
            alike.filter(|(client, _)| (client.cushion, client.writes) == (cushion, writes));
        alike.map(|(_, &delay)| delay).fold(0.0, f64::max)
    };
    let ([short, long], stall) = (CUSHIONS, quantile(small_reads, 1.0));
    Ok([
        worst(short, false),
        worst(short, true),
        worst(long, false),
        worst(long, true),
        stall,
        bulk_mb_s,
    ])
}

pub fn run(args: &Args) -> Result<()> {
    let mut table = Table::new([
        "Burst 0.5 s: players' delay, s",
        "Recorders'",
        "Burst 60 s: players' delay, s",
        "Recorders'",
        "Longest small read, s",
        "Bulk MB/s",
    ]);
    // Three copies would not fit in memory.
    let scratch = tempfile::Builder::new().prefix("cmfs-ceph").tempdir_in("/var/tmp")?;
    let mut cluster = Cluster::start(scratch.path())?;
    let export = cluster.export_image("4G")?;
    let (fs, device) = (FileSystem::CMFS, Loop::over(&export.dir.join("image").to_string_lossy())?);
    fs.make(&device.0)?;
    fill(&fs.mount(&device.0, scratch.path())?.dir)?;
    for (name, fault) in (0..args.runs).flat_map(|_| FAULTS) {
        table.add(name, measure(&fs.mount(&device.0, scratch.path())?.dir, &cluster, fault)?);
        cluster.revive()?;
    }
    sh(&format!("$CMFS fsck -n --data {}", device.0))?;
    table.publish(&args.out.join("ceph.md"))
}
