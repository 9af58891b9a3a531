//! Who makes a request, and what that allows beyond the permissions that the kernel checks.
//!
//! Root's powers go with the user id 0. The adapter gives a root that lacks the capability which a
//! request calls for another id, before it takes the volume's lock.

use crate::base::{Error, Result, ensure};
use crate::host::process::{self, Capability};

/// Root without its powers, as in a container. It owns what root owns, and has a user's quota. No
/// real user can have this id.
const CONFINED_ROOT: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// A thread's id.
    pub tid: u32,
}

impl Caller {
    /// Without root's powers. Not for making or opening files, which keep the id.
    pub fn confined(self) -> Self {
        if self.uid == 0 { Self { uid: CONFINED_ROOT, ..self } } else { self }
    }

    /// Confined, unless it has the capability. Only root's requests pay for the check.
    pub fn limited_by(self, capability: Capability) -> Self {
        if self.uid == 0 && process::holds(self.tid, capability) { self } else { self.confined() }
    }

    /// Whether it may see and manage what belongs to others.
    pub fn is_admin(self) -> bool {
        self.uid == 0
    }

    pub fn may_manage(self, owner: u32) -> bool {
        self.uid == owner || (self.uid, owner) == (CONFINED_ROOT, 0) || self.is_admin()
    }

    /// Whether it may end what that user has reserved. Owning the path is not enough.
    pub fn may_end(self, reserver: u32) -> bool {
        self.uid == reserver || self.is_admin()
    }

    pub fn check_manages(self, owner: u32) -> Result<()> {
        ensure(self.may_manage(owner), Error::NotOwner)
    }

    /// Whether its writes leave the setuid and setgid bits alone.
    pub fn keeps_setid(self) -> bool {
        self.uid == 0
    }

    /// Itself, unless it keeps those bits.
    pub fn if_unprivileged(self) -> Option<Self> {
        (!self.keeps_setid()).then_some(self)
    }

    /// Whether it may leave the setgid bit on a file of this group.
    pub fn keeps_setgid_of(self, gid: u32) -> bool {
        self.gid == gid || self.keeps_setid() || process::is_in_group(self.tid, gid)
    }
}
