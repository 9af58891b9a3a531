//! A simulated drive under a loop device.

use crate::host::{Loop, Mount, image, scratch, sh};
use anyhow::Result;

/// The fields are undone in this order.
pub struct Drive {
    pub timed: Loop,
    /// The same bytes with no delay, for filling.
    pub quick: Loop,
    daemon: Mount,
    pub image: String,
    pub scratch: tempfile::TempDir,
}

/// A simulated disk that answers nothing until this is dropped.
pub struct Silence(u32);

impl Drive {
    pub fn new(disk: &str, size: &str) -> Result<Self> {
        let scratch = scratch()?;
        let (image, file) = (image(scratch.path(), size)?, scratch.path().join("drive"));
        std::fs::File::create(&file)?;
        let daemon =
            Mount::with(file.clone(), &format!("exec $CMFS sim-disk --disk {disk} {image} $DIR"))?;
        let (timed, quick) = (Loop::over(&file.display().to_string())?, Loop::over(&image)?);
        let queue = format!("/sys/block/{}/queue", timed.0.trim_start_matches("/dev/"));
        sh(&format!(
            "echo mq-deadline > {queue}/scheduler; echo {} > {queue}/rotational; blockdev --setra 8192 {}",
            u8::from(disk != "ssd"),
            timed.0
        ))?;
        Ok(Self { timed, quick, daemon, image, scratch })
    }

    /// The kernel's counts, in the order of its `stat` file.
    fn counts(&self) -> Result<Vec<u64>> {
        let text = std::fs::read_to_string(format!(
            "/sys/block/{}/stat",
            self.timed.0.trim_start_matches("/dev/")
        ))?;
        Ok(text.split_whitespace().map(str::parse).collect::<Result<_, _>>()?)
    }

    /// The reads and writes that have ended, flushes included.
    pub fn requests(&self) -> Result<u64> {
        self.counts().map(|counts| counts[0] + counts[4])
    }

    pub fn written_bytes(&self) -> Result<u64> {
        self.counts().map(|counts| counts[6] * 512)
    }

    pub fn has_request(&self) -> Result<bool> {
        self.counts().map(|counts| counts[8] > 0)
    }
}

impl Silence {
    pub fn of(drive: &Drive) -> Result<Self> {
        sh(&format!("kill -STOP {}", drive.daemon.pid())).map(|_| Self(drive.daemon.pid()))
    }
}

impl Drop for Silence {
    fn drop(&mut self) {
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.0 as i32),
            nix::sys::signal::SIGCONT,
        );
    }
}
