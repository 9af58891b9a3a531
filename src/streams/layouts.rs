//! The layouts that admission sees, and keeping sessions in step when a file's extents change.

use super::sessions::Sessions;
use crate::base::{Error, FileOffset, Result, Seconds, common, ensure};
use crate::device::{Access, block_ceil};
use crate::engine::Engine;
use crate::format::{Extent, Ino, MAX_FILE_BYTES};
use crate::meta::extents;
use crate::model::{Demand, Layout, itinerary::Itinerary, layout::Site};
use crate::pool::members::Among;
use crate::pool_map::{Tier, Want};
use crate::sched::StreamId;

/// A stream is charged for the slowest rate in each zone that it reads, and a region has at most so many.
const ZONES: u64 = 256;

/// Where the extents lie.
fn sites<'a>(engine: &'a Engine, extents: &'a [Extent]) -> impl Iterator<Item = Site> + 'a {
    let (regions, zone) = (engine.catalog.pool_map().regions(), engine.pool.disk().bytes / ZONES);
    extents.iter().map(Extent::blocks).flat_map(move |blocks| {
        regions.overlapping(&blocks).map(move |region| {
            let (part, whole) = (common(&blocks, &region.blocks()), region.blocks());
            let end = whole.start + (part.end - whole.start).next_multiple_of(zone);
            Site::Blocks(part.start - (part.start - whole.start) % zone, end.min(whole.end))
        })
    })
}

/// The layout, at that site too.
pub(super) fn sited(engine: &Engine, layout: Layout, ino: Ino, site: fn(Want) -> Site) -> Layout {
    layout.at([site(engine.catalog.want_as(ino, true))])
}

/// New data may land in any band, and in any free run.
fn growing(engine: &Engine) -> Layout {
    Layout::in_pieces(engine.catalog.space().typical_run())
}

pub fn read_layout(engine: &Engine, ino: Ino, extents: &[Extent]) -> Layout {
    let layout =
        Layout::of(extents.iter().filter(|extent| extent.is_written())).at(sites(engine, extents));
    let file = engine.cache.file(ino);
    match (
        file.is_some_and(|file| file.writer().is_some() || file.pending_bytes() > 0),
        extents.last(),
    ) {
        // What is recorded to flash goes to any disk in the end.
        (true, Some(_)) if engine.catalog.want_as(ino, true).tier == Tier::Flash => {
            sited(engine, layout.or(&growing(engine)), ino, Site::anywhere)
        }
        (true, Some(last)) => layout.or(&growing(engine)).at([Site::Beside(last.blocks().end - 1)]),
        (true, None) => sited(engine, layout.or(&growing(engine)), ino, Site::anywhere),
        (false, _) => layout.at(engine
            .flash_holding(extents)
            .into_iter()
            .flat_map(Among::iter)
            .map(|id| Site::Flash(ino, id))),
    }
}

/// The same for one stream, which may have an itinerary. It keeps the seeks that it was admitted with.
pub(super) fn reader_layout(engine: &Engine, id: StreamId, ino: Ino, extents: &[Extent]) -> Layout {
    let file = read_layout(engine, ino, extents);
    let Some(itinerary) = engine.cache.itinerary(id) else { return file };
    let mut kept = engine.stream(id).demand.layout.clone();
    kept.sites = file.sites.clone();
    itinerary.layout(&file).or(&kept)
}

pub(super) fn write_layout(engine: &Engine, ino: Ino, offset: FileOffset) -> Layout {
    let catalog = &engine.catalog;
    let layout =
        match extents::overlapping(catalog.extents(ino), &(block_ceil(offset.0)..MAX_FILE_BYTES)) {
            [] => Layout::in_runs(catalog.space().typical_run()),
            ahead => Layout::of(ahead).or(&growing(engine)).at(sites(engine, ahead)),
        };
    sited(engine, layout, ino, Site::New)
}

pub fn has_readers(engine: &Engine, ino: Ino) -> bool {
    engine.cache.file(ino).is_some_and(|file| !file.readers_past(FileOffset::START).is_empty())
}

/// The file's readers and their demands, if it had these extents.
fn demands_with(
    engine: &Engine,
    sessions: &Sessions,
    ino: Ino,
    extents: &[Extent],
) -> (Vec<StreamId>, Vec<Demand>) {
    let layout = read_layout(engine, ino, extents);
    let demand = |id: StreamId| {
        let old = &engine.stream(id).demand;
        let layout = if engine.cache.itinerary(id).is_some() {
            reader_layout(engine, id, ino, extents)
        } else {
            layout.clone()
        };
        let layout = if sessions.is_own(id) { layout } else { layout.or(&old.layout) };
        (id, Demand { layout, ..old.clone() })
    };
    let file = engine.cache.file(ino);
    file.into_iter().flat_map(|file| file.readers_past(FileOffset::START)).map(demand).unzip()
}

/// Refuses an edit from `offset` on that would pull data from under a session.
pub fn check_undisturbed(
    engine: &Engine,
    sessions: &Sessions,
    ino: Ino,
    offset: FileOffset,
) -> Result<()> {
    let Some(file) = engine.cache.file(ino) else { return Ok(()) };
    let recorded = file.writer().is_some_and(|id| sessions.is_own(id));
    ensure(!recorded, Error::InUse("the file is being recorded"))?;
    // A reservation also lends streams to the editor, and keeps them for those who have left.
    let is_playing = |id: StreamId| {
        let handle = sessions.get(id).and_then(|session| session.handle);
        sessions.is_own(id) || handle.is_some_and(|handle| handle.ino == ino && !handle.mode.writes)
    };
    let played = file.readers_past(offset).into_iter().any(is_playing);
    ensure(!played, Error::InUse("a session is playing at or after that place"))
}

/// Refuses a layout on which the file's readers would not fit.
pub fn check_layout(
    engine: &Engine,
    sessions: &Sessions,
    ino: Ino,
    extents: &[Extent],
) -> Result<()> {
    let (ids, demands) = demands_with(engine, sessions, ino, extents);
    let verdict = sessions.check_change(engine, &ids, &demands);
    ensure(verdict.is_ok(), Error::InUse("a session of this file could not keep its rate"))
}

/// Brings the file's sessions up to date with new extents from `offset` on.
pub fn follow_layout(engine: &mut Engine, sessions: &Sessions, ino: Ino, offset: FileOffset) {
    if has_readers(engine, ino) {
        let (ids, demands) = demands_with(engine, sessions, ino, engine.catalog.extents(ino));
        if sessions.amend(engine, &ids, &demands).is_err() {
            let path = engine.catalog.meta().path(ino);
            tracing::warn!("{path} is now too scattered for its sessions");
        }
    }
    engine.restart_readers(ino, offset);
}

/// What the itinerary asks in that file. With a demand that is `kept`, it asks no less than that in any way.
pub(super) fn demand_along(
    engine: &Engine,
    ino: Ino,
    itinerary: &mut Itinerary,
    cushion: Option<Seconds>,
    kept: Option<&Demand>,
) -> Demand {
    if let Some(kept) = kept.filter(|kept| kept.bytes_s > itinerary.bytes_s) {
        itinerary.lay_out(kept.bytes_s);
    }
    let (bytes_s, own_cushion) = (itinerary.bytes_s, itinerary.cushion_bytes(cushion));
    let own = itinerary.layout(&read_layout(engine, ino, engine.catalog.extents(ino)));
    let stretch = |kept: &Demand| bytes_s.0 / kept.bytes_s.0;
    let layout = kept.map_or(own.clone(), |kept| own.or(&kept.layout.stretched(stretch(kept))));
    let cushion_bytes = kept.map_or(own_cushion, |kept| own_cushion.max(kept.cushion_bytes));
    Demand {
        access: Access::Read,
        bytes_s,
        cushion_bytes,
        layout,
        tolerance: kept.and_then(|kept| kept.tolerance),
        has_caller_waiting: false,
    }
}
