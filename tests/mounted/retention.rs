//! Limits, recycling and holds, as programs and people meet them.

use crate::support::*;

#[test]
fn a_limit_shows_in_df_du_and_status_and_recycled_names_leave_the_kernel() {
    let scratch = Scratch::mounted("256M", "allow_other");
    scratch.sh("mkdir -p mnt/cam/monday; for n in 1 2 3 4; do head -c 2M /dev/urandom > mnt/cam/monday/$n.ts; done
         cp -a mnt/cam/monday/4.ts mnt/cam/copy.ts; ls -lR mnt >/dev/null; cmfs policy mnt/cam --max-size 9M");
    assert_eq!(
        scratch.sh("df -B1M --output=size,used,avail mnt/cam/monday | tail -1 | xargs"),
        "9 8 1\n"
    );
    assert_eq!(scratch.json("cmfs du mnt/cam mnt --json")[1]["size_bytes"], 8 << 20);
    scratch.fails("head -c 2M /dev/zero > mnt/cam/more", 1, "No space left");
    scratch.sh("rm mnt/cam/more");
    scratch.fails("ln mnt/cam/copy.ts mnt/", 1, "cross-device");
    scratch.fails(&format!("{AS_NOBODY} cmfs policy mnt/cam --max-size none"), 1, "only root");
    scratch.fails("cmfs policy mnt/cam --recycle --max-size 5M", 1, "would delete 2 files");
    let listed = scratch.sh("cmfs policy mnt/cam --recycle --max-size 5M --dry-run 2>/dev/null");
    assert_eq!(listed, "mnt/cam/monday/1.ts\nmnt/cam/monday/2.ts\n");
    scratch.sh("cmfs policy mnt/cam --recycle --max-size 5M --force; head -c 5M /dev/zero > mnt/cam/new.ts");
    wait_until("the kernel has forgotten them", || !scratch.path("mnt/cam/monday").exists());
    assert_eq!(scratch.sh("ls mnt/cam; test ! -e mnt/cam/copy.ts"), "new.ts\n");
    let tree = &scratch.status()["trees"][0];
    assert_eq!(
        (&tree["oldest_path"], &tree["size_bytes"]),
        (&"/cam/new.ts".into(), &(5 << 20).into())
    );
    assert!(
        scratch
            .sh("cmfs policy mnt --list")
            .contains("mnt/cam: 1 copy, auto, at most 5.00 MiB, recycles")
    );
    assert!(scratch.sh("cmfs status mnt --prometheus").contains("path=\"/cam\"} 5242880"));
    scratch.sh("cmfs policy mnt/cam --inherit; head -c 9M /dev/zero > mnt/cam/more; mv mnt/cam/new.ts mnt/");
}

#[test]
fn a_held_copy_is_a_snapshot_and_chattr_holds_too() {
    let mut scratch = Scratch::mounted("256M", "allow_other");
    scratch.sh("mkdir mnt/cam; head -c 100M /dev/urandom | tee original > mnt/cam/a.ts
         cp -a mnt/cam mnt/one; cp -a mnt/cam mnt/two; cmfs hold mnt/one --until +1h; chattr +i mnt/two/a.ts
         echo changed > mnt/cam/a.ts");
    scratch.kill_daemon();
    scratch.mount("allow_other");
    for script in [
        "rm mnt/one/a.ts",
        "echo > mnt/two/a.ts",
        "touch mnt/one/b",
        "mv mnt/one mnt/x",
        "chattr -i mnt/one/a.ts",
    ] {
        scratch.fails(script, 1, "not permitted");
    }
    scratch.fails("chattr +a mnt/cam/a.ts", 1, "not supported");
    scratch.fails("cmfs hold --release mnt/one/a.ts", 1, "still held");
    scratch.fails(&format!("{AS_NOBODY} cmfs hold --release mnt/one"), 1, "only root");
    assert_eq!(scratch.sh("lsattr mnt/{cam,one,two}/a.ts | cut -c5 | xargs"), "- i i\n");
    scratch.sh("cmp original mnt/one/a.ts; cmfs hold --release mnt/two/a.ts; chattr -i mnt/one; rm -r mnt/one mnt/two
         cmfs hold mnt/cam --until +2s; mkdir mnt/old; cmfs policy mnt/old --keep 7d; touch -d '8 days ago' mnt/old/a");
    wait_until("the hold has lapsed", || scratch.attempt("rm mnt/cam/a.ts").0 == 0);
    wait_until("the old file has gone", || !scratch.path("mnt/old/a").exists());
}

/// The commands are the manual's own. Only the mount point differs, and the camera is a pipe.
#[test]
fn the_recipe_for_a_recorder_works_as_written() {
    let scratch = Scratch::mounted("1T", "");
    scratch.make_video("film.ts", 12, "2M");
    let _camera = scratch.spawn(
        "mkfifo camera.ts; exec ffmpeg -nostdin -y -v error -re -i film.ts -c copy camera.ts",
    );
    wait_until("the camera is there", || scratch.path("camera.ts").exists());
    let blocks = include_str!("../../docs/recorder.md").split("```sh\n").skip(1);
    let script: String = blocks
        .map(|block| block.split("```").next().unwrap().replace("&\n", "& wait $!\n"))
        .collect();
    let said = scratch.sh(&format!("CAMERA=camera.ts\n{}", script.replace("/srv/media", "mnt")));
    assert!(said.contains("7.28 TiB hold 5.8 days of footage from 16 recorders."), "{said}");
    assert!(said.contains("100.00 GiB set aside, recycles, keeps files for 30 days"), "{said}");
    let [filmed, exported] = ["film.ts", "mnt/evidence/door.ts"].map(|path| {
        scratch.sh(&format!("ffmpeg -v error -i {path} -map 0:v -fps_mode passthrough -f md5 -"))
    });
    assert_eq!((exported, scratch.sh("ls mnt/evidence")), (filmed, "door.ts\n".into()));
    scratch.fails("rm mnt/evidence/door.ts", 1, "not permitted");
}

/// Sixteen ffmpegs at 8 Mbit/s, beside a program that fills all that it can.
fn record_for_turnovers(mkfs: &str) {
    let _alone = machine_alone();
    let mut scratch = Scratch::empty();
    scratch.sh(mkfs);
    scratch.mount("");
    scratch.sh("ffmpeg -v error -f lavfi -i testsrc2=s=320x240:r=25 -t 4 -c:v mpeg2video -g 25 -b:v 1M source.ts
         mkdir mnt/cameras; cmfs reserve mnt/cameras --write --rate 8Mbit --streams 16
         for n in {1..16}; do mkdir mnt/cameras/$n; cmfs policy mnt/cameras/$n --max-size 8M --recycle; done");
    // The volume takes 16 s to fill.
    let seconds: u32 =
        std::env::var("CMFS_RECORD_SECONDS").map_or(24, |time| time.parse().unwrap());
    let record = |number: u32| {
        scratch.spawn(&format!(
            "exec ffmpeg -nostdin -v error -xerror -re -stream_loop -1 -i source.ts -t {seconds} -c copy -f segment \
             -segment_time 2 -segment_format_options muxrate=7900000 mnt/cameras/{number}/%05d.ts"
        ))
    };
    let mut cameras = Vec::from_iter((1..=16).map(record));
    let greedy = scratch.spawn("sleep 5; while :; do head -c 16M /dev/zero 2>/dev/null >> mnt/transcode || sleep 0.1; done");
    while cameras.iter_mut().any(|camera| camera.0.try_wait().unwrap().is_none()) {
        let trees = scratch.status()["trees"].clone();
        assert!(
            trees
                .as_array()
                .unwrap()
                .iter()
                .all(|tree| tree["size_bytes"].as_u64().unwrap() <= 8 << 20)
        );
        std::thread::sleep(std::time::Duration::from_millis(500));
    }
    let status = scratch.status();
    assert!(
        status["space"]["free_bytes"].as_u64().unwrap() < 16 << 20 && status["unprotected"] == 0,
        "{status}"
    );
    drop(greedy);
    assert!(cameras.into_iter().all(Process::succeeds));
    // The volume was full before the cameras had reached their limits.
    for number in 1..=16 {
        let names = scratch.sh(&format!("ls mnt/cameras/{number}"));
        let kept = Vec::from_iter(names.lines().map(|name| name[..5].parse::<u32>().unwrap()));
        let newest = kept[kept.len() - 1];
        assert!(
            kept.len() >= 2
                && newest + 2 >= seconds / 2
                && kept == Vec::from_iter(kept[0]..=newest),
            "{kept:?}"
        );
    }
    scratch.unmount();
}

#[test]
fn sixteen_ffmpegs_keep_their_newest_segments_on_a_full_volume() {
    record_for_turnovers("cmfs mkfs -q --timing 7200rpm --size 256M img");
}

#[test]
fn so_they_do_on_a_mirror_with_flash() {
    record_for_turnovers(
        "truncate -s 256M img b.img; truncate -s 64M ssd.img; cmfs mkfs -q --timing 7200rpm --copies 2 img b.img --flash ssd.img",
    );
}
