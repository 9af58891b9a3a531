//! Unmounting, signals, kills and failing devices.

use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;
use std::io::Write;

#[test]
fn a_video_and_a_source_tree_survive_a_remount() {
    let mut scratch = Scratch::mounted("256M", "");
    scratch.make_video("film.ts", 10, "4M");
    scratch.sh("cp -a $SOURCE/src tree && cp -a tree film.ts mnt/");
    let listing = |scratch: &Scratch, dir: &str| {
        scratch.sh(&format!("cd {dir} && find tree film.ts -printf '%p %y %m %U %T@\\n' | sort"))
    };
    let inodes = scratch.sh("find mnt -printf '%i %p\\n' | sort");
    scratch.remount("");
    assert_eq!(listing(&scratch, "mnt"), listing(&scratch, "."));
    assert_eq!(scratch.sh("find mnt -printf '%i %p\\n' | sort"), inodes);
    scratch.sh("diff -r tree mnt/tree && cmp film.ts mnt/film.ts");
    let said = scratch.sh("cc -Wall -Wextra -Werror -I$SOURCE/include $SOURCE/examples/play.c -o play
                           ./play mnt/film.ts 3125000 | tee played | ffmpeg -v error -xerror -i - -f null - && cmp played film.ts");
    assert_eq!(
        said,
        format!(
            "{} bytes, 0 missed deadlines\n",
            fs::metadata(scratch.path("film.ts")).unwrap().len()
        )
    );
}

#[test]
fn sigterm_writes_everything_even_with_a_file_open() {
    let mut scratch = Scratch::mounted("128M", "simulate=5400rpm,stop_timeout=1s");
    let (mut file, data) = (scratch.open("mnt/take"), noise(1, 30_000_000));
    file.write_all(&data).unwrap();
    scratch.daemon.as_ref().unwrap().signal(Signal::SIGTERM);
    assert!(scratch.daemon.take().unwrap().succeeds() && !scratch.is_mounted());
    assert!(file.write_all(b"more").is_err());
    assert!(scratch.sh("cmfs fsck img").contains("clean"));
    scratch.mount("");
    assert!(fs::read(scratch.path("mnt/take")).unwrap() == data);
}

#[test]
fn after_kill_9_what_was_synced_is_there_and_orphans_are_freed() {
    let mut scratch = Scratch::mounted("128M", "");
    let mut orphan = scratch.open("mnt/orphan");
    orphan
        .write_all(&noise(1, 50_000_000))
        .and(orphan.sync_all())
        .and(fs::remove_file(scratch.path("mnt/orphan")))
        .unwrap();
    scratch.sh("head -c 3M /dev/urandom > data && dd if=data of=mnt/fsync conv=fsync && dd if=data of=mnt/o_sync bs=1M oflag=sync");
    scratch.kill_daemon();
    scratch.sh("cmfs fsck -n -f img");
    scratch.mount("");
    scratch.sh("cmp data mnt/fsync && cmp data mnt/o_sync && head -c 110M /dev/zero > mnt/large");
}

#[test]
fn on_a_block_device_umount_and_sync_wait_for_the_data() {
    let mut scratch = Scratch::formatted("256M");
    scratch.attach_loop();
    fs::write(scratch.path("data"), noise(1, 40_000_000)).unwrap();
    for (name, finish) in
        [("unmounted", "until umount mnt; do sleep 0.01; done"), ("synced", "sync -f mnt")]
    {
        // The slow disk leaves much unwritten when cp ends.
        scratch.mount("simulate=5400rpm");
        let daemon = scratch.daemon.as_ref().unwrap().0.id();
        scratch.sh(&format!("cp data mnt/{name}; {finish}; kill -9 {daemon} || true"));
        scratch.kill_daemon();
        wait_until("the kernel lets go", || {
            scratch.attempt(&format!("cmfs fsck -n {}", scratch.device())).0 == 0
        });
        scratch.mount("");
        scratch.sh(&format!("cmp data mnt/{name}"));
        scratch.unmount();
    }
}

#[test]
fn a_device_error_reaches_the_caller_and_the_log_names_the_file() {
    let mut scratch = Scratch::mounted("128M", "");
    scratch.sh("mkdir mnt/films && head -c 40M /dev/urandom > mnt/films/take1");
    scratch.remount("ro");
    scratch.sh("truncate -s 20M img");
    scratch.fails("cat mnt/films/take1 > /dev/null", 1, "Input/output error");
    assert!(scratch.log().contains("cannot read /films/take1 at byte"), "{}", scratch.log());
}

#[test]
fn buffers_stay_within_their_limit_however_fast_clients_write() {
    let scratch = Scratch::mounted("1G", "buffer=32M,simulate=7200rpm");
    scratch.sh("cmfs reserve mnt --write --rate 8Mbit --streams 2 --burst 2s
                for n in 1 2 3 4 5 6; do (dd if=/dev/zero of=mnt/$n bs=1M count=60 status=none; cat mnt/$n > /dev/null) & done; wait");
    let status =
        fs::read_to_string(format!("/proc/{}/status", scratch.daemon.as_ref().unwrap().0.id()))
            .unwrap();
    let anonymous_kib: u64 = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse().ok())
        .unwrap();
    assert!(scratch.status()["buffer"]["peak_bytes"].as_u64().unwrap() <= 32 << 20);
    assert!(anonymous_kib < 48 << 10, "{anonymous_kib} KiB");
}

#[test]
fn mounting_over_a_dead_daemon_says_what_to_do() {
    let mut scratch = Scratch::mounted("64M", "");
    let daemon = scratch.daemon.take().unwrap();
    daemon.signal(Signal::SIGKILL);
    assert!(!daemon.succeeds());
    // The kernel answers from its cache of attributes at first.
    wait_until("the mount is dead", || scratch.attempt("stat --cached=never mnt").0 != 0);
    scratch.fails("cmfs mount img mnt", 32, "run `umount ");
    scratch.sh("umount mnt");
    scratch.fails("cmfs mount img mnt -o user_share", 1, "needs a value: user_share=PERCENT");
}
