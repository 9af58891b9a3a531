//! Surveys the titles: which parts of each belong on flash, and what the pieces there are worth.

use super::walk::Rounds;
use crate::base::Moment;
use crate::engine::Engine;
use crate::format::Ino;
use crate::meta::extents;
use crate::model::pirate::{Heat, PRIMING, Worth, beyond_probes, middle};
use crate::pool::waking::spin_up;
use std::collections::HashMap;
use std::ops::Range;

/// Of a title that has neither a reservation nor a profile: 25 Mbit/s.
const USUAL_RATE: u64 = 3_125_000;

/// Bytes of a title that flash should have, and does not have all of.
pub struct Wish {
    pub ino: Ino,
    pub bytes: Range<u64>,
    pub lacking_bytes: u64,
    pub worth: Worth,
}

#[derive(Clone, Copy, Default)]
pub struct Census {
    /// The titles that should have a head, those that have it, and all that are wholly on flash.
    pub heads_due: u64,
    pub heads: u64,
    pub whole: u64,
}

#[derive(Default)]
struct Findings {
    wishes: Vec<Wish>,
    middles: HashMap<Ino, Range<u64>>,
    census: Census,
}

#[derive(Default)]
pub struct Survey {
    heats: HashMap<Ino, Heat>,
    walk: Rounds,
    /// How many have begun.
    number: u64,
    found: Findings,
    census: Census,
    /// The volume's counts of changes when the last one began. `None` if another is due anyway.
    seen: Option<[u64; 3]>,
}

/// How much of the title its head has beyond what probes read, if it is to have one, and whether only
/// an ordinary user's reservation asks for that.
fn head_bytes(engine: &Engine, ino: Ino) -> Option<(u64, bool)> {
    let meta = engine.catalog.meta();
    let reserved = |(folder, distance): (Ino, usize)| {
        let terms = meta.standing.get(&(folder, false))?;
        Some((terms.owner != 0, distance, terms.rate))
    };
    let reserved = (!meta.standing.is_empty())
        .then(|| meta.above(ino).into_iter().filter_map(reserved).min())
        .flatten();
    let head_ms = meta.policy(ino).flash.head_ms;
    let time = match head_ms {
        Some(0) => return None,
        Some(ms) => f64::from(ms) / 1000.0,
        None => reserved.map(|_| spin_up(engine.catalog.pool_map()))? + PRIMING,
    };
    let profiled = meta.profiles.get(&ino).map(|profile| (profile.rate, profile.burst_bytes));
    let (rate, burst) = profiled.unwrap_or((reserved.map_or(USUAL_RATE, |found| found.2), 0));
    let is_users = head_ms.is_none() && reserved.is_some_and(|found| found.0);
    Some((((rate as f64 * time) as u64).saturating_add(burst), is_users))
}

/// Whether it lies under a reservation for writing, and no policy asks for its head.
fn is_footage(engine: &Engine, ino: Ino) -> bool {
    let meta = engine.catalog.meta();
    meta.policy(ino).flash.head_ms.is_none()
        && meta.above(ino).keys().any(|&folder| meta.standing.contains_key(&(folder, true)))
}

impl Survey {
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn census(&self) -> Census {
        self.census
    }

    pub fn is_running(&self) -> bool {
        self.walk.is_running()
    }

    pub fn hurry(&mut self) {
        self.seen = None;
        self.walk.hurry();
    }

    /// Follows a read of a media file of that size.
    pub fn note_read(&mut self, engine: &mut Engine, (ino, size): (Ino, u64), read: &Range<u64>) {
        let played = beyond_probes(size);
        if crate::base::overlap(read, &played) {
            engine.note_played(ino);
        }
        if read.contains(&if played.is_empty() { size / 2 } else { played.start }) {
            let heat = self.heats.entry(ino).or_default();
            (*heat, self.seen) = (heat.with_viewing(engine.now()), None);
        }
    }

    /// Values the pieces of these bytes, and returns how many of them only the disks have.
    fn value(&self, engine: &mut Engine, ino: Ino, bytes: Range<u64>, worth: Worth) -> u64 {
        let mut lacking = 0;
        for extent in Vec::from_iter(extents::clipped(engine.catalog.extents(ino), bytes)) {
            lacking += engine
                .lacking_on_flash(&extent)
                .iter()
                .map(|blocks| blocks.end - blocks.start)
                .sum::<u64>();
            engine.pool.flash_index_mut().value(&extent.blocks(), (self.number, worth));
        }
        lacking
    }

    fn look_at(&mut self, engine: &mut Engine, ino: Ino) -> Option<()> {
        let (size, head) = (engine.catalog.attrs(ino).ok()?.size, head_bytes(engine, ino));
        // A recorder's short segments would be all head, and are seldom played.
        let head =
            head.filter(|&(bytes, _)| !middle(size, bytes).is_empty() || !is_footage(engine, ino));
        let rest = head.map_or(0..size, |(play_bytes, _)| middle(size, play_bytes));
        // Heat is not stored. What was popular before the mount stands above what nobody has played since.
        if self.number == 1
            && !rest.is_empty()
            && engine.first_on_disks(ino, rest.clone()).is_none()
        {
            self.heats.entry(ino).or_insert(Heat::default().with_viewing(Moment::START));
        }
        let heat = self.heats.get(&ino).copied().unwrap_or_default();
        let is_growing = engine
            .cache
            .file(ino)
            .is_some_and(|file| file.is_open_for_writing() || file.pending_bytes() > 0);
        self.seen.take_if(|_| is_growing);
        let parts = [(0..rest.start, true), (rest.end..size, true), (rest.clone(), false)];
        let lacking = parts.map(|(bytes, is_head)| {
            // A user's heads must not push out those of others.
            let worth = Worth { is_head: is_head && !head.is_some_and(|head| head.1), heat };
            let lacking_bytes =
                if bytes.is_empty() { 0 } else { self.value(engine, ino, bytes.clone(), worth) };
            if lacking_bytes > 0 && !is_growing && (is_head || heat.is_popular(engine.now())) {
                self.found.wishes.push(Wish { ino, bytes, lacking_bytes, worth });
            }
            lacking_bytes
        });
        let (has_head, census) = (head.is_some() && lacking[..2] == [0, 0], &mut self.found.census);
        census.heads_due += u64::from(head.is_some());
        census.heads += u64::from(has_head);
        census.whole += u64::from(lacking == [0; 3]);
        if has_head && !is_growing && lacking[2] > 0 {
            self.found.middles.insert(ino, rest);
        }
        Some(())
    }

    /// Goes on with a survey, or begins one if anything has changed. One that ends returns its wishes, the
    /// best first.
    pub fn step(&mut self, engine: &mut Engine) -> Option<Vec<Wish>> {
        let (catalog, now) = (&engine.catalog, engine.now());
        let state = [
            catalog.transactions(),
            catalog.pool_map().changes(),
            engine.pool.flash().index.changes(),
        ];
        if self.seen != Some(state) && self.walk.begin(now) {
            (self.seen, self.number) = (Some(state), self.number + 1);
        }
        self.walk.is_running().then_some(())?;
        for ino in self.walk.advance(engine.catalog.meta(), now) {
            self.look_at(engine, ino);
        }
        (!self.walk.is_running()).then_some(())?;
        let Findings { mut wishes, middles, census } = std::mem::take(&mut self.found);
        (engine.cache.joins.middles, self.census) = (middles, census);
        self.heats.retain(|&ino, _| engine.catalog.meta().get(ino).is_some());
        // Of titles that are worth the same, the newer is more likely to be played.
        let mtime = |wish: &Wish| engine.catalog.attrs(wish.ino).map_or(0, |attrs| attrs.mtime);
        wishes.sort_by(|a, b| b.worth.order(&a.worth).then_with(|| mtime(b).cmp(&mtime(a))));
        Some(wishes)
    }
}
