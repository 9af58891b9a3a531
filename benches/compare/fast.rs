//! What FUSE costs: throughput and small files on a loop device in memory.

use crate::Args;
use crate::host::{FileSystem, Loop, MIB, image, scratch, seconds, sh};
use crate::idle_daemon;
use crate::report::{Table, bar_panels};
use anyhow::{Result, ensure};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const TRANSFER_MIB: usize = 2048;
const DIRECTORIES: usize = 20;
const FILES_EACH: usize = 500;
const HEADER: [&str; 5] =
    ["Read, MB/s", "Synced write, MB/s", "Create, files/s", "List, files/s", "Delete, files/s"];

/// MB/s of 1 MiB calls. Writes count until they are synced.
pub fn transfer(path: &Path, writes: bool, flags: i32) -> Result<f64> {
    let mut chunk = memmap2::MmapMut::map_anon(MIB)?;
    fastrand::fill(&mut chunk);
    let mut file =
        File::options().read(true).write(writes).create(writes).custom_flags(flags).open(path)?;
    let time = seconds(|| {
        Ok(match writes {
            true => (0..TRANSFER_MIB)
                .try_for_each(|_| file.write_all(&chunk))
                .and_then(|()| file.sync_all()),
            false => (0..TRANSFER_MIB).try_for_each(|_| file.read_exact(&mut chunk)),
        }?)
    })?;
    Ok((TRANSFER_MIB * MIB) as f64 / 1e6 / time)
}

fn ceiling(path: &Path, flags: i32) -> Result<[f64; 5]> {
    let written = transfer(path, true, flags)?;
    Ok([transfer(path, false, flags)?, written, f64::NAN, f64::NAN, f64::NAN])
}

fn folders(dir: &Path) -> impl Iterator<Item = PathBuf> {
    (0..DIRECTORIES).map(move |number| dir.join(format!("folder{number}")))
}

fn files(dir: &Path) -> impl Iterator<Item = PathBuf> {
    folders(dir).flat_map(|folder| {
        (0..FILES_EACH).map(move |number| folder.join(format!("thumbnail-{number}.jpg")))
    })
}

/// Files a second.
fn create(dir: &Path) -> Result<f64> {
    let time = seconds(|| Ok(files(dir).try_for_each(|path| fs::write(path, [1; 3000]))?))?;
    Ok((DIRECTORIES * FILES_EACH) as f64 / time)
}

fn measure(fs: FileSystem, device: &str, scratch: &Path) -> Result<[f64; 5]> {
    fs.make(device)?;
    let mount = fs.mount(device, scratch)?;
    let (dir, count) = (mount.dir.clone(), DIRECTORIES * FILES_EACH);
    let written = transfer(&dir.join("large"), true, 0)?;
    folders(&dir).try_for_each(fs::create_dir)?;
    let created = create(&dir)?;
    drop(mount);

    let _mount = fs.mount(device, scratch)?;
    let read = transfer(&dir.join("large"), false, 0)?;
    let list = seconds(|| {
        let sizes = folders(&dir)
            .flat_map(fs::read_dir)
            .flatten()
            .map(|entry| Ok(entry?.metadata()?.len()));
        ensure!(sizes.sum::<Result<u64>>()? == 3000 * count as u64, "{} lost files", fs.name);
        Ok(())
    })?;
    let delete = seconds(|| Ok(files(&dir).try_for_each(fs::remove_file)?))?;
    Ok([read, written, created, count as f64 / list, count as f64 / delete])
}

pub fn run(args: &Args) -> Result<()> {
    let (scratch, mut table) = (scratch()?, Table::new(HEADER));
    let image = image(scratch.path(), "4G")?;
    let (device, idle) = (Loop::over(&image)?, scratch.path().join("idle"));
    let contenders: Vec<FileSystem> = FileSystem::versions_of_cmfs()
        .chain([FileSystem::EXT4])
        .chain(FileSystem::FUSE_PEERS)
        .collect();
    for _ in 0..args.runs {
        // The first touch of a page of memory is slow, and must not fall on one contender.
        sh(&format!("dd if=/dev/zero of={image} bs=1M count=4096 conv=notrunc"))?;
        table.add("Raw device", ceiling(Path::new(&device.0), libc::O_DIRECT)?);
        let daemon = idle_daemon::start(&idle)?;
        let mut figures = ceiling(&idle.join("large"), 0)?;
        figures[2] = create(&idle)?;
        table.add("FUSE daemon that does nothing", figures);
        drop(daemon);
        for &fs in &contenders {
            table.add(fs.name, measure(fs, &device.0, scratch.path())?);
        }
    }
    table.publish(&args.out.join("fast.md"))?;
    let series: Vec<String> = contenders.iter().map(|fs| fs.name.into()).collect();
    bar_panels(
        &args.out.join("fast.svg"),
        &HEADER[..3],
        &[String::new()],
        &series,
        |panel, _, one| table.median(&series[one], panel),
    )
}
