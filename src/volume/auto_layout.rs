//! The layout `auto`: files lie whole until a reservation for reading needs the time of every disk.
//!
//! The stripe that was chosen is part of the directory's policy, for as long as the reservation stands.

use super::Volume;
use crate::base::Result;
use crate::format::policy::{OwnPolicy, Settings};
use crate::format::{Ino, Kind, Policy, Standing, Striping};
use crate::host::Caller;
use crate::mover::Change;
use crate::pool_map::Want;
use crate::sched::forecast::best_layout;

impl Volume {
    /// The layout with which most of these streams would fit under the directory, and how many.
    pub fn best_layout(
        &self,
        ino: Ino,
        terms: Standing,
        caller: Caller,
    ) -> Option<(Striping, usize)> {
        let terms = Some(Standing { owner: caller.uid, ..terms }).filter(Standing::is_valid)?;
        let (catalog, policy) = (self.catalog(), self.catalog().meta().policy(ino));
        let (disks, has_flash) = (catalog.pool_map().staying(), catalog.space().has_flash());
        (disks > 1 && catalog.attrs(ino).ok()?.kind() == Kind::Directory).then_some(())?;
        let count = self.streams.streams_that_would_fit(&self.engine, ino, terms)?;
        Some(best_layout(disks, |layout| {
            count(Want::of(Policy { layout, ..policy }, true, has_flash))
        }))
    }

    /// The same, if the directory would get it by itself. An ordinary user must not change what others get.
    pub(super) fn auto_layout(
        &self,
        ino: Ino,
        terms: Standing,
        caller: Caller,
    ) -> Option<(u8, usize)> {
        let is_owner = caller.is_admin() || caller.uid == self.mounter;
        (is_owner && self.catalog().meta().policy(ino).may_stripe_by_itself()).then_some(())?;
        match self.best_layout(ino, terms, caller)? {
            (Striping::Stripe(disks), count) => Some((disks, count)),
            _ => None,
        }
    }

    /// How many streams the directory's reservation for reading has, and why it lacks the rest.
    pub fn viewers_admitted(&self, ino: Ino) -> Option<(usize, Option<String>)> {
        let reservation = self.streams.reservations().stored_on(ino, false)?;
        Some((reservation.slots.len(), reservation.inactive.map(|error| error.to_string())))
    }

    /// A file that shared its blocks at the last look may be free to move by now.
    pub(super) fn hurry_awaited_moves(&mut self, ino: Ino) {
        if self.viewers_admitted(ino).is_some_and(|(_, reason)| reason.is_some()) {
            self.mover.follow(&self.engine, Change::Placement(None));
        }
    }

    /// Has so many `disks` share each read of the files under the directory.
    pub(super) fn stripe_for_reservation(&mut self, ino: Ino, disks: u8) -> Result<()> {
        let values = Policy { layout: Striping::Auto(disks), ..Policy::default() };
        let kept = self.catalog().meta().policies.get(&ino).filter(|own| own.setter == 0);
        let own = OwnPolicy { values, given: Settings::LAYOUT, setter: 0 };
        self.store_policy(ino, Some(own.over(kept.copied().unwrap_or_default())))
    }

    /// New files lie whole again where the reservation has ended, if the other streams allow it. The old ones stay as they are.
    pub(super) fn end_unneeded_stripes(&mut self) {
        let meta = self.catalog().meta();
        let is_unneeded = |&(&ino, own): &(&Ino, &OwnPolicy)| {
            matches!(own.values.layout, Striping::Auto(1..))
                && !meta.standing.contains_key(&(ino, false))
        };
        let plain = |(&ino, &own): (&Ino, &OwnPolicy)| {
            let above =
                meta.ancestry(ino).find(|&above| above != ino).map(|it| meta.policy(it).layout);
            let inherits = matches!(above, Some(Striping::Auto(_)));
            let given = Settings(own.given.0 & !if inherits { Settings::LAYOUT.0 } else { 0 });
            let values = Policy { layout: Striping::default(), ..own.values };
            (ino, (given != Settings::default()).then_some(OwnPolicy { values, given, ..own }))
        };
        for (ino, policy) in Vec::from_iter(meta.policies.iter().filter(is_unneeded).map(plain)) {
            if let Err(error) = self.store_policy(ino, policy) {
                tracing::info!("{} stays striped: {error}", self.catalog().meta().path(ino));
            }
        }
    }
}
