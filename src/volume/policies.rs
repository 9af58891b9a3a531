//! The calls that read and set the policies, which say how files lie on a volume's disks.

use super::Volume;
use crate::api::control::{PolicyChange, PolicyReport, Setting};
use crate::base::{Error, Result, ensure};
use crate::catalog::Transaction;
use crate::format::{Ino, Kind, Policy, ROOT, Record};
use crate::host::Caller;
use crate::roster::Roster;

impl Volume {
    /// Where the policy is set that needs the most disks, and that policy.
    pub fn widest_policy(&self) -> Option<(String, Policy)> {
        let meta = self.catalog().meta();
        meta.policies
            .iter()
            .max_by_key(|(_, policy)| policy.least_disks())
            .map(|(&ino, &policy)| (meta.path(ino), policy))
    }

    pub fn policy(&self, ino: Ino) -> Result<PolicyReport> {
        self.catalog().attrs(ino)?;
        let (holder, Policy { copies, layout, flash }) = self.catalog().meta().policy(ino);
        let is_moving = self.relayout.is_running() && self.roster().is_some();
        Ok(PolicyReport {
            copies,
            layout,
            head_s: flash.head_ms.map(|ms| f64::from(ms) / 1000.0),
            tier: if flash.records { "flash" } else { "disk" }.into(),
            age_s: flash.age_s,
            inherited: holder != ino,
            moving: is_moving,
        })
    }

    /// The raw bytes that the files under `top` would take beyond those that they take now.
    fn cost_of_copies(&self, top: Ino, copies: u8) -> u64 {
        let (meta, mut bytes, mut open) = (self.catalog().meta(), 0, vec![top]);
        while let Some(inode) = open.pop().and_then(|ino| meta.get(ino)) {
            bytes += inode.extents().iter().map(|extent| extent.len).sum::<u64>();
            open.extend(
                inode
                    .entries()
                    .map(|(_, entry)| entry.ino)
                    .filter(|ino| !meta.policies.contains_key(ino)),
            );
        }
        bytes.min(self.catalog().data_bytes())
            * u64::from(copies.saturating_sub(meta.policy(top).1.copies))
    }

    fn check_flash_policy(&self, change: PolicyChange, new: Policy) -> Result<()> {
        let flash = self.roster().map_or(0, Roster::staying_flash);
        let asks_for_flash =
            change.records == Some(true) || matches!(change.head_ms, Some(Setting::Given(1..)));
        ensure(
            flash > 0 || !asks_for_flash,
            Error::Invalid("the volume has no flash; see `cmfs device add --flash`"),
        )?;
        ensure(
            new.flash.records || !matches!(change.age_s, Some(Setting::Given(_))),
            Error::Invalid("an age is for `--tier flash`"),
        )?;
        let is_changed = change.records.is_some() || change.copies.is_some();
        ensure(
            !new.flash.records || !is_changed || flash == 0 || usize::from(new.copies) <= flash,
            Error::Invalid(
                "`--tier flash` needs a flash device for each copy; add one, or lower `--copies`",
            ),
        )
    }

    /// Changes what is given of the file's policy. With nothing given, it inherits its policy again.
    pub fn set_policy(&mut self, ino: Ino, change: PolicyChange, caller: Caller) -> Result<()> {
        let (catalog, attrs) = (self.catalog(), self.catalog().attrs(ino)?);
        caller.check_manages(attrs.uid)?;
        ensure(
            matches!(attrs.kind(), Kind::File | Kind::Directory) && attrs.nlink > 0,
            Error::NotFound,
        )?;
        let old = catalog.meta().policy(ino).1;
        let (new, inherits) = (change.applied_to(old), change == PolicyChange::default());
        self.check_flash_policy(change, new)?;
        ensure(
            !inherits || ino != ROOT,
            Error::Invalid("the root directory has nothing to inherit from"),
        )?;
        ensure(new.is_valid(), Error::Invalid("a policy has 1 to 3 copies"))?;
        let disks = self.roster().map_or(1, Roster::staying);
        ensure(
            inherits || new.least_disks() <= disks,
            Error::Invalid(
                "the volume has too few disks for so many copies or so wide a stripe, and flash does not count; see `cmfs device add`",
            ),
        )?;
        if let Some(roster) = self.roster().filter(|_| new.copies > old.copies) {
            let unused: u64 = roster.open_bytes().into_values().sum();
            // What bookings hold is counted in the most copies of any policy.
            let booked: u64 = self
                .streams
                .sessions()
                .calendar
                .entries
                .values()
                .map(|entry| entry.held_bytes)
                .sum();
            let fits =
                self.cost_of_copies(ino, new.copies) + booked * u64::from(new.copies) <= unused;
            ensure(
                fits,
                Error::InUse(
                    "the disks have no room for so many copies of these files, beside booked recordings",
                ),
            )?;
        }
        self.engine.commit(Transaction::from(Record::Policy {
            ino,
            policy: (!inherits).then_some(new),
        }))?;
        self.engine.follow_members();
        self.streams.restate(&mut self.engine);
        self.ageing.follow_policy();
        self.stager.hurry();
        self.relayout.restart();
        self.repairer.hurry();
        Ok(())
    }

    /// The file has a new name, and had the policy `before`.
    pub(super) fn follow_name(&mut self, ino: Ino, before: Policy) {
        match self.catalog().meta().get(ino).map(|inode| inode.attrs.kind()) {
            _ if self.catalog().meta().policy(ino).1 == before => {}
            Some(Kind::Directory) => self.relayout.restart(),
            _ => self.relayout.look_at(ino),
        }
    }
}
