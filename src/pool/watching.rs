//! Keeps the members and the pool map in step: what has happened to a device, and what the owner has changed.

use super::{Departed, Pool, piece::Piece, resync::Resync};
use crate::base::{Moment, Seconds};
use crate::catalog::Catalog;
use crate::device::{Access, diagnosis::Fault};
use crate::pool_map::Presence;

/// Idle disks are checked so often for having been unplugged.
const CENSUS_INTERVAL: Seconds = 2.0;

impl Pool {
    /// Notices the members that have failed, are overdue or are back, and has their work go elsewhere.
    pub fn watch(&mut self, catalog: &mut Catalog, now: Moment) {
        let (mut has_changed, mut has_lost_one, mut dropped) = (false, false, Vec::new());
        for (&id, member) in &mut self.members {
            member.health.watch(self.scheduler.queue(id).busy_since(), now);
            member.is_called &= member.health.can_read();
            let Some(known) = catalog.pool_map().members().get(&id) else { continue };
            let (old, was_readable) = (known.presence, known.still_reads());
            let (new, is_readable) = (member.presence(now), member.is_readable(now));
            let still_reads = new == Presence::Missing && is_readable;
            if still_reads != was_readable {
                catalog.change_pool_map(|pool_map| pool_map.set_still_reads(id, still_reads));
                self.resyncs.values_mut().for_each(Resync::try_again);
                has_changed = true;
            }
            if !member.health.can_write() {
                let cached = std::mem::take(&mut member.cached).into_iter();
                dropped.extend(cached.map(|it| (id, Piece::Write(it.serial, it.blocks))));
            }
            if new == Presence::Missing && self.scheduler.queue(id).entries().next().is_some() {
                let pieces =
                    self.scheduler.withdraw(id, |it| it.access != Access::Read || !is_readable);
                dropped.extend(pieces.into_iter().map(|entry| (id, entry.item)));
            }
            if new == old {
                continue;
            }
            let name = catalog.pool_map().name(id);
            match (old, new) {
                (_, Presence::Missing | Presence::Doubtful) if !catalog.pool_map().has_labels() => {
                }
                (_, Presence::Missing) => {
                    member.missing_since = now;
                    catalog.note_member_failure(Some(now));
                    tracing::error!("{name} has failed; the volume goes on without it");
                }
                (Presence::Missing, _) => {
                    self.has_return = true;
                    self.resyncs.values_mut().for_each(Resync::try_again);
                }
                (_, Presence::Doubtful) if member.is_overdue(now) && member.woken_at.is_none() => {
                    tracing::warn!("{name} is slow to answer; other copies are used meanwhile");
                }
                _ => {}
            }
            catalog.change_pool_map(|pool_map| pool_map.set_presence(id, new));
            (has_changed, has_lost_one) = (true, has_lost_one || old == Presence::Working);
        }
        if has_lost_one {
            let reads = self.scheduler.withdraw_striped_reads(catalog.pool_map());
            dropped.extend(reads.into_iter().map(|(id, entry)| (id, entry.item)));
        }
        has_changed |= !dropped.is_empty();
        dropped.into_iter().for_each(|(id, piece)| self.withdraw(id, piece));
        if has_changed {
            self.advance_all(catalog, now);
        }
    }

    /// Has the members and the streams follow the pool map.
    pub fn follow(&mut self, catalog: &mut Catalog, now: Moment) {
        let durable = self.labels.durable();
        if catalog.pool_map().has_vacated() {
            let is_in_use = |leg: &crate::pool_map::Leg, bytes: u64| {
                let bytes = leg.at..leg.at + bytes;
                self.uses(leg.member, &bytes)
                    || self.copies.values().any(|copy| copy.goes_to(leg.member, &bytes))
            };
            catalog.change_pool_map(|pool_map| pool_map.reclaim(durable, is_in_use));
        }
        // A disk that is unplugged while it is idle gives no error.
        if now - self.last_census >= CENSUS_INTERVAL {
            self.last_census = now;
            let unplugged = self.members.values_mut().filter(|member| {
                !member.health.is_gone()
                    && member.device.as_ref().is_some_and(|device| device.is_gone())
            });
            unplugged.for_each(|member| member.health.note_fault(&Fault::Gone, now));
        }
        let pool_map = catalog.pool_map();
        let left = self.members.keys().copied().filter(|id| !pool_map.members().contains_key(id));
        for id in Vec::from_iter(left) {
            self.withdraw_all(id);
            let member = self.members.remove(&id).expect("it was just found");
            let device =
                member.device.clone().filter(|_| member.presence(now) == Presence::Working);
            let (change, in_flight) =
                (Some(pool_map.changes()), (member.in_flight.len(), member.overdue_at));
            self.departed.push(Departed { member: id, change, device, in_flight });
            self.resyncs.remove(&id);
            self.inventories.forget(id);
        }
        let layout = (pool_map.layout(), catalog.meta().copies().1 > 1);
        if self.followed.replace(layout) != Some(layout) {
            self.scheduler.follow(pool_map.clone(), layout.1, now);
            self.late.follow(pool_map, |_| false);
            for (&id, member) in &mut self.members {
                member.disk = self.scheduler.queue(id).disk().clone();
            }
            self.disk = self.scheduler.geography().slowest_disk();
            self.advance_all(catalog, now);
        }
        if self.reads.is_empty() {
            self.spares.pop();
        }
    }
}
