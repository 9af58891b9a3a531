//! Programs that know nothing of cmfs.

use crate::playback::servers;
use crate::playout::Playout;
use crate::support::*;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};

/// How far a recorder may fall behind its camera, or a player behind its screen.
const FFMPEG_BUFFER: Duration = Duration::from_secs(1);

/// Runs ffmpeg in real time, and judges it by the progress that it reports.
fn keep_time(scratch: &Scratch, job: &str, seconds: u32) {
    let mut command =
        scratch.command(&format!("exec ffmpeg -v error -progress - -stats_period 0.1 -re {job}"));
    let mut ffmpeg = Process(command.stdout(Stdio::piped()).spawn().unwrap());
    let (mut playout, mut position) = (None, Duration::ZERO);
    for line in BufReader::new(ffmpeg.0.stdout.take().unwrap()).lines() {
        if let Some(Ok(micros)) = line.unwrap().strip_prefix("out_time_us=").map(str::parse) {
            position = Duration::from_micros(micros);
            playout.get_or_insert_with(|| Playout::begin_at(position)).reached(position);
        }
    }
    assert!(ffmpeg.succeeds() && position.as_secs() + 1 >= seconds.into(), "{job}: {position:?}");
    playout.unwrap().assert_covered_by(FFMPEG_BUFFER, job);
}

/// Copies `mnt/bulk` over and over.
pub fn copy_greedily(scratch: &Scratch, number: u32) -> Process {
    scratch.spawn(&format!("trap 'kill $!; exit' TERM; while true; do dd if=mnt/bulk of=mnt/copy{number} bs=1M status=none & wait; done"))
}

/// `CMFS_RECORD_SECONDS` makes it longer.
#[test]
fn ffmpeg_recorders_and_players_keep_time_beside_greedy_copies() {
    let seconds: u32 =
        std::env::var("CMFS_RECORD_SECONDS").map_or(15, |value| value.parse().unwrap());
    let mut scratch = Scratch::on_simulated(
        "7200rpm",
        "8G",
        "mkdir mnt/{films,cameras}; head -c 200M /dev/zero > mnt/bulk",
    );
    scratch.make_video("clip.ts", 5, "4M");
    scratch.sh(&format!("ffmpeg -v error -stream_loop -1 -i clip.ts -t {seconds} -c copy film.ts && for n in 1 2 3 4; do cp film.ts mnt/films/$n.ts; done
                         cmfs reserve mnt/cameras --write --rate 6Mbit --streams 16 && cmfs reserve mnt/films --read --rate 6Mbit --streams 4"));
    scratch.remount("simulate=7200rpm");
    let (copies, began) = ([1, 2, 3].map(|n| copy_greedily(&scratch, n)), Instant::now());
    let record = |n| {
        format!(
            "-i film.ts -c copy -f segment -segment_time 5 -reset_timestamps 1 -segment_format_options movflags=+faststart mnt/cameras/{n}-%03d.mp4"
        )
    };
    let play = |n| format!("-i mnt/films/{n}.ts -c copy -f null -");
    std::thread::scope(|scope| {
        for job in (1..=16).map(record).chain((1..=4).map(play)) {
            let scratch = &scratch;
            scope.spawn(move || keep_time(scratch, &job, seconds));
        }
        wait_until("the players have sessions", || {
            scratch.status()["reservations"]
                .as_array()
                .unwrap()
                .iter()
                .any(|r| r["direction"] == "read" && r["streams_in_use"] == 4)
        });
    });
    println!(
        "{seconds} s of media took {:.1} s\n{}",
        began.elapsed().as_secs_f64(),
        scratch.sh("cmfs status mnt")
    );
    let status = scratch.status();
    assert_eq!(
        (&status["missed_deadlines"], &status["reservations"][0]["excess_bytes"]),
        (&0.into(), &0.into()),
        "{status}"
    );
    drop(copies);
    scratch.remount("");
    let frames = "for n in $(seq 16); do printf \"file '$PWD/%s'\\n\" mnt/cameras/$n-*.mp4 > list; ffmpeg -v error -xerror -safe 0 -f concat -i list -map 0:v -fps_mode passthrough -f framecrc - | grep -vc '^#'; done | sort -u";
    assert_eq!(scratch.sh(frames), scratch.sh("ffprobe -v error -count_packets -select_streams v -show_entries stream=nb_read_packets -of default=nw=1:nk=1 film.ts | sort -u"));
}

#[test]
fn two_processes_share_an_sqlite_database_in_wal_mode() {
    let mut scratch = Scratch::mounted("1G", "");
    for rows in [10, 50_000] {
        scratch.sh(&format!("sqlite3 mnt/{rows}.db 'pragma journal_mode=wal; create table t(x); insert into t select randomblob(4000) from generate_series(1, {rows})'
            work() {{ for n in $(seq 200); do echo \"insert into t values (randomblob(900)); update t set x = randomblob(3000) where rowid = abs(random()) % {rows};\"; done | sqlite3 -bail -cmd '.timeout 60000' mnt/{rows}.db; }}
            work & work; wait $!"));
        scratch.remount("");
        assert_eq!(
            scratch.sh(&format!(
                "sqlite3 mnt/{rows}.db 'pragma integrity_check; select count(*) from t'"
            )),
            format!("ok\n{}\n", rows + 400)
        );
    }
}

/// Starts a server on a free loopback port, and fetches the film slowly enough to see its session.
fn serve(name: &str, server: impl Fn(u16) -> String, fetch: impl Fn(u16) -> String) {
    let scratch = Scratch::mounted("256M", "allow_other");
    scratch.sh("head -c 40M /dev/urandom | tee film > mnt/film && cmfs reserve mnt --read --rate 100Mbit --streams 2");
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let _server = scratch.spawn(&server(port));
    wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let client = scratch
        .spawn(&format!("{} | (until test -e go; do sleep 0.1; done; cmp - film)", fetch(port)));
    wait_until("status shows the session", || scratch.status()["sessions"][0]["path"] == "/film");
    assert!(scratch.status()["sessions"][0]["process"].as_str().unwrap().starts_with(name));
    scratch.sh("touch go");
    assert!(client.succeeds());
}

#[test]
fn nginx_serves_a_file_with_sendfile() {
    serve("nginx", servers::nginx, |port| {
        format!("curl -sSf --noproxy '*' http://127.0.0.1:{port}/film")
    });
}

#[test]
fn samba_serves_a_file() {
    serve("smbd", servers::samba, |port| {
        format!(
            "smbclient -s smb.conf -N -E -p {port} //127.0.0.1/media -c 'get film /dev/fd/3' 3>&1 >&2"
        )
    });
}
