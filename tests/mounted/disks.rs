//! Volumes of several disks, through the commands.

use crate::support::*;
use serde_json::Value;
use std::fs;

/// Loop devices over the images `0`, `1` and so on, of which the first `members` are a volume.
struct Loops {
    scratch: Scratch,
    paths: Vec<String>,
}

impl Loops {
    fn new(count: usize, members: usize, options: &str) -> Self {
        let mut loops = Self { scratch: Scratch::empty(), paths: Vec::new() };
        for number in 0..count {
            let attach =
                format!("truncate -s 128M {number}; losetup --find --show --direct-io=on {number}");
            loops.paths.push(loops.scratch.sh(&attach).trim().into());
        }
        loops
            .scratch
            .sh(&format!("cmfs mkfs --timing ssd {options} {}", loops.paths[..members].join(" ")));
        loops
    }
}

impl Drop for Loops {
    fn drop(&mut self) {
        self.scratch
            .attempt(&format!("umount -l mnt || true; losetup -d {}", self.paths.join(" ")));
    }
}

/// A mounted volume of the images `img`, `b` and `c`, with a film.
fn images(options: &str) -> (Scratch, Vec<u8>) {
    let (mut scratch, film) = (Scratch::empty(), noise(1, 30_000_000));
    scratch.sh(&format!("cmfs mkfs --size 128M --timing ssd {options} img b c"));
    scratch.mount("");
    fs::write(scratch.path("mnt/film"), &film).unwrap();
    scratch.sh("sync mnt/film");
    (scratch, film)
}

fn states(scratch: &Scratch) -> Vec<String> {
    let list = scratch.json("cmfs device list --json mnt");
    list["devices"]
        .as_array()
        .unwrap()
        .iter()
        .map(|disk| disk["state"].as_str().unwrap().into())
        .collect()
}

#[test]
fn any_member_or_the_label_names_the_volume_and_the_others_are_found() {
    let label = format!("pool{}", std::process::id());
    let Loops { scratch, paths } =
        &Loops::new(4, 3, &format!("--copies 2 --layout stripe=2 -L {label}"));
    scratch.sh(&format!(
        "cmfs mount LABEL={label} mnt; head -c 20M /dev/urandom >film; cp film mnt; umount mnt"
    ));
    scratch.sh(&format!("cmfs mount {} mnt; cmp film mnt/film", paths[2]));
    scratch.fails(&format!("cmfs mkfs --force {}", paths[0]), 1, "it is a disk of the volume on");
    scratch.sh(&format!("cmfs device replace --wait --timing ssd mnt {} {}", paths[0], paths[3]));
    scratch.fails(&format!("cmfs identify {}", paths[0]), 1, "not a cmfs volume");
    scratch.sh(&format!("cmp film mnt/film; umount mnt; cmfs fsck -f --data {}", paths[3]));

    scratch.sh(&format!("dd if={} of={} bs=1M oflag=direct status=none", paths[1], paths[0]));
    scratch.fails(&format!("cmfs mount {} mnt", paths[2]), 32, "one is a clone of the other");
    scratch.sh(&format!(
        "cmfs erase --force {}; truncate -s 200M 1; losetup -c {}",
        paths[0], paths[1]
    ));
    assert!(scratch.sh(&format!("cmfs grow {}", paths[2])).contains("grew by 72"));
    assert!(
        scratch
            .sh(&format!("cmfs calibrate --timing 7200rpm {}", paths[1]))
            .contains("Measured disk 1")
    );
    scratch.sh(&format!("cmfs mount {} mnt -o ro; cmp film mnt/film", paths[1]));
    let disk = &scratch.json("cmfs device list --json mnt")["devices"][0];
    assert_eq!((&disk["mechanical"], &disk["size_bytes"]), (&true.into(), &(200 << 20).into()));
    scratch.sh("cmfs mount -o remount,rw none mnt; rm mnt/film; umount mnt");
}

#[test]
fn a_new_disk_may_have_the_name_of_the_one_that_it_replaces() {
    let Loops { scratch, paths } = &Loops::new(2, 2, "--copies 2");
    assert_eq!(scratch.json(&format!("cmfs plan --json {}", paths[0]))["copies"], 2);
    scratch.sh(&format!(
        "cmfs mount {} mnt; head -c 20M /dev/urandom >film; cp film mnt; sync mnt/film",
        paths[0]
    ));
    scratch.sh(&format!("truncate -s 0 1; losetup -c {}", paths[1]));
    wait_until("it has failed", || states(scratch) == ["working", "failed"]);
    assert!(scratch.sh("cmfs device list mnt").contains("unless the disk is back"));
    scratch.sh(&format!(
        "truncate -s 128M 1; losetup -c {0}; cmfs device replace --wait --timing ssd mnt {0} {0}",
        paths[1]
    ));
    assert_eq!(scratch.json("cmfs info --json mnt/film")["disks"], serde_json::json!([0, 2]));
    scratch.sh(&format!("umount mnt; cmfs erase --force {}; cmfs mount {} mnt -o degraded; cmp film mnt/film; umount mnt", paths[0], paths[1]));
}

#[test]
fn a_missing_disk_needs_degraded_and_catches_up_when_it_is_back() {
    let (mut scratch, film) = images("--copies 2 --layout interleave");
    scratch.unmount();
    scratch.sh("mkdir away; mv b away");
    scratch.fails("cmfs mount img mnt", 32, "/b) of the volume is missing");
    scratch.fails("cmfs fsck -y img", 8, "--degraded");
    scratch.sh("cmfs fsck -p img; cmfs extract c out");
    assert!(fs::read(scratch.path("out/film")).unwrap() == film);

    scratch.mount("degraded");
    fs::write(scratch.path("mnt/later"), &film[..9_000_000]).unwrap();
    assert!(scratch.sh("sync mnt/later; cmfs status mnt").contains("DEGRADED"));
    let metrics = scratch.sh("cmfs status --prometheus mnt");
    assert!(metrics.lines().any(|line| line.starts_with("cmfs_device_up")
        && line.contains("disk=\"1\"")
        && line.ends_with(" 0")));
    assert!(scratch.sh("cmfs device add --wait mnt away/b").contains("any one disk may fail"));
    scratch.unmount();

    scratch.sh("rm c");
    scratch.mount("degraded,ro");
    assert_eq!(states(&scratch), ["working", "working", "missing"]);
    assert!(fs::read(scratch.path("mnt/film")).unwrap() == film);
    assert!(fs::read(scratch.path("mnt/later")).unwrap() == film[..9_000_000]);
}

#[test]
fn one_device_becomes_a_mirror_and_moves_to_other_disks() {
    let (mut scratch, film) = (Scratch::mounted("128M", ""), noise(2, 20_000_000));
    fs::write(scratch.path("mnt/film"), &film).unwrap();
    scratch.sh("sync mnt/film");
    assert_eq!(states(&scratch), ["working"]);
    scratch.fails("cmfs policy mnt --copies 2", 1, "too few disks");
    scratch.fails("cmfs device remove mnt 0", 1, "last disk");
    scratch.sh("cmfs device add --size 128M --timing ssd mnt b; cmfs policy mnt --copies 2 --wait");
    assert_eq!(scratch.status()["redundancy"]["failures_tolerated"], 1);
    assert!(scratch.sh("cmfs policy mnt/film").contains("2 copies, auto (inherited)"));
    scratch.fails("cmfs device remove mnt b", 1, "too few disks");
    scratch.sh("cmfs device replace --wait --size 96M --timing ssd mnt img c");
    scratch.kill_daemon();
    scratch.sh("mv c img");
    scratch.mount("device=b");
    assert!(fs::read(scratch.path("mnt/film")).unwrap() == film);
    scratch.unmount();
}

#[test]
fn wrong_devices_are_refused_and_nothing_is_changed() {
    let (mut scratch, film) = images("--copies 2");
    scratch.sh("cmfs mkfs --size 64M --timing ssd x y; mkfs.ext4 -q other 64M; ln -s x link; md5sum x y other >sums");
    scratch.fails("cmfs mkfs --force x x", 1, "given twice");
    scratch.fails("cmfs mkfs --force x link", 1, "the same device");
    scratch.fails("cmfs mkfs --force --copies 3 x y", 1, "too few disks");
    scratch.fails("cmfs mkfs --force --layout stripe=4 x y", 1, "too few disks");
    scratch.fails("cmfs mkfs --force --layout raid5 x y", 2, "whole, interleave and stripe=DISKS");
    scratch.fails("cmfs mkfs --force x b", 1, "in use");
    scratch.fails("cmfs device add mnt b", 1, "already");
    scratch.fails("cmfs device add mnt x", 1, "holds a cmfs volume");
    scratch.fails("cmfs device add mnt other", 1, "holds an ext2");
    scratch.fails("cmfs device remove mnt x", 1, "no disk of this volume");
    scratch.fails(&format!("{AS_NOBODY} cmfs device remove mnt 1"), 1, "");
    scratch.unmount();
    scratch.fails("cmfs mount img mnt -o device=x", 32, "belongs to another volume");
    scratch.fails("cmfs mount img mnt -o device=b,device=./b", 32, "the same device");
    scratch.fails(
        "cp b clone; cmfs mount img mnt -o device=b,device=clone",
        32,
        "a clone of the other",
    );
    scratch.sh("md5sum -c sums");
    scratch.mount("");
    assert!(fs::read(scratch.path("mnt/film")).unwrap() == film);
}

#[test]
fn the_files_of_a_lost_disk_are_named() {
    let (mut scratch, film) = images("");
    ["mnt/second", "mnt/third"].iter().for_each(|name| {
        fs::write(scratch.path(name), &film).unwrap();
        scratch.sh(&format!("sync {name}"));
    });
    scratch.unmount();
    scratch.fails("rm c; cmfs fsck -n img", 4, "only a missing disk has some of its data");
    scratch.mount("degraded");
    let names = ["/film", "/second", "/third"];
    let lost: Vec<&str> = names
        .into_iter()
        .filter(|name| {
            !fs::read(scratch.path(&format!("mnt{name}"))).is_ok_and(|found| found == film)
        })
        .collect();
    assert_eq!(lost.len(), 1);
    wait_until("it is named", || scratch.status()["scrub"]["damaged"][0]["path"] == lost[0]);
}

#[test]
fn plan_recommends_a_layout_and_sim_compares_them() {
    let scratch = Scratch::empty();
    let plan =
        |options: &str| scratch.json(&format!("cmfs plan --json --disks 4 --memory 8G {options}"));
    assert_eq!(plan("")["recommended"], "interleave");
    assert_eq!(plan("--streams 10")["recommended"], "whole");
    assert_eq!(plan("--write --copies 2")["recommended"], "whole");
    assert_eq!(plan("--record 16x8Mbit --play 4x25Mbit")["fits"], true);
    let rows =
        scratch.json("cmfs sim --json --disks 1,4 --layout whole,raid --streams 100 --seconds 30");
    let admitted = |row: &Value| row["admitted"].as_u64().unwrap();
    assert!(
        admitted(&rows[1]) > 2 * admitted(&rows[0]) && rows[3]["layout"] == "stripe=4",
        "{rows}"
    );
}

#[test]
fn reserve_admits_what_mkfs_and_plan_have_promised_and_stripes_the_files_for_that() {
    let mut scratch = Scratch::empty();
    let made = scratch.sh("cmfs mkfs --size 4T --timing 7200rpm --copies 2 img b c d");
    let row = made.lines().find(|line| line.trim().starts_with("25.0 Mbit/s")).unwrap();
    let [players, cameras] = [2, 3].map(|column| row.split_whitespace().nth(column).unwrap());
    let players: u64 = players.parse().unwrap();
    assert_eq!(scratch.json("cmfs plan --json img")["streams"], players);
    scratch.mount("");
    scratch.sh(
        "mkdir mnt/films; head -c 40M /dev/urandom >film; cp film mnt/films; sync mnt/films/film",
    );
    assert_eq!(scratch.json("cmfs plan --json mnt/films")["streams_here"], players);
    let reserve =
        |count: u64| format!("cmfs reserve mnt/films --read --rate 25Mbit --streams {count}");
    scratch.fails(&reserve(players + 1), 1, &format!("that fit now: {players}."));
    scratch.sh(&reserve(players));
    assert_eq!(scratch.status()["reservations"][0]["streams_admitted"], players);
    assert!(scratch.sh("cmfs policy mnt/films").contains("2 copies, auto (now "));
    scratch.sh("cmp film mnt/films/film; cmfs release mnt/films");
    assert_eq!(
        scratch.json("cmfs plan --json --write mnt/films")["streams_here"].to_string(),
        cameras
    );

    scratch.sh("cmfs policy mnt/films --copies 1 --wait");
    scratch.fails(&reserve(players), 1, "After `cmfs policy DIR --layout ");
}

#[test]
fn a_truncated_member_is_not_written_to_and_gives_what_it_has() {
    let (mut scratch, film) = images("--layout interleave");
    scratch.unmount();
    scratch.sh("truncate -s 127M b");
    scratch.fails("cmfs mount img mnt", 32, "is truncated");
    scratch.sh("cmfs extract img out");
    assert!(fs::read(scratch.path("out/film")).unwrap() == film);
}

#[test]
fn a_removal_counts_on_the_space_of_what_was_just_deleted() {
    let (scratch, _) = images("");
    scratch.sh("for n in $(seq 14); do head -c 20M /dev/zero >mnt/$n; done; sync mnt/*");
    scratch.fails("cmfs device remove mnt b", 1, "would not fit");
    scratch.sh("rm mnt/*; cmfs device remove mnt b");
}
