//! Plain players, enough of which fill a disk's schedule.

use anyhow::{Result, anyhow};
use cmfs::client::{Error, Reservation};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::thread;
use std::time::{Duration, Instant};

/// More than the simulated disk admits beside the programs' reservations.
pub const FILMS: usize = 40;
const BYTES_S: u64 = 3_125_000;
const TICK: Duration = Duration::from_millis(100);
/// A player's own buffer, in ticks.
const BUFFERED: u32 = 5;
const STAGGER: Duration = Duration::from_millis(50);

/// A film lasts while the players are admitted, and for as long as the programs may then run.
pub fn film_mib(span: Duration) -> usize {
    ((span + super::GRACE * 2).as_secs() * BYTES_S).div_ceil(1 << 20) as usize
}

/// Asks for a player's stream, and says whether it was admitted.
pub fn reserve(file: &File, bytes_s: u64) -> Result<bool> {
    match Reservation::reading(bytes_s).cushion(TICK * (BUFFERED + 1)).apply(file) {
        Err(Error::Refused { .. }) => Ok(false),
        verdict => Ok(verdict.map(|_| true)?),
    }
}

/// Plays while `goes_on` holds for the time since it began, and says whether it ever froze.
pub fn play(mut file: &File, bytes_s: u64, goes_on: impl Fn(Duration) -> bool) -> Result<bool> {
    let mut chunk = vec![0; bytes_s as usize / 10];
    (0..BUFFERED).try_for_each(|_| file.read_exact(&mut chunk))?;
    let (began, mut froze) = (Instant::now(), false);
    let mut due = began;
    while goes_on(due - began) {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        file.read_exact(&mut chunk)?;
        let late = due.elapsed().saturating_sub(TICK * BUFFERED);
        (froze, due) = (froze || !late.is_zero(), due + TICK + late);
    }
    Ok(froze)
}

#[derive(Clone, Copy)]
pub struct Audience {
    pub players: usize,
    pub froze: usize,
}

/// Sets the flag when it is dropped, so that a panic ends the players too.
struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Starts players of `film0` and so on, until one is refused or there are `most`, and runs `work`
/// while they play. `claim` gets a player's file and rate on its thread, and says if it may play.
pub fn beside_players<T>(
    dir: &Path,
    most: usize,
    claim: impl Fn(&File, u64) -> Result<bool> + Sync,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Audience)> {
    let (done, refused, claim) = (&AtomicBool::new(false), &AtomicBool::new(false), &claim);
    thread::scope(|scope| {
        let (end, (undecided, decisions)) = (Done(done), channel::<()>());
        let start = |number| {
            let undecided = undecided.clone();
            let player = scope.spawn(move || {
                let file = File::open(dir.join(format!("film{number}")))?;
                if !claim(&file, BYTES_S)? {
                    refused.store(true, Relaxed);
                    return Ok(None);
                }
                drop(undecided);
                // A starved program can take longer to stop than the film lasts.
                let length = Duration::from_secs(file.metadata()?.len() / BYTES_S - 1);
                play(&file, BYTES_S, |elapsed| elapsed < length && !done.load(Relaxed)).map(Some)
            });
            thread::sleep(STAGGER);
            player
        };
        let players: Vec<_> = (0..most).take_while(|_| !refused.load(Relaxed)).map(start).collect();
        drop(undecided);
        // Nothing is sent. This returns when the last sender has gone.
        let _ = decisions.recv();
        let result = work()?;
        drop(end);
        let mut audience = Audience { players: 0, froze: 0 };
        for player in players {
            if let Some(froze) = player.join().map_err(|_| anyhow!("a thread panicked"))?? {
                audience.players += 1;
                audience.froze += usize::from(froze);
            }
        }
        Ok((result, audience))
    })
}
