//! mkfs, mount, fsck, extract, plan and sim, with good input and bad.

use crate::support::*;
use std::fs;

#[test]
fn mkfs_measures_a_block_device_and_refuses_what_it_should() {
    let mut scratch = Scratch::empty();
    scratch.sh("truncate -s 128M img && mkfs.ext4 -q img && cp img before && echo film > film.ts");
    for (arguments, saying) in [
        ("img", "holds an ext2, ext3 or ext4 file system; give --force"),
        ("film.ts --size 64M", "holds data"),
        ("--force img --size 1M", "too small"),
        ("--force img --cluster-size 3M", "power of two"),
        ("--force img --cluster-size 64M", "cluster size is too large"),
        ("new", "give --size"),
        ("new --size 1k", "too small"),
        ("/dev/no-such-disk --size 1G", "there is no device"),
        ("--force mnt", "neither a block device nor an image"),
    ] {
        scratch.fails(&format!("cmfs mkfs {arguments}"), 1, saying);
    }
    scratch.fails("cmfs mkfs new --size 25mb", 2, "could mean 25Mbit or 25MB");
    scratch.sh("cmp img before && test ! -e new && grep -q film film.ts");

    let device = scratch.attach_loop();
    scratch.fails("cmfs mkfs --force img", 1, &format!("attached to {device}"));
    assert!(
        scratch
            .sh(&format!("cmfs mkfs --force --label 'my disk' {device}"))
            .contains("25.0 Mbit/s")
    );
    let found = scratch.sh(&format!("blkid -p {device}"));
    assert!(found.contains("PMBR") && !found.contains("ext4"), "{found}");
    scratch.fails(&format!("cmfs mkfs {device}"), 1, "holds a cmfs volume");
    scratch.mount("");
    scratch.fails(&format!("cmfs mkfs --force {device}"), 1, "is in use");
    assert_ne!(scratch.attempt(&format!("mkfs.ext4 -q {device}")).0, 0);
    assert_eq!(scratch.status()["label"], "my disk");
}

#[test]
fn mount_refuses_bad_devices_and_options() {
    let scratch = Scratch::mounted("64M", "");
    scratch.sh("mkdir other && truncate -s 64M blank && cmfs mkfs -q --size 64M --simulate ssd short && truncate -s 40M short");
    for (arguments, code, saying) in [
        ("img other", 32, "is mounted on"),
        ("blank other", 32, "not a cmfs volume"),
        ("short other", 32, "truncated"),
        ("missing other", 32, "cannot open missing"),
        ("LABEL=no-such-volume other", 32, "no device holds"),
        ("short blank", 32, "not a directory"),
        ("short other -o bufer=1G", 1, "unknown mount option \"bufer=1G\""),
        ("short other -o buffer=1k", 1, "from 16.00 MiB"),
        ("short other -o max_metadata=1k", 1, "at least 1M"),
        ("short", 1, "required"),
    ] {
        scratch.fails(&format!("cmfs mount {arguments}"), code, saying);
    }
    scratch.fails("ln img alias && cmfs mount alias other", 32, "in use by another cmfs process");
    scratch.fails("cmfs fsck -n img", 8, "is mounted on");
    scratch.fails("cmfs status other", 1, "not on a mounted cmfs volume");
    scratch.sh("! mountpoint -q other");
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let mut scratch = Scratch::mounted("64M", "");
    scratch.sh("echo kept > mnt/file && sync mnt/file");
    scratch.kill_daemon();
    scratch.sh("cp img before");
    scratch.mount("ro");
    assert_eq!(scratch.sh("cat mnt/file"), "kept\n");
    scratch.fails("touch mnt/new", 1, "Read-only");
    scratch.unmount();
    scratch.sh("cmp img before");
}

#[test]
fn fsck_has_the_flags_and_exit_codes_of_fsck_8() {
    let mut scratch = Scratch::mounted("64M", "");
    scratch.sh("mkdir mnt/dir && sync mnt && echo kept > mnt/dir/file && sync mnt/dir/file");
    scratch.unmount();
    assert!(scratch.sh("cmfs fsck -a img").contains("clean"));
    scratch.fails("cmfs fsck -n -y img", 16, "cannot be used with");
    scratch.fails("cmfs fsck missing", 8, "cannot open");

    scratch.sh("dd if=/dev/zero of=img bs=4k count=1 conv=notrunc && cp img before");
    scratch.fails("cmfs fsck -n img", 4, "superblock copy at byte 0");
    scratch.sh("cmp img before");
    scratch.fails("cmfs fsck -p img", 1, "repaired");

    // Both copies of the block that made the directory.
    let mut image = fs::read(scratch.path("img")).unwrap();
    let made_dir = |block: &&mut [u8]| {
        block.starts_with(b"CMFL") && block.windows(4).any(|name| name == b"\0dir")
    };
    image.chunks_mut(4096).filter(made_dir).for_each(|block| block.fill(0));
    fs::write(scratch.path("img"), image).unwrap();
    scratch.fails("cmfs mount img mnt", 32, "run `cmfs fsck -f`");
    scratch.fails("cmfs extract img saved", 1, "lost+found/#2");
    scratch.fails("cmfs fsck -p -f img", 4, "cmfs fsck -y");
    scratch.fails("cmfs fsck -y -f img", 1, "/lost+found/#2: it had no name");
    scratch.mount("");
    assert_eq!(scratch.sh("cat mnt/lost+found/#2/file saved/lost+found/#2/file"), "kept\nkept\n");
}

#[test]
fn extract_copies_a_tree_and_what_a_truncated_image_still_has() {
    let mut scratch = Scratch::mounted("128M", "");
    scratch.sh("cp -a $SOURCE/src tree && ln -s /etc tree/link && ln tree/lib.rs tree/cli/hard && mkfifo tree/pipe && setfattr -n user.a -v b tree/lib.rs
                truncate -s 1G tree/sparse && cp -a tree mnt/ && sync mnt/tree/lib.rs
                head -c 40M /dev/urandom > tree/film && cp -a tree/film mnt/tree && touch -r tree mnt/tree");
    scratch.unmount();
    let listing = |dir: &str| {
        scratch.sh(&format!("cd {dir} && find . -printf '%p %y %m %n %T@ %l\\n' | sort && getfattr -d lib.rs && cksum film lib.rs"))
    };
    scratch.sh("cmfs extract img out");
    assert_eq!(listing("out/tree"), listing("tree"));
    scratch.fails("cmfs extract img out", 1, "not empty");
    // The cut also takes the second copy of the journal.
    scratch.fails("truncate -s 40M img && cmfs extract img part", 1, "/tree/film: ");
    scratch.sh("cmp part/tree/lib.rs tree/lib.rs");
}

#[test]
fn grow_and_calibrate_keep_the_data() {
    let mut scratch = Scratch::mounted("64M", "");
    scratch.sh("head -c 40M /dev/urandom | tee film > mnt/a");
    scratch.sh("truncate -s 128M img && cmfs grow mnt && cp film mnt/b && cmfs compact mnt");
    scratch.unmount();
    scratch.sh("truncate -s 192M img && cmfs grow img && cmfs calibrate img");
    scratch.mount("");
    scratch
        .sh("cp film mnt/c && cp film mnt/d && for name in a b c d; do cmp film mnt/$name; done");
    assert!(scratch.sh("cmfs plan mnt").contains("streams of 25.0 Mbit/s"));
}

#[test]
fn names_stay_text_in_status_and_metrics() {
    use std::os::unix::ffi::OsStrExt;
    let scratch = Scratch::mounted("64M", "");
    let file = fs::File::create(
        scratch.path("mnt").join(std::ffi::OsStr::from_bytes(b"a\x1b[2J\n\"\xff")),
    )
    .unwrap();
    cmfs::client::Reservation::writing(1000).apply(&file).unwrap();
    assert_eq!(scratch.status()["sessions"][0]["path"], r#"/a\u{1b}[2J\n"\xff"#);
    assert_eq!(scratch.status()["sessions"][0]["pid"], std::process::id());
    assert!(!scratch.sh("cmfs status mnt").contains('\x1b'));
    let metrics = scratch.sh("cmfs status mnt --prometheus");
    assert!(metrics.lines().all(|line| line.starts_with("# ") || line.starts_with("cmfs_")));
    assert!(metrics.contains(r#"path="/a\\u{1b}[2J\\n\"\\xff"} 1000"#), "{metrics}");
    let screen = scratch
        .sh("(sleep 1; echo q) | script -qec 'stty cols 120 rows 20; cmfs top mnt' /dev/null");
    assert!(screen.contains("BUFFER") && screen.contains(r"/a\u{1b}"), "{screen}");
}

/// Tables 6, 7 and 8 of Gemmell's thesis, for reads of 4, 10, 20 and 50 KB: KB/s, KB and seconds.
/// Two cells of table 6 (2 seeks, 50 KB, 8 and 16 sets) are what its formulas give, not its print.
#[rustfmt::skip]
const THESIS: [(u32, u32, [[f64; 4]; 3]); 10] = [
    (1, 1, [[8.2, 18.7, 32.7, 59.1], [11.8, 29.4, 58.8, 147.0], [0.94, 1.04, 1.19, 1.64]]),
    (1, 2, [[7.9, 18.0, 31.5, 57.5], [9.8, 24.4, 48.8, 122.0], [0.74, 0.80, 0.92, 1.25]]),
    (1, 4, [[7.2, 16.6, 29.4, 54.6], [8.8, 22.0, 43.9, 109.7], [0.67, 0.72, 0.81, 1.09]]),
    (1, 8, [[6.2, 14.4, 25.8, 49.7], [8.3, 20.8, 41.6, 103.7], [0.70, 0.75, 0.83, 1.08]]),
    (1, 16, [[4.8, 11.4, 20.9, 42.0], [8.1, 20.3, 40.5, 101.0], [0.85, 0.90, 0.98, 1.21]]),
    (2, 1, [[4.4, 10.4, 19.2, 39.1], [7.8, 19.4, 38.8, 96.9], [1.78, 1.87, 2.02, 2.48]]),
    (2, 2, [[4.3, 10.1, 18.7, 38.4], [5.8, 14.4, 28.8, 72.0], [1.36, 1.42, 1.54, 1.87]]),
    (2, 4, [[4.0, 9.7, 18.0, 37.1], [4.8, 11.9, 23.9, 59.6], [1.18, 1.23, 1.33, 1.61]]),
    (2, 8, [[3.7, 8.9, 16.6, 34.8], [4.3, 10.7, 21.4, 53.5], [1.16, 1.21, 1.29, 1.54]]),
    (2, 16, [[3.2, 7.6, 14.4, 30.8], [4.1, 10.2, 20.3, 50.7], [1.29, 1.33, 1.41, 1.65]]),
];

#[test]
fn plan_reproduces_the_tables_of_the_thesis() {
    let scratch = Scratch::empty();
    let error =
        |found: &serde_json::Value, expected: f64| (found.as_f64().unwrap() / expected - 1.0).abs();
    for (seeks, sets, tables) in THESIS {
        for (column, kb) in [4, 10, 20, 50].into_iter().enumerate() {
            let plan = scratch.json(&format!("cmfs plan --disk wren6 --streams 16 --sets {sets} --read-size {kb}K --seeks {seeks} --json"));
            for ((field, unit), table) in
                [("rate_bytes_s", 1024.0), ("buffer_bytes", 1024.0), ("start_latency_s", 1.0)]
                    .into_iter()
                    .zip(tables)
            {
                // The thesis charges 23 ms for an empty set.
                assert!(
                    error(&plan[field], table[column] * unit)
                        <= if sets == 16 { 0.04 } else { 0.02 },
                    "{field} of {plan}"
                );
            }
        }
    }
    // Table 17: Audition's cluster, and two of them for each of its three streams.
    let plan = scratch.json(
        "cmfs plan --disk wren6 --streams 3 --sets 1 --rate 192000 --cylinder-crossing 6ms --json",
    );
    assert!(error(&plan["read_size_bytes"], 26_804.0 + 6166.0) <= 0.03);
    assert!(error(&plan["read_size_bytes"], (160_824.0 + 36_996.0) / 6.0) <= 0.03);
}

#[test]
fn plan_follows_the_disk_and_the_memory() {
    let scratch = Scratch::empty();
    let streams = |options: &str| {
        scratch.json(&format!("cmfs plan --rate 25Mbit --json {options}"))["streams"]
            .as_u64()
            .unwrap()
    };
    let counts = [
        "--disk wren6",
        "--memory 64M",
        "--disk 5400rpm",
        "",
        "--transfer-rate 300MB/s --rpm 15000",
        "--disk ssd",
    ]
    .map(streams);
    assert!(counts[0] == 0 && counts.is_sorted_by(|a, b| a < b), "{counts:?}");
    // A reservation that fills the memory must still fit after an upgrade.
    assert!(
        scratch.json("cmfs plan --disk ssd --rate 1Mbit --json")["streams"].as_u64() >= Some(1715)
    );
    scratch.fails("cmfs plan --disk floppy", 1, "unknown disk");
    scratch.fails("cmfs plan --seek-max 16", 1, "write 16ms");
}

#[test]
fn sim_takes_a_workload_file_and_draws_plots() {
    let scratch = Scratch::empty();
    let rows = scratch
        .json("cmfs sim $SOURCE/examples/workload.toml --order scan,edf --json --plots plots");
    assert_eq!(
        (&rows[1]["order"], &rows[1]["admitted"], &rows[1]["late_calls"]),
        (&"edf".into(), &20.into(), &0.into())
    );
    scratch.sh("for plot in buffers arm memory; do grep -q polyline plots/$plot.svg; done");
    scratch.fails(
        "printf '[[streams]]\\nrat = 1' > wrong.toml && cmfs sim wrong.toml",
        1,
        "unknown field `rat`",
    );
    scratch.fails("cmfs sim --streams 0", 1, "from 1 to 4096");
}

#[test]
fn the_demo_shows_the_difference_and_cleans_up() {
    let scratch = Scratch::empty();
    let said = scratch.sh("mkdir temporary && cmfs demo --dir temporary && rmdir temporary");
    let hit = |row: &str| {
        said.lines()
            .find_map(|line| line.strip_prefix(row)?.split_whitespace().next()?.parse::<u32>().ok())
    };
    assert!(hit("unreserved") > hit("reserved") && hit("reserved").is_some(), "{said}");
}
