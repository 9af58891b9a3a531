//! Stays awake between requests that come in quick succession.
//!
//! A program that walks or fills a directory sends each request as soon as the last is answered.
//! Waking a sleeping processor for each takes longer than serving it.

use crate::handles::HandleId;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

/// Requests that are served at most this far apart are in quick succession.
const QUICK: Duration = Duration::from_micros(200);
const STREAK: u32 = 6;
/// Covers the time in which a sleeping program wakes up, which is long in a virtual machine.
const LONGEST_SPIN: Duration = Duration::from_micros(80);
/// After so long, the program may be waiting for this very processor.
const SELFISH_SPIN: Duration = Duration::from_micros(15);

struct Streak {
    last_served: Instant,
    /// What the last request read or wrote, if it did.
    last_handle: Option<HandleId>,
    /// How many quick requests came before it.
    length: u32,
}

pub struct Spinner {
    fuse: OwnedFd,
    streak: Mutex<Streak>,
}

impl Spinner {
    /// `None` with a single processor, which the program needs to send its next request.
    pub fn new(fuse: impl AsFd) -> Option<Self> {
        std::thread::available_parallelism().ok().filter(|count| count.get() > 1)?;
        let fuse = fuse.as_fd().try_clone_to_owned().ok()?;
        let streak = Streak { last_served: Instant::now(), last_handle: None, length: 0 };
        Some(Self { fuse, streak: Mutex::new(streak) })
    }

    /// Call this after each request, with the handle that it read or wrote. It returns when the next one
    /// is there, or is not expected, and says which.
    pub fn linger(&self, handle: Option<HandleId>) -> bool {
        let (now, mut streak) = (Instant::now(), self.streak.lock());
        // The transfers of many streams follow each other quickly too, but only by chance.
        let is_unrelated = handle.zip(streak.last_handle).is_some_and(|(this, last)| this != last);
        let goes_on = now - streak.last_served < QUICK && !is_unrelated;
        let length = if goes_on { STREAK.min(streak.length + 1) } else { 0 };
        *streak = Streak { last_served: now, last_handle: handle, length };
        let mut fuse = [PollFd::new(self.fuse.as_fd(), PollFlags::POLLIN)];
        while length == STREAK && now.elapsed() < LONGEST_SPIN {
            if poll(&mut fuse, PollTimeout::ZERO) == Ok(1) {
                return true;
            }
            if now.elapsed() > SELFISH_SPIN {
                std::thread::yield_now();
            }
        }
        false
    }
}
