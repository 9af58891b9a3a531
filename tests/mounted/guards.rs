//! What keeps a volume from being used twice, overwritten by other tools, or copied too early.

use crate::support::*;

#[test]
fn one_disk_is_not_mounted_under_two_names() {
    let mut scratch = Scratch::formatted("128M");
    scratch.attach_loop();
    scratch.mount("");
    let said = scratch
        .sh("other=$(losetup --find --show img); trap 'losetup -d $other' EXIT; mkdir second
         cmfs mount $other second 2>&1 && umount second; cmfs fsck -y $other 2>&1 || true");
    assert_eq!(said.matches("is mounted already, by process").count(), 2, "{said}");
    scratch.unmount();
}

#[test]
fn a_volume_that_another_machine_has_left_mounted_needs_force() {
    let mut scratch = Scratch::mounted("128M", "");
    scratch.sh("echo kept > mnt/file; sync mnt/file");
    scratch.kill_daemon();
    let elsewhere = "export CMFS_STATE_DIR=$PWD/elsewhere; cmfs";
    scratch.sh(&format!("{elsewhere} fsck -p img; cmfs mount -o ro img mnt; umount mnt"));
    scratch.fails(&format!("{elsewhere} mount img mnt"), 32, "another machine (");
    scratch.fails(&format!("{elsewhere} fsck -y img"), 8, "with --force");
    scratch.sh(&format!("{elsewhere} mount -o force img mnt; grep -q kept mnt/file; umount mnt"));
    scratch.mount("");
    scratch.kill_daemon();
    scratch.mount("");
    scratch.unmount();
}

#[test]
fn other_mkfs_programs_see_that_the_disk_is_in_use() {
    let mut scratch = Scratch::formatted("512M");
    let device = scratch.attach_loop();
    for tool in ["mkfs.xfs", "mkfs.btrfs"] {
        scratch.fails(&format!("{tool} {device}"), 1, "partition table");
    }
    scratch.mount("");
    scratch.unmount();
}

#[test]
fn an_image_is_whole_when_umount_returns() {
    let scratch = Scratch::formatted("128M");
    scratch.sh("head -c 40M /dev/urandom > film; cmfs mount -o simulate=5400rpm img mnt
         test $(findmnt -no SOURCE mnt) = $PWD/img; cp film mnt; umount mnt; cp img copy
         cmfs extract copy out; cmp film out/film");
}

#[test]
fn two_partitions_of_one_drive_are_no_two_disks() {
    let mut scratch = Scratch::empty();
    scratch.sh("truncate -s 200M img; sfdisk -q img <<< $',90M\\n,90M'");
    let drive = scratch.attach_loop();
    scratch.sh(&format!("partx -a {drive}"));
    let mkfs = format!("cmfs mkfs -q --timing ssd {drive}p1");
    scratch.fails(&format!("{mkfs} {drive}p2 --copies 2"), 1, "lie on one drive");
    scratch.sh(&format!("{mkfs}; cmfs mount {drive}p1 mnt"));
    scratch.fails(&format!("cmfs device add mnt {drive}p2 --timing ssd"), 1, "lie on one drive");
    scratch.sh(&format!("umount mnt; partx -d {drive}"));
}
