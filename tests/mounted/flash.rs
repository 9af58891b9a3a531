//! Flash, through the commands.

use crate::support::*;
use std::fs;

fn figure(scratch: &Scratch, name: &str) -> u64 {
    scratch.status()["flash"][name].as_u64().unwrap()
}

#[test]
fn heads_are_staged_outlive_a_remount_and_are_not_needed() {
    let (mut scratch, film) = (Scratch::empty(), noise(1, 30_000_000));
    scratch.fails("cmfs mkfs --size 128M --timing ssd --flash img img", 1, "is given twice");
    scratch.sh("cmfs mkfs --size 128M --timing ssd --flash quick img");
    scratch.mount("");
    fs::write(scratch.path("mnt/film"), &film).unwrap();
    assert!(
        scratch
            .sh("echo text >mnt/note; sync mnt/*; cmfs policy mnt --head 2s --wait")
            .contains("heads of 2 s")
    );
    wait_until("the head is there", || figure(&scratch, "heads") == 1);
    scratch.remount("");
    wait_until("the head is found", || figure(&scratch, "heads") == 1);
    scratch.sh("head -c 5M mnt/film >/dev/null; cat mnt/note");
    assert_eq!((figure(&scratch, "written_bytes"), figure(&scratch, "missed_bytes")), (0, 0));
    assert!(scratch.sh("cmfs status mnt").contains("1 of 1 heads, 0 whole titles, hit rate 100%"));
    assert!(scratch.sh("cmfs status --prometheus mnt").contains("cmfs_flash_hit_bytes_total"));

    scratch.unmount();
    scratch.sh("rm quick");
    scratch.mount("");
    assert!(fs::read(scratch.path("mnt/film")).unwrap() == film);
    scratch.sh("grep -qx text mnt/note; cmfs device remove --wait mnt 1");
    assert!(scratch.status()["flash"].is_null());
}

#[test]
fn mkfs_and_plan_take_flash_for_no_disk_and_say_what_reserve_admits() {
    let mut scratch = Scratch::empty();
    let made = scratch.sh("cmfs mkfs --size 1G --timing 7200rpm --flash quick img 2>/dev/null");
    scratch.mount("");
    let plan = scratch.json("cmfs plan mnt --rate 25Mbit --json");
    let (streams, layouts) = (&plan["streams"], plan["layouts"].as_array().unwrap());
    assert!(plan["disks"] == 1 && layouts.len() == 1 && *streams == plan["streams_here"], "{plan}");
    let row = made.lines().find(|line| line.contains("25.0 Mbit/s")).unwrap();
    assert_eq!(row.split_whitespace().nth(2), Some(&*streams.to_string()), "{made}");
    scratch.sh(&format!("cmfs reserve mnt --read --rate 25Mbit --streams {streams}"));
    let again = scratch.sh("cmfs reserve mnt --read --rate 8Mbit");
    assert!(again.contains(&format!("replaces {streams} x 25.0 Mbit/s")), "{again}");
}

#[test]
fn status_promises_no_rebuild_of_what_only_missing_flash_has() {
    let mut scratch = Scratch::empty();
    scratch.sh("cmfs mkfs --size 128M --timing ssd --flash quick img");
    scratch.mount("");
    scratch.sh("cmfs policy mnt --tier flash; head -c 9M /dev/urandom >mnt/take");
    scratch.unmount();
    scratch.sh("rm quick");
    scratch.mount("degraded");
    let absent = scratch.status()["redundancy"]["absent_bytes"].as_u64().unwrap();
    let words = scratch.sh("cmfs status mnt");
    assert!(absent >= 8 << 20 && words.contains("lies only on missing devices"), "{words}");
    assert!(!words.contains("Rebuild   in"), "{words}");
}

#[test]
fn flash_joins_one_device_takes_recordings_and_gives_them_to_the_disk() {
    let (mut scratch, take) = (Scratch::mounted("128M", ""), noise(2, 9_000_000));
    scratch.fails("cmfs policy mnt --tier flash", 1, "the volume has no flash");
    scratch.sh("cmfs device add mnt quick --flash --size 128M --timing ssd; mkdir mnt/cameras");
    scratch.fails("cmfs policy mnt --age 2d", 1, "an age is for `--tier flash`");
    scratch.fails("cmfs policy mnt --tier flash --age soon", 2, "give a time, or never");
    scratch.fails("cmfs device remove mnt 0", 1, "the last disk");
    assert!(
        scratch
            .sh("cmfs policy mnt/cameras --tier Flash --age '2 days'")
            .contains("on flash for 2 days")
    );
    let disks = |scratch: &Scratch, name: &str| {
        scratch.json(&format!("cmfs info --json mnt/cameras/{name}"))["disks"].to_string()
    };
    for name in ["old", "new"] {
        fs::write(scratch.path(&format!("mnt/cameras/{name}")), &take).unwrap();
    }
    scratch.sh("sync mnt/cameras/*; touch -d '3 days ago' mnt/cameras/old");
    wait_until("the old one has moved", || disks(&scratch, "old") == "[0]");
    assert_eq!(disks(&scratch, "new"), "[1]");

    scratch.unmount();
    scratch.sh("mkdir away; mv quick away");
    scratch.fails("cmfs mount img mnt", 32, "flash device 1");
    scratch.sh("mv away/quick .; cmfs fsck -f --data img");
    scratch.mount("");
    scratch.sh("cmfs device remove --wait mnt quick");
    assert!(
        ["old", "new"]
            .iter()
            .all(|name| fs::read(scratch.path(&format!("mnt/cameras/{name}"))).unwrap() == take)
    );
}

#[test]
fn an_old_image_of_flash_is_refused_where_no_checksum_would_tell() {
    let mut scratch = Scratch::empty();
    scratch
        .sh("cmfs mkfs --size 64M --timing ssd --flash quick img; head -c 6M /dev/urandom >take");
    scratch.mount("");
    scratch.sh("cmfs policy mnt --tier flash; cp take mnt");
    scratch.unmount();
    scratch.sh("mkdir away; cp quick away/old");
    scratch.mount("");
    scratch.sh("for file in take mnt/take; do dd if=/dev/zero of=$file bs=1M count=1 conv=notrunc,fsync; done");
    scratch.kill_daemon();
    scratch.sh("mv quick away; cp away/old quick");
    scratch.fails("cmfs mount img mnt", 32, "an old image of itself");
    scratch.sh("mv away/quick .");
    scratch.mount("");
    scratch.sh("cmp take mnt/take");
}

#[test]
fn small_files_come_to_flash_that_joins_one_device() {
    let scratch = Scratch::mounted("1G", "");
    scratch.sh("echo text >mnt/note; sync mnt/note; cmfs device add mnt quick --flash --size 128M --timing ssd");
    wait_until("it is on both", || {
        scratch.json("cmfs info --json mnt/note")["disks"] == serde_json::json!([0, 1])
    });
    scratch.sh("grep -qx text mnt/note");
}
