//! Names the machine and the process that write to a volume, so that others can keep off it.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use twox_hash::XxHash3_64;

/// All zeros if nothing is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct Tenant {
    /// 0 on a machine that has no lasting identity.
    pub machine: u64,
    /// Stands for the boot and the namespace in which `pid` has its meaning.
    pub processes: u64,
    pub pid: u32,
    /// The low half of the process's start time.
    pub started: u32,
    /// The start of the host's name.
    pub host: [u8; 16],
}

/// `None` once the process has ended.
fn start_time(pid: u32) -> Option<u32> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let fields = std::str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut fields = fields.split_whitespace();
    fields.next().filter(|state| !["Z", "X"].contains(state))?;
    Some(fields.nth(18)?.parse::<u64>().ok()? as u32)
}

/// A state directory of its own makes a machine another one.
fn machine() -> u64 {
    // With a read-only /etc, systemd makes up an id in /run at each boot.
    let is_lasting = !std::path::Path::new("/run/machine-id").exists();
    let id = std::fs::read("/etc/machine-id").ok().filter(|_| is_lasting).unwrap_or_default();
    let state = super::state::chosen_directory().unwrap_or_default();
    let identity = [id.trim_ascii(), state.as_os_str().as_bytes()].concat();
    if identity.is_empty() { 0 } else { XxHash3_64::oneshot(&identity) }
}

impl Tenant {
    pub fn this_process() -> Self {
        let read = |path: &str| std::fs::read(path).unwrap_or_default();
        let namespace = std::fs::metadata("/proc/self/ns/pid").map_or(0, |link| link.ino());
        let (pid, mut host) = (std::process::id(), [0; 16]);
        let name = read("/proc/sys/kernel/hostname");
        host.iter_mut().zip(name.trim_ascii()).for_each(|(kept, byte)| *kept = *byte);
        Self {
            machine: machine(),
            processes: XxHash3_64::oneshot_with_seed(
                namespace,
                &read("/proc/sys/kernel/random/boot_id"),
            ),
            pid,
            started: start_time(pid).unwrap_or(0),
            host,
        }
    }

    /// Why this process should not write to a volume that the tenant has not closed. An image file
    /// that a daemon on this machine does not hold locked is a copy of that daemon's.
    pub fn objection(&self, is_block_device: bool) -> Option<String> {
        let own = Self::this_process();
        let is_running =
            self.processes == own.processes && start_time(self.pid) == Some(self.started);
        if is_running {
            return (is_block_device && self.pid != own.pid).then(|| {
                format!(
                    "the volume is mounted already, by process {}, under another name of this device. Writing to it twice would destroy it. Only a snapshot or a copy of it may be forced",
                    self.pid
                )
            });
        }
        (self.machine != 0 && own.machine != 0 && self.machine != own.machine).then(|| {
            let host = self.host.split(|&byte| byte == 0).next().unwrap_or_default();
            format!(
                "another machine ({}) has left the volume mounted. Writing to it from two machines would destroy it. Unmount it there, or make sure that that machine is off or disconnected, and force it",
                crate::base::show_name(host)
            )
        })
    }
}
