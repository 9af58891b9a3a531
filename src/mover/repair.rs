//! Keeps the regions in order: gives each the copies that it should
//! have, on members that stay, and returns the empty ones. The pool copies the data.

use super::scrub::Scrubber;
use crate::api::control::ScrubOrder;
use crate::base::{DiskAddress, Moment, Seconds};
use crate::catalog::{Catalog, Mode};
use crate::engine::Engine;
use crate::pool_map::repair::{Repair, Room, Targets};
use crate::pool_map::{Leg, MemberId, PoolMap, Presence, Region, Role, Tier, leg_unit};
use std::collections::BTreeSet;

const REST: Seconds = 0.5;
/// Each costs a look at all regions.
const CHANGES_AT_ONCE: usize = 8;
/// The log is small, and everything depends on it. So it waits only this long for a missing member.
const LOG_TIMEOUT: Seconds = 5.0;
/// An empty region is kept so long, for the next file.
const EMPTY_REST: Seconds = 10.0;
/// While legs are being filled, old ones are dropped only this often, since each time costs every
/// disk a write of its labels.
const DROP_REST: Seconds = 5.0;

#[derive(Default)]
pub struct Repairer {
    /// How long a missing member is waited for before its copies are made anew.
    rebuild_after: Seconds,
    /// The superblock's generation before which nothing may change.
    awaited: u64,
    next_pass: Moment,
    next_release: Moment,
    next_drop: Moment,
    may_drop: bool,
    empty: BTreeSet<DiskAddress>,
    targets: Targets,
    /// What the members have for new legs, since the last change.
    room: Room,
    is_stuck: bool,
    /// This pass has found no room for a leg that some member could take.
    is_short: bool,
    /// While regions have copies to give up: how many scrubs had ended before that was so.
    scrubs_before: Option<u64>,
    /// The copies that stay have been read, and are right.
    may_thin: bool,
    /// At the last pass, no disk had room for the leg that small files on flash need beside it.
    is_cramped: bool,
    has_made_room: bool,
}

/// The time between two looks at the regions. It is short while a writer waits for room.
pub(super) fn rest(catalog: &Catalog) -> Seconds {
    if catalog.awaited_copies().is_some() { REST / 50.0 } else { REST }
}

/// The copies that a region should have.
pub fn due_copies(catalog: &Catalog, region: &Region) -> u8 {
    let (fewest, most) = catalog.meta().copies();
    match region.holds_log || catalog.holds_log(&region.blocks()) {
        true => catalog.space().log_copies().max(fewest),
        false => region.copies.clamp(fewest, most),
    }
}

/// Whether the region is to give up a copy of its data that no new one stands in for.
fn is_thinning(catalog: &Catalog, region: &Region) -> bool {
    let pool_map = catalog.pool_map();
    let due = usize::from(due_copies(catalog, region)).min(pool_map.staying());
    let is_here = |leg: &&Leg| pool_map.presence(leg.member) != Presence::Missing;
    due < region.copies.into()
        && region.columns.iter().any(|legs| legs.iter().filter(is_here).count() > due)
        && !catalog.space().is_empty(region)
}

/// Whether a member that is here has bad copies that are still to be written again.
fn has_suspects(engine: &Engine) -> bool {
    engine.pool.members().iter().any(|(&id, member)| {
        !member.suspect.is_empty() && engine.catalog.pool_map().presence(id) != Presence::Missing
    })
}

fn empty_regions(catalog: &Catalog) -> BTreeSet<DiskAddress> {
    let regions = catalog.pool_map().regions().iter();
    regions.filter(|region| catalog.space().is_empty(region)).map(|region| region.start).collect()
}

impl Repairer {
    pub fn new(rebuild_after: Seconds) -> Self {
        Self { rebuild_after, ..Self::default() }
    }

    pub fn wait_for(&mut self, generation: u64) {
        self.awaited = self.awaited.max(generation);
    }

    pub fn awaited(&self) -> u64 {
        self.awaited
    }

    /// The disks or the policies have changed, so the space of empty regions is needed in other shapes.
    pub fn hurry(&mut self, catalog: &Catalog) {
        (self.next_pass, self.next_release) = (Moment::START, Moment::START);
        (self.empty, self.is_stuck) = (empty_regions(catalog), false);
    }

    /// Whether a region lacks a copy that no member has room for.
    pub fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    /// Whether copies that are no longer asked for are still to go.
    pub fn is_thinning(&self) -> bool {
        self.scrubs_before.is_some()
    }

    /// How much longer a missing member is waited for.
    pub fn timeout_left(&self, engine: &Engine) -> Option<Seconds> {
        let (pool_map, members) = (engine.catalog.pool_map(), engine.pool.members());
        let awaited = pool_map.missing().filter(|id| pool_map.members()[id].role == Role::Staying);
        let left = awaited.filter_map(|id| {
            Some(self.rebuild_after - (engine.now() - members.get(&id)?.missing_since))
        });
        left.filter(|left| left.is_finite() && *left > 0.0).reduce(f64::min)
    }

    /// How long a member that is missing `since` then is waited for, by the log or by other data.
    fn timeout_with(
        &self,
        pool_map: &PoolMap,
        id: MemberId,
        since: Moment,
        for_log: bool,
    ) -> Seconds {
        match for_log {
            // Flash that was missing at the mount may have been so for long.
            true if pool_map.is_flash(id) && since == Moment::START => 0.0,
            true => self.rebuild_after.min(LOG_TIMEOUT),
            false => self.rebuild_after,
        }
    }

    /// Whether small files that had to stay off the flash may now go there.
    pub fn take_made_room(&mut self) -> bool {
        std::mem::take(&mut self.has_made_room)
    }

    fn note_room(&mut self, catalog: &Catalog) {
        let is_full = |pool_map: &PoolMap| {
            self.room.iter().all(|(&id, &bytes)| pool_map.is_flash(id) || bytes < leg_unit(0))
        };
        let is_cramped = catalog.space().has_flash() && is_full(catalog.pool_map());
        self.has_made_room |= std::mem::replace(&mut self.is_cramped, is_cramped) && !is_cramped;
    }

    fn is_needless(&self, catalog: &Catalog, region: &Region, may_release: bool) -> bool {
        let (space, members) = (catalog.space(), catalog.pool_map().members());
        let is_sound = region.legs().all(|leg| members[&leg.member].is_open());
        let is_outdone = region.tier == Tier::Disk
            && space.has_flash()
            && space.free_for_log_on_flash() >= catalog.log_reserve();
        let is_spare = !region.holds_log
            || is_outdone
            || space.free_for_log() >= 2 * catalog.log_reserve() + region.bytes();
        let is_due = may_release && self.empty.contains(&region.start)
            || region.copies != due_copies(catalog, region);
        (is_due && is_spare || !is_sound && !region.holds_log)
            && space.is_empty(region)
            && !space.is_emptying(&region.blocks())
    }

    /// Makes the region's next change, and says whether there was one.
    fn tend(
        &mut self,
        catalog: &mut Catalog,
        start: DiskAddress,
        given_up: &[BTreeSet<MemberId>; 2],
        may_release: bool,
    ) -> Option<()> {
        let pool_map = catalog.pool_map();
        let region = pool_map.regions().at(start)?;
        let copies = due_copies(catalog, region);
        if self.is_needless(catalog, region, may_release) {
            catalog.change_pool_map(|pool_map| pool_map.drop_region(start));
            return Some(());
        }
        if self.is_thinning() && !self.may_thin && is_thinning(catalog, region) {
            return None;
        }
        let has_flash_leg = region.legs().any(|leg| pool_map.is_flash(leg.member));
        let has_left_flash =
            !has_flash_leg && (region.tier == Tier::Flash || !pool_map.has_flash());
        let tier = if has_left_flash { Tier::Disk } else { region.tier };
        if (copies, tier) != (region.copies, region.tier) {
            let region = Region { copies, tier, ..region.clone() };
            catalog.change_pool_map(|pool_map| pool_map.put(region));
            return Some(());
        }
        let with_next = start..region.blocks().end + 1;
        if self.may_drop
            && pool_map.may_join_next(region)
            && !catalog.space().is_emptying(&with_next)
        {
            return catalog.change_pool_map(|pool_map| pool_map.join_next(start));
        }
        let holds_log = region.holds_log || catalog.holds_log(&region.blocks());
        let open = &self.room;
        let repair =
            pool_map.next_repair(region, &given_up[usize::from(holds_log)], open, &self.targets)?;
        if matches!(repair, Repair::Drop { .. } | Repair::DropSpare(_))
            && (!self.may_drop || holds_log && catalog.is_renewing_metadata())
        {
            return None;
        }
        let change = |pool_map: &mut PoolMap| pool_map.repair(start, repair, &mut self.targets);
        let done = match repair {
            // A late copy that finds no room is no fault.
            Repair::AddSpare { .. } => return catalog.afford_change(change),
            Repair::Stuck => None,
            Repair::Add { .. } if self.is_short => None,
            _ => catalog.afford_change(change),
        };
        self.is_short |= done.is_none() && repair != Repair::Stuck;
        self.is_stuck |= done.is_none();
        done
    }

    /// The copy that goes may be the only right one, so a scrub comes first.
    fn check_before_thinning(&mut self, engine: &mut Engine, scrubber: &mut Scrubber) {
        let catalog = &engine.catalog;
        if !catalog.pool_map().regions().iter().any(|region| is_thinning(catalog, region)) {
            (self.scrubs_before, self.may_thin) = (None, false);
            return;
        }
        let is_scrubbed =
            scrubber.completed() > *self.scrubs_before.get_or_insert(scrubber.completed());
        self.may_thin = is_scrubbed && !has_suspects(engine);
        if !is_scrubbed && scrubber.state().current.is_none() {
            // What keeps it from starting passes, and the next pass asks again.
            let _ = scrubber.obey(engine, ScrubOrder::Start);
        }
    }

    /// Returns true if there is more to do at once.
    pub fn step(&mut self, engine: &mut Engine, scrubber: &mut Scrubber) -> bool {
        let may_change = *engine.catalog.mode() == Mode::Writable
            && engine.catalog.await_superblock(self.awaited).is_ok();
        if !may_change || engine.now() < self.next_pass {
            return false;
        }
        self.check_before_thinning(engine, scrubber);
        let (now, Engine { catalog, pool, .. }) = (engine.now(), &mut *engine);
        let (pool, pool_map) = (&*pool, catalog.pool_map());
        let given_up = [false, true].map(|for_log| {
            let is_lost = |id: &MemberId| {
                let since = pool.members().get(id).map(|member| member.missing_since);
                since.is_some_and(|since| {
                    now - since >= self.timeout_with(pool_map, *id, since, for_log)
                })
            };
            pool_map.missing().filter(is_lost).collect()
        });
        let starts: Vec<DiskAddress> =
            pool_map.regions().iter().map(|region| region.start).collect();
        let (may_release, mut changes) = (now >= self.next_release, 0);
        let is_filling =
            pool_map.members().values().any(|member| member.works() && !member.stale().is_empty());
        let is_awaited = catalog.awaited_copies().is_some();
        self.may_drop = !is_filling || now >= self.next_drop || is_awaited;
        (self.is_stuck, self.is_short) = (false, false);
        catalog.replace_absent_log();
        catalog.move_log_to_flash();
        self.room = catalog.space().room_for_legs();
        self.note_room(catalog);
        for start in starts {
            while changes < CHANGES_AT_ONCE
                && self.tend(catalog, start, &given_up, may_release).is_some()
            {
                (changes, self.room) = (changes + 1, catalog.space().room_for_legs());
            }
        }
        if changes < CHANGES_AT_ONCE {
            self.next_pass = now + rest(catalog);
            if self.may_drop {
                self.next_drop = now + DROP_REST;
            }
            if may_release {
                self.empty = empty_regions(catalog);
                self.next_release = now + EMPTY_REST;
            }
            dismiss_emptied(catalog);
            engine.follow_members();
        }
        changes == CHANGES_AT_ONCE
    }
}

fn dismiss_emptied(catalog: &mut Catalog) -> Option<()> {
    let pool_map = catalog.pool_map();
    let others_work = |id: MemberId| {
        pool_map.members().keys().any(|&other| {
            other != id
                && !pool_map.is_flash(other)
                && pool_map.presence(other) == Presence::Working
        })
    };
    let is_done = |&(&id, member): &(&MemberId, &crate::pool_map::Member)| {
        member.role != Role::Staying && others_work(id) && pool_map.carved()[&id] == 0
    };
    let (&id, _) = pool_map.members().iter().find(is_done)?;
    tracing::info!("{} has left the volume", pool_map.name(id));
    catalog.change_pool_map(|pool_map| pool_map.dismiss(id));
    Some(())
}
