//! Runs a volume in real time: one lock, the disk threads, and the operations that wait.
//!
//! The lock is never held during device I/O or while a reply is sent. The thread that submits
//! requests never waits long: an operation that finds the lock taken, or that would take long, goes
//! to the queue thread. One that blocks is parked, and the disk threads try it again after each step.

use crate::base::{Clock, Error, Moment, Result};
use crate::engine::Next;
use crate::engine::sync::Sync;
use crate::format::ROOT;
use crate::handles::ports::Ports;
use crate::volume::{Request, Volume, upkeep::Remount};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

/// How long a request waits for the lock before it makes way for the next.
const TIMEOUT: Duration = Duration::from_millis(1);
/// A program that reads flash at random asks again within this time after each reply.
const LINGER: Duration = Duration::from_micros(50);

type Reply = Box<dyn FnOnce() + Send>;
/// Tries an operation again. An error says why it has not ended.
type Pending = Box<dyn FnMut(&mut Volume) -> Result<Reply> + Send>;

struct State {
    volume: Volume,
    parked: Vec<Pending>,
    requests: u64,
    threads: usize,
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
    queue: mpsc::Sender<Pending>,
    queued: AtomicUsize,
    /// A disk thread is awake, and will look for work as soon as this is cleared.
    is_lingering: AtomicBool,
    clock: Clock,
    outcome: OnceLock<Result<()>>,
    commits_at_once: AtomicBool,
    pub ports: Arc<Ports>,
}

impl State {
    fn retry_parked(&mut self, replies: &mut Vec<Reply>) {
        let volume = &mut self.volume;
        self.parked
            .retain_mut(|operation| operation(volume).map(|reply| replies.push(reply)).is_err());
    }
}

/// If the operation changes metadata, holds its result back until that is durable.
fn then_commit<T>(
    mut operation: impl FnMut(&mut Volume) -> Result<T>,
) -> impl FnMut(&mut Volume) -> Result<T> {
    let (mut sync, mut waiting) = (Sync::default(), None);
    move |volume| {
        if waiting.is_none() {
            let before = volume.catalog().transactions();
            let value = operation(volume)?;
            if volume.catalog().transactions() == before {
                return Ok(value);
            }
            waiting = Some(value);
        }
        volume.sync(&mut sync, Some(ROOT))?;
        waiting.take().ok_or(Error::Io)
    }
}

fn pending<T: Send + 'static>(
    arrived: Moment,
    mut operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    done: impl FnOnce(Result<T>) + Send + 'static,
) -> Pending {
    let (request, mut done) = (Request { arrived, must_be_quick: false }, Some(done));
    Box::new(move |volume| match volume.attempt_as(request, &mut operation) {
        Err(error @ (Error::Blocked | Error::Unfinished)) => Err(error),
        result => done.take().map(|done| Box::new(move || done(result)) as Reply).ok_or(Error::Io),
    })
}

impl Service {
    pub fn start(volume: Volume) -> std::io::Result<Arc<Self>> {
        let (pool, (queue, queued)) = (volume.engine().cache.buffers().clone(), mpsc::channel());
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("cmfs-memory").spawn(move || pool.make_spares())?;
        let service = Arc::new(Self {
            ports: volume.ports().clone(),
            state: Mutex::new(State {
                volume,
                parked: Vec::new(),
                requests: 0,
                threads: 0,
                closing: false,
                stopped: false,
            }),
            work: Condvar::new(),
            queue,
            queued: AtomicUsize::new(0),
            is_lingering: false.into(),
            clock: Clock::real(),
            outcome: OnceLock::new(),
            commits_at_once: false.into(),
        });
        service.staff()?;
        let weak = Arc::downgrade(&service);
        thread("cmfs-queue").spawn(move || {
            for (operation, service) in
                queued.iter().map_while(|next| Some((next, weak.upgrade()?)))
            {
                service.run(operation);
                service.queued.fetch_sub(1, Relaxed);
            }
        })?;
        Ok(service)
    }

    /// Starts the disk threads that the devices need by now. The spare ones issue the next operation
    /// while others sum or reply, and notice a hang.
    pub fn staff(self: &Arc<Self>) -> std::io::Result<()> {
        let mut state = self.state.lock();
        let disks = &state.volume.engine().pool;
        let needed = disks.depth().max(2) + disks.members().len().min(2);
        // A thread may be left with a member that never answers, so each new member brings its own.
        for _ in state.threads..needed.max(state.threads + 1) {
            let service = self.clone();
            std::thread::Builder::new().name("cmfs-disk".into()).spawn(move || service.drive())?;
            state.threads += 1;
        }
        Ok(())
    }

    fn drive(&self) {
        let (mut state, mut replies) = (self.state.lock(), Vec::new());
        let mut may_linger = false;
        while !state.stopped {
            state.volume.set_time(self.clock.now());
            let next = state.volume.next_io();
            match next {
                Next::Run(mut io) => {
                    self.call_helper(&mut state);
                    // Choosing may have let a stream start, which its caller waits to hear.
                    if state.volume.engine_mut().take_news() {
                        state.retry_parked(&mut replies);
                    }
                    let outcome = MutexGuard::unlocked(&mut state, || {
                        replies.drain(..).for_each(|reply| reply());
                        io.run()
                    });
                    state.volume.set_time(self.clock.now());
                    state.volume.complete(io, outcome);
                    state.retry_parked(&mut replies);
                }
                Next::Sleep(_) if std::mem::take(&mut may_linger) => self.linger(&mut state),
                Next::Sleep(until) => {
                    let backlog = state.volume.engine_mut().backlog();
                    state.retry_parked(&mut replies);
                    if replies.is_empty() && state.volume.engine_mut().backlog() == backlog {
                        let span = (until - self.clock.now()).max(0.0);
                        self.work.wait_for(&mut state, Duration::from_secs_f64(span));
                    } else if replies.is_empty() {
                        MutexGuard::bump(&mut state);
                    }
                }
            }
            if !replies.is_empty() {
                self.call_helper(&mut state);
                may_linger = !state.volume.engine().pool.disk().is_mechanical();
                MutexGuard::unlocked(&mut state, || replies.drain(..).for_each(|reply| reply()));
            }
        }
    }

    /// Stays awake for the next request of a program that has just had its reply.
    fn linger(&self, state: &mut MutexGuard<'_, State>) {
        if self.is_lingering.swap(true, Relaxed) {
            return;
        }
        MutexGuard::unlocked(state, || {
            let began = Instant::now();
            while self.is_lingering.load(Relaxed) && began.elapsed() < LINGER {
                std::thread::yield_now();
            }
            self.is_lingering.store(false, Relaxed);
        });
    }

    /// Wakes another disk thread, if it may find something to issue. On flash, waking one in vain
    /// takes about as long as a small read.
    fn call_helper(&self, state: &mut State) {
        let engine = state.volume.engine_mut();
        if engine.pool.has_room() && engine.may_have_work() {
            self.work.notify_one();
        }
    }

    /// Parks what is `blocked`, and wakes a disk thread if there may be something for it to do.
    fn unlock(&self, mut state: MutexGuard<'_, State>, blocked: Option<Pending>) {
        let engine = state.volume.engine_mut();
        let has_news = engine.take_need_of_scheduling() || blocked.is_some();
        let wakes = has_news && engine.pool.has_room();
        state.requests += 1;
        state.parked.extend(blocked);
        drop(state);
        if wakes && !self.is_lingering.swap(false, Relaxed) {
            self.work.notify_one();
        }
    }

    /// Takes an operation as far as it goes without the disk, however long that takes. A reply that
    /// is dropped unsent tells the kernel EIO.
    fn run(&self, mut operation: Pending) {
        let mut state = self.state.lock();
        while !state.closing {
            state.volume.set_time(self.clock.now());
            match operation(&mut state.volume) {
                Err(Error::Unfinished) => MutexGuard::bump(&mut state),
                Err(_) => return self.unlock(state, Some(operation)),
                Ok(reply) => {
                    self.unlock(state, None);
                    return reply();
                }
            }
        }
    }

    /// Tries an operation once, with the lock.
    fn attempt_in<T>(
        &self,
        state: &mut State,
        must_be_quick: bool,
        operation: &mut impl FnMut(&mut Volume) -> Result<T>,
    ) -> Result<T> {
        let arrived = self.clock.now();
        state.volume.set_time(arrived);
        if state.closing {
            Err(Error::Io)
        } else {
            state.volume.attempt_as(Request { arrived, must_be_quick }, operation)
        }
    }

    pub fn activity(&self) -> Activity {
        let state = self.state.lock();
        Activity { requests: state.requests, has_open_files: state.volume.has_open_files() }
    }

    /// This is no request, so it does not keep a daemon from stopping.
    pub fn inspect<T>(&self, look: impl FnOnce(&Volume) -> T) -> T {
        look(&self.state.lock().volume)
    }

    /// Tries an operation once. It waits for the lock, so the thread that takes requests may not.
    pub fn attempt<T>(&self, mut operation: impl FnMut(&mut Volume) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        let result = self.attempt_in(&mut state, false, &mut operation);
        self.unlock(state, None);
        result
    }

    fn timeout(&self) -> Duration {
        if self.queued.load(Relaxed) == 0 { TIMEOUT } else { Duration::ZERO }
    }

    /// Tries an operation once. If the lock is taken, tries the `bypass` before waiting a moment.
    /// One that is blocked must be submitted, which wakes a disk thread.
    pub fn attempt_unless_busy<T>(
        &self,
        mut operation: impl FnMut(&mut Volume) -> Result<T>,
        bypass: impl FnOnce() -> Option<Result<T>>,
    ) -> Option<Result<T>> {
        let mut state = match self.state.try_lock().ok_or_else(bypass) {
            Ok(state) => state,
            Err(None) => self.state.try_lock_for(self.timeout())?,
            Err(served) => return served,
        };
        let result = self.attempt_in(&mut state, true, &mut operation);
        if !matches!(result, Err(Error::Blocked)) {
            self.unlock(state, None);
        }
        Some(result)
    }

    /// For the mount options `sync` and `dirsync`: no change of metadata ends before its commit.
    pub fn set_commits_at_once(&self, at_once: bool) {
        self.commits_at_once.store(at_once, Relaxed);
    }

    /// Runs an operation to its end, and then `done`: at once if it can, or on another thread.
    pub fn submit<T: Send + 'static>(
        &self,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        match self.commits_at_once.load(Relaxed) {
            true => self.begin(then_commit(operation), done),
            false => self.begin(operation, done),
        }
    }

    fn begin<T: Send + 'static>(
        &self,
        mut operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
        done: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let arrived = self.clock.now();
        if let Some(mut state) = self.state.try_lock_for(self.timeout()) {
            match self.attempt_in(&mut state, true, &mut operation) {
                Err(Error::Unfinished) => self.unlock(state, None),
                Err(Error::Blocked) => {
                    return self.unlock(state, Some(pending(arrived, operation, done)));
                }
                result => {
                    self.unlock(state, None);
                    return done(result);
                }
            }
        }
        self.queued.fetch_add(1, Relaxed);
        let _ = self.queue.send(pending(arrived, operation, done));
    }

    /// Runs an operation, and waits for it.
    pub fn call<T: Send + 'static>(
        &self,
        operation: impl FnMut(&mut Volume) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = mpsc::channel();
        self.run(pending(self.clock.now(), operation, move |result| drop(sender.send(result))));
        receiver.recv().unwrap_or(Err(Error::Io))
    }

    /// Writes everything out and stops the disk threads. All other operations fail from now on.
    /// A second call waits for the first, and gives the same result.
    pub fn shut_down(&self) -> Result<()> {
        *self.outcome.get_or_init(|| {
            let ((sender, receiver), mut remount) = (mpsc::channel(), Remount::default());
            let close = move |volume: &mut Volume| volume.shut_down(&mut remount);
            let mut state = self.state.lock();
            state.closing = true;
            state.volume.engine().cache.buffers().close();
            state.parked =
                vec![pending(Moment::START, close, move |result| _ = sender.send(result))];
            drop(state);
            self.work.notify_all();
            let outcome = receiver.recv().unwrap_or(Err(Error::Io));
            self.state.lock().stopped = true;
            self.work.notify_all();
            outcome
        })
    }
}
