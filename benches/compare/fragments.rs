//! Reserved reads beside the calls whose work grows with a file's extents.

use crate::Args;
use crate::host::{FileSystem, Loop, image, scratch, seconds, sh, write_file};
use crate::load::join;
use crate::report::Table;
use anyhow::{Result, ensure};
use cmfs::client::{Replacement, Reservation, splice};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const DOUBLINGS: u32 = 19;
const PIECE_BYTES: u64 = 4096;
const RATE: u64 = 4_000_000;
const READS_A_SECOND: u32 = 500;

/// A file in which every piece is the same block, and so an extent of its own.
fn fragmented(path: &Path) -> Result<File> {
    let file = File::options().read(true).write(true).create_new(true).open(path)?;
    file.write_all_at(&[1; PIECE_BYTES as usize], 0)?;
    for bytes in (0..DOUBLINGS).map(|power| PIECE_BYTES << power) {
        // The copy is made by copy_file_range, which shares the blocks.
        let mut target = File::options().write(true).open(path)?;
        target.seek(SeekFrom::Start(bytes))?;
        std::io::copy(&mut File::open(path)?.take(bytes), &mut target)?;
    }
    file.sync_all()?;
    let info: serde_json::Value =
        serde_json::from_str(&sh(&format!("$CMFS info --json {}", path.display()))?)?;
    ensure!(info["extent_count"] == 1 << DOUBLINGS, "it has {} extents", info["extent_count"]);
    Ok(file)
}

/// Milliseconds of `work`, and of the longest reserved read during it and the second after it.
fn beside_player(film: &Path, work: impl FnOnce() -> Result<()>) -> Result<[f64; 2]> {
    let (file, done) = (File::open(film)?, AtomicBool::new(false));
    Reservation::reading(RATE).apply(&file)?;
    std::thread::scope(|scope| {
        let player = scope.spawn(|| {
            let mut chunk = vec![0; (RATE / u64::from(READS_A_SECOND)) as usize];
            let mut longest = 0.0_f64;
            for offset in (0..).step_by(chunk.len()).take_while(|_| !done.load(Relaxed)) {
                longest = longest.max(seconds(|| Ok(file.read_exact_at(&mut chunk, offset)?))?);
                std::thread::sleep(Duration::from_secs(1) / READS_A_SECOND);
            }
            Ok(longest)
        });
        std::thread::sleep(Duration::from_millis(100));
        let time = seconds(work);
        std::thread::sleep(Duration::from_secs(1));
        done.store(true, Relaxed);
        Ok([1e3 * time?, 1e3 * join(player)?])
    })
}

pub fn run(args: &Args) -> Result<()> {
    let (scratch, fs) = (scratch()?, FileSystem::CMFS);
    let device = Loop::over(&image(scratch.path(), "4G")?)?;
    fs.make(&device.0)?;
    let mount = fs.mount(&device.0, scratch.path())?;
    let (film, path) = (mount.dir.join("film"), mount.dir.join("fragments"));
    write_file(&film, 256)?;
    let mut table = Table::new(["The call, ms", "Longest reserved read, ms"]);
    for _ in 0..args.runs {
        let file = fragmented(&path)?;
        let edit = |edit: Replacement<'_>| Ok(splice(&file, &[edit])?);
        let info = || sh(&format!("$CMFS info {}", path.display())).map(drop);
        table.add("Nothing", beside_player(&film, || Ok(()))?);
        table.add("info", beside_player(&film, info)?);
        table.add("Cut", beside_player(&film, || edit(Replacement::remove(12_345, 5_000_001)))?);
        let paste = Replacement::remove(54_321, 0).insert(file.as_fd(), 1 << 30, 5_000_001);
        table.add("Paste", beside_player(&film, || edit(paste))?);
        drop(file);
        table.add("Unlink", beside_player(&film, || Ok(std::fs::remove_file(&path)?))?);
    }
    table.publish(&args.out.join("fragments.md"))
}
