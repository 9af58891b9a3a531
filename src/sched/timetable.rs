//! What sessions need of a scheduler, whether it serves one disk or several.

use super::{Scheduler, Start, Stream, StreamId};
use crate::base::{Moment, Refusal, Seconds, Shortage};
use crate::model::{Agreement, Demand};

/// The inherent methods of [`Scheduler`] say what each means.
pub trait Timetable {
    fn stream(&self, id: StreamId) -> &Stream;
    fn agreement(&self) -> &Agreement;
    fn committed_bytes(&self) -> u64;
    fn starts(&self) -> usize;
    fn has_streams(&self) -> bool;
    fn take_news(&mut self) -> bool;
    fn is_overcommitted(&self) -> bool;
    fn is_tightened(&self) -> bool;
    fn slack(&self, now: Moment) -> Seconds;

    fn check(&self, new: &[Demand], replaced: &[StreamId]) -> Result<Agreement, Shortage>;
    fn check_share(&self, share: f64, held: &[&Demand], new: &[Demand]) -> Result<(), u64>;
    fn rate_that_fits(&self, like: &Demand, count: usize, replaced: &[StreamId]) -> u64;
    /// The highest rate at which such a stream would fit with no others.
    fn rate_alone(&self, like: &Demand) -> u64;
    fn admit(
        &mut self,
        agreement: Agreement,
        new: &[Demand],
        replaced: &[StreamId],
        now: Moment,
    ) -> Vec<StreamId>;
    fn amend(&mut self, ids: &[StreamId], demands: &[Demand], now: Moment) -> Result<(), Refusal>;
    fn release(&mut self, id: StreamId);

    fn start(&mut self, id: StreamId, position: u64, start: Start, now: Moment);
    fn stop(&mut self, id: StreamId);
    fn start_bound(&self, id: StreamId) -> Seconds;
    fn live_read(&self) -> Seconds;
    fn live_bound(&self) -> Seconds;

    fn move_client(&mut self, id: StreamId, position: u64, now: Moment);
    fn set_done(&mut self, id: StreamId, done: u64, at_end: bool, now: Moment);
    fn set_level(&mut self, id: StreamId, bytes: u64, at_end: bool, now: Moment);
    fn note_late(&mut self, id: StreamId, bytes: u64);

    /// Like `check`, but a refusal also says what would fit.
    fn check_or_refuse(&self, new: &[Demand], replaced: &[StreamId]) -> Result<Agreement, Refusal> {
        self.check(new, replaced).map_err(|shortage| {
            let fastest = new.iter().max_by(|a, b| a.bytes_s.0.total_cmp(&b.bytes_s.0));
            let fits = fastest.map_or(0, |like| self.rate_that_fits(like, new.len(), replaced));
            Refusal { shortage, rate_that_fits: fits }
        })
    }
}

/// Implements each of these methods by the inherent one of its name.
macro_rules! inherent {
    ($(fn $name:ident($this:ident: $self:ty $(, $argument:ident: $kind:ty)*) $(-> $result:ty)?;)*) => {
        $(fn $name($this: $self $(, $argument: $kind)*) $(-> $result)? {
            Self::$name($this $(, $argument)*)
        })*
    };
}

impl<Job> Timetable for Scheduler<Job> {
    inherent! {
        fn stream(self: &Self, id: StreamId) -> &Stream;
        fn agreement(self: &Self) -> &Agreement;
        fn committed_bytes(self: &Self) -> u64;
        fn starts(self: &Self) -> usize;
        fn has_streams(self: &Self) -> bool;
        fn take_news(self: &mut Self) -> bool;
        fn is_overcommitted(self: &Self) -> bool;
        fn is_tightened(self: &Self) -> bool;
        fn slack(self: &Self, now: Moment) -> Seconds;
        fn check(self: &Self, new: &[Demand], old: &[StreamId]) -> Result<Agreement, Shortage>;
        fn check_share(self: &Self, share: f64, held: &[&Demand], new: &[Demand]) -> Result<(), u64>;
        fn rate_that_fits(self: &Self, like: &Demand, count: usize, old: &[StreamId]) -> u64;
        fn admit(self: &mut Self, terms: Agreement, new: &[Demand], old: &[StreamId], now: Moment)
            -> Vec<StreamId>;
        fn amend(self: &mut Self, ids: &[StreamId], demands: &[Demand], now: Moment)
            -> Result<(), Refusal>;
        fn release(self: &mut Self, id: StreamId);
        fn start(self: &mut Self, id: StreamId, position: u64, start: Start, now: Moment);
        fn stop(self: &mut Self, id: StreamId);
        fn start_bound(self: &Self, id: StreamId) -> Seconds;
        fn live_read(self: &Self) -> Seconds;
        fn live_bound(self: &Self) -> Seconds;
        fn move_client(self: &mut Self, id: StreamId, position: u64, now: Moment);
        fn set_done(self: &mut Self, id: StreamId, done: u64, at_end: bool, now: Moment);
        fn set_level(self: &mut Self, id: StreamId, bytes: u64, at_end: bool, now: Moment);
        fn note_late(self: &mut Self, id: StreamId, bytes: u64);
    }

    fn rate_alone(&self, like: &Demand) -> u64 {
        self.supply(1.0).rate_that_fits(&[], like, 1)
    }
}
