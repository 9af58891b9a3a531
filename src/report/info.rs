//! A file's extents and the rate that they allow, gathered a slice at a time.

use crate::api::reports::{ExtentReport, FileInfo};
use crate::base::{ByteRate, Error, Result, ensure};
use crate::device::Access;
use crate::engine::Engine;
use crate::format::{Extent, Ino, Kind};
use crate::meta::extents::overlapping;
use crate::model::{Demand, Layout};
use crate::pool_map::MemberId;
use crate::streams::layouts::read_layout;
use rangemap::RangeSet;
use std::collections::BTreeSet;

const LISTED_EXTENTS: usize = 10_000;
const EXTENTS_PER_STEP: usize = 10_000;

/// A reader with the default cushion, whose rate is to be found.
pub(super) fn any_reader(layout: Layout) -> Demand {
    let bytes_s = ByteRate(1.0);
    Demand {
        access: Access::Read,
        bytes_s,
        cushion_bytes: 1,
        layout,
        tolerance: None,
        has_caller_waiting: true,
    }
}

#[derive(Default)]
pub struct Inspection {
    /// The file is counted up to here.
    offset: u64,
    flash_bytes: u64,
    shared_bytes: u64,
    damaged: RangeSet<u64>,
    disks: BTreeSet<MemberId>,
    copies: Option<usize>,
}

impl Inspection {
    pub fn advance(&mut self, engine: &Engine, ino: Ino) -> Result<FileInfo> {
        let (catalog, scheduler) = (&engine.catalog, engine.pool.scheduler());
        let (attrs, extents) = (engine.attrs(ino)?, catalog.extents(ino));
        ensure(attrs.kind() == Kind::File, Error::IsDirectory)?;
        let shared = |extent: &Extent| catalog.space().shared_within(&extent.blocks());
        let rest = overlapping(extents, &(self.offset..u64::MAX));
        for extent in rest.iter().take(EXTENTS_PER_STEP) {
            self.shared_bytes += shared(extent).min(extent.len);
            if extent.is_written() && self.damaged.len() < LISTED_EXTENTS {
                self.damaged.extend(catalog.bad_bytes_of(extent));
            }
            for span in catalog.pool_map().regions().spans(extent.blocks()) {
                self.disks.extend(span.legs.iter().map(|leg| leg.member));
                self.copies = Some(self.copies.unwrap_or(usize::MAX).min(span.legs.len()));
            }
            if extent.is_written() && catalog.space().has_flash() {
                let lacking = engine
                    .lacking_on_flash(extent)
                    .into_iter()
                    .filter_map(|blocks| extent.bytes_in(&blocks));
                self.flash_bytes +=
                    extent.len - lacking.map(|bytes| bytes.end - bytes.start).sum::<u64>();
            }
            self.offset = extent.end();
        }
        ensure(rest.len() <= EXTENTS_PER_STEP, Error::Unfinished)?;
        self.damaged.extend(catalog.meta().lost.get(&ino).cloned().unwrap_or_default());
        let reader = any_reader(read_layout(engine, ino, extents));
        let listed = extents.iter().take(LISTED_EXTENTS).map(|extent| ExtentReport {
            offset: extent.offset,
            length: extent.len,
            address: extent.address().0,
            written: extent.is_written(),
            shared: shared(extent) > 0,
        });
        Ok(FileInfo {
            size_bytes: attrs.size,
            zone: if attrs.media { "media" } else { "small" }.into(),
            extent_count: extents.len(),
            disks: self.disks.iter().copied().collect(),
            copies: self.copies,
            flash_bytes: self.flash_bytes,
            staging_wait_s: engine.staging_wait(ino),
            extents: listed.collect(),
            shared_bytes: self.shared_bytes,
            highest_rate_bytes_s: scheduler.rate_alone(&reader),
            rate_now_bytes_s: scheduler.rate_that_fits(&reader, 1, &[]),
            profile: catalog.meta().profiles.get(&ino).copied(),
            damaged: self
                .damaged
                .iter()
                .take(LISTED_EXTENTS)
                .map(|bad| (bad.start, bad.end - bad.start))
                .collect(),
        })
    }
}
