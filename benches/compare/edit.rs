//! Cut and paste at odd offsets, against rewriting the file.

use crate::Args;
use crate::host::{FileSystem, Loop, MIB, image, scratch, seconds, write_file};
use crate::report::{Table, quantile};
use anyhow::Result;
use cmfs::client::{Replacement, splice};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

const SIZES: [(&str, usize); 2] = [("100 MB", 96), ("10 GB", 9537)];
/// Both files get the same edits. Edits that fall close together cause merges, and would do so
/// more often in the small file if they were spread over each file's length.
const PLACES_BELOW: u64 = 88_000_000;
const LENGTH: u64 = 5_000_001;

/// Median milliseconds of a durable cut, and of a durable paste.
fn edit(path: &Path, seed: u64) -> Result<[f64; 2]> {
    let file = File::options().read(true).write(true).open(path)?;
    let (mut rng, mut times) = (fastrand::Rng::with_seed(seed), [Vec::new(), Vec::new()]);
    let mut place = || rng.u64(..PLACES_BELOW) | 1;
    for _ in 0..5 {
        let edits = [
            Replacement::remove(place(), LENGTH),
            Replacement::remove(place(), 0).insert(file.as_fd(), place(), LENGTH),
        ];
        for (times, edit) in times.iter_mut().zip(edits) {
            times.push(1e3 * seconds(|| Ok(splice(&file, &[edit])?))?);
        }
    }
    Ok(times.map(|times| quantile(times, 0.5)))
}

/// The cheapest cut without a splice: move the second half down, in place.
fn rewrite(path: &Path) -> Result<[f64; 2]> {
    let (file, mut chunk) = (File::options().read(true).write(true).open(path)?, vec![0; MIB]);
    let size = file.metadata()?.len();
    let time = seconds(|| {
        for offset in ((size / 2) | 1..size - LENGTH).step_by(MIB) {
            let len = file.read_at(&mut chunk, offset + LENGTH)?;
            file.write_all_at(&chunk[..len], offset)?;
        }
        Ok(file.set_len(size - LENGTH).and_then(|()| file.sync_all())?)
    })?;
    Ok([1e3 * time, f64::NAN])
}

pub fn run(args: &Args) -> Result<()> {
    let (scratch, mut table) = (scratch()?, Table::new(["Cut, ms", "Paste, ms"]));
    let device = Loop::over(&image(scratch.path(), "10500M")?)?;
    for fs in [FileSystem::CMFS, FileSystem::EXT4] {
        fs.make(&device.0)?;
        let mount = fs.mount(&device.0, scratch.path())?;
        for (name, mib) in SIZES {
            let path = mount.dir.join(name);
            write_file(&path, mib)?;
            for run in 0..args.runs {
                table.add(
                    &format!("{}, {name}", fs.name),
                    if fs == FileSystem::CMFS { edit(&path, run.into()) } else { rewrite(&path) }?,
                );
            }
        }
    }
    table.publish(&args.out.join("edit.md"))
}
