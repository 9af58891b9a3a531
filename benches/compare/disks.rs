//! Streams on four hard disks, and with one of them silent: cmfs, btrfs and mergerfs.

use crate::Args;
use crate::drive::{Drive, Silence};
use crate::host::{FileSystem, Loop, Mount, seconds, sh, write_file};
use crate::load::{BULK_MIB, BULK_READERS, Claim, beside_load, join, make_small_files, play_all};
use crate::report::{Table, quantile};
use anyhow::Result;
use std::path::Path;
use std::time::Duration;

const DISKS: usize = 4;
const DISK_SIZE: &str = "3G";
const RATE: u64 = 3_125_000;
const FILM_MIB: usize = 64;
const SPAN: Duration = Duration::from_secs(20);
const STAGGER: Duration = Duration::from_millis(50);
const COUNTS: [u32; 3] = [40, 60, 80];
const MIRRORED_COUNT: u32 = 24;
/// One disk is silent from then on, for so long.
const SILENCE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(12));

#[derive(Clone, Copy, PartialEq)]
pub enum Pool {
    Cmfs(&'static str),
    Btrfs(&'static str),
    Mergerfs,
}

/// The pool's own mount comes first, and is undone first.
pub struct Mounted(pub Vec<Mount>);

impl Pool {
    fn name(self) -> String {
        match self {
            Self::Cmfs(options) => format!("cmfs {options}"),
            Self::Btrfs(profile) => format!("btrfs {profile} tuned"),
            Self::Mergerfs => "mergerfs on ext4 tuned".into(),
        }
    }

    fn claim(self) -> Claim {
        if matches!(self, Self::Cmfs(_)) { Claim::Reservation } else { Claim::Priority }
    }

    pub fn mount(self, drives: &[Drive], is_timed: bool) -> Result<Mounted> {
        let devices: Vec<&str> = drives
            .iter()
            .map(|drive| &if is_timed { &drive.timed } else { &drive.quick }.0[..])
            .collect();
        let (dir, named) =
            (drives[0].scratch.path().join("pool"), format!("device={}", devices.join(",device=")));
        std::fs::create_dir_all(&dir)?;
        sh(&format!("blockdev --flushbufs {}", devices.join(" ")))?;
        let mut branches = Vec::new();
        let script = match self {
            Self::Cmfs(_) => {
                format!("exec $CMFS mount --foreground -o {named} {} $DIR", devices[0])
            }
            Self::Btrfs(_) => {
                let forgotten = drives
                    .iter()
                    .map(|drive| format!("{} {}", drive.timed.0, drive.quick.0))
                    .collect::<Vec<_>>()
                    .join(" ");
                format!(
                    "for device in {forgotten}; do btrfs device scan --forget $device 2>/dev/null || true; done; mount -t btrfs -o noatime,{named} {} $DIR",
                    devices[0]
                )
            }
            Self::Mergerfs => {
                for (drive, device) in drives.iter().zip(&devices) {
                    branches.push(FileSystem::EXT4.mount(device, drive.scratch.path())?);
                }
                let paths: Vec<String> =
                    branches.iter().map(|branch| branch.dir.display().to_string()).collect();
                // A reader's advice to forget a file does not reach the branches.
                format!(
                    "exec ionice -c 1 mergerfs -f -o category.create=mfs,minfreespace=64M,cache.files=off,dropcacheonclose=true,threads=128 {} $DIR",
                    paths.join(":")
                )
            }
        };
        branches.insert(0, Mount::with(dir, &script)?);
        if let Self::Btrfs(_) = self {
            sh(&format!(
                "echo 4096 > /sys/fs/btrfs/$(blkid -p -s UUID -o value {})/bdi/read_ahead_kb",
                devices[0]
            ))?;
        }
        Ok(Mounted(branches))
    }

    pub fn format(self, drives: &[Drive]) -> Result<()> {
        for Drive { image, timed, quick, .. } in drives {
            sh(&format!(
                "fallocate --punch-hole --length $(stat -c %s {image}) {image}; blockdev --flushbufs {} {}",
                timed.0, quick.0
            ))?;
        }
        let all = |of: fn(&Drive) -> &Loop| {
            drives.iter().map(|drive| &of(drive).0[..]).collect::<Vec<_>>().join(" ")
        };
        match self {
            Self::Cmfs(options) => {
                drop(sh(&format!("$CMFS mkfs -q --force {options} {}", all(|drive| &drive.timed)))?)
            }
            Self::Btrfs(profile) => drop(sh(&format!(
                "mkfs.btrfs -qfK -d {profile} -m raid1 {}",
                all(|drive| &drive.quick)
            ))?),
            Self::Mergerfs => {
                drives.iter().try_for_each(|drive| FileSystem::EXT4.make(&drive.quick.0))?
            }
        }
        Ok(())
    }

    fn prepare(self, drives: &[Drive], films: u32) -> Result<()> {
        self.format(drives)?;
        let films = (0..films).map(|number| (format!("film{number}"), FILM_MIB));
        let mut files: Vec<_> = films
            .chain((0..BULK_READERS).map(|number| (format!("bulk{number}"), BULK_MIB)))
            .collect();
        fastrand::Rng::with_seed(2).shuffle(&mut files);
        let mounted = self.mount(drives, false)?;
        files.into_iter().try_for_each(|(name, mib)| write_file(&mounted.dir().join(name), mib))?;
        make_small_files(mounted.dir())
    }

    /// Plays so many films beside the load, while `meanwhile` runs.
    fn measure(
        self,
        drives: &[Drive],
        count: u32,
        meanwhile: impl FnOnce() -> Result<()> + Send,
    ) -> Result<[f64; 3]> {
        let mounted = self.mount(drives, true)?;
        let (froze, mb_s, waits) = beside_load(mounted.dir(), SPAN, || {
            std::thread::scope(|scope| {
                let other = scope.spawn(meanwhile);
                let froze = play_all(mounted.dir(), count, RATE, self.claim(), SPAN, STAGGER);
                join(other).and(froze)
            })
        })?;
        Ok([froze, mb_s, 1e3 * quantile(waits, 0.95)])
    }
}

impl Mounted {
    fn dir(&self) -> &Path {
        &self.0[0].dir
    }
}

/// The rate at which an idle mirror replaces one of its disks, and at which that disk reads the same bytes.
fn rebuild(drives: &[Drive]) -> Result<[f64; 2]> {
    let pool = Pool::Cmfs("--copies 2");
    pool.prepare(&drives[..2], 8)?;
    let (new, mounted) = (&drives[2].timed.0, pool.mount(&drives[..2], true)?);
    let (dir, bytes) = (mounted.dir().display(), mounted.0[0].figure("/devices/0/used_bytes")?);
    sh(&format!("$CMFS device replace --force {dir} 1 {new}"))?;
    let before = mounted.0[0].figure("/devices/2/copied_bytes")?;
    let time = seconds(|| {
        while mounted.0[0].figure("/redundancy/rebuild_bytes")? > 0.0
            || mounted.0[0].status()?["devices"][2].is_object()
        {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    })?;
    let copied = mounted.0[0].figure("/devices/1/copied_bytes")? - before;
    let raw = seconds(|| {
        sh(&format!("dd if={new} of=/dev/null bs=8M iflag=direct,count_bytes count={bytes:.0}"))
    })?;
    Ok([copied / time / 1e6, bytes / raw / 1e6])
}

pub fn run(args: &Args) -> Result<()> {
    let drives =
        (0..DISKS).map(|_| Drive::new("5400rpm", DISK_SIZE)).collect::<Result<Vec<Drive>>>()?;
    let mut table = Table::new(["Streams that froze", "Bulk MB/s", "Small read p95, ms"]);
    for pool in [Pool::Cmfs("--layout whole"), Pool::Btrfs("raid0"), Pool::Mergerfs] {
        pool.prepare(&drives, COUNTS[COUNTS.len() - 1])?;
        for count in COUNTS.into_iter().flat_map(|count| vec![count; args.runs.into()]) {
            table.add(
                &format!("{}, {count} streams", pool.name()),
                pool.measure(&drives, count, || Ok(()))?,
            );
        }
    }
    let fall_silent = || {
        std::thread::sleep(SILENCE.0);
        Silence::of(&drives[1]).map(|_silence| std::thread::sleep(SILENCE.1))
    };
    for pool in [Pool::Cmfs("--copies 2"), Pool::Btrfs("raid10")] {
        pool.prepare(&drives, MIRRORED_COUNT)?;
        for _ in 0..args.runs {
            let name = format!("{}, {MIRRORED_COUNT} streams, a disk falls silent", pool.name());
            table.add(&name, pool.measure(&drives, MIRRORED_COUNT, fall_silent)?);
        }
    }
    table.publish(&args.out.join("disks.md"))
}

pub fn run_rebuild(args: &Args) -> Result<()> {
    let drives =
        (0..3).map(|_| Drive::new("5400rpm", DISK_SIZE)).collect::<Result<Vec<Drive>>>()?;

    let mut table = Table::new(["Rebuild, MB/s", "dd on the same bytes, MB/s"]);
    (0..args.runs)
        .try_for_each(|_| rebuild(&drives).map(|rates| table.add("An idle mirror", rates)))?;
    table.publish(&args.out.join("rebuild.md"))
}
