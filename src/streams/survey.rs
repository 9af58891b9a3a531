//! Where the files of a tree lie, so that a reservation for reading them is charged what they cost.

use crate::base::DiskAddress;
use crate::catalog::Catalog;
use crate::engine::Engine;
use crate::format::{Extent, Ino, Striping};
use crate::meta::{Inode, sequence};
use crate::model::standing::unknown_files;
use crate::model::{Layout, layout::Site, spread::EXCEPTIONS};
use crate::pool_map::{Tier, Want};
use std::ops::Range;

/// So many entries and extents are looked at. The rest of a larger tree may lie in any band.
const BUDGET: usize = 30_000;

/// A file, or the numbered files of one directory.
#[derive(Clone, Copy, Default)]
struct Title {
    bytes: u64,
    pieces: u64,
}

/// What keeps a tree's viewers from drawing on all disks.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    #[default]
    None,
    /// Some titles do not lie as the tree's policy says, and will move.
    Unmoved,
    /// Some will stay whole, since they share blocks or have a policy of their own, or too many are made of small files.
    Immovable,
}

struct Survey<'a> {
    catalog: &'a Catalog,
    layout: Striping,
    obstacle: Obstacle,
    /// Of the titles' files that are too small to be striped.
    small_bytes: u64,
    media_threshold: u64,
    budget: usize,
    addresses: Option<Range<DiskAddress>>,
    titles: Vec<Title>,
}

impl Survey<'_> {
    fn obstacle_in(&self, ino: Ino, blocks: &Range<DiskAddress>) -> Obstacle {
        let (catalog, wanted) = (self.catalog, self.layout.chunk_bytes());
        let region =
            catalog.pool_map().regions().at(blocks.start).filter(|it| it.tier == Tier::Disk);
        let may_move = || {
            catalog.meta().policy(ino).layout == self.layout
                && catalog.space().shared_within(blocks) == 0
        };
        match region.map(|region| region.chunk_bytes) {
            Some(0) if !may_move() => Obstacle::Immovable,
            Some(chunk_bytes) if chunk_bytes != wanted && may_move() => Obstacle::Unmoved,
            _ => Obstacle::None,
        }
    }

    fn add_file(&mut self, ino: Ino, inode: &Inode, numbered: &mut Title) {
        let meta = self.catalog.meta();
        let (extents, next) = (inode.extents(), sequence::next(meta, ino));
        let Some(last) = extents.last() else { return };
        let mut title = Title { bytes: inode.attrs.size, pieces: extents.len() as u64 };
        let next_start = next.and_then(|next| meta.extents(next).first()).map(Extent::address);
        title.pieces -= u64::from(next_start == Some(last.blocks().end));
        match next {
            Some(_) => {
                *numbered = Title {
                    bytes: numbered.bytes + title.bytes,
                    pieces: numbered.pieces + title.pieces,
                }
            }
            None if title.bytes >= self.media_threshold => self.titles.push(title),
            None => return,
        }
        self.small_bytes += if inode.attrs.media { 0 } else { title.bytes };
        for (extent, blocks) in extents.iter().take(self.budget).map(|it| (it, it.blocks())) {
            // A file's start may have been written while it was still small.
            if inode.attrs.media && extent.end() > self.media_threshold {
                self.obstacle = self.obstacle.max(self.obstacle_in(ino, &blocks));
            }
            let known = self.addresses.take().unwrap_or(blocks.clone());
            self.addresses = Some(known.start.min(blocks.start)..known.end.max(blocks.end));
        }
        self.budget = self.budget.saturating_sub(extents.len());
    }

    fn add_tree(&mut self, top: Ino) {
        let (meta, mut folders) = (self.catalog.meta(), vec![top]);
        meta.get(top)
            .into_iter()
            .for_each(|inode| self.add_file(top, inode, &mut Title::default()));
        while let Some(folder) = folders.pop().and_then(|ino| meta.get(ino)) {
            let mut numbered = Title::default();
            for (_, entry) in folder.entries().take(self.budget) {
                self.budget = self.budget.saturating_sub(1);
                match meta.get(entry.ino) {
                    Some(inode) if inode.directory().is_none() => {
                        self.add_file(entry.ino, inode, &mut numbered)
                    }
                    _ => folders.push(entry.ino),
                }
            }
            self.titles.extend((numbered.bytes >= self.media_threshold).then_some(numbered));
        }
    }
}

/// Files that are still to be moved may land anywhere.
pub fn layout_after_move(engine: &Engine, want: Want) -> Layout {
    unknown_files(engine.pool.disk()).at([Site::anywhere(want)])
}

pub fn layout_of_tree(engine: &Engine, top: Ino) -> (Layout, Obstacle) {
    let (catalog, disk) = (&engine.catalog, engine.pool.disk());
    let (obstacle, small_bytes, addresses, titles) = Default::default();
    let (layout, media_threshold) = (catalog.meta().policy(top).layout, catalog.media_threshold());
    let mut survey = Survey {
        catalog,
        layout,
        obstacle,
        small_bytes,
        media_threshold,
        budget: BUDGET,
        addresses,
        titles,
    };
    survey.add_tree(top);
    let Survey { budget, addresses, mut titles, obstacle, small_bytes, .. } = survey;
    // A short film in one piece is no reason for more seeks.
    let piece_bytes =
        |title: &Title| if title.pieces > 1 { title.bytes / title.pieces } else { disk.bytes };
    titles.sort_by_key(piece_bytes);
    let mut excepted = titles.iter().map(|title| title.bytes).sum::<u64>() as f64 * EXCEPTIONS;
    let is_small = small_bytes as f64 > excepted && !titles.is_empty();
    let typical = titles.iter().find(|title| {
        excepted -= title.bytes as f64;
        excepted < 0.0
    });
    let Range { start, end } =
        addresses.filter(|_| budget > 0 && typical.is_some()).unwrap_or_default();
    let layout = typical.map_or(unknown_files(disk), |title| Layout::in_runs(piece_bytes(title)));
    let site = Site::Anywhere(catalog.want_as(top, true), start, end);
    (layout.at([site]), if is_small { Obstacle::Immovable } else { obstacle })
}
