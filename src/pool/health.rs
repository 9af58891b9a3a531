//! Whether a device works, and for how long callers wait for one that does not.
//!
//! A device that is silent or gives errors may come back, so accepted data stays in memory. Only
//! one that was removed is given up.

use crate::base::{Moment, Seconds};
use crate::device::diagnosis::Fault;

/// Callers wait this long for a device that gives errors, before they get one too.
const ERROR_TIMEOUT: Seconds = 1.0;
const TEST_INTERVAL: Seconds = 0.25;
/// A device that fails again this soon has not been back.
const RELAPSE: Seconds = 2.0;

struct Outage {
    cause: String,
    can_read: bool,
    next_test: Moment,
}

pub struct Health {
    /// What the log calls the device.
    name: String,
    /// An operation that takes longer than this makes the device count as silent.
    io_timeout: Seconds,
    is_silent: bool,
    /// It was silent, and no test has yet found that it kept the writes in its cache.
    was_silent: bool,
    is_gone: bool,
    outage: Option<Outage>,
    /// When the last outage began and ended, its relapses included.
    out_since: Moment,
    back_since: Moment,
    errors: u64,
}

impl Health {
    pub fn new(name: String, io_timeout: Seconds) -> Self {
        Self {
            name,
            io_timeout,
            is_silent: false,
            was_silent: false,
            is_gone: false,
            outage: None,
            out_since: Moment::START,
            back_since: Moment::LONG_AGO,
            errors: 0,
        }
    }

    pub fn rename(&mut self, name: String) {
        self.name = name;
    }

    pub fn errors(&self) -> u64 {
        self.errors
    }

    pub fn note_fault(&mut self, fault: &Fault, now: Moment) {
        self.errors += 1;
        match fault {
            Fault::Unreadable(..) | Fault::Absent => {}
            Fault::Unwritable(blocks, cause) => {
                let first = blocks.first().map_or(0, |first| first.start.0);
                tracing::warn!(
                    "cannot write at byte {first} of {}: {cause}; the place is retired",
                    self.name
                );
            }
            Fault::Out { cause, can_read } => self.note_outage(cause.clone(), *can_read, now),
            Fault::Gone => self.is_gone = true,
        }
    }

    pub fn is_gone(&self) -> bool {
        self.is_gone
    }

    pub fn can_write(&self) -> bool {
        self.outage.is_none() && !self.is_gone && !self.was_silent
    }

    pub fn can_read(&self) -> bool {
        self.outage.as_ref().is_none_or(|outage| outage.can_read) && !self.is_gone
    }

    /// Why nobody should wait for a write now.
    pub fn failure(&self, now: Moment) -> Option<String> {
        match &self.outage {
            _ if self.is_gone => Some("the device is gone".into()),
            _ if self.is_silent => Some("the device has stopped answering".into()),
            Some(outage) if now - self.out_since >= ERROR_TIMEOUT => {
                let refused = if outage.can_read { "takes no writes" } else { "gives only errors" };
                Some(format!("the device {refused}: {}", outage.cause))
            }
            _ => None,
        }
    }

    /// Whether nobody should wait for a read now.
    pub fn fails_reads(&self, now: Moment) -> bool {
        self.is_silent || !self.can_read() && self.failure(now).is_some()
    }

    /// `busy_since` is when the oldest operation in flight was issued.
    pub fn watch(&mut self, busy_since: Option<Moment>, now: Moment) {
        let is_silent = busy_since.is_some_and(|since| now - since > self.io_timeout);
        self.was_silent |= is_silent;
        match (std::mem::replace(&mut self.is_silent, is_silent), is_silent) {
            (false, true) => tracing::error!(
                "{} has not answered for {} s; calls that need it fail until it does",
                self.name,
                self.io_timeout
            ),
            (true, false) => tracing::warn!("{} answers again", self.name),
            _ => {}
        }
    }

    fn note_outage(&mut self, cause: String, can_read: bool, now: Moment) {
        if self.outage.is_none() && now - self.back_since > RELAPSE {
            tracing::error!("{} fails: {cause}; accepted data is kept until it is back", self.name);
            self.out_since = now;
        }
        self.outage = Some(Outage { cause, can_read, next_test: now + TEST_INTERVAL });
    }

    pub fn note_back(&mut self, now: Moment) {
        self.was_silent = false;
        if self.outage.take().is_some()
            && now - std::mem::replace(&mut self.back_since, now) > RELAPSE
        {
            tracing::warn!("{} works again", self.name);
        }
    }

    /// Whether it is time to test a device that is out.
    pub fn wants_test(&self, now: Moment) -> bool {
        !self.is_gone
            && self.outage.as_ref().map_or(self.was_silent, |outage| now >= outage.next_test)
    }
}
