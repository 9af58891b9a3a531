//! What signals mean to the daemon, and the time that programs get to finish when it must stop.
//!
//! At poweroff, systemd signals a daemon that was started by hand together with the recorders that
//! write through it, and kills them all 90 s later. A recorder still has to finish its file, and
//! perhaps to open it again or rename it. So the mount stays as it is until they are done.

use crate::engine::sync::Sync;
use crate::service::Service;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::{Handle, Signals};
use std::time::{Duration, Instant};

/// With no open file and no request for this long, the volume's users are done.
const QUIET: Duration = Duration::from_millis(500);
/// Signals that come this close together are one, such as systemd's SIGTERM and SIGHUP.
const SAME_SIGNAL: Duration = Duration::from_secs(1);

pub struct Stop {
    signals: Signals,
    heeds_hangup: bool,
}

impl Stop {
    /// A hangup stops only a daemon that belongs to a terminal, and was not started by `nohup`.
    pub fn listen(is_detached: bool) -> std::io::Result<Self> {
        let heeds_hangup = !is_detached && !crate::host::sys::is_ignored(SIGHUP);
        Ok(Self { signals: Signals::new([SIGTERM, SIGINT, SIGHUP])?, heeds_hangup })
    }

    /// Closing it ends every wait here, for when the volume has been unmounted.
    pub fn waker(&self) -> Handle {
        self.signals.handle()
    }

    pub fn is_unmounted(&self) -> bool {
        self.signals.is_closed()
    }

    /// Waits for a signal that stops the daemon, or for the unmount.
    pub fn wait(&mut self) {
        self.signals.forever().find(|&signal| signal != SIGHUP || self.heeds_hangup);
    }

    /// Waits until the volume's users are done, and says whether they are. A second signal, or the
    /// end of `limit`, cuts that short.
    pub fn wait_for_users(&mut self, service: &Service, limit: Duration) -> bool {
        let (began, mut seen) = (Instant::now(), service.activity());
        if seen.has_open_files {
            tracing::warn!(
                "stopping when all files are closed, in {} s, or at a second signal",
                limit.as_secs()
            );
        }
        // Whoever sent the signal may not wait long before it kills.
        let mut sync = Sync::default();
        service.submit(move |volume| volume.sync(&mut sync, None), drop);
        let mut last_use = began;
        while !self.is_unmounted() && last_use.elapsed() < QUIET {
            let is_urged = self.signals.pending().any(|signal| signal != SIGHUP);
            if began.elapsed() >= limit || is_urged && began.elapsed() > SAME_SIGNAL {
                return !service.activity().has_open_files;
            }
            std::thread::sleep(Duration::from_millis(10));
            let activity = service.activity();
            if activity.has_open_files || activity != seen {
                (last_use, seen) = (Instant::now(), activity);
            }
        }
        true
    }
}
