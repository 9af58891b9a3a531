//! The calls that read and set the policies, which say how files lie on a volume's disks.

use super::Volume;
use crate::api::control::{PolicyChange, Setting};
use crate::api::reports::{ListedPolicy, PolicyReport};
use crate::base::{Error, Result, ensure};
use crate::catalog::Transaction;
use crate::format::policy::{OwnPolicy, Settings};
use crate::format::{Ino, Kind, Policy, ROOT, Record, Striping};
use crate::host::Caller;
use crate::mover::Change;
use crate::report::trees;
use crate::streams::Proposal;
use std::collections::BTreeMap;

const OPTIONS: [(Settings, &str); 5] = [
    (Settings::COPIES, "copies"),
    (Settings::LAYOUT, "layout"),
    (Settings::HEAD, "head"),
    (Settings::TIER, "tier"),
    (Settings::AGE, "age"),
];

impl Volume {
    /// Where the policy is set that needs the most disks, and that policy.
    pub fn widest_policy(&self) -> Option<(String, Policy)> {
        let meta = self.catalog().meta();
        meta.policies
            .iter()
            .max_by_key(|(_, own)| own.values.least_disks())
            .map(|(&ino, _)| (meta.path(ino), meta.policy(ino)))
    }

    pub fn policy(&self, ino: Ino) -> Result<PolicyReport> {
        self.catalog().attrs(ino)?;
        let policy @ Policy { copies, layout, flash } = self.catalog().meta().policy(ino);
        let given =
            self.catalog().meta().policies.get(&ino).map(|own| own.given).unwrap_or_default();
        let own = OPTIONS.iter().filter(|(setting, _)| given.has_any(*setting));
        let is_moving = self.mover.relayout().is_running();
        let set = self.catalog().meta().retention.get(&ino).copied().unwrap_or_default();
        let limits = [
            set.max_bytes.and(Some("max-size")),
            (set.min_bytes > 0).then_some("min-size"),
            set.recycles.and(Some("recycle")),
            set.keep_s.and(Some("keep")),
        ];
        let own = Vec::from_iter(
            own.map(|(_, name)| *name).chain(limits.into_iter().flatten()).map(String::from),
        );
        Ok(PolicyReport {
            copies,
            layout,
            layout_now: policy.layout_now(),
            head_s: flash.head_ms.map(|ms| f64::from(ms) / 1000.0),
            tier: if flash.records { "flash" } else { "disk" }.into(),
            age_s: flash.age_s,
            inherited: own.is_empty() && ino != ROOT,
            own,
            moving: is_moving,
            retention: trees::retention(self.catalog(), ino),
            hold: trees::hold(self.catalog().meta(), ino),
        })
    }

    /// The path of `ino` from `top` on, as text that is safe to show.
    pub fn path_from(&self, top: Ino, ino: Ino) -> String {
        let (top, path) = (self.path_of(top), self.path_of(ino));
        let [top, path] = [&top, &path]
            .map(|path| Vec::from_iter(path.split('/').filter(|name| !name.is_empty())));
        let shared = top.iter().zip(&path).take_while(|(a, b)| a == b).count();
        [&vec![".."; top.len() - shared], &path[shared..]].concat().join("/")
    }

    /// The policy of `top`, and of each path below it that has a setting or a hold of its own.
    pub fn policies(&self, top: Ino, caller: Caller) -> Result<Vec<ListedPolicy>> {
        let meta = self.catalog().meta();
        let all = meta.policies.keys().chain(meta.retention.keys()).chain(meta.holds.keys());
        let is_below =
            |ino: &Ino| meta.name(*ino).is_some() && meta.ancestry(*ino).any(|up| up == top);
        let shown =
            all.copied().filter(is_below).filter(|&ino| trees::may_see(meta, top, ino, caller));
        let paths: BTreeMap<String, Ino> =
            shown.chain([top]).map(|ino| (self.path_from(top, ino), ino)).collect();
        paths
            .into_iter()
            .map(|(path, ino)| Ok(ListedPolicy { path, policy: self.policy(ino)? }))
            .collect()
    }

    /// The bytes of the files that get their number of copies from `top`.
    fn bytes_following(&self, top: Ino) -> u64 {
        let (meta, mut bytes, mut open) = (self.catalog().meta(), 0, vec![top]);
        while let Some(inode) = open.pop().and_then(|ino| meta.get(ino)) {
            bytes += inode.extents().iter().map(|extent| extent.len).sum::<u64>();
            open.extend(inode.entries().map(|(_, entry)| entry.ino).filter(|ino| {
                meta.policies.get(ino).is_none_or(|own| !own.given.has_any(Settings::COPIES))
            }));
        }
        bytes
    }

    /// Whether the files and bookings at `top`, and with them the log, fit with so many more copies.
    fn check_room_for_copies(&self, top: Ino, old: u8, new: u8) -> Result<()> {
        let (catalog, room) = (self.catalog(), self.catalog().coming_room(self.unlinked.bytes()));
        let is_below = |ino: Ino| ino == top || catalog.meta().above(ino).contains_key(&top);
        let booked =
            self.streams.sessions().calendar.entries.values().filter(|it| is_below(it.ino));
        let claims = catalog
            .trees()
            .iter()
            .filter(|(dir, _)| is_below(*dir))
            .map(|(_, tree)| tree.wanted_bytes());
        let data = self.bytes_following(top)
            + claims.sum::<u64>()
            + booked.map(|it| it.earmark.bytes()).sum::<u64>();
        let log = catalog.journal().footprint() + catalog.log_reserve() + catalog.sums_reserve();
        let mut taken = room.taken();
        for (copies, bytes) in [(catalog.space().log_copies(), log), (old, data)] {
            let bytes = if copies < new { bytes.min(taken[copies]) } else { 0 };
            taken[copies] -= bytes;
            taken[new] += bytes;
        }
        let excess = catalog.excess_on(&catalog.pool_map().usable(), room.beside(taken, new));
        ensure(taken == room.taken() || excess <= 0, Error::WouldNotFit(excess as u64))
    }

    fn check_flash_policy(&self, change: PolicyChange, new: Policy) -> Result<()> {
        let flash = self.catalog().pool_map().staying_flash();
        let asks_for_flash =
            change.records == Some(true) || matches!(change.head_ms, Some(Setting::Given(1..)));
        ensure(
            flash > 0 || !asks_for_flash,
            Error::Invalid("the volume has no flash; see `cmfs device add --flash`"),
        )?;
        ensure(
            new.flash.records || !matches!(change.age_s, Some(Setting::Given(_))),
            Error::Invalid("an age is for `--tier flash`"),
        )
    }

    /// An ordinary user may choose only among what the volume has anyway. Anything else would change the
    /// space, the streams or the flash of others.
    fn check_users_choice(&self, ino: Ino, change: PolicyChange, caller: Caller) -> Result<()> {
        let meta = self.catalog().meta();
        ensure(
            meta.policies.get(&ino).is_none_or(|own| own.setter == caller.uid),
            Error::InUse("root has set this path's policy, and only root may change it"),
        )?;
        let (fewest, most) = meta.copies();
        let is_in_use =
            |layout: Striping| meta.policies.values().any(|own| own.values.layout == layout);
        let asks_for_flash = change.records == Some(true)
            || change.head_ms.is_some_and(|head| head != Setting::Given(0))
            || change.age_s.is_some();
        ensure(
            !asks_for_flash,
            Error::InUse("all users share the flash, so only root may say what lies on it"),
        )?;
        ensure(
            change.copies.is_none_or(|copies| (fewest..=most).contains(&copies))
                && change
                    .layout
                    .is_none_or(|layout| layout.chunk_bytes() == 0 || is_in_use(layout)),
            Error::InUse(
                "only root may bring in a number of copies or a layout that the volume does not use yet, since that changes the space and the streams of all users",
            ),
        )
    }

    /// Each path below `top` that keeps another value than that of `top` for one of the `changed` settings.
    pub fn overrides(&self, top: Ino, changed: PolicyChange) -> Vec<String> {
        let (meta, new) = (self.catalog().meta(), changed.own(0));
        let differs = |(_, own): &(Ino, OwnPolicy)| {
            let shared = OwnPolicy { given: Settings(own.given.0 & new.given.0), ..new };
            shared.over(*own).policy() != own.policy()
        };
        meta.overrides(top, new.given).filter(differs).map(|(ino, _)| meta.path(ino)).collect()
    }

    /// Changes what is given of the file's policy. With nothing given, it inherits its policy again.
    pub fn set_policy(&mut self, ino: Ino, change: PolicyChange, caller: Caller) -> Result<()> {
        let (catalog, attrs) = (self.catalog(), self.catalog().attrs(ino)?);
        caller.check_manages(attrs.uid)?;
        ensure(
            matches!(attrs.kind(), Kind::File | Kind::Directory) && attrs.nlink > 0,
            Error::NotFound,
        )?;
        let old = catalog.meta().policy(ino);
        let setter = if self.is_manager(caller) { 0 } else { caller.uid };
        if setter != 0 {
            self.check_users_choice(ino, change, caller)?;
        }
        let (given, inherits) = (change.own(setter), change == PolicyChange::default());
        let new = given.over(OwnPolicy::of_all(old)).policy();
        let kept = catalog.meta().policies.get(&ino).filter(|own| own.setter == setter);
        let own = given.over(kept.copied().unwrap_or_default());
        self.check_flash_policy(change, new)?;
        ensure(
            !inherits || ino != ROOT,
            Error::Invalid("the root directory has nothing to inherit from"),
        )?;
        ensure(new.is_valid(), Error::Invalid("a policy has 1 to 3 copies"))?;
        let disks = catalog.pool_map().staying();
        ensure(
            inherits || new.least_disks() <= disks,
            Error::Invalid(
                "the volume has too few disks for so many copies or so wide a stripe, and flash does not count; see `cmfs device add`",
            ),
        )?;
        if new.copies > old.copies {
            self.check_room_for_copies(ino, old.copies, new.copies)?;
        }
        self.store_policy(ino, (!inherits).then_some(own))
    }

    /// Gives the file these settings of its own, unless a stream would then not fit.
    pub(super) fn store_policy(&mut self, ino: Ino, policy: Option<OwnPolicy>) -> Result<()> {
        let (catalog, mut policies) = (self.catalog(), self.catalog().meta().policies.clone());
        policies.remove(&ino);
        policies.extend(policy.map(|own| (ino, own)));
        let proposal = Proposal { pool_map: catalog.pool_map(), policies: &policies };
        self.streams.propose(&self.engine, &proposal)?;
        self.engine.commit(Transaction::from(Record::Policy { ino, policy }))?;
        self.engine.catalog.restate_claims();
        self.engine.follow_members();
        self.streams.restate(&mut self.engine);
        self.mover.follow(&self.engine, Change::Policy);
        Ok(())
    }

    /// The file has a new name or owner, and had the policy `before`.
    pub(super) fn follow_name(&mut self, ino: Ino, before: Policy) {
        if self.catalog().meta().policy(ino) != before {
            let is_tree =
                self.catalog().attrs(ino).is_ok_and(|attrs| attrs.kind() == Kind::Directory);
            self.mover.follow(&self.engine, Change::Placement((!is_tree).then_some(ino)));
        }
    }
}
