//! Where this machine keeps what it knows of its volumes.
//!
//! That knowledge is a safeguard, and is never needed to mount: at boot the directory may be absent
//! or read-only.

use std::path::PathBuf;

/// The directory, which may not exist yet. A user who has no home has none.
pub fn directory() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    if let Some(chosen) = variable("CMFS_STATE_DIR") {
        // The daemon leaves its working directory.
        return std::path::absolute(chosen).ok();
    }
    if nix::unistd::geteuid().is_root() {
        return Some("/var/lib/cmfs".into());
    }
    // The XDG specification says to ignore a relative path.
    let base = variable("XDG_STATE_HOME").map(PathBuf::from).filter(|base| base.is_absolute());
    Some(base.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("cmfs"))
}
