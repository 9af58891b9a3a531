//! Where this machine keeps what it knows of its volumes.
//!
//! That knowledge is a safeguard, and is never needed to mount: at boot the directory may be absent
//! or read-only.

use std::{ffi::OsString, fs::File, io, path::PathBuf, sync::OnceLock};

fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// The directory that the environment names.
pub fn chosen_directory() -> Option<PathBuf> {
    // The daemon leaves its working directory.
    static CHOSEN: OnceLock<Option<PathBuf>> = OnceLock::new();
    CHOSEN.get_or_init(|| std::path::absolute(variable("CMFS_STATE_DIR")?).ok()).clone()
}

/// The directory, which may not exist yet. A user who has no home has none.
pub fn directory() -> Option<PathBuf> {
    if let Some(chosen) = chosen_directory() {
        return Some(chosen);
    }
    if nix::unistd::geteuid().is_root() {
        return Some("/var/lib/cmfs".into());
    }
    // The XDG specification says to ignore a relative path.
    let base = variable("XDG_STATE_HOME").map(PathBuf::from).filter(|base| base.is_absolute());
    Some(base.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("cmfs"))
}

/// Replaces the file of that name there, durably.
pub fn store(name: &str, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let directory = directory().ok_or(io::ErrorKind::NotFound)?;
    std::fs::create_dir_all(&directory)?;
    let mut file = tempfile::NamedTempFile::new_in(&directory)?;
    fill(file.as_file_mut())?;
    file.as_file().sync_all()?;
    file.persist(directory.join(name))?;
    File::open(directory)?.sync_all()
}
