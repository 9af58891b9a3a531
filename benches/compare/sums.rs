//! What the checksums cost in time and memory, and how fast a scrub is.

use crate::Args;
use crate::fast::transfer;
use crate::files::resident_bytes;
use crate::host::{FileSystem, Loop, MIB, image, scratch, seconds, sh, write_file};
use crate::load::Claim;
use crate::report::Table;
use anyhow::Result;
use std::fs::{self, File};
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;

const BLOCK: usize = 4096;
const RANDOM_READS: usize = 20_000;
const TRANSACTIONS: usize = 500;
const ROWS: usize = 1_000_000;
const SEGMENT_BYTES: usize = 5_000_000;
const SEGMENTS: usize = 20_000;
/// So many are written before their zeros are taken out of memory.
const BATCH: usize = 1000;

/// GB/s over blocks that are in the processor's cache, and that are not.
fn speed(sum: impl Fn(&[u8]) -> u32) -> Result<[f64; 2]> {
    let measure = |bytes: usize| -> Result<f64> {
        let data: Vec<u8> = (0..bytes).map(|at| at as u8).collect();
        let blocks = || (0..1024 * MIB / bytes).flat_map(|_| data.chunks(BLOCK));
        let time =
            seconds(|| Ok(black_box(blocks().fold(0, |all, block| all ^ sum(black_box(block))))))?;
        Ok((1024 * MIB) as f64 / 1e9 / time)
    };
    Ok([measure(MIB / 2)?, measure(256 * MIB)?])
}

fn random_reads(file: &File, seed: u64) -> Result<f64> {
    let (blocks, mut rng) = (file.metadata()?.len() / BLOCK as u64, fastrand::Rng::with_seed(seed));
    let mut read = |_| file.read_exact_at(&mut [0; BLOCK], rng.u64(..blocks) * BLOCK as u64);
    Ok(RANDOM_READS as f64 / seconds(|| Ok((0..RANDOM_READS).try_for_each(&mut read)?))?)
}

/// Inserts a second: each in a transaction of its own, and all in one.
fn inserts(dir: &Path) -> Result<[f64; 2]> {
    let base = format!("sqlite3 {}/base", dir.display());
    sh(&format!("{base} 'create table t (key integer, value blob); create index i on t (key)'"))?;
    let many =
        format!("insert into t select random(), randomblob(100) from generate_series(1, {ROWS})");
    let together = seconds(|| sh(&format!("{base} 'pragma cache_size = -200000; {many}'")))?;
    let one = "insert into t values (random(), randomblob(100));";
    let singly = seconds(|| sh(&format!("yes '{one}' | head -n {TRANSACTIONS} | {base}")))?;
    Ok([TRANSACTIONS as f64 / singly, ROWS as f64 / together])
}

fn speeds(fs: FileSystem, device: &str, scratch: &Path) -> Result<[f64; 6]> {
    fs.make(device)?;
    let mount = fs.mount(device, scratch)?;
    let large = mount.dir.join("large");
    let (written, [singly, together]) = (transfer(&large, true, 0)?, inserts(&mount.dir)?);
    drop(mount);
    let read = fs.mount(device, scratch).and_then(|_mount| transfer(&large, false, 0))?;
    let _mount = fs.mount(device, scratch)?;
    let file = File::open(&large)?;
    Ok([read, written, singly, together, random_reads(&file, 1)?, random_reads(&file, 2)?])
}

/// Bytes for each written segment, and for each terabyte of them beyond what preallocated ones take.
fn memory(scratch: &Path) -> Result<[f64; 2]> {
    let (fs, zeros, mut each) = (FileSystem::CMFS, vec![0; SEGMENT_BYTES], Vec::new());
    for is_written in [true, false] {
        let image = image(scratch, "120GB")?;
        fs.make(&image)?;
        let empty = resident_bytes(&fs.mount(&image, scratch)?)?;
        for first in (0..SEGMENTS).step_by(BATCH) {
            let mount = fs.mount(&image, scratch)?;
            for number in first..first + BATCH {
                let path = mount.dir.join(format!("2026-01-01T{number:012}.mp4"));
                match is_written {
                    true => fs::write(path, &zeros)?,
                    false => {
                        nix::fcntl::posix_fallocate(File::create(path)?, 0, SEGMENT_BYTES as i64)?
                    }
                }
            }
            drop(mount);
            sh(&format!("fallocate --dig-holes {image}"))?;
        }
        each.push((resident_bytes(&fs.mount(&image, scratch)?)? - empty) / SEGMENTS as f64);
        fs::remove_file(image)?;
    }
    Ok([each[0], (each[0] - each[1]) * 1e6 / SEGMENT_BYTES as f64])
}

/// MB/s of a scrub of the simulated hard disk, and of direct reads of the same blocks.
fn scrub(args: &Args) -> Result<[f64; 2]> {
    let (disk, fs) = (crate::streams::Disk::new(args, "8G")?, FileSystem::CMFS);
    disk.format(fs)?;
    disk.fill(fs, |dir| {
        (0..20).try_for_each(|number| write_file(&dir.join(number.to_string()), 100))
    })?;
    let mount = disk.mount(fs, Claim::Reservation)?;
    let scrubbed = seconds(|| sh(&format!("$CMFS scrub --wait {}", mount.dir.display())))?;
    drop(mount);
    let read = seconds(|| {
        sh(&format!("dd if={} of=/dev/null bs=8M count=250 iflag=direct", disk.device))
    })?;
    Ok([scrubbed, read].map(|time| (2000 * MIB) as f64 / 1e6 / time))
}

pub fn run(args: &Args) -> Result<()> {
    let mut hashes = Table::new(["Cached, GB/s", "From memory, GB/s"]);
    let header = [
        "Read, MB/s",
        "Synced write, MB/s",
        "SQLite, commits/s",
        "SQLite, rows/s",
        "First random reads/s",
        "Later ones/s",
    ];
    let (scratch, mut table) = (scratch()?, Table::new(header));
    let image = image(scratch.path(), "4G")?;
    let device = Loop::over(&image)?;
    sh(&format!("dd if=/dev/zero of={image} bs=1M count=4096 conv=notrunc"))?;
    for _ in 0..args.runs {
        hashes.add("crc32c", speed(crc32c::crc32c)?);
        hashes.add("twox-hash, XXH3", speed(|block| twox_hash::XxHash3_64::oneshot(block) as u32)?);
        for fs in FileSystem::versions_of_cmfs() {
            table.add(fs.name, speeds(fs, &device.0, scratch.path())?);
        }
    }
    hashes.publish(&args.out.join("hashes.md"))?;
    table.publish(&args.out.join("sums.md"))
}

pub fn run_memory(args: &Args) -> Result<()> {
    let mut table = Table::new(["Memory, bytes a file", "Of the sums, MB a TB"]);
    table.add("Written segments of 5 MB", memory(scratch()?.path())?);
    table.publish(&args.out.join("sum-memory.md"))
}

pub fn run_scrub(args: &Args) -> Result<()> {
    let mut table = Table::new(["Scrub, MB/s", "Direct reads, MB/s"]);
    for _ in 0..args.runs {
        table.add("Idle disk", scrub(args)?);
    }
    table.publish(&args.out.join("scrub.md"))
}
