//! The ioctls, through the Rust client and through the C header.

use crate::playout::Playout;
use crate::support::*;
use cmfs::client::{self, Error, Reservation, Shortage};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// How long the players here can go on from their own buffers.
const PLAYER_BUFFER: Duration = Duration::from_millis(300);

fn failure(result: Result<u64, Error>) -> Option<i32> {
    match result {
        Err(Error::Io(error)) => error.raw_os_error(),
        _ => None,
    }
}

fn sessions(scratch: &Scratch) -> usize {
    scratch.status()["sessions"].as_array().unwrap().len()
}

#[test]
fn a_session_seeks_changes_rate_and_ends() {
    let (scratch, data) = (Scratch::mounted("128M", ""), noise(1, 20_000_000));
    fs::write(scratch.path("mnt/film"), &data).unwrap();
    let (mut file, mut chunk) = (File::open(scratch.path("mnt/film")).unwrap(), [0; 50_000]);
    let first = Reservation::reading(1_000_000).apply(&file).unwrap();
    for offset in [0, 15_000_001, 3] {
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut chunk)).unwrap();
        let session = client::query(&file).unwrap();
        assert!(
            chunk[..] == data[offset as usize..][..50_000]
                && session.running
                && session.id == first
        );
    }
    Reservation::reading(2_000_000).predictive(0.01).apply(&file).unwrap();
    assert_eq!((client::query(&file).unwrap().rate, sessions(&scratch)), (2_000_000, 1));
    client::release(&file).unwrap();
    assert_eq!(errno(client::query(&file)), Some(libc::ENODATA));
    Reservation::reading(1000).apply(&file).unwrap();
    drop(file);
    wait_until("closing ends the session", || sessions(&scratch) == 0);
}

#[test]
fn a_wrong_ioctl_gets_its_error_and_changes_nothing() {
    let scratch = Scratch::mounted("64M", "");
    scratch.sh("head -c 2M /dev/zero > mnt/film");
    let [file, dir] = ["mnt/film", "mnt"].map(|path| File::open(scratch.path(path)).unwrap());
    for (reservation, target, expected) in [
        (Reservation::reading(0), &file, libc::EINVAL),
        (Reservation::reading(u64::MAX), &file, libc::EINVAL),
        (Reservation::reading(1).offset(u64::MAX), &file, libc::EINVAL),
        (Reservation::reading(1).cushion(Duration::MAX), &file, libc::EINVAL),
        (Reservation::reading(1).predictive(0.9), &file, libc::EINVAL),
        (Reservation::probed(), &file, libc::ENODATA),
        (Reservation::writing(1000), &file, libc::EBADF),
        (Reservation::reading(1000), &dir, libc::EISDIR),
    ] {
        assert_eq!(failure(reservation.apply(target)), Some(expected));
    }
    let refusal = Reservation::reading(90_000_000_000).apply(&file);
    assert!(
        matches!(
            refusal,
            Err(Error::Refused { shortage: Shortage::DiskTime, rate_that_fits: 1_000_000.. })
        ),
        "{refusal:?}"
    );
    assert_eq!(sessions(&scratch), 0);
}

#[test]
fn the_c_header_matches_the_daemon() {
    let scratch = Scratch::mounted("64M", "");
    assert_eq!(scratch.sh("cc -Wall -Wextra -Werror -I$SOURCE/include $SOURCE/tests/header.c -o header && cd mnt && ../header && cat a"), "heBBo");
}

#[test]
fn the_rust_example_records_and_its_death_ends_the_session() {
    let scratch = Scratch::mounted("64M", "");
    let record = std::path::Path::new(CMFS).with_file_name("examples/record");
    assert!(
        record.exists(),
        "THIS TEST CANNOT RUN: build the examples, as a plain `cargo test` does"
    );
    scratch.sh(&format!(
        "head -c 9M /dev/urandom > data && {} mnt/take 3125000 < data && cmp data mnt/take",
        record.display()
    ));
    let mut recorder = scratch.command(&format!("exec {} mnt/cut-short 1000", record.display()));
    let recorder = Process(recorder.stdin(std::process::Stdio::piped()).spawn().unwrap());
    wait_until("it has a session", || sessions(&scratch) == 1);
    recorder.signal(nix::sys::signal::SIGKILL);
    wait_until("the session ends", || sessions(&scratch) == 0);
}

#[test]
fn mmap_and_sendfile_get_the_same_bytes_through_the_session() {
    let (scratch, data) = (Scratch::mounted("128M", ""), noise(1, 12_000_000));
    fs::write(scratch.path("mnt/film"), &data).unwrap();
    scratch.sh("cc -Wall -Wextra -Werror -I$SOURCE/include $SOURCE/tests/mapped.c -o mapped");
    for how in ["sendfile", "mmap"] {
        let moved = scratch.sh(&format!("sync mnt/film; dd if=mnt/film iflag=nocache count=0 status=none; ./mapped {how} mnt/film > out"));
        assert!(
            fs::read(scratch.path("out")).unwrap() == data
                && moved.trim().parse::<u64>().unwrap() > 11_000_000,
            "{how}: {moved}"
        );
    }
}

#[test]
fn three_tracks_play_as_one_group_on_the_wren6() {
    const CHUNK: usize = 19_200;
    let scratch = Scratch::on_simulated(
        "wren6",
        "383M",
        "for n in 0 1 2 3; do head -c 3M /dev/urandom | tee track$n > mnt/track$n; done",
    );
    let tracks = [0, 1, 2].map(|n| {
        (
            File::open(scratch.path(&format!("mnt/track{n}"))).unwrap(),
            fs::read(scratch.path(&format!("track{n}"))).unwrap(),
        )
    });
    let _copy = scratch.spawn("exec cp --reflink=never mnt/track3 mnt/copy");
    client::reserve_group(
        &tracks.each_ref().map(|track| (track.0.as_fd(), Reservation::reading(192_000))),
    )
    .unwrap();
    let (mut playout, mut chunk) = (Playout::begin(), [0; CHUNK]);
    for step in 0..120 {
        let due = Duration::from_millis(100) * step as u32;
        playout.wait_until(due);
        for (file, data) in &tracks {
            file.read_exact_at(&mut chunk, (step * CHUNK) as u64).unwrap();
            assert!(chunk[..] == data[step * CHUNK..][..CHUNK]);
        }
        playout.reached(due);
    }
    playout.assert_covered_by(PLAYER_BUFFER, "the group");
    assert_eq!(tracks.map(|track| client::query(&track.0).unwrap().missed_deadlines), [0; 3]);
}

#[test]
fn a_variable_rate_video_is_never_late_on_far_less_than_its_peak() {
    let scratch = Scratch::on_simulated("7200rpm", "512M", "head -c 100M /dev/zero > mnt/bulk
        ffmpeg -v error -f lavfi -i \"testsrc2=s=640x360:r=25,noise=alls=90:allf=t:enable='between(mod(t,8),2,3)'\" -t 16 -c:v mpeg2video -q:v 2 mnt/film.ts");
    scratch.fails("PATH=bin cmfs probe mnt/film.ts", 1, "ffprobe is not installed");
    scratch.fails("echo text > mnt/text && cmfs probe mnt/text", 1, "no audio or video");
    let profile = scratch.json("cmfs probe mnt/film.ts --json");
    println!("{profile}");
    assert!(
        profile["rate"].as_u64().unwrap() * 2 < profile["peak_rate"].as_u64().unwrap(),
        "{profile}"
    );
    let packets =
        scratch.sh("ffprobe -v error -show_entries packet=dts_time,pos -of csv=p=0 mnt/film.ts");
    let packets: Vec<(f64, u64)> = packets
        .lines()
        .filter_map(|line| {
            line.split_once(',').and_then(|(time, rest)| {
                Some((time.parse().ok()?, rest.split(',').next()?.parse().ok()?))
            })
        })
        .collect();
    let _copies =
        [0, 1].map(|_| scratch.spawn("exec tail -q -c +1 $(yes mnt/bulk | head -100) > /dev/null"));
    let mut file = File::open(scratch.path("mnt/film.ts")).unwrap();
    Reservation::probed().apply(&file).unwrap();
    let mut playout = Playout::begin();
    for pair in packets.windows(2) {
        let due = Duration::from_secs_f64(pair[0].0 - packets[0].0);
        playout.wait_until(due);
        file.read_exact(&mut vec![0; (pair[1].1 - pair[0].1) as usize]).unwrap();
        playout.reached(due);
    }
    playout.assert_covered_by(PLAYER_BUFFER, "the player");
    assert_eq!((packets.len(), client::query(&file).unwrap().missed_deadlines), (400, 0));
}

#[test]
fn with_allow_other_the_ioctls_check_who_asks() {
    let scratch = Scratch::mounted("64M", "allow_other,user_sessions=2");
    scratch.sh("mkdir mnt/mine && chown 65534 mnt/mine && echo public > mnt/public && echo secret > mnt/secret && chmod 600 mnt/secret");
    for (command, saying) in [
        ("reserve mnt --read --rate 1Mbit", "only root or the owner"),
        ("reserve mnt/mine --read --rate 1Mbit --streams 3", "quota"),
        ("compact mnt", "only root or the owner"),
        ("grow mnt", "only root or the owner"),
        ("cut mnt/public --offset 0 --length 1", "Permission denied"),
        ("concat mnt/mine/stolen mnt/secret", "Permission denied"),
    ] {
        scratch.fails(&format!("{AS_NOBODY} cmfs {command}"), 1, saying);
    }
    scratch.sh(&format!("{AS_NOBODY} cmfs reserve mnt/mine --read --rate 1Mbit && cmfs reserve mnt --write --rate 1Mbit && test ! -e mnt/mine/stolen"));
    scratch.fails(&format!("{AS_NOBODY} cmfs release mnt"), 1, "only root or the owner");
}

#[test]
fn run_reserves_for_a_command_and_its_children_and_ends_with_it() {
    let scratch = Scratch::mounted("64M", "");
    scratch.sh("head -c 9M /dev/zero > mnt/film");
    let inside = "(exec 3< mnt/film; head -c 100 <&3 > /dev/null; cmfs status mnt --json)";
    assert_eq!(
        scratch.json(&format!("cmfs run mnt --rate 8Mbit -- bash -c '{inside}; true'"))["sessions"]
            [0]["path"],
        "/film"
    );
    scratch.fails("cmfs run mnt --rate 8Mbit -- sh -c 'exit 7'", 7, "");
    scratch.fails("cmfs run mnt --rate 8Mbit -- no-such-command", 127, "cannot run");
    scratch.fails("cmfs run mnt --rate 90GB/s -- true", 125, "would fit");

    let reservations = || scratch.status()["reservations"].as_array().unwrap().len();
    let run = Process(
        scratch
            .command("exec cmfs run mnt --rate 8Mbit -- cat")
            .stdin(std::process::Stdio::piped())
            .spawn()
            .unwrap(),
    );
    wait_until("it has reserved", || reservations() == 2);
    assert_eq!(scratch.json(inside)["sessions"], serde_json::json!([]), "an outsider gets nothing");
    run.signal(nix::sys::signal::SIGKILL);
    wait_until("the reservation ends", || reservations() == 0);
}

#[test]
fn a_low_rate_with_no_unit_gets_a_warning() {
    let scratch = Scratch::mounted("64M", "");
    for command in ["reserve mnt --read --rate 8000", "run mnt --rate 8000 -- true"] {
        let said = scratch.sh(&format!("cmfs {command}"));
        assert!(said.contains("only 64.0 kbit/s. Did you mean 8000kbit?"), "{said}");
    }
    for rate in ["8000B/s", "64kbit", "3125000"] {
        assert_eq!(scratch.sh(&format!("cmfs run mnt --rate {rate} -- true")), "");
    }
}

#[test]
fn a_group_returns_before_a_member_with_a_long_lag_is_ready() {
    let scratch = Scratch::on_simulated(
        "wren6",
        "383M",
        "for n in 0 1; do head -c 4M /dev/zero > mnt/clip$n; done",
    );
    let [first, second] =
        [0, 1].map(|n| File::open(scratch.path(&format!("mnt/clip{n}"))).unwrap());
    // Its cushion takes this disk two seconds to read.
    let late = Reservation::reading(100_000)
        .cushion(Duration::from_secs(40))
        .lag(Duration::from_secs(86_400));
    client::reserve_group(&[
        (first.as_fd(), Reservation::reading(100_000)),
        (second.as_fd(), late),
    ])
    .unwrap();
    assert_eq!([first, second].map(|clip| client::query(clip).unwrap().running), [true, false]);
}
