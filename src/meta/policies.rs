//! Which policy holds for a file. Each setting is inherited by itself, from the nearest path that has it.

use super::Meta;
use crate::format::policy::{OwnPolicy, Settings};
use crate::format::{Ino, Policy, ROOT};
use crate::host::Caller;
use std::{cmp::Reverse, collections::BTreeMap};

/// The files and directories that have settings of their own.
pub type Policies = BTreeMap<Ino, OwnPolicy>;

/// The fewest and the most copies that any of them asks for.
pub fn copies_among(policies: &Policies) -> (u8, u8) {
    let is_for_all = |own: &&OwnPolicy| own.setter == 0;
    let root = policies.get(&ROOT).filter(is_for_all).map_or(1, |own| own.values.copies);
    let given = policies.values().filter(|own| own.given.has_any(Settings::COPIES));
    let all = given.map(|own| own.values.copies);
    all.fold((root, root), |(fewest, most), copies| (fewest.min(copies), most.max(copies)))
}

impl Meta {
    /// Of a file's several names, the one with most copies counts, and then one that keeps it on the
    /// disks. What an ordinary user has set holds only for that user's files.
    pub fn policy(&self, ino: Ino) -> Policy {
        self.policy_among(&self.policies, ino)
    }

    /// The same, if the volume had these `policies`.
    pub fn policy_among(&self, policies: &Policies, ino: Ino) -> Policy {
        if policies.is_empty() {
            return Policy::default();
        }
        let owner = self.get(ino).map_or(0, |inode| inode.attrs.uid);
        let own = |ino: Ino| {
            let holds = |own: &&OwnPolicy| {
                Caller { uid: own.setter, ..Caller::default() }.may_manage(owner)
            };
            policies.get(&ino).filter(holds).copied()
        };
        if policies.keys().all(|&holder| holder == ROOT) {
            return own(ROOT).unwrap_or_default().policy();
        }
        let from = |folder: Ino| {
            let above = self.ancestry(folder).chain([ROOT]).filter_map(own);
            above.fold(own(ino).unwrap_or_default(), OwnPolicy::over).policy()
        };
        let inherited = self.folders_of(ino).map(from);
        let safest = inherited.min_by_key(|policy| (Reverse(policy.copies), policy.flash.records));
        safest.unwrap_or_else(|| from(ino))
    }

    /// The paths below `top` that have one of these settings of their own.
    pub fn overrides(
        &self,
        top: Ino,
        settings: Settings,
    ) -> impl Iterator<Item = (Ino, OwnPolicy)> {
        let is_below = move |ino: Ino| ino != top && self.above(ino).contains_key(&top);
        let own = self.policies.iter().map(|(&ino, &own)| (ino, own));
        own.filter(move |(ino, own)| own.given.has_any(settings) && is_below(*ino))
    }

    /// How many disks the policies need.
    pub fn least_disks(&self) -> usize {
        self.policies.values().map(|own| own.values.least_disks()).max().unwrap_or(1)
    }

    /// Whether they differ in their copies or their layouts.
    pub fn has_mixed_policies(&self) -> bool {
        let ((fewest, most), root) = (self.copies(), self.policy(ROOT).layout.chunk_bytes());
        let differs = |own: &OwnPolicy| {
            own.given.has_any(Settings::LAYOUT) && own.values.layout.chunk_bytes() != root
        };
        fewest < most || self.policies.values().any(differs)
    }

    /// The fewest and the most that any policy asks for.
    pub fn copies(&self) -> (u8, u8) {
        copies_among(&self.policies)
    }
}
