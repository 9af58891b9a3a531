//! The calls that set the limits of trees, and that hold and release files.

use super::Volume;
use crate::api::control::{HoldChange, RetentionChange};
use crate::base::{Error, Result, ensure, wall_time};
use crate::format::retention::{Hold, MAX_TREES, Retention};
use crate::format::{Ino, Kind, Record};
use crate::host::Caller;

impl Volume {
    /// Limits and holds decide what happens to the files of others, so they are not for every owner.
    pub(super) fn is_manager(&self, caller: Caller) -> bool {
        caller.is_admin() || caller.uid == self.mounter
    }

    pub(super) fn check_unheld(&self, ino: Ino) -> Result<()> {
        ensure(self.catalog().meta().holder(ino).is_none(), Error::Held)
    }

    /// Refuses to give what lies in `from`, or is `from`, a name in a directory of another tree.
    pub(super) fn check_same_tree(&self, from: Ino, to: Ino) -> Result<()> {
        ensure(self.catalog().tree_of(from) == self.catalog().tree_of(to), Error::OtherTree)
    }

    /// Returns the files that the change would have deleted at once. A dry run changes nothing.
    pub fn set_retention(
        &mut self,
        dir: Ino,
        change: RetentionChange,
        caller: Caller,
    ) -> Result<Vec<Ino>> {
        ensure(self.is_manager(caller), Error::NotManager)?;
        let attrs = self.catalog().attrs(dir)?;
        ensure(
            attrs.kind() == Kind::Directory,
            Error::Invalid("limits are set on a directory, not on a file"),
        )?;
        ensure(attrs.nlink > 0, Error::NotFound)?;
        let old = self.catalog().meta().retention.get(&dir).copied();
        let retention =
            Some(change.over(old.unwrap_or_default())).filter(|new| *new != Retention::default());
        ensure(
            retention.is_none_or(|new| new.min_bytes <= new.max_bytes.unwrap_or(u64::MAX)),
            Error::Invalid(
                "the directory's --min-size would be more than its --max-size; give both, or --min-size none",
            ),
        )?;
        ensure(
            retention.is_none_or(|new| new.is_valid()),
            Error::Invalid("--min-size is more than a volume can hold"),
        )?;
        ensure(
            old.is_some()
                || retention.is_none()
                || self.catalog().meta().retention.len() < MAX_TREES,
            Error::Invalid("a volume may have at most 1,024 directories with limits"),
        )?;
        self.stop_port_writes(None);
        let doomed = self.catalog().try_retention(dir, retention, self.unlinked.bytes())?;
        ensure(
            doomed.is_empty() || change.force || change.dry_run,
            Error::WouldDelete(doomed.len()),
        )?;
        if !change.dry_run && retention != old {
            self.engine.commit(Record::Retention { ino: dir, retention }.into())?;
        }
        Ok(doomed)
    }

    /// The files at or below `top` that are open for writing.
    pub fn being_written(&self, top: Ino) -> Vec<Ino> {
        let mut files = self.engine.cache.files_where(|file| file.is_open_for_writing());
        files.retain(|&ino| self.catalog().meta().above(ino).contains_key(&top));
        files
    }

    /// A hold that is there already is never shortened.
    pub fn set_hold(&mut self, ino: Ino, change: HoldChange, caller: Caller) -> Result<()> {
        ensure(self.is_manager(caller), Error::NotManager)?;
        ensure(self.catalog().attrs(ino)?.nlink > 0, Error::NotFound)?;
        let old = self.catalog().meta().holds.get(&ino).copied();
        let until = match (change, old.map(|old| old.term)) {
            (HoldChange::Release, None) | (HoldChange::Until(None), Some(None)) => return Ok(()),
            (HoldChange::Release, Some(_)) => {
                return self.engine.commit(Record::Hold { ino, hold: None }.into());
            }
            (HoldChange::Until(Some(new)), Some(old)) if old.is_none_or(|old| new < old.until) => {
                return Err(Error::InUse(
                    "it is held for longer already; to shorten the hold, release it first",
                ));
            }
            (HoldChange::Until(until), _) => until,
        };
        ensure(
            until.is_none_or(|until| until > wall_time()),
            Error::Invalid("that time has passed"),
        )?;
        let is_recorded =
            |ino: &Ino| self.engine.cache.file(*ino).is_some_and(|file| file.writer().is_some());
        ensure(
            !self.being_written(ino).iter().any(is_recorded),
            Error::InUse(
                "a recorder with a reservation is writing there, and a hold would stop it; hold a copy from `cmfs export` or `cp -a`",
            ),
        )?;
        let catalog = self.catalog();
        let has_room = catalog.has_room_to_split(1)
            && catalog.meta().memory_bytes() < catalog.limits().memory_bytes;
        ensure(old.is_some() || has_room, Error::NoSpace)?;
        let term = until.map(|until| self.engine.catalog.term_until(until));
        self.engine.commit(Record::Hold { ino, hold: Some(Hold { term }) }.into())
    }
}
