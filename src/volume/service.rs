//! Runs a volume in real time: one lock, the disk threads, and the operations that wait.
//!
//! The lock is never held during device I/O or while a reply is sent. An operation that blocks is
//! parked, and the disk threads try it again after each step, so no caller's thread ever waits
//! for the disk unless it chooses to.

use super::Volume;
use super::read::Data;
use super::remount::Remount;
use super::sync::Sync;
use crate::clock::Clock;
use crate::device::Device;
use crate::engine::Next;
use crate::error::{Error, Result};
use crate::format::record::ROOT;
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::any::TypeId;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

type Reply = Box<dyn FnOnce() + Send>;
type Parked = Box<dyn FnMut(&mut Volume) -> Option<Reply> + Send>;

struct State {
    volume: Volume,
    parked: Vec<Parked>,
    requests: u64,
    closing: bool,
    stopped: bool,
}

/// Two equal readings with no open file mean that nobody used the volume between them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Activity {
    requests: u64,
    pub has_open_files: bool,
}

pub struct Service {
    state: Mutex<State>,
    work: Condvar,
    clock: Clock,
    outcome: OnceLock<Result<()>>,
    commits_at_once: AtomicBool,
    pub device: Arc<dyn Device>,
}

impl State {
    fn retry_parked(&mut self, replies: &mut Vec<Reply>) {
        let volume = &mut self.volume;
        self.parked
            .retain_mut(|operation| operation(volume).map(|reply| replies.push(reply)).is_none());
    }
}

/// Holds an operation's result back until all metadata is durable.
fn then_commit<T>(
    mut operation: impl FnMut(&mut Volume) -> Result<T>,
) -> impl FnMut(&mut Volume) -> Result<T> {
    let (mut sync, mut waiting) = (Sync::default(), None);
    move |volume| {
        let has_waited = waiting.is_some();
        let value = waiting.take().map_or_else(|| operation(volume), Ok)?;
        match volume.sync(&mut sync, Some(ROOT)) {
            Err(Error::Blocked) => {
                waiting = Some(value);
                Err(Error::Blocked)
            }
            Err(error) if has_waited => Err(error),
            // A volume that had failed already would have refused a change.
            _ => Ok(value),
        }
    }
}

impl Service {
    pub fn start(volume: Volume, device: Arc<dyn Device>) -> std::io::Result<Arc<Self>> {
        // The spare thread issues the next operation while another replies, and notices a hang.
        let threads = volume.store().disk.queue_depth() + 1;
        let pool = volume.store().pool.clone();
        std::thread::Builder::new().name("cmfs-memory".into()).spawn(move || pool.make_spares())?;
        let state = Mutex::new(State {
            volume,
            parked: Vec::new(),
            requests: 0,
            closing: false,
            stopped: false,
        });
        let service = Arc::new(Self {
            state,
            work: Condvar::new(),
            clock: Clock::real(),
            outcome: OnceLock::new(),
            commits_at_once: false.into(),
            device,
        });
        for _ in 0..threads {
            let service = service.clone();
            std::thread::Builder::new().name("cmfs-disk".into()).spawn(move || service.drive())?;
        }
        Ok(service)
    }

    fn drive(&self) {
        let (mut state, mut replies) = (self.state.lock(), Vec::new());
        while !state.stopped {
            state.volume.set_time(self.clock.now());
            let next = state.volume.next_io();
            match next {
                Next::Run(mut io) => {
                    if state.volume.engine.has_room_in_queue() {
                        self.work.notify_one();
                    }
                    // Choosing may have let a stream start, which its caller waits to hear.
                    if state.volume.engine.sched.take_news() {
                        state.retry_parked(&mut replies);
                    }
                    let result = MutexGuard::unlocked(&mut state, || {
                        replies.drain(..).for_each(|reply| reply());
                        io.run(&*self.device)
                    });
                    state.volume.set_time(self.clock.now());
                    state.volume.complete(io, result);
                    state.retry_parked(&mut replies);
                }
                Next::Sleep(until) => {
                    let offered = state.volume.engine.offer();
                    state.retry_parked(&mut replies);
                    if replies.is_empty() && !state.volume.engine.has_new_work(offered) {
                        let span = (until - self.clock.now()).max(0.0);
                        self.work.wait_for(&mut state, Duration::from_secs_f64(span));
                    } else if replies.is_empty() {
                        MutexGuard::bump(&mut state);
                    }
                }
            }
            if !replies.is_empty() {
                self.work.notify_one();
                MutexGuard::unlocked(&mut state, || replies.drain(..).for_each(|reply| reply()));
            }
        }
    }

    fn unlock(&self, mut state: MutexGuard<'_, State>, parked: bool) {
        state.requests += 1;
        let stirred = std::mem::take(&mut state.volume.engine.store.stirred) || parked;
        let wake = stirred && state.volume.engine.has_room_in_queue();
        drop(state);
        if wake {
            self.work.notify_one();
        }
    }

    pub fn activity(&self) -> Activity {
        let state = self.state.lock();
        Activity { requests: state.requests, has_open_files: state.volume.has_open_files() }
    }

    /// Tries an operation once, on this thread.
    pub fn attempt<T>(&self, mut operation: impl FnMut(&mut Volume) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        if state.closing {
            return Err(Error::Io);
        }
        state.volume.set_time(self.clock.now());
        let result = state.volume.attempt(&mut operation);
        self.unlock(state, false);
        result
    }

    /// For the mount options `sync` and `dirsync`: no operation but a read ends before the commit.
    pub fn set_commits_at_once(&self, at_once: bool) {
        self.commits_at_once.store(at_once, Relaxed);
    }

    /// Runs an operation to its end, and then `done`: at once if it can, or on a disk thread.
    pub fn submit<T: Send + 'static>(
        &self,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        if self.commits_at_once.load(Relaxed) && TypeId::of::<T>() != TypeId::of::<Data>() {
            self.run(then_commit(operation), done)
        } else {
            self.run(operation, done)
        }
    }

    fn run<T: Send + 'static>(
        &self,
        mut operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let mut state = self.state.lock();
        state.volume.set_time(self.clock.now());
        let result =
            if state.closing { Err(Error::Io) } else { state.volume.attempt(&mut operation) };
        if !matches!(result, Err(Error::Blocked)) {
            self.unlock(state, false);
            return done(result);
        }
        let mut done = Some(done);
        state.parked.push(Box::new(move |volume| match volume.attempt(&mut operation) {
            Err(Error::Blocked) => None,
            result => done.take().map(|done| Box::new(move || done(result)) as Reply),
        }));
        self.unlock(state, true);
    }

    /// Runs an operation, and waits for it.
    pub fn call<T: Send + 'static>(
        &self,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = std::sync::mpsc::channel();
        self.submit(operation, move |result| drop(sender.send(result)));
        receiver.recv().unwrap_or(Err(Error::Io))
    }

    /// Writes everything out and stops the disk threads. All other operations fail from now on.
    /// A second call waits for the first, and gives the same result.
    pub fn shut_down(&self) -> Result<()> {
        *self.outcome.get_or_init(|| {
            let (sender, receiver) = std::sync::mpsc::channel();
            let mut shutdown = Remount::default();
            let mut state = self.state.lock();
            state.closing = true;
            state.volume.store().pool.close();
            // A reply that is dropped unsent tells the kernel EIO.
            state.parked = vec![Box::new(move |volume| {
                match volume.attempt(&mut |v| v.shut_down(&mut shutdown)) {
                    Err(Error::Blocked) => None,
                    result => sender.send(result).ok().map(|()| Box::new(|| ()) as Reply),
                }
            })];
            drop(state);
            self.work.notify_all();
            let outcome = receiver.recv().unwrap_or(Err(Error::Io));
            self.state.lock().stopped = true;
            self.work.notify_all();
            outcome
        })
    }
}
