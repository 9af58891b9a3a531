//! What the next turn of a read stream reads.

use super::Cache;
use super::fetch::with_rest_of_run;
use super::file::{Fetch, Piece};
use super::turn::Turn;
use crate::catalog::Catalog;
use crate::device::{BLOCK, block_floor};
use crate::format::Ino;
use crate::meta::extents;
use crate::model::frame_bytes;
use crate::pool::{Job, Purpose};
use crate::sched::{Allowance, Phase, Planned, Request, Stream, StreamId};
use std::ops::Range;

impl Cache {
    /// Raises the level by `limit.bytes`.
    pub fn read_turn(
        &mut self,
        catalog: &Catalog,
        id: StreamId,
        stream: &Stream,
        limit: Allowance,
    ) -> Planned<Job> {
        let plan = |cache: &mut Self| {
            let level = cache.level(catalog, id, stream)?;
            cache.with_cursor(cache.cursor_of(id)?, |cache, cursor| {
                let is_exact = cursor.tour.is_some();
                let mut turn = Turn { stream: id, requests: Vec::new(), left: limit, is_exact };
                if let Some(tour) = &cursor.tour {
                    let reached = cache.tour_turn(catalog, stream, tour, level.bytes, &mut turn);
                    return (turn.requests, stream.client + reached);
                }
                let mut ready = cursor.window.end.max(cursor.ready);
                for (ino, base, bytes) in cursor.chain.parts(cursor.ready..ready) {
                    let reached = cache.read_span(catalog, stream, (ino, bytes.clone()), &mut turn);
                    ready = ready.max(base + reached);
                    if reached < bytes.end {
                        ready = base + reached;
                        break;
                    }
                }
                (turn.requests, stream.client + (ready - cursor.position).min(stream.capacity()))
            })
        };
        plan(self).unwrap_or((Vec::new(), stream.done))
    }

    /// Adds reads of these bytes of a file to a turn, and returns the byte that they reach.
    pub(super) fn read_span(
        &mut self,
        catalog: &Catalog,
        stream: &Stream,
        (ino, mut bytes): (Ino, Range<u64>),
        turn: &mut Turn,
    ) -> u64 {
        while let Some(file) = self.files.get(&ino)
            && let Some(first) = file.first_missing(catalog.extents(ino), bytes.clone())
        {
            bytes.start = first.offset;
            if self.joins.bars(ino, first.offset) {
                return bytes.start;
            }
            let is_coming = |fetch: &Fetch| fetch.is_prompt || fetch.stream == Some(turn.stream);
            let coming = file.fetched_until(first.offset, is_coming);
            let coming = coming.or(file.wanted_promptly.get(&first.offset).map(|range| range.end));
            if let Some(end) = coming {
                bytes = end..bytes.end.max(end);
                continue;
            }
            // One seek reads on through whatever memory has, up to the last byte that it lacks.
            let mapped = catalog.extents(ino);
            let whole = extents::clipped(mapped, first.offset..bytes.end).next().unwrap_or(first);
            let damage = file.unreadable.overlapping(&(whole.offset..whole.end())).next();
            let pieces =
                file.pieces(mapped, whole.offset..damage.map_or(whole.end(), |bad| bad.start));
            let lacking = pieces.filter(|(_, piece)| matches!(piece, Piece::Missing(_))).last();
            let extent = lacking.and_then(|(part, _)| whole.clip(&(0..part.end))).unwrap_or(first);
            // A file in a slower band than was admitted gets as much less.
            let speed = stream
                .spread()
                .speed_at(catalog.pool_map(), extent.blocks())
                .unwrap_or(1.0)
                .min(1.0);
            let max_bytes = (turn.left.bytes as f64 * speed) as u64;
            let last = turn
                .requests
                .last_mut()
                .filter(|last| last.address + last.len == block_floor(extent.address()));
            if max_bytes == 0 || last.is_none() && turn.left.pieces == 0 {
                return bytes.start;
            }
            let len = extent.len.min(block_floor(max_bytes + 2 * BLOCK) - extent.address() % BLOCK);
            // A turn ends where its file goes on on another disk, so that the next one needs one seek there.
            let border = catalog.pool_map().regions().border_before(extent.address() + len);
            let border = border.filter(|&border| len < extent.len && border > extent.address());
            let join = self.joins.distance(ino, extent.offset).filter(|&distance| distance <= len);
            let border =
                border.into_iter().chain(join.map(|distance| extent.address() + distance)).min();
            let len = border.map_or(len, |border| border - extent.address());
            let readable = extent.offset..damage.map_or(u64::MAX, |bad| bad.start);
            // An itinerary has no use for the rest of a run.
            let readable =
                if turn.is_exact { extent.offset..bytes.end.min(readable.end) } else { readable };
            let extent = with_rest_of_run(
                catalog,
                extents::clipped(mapped, readable).next().unwrap_or(extent),
                len,
            );
            let frame = frame_bytes(stream.demand.bytes_s);
            // Starts are served in the order in which they run dry.
            let lead = stream.buffered() + turn.left.under_way;
            let is_prompt =
                stream.phase == Phase::Starting && lead < stream.demand.cushion_bytes / 2;
            let Some((request, until)) =
                self.plan_fetch(ino, extent, u64::MAX, (Purpose::Session, is_prompt), frame)
            else {
                return bytes.start;
            };
            if let Some(fetch) = self.files.get_mut(&ino).and_then(|file| file.fetches.last_mut()) {
                fetch.stream = Some(turn.stream);
            }
            bytes = until..bytes.end.max(until);
            let spent = if last.is_some() { request.len } else { until - extent.offset };
            turn.left.bytes = turn.left.bytes.saturating_sub((spent as f64 / speed) as u64);
            turn.left.bytes = if border.is_some() { 0 } else { turn.left.bytes };
            match (last, request) {
                (
                    Some(Request { len, job: Job::Fetch(parts, _), .. }),
                    Request { len: more, job: Job::Fetch(next, _), .. },
                ) => {
                    *len += more;
                    parts.extend(next);
                }
                (_, request) => {
                    turn.left.pieces -= 1;
                    turn.requests.push(request);
                }
            }
        }
        bytes.end
    }
}
