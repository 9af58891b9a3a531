//! What /proc says about this machine and about the processes that make requests.

use crate::base::{GIB, show_name};
use std::{path::PathBuf, sync::LazyLock};

/// By their numbers in the kernel.
#[derive(Clone, Copy)]
pub enum Capability {
    /// `CAP_FSETID`
    KeepSetid = 4,
    /// `CAP_SYS_ADMIN`
    Administer = 21,
}

fn status_field(tid: u32, field: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{tid}/status")).ok()?;
    let line =
        status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(field.as_bytes()))?;
    Some(show_name(line.trim_ascii()))
}

/// FUSE names the thread that made a request.
pub fn process_of(tid: u32) -> Option<u32> {
    status_field(tid, "Tgid:")?.parse().ok()
}

pub fn name_of(pid: u32) -> Option<String> {
    status_field(pid, "Name:")
}

/// The thread's process, its parent, and so on.
pub fn lineage(tid: u32) -> Vec<u32> {
    let parent =
        |&pid: &u32| status_field(pid, "PPid:")?.parse().ok().filter(|&parent| parent != 0);
    std::iter::successors(process_of(tid), parent).take(256).collect()
}

pub fn is_in_group(tid: u32, gid: u32) -> bool {
    let groups = status_field(tid, "Groups:").unwrap_or_default();
    groups.split_whitespace().any(|group| group.parse() == Ok(gid))
}

fn user_namespace(process: impl std::fmt::Display) -> std::io::Result<PathBuf> {
    std::fs::read_link(format!("/proc/{process}/ns/user"))
}

fn shares_user_namespace(tid: u32) -> bool {
    static OURS: LazyLock<Option<PathBuf>> = LazyLock::new(|| user_namespace("self").ok());
    match user_namespace(tid) {
        Ok(theirs) => Some(theirs) == *OURS,
        // A user's daemon may not read root's link, and a kernel without namespaces has neither file.
        Err(_) => {
            let map = |process: &str| std::fs::read(format!("/proc/{process}/uid_map")).ok();
            map(&tid.to_string()) == map("self")
        }
    }
}

/// Whether the thread has the capability in this process's user namespace. FUSE calls a thread 0 if
/// it is outside this PID namespace, and nothing is known of that one.
pub fn holds(tid: u32, capability: Capability) -> bool {
    let has_it = |set: u64| set >> capability as u32 & 1 == 1;
    tid != 0
        && crate::host::sys::effective_capabilities(tid).is_ok_and(has_it)
        && shares_user_namespace(tid)
}

/// The machine's memory, or this container's limit if that is lower.
pub fn memory_limit() -> u64 {
    let ram = nix::sys::sysinfo::sysinfo().map_or(4 * GIB, |info| info.ram_total());
    let limit = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    limit.and_then(|text| text.trim().parse().ok()).map_or(ram, |limit: u64| limit.min(ram))
}
