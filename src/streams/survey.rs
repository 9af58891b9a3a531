//! Where the files of a tree lie, so that a reservation for reading them is charged what they cost.

use crate::base::DiskAddress;
use crate::engine::Engine;
use crate::format::{Extent, Ino};
use crate::meta::{Inode, Meta, sequence};
use crate::model::standing::unknown_files;
use crate::model::{Layout, layout::Site};
use std::ops::Range;

/// So many entries and extents are looked at. The rest of a larger tree may lie in any band.
const BUDGET: usize = 30_000;
/// The share of the bytes that may lie in shorter pieces than are charged. A stream of such a file
/// gets what more it needs if that fits.
const EXCEPTIONS: f64 = 0.1;

/// A file, or the numbered files of one directory.
#[derive(Clone, Copy, Default)]
struct Title {
    bytes: u64,
    pieces: u64,
}

struct Survey<'a> {
    meta: &'a Meta,
    media_threshold: u64,
    budget: usize,
    addresses: Option<Range<DiskAddress>>,
    titles: Vec<Title>,
}

impl Survey<'_> {
    fn add_file(&mut self, ino: Ino, inode: &Inode, numbered: &mut Title) {
        let (extents, next) = (inode.extents(), sequence::next(self.meta, ino));
        let Some(last) = extents.last() else { return };
        let mut title = Title { bytes: inode.attrs.size, pieces: extents.len() as u64 };
        let next_start = next.and_then(|next| self.meta.extents(next).first()).map(Extent::address);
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
        for blocks in extents.iter().take(self.budget).map(Extent::blocks) {
            let known = self.addresses.take().unwrap_or(blocks.clone());
            self.addresses = Some(known.start.min(blocks.start)..known.end.max(blocks.end));
        }
        self.budget = self.budget.saturating_sub(extents.len());
    }

    fn add_tree(&mut self, top: Ino) {
        let (meta, mut folders) = (self.meta, vec![top]);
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

pub fn layout_of_tree(engine: &Engine, top: Ino) -> Layout {
    let (meta, disk, media_threshold) =
        (engine.catalog.meta(), engine.pool.disk(), engine.catalog.media_threshold());
    let mut survey =
        Survey { meta, media_threshold, budget: BUDGET, addresses: None, titles: Vec::new() };
    survey.add_tree(top);
    let Survey { budget, addresses, mut titles, .. } = survey;
    // A short film in one piece is no reason for more seeks.
    let piece_bytes =
        |title: &Title| if title.pieces > 1 { title.bytes / title.pieces } else { disk.bytes };
    titles.sort_by_key(piece_bytes);
    let mut excepted = titles.iter().map(|title| title.bytes).sum::<u64>() as f64 * EXCEPTIONS;
    let typical = titles.iter().find(|title| {
        excepted -= title.bytes as f64;
        excepted < 0.0
    });
    let Range { start, end } =
        addresses.filter(|_| budget > 0 && typical.is_some()).unwrap_or_default();
    let layout = typical.map_or(unknown_files(disk), |title| Layout::in_runs(piece_bytes(title)));
    layout.at([Site::Anywhere(engine.catalog.want_as(top, true), start, end)])
}
