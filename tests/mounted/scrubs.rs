//! Flipped bits, as the commands show them.

use crate::support::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// A volume whose film has a flipped bit at byte 600,000, beside a sound note.
fn rotten() -> (Scratch, Vec<u8>) {
    let (mut scratch, data) = (Scratch::mounted("128M", "allow_other"), noise(1, 3_000_000));
    fs::write(scratch.path("mnt/film\n"), &data)
        .and(fs::write(scratch.path("mnt/note"), "text"))
        .unwrap();
    assert!(scratch.sh("sync mnt/*; cmfs scrub --wait mnt").contains("found no damage"));
    let address =
        scratch.json("cmfs info --json mnt/film*")["extents"][0]["address"].as_u64().unwrap();
    scratch.unmount();
    let image = File::options().write(true).open(scratch.path("img")).unwrap();
    image.write_all_at(&[data[600_000] ^ 1], address + 600_000).unwrap();
    (scratch, data)
}

#[test]
fn a_read_fails_and_the_log_status_and_scrub_name_the_file() {
    let (mut scratch, data) = rotten();
    scratch.mount("allow_other");
    let (film, mut page) = (File::open(scratch.path("mnt/film\n")).unwrap(), [0; 4096]);
    assert_eq!(errno(film.read_exact_at(&mut page, 600_000)), Some(libc::EIO));
    for offset in [520_192, 1 << 20] {
        film.read_exact_at(&mut page, offset as u64).unwrap();
        assert!(page == data[offset..][..4096]);
    }
    drop(film);
    assert!(scratch.log().contains("cannot read /film\\n at byte 600000"), "{}", scratch.log());
    scratch.fails("cmfs scrub --wait mnt", 3, "DAMAGED   /film\\n: 512.00 KiB of it");
    let report = scratch.json("cmfs scrub --status --json mnt");
    assert_eq!(
        (&report["damaged"][0]["exact_path"], &report["last"]["damaged_files"]),
        (&"/film\n".into(), &1.into())
    );
    assert!(
        scratch
            .sh("cmfs status --prometheus mnt")
            .lines()
            .any(|line| line.starts_with("cmfs_damaged_files") && line.ends_with(" 1"))
    );

    let seen = scratch.sh(&format!("{AS_NOBODY} cmfs status mnt"));
    assert!(seen.contains("DAMAGED   (inode") && !seen.contains("film"), "{seen}");
    scratch.fails(&format!("{AS_NOBODY} cmfs scrub mnt"), 1, "only root");
    scratch.fails("cmfs scrub --pause mnt", 1, "no scrub is under way");
    scratch.sh("rm mnt/film*; sync mnt; cmfs scrub --wait mnt");
}

#[test]
fn fsck_finds_it_offline_and_extract_saves_the_rest() {
    let (scratch, mut data) = rotten();
    scratch.sh("cmfs fsck -n -f img");
    scratch.fails("cmfs fsck -n --data img", 4, "/film\\n: bytes 524288 to 1048576 are damaged");
    scratch.fails("cmfs extract img out", 1, "do not match their checksum");
    data[600_000] ^= 1;
    assert!(fs::read(scratch.path("out/film\n")).unwrap() == data);
}

#[test]
fn a_paused_scrub_stays_paused_across_a_remount_and_then_ends() {
    let mut scratch = Scratch::on_simulated("5400rpm", "1G", "head -c 400M /dev/zero > mnt/film");
    assert!(scratch.sh("cmfs scrub mnt; cmfs scrub --pause mnt").contains("paused at"));
    scratch.remount("");
    assert_eq!(scratch.status()["scrub"]["state"], "paused");
    assert_eq!(scratch.json("cmfs scrub --wait --json mnt")["last"]["checked_bytes"], 400 << 20);
}
