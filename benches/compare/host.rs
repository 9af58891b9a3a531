//! Devices and mounts that are undone when they are dropped.

use anyhow::{Context, Result, ensure};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

pub const CMFS: &str = env!("CARGO_BIN_EXE_cmfs");
pub const MIB: usize = 1 << 20;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Ctrl-C then ends the run at its next step, with everything unmounted.
pub fn catch_interrupts() -> Result<()> {
    signal_hook::flag::register(signal_hook::consts::SIGINT, INTERRUPTED.clone())?;
    Ok(())
}

fn shell(script: &str) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euc", script]).env("CMFS", CMFS).process_group(0);
    command
}

pub fn sh(script: &str) -> Result<String> {
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    let output = shell(script).output()?;
    ensure!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

pub fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let began = Instant::now();
    work().map(|_| began.elapsed().as_secs_f64())
}

/// In memory, so that the machine's own disk takes no part.
pub fn scratch() -> Result<tempfile::TempDir> {
    Ok(tempfile::Builder::new().prefix("cmfs-bench").tempdir_in("/dev/shm")?)
}

pub fn image(dir: &Path, size: &str) -> Result<String> {
    let path = dir.join("image").display().to_string();
    sh(&format!("truncate -s {size} {path}")).map(|_| path)
}

pub struct Loop(pub String);

impl Loop {
    pub fn over(file: &str) -> Result<Self> {
        sh(&format!("losetup --find --show --direct-io=on {file}")).map(Self)
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = shell(&format!("blockdev --setra 256 {0}; losetup -d {0}", self.0)).status();
    }
}

pub struct Mount {
    pub dir: PathBuf,
    daemon: Child,
}

impl Mount {
    /// `script` mounts on `$DIR`. It may return, or stay as the daemon.
    pub fn with(dir: PathBuf, script: &str) -> Result<Self> {
        let mut daemon =
            shell(script).env("DIR", &dir).stdout(std::process::Stdio::null()).spawn()?;
        let place = format!(" {} ", dir.display());
        while !std::fs::read_to_string("/proc/self/mountinfo")?.contains(&place) {
            ensure!(daemon.try_wait()?.is_none_or(|status| status.success()), "{script} failed");
            std::thread::sleep(Duration::from_millis(5));
        }
        let mount = Self { dir, daemon };
        mount.dir.metadata()?;
        Ok(mount)
    }

    /// The volume on these devices, in a directory of `scratch`.
    pub fn volume(devices: &[&str], scratch: &Path) -> Result<Self> {
        let dir = scratch.join("volume");
        std::fs::create_dir_all(&dir)?;
        let named: String =
            devices[1..].iter().map(|device| format!(" -o device={device}")).collect();
        Self::with(dir, &format!("exec $CMFS mount --foreground{named} {} $DIR", devices[0]))
    }

    pub fn pid(&self) -> u32 {
        self.daemon.id()
    }

    pub fn status(&self) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&sh(&format!("$CMFS status --json {}", self.dir.display()))?)?)
    }

    pub fn figure(&self, pointer: &str) -> Result<f64> {
        self.status()?
            .pointer(pointer)
            .and_then(|value| value.as_f64())
            .context("status lacks a figure")
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let dir = self.dir.display();
        let _ = shell(&format!("for try in $(seq 50); do umount {dir} 2>/dev/null && exit; sleep 0.1; done; umount -l {dir}")).status();
        let _ = self.daemon.wait();
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct FileSystem {
    pub name: &'static str,
    mkfs: &'static str,
    mount: &'static str,
}

const MKFS_EXT4: &str = "mkfs.ext4 -qF -m0 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0";

impl FileSystem {
    pub const CMFS: Self =
        Self { name: "cmfs", mkfs: "$CMFS mkfs -q --force", mount: "$CMFS mount --foreground" };
    pub const EXT4: Self =
        Self { name: "ext4", mkfs: MKFS_EXT4, mount: "mount -t ext4 -o noatime" };
    pub const XFS: Self =
        Self { name: "XFS", mkfs: "mkfs.xfs -qfK", mount: "mount -t xfs -o noatime" };
    pub const FUSE_PEERS: [Self; 3] = [
        Self { name: "fuse2fs", mkfs: MKFS_EXT4, mount: "fuse2fs -f" },
        Self {
            name: "ntfs-3g",
            mkfs: "mkntfs -qQF",
            mount: "ntfs-3g -o no_detach,big_writes,noatime 2>/dev/null",
        },
        Self { name: "exfat-fuse", mkfs: "mkfs.exfat", mount: "mount.exfat-fuse -o noatime" },
    ];

    /// This build, and the program that `CMFS_BASELINE` names, if any.
    pub fn versions_of_cmfs() -> impl Iterator<Item = Self> {
        let (mkfs, mount) = ("$CMFS_BASELINE mkfs -q --force", "$CMFS_BASELINE mount --foreground");
        let baseline =
            std::env::var_os("CMFS_BASELINE").map(|_| Self { name: "cmfs, baseline", mkfs, mount });
        [Self::CMFS].into_iter().chain(baseline)
    }

    pub fn make(&self, device: &str) -> Result<()> {
        sh(&format!("wipefs -aq {device}; {} {device}", self.mkfs)).map(drop)
    }

    /// Nothing of the device is cached at first.
    pub fn mount(&self, device: &str, scratch: &Path) -> Result<Mount> {
        std::fs::create_dir_all(scratch.join("mnt"))?;
        sh(&format!("test ! -b {device} || blockdev --flushbufs {device}"))?;
        Mount::with(scratch.join("mnt"), &format!("exec {} {device} $DIR", self.mount))
    }
}

/// Writes `mib` MiB that no layer can skip or compress, and syncs them.
pub fn write_file(path: &Path, mib: usize) -> Result<()> {
    use std::io::Write;
    let (mut file, mut chunk) = (std::fs::File::create(path)?, vec![0; MIB]);
    fastrand::fill(&mut chunk);
    (0..mib).try_for_each(|_| file.write_all(&chunk))?;
    Ok(file.sync_all()?)
}
