//! A scratch volume that is unmounted, detached and removed whatever happens.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use serde_json::Value;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::time::{Duration, Instant};

pub const CMFS: &str = env!("CARGO_BIN_EXE_cmfs");
pub const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Ends the process when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn succeeds(mut self) -> bool {
        self.0.wait().unwrap().success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            self.signal(Signal::SIGTERM);
            let began = Instant::now();
            while matches!(self.0.try_wait(), Ok(None)) && began.elapsed() < Duration::from_secs(20)
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn errno<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err().and_then(|error| error.raw_os_error())
}

/// Shell commands run in a scratch directory that holds `img` and `mnt`, with `cmfs` on the path.
pub struct Scratch {
    pub daemon: Option<Process>,
    pub loop_device: Option<String>,
    _company: Option<RwLockReadGuard<'static, ()>>,
    dir: tempfile::TempDir,
}

impl Scratch {
    pub fn empty() -> Self {
        let _company = (!IS_ALONE.get()).then(|| MACHINE.read_recursive());
        assert!(
            nix::unistd::geteuid().is_root(),
            "THIS TEST CANNOT RUN: it mounts, and needs root. Use scripts/test."
        );
        let dir = tempfile::Builder::new()
            .prefix("cmfs-test")
            .permissions(fs::Permissions::from_mode(0o755))
            .tempdir()
            .unwrap();
        ["mnt", "bin"].iter().for_each(|name| fs::create_dir(dir.path().join(name)).unwrap());
        // Other users may be unable to reach the build directory.
        let program = dir.path().join("bin/cmfs");
        assert!(
            fs::hard_link(CMFS, &program).is_ok()
                || Command::new("cp").arg(CMFS).arg(program).status().unwrap().success()
        );
        Self { daemon: None, loop_device: None, _company, dir }
    }

    /// Made with the timing of an SSD, so that no test depends on this machine's disk.
    pub fn formatted(size: &str) -> Self {
        let scratch = Self::empty();
        scratch.sh(&format!("cmfs mkfs --size {size} --simulate ssd img"));
        scratch
    }

    pub fn mounted(size: &str, options: &str) -> Self {
        let mut scratch = Self::formatted(size);
        scratch.mount(options);
        scratch
    }

    pub fn on_simulated(disk: &str, size: &str, prepare: &str) -> Self {
        let mut scratch = Self::empty();
        scratch.sh(&format!("cmfs mkfs --size {size} --simulate {disk} img"));
        scratch.mount("");
        scratch.sh(prepare);
        scratch.remount(&format!("simulate={disk}"));
        scratch
    }

    pub fn attach_loop(&mut self) -> String {
        self.loop_device
            .insert(self.sh("losetup --find --show --direct-io=on img").trim().into())
            .clone()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.dir.path().join(relative)
    }

    pub fn command(&self, script: &str) -> Command {
        let (mut command, path) = (Command::new("bash"), std::env::var("PATH").unwrap());
        command
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(self.dir.path())
            .stdin(std::process::Stdio::null());
        command
            .env("PATH", format!("{}:{path}:/usr/sbin:/sbin", self.path("bin").display()))
            .env("CMFS_STATE_DIR", self.path("state"))
            .env("SOURCE", env!("CARGO_MANIFEST_DIR"));
        command
    }

    pub fn spawn(&self, script: &str) -> Process {
        Process(self.command(script).spawn().unwrap())
    }

    /// The exit code, and all that was printed.
    pub fn attempt(&self, script: &str) -> (i32, String) {
        let Output { status, stdout, stderr } = self.command(script).output().unwrap();
        (status.code().unwrap_or(-1), String::from_utf8_lossy(&[stdout, stderr].concat()).into())
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let (code, said) = self.attempt(script);
        assert_eq!(code, 0, "{script}\n{said}");
        said
    }

    #[track_caller]
    pub fn fails(&self, script: &str, code: i32, saying: &str) {
        let (found, said) = self.attempt(script);
        assert!(found == code && said.contains(saying), "{script}\nexit code {found}: {said}");
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    pub fn status(&self) -> Value {
        self.json("cmfs status mnt --json")
    }

    pub fn is_mounted(&self) -> bool {
        let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
        device(&self.path("mnt")) != device(self.dir.path())
    }

    pub fn device(&self) -> &str {
        self.loop_device.as_deref().unwrap_or("img")
    }

    pub fn mount(&mut self, options: &str) {
        self.mount_with("", options);
    }

    /// `variables` are assignments for the daemon's environment.
    pub fn mount_with(&mut self, variables: &str, options: &str) {
        let mut daemon = self.spawn(&format!(
            "{variables} exec cmfs mount --foreground {} mnt -o '{options}' 2>>log",
            self.device()
        ));
        wait_until("it is mounted", || {
            assert!(daemon.0.try_wait().unwrap().is_none(), "{}", self.log());
            self.is_mounted()
        });
        self.daemon = Some(daemon);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn unmount(&mut self) {
        // Another test's child may hold this process's descriptors between its fork and its exec.
        wait_until("it is unmounted", || self.attempt("umount mnt").0 == 0);
        assert!(self.daemon.take().unwrap().succeeds(), "{}", self.log());
        self.sh(&format!("cmfs fsck -n -f {}", self.device()));
    }

    pub fn remount(&mut self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    pub fn kill_daemon(&mut self) {
        let mut daemon = self.daemon.take().unwrap();
        daemon.0.kill().and_then(|()| daemon.0.wait()).unwrap();
        self.attempt("umount -l mnt");
    }

    pub fn open(&self, relative: &str) -> File {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.path(relative))
            .unwrap()
    }

    /// Builds `tests/NAME.c` as the command `NAME`.
    pub fn compile(&self, name: &str) {
        self.sh(&format!(
            "cc -Wall -Wextra -Werror -I$SOURCE/include $SOURCE/tests/{name}.c -o bin/{name}"
        ));
    }

    /// An MPEG-TS with sound, and a key frame in every second.
    pub fn make_video(&self, name: &str, seconds: u32, bit_rate: &str) {
        self.sh(&format!(
            "ffmpeg -v error -f lavfi -i testsrc2=s=320x240:r=25,noise=alls=30:allf=t -f lavfi -i sine -t {seconds} \
             -c:v mpeg2video -g 25 -sc_threshold 1000000000 -b:v {bit_rate} -c:a mp2 {name}"
        ));
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.daemon = None;
        if self.is_mounted() {
            self.attempt("umount -l mnt");
        }
        if let Some(device) = &self.loop_device {
            self.attempt(&format!("losetup -d {device}"));
        }
    }
}

static MACHINE: RwLock<()> = RwLock::new(());
thread_local!(static IS_ALONE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

/// Keeps the other tests waiting, for one whose programs need the processors to keep real time.
pub fn machine_alone() -> RwLockWriteGuard<'static, ()> {
    IS_ALONE.set(true);
    MACHINE.write()
}
