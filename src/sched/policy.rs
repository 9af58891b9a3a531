//! The choices that the simulator varies. A mount uses the defaults, but for the time of a rebuild.

use crate::base::{DiskAddress, Moment, Seconds};
use crate::model::admission::{LONGEST_FILLING, REBUILD_WITHIN};

/// One request of a sorting set, as an ordering sees it.
#[derive(Clone, Copy, Debug)]
pub struct Stop {
    pub index: usize,
    pub address: DiskAddress,
    pub len: u64,
    pub workahead: Seconds,
    /// The order in which the streams were admitted.
    pub arrival: usize,
}

/// Arranges the requests of one sorting set.
pub trait Ordering: Send {
    fn arrange(&mut self, stops: &mut [Stop], head: DiskAddress, now: Moment);
}

/// One sweep, entered at the end that is nearer to the head.
pub struct PreSeekingScan;

impl Ordering for PreSeekingScan {
    fn arrange(&mut self, stops: &mut [Stop], head: DiskAddress, _: Moment) {
        stops.sort_by_key(|stop| stop.address);
        if let [first, .., last] = stops
            && head.abs_diff(last.address) < head.abs_diff(first.address)
        {
            stops.reverse();
        }
    }
}

/// What slack is spent on, beyond ordinary I/O (Anderson, section 6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SlackUse {
    /// Nothing: every turn has its least size.
    Static,
    /// The longest possible turn for the stream with the least workahead.
    Greedy,
    /// Longer turns for all streams of a set.
    Cyclical,
}

pub struct Policy {
    pub ordering: Box<dyn Ordering>,
    /// A fixed number of sorting sets instead of the best one.
    pub sets: Option<usize>,
    /// Streams are served in the order of their deadlines, and not in rotation.
    pub by_deadline: bool,
    pub slack_use: SlackUse,
    /// Off, every stream is admitted and starts after its first turn.
    pub admission: bool,
    /// See [`LONGEST_FILLING`].
    pub longest_filling: Seconds,
    /// See [`REBUILD_WITHIN`].
    pub rebuild_within: Seconds,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            ordering: Box::new(PreSeekingScan),
            sets: None,
            by_deadline: true,
            slack_use: SlackUse::Cyclical,
            admission: true,
            longest_filling: LONGEST_FILLING,
            rebuild_within: REBUILD_WITHIN,
        }
    }
}
