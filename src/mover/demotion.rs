//! Moves recordings from flash to the disks: when they are old, when their policy no longer lets them
//! stay, and the oldest when flash runs short.
//!
//! A file that is at rest is written anew, which lays it out as its policy says. For one that is in use
//! or shares its blocks, the legs of its regions move instead, so that no address changes.

use super::relayout::Relayout;
use super::rewrites::{is_in_use, is_movable};
use super::walk::Rounds;
use crate::base::{DiskAddress, SECOND_NS, Timestamp, wall_time};
use crate::engine::Engine;
use crate::format::Ino;
use crate::pool_map::repair::{Repair, Targets};
use crate::pool_map::{PoolMap, Region, Tier};
use crate::streams::{Proposal, Streams};
use std::collections::BTreeSet;

/// Files move when the oldest is overdue by one part in so many, so that the disks can rest in between.
const BATCHING: i64 = 8;
/// Flash is short with less than the first share of its room for recordings, until it has the second again.
const ROOM: (f64, f64) = (0.25, 0.35);

/// A media file that has blocks on flash, or may be due there.
struct Title {
    ino: Ino,
    mtime: Timestamp,
    /// Those that can be written anew in the other tier.
    bytes: u64,
    /// What it has of the room for recordings, in all copies.
    taken_bytes: u64,
    /// When it must leave, and when that can wait no longer.
    due: (Timestamp, Timestamp),
    /// The regions on flash alone in which it has blocks that cannot be written anew now.
    fixed: BTreeSet<DiskAddress>,
    is_in_use: bool,
}

#[derive(Default)]
pub struct Demotion {
    walk: Rounds,
    on_flash: Vec<Title>,
    /// While a new policy is being followed: the young files that it would have recorded to flash.
    promoted: Option<Vec<Title>>,
    has_new_policy: bool,
    /// The volume's counts of changes when the last walk began, and when a file comes of age next.
    seen: Option<[u64; 2]>,
    next_due: Timestamp,
    targets: Targets,
    overflows: u64,
}

fn has_flash_leg(pool_map: &PoolMap, region: &Region) -> bool {
    region.legs().any(|leg| pool_map.is_flash(leg.member))
}

/// What recordings could still take of the flash, once all has gone that is going, and what they
/// could have in all.
fn room(engine: &Engine, titles: &[Title]) -> (u64, u64) {
    let pool_map = engine.catalog.pool_map();
    let taken = engine.catalog.space().windows_on_flash()
        + titles.iter().map(|title| title.taken_bytes).sum::<u64>();
    let of_region = |region: &Region| match region.tier {
        Tier::Flash => region.bytes() * region.legs().count() as u64,
        Tier::Disk if has_flash_leg(pool_map, region) => region.bytes(),
        _ => 0,
    };
    let open = pool_map.open_flash_bytes();
    let unused = open.iter().map(|(&id, &bytes)| pool_map.open_to(Tier::Flash, id, bytes));
    let all: u64 = unused.chain(pool_map.regions().iter().map(of_region)).sum();
    (all.saturating_sub(taken), all)
}

impl Demotion {
    pub fn follow_policy(&mut self) {
        (self.has_new_policy, self.seen) = (true, None);
        self.walk.hurry();
    }

    fn look_at(&mut self, engine: &Engine, ino: Ino, now: Timestamp) -> Option<()> {
        let (catalog, pool_map) = (&engine.catalog, engine.catalog.pool_map());
        let (mtime, policy) = (catalog.attrs(ino).ok()?.mtime, catalog.meta().policy(ino).flash);
        let age = policy.age_s.map_or(i64::MAX, |age| i64::from(age) * SECOND_NS);
        let due = match policy.records {
            true => (
                mtime.saturating_add(age),
                mtime.saturating_add(age).saturating_add(age / BATCHING),
            ),
            false => (Timestamp::MIN, Timestamp::MIN),
        };
        let mut title = Title {
            ino,
            mtime,
            bytes: 0,
            taken_bytes: 0,
            due,
            fixed: BTreeSet::new(),
            is_in_use: is_in_use(engine, ino),
        };
        for extent in catalog.extents(ino) {
            let is_movable = !title.is_in_use && is_movable(catalog.space(), extent);
            for region in pool_map
                .regions()
                .overlapping(&extent.blocks())
                .filter(|region| region.tier != Tier::Disk)
            {
                let bytes =
                    extent.bytes_in(&region.blocks()).map_or(0, |bytes| bytes.end - bytes.start);
                title.taken_bytes +=
                    bytes * u64::from(region.tier == Tier::Flash) * region.legs().count() as u64;
                match is_movable {
                    true => title.bytes += bytes,
                    false => {
                        title.fixed.extend((region.tier == Tier::Flash).then_some(region.start))
                    }
                }
            }
        }
        if title.bytes > 0 || !title.fixed.is_empty() {
            self.on_flash.push(title);
        } else if let Some(promoted) = self.promoted.as_mut().filter(|_| now < due.0) {
            promoted.push(Title {
                bytes: catalog.extents(ino).iter().map(|extent| extent.len).sum(),
                ..title
            });
        }
        Some(())
    }

    /// Has a region's legs move to the disks, if those have room for it and time for its streams.
    fn send_down(
        &mut self,
        engine: &mut Engine,
        streams: &Streams,
        start: DiskAddress,
    ) -> Option<u64> {
        let mut trial = engine.catalog.pool_map().clone();
        let region = trial.regions().at(start).filter(|region| region.tier == Tier::Flash)?.clone();
        trial.put(Region { tier: Tier::Disk, ..region.clone() });
        let next = |trial: &PoolMap, targets: &Targets| {
            trial.next_repair(
                trial.regions().at(start)?,
                &BTreeSet::new(),
                &trial.open_bytes(),
                targets,
            )
        };
        while let Some(repair @ (Repair::Add { .. } | Repair::Stuck)) = next(&trial, &self.targets)
        {
            trial.repair(start, repair, &mut self.targets)?;
        }
        // What was admitted on flash may have to stay there.
        let proposal = Proposal { pool_map: &trial, policies: &engine.catalog.meta().policies };
        streams.propose(engine, &proposal).ok()?;
        engine.catalog.afford_change(|pool_map| {
            *pool_map = trial;
            Some(())
        })?;
        engine.follow_members();
        Some(region.bytes())
    }

    /// Acts on a walk that has ended.
    fn conclude(
        &mut self,
        (engine, streams): (&mut Engine, &Streams),
        relayout: &mut Relayout,
        now: Timestamp,
    ) -> Option<()> {
        let mut titles = std::mem::take(&mut self.on_flash);
        let (mut room, size) = room(engine, &titles);
        let (least, ample) = ((size as f64 * ROOM.0) as u64, (size as f64 * ROOM.1) as u64);
        // What is left may lie in pieces that are too short to use.
        let overflows = engine.catalog.space().flash_overflows();
        let goal = match std::mem::replace(&mut self.overflows, overflows) < overflows {
            true => ample.max(room + (ample - least)),
            false if room < least => ample,
            false => 0,
        };
        let is_batch_due = titles.iter().any(|title| title.due.1 <= now && !title.is_in_use);
        self.next_due = titles.iter().map(|title| title.due.1).min().unwrap_or(Timestamp::MAX);
        titles.sort_by_key(|title| title.mtime);
        for title in &titles {
            let is_due = title.due.0 <= now && is_batch_due;
            if title.bytes > 0 && (is_due || room < goal) {
                relayout.move_to(title.ino, Tier::Disk);
                room += title
                    .taken_bytes
                    .min(title.bytes * u64::from(engine.catalog.want(title.ino).copies));
            }
            // An old file that is in use waits, but not one that must not depend on flash.
            if is_due && !title.is_in_use || title.due.0 == Timestamp::MIN {
                room += title
                    .fixed
                    .iter()
                    .filter_map(|&start| self.send_down(engine, streams, start))
                    .sum::<u64>();
            }
        }
        let mut fixed = Vec::from_iter(
            titles.iter().flat_map(|title| &title.fixed).copied().collect::<BTreeSet<_>>(),
        );
        let (space, regions) = (engine.catalog.space(), engine.catalog.pool_map().regions());
        fixed.sort_by_cached_key(|&start| {
            regions.at(start).is_some_and(|region| space.has_window_in(&region.blocks()))
        });
        for start in fixed {
            room += (room < goal)
                .then(|| self.send_down(engine, streams, start))
                .flatten()
                .unwrap_or(0);
        }
        // What holds a file back may end with no change of the volume, and what has left is free only after some commits.
        let is_coming = room < size / 2 && engine.catalog.hasten_releases();
        self.seen.take_if(|_| goal > 0 || is_coming);
        let mut promoted = self.promoted.take()?;
        promoted.sort_by_key(|title| std::cmp::Reverse(title.mtime));
        for title in promoted {
            let bytes = title.bytes * u64::from(engine.catalog.want(title.ino).copies);
            room = room.checked_sub(bytes).filter(|&left| left >= ample)?;
            relayout.move_to(title.ino, Tier::Flash);
        }
        Some(())
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(
        &mut self,
        engine: &mut Engine,
        streams: &Streams,
        relayout: &mut Relayout,
    ) -> bool {
        let catalog = &engine.catalog;
        if !catalog.space().has_flash() || catalog.check_writable().is_err() {
            return false;
        }
        let (state, now) = ([catalog.transactions(), catalog.pool_map().layout()], wall_time());
        if (self.seen != Some(state) || now >= self.next_due) && self.walk.begin(engine.now()) {
            self.seen = Some(state);
            self.promoted = std::mem::take(&mut self.has_new_policy).then(Vec::new);
        }
        if self.walk.is_running() {
            for ino in self.walk.advance(catalog.meta(), engine.now()) {
                self.look_at(engine, ino, now);
            }
            (!self.walk.is_running()).then(|| self.conclude((engine, streams), relayout, now));
        }
        self.walk.is_running()
    }
}
