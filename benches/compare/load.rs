//! Players, and the ordinary load beside them.

use crate::host::{MIB, sh};
use crate::playback::audience;
use anyhow::{Result, anyhow};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

pub const BULK_READERS: usize = 4;
pub const BULK_MIB: usize = 256;
/// So many that reading their neighbours along does not help.
const SMALL_FILES: usize = 16_000;
const SMALL_READ_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    Nothing,
    /// The real-time I/O class.
    Priority,
    Reservation,
}

pub fn join<T>(thread: ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread panicked"))?
}

/// Puts this thread, and whatever it starts, in the real-time I/O class.
pub fn raise_priority() -> Result<()> {
    sh(&format!("ionice -c 1 -p {}", nix::unistd::gettid())).map(drop)
}

/// Plays for `span`, and says whether the picture ever froze. A refusal counts as freezing.
pub fn play(path: &Path, rate: u64, claim: Claim, span: Duration) -> Result<bool> {
    let file = File::open(path)?;
    match claim {
        Claim::Priority => raise_priority()?,
        Claim::Reservation if !audience::reserve(&file, rate)? => return Ok(true),
        Claim::Reservation | Claim::Nothing => {}
    }
    audience::play(&file, rate, |elapsed| elapsed < span)
}

/// A reader forgets what it has read, and the writer counts only what it has synced.
fn greedy(path: &Path, writes: bool, moved_mib: &AtomicUsize, done: &AtomicBool) -> Result<()> {
    let mut chunk = vec![1; MIB];
    while !done.load(Relaxed) {
        let mut file = if writes { File::create(path) } else { File::open(path) }?;
        let step = if writes { 32 } else { 1 };
        for _ in (0..BULK_MIB / step).take_while(|_| !done.load(Relaxed)) {
            match writes {
                true => (0..step)
                    .try_for_each(|_| file.write_all(&chunk))
                    .and_then(|()| file.sync_data()),
                false => file.read_exact(&mut chunk),
            }?;
            moved_mib.fetch_add(step, Relaxed);
        }
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    }
    Ok(())
}

pub fn make_small_files(dir: &Path) -> Result<()> {
    let write = |number| std::fs::write(dir.join(format!("small{number}")), [1; 3000]);
    Ok((0..SMALL_FILES).try_for_each(write)?)
}

fn small_reads(dir: &Path, done: &AtomicBool) -> Result<Vec<f64>> {
    let read = |number: usize| {
        thread::sleep(SMALL_READ_INTERVAL);
        crate::host::seconds(|| Ok(std::fs::read(dir.join(format!("small{number}")))?))
    };
    let numbers = std::iter::repeat_with(|| fastrand::usize(..SMALL_FILES));
    numbers.take_while(|_| !done.load(Relaxed)).map(read).collect()
}

/// Runs `work` beside greedy readers, a greedy writer and five small reads a second. Also returns
/// the bulk MB/s of the first `span`, and the small reads' times.
pub fn beside_load<T: Send>(
    dir: &Path,
    span: Duration,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<(T, f64, Vec<f64>)> {
    let (moved_mib, done) = (&AtomicUsize::new(0), &AtomicBool::new(false));
    thread::scope(|scope| {
        let bulk = |number: usize| {
            scope.spawn(move || {
                greedy(&dir.join(format!("bulk{number}")), number == BULK_READERS, moved_mib, done)
            })
        };
        let (bulk, small): (Vec<_>, _) =
            ((0..=BULK_READERS).map(bulk).collect(), scope.spawn(|| small_reads(dir, done)));
        let work = scope.spawn(work);
        thread::sleep(span);
        let mb_s = (moved_mib.load(Relaxed) * MIB) as f64 / 1e6 / span.as_secs_f64();
        let result = join(work);
        done.store(true, Relaxed);
        bulk.into_iter().try_for_each(join)?;
        Ok((result?, mb_s, join(small)?))
    })
}

/// Plays the files `film0` and so on, which start `stagger` apart. Returns how many froze.
pub fn play_all(
    dir: &Path,
    count: u32,
    rate: u64,
    claim: Claim,
    span: Duration,
    stagger: Duration,
) -> Result<f64> {
    thread::scope(|scope| {
        let player = |number: u32| {
            scope.spawn(move || {
                thread::sleep(stagger * number);
                play(&dir.join(format!("film{number}")), rate, claim, span)
            })
        };
        (0..count)
            .map(player)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|player| join(player).map(f64::from))
            .sum()
    })
}
