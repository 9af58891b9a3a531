//! The figures behind `cmfs status`, `cmfs top` and `cmfs info`.

use super::handles::HandleId;
use super::standing::Reservation;
use super::{Caller, Volume};
use crate::catalog::Mode;
use crate::control::*;
use crate::device::Access;
use crate::error::{Error, Result, ensure};
use crate::format::record::{Ino, Kind};
use crate::model::admission::Demand;
use crate::model::layout::Layout;
use crate::sched::Class;
use crate::sched::stream::{Phase, StreamId};
use crate::show::show_name;

const LISTED_EXTENTS: usize = 10_000;

fn direction(writes: bool) -> String {
    if writes { "write" } else { "read" }.into()
}

/// A reader with the default cushion, whose rate is to be found.
fn any_reader(layout: Layout) -> Demand {
    Demand { access: Access::Read, bytes_s: 1.0, cushion_bytes: 1, layout, tolerance: None }
}

impl Volume {
    /// Each `pid` is still a thread's id, and `process` is empty: /proc is read without the lock.
    pub fn status(&self, caller: Caller) -> Status {
        let (store, sched, usage) = (self.store(), &self.engine.sched, self.usage());
        let (superblock, (used_bytes, peak_bytes)) =
            (&store.catalog.superblock(), store.pool.totals());
        let (state, failure) = match (store.catalog.mode(), store.health.failure(store.now)) {
            (Mode::Failed(cause), _) if !store.health.is_gone() => ("failed", Some(cause.clone())),
            (_, Some(cause)) => ("failed", Some(cause)),
            (Mode::Writable, None) => ("writable", None),
            (_, None) => ("read-only", None),
        };
        Status {
            label: show_name(&superblock.label),
            uuid: uuid::Uuid::from_bytes(superblock.uuid).to_string(),
            state: state.into(),
            failure,
            uptime_s: store.now,
            files: usage.files,
            max_files: store.catalog.limits().files,
            space: self.space_report(),
            disk: DiskReport {
                mechanical: store.disk.is_mechanical(),
                fastest_bytes_s: store.disk.zone_bytes_s.into_iter().fold(0.0, f64::max) as u64,
                slowest_bytes_s: store.disk.slowest_rate() as u64,
                slowdown: sched.monitor().mean(),
                stalls: sched.monitor().stall_count,
                margin_s: sched.margin(),
                errors: store.health.errors(),
                stream_time_s: sched.time_spent(Class::Stream),
                start_time_s: sched.time_spent(Class::Start),
                interactive_time_s: sched.time_spent(Class::Interactive),
                background_time_s: sched.time_spent(Class::Background),
            },
            capacity: self.capacity_report(),
            buffer: BufferReport { limit_bytes: store.pool.bytes, used_bytes, peak_bytes },
            missed_deadlines: self.totals.missed_deadlines,
            refusals: self.totals.refusals,
            compaction: self.compactor.report.clone(),
            sessions: self
                .sessions
                .keys()
                .filter_map(|&id| self.session_report(id, caller))
                .collect(),
            reservations: self
                .reservations
                .all
                .values()
                .map(|r| self.reservation_report(r, caller))
                .collect(),
        }
    }

    pub fn compaction_report(&self) -> CompactionReport {
        self.compactor.report.clone()
    }

    fn space_report(&self) -> SpaceReport {
        let (store, usage) = (self.store(), self.usage());
        let (space, data_bytes) = (&store.catalog.space(), store.catalog.data_bytes());
        let small_used_bytes =
            space.small_zone_bytes().saturating_sub(space.small_free_bytes()).min(data_bytes);
        SpaceReport {
            total_bytes: usage.total_bytes,
            free_bytes: usage.free_bytes,
            cluster_bytes: space.cluster_bytes,
            media_used_bytes: data_bytes - small_used_bytes,
            small_used_bytes,
            small_free_bytes: space.small_free_bytes(),
            metadata_bytes: store.catalog.journal().footprint() + store.catalog.log_reserve(),
            shared_bytes: space.shared_bytes(),
            free_in_clusters_bytes: space.free_in_runs_of(space.cluster_bytes),
            relocated_bytes: store.relocated_bytes,
            checkpoints: store.catalog.journal().checkpoints(),
        }
    }

    fn capacity_report(&self) -> CapacityReport {
        let (store, sched) = (self.store(), &self.engine.sched);
        let agreement = sched.agreement();
        let terms = agreement.overall();
        CapacityReport {
            reserved_bytes_s: self
                .sessions
                .keys()
                .map(|&id| sched.stream(id).demand.bytes_s as u64)
                .sum(),
            rate_left_bytes_s: sched.rate_that_fits(
                &any_reader(Layout::contiguous(store.disk.slowest_rate())),
                1,
                &[],
            ),
            period_s: terms.period,
            sets: terms.sets,
            horizon_s: agreement.horizon,
            slack_s: Some(sched.slack(store.now)).filter(|slack| slack.is_finite()),
            tightened: sched.is_tightened(),
            overcommitted: sched.is_overcommitted(),
        }
    }

    fn visible_path(&self, ino: Ino, owner: u32, caller: Caller) -> Option<String> {
        caller.may_manage(owner).then(|| self.catalog().meta().path(ino))
    }

    pub fn query(&mut self, handle: HandleId, caller: Caller) -> Result<SessionReport> {
        let id = self.handle(handle)?.session;
        id.and_then(|id| self.session_report(id, caller)).ok_or(Error::NoAttribute)
    }

    /// `None` for a reservation's stream that nobody is using.
    fn session_report(&self, id: StreamId, caller: Caller) -> Option<SessionReport> {
        let (session, stream) = (self.sessions.get(&id)?, self.engine.sched.stream(id));
        let handle = self.handles.get(session.handle?.0 as usize)?;
        let path = self.visible_path(handle.ino, handle.opener.uid, caller);
        Some(SessionReport {
            id: session.id,
            pid: path.as_ref().map(|_| handle.opener.tid),
            path,
            process: None,
            uid: handle.opener.uid,
            direction: direction(stream.writes()),
            predictive: stream.demand.tolerance.is_some(),
            standing: session.reservation.is_some(),
            state: if stream.phase == Phase::Running { "running" } else { "starting" }.into(),
            rate_bytes_s: stream.demand.bytes_s as u64,
            cushion_bytes: stream.demand.cushion_bytes,
            workahead_s: Some(stream.workahead(self.now())).filter(|time| time.is_finite()),
            buffered_bytes: stream.buffered(),
            capacity_bytes: stream.capacity(),
            moved_bytes: stream.moved_bytes,
            late_bytes: stream.late_bytes,
            missed_deadlines: session.missed_deadlines,
            worst_delay_s: session.worst_delay,
            start_bound_s: self.engine.sched.start_bound(id),
        })
    }

    fn reservation_report(&self, reservation: &Reservation, caller: Caller) -> ReservationReport {
        let (terms, slots) =
            (reservation.terms, || reservation.slots.iter().filter_map(|id| self.sessions.get(id)));
        ReservationReport {
            path: self.visible_path(reservation.ino, terms.owner, caller),
            direction: direction(reservation.writes),
            rate_bytes_s: terms.rate,
            streams: terms.streams,
            streams_in_use: slots().filter(|slot| slot.handle.is_some()).count(),
            user: terms.user,
            predictive: terms.tolerance_ppm > 0,
            probed: terms.probed,
            pid: reservation.run.map(|run| run.1),
            active: reservation.inactive.is_none(),
            reason: reservation.inactive.map(|error| error.to_string()),
            excess_bytes: reservation.excess_bytes,
            missed_deadlines: slots().map(|slot| slot.missed_deadlines).sum(),
        }
    }

    pub fn info(&self, ino: Ino) -> Result<FileInfo> {
        let (store, sched) = (self.store(), &self.engine.sched);
        let (attrs, extents) = (store.attrs(ino)?, store.catalog.extents(ino));
        ensure(attrs.kind() == Kind::File, Error::IsDirectory)?;
        let reader = any_reader(self.read_layout(ino, extents));
        let shared = |extent: &crate::format::record::Extent| {
            store.catalog.space().shared_within(&extent.blocks())
        };
        let listed = extents.iter().take(LISTED_EXTENTS).map(|extent| ExtentReport {
            offset: extent.offset,
            length: extent.len,
            address: extent.address(),
            written: extent.is_written(),
            shared: shared(extent) > 0,
        });
        Ok(FileInfo {
            size_bytes: attrs.size,
            zone: if attrs.media { "media" } else { "small" }.into(),
            extent_count: extents.len(),
            extents: listed.collect(),
            shared_bytes: extents.iter().map(|extent| shared(extent).min(extent.len)).sum(),
            highest_rate_bytes_s: sched.supply(1.0).rate_that_fits(&[], &reader, 1),
            rate_now_bytes_s: sched.rate_that_fits(&reader, 1, &[]),
            profile: store.catalog.meta().profiles.get(&ino).copied(),
        })
    }
}
