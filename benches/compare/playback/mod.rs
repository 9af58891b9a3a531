//! Real programs that play and record at once, each judged by its own progress.
//!
//! The benchmark and the mounted tests both use this module, so it uses nothing of either.
//! Its scripts run in a scratch directory in which the volume is mounted on `mnt`.

pub mod audience;
pub mod catalog;
mod progress;
pub mod servers;

use anyhow::{Context, Result, anyhow};
use catalog::{PROGRAMS, Program};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;
use progress::Progress;
use serde_json::Value;
use servers::Servers;
use std::fs::File;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// A program that has not played its span this long after it should have is stopped.
pub const GRACE: Duration = Duration::from_secs(10);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);

pub fn shell(scratch: &Path, script: &str) -> Command {
    let (mut command, path) = (Command::new("bash"), std::env::var("PATH").unwrap_or_default());
    command.args(["-euc", script]).current_dir(scratch).stdin(Stdio::null());
    command.env("PATH", format!("{path}:/usr/sbin:/sbin")).env_remove("http_proxy");
    command
}

/// Gets the signal when it is dropped.
pub struct Process(pub Child, pub Signal);

impl Process {
    fn stop(&self) {
        let _ = kill(Pid::from_raw(self.0.id() as i32), self.1);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            self.stop();
            let _ = self.0.wait();
        }
    }
}

pub struct Outcome {
    pub program: &'static Program,
    /// From its launch to its first progress. `None` if it made none.
    pub start: Option<Duration>,
    /// Behind a clock that begins with that progress and never waits.
    pub worst_delay: Duration,
    /// Of the samples of status taken while it played. `None` if there were none.
    pub share_with_stream: Option<f64>,
}

struct Running {
    program: &'static Program,
    process: Process,
    progress: Arc<Mutex<Progress>>,
    /// Ends when the program has played its span, or has gone.
    follower: JoinHandle<Result<()>>,
    /// Whether it held a stream, at each sample.
    samples: Vec<bool>,
}

impl Running {
    fn launch(
        program: &'static Program,
        scratch: &Path,
        servers: &Servers,
        span: Duration,
    ) -> Result<Self> {
        let mut command = shell(scratch, &format!("exec {}", program.command));
        command.env("HTTP_PORT", servers.http_port.to_string());
        command.env("SMB_PORT", servers.smb_port.to_string());
        command.stderr(File::create(scratch.join(format!("{}.log", program.directory)))?);
        let progress = Arc::new(Mutex::new(Progress::begin()));
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut process = Process(child, Signal::SIGKILL);
        let pipes = process.0.stdin.take().zip(process.0.stdout.take()).context("no pipes")?;
        let shared = progress.clone();
        let follower = thread::spawn(move || program.gauge.follow(pipes, span, &shared));
        Ok(Self { program, process, progress, follower, samples: Vec::new() })
    }

    fn sample(&mut self, status: &Value) -> Result<()> {
        if self.follower.is_finished() || self.progress.lock().played() <= self.program.lead_in {
            return Ok(());
        }
        let path = format!("/{}", self.program.directory);
        let mut reservations = status["reservations"].as_array().into_iter().flatten();
        let in_use = reservations
            .find(|reservation| reservation["path"] == path)
            .and_then(|reservation| reservation["streams_in_use"].as_u64())
            .with_context(|| format!("status shows no reservation of {path}"))?;
        self.samples.push(in_use > 0);
        Ok(())
    }

    /// A program that is still behind is charged with the delay that it has now.
    fn outcome(&self) -> Outcome {
        let mut progress = self.progress.lock();
        if !self.follower.is_finished() {
            progress.stood_still();
        }
        let held = self.samples.iter().filter(|&&held| held).count();
        Outcome {
            program: self.program,
            start: progress.start(),
            worst_delay: progress.worst_delay(),
            share_with_stream: (!self.samples.is_empty())
                .then(|| held as f64 / self.samples.len() as f64),
        }
    }

    /// Fails if the program ended by itself before it had played its span.
    fn finish(self, scratch: &Path) -> Result<()> {
        if !self.follower.is_finished() {
            return Ok(());
        }
        self.follower.join().map_err(|_| anyhow!("a thread panicked"))?.with_context(|| {
            let log = scratch.join(format!("{}.log", self.program.directory));
            let said = std::fs::read_to_string(log).unwrap_or_default();
            format!("{} ended early: {said}", self.program.name)
        })
    }
}

/// Runs every program for `span` of its own time. `status` gives `cmfs status --json`, or `None` on
/// another file system. The programs inherit the calling thread's I/O class.
///
/// Also returns the worst delay of a thread that only sleeps, which is the processor's doing.
pub fn run_programs(
    scratch: &Path,
    servers: &Servers,
    span: Duration,
    status: impl Fn() -> Result<Option<Value>>,
) -> Result<(Vec<Outcome>, Duration)> {
    let launch = |program| Running::launch(program, scratch, servers, span);
    let mut all: Vec<_> = PROGRAMS.iter().map(launch).collect::<Result<_>>()?;
    let (deadline, mut noise) = (Instant::now() + span + GRACE, Duration::ZERO);
    while Instant::now() < deadline && !all.iter().all(|one| one.follower.is_finished()) {
        let due = Instant::now() + SAMPLE_INTERVAL;
        thread::sleep(SAMPLE_INTERVAL);
        noise = noise.max(due.elapsed());
        if let Some(status) = status()? {
            all.iter_mut().try_for_each(|one| one.sample(&status))?;
        }
        all.iter().filter(|one| one.follower.is_finished()).for_each(|one| one.process.stop());
    }
    let outcomes = all.iter().map(Running::outcome).collect();
    all.into_iter().try_for_each(|one| one.finish(scratch))?;
    Ok((outcomes, noise))
}
