//! Which policy holds for a file: the nearest that is set on it or above it.

use super::Meta;
use crate::format::{Ino, Policy, ROOT};
use std::cmp::Reverse;

impl Meta {
    /// With the inode that it is set on. Of a file's several names, the one with most copies counts,
    /// and then one that keeps it on the disks.
    pub fn policy(&self, ino: Ino) -> (Ino, Policy) {
        let root = (ROOT, self.policies.get(&ROOT).copied().unwrap_or_default());
        if self.policies.keys().all(|&holder| holder == ROOT) {
            return root;
        }
        let own = |ino: Ino| Some((ino, *self.policies.get(&ino)?));
        let nearest = |from: Ino| self.ancestry(from).find_map(own).unwrap_or(root);
        let inherited = || {
            self.folders_of(ino)
                .map(nearest)
                .min_by_key(|(_, policy)| (Reverse(policy.copies), policy.flash.records))
        };
        own(ino).or_else(inherited).unwrap_or_else(|| nearest(ino))
    }

    /// How many disks the policies need.
    pub fn least_disks(&self) -> usize {
        self.policies.values().map(Policy::least_disks).max().unwrap_or(1)
    }

    /// The fewest and the most that any policy asks for.
    pub fn copies(&self) -> (u8, u8) {
        let root = self.policy(ROOT).1.copies;
        let all = self.policies.values().map(|policy| policy.copies);
        all.fold((root, root), |(fewest, most), copies| (fewest.min(copies), most.max(copies)))
    }
}
