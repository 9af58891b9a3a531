//! Finds the files that the bad blocks and the lost bytes belong to.

use super::walk::Walk;
use crate::base::{Moment, Seconds};
use crate::catalog::Catalog;
use crate::format::{Extent, Ino};
use std::collections::BTreeMap;

/// After a survey, fresh damage waits so long for the next.
const REST: Seconds = 1.0;

/// Files, and how many of their bytes are bad.
pub type DamagedFiles = BTreeMap<Ino, u64>;

#[derive(Default)]
pub struct Damage {
    files: DamagedFiles,
    survey: Option<(Walk, DamagedFiles)>,
    /// What [`Catalog::damage_reports`] was when the last survey began.
    seen: Option<u64>,
    rests_until: Moment,
}

impl Damage {
    pub fn files(&self) -> &DamagedFiles {
        &self.files
    }

    /// Has all files looked at again at once.
    pub fn doubt(&mut self) {
        (self.survey, self.seen, self.rests_until) = (None, None, Moment::START);
    }

    pub fn is_surveying(&self) -> bool {
        self.survey.is_some() || self.seen.is_none()
    }

    /// Returns true if there is more to do at once.
    pub fn step(&mut self, catalog: &Catalog, now: Moment) -> bool {
        let meta = catalog.meta();
        if self.survey.is_none()
            && self.seen != Some(catalog.damage_reports())
            && now >= self.rests_until
        {
            let lost = meta
                .lost
                .iter()
                .map(|(&ino, lost)| (ino, lost.iter().map(|run| run.end - run.start).sum()));
            (self.survey, self.seen) =
                (Some((Walk::default(), lost.collect())), Some(catalog.damage_reports()));
        }
        let Some((survey, files)) = &mut self.survey else { return false };
        let is_sound = !meta.blocks.has_bad() && !catalog.pool_map().is_degraded();
        let ended = is_sound
            || survey.extents(meta, |ino, extent| {
                for bytes in catalog.bad_bytes_of(&extent) {
                    *files.entry(ino).or_default() += bytes.end - bytes.start;
                }
                true
            });
        if let Some((_, files)) = self.survey.take_if(|_| ended) {
            for (&ino, bytes) in
                files.iter().filter(|(ino, _)| !self.files.contains_key(ino)).take(1000)
            {
                let is_bad = |extent: &Extent| !meta.blocks.bad_bytes_of(extent).is_empty();
                match meta.lost.contains_key(&ino) || catalog.extents(ino).iter().any(is_bad) {
                    true => tracing::error!("{} is damaged: {bytes} bytes of it", meta.path(ino)),
                    false => tracing::error!(
                        "{}: the only current copy of {bytes} bytes is on a missing disk",
                        meta.path(ino)
                    ),
                }
            }
            (self.files, self.rests_until) = (files, now + REST);
        }
        !ended
    }
}
