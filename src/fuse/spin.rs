//! Stays awake between requests that come in quick succession.
//!
//! A program that walks or fills a directory sends each request as soon as the last is answered.
//! Waking a sleeping processor for each takes longer than serving it.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

/// Requests that are served at most this far apart are in quick succession.
const QUICK: Duration = Duration::from_micros(70);
/// So many in a row seldom happen by chance among unrelated streams.
const STREAK: u32 = 6;
const LONGEST_SPIN: Duration = Duration::from_micros(30);

pub struct Spinner {
    fuse: OwnedFd,
    /// When the last request was served, and how many quick ones came before it.
    streak: Mutex<(Instant, u32)>,
}

impl Spinner {
    /// `None` with a single processor, which the program needs to send its next request.
    pub fn new(fuse: impl AsFd) -> Option<Self> {
        std::thread::available_parallelism().ok().filter(|count| count.get() > 1)?;
        let fuse = fuse.as_fd().try_clone_to_owned().ok()?;
        Some(Self { fuse, streak: Mutex::new((Instant::now(), 0)) })
    }

    /// Call this after each request. It returns when the next one is there, or is not expected.
    pub fn linger(&self) {
        let (now, mut streak) = (Instant::now(), self.streak.lock());
        *streak = (now, if now - streak.0 < QUICK { STREAK.min(streak.1 + 1) } else { 0 });
        let mut fuse = [PollFd::new(self.fuse.as_fd(), PollFlags::POLLIN)];
        while streak.1 == STREAK
            && now.elapsed() < LONGEST_SPIN
            && poll(&mut fuse, PollTimeout::ZERO) == Ok(0)
        {}
    }
}
