//! nginx and Samba, which serve `mnt` on loopback as the user `nobody`.

use super::{Process, shell};
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

/// A script that becomes the server.
pub fn nginx(port: u16) -> String {
    format!(
        "cat > nginx.conf <<END
            daemon off; pid nginx.pid; events {{}}
            http {{
                sendfile on; access_log off;
                server {{ listen 127.0.0.1:{port}; root mnt; }}
                client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
                uwsgi_temp_path t; scgi_temp_path t;
            }}\nEND
        exec nginx -p $PWD -e stderr -c nginx.conf"
    )
}

/// A script that becomes the server. Its share is `media`, and clients can use its `smb.conf`.
pub fn samba(port: u16) -> String {
    format!(
        "mkdir -p smb; cat > smb.conf <<END
            [global]
            interfaces = 127.0.0.1
            bind interfaces only = yes
            smb ports = {port}
            disable netbios = yes
            multicast dns register = no
            load printers = no
            map to guest = bad user
            private dir = $PWD/smb
            lock directory = $PWD/smb
            state directory = $PWD/smb
            cache directory = $PWD/smb
            pid directory = $PWD/smb
            ncalrpc dir = $PWD/smb
            log file = $PWD/smb/log
            [media]
            path = $PWD/mnt
            guest ok = yes
            read only = no\nEND
        exec smbd --foreground --configfile=smb.conf"
    )
}

/// They end when this is dropped.
pub struct Servers {
    pub http_port: u16,
    pub smb_port: u16,
    _processes: [Process; 2],
}

impl Servers {
    /// They inherit the calling thread's I/O class.
    pub fn start(scratch: &Path) -> Result<Self> {
        let ((http_port, web), (smb_port, files)) =
            (start(scratch, nginx)?, start(scratch, samba)?);
        Ok(Self { http_port, smb_port, _processes: [web, files] })
    }
}

fn start(scratch: &Path, server: fn(u16) -> String) -> Result<(u16, Process)> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let (script, deadline) = (server(port), Instant::now() + Duration::from_secs(60));
    let mut process = Process(shell(scratch, &script).spawn()?, Signal::SIGTERM);
    while TcpStream::connect(("127.0.0.1", port)).is_err() {
        ensure!(process.0.try_wait()?.is_none() && Instant::now() < deadline, "{script} failed");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok((port, process))
}
