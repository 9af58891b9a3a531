//! Judges a stream by its client's own clock, whatever the daemon says of itself.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(20);

pub struct Playout {
    began: Instant,
    /// The playing time at which it began.
    origin: Duration,
    worst_delay: Duration,
    /// A thread that only sleeps, and ends with the sender. It gives its own worst delay.
    bystander: (Sender<()>, JoinHandle<Duration>),
}

impl Playout {
    pub fn begin() -> Self {
        Self::begin_at(Duration::ZERO)
    }

    pub fn begin_at(origin: Duration) -> Self {
        let (sender, receiver) = channel();
        let bystander = std::thread::spawn(move || {
            let (mut last, mut worst) = (Instant::now(), Duration::ZERO);
            while receiver.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                worst = worst.max(last.elapsed().saturating_sub(TICK));
                last = Instant::now();
            }
            worst
        });
        let (began, worst_delay) = (Instant::now(), Duration::ZERO);
        Self { began, origin, worst_delay, bystander: (sender, bystander) }
    }

    fn now(&self) -> Duration {
        self.origin + self.began.elapsed()
    }

    pub fn wait_until(&self, playing_time: Duration) {
        std::thread::sleep(playing_time.saturating_sub(self.now()));
    }

    /// The client has moved the data of this playing time. The clock never waits for it.
    pub fn reached(&mut self, playing_time: Duration) {
        self.worst_delay = self.worst_delay.max(self.now().saturating_sub(playing_time));
    }

    /// The guarantee leaves out waiting for the processor, so the bystander's delay is allowed too.
    #[track_caller]
    pub fn assert_covered_by(self, buffer: Duration, who: &str) {
        let Self { worst_delay, bystander: (sender, bystander), .. } = self;
        drop(sender);
        let noise = bystander.join().unwrap();
        println!("{who} was at most {worst_delay:.1?} late, and a bystander {noise:.1?}");
        assert!(
            worst_delay <= buffer + noise,
            "{who} was {worst_delay:.1?} late, with a buffer of {buffer:?}"
        );
    }
}
