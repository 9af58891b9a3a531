//! The state of a whole volume: its space, its disk, its sessions and its reservations.

use super::{flash, info::any_reader, members};
use crate::api::reports::*;
use crate::base::{Moment, show_name};
use crate::catalog::Mode;
use crate::device::block_floor;
use crate::engine::Engine;
use crate::format::Ino;
use crate::format::ROOT;
use crate::host::Caller;
use crate::model::Layout;
use crate::model::layout::Site;
use crate::mover::Mover;
use crate::pool_map::ByCopies;
use crate::sched::{Phase, StreamId};
use crate::streams::meter::start_bound;
use crate::streams::{Streams, reservation::Reservation};

const DAMAGED_IN_STATUS: usize = 100;

/// Free space and free files, as `statfs` reports them.
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
    pub free_files: u64,
}

pub struct Reporter<'a> {
    pub engine: &'a Engine,
    pub streams: &'a Streams,
    pub mover: &'a Mover,
    pub unlinked_bytes: ByCopies,
}

pub(super) fn direction(writes: bool) -> String {
    if writes { "write" } else { "read" }.into()
}

impl Reporter<'_> {
    /// Space that is being freed, and that counts as free at once.
    pub(super) fn coming(&self) -> ByCopies {
        let borrowed = self.engine.cache.borrowed_bytes(&self.engine.catalog);
        ByCopies::from_fn(|copies| self.unlinked_bytes[copies] + borrowed[copies])
    }

    /// How much more can be written to that file or tree, with what is booked for it, if it had no limits.
    fn free_on_volume(&self, ino: Ino, coming: ByCopies) -> u64 {
        let above = self.engine.catalog.meta().above(ino);
        let entries = self.streams.sessions().calendar.entries.values();
        let booked = entries.filter(|it| it.ino == ino || above.contains_key(&it.ino));
        self.engine.catalog.free_bytes_in(ino, coming)
            + booked.map(|it| it.earmark.bytes()).sum::<u64>()
    }

    pub(super) fn free_in(&self, ino: Ino, coming: ByCopies) -> u64 {
        let room = self.engine.catalog.room_in_limits(ino).map_or(u64::MAX, block_floor);
        self.free_on_volume(ino, coming).min(room)
    }

    /// For data that is written to that file or tree.
    pub fn usage(&self, ino: Ino) -> Usage {
        let (catalog, coming) = (&self.engine.catalog, self.coming());
        let limits = catalog.trees_above(ino).filter_map(|(_, tree)| tree.settings.max_bytes);
        Usage {
            total_bytes: limits
                .fold(catalog.space().total_bytes(catalog.meta().policy(ino).copies), u64::min),
            free_bytes: self.free_in(ino, coming),
            files: catalog.meta().inodes.len() as u64,
            free_files: catalog.free_files(self.free_on_volume(ino, coming)),
        }
    }

    pub fn status(&self, caller: Caller) -> Status {
        let (Engine { catalog, cache, pool, .. }, now) = (self.engine, self.engine.now());
        let sessions = self.streams.sessions();
        let is_gone = pool.is_gone();
        let (superblock, (used_bytes, peak_bytes)) =
            (catalog.superblock(), cache.buffers().totals());
        let reservations = self.streams.reservations().iter();
        let (state, failure) = match (catalog.mode(), pool.failure(catalog, now)) {
            (Mode::Failed(cause), _) if !is_gone => ("failed", Some(cause.clone())),
            (_, Some(cause)) => ("failed", Some(cause)),
            (Mode::Writable, None) => ("writable", None),
            (_, None) => ("read-only", None),
        };
        Status {
            label: show_name(&superblock.label),
            uuid: uuid::Uuid::from_bytes(superblock.uuid).to_string(),
            state: state.into(),
            failure,
            uptime_s: now - Moment::START,
            files: self.usage(ROOT).files,
            max_files: catalog.limits().files,
            space: self.space_report(),
            disk: members::all_disks(self.engine),
            devices: members::devices(self.engine),
            redundancy: self.redundancy(),
            flash: flash::report(self.engine, self.mover.stager()),
            capacity: self.capacity_report(),
            buffer: BufferReport { limit_bytes: cache.buffers().bytes, used_bytes, peak_bytes },
            missed_deadlines: sessions.totals().missed_deadlines,
            unprotected: sessions.totals().missed_deadlines + sessions.totals().turned_away,
            refusals: sessions.totals().refusals,
            compaction: self.mover.compaction().clone(),
            scrub: self.scrub(caller),
            sessions: sessions.ids().filter_map(|id| self.session(id, caller)).collect(),
            bookings: self.bookings(caller),
            trees: self.trees(caller),
            time_s: self.engine.wall_s() as i64,
            reservations: reservations.map(|(_, r)| self.reservation_report(r, caller)).collect(),
        }
    }

    fn redundancy(&self) -> RedundancyReport {
        members::redundancy(self.engine, self.mover)
    }

    pub fn devices(&self) -> DeviceList {
        DeviceList {
            devices: members::devices(self.engine),
            redundancy: self.redundancy(),
            damaged_files: self.mover.scrubber().damaged_files().len() as u64,
            writable: self.engine.catalog.check_writable().is_ok(),
            flash: flash::report(self.engine, self.mover.stager()),
        }
    }

    pub fn scrub(&self, caller: Caller) -> ScrubReport {
        let (catalog, state) = (&self.engine.catalog, self.mover.scrubber().state());
        let (covered_bytes, checked_bytes) = (
            catalog.meta().blocks.runs.bytes(),
            state.current.map_or(0, |scrub| scrub.checked_bytes),
        );
        let left = covered_bytes.saturating_sub(checked_bytes) + catalog.unsummed_bytes();
        ScrubReport {
            state: state
                .current
                .map_or("idle", |scrub| if scrub.paused { "paused" } else { "running" })
                .into(),
            cancelled: self.mover.scrubber().was_cancelled(),
            stalled: self.engine.pool.fails_reads(self.engine.now()),
            checked_bytes,
            covered_bytes,
            uncovered_bytes: catalog.unsummed_bytes(),
            remaining_s: self
                .mover
                .scrubber()
                .rate(self.engine.now())
                .map(|rate| left as f64 / rate),
            last: state.last.map(|last| LastScrub {
                ended_s: last.ended.div_euclid(1_000_000_000),
                checked_bytes: last.checked_bytes,
                damaged_files: last.damaged_files,
            }),
            damaged_files: self.mover.scrubber().damaged_files().len() as u64,
            damaged: self.damaged_files(0, caller).take(DAMAGED_IN_STATUS).collect(),
        }
    }

    /// Those from the inode `from` on.
    pub fn damaged_files(&self, from: Ino, caller: Caller) -> impl Iterator<Item = DamagedFile> {
        self.mover.scrubber().damaged_files().range(from..).filter_map(
            move |(&inode, &damaged_bytes)| {
                let (path, exact_path) =
                    self.visible_path(inode, self.engine.catalog.attrs(inode).ok()?.uid, caller);
                Some(DamagedFile { inode, path, exact_path, damaged_bytes })
            },
        )
    }

    fn space_report(&self) -> SpaceReport {
        let catalog = &self.engine.catalog;
        let (space, data_bytes) = (&catalog.space(), catalog.data_bytes());
        let small_used_bytes =
            space.small_zone_bytes().saturating_sub(space.small_free_bytes()).min(data_bytes);
        SpaceReport {
            total_bytes: space.total_bytes(catalog.meta().policy(ROOT).copies),
            free_bytes: self.free_on_volume(ROOT, self.coming()),
            cluster_bytes: space.cluster_bytes,
            media_used_bytes: data_bytes - small_used_bytes,
            small_used_bytes,
            small_free_bytes: space.small_free_bytes(),
            metadata_bytes: catalog.journal().footprint()
                + catalog.log_reserve()
                + catalog.sums_reserve(),
            set_aside_bytes: catalog.trees().iter().map(|(_, tree)| tree.wanted_bytes()).sum(),
            shared_bytes: space.shared_bytes(),
            free_in_clusters_bytes: space.free_in_runs_of(space.cluster_bytes),
            relocated_bytes: self.engine.cache.relocated_bytes(),
            checkpoints: catalog.journal().checkpoints(),
            retired_bytes: space.retired_bytes(),
        }
    }

    fn capacity_report(&self) -> CapacityReport {
        let (sched, now) = (self.engine.pool.scheduler(), self.engine.now());
        let (agreement, sessions) = (sched.agreement(), self.streams.sessions());
        let reader = any_reader(
            Layout::contiguous().at([Site::anywhere(self.engine.catalog.want_as(ROOT, true))]),
        );
        let terms = agreement.overall();
        let rates = sessions.ids().map(|id| sched.stream(id).demand.bytes_s.whole());
        CapacityReport {
            reserved_bytes_s: rates.sum(),
            rate_left_bytes_s: sched.rate_that_fits(&reader, 1, &[]),
            period_s: terms.period,
            sets: terms.sets,
            horizon_s: agreement.horizon,
            slack_s: Some(sched.slack(now)).filter(|slack| slack.is_finite()),
            tightened: sched.is_tightened(),
            overcommitted: sched.is_overcommitted(),
        }
    }

    /// As text that is safe to show, and exactly.
    pub(super) fn visible_path(
        &self,
        ino: Ino,
        owner: u32,
        caller: Caller,
    ) -> (Option<String>, Option<ExactPath>) {
        let path = caller.may_manage(owner).then(|| self.engine.catalog.meta().exact_path(ino));
        path.map(|path| (show_name(&path), path.into())).unzip()
    }

    /// `None` for a reservation's stream that nobody is using.
    pub fn session(&self, id: StreamId, caller: Caller) -> Option<SessionReport> {
        let (session, stream) = (self.streams.sessions().get(id)?, self.engine.stream(id));
        let handle = session.handle.or(session.awaited)?;
        let (path, exact_path) = self.visible_path(handle.ino, handle.opener.uid, caller);
        Some(SessionReport {
            id: session.id,
            pid: path.as_ref().map(|_| handle.process.unwrap_or(handle.opener.tid)),
            path,
            exact_path,
            process: None,
            uid: handle.opener.uid,
            direction: direction(stream.writes()),
            predictive: stream.demand.tolerance.is_some(),
            standing: session.reservation.is_some(),
            state: if stream.phase == Phase::Running { "running" } else { "starting" }.into(),
            rate_bytes_s: stream.demand.bytes_s.whole(),
            cushion_bytes: stream.demand.cushion_bytes,
            workahead_s: Some(stream.workahead(self.engine.now())).filter(|time| time.is_finite()),
            buffered_bytes: stream.buffered(),
            capacity_bytes: stream.capacity(),
            moved_bytes: stream.moved_bytes,
            late_bytes: stream.late_bytes,
            missed_deadlines: session.missed_deadlines,
            worst_delay_s: session.worst_delay,
            longest_wait_s: session.longest_wait,
            start_bound_s: self.engine.pool.scheduler().start_bound(id)
                + self.engine.staging_wait(handle.ino).unwrap_or(0.0),
        })
    }

    fn reservation_report(&self, reservation: &Reservation, caller: Caller) -> ReservationReport {
        let (terms, slots) = (reservation.terms, || {
            reservation.slots.iter().filter_map(|&id| self.streams.sessions().get(id))
        });
        let ((path, exact_path), account) =
            (self.visible_path(reservation.ino, terms.owner, caller), reservation.account);
        ReservationReport {
            path,
            exact_path,
            owner: terms.owner,
            direction: direction(reservation.writes),
            rate_bytes_s: terms.rate,
            streams: terms.streams,
            streams_admitted: reservation.slots.len(),
            streams_in_use: slots().filter(|slot| slot.handle.or(slot.awaited).is_some()).count(),
            user: terms.user,
            predictive: terms.tolerance_ppm > 0,
            probed: terms.probed,
            pid: reservation.run.map(|run| run.1),
            booking: reservation.booking,
            active: reservation.inactive.is_none(),
            reason: reservation.inactive.map(|error| error.to_string()),
            excess_bytes: account.excess_bytes,
            unserved_bytes: account.unserved_bytes,
            turned_away: account.turned_away,
            restarts: account.restarts,
            longest_wait_s: account.longest_wait,
            start_bound_s: (!reservation.writes).then(|| start_bound(self.engine)),
            missed_deadlines: account.missed_deadlines
                + slots().map(|slot| slot.missed_deadlines).sum::<u64>(),
        }
    }
}
