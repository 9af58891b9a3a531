//! Who makes a request, and what that allows beyond the permissions that the kernel checks.

#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// A thread's id.
    pub tid: u32,
}

impl Caller {
    /// Whether it may see and manage what belongs to others.
    pub fn is_admin(self) -> bool {
        self.uid == 0
    }

    pub fn may_manage(self, owner: u32) -> bool {
        self.uid == owner || self.is_admin()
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
        self.gid == gid || self.keeps_setid() || crate::process::is_in_group(self.tid, gid)
    }
}
