//! Plain work with no reservation, on one hard disk and on a mirror. The kernel's file systems have 4 MiB of read-ahead.

use crate::Args;
use crate::disks::Pool;
use crate::drive::Drive;
use crate::host::{FileSystem, MIB, Mount, seconds, sh, write_file};
use crate::load::join;
use crate::report::Table;
use anyhow::Result;
use std::os::unix::fs::FileExt;
use std::{fs::File, ops::Range, path::Path};

type Job = fn(&Path) -> Result<()>;

const FILM_MIB: usize = 512;
/// Each may use what the earlier ones have written.
const JOBS: [(&str, Job); 9] = [
    ("Write a film", |dir| write_file(&dir.join("film"), FILM_MIB)),
    ("Read it", |dir| read(&dir.join("film"))),
    ("Write four at once", |dir| four_at_once(dir, |path| write_file(path, FILM_MIB / 4))),
    ("Read four at once", |dir| four_at_once(dir, read)),
    ("Copy in 120 photos", |dir| copy_in(&dir.join("photos"), 120, MIB..5 * MIB)),
    ("Read them with tar", |dir| tar(&dir.join("photos"))),
    ("Copy in 2,000 documents", |dir| copy_in(&dir.join("documents"), 2000, 500..80_000)),
    ("Read those with tar", |dir| tar(&dir.join("documents"))),
    ("Read 32 KiB at 150 places of the film", |dir| {
        let (file, mut rng) = (File::open(dir.join("film"))?, fastrand::Rng::with_seed(1));
        let mut read =
            |_| file.read_exact_at(&mut [0; 32768], rng.u64(..((FILM_MIB - 1) * MIB) as u64));
        Ok((0..150).try_for_each(&mut read)?)
    }),
];

fn read(path: &Path) -> Result<()> {
    sh(&format!("dd if={} of=/dev/null bs=128K", path.display())).map(drop)
}

/// tar reads no data if its output is /dev/null.
fn tar(dir: &Path) -> Result<()> {
    sh(&format!("tar -C {} -cf /dev/zero .", dir.display())).map(drop)
}

fn four_at_once(dir: &Path, job: Job) -> Result<()> {
    std::thread::scope(|scope| {
        let start = |number: u8| scope.spawn(move || job(&dir.join(format!("take{number}"))));
        Vec::from_iter((0..4).map(start)).into_iter().try_for_each(join)
    })
}

/// So many files of these sizes, in directories of 100.
fn copy_in(top: &Path, count: usize, sizes: Range<usize>) -> Result<()> {
    let (bytes, mut rng) = (vec![1; sizes.end], fastrand::Rng::with_seed(1));
    for number in 0..count {
        let dir = top.join((number / 100).to_string());
        std::fs::create_dir_all(&dir)?;
        std::fs::write(dir.join(format!("{:x}", rng.u32(..))), &bytes[..rng.usize(sizes.clone())])?;
    }
    sh(&format!("sync -f {0}; sync {0}", top.display())).map(drop)
}

/// The seconds of each job, each on a fresh mount whose metadata has been read.
fn time_jobs(mount: impl Fn() -> Result<Mount>) -> Result<Vec<f64>> {
    let time = |(_, job): (&str, Job)| {
        let mount = mount()?;
        sh(&format!("ls -lR {} >/dev/null", mount.dir.display()))?;
        seconds(|| job(&mount.dir))
    };
    JOBS.into_iter().map(time).collect()
}

pub fn run(args: &Args) -> Result<()> {
    let drives = [Drive::new("7200rpm", "4G")?, Drive::new("7200rpm", "4G")?];
    let mut table = Table::new(["cmfs", "ext4", "XFS", "cmfs mirror", "btrfs raid1"]);
    for _ in 0..args.runs {
        let (mut times, Drive { timed, scratch, .. }) = (Vec::new(), &drives[0]);
        for fs in [FileSystem::CMFS, FileSystem::EXT4, FileSystem::XFS] {
            fs.make(&timed.0)?;
            times.push(time_jobs(|| fs.mount(&timed.0, scratch.path()))?);
        }
        for pool in [Pool::Cmfs("--copies 2"), Pool::Btrfs("raid1")] {
            pool.format(&drives)?;
            times.push(time_jobs(|| Ok(pool.mount(&drives, true)?.0.remove(0)))?);
        }
        for (index, (name, _)) in JOBS.into_iter().enumerate() {
            table.add(name, std::array::from_fn(|column| times[column][index]));
        }
    }
    table.publish(&args.out.join("plain.md"))
}
