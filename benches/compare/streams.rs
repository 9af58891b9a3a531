//! Streams beside ordinary load, on a hard disk.

use crate::Args;
use crate::host::{FileSystem, Loop, Mount, image, scratch, seconds, sh, write_file};
use crate::load::{BULK_MIB, BULK_READERS, Claim, beside_load, join, make_small_files, play_all};
use crate::report::{Table, bar_panels, quantile};
use anyhow::Result;
use cmfs::client::Reservation;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

pub const DISK_SIZE: &str = "8G";
pub const RATE: u64 = 3_125_000;
const COUNTS: [u32; 3] = [16, 28, 40];
const FILMS: usize = 64;
const FILM_MIB: usize = 80;
pub const SPAN: Duration = Duration::from_secs(20);
pub const STAGGER: Duration = Duration::from_millis(50);

/// The fields are undone in this order.
pub struct Disk {
    pub device: String,
    /// The same bytes with no delay, for filling.
    quick: String,
    /// Holds the simulated disk's bytes.
    image: Option<String>,
    _loops: Vec<Loop>,
    _drive: Option<Mount>,
    scratch: tempfile::TempDir,
}

impl Disk {
    /// `size` is that of the simulated disk.
    pub fn new(args: &Args, size: &str) -> Result<Self> {
        let scratch = scratch()?;
        std::fs::create_dir(scratch.path().join("mnt"))?;
        if let Some(device) = &args.device {
            return Ok(Self {
                device: device.clone(),
                quick: device.clone(),
                image: None,
                _loops: Vec::new(),
                _drive: None,
                scratch,
            });
        }
        let (image, file) = (image(scratch.path(), size)?, scratch.path().join("drive"));
        File::create(&file)?;
        let drive = Mount::with(file.clone(), &format!("exec $CMFS sim-disk {image} $DIR"))?;
        let loops = vec![Loop::over(&file.display().to_string())?, Loop::over(&image)?];
        let queue = format!("/sys/block/{}/queue", loops[0].0.trim_start_matches("/dev/"));
        sh(&format!("echo mq-deadline > {queue}/scheduler; echo 1 > {queue}/rotational"))?;
        Ok(Self {
            device: loops[0].0.clone(),
            quick: loops[1].0.clone(),
            image: Some(image),
            _loops: loops,
            _drive: Some(drive),
            scratch,
        })
    }

    pub fn format(&self, fs: FileSystem) -> Result<()> {
        if let Some(image) = &self.image {
            // What the last file system held would stay in memory.
            sh(&format!("fallocate --punch-hole --length $(stat -c %s {image}) {image}"))?;
        }
        fs.make(if fs == FileSystem::CMFS { &self.device } else { &self.quick })
    }

    /// Mounts it with no delay while `write` runs.
    pub fn fill(&self, fs: FileSystem, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        write(&fs.mount(&self.quick, self.scratch.path())?.dir)
    }

    /// Frees the memory of blocks that hold only zeros. Nothing may be mounted.
    pub fn forget_zeros(&self) -> Result<()> {
        let dig = |image| sh(&format!("fallocate --dig-holes {image}")).map(drop);
        self.image.as_ref().map_or(Ok(()), dig)
    }

    /// The films are written in a shuffled order, so that the first few lie all over the disk.
    pub fn prepare(&self, fs: FileSystem) -> Result<()> {
        self.format(fs)?;
        let films = (0..FILMS).map(|number| (format!("film{number}"), FILM_MIB));
        let mut files: Vec<_> = films
            .chain((0..BULK_READERS).map(|number| (format!("bulk{number}"), BULK_MIB)))
            .collect();
        fastrand::Rng::with_seed(2).shuffle(&mut files);
        self.fill(fs, |dir| {
            files.into_iter().try_for_each(|(name, mib)| write_file(&dir.join(name), mib))?;
            make_small_files(dir)
        })
    }

    pub fn mount(&self, fs: FileSystem, claim: Claim) -> Result<Mount> {
        let read_ahead_sectors = if claim == Claim::Priority { 8192 } else { 256 };
        sh(&format!("blockdev --setra {read_ahead_sectors} {}", self.device))?;
        if fs != FileSystem::CMFS {
            return fs.mount(&self.device, self.scratch.path());
        }
        // The servers of `programs` run as another user.
        let device = &self.device;
        sh(&format!("blockdev --flushbufs {device}"))?;
        let script = format!("exec $CMFS mount --foreground -o allow_other {device} $DIR");
        Mount::with(self.scratch.path().join("mnt"), &script)
    }
}

pub fn name(fs: FileSystem, claim: Claim) -> String {
    format!("{}{}", fs.name, if claim == Claim::Priority { " tuned" } else { "" })
}

pub fn run(args: &Args) -> Result<()> {
    let (disk, mut table) = (
        Disk::new(args, DISK_SIZE)?,
        Table::new(["Streams that froze", "Bulk MB/s", "Small read p95, ms"]),
    );
    let both = &[Claim::Nothing, Claim::Priority][..];
    let contenders = [
        (FileSystem::CMFS, &[Claim::Reservation][..]),
        (FileSystem::EXT4, both),
        (FileSystem::XFS, both),
    ];
    for (fs, claims) in contenders {
        disk.prepare(fs)?;
        for (&claim, count) in claims.iter().flat_map(|claim| COUNTS.map(|count| (claim, count))) {
            for _ in 0..args.runs {
                let mount = disk.mount(fs, claim)?;
                let (froze, mb_s, waits) = beside_load(&mount.dir, SPAN, || {
                    play_all(&mount.dir, count, RATE, claim, SPAN, STAGGER)
                })?;
                table.add(
                    &format!("{}, {count} streams", name(fs, claim)),
                    [froze, mb_s, 1e3 * quantile(waits, 0.95)],
                );
            }
        }
    }
    table.publish(&args.out.join("streams.md"))?;
    let series: Vec<String> = contenders
        .iter()
        .flat_map(|(fs, claims)| claims.iter().map(|&claim| name(*fs, claim)))
        .collect();
    let (panels, groups) = (
        ["Streams that froze", "Bulk I/O beside them, MB/s", "Small read p95, ms"],
        COUNTS.map(|count| format!("{count} streams")),
    );
    bar_panels(&args.out.join("streams.svg"), &panels, &groups, &series, |panel, group, one| {
        table.median(&format!("{}, {}", series[one], groups[group]), panel)
    })
}

/// Milliseconds from the reserve call to the first byte, and from a seek to its first byte.
fn starts_and_seeks(dir: &Path) -> Result<[Vec<f64>; 2]> {
    let (mut times, mut chunk) = ([Vec::new(), Vec::new()], [0; 65536]);
    std::thread::sleep(Duration::from_secs(4));
    for number in 16..33 {
        let file = File::open(dir.join(format!("film{number}")))?;
        for (times, offset) in times.iter_mut().zip([0, 40 << 20]) {
            std::thread::sleep(Duration::from_millis(fastrand::u64(100..400)));
            times.push(
                1e3 * seconds(|| {
                    if offset == 0 {
                        Reservation::reading(RATE).apply(&file)?;
                    }
                    Ok(file.read_exact_at(&mut chunk, offset)?)
                })?,
            );
        }
    }
    Ok(times)
}

pub fn start_and_seek(args: &Args) -> Result<()> {
    let (disk, mut table) = (
        Disk::new(args, DISK_SIZE)?,
        Table::new(["Median, ms", "Longest, ms", "Others that froze"]),
    );
    disk.prepare(FileSystem::CMFS)?;
    for _ in 0..args.runs {
        let mount = disk.mount(FileSystem::CMFS, Claim::Reservation)?;
        let ((times, froze), ..) = beside_load(&mount.dir, SPAN, || {
            std::thread::scope(|scope| {
                let extra = scope.spawn(|| starts_and_seeks(&mount.dir));
                let froze = play_all(&mount.dir, 16, RATE, Claim::Reservation, SPAN, STAGGER)?;
                Ok((join(extra)?, froze))
            })
        })?;
        for (name, times) in ["Start of a 17th stream", "Seek"].into_iter().zip(times) {
            table.add(name, [quantile(times.clone(), 0.5), quantile(times, 1.0), froze]);
        }
    }
    table.publish(&args.out.join("start.md"))
}
