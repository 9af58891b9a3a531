//! A Ceph cluster on loopback: one monitor, and three OSDs that each hold a copy of everything.
//!
//! It has no authentication, and lives in one directory. Its timeouts are Ceph's defaults.

use crate::host::{Mount, sh};
use crate::playback::Process;
use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const OSDS: usize = 3;

/// Its daemons end when it is dropped.
pub struct Cluster {
    dir: PathBuf,
    osds: Vec<Process>,
    _monitor: Process,
}

fn configuration(dir: &Path, port: u16) -> String {
    let (dir, id) = (dir.display(), uuid::Uuid::new_v4());
    format!(
        "[global]
         fsid = {id}
         mon host = v2:127.0.0.1:{port}
         public addr = 127.0.0.1
         cluster addr = 127.0.0.1
         ms bind msgr1 = false
         auth cluster required = none
         auth service required = none
         auth client required = none
         run dir = {dir}
         crash dir = {dir}
         log file = {dir}/$name.log
         mon cluster log file = {dir}/cluster.log
         mon data = {dir}/mon
         osd data = {dir}/osd$id
         mon data avail crit = 0
         # All OSDs share one host.
         osd crush chooseleaf type = 0
         mon osd reporter subtree level = osd
         osd memory target = 1G
         bluestore block size = 8G
         rbd cache = false\n"
    )
}

fn start(dir: &Path, program: &str, id: &str) -> Result<Process> {
    let mut command = Command::new(program);
    command.args(["-f", "-i", id]).env("CEPH_CONF", dir.join("ceph.conf")).process_group(0);
    let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let child = child.with_context(|| format!("cannot start {program}; use scripts/ceph"))?;
    Ok(Process(child, Signal::SIGKILL))
}

fn run(dir: &Path, script: &str) -> Result<String> {
    sh(&format!("cd {}; export CEPH_CONF=$PWD/ceph.conf; {script}", dir.display()))
}

impl Cluster {
    pub fn start(dir: &Path) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        std::fs::write(dir.join("ceph.conf"), configuration(dir, port))?;
        run(
            dir,
            &format!(
                "monmaptool --create --fsid $(ceph-conf --lookup fsid) --addv a v2:127.0.0.1:{port} map
                 ceph-mon --mkfs -i a --monmap map"
            ),
        )?;
        let _monitor = start(dir, "ceph-mon", "a")?;
        let mut cluster = Self { dir: dir.into(), osds: Vec::new(), _monitor };
        for osd in 0..OSDS {
            let id = uuid::Uuid::new_v4();
            let make = format!("mkdir osd{osd}; ceph-osd --mkfs -i {osd} --osd-uuid {id}");
            run(dir, &format!("timeout 60 ceph osd new {id} {osd}; {make}"))?;
            cluster.osds.push(start(dir, "ceph-osd", &osd.to_string())?);
        }
        cluster.await_osds()?;
        run(dir, "ceph osd pool create rbd 32; timeout 120 rbd pool init rbd")?;
        Ok(cluster)
    }

    fn await_osds(&self) -> Result<()> {
        let wait = format!("until ceph osd stat | grep -q ': {OSDS} up'; do sleep 1; done");
        run(&self.dir, &format!("timeout 180 sh -c \"{wait}\"")).map(drop)
    }

    /// Makes an RBD image, which appears as the file `image` in the mount.
    pub fn export_image(&self, size: &str) -> Result<Mount> {
        run(&self.dir, &format!("mkdir rbd; rbd create image --size {size}"))?;
        let conf = self.dir.join("ceph.conf");
        Mount::with(self.dir.join("rbd"), &format!("exec rbd-fuse -f -c {} $DIR", conf.display()))
    }

    pub fn signal_an_osd(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.osds[0].0.id() as i32), signal)?)
    }

    /// Brings that OSD back, whether it has ended or was frozen.
    pub fn revive(&mut self) -> Result<()> {
        match self.osds[0].0.try_wait()? {
            Some(_) => self.osds[0] = start(&self.dir, "ceph-osd", "0")?,
            None => self.signal_an_osd(Signal::SIGCONT)?,
        }
        self.await_osds()
    }
}
