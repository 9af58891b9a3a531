//! Fills the flash with what the survey wishes for, and with the titles that are too fast for their
//! disks. It evicts what is worth less, and never what a stream depends on.

use super::heads::{Census, Survey, Wish};
use crate::base::{DiskAddress, GIB, Moment, Seconds, common};
use crate::catalog::Mode;
use crate::engine::Engine;
use crate::format::{Extent, Ino};
use crate::meta::extents;
use crate::model::pirate::Worth;
use crate::pool::flash_index::FlashPiece;
use crate::pool_map::MemberId;
use crate::sched::Priority;
use itertools::Itertools;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

const DAY: Seconds = 86_400.0;
/// By default a day's writes may fill the flash once, and be at least so much.
const LEAST_DAILY_BYTES: u64 = 16 * GIB;
/// Popular titles leave one part in so many of the allowance to heads.
const KEPT_FOR_HEADS: f64 = 8.0;
/// So many pieces are under way, so that reading and writing overlap.
const DEPTH: usize = 2;
const WISHES_AT_ONCE: usize = 64;
/// A disk that has rested for longer is woken for heads only.
const AWAKE: Seconds = 30.0;
const REVIEW_INTERVAL: Seconds = 1.0;

#[derive(Default)]
pub struct Stager {
    survey: Survey,
    wishes: VecDeque<Wish>,
    /// The pieces by their worth, the least last. It is made when it is needed.
    victims: Option<Vec<DiskAddress>>,
    /// `None` follows the size of the flash.
    daily_bytes: Option<u64>,
    /// What has been written beyond what the passing time has allowed since, and when that was so.
    spent: (f64, Moment),
    /// The titles that streams play from flash, and the index's changes when their bytes were last held.
    held: (BTreeSet<Ino>, u64),
    next_review: Moment,
    needs_restating: bool,
}

fn blocks_of(engine: &Engine, titles: impl Iterator<Item = Ino>) -> RangeSet<DiskAddress> {
    titles.flat_map(|ino| engine.catalog.extents(ino)).map(Extent::blocks).collect()
}

/// The next whole runs among these bytes of the file that flash lacks and could get, and the byte after them.
fn next_runs(
    engine: &Engine,
    ino: Ino,
    bytes: Range<u64>,
    most: u64,
) -> Option<(Range<DiskAddress>, u64)> {
    let (catalog, index) = (&engine.catalog, &engine.pool.flash().index);
    let known = &catalog.meta().blocks;
    let is_fit = |blocks: &Range<DiskAddress>| {
        !known.is_bad(blocks)
            && catalog.pool_map().absent_within(blocks.clone()).is_empty()
            && index.overlapping(blocks).all(|piece| piece.staged_by.is_none())
    };
    extents::clipped(catalog.extents(ino), bytes).find_map(|extent| {
        engine.lacking_on_flash(&extent).iter().find_map(|lacking| {
            let mut runs = known
                .runs
                .overlapping(lacking)
                .map(|run| run.blocks())
                .skip_while(|run| !is_fit(run));
            let mut blocks = runs.next()?;
            for run in runs {
                if run.start != blocks.end || run.end - blocks.start > most || !is_fit(&run) {
                    break;
                }
                blocks.end = run.end;
            }
            let reached = extent.bytes_in(&common(&blocks, lacking))?.end;
            Some((blocks, reached))
        })
    })
}

impl Stager {
    pub fn new(daily_bytes: Option<u64>) -> Self {
        Self { daily_bytes, ..Self::default() }
    }

    pub fn census(&self) -> Census {
        self.survey.census()
    }

    /// What is wished for, and not staged yet.
    pub fn pending_bytes(&self) -> u64 {
        self.wishes.iter().map(|wish| wish.lacking_bytes).sum()
    }

    pub fn hurry(&mut self) {
        self.survey.hurry();
    }

    /// Whether streams have other claims on the disks and the flash than they were admitted with.
    pub fn take_need_of_restating(&mut self) -> bool {
        std::mem::take(&mut self.needs_restating)
    }

    pub fn note_read(&mut self, engine: &mut Engine, ino: Ino, read: &Range<u64>) {
        if engine.catalog.space().has_flash()
            && let Ok(attrs) = engine.attrs(ino)
            && attrs.media
        {
            self.survey.note_read(engine, (ino, attrs.size), read);
        }
    }

    /// How much may be written in a day, and how much of that now.
    pub fn allowance(&self, engine: &Engine) -> (u64, u64) {
        let size = engine.catalog.pool_map().flash().map(|(_, member)| member.bytes);
        let daily = self.daily_bytes.unwrap_or_else(|| size.sum::<u64>().max(LEAST_DAILY_BYTES));
        let spent = self.spent.0 - daily as f64 * (engine.now() - self.spent.1) / DAY;
        (daily, daily.saturating_sub(spent as u64))
    }

    /// Evicts until there is a free run of `len`, or nothing that `worth` displaces. Returns the longest.
    fn make_room(&mut self, engine: &mut Engine, len: u64, worth: Option<Worth>) -> Option<u64> {
        let (number, mut kept) = (self.survey.number(), None);
        // A piece that the survey has not met belongs to no title any more.
        let worth_of = |piece: &FlashPiece| (piece.worth.0 >= number).then_some(piece.worth.1);
        loop {
            let (index, pool_map) = (&engine.pool.flash().index, engine.catalog.pool_map());
            let room = index.longest_room(pool_map).map_or(0, |(_, run)| run.end - run.start);
            if room >= len {
                return Some(room);
            }
            let order = |a: &&FlashPiece, b: &&FlashPiece| {
                (b.worth.0 >= number).cmp(&(a.worth.0 >= number)).then(b.worth.1.order(&a.worth.1))
            };
            let victims = self.victims.get_or_insert_with(|| {
                index.pieces().sorted_by(order).map(|piece| piece.blocks.start).collect()
            });
            let Some(&start) = victims.last() else { return Some(room) };
            let kept = kept.get_or_insert_with(|| {
                let joins = &engine.cache.joins;
                blocks_of(
                    engine,
                    engine
                        .pinned_titles()
                        .into_keys()
                        .chain(joins.played.keys().chain(joins.pipelines.keys()).copied()),
                )
            });
            let piece = index
                .piece(start)
                .filter(|piece| piece.staged_by.is_none() && !kept.overlaps(&piece.blocks));
            if piece
                .and_then(worth_of)
                .zip(worth)
                .is_some_and(|(other, worth)| !worth.displaces(other))
            {
                return Some(room);
            }
            victims.pop();
            if piece.is_some() {
                engine.pool.flash_index_mut().remove(start);
            }
        }
    }

    /// Begins the next piece among these bytes, and takes it off them. With no `worth` it displaces any
    /// other. Returns its length, or 0 if none is left, or `None` if there is no room.
    fn stage(
        &mut self,
        engine: &mut Engine,
        (ino, bytes): (Ino, &mut Range<u64>),
        worth: Option<Worth>,
        priority: Priority,
    ) -> Option<u64> {
        let Some((wanted, _)) =
            next_runs(engine, ino, bytes.clone(), engine.pool.disk().efficient_bytes())
        else {
            return Some(0);
        };
        let room = self.make_room(engine, wanted.end - wanted.start, worth)?;
        let (blocks, reached) =
            next_runs(engine, ino, bytes.clone(), room.min(wanted.end - wanted.start))?;
        let (len, now, (daily, left)) =
            (blocks.end - blocks.start, engine.now(), self.allowance(engine));
        (len <= room).then_some(())?;
        let pool = &mut engine.pool;
        pool.flash_index_mut().forget(&blocks);
        pool.stage(
            &mut engine.catalog,
            blocks,
            (self.survey.number(), worth.unwrap_or_default()),
            priority,
            now,
        );
        (bytes.start, self.spent) = (reached, ((daily - left + len) as f64, now));
        Some(len)
    }

    /// A title that a stream is admitted for comes in turns, at the rate that it was charged.
    fn feed_pipelines(&mut self, engine: &mut Engine) -> Option<()> {
        let now = engine.now();
        for (ino, mut pipeline) in engine.cache.joins.pipelines.clone() {
            let deadline = now + engine.pool.scheduler().live_bound();
            let turn = |stream| Priority::Turn { stream, deadline, is_predictive: false };
            let turn = engine.fed_stream(ino).map(turn);
            let (is_paced, priority) = (turn.is_some(), turn.unwrap_or(Priority::Background));
            while if is_paced {
                now >= pipeline.next_turn
            } else {
                engine.pool.flash().under_way() < DEPTH && self.allowance(engine).1 > 0
            } {
                let mut parts = [pipeline.from..u64::MAX, 0..pipeline.from].into_iter();
                let Some(len) = parts.find_map(|mut bytes| {
                    self.stage(engine, (ino, &mut bytes), None, priority).filter(|&len| len > 0)
                }) else {
                    break;
                };
                let began =
                    if is_paced { pipeline.next_turn.max(now + -REVIEW_INTERVAL) } else { now };
                pipeline.next_turn = began + len as f64 / pipeline.bytes_s;
            }
            engine.cache.joins.pipelines.insert(ino, pipeline);
        }
        Some(())
    }

    /// Whether the wish is still to be followed, and may be now.
    fn may_follow(&self, engine: &Engine, wish: &Wish) -> bool {
        let (daily, left) = self.allowance(engine);
        let is_awake = |id: MemberId| {
            let member = engine.pool.members().get(&id);
            member.is_some_and(|member| {
                engine.now() - member.last_busy < AWAKE || !member.disk.is_mechanical()
            })
        };
        match wish.worth.is_head {
            true => left > 0,
            false => {
                left as f64 > daily as f64 / KEPT_FOR_HEADS
                    && engine.disks_of(wish.ino).iter().any(is_awake)
            }
        }
    }

    fn follow_wishes(&mut self, engine: &mut Engine) -> Option<()> {
        for _ in 0..WISHES_AT_ONCE {
            (engine.pool.flash().under_way() < DEPTH).then_some(())?;
            let mut wish = self.wishes.pop_front()?;
            if !self.may_follow(engine, &wish) {
                continue;
            }
            match self.stage(
                engine,
                (wish.ino, &mut wish.bytes),
                Some(wish.worth),
                Priority::Background,
            ) {
                Some(0) => {}
                Some(len) => self.wishes.push_front(Wish {
                    lacking_bytes: wish.lacking_bytes.saturating_sub(len),
                    ..wish
                }),
                // The others are worth no more.
                None => self.wishes.clear(),
            }
        }
        Some(())
    }

    /// Keeps legs off what streams depend on, and notices when that is all there or no longer is.
    fn follow_streams(&mut self, engine: &mut Engine) -> Option<()> {
        let (pinned, now, index) =
            (engine.pinned_titles(), engine.now(), &engine.pool.flash().index);
        let state = (pinned.keys().copied().collect(), index.changes());
        let is_due = now >= self.next_review;
        (is_due || state.0 != self.held.0).then_some(())?;
        self.next_review = now + REVIEW_INTERVAL;
        let is_whole = |ino: Ino| engine.first_on_disks(ino, 0..u64::MAX).is_none();
        self.needs_restating |= pinned.iter().any(|(&ino, &is_fed)| is_whole(ino) == is_fed);
        let pipelines = engine.cache.joins.pipelines.iter();
        let over = pipelines.filter(|(ino, pipeline)| {
            !pinned.contains_key(ino) && (now > pipeline.kept_until || is_whole(**ino))
        });
        let over = Vec::from_iter(over.map(|(&ino, _)| ino));
        let mut held: BTreeMap<MemberId, RangeSet<u64>> =
            engine.catalog.pool_map().flash().map(|(id, _)| (id, RangeSet::new())).collect();
        if state != self.held {
            for piece in blocks_of(engine, pinned.into_keys())
                .iter()
                .flat_map(|blocks| index.overlapping(blocks))
            {
                held.entry(piece.member).or_default().insert(piece.bytes());
            }
            engine.catalog.change_pool_map(|pool_map| {
                held.into_iter().for_each(|(id, bytes)| pool_map.hold(id, bytes))
            });
        }
        over.iter().for_each(|ino| _ = engine.cache.joins.pipelines.remove(ino));
        self.held = state;
        Some(())
    }

    /// Returns true if there is more to do that needs no I/O.
    pub fn step(&mut self, engine: &mut Engine) -> bool {
        if !engine.catalog.space().has_flash() {
            if self.survey.number() > 0 {
                (*self, engine.cache.joins) = (
                    Self { needs_restating: true, ..Self::new(self.daily_bytes) },
                    Default::default(),
                );
            }
            return false;
        }
        self.follow_streams(engine);
        if let Some(wishes) = self.survey.step(engine) {
            (self.wishes, self.victims) = (wishes.into(), None);
        }
        if *engine.catalog.mode() != Mode::Writable {
            self.wishes.clear();
        } else {
            self.feed_pipelines(engine);
            // The pieces have their worth only when the survey has ended.
            (!self.survey.is_running()).then(|| self.follow_wishes(engine));
        }
        self.survey.is_running()
    }
}
