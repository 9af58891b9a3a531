//! What /proc says about this machine and about the processes that make requests.

use crate::show::show_name;
use crate::units::GIB;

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

/// The machine's memory, or this container's limit if that is lower.
pub fn memory_limit() -> u64 {
    let ram = nix::sys::sysinfo::sysinfo().map_or(4 * GIB, |info| info.ram_total());
    let limit = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    limit.and_then(|text| text.trim().parse().ok()).map_or(ram, |limit: u64| limit.min(ram))
}
