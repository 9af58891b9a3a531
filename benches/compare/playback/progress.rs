//! How far a program has got, by its own account.

use anyhow::{Result, bail};
use parking_lot::Mutex;
use std::io::{self, BufReader, Read, Write};
use std::process::{ChildStdin, ChildStdout};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);

pub struct Progress {
    launched: Instant,
    /// When it first got anywhere, and the playing time that it had then.
    first: Option<(Instant, Duration)>,
    played: Duration,
    worst_delay: Duration,
}

impl Progress {
    pub fn begin() -> Self {
        let launched = Instant::now();
        Self { launched, first: None, played: Duration::ZERO, worst_delay: Duration::ZERO }
    }

    fn reached(&mut self, position: Duration) {
        let (_, origin) = *self.first.get_or_insert((Instant::now(), position));
        self.played = position.saturating_sub(origin);
        self.stood_still();
    }

    /// It has got no further until now.
    pub fn stood_still(&mut self) {
        if let Some((began, _)) = self.first {
            self.worst_delay = self.worst_delay.max(began.elapsed().saturating_sub(self.played));
        }
    }

    pub fn start(&self) -> Option<Duration> {
        self.first.map(|(began, _)| began - self.launched)
    }

    pub fn played(&self) -> Duration {
        self.played
    }

    pub fn worst_delay(&self) -> Duration {
        self.worst_delay
    }
}

/// Where a program's progress shows.
#[derive(Clone, Copy)]
pub enum Gauge {
    /// It keeps its own time, and prints lines of this prefix and its position.
    Prints { prefix: &'static str, units_per_second: f64 },
    /// Its output is taken at this rate, as a screen would.
    Drained { bytes_s: u64 },
    /// Its input is given at this rate, as a camera would.
    Fed { bytes_s: u64 },
}

impl Gauge {
    /// Returns once the program has played `span`.
    pub fn follow(
        self,
        (mut input, mut output): (ChildStdin, ChildStdout),
        span: Duration,
        progress: &Mutex<Progress>,
    ) -> Result<()> {
        match self {
            Self::Drained { bytes_s } => {
                pace(bytes_s, span, progress, |chunk| output.read_exact(chunk))
            }
            Self::Fed { bytes_s } => pace(bytes_s, span, progress, |chunk| input.write_all(chunk)),
            Self::Prints { prefix, units_per_second } => listen(output, span, progress, |line| {
                let units: f64 = line.split_once(prefix)?.1.trim().parse().ok()?;
                Duration::try_from_secs_f64(units / units_per_second).ok()
            }),
        }
    }
}

fn listen(
    output: ChildStdout,
    span: Duration,
    progress: &Mutex<Progress>,
    position_in: impl Fn(&str) -> Option<Duration>,
) -> Result<()> {
    let (mut line, mut last_line) = (Vec::new(), String::new());
    for byte in BufReader::new(output).bytes() {
        // A status line ends with a carriage return, so that the next one covers it.
        match byte? {
            b'\r' | b'\n' if line.is_empty() => {}
            b'\r' | b'\n' => {
                last_line = String::from_utf8_lossy(&std::mem::take(&mut line)).into();
                let mut progress = progress.lock();
                if let Some(position) = position_in(&last_line).filter(|time| !time.is_zero()) {
                    progress.reached(position);
                }
                if progress.played >= span {
                    return Ok(());
                }
            }
            byte => line.push(byte),
        }
    }
    bail!("it played {:.1?}, and last printed {last_line:?}", progress.lock().played)
}

/// A tick's bytes must overfill a pipe, or the first would pass before the program starts.
fn pace(
    bytes_s: u64,
    span: Duration,
    progress: &Mutex<Progress>,
    mut transfer: impl FnMut(&mut [u8]) -> io::Result<()>,
) -> Result<()> {
    let mut chunk = vec![1; (bytes_s as f64 * TICK.as_secs_f64()) as usize];
    let mut began = None;
    for position in (0..).map(|tick| TICK * tick).take_while(|&position| position <= span) {
        let now = began.as_ref().map_or(Duration::ZERO, Instant::elapsed);
        std::thread::sleep(position.saturating_sub(now));
        transfer(&mut chunk)?;
        progress.lock().reached(position);
        began.get_or_insert_with(Instant::now);
    }
    Ok(())
}
